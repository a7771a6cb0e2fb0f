"""The individual rows as arrays, and the ways to walk and thin them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CHUNK = 8192
MOST_SORTED = 200_000


def slices(total: int, size: int = CHUNK) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, total, size))


def _sample(total: int, most: int) -> Array:
    """At most `most` positions. The draw is fixed, and irregular because data is often periodic."""
    if total <= most:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, most, replace=False))


@dataclass(frozen=True)
class Rows:
    """Rows lie along the last axis of every array.

    design: X (p, n). counts: frequency weights (n,). columns: whatever else a summary or a
    shift reads, by key.
    """

    design: Array
    outcome: Array
    offset: Array
    counts: Array
    columns: dict[str, Array]

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, index: slice | Array) -> "Rows":
        return Rows(
            self.design[:, index],
            self.outcome[index],
            self.offset[index],
            self.counts[index],
            {key: column[..., index] for key, column in self.columns.items()},
        )

    def chunks(self, size: int = CHUNK) -> Iterator["Rows"]:
        if len(self) <= size:
            return iter([self])
        return (self.take(part) for part in slices(len(self), size))

    def thinned(self, most: int) -> "Rows":
        return self if len(self) <= most else self.take(_sample(len(self), most))

    def spanning(self, beta: Array, size: int) -> "Rows":
        """Rows evenly spaced in the linear predictor, with both ends, whatever their order.

        Sorting millions of rows would be the one step that is not linear, so they are thinned.
        """
        key = self.predictor(beta) + 1e-6 * self.outcome
        rows = np.append(_sample(len(self), MOST_SORTED), [key.argmin(), key.argmax()])
        order = rows[np.argsort(key[rows])]
        return self.take(order[np.linspace(0, len(order) - 1, size).astype(np.intp)])

    def predictor(self, beta: Array) -> Array:
        return beta[: len(self.design)] @ self.design + self.offset


def constant(value: float, length: int) -> Array:
    """A constant column that takes no memory."""
    return np.broadcast_to(np.float64(value), (length,))


def distinct_patterns(arrays: Sequence[Array]) -> tuple[Array, Array] | None:
    """One row of each pattern, and each row's pattern. None if few rows repeat."""
    columns = [column for array in arrays for column in np.atleast_2d(array)]
    total = len(columns[0])
    if total < 1000:
        return None
    probe = slice(None, None, max(1, total // 2000))
    if any(len(np.unique(column[probe])) > 250 for column in columns):
        return None
    pattern = np.zeros(total, dtype=np.intp)
    for column in columns:
        levels = np.unique(column)
        if (pattern.max() + 1) * len(levels) > total:
            return None
        pattern *= len(levels)
        pattern += np.searchsorted(levels, column)
        pattern = (np.cumsum(np.bincount(pattern) > 0) - 1)[pattern]
    representative = np.empty(pattern.max() + 1, dtype=np.intp)
    representative[pattern] = np.arange(total)
    return representative, pattern


def triangular_factor(matrix: Array) -> Array:
    """R with RᵀR = XXᵀ/n for X (p, n), by QR so that a column's mean may dwarf its spread."""
    size, total = matrix.shape
    factor: Any = np.zeros((size, size))
    for part in slices(total):
        factor = np.linalg.qr(np.hstack([factor.T, matrix[:, part]]).T, mode="r")
    return factor / np.sqrt(total)


def dependent_columns(factor: Array) -> list[int]:
    """The first column that earlier ones span, followed by those that span it."""
    norms = np.linalg.norm(factor, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(factor)) <= 1e-8 * norms)
    if not len(dependent):
        return []
    first = int(dependent[0])
    shares = np.abs(np.linalg.solve(factor[:first, :first], factor[:first, first])) * norms[:first]
    return [first, *np.flatnonzero(shares > 1e-6 * norms[first]).tolist()]


def independent_rows(matrix: Array) -> list[int]:
    """The rows of X (p, n) that earlier ones do not span."""
    gram, kept = matrix @ matrix.T, []
    sizes = np.diag(gram).copy()
    for index in range(len(gram)):
        if gram[index, index] > 1e-9 * sizes[index]:
            kept.append(index)
            gram -= np.outer(gram[index], gram[index] / gram[index, index])
    return kept


def transform_in_place(matrix: Array, by: Array) -> None:
    for part in slices(matrix.shape[1]):
        matrix[:, part] = by @ matrix[:, part]


def symmetric_root(matrix: Array, *, inverse: bool = False) -> Array:
    """Of a covariance matrix, which may be singular."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    kept = eigenvalues > 1e-12 * eigenvalues.max(initial=0)
    return vectors[:, kept] * eigenvalues[kept] ** (-0.5 if inverse else 0.5) @ vectors[:, kept].T
