"""Files as people save them, and summaries that survive being written."""

import gzip
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import summaries
from hypothesis import given
from hypothesis import strategies as st

import cmlekit as ck
from cmlekit.describe.grammar import Comparison, Quantile, format_condition, parse_condition
from cmlekit.describe.study_model import parse_model

DATA = "income,age,city\n1250.5,31,Zürich\n,45,Köln\n-0.25,52,\n"
ROWS = pd.DataFrame(
    {"income": [1250.5, np.nan, -0.25], "age": [31, 45, 52], "city": ["Zürich", "Köln", None]}
)
TABLE = """\
study,n,statistic,variable,subgroup,value,decimals
München,4052,mean,income,age > 40,54.82,2
München,4052,q(0.25),age,,31.5,
"""

WAYS = {
    "utf-8": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "sep line": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "title": lambda text: ("Table 1, from the paper\n\n" + text).encode(),
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n").encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "NA": lambda text: text.replace(",,", ",NA,").replace("\n,", "\n#N/A,").encode(),
}


def saved(folder, content, name="file.csv"):
    (folder / name).write_bytes(content)
    return folder / name


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same(way, tmp_path):
    pd.testing.assert_frame_equal(ck.read_table(saved(tmp_path, WAYS[way](DATA))), ROWS)
    table = ck.read_summaries(saved(tmp_path, WAYS[way](TABLE)))
    expected = ("mean", "income", "age > 40", 54.82), ("q(0.25)", "age", "", 31.5)
    assert table == summaries(*expected, n=4052, study="München", decimals=[2, None])


@pytest.mark.parametrize(
    ("gap", "n", "value"),
    [(";", "3.000", "1,5"), ("\t", "3.000", "1,5"), (";", "3.000", "2"), ("\t", "3,000", "2")],
)
def test_a_study_size_with_grouped_thousands(gap, n, value, tmp_path):
    text = f"n;statistic;variable;value\n{n};ｍｅａｎ;x;{value}\n".replace(";", gap)
    assert ck.read_summaries(saved(tmp_path, text.encode())).to_frame()["n"][0] == 3000


def test_a_study_size_at_odds_with_the_decimal_mark_is_refused(tmp_path):
    with pytest.raises(ck.CMLEError, match="without the comma"):
        ck.read_summaries(saved(tmp_path, b"n;statistic;variable;value\n4,052;mean;x;1,5\n"))


def test_a_row_of_totals_is_not_a_person(tmp_path):
    with pytest.warns(ck.CMLEWarning, match="line 5: skipped as a row of totals"):
        rows = ck.read_table(saved(tmp_path, b"id,y\na,1\nb,2\nc,3\nTotal,6\n"))
    assert rows["y"].tolist() == [1, 2, 3]
    assert len(ck.read_table(saved(tmp_path, b"knee,y\nTotal,1\nPartial,2\nTotal,3\n"))) == 3


def test_open_files_are_read_and_a_damaged_archive_is_named(tmp_path):
    pd.testing.assert_frame_equal(ck.read_table(io.BytesIO(DATA.encode("utf-16"))), ROWS)
    table = ck.read_summaries(io.StringIO(TABLE))
    assert table.studies == ["München"]
    with pytest.raises(ck.CMLEError, match="path of a file to write"):
        table.to_csv(io.StringIO())
    with pytest.raises(ck.CMLEError, match="cannot be read"):
        ck.read_table(saved(tmp_path, gzip.compress(DATA.encode())[:10] + b"\xff" * 30))


def test_cp932(tmp_path):
    rows = ck.read_table(saved(tmp_path, "地区名,面積（㎡）\n朝日丘町,125\n".encode("cp932")))
    assert rows.to_dict("list") == {"地区名": ["朝日丘町"], "面積（㎡）": [125]}


def test_our_own_words_in_any_case(tmp_path):
    loud = (
        TABLE.replace("statistic", " Statistic")
        .replace("value", "VALUE")
        .replace("mean", "Mean ")
        .replace("q(", "Q(")
    )
    assert ck.read_summaries(saved(tmp_path, loud.encode())) == ck.read_summaries(
        saved(tmp_path, TABLE.encode())
    )


