"""A file or pasted text as a grid of cells, before anything is known of what they mean."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from cmlekit.errors import CMLEError, listing
from cmlekit.read.encodings import decode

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


def read_grid(
    source: Source,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    as_displayed: bool = False,
    split: Callable[[str], list[list[str]]] | None = None,
) -> Grid:
    """`as_displayed` keeps a workbook's number formats. `split` replaces the CSV rules."""
    name, content = _contents(source)
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise CMLEError(f"{name} is an old or protected Excel file. Save it as plain xlsx.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook_grid(content, name, sheet, as_displayed)
    text = decode(content, name, encoding)
    return Grid(name, [], split(text)) if split else text_grid(text, name)


def _contents(source: object) -> tuple[str, bytes | str]:
    """A name for messages, and what a path or an open file holds."""
    if isinstance(source, io.IOBase):
        return "The file", source.read()
    path = existing_file(source)
    try:
        content = path.read_bytes()
        return path.name, gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise CMLEError(f"{path.name} cannot be read ({error}). Check the file.") from error


def text_grid(text: str, name: str, delimiter: str | None = None) -> Grid:
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    if declared:
        text, delimiter = text[declared.end() :], declared[1]
    delimiter = delimiter or _find_delimiter(text)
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
    return _filled(Grid(name, lines, rows, delimiter))


def _reader(text: str, delimiter: str) -> Any:
    # Spaces beside a quoted field are stray, and would turn its quotes into text.
    gap = re.escape(delimiter)
    if ' "' in text or '" ' in text:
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
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","


def _workbook_grid(content: bytes, name: str, sheet: str | None, as_displayed: bool) -> Grid:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        grids = {}
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()
                cells = [[_cell(cell, as_displayed) for cell in row] for row in page.iter_rows()]
                lines = [i for i, row in enumerate(cells, 1) if any(str(c).strip() for c in row)]
                grids[page.title] = Grid(name, lines, [cells[i - 1] for i in lines])
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, ValueError, SyntaxError) as error:
        raise CMLEError(
            f"{name} is not a readable xlsx workbook ({error}). Unzip it, or save it again."
        ) from error
    tables = [title for title, grid in grids.items() if any(len(row) > 1 for row in grid.rows)]
    if len(tables) > 1 or not grids:
        sheets = listing([repr(title) for title in book.sheetnames])
        raise CMLEError(f"{name} has the sheets {sheets}. Choose with sheet=.")
    return _filled(grids[tables[0]] if tables else max(grids.values(), key=lambda g: len(g.rows)))


def _cell(cell: Any, as_displayed: bool) -> Any:
    value = cell.value
    if value is None:
        return ""
    if not as_displayed:
        return value
    if isinstance(value, str):
        return " " * int(cell.alignment.indent) + value
    shown = re.fullmatch(r"[#,]*0(?:\.(0+))?(%?)", cell.number_format or "")
    if shown and isinstance(value, int | float):
        return f"{value * (100 if shown[2] else 1):.{len(shown[1] or '')}f}{shown[2]}"
    return str(value)


def _filled(grid: Grid) -> Grid:
    if not grid.rows:
        raise CMLEError(f"{grid.name} is empty. It needs a header and at least one row.")
    return grid
