"""`Fit`: one estimate, under statsmodels' names, with its tables and plots."""

from collections.abc import Sequence
from functools import cached_property
from importlib import metadata
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from cmlekit import wald
from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.population import Population, population_of
from cmlekit.checks.agreement import ChiSquareTest, compatibility_test
from cmlekit.checks.balance import balance_frame
from cmlekit.checks.overlap import effective_size
from cmlekit.checks.report import run_checks
from cmlekit.describe.columns import require_frame
from cmlekit.describe.formulas import linear_hypothesis
from cmlekit.diagnostics import Diagnostics
from cmlekit.effects import Effect, Scale, marginal_effect, predictions
from cmlekit.errors import CMLEError, require_choice, require_count
from cmlekit.estimate.solution import Solution, row_weights
from cmlekit.label import draws as labelled_draws
from cmlekit.label import storage
from cmlekit.label.datasets import (
    BASELINE,
    Estimates,
    critical_value,
    fit_dataset,
    sensitivity_frame,
    setting_attrs,
    two_sided,
)
from cmlekit.read.grids import Source
from cmlekit.reporting import Reported
from cmlekit.show.journal import methods_paragraph
from cmlekit.show.sheet import Sheet
from cmlekit.show.tables import compatibility_of, fit_sheet
from cmlekit.show.wording import Labels, beside_our_own
from cmlekit.wald import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DrawKind = Literal["normal", "bootstrap"]


class Result(Reported):
    """What a fit and a comparison share: views of `dataset`."""

    @cached_property
    def dataset(self) -> xr.Dataset:  # type: ignore[override]
        """Everything that was estimated, labelled."""
        return self._build_dataset()

    def _build_dataset(self) -> xr.Dataset:
        raise NotImplementedError

    def _draws(self, kind: DrawKind, draws: int, seed: int | None, progress: bool) -> xr.Dataset:
        raise NotImplementedError

    def to_arviz(
        self,
        kind: DrawKind = "normal",
        *,
        draws: int = 1000,
        seed: int | None = 0,
        progress: bool = True,
    ) -> Any:
        """Draws of the coefficients, as `posterior.estimate`, for ArviZ.

        They come from the normal approximation, or from a Bayesian bootstrap that refits once per
        draw. A robust fit's come from the posterior over the share borrowed, which is
        `posterior.share`. They are independent and not MCMC, so R-hat does not apply.
        """
        require_choice("kind", kind, ("normal", "bootstrap"))
        require_count("draws", draws)
        posterior = self._draws(kind, draws, seed, progress)
        return labelled_draws.as_arviz(
            posterior.assign_attrs(synthetic=self.dataset.attrs["synthetic"])
        )

    def save(self, path: Source) -> None:
        """Write the results, and no individual rows, as netCDF. `cmlekit.load` reads them."""
        raise NotImplementedError


