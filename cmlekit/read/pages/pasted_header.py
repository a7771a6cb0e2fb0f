"""Putting a pasted header back over its columns, when the spans and the empty corner are lost."""

import re
from itertools import pairwise

from cmlekit.read.pages.cells import plain
from cmlekit.read.pages.page import Box, box

_CORNER = re.compile(
    r"(?:[\w/-]+ ){0,3}(?:characteristic|variable|parameter|covariate|predictor|factor|measure|"
    r"feature|demographic|item|label|categor|level)\w*(?:[ ,(].*)?|",
    re.IGNORECASE,
)
_TEST = re.compile(
    r".*\b(?:p|p[- ]?values?\w?|sig\w*|test|statistics?|smd|χ2?|df)\b.*", re.IGNORECASE
)
_SIZED = re.compile(r".*\bn ?=.*|(?:total|all|overall)\b.*", re.IGNORECASE)
_INTERVAL = re.compile(r".*(?:\bC\.?I\b|confidence).*", re.IGNORECASE)


def align_header(lines: list[list[str]], kinds: list[str]) -> list[list[Box]] | None:
    """One full row per line, or None if the lines can be laid over the columns in several ways."""
    width = len(kinds)
    side = next((i for i, kind in enumerate(kinds) if kind != "label"), width)
    if all(len(line) == width for line in lines):
        return [[*map(box, line)] for line in lines]
    if len(lines) > 3 or any(len(line) == 1 < width - 1 for line in lines[1:-1]):
        return None
    corners, rows = [], []
    for line in lines:
        count = max(len(line) - (width - side), 0)
        while count < min(side, len(line) - 1) and _CORNER.fullmatch(plain(line[count])):
            count += 1
        corners.append([*line[: min(count, side)], *[""] * side][:side])
        rows.append(line[min(count, side) :][: width - side])
    laid = _lay(rows, kinds[side:])
    if laid is None and len(rows[0]) > 1 and not corners[0][0]:  # the corner may have any name
        corners[0][0], laid = rows[0][0], _lay([rows[0][1:], *rows[1:]], kinds[side:])
    return laid and [[*map(box, corner), *row] for corner, row in zip(corners, laid, strict=True)]


def _lay(rows: list[list[str]], kinds: list[str]) -> list[list[Box]] | None:
    width, lowest = len(kinds), rows[-1]
    if len(rows) == 1:
        spans = _widths_of_one(lowest, kinds)
        return spans and [_spread(lowest, spans)]  # type: ignore[return-value]
    upper, lacking = rows[-2], width - len(lowest)
    # An upper cell with nothing below it reaches down. Tests are likeliest to, then whole groups.
    leaves = [i for i, text in enumerate(upper) if _TEST.fullmatch(plain(text)) or not text.strip()]
    if len(leaves) < lacking:
        leaves += [
            i for i, text in enumerate(upper) if i not in leaves and _SIZED.fullmatch(plain(text))
        ]
    if len(upper) == width and len(leaves) != lacking:
        leaves = [i for i, kind in enumerate(kinds) if kind != "data"]
        whole = [i for i, text in enumerate(upper) if i in leaves or _SIZED.fullmatch(plain(text))]
        leaves = whole if len(leaves) != lacking else leaves
        if len(leaves) != lacking and any(_INTERVAL.fullmatch(text) for text in upper):
            leaves = []
    if len(leaves) != lacking and len(
        intervals := [i for i, text in enumerate(upper) if _INTERVAL.fullmatch(text)]
    ) * 2 == len(lowest):
        leaves = [i for i in range(len(upper)) if i not in intervals]
    if (
        not lacking and not upper[-1].strip() and kinds[-1] != "data"
    ):  # nothing stands over the test
        above = (
            _lay([*rows[:-2], upper[:-1], lowest[:-1]], kinds[:-1])
            if len(upper) > 1 and width > 1
            else None
        )
        return above and [*([*row, Box()] for row in above[:-1]), [*above[-1], box(lowest[-1])]]
    leaves = leaves if lacking else []
    if len(leaves) != lacking:
        return None
    parents = [text for i, text in enumerate(upper) if i not in leaves]
    sizes = _widths_over(parents, lowest)
    if sizes is None:
        # Without its upper heading a column is still itself, unless names repeat.
        named = len(set(map(plain, lowest))) == len(lowest) and not any(
            _SIZED.fullmatch(plain(t)) for t in upper
        )
        return (
            [[Box()] * width] * (len(rows) - 1) + [[*map(box, lowest)]]
            if not lacking and named
            else None
        )
    below, given, spans = iter(lowest), iter(sizes), []
    last: list[Box] = []
    for index in range(len(upper)):
        spans.append(1 if index in leaves else next(given))
        last += [Box()] if index in leaves else [box(next(below)) for _ in range(spans[-1])]
    laid = [_spread(upper, spans), last]
    for row in rows[-3::-1]:
        over = _widths_over(row, [cell.text if not cell.span else "" for cell in laid[0]])
        laid.insert(0, _spread(row, over) if over else [Box()] * width)
    return laid


def _spread(texts: list[str], spans: list[int]) -> list[Box]:
    return [
        box(text)._replace(span="left" if step else "")
        for text, span in zip(texts, spans, strict=True)
        for step in range(span)
    ]


def _widths_of_one(texts: list[str], kinds: list[str]) -> list[int] | None:
    """A lone header row that is short: its intervals, or else all its groups, span two columns."""
    if len(texts) == len(kinds):
        return [1] * len(texts)
    for spans in (
        [2 if _INTERVAL.fullmatch(text) else 1 for text in texts],
        [1 if _TEST.fullmatch(plain(text)) else 2 for text in texts],
    ):
        if sum(spans) == len(kinds):
            return spans
    return None


def _widths_over(parents: list[str], below: list[str]) -> list[int] | None:
    """Each parent starts where the first of the headings below it comes again."""
    if len(parents) in (1, len(below)):
        return [len(below) // len(parents)] * len(parents)
    names = [re.sub(r"\W*\bn ?=.*", "", plain(text).casefold()) for text in below]
    starts = [i for i, name in enumerate(names) if name == names[0]]
    return (
        [b - a for a, b in pairwise([*starts, len(below)])]
        if parents and len(starts) == len(parents)
        else None
    )
