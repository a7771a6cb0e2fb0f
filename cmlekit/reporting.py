"""The tables and the forest plot that a fit, a comparison and an effect share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from cmlekit.errors import CMLEError
from cmlekit.label.datasets import coefficient_frame
from cmlekit.read.files import write_csv
from cmlekit.read.grids import Source
from cmlekit.show.journal import journal_sheet
from cmlekit.show.sheet import Printed, Sheet, Tabular
from cmlekit.show.word import write_docx
from cmlekit.show.wording import Labels, Per, Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TableOptions(TypedDict, total=False):
    exponentiate: bool
    labels: Labels
    per: Per
    parameters: Sequence[str] | None
    alpha: float


class Reported(Tabular):
    dataset: xr.Dataset

    def _datasets(self) -> dict[str, xr.Dataset]:
        """What stands side by side in a table or a plot."""
        raise NotImplementedError

    def _wording(self, labels: Labels, exponentiate: bool, per: Per) -> Wording:
        return Wording(next(iter(self._datasets().values())), labels, exponentiate, per)

    def _journal(self, **options: Unpack[TableOptions]) -> Sheet:
        if unknown := options.keys() - TableOptions.__optional_keys__:
            raise CMLEError(
                f"A table has no option {unknown.pop()!r}. It takes "
                f"{list(TableOptions.__annotations__)}."
            )
        wording = self._wording(
            options.get("labels"), options.get("exponentiate", False), options.get("per")
        )
        names = wording.names(options.get("parameters"), intercept=not wording.ratios)
        return journal_sheet(self._datasets(), wording, names, options.get("alpha", 0.05))

    def _table(self, options: TableOptions) -> Sheet:
        return self._journal(**options) if options else self._sheet()

    def summary(self, **options: Unpack[TableOptions]) -> Printed:
        """The table as text, which a notebook shows as HTML. Any option lays it out for a journal.

        exponentiate : odds, rate or hazard ratios, without the intercept.
        labels : a dict from variables, levels, "variable: level", coefficients or forms to text.
        per : a slope's units, as {"age": 10}, {"age": "10 years"} or {"age": "sd"}; "sd" for all.
        parameters, alpha : which coefficients, and 0.05 for 95% intervals.
        """
        return Printed.of(self._table(options))

    def to_latex(self, **options: Unpack[TableOptions]) -> str:
        """`summary` for LaTeX's booktabs package."""
        return self._table(options).latex()

    def to_markdown(self, **options: Unpack[TableOptions]) -> str:
        """`summary` as Markdown."""
        return self._table(options).markdown()

    def to_html(self, **options: Unpack[TableOptions]) -> str:
        """The journal's table as HTML. The options are those of `summary`."""
        return self._journal(**options).html()

    def to_docx(self, path: Source, **options: Unpack[TableOptions]) -> None:
        """The journal's table as a Word file. The options are those of `summary`."""
        write_docx(self._journal(**options), path)

    def to_frame(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        labels: Labels = None,
        per: Per = None,
    ) -> pd.DataFrame:
        """Estimates, standard errors, Wald tests and intervals, and relative efficiencies.

        For a ratio, `std_error` stays that of its logarithm.
        """
        frame, wording = (
            coefficient_frame(self.dataset, alpha),
            self._wording(labels, exponentiate, per),
        )
        scaled, shown = ["estimate", "lower", "upper", "std_error"], ["estimate", "lower", "upper"]
        frame[scaled] *= wording.multipliers(frame.index.get_level_values("parameter"))[:, None]
        if wording.ratios:
            frame[shown] = np.exp(frame[shown])
        if labels is None:
            return frame
        frame = frame.rename(index=wording.label, level="parameter")
        return (
            frame.rename(index=wording.labels, level="form")
            if "form" in frame.index.names
            else frame
        )

    def to_csv(
        self, path: Source, *, exponentiate: bool = False, labels: Labels = None, per: Per = None
    ) -> None:
        """Write `to_frame`."""
        frame = self.to_frame(exponentiate=exponentiate, labels=labels, per=per).reset_index()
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
        labels: Labels = None,
        per: Per = None,
    ) -> "Axes":
        """One row per coefficient, with an interval for our rows alone and for each combined fit.

        `exponentiate`, `labels` and `per` are as for `summary`, and any of them gives a journal's
        plot: one axis and no intercept. With scale="separate" each coefficient has its own axis;
        "auto" does that for a few coefficients in raw units if one axis would hide an interval.
        """
        from cmlekit.show.forest import Forest

        wording = self._wording(labels, exponentiate, per)
        journal = exponentiate or labels is not None or per is not None
        return Forest(self._datasets(), wording, parameters, alpha, scale, journal).draw(ax)
