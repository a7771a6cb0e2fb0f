"""Where a printed table's headers, labels, levels, cells and notes are."""

import html
import os
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from cmlekit.describe.printed import labels
from cmlekit.describe.printed.cells import parse_cell, plain
from cmlekit.describe.summary import MAX_SUMMARIES
from cmlekit.errors import CMLEError
from cmlekit.read.grids import read_grid, text_grid
from cmlekit.read.numbers import format_number, is_missing

MAX_TEXT = 500_000
MAX_COLUMNS = 200
MAX_LABEL = 1000


class Row(NamedTuple):
    """`parent` is the label of the variable that this row is a level of, or is listed under."""

    label: str
    parent: str
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """Each column's header is its texts from the top down."""

    headers: list[list[str]]
    rows: list[Row]
    notes: list[str]


def read_layout(source: Any, encoding: str | None, sheet: str | None) -> Layout:
    grid, header_rows = _grid(source, encoding, sheet)
    grid = [row for row in grid if "".join(row).strip()]
    width = max(map(len, grid), default=0)
    if len(grid) > MAX_SUMMARIES or width > MAX_COLUMNS:
        raise CMLEError(
            f"The table has {len(grid)} rows and {width} columns, and the limits are "
            f"{MAX_SUMMARIES} and {MAX_COLUMNS}. Keep the part that bears on the model."
        )
    grid = [[cell[:MAX_LABEL] for cell in row] + [""] * (width - len(row)) for row in grid]
    margin = min(
        (
            next(i for i, cell in enumerate(row) if cell.strip())
            for row in grid
            if "".join(row).strip()
        ),
        default=0,
    )
    grid = [row[margin:] for row in grid]
    filled = [index for index, row in enumerate(grid) if "".join(row[1:]).strip()]
    if len(filled) < 2:
        raise CMLEError(
            "Found no table with a header and a row of numbers. Separate its columns with tabs, "
            "with | as in Markdown, or with two or more spaces."
        )
    top, bottom = filled[0], filled[-1] + 1
    notes = [row[0] for row in grid[:top] + grid[bottom:]]
    first = top + max(header_rows, 1)
    while first < bottom and _is_header(grid[first], grid[first - 1]):
        first += 1
    head, body = grid[top:first], grid[first:bottom]
    start = 2 if _has_level_column(head, body) else 1
    return Layout(_headers([row[start:] for row in head]), _rows(body, start), notes)


def _grid(source: Any, encoding: str | None, sheet: str | None) -> tuple[list[list[str]], int]:
    """The cells as text, and the number of header rows where the source knows it."""
    source = source if isinstance(source, pd.DataFrame) else getattr(source, "tableone", source)
    if isinstance(source, pd.DataFrame):
        return _frame_grid(source)
    if (
        isinstance(source, str)
        and ("\n" in source or "\r" in source)
        and not os.path.isfile(source[:200].replace("\0", ""))
    ):
        return _text_grid(source), 0
    return read_grid(
        source, encoding=encoding, sheet=sheet, as_displayed=True, split=_text_grid
    ).rows, 0


def _frame_grid(frame: pd.DataFrame) -> tuple[list[list[str]], int]:
    def text(cell: Any) -> str:
        if (pd.api.types.is_scalar(cell) and pd.isna(cell)) or re.match(r"Unnamed: \d", str(cell)):
            return ""
        return format_number(cell) if isinstance(cell, float) else str(cell)

    labelled = not pd.api.types.is_integer_dtype(frame.index)
    side = frame.index.to_frame().to_numpy().tolist() if labelled else [[]] * len(frame)
    corner = [""] * (frame.index.nlevels * labelled)
    head = frame.columns.to_frame().to_numpy().T.tolist()
    if isinstance(frame.columns, pd.RangeIndex) and not labelled:
        head = []
    body = [[*own, *row] for own, row in zip(side, frame.to_numpy(object).tolist(), strict=True)]
    return [[text(cell) for cell in row] for row in [corner + row for row in head] + body], len(
        head
    )


