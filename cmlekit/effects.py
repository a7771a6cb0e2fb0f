"""`Effect`: a marginal effect, in our population or in a study's. And predictions for rows."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.marginal import Averages, Linearised, Predictor, errors
from cmlekit.assemble.model import Model
from cmlekit.assemble.population import Population, population_of
from cmlekit.checks.balance import doubts
from cmlekit.checks.overlap import effective_size
from cmlekit.describe.columns import is_numeric, is_time, numeric_values
from cmlekit.describe.summary import Z_95
from cmlekit.errors import CMLEError, require_choice, suggest, warn
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import Solution, ipd_only
from cmlekit.label.datasets import critical_value, setting_attrs, text_array
from cmlekit.label.terms import factor_levels, variable_of
from cmlekit.reporting import Reported
from cmlekit.show.sheet import Sheet
from cmlekit.show.wording import beside_our_own

Scale = Literal["difference", "ratio", "odds ratio", "mean"]
SCALES = ("difference", "ratio", "odds ratio", "mean")


class Effect(Reported):
    """Get one from `Fit.effect`. A ratio's `std_error` is that of its logarithm."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset

    def _datasets(self) -> dict[str, xr.Dataset]:
        return beside_our_own(self.dataset)

    def _sheet(self) -> Sheet:
        return self._journal()


def _averages(
    analysis: Analysis,
    solution: Solution,
    study: str | None,
    people: Population,
    time: float | None,
) -> Averages:
    predictor = Predictor(analysis.model, solution, time)
    stated = [
        summary
        for summary in analysis.summaries
        if summary.study == study and summary.time == time and time and not summary.subgroup
    ]
    free = study is not None and time in analysis.shifts[study].times
    usable = free and stated and 0 < stated[0].value < 1
    return Averages(predictor, people, stated[0] if usable else None)


def marginal_effect(
    analysis: Analysis,
    solution: Solution,
    variable: str,
    study: str | None,
    scale: str,
    values: Sequence[Any] | None,
    time: float | None,
    versus: Sequence[float] | None,
    cautions: str,
) -> Effect:
    model = analysis.model
    require_choice("scale", scale, SCALES)
    names, frames = _versions(model, variable, values)
    labels = [f"{variable}: {name}" for name in names]
    if scale != "mean":
        labels = [f"{label} vs {names[0]}" for label in labels[1:]]
    if versus is not None and (scale == "mean" or len(labels) > 1):
        raise CMLEError("versus needs one contrast. Choose two values, with the common arm first.")
    people = population_of(analysis, study)
    variables, own_level = {}, False
    for prefix, fit in (
        ("", solution),
        ("ipd_", ipd_only(analysis.problem, model.to_coefficients)),
    ):
        means = _averages(analysis, fit, study, people, time)
        found, own_level = _contrasts(model, means.of(frames), scale), means.own_level
        columns = _anchored(found.value, *errors(analysis, fit, found), versus, scale)
        for name, column in zip(("estimate", "std_error", "df"), columns, strict=True):
            if column is not None:
                variables[prefix + name] = "parameter", column
    if versus is not None:
        labels += [f"{variable}: {names[1]} vs the study's treatment, through {names[0]}"]
    dataset = xr.Dataset(variables, {"parameter": text_array(labels)})
    dataset["relative_efficiency"] = (dataset["ipd_std_error"] / dataset["std_error"]) ** 2
    if np.allclose(dataset["ipd_std_error"], dataset["std_error"], rtol=1e-6, atol=0):
        dataset = dataset.drop_vars([name for name in variables if name.startswith("ipd_")])
    said = [] if study is None else doubts(analysis, study, people)
    for doubt in said:
        warn(doubt)
    # A table that cannot sharpen the coefficients still describes its population.
    inherited = [line for line in cautions.splitlines() if "summaries cannot help" not in line]
    notes = _notes(model, variable, study, people, own_level, versus is not None)
    dataset.attrs = setting_attrs(analysis) | {
        "quantity": _quantity(model, scale, time),
        "transported": int(study is not None),
        "logged": int("ratio" in scale),
        "levels_only": int(scale == "mean"),
        "population": "our population" if study is None else f"the population of {study}",
        "cautions": "\n".join([*inherited, *said]),
        "notes": "\n".join(notes),
    }
    return Effect(dataset)


def _versions(
    model: Model, variable: str, values: Sequence[Any] | None
) -> tuple[list[str], list[pd.DataFrame]]:
    """Our rows with the variable at each value, the reference first."""
    if not isinstance(variable, str) or variable not in model.covariates:
        raise CMLEError(
            f"The model has no variable {variable!r}. {suggest(str(variable), model.covariates)}"
        )
    data = pd.DataFrame(model.data[model.covariates])
    if values is None:
        values = _levels(model, variable)
    if values is None:
        if is_time(data[variable]):
            raise CMLEError(f"{variable!r} holds times. Give two of them as values=.")
        raised = data.assign(**{variable: numeric_values(model.data, variable) + 1})
        return ["as observed", "+1"], [model.data, raised]
    if (
        isinstance(values, str)
        or not hasattr(values, "__len__")
        or len(set(values)) < max(len(values), 2)
    ):
        raise CMLEError(
            f"values needs two or more different ones, reference first, not {values!r}."
        )
    if is_numeric(model.data, variable) and not is_time(data[variable]):
        seen = numeric_values(model.data, variable)
        for value in values:
            if isinstance(value, int | float) and not seen.min() <= value <= seen.max():
                warn(
                    f"{variable} = {value:g} is outside our rows, {seen.min():g} to {seen.max():g}."
                )
    names = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return names, [data.assign(**{variable: value}) for value in values]


