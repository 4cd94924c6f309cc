"""The permutation test's fast paths, splits, parameters and workers."""

import warnings
from itertools import chain

import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config, metrics
from sklearn import model_selection as selection
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression, r_regression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import skadditive as sa
from skadditive import conditional_permutation_test as permute
from skadditive._evaluation import introspection, permutation, refits
from skadditive._evaluation.null import Shuffler


@pytest.fixture
def study(rng):
    site, age = np.arange(60) % 2, rng.normal(size=60)
    X = rng.normal(size=(60, 6)) + age[:, None]
    return X, X[:, 0] + site + rng.normal(size=60), site, age


@pytest.fixture
def drawn(monkeypatch):
    """Collects the targets that are scored, and the kind of object that scores them."""
    seen, score = {"targets": [], "paths": set()}, permutation._score_draws

    def spy(refits, targets, runner):
        seen["targets"] += list(targets)
        seen["paths"].add(refits)
        return score(refits, targets, runner)

    monkeypatch.setattr(permutation, "_score_draws", spy)
    return seen


def scaled(*later):
    return make_pipeline(StandardScaler(), *later)


WEIGHTS = np.linspace(0.2, 3, 60)
BOTH = {"ridge__sample_weight": WEIGHTS, "standardscaler__sample_weight": WEIGHTS[::-1]}
SHARED = [
    (scaled(Ridge()), 0, "r2", None),
    (scaled(Ridge()), 0, "neg_mean_absolute_error", BOTH),
    (Ridge(fit_intercept=False, solver="svd"), 0, "neg_root_mean_squared_error", None),
    (LinearRegression(), 0, "neg_mean_squared_error", {"sample_weight": WEIGHTS}),
    (KernelRidge(kernel="rbf"), 0, "explained_variance", {"sample_weight": WEIGHTS}),
    (RidgeClassifier(), 2, "accuracy", {"sample_weight": WEIGHTS}),
    (scaled(PCA(3), RidgeClassifier()), 2, "roc_auc", None),
    (RidgeClassifier(), 2, "average_precision", None),
    (RidgeClassifier(), 3, "balanced_accuracy", None),
    (RidgeClassifier(), 3, metrics.make_scorer(metrics.cohen_kappa_score), None),
    (scaled(SelectKBest(f_regression, k=2), Ridge()), 0, "r2", BOTH),
]
REFITTED = [
    (scaled(LogisticRegression(solver="liblinear")), 2, "neg_log_loss", None),
    (scaled(SelectKBest(r_regression, k=2), Ridge()), 0, "r2", BOTH),
    (
        scaled(Ridge()),
        0,
        lambda model, X, y: X[0, 0] * model[0].scale_[0] + model.score(X, y),
        None,
    ),
    (scaled(Ridge(positive=True)), 0, "r2", None),
    (RidgeClassifier(class_weight="balanced"), 2, "accuracy", None),
    (type("Own", (Ridge,), {})(), 0, "r2", None),
    (
        make_pipeline(sa.Tucker3Decomposer(2, table_shape=(2, 3)), GaussianNB()),
        2,
        "accuracy",
        None,
    ),
]


@pytest.mark.parametrize("case", SHARED + REFITTED, ids=range(len(SHARED + REFITTED)))
def test_each_path_gives_the_scores_of_plain_refits(study, drawn, case):
    (X, y, site, age), (model, n_classes, scoring, params) = study, case
    y = np.argsort(np.argsort(y)) * n_classes // 60 if n_classes else y
    options = {"cv": selection.KFold(3), "scoring": scoring, "params": params}
    result = permute(model, X, y, factors=site, covariates=age, n_resamples=3, **options)
    plain = [selection.cross_val_score(model, X, t, **options) for t in (y, *drawn["targets"])]
    assert_allclose([result.statistic, *result.null_distribution], np.mean(plain, 1), atol=1e-8)
    assert {isinstance(path, refits.SharedRefits) for path in drawn["paths"]} == {case in SHARED}


@pytest.mark.parametrize("convert", [np.float32, sparse.csr_array])
def test_other_features_are_refitted(study, drawn, convert):
    permute(Ridge(), convert(study[0]), study[1], n_resamples=2)
    assert not any(isinstance(path, refits.SharedRefits) for path in drawn["paths"])


def test_a_draw_whose_training_rows_lack_a_class_is_refitted(study, drawn):
    X, y, cv = study[0], np.r_[2, np.arange(58) % 2, 2], selection.KFold(2)
    result = permute(
        RidgeClassifier(), X, y, cv=cv, scoring="accuracy", n_resamples=12, random_state=0
    )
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
        assert (
            introspection.count_steps_without_target(scaled(step, PCA(), Ridge()), {}) == expected
        )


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
        return isinstance(*drawn["paths"], refits.SharedRefits)

    listed = list(selection.StratifiedKFold(4).split(X, y))
    for cv in selection.StratifiedKFold(4), listed:
        assert keeps(cv, factors=np.arange(200) % 2)
        assert all(t[rows].sum() == y[rows].sum() for t in drawn["targets"] for _, rows in listed)
    assert keeps(4, covariates=age)
    assert keeps(4, np.argsort(age), covariates=np.sort(age))
    assert not keeps(selection.StratifiedKFold(4), np.argsort(age), covariates=np.sort(age))
    assert not keeps(4, factors=np.arange(200) % 40)
    assert not keeps(selection.RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0))


