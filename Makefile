PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint lab notebooks reference bench figures validate lowest

demo: $(VENV)/has-cmlekit
	$(RUN) -m cmlekit

test: $(VENV)/has-dev
	$(RUN) -m pytest -n 2 $(TESTS)

# The tests, with every dependency that users get at the lowest version that we declare.
lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | grep -vE '^(hatchling|jupyterlab)' | sed 's/>=/==/' > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt --editable '.[test]'
	.venv-lowest/bin/python -m pytest -n 2 $(TESTS)

lint: $(VENV)/has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

lab: $(VENV)/has-lab
	$(RUN) -m jupyterlab --notebook-dir=. notebooks/1_cohort.ipynb $(LAB_OPTIONS)

notebooks: $(VENV)/has-lab
	$(RUN) notebooks/refresh.py

reference: $(VENV)/has-dev
	$(RUN) -m validation.reference

# These three write their tables and figures into docs/.
# lifelines holds pandas back, so the benchmarks have an environment of their own.
bench:
	$(MAKE) .venv-bench/has-bench VENV=.venv-bench
	.venv-bench/bin/python -m benchmarks.speed

figures: $(VENV)/has-dev
	$(RUN) -m validation.figures

validate: $(VENV)/has-dev
	$(RUN) -m validation.real
	$(RUN) -m validation.peers
	$(RUN) -m validation.study_designs
	$(RUN) -m validation.tables
	$(RUN) -m validation.effects
	$(RUN) -m validation.examples
	$(RUN) -m validation.coverage
	$(RUN) -m validation.diagnostics
	$(RUN) -m validation.robustness

$(RUN):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cmlekit needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-cmlekit: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable '.[$*]'
	@touch $@
