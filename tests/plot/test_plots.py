from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import centre, records
from matplotlib import pyplot as plt
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from plot_helpers import points, texts
from scipy import stats

import skadditive as sa
from skadditive import datasets, plot


def test_interaction_plot(sorghum, gold):
    table, ax = datasets.load_sorghum().labelled_table, plt.subplots()[1]
    display = plot.InteractionDisplay.from_data(table, factor="humidity", ax=ax)
    assert display.ax_ is ax and ax.get_xlabel() == "humidity"
    assert_allclose([line.get_ydata() for line in display.lines_], sorghum)
    assert texts(ax.get_xticklabels()) == ["20", "40", "60", "80"]
    assert texts(ax.get_legend().get_texts()) == ["50", "60", "70", "80", "90"]
    display = plot.InteractionDisplay.from_data(gold, factor=0, lines=1, against="effects")
    effects = centre(gold.mean(axis=(1, 2)))
    assert_allclose(
        display.lines_[2].get_data(), [np.sort(effects), gold[effects.argsort(), 2].mean(1)]
    )


def test_heat_map(gold, sorghum):
    display = plot.ResidualHeatmapDisplay.from_data(gold)
    assert_allclose(display.im_.get_array(), centre(gold).reshape(15, 8), atol=1e-12)
    assert sum(display.im_.get_clim()) == 0
    sorghum[1, 2] = np.nan
    assert_array_equal(
        plot.ResidualHeatmapDisplay.from_data(sorghum).im_.get_array().mask, np.isnan(sorghum)
    )
    square = plot.ResidualHeatmapDisplay.from_data(datasets.load_monkeys().table).im_.get_array()
    assert square.shape == (5, 5) and (square**2).sum() == pytest.approx(0.0726, abs=2e-4)


def test_tukeys_plot(sorghum):
    display = plot.TukeyDisplay.from_data(sorghum)
    comparison = np.outer(centre(sorghum.mean(1)), centre(sorghum.mean(0))) / sorghum.mean()
    assert_allclose(points(display.scatter_).T, [comparison.ravel(), centre(sorghum).ravel()])
    x, y = display.line_.get_data()
    assert_allclose(y, 0.1427297 * sorghum.mean() * x, rtol=1e-6)


@pytest.mark.parametrize("kind", ["ammi", "raw", "estimator"])
def test_biplot_markers_multiply_to_the_best_rank_two_fit(sorghum, kind):
    if kind == "estimator":
        model = sa.InteractionRegressor(n_components=2).fit(*records(sorghum))
        display = plot.BiplotDisplay.from_estimator(model)
    else:
        display = plot.BiplotDisplay.from_data(sorghum, kind=kind)
    u, s, vt = np.linalg.svd(sorghum if kind == "raw" else centre(sorghum))
    rows, columns = map(points, display.scatters_)
    assert_allclose(rows @ columns.T, u[:, :2] * s[:2] @ vt[:2], atol=1e-8)
    assert display.ax_.get_aspect() == 1 and len(display.lines_) == 2 * (kind == "raw")


def test_joint_plots(toxicity):
    table = datasets.load_toxicity().labelled_table
    display = plot.JointPlotDisplay.from_data(table)
    model = sa.Tucker3Decomposer(tol=1e-12).fit(toxicity)
    g, h = map(points, display.displays_[0].scatters_)
    assert_allclose(g @ h.T, model.loadings_[0] @ model.core_[:, :, 0] @ model.loadings_[1].T, 1e-6)
    assert (g**2).sum() / 5 == pytest.approx((h**2).sum() / 3)
    first, second = (np.diff(line.get_xydata(), axis=0)[0] for line in display.displays_[2].lines_)
    cosine = abs(first @ second) / np.hypot(*first) / np.hypot(*second)
    assert np.degrees(np.arccos(cosine)) == pytest.approx(88.4, abs=0.05)
    assert "88.4" in display.ax_[2].get_title() and {ax.get_aspect() for ax in display.ax_} == {1}

    solid = plot.JointPlotDisplay.from_data(table, pair=("temperature", "cyanide"), n_dimensions=3)
    solid.figure_.canvas.draw()
    (ax,), (geometry,) = solid.ax_, solid.geometries
    assert geometry.factors == ("cyanide", "temperature") and geometry.markers[0].shape == (5, 3)
    spans = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1)
    assert_allclose(spans / ax.get_box_aspect(), spans[0] / ax.get_box_aspect()[0])


