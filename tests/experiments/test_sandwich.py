"""Errors from the data: against R's clubSandwich and car, Welch's test, and a naive version."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import crossed, with_effects
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from skadditive import (
    Experiment,
    adjusted_means,
    anova,
    variance_components,
)
from skadditive._experiments import checks
from skadditive._experiments.choice import fit_experiment
from skadditive._input.reader import read
from skadditive._input.records import EXPERIMENT
from skadditive._linear.inference import sandwich


def growth(seed=0, animals=24, weeks=5, fan=3.0, lost=0.1):
    rng = np.random.default_rng(seed)
    animal, week = np.indices((animals, weeks)).reshape(2, -1)
    y = 4 * rng.normal(size=animals)[animal] + (5 + fan * rng.normal(size=animals))[animal] * week
    frame = pd.DataFrame({"animal": animal, "a": animal % 3, "b": week})
    frame["y"] = y + 2 * rng.normal(size=len(y))
    return Experiment(frame[rng.random(len(y)) >= lost], "y", ["a", "b"], blocks=["animal"])


def designs():
    rng = np.random.default_rng(1)
    a = np.repeat([0, 1, 2], [6, 14, 20])
    frame = pd.DataFrame({"a": a, "x": rng.normal(size=40), "w": rng.uniform(0.5, 3, 40)})
    frame["y"] = frame.x + rng.normal(size=40) * np.where(a, 1, 3)
    yield "groups", Experiment(frame, "y", ["a"])
    yield "covariate", Experiment(frame, "y", ["a"], covariates=["x"], weights="w")
    a, block = np.indices((3, 10)).reshape(2, -1)
    frame = pd.DataFrame({"a": a, "block": block, "y": block + rng.normal(size=30) * (1 + a)})
    yield "blocks", Experiment(frame.drop([3, 17, 25]), "y", ["a"], blocks=["block"])
    yield "growth", growth()
    block, a, b = np.indices((8, 3, 2)).reshape(3, -1)
    y = 3 * rng.normal(size=8)[block] + 2 * rng.normal(size=(8, 3))[block, a] + rng.normal(size=48)
    frame = pd.DataFrame({"block": block, "a": a, "b": b, "y": y}).drop([0, 13, 40])
    plots = ["block", ("block", "a")]
    yield "split", Experiment(frame, "y", ["a", "b"], blocks=plots, random=["block"])


# The estimate, standard error and df of the mean at a = 0 less that at a = 1, by
# clubSandwich::linear_contrast with CR2, on fits by lm and lme4::lmer.
CLUB_SANDWICH = {
    "groups": (0.2636679, 1.578083, 9.530792),
    "covariate": (0.1776099, 1.304428, 8.910674),
    "blocks": (0.1341385, 0.739718, 11.64384),
    "growth": (0.7664866, 3.320102, 13.98939),
    "split": (1.137713, 0.6924424, 6.979944),
}


@pytest.mark.parametrize("name", CLUB_SANDWICH)
def test_a_contrast_matches_clubsandwich(name, monkeypatch):
    monkeypatch.setattr(checks, "_SLOPES_LEVEL", 0)  # the reference has one slope
    if name == "blocks":  # those left with two rows are pooled, which clubSandwich does not do
        monkeypatch.setattr(sandwich, "_THIN_LEVERAGE", 1)
    means = adjusted_means(dict(designs())[name], factor="a", equal_var=False)
    for result in means, pickle.loads(pickle.dumps(means)):
        found, pair = result.contrast({0: 1, 1: -1}), result.compare(0, 1)
        assert_allclose([found.estimate, found.standard_error, found.df], CLUB_SANDWICH[name], 1e-4)
        assert_allclose([pair.difference, pair.standard_error, pair.df], CLUB_SANDWICH[name], 1e-4)


def test_two_groups_give_welchs_statistic(rng):
    a = np.repeat([0, 1], [7, 19])
    y = rng.normal(size=26) * np.where(a, 1, 4)
    table = anova(Experiment(pd.DataFrame({"a": a, "y": y}), "y", ["a"]), equal_var=False)
    welch = stats.ttest_ind(y[a == 0], y[a == 1], equal_var=False)
    assert table.statistic["a",] == pytest.approx(welch.statistic**2)


def naive_term(X, y, V, units, L):
    """Build every matrix of units by units, as the formulas read."""
    root = linalg.fractional_matrix_power(V, -0.5).real
    X, y = root @ X, root @ y
    inverse = np.linalg.inv(X.T @ X)
    L = linalg.fractional_matrix_power(L @ inverse @ L.T, -0.5).real @ L
    M, q = np.eye(len(y)) - X @ inverse @ X.T, len(L)
    B = np.zeros((units.max() + 1, q, len(y)))
    for g, rows in enumerate(units == np.arange(len(B))[:, None]):
        own = np.ix_(rows, rows)
        middle = linalg.fractional_matrix_power(V[own] @ M[own] @ V[own], -0.5).real
        B[g][:, rows] = L @ inverse @ X[rows].T @ middle @ V[own]
    u, b, K = B @ M @ y, L @ inverse @ X.T @ y, np.einsum("gsi,hti->stgh", B @ M, B)
    total, sigma = np.einsum("ssgh->gh", K), u.T @ u
    eta = q * (q + 1) / (np.einsum("stgh,tsgh", K, K) + np.sum(total**2))
    f = sigma.trace() ** 2 / np.sum(sigma**2)
    df = q if eta <= f else np.clip(((eta + 1) * f - 2) / (eta - f), 1, q)
    return b @ b / sigma.trace(), df, q * df / np.sum(K**2)


def test_a_term_matches_the_formulas_with_all_their_matrices():
    trial = growth()
    frame, table = trial.data, anova(trial, equal_var=False)
    subject, residual = variance_components(trial).variances.values()
    units = frame.animal.to_numpy()
    V = subject * (units[:, None] == units) + residual * np.eye(len(units))
    L = np.kron(linalg.helmert(3), linalg.helmert(5))
    expected = naive_term(np.eye(15)[5 * frame.a + frame.b], frame.y.to_numpy(), V, units, L)
    found = [
        column["a", "b"] for column in (table.statistic, table.df_numerator, table.df_denominator)
    ]
    assert_allclose(found, expected, 1e-6)
    assert table.pvalue["a", "b"] == pytest.approx(stats.f.sf(*expected), rel=1e-5)
    assert table.df["a", "b"] == 8 and "sandwich" in str(table) and not table.caveats


@pytest.mark.parametrize("name", ["groups", "blocks", "growth"])
def test_the_bound_for_large_designs_lowers_the_df_only_a_little(name, monkeypatch):
    def df():
        means = adjusted_means(dict(designs())[name], factor="a", equal_var=False)
        return means.compare(0, 1).df

    monkeypatch.setattr(sandwich, "_THIN_LEVERAGE", 1)
    exact = df()
    monkeypatch.setattr(sandwich, "_EXACT_CONTRAST", 0)
    assert 0.85 * exact <= df() <= exact * (1 + 1e-9)


def test_trends_by_and_control_take_their_errors_from_the_subjects():
    trial = growth(lost=0, animals=30)
    slopes = trial.data.groupby("animal").apply(lambda rows: np.polyfit(rows.b, rows.y, 1)[0])
    expected = stats.f_oneway(*(slopes[k::3] for k in range(3))).statistic
    table = anova(trial, trends={"b": 1}, equal_var=False)
    assert table.statistic["a", "b (linear)"] == pytest.approx(expected)
    means = adjusted_means(trial, factor="a", by="b", control=0, equal_var=False)
    last = [trial.data.y[(trial.data.b == 4) & (trial.data.a == k)] for k in (1, 0)]
    found = means.compare((1, 4), (0, 4))
    welch = stats.ttest_ind(*last, equal_var=False)
    assert found.difference / found.standard_error == pytest.approx(welch.statistic)
    assert welch.pvalue * 0.9 < found.pvalue < 2 * welch.pvalue


def test_the_default_takes_the_sandwich_by_design_or_where_the_data_refute_the_model():
    few = growth(animals=12, lost=0)
    for trial, code in [
        (growth(fan=0), "many subjects"),
        (few, "no sphericity"),
        (dict(designs())["groups"], "unequal cells"),
    ]:
        fit = fit_experiment(read(trial, None, EXPERIMENT))
        assert [remedy.code for remedy in fit.remedies] == [code]
        assert anova(trial).pvalue == anova(trial, equal_var=False).pvalue
    kept = anova(few, equal_var=True)
    assert kept.errors == "model" and kept.caveats and not anova(few).caveats
    sound = (growth(seed, animals=12, fan=0, lost=0) for seed in range(20))
    assert sum(anova(trial).errors == "sandwich" for trial in sound) <= 3


def test_subjects_that_vary_more_in_one_group_refute_the_declared_model():
    trial = growth(animals=60, fan=0)
    frame = trial.data
    extra = 15 * np.random.default_rng(0).normal(size=60)[frame.animal] * (frame.a == 0)
    noisy = Experiment(frame.assign(y=frame.y + extra), "y", ["a", "b"], blocks=["animal"])
    assert "a = 0" in anova(noisy, equal_var=True).caveats[0]


def test_designs_without_enough_independent_units_say_so(rng):
    rep, a, b = np.indices((5, 3, 3)).reshape(3, -1)
    frame = pd.DataFrame({"rep": rep, "a": a, "b": b, "y": rng.normal(size=45)})
    strips = Experiment(frame, "y", ["a", "b"], blocks=[("rep", "a"), ("rep", "b")])
    with pytest.raises(ValueError, match="crossed"):
        anova(strips, equal_var=False)
    with pytest.raises(ValueError, match="too few units"):
        anova(
            Experiment(frame[rep < 3], "y", ["a", "b"], blocks=["rep"], random=["rep"]),
            equal_var=False,
        )


def test_settings_that_are_repeated_equally_keep_the_models_errors(rng):
    blends = crossed(a=4, b=4, c=4, run=2).query("a + b + c == 3")
    trial = Experiment(blends.assign(y=rng.normal(size=20)), "y", ["a", "b", "c"])
    assert not fit_experiment(read(trial, None, EXPERIMENT)).remedies


def test_a_cell_of_one_row_takes_the_pooled_variance(rng):
    frame = pd.DataFrame({"a": np.repeat([0, 1, 2], [1, 15, 15]), "y": rng.normal(size=31)})
    means = adjusted_means(Experiment(frame, "y", ["a"]), factor="a", equal_var=False)
    variances = frame.groupby("a").y.var()
    expected = np.sqrt([variances.mean(), *variances[1:] / 15])
    assert_allclose(list(means.standard_errors.values()), expected)


def test_pooled_cells_of_subjects_add_no_degrees_of_freedom(rng):
    frame = with_effects(rng, crossed(s=16, visit=4), {("s",): 2})
    frame["a"] = np.repeat(range(6), [2, 2, 2, 3, 3, 4])[frame.s]
    table = anova(Experiment(frame, "y", ["a", "visit"], blocks=["s"]), equal_var=False)
    assert 7 < table.df_denominator["a",] <= 10  # sixteen subjects in six groups


def test_sites_with_few_blocks_get_a_variance_each(rng):
    frame = with_effects(rng, crossed(gen=20, site=4, rep=3), {("site", "rep"): 2}, noise=0)
    frame["y"] += rng.normal(size=240) * np.where(frame.site, 1, 3)
    trial = Experiment(frame, "y", ["gen", "site"], blocks=[("site", "rep")])
    own = np.array(
        [smf.ols("y ~ C(gen) + C(rep)", rows).fit().scale for _, rows in frame.groupby("site")]
    )
    table, df = anova(trial), 38 * own.sum() ** 2 / np.sum(own**2)
    assert (table.df_numerator["gen",], table.df_denominator["gen",]) == pytest.approx((19, df))
    covariance = linalg.helmert(4) * own @ linalg.helmert(4).T
    box = 19 * covariance.trace() ** 2 / np.sum(covariance**2)
    assert table.df_numerator["gen", "site"] == pytest.approx(box)
    cells = pickle.loads(pickle.dumps(adjusted_means(trial, factor="gen", by="site")))
    assert table.errors == cells.errors == "sites"
    for site, variance in enumerate(own):
        pair = cells.compare((0, site), (1, site))
        assert (pair.standard_error**2, pair.df) == pytest.approx((2 * variance / 3, 38))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_marginal_model_matches_gee(rng, family):
    frame = with_effects(rng, crossed(subject=60, visit=4), {("subject",): 0.8}, noise=0)
    frame = frame.eval("arm = subject % 2").sample(frac=0.9, random_state=0)
    linear = frame.y + 0.4 * frame.arm + 0.1 * frame.visit
    is_count = family == "poisson"
    frame["y"] = rng.poisson(np.exp(linear)) if is_count else rng.binomial(1, special.expit(linear))
    theirs = sm.families.Poisson() if is_count else sm.families.Binomial()
    model = smf.gee("y ~ arm + C(visit)", "subject", frame, family=theirs)
    plain, reduced = (model.fit(cov_type=kind) for kind in ("robust", "bias_reduced"))
    trial = Experiment(frame, "y", ["arm", "visit"], blocks=["subject"])
    found = adjusted_means(trial, factor="arm", family=family, order=1).contrast([-1, 1])
    assert found.estimate == pytest.approx(plain.params["arm"], rel=1e-6)
    assert plain.bse["arm"] < found.standard_error < reduced.bse["arm"]
    assert 45 < found.df <= 58


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_deviances_of_type_three_match_statsmodels(rng, family):
    frame = with_effects(rng, crossed(a=3, b=2, run=8), {("a", "b"): 0.5}, noise=0.5)
    frame = frame.sample(frac=0.8, random_state=0).assign(w=1 if family == "poisson" else 20)
    counts = rng.poisson(np.exp(2 + frame.y)), rng.binomial(20, special.expit(frame.y)) / 20
    frame["y"] = counts[family == "binomial"]
    theirs = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    full = smf.glm("y ~ C(a, Sum) * C(b, Sum)", frame, family=theirs, var_weights=frame.w).fit()
    table = anova(Experiment(frame, "y", ["a", "b"], weights="w"), family=family)
    for term, columns in {("a",): [1, 2], ("b",): [3], ("a", "b"): [4, 5]}.items():
        rest = np.delete(full.model.exog, columns, axis=1)
        gain = sm.GLM(frame.y, rest, theirs, var_weights=frame.w).fit().deviance - full.deviance
        ratio = gain / len(columns) / (full.pearson_chi2 / full.df_resid)
        found = table.sum_of_squares[term], table.statistic[term]
        assert found == pytest.approx((gain, ratio), rel=1e-5)


def two_within():
    rng = np.random.default_rng(0)
    subject, a, b = np.indices((16, 3, 4)).reshape(3, -1)
    y = rng.normal(size=16)[subject] * (a - 1) * (b - 1) + rng.normal(size=192)
    return pd.DataFrame({"subject": subject, "g": subject % 2, "a": a, "b": b, "y": y})


# Greenhouse and Geisser's epsilon of a, b and their interaction, by car::Anova.
CAR = [0.8957212, 0.8866767, 0.3140685]


@pytest.mark.parametrize("strata", [[], [("subject", "a"), ("subject", "b")]])
def test_each_terms_epsilon_matches_car(strata):
    trial = Experiment(two_within(), "y", ["g", "a", "b"], blocks=["subject", *strata])
    epsilon = anova(trial).epsilon
    assert_allclose([epsilon[term] for term in (("a",), ("b",), ("a", "b"))], CAR, 1e-5)
    assert epsilon["g", "a", "b"] == epsilon["a", "b"]


def test_a_sound_trial_in_three_blocks_hears_nothing_of_sphericity():
    block, a, b = np.indices((3, 5, 4)).reshape(3, -1)
    for seed in range(15):
        y = 0.4 * (a - 2) * (b - 1.5) + np.random.default_rng(seed).normal(size=60)
        frame = pd.DataFrame({"block": block, "a": a, "b": b, "y": y})
        assert "pheric" not in str(anova(Experiment(frame, "y", ["a", "b"], blocks=["block"])))


def test_slopes_that_differ_are_fitted_and_the_levels_compared_at_the_mean(rng):
    frame = pd.DataFrame({"arm": np.arange(80) % 2, "age": rng.uniform(20, 80, 80)})
    noise = rng.normal(size=80)
    for slope, formula in (0.1, "y ~ arm * center(age)"), (0, "y ~ arm + age"):
        frame["y"] = slope * frame.arm * (50 - frame.age) + noise
        trial = Experiment(frame, "y", ["arm"], covariates=["age"])
        expected = smf.ols(formula, frame).fit().pvalues["arm"]
        assert anova(trial).pvalue["arm",] == pytest.approx(expected)
        assert adjusted_means(trial, factor="arm").compare(0, 1).pvalue == pytest.approx(
            expected, 1e-4
        )
        assert bool(anova(trial, equal_var=True).caveats) == bool(slope)


def test_nested_samples_keep_a_variance_for_each_stage(rng):
    lot, drum, _ = np.indices((10, 3, 2)).reshape(3, -1)
    y = 4 * rng.normal(size=10)[lot] + 2 * rng.normal(size=(10, 3))[lot, drum] + rng.normal(size=60)
    frame, cube = pd.DataFrame({"lot": lot, "drum": drum, "y": y}), y.reshape(10, 3, 2)
    trial = Experiment(frame, "y", ["lot"], blocks=[("lot", "drum")], random=["lot", "drum"])
    assays, drums = cube.var(axis=2, ddof=1).mean(), cube.mean(axis=2).var(axis=1, ddof=1).mean()
    expected = {
        ("lot", "drum"): drums - assays / 2,
        ("lot",): cube.mean(axis=(1, 2)).var(ddof=1) - drums / 3,
        "residual": assays,
    }
    assert variance_components(trial).variances == pytest.approx(expected, rel=1e-5)


def test_a_block_of_twice_the_size_is_named(rng):
    gen, rep = np.indices((8, 5)).reshape(2, -1)
    frame = pd.DataFrame({"gen": gen, "rep": np.minimum(rep, 3), "y": rng.normal(size=40)})
    with pytest.raises(ValueError, match="rep = 3 has 16 rows"):
        anova(Experiment(frame, "y", ["gen"], blocks=["rep"]))


def test_a_planned_contrast_is_the_t_test_of_its_weights(rng):
    arm = np.repeat(["a", "b", "placebo"], 10)
    frame = pd.DataFrame({"arm": arm, "y": 1e3 * ((arm != "placebo") + rng.normal(size=30))})
    means, groups = (
        adjusted_means(Experiment(frame, "y", ["arm"]), factor="arm"),
        frame.groupby("arm").y,
    )
    estimate, error = groups.mean() @ [0.5, 0.5, -1], np.sqrt(groups.var().mean() * 1.5 / 10)
    for weights in [0.5, 0.5, -1], {"placebo": -1, "a": 0.5, "b": 0.5}:
        found = pickle.loads(pickle.dumps(means.contrast(weights)))
        assert_allclose([found.estimate, found.standard_error, found.df], [estimate, error, 27])
        assert_allclose(found.interval, stats.t.interval(0.95, 27, estimate, error))
        assert found.pvalue == pytest.approx(2 * stats.t.sf(abs(estimate) / error, 27))
    assert "interval" in str(found) and found.to_frame().shape == (1, 6)
    with pytest.raises(ValueError, match="sum to zero"):
        means.contrast([1, 1, -1])
