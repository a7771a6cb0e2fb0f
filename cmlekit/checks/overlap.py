"""Do a few rows carry the weights?"""

import numpy as np
from scipy import special

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.finding import Finding, combine, grade
from cmlekit.estimate.rows import Array


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def pareto_k(weights: Array) -> float:
    """The shape of the weights' upper tail; −inf if it takes only a few values, and so is bounded.

    This is Zhang and Stephens' (2009) estimate, with the tail length and the weak prior of
    Pareto-smoothed importance sampling.
    """
    size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    top = np.sort(weights / weights.max())[-size - 1 :]
    tail = top[1:] - top[0]
    quartile = tail[max(int(size / 4 + 0.5) - 1, 0)]
    if np.count_nonzero(np.diff(top) > 1e-9 * top[1:]) < max(5, size / 2) or quartile <= 0:
        return -np.inf
    count = 30 + int(np.sqrt(size))
    rates = 1 / tail[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    rate = rates @ special.softmax(size * (np.log(-rates / shapes) - shapes - 1))
    return float((size * np.log1p(-rate * tail).mean() + 5) / (size + 10))


def shift_weights(analysis: Analysis) -> dict[str, Array]:
    problem, theta = analysis.problem, analysis.start.system.point.shift
    return {
        f"shift weights of {study}"
        if len(analysis.shifts) > 1
        else "shift weights": problem.shift_weights(index, theta)
        for index, (study, shift) in enumerate(analysis.shifts.items())
        if shift.names
    }


def overlap(weights: dict[str, Array], *, tails: bool = True) -> Finding:
    """Without `tails`, only the effective sample size, which needs no sort."""
    findings = [_judge(name, values, tails) for name, values in weights.items()]
    smallest = min(finding.value for finding in findings)
    return combine(Finding("ok", smallest, " ".join(f.message for f in findings)), *findings)


def _judge(name: str, weights: Array, tails: bool) -> Finding:
    size, k = effective_size(weights), pareto_k(weights) if tails else -np.inf
    share = size / len(weights)
    message = f"The {name} have an effective sample size of {size:.0f} of {len(weights)}"
    if tails:
        message += f" and Pareto k = {k:.2f}" if np.isfinite(k) else " and a bounded tail"
    status = grade(
        fail=share < 0.1 and (size < 50 or k > 0.7),
        warn=(share < 0.2 and size < 200) or (share < 0.3 and k > 0.7),
    )
    if status != "ok":
        message += (
            ". A few rows stand in for the study's population, which barely overlaps ours, so the "
            "intervals may be too narrow. Use method='robust' or summaries of a subgroup more like "
            "our sample, or report the IPD-only fit"
        )
    return Finding(status, size, message + ".")
