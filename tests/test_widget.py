import ipywidgets
import pytest
from helpers import summaries

import cmlekit as ck
from validation.designs import FORMULA


def controls(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from controls(child)


def control(panel, label):
    return next(
        each for each in controls(panel) if getattr(each, "description", "").split(" ⚠")[0] == label
    )


def html(panel):
    return "".join(each.value for each in controls(panel) if isinstance(each, ipywidgets.HTML))


@pytest.mark.usefixtures("quiet")
def test_every_control_refits_and_the_code_reproduces_it(rows, table):
    panel = ck.explore(FORMULA, rows, table, shift="x1")
    changes = {
        "mean of x2 where y <= q(0.5)": False,
        "Y|X": False,
        "y": True,
        "moments": "empirical",
        "method": "iterated",
        "external n": 500.0,
    }
    for label, value in changes.items():
        before = panel.comparison.to_frame(), panel._plot.value
        control(panel, label).value = value
        assert not panel.comparison.to_frame().equals(before[0])
        assert panel._plot.value != before[1]
    again = eval(panel.code, {"ck": ck, "data": rows, "summaries": table})
    assert again.to_frame().equals(panel.comparison.to_frame())
    assert list(again) == ["IPD only", "X", "Y", "X|Y median", "X|Y quartile"]
    assert again["X|Y median"].dataset.sizes["component"] == 3


def test_a_setting_that_cannot_be_fitted_shows_its_diagnosis(rows, quartiles):
    panel = ck.explore(FORMULA, rows, quartiles + summaries(("mean", "x2", "", 60), n=2000))
    assert panel.comparison is None
    assert "percentage" in html(panel)
    culprit = control(panel, "mean of x2")
    assert "hull" in culprit.description
    culprit.value = False
    assert panel.comparison is not None
    assert culprit.description == "mean of x2"
    control(panel, "family").value = "gamma"
    assert panel.comparison is None
    assert "must be numbers above 0" in html(panel)


def test_labels_stay_text(rows):
    panel = ck.explore(FORMULA, rows, summaries(("mean", "y", "", 0.8), form="<i>", study="<u>"))
    assert "&lt;i&gt;" in html(panel)
    assert not any(tag in html(panel) for tag in ("<i>", "<u>"))
    assert not control(panel, "<i>").description_allow_html


PASTED = """\
Characteristic    All
x1                0.02 (1.01)
y                 0.61 (1.50)
"""


@pytest.mark.usefixtures("quiet")
def test_a_pasted_table_is_settled_and_fitted_and_the_share_moves_the_fit(rows):
    panel = ck.explore(FORMULA, rows, method="robust", shift="")
    assert panel.comparison is None
    next(each for each in controls(panel) if isinstance(each, ipywidgets.Textarea)).value = PASTED
    control(panel, "Read the table").click()
    assert panel.comparison is None
    for question in (each for each in controls(panel) if isinstance(each, ipywidgets.Combobox)):
        question.value = "2000" if question.description == "n" else "sd"
    control(panel, "Read the table").click()
    assert "theirs 0.61, ours" in html(panel)
    for share in (0.0, 0.5):
        control(panel, "borrowed").value = share
        fit = panel.comparison["external"]
        assert fit.dataset["share_borrowed"].item() == pytest.approx(share, abs=1e-3)
        assert eval(panel.code, {"ck": ck, "data": rows})["external"].params.equals(fit.params)
    control(panel, "x1 (2)").value = False
    assert panel.comparison["external"].dataset.sizes["component"] == 2
