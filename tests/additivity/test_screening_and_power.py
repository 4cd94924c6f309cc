from functools import partial

import numpy as np
import pytest
from helpers import additive, rank_one
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.feature_selection import SelectFdr

from skadditive import (
    DesignWarning,
    UntestableWarning,
    nonadditivity_scores,
    nonadditivity_test,
    simulate_power,
)

FACTORS = np.indices((6, 5)).reshape(2, -1).T


@pytest.mark.parametrize(
    "options, tolerance",
    [
        ({"method": "tukey"}, 1e-9),
        ({"method": "mandel", "method_params": {"axis": 1}}, 1e-9),
        ({"method": "likelihood_ratio"}, 0.04),
        ({"method": "tusell"}, 0.04),
        ({"method": "lbi", "robust": True}, 0.04),
    ],
)
@pytest.mark.filterwarnings("ignore:Small values of the")
def test_scores_equal_one_test_per_column(rng, options, tolerance):
    rows = rng.permutation(30)
    X = (rng.normal(size=(30, 6)) * [1, 1e-100, 1e100, 1, 1, 1])[rows]
    options = options | {"n_resamples": 3999, "random_state": 0}
    statistics, pvalues = nonadditivity_scores(X, FACTORS[rows], score="statistic", **options)
    alone = [nonadditivity_test(FACTORS[rows], column, **options) for column in X.T]
    assert_allclose(statistics, [result.statistic for result in alone])
    # A robust test gets its second calibration only where some p-value is at most 0.2.
    found = np.minimum([pvalues, [r.pvalue for r in alone]], 0.2 if "robust" in options else 1)
    assert_allclose(*found, atol=tolerance)


@pytest.mark.parametrize(
    "options", [{"method": "modified_tukey"}, {"method": "tukey", "null": "permutation"}]
)
def test_scores_that_stop_drawing_early_differ_by_their_sampling_error_alone(rng, options):
    X = rng.normal(size=(30, 150)) + 0.02 * (FACTORS + 1).prod(axis=1)[:, None] ** 1.5
    options = options | {"n_resamples": 3999, "random_state": 0}
    statistics, pvalues = nonadditivity_scores(X, FACTORS, **options)
    alone = [nonadditivity_test(FACTORS, column, **options) for column in X.T]
    assert_allclose(statistics, [result.statistic for result in alone])
    full = np.array([result.pvalue for result in alone])
    assert 20 < (is_small := full < 0.05).sum() < 130
    assert abs(np.mean(pvalues - full)) < 0.01
    # Stopping at 25 draws as extreme as the table leaves a relative error of a fifth.
    assert np.abs(pvalues - full)[is_small].mean() < 0.25 * full[is_small].mean()


def test_each_column_may_have_its_own_gaps(rng):
    X = rng.normal(size=(30, 5))
    X[3, 1] = X[3, 2] = X[7, 3] = np.nan
    X[:, 4] = 1
    with pytest.warns(UntestableWarning, match="1 of 5 responses"):
        _, pvalues = nonadditivity_scores(X, FACTORS, method="tukey")
    alone = [nonadditivity_test(x.reshape(6, 5), method="tukey").pvalue for x in X.T[:4]]
    assert_allclose(pvalues, [*alone, np.nan])


def test_gaps_that_make_the_counts_unequal_are_flagged_once(rng):
    X = rng.normal(size=(120, 3))
    X[30::30, 1] = X[31::30, 2] = np.nan
    with pytest.warns(DesignWarning, match="from 1 to 4 rows") as caught:
        nonadditivity_scores(X, np.tile(FACTORS, (4, 1)), method="tukey")
    assert len(caught) == 1


def test_select_fdr_picks_the_interacting_responses(rng):
    X = rng.normal(size=(30, 300)) + additive(rng, (6, 5), size=10).reshape(-1, 1)
    X[:, :10] += 40 * rank_one(rng, (6, 5)).reshape(-1, 1)
    labels = np.array([[f"g{i}", f"e{j}"] for i, j in FACTORS])
    selector = SelectFdr(partial(nonadditivity_scores, method="likelihood_ratio"), alpha=0.01).fit(
        X, labels
    )
    assert_array_equal(selector.get_support(indices=True), np.arange(10))