class Fit(Result):
    """A regression sharpened by summaries. Get one from `fit`, `compare` or `load`."""

    _fitted: tuple[Analysis, Solution] | None = None
    _estimates: Estimates
    _attrs: dict[Any, Any]
    compatibility: ChiSquareTest
    """The test that the summaries and the data agree: `statistic`, `df`, `pvalue`."""

    @classmethod
    def _labelled(
        cls, analysis: Analysis, solution: Solution, cautions: list[str], notes: list[str]
    ) -> "Fit":
        fit = cls()
        fit._fitted = analysis, solution
        fit._estimates = Estimates.of_solution(analysis, solution)
        fit._attrs = setting_attrs(analysis) | {"cautions": "\n".join(cautions)}
        fit._attrs |= {"notes": "\n".join(notes)} if notes else {}
        fit.compatibility = ChiSquareTest.of(0.0, 0)
        if analysis.components:
            fit.compatibility = compatibility_test(analysis.start.system)
        return fit

    @classmethod
    def _from_dataset(cls, dataset: xr.Dataset) -> "Fit":
        fit = cls()
        fit.dataset, fit._estimates, fit._attrs = (
            dataset,
            Estimates.of_dataset(dataset),
            dataset.attrs,
        )
        fit.compatibility = compatibility_of(dataset)
        return fit

    def _with_rows(self, what: str) -> tuple[Analysis, Solution]:
        if self._fitted is None:
            raise CMLEError(
                f"{what} needs the individual data (IPD), which a saved result does not hold. "
                "Fit again from the data."
            )
        return self._fitted

    def _build_dataset(self) -> xr.Dataset:
        return fit_dataset(
            *self._with_rows("dataset"), self._estimates, self.compatibility, self._attrs
        )

    def _datasets(self) -> dict[str, xr.Dataset]:
        return beside_our_own(self.dataset)

    def _sheet(self) -> Sheet:
        return fit_sheet(self.dataset)

    def _series(self, values: Any) -> "pd.Series[float]":
        return pd.Series(values, index=list(self._estimates.names), copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        return self._series(self._estimates.estimate)

    @property
    def bse(self) -> "pd.Series[float]":
        return self._series(self._estimates.std_error)

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided, from the normal distribution, or from t where the fit has a df."""
        return self._series(two_sided((self.params / self.bse).to_numpy(), self._estimates.df))

    @property
    def relative_efficiency(self) -> "pd.Series[float]":
        """The IPD-only variance of each coefficient over its variance here."""
        return self._series(self._estimates.relative_efficiency)

    @property
    def nobs(self) -> int:
        return int(self._attrs["nobs"])

    @property
    def weights(self) -> "pd.Series[float]":
        """Empirical-likelihood weights, summing to one. They describe our own population."""
        analysis, solution = self._with_rows("weights")
        return pd.Series(
            row_weights(analysis.problem, solution), analysis.model.data.index, name="weight"
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        reach = critical_value(alpha, self._estimates.df) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def cov_params(self) -> pd.DataFrame:
        names = list(self._estimates.names)
        return pd.DataFrame(self._estimates.covariance, names, names, copy=True)

    def confidence_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """The joint Wald set for all coefficients. Ask `beta in fit.confidence_set()`."""
        critical_value(alpha)
        return ConfidenceSet(
            self.params, self.cov_params(), wald.joint_limit(self._estimates, alpha)
        )

    def wald_test(self, r_matrix: Any) -> ChiSquareTest:
        """Test Rβ = q, given as text such as "x1 = 0, x2 = x3", a matrix R, or a pair (R, q)."""
        return wald.wald_test(self._estimates, *linear_hypothesis(r_matrix, self._estimates.names))

    def sensitivity(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each estimate and interval as the share borrowed goes from 0 to 1. For method="robust".

        `posterior` is the probability of each share. `turning_point` is the share at which the
        interval comes to hold 0 or stops holding it, and NaN if the conclusion never changes.
        """
        return sensitivity_frame(self.dataset, alpha)

    def plot_sensitivity(
        self,
        parameters: Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
        labels: Labels = None,
    ) -> Any:
        """`sensitivity` as one panel per coefficient, and one for the posterior of the share."""
        from cmlekit.show.sensitivity import plot_sensitivity

        return plot_sensitivity(self.dataset, parameters, alpha, exponentiate, labels)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        population: str | None = None,
        times: float | Sequence[float] | None = None,
    ) -> Any:
        """The fitted mean of the formula's response, for new rows or for the rows used.

        It is for a person in our population, unless `population` names a study whose table gives
        the outcome a level of its own. The result's `attrs["population"]` says which. With
        `interval` it is a DataFrame with the confidence interval of that mean. A Cox model gives
        the relative hazard exp(xᵀβ), or with `times` the survival probability at each.
        """
        analysis, solution = self._with_rows("predict")
        model = analysis.model
        rows = model.data if data is None else require_frame(data)
        if data is None and model.trials is not None:
            rows = rows.iloc[np.unique(model.trials[model.data.kept], return_index=True)[1]]
        result: Any
        if times is None and population is None and not interval:
            design, offset = model.design_at(rows)
            eta = self._estimates.estimate @ design + offset
            result = pd.Series(model.family.mean(eta), rows.index)
        else:
            asked = np.array(times, dtype=object)
            found = {
                time: predictions(
                    analysis, solution, rows, population, time, alpha if interval else None
                )
                for time in np.atleast_1d(asked).tolist()
            }
            result = {time: each if interval else each["estimate"] for time, each in found.items()}
            result = pd.concat(result, axis=1, names=["time"]) if asked.ndim else result[times]
        result.attrs["population"] = "ours" if population is None else population
        return result

    def effect(
        self,
        variable: str,
        *,
        population: str | None = None,
        scale: Scale = "difference",
        values: Sequence[Any] | None = None,
        time: float | None = None,
        versus: Sequence[float] | None = None,
    ) -> Effect:
        """The change in the mean outcome if everyone had one value of `variable` and not another.

        population : a study's name, or None for ours.
        scale : "difference", "ratio" or "odds ratio"; "mean" gives the risks or means themselves.
        values : those to compare, reference first. By default its levels, or a rise of one unit.
        time : for a Cox model, when survival is compared.
        versus : (estimate, lower, upper) of the study's own treatment against the same reference,
            on the same scale, for an anchored indirect comparison.
        """
        return marginal_effect(
            *self._with_rows("effect"), variable, population, scale, values, time, versus,
            self._attrs["cautions"],
        )  # fmt: skip

    def _population(self, what: str, study: str | None) -> tuple[Analysis, str, Population]:
        analysis = self._with_rows(what)[0]
        if study is None and len(analysis.shifts) != 1:
            raise CMLEError(
                f"{what} needs one study, and this fit has {list(analysis.shifts) or 'none'}. "
                "Fit with a table, and name its study."
            )
        study = next(iter(analysis.shifts)) if study is None else study
        return analysis, study, population_of(analysis, study)

    def population_weights(self, study: str | None = None) -> "pd.Series[float]":
        """The weights, summing to one, that make our rows resemble the study's population.

        They follow a shift that you stated, and otherwise match the table as MAIC does.
        """
        analysis, _, people = self._population("population_weights", study)
        weights = people.weights * analysis.model.rows.counts / analysis.problem.n
        series = pd.Series(weights, analysis.model.data.index, name="weight")
        series.attrs["effective_size"] = effective_size(weights)
        return series

    def balance(self, study: str | None = None) -> pd.DataFrame:
        """Each published value beside ours, before and after `population_weights`.

        The differences are in SDs of our rows. With several studies and none named, all are given.
        """
        studies = list(self._with_rows("balance")[0].shifts)
        if study is None and len(studies) > 1:
            return pd.concat({each: self.balance(each) for each in studies}, names=["study"])
        return balance_frame(*self._population("balance", study))

    def plot_balance(
        self, study: str | None = None, *, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """`balance` as a Love plot, with the largest differences first."""
        from cmlekit.show.check_plots import plot_balance
        from cmlekit.show.style import mark_synthetic

        ax = plot_balance(self.balance(study), labels or {}, ax)
        return mark_synthetic(ax, self._attrs["synthetic"])

    def methods(self) -> str:
        """A paragraph for a manuscript: what was done and assumed, with the citation."""
        return methods_paragraph(self.dataset, metadata.version("cmlekit"))

    def diagnose(self) -> Diagnostics:
        """Whether this fit can be trusted, which summary is at fault, and what to do next."""
        analysis = self._with_rows("diagnose")[0]
        given = [*analysis.summaries, *(each.summary for each in analysis.set_aside)]
        return Diagnostics(run_checks(analysis.model, given, analysis.asked))

    def _draws(self, kind: DrawKind, draws: int, seed: int | None, progress: bool) -> xr.Dataset:
        if kind == "bootstrap":
            return labelled_draws.bootstrap_draws(
                self._with_rows("The bootstrap")[0], draws, seed, progress
            )
        if self._fitted and (posterior := self._fitted[1].posterior):
            return labelled_draws.posterior_draws(self._fitted[0], posterior, draws, seed)
        return labelled_draws.normal_draws(self._estimates, draws, seed)

    def plot_bootstrap(
        self, *, draws: int = 500, seed: int | None = 0, progress: bool = True
    ) -> Any:
        """The Bayesian bootstrap against the normal approximation, one panel per coefficient.

        Where the two disagree the fit is unstable or the model is wrong.
        """
        from cmlekit.show.check_plots import plot_bootstrap

        require_count("draws", draws, 2)
        return plot_bootstrap(self.dataset, self._draws("bootstrap", draws, seed, progress))

    def save(self, path: Source) -> None:
        label = "With summaries" if self.dataset.sizes["component"] else BASELINE
        storage.save(path, "Fit", self.dataset, {label: self.dataset})
