"""The conditional permutation test: its draws, its inputs and its refusals."""

from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from helpers import warns_of
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from skadditive import DesignWarning, UntestableWarning, conditional_permutation_test
from skadditive._evaluation.null import Shuffler
from skadditive._findings import warn
from skadditive.plot import NullDistributionDisplay


class Reader(RegressorMixin, BaseEstimator):
    """Learns nothing, and scores the covariance of y with its first column."""

    def fit(self, X, y):
        return self

    def predict(self, X):
        return X[:, 0]

    def score(self, X, y):
        return float(X[:, 0] @ (y - y.mean()))


class ClassReader(ClassifierMixin, BaseEstimator):
    decision_function, score = Reader.predict, Reader.score

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self


def on_all_rows(estimator, x, y, **options):
    rows = np.arange(len(y))
    options = {"cv": [(rows, rows)], "scoring": type(estimator).score, "random_state": 0, **options}
    return conditional_permutation_test(estimator, x[:, None], y, **options)


def drawn_targets(y, **options):
    seen = []
    on_all_rows(ClassReader(), y, y, scoring=lambda _, X, y: seen.append(y) or len(seen), **options)
    return np.array(seen[1:])


@pytest.fixture
def study(rng):
    site = rng.integers(3, size=90)
    y = (rng.random(90) < 0.2 + 0.3 * site).astype(int)
    return rng.normal(size=(90, 4)) + 2 * site[:, None], y, site


def test_within_sites_it_is_the_exact_stratified_test():
    site, y = np.repeat([0, 1], 10), np.array([1] * 3 + [0] * 7 + [1] * 6 + [0] * 4)
    x = np.array([1, 1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 0, 0.0])
    chances = np.convolve(*(stats.hypergeom.pmf(range(7), 10, k, k) for k in (3, 6)))
    result = on_all_rows(ClassReader(), x, y, factors=site, n_resamples=1999)
    assert_allclose(result.pvalue, chances[int(x @ y) :].sum(), atol=0.008)


def test_the_walk_reaches_the_law_of_its_model(rng):
    target, eta = np.array([0.0, 1, 2, 3]), np.array([-0.4, 0, 0.1, 0.6])
    pairs = [rng.permutation(4).reshape(2, 2) for _ in range(30)]
    sweeps = [(a, b, (eta[a] - eta[b])[None]) for a, b in pairs]
    counts = Counter(
        map(tuple, Shuffler(np.zeros(4), target[None], sweeps, np.arange(4)).draw(20_000, rng))
    )
    orders = list(permutations(range(4)))
    law = special.softmax([target[list(order)] @ eta for order in orders])
    assert stats.chisquare([counts[order] for order in orders], 20_000 * law).pvalue > 0.001


@pytest.mark.parametrize("has_classes", [False, True])
def test_a_curved_confound_is_not_taken_for_signal_and_signal_is_found(rng, has_classes):
    def pvalue(effect):
        age = rng.uniform(-2, 2, 150)
        y = age**2 + rng.logistic(size=150)
        y = (y > 1.3).astype(int) if has_classes else y
        x = age**2 + effect * y / y.std() + rng.normal(size=150)
        reader = ClassReader() if has_classes else Reader()
        return on_all_rows(reader, x, y, covariates=age, n_resamples=19).pvalue

    nulls = np.array([pvalue(0) for _ in range(20)])
    assert (nulls <= 0.05).sum() <= 3 and 0.35 < nulls.mean() < 0.7
    assert [pvalue(1) for _ in range(3)] == [0.05] * 3


def test_subjects_trade_whole_targets_within_their_site(rng):
    subject = rng.permutation(np.repeat(np.arange(24), rng.integers(1, 5, 24)))
    y, site = rng.integers(3, size=24)[subject], subject % 2
    draws = drawn_targets(y, groups=subject, factors=site, n_resamples=20)
    first = np.unique(subject, return_index=True)[1]
    assert_array_equal(draws, draws[:, first][:, subject])
    for rows in first[::2], first[1::2]:
        assert (np.sort(draws[:, rows]) == np.sort(y[rows])).all()
    assert (draws != y).mean() > 0.4


