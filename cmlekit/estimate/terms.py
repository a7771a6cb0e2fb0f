"""The language of estimating functions.

Every φ(y, x) that we support is a sum of terms

    coefficient · (study's quantities) · (factors of x) · yᵏ · 1(y ≤ each edge),

so a new statistic is one expression in this algebra and touches no estimator. Under empirical
moments the outcome is a column like any other, and only the factors are used.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmlekit.estimate.families import Family
from cmlekit.estimate.rows import Array, Rows

# A term's power is i + RAW·j for yⁱ·tʲ, so that powers add when terms multiply. t is the outcome
# in its own units, needed only when the model is for its logarithm.
RAW = 16

Slopes = Iterator[tuple[int, Array]]


class Column(NamedTuple):
    """A column of the rows, centred and scaled."""

    key: str
    centre: float = 0.0
    scale: float = 1.0

    def standardise(self, value: float) -> float:
        return (value - self.centre) / self.scale

    @property
    def keys(self) -> list[str]:
        return [self.key]

    def at(self, rows: Rows, values: Array | None = None) -> Array:
        return (rows.columns[self.key] - self.centre) / self.scale


class Indicator(NamedTuple):
    """A comparison with a fixed value."""

    key: str
    compare: Callable[..., Array]
    value: float

    @property
    def keys(self) -> list[str]:
        return [self.key]

    def at(self, rows: Rows, values: Array) -> Array:
        return self.compare(rows.columns[self.key], self.value)


class Step(NamedTuple):
    """A comparison with one of the study's quantiles. Only its slope is smoothed."""

    column: Column
    compare: Callable[..., Array]
    quantity: int
    bandwidth: float

    @property
    def keys(self) -> list[str]:
        return self.column.keys

    def at(self, rows: Rows, values: Array) -> Array:
        return self.compare(self.column.at(rows), values[self.quantity])

    def slopes(self, rows: Rows, values: Array) -> Slopes:
        distance = (self.column.at(rows) - values[self.quantity]) / self.bandwidth
        sign = 1 if self.compare(0, 1) else -1
        yield (
            self.quantity,
            np.exp(-(distance**2) / 2) * sign / (self.bandwidth * np.sqrt(2 * np.pi)),
        )


class StudyMean(NamedTuple):
    """The mean under the study's own regression, or its reciprocal."""

    family: Family
    regressors: tuple[Column, ...]
    quantities: tuple[int, ...]
    offset: Column
    reciprocal: bool = False

    @property
    def keys(self) -> list[str]:
        return [column.key for column in (*self.regressors, self.offset)]

    def at(self, rows: Rows, values: Array) -> Array:
        predictor = self.offset.at(rows)
        for regressor, quantity in zip(self.regressors, self.quantities, strict=True):
            predictor += values[quantity] * regressor.at(rows)
        mean = self.family.mean(predictor)
        return 1 / mean if self.reciprocal else mean

    def slopes(self, rows: Rows, values: Array) -> Slopes:
        value = self.at(rows, values)
        slope = self.family.mean_slope(1 / value if self.reciprocal else value)
        if self.reciprocal:
            slope = -slope * value**2
        for regressor, quantity in zip(self.regressors, self.quantities, strict=True):
            yield quantity, slope * regressor.at(rows)


Factor = Column | Indicator | Step | StudyMean


class Edge(NamedTuple):
    """A cut of the outcome at centre + scale·quantity in its own units, or at `centre` alone."""

    centre: float
    scale: float = 0.0
    quantity: int = -1
    strict: bool = False


class Term(NamedTuple):
    coefficient: float = 1.0
    quantities: tuple[int, ...] = ()
    factors: tuple[Factor, ...] = ()
    power: int = 0
    edges: tuple[Edge, ...] = ()

    def times(self, other: "Term") -> "Term":
        # An indicator squared is itself; keeping both would double its smoothed slope.
        new = [f for f in other.factors if not (isinstance(f, Step) and f in self.factors)]
        return Term(
            self.coefficient * other.coefficient,
            self.quantities + other.quantities,
            (*self.factors, *new),
            self.power + other.power,
            self.edges + other.edges,
        )


@dataclass(frozen=True, slots=True)
class Expression:
    terms: tuple[Term, ...]

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self.terms + other.terms)

    def __sub__(self, other: "Expression") -> "Expression":
        negated = (Term(-term[0], *term[1:]) for term in other.terms)
        return Expression((*self.terms, *negated))

    def __mul__(self, other: "Expression") -> "Expression":
        if other is ONE or self is ONE:
            return self if other is ONE else other
        return Expression(tuple(a.times(b) for a in self.terms for b in other.terms))


ONE = Expression((Term(),))


def number(value: float) -> Expression:
    return Expression((Term(value),) if value else ())


def quantity(index: int) -> Expression:
    return Expression((Term(quantities=(index,)),))


def factor(of_x: Factor) -> Expression:
    return Expression((Term(factors=(of_x,)),))


def outcome(power: int = 1) -> Expression:
    return Expression((Term(power=power),))


def below(edge: Edge) -> Expression:
    return Expression((Term(edges=(edge,)),))
