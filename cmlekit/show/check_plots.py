"""The plots that go with the diagnostics."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import spatial

from cmlekit.checks.balance import BALANCED
from cmlekit.checks.overlap import effective_size
from cmlekit.estimate.hull import Hull
from cmlekit.estimate.rows import Array, symmetric_root
from cmlekit.show import style
from cmlekit.show.style import BLUE, GREY, RED

LABEL_WIDTH, MOST_ROWS, MOST_COEFFICIENTS = 46, 20, 6
ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "small"}


def _row_labels(texts: Any, labels: Mapping[Any, str]) -> tuple[list[str], float]:
    """Relabelled and wrapped, and the inches that their rows need."""
    named = {str(key): str(value) for key, value in labels.items()}
    words = "|".join(map(re.escape, sorted(named, key=len, reverse=True))) or "$^"
    texts = (": ".join(t) if isinstance(t, tuple) else t for t in texts)
    texts = (re.sub(rf"(?<!\w)(?:{words})(?!\w)", lambda m: named[m[0]], t) for t in texts)
    wrapped = [style.wrap(text, LABEL_WIDTH) for text in texts]
    return wrapped, 1.4 + len(wrapped) * (0.07 + 0.14 * style.line_count(wrapped))


def _largest(sizes: "pd.Series[float]", most: int) -> tuple[pd.Index, str]:
    """The labels to show, largest first, and a line to say so if some are left out."""
    kept = sizes.sort_values(ascending=False, kind="stable").index[:most]
    return kept, f"\nThe {most} largest of {len(sizes)}" * (len(sizes) > most)


def _label_rows(ax: Axes, labels: list[str]) -> None:
    style.label_rows(ax, range(len(labels)), labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.4, -0.6)


def plot_balance(frame: pd.DataFrame, names: Mapping[Any, str], ax: Axes | None) -> Axes:
    gaps = frame[["smd_before", "smd_after"]]
    kept, shortened = _largest(gaps.abs().max(axis=1), MOST_ROWS)
    labels, height = _row_labels(kept, names)
    ax = style.subplots(7.2, height) if ax is None else ax
    _label_rows(ax, labels)
    ax.axvspan(-BALANCED, BALANCED, color=BLUE, alpha=0.12, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    size = frame.attrs.get("effective_size")
    legend = "Our rows", "Weighted" + (f" (effective size {size:.0f})" if size else "")
    for index, (column, label) in enumerate(zip(gaps, legend, strict=True)):
        look = style.series_style(index)
        ax.plot(gaps.loc[kept, column], range(len(kept)), ls="", markersize=5, label=label, **look)
    ax.set_xlabel(f"Ours − published, in SDs{shortened}")
    ax.legend(frameon=False, ncols=2, **ABOVE)
    return ax


def plot_predictive(frame: pd.DataFrame, names: Mapping[Any, str], ax: Axes | None) -> Axes:
    kept, shortened = _largest(frame["residual"].abs(), MOST_ROWS)
    frame, (labels, height) = frame.loc[kept], _row_labels(kept, names)
    ax = style.subplots(8, height) if ax is None else ax
    _label_rows(ax, labels)
    ax.axvspan(-1.96, 1.96, color=BLUE, alpha=0.15, linewidth=0, label="95% predictive interval")
    ax.axvline(0, color=GREY, linewidth=0.8)
    for row, (reported, predicted, sd, residual, _) in enumerate(frame.to_numpy()):
        text = f"{reported:.4g} (not predictable)"
        if np.isfinite(sd):
            far = abs(residual) > 3
            ax.plot(residual, row, "D" if far else "o", color=RED if far else BLUE, markersize=5)
            text = f"{reported:.4g} vs {predicted:.4g}"
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.text(
        1.02,
        1.0,
        "reported vs predicted",
        transform=ax.transAxes,
        va="bottom",
        fontsize="small",
        weight="bold",
    )
    reach = 1.1 * max(3.0, frame["residual"].abs().max())
    ax.set(xlim=(-reach, reach), xlabel=f"Reported − predicted, in SDs{shortened}")
    ax.legend(frameon=False, **ABOVE)
    return ax


def plot_leave_one_out(frame: pd.DataFrame, renamed: Mapping[Any, str]) -> Any:
    # A move of one SE counts as much as doubling the variance.
    matters = np.fmax(frame["move_in_se"].abs(), np.log2(frame["precision_gain"]).abs())
    left_out, shortened = _largest(matters.groupby(level=0, sort=False).max(), 15)
    names, fewer = _largest(matters.groupby(level=1, sort=False).max(), MOST_COEFFICIENTS)
    labels, height = _row_labels(left_out, renamed)
    moves, gains = axes = style.subplots(8, height + 0.1 * len(names), 1, 2, sharey=True)
    _label_rows(moves, labels)
    handles = []
    for index, name in enumerate(names):
        own, look = frame.xs(name, level=1).loc[left_out], style.series_style(index + 1)
        rows = np.arange(len(labels)) + 0.5 * ((index + 0.5) / len(names) - 0.5)
        handles += moves.plot(own["move_in_se"], rows, linestyle="", markersize=4, **look)
        gains.plot(own["precision_gain"], rows, linestyle="", markersize=4, **look)
    for ax, null in ((moves, 0), (gains, 1)):
        ax.axvline(null, color=GREY, linewidth=0.8)
        ax.grid(axis="y", alpha=0.25)
        ax.tick_params(axis="y", length=0)
        ax.locator_params(axis="x", nbins=5)
    moves.set_xlabel(f"Move that it causes, in SEs{shortened}")
    gains.set_xlabel(f"Variance without it / with it{fewer and fewer + ' coefficients'}")
    texts = [style.wrap(renamed.get(name, name), 32) for name in names]
    style.literal_legend(
        moves.figure, handles, texts, loc="outside upper right", ncols=3, fontsize="small"
    )
    return axes


def _telling_plane(hull: Hull) -> Array:
    """Two directions, in units of the origin's sampling error.

    The first separates 0 from the ψ_i or, if none does, is where they come nearest to it. The
    second is the widest of those in which the ψ_i are uncorrelated with the first.
    """
    points = hull.points
    error = hull.error + 1e-9 * np.eye(len(points))
    scatter = np.atleast_2d(np.cov(points)) + error
    first = hull.direction if hull.needed > 1e-6 else np.linalg.solve(scatter, points.mean(axis=1))
    first = first if first.any() else np.eye(len(points))[0]
    first = first / np.sqrt(first @ error @ first)
    rest = np.eye(len(points)) - np.outer(first, first @ scatter) / (first @ scatter @ first)
    second = rest @ np.linalg.eigh(rest.T @ scatter @ rest)[1][:, -1]
    return np.array([first, second / max(np.sqrt(second @ error @ second), 1e-6)])


def plot_hull(hull: Hull, ax: Axes | None) -> Axes:
    ax = style.subplots(6.4, 4.6) if ax is None else ax
    plane = _telling_plane(hull)
    x, y = points = plane @ hull.points
    every = slice(None, None, max(1, len(x) // 3000))
    ax.plot(x[every], y[every], ".", color=BLUE, alpha=0.6, markersize=5, label="our rows")
    try:
        corners = points[:, spatial.ConvexHull(points.T).vertices]
    except spatial.QhullError:  # the points lie on a line
        corners = points[:, np.lexsort(points[::-1])[[0, -1]]]
    ax.fill(*corners, facecolor=(BLUE, 0.1), edgecolor=BLUE, label="any mix of them")
    ax.plot(0, 0, "P", color=RED, markersize=8, label="the table")
    turn = np.linspace(0, 2 * np.pi, 100)
    ring = (
        hull.allowed * symmetric_root(plane @ hull.error @ plane.T) @ [np.cos(turn), np.sin(turn)]
    )
    ax.plot(*ring, "--", color=RED, label=f"{hull.allowed:.1f} SEs about it")
    first = "Separating" if hull.needed > 1e-6 else "Tightest"
    ax.set(xlabel=f"{first} direction, in SEs", ylabel="Widest other direction, in SEs")
    ax.legend(frameon=False, ncols=4, **ABOVE)
    return ax


def plot_spectrum(of_j: Array, of_omega: Array, ax: Axes | None) -> Axes:
    ax = style.subplots(6.4, 3.8) if ax is None else ax
    for index, (name, values) in enumerate({"Scaled Ω": of_omega, "J": of_j}.items(), 1):
        if len(values):
            shares = np.maximum(values / values[0], 1e-17)
            label = f"{name}: condition {1 / shares[-1]:.2g}"
            look = style.series_style(index)
            if name == "J":  # its condition changes with units, so the check ignores it
                label, look = "J, for reference only", {"color": GREY, "linewidth": 0.8}
            ranks = np.arange(1, len(values) + 1)
            ax.semilogy(ranks, shares, markersize=4, label=label, **look)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Rank", ylabel="Singular value / largest")
    ax.legend(frameon=False, ncols=2, **ABOVE)
    return ax


def plot_weights(weights: Mapping[str, Array], ax: Axes | None) -> Axes:
    ax = style.subplots(6.4, 4) if ax is None else ax
    handles, labels = list[Line2D](), []
    shares = np.linspace(0, 1, 1001)
    for index, (name, values) in enumerate(weights.items(), 1):
        heights = np.maximum(np.quantile(values / values.mean(), shares), 1e-6)
        handles += ax.semilogy(
            100 * shares, heights, markevery=100, markersize=4, **style.series_style(index)
        )
        labels.append(
            style.wrap(f"{name}: effective size {effective_size(values):.0f} of {len(values)}", 70)
        )
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.yaxis.set_major_formatter("{x:g}")
    low, high = ax.get_ylim()
    ax.set(
        ylim=(min(low, 0.09), max(high, 11)),
        xlabel="Rows, by weight (%)",
        ylabel="Weight / mean weight",
    )
    style.literal_legend(ax, handles, labels, **ABOVE)
    return ax


def plot_bootstrap(fit: xr.Dataset, draws: xr.Dataset) -> Any:
    names = fit["parameter"].values
    titles = [style.wrap(name, 30) for name in names]
    columns = min(3, len(names))
    rows = -(-len(names) // columns)
    height = 0.7 + rows * (1.8 + 0.17 * style.line_count(titles))
    grid = style.subplots(max(3 * columns, 5), height, rows, columns, squeeze=False).ravel()
    for ax in grid[len(names) :]:
        ax.remove()
    for ax, name, title in zip(grid, names, titles, strict=False):
        values = draws["estimate"].sel(parameter=name).values.ravel()
        centre, error = (
            fit[column].sel(parameter=name).item() for column in ("estimate", "std_error")
        )
        z = np.linspace(-4, 4, 200)
        ax.hist(values, bins=30, density=True, color=BLUE, alpha=0.45)
        ax.plot(centre + error * z, np.exp(-(z**2) / 2) / (error * np.sqrt(2 * np.pi)), color=RED)
        ax.set_title(title, fontsize="medium", **style.literal())
        ax.set(yticks=[], xlabel=f"bootstrap SD / SE = {values.std(ddof=1) / error:.2f}")
        ax.locator_params(axis="x", nbins=4)
        ax.spines["left"].set_visible(False)
    handles = [Line2D([], [], color=BLUE, alpha=0.45, linewidth=8), Line2D([], [], color=RED)]
    failed = draws.attrs["failed_draws"]
    labels = [
        "Bayesian bootstrap" + f" ({failed} refits failed)" * bool(failed),
        "Normal approximation",
    ]
    style.literal_legend(grid[0].figure, handles, labels, loc="outside upper center", ncols=2)
    style.mark_synthetic(grid[len(names) - 1], fit.attrs["synthetic"])
    return grid[: len(names)]
