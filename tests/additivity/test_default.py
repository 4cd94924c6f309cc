"""The default test of additivity, and the calls that lean on it."""

from functools import partial

import numpy as np
import pytest
from helpers import additive, outer, rank_one, records, unit, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.feature_selection import SelectFdr, SelectKBest

import skadditive as sa

run = partial(sa.nonadditivity_test, n_resamples=199, random_state=0)


def even_term(shape):
    return outer(*(unit(np.arange(n, dtype=float)) for n in shape))


def skewed(rng, shape):
    return rng.lognormal(size=shape)


def one_noisy_level(rng, shape):
    return rng.normal(size=shape) * np.r_[4, [1] * (shape[-1] - 1)]


@pytest.mark.parametrize("noise", [skewed, one_noisy_level])
@pytest.mark.parametrize("share", [0, 0.1])
def test_it_holds_its_level_where_the_plain_test_does_not(rng, noise, share):
    means = with_gaps(rng, additive(rng, (8, 6), size=2), share)
    power = partial(
        sa.simulate_power, noise=noise, n_simulations=400, n_resamples=999, random_state=0
    )
    assert power(means).power < 0.08
    assert power(means, "likelihood_ratio").power > 0.3


@pytest.mark.parametrize("share", [0, 0.1])
def test_it_finds_a_term_that_does_not_follow_the_effects(rng, share):
    means = with_gaps(rng, additive(rng, (8, 6), size=2) + 15 * even_term((8, 6)), share)
    assert sa.simulate_power(means, n_simulations=200, n_resamples=999, random_state=0).power > 0.9


def test_in_a_table_of_residuals_it_looks_for_free_scores_alone(rng):
    errors = skewed(rng, (10, 6))
    assert "tukey" in run(errors).details["members"]
    members = run(sa.AdditiveResidualizer().fit_transform(errors)).details["members"]
    assert set(members) == {"likelihood_ratio", "nonnested"}


def test_pooled_power_is_that_of_a_loop_of_tests(rng):
    means = additive(rng, (6, 5), size=2) + 7 * even_term((6, 5))
    errors = rng.normal(size=(40, 6, 5))
    pooled = sa.simulate_power(
        means,
        noise=lambda _, shape: errors[: shape[0]],
        n_simulations=40,
        n_resamples=1999,
        random_state=0,
    )
    alone = np.array([run(means + e, random_state=rng).pvalue for e in errors])
    assert 0.1 < np.mean(alone <= 0.05) < 0.9
    assert pooled.power == pytest.approx(np.mean(alone <= 0.05), abs=0.11)
    assert np.abs(pooled.pvalues - alone).mean() < 0.04


def test_the_function_the_estimator_and_the_report_give_one_pvalue(sorghum):
    result = sa.nonadditivity_test(sorghum, random_state=0)
    assert result.pvalue == sa.NonadditivityTest(random_state=0).fit(sorghum).pvalue_ < 0.05
    assert result.pvalue == sa.analyze(sorghum).pvalue
    assert result.caveats == () and "effects multiply" in " ".join(str(result).split())


def test_it_names_the_outlier_that_a_plain_test_takes_for_interaction(rng):
    table = additive(rng, (10, 8)) + rng.normal(size=(10, 8))
    table[3, 4] += 25
    result = run(table)
    assert result.pvalue > 0.05 and result.caveats == ()
    assert "One value (factor 0 = 3, factor 1 = 4) lies" in " ".join(str(result).split())


