"""Plots stay readable, and right, on trials with blocks, doses and many levels."""

import numpy as np
import pandas as pd
import pytest
from helpers import centre, warns_of
from matplotlib import pyplot as plt
from matplotlib.colors import same_color
from numpy.testing import assert_allclose
from plot_helpers import as_records, in_blocks, points, texts, trial
from scipy import stats

import skadditive as sa
from skadditive import datasets, plot


def heights(display):
    return np.array([line.get_ydata() for line in display.lines_])


def test_environments_go_along_the_axis_by_their_means_and_blocks_are_removed(rng):
    table = trial(rng, 9)
    experiment, order = in_blocks(rng, table), table.mean().sort_values().index
    frame = experiment.data
    for data in [experiment], [frame[["rep", "gen", "env"]], frame["yield"]]:
        display = plot.InteractionDisplay.from_data(*data)
        assert texts(display.ax_.get_xticklabels()) == list(order)
        assert_allclose(heights(display), table[order])
        assert (display.line_factor, display.ax_.get_ylabel()) == ("gen", "yield")
        assert_allclose(display.means, table)  # the attributes keep the order of the data


def test_one_treatment_in_blocks_is_one_line(rng):
    table = trial(rng, 5)
    frame = table.stack().rename("y").reset_index()
    display = plot.InteractionDisplay.from_data(sa.Experiment(frame, "y", ["gen"], blocks=["env"]))
    assert_allclose(heights(display), [np.sort(table.mean(axis=1))])
    assert display.ax_.get_legend() is None


@pytest.mark.parametrize(("doses", "scale"), [([0, 30, 120], "linear"), ([0.1, 2, 50], "log")])
def test_doses_stand_at_their_values(rng, doses, scale):
    table = trial(rng, 6, 3).set_axis(pd.Index(doses, name="fertiliser"), axis=1)
    display = plot.InteractionDisplay.from_data(table)
    assert display.lines_[0].get_xdata().tolist() == doses == display.ax_.get_xticks().tolist()
    assert display.ax_.get_xscale() == scale
    assert_allclose(heights(display), table)


def test_a_dozen_lines_get_a_legend_in_natural_order_and_more_a_colour_bar(rng):
    table = trial(rng, 12)
    display = plot.InteractionDisplay.from_data(*as_records(table))
    assert texts(display.ax_.get_legend().get_texts()) == list(table.index)
    assert len({(line.get_color(), line.get_marker()) for line in display.lines_}) == 12
    many = plot.InteractionDisplay.from_data(trial(rng, 13))
    assert (len(display.figure_.axes), len(many.figure_.axes)) == (1, 2)


def test_a_factor_that_was_asked_for_keeps_its_natural_or_given_order(rng):
    table = trial(rng, 12)
    X, y = as_records(table)
    display = plot.InteractionDisplay.from_data(X, y, factor="gen")
    assert texts(display.ax_.get_xticklabels()) == list(table.index)
    assert_allclose(heights(display), table.T)
    X = X.assign(gen=pd.Categorical(X.gen, table.index[::-1]))
    display = plot.InteractionDisplay.from_data(X, y, factor="gen")
    assert texts(display.ax_.get_xticklabels()) == list(table.index[::-1])


def test_a_large_heat_map_is_sorted_by_its_pattern_and_its_labels_follow(rng):
    table = trial(rng, 14, 6, terms=1, noise=0)
    display = plot.ResidualHeatmapDisplay.from_data(*as_records(table))
    ax, image = display.ax_, np.asarray(display.im_.get_array())
    shown = table.loc[texts(ax.get_yticklabels()), texts(ax.get_xticklabels())]
    assert_allclose(image, centre(shown.to_numpy()), atol=1e-10)
    assert (np.diff(image[0]) < 0).all() and (np.diff(image[:, 0]) < 0).all()
    assert display.colorbar_.ax.get_ylabel() == "residual of yield"


def test_heat_maps_keep_years_in_order_and_small_ones_are_in_natural_order(rng):
    years = trial(rng, 5, 10).set_axis(pd.Index(range(2001, 2011), name="year"), axis=1)
    ax = plot.ResidualHeatmapDisplay.from_data(years).ax_
    assert texts(ax.get_xticklabels()) == [str(year) for year in years.columns]
    small = trial(rng, 12).loc[["SM1", "SM2", "SM10", "SM12"]]
    display = plot.ResidualHeatmapDisplay.from_data(*as_records(small))
    assert texts(display.ax_.get_yticklabels()) == list(small.index)
    assert_allclose(display.im_.get_array(), centre(small.to_numpy()))


