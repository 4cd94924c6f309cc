"""What `analyze` says of real kinds of data, and that its advice runs."""

import re

import numpy as np
import pandas as pd
import pytest
from designs import crossed, experiment, with_data
from helpers import additive, outer, rank_one, records, unit, words
from scipy.special import expit

import skadditive as sa
from skadditive import analyze


def summary(report):
    return " ".join(str(report).partition("\n\n")[0].split())


def advice(report, **names):
    """Run every call in the report."""
    return [eval(code, vars(sa) | names) for code in re.findall("`([^`]*)`", str(report))]


def test_unequal_variances_are_not_called_interaction(rng):
    def table():
        spread = outer(*(np.exp(rng.normal(size=n) / 2) for n in (14, 8)))
        return 50 + additive(rng, (14, 8)) + spread * rng.normal(size=(14, 8))

    reports = [analyze(table(), n_resamples=99) for _ in range(30)]
    assert sum(r.pvalue <= 0.05 for r in reports) <= 4
    assert sum(r.cause in ("variance", "outlier") for r in reports) > 15
    for report in reports:
        assert report.cause != "interaction" or report.pvalue <= 0.05
        assert report.cause != "variance" or "unequal" in words(report)
        assert not re.search("(without|[Dd]rop) that level", words(report))


def test_the_robust_pvalue_is_the_robust_omnibus_test(sorghum):
    options = {"n_resamples": 299, "random_state": 0}
    test = sa.nonadditivity_test(sorghum, method="omnibus", robust=True, equal_var=False, **options)
    assert analyze(sorghum, **options).robust_pvalue == test.pvalue


def test_a_sentinel_beside_an_interaction_is_named_and_left_out(rng):
    table = additive(rng, (12, 8)) + 30 * rank_one(rng, (12, 8)) + rng.normal(size=(12, 8))
    table[2, 3] = -9998.99
    report = analyze(table)
    assert (report.cause, report.n_components) == ("interaction", 1)
    assert (
        "-9998.99 at (factor 0 = 2, factor 1 = 3)" in words(report) and report.error_variance < 1.5
    )


def test_counts_proportions_and_percentages_get_their_own_scale(rng):
    linear = additive(rng, (12, 8), size=1.2)
    counts, shares = rng.poisson(4 * np.exp(linear)), rng.binomial(60, expit(linear - 1)) / 60
    X = records(counts)[0]
    for y, family in (counts, "poisson"), (shares, "binomial"), (100 * shares, "binomial"):
        report = analyze(
            X,
            pd.Series(y.ravel(), name="percent" if 1 < y.max() <= 100 and y is not counts else "y"),
        )
        assert report.cause == "scale" and f"family='{family}'" in words(report)
        given = y.ravel() / (100 if "by 100" in words(report) else 1)
        again = advice(report, X=X, y=given)[0]
        assert again.cause == "none" and again.error_variance == pytest.approx(
            report.error_variance
        )


def test_a_zero_does_not_stop_a_power_and_a_narrow_range_does(rng):
    roots = np.maximum(4 + additive(rng, (10, 8), size=1.5) + 0.1 * rng.normal(size=(10, 8)), 0)
    roots -= roots.min()
    assert "Analyse the square root of the response," in words(analyze(1000.5 * roots**2))
    a, b = np.linspace(-2, 2, 10), np.linspace(-2, 2, 8)
    narrow = analyze(100 + a[:, None] + b + 0.03 * np.outer(a, b) + 0.01 * rng.normal(size=(10, 8)))
    assert narrow.cause == "interaction" and narrow.power is None


@pytest.mark.parametrize("kind", ["Tukey's model", "Mandel's model", "simpler models do not fit"])
def test_the_simplest_model_that_fits_is_preferred(rng, kind):
    a, b = np.linspace(-5, 5, 10), np.linspace(-5, 5, 8)
    rows = a if kind[0] == "T" else rng.permutation(a)
    columns = rng.permutation(b) if kind[0] == "s" else b
    X, y = records(
        a[:, None] + b + 25 * outer(unit(rows), unit(columns)) + 0.5 * rng.normal(size=(10, 8))
    )
    report = analyze(X, y)
    assert kind in words(report)
    assert advice(report, X=X, y=y)[0].fit(X, y).score(X, y) > 0.98


def test_advice_repeats_the_model_in_use(rng):
    X, scores = crossed(gen=12, env=6, rep=3), rng.normal(size=12)
    y = rng.normal(size=(6, 3))[X.env, X.rep] + scores[X.gen] * np.linspace(-2, 2, 6)[X.env]
    y += 0.4 * rng.normal(size=216)
    terms = [("gen",), ("env", "rep")]
    regressor, *_, trial = advice(analyze(X, y, terms=terms), X=X, y=y, data=X.assign(y=y))
    assert regressor.terms == terms and trial.blocks == (("env", "rep"),)
    assert abs(np.corrcoef(regressor.fit(X, y).loadings_[0][:, 0], scores)[0, 1]) > 0.98


