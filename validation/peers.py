"""Designs and survival against other software's results, where those are beside the checkout."""

import warnings

import numpy as np
import pandas as pd

import cmlekit as ck
from validation import designs
from validation.publish import publish

PEERS = designs.SHARED / "peers"
LINEAR, COX = "y ~ x1 + x2 + x3 + x4", "Surv(time, event) ~ x1 + x2 + x3 + x4"
CONTROLS = {("study1", "study2"): {"y == 0": 1200}}
GIM = {"family": "binomial", "method": "iterated", "shift": "y"}
# By folder: the peer, the options, and the tolerance for the estimates in standard errors.
CASES = {
    "svyglm_a": ("survey: weights", {"weights": "weight"}, 1e-5),
    "coxph_a": ("survival: tied times", {"family": "cox"}, 1e-5),
    "gim_overlap_a": (
        "gim: two studies share people",
        {"method": "iterated", "shared": {("study1", "study2"): 1000}},
        0.05,
    ),
    "gim_casecontrol_a": ("gim: case-control", GIM, 0.05),
    "gim_casecontrol_b": ("gim: case-control, shared controls", GIM | {"shared": CONTROLS}, 0.05),
    "nested_a": ("survey: two-phase design", {"shared": {"Cohort": True}}, 0.1),
    "calibrate_a": ("survey: calibration", {"moments": "empirical"}, 0.2),
    "aisurv_a": ("aisurv: survival by subgroup", {"family": "cox"}, 0.4),
    "htlgmm_cox": ("htlgmm: a smaller Cox model", {"family": "cox"}, 0.4),
}


def differences(case: str) -> tuple[float, float]:
    """The largest in the estimates, in SEs, and in the SEs, as a share."""
    folder, options = PEERS / case, CASES[case][1]
    table = pd.read_csv(folder / "summaries.csv") if (folder / "summaries.csv").exists() else None
    expected = pd.read_csv(folder / "expected.csv", index_col="term")
    if (folder / "studies.csv").exists():  # gim's intercept is not the logistic one
        counts = pd.read_csv(folder / "studies.csv")[1:].eval("n = cases + controls")
        shares = counts.eval("value = cases / n")[["study", "n", "value"]]
        table = pd.concat([table, shares.assign(statistic="mean", variable="y")])
        expected = expected.drop("Intercept")
    formula = COX if options.get("family") == "cox" else LINEAR
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CMLEWarning)
        fit = ck.fit(formula, pd.read_csv(folder / "data.csv"), table, **options)
    errors = expected.get("robust_std_error", expected["std_error"])
    apart = (fit.params - expected["estimate"]) / errors, fit.bse / errors - 1
    return tuple(np.abs(each[expected.index].to_numpy()).max() for each in apart)


def main() -> None:
    if PEERS.exists():
        rows = [
            (peer, f"{most:g}", *(f"{d:.2g}" for d in differences(case)))
            for case, (peer, _, most) in CASES.items()
        ]
        publish(
            "peers",
            pd.DataFrame(
                rows, columns=["peer and case", "target", "estimates, in SEs", "SEs, relative"]
            ),
        )


if __name__ == "__main__":
    main()
