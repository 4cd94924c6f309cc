"""Every call reads one fit, so they agree: under any names, units and order of the rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import crossed, with_effects
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.anova import anova_lm

from skadditive import (
    Experiment,
    adjusted_means,
    analyze,
    anova,
    factorial_effects,
    partition_contrast,
    response_surface,
    stability,
    variance_components,
)
from skadditive._linear.additive import projections


def unbalanced(rng, shape, blocks=4):
    """Lose up to two of each cell's runs."""
    *cells, block = np.indices((*shape, blocks)).reshape(len(shape) + 1, -1)
    frame = pd.DataFrame(dict(zip("abc", cells, strict=False)) | {"block": block})
    frame["y"] = frame.a * (0.6 + 3 * frame.b) + rng.normal(size=len(frame))
    frame["y"] += 2 * rng.normal(size=(blocks, shape[0]))[block, frame.a]
    frame["w"] = rng.uniform(0.5, 2, len(frame))
    ranks = rng.random((len(frame) // blocks, blocks)).argsort(axis=1).ravel()
    return frame[ranks >= rng.integers(3, size=len(frame) // blocks).repeat(blocks)]


LAYOUTS = {
    "runs": [],
    "blocks": ["block"],
    "split": ["block", ("block", "a")],
    "subjects": [("block", "a")],
}


def drawn_trial(rng, layout, family):
    """Draw the sizes, the gaps, the weights and a noisy level. The factor a has two levels."""
    levels, many = int(rng.integers(2, 5)), layout == "subjects" or rng.random() < 0.3
    frame = crossed(a=2, b=levels, block=12 if many else int(rng.integers(4, 7)))
    shared = dict.fromkeys((tuple(np.atleast_1d(term)) for term in LAYOUTS[layout]), 0.5)
    frame = with_effects(rng, frame, {("a", "b"): 0.3, **shared}, noise=0)
    noise = rng.normal(size=len(frame)) * np.where(frame.a, 0.3, rng.choice([0.3, 1]))
    frame["w"] = rng.integers(12, 30, len(frame))
    frame["y"] = {
        "normal": frame.y + noise,
        "poisson": rng.poisson(np.exp(2.5 + frame.y)),
        "binomial": rng.binomial(frame.w, special.expit(frame.y)) / frame.w,
    }[family]
    is_kept = (rng.random(len(frame)) > rng.choice([0, 0.2])) | (frame.block < 3)
    is_weighted = family == "binomial" or (family == "normal" and rng.random() < 0.3)
    return frame[is_kept], {"blocks": LAYOUTS[layout], "weights": "w" if is_weighted else None}


@pytest.mark.filterwarnings("ignore:.*fewer than three environments")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", ["normal", "poisson", "binomial"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_all_default_calls_agree_on_each_effect(layout, family, seed):
    rng = np.random.default_rng([seed, len(layout), len(family)])
    frame, roles = drawn_trial(rng, layout, family)
    trial = Experiment(frame, "y", ["a", "b"], **roles)
    table, means = anova(trial, family=family), adjusted_means(trial, factor="a", family=family)
    report = analyze(trial, family=family, n_resamples=19, max_components=0)
    assert report.anova.pvalue == pytest.approx(table.pvalue)
    assert report.anova.errors == table.errors == means.errors
    if ("a",) in report.means:
        assert report.means["a",].intervals == means.intervals

    names = {"a": "year", "b": "dose"}
    blocks = [tuple(names.get(n, n) for n in np.atleast_1d(t).tolist()) for t in roles["blocks"]]
    rows = frame.sample(frac=1, random_state=rng).rename(columns=names)
    renamed = Experiment(rows, "y", ["year", "dose"], **roles | {"blocks": blocks})
    assert anova(renamed, family=family).pvalue["year",] == pytest.approx(table.pvalue["a",], 1e-4)

    pair = means.compare(0, 1)
    assert pair.df == pytest.approx(table.df_denominator["a",], 1e-3)
    if family != "normal":  # a comparison's likelihood ratio is that of two equivalent samples
        ratio = stats.t.isf(pair.pvalue / 2, pair.df)
        assert ratio == pytest.approx(table.statistic["a",] ** 0.5, rel=0.05, abs=0.01)
        return
    parts = partition_contrast(trial, factor="a", contrast=[1, -1])
    found = [pair.pvalue, means.contrast([1, -1]).pvalue, parts.pvalue["contrast",]]
    assert_allclose(found, table.pvalue["a",], 1e-4)
    assert parts.pvalue["contrast", "b"] == pytest.approx(table.pvalue["a", "b"], 1e-4)
    if frame.b.nunique() == 2:
        effects = factorial_effects(trial, n_resamples=99).pvalues
        assert effects == pytest.approx({term: table.pvalue[term] for term in effects}, 1e-4)
    else:
        expected = adjusted_means(trial, factor="b").means
        assert stability(trial, factor="b", n_resamples=39).mean == pytest.approx(expected)


def test_both_types_match_statsmodels_and_each_result_says_which(rng):
    frame = unbalanced(rng, (3, 4, 2))
    trial = Experiment(frame, "y", list("abc"), weights="w")
    fit = smf.wls("y ~ C(a, Sum) * C(b, Sum) * C(c, Sum)", frame, weights=frame.w).fit()
    for ss_type, word in (2, "type II:"), (3, "type III:"):
        table, expected = anova(trial, ss_type=ss_type, equal_var=True), anova_lm(fit, typ=ss_type)
        for term, pvalue in table.pvalue.items():
            row = expected.loc[":".join(f"C({name}, Sum)" for name in term)]
            assert_allclose([table.sum_of_squares[term], pvalue], row[["sum_sq", "PR(>F)"]], 1e-7)
        assert word in " ".join(str(table).split())
    assert anova(trial).pvalue == anova(trial, ss_type=3).pvalue
    with pytest.raises(ValueError, match="ss_type"):
        anova(trial, ss_type=1)


def test_a_trend_of_type_three_is_the_contrast_of_the_means(rng):
    trial = Experiment(unbalanced(rng, (3, 3)), "y", ["a", "b"])
    table, means = anova(trial, trends={"a": 2}, ss_type=3), adjusted_means(trial, factor="a")
    assert table.pvalue["a (linear)",] == pytest.approx(means.contrast([-1, 0, 1]).pvalue)
    assert table.pvalue["a (quadratic)",] == pytest.approx(means.contrast([1, -2, 1]).pvalue)


def test_means_that_cannot_be_estimated_leave_type_two_and_say_so(rng):
    frame = unbalanced(rng, (3, 3))
    trial = Experiment(frame[frame.a + frame.b > 0], "y", ["a", "b"])
    table = anova(trial, ss_type=3)
    assert table.pvalue == anova(trial).pvalue and "of type II:" in " ".join(str(table).split())


def test_stability_and_adjusted_means_give_one_mean(rng):
    table = np.outer(rng.normal(size=7), rng.normal(size=6)) * 5 + rng.normal(size=(7, 6))
    table[[0, 3, 5], [1, 2, 4]] = np.nan
    found = stability(table, factor=0, n_components=1, n_resamples=39).mean
    assert found == pytest.approx(adjusted_means(table, factor=0, n_components=1).means)
    frame = unbalanced(rng, (6, 5))
    for options in (
        {"replicates": "independent"},
        {"sample_weight": frame.w, "replicates": "average"},
    ):
        data = {"X": frame[["a", "b"]], "y": frame.y, "factor": "a", **options}
        assert stability(**data, n_resamples=39).mean == pytest.approx(adjusted_means(**data).means)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_units_of_the_weights_change_no_test_and_no_share(rng, unit):
    frame = unbalanced(rng, (5, 4))
    trials = [
        Experiment(
            frame.assign(y=frame.y * u, w=frame.w / u**2),
            "y",
            ["b", "a"],
            weights="w",
            random=["a"],
        )
        for u in (1, unit)
    ]
    first, second = map(variance_components, trials)
    assert first.shares == pytest.approx(second.shares, rel=1e-6)
    assert first.variances["a",] * unit**2 == pytest.approx(second.variances["a",], rel=1e-6)
    assert anova(trials[0]).pvalue == pytest.approx(anova(trials[1]).pvalue, rel=1e-6)
    means = [adjusted_means(trial, factor="a") for trial in trials]
    assert_allclose(
        *(
            [m.means[0] / u, m.standard_errors[0] / u]
            for m, u in zip(means, (1, unit), strict=True)
        ),
        1e-6,
    )


@pytest.mark.parametrize("parts", [10, 60])
def test_a_gauge_study_reaches_a_variance_ratio_of_a_million_million(rng, parts):
    part, operator, _ = np.indices((parts, 3, 2)).reshape(3, -1)
    error = (
        2 * rng.normal(size=(parts, 3))[part, operator] + 2 * operator + rng.normal(size=len(part))
    )
    sizes, cube = 1e6 * stats.zscore(np.arange(parts), ddof=1), error.reshape(parts, 3, 2)
    found = variance_components(np.c_[part, operator], sizes[part] + error).variances
    repeats, cells = cube.var(axis=2, ddof=1).mean(), cube.mean(axis=2)
    left = cells - cells.mean(axis=0) - cells.mean(axis=1)[:, None] + cells.mean()
    expected = [1e12, np.sum(left**2) / (2 * parts - 2) - repeats / 2, repeats]
    assert_allclose([found[0,], found[0, 1], found["residual"]], expected, 2e-3)


def test_dunnetts_test_uses_the_fits_own_correlations(rng):
    a = np.arange(30) % 5
    x = 3 * np.array([0, 1, 1, -1, -1])[a] + rng.normal(size=30)
    frame = pd.DataFrame({"a": a, "x": x, "y": 1.5 * (a > 0) + rng.normal(size=30)})
    fit = smf.ols("y ~ C(a) + x", frame).fit()
    covariance = fit.cov_params().to_numpy()[1:5, 1:5]
    shape = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    means = adjusted_means(Experiment(frame, "y", ["a"], covariates=["x"]), factor="a", control=0)
    largest = np.abs(stats.multivariate_t(shape=shape, df=24).rvs(400_000, random_state=0)).max(
        axis=1
    )
    expected = [np.mean(largest > abs(t)) for t in fit.tvalues[1:5]]
    assert_allclose([c.pvalue for c in means.comparisons()], expected, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("blocks", [[], ["block"]])
def test_many_terms_get_the_sums_of_squares_of_separate_fits(rng, monkeypatch, blocks):
    frame = pd.DataFrame(rng.integers(2, size=(110, 7)), columns=[*"abcdef", "block"])
    trial = Experiment(frame.assign(y=rng.normal(size=110)), "y", list("abcdef"), blocks=blocks)
    fast = [anova(trial, replicates="independent", order=order) for order in ("auto", 5)]
    monkeypatch.setattr(projections, "_FEWEST_TERMS", 1000)
    for table, order in zip(fast, ("auto", 5), strict=True):
        slow = anova(trial, replicates="independent", order=order)
        assert table.df == slow.df and table.sum_of_squares == pytest.approx(
            slow.sum_of_squares, abs=1e-8
        )


def test_a_columns_name_changes_no_number_of_a_report(rng):
    a, block = np.indices((6, 5)).reshape(2, -1)
    y = np.exp(0.6 * a + 0.7 * rng.normal(size=5)[block] + 0.1 * rng.normal(size=30))
    for start in 0, 2010:
        frames = {
            name: pd.DataFrame({name: start + a, "block": block, "y": y})
            for name in ("year", "Jahr", "dose")
        }
        reports = (
            analyze(Experiment(f, "y", [n], blocks=["block"]), n_resamples=199)
            for n, f in frames.items()
        )
        assert len({tuple(report.anova.pvalue.values()) for report in reports}) == 1


def test_alpha_reaches_a_surfaces_verdict():
    axial = [(-(2**0.5), 0), (2**0.5, 0), (0, -(2**0.5)), (0, 2**0.5)]
    runs = pd.DataFrame(
        [(-1, -1), (-1, 1), (1, -1), (1, 1), *axial, *[(0, 0)] * 4], columns=["u", "v"]
    )
    y = 10 - runs.u**2 - runs.v**2 + 0.3 * np.random.default_rng(0).normal(size=12)
    assert 1e-6 < response_surface(runs, y).anova.pvalue["quadratic"] < 0.01
    assert ["highest" in str(analyze(runs, y, alpha=a)) for a in (0.2, 1e-7)] == [True, False]


def test_small_things_that_a_table_of_means_must_get_right(rng):
    def means(levels, **options):
        frame = pd.DataFrame({"a": np.repeat(levels, 3), "y": rng.normal(size=3 * len(levels))})
        return adjusted_means(Experiment(frame, "y", ["a"]), factor="a", **options)

    days = pd.date_range("2024-01-01", periods=3).to_numpy()
    assert len(means(days, control=days[0]).comparisons()) == 2
    assert "10 more" in str(means(range(70), control=0))
    doses = means(["5 mg", "10 mg", "20 mg"])
    assert [line.split()[0] for line in str(doses).splitlines()[2:5]] == ["5", "10", "20"]
    assert list(doses.means) == ["5 mg", "10 mg", "20 mg"]
    with pytest.raises(ValueError, match="one level"):
        means(["only"])
    with pytest.raises(ValueError, match="'x' is all NaN"):
        anova(
            Experiment(
                pd.DataFrame({"a": [0, 1] * 3, "x": np.nan, "y": range(6)}),
                "y",
                ["a"],
                covariates=["x"],
            )
        )
