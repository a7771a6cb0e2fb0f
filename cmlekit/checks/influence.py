"""Checks in the Bayesian style: each summary against what the others predict, and without it."""

import numpy as np
import pandas as pd
from scipy import special

from cmlekit.assemble.analysis import Analysis, assemble
from cmlekit.checks.agreement import compatibility_test, prediction_errors
from cmlekit.checks.balance import weighted_statistic
from cmlekit.checks.verdict import refusing
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, warn
from cmlekit.estimate.rows import Array


def predictive(analysis: Analysis) -> pd.DataFrame:
    system, rows = analysis.start.system, {}
    errors, sds = prediction_errors(system)
    for index, (label, component) in enumerate(
        zip(analysis.labels, analysis.components, strict=True)
    ):
        summary, sd = component.summary, sds[index] * component.scale
        predicted = summary.value - errors[index] * component.scale
        if analysis.problem.stepped[index] and summary.variable not in analysis.model.modelled:
            predicted = _own_quantile(analysis, summary, predicted)
        if not np.isnan(summary.value):
            rows[label] = summary.value, predicted, sd, (summary.value - predicted) / sd
    frame = pd.DataFrame(rows.values(), list(rows), ["reported", "predicted", "sd", "residual"])
    return frame.assign(pvalue=2 * special.ndtr(-frame["residual"].abs())).rename_axis("summary")


def _own_quantile(analysis: Analysis, summary: Summary, otherwise: float) -> float:
    """In our rows under the shift's weights. A straight line through a step could cross another."""
    problem, index = analysis.problem, list(analysis.shifts).index(summary.study)
    weights = problem.rows.counts * problem.shift_weights(index, analysis.start.system.point.shift)
    found = weighted_statistic(analysis.model.observations, summary, weights)
    return otherwise if np.isnan(found) else found


def leave_one_out(analysis: Analysis, by: str) -> pd.DataFrame:
    """One refit without each summary, variable or study."""
    model, summaries = analysis.model, analysis.summaries

    def refit(kept: list[Summary], label: str) -> tuple[Array, Array, float]:
        try:
            reduced = assemble(model, kept, analysis.asked)
            with refusing(reduced):
                solution = reduced.solve()
        except CMLEError as error:
            warn(f"There is no fit {label}, so its figures are NaN. {error}")
            unknown = np.full(len(model.names), np.nan)
            return unknown, unknown, np.nan
        variance = np.diag(model.coefficient_covariance(solution.covariance))
        pvalue = compatibility_test(reduced.start.system).pvalue if reduced.components else 1.0
        return model.coefficients(solution.estimate.beta), variance, pvalue

    if by == "study":
        subsets = {name: [s for s in summaries if s.study != name] for name in analysis.shifts}
    elif by == "variable":
        names = dict.fromkeys(summary.subject for summary in summaries)
        subsets = {name: [s for s in summaries if s.subject != name] for name in names}
    else:
        labelled = zip(analysis.labels, (c.summary for c in analysis.components), strict=True)
        subsets = {
            label: [other for other in summaries if other is not summary]
            for label, summary in labelled
            if not np.isnan(summary.value)
        }
    estimate, variance, _ = refit(summaries, "with every summary")
    frames = {}
    for label, kept in subsets.items():
        without, variance_without, pvalue = refit(kept, f"without {label}")
        columns = {
            "estimate_without": without,
            "move": estimate - without,
            "move_in_se": (estimate - without) / np.sqrt(variance),
            "precision_gain": variance_without / variance,
            "pvalue_without": pvalue,
        }
        frames[label] = pd.DataFrame(columns, index=list(model.names))
    return pd.concat(frames, names=[by, "parameter"])
