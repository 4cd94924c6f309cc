from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import warns_of, words
from matplotlib import pyplot as plt
from scipy import stats

from skadditive import DesignWarning, Experiment, UntestableWarning, factorial_effects, to_table
from skadditive._data.plans import has_centre_points
from skadditive._factorials.factorial import two_level_effects
from skadditive._input.reader import read
from skadditive._input.records import PICTURE
from skadditive._resampling.runner import Runner
from skadditive.plot import HalfNormalDisplay


def grid(names, levels=(-1, 1), repeats=1):
    return pd.DataFrame([*product(levels, repeat=len(names))] * repeats, columns=list(names))


def with_centre(runs, count):
    return runs.reindex(range(len(runs) + count), fill_value=0)


def assert_agrees(result, fit, terms=None, pvalues=True):
    for term in terms or result.effects:
        name = ":".join(term)
        assert result.effects[term] == pytest.approx(2 * fit.params[name])
        assert not pvalues or result.pvalues[term] == pytest.approx(fit.pvalues[name])


@pytest.fixture
def runs():
    return pd.DataFrame(product([-1, 1], repeat=4), columns=list("ABCD"))


def test_effects_and_lenths_error(runs, rng):
    y = 10 + 4 * runs.A - 3 * runs.A * runs.C + rng.normal(size=16) / 2
    result = factorial_effects(runs, y)
    effects = 2 * smf.ols("y ~ A * B * C * D", runs.assign(y=y)).fit().params[1:]
    assert result.effects == pytest.approx({tuple(k.split(":")): v for k, v in effects.items()})
    sizes = effects.abs()
    error = 1.5 * sizes[sizes < 2.5 * 1.5 * sizes.median()].median()
    assert result.pseudo_standard_error == pytest.approx(error)
    assert result.critical_value == pytest.approx(2.15, abs=0.02)
    assert [t for t, p in result.simultaneous_pvalues.items() if p < 0.05] == [("A",), ("A", "C")]
    assert not any(result.aliases.values())
    assert (
        factorial_effects(y.to_numpy().reshape(2, 2, 2, 2)).effects[0, 2]
        == result.effects["A", "C"]
    )


def test_both_kinds_of_pvalue_hold_their_level(rng):
    results = [
        factorial_effects(t, n_resamples=399, random_state=rng)
        for t in rng.normal(size=(500, 2, 2, 2, 2))
    ]
    assert np.mean([p <= 0.05 for r in results for p in r.pvalues.values()]) == pytest.approx(
        0.05, abs=0.012
    )
    smallest = np.array([min(r.simultaneous_pvalues.values()) for r in results])
    assert np.mean(smallest <= 0.05) == pytest.approx(0.05, abs=0.03)


def test_a_fraction_has_alias_groups(runs, rng):
    runs = runs.assign(E=runs.A * runs.B * runs.C, F=-runs.B * runs.C * runs.D)
    result = factorial_effects(runs, 5 * runs.F + rng.normal(size=16) / 100)
    assert len(result.effects) == 15 and {len(group) for group in result.aliases.values()} == {3}
    assert result.aliases["A", "E"][:2] == (("B", "C"), ("D", "F"))
    assert result.effects["F",] == pytest.approx(10, abs=0.02)


def test_a_saturated_fraction_of_31_factors(rng):
    base = np.array(list(product([0, 1], repeat=5)))
    result = factorial_effects(base @ base[1:].T % 2, rng.normal(size=32))
    assert list(result.effects) == [(j,) for j in range(31)]
    assert sum(len(term) == 2 for term in result.aliases[0,]) == 15


def test_blocks_take_their_effects_out(runs, rng):
    day = 2 * (runs.A * runs.B * runs.C > 0) + (runs.B * runs.C * runs.D > 0)
    y = rng.normal(size=16)
    plain, shifted = (
        factorial_effects(runs.assign(day=day), v, blocks="day") for v in (y, y + 50 * day)
    )
    assert set(plain.confounded) == {tuple("ABC"), tuple("BCD"), tuple("AD")}
    assert len(plain.effects) == 12 and shifted.pvalues == pytest.approx(plain.pvalues)
    with pytest.raises(ValueError, match=r"not two-level: factor 'day'.*name it in blocks"):
        factorial_effects(runs.assign(day=day), y)
    with pytest.raises(ValueError, match="partly confounded"):
        factorial_effects(runs.assign(day=np.arange(16) % 3), y, blocks="day")