def test_null_distribution(gold):
    test = sa.NonadditivityTest(null="monte_carlo", n_resamples=999, random_state=0).fit(gold)
    display = plot.NullDistributionDisplay.from_estimator(test)
    assert_array_equal(display.bars_.datavalues, np.histogram(test.null_distribution_, 50)[0])
    assert display.line_.get_xdata()[0] == test.statistic_
    with pytest.raises(ValueError, match="null='monte_carlo'"):
        plot.NullDistributionDisplay(sa.nonadditivity_test(gold, method="likelihood_ratio"))


def test_half_normal_plot(rng):
    table = rng.normal(size=(2, 2, 2, 2)) + np.array([0, 9])
    display = plot.HalfNormalDisplay.from_data(table)
    result, (x, y) = display.result, points(display.scatter_)[::-1].T
    assert_allclose(x, stats.halfnorm.ppf((np.arange(15) + 0.5) / 15))
    assert_allclose(y, np.sort(np.abs(list(result.effects.values()))))
    margins = [line.get_ydata()[0] for line in display.margin_lines_]
    assert margins == [result.margin_of_error, result.simultaneous_margin_of_error]
    assert display.labels_[0].get_text() == "factor 3"


def test_box_cox_profile(gold):
    display = plot.BoxCoxDisplay.from_data(gold)
    x, y = display.line_.get_data()
    assert x[y.argmax()] == display.power_line_.get_xdata()[0] == pytest.approx(2.087, abs=5e-4)
    inside = x[y >= display.cutoff_line_.get_ydata()[0]]
    assert (inside[0], inside[-1]) == display.result.confidence_interval


def test_scree_and_rank_choice(sorghum, gold):
    squares = np.linalg.svd(centre(sorghum))[1] ** 2
    assert_allclose(
        plot.ScreeDisplay.from_data(sorghum).bars_.datavalues, squares[:2] / squares.sum()
    )
    model = sa.Tucker3Decomposer(3).fit(centre(sorghum))
    assert_allclose(
        plot.ScreeDisplay.from_estimator(model).bars_.datavalues, squares[:3] / squares.sum()
    )
    display = plot.RankChoiceDisplay.from_data(centre(gold), 2)
    assert_allclose(points(display.scatter_)[0], [11, 0.500153], atol=1e-5)
    x, y = display.hull_line_.get_data()
    assert (np.diff(np.diff(y) / np.diff(x)) < 0).all()


def test_power_curves():
    a, b = np.linspace(-2, 2, 6), np.linspace(-2, 2, 5)
    options = {"n_simulations": 300, "random_state": 0}
    display = plot.PowerCurveDisplay.from_data(
        a[:, None] + b, np.outer(a, b), sizes=[0, 0.3], **options
    )
    expected = sa.simulate_power(a[:, None] + b + 0.3 * np.outer(a, b), "tukey", **options).power
    assert display.lines_[0].get_xydata()[1].tolist() == [0.3, expected]


TABLE_PLOTS = [plot.InteractionDisplay, plot.ResidualHeatmapDisplay, plot.BiplotDisplay]


@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.parametrize("cls", TABLE_PLOTS)
def test_labels_stay_plain_text(rng, cls, size):
    labels = ["a$^$b", "<b>x</b>", "_under", *map(str, range(size - 3))]
    frame = pd.DataFrame(rng.normal(size=(size, size)), labels, labels)
    figure = cls.from_data(frame.rename_axis(index="$^$", columns="$_$")).figure_
    figure.canvas.draw()  # as mathematics, these labels would raise
    shown = texts(figure.findobj(Text))
    assert all(shown.count(label) >= 2 for label in labels[:3])


@pytest.mark.parametrize("cls", TABLE_PLOTS)
def test_long_labels_of_a_large_table_do_not_overlap(rng, cls):
    rows, columns = (
        [f"{name} with a very long name, number {i}" for i in range(n)]
        for name, n in [("Variety", 60), ("Site", 40)]
    )
    display = cls.from_data(pd.DataFrame(rng.normal(size=(60, 40)), rows, columns))
    display.figure_.canvas.draw()
    shown = [
        t for t in display.figure_.findobj(Text) if t.get_visible() and "number" in t.get_text()
    ]
    boxes = [label.get_window_extent() for label in shown]
    assert len(boxes) > 25 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(display.figure_.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_plots_that_do_not_fit_the_design(gold, sorghum):
    with pytest.raises(ValueError, match="use JointPlotDisplay"):
        plot.BiplotDisplay.from_data(gold)
    with pytest.raises(ValueError, match="use BiplotDisplay"):
        plot.JointPlotDisplay.from_data(sorghum)
    with pytest.raises(ValueError, match="must hold 3 Axes"):
        plot.JointPlotDisplay.from_data(gold, ax=plt.subplots()[1])
