"""One pass over the rows: the mean of ψ, its derivatives and its second moments.

Rows are taken in chunks, so memory does not grow with the summaries or the quadrature nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmlekit.estimate.families import NotIntegrable
from cmlekit.estimate.integrals import Integrals, Request
from cmlekit.estimate.problem import Point, Problem, Study
from cmlekit.estimate.rows import CHUNK, Array, Rows


class Sums(NamedTuple):
    """Means over the rows, with each study's weights scaled to mean 1. r equations in all.

    mean: ψ̄ (r,). by_quantity: ∂ψ̄/∂(φ, ν) (r, r). by_shift: ∂ψ̄/∂θ (r, s). by_beta: D (r, d).
    outer: mean ψψᵀ. second: B = E*[φφᵀ]. log_mass: the logarithm of each study's mean weight.
    A light pass leaves by_beta, outer and second at zero.
    """

    mean: Array
    by_quantity: Array
    by_shift: Array
    by_beta: Array
    outer: Array
    second: Array
    log_mass: Array


class Multiplier(NamedTuple):
    """Rows weigh 1 / (1 + ηᵀ(ψ + offset)), with the weights in ψ divided by exp(log_mass)."""

    eta: Array
    offset: Array
    log_mass: Array


class _Chunk(NamedTuple):
    rows: Rows
    features: Array
    integrals: Integrals
    weight: Array | float
    monomials: Array


class _StudyPass:
    """One study's running sums, in terms of its monomials."""

    def __init__(
        self,
        study: Study,
        rows: Rows,
        point: Point,
        parts: tuple[slice, slice],
        full: bool,
        log_mass: float | None,
    ) -> None:
        self.study, self.full, self.reference = study, full, log_mass
        self.values, self.theta = point.values[parts[0]], point.shift[parts[1]]
        equations = study.equations
        cuts, self.cut_slopes = study.cuts(self.values)
        self.layout = equations.layout(cuts)
        self.coefficients = self.layout.coefficients(self.values)
        powers = equations.powers if full else equations.powers[: equations.leading]
        of_y = self.theta[study.row_terms :]
        request = Request(point.beta, of_y, cuts, powers, equations.leading, full)
        self.integrate = study.law.prepare(rows, request)
        size = self.layout.size
        self.mean = np.zeros(size)
        self.by_factor = np.zeros((size, len(self.values)))
        self.by_cut = np.zeros((len(equations.features), equations.leading, len(cuts) + 1))
        self.by_shift = np.zeros((size, study.shift_terms))
        self.by_beta = np.zeros((size, len(point.beta)))
        self.second = np.zeros(size * size)
        self.moving_cuts = any(edge.quantity >= 0 for edge in equations.edges)

    def evaluate(self, rows: Rows) -> _Chunk:
        study, layout = self.study, self.layout
        integrals = self.integrate(rows)
        features = study.equations.feature_values(rows, self.values)
        monomials = features[layout.feature]
        monomials *= integrals.value[layout.power, layout.cut]
        weight: Array | float = 1.0
        if study.tilt_key is not None:
            h = rows.columns[study.tilt_key][: study.row_terms]
            log_weight = self.theta[: study.row_terms] @ h + integrals.log_mass
            if self.reference is None:
                self.reference = float(log_weight.max())
            weight = np.exp(log_weight - self.reference)
            monomials *= weight
        return _Chunk(rows, features, integrals, weight, monomials)

    def add(self, chunk: _Chunk, row_weight: Array) -> None:
        study, layout = self.study, self.layout
        rows, features, integrals, weight, monomials = chunk
        weight = weight * row_weight
        weighted = features * weight
        self.mean += monomials @ row_weight

        if study.tilt_key is not None and study.row_terms:
            h = rows.columns[study.tilt_key][: study.row_terms]
            self.by_shift[:, : study.row_terms] += monomials @ (h * row_weight).T
        for column, by_term in enumerate(integrals.by_shift, study.row_terms):
            self.by_shift[:, column] += self._by_monomial(weighted, by_term)
        if self.moving_cuts:
            self.by_cut[:, :, :-1] += _contract(weighted, integrals.by_cut)
        for feature, quantity, slope in study.equations.feature_slopes(rows, self.values):
            own = np.flatnonzero(layout.feature == feature)
            integral = integrals.value[layout.power[own], layout.cut[own]]
            self.by_factor[own, quantity] += integral @ (slope * weight)

        if integrals.by_predictor is not None:
            slopes = weighted[layout.feature]
            slopes *= integrals.by_predictor[layout.power, layout.cut]
            self.by_beta[:, : len(rows.design)] += slopes @ rows.design.T
        if integrals.by_dispersion is not None:
            self.by_beta[:, -1] += self._by_monomial(weighted, integrals.by_dispersion)
        if self.full:
            for power, cut, used, cells, source in layout.products:
                gram = (weighted[used] * integrals.value[power, cut]) @ features[used].T
                self.second[cells] += gram.ravel()[source]

    def _by_monomial(self, features: Array, integral: Array) -> Array:
        return _contract(features, integral)[
            self.layout.feature, self.layout.power, self.layout.cut
        ]

    def by_quantity(self) -> Array:
        layout, by_monomial = self.layout, self.by_factor.copy()
        if self.moving_cuts:
            owner = np.array([edge.quantity for edge in self.study.equations.edges] + [-1])
            slopes = self.by_cut[layout.feature, layout.power, layout.cut]
            slopes *= np.append(self.cut_slopes, 0.0)[layout.cut]
            by_monomial[np.arange(layout.size), owner[layout.cut]] += slopes
        return self.coefficients @ by_monomial + layout.coefficient_slopes(self.values, self.mean)


