"""Experiments at the edge of what their data can show."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import crossed
from helpers import words
from scipy import special

import skadditive as sa
from skadditive import Experiment, analyze


@pytest.fixture
def blends(rng):
    """A lattice of three parts, run twice at each of two temperatures."""
    lattice = [parts for parts in product((0, 0.5, 1), repeat=3) if sum(parts) == 1]
    runs = pd.DataFrame([(*parts, heat) for parts in lattice for heat in (100, 150) * 2])
    runs.columns = ["A", "B", "C", "T"]
    return runs.assign(y=runs.eval("10 * A + 20 * B + 30 * C + T / 10") + rng.normal(size=24) / 3)


def test_a_mixture_beside_a_factor_of_two_levels_gets_its_surface(blends):
    report = analyze(Experiment(blends, "y", list("ABCT")))
    assert "highest at A = 0, B = 0, C = 1, T = 150" in words(report)
    surface = sa.response_surface(blends[list("ABCT")], blends.y)
    fit = smf.ols("y ~ 0 + (A + B + C) ** 2 + (A + B + C):T", blends).fit()
    assert surface.predict(blends) == pytest.approx(fit.fittedvalues.to_numpy())


def test_anova_sends_a_mixture_to_the_surface(blends):
    with pytest.raises(ValueError, match=r"mixture.*response_surface"):
        sa.anova(Experiment(blends, "y", list("ABCT")))


def test_two_random_sites_and_a_lost_cell_keep_the_means_among_the_data():
    plots = crossed(variety=7, site=2, rep=2).query("variety > 0 or site == 0")
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(7, 2))[plots.variety, plots.site] + rng.normal(size=26) / 2
        roles = {"blocks": [("site", "rep")], "random": ["site"]}
        trial = Experiment(plots.assign(y=y), "y", ["variety", "site"], **roles)
        errors = sa.adjusted_means(trial, factor="variety", equal_var=True).standard_errors
        assert errors[0] < 2 * errors[1]


def test_means_that_cannot_be_estimated_are_not_called_alike(rng):
    plots = crossed(variety=2, dose=3, soil=3, rep=3).query("variety == 1 or dose != 1")
    plots = plots.assign(y=plots.variety * (10 + 3 * (plots.soil == 1)) + rng.normal(size=45) / 2)
    plots = plots.astype(dict.fromkeys(["variety", "soil"], str)).assign(dose=10 * plots.dose)
    text = words(analyze(Experiment(plots, "y", ["variety", "dose", "soil"])))
    assert "At no single" not in text and "cannot be estimated" in text


def test_scores_that_differ_alike_in_every_fold_still_have_an_error():
    scores = pd.DataFrame({"a": [28, 29, 29, 29, 28, 28, 29, 29, 28, 28]})
    scores = scores.assign(b=scores.a - 1, c=[26, 24, 25, 21, 25, 19, 20, 25, 16, 18])
    means = sa.adjusted_means(Experiment.from_scores(scores / 30, cv=10), factor="model")
    assert means.errors == "sandwich" and means.compare("a", "b").pvalue > 0.05


def test_a_level_that_never_varies_gives_no_infinite_ratio():
    visits = crossed(subject=12, week=2).assign(y=[3, 7, 5, 2, 9, 4, 6, 1, 8, 5, 3, 6] + [0] * 12)
    visits["spray"] = np.where(visits.subject < 6, "off", "on")
    text = words(analyze(Experiment(visits, "y", ["spray", "week"], blocks=["subject"])))
    assert "fit exactly" in text and " inf " not in text and "e+300" not in text


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
def test_stability_without_residual_df_has_no_term():
    assert sa.stability([[22, 23], [28, np.nan]], factor=0).n_components == 0


def test_overdispersed_counts_in_uneven_blocks_are_weighted_as_by_the_negative_binomial(rng):
    plots = crossed(spray=5, block=6)
    means = np.geomspace(4, 120, 6)[plots.block]
    plots["y"] = rng.negative_binomial(3, 3 / (3 + means))
    trial = Experiment(plots, "y", ["spray"], blocks=["block"])
    family = sm.families.NegativeBinomial(alpha=1 / 3)
    small, large = (
        smf.glm(f"y ~ C(block){more}", plots, family=family).fit() for more in ("", "+ C(spray)")
    )
    expected = (small.deviance - large.deviance) / 4 / (large.pearson_chi2 / 20)
    found, plain = (
        sa.anova(trial, family="poisson", equal_var=rule).statistic["spray",]
        for rule in ("auto", True)
    )
    assert abs(found - expected) < abs(plain - expected) / 2


def test_a_table_with_terms_still_tells_of_those_weights(rng):
    plots = crossed(spray=4, site=4, rep=3)
    means = np.geomspace(4, 120, 4)[plots.site]
    trial = Experiment(
        plots.assign(y=rng.negative_binomial(3, 3 / (3 + means))), "y", ["spray", "site"]
    )
    assert "negative binomial" in words(sa.anova(trial, family="poisson", n_components=1))


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_slopes_that_separate_outcomes_leave_no_sure_interval_or_lone_pvalue():
    for seed in range(6):
        rng, visits = np.random.default_rng(seed), crossed(subject=14, week=4)
        own = rng.normal(size=14)
        visits = visits.assign(
            arm=visits.subject % 2, x=(own + rng.normal(size=14))[visits.subject]
        )
        visits["y"] = rng.binomial(1, special.expit(1 + own[visits.subject]))
        visits = visits[visits.week < rng.geometric(0.15, 14)[visits.subject]]
        visits = visits.astype({"subject": "category"})
        trial = Experiment(visits, "y", ["arm", "week"], blocks=["subject"], covariates=["x"])
        means = sa.adjusted_means(trial, factor="arm", by="week", family="binomial")
        assert not (np.ptp(list(means.intervals.values()), axis=1) < 0.01).any()
        assert all(np.isnan(c.pvalue) for c in means.comparisons() if np.isnan(c.difference))


def test_a_subject_who_left_early_is_no_slip_for_one_of_another_arm(rng):
    visits = crossed(subject=10, week=4).assign(arm=lambda d: d.subject % 2, y=rng.normal(size=40))
    visits = visits[visits.week < np.array([4, 3, 1, 4, 4, 3, 1, 1, 4, 3])[visits.subject]]
    assert sa.anova(Experiment(visits, "y", ["arm", "week"], blocks=["subject"])).df["week",] == 3
