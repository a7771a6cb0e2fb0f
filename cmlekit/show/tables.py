"""How each result is laid out as a sheet."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from cmlekit.checks.agreement import ChiSquareTest
from cmlekit.describe.summary import Summary, distinct
from cmlekit.label.datasets import coefficient_frame
from cmlekit.show.sheet import Sheet

SYNTHETIC = "Synthetic data: the individual rows are simulated, not real records."


def number_format(std_error: float) -> str:
    """Enough digits to show a standard error to two figures."""
    if not 0 < std_error < math.inf:
        return ".3g"
    decimals = 1 - math.floor(math.log10(std_error))
    return f".{max(decimals, 0)}f" if -7 <= decimals <= 7 else ".3e"


def format_pvalue(pvalue: float) -> str:
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def compatibility_of(dataset: xr.Dataset) -> ChiSquareTest:
    return ChiSquareTest(*(dataset[f"compatibility_{f}"].item() for f in ChiSquareTest._fields))


def _title(attrs: Mapping[Any, Any]) -> str:
    return f"{attrs['formula']} ({attrs['family']}, n = {attrs['nobs']})"


def _setting(attrs: Mapping[Any, Any]) -> str:
    design = ", ".join(
        f"{k} = {attrs[k]}" for k in ("weights", "cluster", "strata", "shared") if k in attrs
    )
    design = f" ({design})" if design else ""
    return f"{attrs['method'].capitalize()} estimator with {attrs['moments']} moments{design}."


def fit_sheet(dataset: xr.Dataset) -> Sheet:
    rows = []
    for name, row in coefficient_frame(dataset).iterrows():
        digits = number_format(row["std_error"])
        cells = [
            format(row[column], digits) for column in ("estimate", "std_error", "lower", "upper")
        ]
        rows.append(
            [str(name), *cells, format_pvalue(row["pvalue"]), f"{row['relative_efficiency']:.2f}"]
        )
    notes = ["IPD only: no summaries."]
    if dataset.sizes["component"]:
        shift = zip(
            *(dataset[v].values for v in ("shift_term", "shift_estimate", "shift_std_error")),
            strict=True,
        )
        terms = "; ".join(f"{name} {value:.3g} ({error:.2g})" for name, value, error in shift)
        notes = [
            f"{_setting(dataset.attrs)} {dataset.sizes['component']} summaries. "
            f"Compatibility: {compatibility_of(dataset)}.",
            f"Shift, as log density ratio (standard error): {terms}." if terms else "No shift.",
        ]
    notes += dataset.attrs.get("notes", "").splitlines()
    if "df" in dataset:
        low, high = (format(float(end(dataset["df"].values)), ".0f") for end in (min, max))
        notes.append(f"Intervals and p use t, on {low if low == high else f'{low} to {high}'} df.")
    notes += [f"Warning: {line}" for line in dataset.attrs["cautions"].splitlines()]
    header = ["", "estimate", "std. error", "2.5%", "97.5%", "p", "rel. efficiency"]
    return Sheet(
        _title(dataset.attrs), header, rows, notes + [SYNTHETIC] * dataset.attrs["synthetic"]
    )


def comparison_sheet(fits: Mapping[str, xr.Dataset]) -> Sheet:
    first = next(iter(fits.values()))
    if len(fits) > 4 and len({fit.attrs["shift"] for fit in fits.values()}) >= len(fits) - 1:
        return _shifts_sheet(fits)
    rows, efficiencies = [], [["Relative efficiency", *[""] * len(fits)]]
    for index, name in enumerate(first["parameter"].values):
        digits = number_format(first["std_error"].values[index])
        columns = ("estimate", "std_error", "relative_efficiency")
        values = [[fit[column].values[index] for column in columns] for fit in fits.values()]
        rows.append([name, *(f"{b:{digits}} ({se:{digits}})" for b, se, _ in values)])
        efficiencies.append([name, *(f"{efficiency:.2f}" for *_, efficiency in values)])
    rows += [*efficiencies, ["Compatibility", *[""] * len(fits)]]
    tests = [compatibility_of(fit) for fit in fits.values()]
    rows.append(["χ² / df", *(f"{t.statistic:.1f} / {t.df}" if t.df else "" for t in tests)])
    rows.append(["p", *(format_pvalue(t.pvalue) if t.df else "" for t in tests)])
    shifts = {fit.attrs["shift"] for fit in fits.values() if fit.sizes["component"]}
    shift = f" Shift: {shifts.pop() or 'none'}." if len(shifts) == 1 else ""
    notes = [f"Estimate (standard error). {_setting(first.attrs)}{shift}"]
    for form, fit in fits.items():
        notes += [f"{form}: {line}" for line in fit.attrs.get("notes", "").splitlines()[:1]]
    header = [form + " †" * bool(fit.attrs["cautions"]) for form, fit in fits.items()]
    if any(fit.attrs["cautions"] for fit in fits.values()):
        notes.append("† Fitted with a warning: see that form's summary() and diagnose().")
    return Sheet(
        _title(first.attrs),
        ["", *header],
        rows,
        notes + [SYNTHETIC] * first.attrs["synthetic"],
        headings=("Relative efficiency", "Compatibility"),
    )


def _shifts_sheet(fits: Mapping[str, xr.Dataset]) -> Sheet:
    """One row per shift, as their names are long. Each is shown as what it adds to the last."""
    (_, first), *others = fits.items()
    rows, last = [], ""
    for label, fit in others:
        test, gains = compatibility_of(fit), fit["relative_efficiency"].values
        moves = abs(fit["estimate"] - first["estimate"]) / first["std_error"]
        shown = "…" + label.removeprefix(last) if label.startswith(f"{last} + ") else label
        shown = shown if len(shown) <= 44 else shown[:43] + "…"
        rows.append(
            [
                shown + " †" * bool(fit.attrs["cautions"]),
                *(
                    [f"{test.statistic:.1f} / {test.df}", format_pvalue(test.pvalue)]
                    if test.df
                    else ["", ""]
                ),
                f"{gains.min():.2f} to {gains.max():.2f}",
                f"{moves.max().item():.1f}",
            ]
        )
        last = label
    notes = [
        f"{_setting(first.attrs)} A small p rejects that shift. The move is a coefficient's "
        "largest, in IPD-only standard errors. to_frame() has every estimate."
    ]
    notes += ["† Fitted with a warning."] * any(fit.attrs["cautions"] for fit in fits.values())
    header = ["shift", "χ² / df", "p", "rel. efficiency", "move"]
    return Sheet(_title(first.attrs), header, rows, notes + [SYNTHETIC] * first.attrs["synthetic"])


def _figure(value: float) -> str:
    return "" if math.isnan(value) else format(value, ".0f" if 100 <= value < 1e6 else ".3g")


def diagnostics_sheet(dataset: xr.Dataset) -> Sheet:
    columns = (dataset[name].values for name in ("check", "status", "value", "message"))
    rows = [
        [check, status, _figure(value), message]
        for check, status, value, message in zip(*columns, strict=True)
    ]
    notes = dataset.attrs["notes"].splitlines() + [SYNTHETIC] * dataset.attrs["synthetic"]
    title = f"Diagnostics of {_title(dataset.attrs)}"
    return Sheet(title, ["check", "status", "value", "message"], rows, notes, labels=2, prose=True)


def summaries_sheet(summaries: Sequence[Summary]) -> Sheet:
    """Variables down the side and subgroups across the top, as a paper prints them."""
    unique = distinct(summaries)
    sizes = {summary.study: summary.n for summary in unique}
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for summary in unique:
        side, top = str(summary._replace(subgroup=())), summary.stratum
        text = f"{summary.value:.6g}"
        if summary.decimals is not None:
            text = f"{summary.value:.{max(int(summary.decimals), 0)}f}"
        # A subgroup that only one variable uses would be a column with one cell, so it gets a row.
        if summary.subgroup and sum(other.subgroup == summary.subgroup for other in unique) == 1:
            side, top = str(summary), "all"
        text += f" (se {summary.se:.3g})" if summary.se else ""
        text += f" ({summary.lower:g} to {summary.upper:g})" if summary.upper is not None else ""
        text += f" [n = {summary.subgroup_n:.10g}]" if summary.subgroup_n else ""
        cells.setdefault((summary.study, side), {})[top] = text
    tops = sorted(
        dict.fromkeys(top for row in cells.values() for top in row), key=lambda t: t != "all"
    )
    several = len(sizes) > 1
    rows = [
        [*key[not several :], *(row.get(top, "") for top in tops)] for key, row in cells.items()
    ]
    studies = ", ".join(f"{study} (n = {n:.10g})" for study, n in sizes.items())
    forms = ", ".join(dict.fromkeys(summary.form for summary in summaries if summary.form))
    title = f"{len(unique)} summaries" + f" from {studies}" * bool(studies)
    return Sheet(
        title,
        [*["study"] * several, "", *tops],
        rows,
        [f"Forms: {forms}."] * bool(forms),
        1 + several,
    )


def plan_sheet(dataset: xr.Dataset) -> Sheet:
    columns = (
        dataset[name].values for name in ("form", "summaries", "relative_efficiency", "score")
    )
    rows = [
        [form, str(count), *(f"{value:.2f}" for value in (*values, score))]
        for form, count, values, score in zip(*columns, strict=True)
    ]
    rows.append(
        ["External rows (ceiling)", "", *(f"{v:.2f}" for v in dataset["ceiling"].values), ""]
    )
    attrs = dataset.attrs
    note = (
        f"Predicted relative efficiency with {attrs['n_external']:.10g} external rows, best form "
        f"first. Shift: {attrs['shift'] or 'none'}. The score is the slopes' geometric mean."
    )
    header = ["form", "summaries", *dataset["parameter"].values, "score"]
    return Sheet(_title(attrs), header, rows, [note] + [SYNTHETIC] * attrs["synthetic"])
