"""Each row's influence: uᵢ on β̃, and gᵢ on the summaries' equations.

Every estimate here is, to first order, a mean of aᵀuᵢ − bᵀgᵢ plus bᵀ times the table's error. So a
design changes only how the rows are summed, a shared person only gᵢ, and a Cox model only uᵢ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmlekit.estimate.problem import Point, Problem
from cmlekit.estimate.rows import CHUNK, Array, slices
from cmlekit.estimate.sums import Sums, psi_chunks

# Only this many units, the most influential, are kept one by one. The rest have no leverage.
LEADERS = 4000
MOST_LEVERAGE = 0.95
LEAST_DF = 2.5


class Influence(NamedTuple):
    """Second moments of the stack vᵢ = (targets, uᵢ, gᵢ), whose last r rows are gᵢ.

    working: mean vvᵀ, as if the rows were independent. spread: n Var v̄ under the design.
    leaders: the units' totals of v (k, m), and mass: their totals of weight.
    design_effect: how much more ḡ varies than that of independent rows, on average.
    """

    working: Array
    spread: Array
    leaders: Array
    mass: Array
    design_effect: float = 1.0


def influence(
    problem: Problem, at: tuple[Point, Sums] | None = None, targets: Array | None = None
) -> Influence:
    """Without `at`, uᵢ alone. `targets` (q, n) are any other influences to carry along."""
    rows, sampling, n = problem.rows, problem.sampling, problem.n
    first = 0 if targets is None else len(targets)
    size = first + len(problem.likelihood.beta)
    width = size + (len(at[0].values) if at else 0)
    working, spread, total = np.zeros((width, width)), np.zeros((width, width)), np.zeros(width)
    grouped = np.empty((width, len(rows))) if sampling.grouped else None
    leaders, mass = np.empty((width, 0)), np.empty(0)
    for part, stack in stacks(problem, at, targets):
        weights = rows.counts[part]
        weighted = stack * weights
        working += weighted @ stack.T
        total += weighted.sum(axis=1)
        if grouped is not None:
            grouped[:, part] = weighted
            continue
        if sampling.surveyed:
            spread += weighted @ weighted.T
        if sampling.corrected:
            leaders, mass = _leading(leaders, mass, weighted, weights, working)
    if grouped is not None:
        totals = sampling.totals(grouped)
        if _clusters_are_corrected(problem):
            totals[first:size] = _without_each_cluster(problem, totals[first:size])
        totals = sampling.deviations(totals)
        spread = totals @ totals.T
        if sampling.corrected:
            leaders, mass = _leading(
                leaders, mass, totals, sampling.totals(rows.counts[None])[0], spread
            )
    elif sampling.centred:
        spread = (spread - np.outer(total, total) / len(rows)) * len(rows) / (len(rows) - 1)
    elif not sampling.surveyed:
        spread = working
    found = Influence(working / n, spread / n, leaders, mass)
    if at is None or not sampling.surveyed:
        return found
    return found._replace(design_effect=_design_effect(found, total / n, size, sampling.centred))


def stacks(
    problem: Problem, at: tuple[Point, Sums] | None, targets: Array | None
) -> Iterator[tuple[slice, Array]]:
    total = len(problem.rows)
    chunks = psi_chunks(problem, at[0], problem.rows, at[1].log_mass) if at else None
    start = 0
    for psi in chunks or (np.empty((0, min(CHUNK, total - s.start))) for s in slices(total)):
        part = slice(start, start := start + psi.shape[1])
        on_beta = _on_coefficients(problem, part)
        if at:
            psi = _on_equations(problem, *at, part, psi, on_beta)
        yield (
            part,
            np.vstack([on_beta, psi] if targets is None else [targets[:, part], on_beta, psi]),
        )


def _on_coefficients(problem: Problem, part: slice) -> Array:
    """uᵢ = A⁻¹sᵢ, over 1 − hᵢ if corrected: the move when row i is left out."""
    likelihood = problem.likelihood
    score, root = likelihood.row_scores(problem.family, problem.rows, part)
    on_beta = likelihood.inverse_information @ score
    if not problem.sampling.corrected or _clusters_are_corrected(problem):
        return on_beta
    solved = likelihood.inverse_information @ root
    room = 1 - np.einsum("ij,ij->j", root, solved) * problem.rows.counts[part] / problem.n
    # A row that a coefficient fits exactly shows no residual, so it gets a typical one.
    alone = room < 1e-6
    on_beta[:, alone] = solved[:, alone] * np.sqrt(likelihood.dispersion)
    return on_beta / np.where(alone, 1.0, room)


def _on_equations(
    problem: Problem, point: Point, sums: Sums, part: slice, psi: Array, on_beta: Array
) -> Array:
    for index, (study, own, shift) in enumerate(problem.blocks):
        if study.shared is not None:
            # A shared person moves the table as well, by φ/N, and that much cancels.
            weight = problem.rows.counts[part]
            if study.tilt_key is not None:
                h = problem.rows.columns[study.tilt_key][:, part]
                weight = weight * np.exp(point.shift[shift] @ h - sums.log_mass[index])
            psi[own] *= 1 - study.shared[part] * problem.n / (study.size * weight)
        if study.functionals is not None:
            psi[own] += study.functionals.influence[:, part]
    return psi + sums.by_beta @ on_beta if problem.moments.integrated else psi


def _clusters_are_corrected(problem: Problem) -> bool:
    """With very many clusters, or none that holds a 5000th of the rows, the rows' own serve."""
    sampling = problem.sampling
    few = 0 < sampling.clusters * len(problem.rows.design) ** 2 < 10**7
    return sampling.corrected and few and sampling.largest_share > 2e-4


