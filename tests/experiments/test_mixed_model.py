"""Random effects, against a dense likelihood, statsmodels and the textbook's mean squares."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import Dense, indicators
from designs import crossed, experiment, with_data, with_effects, with_mean_squares
from helpers import warns_of, words
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import Poisson

import skadditive as sa
from skadditive import DesignWarning, Experiment, adjusted_means, anova, variance_components
from skadditive._linear.inference import reml

GEN, ENV, GE, REP = ("gen",), ("env",), ("gen", "env"), ("env", "rep")


def sites(rng, gen=6, env=5, lost=0.2, sizes=(1, 1, 1, 1)):
    rows = crossed(gen=gen, env=env, rep=2).sample(frac=1 - lost, random_state=0)
    return with_effects(rng, rows, dict(zip([GEN, ENV, GE, REP], sizes, strict=True)))


def mean_squares(table):
    return {source: table.sum_of_squares[source] / df for source, df in table.df.items() if df}


# With 24 varieties, the equations are eliminated block by block.
@pytest.mark.parametrize("gen, sizes", [(6, (1, 1, 1, 1)), (24, (1, 1, 1, 1)), (24, (1, 1, 0, 0))])
def test_tests_and_means_at_random_sites_match_a_dense_likelihood(rng, gen, sizes):
    data = sites(rng, gen, sizes=sizes)
    blocks, site = (data.groupby(list(term)).y.transform("mean") for term in (REP, ENV))
    data["y"] -= 0.8 * (0 in sizes) * (blocks - site)  # so that their variance is negative
    data = data.assign(x=rng.normal(size=len(data)), w=rng.uniform(1, 3, len(data)))
    roles = {"blocks": [REP], "covariates": ["x"], "weights": "w", "random": ["env"]}
    trial = Experiment(data, "y", ["gen", "env"], **roles)
    X = np.c_[indicators(data, "gen"), data.x - data.x.mean()]
    dense = Dense(data, X, [ENV, GE, REP], data.w)
    assert (dense.theta.min() < 0) == (0 in sizes)
    table, means = anova(trial), adjusted_means(trial, factor="gen")
    assert table.statistic[GEN] == pytest.approx(dense.wald(np.c_[0 * data.x + 1, data.x], X), 1e-4)
    slope, error, df = dense.estimate(np.eye(gen + 1)[-1])
    found = table.statistic["x",], table.df_denominator["x",], table.pvalue["x",]
    assert found == pytest.approx(
        ((slope / error) ** 2, df, 2 * stats.t.sf(abs(slope / error), df)), 1e-3
    )
    mean, error, df = dense.estimate(np.eye(gen + 1)[1])
    assert_allclose(means.intervals[1], stats.t.interval(0.95, df, mean, error), 1e-4)
    expected = dense.estimate(np.eye(gen + 1)[0] - np.eye(gen + 1)[1])
    for pair in means.compare(0, 1), means.comparisons()[0]:
        assert (pair.difference, pair.standard_error, pair.df) == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("gen, sizes", [(6, (2, 1, 1, 1)), (24, (1, 1, 1, 1)), (24, (1, 1, 0, 0))])
def test_components_and_predictions_match_a_dense_likelihood(rng, gen, sizes):
    data = sites(rng, gen, sizes=sizes)
    trial = Experiment(data, "y", ["gen", "env"], blocks=[REP], random=["gen", "env"])
    result, terms = variance_components(trial), [GEN, ENV, GE, REP]
    dense = Dense(data, np.ones((len(data), 1)), terms, bounded=True)
    assert_allclose([result.variances[t] for t in [*terms, "residual"]], dense.theta, 1e-4, 1e-6)
    assert sum(result.shares.values()) == pytest.approx(1)
    if dense.theta.min() > 1e-6:
        errors = [result.standard_errors[t] for t in [*terms, "residual"]]
        assert_allclose(errors, dense.spread.diagonal() ** 0.5, 1e-3)
    Z, variance = indicators(data, "gen"), dense.theta[0]
    effects = variance * Z.T @ dense.P @ dense.y
    assert_allclose(list(result.effects[GEN].values()), effects, atol=1e-4)
    errors = variance * np.eye(gen) - variance**2 * Z.T @ dense.P @ Z
    pairs = errors.diagonal()[:, None] + errors.diagonal() - 2 * errors
    cullis = 1 - pairs[np.triu_indices(gen, 1)].mean() / (2 * variance)
    assert result.reliability("gen") == pytest.approx(cullis, 1e-4)
    means = adjusted_means(trial, factor="gen")
    assert_allclose(list(means.means.values()), dense.estimate(np.ones(1))[0] + effects, atol=1e-4)
    assert means.compare(0, 1).standard_error ** 2 == pytest.approx(pairs[0, 1], 1e-3)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_split_plot_with_lost_plots_matches_statsmodels(rng):
    data = experiment("split", rng, lost=5).data
    trial = Experiment(
        data, "y", ["gen", "nitro"], blocks=["block", ("block", "gen")], random=["block"]
    )
    options = {"groups": "block", "re_formula": "1", "vc_formula": {"plot": "0 + C(gen)"}}
    fit = smf.mixedlm("y ~ 0 + C(gen):C(nitro)", data, **options).fit(method="powell", ftol=1e-12)
    result = variance_components(trial)
    assert_allclose(
        list(result.variances.values()), [fit.cov_re.iloc[0, 0], *fit.vcomp, fit.scale], 1e-3
    )
    cells = adjusted_means(trial, factor=("nitro", "gen"), equal_var=True)
    assert_allclose(list(cells.means.values()), fit.fe_params, 1e-5)
    assert result.effects["block",][0] == pytest.approx(fit.random_effects[0].iloc[0], 1e-3)


@pytest.mark.parametrize("size", [0, 1, 1e4])
def test_crossed_strata_give_the_textbooks_quasi_f(rng, size):
    terms = {("gen", "l"): size, ("gen", "t"): size, ("l", "t"): 1}
    data = with_effects(rng, crossed(gen=8, l=5, t=4), terms)
    as_blocks = Experiment(data, "y", ["gen"], blocks=["l", "t", *terms])
    for trial in as_blocks, Experiment(data, "y", ["gen", "l", "t"], random=["l", "t"]):
        table = anova(trial)
        squares = mean_squares(table)
        parts = np.array([squares["gen", "l"], squares["gen", "t"], -squares["residual"]])
        df = parts.sum() ** 2 / (parts**2 / [28, 21, 84]).sum()
        expected = squares[GEN] / parts.sum(), df
        assert (table.statistic[GEN], table.df_denominator[GEN]) == pytest.approx(expected, 1e-4)
        assert table.error_source[GEN] == ("gen", "lt"[parts.argmax()])
        assert "gen x t + gen x l - residual" in str(table)


def test_a_denominator_that_cancels_falls_back_on_variances_of_at_least_zero(rng):
    noise = rng.normal(size=(4, 3, 3))
    for axis in range(3):
        noise -= noise.mean(axis=axis, keepdims=True)
    data = crossed(gen=4, l=3, t=3)
    data["y"] = 5 * data.gen + noise.ravel() + 0.1 * rng.normal(size=36)
    trial = Experiment(data, "y", ["gen", "l", "t"], random=["l", "t"])
    assert anova(trial).pvalue[GEN] < 1e-10
    assert adjusted_means(trial, factor="gen").compare(0, 1).pvalue < 1e-6
    counts = data.assign(y=np.round(20 + 4 * data.y))
    blocks = ["l", "t", ("gen", "l"), ("gen", "t")]
    table = anova(Experiment(counts, "y", ["gen"], blocks=blocks), family="poisson")
    # No stratum of true counts is more precise than the Poisson.
    assert table.statistic[GEN] == pytest.approx(mean_squares(table)[GEN])


def test_a_denominator_that_all_but_cancels_is_pooled_too(rng):
    squares = {"g": 8, "l": 900, "t": 900, "lt": 90, "gl": 0.52, "gt": 0.52, "glt": 1}
    data = with_mean_squares(rng, {"g": 4, "l": 3, "t": 3}, squares).rename(columns={"g": "gen"})
    trial = Experiment(data, "y", ["gen", "l", "t"], random=["l", "t"])
    table, pair = anova(trial), adjusted_means(trial, factor="gen").compare(0, 1)
    pooled = (12 * 0.52 + 12) / 24  # and not 0.52 + 0.52 - 1, on a hundredth of a df
    assert (table.statistic[GEN], table.df_denominator[GEN]) == pytest.approx(
        (8 / pooled, 24), 1e-3
    )
    assert (pair.standard_error, pair.df) == pytest.approx((np.sqrt(2 * pooled / 9), 24), 1e-3)


def test_under_a_family_a_split_split_plot_has_one_error_for_each_term(rng):
    blocks = ["r", ("r", "a"), ("r", "a", "b")]
    sizes = dict.fromkeys(blocks[1:], 0.3)
    data = with_effects(rng, crossed(r=3, a=3, b=2, c=2), sizes, noise=0.1)
    data["y"] = rng.poisson(np.exp(3 + data.y))
    trial = Experiment(data, "y", ["a", "b", "c"], blocks=blocks)
    table = anova(trial, family="poisson")
    squares = mean_squares(table)
    assert table.statistic["a",] == pytest.approx(squares["a",] / squares["r", "a"], rel=0.05)
    assert table.error_source["a",] == ("r", "a") and table.df_error == 12
    fit = smf.glm("y ~ C(r) + C(a) * C(b) * C(c)", data, family=Poisson()).fit()
    cells = adjusted_means(trial, factor=("a", "b", "c"), family="poisson")
    expected = np.exp(np.log(fit.fittedvalues).groupby([data.a, data.b, data.c]).mean())
    assert_allclose(list(cells.means.values()), expected, 1e-6)


def test_a_contrast_that_only_rows_and_columns_together_absorb_is_tested_against_them(rng):
    rows = crossed(row=8, col=8).eval("a = row // 4 + col // 4").query("a < 2")
    data = with_effects(rng, rows, {("row",): 2, ("col",): 2})
    table = anova(Experiment(data, "y", ["a"], blocks=["row", "col"]))
    X = indicators(data, "a")
    expected = Dense(data, X, ["row", "col"]).wald(np.ones((48, 1)), X)
    assert (table.df["a",], table.statistic["a",]) == pytest.approx((1, expected), 1e-4)


def test_blocks_that_absorb_part_of_a_treatment_are_said_to(rng):
    rows = crossed(row=8, col=8).eval("a = row // 4 + col // 4")
    data, blocks = with_effects(rng, rows, {("row",): 2, ("col",): 2}), ["row", "col"]
    table = anova(Experiment(data, "y", ["a"], blocks=blocks))
    assert table.df["a",] == 1 and "The blocks absorb 1 df of a" in words(table)
    table = anova(Experiment(data, "y", ["a"], blocks=blocks, random=blocks))
    assert table.df["a",] == 2 and "absorb" not in words(table)


def test_a_sample_of_many_contrasts_has_the_df_of_their_stratum(rng):
    data = with_effects(rng, crossed(gen=300, env=3, rep=2), {GE: 1})
    table = anova(Experiment(data, "y", ["gen", "env"], random=["env"]))
    assert table.df_denominator[GEN] == 598


@pytest.mark.filterwarnings("ignore::skadditive.UntestableWarning")
def test_whole_plots_without_repeats_give_their_difference_no_error(rng):
    data = with_effects(rng, crossed(a=2, b=4, run=3).eval("plot = a"), {("plot",): 1})
    trial = Experiment(data, "y", ["a", "b"], blocks=["plot"])
    a, b = (adjusted_means(trial, factor=f, replicates="independent").compare(0, 1) for f in "ab")
    assert np.isfinite([a.difference, b.pvalue]).all() and np.isnan(a.standard_error)


def test_under_a_family_crossed_strata_combine_their_mean_deviances(rng):
    terms = {("gen", "l"): 0.5, ("gen", "t"): 0.5}
    data = with_effects(rng, crossed(gen=5, l=4, t=4), terms, noise=0)
    data["y"] = rng.poisson(np.exp(3 + data.y))
    table = anova(Experiment(data, "y", ["gen"], blocks=["l", "t", *terms]), family="poisson")
    squares = mean_squares(table)
    parts = np.array([squares["gen", "l"], squares["gen", "t"], -table.error_variance])
    df = parts.sum() ** 2 / (parts**2 / [12, 12, table.df_error]).sum()
    # The working weights differ a little, so the design is only nearly balanced.
    found = table.statistic[GEN], table.df_denominator[GEN]
    assert found == pytest.approx((squares[GEN] / parts.sum(), df), rel=0.1)


def test_a_gauge_study_has_the_components_of_its_mean_squares(rng):
    terms = {("part",): 2, ("operator",): 1, ("part", "operator"): 0.5}
    data = with_effects(rng, crossed(part=10, operator=3, run=2), terms, noise=0.2)
    table = anova(Experiment(data, "y", ["part", "operator"], random=["part", "operator"]))
    P, Op, PO, E = mean_squares(table).values()
    assert table.statistic["operator",] == pytest.approx(Op / PO)
    assert table.df_denominator["operator",] == 18
    assert table.partial_eta_squared["operator",] == pytest.approx(2 * Op / (2 * Op + 18 * PO))
    result = variance_components(data[["part", "operator"]], data.y)
    assert_allclose(
        list(result.variances.values()), [(P - PO) / 6, (Op - PO) / 20, (PO - E) / 2, E]
    )
    assert result.reliability("part") == pytest.approx(1 - PO / P)
    assert pickle.loads(pickle.dumps(result)).effects == result.effects
    with pytest.raises(ValueError, match="no random term"):
        result.reliability("run")


def test_a_random_term_in_an_unbalanced_trial_is_tested_under_the_others(rng):
    data = sites(rng, lost=0.25)
    table = anova(Experiment(data, "y", ["gen", "env"], blocks=[REP], random=["env"]))
    dense = Dense(data, indicators(data, "gen"), [ENV, GE, REP])
    dense.inverse = np.linalg.inv(np.tensordot(dense.theta[1:], dense.parts[1:], 1))
    expected = dense.wald(dense.X, np.c_[dense.X, indicators(data, "env")])
    assert table.statistic[ENV] == pytest.approx(expected, 1e-4)


def test_subjects_may_be_blocks_or_a_random_factor(rng):
    study = experiment("subjects", rng, lost=3)
    nested = Experiment(study.data, "y", ["group", "visit", "subject"], random=["subject"])
    first, second = anova(study), anova(nested)
    for term in ("group",), ("visit",), ("group", "visit"):
        assert second.pvalue[term] == pytest.approx(first.pvalue[term], 1e-5)


def test_one_lost_run_leaves_the_table_and_the_means_in_agreement(rng):
    data = with_effects(rng, crossed(plot=6, b=2, c=2).eval("a = plot // 3"), {("plot",): 1})
    trial = Experiment(data.drop([0, 5]), "y", ["a", "b", "c"], blocks=["plot"])
    for factor in "ab":
        expected = adjusted_means(trial, factor=factor).compare(0, 1).pvalue
        assert anova(trial).pvalue[factor,] == pytest.approx(expected, 1e-5)
    # With unequal groups, the test stays of type II.
    unequal = data.query("plot > 0")
    table = anova(Experiment(unequal, "y", ["a", "b", "c"], blocks=["plot"]))
    assert table.statistic["b",] == pytest.approx(table.sum_of_squares["b",] / table.error_variance)


def test_unequal_subsamples_are_one_more_random_term(rng):
    plots = with_effects(rng, crossed(block=4, gen=6), {("block",): 1}, noise=0.5)
    rows = plots.loc[plots.index.repeat(rng.integers(1, 9, 24))].reset_index(drop=True)
    rows["y"] += 2 * rng.normal(size=len(rows))
    blocks = indicators(rows, "block")
    X = np.c_[blocks, indicators(rows, "gen")]
    dense = Dense(rows, X, [("block", "gen")], bounded=True)
    trial = Experiment(rows, "y", ["gen"], blocks=["block"])
    pair = adjusted_means(trial, factor="gen").compare(0, 1)
    difference, error, _ = dense.estimate(np.eye(10)[4] - np.eye(10)[5])
    assert pair.difference == pytest.approx(difference, 1e-4)
    assert pair.standard_error == pytest.approx(error, 0.15) and pair.df == 15
    assert "replicates='independent'" in words(anova(trial))


def test_a_control_on_several_plots_of_each_block_keeps_them(rng):
    rows = crossed(block=4, plot=9).eval("trt = plot * (plot > 3)")
    trial = Experiment(with_effects(rng, rows, {("block",): 1}), "y", ["trt"], blocks=["block"])
    table = anova(trial)
    assert table.pvalue == anova(trial, replicates="independent").pvalue and table.df_error == 27
    assert "separate plots" in words(table)


def test_every_interaction_is_fitted_however_many_cells_are_absent(rng):
    data = with_effects(rng, crossed(gen=4, l=5, t=3, rep=2), {("gen", "l"): 2})
    data = data.query("(l + t) % 3 > 0")
    trial = Experiment(data, "y", ["gen", "l", "t"])
    table, cells = anova(trial), data.groupby(["gen", "l", "t"]).y
    assert table.error_variance == pytest.approx(cells.var().mean())
    assert table.pvalue["gen", "l"] < 1e-6 and table.df["gen", "l", "t"] == 9
    means = adjusted_means(trial, factor="gen")
    assert_allclose(list(means.means.values()), data.groupby("gen").y.mean())
    assert "combinations of l and t that occur" in words(means)


@pytest.mark.parametrize(
    "generators, left", [("e = (a+b+c+d) % 2", None), ("e = (a+b+c) % 2\nf = (b+c+d) % 2", 9)]
)
def test_a_replicated_fraction_keeps_its_main_effects_and_its_pure_error(rng, generators, left):
    data = crossed(a=2, b=2, c=2, d=2, run=2).eval(generators).drop(columns="run")
    factors, data = list(data), data.assign(y=3 * data.a + rng.normal(size=32))
    table = anova(Experiment(data, "y", factors))
    assert table.error_variance == pytest.approx(data.groupby(factors).y.var().mean())
    assert table.pvalue["a",] < 1e-4 and table.df.get("remainder") == left


def test_balanced_factorials_match_least_squares_with_and_without_confounding(rng):
    data = crossed(rep=3, a=2, b=2, c=3).eval("half = (a + b) % 2 * (rep == 0)")
    data = with_effects(rng, data, {("rep",): 1, ("a", "c"): 1})
    data["block"] = 2 * data.rep + data.half
    table = anova(Experiment(data, "y", ["a", "b", "c"], blocks=["block"]))
    fit = smf.ols("y ~ C(block) + C(a, Sum) * C(b, Sum) * C(c, Sum)", data).fit()
    expected = fit.wald_test_terms(scalar=True).table.pvalue.iloc[2:]
    terms = [("a",), ("b",), ("c",), ("a", "b"), ("a", "c"), ("b", "c"), ("a", "b", "c")]
    assert_allclose([table.pvalue[term] for term in terms], expected)


def test_what_random_cannot_do_is_said(rng, monkeypatch):
    data = sites(rng, lost=0)
    trial = Experiment(data, "y", ["gen", "env"], blocks=[REP], random=["env"])
    with pytest.raises(ValueError, match="cannot honour"):
        anova(with_data(trial, data.assign(y=data.y.abs())), family="poisson")
    with pytest.raises(ValueError, match="'env' is random, but has one level"):
        anova(with_data(trial, data.query("env == 0")))
    with pytest.raises(ValueError, match="no column of factors or blocks"):
        Experiment(data, "y", ["gen"], random=["env"])
    with pytest.raises(ValueError, match="has no random term"):
        variance_components(Experiment(data, "y", ["gen", "env"]))
    with pytest.raises(ValueError, match="Set n_components=0"):
        adjusted_means(trial, factor="gen", n_components=1)
    twice = Experiment(
        data.assign(copy=data.env), "y", ["gen"], blocks=["env", "copy"], random=["env", "copy"]
    )
    with pytest.warns(DesignWarning, match="variance of copy cannot be told from that of env"):
        assert np.isnan(variance_components(twice).variances["copy",])
    monkeypatch.setattr(reml, "_MOST_STEPS", 1)
    with warns_of("variances unconverged", DesignWarning):
        variance_components(trial)


def test_models_past_their_limits_are_refused_at_once(rng):
    rows = pd.DataFrame({"user": np.arange(24000) % 6000, "item": rng.permutation(24000) % 6000})
    with pytest.raises(ValueError, match="past the limit of 3,000"):
        variance_components(
            Experiment(
                rows.assign(y=rng.normal(size=24000), a=rows.index % 2),
                "y",
                ["a"],
                blocks=["user", "item"],
                random=["user", "item"],
            )
        )
    with pytest.raises(ValueError, match="1,350 terms, more than its 300 rows"):
        anova(rng.integers(2, size=(300, 20)), rng.normal(size=300), order=3)


def test_the_names_of_columns_change_no_number(rng):
    data = sites(rng, sizes=(1, 2, 2, 1))
    data["y"] = 100 / (1 + np.exp(-2 - data.y / 3))
    found = []
    for names in ("gen", "site", "block", "germ_pct"), ("site", "rep", "dose", "x"), "abcd":
        frame, (gen, env, rep, y) = data.set_axis(list(names), axis=1), names
        trial = Experiment(frame, y, [gen, env], blocks=[(env, rep)])
        long, report = (frame[[gen, env, rep]], frame[y]), sa.analyze(trial, n_resamples=39)
        parts = [
            anova(trial).pvalue,
            adjusted_means(trial, factor=gen).standard_errors,
            sa.stability(trial, factor=gen, n_components=0).shukla,
            sa.stability(*long, factor=gen, n_components=0).shukla,
            anova(*long).pvalue,
            report.anova.pvalue,
        ]
        found.append([report.cause, report.robust_pvalue, *(v for p in parts for v in p.values())])
    np.testing.assert_equal(found[1:], [found[0]] * 2)


def test_terms_that_leave_no_residual_keep_their_variances_and_tests(rng):
    scores = np.array([1.0, 2, 3, 4, 5, 3, 2])
    for raters in np.zeros(3), np.arange(3.0):
        result = variance_components(scores[:, None] + raters)
        expected = [scores.var(ddof=1), raters.var(ddof=1), 0]
        assert_allclose(list(result.variances.values()), expected, 1e-3, 1e-7)
        assert result.reliability(0) == pytest.approx(1)
    assert not any(variance_components(np.ones((4, 3))).variances.values())
    terms = {("part",): 3, ("op",): 1, ("op", "part"): 0.5}
    data = with_effects(rng, crossed(op=3, part=10, run=2), terms, noise=0)
    trial = Experiment(data, "y", ["op", "part"], random=["part"])
    table, expected = anova(trial), anova(data[["op", "part"]], data.y, replicates="average").pvalue
    assert {term: table.pvalue[term] for term in expected} == pytest.approx(expected, 0.01)
    assert adjusted_means(trial, factor="op").compare(0, 1).df == pytest.approx(18, 1e-3)


def test_a_replicated_orthogonal_array_has_its_means(rng):
    data = crossed(a=3, b=3, run=2).eval("c = (a + b) % 3").assign(y=rng.normal(size=18))
    trial = Experiment(data, "y", ["a", "b", "c"])
    assert adjusted_means(trial, factor="c").means == pytest.approx(
        data.groupby("c").y.mean().to_dict()
    )
    assert (anova(trial).df["remainder"], anova(trial).df_error) == (2, 9)
