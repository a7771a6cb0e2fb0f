"""Identities among the summaries, such as subgroup means that average to the overall mean.

Along an identity aᵀφ is the same constant δ in every row. It says nothing about the population: it
only checks the table's arithmetic. Left in Ω, any δ ≠ 0 from rounding or from a tie at a quantile
would pass for overwhelming evidence, so we take it out and charge δ to those causes.
"""

from typing import NamedTuple

import numpy as np

from cmlekit.estimate.problem import Point, Problem
from cmlekit.estimate.rows import Array
from cmlekit.estimate.sums import Sums


class Redundancy(NamedTuple):
    """identities: A (r, d). reconcile: K (r, r), which removes δ and the pinned equations.

    excess: the misfit δ as a multiple of what rounding and ties allow; above 1 is a contradiction.
    gross: the same when each value may also be off by half its standard error, as a χ² statistic;
    0 if that explains it. blame: how much of the misfit each quantity alone could explain.
    """

    identities: Array
    reconcile: Array
    excess: float = 0.0
    gross: float = 0.0
    blame: Array = np.empty(0)


def find_redundancy(problem: Problem, point: Point, sums: Sums) -> Redundancy:
    active = ~point.pinned
    keep = np.diag(active.astype(float))
    found = []
    for _, own, _ in problem.blocks:
        rows = np.arange(own.start, own.stop)[active[own]]
        # A constant that holds an unreported quantity is no identity: it determines the quantity.
        free = sums.by_quantity[rows][:, ~problem.reported & active]
        spread = sums.second[rows][:, rows] - np.outer(sums.mean[rows], sums.mean[rows])
        scale = np.sqrt(np.maximum(sums.second[rows, rows], 1e-12))
        eigenvalues, vectors = np.linalg.eigh((spread + free @ free.T) / np.outer(scale, scale))
        for vector in vectors.T[eigenvalues < 1e-11]:
            found.append(np.zeros(len(active)))
            # Beside a near-identity, rounding leaves loadings of 1e-8 on unrelated quantities.
            found[-1][rows] = np.where(np.abs(vector) > 1e-6, vector, 0.0) / scale
    if not found:
        return Redundancy(np.empty((len(active), 0)), keep)

    identities = np.array(found).T
    misfit = identities.T @ sums.mean
    sizes = np.array([min(s.size, 1e6) for s in problem.studies for _ in s.quantities])
    variances = np.maximum(np.diag(sums.second), 1e-12)
    is_quantile = np.array([quantity.column is not None for quantity in problem.quantities])
    # Each error is bounded, and taken as uniform: its variance is a third of its bound squared.
    rounding = sums.by_quantity * problem.rounding
    ties = is_quantile / np.clip(sizes, 10, 1e4) + point.ties
    slack = (rounding @ rounding.T + np.diag(1e-10 * variances + ties**2)) / 3
    # A number measured on only some of the people need not add up with the others.
    slack += np.diag(variances * np.maximum(thinning(problem, sums) - 1, 0) / sizes)
    lenient = slack + np.diag(_heaps(problem) ** 2) / 3
    generous = lenient + np.diag(variances / sizes) / 12
    bound = 3.0 * np.count_nonzero(identities.any(axis=1))

    def statistic(allowance: Array) -> float:
        return float(misfit @ np.linalg.solve(identities.T @ allowance @ identities, misfit))

    excess, gross = statistic(lenient) / bound, statistic(generous)
    if excess > 1:
        slack = generous
    precision = np.linalg.inv(identities.T @ slack @ identities)
    reconcile = keep - keep @ slack @ identities @ precision @ identities.T
    moves = identities.T @ sums.by_quantity
    reach = np.einsum("ij,ik,kj->j", moves, precision, moves)
    blame = (moves.T @ precision @ misfit) ** 2 / np.maximum(reach, 1e-300)
    blame[~problem.reported | ~identities.any(axis=1)] = 0.0
    return Redundancy(identities, reconcile, excess, gross if gross > bound else 0.0, blame)


def thinning(problem: Problem, sums: Sums) -> Array:
    """For each quantity, the people in its subgroup over those that it was measured on."""
    ratios = np.ones(len(problem.quantities))
    for study, own, _ in problem.blocks:
        slopes = -np.diag(sums.by_quantity)[own]
        for index, quantity in enumerate(study.quantities, own.start):
            if quantity.people > 0 and study.size < np.inf:
                share = slopes[quantity.share_of] if quantity.share_of >= 0 else quantity.share
                ratios[index] = study.size * share / quantity.people
    return ratios


def _heaps(problem: Problem) -> Array:
    """A bound on the share of rows tied at each quantile, whatever the model says of ties.

    The study may have rounded where we have not, so it is never below 1%.
    """
    rows, largest = problem.rows.thinned(20_000), {}
    for key in {quantity.column.key for quantity in problem.quantities if quantity.column}:
        repeats = np.unique(rows.columns[key], return_counts=True)[1].max()
        largest[key] = max(repeats / len(rows) * (repeats > 1), 0.01)
    return np.array([largest[q.column.key] if q.column else 0.0 for q in problem.quantities])