def test_residual_plots_of_an_experiment_hold_no_block_effects(rng):
    table = trial(rng, 8)
    experiment, interaction = in_blocks(rng, table, lost=()), centre(table.to_numpy())
    assert_allclose(plot.ResidualHeatmapDisplay.from_data(experiment).residuals, interaction)
    expected = plot.TukeyDisplay.from_data(table).slope_
    assert plot.TukeyDisplay.from_data(experiment).slope_ == pytest.approx(expected)


def test_the_other_displays_take_an_experiment(rng):
    experiment = in_blocks(rng, trial(rng, 8) + 40, noise=0.3)
    assert plot.BoxCoxDisplay.from_data(experiment).result.power == sa.box_cox(experiment).power
    assert plot.ScreeDisplay.from_data(experiment, random_state=0).n_kept >= 2
    null = plot.NullDistributionDisplay.from_data(experiment, method="tukey", n_resamples=99)
    assert len(null.result.null_distribution) == 99

    frame = datasets.load_toxicity(as_frame=True).frame
    *factors, response = frame.columns
    days = [frame.assign(day=day, **{response: frame[response] + 50 * day}) for day in (-1, 1)]
    blocked = sa.Experiment(pd.concat(days)[1:], response, factors, blocks=["day"])
    angles = [
        [geometry.angle for geometry in plot.JointPlotDisplay.from_data(*data).geometries]
        for data in ([blocked], [frame[factors], frame[response]])
    ]
    assert_allclose(*angles, rtol=1e-6)


def test_means_and_intervals_of_randomised_blocks(rng):
    table = trial(rng, 7, 4, terms=0)
    display = plot.MeansDisplay.from_data(*as_records(table), factor="gen", alpha=0.1)
    means = table.mean(axis=1).sort_values(ascending=False)
    reach = stats.t.isf(0.05, 18) * np.sqrt((centre(table.to_numpy()) ** 2).sum() / 18 / 4)
    assert_allclose(points(display.scatter_)[:, 0], means)
    ends = np.array(display.intervals_.get_segments())[:, :, 0]
    assert_allclose(ends, np.c_[means - reach, means + reach])
    ax = display.ax_
    assert texts(ax.get_yticklabels()) == list(means.index) and ax.yaxis_inverted()
    assert texts(ax.child_axes[0].get_yticklabels()) == list(display.result.to_frame().letters)
    assert ax.get_xlabel() == "yield" and "90%" in ax.get_title()


@pytest.mark.parametrize("count", [150, 1000])
def test_many_means_are_ranked_and_their_extremes_named(rng, count):
    table = trial(rng, count, 3, terms=0)
    display = plot.MeansDisplay(sa.adjusted_means(table, factor="gen")).plot()
    means = table.mean(axis=1).sort_values(ascending=False)
    assert_allclose(points(display.scatter_), np.c_[means, np.arange(count) + 1])
    largest, smallest = (
        [line.partition(":")[0] for line in text.splitlines()[1:]]
        for text in texts(display.ax_.texts)
    )
    assert (largest, smallest) == (list(means.index[:10]), list(means.index[-5:]))


def test_a_mean_that_cannot_be_estimated_is_counted_in_the_title(rng):
    frame = in_blocks(rng, trial(rng, 5), noise=0.3).data.query("gen != 'SM2' or env != 'E3'")
    experiment = sa.Experiment(frame, "yield", ["gen", "env"], blocks=[("env", "rep")])
    with warns_of("means need lower order", UserWarning):
        display = plot.MeansDisplay(sa.adjusted_means(experiment, factor="gen", ss_type=3)).plot()
    assert "SM2" not in texts(display.ax_.get_yticklabels())
    assert len(points(display.scatter_)) == 4 and "1 more cannot" in display.ax_.get_title()


def test_labels_and_lines_show_on_a_dark_ground(rng):
    table = trial(rng, 8)
    with plt.style.context("dark_background"):
        labels = [
            *plot.TukeyDisplay.from_data(table).ax_.texts,
            *plot.RankChoiceDisplay.from_data(table, 2).ax_.texts,
            *(t for t in plot.BiplotDisplay.from_data(table).labels_ if "SM" in t.get_text()),
        ]
        lines = plot.InteractionDisplay.from_data(table).lines_
    assert len(labels) > 11 and all(same_color(label.get_color(), "white") for label in labels)
    assert not any(same_color(line.get_color(), "black") for line in lines)


def test_a_label_can_be_removed_or_hidden(rng):
    display = plot.TukeyDisplay.from_data(trial(rng))
    removed, hidden, kept = display.ax_.texts
    removed.remove()
    hidden.set_visible(False)
    display.figure_.canvas.draw()
    assert [text for text in display.ax_.texts if text.get_visible()] == [kept]
