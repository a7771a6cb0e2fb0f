"""Do the summaries lean on something in f(y|x) that the individual data contradicts?"""

import numpy as np
from scipy import special

from cmlekit.assemble.analysis import Analysis, assemble
from cmlekit.checks.agreement import ChiSquareTest
from cmlekit.checks.finding import Finding, blame, combine, grade
from cmlekit.checks.hazards import proportional_hazards
from cmlekit.checks.residuals import quick_checks
from cmlekit.checks.structure import informs_coefficients
from cmlekit.estimate.sums import sum_rows

REMEDY = "Use method='robust' (or moments='empirical'), which assumes neither, or change the model."


def outcome_model(analysis: Analysis) -> Finding:
    """Compares mean φ(y_i, x_i) with the model's ψ̄, in our own population.

    Given x their difference has variance (B − mean ψψᵀ − D I⁻¹ Dᵀ) / n if the model is right.
    """
    if analysis.model.family.censored:
        return proportional_hazards(analysis.model)
    if not informs_coefficients(analysis):
        return Finding(
            "ok", 1.0, "The summaries do not move the estimates, so nothing leans on it."
        )
    if not analysis.model.moments.integrated:
        free = Finding("ok", 1.0, "Empirical moments assume nothing about the outcome's shape.")
        return combine(free, *quick_checks(analysis))
    problem, twin = analysis.problem, analysis.model.observed()
    point = analysis.start.system.point
    observed = assemble(twin, analysis.summaries, dict.fromkeys(analysis.shifts, "")).problem
    sums = sum_rows(problem, point._replace(shift=np.zeros_like(point.shift)))
    difference = sum_rows(observed, point._replace(shift=np.empty(0)), full=False).mean - sums.mean
    scale = np.sqrt(
        np.maximum(np.diag(sums.second - sums.outer), 1e-8 * np.diag(sums.second) + 1e-30)
    )
    explained = sums.by_beta @ problem.likelihood.inverse_information @ sums.by_beta.T
    variance = (sums.second - sums.outer - explained) / np.outer(scale, scale)
    difference *= np.sqrt(problem.n) / scale

    tests = []
    for _, own, _ in problem.blocks:
        eigenvalues, vectors = np.linalg.eigh(variance[own, own])
        kept = eigenvalues > 0.02
        statistic = np.sum((difference[own] @ vectors[:, kept]) ** 2 / eigenvalues[kept])
        tests.append(ChiSquareTest.of(statistic, int(kept.sum())))
    test = min(tests, key=lambda each: each.pvalue)
    pvalue = min(1.0, test.pvalue * len(tests))
    status = grade(fail=pvalue < 0.001, warn=pvalue < 0.01)
    if status == "ok":
        agree = f"In our own rows the model's ψ agrees with the observed one ({test})."
        main = Finding(
            status, pvalue, agree if test.df else "The summaries lean only on the fitted mean."
        )
    else:
        sizes = np.abs(difference) / np.sqrt(np.maximum(np.diag(variance), 0.02)) * problem.reported
        worst = [int(i) for i in np.argsort(-sizes)[:3] if special.ndtr(-sizes[i]) < 0.05]
        most = f", most of all for {analysis.name(worst)}" if worst else ""
        main = Finding(
            status,
            pvalue,
            f"In our own rows the model's ψ differs from the observed one ({test}){most}: the "
            f"outcome's shape or its mean is not as modelled. {REMEDY}",
            blame(analysis, worst),
        )
    return combine(main, *quick_checks(analysis))
