"""Counts and percentages as proportions, with the denominator that their arithmetic shows."""

import math
import re

from cmlekit.describe.printed import words
from cmlekit.describe.printed.blocks import Block, across, agrees, counted, share_measured
from cmlekit.describe.printed.found import Found, Number
from cmlekit.describe.printed.lines import Line
from cmlekit.read.pages.cells import Cell, Printed


def as_proportion(percent: Printed) -> Printed:
    return Printed(round(percent.value / 100, percent.decimals + 2), percent.decimals + 2)


def denominators(
    line: Line, index: int, block: Block, found: Found, size: float | None
) -> list[tuple[float, float]]:
    """What a percentage may be of, each with the people who then have a value. Likeliest first."""
    known, missing = block.total(block.levels, index), block.total(block.missing, index)
    stated = line.cells[index].n or block.sizes.get(index)
    own = [(stated, stated)] if stated else []
    if size and (share := share_measured(line, found, found.total)) < 1 and size == found.total:
        own.append((round(size * share),) * 2)
    of_levels = [(known, known), (known + missing, known)] if block.whole else []
    of_column = [(size, size - missing), (size - missing,) * 2] if size else []
    # Levels that fall short of the column, with percentages of the column, leave out its missing.
    summed = [(known, known)] if len(block.levels) > 1 and known <= (size or math.inf) else []
    summed += [(known + missing, known)] * bool(summed and missing)
    return [pair for pair in (*own, *of_levels, *of_column, *summed) if pair[1] > 0]


def implied_totals(count: float, percent: Printed, most: float | None) -> range:
    """The totals of which the count is that percentage."""
    if not count or percent.value <= percent.rounding:
        return range(0)
    low, high = (100 * count / (percent.value + sign * percent.rounding) for sign in (1, -1))
    return range(
        max(math.ceil(low - 1e-9), int(count)), math.floor(min(high + 1e-9, most or math.inf)) + 1
    )


def evidence(
    line: Line, block: Block, found: Found, sizes: dict[int, float | None]
) -> float | None:
    """The share of a row's `a (b)` cells that work out as counts. None if none can tell."""
    votes = []
    for index, cell in line.cells.items():
        pair = counted(line, cell)
        totals = denominators(line, index, block, found, sizes[index]) if index in sizes else []
        if cell.second and totals and not (pair and not pair[0] and not cell.second.value):
            votes.append(
                bool(
                    pair
                    and pair[1]
                    and any(agrees(pair[0], total, pair[1], 2) for total, _ in totals)
                )
            )
    return (
        1.0
        if across(line, found) and all(c.second for c in line.cells.values())
        else sum(votes) / len(votes)
        if votes
        else None
    )


def read_count(
    line: Line, index: int, block: Block, found: Found, size: float | None, *, weighted: bool
) -> None:
    cell = line.cells[index]
    pair = counted(line, cell)
    if pair is None and weighted and cell.first and cell.second:
        pair = cell.first.value, cell.second
    if cell.parts:
        return _fraction_or_levels(line, index, found, size)
    if pair is None and not cell.percent and (cell.second or cell.ends):
        return found.ask(line, index, "its row has counts, and this is not one")
    if pair is None:
        return read_percent(line, index, block, found, size)
    (count, percent), totals = pair, denominators(line, index, block, found, size)
    if percent is None and not (size or block.whole or _are_exclusive(block, found)):
        totals = [t for t in totals if t[0] == (cell.n or block.sizes.get(index))]
    if percent is None or cell.bounded or not count or across(line, found):
        matching = totals if cell.bounded or percent is None or count or not percent.value else []
    else:
        matching = [t for t in totals if agrees(count, t[0], percent)]
        matching = matching or [
            t for t in totals if agrees(count, t[0], percent, 1.11)
        ]  # rounded twice
        # Some authors cut their decimals off, and a level that completes its total is beyond doubt.
        matching = matching or [
            t
            for t in totals
            if 0 < 100 * count / t[0] - percent.value < 2 * percent.rounding
            and t in totals[:2]
            and not implied_totals(count, percent, size)
        ]
        everyone = block.whole and block.total(block.levels + block.missing, index) == size
        matching = matching or (totals if everyone else [])
        if not matching and (shared := _siblings_total(line, index, block, totals)):
            return found.ask(
                line,
                index,
                f"{count:g} is not {percent.value:g}% of {shared:g}, as the other levels' "
                "percentages are. One of them is misprinted",
            )
    if matching and count <= matching[0][1]:
        found.numbers.append(
            Number(line, index, "proportion", count / matching[0][1], None, matching[0][1])
        )
    elif percent is None or across(line, found):
        problem = (
            "it is more than its group's size"
            if matching
            else "the size of its group is not known. Put it in the header, as (n = 412)"
        )
        found.ask(line, index, problem)
    else:
        _from_its_percentage(line, index, count, percent, totals, found, size)
    return None


