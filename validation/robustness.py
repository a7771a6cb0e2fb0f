"""Real incomes, small samples, awkward variances, two studies, the bootstrap, and `plan`."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed

import cmlekit as ck
from validation import designs
from validation.designs import BETA, FORMULA
from validation.publish import listed, publish, span

SETTINGS = {"model": {}, "empirical": {"moments": "empirical"}, "robust": {"method": "robust"}}


def real_incomes() -> pd.DataFrame:
    nlsy, rows = ck.datasets.load_nlsy(designs.NLSY), []
    for moments, options in SETTINGS.items():
        result = ck.simulate(
            nlsy.formula, nlsy.data, n=500, n_external=4000, forms="X|Y quartile",
            n_jobs=-1, progress=False, **options,
        )  # fmt: skip
        alone, sharpened = (result.isel(form=index) for index in (0, 1))
        rows.append(
            {
                "setting": moments,
                "coverage (%)": listed(100 * sharpened.coverage, ".1f"),
                "mean squared error / the IPD's": listed((sharpened.rmse / alone.rmse) ** 2),
                "warned (%)": f"{sharpened.warned.item() / 10:.1f}",
                "failed": sharpened.failed.item(),
            }
        )
    return pd.DataFrame(rows)


def small_samples() -> pd.DataFrame:
    """All five forms at once, so that the summaries are many for the rows."""
    everything = ck.summarize(designs.draw(np.random.default_rng(0), 1000), "y", ["x1", "x2"])
    sizes, columns = [60, 120, 250, 500, 1000], {}
    for moments, options in SETTINGS.items():
        result = ck.simulate(
            FORMULA, designs.covariates, coefficients=BETA, n=sizes, n_external=3000,
            forms={"all": everything}, true_shift={"x1": 0.5}, n_jobs=-1, progress=False,
            **options,
        ).sel(form="all")  # fmt: skip
        columns[f"{moments}: coverage (%)"] = [span(100 * row, ".1f") for row in result.coverage]
        columns[f"{moments}: warned, failed"] = [
            f"{warned}, {failed}"
            for warned, failed in zip(result.warned.values, result.failed.values, strict=True)
        ]
    return pd.DataFrame({"n": sizes} | columns)


AWKWARD = {
    "x1 normal, error SD √(1 + x1²)": ("standard_normal", lambda x: np.hypot(1, x)),
    "x1 normal, error SD exp(0.3 x1)": ("standard_normal", lambda x: np.exp(0.3 * x)),
    "x1 lognormal, error SD 1": ("lognormal", np.ones_like),
}


def awkward_rows(rng: np.random.Generator, size: int, case: str) -> pd.DataFrame:
    distribution, sd = AWKWARD[case]
    rows = designs.covariates(rng, size).assign(x1=getattr(rng, distribution)(size=size))
    return rows.assign(y=rng.normal(BETA[0] + rows[["x1", "x2"]] @ BETA[1:], sd(rows["x1"])))


def awkward_variances() -> pd.DataFrame:
    """Unequal variances, which mislead model moments, and leverage, which misleads the sandwich."""
    rows, sizes = [], [200, 1000]
    for case in AWKWARD:
        population = awkward_rows(np.random.default_rng(0), 200_000, case)
        cells = {size: {"population": case, "n": size} for size in sizes}
        for moments, options in SETTINGS.items():
            result = ck.simulate(
                FORMULA, population, n=sizes, n_external=3000, forms="Y|X", n_jobs=-1,
                progress=False, **options,
            ).sel(form="Y|X", parameter="x1")  # fmt: skip
            for size in sizes:
                one = result.sel(n=size)
                cells[size][f"{moments}: coverage (%)"] = f"{100 * one.coverage.item():.1f}"
                cells[size][f"{moments}: warned (%)"] = f"{one.warned.item() / 10:.1f}"
        rows += cells.values()
    return pd.DataFrame(rows)


def two_studies(seed: int, method: str = "one-step") -> np.ndarray:
    """Errors in standard errors, when one study gives coefficients and another gives means."""
    rng = np.random.default_rng(seed)
    first = designs.draw_shifted(rng, 2000, {"x1": 0.5, "x2": 0.5})
    params = sm.OLS(first["y"], sm.add_constant(first["x1"])).fit().params
    regression = params.rename_axis("variable").reset_index(name="value")
    regression = regression.assign(statistic="coefficient", model="y ~ x1", n=2000)
    marginals = designs.fill(designs.means(), first, ["x1", "x2"])
    table = ck.read_summaries(pd.concat([regression, marginals]).assign(study="A"))
    second = designs.draw_shifted(rng, 2000, {"y": 0.5})
    table += ck.summarize(second, "y", ["x1", "x2"], forms=["X|Y median", "Y"], study="B")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CMLEWarning)
        fit = ck.fit(
            FORMULA, designs.draw(rng, 500), table, shift={"A": "x1 + x2", "B": "y"}, method=method
        )
    return ((fit.params - BETA) / fit.bse).to_numpy()


def two_studies_table() -> pd.DataFrame:
    rows = []
    for method in ("one-step", "iterated"):
        z = np.array(Parallel(-1)(delayed(two_studies)(seed, method) for seed in range(1000)))
        rows.append(
            (method, listed(z.mean(axis=0)), listed(100 * (abs(z) < 1.96).mean(axis=0), ".1f"))
        )
    return pd.DataFrame(rows, columns=["method", "bias / SE", "coverage (%)"])


def bootstrap_ratio(form: str, shift: dict[str, float], draws: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    table = designs.fill(
        designs.paper_forms(shift)[form], designs.draw_shifted(rng, 1000, shift), shift
    )
    fit = ck.fit(FORMULA, designs.draw(rng, 1000), table, shift=" + ".join(shift))
    posterior = fit.to_arviz("bootstrap", draws=draws, progress=False).posterior
    return posterior["estimate"].std(("chain", "draw")).values / fit.bse.to_numpy()


def plan_ratio(shift: dict[str, float], replications: int) -> np.ndarray:
    """(form, parameter): the prediction from one sample over the efficiency that is measured."""
    setting = {"n_external": 1000, "forms": designs.paper_forms(shift), "true_shift": shift}
    predicted = ck.plan(FORMULA, designs.draw(np.random.default_rng(0), 1000), **setting)
    measured = ck.simulate(
        FORMULA, designs.covariates, coefficients=BETA, n=1000, replications=replications,
        n_jobs=-1, progress=False, **setting,
    )  # fmt: skip
    return (predicted.dataset["relative_efficiency"] / measured["relative_efficiency"]).values


def main() -> None:
    if designs.NLSY.exists():
        publish("incomes", real_incomes())
    publish("small samples", small_samples())
    publish("variances", awkward_variances())
    publish("two studies", two_studies_table())
    shifts = {name: designs.true_shifts()[name] for name in ("none", "covariate", "prior")}
    forms, rows = ["X|Y median", "X|Y quartile", "Y|X 3"], []
    for name, shift in shifts.items():
        ratios = Parallel(-1)(delayed(bootstrap_ratio)(form, shift, 1000) for form in forms)
        rows.append((name, *map(listed, ratios)))
    publish("bootstrap", pd.DataFrame(rows, columns=["shift", *forms]))
    rows = [(name, span(plan_ratio(shift, 2000))) for name, shift in shifts.items()]
    publish("plan", pd.DataFrame(rows, columns=["shift", "predicted / measured efficiency"]))


if __name__ == "__main__":
    main()
