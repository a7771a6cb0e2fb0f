"""The outcome models f(y|x), each with the closed forms of its exponential tilt.

Throughout, `predictor` is the linear predictor (m,) and `dispersion` is σ² for the Gaussian,
1/shape for the gamma and 1 otherwise. The parameter that we estimate is its logarithm.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from cmlekit.estimate.incomplete_gamma import incomplete_gamma
from cmlekit.estimate.risk_sets import RiskSets
from cmlekit.estimate.rows import Array

# Quadrature covers this many standard deviations beyond the extreme fitted means.
REACH = 12.0


class NotIntegrable(ArithmeticError):
    """The tilted density has no finite integral at this θ."""


@dataclass(frozen=True)
class Family(ABC):
    name: str
    support: str
    ratio_name: str | None = None
    discrete: bool = False
    censored: bool = False

    @abstractmethod
    def in_support(self, y: Array) -> Array: ...

    @abstractmethod
    def variance(self, mean: Array, dispersion: float) -> Array: ...

    @abstractmethod
    def log_density(self, y: Array, predictor: Array, dispersion: float) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Array, dispersion: float) -> Array: ...

    @abstractmethod
    def tilt(self, predictor: Array, dispersion: float, theta: float) -> tuple[Array, Array]:
        """The paper's Table 1: the predictor of f·exp(θy) rescaled, and log ∫ f·exp(θy) dy."""

    @abstractmethod
    def partial_moments(
        self, predictor: Array, dispersion: float, cuts: Array, order: int
    ) -> tuple[Array, Array]:
        """E[yᵏ 1(y ≤ cut)] as (order + 1, cuts + 1, m), the last cut being ∞; and f(cut)."""

    @abstractmethod
    def grid(self, low: float, high: float, dispersion: float) -> Array:
        """Support points, or the ends of quadrature panels, for predictors from low to high."""

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, predictor: Array) -> Array:
        return np.exp(predictor)

    def mean_slope(self, mean: Array) -> Array:
        """∂ mean / ∂ predictor."""
        return mean

    def score_slope(self, mean: Array, dispersion: float) -> Array | float:
        """The score of the predictor is this times (y − mean)."""
        return 1 / dispersion

    def curvature(self, y: Array, mean: Array) -> Array:
        """Observed information of the predictor, at unit dispersion."""
        return self.mean_slope(mean)

    @abstractmethod
    def kernel(self, y: Array, predictor: Array, mean: Array) -> Array:
        """The part of the log density that depends on the predictor, at unit dispersion."""


@dataclass(frozen=True)
class ContinuousFamily(Family):
    """A family with a dispersion to estimate."""

    @abstractmethod
    def deviance(self, y: Array, mean: Array) -> Array: ...

    @abstractmethod
    def fit_dispersion(self, mean_deviance: float) -> float: ...

    @abstractmethod
    def expected_deviance(self, dispersion: float) -> float: ...

    @abstractmethod
    def dispersion_information(self, dispersion: float) -> float: ...

    @abstractmethod
    def deviance_moments(
        self, mean: Array, tilted: Array, dispersion: float, cuts: Array, moments: Array
    ) -> Array:
        """E[deviance · yᵏ 1(y ≤ cut)] under the tilted predictor, from its partial moments.

        The result is two orders shorter than `moments`.
        """

    @abstractmethod
    def normal_scores(self, y: Array, mean: Array, dispersion: float) -> Array:
        """Residuals that are standard normal when the family is right."""

    def dispersion_score(self, y: Array, mean: Array, dispersion: float) -> Array:
        return (self.deviance(y, mean) - self.expected_deviance(dispersion)) / (2 * dispersion)


