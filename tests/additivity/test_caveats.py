"""Interaction against its rivals: the non-nested test, the caveats, and the levels' scores."""

import datetime as dt
import warnings
from functools import reduce

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from sklearn.datasets import load_digits, load_iris
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

import skadditive as sa
from skadditive._additivity.registry import NAMES
from skadditive._additivity.statistics import rivals
from skadditive._arrays.centring import centre

ROBUST = {"method": "omnibus", "robust": True, "equal_var": False, "n_resamples": 199}
PLAIN = {"method": "likelihood_ratio"}


def term(rng, shape, length):
    scores = [stats.zscore(rng.permutation(n)) / np.sqrt(n) for n in shape]
    return length * reduce(np.multiply.outer, scores), scores


@pytest.mark.parametrize("shape", [(6, 4), (4, 3, 3), (2, 5, 4)])
def test_the_gain_of_unequal_variances_is_that_of_a_dense_restricted_likelihood(rng, shape):
    Z = centre(rng.normal(size=shape) * np.exp(rng.normal(size=shape[-1])), range(len(shape)))
    contrasts = reduce(np.kron, [linalg.null_space(np.ones((1, n))) for n in shape])
    z = contrasts.T @ Z.ravel()

    def loss(logs):
        weights = reduce(np.multiply.outer, np.split(np.exp(logs), np.cumsum(shape)[:-1])).ravel()
        covariance = contrasts.T / weights @ contrasts
        squares = z @ np.linalg.solve(covariance, z) / (z @ z)
        return len(z) / 2 * np.log(squares) + np.linalg.slogdet(covariance)[1] / 2 + logs @ logs / 4

    expected = -optimize.minimize(loss, np.zeros(sum(shape))).fun
    assert_allclose(rivals._variance_gain(Z[..., None] / np.linalg.norm(Z)), expected, atol=1e-3)


def test_nonnested_finds_a_term_and_neither_an_outlier_nor_a_noisy_level(rng):
    noise = rng.normal(size=(10, 8))
    tables = (
        noise + term(rng, (10, 8), 14)[0],
        noise + 15 * np.eye(10, 8, 7),
        noise * np.r_[6, [1] * 7],
    )
    options = {"method": "nonnested", "n_resamples": 199, "random_state": 0}
    assert all(sa.nonadditivity_test(table, **PLAIN).pvalue < 0.001 for table in tables)
    real, *false = (sa.nonadditivity_test(table, **options).pvalue for table in tables)
    assert real == 0.005 and min(false) > 0.2
    with pytest.raises(ValueError, match=r"Methods that apply.*omnibus"):
        sa.nonadditivity_test(np.abs(noise).round(), family="poisson", **options)


def test_it_joins_only_the_default_robust_battery_and_scores_the_plain_residuals(rng):
    table = rng.normal(size=(6, 5, 4))

    def members(table=table, **options):
        return sa.nonadditivity_test(table, **ROBUST | {"n_resamples": 9} | options).details[
            "members"
        ]

    alone = sa.nonadditivity_test(table, method="nonnested", n_resamples=9)
    assert_allclose(members()["nonnested"]["statistic"], alone.statistic)
    assert "nonnested" in members(np.where(table == table.max(), np.nan, table))
    gappy = np.where(table > np.quantile(table, 0.7), np.nan, table)
    for others in (
        members(robust=False),
        members(equal_var=True),
        members(gappy),
        members(np.round(20 + 5 * table), family="poisson"),
        members(method_params={"methods": ["tukey"]}),
    ):
        assert "nonnested" not in others


@pytest.mark.parametrize("has_gap", [False, True])
def test_a_caveat_names_the_cell_or_the_level(rng, has_gap):
    noise = pd.DataFrame(rng.normal(size=(14, 8)), columns=pd.Index(list("abcdefgh"), name="site"))
    noise.iloc[0, 0] = np.nan if has_gap else 0
    typo, noisy = noise.copy(), noise * np.r_[1, 1, 5, [1] * 5]
    typo.loc[3, "e"] += 25
    options = {"method": "likelihood_ratio", "n_resamples": 99, "random_state": 0}
    (first,), (second,) = (sa.NonadditivityTest(**options).fit(t).caveats_ for t in (typo, noisy))
    assert "outlier" in first and "= 3, site = e" in first and "default test" in first
    assert "variances" in second and "site = c" in second
    real = noise + term(rng, (14, 8), 20)[0]
    assert sa.nonadditivity_test(real, **options).caveats == ()
    assert sa.nonadditivity_test(typo, **ROBUST).caveats == ()


