"""Do the summaries agree with the individual data? The χ² test, the residuals and the hull."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.model import Model
from cmlekit.checks.finding import Finding, blame, grade
from cmlekit.describe.formulas import parse_shift
from cmlekit.describe.grammar import Quantile
from cmlekit.describe.summary import Summary
from cmlekit.estimate.hull import Hull
from cmlekit.estimate.rows import Array, symmetric_root
from cmlekit.estimate.system import System
from cmlekit.read.encodings import for_console

LEVEL_PVALUE = 0.01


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
        return for_console(f"χ² = {self.statistic:.1f} on {self.df} df, p {pvalue}")


def compatibility_test(system: System) -> ChiSquareTest:
    """n ψ̄ᵀPψ̄. A table that grossly contradicts itself has that added."""
    redundancy = system.redundancy
    extra = redundancy.identities.shape[1] if redundancy.gross else 0
    return ChiSquareTest.of(system.statistic + redundancy.gross, system.df + extra)


def prediction_errors(system: System) -> tuple[Array, Array]:
    """For each quantity, its value less what the rest predict, and the SD of that difference.

    This frees the quantity, as if it were unreported. The SD is infinite where it cannot be
    predicted, because it is what identifies θ. A quantity that follows from others by arithmetic
    cannot be freed alone, and is predicted from our rows and the shift only.
    """
    slopes, n, projection = system.sums.by_quantity, system.problem.n, system.projection
    precision = np.einsum("ij,ij->j", slopes, projection @ slopes)
    unprojected = np.sum((system.scaled @ slopes) ** 2, axis=0)
    usable = system.problem.reported & ~system.point.pinned
    seen = (precision > 1e-9 * np.maximum(unprojected, 1e-9)) & usable
    precision = np.where(seen, precision, 1.0)
    error, sd = slopes.T @ projection @ system.sums.mean / precision, (n * precision) ** -0.5
    if (alone := predicted_alone(system)).any():
        # ΩPψ̄ is the part of ψ̄ that the shift leaves, and ΩPΩ/n its variance.
        left = system.in_quantities(system.scale[:, None] * (system.omega @ system.scaled_root))
        error[alone] = (left @ (system.sums.mean @ system.root))[alone]
        sd[alone] = np.sqrt(np.sum(left**2, axis=1) / n)[alone]
        # Where the shift takes up a quantity whole, what is left is of second order, √(χ²/n) of
        # its own error or less. It is then ψ̄ in disguise, and its z would be the root of χ².
        whole = system.in_quantities(system.scale[:, None] * symmetric_root(system.omega))
        least = min(np.sqrt(max(system.df, system.statistic) / n), 0.35) * np.linalg.norm(
            whole, axis=1
        )
        seen[alone] = (usable & (sd * np.sqrt(n) > np.maximum(least, 1e-4)))[alone]
    return np.where(seen, error, 0.0), np.where(seen, sd, np.inf)


def predicted_alone(system: System) -> Array:
    """Parts of an identity; and quantiles of observed values, which nearly form one."""
    return np.asarray(system.redundancy.identities.any(axis=1) | system.problem.stepped)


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
    settings = analysis.model.settings
    allowed_for = settings.robust and settings.drift != 0
    if status == "ok":
        verdict = f"The test finds no sign that the summaries differ from the data ({test})."
        if test.pvalue < 0.1:
            remedy = "Drift allows for that" if allowed_for else "method='robust' allows for that"
            verdict = (
                f"There is some sign that the summaries differ from the data ({test}). {remedy}."
            )
        return Finding(status, test.pvalue, f"{verdict} Largest standardised residual: {named}.")
    if allowed_for:
        return Finding(
            "warn",
            test.pvalue,
            f"The summaries differ from the data by more than the shift explains ({test}), so less "
            f"is borrowed from them. Largest standardised residuals: {named}. Check those values, "
            "and see in plot_sensitivity whether a conclusion rests on the table.",
            blame(analysis, worst),
        )
    return Finding(
        status,
        test.pvalue,
        f"The summaries are not compatible with the data under this model and shift ({test}), so "
        f"the estimates may be biased. Largest standardised residuals: {named}. Check those "
        "values; if they are right, the populations differ in more than the shift allows, so use "
        "method='robust' with its own drift, try compare_shifts, or report the IPD-only fit.",
        blame(analysis, worst),
    )


def level(analysis: Analysis) -> Finding | None:
    """A score test of each study having an intercept of its own.

    Among many rows that agree, as baseline balance in a trial does, the χ² test misses this one
    difference. Its direction is ψ̄'s slope in our intercept.
    """
    system, model, scores = analysis.start.system, analysis.model, {}
    for name, (_, own, _) in zip(analysis.shifts, analysis.problem.blocks, strict=True):
        slope = np.zeros(len(system.scale))
        slope[own] = system.sums.by_beta[own, 0]
        if model.family.censored:  # a higher hazard lowers every survival probability
            curve = [model.shows_level(c.summary) for c in analysis.components[own]]
            slope[own] = np.diag(system.sums.by_quantity)[own] * curve
        seen = slope @ system.root
        free = any(
            set(t.names) & set(model.outcomes) for t in parse_shift(analysis.shift_formulas[name])
        )
        if (
            (model.has_intercept or model.family.censored)
            and not free
            and any(s.study == name and _fixes_level(model, s) for s in analysis.summaries)
            and seen @ seen > 1e-6 * np.sum((system.scaled @ slope) ** 2)
        ):
            scores[name] = (
                -seen @ (system.sums.mean @ system.root) * np.sqrt(system.problem.n / (seen @ seen))
            )
    if not scores or model.settings.robust or analysis.start.status != "converged":
        return None
    name = max(scores, key=lambda study: abs(scores[study]))
    pvalue = min(1.0, 2 * special.ndtr(-abs(scores[name])) * len(scores))
    if pvalue >= LEVEL_PVALUE:
        return None
    outcome = model.parsed.response.source
    what = "the hazard" if model.family.censored else outcome
    return Finding(
        grade(fail=pvalue < 0.0005, warn=True),
        pvalue,
        f"The level of the outcome differs: {what} is "
        f"{'higher' if scores[name] > 0 else 'lower'} in study {name!r} than our rows predict for "
        f"its people (z = {scores[name]:.1f}, p = {pvalue:.2g}), so the estimates may be biased "
        f"and their intervals too narrow. Use method='robust', or add {outcome} to the shift, to "
        "give that study its own "
        f"{'baseline hazard' if model.family.censored else 'intercept'}.",
        tuple(s for s in analysis.summaries if s.study == name and s.variable in model.outcomes),
    )


def _fixes_level(model: Model, summary: Summary) -> bool:
    """Strata at the study's own quantiles do not: they are the same at any level."""
    cuts = [c for c in summary.comparisons if c.variable in model.outcomes]
    if cuts and summary.variable not in model.outcomes:
        return not all(isinstance(cut.value, Quantile) for cut in cuts)
    return model.shows_level(summary)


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
    modelled = set(model.modelled)
    for index, component in enumerate(analysis.components):
        summary = component.summary
        if (
            summary.statistic in ("sd", "variance")
            or np.isnan(summary.value)
            or not model.reads_directly(summary)
        ):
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
        "infeasible. Check the units, drop the summary, or use method='robust', which sets it "
        "aside.",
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
        "units, drop them, allow for a shift in the outcome, or use method='robust'.",
        blame(analysis, behind),
    )
