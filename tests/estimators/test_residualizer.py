import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import additive, centre, dummies, ols_residuals, records, terms_up_to, with_gaps
from numpy.testing import assert_allclose, assert_array_equal

from skadditive import AdditiveResidualizer, DesignWarning


@pytest.mark.parametrize("share", [0, 0.15])
@pytest.mark.parametrize(
    "shape, params, terms",
    [
        ((7, 5), {}, terms_up_to(2, 1)),
        ((7, 5, 4), {}, terms_up_to(3, 2)),
        ((7, 5, 4), {"order": 1}, terms_up_to(3, 1)),
        ((6, 3, 4, 3), {"order": 2}, terms_up_to(4, 2)),
        ((7, 5, 4), {"terms": [(0,), (1, 2)]}, [(0,), (1, 2)]),
        ((7, 5, 4), {"terms": [(0, 1), (2,)]}, [(0, 1), (2,)]),
        ((7, 5, 4), {"terms": [(1,), (2,)]}, [(1,), (2,)]),
    ],
)
def test_fit_transform_is_the_least_squares_residual(rng, shape, params, terms, share):
    table = with_gaps(rng, rng.normal(size=shape) + additive(rng, shape), share)
    X, y = records(table)
    residuals = AdditiveResidualizer(**params).fit_transform(table)
    assert_array_equal(np.isnan(residuals), np.isnan(table))
    assert_allclose(records(residuals)[1], ols_residuals(dummies(X, terms), y), atol=1e-10)


def test_attributes(gold):
    model = AdditiveResidualizer().fit(gold)
    assert model.grand_mean_ == pytest.approx(gold.mean())
    assert model.terms_ == tuple(terms_up_to(3, 2))
    assert set(model.effects_) == {(1,), (2,), (1, 2)}
    assert_allclose(model.effects_[1, 2], centre(gold.mean(axis=0)))
    assert model.score(gold) == pytest.approx(1 - 55.8258 / (gold.var() * gold.size), abs=1e-6)


@pytest.mark.parametrize("share", [0, 0.2])
def test_a_new_sample_does_not_depend_on_its_batch(rng, share):
    model = AdditiveResidualizer().fit(rng.normal(size=(20, 4, 5)))
    new = with_gaps(rng, rng.normal(size=(6, 4, 5)), share)
    new[3] *= 1e9
    alone = [model.transform(sample[None])[0] for sample in new]
    assert_allclose(model.transform(new), alone, rtol=1e-9, atol=1e-10)


def test_flattened_input_gives_flattened_output(rng):
    X = rng.normal(size=(9, 4, 5))
    model = AdditiveResidualizer(table_shape=(4, 5))
    assert_allclose(model.fit_transform(X.reshape(9, 20)), centre(X).reshape(9, 20), atol=1e-12)
    assert len(model.get_feature_names_out()) == 20


def test_what_lies_under_a_mask_is_ignored(rng):
    table = with_gaps(rng, rng.normal(size=(8, 4, 5)), 0.1)
    masked = np.ma.masked_array(np.nan_to_num(table, nan=np.inf), np.isnan(table))
    assert_array_equal(*(AdditiveResidualizer().fit_transform(X) for X in (table, masked)))


def test_empty_levels_and_single_level_axes_change_nothing(rng):
    table = rng.normal(size=(8, 4, 5))
    padded = np.insert(np.insert(table, 2, np.nan, axis=1), 0, np.nan, axis=0)
    residuals = AdditiveResidualizer().fit_transform(padded)
    assert_allclose(np.delete(residuals[1:], 2, axis=1), centre(table), atol=1e-10)
    residuals = AdditiveResidualizer().fit_transform(table[:, None])
    assert_allclose(residuals[:, 0], centre(table), atol=1e-12)


