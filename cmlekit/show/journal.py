"""A table for a manuscript, and the paragraph that goes in its methods."""

from collections.abc import Mapping, Sequence

import xarray as xr

from cmlekit.describe.formulas import split_sides
from cmlekit.errors import listing
from cmlekit.label.datasets import BASELINE, wald_table
from cmlekit.show.sheet import INDENT, Sheet
from cmlekit.show.tables import SYNTHETIC, compatibility_of, format_pvalue
from cmlekit.show.wording import Wording

CITATION = (
    "Ming-Yueh Huang, Jing Qin and Chiung-Yu Huang, Integration of Individual Participant and "
    "Aggregate Data Under Dataset Shift: Summary Statistic Comparison and Scalable Computation"
)
MODELS = {
    "gaussian": "linear regression",
    "binomial": "logistic regression",
    "poisson": "Poisson regression",
    "gamma": "gamma regression with a log link",
    "cox": "Cox proportional hazards regression",
}


def journal_sheet(
    fits: Mapping[str, xr.Dataset], wording: Wording, names: Sequence[str], alpha: float
) -> Sheet:
    last = list(fits.values())[-1]
    attrs, tested = last.attrs, len(fits) <= 2 and not last.attrs.get("levels_only")
    ends = [
        dict(zip(names, wording.intervals(f, names, alpha), strict=True)) for f in fits.values()
    ]
    pvalues, rows = wald_table(last, alpha)["pvalue"].to_series(), []
    for label, name, nested in (lines := wording.lines(names)):
        cells = [wording.reference if nested else ""] * len(fits) + [""]
        if name is not None:
            cells = [wording.text(each[name], ends[0][name]) for each in ends]
            cells.append(format_pvalue(pvalues[name]))
        rows.append([INDENT * nested + label, *cells[: len(fits) + tested]])
    header = [wording.form(f, fit) + " †" * bool(fit.attrs["cautions"]) for f, fit in fits.items()]
    response = split_sides(attrs["formula"])[0]
    where = f", in {attrs['population']}" if "population" in attrs else ""
    title = (
        f"{wording.labels.get(response, response)}: {wording.quantity.lower()} "
        f"({100 * (1 - alpha):.10g}% CI){where}"
    )
    notes = [f"{wording.labels.get(BASELINE, BASELINE)}: our {attrs['nobs']} rows alone."]
    if list(fits) != [BASELINE]:
        others = header[-1].removesuffix(" †") if len(fits) <= 2 else "The others"
        notes = notes[: BASELINE in fits]
        notes.append(
            f"{others}: our rows with the published summaries, by the {attrs['method']} method."
        )
        notes[-1] += " p is of this fit." * tested
    notes = [" ".join(notes)]
    if any(" × " in line.label for line in lines):
        notes.append(
            "A term that is also in an interaction (×) holds where its partner is 0 or the "
            "reference."
        )
    notes += attrs.get("notes", "").splitlines()[: None if "quantity" in attrs else len(fits) <= 2]
    cautions = (line for fit in fits.values() for line in fit.attrs["cautions"].splitlines())
    notes += [f"† {line}" for line in dict.fromkeys(cautions)] + [SYNTHETIC] * attrs["synthetic"]
    return Sheet(title, ["", *header, *["p"] * tested], rows, notes)


def methods_paragraph(fit: xr.Dataset, version: str) -> str:
    attrs = fit.attrs
    robust = attrs["method"] == "robust"
    said = [
        f"We fitted a {MODELS[attrs['family']]}, {attrs['formula']}, to {attrs['nobs']} individual "
        "records"
    ]
    roles = {"weights": "sampling weights", "cluster": "clustering", "strata": "stratification"}
    design = [f"{role} ({attrs[key]})" for key, role in roles.items() if key in attrs]
    said[0] += f", allowing for {' and '.join(design)}." if design else "."
    if count := fit.sizes["component"]:
        studies = listing(list(dict.fromkeys(fit["study"].values)), 20)
        said.append(
            f"We combined them with {count} published summaries ({studies}) by constrained maximum "
            f"likelihood ({CITATION}), allowing for the summaries' sampling error."
        )
        said.append(
            f"The populations were allowed to differ by a density ratio that is log-linear in "
            f"{attrs['shift']}, and were otherwise assumed to be alike."
            if attrs["shift"]
            else "The studies were assumed to sample one population."
        )
        said.append(
            "People in more than one study were allowed for."
            if "shared" in attrs
            else "No person was taken to be in more than one study."
        )
        if robust:
            fixed = attrs.get("drift", "auto") != "auto"
            said.append(
                "We used cmlekit's robust extension, which assumes no shape for the outcome's "
                "distribution and corrects intervals for small samples. "
                + (
                    f"The table's further error was fixed at {attrs['drift']} standard deviations."
                    if fixed
                    else "It borrows less from a table that disagrees with the records."
                )
            )
        else:
            shape = "integrated over the fitted model, which must hold in full"
            shape = shape if attrs["moments"] == "model" else "computed from the observed outcomes"
            said.append(f"We used the {attrs['method']} estimator, with summaries {shape}.")
        said += attrs.get("notes", "").splitlines()
        if (test := compatibility_of(fit)).df:
            said.append(f"The test that the summaries agree with the records gave {test}.")
    said.append(f"We used cmlekit {version}.")
    said += [
        f"[Warning, to resolve before publishing: {c}]" for c in attrs["cautions"].splitlines()
    ]
    return " ".join(said + [SYNTHETIC] * attrs["synthetic"])
