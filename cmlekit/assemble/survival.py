"""Summaries of a censored outcome: survival probabilities, median survival and hazard ratios.

Each is a function of all the rows, not a mean. Near given weights it is the weighted mean of
pseudo-values, its value plus each row's influence, and so becomes an equation like any other.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmlekit.assemble.coefficients import read_model, study_offset
from cmlekit.assemble.model import Model, whiten
from cmlekit.assemble.outcome import stratum_codes
from cmlekit.assemble.statistics import StudyWriter
from cmlekit.describe.formulas import survival_arguments
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, Unlike
from cmlekit.estimate.cox import PartialLikelihood, mean_survival, partial_likelihood
from cmlekit.estimate.glm import NoMaximum
from cmlekit.estimate.problem import Functionals, Quantity
from cmlekit.estimate.risk_sets import RiskSets
from cmlekit.estimate.rows import Array
from cmlekit.estimate.terms import Column, factor, quantity


def stated_time(model: Model, summary: Summary) -> float | None:
    """When the summary reads the survival curve, if it does."""
    if summary.statistic == "survival":
        return summary.time
    arguments = survival_arguments(model.parsed.response)
    timed = arguments and summary.quantile and summary.variable == arguments[-2].column
    return summary.value if timed else None


def baseline_times(model: Model, summaries: Sequence[Summary]) -> list[float]:
    """Another baseline hazard is free at each stated time. Medians share one ratio, under ∞."""
    return sorted({s.time or math.inf for s in summaries if stated_time(model, s)})


def middle_time(risk: RiskSets) -> float:
    """A round time by which about half of the events have happened."""
    return float(f"{np.median(risk.event_time):.2g}")


class SurvivalWriter(StudyWriter):
    """`tilt` are the shift's weights. `log_ratios` give the study's baseline hazard, by time."""

    def __init__(
        self,
        model: Model,
        summaries: Sequence[Summary],
        tilt: Array,
        log_ratios: dict[float, float],
    ) -> None:
        super().__init__(model, summaries)
        assert isinstance(model.likelihood, PartialLikelihood)
        self.fitted, self.risk = model.likelihood, model.likelihood.hazard.risk
        self.tilt, self.log_ratios = tilt, log_ratios
        self._beyond: dict[int, Array] = {}
        self._slopes: dict[tuple[int, int], float] = {}

    def functionals(self, shift: Array) -> Functionals:
        """`shift` is where they are anchored. Its last terms are the log ratios."""
        influence = np.zeros((len(self.summaries), len(self.tilt)))
        by_shift = np.zeros((len(self.summaries), len(shift)))
        for index, values in self._beyond.items():
            influence[index] = values
        for place, slope in self._slopes.items():
            by_shift[place] = slope
        return Functionals(influence, by_shift, shift)

    def write(self, index: int) -> None:
        summary, model = self.summaries[index], self.model
        if model.reads_directly(summary):
            return super().write(index)
        time = stated_time(model, summary)
        if any(c.variable in model.outcomes for c in summary.subgroup) or not (
            time or summary.model
        ):
            raise Unlike(
                "it depends on the study's follow-up, which we do not know. Of the outcome, a Cox "
                "model takes survival probabilities, median survival and hazard ratios. Drop it."
            )
        self.group(summary.subgroup)
        inside = self.mask(summary.subgroup, summary.variables)
        return self._curve(index, inside, time) if time else self._hazard_ratios(index, inside)

    def _mean_of(self, index: int, pseudo: Array, ours: float, centre: float, scale: float) -> None:
        equation = factor(Column(self.model.add_column(pseudo))) - quantity(index)
        self.record(index, equation, Quantity(ours, True, share_of=index), centre, scale, scale)

    def _curve(self, index: int, inside: Array, time: float) -> None:
        summary, weights = self.summaries[index], self.model.rows.counts * self.tilt * inside
        if time > (last := self.risk.time[inside].max()):
            raise Unlike(
                f"time {time:g} is beyond our follow-up there, which ends at {last:g}. Check its "
                "units, or drop it."
            )
        observed, moves = self.risk.pooled.survival(weights, time)
        if not 0 < observed < 1:
            raise Unlike(
                f"in our rows survival is {observed:g} by then. Check its time, or drop it."
            )
        value = self._in_the_study(index, weights, time, observed, moves)
        # The study's own error is that of a Kaplan–Meier estimate under our censoring.
        spread = np.sqrt(max(value * (1 - value), 0.01) / max(observed * (1 - observed), 0.01))
        self._beyond[index] -= spread * self.tilt * moves
        centre, scale = 0.0, 1.0
        if summary.quantile:  # S(median) = ½, and the curve's slope turns time into probability
            low, high = 0.7 * time, min(1.3 * time, last)
            before, after = (self.risk.pooled.survival(weights, t)[0] for t in (low, high))
            scale = (high - low) / max(before - after, 0.02)
            centre = time - scale * (1 - summary.quantile)
        self._mean_of(index, value + spread * moves, centre + scale * value, centre, scale)

    def _in_the_study(
        self, index: int, weights: Array, time: float, observed: float, moves: Array
    ) -> float:
        """The Cox model's mean survival, or Kaplan–Meier's moved by the model to their baseline."""
        shares, share = weights / weights.sum(), weights.sum() / self.model.rows.counts.sum()

        def modelled(log_ratio: float) -> tuple[float, Array, float]:
            mean, each, through, slope = mean_survival(self.fitted, time, shares, np.exp(log_ratio))
            return mean, self.tilt * (weights > 0) * (each - mean) + share * through, share * slope

        value, influence, key = observed, self.tilt * moves, self.summaries[index].time or math.inf
        if self.model.settings.moments == "model" or key in self.log_ratios:
            value, influence, slope = modelled(self.log_ratios.get(key, 0.0))
            if key in self.log_ratios:
                self._slopes[index, list(self.log_ratios).index(key) - len(self.log_ratios)] = slope
            if self.model.settings.moments != "model":
                ours, own, _ = modelled(0.0)
                value, influence = value + observed - ours, influence + self.tilt * moves - own
        self._beyond[index] = influence
        return value

    def _hazard_ratios(self, first: int, inside: Array) -> None:
        """The study's smaller model, fitted to our rows as the shift weighs them."""
        model = self.model
        parsed, regressors, positions = read_model(self, first)
        named = set(re.findall(r"[\w.]+", parsed.response))
        if 0 in positions or not parsed.intercept or not named & set(model.outcomes):
            raise CMLEError(
                f"a Cox model has no intercept, and its response is ours. Write it as "
                f"{model.parsed.response.text} ~ ..., and give only its slopes."
            )
        kept = np.flatnonzero(inside)
        design = np.array([regressor.values[kept] for regressor in regressors])
        strata = stratum_codes(model.data, [atom.variable for atom in parsed.strata])
        risk = self.risk.within(strata) if parsed.strata else self.risk.pooled
        try:
            names = [regressor.name for regressor in regressors]
            matrix = whiten(design, names, "terms of its model", centred=True).matrix[1:, 1:]
            if not risk.event[kept].any():
                raise NoMaximum(None)
            weights, offset = (
                (model.rows.counts * self.tilt)[kept],
                study_offset(model, parsed)[kept],
            )
            rows = replace(model.rows, design=design[1:], offset=offset, counts=weights)
            smaller = partial_likelihood(risk if inside.all() else risk.take(kept), rows)
        except (CMLEError, NoMaximum):
            raise Unlike(
                "its model cannot be fitted to our rows. Drop these coefficients."
            ) from None
        values, moves = matrix.T @ smaller.beta, matrix.T @ smaller.influence
        for position, index in positions.items():
            ours, scale = values[position - 1], float(moves[position - 1].std())
            pseudo = np.zeros(len(inside))
            pseudo[kept] = moves[position - 1] / scale
            self._mean_of(index, pseudo, ours, ours, scale)
