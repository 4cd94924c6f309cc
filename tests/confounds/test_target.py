"""The share of a preserved target: what noise gets, what an effect gets, and what leaks."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import roc_auc_score

from skadditive import AdditiveResidualizer
from skadditive._confounds.target import _row_precisions


def study(rng, n, p, share_of_patients=0.5):
    y = rng.permutation(np.arange(n) < share_of_patients * n).astype(int)
    return np.c_[rng.integers(4, size=n), 2 * y + rng.normal(size=n), rng.normal(size=(n, p))], y


def step(**options):
    return AdditiveResidualizer(factors=[0], covariates=[1], **{"preserve_target": True, **options})


@pytest.mark.parametrize(
    "case", ["independent", "correlated", "balanced", "weights", "rows", "gaps", "number"]
)
def test_wide_noise_keeps_next_to_nothing(rng, case):
    shares = []
    for _ in range(20):
        X, y = study(rng, 50, 400, 0.2)
        weights = {"balanced": 1 / np.bincount(y)[y], "weights": rng.lognormal(size=50)}.get(case)
        if case == "correlated":
            X[:, 2:] += rng.normal(size=(50, 20)) @ rng.normal(size=(20, 400))
        X[:, 2:] *= rng.lognormal(size=(50, 1)) if case == "rows" else 1
        X[:, 2:][rng.random((50, 400)) < 0.1 * (case == "gaps")] = np.nan
        y = X[:, 1] + rng.normal(size=50) if case == "number" else y
        shares.append(step().fit(X, y, sample_weight=weights).target_share_)
    assert np.count_nonzero(shares) <= 4
    assert np.mean(shares) < 0.015


def test_a_model_cannot_read_age_back_from_wide_noise(rng):
    def auc(markers):
        model = RidgeClassifier().fit(markers[:80], y[:80])
        return roc_auc_score(y[80:], model.decision_function(markers[80:]))

    X, y = study(rng, 600, 1000)
    design = np.c_[np.eye(4)[X[:, 0].astype(int)], X[:, 1], y]
    ancova = np.linalg.lstsq(design[:80], X[:80, 2:], rcond=None)[0]
    assert auc(X[:, 2:] - design[:, :-1] @ ancova[:-1]) > 0.8
    assert auc(step().fit(X[:80], y[:80]).transform(X)) < 0.6


@pytest.mark.parametrize("options", [{}, {"robust": True}])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_share_is_a_little_under_the_true_one(rng, options, is_weighted):
    X, y = study(rng, 120, 300, 0.3)
    X[:, 2:] += 0.4 * y[:, None]
    weights = 1 / np.bincount(y)[y] if is_weighted else np.ones(120)
    design = np.c_[np.eye(4)[X[:, 0].astype(int)], X[:, 1], y] * np.sqrt(weights)[:, None]
    slopes = np.linalg.lstsq(design, X[:, 2:] * np.sqrt(weights)[:, None], rcond=None)[0][-1]
    true_share = 0.4 * slopes.sum() / (slopes @ slopes)
    share = step(**options).fit(X, y, sample_weight=weights).target_share_
    assert true_share - 0.2 < share < true_share + 0.02


def test_one_column_keeps_what_exceeds_the_critical_f(rng):
    X, y = study(rng, 3000, 1)
    X[:, 2] += 0.2 * y
    design = np.c_[np.eye(4)[X[:, 0].astype(int)], X[:, 1], y]
    f = sm.OLS(X[:, 2], design).fit(cov_type="HC2").tvalues[-1] ** 2
    assert 6 < f < 40
    assert_allclose(step().fit(X, y).target_share_, 1 - stats.chi2.isf(0.05, 1) / f, atol=0.01)


def test_a_class_that_differs_does_not_carry_those_that_do_not(rng):
    y = np.arange(150) % 3
    X = np.c_[rng.integers(4, size=150), 2 * (y == 1) - 2 * (y == 2) + rng.normal(size=150)]
    X = np.c_[X, rng.normal(size=(150, 500)) + 2 * (y == 0)[:, None]]
    with_target, plain = step().fit(X, y), step(preserve_target=False).fit(X)
    assert with_target.target_share_ > 0.9
    # Age tells class 1 from class 2. Keeping that contrast would add its noise to the slopes.
    assert (with_target.slopes_[1] - with_target.slopes_[1].mean()).std() < 1.1 * plain.slopes_[
        1
    ].std()


def test_row_precisions_are_recovered_through_a_design(rng):
    design, precisions = rng.normal(size=(40, 5)), rng.uniform(0.05, 0.9, 40)
    basis, weighted = np.linalg.qr(design)[0], design * precisions[:, None]
    left = np.diag(precisions) - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    leverages = 1 - (basis**2).sum(axis=1) - left.diagonal()
    assert_allclose(_row_precisions(leverages, basis, 35), precisions, rtol=1e-3)


def test_the_order_of_rows_and_the_names_of_classes_change_nothing(rng):
    X, y = study(rng, 90, 120)
    y = y + (rng.random(90) < 0.4)
    X[:, 2:] += 0.5 * y[:, None]
    order = rng.permutation(90)
    first, second = step().fit(X, y), step().fit(X[order], np.array(list("zam"))[y][order])
    assert 0.1 < first.target_share_ < 0.9
    assert_allclose(first.transform(X), second.transform(X), atol=1e-6)


@pytest.mark.parametrize("cause", ["robust=True", "sample_weight", "equal_var=False"])
def test_no_fit_leaves_a_trace_of_what_the_confounds_predict(rng, cause):
    X, y = study(rng, 60, 500)
    X[:, 2:] *= rng.lognormal(sigma=0.3, size=(4, 500))[X[:, 0].astype(int)]
    weights = rng.lognormal(size=60) if cause == "sample_weight" else None
    model = step(robust=cause == "robust=True", equal_var=cause != "equal_var=False")
    output = model.fit_transform(X, y, sample_weight=weights)
    predicted = sm.OLS(y - y.mean(), np.c_[np.eye(4)[X[:, 0].astype(int)], X[:, 1]]).fit().predict()
    assert model.target_share_ == 0
    assert_allclose(predicted @ output, 0, atol=1e-8)
