"""Weights, clusters, strata, shared people and the Cox model. R agrees to 1e-5 standard errors."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, summaries

import cmlekit as ck
from cmlekit.cli import main
from validation import designs, peers, study_designs
from validation.designs import FORMULA
from validation.study_designs import COX, MEANS, followed, hazard_ratios, survival_table

DESIGN = {"weights": "w", "cluster": "site", "strata": "region"}
COLUMNS = {"w": "weights=~w", "site": "id=~site", "region": "strata=~region"}


def sampled(rows, rng):
    size = len(rows)
    return rows.assign(
        w=rng.uniform(1, 9, size), site=rng.integers(0, 6, size), region=rng.integers(0, 5, size)
    )


@pytest.fixture
def in_r(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")

    def run(rows, code):
        rows.to_csv(tmp_path / "d.csv", index=False)
        script = f"suppressMessages(library(survey)); d <- read.csv('d.csv'); write.csv({{{code}}})"
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return pd.read_csv(io.StringIO(done.stdout), index_col=0).to_numpy()

    return run


def assert_agrees(fit, estimate, error):
    np.testing.assert_allclose((fit.params - estimate) / error, 0, atol=1e-5)
    np.testing.assert_allclose(fit.bse, error, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "link", "used"),
    [
        ("gaussian", "gaussian()", "weights cluster strata"),
        ("binomial", "quasibinomial()", "weights strata"),
        ("poisson", "quasipoisson()", "cluster"),
        ("gamma", "Gamma('log')", "weights cluster strata"),
        ("gaussian", "gaussian()", "weights"),
    ],
)
@pytest.mark.usefixtures("quiet")
def test_svyglm(family, link, used, rng, in_r):
    rows, design = (
        sampled(designs.draw(rng, 300, family), rng),
        {k: DESIGN[k] for k in used.split()},
    )
    rows.loc[:9, "x1"] = np.nan
    given = ", ".join(
        [*(COLUMNS[c] for c in design.values()), *["id=~1"] * ("cluster" not in design)]
    )
    peer = in_r(rows, f"""s <- suppressWarnings(svydesign({given}, nest=TRUE, data=d))
        f <- svyglm({FORMULA}, s, family={link}, control=list(epsilon=1e-14, maxit=99))
        cbind(coef(f), SE(f), f$df.residual)""")  # fmt: skip
    fit = ck.fit(FORMULA, rows, family=family, **design)
    assert_agrees(fit, *peer.T[:2])
    assert fit.to_frame()["df"].tolist() == peer[:, 2].tolist()


@pytest.fixture
def tied(rng):
    rows = sampled(followed(rng, 300), rng)
    return rows.assign(time=np.ceil(rows["time"]), entry=np.floor(rows["time"] * rng.random(300)))


@pytest.mark.parametrize(
    ("formula", "design", "in_call"),
    [
        (COX, {}, ""),
        ("Surv(entry, time, event) ~ x1 + x2 + strata(region) + offset(x3)", {}, ", id=1:300"),
        (
            "Surv(entry, time, event == 1) ~ x1 * x2 + strata(region)",
            {"weights": "w", "cluster": "site"},
            ", weights=w, cluster=site",
        ),
    ],
)
def test_coxph(formula, design, in_call, tied, in_r):
    peer = in_r(tied, f"f <- coxph({formula}, d, robust=TRUE{in_call}); cbind(coef(f), SE(f))")
    assert_agrees(ck.fit(formula, tied, family="cox", **design), *peer.T)


def test_svycoxph(tied, in_r):
    survey = f"svydesign({', '.join(COLUMNS.values())}, nest=TRUE, data=d)"
    peer = in_r(tied, f"f <- svycoxph({COX}, {survey}); cbind(coef(f), SE(f))")
    assert_agrees(ck.fit(COX, tied, family="cox", **DESIGN), *peer.T)


def test_the_check_of_proportional_hazards_is_cox_zph(tied, rng, in_r):
    check = ck.fit(COX, tied, family="cox").diagnose().to_frame().loc["outcome_model"]
    assert check["value"] == pytest.approx(
        in_r(tied, f"cox.zph(coxph({COX}, d))$table")[-1, -1], 1e-4
    )
    crossing = followed(rng, 600)
    crossing["time"] = crossing["time"].where(crossing["x2"] == 0, crossing["time"] ** 3 / 25)
    check = ck.fit(COX, crossing, family="cox").diagnose().to_frame().loc["outcome_model"]
    assert check["status"] == "fail"
    assert "most of all for x2" in check["message"]


def test_summarize_follows_the_design(tied, in_r):
    survey = f"svydesign({', '.join(COLUMNS.values())}, nest=TRUE, data=d)"
    peer = in_r(tied, f"m <- svymean(~x1 + x2, {survey}); cbind(coef(m), SE(m))")
    table = ck.summarize(tied, "time", ["x1", "x2"], forms="X", **DESIGN).to_frame()
    np.testing.assert_allclose(table[["value", "se"]], peer)
    peer = in_r(
        tied, "s <- summary(survfit(Surv(time, event) ~ x2, d), 4); cbind(s$surv, s$std.err)"
    )
    table = ck.summarize(tied, "Surv(time, event)", "x2", forms="Y|X", times=4).to_frame()
    np.testing.assert_allclose(table[["value", "se"]], peer)


@pytest.mark.parametrize("case", peers.CASES)
def test_peers(case, shared):
    estimates, errors = peers.differences(case)
    tolerance = peers.CASES[case][2]
    assert estimates < tolerance
    assert errors < (0.1 if tolerance > 1e-5 else tolerance)


@pytest.mark.parametrize("method", ["one-step", "robust"])
@pytest.mark.usefixtures("quiet")
def test_the_scale_of_the_weights_changes_nothing(method, rows, table, rng):
    rows = sampled(rows, rng)
    fits = (
        ck.fit(FORMULA, rows.assign(w=rows["w"] * k), table, method=method, **DESIGN)
        for k in (1, 1e4)
    )
    assert_same_fit(*fits)


def test_robust_clusters_are_the_jackknife(rows, rng):
    rows = sampled(rows, rng)
    fit = ck.fit(FORMULA, rows, cluster="site", method="robust")
    moves = np.array(
        [fit.params - ck.fit(FORMULA, rows[rows["site"] != k]).params for k in range(6)]
    )
    np.testing.assert_allclose(fit.bse, np.sqrt(6 * moves.var(axis=0, ddof=1)))
    assert fit.to_frame()["df"].max() <= 5


def test_the_bootstrap_resamples_clusters(rng):
    rows, table, options = study_designs.clusters(rng)
    for each in (None, table):
        fit = ck.fit(FORMULA, rows, each, **options)
        draws = fit.to_arviz("bootstrap", draws=300, progress=False).posterior["estimate"]
        np.testing.assert_allclose(draws.std(("chain", "draw")), fit.bse, rtol=0.2)


def test_shared_rows_are_worth_the_table_of_the_others(rng):
    cohort = designs.draw(rng, 3000)
    rows = cohort[:1000].assign(inside=np.arange(1000) >= 400)
    for marks, theirs in ((True, cohort), ("inside", cohort[400:])):
        fit = ck.fit(FORMULA, rows, designs.fill(MEANS, theirs), shared={"external": marks})
        others = ck.fit(FORMULA, rows, designs.fill(MEANS, cohort[1000:]), moments="empirical")
        np.testing.assert_allclose((fit.params - others.params) / fit.bse, 0, atol=0.6)
        np.testing.assert_allclose(fit.bse, others.bse, rtol=0.1 if marks == "inside" else 0.01)


@pytest.mark.parametrize("moments", ["model", "empirical"])
def test_a_study_that_is_given_twice_counts_once(moments, rows, rng):
    table = designs.fill(MEANS, designs.draw(rng, 500))
    twice = pd.concat([table.assign(study=name) for name in "AB"])
    both = ck.fit(FORMULA, rows, twice, moments=moments, shared={("A", "B"): 499})
    np.testing.assert_allclose(
        both.bse, ck.fit(FORMULA, rows, table, moments=moments).bse, rtol=0.01
    )


def test_case_control_rows_keep_their_own_intercept(rng):
    population = designs.draw(rng, 60_000, "binomial")
    rows = pd.concat(
        group[:size] for (_, group), size in zip(population.groupby("y"), (900, 300), strict=True)
    )
    table = ck.summarize(population[20_000:], "y", ["x1", "x2"], forms=["Y", "X|Y median"])
    fit = ck.fit(FORMULA, rows, table, family="binomial", shift="y")
    in_the_study = fit.params + np.array([fit.dataset["shift_estimate"].item(), 0, 0])
    np.testing.assert_allclose(in_the_study, designs.BETA, atol=0.08)


@pytest.mark.parametrize(
    "design",
    [
        "informative weights",
        "30 clusters",
        "Cox, survival, another baseline",
        "Cox, hazard ratios, covariate shift",
        "Cox, medians, no shift",
    ],
)
def test_coverage_in_a_short_run(design):
    alone, combined, covered = np.mean(
        [study_designs.one_draw(design, s) for s in range(50)], axis=0
    ).transpose(1, 0, 2)
    assert (covered.mean(axis=1) > 0.89).all()
    assert (combined / alone)[0].min() < 0.7


@pytest.mark.usefixtures("quiet")
def test_everything_else_takes_a_cox_model(tied, rng, tmp_path, capsys):
    external = followed(rng, 2000, ratio=2)
    forms = {
        "S": survival_table(external, study_designs.CELLS, [3.0]),
        "HR": hazard_ratios(external, ["x1", "x2"]),
    }
    table = ck.read_summaries(pd.concat(each.assign(form=form) for form, each in forms.items()))
    options = {"family": "cox", "shift": "time", "cluster": "site"}
    comparison = ck.compare(COX, tied, table, **options)
    comparison.save(tmp_path / "cox.nc")
    assert ck.load(tmp_path / "cox.nc").to_frame().equals(comparison.to_frame())
    assert "Hazard ratio" in comparison.plot_forest(exponentiate=True).get_xlabel()
    assert (
        ck.explore(COX, tied, table, **options).comparison.to_frame().equals(comparison.to_frame())
    )
    assert "own baseline hazard" in str(
        ck.diagnose(COX, tied, table, family="cox").to_frame()["message"]["compatibility"]
    )
    assert len(comparison["S"].diagnose().leave_one_out()) == 12
    plan = ck.plan(COX, tied, n_external=2000, family="cox", weights="w")
    assert plan.ranking.index[0] == "Y|X"
    assert plan.plot() is not None
    tied.to_csv(tmp_path / "rows.csv", index=False)
    table.to_csv(tmp_path / "table.csv")
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    main(
        [
            "compare",
            str(tmp_path / "rows.csv"),
            str(tmp_path / "table.csv"),
            "--formula",
            COX,
            *flags,
        ]
    )
    assert str(comparison) in capsys.readouterr().out


def survival(*rows):
    return pd.DataFrame(rows, columns=["time", "value"]).assign(
        n=900, statistic="survival", variable="time"
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": -1}, {"weights": "w"}, "negative in row 3"),
        ({"w": np.nan}, {"weights": "w"}, "missing in row 3"),
        (
            {"region": 9},
            {"strata": "region", "cluster": "site"},
            r"Stratum 9 .* one cluster \(row 3\)",
        ),
        ({"time": -1}, {}, "negative in row 3"),
        ({"event": 3}, {}, "neither 0 nor 1 in row 3"),
        ({}, {"summaries": survival((99, 0.1))}, "beyond our follow-up"),
        ({}, {"summaries": survival((2, 0.5), (4, 0.6))}, "cannot rise"),
        (
            {},
            {"summaries": survival((2, 0.8)).assign(n=100), "shared": {"external": True}},
            "300 of our rows .* only 100",
        ),
        (
            {},
            {"summaries": summaries(("mean", "event", "", 0.5))},
            "depends on the study's follow-up",
        ),
        ({}, {"method": "iterated"}, "not supported with family='cox'"),
        ({}, {"family": "gaussian"}, "Give family='cox'"),
        ({}, {"weights": [1, 2]}, "must name a column"),
    ],
)
def test_bad_input_names_the_cause(change, options, message, tied):
    for name, value in change.items():
        tied.loc[3, name] = value
    with pytest.raises(ck.CMLEError, match=message):
        ck.fit(COX, tied, **({"family": "cox"} | options))