def _contract(features: Array, integral: Array) -> Array:
    """Σ over rows of feature × integral: (features, powers, cuts)."""
    flat = features @ integral.reshape(-1, integral.shape[-1]).T
    return flat.reshape(len(features), *integral.shape[:-1])


def _passes(
    problem: Problem, rows: Rows, point: Point, full: bool, log_mass: Array | None
) -> tuple[list[_StudyPass], int]:
    passes = [
        _StudyPass(
            study, rows, point, (own, shift), full, None if log_mass is None else log_mass[i]
        )
        for i, (study, own, shift) in enumerate(problem.blocks)
    ]
    width = sum(each.layout.size for each in passes)
    return passes, min(CHUNK, max(256, 2**17 // width))


def sum_rows(
    problem: Problem, point: Point, *, full: bool = True, multiplier: Multiplier | None = None
) -> Sums:
    """Raises NotIntegrable if the point lies where the shifted density does not exist."""
    rows = problem.patterns
    with np.errstate(all="ignore"):
        log_mass = multiplier.log_mass if multiplier else None
        passes, chunk_size = _passes(problem, rows, point, full, log_mass)
        ends = np.cumsum([0] + [each.layout.size for each in passes])
        spread = np.zeros((len(point.values), ends[-1]))
        for each, (_, own, _), end in zip(passes, problem.blocks, ends[1:], strict=True):
            spread[own, end - each.layout.size : end] = each.coefficients[:-1]
        outer = np.zeros((ends[-1], ends[-1]))
        for part in rows.chunks(chunk_size):
            chunks = [each.evaluate(part) for each in passes]
            monomials = chunks[0].monomials
            if len(chunks) > 1:
                monomials = np.vstack([chunk.monomials for chunk in chunks])
            row_weight = outer_weight = part.counts / problem.n
            if multiplier:
                z = 1 + multiplier.eta @ multiplier.offset + (multiplier.eta @ spread) @ monomials
                slope, curvature = safe_log_derivatives(z, problem.n)
                row_weight, outer_weight = row_weight * slope, row_weight * curvature
            for each, chunk in zip(passes, chunks, strict=True):
                each.add(chunk, row_weight)
            if full:
                monomials *= np.sqrt(outer_weight)
                outer += monomials @ monomials.T
        sums = _normalised(problem, point, passes, spread @ outer @ spread.T)
    if not all(np.isfinite(array).all() for array in sums):
        raise NotIntegrable
    return sums


def _normalised(problem: Problem, point: Point, passes: list[_StudyPass], outer: Array) -> Sums:
    size = len(point.values)
    sums = Sums(
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros((size, len(point.shift))),
        np.zeros((size, len(point.beta))),
        outer,
        np.zeros((size, size)),
        np.zeros(len(passes)),
    )
    for index, (each, (study, own, shift)) in enumerate(zip(passes, problem.blocks, strict=True)):
        mass = each.coefficients[-1] @ each.mean
        scaled = each.coefficients[:-1] / mass
        sums.mean[own] = scaled @ each.mean
        # The quotient rule: the mass moves with θ and, under an outcome shift, with β.
        quotient = scaled - np.outer(sums.mean[own], each.coefficients[-1] / mass)
        sums.by_shift[own, shift] = quotient @ each.by_shift
        sums.by_beta[own] = (quotient if problem.moments.integrated else scaled) @ each.by_beta
        sums.by_quantity[own, own] = each.by_quantity()[:-1] / mass
        sums.second[own, own] = mass * scaled @ each.second.reshape(len(each.mean), -1) @ scaled.T
        if study.functionals is not None:
            _, slopes, anchor, offset = study.functionals
            sums.mean[own] += slopes @ (point.shift[shift] - anchor) + offset
            sums.by_shift[own, shift] += slopes
        outer[own] /= mass
        outer[:, own] /= mass
        sums.log_mass[index] = np.log(mass) + (each.reference or 0.0)
    return sums


def safe_log_derivatives(z: Array, n: float) -> tuple[Array, Array]:
    """log′ and −log″ of Owen's logarithm, which continues as a quadratic below z = 1/n."""
    inverse = 1 / np.maximum(z, 1 / n)
    return inverse * (2 - z * inverse), inverse**2


def psi_chunks(
    problem: Problem, point: Point, rows: Rows, log_mass: Array | None = None
) -> Iterator[Array]:
    """ψ_i itself, as (r, m) for successive chunks. Without `log_mass`, each over its own weight."""
    passes, chunk_size = _passes(problem, rows, point, False, log_mass)
    for part in rows.chunks(chunk_size):
        with np.errstate(all="ignore"):
            psi = [each.coefficients @ each.evaluate(part).monomials for each in passes]
            psi = [each[:-1] / each[-1] if log_mass is None else each[:-1] for each in psi]
        yield np.vstack(psi)
