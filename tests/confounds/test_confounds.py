"""The residualizer on records, beside dense least squares, and its robust fit."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
from helpers import additive, dummies, ols_residuals, records, terms_up_to, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline

from skadditive import AdditiveResidualizer, DesignWarning
from skadditive._confounds import target as target_module


@pytest.fixture
def study(rng):
    n = 160
    site = rng.integers(4, size=n)
    y = (rng.random(n) < 0.2 + 0.2 * site).astype(int)
    X = pd.DataFrame({"site": np.array(list("abcd"))[site], "sex": rng.choice(["f", "m"], n)})
    X["age"], X["dose"] = 40 + 5 * site + 8 * rng.normal(size=n), rng.normal(size=n) + site
    for name in "uv":
        X[name] = 3 * site + 0.1 * X["age"] + X["dose"] + 2 * y + rng.standard_t(3, size=n)
    X.loc[::9, "v"] = np.nan
    return X, y, rng.uniform(0.3, 3, n)


def huber(design, values, scale):
    """Return the coefficients of statsmodels' RLM at a known scale."""
    model = sm.RLM(values, design)
    return model.fit(scale_est=lambda *_: scale, conv="coefs", tol=1e-7, maxiter=2000).params


def by_hand(X, y, weights, train, test, column, options, share, scales):
    """Fit one column on a dense design, and return the residuals of the held-out rows.

    The target's share, and the scales with and without the target, have tests of their own.
    """
    factors, covariates, preserve, target, robust, estimate = options
    w = weights[train] / weights[train].mean()

    def centred(values):
        return values - np.average(values[train], axis=0, weights=w)

    seen = sorted(set(X["site"][train]))
    sites = (X["site"].to_numpy()[:, None] == seen).astype(float)
    removed = [np.ones((len(X), 1))]
    removed += [sites[:, :-1] - sites[:, -1:]] if factors else []  # sum to zero
    removed += [centred(X[["age"]].to_numpy())] if covariates else []
    kept = [centred(np.c_[X["dose"], X["sex"] == "m"])] if preserve else []
    design = np.hstack(removed + kept + ([centred(y[:, None])] if target else []))
    values = X[column].to_numpy()
    rows = ~np.isnan(values[train])
    A, b = design[train][rows] * np.sqrt(w[rows, None]), values[train][rows] * np.sqrt(w[rows])
    joint_scale, scale = scales

    def solve(A, b, scale):
        return huber(A, b, scale) if robust else np.linalg.lstsq(A, b, rcond=None)[0]

    if target:
        A, b = A[:, :-1], b - share * solve(A, b, joint_scale)[-1] * A[:, -1]
    beta = solve(A, b, scale)
    if target and (robust or np.ptp(w)):  # no trace of the confounds' prediction of y may stay
        known, aim = design[train][:, :-1], y[train] - y[train].mean()
        step = np.linalg.lstsq(known, aim, rcond=None)[0]
        if sm.OLS(aim, known).fit().fvalue > 1:
            along, noise = (known @ step)[rows], (b - A @ beta) / np.sqrt(w[rows])
            beta = beta + step * (along @ noise) / (along @ along)
    count = np.hstack(removed).shape[1]
    residuals = (values - design[:, :count] @ beta[:count])[test]
    if estimate and factors and not sites[test].any():
        rest = residuals - (kept[0][test] @ beta[count : count + 2] if preserve else 0)
        rest = rest[~np.isnan(rest)]
        residuals -= huber(np.ones(len(rest)), rest, scale) if robust else rest.mean()
    return residuals


def build(options):
    factors, covariates, preserve, target, robust, estimate = options
    model = AdditiveResidualizer(
        factors=["site"] if factors else None,
        covariates=["age"] if covariates else None,
        preserve=["dose", "sex"] if preserve else None,
        preserve_target=target,
        robust=robust,
        handle_unknown="estimate" if estimate else "ignore",
        smooth=None,
        equal_var=True,
        by_ranks=False,
    )
    names = ["site"] * factors + ["sex", "dose"] * preserve + ["age"] * covariates + ["u", "v"]
    return model, names


