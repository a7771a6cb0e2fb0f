"""The Bayesian bootstrap: Dirichlet weights on the rows, and a table redrawn within its error."""

from collections.abc import Callable, Iterator

import numpy as np

from cmlekit.estimate.cuts import UnsettledCut
from cmlekit.estimate.families import NotIntegrable
from cmlekit.estimate.glm import NoMaximum
from cmlekit.estimate.iterated import NotSolved
from cmlekit.estimate.problem import Problem
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import Solution
from cmlekit.estimate.start import Start, find_start
from cmlekit.estimate.system import System


def matrix_root(covariance: Array) -> Array:
    """L with LLᵀ = covariance, which may be singular and of mixed units."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0)))


def bootstrap(
    problem: Problem,
    system: System | None,
    refit: Callable[[Start], Solution],
    draws: int,
    seed: int | None,
) -> Iterator[Array | None]:
    """One β̂ per draw, or None where the refit fails. `system` is None without summaries."""
    for_rows, for_table = np.random.default_rng(seed).spawn(2)
    values = problem.origin.values
    root = np.zeros((len(values), len(values)))
    if system is not None:
        root = system.in_quantities(matrix_root(system.noise / problem.n))
        root *= problem.reported[:, None]
    for _ in range(draws):
        counts = problem.rows.counts * problem.sampling.redraw(for_rows, len(problem.rows))
        counts *= problem.n / counts.sum()
        try:
            redrawn = problem.redrawn(
                counts, values + root @ for_table.standard_normal(len(values))
            )
            if system is None:
                yield redrawn.likelihood.beta
            elif (start := find_start(redrawn)).status != "converged":
                yield None
            else:
                yield refit(start).estimate.beta
        except (NoMaximum, NotIntegrable, NotSolved, UnsettledCut, np.linalg.LinAlgError):
            yield None
