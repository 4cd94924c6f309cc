"""Every fit converges or says so, and none depends on the order of the factors."""

import warnings
from functools import partial
from itertools import permutations

import numpy as np
import pytest
import sklearn
from helpers import additive, rank_one, records, warns_of, with_gaps
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import least_squares
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE, GenericUnivariateSelect, SelectKBest
from sklearn.model_selection import KFold

import skadditive as sa
from skadditive import DesignWarning, InteractionRegressor, Tucker3Decomposer


@pytest.mark.parametrize("shape, missing", [((6, 5, 4), 0), ((5, 5, 5), 0), ((5, 5, 4), 0.08)])
@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_the_factors_does_not_matter(shape, missing, seed):
    rng = np.random.default_rng(seed)
    table = 9 * rank_one(rng, shape) + 8 * rank_one(rng, shape) + rng.normal(size=shape)
    table = with_gaps(rng, table, missing)

    def results(turned):
        return [
            *sa.select_components(turned, max_components=2, n_resamples=19).statistics,
            sa.anova(turned, n_components=2, n_resamples=1).error_variance,
            sa.nonadditivity_test(turned, method="tucker3", n_resamples=1).statistic,
            np.sum(Tucker3Decomposer(2).fit(turned).core_ ** 2),
        ]

    first, *rest = (results(table.transpose(order)) for order in list(permutations(range(3)))[::2])
    for other in rest:
        assert_allclose(other, first, rtol=1e-4)


def test_float32_with_gaps_and_an_offset_fills_as_float64_does(rng):
    factors = (rng.normal(size=(n, 2)) for n in (30, 8, 6))
    truth = 1000 + np.einsum("pqr,ip,jq,kr->ijk", rng.normal(size=(2, 2, 2)), *factors)
    table = with_gaps(rng, truth + 0.05 * rng.normal(size=truth.shape), 0.3).astype(np.float32)
    model = Tucker3Decomposer(3).fit(table)
    filled = model.inverse_transform(model.transform(table))
    assert filled.dtype == np.float32 and np.std((filled - truth)[np.isnan(table)]) < 0.03


def test_sparse_ratings_are_filled_better_than_by_their_mean(rng):
    rows, columns = rng.normal(size=(2, 60, 1, 1)), rng.normal(size=(2, 40, 1))
    truth = 3 + (rows[0] + columns[0] + rows[1] * columns[1] + rng.normal(size=(60, 40, 4))) / 2
    table, model = with_gaps(rng, truth, 0.95), Tucker3Decomposer(2)
    errors = model.inverse_transform(model.fit_transform(table)) - truth
    assert np.sqrt(np.nanmean(errors**2)) < 0.9 * truth.std()


@pytest.mark.parametrize("seed", [7, 8, 9])
def test_mandels_model_reaches_least_squares(seed):
    rng = np.random.default_rng(seed)
    a, b = np.indices((7, 6)).reshape(2, -1)[:, rng.random(42) < 0.75]
    u, v = rng.normal(size=7), 0.3 * rng.normal(size=6)
    y = u[a] + v[b] + u[a] * v[b] + 0.5 * rng.normal(size=len(a))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = InteractionRegressor("mandel").fit(np.c_[a, b], y)
    start = np.r_[model.grand_mean_ + model.effects_[0,], 1 + model.coef_, model.effects_[1,]]
    best = 2 * least_squares(lambda p: p[a] + p[7 + a] * p[14 + b] - y, start).cost
    is_reached = ((y - model.predict(np.c_[a, b])) ** 2).sum() < best * 1.001
    assert is_reached != bool(caught) and (is_reached or seed != 7)


def test_tukeys_model_does_not_trade_its_effects_for_its_coefficient():
    X, warned = np.argwhere(np.ones((8, 6))), 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = (additive(rng, (8, 6), size=0.3) + rng.normal(size=(8, 6))).ravel()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert abs(InteractionRegressor("tukey").fit(X, y).coef_[0]) < 100
        warned += any(issubclass(w.category, ConvergenceWarning) for w in caught)
    assert warned


def test_a_term_costs_only_what_the_data_can_estimate(rng):
    table = 20 * rank_one(rng, (8, 6)) + rng.normal(size=(8, 6))
    padded = np.r_[table, [[3.0, *[np.nan] * 5]]]
    expected, result = (sa.anova(t, n_components=1, n_resamples=1) for t in (table, padded))
    assert result.df_error == expected.df_error
    assert result.error_variance == pytest.approx(expected.error_variance, rel=0.01)


def test_a_choice_at_the_edge_of_its_search_says_so(rng):
    factors = (rng.normal(size=(n, 4)) for n in (12, 10, 8))
    table = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(4, 4, 4)), *factors)
    table += 0.1 * rng.normal(size=table.shape)
    with warns_of("ranks capped", DesignWarning):
        assert "touch max_components" in str(sa.select_tucker_ranks(table, 2))
    assert "touch" not in str(sa.select_tucker_ranks(table, 5))
    assert "may be more" in str(sa.select_components(table[..., 0], max_components=1))


