"""Tables and figures for a manuscript, and the diagnostics' plain words."""

import shutil
import subprocess

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import summaries
from test_plots import assert_legible, intervals

import cmlekit as ck
from validation.designs import FORMULA

pytestmark = pytest.mark.usefixtures("quiet")
ODD = "<b>$5 & 10%_x</b> ≥ χ² | *"


def wide_fit(count):
    """Synthetic, with `count` slopes: of numbers, and of one factor per five."""
    rng, factors = np.random.default_rng(count), count // 5
    levels = ["Much", "Moderate (0, 10]", "Little or none: a level with a long name"]
    names = [f"x{i}" for i in range(count - 2 * factors)]
    rows = pd.DataFrame(rng.normal(size=(4000, len(names))), columns=names)
    rows = rows.assign(**{f"g{i}": rng.choice(levels, 4000) for i in range(factors)})
    rows["y"] = rng.binomial(1, 1 / (1 + np.exp(-0.6 * rows["x0"] + 0.4 * rows["x1"])))
    terms = [*names, *(f"C(g{i}, Treatment('Much'))" for i in range(factors))]
    table = ck.summarize(rows[900:], "y", names, forms="X|Y median")
    fit = ck.fit("y ~ " + " + ".join(terms), rows[:900], table, family="binomial", method="robust")
    long = "Systolic blood pressure at the first visit, seated, in mmHg"
    return fit, {"x0": long, "x1": "Age", "g0": "Exercise"}


@pytest.fixture(scope="module")
def fit():
    return wide_fit(5)[0]


def test_ratios_units_and_labels_reach_the_frame(fit):
    frame = fit.to_frame(exponentiate=True, per={"x0": 10}, labels={"x0": "Age", "g0": "Sport"})
    np.testing.assert_allclose(
        frame.loc["Age, per 10", ["lower", "upper"]], np.exp(10 * fit.conf_int().loc["x0"])
    )
    assert "Sport: Moderate (0, 10]" in frame.index


def test_the_table_has_reference_rows_and_our_rows_alone_and_survives_saving(fit, tmp_path):
    text = fit.summary(exponentiate=True, labels={"g0": "Sport"})
    assert "Intercept" not in text
    assert "Treatment" not in text
    assert text.split("Sport\n")[1].split()[:3] == ["Much", "1", "(reference)"]
    alone = ck.fit(
        fit.dataset.attrs["formula"], fit._fitted[0].model.data, family="binomial", method="robust"
    )
    low, high = np.exp(alone.conf_int().loc["x0"])
    assert f"({low:.2f} to {high:.2f})" in text
    fit.save(tmp_path / "fit.nc")
    assert ck.load(tmp_path / "fit.nc").summary(exponentiate=True, labels={"g0": "Sport"}) == text


def test_labels_stay_text_in_every_format(fit, tmp_path):
    look = {"exponentiate": True, "labels": {"x0": ODD, "g0": ODD, "Combined": ODD}}
    assert "<b>" not in fit.to_html(**look)
    assert r"\<b\>\$5 \& 10%\_x" in fit.to_markdown(**look)
    fit.to_docx(tmp_path / "table.docx", **look)
    assert docx.Document(tmp_path / "table.docx").tables[0].cell(1, 0).text == ODD
    assert ODD in [label.get_text() for label in fit.plot_forest(**look).get_yticklabels()]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on PATH")
def test_latex_compiles(fit, tmp_path):
    tables = fit.to_latex(labels={"x0": ODD}) + fit.to_latex() + fit.diagnose().to_latex()
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{tables}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize("count", [3, 15, 40])
def test_the_forest_plot_has_one_axis_and_fits_a_page(count):
    fit, labels = wide_fit(count)
    ax = fit.plot_forest(exponentiate=True, labels=labels)
    assert not ax.child_axes
    assert (ax.figure.get_size_inches() <= [7.5, 10]).all()
    np.testing.assert_allclose(intervals(ax)[-1], np.exp(fit.conf_int()[1:]))
    assert_legible(ax.figure)
    for axes in (fit.diagnose().plot_predictive(), fit.plot_balance(labels=labels)):
        assert axes.figure.get_figheight() < 10
        assert_legible(axes.figure)


@pytest.mark.parametrize(("response", "base"), [("np.log10(y)", 10), ("log(y)", np.e)])
def test_a_ratio_of_geometric_means_follows_the_base_of_the_logarithm(response, base, rows):
    fit = ck.fit(f"{response} ~ x1", rows.assign(y=np.exp(rows["y"])))
    assert fit.to_frame(exponentiate=True)["estimate"]["x1"] == pytest.approx(
        base ** fit.params["x1"]
    )


def test_the_methods_paragraph_says_what_was_done(fit):
    for words in ("logistic regression", "900 individual", "Chiung-Yu Huang", "robust"):
        assert words in fit.methods()


def test_diagnostics_lead_with_a_verdict_and_a_next_step(rows, quartiles):
    assert (
        "No check finds a fault" in str(ck.diagnose(FORMULA, rows, quartiles)).split("check  ")[0]
    )
    wrong = quartiles + summaries(("mean", "x2", "", 60), n=2000)
    lead = str(ck.diagnose(FORMULA, rows, wrong)).split("\n\n")[0]
    assert "Do not report" in lead
    assert "x2" in lead.split("\n", 1)[1]
    assert "Next:" in lead


def test_shifts_are_offered_as_the_model_has_them_in_a_narrow_table(rows, quartiles):
    shifts = ck.compare_shifts("y ~ np.exp(x1) + C(x2)", rows, quartiles, moments="empirical")
    assert any({"np.exp(x1)", "C(x2)"} == set(label.split(" + ")) for label in shifts)
    assert max(map(len, str(shifts.summary()).splitlines())) <= 100
