"""The controls of `explore`, and how they drive the views."""

import math
from collections.abc import Iterator
from typing import Any

import ipywidgets as widgets
import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.assemble.settings import METHODS, Settings
from cmlekit.checks.finding import SEVERITY
from cmlekit.comparison import Comparison
from cmlekit.describe.columns import require_frame
from cmlekit.describe.formulas import parse_formula, parse_shift
from cmlekit.describe.grammar import format_name
from cmlekit.describe.summary import Summary
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, require_choice
from cmlekit.estimate.families import FAMILIES
from cmlekit.show.sheet import escape_html
from cmlekit.widget import views
from cmlekit.widget.setting import Outcome, Setting


class Explorer(widgets.VBox):
    """The panel that `explore` returns."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        summaries: AggregateData,
        settings: Settings,
    ) -> None:
        if not len(summaries):
            raise CMLEError("explore needs summaries to tick. Give them as its third argument.")
        super().__init__()
        self._formula, self._data, self._summaries = formula, require_frame(data).copy(), summaries
        self._outcome = Outcome()
        self._options = {
            "family": self._dropdown("family", tuple(FAMILIES), settings.family),
            "method": self._dropdown("method", METHODS, settings.method),
            "moments": self._dropdown("moments", ("model", "empirical"), settings.moments),
        }
        shifts = settings.shifts(summaries.studies)
        self._terms = {study: self._term_ticks(text or "") for study, text in shifts.items()}
        self._published = {row.study: row.n for row in summaries._rows}
        self._sliders = {
            study: self._slider(n) for study, n in self._published.items() if n < math.inf
        }
        self._ticks = [self._tick(self._name(row), True) for row in summaries._rows]
        self._form_ticks = {form: self._form_tick(form) for form in summaries.forms}
        self._status, self._table, self._checks, self._code = (widgets.HTML() for _ in range(4))
        self._plot = widgets.Image(
            layout={"max_width": "100%", "object_fit": "contain", "align_self": "flex-start"}
        )

        left = widgets.VBox(self._controls(), layout={"flex": "0 0 350px", "margin": "0 16px 0 0"})
        right = widgets.VBox(
            [self._status, self._checks, self._plot], layout={"flex": "1 1 380px", "min_width": "0"}
        )
        top = widgets.HBox([left, right], layout={"flex_flow": "row wrap"})
        self.children = [widgets.HTML(views.STYLE), top, self._table, self._code]
        self.add_class("cmlekit-panel")
        self._redraw()

    @property
    def comparison(self) -> Comparison | None:
        """The fits on show, or None while the setting cannot be fitted."""
        return self._outcome.comparison

    @property
    def diagnostics(self) -> dict[str, Diagnostics]:
        return self._outcome.diagnostics

    @property
    def code(self) -> str:
        """The call that gives `comparison`, for the `data` and `summaries` that `explore` got."""
        return self._setting().code

    def _repr_keys(self) -> Iterator[str]:
        # A saved notebook would otherwise hold every control, and the picture, as text.
        return iter(())

    def _watched(self, control: Any) -> Any:
        control.observe(self._redraw, "value")
        return control

    def _tick(self, label: str, value: bool) -> Any:
        return self._watched(views.relabel(widgets.Checkbox(value, indent=False), label))

    def _dropdown(self, name: str, choices: tuple[str, ...], value: str) -> Any:
        require_choice(name, value, choices)
        return self._watched(widgets.Dropdown(options=choices, value=value, description=name))

    def _slider(self, n: float) -> Any:
        sizes = sorted(
            {n, *(float(f"{n * 2 ** (step / 2):.2g}") for step in range(-12, 13) if step)}
        )
        options = [(f"{size:,.10g}", size) for size in sizes]
        return self._watched(
            widgets.SelectionSlider(
                options=options, value=n, description="external n", continuous_update=False
            )
        )

    def _term_ticks(self, shift: str) -> dict[str, Any]:
        """The shift's own terms, then each variable of the model."""
        chosen = [term.source for term in parse_shift(shift)]
        model = parse_formula(self._formula, self._data)
        covariates = [name for term in model.terms for name in term.variables(self._data)]
        offered = dict.fromkeys([*chosen, *map(format_name, covariates), model.response.source])
        return {text: self._tick(text, text in chosen) for text in offered}

    def _name(self, row: Summary) -> str:
        return f"{row.study}: {row}" if len(self._published) > 1 else str(row)

    def _form_tick(self, form: str) -> Any:
        tick = views.relabel(widgets.Checkbox(True, indent=False), form)

        def switch(change: Any) -> None:
            for own in self._ticks_of(form):
                own.disabled = not change.new
            self._redraw()

        tick.observe(switch, "value")
        return tick

    def _ticks_of(self, form: str) -> list[Any]:
        rows = zip(self._ticks, self._summaries._rows, strict=True)
        return [tick for tick, row in rows if row.form == form]

    def _controls(self) -> list[Any]:
        def heading(text: str) -> Any:
            return widgets.HTML(f"<b>{escape_html(text)}</b>", layout={"margin": "8px 0 0 0"})

        def in_a_row(ticks: dict[str, Any]) -> Any:
            layout = {"flex_flow": "row wrap", "grid_gap": "0 12px"}
            return widgets.HBox(list(ticks.values()), layout=layout)

        controls = list(self._options.values())
        for study, terms in self._terms.items():
            controls += [heading(f"Shift of {study}"), in_a_row(terms)]
            controls += filter(None, [self._sliders.get(study)])
        if self._form_ticks:
            controls += [heading("Forms"), in_a_row(self._form_ticks)]
        listed = []
        for form in dict.fromkeys(row.form for row in self._summaries._rows):
            listed += [heading(form or "In every form"), *self._ticks_of(form)]
        for child in listed:
            child.layout.flex = "none"
        scrolling = {"max_height": "500px", "overflow": "hidden auto", "border": "1px solid #8886"}
        box = widgets.VBox(listed, layout={"padding": "0 6px", "margin": "8px 0", **scrolling})
        return [*controls, box]

    def _setting(self) -> Setting:
        return Setting(
            self._formula,
            self._data,
            self._summaries,
            [index for index, tick in enumerate(self._ticks) if tick.disabled or not tick.value],
            {
                s: slider.value
                for s, slider in self._sliders.items()
                if slider.value != self._published[s]
            },
            {
                s: " + ".join(t for t, tick in ticks.items() if tick.value)
                for s, ticks in self._terms.items()
            },
            {name: control.value for name, control in self._options.items()},
        )

    def _redraw(self, _: object = None) -> None:
        setting = self._setting()
        self._outcome = outcome = setting.run()
        comparison = outcome.comparison
        messages = [views.message("warn", note) for note in outcome.notes]
        self._status.value = "".join(
            [views.message("fail", outcome.problem)] * bool(outcome.problem) + messages
        )
        self._plot.value = views.forest_png(comparison) if comparison else b""
        self._plot.layout.display = None if comparison else "none"
        self._table.value = comparison._repr_html_() if comparison else ""
        self._checks.value = views.checks(outcome.diagnostics)
        self._code.value = views.code(setting.code)
        self._mark_culprits()

    def _mark_culprits(self) -> None:
        for tick, row in zip(self._ticks, self._summaries._rows, strict=True):
            raised = {
                check: finding.status
                for label, each in self.diagnostics.items()
                for check, finding in each._report.findings.items()
                if row.form in ("", label)
                and any(row.key == other.key for other in finding.culprits)
            }
            worst = max(raised.values(), key=SEVERITY.index, default="ok")
            views.relabel(tick, self._name(row) + f" ⚠ {', '.join(raised)}" * bool(raised))
            for status in ("warn", "fail"):
                (tick.add_class if status == worst else tick.remove_class)(f"cmlekit-{status}")
