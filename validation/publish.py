"""Puts a table into the docs, between `<!-- name -->` and `<!-- end -->`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

DOCS = Path(__file__).resolve().parents[1] / "docs"


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    cells = ([str(cell).replace("|", r"\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def publish(name: str, content: pd.DataFrame | str) -> None:
    text = content if isinstance(content, str) else markdown(content)
    print(f"\n{name}\n{text}", flush=True)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if block.search(page.read_text("utf-8"))]
    if not pages:
        print(f"No page of the docs has a place for {name!r}.")
    for page in pages:
        filled = block.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text("utf-8"))
        page.write_text(filled, "utf-8")


def span(values: object, style: str = ".2f") -> str:
    low, high = (format(end(np.asarray(values)), style) for end in (np.min, np.max))
    return low if low == high else f"{low}–{high}"


def listed(values: object, style: str = ".2f") -> str:
    return ", ".join(format(value, style) for value in np.asarray(values))
