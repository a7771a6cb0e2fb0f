"""The maximum likelihood fit to the individual rows alone: β̃ and its information."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmlekit.estimate.families import ContinuousFamily, Family
from cmlekit.estimate.rows import Array, Rows


class NoMaximum(ArithmeticError):
    """The likelihood rises without end along `direction`, or fits exactly if that is None."""

    def __init__(self, direction: Array | None) -> None:
        self.direction = direction


@dataclass(frozen=True)
class Likelihood:
    """The IPD's fit. All matrices are per row.

    beta: the coefficients, then the log dispersion if the family has one and we trust the model.
    information: I, or for empirical moments the observed A. score_variance: I, or the observed S.
    inflation: Pearson's dispersion over the maximum likelihood one. statsmodels and R scale
    their covariances by the former, so we do too.
    """

    beta: Array
    dispersion: float
    information: Array
    score_variance: Array
    inflation: float

    @cached_property
    def inverse_information(self) -> Array:
        return np.linalg.inv(self.information)

    def covariance(self, n: float) -> Array:
        inverse = self.inverse_information
        return inverse @ self.score_variance @ inverse * (self.inflation / n)

    def row_scores(self, family: Family, rows: Rows, part: slice) -> tuple[Array, Array]:
        """Each row's score sᵢ (d, m), and rᵢ (p, m), whose square rᵢrᵢᵀ is its information."""
        design, y = rows.design[:, part], rows.outcome[part]
        mean = family.mean(self.beta[: len(design)] @ design + rows.offset[part])
        dispersion = dispersion_of(self.beta, rows)
        score = design * (family.score_slope(mean, dispersion) * (y - mean))
        if len(self.beta) > len(design) and isinstance(family, ContinuousFamily):
            score = np.vstack([score, family.dispersion_score(y, mean, dispersion)])
        return score, design * np.sqrt(family.curvature(y, mean))


def dispersion_of(beta: Array, rows: Rows) -> float:
    return float(np.exp(beta[-1])) if len(beta) > len(rows.design) else 1.0


def maximise(family: Family, rows: Rows) -> Array:
    """The coefficients, by Newton's method. The design must be close to orthonormal."""
    total = rows.counts.sum()
    average = np.array(sum(chunk.counts @ chunk.outcome for chunk in rows.chunks()) / total)
    with np.errstate(all="ignore"):
        beta = (
            sum(
                chunk.design
                @ (chunk.counts * (family.link((chunk.outcome + average) / 2) - chunk.offset))
                for chunk in rows.chunks()
            )
            / total
        )
        step, best = beta, -np.inf
        for _ in range(100):
            objective, score, hessian = _newton_sums(family, rows, beta)
            if not objective >= best - 1e-10 * abs(best):
                step = step / 2
                beta = beta - step
                continue
            curvatures = np.linalg.eigvalsh(hessian / total)
            if curvatures[0] < 1e-11 * max(curvatures[-1], 0.1):
                break
            best, step = objective, np.linalg.solve(hessian, score)
            beta = beta + step
            if step @ step < 1e-13 * max(1.0, 1e-6 * (beta @ beta)):
                return beta
    raise NoMaximum(np.nan_to_num(step))


def _newton_sums(family: Family, rows: Rows, beta: Array) -> tuple[float, Array, Array]:
    objective, score, hessian = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for chunk in rows.chunks():
        predictor = chunk.predictor(beta)
        y, mean = chunk.outcome, family.mean(predictor)
        objective += chunk.counts @ family.kernel(y, predictor, mean)
        score += chunk.design @ (chunk.counts * family.score_slope(mean, 1.0) * (y - mean))
        hessian += _gram(chunk, family.curvature(y, mean))
    return objective, score, hessian


def _gram(rows: Rows, weight: Array) -> Array:
    return (rows.design * (rows.counts * weight)) @ rows.design.T


def _fit(family: Family, rows: Rows) -> tuple[Array, float, float]:
    """The coefficients, the dispersion, and Pearson's dispersion over that."""
    coefficients, total = maximise(family, rows), rows.counts.sum()
    if not isinstance(family, ContinuousFamily):
        return coefficients, 1.0, 1.0
    deviance = pearson = 0.0
    for chunk in rows.chunks():
        y, mean = chunk.outcome, family.mean(chunk.predictor(coefficients))
        deviance += chunk.counts @ family.deviance(y, mean)
        pearson += chunk.counts @ ((y - mean) ** 2 / family.variance(mean, 1.0))
    if deviance < 1e-20 * total:
        raise NoMaximum(None)
    dispersion = family.fit_dispersion(deviance / total)
    return coefficients, dispersion, pearson / (total - len(coefficients)) / dispersion


def trusted_likelihood(family: Family, rows: Rows) -> Likelihood:
    coefficients, dispersion, inflation = _fit(family, rows)
    beta = np.append(coefficients, np.log(dispersion)) if not family.discrete else coefficients
    information = expected_information(family, rows, beta)
    return Likelihood(beta, dispersion, information, information, inflation)


def sandwich_likelihood(family: Family, rows: Rows) -> Likelihood:
    coefficients, dispersion, _ = _fit(family, rows)
    return Likelihood(coefficients, dispersion, *_sandwich(family, rows, coefficients), 1.0)


def expected_information(family: Family, rows: Rows, beta: Array) -> Array:
    size, dispersion = len(rows.design), dispersion_of(beta, rows)
    information = np.zeros((len(beta), len(beta)))
    for chunk in rows.chunks():
        mean = family.mean(chunk.predictor(beta))
        weight = family.score_slope(mean, dispersion) * family.mean_slope(mean)
        information[:size, :size] += _gram(chunk, weight)
    information /= rows.counts.sum()
    if isinstance(family, ContinuousFamily) and len(beta) > size:
        information[-1, -1] = family.dispersion_information(dispersion)
    return information


def _sandwich(family: Family, rows: Rows, beta: Array) -> tuple[Array, Array]:
    bread, meat = np.zeros((2, len(beta), len(beta)))
    for chunk in rows.chunks():
        y, mean = chunk.outcome, family.mean(chunk.predictor(beta))
        bread += _gram(chunk, family.curvature(y, mean))
        meat += _gram(chunk, (family.score_slope(mean, 1.0) * (y - mean)) ** 2)
    return bread / rows.counts.sum(), meat / rows.counts.sum()


def mean_score(family: Family, rows: Rows, beta: Array) -> Array:
    score, dispersion = np.zeros(len(beta)), dispersion_of(beta, rows)
    for chunk in rows.chunks():
        y, mean = chunk.outcome, family.mean(chunk.predictor(beta))
        residual = family.score_slope(mean, dispersion) * (y - mean)
        score[: len(rows.design)] += chunk.design @ (chunk.counts * residual)
        if isinstance(family, ContinuousFamily):
            score[-1] += chunk.counts @ family.dispersion_score(y, mean, dispersion)
    return score / rows.counts.sum()