def test_plackett_burman_gives_main_effects(rng):
    first = np.where(np.isin(np.arange(11), np.arange(11) ** 2 % 11), 1, -1)
    X = np.array([*(np.roll(first, i) for i in range(11)), -np.ones(11)])
    y = rng.normal(size=12)
    assert list(factorial_effects(X, y).effects.values()) == pytest.approx(X.T @ y / 6)


@pytest.mark.parametrize("low, high", [("low", "high"), ("-", "+"), (False, True), (150, 1000)])
def test_the_high_level_is_recognised(runs, rng, low, high):
    y = runs.A + rng.normal(size=16) / 10
    result = factorial_effects(runs.assign(A=runs.A.map({-1: low, 1: high})), y)
    assert result.effects == factorial_effects(runs, y).effects
    assert result.levels["A"] == (low, high)


def test_designs_that_cannot_be_tested(runs, rng):
    with pytest.raises(ValueError, match="run is missing"):
        factorial_effects(runs[3:], rng.normal(size=13))
    with pytest.raises(ValueError, match="needs n_resamples of at least 1000"):
        factorial_effects(runs, rng.normal(size=16), alpha=0.001, n_resamples=99)
    with pytest.raises(ValueError, match="three or more effects; this design has 1"):
        factorial_effects([[0], [1]], [1.0, 2.0])
    with pytest.raises(ValueError, match="every factor"):
        factorial_effects(runs, rng.normal(size=16), blocks=list("ABCD"))
    with pytest.raises(ValueError, match="replicates='independent'"):
        factorial_effects(runs[["A", "B", "C"]], rng.normal(size=16))
    with pytest.warns(UntestableWarning, match="most are exactly zero"):
        assert np.isnan(factorial_effects(runs, 0.1 * runs.A + 0.7 * runs.B).pvalues["A",])


@pytest.mark.parametrize("lost", [0, 1])
def test_replicates_are_tested_against_pure_error(rng, lost):
    runs = grid("ABC", repeats=2)[lost:]
    runs = runs.assign(y=2 * runs.A + rng.normal(size=len(runs)))
    result = factorial_effects(runs[list("ABC")], runs.y, replicates="independent")
    fit = smf.ols("y ~ A * B * C", runs).fit()
    assert_agrees(result, fit)
    assert result.margin_of_error == pytest.approx(np.ptp(fit.conf_int().loc["A"]))
    assert factorial_effects(Experiment(runs, "y", list("ABC"))).pvalues == result.pvalues
    assert f"pure error on {8 - lost} df" in words(result) and "zero" not in words(result)
    assert all(result.pvalues[t] <= result.simultaneous_pvalues[t] for t in result.effects)


