"""How the predicted gain grows with the external size and with the outcome strata."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from cmlekit.label.datasets import chosen_parameters
from cmlekit.show import style


def plot_plan(plan: xr.Dataset, parameters: Sequence[str] | None) -> Any:
    """Axes (2, coefficients)."""
    names = chosen_parameters(plan, parameters)
    rows = 2 if plan.sizes["strata"] else 1  # a censored outcome has no strata
    axes = style.subplots(
        max(7, 2.3 * len(names)), 0.8 + 2.4 * rows, rows, len(names), sharey="row", squeeze=False
    )
    for name, (top, *below) in zip(names, axes.T, strict=True):
        own = plan.sel(parameter=name)
        handles = [
            top.plot(own["n_external"], values, markersize=4, **style.series_style(index))[0]
            for index, values in enumerate(own["by_size"].values, 1)
        ]
        handles += top.plot(own["n_external"], own["ceiling_by_size"], "--", color=style.GREY)
        top.axvline(plan.attrs["n_external"], color=style.GREY, linewidth=0.8, linestyle=":")
        top.set(xscale="log", yscale="log", xlabel="External size")
        top.set_title(style.wrap(name, 22), fontsize="medium", **style.literal())
        for bottom in below:
            bottom.plot(own["strata"], own["by_strata"], markersize=4, **style.series_style(0))
            bottom.set(xlabel="Outcome strata", xticks=own["strata"].values)
    top, *below = axes[:, 0]
    limit = 1.5 * max(2.0, float(plan["by_size"].max()))
    ticks = [tick for tick in (1, 1.5, 2, 3, 5, 10, 20, 50, 100) if tick < limit]
    top.set_yticks(ticks, map(str, ticks))
    top.set_yticks([], minor=True)
    top.set(ylim=(0.95, limit), ylabel="Relative efficiency")
    for bottom in below:
        bottom.set(ylim=(1, None), ylabel="Relative efficiency of X|Y")
    labels = [style.wrap(form, 26) for form in (*plan["form"].values, "External rows (ceiling)")]
    style.literal_legend(
        top.figure, handles, labels, loc="outside upper center", ncols=3, fontsize="small"
    )
    style.mark_synthetic(axes[-1, -1], plan.attrs["synthetic"])
    return axes