def test_half_of_the_protection_gets_the_other_halfs_caveat(rng):
    noisy = rng.normal(size=(30, 8)) * np.r_[8, [1] * 7]
    options = {"method": "likelihood_ratio", "robust": True, "n_resamples": 99, "random_state": 0}
    assert "variances" in sa.nonadditivity_test(noisy, **options).caveats[0]


def test_a_caveat_takes_none_of_the_callers_random_numbers(rng, sorghum):
    typo = rng.normal(size=(10, 8)) + 20 * np.eye(10, 8, 7)
    used, untouched = np.random.default_rng(1), np.random.default_rng(1)
    assert sa.nonadditivity_test(typo, random_state=used, **PLAIN).caveats
    assert not sa.nonadditivity_test(sorghum, random_state=untouched, **PLAIN).caveats
    assert used.random() == untouched.random()


@pytest.mark.parametrize("shape", [(8, 6), (5, 9), (5, 8, 4), (30, 3, 3), (4, 2, 5)])
def test_scores_rebuild_the_best_term_and_cover_the_truth(rng, shape):
    table, true = term(rng, shape, 40)
    table = table + rng.normal(size=shape)
    result = sa.nonadditivity_test(table, **PLAIN)
    found = [np.array(list(levels.values())) for levels in result.details["scores"].values()]
    length = np.sum(table * reduce(np.multiply.outer, [scores[:, 0] for scores in found]))
    assert_allclose(length, np.sqrt(result.details["sum_of_squares"]))
    for scores, u in zip(found, true, strict=True):
        error = np.abs(scores[:, 0] - np.sign(scores[:, 0] @ u) * u)
        assert (error <= 2 * (scores[:, 2] - scores[:, 0]) + 1e-7).all() and error.max() < 0.1


def test_the_levels_that_carry_a_significant_term_are_printed(rng):
    table = pd.DataFrame(rng.normal(size=(8, 6)), index=pd.Index([f"v{i}" for i in range(8)]))
    assert "carry" not in str(sa.nonadditivity_test(table, n_resamples=9))
    table.iloc[[2, 5]] += 5 * np.outer([1, -1], [1, -1] * 3)
    text = str(sa.nonadditivity_test(table))
    assert [label for label in table.index if label in text] == ["v2", "v5"]


@pytest.mark.parametrize(
    "levels",
    [
        [1.5, 2, 3],
        [1, "a", 2.5],
        [False, True, "x"],
        [dt.date(2020, 1, d) for d in (1, 2, 3)],
        [(1, 2), (1, 3), (2, 2)],
    ],
)
def test_scores_survive_skops(rng, levels):
    table = pd.DataFrame(rng.normal(size=(3, 4)), index=pd.Index(levels, tupleize_cols=False))
    test = sa.NonadditivityTest(n_resamples=9).fit(table)
    saved = skops.io.dumps(test)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    assert loaded.result_.details["scores"] == test.result_.details["scores"]
    assert len(loaded.result_.details["scores"][0]) == 3


def test_features_beside_a_class_label_get_one_warning():
    X, y = load_iris(return_X_y=True)
    wide = np.tile(load_digits().data[:150], 2)
    for data in (X, y), (X, np.array(list("abc"))[y]), (wide, y):
        with pytest.warns(sa.DesignWarning, match="layout='table'") as caught:
            model = make_pipeline(sa.NonadditivityTest(n_resamples=9), RidgeClassifier()).fit(*data)
        assert len(caught) == 1 and np.isnan(model[0].pvalue_)


@pytest.mark.parametrize(
    "method", sorted(set(NAMES) - {"milliken_graybill", "marasinghe_boik", "pure_error", "kendall"})
)
def test_rounded_data_give_one_pvalue_in_either_precision(rng, method):
    table = np.round(36.6 + 0.1 * rng.normal(size=(7, 1)) + 0.06 * rng.normal(size=(7, 5)), 1)
    X, options = (
        np.indices((7, 5)).reshape(2, -1).T,
        {"method": method, "n_resamples": 99, "random_state": 0},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.UntestableWarning)
        wide = sa.nonadditivity_test(table, **options).pvalue
        narrow = np.float32(table)
        assert_allclose(sa.nonadditivity_test(narrow, **options).pvalue, wide)
        assert_allclose(sa.nonadditivity_test(X, narrow.ravel(), **options).pvalue, wide)


def test_no_result_prints_a_pvalue_of_zero(rng):
    table = term(rng, (60, 40), 1e4)[0] + rng.normal(size=(60, 40))
    result = sa.nonadditivity_test(table, **PLAIN)
    assert result.pvalue == 0 and "p < 1e-300" in str(result)
