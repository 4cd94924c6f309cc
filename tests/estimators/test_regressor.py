import numpy as np
import pytest
from helpers import (
    additive,
    centre,
    dummies,
    ols_residuals,
    outer,
    rank_one,
    records,
    terms_up_to,
    unit,
)
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from tensorly import tucker_to_tensor
from tensorly.decomposition import tucker

from skadditive import DesignWarning, InteractionRegressor


def hold_out(rng, table, share):
    X, y = records(table)
    test = rng.permutation(len(y)) < share * len(y)
    return (X[~test], y[~test]), (X[test], y[test])


def noisy_rank_one(rng, shape=(12, 9, 7), noise=0.05):
    table = additive(rng, shape, 1) + 2 * np.sqrt(np.prod(shape)) * rank_one(rng, shape)
    return table + noise * rng.normal(size=shape)


@pytest.mark.parametrize("seed", range(5))
def test_held_out_cells_of_a_rank_one_table(seed):
    rng = np.random.default_rng(seed)
    train, test = hold_out(rng, noisy_rank_one(rng) + additive(rng, (12, 9, 7), 2, 0.5), 0.15)
    assert InteractionRegressor().fit(*train).score(*test) > 0.98
    assert InteractionRegressor("none").fit(*train).score(*test) < 0.5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Found unknown levels")
@pytest.mark.parametrize(
    "shape, share, rank, least",
    [
        ((12, 9, 7), 0.15, 4, 0.98),
        ((12, 9, 7), 0.15, 6, 0.98),
        ((12, 9, 7), 0.7, 1, 0.98),
        ((12, 9, 7), 0.7, 4, 0.9),
        ((12, 9, 7), 0.92, 2, None),
        ((15, 10), 0.3, 5, 0.5),
        ((15, 10), 0.65, 3, None),
    ],
)
def test_sparse_tables_and_high_ranks_do_not_blow_up(rng, shape, share, rank, least):
    for _ in range(3):
        table = noisy_rank_one(rng, shape)
        train, test = hold_out(rng, table, share)
        model = InteractionRegressor(n_components=rank, max_iter=300).fit(*train)
        # Where too few cells are left to learn the term, it must do no great harm.
        harmless = 1 - 1.5 * (1 - InteractionRegressor("none").fit(*train).score(*test))
        assert model.score(*test) > (least or harmless)
        assert np.abs(model.predict(test[0])).max() < 2 * np.abs(table).max()


def test_ammi_is_the_svd_of_the_residuals(sorghum):
    u, s, vt = np.linalg.svd(centre(sorghum))
    X, y = records(sorghum)
    model = InteractionRegressor(n_components=2).fit(X, y)
    expected = sorghum - centre(sorghum) + u[:, :2] * s[:2] @ vt[:2]
    assert_allclose(model.predict(X), expected.ravel())
    assert_allclose(np.abs(np.diag(model.core_)), s[:2])
    assert_allclose(model.effects_[0,], sorghum.mean(axis=1) - model.grand_mean_)


def test_gold_leaves_the_published_error(gold):
    X, y = records(gold)
    residuals = y - InteractionRegressor().fit(X, y).predict(X)
    assert residuals @ residuals == pytest.approx(55.8258 - 27.9214, abs=1e-4)


def test_none_is_ordinary_least_squares_on_every_row(rng):
    X, y = rng.integers(4, size=(90, 3)), rng.normal(size=90)
    model = InteractionRegressor("none", terms=[(0,), (1, 2)]).fit(X, y)
    assert_allclose(y - model.predict(X), ols_residuals(dummies(X, [(0,), (1, 2)]), y), atol=1e-10)


