"""Synthetic houses, calibrated to what the paper prints about its Osaka samples.

A pool of plausible houses is reweighted until it gives the printed 2018 table, and tilted in price
to the 2019 mean. A sample of it is then adjusted to the printed regression, mean and SD of 2019.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

from cmlekit.aggregate import AggregateData
from cmlekit.describe.observed import Observations
from cmlekit.estimate.rows import Array

SIZE, PRICE_MEAN, PRICE_SD = 1565, 25.5, 16.3
AREA_UNITS = {"land": 100.0, "floor": 100.0}
POOL = 20_000


def synthetic_houses(summaries: AggregateData, published: pd.DataFrame) -> pd.DataFrame:
    rng = np.random.default_rng(2019)
    # The outcome's mean alone cannot help under this shift, so its column is the IPD-only fit.
    printed = published["estimate"]["Y"]
    houses = _covariates(rng)[printed.index[1:]]
    units = [AREA_UNITS.get(name, 1.0) for name in houses]
    design = np.column_stack([np.ones(POOL), houses / units])
    mean = np.maximum(PRICE_MEAN + PRICE_SD * design @ printed.to_numpy(), 4.0)
    houses.insert(0, "price", rng.gamma(mean / 4.5, 4.5) + 0.5)

    log_weights = _calibrate(houses, summaries)
    price = houses["price"].to_numpy()
    tilt = optimize.brentq(
        lambda t: special.softmax(log_weights + t * price) @ price - PRICE_MEAN, -1, 1
    )
    chosen = rng.choice(POOL, SIZE, p=special.softmax(log_weights + tilt * price))
    adjusted = _with_regression(price[chosen], design[chosen], printed.to_numpy())
    return houses.take(chosen).assign(price=adjusted).reset_index(drop=True)


def _covariates(rng: np.random.Generator) -> pd.DataFrame:
    """Spreads are those that the printed standard errors imply; zoning heaps on a few values."""
    size = rng.normal(size=POOL)
    zone = rng.choice(5, POOL, p=[0.06, 0.10, 0.74, 0.05, 0.05])
    new = rng.random(POOL) < 0.33
    return pd.DataFrame(
        {
            "time": np.ceil(rng.gamma(2.5, 6, POOL)),
            "land": 5 * np.ceil(np.exp(4.65 + 0.5 * size) / 5),
            "floor": 5 * np.ceil(np.exp(4.54 + 0.17 * size + rng.normal(0, 0.24, POOL)) / 5),
            "age": np.where(
                new, rng.integers(2, size=POOL), np.ceil(58 * rng.beta(1.5, 1.6, POOL))
            ),
            "breadth": (2 + rng.gamma(3, 1.17, POOL)).round(1),
            "coverage": np.array([0.4, 0.5, 0.6, 0.8, 0.8])[zone],
            "far": np.array([0.8, 1.0, 2.0, 2.0, 3.0])[zone]
            - 0.5 * ((zone == 2) & (rng.random(POOL) < 0.1)),
        }
    )


def _calibrate(houses: pd.DataFrame, summaries: AggregateData) -> Array:
    """Log weights, as even as can be, under which the pool nearly gives the printed means."""
    rows = Observations(houses)
    columns = []
    for summary in summaries._rows:
        inside = rows.mask(summary.subgroup)
        columns += [inside * (rows[summary.variable] - summary.value), inside - inside.mean()]
    gaps = np.array([column / column.std() for column in columns if column.any()])
    # The ridge lets the printed values be off by their rounding.
    ridge, eta = 0.01, np.zeros(len(gaps))
    for _ in range(8):
        weights = special.softmax(eta @ gaps)
        hessian = np.cov(gaps, aweights=weights) + ridge * np.eye(len(gaps))
        eta -= np.linalg.solve(hessian, gaps @ weights + ridge * eta)
    return np.asarray(eta @ gaps)


def _with_regression(price: Array, design: Array, printed: Array) -> Array:
    """Positive prices near `price`, with the printed coefficients, mean and SD."""
    centre, hat = design.mean(axis=0), np.linalg.pinv(design)
    # The smallest change, well inside their rounding, that centres the standardised outcome.
    fitted = PRICE_MEAN + PRICE_SD * design @ (
        printed - centre * (centre @ printed) / (centre @ centre)
    )
    for _ in range(200):
        residuals = np.maximum(price, 1.0)
        residuals -= design @ (hat @ residuals)
        price = fitted + residuals * np.sqrt(PRICE_SD**2 - fitted.var(ddof=1)) / residuals.std(
            ddof=1
        )
    return price
