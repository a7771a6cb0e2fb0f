"""Each fault gets an error that names it, and nothing is lost."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, summaries

import cmlekit as ck
from validation.designs import FORMULA


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("mean", "x11", "", 0), "no column 'x11'.*Did you mean 'x1'"),
        (("mean", "y", "X2 == 1", 0), "no column 'X2'.*Did you mean 'x2'"),
        (("mean", "y", "x1 > 99", 0), "x1 > 99: no row.*drop the summary"),
        (("mean", "x1", "y > 99", 0), "y > 99: no row"),
        (("proportion", "x2", "", 60), r"row 0.*outside \[0, 1\].*write 0.6"),
        (("proportion", "x1", "", 0.5), "not 0 or 1"),
        (("sd", "y", "", -1), "row 0.*negative"),
        (("mean", "y", "", np.inf), "row 0.*finite"),
        (("mean", "y", "", None), "row 0: `value` is empty"),
        (("meen", "y", "", 1), "Did you mean 'mean'"),
        (("q(25)", "y", "", 1), "between 0 and 1"),
        (("mean", "x1", "", 50), "outside the range"),
        (("mean", "x1", "y == 1", 0), "no row|never equals"),
        (("mean", "y", "x1 > 0 | x2 == 1", 0), "Cannot read"),
        (("coefficient", "x1", "", 0), "needs the study's model"),
    ],
)
def test_a_bad_summary_is_named(row, message, rows):
    with pytest.raises(ck.CMLEError, match=message):
        ck.fit(FORMULA, rows, summaries(row))


def test_two_values_for_one_summary():
    with pytest.raises(ck.CMLEError, match=r"two values for the mean of y where.*1.0 and 2.0"):
        summaries(("mean", "y", "x1 > 0 & x2 == 1", 1), ("mean", "y", "x2==1&0<x1", 2))
    with pytest.raises(ck.CMLEError, match="two values"):
        summaries(("mean", "y", "", 1)) + summaries(("mean", "y", "", 2))


def test_a_subgroups_size_in_n():
    with pytest.raises(ck.CMLEError, match="whole study's size"):
        summaries(("mean", "y", "x2 == 0", 1), ("mean", "y", "x2 == 1", 2), n=[400, 600])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 + x3", {}, "no column 'x3'"),
        ("y ~ x1 + twice", {}, "collinear: twice is a combination of x1"),
        ("y ~ x1 + one", {}, "one is constant"),
        ("y ~ x1", {"family": "gamma"}, r"above 0, but y is -.* in row \d+"),
        ("y ~ x1", {"family": "binomial"}, "0 or 1"),
        ("I(y**2) ~ x1", {"family": "poisson"}, "whole numbers"),
        ("positive ~ x1 + x2", {"family": "binomial"}, "Separation: x1"),
        ("x2 ~ x1 + rare", {"family": "binomial"}, "Separation: rare"),
        ("x2 ~ x1 + C(never)", {"family": "poisson"}, r"Separation: C\(never\)"),
        ("twice ~ x1", {}, "exactly"),
        ("y ~ endless", {}, "'endless' is infinite in row 7"),
        ("np.log(y) ~ x1", {}, r"np.log\(y\) is nan in row"),
        ("y ~ x1 +", {}, "Cannot read the formula"),
        ("x1 + x2", {}, "one outcome"),
        ("y ~ np.nothing(x1)", {}, "Cannot evaluate"),
        ("y ~ as_text", {}, "numbers as text"),
        ("y ~ x1", {"family": "normal"}, "family='normal' is not known"),
        ("y ~ x1", {"method": "full"}, "method='full'"),
        ("y ~ x1", {"moments": None}, "moments=None"),
    ],
)
def test_a_bad_model_is_named(formula, options, message, rows):
    rows = rows.assign(
        twice=2 * rows["x1"],
        one=1,
        positive=rows["x1"] > 0,
        rare=(rows["x2"] == 1) & (rows["x1"] > 1.5),
        never=(rows["x2"] == 0) & (rows["x1"] > 1),
        endless=rows["x1"].mask(rows.index == 7, np.inf),
        as_text=rows["x1"].astype(str),
    )
    with pytest.raises(ck.CMLEError, match=message):
        ck.fit(formula, rows, **options)


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        ("x3", "no column 'x3', which the shift"),
        ("y:x1", "mixes the outcome with a covariate"),
        ("x1 + I(2 * x1)", "collinear"),
        ({"other": "x1"}, "names no study 'other'"),
        (["x1"], "A shift is a formula"),
        ("y ~ x1", "no ~"),
    ],
)
def test_a_bad_shift_is_named(shift, message, rows, table):
    with pytest.raises(ck.CMLEError, match=message):
        ck.fit(FORMULA, rows, table, shift=shift)


def test_missing_rows_are_counted_and_the_callers_frame_is_untouched(rows, quartiles):
    rows = rows.assign(unused=np.nan, x2=rows["x2"].astype("Int64")).set_axis(range(1000, 1400))
    rows.loc[1000:1004, "x1"], rows.loc[1003:1006, "x2"] = np.nan, pd.NA
    before = rows.copy()
    with pytest.warns(ck.CMLEWarning, match=r"Dropped 7 of 400 rows.*x1: 5, x2: 4"):
        fit = ck.fit(FORMULA, rows, quartiles, shift="x1")
    fit.diagnose()
    pd.testing.assert_frame_equal(rows, before)
    assert_same_fit(fit, ck.fit(FORMULA, rows.loc[1007:], quartiles, shift="x1"))
    assert fit.weights.index.equals(rows.index[7:])


def test_later_changes_to_the_frame_do_not_reach_the_fit(rows, quartiles):
    fit = ck.fit(FORMULA, rows, quartiles)
    weights = fit.weights
    rows.loc[:, "x1"] = 0.0
    pd.testing.assert_series_equal(fit.weights, weights)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_columns_work_in_formulas_subgroups_and_shifts(dtype, rows):
    named = rows.assign(sex=rows["x2"].map({0: "F", 1: "M"}).astype(dtype))
    by_name = summaries(("mean", "y", "sex == 'M'", 1.0), ("proportion", "sex == 'M'", "", 0.55))
    by_number = summaries(("mean", "y", "x2 == 1", 1.0), ("mean", "x2", "", 0.55))
    fit = ck.fit("y ~ x1 + sex", named, by_name, shift="sex")
    assert_same_fit(fit, ck.fit(FORMULA, rows, by_number, shift="x2"))
    with pytest.raises(ck.CMLEError, match=r"not seen the level.*X"):
        fit.predict(pd.DataFrame({"x1": [0], "sex": ["X"]}))
    with pytest.raises(ck.CMLEError, match=r"no rows with level 'm'. Did you mean 'M'"):
        ck.fit("y ~ x1 + sex", named, summaries(("mean", "y", "sex == 'm'", 1.0)))


def test_names_with_spaces_and_in_other_scripts(rows, rng):
    names = {"y": "取引 価格", "x1": "floor area (m²)", "x2": "駅"}
    external = rows.sample(2000, replace=True, random_state=rng)
    table = ck.summarize(external.rename(columns=names), names["y"], [names["x1"], "駅"])
    formula = "`取引 価格` ~ `floor area (m²)` + 駅"
    fit = ck.fit(
        formula,
        rows.rename(columns=names),
        table.to_frame(),
        shift="`floor area (m²)` + I(`取引 価格`**2)",
    )
    plain = ck.fit(FORMULA, rows, ck.summarize(external, "y", ["x1", "x2"]), shift="x1 + I(y**2)")
    assert_same_fit(fit, plain)


@pytest.mark.parametrize("column", ["variable", "subgroup", "model", "statistic"])
def test_text_in_a_table_is_never_evaluated(column, rows, tmp_path):
    marker = tmp_path / "ran"
    code = f"open({str(marker)!r}, 'w').write('1')"
    cells = {
        "variable": code,
        "subgroup": f"x1 > {code}",
        "model": f"y ~ x1 + I({code})",
        "statistic": code,
    }
    row = {"n": 99, "statistic": "coefficient", "variable": "x1", "model": "y ~ x1", "value": 0}
    with pytest.raises(ck.CMLEError):
        ck.fit(FORMULA, rows, pd.DataFrame([row | {column: cells[column]}]))
    assert not marker.exists()


def test_limits_are_refused_at_once():
    with pytest.raises(ck.CMLEError, match="limit is 2000"):
        summaries(*[("mean", "y", "", 1)] * 2001)
    with pytest.raises(ck.CMLEError, match="limit is 1000"):
        summaries(("mean", "y", " & ".join(["x > 1"] * 200), 1))
