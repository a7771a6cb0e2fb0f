"""Each summary's estimating function φ, written in the algebra of `estimate.terms`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlekit.assemble.model import Model
from cmlekit.describe.grammar import FLIPPED, Comparison, Condition, Quantile
from cmlekit.describe.observed import OPERATORS
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, Unlike
from cmlekit.estimate import terms
from cmlekit.estimate.cuts import LARGE_TIE
from cmlekit.estimate.families import Binomial, Gaussian
from cmlekit.estimate.problem import Quantity
from cmlekit.estimate.rows import Array
from cmlekit.estimate.terms import ONE, Column, Edge, Expression, Indicator, Step, number, quantity

MAX_OUTCOME_COMPARISONS = 6


class Component(NamedTuple):
    """A quantity's label and units: its value is centre + scale × the working value.

    An unreported quantity has a summary whose value is NaN. `equation_unit` is the size of one
    working unit of its equation. `rows` counts the IPD's rows in its subgroup, and `ours` is a
    coefficient as they estimate it.
    """

    summary: Summary
    centre: float
    scale: float
    equation_unit: float
    rows: int
    ours: float = np.nan


class StudyWriter:
    """Collects one study's equations. Reported quantities come first, in the table's order."""

    def __init__(self, model: Model, summaries: Sequence[Summary]) -> None:
        self.model, self.observations = model, model.observations
        self.summaries = list(summaries)
        self.index = {summary.key: index for index, summary in enumerate(summaries)}
        self.written: dict[int, tuple[Expression, Quantity, Component]] = {}
        self.needs_raw_outcome = False
        self._groups: dict[Condition, tuple[Expression, int]] = {}
        self._gaps: dict[frozenset[str], str | None] = {}

    def require(self, like: Summary, statistic: str, variable: str, subgroup: Condition) -> int:
        """The index of another of the study's quantities. If it is not reported, it joins θ."""
        summary = Summary(like.study, like.n, "", statistic, variable, subgroup)
        key = summary.key
        if key not in self.index:
            self.index[key] = len(self.summaries)
            self.summaries.append(summary)
        return self.index[key]

    def cut(self, name: str, p: float) -> int:
        return self.require(self.summaries[0], "median" if p == 0.5 else str(Quantile(p)), name, ())

    def record(
        self,
        index: int,
        equation: Expression,
        working: Quantity,
        centre: float,
        scale: float,
        unit: float,
    ) -> None:
        """`working.value` is the start for an unreported quantity, in the summary's own units."""
        summary = self.summaries[index]
        group, rows = self.group(summary.subgroup)
        reported, ours = not np.isnan(summary.value), working.value if summary.model else np.nan
        working = working._replace(
            value=((summary.value if reported else working.value) - centre) / scale,
            reported=reported,
            rounding=summary.rounding / scale,
            std_error=(summary.se or np.nan) / scale,
            people=summary.subgroup_n or np.nan,
            share=rows / len(self.model.rows),
            share_of=index if summary.statistic in ("mean", "proportion") else working.share_of,
            present=self._present(summary),
        )
        if working.present is not None:
            group = group * terms.factor(Column(working.present))
        self.written[index] = (
            equation * group,
            working,
            Component(summary, centre, scale, unit, rows, ours),
        )

    def _present(self, summary: Summary) -> str | None:
        """The key of a column that is 0 where a row lacks what the summary needs."""
        names = frozenset(summary.variables)
        if names not in self._gaps:
            present = self.observations.present(names)
            self._gaps[names] = None if present is None else self.model.add_column(present)
        return self._gaps[names]

    def quantities(self) -> tuple[Quantity, ...]:
        """In order, each pointing to a mean of the same subgroup and rows if there is one."""
        written = [self.written[index] for index in range(len(self.summaries))]
        means = {
            (c.summary.subgroup, q.present): q.share_of for _, q, c in written if q.share_of >= 0
        }
        return tuple(
            q._replace(share_of=means.get((c.summary.subgroup, q.present), -1))
            if q.people > 0
            else q
            for _, q, c in written
        )

    def write(self, index: int) -> None:
        summary = self.summaries[index]
        if summary.statistic == "survival":
            raise CMLEError("survival needs family='cox'. Change the family, or drop this row.")
        self.group(summary.subgroup)
        if summary.quantile is not None:
            self._quantile(index, summary, summary.quantile)
        elif summary.statistic in ("sd", "variance"):
            self._spread(index, summary)
        else:
            self._mean(index, summary)

    def _mean(self, index: int, summary: Summary) -> None:
        """φ = v − mean, or 1(event) − proportion."""
        if summary.event:
            event = self.indicator(summary.event)
            return self.record(index, event - quantity(index), Quantity(0, True), 0.0, 1.0, 1.0)
        name, centre, scale = self.model.column(summary.variable)
        values = self.observations[name]
        if summary.statistic == "proportion" and not 0 <= values.min() <= values.max() <= 1:
            raise CMLEError(
                f"column {name!r} is not 0 or 1, so say what is counted, "
                f"as in {name} == {values[0]:g}."
            )
        start = self.observations.statistic(summary) if np.isnan(summary.value) else 0.0
        equation = self.value(name) - quantity(index)
        return self.record(
            index, equation, Quantity(np.nan_to_num(start, nan=centre), True), centre, scale, scale
        )

    def _spread(self, index: int, summary: Summary) -> None:
        """φ = (v − mean)² − variance."""
        name, _, scale = self.model.column(summary.variable)
        deviation = self.value(name) - quantity(
            self.require(summary, "mean", name, summary.subgroup)
        )
        is_sd = summary.statistic == "sd"
        equation = deviation * deviation - (
            quantity(index) * quantity(index) if is_sd else quantity(index)
        )
        self.record(index, equation, Quantity(0, True), 0.0, scale if is_sd else scale**2, scale**2)

    def _quantile(self, index: int, summary: Summary, p: float) -> None:
        """φ = 1(v ≤ quantile) − p."""
        model, column = self.model, self.model.column(summary.variable)
        equation = self._against_quantity(column.key, "<=", index) - number(p)
        stepped = not self._is_modelled(column.key) or model.family.discrete
        working = Quantity(0, True, quantile=p, column=column, stepped=stepped)
        if np.isnan(summary.value) and not stepped and isinstance(model.family, Gaussian):
            # Unlike the sample quantile, this start depends only on what the Gaussian fit does.
            centre = model.rows.outcome.mean() if not model.origin else 0.0
            scale = model.require_scale()
            start = scale.to_raw(np.array(centre + np.sign(scale.slope) * special.ndtri(p)))
            working = working._replace(value=float(start))
        elif np.isnan(summary.value):
            working = working._replace(value=self.observations.quantile(column.key, p))
        elif stepped:
            inside = self.mask(summary.subgroup, summary.variables)
            tied = np.count_nonzero(inside & (self.observations[column.key] == summary.value))
            if tied > max(2, LARGE_TIE * inside.sum()):
                working = working._replace(pinned=True)
            elif tied > 1:
                working = working._replace(tie=tied / len(inside))
        self.record(index, equation, working, column.centre, column.scale, 1.0)

    def _is_modelled(self, name: str) -> bool:
        return name in self.model.modelled

    def value(self, name: str) -> Expression:
        """The variable, standardised."""
        column = self.model.column(name)
        if not self._is_modelled(name):
            return terms.factor(column)
        origin, slope, log_offset = self.model.require_scale()
        if log_offset is not None:
            self.needs_raw_outcome = True
            return terms.outcome(terms.RAW)
        return (
            number(column.standardise(origin))
            + number(1 / (slope * column.scale)) * terms.outcome()
        )

    def mask(self, condition: Condition, having: Sequence[str] = ()) -> Array:
        """The IPD's rows in a subgroup, cut at the study's quantiles where it reports them."""
        resolved = []
        for comparison in condition:
            if isinstance(comparison.value, Quantile):
                reported = self.summaries[self.cut(comparison.variable, comparison.value.p)].value
                comparison = (
                    comparison if np.isnan(reported) else comparison._replace(value=reported)
                )
            resolved.append(comparison)
        inside, present = self.observations.mask(tuple(resolved)), self.observations.present(having)
        return inside if present is None else inside & present

    def group(self, subgroup: Condition) -> tuple[Expression, int]:
        if subgroup not in self._groups:
            rows = np.count_nonzero(self.mask(subgroup)) if subgroup else len(self.model.rows)
            if not rows:
                raise Unlike(
                    "no row of the individual data is in its subgroup. Check the subgroup's units "
                    "and levels, or drop the summary."
                )
            self._groups[subgroup] = self.indicator(subgroup), int(rows)
        return self._groups[subgroup]

    def indicator(self, condition: Condition) -> Expression:
        if sum(c.variable in self.model.outcomes for c in condition) > MAX_OUTCOME_COMPARISONS:
            raise CMLEError(
                f"it compares the outcome more than {MAX_OUTCOME_COMPARISONS} times. Use a range."
            )
        result = ONE
        for comparison in condition:
            result = result * self._compare(comparison)
        return result

    def _compare(self, comparison: Comparison) -> Expression:
        name, operator, value = comparison
        if isinstance(value, Quantile):
            return self._against_quantity(name, operator, self.cut(name, value.p))
        threshold = self.observations.threshold(comparison)
        if not self._is_modelled(name):
            return terms.factor(Indicator(name, OPERATORS[operator], threshold))
        if isinstance(self.model.family, Binomial):
            # Whatever the outcome's coding, the comparison may be the event, its opposite or fixed.
            holds, events = self.observations.mask((comparison,)), self.model.rows.outcome == 1
            if_zero, if_one = holds[~events].mean(), holds[events].mean()
            if {if_zero, if_one} <= {0, 1}:
                return number(if_zero) + number(if_one - if_zero) * terms.outcome()
        if np.isinf(threshold):
            return number(float(OPERATORS[operator](0.0, threshold)))
        return self._against_edge(operator, Edge(threshold))

    def _against_quantity(self, name: str, operator: str, index: int) -> Expression:
        column = self.model.column(name)
        if self._is_modelled(name):
            return self._against_edge(operator, Edge(column.centre, column.scale, index))
        bandwidth = 0.9 * len(self.model.rows) ** -0.2
        return terms.factor(Step(column, OPERATORS[operator], index, bandwidth))

    def _against_edge(self, operator: str, edge: Edge) -> Expression:
        family = self.model.family
        if self.model.require_scale().slope < 0:
            operator = FLIPPED[operator]
        at_most, under = terms.below(edge), terms.below(edge._replace(strict=family.discrete))
        if operator in ("<=", "<"):
            return at_most if operator == "<=" else under
        if operator in (">", ">="):
            return ONE - (at_most if operator == ">" else under)
        if not family.discrete:
            raise CMLEError(
                f"a {family.name} outcome never equals one value exactly. Use a range, another "
                "family, or moments='empirical'."
            )
        return at_most - under if operator == "==" else ONE - at_most + under
