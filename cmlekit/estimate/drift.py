"""The robust estimate: the one-step update, averaged over how far each table may have drifted.

Beyond its sampling error, a study's table carries an error of covariance δ²B. With a = 1/(1 + nδ²)
the share borrowed, Ω gains (1/a − 1) B. The prior on a has a mass at 1 and is otherwise uniform,
and its likelihood is that of ḡ ~ N(0, Ω/n).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from cmlekit.estimate.influence import Influence, variance
from cmlekit.estimate.rows import Array
from cmlekit.estimate.system import RANK_TOLERANCE, System

NO_DRIFT = 0.25
# The prior SD of a shift's coefficient, per SD of its term. It matters only where none is seen.
SHIFT_SD = 0.5
LOGITS = np.arange(-22, 7, 0.1)
NODES, NODES_FOR_SEVERAL = 16, 128


class Borrowed(NamedTuple):
    """The fit at given shares: the coefficients' move, its covariance and df, and η = Pḡ.

    gain (r, p) is K = PC, so that the move is −Kᵀḡ.
    """

    move: Array
    covariance: Array
    df: Array
    eta: Array
    gain: Array


class Posterior(NamedTuple):
    """`shares` (nodes, studies) with their `weights`, and the fit at each."""

    shares: Array
    weights: Array
    fits: list[Borrowed]

    def mean(self) -> Borrowed:
        """By the law of total variance. Only the part within nodes has few degrees of freedom."""
        moves, covariances, dfs, etas, gains = map(np.array, zip(*self.fits, strict=True))
        move, within, eta, gain = (
            np.tensordot(self.weights, each, 1) for each in (moves, covariances, etas, gains)
        )
        covariance = within + (moves - move).T * self.weights @ (moves - move)
        unsteady = self.weights @ (np.einsum("ijj->ij", covariances) / dfs)
        return Borrowed(move, covariance, np.diag(covariance) / unsteady, eta, gain)


class Drift:
    """One table against our rows, for any share. `mapping` takes β to the user's coefficients."""

    def __init__(self, system: System, found: Influence, mapping: Array) -> None:
        self.system, self.found, self.mapping = system, found, mapping
        problem, sums = system.problem, system.sums
        self.n = problem.n
        # The shift is not projected out but given its prior, about no shift.
        self.unseen = self.n * SHIFT_SD**2 * sums.by_shift @ sums.by_shift.T
        self.misfit = sums.mean - sums.by_shift @ system.point.shift
        self.of_drift = np.zeros_like(sums.second)
        for _, own, _ in problem.blocks:
            spread = sums.second[own, own] - np.outer(sums.mean[own], sums.mean[own])
            self.of_drift[own, own] = spread * found.design_effect
        self.basis = self._basis(slice(None))
        self._centred = self._omega - found.design_effect * np.outer(sums.mean, sums.mean)

    @cached_property
    def _omega(self) -> Array:
        return self.system.sums.outer + self.system.noise + self.unseen

    def _basis(self, own: slice) -> Array:
        """T (r, d): the directions of these equations that no unreported value absorbs."""
        system = self.system
        scaled = system.scaled[own]
        null = scaled.T @ linalg.null_space(
            (scaled @ system.sums.by_quantity[:, system.free]).T, 1e-8
        )
        eigenvalues, vectors = np.linalg.eigh(null.T @ (system.sums.outer + system.noise) @ null)
        kept = eigenvalues > RANK_TOLERANCE * eigenvalues.max(initial=1.0)
        return null @ vectors[:, kept] / np.sqrt(eigenvalues[kept])

    def _noise(self, shares: Array) -> Array:
        """(1/a − 1) B, study by study."""
        sizes = [len(study.quantities) for study in self.system.problem.studies]
        return self.of_drift * np.repeat(1 / shares - 1, sizes)

    def at(self, shares: Array) -> Borrowed:
        system, basis, size = self.system, self.basis, len(self.mapping)
        root, noise = np.zeros((len(basis), 0)), 0 * self.of_drift
        if shares.any() and system.df:
            noise = self._noise(np.maximum(shares, 1e-12))
            # The weighting is itself estimated, in df directions from n rows, so it is damped.
            omega = self._omega + noise + system.df / self.n * system.sums.outer
            lower = np.linalg.cholesky(basis.T @ omega @ basis)
            root = linalg.solve_triangular(lower, basis.T, lower=True, check_finite=False).T
        gain = root @ (system.sensitivity @ root).T
        mapped = gain @ self.mapping.T
        from_table = mapped.T @ (system.noise + self.unseen + noise) @ mapped
        contrast = np.vstack([self.mapping.T, -mapped]).reshape(-1, size)
        covariance, df = variance(system.problem, self.found, contrast, root, from_table)
        eta = root @ (self.misfit @ root)
        return Borrowed(-self.misfit @ mapped, covariance, df, eta, gain)

    def _log_likelihood(self, basis: Array, shares: Array) -> Array:
        """Of the equations in `basis`, when every study has each of `shares` in turn."""
        fixed = basis.T @ self._centred @ basis
        fixed += 1e-9 * np.diag(np.diag(basis.T @ self._omega @ basis))
        growth, vectors = linalg.eigh(basis.T @ self.of_drift @ basis, fixed, check_finite=False)
        variances = 1 + np.outer(1 / shares - 1, np.maximum(growth, 0))
        squares = self.n * (self.misfit @ basis @ vectors) ** 2
        return -np.sum(np.log(variances) + squares / variances, axis=1) / 2

    def distribution(self, basis: Array) -> tuple[Array, Array, Array]:
        """A grid of shares that ends at 1, the posterior's CDF on it, and the log likelihood."""
        shares = np.append(special.expit(LOGITS), 1.0)
        prior = np.append((1 - NO_DRIFT) * np.diff(shares[:-1], prepend=0.0), NO_DRIFT)
        fit = self._log_likelihood(basis, shares) if basis.size else np.zeros(len(shares))
        return shares, np.cumsum(special.softmax(np.log(prior) + fit)), fit

    def _draws(self) -> Iterator[tuple[Array, Array]]:
        """Each study's share at even quantiles of its own posterior, and the likelihood."""
        blocks = self.system.problem.blocks
        count = NODES if len(blocks) == 1 else NODES_FOR_SEVERAL
        for index, (_, own, _) in enumerate(blocks):
            # A lattice: each study meets every quantile once, in an order of its own.
            quantiles = (np.arange(count) * pow(47, index, count) % count + 0.5) / count
            basis = self.basis if len(blocks) == 1 else self._basis(own)
            grid, cumulative, fit = self.distribution(basis)
            shares = np.interp(quantiles, cumulative, grid)
            shares[quantiles > cumulative[-2]] = 1.0
            yield shares, np.interp(shares, grid, fit)

    def posterior(self, drift: float | None) -> Posterior:
        """`drift` is δ, or None to estimate it."""
        studies = len(self.system.problem.studies)
        if drift is not None:
            share = 1 / (1 + self.n * drift**2 / self.found.design_effect)
            shares, weights = np.full((1, studies), share), np.ones(1)
        else:
            shares, alone = (np.array(each).T for each in zip(*self._draws(), strict=True))
            weights = np.full(len(shares), 1 / len(shares))
            if studies > 1:  # two tables may each agree with our rows, and not with each other
                together = [self._joint_log_likelihood(each) for each in shares]
                weights = special.softmax(together - alone.sum(axis=1))
            shares, node = np.unique(shares, axis=0, return_inverse=True)
            weights = np.bincount(node.ravel(), weights).astype(float)
            shares, weights = shares[weights > 1e-4], weights[weights > 1e-4]
        return Posterior(shares, weights / weights.sum(), [self.at(each) for each in shares])

    def _joint_log_likelihood(self, shares: Array) -> float:
        omega = self.basis.T @ (self._centred + self._noise(shares)) @ self.basis
        omega += 1e-9 * np.eye(len(omega))
        misfit = self.misfit @ self.basis
        return -(np.linalg.slogdet(omega)[1] + self.n * misfit @ np.linalg.solve(omega, misfit)) / 2
