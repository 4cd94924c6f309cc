"""Cross-validation scores as an experiment."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import model_selection as ms
from sklearn.datasets import make_classification
from sklearn.tree import DecisionTreeClassifier

from skadditive import DesignWarning, Experiment, adjusted_means, anova, nonadditivity_test

X, Y = make_classification(120, 6, random_state=0)
TREE = DecisionTreeClassifier(random_state=0)
GRID = {"max_depth": [1, 3, None], "min_samples_leaf": [1, 20]}


@pytest.mark.parametrize(
    "options, splits, ratio, df",
    [
        ({"cv": 10}, 10, 1 / 9, 9),
        ({"cv": 4}, 4, 1 / 3, 3),
        ({"cv": ms.RepeatedKFold(n_splits=5, n_repeats=4)}, 20, 1 / 4, 4),
        ({"cv": ms.RepeatedKFold(n_splits=2, n_repeats=5)}, 10, 1, 9),
        ({"cv": ms.ShuffleSplit(15, test_size=0.25)}, 15, 1 / 3, 14),
        ({"cv": ms.ShuffleSplit(15, test_size=10, train_size=80)}, 15, 1 / 8, 14),
        ({"cv": list(ms.KFold(6).split(X))}, 6, 1 / 5, 5),
        ({"test_size": 0.1}, 30, 1 / 9, 29),
    ],
)
def test_two_models_get_the_corrected_paired_t_test(rng, options, splits, ratio, df):
    a, b = rng.normal(size=splits) + rng.normal(size=(2, splits))
    trial = pickle.loads(pickle.dumps(Experiment.from_scores({"a": a, "b": b}, **options)))
    error = np.sqrt((1 / splits + ratio) * np.var(a - b, ddof=1))
    pvalue = 2 * stats.t.sf(abs(np.mean(a - b)) / error, df)
    for equal_var in True, False:
        assert anova(trial, equal_var=equal_var).pvalue["model",] == pytest.approx(pvalue, rel=1e-5)
        found = adjusted_means(trial, factor="model", equal_var=equal_var).compare("a", "b")
        assert (found.standard_error, found.df) == pytest.approx((error, df), rel=1e-5)


def test_a_searchs_parameters_are_the_factors():
    search = ms.GridSearchCV(TREE, GRID, cv=5).fit(X, Y)
    trial = Experiment.from_scores(search)
    plain = anova(Experiment(trial.data, "score", list(GRID), blocks=["split"]))
    for term, statistic in anova(trial).statistic.items():
        assert term == ("split",) or statistic == pytest.approx(plain.statistic[term] / 2.25)
    means = adjusted_means(trial, factor=tuple(GRID)).means
    assert means["None", 20] == pytest.approx(search.cv_results_["mean_test_score"][-1])


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_failed_fits_random_searches_and_several_metrics():
    failing = ms.GridSearchCV(TREE, {"max_depth": [-1, 1, 3]}).fit(X, Y)
    assert list(adjusted_means(Experiment.from_scores(failing), factor="max_depth").means) == [1, 3]
    draws = {"ccp_alpha": stats.uniform(0, 0.1), "max_depth": [1, 2, 3]}
    random = ms.RandomizedSearchCV(TREE, draws, n_iter=4, random_state=0).fit(X, Y)
    assert anova(Experiment.from_scores(random)).df["model",] == 3
    both = ms.GridSearchCV(TREE, GRID, scoring=["f1", "accuracy"], refit=False).fit(X, Y)
    with pytest.raises(ValueError, match="set_params"):
        Experiment.from_scores(both)
    scores = Experiment.from_scores(both.set_params(refit="f1")).data.score
    assert scores.mean() == pytest.approx(both.cv_results_["mean_test_f1"].mean())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cv": ms.TimeSeriesSplit(5)}, "Pass it as test_size"),
        ({"cv": ms.ShuffleSplit(5, test_size=10)}, "Pass it as test_size"),
        ({"cv": 10}, "10 splits"),
        ({"test_size": 20}, "between 0 and 1"),
    ],
)
def test_splits_that_cannot_be_read_are_refused(rng, options, message):
    with pytest.raises(ValueError, match=message):
        Experiment.from_scores(pd.DataFrame(rng.normal(size=(5, 3))), **options)


def test_a_call_that_cannot_allow_for_shared_rows_refuses_them(rng):
    with pytest.raises(ValueError, match="training rows"):
        nonadditivity_test(Experiment.from_scores(pd.DataFrame(rng.normal(size=(10, 4))), cv=10))


def test_candidates_without_any_score_are_named():
    scores = {"a": [0.8, 0.7, 0.9], "b": [0.7, 0.8, 0.7], "broken": [np.nan] * 3}
    with pytest.warns(DesignWarning, match="1 of 3 candidates .*broken"):
        assert set(Experiment.from_scores(scores, cv=3).data["model"]) == {"a", "b"}
