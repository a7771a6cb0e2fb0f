"""The paper's income example. The reference values come from a separate plain implementation."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, statuses

import cmlekit as ck

pytestmark = pytest.mark.usefixtures("quiet")

IPD_ONLY = [-0.617, 0.492, -0.181, -0.393, 0.599, 0.135]
# Estimates on the paper's scale, the range of the efficiencies, χ² and its degrees of freedom.
REFERENCE = {
    "IPD only": (IPD_ONLY, (1, 1), 0, 0),
    "X": (IPD_ONLY, (1, 1), 19, 3),
    "Y": (IPD_ONLY, (1, 1), 0, 0),
    "X|Y median": ([-0.637, 0.515, -0.168, -0.362, 0.614, 0.121], (1.31, 1.41), 27, 8),
    "X|Y quartile": ([-0.622, 0.498, -0.158, -0.351, 0.595, 0.122], (1.41, 1.56), 71, 18),
    "Y|X": ([-0.568, 0.522, -0.182, -0.351, 0.618, 0.126], (1.59, 1.74), 132, 8),
}
ALL_FIVE = "male + hispanic + black + college + urban"


def compare(example, formula=None):
    return ck.compare(
        formula or example.formula, example.data, example.summaries, shift=example.shift
    )


@pytest.fixture(params=["synthetic", "real"])
def example(request):
    return request.getfixturevalue("nlsy") if request.param == "real" else ck.datasets.load_nlsy()


def test_the_reference_values(example):
    comparison = compare(example, f"I((income - 51.5) / 33.1) ~ {ALL_FIVE}")
    assert list(comparison) == list(REFERENCE)
    for form, (estimates, efficiencies, statistic, df) in REFERENCE.items():
        fit = comparison[form]
        np.testing.assert_allclose(fit.params, estimates, atol=0.002)
        np.testing.assert_allclose(
            fit.relative_efficiency.agg(["min", "max"]), efficiencies, atol=0.02
        )
        assert fit.compatibility[:2] == pytest.approx((statistic, df), abs=0.9)


def test_the_median_and_quartile_forms_are_near_the_papers(example):
    estimates = example.beside_published(compare(example))["estimate"]
    assert estimates.loc[["X|Y median", "X|Y quartile"]].diff(axis=1).abs().max().max() < 0.03


def test_the_filter_gives_the_papers_sample(nlsy):
    figures = nlsy.data.mean()
    assert (len(nlsy.data), round(figures["income"], 1), round(nlsy.data["income"].std(), 1)) == (
        5095,
        51.5,
        33.1,
    )
    assert figures[["male", "college"]].round(3).tolist() == [0.512, 0.652]
    assert len(nlsy.data) + sum(nlsy.dropped.values()) == 8984
    assert not nlsy.synthetic
    assert "ynthetic" not in repr(compare(nlsy))


def test_synthetic_rows_give_the_real_estimates(nlsy):
    synthetic = ck.datasets.load_nlsy()
    cells = [
        e.data.groupby(ALL_FIVE.split(" + "))["income"].agg(["size", "mean", "std"])
        for e in (nlsy, synthetic)
    ]
    pd.testing.assert_frame_equal(*cells, rtol=1e-9)
    np.testing.assert_allclose(
        compare(synthetic).dataset["estimate"], compare(nlsy).dataset["estimate"], atol=1e-4, rtol=0
    )


def test_synthetic_rows_are_seeded_skewed_and_labelled():
    example = ck.datasets.load_nlsy()
    pd.testing.assert_frame_equal(example.data, ck.datasets.load_nlsy().data)
    assert example.data["income"].min() > 0
    assert example.data["income"].skew() > 0.8
    comparison = compare(example)
    shown = [example, comparison, comparison["Y|X"], comparison["Y|X"].diagnose()]
    for each in shown:
        assert all(
            "Synthetic" in text for text in (repr(each), each._repr_html_(), each.to_latex())
        )
    assert "Synthetic data" in [text.get_text() for text in comparison.plot_forest().texts]


def test_an_export_without_a_variable_says_which(shared):
    with pytest.raises(ck.CMLEError, match=r"lacks U3453600 \(CV_URBAN-RURAL"):
        ck.datasets.load_nlsy(shared / "nlsy" / "nlsy97_2019_income_raw.csv")


@pytest.mark.parametrize("form", ["X|Y median", "X|Y quartile"])
def test_diagnose_rejects_the_papers_shift_and_flags_the_shape(form, nlsy):
    found = statuses(
        ck.diagnose(nlsy.formula, nlsy.data, nlsy.summaries.select(form), shift=nlsy.shift)
    )
    assert (found["compatibility"], found["outcome_model"], found["consistency"]) == (
        "fail",
        "fail",
        "ok",
    )


def test_the_columns_as_printed_are_caught(nlsy):
    frame = nlsy.summaries.select(["Y|X", "Y", "X"]).to_frame()
    frame["subgroup"] = frame["subgroup"].str.translate(str.maketrans("01", "10"))
    swapped = ck.read_summaries(frame)
    fit = ck.fit(nlsy.formula, nlsy.data, swapped.select("Y|X"), shift=nlsy.shift)
    assert fit.compatibility[:2] == pytest.approx((1229, 8), rel=0.02)
    report = ck.diagnose(nlsy.formula, nlsy.data, swapped, shift=nlsy.shift).to_frame()
    assert report.loc["consistency", "status"] == "fail"
    assert "swapped columns" in report.loc["consistency", "message"]


def test_the_table_put_right_agrees_with_itself(nlsy):
    assert (
        statuses(ck.diagnose(nlsy.formula, nlsy.data, nlsy.summaries, shift=ALL_FIVE))[
            "consistency"
        ]
        == "ok"
    )


def test_compare_shifts_finds_that_all_five_fit_the_median_form(nlsy):
    tests = ck.compare_shifts(
        nlsy.formula, nlsy.data, nlsy.summaries.select("X|Y median")
    ).compatibility
    five = next(
        label for label in tests.index if set(label.split(" + ")) == set(ALL_FIVE.split(" + "))
    )
    assert tests.loc[five].tolist()[:2] == pytest.approx([6, 5], abs=0.9)
    assert tests.loc[["no shift", "income"], "pvalue"].max() < 0.001


def test_a_shift_that_runs_to_infinity_leaves_the_summaries_unused(example):
    with pytest.warns(ck.CMLEWarning, match="runs off to infinity"):
        fit = ck.fit(example.formula, example.data, example.summaries.select("Y|X"), shift=ALL_FIVE)
    np.testing.assert_allclose(fit.params, ck.fit(example.formula, example.data).params)
    assert np.isinf(fit.dataset["shift_std_error"]).all()


def test_the_rough_start_leaves_no_mark_on_a_fit_with_heaped_cuts(nlsy, monkeypatch):
    arguments, fits = (nlsy.formula, nlsy.data, nlsy.summaries.select(["X", "X|Y quartile"])), []
    for size in (700, 1100, 1500, 9000):
        monkeypatch.setattr("cmlekit.estimate.start.ROUGH_ROWS", size)
        fits.append(ck.fit(*arguments, shift=f"{ALL_FIVE} + income", moments="empirical"))
    for other in fits[1:]:
        assert_same_fit(fits[0], other, 0.02)
