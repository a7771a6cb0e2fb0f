"""From a grid to what it says, with no knowledge of the user's data."""

import dataclasses
import math
import re
from collections.abc import Mapping

from cmlekit.describe.printed import blocks, counts, measures, regression, words
from cmlekit.describe.printed.blocks import Block
from cmlekit.describe.printed.columns import Column
from cmlekit.describe.printed.found import Answers, Found, Number
from cmlekit.describe.printed.lines import Line, fill_cells, hang_loose
from cmlekit.describe.printed.measures import CENTRES, INTERVALS, SPREADS, Sources
from cmlekit.describe.printed.notes import Notes
from cmlekit.read.numbers import Mark
from cmlekit.read.pages.cells import Cell, plain

_QUANTILE_ROWS = {"q1": "q(0.25)", "q3": "q(0.75)"}
_OPEN = {
    "either": (
        "it could be a count with its percentage, or a mean",
        "spread",
        "percent",
        "sd",
        "se",
    ),
    "": (
        "it could be a count, a percentage or a mean",
        "statistic",
        "count",
        "percent",
        "proportion",
        "mean",
    ),
}


class Reader:
    def __init__(self, found: Found, notes: Notes, answers: Answers, mark: Mark) -> None:
        self.found, self.notes, self.answers, self.mark = found, notes, answers, mark

    def read(self) -> None:
        found, notes = self.found, self.notes
        for line in found.lines:
            fill_cells(line, found.columns, self.mark)
        regression.join_rows_below(found, self.mark)
        regression.scale_from_notes(found, notes)
        models = frozenset(i for i, column in enumerate(found.columns) if column.scale)
        counted = {i for i, column in enumerate(found.columns) if "count" in column.hints}
        measured = {i for i, c in enumerate(found.columns) if c.hints & (CENTRES | {"sd"})}
        for line in found.lines:
            line.uncounted = models | (measured - counted if counted - measured else set())
            line.stated = words.split_size(line.printed)[1] or notes.size_of(line.printed)
        blocks.take_sizes(found, notes)
        blocks.strip_footnote_digits(found, notes)
        blocks.undo_stray_indents(found)
        hang_loose(found.lines)
        self.blocks = blocks.find_blocks(found, self.answers)
        self.groups = {i: self._size(c) for i, c in enumerate(found.columns) if not c.scale}
        self.fallback = measures.spread_by_arithmetic(found)
        for line in found.lines:
            for index in line.texts if not line.doubtful else ():
                if index in models:
                    regression.read_coefficient(line, index, found, notes, self.mark)
        for line in found.lines:
            if line.doubtful:
                for index in list(line.texts)[:1]:
                    found.ask(
                        line, index, "the row lost cells in pasting, so its columns are unknown"
                    )
            elif line not in found.ignored:
                self._read_row(line)
        measures.check_totals(found)

    def _size(self, column: Column) -> float | None:
        alone = sum(not each.scale for each in self.found.columns) == 1
        return column.size or (self.answers.size if column.everyone or alone else None)

    def _sources(self, line: Line, index: int) -> Sources:
        notes, parent, cell = self.notes, line.parent, line.cells[index]
        own = line.hints | words.hints_anywhere(cell.words)
        near = [
            notes.of_marks(line.texts[index]),
            own | notes.of_marks(line.printed) if not own - {"percent"} else own,
            notes.of_marks(line.printed),
            notes.naming(line.printed),
        ]
        while parent:
            near += [parent.hints, notes.of_marks(parent.printed)]
            parent = parent.parent
        near += [words.split_hints(line.section)[1], self.found.columns[index].hints]
        of_row, of_table = (
            frozenset(given.values())
            for given in (self.answers.for_row(line), self.answers.for_table)
        )
        return Sources(of_row, near, of_table, notes.general)

    def _read_row(self, line: Line) -> None:
        found, block = self.found, self.blocks.get(line, Block([line]))
        subtotal = (
            line.parent
            and line.name.casefold() == "total"
            and not any(c.second or c.ends for c in line.cells.values())
        )
        if (
            subtotal
            or "geometric" in line.hints | (line.parent.hints if line.parent else frozenset())
            or re.fullmatch(
                r"(min|max)(imum|\.)?|p|p[ -]?(value|trend|interaction|for)\b.*",
                line.label,
                re.IGNORECASE,
            )
            or (not line.name and line.hints and line.hints <= {"range", "ci"})
        ):
            return found.ignored.append(line)
        cells = {i: c for i, c in line.cells.items() if i in self.groups and c.first}
        for index in (i for i in line.texts if i in self.groups and i not in cells):
            cell = line.cells.get(index)
            if cell and cell.ends and not line.name and "quartiles" in line.hints:
                n = self._people(line, index, block)
                found.numbers += [
                    Number(line, index, f"q({p})", *end, n)
                    for p, end in zip((0.25, 0.75), cell.ends, strict=True)
                ]
            elif (
                cell is None
                and not (line.children and not re.search(r"\d", line.texts[index]))
                and plain(line.texts[index])[0] not in "<>≤≥"
            ):
                found.ask(line, index, "Cannot read")
            elif (
                cell
                and (cell.ends or cell.second)
                and "range" not in words.hints_anywhere(line.label) | found.columns[index].hints
            ):
                found.ask(line, index, "it has no value before its brackets or range")
        # Columns headed `n (%)` and `median (IQR)` say different things of one row.
        alike: dict[words.Hints, dict[int, Cell]] = {}
        for index, cell in cells.items():
            alike.setdefault(found.columns[index].hints, {})[index] = cell
        for own in alike.values():
            kind = self._kind(dataclasses.replace(line, cells=own), block)
            for index in own:
                self._read_cell(line, index, block, kind)
        return None

    def _read_cell(self, line: Line, index: int, block: Block, kind: str) -> None:
        found, cell, size = self.found, line.cells[index], self.groups[index]
        sources, n = self._sources(line, index), self._people(line, index, block)
        assert cell.first is not None
        if kind == "percent first":
            line.cells[index], kind = cell._replace(percent=bool(cell.second)), "count"
        if self.notes.restricts(line.printed):
            found.ask(
                line,
                index,
                "its footnote limits it to some of the people. Give it in a tidy table, with its "
                "subgroup",
            )
        elif kind == "count" or cell.parts:
            weighted = "percent" in sources.of_row | sources.of_table
            counts.read_count(line, index, block, found, size, weighted=weighted)
        elif kind == "percent":
            counts.read_percent(line, index, block, found, size)
            if cell.second and "se" in sources.nearest(SPREADS):
                found.numbers.append(Number(line, index, "se", cell.second.value / 100, None, n))
        elif kind == "measure":
            measures.read_measure(line, index, sources, n, found, self.fallback)
        elif kind in _OPEN:
            found.numbers += [
                Number(line, index, None, *each, n) for each in (cell.first, cell.second) if each
            ]
            found.ask(line, index, *_OPEN[kind])
        else:
            found.numbers.append(Number(line, index, kind, *cell.first, n))

    def _people(self, line: Line, index: int, block: Block) -> float | None:
        size = self.groups[index]
        if stated := line.cells[index].n or block.sizes.get(index):
            return stated
        beside = [i for i in line.cells if i not in line.uncounted]
        if index in line.uncounted and len(beside) == 1 and block.whole:  # a mean at each level
            return blocks.count_in(line, beside[0])
        # A mean among women, where another row counts the women.
        counted = (
            n
            for n in self.found.numbers
            if line.parent
            and line.name
            and n.column == index
            and n.line.name == line.name
            and n.statistic == "proportion"
            and n.line.parent
        )
        if (among := next(counted, None)) and among.n:
            return round(among.value * among.n)
        if (
            line.parent
            and line.parent.has_numbers
            and line.name
            and sum(other.label == line.label for other in self.found.lines) > 1
        ):
            return None  # among a subgroup whose size is not printed
        missing = block.total(block.missing, index)
        return size and (
            round((size - missing) * blocks.share_measured(line, self.found, self.found.total), 3)
            // 1
            if missing < size and size.is_integer()
            else size
        )

    def _kind(self, line: Line, block: Block) -> str:
        """One of "count", "percent first", "percent", "measure", a statistic's name, or `_OPEN`."""
        cells = line.cells
        own = [line.cells[index] for index in cells]
        sources = self._sources(line, next(iter(cells)))
        if not any(cell.second or cell.ends for cell in own):
            return self._lone(line, block, sources)
        near = next(
            (h for h in sources.near if h & (CENTRES | SPREADS | INTERVALS | {"count"})),
            frozenset[str](),
        )
        says_count, says_measure = (
            {"count", "percent"} <= near or near == {"count"},
            bool(near & (CENTRES | SPREADS | INTERVALS)),
        )
        of_row_only = any(h is near for h in sources.near[:4])
        is_percent = all(cell.percent for cell in own if cell.second or cell.ends) or (
            any("percent" in h for h in sources.near[:2]) and near & {"se", "ci"} and of_row_only
        )
        if sources.of_row & (SPREADS | INTERVALS):
            return "measure"
        if "percent" in sources.of_row:
            return "count"
        if not blocks.could_count(line) or any(
            cell.percent and not blocks.is_reversed(line, cell) for cell in own
        ):
            if (
                is_percent
                and not near & (CENTRES | {"sd"})
                and not any(cell.plus_minus for cell in own)
            ):
                return "percent" if near & {"se", "ci"} or block.whole else "measure"
            weighted = (
                "percent" in sources.of_table
                and not says_measure
                and all(
                    c.first
                    and c.second
                    and not c.plus_minus
                    and (
                        not self.groups[i]
                        or blocks.agrees(c.first.value, self.groups[i], c.second, 3)
                    )
                    for i, c in line.cells.items()
                    if i in cells
                )
            )
            reversed_ = all(
                c.first
                and c.second
                and c.second.whole
                and not c.plus_minus
                and blocks.agrees(c.second.value, self.groups[i], c.first)
                for i, c in line.cells.items()
                if i in cells and c.second
            )
            if reversed_ and not (says_measure and of_row_only) and not any(c.ends for c in own):
                return "percent first"
            odd = (says_count and "percent" in near and of_row_only and not says_measure) or any(
                c.second_percent
                and c.first
                and not c.first.whole
                and not c.percent
                and not says_measure
                for c in own
            )
            return (
                "count"
                if weighted
                else "either"
                if odd and not any(c.plus_minus or c.ends for c in own)
                else "measure"
            )
        support = counts.evidence(line, block, self.found, self.groups)
        if says_measure and not says_count and of_row_only and not (support == 1 and len(own) > 1):
            return "measure"
        if (
            any(cell.second_percent or cell.parts or blocks.is_reversed(line, cell) for cell in own)
            or block.whole
        ):
            return "count"
        measured = words.is_measurement(line.label) and not line.parent
        if (
            support is not None
            and support >= 0.5
            and (not measured or (len(own) > 1 and support == 1) or says_count)
        ):
            return "count"
        too_many = any(
            c.first and c.first.value > (self.groups[i] or math.inf) for i, c in cells.items()
        )
        if says_count and not says_measure and not ((measured or too_many) and not of_row_only):
            return "count"
        return self._undecided(line, cells, sources, measured, support)

    def _undecided(
        self,
        line: Line,
        cells: Mapping[int, object],
        sources: Sources,
        measured: bool,
        support: float | None,
    ) -> str:
        """`52 (16)` that is no percentage of its column: a mean, or a count among fewer people."""
        pairs = [(line.cells[i].first, line.cells[i].second, self.groups[i]) for i in cells]
        ratios = [
            100 * a.value / b.value / size if size and b.value > 0 else None
            for a, b, size in pairs
            if a and b and a.value
        ]
        impossible = any(b and b.value > 100 for _, b, _ in pairs) or any(
            a and size and a.value > size for a, _, size in pairs
        )
        near_size = bool(ratios) and all(r is not None and 0.75 < r < 1.1 for r in ratios)
        siblings = [
            c
            for c in (line.parent.children if line.parent else ())
            if c.row is not line.row and c.cells
        ]
        among_counts = any(
            counts.evidence(c, self.blocks.get(c, Block([c])), self.found, self.groups) == 1
            for c in siblings
        )
        finer = any(b and b.decimals > 0 for _, b, _ in pairs)
        if impossible:
            return "measure"
        if "percent" in sources.of_table and not measured:
            return "count"
        if not measured and (
            (near_size and len(ratios) > 1)
            or (among_counts and support != 0)
            or (near_size and "percent" in line.hints)
        ):
            return "count"
        too_few = bool(ratios) and all(r is not None and r > 1.25 for r in ratios)
        said = sources.nearest(CENTRES | SPREADS)
        stated = (
            bool(said)
            and not (said | sources.notes) & {"count", "percent"}
            and not finer
            and not near_size
        )
        return (
            "measure"
            if (
                measured
                and not (support and support >= 0.5)
                and (bool(said) or not finer or (too_few and len(ratios) > 1))
            )
            or (too_few and not among_counts and (len(ratios) > 1 or not finer))
            or stated
            else "either"
        )

    def _lone(self, line: Line, block: Block, sources: Sources) -> str:
        cells = [cell for index, cell in line.cells.items() if index in self.groups and cell.first]
        whole = all(cell.first and cell.first.whole and not cell.percent for cell in cells)
        if answer := self.answers.for_row(line).get("statistic"):
            return answer
        if not line.name and len(line.hints) == 1 and line.hints & (CENTRES | SPREADS):
            return min(line.hints)
        if line.label.casefold() in _QUANTILE_ROWS and any(
            "mean" in c.hints or "median" in c.hints
            for c in (line.parent.children if line.parent else ())
        ):
            return _QUANTILE_ROWS[line.label.casefold()]
        for rank, hints in enumerate(sources.near):
            if (
                hints & CENTRES
                and len(hints & CENTRES) == 1
                and not hints & {"count", "percent"} - ({"percent"} if rank < 4 else set())
                and (rank < 4 or not (any(c.percent for c in cells) or block.whole))
            ):
                return min(hints & CENTRES)
            if any(cell.percent for cell in cells):
                continue
            if {"count", "percent"} <= hints:
                return (
                    (
                        "count"
                        if block.whole or all(c.first and not c.first.value for c in cells)
                        else self.answers.for_table.get("statistic", "")
                    )
                    if whole
                    else "percent"
                )
            averaged = any(h & CENTRES and "count" not in h for h in sources.near[4:-1])
            if "percent" in hints and not (whole and block.whole) and not averaged:
                return "percent"
            if "count" in hints and whole:
                return "count"
        if any(cell.percent for cell in cells):
            return "percent"
        if whole and (
            block.whole
            or any(c.parts for c in cells)
            or (all(c.first and not c.first.value for c in cells) and len(block.levels) > 1)
        ):
            return "count"
        centres = sources.notes & CENTRES
        if (
            len(centres) == 1
            and "statistic" not in self.answers.for_table
            and not sources.notes & {"percent", "count"}
            and (not whole or words.is_measurement(line.label))
            and not sources.notes & (SPREADS | INTERVALS)
        ):
            return min(centres)
        return self.answers.for_table.get("statistic", "")
