"""One switch per variable, which opens on its published numbers beside ours."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import ipywidgets as widgets
import pandas as pd

from cmlekit.checks.finding import SEVERITY
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import Summary
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError
from cmlekit.widget import views

# A table this short starts with its numbers on show.
SHORT = 16


class Switches:
    """`ticks` are the summaries' own, one for one."""

    def __init__(
        self, rows: Sequence[Summary], data: pd.DataFrame, changed: Callable[[], None]
    ) -> None:
        self.rows, self._changed, self._ours = rows, changed, Observations(data)
        self._several = len({row.study for row in rows}) > 1
        self.ticks = [self._tick(self._name(row)) for row in rows]
        self.forms = {row.form: self._tick(row.form) for row in rows if row.form}
        groups = dict.fromkeys(map(self._group, rows))
        self._variables = {group: self._tick(self._title(group)) for group in groups}

    @staticmethod
    def _group(row: Summary) -> tuple[str, str, str]:
        return row.form, row.study, row.subject

    def _members(self, group: tuple[str, str, str]) -> list[int]:
        return [index for index, row in enumerate(self.rows) if self._group(row) == group]

    def _name(self, row: Summary) -> str:
        return f"{row.study}: {row}" if self._several else str(row)

    def _title(self, group: tuple[str, str, str]) -> str:
        return f"{group[1]}: " * self._several + f"{group[2]} ({len(self._members(group))})"

    def _tick(self, label: str) -> Any:
        tick = views.relabel(widgets.Checkbox(True, indent=False), label)
        tick.observe(self._switched, "value")
        return tick

    def _switched(self, _: object) -> None:
        for group, switch in self._variables.items():
            switch.disabled = group[0] in self.forms and not self.forms[group[0]].value
        for tick, row in zip(self.ticks, self.rows, strict=True):
            switch = self._variables[self._group(row)]
            tick.disabled = switch.disabled or not switch.value
        self._changed()

    @property
    def dropped(self) -> list[int]:
        return [index for index, tick in enumerate(self.ticks) if tick.disabled or not tick.value]

    def _beside_ours(self, row: Summary) -> Any:
        ours = ""
        with suppress(CMLEError):  # the fit says what is wrong with such a row
            if not row.model and row.statistic != "survival":
                ours = f", ours {self._ours.statistic(row):.4g}"
        return widgets.HTML(
            f"<small>theirs {row.value:.4g}{ours}</small>", layout={"margin": "0 0 2px 22px"}
        )

    def box(self) -> Any:
        listed, shown = [], None
        for group, switch in sorted(
            self._variables.items(), key=lambda item: ["", *self.forms].index(item[0][0])
        ):
            if self.forms and group[0] != shown:
                listed.append(views.heading((shown := group[0]) or "In every form"))
            pairs = ((self.ticks[i], self._beside_ours(self.rows[i])) for i in self._members(group))
            numbers = widgets.VBox(
                [w for pair in pairs for w in pair], layout={"margin": "0 0 0 18px"}
            )
            opener = views.opener("numbers", numbers, len(self.rows) <= SHORT)
            listed += [
                widgets.HBox([switch, opener], layout={"justify_content": "space-between"}),
                numbers,
            ]
        for child in listed:
            child.layout.flex = "none"
        scrolling = {"max_height": "500px", "overflow": "hidden auto", "border": "1px solid #8886"}
        return widgets.VBox(listed, layout={"padding": "0 6px", "margin": "8px 0", **scrolling})

    def mark(self, diagnostics: Mapping[str, Diagnostics]) -> None:
        """Name, on each switch, the checks that blame it."""
        blamed = [
            (label, check, finding.status, {summary.key for summary in finding.culprits})
            for label, each in diagnostics.items()
            for check, finding in each._report.findings.items()
            if finding.culprits
        ]
        raised = [
            {c: s for label, c, s, keys in blamed if row.form in ("", label) and row.key in keys}
            for row in self.rows
        ]
        for tick, row, own in zip(self.ticks, self.rows, raised, strict=True):
            _mark(tick, self._name(row), own)
        for group, switch in self._variables.items():
            own = {c: s for index in self._members(group) for c, s in raised[index].items()}
            _mark(switch, self._title(group), own)


def _mark(tick: Any, name: str, raised: dict[str, Any]) -> None:
    worst = max(raised.values(), key=SEVERITY.index, default="ok")
    views.relabel(tick, name + f" ⚠ {', '.join(raised)}" * bool(raised))
    for status in ("warn", "fail"):
        (tick.add_class if status == worst else tick.remove_class)(f"cmlekit-{status}")
