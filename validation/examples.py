"""Results on real data, which must lie beside the checkout; and the README's forest plot."""

import warnings
from typing import Any

import nbformat
import pandas as pd

import cmlekit as ck
from validation import designs
from validation.publish import DOCS, publish

HIRAKATA = designs.SHARED / "mlit" / "layouts" / "webland_ja_hirakata_renamed_columns.csv"


def report(comparison: ck.Comparison) -> str:
    """The comparison, and the checks that each form does not pass."""
    lines = []
    for form in list(comparison)[1:]:
        raised = comparison[form].diagnose().to_frame().query("status != 'ok'")["status"]
        checks = ", ".join(f"`{check}` ({status})" for check, status in raised.items())
        lines.append(f"- {form}: {checks or 'none'}")
    return f"{comparison.to_markdown()}\nChecks raised:\n\n" + "\n".join(lines)


def nlsy() -> None:
    real = ck.datasets.load_nlsy(designs.NLSY)
    model, table = (real.formula, real.data), real.summaries
    publish("nlsy", report(ck.compare(*model, table, shift=real.shift)))
    forms = {form: table.select(["X", form]) for form in ("X|Y median", "X|Y quartile")}
    forms["Y|X"] = table.select(["X", "Y", "Y|X"])
    shift = "male + hispanic + black + college + urban"
    publish("nlsy, mended", report(ck.compare(*model, forms, shift=shift, moments="empirical")))
    publish("nlsy, robust", report(ck.compare(*model, forms, method="robust")))


def hirakata() -> None:
    houses = ck.datasets.load_osaka(HIRAKATA)
    model, table = (houses.formula, houses.data), houses.summaries
    publish("hirakata", report(ck.compare(*model, table, shift="price")))
    forms = {form: table.select(["Y", form]) for form in table.forms[2:]}
    mended = ck.compare(*model, forms, shift="price", moments="empirical")
    publish("hirakata, mended", report(mended))
    publish("hirakata, robust", report(ck.compare(*model, forms, method="robust")))


def gim() -> None:
    rows = []
    for path in sorted((designs.SHARED / "gim").glob("*_expected.csv")):
        case, theirs = path.name.removesuffix("_expected.csv"), pd.read_csv(path, index_col=0)
        data, table = (path.with_name(f"{case}_{part}.csv") for part in ("data", "summaries"))
        model, family = ("y ~ x1 + x2 + x3 + x4", ck.read_table(data), table), case.split("_")[0]
        fits = [ck.fit(*model, family=family, method=m) for m in ("iterated", "one-step")]
        gaps = [(abs(fit.params - theirs["estimate"]) / theirs["std_error"]).max() for fit in fits]
        errors = abs(fits[0].bse / theirs["std_error"] - 1).max()
        rows.append((case.replace("_", " "), *(f"{gap:.3f}" for gap in gaps), f"{errors:.1%}"))
    header = ["case", "iterated estimates, in SEs", "one-step estimates, in SEs", "iterated SEs"]
    publish("gim", pd.DataFrame(rows, columns=header))


def forest_plot() -> None:
    """The trial notebook's analysis, from its own cells."""
    names: dict[str, Any] = {}
    cells = nbformat.read(DOCS.parent / "notebooks" / "2_trial.ipynb", 4).cells
    for cell in [cell for cell in cells if cell.cell_type == "code"][:3]:
        exec(cell.source, names)
    labels = {
        "indomethacin": "Indomethacin",
        "age": "Age",
        "female": "Female",
        "risk": "Risk score",
    }
    ax = names["fit"].plot_forest(exponentiate=True, labels=labels, per={"age": "10 years"})
    ax.figure.savefig(DOCS / "images" / "forest.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ck.CMLEWarning)
    forest_plot()
    if designs.SHARED.is_dir():
        nlsy()
        hirakata()
        gim()
    else:
        print("The real data is not beside this checkout, so its tables are left as they are.")
