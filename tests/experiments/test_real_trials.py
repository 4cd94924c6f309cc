"""Values from R's aov, lm, glm and svd on public trials, as the R package agridat holds them.

The files are not ours to ship. Without them these tests skip, and their simulated twins remain.
"""

import pandas as pd
from helpers import printed, real_file

import skadditive as sa

GEN, ENV, NITRO = ("gen",), ("env",), ("nitro",)


def trial(name, factors, blocks):
    frame = pd.read_csv(real_file(name))
    return sa.Experiment(frame, frame.columns[-1], factors, blocks=blocks)


def assert_f_tests(result, expected):
    for term, (ratio, *df) in expected.items():
        assert result.statistic[term] == printed(ratio)
        assert [result.df[term], result.df[result.error_source[term]]] == df


def test_oats_split_plot_of_yates():
    oats = trial("oats_split_plot", ["gen", "nitro"], ["block", ("block", "gen")])
    result = sa.anova(oats, trends={"nitro": 2})
    expected = {
        GEN: ("1.48534", 2, 10),
        NITRO: ("37.68565", 3, 45),
        GEN + NITRO: ("0.30282", 6, 45),
    }
    assert_f_tests(result, expected)
    assert result.pvalue[GEN] == printed("0.27239") and result.error_variance == printed("177.0833")
    assert result.sum_of_squares["block", "gen"] / 10 == printed("601.3306")
    assert result.sum_of_squares["nitro (linear)",] == printed("19536.4")
    assert result.sum_of_squares["nitro (quadratic)",] == printed("480.5")
    varieties, doses = (sa.adjusted_means(oats, factor=name) for name in ("gen", "nitro"))
    assert list(varieties.means.values()) == [*map(printed, ["104.5", "109.7917", "97.625"])]
    assert varieties.compare("GoldenRain", "Victory").standard_error == printed("7.0789")
    assert doses.compare(0.0, 0.2).standard_error == printed("4.4358")


def test_rice_strip_plot_of_gomez_and_gomez():
    rice = trial("rice_strip_plot", ["gen", "nitro"], ["rep", ("rep", "gen"), ("rep", "nitro")])
    expected = {GEN: ("7.65284", 5, 10), NITRO: ("34.069", 2, 4), GEN + NITRO: ("5.80061", 10, 20)}
    assert_f_tests(sa.anova(rice), expected)


def test_alpha_design_of_john_and_williams():
    oats = trial("oats_alpha", ["gen"], ["rep", ("rep", "block")])
    result = sa.anova(oats, equal_var=True)
    means = sa.adjusted_means(oats, factor="gen", equal_var=True)
    assert_f_tests(result, {GEN: ("5.24153", 23, 31)})
    assert result.error_variance == printed("0.0834631")
    assert list(means.means.values())[:3] == [*map(printed, ["5.075979", "4.472625", "3.611026"])]
    assert means.compare("G02", "G01").standard_error == printed("0.284111")


def test_maize_trial_of_da_silva_and_others():
    maize = trial("maize_trial", ["gen", "env"], [("env", "rep")])
    result = sa.anova(maize, n_components=3, equal_var=True)
    steps = sa.select_components(maize, robust=False, equal_var=True)
    expected = {
        ENV: ("351.9891", 8, 18),
        GEN: ("9.42468", 54, 972),
        GEN + ENV: ("1.86218", 432, 972),
    }
    assert_f_tests(result, expected)
    assert result.error_variance == printed("1.166135")
    axes = [result.sum_of_squares[f"axis {k}"] for k in (1, 2, 3)]
    assert axes == [*map(printed, ["263.1954", "184.8171", "148.5787"])]
    assert list(steps.pvalues[1:4]) == [*map(printed, ["5.16e-8", "0.000432", "0.0766"])]
    assert steps.n_components == 3
    # Its replicates are numbered through all sites, so plain records show the nesting.
    plain = sa.anova(maize.data[["env", "rep", "gen"]], maize.data["yield"])
    assert plain.statistic[ENV] == printed("351.9891")


def test_sorghum_trial_of_omer_and_others():
    result = sa.anova(trial("sorghum_trial", ["gen", "env"], [("env", "rep")]))
    expected = {
        ENV: ("239.6815", 5, 18),
        GEN: ("5.60001", 17, 306),
        GEN + ENV: ("4.46195", 85, 306),
    }
    assert_f_tests(result, expected)
    assert result.error_variance == printed("24659.48")


def test_stability_of_winter_wheat_from_yan_and_kang():
    result = sa.stability(trial("winter_wheat", ["gen", "env"], []), factor="gen", n_components=0)
    expected = {"mean": "3.999444", "slope": "1.098351", "slope_error": "0.113722"}
    expected |= {"deviation": "0.082293", "ecovalence": "0.6376005", "shukla": "0.080491"}
    for name, value in expected.items():
        assert getattr(result, name)["Ann"] == printed(value)


def test_leaf_blotch_of_wedderburn():
    frame = pd.read_csv(real_file("leaf_blotch"))
    result = sa.anova(frame[["site", "gen"]], frame.percent / 100, family="binomial")
    assert (result.sum_of_squares["residual"], result.df_error) == (printed("6.12599"), 72)
    assert result.error_variance == printed("0.088778")


def test_larvae_of_gomez_and_gomez():
    result = sa.anova(trial("larvae", ["trt"], ["rep"]), family="poisson", equal_var=True)
    deviance = result.sum_of_squares["residual"]
    assert (deviance, result.df_error) == (printed("76.35958"), 24)
    # R prints 2.863859, as it takes the weights from before its last step. This is statsmodels'.
    assert result.error_variance == printed("2.863848")
    assert deviance + result.sum_of_squares["trt",] == printed("234.71")
