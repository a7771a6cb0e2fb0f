"""Are the checks quiet on healthy fits and loud on planted faults? Does iterating converge?"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import cmlekit as ck
from validation import designs
from validation.designs import FORMULA
from validation.publish import publish

N, N_EXTERNAL, DRAWS = 200, 1000, 300
Draw = Callable[[np.random.Generator], tuple[str, pd.DataFrame, pd.DataFrame, str]]


def paper_case(form: str, shift: dict[str, float]) -> Draw:
    template = designs.paper_forms(shift)[form]

    def draw(rng: np.random.Generator) -> tuple[str, pd.DataFrame, pd.DataFrame, str]:
        table = designs.fill(template, designs.draw_shifted(rng, N_EXTERNAL, shift), shift)
        return FORMULA, designs.draw(rng, N), table, " + ".join(shift)

    return draw


def pattern_case(form: str, shift: dict[str, float]) -> Draw:
    """The NLSY's 24 covariate patterns, with a Gaussian outcome and unreported cuts."""
    cells = ck.datasets.load_nlsy().data.drop(columns="income").value_counts().reset_index()
    names = list(cells.columns[:-1])
    mean = cells[names].to_numpy() @ [0.5, -0.2, -0.4, 0.6, 0.1]

    def sample(rng: np.random.Generator, size: int, tilt: dict[str, float]) -> pd.DataFrame:
        columns = cells.assign(y=mean)
        weights = cells["count"] * np.exp(
            sum(theta * columns[name] for name, theta in tilt.items())
        )
        picks = rng.choice(len(cells), size, p=weights / weights.sum())
        return cells[names].take(picks).assign(y=rng.normal(mean[picks] + tilt.get("y", 0)))

    def draw(rng: np.random.Generator) -> tuple[str, pd.DataFrame, pd.DataFrame, str]:
        external = sample(rng, N_EXTERNAL, shift)
        table = ck.summarize(external, "y", names, forms=form).to_frame()
        if shift:
            marginals = designs.fill(designs.means(), external, shift).assign(study="external")
            table = pd.concat([table, marginals])
        return f"y ~ {' + '.join(names)}", sample(rng, N, {}), table, " + ".join(shift)

    return draw


def healthy_cases() -> dict[tuple[str, str, str], Draw]:
    cases, shifts = {}, designs.true_shifts()
    for shift in ("none", "covariate", "prior"):
        forms = (
            designs.paper_forms() if shift == "none" else ["X|Y median", "X|Y quartile", "Y|X 3"]
        )
        cases |= {("paper's", shift, form): paper_case(form, shifts[shift]) for form in forms}
    for shift, theta in (shifts | {"covariate": {"male": 0.5, "college": 0.5}}).items():
        forms = ["Y"] * (shift == "none") + ["X|Y median", "X|Y quartile", "Y|X"] * (
            shift != "both"
        )
        cases |= {("24 patterns", shift, form): pattern_case(form, theta) for form in forms}
    return cases


def healthy(draw: Draw, draws: int, seed: int) -> pd.DataFrame:
    """Each check's status in each draw, and whether the iterated fit converged."""
    rng, results = np.random.default_rng(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CMLEWarning)
        for _ in range(draws):
            *arguments, shift = draw(rng)
            results.append(ck.diagnose(*arguments, shift=shift).to_frame()["status"].to_dict())
            try:
                results[-1]["converged"] = bool(ck.fit(*arguments, shift=shift, method="iterated"))
            except ck.CMLEError:
                results[-1]["converged"] = False
    return pd.DataFrame(results)


class Planted(NamedTuple):
    """`check` must raise the alarm, and its message must hold `culprit`."""

    diagnostics: ck.Diagnostics
    check: str
    culprit: str = ""


def _quartile_table(
    rng: np.random.Generator, shift: dict[str, float], marginals: object = ()
) -> pd.DataFrame:
    external = designs.draw_shifted(rng, N_EXTERNAL, shift)
    return designs.fill(designs.paper_forms(shift)["X|Y quartile"], external, marginals)


def out_of_range(rng: np.random.Generator) -> Planted:
    rows, table = designs.draw(rng, N), _quartile_table(rng, {})
    table.loc[1, "value"] = rows["x1"].max() + 0.5
    return Planted(ck.diagnose(FORMULA, rows, table), "hull", f"x1 where {table['subgroup'][1]}")


def _moved(rng: np.random.Generator, published_error: bool) -> Planted:
    rows, external = designs.draw(rng, N), designs.draw(rng, N_EXTERNAL)
    table = designs.fill(designs.paper_forms()["X|Y quartile"], external)
    row, sign = rng.integers(len(table)), rng.choice([-1, 1])
    name, group = table.loc[row, ["variable", "subgroup"]]
    error = external.query(group)[name].sem()
    if not published_error:
        error = np.hypot(error, rows.query(group)[name].sem())
    table.loc[row, "value"] += sign * 6 * error
    check = "hull" if name == "x2" and not 0 <= table["value"][row] <= 1 else "compatibility"
    return Planted(ck.diagnose(FORMULA, rows, table), check, f"{name} where {group}")


