"""Can any (β, φ, θ) within sampling error put 0 inside the convex hull of the ψ_i?

The hull at the starting values is the wrong question: the ψ_i are nearly collinear, so 0 is often
outside it by far less than a standard error. We let the hull move, and ask how far it has to:

    minimise ‖u‖∞  subject to  Σ p_i ψ_i + L u = 0,  p on the simplex,

where LLᵀ is the variance that the errors in β̃, φ̃ and θ̃ give to ψ̄. Weights do not change what a
hull contains, so each ψ_i is divided by its own, and each study is taken alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from cmlekit.estimate.rows import Array
from cmlekit.estimate.sums import psi_chunks
from cmlekit.estimate.system import System

BATCH = 400
MOST_EQUATIONS = 150
MOST_VALUES = 10**7


class Hull(NamedTuple):
    """needed, allowed: moves in standard errors. direction: what separates 0 from the ψ_i (r,).

    points (r, m) and error (r, r) are the ψ_i and LLᵀ, all in the system's scaled coordinates.
    """

    needed: float
    allowed: float
    direction: Array
    points: Array
    error: Array


def find_hull(system: System) -> Hull:
    """The study whose hull has furthest to move."""
    problem, sums = system.problem, system.sums
    of_outcome = np.concatenate([np.arange(s.shift_terms) >= s.row_terms for s in problem.studies])
    point = system.point._replace(shift=system.point.shift * of_outcome)
    psi = np.hstack(
        list(
            psi_chunks(
                problem,
                point,
                problem.patterns.thinned(min(100_000, MOST_VALUES // len(sums.mean))),
            )
        )
    )
    points = system.scaled @ psi[:, np.isfinite(psi).all(axis=0)]

    error = system.centred_noise / problem.n
    if problem.moments.integrated:
        error = error + sums.by_beta @ system.sensitivity / problem.n
    moves = np.append(np.ones(np.count_nonzero(system.free), dtype=bool), of_outcome)
    jacobian = system.nuisance_jacobian * moves
    error = error + jacobian @ system.nuisance_covariance @ jacobian.T
    error = system.scaled @ error @ system.scaled.T

    worst, direction = -1.0, np.zeros(len(points))
    for _, own, _ in problem.blocks:
        # Among very many equations, those furthest from their rows decide.
        misfit = np.abs(points[own].mean(axis=1)) / np.sqrt(
            points[own].var(axis=1) + np.diag(error)[own] + 1e-12
        )
        kept = own.start + np.sort(np.argsort(-misfit)[:MOST_EQUATIONS])
        needed, dual = _smallest_move(points[kept], error[np.ix_(kept, kept)])
        if needed > worst:
            worst, direction = needed, np.zeros(len(points))
            direction[kept] = dual
    return Hull(worst, float(-special.ndtri(0.0005 / len(points))), direction, points, error)


def _smallest_move(points: Array, error: Array) -> tuple[float, Array]:
    eigenvalues, vectors = np.linalg.eigh(error)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 1e-10)) @ vectors.T
    size, total = points.shape
    chosen = np.arange(0, total, max(1, total // BATCH))
    while True:
        # The dual: the direction a, with ‖La‖₁ ≤ 1, in which the nearest point is furthest from 0.
        identity, zeros = np.eye(size), np.zeros((size, 1))
        constraints = np.block([
            [-points[:, chosen].T, np.zeros((len(chosen), size)), np.ones((len(chosen), 1))],
            [root, -identity, zeros],
            [-root, -identity, zeros],
            [zeros.T, np.ones((1, size)), 0.0],
        ])  # fmt: skip
        limits = np.append(np.zeros(len(constraints) - 1), 1.0)
        cost = np.append(np.zeros(2 * size), -1.0)
        for method in ("highs-ds", "highs-ipm"):
            result = optimize.linprog(cost, constraints, limits, bounds=(-1e6, 1e6), method=method)
            if result.success:
                break
        else:
            raise np.linalg.LinAlgError(result.message)
        direction, distance = result.x[:size], max(0.0, -result.fun)
        gaps = direction @ points - distance
        nearer = np.setdiff1d(np.argsort(gaps)[:BATCH], chosen)
        if distance < 1e-6 or not (gaps[nearer] < -1e-6).any():
            return float(distance), direction
        chosen = np.append(chosen, nearer)
