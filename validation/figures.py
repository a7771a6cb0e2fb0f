"""The paper's four figures, with coverage added, from 1000 replications per cell."""

import time

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import cmlekit as ck
from cmlekit.show import style
from validation import designs
from validation.claims import claims
from validation.publish import DOCS, listed, publish, span

SIZES, EXTERNAL_SIZES = [100, 200, 400, 800, 1600], [250, 500, 1000, 2000, 4000]
NAMES = {"Intercept": "β₀ (intercept)", "x1": "β₁ (continuous)", "x2": "β₂ (binary)"}
ORDER = [*designs.paper_forms(), "X", "X alone"]
MEASURES = {"bias": "Bias", "relative_efficiency": "Relative efficiency", "coverage": "Coverage"}
REFERENCE_LINES = {"bias": 0, "relative_efficiency": 1, "coverage": 0.95}


def run(shift: dict[str, float], forms: dict[str, object], **options: object) -> xr.Dataset:
    options = {"n": SIZES, "n_external": 1000} | options
    return ck.simulate(
        designs.FORMULA, designs.covariates, coefficients=designs.BETA, forms=forms,
        true_shift=shift, n_jobs=-1, **options,
    ).drop_sel(form="IPD only")  # fmt: skip


def against_n(name: str) -> xr.Dataset:
    shift = designs.true_shifts()[name]
    result = run(shift, designs.paper_forms(shift) | ({"X": "X"} if shift else {}))
    if name != "prior":
        return result
    alone = run(shift, {"X alone": "X"}, marginals=False)
    return xr.concat([result, alone], "form", data_vars="minimal")


def _panel(ax: plt.Axes, values: xr.DataArray, along: str) -> None:
    ax.axhline(REFERENCE_LINES[values.name], color=style.GREY, linewidth=0.8)
    for form in values["form"].values:
        look = style.series_style(ORDER.index(form) + 1) | {"markersize": 4, "linewidth": 1.1}
        if form.startswith("Y|"):
            look["linestyle"] = "--"
        elif form in ("X", "X alone"):
            look |= {"color": "black" if form == "X" else style.GREY, "linestyle": ":"}
        ax.plot(values[along], values.sel(form=form), label=form, **look)
    ax.set_xscale("log")
    ax.set_xticks(values[along].values, values[along].values)
    ax.set_xticks([], minor=True)


def _save(axes: object, name: str) -> None:
    figure = axes[0, 0].figure
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=8,
        frameon=False,
        fontsize="small",
    )
    style.mark_synthetic(axes[-1, -1], True)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=100)
    plt.close(figure)


def draw_against_n(result: xr.Dataset, name: str) -> None:
    axes = style.subplots(9.5, 7.5, 3, 3, sharex=True, sharey="row")
    for row, (measure, label) in zip(axes, MEASURES.items(), strict=True):
        row[0].set_ylabel(label)
        for column, (parameter, title) in enumerate(NAMES.items()):
            _panel(row[column], result[measure].sel(parameter=parameter), "n")
            axes[0, column].set_title(title)
            axes[-1, column].set_xlabel("IPD size n")
    _save(axes, f"shift_{name}")


def draw_against_external(result: xr.Dataset) -> None:
    axes = style.subplots(9.5, 7.5, 3, 3, sharex=True, sharey="row")
    for row, (parameter, label) in zip(axes, NAMES.items(), strict=True):
        row[0].set_ylabel(f"Relative efficiency, {label[:2]}")
        for column, n in enumerate(result["n"].values):
            _panel(
                row[column],
                result["relative_efficiency"].sel(parameter=parameter, n=n),
                "n_external",
            )
            axes[0, column].set_title(f"n = {n}")
            axes[-1, column].set_xlabel("External size N")
    _save(axes, "external_size")


def report(results: dict[str, xr.Dataset], minutes: dict[str, float]) -> None:
    for name in ("none", "covariate", "prior"):
        draw_against_n(results[name], name)
    draw_against_external(results["external"])
    rows = [
        (
            form,
            listed(cell.implied_efficiency),
            listed(cell.relative_efficiency),
            span(100 * cell.coverage, ".1f"),
        )
        for form in results["none"]["form"].values
        for cell in [results["none"].sel(n=200, form=form)]
    ]
    header = ["form", "median efficiency implied by the SEs", "measured efficiency", "coverage (%)"]
    publish("n = 200", pd.DataFrame(rows, columns=header))
    publish("claims", claims(results))
    titles = ["no shift", "against N", "covariate shift", "prior probability shift"]
    rows = [
        (title, int(result["failed"].sum()), f"{minutes[name]:.1f}")
        for title, (name, result) in zip(titles, results.items(), strict=True)
    ]
    publish(
        "figures", pd.DataFrame(rows, columns=["figure", "failed fits", "minutes on two cores"])
    )


def simulate_all() -> tuple[dict[str, xr.Dataset], dict[str, float]]:
    results, minutes = {}, {}
    for name in ("none", "external", "covariate", "prior"):
        start = time.perf_counter()
        if name == "external":
            results[name] = run({}, designs.paper_forms(), n=SIZES[:3], n_external=EXTERNAL_SIZES)
        else:
            results[name] = against_n(name)
        minutes[name] = (time.perf_counter() - start) / 60
    return results, minutes


if __name__ == "__main__":
    report(*simulate_all())
