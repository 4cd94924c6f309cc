"""What keeps the permutation test's level: its columns, its guard, its units and its refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn import datasets, metrics
from sklearn.base import BaseEstimator
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit, cross_val_predict
from test_permutation import Reader, on_all_rows

from skadditive import conditional_permutation_test as permute
from skadditive._confounds.bases import span_of
from skadditive._confounds.evidence import find_repeats
from skadditive._evaluation import null
from skadditive._evaluation.assumptions import find_dependence
from skadditive._evaluation.samples import ConfoundValues
from skadditive._evaluation.selection import StepCandidates, candidates_of, choose_columns
from skadditive._evaluation.units import find_units

QUICK = {"cv": 3, "n_resamples": 19, "random_state": 0}
NONE = ConfoundValues({}, {})


def test_columns_are_chosen_as_by_refitting_with_each_candidate(rng):
    Z, (site, sex) = rng.normal(size=(3, 90)), rng.integers([[4], [2]], size=(2, 90))
    y = Z[0] * Z[1] + 2 * (site == 1) * Z[2] + 2 * (site == 2) * sex + 0.3 * rng.normal(size=90)
    families = list(
        candidates_of(ConfoundValues({0: site, 1: sex}, dict(enumerate(Z))), has_steps=True)
    )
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
    whole, span = StepCandidates(age), span_of([site[rows]], rng.normal(size=(2, 45)), 45)
    columns = np.array([whole.column(j)[rows] for j in range(len(whole.edges))])
    expected = columns.sum(axis=1), (span.residuals(columns) ** 2).sum(axis=1)
    assert_allclose(whole.take(rows).squares(span), expected, atol=1e-9)


def test_a_sharp_step_leaves_no_row_on_its_wrong_side(rng):
    age = rng.uniform(20, 80, 1000)
    y, span = 3 * (age > 65) + 0.5 * rng.normal(size=1000), span_of([], [age], 1000)
    choose_columns(
        span, [*candidates_of(ConfoundValues({}, {0: age}), has_steps=True)], y[None], 1000
    )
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
    drawn = find_units(y, False, groups, "between", NONE).targets(order, rng)[0]
    assert_allclose(drawn - means[order[0]][groups], y - means[groups])
    for bounded, has_classes in (
        (rng.poisson(2.0, 15) * 1.0, False),
        (rng.integers(3, size=15), True),
    ):
        units = find_units(bounded, has_classes, groups, "between", NONE)
        drawn = units.targets(order, rng)[0]
        for group, giver in enumerate(order[0]):
            assert_array_equal(drawn[groups == group], bounded[groups == giver])


def test_numbers_trade_their_means_and_flip_their_deviations(rng):
    groups, y = np.repeat(np.arange(8), rng.integers(2, 6, 8)), rng.normal(size=50)
    y, orders = y[: len(groups)], np.array([rng.permutation(8) for _ in range(20)])
    means = np.bincount(groups, y) / np.bincount(groups)
    drawn = find_units(y, False, groups, "auto", NONE).targets(orders, rng)
    signs = (drawn - means[orders][:, groups]) / (y - means[groups])
    assert_allclose(signs, np.sign(signs)[:, np.searchsorted(groups, groups)])
    assert abs(signs.mean()) < 0.3


@pytest.mark.parametrize("link, found", [("between", [1, 0, 1]), ("within", [1, 1, 0])])
def test_the_default_finds_a_link_between_subjects_or_within_them(rng, link, found):
    subject = np.arange(120) // 2
    trait, change = rng.normal(size=60)[subject], np.outer(rng.normal(size=60), [1, -1]).ravel()
    X = (trait if link == "between" else change)[:, None] + 0.3 * rng.normal(size=(60, 1))[subject]
    results = [
        permute(Ridge(), X, trait + change, groups=subject, shuffle=way, **QUICK)
        for way in ("auto", "within", "between")
    ]
    assert [result.pvalue <= 0.05 for result in results] == found


def test_the_text_names_the_confounds_when_groups_move(rng):
    subject, visit = np.indices((40, 4)).reshape(2, -1)
    confounds = {
        "factors": pd.Series(subject % 2, name="sex"),
        "covariates": pd.Series(visit, name="week"),
    }
    X, y = rng.normal(size=(160, 2)), visit + rng.normal(size=160)
    text = str(permute(Ridge(), X, y, groups=subject, **confounds, **QUICK))
    assert all(word in text for word in ("groups", "sex", "week"))


@pytest.mark.parametrize("has_classes", [False, True])
def test_subjects_that_drift_are_not_taken_for_signal(rng, has_classes):
    options = QUICK | {"cv": GroupKFold(3)}

    def pvalue():
        values = rng.normal(size=(30, 6, 4)).cumsum(axis=1).reshape(180, 4)
        rows = np.flatnonzero(rng.random(180) < 0.8)
        model, y = (RidgeClassifier(), values[:, 0] > 0) if has_classes else (Ridge(), values[:, 0])
        return permute(model, values[rows, 1:], y[rows], groups=rows // 6, **options).pvalue

    pvalues = np.array([pvalue() for _ in range(12)])
    assert (pvalues <= 0.05).sum() <= 2 and pvalues.mean() > 0.3


@pytest.mark.parametrize(
    "y, options, message",
    [
        (np.arange(60) // 30, {"shuffle": "within"}, "shuffle='between'"),
        (np.arange(60) % 3, {"shuffle": "between"}, "shuffle='within'"),
        (np.arange(60) > 0, {"shuffle": "between", "groups": None}, "needs groups"),
        (np.arange(60) % 2, {"shuffle": "across"}, "shuffle must be one of"),
        (np.arange(60) % 2, {"params": [1]}, "params must be a dict"),
        (np.arange(60) % 25 < 9, {"groups": np.arange(60) // 15}, "too few"),
    ],
)
def test_a_shuffle_that_cannot_work_names_the_way_out(rng, y, options, message):
    with pytest.raises(ValueError, match=message):
        options = QUICK | {"groups": np.arange(60) // 3} | options
        permute(RidgeClassifier(), rng.normal(size=(60, 2)), y, **options)


def test_a_series_is_refused_and_sorted_rows_are_not(rng):
    values = signal.lfilter([1], [1, -0.9], rng.normal(size=(300, 4)), axis=0)
    X, y, rows = values[:, 1:], values[:, 0], np.arange(300)
    with pytest.raises(ValueError, match=r"series.*groups"):
        permute(Ridge(), X, y, **QUICK)
    for groups in rows // 30, rows:
        assert not permute(Ridge(), X, y, groups=groups, **QUICK).caveats
    assert permute(Ridge(), X, y, groups=rows // 100, shuffle="within", **QUICK).caveats
    age, own = rng.normal(size=(2, 300))
    X, y = np.tanh(2 * (age + own))[:, None] + 0.2 * rng.normal(size=(300, 3)), age + own
    for rows in np.argsort(y), np.argsort(age), np.argsort(X[:, 0]):
        options = QUICK | {"cv": KFold(3, shuffle=True, random_state=0), "covariates": age[rows]}
        assert not permute(Ridge(), X[rows], y[rows], **options).caveats


def test_subjects_in_any_order_are_refused_until_they_are_declared(rng):
    subject = rng.permutation(120) // 3
    X, y = rng.normal(size=(40, 40))[subject] + 0.6 * rng.normal(size=(120, 40)), np.sin(subject)
    with pytest.raises(ValueError, match=r"subject.*groups"):
        permute(Ridge(), X, y, **QUICK)
    assert not permute(Ridge(), X, y, groups=subject, **QUICK).caveats
    assert not permute(Ridge(), X, rng.normal(size=120), **QUICK).caveats


@pytest.mark.parametrize("width", [1, 3, 30, 600])
def test_independent_rows_are_no_repeats_whatever_their_shape(rng, width):
    noise = rng.normal(size=(width, 150))
    clusters = noise + 3 * rng.normal(size=(width, 3))[:, np.arange(150) % 3]
    shared = noise + rng.normal(size=(width, 4)) @ rng.normal(size=(4, 150))
    for rows in noise, noise > 0, noise * rng.lognormal(size=150), np.exp(noise), clusters, shared:
        assert not find_repeats(stats.zscore(rows * 1.0, axis=1)).size


def test_visits_in_the_order_of_their_arm_are_refused(rng):
    arm, y = np.arange(240)[:, None] // 120, rng.normal(size=60).repeat(4) + rng.normal(size=240)
    with pytest.raises(ValueError, match="as groups"):
        permute(Ridge(), arm, y, **QUICK)


def test_a_feature_that_sorts_the_rows_is_found(rng):
    grade = np.arange(300) // 100
    y = rng.random(300) < 0.2 + 0.3 * grade
    result = permute(RidgeClassifier(), grade[:, None], y, **QUICK)
    assert_allclose(result.statistic, metrics.roc_auc_score(y, grade), atol=0.02)
    assert result.pvalue == 0.05


def test_rows_that_meet_on_a_coarse_grid_are_no_subjects(rng):
    for _ in range(8):
        X = np.round(2 * rng.normal(size=(5, 1000)))
        y = X[:3].sum(axis=0) + rng.normal(size=(1, 1000))
        assert find_dependence(X, y, NONE) is None


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits", "diabetes"])
def test_the_toy_data_sets_are_taken_as_they_come(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    model = Ridge() if name == "diabetes" else RidgeClassifier()
    assert permute(model, X, y, **QUICK).pvalue == 0.05


def test_weights_made_from_y_are_refused(rng):
    X, y, noise = rng.normal(size=(100, 2)), *rng.normal(size=(2, 100))
    is_rare = y > np.sort(y)[-7]
    for model, target, weights in [
        (RidgeClassifier(), is_rare, np.where(is_rare, 15, 1)),
        (Ridge(), y, np.exp(-(y**2))),
        (Ridge(), y, np.exp(y + noise)),
    ]:
        with pytest.raises(ValueError, match="follows y"):
            permute(model, X, target, params={"sample_weight": weights}, **QUICK)
        for sound in np.exp(noise), np.ones(100), np.arange(100) + 1:
            assert permute(model, X, target, params={"sample_weight": sound}, **QUICK).pvalue > 0


def test_a_model_without_predictions_needs_a_scorer_and_an_exact_shuffle(rng):
    class Mute(BaseEstimator):
        fit, score = Reader.fit, Reader.score

    x, age = rng.normal(size=(2, 100))
    assert on_all_rows(Mute(), x, x, factors=age > 0, n_resamples=19).pvalue == 0.05
    for options in {"covariates": age}, {"scoring": None}:
        with pytest.raises(ValueError, match="a predict method"):
            on_all_rows(Mute(), x, x, **options)
