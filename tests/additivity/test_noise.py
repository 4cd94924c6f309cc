"""Outliers, unequal variances, ties, counts and weights."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import additive, centre, dummies, outer, records, unit, warns_of, with_gaps
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import skadditive as sa
from skadditive import DesignWarning, nonadditivity_test
from skadditive._additivity.noise import Rounded

BOTH = {"robust": True, "equal_var": False}
MAINS = [(0,), (1,)]


def full_rank(X, terms=MAINS):
    design = dummies(X, terms)
    return np.linalg.svd(design, full_matrices=False)[0][:, : np.linalg.matrix_rank(design)]


def heteroscedastic(rng, shape):
    spreads = [np.exp(rng.normal(size=(shape[0], n)) / 2) for n in shape[1:]]
    return np.array([outer(*s) for s in zip(*spreads, strict=True)]) * rng.normal(size=shape)


def seen_residuals(table, **options):
    """Return the residuals that a statistic is given."""
    seen = []
    nonadditivity_test(
        table, method=lambda z: seen.append(z) or z[:, 0, 0], n_resamples=1, **options
    )
    return seen[0][0]


@pytest.mark.parametrize("outlier", [0, 8, -9999, 1e30])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_robust_fit_is_hubers(rng, outlier, missing):
    table = with_gaps(rng, additive(rng, (8, 6), size=3) + rng.standard_t(3, (8, 6)), missing)
    cell = tuple(np.argwhere(~np.isnan(table))[9])
    table[cell] += outlier
    clipped = seen_residuals(table, robust=True)[~np.isnan(table)]
    table[cell] = np.clip(table[cell], -1e4, 1e4)  # statsmodels has only so many digits
    X, y = records(table)
    limit = np.abs(clipped).max()

    def scale(model, residuals):
        return limit / 1.5

    huber = sm.RLM(y, full_rank(X), sm.robust.norms.HuberT(1.5))
    fit = huber.fit(scale_est=scale, conv="coefs", maxiter=500, tol=1e-12)
    assert_allclose(clipped, np.clip(fit.resid, -limit, limit), atol=0.02 * limit)
    assert limit == pytest.approx(
        1.5 * sm.robust.mad(fit.resid) * (len(y) / fit.df_resid) ** 0.5, rel=0.3
    )


@pytest.mark.parametrize("shape", [(3, 3), (5, 4), (6, 5, 4)])
@pytest.mark.parametrize("options", [{"robust": True}, BOTH])
def test_the_size_of_an_outlier_does_not_matter(rng, shape, options):
    table, found = 50 + rng.normal(size=shape), []
    for value in -9999, -1e15, -9.97e36, -1e300:
        table.flat[6] = value
        found.append(
            nonadditivity_test(
                table, method="likelihood_ratio", n_resamples=199, random_state=0, **options
            )
        )
    assert np.ptp([result.statistic for result in found]) < 0.05
    # Nine cells are too few to tell an outlier from a term, so only its size stops mattering.
    assert shape == (3, 3) or min(result.pvalue for result in found) > 0.05


@pytest.mark.parametrize("shape, missing", [((8, 6), 0), ((12, 8), 0.1), ((6, 5, 4), 0)])
def test_the_robust_test_holds_the_level_under_unequal_variances(rng, shape, missing):
    means = with_gaps(rng, additive(rng, shape, size=2), missing)
    options = {
        "noise": heteroscedastic,
        "n_simulations": 1500,
        "n_resamples": 1999,
        "random_state": 0,
    }
    assert sa.simulate_power(means, "likelihood_ratio", **options).power > 0.4
    assert 0.03 < sa.simulate_power(means, "likelihood_ratio", **options, **BOTH).power < 0.09


@pytest.mark.parametrize("method", ["tukey", "mandel", "omnibus"])
def test_tests_that_use_the_fit_hold_it_too(rng, method):
    options = {"noise": heteroscedastic, "n_simulations": 400, "n_resamples": 39, "random_state": 0}
    assert sa.simulate_power(additive(rng, (8, 6), size=2), method, **options, **BOTH).power < 0.1


@pytest.mark.parametrize("shape", [(8, 6), (6, 5, 4)])
def test_the_robust_test_finds_half_of_the_weak_terms(shape):
    term = 40**0.5 * outer(*(unit(np.arange(n, dtype=float)) for n in shape))
    assert (
        sa.simulate_power(
            term, "likelihood_ratio", n_simulations=4000, random_state=0, **BOTH
        ).power
        >= 0.5
    )


def test_evening_out_recovers_the_variances_of_a_large_table(rng):
    spread = np.outer(np.exp(rng.normal(size=60) / 2), np.exp(rng.normal(size=50) / 2))
    errors = rng.normal(size=spread.shape)
    seen = seen_residuals(additive(rng, spread.shape) + spread * errors, equal_var=False)
    assert np.corrcoef(seen.ravel(), errors.ravel())[0, 1] > 0.96


def test_tests_of_unequal_variance_do_not_take_it(sorghum):
    with pytest.raises(ValueError, match=r"very subject is unequal variance.*equal_var=False"):
        nonadditivity_test(sorghum, method="piepho", equal_var=False)
    battery = nonadditivity_test(sorghum, method="omnibus", equal_var=False, n_resamples=19)
    assert not [name for name in battery.details["members"] if "piepho" in name]
    assert "an error variance for each level" in str(battery)


def test_a_shape_gives_only_a_cautious_robust_critical_value(rng):
    with warns_of("null of a shape", DesignWarning):
        value = sa.critical_value((6, 5, 4), "tukey", robust=True, n_resamples=3999)
    for size in 0, 10:
        table = additive(rng, (6, 5, 4), size=size) + rng.normal(size=(6, 5, 4))
        draws = sa.monte_carlo_null(table, "tukey", robust=True, n_resamples=3999, random_state=1)
        assert np.mean(draws > value) < 0.06


@pytest.mark.parametrize("count", [0, 1, 2])
def test_terms_are_counted_under_unequal_variances_and_an_outlier(rng, count):
    bases = [np.linalg.qr(centre(rng.normal(size=(n, 2)), [0]))[0] for n in (16, 10)]
    table = bases[0] * np.array([60, 30]) * (np.arange(2) < count) @ bases[1].T
    table = table + additive(rng, (16, 10)) + heteroscedastic(rng, (1, 16, 10))[0]
    table[3, 4] = -9999
    result = sa.select_components(table, alpha=0.02, n_resamples=199, random_state=0, **BOTH)
    assert result.n_components == count


@pytest.mark.filterwarnings("ignore:.*cannot be tested")
@pytest.mark.parametrize("shape", [(3, 3), (4, 3)])
@pytest.mark.parametrize("method", ["likelihood_ratio", "tukey", "tusell"])
def test_rounded_tables_hold_their_level(rng, shape, method):
    factors = np.indices(shape).reshape(2, -1).T
    tables = [additive(rng, shape, size=3) + 0.6 * rng.normal(size=shape) for _ in range(400)]
    rounded = np.round(np.reshape(tables, (400, -1)).T) * 0.1
    pvalues = sa.nonadditivity_scores(
        rounded, factors, method=method, score="evidence", n_resamples=99, random_state=0
    )[1]
    assert np.mean(pvalues <= 0.05) <= 0.06


def test_an_exact_pattern_counts_only_if_the_grid_is_fine():
    test = partial(nonadditivity_test, method="likelihood_ratio", random_state=0)
    coarse = test([[1, 2, 3], [2, 3, 4], [1, 3, 3]])
    assert coarse.statistic == pytest.approx(1) and coarse.pvalue > 0.2 and "step 1" in str(coarse)
    fine = test(np.outer([10, 20, 40, 90], [1, 2, 5]) + np.c_[[0, 1, 3, 7]])
    assert fine.null == "analytic" and fine.pvalue < 1e-6
    with warns_of("coarse for null", DesignWarning):
        nonadditivity_test([[1, 2, 3], [2, 3, 4], [1, 3, 3]], null="analytic")


@pytest.mark.parametrize("missing", [0, 0.1])
def test_weighted_tests_agree_with_wls(rng, missing):
    weights = rng.integers(1, 9, (7, 5)).astype(float)
    table = with_gaps(
        rng, additive(rng, (7, 5), size=2) + rng.normal(size=(7, 5)) / weights**0.5, missing
    )
    (X, y), w = records(table), weights[~np.isnan(table)]
    small = sm.WLS(y, full_rank(X), w).fit()
    slopes = np.eye(7)[X[:, 0], 1:] * small.fittedvalues[:, None]
    for method, covariates in ("tukey", small.fittedvalues**2), ("mandel", slopes):
        expected = sm.WLS(y, np.c_[full_rank(X), covariates], w).fit().compare_f_test(small)[:2]
        for data, given in ((table,), weights), ((X, y), w):
            result = nonadditivity_test(*data, method=method, sample_weight=given)
            assert (result.statistic, result.pvalue) == pytest.approx(expected)
    result = sa.anova(table, sample_weight=weights)
    assert result.error_variance == pytest.approx(small.scale)
    without = sm.WLS(y, full_rank(X, [(1,)]), w).fit()
    assert result.statistic[0,] == pytest.approx(small.compare_f_test(without)[0])
    regressor = sa.InteractionRegressor("none").fit(X, y, sample_weight=w)
    assert_allclose(regressor.predict(X), small.fittedvalues)


@pytest.fixture(params=["poisson", "binomial", "proportions without trials"])
def counts(request, rng):
    """Return the family, records, weights and statsmodels' family."""
    X, linear = records(with_gaps(rng, additive(rng, (8, 6), size=0.7), 0.1))
    if request.param == "poisson":
        return (
            "poisson",
            X,
            rng.poisson(rng.gamma(4, 3 * np.exp(linear))),
            None,
            sm.families.Poisson(),
        )
    if request.param == "binomial":
        trials = rng.integers(10, 40, len(X))
        return (
            "binomial",
            X,
            rng.binomial(trials, expit(linear)) / trials,
            trials,
            sm.families.Binomial(),
        )
    return (
        "binomial",
        X,
        rng.beta(9 * expit(linear), 9 * expit(-linear)),
        None,
        sm.families.Binomial(),
    )


