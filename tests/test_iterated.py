import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, assert_same_fit, summaries
from scipy import optimize, stats

import cmlekit as ck
from cmlekit.estimate import iterated
from validation import designs
from validation.designs import FORMULA


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("moments", ["model", "empirical"])
@pytest.mark.parametrize("shift", [None, "x1 + x2", "y", "x1 + y"])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_converges_near_the_one_step_with_weights_that_sum_to_one(family, shift, moments, rng):
    table = ck.summarize(
        designs.draw(rng, 3000, family), "y", ["x1", "x2"], forms=["X|Y median", "Y|X", "Y"]
    )
    arguments, options = (
        (FORMULA, designs.draw(rng, 600, family), table),
        {"family": family, "shift": shift, "moments": moments},
    )
    fit = ck.fit(*arguments, **options, method="iterated")
    assert_same_fit(fit, ck.fit(*arguments, **options), 0.5)
    assert fit.weights.sum() == pytest.approx(1)
    assert fit.weights.min() > 0


def test_the_constraints_hold_under_the_weights(rng):
    rows, shift = designs.draw(rng, 200), {"x1": 0.5, "x2": 0.5}
    table = designs.fill(
        designs.paper_forms()["Y|X 3"], designs.draw_shifted(rng, 1000, shift), shift
    )
    fit = ck.fit(FORMULA, rows, table, shift="x1 + x2", method="iterated")
    weights = fit.weights * np.exp(rows[["x1", "x2"]] @ fit.dataset["shift_estimate"].values)
    expected = rows.assign(y=fit.predict())
    for (name, group), fitted in zip(
        table[["variable", "subgroup"]].values, fit.dataset["fitted"].values, strict=True
    ):
        inside = rows.eval(group) if group else 1
        assert abs((weights * inside) @ (expected[name] - fitted)) < 1e-8


def test_it_matches_a_general_purpose_optimiser(rng):
    """The paper's objective, maximised over β, φ and every p_i by SLSQP."""
    n, cut, reported, error = 30, 0.7, 0.45, 0.05
    rows = designs.draw(rng, n)
    x, y = rows["x1"].to_numpy(), rows["y"].to_numpy()

    def objective(v):
        likelihood = stats.norm.logpdf(y, v[0] + v[1] * x, np.exp(v[2])).sum()
        return -(likelihood + v[4:].sum() - (v[3] - reported) ** 2 / (2 * error**2))

    def constraints(v):
        p, below = np.exp(v[4:]), stats.norm.cdf(cut, v[0] + v[1] * x, np.exp(v[2]))
        return [p.sum() - 1, p @ (below * (x - v[3]))]

    start = np.r_[0.8, -0.5, 0, reported, np.full(n, -np.log(n))]
    options = {"ftol": 1e-14, "maxiter": 500}
    best = optimize.minimize(
        objective,
        start,
        method="SLSQP",
        constraints={"type": "eq", "fun": constraints},
        options=options,
    ).x
    table = summaries(("mean", "x1", f"y <= {cut}", reported), se=error)
    fit = ck.fit("y ~ x1", rows, table, method="iterated")
    np.testing.assert_allclose(fit.params, best[:2], atol=1e-5)
    np.testing.assert_allclose(fit.weights, np.exp(best[4:]), atol=1e-5)
    assert abs(fit.params - ck.fit("y ~ x1", rows, table).params).max() > 1e-4


@pytest.mark.usefixtures("quiet")
def test_it_nears_the_one_step_faster_than_the_standard_error_shrinks(rng):
    def gap(n):
        table = ck.summarize(designs.draw(rng, 5 * n), "y", ["x1", "x2"], forms="X|Y quartile")
        rows = designs.draw(rng, n)
        fits = [ck.fit(FORMULA, rows, table, method=method) for method in ("one-step", "iterated")]
        return (abs(fits[0].params - fits[1].params) / fits[0].bse).mean()

    small, large = (np.mean([gap(n) for _ in range(12)]) for n in (200, 3200))
    assert large < small / 2


@pytest.mark.parametrize(
    "case",
    [
        "gaussian_all_coefficients",
        "gaussian_slopes_only",
        "binomial_all_coefficients",
        "binomial_slopes_only",
    ],
)
def test_parity_with_the_r_package_gim(case, shared):
    data, table, expected = (
        shared / "gim" / f"{case}_{part}.csv" for part in ("data", "summaries", "expected")
    )
    gim = pd.read_csv(expected, index_col="parameter")
    arguments, family = ("y ~ x1 + x2 + x3 + x4", ck.read_table(data), table), case.split("_")[0]
    fit = ck.fit(*arguments, family=family, method="iterated")
    assert (abs(fit.params - gim["estimate"]) / gim["std_error"]).max() < 0.02
    assert abs(fit.bse / gim["std_error"] - 1).max() < 0.02
    assert (
        abs(ck.fit(*arguments, family=family).params - gim["estimate"]) / gim["std_error"]
    ).max() < 0.1


@pytest.mark.parametrize(
    "impossible",
    [
        [("mean", "x1", "x1 > 0", -0.5)],
        [("mean", "x1", "", 2.0), ("proportion", "x1 > 0", "", 0.1)],
    ],
)
def test_it_says_infeasible(impossible, rows):
    with pytest.raises(ck.CMLEError, match="mean of x1") as caught:
        ck.fit(FORMULA, rows, summaries(*impossible, n=1e5), method="iterated")
    assert caught.value.reason == "infeasible"


def test_it_says_singular(nlsy):
    with pytest.raises(ck.CMLEError, match=r"singular.*infinity"):
        ck.fit(
            nlsy.formula,
            nlsy.data,
            nlsy.summaries.select("Y|X"),
            shift=nlsy.formula.split("~")[1],
            method="iterated",
        )


def test_it_says_out_of_iterations(rows, quartiles, monkeypatch):
    monkeypatch.setattr(iterated, "MAX_STEPS", 1)
    with pytest.raises(ck.CMLEError, match="out of iterations"):
        ck.fit(FORMULA, rows, quartiles, method="iterated")