OPTIONS = [options for options in product([False, True], repeat=6) if any(options[:2])]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda o: "".join(str(int(v)) for v in o))
def test_every_combination_in_each_fold(study, options, weighted, monkeypatch):
    monkeypatch.setattr(
        target_module, "_CLEAR_EFFECT", -1
    )  # so that both columns have the one share
    X, y, weights = study
    weights = weights if weighted else np.ones(len(X))
    model, names = build(options)
    # Two folds of known sites, and one that holds a whole site out.
    for train, test in [*KFold(2).split(X), next(GroupKFold(4).split(X, groups=X["site"]))]:
        given = weights[train] if weighted else None
        model.fit(X[names].iloc[train], y[train], sample_weight=given)
        scales = [(None, None)] * 2
        if model.robust:
            joint = clone(model).set_params(preserve=[*(model.preserve or ()), "y"])
            joint.set_params(preserve_target=False)
            joint.fit(X[names].assign(y=y).iloc[train], sample_weight=given)
            scales = zip(joint.scale_, model.scale_, strict=True)
        output = model.transform(X[names].iloc[test])
        expected = [
            by_hand(X, y, weights, train, test, column, options, model.target_share_, scale)
            for column, scale in zip("uv", scales, strict=True)
        ]
        assert_allclose(
            output[:, -2:].astype(float).T, expected, atol=1e-4 if model.robust else 1e-9
        )
        if model.preserve:
            assert_array_equal(output[:, :2], X[["sex", "dose"]].iloc[test])


@pytest.mark.parametrize("options", OPTIONS, ids=lambda o: "".join(str(int(v)) for v in o))
def test_held_out_rows_see_each_other_only_when_asked_to(study, options):
    X, y, _ = study
    model, names = build(options)
    is_new = (X["site"] == "d").to_numpy()
    model.fit(X.loc[~is_new, names], y[~is_new])
    new = X.loc[is_new, names]
    spoiled = new.assign(u=new["u"] + 50 * (np.arange(len(new)) > 0))
    before, after = (model.transform(rows)[0, -2] for rows in (new, spoiled))
    assert (abs(before - after) > 1e-12) == (options[0] and options[-1])


def test_interactions_covariates_and_preserved_classes_together(rng):
    n = 200
    codes, c, y = rng.integers(3, size=(n, 2)), rng.normal(size=(n, 2)), rng.integers(3, size=n)
    values, w = rng.normal(size=n) + 4 * (y == 1) + c[:, 0], rng.uniform(1, 2, n)
    model = AdditiveResidualizer(2, factors=[0, 1], covariates=[2, 3], preserve=[5])
    output = model.fit_transform(np.c_[codes, c, values, y], sample_weight=w)[:, 0]
    classes = np.eye(3)[y][:, 1:] - np.average(np.eye(3)[y][:, 1:], axis=0, weights=w)
    fit = sm.WLS(values, np.c_[classes, c, np.eye(9)[codes @ [3, 1]]], weights=w).fit()
    assert_allclose(output, fit.resid + classes @ fit.params[:2], atol=1e-9)
    assert_allclose([model.slopes_[2][0], model.slopes_[3][0]], fit.params[2:4])


@pytest.mark.parametrize("unit, origin", [(1e-150, 0), (1e150, 0), (1, 1e9)])
@pytest.mark.parametrize("robust", [False, True])
def test_units_change_nothing(study, unit, origin, robust):
    X, y, _ = study
    model, names = build((True, True, True, True, robust, False))
    moved = X.assign(**{name: X[name] * unit + origin for name in ["u", "v", "age", "dose"]})
    plain, scaled = (model.fit_transform(D[names], y)[:, 2:].astype(float) for D in (X, moved))
    assert_allclose(scaled / unit, plain, atol=2e-3 if origin else 1e-5)