WRITERS = {
    "xlsx": lambda rows, path: rows.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda rows, path: rows.to_stata(path, write_index=False, version=118),
    "sav": lambda rows, path: pyreadstat.write_sav(rows, path),
    "xpt": lambda rows, path: pyreadstat.write_xport(rows, path),
    "parquet": lambda rows, path: rows.to_parquet(path),
    "csv.gz": lambda rows, path: rows.to_csv(path, index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_programs_files(suffix, tmp_path):
    WRITERS[suffix](ROWS, path := tmp_path / f"rows.{suffix}")
    pd.testing.assert_frame_equal(ck.read_table(path), ROWS, check_dtype=False)
    with pytest.raises(ck.CMLEError, match="rows"):
        ck.read_table(saved(tmp_path, path.read_bytes()[:40], path.name))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a;b\n1.234;2\n", "decimal mark or a thousands mark"),
        (b"a;b\n1.5;2\n1,5;3\n", "both '1.5' and '1,5'"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 fields"),
        (b"a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 fields"),
        (b"a,a\n1,2\n", "two columns named 'a'"),
        (b"1,2\n3,4\n", "where the header should be"),
        (b"", "empty"),
        (b'a,b\n"1,2\n3,4\n', "quotation marks"),
        ("имя,b\nМосква,2\n".encode("cp1251"), "encoding="),
    ],
)
def test_an_ambiguous_file_names_the_cause(content, message, tmp_path):
    with pytest.raises(ck.CMLEError, match=message):
        ck.read_table(saved(tmp_path, content))


def test_a_misspelt_column_is_not_passed_over_quietly(tmp_path):
    with pytest.warns(ck.CMLEWarning, match="Did you mean 'subgroup'"):
        ck.read_summaries(saved(tmp_path, TABLE.replace("subgroup", "sub group").encode()))


def test_exported_text_is_no_formula(tmp_path):
    table = summaries(("mean", "=1+1", "", -2.5), study="@home", form="-x")
    table.to_csv(tmp_path / "out.csv")
    cells = (tmp_path / "out.csv").read_text().splitlines()[1].split(",")
    assert [cell for cell in cells if cell[:1] in tuple("=+-@")] == ["-2.5"]
    assert ck.read_summaries(tmp_path / "out.csv") == table


def test_summarize_equals_pandas(rows):
    table = ck.summarize(rows, "y", ["x1", "x2"])
    assert table.forms == ["X", "Y", "X|Y median", "X|Y quartile", "Y|X"]
    expected = rows.groupby(pd.qcut(rows["y"], 4), observed=True)[["x1", "x2"]].mean().T
    np.testing.assert_allclose(table.select("X|Y quartile").to_xarray()["value"], expected)
    by_group = [
        *rows.groupby(rows["x1"] > rows["x1"].median())["y"].mean(),
        *rows.groupby("x2")["y"].mean(),
    ]
    np.testing.assert_allclose(table.select("Y|X").to_frame()["value"], by_group)


def test_rows_without_a_form_join_every_form():
    table = summaries(
        ("mean", "a", "", 1), ("mean", "b", "", 1), ("mean", "c", "", 1), form=["A", "", "C"]
    )
    assert table.select(form="C").to_frame()["variable"].tolist() == ["b", "c"]


letters = st.characters(exclude_categories=["Cs", "Cc", "Zl", "Zp"]) | st.sampled_from(
    "=+-@'\"`,;&<>|() "
)
labels = st.text(letters, min_size=1, max_size=12).filter(
    lambda text: text == text.strip() and text.isprintable()
)
numbers = st.floats(allow_nan=False, allow_infinity=False)
comparisons = st.builds(Comparison, labels, st.sampled_from(["==", "!="]), labels) | st.builds(
    Comparison,
    labels,
    st.sampled_from(["<", "<=", ">", ">="]),
    numbers | st.builds(Quantile, st.floats(0.01, 0.99)),
)
conditions = st.lists(comparisons, max_size=3, unique=True).map(tuple)


@given(conditions)
def test_conditions_survive_writing_and_reading(condition):
    assert parse_condition(format_condition(condition)) == condition


@given(
    labels,
    labels,
    labels.filter(lambda name: "`" not in name),
    conditions,
    numbers,
    st.none() | st.integers(-3, 9),
    st.just(np.inf) | st.floats(1, 1e9),
)
def test_summaries_survive_writing_and_reading(
    tmp_path_factory, study, form, name, condition, value, decimals, n
):
    table = summaries(
        ("mean", name, format_condition(condition), value),
        n=n,
        study=study,
        form=form,
        decimals=decimals,
    )
    table.to_csv(path := tmp_path_factory.getbasetemp() / "round.csv")
    assert ck.read_summaries(path) == table
    assert ck.read_summaries(table.to_frame()) == table


pieces = st.sampled_from(
    [
        *"<>=&|()[]`'\",;~+*:%±\t\n-. ",
        "q(",
        "0.5",
        "1e9",
        "12",
        "x",
        "y ~ ",
        "C(",
        "n = ",
        "mean",
        "SD",
        "Overall",
        "  ",
        "1,234",
        "inf",
    ]
)
junk = st.text(max_size=60) | st.lists(pieces, max_size=40).map("".join)


def value_or_our_error(read, *arguments, **options):
    try:
        return read(*arguments, **options) is not None
    except ck.CMLEError as error:
        return bool(str(error))


@pytest.mark.usefixtures("quiet")
@given(junk, junk, junk)
def test_any_text_gives_a_value_or_our_error(tmp_path_factory, first, second, third):
    assert value_or_our_error(parse_condition, first)
    assert value_or_our_error(parse_model, first)
    assert value_or_our_error(summaries, ("proportion", first, second, third))
    for text in (f"{first}\n{second}", f"\tOverall\n{first}\t{second}\n{third}\t1 (2)"):
        assert value_or_our_error(
            ck.read_wide, text, n=50, spread="sd", interval="quartiles", show=False
        )
    for text in (first, TABLE + second):
        path = saved(tmp_path_factory.getbasetemp(), text.encode(errors="replace"))
        assert value_or_our_error(ck.read_table, path)
        assert value_or_our_error(ck.read_summaries, path)


@pytest.mark.usefixtures("quiet")
@given(st.binary(max_size=60))
def test_any_bytes_give_a_value_or_our_error(tmp_path_factory, content):
    assert value_or_our_error(ck.read_table, saved(tmp_path_factory.getbasetemp(), content))
