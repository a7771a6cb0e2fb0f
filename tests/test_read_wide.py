"""Printed tables. The two long ones are Huang, Qin and Huang's, in their layout."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, summaries
from tableone import TableOne

import cmlekit as ck

HEAD = """\
|  | Mean of covariates | | | | | | | Mean of outcome | | |
| Subgroup | All | (0, Q2] | (Q2, ∞) | (0, Q1] | (Q1, Q2] | (Q2, Q3] | (Q3, ∞) \
| All | (0, q0.5(X)] | (q0.5(X), ∞) |
|---|---|---|---|---|---|---|---|---|---|---|
"""
NLSY = """\
|          |      |      |      |      |      |      |      | 54.82 |       |       |
| Gender   | 0.48 | 0.38 | 0.58 | 0.36 | 0.40 | 0.54 | 0.62 |       | 63.97 | 46.45 |
| Hispanic | 0.19 | 0.20 | 0.18 | 0.18 | 0.22 | 0.18 | 0.17 |       | 52.28 | 55.42 |
| Black    | 0.28 | 0.33 | 0.23 | 0.35 | 0.31 | 0.26 | 0.20 |       | 46.82 | 57.97 |
| College  | 0.55 | 0.43 | 0.67 | 0.41 | 0.45 | 0.59 | 0.74 |       | 64.72 | 42.91 |
| Urban    | 0.79 | 0.78 | 0.80 | 0.77 | 0.80 | 0.79 | 0.81 |       | 55.62 | 51.80 |
"""
OSAKA = """\
|                  |       |       |       |       |       |       |       | 2.68 |      |      |
| Time             | 15.30 | 16.22 | 14.36 | 15.86 | 16.58 | 15.40 | 13.31 |      | 2.87 | 2.50 |
| Land area        | 1.23  | 1.11  | 1.35  | 0.92  | 1.30  | 1.23  | 1.47  |      | 2.23 | 3.17 |
| Floor area       | 1.00  | 0.92  | 1.09  | 0.81  | 1.02  | 1.03  | 1.15  |      | 2.20 | 3.38 |
| Age              | 18.70 | 30.76 | 6.42  | 39.56 | 21.99 | 6.39  | 6.45  |      | 3.59 | 1.77 |
| Breadth          | 5.51  | 5.30  | 5.73  | 5.11  | 5.49  | 5.62  | 5.84  |      | 2.47 | 2.91 |
| Coverage ratio   | 0.60  | 0.59  | 0.61  | 0.60  | 0.59  | 0.60  | 0.61  |      | 2.63 | 3.11 |
| Floor area ratio | 1.85  | 1.84  | 1.86  | 1.90  | 1.78  | 1.86  | 1.85  |      | 2.66 | 3.07 |
"""
STRATA = ["{} <= q(0.25)", "q(0.25) < {} <= q(0.5)", "q(0.5) < {} <= q(0.75)", "{} > q(0.75)"]
HALVES = ["{} <= q(0.5)", "{} > q(0.5)"]


def as_tabs(markdown):
    return "\n".join(
        "\t".join(cell.strip() for cell in line.split("|")[1:-1])
        for line in markdown.splitlines()
        if "---" not in line
    )


def read(source, **options):
    return ck.read_wide(source, show=False, **options)


def found(table):
    frame = table.to_frame()
    return list(
        zip(
            frame["statistic"],
            frame["variable"],
            frame["subgroup"],
            frame["value"].round(9),
            strict=True,
        )
    )


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("layout", [str, as_tabs])
@pytest.mark.parametrize("name", ["nlsy", "osaka"])
def test_the_papers_tables_give_the_tidy_files_fits(name, layout):
    example = getattr(ck.datasets, f"load_{name}")()
    body, last, scale = {
        "nlsy": (NLSY, ["{} == 1", "{} == 0"], None),
        "osaka": (OSAKA, HALVES, {"price": 10, "land": 100, "floor": 100}),
    }[name]
    outcome, *covariates = example.data.columns
    labels = [line.split("|")[1] for line in body.splitlines()[1:]]
    table = read(
        layout(HEAD + body),
        variables=dict(zip(labels, covariates, strict=True)),
        groups=[
            "",
            *(group.format(outcome) for group in HALVES + STRATA),
            *((outcome, group) for group in ["", *last]),
        ],
        form=["X", *["X|Y median"] * 2, *["X|Y quartile"] * 4, "Y", "Y|X", "Y|X"],
        n=example.summaries.to_frame()["n"][0],
        study=example.summaries.studies[0],
        scale=scale,
    )
    assert set(table._rows) == set(example.summaries._rows)
    pasted, tidy = (
        ck.compare(example.formula, example.data, each, shift=example.shift)
        for each in (table, example.summaries)
    )
    for form in tidy:
        assert_same_fit(pasted[form], tidy[form])


EXPORTS = {
    "object": lambda table, folder: table,
    "frame": lambda table, folder: table.tableone,
    "printed": lambda table, folder: str(table),
    "markdown": lambda table, folder: table.tabulate(tablefmt="github"),
    "grid": lambda table, folder: table.tabulate(tablefmt="grid"),
    "csv": lambda table, folder: table.to_csv(folder / "t.csv") or folder / "t.csv",
    "xlsx": lambda table, folder: table.to_excel(folder / "t.xlsx") or folder / "t.xlsx",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_tableone_reads_directly(export, rows, tmp_path):
    rows = rows.assign(arm=np.where(rows["y"] > 1, "high", "low"), k=rows["x2"].astype(int))
    table = TableOne(
        rows,
        ["x1", "y", "k"],
        ["k"],
        nonnormal=["y"],
        groupby="arm",
        pval=True,
        smd=True,
        htest_name=True,
    )
    # tabulate leaves out the heading that names the grouping variable.
    groups = ["", "arm == 'high'", "arm == 'low'"] if export in ("markdown", "grid") else None
    result = found(read(EXPORTS[export](table, tmp_path), groups=groups))
    high = rows.query("arm == 'high'")
    assert len(result) == 2 + 3 * (2 + 3 + 2)
    assert {
        ("proportion", "arm == 'high'", "", round(len(high) / len(rows), 9)),
        ("sd", "x1", "arm == 'high'", round(high["x1"].std(), 1)),
        ("q(0.75)", "y", "", round(rows["y"].quantile(0.75), 1)),
        ("proportion", "k == 0", "arm == 'high'", round((high["k"] == 0).mean(), 9)),
    } <= set(result)


@pytest.mark.parametrize("moments", ["model", "empirical"])
@pytest.mark.usefixtures("quiet")
def test_a_tableone_of_real_rows_equals_the_numbers_entered_by_hand(moments, nlsy):
    rows = nlsy.data.sample(frac=1, random_state=0)
    ours, theirs, names = rows[:1000], rows[1000:].copy(), list(rows.columns[1:])
    theirs["quartile"] = pd.qcut(theirs["income"], 4, labels=["Q1", "Q2", "Q3", "Q4"])
    groups = {f"Q{k}": group.format("income") for k, group in enumerate(STRATA, 1)}
    table = read(TableOne(theirs, names, names, groupby="quartile"), groups=groups)
    by_hand = []
    for label, part in theirs.groupby("quartile", observed=True):
        by_hand += [("proportion", groups[label], "", len(part) / len(theirs))]
        by_hand += [("mean", name, groups[label], part[name].mean()) for name in names]
    fits = [
        ck.fit(nlsy.formula, ours, each, moments=moments)
        for each in (table, summaries(*by_hand, n=len(theirs)))
    ]
    assert_same_fit(*fits, 0.01)
    assert fits[0].relative_efficiency.min() > 1.5
    assert fits[0].diagnose().to_frame().loc["consistency", "status"] == "ok"


MEAN_SD = [("mean", "x", "", 54.8), ("sd", "x", "", 12.1)]
QUARTILES = [("median", "x", "", 52), ("q(0.25)", "x", "", 41), ("q(0.75)", "x", "", 63)]


@pytest.mark.parametrize(
    ("label", "cell", "options", "expected"),
    [
        ("x", "54.8 (12.1)", {"spread": "sd"}, MEAN_SD),
        ("x, mean ± SD", "54.8 ± 12.1", {}, MEAN_SD),
        ("x†, mean (s.d.)", "54.8 (12.1)*", {"spread": "se"}, MEAN_SD),
        ("x, mean (SD)", "54.8¹ (12.1)ᵃ", {}, MEAN_SD),
        ("x, mean (SD)", "54,8 (12,1)", {}, MEAN_SD),
        ("X (years), mean (SD)", "54.8(12.1)b", {"variables": {"X": "x"}}, MEAN_SD),
        ("x, mean (SD)", "1,234 (1,100)", {}, [("mean", "x", "", 1234), ("sd", "x", "", 1100)]),
        ("x, mean (SE)", "−0.5 (0.1)", {}, [("mean", "x", "", -0.5)]),
        ("x, median [IQR]", "52 [41, 63]", {}, QUARTILES),
        ("x", "52 (41–63)", {"interval": "quartiles"}, QUARTILES),
        ("x", "52 (41 to 63)", {"interval": {"x": "range"}}, QUARTILES[:1]),
        ("x, median (IQR)", "52 (22)", {}, QUARTILES[:1]),
        (
            "x, median (Q1-Q3)",
            "−3 (−5–−1)",
            {},
            [("median", "x", "", -3), ("q(0.25)", "x", "", -5), ("q(0.75)", "x", "", -1)],
        ),
        ("x", "90 (45.0%)", {}, [("proportion", "x", "", 0.45)]),
        ("x", "90 (45)", {"spread": "sd"}, [("proportion", "x", "", 0.45)]),
        ("x, n (%)", "123 (65.4)", {}, [("proportion", "x", "", 0.654)]),
        ("x", "30/120 (25%)", {}, [("proportion", "x", "", 0.25)]),
        ("x", "45.6%", {}, [("proportion", "x", "", 0.456)]),
        ("x (%)", "45", {}, [("proportion", "x", "", 0.45)]),
        ("x, % (n)", "45.5 (91)", {}, [("proportion", "x", "", 0.455)]),
        (
            "Old",
            "50",
            {"statistic": "count", "variables": {"Old": "x >= 65"}},
            [("proportion", "x >= 65", "", 0.25)],
        ),
    ],
)
def test_cells(label, cell, options, expected):
    assert found(read(f"\tAll (n = 200)\tp\n{label}\t{cell}\t<0.001", **options)) == expected


@pytest.mark.parametrize(
    ("cell", "argument"),
    [
        ("54.8 (12.1)", "spread="),
        ("54.8 ± 1.1", "spread="),
        ("52 (41–63)", "interval="),
        ("52", "statistic="),
        ("12 (7.3)", "percent"),
        ("high", "Cannot read 'high'"),
    ],
)
def test_an_ambiguous_cell_asks(cell, argument):
    with pytest.raises(ck.CMLEError, match=argument):
        read(f"\tAll\nbmi\t25.1\nage\t{cell}", n=200)


def test_rounding_and_standard_errors_come_from_the_digits():
    frame = read(
        "\tAll\na, mean (SE)\t5.20 (0.4)\nb\t45.6%\nc, mean (95% CI)\t3 (1.04, 4.96)", n=99
    ).to_frame()
    assert frame["decimals"].tolist() == [2, 3, 0]
    np.testing.assert_allclose(frame["se"], [0.4, np.nan, 1], 1e-4)


TABLE_ONE = """\
Table 1. Baseline characteristics
Characteristic\tWomen (n = 1,200)\tMen\tP value\tSMD
\t\t(n=800)\t\t
Age, y\t54.8 (12.1)\t50.1 (11.0)\t0.01\t0.4
Race, No. (%)\t\t\t0.2\t
   White\t600 (50.0)\t500 (62.5)\t\t
   Black†\t400 (33.3)\t300 (37.5)\t\t
   Missing\t200 (16.7)\t0 (0.0)\t\t
