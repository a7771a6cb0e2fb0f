"""Text with tabs, as a browser copies it.

A browser drops a row's leading empty cells and those under a span, breaks the line inside a cell
that has a line break, and gives a cell that holds a paragraph a line of its own.
"""

import re
from collections import Counter
from itertools import combinations

from cmlekit.read.pages.cells import is_blank, is_data, is_probability, plain
from cmlekit.read.pages.page import Box, Page, box, require_size
from cmlekit.read.pages.pasted_header import align_header

Line = list[str]
_CONTINUES = re.compile(
    r"\s*(?:[(\[±]|[nN]\s*=|(?:[nN]o?\.?|Mean|Median|M)\s*(?:[(\[±]|$)|9\d\s*%)"
)


def from_pasted(lines: list[Line]) -> Page:
    require_size(len(lines) // 10, 1)
    gathered, most = _gather_lone_cells(lines)
    lines = [line for line in gathered if "".join(line).strip()]
    if not any(map(_has_numbers, lines)):
        return Page([])
    width = _width(lines, most)
    lines = _rejoin(lines, width)
    top = next((index for index, line in enumerate(lines) if len(line) > 1), 0)
    start = next((i for i in range(top, len(lines)) if _is_body(lines[i], first=i == top)), top)
    while (
        start > top + 1
        and not any(cell.strip() for cell in lines[start - 1][1:])
        and lines[start - 1][0].strip()
    ):
        start -= 1
    # Names that each had a line of their own, above a row of sizes or above the numbers.
    unnamed = all(
        _CONTINUES.match(cell) or not cell.strip() for line in lines[top:start] for cell in line[1:]
    )
    groups = max(sum(map(_is_value, line[1:])) for line in lines[start:])
    count = 1 if groups == 1 else width - 1
    lone = [
        i
        for i in range(top)
        if len(lines[i][0]) < 60 and not re.match(r"(?i)\s*table\b", lines[i][0])
    ]
    if unnamed and count == 1 and lone and top == start:  # headings may follow the one name
        top = next((i for i in lone if re.search("[nN] ?=", lines[i][0])), lone[-1])
        start = top + 1
    elif unnamed and lone[-count:] == list(range(top - count, top)):
        lines[top - count : top] = [[line[0] for line in lines[top - count : top]]]
        top, start = top - count, start - count + 1
    end = max(i for i, line in enumerate(lines) if any(cell.strip() for cell in line[1:])) + 1
    body = lines[start:end]
    sound = [line for line in body if _has_numbers(line) and len(line) <= width]
    # A stray tab at the end of a row makes no column.
    used = [1 + max(i for i, cell in enumerate(line) if cell.strip()) for line in sound]
    width = min(max(map(len, sound), default=0), max([0, *used, *map(len, lines[top:start])]))
    body = [line if "".join(line[width:]).strip() else line[:width] for line in body]
    if not width:
        return Page([])
    kinds = _column_kinds([line for line in body if len(line) == width and _has_numbers(line)])
    header = align_header(_rejoin_header(lines[top:start], width), kinds)
    unknown = [
        Box("p" if kind == "p" else "" if kind == "label" else f"column {i}")
        for i, kind in enumerate(kinds)
    ]
    rows, doubtful = list([unknown] if header is None else header), set()
    header_rows = len(rows)
    for line in body:
        cells = _aligned(line, kinds)
        if cells is None:
            doubtful.add(len(rows))
        rows.append(cells or [*map(box, line[:width])])
    caption = [line[0] for line in lines[:top]]
    # A note's mark may have had a line of its own.
    notes = re.sub(
        r"(?m)^(\S{1,2})\n", r"\1 ", "\n".join(" ".join(line) for line in lines[end:])
    ).splitlines()
    return Page(rows, " ".join(caption), notes, header_rows, doubtful, headless=header is None)


def _is_value(text: str) -> bool:
    return (
        is_data(text)
        or is_probability(text)
        or bool(re.fullmatch(r"ref\w*\.?", text.strip(), re.IGNORECASE))
    )


def _is_body(line: Line, *, first: bool) -> bool:
    """The first line may name its groups by numbers or ranges, but not by cells with brackets."""
    if first and re.match(r"(?i)\s*(n|no|number)\b", line[0]) and _has_numbers(line):
        return True
    if first:
        return any(
            is_data(cell) and re.search(r"\d ?[(\[±]", cell) and not re.search("[nN] ?=", cell)
            for cell in line[1:]
        )
    return _has_numbers(line) or any(
        is_probability(cell) or re.match(r"[\d/.]+ ?±", cell) for cell in line[1:]
    )


def _has_numbers(line: Line) -> bool:
    filled = [cell for cell in line[1:] if not is_blank(cell)]
    return any(map(is_data, filled)) and sum(map(_is_value, filled)) >= min(len(filled) / 2, 2)


def _gather_lone_cells(lines: list[Line]) -> tuple[list[Line], int]:
    """A label followed by lines of one value each is one row. Also the most that a row can have."""
    runs: list[Line] = []
    lone = False
    for line in lines:
        value = len(line) == 1 and (_is_value(line[0]) or is_blank(line[0]))
        if (
            lone
            and value
            and len(runs[-1]) > 1
            and re.match(r"\s*[(\[±]", line[0])
            and not re.search(r"[(\[±]", runs[-1][-1])
        ):
            runs[-1][-1] += f" {line[0]}"
        elif lone and value:
            runs[-1].append(line[0])
        else:
            runs.append(list(line))
            lone = len(line) == 1 and bool(line[0].strip())
    runs = [run if "".join(run[1:]).strip() or run in lines else run[:1] for run in runs]
    # A label that is itself a number, such as 18–24, has been taken for one more value.
    known = Counter(len(line) for line in lines if _has_numbers(line)) or Counter(
        len(run) for run in runs if len(run) > 1
    )
    usual, gathered = max(known, key=lambda size: (known[size], -size), default=0), []
    most = max([usual, *map(len, lines), *(len(run) for run in runs if len(run) <= usual + 1)])
    for run in runs:
        if len(run) <= most or usual < 2:
            gathered.append(run)
            continue
        starts = [
            0,
            *(i for i in range(1, len(run) - 1) if _is_band(run[i]) and not _is_band(run[i + 1])),
        ]
        if len(starts) == 1:
            starts = (
                sorted({0, *range(len(run) % usual, len(run), usual)})
                if len(run) % usual < 2
                else starts
            )
        gathered += [run[a:b] for a, b in zip(starts, [*starts[1:], len(run)], strict=True)]
    return gathered, most


def _is_band(text: str) -> bool:
    return bool(
        re.fullmatch(r"\d+ ?(?:-|to) ?\d+(?: \w+)?|[<>≤≥] ?[1-9][\d.]*(?: \w+)?", plain(text))
    )


def _width(lines: list[Line], most: int) -> int:
    width = min(max(len(line) for line in lines if _has_numbers(line)), most)
    if width > 2:
        return width
    chained = _rejoin(lines, 200)  # every cell may be broken in two
    return max((len(line) for line in chained if _has_numbers(line)), default=width)


def _rejoin(lines: list[Line], width: int) -> list[Line]:
    """Where a line starts with the rest of the cell before it."""
    joined: list[Line] = []
    for line in lines:
        last = joined[-1] if joined else None
        rest = _CONTINUES.match(line[0]) and not any(
            _CONTINUES.match(c) and not is_data(c) for c in line[1:2]
        )
        if (
            last
            and (len(last) == 1 or _has_numbers(last))
            and not re.match(r"\s*[(\[±nN]", line[0])
        ):
            rest = None  # a heading, and below it a row such as Mean (SD)
        if (
            last
            and (
                re.match(r"\s*table\b", last[0], re.IGNORECASE)
                or re.fullmatch(r"\s*(?:[nN]o?\.?(?: ?\(%\))?|\(\w+\))\s*", line[0])
            )
            and _has_numbers(line)
        ):
            rest = None
        if (
            last
            and rest
            and last[-1].strip()
            and len(last) + len(line) - 1 <= width
            and not (len(last) == width and _has_numbers(line))
        ):
            joined[-1] = [*last[:-1], f"{last[-1]} {line[0]}", *line[1:]]
        else:
            joined.append(line)
    return joined


def _rejoin_header(lines: list[Line], width: int) -> list[Line]:
    """Lines that follow on, or chain, into exactly one header row are one."""
    for count in range(2, len(lines) + 1):
        cells = [cell for line in lines[:count] for cell in line]
        lone = all(
            len(line) == 1 and (not line[0][:1].islower() or line[0][:2] in ("p", "p-", "p "))
            for line in lines[1:count]
        )
        spanning = count == len(lines) - 1 and len(lines[-1]) >= width - 2 > 1
        if lone and (
            spanning
            or len(cells) == width
            or (len(cells) == width - 1 and count == len(lines) and len(lines[0]) == 1)
        ):
            return [cells, *lines[count:]]
    chained = list(lines[0]) if lines else []
    for line in lines[1:]:
        chained[-1:] = [f"{chained[-1]} {line[0]}", *line[1:]]
    broken = any(len(line) == 1 or line[0][:1].islower() for line in lines[1:]) or len(lines) > 2
    lowest_is_whole = lines and len(lines[-1]) >= width - 1 > 1
    return (
        [chained]
        if broken and not lowest_is_whole and len(chained) in (width - 1, width)
        else lines
    )


def _kind(text: str) -> str:
    if not text.strip():
        return ""
    return (
        "p"
        if is_probability(text) and text.strip() != "1"
        else "data"
        if _is_value(text) or is_blank(text)
        else "label"
    )


def _column_kinds(full: list[Line]) -> list[str]:
    """By the rows that lost nothing: "label", "data", "p", or "text" for remarks."""
    kinds = []
    for index, column in enumerate(zip(*full, strict=True)):
        counts = Counter(
            "label" if index == 1 and _is_band(cell) else _kind(cell) for cell in column
        )
        del counts[""]
        kind = (
            "p"
            if counts["p"] > 0.8 * counts.total()
            else "label"
            if counts["label"] >= 0.5 * counts.total()
            else "data"
        )
        if (
            kind == "label"
            and sum(is_data(cell) and bool(re.search(r"[(\[±]", cell)) for cell in column) > 1
        ):
            kind = "data"
        kinds.append("label" if not index else "text" if kind == "label" and index > 3 else kind)
    while (
        "label" in kinds[2:]
        and kinds[len(kinds) - 1 - kinds[::-1].index("label") :].count("data") == 0
    ):
        kinds[len(kinds) - 1 - kinds[::-1].index("label")] = "text"
    return kinds


def _aligned(line: Line, kinds: list[str]) -> list[Box] | None:
    """A short row may lack only labels and tests, which span several rows. None if that fails."""
    lost, cells = len(kinds) - len(line), [*map(box, line)]
    if not lost or not any(cell.strip() for cell in line[1:]):
        return cells[: len(kinds)]
    if kinds.count("p") == len(line) - 1 and all(map(is_probability, line[1:])):  # a heading's test
        tests = iter(cells[1:])
        return [cells[0], *(next(tests) if kind == "p" else Box() for kind in kinds[1:])]
    if not any(map(_is_value, line[1:])):  # a second header
        again = align_header([line], kinds)
        return again[0] if again else cells[: len(kinds)]
    side = len(kinds) - kinds[::-1].index("label")
    optional = [i for i, kind in enumerate(kinds) if i < side or kind != "data"]
    if lost < 0 or len(optional) > 12:
        return None

    def misfit(gone: tuple[int, ...]) -> tuple[int, int]:
        pairs = zip(line, (kind for i, kind in enumerate(kinds) if i not in gone), strict=True)
        costs = {
            ("label", "data"): 3,
            ("label", "p"): 2,
            ("data", "label"): 1,
            ("data", "p"): 2,
            ("p", "label"): 2,
            ("p", "data"): 1,
        }
        cost = sum(
            costs.get(("label" if _is_band(c) and k == "label" else _kind(c), k), 0)
            for c, k in pairs
        )
        return cost, sum(i if i < side else len(kinds) - i for i in gone)

    gone = min(combinations(optional, lost), key=misfit, default=None)
    if gone is None or (
        misfit(gone)[0] > 1 and _kind(line[0]) == "label" and all(i in gone for i in range(side))
    ):
        return None
    if misfit(gone)[0] > 2:
        return None
    remaining = iter(cells)
    return [Box(span="up") if i in gone else next(remaining) for i in range(len(kinds))]
