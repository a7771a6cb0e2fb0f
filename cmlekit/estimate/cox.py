"""Cox's partial likelihood, with Efron's ties, delayed entry and strata, in O(n log n).

After one sort, every sum over risk sets is a cumulative sum, and every influence is an integral
∫ f dMᵢ against a row's martingale, as in Therneau and Grambsch's Modeling Survival Data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmlekit.estimate.families import Family
from cmlekit.estimate.glm import Likelihood, NoMaximum
from cmlekit.estimate.risk_sets import RiskSets
from cmlekit.estimate.rows import Array, Rows


class Hazard:
    """The model at one β. Arrays without a row axis have one entry per event."""

    def __init__(self, risk: RiskSets, rows: Rows, beta: Array) -> None:
        self.risk, self.rows, self.predictor = risk, rows, rows.predictor(beta)
        self.relative = np.exp(self.predictor)
        self.event_weight = risk.tie_mean(rows.counts[risk.events])
        self.at_risk = np.maximum(risk.at_risk(rows.counts * self.relative), 1e-300)
        self.steps = self.event_weight / self.at_risk

    @property
    def log_likelihood(self) -> float:
        events = self.risk.events
        own = self.rows.counts[events] @ self.predictor[events]
        return float(own - self.event_weight @ np.log(self.at_risk))

    @cached_property
    def centres(self) -> Array:
        """x̄ (p, events), the mean over each risk set."""
        weighted = self.rows.design * (self.rows.counts * self.relative)
        return self.risk.at_risk(weighted) / self.at_risk

    def expected(self, f: Array | float = 1.0) -> Array:
        """∫ f dΛᵢ over each row's time at risk."""
        return self.relative * self.risk.exposure(f * self.steps)

    def integral(self, f: Array) -> Array:
        """∫ f dMᵢ: f at the row's event, less what was expected of it."""
        result = -self.expected(f)
        result[..., self.risk.events] += self.risk.tie_mean(f)
        return result

    def score(self) -> Array:
        events = self.risk.events
        return (
            self.rows.design[:, events] @ self.rows.counts[events]
            - self.centres @ self.event_weight
        )

    def scores(self, f: Array | float = 1.0) -> Array:
        """∫ f (xᵢ − x̄) dMᵢ (p, n)."""
        f = f * np.ones(len(self.steps))
        return self.rows.design * self.integral(f) - self.integral(f * self.centres)

    def information(self, f: Array | float = 1.0) -> Array:
        """Σ f Var(x) over the risk sets."""
        design = self.rows.design
        between = self.centres * (f * self.event_weight) @ self.centres.T
        return design * (self.rows.counts * self.expected(f)) @ design.T - between

    def cumulative(self, time: float, stratum: Array) -> Array:
        """Λ₀(time) in each of these strata."""
        return self._by_stratum(self.steps * (self.risk.event_time <= time))[stratum]

    def _by_stratum(self, values: Array) -> Array:
        return np.bincount(self.risk.event_stratum, values, self.risk.strata)

    def through_baseline(self, time: float, slopes: Array, stratum: Array) -> tuple[Array, Array]:
        """Of Σ slopes·Λ₀(time; stratum): each row's influence at this β, and the slope in β."""
        by_stratum = np.bincount(stratum, slopes, self.risk.strata)
        f = by_stratum[self.risk.event_stratum] * (self.risk.event_time <= time)
        influence = self.integral(f / self.at_risk) * self.rows.counts.sum()
        return influence, -self.centres @ (f * self.steps)


@dataclass(frozen=True)
class PartialLikelihood(Likelihood):
    hazard: Hazard
    scores: Array

    @cached_property
    def _roots(self) -> Array:
        hazard = self.hazard
        expected = np.maximum(hazard.expected(), 1e-300)
        centred = hazard.rows.design * expected - hazard.expected(hazard.centres)
        return np.where(expected > 1e-12, centred / np.sqrt(expected), 0.0)

    def row_scores(self, family: Family, rows: Rows, part: slice) -> tuple[Array, Array]:
        return self.scores[:, part], self._roots[:, part]

    @property
    def influence(self) -> Array:
        """uᵢ (p, n), which is n times R's dfbeta."""
        return self.inverse_information @ self.scores


def partial_likelihood(risk: RiskSets, rows: Rows) -> PartialLikelihood:
    """By Newton's method. The design must be close to orthonormal."""
    total, best = rows.counts.sum(), -np.inf
    beta = step = np.zeros(len(rows.design))
    with np.errstate(all="ignore"):
        for _ in range(60):
            hazard = Hazard(risk, rows, beta)
            if not (objective := hazard.log_likelihood) >= best - 1e-10 * abs(best):
                step = step / 2
                beta = beta - step
                continue
            information = hazard.information() / total
            curvatures, directions = np.linalg.eigh(information)
            if curvatures[0] < 1e-10:
                raise NoMaximum(directions[:, 0])
            best, step = objective, np.linalg.solve(information, hazard.score() / total)
            if step @ step < 1e-17:
                scores = hazard.scores()
                spread = scores * rows.counts @ scores.T / total
                return PartialLikelihood(beta, 1.0, information, spread, 1.0, hazard, scores)
            beta = beta + step
    raise NoMaximum(np.nan_to_num(step))


def mean_survival(
    fitted: PartialLikelihood, time: float, shares: Array, ratio: float
) -> tuple[float, Array, Array, float]:
    """Σ shares·S(time | xᵢ) when the baseline hazard is `ratio` times ours.

    Also each row's survival; its influence through β̂ and Λ̂; and the slope in log ratio.
    """
    hazard, stratum = fitted.hazard, fitted.hazard.risk.stratum
    cumulative = ratio * hazard.relative * hazard.cumulative(time, stratum)
    survival = np.exp(-cumulative)
    pull = -shares * survival
    influence, by_beta = hazard.through_baseline(time, pull * ratio * hazard.relative, stratum)
    by_beta += hazard.rows.design @ (pull * cumulative)
    return (
        float(shares @ survival),
        survival,
        influence + by_beta @ fitted.influence,
        float(pull @ cumulative),
    )
