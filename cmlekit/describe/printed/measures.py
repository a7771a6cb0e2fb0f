"""Means, medians and what stands beside them. Where the table does not say, we ask."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlekit.describe.printed.found import Found, Number
from cmlekit.describe.printed.lines import Line
from cmlekit.describe.printed.words import Hints
from cmlekit.describe.summary import Z_95
from cmlekit.read.pages.cells import Cell, Printed, parse_cell

SPREADS, INTERVALS, CENTRES = {"sd", "se"}, {"quartiles", "range", "ci"}, {"mean", "median"}


class Sources(NamedTuple):
    """What is said of a cell, nearest first: the user of its row, the page of its row and of its
    column, the user of the table, and the notes."""

    of_row: Hints
    near: list[Hints]
    of_table: Hints
    notes: Hints

    def one_of(self, choices: set[str]) -> str | None:
        """From the nearest source that names any, if it names only one."""
        for hints in (self.of_row, *self.near, self.of_table, self.notes):
            if len(named := hints & choices) == 1:
                return min(named)
            if named and hints is not self.notes and self.of_table & named:
                return min(self.of_table & named)
            if named:
                return None
        return None

    def is_geometric(self, cell: Cell) -> bool:
        """A note that names both kinds of mean gives the geometric one an interval."""
        said = self.nearest(CENTRES | {"geometric"})
        return any("geometric" in hints for hints in self.near[:4]) or (
            "geometric" in said and ("mean" not in said or bool(cell.ends))
        )

    def nearest(self, choices: set[str]) -> Hints:
        return next(
            (h for h in (self.of_row, *self.near, self.of_table, self.notes) if h & choices),
            frozenset(),
        )


def read_measure(
    line: Line, index: int, sources: Sources, n: float | None, found: Found, fallback: str | None
) -> None:
    """`fallback` is "sd" or "se" if the table's arithmetic shows which it prints."""
    cell = line.cells[index]
    assert cell.first is not None

    def add(statistic: str | None, printed: Printed) -> None:
        found.numbers.append(Number(line, index, statistic, printed.value, printed.decimals, n))

    said = sources.nearest(CENTRES | SPREADS | INTERVALS)
    if cell.unsure:
        if not (said & INTERVALS) ^ (said & SPREADS) or (said & INTERVALS and said & SPREADS):
            return found.ask(
                line, index, "it could be one number or two in its brackets", "spread", "sd", "se"
            )
        cell = cell._replace(ends=None) if said & SPREADS else cell._replace(second=None)
    if sources.is_geometric(cell):
        return found.ask(line, index, "it may be a geometric mean, which is not taken")
    beside = [c.plus_minus for c in line.cells.values() if c.second]
    if cell.second and not cell.plus_minus and any(beside) and cell.second.whole:
        return found.ask(line, index, "its row has ±, so its brackets may hold something else")
    centre = _centre(cell, sources)
    assert cell.first
    if (
        cell.ends
        and not cell.ends[0].value - cell.first.rounding
        <= cell.first.value
        <= cell.ends[1].value + cell.first.rounding
    ):
        return found.ask(
            line, index, "the value is outside its own interval. One of them is misprinted"
        )
    interval = sources.one_of(INTERVALS) if cell.ends else None
    if cell.ends and not cell.second:
        centre = centre or {"quartiles": "median", "ci": "mean"}.get(interval or "")
        if centre is None and interval == "range" and "range" in sources.of_row | sources.of_table:
            centre = "median"
        add(centre, cell.first)
        if interval is None:
            add(None, cell.ends[0])
            add(None, cell.ends[1])
            found.ask(
                line,
                index,
                "it could be a median with quartiles or with its range, or a mean with a 95% "
                "interval",
                "interval",
                "quartiles",
                "range",
                "ci",
            )
        elif centre is None:
            found.ask(
                line,
                index,
                "it could be a mean or a median with its range",
                "statistic",
                "mean",
                "median",
            )
        elif interval == "ci" and (width := cell.ends[1].value - cell.ends[0].value):
            found.numbers.append(Number(line, index, "se", width / (2 * Z_95), None, n))
    elif cell.second:
        _with_spread(line, index, cell, centre, sources, fallback, add, found)
    else:
        add(centre, cell.first)
    if cell.ends and interval == "quartiles" and centre:
        add("q(0.25)", cell.ends[0])
        add("q(0.75)", cell.ends[1])
    return None


def _centre(cell: Cell, sources: Sources) -> str | None:
    """A source that names both leaves it to the cell's shape."""
    for hints in (sources.of_row, *sources.near, sources.of_table, sources.notes):
        named, far = hints & CENTRES, hints is sources.notes
        two_sided = bool(cell.ends and not cell.second)
        if len(named) == 2:
            if two_sided:
                return (
                    None
                    if {"ci", "quartiles"} <= hints
                    else "mean"
                    if "ci" in hints and not hints & {"range", "quartiles"}
                    else "median"
                )
            return "mean" if cell.second and hints & SPREADS else None
        # A distant "median (IQR)" is no reason to take 54.8 ± 12.1 for one, nor the reverse.
        if named and not (
            far
            and (
                (named == {"median"} and cell.plus_minus)
                or (
                    named == {"mean"}
                    and two_sided
                    and (not hints & INTERVALS or "quartiles" in hints)
                )
            )
        ):
            return min(named)
        if cell.second and hints & SPREADS and not far:
            return "mean"
    return None


