"""Checks in the Bayesian style: each summary against what the others predict, and without it."""

import numpy as np
import pandas as pd
from scipy import special

from cmlekit.assemble.analysis import Analysis, assemble
from cmlekit.checks.agreement import compatibility_test, prediction_errors
from cmlekit.checks.verdict import solve
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, warn
from cmlekit.estimate.rows import Array


def predictive(analysis: Analysis) -> pd.DataFrame:
    errors, sds = prediction_errors(analysis.start.system)
    rows = {}
    for label, component, error, sd in zip(
        analysis.labels, analysis.components, errors, sds, strict=True
    ):
        reported = component.summary.value
        if not np.isnan(reported):
            predicted = reported - error * component.scale
            rows[label] = reported, predicted, sd * component.scale, error / sd
    frame = pd.DataFrame(rows.values(), list(rows), ["reported", "predicted", "sd", "residual"])
    return frame.assign(pvalue=2 * special.ndtr(-frame["residual"].abs())).rename_axis("summary")


def leave_one_out(analysis: Analysis, method: str, by: str) -> pd.DataFrame:
    """One refit without each summary, or each study."""
    model, summaries = analysis.model, analysis.summaries

    def refit(kept: list[Summary], label: str) -> tuple[Array, Array, float]:
        try:
            reduced = assemble(model, kept, analysis.shift_formulas)
            solution = solve(reduced, method)
        except CMLEError as error:
            warn(f"There is no fit {label}, so its figures are NaN. {error}")
            unknown = np.full(len(model.names), np.nan)
            return unknown, unknown, np.nan
        variance = np.diag(model.coefficient_covariance(solution.covariance))
        pvalue = compatibility_test(reduced.start.system).pvalue if kept else 1.0
        return model.coefficients(solution.estimate.beta), variance, pvalue

    if by == "study":
        subsets = {name: [s for s in summaries if s.study != name] for name in analysis.shifts}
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
