import numpy as np
import pandas as pd
import pytest

import cmlekit as ck
from cmlekit.datasets import load_osaka, mlit


@pytest.fixture
def layouts(shared):
    return shared / "mlit" / "layouts"


@pytest.mark.usefixtures("quiet")
def test_the_synthetic_rows_have_the_printed_figures():
    osaka = load_osaka()
    price = osaka.data["price"]
    assert (len(price), price.mean(), price.std()) == pytest.approx((1565, 25.5, 16.3))
    assert price.min() > 0
    comparison = ck.compare(osaka.formula, osaka.data, osaka.summaries, shift=osaka.shift)
    beside = osaka.beside_published(comparison).loc["Y"]
    np.testing.assert_allclose(*beside["estimate"].values.T, atol=0.005)
    np.testing.assert_allclose(*beside["std_error"].values.T, atol=0.006, rtol=0.15)
    assert osaka.synthetic
    assert "Synthetic" in repr(comparison)


def test_the_hirakata_houses_run_through_all_five_forms(layouts):
    with pytest.warns(ck.CMLEWarning, match=r"empty.*coverage > 0.6; far > 2"):
        example = load_osaka(layouts / "webland_ja_hirakata_renamed_columns.csv")
    processed = pd.read_csv(layouts.parent / "hirakata_houses_2018_2019.csv")
    pd.testing.assert_frame_equal(
        example.data, processed.query("year == 2019")[example.data.columns].reset_index(drop=True)
    )
    assert set(example.summaries.to_frame()["n"]) == {305}
    with pytest.warns(ck.CMLEWarning):
        comparison = ck.compare(
            example.formula, example.data, example.summaries, shift=example.shift
        )
    assert len(comparison) == 6
    assert comparison["X|Y quartile"].relative_efficiency.between(1.02, 1 + 305 / 404).all()


@pytest.mark.usefixtures("quiet")
def test_kaggles_layout(layouts):
    path = layouts / "kaggle_39_prefectures_2018_2019.csv"
    example = load_osaka(path, area=None)
    assert (len(example.data), example.summaries.to_frame()["n"][0]) == (1931, 3191)
    assert sum(example.dropped.values()) == 8876 - 1931 - 3191
    with pytest.raises(ck.CMLEError, match=r"no rows from 'Osaka'. It holds Aomori Prefecture"):
        load_osaka(path)
    assert len(load_osaka(layouts / "kaggle_nara.csv", area="Nara", years=(2013, 2010)).data) == 12


def test_the_old_english_layout_and_a_file_with_one_year(layouts):
    path = layouts / "webland_en_osaka_2014q2.csv"
    houses = mlit.read_houses([path], "Osaka")[0]
    assert (len(houses), *houses[["price", "time"]].mean().round(2)) == (948, 20.82, 15.60)
    with pytest.raises(ck.CMLEError, match=r"two years.*948 in 2014"):
        load_osaka(path)


@pytest.mark.parametrize(
    ("name", "areas"),
    [
        ("reinfolib_ja_ibaraki.csv", ["Ibaraki", "茨城県", "茨城"]),
        ("reinfolib_ja_tokyo.csv", ["tokyo", "文京区", "13105"]),
        ("reinfolib_en_tokyo_retyped.csv", ["Tokyo"]),
    ],
)
def test_todays_layouts(name, areas, layouts):
    everything, dropped = mlit.read_houses([layouts / name], None)
    assert len(everything) > 0
    assert dropped["contract price"] > 0
    for area in areas:
        assert mlit.read_houses([layouts / name], area)[0].equals(everything)
    with pytest.raises(ck.CMLEError, match="no rows from '京都'"):
        mlit.read_houses([layouts / name], "京都")


def test_a_download_saved_again_with_decimal_commas(layouts, tmp_path):
    original = layouts / "kaggle_nara.csv"
    pd.read_csv(original).to_csv(tmp_path / "again.csv", sep=";", decimal=",", index=False)
    again, first = (mlit.read_houses([path], None) for path in (tmp_path / "again.csv", original))
    pd.testing.assert_frame_equal(again[0], first[0])


def test_bands_and_era_years():
    assert [
        mlit._minutes(text)
        for text in ("7", "30-60minutes", "30分?60分", "1H-1H30", "1H30~2H", "2H-")
    ] == [7, 30, 30, 60, 90, 120]
    assert [
        mlit._year(text)
        for text in ("昭和46年", "平成元年", "令和2年", "1982年", "2nd quarter 2019")
    ] == [1971, 1989, 2020, 1982, 2019]


def test_another_kind_of_file_is_refused(tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ck.CMLEError, match="no column for 'type'"):
        load_osaka(tmp_path / "other.csv")
