"""Draws of the coefficients, labelled, and handed to ArviZ."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from cmlekit.assemble.analysis import Analysis
from cmlekit.errors import EstimationError, warn
from cmlekit.estimate.drift import Posterior
from cmlekit.estimate.resample import bootstrap, matrix_root
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import Estimates, text_array

NOTE = "Independent draws, not MCMC: there is one chain, and R-hat does not apply."


def normal_draws(estimates: Estimates, draws: int, seed: int | None) -> xr.Dataset:
    noise = _noise(np.random.default_rng(seed), estimates.covariance, estimates.df, draws)
    source = "normal approximation" if estimates.df is None else "t approximation"
    return _labelled(estimates.estimate + noise, estimates.names, source, 0)


def _noise(rng: np.random.Generator, covariance: Array, df: Array | None, draws: int) -> Array:
    noise = rng.standard_normal((draws, len(covariance))) @ matrix_root(covariance).T
    if df is None:
        return noise
    # One quantile of the scale per draw gives each coefficient its own t, and keeps correlations.
    return noise * np.sqrt(df / special.chdtri(df, rng.random((draws, 1))))


def posterior_draws(
    analysis: Analysis, posterior: Posterior, draws: int, seed: int | None
) -> xr.Dataset:
    """The shares first, then the coefficients given them."""
    rng, model = np.random.default_rng(seed), analysis.model
    nodes = rng.choice(len(posterior.weights), draws, p=posterior.weights)
    values = np.tile(model.coefficients(model.likelihood.beta), (draws, 1))
    for node, fit in enumerate(posterior.fits):
        own = nodes == node
        values[own] += fit.move + _noise(rng, fit.covariance, fit.df, int(own.sum()))
    labelled = _labelled(values, model.names, "posterior over the share borrowed", 0)
    labelled["share"] = ("chain", "draw", "source"), posterior.shares[nodes][None]
    return labelled.assign_coords(source=text_array(list(analysis.shifts)))


def bootstrap_draws(analysis: Analysis, draws: int, seed: int | None, progress: bool) -> xr.Dataset:
    from tqdm.auto import tqdm

    system = analysis.start.system if analysis.components else None
    refits = bootstrap(analysis.problem, system, analysis.solve, draws, seed)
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
