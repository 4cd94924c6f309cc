"""Factorials and surfaces beside whole plots and random blocks.

The constants are from lme4 and lmerTest, on the same rows, under the model that each one names.
"""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import words
from numpy.testing import assert_allclose

from skadditive import (
    Experiment,
    UntestableWarning,
    adjusted_means,
    analyze,
    anova,
    factorial_effects,
    response_surface,
)


def grid(names, levels=(-1, 1), repeats=1):
    return pd.DataFrame([*product(levels, repeat=len(names))] * repeats, columns=list(names))


def noise(count, rate):
    return np.sin(rate * np.arange(1, count + 1) ** 2)


def trial(runs, **roles):
    return Experiment(runs, "y", [name for name in runs if name.isupper()], **roles)


@pytest.fixture
def whole():
    rows = np.arange(32)
    runs = grid("ABC", repeats=4).assign(rep=rows // 8, wp=rows // 4)
    runs = runs.assign(z=noise(32, 2), w=2 + noise(32, 3), strip=2 * runs.rep + (runs.B > 0))
    errors = 2 * noise(8, 5)[runs.wp] + 2 * noise(8, 7)[runs.strip] + 4 * noise(4, 11)[runs.rep]
    return runs.assign(y=runs.A + runs.B / 2 + runs.z + noise(32, 1) + errors)


@pytest.fixture
def gaps(whole):
    return whole.drop([0, 5, 18])


@pytest.fixture
def hill():
    rows = np.arange(27)
    runs = grid("AB", (-1, 0, 1), 3).assign(wp=rows // 3, day=rows // 9)
    runs = runs.assign(z=noise(27, 2), w=2 + noise(27, 3))
    mean = runs.eval("10 + A + B - 3 * A**2 - 2 * B**2 + A * B + z / 2")
    errors = noise(27, 1) / 2 + noise(9, 5)[runs.wp] + 2 * noise(3, 7)[runs.day]
    return runs.assign(y=mean + errors).drop([0, 13])


@pytest.mark.parametrize(
    "roles, expected",  # for A and B: twice the estimate and its error, df, p-value
    [
        (  # y ~ A * B * C + z + (1 | wp), weights = w
            {"blocks": ["wp"], "covariates": ["z"], "weights": "w"},
            [[1.6700524, 2.3865867, 5.487, 0.51263], [1.7792176, 0.6080970, 13.765, 0.01123]],
        ),
        (  # y ~ A * B * C + factor(rep) + (1 | wp) + (1 | strip)
            {"blocks": ["rep", "wp", "strip"]},
            [[1.9174063, 1.5767319, 2.963, 0.31189], [1.5920788, 1.2681357, 3.040, 0.29714]],
        ),
        (  # y ~ A * B * C + (1 | rep)
            {"blocks": ["rep"], "random": ["rep"]},
            [[1.6420034, 0.8803688, 18.078, 0.07848], [1.6682205, 0.8925332, 18.298, 0.07770]],
        ),
    ],
)
def test_effects_agree_with_lme4(gaps, roles, expected):
    result = factorial_effects(trial(gaps, **roles), equal_var=True)
    found, expected = result.to_frame().loc[["A", "B"]], np.array(expected)
    assert_allclose(found[["effect", "standard_error"]], expected[:, :2], rtol=1e-5)
    # lmerTest's df rest on the observed information, and ours on the average information.
    assert_allclose(found[["df", "pvalue"]], expected[:, 2:], rtol=0.04)
    assert all(p >= result.pvalues[t] for t, p in result.simultaneous_pvalues.items())
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize("lost", [0, 3])
@pytest.mark.parametrize(
    "blocks", [["wp"], ["rep", "wp"], ["rep", "wp", "strip"], ["wp", ("wp", "B")]]
)
def test_three_functions_give_one_answer(whole, rng, blocks, lost):
    for spread in 0, 2:  # without plot errors, some variances come out negative
        y = rng.normal(size=32) + spread * rng.normal(size=8)[whole.wp]
        runs = trial(whole.assign(y=y).drop([0, 5, 18][:lost]), blocks=blocks)
        pvalues = factorial_effects(runs, n_resamples=99).pvalues
        table, means = anova(runs), adjusted_means(runs, factor="A")
        assert pvalues == pytest.approx({term: table.pvalue[term] for term in pvalues}, abs=1e-6)
        assert pvalues["A",] == pytest.approx(means.compare(1, -1).pvalue, abs=1e-6)


def test_random_blocks_test_what_is_confounded_with_them(whole):
    runs = whole.assign(day=2 * whole.rep + (whole.A * whole.B * whole.C > 0))
    fixed = factorial_effects(trial(runs, blocks=["day"]))
    random = factorial_effects(trial(runs, blocks=["day"], random=["day"]))
    days = runs.assign(sign=runs.A * runs.B * runs.C).groupby("day").mean()
    between = {("A", "B", "C"): smf.ols("y ~ sign", days).fit().pvalues["sign"]}
    assert fixed.confounded == tuple(between) and not random.confounded
    assert random.pvalues == pytest.approx(fixed.pvalues | between)


def test_lenth_judges_plots_that_are_not_repeated(rng):
    runs = grid("ABCD", repeats=2).assign(wp=np.arange(32) % 16 // 2)
    runs = runs.assign(y=rng.normal(size=32) + 3 * rng.normal(size=8)[runs.wp])[1:]
    result = factorial_effects(trial(runs, blocks=["wp"]), replicates="independent")
    means = runs.groupby([*"ABCD"], as_index=False).mean().groupby("wp").mean()
    between = factorial_effects(means[[*"ABC"]], means.y)
    assert result.pvalues["A",] == pytest.approx(between.pvalues["A",], abs=0.02)
    assert result.effects["A",] == pytest.approx(between.effects["A",])
    assert result.pvalues["D",] == pytest.approx(smf.ols("y ~ A*B*C*D", runs).fit().pvalues["D"])


@pytest.mark.filterwarnings("ignore::skadditive.UntestableWarning")
@pytest.mark.parametrize("design", ["strips", "array", "three levels"])
def test_errors_of_plots_stay_out_of_finer_effects(rng, design):
    if design == "strips":
        runs, blocks = grid("ABCD")[1:], [("A", "B"), ("C", "D")]
    elif design == "array":
        first = np.where(np.isin(np.arange(11), np.arange(11) ** 2 % 11), 1, -1)
        array = np.r_[[np.roll(first, i) for i in range(11)], -np.ones((1, 11))]
        runs, blocks = pd.DataFrame(array[:, :6], columns=[*"ABCDEF"]), [("A", "B")]
    else:
        runs, blocks = grid("ABC", range(3)).eval("part = (B + C) % 3"), [("A", "part")]
    y, plots = rng.normal(size=len(runs)), runs.groupby([*blocks[0]]).ngroup()
    plain, moved = (
        factorial_effects(trial(runs.assign(y=v), blocks=blocks))
        for v in (y, y + 9 * rng.normal(size=9)[plots])
    )
    finer = [term for term in plain.effects if not set(term) <= set(blocks[0])]
    for values in "effects", "pvalues":
        assert_allclose(*([getattr(r, values)[t] for t in finer] for r in (plain, moved)))


def test_plots_that_confound_part_of_an_interaction_are_no_repeats(rng):
    runs = grid("ABC", range(3)).eval("wp = 3 * A + (B + C) % 3").assign(y=rng.normal(size=27))
    with pytest.warns(UntestableWarning, match=r"groups of wp \(A, A\^2\) cannot be tested"):
        result = factorial_effects(trial(runs, blocks=["wp"]))
    assert np.isnan(result.pvalues["A",]) and result.pvalues["B",] > 0


@pytest.mark.parametrize(
    "roles, coefficients, ratios, at_point",  # at A = 0.5, B = -0.5: the fit, its error and limits
    [
        (  # y ~ linear + quadratic + (1 | wp)
            {"blocks": ["wp"]},
            [10.8659513, 1.3806012, 1.0703605, -3.1843739, 0.9733057, -2.4681166],
            [49.18849, 73.20135],
            [9.364623, 0.5623079, 8.017809, 10.71144],
        ),
        (  # y ~ day + z + linear + quadratic + (1 | wp), weights = w; day and z centred
            {"blocks": ["day", "wp"], "covariates": ["z"], "weights": "w"},
            [10.6682186, 1.3315554, 1.0169647, -3.0985596, 1.0279060, -2.2530656],
            [60.9534, 86.39395],
            [9.230631, 0.3085484, 8.455101, 10.00616],
        ),
        (  # y ~ linear + quadratic + (1 | day)
            {"blocks": ["day"], "random": ["day"]},
            [10.846525, 1.319298, 1.009058, -3.135937, 1.065260, -2.419679],
            [54.64506, 84.26344],
            [9.346427, 0.6437042, 7.006513, 11.68634],
        ),
    ],
)
def test_surfaces_agree_with_lme4(hill, roles, coefficients, ratios, at_point):
    result = pickle.loads(pickle.dumps(response_surface(trial(hill, **roles))))
    assert_allclose([*result.coefficients.values()], coefficients, rtol=1e-5)
    assert_allclose([result.anova.statistic[s] for s in ("linear", "quadratic")], ratios, rtol=1e-4)
    assert_allclose(np.ravel(result.predict([[0.5, -0.5]], return_std=True)), at_point[:2], 1e-5)
    interval = result.optimum(bounds={"A": (0.5, 0.5), "B": (-0.5, -0.5)}).interval
    assert_allclose(interval, at_point[2:], atol=0.005)
    assert result.kind == "maximum" and "generalised least squares" in words(result)


def test_a_balanced_surface_has_the_exact_tests_of_its_plots(rng):
    runs = grid("A", range(5), 2).merge(grid("B"), how="cross").assign(wp=np.arange(20) // 2)
    runs["y"] = 3 * (runs.A - 2) ** 2 + runs.B + rng.normal(size=20) + noise(10, 1)[runs.wp]
    result = response_surface(trial(runs, blocks=["wp"]), degree=1)
    means = runs.groupby("wp").mean()
    line, cells = (smf.ols(f"y ~ {terms}", means).fit() for terms in ("A", "C(A)"))
    source = "lack of fit between plots"
    assert result.anova.pvalue[source] == pytest.approx(cells.compare_f_test(line)[1], rel=1e-4)
    assert f"The {source} is significant" in words(result)
    expected = line.get_prediction(pd.DataFrame({"A": [4]})).conf_int()[0]
    assert_allclose(result.optimum(bounds={"A": (4, 4), "B": (0, 0)}).interval, expected, 1e-5)
    rows = "linear", ("wp",), "residual"
    assert sum(map(result.anova.sum_of_squares.get, rows)) == pytest.approx(19 * runs.y.var())


def test_errors_of_plots_are_no_curvature(rng):
    runs = grid("A", (-1, 0, 1), 2).merge(grid("B", np.linspace(-1, 1, 8)), how="cross")
    runs["wp"] = np.arange(48) // 8
    runs["y"] = 2 * runs.B + np.array([-1, 3, -1, 1, 1, 1])[runs.wp] + rng.normal(size=48) / 10
    assert response_surface(runs[["A", "B"]], runs.y, degree="auto").degree == 2
    assert response_surface(trial(runs, blocks=["wp"]), degree="auto").degree == 1
    # Each bend is judged on its own df: that of A has three, and that of B many.
    bent = runs.assign(y=runs.y - 3 * runs.B**2)
    assert response_surface(trial(bent, blocks=["wp"])).kind == "ridge"


def test_a_negative_variance_does_not_make_a_bend(rng):
    runs = grid("AB", (-1, 0, 1), 2).assign(wp=np.arange(18) // 3, y=rng.normal(size=18))
    runs["y"] += 0.3 * runs.A**2 - 0.99 * runs.groupby("wp").y.transform("mean")
    plain = response_surface(runs[["A", "B"]], runs.y).anova.pvalue["quadratic"]
    split = response_surface(trial(runs, blocks=["wp"]))
    assert split.anova.pvalue["quadratic"] == pytest.approx(plain) and split.kind == "none"


def test_a_negative_variance_moves_no_effect():
    runs = pd.concat([grid("ABCD"), grid("ABCD", (0,), 6)], ignore_index=True)
    runs["day"] = np.r_[runs[:16].prod(axis=1) > 0, 0, 0, 0, 1, 1, 1]
    for seed in range(12):
        noise = np.random.default_rng(seed).normal(size=22)
        days = runs.assign(y=3 * runs.A + noise).drop(3)
        random, fixed = (
            factorial_effects(
                Experiment(days, "y", list("ABCD"), blocks=["day"], random=given), n_resamples=99
            )
            for given in (["day"], [])
        )
        # The blocks' totals tell a little of A, since a run is lost. Its standard error is near 1.
        assert random.effects["A",] == pytest.approx(fixed.effects["A",], abs=2.5)


def test_a_star_on_its_own_day_is_no_whole_plot(rng):
    star = np.sqrt(2) * np.r_[np.eye(2), -np.eye(2), np.zeros((3, 2))]
    runs = pd.DataFrame(np.r_[grid("AB"), star], columns=["A", "B"])
    runs = runs.assign(day=np.arange(11) > 3, y=rng.normal(size=11))
    fit = smf.ols("y ~ day + A * B + I(A**2) + I(B**2)", runs).fit()
    found = response_surface(trial(runs, blocks=["day"])).coefficients
    assert found["A", "A"] == pytest.approx(fit.params["I(A ** 2)"])


def test_an_exact_surface(hill):
    result = response_surface(trial(hill.eval("y = A - 5 * A**2 - B**2"), blocks=["wp"]))
    assert result.kind == "maximum" and result.optimum().interval == pytest.approx((0.05, 0.05))


@pytest.mark.parametrize("analyse", [factorial_effects, response_surface])
def test_what_is_refused(hill, analyse):
    with pytest.raises(ValueError, match=r"treatments 'B'.*anova or variance_components"):
        analyse(trial(hill, blocks=["wp"], random=["B"]))
    with pytest.raises(ValueError, match="has one level"):
        analyse(trial(hill.assign(site=1), blocks=["site", "wp"], random=["site"]))
    with pytest.raises(ValueError, match=r"within wp fit exactly.*one row for each"):
        analyse(trial(hill.assign(y=np.sin(hill.wp)), blocks=["wp"]))


def test_analyze_takes_these_designs(gaps):
    assert "from the mixed model" in words(analyze(trial(gaps, blocks=["rep", "wp", "strip"])))
    a = np.sqrt(2)
    plots = [(-1, 1), (1, 1), (-a, 0), (a, 0), (0, a), (0, 0), (0, 0)]
    rows = [(A, sign * B, wp) for wp, (A, B) in enumerate(plots) for sign in (-1, 1, -1, 1)]
    runs = pd.DataFrame(rows, columns=["A", "B", "wp"])
    runs["y"] = runs.eval("-5 * A**2 - 4 * B**2") + noise(28, 1) + noise(7, 5)[runs.wp]
    split = trial(runs, blocks=["wp"])
    assert response_surface(split).optimum()._describe_value() in words(analyze(split))
