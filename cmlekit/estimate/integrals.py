"""The one primitive: E*[yᵏ 1(y ≤ cut) | x] under the shifted law of y, and its derivatives.

Three laws supply it: closed forms for a tilt that is linear in y, quadrature for any other, and
the observed outcome itself for empirical moments.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cmlekit.estimate.chebyshev import interpolated
from cmlekit.estimate.families import ContinuousFamily, Family, NotIntegrable
from cmlekit.estimate.glm import dispersion_of
from cmlekit.estimate.rows import Array, Rows, slices
from cmlekit.estimate.terms import RAW

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)


class Request(NamedTuple):
    """What to integrate. Derivatives are wanted for the first `leading` powers only."""

    beta: Array
    theta: Array
    cuts: Array
    powers: Array
    leading: int
    by_beta: bool


class Integrals(NamedTuple):
    """Arrays (power, cut, row), the last cut being ∞, each divided by the row's mass.

    The mass is ∫ w_Y(y) f(y|x) dy. `by_shift` has a first axis for θ, and `by_cut` no cut at ∞.
    """

    log_mass: Array | float
    value: Array
    by_cut: Array
    by_shift: Array
    by_predictor: Array | None = None
    by_dispersion: Array | None = None


Integrator = Callable[[Rows], Integrals]


@dataclass(frozen=True)
class ClosedForm:
    """w_Y = exp(θ·slope·y), or no outcome shift when `slope` is None."""

    family: Family
    slope: float | None = None

    @property
    def terms(self) -> int:
        return int(self.slope is not None)

    def prepare(self, rows: Rows, request: Request) -> Integrator:
        family, (beta, theta, cuts, powers, leading, by_beta) = self.family, request
        dispersion, first = dispersion_of(beta, rows), powers[:leading]
        extra = 2 if by_beta and not family.discrete else int(by_beta or self.terms)
        order = max(powers.max(), first.max() + extra)
        cut_powers = (cuts ** first[:, None])[:, :, None]

        def integrate(chunk: Rows) -> Integrals:
            tilted = predictor = chunk.predictor(beta)
            log_mass: Array | float = 0.0
            if self.slope is not None:
                tilted, log_mass = family.tilt(predictor, dispersion, theta[0] * self.slope)
            moments, density = family.partial_moments(tilted, dispersion, cuts, order)
            value = moments[powers]
            by_shift = np.empty((0, *value[:leading].shape))
            if self.slope is not None:
                by_shift = self.slope * moments[None, first + 1]
            by_predictor = by_dispersion = None
            if by_beta:
                mean = family.mean(predictor)
                by_predictor = moments[first + 1] - mean * value[:leading]
                by_predictor *= family.score_slope(mean, dispersion)
                if isinstance(family, ContinuousFamily):
                    needed = moments[: first.max() + 3]
                    deviance = family.deviance_moments(mean, tilted, dispersion, cuts, needed)
                    expected = family.expected_deviance(dispersion) * value[:leading]
                    by_dispersion = (deviance[first] - expected) / (2 * dispersion)
            by_cut = cut_powers * density
            return Integrals(log_mass, value, by_cut, by_shift, by_predictor, by_dispersion)

        return integrate


@dataclass(frozen=True)
class Quadrature:
    """w_Y = exp(θᵀh(y)) for any h, on one grid that all rows share.

    h maps (g,) to (terms, g); `raw` maps y to the outcome in its own units; h may jump at `jumps`.
    """

    family: Family
    terms: int
    h: Callable[[Array], Array]
    raw: Callable[[Array], Array]
    jumps: Array = field(default_factory=lambda: np.empty(0))

    def _nodes(self, grid: Array, cuts: Array) -> tuple[Array, Array]:
        if self.family.discrete:
            return grid, np.ones_like(grid)
        ends = np.union1d(grid, np.clip(np.append(cuts, self.jumps), grid[0], grid[-1]))
        half = np.diff(ends)[:, None] / 2
        return (ends[:-1, None] + half * (1 + NODES)).ravel(), (half * NODE_WEIGHTS).ravel()

    def prepare(self, rows: Rows, request: Request) -> Integrator:
        family, (beta, theta, cuts, powers, leading, by_beta) = self.family, request
        dispersion = dispersion_of(beta, rows)
        predictor = rows.predictor(beta)
        low, high = predictor.min(), predictor.max()
        nodes, widths = self._nodes(family.grid(low, high, dispersion), cuts)
        size, inside = len(nodes), (cuts >= nodes[0]) & (cuts <= nodes[-1])
        points = np.append(nodes, np.clip(cuts, nodes[0], nodes[-1]))
        h = self.h(points)
        log_tilt = theta @ h + np.log(np.append(widths, inside + 1e-300))
        monomials = points ** (powers % RAW)[:, None]
        if powers.max() >= RAW:
            monomials = monomials * self.raw(points) ** (powers // RAW)[:, None]
        basis = monomials[:, None, :size] * (nodes <= np.append(cuts, np.inf)[:, None])
        first = basis[:leading]
        # An end of the grid that is not an end of the support must hold no mass.
        open_ends = [end for end in (0, size - 1) if not family.discrete or nodes[end] > 1]

        def integrate_part(predictor: Array) -> list[Array]:
            log_density = family.log_density(points[:, None], predictor, dispersion)
            log_density += log_tilt[:, None]
            peak = log_density[:size].max(axis=0)
            density = np.exp(log_density - peak)
            mass = density[:size].sum(axis=0)
            density /= mass
            if open_ends and not density[open_ends].max() < 1e-8:
                raise NotIntegrable
            at_nodes = density[:size]
            value = basis @ at_nodes
            parts = [
                peak + np.log(mass),
                value,
                monomials[:leading, size:, None] * density[size:],
                (first * h[:, None, None, :size]) @ at_nodes,
            ]
            if by_beta:
                mean = family.mean(predictor)
                residual = (first * nodes) @ at_nodes - mean * value[:leading]
                parts.append(family.score_slope(mean, dispersion) * residual)
                if isinstance(family, ContinuousFamily):
                    score = family.dispersion_score(nodes[:, None], mean, dispersion)
                    parts.append(first @ (at_nodes * score))
            return parts

        def integrate(predictor: Array) -> list[Array]:
            width = max(1, 2**16 // size)
            parts = [integrate_part(predictor[part]) for part in slices(len(predictor), width)]
            return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]

        # A row enters only through its predictor, so many rows cost little more than a few.
        cheaply = interpolated(integrate, low, high, len(rows) / 3)
        return lambda chunk: Integrals(*cheaply(chunk.predictor(beta)))


@dataclass(frozen=True)
class Observed:
    """A point mass at each row's own outcome. With the score in it, D becomes C = mean g sᵀ."""

    family: Family
    terms: int = 0

    def prepare(self, rows: Rows, request: Request) -> Integrator:
        def integrate(chunk: Rows) -> Integrals:
            size, score = len(chunk), None
            if request.by_beta:
                mean = self.family.mean(chunk.predictor(request.beta))
                score = (self.family.score_slope(mean, 1.0) * (chunk.outcome - mean))[None, None]
            empty = np.empty((1, 0, size)), np.empty((0, 1, 1, size))
            return Integrals(0.0, np.ones((1, 1, size)), *empty, score)

        return integrate


Law = ClosedForm | Quadrature | Observed


def find_jumps(h: Callable[[Array], Array], low: float, high: float) -> Array:
    """Where h jumps between low and high, as I(y > 50) does: a panel must end there."""
    margin = (high - low) / 1000
    grid = np.linspace(low - margin * (low <= 0), high + margin, 4097)
    rises = np.abs(np.diff(h(grid))).sum(axis=0)
    neighbours = np.maximum(np.append(rises[1:], rises[-2]), np.append(rises[1], rises[:-1]))
    cells = np.flatnonzero(rises > 4 * neighbours + 1e-9)
    left, right = grid[cells], grid[cells + 1]
    for _ in range(5 if len(cells) else 0):
        finer = np.linspace(left, right, 257, axis=1)
        values = h(finer.ravel()).reshape(-1, *finer.shape)
        step = np.abs(np.diff(values)).sum(axis=0).argmax(axis=1)
        left, right = finer[np.arange(len(cells)), step], finer[np.arange(len(cells)), step + 1]
    return left
