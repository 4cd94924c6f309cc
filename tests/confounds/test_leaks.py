"""The residualizer puts no confound back, whichever options meet."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skadditive import AdditiveResidualizer, DesignWarning

OPTIONS = {
    "shrink": True,
    "equal_var": False,
    "robust": True,
    "bisquare": True,
    "smooth": True,
    "by_ranks": True,
    "terms": [(0, 1)],
    "preserve": [2],
    "preserve_target": True,
    "keep_mean": True,
    "handle_unknown": "estimate",
    "weights": True,
}
TRAIN = 480


def awkward_study(rng, kind):
    """Site, age, weight and markers. Both site and age predict y, and no marker does."""
    site = np.arange(TRAIN + 1200) % 4
    y = rng.random(len(site)) < 0.2 + 0.2 * site
    age, noise = 50 + 15 * y + 8 * rng.normal(size=len(y)), rng.normal(size=(len(y), 12))
    if kind == "precise":
        noise[site == 0] /= 10
    markers = noise + rng.normal(size=(4, 12))[site] + 0.05 * age[:, None]
    markers[:, 0], markers[:, 1] = 365.25 * age, rng.uniform(1, 9, 4)[site]
    markers[rng.random(len(y)) < 0.1, 2] = np.nan
    if kind == "constant":
        markers[site == 0, 3:6] = 0
    return np.c_[site, age, rng.normal(size=len(y)), markers], y


@pytest.mark.parametrize("kind", ["even", "precise", "constant"])
def test_no_pair_of_options_leaks(rng, kind):
    X, y = awkward_study(rng, kind)
    weights = rng.uniform(0.5, 2, TRAIN)
    for pair in combinations(OPTIONS, 2):
        options = {name: OPTIONS[name] for name in pair}
        options |= {"robust": "bisquare"} if options.pop("bisquare", False) else {}
        given = weights if options.pop("weights", False) else None
        with pytest.warns(DesignWarning, match="determine column 3, 4"):
            step = AdditiveResidualizer(factors=[0], covariates=[1], **options)
            out = step.fit(X[:TRAIN], y[:TRAIN], sample_weight=given).transform(X)
        assert np.ptp(out[:, 1:3], axis=0).tolist() == [0, 0], pair
        out = np.where(np.isnan(out), np.nanmean(out[:TRAIN], axis=0), out)
        for target in y, X[:, 0] == 0:
            model = make_pipeline(StandardScaler(), RidgeClassifier()).fit(
                out[:TRAIN], target[:TRAIN]
            )
            assert roc_auc_score(target[TRAIN:], model.decision_function(out[TRAIN:])) < 0.62, pair


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_determined_column_is_zero_until_a_row_departs(rng, dtype):
    (site, batch), age = rng.integers(5, size=(2, 90)), rng.normal(50, 9, 90)
    fixed = 365.25 * age + rng.normal(size=5)[site] + 1e3 * batch
    X = np.c_[site, batch, age, fixed, np.full(90, 0.1), 1e-9 * rng.normal(size=90)].astype(dtype)
    step = AdditiveResidualizer(factors=[0, 1], covariates=[2])
    with pytest.warns(DesignWarning, match="determine column 3, which") as caught:
        out = step.fit(X[:60]).transform(X)
    assert len(caught) == 1 and not out[:, :2].any() and out[:, 2].all()
    X[-1, 3:5] += 5
    assert_allclose(step.transform(X)[-1, :2], 5, atol=0.02)


def test_a_stuck_cell_of_a_table_is_zero(rng):
    X = rng.normal(size=(30, 3, 4))
    X[:, 0], X[4, 1, 1] = 20.1, np.nan
    assert not AdditiveResidualizer(terms=[(1, 2)]).fit_transform(X)[:, 0].any()


def test_the_score_leaves_out_columns_without_variance(rng):
    X = np.c_[np.arange(60) % 4, rng.normal(size=(60, 2))]
    wider = np.c_[X, np.full((60, 2), [np.nan, 0.1])]
    scores = [AdditiveResidualizer(factors=[0]).fit(data).score(data) for data in (X, wider)]
    assert_allclose(*scores)


def test_a_precise_site_is_shrunk_by_its_own_noise(rng):
    site = np.arange(120) % 4
    X = np.c_[site, rng.normal(size=(120, 50)) * np.where(site, 1, 0.1)[:, None]]
    out = AdditiveResidualizer(factors=[0], shrink=True, equal_var=False).fit_transform(X)
    assert np.sqrt(np.mean(out[site == 0].mean(axis=0) ** 2)) < 0.1


def test_a_constant_level_stays_zero_and_has_no_part_in_the_slope(rng):
    site, age = np.arange(200) % 2, rng.normal(size=200)
    X = np.c_[site, age, site * (2 * age + rng.normal(size=200))]
    step = AdditiveResidualizer(factors=[0], covariates=[1], equal_var=False, by_ranks=False)
    out = step.fit_transform(X)
    assert_array_equal(out[site == 0], 0)
    assert_allclose(step.slopes_[1], np.polyfit(age[1::2], X[1::2, 2], 1)[0], rtol=1e-6)
    assert_allclose(step.inverse_transform(out, original=X), X)


def test_a_sparse_effect_is_kept_whole_and_the_noise_beside_it_is_not(rng):
    site = np.arange(200) % 4
    y = rng.random(200) < np.array([0.1, 0.2, 0.8, 0.9])[site]
    X = np.c_[site, rng.normal(size=(200, 1000)) + 2 * np.outer(y, np.arange(1000) < 5)]
    out = AdditiveResidualizer(factors=[0], preserve_target=True).fit_transform(X, y)
    ancova = AdditiveResidualizer(factors=[0], preserve=[1]).fit_transform(
        np.c_[site, y, X[:, 1:6]]
    )
    assert_allclose(out[:, :5], ancova[:, 1:], atol=1e-9)
    assert_allclose(
        out[:, 5:], AdditiveResidualizer(factors=[0]).fit_transform(X)[:, 5:], atol=0.03
    )


def test_repeats_of_subjects_are_told_from_the_rows(rng):
    subject = rng.permutation(90) // 3
    y, noise = subject % 2, rng.normal(size=(90, 400))
    age = 2 * y + rng.normal(size=30)[subject]
    step = AdditiveResidualizer(covariates=[0], preserve_target=True)
    with pytest.raises(ValueError, match="repeats of a subject"):
        step.fit(np.c_[age, noise + 0.5 * rng.normal(size=(30, 400))[subject]], y)
    assert step.fit(np.c_[age, noise + 0.5 * y[:, None]], y).target_share_ > 0.3


def test_numbers_that_are_labels_get_classes_and_ages_do_not(rng):
    subject, scanner = np.arange(120) // 3, rng.integers(3, size=120)
    step = AdditiveResidualizer(factors=[0], preserve=[1])
    step.fit(np.c_[scanner, subject, 3 * rng.normal(size=40)[subject] + rng.normal(size=120)])
    assert step.preserve_types_ == {1: "classes"}
    step.fit(np.c_[scanner, 20 + subject, subject / 3 + rng.normal(size=120)])
    assert step.preserve_types_ == {1: "slope"}


def test_subjects_are_told_where_each_site_has_only_a_few(rng):
    subject = np.arange(72) // 3
    y = subject // 8 % 2
    noise = rng.normal(size=(72, 1000)) + 0.5 * rng.normal(size=(24, 1000))[subject]
    X = np.c_[subject % 8, 2 * y + rng.normal(size=24)[subject], noise]
    with pytest.raises(ValueError, match="repeats of a subject"):
        AdditiveResidualizer(factors=[0], covariates=[1], preserve_target=True).fit(X, y)
