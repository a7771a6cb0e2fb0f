import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import statuses, summaries
from scipy import stats

import cmlekit as ck
from cmlekit.checks.overlap import pareto_k
from validation import designs
from validation import diagnostics as study
from validation.designs import FORMULA
from validation.diagnostics import pattern_case
from validation.robustness import awkward_rows

CHECKS = [
    "dimension",
    "hull",
    "conditioning",
    "identification",
    "compatibility",
    "overlap",
    "outcome_model",
    "consistency",
]


def test_the_report_is_a_dataset_by_check(rows, quartiles):
    diagnostics = ck.diagnose(FORMULA, rows, quartiles)
    frame = diagnostics.to_frame()
    assert (list(frame.index), list(frame.columns)) == (CHECKS, ["status", "value", "message"])
    assert diagnostics.status == "ok"
    assert frame["value"].notna().all()
    assert frame.equals(ck.fit(FORMULA, rows, quartiles).diagnose().to_frame())
    assert diagnostics.dataset["residual"].dims == ("component",)


@pytest.mark.parametrize(
    "case",
    [
        ("paper's", "none", "X|Y quartile"),
        ("paper's", "prior", "Y|X 3"),
        ("24 patterns", "none", "X|Y quartile"),
    ],
)
def test_quiet_on_healthy_fits(case):
    results = study.healthy(study.healthy_cases()[case], 20, seed=0)
    assert (results[CHECKS] != "ok").sum().max() <= 2
    assert results["converged"].all()


@pytest.mark.parametrize(
    "fault", [f for f in study.FAULTS.values() if f is not study.six_of_its_own_errors]
)
def test_loud_on_planted_faults(fault):
    assert study.detection(fault, 12, seed=0)["caught"].sum() >= 11


def test_it_reports_where_fit_refuses_and_checks_the_rest(rows, quartiles):
    table = quartiles + summaries(("mean", "y", "x1 > 99", 0), n=2000)
    diagnostics = ck.diagnose(FORMULA, rows, table)
    assert statuses(diagnostics) == dict.fromkeys(CHECKS, "ok") | {"hull": "fail"}
    assert diagnostics.dataset["flagged"].sel(check="hull").values.tolist() == [False] * 8 + [True]


def test_the_hull_names_summaries_that_are_impossible_only_together(rows):
    table = summaries(
        ("mean", "x1", "", 2.0), ("proportion", "x1 > 0", "", 0.1), ("mean", "x2", "", 0.6)
    )
    status, margin, message = ck.diagnose(FORMULA, rows, table).to_frame().loc["hull"]
    assert (status, margin < 0) == ("fail", True)
    assert "mean of x1" in message
    assert "x1 > 0" in message
    assert "x2" not in message


def test_the_hull_margin_in_one_dimension_is_a_distance_in_standard_errors(rows):
    fitted = ck.fit(FORMULA, rows).predict()
    reported, error = fitted.max() + 0.5, 0.2
    hull = ck.diagnose(
        FORMULA, rows, summaries(("mean", "y", "", reported), n=np.inf, se=error)
    )._report.hull
    variance = error**2 + (rows["y"] - fitted).var(ddof=0) / len(rows)
    assert hull.needed == pytest.approx(0.5 / variance**0.5, rel=1e-4)


@pytest.mark.parametrize("misfit", [0, 0.004])
def test_nearly_repeated_summaries_are_ill_conditioned(misfit, rows, rng):
    rows = rows.assign(copy=rows["x1"] + 1e-4 * rng.normal(size=len(rows)))
    table = summaries(
        ("mean", "x1", "", 0.01), ("mean", "copy", "", 0.01 + misfit), ("mean", "y", "", 0.8)
    )
    status, _, message = ck.diagnose(FORMULA, rows, table).to_frame().loc["conditioning"]
    assert status != "ok"
    assert "mean of copy" in message


def test_too_many_summaries_for_the_rows_warn(rows, table):
    with pytest.warns(ck.CMLEWarning, match="many for 80 rows"):
        fit = ck.fit(FORMULA, rows[:80], table, moments="empirical")
    assert statuses(fit.diagnose())["dimension"] == "warn"
    assert statuses(ck.diagnose(FORMULA, rows, table, moments="empirical"))["dimension"] == "ok"


def test_a_weakly_identified_shift_is_named(rows):
    table = summaries(
        ("mean", "y", "x1 > 0", 0.4), ("mean", "x1", "", 0.0), ("mean", "x1", "x1 > 0", 0.8)
    )
    status, _, message = (
        ck.diagnose(FORMULA, rows.assign(z=np.arange(400) % 2), table, shift="z")
        .to_frame()
        .loc["identification"]
    )
    assert status != "ok"
    assert "overall mean of z" in message


def test_a_covariate_left_out_of_the_model_is_named(rng):
    rows, external = designs.draw(rng, 800), designs.draw(rng, 2000)
    table = ck.summarize(external, "y", ["x1", "x2"], forms="Y|X")
    with pytest.warns(ck.CMLEWarning) as caught:
        fit = ck.fit("y ~ x1", rows, table)
    assert any("leaves out x2" in str(warning.message) for warning in caught)
    assert statuses(fit.diagnose())["outcome_model"] == "fail"
    assert ck.diagnose("y ~ x1", rows, table, moments="empirical").status == "ok"


