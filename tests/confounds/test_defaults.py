"""What the residualizer chooses from the data, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skadditive import AdditiveResidualizer, DesignWarning

ROLES = {"factors": [0], "covariates": [1]}


def mixed_columns(rng, n_rows):
    """Site, age, and columns that are normal, yes or no, counts and lognormal."""
    site, age = rng.integers(3, size=n_rows), rng.normal(size=n_rows)
    z = rng.normal(size=(4, n_rows)) + 0.4 * site + 0.5 * age
    return np.c_[site, age, z[0], z[1] > 0.5, np.floor(z[2].clip(0) * 2), np.exp(z[3])]


@pytest.mark.parametrize(
    "n_sites, n_rows, width", [(3, 60, 4), (4, 200, 500), (60, 300, 100), (5, 9000, 3)]
)
@pytest.mark.parametrize("is_correlated", [False, True])
def test_plain_data_get_least_squares(rng, n_sites, n_rows, width, is_correlated):
    site, age = np.arange(n_rows) % n_sites, rng.uniform(20, 80, n_rows)
    values = rng.normal(size=(n_rows, width)) + is_correlated * rng.normal(size=(n_rows, 1))
    values += 4 * rng.normal(size=(n_sites, width))[site] + age[:, None] / 9
    design = np.c_[np.eye(n_sites)[site], age]
    expected = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    step = AdditiveResidualizer(**ROLES)
    assert_allclose(step.fit_transform(np.c_[site, age, values]), expected, atol=1e-9)
    assert step.smooth_ == () and step.equal_var_ and not step.by_ranks_.any()


def test_heavy_tails_and_noisy_rows_are_no_skew_and_no_curve(rng):
    age, noise = rng.normal(size=300), rng.standard_t(4, size=(300, 200))
    X = np.c_[age, noise * np.where(np.abs(age) > 1.5, 2, 1)[:, None]]
    step = AdditiveResidualizer(covariates=[0]).fit(X)
    assert step.smooth_ == () and step.by_ranks_.mean() < 0.02


@pytest.mark.parametrize("width, bend, spread", [(1, 1.5, 1.6), (400, 0.2, 1.06)])
def test_a_curve_and_a_spread_are_found_in_one_column_or_across_many(rng, width, bend, spread):
    site, (age, dose) = np.arange(900) % 3, rng.uniform(-1, 1, (2, 900))
    noise = rng.normal(size=(900, 400))
    noise[site == 0, :width] *= spread
    noise[:, :width] += bend * age[:, None] ** 2
    X, roles = np.c_[site, age, dose, noise], {"factors": [0], "covariates": [1, 2]}
    step = AdditiveResidualizer(**roles).fit(X)
    assert step.smooth_ == (1,) and not step.equal_var_
    named = AdditiveResidualizer(**roles, smooth=[1], equal_var=False)
    assert_allclose(step.transform(X), named.fit_transform(X))


def test_ranks_give_every_site_the_same_values_in_the_same_shares(rng):
    X, step = mixed_columns(rng, 3000), AdditiveResidualizer(**ROLES, keep_mean=True)
    output = step.fit_transform(X)
    assert step.by_ranks_.tolist() == [False, True, True, True]
    for before, after in zip(X.T[3:], output.T[1:], strict=True):
        assert np.isin(after, before).all()
        assert stats.ks_2samp(before, after, method="asymp").statistic < 0.005
        assert stats.kruskal(*(before[X[:, 0] == k] for k in range(3))).pvalue < 1e-9
        assert stats.kruskal(*(after[X[:, 0] == k] for k in range(3))).pvalue > 0.05


def test_ranked_columns_are_centred_and_have_the_size_of_plain_residuals(rng):
    X = mixed_columns(rng, 800)
    ranked = AdditiveResidualizer(**ROLES).fit_transform(X)
    plain = AdditiveResidualizer(**ROLES, by_ranks=False, equal_var=True, smooth=None)
    assert_allclose(ranked.mean(axis=0), 0, atol=1e-9)
    assert_allclose(ranked.std(axis=0), plain.fit_transform(X).std(axis=0), rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"shrink": True}])
def test_a_forest_reads_neither_site_nor_age_from_ranked_columns(rng, options):
    X = mixed_columns(rng, 2400)

    def aucs(by_ranks):
        step = AdditiveResidualizer(**ROLES, **options, by_ranks=by_ranks)
        output = step.fit(X[:1200]).transform(X)
        for hidden in X[:, 0] == 0, X[:, 1] > 0:
            forest = RandomForestClassifier(15, random_state=0).fit(output[:1200], hidden[:1200])
            yield roc_auc_score(hidden[1200:], forest.predict_proba(output[1200:])[:, 1])

    assert max(aucs("auto")) < 0.56 and min(aucs(False)) > 0.65


@pytest.mark.parametrize("n_sites", [3, 30])
def test_skewed_columns_go_by_ranks_where_the_confounds_multiply_and_not_where_they_add(
    rng, n_sites
):
    site, age, z = np.arange(1000) % n_sites, rng.normal(size=1000), rng.normal(size=(1000, 20))
    effect, step = 0.2 * (age + site % 3)[:, None], AdditiveResidualizer(**ROLES)
    assert step.fit(np.c_[site, age, np.exp(z + effect)]).by_ranks_.all()
    assert step.fit(np.c_[site, age, np.exp(z / 2) + effect]).by_ranks_.mean() <= 0.1


def test_a_robust_fit_leaves_hits_their_size(rng):
    site, hits = np.arange(600) % 6, rng.random(600) < 0.1
    step = AdditiveResidualizer(factors=[0], robust="bisquare")
    output = step.fit_transform(np.c_[site, site + 12 * hits + rng.normal(size=600)])
    assert not step.by_ranks_.any()
    assert_allclose(output[hits].mean(), 12, atol=0.4)


def test_a_ranked_row_depends_on_no_other_and_keeps_its_gaps(rng):
    X = mixed_columns(rng, 400)
    X[::9, 3] = np.nan
    step, rows = AdditiveResidualizer(**ROLES), rng.permutation(400)[:50]
    output = step.fit_transform(X)
    assert_allclose(step.transform(X[rows]), output[rows], atol=1e-12)
    assert_array_equal(np.isnan(output), np.isnan(X[:, 2:]))


def test_values_beyond_the_training_ones_keep_their_size(rng):
    X = np.c_[np.arange(300) % 3, rng.lognormal(size=300)]
    step = AdditiveResidualizer(factors=[0], keep_mean=True).fit(X)
    new = np.c_[[0, 1, 2], X[:, 1].max() * np.array([2, 4, 8])]
    assert step.by_ranks_.all()
    assert_allclose(step.transform(new)[:, 0], new[:, 1], rtol=0.1)


def test_ties_are_parted_alike_in_single_precision(rng):
    X = np.c_[np.arange(300) % 3, rng.normal(size=300), rng.random(300) < 0.3]
    step = AdditiveResidualizer(factors=[0]).fit(X)
    assert_allclose(step.transform(X.astype(np.float32)), step.transform(X), atol=1e-5)


def test_three_close_rows_do_not_blow_up_the_next(rng):
    site = np.repeat(np.arange(12), [3] + [30] * 11)
    y = rng.normal(size=len(site)) * np.r_[1e-3, np.geomspace(0.2, 5, 11)][site]
    step = AdditiveResidualizer(factors=[0], by_ranks=False).fit(np.c_[site, y])
    assert not step.equal_var_ and abs(step.transform([[0, 1.0]])) < 10


def test_a_missing_covariate_has_no_slope_of_its_level_either(rng):
    site = np.arange(60) % 2
    age = 40 + 20 * site + 5 * rng.normal(size=60)
    X = pd.DataFrame({"site": site, "age": age, "m": age * (1 + site) + rng.normal(size=60)})
    roles = {"factors": ["site"], "covariates": ["age"], "terms": [("site", "age")]}
    step = AdditiveResidualizer(**roles, handle_unknown="ignore").fit(X)
    expected = X.m[:2] - step.grand_mean_ - step.effects_["site",][:, 0]
    assert_allclose(step.transform(X[:2].assign(age=np.nan))[:, 0], expected)


def test_by_ranks_takes_a_selector_of_residualised_columns(rng):
    X = mixed_columns(rng, 200)
    step = AdditiveResidualizer(**ROLES, by_ranks=[2, 4])
    assert step.fit(X).by_ranks_.tolist() == [True, False, True, False]
    with pytest.raises(ValueError, match="by_ranks names 1"):
        step.set_params(by_ranks=[1]).fit(X)
    with pytest.raises(ValueError, match="need long format"):
        AdditiveResidualizer(by_ranks=True).fit(X)


@pytest.mark.parametrize("keep_mean", [False, True])
def test_inverse_transform_of_ranked_columns_adds_the_change_in_their_units(rng, keep_mean):
    X, step = mixed_columns(rng, 600), AdditiveResidualizer(**ROLES, keep_mean=keep_mean)
    output = step.fit_transform(X)
    assert_allclose(step.inverse_transform(output, original=X), X, atol=1e-12)
    output[:, 1] += np.ptp(output[:, 1])  # from no to yes
    assert_allclose(step.inverse_transform(output, original=X)[:, 3], X[:, 3] + 1)


def test_a_new_site_loses_its_effect_however_far_out_it_lies(rng):
    X = np.c_[np.arange(400) % 8, rng.normal(size=(400, 5))]
    step, noise = AdditiveResidualizer(factors=[0]).fit(X), rng.normal(size=(40, 5))
    output = step.transform(np.c_[np.full(40, 99), noise + 6])
    assert_allclose(output, noise - noise.mean(axis=0), atol=0.02)


def test_a_few_rows_of_a_new_site_are_shrunk_with_a_warning(rng):
    site = np.arange(2000) % 200
    X = np.c_[site, rng.normal(size=(200, 5))[site] + rng.normal(size=(2000, 5))]
    step = AdditiveResidualizer(factors=[0]).fit(X)
    with pytest.warns(DesignWarning, match=r"3 row\(s\) are in a new level"):
        output = step.transform([[999, 4, 4, 4, 4, 4]] * 3)
    # Sites vary as much as the noise, so three quarters of a mean of three is the site's.
    assert_allclose(output, 1, atol=0.15)


def test_a_new_site_gets_the_shares_of_a_ranked_column(rng):
    site = np.arange(3000) % 5
    X = np.c_[site, rng.random(3000) < np.array([0.3, 0.4, 0.5, 0.4, 0.7])[site]]
    step = AdditiveResidualizer(factors=[0], keep_mean=True).fit(X[site < 4])
    assert_allclose(step.transform(X[site == 4]).mean(), 0.4, atol=0.05)


@pytest.mark.parametrize("column", [0, 1])
def test_a_row_without_its_site_or_its_age_is_nan(rng, column):
    X = mixed_columns(rng, 300)
    step = AdditiveResidualizer(**ROLES).fit(X)
    expected, X[4, column] = step.transform(X), np.nan
    expected[4] = np.nan
    with pytest.warns(DesignWarning, match="missing in 1 row"):
        assert_allclose(step.transform(X), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["identifier", "decimals", "whole years"])
def test_a_factor_that_holds_no_labels_is_refused(rng, kind):
    age = rng.normal(50, 12, 200)
    column = {
        "identifier": [f"p{row}" for row in range(200)],
        "decimals": np.round(age / 2) / 2,
        "whole years": age.round(),
    }[kind]
    X = pd.DataFrame({"c": column, "m": age / 5 + rng.normal(size=200)})
    with pytest.raises(ValueError, match="'c' looks like an identifier or a measurement"):
        AdditiveResidualizer(factors="c").fit(X)
    if kind != "identifier":
        step = AdditiveResidualizer(factors="c").fit(X.astype({"c": "category"}))
        assert len(step.levels_["c"]) == X.c.nunique()


def test_numbered_batches_that_drift_are_labels(rng):
    batch = np.arange(300) // 10
    X = pd.DataFrame({"batch": batch, "m": batch + rng.normal(size=300)})
    output = AdditiveResidualizer(factors="batch").fit_transform(X)
    assert_allclose(output, X[["m"]] - X.groupby("batch").transform("mean"), atol=1e-9)


def test_no_residual_degrees_of_freedom_are_refused_and_in_an_array_warned_of(rng):
    X, step = rng.normal(size=(8, 10)), AdditiveResidualizer(covariates=slice(7))
    with pytest.raises(ValueError, match="no residual degrees of freedom"):
        step.fit(pd.DataFrame(X).add_prefix("m"))
    with pytest.warns(DesignWarning) as caught:
        step.fit(X)
    assert any("no residual degrees of freedom" in str(found.message) for found in caught)


@pytest.mark.filterwarnings("error")
def test_a_search_over_an_ordinary_pipeline_gives_no_warning():
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    step = AdditiveResidualizer(factors=["sex"], covariates=["age", "bmi"])
    grid = {"ridge__alpha": [1, 100], "additiveresidualizer__preserve_target": [False, True]}
    model = make_pipeline(step, StandardScaler(), Ridge())
    assert GridSearchCV(model, grid, error_score="raise").fit(X, y).best_score_ > 0.1


def test_the_fitted_size_does_not_grow_with_the_rows(rng):
    step = AdditiveResidualizer(**ROLES, smooth=True, equal_var=False)
    fits = [clone(step).fit(mixed_columns(rng, n_rows)) for n_rows in (2000, 20_000)]
    assert fits[0].by_ranks_.sum() == fits[1].by_ranks_.sum() == 3
    assert len(pickle.dumps(fits[1])) <= len(pickle.dumps(fits[0]))


@pytest.mark.parametrize("column", ["age", "weight", "m1"])
@pytest.mark.parametrize("code", [-9999, 999, -99.9])
def test_a_code_for_a_missing_value_is_refused_in_any_column(rng, column, code):
    X = pd.DataFrame(rng.normal(size=(90, 4)), columns=["age", "weight", "m0", "m1"])
    X = X.assign(site=np.arange(90) % 3, m0=1e6 * X.m0)  # a wider column must not hide it
    X.loc[7, column] = code
    step = AdditiveResidualizer(factors="site", covariates="age", preserve="weight")
    with pytest.raises(ValueError, match=f"'{column}' holds {code} in 1 place"):
        step.fit(X)
    step.fit(X, sample_weight=np.arange(90) != 7)
    if column == "m1":
        assert_allclose(step.set_params(robust=True).fit_transform(X)[7, -1], code, atol=1)


def test_one_of_many_counts_may_end_at_99_by_chance(rng):
    counts = rng.poisson(np.linspace(3, 120, 200), size=(20, 200))
    counts[0, 0] = 99
    step = AdditiveResidualizer(factors=[0])
    assert step.fit_transform(np.c_[np.arange(20) % 2, counts])[0, 0] > 80
    counts[1, 0] = 99
    with pytest.raises(ValueError, match="holds 99 in 2 place"):
        step.fit(np.c_[np.arange(20) % 2, counts])


@pytest.mark.filterwarnings("ignore:The design is disconnected")
def test_a_cell_that_no_data_link_is_refused(rng):
    site = np.arange(160) % 4
    scanner = site // 2 * 2 + np.arange(160) // 4 % 2  # sites 0 and 1 share scanners 0 and 1
    X, step = np.c_[site, scanner, rng.normal(size=160)], AdditiveResidualizer(factors=[0, 1])
    step.fit(X[(site != 0) | (scanner != 1)])
    assert np.isfinite(step.transform(X)).all()  # that empty cell is linked
    with pytest.raises(ValueError, match="No data link the levels of 1 row"):
        step.transform([[0, 0, 1.0], [0, 3, 1.0]])
    assert np.isfinite(step.set_params(handle_unknown="ignore").transform([[0, 3, 1.0]])).all()


@pytest.mark.parametrize("roles", [{}, {"covariates": "m0"}])
def test_the_advice_keeps_a_column_of_text(rng, roles):
    X = pd.DataFrame(rng.normal(size=(20, 3))).add_prefix("m").assign(sex=["f", "m"] * 10)
    with pytest.raises(ValueError, match=r"'sex' holds 'f'.*To keep a column of labels") as caught:
        AdditiveResidualizer(**roles).fit(X)
    assert "drop" not in str(caught.value).lower()
