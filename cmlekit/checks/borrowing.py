"""What was borrowed from each study, what was left out, and whether the gain is believable."""

import numpy as np

from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.screening import SetAside
from cmlekit.checks.finding import Finding
from cmlekit.checks.residuals import QUICK_ROWS
from cmlekit.errors import listing
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import Solution

# Sampling error alone takes an estimated efficiency a little past its ceiling.
CEILING_MARGIN = 1.2


def worth(analysis: Analysis, solution: Solution) -> tuple[Array, Array]:
    """By study: the posterior mean share, and the people that the study then counts as."""
    if solution.posterior is None or solution.drift is None:
        return np.empty(0), np.empty(0)
    shares = solution.posterior.weights @ solution.posterior.shares
    sizes = np.array([study.size for study in analysis.problem.studies])
    rows = analysis.problem.n / solution.drift.found.design_effect
    with np.errstate(divide="ignore"):
        return shares, 1 / (1 / sizes + (1 / np.minimum(shares, 1) - 1) / rows)


def in_words(analysis: Analysis, solution: Solution) -> list[str]:
    if not analysis.components or not analysis.start.system.df:
        return []
    sentences = []
    for name, study, people in zip(
        analysis.shifts, analysis.problem.studies, worth(analysis, solution)[1], strict=False
    ):
        whose = f"{name}'s" if len(analysis.shifts) > 1 else "The study's"
        count = f"{study.size:.10g} people" if study.size < np.inf else "people"
        rounded = min(float(f"{people:.2g}") if people >= 10 else people.round(), study.size)
        worth_of = f"as about {rounded:.10g}" if people < 0.995 * study.size else "in full"
        sentences.append(f"{whose} {count} count {worth_of}.")
    return sentences


def notes(analysis: Analysis, solution: Solution) -> list[str]:
    """What a result says of itself, short of a warning."""
    said = in_words(analysis, solution)
    chosen = [study for study in analysis.shifts if analysis.asked[study] is None]
    if any(analysis.shifts[study].names for study in chosen):
        said.append("The shift was chosen from what the table describes.")
    if routine := [each for each in analysis.set_aside if not each.suspect]:
        said.append(f"Set aside, as our rows cannot speak to them: {_reasons(routine, 20)}.")
    rows = analysis.model.observations
    names = dict.fromkeys(name for summary in analysis.summaries for name in summary.variables)
    gaps = {name: present for name in names if (present := rows.present([name])) is not None}
    if gaps:
        counts = listing([f"{name} in {np.sum(~present)}" for name, present in gaps.items()], 20)
        said.append(
            f"Some rows lack a variable outside the model ({counts}). They stay in the fit, and "
            "its summaries use the others, which assumes that it is missing completely at random."
        )
    return said


def _reasons(aside: list[SetAside], most: int) -> str:
    return listing([f"{each.summary} ({each.reason})" for each in aside], most)


def suspects(analysis: Analysis) -> Finding | None:
    """What was set aside and may be a mistake, or else was the whole table."""
    doubted = [each for each in analysis.set_aside if each.suspect or not analysis.components]
    if not doubted:
        return None
    nothing = "" if analysis.components else " Nothing is left, so this is the IPD-only fit."
    return Finding(
        "warn",
        len(doubted),
        f"Set aside: {_reasons(doubted, 8)}. Check their units and levels against the "
        f"data.{nothing}",
        tuple(each.summary for each in doubted),
    )


def beyond_pooling(analysis: Analysis, solution: Solution) -> Finding | None:
    """No table can tell more than the rows behind it would."""
    problem, model = analysis.problem, analysis.model
    if problem.sampling.surveyed:
        return None
    alone = np.diag(model.coefficient_covariance(problem.likelihood.covariance(problem.n)))
    efficiency = alone / np.maximum(
        np.diag(model.coefficient_covariance(solution.covariance)), 1e-300
    )
    sizes = np.array([study.size for study in problem.studies]) / problem.n
    ceiling = np.full(len(alone), 1 + sizes.sum())
    if analysis.shift_labels and (efficiency > CEILING_MARGIN * ceiling).any():
        # Another population may be better placed than ours to estimate some coefficient.
        part = slice(None, None, len(problem.rows) // QUICK_ROWS + 1)
        root = problem.likelihood.row_scores(problem.family, problem.rows, part)[1]
        weights = 1 + sum(
            size * problem.shift_weights(index, analysis.start.system.point.shift)[part]
            for index, size in enumerate(sizes)
        )
        ours, pooled = (np.linalg.pinv(root * w @ root.T) for w in (1.0, weights))
        ratio = np.diag(model.coefficient_covariance(ours)) / np.diag(
            model.coefficient_covariance(pooled)
        )
        ceiling = np.maximum(ceiling, ratio)
    beyond = np.flatnonzero(efficiency > CEILING_MARGIN * ceiling)
    if not len(beyond):
        return None
    named = [f"{model.names[i]} ({efficiency[i]:.1f} against {ceiling[i]:.1f})" for i in beyond]
    return Finding(
        "warn",
        float((efficiency / ceiling).max()),
        f"The relative efficiency is beyond what pooling the studies' own rows could give: "
        f"{listing(named)}. The intervals are too narrow. Check each study's n and standard "
        "errors, or use method='robust'.",
    )