def test_a_float32_table_needs_little_more_memory_than_its_residuals(rng):
    table = rng.standard_normal((4000, 20, 20), dtype=np.float32)
    tracemalloc.start()
    residuals = AdditiveResidualizer().fit_transform(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.2 * table.nbytes and residuals.dtype == np.float32
    assert_allclose(residuals, centre(table.astype(float)), atol=1e-6)


@pytest.fixture
def trial(rng):
    n = 300
    frame = pd.DataFrame({"site": rng.choice(list("abcde"), n, p=[0.5, 0.2, 0.15, 0.1, 0.05])})
    frame["u"] = rng.normal(size=n) + 3 * (frame["site"] == "b")
    frame["batch"] = rng.integers(4, size=n) * 10
    frame["v"] = rng.normal(size=n) + frame["batch"]
    return frame


@pytest.mark.parametrize("order, formula", [("auto", "site + C(batch)"), (2, "site * C(batch)")])
def test_factors_agree_with_statsmodels(trial, order, formula):
    trial.loc[::7, "v"] = np.nan
    model = AdditiveResidualizer(order, factors=["site", "batch"]).set_output(transform="pandas")
    residuals = model.fit_transform(trial)
    assert list(residuals) == ["u", "v"]
    fits = [smf.ols(f"{column} ~ {formula}", trial).fit() for column in "uv"]
    for column, fit in zip("uv", fits, strict=True):
        assert_allclose(residuals[column].dropna(), fit.resid, atol=1e-9)
    assert model.score(trial) == pytest.approx(np.mean([fit.rsquared for fit in fits]))
    assert_allclose(model.effects_["site",].sum(axis=0), 0, atol=1e-12)


def test_held_out_records_agree_with_statsmodels(trial):
    train, test = trial[:200], trial[200:]
    expected = test["u"] - smf.ols("u ~ site + C(batch)", train).fit().predict(test)
    frames = pl.DataFrame(train.to_dict("list")), pl.DataFrame(test.to_dict("list"))
    for fit_on, apply_to in (train, test), frames, (train.to_numpy(), test.to_numpy()):
        residuals = AdditiveResidualizer(factors=[0, 2]).fit(fit_on).transform(apply_to)
        assert_allclose(residuals[:, 0], expected, atol=1e-9)


def test_unknown_levels(trial):
    model = AdditiveResidualizer(factors=["site", "batch"], handle_unknown="warn").fit(trial)
    new = pd.DataFrame({"site": ["z"], "u": [1.0], "batch": [10], "v": [2.0]})
    with pytest.warns(DesignWarning, match="'z' in factor 'site'"):
        residuals = model.transform(new)
    assert_allclose(residuals[0], [1, 2] - model.grand_mean_ - model.effects_["batch",][1])
    assert_array_equal(model.set_params(handle_unknown="ignore").transform(new), residuals)
    with pytest.raises(ValueError, match="'z' in factor 'site'"):
        model.set_params(handle_unknown="error").transform(new)


def test_a_barely_connected_chain_is_solved_exactly(rng):
    links = np.repeat(np.arange(400), 3)
    X = np.column_stack([links // 2, (links + 1) // 2])
    y = rng.normal(size=len(X)) + X[:, 0]
    residuals = AdditiveResidualizer(factors=[0, 1]).fit_transform(np.column_stack([X, y]))
    assert_allclose(residuals[:, 0], ols_residuals(dummies(X, [(0,), (1,)]), y), atol=1e-7)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"factors": []}, "must be a list of columns"),
        ({"factors": ["place"]}, "Unknown factor or axis 'place'"),
        ({"factors": ["site", 0]}, "twice"),
        ({"factors": ["batch"]}, "Column 'site' holds .* name it in preserve"),
        ({"factors": ["site", "u", "batch", "v"]}, "none is left"),
        ({"factors": ["site"], "table_shape": (2, 2)}, "not both"),
        ({"factors": ["site"], "handle_unknown": "skip"}, "handle_unknown must be one of"),
    ],
)
def test_bad_arguments(trial, params, message):
    with pytest.raises(ValueError, match=message):
        AdditiveResidualizer(**params).fit(trial)