def test_the_frame_holds_the_members_of_the_default_test(sorghum):
    expected = sa.nonadditivity_test(sorghum, random_state=0).to_frame()
    assert analyze(sorghum).to_frame()["pvalue"].tolist() == expected["pvalue"].tolist()


def test_a_trial_leads_with_its_treatments_however_it_is_passed(rng):
    trial = experiment("sites", rng)
    data = trial.data.assign(
        y=trial.data.y + 15 * rank_one(rng, (4, 6))[trial.data.env, trial.data.gen]
    )
    trial = with_data(trial, data)
    pvalue, report = sa.anova(trial).pvalue["gen", "env"], analyze(trial)
    assert (report.pvalue, report.cause) == (pytest.approx(pvalue), "interaction")
    assert summary(report).startswith("Summary. Of the 6 levels of gen, ")
    assert f"depends on env (p = {pvalue:.2g})" in summary(report)
    winners = sa.stability(trial, factor="gen").winners
    assert "Winners" in words(report) and all(
        f"{gen} at " in words(report) for gen in winners.values()
    )
    assert advice(report, X=trial, data=data)[2].winners == winners

    X, y = data[["gen", "env", "rep"]], data.y
    plain = analyze(X, y)
    assert re.search(rf"blocks within env, .* gen x env \(p = {pvalue:.2g}\)", summary(plain))
    assert sa.anova(advice(plain, data=data)[0]).pvalue == sa.anova(trial).pvalue


def test_a_split_plot_as_plain_records_is_not_trusted(rng):
    trial = experiment("split", rng)
    report = analyze(trial.data[["block", "gen", "nitro"]], trial.data.y)
    assert f"gen (p = {sa.anova(trial).pvalue['gen',]:.2g})" in summary(report)
    assert "assumes that every factor is a treatment" in words(report)
    assert trial.blocks in [call.blocks for call in advice(report, data=trial.data)]
    # The panel leaves the blocks out, and the fit that gives its bars has them as a factor.
    (bars, *_) = next(ax for ax in report.plot().axes if ax.lines and ax.collections).collections
    assert len(bars.get_segments()) in (3, 4)


def test_readable_main_effects_get_their_best_levels(rng):
    trial = experiment("alpha", rng, effects=3)
    report, means = analyze(trial), sa.adjusted_means(trial, factor="gen")
    best = max(means.means, key=means.means.get)
    assert re.search(
        rf"gen, largest.* {best} {means.means[best]:.4g} {means.standard_errors[best]:.4g} a",
        words(report),
    )
    assert advice(report, X=trial)[0].means == pytest.approx(means.means)
    assert report.anova.pvalue == pytest.approx(sa.anova(trial).pvalue)


def test_the_residuals_of_a_replicated_trial_are_checked(rng):
    trial = experiment("sites", rng)
    assert "residuals show no outlier" in words(analyze(trial))
    spiked = trial.data.assign(y=trial.data.y + 9 * (trial.data.index == 20))
    assert "One value (gen = 2, env = 1, rep = 0) lies" in words(analyze(with_data(trial, spiked)))


def test_a_replicated_two_by_two_is_led_to_its_replicates(rng):
    data = crossed(a=2, b=2, run=4).assign(y=rng.normal(size=16))
    X, y = data[["a", "b"]], data.y + 5 * data.a * data.b
    with pytest.raises(ValueError, match="replicates='independent'"):
        analyze(X, y)
    assert analyze(X, y, replicates="independent").anova.pvalue["a", "b"] < 0.01


def test_centre_runs_show_curvature(rng):
    X = pd.concat([2 * crossed(A=2, B=2, C=2) - 1, 0 * crossed(A=2, B=2, C=1)])
    report = analyze(X, 4 * X.A + 15 * (X.A == 0) + 0.5 * rng.normal(size=12))
    assert report.cause == "curvature" and report.factorial.curvature_pvalue < 1e-3


def test_the_count_of_terms_can_be_capped_and_long_work_shows_its_steps(rng, capsys):
    table = sum(size * rank_one(rng, (30, 20)) for size in (90, 60, 40)) + rng.normal(size=(30, 20))
    assert analyze(table).n_components == 3 and not capsys.readouterr().err
    report = analyze(table, max_components=2, verbose=1)
    assert report.n_components == 2 and "stopped at max_components" in words(report)
    assert "counting the multiplicative terms" in capsys.readouterr().err


def test_a_report_keeps_its_own_copy_of_the_data(rng):
    table = rng.normal(size=(6, 5))
    report = analyze(table, n_resamples=99)
    page = report.to_html()
    table[0, 0] = 50
    assert report.to_html() == page


@pytest.mark.parametrize("design", ["split", "sites"])
def test_a_sentinel_among_replicates_is_named_first_and_hides_nothing(rng, design):
    clean = experiment(design, rng, effects=3)
    spoilt = with_data(
        clean, clean.data.assign(y=clean.data.y.mask(clean.data.index == 5, -9998.99))
    )
    report = analyze(spoilt, n_resamples=99)
    assert summary(report).startswith("Summary. Far beyond all others, and left out here: -9998.99")
    without = sa.anova(with_data(clean, clean.data.drop(5)))
    assert report.anova.pvalue["gen",] == pytest.approx(without.pvalue["gen",])


