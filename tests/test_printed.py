"""`read_printed`, and `read_wide` with data. Every table here is synthetic, and written for it."""

import contextlib
import io
import re
import shutil
import subprocess
import time

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, summaries
from hypothesis import given
from hypothesis import strategies as st
from printing import STYLES, as_html, as_pasted, random_table

import cmlekit as ck
from validation import tables

HEAD = "Variable|A (n = 80)|B (n = 120)\n"


def said(source, **options):
    """Column B's numbers, or the only column's, as text. | stands for a tab."""
    table = ck.read_printed(
        source.replace("|", "\t") if isinstance(source, str) and "<" not in source[:1] else source,
        **options,
    )
    frame = table.to_frame().fillna({"statistic": "?"})
    last = frame[frame["column"] == frame["column"].unique()[-1]] if len(frame) else frame
    parts = (
        f"{row.level or row.variable.split(',')[0]} {row.statistic} {row.value:.3g}"
        + f" of {row.n:g}" * (row.n != 120 and row.n > 0)
        for row in last.itertuples()
    )
    return "; ".join([*parts, *["?"] * bool(table.questions)])


LAYOUTS = {
    "corner lost": (
        "All (n = 200)|A (n = 80)|B (n = 120)\nAge, mean (SD)|43.0 (7.1)|40.0 (6.0)|45.0 (7.2)",
        "Age mean 45; Age sd 7.2",
    ),
    "a cell per line": (
        HEAD + "Age, mean (SD)\n40.0 (6.0)\n45.0 (7.2)\nMale|20 (25)|60 (50)",
        "Age mean 45; Age sd 7.2; Male proportion 0.5",
    ),
    "a broken header": (
        "Variable|A\n(n = 80)|B\n(n = 120)\nMale|20 (25)|60 (50)",
        "Male proportion 0.5",
    ),
    "a footnote's digit": (
        "Characteristic|A, N = 801|B, N = 1201\nMale|20 (25%)|60 (50%)\n1 n (%)",
        "Male proportion 0.5",
    ),
    "counts and percentages apart": (
        "|A (n = 80)||B (n = 120)|\n|n|%|n|%\nMale|20|25.0|40|33.3",
        "Male proportion 0.333",
    ),
    "a marked cell": (
        "Variable|Mean (SD)\nAge|31.0 (5.0)\nMale|30 (25) a\na n (%)",
        "Age mean 31; Age sd 5; Male proportion 0.25",
    ),
    "a heading that runs on": (
        HEAD
        + (
            "Town||\nSmall|20 (25)|40 (33)\nLarge|40 (50)|60 (50)\nUnknown|20 (25)|20 (17)\n"
            "Male|40 (50)|60 (50)"
        ),
        "Small proportion 0.4 of 100; Large proportion 0.6 of 100; Male proportion 0.5",
    ),
    "a size in the caption": (
        "Table 2. Adults (N = 90)\nVariable|Total\nAge, mean (SD)|43.0 (7.1)",
        "Age mean 43 of 90; Age sd 7.1 of 90",
    ),
    "a size in a cell": (
        HEAD + "CRP, mean (SD)|4.0 (2.0) n = 31|5.0 (2.5) n = 44",
        "CRP mean 5 of 44; CRP sd 2.5 of 44",
    ),
    "a row of sizes": (
        "Variable|A|B\nTotal enrolled (N)|80|120\nMale|20 (25)|60 (50)",
        "Male proportion 0.5",
    ),
    "N and range rows": (
        HEAD + "Age||\n  N|70|99\n  Mean (SD)|40.0 (6.0)|45.0 (7.2)\n  Range|19-70|18-66",
        "Age mean 45 of 99; Age sd 7.2 of 99",
    ),
    "nested headings": (
        HEAD + "Home||\n  Town||\n    Small|20 (25)|90 (75)\n    Large|60 (75)|30 (25)",
        "Small proportion 0.75; Large proportion 0.25",
    ),
    "a marked p": (
        "Variable|A (n = 80)|B (n = 120)|P valueb\nMale|20 (25)|60 (50)|0.01",
        "Male proportion 0.5",
    ),
    "a pair of counts": (HEAD + "Sex (F/M)|20/60|30/90", "F proportion 0.25; M proportion 0.75"),
    "a fraction": (HEAD + "Male, n/N (%)|20/50 (40)|30/60 (50)", "Male proportion 0.5 of 60"),
    "a pair with no names": (HEAD + "Pressure|20/60|30/90", "?"),
    "a percentage under medians": (
        "Variable|Median (IQR)\nAge|35 (31-40)\nEmployed (%)|72.5",
        "Age median 35; Age q(0.25) 31; Age q(0.75) 40; Employed (%) proportion 0.725",
    ),
    "a lost row span": (
        "Variable|Level|A (n = 80)|B (n = 120)|p\nSex|Male|20 (25.0)|90 (75.0)|0.01\nFemale|60 "
        "(75.0)|30 (25.0)",
        "Male proportion 0.75; Female proportion 0.25",
    ),
    "± under a heading": (
        HEAD + "Size||\nWaist, cm|85 ± 9|90 ± 8\nData are mean ± SD.",
        "Waist mean 90; Waist sd 8",
    ),
    "a rare level": (
        HEAD.replace("120", "5000")
        + "Type||\n  Usual|80 (100%)|4999 (>99.9%)\n  Rare|0 (0%)|1 (<0.1%)",
        "Usual proportion 1 of 5000; Rare proportion 0.0002 of 5000",
    ),
    "missing below one row": (
        HEAD + "Male|20 (25)|45 (37.5)\n  Missing|0 (0)|30 (25)",
        "Male proportion 0.5 of 90",
    ),
    "missing among percentages": (
        HEAD + "Town, %||\n  Small|50.0|20.0\n  Large|50.0|60.0\n  Missing|0.0|20.0",
        "Small proportion 0.25 of 96; Large proportion 0.75 of 96",
    ),
    "None is a level": (
        HEAD + "Drink||\n  None|20 (25)|90 (75)\n  Some|60 (75)|30 (25)",
        "None proportion 0.75; Some proportion 0.25",
    ),
    "a misprinted count": (
        HEAD + "Male, n (%)|20 (25.0)|60 (35.0)",
        "Male proportion 0.25 of 80; ?",
    ),
    "an unnamed spread": (HEAD + "Age|40.0 ± 6.0|45.0 ± 7.2", "Age mean 45; Age ? 7.2; ?"),
    "an SE, by its test": (
        "|A (n = 80)|B (n = 120)|p\nAge|40.0 ± 0.90|42.0 ± 0.80|0.097",
        "Age mean 42; Age se 0.8",
    ),
    "a total that is off": (
        "|A (n = 80)|B (n = 120)|All (n = 200)\nAge, mean (SD)|40.0 (6.0)|45.0 (7.2)|34.0 (7.1)",
        "Age mean 45; Age sd 7.2; ?",
    ),
    "odds ratios": (
        "Variable|OR|95% CI|p\nAge|1.50|1.20–1.88|<0.001\nTown||\n  Small|1 (ref)||\n  "
        "Large|0.50|0.25–1.00|0.05",
        "Age coefficient 0.405; Age se 0.115; Large coefficient -0.693; Large se 0.354",
    ),
    "a ratio outside its interval": ("Variable|OR (95% CI)\nAge|2.50 (1.20–1.88)", "?"),
    "a p that does not fit": ("Variable|B (SE)|p\nAge|0.10 (0.50)|0.001", "?"),
    "a p at its floor": (
        "Variable|B (SE)|p\nAge|9.00 (0.50)|0.001",
        "Age coefficient 9; Age se 0.5",
    ),
    "counts beside means": (
        "Variable|n (%)|Pay, mean (SD)\nTown||\nSmall|30 (30)|41 (10)\nLarge|70 (70)|52 (12)",
        "Small mean 41 of 30; Small sd 10 of 30; Large mean 52 of 70; Large sd 12 of 70",
    ),
    "a count beside a percentage": (
        "Town|Positive|Prevalence (%)\nSmall|54|15.7",
        "Small proportion 0.157; ?",
    ),
    "a list of counts with no size": ("Variable|n\nIllness|\n  Gout|30\n  Asthma|50", "?"),
    "a count, then its percentage": (HEAD + "Male|20 25%|60 50%", "Male proportion 0.5"),
    "a pair of percentages": (
        HEAD + "Male/Female (%)|62.5/37.5|47.5/52.5",
        "Male proportion 0.475; Female proportion 0.525",
    ),
    "M for male": (HEAD + "Gender, M|23|25", "Gender ? 25; ?"),
    "a geometric mean in a footnote": (
        HEAD + "CRP, mean (SD)†|3.6 (3.1)|3.0 (3.1)\n† Values are geometric means (SD).",
        "?",
    ),
    "a level that lost its indent": (
        HEAD + "Pay||\nLow|20 (25)|24 (20)\n  High|40 (50)|72 (60)\n  Missing|20 (25)|24 (20)",
        "Low proportion 0.25 of 96; High proportion 0.75 of 96",
    ),
    "an interval with no estimate": (
        "Variable|OR|Lower|Upper\nAge||1.2|1.9\nMale|2.0|1.0|4.0",
        "Male coefficient 0.693; Male se 0.354; ?",
    ),
    "none of them": (HEAD + "Gout|0/80|0/120", "Gout proportion 0"),
    "a word that ends like a unit": (
        HEAD + "Rural/remote|20 (28.6)|50 (45.5)",
        "Rural/remote proportion 0.455 of 110",
    ),
    "sizes as shares of everyone": (
        "|All|A|B\nSubjects seen|150 (100)|60 (40)|90 (60)\n"
        "Age, mean (SD)|43.0 (7.1)|40.0 (6.0)|45.0 (7.2)",
        "Age mean 45 of 90; Age sd 7.2 of 90",
    ),
    "a size in a footnote": (
        HEAD + "Pay, mean (SD)†|4.0 (2.0)|5.0 (2.5)\n† n = 100.",
        "Pay mean 5 of 60; Pay sd 2.5 of 60",
    ),
    "a size after ±": (
        "Variable|Mean ± SD (n)\nPay|4.0 ± 2.0 (31)",
        "Pay mean 4 of 31; Pay sd 2 of 31",
    ),
    "a footnote that restricts": (
        HEAD + "Packs, mean (SD)†|4.0 (2.0)|5.0 (2.5)\n† Among smokers only.",
        "?",
    ),
    "a misprinted level": (
        HEAD + "Town||\n  Small|20 (25.0)|30 (25.0)\n  Middling|20 (25.0)|30 (25.0)\n"
        "  Large|40 (50.0)|58 (52.7)",
        "Small proportion 0.25; Middling proportion 0.25; ?",
    ),
    "a rare last level": (
        "Variable|All (n = 3000)\nTown|\nSmall|1061 (35.4)\nLarge|1937 (64.6)\nOther|2 (0.1)\n"
        "Male|1500 (50.0)",
        "Small proportion 0.354 of 3000; Large proportion 0.646 of 3000; "
        "Other proportion 0.000667 of 3000; Male proportion 0.5 of 3000",
    ),
    "means after a heading of counts": (
        HEAD + "Sex (n)||\nMale|20|60\nFemale|60|60\nGlucose|97.8 (17.6)|127 (17.2)\n"
        "Ferritin|107 (17.6)|127 (17.2)\nData are mean (SD).",
        "Male proportion 0.5; Female proportion 0.5; Glucose mean 127; Glucose sd 17.2; "
        "Ferritin mean 127; Ferritin sd 17.2",
    ),
    "an interval under any heading": (
        "Variable|aOR|For death (95% CI)\nAge|1.0|(0.5–2.0)",
        "Age coefficient 0; Age se 0.354",
    ),
    "low and high ends": (
        "Variable|HR|95% CI|\n||Low|High\nAge|2.0|1.0|4.0",
        "Age coefficient 0.693; Age se 0.354",
    ),
    "weeks and raised days": (
        "<table><tr><td></td><td>Mean ± SD</td></tr>"
        "<tr><td>Gestation</td><td>39<sup>+5</sup> ± 1<sup>+1</sup></td></tr></table>",
        "?",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    assert said(LAYOUTS[name][0]) == LAYOUTS[name][1]


def test_variables_and_levels_set_alike_under_a_section():
    table = ck.read_printed(
        "Section|Variable|n (%)|HR (95% CI)\nSocial|Sex||\n|Male|40 (40)|1\n"
        "|Female|60 (60)|2.0 (1.0–4.0)\n|Town||\n|Small|30 (30)|1\n|Large|50 (50)|2.0 (1.0–4.0)\n"
        "|NA|20 (20)|".replace("|", "\t")
    )
    shares = table.to_frame().query("statistic == 'proportion'")
    assert shares[["variable", "level", "value", "n"]].to_numpy().tolist() == [
        ["Sex", "Male", 0.4, 100],
        ["Sex", "Female", 0.6, 100],
        ["Town", "Small", 0.375, 80],
        ["Town", "Large", 0.625, 80],
    ]


GRID = [
    ["", "Group", "<"],
    ["", "A (n = 80)", "B (n = 120^1)"],
    ["Age, mean (SD)", "40.0 (6.0)", "45.0 (7.2)^a"],
    ["Town", "", ""],
    [">Small", "20 (25.0)", "90 (75.0)"],
    [">Large", "60 (75.0)", "30 (25.0)"],
    ["CRP^b", "4 (2–7)", "5 (3–9)"],
]
NOTE = "Median (IQR)."
READING = (
    "Age mean 45; Age sd 7.2; Small proportion 0.75; Large proportion 0.25; CRP median 5; "
    "CRP q(0.25) 3; CRP q(0.75) 9"
)


def latex():
    def cell(text):
        text = re.sub(r"\^(\w)", r"$^{\1}$", text).replace(">", r"\quad ").replace("–", "--")
        return r"\multicolumn{2}{c}{Group}" if text == "Group" else text

    rows = "".join(" & ".join(cell(c) for c in row if c != "<") + "\\\\\n" for row in GRID)
    return (
        rf"\begin{{table}}\caption{{People}}\begin{{tabular}}{{lcc}}\toprule "
        rf"{rows}\bottomrule\end{{tabular}}\par $^{{b}}$ {NOTE}\end{{table}}"
    )


def jats():
    def cell(text):
        text = re.sub(r"\^(\w)", r"<sup>\1</sup>", text.replace(">", "&#x2003;"))
        return f'<td colspan="{1 + (text == "Group")}">{text}</td>'

    rows = "".join(f"<tr>{''.join(cell(c) for c in row if c != '<')}</tr>" for row in GRID)
    foot = f"<table-wrap-foot><fn><label>b</label><p>{NOTE}</p></fn></table-wrap-foot>"
    return (
        f"<table-wrap><label>Table "
        f"1</label><caption><p>People</p></caption><table>{rows}</table>{foot}</table-wrap>"
    )


def word(folder):
    document = docx.Document()
    document.add_paragraph("Table 1. People")
    table = document.add_table(len(GRID), 3)
    for row, texts in zip(table.rows, GRID, strict=True):
        for cell, text in zip(row.cells, texts, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.paragraph_format.left_indent = docx.shared.Pt(12 * text.startswith(">"))
            for index, part in enumerate(re.split(r"\^(\w)", text.lstrip("<>"))):
                paragraph.add_run(part).font.superscript = bool(index % 2)
    table.cell(0, 1).merge(table.cell(0, 2))
    note = document.add_paragraph()
    note.add_run("b").font.superscript = True
    note.add_run(f" {NOTE}")
    document.save(folder / "t.docx")
    return folder / "t.docx"


def pdf(folder):
    if not shutil.which("pdflatex"):
        pytest.skip("LaTeX is not installed")
    (folder / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\pagestyle{{empty}}\begin{{document}}{latex()}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-interaction=batchmode", "t.tex"], cwd=folder, check=True, capture_output=True
    )
    return folder / "t.pdf"


def workbook(folder):
    book = openpyxl.Workbook()
    for row in [*GRID, [f"ᵇ {NOTE}"]]:
        book.active.append(
            [
                text.translate(str.maketrans({">": "  ", "<": ""}))
                .replace("^b", "ᵇ")
                .replace("^a", "ᵃ")
                .replace("^1", "")
                for text in row
            ]
        )
    book.active.merge_cells("B1:C1")
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


@pytest.mark.parametrize(
    "make",
    [lambda _: jats(), lambda _: latex(), word, pdf, workbook],
    ids=["jats", "latex", "word", "pdf", "xlsx"],
)
def test_sources_keep_spans_indents_and_marks(make, tmp_path):
    assert said(make(tmp_path)) == READING


def test_an_article_lists_its_tables_and_resolves_no_entity(tmp_path):
    (tmp_path / "secret.txt").write_text("77 (64.2)")
    second = jats().replace("Table 1", "Table 12").replace("90 (75.0)", "&x;")
    article = (
        f"<!DOCTYPE a [<!ENTITY x SYSTEM "
        f'"{(tmp_path / "secret.txt").as_uri()}">]><article>{jats()}{second}</article>'
    )
    with pytest.raises(ck.CMLEError, match="1: Table 1 People; 2: Table 12 People"):
        ck.read_printed(article)
    assert said(article, table="Table 1") == READING
    assert "Small" not in said(article, table=2)


def test_limits_are_refused_at_once():
    start = time.process_time()
    for source in (
        "a\tb\n" * 200_000,
        "<table><tr><td colspan=9999999 rowspan=99999>1",
        "<table>" + "<tr><td>1<td>2" * 3000,
    ):
        with pytest.raises(ck.CMLEError, match="limit"):
            ck.read_printed(source)
    assert time.process_time() - start < 2


CONSOLES = {
    """\
                  Stratified by arm
                   0              1              p      test
  n                   80            120
  age (mean (SD))  40.00 (6.00)   45.00 (7.20)   <0.001
  sex = m (%)         20 (25.0)      60 (50.0)    0.001
""": "age (mean (SD)) mean 45; age (mean (SD)) sd 7.2; m proportion 0.5",
    """\
Call:
glm(formula = y ~ age + sex, family = binomial, data = d)

Coefficients:
            Estimate Std. Error z value Pr(>|z|)
(Intercept) -2.50000    0.25000 -10.000  < 2e-16 ***
sexM         0.40000    0.20000   2.000   0.0455 *
---
    Null deviance: 160.0  on 119  degrees of freedom
""": "(Intercept) coefficient -2.5; (Intercept) se 0.25; sexM coefficient 0.4; sexM se 0.2",
    """\
      age            sex
 Min.   :18.00   F   :30
 1st Qu.:30.00   M   :90
 Median :41.00
 Mean   :42.50
 3rd Qu.:55.00
 Max.   :80.00
""": (
        "age q(0.25) 30; age median 41; age mean 42.5; age q(0.75) 55; F, n proportion 0.25; M, "
        "n proportion 0.75"
    ),
    """\
Logistic regression                       Number of obs =    120
------------------------------------------------------------------------------
        died | Odds ratio   Std. err.      z    P>|z|     [95% conf. interval]
-------------+----------------------------------------------------------------
         age |   1.500000   .1500000     4.05   0.000     1.233023    1.824784
             |
        town |
      Large  |   .5000000   .1000000    -3.47   0.001     .3378545    .7399635
------------------------------------------------------------------------------
""": "age coefficient 0.405; age se 0.1; Large coefficient -0.693; Large se 0.2",
    """\
    Variable |        Obs        Mean    Std. dev.       Min        Max
-------------+---------------------------------------------------------
         age |         99        42.5    12.25000         18         80
""": "age mean 42.5 of 99; age sd 12.2 of 99",
    """\
===========================================
                   Dependent variable:
               ----------------------------
                          wage
                    (1)            (2)
-------------------------------------------
age              0.250***        0.200***
                  (0.050)        (0.040)

Constant          1.500**        -1.200*
                  (0.600)        (0.700)

-------------------------------------------
Observations        120            120
R2                 0.210          0.300
===========================================
Note:           *p<0.1; **p<0.05; ***p<0.01
""": "age coefficient 0.2; age se 0.04; Constant coefficient -1.2; Constant se 0.7",
}


@pytest.mark.parametrize(
    "text", CONSOLES, ids=["tableone", "glm", "summary", "logistic", "summarize", "stargazer"]
)
def test_consoles(text):
    assert said(io.StringIO(text)) == CONSOLES[text]


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_read_back_or_ask(seed):
    rng, read, printed = np.random.default_rng(seed), 0, 0
    for _ in range(60):
        style = {name: options[rng.integers(len(options))] for name, options in STYLES.items()}
        rows, notes, truth = random_table(rng, style)
        for source in (as_html(rows, notes), as_pasted(rows, notes, style)):
            table = ck.read_printed(source)
            frame = table.to_frame().dropna(subset="statistic")
            for row in frame.itertuples():
                name = re.match(r"\w+", row.level or row.variable)[0]
                assert row.value == pytest.approx(
                    truth[name, row.column.split(" / ")[-1], row.statistic], abs=0.0051
                ), source
            assert len(frame) == len(truth) or table.questions, source
            read, printed = read + len(frame), printed + len(truth)
    assert read > 0.9 * printed


PIECES = [
    *"\t\t\n\n  ()[]±%/:,.-–<>=|&{}^*",
    "12",
    "0",
    "3.5",
    "100",
    "n = 40",
    "Age",
    "mean (SD)",
    "OR",
    "95% CI",
    "p",
    "Missing",
    "Total",
    "<table>",
    "<tr>",
    "<td>",
    "<td rowspan=2>",
    r"\begin{tabular}",
    r"\\",
    r"\multicolumn",
    "-----+-----------",
    "1st Qu.:",
    "Estimate Std. Error",
]


@given(
    st.sampled_from(["", HEAD, "x|OR (95% CI)\n", "<table><tr><td>", "\\begin{tabular}{ll}"]),
    st.lists(st.sampled_from(PIECES), max_size=60),
)
def test_any_text_gives_a_table_or_a_clear_error(start, pieces):
    text = start.replace("|", "\t") + "".join(pieces) + "\n"
    for read in (
        ck.read_printed,
        lambda t: ck.read_wide(t, show=False, data=pd.DataFrame({"age": [1.0, 2]})),
    ):
        with contextlib.suppress(ck.CMLEError):
            assert read(text).to_frame()["value"].notna().all()


@pytest.mark.parametrize(("pasted", "least"), [(False, 0.92), (True, 0.85)])
def test_real_labelled_tables(pasted, least, shared):
    found = [verdict for each in tables.labelled(pasted).values() for verdict in each]
    assert "wrong" not in found
    assert found.count("right") >= least * len(found)


def test_real_tables_read_alike_pasted_and_native(shared):
    assert not [
        c
        for path in (tables.TABLES / "labelled").glob("*.tsv")
        for c in tables.conflicts(path.stem)
    ]


def people(rng, size):
    rows = pd.DataFrame(
        {
            "age": rng.integers(30, 80, size),
            "sex": rng.choice(["F", "M"], size),
            "bmi": rng.normal(27, 4, size),
            "smoker": rng.integers(0, 2, size),
            "arm": rng.choice(["placebo", "drug"], size),
        }
    )
    risk = -4 + 0.05 * rows["age"] + 0.6 * rows["smoker"] - 0.5 * (rows["arm"] == "drug")
    return rows.assign(stroke=1 * (rng.logistic(size=size) < risk))


@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ({"No stroke": "stroke == 0", "Stroke": "stroke == 1"}, {"by": "stroke"}),
        ({"Stroke": "stroke == 1", "No stroke": "stroke == 0"}, {}),
        ({"Placebo": "arm == 'placebo'", "Drug": "arm == 'drug'"}, {}),
    ],
)
@pytest.mark.usefixtures("quiet")
def test_a_table_one_gives_the_fit_of_its_numbers_by_hand(groups, options, rng, capsys):
    ours, theirs = people(rng, 300), people(rng, 3000)
    counted = {
        "Male sex": "sex == 'M'",
        "Smoking": "smoker == 1",
        " <50": "age < 50",
        " 50–64": "50 <= age <= 64",
        " ≥65": "age >= 65",
    }
    counted |= {"Stroke": "stroke == 1"} if "Drug" in groups else {}
    lines, by_hand = (
        {"": [], "Body mass index (kg/m²)": [], "Ferritin": [], **{k: [] for k in counted}},
        [],
    )
    for name, group in groups.items():
        own = theirs.query(group)
        mean, se = own["bmi"].mean(), own["bmi"].sem()
        lines[""].append(f"{name} (n = {len(own):,})")
        lines["Body mass index (kg/m²)"].append(f"{mean:.2f} ± {se:.2f}")
        lines["Ferritin"].append("high")
        by_hand += [
            ("proportion", group, "", len(own) / 3000, None, None),
            ("mean", "bmi", group, round(mean, 2), 2, round(se, 2)),
        ]
        for label, event in counted.items():
            count = own.eval(event).sum()
            lines[label].append(f"{count} ({100 * count / len(own):.1f})")
            by_hand.append(("proportion", event, group, count / len(own), None, None))
    text = "\n".join("\t".join([k, *v]).lstrip("\t") for k, v in lines.items()).replace(
        "\n <50", "\nAge group, years\n <50"
    )
    table = ck.read_wide(text, data=ours, **options)
    shown = " ".join(capsys.readouterr().out.split())
    assert "Ferritin skipped" in shown
    assert f"{ours.query(next(iter(groups.values())))['bmi'].mean():.3g}" in shown
    by_hand = pd.DataFrame(
        by_hand, columns=["statistic", "variable", "subgroup", "value", "decimals", "se"]
    ).assign(n=3000)
    assert_same_fit(
        *(
            ck.fit("stroke ~ age + smoker + arm", ours, t, family="binomial", method="robust")
            for t in (table, by_hand)
        )
    )


@pytest.mark.usefixtures("quiet")
def test_odds_ratios_give_the_fit_of_their_numbers_by_hand(rng):
    ours, theirs = people(rng, 300), people(rng, 3000)
    terms = {"Age (per 10 years)": "I(age/10)", " Male": "sex[T.M]", "Smoker": "smoker"}
    lines, by_hand = {"": ["Crude OR (95% CI)", "Adjusted OR (95% CI)"]}, []
    for label, term in terms.items():
        for model in (
            f"stroke ~ {term.removesuffix('[T.M]')}",
            "stroke ~ I(age/10) + sex + smoker",
        ):
            fit = smf.logit(model, theirs).fit(disp=0)
            name = term.replace("/", " / ")
            value, lower, upper = np.exp([fit.params[name], *fit.conf_int().loc[name]]).round(2)
            lines.setdefault(label, []).append(f"{value:.2f} ({lower:.2f}–{upper:.2f})")
            by_hand.append(
                {"variable": term, "model": model, "value": value, "lower": lower, "upper": upper}
            )
    text = "\n".join("\t".join([k, *v]) for k, v in lines.items()).replace(
        "\n Male", "\nSex\n Female\tRef\tRef\n Male"
    )
    by_hand = pd.DataFrame(by_hand).assign(n=3000, statistic="odds ratio", decimals=2)
    table = ck.read_wide(text, data=ours, outcome="stroke", n=3000, show=False)
    assert_same_fit(
        *(
            ck.fit("stroke ~ age + sex + smoker", ours, t, family="binomial")
            for t in (table, by_hand)
        )
    )
    with pytest.raises(ck.CMLEError, match="'Ferritin' is a term of the model"):
        ck.read_wide(
            text + "\nFerritin\t1.10 (1.00–1.21)\t1.10 (1.00–1.21)",
            data=ours,
            outcome="stroke",
            n=3000,
        )


def test_one_message_has_every_question_and_a_call_that_answers_them(rng):
    data, source = (
        people(rng, 300),
        "|North (n = 80)|South (n = 120)\nBMI, mean (SD)|270 (40)|272 (41)\nSmoker|20|30".replace(
            "|", "\t"
        ),
    )
    with pytest.raises(ck.CMLEError) as raised:
        ck.read_wide(source, data=data)
    assert all(
        part in str(raised.value) for part in ("'North'", "'South'", "a count, a percentage")
    )
    for _ in range(2):
        call = str(raised.value).splitlines()[-1]
        for answer in ("age < 50", "age >= 50", "count") if "North': '<" in call else ():
            call = re.sub("'<[^']*>'", repr(answer), call, count=1)
        call = call.replace("'<a factor>'", "0.1")
        try:
            frame = eval(call, {"ck": ck, "source": source, "data": data}).to_frame()
        except ck.CMLEError as error:
            raised = pytest.ExceptionInfo.from_exception(error)
    assert frame["value"].tolist() == [0.4, 0.6, 27, 4, 27.2, 4.1, 0.25, 0.25]


@pytest.mark.parametrize(
    "options",
    [
        {"by": "nothing"},
        {"outcome": "stroke"},
        {"variables": {"Agee": "age"}},
        {"scale": {"x": 2}},
        {"table": 3},
        {"variables": {"Age": "agee"}},
    ],
)
def test_an_argument_that_matches_nothing_is_an_error(options, rng):
    with pytest.raises(ck.CMLEError, match=r"nothing|outcome=|[aA]gee|'x'|table=3"):
        ck.read_wide("\tAll (n = 90)\nAge, mean (SD)\t55.0 (14.0)", data=people(rng, 99), **options)


def test_rows_without_data_keep_their_names_and_mappings():
    text = HEAD + (
        "Upper, mean (SD)||\n  Home|150.0 (9.0)|140.0 (9.0)\nLower, mean (SD)||\n"
        "  Home|90.0 (7.0)|85.0 (7.0)\nSex|9 M, 71 F|20 M, 100 F\n"
        "Pills (≥2), n (%)|20 (25)|60 (50)\nAge||\n  <40|20 (25)|30 (25)\n"
        "  40-59|60 (75)|90 (75)"
    )
    table = ck.read_wide(
        text.replace("|", "\t"),
        groups=["g == 0", None],
        n=200,
        variables={"Sex": None, "Age": "age"},
        show=False,
    )
    assert table.to_frame()["variable"].unique().tolist() == [
        "g == 0",
        "Upper: Home",
        "Lower: Home",
        "`Pills (≥2)` == 1",
        "age < 40",
        "40 <= age <= 59",
    ]


def test_weighted_counts_and_sizes():
    text = (
        "|Overall\nn|812.375\nzone (%)|\n  hill|203.1 (25.0)\n  plain|609.3 (75.0)\n"
        "age (mean (SD))|50.125 (9.500)"
    ).replace("|", "\t")
    frame = ck.read_wide(text, spread="percent", show=False).to_frame()
    np.testing.assert_allclose(frame["value"], [0.25, 0.75, 50.125, 9.5], atol=1e-3)
    assert frame["n"][0] == 812.375


@pytest.mark.parametrize("moments", ["model", "empirical"])
def test_a_row_weighs_as_the_people_behind_it(moments, rows):
    row = ("mean", "y", "x2 == 1", 1.0)
    few, small = summaries(row, n=5000, subgroup_n=60), summaries(row, n=60 / rows["x2"].mean())
    assert_same_fit(*(ck.fit("y ~ x1 + x2", rows, t, moments=moments) for t in (few, small)))


def test_a_ratio_is_its_logarithm_and_is_suspected_in_its_place(rng):
    ours = people(rng, 500)

    def fit(**row):
        table = pd.DataFrame(
            [{"n": 9000, "variable": "I(age >= 50)", "model": "stroke ~ I(age >= 50)"} | row]
        )
        return ck.fit("stroke ~ age", ours, table, family="binomial")

    logged = fit(statistic="coefficient", value=np.log(3), se=np.log(3.6 / 2.5) / 3.919928)
    assert_same_fit(fit(statistic="odds ratio", value=3, lower=2.5, upper=3.6), logged)
    assert (
        fit(statistic="odds ratio", value=3, decimals=0).bse["age"]
        > fit(statistic="odds ratio", value=3).bse["age"]
    )
    with pytest.warns(ck.CMLEWarning) as caught:
        mistaken = fit(statistic="coefficient", value=3)
    assert any("ratios typed in place" in str(each.message) for each in caught)
    assert mistaken.diagnose().to_frame().loc["consistency", "status"] == "warn"
    with pytest.warns(ck.CMLEWarning, match="'ci_low' is not one of ours"):
        fit(statistic="odds ratio", value=3, ci_low=2)
    with pytest.raises(ck.CMLEError, match="gives odds ratios"):
        fit(statistic="rate ratio", value=3)
