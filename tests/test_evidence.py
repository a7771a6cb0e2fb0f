"""Coefficients, several studies, transformed outcomes and offsets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, assert_same_fit, summaries
from test_estimator import LINKS

import cmlekit as ck
from validation import designs
from validation.designs import FORMULA


def coefficients(formula, rows, family="gaussian", **columns):
    params = smf.glm(formula, rows, family=LINKS[family]).fit(tol=1e-13).params
    found = (("coefficient", name, "", value) for name, value in params.items())
    return summaries(*found, **({"n": len(rows), "model": formula} | columns))


@pytest.mark.parametrize("moments", ["model", "empirical"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_whole_models_coefficients_are_worth_pooling(family, moments, rng):
    rows = designs.draw(rng, 500, family)
    fit = ck.fit(
        FORMULA, rows, coefficients(FORMULA, rows, family, n=1500), family=family, moments=moments
    )
    np.testing.assert_allclose(fit.relative_efficiency, 4, 0.02)
    assert fit.compatibility.statistic < 1e-8


@pytest.mark.parametrize(
    "model",
    ["y ~ x1 * C(k)", "y ~ I(x1 ** 2) + g", "y ~ 0 + x1 + x1:x2", "y ~ C(g, Treatment('b'))"],
)
def test_a_studys_terms_are_statsmodels_terms(model, rows, rng):
    rows = rows.assign(k=rng.integers(3, size=400), g=rng.choice(list("abc"), 400))
    fit = ck.fit(FORMULA, rows, coefficients(model, rows), moments="empirical")
    assert fit.compatibility.df > 1
    assert fit.compatibility.statistic < 1e-8


def test_terms_without_a_row_are_estimated(rows, rng):
    table = coefficients("y ~ x1", designs.draw(rng, 2000))
    slope = ck.fit(FORMULA, rows, table.drop([0]))
    vague = table.to_frame().assign(decimals=[-5, None])
    assert slope.compatibility.df == 1
    np.testing.assert_allclose(slope.params, ck.fit(FORMULA, rows, vague).params, atol=2e-3)
    assert slope.relative_efficiency["x1"] > 2 > slope.relative_efficiency["Intercept"]


def test_an_intercept_alone_is_a_mean(rows):
    as_coefficient = summaries(("coefficient", "(Intercept)", "", 0.8), model="y ~ 1")
    assert_same_fit(
        ck.fit(FORMULA, rows, as_coefficient),
        ck.fit(FORMULA, rows, summaries(("mean", "y", "", 0.8))),
    )


def test_an_unknown_term_is_named(rows):
    with pytest.raises(ck.CMLEError, match="no term 'x2'"):
        ck.fit(FORMULA, rows, summaries(("coefficient", "x2", "", 1), model="y ~ x1"))


def test_two_equal_studies_are_one_of_twice_the_size(rows):
    halves = [summaries(("mean", "y", "x2 == 1", 1.0), n=500, study=name) for name in "ab"]
    both, one = (
        ck.fit(FORMULA, rows, t) for t in (halves[0] + halves[1], halves[0].with_size(1000))
    )
    np.testing.assert_allclose(both.params, one.params)
    np.testing.assert_allclose(both.bse, one.bse)
    assert both.compatibility.df == 2


@pytest.mark.usefixtures("quiet")
def test_studies_have_their_own_shifts_checks_and_rows_in_the_plot(rows, rng):
    good = ck.summarize(
        designs.draw_shifted(rng, 2000, {"y": 0.5}), "y", ["x1", "x2"], study="good"
    )
    bad = coefficients(
        "y ~ x1", designs.draw(rng, 2000).assign(y=lambda d: d["y"] + 0.5), study="bad"
    )
    comparison = ck.compare(FORMULA, rows, good + bad, shift={"good": "y"}, by="study")
    assert list(comparison) == ["IPD only", "good", "bad", "All studies"]
    assert comparison["All studies"].dataset["shift_term"].values.tolist() == ["good: y"]
    diagnostics = comparison["All studies"].diagnose()
    verdicts = diagnostics.by_study().xs("compatibility", level="check")["status"]
    assert verdicts.to_dict() == {"good": "ok", "bad": "fail"}
    without = diagnostics.leave_one_out(by="study").loc["bad"]
    np.testing.assert_allclose(without["estimate_without"], comparison["good"].params)


@pytest.mark.parametrize("shift", [None, "y"])
@pytest.mark.parametrize(
    ("transform", "slope"), [("I((y - 3) / 2)", 0.5), ("I(10 - y)", -1), ("center(y)", 1)]
)
def test_a_change_of_units_in_the_formula(transform, slope, shift, rows, table):
    plain, mapped = (ck.fit(f"{y} ~ x1 + x2", rows, table, shift=shift) for y in ("y", transform))
    np.testing.assert_allclose(mapped.params[1:], slope * plain.params[1:], 1e-4)
    np.testing.assert_allclose(mapped.bse, abs(slope) * plain.bse, 1e-4)


def test_a_logged_outcome_takes_cuts_and_medians_in_its_own_units(rows):
    def table(back):
        return summaries(
            ("mean", "x1", f"y <= {back(0.8)}", 0.35), ("median", "y", "x2 == 1", back(1.0))
        )

    logged = ck.fit("np.log(y) ~ x1 + x2", rows.assign(y=np.exp(rows["y"])), table(np.exp))
    assert_same_fit(logged, ck.fit(FORMULA, rows, table(float)))


def test_a_logged_outcome_has_the_lognormal_mean(rows):
    rows = rows.assign(y=np.exp(rows["y"] / 2))
    ols = smf.ols("np.log(y) ~ x1 + x2", rows).fit()
    mean = np.exp(ols.fittedvalues + ols.ssr / len(rows) / 2).mean()
    fit = ck.fit("np.log(y) ~ x1 + x2", rows, summaries(("mean", "y", "", mean), n=np.inf))
    assert fit.compatibility[:2] == pytest.approx((0, 1), abs=1e-10)


def test_a_transform_that_cannot_be_mapped_is_refused_by_name(rows):
    rows, table = rows.assign(y=np.exp(rows["y"])), summaries(("mean", "y", "", 4.2))
    with pytest.raises(ck.CMLEError, match=r"cannot map the transform np.sqrt\(y\)"):
        ck.fit("np.sqrt(y) ~ x1", rows, table)
    assert ck.fit("np.sqrt(y) ~ x1", rows, table, moments="empirical").compatibility.df == 1


def test_poisson_offsets(rng):
    rows = designs.covariates(rng, 400).assign(years=rng.uniform(0.5, 4, 400))
    rows["y"] = rng.poisson(rows["years"] * np.exp(0.3 * rows["x1"]))
    formula = "y ~ x1 + offset(np.log(years))"
    reference = smf.glm("y ~ x1", rows, family=LINKS["poisson"], exposure=rows["years"]).fit()
    alone = ck.fit(formula, rows, family="poisson")
    np.testing.assert_allclose(
        pd.concat([alone.params, alone.bse]), pd.concat([reference.params, reference.bse]), 1e-5
    )
    np.testing.assert_allclose(alone.predict(), reference.fittedvalues, 1e-6)
    table = summaries(("mean", "y", "x1 > 0", reference.fittedvalues[rows["x1"] > 0].mean()))
    table += summaries(
        ("coefficient", "x1", "", reference.params["x1"]), model="y ~ x1 + offset(log(years))"
    )
    fit = ck.fit(formula, rows, table, family="poisson")
    assert fit.compatibility[:2] == pytest.approx((0, 2), abs=1e-6)
