"""Smooth functions of the linear predictor, computed at a few points and interpolated."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from cmlekit.estimate.rows import Array

Functions = Callable[[Array], list[Array]]
TOLERANCE = 1e-11


def interpolated(functions: Functions, low: float, high: float, most: float) -> Functions:
    """Chebyshev series on at most `most` points, or `functions` itself if they do not converge.

    Each array that `functions` returns has the argument along its last axis.
    """
    middle, half = (low + high) / 2, max((high - low) / 2, 1e-9)
    for count in (count for count in (40, 80, 160) if count <= most):
        points = chebpts1(count)
        transform = chebvander(points, count - 1) * np.append(1.0, np.full(count - 1, 2.0)) / count
        series = [values @ transform for values in functions(middle + half * points)]
        if all(map(_has_converged, series)):
            return lambda x: _evaluate(series, (x - middle) / half)
    return functions


def _evaluate(series: list[Array], x: Array) -> list[Array]:
    count = series[0].shape[-1]
    basis = chebvander(x, count - 1).T
    return [(s.reshape(-1, count) @ basis).reshape(*s.shape[:-1], len(x)) for s in series]


def _has_converged(series: Array) -> bool:
    sizes = np.abs(series)
    return bool((sizes[..., -4:].max(axis=-1) <= TOLERANCE * (sizes.max(axis=-1) + 0.01)).all())
