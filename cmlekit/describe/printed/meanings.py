"""What the numbers in a row are. Where the table does not say, we ask and never guess."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cmlekit.describe.printed.cells import Cell, Printed
from cmlekit.errors import CMLEError

Choice = str | Mapping[str, str] | None
CHOICES = {
    "spread": ("sd", "se", "percent"),
    "interval": ("quartiles", "range", "ci"),
    "statistic": ("mean", "median", "sd", "proportion", "percent", "count"),
}
Z_95 = 1.959964


class Number(NamedTuple):
    """A statistic "count" has yet to be divided by its total. "se" belongs to the mean."""

    statistic: str
    printed: Printed
    se: float | None = None


class Evidence(NamedTuple):
    """own: the hints in the row's labels and the column's header. notes: in titles and footnotes.

    for_row, for_table: the user's answers, by argument. counted: the row is a level, or each of
    its cells is a count and that count's percentage of its group.
    """

    own: frozenset[str]
    notes: frozenset[str]
    for_row: dict[str, str]
    for_table: dict[str, str]
    counted: bool

    def answer(self, argument: str) -> str | None:
        """The nearest source that names exactly one of the argument's choices."""
        choices = set(CHOICES[argument]) - {"percent"}
        own, notes = (hints & choices for hints in (self.own, self.notes))
        if argument in self.for_row or len(own) == 1:
            return self.for_row.get(argument) or min(own)
        return self.for_table.get(argument) or (min(notes) if len(notes) == 1 else None)


def is_whole(cell: Cell) -> bool:
    return cell.first.decimals == 0 and cell.first.value >= 0 and not cell.percent


def is_share(cell: Cell, total: float | None) -> bool:
    """Whether the cell is a count and its percentage of `total`, as printed."""
    if not total or cell.second is None or not is_whole(cell):
        return False
    return (
        abs(100 * cell.first.value / total - cell.second.value)
        <= 0.5001 * 10.0**-cell.second.decimals
    )


def as_proportion(percent: Printed) -> Printed:
    return Printed(round(percent.value / 100, percent.decimals + 2), percent.decimals + 2)


def interpret(cell: Cell, row: Sequence[Cell], evidence: Evidence) -> list[Number]:
    own = evidence.own
    measured = bool(own & {"mean", "median"})
    if (
        cell.ends
        and cell.second
        and not (own & {"sd", "se", *CHOICES["interval"]} or evidence.for_row)
    ):
        raise _ask("one number or two in its brackets", "spread or interval", '{"label": ...}')
    if cell.total is not None or (cell.second_percent and is_whole(cell) and not cell.ends):
        return [Number("count", cell.first)]
    if cell.ends and not (cell.second and (own & {"sd", "se"} or "spread" in evidence.for_row)):
        return _with_interval(cell, evidence)
    if cell.second is None:
        return [_alone(cell, row, evidence)]
    if (cell.percent or "percent" in own) and not measured and "sd" not in own:
        if "se" in own:
            return [Number("proportion", as_proportion(cell.first), cell.second.value / 100)]
        if cell.percent or ("count" in own and not is_whole(cell) and cell.second.decimals == 0):
            return [Number("proportion", as_proportion(cell.first))]
    return _with_spread(cell, cell.second, row, evidence)


def _with_spread(
    cell: Cell, second: Printed, row: Sequence[Cell], evidence: Evidence
) -> list[Number]:
    own, spread = evidence.own, evidence.answer("spread")
    if "median" in own and not own & {"mean", "sd"}:  # one number beside a median is a width
        return [Number("median", cell.first)]
    stated = "spread" in evidence.for_row or own & {"mean", "sd", "se"}
    if not stated and all(map(is_whole, row)):
        if evidence.counted or own & {"percent", "count"}:
            spread = "percent"
        elif second.decimals > 0 and spread != "percent":  # no one prints an SD finer than its mean
            raise _ask(
                "a count with its percentage, or a mean",
                "spread",
                '{"label": "percent"}, or "sd" or "se"',
            )
    if spread == "percent" and is_whole(cell):
        return [Number("count", cell.first)]
    centre = "median" if "median" in own else "mean"
    if spread == "sd":
        return [Number(centre, cell.first), Number("sd", second)]
    if spread == "se":
        return [Number(centre, cell.first, second.value or None)]
    raise _ask("a mean with its SD, or with its standard error", "spread", '"sd" or "se"')


def _with_interval(cell: Cell, evidence: Evidence) -> list[Number]:
    assert cell.ends is not None
    (low, high), interval, own = cell.ends, evidence.answer("interval"), evidence.own
    if interval is None:
        raise _ask(
            "a median with quartiles or with its range, or a mean with a 95% interval",
            "interval",
            '"quartiles", "range" or "ci"',
        )
    if interval == "ci":
        se = (high.value - low.value) / (2 * Z_95) or None
        if cell.percent or ("percent" in own and not own & {"mean", "median"}):
            return [Number("proportion", as_proportion(cell.first), se and se / 100)]
        return [Number("median" if "median" in own else "mean", cell.first, se)]
    numbers = [Number("mean" if "mean" in own else "median", cell.first)]
    return numbers + [Number("q(0.25)", low), Number("q(0.75)", high)] * (interval == "quartiles")


def _alone(cell: Cell, row: Sequence[Cell], evidence: Evidence) -> Number:
    named = [
        hint for hint in ("sd", "se", "median", "mean", "percent", "count") if hint in evidence.own
    ]
    statistic = evidence.for_row.get("statistic") or (named[0] if named else None)
    if cell.percent and statistic in (None, "count"):
        statistic = "percent"
    whole = all(is_whole(each) for each in row)
    if statistic == "percent" and "count" in named and whole and not evidence.for_row:
        statistic = None
    statistic = statistic or evidence.for_table.get("statistic")
    if statistic is None and (whole or evidence.counted):
        raise _ask(
            "a count, a percentage or a mean",
            "statistic",
            '"count", "percent", "proportion" or "mean"',
        )
    if statistic == "percent":
        return Number("proportion", as_proportion(cell.first))
    return Number(statistic or "mean", cell.first)


def _ask(readings: str, argument: str, values: str) -> CMLEError:
    return CMLEError(
        f"it could be {readings}. Pass {argument}={values}; a dict by row label sets one row."
    )
