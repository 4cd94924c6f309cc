"""A report answers first, and its numbers are those of the calls that it advises."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from designs import ROLES, crossed, layout, with_effects
from helpers import analyze_with_study, words
from matplotlib import font_manager

import skadditive as sa
from skadditive import Experiment, analyze
from skadditive._arrays.least_squares import Regressors
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.reml import Solver
from skadditive._report.analysis import diagnosis
from skadditive._report.prose.sections import write_sections


def summary(report):
    return " ".join(str(report).partition("\n\n")[0].split())


def random_trial(rng):
    name = rng.choice([*ROLES, "table", "years"])
    if name in ROLES:
        rows, (factors, blocks) = layout(name, rng), ROLES[name]
    elif name == "table":
        rows, factors, blocks = crossed(gen=8, env=6), ["gen", "env"], []
    else:
        rows, factors, blocks = (
            crossed(gen=4, env=4, year=3, rep=2),
            ["gen", "env", "year"],
            [("env", "year", "rep")],
        )
    terms = [
        *((f,) for f in factors),
        tuple(factors[:2]),
        *(tuple(np.atleast_1d(b)) for b in blocks),
    ]
    data = with_effects(rng, rows, {term: rng.choice([0, 1, 3]) for term in terms})
    data = data.sample(frac=rng.choice([1, 0.9, 0.8]), random_state=0)
    data[factors[0]] = "L" + data[factors[0]].astype(str)
    columns = [*factors[1:], *(b for b in blocks if isinstance(b, str))]
    return Experiment(
        data, "y", factors, blocks=blocks, random=[c for c in columns if rng.random() < 0.3]
    )


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
@pytest.mark.parametrize("seed", range(30))
def test_a_report_agrees_with_the_calls_that_it_advises(seed):
    rng = np.random.default_rng(seed)
    trial, better = random_trial(rng), bool(seed % 3)
    report, found = analyze_with_study(trial, n_resamples=39, greater_is_better=better)
    names = vars(sa) | {"X": trial, "data": trial.data}
    results = [eval(call, names) for call in re.findall("`([^`]*)`", str(report))]
    means = report.means[trial.factors[:1]]
    best = (max if better else min)(means.means, key=means.means.get)
    is_named = f"{best} has the {'highest' if better else 'lowest'} mean" in summary(report)
    if found.effects.growth is None:
        assert is_named == (report.anova.pvalue[trial.factors[:1]] <= 0.05)
    is_real = any(
        p <= 0.05 for t, p in report.anova.pvalue.items() if t[1:] and set(t) <= set(trial.factors)
    )
    assert not (is_real and re.search("Nothing was found|No evidence is no proof", words(report)))
    if report.cause in ("outlier", "scale") and "To compare any two" not in words(report):
        return  # it is of other data, and says so
    expected = sa.anova(trial, ss_type=3, equal_var="(sandwich)" not in words(report)).pvalue
    assert {t: report.anova.pvalue[t] for t in expected} == pytest.approx(expected, nan_ok=True)
    overall, *within = (r for r in results if isinstance(r, sa.MeansResult))
    assert overall.to_frame().equals(means.to_frame())
    winners = found.effects.winners
    for result in (r for r in results if isinstance(r, sa.StabilityResult)):
        assert result.mean == pytest.approx(means.means)
        assert winners is None or report.test.df or result.winners == winners.levels
    for result in within:
        firsts = {key[1:] if key[2:] else key[1]: key[0] for key in result.to_frame().index[::-1]}
        assert firsts == winners.levels
    for result in (r for r in results if isinstance(r, sa.Report) and "(sandwich)" not in words(r)):
        assert f"differ (p = {result.anova.pvalue[trial.factors[:1]]:.2g})" in words(report)
    if report.variance_components is not None:
        assert report.variance_components.variances == sa.variance_components(trial).variances


@pytest.mark.parametrize(
    "curve, better, pattern",
    [
        ([0, 6, 9, 9, 9], True, "rises from .* levels off from about 40"),
        ([0, 7, 9, 7, 0], True, "peaks near 40, and falls"),
        ([0, 3, 6, 9, 12], True, "rises from .* with no clear bend"),
        ([0, 1, 3, 7, 15], True, "has not levelled off"),
        ([9, 9, 9, 6, 0], True, "holds up to about 40, and then falls"),
        ([6, 1, 0, 5, 14], True, "falls from .* turns near 40, and rises"),
        ([9, 3, 0, 0, 0], False, "falls from .* levels off from about 40"),
    ],
)
def test_a_dose_is_answered_with_its_curve(rng, curve, better, pattern):
    data = crossed(block=4, dose=5)
    data = data.assign(
        y=100 + np.array(curve)[data.dose] + 0.2 * rng.normal(size=20), dose=20 * data.dose
    )
    report = analyze(
        Experiment(data, "y", ["dose"], blocks=["block"]), n_resamples=39, greater_is_better=better
    )
    assert re.search(pattern, summary(report))
    figure = report.plot()
    assert figure.axes[0].lines[0].get_xdata().tolist() == [0, 20, 40, 60, 80]


def test_a_plateau_starts_where_no_dose_is_clearly_better():
    dose = np.repeat([0, 20, 40, 60, 80], [20, 20, 20, 20, 1])
    y = np.repeat([0, 8.5, 10, 10, 10.2], [20, 20, 20, 20, 1]) + np.append(np.tile([-1, 1], 40), 0)
    trial = Experiment(pd.DataFrame({"dose": dose, "y": y}), "y", ["dose"])
    means = sa.adjusted_means(trial, factor="dose")
    assert means.compare(80, 20).pvalue > 0.05 > means.compare(40, 20).pvalue
    assert "levels off from about 40" in summary(analyze(trial, n_resamples=39))


def test_an_interaction_that_a_scale_explains_is_told_once(rng):
    data = crossed(a=5, b=5, rep=3)
    data["y"] = (2 + data.a + data.b) ** 2 + rng.normal(size=75)
    report = analyze(Experiment(data, "y", ["a", "b"], blocks=["rep"]), n_resamples=39)
    assert report.cause == "scale" and "need of another scale" not in words(report)
    assert "they interact" in summary(report) and "seems to be" not in summary(report)
    assert "goes away for the square root of y" in summary(report)


def test_a_verdict_that_rests_on_these_sites_is_said_to(rng):
    data = with_effects(rng, crossed(gen=6, env=5, rep=4), {("gen", "env"): 2})
    report = analyze(Experiment(data, "y", ["env", "gen"], blocks=[("env", "rep")]), n_resamples=39)
    squares = report.anova.to_frame().mean_square
    assert report.anova.pvalue["gen",] < 0.001 and squares["gen"] / squares["env x gen"] < 2
    assert "Were they a sample of many, the levels of gen would not clearly differ" in words(report)
    assert "random=['env']" in words(report)


def test_effects_that_multiply_get_their_baseline(rng):
    surviving = np.outer(np.linspace(1, 0.1, 6), np.linspace(1, 0.05, 6))
    report = analyze(100 - 100 * surviving + rng.normal(size=(6, 6)) - 5, n_resamples=99)
    baseline = re.search(
        r"multiply, measured down from a baseline of about ([\d.]+)", words(report)
    )
    assert float(baseline[1]) == pytest.approx(95, abs=1.5)


def test_under_tukeys_model_an_advised_fit_gives_the_winners():
    X, y = sa.datasets.load_sorghum(return_X_y=True, as_frame=True)
    report, found = analyze_with_study(X, y)
    call = re.search("behind the winners, `([^`]*)`", words(report))[1]
    fitted = X.assign(y=eval(call, vars(sa).copy()).fit(X, y).predict(X))
    assert fitted.loc[fitted.groupby("humidity").y.idxmax()].temperature.tolist() == [
        70,
        70,
        90,
        90,
    ]
    assert found.effects.winners.levels == {20: 70, 40: 70, 60: 90, 80: 90}
    figure = report.plot()
    assert figure.axes[0].get_title() == "Interaction plot"  # as the summary begins


def test_a_lower_interaction_of_a_replicated_experiment_is_its_cause(rng):
    data = crossed(a=3, b=3, c=2, rep=4)
    data["y"] = 3 * (data.a == data.b) + rng.normal(size=72)
    report = analyze(Experiment(data, "y", ["a", "b", "c"], blocks=["rep"]), n_resamples=39)
    assert report.pvalue > 0.05 and report.cause == "interaction" and "a x b" in words(report)


def test_a_reciprocal_does_not_turn_the_best_into_the_worst(rng):
    rates = np.linspace(1, 8, 8)[:, None] + np.linspace(0, 6, 6) + 0.02 * rng.normal(size=(8, 6))
    report = analyze(1000 / rates, n_resamples=99)
    assert report.power == pytest.approx(-1, abs=0.1)
    assert "factor 0 = 0 has the highest typical response" in summary(report)


def test_a_large_sparse_trial_names_the_steps_that_it_leaves_out(rng, monkeypatch):
    monkeypatch.setattr(diagnosis, "_LARGE", 100)
    rows = (
        crossed(gen=30, env=10).sample(frac=0.4, random_state=0).merge(crossed(rep=2), how="cross")
    )
    trial = Experiment(with_effects(rng, rows, {("gen", "env"): 2}), "y", ["gen", "env"])
    report = analyze(trial)
    assert "the multiplicative terms were left out" in words(report) and np.isnan(
        report.robust_pvalue
    )
    assert report.means["gen",].means == sa.adjusted_means(trial, factor="gen").means


def test_backticks_in_labels_stay_text_and_the_calls_still_run(rng):
    data = with_effects(rng, crossed(a=4, b=3, rep=3), {("a",): 3, ("a", "b"): 3})
    data = data.assign(a="`" + data.a.astype(str)).rename(columns={"a": "farmer`s seed"})
    trial = Experiment(data, "y", ["farmer`s seed", "b"], blocks=["rep"])
    report = analyze(trial, n_resamples=39)
    page = report.to_html()
    calls = [html.unescape(call) for call in re.findall("<code>(.*?)</code>", page)]
    assert (
        "adjusted_means(X, factor='farmer`s seed')" in calls and "levels of farmer`s seed" in page
    )
    printed = re.findall(r"`(\w+\(.*\))`", str(report))
    assert len(printed) == len(calls) > 1
    for call in calls[:2] + printed[:2]:
        assert eval(call, vars(sa) | {"X": trial}).factors[0] == "farmer`s seed"


def test_labels_are_drawn_in_a_font_that_has_their_glyphs(rng):
    # One of matplotlib's own fonts has this letter, and its default font does not.
    letter, default = (
        "\N{MATHEMATICAL BOLD FRAKTUR CAPITAL A}",
        font_manager.findfont("DejaVu Sans"),
    )
    assert ord(letter) not in font_manager.get_font(default).get_charmap()
    table = pd.DataFrame(rng.normal(size=(4, 3)), [letter, *"bcd"])
    figure = analyze(table, n_resamples=39).plot()
    figure.canvas.draw()  # a missing glyph warns, which fails the test


def test_subjects_as_a_random_factor_replicate_the_groups_and_times(rng):
    data = with_effects(
        rng, crossed(subject=16, time=3).eval("group = subject % 2"), {("subject",): 3}
    )
    data["y"] += 6 * data.group * (data.time == 2)
    report = analyze(Experiment(data, "y", ["subject", "group", "time"], random=["subject"]))
    assert (report.cause, report.pvalue) == ("interaction", report.anova.pvalue["group", "time"])
    assert "group depends on time" in summary(report) and "missing" not in words(report)


def test_a_replicated_fraction_is_answered_with_its_effects(rng):
    data = (2 * crossed(A=2, B=2, C=2, run=3) - 1).eval("D = A * B * C")
    data["y"] = 2 * data.A + 3 * data.A * data.B + rng.normal(size=24)
    report = analyze(Experiment(data, "y", list("ABCD")), n_resamples=99)
    assert "A x B" in summary(report) and report.cause == "interaction"


def test_a_control_that_responds_otherwise_is_a_dependence(rng):
    cells = pd.DataFrame(
        [("none", 0), ("A", 1), ("A", 2), ("B", 1), ("B", 2)], columns=["form", "dose"]
    )
    data = cells.merge(crossed(water=2, block=4), how="cross")
    data["y"] = 6 * (data.dose > 0) * data.water + rng.normal(size=40)
    report = analyze(
        Experiment(data, "y", ["form", "dose", "water"], blocks=["block"]), n_resamples=39
    )
    assert "form depends on water" in summary(report) and "Nothing was found" not in words(report)


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
@pytest.mark.parametrize("seed", range(12))
def test_no_sentence_of_a_report_fits_a_model(seed, monkeypatch):
    report, study = analyze_with_study(random_trial(np.random.default_rng(seed)), n_resamples=39)
    for solver, method in (AdditiveModel, "project"), (Regressors, "coefficients"), (Solver, "fit"):
        monkeypatch.delattr(solver, method)
    assert repr(write_sections(study)) == repr(report._sections)
