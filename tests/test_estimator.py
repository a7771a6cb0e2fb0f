"""Properties of the one-step estimator, against references that share none of its code."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FAMILIES, assert_same_fit, internals, statuses, summaries
from scipy import linalg, stats

import cmlekit as ck
from cmlekit.estimate import problem as problem_module
from cmlekit.estimate.solution import one_step
from cmlekit.estimate.start import find_start
from validation import designs
from validation.designs import FORMULA

LINKS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


@pytest.mark.parametrize(
    "formula", [FORMULA, "y ~ x1 * C(k) + g", "y ~ 0 + x1:x2 + I(x1**2) + np.exp(x2)"]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_without_summaries_the_fit_is_statsmodels(family, formula, rng):
    rows = designs.draw(rng, 300, family).assign(
        k=rng.integers(3, size=300), g=rng.choice(list("abc"), 300)
    )
    fit = ck.fit(formula, rows, family=family)
    reference = smf.glm(formula, rows, family=LINKS[family]).fit(tol=1e-13)
    names = list(fit.params.index)
    assert sorted(names) == sorted(reference.params.index)
    np.testing.assert_allclose(fit.params, reference.params[names], atol=1e-6)
    np.testing.assert_allclose(
        fit.cov_params(), reference.cov_params().loc[names, names], 1e-5, 1e-10
    )
    np.testing.assert_allclose(fit.pvalues, reference.pvalues[names], atol=1e-5)
    np.testing.assert_allclose(fit.conf_int(0.1), reference.conf_int(0.1).loc[names], atol=1e-5)
    np.testing.assert_allclose(fit.predict(rows[:40]), reference.predict(rows[:40]), 1e-5, 1e-6)


def test_without_summaries_empirical_moments_give_the_sandwich(rows):
    reference = smf.ols(FORMULA, rows).fit(cov_type="HC0")
    np.testing.assert_allclose(ck.fit(FORMULA, rows, moments="empirical").bse, reference.bse)


def test_wald_tests_and_confidence_sets_are_statsmodels(rows):
    fit, reference = ck.fit(FORMULA, rows), smf.glm(FORMULA, rows).fit()
    for hypothesis in ("x1 = -0.5, x2 = 0.4", np.array([0, 1.0, 1.0])):
        expected = reference.wald_test(hypothesis, scalar=True)
        assert fit.wald_test(hypothesis).statistic == pytest.approx(expected.statistic)
        assert fit.wald_test(hypothesis).pvalue == pytest.approx(expected.pvalue)
    edge = np.linalg.cholesky(fit.cov_params())[:, 0] * stats.chi2.ppf(0.95, 3) ** 0.5
    assert fit.params + 0.99 * edge in fit.confidence_set()
    assert fit.params + 1.01 * edge not in fit.confidence_set()


def test_the_short_form_equals_the_papers_full_j(rng):
    """ψ, J and Theorem 1 written out for E(x | y ≤ c) and E(x | y > c) under covariate shift."""
    n, size, cut = 300, 1500, 0.6
    rows, external = designs.draw(rng, n), designs.draw_shifted(rng, size, {"x1": 0.4})
    form = designs.means(*((x, f"y {sign} {cut}") for x in ("x1", "x2") for sign in ("<=", ">")))
    table = designs.fill(form, external)
    fit = ck.fit(FORMULA, rows, table, shift="x1")

    design = sm.add_constant(rows[["x1", "x2"]]).to_numpy()
    ols = sm.OLS(rows["y"], design).fit()
    system = internals(fit)[1]
    theta = system.point.shift / rows["x1"].std(ddof=0)
    start = np.r_[ols.params, np.log(ols.ssr / n), table["value"], theta]

    def parts(point):
        below = stats.norm.cdf(cut, design @ point[:3], np.exp(point[3] / 2))
        weight = np.exp(point[8] * design[:, 1])
        return (
            weight / weight.mean(),
            np.c_[below, 1 - below][:, [0, 1, 0, 1]],
            design[:, [1, 1, 2, 2]] - point[4:8],
        )

    def psi(point):
        weight, chance, deviation = parts(point)
        return weight[:, None] * chance * deviation

    slopes = np.array(
        [(psi(start + h) - psi(start - h)).mean(axis=0) / 2e-6 for h in 1e-6 * np.eye(9)]
    ).T
    weight, chance, deviation = parts(start)
    same_stratum = np.equal.outer([0, 1, 0, 1], [0, 1, 0, 1])
    second = (weight[:, None] * chance * deviation).T @ deviation / n * same_stratum
    inverse_f = np.linalg.inv(slopes[:, 4:8])
    sigma_phi = inverse_f @ second @ inverse_f.T
    information = linalg.block_diag(design.T @ design / ols.ssr, 0.5)
    curvature = linalg.block_diag(information, size / n * np.linalg.inv(sigma_phi), 0.0)
    outer = psi(start).T @ psi(start) / n
    j = np.block([[curvature, slopes.T], [slopes, -outer]])
    step = -np.linalg.solve(j, np.r_[np.zeros(9), psi(start).mean(axis=0)])
    inverse_j = np.linalg.inv(j)
    covariance = inverse_j @ linalg.block_diag(curvature, outer) @ inverse_j.T / n

    np.testing.assert_allclose(fit.params, start[:3] + step[:3], atol=1e-7)
    np.testing.assert_allclose(fit.dataset["fitted"], start[4:8] + step[4:8], atol=1e-7)
    np.testing.assert_allclose(fit.dataset["shift_estimate"], start[8] + step[8], atol=1e-7)
    np.testing.assert_allclose(fit.dataset["eta"], step[9:], atol=1e-6)
    # Like statsmodels, we divide the residual sum of squares by n − p.
    np.testing.assert_allclose(fit.cov_params(), covariance[:3, :3] * n / (n - 3), 1e-5, 1e-10)


def test_empirical_moments_equal_gmm_written_out(rows):
    mean, size = 0.9, 800
    fit = ck.fit(
        FORMULA, rows, summaries(("mean", "y", "x2 == 1", mean), n=size), moments="empirical"
    )
    design, n = sm.add_constant(rows[["x1", "x2"]]).to_numpy(), len(rows)
    ols = sm.OLS(rows["y"], design).fit()
    scores, g = design * ols.resid.to_numpy()[:, None], (rows["x2"] * (rows["y"] - mean)).to_numpy()
    bread, c, omega = (
        np.linalg.inv(design.T @ design / n),
        g @ scores / n,
        g @ g / n * (1 + n / size),
    )
    np.testing.assert_allclose(fit.params, ols.params - bread @ c * g.mean() / omega)
    meat = scores.T @ scores / n - np.outer(c, c) / omega
    np.testing.assert_allclose(fit.cov_params(), bread @ meat @ bread / n)


@pytest.mark.parametrize("moments", ["model", "empirical"])
@pytest.mark.parametrize("shift", [None, "x1 + x2", "y + I(y**2)"])
@pytest.mark.parametrize(
    ("name", "factor", "origin"),
    [("y", 1e6, 0), ("y", 1, 1e6), ("x1", 1e-6, 0), ("x1", 1e6, 0), ("x1", 1, 1e6)],
)
def test_units_change_no_conclusion(name, factor, origin, shift, moments, rng):
    rows, external = designs.draw(rng, 300), designs.draw(rng, 1500)
    results = []
    for scale, move in ((1, 0), (factor, origin)):
        ours, theirs = (
            frame.assign(**{name: frame[name] * scale + move}) for frame in (rows, external)
        )
        table = ck.summarize(theirs, "y", ["x1", "x2"]) + summaries(
            ("sd", "y", "", theirs["y"].std()), n=1500
        )
        results.append(ck.fit(FORMULA, ours, table, shift=shift, moments=moments))
    first, second = results
    np.testing.assert_allclose(
        (first.params / first.bse)[1:], (second.params / second.bse)[1:], atol=0.01
    )
    np.testing.assert_allclose(first.relative_efficiency[1:], second.relative_efficiency[1:], 2e-3)
    assert first.compatibility == pytest.approx(second.compatibility, abs=0.05)
    assert statuses(first.diagnose()) == statuses(second.diagnose())


@pytest.mark.parametrize("size", [400, 5000])
@pytest.mark.parametrize("shift", [None, "x1 + y"])
def test_order_and_repeats_change_nothing(shift, size, table, rng):
    rows, frame = designs.draw(rng, size), table.to_frame()
    fit = ck.fit(FORMULA, rows, table, shift=shift)
    assert_same_fit(fit, ck.fit(FORMULA, rows.sample(frac=1, random_state=rng), table, shift=shift))
    assert_same_fit(fit, ck.fit(FORMULA, rows, frame.sample(frac=1, random_state=rng), shift=shift))
    assert_same_fit(fit, ck.fit(FORMULA, rows, pd.concat([frame, frame[3:9]]), shift=shift))


@pytest.mark.parametrize("moments", ["model", "empirical"])
@pytest.mark.parametrize("size", [2000, 2001])
def test_a_summary_that_follows_from_the_others_is_harmless(size, moments, rows, rng):
    table = ck.summarize(designs.draw(rng, size), "y", ["x1", "x2"])
    alone, implied = table.select("X|Y quartile"), table.select(["X|Y quartile", "X|Y median", "X"])
    assert_same_fit(
        *(ck.fit(FORMULA, rows, each, moments=moments) for each in (alone, implied)), 0.03
    )


def test_the_gain_vanishes_with_n_and_never_beats_pooling(rows, table):
    gains = []
    for size in (1e-6, 1e-4, 1, 40, 400, 4000):
        fit = ck.fit(FORMULA, rows, table.with_size(size))
        assert (fit.relative_efficiency >= 1).all()
        assert (fit.relative_efficiency <= 1 + size / len(rows) + 1e-9).all()
        gains.append(fit.relative_efficiency)
    assert (np.diff(gains, axis=0) > 0).all()
    tiny = ck.fit(FORMULA, rows, table.with_size(1e-4))
    np.testing.assert_allclose(tiny.params, ck.fit(FORMULA, rows).params, atol=1e-5)
    np.testing.assert_allclose(tiny.relative_efficiency, 1, 1e-5)


def test_a_census_mean_has_the_textbook_gain(rows):
    """The intercept at x̄ becomes known up to the error of x̄ itself: RE = 1 / R²."""
    centred = rows.assign(x1=rows["x1"] - rows["x1"].mean(), x2=rows["x2"] - rows["x2"].mean())
    fit = ck.fit(FORMULA, centred, summaries(("mean", "y", "", rows["y"].mean()), n=np.inf))
    expected = [1 / smf.ols(FORMULA, rows).fit().rsquared, 1, 1]
    np.testing.assert_allclose(fit.relative_efficiency, expected)


def test_rounding_is_a_uniform_error(rows):
    rounded = summaries(("mean", "y", "", 0.8), n=np.inf, decimals=1)
    as_error = summaries(("mean", "y", "", 0.8), n=np.inf, se=0.1 / 12**0.5)
    assert_same_fit(ck.fit(FORMULA, rows, rounded), ck.fit(FORMULA, rows, as_error))


def test_a_published_standard_error_replaces_the_one_from_n(rows):
    """A design effect of 4 is a quarter of the rows."""
    mean, sd = rows["y"].mean(), rows["y"].std(ddof=0)
    survey = summaries(("mean", "y", "", mean), n=4000, se=sd / 1000**0.5)
    assert_same_fit(
        ck.fit(FORMULA, rows, survey), ck.fit(FORMULA, rows, summaries(("mean", "y", "", mean)))
    )


def test_sd_and_variance_say_the_same(rows):
    fits = [
        ck.fit(FORMULA, rows, summaries((statistic, "y", "", value), ("mean", "y", "", 0.8)))
        for statistic, value in (("sd", 1.15), ("variance", 1.15**2))
    ]
    assert_same_fit(*fits)
    assert fits[0].relative_efficiency["x1"] > 1.02


def test_a_reported_median_is_the_proportion_below_it(rows):
    median = summaries(("median", "y", "", 0.85), ("mean", "x1", "y <= q(0.5)", 0.33))
    fixed = summaries(("proportion", "y <= 0.85", "", 0.5), ("mean", "x1", "y <= 0.85", 0.33))
    assert_same_fit(ck.fit(FORMULA, rows, median), ck.fit(FORMULA, rows, fixed))


def test_an_unreported_cut_costs_one_degree_of_freedom(rows, quartiles):
    fit = ck.fit(FORMULA, rows, quartiles)
    assert fit.compatibility.df == 8
    expected = [designs.outcome_quantile(p, {}) for p in (0.25, 0.5, 0.75)]
    np.testing.assert_allclose(fit.dataset["unreported_estimate"], expected, atol=0.15)
    reported = quartiles + summaries(("median", "y", "", expected[1]), n=2000)
    assert ck.fit(FORMULA, rows, reported).compatibility.df == 9


def test_a_tie_that_settles_a_cut_makes_it_fixed(rows):
    fits = [
        ck.fit(FORMULA, rows, summaries(("mean", "y", f"x2 < {cut}", 0.5))) for cut in ("q(0.7)", 1)
    ]
    assert_same_fit(*fits)


def test_a_cut_that_the_data_cannot_settle_is_asked_for(rows):
    with pytest.raises(ck.CMLEError, match=r"q\(0.4\) of x2 could be any of 0, 1.*Add a row"):
        ck.fit(FORMULA, rows, summaries(("mean", "y", "x2 <= q(0.4)", 0.5)))


@pytest.mark.parametrize(
    ("form", "shift"), [("X", None), ("X", "x1"), ("Y", "y"), ("Y", "x1 + x2")]
)
def test_summaries_that_cannot_help_give_the_ipd_only_fit(form, shift, rows, table):
    with pytest.warns(ck.CMLEWarning, match="cannot help.*Add means"):
        fit = ck.fit(FORMULA, rows, table.select(form), shift=shift)
    np.testing.assert_allclose(fit.params, ck.fit(FORMULA, rows).params)
    np.testing.assert_allclose(fit.relative_efficiency, 1)


def test_incompatible_summaries_warn_at_the_callers_line(rows):
    with pytest.warns(ck.CMLEWarning, match="not compatible") as caught:
        fit = ck.fit(FORMULA, rows, summaries(("mean", "y", "", 1.3)))
    assert caught[0].filename == __file__
    assert fit.compatibility.pvalue < 0.01


def test_the_shift_is_found_for_a_covariate_far_from_zero(rng):
    rows, external = (
        designs.draw(rng, 4000),
        designs.draw_shifted(rng, 8000, {"x1": 0.5, "x2": 0.5}),
    )
    rows, external = (frame.assign(x1=50 + 10 * frame["x1"]) for frame in (rows, external))
    found = ck.fit(
        FORMULA, rows, ck.summarize(external, "y", ["x1", "x2"]), shift="x1 + x2"
    ).dataset
    assert (abs(found["shift_estimate"] - [0.05, 0.5]) < 3 * found["shift_std_error"]).all()


@pytest.mark.parametrize("moments", ["model", "empirical"])
def test_row_weights_are_repeated_rows(moments, rows, table, rng):
    counts = rng.integers(1, 4, len(rows))
    repeated = rows.loc[rows.index.repeat(counts)]
    options = {"shift": "x1", "moments": moments}
    table = ck.read_summaries(
        designs.fill(designs.paper_forms()["X|Y quartile"], designs.draw(rng, 300))
    )
    with_repeats, once = (
        ck.fit(FORMULA, data, table.with_size(30), **options) for data in (repeated, rows)
    )
    problem, model = internals(once)[0], once._fitted[0].model
    solution = one_step(find_start(problem.redrawn(counts * 1.0, problem.origin.values)))
    np.testing.assert_allclose(
        model.coefficients(solution.estimate.beta), with_repeats.params, atol=1e-4
    )
    errors = np.diag(model.coefficient_covariance(solution.covariance)) ** 0.5
    np.testing.assert_allclose(errors, with_repeats.bse, 1e-3)


@pytest.mark.usefixtures("quiet")
def test_collapsing_patterns_changes_nothing(monkeypatch):
    nlsy = ck.datasets.load_nlsy()
    arguments = nlsy.formula, nlsy.data[:2500], nlsy.summaries.select("X|Y quartile")
    collapsed = ck.fit(*arguments, shift="male + income")
    assert len(internals(collapsed)[0].patterns) == 24
    monkeypatch.setattr(problem_module, "distinct_patterns", lambda arrays: None)
    assert_same_fit(collapsed, ck.fit(*arguments, shift="male + income"))


@pytest.mark.usefixtures("quiet")
def test_a_gamma_shift_stays_where_the_density_integrates(rng):
    rows = designs.draw(rng, 300, "gamma")
    far = summaries(
        ("mean", "y", "", rows["y"].quantile(0.99)),
        ("mean", "x1", "", -0.5),
        ("mean", "x2", "", 0.7),
    )
    fit = ck.fit(FORMULA, rows, far, family="gamma", shift="y")
    rates = 1 / (
        internals(fit)[0].likelihood.dispersion * ck.fit(FORMULA, rows, family="gamma").predict()
    )
    assert np.isfinite(fit.params).all()
    assert 0 < fit.dataset["shift_estimate"].item() < 1.2 * rates.min()
    assert fit.diagnose().status != "ok"