def test_deviances_predictions_and_means_agree_with_glm(counts):
    family, X, y, weights, theirs = counts
    options = {"family": family, "sample_weight": weights, "equal_var": True}  # one dispersion
    fit, without = (
        sm.GLM(y, full_rank(X, terms), theirs, var_weights=weights).fit(scale="X2", tol=1e-12)
        for terms in (MAINS, [(1,)])
    )
    result = sa.anova(X, y, **options)
    assert (result.sum_of_squares["residual"], result.error_variance) == pytest.approx(
        (fit.deviance, fit.scale)
    )
    assert result.statistic[0,] == pytest.approx((without.deviance - fit.deviance) / 7 / fit.scale)
    assert "deviance" in str(result)
    regressor = sa.InteractionRegressor("none", family=family).fit(X, y, sample_weight=weights)
    assert_allclose(regressor.predict(X), fit.fittedvalues, rtol=1e-6)

    coded = np.c_[np.eye(8)[X[:, 0]], np.eye(6)[X[:, 1], 1:]]
    fit = sm.GLM(y, coded, theirs, var_weights=weights).fit(scale="X2", tol=1e-12)
    expected = fit.get_prediction(np.c_[np.eye(8), np.full((8, 5), 1 / 6)])
    means = sa.adjusted_means(X, y, factor=0, **options)
    assert_allclose(list(means.means.values()), expected.predicted_mean, rtol=1e-6)
    assert_allclose(list(means.standard_errors.values()), expected.se_mean, rtol=1e-5)


