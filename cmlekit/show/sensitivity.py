"""Each estimate against the share borrowed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cmlekit.label.datasets import coefficient_frame, sensitivity_frame
from cmlekit.show import style
from cmlekit.show.style import BLUE, GREY, RED
from cmlekit.show.wording import Wording


def plot_sensitivity(
    fit: xr.Dataset,
    parameters: Sequence[str] | None,
    alpha: float,
    exponentiate: bool,
    labels: Mapping[str, str] | None,
) -> Any:
    frame, reported = sensitivity_frame(fit, alpha), coefficient_frame(fit, alpha)
    wording = Wording(fit, labels, exponentiate)
    names, quantity = wording.names(parameters, intercept=False), wording.quantity

    def shown(values: Any) -> Any:
        return np.exp(wording.log_unit * np.asarray(values)) if exponentiate else np.asarray(values)

    titles = [style.wrap(wording.label(name), 30) for name in names]
    columns = min(3 if len(names) < 12 else 4, len(names) + 1)
    rows = -(-(len(names) + 1) // columns)
    height = 0.6 + rows * (1.7 + 0.17 * style.line_count(titles))
    grid = style.subplots(max(2.7 * columns, 6.4), height, rows, columns, squeeze=False).ravel()
    share = float(np.mean(fit["share_borrowed"].values)) if fit.sizes["source"] else 0.0
    for ax, name, title in zip(grid, names, titles, strict=False):
        path, own = frame.loc[name], reported.loc[name]
        ax.fill_between(
            path.index, shown(path["lower"]), shown(path["upper"]), color=BLUE, alpha=0.2, lw=0
        )
        ax.plot(path.index, shown(path["estimate"]), color=BLUE)
        ax.plot(
            [share] * 2, shown([own["lower"], own["upper"]]), color=style.series_style(0)["color"]
        )
        ax.plot(share, shown(own["estimate"]), markersize=4, **style.series_style(0))
        ax.axhline(float(shown(0.0)), color=GREY, linewidth=0.8, linestyle="--")
        if not np.isnan(turn := path["turning_point"].iloc[0]):
            ax.axvline(turn, color=RED, linestyle=":")
        ax.set_title(title, fontsize="medium", **style.literal())
    for ax in grid[: len(names) : columns]:
        ax.set_ylabel(quantity)
    last = grid[len(names)]
    last.bar(fit["share"], fit["share_posterior"].fillna(0), 0.04, color=GREY)
    last.set_title("Posterior of the share", fontsize="medium")
    for ax in grid[: len(names) + 1]:
        ax.set(xlim=(-0.04, 1.04), xticks=[0, 0.5, 1], xticklabels=["none", "half", "all"])
    for ax in grid[max(0, len(names) + 1 - columns) : len(names) + 1]:
        ax.set_xlabel("Share borrowed")
    for ax in grid[len(names) + 1 :]:
        ax.remove()
    handles = [
        Patch(color=BLUE, alpha=0.3),
        Line2D([], [], **style.series_style(0)),
        Line2D([], [], color=RED, linestyle=":"),
    ]
    texts = [
        f"{100 * (1 - alpha):.10g}% interval at that share",
        "The fit, over all shares",
        "The conclusion changes",
    ]
    style.literal_legend(
        last.figure, handles, texts, loc="outside upper center", ncols=3, fontsize="small"
    )
    style.mark_synthetic(last, fit.attrs["synthetic"])
    return grid[: len(names) + 1]
