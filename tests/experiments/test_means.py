"""Adjusted means, Tukey's comparisons and stability."""

from functools import partial
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import crossed, experiment, with_data
from helpers import additive, centre, rank_one, warns_of, with_gaps
from numpy.testing import assert_allclose
from patsy import build_design_matrices
from scipy import stats

import skadditive as sa
from skadditive import DesignWarning, Experiment, adjusted_means, stability
from skadditive._experiments.tails import range_tail


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "name, formula",
    [
        ("blocks", "C(block) + C(gen)"),
        ("alpha", "C(unit) + C(gen)"),
        ("latin", "C(row) + C(col) + C(gen)"),
    ],
)
def test_means_and_errors_agree_with_statsmodels(rng, name, formula, weighted):
    trial = experiment(name, rng, lost=3, covariate=True)
    data = trial.data.assign(w=rng.integers(1, 5, len(trial.data)) if weighted else 1)
    data["unit"] = 3 * data.get("rep", 0) + data.get("block", 0)
    fit = smf.wls(f"y ~ x + {formula}", data, weights=data.w).fit()
    others = data[[c for c in ("block", "unit", "row", "col") if c in data]].drop_duplicates()
    others = crossed(row=5, col=5) if name == "latin" else others
    rows = [
        build_design_matrices(
            [getattr(fit.model.data, "design_info", None) or fit.model.data.model_spec],
            others.assign(gen=gen, x=data.x.mean()),
        )[0].mean(axis=0)
        for gen in range(data.gen.max() + 1)
    ]
    trial = Experiment(data, "y", trial.factors, blocks=trial.blocks, covariates=["x"], weights="w")
    result, expected = adjusted_means(trial, factor="gen"), fit.t_test(np.array(rows))
    assert_allclose(list(result.means.values()), expected.effect)
    assert_allclose(list(result.standard_errors.values()), expected.sd)
    assert_allclose(list(result.intervals.values()), expected.conf_int())
    pair, expected = result.compare(2, 0), fit.t_test(rows[2] - rows[0])
    assert (pair.difference, pair.standard_error, pair.df) == pytest.approx(
        (expected.effect.item(), expected.sd.item(), fit.df_resid)
    )


def test_differences_in_a_split_plot_take_their_errors_from_their_strata(rng):
    trial = experiment("split", rng)
    table, means = sa.anova(trial, equal_var=True), partial(adjusted_means, trial, equal_var=True)
    whole, sub = table.sum_of_squares["block", "gen"] / 6, table.error_variance
    cells = means(factor=("gen", "nitro"))
    for pair, variance, df in (
        (means(factor="gen").compare(0, 1), 2 * whole / 16, 6),
        (means(factor="nitro").compare(0, 1), 2 * sub / 12, 27),
        (cells.compare((0, 0), (0, 1)), 2 * sub / 4, 27),
        (
            cells.compare((0, 0), (1, 0)),
            2 * (whole + 3 * sub) / 16,
            (whole + 3 * sub) ** 2 / (whole**2 / 6 + 9 * sub**2 / 27),
        ),
    ):
        assert (pair.standard_error**2, pair.df) == pytest.approx((variance, df))


def test_cells_of_a_strip_plot_mix_three_strata(rng):
    trial = experiment("strip", rng)
    table = sa.anova(trial).to_frame()["mean_square"]
    variance = 2 * (3 * table["rep x gen"] + 4 * table["rep x nitro"] + 5 * table["residual"]) / 48
    pair = adjusted_means(trial, factor=("gen", "nitro")).compare((0, 0), (1, 1))
    assert pair.standard_error**2 == pytest.approx(variance)


