"""The one-step estimator, and the shape in which both solvers hand over their answer."""

from dataclasses import dataclass, replace

import numpy as np

from cmlekit.estimate.problem import Point, Problem
from cmlekit.estimate.rows import Array
from cmlekit.estimate.start import Start
from cmlekit.estimate.sums import Multiplier, psi_chunks


@dataclass(frozen=True)
class Solution:
    """`estimate` holds (β̂, φ̂, θ̂). The row weights use ψ at `evaluated`."""

    estimate: Point
    covariance: Array
    multiplier: Multiplier
    evaluated: Point
    iterations: int = 0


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
    return Solution(
        estimate,
        system.covariance,
        Multiplier(move.eta, np.zeros_like(values), sums.log_mass),
        point,
    )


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


def ipd_only(problem: Problem) -> Solution:
    point = problem.origin
    nothing = np.zeros(len(point.values))
    unused = Multiplier(nothing, nothing, np.zeros(len(problem.studies)))
    return Solution(point, problem.likelihood.covariance(problem.n), unused, point)
