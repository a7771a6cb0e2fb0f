"""The model's mean, averaged over a population: g-computation, with every source of its error."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.model import Model
from cmlekit.assemble.outcome import stratum_codes
from cmlekit.assemble.population import Population
from cmlekit.describe.columns import require_columns
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError
from cmlekit.estimate.cox import Hazard, PartialLikelihood
from cmlekit.estimate.influence import influence, variance
from cmlekit.estimate.rows import Array, symmetric_root
from cmlekit.estimate.solution import Solution


class Linearised(NamedTuple):
    """k estimates and their slopes: in the coefficients (k, p), and in each row's weight (k, n).

    `table` (k, m) times m independent unit errors is what the published numbers add.
    """

    value: Array
    by_coefficients: Array
    by_rows: Array
    table: Array

    def mapped(self, value: Array, jacobian: Array) -> "Linearised":
        return Linearised(value, *(jacobian @ slopes for slopes in self[1:]))


class Predictor:
    """η and the mean m(η) of any rows. For Cox, η = xᵀβ + log Λ₀(time) and m is survival."""

    def __init__(self, model: Model, solution: Solution, time: float | None) -> None:
        self.model, self.time, self.hazard = model, time or 0.0, None
        self.coefficients, self.centre = model.coefficients(solution.estimate.beta), 0.0
        if not isinstance(model.likelihood, PartialLikelihood):
            if time is not None:
                raise CMLEError("A time is for family='cox'. Leave it out.")
            return
        risk = model.likelihood.hazard.risk
        first, last = risk.event_time.min(), risk.time.max()
        if isinstance(time, bool) or not isinstance(time, Real) or not first <= time <= last:
            raise CMLEError(
                f"Survival needs a time from our first event to the end of follow-up, {first:g} to "
                f"{last:g}, not {time!r}. Give it in the units of the data."
            )
        self.hazard = Hazard(risk, model.rows, solution.estimate.beta)
        self.centre = model.design_at(model.data)[0].mean(axis=1, keepdims=True)

    def at(self, data: pd.DataFrame) -> tuple[Array, Array, Array]:
        """η (m,), its slope in the coefficients at a fixed Λ₀ (p, m), and each row's stratum."""
        design, offset = self.model.design_at(data)
        design = design - self.centre
        eta, stratum = self.coefficients @ design + offset, self._strata(data)
        if self.hazard:
            eta = eta + np.log(self._baseline(stratum))
        return eta, design, stratum

    def _baseline(self, stratum: Array) -> Array:
        assert self.hazard
        return np.maximum(self.hazard.cumulative(self.time, stratum), 1e-200)

    def _strata(self, data: pd.DataFrame) -> Array:
        ours = self.model.data
        names = [name for term in self.model.parsed.strata for name in term.variables(ours)]
        if not names:
            return np.zeros(len(data), dtype=np.intp)
        require_columns(data, names)
        codes = stratum_codes(pd.concat([ours[names], data[names]]), names)
        if codes[len(ours) :].max(initial=0) > codes[: len(ours)].max():
            raise CMLEError(f"A row is in a stratum of {names} that the fit has not seen. Drop it.")
        return codes[len(ours) :]

    def mean(self, eta: Array) -> tuple[Array, Array]:
        """m(η) and m′(η)."""
        if self.hazard:
            eta = np.minimum(eta, 30)
            return np.exp(-np.exp(eta)), -np.exp(eta - np.exp(eta))
        mean = self.model.family.mean(eta)
        return mean, self.model.family.mean_slope(mean) * np.ones(len(eta))

    def through_baseline(self, pull: Array, stratum: Array) -> tuple[Array, Array]:
        """Of Σ pull·log Λ₀: the slope in the coefficients, and each row's influence."""
        if not self.hazard:
            return np.zeros(len(self.coefficients)), np.zeros(len(self.model.rows))
        moves, by_beta = self.hazard.through_baseline(
            self.time, pull / self._baseline(stratum), stratum
        )
        return np.linalg.solve(self.model.to_coefficients.T, by_beta), moves


