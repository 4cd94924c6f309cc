"""Cross-validation scores in the forms that scikit-learn gives them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import RFECV
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, RepeatedKFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline

from skadditive import DesignWarning, Experiment, adjusted_means, anova, nonadditivity_test

X = np.random.default_rng(0).normal(size=(40, 60))
Y = 3 * X[:, 50] + X[:, 0]
TABLE = pd.DataFrame(np.random.default_rng(1).normal(0.8, 0.02, (10, 3)), columns=list("abc"))
RESULTS = {f"alpha {alpha}": cross_validate(Ridge(alpha), X, Y) for alpha in (1, 100)}


def pvalue(scores, **options):
    return anova(Experiment.from_scores(scores, **options)).pvalue["model",]


def test_splits_in_any_form_are_read_as_their_splitter():
    cv = RepeatedKFold(n_splits=5, n_repeats=2, random_state=0)
    masks = [[np.isin(np.arange(40), part) for part in split] for split in cv.split(X)]
    for splits in list(cv.split(X)), cv.split(X), masks:
        assert pvalue(TABLE, cv=splits) == pytest.approx(pvalue(TABLE, cv=cv))


def test_nested_dicts():
    plain = {name: result["test_score"] for name, result in RESULTS.items()}
    by_split = {name: dict(sorted(enumerate(s), key=lambda p: p[1])) for name, s in plain.items()}
    for scores in RESULTS, by_split:
        assert pvalue(scores, cv=5) == pytest.approx(pvalue(plain, cv=5))


def test_a_pipeline_that_ends_in_a_search_and_a_selector():
    for search in GridSearchCV(Ridge(), {"alpha": [1, 100]}), RFECV(Ridge(), step=30):
        trial = Experiment.from_scores(make_pipeline(search).fit(X, Y))
        assert_array_equal(
            trial.data.score[trial.data.split == 2], search.cv_results_["split2_test_score"]
        )
        with pytest.raises(ValueError, match="search itself"):
            Experiment.from_scores(search.cv_results_, cv=5)


def test_the_winner_is_kept_among_candidates_that_print_alike():
    picks = [ColumnTransformer([("keep", "passthrough", list(range(n)))]) for n in (40, 45, 60)]
    search = GridSearchCV(Pipeline([("pick", picks[0]), ("model", Ridge())]), {"pick": picks})
    means = adjusted_means(Experiment.from_scores(search.fit(X, Y)), factor="pick").means
    assert sorted(means.values()) == pytest.approx(sorted(search.cv_results_["mean_test_score"]))


@pytest.mark.parametrize("failure", [np.nan, -np.inf])
def test_a_failure_never_helps_a_model(failure):
    scores = TABLE.assign(d=[failure, *[0.99] * 9])
    with pytest.warns(DesignWarning, match="1 of 4 candidates"):
        assert pvalue(scores, cv=10) == pvalue(TABLE, cv=10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.FitFailedWarning")
def test_a_numeric_error_score_never_helps_a_model():
    options = {"scoring": "neg_mean_squared_error", "error_score": 0, "refit": False}
    search = GridSearchCV(Ridge(), {"alpha": [-1, 1, 10]}, **options).fit(X, Y)
    with pytest.warns(DesignWarning, match="1 of 3 candidates"):
        assert set(Experiment.from_scores(search).data.alpha) == {1, 10}


@pytest.mark.parametrize(
    "scores, cv, message",
    [
        (TABLE, None, "Pass the splitter as cv"),
        (RESULTS["alpha 1"], 5, "fit_time is no other model"),
        (pd.DataFrame(RESULTS), 5, "Pass a dict"),
        (TABLE.assign(mean=TABLE.mean(axis=1)), 10, "'mean' sums up the others"),
        (TABLE[::-1].reset_index(), 10, "'index' numbers the splits"),
    ],
)
def test_what_is_no_table_of_scores_gets_advice(scores, cv, message):
    with pytest.raises(ValueError, match=message):
        Experiment.from_scores(scores, cv=cv)


def test_a_test_of_additivity_refuses_scores():
    with pytest.raises(ValueError, match="share their training rows"):
        nonadditivity_test(Experiment.from_scores(TABLE, cv=10))
