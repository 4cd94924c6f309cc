"""A report's panels are those that its text calls for."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import analyze_with_study
from plot_helpers import as_records, in_blocks, texts, trial

import skadditive as sa
from skadditive import datasets, plot
from skadditive._report.figures import displays_of


def panels(*data, **options):
    """Return the report, and its drawn panels by their titles' first words."""
    report = sa.analyze(*data, n_resamples=199, **options)
    displays = [display.plot() for display in displays_of(report._panels)]
    return report, {display.ax_.get_title().split()[0]: display for display in displays}


def winners_of(*data):
    return analyze_with_study(*data, n_resamples=199)[1].effects.winners.levels


def test_an_additive_trial_shows_its_means_and_no_pattern(rng):
    report, shown = panels(*as_records(trial(rng, terms=0)))
    assert report.cause == "none"
    assert list(shown) == ["Adjusted", "Interaction"]


def test_box_cox_comes_with_a_power_and_the_lines_are_on_its_scale(rng):
    table = np.exp(trial(rng, terms=0, noise=0.05) / 4)
    report, shown = panels(*as_records(table))
    assert report.cause == "scale" and shown["Box-Cox"].result is report.box_cox
    assert "power" not in shown["Tukey's"].ax_.get_title()
    lines = shown["Interaction"]
    assert lines.ax_.get_ylabel() == shown["Adjusted"].ax_.get_xlabel() == "logarithm of yield"
    np.testing.assert_allclose(lines.means, np.log(table))


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_counts_get_a_logarithmic_axis_and_no_box_cox(rng, family):
    counts = rng.poisson(np.outer(np.geomspace(0.3, 30, 8), np.geomspace(1, 8, 6)))
    counts[0, 0] = 0
    report, shown = panels(counts, family=family)
    assert report.cause == {"normal": "scale", "poisson": "none"}[family] and "Box-Cox" not in shown
    ax = shown["Interaction"].ax_
    assert ax.get_yscale() == "log" and "0 drawn at 0.5" in ax.get_ylabel()


def test_under_one_term_the_sectors_name_the_reports_winners(rng):
    table = trial(rng, 20, 8, terms=1)
    report, shown = panels(*as_records(table))
    winners = winners_of(*as_records(table))
    assert report.n_components == 1 and shown["GGE"].winners_ == winners
    named = texts(shown["Interaction"].ax_.get_legend().get_texts())
    assert set(named[:-1]) == set(winners.values()) and named[-1].endswith("others")
    assert "Mean" in shown and "Box-Cox" not in shown


@pytest.mark.parametrize("terms", [2, 6])
def test_a_gge_biplot_says_how_far_it_agrees_with_the_text(rng, terms):
    plots = in_blocks(rng, trial(rng, 20, 10, terms), noise=0.2)
    display, winners = panels(plots)[1]["GGE"], winners_of(plots)
    (rows, columns), (levels, places) = display.geometry.markers, display.geometry.levels
    drawn = levels[(rows @ columns.T).argmax(axis=0)]
    same = sum(winners[place] == level for place, level in zip(places, drawn, strict=True))
    assert (f"in {same} of 10" in display.ax_.get_title()) == (same < 10)
    assert (display.sectors_ is not None) == (same > 5)


def test_a_replicated_experiment_leads_with_its_treatments(rng):
    _, shown = panels(in_blocks(rng, trial(rng, 5, 4, terms=0, noise=0), noise=0.3))
    assert list(shown) == ["Adjusted", "Interaction"] and shown["Adjusted"].result.factors == (
        "gen",
    )
    assert (shown["Interaction"].factor, shown["Interaction"].line_factor) == ("env", "gen")


def test_a_noisy_level_is_shown_among_the_others(rng):
    table = trial(rng, 20, 8, terms=0)
    table["E6"] += rng.permutation(np.linspace(-1.2, 1.2, 20))  # wide, but with no outlier
    report, shown = panels(table)
    assert (report.cause, report.level) == ("variance", "E6")
    assert shown["Residuals"].ax_.get_title() == "Residuals by env"


def test_a_factorial_shows_its_effects_and_its_active_pair(rng):
    runs = pd.DataFrame(2 * np.indices([2] * 4).reshape(4, -1).T - 1, columns=list("ABCD"))
    _, shown = panels(runs, 3 * runs.A + 2 * runs.A * runs.C + 0.2 * rng.normal(size=16))
    assert isinstance(shown["Half-normal"], plot.HalfNormalDisplay) and len(shown) == 2
    assert {shown["Interaction"].factor, shown["Interaction"].line_factor} == {"A", "C"}


def test_centre_runs_do_not_break_the_lines(rng):
    corners = pd.DataFrame(2 * np.indices([2] * 4).reshape(4, -1).T - 1, columns=list("ABCD"))
    runs = pd.concat([corners, 0 * corners[:4]], ignore_index=True)
    y = 3 * runs.A * runs.C + 0.2 * rng.normal(size=20)
    means = y[:16].groupby([corners.A, corners.C]).mean().unstack()
    np.testing.assert_allclose(panels(runs, y)[1]["Interaction"].means, means)


def test_visits_go_along_the_axis_and_subjects_nowhere(rng):
    subject, visit = np.indices((12, 4)).reshape(2, -1)
    y = rng.normal(size=12)[subject] + subject % 2 * visit + 0.3 * rng.normal(size=48)
    frame = pd.DataFrame({"subject": subject, "group": subject % 2, "visit": visit, "y": y})
    _, shown = panels(sa.Experiment(frame, "y", ["group", "visit"], blocks=["subject"]))
    assert (shown["Interaction"].factor, shown["Interaction"].line_factor) == ("visit", "group")


def test_an_outlier_does_not_hide_the_interaction(rng):
    table = trial(rng, terms=1)
    table.iloc[3, 3] = 1e4
    report, shown = panels(table)
    residuals = shown["Residuals"].residuals
    assert report.cause == "interaction" and np.isnan(residuals[3, 3])
    assert np.nanmax(np.abs(residuals)) < 10


@pytest.mark.parametrize(
    "table",
    [np.ones((4, 3)), np.add.outer([1, 2, 4], [0, 3, 5]), [[1, 2], [3, 9]], [[1, 2, 4]]],
    ids=["constant", "additive", "two by two", "one row"],
)
def test_no_panel_is_empty(table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.UntestableWarning)
        figure = sa.analyze(np.array(table, dtype=float), n_resamples=99).plot()
    figure.canvas.draw()
    assert figure.axes or figure.texts
    for ax in figure.axes:
        assert ax.has_data() and all(np.ptp(image.get_array()) > 0 for image in ax.images)


def test_a_saved_report_draws_the_same_page():
    report = sa.analyze(datasets.load_sorghum().labelled_table, n_resamples=199)
    assert pickle.loads(pickle.dumps(report)).to_html() == report.to_html()
