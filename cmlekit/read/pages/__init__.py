"""From a page to a grid: pasted text, markup, documents, workbooks and consoles."""

import html
import io
import os
import re
import zipfile
from collections.abc import Callable
from typing import Any

import pandas as pd

from cmlekit.errors import CMLEError, listing
from cmlekit.read.encodings import decode
from cmlekit.read.grids import contents, text_grid
from cmlekit.read.numbers import format_number
from cmlekit.read.pages import aligned, documents, latex, markup
from cmlekit.read.pages.cells import plain
from cmlekit.read.pages.consoles import console_page
from cmlekit.read.pages.page import MAX_BYTES, MAX_TEXT, Page, box, require_size
from cmlekit.read.pages.pasted import from_pasted
from cmlekit.read.workbooks import workbook_grid

Tables = list[tuple[str, Callable[[], Page]]]


def open_page(
    source: Any,
    table: int | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Page:
    source = source if isinstance(source, pd.DataFrame) else getattr(source, "tableone", source)
    if isinstance(source, pd.DataFrame):
        return _chosen([("", lambda: _frame_page(source))], table)
    name, content = ("The table", source) if _is_text(source) else contents(source, MAX_BYTES)
    if len(content) > MAX_BYTES:
        raise CMLEError(f"{name} is larger than the limit of {MAX_BYTES:,} bytes. Keep a part.")
    try:
        return _chosen(_tables(name, content, encoding, sheet), table)
    except ImportError as error:
        raise CMLEError(
            f"Reading {name} needs {error.name}, from cmlekit's `pages` extra: "
            "pip install python-docx pdfplumber pylatexenc."
        ) from error


def _is_text(source: object) -> bool:
    if not isinstance(source, str):
        return False
    pasted = re.search(r"[\r\n]|<table|\\begin\{", source, re.IGNORECASE)
    return bool(pasted) and not os.path.isfile(source[:200].replace("\0", ""))


def _tables(name: str, content: bytes | str, encoding: str | None, sheet: str | None) -> Tables:
    if isinstance(content, bytes) and content.startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")
    ):
        try:
            if content.startswith(b"%PDF"):
                return documents.pdf_tables(content)
            if content.startswith(b"PK") and _is_word(name, content):
                return documents.word_tables(content)
        except (CMLEError, ImportError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise CMLEError(f"{name} cannot be read ({error}). Save it again.") from error
        rows = workbook_grid(content, name, sheet, as_displayed=True).rows
        return [("", lambda: _page_of(rows))]
    if isinstance(content, bytes):
        declared = re.search(
            rb"""<(?:\?xml|meta)[^>]*(?:encoding|charset)=["']?([\w-]+)""", content[:2000]
        )
        content = decode(content, name, encoding or (declared and declared[1].decode()))
    text = content.encode(errors="replace").decode()
    if re.search(r"<(\w+:)?table[\s>-]", text, re.IGNORECASE):
        return markup.tables(text)
    if len(text) > MAX_TEXT:
        raise CMLEError(
            f"The table has {len(text)} characters and the limit is {MAX_TEXT}. Keep a part."
        )
    return latex.tables(text) if r"\begin{" in text else [("", lambda: _text_page(text))]


def _is_word(name: str, content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > 5 * MAX_BYTES:
            raise CMLEError(f"{name} unpacks to more than {5 * MAX_BYTES:,} bytes. Keep a part.")
        return "word/document.xml" in archive.namelist()


def _chosen(tables: Tables, wanted: int | str | None) -> Page:
    """By its number from 1, or by the start or some words of its caption."""
    if not tables:
        raise CMLEError("Found no table. If it is a picture, copy it from the article's web page.")
    captions = [plain(caption) for caption, _ in tables]
    found = list(range(len(tables)))
    if isinstance(wanted, str):
        words = rf"\b{re.escape(plain(wanted))}(?!\w)"
        found = [i for i in found if re.match(words, captions[i], re.IGNORECASE)] or [
            i for i in found if re.search(words, captions[i], re.IGNORECASE)
        ]
    elif wanted is not None:
        found = [i for i in found if i + 1 == wanted]
    if len(found) != 1:
        choices = listing(
            [f"{i}: {caption[:70] or '(no caption)'}" for i, caption in enumerate(captions, 1)], 30
        )
        problem = (
            "There are several tables"
            if wanted is None
            else f"table={wanted!r} does not pick one table"
        )
        raise CMLEError(f"{problem}. Choose with table=, by number or by caption: {choices}.")
    return tables[found[0]][1]()


def _page_of(rows: list[list[str]], header_rows: int = 0) -> Page:
    require_size(len(rows), max(map(len, rows), default=0))
    return Page([[*map(box, row)] for row in rows], header_rows=header_rows)


def _frame_page(frame: pd.DataFrame) -> Page:
    def text(cell: Any) -> str:
        if (pd.api.types.is_scalar(cell) and pd.isna(cell)) or re.match(r"Unnamed: \d", str(cell)):
            return ""
        return format_number(cell) if isinstance(cell, float) else str(cell)

    require_size(*frame.shape)
    labelled = not pd.api.types.is_integer_dtype(frame.index)
    side = frame.index.to_frame().to_numpy().tolist() if labelled else [[]] * len(frame)
    corner = [""] * (frame.index.nlevels * labelled)
    head = frame.columns.to_frame().to_numpy().T.tolist()
    if isinstance(frame.columns, pd.RangeIndex) and not labelled:
        head = []
    body = [[*own, *row] for own, row in zip(side, frame.to_numpy(object).tolist(), strict=True)]
    return _page_of([[*map(text, row)] for row in [corner + row for row in head] + body], len(head))


def _text_page(text: str) -> Page:
    everything = re.split(r"\r\n?|\n", text)
    lines = [line for line in everything if not aligned.RULE.fullmatch(line)]
    require_size(len(lines) // 10, 1)
    if any("\t" in line.strip() for line in lines) and (
        sum("\t" in line for line in lines) > 1 or "  " not in text
    ):
        # A line that holds only a hard space is an empty cell that had a paragraph in it.
        lines = [
            line
            for line in everything
            if line.strip("\t ")
            and (not line.strip() or line.strip() == "-" or not aligned.RULE.fullmatch(line))
        ]
        quoted = re.search(r'(?:^|\t)"[^\t]*"(?:\t|\r?$)', text, re.MULTILINE)
        return from_pasted(
            text_grid(text, "The table", "\t").rows
            if quoted
            else [line.split("\t") for line in lines]
        )
    if page := console_page(everything):
        return page
    if sum("|" in line for line in lines) > max(1, len(lines) / 2 - 1):
        return _page_of([_markdown_row(line.strip()) for line in lines])
    spaced = [line for line in lines if re.search(r"\S  +\S|^ {8}", line)]
    if len(spaced) > max(1, len(lines) / 3) and not re.search(
        r'["\d)] *[;,] *"|\) *; ', "".join(spaced)
    ):
        return aligned.from_text([re.sub(r"^#[#>] ?", "", line) for line in lines])
    return _page_of(text_grid(text, "The table").rows)


def _markdown_row(line: str) -> list[str]:
    cells = re.split(r"(?<!\\)\|", line.removeprefix("|").removesuffix("|"))
    cells = [re.sub(r"<sup>(.*?)</sup>", r"⟦\1⟧", cell).replace("__", "") for cell in cells]
    return [html.unescape(re.sub(r"<br */?>|\\(\W)", lambda m: m[1] or " ", c)) for c in cells]
