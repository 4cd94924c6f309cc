"""The three estimators in every order, labels in any order, and a statistic of the user's own."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import records, warns_of
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_iris
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

import skadditive as sa
from skadditive import AdditiveResidualizer, DesignWarning, NonadditivityTest, Tucker3Decomposer
from skadditive._arrays.centring import centre
from skadditive.plot import BiplotDisplay, JointPlotDisplay, NullDistributionDisplay


@pytest.mark.parametrize("layout", ["table", "flat", "long"])
@pytest.mark.parametrize("order", ["".join(order) for order in permutations("TRD")])
def test_every_order_is_right_or_gives_no_number(gold, order, layout):
    def shape(letter):  # scores are no longer tables
        return (3, 8) if layout == "flat" and "D" not in order[: order.index(letter)] else None

    steps = {
        "T": NonadditivityTest("likelihood_ratio", n_resamples=99, table_shape=shape("T")),
        "R": AdditiveResidualizer(table_shape=shape("R")),
        "D": Tucker3Decomposer(3, table_shape=shape("D")),
    }
    data = {"table": (gold,), "flat": (gold.reshape(5, -1),), "long": records(gold)}[layout]
    pipeline = make_pipeline(*map(steps.get, order))
    if layout == "long" or order.index("D") < order.index("R"):
        advice = "to_table" if layout == "long" else "before the decomposition"
        with warnings.catch_warnings(), pytest.raises(ValueError, match=advice):
            warnings.simplefilter("ignore", sa.UntestableWarning)  # of a test in between
            pipeline.fit(*data)
        return
    if order[-1] == "T":
        with pytest.warns(sa.UntestableWarning, match="before the decomposition"):
            assert np.isnan(pipeline.fit(*data)[-1].pvalue_)
        return
    pipeline.fit(*data)
    assert_allclose(
        steps["T"].pvalue_, sa.nonadditivity_test(gold, method="likelihood_ratio").pvalue
    )
    by_hand = Tucker3Decomposer(3).fit(centre(gold, range(3)))
    assert_allclose(steps["D"].components_, by_hand.components_, atol=1e-6)


@pytest.mark.parametrize("robust", [False, True, "bisquare"])
def test_a_test_of_main_effects_that_are_gone_says_so(rng, robust):
    fan = 10 + np.outer(np.arange(1, 9), np.arange(1, 7)) + 0.5 * rng.normal(size=(8, 6))
    for method in "tukey", "mandel":
        test = NonadditivityTest(method, n_resamples=19)
        with pytest.warns(DesignWarning, match="leave method='auto'|Try 'likelihood_ratio'"):
            make_pipeline(AdditiveResidualizer(robust=robust), test).fit(fan)
        test.fit(rng.normal(size=(8, 6)))  # no effects, but none were removed
    default = NonadditivityTest(n_resamples=199, random_state=0)
    assert make_pipeline(AdditiveResidualizer(robust=robust), default).fit(fan)[1].pvalue_ < 0.05


@pytest.mark.parametrize("load", [load_iris, load_digits])
def test_a_supervised_pipeline_on_features_is_quiet(load):
    X, y = load(return_X_y=True)
    for features in X[:300], X[:300, :4] > X[:300, :4].mean(axis=0):
        make_pipeline(AdditiveResidualizer(), Tucker3Decomposer(), RidgeClassifier()).fit(
            features, y[:300]
        )


@pytest.fixture
def recordings(rng):
    values = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (30, 4, 6)))
    labels = {"trial": np.arange(30), "channel": ["Fz", "Cz", "Pz", "Oz"], "band": list("abcdef")}
    return xr.DataArray(values + 0.05 * rng.normal(size=values.shape), coords=labels)


def test_an_odd_sample_scores_lowest(recordings, rng):
    X, model = recordings.values.copy(), Tucker3Decomposer().fit(recordings.values)
    X[7], X[2, 0], X[3] = rng.normal(size=(4, 6)), np.nan, np.nan
    scores, rebuilt = model.score_samples(X), model.inverse_transform(model.transform(X))
    assert np.nanargmin(scores) == 7 and np.isnan(scores[3])
    assert_allclose(scores[:3], -np.nanmean((X - rebuilt)[:3] ** 2, axis=(1, 2)))


def test_a_level_that_was_never_seen_comes_back_as_nan(recordings):
    X = recordings.values.copy()
    X[:, 1] = np.nan
    model = Tucker3Decomposer(center=True).fit(X)
    with warns_of("cells unseen", DesignWarning):
        rebuilt = model.inverse_transform(model.transform(X))
    assert_allclose(rebuilt, X, atol=0.25)
    assert_allclose(model.score_samples(recordings.values), model.score_samples(X))


def test_whole_blocks_of_gaps_add_no_rank(rng):
    parts = [rng.normal(size=shape) for shape in [(3, 3, 2), (40, 3), (12, 3), (24, 2)]]
    X = np.einsum("pqr,ip,jq,kr->ijk", *parts) + 0.05 * rng.normal(size=(40, 12, 24))
    X[:20, :6] = X[20:, 6:, :12] = np.nan
    assert Tucker3Decomposer("auto").fit(X).n_components_ == (3, 3, 2)


def test_rounding_error_is_not_scaled_up(recordings):
    X = recordings.values.copy()
    X[:, 0] = 20.1
    expected = Tucker3Decomposer(3, center=True, scale=1).fit(X).explained_variance_ratio_
    for centred in X - X.mean(axis=0), AdditiveResidualizer(terms=[(1, 2)]).fit_transform(X):
        assert_allclose(
            Tucker3Decomposer(3, scale=1).fit(centred).explained_variance_ratio_,
            expected,
            atol=1e-6,
        )


def test_a_joint_plot_of_a_pipeline_has_the_users_labels_and_no_angle(recordings):
    recordings[3, 1, 2] = np.nan
    pipeline = make_pipeline(AdditiveResidualizer(terms=[(1, 2)]), Tucker3Decomposer()).fit(
        recordings
    )
    (display,) = JointPlotDisplay.from_estimator(
        pipeline, recordings, pair=("band", "channel")
    ).displays_
    rows, columns = display.geometry.markers
    assert display.geometry.levels[0].tolist() == ["Fz", "Cz", "Pz", "Oz"] and not display.lines_
    last = pipeline[-1]
    assert_allclose(
        abs(rows @ columns.T),
        abs(last.loadings_[1] @ last.core_[0] @ last.loadings_[2].T),
        atol=0.02,
    )
    with pytest.raises(ValueError, match="ends in one"):
        JointPlotDisplay.from_estimator(pipeline[:1], recordings)


def test_only_a_raw_table_has_angles(toxicity, sorghum):
    fitted = JointPlotDisplay.from_estimator(Tucker3Decomposer().fit(toxicity), toxicity)
    for ours, raw in zip(
        fitted.displays_, JointPlotDisplay.from_data(toxicity).displays_, strict=True
    ):
        assert ours.lines_ and ours.geometry.angle == pytest.approx(raw.geometry.angle, abs=0.1)
    for options in {}, {"order": 1}, {"terms": [(1, 2)]}, {"order": 1, "robust": True}:
        residuals = AdditiveResidualizer(**options).fit_transform(toxicity)
        assert not JointPlotDisplay.from_data(residuals, pair=(0, 1)).displays_[0].lines_
    assert not BiplotDisplay.from_data(centre(sorghum, range(2)), kind="raw").lines_


def test_lists_of_polars_frames_are_aligned_by_their_columns(recordings):
    frames = [pl.DataFrame(sample) for sample in recordings.values]
    mixed = [f[f.columns[::-1]] if i % 2 else f for i, f in enumerate(frames)]
    model = Tucker3Decomposer(2).fit(mixed)
    assert_allclose(
        model.transform(mixed[1:]), Tucker3Decomposer(2).fit_transform(recordings.values)[1:]
    )


def test_lists_of_frames_are_aligned_by_their_labels(recordings):
    frames = [sample.to_pandas() for sample in recordings]
    mixed = [f.sort_index().iloc[:, ::-1] if i % 2 else f for i, f in enumerate(frames)]
    steps = (
        NonadditivityTest(n_resamples=9),
        AdditiveResidualizer(terms=[(1, 2)]),
        Tucker3Decomposer(),
    )
    for start in range(3):
        model = make_pipeline(*steps[start:])
        expected = model.fit_transform(recordings.values)
        for given in mixed, recordings:
            assert_allclose(model.fit(given).transform(mixed[1:]), expected[1:], atol=1e-9)
        assert_allclose(
            model.transform([frames[0].reset_index(drop=True)]), expected[:1], atol=1e-9
        )


def test_labelled_weights_are_aligned(recordings, rng):
    table = recordings[0].drop_vars("trial")
    weights = table.copy(data=rng.uniform(0.3, 3, table.shape))
    expected = sa.nonadditivity_test(table, method="tukey", sample_weight=weights.values).pvalue
    for given in weights.T, weights[::-1], sa.to_table(weights.T[::-1]):
        assert sa.nonadditivity_test(table, method="tukey", sample_weight=given).pvalue == expected
    by_trial = xr.DataArray(rng.uniform(0.3, 3, 30), coords={"trial": np.arange(30)})
    fits = (
        AdditiveResidualizer().fit(recordings, sample_weight=w)
        for w in (by_trial.values, by_trial[::-1])
    )
    assert_allclose(*(fit.effects_["channel", "band"] for fit in fits))


@pytest.mark.parametrize(
    "labels",
    [
        np.uint64([2**63 + 1, 2**63 + 2, 5, 6]),
        np.datetime64("2024-01-01", "ns") + np.arange(4),
        np.arange(4).astype("m8[ns]"),
        pd.date_range("2024-01-01", periods=4, freq="ns", tz="Asia/Tokyo"),
        pd.array([2**62 + k for k in range(4)], dtype="Int64"),
    ],
)
def test_labels_keep_their_identity(labels, rng):
    site = np.arange(40) % 4
    X = pd.DataFrame({"site": labels[site], "m": 10.0 * site + rng.normal(size=40)})
    step = AdditiveResidualizer(factors="site").fit(X)
    assert_allclose(step.transform(X)[:, 0], X.m - X.m.groupby(site).transform("mean"), atol=1e-12)
    assert len(set(step.levels_["site"].tolist())) == 4


def test_nullable_frames_give_what_floats_do(rng):
    X = pd.DataFrame(rng.integers(1000, size=(40, 5))).mask(rng.random((40, 5)) < 0.1)
    expected = AdditiveResidualizer(order=1).fit_transform(X)
    for kind in "Int64", "Float64", "int64[pyarrow]":
        assert_array_equal(AdditiveResidualizer(order=1).fit_transform(X.astype(kind)), expected)


def test_a_number_in_terms_that_an_array_would_read_otherwise(rng):
    X = pd.DataFrame(rng.integers(3, size=(90, 3)), columns=list("abc"))
    y, options = rng.normal(size=90), {"terms": [(1, 2)]}
    sa.InteractionRegressor("none", **options).fit(X, y)
    X.insert(0, "x", rng.normal(size=90))
    sa.InteractionRegressor("none", covariates=["x"], terms=[(0,), (1, 2)]).fit(X, y)  # 0 is no x
    with pytest.raises(ValueError, match=r"factor 'b'.* or 'a'"):
        sa.InteractionRegressor("none", covariates=["x"], **options).fit(X, y)
    with pytest.raises(ValueError, match=r"factor 'b'.* or 'a'"):
        AdditiveResidualizer(factors=list("abc"), **options).fit(X)
    with pytest.raises(ValueError, match=r"factor 'b'.* or 'c'"):
        sa.InteractionRegressor("none", terms=[(-2,)]).fit(X[[*"abcx"]], y)
    with pytest.raises(ValueError, match="holds 0, but that column of X is no factor"):
        sa.InteractionRegressor("none", terms=[(0, 1)]).fit(X.to_numpy(), y)
    assert (1, 2) in sa.InteractionRegressor("none", **options).fit(X.to_numpy(), y).terms_


def largest(residuals):
    return np.abs(residuals).max(axis=(1, 2))


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("options", [{}, {"null": "permutation"}, {"robust": True}])
def test_rounding_error_is_no_statistic_in_any_units(rng, unit, options):
    table, options = unit * (100 + rng.normal(size=(8, 6))), options | {"n_resamples": 39}

    def means(residuals):
        return 1e20 * np.abs(residuals.mean(axis=2)).max(axis=1)

    with pytest.warns(sa.UntestableWarning, match="rounding error"):
        assert np.isnan(sa.nonadditivity_test(table, method=means, **options).pvalue)
    assert len(sa.monte_carlo_null(table, means, n_resamples=5)) == 5
    battery = sa.nonadditivity_test(
        table, method="omnibus", method_params={"methods": [means, largest]}, **options
    )
    assert list(battery.details["members"]) == ["largest"]
    for sound in (
        lambda r: np.ones(len(r)),
        lambda r: (r**2).sum(axis=(1, 2)),
        lambda r: (r > 0).sum(axis=(1, 2)),
        lambda r: 1e-40 * largest(r),
        lambda r: rng.random(len(r)),
    ):
        assert 0 < sa.nonadditivity_test(table, method=sound, **options).pvalue <= 1


def test_draws_that_are_nan_are_counted_and_left_out(rng):
    table, options = rng.normal(size=(8, 6)), {"n_resamples": 399, "random_state": 0}
    table[0, 0], table[3, 3] = -1, 12

    def sometimes(residuals):
        return np.where(residuals[:, 0, 0] > 0, np.nan, largest(residuals))

    with warns_of("undefined draws", DesignWarning) as caught:
        draws = sa.monte_carlo_null(table, sometimes, **options)
        pvalue = sa.nonadditivity_test(table, method=sometimes, **options).pvalue
        threshold = sa.critical_value(table, sometimes, **options)
    kept = np.sort(draws[~np.isnan(draws)])
    assert [f"{399 - len(kept)} of 399" in str(w.message) for w in caught] == [True] * 3
    assert (pvalue, threshold) == (1 / (len(kept) + 1), kept[-((len(kept) + 1) // 20)])


def test_family_and_within_give_the_draws_of_the_test(rng):
    counts, options = rng.poisson(6, (6, 5)), {"n_resamples": 39, "random_state": 0}
    test = sa.nonadditivity_test(counts, method=largest, family="poisson", **options)
    assert_array_equal(
        sa.monte_carlo_null(counts, largest, family="poisson", **options), test.null_distribution
    )
    assert (
        sa.critical_value(counts, largest, family="poisson", **options)
        == np.sort(test.null_distribution)[-2]
    )
    table = rng.normal(size=(6, 5))
    test = NonadditivityTest(largest, null="permutation", within=1, **options).fit(table)
    assert_array_equal(
        sa.permutation_null(table, largest, within=1, **options), test.null_distribution_
    )
    with pytest.raises(ValueError, match="null='permutation'"):
        sa.nonadditivity_test(table, within=1)
    with pytest.raises(ValueError, match="Pass the table"):
        sa.monte_carlo_null((6, 5), family="poisson")


def test_plain_draws_are_plotted(rng):
    draws = rng.normal(size=200)
    assert NullDistributionDisplay(draws, statistic=2.5).plot().line_.get_xdata()[0] == 2.5
    display = NullDistributionDisplay(1e-20 * draws).plot()
    assert display.line_ is None and len(display.bars_) > 10


def test_whole_numbers_are_read_as_amounts_and_the_result_says_so(rng):
    X = rng.normal(size=(120, 2))
    y = np.digitize(X.sum(axis=1) + rng.normal(size=120), [-0.7, 0.7])
    assert "y == 2, family='binomial'" in str(sa.feature_interaction_test(X, y, random_state=0))


def test_unclear_input_of_the_permutation_test(rng):
    X, y = rng.normal(size=(60, 3)), np.ma.array(np.arange(60) // 3 % 2)
    options = {"factors": pd.DataFrame({"name": np.arange(60) % 3}), "n_resamples": 2}
    assert "within name" in str(sa.conditional_permutation_test(RidgeClassifier(), X, y, **options))
    with pytest.raises(ValueError, match="no splits"):
        sa.conditional_permutation_test(RidgeClassifier(), X, y, cv=iter([]), **options)


def test_dir_and_the_notebooks_repr_are_quiet(gold):
    X, y = records(gold)
    estimators = AdditiveResidualizer(), Tucker3Decomposer(), NonadditivityTest()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for estimator, data in [
            *((e, (gold,)) for e in estimators),
            (sa.InteractionRegressor(), (X, y)),
        ]:
            assert "fit" in dir(estimator) and estimator._repr_html_()
            assert "n_features_in_" in dir(estimator.fit(*data)) and estimator._repr_html_()
