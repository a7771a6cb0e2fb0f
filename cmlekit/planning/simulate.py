"""`simulate`: Monte Carlo studies, and their figures with Monte Carlo errors."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cmlekit.assemble.analysis import columns_needed
from cmlekit.assemble.model import Model
from cmlekit.assemble.settings import Settings
from cmlekit.checks.overlap import effective_size
from cmlekit.describe.columns import complete_rows, require_frame
from cmlekit.describe.encoding import encode
from cmlekit.describe.forms import FORMS
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, require_count, warn
from cmlekit.estimate.families import FAMILIES
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import BASELINE, text_array
from cmlekit.planning import design
from cmlekit.planning.design import FormsArgument, TrueShift
from cmlekit.planning.replicate import Batch, Experiment, Population, Sampler

# Seeds belong to batches and not to workers, so the number of workers changes nothing.
BATCH = 20
PILOT_ROWS = 50_000


def simulate(
    formula: str,
    population: pd.DataFrame | Sampler,
    *,
    n: int | Sequence[int],
    n_external: int | Sequence[int],
    coefficients: Sequence[float] | Mapping[str, float] | None = None,
    dispersion: float = 1.0,
    family: str = "gaussian",
    forms: FormsArgument = FORMS,
    true_shift: TrueShift = None,
    shift: str | None = None,
    marginals: bool = True,
    method: str = "one-step",
    moments: str = "model",
    drift: float | str = "auto",
    replications: int = 1000,
    seed: int = 0,
    n_jobs: int = 1,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Draw both studies many times, and measure each form's bias, efficiency and coverage.

    Parameters
    ----------
    population : rows to draw from with replacement, or a function (rng, size) -> DataFrame.
    n, n_external : the sizes of the IPD and of the external study. A list becomes a dimension.
    coefficients, dispersion : the true model, from which the outcome is drawn. The dispersion is
        σ² (gaussian) or 1/shape (gamma). Without coefficients the rows keep their own outcomes,
        and the truth is the fit to all of them.
    forms : names of forms, or a dict of label to a name or to a table of summaries without values.
    true_shift : the external population's log density ratio, such as {"x1": 0.5, "y": 0.2}.
    shift : the shift to fit. By default the terms of `true_shift`, or what
        method="robust" chooses; "" for none.
    marginals : whether every form also gets the overall summaries that identify the shift.
    n_jobs, client : joblib's number of workers, or a `distributed.Client` to run on.

    Returns `bias`, `sd`, `std_error`, `rmse`, `coverage` (of 95% intervals) and
    `relative_efficiency`, each with its Monte Carlo error as `*_mcse`; the median
    `implied_efficiency` of the standard errors; and counts of the fits that `failed` or `warned`.
    """
    settings = Settings(family, None, method, moments, drift)
    if FAMILIES[family].censored:
        raise CMLEError("simulate does not support family='cox'. Use plan, which does.")
    require_count("replications", replications, 2)
    require_count("seed", seed, 0)
    if not isinstance(dispersion, int | float) or not 0 < dispersion < math.inf:
        raise CMLEError(f"dispersion must be a positive number, not {dispersion!r}.")
    population = require_frame(population) if hasattr(population, "schema") else population
    if not isinstance(population, pd.DataFrame) and (
        not callable(population) or coefficients is None
    ):
        raise CMLEError(
            "population is a DataFrame, or a function (rng, size) that draws the covariates; "
            "with a function, give the true coefficients too."
        )
    sizes, external_sizes = _sizes("n", n), _sizes("n_external", n_external)
    fitted, read = design.fitted_shift(shift, true_shift, method), design.read_forms(forms)
    shift = design.true_terms(true_shift) if fitted is None else fitted
    seeds = np.random.SeedSequence(seed).spawn(1 + math.ceil(replications / BATCH))

    source = Population(formula, population, family, coefficients, dispersion)
    pilot = source.pool(np.random.default_rng(seeds[0]), PILOT_ROWS)
    own = [row for form in read.values() if not isinstance(form, str) for row in form]
    also = columns_needed(pilot, own, [shift, design.true_terms(true_shift)])
    model = Model(formula, pilot, Settings(family, moments=settings.moments), also)
    columns = list(dict.fromkeys([*model.outcomes, *model.covariates, *also]))
    _check_pilot(model, true_shift)
    truth = model.coefficients(model.likelihood.beta)
    if coefficients is None:
        rows = pd.DataFrame(complete_rows(model.data, columns)[columns])
        source = Population(formula, rows, family, None, dispersion)
    else:
        truth = design.coefficient_vector("coefficients", coefficients, model.names)
    templates = {BASELINE: list[Summary]()} | {
        label: design.template(model, form, shift if marginals else "")
        for label, form in read.items()
    }
    experiment = Experiment(
        source,
        true_shift,
        fitted,
        templates,
        columns,
        model.names,
        sizes,
        external_sizes,
        settings,
    )
    counts = [min(BATCH, replications - start) for start in range(0, replications, BATCH)]
    batches = _collect(_run(experiment, seeds[1:], counts, n_jobs, client), replications, progress)

    figures = np.concatenate([batch.figures for batch in batches])
    dataset = _performance(figures, truth).assign_coords(
        n=sizes,
        n_external=external_sizes,
        form=text_array(list(templates)),
        parameter=text_array(model.names),
    )
    dataset.attrs = {
        "formula": formula,
        "family": family,
        "shift": "chosen from each form" if fitted is None else fitted,
        "method": method,
        "moments": settings.moments,
        "replications": replications,
        "seed": seed,
        "failures": _report(sum((batch.failures for batch in batches), Counter()), figures),
    }
    given = {"n": n, "n_external": n_external}
    return dataset.squeeze([name for name, size in given.items() if np.ndim(size) == 0])


