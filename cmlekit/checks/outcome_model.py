"""Do the summaries lean on something in f(y|x) that the individual data contradicts?"""

import copy

import numpy as np
from scipy import special

from cmlekit.assemble.analysis import Analysis, assemble
from cmlekit.checks.agreement import ChiSquareTest
from cmlekit.checks.finding import Finding, blame, combine, grade
from cmlekit.checks.structure import informs_coefficients
from cmlekit.describe.formulas import parse_shift
from cmlekit.errors import listing
from cmlekit.estimate.families import ContinuousFamily, Poisson
from cmlekit.estimate.rows import Rows
from cmlekit.estimate.sums import sum_rows

# The quick tests look at no more rows than this.
QUICK_ROWS = 20_000
REMEDY = "Use moments='empirical', which assumes neither, or change the model."


def quick_checks(analysis: Analysis) -> list[Finding]:
    """Tests that need only the residuals, and so are cheap enough for every fit."""
    if analysis.model.empirical:
        return []
    rows = analysis.problem.rows.thinned(QUICK_ROWS)
    return [found for found in (_shape(analysis, rows), _left_out(analysis, rows)) if found]


def _shape(analysis: Analysis, rows: Rows) -> Finding | None:
    problem, family = analysis.problem, analysis.model.family
    leans = any(
        study.equations.edges or study.law.terms or study.equations.powers.max() > 2
        for study in problem.studies
    )
    y, mean = rows.outcome, family.mean(rows.predictor(problem.likelihood.beta))
    if isinstance(family, Poisson):
        excess = ((y - mean) ** 2 - y).sum() / np.sqrt(2 * mean @ mean)
        statistic = float(excess**2)
        seen = f"the counts have {np.mean((y - mean) ** 2 / mean):.2f} times its variance"
    elif isinstance(family, ContinuousFamily) and leans:
        scores = family.normal_scores(y, mean, problem.likelihood.dispersion)
        scores -= scores.sum() / len(y)
        squares = scores**2
        variance = squares.sum() / len(y)
        skewness = squares @ scores / len(y) / variance**1.5
        kurtosis = squares @ squares / len(y) / variance**2 - 3
        statistic = float(len(y) * (skewness**2 / 6 + kurtosis**2 / 24))  # Jarque and Bera's
        seen = f"the residuals have skewness {skewness:.2f} and excess kurtosis {kurtosis:.2f}"
    else:
        return None
    # In small samples both statistics have far longer tails than χ², hence the high bars.
    if statistic < 25:
        return None
    return Finding(
        grade(fail=statistic > 60, warn=True),
        statistic,
        f"The summaries lean on the shape of the {family.name} outcome model, but {seen}. The "
        "estimates may be biased. Use moments='empirical', which assumes no shape, or transform "
        "the outcome or change the family.",
    )


def _left_out(analysis: Analysis, rows: Rows) -> Finding | None:
    """A score test for each variable that the summaries or the shift use and the model does not."""
    model, likelihood = analysis.model, analysis.problem.likelihood
    used = [name for summary in analysis.summaries for name in summary.variables]
    for formula in analysis.shift_formulas.values():
        used += [name for term in parse_shift(formula) for name in term.variables(model.data)]
    absent = [name for name in dict.fromkeys(used) if name not in model.covariates + model.outcomes]
    if not absent:
        return None
    levels = {name: model.observations.levels(name) for name in absent}
    rows = analysis.problem.rows.thinned(QUICK_ROWS)  # now with those columns loaded
    mean = model.family.mean(rows.predictor(likelihood.beta))
    sd = np.sqrt(model.family.variance(mean, likelihood.dispersion))
    root_weight = model.family.mean_slope(mean) / sd
    basis = np.linalg.qr((rows.design * root_weight).T)[0]
    related: dict[str, float] = {}
    for name, labels in levels.items():
        values = rows.columns[name]
        columns = (
            [values == code for code in range(len(labels))][:50]
            if labels
            else [model.column(name).at(rows)]
        )
        for column in columns:
            new = column * root_weight
            new -= basis @ (new @ basis)
            if new @ new > 1e-10 * (root_weight @ root_weight):
                score = abs(new @ ((rows.outcome - mean) / sd)) / np.sqrt(new @ new)
                related[name] = max(score, related.get(name, 0.0))
    names = [name for name, score in related.items() if score > 3.5]
    if not names:
        return None
    largest = max(related.values())
    return Finding(
        grade(fail=largest > 4.5, warn=True),
        largest,
        f"The model leaves out {listing(names)}, which the summaries or the shift use and which "
        f"predicts the outcome (z = {largest:.1f}). The estimates may be biased. Add it to the "
        "formula, or use moments='empirical'.",
        tuple(summary for summary in analysis.summaries if set(names) & set(summary.variables)),
    )


def outcome_model(analysis: Analysis) -> Finding:
    """Compares mean φ(y_i, x_i) with the model's ψ̄, in our own population.

    Given x their difference has variance (B − mean ψψᵀ − D I⁻¹ Dᵀ) / n if the model is right.
    """
    if analysis.model.empirical:
        return Finding("ok", 1.0, "Empirical moments assume nothing about the outcome's shape.")
    if not informs_coefficients(analysis):
        return Finding(
            "ok", 1.0, "The summaries do not move the estimates, so nothing leans on it."
        )
    problem, twin = analysis.problem, copy.copy(analysis.model)
    twin.empirical = True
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