def test_overdispersed_counts_warn(rng):
    rows = designs.covariates(rng, 400).assign(y=rng.negative_binomial(1, 0.3, 400))
    with pytest.warns(ck.CMLEWarning, match="times its variance"):
        ck.fit(FORMULA, rows, summaries(("mean", "y", "", rows["y"].mean())), family="poisson")


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e6, 0), (1, 1e6)])
def test_unequal_variances_warn_with_the_sandwich_ratio(scale, origin, rng):
    rows, external = (awkward_rows(rng, n, "x1 normal, error SD √(1 + x1²)") for n in (1000, 3000))
    ols = smf.ols(FORMULA, rows)
    ratio = ols.fit(cov_type="HC0").bse["x1"] / ols.fit().bse["x1"]
    rows, external = (each.assign(x1=scale * each["x1"] + origin) for each in (rows, external))
    table = ck.summarize(external, "y", ["x1", "x2"], forms="Y|X")
    with pytest.warns(ck.CMLEWarning, match=f"standard error of x1 up to {ratio:.1f} times"):
        fit = ck.fit(FORMULA, rows, table)
    assert statuses(fit.diagnose())["outcome_model"] != "ok"
    assert ck.diagnose(FORMULA, rows, table, moments="empirical").status == "ok"


def test_a_sandwich_that_rests_on_a_rare_category_warns(rows):
    rows = rows.assign(rare=1.0 * (np.arange(len(rows)) < 8))
    table = summaries(("mean", "y", "", rows["y"].mean()))
    with pytest.warns(ck.CMLEWarning, match="error of rare rests on the residuals of as few as 8"):
        fit = ck.fit("y ~ x1 + rare", rows, table, moments="empirical")
    assert statuses(fit.diagnose())["outcome_model"] == "warn"


def test_a_factor_of_ten_is_named(rows):
    rows = rows.assign(y=np.exp(rows["y"]))
    message = (
        ck.diagnose(FORMULA, rows, summaries(("mean", "y", "", 10 * rows["y"].mean())))
        .to_frame()
        .loc["consistency", "message"]
    )
    assert "10 times ours" in message


@pytest.mark.parametrize(("overall", "status"), [(0.84, "ok"), (0.95, "fail")])
def test_subgroup_means_are_held_to_the_overall_mean_within_rounding(overall, status, rows):
    parts = ("mean", "y", "x2 == 0", 0.53), ("mean", "y", "x2 == 1", 1.03), ("mean", "x2", "", 0.61)
    table = summaries(*parts, ("mean", "y", "", overall), decimals=2)
    assert statuses(ck.diagnose(FORMULA, rows, table))["consistency"] == status


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape, rng):
    assert pareto_k(stats.genpareto(shape).rvs(200_000, rng)) == pytest.approx(shape, abs=0.12)


def test_the_predictive_check_is_the_fit_without_that_summary(rows, rng):
    table = designs.fill(designs.paper_forms()["X|Y median"], designs.draw(rng, 1000))
    predictive = ck.diagnose(FORMULA, rows, table).predictive()
    freed = ck.fit(FORMULA, rows, table.assign(decimals=[-6, None, None, None]))
    as_predicted = table.assign(value=[predictive["predicted"].iloc[0], *table["value"][1:]])
    assert abs(ck.diagnose(FORMULA, rows, as_predicted).predictive()["residual"].iloc[0]) < 0.01
    drop = ck.fit(FORMULA, rows, table).compatibility.statistic - freed.compatibility.statistic
    assert predictive["residual"].iloc[0] ** 2 == pytest.approx(drop, abs=1e-6)


def test_leave_one_out_is_a_refit(rows, quartiles):
    fit, without = (ck.fit(FORMULA, rows, table) for table in (quartiles, quartiles.drop([0])))
    first = fit.diagnose().leave_one_out().loc["mean of x1 where y <= q(0.25)"]
    np.testing.assert_allclose(first["move"], fit.params - without.params, atol=1e-12)
    np.testing.assert_allclose(first["precision_gain"], (without.bse / fit.bse) ** 2)


def test_compare_shifts_lays_out_every_candidate(rows, rng):
    table = ck.summarize(designs.draw_shifted(rng, 3000, {"x1": 0.6}), "y", ["x1", "x2"])
    comparison = ck.compare_shifts(FORMULA, rows, table)
    assert list(comparison) == ["IPD only", "no shift", "x1", "x1 + x2", "y", "y + x1 + x2"]
    assert (comparison.compatibility["pvalue"] < 0.001).tolist() == [
        False,
        True,
        False,
        False,
        True,
        False,
    ]
    assert list(ck.compare_shifts(FORMULA, rows, table, [None, "x2"])) == [
        "IPD only",
        "no shift",
        "x2",
    ]


def test_strata_at_unreported_quantiles_raise_no_alarm_about_the_level(rng, quiet):
    draw = pattern_case("X|Y quartile", {"male": 0.5, "college": 0.5})
    for _ in range(10):
        *arguments, shift = draw(rng)
        assert "level of the outcome" not in str(ck.fit(*arguments, shift=shift))


def test_a_mean_that_the_shift_takes_up_is_not_called_an_outlier(rng):
    draw = pattern_case("X|Y quartile", {"male": 0.5, "college": 0.5})
    alarms = 0
    for _ in range(20):
        *arguments, shift = draw(rng)
        alarms += statuses(ck.diagnose(*arguments, shift=shift))["compatibility"] != "ok"
    assert alarms <= 3


def test_a_near_repeat_is_not_taken_for_part_of_an_identity(rng):
    def draw(size):
        x = rng.normal(size=size)
        return pd.DataFrame({"x": x, "cm": (2.54 * x).round(3), "y": rng.normal(x)})

    for _ in range(20):
        ours, theirs = draw(300), draw(3000)
        mean = theirs["x"].mean()
        means = summaries(("mean", "x", "", mean), ("mean", "cm", "", 2.54 * mean + 0.01), n=3000)
        table = ck.summarize(theirs, "y", ["x"], forms="X|Y median") + means
        message = ck.diagnose("y ~ x", ours, table).to_frame().loc["compatibility", "message"]
        assert "residuals: mean of cm" in message
