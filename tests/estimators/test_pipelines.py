import numpy as np
import pandas as pd
import pytest
from helpers import additive, rank_one, records
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_score,
    cross_validate,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline, make_union

from skadditive import (
    AdditiveResidualizer,
    NonadditivityTest,
    Tucker3Decomposer,
    nonadditivity_test,
)

SHAPE = (60, 6, 5)


@pytest.fixture
def samples(rng):
    """A class signal of size one per cell, under additive effects of size thirty."""
    y = np.arange(SHAPE[0]) % 2
    signal = (2 * y - 1)[:, None, None] * rank_one(rng, SHAPE[1:]) * np.sqrt(30)
    return signal + additive(rng, SHAPE, order=2, size=30) + rng.normal(size=SHAPE), y


def classifier(table_shape=None):
    return make_pipeline(
        AdditiveResidualizer(table_shape=table_shape),
        Tucker3Decomposer(table_shape=table_shape, n_init=1),
        LogisticRegression(),
    )


@pytest.mark.parametrize("flat", [False, True])
def test_model_selection_finds_the_hidden_signal(samples, flat):
    X, y = samples
    X, model = (X.reshape(len(X), -1), classifier(SHAPE[1:])) if flat else (X, classifier())
    assert cross_val_score(model, X, y).mean() > 0.95
    assert cross_val_score(model[1:], X, y).mean() < 0.7
    search = GridSearchCV(model, {"tucker3decomposer__n_components": [1, (2, 2, 1)]}, cv=3)
    assert search.fit(X, y).best_score_ > 0.95
    _, shuffled, pvalue = permutation_test_score(model, X, y, cv=3, n_permutations=19)
    assert pvalue == 0.05 and shuffled.mean() < 0.6


def test_nothing_leaks_from_a_held_out_fold(samples, rng):
    X, y = samples
    train, test = next(KFold(4).split(X))
    spoiled = X.copy()
    spoiled[test[1:]] = 1e6 * rng.normal(size=spoiled[test[1:]].shape)
    first, second = (
        cross_validate(classifier(), data, y, cv=[(train, test)], return_estimator=True)[
            "estimator"
        ][0]
        for data in (X, spoiled)
    )
    assert_array_equal(first[1].components_, second[1].components_)
    # The one untouched held-out sample scores the same, whatever stands beside it.
    assert_allclose(first.decision_function(X[test])[0], second.decision_function(spoiled[test])[0])


def test_set_output_passes_three_axes_through(samples):
    X, _ = samples
    steps = NonadditivityTest(n_resamples=9), AdditiveResidualizer(), Tucker3Decomposer()
    scores = make_pipeline(*steps).set_output(transform="pandas").fit_transform(X)
    assert list(scores) == ["tucker3decomposer0", "tucker3decomposer1"]
    assert_allclose(scores, classifier()[:2].fit_transform(X), atol=1e-2)


def test_names_pass_through_steps_with_three_axes(samples):
    X, _ = samples
    model = make_pipeline(
        AdditiveResidualizer(), NonadditivityTest(n_resamples=9), AdditiveResidualizer(1)
    )
    assert model.fit(X).get_feature_names_out()[[0, -1]].tolist() == ["x0_0", "x5_4"]
    union = make_union(classifier()[:2], Tucker3Decomposer(1)).set_output(transform="pandas")
    assert list(union.fit_transform(X))[:2] == [f"pipeline__tucker3decomposer{i}" for i in (0, 1)]
    with pytest.raises(ValueError, match="input_features should have length"):
        Tucker3Decomposer(1).fit(X).get_feature_names_out(["a", "b"])


def test_the_test_can_stand_in_a_supervised_pipeline(samples):
    X, y = samples
    options = {"n_resamples": 99, "random_state": 0}
    model = make_pipeline(NonadditivityTest(**options), *classifier()).fit(X, y)
    assert model[0].pvalue_ == nonadditivity_test(X, **options).pvalue < 0.05
    assert model[0].transform(X) is X
    flat = X.reshape(len(X), -1)
    assert (
        NonadditivityTest(table_shape=SHAPE[1:], **options).fit(flat, y).pvalue_ == model[0].pvalue_
    )
    two_way = NonadditivityTest(layout="table", **options).fit(flat, y)
    assert two_way.statistic_ == nonadditivity_test(flat, **options).statistic


def test_the_estimator_reads_records_and_scores_new_data(gold, rng):
    X, y = records(gold)
    model = NonadditivityTest("tukey").fit(X, y)
    assert model.null_distribution_ is None
    assert model.score(X, y) == pytest.approx(-np.log10(model.pvalue_))
    other = rng.normal(size=len(y))
    expected = nonadditivity_test(X, other, method="tukey").pvalue
    assert model.score(X, other) == pytest.approx(-np.log10(expected))


def test_set_output_leaves_the_callers_frame_alone(sorghum):
    frame = pd.DataFrame(sorghum)
    NonadditivityTest().set_output(transform="pandas").fit_transform(frame)
    assert list(frame) == [0, 1, 2, 3]


@pytest.mark.parametrize("cls", [AdditiveResidualizer, Tucker3Decomposer, NonadditivityTest])
def test_every_axis_of_a_new_sample_is_checked(cls, gold):
    with pytest.raises(ValueError, match=r"shape \(3, 7\), but .* shape \(3, 8\)"):
        cls().fit(gold).transform(gold[:, :, 1:])