def test_comparisons_are_tukeys_and_letters_sum_them_up(rng):
    groups = [
        rng.normal(mean, size=n)
        for mean, n in zip(np.arange(7) / 1.5, [3, 9, 4, 12, 3, 8, 5], strict=True)
    ]
    data = pd.DataFrame([(g, y) for g, ys in enumerate(groups) for y in ys], columns=["g", "y"])
    result, expected = (
        adjusted_means(Experiment(data, "y", ["g"]), factor="g", equal_var=True),
        stats.tukey_hsd(*groups),
    )
    pairs, letters = result.comparisons(), result.to_frame()["letters"]
    assert [(p.first, p.second) for p in pairs] == list(combinations(range(7), 2))
    for pair in pairs:
        assert pair.pvalue == pytest.approx(
            expected.pvalue[pair.first, pair.second], rel=1e-4, abs=1e-9
        )
        assert bool(set(letters[pair.first]) & set(letters[pair.second])) == (pair.pvalue > 0.05)
    assert len(pairs.to_frame()) == 21 and letters.iloc[0] in str(result)


@pytest.mark.parametrize("count, df", [(2, 1), (3, 2.5), (10, 8), (100, 40), (1000, 900)])
def test_the_studentised_range_agrees_with_scipy(count, df):
    q = np.array([0.5, 3, 5, 7, 9])
    expected = stats.studentized_range.sf(q, count, df)
    assert_allclose(range_tail(q, count, np.full(5, df)), expected, rtol=1e-4, atol=1e-9)
    many = np.r_[q, np.linspace(0, 9, 500)]
    assert_allclose(range_tail(many, count, np.full(505, df))[:5], expected, rtol=2e-3, atol=1e-9)


def test_what_cannot_be_estimated_is_nan_with_the_reason(rng):
    trial = experiment("sites", rng)
    trial = with_data(trial, trial.data.query("gen != 0 or env != 0"))
    with pytest.warns(DesignWarning, match="mean of 0 cannot be estimated"):
        result = adjusted_means(trial, factor="gen", ss_type=3)
    assert np.isnan(result.compare(0, 1).difference) and "missing" in result.compare(0, 1).reason
    assert result.compare(1, 2).pvalue > 0
    bridged, plain = (adjusted_means(trial, factor="gen", order=o) for o in ("auto", 1))
    assert bridged.compare(0, 1).difference == pytest.approx(plain.compare(0, 1).difference)

    islands = np.where(np.kron(np.eye(2), np.ones((3, 3))), rng.normal(size=(6, 6)), np.nan)
    with pytest.warns(DesignWarning):
        result = adjusted_means(islands, factor=0)
    assert result.compare(0, 1).difference == pytest.approx(np.nanmean(islands[0] - islands[1]))
    assert np.isnan(result.compare(0, 3).difference)


def test_a_thousand_levels_print_without_their_pairs(rng, monkeypatch):
    table = rng.normal(size=(1000, 1)) + rng.normal(size=(1000, 3))
    result, counts = adjusted_means(table, factor=0), []
    compare = type(result)._compare
    monkeypatch.setattr(
        type(result), "_compare", lambda r, a, *b: counts.append(len(a)) or compare(r, a, *b)
    )
    assert "(940 more)" in str(result) and sum(counts) < 2000
    assert_allclose(list(result.means.values()), table.mean(axis=1))


def test_a_multiplicative_term_sharpens_the_means_and_bridges_gaps(rng):
    truth = additive(rng, (10, 8), size=2) + 40 * rank_one(rng, (10, 8))
    table = truth + 0.2 * rng.normal(size=truth.shape)
    result = adjusted_means(table, factor=0, n_components=1)
    variance = (np.linalg.svd(centre(table))[1][1:] ** 2).sum() / 48
    assert_allclose(list(result.means.values()), table.mean(axis=1))
    assert result.compare(0, 1).standard_error == pytest.approx(np.sqrt(2 * variance / 8))
    cells = adjusted_means(with_gaps(rng, table, 0.15), factor=(0, 1), n_components=1)
    scores = (list(cells.means.values()) - truth.ravel()) / list(cells.standard_errors.values())
    assert 0.7 < np.std(scores) < 1.3


