"""Tests of the outcome model that need only its residuals: cheap enough for every fit."""

import numpy as np

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.finding import Finding, grade
from cmlekit.checks.hazards import proportional_hazards
from cmlekit.checks.overlap import effective_size
from cmlekit.describe.formulas import INTERCEPT, parse_shift
from cmlekit.errors import listing
from cmlekit.estimate.families import ContinuousFamily, Poisson
from cmlekit.estimate.rows import Array, Rows

# The tests look at no more rows than this.
QUICK_ROWS = 20_000


def quick_checks(analysis: Analysis) -> list[Finding]:
    if analysis.model.family.censored:
        leans = analysis.model.settings.moments == "model" and any(
            map(analysis.model.shows_level, analysis.summaries)
        )
        return [
            each
            for each in [leans and proportional_hazards(analysis.model)]
            if each and each.status != "ok"
        ]
    rows = analysis.problem.rows.thinned(QUICK_ROWS)
    checks = [_shape, _unequal_variances, _left_out]
    if not analysis.model.moments.integrated:
        checks = [] if analysis.problem.sampling.corrected else [_few_rows]
    return [found for check in checks if (found := check(analysis, rows))]


def _standardised(analysis: Analysis, rows: Rows) -> tuple[Array, Array]:
    """Pearson's residuals, and the roots of the weights that make the fit a least-squares one."""
    family, likelihood = analysis.model.family, analysis.problem.likelihood
    mean = family.mean(rows.predictor(likelihood.beta))
    sd = np.sqrt(family.variance(mean, likelihood.dispersion))
    return (rows.outcome - mean) / sd, family.mean_slope(mean) / sd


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
        "estimates may be biased. Use method='robust' (or moments='empirical'), which assumes no "
        "shape, or transform the outcome or change the family.",
    )


def _shares(analysis: Analysis, rows: Rows, root_weight: Array) -> tuple[list[str], Array]:
    """The slopes, and each row's share of the variance of each, with mean one."""
    model, size = analysis.model, len(analysis.model.names)
    # The intercept is left out, because the rows that decide it change with a variable's origin.
    slopes = [index for index, name in enumerate(model.names) if name != INTERCEPT]
    inverse = analysis.problem.likelihood.inverse_information[:size, :size]
    shares = (model.to_coefficients[slopes] @ inverse @ rows.design * root_weight) ** 2
    shares += np.finfo(float).tiny  # thinning can remove every row of a rare category
    return [model.names[index] for index in slopes], shares / shares.mean(axis=1, keepdims=True)


def _few_rows(analysis: Analysis, rows: Rows) -> Finding | None:
    """A sandwich variance is a weighted mean of squared residuals: of how many, in effect?"""
    slopes, shares = _shares(analysis, rows, _standardised(analysis, rows)[1])
    effective = np.array([effective_size(each) for each in shares]) * analysis.problem.n / len(rows)
    found = np.flatnonzero(effective < 15)
    if not len(found):
        return None
    return Finding(
        "warn",
        float(effective.min()),
        f"With empirical moments the standard error of {listing([slopes[i] for i in found])} "
        f"rests on the residuals of as few as {effective.min():.0f} rows in effect, so the "
        "intervals may be too narrow. Use method='robust', which corrects for that, or transform a "
        "long-tailed covariate and merge rare categories.",
    )


def _unequal_variances(analysis: Analysis, rows: Rows) -> Finding | None:
    """Koenker's test, aimed at each slope: are the rows that decide it noisier than the rest?"""
    family = analysis.model.family
    if not isinstance(family, ContinuousFamily):
        return None
    residuals, root_weight = _standardised(analysis, rows)
    slopes, shares = _shares(analysis, rows, root_weight)
    excess = residuals**2 / np.mean(residuals**2) - 1
    # The sandwich variance of each slope, over the model's, less one.
    understated = shares @ excess / len(rows)
    scores = understated / np.sqrt(shares.var(axis=1) * excess.var() / len(rows) + 1e-12)
    ratios = np.sqrt(np.maximum(1 + understated, 0))
    # The score has a long upper tail, hence the high bar; the ratio says whether it matters.
    found = np.flatnonzero((scores > 4) & (ratios > 1.1))
    if not len(found):
        return None
    return Finding(
        grade(fail=bool(((scores > 6) & (ratios > 1.25)).any()), warn=True),
        float(scores[found].max()),
        f"The outcome's variance is not as the {family.name} model has it. In our own rows, "
        "allowing for that makes the standard error of "
        f"{listing([slopes[i] for i in found])} up to "
        f"{ratios[found].max():.1f} times as large, so the intervals may be too narrow. Use "
        "method='robust' (or moments='empirical'), which allows unequal variances, or transform "
        "the outcome.",
    )


def _left_out(analysis: Analysis, rows: Rows) -> Finding | None:
    """A score test for each variable that the summaries or the shift use and the model does not."""
    model = analysis.model
    used = [name for summary in analysis.summaries for name in summary.variables]
    for formula in analysis.shift_formulas.values():
        used += [name for term in parse_shift(formula) for name in term.variables(model.data)]
    absent = [name for name in dict.fromkeys(used) if name not in model.covariates + model.outcomes]
    if not absent:
        return None
    levels = {name: model.observations.levels(name) for name in absent}
    rows = analysis.problem.rows.thinned(QUICK_ROWS)  # now with those columns loaded
    residuals, root_weight = _standardised(analysis, rows)
    basis = np.linalg.qr((rows.design * root_weight).T)[0]
    related: dict[str, float] = {}
    for name, labels in levels.items():
        values = rows.columns[name]
        columns = (
            [values == code for code in list(labels.values())[:50]]
            if labels
            else [model.column(name).at(rows)]
        )
        for column in columns:
            new = column * root_weight
            new -= basis @ (new @ basis)
            if new @ new > 1e-10 * (root_weight @ root_weight):
                score = abs(new @ residuals) / np.sqrt(new @ new)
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
        "formula, or use method='robust' (or moments='empirical').",
        tuple(summary for summary in analysis.summaries if set(names) & set(summary.variables)),
    )
