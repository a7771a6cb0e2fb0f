"""`method="robust"` beside the released settings: real populations, a trial, and the worst case."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import cmlekit as ck
from validation import designs, populations
from validation.populations import HELD_OUT, TEN, group_means, smaller_model, table_one
from validation.publish import publish

DRAWS = 500
ROBUST = {"robust": {"method": "robust"}}
RELEASED = {"default": {}, "empirical moments": {"moments": "empirical"}}
TRUSTING = {'robust, `drift=0, shift=""`': {"method": "robust", "drift": 0, "shift": ""}}
BASELINE = [f"x{index}" for index in range(1, 9)]


def _case(names: dict, n: int, same: bool, tabulate: object, settings: dict) -> pd.DataFrame:
    results = populations.run_all(list(names), n, same, tabulate, settings, DRAWS)
    return results.assign(case=f"{'same' if same else 'another'}, n = {n}")


def _overview(cases: dict[str, pd.DataFrame]) -> pd.DataFrame:
    tables = {label: populations.overview(results) for label, results in cases.items()}
    return pd.concat(tables, names=["the table is from"]).reset_index(0)


def real_populations() -> None:
    cases = [
        _case(TEN, 300, True, group_means, ROBUST | TRUSTING | RELEASED),
        _case(TEN, 100, True, group_means, ROBUST | RELEASED),
        _case(TEN, 300, False, group_means, ROBUST | RELEASED),
    ]
    publish("populations", _overview({each["case"].iloc[0]: each for each in cases}))
    cells = {}
    for each in cases:
        own = each.xs("robust", level="setting")
        cells[own["case"].iloc[0]] = own["coverage"].map("{:.1f}".format) + own["error"].map(
            ", {:.2f}".format
        )
    sources = {name: f"{p.source}, {p.family}" for name, p in TEN.items()}
    publish(
        "by population", pd.DataFrame({"source": sources} | cells).reset_index(names="population")
    )


def other_tables_and_populations() -> None:
    kinds = {
        "Table 1": (TEN, table_one),
        "a smaller model": (TEN, smaller_model),
        "six other data sets": (HELD_OUT, group_means),
    }
    cases = {
        f"{kind}, {'same' if same else 'another'}": _case(names, 300, same, tabulate, ROBUST)
        for kind, (names, tabulate) in kinds.items()
        for same in (True, False)
    }
    publish("other tables", _overview(cases).drop(columns="setting"))


def trial(rng: np.random.Generator, size: int, lower: float = 0.0) -> pd.DataFrame:
    """Synthetic: eight baseline covariates, of which two matter, and a log odds ratio of −0.7."""
    rows = pd.DataFrame(rng.normal(size=(size, len(BASELINE))), columns=BASELINE)
    rows["treated"] = 1.0 * (rng.random(size) < 0.5)
    predictor = -0.3 - lower - 0.7 * rows["treated"] + 0.5 * rows["x1"] - 0.4 * rows["x2"]
    return rows.assign(y=1.0 * (rng.random(size) < special.expit(predictor)))


def _against_own_fit(
    formula: str, rows: pd.DataFrame, table: object, term: str, truth: float, **options: object
) -> list[float]:
    """The squared error alone and with the table, and whether the interval covers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone, fit = (ck.fit(formula, rows, each, **options) for each in (None, table))
    low, high = fit.conf_int().loc[term]
    return [
        (alone.params[term] - truth) ** 2,
        (fit.params[term] - truth) ** 2,
        low <= truth <= high,
    ]


def one_trial(seed: int, lower: float, options: dict) -> list[float]:
    rng = np.random.default_rng(seed)
    by_arm = designs.means(*((v, f"treated == {arm}") for v in [*BASELINE, "y"] for arm in (0, 1)))
    rows, table = trial(rng, 200), designs.fill(by_arm, trial(rng, 800, lower), ["treated"])
    formula = "y ~ treated + x1 + x2"
    return _against_own_fit(formula, rows, table, "treated", -0.7, family="binomial", **options)


def one_biased_study(seed: int, bias: float, options: dict) -> list[float]:
    """The study differs in the slope of x1 alone, by `bias` of our own standard errors."""
    rng = np.random.default_rng(seed)
    rows, external = designs.draw(rng, 300), designs.draw(rng, 4000)
    external["y"] += bias / np.sqrt(300) * external["x1"]
    table = ck.summarize(external, "y", ["x1", "x2"], forms=["X", "Y", "X|Y quartile"])
    return _against_own_fit(designs.FORMULA, rows, table, "x1", designs.BETA[1], **options)


def _sweep(draw: object, name: str, values: list[float], settings: dict) -> pd.DataFrame:
    table = {name: values}
    for label, options in settings.items():
        runs = (
            Parallel(-1)(delayed(draw)(seed, value, options) for seed in range(1000))
            for value in values
        )
        alone, squared, covered = np.array([np.mean(each, axis=0) for each in runs]).T
        table[f"{label}: coverage (%)"] = [f"{100 * each:.1f}" for each in covered]
        table[f"{label}: error"] = [f"{each:.2f}" for each in squared / alone]
    return pd.DataFrame(table)


def main() -> None:
    real_populations()
    other_tables_and_populations()
    shifted = {"default, covariate shift": {"shift": " + ".join(BASELINE)}}
    publish("trial", _sweep(one_trial, "log odds lower by", [0, 0.5, 1], ROBUST | shifted))
    biases = [0, 1, 2, 3, 4, 6, 10, 20]
    publish(
        "worst case",
        _sweep(one_biased_study, "bias, in our own SEs", biases, ROBUST | {"default": {}}),
    )


if __name__ == "__main__":
    main()
