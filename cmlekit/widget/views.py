"""What the panel shows of an outcome."""

import io
from collections.abc import Mapping
from typing import Any

import ipywidgets as widgets
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cmlekit.checks.advice import advice
from cmlekit.comparison import Comparison
from cmlekit.diagnostics import Diagnostics
from cmlekit.show.forest import Forest
from cmlekit.show.sheet import badge, escape_html

STYLE = """<style>
.cmlekit-panel .widget-html-content {line-height: 1.4}
.cmlekit-panel table {border-collapse: collapse; font-size: 12px}
.cmlekit-panel td, .cmlekit-panel th {padding: 2px 7px; border-bottom: 1px solid #8884}
.cmlekit-panel pre {white-space: pre-wrap; padding: 8px; background: #8882}
.cmlekit-panel .widget-checkbox {width: auto; height: auto; line-height: 1.35; margin: 2px 0}
.cmlekit-panel .widget-checkbox .widget-label-basic {white-space: normal; overflow-wrap: anywhere;
  display: flex; align-items: baseline; overflow: visible; line-height: 1.35}
.cmlekit-panel .widget-checkbox input {flex: none}
.cmlekit-panel .cmlekit-warn {background: rgba(230, 159, 0, .3)}
.cmlekit-panel .cmlekit-fail {background: rgba(213, 60, 30, .3)}
</style>"""


def forest_png(comparison: Comparison, exponentiate: bool = False) -> bytes:
    """Drawn without pyplot, which would show it a second time under the cell."""
    wording = comparison._wording(None, exponentiate, None)
    forest = Forest(comparison._datasets(), wording, None, 0.05, "auto", exponentiate)
    figure = Figure(forest.size, layout="constrained")
    FigureCanvasAgg(figure)
    forest.draw(figure.add_subplot())
    picture = io.BytesIO()
    figure.savefig(picture, dpi=100, pil_kwargs={"compress_level": 1})
    return picture.getvalue()


def relabel(tick: Any, text: str) -> Any:
    """A notebook typesets even a plain label, so one that could be a formula goes as HTML."""
    as_html = escape_html(text).replace("$", "&#36;").replace("\\", "&#92;")
    tick.description_allow_html = "$" in text or "\\" in text
    tick.description = as_html if tick.description_allow_html else text
    return tick


def heading(text: str) -> Any:
    return widgets.HTML(f"<b>{escape_html(text)}</b>", layout={"margin": "8px 0 0 0"})


def opener(text: str, box: Any, opened: bool) -> Any:
    """A button that shows and hides `box`."""
    button = widgets.ToggleButton(
        opened, description=text, layout={"width": "auto", "flex": "none"}
    )

    def show(_: object = None) -> None:
        box.layout.display = None if button.value else "none"

    button.observe(show, "value")
    show()
    return button


def message(status: str, text: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore">{badge(status)} {escape_html(text)}</div>'


def checks(diagnostics: Mapping[str, Diagnostics]) -> str:
    """One verdict per form, which opens on the checks that are not ok."""
    blocks = []
    for label, each in diagnostics.items():
        raised = {name: f for name, f in each._report.findings.items() if f.status != "ok"}
        body = "".join(message(f.status, f"{name}: {f.message}") for name, f in raised.items())
        verdict = escape_html(" ".join(advice(each._report)))
        named = f"<b>{escape_html(label)}</b>: " * (len(diagnostics) > 1)
        blocks.append(
            f'<details style="margin:4px 0"><summary>{badge(each.status)} '
            f"{named}{verdict}</summary>"
            f'<div style="margin:4px 0 8px 18px;display:grid;gap:6px">{body}</div></details>'
        )
    return "".join(blocks)


def code(text: str) -> str:
    return f'<pre class="tex2jax_ignore mathjax_ignore">{escape_html(text)}</pre>'
