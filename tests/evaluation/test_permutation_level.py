"""What keeps the permutation test's level: its columns, its guard, its units and its caveats."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn import metrics
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_predict
from test_permutation import Reader, on_all_rows

from skadditive import conditional_permutation_test as permute
from skadditive._confounds.bases import span_of
from skadditive._confounds.likeness import find_repeats
from skadditive._confounds.values import ConfoundValues
from skadditive._evaluation import null
from skadditive._evaluation.selection import Steps, candidates_of, choose_columns
from skadditive._evaluation.units import find_units

QUICK = {"cv": 3, "n_resamples": 19, "random_state": 0}


def test_columns_are_chosen_as_by_refitting_with_each_candidate(rng):
    Z, (site, sex) = rng.normal(size=(3, 90)), rng.integers([[4], [2]], size=(2, 90))
    y = Z[0] * Z[1] + 2 * (site == 1) * Z[2] + 2 * (site == 2) * sex + 0.3 * rng.normal(size=90)
    families = list(candidates_of(ConfoundValues({0: site, 1: sex}, dict(enumerate(Z))), True))
    every = [(f.column(j), f.least_gain) for f in families for j in range(f.times(y[None]).size)]
    chosen = choose_columns(span_of([site, sex], Z, 90), families, y[None], 90)

    def left(columns):
        return ((y - columns @ np.linalg.lstsq(columns, y, rcond=1e-9)[0]) ** 2).sum()

    def left_by_those_that_gain(design):
        df, before = 90 - design.shape[1], left(design)
        after = [(left(np.c_[design, column]), least) for column, least in every]
        return [rest for rest, least in after if df * np.log(before / rest) >= least]

    design = np.c_[np.eye(4)[site], sex, Z.T]
    assert len(chosen) >= 3
    for family, place in chosen:
        best = min(left_by_those_that_gain(design))
        design = np.c_[design, families[family].column(place)]
        assert_allclose(left(design), best)
    assert not left_by_those_that_gain(design)


def test_all_steps_at_once_are_their_columns(rng):
    age, site, rows = rng.integers(15, size=60) * 1.0, rng.integers(3, size=60), np.arange(5, 50)
    whole, span = Steps(age), span_of([site[rows]], rng.normal(size=(2, 45)), 45)
    columns = np.array([whole.column(j)[rows] for j in range(len(whole.edges))])
    expected = columns.sum(axis=1), (span.residuals(columns) ** 2).sum(axis=1)
    assert_allclose(whole.take(rows).squares(span), expected, atol=1e-9)


def test_a_sharp_step_leaves_no_row_on_its_wrong_side(rng):
    age = rng.uniform(20, 80, 1000)
    y, span = 3 * (age > 65) + 0.5 * rng.normal(size=1000), span_of([], [age], 1000)
    choose_columns(span, [*candidates_of(ConfoundValues({}, {0: age}), True)], y[None], 1000)
    assert_allclose(span.residuals(1.0 * (age > 65)[None]), 0, atol=1e-9)


def test_a_link_inside_groups_that_trade_classes_gets_a_caveat(rng):
    groups, X = np.arange(180) // 6, rng.normal(size=(180, 1))
    options = {"groups": groups, "shuffle": "between", **QUICK}
    y = X[:, 0] + rng.normal(size=30)[groups] > 0
    result = permute(RidgeClassifier(), X, y, **options)
    assert "inside the groups" in result.caveats[0] and "By chance" in str(result)
    assert not permute(RidgeClassifier(), rng.normal(size=(180, 1)), y, **options).caveats


@pytest.mark.parametrize("name", ["root_mean_squared", "median_absolute", "max"])
def test_single_rows_do_not_turn_a_score_into_the_mean_error(rng, name):
    X, y, cv = rng.normal(size=(12, 1)), rng.normal(size=12), KFold(12)
    expected = getattr(metrics, f"{name}_error")(y, cross_val_predict(Ridge(), X, y, cv=cv))
    result = permute(Ridge(), X, y, cv=cv, scoring=f"neg_{name}_error", n_resamples=3)
    assert_allclose(result.statistic, -expected)


def test_the_guard_is_the_studentised_covariance_of_residuals(rng, monkeypatch):
    monkeypatch.setattr(null, "choose_columns", lambda *_: [])
    age, X = rng.normal(size=90), rng.normal(size=(90, 2))
    y, design = age + rng.normal(size=90), np.c_[age, np.eye(3)[np.arange(90) // 30]]
    predicted = cross_val_predict(Ridge(), X, y, cv=3)
    e, r = (sm.OLS(values, design).fit() for values in (y, predicted))
    products, leverages = e.resid * r.resid, e.get_influence().hat_matrix_diag
    expected = stats.norm.sf(products.sum() / np.sqrt(np.sum(products**2 / (1 - leverages))))

    def only_the_data_score(model, X, target):
        return float(
            np.isin(target, y).all() and any((target == part).all() for part in np.split(y, 3))
        )

    result = permute(Ridge(), X, y, covariates=age, scoring=only_the_data_score, **QUICK)
    assert_allclose(result.pvalue, expected)
    assert expected > 0.05 and "guard's" in str(result)


@pytest.mark.parametrize("tie", ["product", "slopes"])
def test_ties_beyond_a_sum_of_curves_are_allowed_for(rng, tie):
    def pvalue(effect):
        Z, site, own = rng.normal(size=(150, 4)), rng.integers(5, size=150), rng.normal(size=150)
        mean = Z[:, 0] * (1.5 * Z[:, 1] if tie == "product" else site - 2)
        X = (mean + effect * own)[:, None] + rng.normal(size=(150, 3))
        return permute(Ridge(), X, mean + own, factors=site, covariates=Z, **QUICK).pvalue

    assert sum(pvalue(0) <= 0.05 for _ in range(8)) <= 1
    assert pvalue(1) == 0.05


def test_rows_that_are_never_tested_and_any_units_are_taken(rng):
    age, own = rng.normal(size=(2, 150))
    X, y = (age**2 + own)[:, None] + rng.normal(size=(150, 2)), age**2 + own
    options = QUICK | {"cv": TimeSeriesSplit(2)}
    plain = permute(Ridge(), X, y, covariates=age, **options)
    moved = permute(Ridge(), X, y * 2.0**-300, covariates=age * 2.0**500, **options)
    assert plain.pvalue == moved.pvalue == 0.05
    assert_allclose(plain.null_distribution, moved.null_distribution, atol=1e-8)


def test_groups_trade_their_means_or_all_their_values(rng):
    groups = rng.permutation(np.repeat(np.arange(6), [2, 2, 2, 3, 3, 3]))
    order, y = np.array([[1, 2, 0, 4, 5, 3]]), rng.normal(size=15)
    means = np.bincount(groups, y) / np.bincount(groups)
    drawn = find_units(y, False, groups, "between").targets(order)[0]
    assert_allclose(drawn - means[order[0]][groups], y - means[groups])
    for bounded, has_classes in (
        (rng.poisson(2.0, 15) * 1.0, False),
        (rng.integers(3, size=15), True),
    ):
        units = find_units(bounded, has_classes, groups, "between")
        drawn = units.targets(order)[0]
        assert_array_equal(*units.bounds.values(), [2, 2, 2, 3, 3, 3])
        for group, giver in enumerate(order[0]):
            assert_array_equal(drawn[groups == group], bounded[groups == giver])


def test_a_trait_of_subjects_is_found_between_them_and_the_default_says_so(rng):
    subject = np.arange(120) // 2
    trait = rng.normal(size=60)[subject]
    X, y = trait[:, None] + rng.normal(size=(60, 3))[subject], trait + 0.3 * rng.normal(size=120)
    results = {
        way: permute(Ridge(), X, y, groups=subject, shuffle=way, **QUICK)
        for way in ("auto", "within", "between")
    }
    assert [result.pvalue <= 0.05 for result in results.values()] == [False, False, True]
    assert [len(result.caveats) for result in results.values()] == [1, 0, 0]
    assert "shuffle='between'" in results["auto"].caveats[0]


@pytest.mark.parametrize(
    "y, options, message",
    [
        (np.arange(60) // 30, {"shuffle": "within"}, "shuffle='between'"),
        (np.arange(60) % 3, {"shuffle": "between"}, "shuffle='within'"),
        (np.arange(60) > 0, {"shuffle": "between", "groups": None}, "needs groups"),
        (np.arange(60) % 2, {"shuffle": "across"}, "shuffle must be one of"),
        (np.arange(60) % 2, {"params": [1]}, "params must be a dict"),
        (
            np.arange(60) % 2,
            {"shuffle": "between", "groups": np.sqrt(np.arange(60)).astype(int) ** 2 % 49},
            "one value of y",
        ),
    ],
)
def test_a_shuffle_that_cannot_work_names_the_way_out(rng, y, options, message):
    with pytest.raises(ValueError, match=message):
        options = QUICK | {"groups": np.arange(60) // 3} | options
        permute(RidgeClassifier(), rng.normal(size=(60, 2)), y, **options)


def test_a_series_gets_a_caveat_and_sorted_rows_do_not(rng):
    values = signal.lfilter([1], [1, -0.9], rng.normal(size=(300, 4)), axis=0)
    X, y, blocks = values[:, 1:], values[:, 0], np.arange(300) // 30
    assert "series" in permute(Ridge(), X, y, **QUICK).caveats[0]
    assert not permute(Ridge(), X, y, groups=blocks, shuffle="between", **QUICK).caveats
    age, own = rng.normal(size=(2, 300))
    X, y = np.tanh(2 * (age + own))[:, None] + 0.2 * rng.normal(size=(300, 3)), age + own
    for rows in np.argsort(y), np.argsort(age):
        options = QUICK | {"cv": KFold(3, shuffle=True, random_state=0), "covariates": age[rows]}
        assert not permute(Ridge(), X[rows], y[rows], **options).caveats


def test_subjects_in_any_order_get_a_caveat_until_they_are_declared(rng):
    subject = rng.permutation(120) // 3
    X, y = rng.normal(size=(40, 40))[subject] + 0.6 * rng.normal(size=(120, 40)), np.sin(subject)
    assert "subjects as groups" in permute(Ridge(), X, y, **QUICK).caveats[0]
    assert not permute(Ridge(), X, y, groups=subject, **QUICK).caveats
    assert not permute(Ridge(), X, rng.normal(size=120), **QUICK).caveats


@pytest.mark.parametrize("width", [1, 3, 30, 600])
def test_independent_rows_are_no_repeats_whatever_their_shape(rng, width):
    noise = rng.normal(size=(width, 150))
    clusters = noise + 3 * rng.normal(size=(width, 3))[:, np.arange(150) % 3]
    shared = noise + rng.normal(size=(width, 4)) @ rng.normal(size=(4, 150))
    for rows in noise, noise > 0, noise * rng.lognormal(size=150), np.exp(noise), clusters, shared:
        assert not find_repeats(stats.zscore(rows * 1.0, axis=1)).size


def test_weights_made_from_y_and_a_model_without_predictions_get_caveats(rng):
    X, y = rng.normal(size=(100, 2)), rng.random(100) < 0.3
    for weights, count in (np.where(y, 2.0, 1.0), 1), (rng.random(100), 0):
        result = permute(RidgeClassifier(), X, y, params={"sample_weight": weights}, **QUICK)
        assert len(result.caveats) == count
    result = on_all_rows(Reader(), X[:, 0], y * 1.0, covariates=X[:, 1], n_resamples=3)
    assert "no predictions" in result.caveats[0] and "Caveat" in str(result)