def test_records_in_blocks_are_judged_by_their_replicates(rng):
    runs, y = grid("ABC", repeats=2).assign(day=np.arange(16) // 8), rng.normal(size=16)
    result = factorial_effects(runs, y, blocks="day")
    assert_agrees(result, smf.ols("y ~ day + A * B * C", runs.assign(y=y)).fit())


def test_partial_confounding_a_covariate_and_weights(rng):
    runs = grid("ABD", repeats=3)
    rep = np.arange(24) // 8
    signs = np.choose(rep, [runs.A * runs.B * runs.D, runs.A * runs.B, runs.B * runs.D])
    runs = runs.assign(day=2 * rep + (signs > 0), z=rng.normal(size=24), w=rng.uniform(1, 4, 24))
    runs["y"] = runs.day + runs.z + runs.A + rng.normal(size=24)
    trial = Experiment(runs, "y", list("ABD"), blocks=["day"], covariates=["z"], weights="w")
    fit = smf.wls("y ~ C(day) + z + A * B * D", runs, weights=runs.w).fit()
    assert_agrees(factorial_effects(trial), fit)
    with pytest.raises(ValueError, match="Name the blocks there"):
        factorial_effects(trial, blocks="A")


@pytest.mark.parametrize(
    "levels", [(-1, 0, 1), (150, 170, 190), (0.1, 0.2, 0.6), ("low", "mid", "high"), "-0+"]
)
def test_centre_points(rng, levels):
    runs = with_centre(grid("ABC"), 4)
    X = runs.assign(A=runs.A.map(dict(zip((-1, 0, 1), levels, strict=True))))
    centre = 1.0 * (runs.A == 0)
    runs = runs.assign(centre=centre, A=runs.A - 0.6 * centre * (levels[0] == 0.1))
    runs["y"] = 4 * runs.A + 2 * centre + rng.normal(size=12)
    result = factorial_effects(X, runs.y)
    fit = smf.ols("y ~ A * B * C + centre", runs).fit()
    assert_agrees(result, fit)
    assert result.curvature_pvalue == pytest.approx(fit.pvalues["centre"])
    assert result.to_frame().effect["curvature"] == pytest.approx(fit.params["centre"])
    assert result.levels["A"] == (levels[0], levels[2]) and "pure error on 3 df" in words(result)
    to_table(X, runs.y)  # a false warning would be an error here


def test_one_centre_run_is_judged_with_the_effects(runs, rng):
    X = with_centre(runs, 1)
    result = factorial_effects(X, 20 * (X.A == 0) + rng.normal(size=17))
    assert result.curvature_pvalue < 0.001 and len(result.effects) == 15
    assert np.isnan(factorial_effects(runs, rng.normal(size=16)).curvature_pvalue)


def test_centre_points_in_blocks_and_beside_a_category(rng):
    runs = with_centre(grid("ABD"), 6).assign(y=rng.normal(size=14))
    runs["centre"] = 1.0 * (runs.A == 0)
    runs["day"] = np.where(runs.centre, np.arange(14) % 2, runs.A * runs.B * runs.D > 0)
    result = factorial_effects(runs[[*"ABD", "day"]], runs.y, blocks="day")
    fit = smf.ols("y ~ day + A * B * D + centre", runs).fit()
    assert_agrees(result, fit)
    assert result.confounded == (tuple("ABD"),)
    assert result.curvature_pvalue == pytest.approx(fit.pvalues["centre"])

    apart = factorial_effects(runs[[*"ABD", "centre"]], runs.y, blocks="centre")
    assert np.isnan(apart.curvature_pvalue) and "Curvature cannot be told" in words(apart)

    runs["D"] = np.where(runs.centre, 2 * runs.day - 1, runs.D)
    result = factorial_effects(runs[list("ABD")], runs.y)
    assert_agrees(result, smf.ols("y ~ A * B * D + centre", runs).fit(), pvalues=False)
    assert "pure error on 4 df" in words(result)


def test_a_lost_run(runs, rng):
    runs = runs.assign(y=4 * runs.A + 3 * runs.A * runs.C + rng.normal(size=16) / 2).drop(5)
    result = factorial_effects(runs[list("ABCD")], runs.y)
    assert_agrees(result, smf.ols("y ~ (A + B + C + D) ** 3", runs).fit(), pvalues=False)
    assert [t for t, p in result.simultaneous_pvalues.items() if p < 0.05] == [("A",), ("A", "C")]
    assert "No run at A = -1, B = 1, C = -1, D = 1. Assumed to be zero: A x B x C x D." in words(
        result
    )


def test_a_lost_run_leaves_lenths_test_exact(runs, rng):
    kept = runs[1:].assign(y=rng.normal(size=15))
    fit = smf.ols("y ~ (A + B + C + D) ** 3", kept).fit()
    sizes = np.abs(rng.normal(size=(20_000, 15)) @ np.linalg.pinv(fit.model.exog)[1:].T)
    small = np.where(sizes < 3.75 * np.median(sizes, axis=1, keepdims=True), sizes, np.nan)
    ratios = sizes / (1.5 * np.nanmedian(small, axis=1, keepdims=True))
    result = factorial_effects(runs[1:], kept.y)
    assert np.mean(ratios > result.critical_value) == pytest.approx(0.05, abs=0.004)


def test_a_lost_run_in_fractions(runs, rng):
    half = runs.assign(E=runs.prod(axis=1))
    whole, lost = (factorial_effects(half[n:], rng.normal(size=16 - n)) for n in (0, 1))
    assert lost.aliases == {t: a for t, a in whole.aliases.items() if t != ("D", "E")}

    first = np.where(np.isin(np.arange(11), np.arange(11) ** 2 % 11), 1, -1)
    X, y = np.array([np.roll(first, i) for i in range(11)]), rng.normal(size=11)
    slopes = np.linalg.lstsq(np.c_[X[:, :8], np.ones(11)], y, rcond=None)[0][:8]
    assert list(factorial_effects(X[:, :8], y).effects.values()) == pytest.approx(2 * slopes)
    with pytest.raises(ValueError, match="saturated design"):
        factorial_effects(X, y)


@pytest.fixture
def split(rng):
    runs = grid("ABCDE").assign(plot=np.arange(32) // 4)
    return runs.assign(
        y=3 * rng.normal(size=8)[runs["plot"]] + 3 * runs.D + rng.normal(size=32) / 2
    )


def test_whole_plots_are_judged_among_themselves(split):
    result = factorial_effects(Experiment(split, "y", list("ABCDE"), blocks=["plot"]))
    means = split.groupby("plot").mean()
    between = factorial_effects(means[list("ABC")], means.y)
    within = factorial_effects(split.drop(columns="y"), split.y, blocks="plot")
    assert result.pvalues == pytest.approx(between.pvalues | within.pvalues)
    assert result.effects == pytest.approx(between.effects | within.effects)
    assert [t for t, p in result.simultaneous_pvalues.items() if p < 0.05] == [("D",)]
    assert result.to_frame().stratum[["A", "D"]].tolist() == [
        "between plots (plot)",
        "within plots",
    ]
    assert not result.confounded

    lost = factorial_effects(Experiment(split[1:], "y", list("ABCDE"), blocks=["plot"]))
    fit = smf.ols("y ~ (A + B + C + D + E) ** 4", split[1:]).fit()
    assert_agrees(lost, fit, [t for t in lost.effects if {"D", "E"} & set(t)], pvalues=False)
    assert "approximate" in words(lost)


def test_replicated_split_and_strip_plots(rng):
    runs = grid("AB", repeats=4).assign(rep=np.arange(16) // 4, y=rng.normal(size=16))

    def on_means(factor):
        means = runs.groupby(["rep", factor], as_index=False).y.mean()
        return smf.ols(f"y ~ C(rep) + {factor}", means).fit()

    blocks = ["rep", ("rep", "A")]
    result = factorial_effects(Experiment(runs, "y", ["A", "B"], blocks=blocks))
    assert_agrees(result, on_means("A"), [("A",)])
    assert_agrees(result, smf.ols("y ~ C(rep) * A + A * B", runs).fit(), [("B",), ("A", "B")])

    blocks = [*blocks, ("rep", "B")]
    result = factorial_effects(Experiment(runs, "y", ["A", "B"], blocks=blocks))
    assert_agrees(result, on_means("A"), [("A",)])
    assert_agrees(result, on_means("B"), [("B",)])
    assert_agrees(result, smf.ols("y ~ C(rep) * (A + B) + A:B", runs).fit(), [("A", "B")])


def test_whole_plots_that_cannot_be_tested(split):
    halves = split.assign(plot=split.A)
    with pytest.warns(UntestableWarning, match=r"between the groups of plot \(A\) cannot be"):
        result = factorial_effects(Experiment(halves, "y", list("ABCDE"), blocks=["plot"]))
    assert np.isnan(result.pvalues["A",]) and "cannot be tested" in words(result)
    eighths = split.assign(z=np.arange(32) ** 2)
    with pytest.raises(ValueError, match=r"no error of their own.*use anova"):
        factorial_effects(Experiment(eighths, "y", [*"ABCDE"], blocks=["plot"], covariates=["z"]))


def test_three_levels_as_linear_and_quadratic_contrasts(rng):
    runs = grid("AB", (10, 20, 50), repeats=2).assign(y=rng.normal(size=18))
    result = factorial_effects(Experiment(runs, "y", ["A", "B"]))
    poly = "C({}, Poly(scores=[10, 20, 50]))".format
    fit = smf.ols(f"y ~ {poly('A')} * {poly('B')}", runs).fit()
    for term, pvalue in result.pvalues.items():
        parts = [poly(f) + [".Linear", ".Quadratic"][term.count(f) - 1] for f in sorted(set(term))]
        assert pvalue == pytest.approx(fit.pvalues[":".join(parts)])
    assert len(result.effects) == 8
    assert result.effects["A",] == pytest.approx(40 * np.polyfit(runs.A, runs.y, 1)[0])

    table = rng.normal(size=(3, 2, 3))
    low, middle, high = table.mean(axis=(1, 2))
    effects = factorial_effects(table).effects
    assert [effects[0,], effects[0, 0]] == pytest.approx([high - low, (high + low) / 2 - middle])
    assert len(effects) == 17


def test_a_three_level_fraction_and_its_aliases(rng):
    runs = grid("ABC", range(3))
    runs = runs.assign(D=runs.sum(axis=1) % 3) - 1
    y = rng.normal(size=27)
    result = factorial_effects(runs, y)
    assert len(result.effects) == 26
    assert result.effects["D",] == pytest.approx(y[runs.D == 1].mean() - y[runs.D == -1].mean())
    # A true term moves its own effect and those that list it, and no others.
    for term in ("C", "D"), ("A", "B", "C"):
        moved = factorial_effects(runs, y + runs[list(term)].prod(axis=1)).effects
        changed = {t for t in moved if abs(moved[t] - result.effects[t]) > 1e-9}
        assert changed == {t for t, aliases in result.aliases.items() if term in (t, *aliases)}
    assert len(factorial_effects(runs[1:], y[1:]).effects) == 25

    blocked, shifted = (factorial_effects(runs, v, blocks="D") for v in (y, y + 9 * runs.D**2))
    assert len(blocked.effects) == 24 and shifted.effects == pytest.approx(blocked.effects)
    assert "Assumed to be zero" in words(blocked)


def test_the_entry_for_data_that_are_read(runs, split, rng):
    def test(X, y=None, **options):
        return two_level_effects(read(X, y, PICTURE, **options), 0.05, Runner(0), "auto")

    X, y = with_centre(runs, 4), rng.normal(size=20)
    assert has_centre_points(read(X, y).design) and not has_centre_points(read(runs, y[:16]).design)
    kept = test(X, y, replicates="independent")
    assert kept.curvature_pvalue == factorial_effects(X, y).curvature_pvalue
    assert "each mean counts as one run" in words(test(X, y))
    assert "2 strata" in words(test(Experiment(split, "y", list("ABCDE"), blocks=["plot"])))
    assert test(runs[1:], y[:15]) is not None
    assert test(runs[5:], y[:11]) is None and test(rng.normal(size=(3, 3, 3))) is None


def test_true_warnings_remain_beside_centre_points(rng):
    X = with_centre(grid("AB"), 1)
    with warns_of("disconnected", DesignWarning):
        to_table(X.map({-1: "a", 0: "b", 1: "c"}.get), rng.normal(size=5))
    with warns_of("unequal counts", DesignWarning):
        to_table(X.iloc[[0, 0, 0, 1, 2, 3, 4, 4, 4, 4]], rng.normal(size=10))


def test_half_normal_plot_of_strata(split):
    with plt.style.context("dark_background"):
        display = HalfNormalDisplay.from_data(
            Experiment(split, "y", list("ABCDE"), blocks=["plot"])
        )
    x, y = np.asarray(display.scatter_.get_offsets())[:-8:-1].T
    between = display.result.to_frame().query("stratum == 'between plots (plot)'")
    assert x == pytest.approx(stats.halfnorm.ppf((np.arange(7) + 0.5) / 7))
    assert y == pytest.approx(np.sort(between.effect.abs()))
    assert len(display.margin_lines_) == 4 and display.ax_.get_ylabel() == "size of effect on y"
    assert (display.labels_[0].get_text(), display.labels_[0].get_color()) == ("D", "white")


@pytest.mark.filterwarnings("error")
def test_replicates_is_called_ignored_only_if_it_was_passed(rng):
    table = rng.normal(size=(2, 2, 2, 2))
    assert len(factorial_effects(table).effects) == 15
    with pytest.warns(UserWarning, match="replicates is ignored"):
        factorial_effects(table, replicates="independent")


def test_numbers_with_a_unit_are_read_by_value_and_other_text_is_spelt_out(runs, rng):
    y = 3 * runs.A + rng.normal(size=16) / 10
    dosed = factorial_effects(runs.assign(A=runs.A.map({-1: "5 mg", 1: "10 mg"})), y)
    assert dosed.effects == pytest.approx(factorial_effects(runs, y).effects)
    named = factorial_effects(runs.assign(A=runs.A.map({-1: "old", 1: "new"})), y)
    assert named.effects["A",] < -5 and "A from 'new' to 'old'" in " ".join(str(named).split())
