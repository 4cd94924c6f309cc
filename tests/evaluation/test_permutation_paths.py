"""The permutation test's fast paths, splits, parameters and workers."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config, metrics
from sklearn import model_selection as selection
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import skadditive as sa
from skadditive import conditional_permutation_test as permute
from skadditive._evaluation import linear, permutation, steps


@pytest.fixture
def study(rng):
    site, age = np.arange(60) % 2, rng.normal(size=60)
    X = rng.normal(size=(60, 6)) + age[:, None]
    return X, X[:, 0] + site + rng.normal(size=60), site, age


@pytest.fixture
def drawn(monkeypatch):
    """Collects the targets that are scored, and the kind of object that scores them."""
    seen, score = {"targets": [], "paths": set()}, permutation._score_draws

    def spy(refits, prefer, targets, runner):
        seen["targets"] += list(targets)
        seen["paths"].add(refits)
        return score(refits, prefer, targets, runner)

    monkeypatch.setattr(permutation, "_score_draws", spy)
    return seen


def scaled(*later):
    return make_pipeline(StandardScaler(), *later)


WEIGHTS = np.linspace(0.2, 3, 60)
BOTH = {"ridge__sample_weight": WEIGHTS, "standardscaler__sample_weight": WEIGHTS[::-1]}
LINEAR = [
    (scaled(Ridge()), 0, None, None),
    (scaled(Ridge()), 0, "neg_mean_absolute_error", BOTH),
    (Ridge(fit_intercept=False, solver="svd"), 0, "neg_root_mean_squared_error", None),
    (LinearRegression(), 0, "neg_mean_squared_error", {"sample_weight": WEIGHTS}),
    (KernelRidge(kernel="rbf"), 0, "explained_variance", {"sample_weight": WEIGHTS}),
    (RidgeClassifier(), 2, None, {"sample_weight": WEIGHTS}),
    (scaled(PCA(3), RidgeClassifier()), 2, "roc_auc", None),
    (RidgeClassifier(), 2, "average_precision", None),
    (RidgeClassifier(), 3, "balanced_accuracy", None),
    (RidgeClassifier(), 3, metrics.make_scorer(metrics.cohen_kappa_score), None),
]
REFITTED = [
    (scaled(PCA(3), LogisticRegression()), 2, "neg_log_loss", None),
    (scaled(SelectKBest(f_regression, k=2), Ridge()), 0, None, BOTH),
    (
        scaled(Ridge()),
        0,
        lambda model, X, y: X[0, 0] * model[0].scale_[0] + model.score(X, y),
        None,
    ),
    (scaled(Ridge(positive=True)), 0, None, None),
    (RidgeClassifier(class_weight="balanced"), 2, None, None),
    (type("Own", (Ridge,), {})(), 0, None, None),
    (
        make_pipeline(sa.Tucker3Decomposer(2, table_shape=(2, 3)), LogisticRegression()),
        2,
        None,
        None,
    ),
]


@pytest.mark.parametrize("case", LINEAR + REFITTED, ids=range(len(LINEAR + REFITTED)))
def test_each_path_gives_the_scores_of_plain_refits(study, drawn, case):
    (X, y, site, age), (model, n_classes, scoring, params) = study, case
    y = np.argsort(np.argsort(y)) * n_classes // 60 if n_classes else y
    options = {"cv": selection.KFold(3), "scoring": scoring, "params": params}
    # With 40 training rows, 5 draws are fitted as targets, and 50 by way of the identity.
    for n_draws in (5, 50) if case in LINEAR else (3,):
        drawn["targets"].clear()
        result = permute(model, X, y, factors=site, covariates=age, n_resamples=n_draws, **options)
        targets = y, *drawn["targets"][:3]
        plain = [selection.cross_val_score(model, X, t, **options).mean() for t in targets]
        assert_allclose([result.statistic, *result.null_distribution[:3]], plain, atol=1e-8)
    assert {isinstance(path, linear.LinearRefits) for path in drawn["paths"]} == {case in LINEAR}


@pytest.mark.parametrize("convert", [np.float32, sparse.csr_array])
def test_other_features_are_refitted(study, drawn, convert):
    permute(Ridge(), convert(study[0]), study[1], n_resamples=2)
    assert not any(isinstance(path, linear.LinearRefits) for path in drawn["paths"])


def test_a_draw_whose_training_rows_lack_a_class_is_refitted(study, drawn):
    X, y, cv = study[0], np.r_[2, np.arange(58) % 2, 2], selection.KFold(2)
    result = permute(RidgeClassifier(), X, y, cv=cv, n_resamples=12, random_state=0)
    assert any(np.ptp(np.flatnonzero(t == 2) // 30) == 0 for t in drawn["targets"])
    plain = [selection.cross_val_score(RidgeClassifier(), X, t, cv=cv) for t in drawn["targets"]]
    assert_allclose(result.null_distribution, np.mean(plain, axis=1))


def test_a_seed_gives_the_same_draws_on_every_path_and_for_any_number(study):
    X, y, _, age = study
    fast = permute(Ridge(), X, y, covariates=age, cv=2, n_resamples=30, random_state=0)
    own = type("Own", (Ridge,), {})()
    slow = permute(own, X, y, covariates=age, cv=2, n_resamples=9, random_state=0)
    assert_allclose(fast.null_distribution[:9], slow.null_distribution, atol=1e-8)


def test_only_steps_that_are_known_to_ignore_y_are_fitted_once():
    remove, own = (
        sa.AdditiveResidualizer(factors=[0]),
        type("StandardScaler", (StandardScaler,), {}),
    )
    keep = clone(remove).set_params(preserve_target=True)
    for step, expected in [
        (remove, 3),
        (make_column_transformer((PCA(), [0]), remainder="passthrough"), 3),
        (keep, 1),
        (own(), 1),
        (SelectKBest(), 1),
        (sa.NonadditivityTest(), 1),
        (make_column_transformer((PCA(), [0]), remainder=SelectKBest()), 1),
        (make_pipeline(PCA(), keep), 1),
    ]:
        assert steps.count_steps_without_target(scaled(step, PCA(), Ridge()), {}) == expected


def test_routed_weights_reach_the_steps_and_the_scorer(study, drawn):
    X, y, site, _ = study
    with config_context(enable_metadata_routing=True):
        first, last = (s.set_fit_request(sample_weight=True) for s in (StandardScaler(), Ridge()))
        for weighs in True, False:
            scoring = metrics.get_scorer("r2").set_score_request(sample_weight=weighs)
            model = Pipeline([("first", first), ("last", last)])
            options = {"cv": 3, "scoring": scoring, "params": {"sample_weight": WEIGHTS}}
            result = permute(model, X, y, factors=site, n_resamples=1, **options)
            targets = y, drawn["targets"][-1]
            plain = [selection.cross_val_score(model, X, t, **options).mean() for t in targets]
            assert_allclose([result.statistic, *result.null_distribution], plain, atol=1e-8)


def test_stratified_splits_are_kept_only_where_y_can_still_move(rng, drawn):
    age = rng.normal(size=200)
    X, y = rng.normal(size=(200, 2)), age + rng.normal(size=200) > 0

    def keeps(cv, rows=slice(None), **confounds):
        drawn["paths"].clear(), drawn["targets"].clear()
        permute(
            RidgeClassifier(), X[rows], y[rows], cv=cv, n_resamples=3, random_state=0, **confounds
        )
        return isinstance(*drawn["paths"], linear.LinearRefits)

    listed = list(selection.StratifiedKFold(4).split(X, y))
    for cv in 4, listed:
        assert keeps(cv, factors=np.arange(200) % 2)
        assert all(t[rows].sum() == y[rows].sum() for t in drawn["targets"] for _, rows in listed)
    assert keeps(4, covariates=age)
    assert not keeps(4, np.argsort(age), covariates=np.sort(age))
    assert not keeps(4, factors=np.arange(200) % 40)
    assert not keeps(selection.RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0))


@pytest.mark.parametrize(
    "model, scoring, metric, method",
    [
        (RidgeClassifier(), "matthews_corrcoef", metrics.matthews_corrcoef, "predict"),
        (RidgeClassifier(), "roc_auc", metrics.roc_auc_score, "decision_function"),
        (LogisticRegression(), "f1", metrics.f1_score, "predict"),
        (Ridge(), None, metrics.r2_score, "predict"),
    ],
)
def test_folds_that_are_too_small_are_pooled(study, drawn, model, scoring, metric, method):
    X, y, cv = study[0][:14], study[1][:14], selection.LeaveOneOut()
    y = 1 * (y > np.median(y)) if scoring else y
    result = permute(model, X, y, cv=cv, scoring=scoring, n_resamples=1, random_state=0)
    targets = y, *drawn["targets"]
    pooled = [
        metric(t, selection.cross_val_predict(model, X, t, cv=cv, method=method)) for t in targets
    ]
    assert_allclose([result.statistic, *result.null_distribution], pooled, atol=1e-8)
    assert "pooled" in str(result)


def test_folds_are_pooled_if_only_the_draws_lack_a_class(study):
    X, y, cv = study[0], np.arange(60) % 2, selection.KFold(15)
    result = permute(
        RidgeClassifier(), X, y, cv=cv, scoring="roc_auc", n_resamples=9, random_state=0
    )
    said = selection.cross_val_predict(RidgeClassifier(), X, y, cv=cv, method="decision_function")
    assert_allclose(result.statistic, metrics.roc_auc_score(y, said))


def test_an_error_per_row_is_never_pooled(study):
    groups = np.sqrt(np.arange(60)).astype(int)
    options = {"cv": selection.LeaveOneGroupOut(), "scoring": "neg_mean_squared_error"}
    X, y = study[0], np.sin(groups)
    expected = selection.cross_val_score(Ridge(), X, y, groups=groups, **options).mean()
    assert_allclose(
        permute(Ridge(), X, y, groups=groups, n_resamples=1, **options).statistic, expected
    )


def test_a_search_gets_the_groups(study):
    X, subject = pd.DataFrame(study[0]), np.arange(60) // 3
    y, cv = np.sin(subject), selection.GroupKFold(2)
    search = selection.GridSearchCV(Ridge(), {"alpha": [1, 30, 1000]}, cv=cv)
    params = {"gridsearchcv__groups": subject}
    expected = selection.cross_val_score(scaled(search), X, y, groups=subject, cv=cv, params=params)
    result = permute(scaled(search), X, y, groups=subject, cv=cv, n_resamples=1)
    assert_allclose(result.statistic, expected.mean())
    assert search.cv is cv


@pytest.mark.xfail(
    sklearn.__version__.startswith("1.6."), reason="It hands no filters to workers.", strict=True
)
def test_processes_get_the_callers_filters_and_settings_and_the_same_draws(study):
    def scoring(model, X, y):
        is_filtered = any(f[1] and f[1].pattern == "marked" for f in warnings.filters)
        return model.score(X, y) + 10 * is_filtered + get_config()["working_memory"]

    (X, y, _, age), options = study, {"cv": 2, "n_resamples": 16, "random_state": 0}
    warnings.filterwarnings("ignore", "marked")
    with config_context(working_memory=100), parallel_config(backend="loky"):
        one, two = (
            permute(scaled(Ridge()), X, y, covariates=age, scoring=scoring, n_jobs=n, **options)
            for n in (1, 2)
        )
    assert_allclose(one.null_distribution, two.null_distribution, rtol=1e-12)
    assert_allclose(two.null_distribution, 110, atol=3)


def test_the_draws_are_scored_in_blocks_of_bounded_size(study, monkeypatch):
    sizes = []
    monkeypatch.setattr(permutation, "_LINEAR_NUMBERS_PER_BLOCK", 6000)
    monkeypatch.setattr(
        linear.LinearRefits, "scores", lambda _, t: sizes.append(len(t)) or -np.ones(len(t))
    )
    result = permute(Ridge(), *study[:2], n_resamples=2000)
    assert_array_equal([max(sizes), sum(sizes), len(result.null_distribution)], [100, 2000, 2000])
