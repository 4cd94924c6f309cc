"""The part of the feature test that needs no split."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from scipy.special import expit
from sklearn.datasets import make_friedman1

from skadditive import feature_interaction_test
from skadditive._evaluation.features import products
from skadditive._evaluation.features.additive import Feature


@pytest.fixture
def run(monkeypatch):
    """Run the public test with a learner that finds nothing, and takes no time."""
    monkeypatch.setattr(
        "skadditive._evaluation.features.interaction.learn_and_test", lambda *_: (-np.inf, {})
    )
    return lambda X, y, **options: feature_interaction_test(X, y, **{"random_state": 0, **options})


def correlated(rng, n_rows, n_features):
    return 0.55 * rng.normal(size=(n_rows, n_features)) + 0.84 * rng.normal(size=(n_rows, 1))


def one_pair(X, y, groups):
    """Score two features against an additive model of parabolas."""
    ranks = np.stack([products.rank_polynomials(Feature(0, x, True), y) for x in X.T], axis=1)
    span = linalg.orth(np.c_[np.ones(len(y)), X, X**2])
    e = y - span @ (span.T @ y)
    return products.pair_scores(ranks, np.array([[0, 1]]), e, np.ones(len(y)), span, groups)


def test_statistics_match_statsmodels_and_the_sandwich_by_hand(rng):
    """With three values each, a pair's products span the interaction of two-way ANOVA."""
    X = rng.integers(3, size=(150, 2)).astype(float)
    y = X[:, 0] * X[:, 1] / 3 + rng.normal(size=150) * np.exp(X[:, 1] * X[:, 0] / 2)
    fit = sm.OLS(y, np.c_[np.ones(150), X, X**2]).fit()
    a, b = stats.rankdata(X, axis=0).T
    G = np.column_stack(
        [sm.OLS(a**i * b**j, fit.model.exog).fit().resid for i, j in product((1, 2), repeat=2)]
    )
    score = G.T @ fit.resid
    sandwich = (G.T * fit.resid**2 / (1 - fit.get_influence().hat_matrix_diag)) @ G
    ratios, axes = linalg.eigh(sandwich, fit.scale * G.T @ G)
    assert ratios.min() < 1 < ratios.max()
    linear = score[0] ** 2 / max(sandwich[0, 0], fit.scale * G[:, 0] @ G[:, 0])
    scores = one_pair(X, y, np.arange(150))
    assert scores.df.tolist() == [[1, 4]]
    assert products.chi_squares(scores)[0] == pytest.approx(
        [linear, np.sum((score @ axes) ** 2 / np.maximum(ratios, 1))]
    )


@pytest.mark.parametrize(("levels", "df"), [((2, 2), 1), ((2, 3), 2), ((3, 2), 2)])
def test_two_values_have_no_parabola(levels, df, rng):
    X = rng.integers(levels, size=(80, 2)).astype(float)
    assert one_pair(X, rng.normal(size=80), np.arange(80)).df.tolist() == [[1, df]]


def test_flips_match_all_signs_of_ten_groups(rng):
    scores = one_pair(rng.normal(size=(100, 2)), rng.normal(size=100), np.arange(100) % 10)
    parts = scores.parts[0]
    totals = np.array(list(product((-1, 1), repeat=10))) @ parts
    smallest = np.minimum(
        stats.chi2.sf(totals[:, 0] ** 2 / np.sum(parts[:, 0] ** 2), 1),
        stats.chi2.sf(np.sum(totals @ linalg.inv(parts.T @ parts) * totals, axis=1), 4),
    )
    drawn = np.exp(-products.flipped_evidence(scores, rng))
    assert stats.ks_2samp(drawn.round(9), smallest.round(9)).statistic < 0.04


@pytest.mark.parametrize(
    ("smallest", "as_extreme", "expected"),
    [(1e-3, 99, 0.05), (1e-3, 2, 0.005), (1e-9, 0, 2e-8), (1e-3, None, 0.02), (0.5, None, 1)],
)
def test_flips_decide_where_they_reach_and_bonferroni_beyond(smallest, as_extreme, expected):
    flips = None if as_extreme is None else 100.0 * (np.arange(1999) < as_extreme)
    z = products.adjusted_z(-np.log(smallest), 20, flips)
    assert np.isfinite(z) and stats.norm.sf(z) == pytest.approx(expected, rel=1e-3)


def test_friedman_in_200_rows(run):
    results = [run(*make_friedman1(200, noise=1.0, random_state=seed)) for seed in range(10)]
    assert all(r.pvalue <= 0.05 and next(iter(r.pairs)) == (0, 1) for r in results)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("size", [1, 3])
def test_families_and_groups(family, size, run, rng):
    X, groups = rng.uniform(-1, 1, size=(600, 3)), np.arange(600) // size
    additive = X.sum(axis=1) + 0.3 * rng.normal(size=600)[groups]
    pvalues = []
    for eta in additive, additive + 2.5 * X[:, 1] * X[:, 2]:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(600) < expit(eta)
        result = run(X, y, family=family, groups=groups)
        pvalues.append(result.pvalue)
    assert pvalues[0] > 0.05 > 0.01 > pvalues[1] and next(iter(result.pairs)) == (1, 2)


def test_differences_between_subjects_do_not_hide_interaction_within_them(run, rng):
    X, subject = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (40, 1)), np.arange(160) // 4
    y = 30 * rng.normal(size=40)[subject] + 2 * X.prod(axis=1) + rng.normal(size=160)
    assert run(X, y, groups=subject).pvalue < 0.001


def test_a_pair_without_main_effects_is_found_among_many(run, rng):
    X = rng.normal(size=(400, 40))
    result = run(X, X[:, 17] * X[:, 38] + rng.normal(size=400))
    assert result.pvalue < 1e-4 and result.pairs[17, 38] > 0.9 and len(result.pairs) == 190


def test_the_names_of_categories_change_nothing(run, rng):
    site, dose = rng.integers(6, size=300), rng.normal(size=300)
    y = site + site * dose / 3 + rng.normal(size=300)
    first, second = (
        run(pd.DataFrame({"site": np.array(list(names))[site], "dose": dose}), y)
        for names in ("abcdef", "dafbec")
    )
    assert first.pvalue < 1e-4 and first.statistic == pytest.approx(second.statistic)


def test_only_categories(run, rng):
    X = pd.DataFrame(rng.integers(3, size=(200, 3))).astype(str)
    result = run(X, 2.0 * (X[0] == X[2]) + rng.normal(size=200))
    assert result.pvalue < 1e-4 and next(iter(result.pairs)) == (0, 2)


def additive(case, rng):
    X = correlated(rng, *{"rare events": (2000, 5), "many curves": (400, 40)}.get(case, (400, 3)))
    if case == "rare events":
        return {"X": X, "y": rng.random(2000) < expit(X[:, 0] - 4), "family": "binomial"}
    if case == "copied rows":
        rows = np.arange(400) // 8
        return {"X": X[rows], "y": rng.normal(size=50)[rows], "groups": rows}
    if case == "steps":
        return {"X": X, "y": 3.0 * (X[:, 0] > 0.3) - 3 * (X[:, 1] > 0) + rng.normal(size=400) / 5}
    return {"X": X, "y": np.sum(X**2, axis=1) / 3 + rng.normal(size=400)}


@pytest.mark.parametrize("case", ["rare events", "many curves", "copied rows", "steps"])
def test_additive_data_get_no_evidence(case, run, rng):
    assert np.mean([run(**additive(case, rng)).statistic for _ in range(8)]) < 0.4