@pytest.mark.parametrize(
    "model, scoring, metric, method",
    [
        (RidgeClassifier(), "matthews_corrcoef", metrics.matthews_corrcoef, "predict"),
        (RidgeClassifier(), "roc_auc", metrics.roc_auc_score, "decision_function"),
        (LogisticRegression(), "f1", metrics.f1_score, "predict"),
        (RidgeClassifier(), metrics.get_scorer("f1"), metrics.f1_score, "predict"),
        (Ridge(), "r2", metrics.r2_score, "predict"),
    ],
)
def test_folds_that_are_too_small_are_pooled(study, drawn, model, scoring, metric, method):
    X, y, cv = study[0][:14], study[1][:14], selection.LeaveOneOut()
    y = 1 * (y > np.median(y)) if is_classifier(model) else y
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
    result = permute(scaled(search), X, y, groups=subject, cv=cv, scoring="r2", n_resamples=1)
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
    monkeypatch.setattr(permutation, "_SHARED_NUMBERS_PER_BLOCK", 6000)
    monkeypatch.setattr(
        permutation, "_score_draws", lambda _, t, __: sizes.append(len(t)) or -np.abs(t[:, 0])
    )
    result = permute(Ridge(), *study[:2], n_resamples=2000)
    assert_array_equal([max(sizes), sum(sizes), len(result.null_distribution)], [100, 2000, 2000])


def test_a_step_that_works_in_place_is_run_once(rng):
    X = rng.normal(70, 10, (60, 2))
    y, given = X[:, 0] + rng.normal(0, 5, 60) > 70, X.copy()
    for scoring in None, "neg_log_loss":
        in_place, copying = (
            permute(
                make_pipeline(SelectKBest(k=2), StandardScaler(copy=copy), LogisticRegression()),
                X,
                y,
                cv=2,
                scoring=scoring,
                n_resamples=2,
                random_state=0,
            )
            for copy in (False, True)
        )
        assert in_place.statistic == copying.statistic
        assert_array_equal(in_place.null_distribution, copying.null_distribution)
    assert_array_equal(X, given)


def test_a_pooled_scorer_is_answered_only_for_the_rows_that_it_was_given(study):
    def on(rows):
        return lambda model, X, y: model.predict(rows(X)) @ y if len(y) > 1 else np.nan

    X, y, cv = study[0][:12], study[1][:12], selection.LeaveOneOut()
    result = permute(Ridge(), X, y, cv=cv, scoring=on(lambda X: X), n_resamples=1)
    assert_allclose(result.statistic, selection.cross_val_predict(Ridge(), X, y, cv=cv) @ y)
    with pytest.raises(ValueError, match="cannot be pooled"):
        permute(Ridge(), X, y, cv=cv, scoring=on(lambda X: X[::-1]), n_resamples=1)


@pytest.mark.parametrize("name", ["groups", "subject"])
def test_routed_groups_reach_the_splitter_and_the_shuffle(study, drawn, name):
    X, subject = study[0], np.arange(60) % 20
    with config_context(enable_metadata_routing=True):
        cv = selection.GroupKFold(4).set_split_request(groups=name)
        options = {"cv": cv, "scoring": "r2", "params": {name: subject}}
        expected = selection.cross_val_score(Ridge(), X, np.sin(subject), **options).mean()
        result = permute(Ridge(), X, np.sin(subject), n_resamples=1, **options)
    assert_allclose(result.statistic, expected)
    assert_array_equal(drawn["targets"][0], drawn["targets"][0][subject])


def test_a_pipeline_scores_the_test_of_additivity_under_routing(study):
    model, table = make_pipeline(sa.NonadditivityTest(method="tukey")), study[0][:8]
    expected = model.fit(table).score(table)
    with config_context(enable_metadata_routing=True):
        assert model.fit(table).score(table) == expected


@pytest.mark.filterwarnings("ignore:This score cannot answer", "ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("seed", range(40))
def test_the_data_score_as_a_draw_does_on_every_path_and_in_any_units(seed, monkeypatch):
    """The first draw is made to be the data. The rest must equal those of plain refits."""
    rng, n_classes = np.random.default_rng(seed), [0, 2, 3, 0, 2][seed % 5]

    def pick(*options):
        return options[rng.integers(len(options))]

    X, (age, y) = rng.normal(size=(36, 3)), rng.normal(size=(2, 36))
    X = pick(X, X.round()) * pick(1e-12, 1e-8, 1e-4, 1, 1e6) + pick(0, 0, 1e3, 1e9)
    if n_classes:
        y, kind = np.argsort(y) % n_classes, RidgeClassifier
        named = "accuracy", "f1_macro", "roc_auc" if n_classes == 2 else "balanced_accuracy"
    else:
        y, kind = (y + pick(0, 1e4, 1e11)) * pick(1e-30, 1, 1e30), pick(Ridge, LinearRegression)
        named = "r2", "neg_mean_absolute_error", "explained_variance"
    head = pick([], [], [StandardScaler()])
    options = {
        "scoring": pick(None, None, None, *named),
        "cv": pick(
            selection.KFold(2),
            selection.KFold(3),
            2,
            selection.ShuffleSplit(2, test_size=15, random_state=0),
        ),
        "groups": np.arange(36),
        "n_resamples": pick(3, 25),
        "random_state": seed,
    } | pick({}, {"factors": age > 0}, {"covariates": age * pick(1e-9, 1e9)})
    orders = Shuffler.orders
    monkeypatch.setattr(Shuffler, "orders", lambda *given: chain([np.arange(36)], orders(*given)))
    fast = permute(make_pipeline(*head, kind()), X, y, **options)
    own = make_pipeline(*head, type("Own", (kind,), {})())
    slow = permute(own, X, y, **options | {"n_resamples": 3})
    assert fast.statistic == slow.statistic
    assert_allclose(slow.null_distribution[0], slow.statistic, rtol=1e-12)
    assert_allclose(fast.null_distribution[0], fast.statistic, rtol=1e-8)
    assert_allclose(fast.null_distribution[:3], slow.null_distribution, rtol=1e-5)