class Gaussian(ContinuousFamily):
    def in_support(self, y: Array) -> Array:
        return np.isfinite(y)

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, predictor: Array) -> Array:
        return predictor

    def mean_slope(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full_like(mean, dispersion)

    def kernel(self, y: Array, predictor: Array, mean: Array) -> Array:
        return -((y - mean) ** 2) / 2

    def log_density(self, y: Array, predictor: Array, dispersion: float) -> Array:
        return (y - predictor) ** 2 * (-0.5 / dispersion) - np.log(2 * np.pi * dispersion) / 2

    def draw(self, rng: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return rng.normal(mean, np.sqrt(dispersion))

    def tilt(self, predictor: Array, dispersion: float, theta: float) -> tuple[Array, Array]:
        return predictor + dispersion * theta, theta * (predictor + dispersion * theta / 2)

    def partial_moments(
        self, predictor: Array, dispersion: float, cuts: Array, order: int
    ) -> tuple[Array, Array]:
        cut = cuts[:, None]
        density = np.exp(self.log_density(cut, predictor, dispersion))
        moments = _start_moments(special.ndtr((cut - predictor) / np.sqrt(dispersion)), order)
        for k in range(1, order + 1):
            np.multiply(predictor, moments[k - 1], out=moments[k])
            if k > 1:
                moments[k] += (k - 1) * dispersion * moments[k - 2]
            moments[k, :-1] -= dispersion * cut ** (k - 1) * density
        return moments, density

    def grid(self, low: float, high: float, dispersion: float) -> Array:
        sd = np.sqrt(dispersion)
        return _spaced(low - REACH * sd, high + REACH * sd, 1.5 * sd)

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def fit_dispersion(self, mean_deviance: float) -> float:
        return mean_deviance

    def expected_deviance(self, dispersion: float) -> float:
        return dispersion

    def dispersion_information(self, dispersion: float) -> float:
        return 0.5

    def deviance_moments(
        self, mean: Array, tilted: Array, dispersion: float, cuts: Array, moments: Array
    ) -> Array:
        return moments[2:] - 2 * mean * moments[1:-1] + mean**2 * moments[:-2]

    def normal_scores(self, y: Array, mean: Array, dispersion: float) -> Array:
        return (y - mean) / np.sqrt(dispersion)


class Gamma(ContinuousFamily):
    def in_support(self, y: Array) -> Array:
        return y > 0

    def variance(self, mean: Array, dispersion: float) -> Array:
        return dispersion * mean**2

    def score_slope(self, mean: Array, dispersion: float) -> Array:
        return 1 / (dispersion * mean)

    def curvature(self, y: Array, mean: Array) -> Array:
        return y / mean

    def kernel(self, y: Array, predictor: Array, mean: Array) -> Array:
        return -y / mean - predictor

    def log_density(self, y: Array, predictor: Array, dispersion: float) -> Array:
        shape = 1 / dispersion
        of_y = (shape - 1) * np.log(y) + shape * np.log(shape) - special.gammaln(shape)
        return of_y - shape * (predictor + y * np.exp(-predictor))

    def draw(self, rng: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return rng.gamma(1 / dispersion, mean * dispersion)

    def tilt(self, predictor: Array, dispersion: float, theta: float) -> tuple[Array, Array]:
        share_of_rate = theta * dispersion * np.exp(predictor)
        if share_of_rate.max() >= 1:
            raise NotIntegrable
        growth = -np.log1p(-share_of_rate)
        return predictor + growth, growth / dispersion

    def partial_moments(
        self, predictor: Array, dispersion: float, cuts: Array, order: int
    ) -> tuple[Array, Array]:
        cut, scale = _positive(cuts), dispersion * np.exp(predictor)
        density = np.exp(self.log_density(cut, predictor, dispersion))
        log_z = np.log(cut / dispersion) - predictor
        moments = _start_moments(incomplete_gamma(1 / dispersion, log_z), order)
        for k in range(1, order + 1):
            np.multiply(1 / dispersion + k - 1, moments[k - 1], out=moments[k])
            moments[k, :-1] -= cut**k * density
            moments[k] *= scale
        return moments, density

    def grid(self, low: float, high: float, dispersion: float) -> Array:
        shape = 1 / dispersion
        first = low + np.log(max(special.gammaincinv(shape, 1e-16), 1e-150) / shape)
        last = high + np.log(special.gammainccinv(shape, 1e-32) / shape)
        return np.exp(_spaced(first, last, min(0.6, np.sqrt(dispersion))))

    def deviance(self, y: Array, mean: Array) -> Array:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def fit_dispersion(self, mean_deviance: float) -> float:
        dispersion = mean_deviance
        for _ in range(50):
            excess = self.expected_deviance(dispersion) - mean_deviance
            step = excess / (2 * dispersion * self.dispersion_information(dispersion))
            dispersion *= np.exp(-step)
            if abs(step) < 1e-9:
                break
        return float(dispersion)

    def expected_deviance(self, dispersion: float) -> float:
        return float(-2 * (np.log(dispersion) + special.digamma(1 / dispersion)))

    def dispersion_information(self, dispersion: float) -> float:
        return float((special.zeta(2, 1 / dispersion) - dispersion) / dispersion**2)

    def deviance_moments(
        self, mean: Array, tilted: Array, dispersion: float, cuts: Array, moments: Array
    ) -> Array:
        # E[log(y) yᵏ 1(y ≤ cut)] is a derivative in the shape, so it follows the same recursion.
        shape, cut = 1 / dispersion, _positive(cuts)
        log_scale = tilted + np.log(dispersion)
        log_z = np.log(cut) - log_scale
        logs = moments[:-2] * special.digamma(shape)
        logs[0, :-1] += incomplete_gamma(shape, log_z, by_shape=True)
        for k in range(1, len(logs)):
            logs[k] = (shape + k - 1) * logs[k - 1] + moments[k - 1]
            logs[k, :-1] -= cut**k * log_z * np.exp(self.log_density(cut, tilted, dispersion))
            logs[k] *= np.exp(log_scale)
        return 2 * (moments[1:-1] / mean - (1 + log_scale - np.log(mean)) * moments[:-2] - logs)

    def normal_scores(self, y: Array, mean: Array, dispersion: float) -> Array:
        below = special.gammainc(1 / dispersion, y / (mean * dispersion))
        return special.ndtri(np.clip(below, 1e-15, 1 - 1e-15))


class Binomial(Family):
    def in_support(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, predictor: Array) -> Array:
        return special.expit(predictor)

    def mean_slope(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean)

    def kernel(self, y: Array, predictor: Array, mean: Array) -> Array:
        return self.log_density(y, predictor, 1.0)

    def log_density(self, y: Array, predictor: Array, dispersion: float) -> Array:
        return y * predictor - _softplus(predictor)

    def draw(self, rng: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return np.asarray(rng.binomial(1, mean), dtype=float)

    def tilt(self, predictor: Array, dispersion: float, theta: float) -> tuple[Array, Array]:
        return predictor + theta, _softplus(predictor + theta) - _softplus(predictor)

    def partial_moments(
        self, predictor: Array, dispersion: float, cuts: Array, order: int
    ) -> tuple[Array, Array]:
        cut, one = np.append(cuts, np.inf)[:, None], special.expit(predictor)
        moments = np.empty((order + 1, len(cut), len(one)))
        moments[:] = (cut >= 1) * one
        moments[0] += (cut >= 0) * (1 - one)
        return moments, (cut[:-1] == 0) * (1 - one) + (cut[:-1] == 1) * one

    def grid(self, low: float, high: float, dispersion: float) -> Array:
        return np.array([0.0, 1.0])


class Poisson(Family):
    def in_support(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean

    def kernel(self, y: Array, predictor: Array, mean: Array) -> Array:
        return y * predictor - mean

    def log_density(self, y: Array, predictor: Array, dispersion: float) -> Array:
        return y * predictor - np.exp(predictor) - special.gammaln(y + 1)

    def draw(self, rng: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return np.asarray(rng.poisson(mean), dtype=float)

    def tilt(self, predictor: Array, dispersion: float, theta: float) -> tuple[Array, Array]:
        return predictor + theta, np.exp(predictor) * np.expm1(theta)

    def partial_moments(
        self, predictor: Array, dispersion: float, cuts: Array, order: int
    ) -> tuple[Array, Array]:
        cut, rate = np.maximum(cuts, -1)[:, None], np.exp(predictor)
        density = np.exp(self.log_density(cut, predictor, 1.0))
        below = np.zeros_like(density)
        for row, count in enumerate(cut[:, 0]):
            if count >= 0:
                below[row] = 1 - incomplete_gamma(count + 1, predictor)
        moments = _start_moments(below, order)
        for k in range(1, order + 1):
            moments[k] = sum(comb(k - 1, j) * moments[j] for j in range(k))
            moments[k, :-1] -= (cut + 1) ** (k - 1) * density
            moments[k] *= rate
        return moments, density

    def grid(self, low: float, high: float, dispersion: float) -> Array:
        least, most = np.exp(low), np.exp(high)
        first = np.floor(max(0.0, least - 2 * REACH * np.sqrt(least)))
        last = np.ceil(most + 2 * REACH * (np.sqrt(most) + 1))
        return _spaced(first, last, 1.0)


@dataclass(frozen=True)
class Cox(Poisson):
    """Given its baseline hazard, a row's event is a Poisson count. Each data set has its `risk`."""

    risk: RiskSets | None = None


def _start_moments(below: Array, order: int) -> Array:
    moments = np.empty((order + 1, len(below) + 1, below.shape[1]))
    moments[0, :-1], moments[0, -1] = below, 1.0
    return moments


def _spaced(first: float, last: float, width: float) -> Array:
    if not (last - first) / width < 200_000:
        raise NotIntegrable
    return np.linspace(first, last, int(np.ceil((last - first) / width)) + 1)


def _positive(cuts: Array) -> Array:
    return np.maximum(cuts, 1e-150)[:, None]


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian("gaussian", "finite numbers"),
        Binomial("binomial", "0 or 1", "Odds ratio", discrete=True),
        Poisson("poisson", "whole numbers from 0 up", "Rate ratio", discrete=True),
        Gamma("gamma", "numbers above 0", "Ratio of means"),
        Cox("cox", "0 or 1", "Hazard ratio", discrete=True, censored=True),
    )
}
