"""θ̃: the shift and the unreported quantities, by two-step GMM at (β̃, φ̃).

The paper minimises ‖Σψ‖², which is won by sending every weight to zero. Here the weights have mean
1, h is standardised, and ψ̄ is weighted by Ω⁻, roughly at first and then properly.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from cmlekit.estimate.cuts import anchor_cuts
from cmlekit.estimate.families import NotIntegrable
from cmlekit.estimate.problem import Point, Problem
from cmlekit.estimate.rows import Array
from cmlekit.estimate.sums import Sums, sum_rows
from cmlekit.estimate.system import System

# "boundary": θ is pressed against the edge of the region where the shifted density integrates.
Status = Literal["converged", "runaway", "boundary"]

# Beyond this many rows, the rough first step runs on a sample of them.
ROUGH_ROWS = 1500
# Log weights with this SD, and a standard error larger still, are on their way to infinity.
FAR = 2.0
# θ is sought again, this often at most, while it moves a cut by more than a median's SE.
ANCHOR_ROUNDS = 4
# The cautious start: its rows, its ridge on θ, and the effective share of rows that it keeps.
CAUTIOUS_ROWS = 20_000
PENALTY = 0.1
LEAST_SHARE = 0.5


class Start(NamedTuple):
    system: System
    status: Status


def linearise(problem: Problem, point: Point) -> System:
    return System(problem, point, sum_rows(problem, point))


def find_start(problem: Problem) -> Start:
    system, status = (_cautious_start if problem.sampling.corrected else best_start)(problem)
    return Start(system if problem.plain else system.with_influence(), status)


def _cautious_start(problem: Problem) -> Start:
    """For the robust fit: weights that go only as far towards the study as our rows can bear.

    The linear step covers the rest of the way, and what that misses counts as drift.
    """
    sample = replace(problem, rows=problem.rows.thinned(CAUTIOUS_ROWS))
    point = anchor_cuts(sample, problem.origin, settle=False)
    if len(point.shift) or (~problem.reported & ~problem.stepped).any():
        system = linearise(sample, point)
        point = _minimise(system, ridge=0.1, tolerance=0.3, penalty=sample.n * PENALTY)[1]
        for index, (_, _, part) in enumerate(problem.blocks):
            while _effective_share(sample, index, point.shift) < LEAST_SHARE:
                point.shift[part] *= 0.9
    return Start(linearise(problem, anchor_cuts(problem, point, settle=True)), "converged")


def _effective_share(problem: Problem, study: int, shift: Array) -> float:
    return problem.n / float(problem.rows.counts @ problem.shift_weights(study, shift) ** 2)


def best_start(problem: Problem) -> Start:
    point = _rough_start(problem)[0] if len(problem.origin.shift) else problem.origin
    point = anchor_cuts(problem, point, settle=True)
    system = linearise(problem, point)
    if not len(point.shift) and not (system.free & ~problem.stepped).any():
        return Start(system, "converged")
    median_error = np.sqrt(np.pi / 2 / problem.n)
    for _ in range(ANCHOR_ROUNDS):
        checked, final, status = _minimise(system, ridge=1e-6, tolerance=0.05)
        # Anchors follow θ. Left where the rough θ put them, they would pass its error on to β̂.
        anchored = final
        if status == "converged" and _near(final):
            anchored = anchor_cuts(problem, final, settle=False)
        try:
            system = linearise(problem, anchored)
        except NotIntegrable:
            system, status = linearise(problem, checked), "boundary"
        if status != "converged" or abs(anchored.values - final.values).max() < median_error:
            break
    # A parameter far out on its way to infinity stops moving ψ̄, and so seems to have converged.
    lost = not _near(final) and system.weakest_shift[0] > np.linalg.norm(final.shift)
    return Start(system, "runaway" if lost and status == "converged" else status)


def _near(point: Point) -> bool:
    return bool(np.linalg.norm(point.shift) <= FAR)


def _rough_start(problem: Problem) -> tuple[Point, System, Status]:
    """θ roughly, with the system that it was sought from."""
    if len(problem.patterns) > 2 * ROUGH_ROWS:
        with suppress(NotIntegrable, np.linalg.LinAlgError):
            sample = problem.rows.spanning(problem.likelihood.beta, ROUGH_ROWS)
            point, system, status = _rough_start(replace(problem, rows=sample))
            # The sample may lack a rare subgroup, and then its θ is no guide.
            if status == "converged" and system.weakest_shift[0] < 0.5 and _near(point):
                return point, system, status
    point = problem.origin
    for _ in range(2 if (problem.stepped & ~problem.reported).any() else 1):
        system = linearise(problem, anchor_cuts(problem, point, settle=False))
        point, _, status = _minimise(system, ridge=0.1, tolerance=0.3)
    return point, system, status


def _minimise(
    system: System, *, ridge: float, tolerance: float, penalty: float = 0.0
) -> tuple[Point, Point, Status]:
    """Levenberg–Marquardt on n ψ̄ᵀΩ⁻ψ̄ + penalty ‖θ‖², until the step is `tolerance` SEs.

    Returns the last point that was evaluated, and that point after the last small step.
    """
    problem, point, sums = system.problem, system.point, system.sums
    eigenvalues, vectors = np.linalg.eigh(system.omega)  # rounding can leave one below 0
    whiten = (vectors * np.sqrt(problem.n / (np.abs(eigenvalues) + ridge))).T @ system.scaled
    stepped = whiten @ sums.by_quantity[:, system.free & problem.stepped]
    if stepped.size:  # these cuts stay at their anchors, and absorb what their slopes can
        whiten -= stepped @ np.linalg.lstsq(stepped, whiten, rcond=1e-10)[0]
    smooth = np.flatnonzero(system.free & ~problem.stepped)

    def moved(step: Array) -> Point:
        values = point.values.copy()
        values[smooth] += step[: len(smooth)]
        return point._replace(values=values, shift=point.shift + step[len(smooth) :])

    pulled = np.sqrt(penalty) * np.eye(len(smooth) + len(point.shift))[len(smooth) :]

    def misfit(sums: Sums, point: Point) -> Array:
        return np.append(whiten @ sums.mean, np.sqrt(penalty) * point.shift)

    radius, blocked = 1.0, False
    for _ in range(80):
        residual = misfit(sums, point)
        jacobian = whiten @ np.hstack([sums.by_quantity[:, smooth], sums.by_shift])
        jacobian = np.vstack([jacobian, pulled])
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        seen = singular > 1e-8 * singular.max(initial=1e-2)
        pull, singular, right = left[:, seen].T @ residual, singular[seen], right[seen]
        step, distance = -(pull / singular) @ right, np.sqrt(pull @ pull)
        if distance < tolerance and step @ step < 0.01:
            return point, moved(step), "converged"
        damping = 1e-3 * singular.min() ** 2
        while step @ step > radius**2:
            damping *= 3
            step = -(pull * singular / (singular**2 + damping)) @ right
        trial, length = moved(step), np.sqrt(step @ step)
        try:
            trial_sums = sum_rows(problem, trial, full=False)
        except NotIntegrable:
            radius, blocked = length / 4, True
        else:
            gain = residual @ residual - np.sum(misfit(trial_sums, trial) ** 2)
            promised = residual @ residual - np.sum((residual + jacobian @ step) ** 2)
            if gain > 0:
                point, sums = trial, trial_sums
            if gain < 0.25 * promised:
                radius, blocked = length / 3, False
            elif gain > 0.75 * promised:
                radius = min(2.0, max(radius, 2 * length))
        if radius < 1e-5:
            return point, point, "boundary" if blocked else "converged"
    return point, point, "boundary" if blocked else "runaway"