def _siblings_total(
    line: Line, index: int, block: Block, totals: list[tuple[float, float]]
) -> float | None:
    """What most of the other levels are percentages of, if they are one variable's levels."""
    pairs = [
        (pair[0], pair[1])
        for each in block.levels
        if each is not line and index in each.cells
        if (pair := counted(each, each.cells[index])) and pair[0] and pair[1]
    ]
    known = block.total(block.levels, index)
    for total, _ in totals:
        agreeing = sum(agrees(count, total, percent) for count, percent in pairs)
        if agreeing > len(pairs) / 2 and 0.95 * total <= known <= total:
            return total
    return None


def _are_exclusive(block: Block, found: Found) -> bool:
    """Bands of a number, or the levels of a model's term, as against a list of diseases."""
    return all(re.search(r"\d", line.name) for line in block.levels) or any(
        line in block.levels for line, _ in found.references
    )


def _from_its_percentage(
    line: Line,
    index: int,
    count: float,
    percent: Printed,
    totals: list[tuple[float, float]],
    found: Found,
    size: float | None,
) -> None:
    """Fewer people than the column's were asked, and the percentage says how many."""
    implied, shown = implied_totals(count, percent, size), as_proportion(percent)
    near = [total for total in totals if agrees(count, total[0], percent, 2.01)]
    if implied and percent.value <= 100 and not line.cells[index].n:
        exact = len(implied) == 1
        n = (
            implied[-1]
            if size
            else implied[len(implied) // 2]
            if len(implied) < 0.1 * implied[0] + 1
            else None
        )
        value = count / implied[0] if exact else shown.value
        found.numbers.append(
            Number(
                line, index, "proportion", value, None if exact else shown.decimals, n, shown=shown
            )
        )
    elif near and count <= near[0][1]:
        found.numbers.append(
            Number(line, index, "proportion", count / near[0][1], None, near[0][1])
        )
    else:
        of = f"{totals[0][0]:g}, nor of any fewer" if totals else "any whole number"
        found.ask(
            line, index, f"{count:g} is not {percent.value:g}% of {of}. One of them is misprinted"
        )


def read_percent(line: Line, index: int, block: Block, found: Found, size: float | None) -> None:
    """A percentage with no count. Those who are missing leave the denominator."""
    cell = line.cells[index]
    assert cell.first is not None
    shown, gone = as_proportion(cell.first), 0.0
    for other in (each for each in block.missing if index in each.cells):
        own, pair = other.cells[index], counted(other, other.cells[index])
        if (
            pair
            and not own.percent
            and size
            and (own.second or "percent" not in (line.parent or line).hints)
        ):
            gone += pair[0] / size
        elif own.first:
            gone += own.first.value / 100
    levels = (
        sum(c.first.value for each in block.levels if (c := each.cells.get(index)) and c.first)
        / 100
    )
    if not 0 <= shown.value <= 1 or gone >= 1:
        return found.ask(line, index, "as a percentage it is not between 0 and 100")
    if gone and len(block.levels) > 1 and abs(levels - 1) < abs(levels + gone - 1):
        value = shown.value  # already a percentage of those with a value
    else:
        value = shown.value / (1 - gone)
    n = (
        cell.n
        or block.sizes.get(index)
        or (size and round(size * (1 - gone) * share_measured(line, found, found.total)))
    )
    found.numbers.append(
        Number(line, index, "proportion", min(value, 1.0), shown.decimals, n or None)
    )
    if (
        cell.ends
        and not cell.unsure
        and cell.ends[0].value <= cell.first.value <= cell.ends[1].value
    ):
        width = (cell.ends[1].value - cell.ends[0].value) / 100
        found.numbers.append(
            Number(line, index, "se", width / 3.919928 / (1 - gone), None, n or None)
        )
    return None


def levels_named(label: str, count: int) -> list[str] | None:
    """`Sex (M/F)` names two levels, and `Women:Men` too."""
    name = re.sub(r"\bn ?/ ?N\b|\(%[^)]*\)", "", words.split_hints(label)[0], flags=re.IGNORECASE)
    for part in re.split(r"[(),;\[\]]|: (?=.*/)", name)[::-1]:
        levels = [level.strip() for level in re.split(r"[/:]| vs\.? ", part)]
        if len(levels) == count and all(levels):
            if re.fullmatch(r"(?i)(sex|gender) .*", levels[0]):
                levels[0] = levels[0].split(" ", 1)[1]
            return levels
    return None


def _fraction_or_levels(line: Line, index: int, found: Found, size: float | None) -> None:
    """`10/30` is ten of thirty, or ten of one kind and thirty of another."""
    cell: Cell = line.cells[index]
    assert cell.first is not None
    counts = [part.value for part in (cell.first, *cell.parts)]
    total, names, percent = sum(counts), levels_named(line.printed, len(counts)), cell.second
    label = (
        f"{line.parent.label if line.parent else ''} {line.label} "
        f"{' '.join(found.columns[index].parts[0].texts)}"
    )
    if names is None and line.parent and not line.name:
        names = levels_named(line.parent.printed, len(counts))
    if not all(part.whole for part in (cell.first, *cell.parts)):
        shares = [as_proportion(part) for part in (cell.first, *cell.parts)]
        if names and min(counts) >= 0 and abs(total - 100) <= len(counts) * cell.first.rounding:
            found.numbers += [
                Number(line, index, "proportion", *share, cell.n or size, name)
                for share, name in zip(shares, names, strict=True)
            ]
            return None
        return found.ask(line, index, "it holds several numbers that are not counts")
    could_divide = len(counts) == 2 and 0 <= counts[0] <= counts[1] > 0
    if percent:
        fraction = could_divide and agrees(counts[0], counts[1], percent, 2)
        split = not fraction and any(agrees(count, total, percent, 2) for count in counts)
    else:
        split = total == size or (
            names is not None
            and (
                (size is None and not re.search(r"\bn ?/ ?n\b", label, re.I))
                or 0.8 * (size or math.inf) <= total <= (size or 0)
            )
        )
        split = split and total > 0 and not (could_divide and counts[1] == size and names is None)
        stated = re.search(r"\bn(o\.)? ?/ ?(n|total)\b", label, re.IGNORECASE)
        fraction = (
            could_divide
            and not split
            and names is None
            and bool(stated or (size and 0.8 * size <= counts[1] <= size <= total))
        )
    if fraction:
        found.numbers.append(
            Number(line, index, "proportion", counts[0] / counts[1], None, counts[1])
        )
    elif split and names:
        found.numbers += [
            Number(line, index, "proportion", count / total, None, total, name)
            for count, name in zip(counts, names, strict=True)
        ]
    else:
        found.ask(
            line,
            index,
            "it could be a count out of a total, or the counts of several levels, and neither its "
            "label nor its arithmetic settles it",
        )
    return None
