"""`Diagnostics`: the eight checks, with the tables and plots that look further."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks import influence
from cmlekit.checks.advice import advice
from cmlekit.checks.finding import SEVERITY
from cmlekit.checks.report import Report, run_checks
from cmlekit.checks.structure import spectra
from cmlekit.errors import CMLEError, require_choice
from cmlekit.label.datasets import component_coords, setting_attrs, text_array
from cmlekit.show.sheet import Sheet, Tabular
from cmlekit.show.tables import diagnostics_sheet
from cmlekit.show.wording import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LeaveOut = Literal["summary", "variable", "study"]


class Diagnostics(Tabular):
    """Whether a fit can be trusted. Get one from `diagnose` or `Fit.diagnose`."""

    def __init__(self, report: Report) -> None:
        self._report = report

    @cached_property
    def dataset(self) -> xr.Dataset:
        """`status`, `value` and `message` by check; `residual` and `flagged` by summary.

        A summary that could not be used has a residual of NaN.
        """
        report = self._report
        findings = report.findings.values()
        residuals = {}
        if report.hull is not None:
            keys = (summary.key for summary in report.analysis.summaries)
            residuals = dict(zip(keys, self.predictive()["residual"], strict=True))
        culprits = [{summary.key for summary in finding.culprits} for finding in findings]
        flagged = [[summary.key in named for summary in report.summaries] for named in culprits]
        return xr.Dataset(
            {
                "status": ("check", text_array([finding.status for finding in findings])),
                "value": ("check", np.array([finding.value for finding in findings], dtype=float)),
                "message": ("check", text_array([finding.message for finding in findings])),
                "residual": ("component", [residuals.get(s.key, np.nan) for s in report.summaries]),
                "flagged": (("check", "component"), np.array(flagged, dtype=bool)),
            },
            {"check": text_array(list(report.findings)), **component_coords(report.summaries)},
            setting_attrs(report.analysis) | {"notes": "\n".join(report.notes)},
        )

    @property
    def status(self) -> str:
        """The worst of the checks: "ok", "warn" or "fail"."""
        return max(
            (finding.status for finding in self._report.findings.values()), key=SEVERITY.index
        )

    def to_frame(self) -> pd.DataFrame:
        """`status`, `value` and `message`, indexed by check."""
        return self.dataset[["status", "value", "message"]].to_dataframe()

    def by_study(self) -> pd.DataFrame:
        """The checks for each study taken alone, indexed by study and check."""
        report, frames = self._report, {}
        for study in dict.fromkeys(summary.study for summary in report.summaries):
            own = [summary for summary in report.summaries if summary.study == study]
            alone = run_checks(report.analysis.model, own, report.analysis.asked)
            frames[study] = Diagnostics(alone).to_frame()
        if not frames:
            raise CMLEError("There are no studies to check. Give summaries.")
        return pd.concat(frames, names=["study"])

    def _usable(self) -> Analysis:
        if self._report.hull is None:
            raise CMLEError(
                "There are no usable summaries to look into. Mend the failed checks first."
            )
        return self._report.analysis

    def predictive(self) -> pd.DataFrame:
        """Each reported value against the normal distribution predicted for it without it.

        A summary that is needed to identify the shift cannot be predicted: its `sd` is infinite.
        """
        return influence.predictive(self._usable())

    def leave_one_out(self, by: LeaveOut = "summary") -> pd.DataFrame:
        """How far each summary, variable or study moves each coefficient, and what it buys.

        Use by="variable" on a Table 1, where one cell of a row often follows from the others.
        """
        require_choice("by", by, ("summary", "variable", "study"))
        return influence.leave_one_out(self._usable(), by)

    def plot_predictive(self, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":
        """The 20 published values that lie furthest from what the rest predict."""
        from cmlekit.show import check_plots

        return self._labelled(check_plots.plot_predictive(self.predictive(), labels or {}, ax))

    def plot_leave_one_out(self, by: LeaveOut = "summary", *, labels: Labels = None) -> Any:
        """The 15 that matter most, in two panels: the moves, and the gains in precision."""
        from cmlekit.show import check_plots

        axes = check_plots.plot_leave_one_out(self.leave_one_out(by), labels or {})
        self._labelled(axes[-1])
        return axes

    def plot_hull(self, ax: "Axes | None" = None) -> "Axes":
        """The ψ_i in the two most telling directions, with the origin and its sampling error."""
        from cmlekit.show import check_plots

        self._usable()
        assert self._report.hull is not None
        return self._labelled(check_plots.plot_hull(self._report.hull, ax))

    def plot_spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """The eigenvalues of the scaled Ω, which the check judges, and those of J for reference."""
        from cmlekit.show import check_plots

        of_j, of_omega, _ = spectra(self._usable().start.system)
        return self._labelled(check_plots.plot_spectrum(of_j, of_omega, ax))

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """The shift weights and the empirical-likelihood weights, sorted."""
        from cmlekit.show import check_plots

        self._usable()
        return self._labelled(check_plots.plot_weights(self._report.weights, ax))

    def _labelled(self, ax: "Axes") -> "Axes":
        from cmlekit.show.style import mark_synthetic

        return mark_synthetic(ax, self._report.analysis.model.synthetic)

    def _sheet(self) -> Sheet:
        return replace(diagnostics_sheet(self.dataset), lead=tuple(advice(self._report)))
