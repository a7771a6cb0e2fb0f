"""The paper's J with its blocks eliminated.

    Ω = mean ψψᵀ + (n/N) B + n F R Fᵀ + D I⁻¹ Dᵀ
    P = Z (Zᵀ Ω Z)⁻ Zᵀ,  the columns of Z spanning the null space of Gᵀ

This P equals Ω⁻ − Ω⁻G(GᵀΩ⁻G)⁻GᵀΩ⁻ when Ω is regular, and stays right when Ω is singular in a
direction that G reaches.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlekit.estimate.glm import Likelihood
from cmlekit.estimate.influence import Influence, influence
from cmlekit.estimate.problem import Point, Problem, Study
from cmlekit.estimate.redundancy import Redundancy, find_redundancy, thinning
from cmlekit.estimate.rows import Array, symmetric_root
from cmlekit.estimate.sums import Sums

RANK_TOLERANCE = 1e-10


class Move(NamedTuple):
    """The solution of the linearised problem: η, and the changes that go with it."""

    eta: Array
    beta: Array
    values: Array
    shift: Array


class System:
    """The problem linearised at `point`. `found` is set where the rows are not plain."""

    found: Influence | None = None

    def __init__(
        self,
        problem: Problem,
        point: Point,
        sums: Sums,
        redundancy: Redundancy | None = None,
        likelihood: Likelihood | None = None,
        table_variance: Array | None = None,
    ) -> None:
        self.problem, self.point, self.sums = problem, point, sums
        self.redundancy = redundancy or find_redundancy(problem, point, sums)
        self.likelihood = likelihood or problem.likelihood
        self.free = ~problem.reported & ~point.pinned
        self.nuisance_jacobian = np.hstack([sums.by_quantity[:, self.free], sums.by_shift])
        self.sensitivity = self.likelihood.inverse_information @ sums.by_beta.T
        if table_variance is None:
            self.noise = self._table_noise()
        else:
            self.noise = sums.by_quantity @ table_variance @ sums.by_quantity.T
        omega = self._omega(self.noise)
        self.scale = np.sqrt(np.maximum(np.diag(omega), 1e-14))
        # Rank decisions are made in these coordinates, which no change of units can alter.
        self.scaled = self.redundancy.reconcile / self.scale[:, None]
        self.omega = self.scaled @ omega @ self.scaled.T

    def with_influence(self) -> "System":
        """The same system with mean ggᵀ and C from each row's influence, at the design's size."""
        problem, size = self.problem, len(self.point.beta)
        found = influence(problem, (self.point, self.sums))
        working = found.design_effect * found.working[size:]
        by_beta = working[:, :size] @ self.likelihood.information
        sums = self.sums._replace(outer=working[:, size:], by_beta=by_beta)
        system = System(problem, self.point, sums, self.redundancy)
        system.found = found
        return system

    def _omega(self, noise: Array) -> Array:
        from_beta = self.problem.moments.variance_from_beta(self.sums.by_beta, self.sensitivity)
        return self.sums.outer + noise + from_beta

    def _table_noise(self) -> Array:
        """n times the variance that the table's own errors give to ψ̄: n F V Fᵀ."""
        problem, sums = self.problem, self.sums
        noise, ratios = np.zeros_like(sums.second), thinning(problem, sums)
        for study, own, _ in problem.blocks:
            # Two numbers share the people behind the one that has fewer.
            second = sums.second[own, own] * np.minimum.outer(ratios[own], ratios[own])
            noise[own, own] = self._sampling_error(study, own, second)
            if study.shared is not None:  # our own rows' part of it is in their influences
                noise[own, own] *= 1 - np.count_nonzero(study.shared) / study.size
        for first, second_study, correlation in problem.overlaps:
            a, b = problem.blocks[first][1], problem.blocks[second_study][1]
            noise[a, b] = symmetric_root(noise[a, a]) @ correlation @ symmetric_root(noise[b, b])
            noise[b, a] = noise[a, b].T
        rounding = sums.by_quantity * (problem.rounding * ~self.point.pinned)
        return problem.n * (noise + (rounding @ rounding.T + np.diag(self.point.ties**2)) / 3)

    def _sampling_error(self, study: Study, own: slice, second: Array) -> Array:
        """B/N. A published standard error rescales its row and column of Σ_φ; correlations stay."""
        published = np.array([quantity.std_error for quantity in study.quantities])
        if np.isnan(published).all():
            return second / study.size
        active = ~self.point.pinned[own]
        block, error = np.ix_(active, active), np.zeros_like(second)
        slopes = self.sums.by_quantity[own, own][block]
        inverse = np.linalg.pinv(slopes)
        sigma = inverse @ second[block] @ inverse.T
        ratio = published[active] / np.sqrt(np.maximum(np.diag(sigma), 1e-300))
        scaled = slopes * np.where(np.isnan(ratio), study.size**-0.5, ratio)
        error[block] = scaled @ sigma @ scaled.T
        return error

    @cached_property
    def centred_noise(self) -> Array:
        """The table's noise with B centred, so that it does not grow with the misfit ψ̄."""
        noise, mean = self.noise.copy(), self.sums.mean
        for study, own, _ in self.problem.blocks:
            stated = [(quantity.std_error, quantity.people) for quantity in study.quantities]
            if np.isnan(stated).all() and study.shared is None:
                noise[own, own] -= np.outer(mean[own], mean[own]) * self.problem.n / study.size
        return noise

    @property
    def centred_omega(self) -> Array:
        """The scaled Ω about ψ̄. Uncentred, a misfit would pad the weak direction that caused it."""
        mean = self.sums.mean
        omega = self._omega(self.centred_noise) - np.outer(mean, mean)
        scale = np.sqrt(np.maximum(np.diag(omega), 1e-8 * self.scale**2))
        scaled = self.redundancy.reconcile / scale[:, None]
        return scaled @ omega @ scaled.T

    @property
    def table_variance(self) -> Array:
        """n V, for every quantity."""
        return self.in_quantities(self.in_quantities(self.noise).T)

    @cached_property
    def _nuisance(self) -> tuple[Array, Array, Array]:
        """Z, G⁻ and the directions of θ that G does not see."""
        left, singular, right = np.linalg.svd(self.scaled @ self.nuisance_jacobian)
        rank = np.count_nonzero(singular > 1e-8 * singular.max(initial=1e-3))
        inverse = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
        return left[:, rank:], inverse, right[rank:]

    @cached_property
    def scaled_root(self) -> Array:
        """L with P = LLᵀ in scaled coordinates, one column per degree of freedom."""
        null = self._nuisance[0]
        eigenvalues, vectors = np.linalg.eigh(null.T @ self.omega @ null)
        kept = eigenvalues > RANK_TOLERANCE * eigenvalues.max(initial=1.0)
        return null @ vectors[:, kept] / np.sqrt(eigenvalues[kept])

    @cached_property
    def root(self) -> Array:
        """L (r, df) with P = LLᵀ."""
        return self.scaled.T @ self.scaled_root

    @cached_property
    def projection(self) -> Array:
        """P (r, r)."""
        return self.root @ self.root.T

    @property
    def df(self) -> int:
        return self.scaled_root.shape[1]

    @property
    def unidentified(self) -> Array:
        """Directions of θ = (ν, shift) that the summaries do not see, one per row."""
        return self._nuisance[2]

    @property
    def nuisance_rank(self) -> int:
        return self.nuisance_jacobian.shape[1] - len(self.unidentified)

    @cached_property
    def _nuisance_gain(self) -> Array:
        """The efficient estimate of θ moves by minus this times the scaled ψ̄."""
        inverse = self._nuisance[1]
        return inverse - (inverse @ self.omega @ self.scaled_root) @ self.scaled_root.T

    @property
    def shift_gain(self) -> Array:
        """(s, r): the shift's estimate moves by minus this times ψ̄."""
        return self._nuisance_gain[np.count_nonzero(self.free) :] @ self.scaled

    @property
    def nuisance_covariance(self) -> Array:
        return self._nuisance_gain @ self.omega @ self._nuisance_gain.T / self.problem.n

    @cached_property
    def weakest_shift(self) -> tuple[float, Array]:
        """The standard error of the log weights in their worst direction, and that direction."""
        free = np.count_nonzero(self.free)
        unseen = np.linalg.norm(self.unidentified[:, free:], axis=1)
        if unseen.max(initial=0) > 1e-4:
            return np.inf, self.unidentified[unseen.argmax(), free:]
        eigenvalues, vectors = np.linalg.eigh(self.nuisance_covariance[free:, free:])
        return float(np.sqrt(max(eigenvalues[-1], 0))), vectors[:, -1]

    @property
    def statistic(self) -> float:
        """n ψ̄ᵀ P ψ̄. Under a design, put back on the χ² scale by Rao and Scott's correction."""
        plain = max(0.0, float(self.problem.n * self.sums.mean @ self.projection @ self.sums.mean))
        if self.found is None or not self.problem.sampling.surveyed or not self.df:
            return plain
        size = len(self.point.beta)
        effects = self.root.T @ (self.found.spread[size:, size:] + self.noise) @ self.root
        total, squares = np.trace(effects), np.sum(effects**2)
        pvalue = special.chdtrc(total**2 / squares, plain * total / squares)
        return float(special.chdtri(self.df, max(pvalue, 1e-300)))

    @property
    def covariance(self) -> Array:
        """Var β̂ = (I⁻¹ − I⁻¹ Dᵀ P D I⁻¹) / n, or its sandwich form."""
        gain = self.sensitivity @ self.projection @ self.sensitivity.T
        scale = self.likelihood.inflation / self.problem.n
        return self.likelihood.covariance(self.problem.n) - scale * gain

    def in_quantities(self, errors: Array) -> Array:
        """F⁻¹: the change in the quantities that changes ψ̄ by `errors`."""
        active, result = np.flatnonzero(~self.point.pinned), np.zeros(errors.shape)
        jacobian = self.sums.by_quantity[active][:, active]
        try:
            result[active] = np.linalg.solve(jacobian, errors[active])
        except np.linalg.LinAlgError:
            result[active] = np.linalg.pinv(jacobian) @ errors[active]
        return result

    def solve(self, residual: Array) -> Move:
        """With residual ψ̄ this is the one-step update: η = Pψ̄ and β̂ = β̃ − I⁻¹Dᵀη."""
        eta = self.projection @ residual
        theta = -self._nuisance_gain @ (self.scaled @ residual)
        values = -self.in_quantities(self.noise @ eta)
        free = np.count_nonzero(self.free)
        values[self.free] += theta[:free]
        return Move(eta, -self.sensitivity @ eta, values, theta[free:])