def test_replicates_that_agree_are_no_outliers(rng):
    data = crossed(rep=2, gen=8, env=5)
    data["y"] = rng.normal(size=80) + 200 * ((data.gen == 0) & (data.env == 0))
    report = analyze(
        sa.Experiment(data, "y", ["gen", "env"], blocks=[("env", "rep")]), n_resamples=99
    )
    assert report.pvalue < 1e-20 and "Far beyond" not in words(report)
    assert report.cause == "interaction"


def test_a_level_without_events_stays_in_every_result(rng):
    data = crossed(spray=5, block=4).eval("y = spray > 0").astype(int)
    trial = sa.Experiment(
        data.assign(y=data.y * rng.poisson(30, 20)), "y", ["spray"], blocks=["block"]
    )
    report = analyze(trial, family="poisson")
    assert report.anova.pvalue == sa.anova(trial, family="poisson").pvalue
    assert report.anova.df["spray",] == 4 and report.anova.pvalue["spray",] < 1e-4
    means = sa.adjusted_means(trial, factor="spray", family="poisson")
    assert means.means[0] == 0 and means.compare(0, 1).pvalue < 1e-4
    # No event in four plots has a chance of 5% at this mean, if there is no overdispersion.
    reach = -np.log(0.05) / 4 * report.error_variance
    assert means.intervals[0] == pytest.approx((0, reach), rel=0.05)


def test_the_advised_experiment_keeps_the_family_and_weights(rng):
    X = crossed(rep=3, trt=4, dose=3)
    y = rng.binomial(40, expit(X.dose - 1)) / 40
    report = analyze(X, y, family="binomial", sample_weight=np.full(36, 40), n_resamples=39)
    assert "still with family='binomial' and any sample_weight" in words(report)


def test_a_replicated_two_by_two_leads_with_its_interaction(rng):
    data = crossed(a=2, b=2, k=4)
    data["y"] = 20 + 4 * data.a * data.b + rng.normal(size=16)
    assert summary(analyze(sa.Experiment(data, "y", ["a", "b"]))).startswith(
        "Summary. The effect of a depends on b"
    )


def test_a_composite_design_is_answered_with_its_surface(rng):
    coded = np.r_[crossed(a=2, b=2) * 2 - 1, 1.4 * np.eye(2), -1.4 * np.eye(2), np.zeros((4, 2))]
    X = pd.DataFrame(coded, columns=["heat", "time"])
    y = 80 - 3 * (X.heat - 0.5) ** 2 - 2 * X.time**2 + rng.normal(size=12) / 100
    report = analyze(X, y)
    assert (
        re.search(r"A maximum at heat = 0\.(49|50|5,)", words(report))
        and report.cause == "untestable"
    )
    assert "response_surface(X, y)" in words(report) and "<img" in report.to_html()
    square = crossed(row=5, col=5).eval("gen = (row + col) % 5")
    assert analyze(square, rng.normal(size=25), n_resamples=39).pvalue > 0


@pytest.mark.parametrize("kind", ["scores", "skewed", "sparse"])
@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
def test_ties_and_skew_among_replicates_are_no_outliers(kind):
    rng, data = np.random.default_rng(0), crossed(gen=6, env=4, rep=3)
    for _ in range(8):
        cells = rng.normal(size=(6, 4))[data.gen, data.env]
        data["y"] = {
            "scores": np.round(5 + cells + rng.normal(size=72) / 5),
            "skewed": np.exp(
                2 * additive(rng, (6, 4))[data.gen, data.env] + rng.normal(size=72) / 3
            ),
            "sparse": rng.poisson(0.1, 72),
        }[kind]
        trial = sa.Experiment(data, "y", ["gen", "env"])
        report = analyze(trial, n_resamples=39, max_components=0, equal_var=True)
        assert report.pvalue == pytest.approx(sa.anova(trial, equal_var=True).pvalue["gen", "env"])


@pytest.mark.parametrize("shape", [(2, 3, 2), (5, 2), (3, 3)])
def test_a_sentinel_in_the_smallest_tables_is_an_outlier(rng, shape):
    for cell in range(0, np.prod(shape), 3):
        table = 20 + additive(rng, shape) + rng.normal(size=shape)
        table.flat[cell] = -9998.99
        assert analyze(table, n_resamples=199).cause == "outlier"


def test_numbered_parents_are_no_surface_and_doses_are_led_to_one(rng):
    diallel = crossed(female=5, male=5).query("female <= male") + 1
    assert "surface" not in words(analyze(diallel, rng.normal(size=15), n_resamples=39))
    doses = 10.0 * crossed(heat=3, time=3) + 100
    assert "`response_surface(X, y)`" in words(analyze(doses, rng.normal(size=9), n_resamples=39))


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
def test_complete_separation_is_named():
    with pytest.raises(ValueError, match="separate the outcomes completely"):
        analyze(np.tril(np.ones((5, 5))), family="binomial")
