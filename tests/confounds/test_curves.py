"""Splines, slopes by level, preserved subjects and the bisquare, against other implementations."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import skops.io
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from skadditive import AdditiveResidualizer, DesignWarning


@pytest.fixture
def people(rng):
    X = pd.DataFrame({"site": rng.choice(list("abc"), 240), "sex": rng.choice(["f", "m"], 240)})
    X["age"] = rng.uniform(20, 80, 240) + 5 * (X.site == "a")
    X["m"] = np.sin(X.age / 10) + (X.site == "b") * X.age / 20 + rng.normal(size=240)
    return X


def removing(**options):
    plain = {"factors": ["site", "sex"], "covariates": ["age"], "smooth": None, "equal_var": True}
    return AdditiveResidualizer(**plain | options)


@pytest.mark.parametrize(
    "terms, formula",
    [
        ([("site", "age"), ("sex",)], "site * age + sex"),
        ([("age", "site"), ("sex", "age")], "(site + sex) * age"),
        ([("site", "sex", "age"), ("site", "age")], "site * sex * age"),
    ],
)
def test_slopes_by_level_match_statsmodels(people, rng, terms, formula):
    train, weights = people[:160], rng.uniform(0.7, 1.4, 160)
    step = removing(terms=terms).fit(train, sample_weight=weights)
    fit = smf.wls(f"m ~ {formula}", train, weights=weights).fit()
    assert_allclose(step.transform(people)[:, 0], people.m - fit.predict(people), atol=1e-9)
    if formula[-5:] == "+ sex":
        own = fit.params["age"] + np.r_[0, fit.params.filter(like=":age")]
        assert_allclose(step.slopes_["site", "age"][:, 0], own)
        assert_allclose(step.slopes_["age"], own.mean())


def test_a_level_without_a_slope_of_its_own_gets_the_common_one(people):
    people.loc[people.site == "c", "age"] = 50.0
    step = removing(terms=[("site", "age"), ("sex",)], handle_unknown="ignore").fit(people)
    for site in "c", "new":
        ends = step.transform(people[:2].assign(site=site, sex="f", age=[40.0, 41.0], m=0.0))
        assert_allclose(ends[0] - ends[1], step.slopes_["site", "age"][:2].mean())


def test_a_spline_is_a_natural_one_and_goes_on_straight(people):
    low, *knots, high = np.quantile(people.age, np.arange(7) / 6, method="nearest").tolist()
    spline = f"cr(age, knots={knots}, lower_bound={low}, upper_bound={high})"
    step, fit = removing(smooth=True), smf.ols(f"m ~ site + sex + {spline}", people).fit()
    assert_allclose(step.fit_transform(people)[:, 0], fit.resid, atol=1e-9)
    beyond = people[:4].assign(site="a", sex="f", m=0.0, age=high + np.array([-1e-5, 0, 10, 20]))
    slopes = np.diff(step.transform(beyond)[:, 0]) / np.diff(beyond.age)
    assert_allclose(slopes, slopes[0], rtol=1e-5)


def test_a_preserved_curve_is_not_taken_for_the_sites(rng):
    site = np.arange(600) % 3
    age = 20 + 22 * site + 25 * rng.random(600)
    X = np.c_[site, age, -(((age - 50) / 15) ** 2) + 0.3 * rng.normal(size=600)]
    step = AdditiveResidualizer(factors=[0], preserve=[1], smooth=[1], keep_mean=True)
    assert np.abs(step.fit_transform(X)[:, 1] - X[:, 2]).max() < 0.15


@pytest.mark.filterwarnings("ignore:Found unknown")
def test_the_new_options_invert_and_are_saved(people):
    people["id"] = [f"p{i % 60}" for i in range(240)]
    step = removing(terms=[("site", "age"), ("sex",)], smooth="age", preserve=["id"])
    step.set_params(robust="bisquare", equal_var=False, shrink=True).fit(people)
    people.loc[3, "age"] = np.nan
    out = step.transform(people)
    assert np.flatnonzero(np.isnan(out[:, 0].astype(float))).tolist() == [3]
    people.loc[3, "m"] = np.nan
    assert_allclose(step.inverse_transform(out, original=people)[:, 3].astype(float), people.m)
    saved = skops.io.dumps(step)
    assert not [t for t in skops.io.get_untrusted_types(data=saved) if "_confounds" in t]
    trusted = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    for loaded in pickle.loads(pickle.dumps(step)), trusted:
        assert_array_equal(loaded.transform(people)[:, 0].astype(float), out[:, 0].astype(float))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"smooth": ["m"]}, "no covariate"),
        ({"covariates": ["age", "x"], "terms": [("site", "age", "x")]}, "one covariate"),
        ({"robust": "tukey"}, "'bisquare'"),
    ],
)
def test_bad_options_name_the_way_out(people, options, message):
    with pytest.raises(ValueError, match=message):
        removing(**options).fit(people.assign(x=people.age**2))


def test_preserved_subjects_are_fitted_as_dummies_would_be(people, rng):
    people["id"], weights = [f"p{i % 60}" for i in range(240)], rng.uniform(0.7, 1.4, 240)
    people.loc[::11, "m"] = np.nan
    step = removing(factors=["site"], preserve=["sex", "id"]).fit(people, sample_weight=weights)
    known = people.dropna()
    fit = smf.wls("m ~ site + age + sex + id", known, weights=weights[known.index]).fit()
    assert_allclose(step.slopes_["age"], fit.params["age"])
    effects = step.effects_["site",][:, 0]
    assert_allclose(effects[1:] - effects[0], fit.params.filter(like="site"))


def test_subjects_that_determine_the_site_are_refused(rng):
    subject = np.arange(150) // 3
    X = pd.DataFrame(
        {"site": subject % 3, "id": subject.astype(str), "m": subject % 3 + rng.normal(size=150)}
    )
    with pytest.raises(ValueError, match="'id' is confounded"):
        AdditiveResidualizer(factors="site", preserve="id").fit(X)


def test_memory_follows_the_rows_and_limits_come_first(rng):
    rows = np.arange(20_002)
    X = pd.DataFrame(
        {"site": rng.integers(4, size=20_002), "id": rows // 2, "m": rng.normal(size=20_002)}
    )
    tracemalloc.start()
    AdditiveResidualizer(factors=["site", "id"], preserve=["id"]).fit_transform(X)
    with pytest.raises(ValueError, match="Too large"):
        AdditiveResidualizer(2, factors=["site", "id"]).fit(X.assign(site=(rows + 1) // 2 % 10_001))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_the_bisquare_is_statsmodels_at_the_same_scale(people):
    people.loc[::7, "m"] += 12
    step = removing(robust="bisquare", terms=[("site", "age"), ("sex",)]).fit(people)
    model = smf.rlm("m ~ site * age + sex", people, M=sm.robust.norms.TukeyBiweight())
    fit = model.fit(scale_est=lambda *_: step.scale_[0], conv="coefs", tol=1e-9, maxiter=500)
    assert_allclose(step.transform(people)[:, 0], fit.resid, atol=1e-4)


def test_many_hits_on_a_plate_keep_their_size(rng):
    hits = rng.random((16, 24)) < 0.27
    plate = rng.normal(size=(16, 1)) + rng.normal(size=24) + rng.normal(size=(16, 24)) - 9 * hits
    records = np.c_[np.indices(plate.shape).reshape(2, -1).T, plate.ravel()]
    table = AdditiveResidualizer(robust="bisquare").fit_transform(plate)
    long = AdditiveResidualizer(factors=[0, 1], robust="bisquare").fit_transform(records)
    assert max(table[hits].mean(), long[hits.ravel()].mean()) < -0.9 * 9


@pytest.mark.parametrize("shrink", [False, True])
def test_a_new_level_that_is_estimated_gets_its_own_slope(people, shrink):
    options = {"terms": [("site", "age")], "handle_unknown": "estimate", "shrink": shrink}
    step = removing(factors=["site"], **options).fit(people[people.site != "b"].drop(columns="sex"))
    new = people[people.site == "b"].drop(columns="sex")
    found = step.transform(new)[:, 0]
    assert_allclose(found - shrink * found.mean(), smf.ols("m ~ age", new).fit().resid, atol=1e-8)


def test_gaps_that_hide_a_piece_of_the_curve_are_pointed_out(people, rng):
    removing(smooth=True).fit(people.assign(m=people.m.where(rng.random(240) < 0.7)))
    with pytest.warns(DesignWarning, match="'m' has no values over a stretch of 'age'"):
        removing(smooth=True).fit(people.assign(m=people.m.where(people.age < 55)))


def test_residuals_are_restored_by_their_columns_names(people):
    people = people.assign(other=people.m**2).sample(frac=1, random_state=0)
    step = removing(equal_var=False).set_output(transform="pandas").fit(people)
    rest = step.transform(people)
    for given in rest, rest[["other", "m"]], rest.reset_index(drop=True):
        found = step.inverse_transform(given, original=people)[:, -2:].astype(float)
        assert_allclose(found, people[["m", "other"]], atol=1e-9)
