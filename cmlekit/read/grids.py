"""A file or pasted text as a grid of cells, before anything is known of what they mean."""

import csv
import gzip
import io
import os
import re
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any, cast

from cmlekit.errors import CMLEError
from cmlekit.read.numbers import is_number

Source = str | os.PathLike[str]
DELIMITERS = "\t;,|"


@dataclass(frozen=True)
class Grid:
    """Rows that hold something, each with its line number. Only a workbook has non-text cells."""

    name: str
    lines: list[int]
    rows: list[list[Any]]
    delimiter: str = ""


def existing_file(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise CMLEError(f"Expected the path of a file, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    if not os.path.isfile(path):
        raise CMLEError(f"There is no file {str(source)[:200]!r}. Check the name and the folder.")
    return path


def contents(source: object, most: int = -1) -> tuple[str, bytes | str]:
    """A name for messages, and what a path or open file holds: all, or `most` and a byte."""
    most += most > 0
    if isinstance(source, io.IOBase):
        return "The file", cast("IO[Any]", source).read(most)
    path = existing_file(source)
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        with (gzip.open if packed else open)(path, "rb") as opened:
            return path.name, opened.read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise CMLEError(f"{path.name} cannot be read ({error}). Check the file.") from error


def text_grid(text: str, name: str, delimiter: str | None = None) -> Grid:
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    if declared:
        text, delimiter = text[declared.end() :], declared[1]
    delimiter = delimiter or _find_delimiter(text) or (" " if _is_spaced(text) else ",")
    reader = _reader(text, delimiter)
    lines, rows = [], []
    try:
        for row in reader:
            if "".join(row).strip():
                lines.append(reader.line_num)
                rows.append(row)
    except csv.Error as error:
        raise CMLEError(
            f"{name}, after line {lines[-1] if lines else 0}: {error}. Check the quotation marks."
        ) from None
    return require_rows(Grid(name, lines, rows, delimiter))


def _is_spaced(text: str) -> bool:
    """As R's write.table writes: the same number of fields in each line, some of them numbers."""
    try:
        rows = [row for row in islice(_reader(text[:100_000], " "), 50) if row][:49]
    except csv.Error:
        return False
    widths = {len(row) for row in rows[1:]}
    regular = len(widths) == 1 and len(rows[0]) > 1 and widths.pop() - len(rows[0]) in (0, 1)
    return regular and any(is_number(cell) for row in rows[1:] for cell in row[1:])


def _reader(text: str, delimiter: str) -> Any:
    # Spaces beside a quoted field are stray, and would turn its quotes into text.
    gap = re.escape(delimiter)
    if delimiter != " " and (' "' in text or '" ' in text):
        field = rf'(?<![^{gap}\r\n]) *("(?:[^"]|"")*+") *(?![^{gap}\r\n])'
        text = re.sub(field, r"\1", text)
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, strict=True)


def _find_delimiter(text: str) -> str:
    """The one that gives most rows the same width. Semicolons beat commas, which may be decimal."""

    def regularity(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            for row in islice(_reader(text[:1_000_000], delimiter), 200):
                widths[len(row)] += len(row) > 1
        return max(widths.values(), default=0)

    scores = {delimiter: regularity(delimiter) for delimiter in DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ""


def require_rows(grid: Grid) -> Grid:
    if not grid.rows:
        raise CMLEError(f"{grid.name} is empty. It needs a header and at least one row.")
    return grid
