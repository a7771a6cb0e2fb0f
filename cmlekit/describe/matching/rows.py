"""What each row of a printed table is about: a column of the data, or a condition on one."""

import re
from collections import Counter

import numpy as np

from cmlekit.describe.grammar import (
    format_condition,
    format_name,
    is_condition,
    parse_condition,
    parse_name,
)
from cmlekit.describe.matching.names import Columns, band, equals, normal, spellings
from cmlekit.describe.matching.request import Request
from cmlekit.describe.printed.found import Found, Question
from cmlekit.describe.printed.lines import Line
from cmlekit.errors import CMLEError


def described(line: Line) -> Line:
    """A row such as `Mean (SD)` is about its heading."""
    return (
        line.parent
        if line.parent
        and (not line.name or line.label in ("Q1", "Q3"))
        and line.parent.name
        and (not line.name or any("median" in c.hints for c in line.parent.children))
        else line
    )


class Rows:
    def __init__(self, found: Found, request: Request) -> None:
        self.request, self.columns = request, request.columns
        self._repeats = Counter(
            described(line).name for line in dict.fromkeys(described(n.line) for n in found.numbers)
        )

    def skipped(self, line: Line) -> bool:
        own, inherited = self.request.entries(line)
        return own is None or (own is ... and inherited is None)

    def measured(self, line: Line) -> str | None:
        """The column whose mean or median the row gives."""
        own, inherited = self.request.entries(line)
        if own is ... and described(line) is not line:
            own, inherited = self.request.entries(line := described(line))
        if own is not ...:
            return str(own)
        above = line.parent.name if line.parent else line.section
        if self.columns is None:
            repeated = above and self._repeats[line.name] > 1
            return (
                f"{above if inherited is ... else inherited}: {line.name}"
                if repeated
                else line.name
            )
        names = [f"{above} {line.name}", f"{line.name} {above}"] if above else []
        # Under a heading that is itself measured, `Female` is a subgroup and not a variable.
        names += [line.printed] * (
            self._repeats[line.name] < 2
            and not (
                line.parent
                and self.columns.event(line.printed)
                and not self.columns.column(line.printed)
            )
        )
        column = next(filter(None, map(self.columns.column, names)), None)
        return column if column and self.columns.is_numeric(column) else None

    def counted(self, line: Line, level: str = "", levels: tuple[str, ...] = ()) -> str | None:
        """The condition or 0/1 column whose share the row gives. `level` is one in its cell."""
        own, inherited = self.request.entries(line)
        if level:
            return self._of_several(line, own, level, levels)
        if own is ... and described(line) is not line:
            own, inherited = self.request.entries(line := described(line))
        columns, parent = self.columns, line.parent
        if own is not ...:
            if columns is None or own not in columns.data or columns.is_binary(own):
                return str(own)
            return columns.level(own, line.name) or columns.positive(own, line.printed) or str(own)
        if parent is None or (parent.has_numbers and inherited is ...):
            return columns.event(line.printed) if columns else line.name
        siblings = [child.name for child in parent.children if child.name]
        if columns is None:
            column = parse_name(parent.name if inherited is ... else inherited)
            return band(column, line.name, siblings) or equals(column, line.name)
        if inherited is not ...:
            return self._level(parse_name(inherited), line.name, siblings) or equals(
                parse_name(inherited), line.name
            )
        return self.under(parent.printed, line.name, siblings)

    def under(self, heading: str, level: str, siblings: list[str]) -> str | None:
        columns = self.columns
        assert columns is not None
        column = columns.column(heading) or columns.column(
            re.sub(r"(?i) (group|categor\w+|band|status|level)s?\b", "", heading)
        )
        if column is not None:
            return columns.level(column, level, siblings)
        # A list of conditions, or dummies named after their levels.
        return (
            None
            if normal(level) in ("yes", "no", "other", "none")
            else columns.event(level)
            or columns.event(f"{spellings(heading)[-1] if spellings(heading) else ''} {level}")
        )

    def _level(self, column: str, level: str, siblings: list[str]) -> str | None:
        assert self.columns is not None
        if column not in self.columns.data:
            raise CMLEError(f"variables names {column!r}, which is no column of the data.")
        return self.columns.level(column, level, siblings)

    def _of_several(
        self, line: Line, own: object, level: str, levels: tuple[str, ...]
    ) -> str | None:
        """`Sex (M/F)`. A 0/1 column takes the level that it is named after, or else the first."""
        if self.columns is not None:
            if isinstance(own, str) and not is_condition(own):
                return self._level(own, level, list(levels))
            if own is ...:
                return self.under(spellings(line.printed)[-1], level, list(levels))
        column = spellings(line.printed)[-1] if own is ... else str(own)
        named = [each for each in levels if normal(each) in (normal(column), "yes")]
        if named or is_condition(column):
            return column if level == (named or levels)[0] else None
        return equals(column, level)


def answer_from_data(question: Question, found: Found, rows: Rows, columns: Columns) -> str | None:
    """Our own spread tells an SD from an SE, and quartiles from a range or an interval."""
    line, index = question.line, question.column
    if line is None or index is None or index not in line.cells or rows.skipped(line):
        return None
    cell, column = line.cells[index], rows.measured(line)
    numeric = column is not None and column in columns.data and columns.is_numeric(column)
    if (
        "percent" in question.choices
        and (counts := rows.counted(line))
        and (not numeric or columns.is_binary(str(column)))
    ):
        binary = is_condition(counts) or (counts in columns.data and columns.is_binary(counts))
        whole = all(c.first and c.first.whole for c in line.cells.values())
        if binary and question.argument == "spread":
            return "percent" if whole else None
        printed = [c.first.value for c in line.cells.values() if c.first]
        return None if not binary or whole else "proportion" if max(printed) <= 1 else "percent"
    if not numeric or cell.first is None or column is None:
        return None
    values = columns.rows.known(column)
    size = (
        next((n.n for n in found.numbers if n.line is line and n.column == index and n.n), None)
        or rows.request.given["n"]
    )
    if not size or size < 16 or len(values) < 10 or not values.std():
        return None
    sd, (low, high) = values.std(), np.quantile(values, [0.25, 0.75])
    # Each is judged against the level, so that other units do not pass for another statistic.
    if not abs(cell.first.value - values.mean()) < 2 * sd:
        return None
    if question.argument == "spread" and cell.second:
        return _nearest(
            cell.second.value + cell.second.rounding / 2,
            {"sd": sd, "se": sd / np.sqrt(min(size, 1e9))},
            2.0,
        )
    if question.argument == "interval" and cell.ends:
        reach = np.ptp(
            np.quantile(values, [1 / (min(size, 1e9) + 1), 1 - 1 / (min(size, 1e9) + 1)])
        )
        widths = {
            "quartiles": high - low,
            "range": reach,
            "ci": 3.92 * sd / np.sqrt(min(size, 1e9)),
        }
        return _nearest(cell.ends[1].value - cell.ends[0].value, widths, 1.5)
    return None


def _nearest(value: float, expected: dict[str, float], factor: float) -> str | None:
    near = [name for name, size in expected.items() if size / factor < value < size * factor]
    return near[0] if len(near) == 1 else None


def as_subject(text: str, is_share: bool) -> tuple[str, bool]:
    """A summary's `variable`, and whether it is a condition. A label may only look like one."""
    if is_share and is_condition(text):
        try:
            return format_condition(parse_condition(text)), True
        except CMLEError:
            return f"{format_name(text)} == 1", True
    return parse_name(text), False
