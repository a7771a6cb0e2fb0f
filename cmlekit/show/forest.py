"""The forest plot: one row group per coefficient, one interval per form."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cmlekit.errors import CMLEError, require_choice
from cmlekit.estimate.families import FAMILIES
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import BASELINE, chosen_parameters, critical_value
from cmlekit.show import style
from cmlekit.show.sheet import display_width

WIDTH, ROW_HEIGHT, LABEL_WIDTH = 7.2, 0.16, 26
# On a common axis, an interval narrower than this share of it is hard to read.
READABLE = 0.03


def forest_size(fits: Mapping[str, xr.Dataset], names: Sequence[str]) -> tuple[float, float]:
    """Inches, with room for a scale under each row group and for the legend."""
    lines = style.line_count([style.wrap(name, LABEL_WIDTH) for name in names])
    labels, columns = _legend_labels(fits)
    legend = -(-len(labels) // columns) * style.line_count(labels) * 0.2
    return WIDTH, 0.9 + legend + len(names) * ROW_HEIGHT * max(len(fits) + 2.2, 1.2 * lines + 1)


def plot_forest(
    fits: Mapping[str, xr.Dataset],
    ax: Axes | None,
    parameters: Sequence[str] | None,
    alpha: float,
    exponentiate: bool,
    scale: str,
) -> Axes:
    require_choice("scale", scale, ("auto", "common", "separate"))
    first = next(iter(fits.values()))
    names = chosen_parameters(first, parameters)
    estimate, error, efficiency = (
        np.array([fit[column].sel(parameter=names).values for fit in fits.values()]).T
        for column in ("estimate", "std_error", "relative_efficiency")
    )
    # (parameter, form, [lower, estimate, upper])
    df = (
        np.array([fit["df"].sel(parameter=names) for fit in fits.values()]).T
        if "df" in first
        else None
    )
    ends = estimate[..., None] + (critical_value(alpha, df) * error)[..., None] * [-1, 0, 1]
    if scale == "auto":
        narrowest = np.ptp(ends[:, 0], axis=1).min()
        scale = "separate" if narrowest < READABLE * np.ptp(np.append(ends, 0)) else "common"
    quantity = _ratio_name(first, ends) if exponentiate else "Estimate"

    ax = style.subplots(*forest_size(fits, names)) if ax is None else ax
    count = len(fits)
    pitch = count + (2.2 if scale == "separate" else 1.2)
    rows = pitch * np.arange(len(names))[:, None] + np.arange(count)
    ax.set_ylim(rows.max() + 0.9, -0.9)
    style.label_rows(ax, list(rows.mean(axis=1)), [style.wrap(n, LABEL_WIDTH) for n in names])
    ax.spines[["top", "right", "left"]].set_visible(False)
    if scale == "common":
        for group in rows[::2]:
            ax.axhspan(group[0] - 0.9, group[-1] + 0.9, color="0.5", alpha=0.08, linewidth=0)
        _draw_intervals(ax, rows, ends, exponentiate, show_null=True)
    else:
        ax.set_xticks([])
        ax.spines["bottom"].set_visible(False)
        for group, group_ends in zip(rows, ends, strict=True):
            _draw_intervals(_panel(ax, group), group[None], group_ends[None], exponentiate, False)
    level = f"{100 * (1 - alpha):.10g}%"
    ax.set_xlabel(f"{quantity} with {level} interval", labelpad=4 if scale == "common" else 20)
    _efficiency_column(ax, rows, efficiency)
    _legend(ax, fits)
    return style.mark_synthetic(ax, first.attrs["synthetic"])


def _ratio_name(fit: xr.Dataset, ends: Array) -> str:
    name = FAMILIES[fit.attrs["family"]].ratio_name
    if name is None and "log" not in fit.attrs["formula"].partition("~")[0]:
        raise CMLEError(
            "exponentiate needs a log or logit link, or a logged outcome. These coefficients are "
            "differences, so leave it out."
        )
    if np.abs(ends).max() > 600:
        raise CMLEError("A ratio is too large to draw. Rescale its variable, or choose parameters.")
    return name or "Ratio of geometric means"


def _panel(ax: Axes, rows: Array) -> Axes:
    """A row group's own horizontal scale."""
    top, bottom = rows[0] - 0.9, rows[-1] + 0.9
    panel = ax.inset_axes((0, top, 1, bottom - top), transform=ax.get_yaxis_transform())
    panel.set(ylim=(bottom, top), yticks=[], facecolor=(0.5, 0.5, 0.5, 0.08))
    panel.spines[["top", "right", "left"]].set_visible(False)
    panel.tick_params(labelsize="small", length=2, pad=1.5)
    return panel


def _draw_intervals(
    ax: Axes, rows: Array, ends: Array, exponentiate: bool, show_null: bool
) -> None:
    reach = np.append(ends, 0) if show_null else ends
    limits = np.array([reach.min(), reach.max()]) + 0.05 * np.ptp(reach) * np.array([-1, 1])
    shown = np.exp if exponentiate else np.asarray
    if exponentiate:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(_ratio_ticks(np.ptp(limits)))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    # No offset or multiplier in a corner, where the next row group would hide it.
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:.10g}".replace("-", "−"))
    if not exponentiate:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    ax.axvline(float(shown(0.0)), color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    for form in range(rows.shape[1]):
        lower, estimate, upper = shown(ends[:, form]).T
        look = style.series_style(form)
        ax.hlines(rows[:, form], lower, upper, color=look["color"], linewidth=1.4)
        ax.plot(estimate, rows[:, form], linestyle="", markersize=5, **look)
    ax.set_xlim(*shown(limits))


def _ratio_ticks(log_range: float) -> ticker.Locator:
    if log_range < 1.6:
        return ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    return ticker.LogLocator(subs=(1, 2, 5) if log_range < 5.5 else (1,), numticks=8)


def _efficiency_column(ax: Axes, rows: Array, efficiency: Array) -> None:
    place = partial(
        ax.annotate, xycoords=ax.get_yaxis_transform(), textcoords="offset points", ha="right"
    )
    for row, value in zip(rows.flat, efficiency.flat, strict=True):
        text = f"{value:.2f}" if value < 1000 else ">999"
        place(text, (1, row), (40, 0), va="center", fontsize="small")
    place("Rel. eff.", (1, -0.8), (40, 1), va="bottom", fontsize="small", weight="bold")


def _legend_labels(fits: Mapping[str, xr.Dataset]) -> tuple[list[str], int]:
    labels = [
        style.wrap(form + " †" * bool(fit.attrs["cautions"]), 52) for form, fit in fits.items()
    ]
    if any(fit.attrs["cautions"] for fit in fits.values()):
        labels.append("† fitted with a warning")
    widest = max(display_width(line) for label in labels for line in label.split("\n"))
    return labels, max(1, min(4, 84 // (widest + 5)))


def _legend(ax: Axes, fits: Mapping[str, xr.Dataset]) -> None:
    labels, columns = _legend_labels(fits)
    if labels == [BASELINE]:
        return
    handles = [Line2D([], [], markersize=5, **style.series_style(i)) for i in range(len(fits))]
    handles += [Line2D([], [], linestyle="")] * (len(labels) - len(fits))
    style.literal_legend(
        ax,
        handles,
        labels,
        loc="lower right",
        bbox_to_anchor=(0.98, 1),
        ncols=columns,
        fontsize="small",
        columnspacing=1.2,
        borderaxespad=0.2,
    )
