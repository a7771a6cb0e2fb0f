"""Runs each notebook from a clean kernel and stores its outputs: `make notebooks`."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
WIDGET = "application/vnd.jupyter.widget-view+json"
# A warning starts with the path of the cell's temporary file, and ends with the line at fault.
WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*\n)(?:  \S.*\n)?", re.MULTILINE)


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, 4)
    options = {"record_timing": False, "store_widget_state": False, "coalesce_streams": True}
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}, **options).execute()
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.output_type == "stream":
                output.text = WARNING.sub(r"\1", output.text)
            elif WIDGET in output.data and output.output_type == "execute_result":
                output.data = {"text/plain": "Run this cell to use the panel."}
            elif WIDGET in output.data:  # a finished progress bar
                cell.outputs.remove(output)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


if __name__ == "__main__":
    for each in NOTEBOOKS:
        nbformat.write(execute(each), each)
        print("Ran", each.name)
