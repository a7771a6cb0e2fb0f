"""The regularised incomplete gamma function for one shape and many arguments.

It is the slowest step of a gamma or Poisson fit. The shape is the same in every row, so for long
arrays we tabulate it once and interpolate, which is good to about 1e-12.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from cmlekit.estimate.rows import Array

KNOTS = 2048


def incomplete_gamma(shape: float, log_z: Array, *, by_shape: bool = False) -> Array:
    """P(shape, z), or its derivative in the shape."""
    if log_z.size < KNOTS / 2 or shape < 0.5:
        return _exact(shape, log_z, by_shape)
    return _interpolant(float(shape), by_shape)(log_z)


def _exact(shape: float, log_z: Array, by_shape: bool) -> Array:
    z = np.exp(log_z)
    if not by_shape:
        return special.gammainc(shape, z)
    # The derivative has no closed form; a central difference is good to about 1e-10.
    step = 1e-5 * min(shape, np.sqrt(shape))
    return (special.gammainc(shape + step, z) - special.gammainc(shape - step, z)) / (2 * step)


@lru_cache(maxsize=32)
def _interpolant(shape: float, by_shape: bool) -> Callable[[Array], Array]:
    first = np.log(special.gammaincinv(shape, 1e-16))
    width = (np.log(special.gammainccinv(shape, 1e-16)) - first) / KNOTS
    nodes = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
    values = _exact(shape, first + width * (np.arange(KNOTS + 1) + nodes[:, None]), by_shape)
    coefficients = np.linalg.solve(np.vander(nodes), values)

    def interpolate(log_z: Array) -> Array:
        position = np.clip((log_z - first) / width, 0, KNOTS)
        knot = position.astype(np.intp)
        position -= knot
        result = coefficients[0].take(knot, mode="clip")
        for coefficient in coefficients[1:]:
            result *= position
            result += coefficient.take(knot, mode="clip")
        return result

    return interpolate
