"""A sheet as a Word document, ruled as journals rule their tables."""

import io
import re
from typing import Any

from cmlekit.errors import CMLEError
from cmlekit.read.files import replacing
from cmlekit.read.grids import Source
from cmlekit.show.sheet import INDENT, Sheet, display_width

PAGE_WIDTH = 6.5


def write_docx(sheet: Sheet, path: Source) -> None:
    try:
        import docx
        from docx.shared import Inches, Pt
    except ImportError:
        raise CMLEError("A Word file needs python-docx: pip install python-docx.") from None

    def write(paragraph: Any, text: str, size: float, bold: bool = False) -> Any:
        run = paragraph.add_run(re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text))
        run.bold, run.font.size = bold, Pt(size)
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
        return paragraph.paragraph_format

    document, rows = docx.Document(), [sheet.header, *sheet.rows]
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    write(document.add_paragraph(), sheet.title, 10, bold=True).keep_with_next = True
    table = document.add_table(len(rows), len(sheet.header))
    table.autofit = False
    needs = [min(max(map(display_width, column)), 40) + 4 for column in zip(*rows, strict=True)]
    widths = [Inches(min(0.08, PAGE_WIDTH / sum(needs)) * need) for need in needs]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for number, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        edges = ["top"] * (number == 0) + ["bottom"] * (number in (0, len(rows) - 1))
        for index, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width = widths[index]
            look = write(cell.paragraphs[0], text.removeprefix(INDENT), 9, bold=number == 0)
            look.left_indent = Inches(0.15 * text.startswith(INDENT))
            look.alignment = 0 if index < sheet.labels else 2
            _rule(cell, edges)
    for note in sheet.notes:
        write(document.add_paragraph(), note, 8)
    content = io.BytesIO()
    document.save(content)
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def _rule(cell: Any, edges: list[str]) -> None:
    """python-docx has no call for a cell's borders."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    if edges:
        lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
        cell._tc.get_or_add_tcPr().append(
            parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>")
        )
