"""Last steps that share their work among the draws, against scikit-learn's own refits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectKBest, SelectPercentile, f_regression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier

from skadditive import conditional_permutation_test as permute
from skadditive._evaluation import permutation, refits

N = 72
WEIGHTS = np.linspace(0.2, 3, N)


def tight(**settings):
    return LogisticRegression(solver="newton-cholesky", tol=1e-11, **settings)


def study(rng, n_classes, width=5):
    X = rng.normal(size=(N, width))
    y = X[:, 0] - X[:, 1] + rng.normal(size=N)
    names = np.array(["class 2", "class 10", "class 1"])  # a classifier sorts them as text
    return X, names[np.argsort(np.argsort(y)) * n_classes // N] if n_classes else y


@pytest.fixture
def both(monkeypatch):
    """Test a model as it is, and with every draw refitted. Tell which path the first took."""
    share = refits.share_fits

    def run(model, X, y, **options):
        options = {"cv": KFold(3), "n_resamples": 6, "random_state": 0} | options
        options["groups"], paths = np.arange(len(y)), []
        spy = lambda *given: paths.append(share(*given)) or paths[-1]  # noqa: E731
        monkeypatch.setattr(permutation, "share_fits", spy)
        fast = permute(model, X, y, **options)
        monkeypatch.setattr(permutation, "share_fits", lambda *given: None)
        return fast, permute(model, X, y, **options), paths[-1] is not None

    return run


LOGISTIC = {
    "plain": (tight(), 2, "neg_log_loss", {}),
    "default score": (tight(), 2, None, {}),
    "three classes": (tight(), 3, "neg_log_loss", {}),
    "three classes, default score": (tight(C=0.1), 3, None, {}),
    "three classes, AUC": (tight(), 3, "roc_auc_ovr", {}),
    "any other scorer": (tight(), 3, "f1_macro", {}),
    "accuracy": (tight(), 2, "accuracy", {}),
    "no intercept": (tight(fit_intercept=False), 2, "neg_log_loss", {}),
    "no penalty": (tight(C=np.inf), 2, "neg_log_loss", {}),
    "no penalty, three classes": (tight(C=np.inf), 3, "neg_log_loss", {}),
    "weights": (tight(), 3, "neg_log_loss", {"sample_weight": WEIGHTS}),
    "weights of zero": (tight(), 2, "neg_log_loss", {"sample_weight": np.arange(N) % 4}),
    "balanced": (tight(class_weight="balanced"), 2, "neg_log_loss", {}),
    "weights by class": (tight(class_weight={"class 2": 4}), 3, "balanced_accuracy", {}),
}


@pytest.mark.filterwarnings("ignore:Setting penalty=None")
@pytest.mark.parametrize("model, n_classes, scoring, params", LOGISTIC.values(), ids=LOGISTIC)
def test_a_logistic_model_gives_the_scores_of_tight_refits(
    rng, both, model, n_classes, scoring, params
):
    X, y = study(rng, n_classes)
    fast, slow, is_shared = both(model, X, y, scoring=scoring, params=params)
    assert is_shared and fast.statistic == slow.statistic and fast.pvalue == slow.pvalue
    assert_allclose(fast.null_distribution, slow.null_distribution, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*[lL]ine [sS]earch")
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "width, unit, offset, gap",
    [
        (5, 1e-3, 0, 0),
        (5, 1, 1e3, 0),
        (200, 1, 0, 0),
        (5, 1, 0, 30),
        (5, [1, 1, 0, 50, 0.01], 0, 0),
    ],
    ids=["small units", "large offset", "wide", "separated", "mixed units"],
)
def test_a_logistic_model_in_hard_data(rng, both, n_classes, width, unit, offset, gap):
    X, y = study(rng, n_classes, width)
    X[:, 0] += gap * np.unique(y, return_inverse=True)[1]
    fast, slow, is_shared = both(tight(), X * unit + offset, y, scoring="neg_log_loss")
    assert is_shared
    assert_allclose(fast.null_distribution, slow.null_distribution, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Setting penalty=None")
def test_draws_without_an_optimum_are_refitted(rng, both, monkeypatch):
    X, y = rng.normal(size=(N, 3)), np.arange(N) % 2
    X[:, 0] = np.arange(N) % 24 < 2  # two rows of each fold, which many draws give one class
    refitted, scores = [], refits.Refits.scores
    spy = lambda self, targets: refitted.append(len(targets)) or scores(self, targets)  # noqa: E731
    monkeypatch.setattr(refits.Refits, "scores", spy)
    model = tight(C=np.inf).set_params(solver="lbfgs")
    fast, slow, is_shared = both(model, X, y, scoring="neg_log_loss", n_resamples=20)
    assert is_shared and 0 < sum(refitted) - 20 < 20
    assert_allclose(fast.null_distribution, slow.null_distribution, rtol=1e-5)


def test_the_data_are_judged_by_the_solver_of_the_draws(rng, both):
    X, y = study(rng, 2, 200)
    rough, _, is_shared = both(LogisticRegression(), X, y, scoring="neg_log_loss", n_resamples=19)
    exact, _, _ = both(tight(), X, y, scoring="neg_log_loss", n_resamples=19)
    expected = cross_val_score(LogisticRegression(), X, y, cv=KFold(3), scoring="neg_log_loss")
    assert is_shared and rough.statistic == expected.mean() != exact.statistic
    assert rough.pvalue == exact.pvalue and "guard" not in str(rough)
    assert_array_equal(rough.null_distribution, exact.null_distribution)


KERNELS = {
    "SVC": (SVC(), 2, None, {}),
    "three classes": (SVC(gamma="auto"), 3, None, {}),
    "three classes by pairs": (SVC(decision_function_shape="ovo"), 3, None, {}),
    "votes": (SVC(kernel="poly", degree=2, coef0=1), 3, "accuracy", {}),
    "weights": (SVC(class_weight="balanced"), 2, "f1_macro", {"sample_weight": WEIGHTS}),
    "linear": (SVC(kernel="linear"), 2, "roc_auc", {}),
    "SVR": (SVR(gamma=0.1), 0, None, {}),
    "SVR with weights": (SVR(), 0, "r2", {"sample_weight": WEIGHTS}),
}


@pytest.mark.parametrize("model, n_classes, scoring, params", KERNELS.values(), ids=KERNELS)
def test_a_support_vector_machine_gives_the_scores_of_tight_refits(
    rng, both, model, n_classes, scoring, params
):
    X, y = study(rng, n_classes)
    model = clone(model).set_params(tol=1e-6)
    fast, slow, is_shared = both(model, X, y, scoring=scoring, params=params)
    assert is_shared
    assert_allclose(fast.null_distribution, slow.null_distribution, atol=1e-5)


@pytest.mark.parametrize("unit, offset, gap", [(1e-6, 0, 0), (1, 1e3, 0), (1, 0, 30)])
def test_a_support_vector_machine_in_hard_data(rng, both, unit, offset, gap):
    X, y = study(rng, 2)
    X[:, 0] += gap * (y == y[0])
    fast, slow, is_shared = both(SVC(tol=1e-6), X * unit + offset, y)
    assert is_shared
    assert_allclose(fast.null_distribution, slow.null_distribution, atol=1e-5)


SELECTORS = {
    "SVC": (SelectKBest(k=4), [SVC()], 2, None),
    "three classes": (SelectPercentile(percentile=20), [GaussianNB()], 3, "neg_log_loss"),
    "two more steps": (SelectKBest(k=3), [StandardScaler(), tight()], 3, "f1_macro"),
    "a tree": (SelectKBest(k=3), [DecisionTreeClassifier(random_state=0)], 2, "roc_auc"),
    "all": (SelectKBest(k="all"), [GaussianNB()], 2, None),
    "numbers": (SelectKBest(f_regression, k=5), [Ridge()], 0, None),
}


@pytest.mark.parametrize("form", ["plain", "offset", "tied", "frame"])
@pytest.mark.parametrize("selector, rest, n_classes, scoring", SELECTORS.values(), ids=SELECTORS)
def test_a_selector_keeps_the_features_that_it_would(
    rng, both, selector, rest, n_classes, scoring, form
):
    X, y = study(rng, n_classes, 30)
    X = {"plain": X, "offset": X / 1000 + 10, "tied": 1.0 * (X > 0), "frame": pd.DataFrame(X)}[form]
    fast, slow, is_shared = both(make_pipeline(selector, *rest), X, y, scoring=scoring)
    assert is_shared
    assert_allclose(fast.null_distribution, slow.null_distribution, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model, params",
    [
        (type("Own", (LogisticRegression,), {})(), {}),
        (LogisticRegression(solver="liblinear"), {}),
        (LogisticRegression(max_iter=1, C=100), {}),
        (SVC(), {"sample_weight": np.arange(N) % 4}),
        (SVC(kernel=lambda a, b: a @ b.T), {}),
        (make_pipeline(SelectKBest(k=2), GaussianNB()).set_output(transform="pandas"), {}),
        (Ridge(solver="lsqr"), {}),
    ],
)
def test_other_settings_are_refitted(rng, both, model, params):
    X, y = study(rng, 2 * is_classifier(model))
    assert not both(model, X * [1, 1, 1, 1, 30], y, params=params, n_resamples=1)[2]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "column, dtype", [(2.54, "f4"), (0.1, "f8"), (2007 + np.arange(N) % 3, "i2")]
)
def test_a_selector_that_sees_rounding_is_refitted(rng, both, column, dtype):
    X, y = study(rng, 2)
    X, model = (10 * X).astype(dtype), make_pipeline(SelectKBest(k=2), GaussianNB())
    assert both(model, X, y, n_resamples=1)[2]
    X[:, -1] = column
    assert not both(model, X, y, n_resamples=1)[2]


@pytest.mark.parametrize("model", [tight(), RidgeClassifier()])
def test_a_class_that_a_training_fold_lacks(rng, both, model):
    X, y = study(rng, 3)
    y[0] = "lone"
    fast, slow, _ = both(model, X, y)
    assert_allclose(fast.null_distribution, slow.null_distribution)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_model_that_stops_early_is_refitted_though_its_classes_separate(rng, both):
    X, _ = study(rng, 2)
    X[:, 0] += 3 * np.sign(X[:, 0])
    model = LogisticRegression(C=np.inf, max_iter=2)
    assert not both(model, X * [30, 1, 1, 1, 1], X[:, 0] > 0, n_resamples=1)[2]


def test_a_fold_whose_features_are_all_zero(rng, both):
    y, X = study(rng, 2)[1], 1.0 * (np.arange(N) == 3)[:, None]
    fast, slow, _ = both(LogisticRegression(fit_intercept=False), X, y, scoring="neg_log_loss")
    assert_allclose(fast.null_distribution, slow.null_distribution)


@pytest.mark.parametrize("model", [Ridge(), KernelRidge(kernel="rbf"), tight()])
def test_one_row_left_out(rng, both, model):
    X, y = study(rng, 2 * is_classifier(model))
    fast, slow, is_shared = both(model, X[:20], y[:20], cv=LeaveOneOut(), n_resamples=3)
    assert is_shared
    assert_allclose(fast.null_distribution, slow.null_distribution, atol=1e-8)


def test_folds_that_would_fill_the_memory_are_prepared_anew(rng, both, monkeypatch):
    monkeypatch.setattr(refits, "_MOST_KEPT_NUMBERS", 10)
    fast, slow, is_shared = both(tight(), *study(rng, 2), scoring="neg_log_loss")
    assert is_shared
    assert_allclose(fast.null_distribution, slow.null_distribution, rtol=1e-5)


@pytest.mark.parametrize("model", [LogisticRegression(), SVC()])
def test_workers_give_the_same_draws(rng, model, monkeypatch):
    monkeypatch.setattr(permutation, "_SHARED_NUMBERS_PER_BLOCK", 10 * N)
    X, y = study(rng, 2)
    options = {"covariates": X[:, 2], "cv": 2, "n_resamples": 70, "random_state": 0}
    one = permute(model, X, y, **options)
    for backend in "threading", "loky":
        with parallel_config(backend=backend):
            two = permute(model, X, y, n_jobs=2, **options)
        assert_array_equal(one.null_distribution, two.null_distribution)


def test_memory_does_not_grow_with_the_draws(rng, monkeypatch):
    monkeypatch.setattr(permutation, "_SHARED_NUMBERS_PER_BLOCK", 200 * N)
    X, y = study(rng, 2)
    X[:, 0] += 3 * (y == y[0])

    def peak(n_resamples):
        tracemalloc.start()
        result = permute(LogisticRegression(), X, y, cv=2, n_resamples=n_resamples, random_state=0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(result.null_distribution) == n_resamples
        return most

    few = peak(999)
    assert peak(9999) < 1.5 * few
