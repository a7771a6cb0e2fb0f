"""`Fit`: one estimate, under statsmodels' names, with its tables and plots."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from cmlekit import wald
from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.agreement import ChiSquareTest, compatibility_test
from cmlekit.checks.report import run_checks
from cmlekit.describe.columns import require_frame
from cmlekit.describe.formulas import linear_hypothesis
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, require_choice, require_count
from cmlekit.estimate.solution import Solution, row_weights
from cmlekit.label import draws as labelled_draws
from cmlekit.label import storage
from cmlekit.label.datasets import (
    BASELINE,
    Estimates,
    coefficient_frame,
    critical_value,
    fit_dataset,
    sensitivity_frame,
    setting_attrs,
    two_sided,
)
from cmlekit.read.files import write_csv
from cmlekit.read.grids import Source
from cmlekit.show.sheet import Sheet, Tabular
from cmlekit.show.tables import compatibility_of, fit_sheet
from cmlekit.wald import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DrawKind = Literal["normal", "bootstrap"]
Labels = Mapping[str, str] | None


class Result(Tabular):
    """What a fit and a comparison share: views of `dataset`."""

    @cached_property
    def dataset(self) -> xr.Dataset:
        """Everything that was estimated, labelled."""
        return self._build_dataset()

    def _build_dataset(self) -> xr.Dataset:
        raise NotImplementedError

    def _datasets(self) -> dict[str, xr.Dataset]:
        raise NotImplementedError

    def _draws(self, kind: DrawKind, draws: int, seed: int | None, progress: bool) -> xr.Dataset:
        raise NotImplementedError

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, Wald tests and intervals, and relative efficiencies."""
        return coefficient_frame(self.dataset, alpha)

    def to_csv(self, path: Source) -> None:
        frame = self.to_frame().reset_index()
        write_csv(
            frame.assign(data="synthetic") if self.dataset.attrs["synthetic"] else frame, path
        )

    def plot_forest(
        self,
        ax: "Axes | None" = None,
        *,
        parameters: Sequence[str] | None = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
        scale: Literal["auto", "common", "separate"] = "auto",
    ) -> "Axes":
        """One row group per coefficient and one interval per form.

        `exponentiate` shows odds or rate ratios on a log axis. With scale="separate" each
        coefficient has its own axis; "auto" does that when one axis would hide an interval.
        """
        from cmlekit.show.forest import plot_forest

        return plot_forest(self._datasets(), ax, parameters, alpha, exponentiate, scale)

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
        return {"With summaries" if self.dataset.sizes["component"] else BASELINE: self.dataset}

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
        """The empirical-likelihood weight of each row used. They sum to one."""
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

    def predict(self, data: pd.DataFrame | None = None) -> "pd.Series[float]":
        """The fitted mean of the formula's response, for new rows or for the rows used."""
        model = self._with_rows("predict")[0].model
        data = model.data if data is None else require_frame(data)
        design, offset = model.design_at(data)
        return pd.Series(model.family.mean(self._estimates.estimate @ design + offset), data.index)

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
        storage.save(path, "Fit", self.dataset, self._datasets())