@pytest.mark.parametrize("axis", [0, 2])
def test_a_factor_of_two_levels_is_tested_by_its_differences(rng, axis):
    table = with_gaps(rng, rng.normal(size=(2, 7, 5)), 0.03)
    result, expected = run(np.moveaxis(table, 0, axis)), run(table[0] - table[1])
    assert (result.statistic, result.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert f"differences along factor {axis}" in str(result)


@pytest.mark.parametrize("slope", [0.3, 1, 3])
def test_two_columns_get_kendalls_test(rng, slope):
    first, second = np.outer([1, slope], 3 * rng.normal(size=20)) + rng.normal(size=(2, 20))
    one_sided = [
        stats.kendalltau(a, a - b, alternative="less").pvalue
        for a, b in ((first, second), (second, first))
    ]
    result = run(np.c_[first, second])
    assert (result.method, result.null) == ("kendall", "analytic")
    assert result.pvalue == pytest.approx(min(2 * min(one_sided), 1))


def test_draws_stop_once_the_decision_is_clear_unless_their_number_is_given(rng):
    noise = rng.normal(size=(20, 10))
    for table, is_significant in (noise, False), (noise + 30 * even_term((20, 10)), True):
        result = run(table, n_resamples=None)
        assert (result.pvalue <= 0.05) == is_significant
        assert len(result.null_distribution) <= (999 if is_significant else 199)
        assert len(run(table, n_resamples=1200).null_distribution) == 1200


@pytest.mark.parametrize("null", [sa.monte_carlo_null, sa.permutation_null])
def test_the_null_routines_take_auto(rng, null):
    table = additive(rng, (8, 6), size=2) + rng.normal(size=(8, 6))
    options = {"n_resamples": 499, "random_state": 0}
    draws = null(table, "auto", **options)
    assert_array_equal(draws, null(table, "omnibus", robust=True, equal_var=False, **options))
    assert_array_equal(null(table, **options), null(table, "likelihood_ratio", **options))


def test_the_critical_value_of_auto_cuts_off_no_more_than_alpha(rng):
    table = additive(rng, (8, 6), size=2) + rng.normal(size=(8, 6))
    value = sa.critical_value(table, "auto", n_resamples=1999)
    draws = sa.monte_carlo_null(table, "auto", n_resamples=1999, random_state=1)
    assert 0.02 < np.mean(draws <= value) < 0.07


def test_a_screen_keeps_true_terms_and_not_skewed_columns(rng):
    factors, X = np.indices((8, 6)).reshape(2, -1).T, skewed(rng, (48, 300))
    X[:, :10] += 100 * even_term((8, 6)).reshape(-1, 1)
    scores = partial(sa.nonadditivity_scores, n_resamples=1999, random_state=0)
    for selector in SelectFdr(scores), SelectKBest(scores, k=10):
        assert_array_equal(selector.fit(X, factors).get_support(indices=True), np.arange(10))
    assert np.mean(selector.pvalues_[10:] <= 0.05) < 0.08
    assert np.mean(scores(X, factors, method="likelihood_ratio")[1][10:] <= 0.05) > 0.3


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("size", [0, 40])
def test_scores_are_given_whether_significant_or_not(rng, share, size):
    table = with_gaps(rng, size * even_term((8, 6)) + rng.normal(size=(8, 6)), share)
    result = run(table)
    assert (result.pvalue <= 0.05) == bool(size)
    for n, levels in zip((8, 6), result.details["scores"].values(), strict=True):
        score, low, high = np.transpose(list(levels.values()))
        assert_allclose(np.linalg.norm(score), 1, rtol=1e-6)
        assert (low < score).all() and (score < high).all()
        assert not size or abs(score @ unit(np.arange(n, dtype=float))) > 0.95


@pytest.mark.parametrize("count", [0, 1])
def test_every_caller_counts_terms_beside_an_outlier(rng, count):
    table = additive(rng, (12, 8)) + count * 40 * rank_one(rng, (12, 8)) + rng.normal(size=(12, 8))
    table[2, 3] += 15
    options = {"max_components": 2, "n_resamples": 199, "random_state": 0}
    assert sa.select_components(table, robust=False, equal_var=True, **options).n_components > count
    assert sa.select_components(table, **options).n_components == count
    assert sa.InteractionRegressor(n_components="auto").fit(*records(table)).n_components_ == count
    assert sa.stability(table, factor=0, n_resamples=49).n_components == count