def test_a_small_alpha_is_reached_or_refused(rng):
    table = np.outer(np.arange(1, 9.0), np.arange(1, 7.0)) + 0.01 * rng.normal(size=(8, 6))
    assert sa.diagnose_structure(table, alpha=4e-4).model == "concurrent"
    table = with_gaps(rng, 60 * rank_one(rng, (10, 8)) + rng.normal(size=(10, 8)), 0.02)
    assert sa.analyze(table, alpha=5e-4).n_components == 1
    with pytest.raises(ValueError, match="too small to reach"):
        sa.analyze(table, alpha=1e-9)
    assert sa.critical_value((6, 5), "tukey", alpha=1e-17) == pytest.approx(
        stats.t.isf(5e-18, 19) ** 2
    )


def test_workers_honour_joblibs_settings_and_get_scikit_learns(rng):
    def memory(tables):
        return np.full(len(tables), sklearn.get_config()["working_memory"])

    table = rng.normal(size=(6, 5))
    for settings in {}, {"backend": "threading", "require": "sharedmem"}, {"prefer": "threads"}:
        with parallel_config(**settings), sklearn.config_context(working_memory=7):
            assert set(sa.monte_carlo_null(table, memory, n_resamples=20_000, n_jobs=2)) == {7}


def test_covariates_are_fitted_jointly(rng):
    X = records(np.zeros((6, 5)))[0][rng.integers(30, size=90)]
    age = rng.normal(size=90) + X[:, 0]
    y = 2 * age + rng.normal(size=6)[X[:, 0]] + X[:, 0] * X[:, 1] + 0.01 * rng.normal(size=90)
    design = np.c_[age, np.eye(6)[X[:, 0]], np.eye(5)[X[:, 1]]]
    model = InteractionRegressor("none", covariates=[2]).fit(np.c_[X, age], y)
    assert_allclose(
        model.predict(np.c_[X, age]), design @ np.linalg.lstsq(design, y, rcond=None)[0]
    )
    for interaction in "mandel", "multiplicative":
        model.set_params(interaction=interaction).fit(np.c_[X, age], y)
        assert model.slopes_[2] == pytest.approx(2, abs=0.01)


def test_the_regressor_credits_the_coarser_factor_and_knows_what_it_never_saw(rng):
    site, batch = np.repeat([0, 1, 2], 40), np.arange(120) // 10
    model = InteractionRegressor("none", handle_unknown="ignore").fit(
        np.c_[site, batch], 10.0 * site + rng.normal(size=120)
    )
    assert_allclose(model.predict([[0, 99], [2, 99]]), [0, 20], atol=0.5)
    X, y = records(rng.normal(size=(3, 3)))
    with pytest.raises(ValueError, match=r"unknown effects.*\(0, 0\)"):
        InteractionRegressor("none", order=2, handle_unknown="error").fit(X[1:], y[1:]).predict(X)


def test_selectors_and_folds_are_not_misled(rng):
    X = np.indices((5, 5, 5)).reshape(3, -1).T
    y = 10.0 * X[:, 0] + X[:, 1] + X[:, 0] * X[:, 1] + rng.normal(size=125)
    model = InteractionRegressor("tukey", order=1)
    with warns_of("no coefficients", DesignWarning):
        assert not InteractionRegressor("none", order=1).fit(X, y).coef_.size
    chosen = RFE(model, n_features_to_select=2, importance_getter="feature_importances_").fit(X, y)
    assert chosen.support_.tolist() == [True, True, False]
    folds = KFold(3, shuffle=True, random_state=0).split(X)
    fits = (InteractionRegressor("none").fit(X[rows], y[rows]) for rows, _ in folds)
    assert {max(map(len, fit.terms_)) for fit in fits} == {2}

    responses = rng.normal(size=(25, 12))
    responses[:, :2] += 20 * rank_one(rng, (5, 5)).reshape(-1, 1)
    scores = partial(sa.nonadditivity_scores, method="tusell", n_resamples=199, random_state=0)
    best = SelectKBest(scores, k=2).fit(responses, X[:25, 1:])
    assert best.get_support(True).tolist() == [0, 1]


def test_evidence_ranks_columns_whose_pvalues_tie_at_the_floor(rng):
    factors = np.indices((5, 5)).reshape(2, -1).T
    responses = rng.normal(size=(25, 6)) + rank_one(rng, (5, 5)).reshape(-1, 1) * 40
    responses[:, :2] += 4000 * rank_one(rng, (5, 5)).reshape(-1, 1)
    scores = partial(sa.nonadditivity_scores, method="tusell", n_resamples=19, random_state=0)
    selector = GenericUnivariateSelect(partial(scores, score="evidence"), mode="k_best", param=2)
    assert selector.fit(responses, factors).get_support(True).tolist() == [0, 1]
    assert set(selector.pvalues_) == {0.05}
    with warns_of("small is extreme", DesignWarning):
        scores(responses, factors, score="statistic")