def product_tables(rng):
    a, b, c = np.ix_(*(3 * unit(rng.normal(size=n)) for n in (7, 6, 5)))
    ab, ac, bc = (
        centre(rng.normal(size=np.broadcast(*pair).shape), axes)
        for pair, axes in [((a, b), (0, 1)), ((a, c), (0, 2)), ((b, c), (1, 2))]
    )
    slopes = unit(rng.normal(size=7))
    mains = 10 + a + b + c
    return {
        "tukey": (mains + 0.4 * (a * b + a * c + b * c), 1, [0.4]),
        "mandel": (mains + slopes[:, None, None] * (b + c), 1, slopes),
        "harter_lum": (mains + ab + 0.4 * a * b * c, 2, [0.4]),
        "marasinghe_boik": (
            mains + ab + ac + bc + 0.3 * a * bc - 0.2 * b * ac + 0.5 * c * ab,
            2,
            [0.3, -0.2, 0.5],
        ),
    }


@pytest.mark.parametrize("interaction", ["tukey", "mandel", "harter_lum", "marasinghe_boik"])
def test_product_models_recover_their_own_tables(rng, interaction):
    table, order, coefficients = product_tables(rng)[interaction]
    train, test = hold_out(rng, table, 0.15)
    model = InteractionRegressor(interaction, order=order).fit(*train)
    assert_allclose(model.predict(test[0]), test[1], atol=1e-6)
    assert_allclose(model.coef_, coefficients, atol=1e-6)


def test_a_product_model_that_runs_away_is_stopped():
    rng, X = np.random.default_rng(6), np.indices((6, 5)).reshape(2, -1).T
    y = 10 + rng.normal(size=30) + rng.normal(size=6)[X[:, 0]] + rng.normal(size=5)[X[:, 1]]
    rows = rng.permutation(30)[:24]
    with pytest.warns(ConvergenceWarning, match="huge values on unobserved cells"):
        model = InteractionRegressor("mandel").fit(X[rows], y[rows])
    assert np.abs(model.predict(X) - y.mean()).max() < 3 * np.abs(y - y.mean()).max()


def test_tukeys_model_is_the_least_squares_one(sorghum):
    def residuals(p):
        a, b = centre(p[2:7])[:, None], centre(p[7:])
        return (sorghum - p[0] - a - b - p[1] * a * b).ravel()

    best = least_squares(residuals, np.r_[25, 0, sorghum.mean(1), sorghum.mean(0)], ftol=1e-14)
    X, y = records(sorghum)
    model = InteractionRegressor("tukey", tol=1e-14).fit(X, y)
    assert_allclose(y - model.predict(X), best.fun, atol=1e-4)


@pytest.mark.parametrize("terms", [terms_up_to(3, 1), [(0, 1), (2,)], terms_up_to(3, 2)])
def test_models_2_3_and_5_of_see_table_13(toxicity, terms):
    X, y = records(toxicity)
    design = dummies(X, terms)
    term = tucker_to_tensor(
        tucker(ols_residuals(design, y).reshape(5, 3, 3), [2, 2, 2], tol=1e-14, n_iter_max=999)
    )
    model = InteractionRegressor(n_components=2, terms=terms).fit(X, y)
    ours, hers = y - model.predict(X), ols_residuals(design, y - term.ravel())
    assert_allclose(design.T @ ours, 0, atol=1e-8)
    # She fits the term to the residuals, which is least squares only at the top order.
    assert ours @ ours <= hers @ hers * (1 + 1e-8)
    assert np.allclose(ours, hers, atol=1e-3) == (len(terms) == 6)


def test_model_4_of_see_table_13(rng):
    shape = (8, 7, 5)
    table = (
        additive(rng, shape) + 6 * rank_one(rng, shape[:2])[..., None] + 9 * rank_one(rng, shape)
    )
    train, test = hold_out(rng, table, 0.2)
    model = InteractionRegressor(order=1, multiplicative_terms=[(0, 1), (0, 1, 2)]).fit(*train)
    assert_allclose(model.predict(test[0]), test[1], atol=1e-6)
    assert [abs(core.item()) for core, _ in model.multiplicative_terms_.values()] == pytest.approx(
        [6, 9]
    )


def test_ammi_with_blocks(rng):
    table = rng.normal(size=(6, 5, 3))
    X, y = records(table)
    model = InteractionRegressor(order=1, multiplicative_terms=[(0, 1)]).fit(X, y)
    assert abs(model.core_.item()) == pytest.approx(np.linalg.norm(centre(table.mean(axis=2)), 2))