def _sizes(argument: str, given: Any) -> list[int]:
    sizes = list(given) if np.ndim(given) else [given]
    for size in sizes or [given]:
        require_count(argument, size, 2)
    return [int(size) for size in dict.fromkeys(sizes)]


def _check_pilot(model: Model, true_shift: TrueShift) -> None:
    lower = model.data.iloc[np.argsort(model.rows.predictor(model.likelihood.beta))]
    lower = lower.iloc[: len(lower) * 2 // 3]
    for terms in ([model.parsed.response], model.parsed.terms):
        whole, part = encode(terms, model.data)[1], encode(terms, lower)[1]
        for name, ours, theirs in zip(whole.names, whole(lower), part(lower), strict=False):
            if whole.names == part.names and not np.allclose(ours, theirs):
                raise CMLEError(
                    f"{name} depends on the sample, so its coefficient has no fixed truth. "
                    "Compute it as a column of the population first."
                )
    share = effective_size(design.selection_weights(model.data, true_shift)) / len(model.data)
    if share < 0.1:
        warn(
            f"true_shift puts its weight on {share:.1%} of the population, so the external rows "
            "repeat a few of them. Use a smaller shift."
        )


def _run(
    experiment: Experiment, seeds: list[Any], counts: list[int], n_jobs: int, client: Any
) -> Iterator[Batch]:
    if client is not None:
        shared = client.scatter([experiment], hash=False)[0]
        futures = client.map(Experiment.run, [shared] * len(seeds), seeds, counts, pure=False)
        return (future.result() for future in futures)
    from joblib import Parallel, delayed

    if n_jobs != -1:
        require_count("n_jobs", n_jobs)
    jobs = (delayed(experiment.run)(*job) for job in zip(seeds, counts, strict=True))
    return iter(Parallel(n_jobs, return_as="generator")(jobs))


def _collect(batches: Iterator[Batch], total: int, progress: bool) -> list[Batch]:
    from tqdm.auto import tqdm

    collected = []
    with tqdm(desc="Simulating", total=total, leave=False, disable=not progress) as bar:
        for batch in batches:
            collected.append(batch)
            bar.update(len(batch.figures))
    return collected


def _report(failures: Counter[str], figures: Array) -> str:
    if not failures:
        return ""
    total, reasons = figures[..., 0, 0].size, failures.most_common()
    message = (
        f"{failures.total()} of {total} fits failed. They are counted in `failed` and left out of "
        f"the other figures. The commonest cause ({reasons[0][1]} fits): {reasons[0][0]}"
    )
    if failures.total() == total:
        raise CMLEError(message)
    warn(message)
    return "\n".join(f"{count}: {reason}" for reason, count in reasons[:20])


def _performance(figures: Array, truth: Array) -> xr.Dataset:
    """Morris, White and Crowther's (2019) measures, with Monte Carlo errors by the delta method."""
    dims = ("replication", "n", "n_external", "form", "parameter")
    estimate, std_error, warned, reach = (
        xr.DataArray(a, dims=dims) for a in np.moveaxis(figures, 4, 0)
    )
    error, done = estimate - truth, estimate.notnull()

    def mean(values: xr.DataArray) -> xr.DataArray:
        return values.where(done).mean("replication")

    def mcse(values: xr.DataArray) -> xr.DataArray:
        return values.where(done).std("replication", ddof=1) / done.sum("replication") ** 0.5

    with warnings.catch_warnings():  # a cell in which every fit failed is NaN
        warnings.simplefilter("ignore", RuntimeWarning)
        square = (error - mean(error)) ** 2
        baseline = error.isel(form=0).broadcast_like(error)
        baseline = (baseline - mean(baseline)) ** 2
        covered = abs(error) <= reach * std_error
        sd, rmse = error.std("replication", ddof=1), mean(error**2) ** 0.5
        efficiency = mean(baseline) / mean(square)
        measures = {
            "bias": (mean(error), mcse(error)),
            "sd": (sd, mcse(square) / (2 * sd)),
            "std_error": (mean(std_error), mcse(std_error)),
            "rmse": (rmse, mcse(error**2) / (2 * rmse)),
            "coverage": (mean(covered), mcse(covered)),
            "relative_efficiency": (
                efficiency,
                efficiency * mcse(baseline / mean(baseline) - square / mean(square)),
            ),
        }
        dataset = xr.Dataset({"truth": ("parameter", truth)})
        for name, (value, value_error) in measures.items():
            dataset[name], dataset[f"{name}_mcse"] = value, value_error
        dataset["implied_efficiency"] = ((std_error.isel(form=0) / std_error) ** 2).median(
            "replication"
        )
    dataset["failed"] = (~done).isel(parameter=0).sum("replication")
    dataset["warned"] = warned.isel(parameter=0).sum("replication").astype(int)
    return dataset.transpose(*dims[1:])