def test_scores_need_two_matrices(rng):
    with pytest.raises(ValueError, match="one column per factor"):
        nonadditivity_scores(rng.normal(size=(30, 4)), FACTORS[:, 0])


def test_power_matches_the_noncentral_f(rng):
    a, b = 100 * np.linspace(-1, 1, 6), 100 * np.linspace(-1, 1, 5)  # all but known exactly
    product = np.outer(a, b) / np.linalg.norm(np.outer(a, b))
    means = a[:, None] + b + 5 * product
    result = simulate_power(means, "tukey", sigma=2, n_simulations=20_000, random_state=0)
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 19), 1, 19, 2.5**2)
    assert result.power == pytest.approx(expected, abs=3 * result.standard_error)
    assert result.standard_error == pytest.approx(np.sqrt(expected * (1 - expected) / 2e4), 0.05)


@pytest.mark.parametrize("d, power", [(4, 0.065), (16, 0.30), (32, 0.75)])
def test_likelihood_ratio_power_of_marasinghe_and_boik(rng, d, power):
    means = np.sqrt(d) * rank_one(rng, (5, 5, 5))
    result = simulate_power(
        means, "likelihood_ratio", n_simulations=8000, n_resamples=99, random_state=0
    )
    assert result.power == pytest.approx(power, abs=0.02)


@pytest.mark.parametrize("size, w2, hl, three", [(0.125, 1, 0.25, 0.36), (1, 4, 0.88, 0.80)])
def test_score_test_power_of_marasinghe_and_boik_corrected(size, w2, hl, three):
    u = np.arange(-2, 3) / np.sqrt(10)
    a, b, c = np.ix_(u, u, u)
    means = np.sqrt(size) * (a + b + c) + np.sqrt(w2) * (a * b + a * c + b * c) + 4 * a * b * c
    for method, power in ("harter_lum", hl), ("marasinghe_boik", three):
        result = simulate_power(means, method, n_simulations=20_000, random_state=0)
        assert result.power == pytest.approx(power, abs=0.02)


def test_kinds_of_noise():
    def pvalues(noise):
        return simulate_power(np.zeros((5, 4)), "tukey", noise=noise, random_state=0).pvalues

    assert_allclose(pvalues("t"), pvalues(lambda rng, shape: rng.standard_t(3, shape)))
    assert_allclose(pvalues("normal"), pvalues(stats.norm()))
    with pytest.raises(ValueError, match="noise must be"):
        pvalues("cauchy")
    with pytest.raises(ValueError, match="in the shape it is given"):
        pvalues(lambda rng, shape: rng.normal(size=3))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [-9999, 99, -999.9, 8888])
@pytest.mark.filterwarnings("ignore:Dropped 1 of 30")
def test_a_screen_refuses_a_code_where_a_single_test_does(rng, code, dtype):
    X = (rng.normal(size=(30, 4)) * [1, 1e6, 1, 1]).astype(dtype)
    X[7, 2], X[3, 2] = code, np.nan
    with pytest.raises(ValueError, match=f"holds {code} in 1 place"):
        nonadditivity_test(FACTORS, X[:, 2], method="tukey")
    with pytest.raises(ValueError, match=f"Column 2 of X holds {code} in 1 place"):
        nonadditivity_scores(X, FACTORS, method="tukey")
    for resistant in ({}, {"method": "tukey", "robust": True}):
        pvalues = nonadditivity_scores(X, FACTORS, n_resamples=99, random_state=0, **resistant)[1]
        assert pvalues[2] > 0.05
    X[20, 2] = code
    with pytest.raises(ValueError, match="in 2 place"):
        nonadditivity_scores(X, FACTORS)


def test_skewed_counts_may_reach_a_code_by_chance(rng):
    X = rng.poisson(8, size=(30, 3)).astype(float)
    X[4, 0], X[9, 1] = 99, 131
    assert np.isfinite(nonadditivity_scores(X, FACTORS, method="tukey", null="analytic")[1]).all()
    X[4, 0] = 9999
    with pytest.raises(ValueError, match="holds 9999"):
        nonadditivity_scores(X, FACTORS, method="tukey")
