"""Draws of the coefficients, labelled, and handed to ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from cmlekit.assemble.analysis import Analysis
from cmlekit.errors import EstimationError, warn
from cmlekit.estimate.resample import bootstrap, matrix_root
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import Estimates, text_array

NOTE = "Independent draws, not MCMC: there is one chain, and R-hat does not apply."


def normal_draws(estimates: Estimates, draws: int, seed: int | None) -> xr.Dataset:
    noise = np.random.default_rng(seed).standard_normal((draws, len(estimates.names)))
    values = estimates.estimate + noise @ matrix_root(estimates.covariance).T
    return _labelled(values, estimates.names, "normal approximation", 0)


def bootstrap_draws(
    analysis: Analysis, method: str, draws: int, seed: int | None, progress: bool
) -> xr.Dataset:
    from tqdm.auto import tqdm

    system = analysis.start.system if analysis.components else None
    refits = bootstrap(analysis.problem, system, method == "iterated", draws, seed)
    shown = tqdm(refits, "Bootstrap", draws, leave=False, disable=not progress)
    values = [analysis.model.coefficients(beta) for beta in shown if beta is not None]
    if len(values) < draws:
        message = (
            f"{draws - len(values)} of {draws} bootstrap refits failed and are left out, so the "
            "fit is unstable. Run diagnose to see why."
        )
        if not values:
            raise EstimationError(message)
        warn(message)
    return _labelled(
        np.array(values), analysis.model.names, "Bayesian bootstrap", draws - len(values)
    )


def _labelled(values: Array, names: tuple[str, ...], source: str, failed: int) -> xr.Dataset:
    return xr.Dataset(
        {"estimate": (("chain", "draw", "parameter"), values[None])},
        {"chain": [0], "draw": np.arange(len(values)), "parameter": text_array(names)},
        {
            "draws_from": source,
            "note": NOTE,
            "failed_draws": failed,
            "inference_library": "cmlekit",
        },
    )


def as_arviz(posterior: xr.Dataset) -> Any:
    """InferenceData under ArviZ 0.x, and the DataTree that took its place in 1.x."""
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})