def _without_each_cluster(problem: Problem, totals: Array) -> Array:
    """(A − A_c)⁻¹ A u_c, with A_c the cluster's part of the information."""
    rows, likelihood = problem.rows, problem.likelihood
    lower = np.linalg.cholesky(likelihood.information)
    root = np.linalg.solve(lower, likelihood.row_scores(problem.family, rows, slice(None))[1])
    blocks = np.array([problem.sampling.totals(root * (each * rows.counts)) for each in root])
    leverages, vectors = np.linalg.eigh(blocks.T / problem.n)
    along = np.einsum("cij,ic->cj", vectors, lower.T @ totals)
    along /= 1 - np.minimum(leverages, MOST_LEVERAGE)
    return np.linalg.solve(lower.T, np.einsum("cij,cj->ic", vectors, along))


def _leading(
    leaders: Array, mass: Array, more: Array, more_mass: Array, squares: Array
) -> tuple[Array, Array]:
    if len(mass) + len(more_mass) <= LEADERS:
        return np.hstack([leaders, more]), np.append(mass, more_mass)
    scale = 1 / (np.diag(squares) + 1e-300)
    sizes = np.append(scale @ leaders**2, scale @ more**2)
    kept = np.argpartition(-sizes, LEADERS)[:LEADERS]
    old, new = kept[kept < len(mass)], kept[kept >= len(mass)] - len(mass)
    return np.hstack([leaders[:, old], more[:, new]]), np.append(mass[old], more_mass[new])


def _design_effect(found: Influence, mean: Array, size: int, centred: bool) -> float:
    misfit = np.outer(mean[size:], mean[size:])
    independent = found.working[size:, size:] - misfit
    spread = found.spread[size:, size:] - (0.0 if centred else misfit)
    scale = np.sqrt(np.maximum(np.diag(independent), 1e-14))
    eigenvalues, vectors = np.linalg.eigh(independent / np.outer(scale, scale))
    root = (vectors / scale[:, None])[:, eigenvalues > 1e-6] / np.sqrt(
        eigenvalues[eigenvalues > 1e-6]
    )
    return max(float(np.sum(root * (spread @ root))) / root.shape[1], 0.05) if root.size else 1.0


def variance(
    problem: Problem,
    found: Influence,
    contrast: Array,
    root: Array | None = None,
    from_table: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The covariance of contrastᵀv̄ (k, k), and the degrees of freedom of each variance.

    `root` is L with P = LLᵀ, and `from_table` n times what the table's error adds.
    """
    n, sampling = problem.n, problem.sampling
    covariance = (contrast.T @ found.spread @ contrast + from_table) / n
    freedom = sampling.freedom(len(problem.rows))
    if not sampling.corrected:
        residual_freedom = max(freedom + 1 - len(problem.rows.design), 1)
        return covariance, np.full(len(covariance), residual_freedom, dtype=float)
    errors = contrast.T @ found.leaders / n
    if root is not None and root.size:
        # A unit that pulls the weighting of the summaries towards itself hides part of its error.
        whitened = root.T @ found.leaders[-len(root) :]
        leverage = (
            np.einsum("ij,ij->j", whitened, whitened)
            * found.design_effect
            / (n * found.mass + 1e-300)
        )
        covariance = covariance - errors @ errors.T
        errors /= 1 - np.minimum(leverage, MOST_LEVERAGE)
        covariance += errors @ errors.T
    # Satterthwaite: a variance is a sum of squares, and varies as they do.
    squares, units = errors**2, sampling.clusters or len(problem.rows)
    unsteady = np.sum(squares**2, axis=1) - squares.sum(axis=1) ** 2 / units
    df = 2 * np.diag(covariance) ** 2 / np.maximum(unsteady, 1e-300)
    return covariance, np.minimum(np.maximum(df, LEAST_DF), min(freedom, 1e9))
