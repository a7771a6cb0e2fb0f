"""Sizes and levels: how many people each column has, and which rows divide them up."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from cmlekit.describe.printed import words
from cmlekit.describe.printed.found import Answers, Found
from cmlekit.describe.printed.lines import Line
from cmlekit.describe.printed.notes import Notes
from cmlekit.read.pages.cells import Cell, Printed, parse_cell


@dataclass
class Block:
    """Rows about one variable. `whole`: its levels and its missing are everyone."""

    levels: list[Line]
    missing: list[Line] = field(default_factory=list)
    whole: bool = False
    sizes: dict[int, float] = field(default_factory=dict)

    def total(self, lines: Iterable[Line], column: int) -> float:
        return sum(count_in(line, column) or 0.0 for line in lines)


def agrees(count: float, total: float | None, percent: Printed, slack: float = 1.0) -> bool:
    """Whether the percentage is that count of that total, within `slack` times its rounding."""
    return bool(
        total and abs(100 * count / total - percent.value) <= slack * percent.rounding + 1e-9
    )


def is_reversed(line: Line, cell: Cell) -> bool:
    """`45.5 (91)`: the percentage first."""
    if not cell.first or not cell.second or cell.second_percent or cell.plus_minus or cell.ends:
        return False
    label = f"{line.parent.label if line.parent else ''} {line.label}"
    stated = cell.percent or re.search(r"% ?[(\[,] ?(n|no\.?)\b", label, re.IGNORECASE)
    return bool(stated) and cell.second.value.is_integer()


def counted(line: Line, cell: Cell) -> tuple[float, Printed | None] | None:
    """The count and the percentage, if the cell has the shape for them."""
    if cell.first is None or cell.plus_minus or (cell.ends and not cell.unsure):
        return None
    if is_reversed(line, cell) and cell.second:
        return cell.second.value, cell.first
    return (cell.first.value, cell.second) if cell.first.whole and not cell.percent else None


def count_in(line: Line, column: int) -> float | None:
    found = counted(line, line.cells[column]) if column in line.cells else None
    return found and found[0]


def could_count(line: Line) -> bool:
    """By its shape. Lone percentages pass too."""
    cells = [cell for cell in line.countable if cell.first]
    fit = [bool(counted(line, c)) or (c.percent and not c.plus_minus) for c in cells]
    return bool(cells) and sum(fit) > len(cells) / 2 and not line.hints & {"mean", "median", "sd"}


def is_missing(line: Line, answers: Answers, from_tableone: bool = False) -> bool:
    named = words.MISSING.fullmatch(line.name.casefold()) or (
        from_tableone and line.label == "None"
    )
    return bool(named) and not answers.is_real(line)


def take_sizes(found: Found, notes: Notes) -> None:
    """From a row of sizes, or the caption. Such rows are then no part of the table."""
    groups = [i for i, column in enumerate(found.columns)]
    first = next((line for line in found.lines if line.cells), None)
    for line in list(found.lines):
        name, cells = line.name.casefold(), line.cells
        named = (
            words.SIZE_ROW.fullmatch(name)
            and (name or "count" in line.hints)
            and not line.hints & {"mean", "median"}
        )
        repeats = any(c.first and c.first.value == found.columns[i].size for i, c in cells.items())
        named = named or bool(
            line is first and repeats and re.match(r"(total|number|no\.|n)\b", name)
        )
        named = named or (line is first and _divides_everyone(line, found))
        only_sizes = line is first and not name and all(c.n and not c.first for c in cells.values())
        plain = all(
            c.first and not (c.plus_minus or c.ends or c.parts or c.percent) for c in cells.values()
        )
        top = line.parent is None or (line is first and name)
        unknown = any(found.columns[i].size is None for i in cells)
        stated = "count" in line.hints or re.match(
            r"(n|no\.?|number|sample size|observations)\b", name
        )
        unknown = (
            unknown and bool(stated) and all(c.first and c.first.whole for c in cells.values())
        )
        if not cells or not (
            only_sizes or (named and plain and top and (unknown or line is first))
        ):
            continue
        if name in ("total", "overall", "cases", "children", "infants") and (
            line is not first or not all(c.first and c.first.whole for c in cells.values())
        ):
            continue
        for index, cell in cells.items():
            if cell.first and cell.first.value < 2:
                continue
            found.columns[index].size = (
                found.columns[index].size or (cell.first.value if cell.first else cell.n) or None
            )
        found.lines.remove(line)
        for child in list(line.children):
            line.release(child)
        if line.parent:
            line.parent.children.remove(line)
    whole = [
        i for i in groups if found.columns[i].scale or found.columns[i].everyone or len(groups) == 1
    ]
    if len(notes.sizes) == 1:
        for index in whole if len(whole) == 1 or all(found.columns[i].scale for i in whole) else ():
            found.columns[index].size = found.columns[index].size or min(notes.sizes)


def _divides_everyone(line: Line, found: Found) -> bool:
    """`58 (52)`, `53 (48)` and, for everyone, `111 (100)`."""
    whole = [cell for i, cell in line.cells.items() if found.columns[i].everyone]
    return (
        len(whole) == 1
        and bool(whole[0].second and whole[0].second.value == 100)
        and across(line, found)
    )


def strip_footnote_digits(found: Found, notes: Notes) -> None:
    """Pasted, N = 98¹ is N = 981. The percentages say which it is."""
    sized = {
        i: c
        for i, c in enumerate(found.columns)
        if c.size
        and c.size > 9
        and f"{c.size:.0f}"[-1] in notes.marks
        and "⟦" not in "".join(c.parts[0].texts)
    }
    votes = 0
    for line in found.lines:
        for index, column in sized.items():
            pair = counted(line, line.cells[index]) if index in line.cells else None
            if pair and pair[0] and pair[1] and column.size:
                implied = 100 * pair[0] / max(pair[1].value, 1e-9)
                votes += (0.5 < implied / (column.size // 10) < 1.1) - (
                    0.5 < implied / column.size < 1.1
                )
    everywhere = len(sized) == sum(bool(c.size) for c in found.columns) > 1
    for index, column in sized.items():
        if votes > 0 or (not votes and everywhere):
            column.size = (column.size or 0) // 10
        elif not votes:
            found.ask_size(index, "its size may end in a footnote's digit")


def undo_stray_indents(found: Found) -> None:
    """A row that counts more people than the row above is no part of it, however it is set."""

    def outnumbers(child: Line, line: Line, index: int) -> bool:
        own, above = (counted(each, each.cells[index]) for each in (child, line))
        if not (own and above and own[1] and above[1] and above[1].value and own[0] > above[0]):
            return False
        return agrees(own[0], 100 * above[0] / above[1].value, own[1], 8)  # of the same people

    for above, line in list(zip([None, *found.lines], found.lines, strict=False))[::-1]:
        levels = [c for c in line.children if not words.MISSING.fullmatch(c.name.casefold())]
        if any(outnumbers(c, line, i) for c in levels for i in c.cells.keys() & line.cells.keys()):
            if line.parent is None and above and not (above.texts or above.children):
                above.adopt(line)  # it is the first level, and lost its indent
            line.lift_children()


def _completes(rows: list[Line], found: Found) -> bool:
    """Whether these rows' counts reach the column's size, or their percentages 100."""
    votes = []
    for index, column in enumerate(found.columns):
        cells = [
            (line, line.cells[index])
            for line in rows
            if index in line.cells and line.cells[index].first
        ]
        if not cells or index in rows[0].uncounted:
            continue
        pairs = [counted(line, cell) or (None, cell.first) for line, cell in cells]
        percents = [p or Printed(0, 9) for count, p in pairs if p or count == 0]
        by_count = (
            all(count is not None for count, _ in pairs)
            and sum(count or 0 for count, _ in pairs) == column.size
        )
        by_share = (
            len(percents) == len(pairs)
            and abs(sum(p.value for p in percents) - 100)
            <= sum(p.rounding for p in percents) + 0.01
        )
        votes.append(by_count or by_share)
    return bool(votes) and sum(votes) >= len(votes) / 2 + (len(votes) < 3) * 0.1


def find_blocks(found: Found, answers: Answers) -> dict[Line, Block]:
    """Also settles which loose rows really belong to their heading."""
    tableone = any(part.role == "missing" for part in found.passed)
    blocks: dict[Line, Block] = {}

    def absent(line: Line) -> bool:
        uncounted = (
            tableone
            and line.parent is not None
            and not _missing_count(line.parent.children[0], found) >= 0
        )
        return is_missing(line, answers, uncounted)

    for parent in [line for line in found.lines if line.children]:
        if parent.children[0].loose:
            _settle(parent, found, absent)
        own = [child for child in parent.children if child.cells]
        sizes = [c for c in own if _is_size(c, own)]
        block = Block(
            [c for c in own if c not in sizes and not absent(c)], [c for c in own if absent(c)]
        )
        block.sizes = {i: cell.n for i, cell in parent.cells.items() if cell.n and not cell.first}
        block.sizes |= {
            i: cell.first.value for line in sizes for i, cell in line.cells.items() if cell.first
        }
        counts = all(map(could_count, block.levels)) and len(block.levels + block.missing) > 1
        block.whole = counts and (
            _completes(block.levels, found)
            or _completes(block.levels + block.missing, found)
            or _runs_across(block, found)
        )
        found.ignored += block.missing + sizes
        blocks |= dict.fromkeys(block.levels, block)
        if parent.has_numbers and block.missing and not any(map(could_count, block.levels)):
            blocks[parent] = Block([parent], block.missing, sizes=block.sizes)
    orphans = [line for line in found.lines if line.parent is None and line.cells]
    for start, line in enumerate(orphans):
        if line in blocks or line in found.ignored:
            continue
        run = _run(orphans[start : start + 12], found, absent)
        if (
            run is None
            and start + 1 < len(orphans)
            and absent(orphans[start + 1])
            and not line.children
        ):
            run = (
                orphans[start : start + 2]
                if not start or not could_count(line) or not could_count(orphans[start - 1])
                else None
            )
        if run:
            block = Block(
                [r for r in run if not absent(r)],
                [r for r in run if absent(r)],
                _completes(run, found) or _completes(run[:-1], found),
            )
            found.ignored += block.missing
            blocks |= dict.fromkeys(block.levels, block)
    _agreeing_totals(found, blocks)
    _infer_sizes(found, blocks)
    for block in blocks.values():
        if len(block.levels) > 1 and not block.whole and all(map(could_count, block.levels)):
            block.whole = _completes(block.levels + block.missing, found)
    return blocks


def _missing_count(line: Line, found: Found) -> float:
    """From a column of missing counts, as tableone prints; −1 if it has none."""
    part = next((part for part in found.passed if part.role == "missing"), None)
    cell = parse_cell(line.row[part.position].text, ".") if part and line.row else None
    return cell.first.value if cell and cell.first else -1


def share_measured(line: Line, found: Found, total: float | None) -> float:
    """Where only the whole study's missing or measured are counted, each group is taken alike."""
    if not total:
        return 1.0
    stated = line.stated or (line.parent and line.parent.stated)
    missing = max(
        _missing_count(each, found)
        for each in (line, *(line.parent.children[:1] if line.parent else ()))
    )
    return min(stated / total, 1.0) if stated else max(1 - max(missing, 0) / total, 0.0) or 1.0