Smoker\t300 (25.0)\t—\t\t
Values are mean (SD) or No. (%).
"""
SEXES = {
    "groups": {"Women": "male == 0", "men": "male == 1"},
    "variables": {"Age": "age", "Race": "race", "Smoker": "smoker"},
}
EXPECTED = [
    ("proportion", "male == 0", "", 0.6),
    ("proportion", "male == 1", "", 0.4),
    ("mean", "age", "male == 0", 54.8),
    ("sd", "age", "male == 0", 12.1),
    ("mean", "age", "male == 1", 50.1),
    ("sd", "age", "male == 1", 11.0),
    ("proportion", "race == 'White'", "male == 0", 0.6),
    ("proportion", "race == 'White'", "male == 1", 0.625),
    ("proportion", "race == 'Black'", "male == 0", 0.4),
    ("proportion", "race == 'Black'", "male == 1", 0.375),
    ("proportion", "smoker", "male == 0", 0.25),
]


@pytest.mark.parametrize("way", ["text", "utf-16", "frame", "xlsx", "semicolons"])
def test_a_table_one_with_levels_sizes_and_notes(way, tmp_path):
    source, path = TABLE_ONE, tmp_path / ("table.xlsx" if way == "xlsx" else "table.txt")
    frame = pd.Series(TABLE_ONE.splitlines()).str.split("\t", expand=True)
    if way == "xlsx":
        frame.to_excel(source := path, header=False, index=False, startcol=1)
    elif way == "frame":
        source = frame
    elif way != "text":
        text = TABLE_ONE if way == "utf-16" else TABLE_ONE.replace("\t", ";")
        (source := path).write_text(text, "utf-16" if way == "utf-16" else "utf-8")
    table = read(source, **SEXES)
    assert found(table) == EXPECTED
    assert set(table.to_frame()["n"]) == {2000}


def test_it_shows_what_it_understood(capsys):
    ck.read_wide(TABLE_ONE, **SEXES)
    shown = " ".join(capsys.readouterr().out.split())
    for part in (
        "2000, the sum of the groups",
        "Age, y mean of age; sd of age",
        "P value ignored",
        "Missing ignored",
    ):
        assert part in shown


def test_row_percentages_are_not_taken_for_column_ones():
    text = "\tA (n = 100)\tB (n = 300)\nx, n (%)\t20 (40.0)\t30 (60.0)"
    assert [row[3] for row in found(read(text, groups=["g == 0", "g == 1"]))][2:] == [0.2, 0.1]


def test_statistics_in_columns_of_their_own():
    text = "\tA\t\t\tB\t\t\n\tn\tMean\tSD\tn\tMean\tSE\nx\t50\t1.5\t0.5\t70\t2.5\t0.1"
    table = read(text, groups={"A": "g == 0", "B": "g == 1"}, n=120)
    assert found(table) == [
        ("mean", "x", "g == 0", 1.5),
        ("sd", "x", "g == 0", 0.5),
        ("mean", "x", "g == 1", 2.5),
    ]
    assert table.to_frame()["se"][2] == 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"Women": "male == 0"}}, "Which subgroup is the column 'Men'"),
        ({"groups": ["male == 0"]}, "lists 1 columns but the table has 2"),
        ({"variables": {"Agee": "age"}}, "'Agee', which is not in the table. Did you mean 'Age'"),
        ({"spread": "iqr"}, "spread='iqr' is not known"),
        ({"groups": {"Women": "male == 0", "Men": None}}, "Pass it as n="),
    ],
)
def test_a_wrong_mapping_is_named(options, message):
    with pytest.raises(ck.CMLEError, match=message):
        read(TABLE_ONE, **(SEXES | options))
