"""One published number, and the rules that any table of them obeys."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from cmlekit.describe.grammar import (
    RATIOS,
    Comparison,
    Condition,
    format_condition,
    is_condition,
    parse_condition,
    parse_quantile,
)
from cmlekit.describe.study_model import parse_model
from cmlekit.errors import CMLEError

MAX_SUMMARIES = 2000
DEFAULT_STUDY = "external"
Z_95 = 1.959963984540054


class Summary(NamedTuple):
    """One row of the table of summaries, with its fields in the table's order."""

    study: str
    n: float
    form: str
    statistic: str
    variable: str
    subgroup: Condition = ()
    value: float = math.nan
    decimals: float | None = None
    se: float | None = None
    model: str = ""
    subgroup_n: float | None = None
    time: float | None = None
    lower: float | None = None
    upper: float | None = None

    @property
    def event(self) -> Condition:
        """What a proportion counts. Empty if its variable is a column of zeros and ones."""
        counted = self.statistic == "proportion" and is_condition(self.variable)
        return parse_condition(self.variable) if counted else ()

    @property
    def quantile(self) -> float | None:
        found = parse_quantile(self.statistic) if self.statistic[:2] in ("q(", "me") else None
        return found and found.p

    @property
    def comparisons(self) -> tuple[Comparison, ...]:
        return self.event + self.subgroup

    @property
    def variables(self) -> list[str]:
        """The columns of the IPD that it speaks of, apart from a model's response."""
        own = [] if self.event or self.statistic == "survival" else [self.variable]
        own = parse_model(self.model).variables if self.model else own
        return own + [comparison.variable for comparison in self.comparisons]

    @property
    def subject(self) -> str:
        """The variable whose row of a Table 1 it is in. A model's coefficients go together."""
        counted = dict.fromkeys(comparison.variable for comparison in self.event)
        return self.model or " & ".join(counted) or self.variable

    def for_fitting(self) -> "Summary":
        """With its interval as a standard error, and a ratio and its rounding on the log scale."""
        if self.statistic not in RATIOS and self.upper is None:
            return self
        logged = self.statistic in RATIOS
        se = self.se
        if self.lower is not None and self.upper is not None and (logged or se is None):
            # An end that is printed as 0 says nothing, so the value stands in for it.
            low, reach = (self.lower, 2 * Z_95) if self.lower or not logged else (self.value, Z_95)
            width = math.log(self.upper / low) if logged else self.upper - low
            slopes = (1 / low, 1 / self.upper) if logged else (1.0, 1.0)
            se = math.sqrt(width**2 + (self.rounding * math.hypot(*slopes)) ** 2 / 3) / reach
        plain = self._replace(se=se or None, lower=None, upper=None)
        if not logged:
            return plain
        decimals = None if self.decimals is None else self.decimals + math.log10(self.value)
        return plain._replace(
            statistic=f"log {self.statistic}", value=math.log(self.value), decimals=decimals
        )

    @property
    def rounding(self) -> float:
        """Half a unit of the last printed digit."""
        return 0.0 if self.decimals is None else 10.0**-self.decimals / 2

    @property
    def stratum(self) -> str:
        return format_condition(self.subgroup) or "all"

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for two rows that give the same summary, whatever their form or spelling."""
        statistic = "mean" if self.statistic == "proportion" else self.statistic
        subject = frozenset(self.event) or self.variable * (statistic != "survival")
        model = self.model and parse_model(self.model).key
        statistic = "coefficient" if model else statistic
        return self.study, statistic, subject, frozenset(self.subgroup), model, self.time

    def __str__(self) -> str:
        text = f"{self.statistic} of {self.variable}"
        if self.statistic == "survival":
            text = f"survival at {self.time or 0:g}"
        if self.model:
            text += f" in {self.model}"
        return f"{text} where {self.stratum}" if self.subgroup else text


def check_summary(summary: Summary) -> None:
    """The caller says where the row is."""
    statistic, value = summary.statistic, summary.value
    if not summary.n > 0:
        raise CMLEError(f"n is {summary.n:g}. Give the study's whole size, or inf for a census.")
    if not math.isfinite(value):
        raise CMLEError(f"the value of the {summary} is {value}. Give a finite number.")
    if statistic in ("proportion", "survival") and not 0 <= value <= 1:
        remedy = (
            f"If it is a percentage, write {value / 100:g}." if 1 < value <= 100 else "Check it."
        )
        raise CMLEError(f"the {summary} is {value:g}, outside [0, 1]. {remedy}")
    if statistic in ("sd", "variance") and value < 0:
        raise CMLEError(f"the {summary} is negative ({value:g}). Check its sign.")
    if summary.se is not None and not 0 < summary.se < math.inf:
        raise CMLEError(f"se is {summary.se:g}. Give a positive number, or leave it empty.")
    modelled = statistic in ("coefficient", *RATIOS)
    if modelled and not summary.model:
        raise CMLEError(f"the {summary} needs the study's model in a `model` column: y ~ x1 + x2.")
    if summary.model and not modelled:
        raise CMLEError(f"a {statistic} has no model. Empty the `model` cell, or use coefficient.")
    if statistic == "survival" and not 0 < (summary.time or 0) < math.inf:
        raise CMLEError("a survival probability needs a positive time in a `time` column.")
    if summary.time is not None and statistic != "survival":
        raise CMLEError(f"a {statistic} has no time. Empty the `time` cell, or use survival.")
    if summary.subgroup_n is not None and not 0 < summary.subgroup_n <= summary.n:
        raise CMLEError(
            f"subgroup_n is {summary.subgroup_n:g}. Give the people behind this number, at most "
            f"the study's n of {summary.n:g}."
        )
    _check_interval(summary)


def _check_interval(summary: Summary) -> None:
    value, lower, upper, ratio = (
        summary.value,
        summary.lower,
        summary.upper,
        summary.statistic in RATIOS,
    )
    if ratio and (value <= 0 or (lower or 0) < 0):
        raise CMLEError(
            f"the {summary} or its interval is not positive. If these are logarithms, write the "
            "statistic as coefficient."
        )
    if lower is None and upper is None:
        if ratio and summary.se is not None:
            raise CMLEError(
                "the se of a ratio could be that of the ratio or of its logarithm. Give `lower` "
                "and `upper`, or give the logarithm as a coefficient with its se."
            )
    elif lower is None or upper is None or not -math.inf < lower <= value <= upper < math.inf:
        raise CMLEError(
            f"the {summary} is {value:g}, with lower = {lower} and upper = {upper}. Give both "
            "ends of its 95% interval, on the same scale as the value."
        )


def check_count(count: int) -> None:
    if count > MAX_SUMMARIES:
        raise CMLEError(
            f"There are {count} summaries and the limit is {MAX_SUMMARIES}. Keep those that bear "
            "on the model. If these are individual rows, use read_table; if they are an id's "
            "levels, leave it out."
        )


def distinct(summaries: Iterable[Summary]) -> list[Summary]:
    """Each summary once, in its most precise version. Refuses a table that gives two values."""
    sizes: dict[str, float] = {}
    seen: dict[tuple[object, ...], Summary] = {}
    for summary in summaries:
        if sizes.setdefault(summary.study, summary.n) != summary.n:
            raise CMLEError(
                f"Study {summary.study!r} has n = {sizes[summary.study]:g} and, for the {summary}, "
                f"n = {summary.n:g}. n is the whole study's size, not a subgroup's; give different "
                "studies different labels in the `study` column."
            )
        first = seen.setdefault(summary.key, summary)
        if first is summary:
            continue
        errors = {first.se, summary.se} - {None}
        if not math.isclose(first.value, summary.value, rel_tol=1e-12) or len(errors) > 1:
            what = "standard errors" if first.value == summary.value else "values"
            pair = errors if first.value == summary.value else (first.value, summary.value)
            raise CMLEError(
                f"Study {summary.study!r} gives two {what} for the {summary}: "
                f"{' and '.join(map(str, pair))}. Keep one, or label the studies apart."
            )
        best = min(first, summary, key=lambda each: each.rounding)
        seen[summary.key] = best._replace(se=first.se or summary.se)
    _require_falling([summary for summary in seen.values() if summary.time])
    return list(seen.values())


def _require_falling(survival: list[Summary]) -> None:
    last: dict[object, Summary] = {}
    for summary in sorted(survival, key=lambda each: each.time or 0):
        before = last.get(summary.key[:-1], summary)
        if summary.value - before.value > summary.rounding + before.rounding:
            raise CMLEError(
                f"In study {summary.study!r} the {summary} is {summary.value:g}, above the "
                f"{before.value:g} at {before.time:g}. A survival curve cannot rise: check the "
                "times, and give 1 − risk if these are risks."
            )
        last[summary.key[:-1]] = summary