def _is_size(line: Line, siblings: list[Line]) -> bool:
    lone = all(
        c.first and c.first.whole and not c.second and not c.parts for c in line.cells.values()
    )
    named = (not line.name and line.hints == {"count"}) or re.fullmatch(
        r"(no\.?|n|number) (of \w+|with data|observed)|valid n", line.label, re.IGNORECASE
    )
    total = (
        line.name.casefold() == "total" and line is siblings[-1] and all(map(could_count, siblings))
    )
    return bool((lone and named) or total) and len(siblings) > 1


def _run(lines: list[Line], found: Found, absent: Callable[[Line], bool]) -> list[Line] | None:
    """The first few of these rows, if they are everyone; with any missing or empty that follow."""
    for end, line in enumerate(lines, 1):
        if not could_count(line) or line.children:
            return None
        if end > 1 and _completes(lines[:end], found):
            while (
                end < len(lines)
                and could_count(lines[end])
                and (
                    absent(lines[end])
                    or lines[end].name.casefold() == "total"
                    or _fills(lines[: end + 1], found)
                    or (line.parent and not any(count_in(lines[end], i) for i in lines[end].cells))
                )
            ):
                end += 1
            return lines[:end]
    return None


def _fills(rows: list[Line], found: Found) -> bool:
    """Whether the last row is a rare level, which brings some columns to their size exactly."""
    over = [
        sum(count_in(line, index) or 0 for line in rows) - column.size
        for index, column in enumerate(found.columns)
        if column.size and count_in(rows[-1], index)
    ]
    return bool(over) and max(over) == 0


