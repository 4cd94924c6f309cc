"""Biplots of trials, against a plain SVD and against winners found by brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import centre, dummies, ols_residuals, printed, real_file, records, with_gaps
from numpy.testing import assert_allclose
from plot_helpers import as_records, in_blocks, points, trial

import skadditive as sa
from skadditive.plot import BiplotDisplay


def best_two_axes(table):
    u, s, vt = np.linalg.svd(table)
    return u[:, :2] * s[:2] @ vt[:2], s[:2] ** 2 / (s @ s)


def inner_products(display):
    rows, columns = map(points, display.scatters_)
    return rows @ columns.T


def test_shares_of_the_winter_wheat_trial():
    data = pd.read_csv(real_file("winter_wheat"))
    X, y = data[["gen", "env"]], data["yield"]
    gge, ammi = [printed("58.898"), printed("19.149")], [printed("48.245"), printed("23.421")]
    for kind, terms, expected in ("gge", [("env",)], gge), ("ammi", None, ammi):
        assert (100 * BiplotDisplay.from_data(X, y, kind=kind).geometry.shares).tolist() == expected
        model = sa.InteractionRegressor(n_components=2, terms=terms).fit(X, y)
        assert (100 * BiplotDisplay.from_estimator(model).geometry.shares).tolist() == expected


@pytest.mark.parametrize("source", ["table", "estimator", "experiment"])
@pytest.mark.parametrize("kind", ["ammi", "gge"])
def test_markers_and_shares_are_those_of_the_svd(rng, kind, source):
    table = trial(rng, 9, terms=3)
    if source == "estimator":
        model = sa.InteractionRegressor(n_components=3, terms=[("env",)] if kind == "gge" else None)
        display = BiplotDisplay.from_estimator(model.fit(*as_records(table)))
    else:
        display = BiplotDisplay.from_data(
            table if source == "table" else in_blocks(rng, table), kind=kind
        )
    fit, shares = best_two_axes(centre(table.to_numpy(), [0] if kind == "gge" else None))
    assert_allclose(inner_products(display), fit, atol=1e-4)
    assert_allclose(display.geometry.shares, shares, atol=1e-6)
    whole = "G + GE" if kind == "gge" else "the interaction"
    assert display.ax_.get_xlabel() == f"dimension 1 ({shares[0]:.1%} of {whole})"


def test_which_factor_is_the_genotype(rng):
    table = trial(rng, 5, 9).T  # more sites than genotypes, and first
    by_name = BiplotDisplay.from_data(table, kind="gge")
    assert_allclose(inner_products(by_name), best_two_axes(centre(table.to_numpy(), [1]))[0])
    assert points(by_name.scatters_[0])[:, 0].mean() > 0  # better genotypes lie to the right
    asked = BiplotDisplay.from_data(table, kind="gge", factor="env")
    assert_allclose(inner_products(asked), best_two_axes(centre(table.to_numpy(), [0]))[0])


@pytest.mark.parametrize("kind", ["ammi", "gge"])
def test_shares_with_missing_cells_count_the_observed_ones(rng, kind):
    table = with_gaps(rng, trial(rng, 20, 8).to_numpy(), 0.15)
    display, (X, y) = BiplotDisplay.from_data(table, kind=kind), records(table)
    columns = dummies(X, [(1,)] if kind == "gge" else [(0,), (1,)])
    rows, places = map(points, display.scatters_)
    left = [
        (ols_residuals(columns, y - (rows[:, :k] @ places[:, :k].T)[tuple(X.T)]) ** 2).sum()
        for k in range(3)
    ]
    assert_allclose(display.geometry.shares, -np.diff(left) / left[0], atol=1e-8)
    assert 0.7 < display.geometry.shares.sum() < 1


def test_an_estimator_saved_without_shares_says_what_its_percentages_are(rng):
    model = sa.InteractionRegressor(n_components=2).fit(*as_records(trial(rng)))
    model._axis_shares = None
    display = BiplotDisplay.from_estimator(model)
    assert display.geometry.shares.sum() == pytest.approx(1)
    assert display.ax_.get_xlabel().endswith("of the fitted term)")


@pytest.mark.parametrize("shape", [(15, 9), (40, 12), (2, 5), (6, 2)])
def test_each_sector_holds_the_environments_that_its_corner_wins(rng, shape):
    table = trial(rng, *shape)
    display = BiplotDisplay.from_data(table, kind="gge", winners=True)
    best = best_two_axes(centre(table.to_numpy(), [0]))[0].argmax(axis=0)
    assert display.winners_ == dict(zip(table.columns, table.index[best], strict=True))

    genotypes, places = map(points, display.scatters_)
    corners = display.polygon_.get_xydata()[:-1]
    borders = np.array([end for _, end in display.sectors_.get_segments()])
    assert len(borders) == len(corners)

    def angle(vectors):
        return np.arctan2(vectors[:, 1], vectors[:, 0])

    # Turning anticlockwise from an environment, the first border met is its winner's.
    sector = ((angle(borders) - angle(places)[:, None]) % (2 * np.pi)).argmin(axis=1)
    assert_allclose(corners[sector], genotypes[best])


def test_mean_against_first_score(rng):
    table = trial(rng, 7, 9)
    display = BiplotDisplay.from_data(*as_records(table.T), kind="mean")
    places, genotypes = map(points, display.scatters_)
    assert_allclose(genotypes[:, 0], table.mean(axis=1))
    assert_allclose(places[:, 0], table.mean(axis=0))
    u, s, vt = np.linalg.svd(centre(table.to_numpy()))
    assert_allclose(np.outer(genotypes[:, 1], places[:, 1]), s[0] * np.outer(u[:, 0], vt[0]))
    scores = sa.stability(table, factor="gen", n_components=1, n_resamples=39).scores
    assert_allclose(genotypes[:, 1], np.ravel(list(scores.values())))
    assert display.ax_.get_xlabel() == "mean yield"
    assert f"{s[0] ** 2 / (s @ s):.1%}" in display.ax_.get_ylabel()


def test_means_allow_for_the_environments_that_a_genotype_missed(rng):
    table = trial(rng, terms=1, noise=0)
    gapped = table.copy()
    gapped.loc["SM1", table.mean().idxmax()] = np.nan
    genotypes = points(BiplotDisplay.from_data(gapped, kind="mean").scatters_[0])
    assert_allclose(genotypes[:, 0], table.mean(axis=1), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"kind": "gge", "winners": True}, {"kind": "mean"}])
def test_a_crowded_biplot_labels_every_environment(rng, options):
    table = trial(rng, 150, 16)
    display = BiplotDisplay.from_data(table, **options)
    display.figure_.canvas.draw()
    shown = {t.get_text(): t.get_window_extent() for t in display.labels_ if t.get_visible()}
    assert {*table.columns, *(display.winners_ or {}).values()} <= set(shown)
    assert 16 + 15 < len(shown) < 16 + 75
    assert not any(a.overlaps(b) for a, b in combinations(shown.values(), 2))
    if options.get("kind") != "mean":
        vectors = np.array(display.vectors_.get_segments())
        assert_allclose(vectors[:, 1], points(display.scatters_[1]))
        assert not vectors[:, 0].any()


@pytest.mark.parametrize("kind", ["ammi", "mean"])
def test_an_additive_table_has_no_scores(kind):
    display = BiplotDisplay.from_data(np.add.outer([0.1, 0.7, 0.3], [1.1, 2.3, 0.2, 9]), kind=kind)
    display.figure_.canvas.draw()
    assert display.geometry.shares[1] == 0 and not points(display.scatters_[0])[:, 1].any()


def test_bad_arguments_name_the_way_out(rng):
    table = trial(rng)
    with pytest.raises(ValueError, match="Pass kind='gge'"):
        BiplotDisplay.from_data(table, winners=True)
    with pytest.raises(ValueError, match="Use one of 'gen', 'env'"):
        BiplotDisplay.from_data(table, kind="gge", factor="variety")
    frame = in_blocks(rng, table).data
    with pytest.raises(ValueError, match="name it so in an Experiment"):
        BiplotDisplay.from_data(frame[["gen", "env", "rep"]], frame["yield"], kind="gge")