def test_tukeys_test_under_a_family_is_pregibons(rng):
    X, linear = records(additive(rng, (8, 6), size=0.7))
    y = rng.beta(9 * expit(linear), 9 * expit(-linear))
    fit = sm.GLM(y, full_rank(X), sm.families.Binomial()).fit(tol=1e-12)
    eta, weights = fit.predict(which="linear"), fit.mu * (1 - fit.mu)
    working = sm.WLS(eta + fit.resid_working, np.c_[full_rank(X), eta**2], weights).fit()
    result = nonadditivity_test(
        X, y, method="tukey", family="binomial", n_resamples=999, random_state=0
    )
    assert result.statistic == pytest.approx(working.tvalues[-1] ** 2, rel=1e-5)
    assert result.pvalue == pytest.approx(working.pvalues[-1], abs=0.06)


def test_overdispersed_counts_give_uniform_pvalues_and_a_term_is_found(rng):
    def counts(term):
        return rng.poisson(rng.gamma(5, 4 * np.exp(additive(rng, (8, 6), size=0.6) + term)))

    options = {"family": "poisson", "n_resamples": 39, "random_state": rng}
    pvalues = [nonadditivity_test(counts(0), **options).pvalue for _ in range(150)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    table = counts(8 * outer(unit(np.arange(8.0)), unit(np.arange(6.0))))
    assert sa.select_components(table, max_components=2, **options).n_components == 1


@pytest.mark.parametrize("interaction", ["tukey", "mandel", "multiplicative"])
def test_predictions_stay_in_range_and_follow_the_interaction(rng, interaction):
    a, b = np.linspace(-1.5, 1.5, 9), np.linspace(-1.5, 1.5, 7)
    X, truth = records(expit(a[:, None] + b + 0.7 * np.outer(a, b)))
    y, seen = rng.binomial(200, truth) / 200, rng.random(len(X)) < 0.9
    model = sa.InteractionRegressor(interaction, family="binomial").fit(X[seen], y[seen], 200)
    predicted = model.predict(X)
    additive_fit = model.set_params(interaction="none").fit(X[seen], y[seen], 200).predict(X)
    assert 0 < predicted.min() < predicted.max() < 1
    assert np.abs(predicted - truth).mean() < np.abs(additive_fit - truth).mean() / 3


def test_a_level_of_zeros_adds_no_dispersion_and_is_still_predicted(rng):
    table = rng.poisson(9, (6, 5))
    expected = sa.anova(table[1:], family="poisson").error_variance
    table[0] = 0
    result = sa.anova(table, family="poisson")
    assert result.error_variance == pytest.approx(expected, rel=1e-4) and result.df[0,] == 5
    with pytest.warns(DesignWarning, match="very nearly 0"):
        model = sa.InteractionRegressor("none", family="poisson").fit(*records(table))
    assert 0 < model.predict([[0, 2]])[0] < 0.05


@pytest.mark.parametrize(
    "scale, options, message",
    [
        (-1, {"family": "poisson"}, "negative"),
        (1, {"family": "binomial"}, "between 0 and 1.*Divide percentages"),
        (1, {"family": "gamma"}, "family must be one of"),
        (1, {"sample_weight": -np.ones((5, 4))}, "20 weight.s. are negative"),
        (1, {"sample_weight": np.ones((4, 5))}, r"shape \(4, 5\)"),
        (1, {"sample_weight": np.full((5, 4), np.nan)}, "missing"),
    ],
)
def test_bad_values_and_weights_are_named(sorghum, scale, options, message):
    for function in nonadditivity_test, sa.anova, sa.analyze, sa.select_components:
        with pytest.raises(ValueError, match=message):
            function(scale * sorghum, **options)


def test_shuffling_within_levels_keeps_their_spreads(rng):
    table = rng.normal(size=(6, 30)) * np.array([10, 1, 1, 1, 1, 1])[:, None]

    def first_row(z):
        return (z[:, 0] ** 2).sum(axis=1) / (z**2).sum(axis=(1, 2))

    within, free = (
        sa.permutation_null(table, first_row, within=w, n_resamples=200) for w in (0, None)
    )
    assert within.min() > 0.5 and free.mean() == pytest.approx(1 / 6, abs=0.03)


def test_ignored_arguments_get_a_warning(gold):
    for call, name in (
        (
            lambda: nonadditivity_test(
                gold, method="tucker3", method_params={"axis": 1}, n_resamples=9
            ),
            "axis",
        ),
        (lambda: nonadditivity_test(gold, replicates="independent", n_resamples=9), "replicates"),
        (lambda: sa.simulate_power(gold, method="tukey", noise_df=5, n_simulations=9), "noise_df"),
        (
            lambda: sa.InteractionRegressor("none", n_components=-5).fit(*records(gold)),
            "n_components",
        ),
    ):
        with pytest.warns(UserWarning, match=f"{name} is ignored"):
            call()


@pytest.mark.parametrize("family, size", [("binomial", 1e-20), ("poisson", 1e-150)])
def test_values_beyond_a_links_reach_are_refused_and_never_guessed_at(rng, family, size):
    table = size * np.exp(additive(rng, (8, 6)) + rng.normal(size=(8, 6)) / 10)
    with pytest.raises(ValueError, match=f"family='{family}' cannot fit"):
        sa.anova(table, family=family)
    report = sa.analyze(table, n_resamples=199)
    assert report.cause == "scale" and "Box-Cox" in str(report) and "look like" not in str(report)


def test_a_gross_outlier_in_the_smallest_three_way_table_is_no_interaction(rng):
    tables = rng.normal(size=(200, 3, 3, 3))
    tables[:, 0, 0, 0] = -9999
    factors = np.indices((3, 3, 3)).reshape(3, -1).T
    _, pvalues = sa.nonadditivity_scores(
        tables.reshape(200, -1).T, factors, n_resamples=999, random_state=0
    )
    assert np.mean(pvalues <= 0.05) < 0.1


def test_ratings_that_are_exactly_additive_in_most_cells_are_tested(rng):
    table = np.round(additive(rng, (10, 1))) + np.round(additive(rng, (1, 6)))
    table[[0, 3, 4, 8], [1, 5, 2, 2]] += [1, -1, 1, 1]
    for ratings in table, [[1, 2, 3], [2, 3, 4], [1, 3, 3]]:
        assert nonadditivity_test(ratings, n_resamples=199, random_state=0).pvalue > 0.05


def test_rounded_draws_have_the_error_of_the_ratings(rng):
    table = np.round(additive(rng, (20, 10)) + 0.3 * rng.normal(size=(20, 10)))
    drawn, draw = [], Rounded.draw

    def watched(*arguments):
        drawn.append(draw(*arguments))
        return drawn[-1]

    with patch.object(Rounded, "draw", watched):
        result = nonadditivity_test(table, n_resamples=99, random_state=0)
    own = np.sqrt(result.details["residual_sum_of_squares"] / result.details["df_residual"])
    assert drawn[0].unprepared.error.mean() == pytest.approx(own, rel=0.04)


def test_a_table_without_noise_but_for_a_block_gets_no_number(rng):
    table = additive(rng, (10, 8))
    table[:2, :2] += 5
    with pytest.warns(sa.UntestableWarning, match="robust=False"):
        assert np.isnan(nonadditivity_test(table).pvalue)
