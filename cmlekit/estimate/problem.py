"""One description of the constraints, shared by both solvers and both kinds of moments.

A study has as many estimating equations as quantities. A quantity is reported (the paper's φ) or
not (its ν, which joins the shift parameters in θ). Everything is in standardised units.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from cmlekit.estimate.equations import Equations
from cmlekit.estimate.families import Family
from cmlekit.estimate.glm import Likelihood
from cmlekit.estimate.integrals import Law
from cmlekit.estimate.moments import Moments
from cmlekit.estimate.rows import Array, Rows, distinct_patterns
from cmlekit.estimate.sampling import Sampling
from cmlekit.estimate.terms import Column


class OutcomeScale(NamedTuple):
    """The working outcome is y = slope·(g(v) − origin), with g(v) = v or log(v + log_offset)."""

    origin: float = 0.0
    slope: float = 1.0
    log_offset: float | None = None

    def to_model(self, v: Array) -> tuple[Array, Array]:
        """y and ∂y/∂v."""
        if self.log_offset is None:
            return self.slope * (v - self.origin), np.full_like(v, self.slope)
        v = np.maximum(v + self.log_offset, 1e-150)
        return self.slope * (np.log(v) - self.origin), self.slope / v

    def to_raw(self, y: Array) -> Array:
        g = self.origin + y / self.slope
        return g if self.log_offset is None else np.exp(g) - self.log_offset


class Quantity(NamedTuple):
    """A number that the study computed: its reported value, or a start if it was not reported.

    rounding: half a unit of the last printed digit. std_error: a published one, or NaN.
    quantile, column: p and the variable, if it is a quantile. stepped: ψ is a step function of it.
    tie: the share of rows that sit on a reported quantile. pinned: the tie is so large that the
    quantile's equation is false, and the value is only a fixed cut.
    people: how many stand behind it, if the study says. share: its subgroup's share of our rows,
    and share_of: a mean in that subgroup, whose slope is that share under the shift.
    present: the key of a 0/1 column, if some of our rows lack its variable.
    """

    value: float
    reported: bool
    rounding: float = 0.0
    std_error: float = np.nan
    quantile: float = np.nan
    column: Column | None = None
    stepped: bool = False
    tie: float = 0.0
    pinned: bool = False
    people: float = np.nan
    share: float = 1.0
    share_of: int = -1
    present: str | None = None


class Functionals(NamedTuple):
    """For equations that stand for a function of all the rows, such as a survival curve.

    influence (r, n) is what each row moves beyond its own φ. by_shift (r, s) is their slope in
    shift terms that are no weights, such as another baseline hazard, which are now at `anchor`.
    `offset` is how far they have moved because the rows were redrawn.
    """

    influence: Array
    by_shift: Array
    anchor: Array
    offset: Array | float = 0.0


class Overlap(NamedTuple):
    """The correlation, block by block, of two studies' errors, from the people whom they share."""

    first: int
    second: int
    correlation: Array


@dataclass(frozen=True)
class Study:
    """`tilt_key` names h(x, y) in the rows. Its last `law.terms` terms are of y, the law's own.

    `shared` marks those of our rows that are in the study too.
    """

    size: float
    quantities: tuple[Quantity, ...]
    equations: Equations
    law: Law
    scale: OutcomeScale
    tilt_key: str | None = None
    shift_terms: int = 0
    shared: Array | None = None
    functionals: Functionals | None = None

    @property
    def row_terms(self) -> int:
        return self.shift_terms - self.law.terms

    def cuts(self, values: Array) -> tuple[Array, Array]:
        """Each edge on the model's scale, and its derivative in its quantity."""
        if not self.equations.edges:
            return np.empty(0), np.empty(0)
        centre, scale, index, strict = self._edges
        cuts, slopes = self.scale.to_model(centre + scale * values[index.astype(np.intp)])
        if self.law.family.discrete:
            cuts = np.where(strict, np.ceil(cuts - 1e-7) - 1, np.floor(cuts + 1e-7))
        return cuts, slopes * scale

    @cached_property
    def _edges(self) -> Array:
        return np.array(self.equations.edges, dtype=float).T


