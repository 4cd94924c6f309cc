"""Errors that were not declared, and sphericity."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from designs import crossed, with_effects, with_mean_squares
from scipy import linalg, stats
from statsmodels.stats.anova import AnovaRM

import skadditive as sa
from skadditive import Experiment, anova
from skadditive._experiments.checks import sphericity
from skadditive._experiments.choice import fit_experiment
from skadditive._input.reader import read
from skadditive._input.records import EXPERIMENT


def settled(trial, **options):
    return fit_experiment(read(trial, None, EXPERIMENT, **options))


def codes(fit):
    return [remedy.code for remedy in fit.remedies]


def test_two_factors_within_subjects_get_their_own_errors(rng):
    data = with_effects(rng, crossed(s=16, a=3, b=4), {("s",): 1, ("s", "a"): 1, ("s", "b"): 1})
    table = anova(Experiment(data, "y", ["a", "b"], blocks=["s"]))
    expected = AnovaRM(data, "y", "s", ["a", "b"]).fit().anova_table["Pr > F"]
    assert [table.pvalue[t] for t in [("a",), ("b",), ("a", "b")]] == pytest.approx(list(expected))


@pytest.mark.parametrize(
    "sizes",
    [{"r": 4, "a": 3, "b": 4}, {"r": 8, "a": 2, "b": 3}],
    ids=["whole plot", "renumbered subjects"],
)
def test_a_hidden_stratum_is_found_and_the_other_roles_are_kept(rng, sizes):
    data = with_effects(rng, crossed(**sizes), {("r", "a"): 3})
    data = data.assign(x=rng.normal(size=48), w=1.0 + data.b)
    plain, declared = (
        Experiment(data, "y", ["a", "b"], blocks=blocks, covariates=["x"], weights="w")
        for blocks in (["r"], ["r", ("r", "a")])
    )
    assert "undeclared error" in codes(settled(plain))
    assert anova(plain).pvalue == pytest.approx(anova(declared).pvalue)
    kept = anova(plain, equal_var=True)
    assert kept.caveats and kept.error_source["a",] == "residual"


def test_sound_designs_seldom_gain_a_term_and_hidden_whole_plots_seldom_mislead(rng):
    def tables(size):
        for _ in range(40):
            data = with_effects(rng, crossed(r=4, a=3, b=4), {("r",): 1, ("r", "a"): size})
            yield anova(Experiment(data, "y", ["a", "b"], blocks=["r"]))

    assert sum(len(table.df) > 5 for table in tables(0)) <= 4
    assert sum(table.pvalue["a",] <= 0.05 for table in tables(1.5)) <= 6


@pytest.mark.parametrize("pvalue, error", [(0.01, ("r", "a")), (0.035, "residual")])
def test_two_parts_share_the_level_at_which_a_stratum_is_added(rng, pvalue, error):
    squares = {"a": 9, "ra": stats.f.isf(pvalue, 6, 27), "rb": 1, "rab": 1}
    data = with_mean_squares(rng, {"r": 4, "a": 3, "b": 4}, squares)
    assert anova(Experiment(data, "y", ["a", "b"], blocks=["r"])).error_source["a",] == error


def test_johns_test_holds_its_level_and_dropouts_are_no_lack_of_sphericity(rng):
    def measure(data):
        trial = Experiment(data.assign(y=rng.normal(size=len(data))), "y", ["visit"], blocks=["s"])
        return sphericity(fit_experiment(read(trial, None, EXPERIMENT), equal_var=True))["visit",]

    pvalues = [measure(crossed(s=40, visit=3)).pvalue for _ in range(60)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert measure(crossed(s=400, visit=8).query("visit < 5 or s < 100")).epsilon > 0.9


def greenhouse_geisser(table, groups):
    residuals = table - np.array([table[groups == g].mean(axis=0) for g in groups])
    contrasts = residuals @ linalg.helmert(table.shape[1]).T
    values = np.linalg.eigvalsh(contrasts.T @ contrasts)
    return values.sum() ** 2 / (len(values) * (values**2).sum())


def test_epsilon_is_greenhouse_and_geissers(rng):
    values = rng.normal(size=(20, 1)) * np.arange(8) + rng.normal(size=(20, 8))
    data = crossed(s=20, visit=8).eval("group = s % 2").assign(y=values.ravel())
    study = Experiment(data, "y", ["group", "visit"], blocks=["s"])
    table, terms = anova(study, equal_var=True), [("visit",), ("group", "visit")]
    epsilon = greenhouse_geisser(values, np.arange(20) % 2)
    assert table.epsilon == pytest.approx(dict.fromkeys(terms, epsilon))
    expected = [stats.f.sf(table.statistic[t], 7 * epsilon, 126 * epsilon) for t in terms]
    assert list(table.corrected_pvalue.values()) == pytest.approx(expected)
    assert table.caveats and anova(study).errors == "sandwich"
    gaps = Experiment(data.drop([3, 50, 77]), "y", ["group", "visit"], blocks=["s"])
    assert anova(gaps).epsilon["visit",] == pytest.approx(epsilon, abs=0.02)


def test_each_factor_within_subjects_has_its_own_epsilon(rng):
    values = rng.normal(size=(12, 3, 4))
    data = crossed(s=12, a=3, b=4).assign(y=values.ravel())
    table, one = anova(Experiment(data, "y", ["a", "b", "s"], random=["s"])), np.zeros(12)
    assert table.epsilon["a",] == pytest.approx(greenhouse_geisser(values.mean(axis=2), one))
    assert table.epsilon["b",] == pytest.approx(greenhouse_geisser(values.mean(axis=1), one))
    assert "Sphericity" not in str(table) and not anova(Experiment(data, "y", ["a", "b"])).epsilon


def test_a_hidden_whole_plot_of_counts_is_found(rng):
    data = with_effects(rng, crossed(r=4, a=3, b=4), {("r", "a"): 0.5}, noise=0)
    trial = Experiment(
        data.assign(y=rng.poisson(40 * np.exp(data.y))), "y", ["a", "b"], blocks=["r"]
    )
    assert anova(trial, family="poisson").error_source["a",] == ("r", "a")


def test_an_interaction_that_the_model_lacks_is_not_taken_for_whole_plots(rng):
    data = crossed(a=2, b=2, c=2, d=2).eval("day = (a + b + c + d) % 2")
    data["y"] = 5 * data.a + 8 * data.a * data.b + 0.5 * rng.normal(size=16)
    table = sa.anova(sa.Experiment(data, "y", list("abcd"), blocks=["day"]))
    assert set(table.error_source.values()) == {"residual"}
    assert "Every interaction without a row" in " ".join(str(table).split())


def test_factorial_effects_allow_for_undeclared_whole_plots(rng):
    squares = dict.fromkeys(["rb", "rc", "rab", "rac", "rbc", "rabc"], 1) | {"a": 90, "ra": 30}
    data = with_mean_squares(rng, {"r": 4, "a": 2, "b": 2, "c": 2}, squares)
    plain, declared = (
        sa.factorial_effects(Experiment(data, "y", list("abc"), blocks=blocks), n_resamples=99)
        for blocks in (["r"], ["r", ("r", "a")])
    )
    assert plain.pvalues == pytest.approx(declared.pvalues)
    differences = data.groupby(["r", "a"]).y.mean().unstack().diff(axis=1)[1]
    assert plain.pvalues["a",] == pytest.approx(stats.ttest_1samp(differences, 0).pvalue)


def test_a_covariate_of_whole_subjects_adjusts_their_changes_too(rng):
    data = with_effects(rng, crossed(s=18, visit=2).eval("arm = s % 2"), {("s",): 3})
    data["age"] = rng.normal(size=18)[data.s] + data.arm
    data["y"] += 2 * data.age * data.visit
    study = Experiment(data, "y", ["arm", "visit"], blocks=["s"], covariates=["age"])
    changes = data[1::2].assign(y=np.diff(data.y)[::2])
    expected = smf.ols("y ~ arm + age", changes).fit().pvalues["arm"]
    assert codes(settled(study)) == ["covariate of subjects"]
    assert anova(study).pvalue["arm", "visit"] == pytest.approx(expected, rel=1e-4)
