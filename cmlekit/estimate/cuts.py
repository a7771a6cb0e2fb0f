"""Unreported quantiles of a variable that is observed, not modelled, or that is discrete.

ψ is then a step function of the cut. We anchor the cut at the IPD's own weighted quantile and let a
smoothed slope carry it from there. A tie at the cut makes the equation 1(v ≤ ν) − p false by up to
the tie's size, which counts as one more error in the table.
"""

import numpy as np

from cmlekit.estimate.problem import Point, Problem
from cmlekit.estimate.rows import Array

# The study's quantile is taken to lie within this many standard errors of ours.
WINDOW = 2.5
# A value that holds this share of the rows is too large a step to smooth over.
LARGE_TIE = 0.2


class UnsettledCut(ArithmeticError):
    """Quantity `index` could be any of `candidates`, and the choice matters."""

    def __init__(self, index: int, candidates: Array) -> None:
        self.index, self.candidates = index, candidates


def anchor_cuts(problem: Problem, point: Point, *, settle: bool) -> Point:
    """Move each such cut to its weighted quantile. With `settle`, pin those that a tie decides."""
    wanted = problem.stepped & ~problem.reported & ~point.pinned
    if not wanted.any():
        return point
    values, ties, pinned = point.values.copy(), point.ties.copy(), point.pinned.copy()
    for number, (study, own, _) in enumerate(problem.blocks):
        weights = problem.shift_weights(number, point.shift)
        effective = problem.n**2 / (problem.rows.counts @ weights**2)
        weights *= problem.rows.counts
        weights /= problem.n
        by_column: dict[str, list[int]] = {}
        for index, quantity in enumerate(study.quantities, own.start):
            if wanted[index] and quantity.column:
                by_column.setdefault(quantity.column.key, []).append(index)
        for key, indices in by_column.items():
            present = problem.quantities[indices[0]].present
            known = weights if present is None else weights * problem.rows.columns[present]
            distribution = _Distribution(
                problem.rows.columns[key], known if present is None else known / known.sum()
            )
            for index in indices:
                p, column = problem.quantities[index].quantile, problem.quantities[index].column
                assert column is not None
                margin = WINDOW * np.sqrt(p * (1 - p) * (1 / effective + 1 / max(study.size, 30)))
                levels, shares = distribution.atoms(p - margin, p + margin)
                values[index] = column.standardise(distribution.quantile(p))
                ties[index] = shares @ shares / max(shares.sum(), 2 * margin)
                if settle and len(levels) == 1 and shares[0] > 0:
                    pinned[index], ties[index] = True, 0.0
                elif settle and shares.max() > LARGE_TIE:
                    raise UnsettledCut(index, levels)
    return point._replace(values=values, ties=ties, pinned=pinned)


class _Distribution:
    def __init__(self, column: Array, weights: Array) -> None:
        order = np.argsort(column)
        self.sorted, self.cumulative = column[order], weights[order]
        np.cumsum(self.cumulative, out=self.cumulative)

    def quantile(self, p: float) -> float:
        position = int(np.searchsorted(self.cumulative, p - 1e-9))
        return float(self.sorted[min(position, len(self.sorted) - 1)])

    def atoms(self, low: float, high: float) -> tuple[Array, Array]:
        """The values between two quantiles, and their shares: 0 for a value that one row holds."""
        start = np.searchsorted(self.sorted, self.quantile(low), "left")
        stop = np.searchsorted(self.sorted, self.quantile(high), "right")
        levels, repeats = np.unique(self.sorted[start:stop], return_counts=True)
        before = self.cumulative[start - 1] if start else 0.0
        shares = np.diff(self.cumulative[start + np.cumsum(repeats) - 1], prepend=before)
        return levels, np.where(repeats > 1, shares, 0.0)
