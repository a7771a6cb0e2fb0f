"""The layout, the wheel and the notebooks."""

import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from hatchling.builders.wheel import WheelBuilder

from notebooks import refresh
from validation import reference

ROOT = Path(__file__).parents[1]
STAGES = ["errors", "read", "describe", "estimate", "assemble", "checks", "label", "show"]


def imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    plain = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return plain + [node.module for node in nodes if isinstance(node, ast.ImportFrom)]


@pytest.mark.parametrize("stage", STAGES[1:])
def test_nothing_imports_from_a_later_stage(stage):
    used = {name for path in (ROOT / "cmlekit" / stage).rglob("*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in used if name.startswith("cmlekit")} <= set(
        STAGES[: STAGES.index(stage) + 1]
    )
    if stage == "estimate":
        assert {name.split(".")[0] for name in used} - sys.stdlib_module_names == {
            "numpy",
            "scipy",
            "cmlekit",
        }


def test_the_wheel_runs_outside_the_checkout_and_imports_lightly(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    script = """
import runpy, sys, cmlekit
assert "site" in cmlekit.datasets.example.shipped("x").parts
cmlekit.datasets.load_osaka()
assert not {"matplotlib", "ipywidgets", "arviz", "IPython"} & set(sys.modules)
runpy.run_module("cmlekit", run_name="__main__")
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYTHONUTF8": "1"}
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stderr
    assert "X|Y quartile" in run.stdout
    assert (tmp_path / "nlsy_forest.png").stat().st_size > 10_000


@pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_from_a_clean_kernel_and_are_stored_with_their_plots(path):
    for notebook in (nbformat.read(path, 4), refresh.execute(path)):
        cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
        assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
        assert any(
            "image/png" in output.get("data", {}) for cell in cells for output in cell.outputs
        )
        assert not any(re.search(r"\._[a-z]|from cmlekit", cell.source) for cell in cells)
        assert not re.search(r"site-packages|ipykernel_\d", nbformat.writes(notebook))


def test_the_reference_page_is_that_of_the_docstrings():
    assert (ROOT / "docs" / "reference.md").read_text("utf-8") == reference.page()