def test_stability_agrees_with_the_textbook_formulas(rng):
    table = 9 + additive(rng, (8, 6), size=2) + 15 * rank_one(rng, (8, 6)) + rng.normal(size=(8, 6))
    result, z = stability(table, factor=0), centre(table)
    left, values, right = np.linalg.svd(z)
    assert result.n_components == 1
    for level, row in enumerate(table):
        line, wricke = stats.linregress(table.mean(axis=0), row), (z[level] ** 2).sum()
        deviation = ((row - line.intercept - line.slope * table.mean(axis=0)) ** 2).sum() / 4
        expected = row.mean(), line.slope, line.stderr, deviation, wricke
        expected += (8 * wricke / 30 - (z**2).sum() / 210, abs(left[level, 0]) * values[0] ** 0.5)
        names = "mean", "slope", "slope_error", "deviation", "ecovalence", "shukla"
        found = [getattr(result, name)[level] for name in names] + [abs(result.scores[level][0])]
        assert_allclose(found, expected)
        low, high = result.score_intervals[level][0]
        assert low < result.scores[level][0] < high < low + 2
    fitted = table - z + values[0] * np.outer(left[:, 0], right[0])
    assert list(result.winners.values()) == fitted.argmax(axis=0).tolist()
    assert stability(table.T, factor=1).slope == pytest.approx(result.slope)


def test_stability_with_missing_cells_and_with_replicates(rng):
    slopes, sites = np.linspace(0.5, 1.5, 10), np.linspace(-10, 10, 9)
    truth = rng.normal(size=(10, 1)) + np.outer(slopes, sites)
    table = with_gaps(rng, truth + 0.1 * rng.normal(size=truth.shape), 0.1)
    result = stability(table, factor=0, n_components=1)
    assert_allclose(list(result.mean.values()), truth.mean(axis=1), atol=0.2)
    assert_allclose(list(result.slope.values()), slopes, atol=0.06)
    data = crossed(gen=10, env=9, rep=2)
    data["y"] = (
        truth[data.gen, data.env]
        + rng.normal(size=(9, 2))[data.env, data.rep]
        + 0.1 * rng.normal(size=180)
    )
    expected = stability(data[["gen", "env"]], data.y, factor="gen").shukla
    trial = Experiment(data, "y", ["gen", "env"], blocks=[("env", "rep")])
    assert stability(trial, factor="gen").shukla == pytest.approx(expected)
    # A name only proposes that a column marks blocks.
    plain = stability(data.iloc[:, :3], data.y, factor="gen")
    assert len(plain.winners) == 18 and "blocks=[('env', 'rep')]" in str(plain)


def test_shuklas_variances_are_unbiased_with_gaps(rng):
    spreads, gaps = np.linspace(0.5, 2, 8)[:, None], with_gaps(rng, np.zeros((8, 10)), 0.1)
    tables = (gaps + spreads * rng.normal(size=gaps.shape) for _ in range(150))
    found = [list(stability(t, factor=0, n_components=0).shukla.values()) for t in tables]
    assert_allclose(np.mean(found, axis=0), spreads[:, 0] ** 2, rtol=0.12, atol=0.08)


def test_two_groups_of_counts_are_compared_by_the_likelihood_ratio():
    data = crossed(g=2, run=4).assign(y=[4, 5, 4, 5, 0, 1, 0, 0])
    means = adjusted_means(Experiment(data, "y", ["g"]), factor="g", family="poisson")
    deviance = stats.power_divergence([18, 1], lambda_="log-likelihood").statistic
    assert means.compare(0, 1).pvalue == pytest.approx(stats.f.sf(deviance, 1, 6), rel=1e-3)


@pytest.mark.parametrize("rate", [3, 100_000])
def test_a_level_without_events_has_the_exact_one_sided_interval(rate):
    data = crossed(g=3, run=6).eval(f"y = g * {rate} + (g > 0) * run % 2")
    means = adjusted_means(Experiment(data, "y", ["g"]), factor="g", family="poisson")
    assert means.means[0] == 0
    assert means.intervals[0] == pytest.approx((0, stats.gamma.isf(0.05, 1) / 6), rel=1e-3)


