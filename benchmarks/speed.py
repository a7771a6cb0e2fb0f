"""cmlekit against statsmodels' GLM on the same rows, from formula and DataFrame to errors."""

import os
import platform
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf

import cmlekit as ck
from validation import designs, study_designs
from validation.publish import listed, publish

FLOORS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
Call = Callable[[], object]


def seconds(*calls: Call, budget: float = 1.5) -> np.ndarray:
    """Median times. The calls take turns, so that a busy moment slows all alike."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < 4 or time.perf_counter() - start < budget:
        marks = [time.perf_counter()]
        for call in calls:
            call()
            marks.append(time.perf_counter())
        rounds.append(np.diff(marks))
    return np.median(rounds[1:], axis=0)


def floor(formula: str, rows: pd.DataFrame, family: str) -> object:
    return smf.glm(formula, rows, family=FLOORS[family]).fit().bse


def ours(formula: str, rows: pd.DataFrame, table: ck.AggregateData, **options: object) -> object:
    return ck.fit(formula, rows, table, **options).bse


def tables(family: str) -> dict[str, tuple[ck.AggregateData, str | None]]:
    """Quartile summaries of 1000 rows, or subgroup means for the binomial, with their shifts."""
    rng = np.random.default_rng(1)
    pool = designs.draw(rng, 100_000, family)
    a, b, c = pool["y"].quantile([0.25, 0.5, 0.75])
    groups = [f"y <= {a}", f"{a} < y <= {b}", f"{b} < y <= {c}", f"y > {c}"]
    form = designs.means(*((x, group) for x in ("x1", "x2") for group in groups))
    form = designs.paper_forms()["Y|X 3"] if family == "binomial" else form
    cases = {"known": (ck.read_summaries(designs.fill(form, pool[:1000])), None)}
    for name in ("covariate", "prior"):
        shift = designs.true_shifts(family)[name]
        weights = np.exp(pool[list(shift)] @ pd.Series(shift))
        external = pool.sample(1000, weights=weights, replace=True, random_state=rng)
        # A count's quartiles are tied, so there the unreported cut is the median of x1.
        forms = {"binomial": ["Y|X"], "poisson": ["X|Y quartile", "Y|X"]}.get(
            family, ["X|Y quartile"]
        )
        marginal = "X" if name == "covariate" else "Y"
        table = ck.summarize(external, "y", ["x1", "x2"], forms=[*forms, marginal])
        cases[name] = table, " + ".join(shift)
    return cases


def against_statsmodels() -> pd.DataFrame:
    results = []
    for family in FLOORS:
        cases = tables(family)
        for size in (200, 10_000, 1_000_000):
            rows = designs.draw(np.random.default_rng(2), size, family)
            fit = partial(ours, designs.FORMULA, rows, family=family)
            fits = [partial(fit, table, shift=shift) for table, shift in cases.values()]
            times = seconds(
                partial(floor, designs.FORMULA, rows, family),
                *fits,
                *(partial(each, method="iterated") for each in fits),
            )
            base, known, covariate, prior = times[:4]
            results.append(
                {
                    "family": family,
                    "n": f"{size:,}",
                    "cuts known (≤ 1.5)": f"{known / base:.2f}",
                    "covariate shift (≤ 4)": f"{covariate / base:.2f}",
                    "prior shift (≤ 4)": f"{prior / base:.2f}",
                    "iterated / one-step (≤ 10)": listed(times[4:] / times[1:4], ".1f"),
                }
            )
    return pd.DataFrame(results)


def robust_against_hc3() -> pd.DataFrame:
    """The robust fit chooses its own shift, in both covariates and the outcome."""
    results = []
    for family in FLOORS:
        table, cells = tables(family)["covariate"][0], {"family": family}
        for size in (300, 10_000, 1_000_000):
            rows = designs.draw(np.random.default_rng(2), size, family)
            model = partial(smf.glm, designs.FORMULA, rows, family=FLOORS[family])
            options = {"family": family, "method": "robust"}
            base, robust = seconds(
                lambda model=model: model().fit(cov_type="HC3").bse,
                partial(ours, designs.FORMULA, rows, table, **options),
            )
            cells[f"n = {size:,} (≤ 4)"] = f"{robust / base:.2f}"
        results.append(
            cells | {"memory at 10⁶ (≤ 5)": f"{peak_memory(rows, table, **options):.1f}"}
        )
    return pd.DataFrame(results)


def cox_against_peers() -> pd.DataFrame:
    """Ours has survival by subgroup and two hazard ratios. The peers fit the rows alone."""
    from lifelines import CoxPHFitter

    external = study_designs.followed(np.random.default_rng(6), 2000)
    parts = (
        study_designs.SURVIVAL_TABLES[kind](external) for kind in ("survival", "hazard ratios")
    )
    table = ck.read_summaries(pd.concat([*parts, designs.fill(designs.means(), external, ["x1"])]))
    results = []
    for size in (300, 10_000, 100_000):
        rows = study_designs.followed(np.random.default_rng(7), size)
        fit = partial(ours, study_designs.COX, rows, table, family="cox")
        times = seconds(
            lambda rows=rows: CoxPHFitter().fit(rows, "time", "event").standard_errors_,
            lambda rows=rows: (
                smf.phreg("time ~ x1 + x2 + x3", rows, status="event", ties="efron").fit().bse
            ),
            fit,
            partial(fit, shift="x1 + time"),
            partial(fit, method="robust"),
        )
        results.append((f"{size:,}", *(f"{t / times[:2].min():.2f}" for t in times[2:])))
    return pd.DataFrame(
        results, columns=["n", "no shift (≤ 1)", "shift and baseline (≤ 1)", "robust (≤ 1)"]
    )


def cost_of_a_design() -> pd.DataFrame:
    table, results = tables("gaussian")["known"][0], []
    for size in (300, 10_000, 1_000_000):
        rng = np.random.default_rng(8)
        rows = designs.draw(rng, size).assign(
            w=rng.uniform(1, 3, size), site=rng.integers(0, size // 10, size)
        )
        cells = {"n": f"{size:,}"}
        for label, options in (
            {"empirical moments": {"moments": "empirical"}, "robust": {"method": "robust"}}
        ).items():
            fit = partial(ours, designs.FORMULA, rows, table, **options)
            base, *times = seconds(
                fit, partial(fit, weights="w"), partial(fit, weights="w", cluster="site")
            )
            cells[f"{label}: weights, and clusters too (≤ 1.5)"] = listed(np.array(times) / base)
        results.append(cells)
    return pd.DataFrame(results)


def wide_case() -> tuple[str, pd.DataFrame, ck.AggregateData]:
    rng, names = np.random.default_rng(3), [f"x{i}" for i in range(50)]
    rows = pd.DataFrame(rng.normal(size=(105_000, 50)), columns=names)
    rows["y"] = rows.sum(axis=1) / 7 + rng.normal(size=len(rows))
    table = ck.summarize(rows[100_000:], "y", names, forms="X|Y quartile")
    return f"y ~ {' + '.join(names)}", rows[:100_000], table


def peak_memory(rows: pd.DataFrame, table: ck.AggregateData, **options: object) -> float:
    """As a multiple of the design matrix."""
    tracemalloc.start()
    ours(designs.FORMULA, rows, table, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * 3 * len(rows))


def scale() -> pd.DataFrame:
    nlsy = ck.datasets.load_nlsy()
    compare = partial(ck.compare, nlsy.formula, nlsy.data, nlsy.summaries, shift=nlsy.shift)
    formula, rows, table = wide_case()
    base, wide = seconds(
        partial(floor, formula, rows, "gaussian"), partial(ours, formula, rows, table)
    )
    results = [
        ("`compare` on the NLSY, five forms", "0.3 s", f"{seconds(compare)[0]:.3f} s"),
        ("50 covariates, 200 summaries, n = 10⁵, over statsmodels", "10", f"{wide / base:.2f}"),
    ]
    cases, largest = tables("gaussian"), designs.draw(np.random.default_rng(4), 10**7)
    samples = [largest[: 10**power].copy() for power in (4, 5, 6, 7)]
    for table, shift in cases.values():
        times = seconds(*(partial(ours, designs.FORMULA, s, table, shift=shift) for s in samples))
        steps = listed(times[1:] / times[:-1], ".1f")
        results.append(
            (f"ten times the rows, from 10⁴ to 10⁷; shift: {shift or 'none'}", "12", steps)
        )

    external = designs.draw(np.random.default_rng(5), 5000)
    many = ck.summarize(external, "y", ["x1", "x2"], forms=["X|Y 25", "Y|X", "X", "Y"])
    cases |= {"many": (many, "x1 + x2 + y"), "quadrature": (cases["prior"][0], "y + I(y**2)")}
    for table, shift in cases.values():
        peaks = ", ".join(
            f"{peak_memory(sample, table, shift=shift):.1f}" for sample in samples[2:]
        )
        what = f"{len(table)} summaries; shift: {shift or 'none'}"
        results.append((f"peak memory over the design matrix, n = 10⁶ and 10⁷; {what}", "5", peaks))
    return pd.DataFrame(results, columns=["case", "target, at most", "measured"])


def main() -> None:
    warnings.simplefilter("ignore", ck.CMLEWarning)
    publish("speed", against_statsmodels())
    publish("robust speed", robust_against_hc3())
    publish("cox speed", cox_against_peers())
    publish("design speed", cost_of_a_design())
    publish("scale", scale())
    publish(
        "hardware",
        f"Measured on {os.cpu_count()} {platform.machine()} cores under {platform.system()}, with "
        f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__} and "
        f"statsmodels {statsmodels.__version__}.",
    )


if __name__ == "__main__":
    main()
