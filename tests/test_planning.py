"""`simulate` and `plan`, and quick versions of the long simulations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import FAMILIES
from scipy import stats

import cmlekit as ck
from cmlekit.planning.design import selection_weights
from validation import coverage, designs, robustness
from validation.designs import BETA, FORMULA


def simulate(**options):
    setting = {
        "n": 100,
        "n_external": 300,
        "forms": "X|Y median",
        "replications": 45,
        "progress": False,
    }
    return ck.simulate(FORMULA, designs.covariates, coefficients=BETA, **setting | options)


@pytest.mark.parametrize("shift", ["none", "covariate", "prior", "both"])
@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_cover_in_every_family_under_every_shift(family, shift):
    """With 60 draws this catches only gross faults; `make validate` has 1000."""
    result = coverage.run(family, designs.true_shifts(family)[shift], 60)
    assert result["failed"].sum() == 0
    assert result["coverage"].mean() > 0.89
    assert abs(result["bias"] / result["std_error"]).max() < 0.55
    assert 0.85 < (result["sd"] / result["std_error"]).mean() < 1.2


def test_two_studies_under_different_shifts_cover():
    z = np.array([robustness.two_studies(seed) for seed in range(80)])
    assert (abs(z) < 1.96).mean() > 0.9
    assert abs(z.mean(axis=0)).max() < 0.4


def test_empirical_moments_cover_on_real_incomes(nlsy):
    result = ck.simulate(
        nlsy.formula,
        nlsy.data,
        n=500,
        n_external=4000,
        forms="X|Y quartile",
        moments="empirical",
        replications=100,
        progress=False,
    )
    assert result["coverage"][1].mean() > 0.9
    assert result["relative_efficiency"][1].mean() > 2


def test_the_shifted_population_is_the_known_one(rng):
    pool, shift = designs.draw(rng, 400_000), {"x1": 0.5, "x2": 0.5, "y": 0.5}
    exact = designs.draw_shifted(rng, 400_000, shift)
    np.testing.assert_allclose(selection_weights(pool, shift) @ pool, exact.mean(), atol=0.01)


def test_the_figures_and_their_errors_are_the_textbook_ones():
    result = simulate(forms="X", replications=600).sel(form="IPD only", parameter="x1")
    sd = (1 / 96) ** 0.5
    assert result["sd"] == pytest.approx(sd, rel=0.1)
    assert result["std_error"] == pytest.approx(sd, rel=0.02)
    assert result["bias_mcse"] == pytest.approx(result["sd"] / 600**0.5)
    assert result["sd_mcse"] == pytest.approx(sd / 1200**0.5, rel=0.25)
    assert result["coverage"] == pytest.approx(
        2 * stats.t.cdf(1.96, 97) - 1, abs=3 * result["coverage_mcse"].item()
    )


def test_implied_efficiencies_are_the_reference_values():
    """From a separate plain implementation, at n = 200 and N = 1000."""
    reference = [
        [1.33, 1, 1],
        [1.62, 1.74, 2.43],
        [1.80, 1.66, 2.60],
        [1.35, 1, 1],
        [1.84, 1, 1.85],
        [3.10, 1, 2.91],
    ]
    result = simulate(n=200, n_external=1000, forms=designs.paper_forms(), replications=100)
    np.testing.assert_allclose(result["implied_efficiency"][1:], reference, rtol=0.04)


def test_workers_change_nothing():
    alone = simulate(n=[60, 100], true_shift={"y": 0.3})
    xr.testing.assert_identical(simulate(n=[60, 100], true_shift={"y": 0.3}, n_jobs=2), alone)
    assert alone["bias"].dims == ("n", "form", "parameter")
    assert not simulate(n=[60, 100], true_shift={"y": 0.3}, seed=1)["bias"].equals(alone["bias"])


def test_a_dask_cluster_gives_the_same():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        xr.testing.assert_identical(simulate(client=client), simulate())


def test_failed_fits_are_counted_and_shown(capsys):
    with pytest.warns(ck.CMLEWarning, match=r"\d+ of 90 fits failed.*no row"):
        result = simulate(
            forms={"tail": designs.means(("y", "x1 > 2.4"))}, n_external=3000, progress=True
        )
    assert result["failed"].values[0] == 0
    assert 5 < result["failed"].values[1] < 40
    assert "Simulating" in capsys.readouterr().err


def test_a_studys_coefficients_can_be_simulated():
    form = pd.DataFrame(
        {"statistic": "coefficient", "variable": ["Intercept", "x1", "x2"], "model": FORMULA}
    )
    result = simulate(forms={"all": form}, n=1000, n_external=3000)
    np.testing.assert_allclose(result["implied_efficiency"][1], 1 + 3000 / 1000, 0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1.5}, "n must be"),
        ({"true_shift": {"x3": 1}}, "no column 'x3'"),
        ({"forms": "X|Z"}, "not a form"),
        ({"shift": {"x1": 1}}, "true_shift"),
    ],
)
def test_a_bad_design_is_named(options, message):
    with pytest.raises(ck.CMLEError, match=message):
        simulate(**options)


def test_a_term_with_no_fixed_truth_is_refused(rows):
    with pytest.raises(ck.CMLEError, match=r"scale\(x1\) depends on the sample"):
        ck.simulate("y ~ scale(x1)", rows, n=50, n_external=50)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("shift", [{}, {"y": 0.5}])
def test_plan_predicts_the_standard_errors_of_a_real_fit(shift, rng):
    rows, forms = designs.draw(rng, 1000), designs.paper_forms(shift)
    planned = ck.plan(FORMULA, rows, n_external=1000, forms=forms, true_shift=shift)
    external = designs.draw_shifted(rng, 1000, shift)
    for label in ("X|Y quartile", "Y|X 3"):
        fit = ck.fit(
            FORMULA, rows, designs.fill(forms[label], external, shift), shift=" + ".join(shift)
        )
        np.testing.assert_allclose(planned.to_frame().loc[label], fit.relative_efficiency, 0.05)
    assert (planned.dataset["by_size"] <= planned.dataset["ceiling_by_size"]).all()


def test_plan_ranks_grows_and_stays_under_the_ceiling(rows):
    planned = ck.plan(FORMULA, rows, n_external=1200)
    assert planned.ranking.is_monotonic_decreasing
    assert set(planned.ranking.index[-2:]) == {"X", "Y"}
    np.testing.assert_allclose(planned.dataset["ceiling"], 4)
    assert planned.dataset["by_size"].diff("n_external").min() > -1e-9
    assert planned.dataset["by_strata"].sel(strata=8, parameter="x2") > planned.dataset[
        "by_strata"
    ].sel(strata=2, parameter="x2")
    assert "External rows (ceiling)" in repr(planned)


def test_plan_promises_no_gain_that_the_rows_cannot_bear(rows):
    with pytest.warns(ck.CMLEWarning, match=r"predicted for X\|Y decile is too hopeful"):
        planned = ck.plan(
            FORMULA, rows[:200], n_external=5000, forms=["Y", "X|Y decile"], moments="empirical"
        )
    assert 2 < planned.dataset["strata"].max() < 10


def test_the_blank_table_reads_once_it_is_filled_in(rows, rng, tmp_path):
    ck.plan(FORMULA, rows, n_external=900, shift="y").blank_table(
        path := tmp_path / "ask.csv", form="X|Y median"
    )
    with pytest.raises(ck.CMLEError, match=r"is empty. Fill it in"):
        ck.read_summaries(path)
    table = ck.summarize(designs.draw(rng, 900), "y", ["x1", "x2"])
    values = [
        *table.select("X|Y median").to_frame()["value"],
        *table.select("Y").to_frame()["value"],
    ]
    pd.read_csv(path).assign(n=900, value=values).to_csv(path, index=False)
    assert ck.fit(FORMULA, rows, path, shift="y").compatibility.df == 4
