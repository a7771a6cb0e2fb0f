"""`read_table`: a grid of cells becomes a DataFrame with the types that its author meant."""

import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cmlekit.errors import CMLEError, require_choice, warn
from cmlekit.read.encodings import decode
from cmlekit.read.grids import Grid, Source, contents, existing_file, text_grid
from cmlekit.read.numbers import (
    MISSING_TEXT,
    Mark,
    is_missing,
    is_number,
    marks_shown,
    parse_number,
)
from cmlekit.read.packages import READERS, read_package_file
from cmlekit.read.workbooks import workbook_grid

TOTALS = ("total", "totals", "grand total", "sum", "mean", "average", "合計", "計", "平均")


def read_table(
    path: Source,
    *,
    encoding: str | None = None,
    decimal: Mark | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read individual rows from CSV, TSV, Excel, Stata, SPSS, SAS, R or Parquet.

    The encoding, the delimiter, the decimal mark, title rows and missing values are detected.
    Where the file leaves one of them open, the error names the argument that settles it.
    """
    suffix = "" if isinstance(path, io.IOBase) else existing_file(path).suffix.lower()
    if suffix in READERS:
        return read_package_file(existing_file(path), sheet)
    table = Table.from_grid(read_grid(path, encoding=encoding, sheet=sheet), decimal)
    return pd.DataFrame({name: _typed(table, name) for name in table.columns})


def read_grid(source: Source, *, encoding: str | None = None, sheet: str | None = None) -> Grid:
    name, content = contents(source)
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbook_grid(content, name, sheet, as_displayed=False)
    return text_grid(decode(content, name, encoding), name)


@dataclass(frozen=True)
class Table:
    """Named columns of raw cells. `places` says where each row is, for messages."""

    name: str
    columns: dict[str, Sequence[Any]]
    places: Sequence[object]
    unit: str = "line"
    delimiter: str = ""
    decimal: Mark | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("decimal", self.decimal, ".,")

    @classmethod
    def from_grid(
        cls, grid: Grid, decimal: Mark | None = None, landmarks: Collection[str] = ()
    ) -> "Table":
        """The header is the first row that has all the `landmarks`, or else the first full row."""
        top = _header_row(grid, landmarks)
        header = [str(cell).strip() for cell in grid.rows[top]]
        body = [
            (line, row)
            for line, row in zip(grid.lines[top + 1 :], grid.rows[top + 1 :], strict=True)
            if row != grid.rows[top]
        ]
        while len(body) > 1 and _is_note(body[-1][1], body[0][1]):
            line, row = body.pop()
            warn(f"{grid.name}, line {line}: skipped {''.join(map(str, row))[:60]!r} as a note.")
        if not landmarks and len(body) > 2 and _is_total([row for _, row in body]):
            warn(f"{grid.name}, line {body.pop()[0]}: skipped as a row of totals.")
        if not body:
            raise CMLEError(f"{grid.name} has a header but no rows. Check that it was saved whole.")
        if (
            grid.delimiter
            and all(len(row) == len(header) + 1 and row[-1] != "" for _, row in body)
            and _are_row_names([row[0] for _, row in body], grid)
        ):
            header.insert(0, "")
        _check_widths(grid, header, body)
        columns: dict[str, Sequence[Any]] = {}
        cells = zip_longest(header, *(row for _, row in body), fillvalue="")
        for position, (name, *column) in enumerate(cells):
            if name in columns:
                raise CMLEError(f"{grid.name} has two columns named {name!r}. Rename one.")
            if name or any(str(cell).strip() for cell in column):
                columns[name or f"Unnamed: {position}"] = column
        lines = [line for line, _ in body]
        return cls(grid.name, columns, lines, "line", grid.delimiter, decimal)

    def where(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.places[row]}"

    def texts(self, name: str) -> list[str]:
        return list(dict.fromkeys(cell for cell in self.columns[name] if isinstance(cell, str)))

    @cached_property
    def _marks(self) -> dict[str, dict[Mark, str]]:
        return {name: marks_shown(self.texts(name)) for name in self.columns}

    def decimal_mark(self, name: str, *, counts: bool = False) -> Mark:
        """From the column's own numbers if they settle it, else from the other columns'.

        Failing both, a column of `counts` can only be grouping its thousands.
        """
        if self.decimal:
            return self.decimal
        own = self._marks[name]
        if len(own) > 1:
            raise CMLEError(
                f"{self.name}: column {name!r} has both {own['.']!r} and {own[',']!r}. "
                "Use one decimal mark throughout."
            )
        shown = list(own) or list({mark for marks in self._marks.values() for mark in marks})
        if len(shown) == 1:
            return shown[0]
        for text in self.texts(name):
            if ("," in text or ("." in text and self.delimiter == ";")) and is_number(text):
                if counts:
                    return "." if "," in text else ","
                raise CMLEError(
                    f"{self.where(list(self.columns[name]).index(text))}: {text!r} in column "
                    f"{name!r} could have a decimal mark or a thousands mark. "
                    "Pass decimal='.' or decimal=',', or save the file without thousands marks."
                )
        return "."


def _filled(row: Sequence[Any]) -> list[int]:
    return [index for index, cell in enumerate(row) if str(cell).strip()]


def _header_row(grid: Grid, landmarks: Collection[str]) -> int:
    for index, row in enumerate(grid.rows[:100] if landmarks else []):
        if set(landmarks) <= {str(cell).strip().casefold() for cell in row}:
            return index
    sample = [_filled(row) for row in grid.rows[:200]]
    widths = Counter(len(filled) for filled in sample)
    width = max(widths, key=lambda each: (widths[each] * each, each))
    left = min(filled[0] for filled in sample)

    def is_full(index: int) -> bool:
        """A column of row names has no heading; a title starts at the left and stops short."""
        filled = sample[index]
        quoted = not index and grid.delimiter in (" ", "\t") and len(grid.rows[0]) == width - 1 > 1
        wide = len(filled) >= width or (len(filled) == width - 1 and (filled[0] > left or quoted))
        return wide and not str(grid.rows[index][0]).startswith("# ")

    top = next(filter(is_full, range(len(sample))), 0)
    # A full row below the first short ones is data: then the header has unnamed columns.
    for index in range(top, -1, -1):
        numbers = [is_number(str(grid.rows[index][i])) for i in sample[index]]
        if not any(numbers) and (index == top or len(numbers) > 1):
            return index
        if index == top == 0 and not all(numbers):
            return index
    if not all(is_number(str(grid.rows[top][i])) for i in sample[top]):
        return top
    raise CMLEError(
        f"{grid.name}, line {grid.lines[top]}: found numbers where the header should be. "
        "Put one row of column names above the data, with the same delimiter."
    )


def _is_note(row: Sequence[Any], first_row: Sequence[Any]) -> bool:
    """A lone piece of text under a table, in a place where data would have more or a number."""
    filled = _filled(row)
    if len(filled) != 1 or filled[0] > _filled(first_row)[0] or len(_filled(first_row)) < 2:
        return False
    text = str(row[filled[0]])
    if is_number(text) or is_missing(text):
        return False
    return " " in text.strip() or is_number(str(first_row[filled[0]]))


def _is_total(rows: Sequence[Sequence[Any]]) -> bool:
    """A last row that starts with a word such as Total, which no other row has there."""
    first = _filled(rows[-1])[0]
    label = rows[-1][first]
    named = str(label).strip(" :").casefold() in TOTALS
    return named and sum(label in row[first : first + 1] for row in rows) == 1


def _are_row_names(cells: list[str], grid: Grid) -> bool:
    """R's write.table gives them no heading. With commas it may be a stray decimal comma."""
    counted = cells == [str(number) for number in range(1, len(cells) + 1)]
    return counted or (grid.delimiter != "," and len(set(cells)) == len(cells))


def _check_widths(grid: Grid, header: list[str], body: list[tuple[int, list[Any]]]) -> None:
    if not grid.delimiter:
        return
    named = _filled(header)[-1] + 1
    # Some writers leave off a row's last empty cells. With the others, a short row is a cut one.
    trims = not any(len(row) >= named and not row[named - 1].strip() for _, row in body)
    trims = trims and sum(len(row) < named for _, row in body) > 1
    for line, row in body:
        too_long = len(row) > len(header) and "".join(row[len(header) :]).strip()
        if too_long or (len(row) < named and not trims):
            raise CMLEError(
                f"{grid.name}, line {line} has {len(row)} fields but the header has {named}. "
                f"Complete the row, and put quotes around any cell that holds {grid.delimiter!r}."
            )


def _typed(table: Table, name: str) -> Any:
    cells = table.columns[name]
    distinct = list(dict.fromkeys(cells))
    present = [cell for cell in distinct if not (isinstance(cell, str) and is_missing(cell))]
    if present and all(str(cell).strip().casefold() in ("true", "false") for cell in present):
        truth = {cell: str(cell).strip().casefold() == "true" for cell in present}
        return pd.Series([truth.get(cell) for cell in cells], dtype="boolean").pipe(
            lambda column: column if column.hasnans else column.astype(bool)
        )
    words = [
        cell for cell in present if not (isinstance(cell, int | float) or is_number(str(cell)))
    ]
    if not words and not _are_codes(present):
        return _numbers(table, name, present)
    if not words:
        return pd.Series([None if is_missing(str(cell)) else str(cell).strip() for cell in cells])
    if len(words) < len(present) / 4:
        warn(
            f"{table.where(list(cells).index(words[0]))}: {words[0]!r} is not a number, so column "
            f"{name!r} is read as text. Correct or empty the cell if the column is numeric."
        )
    elif not any(isinstance(cell, str | int | float) for cell in present):
        return pd.Series([None if isinstance(cell, str) else cell for cell in cells])
    text = {c: None if is_missing(str(c), MISSING_TEXT) else str(c).strip() for c in distinct}
    return pd.Series([text[cell] for cell in cells])


def _are_codes(present: list[Any]) -> bool:
    """Digits that would not stay distinct or exact as numbers: 01 beside 001, or a long id."""
    texts = {str(cell).strip() for cell in present}
    if not all(re.fullmatch(r"[0-9]{1,400}", text) for text in texts):
        return False
    numbers = {int(text) for text in texts}
    return len(numbers) < len(texts) or max(numbers, default=0) > 2**53


def _numbers(table: Table, name: str, present: list[Any]) -> Any:
    mark, values = table.decimal_mark(name), {}
    for cell in present:
        values[cell] = parse_number(cell, mark) if isinstance(cell, str) else cell
        if values[cell] is None:
            raise CMLEError(
                f"{table.where(list(table.columns[name]).index(cell))}: {cell!r} in column "
                f"{name!r} is not a number with decimal={mark!r}. Correct the cell or the argument."
            )
    column = np.array([values.get(cell, np.nan) for cell in table.columns[name]], dtype=float)
    whole = (np.abs(column) < 2**53).all() and (column == np.round(column)).all()
    return column.astype(np.int64) if whole else column
