"""Tables in Word files and text PDFs."""

import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from cmlekit.errors import CMLEError
from cmlekit.read.pages.aligned import Word, from_words
from cmlekit.read.pages.page import Box, Page, box, raised, spanned

MAX_PAGES = 100
_CAPTION = re.compile(
    r"\s*(Supplementary )?(Table|TABLE) ?[A-Z]?[\dIVX]+\b(?![,)]| (shows|presents|lists|"
    r"gives|and)\b)"
)


def word_tables(content: bytes) -> list[tuple[str, Callable[[], Page]]]:
    import docx

    blocks = list(docx.Document(io.BytesIO(content)).iter_inner_content())
    found: list[tuple[str, Callable[[], Page]]] = []
    for index, block in enumerate(blocks):
        if hasattr(block, "rows"):
            before, after = (
                _paragraphs(each) for each in (blocks[:index][::-1], blocks[index + 1 :])
            )
            caption = next(
                (text for text in before if _CAPTION.match(text)), before[0] if before else ""
            )
            notes = [text for text in after if not _CAPTION.match(text) and len(text) < 1000]
            found.append((caption, partial(_word_page, block, caption, notes)))
    return found


def _paragraphs(blocks: list[Any]) -> list[str]:
    """The few next to a table, as far as another table, a heading or a gap."""
    texts: list[str] = []
    for block in blocks[:8]:
        if hasattr(block, "rows") or (
            texts and (not block.text.strip() or "Heading" in block.style.name)
        ):
            break
        texts += filter(None, [_runs(block).strip()])
    return texts


def _runs(paragraph: Any) -> str:
    runs = (run for part in paragraph.iter_inner_content() for run in getattr(part, "runs", [part]))
    return "".join(raised(run.text) if run.font.superscript else run.text for run in runs)


def _word_page(table: Any, caption: str, notes: list[str]) -> Page:
    def cells(row: Any) -> Iterator[tuple[Box, int, int]]:
        yield from [(Box(), 1, 1)] * row.grid_cols_before
        covered = 0
        for cell in row.cells:
            if (covered := covered - 1) > 0:
                continue
            layout = cell.paragraphs[0].paragraph_format
            indent = sum(
                each.pt / 12 for each in (layout.left_indent, layout.first_line_indent) if each
            )
            own = box(" ".join(map(_runs, cell.paragraphs)), indent)
            covered = cell.grid_span
            # A cell that is merged down is given again, as the very same paragraphs.
            yield (
                own._replace(span="up" if cell.paragraphs[0].text and _seen(cell, seen) else ""),
                covered,
                1,
            )

    seen: set[Any] = set()
    return Page(spanned(list(cells(row)) for row in table.rows), caption, notes)


def _seen(cell: Any, seen: set[Any]) -> bool:
    element = cell.paragraphs[0].paragraph_format.element
    return element in seen or bool(seen.add(element))  # type: ignore[func-returns-value]


def pdf_tables(content: bytes) -> list[tuple[str, Callable[[], Page]]]:
    import pdfplumber

    found: list[tuple[str, Callable[[], Page]]] = []
    with pdfplumber.open(io.BytesIO(content)) as document:
        if len(document.pages) > MAX_PAGES:
            raise CMLEError(
                f"The PDF has more than {MAX_PAGES} pages. Print the table's page to a new one."
            )
        pages = [_lines(page) for page in document.pages]
    if not any(pages):
        raise CMLEError("The PDF holds no text, as a scan does not. Use the article's web page.")
    for lines in pages:
        texts = [" ".join(word.text for word in line) for line in lines]
        starts = [index for index, text in enumerate(texts) if _CAPTION.match(text)]
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=False):
            found.append((texts[start], partial(from_words, lines[start:end])))
    return found or [
        (f"page {i}", partial(from_words, lines)) for i, lines in enumerate(pages, 1) if lines
    ]


def _lines(page: Any) -> list[list[Word]]:
    """In units of a character's width, so that a PDF is laid out as console text is."""
    words = page.extract_words(x_tolerance_ratio=0.15, y_tolerance=1, extra_attrs=["size"])
    if not words:
        return []
    size = sorted(word["size"] for word in words)[len(words) // 2] or 1
    rows: list[list[Any]] = []
    for word in sorted(words, key=lambda each: each["bottom"]):
        if not rows or word["bottom"] - rows[-1][0]["bottom"] > 0.7 * size:
            rows.append([])
        rows[-1].append(word)
    lines = []
    for row in rows:
        line, largest = list[Word](), max(row, key=lambda each: each["size"])
        for word in sorted(row, key=lambda each: each["x0"]):
            high = (
                word["size"] < 0.85 * largest["size"]
                and word["bottom"] < largest["bottom"] - 0.15 * size
            )
            text, start, end = (
                raised(word["text"]) if high else word["text"],
                2 * word["x0"] / size,
                2 * word["x1"] / size,
            )
            if line and start - line[-1].end < 0.25:
                last = line.pop()
                text, start = last.text + text, last.start
            line.append(Word(text, start, end))
        lines.append(line)
    return lines
