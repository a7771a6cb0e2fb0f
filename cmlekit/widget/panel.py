"""The controls of `explore`, and how they drive the views."""

import math
from dataclasses import replace
from typing import Any

import ipywidgets as widgets
import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.assemble.settings import METHODS, Settings
from cmlekit.comparison import Comparison
from cmlekit.describe.columns import require_frame
from cmlekit.describe.formulas import parse_formula, parse_shift, shift_terms
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, require_choice
from cmlekit.estimate.families import FAMILIES
from cmlekit.widget import views
from cmlekit.widget.paste import PasteBox
from cmlekit.widget.setting import Outcome, Setting
from cmlekit.widget.switches import Switches


class Explorer(widgets.VBox):
    """The panel that `explore` returns."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        summaries: AggregateData,
        settings: Settings,
    ) -> None:
        super().__init__()
        self._formula, self._data, self._settings = formula, require_frame(data).copy(), settings
        self._outcome = Outcome()
        self._options = {
            "family": self._dropdown("family", tuple(FAMILIES), settings.family),
            "method": self._dropdown("method", METHODS, settings.method),
            "moments": self._dropdown("moments", ("model", "empirical"), settings.moments),
        }
        self._share = self._share_slider()
        self._ratios = self._tick("show ratios", settings.family != "gaussian")
        self._status, self._table, self._checks, self._code = (widgets.HTML() for _ in range(4))
        self._plot = widgets.Image(
            layout={"max_width": "100%", "object_fit": "contain", "align_self": "flex-start"}
        )
        self._left = widgets.VBox(layout={"flex": "0 0 350px", "margin": "0 16px 0 0"})
        right = widgets.VBox(
            [self._status, self._checks, self._plot], layout={"flex": "1 1 380px", "min_width": "0"}
        )
        top = widgets.HBox([self._left, right], layout={"flex_flow": "row wrap"})
        paste = PasteBox(self._data, self._load)
        opener = views.opener("Paste a table", paste, not len(summaries))
        opener.layout.align_self = "flex-start"
        self.children = [widgets.HTML(views.STYLE), opener, paste, top, self._table, self._code]
        self.add_class("cmlekit-panel")
        self._load(summaries, "summaries")

    def _load(self, summaries: AggregateData, source: str) -> None:
        self._summaries, self._source, settings = summaries, source, self._settings
        if source != "summaries":  # what was said of particular studies is not about this one
            shift = settings.shift if isinstance(settings.shift, str) else None
            self._settings = settings = replace(settings, shift=shift, shared=None)
        shifts = settings.shifts(summaries.studies)
        self._terms = {study: self._term_ticks(text or "") for study, text in shifts.items()}
        self._chosen = {
            study: self._tick("choose it for me", not text and settings.shift != "")
            for study, text in shifts.items()
        }
        self._published = {row.study: row.n for row in summaries._rows}
        self._sliders = {
            study: self._slider(n) for study, n in self._published.items() if n < math.inf
        }
        self._switches = Switches(summaries._rows, self._data, self._redraw)
        self._left.children = self._controls()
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

    def __repr__(self) -> str:
        # A saved notebook would otherwise hold every control, and the picture, as text.
        return "Explorer()"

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

    def _share_slider(self) -> Any:
        """Its value is a share, or the drift that `explore` was given."""
        given = self._settings.drift
        options: list[tuple[str, Any]] = [
            ("estimated", "auto"),
            *[(f"drift {given}", "given")] * (given != "auto"),
        ]
        options += [(f"{tenths / 10:.0%}", tenths / 10) for tenths in range(11)]
        return self._watched(
            widgets.SelectionSlider(
                options=options,
                value="auto" if given == "auto" else "given",
                description="borrowed",
                continuous_update=False,
            )
        )

    def _drift(self) -> float | str:
        """δ at which the share is 1/(1 + nδ²), n being our rows in effect."""
        share = self._share.value
        if isinstance(share, str):
            return self._settings.drift if share == "given" else share
        rows = self._outcome.effective_rows or len(self._data)
        return float(f"{math.sqrt((1 / share - 1) / rows):.4g}") if share else math.inf

    def _term_ticks(self, shift: str) -> dict[str, Any]:
        """The shift's own terms, then those of the model, and its outcome."""
        chosen = [term.source for term in parse_shift(shift)]
        model = parse_formula(self._formula, self._data)
        offered = dict.fromkeys([*chosen, *shift_terms(model, self._data), model.response.source])
        return {text: self._tick(text, text in chosen) for text in offered}

    def _controls(self) -> list[Any]:
        def in_a_row(ticks: dict[str, Any]) -> Any:
            layout = {"flex_flow": "row wrap", "grid_gap": "0 12px"}
            return widgets.HBox(list(ticks.values()), layout=layout)

        controls = [*self._options.values(), self._share, self._ratios]
        for study, terms in self._terms.items():
            controls += [views.heading(f"Shift of {study}"), self._chosen[study], in_a_row(terms)]
            controls += filter(None, [self._sliders.get(study)])
        if self._switches.forms:
            controls += [views.heading("Forms"), in_a_row(self._switches.forms)]
        return [*controls, self._switches.box()]

    @property
    def _robust(self) -> bool:
        return bool(self._options["method"].value == "robust")

    def _setting(self) -> Setting:
        options = {name: control.value for name, control in self._options.items()}
        options |= {"drift": self._drift()} if self._robust else {}
        options |= self._settings.design
        options |= {"shared": self._settings.shared} if self._settings.shared else {}
        sizes = {study: slider.value for study, slider in self._sliders.items()}
        return Setting(
            self._formula,
            self._data,
            self._summaries,
            self._switches.dropped,
            {study: size for study, size in sizes.items() if size != self._published[study]},
            {
                study: None
                if self._robust and self._chosen[study].value
                else " + ".join(text for text, tick in ticks.items() if tick.value)
                for study, ticks in self._terms.items()
            },
            options,
            self._source,
        )

    def _redraw(self, _: object = None) -> None:
        for control in (self._share, *self._chosen.values()):
            control.layout.display = None if self._robust else "none"
        for study, ticks in self._terms.items():
            for tick in ticks.values():
                tick.disabled = self._robust and self._chosen[study].value
        setting = self._setting()
        self._outcome = outcome = setting.run()
        messages = [views.message("fail", outcome.problem)] * bool(outcome.problem)
        messages += [views.message("warn", note) for note in outcome.notes]
        picture, table = b"", ""
        if comparison := outcome.comparison:
            ratios = self._ratios.value
            try:
                picture = views.forest_png(comparison, ratios)
                table = comparison.to_html(exponentiate=True) if ratios else ""
            except CMLEError as error:
                messages.append(views.message("warn", str(error)))
            table = table or comparison._repr_html_()
        self._status.value, self._plot.value, self._table.value = "".join(messages), picture, table
        self._plot.layout.display = None if picture else "none"
        self._checks.value = views.checks(outcome.diagnostics)
        self._code.value = views.code(setting.code) if len(self._summaries) else ""
        self._switches.mark(outcome.diagnostics)
