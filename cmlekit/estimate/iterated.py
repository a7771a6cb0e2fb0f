"""The paper's full constrained maximum likelihood estimate.

Its stationary point, with p_i = 1 / n(1 + ηᵀψ_i) and D, F, G averaged under p, is

    mean score = Dᵀη        φ = φ̃ − n V Fᵀη        Gᵀη = 0        Σ p_i ψ_i = 0.

The nested algorithm fails at the start, where 0 is usually outside the hull of the ψ_i. So we take
joint Newton steps in (β, φ, θ, η), of which the one-step estimator is the first. They leave out
second derivatives of ψ; Anderson's extrapolation makes up for that.

V is re-estimated at each step. Where summaries almost repeat one another that need not settle, and
V is then held at its first estimate, which is all that the paper asks of it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from cmlekit.estimate.families import NotIntegrable
from cmlekit.estimate.glm import expected_information, maximise, mean_score
from cmlekit.estimate.problem import Point
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import Solution, row_weights
from cmlekit.estimate.sums import Multiplier, sum_rows
from cmlekit.estimate.system import System

TOLERANCE = 1e-9
MAX_STEPS = 100
MEMORY = 10
BREAKDOWNS = (NotIntegrable, np.linalg.LinAlgError)


class NotSolved(ArithmeticError):
    def __init__(self, singular: bool) -> None:
        self.singular = singular


class _NewtonMap:
    """The Newton step as a function of the state (β, quantities, shift, scaled η)."""

    def __init__(self, start: System) -> None:
        self.start, self.problem, self.calls = start, start.problem, 0
        point = start.point
        self.ends = np.cumsum([len(point.beta), len(point.values), len(point.shift)])
        self.initial = np.concatenate([*point[:3], np.zeros(len(point.values))])
        self.step_slopes = start.sums.by_quantity[:, self.problem.stepped]
        self.latest = start
        self.table_variance: Array | None = None

    def unpack(self, state: Array) -> tuple[Point, Point, Multiplier]:
        """The estimate, the point with stepped cuts back at their anchors, and η."""
        start, stepped = self.start, self.problem.stepped
        beta, values, shift, eta = np.split(state, self.ends)
        estimate = start.point._replace(beta=beta, values=values, shift=shift)
        anchored = estimate._replace(values=np.where(stepped, start.point.values, values))
        offset = self.step_slopes @ (values - start.point.values)[stepped]
        return estimate, anchored, Multiplier(eta / start.scale, offset, start.sums.log_mass)

    def __call__(self, state: Array) -> Array:
        self.calls += 1
        start, problem = self.start, self.problem
        estimate, anchored, multiplier = self.unpack(state)
        sums = sum_rows(problem, anchored, multiplier=multiplier)
        sizes = [len(study.quantities) for study in problem.studies]
        mass = np.repeat(np.exp(sums.log_mass - start.sums.log_mass), sizes)
        sums.mean[:] += multiplier.offset / mass
        sums.by_quantity[:, problem.stepped] = self.step_slopes / mass[:, None]
        self.latest = system = System(
            problem, estimate, sums, start.redundancy, None, self.table_variance
        )

        to_reported = np.where(problem.reported, start.point.values - estimate.values, 0.0)
        to_maximum = np.zeros(len(estimate.beta))
        if problem.moments.integrated:
            score = mean_score(problem.family, problem.rows, estimate.beta)
            to_maximum = problem.likelihood.inverse_information @ score
        eta = multiplier.eta * mass
        move = system.solve(
            sums.mean
            + sums.by_beta @ to_maximum
            + sums.by_quantity @ to_reported
            + sums.outer @ eta
        )
        beta = to_maximum + move.beta if problem.moments.integrated else to_maximum
        eta_step = (move.eta - eta) / mass * start.scale
        step = np.concatenate([beta, to_reported + move.values, move.shift, eta_step])
        if not np.isfinite(step).all():
            raise NotIntegrable
        return step


def _accelerated(newton: _NewtonMap, damping: float, most: int) -> Array | None:
    state, step = newton.initial, newton(newton.initial)
    states, steps, reach = [state], [step], damping
    for _ in range(most):
        size = np.linalg.norm(step)
        if size < TOLERANCE:
            return state
        change = damping * step
        if len(states) > 1:
            moves, turns = np.diff(states, axis=0), np.diff(steps, axis=0)
            change -= np.linalg.lstsq(turns.T, step, rcond=1e-12)[0] @ (moves + damping * turns)
        trial = state + change * min(1.0, reach / np.linalg.norm(change))
        try:
            trial_step = newton(trial)
        except BREAKDOWNS:
            trial_step = np.full_like(step, np.inf)
        if np.linalg.norm(trial_step) > 2 * size:
            states, steps = [state], [step]
            reach = float(np.linalg.norm(trial - state)) / 3
            continue
        state, step, reach = trial, trial_step, min(damping, 2 * reach)
        states, steps = [*states[-MEMORY:], state], [*steps[-MEMORY:], step]
    return None


def _find_root(newton: _NewtonMap) -> Array:
    held = newton.start.table_variance
    for variance, damping, patience in ((None, 1.0, 0.4), (held, 1.0, 2), (held, 0.3, 2)):
        newton.table_variance = variance
        with suppress(*BREAKDOWNS):
            state = _accelerated(newton, damping, int(patience * MAX_STEPS))
            if state is not None:
                return state
    with suppress(*BREAKDOWNS):
        options = {"xtol": 1e-13, "factor": 0.1, "maxfev": 10 * MAX_STEPS}
        state = optimize.root(newton, newton.initial, method="hybr", options=options).x
        if np.linalg.norm(newton(state)) < TOLERANCE:
            return np.asarray(state)
    raise NotSolved(singular=newton.latest.df != newton.start.df)


def iterate(start: System) -> Solution:
    problem, newton = start.problem, _NewtonMap(start)
    with np.errstate(all="ignore"):
        estimate, anchored, multiplier = newton.unpack(_find_root(newton))
    final = newton.latest
    solution = Solution(estimate, start.covariance, multiplier, anchored, newton.calls)
    weights = row_weights(problem, solution)
    # A root that leans on the safeguarded logarithm is not a root of the real problem.
    violation = np.abs(start.scaled @ final.sums.mean).max()
    if weights.min() <= 0 or violation > 1e-8:
        raise NotSolved(singular=final.df != start.df)
    if start.redundancy.identities.size:
        estimate = estimate._replace(values=estimate.values - final.in_quantities(final.sums.mean))

    if not problem.moments.integrated:
        # The score equations are just identified, so β̂ is the fit under the weights.
        beta = maximise(problem.family, replace(problem.rows, counts=weights * problem.n))
        return replace(solution, estimate=estimate._replace(beta=beta))
    information = expected_information(problem.family, problem.rows, estimate.beta)
    likelihood = replace(problem.likelihood, information=information, score_variance=information)
    system = System(problem, anchored, sum_rows(problem, anchored), None, likelihood)
    return replace(solution, estimate=estimate, covariance=system.covariance)