def test_a_mean_that_an_empty_cell_drags_to_the_bound_is_not_given(rng):
    data = crossed(a=2, b=2, run=4).assign(y=np.r_[np.zeros(4), rng.poisson(9, 12)])
    means = partial(adjusted_means, Experiment(data, "y", ["a", "b"]), factor="a", family="poisson")
    with warns_of("means need lower order", DesignWarning):
        assert np.isnan(means(ss_type=3).means[0])
    assert means().means[0] == pytest.approx(data.y[:8].mean(), rel=0.1)


def test_a_mean_within_subjects_has_the_error_of_the_subjects_too(rng):
    study = experiment("subjects", rng)
    table = sa.anova(study)
    between = table.sum_of_squares["subject",] / table.df["subject",]
    expected = np.sqrt((between + 3 * table.error_variance) / 48)
    assert_allclose(list(adjusted_means(study, factor="visit").standard_errors.values()), expected)


def test_means_are_adjusted_for_a_covariate_of_whole_subjects(rng):
    data = experiment("subjects", rng).data
    data["age"] = rng.normal(50, 10, 12)[data.subject]
    study = Experiment(data, "y", ["group", "visit"], blocks=["subject"], covariates=["age"])
    fit = smf.ols("y ~ C(group) + age", data.groupby("subject").mean()).fit()
    means = adjusted_means(study, factor="group")
    at_mean_age = fit.get_prediction(pd.DataFrame({"group": range(3), "age": data.age.mean()}))
    assert_allclose(list(means.means.values()), at_mean_age.predicted_mean)
    assert_allclose(list(means.standard_errors.values()), at_mean_age.se_mean)
    assert means.compare(1, 0).standard_error == pytest.approx(fit.bse.iloc[1])


def test_levels_are_compared_within_those_of_by(rng):
    trial = experiment("sites", rng)
    result = adjusted_means(trial, factor="gen", by="env")
    pair, variance = result.compare((0, 2), (1, 2)), sa.anova(trial).error_variance
    cells = trial.data.groupby(["gen", "env"]).y.mean()
    q = abs(cells[0, 2] - cells[1, 2]) / np.sqrt(variance / 3)
    assert pair.pvalue == pytest.approx(stats.studentized_range.sf(q, 6, 40), rel=1e-4)
    assert result.means == pytest.approx(cells.to_dict()) and len(result.comparisons()) == 60
    with pytest.raises(ValueError, match="differ in `by`"):
        result.compare((0, 0), (0, 1))
    control = adjusted_means(trial, factor="gen", by="env", control=0).comparisons()
    assert len(control) == 20 and all(c.second == (0, c.first[1]) for c in control)


@pytest.mark.parametrize("sizes", [[4, 4], [4] * 9, [12, 3, 5, 9, 2]])
def test_comparisons_with_a_control_are_dunnetts(rng, sizes):
    groups = [rng.normal(number % 3, size=n) for number, n in enumerate(sizes)]
    data = pd.DataFrame([(g, y) for g, ys in enumerate(groups) for y in ys], columns=["g", "y"])
    result = adjusted_means(Experiment(data, "y", ["g"]), factor="g", control=0, equal_var=True)
    expected = stats.dunnett(*groups[1:], control=groups[0], random_state=0).pvalue
    assert_allclose([pair.pvalue for pair in result.comparisons()], expected, atol=1e-3)
    assert result.to_frame().pvalue[1] == result.compare(0, 1).pvalue
    assert "Dunnett's p" in str(result.compare(1, 0))
    with pytest.raises(ValueError, match="Unknown control 'none'"):
        adjusted_means(Experiment(data, "y", ["g"]), factor="g", control="none")