def _settle(parent: Line, found: Found, absent: Callable[[Line], bool]) -> None:
    """An unindented heading keeps the levels that add up, its statistics, or a list of counts."""
    rows = parent.children
    kept = _run(rows, found, absent)
    if kept is None:
        described = [row for row in rows if not row.name or absent(row)]
        kept = (
            described
            if described == rows[: len(described)] and any(not r.name for r in described)
            else []
        )
    if not kept and not any(column.scale for column in found.columns):
        plain = [could_count(row) and not (row.hints and not rows[0].hints) for row in rows]
        stop = plain.index(False) if False in plain else len(rows)
        stop = next((i + 1 for i in range(stop) if absent(rows[i])), stop)
        stated = parent.hints & {"count", "percent"} or any(map(absent, rows[:stop]))
        kept = rows[:stop] if stop == len(rows) or stated else []
        if parent.hints & {"mean", "median"}:
            kept = rows[
                : next(
                    (
                        i
                        for i, row in enumerate(rows)
                        if row.hints or any(c.second_percent for c in row.cells.values())
                    ),
                    len(rows),
                )
            ]
    elif not kept:
        kept = list(rows)
    for row in [row for row in rows if row not in kept]:
        parent.release(row)


def _runs_across(block: Block, found: Found) -> bool:
    """Percentages of the row, in a table without sizes: the levels are then taken as everyone."""
    return not any(c.size for c in found.columns) and all(
        across(line, found) for line in block.levels
    )