def _levels(model: Model, variable: str) -> list[Any] | None:
    """None for a quantity. The model's own reference comes first."""
    for factor, levels in factor_levels(model).items():
        if variable_of(factor) == variable:
            coded = [any(f"{factor}[T.{level}]" in n for n in model.names) for level in levels]
            return [
                level for _, level in sorted(zip(coded, levels, strict=True), key=lambda p: p[0])
            ]
    present = model.data[variable].drop_duplicates().sort_values().tolist()
    in_strata = any(variable in term.names for term in model.parsed.strata)
    measured = is_numeric(model.data, variable) or is_time(model.data[variable])
    return present if len(present) == 2 or in_strata or not measured else None


def _contrasts(model: Model, means: Linearised, scale: str) -> Linearised:
    mean = means.value
    if scale == "mean":
        return means
    if scale == "odds ratio" and model.family.name not in ("binomial", "cox"):
        raise CMLEError("An odds ratio needs a binary outcome. Use scale='ratio' or 'difference'.")
    if scale == "ratio" and (mean <= 0).any():
        raise CMLEError("A ratio needs positive means, and one is not. Use scale='difference'.")
    value, slope = mean, np.ones(len(mean))
    if scale == "ratio":
        value, slope = np.log(mean), 1 / mean
    elif scale == "odds ratio":
        value, slope = special.logit(mean), 1 / (mean * (1 - mean))
    against_first = np.eye(len(mean))[1:] - np.eye(len(mean))[0]
    return means.mapped(against_first @ value, against_first * slope)


def _anchored(
    value: Array, covariance: Array, df: Array | None, versus: Sequence[float] | None, scale: str
) -> tuple[Array, Array, Array | None]:
    """Bucher's indirect comparison, as one more row."""
    error = np.sqrt(np.maximum(np.diag(covariance), 0))
    if versus is None:
        return value, error, df
    try:
        estimate, lower, upper = map(float, versus)
    except (TypeError, ValueError):
        estimate = lower = upper = np.nan
    if not (0 if "ratio" in scale else -np.inf) < lower < estimate < upper < np.inf:
        raise CMLEError(
            f"versus is the published {scale} against the common arm, with its 95% interval: "
            f"(estimate, lower, upper), not {versus!r}."
        )
    if "ratio" in scale:
        estimate, lower, upper = np.log([estimate, lower, upper])
    total = np.hypot(error, (upper - lower) / (2 * Z_95))
    df = None if df is None else np.append(df, df * (total / error) ** 4)
    return np.append(value, value - estimate), np.append(error, total), df


def _quantity(model: Model, scale: str, time: float | None) -> str:
    kinds = {"binomial": "Risk", "cox": "Survival"}
    kind = kinds.get(model.family.name, "Mean")
    name = {"mean": kind, "odds ratio": "Odds ratio" + " of survival" * (kind == "Survival")}
    text = name.get(scale, f"{kind} {scale}")
    return f"{text} at {time:g}" if time else text


def _notes(
    model: Model, variable: str, study: str | None, people: Population, own: bool, anchored: bool
) -> list[str]:
    notes = ["The model's predictions are averaged over our rows."]
    if study is not None:
        size = effective_size(people.weights * model.rows.counts)
        level = "the study's, from its table" if own else "taken to be ours, at equal covariates"
        notes = [
            f"The model's predictions are averaged over our rows, weighted to resemble the study "
            f"(effective size {size:.0f} of {len(model.rows)}). The outcome's level is {level}."
        ]
        own_terms = (set(term.variables(model.data)) for term in model.parsed.terms)
        if not any(variable in names and len(names) > 1 for names in own_terms):
            notes.append(f"The model has no interaction with {variable}, so nothing modifies it.")
    if anchored:
        notes.append("The last row takes the published effect from ours, through the common arm.")
    return [*notes, "It is causal only if the model holds every confounder."]


def predictions(
    analysis: Analysis,
    solution: Solution,
    data: pd.DataFrame,
    study: str | None,
    time: float | None,
    alpha: float | None,
) -> pd.DataFrame:
    """With an interval, made on the scale of the link, unless `alpha` is None."""
    means = _averages(analysis, solution, study, population_of(analysis, study), time)
    predictor = means.predictor
    eta, design, stratum = predictor.at(data)
    eta = eta + means.intercept
    mean, slope = predictor.mean(eta)
    if alpha is None:
        return pd.DataFrame({"estimate": mean}, data.index)
    error, df = np.empty(len(data)), np.full(len(data), np.inf)
    level, size = means.level(), len(design)
    for code in np.unique(stratum):
        # η is the row's own xᵀβ plus a part that all rows of a stratum share.
        by_beta, moves = predictor.through_baseline(np.ones(1), np.array([code]))
        shared = level._replace(
            by_coefficients=level.by_coefficients + by_beta, by_rows=level.by_rows + moves
        )
        parts = (np.vstack([np.zeros((size, each.shape[1])), each]) for each in shared[2:])
        stack = Linearised(
            np.zeros(size + 1), np.vstack([np.eye(size), shared.by_coefficients]), *parts
        )
        covariance, freedom = errors(analysis, solution, stack)
        rows = np.vstack([design, np.ones(len(data))])[:, stratum == code]
        error[stratum == code] = np.sqrt(np.einsum("ij,ij->j", rows, covariance @ rows))
        if freedom is not None:
            df[stratum == code] = freedom[np.diag(covariance) > 0].min()
    reach = critical_value(alpha, df) * error
    lower, upper = np.sort([predictor.mean(eta + sign * reach)[0] for sign in (-1, 1)], axis=0)
    columns = {"estimate": mean, "std_error": np.abs(slope) * error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, data.index)
