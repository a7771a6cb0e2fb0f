"""Weights exp(θᵀφ) under which each φ has mean zero: entropy balancing, or MAIC's weights."""

import numpy as np
from scipy import special

from cmlekit.estimate.rows import Array


def calibrate(terms: Array, counts: Array) -> Array | None:
    """For φ (s, n) of about unit scale. None if no positive weights exist.

    θ minimises log Σ exp(θᵀφ), which is convex. The weights have mean 1 under `counts`.
    """
    theta = np.zeros(len(terms))

    def objective(at: Array) -> float:
        return float(special.logsumexp(at @ terms, b=counts))

    for _ in range(100):
        weights = np.exp(theta @ terms - objective(theta))
        mean = terms @ (weights * counts)
        if np.abs(mean).max(initial=0) < 1e-9:
            return np.asarray(weights * counts.sum())
        centred = terms - mean[:, None]
        step = np.linalg.lstsq(centred * (weights * counts) @ centred.T, mean, rcond=1e-12)[0]
        for _ in range(30):
            if objective(theta - step) <= objective(theta) + 1e-12:
                break
            step /= 2
        theta -= step
        if np.abs(theta).max() > 1e3:
            break
    return None
