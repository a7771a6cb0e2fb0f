from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import summaries
from matplotlib.text import Text

import cmlekit as ck
from validation import designs
from validation.designs import FORMULA

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("ignore:Glyph")]
LONG = "Total floor area of the dwelling in square metres, as given by the seller in the survey"
JAPANESE = "最寄駅までの所要時間（分）と前面道路の幅員による区分"


def intervals(ax):
    """(form, parameter, end)."""
    return np.array([np.array(lines.get_segments())[..., 0] for lines in ax.collections])


def assert_legible(figure):
    """No text leaves the figure or touches another."""
    drawn, draw = [], Text.draw
    with pytest.MonkeyPatch.context() as patch:
        figure.canvas.draw()
        patch.setattr(
            Text, "draw", lambda text, renderer: drawn.append(text) or draw(text, renderer)
        )
        figure.canvas.draw()
    boxes = {
        text: text.get_window_extent().padded(-1)
        for text in drawn
        if text.get_visible() and text.get_text().strip()
    }
    assert len(boxes) > 3
    for text, box in boxes.items():
        assert figure.bbox.contains(*box.min), text
        assert figure.bbox.contains(*box.max), text
    assert [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])] == []


def test_the_forest_plot_draws_the_intervals_on_the_given_axes(rows, table):
    comparison, ax = ck.compare(FORMULA, rows, table), plt.subplots()[1]
    assert comparison.plot_forest(ax, alpha=0.1) is ax
    np.testing.assert_allclose(intervals(ax), [fit.conf_int(0.1) for fit in comparison.values()])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Intercept", "x1", "x2"]
    assert ax.get_legend().get_texts()[0].get_text() == "IPD only"
    assert len({handle.get_marker() for handle in ax.get_legend().legend_handles[:6]}) == 6
    efficiencies = comparison.dataset["relative_efficiency"].values.T.ravel()
    assert [text.get_text() for text in ax.texts[:18]] == [f"{value:.2f}" for value in efficiencies]


def test_odds_ratios_are_on_a_log_axis(rng):
    fit = ck.fit(FORMULA, designs.draw(rng, 500, "binomial"), family="binomial")
    ax = fit.plot_forest(exponentiate=True, parameters=["x1", "x2"])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio with 95% interval")
    np.testing.assert_allclose(intervals(ax)[0], np.exp(fit.conf_int()[1:]))
    assert_legible(ax.figure)
    with pytest.raises(ck.CMLEError, match="log or logit link"):
        ck.fit(FORMULA, designs.draw(rng, 50)).plot_forest(exponentiate=True)


def test_coefficients_of_very_different_size_get_their_own_scales(rows):
    ax = ck.fit(FORMULA, rows.assign(x1=rows["x1"] * 1e5)).plot_forest()
    assert len(ax.child_axes) == 3
    assert all(np.ptp(intervals(panel)) > 0.8 * np.ptp(panel.get_xlim()) for panel in ax.child_axes)
    assert_legible(ax.figure)


@pytest.fixture
def awkward(rows, rng):
    names = {"x1": LONG, "x2": JAPANESE, "y": "$y_$"}
    table = ck.summarize(
        designs.draw(rng, 2000).rename(columns=names), "$y_$", [LONG, JAPANESE], forms="X|Y median"
    )
    return f"`$y_$` ~ `{LONG}` + `{JAPANESE}`", rows.rename(columns=names), table


@pytest.mark.parametrize("scale", ["common", "separate"])
def test_awkward_labels_stay_literal_and_legible(scale, awkward):
    formula, rows, table = awkward
    labels = ["<b>", "$5-$10", "_a_b & c", r"$\oops$", LONG, JAPANESE]
    ax = ck.compare(formula, rows, dict.fromkeys(labels, table)).plot_forest(scale=scale)
    assert_legible(ax.figure)
    assert [text.get_text() for text in ax.get_legend().get_texts()[1:5]] == labels[:4]


@pytest.mark.parametrize("plot", ["predictive", "leave_one_out", "hull", "spectrum", "weights"])
def test_the_diagnostic_plots_are_legible(plot, awkward):
    axes = getattr(ck.diagnose(*awkward, shift=f"`{JAPANESE}`"), f"plot_{plot}")()
    assert_legible(np.ravel(axes)[0].figure)


def test_the_bootstrap_and_plan_plots_are_legible(awkward):
    assert_legible(ck.fit(*awkward).plot_bootstrap(draws=20, progress=False)[0].figure)
    assert_legible(ck.plan(*awkward[:2], n_external=1000).plot()[0, 0].figure)


@pytest.mark.parametrize("count", [1, 2])
def test_the_hull_plot_separates_the_origin_when_infeasible(count, rows):
    table = summaries(*[("mean", "y", "", 3.5), ("mean", "x2", "", 0.6)][:count])
    ax = ck.diagnose(FORMULA, rows, table).plot_hull()
    assert ax.lines[0].get_xdata().min() > ax.lines[-1].get_xdata().max()
