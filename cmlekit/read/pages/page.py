"""A printed table as a grid that keeps its spans, indentation, superscripts and notes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from cmlekit.errors import CMLEError

MAX_BYTES = 30_000_000
MAX_TEXT = 500_000
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 2000, 200, 20_000
MAX_LABEL = 1000
# A superscript is kept in the text between these, so that it is never taken for a digit.
RAISED = re.compile("⟦([^⟦⟧]*)⟧")


class Box(NamedTuple):
    """`span` is set where the cell to the left, or above, reaches over this place."""

    text: str = ""
    indent: float = 0
    span: Literal["", "left", "up"] = ""


@dataclass
class Page:
    """`header_rows` is 0 where the source does not mark them.

    `doubtful` rows lost cells that we could not place, and `headless` says so of the header.
    """

    rows: list[list[Box]]
    caption: str = ""
    notes: list[str] = field(default_factory=list)
    header_rows: int = 0
    doubtful: set[int] = field(default_factory=set)
    headless: bool = False

    def __post_init__(self) -> None:
        width = max(map(len, self.rows), default=0)
        require_size(len(self.rows), width)
        self.rows = [[*row, *[Box()] * (width - len(row))] for row in self.rows]


def require_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise CMLEError(
            f"The table has {rows} rows and {columns} columns, and the limits are {MAX_ROWS}, "
            f"{MAX_COLUMNS} and {MAX_CELLS} cells. Keep the part that bears on the model."
        )


def raised(text: str) -> str:
    return f"⟦{text.strip()}⟧" if text.strip() else ""


def box(text: str, indent: float = 0) -> Box:
    """Leading spaces and a bullet become indentation."""
    text = text[:MAX_LABEL].replace("\u200b", "").replace("\xad", "").lstrip("\r\n")
    bare = text.lstrip()
    indent += sum(2 if space == "\u2003" else 1 for space in text[: len(text) - len(bare)])
    bullet = re.match(r"[•·▪◦●] ?|[-–] (?=[^\W\d])", bare)
    return Box(" ".join(bare[bullet.end() if bullet else 0 :].split()), indent + bool(bullet))


def spanned(rows: Iterable[Sequence[tuple[Box, int, int]]]) -> list[list[Box]]:
    """From cells with their column and row spans, as HTML has them."""
    grid: list[list[Box]] = []
    hanging: dict[int, tuple[int, Box]] = {}
    for cells in rows:
        row, pending = list[Box](), list(cells)[::-1]
        while pending or any(column >= len(row) for column in hanging):
            if len(row) in hanging:
                left, covered = hanging.pop(len(row))
                if left > 1:
                    hanging[len(row)] = left - 1, covered
                row.append(covered)
                continue
            cell, across, down = pending.pop() if pending else (Box(), 1, 1)
            for step in range(min(across, MAX_COLUMNS + 1)):
                if down > 1:
                    hanging[len(row)] = down - 1, cell._replace(span="up")
                row.append(cell._replace(span="left") if step else cell)
            require_size(len(grid) + 1, len(row))
        grid.append(row)
    return grid