@pytest.mark.parametrize("role", ["factor", "covariate"])
def test_a_confounded_column_is_refused_and_in_an_array_keeps_the_credit(rng, role):
    site = np.repeat(np.arange(4), 25)
    group, other = site // 2, rng.normal(size=100)
    X = pd.DataFrame({"c": site if role == "factor" else 3.5 * group, "group": group})
    X = X.assign(other=other, u=5 * group + site + other + rng.normal(size=100))
    model = AdditiveResidualizer(preserve=["group", "other"], **{f"{role}s": ["c"]})
    with pytest.raises(ValueError, match="Preserved 'group' is confounded"):
        model.fit(X)
    model = AdditiveResidualizer(preserve=[1, 2], equal_var=True, smooth=None, **{f"{role}s": [0]})
    with pytest.warns(DesignWarning, match="Preserved 1 is confounded"):
        output = model.fit_transform(X.to_numpy())[:, 2]
    assert_allclose(*(np.diff(np.bincount(group, v)) for v in (output, X["u"])))


def test_rows_that_lack_a_covariate(study):
    X = study[0][["age", "u"]].copy()
    X.loc[:4, "age"] = np.nan
    with pytest.warns(DesignWarning, match="Dropped 5 of 160"):
        model = AdditiveResidualizer(covariates="age").fit(X)
    with pytest.warns(DesignWarning, match="covariate 'age' is missing in 5"):
        output = model.transform(X)[:, 0]
    assert_allclose(output[5:], ols_residuals(np.c_[np.ones(155), X["age"][5:]], X["u"][5:]))
    assert np.isnan(output[:5]).all()
    kept = model.set_params(handle_unknown="ignore").transform(X)[:5, 0]
    assert_allclose(kept, X["u"][:5] - X["u"][5:].mean())
    with pytest.raises(ValueError, match="covariate 'age' is missing"):
        model.set_params(handle_unknown="error").transform(X)


def test_a_new_batch_loses_the_effect_of_its_site(rng):
    site, batch = np.repeat([0, 1, 2], 40), np.arange(120) // 10
    X, is_new = np.c_[site, batch, 10.0 * site + 0.01 * rng.normal(size=120)], batch % 4 == 0
    model = AdditiveResidualizer(factors=[0, 1], handle_unknown="ignore").fit(X[~is_new])
    assert_allclose(model.transform(X[is_new]), 0, atol=0.05)


def test_a_column_missing_for_one_site_is_unknown_there(study):
    X = study[0][["site", "u", "v"]]
    is_c = X["site"] == "c"
    gapped = X.assign(u=X["u"].mask(is_c))
    model = AdditiveResidualizer(factors=["site"], handle_unknown="error").fit(gapped)
    model.transform(gapped)  # nothing needs the effect
    with pytest.raises(ValueError, match="'c' of site in column 'u'"):
        model.transform(X)
    estimated = model.set_params(handle_unknown="estimate").transform(X)
    assert_allclose(estimated, X[["u", "v"]] - X.groupby("site").transform("mean"), atol=1e-10)
    with pytest.warns(DesignWarning, match="all of column 'u', which comes back as NaN"):
        assert np.isnan(model.fit(X.assign(u=np.nan)).transform(X)[:, 0]).all()


def test_a_cell_not_seen_is_unknown(rng):
    codes = np.indices((3, 3)).reshape(2, -1).repeat(5, axis=1).T
    X, is_new = np.c_[codes, rng.normal(size=45)], (codes == 2).all(axis=1)
    model = AdditiveResidualizer(2, factors=[0, 1], handle_unknown="warn").fit(X[~is_new])
    with pytest.warns(DesignWarning, match=r"unknown effects.*\(2.0, 2.0\)"):
        model.transform(X)
    with pytest.warns(DesignWarning, match="5 row.* as few as 5 value"):
        estimated = model.set_params(handle_unknown="estimate").transform(X)[:, 0]
    assert_allclose(estimated, ols_residuals(dummies(codes, [(0, 1)]), X[:, 2]), atol=1e-10)
    with pytest.warns(DesignWarning, match="1 row.* as few as 1 value"):
        model.transform(X[-1:])


def test_a_cell_that_no_training_table_has_is_unknown(rng):
    X = rng.normal(size=(9, 4, 5))
    gapped = np.where(np.arange(20).reshape(4, 5) == 7, np.nan, X)
    model = AdditiveResidualizer(handle_unknown="error").fit(gapped)
    model.transform(gapped)
    with pytest.raises(ValueError, match=r"unknown effects.*\(1, 2\)"):
        model.transform(X)


