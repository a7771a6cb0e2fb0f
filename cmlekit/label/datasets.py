"""The datasets of a fit, of a comparison and of a table of summaries."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.linalg import block_diag

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.borrowing import worth
from cmlekit.describe.summary import Summary, distinct
from cmlekit.errors import CMLEError, suggest
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import Solution, ipd_only
from cmlekit.label.terms import describe_terms

BASELINE = "IPD only"
LABELLED_DIMS = ("component", "shift_term", "unreported", "source")
MAX_CELLS = 20_000_000
SHARES = np.linspace(0, 1, 21).round(2)


class Estimates(NamedTuple):
    """The coefficients alone, which most callers want without the cost of a dataset.

    `df` is None where tests and intervals use the normal distribution.
    """

    names: tuple[str, ...]
    estimate: Array
    covariance: Array
    relative_efficiency: Array
    df: Array | None = None

    @property
    def std_error(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @classmethod
    def of_solution(cls, analysis: Analysis, solution: Solution) -> "Estimates":
        model = analysis.model
        covariance = model.coefficient_covariance(solution.covariance)
        alone, size = model.likelihood.covariance(analysis.problem.n), len(model.names)
        if not analysis.problem.plain:
            found = analysis.start.system.found if analysis.components else None
            alone = (
                found.spread[:size, :size] / analysis.problem.n if found else solution.covariance
            )
        baseline = model.coefficient_covariance(alone)
        efficiency = np.diag(baseline) / np.maximum(np.diag(covariance), 1e-300)
        return cls(
            model.names,
            model.coefficients(solution.estimate.beta),
            covariance,
            efficiency,
            solution.df,
        )

    @classmethod
    def of_dataset(cls, dataset: xr.Dataset) -> "Estimates":
        arrays = (
            dataset[name].values for name in ("estimate", "covariance", "relative_efficiency")
        )
        estimate, covariance, efficiency = arrays
        df = dataset["df"].values if "df" in dataset else None
        return cls(
            tuple(dataset["parameter"].values.tolist()), estimate, covariance, efficiency, df
        )


def text_array(texts: Sequence[str]) -> Array:
    return np.array(texts, dtype=object)


def component_coords(summaries: Sequence[Summary]) -> dict[str, Any]:
    fields = ("study", "statistic", "variable", "stratum", "model")
    return {
        "component": text_array([f"{summary.study}: {summary}" for summary in summaries]),
        **{f: ("component", text_array([getattr(s, f) for s in summaries])) for f in fields},
    }


def fit_dataset(
    analysis: Analysis,
    solution: Solution,
    estimates: Estimates,
    compatibility: tuple[float, int, float],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    reported, components = analysis.problem.reported, analysis.components
    fitted = analysis.in_own_units(solution.estimate.values)
    eta = solution.multiplier.eta / np.array([component.equation_unit for component in components])
    shift, shift_error = _shift_estimates(analysis, solution)
    # A coefficient that the study left out is estimated for centred regressors, so it is not shown.
    unreported = [i for i in np.flatnonzero(~reported) if not components[i].summary.model]
    hidden = [components[index].summary for index in unreported]
    dataset = xr.Dataset(
        {
            "estimate": ("parameter", estimates.estimate),
            "std_error": ("parameter", estimates.std_error),
            "relative_efficiency": ("parameter", estimates.relative_efficiency),
            "covariance": (("parameter", "other_parameter"), estimates.covariance),
            "reported": ("component", np.array([summary.value for summary in analysis.summaries])),
            "fitted": ("component", fitted[reported]),
            "eta": ("component", eta[reported]),
            "shift_estimate": ("shift_term", shift),
            "shift_std_error": ("shift_term", shift_error),
            "unreported_estimate": ("unreported", fitted[unreported]),
            "compatibility_statistic": compatibility[0],
            "compatibility_df": compatibility[1],
            "compatibility_pvalue": compatibility[2],
        },
        {
            "parameter": text_array(estimates.names),
            "other_parameter": text_array(estimates.names),
            "shift_term": text_array(analysis.shift_labels),
            "unreported": component_coords(hidden)["component"],
            **component_coords(analysis.summaries),
        },
        {**attrs, "terms": describe_terms(analysis.model)},
    )
    if estimates.df is not None:
        dataset["df"] = "parameter", estimates.df
    dataset = dataset.assign(_our_rows_alone(analysis, estimates))
    if analysis.model.settings.robust:
        dataset = dataset.assign(_borrowing(analysis, solution, estimates))
        dataset = dataset.assign_coords(share=SHARES, source=text_array(list(analysis.shifts)))
    return dataset


def _our_rows_alone(analysis: Analysis, estimates: Estimates) -> dict[str, Any]:
    model = analysis.model
    if analysis.components:
        solution = ipd_only(analysis.problem, model.to_coefficients)
        estimates = estimates._replace(
            estimate=model.coefficients(solution.estimate.beta),
            covariance=model.coefficient_covariance(solution.covariance),
            df=solution.df,
        )
    found = {"estimate": estimates.estimate, "std_error": estimates.std_error, "df": estimates.df}
    return {f"ipd_{name}": ("parameter", v) for name, v in found.items() if v is not None}


def _borrowing(analysis: Analysis, solution: Solution, estimates: Estimates) -> dict[str, Any]:
    """What each study is worth, and the fit if every study had each share in turn."""
    shares, people = worth(analysis, solution)
    path = np.array([[estimates.estimate, estimates.std_error, estimates.df]] * len(SHARES))
    mass = np.full(len(SHARES), np.nan)
    if drift := solution.drift:
        alone = analysis.model.coefficients(analysis.problem.likelihood.beta)
        fits = (drift.at(np.full(len(shares), share)) for share in SHARES)
        path = np.array([[alone + f.move, np.sqrt(np.diag(f.covariance)), f.df] for f in fits])
        grid, cumulative, _ = drift.distribution(drift.basis)
        edges = np.interp((SHARES[1:] + SHARES[:-1]) / 2, grid, cumulative)
        mass = np.diff(edges, prepend=0.0, append=1.0)
    return {
        "share_borrowed": ("source", shares),
        "effective_size": ("source", people),
        "share_posterior": ("share", mass),
        **{
            f"{name}_by_share": (("share", "parameter"), path[:, index])
            for index, name in enumerate(("estimate", "std_error", "df"))
        },
    }


def sensitivity_frame(dataset: xr.Dataset, alpha: float) -> pd.DataFrame:
    if "share" not in dataset.dims:
        raise CMLEError("sensitivity needs a fit made with method='robust'. Fit again with that.")
    path = xr.Dataset({n: dataset[f"{n}_by_share"] for n in ("estimate", "std_error", "df")})
    table = wald_table(path, alpha)
    # How far the interval is from holding 0; its sign is the conclusion.
    margins = np.maximum(table["lower"].values, -table["upper"].values).T
    turns = np.full(len(margins), np.nan)
    for index, margin in enumerate(margins):
        if (changed := (margin > 0) != (margin[0] > 0)).any():
            i = int(changed.argmax())
            turns[index] = SHARES[i - 1] + SHARES[1] * margin[i - 1] / (margin[i - 1] - margin[i])
    table = table.assign(posterior=dataset["share_posterior"], turning_point=("parameter", turns))
    return table.drop_vars("z").to_dataframe(dim_order=("parameter", "share"))


def _shift_estimates(analysis: Analysis, solution: Solution) -> tuple[Array, Array]:
    """A term that the summaries do not determine has an infinite standard error."""
    if not analysis.shift_labels:
        return np.empty(0), np.empty(0)
    system, status = analysis.start
    free = np.count_nonzero(system.free)
    mapping = block_diag(*(shift.to_coefficients for shift in analysis.shifts.values()))
    variance = np.diag(mapping @ system.nuisance_covariance[free:, free:] @ mapping.T)
    unseen = np.linalg.norm(mapping @ system.unidentified[:, free:].T, axis=1)
    unknown = (unseen > 1e-4 * np.linalg.norm(mapping, axis=1)) | (status != "converged")
    return mapping @ solution.estimate.shift, np.where(unknown, np.inf, np.sqrt(np.abs(variance)))


def stack_forms(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """One dataset with a `form` dimension. A label that a form lacks is NaN there."""
    parts = list(datasets.values())
    union = {
        dim: text_array(list(dict.fromkeys(label for part in parts for label in part[dim].values)))
        for dim in LABELLED_DIMS
        if dim in parts[0].dims
    }
    described = [str(name) for name in parts[0].coords if name not in parts[0].dims]
    aligned = [part.drop_vars(described).reindex(union) for part in parts]
    forms = pd.Index(list(datasets), name="form", dtype=object)
    stacked = xr.concat(
        aligned, forms, data_vars="all", join="exact", combine_attrs="drop_conflicts"
    )
    for name in described:
        found = {
            c: v for p in parts for c, v in zip(p["component"].values, p[name].values, strict=True)
        }
        stacked.coords[name] = "component", text_array([found[c] for c in union["component"]])
    stacked.attrs = {
        k: v for k, v in stacked.attrs.items() if k not in ("cautions", "notes", "shift")
    }
    return stacked


def chosen_parameters(dataset: xr.Dataset, parameters: Sequence[str] | None) -> list[str]:
    known = dataset["parameter"].values.tolist()
    if parameters is None:
        return list(known)
    chosen = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    for name in chosen or [""]:
        if name not in known:
            raise CMLEError(f"There is no coefficient {name!r}. {suggest(str(name), known)}")
    return chosen


def critical_value(alpha: float, df: Any = None) -> Any:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise CMLEError(
            f"alpha must lie between 0 and 1, as 0.05 for 95% intervals, not {alpha!r}."
        )
    return float(-special.ndtri(alpha / 2)) if df is None else -special.stdtrit(df, alpha / 2)


def two_sided(z: Any, df: Any = None) -> Any:
    return 2 * (special.ndtr(-abs(z)) if df is None else special.stdtr(df, -abs(z)))


def wald_table(dataset: xr.Dataset, alpha: float) -> xr.Dataset:
    estimate, error, df = dataset["estimate"], dataset["std_error"], dataset.get("df")
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    reach = critical_value(alpha, df) * error
    table = xr.Dataset(
        {
            "estimate": estimate,
            "std_error": error,
            "z": z,
            "pvalue": two_sided(z, df),
            "lower": estimate - reach,
            "upper": estimate + reach,
        }
    )
    return table if df is None else table.assign(df=df)


def coefficient_frame(dataset: xr.Dataset, alpha: float = 0.05) -> pd.DataFrame:
    table = wald_table(dataset, alpha).assign(relative_efficiency=dataset["relative_efficiency"])
    return table.to_dataframe(dim_order=dataset["estimate"].dims)


def summaries_dataset(summaries: Sequence[Summary]) -> xr.Dataset:
    """Values by variable and stratum, and by study and statistic where the table has several."""
    rows = distinct(summaries)
    labels = {
        "study": [row.study for row in rows],
        "statistic": ["mean" if row.statistic == "proportion" else row.statistic for row in rows],
        "variable": [
            f"{row.variable} in {row.model}"
            if row.model
            else f"{row.variable} at {row.time:g}"
            if row.time
            else row.variable
            for row in rows
        ],
        "stratum": [row.stratum for row in rows],
    }
    codes = {dim: pd.factorize(text_array(values)) for dim, values in labels.items()}
    if (cells := math.prod(len(levels) for _, levels in codes.values())) > MAX_CELLS:
        raise CMLEError(
            f"These summaries would fill a grid of {cells:,} cells, nearly all empty, and the "
            f"limit is {MAX_CELLS:,}. Use to_frame(), or select one study first."
        )
    place = tuple(index for index, _ in codes.values())
    dataset = xr.Dataset(coords={dim: levels for dim, (_, levels) in codes.items()})
    for name in ("value", "decimals", "se"):
        grid = np.full([len(levels) for _, levels in codes.values()], np.nan)
        grid[place] = np.array([getattr(row, name) for row in rows], dtype=float)
        dataset[name] = tuple(codes), grid
    dataset["n"] = "study", list({row.study: row.n for row in rows}.values())
    return dataset.squeeze([dim for dim in ("study", "statistic") if dataset.sizes[dim] == 1])


def setting_attrs(analysis: Analysis) -> dict[str, Any]:
    model, shifts = analysis.model, analysis.shift_formulas
    shift = "; ".join(f"{study}: {formula or 'none'}" for study, formula in shifts.items())
    return {
        "formula": model.formula,
        "family": model.family.name,
        "method": model.settings.method,
        "moments": model.settings.moments,
        "shift": shift if len(set(shifts.values())) > 1 else next(iter(shifts.values()), ""),
        "nobs": len(model.rows),
        "synthetic": int(model.synthetic),
        **model.settings.design,
        **({"shared": str(dict(model.settings.shared))} if model.settings.shared else {}),
        **({"drift": str(model.settings.drift)} if model.settings.robust else {}),
    }
