"""`plan`: what each form of summary would be worth, from the individual rows alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cmlekit.api import fit_quietly
from cmlekit.assemble.analysis import columns_needed, own_values
from cmlekit.assemble.model import Model
from cmlekit.assemble.settings import Settings
from cmlekit.assemble.sharing import rows_in_study
from cmlekit.checks.residuals import quick_checks
from cmlekit.checks.structure import too_many
from cmlekit.describe.columns import require_frame
from cmlekit.describe.forms import FORMS, SURVIVAL_FORMS, fill
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import DEFAULT_STUDY, Summary
from cmlekit.describe.summary_table import frame_of
from cmlekit.errors import CMLEError, listing, suggest, warn
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import text_array
from cmlekit.planning import design
from cmlekit.planning.design import FormsArgument, TrueShift
from cmlekit.read.files import write_csv
from cmlekit.read.grids import Source
from cmlekit.show.sheet import Sheet, Tabular
from cmlekit.show.tables import plan_sheet

STRATA = (2, 3, 4, 5, 6, 8, 10)
MULTIPLES = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16)
# Fewer rows than this in a stratum, and the predicted gain is not to be had.
STRATUM_ROWS = 20


class Plan(Tabular):
    """The predicted worth of each form of summary, best first. Get one from `plan`.

    `dataset` holds `relative_efficiency` and `ceiling` at the planned size, `by_size` and
    `ceiling_by_size` on `n_external`, and `by_strata` on the number of outcome strata.
    """

    def __init__(self, dataset: xr.Dataset, templates: dict[str, list[Summary]]) -> None:
        self.dataset, self._templates = dataset, templates

    @property
    def ranking(self) -> "pd.Series[float]":
        """Each form's geometric mean efficiency over the coefficients other than the intercept."""
        return self.dataset["score"].to_series()

    def to_frame(self) -> pd.DataFrame:
        """Relative efficiencies by form and coefficient. The last row is the ceiling."""
        frame = pd.DataFrame(self.dataset["relative_efficiency"].to_pandas(), copy=True)
        frame.loc["External rows (ceiling)"] = self.dataset["ceiling"].values
        return frame

    def blank_table(self, path: Source | None = None, *, form: str | None = None) -> pd.DataFrame:
        """The table for the other study's authors to fill in: the best form, or the one named.

        They fill in `n`, `value` and, if they round, `decimals`. With a path it is written as CSV.
        """
        form = str(self.ranking.index[0]) if form is None else form
        if form not in self._templates:
            raise CMLEError(f"The plan has no form {form!r}. {suggest(str(form), self._templates)}")
        frame = frame_of(row._replace(n=math.nan, form=form) for row in self._templates[form])
        frame = frame.drop(columns=["se", *["model"] * (not frame["model"].any())])
        if path is not None:
            write_csv(frame, path)
        return frame

    def plot(self, parameters: Sequence[str] | None = None) -> Any:
        """The gain against the external size, and against the number of outcome strata."""
        from cmlekit.show.plan_plot import plot_plan

        return plot_plan(self.dataset, parameters)

    def _sheet(self) -> Sheet:
        return plan_sheet(self.dataset)


def plan(
    formula: str,
    data: pd.DataFrame,
    *,
    n_external: float,
    family: str = "gaussian",
    forms: FormsArgument = FORMS,
    shift: str | None = None,
    true_shift: TrueShift = None,
    moments: str = "model",
    method: str = "one-step",
    drift: float | str = "auto",
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    shared: bool | str = False,
) -> Plan:
    """Predict the efficiency that each form of summary of `n_external` rows would bring.

    `shift` is the shift that you will fit, and every form gets the overall summaries that identify
    it. The populations are taken to be alike unless `true_shift` says how they differ. `forms` and
    `true_shift` are as for `simulate`. `shared` is True if our rows will be in the study, or a
    column that marks those that will. With method="robust" and drift="auto", the prediction is
    for a table that turns out to agree closely with our rows.
    """
    if (
        isinstance(n_external, bool)
        or not isinstance(n_external, int | float | np.number)
        or not 0 < n_external < math.inf
    ):
        raise CMLEError(f"n_external must be the other study's size, not {n_external!r}.")
    fitted, read = design.fitted_shift(shift, true_shift, method), design.read_forms(forms)
    # Nothing is iterated here: that would not change a predicted variance.
    method = "one-step" if method == "iterated" else method
    settings = Settings(
        family, fitted, method, moments, drift, weights, cluster, strata, {DEFAULT_STUDY: shared}
    )
    shift = design.true_terms(true_shift) if fitted is None else fitted
    own = [row for form in read.values() if not isinstance(form, str) for row in form]
    data = require_frame(data)
    also = columns_needed(data, own, [shift, design.true_terms(true_shift)])
    forecast = _Forecast(Model(formula, data, settings, also), fitted, true_shift, n_external)
    model, sizes = forecast.model, [n_external * multiple for multiple in MULTIPLES]

    if model.family.censored and forms is FORMS:
        read = design.read_forms(SURVIVAL_FORMS)
    templates = {label: design.template(model, form, shift) for label, form in read.items()}
    by_size = [forecast.efficiencies(label, rows, sizes) for label, rows in templates.items()]
    levels = len(np.unique(model.response))
    counts = [k for k in STRATA if k == 2 or k <= min(levels, len(model.rows) / STRATUM_ROWS)]
    by_strata: dict[int, Array] = {}
    for k in [] if model.family.censored else counts:
        name = f"X|Y {k}"
        gains = forecast.efficiencies(name, design.template(model, name, shift), [n_external])[0]
        if by_strata and name in forecast.crowded:
            break
        by_strata[k] = gains
    if crowded := [label for label in templates if label in forecast.crowded]:
        reason = forecast.crowded[crowded[0]]
        warn(f"The gain predicted for {listing(crowded)} is too hopeful. {reason}")
    for caution in forecast.cautions:
        warn(caution)
    dataset = xr.Dataset(
        {
            "by_size": (("form", "n_external", "parameter"), by_size),
            "ceiling_by_size": (("n_external", "parameter"), [forecast.ceiling(N) for N in sizes]),
            "by_strata": (
                ("strata", "parameter"),
                np.reshape(list(by_strata.values()), (-1, len(model.names))),
            ),
            "summaries": ("form", [len(rows) for rows in templates.values()]),
        },
        {
            "form": text_array(list(templates)),
            "n_external": sizes,
            "strata": list(by_strata),
            "parameter": text_array(model.names),
        },
        {
            "formula": formula,
            "family": family,
            "shift": "chosen from each form" if fitted is None else fitted,
            "method": method,
            "moments": settings.moments,
            "nobs": len(model.rows),
            "n_external": n_external,
            "synthetic": int(model.synthetic),
        },
    )
    planned = dataset.sel(n_external=n_external, drop=True)
    dataset["relative_efficiency"], dataset["ceiling"] = (
        planned["by_size"],
        planned["ceiling_by_size"],
    )
    slopes = [name for name in model.names if name != "Intercept"] or list(model.names)
    logs = np.log(planned["by_size"].sel(parameter=slopes).values)
    dataset["score"] = "form", np.exp(logs.mean(axis=1))
    order = np.argsort(-dataset["score"].values.round(9), kind="stable")
    return Plan(dataset.isel(form=order), templates)