def six_errors(rng: np.random.Generator) -> Planted:
    return _moved(rng, published_error=False)


def six_of_its_own_errors(rng: np.random.Generator) -> Planted:
    return _moved(rng, published_error=True)


def percentage(rng: np.random.Generator) -> Planted:
    table = _quartile_table(rng, {})
    table.loc[6, "value"] *= 100
    found = ck.diagnose(FORMULA, designs.draw(rng, N), table)
    return Planted(found, "consistency", f"x2 where {table['subgroup'][6]}")


def too_many_terms(rng: np.random.Generator) -> Planted:
    table = designs.fill(designs.paper_forms()["Y|X 2"], designs.draw(rng, N_EXTERNAL))
    return Planted(
        ck.diagnose(FORMULA, designs.draw(rng, N), table, shift="x1 + x2 + y"), "dimension"
    )


def _left_out(rng: np.random.Generator, kind: str) -> Planted:
    shift = designs.true_shifts()[kind]
    table = _quartile_table(rng, shift, shift)
    return Planted(ck.diagnose(FORMULA, designs.draw(rng, N), table), "compatibility", "shift")


def covariate_shift_left_out(rng: np.random.Generator) -> Planted:
    return _left_out(rng, "covariate")


def prior_shift_left_out(rng: np.random.Generator) -> Planted:
    return _left_out(rng, "prior")


def little_overlap(rng: np.random.Generator) -> Planted:
    table = _quartile_table(rng, {"x1": 2.0}, ["x1"])
    return Planted(ck.diagnose(FORMULA, designs.draw(rng, N), table, shift="x1"), "overlap")


def skewed_outcome(rng: np.random.Generator) -> Planted:
    def sample(size: int) -> pd.DataFrame:
        rows = designs.covariates(rng, size)
        return rows.assign(y=(rows["x2"] - rows["x1"]) / 2 + rng.gamma(2, 0.5**0.5, size))

    table = ck.summarize(sample(N_EXTERNAL), "y", ["x1", "x2"], forms="X|Y quartile")
    return Planted(ck.diagnose(FORMULA, sample(N), table), "outcome_model", "empirical")


FAULTS = {
    "a mean outside the IPD's range": out_of_range,
    "one value off by six standard errors of the two studies' difference": six_errors,
    "one value off by six of its own standard errors": six_of_its_own_errors,
    "a percentage for a proportion": percentage,
    "a shift with more terms than summaries": too_many_terms,
    "a covariate shift left out": covariate_shift_left_out,
    "a prior probability shift left out": prior_shift_left_out,
    "a population two SDs away in x1": little_overlap,
    "errors with skewness 1.4 under a Gaussian model": skewed_outcome,
}


def detection(
    fault: Callable[[np.random.Generator], Planted], draws: int, seed: int
) -> pd.DataFrame:
    rng, results = np.random.default_rng(seed), []
    for _ in range(draws):
        diagnostics, check, culprit = fault(rng)
        status, _, message = diagnostics.to_frame().loc[check]
        results.append((check, status != "ok" and culprit in message, status == "fail"))
    return pd.DataFrame(results, columns=["check", "caught", "failed"])


def _commonest(statuses: pd.DataFrame, status: str) -> str:
    shares = 100 * (statuses == status).mean()
    return f"{shares.max():.1f} ({shares.idxmax()})" if shares.any() else "0"


def main() -> None:
    cases, parallel = healthy_cases(), Parallel(-1)
    runs = parallel(delayed(healthy)(draw, DRAWS, seed) for seed, draw in enumerate(cases.values()))
    rows = [
        (
            *case,
            _commonest(run, "fail"),
            _commonest(run, "warn"),
            f"{100 * run['converged'].mean():.1f}",
        )
        for case, run in zip(cases, runs, strict=True)
    ]
    header = ["design", "shift", "form", "most fail (%)", "most warn (%)", "iterated converged (%)"]
    publish("quiet", pd.DataFrame(rows, columns=header))
    runs = parallel(delayed(detection)(fault, DRAWS, 0) for fault in FAULTS.values())
    rows = [
        (
            name,
            f"`{run['check'].mode()[0]}`",
            *(f"{100 * run[c].mean():.1f}" for c in ("caught", "failed")),
        )
        for name, run in zip(FAULTS, runs, strict=True)
    ]
    publish(
        "loud",
        pd.DataFrame(rows, columns=["fault", "check", "caught and named (%)", "as fail (%)"]),
    )


if __name__ == "__main__":
    main()
