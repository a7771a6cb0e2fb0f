"""What the plots share: colours and markers, and text that is drawn as it was typed."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes

from cmlekit.show.sheet import display_width

# Okabe and Ito's palette, without the yellow that fades on white paper.
COLOURS = ("#000000", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
MARKERS = "osD^vP*X<>hp"
BLUE, RED, GREY = COLOURS[1], COLOURS[4], "0.55"

_JAPANESE_FONTS = (
    "Noto Sans CJK JP", "Noto Sans JP", "Hiragino Sans", "Yu Gothic", "Meiryo", "MS Gothic",
    "IPAexGothic", "IPAGothic", "TakaoGothic", "Arial Unicode MS",
)  # fmt: skip


def series_style(index: int) -> dict[str, Any]:
    """Only the first series, the IPD-only fit, is drawn in the colour of the text."""
    colour = COLOURS[1 + (index - 1) % (len(COLOURS) - 1)] if index else mpl.rcParams["text.color"]
    return {"color": colour, "marker": MARKERS[index % len(MARKERS)]}


@cache
def _fallback_fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [name for name in _JAPANESE_FONTS if name in installed][:1]


def literal() -> dict[str, Any]:
    """Text properties under which `$5-$10` is no formula and Japanese has glyphs."""
    family = [*mpl.rcParams["font.family"], *_fallback_fonts()]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def wrap(text: object, width: int) -> str:
    """textwrap counts characters, and Japanese ones are twice as wide."""
    lines = [""]
    for character in str(text):
        if display_width(lines[-1] + character) > width:
            head, space, tail = lines[-1].rpartition(" ")
            lines[-1:] = [head, tail] if space and head else [lines[-1], ""]
        lines[-1] += character
    return "\n".join(line.strip() for line in lines)


def line_count(texts: Sequence[str]) -> int:
    return max((text.count("\n") + 1 for text in texts), default=1)


def subplots(width: float, height: float, *grid: int, **options: Any) -> Any:
    import matplotlib.pyplot as plt

    axes = plt.subplots(*grid, figsize=(width, height), layout="constrained", **options)[1]
    for ax in getattr(axes, "flat", [axes]):
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def label_rows(ax: Axes, positions: Sequence[float], labels: Sequence[str], **options: Any) -> None:
    ax.set_yticks(positions, labels, **literal(), **options)
    ax.tick_params(axis="y", length=0)


def literal_legend(
    owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any
) -> Any:
    # The labels are set afterwards, as a legend drops one that starts with an underscore.
    legend = owner.legend(handles, ["x"] * len(labels), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **literal())
    return legend


def mark_synthetic(ax: Axes, synthetic: object) -> Axes:
    if synthetic:
        ax.annotate(
            "Synthetic data",
            (1, 0),
            (0, -3),
            xycoords=("axes fraction", ax.xaxis.label),
            textcoords="offset points",
            ha="right",
            va="top",
            fontsize="small",
            style="italic",
        )
    return ax
