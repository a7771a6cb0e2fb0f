"""How the rows were drawn, which decides how their influences add up to a variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmlekit.estimate.rows import Array


@dataclass(frozen=True)
class Sampling:
    """The independent unit is a cluster, or else a row. Sampling weights are the rows' `counts`.

    cluster: each row's unit, of `clusters` in all; some may have no usable row. stratum: each
    unit's stratum.
    surveyed: there are weights, clusters or strata.
    centred: units vary about their stratum's mean, as in R's survey package.
    corrected: each unit's influence is scaled up for its leverage.
    """

    cluster: Array | None = None
    stratum: Array | None = None
    clusters: int = 0
    surveyed: bool = False
    centred: bool = False
    corrected: bool = False

    @property
    def grouped(self) -> bool:
        return self.cluster is not None or self.stratum is not None

    @cached_property
    def largest_share(self) -> float:
        """Of the rows, in one cluster."""
        return 0.0 if self.cluster is None else np.bincount(self.cluster).max() / len(self.cluster)

    def freedom(self, rows: int) -> float:
        """Units less strata."""
        if not self.surveyed:
            return np.inf
        units = (
            np.arange(rows) if self.cluster is None else np.flatnonzero(np.bincount(self.cluster))
        )
        strata = 1 if self.stratum is None else np.count_nonzero(np.bincount(self.stratum[units]))
        return float(len(units) - strata)

    def totals(self, values: Array) -> Array:
        """From (k, rows) to (k, units)."""
        if self.cluster is None:
            return values
        return np.array([np.bincount(self.cluster, each, self.clusters) for each in values])

    def deviations(self, totals: Array) -> Array:
        """Scaled so that their sum of squares is the variance of the grand total."""
        if not self.centred:
            return totals
        stratum = np.zeros(totals.shape[1], np.intp) if self.stratum is None else self.stratum
        sizes = np.bincount(stratum)
        means = np.array([np.bincount(stratum, each) for each in totals]) / sizes
        return (totals - means[:, stratum]) * np.sqrt(sizes / (sizes - 1))[stratum]

    def redraw(self, rng: np.random.Generator, rows: int) -> Array:
        """Dirichlet weights on the units of each stratum, with mean one."""
        weights = rng.standard_exponential(self.clusters or rows)
        if self.stratum is not None:
            weights /= (np.bincount(self.stratum, weights) / np.bincount(self.stratum))[
                self.stratum
            ]
        return weights if self.cluster is None else weights[self.cluster]