def test_a_shuffle_within_subjects_stays_within_them(rng):
    y = rng.integers(2, size=60)
    draws = drawn_targets(y, groups=np.arange(60) // 6, shuffle="within", n_resamples=20)
    assert (draws.reshape(20, 10, 6).sum(axis=2) == y.reshape(10, 6).sum(axis=1)).all()
    assert (draws != y).mean() > 0.3


@pytest.mark.parametrize("kind", ["forest", "3-D", "kernel", "numbers", "frame", "groups"])
def test_the_statistic_is_scikit_learns_score(study, kind):
    X, y, site = study
    model, options = GaussianNB(), {"cv": 3, "scoring": "roc_auc"}
    if kind == "forest":
        model = RandomForestClassifier(3, random_state=0)
    elif kind == "3-D":
        flatten = FunctionTransformer(lambda X: X.reshape(len(X), -1))
        model, X = make_pipeline(flatten, model), X.reshape(90, 2, 2)
    elif kind == "kernel":
        model, X = SVC(kernel="precomputed"), X @ X.T
    elif kind == "numbers":
        model, y, options = Ridge(), X[:, 0] ** 2, {"scoring": "neg_mean_squared_error"}
    elif kind == "frame":
        X, y = pd.DataFrame(X, ROWS[::-1]), pd.Series(np.array(["no", "yes"])[y], ROWS[::-1])
    else:
        options = {"cv": GroupKFold(3), "groups": site, "scoring": "accuracy"}
    result = conditional_permutation_test(model, X, y, factors=site, n_resamples=3, **options)
    assert_allclose(result.statistic, cross_val_score(model, X, y, **options).mean())
    assert result.null_distribution.shape == (3,)


def test_it_stops_early_only_at_a_large_p(study):
    X, y, site = study
    null = on_all_rows(ClassReader(), -1.0 * y, y, factors=site)
    real = on_all_rows(ClassReader(), X[:, 0] + 5 * y, y, factors=site, n_resamples=299)
    assert (null.pvalue, len(null.null_distribution)) == (1, 39)
    assert (real.pvalue, len(real.null_distribution)) == (1 / 300, 299)


def test_the_result_prints_and_plots_what_the_confounds_would_score(study):
    X, y, site = study
    result = conditional_permutation_test(
        GaussianNB(), X, y, factors=pd.Series(site, name="site"), n_resamples=9, random_state=0
    )
    text = " ".join(str(result).split())
    assert f"alone, the model would score {result.null_distribution.mean():.4g}" in text
    assert "shuffled within site" in text and result.scoring == "conditional AUC" in text
    assert NullDistributionDisplay(result).plot().line_.get_xdata()[0] == result.statistic


@pytest.mark.parametrize("backend", ["threading", "dask"])
def test_workers_change_no_draw(study, backend, capsys):
    X, y, site = study
    model = RandomForestClassifier(2, random_state=0)
    options = {
        "factors": site,
        "covariates": X[:, 0],
        "cv": 2,
        "n_resamples": 16,
        "random_state": 0,
    }
    serial = conditional_permutation_test(model, X, y, verbose=1, **options)
    assert "16/16" in capsys.readouterr().err
    with ExitStack() as stack:
        if backend == "dask":
            from distributed import Client, LocalCluster

            cluster = LocalCluster(
                1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        stack.enter_context(parallel_config(backend=backend))
        shared = conditional_permutation_test(model, X, y, n_jobs=2, **options)
    assert_array_equal(shared.null_distribution, serial.null_distribution)


def test_the_steps_warnings_come_from_the_data_and_not_from_each_draw(study):
    class Doubter(GaussianNB):
        def fit(self, X, y):
            warn("A doubt.")
            return super().fit(X, y)

    X, y, site = study
    with pytest.warns(DesignWarning, match="doubt") as caught:
        conditional_permutation_test(Doubter(), X, y, factors=site, cv=2, n_resamples=5)
    assert len(caught) == 2


@pytest.mark.parametrize("cv", [3, list(KFold(3).split(range(90)))], ids=["number", "listed"])
def test_rows_without_a_covariate_are_left_out_and_counted(study, rng, cv):
    (X, y, _), age, weights = study, rng.normal(size=90), rng.random(90)
    kept = ROWS % 10 > 0

    def run(rows, age, cv):
        options = {"params": {"sample_weight": weights[rows]}, "n_resamples": 5, "random_state": 0}
        return conditional_permutation_test(
            RidgeClassifier(), X[rows], y[rows], covariates=age[rows], cv=cv, **options
        )

    result = run(ROWS, np.where(kept, age, np.nan), cv)
    expected = run(kept, age, cv if cv == 3 else list(KFold(3).split(range(81))))
    assert_array_equal(result.null_distribution, expected.null_distribution)
    assert (result.statistic, result.n_dropped) == (expected.statistic, 9)
    assert "9 row(s)" in str(result)


def test_the_default_score_finds_what_accuracy_and_r2_miss(rng):
    run = partial(conditional_permutation_test, n_resamples=39, random_state=0)
    X = rng.normal(size=(600, 1))
    y = rng.random(600) < special.expit(0.7 * X[:, 0] - 2.5)
    assert run(RidgeClassifier(), X, y).pvalue == 1 / 40
    with warns_of("score blind", UntestableWarning):
        assert np.isnan(run(RidgeClassifier(), X, y, scoring="accuracy").pvalue)
    sex = np.arange(600) // 300
    result = run(Ridge(), X, 6 * sex + X[:, 0] + 0.3 * rng.normal(size=600), factors=sex)
    assert result.statistic > 0.9 and result.pvalue == 1 / 40


@pytest.mark.filterwarnings("ignore:This score cannot answer")
@pytest.mark.parametrize("of_data, expected", [(0, np.nan), (1, np.nan), (2, 0.05)])
def test_draws_that_do_not_vary_answer_only_if_the_data_beat_them(of_data, expected):
    y = np.arange(40.0) * 7 % 40
    result = on_all_rows(
        Reader(),
        ROWS[:40],
        y,
        scoring=lambda _, X, t: of_data if (t == y).all() else 1,
        n_resamples=19,
    )
    assert_allclose(result.pvalue, expected)


ROWS = np.arange(90)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"factors": np.where(ROWS == 4, None, ROWS % 3)}, "factors is missing in 1 row.*tion 4"),
        ({"covariates": np.full(90, np.nan)}, "No row has all"),
        ({"factors": ROWS[1:] % 3}, "different lengths: 89 and 90"),
        ({"groups": ROWS[1:]}, "different lengths: 89 and 90"),
        ({"factors": ["site"]}, "not names or positions"),
        ({"covariates": np.array(["a", "b"] * 45)}, "labels in factors"),
        ({"factors": ROWS}, "nothing to shuffle"),
        ({"factors": ROWS % 3, "scoring": ["accuracy"]}, "one scorer"),
        ({"factors": ROWS % 3, "scoring": lambda *_: {"a": 1}}, "one number"),
        ({"factors": ROWS % 3, "scoring": lambda *_: np.nan}, "not finite"),
    ],
)
def test_bad_input_names_its_cause(study, options, message):
    with pytest.raises(ValueError, match=message):
        conditional_permutation_test(GaussianNB(), *study[:2], **options)


def test_confounds_that_determine_the_target(study, rng):
    X, y, _ = study
    for role in "factors", "covariates":
        with pytest.raises(ValueError, match="nothing to shuffle"):
            conditional_permutation_test(GaussianNB(), X, y, **{role: y})
    close = X[:, 0] + 0.2 * rng.normal(size=90)
    result = on_all_rows(Reader(), X[:, 1], close, covariates=X[:, 0], n_resamples=3)
    assert "little power" in " ".join(str(result).split())


def test_a_fit_that_fails_in_some_draws_is_not_skipped(study):
    y, options = np.isin(ROWS, [0, 89]), {"cv": KFold(2), "random_state": 0}
    with pytest.raises(ValueError, match=r"fails on a shuffled target.*2 classes"):
        conditional_permutation_test(LogisticRegression(), study[0], y, factors=0 * ROWS, **options)