def test_the_rank_is_found_by_search_and_by_test(rng):
    table = additive(rng, (14, 12)) + centre(rng.normal(size=(14, 2)) @ rng.normal(size=(2, 12)))
    X, y = records(table + 0.1 * rng.normal(size=table.shape))
    folds = KFold(6, shuffle=True, random_state=0)
    search = GridSearchCV(InteractionRegressor(), {"n_components": [0, 1, 2]}, cv=folds).fit(X, y)
    assert search.best_params_ == {"n_components": 2} and search.best_score_ > 0.98
    for rows in slice(None), np.arange(len(y)) % 11 > 0:
        assert InteractionRegressor(n_components="auto").fit(X[rows], y[rows]).n_components_ == 2


def test_sparse_records_need_no_grid(rng):
    scores = rng.normal(size=(2, 1500))
    X = rng.integers(1500, size=(40_000, 2))  # of two million cells
    y = X[:, 0] / 500 + scores[0, X[:, 0]] * scores[1, X[:, 1]] + rng.normal(size=len(X)) / 20
    model = InteractionRegressor(tol=1e-4).fit(X[2000:], y[2000:])
    assert model.score(X[:2000], y[:2000]) > 0.98


def test_a_product_of_uncentred_scores_is_recovered(rng):
    table = additive(rng, (9, 8, 7)) + outer(*(rng.normal(0.3, size=n) for n in (9, 8, 7)))
    train, test = hold_out(rng, table, 0.5)
    model = InteractionRegressor(order=1).fit(*train)
    assert_allclose(model.predict(test[0]), test[1], atol=1e-6)


@pytest.mark.parametrize("interaction", ["none", "tukey", "mandel", "multiplicative"])
def test_an_unknown_level_is_the_average_level(sorghum, interaction):
    X, y = records(sorghum)
    model = InteractionRegressor(interaction).fit(X, y)
    with pytest.warns(DesignWarning, match="99 in factor 0"):
        predicted = model.predict([[99, 2]])
    assert predicted == pytest.approx(model.predict(X[X[:, 1] == 2]).mean())
    with pytest.raises(ValueError, match="unknown levels"):
        model.set_params(handle_unknown="error").predict([[99, 2]])


@pytest.mark.parametrize("interaction", ["tukey", "multiplicative"])
def test_stopping_early_warns(sorghum, interaction):
    X, y = records(sorghum)
    with pytest.warns(ConvergenceWarning, match="After 1 sweeps"):
        InteractionRegressor(interaction, max_iter=1).fit(X[1:], y[1:])


@pytest.mark.parametrize(
    "params, message",
    [
        ({"n_components": 4}, "more than the table holds.*at most 3"),
        ({"n_components": (2, 3)}, "impossible"),
        ({"n_components": -1}, "at least 0"),
        ({"n_components": "best"}, "n_components must be"),
        ({"interaction": "ammi"}, "interaction must be one of"),
        ({"interaction": "marasinghe_boik"}, "two-factor terms"),
        ({"multiplicative_terms": [(0,)]}, "two or more factors"),
    ],
)
def test_bad_arguments(sorghum, params, message):
    with pytest.raises(ValueError, match=message):
        InteractionRegressor(**params).fit(*records(sorghum))


@pytest.mark.parametrize("interaction", ["tukey", "mandel"])
def test_weights_equal_repeated_rows_beside_a_covariate(rng, interaction):
    a, b = np.indices((6, 5)).reshape(2, -1)
    x = a + rng.normal(size=30)
    X, y = np.c_[a, b, x], a + b + a * b / 2 + 2 * x + rng.normal(size=30) / 10
    counts, model = np.where(x > 3, 10, 1), InteractionRegressor(interaction, covariates=[2])
    weighted = model.fit(X, y, sample_weight=counts).predict(X)
    repeated = model.fit(X.repeat(counts, axis=0), y.repeat(counts)).predict(X)
    assert_allclose(weighted, repeated, atol=1e-4)
