PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint lab notebooks bench figures validate

demo: $(VENV)/has-cmlekit
	$(RUN) -m cmlekit

test: $(VENV)/has-dev
	$(RUN) -m pytest -n 2 $(TESTS)

lint: $(VENV)/has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

lab: $(VENV)/has-lab
	$(RUN) -m jupyterlab --notebook-dir=. notebooks/1_first_fit.ipynb $(LAB_OPTIONS)

notebooks: $(VENV)/has-lab
	$(RUN) notebooks/refresh.py

# These three write their tables and figures into docs/.
bench: $(VENV)/has-dev
	$(RUN) -m benchmarks.speed

figures: $(VENV)/has-dev
	$(RUN) -m validation.figures

validate: $(VENV)/has-dev
	$(RUN) -m validation.real
	$(RUN) -m validation.peers
	$(RUN) -m validation.study_designs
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