class _Forecast:
    """Our own rows, reweighted by the true shift, stand in for the other study's."""

    def __init__(
        self, model: Model, shift: str | None, true_shift: TrueShift, planned: float
    ) -> None:
        self.model, self.shift, self.planned = model, shift, planned
        self.weights = design.selection_weights(model.data, true_shift) * model.rows.counts
        self.weights /= self.weights.sum()
        self.external = model.observations
        marks = rows_in_study(model, DEFAULT_STUDY, planned)
        self.inside = 0.0 if marks is None else marks.sum()
        self.cautions: dict[str, None] = {}
        self.crowded: dict[str, str] = {}
        if true_shift or model.settings.weights:
            size = max(len(model.rows), 50_000)
            picks = np.cumsum(self.weights)[:-1].searchsorted((np.arange(size) + 0.5) / size)
            self.external = Observations(model.data.take(picks))

    def efficiencies(self, label: str, template: list[Summary], sizes: Sequence[float]) -> Array:
        model, result = self.model, np.full((len(sizes), len(self.model.names)), np.nan)
        try:
            table = fill(
                self.external, [row for row in template if model.reads_directly(row)], 1.0
            )[0]
            if fitted := [row for row in template if not model.reads_directly(row)]:
                twin = Model(
                    model.formula,
                    self.external.data,
                    Settings(model.family.name, moments="empirical"),
                )
                table += own_values(twin, fitted)
            for index, size in enumerate(sizes):
                if size < self.inside:
                    continue
                sized = [row._replace(n=float(size)) for row in table]
                fit = fit_quietly(model, sized, {DEFAULT_STUDY: self.shift})
                result[index] = fit._estimates.relative_efficiency
                if size == self.planned and (found := too_many(fit._with_rows("plan")[0])):
                    self.crowded[label] = found.message
        except CMLEError as error:
            self.cautions[
                f"There is no prediction for {label}, so its figures are NaN. {error}"
            ] = None
            return result
        if np.nanmax(result) > 1 + 1e-9:
            self.cautions |= {
                each.message: None for each in quick_checks(fit._with_rows("plan")[0])
            }
        return result

    def ceiling(self, size: float) -> Array:
        """Pooling the external rows with the shift known: their information is Var*(score)."""
        model, rows = self.model, self.model.rows
        scores = model.likelihood.row_scores(model.family, rows, slice(None))[0][: len(model.names)]
        ours = len(rows) * np.atleast_2d(np.cov(scores, ddof=0, aweights=rows.counts))
        theirs = max(size - self.inside, 0) * np.atleast_2d(
            np.cov(scores, ddof=0, aweights=self.weights)
        )
        alone, pooled = (
            model.coefficient_covariance(np.linalg.pinv(i)) for i in (ours, ours + theirs)
        )
        gain = np.diag(alone) / np.diag(pooled) - 1
        if model.sampling.surveyed:  # our rows are then worth fewer independent ones
            designed = fit_quietly(model, (), {})._estimates.std_error ** 2
            inverse = model.likelihood.inverse_information
            gain *= designed / np.diag(
                model.coefficient_covariance(inverse @ ours @ inverse / len(rows) ** 2)
            )
        return np.asarray(1 + gain)