@pytest.mark.parametrize("share", [0, 0.1])
def test_weights_of_tables_count_as_repeats(rng, share):
    X, counts = with_gaps(rng, rng.normal(size=(12, 4, 5)), share), np.arange(12) % 4
    weighted = AdditiveResidualizer().fit_transform(X, sample_weight=counts)
    repeated = AdditiveResidualizer().fit(X.repeat(counts, axis=0)).transform(X)
    assert_allclose(weighted, repeated, atol=1e-10)


def test_routed_weights_go_where_they_are_requested(study):
    X, y, weights = study
    X = X[["site", "u"]]
    with sklearn.config_context(enable_metadata_routing=True):
        for requested in False, True:
            remove = AdditiveResidualizer(factors=["site"])
            remove = remove.set_fit_request(sample_weight=requested)
            ridge = Ridge().set_fit_request(sample_weight=True)
            output = make_pipeline(remove, ridge).fit(X, y, sample_weight=weights)[0].transform(X)
            assert (abs(weights @ output[:, 0]) < 1e-9) == requested


@pytest.mark.parametrize("size", [60, 1e7])
def test_hits_on_a_plate_stay_whole(rng, size):
    plate = 100 + additive(rng, (8, 12), size=5) + rng.normal(size=(8, 12))
    plate[2, [1, 4, 7]] -= size
    polished = plate.copy()
    for _ in range(50):
        polished -= np.median(polished, axis=1, keepdims=True)
        polished -= np.median(polished, axis=0)
    assert_allclose(AdditiveResidualizer(robust=True).fit_transform(plate), polished, atol=1.5)


@pytest.mark.parametrize("shape, share", [((8, 12), 0), ((9, 11), 0.1), ((7, 7, 5), 0)])
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_robust_tables_agree_with_statsmodels(rng, shape, share):
    table = with_gaps(rng, additive(rng, shape) + rng.standard_t(2, size=shape), share)
    X, y = records(table)
    design = dummies(X, terms_up_to(len(shape), len(shape) - 1))
    model = AdditiveResidualizer(robust=True).fit(table)
    expected = y - design @ huber(design, y, model.scale_)
    assert_allclose(records(model.transform(table))[1], expected, atol=1e-3)
    assert_allclose(model.transform(table[:1]), model.transform(table)[:1], atol=1e-9)