def test_a_factorial_plus_a_control_gets_its_row_and_its_means(rng):
    cells = pd.DataFrame([("none", 0), *product("ABC", [10, 20])], columns=["form", "dose"])
    data = cells.merge(crossed(block=4, water=2), how="cross")
    data["y"] = 8 * (data.dose > 0) * data.water + rng.normal(size=56)
    trial = Experiment(data, "y", ["form", "dose", "water"], blocks=["block"])
    table, treated = sa.anova(trial), data.groupby(data.dose > 0).y.mean()
    squares = (treated[True] - treated[False]) ** 2 / (1 / 48 + 1 / 8)
    assert table.sum_of_squares["form/dose groups",] == pytest.approx(squares)
    assert table.pvalue["form/dose groups", "water"] < 1e-6
    assert sum(table.sum_of_squares.values()) == pytest.approx(56 * data.y.var(ddof=0))
    for factor in "form", "dose", "water", ["form", "dose"]:
        expected = data.groupby(factor).y.mean().to_dict()
        assert adjusted_means(trial, factor=factor).means == pytest.approx(expected)


def test_nested_treatments_are_averaged_over_their_own_group(rng):
    data = crossed(gen=9, rep=3).eval("family = gen // 4").assign(y=rng.normal(size=27))
    trial = Experiment(data, "y", ["gen", "family"], blocks=["rep"])
    assert [sa.anova(trial).df[t] for t in [("family",), ("gen",)]] == [2, 6]
    for factor in "gen", "family":
        expected = data.groupby(factor).y.mean().to_dict()
        assert adjusted_means(trial, factor=factor).means == pytest.approx(expected)


def test_fixed_blocks_of_unequal_number_leave_their_replicates_equal_weight(rng):
    data = crossed(rep=2, gen=6).eval("block = gen % (rep + 2)").assign(y=rng.normal(size=12))
    fit = smf.ols("y ~ C(gen) + C(unit)", data.eval("unit = 2 * rep + block")).fit()
    at_blocks = fit.predict(pd.DataFrame({"gen": 0, "unit": range(5)}))
    result = adjusted_means(
        Experiment(data, "y", ["gen"], blocks=["rep", ("rep", "block")]), factor="gen"
    )
    assert result.means[0] == pytest.approx(at_blocks @ np.array([3, 3, 2, 2, 2]) / 12)


def test_less_can_be_better(rng):
    table = with_gaps(rng, additive(rng, (8, 6)) + 9 * rank_one(rng, (8, 6)), 0.2)
    table += 0.1 * rng.normal(size=table.shape)
    means = adjusted_means(table, factor=0, greater_is_better=False)
    assert means.to_frame()["mean"].is_monotonic_increasing and "additivity" in str(means)
    low = stability(table, factor=0, n_components=1, greater_is_better=False)
    assert low.winners == stability(-table, factor=0, n_components=1).winners
    assert not any(np.isnan(table[level, place]) for place, level in low.winners.items())
    assert low.to_frame()["mean"].is_monotonic_increasing


def test_score_intervals_cover_in_a_table_with_many_gaps(rng):
    term, covered = 60 * rank_one(rng, (20, 15)), []
    left, values, _ = np.linalg.svd(term)
    for _ in range(15):
        table = with_gaps(rng, term + rng.normal(size=term.shape), 0.4)
        result = stability(table, factor=0, n_components=1, n_resamples=99)
        low, high = np.array(list(result.score_intervals.values()))[:, 0].T
        truth = left[:, 0] * values[0] ** 0.5 * np.sign(left[:, 0] @ (low + high))
        covered += list((low <= truth) & (truth <= high))
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
def test_stability_of_levels_whose_replicates_are_the_same():
    frame = crossed(gen=2, env=2, block=3).assign(y=[1, 7, 9, 0, 3, 6] * 2)
    result = stability(Experiment(frame, "y", ["gen", "env"], blocks=["block"]), factor="gen")
    assert result.n_components == 0 and result.mean == pytest.approx({0: 26 / 6, 1: 26 / 6})