def _with_spread(
    line: Line,
    index: int,
    cell: Cell,
    centre: str | None,
    sources: Sources,
    fallback: str | None,
    add: Callable[[str | None, Printed], None],
    found: Found,
) -> None:
    assert cell.first is not None
    assert cell.second is not None
    said = sources.nearest(SPREADS | INTERVALS if not cell.ends else SPREADS | {"median"})
    is_width = not said & SPREADS and (
        centre == "median" or (said & {"quartiles", "range"} and said is not sources.notes)
    )
    spread = None if is_width else sources.one_of(SPREADS) or fallback
    if centre == "median" and said is sources.notes and not sources.nearest({"median"}) & SPREADS:
        spread, is_width = None, True
    add(centre or (None if is_width else "mean"), cell.first)
    if cell.second.value < 0:
        found.ask(line, index, "a spread cannot be negative")
    elif is_width and centre is None:
        found.ask(line, index, "it could be a mean or a median", "statistic", "mean", "median")
    elif not is_width and not cell.bounded:
        add(spread, cell.second)
        if spread is None:
            found.ask(
                line,
                index,
                "it could be a mean with its SD, or with its standard error",
                "spread",
                "sd",
                "se",
            )


def spread_by_arithmetic(found: Found) -> str | None:
    """SD or SE, from a column of everyone, whose SE is smaller, or from the groups' tests."""
    groups = [i for i, c in enumerate(found.columns) if not c.scale and not c.everyone and c.size]
    whole = next((i for i, c in enumerate(found.columns) if not c.scale and c.everyone), None)
    tests = [part for part in found.passed if part.role == "p"]
    sizes, votes = [found.columns[i].size or 1.0 for i in groups], {"sd": 0, "se": 0}
    for line in found.lines if len(groups) > 1 else ():
        pairs = {
            i: (c.first, c.second)
            for i, c in line.cells.items()
            if c.first
            and c.second
            and c.second.value > 4 * c.second.rounding
            and (c.plus_minus or not c.first.whole)
        }
        if not set(groups) <= set(pairs) or line.hints & {"median", "percent", "sd", "se"} - {
            "percent"
        }:
            continue
        (means, spreads) = ([pairs[i][k].value for i in groups] for k in (0, 1))
        if whole in pairs and whole is not None and max(sizes) < 0.75 * sum(sizes):
            as_sd = math.sqrt(
                sum(n * s**2 for n, s in zip(sizes, spreads, strict=True)) / sum(sizes)
            )
            as_se = math.hypot(*(n * s for n, s in zip(sizes, spreads, strict=True))) / sum(sizes)
            total = pairs[whole][1].value
            apart = max(means) - min(means) > 2 * as_sd
            votes["sd"] += abs(total / as_sd - 1) < 0.08 and not apart
            votes["se"] += abs(total / as_se - 1) < 0.08
        test = (
            parse_cell(line.row[tests[0].position].text, ".")
            if tests and (len(tests) == 1 or not tests[0].name[1:])
            else None
        )
        if test and test.first and 0.001 <= test.first.value < 0.8 and min(sizes) > 8:
            shown = special.chdtri(len(groups) - 1, test.first.value)
            for name in votes:
                weights = np.array(sizes if name == "sd" else 1.0) / np.square(spreads)
                statistic = weights @ (means - np.average(means, weights=weights)) ** 2
                votes[name] += bool(
                    np.ptp(means) > 4 * pairs[groups[0]][0].rounding and 0.5 < statistic / shown < 2
                )
    best = max(votes, key=votes.__getitem__)
    return best if votes[best] >= 1 + 3 * min(votes.values()) else None


def check_totals(found: Found) -> None:
    """A column of everyone against its groups. If they disagree, its number is a question."""
    groups = [i for i, c in enumerate(found.columns) if not c.scale and not c.everyone]
    whole = [i for i, c in enumerate(found.columns) if not c.scale and c.everyone]
    by_cell = {(n.line, n.level, n.statistic, n.column): n for n in found.numbers}
    for (line, level, statistic, index), total in by_cell.items():
        parts = [by_cell.get((line, level, statistic, i)) for i in groups]
        if [index] != whole or statistic not in ("mean", "proportion") or len(parts) < 2:
            continue
        if not all(p and p.n for p in parts) or sum(p.n or 0 for p in parts if p) != total.n:
            continue
        pooled = sum(p.value * (p.n or 0) for p in parts if p) / (total.n or 1)
        spread = by_cell.get((line, level, "sd", index))
        rounding = sum(
            0.5 * 10.0**-each.decimals
            for each in (total, parts[0])
            if each and each.decimals is not None
        )
        allowed = 2 * rounding + (
            0.01
            if statistic == "proportion"
            else 0.2 * spread.value
            if spread
            else 0.05 * abs(pooled)
        )
        if abs(pooled - total.value) > allowed + 1e-9:
            found.numbers = [n for n in found.numbers if (n.line, n.column) != (line, index)]
            found.ask(line, index, f"its groups give {pooled:.3g}. One of them is misprinted")
