"""The one-step estimator, and the shape in which both solvers hand over their answer."""

from dataclasses import dataclass, replace

import numpy as np

from cmlekit.estimate.drift import Drift, Posterior
from cmlekit.estimate.influence import influence, variance
from cmlekit.estimate.problem import Point, Problem
from cmlekit.estimate.rows import Array
from cmlekit.estimate.start import Start
from cmlekit.estimate.sums import Multiplier, psi_chunks


@dataclass(frozen=True)
class Solution:
    """`estimate` holds (β̂, φ̂, θ̂). The row weights use ψ at `evaluated`.

    df: that of each of the user's coefficients, or None for normal intervals.
    drift, posterior: of a robust fit.
    """

    estimate: Point
    covariance: Array
    multiplier: Multiplier
    evaluated: Point
    iterations: int = 0
    df: Array | None = None
    drift: Drift | None = None
    posterior: Posterior | None = None


def one_step(start: Start) -> Solution:
    """β̂ = β̃ − I⁻¹ Dᵀ P ψ̄. If θ̃ was not found, the summaries are left unused."""
    system = start.system
    point, sums, problem = system.point, system.sums, system.problem
    if start.status != "converged":
        return replace(ipd_only(problem), estimate=point)
    move = system.solve(sums.mean)
    values = point.values + move.values
    if system.redundancy.identities.size:
        values -= system.in_quantities(sums.mean - system.redundancy.reconcile @ sums.mean)
    estimate = point._replace(
        beta=point.beta + move.beta, values=values, shift=point.shift + move.shift
    )
    covariance, df = system.covariance, None
    if system.found is not None:
        gain = system.projection @ system.sensitivity.T
        contrast = np.vstack([np.eye(len(point.beta)), -gain])
        covariance, df = variance(
            problem, system.found, contrast, None, gain.T @ system.noise @ gain
        )
    multiplier = Multiplier(move.eta, np.zeros_like(values), sums.log_mass)
    return Solution(estimate, covariance, multiplier, point, df=_if_finite(df))


def robust(start: Start, mapping: Array, drift: float | None) -> Solution:
    """`mapping` takes β to the user's coefficients, each of which has its own df."""
    system = start.system
    assert system.found is not None
    borrowing = Drift(system, system.found, mapping)
    posterior = borrowing.posterior(drift)
    mean, inverse, point = posterior.mean(), np.linalg.inv(mapping), system.point
    # The shift and the unreported values are those that the table implies if it is trusted.
    nuisance = system.solve(system.sums.mean)
    estimate = point._replace(
        beta=point.beta + inverse @ mean.move,
        values=point.values + nuisance.values,
        shift=point.shift + nuisance.shift,
    )
    multiplier = Multiplier(mean.eta, np.zeros_like(mean.eta), system.sums.log_mass)
    covariance = inverse @ mean.covariance @ inverse.T
    return Solution(estimate, covariance, multiplier, point, 0, mean.df, borrowing, posterior)


def _if_finite(df: Array | None) -> Array | None:
    return df if df is not None and np.isfinite(df).all() else None


def row_weights(problem: Problem, solution: Solution) -> Array:
    """The paper's p_i, proportional to 1 / (1 + ηᵀψ_i).

    After one step that can be negative, so there we use exp(−ηᵀψ_i), its first-order equal.
    """
    eta, offset, log_mass = solution.multiplier
    if not eta.any():
        return problem.rows.counts / problem.n
    chunks = psi_chunks(problem, solution.evaluated, problem.rows, log_mass)
    tilt = np.concatenate([eta @ psi for psi in chunks]) + eta @ offset
    weights = problem.rows.counts * (
        1 / (1 + tilt) if solution.iterations else np.exp(tilt.min() - tilt)
    )
    return weights / weights.sum()


def ipd_only(problem: Problem, mapping: Array | None = None) -> Solution:
    point = problem.origin
    nothing = np.zeros(len(point.values))
    unused = Multiplier(nothing, nothing, np.zeros(len(problem.studies)))
    if problem.plain:
        return Solution(point, problem.likelihood.covariance(problem.n), unused, point)
    found = influence(problem)
    df = variance(problem, found, np.eye(len(point.beta)) if mapping is None else mapping.T)[1]
    return Solution(point, found.spread / problem.n, unused, point, df=_if_finite(df))
