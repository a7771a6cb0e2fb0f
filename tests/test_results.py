"""Datasets, tables, ArviZ and saved files."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import summaries

import cmlekit as ck
from validation import robustness
from validation.designs import FORMULA

pytestmark = pytest.mark.usefixtures("quiet")
ODD = ["<b>", "$5-$10", "a_b & c", "=1+1", "延床面積"]


@pytest.fixture
def comparison(rows, table):
    return ck.compare(FORMULA, rows, table, shift="x1")


def test_the_datasets_are_labelled(comparison):
    fit = comparison["Y|X"].dataset
    for dim, names in {
        "parameter": ["estimate", "std_error", "relative_efficiency"],
        "component": ["reported", "fitted", "eta", "study", "statistic", "variable", "stratum"],
        "shift_term": ["shift_estimate", "shift_std_error"],
    }.items():
        assert {fit[name].dims for name in names} == {(dim,)}
    assert comparison.dataset["form"].values.tolist() == [
        "IPD only",
        "X",
        "Y",
        "X|Y median",
        "X|Y quartile",
        "Y|X",
    ]
    stacked = comparison.dataset.sel(form="Y|X", component=fit["component"].values)
    np.testing.assert_array_equal(stacked["fitted"], fit["fitted"])
    frame = comparison.to_frame().loc["Y|X"]
    np.testing.assert_allclose(frame[["lower", "upper"]], comparison["Y|X"].conf_int())


def test_compare_takes_a_dict_and_uses_the_same_rows_throughout(rows, quartiles):
    rows = rows.assign(z=rows["x1"].mask(rows.index < 10))
    comparison = ck.compare(FORMULA, rows, {"a": quartiles, "b": summaries(("mean", "z", "", 0))})
    assert [(label, fit.nobs) for label, fit in comparison.items()] == [
        ("IPD only", 390),
        ("a", 390),
        ("b", 390),
    ]
    with pytest.raises(ck.CMLEError, match="no fit 'c'"):
        comparison["c"]


def test_users_text_stays_text(rows, quartiles, tmp_path):
    comparison = ck.compare(FORMULA, rows, dict.fromkeys(ODD, quartiles))
    html = comparison._repr_html_()
    assert "<b>" not in html
    shown = re.sub("<[^>]*>", "", html)
    assert all(text in shown for text in ("&lt;b&gt;", "$5-$10", "a_b &amp; c", "延床面積"))
    assert all(
        text in comparison.to_latex()
        for text in (r"\textless{}b\textgreater{}", r"\$5-\$10", r"a\_b \& c")
    )
    assert all(text in comparison.to_markdown() for text in (r"\<b\>", r"\$5-\$10", r"a\_b \& c"))
    comparison.to_csv(tmp_path / "out.csv")
    assert "\n'=1+1," in (tmp_path / "out.csv").read_text("utf-8")


def test_summaries_are_shown_as_a_printed_table(quartiles):
    lines = repr(quartiles).splitlines()
    assert lines[1].split("  ")[-1].strip() == "y > q(0.75)"
    assert [line.split()[:3] for line in lines[3:5]] == [["mean", "of", "x1"], ["mean", "of", "x2"]]


def test_arviz_summarises_and_plots_one_fit_and_a_comparison(comparison):
    import arviz as az

    fit = comparison["X|Y quartile"]
    draws = fit.to_arviz(draws=20_000)
    summary = az.summary(draws, kind="stats", round_to="none")
    assert (abs(summary["mean"].astype(float).values - fit.params) < 0.03 * fit.bse).all()
    np.testing.assert_allclose(summary["sd"].astype(float), fit.bse, 0.03)
    assert "not MCMC" in draws.posterior.attrs["note"]
    across = comparison.to_arviz(draws=200)
    assert across.posterior["estimate"].dims == ("chain", "draw", "parameter", "form")
    assert len(az.summary(across)) == 18
    for each in (fit.to_arviz(draws=200), across):
        assert az.plot_forest(each, combined=True) is not None


def test_the_bootstrap_agrees_with_the_standard_errors():
    np.testing.assert_allclose(robustness.bootstrap_ratio("X|Y quartile", {}, 600), 1, atol=0.1)


def test_the_bootstrap_is_seeded_and_shows_progress(rows, quartiles, capsys):
    fit = ck.fit(FORMULA, rows, quartiles, shift="y", moments="empirical", method="iterated")
    first, second = (
        fit.to_arviz("bootstrap", draws=5, seed=3).posterior["estimate"] for _ in range(2)
    )
    assert first.equals(second)
    assert first.std("draw").min() > 0
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("label", [None, "IPD only", "X|Y quartile"])
def test_save_and_load(label, comparison, tmp_path):
    result = comparison[label] if label else comparison
    result.save(path := tmp_path / "結果.nc")
    loaded = ck.load(path)
    assert type(loaded) is type(result)
    xr.testing.assert_identical(loaded.dataset, result.dataset)
    assert repr(loaded) == repr(result)
    assert loaded.plot_forest() is not None
    plain = xr.load_dataset(path)
    np.testing.assert_array_equal(plain["estimate"], result.dataset["estimate"])
    assert plain.attrs["cmlekit_format"] == 1
    assert max(plain.sizes.values()) < 30


@pytest.mark.parametrize("shift", ["x1", "y + I(y**2)"])
def test_a_fit_can_come_back_from_another_process(shift, rows, table):
    fit = ck.fit("y ~ x1 + C(x2)", rows, table, shift=shift)
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again.diagnose()) == repr(fit.diagnose())
    assert again.predict().equals(fit.predict())


def test_a_loaded_fit_says_what_needs_the_rows(comparison, tmp_path):
    comparison.save(tmp_path / "saved.nc")
    fit = ck.load(tmp_path / "saved.nc")["Y|X"]
    assert fit.wald_test("x1 = 0") == comparison["Y|X"].wald_test("x1 = 0")
    for needs in (fit.diagnose, fit.predict, fit.plot_bootstrap, lambda: fit.weights):
        with pytest.raises(ck.CMLEError, match="needs the individual data"):
            needs()


def test_a_file_of_format_one_still_opens():
    """Never write this file again: it stands for what users have stored."""
    loaded = ck.load(Path(__file__).parent / "stored" / "format1_synthetic_nlsy.nc")
    fit = loaded["X|Y median"]
    assert (len(loaded), fit.nobs, fit.compatibility.df) == (6, 5095, 8)
    assert (fit.params["male"], fit.bse["male"]) == pytest.approx((17.04, 0.74), abs=0.006)
    assert fit.dataset["stratum"].values[0] == "income <= q(0.5)"
    assert "Synthetic" in repr(loaded)
    assert "not compatible" in repr(fit)


def test_damaged_and_newer_files_are_refused(comparison, tmp_path):
    comparison.save(path := tmp_path / "saved.nc")
    whole, stored = path.read_bytes(), xr.load_dataset(path)
    value = comparison["Y|X"].params.to_numpy()[:1].tobytes()
    for content in (whole[: len(whole) // 2], b"", b"a,b\n1,2\n", whole.replace(value, bytes(8))):
        path.write_bytes(content)
        with pytest.raises(ck.CMLEError, match="damaged"):
            ck.load(path)
    stored.assign_attrs(cmlekit_format=3).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ck.CMLEError, match=r"version 3.*Upgrade"):
        ck.load(path)


def test_a_failed_save_leaves_the_old_file(comparison, tmp_path, monkeypatch):
    def half_written(draft, content):
        with draft.open("wb") as file:
            file.write(content[:100])
        raise OSError(28, "")

    (path := tmp_path / "saved.nc").write_bytes(b"old")
    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(ck.CMLEError, match="No space left"):
        comparison.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_file_of_format_two_still_opens():
    """Never write this file again: it stands for what users have stored."""
    fit = ck.load(Path(__file__).parent / "stored" / "format2_synthetic_nlsy.nc")
    assert (fit.params["male"], fit.bse["male"]) == pytest.approx((16.4290, 0.7913), abs=1e-4)
    assert fit.to_frame()["df"].notna().all()
    assert len(fit.sensitivity()) == 6 * 21
    assert "IPD only" in fit.to_html()