def _text_grid(text: str) -> list[list[str]]:
    if len(text) > MAX_TEXT:
        raise CMLEError(
            f"The table has {len(text)} characters and the limit is {MAX_TEXT}. Keep a part."
        )
    lines = [line for line in text.splitlines() if line.strip(" \t|:+=-─━")]
    if sum("\t" in line for line in lines) > 1:
        return text_grid(text, "The table", "\t").rows
    if sum("|" in line for line in lines) > max(1, len(lines) / 2 - 1):
        return [_markdown_row(line.strip()) for line in lines]
    aligned = [line for line in lines if re.search(r"\S  +\S|^ {8}", line)]
    if len(aligned) > len(lines) / 2 and not re.search(r'["\d)] *[;,] *"|; ', "".join(aligned)):
        return _aligned_grid(lines, aligned)
    return text_grid(text, "The table").rows


def _markdown_row(line: str) -> list[str]:
    cells = re.split(r"(?<!\\)\|", line.removeprefix("|").removesuffix("|"))
    return [
        html.unescape(re.sub(r"<br */?>|\\(\W)", lambda m: m[1] or " ", cell)) for cell in cells
    ]


def _aligned_grid(lines: list[str], aligned: list[str]) -> list[list[str]]:
    """Columns end where every row has a space, and most have two."""
    width = min(max(map(len, aligned)), MAX_LABEL)
    padded = [line.ljust(width + 2) for line in aligned[:200]]

    def is_gap(at: int) -> bool:
        if any(
            line[at] != " " or (line[at + 1] in "([±" and line[at - 1] != " ") for line in padded
        ):
            return False
        opened = [line for line in padded if line[:at].strip() and line[at:].strip()]
        wide = sum("  " in line[at - 1 : at + 2] for line in opened)
        return any(line[at + 1] != " " for line in padded) and wide > len(opened) / 2

    ends = [0, *filter(is_gap, range(1, width)), None]
    rows = set(aligned)
    return [[line[a:b] for a, b in pairwise(ends)] if line in rows else [line] for line in lines]


def _is_data(text: str) -> bool:
    return bool(parse_cell(text, ".") or parse_cell(text, ","))


def _is_header(row: list[str], above: list[str]) -> bool:
    texts = [plain(cell).casefold() for cell in row[1:] if not is_missing(cell)]
    if any(cell.strip().startswith("Grouped by ") for cell in above):
        return True
    if texts and not any(map(_is_data, texts)):
        return True
    words = (labels.EVERYONE, labels.IGNORED, labels.MISSING)
    return any(word.fullmatch(text) for text in texts[1:] for word in words)


def _has_level_column(head: list[list[str]], body: list[list[str]]) -> bool:
    """A second column with no heading of its own, as `tableone` writes."""
    heading = plain(head[-1][1]).casefold()
    unnamed = not any(row[1].strip() for row in head)
    return len(head[0]) > 2 and (unnamed or heading in ("level", "levels", "category"))


def _headers(head: list[list[str]]) -> list[list[str]]:
    """An upper heading spans the columns to its right, as far as the next one."""
    headers: list[list[str]] = []
    spans = [""] * len(head)
    sized = [all(not labels.split_size(cell)[0] for cell in row) for row in head]
    lowest = max((level for level, only_sizes in enumerate(sized) if not only_sizes), default=0)
    for column in zip(*head, strict=True):
        texts = [plain(cell) for cell in column]
        for level, text in enumerate(texts):
            if text or level >= lowest or not texts[lowest]:
                spans[level:] = [text] + [""] * (len(head) - level - 1)
        headers.append(list(dict.fromkeys(filter(None, spans))))
    return headers


def _rows(body: list[list[str]], start: int) -> list[Row]:
    def indent(text: str) -> int:
        return len(text) - len(text.lstrip()) + bool(re.match(r"\s*[-•–] ", text))

    indents = [indent(row[0]) for row in body if row[0].strip()]
    indented = len(set(indents)) > 1
    rows, parent, heading = [], "", False
    for row in body:
        label, cells = re.sub(r"^[-•–] ", "", row[0].strip()), row[start:]
        level = row[1].strip() if start == 2 else ""
        if found := re.fullmatch(r"(.*, n \(%\)) +(\S.*)", label):
            label, level = found[1], found[2]
        if level:
            parent = label or parent
            rows.append(Row(level, parent, cells))
            continue
        # Where the indentation has been lost, a heading's levels run on to the next described row.
        name, hints = labels.split_hints(label)
        runs_on = heading and any(map(_is_data, cells[:2])) and not (name and hints)
        if label and (indent(row[0]) > min(indents) if indented else runs_on):
            rows.append(Row(label, parent, cells))
            continue
        parent, heading = label, not any(map(_is_data, cells[:2]))
        rows.append(Row(label, "", cells))
    return rows
