"""Excel workbooks, new and old: merged cells, number formats and formulas."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from cmlekit.errors import CMLEError, listing
from cmlekit.read.grids import Grid, require_rows

Cells = list[list[Any]]


def workbook_grid(content: bytes, name: str, sheet: str | None, *, as_displayed: bool) -> Grid:
    """`as_displayed` gives each cell as the text that Excel shows."""
    read = _xlsx if content.startswith(b"PK") else _xls
    grids, titles = {}, []
    for title, cells in read(content, name, sheet, as_displayed):
        titles.append(title)
        if cells is not None:
            lines = [i for i, row in enumerate(cells, 1) if any(str(c).strip() for c in row)]
            grids[title] = Grid(name, lines, [cells[i - 1] for i in lines])
    tables = [title for title, grid in grids.items() if any(len(row) > 1 for row in grid.rows)]
    if len(tables) > 1 or not grids:
        raise CMLEError(
            f"{name} has the sheets {listing([*map(repr, titles)])}. Choose with sheet=."
        )
    return require_rows(
        grids[tables[0]] if tables else max(grids.values(), key=lambda g: len(g.rows))
    )


def _xlsx(
    content: bytes, name: str, sheet: str | None, as_displayed: bool
) -> Iterator[tuple[str, Cells | None]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
            found = {m for part in parts for m in re.findall(rb"<(?:\w+:)?(mergeCell|f)[ >]", part)}
        # Only the slower reader sees merged cells, and only a second reading sees formulas.
        options = {"read_only": b"mergeCell" not in found}
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True, **options)
        formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True) if b"f" in found else None
        )
        for page in book.worksheets:
            if page.title != sheet and (sheet is not None or page.sheet_state != "visible"):
                yield page.title, None
                continue
            if options["read_only"]:
                page.reset_dimensions()
            rows = [list(row) for row in page.iter_rows()]
            if formulas:
                _require_calculated(formulas[page.title], rows, name)
            cells = [[_value(cell, as_displayed) for cell in row] for row in rows]
            ranges = () if options["read_only"] else page.merged_cells.ranges
            merged = [(r.min_row - 1, r.max_row, r.min_col - 1, r.max_col) for r in ranges]
            yield page.title, _merged(cells, merged, as_displayed)
    except CMLEError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, ValueError, SyntaxError) as error:
        raise CMLEError(
            f"{name} is not a readable xlsx workbook ({error}). Unzip it, or save it again."
        ) from error


def _require_calculated(page: Any, values: list[list[Any]], name: str) -> None:
    page.reset_dimensions()
    for written, stored in zip(page.iter_rows(), values, strict=False):
        for cell, value in zip(written, stored, strict=False):
            # A formula that came to empty text is stored as text, and so is told from these.
            if cell.data_type == "f" and value.value is None and value.data_type == "n":
                raise CMLEError(
                    f"{name}, cell {cell.coordinate}: the formula {cell.value} has never been "
                    "calculated. Open the workbook in a spreadsheet and save it, or write the "
                    "value."
                )


def _xls(
    content: bytes, name: str, sheet: str | None, as_displayed: bool
) -> Iterator[tuple[str, Cells | None]]:
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, logfile=io.StringIO()
        )
    except Exception as error:  # xlrd has many kinds of error for a damaged file
        raise CMLEError(
            f"{name} is an old Word file, or a protected or damaged Excel file ({error}). Save it "
            "as plain xlsx or docx."
        ) from error

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return (
                str(date)
                if (date := xlrd.xldate_as_datetime(cell.value, book.datemode)) and as_displayed
                else date
            )
        if cell.ctype != xlrd.XL_CELL_NUMBER:
            return {xlrd.XL_CELL_BOOLEAN: str(bool(cell.value)), xlrd.XL_CELL_ERROR: "#N/A"}.get(
                cell.ctype, cell.value
            )
        number = int(cell.value) if cell.value.is_integer() else cell.value
        style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _shown(number, style) if as_displayed else number

    for page in book.sheets():
        wanted = page.name == sheet or (sheet is None and not page.visibility)
        cells = [[*map(value, row)] for row in page.get_rows()] if wanted else None
        yield page.name, cells and _merged(cells, page.merged_cells, as_displayed)


def _merged(cells: Cells, ranges: list[tuple[int, int, int, int]], as_displayed: bool) -> Cells:
    """A value merged down belongs to each row, and one merged across data to each column.

    A title or a note, alone in its row, stays one cell, and so does a printed table's heading.
    """
    for top, bottom, left, right in ranges:
        if top >= len(cells) or left >= len(cells[top]):
            continue
        value, alone = cells[top][left], sum(cell != "" for cell in cells[top]) == 1
        if as_displayed or (alone and right - left > 1):
            continue
        for row in cells[top:bottom]:
            row[left:right] = [value] * len(row[left:right])
    return cells


def _value(cell: Any, as_displayed: bool) -> Any:
    value = cell.value
    if value is None or not as_displayed:
        return "" if value is None else value
    if isinstance(value, str):
        return " " * int(cell.alignment.indent) + value
    return _shown(value, cell.number_format or "") if isinstance(value, int | float) else str(value)


def _shown(value: float, style: str) -> str:
    """A % that is quoted or escaped is only a sign. Any other multiplies by 100."""
    section = re.sub(r"\[[^\]]*\]|[_*].", "", style.split(";")[0])
    bare = re.sub(r'"[^"]*"|\\.', "", section)
    digits = re.search(r"[#,]*[0#](?:\.([0#]+))?", bare)
    if digits is None or "E" in bare.upper():
        return str(value)
    number = f"{value * (100 if '%' in bare else 1):.{len(digits[1] or '')}f}"
    number = f"({number})" if section.lstrip('\\"').startswith("(") else number
    return number + "%" * ("%" in section)
