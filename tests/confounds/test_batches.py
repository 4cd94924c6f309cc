"""Shrunken effects, unequal variances, original units, and batches of one."""

import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from skadditive import AdditiveResidualizer


def test_shrunken_effects_are_those_of_a_mixed_model(rng):
    batch = np.arange(1200) % 200
    X = pd.DataFrame({"batch": batch, "u": 0.5 * rng.normal(size=200)[batch]})
    X["u"] += rng.normal(size=1200)
    mixed = smf.mixedlm("u ~ 1", X, groups="batch").fit()
    model = AdditiveResidualizer(factors="batch", shrink=True).fit(X)
    assert_allclose(model.transform(X)[:, 0], mixed.resid, atol=0.01)


def test_shrinking_errs_less_in_batches_of_any_size(rng):
    batch = np.repeat(np.arange(60), rng.integers(2, 12, 60))
    clean = rng.normal(size=(len(batch), 40)) * rng.lognormal(size=40)
    for size, most in (0, 0.1), (0.4, 0.75), (5, 1.05):
        X = np.c_[batch, clean + size * clean.std(axis=0) * rng.normal(size=(60, 40))[batch]]
        plain, shrunken = (
            AdditiveResidualizer(factors=[0], shrink=shrink).fit_transform(X) - clean
            for shrink in (False, True)
        )
        assert shrunken.var(axis=0).sum() < most * plain.var(axis=0).sum()


def test_one_column_with_a_batch_effect_loses_it_among_many_without(rng):
    batch = np.arange(200) % 20
    X = np.c_[batch, rng.normal(size=(200, 300))]
    X[:, 1] += 4 * rng.normal(size=20)[batch]
    output = AdditiveResidualizer(factors=[0], shrink=True).fit_transform(X)
    assert output[:, 0].std() < 1.1
    assert_allclose(output[:, 1:], X[:, 2:] - X[:, 2:].mean(axis=0), atol=0.1)


@pytest.fixture
def sites(rng):
    """Site, sex and eight markers, which read 2 higher in men."""
    site = np.arange(1200) % 4
    sex = rng.random(1200) < 0.2 + 0.2 * site
    noise = rng.normal(size=(1200, 8)) * np.array([0.5, 1, 2, 3])[site, None]
    return np.c_[site, sex, 100 + 3 * site[:, None] + 2 * sex[:, None] + noise]


def test_large_sites_are_standardised_as_by_hand(sites):
    frame = pd.DataFrame(sites[:, 2:])
    groups = frame.groupby(sites[:, 0])
    expected = (frame - groups.transform("mean")) / groups.transform("std")
    expected = expected * np.sqrt(groups.var().mean()) + frame.mean()
    model = AdditiveResidualizer(factors=[0], equal_var=False, keep_mean=True)
    assert_allclose(model.fit_transform(np.delete(sites, 1, axis=1)), expected, atol=0.1)
    assert_allclose(model.spreads_[0], groups.std() / np.sqrt(groups.var().mean()), rtol=0.02)


def test_small_batches_of_one_variance_are_hardly_rescaled(rng):
    X = np.c_[np.arange(200) % 40, rng.normal(size=(200, 50))]
    spreads = AdditiveResidualizer(factors=[0], equal_var=False).fit(X).spreads_[0]
    assert np.log(spreads).std() < 0.05  # the batches' own have 0.4


@pytest.mark.parametrize("shrink, robust", list(product([False, True], repeat=2)))
def test_a_new_site_gets_the_pooled_mean_and_spread_and_keeps_a_preserved_effect(
    sites, shrink, robust
):
    model = AdditiveResidualizer(factors=[0], preserve=[1], handle_unknown="estimate")
    model.set_params(equal_var=False, keep_mean=True, shrink=shrink, robust=robust)
    output = model.fit(sites[sites[:, 0] < 3]).transform(sites)
    noise = output[:, 1:] - 2 * output[:, :1]
    for site in range(4):
        assert_allclose(noise[sites[:, 0] == site].mean(), 103, atol=0.1)
        assert_allclose(noise[sites[:, 0] == site].std(), np.sqrt(5.25 / 3), rtol=0.05)


def test_a_lone_row_of_a_new_batch_is_shrunk_and_not_erased(rng):
    batch = np.arange(2000) % 200
    X = np.c_[batch, rng.normal(size=(200, 5))[batch] + rng.normal(size=(2000, 5))]
    model = AdditiveResidualizer(factors=[0], shrink=True, handle_unknown="estimate").fit(X)
    # The batches vary as much as the noise does, so half of a lone value is its batch's.
    assert_allclose(model.transform([[999, 4, 4, 4, 4, 4]]), 2, atol=0.2)


@pytest.mark.parametrize("flags", list(product([False, True], repeat=3)))
def test_inverse_transform_restores_what_it_is_given(sites, rng, flags):
    model = AdditiveResidualizer(factors=[0], preserve=[1], handle_unknown="estimate")
    model.set_params(**dict(zip(["shrink", "equal_var", "keep_mean"], flags, strict=True)))
    sites[::7, 3] = np.nan
    output = model.fit(sites[sites[:, 0] < 3]).transform(sites)
    assert_allclose(model.inverse_transform(output, original=sites), sites)
    # Changed residuals of known sites come back as data that have those residuals.
    known, changed = sites[:, 0] < 3, output + np.r_[0, rng.normal(size=8)]
    restored = model.inverse_transform(changed[known], original=sites[known])
    assert_allclose(model.transform(restored), changed[known], atol=1e-9)


