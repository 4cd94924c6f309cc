"""Errors that were not declared, and sphericity."""

import re
import warnings

import numpy as np
import pytest
from designs import crossed, with_effects, with_mean_squares
from scipy import linalg, stats
from statsmodels.stats.anova import AnovaRM

import skadditive as sa
from skadditive import DesignWarning, Experiment, anova
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.sphericity import sphericity
from skadditive._input.purposes import EXPERIMENT
from skadditive._input.reader import read


def corrected(trial):
    """Run the call that the warning gives."""
    with pytest.warns(DesignWarning, match="not declared") as caught:
        anova(trial)
    return eval(re.search("`(.*)`", str(caught[0].message))[1], vars(sa) | {"data": trial.data})


def test_two_factors_within_subjects_get_their_own_errors(rng):
    data = with_effects(rng, crossed(s=16, a=3, b=4), {("s",): 1, ("s", "a"): 1, ("s", "b"): 1})
    table = anova(corrected(Experiment(data, "y", ["a", "b"], blocks=["s"])))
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
    trial = corrected(
        Experiment(data, "y", ["a", "b"], blocks=["r"], covariates=["x"], weights="w")
    )
    assert (trial.blocks, trial.covariates, trial.weights) == (("r", ("r", "a")), ("x",), "w")


def test_sound_designs_are_seldom_doubted_and_false_alarms_seldom_silent(rng):
    def outcomes(size, effect):
        for _ in range(60):
            data = with_effects(rng, crossed(r=4, a=3, b=4), {("r",): 1, ("r", "a"): size})
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                table = anova(
                    Experiment(data.eval(f"y = y + {effect} * a"), "y", ["a", "b"], blocks=["r"])
                )
            yield table.pvalue["a",] <= 0.05, bool(caught)

    assert sum(warned for _, warned in outcomes(0, 1)) <= 2
    alarms = [warned for is_alarm, warned in outcomes(1.5, 0) if is_alarm]
    assert len(alarms) > 15 and alarms.count(False) <= 8  # three, at the nominal level


@pytest.mark.parametrize(
    "pvalue, effect, warns",
    [(0.01, 9, True), (0.035, 9, False), (0.01, 90, False), (0.0002, 90, True)],
)
def test_a_weak_stratum_is_named_only_if_it_would_overturn_a_verdict(rng, pvalue, effect, warns):
    # Two parts share the level. An effect of 9 is significant against the pooled error only.
    squares = {"a": effect, "ra": stats.f.isf(pvalue, 6, 27), "rb": 1, "rab": 1}
    data = with_mean_squares(rng, {"r": 4, "a": 3, "b": 4}, squares)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = anova(Experiment(data, "y", ["a", "b"], blocks=["r"]))
    assert table.pvalue["a",] < 0.05 and bool(caught) == warns


def test_johns_test_holds_its_level_and_dropouts_are_no_lack_of_sphericity(rng):
    def measure(data):
        trial = Experiment(data.assign(y=rng.normal(size=len(data))), "y", ["visit"], blocks=["s"])
        return sphericity(fit_experiment(read(trial, None, EXPERIMENT)))["visit",]

    pvalues = [measure(crossed(s=40, visit=3)).pvalue for _ in range(60)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert measure(crossed(s=400, visit=8).query("visit < 5 or s < 100")).epsilon > 0.9


def greenhouse_geisser(table, groups):
    residuals = table - np.array([table[groups == g].mean(axis=0) for g in groups])
    contrasts = residuals @ linalg.helmert(table.shape[1]).T
    values = np.linalg.eigvalsh(contrasts.T @ contrasts)
    return values.sum() ** 2 / (len(values) * (values**2).sum())


def test_epsilon_is_greenhouse_and_geissers_and_a_changed_verdict_is_said(rng):
    data, said = crossed(s=20, visit=8).eval("group = s % 2"), []
    for _ in range(30):
        values = rng.normal(size=(20, 1)) * np.arange(8) + rng.normal(size=(20, 8))
        study = Experiment(data.assign(y=values.ravel()), "y", ["group", "visit"], blocks=["s"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = anova(study)
        epsilon, terms = (
            greenhouse_geisser(values, np.arange(20) % 2),
            [("visit",), ("group", "visit")],
        )
        assert table.epsilon == pytest.approx(dict.fromkeys(terms, epsilon))
        expected = [stats.f.sf(table.statistic[t], 7 * epsilon, 126 * epsilon) for t in terms]
        assert list(table.corrected_pvalue.values()) == pytest.approx(expected)
        changed = sum(table.pvalue[t] <= 0.05 < p for t, p in zip(terms, expected, strict=True))
        assert len(caught) == changed and "Sphericity fails" in " ".join(str(table).split())
        said.append(changed)
    assert sum(said) > 2
    gaps = Experiment(study.data.drop([3, 50, 77]), "y", ["group", "visit"], blocks=["s"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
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
    with pytest.warns(DesignWarning, match="within r x a .* not declared"):
        anova(trial, family="poisson")


def test_an_interaction_that_the_model_lacks_is_not_taken_for_whole_plots(rng):
    data = crossed(a=2, b=2, c=2, d=2).eval("day = (a + b + c + d) % 2")
    data["y"] = 5 * data.a + 8 * data.a * data.b + 0.5 * rng.normal(size=16)
    table = sa.anova(sa.Experiment(data, "y", list("abcd"), blocks=["day"]))  # or it would warn
    assert "Every interaction without a row" in " ".join(str(table).split())


def test_factorial_effects_point_out_undeclared_whole_plots(rng):
    data = crossed(rep=4, a=2, b=2, c=2)
    data["y"] = 5 * rng.normal(size=(4, 2))[data.rep, data.a] + rng.normal(size=32)
    for blocks in ["rep"], ["rep", ("rep", "a")]:
        found = sa.factorial_effects(sa.Experiment(data, "y", list("abc"), blocks=blocks))
        assert ("not declared" in " ".join(str(found).split())) == (len(blocks) == 1)
