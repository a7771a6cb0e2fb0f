"""A study's estimating functions, laid out for array work.

Terms share monomials u = (factors of x)·yᵏ·1(y ≤ cut), and φ = C·u where C depends only on the
study's quantities. Sums over rows are taken of the monomials, and C is applied once at the end.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cmlekit.estimate.rows import Array, Rows
from cmlekit.estimate.terms import ONE, Edge, Expression, Factor, Step, StudyMean


class Equations:
    """The expressions, followed by the constant 1, whose integral is the mass of the weights."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self.size = len(expressions)
        owned = [(row, term) for row, e in enumerate([*expressions, ONE]) for term in e.terms]
        terms = [term for _, term in owned]
        features: dict[tuple[Factor, ...], int] = {}
        edges: dict[Edge, int] = {}
        self.term_row = np.array([row for row, _ in owned])
        self.term_coefficient = np.array([term.coefficient for term in terms])
        # No statistic is more than quadratic in the quantities. Index −1 stands for the factor 1.
        self.term_quantities = np.array([(*term.quantities, -1, -1)[:2] for term in terms]).T
        self.term_feature = [features.setdefault(term.factors, len(features)) for term in terms]
        self.term_edges = [[edges.setdefault(e, len(edges)) for e in term.edges] for term in terms]
        self.features, self.edges = list(features), list(edges)
        self.factors = list(dict.fromkeys(f for feature in features for f in feature))

        leading = sorted({term.power for term in terms})
        products = sorted({a + b for a in leading for b in leading}.difference(leading))
        self.leading, self.powers = len(leading), np.array(leading + products)
        self.term_power = [leading.index(term.power) for term in terms]
        self._layouts: dict[bytes, Layout] = {}

    def layout(self, cuts: Array) -> "Layout":
        order = np.argsort(cuts, kind="stable")
        key = order.tobytes()
        if key not in self._layouts:
            self._layouts[key] = Layout(self, order)
        return self._layouts[key]

    def feature_values(self, rows: Rows, values: Array) -> Array:
        """The factors of x, multiplied out: (features, m)."""
        known = {factor: factor.at(rows, values) for factor in self.factors}
        result = np.ones((len(self.features), len(rows)))
        for row, feature in zip(result, self.features, strict=True):
            for factor in feature:
                row *= known[factor]
        return result

    def feature_slopes(self, rows: Rows, values: Array) -> Iterator[tuple[int, int, Array]]:
        """(feature, quantity, ∂ feature / ∂ quantity) wherever that is not zero."""
        moving = [factor for factor in self.factors if isinstance(factor, Step | StudyMean)]
        for factor in moving:
            slopes, where = list(factor.slopes(rows, values)), rows
            if isinstance(factor, Step):  # a step moves only the rows that sit on it
                key, centre, scale = factor.column
                cut = np.array([centre + scale * values[factor.quantity]])
                where = replace(rows, columns=rows.columns | {key: cut})
            for index, feature in enumerate(self.features):
                if factor in feature:
                    rest: Array | float = 1.0
                    for other in feature:
                        rest = rest if other == factor else rest * other.at(where, values)
                    yield from ((index, quantity, slope * rest) for quantity, slope in slopes)


class Layout:
    """The monomials for one ordering of the cuts: a product of cuts is the lowest of them."""

    def __init__(self, equations: Equations, order: Array) -> None:
        self.equations = equations
        self.order = np.append(order, len(order))
        self.rank = np.argsort(self.order)
        rank, infinity = self.rank.tolist(), len(order)
        lowest = [min(e, key=rank.__getitem__, default=infinity) for e in equations.term_edges]
        found: dict[tuple[int, int, int], int] = {}
        keys = zip(equations.term_feature, equations.term_power, lowest, strict=True)
        self.term_monomial = np.array([found.setdefault(key, len(found)) for key in keys])
        self.feature, self.power, self.cut = np.array(list(found)).T
        self.size = len(found)

    def coefficients(self, values: Array) -> Array:
        """C: (equations + 1, monomials)."""
        equations = self.equations
        first, second = np.append(values, 1.0)[equations.term_quantities]
        weights = equations.term_coefficient * first * second
        return self._scatter(self.term_monomial, self.size, weights)

    def coefficient_slopes(self, values: Array, monomials: Array) -> Array:
        """(∂C/∂ quantity)·u: (equations + 1, quantities)."""
        equations, width = self.equations, len(values) + 1
        others = np.append(values, 1.0)[equations.term_quantities[::-1]]
        weights = equations.term_coefficient * monomials[self.term_monomial] * others
        return self._scatter(equations.term_quantities % width, width, weights)[:, :-1]

    def _scatter(self, columns: Array, width: int, weights: Array) -> Array:
        cells = (self.equations.term_row * width + columns).ravel()
        height = self.equations.size + 1
        return np.bincount(cells, weights.ravel(), height * width).reshape(height, width)

    @cached_property
    def products(self) -> list[tuple[int, int, Array, Array, Array]]:
        """How to find E[u uᵀ]: (power, cut, features involved, cells to fill, cells to read)."""
        powers = self.equations.powers
        position = np.zeros(powers.max() + 1, dtype=np.intp)
        position[powers] = np.arange(len(powers))
        power, rank = powers[self.power], self.rank[self.cut]
        keys = position[power[:, None] + power] * len(self.order)
        keys = (keys + self.order[np.minimum(rank[:, None], rank)]).ravel()
        plan = []
        for key in np.flatnonzero(np.bincount(keys)).tolist():
            cells = np.flatnonzero(keys == key)
            left, right = self.feature[cells // self.size], self.feature[cells % self.size]
            used = np.bincount(left) > 0
            place = np.cumsum(used) - 1
            source = place[left] * (place[-1] + 1) + place[right]
            plan.append((*divmod(key, len(self.order)), np.flatnonzero(used), cells, source))
        return plan