def across(line: Line, found: Found) -> bool:
    """Whether each percentage is of its row's total."""
    groups = (i for i in line.cells if not found.columns[i].everyone and not found.columns[i].scale)
    pairs = [
        (pair[0], pair[1]) for i in groups if (pair := counted(line, line.cells[i])) and pair[1]
    ]
    total = sum(count for count, _ in pairs)
    of_row = len(pairs) > 1 and all(agrees(count, total, percent, 2) for count, percent in pairs)
    sized = [
        (pair, found.columns[i].size)
        for i in line.cells
        if (pair := counted(line, line.cells[i])) and pair[1]
    ]
    return of_row and not all(
        percent and agrees(count, size, percent) for (count, percent), size in sized
    )


def _agreeing_totals(found: Found, blocks: dict[Line, Block]) -> None:
    """With no size printed, bare counts are everyone if two variables add up alike, or if the
    levels are plainly all that there are."""
    by_total: dict[tuple[float, ...], list[Block]] = {}
    for block in {id(block): block for block in blocks.values()}.values():
        bare = not any(
            c.second or c.percent or c.parts for line in block.levels for c in line.cells.values()
        )
        if (
            len(block.levels) > 1
            and bare
            and all(map(could_count, block.levels))
            and not any(c.size for c in found.columns)
        ):
            totals = tuple(
                block.total(block.levels + block.missing, i) for i in range(len(found.columns))
            )
            by_total.setdefault(totals, []).append(block)
            block.whole |= {line.name.casefold() for line in block.levels} in (
                {"male", "female"},
                {"men", "women"},
                {"yes", "no"},
            )
    for alike in by_total.values():
        for block in alike:
            block.whole |= len(alike) > 1


def _infer_sizes(found: Found, blocks: dict[Line, Block]) -> None:
    """A column with no size printed has as many people as its levels most often add up to."""
    whole = list({id(block): block for block in blocks.values() if block.whole}.values())
    for index, column in enumerate(found.columns):
        counting = (block for block in whole if index not in block.levels[0].uncounted)
        totals = Counter(block.total(block.levels + block.missing, index) for block in counting)
        del totals[0]
        if column.size is None and totals and not column.scale:
            column.size, column.inferred = (
                max(totals, key=lambda total: (totals[total], total)),
                True,
            )
