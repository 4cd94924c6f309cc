"""The first paragraph answers its kind of question, and the advice is calls that run."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from designs import crossed, with_effects
from scipy import stats

import skadditive as sa
from skadditive import Experiment, analyze

NUMBER = r"(-?[\d.]+)"
INTERVAL = rf"{NUMBER} \((?:95% interval )?{NUMBER} to {NUMBER}\)"


def first(report):
    paragraph = " ".join(str(report).partition("\n\n")[0].split())
    assert len(paragraph.split()) <= 80
    return paragraph


def intervals(paragraph):
    return np.array(re.findall(INTERVAL, paragraph), dtype=float)


def growing(rng):
    data = crossed(animal=24, week=6).eval("diet = animal % 3")
    slopes = 20 + 3 * rng.normal(size=24) + 15 * (np.arange(24) % 3 == 0)
    data["y"] = 100 + slopes[data.animal] * data.week + 4 * rng.normal(size=144)
    return Experiment(data, "y", ["diet", "week"], blocks=["animal"])


def sites(rng, size=0.0, **options):
    data = with_effects(rng, crossed(gen=6, site=4, rep=3), {("gen", "site"): size, ("site",): 2})
    return Experiment(data, "y", ["gen", "site"], blocks=[("site", "rep")], **options)


def test_a_comparison_gives_the_best_and_its_lead_with_tukeys_interval(rng):
    data = crossed(arm=3, run=8)
    data["y"] = 10 + 4 * (data.arm == 1) + rng.normal(size=24)
    paragraph = first(analyze(Experiment(data, "y", ["arm"])))
    groups = [rows.y for _, rows in data.groupby("arm")]
    rival, tukey = np.argsort([g.mean() for g in groups])[1], stats.tukey_hsd(*groups)
    ends = [end[1, rival] for end in tukey.confidence_interval()]
    assert "arm = 1 has the highest" in paragraph
    assert intervals(paragraph)[1] == pytest.approx([tukey.statistic[1, rival], *ends], abs=0.051)


def test_no_difference_names_no_winner_and_says_what_could_hide(rng):
    data = crossed(arm=4, run=6).assign(y=rng.normal(size=(6, 4)).T.ravel())
    report = analyze(Experiment(data, "y", ["arm"]))
    widest = (
        stats.tukey_hsd(*(rows.y for _, rows in data.groupby("arm"))).confidence_interval().high
    )
    assert report.anova.pvalue["arm",] > 0.05 and "highest" not in first(report)
    assert float(re.search(rf"up to {NUMBER}", first(report))[1]) == pytest.approx(
        widest.max(), rel=0.01
    )


def test_growth_is_told_as_rates_and_drawn_with_its_lines(rng):
    trial = growing(rng)
    report = analyze(trial, n_resamples=39)
    own = trial.data.groupby("animal").apply(lambda rows: np.polyfit(rows.week, rows.y, 1)[0])
    fastest = own[::3].mean(), *stats.t.interval(0.95, 7, own[::3].mean(), stats.sem(own[::3]))
    assert intervals(first(report))[0] == pytest.approx(fastest, abs=0.051)
    assert "sandwich" in first(report) and "Winners" not in str(report)
    lines = report.plot().axes[0].collections[-1].get_segments()
    assert np.polyfit(*lines[0].T, 1)[0] == pytest.approx(fastest[0])


def test_nested_samples_are_told_by_where_the_variance_lies(rng):
    data = with_effects(rng, crossed(lot=10, drum=3, assay=2), {("lot",): 1, ("lot", "drum"): 4})
    trial = Experiment(data, "y", ["lot"], blocks=[("lot", "drum")], random=["lot", "drum"])
    report, found = analyze(trial), sa.variance_components(trial)
    assert re.search(
        r"% lies between levels of lot x drum", first(report)
    ) and "highest" not in str(report)
    assert intervals(first(report))[0, 0] == pytest.approx(
        found.variances["lot", "drum"] ** 0.5, abs=0.051
    )
    assert report.error_variance == pytest.approx(found.variances["residual"])


def test_scores_are_told_by_model_and_never_by_split(rng):
    scores = pd.DataFrame(0.8 + 0.01 * rng.normal(size=(10, 3)), columns=["knn", "svm", "tree"])
    paragraph = first(
        analyze(
            Experiment.from_scores(scores + [0, 0.05, 0] + 0.1 * rng.normal(size=(10, 1)), cv=10)
        )
    )
    assert "svm has the highest" in paragraph and "split" not in paragraph


@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_covariate_is_said_to_change_the_effect_or_not(rng, slope):
    data = pd.DataFrame({"arm": np.arange(80) % 2, "age": rng.uniform(20, 80, 80)})
    data["y"] = data.arm * (2 + slope * (50 - data.age)) + rng.normal(size=80)
    paragraph = first(analyze(Experiment(data, "y", ["arm"], covariates=["age"])))
    assert ("arm depends on age" if slope else "does not clearly depend on age") in paragraph


def test_a_transformed_response_is_told_in_its_own_units():
    X, y = sa.datasets.load_gold_fillings(return_X_y=True, as_frame=True)
    best = np.sqrt((y**2).groupby(X.gold).mean().max())
    assert intervals(first(analyze(X, y)))[0, 0] == pytest.approx(best, abs=0.51)


def test_a_fraction_cannot_tell_and_does_not_deny(rng):
    runs = crossed(a=3, b=3, c=3).eval("d = (a + b + c) % 3")
    y = 4 * np.array([[1, -1, 0], [-1, 0, 1], [0, 1, -1]])[runs.a, runs.b] + rng.normal(size=27)
    paragraph = first(analyze(runs.map("pqr".__getitem__), y, n_resamples=199))
    assert "cannot tell" in paragraph and "No interaction" not in paragraph


def test_proportions_that_do_not_fit_name_both_causes_and_the_place(rng):
    X = crossed(office=6, group=2)
    share = 1 / (1 + np.exp(0.4 * X.office - 1 - 1.0 * (X.office == 2) * X.group))
    report = analyze(
        X, rng.binomial(400, share) / 400, family="binomial", sample_weight=np.full(12, 400)
    )
    assert all(word in first(report) for word in ("interaction", "overdispersion", "office = 2"))


def test_three_factors_name_the_levels_that_carry_their_interaction(rng):
    term = np.einsum("i,j,k->ijk", [1, -1, *[0] * 6], [2, 1, 0, -1, -2], [1, 1, -1, -1])
    levels = [
        [f"{name}{i + 1}" for i in range(n)] for name, n in zip("gsy", term.shape, strict=True)
    ]
    table = sa.Table(rng.normal(size=term.shape) + 3 * term, ("gen", "site", "year"), tuple(levels))
    report = analyze(table, n_resamples=199)
    assert re.search("gen = (g1 and g2|g2 and g1);", first(report)) and "no sign" not in str(report)


def test_a_clear_interaction_is_not_blamed_on_the_variances_and_shows_its_cells(rng):
    for _ in range(12):
        trial = sites(rng, 1.5)
        report = analyze(trial, n_resamples=39, max_components=0, equal_var=True)
        assert report.cause != "variance"
    cells = sa.adjusted_means(trial, factor="gen", by="site", equal_var=True)
    (section,) = (s for s in report._sections if s.title == "Fitted means")
    assert sorted(row["low"] for row in section.rows) == sorted(
        low for low, _ in cells.intervals.values()
    )
    bars = sa.plot.InteractionDisplay.from_data(trial, factor="site").ax_.collections
    lows = [segment[0, 1] for bar in bars for segment in bar.get_segments()]
    assert sorted(lows) == pytest.approx(sorted(low for low, _ in cells.intervals.values()))


def test_past_sixty_levels_each_is_compared_with_the_best(rng):
    data = with_effects(rng, crossed(gen=70, rep=2), {("gen",): 3})
    means = sa.adjusted_means(Experiment(data, "y", ["gen"]), factor="gen")
    frame = means.to_frame()
    assert frame.pvalue_against_best.iloc[-1] == pytest.approx(
        means.compare(*frame.index[[0, -1]]).pvalue, rel=1e-3
    )
    assert "letters" not in str(means)


def advised(rng):
    """Yield calls whose results, warnings or errors give advice."""
    noisy = crossed(arm=3, run=12)
    noisy["y"] = rng.normal(size=36) * (1 + 5 * (noisy.arm == 0))
    aged = noisy.assign(age=rng.uniform(20, 80, 36)).eval("y = arm * age / 5 + y / 5")
    split = with_effects(rng, crossed(block=6, a=3, b=4), {("block", "a"): 5})
    lost = with_effects(rng, crossed(a=3, b=3, run=3), {("a", "b"): 3})[2:]
    runs = crossed(heat=3, time=3, catalyst=3).assign(y=rng.normal(size=27))
    runs["catalyst"] = runs.catalyst.map(["iron", "nickel", "zinc"].__getitem__)
    growth = growing(rng)
    for trial in (
        Experiment(noisy, "y", ["arm"]),
        Experiment(aged, "y", ["arm"], covariates=["age"]),
        Experiment(split, "y", ["a", "b"], blocks=["block"]),
        Experiment(lost, "y", ["a", "b"]),
        Experiment(growth.data, "y", ["week"], blocks=["animal"]),
        Experiment.from_scores(pd.DataFrame(rng.normal(size=(10, 3)) * [1, 1, 9]), cv=10),
        growth,
        sites(rng, 2),
    ):
        yield trial.data, trial, None, sa.anova, {}
        yield trial.data, trial, None, sa.adjusted_means, {"factor": trial.factors[0]}
        yield trial.data, trial, None, analyze, {"n_resamples": 39}
    yield split, split[["block", "a", "b"]], split.y, analyze, {"n_resamples": 39}
    yield runs, runs.drop(columns="y"), runs.y, sa.response_surface, {}
    yield (
        noisy,
        noisy[["arm"]],
        noisy.y,
        sa.partition_contrast,
        {"factor": "arm", "contrast": [1, 1, -2]},
    )
    sorghum = sa.datasets.load_sorghum(return_X_y=True, as_frame=True)
    yield None, *sorghum, analyze, {"n_resamples": 99}


def test_the_advice_of_reports_and_errors_runs(rng):
    sources = []
    for data, X, y, function, options in advised(rng):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                texts = {"result": str(function(X, y, **options))}
            except ValueError as error:
                texts = {"error": str(error)}
            texts["warning"] = " ".join(str(warning.message) for warning in caught)
            for source, text in texts.items():
                for call in set(re.findall(r"`([^`]*)`", text)):
                    quick = re.sub(r"^(analyze\(.*)\)$", r"\1, n_resamples=39)", call)
                    assert eval(quick, vars(sa) | {"data": data, "X": X, "y": y}) is not None
                    sources.append(source)
    assert set(sources) == {"result", "error"} and len(sources) > 10


def test_a_gap_between_counts_has_one_interval_from_either_side(rng):
    data = crossed(arm=2, run=30)
    data["y"] = rng.poisson(np.where(data.arm, 2, 15))
    trial = Experiment(data, "y", ["arm"])
    above, below = (
        intervals(first(analyze(trial, family="poisson", greater_is_better=flag)))[1]
        for flag in (True, False)
    )
    welch = stats.ttest_ind(*(rows.y for _, rows in data.groupby("arm")), equal_var=False)
    assert above == pytest.approx(below)
    assert above[1:] == pytest.approx(welch.confidence_interval(), abs=0.4)


def test_the_test_is_that_of_the_means_where_a_combination_of_other_factors_is_absent(rng):
    data = crossed(arm=2, b=3, c=2, run=6).query("b + c < 3").sample(frac=0.8, random_state=0)
    data["y"] = data.arm * data.b + rng.normal(size=len(data))
    table = sa.anova(Experiment(data, "y", ["arm", "b", "c"]), equal_var=True, ss_type=3)
    cells = data.groupby(["arm", "b", "c"]).y
    gap = np.diff(cells.mean().groupby("arm").mean())[0]
    df = len(data) - 10
    variance = ((data.y - cells.transform("mean")) ** 2).sum() / df * (1 / cells.size()).sum() / 25
    assert table.pvalue["arm",] == pytest.approx(stats.f.sf(gap**2 / variance, 1, df))


def test_a_cell_without_events_does_not_send_a_mean_to_zero(rng):
    data = crossed(arm=3, site=3, run=4)
    data["y"] = rng.poisson(3 + 3 * data.arm) * ((data.arm > 0) | (data.site > 0))
    report = analyze(Experiment(data, "y", ["arm", "site"]), family="poisson", n_resamples=39)
    expected = data.groupby("arm").y.mean()
    assert list(report.means["arm",].means.values()) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("size, is_kept", [(4.6, True), (30, False)])
def test_an_experiment_loses_only_a_value_that_is_beyond_chance(size, is_kept):
    # Student's sleep data, with the largest gain last.
    gains = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 1.4, size])
    before = np.array([0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 2.0, 0.0])
    data = crossed(arm=2, pair=10).assign(y=np.r_[before, before + gains])
    report = analyze(Experiment(data, "y", ["arm"], blocks=["pair"]))
    assert report.cause == "outlier" and "pair = 9" in first(report)
    paired = stats.ttest_1samp(gains[: 9 + is_kept], 0)
    assert report.anova.pvalue["arm",] == pytest.approx(paired.pvalue)


def test_few_animals_with_their_own_rates_get_their_errors_from_the_data(rng):
    data = crossed(animal=16, week=8).eval("diet = animal // 4 * (animal > 7)")
    data["y"] = (5 + rng.normal(size=16)[data.animal]) * data.week + 0.3 * rng.normal(size=128)
    trial = Experiment(data, "y", ["diet", "week"], blocks=["animal"])
    assert first(analyze(trial)) == first(analyze(trial, equal_var=False))


def test_blocks_within_one_treatment_are_not_tested_for_interaction_with_it(rng):
    data = crossed(lot=8, wafer=3).eval("source = lot % 2")
    data["y"] = rng.normal(size=8)[data.lot] + rng.normal(size=24)
    trial = Experiment(
        data.assign(x=rng.normal(size=24)), "y", ["source"], blocks=["lot"], covariates=["x"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "exactly additive" not in str(analyze(trial))


def test_a_scale_is_not_said_to_remove_what_it_leaves_significant(rng):
    data, noise = crossed(a=2, b=3, run=9), 0.35 * rng.normal(size=(6, 9))
    noise = (noise - noise.mean(axis=1, keepdims=True)).ravel()
    seen = set()
    for size in (0, 0.4, 0.5, 0.6):
        data["y"] = np.exp(data.a + 0.5 * data.b + size * data.a * (data.b == 2) + noise)
        trial = Experiment(data, "y", ["a", "b"])
        logs = sa.anova(Experiment(data.assign(y=np.log(data.y)), "y", ["a", "b"])).pvalue["a", "b"]
        is_gone = "goes away for the logarithm" in first(analyze(trial, n_resamples=39))
        assert not (is_gone and logs <= 0.05)
        seen.add("gone" if is_gone else "close" if 0.01 < logs <= 0.05 else "")
    assert {"gone", "close"} <= seen


def test_a_level_without_events_stays_on_the_chosen_scale(rng):
    counts = rng.poisson(np.outer([0, 3, 10, 30, 60], [0.3, 1, 2, 3]))
    table = pd.DataFrame(counts, index=["drug", "s1", "s2", "s3", "s4"])
    report = analyze(table, greater_is_better=False, n_resamples=199)
    assert report.cause == "scale" and "drug has the lowest" in first(report)


def test_the_summary_names_the_next_level_and_a_reversal(rng):
    data = crossed(site=5, gen=3, rep=4)
    data["y"] = np.where(data.site == 2, -1, 2) * data.gen + 0.3 * rng.normal(size=60)
    data["gen"] = np.array(["ash", "beech", "cedar"])[data.gen]
    paragraph = first(analyze(Experiment(data, "y", ["gen", "site"]), n_resamples=39))
    assert "the next, beech" in paragraph
    assert "reversed at site = 2, where ash clearly beats cedar" in paragraph


def test_an_outlier_that_is_left_out_costs_the_table_no_term(rng):
    data = crossed(a=2, b=4, c=3)
    y = 3 * data.a * data.b + 0.3 * rng.normal(size=24) + 500 * (data.index == 7)
    report = analyze(data, y, n_resamples=199)
    assert report.cause == "outlier" and report.anova.pvalue["a", "b"] < 0.001


def test_a_wrong_scale_is_found_though_the_interactions_absorb_it(rng):
    data = crossed(a=3, b=3, c=3)
    data["y"] = np.exp(data.eval("a + 0.7 * b + 0.4 * c") + 0.15 * rng.normal(size=27))
    report = analyze(Experiment(data, "y", list("abc")), n_resamples=199)
    logs = sa.anova(Experiment(data.assign(y=np.log(data.y)), "y", list("abc")))
    assert report.cause == "scale" and report.anova.pvalue == pytest.approx(logs.pvalue)