@pytest.mark.parametrize("shape, share", [((8, 12), 0), ((40, 30), 0.2)])
def test_the_robust_scale_is_that_of_the_noise_whatever_an_outlier_does(rng, shape, share):
    scales = []
    for _ in range(3000 // np.prod(shape) + 1):
        table = additive(rng, shape) + 2 * rng.normal(size=shape)
        table = with_gaps(rng, table + 1e4 * (np.arange(table.size) == 5).reshape(shape), share)
        X, y = records(table)
        long = AdditiveResidualizer(factors=[0, 1], robust=True).fit(np.c_[X.astype(str), y])
        scales.append(AdditiveResidualizer(robust=True).fit(table).scale_)
        assert long.scale_[0] == pytest.approx(scales[-1], rel=1e-3)
    assert np.mean(scales) == pytest.approx(2, rel=0.12)


def test_a_robust_fit_of_exact_data_isolates_the_outlier(rng):
    table, wild = additive(rng, (7, 9)), 50.0 * (np.arange(63).reshape(7, 9) == 20)
    model = AdditiveResidualizer(robust=True)
    assert_allclose(model.fit_transform(table + wild), wild, atol=1e-7)
    assert_allclose(model.fit_transform(np.ones((4, 5))), 0, atol=1e-12)


@pytest.mark.parametrize(
    "selector",
    [
        ["site", "sex"],
        [0, -3],
        np.array([0, 1]),
        slice(2),
        slice("site", "sex"),
        [True, True, False, False],
        make_column_selector(dtype_exclude="number"),
        lambda X: slice(None, "sex"),
    ],
)
def test_selectors(study, selector):
    X = study[0][["site", "sex", "age", "u"]]
    model = AdditiveResidualizer(factors=selector).fit(X)
    assert model.factors_ == ("site", "sex")
    assert model.get_feature_names_out().tolist() == ["age", "u"]


@pytest.mark.parametrize("container", ["pandas", "polars"])
@pytest.mark.parametrize("library", [pd, pl])
def test_preserved_columns_keep_their_place_and_type(study, container, library):
    X = library.DataFrame(study[0].assign(visit=np.arange(160) % 3).to_dict("list"))
    model = AdditiveResidualizer(factors="site", covariates="age", preserve=["visit", "sex"])
    output = model.set_output(transform=container).fit_transform(X)
    assert list(output.columns) == ["sex", "dose", "u", "v", "visit"]
    assert list(output["sex"]) == list(X["sex"]) and list(output["visit"]) == list(X["visit"])
    assert [output[name].to_numpy().dtype.kind for name in ("u", "visit")] == ["f", "i"]


def test_inverse_transform(study, rng):
    X = study[0]
    model = AdditiveResidualizer(factors="site", covariates="age", preserve="sex")
    residuals = model.fit_transform(X)
    residuals[:, 2] += 1
    restored = pd.DataFrame(model.inverse_transform(residuals, original=X), columns=X.columns)
    pd.testing.assert_frame_equal(restored.infer_objects(), X.assign(u=X["u"] + 1))
    with pytest.raises(ValueError, match="original=X"):
        model.inverse_transform(residuals)
    with pytest.raises(ValueError, match="Expected residuals of shape"):
        model.inverse_transform(residuals[1:], original=X)

    tables = rng.normal(size=(6, 4, 5))
    model = AdditiveResidualizer(terms=[(1, 2)])
    assert_allclose(model.inverse_transform(model.fit_transform(tables)), tables)
    residuals = model.set_params(terms=None).fit_transform(tables)
    assert_allclose(model.inverse_transform(residuals, original=tables), tables)
    with pytest.raises(ValueError, match="own effects"):
        model.inverse_transform(residuals)


def test_likely_mistakes_draw_a_warning(study):
    X = study[0]
    labelled = X[["site", "sex", "u"]].set_axis([1, 2, 3], axis=1)
    for params, data, message in [
        ({"factors": [0, 1], "terms": [("site",)]}, X, "'sex' is in no term.*preserve"),
        ({"factors": [0, 1], "covariates": "age"}, X.assign(age=0.1), "'age' is constant"),
    ]:
        with pytest.warns(DesignWarning, match=message):
            AdditiveResidualizer(**params).fit(data)
    with pytest.raises(ValueError, match="with that label, at position 0"):
        AdditiveResidualizer(factors=[1, 2]).fit(labelled)
    AdditiveResidualizer(factors=slice(2)).fit(labelled)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"factors": "site", "preserve": ["site"]}, "No column is chosen.*not preserved"),
        ({"factors": "age", "covariates": ["age"]}, "both factors and covariates"),
        ({"covariates": ["site"], "factors": ["sex"]}, "A covariate must be numeric"),
        ({"factors": [True, False]}, "mask of length 2"),
        ({"factors": [0, 1], "preserve_target": True}, "requires y"),
        ({"preserve": ["sex"]}, "need long format"),
        ({"handle_unknown": "estimate"}, "need long format"),
        ({"covariates": "age", "preserve": [0, 1], "order": 2}, "there are none"),
        ({"factors": [0, 1], "robust": "no"}, "True or False"),
    ],
)
def test_bad_arguments(study, params, message):
    with pytest.raises(ValueError, match=message):
        AdditiveResidualizer(**params).fit(study[0])


@pytest.mark.parametrize("robust", [False, True])
def test_the_callers_data_stay_as_they_were(rng, robust):
    X, weights = np.c_[np.arange(60) % 3, rng.normal(size=(60, 4))], rng.uniform(1, 2, 60)
    X.flags.writeable = weights.flags.writeable = False
    model = AdditiveResidualizer(factors=0, covariates=1, preserve=2, robust=robust)
    model.set_params(handle_unknown="estimate").fit(X[::3], sample_weight=weights[::3]).transform(X)
    AdditiveResidualizer(robust=robust).fit_transform(X, sample_weight=weights)
