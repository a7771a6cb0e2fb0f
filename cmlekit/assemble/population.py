"""Weights that make our rows resemble a study's population, and the error that they carry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.model import Model
from cmlekit.describe.formulas import parse_shift
from cmlekit.describe.grammar import Quantile
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, EstimationError, listing, suggest
from cmlekit.estimate.calibration import calibrate
from cmlekit.estimate.influence import stacks
from cmlekit.estimate.rows import Array, independent_rows
from cmlekit.estimate.start import best_start, linearise

# With more of our rows than this on a quantile, it says little of the share below it.
MOST_TIED = 0.1


class Population(NamedTuple):
    """The weights are exp(θᵀh), with mean 1, and `terms` is h (s, n).

    moves (s, n): each row's influence on θ. table_variance (s, s): n times what the table adds.
    own_level: the weights give the outcome the study's level. left_out: what was not matched.
    """

    weights: Array
    terms: Array
    moves: Array
    table_variance: Array
    own_level: bool = False
    left_out: tuple[str, ...] = ()


def population_of(analysis: Analysis, study: str | None) -> Population:
    """Ours, for None. A stated shift gives the weights; otherwise they match the table."""
    size = len(analysis.model.rows)
    if study is None:
        return Population(np.ones(size), np.empty((0, size)), np.empty((0, size)), np.empty((0, 0)))
    studies = list(analysis.shifts)
    if not isinstance(study, str) or study not in studies:
        hint = suggest(str(study), studies) if studies else "Fit with its table of summaries."
        raise CMLEError(f"This fit has no study {study!r}. {hint}")
    shift = analysis.shifts[study]
    if analysis.asked[study] and len(shift.names) > len(shift.times):
        return _from_shift(analysis, study)
    return _from_table(analysis, study)


def _from_shift(analysis: Analysis, study: str) -> Population:
    model, problem, index = analysis.model, analysis.problem, list(analysis.shifts).index(study)
    # The robust fit's own weights stop short of the study, so they are sought again.
    system, status = best_start(problem) if model.settings.robust else analysis.start
    part, free = problem.blocks[index][2], np.count_nonzero(system.free)
    if (
        status != "converged"
        or np.abs(system.unidentified[:, free:][:, part]).max(initial=0) > 1e-4
    ):
        raise EstimationError(
            f"The table does not determine weights for {study!r} under the shift "
            f"{analysis.asked[study]!r}. Give the mean of each of its terms, within the range of "
            "our rows, or drop a term."
        )
    for _ in range(0 if system.df else 3):  # an exact match exists, so it is made exact
        move, point = system.solve(system.sums.mean), system.point
        values = point.values + move.values * (system.free & ~problem.stepped)
        system = linearise(problem, point._replace(shift=point.shift + move.shift, values=values))
    system = system if problem.plain else system.with_influence()
    gain, size = system.shift_gain[part], len(system.point.beta)
    moves = [-gain @ v[size:] for _, v in stacks(problem, (system.point, system.sums), None)]
    shift = analysis.shifts[study]
    return Population(
        problem.shift_weights(index, system.point.shift),
        model.rows.columns[str(shift.key)],
        np.hstack(moves),
        gain @ system.noise @ gain.T,
        not model.family.censored and _names_outcome(model, str(analysis.asked[study])),
    )


def _names_outcome(model: Model, shift: str) -> bool:
    return any(set(term.names) & set(model.outcomes) for term in parse_shift(shift))


class _Target(NamedTuple):
    """φ has mean zero in the study. `summary` is one of those that it was made from."""

    summary: Summary
    values: Array


def described(analysis: Analysis, study: str) -> list[Summary]:
    """The study's plain statistics of columns."""
    own = (summary for summary in analysis.summaries if summary.study == study)
    return [summary for summary in own if analysis.model.reads_directly(summary)]


def _targets(rows: Observations, summaries: Sequence[Summary]) -> list[_Target]:
    """One per statistic and variable: the overall one, or else the sum of its subgroups'."""
    by_key = {summary.key: summary for summary in summaries}
    groups: dict[object, list[Summary]] = {}
    for summary in summaries:
        groups.setdefault(summary._replace(subgroup=()).key, []).append(summary)
    targets = []
    for key, group in groups.items():
        group = [by_key[key]] if key in by_key else _without_unknown_cuts(rows, group)
        parts = [_equation(rows, summary, by_key) for summary in group]
        if known := [part for part in parts if part is not None]:
            targets.append(_Target(group[0], np.sum(known, axis=0)))
    return targets