class Point(NamedTuple):
    """Where ψ is evaluated: β, every study's quantities, the shifts; and the state of the cuts."""

    beta: Array
    values: Array
    shift: Array
    ties: Array
    pinned: Array


@dataclass(frozen=True)
class Problem:
    family: Family
    rows: Rows
    likelihood: Likelihood
    studies: tuple[Study, ...]
    moments: Moments
    sampling: Sampling = field(default_factory=Sampling)
    overlaps: tuple[Overlap, ...] = ()

    @property
    def plain(self) -> bool:
        """Whether sums over independent rows are all that the variance needs."""
        special = any(study.shared is not None for study in self.studies)
        return not (
            special or self.sampling.surveyed or self.sampling.corrected or self.family.censored
        )

    @cached_property
    def n(self) -> float:
        return float(self.rows.counts.sum())

    @cached_property
    def quantities(self) -> list[Quantity]:
        return [quantity for study in self.studies for quantity in study.quantities]

    @cached_property
    def reported(self) -> Array:
        return np.array([quantity.reported for quantity in self.quantities], dtype=bool)

    @cached_property
    def stepped(self) -> Array:
        return np.array([quantity.stepped for quantity in self.quantities], dtype=bool)

    @cached_property
    def rounding(self) -> Array:
        return np.array([quantity.rounding for quantity in self.quantities])

    @cached_property
    def blocks(self) -> list[tuple[Study, slice, slice]]:
        """Each study with its part of the quantities and its part of the shift."""
        values = pairwise(accumulate((len(s.quantities) for s in self.studies), initial=0))
        shifts = pairwise(accumulate((s.shift_terms for s in self.studies), initial=0))
        parts = zip(self.studies, values, shifts, strict=True)
        return [(study, slice(*value), slice(*shift)) for study, value, shift in parts]

    @cached_property
    def origin(self) -> Point:
        """The IPD's fit and the reported values, with no shift."""
        return Point(
            self.likelihood.beta,
            np.array([quantity.value for quantity in self.quantities]),
            np.zeros(sum(study.shift_terms for study in self.studies)),
            np.array([quantity.tie for quantity in self.quantities]),
            np.array([quantity.pinned for quantity in self.quantities], dtype=bool),
        )

    @cached_property
    def patterns(self) -> Rows:
        """The rows that ψ is summed over. Under the model it ignores y, so repeats can merge."""
        rows = self.rows
        if not self.moments.integrated or len(rows) < 1000:
            return rows
        tilts = [rows.columns[s.tilt_key][: s.row_terms] for s in self.studies if s.tilt_key]
        factors = [factor for study in self.studies for factor in study.equations.factors]
        read = [rows.columns[key] for key in {key for factor in factors for key in factor.keys}]
        found = distinct_patterns([rows.design, rows.offset, *read, *tilts])
        if found is None:
            return rows
        return replace(rows.take(found[0]), counts=np.bincount(found[1], rows.counts))

    def shift_weights(self, index: int, shift: Array) -> Array:
        """w(x, y) of one study at the observed rows, scaled to mean 1."""
        study, _, part = self.blocks[index]
        if study.tilt_key is None:
            return np.ones(len(self.rows))
        weights = shift[part] @ self.rows.columns[study.tilt_key]
        weights -= weights.max()
        np.exp(weights, out=weights)
        weights *= self.n / (self.rows.counts @ weights)
        return weights

    def redrawn(self, counts: Array, values: Array) -> "Problem":
        """The same problem with new row weights and new reported values."""
        rows = replace(self.rows, counts=counts)
        studies = []
        for study, part, _ in self.blocks:
            pairs = zip(study.quantities, values[part], strict=True)
            quantities = tuple(old._replace(value=value) for old, value in pairs)
            if (functionals := study.functionals) is not None:
                functionals = functionals._replace(offset=functionals.influence @ counts / self.n)
            studies.append(replace(study, quantities=quantities, functionals=functionals))
        likelihood = self.moments.fit(self.family, rows)
        return replace(self, rows=rows, likelihood=likelihood, studies=tuple(studies))
