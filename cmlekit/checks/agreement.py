"""Do the summaries agree with the individual data? The χ² test, the residuals and the hull."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.finding import Finding, blame, grade
from cmlekit.describe.grammar import Quantile
from cmlekit.estimate.hull import Hull
from cmlekit.estimate.rows import Array
from cmlekit.estimate.system import System


class ChiSquareTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquareTest":
        """With no degrees of freedom there is nothing to reject."""
        if not df:
            return cls(0.0, 0, 1.0)
        return cls(float(statistic), int(df), float(special.chdtrc(df, statistic)))

    def __str__(self) -> str:
        pvalue = f"= {self.pvalue:.2g}" if self.pvalue > 1e-16 else "< 1e-16"
        return f"χ² = {self.statistic:.1f} on {self.df} df, p {pvalue}"


def compatibility_test(system: System) -> ChiSquareTest:
    """n ψ̄ᵀPψ̄. A table that grossly contradicts itself has that added."""
    redundancy = system.redundancy
    extra = redundancy.identities.shape[1] if redundancy.gross else 0
    return ChiSquareTest.of(system.statistic + redundancy.gross, system.df + extra)


def prediction_errors(system: System) -> tuple[Array, Array]:
    """For each quantity, its value less what the rest predict, and the SD of that difference.

    This frees the quantity, as if it were unreported. The SD is infinite where it cannot be
    predicted, because it is what identifies θ.
    """
    slopes, n = system.sums.by_quantity, system.problem.n
    precision = np.einsum("ij,ij->j", slopes, system.projection @ slopes)
    unprojected = np.sum((system.scaled @ slopes) ** 2, axis=0)
    seen = (precision > 1e-9 * np.maximum(unprojected, 1e-9)) & system.problem.reported
    seen &= ~system.point.pinned
    precision = np.where(seen, precision, 1.0)
    error = slopes.T @ system.projection @ system.sums.mean / precision
    return np.where(seen, error, 0.0), np.where(seen, (n * precision) ** -0.5, np.inf)


def compatibility(analysis: Analysis) -> Finding:
    system = analysis.start.system
    test = compatibility_test(system)
    if not test.df:
        return Finding("ok", 1.0, "There are no spare summaries to test the fit with.")
    residuals = np.divide(*prediction_errors(system))
    sizes = np.abs(residuals)
    worst = [int(i) for i in np.argsort(-sizes)[:3] if sizes[i] >= 0.8 * sizes.max()]
    outlying = 2 * special.ndtr(-sizes.max()) * np.count_nonzero(analysis.problem.reported)
    status = grade(
        fail=test.pvalue < 0.001 or outlying < 0.003, warn=test.pvalue < 0.01 or outlying < 0.02
    )
    named = "; ".join(f"{analysis.labels[i]} ({residuals[i]:+.1f})" for i in worst)
    if system.redundancy.gross:
        worst = table_suspects(analysis)
        named = f"{analysis.name(worst)}, where the table contradicts itself"
    if status == "ok":
        message = (
            f"The summaries agree with the data ({test}). Largest standardised residual: {named}."
        )
        return Finding(status, test.pvalue, message)
    return Finding(
        status,
        test.pvalue,
        f"The summaries are not compatible with the data under this model and shift ({test}), so "
        f"the estimates may be biased. Largest standardised residuals: {named}. Check those "
        "values; if they are right, the populations differ in more than the shift allows, so try "
        "compare_shifts, or report the IPD-only fit.",
        blame(analysis, worst),
    )


def table_suspects(analysis: Analysis) -> list[int]:
    """The summaries that could each explain a broken identity, the least like our data first."""
    system = analysis.start.system
    share = system.redundancy.blame
    suspects = np.flatnonzero(share >= 0.5 * share.max())
    distance = np.abs(system.sums.mean) / system.scale
    return [int(i) for i in suspects[np.argsort(-distance[suspects])]]


def out_of_range(analysis: Analysis) -> Finding | None:
    """Values that no reweighting of our rows can give, whatever the shift."""
    model, ranges, outside, details = analysis.model, {}, [], []
    modelled = set() if model.empirical else set(model.outcomes)
    for index, component in enumerate(analysis.components):
        summary = component.summary
        if summary.statistic in ("sd", "variance", "coefficient") or np.isnan(summary.value):
            continue
        named = {summary.variable, *(c.variable for c in summary.event)}
        if named & modelled and (summary.event or summary.quantile):
            continue
        named |= {c.variable for c in summary.subgroup}
        movable = any(isinstance(c.value, Quantile) for c in summary.comparisons)
        if movable and summary.event:
            continue
        within = () if named & modelled or movable else summary.subgroup
        if (summary.variable, within) not in ranges:
            values = model.observations.subject(summary)
            values = values[model.observations.mask(within)] if within else values
            ranges[summary.variable, within] = float(values.min()), float(values.max())
        low, high = ranges[summary.variable, within]
        allowance = summary.rounding + 1e-9 * component.scale
        if not low - allowance <= summary.value <= high + allowance:
            outside.append(index)
            details.append(
                f"The {analysis.labels[index]} is {summary.value:g}, outside the range of "
                f"{low:g} to {high:g} in the individual data."
            )
            if (low, high) == (0, 1) and 1 < summary.value <= 100:
                details[-1] += f" If it is a percentage, write {summary.value / 100:g}."
    if not outside:
        return None
    return Finding(
        "fail",
        len(outside),
        f"{' '.join(details[:3])} No weights on our rows can give that, so the constraints are "
        "infeasible. Check the units, or drop the summary.",
        blame(analysis, outside),
    )


def hull(analysis: Analysis, found: Hull) -> Finding:
    margin = found.allowed - found.needed
    if found.needed < 1e-6:
        return Finding("ok", margin, "0 lies inside the convex hull of the ψ_i, so η exists.")
    move = f"a move of {found.needed:.2g} standard errors, and {found.allowed:.1f} are allowed"
    if margin >= 0:
        return Finding("ok", margin, f"η exists: bringing 0 into the hull of the ψ_i takes {move}.")
    loads = np.abs(found.direction * found.points.mean(axis=1)) * analysis.problem.reported
    behind = [int(i) for i in np.argsort(-loads) if loads[i] >= 0.25 * loads.max()]
    return Finding(
        "fail",
        margin,
        f"The constraints are infeasible: bringing 0 into the hull of the ψ_i takes {move}. The "
        f"separating direction rests on {analysis.name(behind)}. Check those values and their "
        "units, drop them, or allow for a shift in the outcome.",
        blame(analysis, behind),
    )