def _without_unknown_cuts(rows: Observations, group: list[Summary]) -> list[Summary]:
    """Means between the study's own quantiles are pooled, if those strata cover everyone."""
    cut = [s for s in group if any(isinstance(c.value, Quantile) for c in s.subgroup)]
    masks = np.array([rows.mask(summary.subgroup) for summary in cut])
    if len(cut) < len(group) or cut[0].statistic not in ("mean", "proportion"):
        return [summary for summary in group if summary not in cut]
    if np.ptp(masks.sum(axis=0)):
        return []
    pooled = np.average([summary.value for summary in cut], weights=masks.sum(axis=1))
    return [cut[0]._replace(subgroup=(), value=float(pooled), se=None, subgroup_n=None)]


def _equation(
    rows: Observations, summary: Summary, by_key: dict[tuple[object, ...], Summary]
) -> Array | None:
    if any(isinstance(c.value, Quantile) for c in summary.event):
        return None
    x, present = rows.subject(summary), rows.present(summary.variables)
    inside = rows.mask(summary.subgroup) & (True if present is None else present)
    if summary.statistic in ("mean", "proportion"):
        return np.asarray(inside * (x - summary.value))
    if summary.quantile:
        tied = x == summary.value
        below = (x < summary.value) + tied / 2 - summary.quantile
        return None if (tied & inside).sum() > MOST_TIED * inside.sum() else inside * below
    if mean := by_key.get(summary._replace(statistic="mean").key):
        variance = summary.value ** (2 if summary.statistic == "sd" else 1)
        return np.asarray(inside * ((x - mean.value) ** 2 - variance))
    return None


def _from_table(analysis: Analysis, study: str) -> Population:
    """As much of the table as our rows can match: all of it, its means, or the model's means."""
    model = analysis.model
    everything = _targets(model.observations, described(analysis, study))
    everything = [target for target in everything if np.ptp(target.values)]
    if not everything:
        raise CMLEError(
            f"The table of {study!r} describes none of our variables, so its population is "
            "unknown. Add its baseline means, or state a shift."
        )
    spreads = {t.summary.variable for t in everything if t.summary.statistic == "mean"}
    means = [
        target
        for target in everything
        if target.summary.statistic in ("mean", "proportion")
        or (target.summary.quantile == 0.5 and target.summary.variable not in spreads)
    ]
    ours = {*model.covariates, *model.outcomes}
    modelled = [t for t in means if set(t.summary._replace(subgroup=()).variables) <= ours]
    for targets in filter(None, (everything, means, modelled)):
        if found := _matched(analysis, study, targets):
            kept = {target.summary for target in targets}
            missed = (t.summary._replace(subgroup=()) for t in everything if t.summary not in kept)
            return found._replace(left_out=tuple(map(str, missed)))
    names = listing(list(dict.fromkeys(target.summary.subject for target in modelled or means)))
    raise EstimationError(
        f"No weights on our rows give the means of {names} in {study!r}, so we cannot speak for "
        "its population. Check their units, or use a table of a subgroup more like our sample.",
        "infeasible",
    )


def _matched(analysis: Analysis, study: str, targets: list[_Target]) -> Population | None:
    model, problem = analysis.model, analysis.problem
    terms = np.array([target.values for target in targets], dtype=float)
    kept = independent_rows(terms - terms.mean(axis=1, keepdims=True))
    scale = terms[kept].std(axis=1)
    terms, summaries = terms[kept] / scale[:, None], [targets[index].summary for index in kept]
    if (weights := calibrate(terms, problem.rows.counts)) is None:
        return None
    spread = terms * (weights * problem.rows.counts) @ terms.T / problem.n
    inverse, source = np.linalg.pinv(spread), problem.studies[list(analysis.shifts).index(study)]
    error, rounding = np.sqrt(np.diag(spread) / source.size), np.zeros(len(terms))
    for index, summary in enumerate(summaries):
        if not summary.subgroup and summary.subgroup_n:
            error[index] = np.sqrt(spread[index, index] / summary.subgroup_n)
        if summary.statistic in ("mean", "proportion"):
            rounding[index] = summary.rounding / scale[index]
            if summary.se and not summary.subgroup:
                error[index] = summary.se / scale[index]
    ratio = error / np.sqrt(np.diag(spread))
    noise, pull = spread * np.outer(ratio, ratio), weights
    if source.shared is not None:  # a shared person moves the table as well, and that much cancels
        pull = weights - source.shared * problem.n / (source.size * problem.rows.counts)
        noise *= 1 - np.count_nonzero(source.shared) / source.size
    noise = problem.n * (noise + np.diag(rounding**2) / 3)
    subjects = {name for t in targets for name in t.summary._replace(subgroup=()).variables}
    own_level = bool(subjects & set(model.outcomes))
    return Population(
        weights, terms, -inverse @ (terms * pull), inverse @ noise @ inverse, own_level
    )
