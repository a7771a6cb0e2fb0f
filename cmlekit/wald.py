"""Joint Wald tests and confidence sets, with degrees of freedom where a fit has them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmlekit.checks.agreement import ChiSquareTest
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import Estimates


class FTest(ChiSquareTest):
    """The Wald statistic, whose ratio to `df` is referred to F on `df` and `df_denom`."""

    df_denom: float

    def __str__(self) -> str:
        ratio = self.statistic / self.df
        return f"F = {ratio:.2f} on {self.df} and {self.df_denom:.3g} df, p = {self.pvalue:.2g}"


@dataclass(frozen=True)
class ConfidenceSet:
    """The Wald ellipsoid (β − centre)ᵀ covariance⁻¹ (β − centre) ≤ critical_value."""

    centre: "pd.Series[float]"
    covariance: pd.DataFrame
    critical_value: float

    def __contains__(self, beta: Any) -> bool:
        values = pd.Series(beta)[self.centre.index] if hasattr(beta, "keys") else beta
        distance = (self.centre - np.asarray(values, dtype=float)).to_numpy()
        return _chi_square(distance, self.covariance.to_numpy()).statistic <= self.critical_value


def _chi_square(distance: Array, covariance: Array) -> ChiSquareTest:
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = eigenvalues > 1e-14
    scores = (distance / scale) @ vectors[:, kept]
    return ChiSquareTest.of(np.sum(scores**2 / eigenvalues[kept]), int(kept.sum()))


def wald_test(estimates: Estimates, matrix: Array, target: Array) -> ChiSquareTest:
    """The denominator's df is the least among the coefficients that the hypothesis involves."""
    distance = matrix @ estimates.estimate - target
    test = _chi_square(distance, matrix @ estimates.covariance @ matrix.T)
    if estimates.df is None or not test.df:
        return test
    denominator = float(estimates.df[matrix.any(axis=0)].min())
    pvalue = special.fdtrc(test.df, denominator, test.statistic / test.df)
    result = FTest(test.statistic, test.df, float(pvalue))
    result.df_denom = denominator
    return result


def joint_limit(estimates: Estimates, alpha: float) -> float:
    size = len(estimates.names)
    if estimates.df is None:
        return float(special.chdtri(size, alpha))
    return float(size * special.fdtri(size, estimates.df.min(), 1 - alpha))
