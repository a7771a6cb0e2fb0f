"""Who is at risk at each event, and the Kaplan–Meier estimate."""

from functools import cached_property

import numpy as np

from cmlekit.estimate.rows import Array


class RiskSets:
    """Row i is at risk in (entry, time]. Distinct event times are numbered, stratum by stratum."""

    def __init__(self, entry: Array | None, time: Array, event: Array, stratum: Array) -> None:
        self.entry, self.time, self.event, self.stratum = entry, time, event, stratum
        self.strata = int(stratum.max()) + 1
        times = np.unique(time[event])
        width = len(times) + 1
        keys = stratum * width + np.searchsorted(times, time, "right")
        self.events = np.flatnonzero(event)[np.argsort(keys[event], kind="stable")]
        distinct, self._starts, self._ties = np.unique(
            keys[self.events], return_index=True, return_counts=True
        )
        entered = 0 if entry is None else np.searchsorted(times, entry, "right")
        # Row i is at risk at the times first[i] <= k < last[i].
        self._first = np.searchsorted(distinct, stratum * width + entered, "right")
        self._last = np.searchsorted(distinct, keys, "right")
        self._tie = np.repeat(np.arange(len(distinct)), self._ties)
        # Efron: the l-th of d tied events sees the risk set less l/d of each of them.
        self._gone = (np.arange(len(self.events)) - self._starts[self._tie]) / self._ties[self._tie]
        self.event_time, self.event_stratum = time[self.events], stratum[self.events]

    @cached_property
    def pooled(self) -> "RiskSets":
        return self if self.strata == 1 else self.within(np.zeros_like(self.stratum))

    def within(self, stratum: Array) -> "RiskSets":
        return RiskSets(self.entry, self.time, self.event, stratum)

    def take(self, index: Array) -> "RiskSets":
        entry = None if self.entry is None else self.entry[index]
        return RiskSets(entry, self.time[index], self.event[index], self.stratum[index])

    def _tie_sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def tie_mean(self, values: Array) -> Array:
        """From one value per event to its mean over the events tied with it."""
        return (self._tie_sums(values) / self._ties)[..., self._tie]

    def _totals(self, values: Array) -> Array:
        """From one value per row to their sum over each distinct time's risk set."""
        size = len(self._ties) + 1
        changes = np.bincount(self._last, values, size) - np.bincount(self._first, values, size)
        return np.cumsum(changes[:0:-1])[::-1]

    def at_risk(self, values: Array) -> Array:
        """From values by row (..., n) to their sums over Efron's risk sets (..., events)."""
        totals = (
            self._totals(values) if values.ndim == 1 else np.array([*map(self._totals, values)])
        )
        tied = self._tie_sums(values[..., self.events])
        return totals[..., self._tie] - self._gone * tied[..., self._tie]

    def _between(self, by_time: Array) -> Array:
        running = np.zeros((*by_time.shape[:-1], by_time.shape[-1] + 1))
        np.cumsum(by_time, axis=-1, out=running[..., 1:])
        return running[..., self._last] - running[..., self._first]

    def exposure(self, values: Array) -> Array:
        """From values by event to their sums over the risk sets that each row is in."""
        result = self._between(self._tie_sums(values))
        result[..., self.events] -= self._tie_sums(values * self._gone)[..., self._tie]
        return result

    def kaplan_meier(self, weights: Array) -> tuple[Array, Array, Array]:
        """In one stratum: the distinct event times, the hazard at each, and the weight at risk."""
        at_risk = np.maximum(self._totals(weights), 1e-9)
        hazard = np.minimum(self._tie_sums(weights[self.events]) / at_risk, 1.0)
        return self.event_time[self._starts], hazard, at_risk

    def survival(self, weights: Array, time: float) -> tuple[float, Array]:
        """S(time), and each row's influence on it: their weighted mean is its error."""
        times, hazard, at_risk = self.kaplan_meier(weights)
        hazard = hazard * (times <= time)
        f = (times <= time) / np.maximum(at_risk * (1 - hazard), 1e-9)
        moves = self._between(f * hazard)
        moves[self.events] -= f[self._tie]
        survival = float(np.prod(1 - hazard))
        return survival, survival * weights.sum() * moves * (weights > 0)