def test_a_table_keeps_its_mean(rng):
    table, model = 5 + rng.normal(size=(6, 4)), AdditiveResidualizer(terms=[(1,)], keep_mean=True)
    output = model.fit_transform(table)
    assert_allclose(output, table - table.mean(axis=0) + table.mean())
    assert_allclose(model.inverse_transform(output), table)


@pytest.fixture
def visits(rng):
    years, scanner = np.tile([0, 5, 9, 14], 30), np.tile([0, 1, 1, 2], 30)
    thickness = np.array([0, 0.1, -0.2])[scanner] - 0.01 * years + 0.01 * rng.normal(size=120)
    return pd.DataFrame({"thickness": thickness, "years": years, "scanner": scanner})


def test_confounded_classes_are_refused_and_a_declared_slope_is_not(visits):
    model = AdditiveResidualizer(factors=["scanner"], preserve=["years"])
    with pytest.raises(ValueError, match=r"'years' is confounded.*name it in covariates"):
        model.fit(visits)
    model.set_params(covariates=["years"])
    output = model.fit_transform(visits)
    assert model.preserve_types_ == {"years": "slope"}
    ancova = smf.ols("thickness ~ years + C(scanner)", visits).fit()
    assert_allclose(np.polyfit(output[:, 1], output[:, 0], 1)[0], ancova.params["years"])


def test_a_declaration_overrides_the_guess(visits, rng):
    model = AdditiveResidualizer(factors=["scanner", "years"], preserve=["years"])
    with pytest.raises(ValueError, match="'years' is confounded"):
        model.fit(visits)
    visits["scanner"] = rng.integers(3, size=120)
    model.set_params(factors=["scanner"])
    assert model.fit(visits).preserve_types_ == {"years": "classes"}
    assert model.set_params(covariates=["years"]).fit(visits).preserve_types_ == {"years": "slope"}


def test_a_batch_of_one_in_fit_loses_only_the_share_that_batches_have(rng):
    batch = np.r_[np.arange(2000) % 200, 999]
    X = np.c_[batch, rng.normal(size=(200, 5))[batch % 200] + rng.normal(size=(2001, 5))]
    X[-1, 1:] = 4
    output = AdditiveResidualizer(factors=[0]).fit_transform(X)
    assert_allclose(output[-1], 2, atol=0.2)
    assert_allclose(output[batch == 7], X[batch == 7, 1:] - X[batch == 7, 1:].mean(axis=0))


def test_wide_gaps_match_one_regression_per_column(rng):
    site, age, values = rng.integers(4, size=60), rng.normal(size=60), rng.normal(size=(60, 40))
    values[rng.random(values.shape) < 0.1] = np.nan
    model = AdditiveResidualizer(factors=[0], covariates=[1])
    design = np.c_[np.eye(4)[site], age]
    for column, output in zip(
        values.T, model.fit_transform(np.c_[site, age, values]).T, strict=True
    ):
        rows = ~np.isnan(column)
        fitted = design @ np.linalg.lstsq(design[rows], column[rows], rcond=None)[0]
        assert_allclose(output, column - fitted, atol=1e-10)


@pytest.mark.parametrize("shape, factors", [((40_000, 20), [0]), ((2000, 20, 20), None)])
def test_gaps_need_under_four_times_the_input(rng, shape, factors):
    X = rng.standard_normal(shape, dtype=np.float32)
    X[rng.random(shape) < 0.05] = np.nan
    if factors:
        X[:, 0] = rng.integers(8, size=len(X))
    tracemalloc.start()
    AdditiveResidualizer(factors=factors).fit_transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * X.nbytes


@pytest.mark.parametrize("offset", [1e6, 1e9])
def test_an_offset_gives_no_spread_to_a_level_that_is_fitted_exactly(rng, offset):
    site = np.r_[np.repeat([0, 1, 2], 30), 3, 3, 3]
    # The last site's rows are each alone in their batch.
    batch = np.r_[np.arange(90) % 3, 3, 4, 5]
    values = rng.normal(size=93) * (1 + 3 * site)

    def spreads(shift):
        X = np.c_[site, batch, values + shift]
        return AdditiveResidualizer(factors=[0, 1], equal_var=False).fit(X).spreads_[0]

    assert_allclose(spreads(offset), spreads(0), rtol=1e-4)


def test_a_huge_outlier_leaves_the_robust_spreads_as_a_large_one_does(rng):
    site = np.repeat([0, 1, 2], 40)
    values = rng.normal(size=120) * 3.0**site

    def spreads(outlier):
        X = np.c_[site, np.r_[outlier, values[1:]]]
        return AdditiveResidualizer(factors=[0], equal_var=False, robust=True).fit(X).spreads_[0]

    assert_allclose(spreads(1e15), spreads(1e6), rtol=0.1)
