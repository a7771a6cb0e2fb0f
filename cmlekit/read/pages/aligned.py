"""Text whose columns are lined up with spaces: a console's output, or the words of a PDF."""

import re
from itertools import pairwise
from typing import NamedTuple

from cmlekit.read.pages.cells import is_blank, is_data, is_probability
from cmlekit.read.pages.page import Box, Page, box, require_size

# Words further apart than this, in characters, are in different cells.
GAP = 1.5
RULE = re.compile(r"[\s|:+=_¯─━-]*")
# Headings that consoles set one space apart.
_HEADING = re.compile(
    r"(?:Robust )?Std\. ?Err(?:or|\.)|(?:Odds|Haz\.) ratio|[tz] value|robust se|(?:lower|"
    r"upper) \.95"
    r"|\[95% conf\.|Std\. ?dev\.|Estimate|Coef\S*|coef|(?:exp|se)\(-?coef\)|P\S*>\S*|"
    r"interval\]|[tz]",
    re.IGNORECASE,
)


class Word(NamedTuple):
    text: str
    start: float
    end: float


def from_text(lines: list[str]) -> Page:
    return from_words(
        [[Word(m[0], *m.span()) for m in re.finditer(r"\S+", line[:2000])] for line in lines]
    )


def _joined(words: list[Word]) -> Word:
    return Word(" ".join(word.text for word in words), words[0].start, words[-1].end)


def _is_value(text: str) -> bool:
    return is_data(text) or is_probability(text)


def _cells(words: list[Word]) -> list[Word]:
    """A cell ends at a wide gap or where another number starts, and never inside brackets."""
    cells: list[Word] = []
    for word in words:
        last = cells[-1] if cells else None
        if last and not word.text.strip("*.") and _is_value(last.text):
            continue  # stars of significance
        near = last is not None and word.start - last.end < GAP
        inside = last is not None and (
            last.text[-1] in "±<"
            or sum(map(last.text.count, "([")) > sum(map(last.text.count, ")]"))
        )
        attached = (
            word.text[0] in "([±"
            or word.text in ("-", "–", "to", "%")
            or (last is not None and last.text.endswith((" -", " –", " to", ",")))
        )
        apart = last is not None and len(cells) > 1 and _is_value(last.text) and not attached
        if last and ((inside and word.start - last.end < 6) or (near and not apart)):
            cells[-1] = _joined([last, word])
        else:
            cells.append(word)
    return cells


def _overlap(word: Word, column: tuple[float, float]) -> float:
    return min(word.end, column[1]) - max(word.start, column[0])


def from_words(lines: list[list[Word]]) -> Page:
    lines = [line for line in lines if not RULE.fullmatch("".join(word.text for word in line))]
    require_size(len(lines), 1)
    split = [_cells(line) for line in lines]
    margin = min((cells[0].start for cells in split if len(cells) > 1), default=0)
    numeric = [
        i
        for i, cells in enumerate(split)
        if len(cells) > 1 and 2 * sum(_is_value(c.text) for c in cells[1:]) >= len(cells) - 1
    ]
    body = [i for i in numeric if split[i][0].start < margin + 8] or numeric
    if not body:
        return Page([])
    # The columns are where the numbers of the rows that have a wide gap overlap.
    spans = sorted((c.start, c.end) for i in body for c in split[i][1:] if _is_value(c.text))
    columns = [spans[0]]
    for start, end in spans:
        columns[-1:] = (
            [(columns[-1][0], max(end, columns[-1][1]))]
            if start < columns[-1][1]
            else [columns[-1], (start, end)]
        )
    first, last = body[0], max(numeric)
    while first and (
        len(split[first - 1]) > 1
        or split[first - 1][0].start > columns[0][0] - 4
        or _is_heading(split, first - 1)
    ):
        first -= 1
    rows = [_placed(lines[i], columns, margin, heading=i < body[0]) for i in range(first, last + 1)]
    above, below = (
        [_joined(line).text for line in part] for part in (lines[:first], lines[last + 1 :])
    )
    return Page(rows, " ".join(above[-6:]), below[:12])


def _is_heading(split: list[list[Word]], index: int) -> bool:
    """A lone label between the header and the first numbers."""
    return any(len(cells) > 1 for cells in split[max(index - 2, 0) : index])


def _placed(
    words: list[Word], columns: list[tuple[float, float]], margin: float, *, heading: bool
) -> list[Box]:
    cells, row = _cells(words), [Box()] * (len(columns) + 1)
    if (
        cells[0].start < columns[0][0] - 1
        and cells[0].end < columns[0][1] - 0.5 * heading * (columns[0][1] - columns[0][0])
    ) or cells[0].start <= margin:
        label, *cells = cells
        inner = [word for word in words if word.end <= label.end]
        # A long label can come within one space of its first number.
        cut = next(
            (i for i, word in enumerate(inner) if i and word.start >= columns[0][0] - 0.5),
            len(inner),
        )
        if cut < len(inner) and _is_value(
            _cells([inner[0]._replace(end=-9), *inner[cut:]])[1].text
        ):
            label, cells = (
                _joined(inner[:cut]),
                _cells([inner[0]._replace(end=-9), *words[cut:]])[1:],
            )
        row[0] = box(label.text, round(label.start - margin))
    for cell in (
        part for each in cells for part in (_headings(each, columns) if heading else [each])
    ):
        overlaps = [_overlap(cell, column) for column in columns]
        covered = [i for i, amount in enumerate(overlaps) if amount > 0] if heading else []
        if max(overlaps) < -3 and not is_blank(cell.text):
            if cell.end < columns[0][0]:  # a second column of labels
                row[0] = row[0]._replace(text=f"{row[0].text}\t{cell.text}")
            if not heading or cell.end < columns[0][0] or cell.start > columns[-1][1]:
                continue
        if max(overlaps) <= 0 and not heading and not _is_value(cell.text):
            continue
        places = covered or [overlaps.index(max(overlaps))]
        for place in places:
            if not row[place + 1].text or not heading:
                row[place + 1] = Box(
                    f"{row[place + 1].text} {cell.text}".strip(),
                    0,
                    "left" if place > places[0] else "",
                )
    name, _, level = row[0].text.partition("\t")
    return [row[0]._replace(text=name), Box(level), *row[1:]]


def _headings(cell: Word, columns: list[tuple[float, float]]) -> list[Word]:
    parts = list(re.finditer(rf"(?<!\S)(?:{_HEADING.pattern})(?!\S)", cell.text, re.IGNORECASE))
    unit = (cell.end - cell.start) / len(cell.text)
    if " ".join(part[0] for part in parts) != cell.text or len(parts) < 2:
        # Headings that are set flush right end where their columns do.
        cuts = [
            m.start()
            for m in re.finditer(" ", cell.text)
            if any(abs(cell.start + unit * m.start() - end) < 0.1 for _, end in columns)
        ]
        cuts = sorted({*cuts, *(m.start() for m in re.finditer(r" (?=P-Value|SMD \()", cell.text))})
        pieces = pairwise([-1, *cuts, len(cell.text)])
        return (
            [
                Word(cell.text[a + 1 : b], cell.start + unit * (a + 1), cell.start + unit * b)
                for a, b in pieces
            ]
            if "Grouped by" not in cell.text and "Stratified by" not in cell.text
            else [cell]
        )
    return [
        Word(part[0], cell.start + unit * part.start(), cell.start + unit * part.end())
        for part in parts
    ]