class Averages:
    """Means over one population. `survival` is the study's own at this time, if it is to be met."""

    def __init__(
        self, predictor: Predictor, population: Population, survival: Summary | None = None
    ) -> None:
        self.predictor, self.population, model = predictor, population, predictor.model
        self.shares = population.weights * model.rows.counts / model.rows.counts.sum()
        self.intercept = 0.0
        self.own_level = population.own_level or survival is not None
        self.error = 0.0
        if not self.own_level:
            return
        # The study's own intercept α makes the mean over its population the one that it reports.
        level = survival.value if survival else float(self.shares @ model.response)
        eta = predictor.at(model.data)[0]
        reach = 30 + abs(level) * (model.family.name == "gaussian") + np.abs(eta[eta > -400]).max()
        self.intercept = optimize.brentq(
            lambda alpha: self.shares @ predictor.mean(eta + alpha)[0] - level, -reach, reach
        )
        if survival:
            people = survival.subgroup_n or survival.n
            self.error = survival.se or float(np.sqrt(level * (1 - level) / people))
        self.observed = 0.0 if survival else population.weights * (model.response - level)

    def _mean(self, data: pd.DataFrame) -> tuple[float, Array, Array, Array, float]:
        """The mean; its slopes in the coefficients, the weights and Λ₀; and its slope in α."""
        eta, design, stratum = self.predictor.at(data)
        each, slope = self.predictor.mean(eta + self.intercept)
        mean, pull = float(self.shares @ each), self.shares * slope
        by_baseline, baseline_moves = self.predictor.through_baseline(pull, stratum)
        by_weights = self.population.weights * (each - mean)
        return mean, design @ pull + by_baseline, by_weights, baseline_moves, float(pull.sum())

    def level(self) -> Linearised:
        """α itself."""
        model = self.predictor.model
        if not self.own_level:
            nothing = np.zeros(len(model.rows))
            return self._linearised(0.0, np.zeros(len(model.names)), nothing, nothing, 0.0)
        _, by_beta, by_weights, moves, slope = self._mean(model.data)
        found = self._linearised(0.0, -by_beta, self.observed - by_weights, -moves, self.error)
        return found.mapped(np.array([self.intercept]), np.array([[1 / slope]]))

    def of(self, frames: Sequence[pd.DataFrame]) -> Linearised:
        """One mean per version of our rows."""
        level, found = self.level(), []
        for frame in frames:
            mean, by_beta, by_weights, moves, slope = self._mean(frame)
            own = self._linearised(mean, by_beta, by_weights, moves, 0.0)
            found.append(
                [own.value, *(a + slope * b for a, b in zip(own[1:], level[1:], strict=True))]
            )
        return Linearised(*(np.concatenate(part) for part in zip(*found, strict=True)))

    def _linearised(
        self, value: float, by_beta: Array, by_weights: Array, moves: Array, error: float
    ) -> Linearised:
        """The weights are estimated, so a slope in them becomes one in the rows and the table."""
        population, counts = self.population, self.predictor.model.rows.counts
        by_theta = population.terms @ (by_weights * counts) / counts.sum()
        table = by_theta @ symmetric_root(population.table_variance) / np.sqrt(counts.sum())
        by_rows = by_weights + moves + by_theta @ population.moves
        return Linearised(
            np.array([value]), by_beta[None], by_rows[None], np.append(table, error)[None]
        )


def errors(analysis: Analysis, solution: Solution, found: Linearised) -> tuple[Array, Array | None]:
    """The covariance of the estimates, and degrees of freedom where the fit has any.

    The fit's own covariance serves for the coefficients' part. The rows' influences add the rest,
    and its covariance with that part.
    """
    model, problem, count = analysis.model, analysis.problem, len(found.value)
    by_beta = np.zeros((len(solution.estimate.beta), count))
    by_beta[: len(model.names)] = model.to_coefficients.T @ found.by_coefficients.T
    at, through_fit = None, by_beta
    if solution.multiplier.eta.any():
        system = analysis.start.system
        gain = system.projection @ system.sensitivity.T
        gain = solution.posterior.mean().gain if solution.posterior else gain
        at, through_fit = (system.point, system.sums), np.vstack([by_beta, -gain @ by_beta])
    rows = influence(problem, at, found.by_rows)
    alone = variance(problem, rows, np.vstack([np.zeros((count, count)), through_fit]))[0]
    own = by_beta.T @ solution.covariance @ by_beta
    beyond = problem.n * (own - alone + found.table @ found.table.T)
    covariance, df = variance(problem, rows, np.vstack([np.eye(count), through_fit]), None, beyond)
    return covariance, None if solution.df is None else df
