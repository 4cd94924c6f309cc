"""Statistics and p-values against the papers, recomputed, and against the R packages."""

import numpy as np
import pytest
from helpers import centre, printed

from skadditive import critical_value, datasets, nonadditivity_test, product_effect_test


def test_gold_harter_lum(gold):  # Marasinghe and Boik (1993), section 5
    result = nonadditivity_test(gold, method="harter_lum")
    assert result.statistic == printed("2.250196")
    assert result.pvalue == printed("0.139316")
    assert result.df == (1, 55)
    assert result.details["sum_of_squares"] == printed("2.1942")


def test_gold_marasinghe_boik(gold):  # their table 4
    result = nonadditivity_test(gold, method="marasinghe_boik")
    assert result.statistic == printed("3.867136")
    assert result.pvalue == printed("0.014178")
    assert result.df == (3, 53)
    assert result.details["sum_of_squares"] == printed("10.0254")
    partial = result.details["partial_sums_of_squares"]
    expected = {"h1": "2.949", "h2": "5.635", "h3": "2.148"}
    expected |= {"h2 after h1": "5.457", "h3 after h2": "1.125", "h1 after h3": "3.608"}
    expected |= {"h3 after h1, h2": "1.62", "h1 after h2, h3": "3.27", "h2 after h1, h3": "4.27"}
    for name, value in expected.items():
        assert partial[name] == printed(value)


def test_gold_table_4_is_printed_with_its_tests(gold):
    result = nonadditivity_test(gold, method="marasinghe_boik")
    tests = result.details["partial_tests"]
    # The paper has 6.42 and 4.20 for the fourth and the eighth, against its own sums of squares.
    ratios = [3.41, 6.32, 1.87, 6.52, 1.30, 3.78, 2.49, 4.18, 4.94]
    assert [test["statistic"] for test in tests.values()] == pytest.approx(ratios, abs=0.006)
    pvalues = [0.07, 0.02, 0.18, 0.01, 0.25, 0.06, 0.12, 0.05, 0.03]
    assert [test["pvalue"] for test in tests.values()] == pytest.approx(pvalues, abs=0.01)
    assert all(name in str(result) for name in tests)


def test_the_six_terms_of_marasinghe_and_boik(gold):  # their model (12)
    table = np.asarray(gold, dtype=float)
    a, b, c = (
        centre(table.mean(axis=axes, keepdims=True), [k])
        for k, axes in enumerate([(1, 2), (0, 2), (0, 1)])
    )
    rho, nu, omega = (centre(table.mean(axis=k, keepdims=True), {0, 1, 2} - {k}) for k in range(3))
    terms = [
        a * rho,
        b * nu,
        c * omega,
        centre(rho * nu, [2]),
        centre(rho * omega, [1]),
        centre(nu * omega, [0]),
    ]
    residuals = centre(table).ravel()
    slopes, (left,), *_ = np.linalg.lstsq(np.reshape(terms, (6, -1)).T, residuals, rcond=None)
    result = nonadditivity_test(gold, method="marasinghe_boik", method_params={"degree": 2})
    assert result.df == (6, 50) and result.details["coefficients"] == pytest.approx(slopes)
    assert result.statistic == pytest.approx((residuals @ residuals - left) / 6 / (left / 50))


def test_mandels_model_against_tukeys_is_printed(sorghum):
    mandel, tukey = (nonadditivity_test(sorghum, method=name) for name in ("mandel", "tukey"))
    whole = np.sum(centre(np.asarray(sorghum, dtype=float)) ** 2)
    small, large = (whole / (1 + r.statistic * r.df[0] / r.df[1]) for r in (tukey, mandel))
    row = next(line for line in str(mandel).splitlines() if line.startswith("Mandel's beyond"))
    assert float(row.split()[-2]) == pytest.approx((small - large) / 3 / (large / 8), abs=1e-3)


def test_gold_likelihood_ratio(gold):
    result = nonadditivity_test(gold, method="likelihood_ratio")
    assert (result.method, result.null) == ("likelihood_ratio", "analytic")
    assert result.null_distribution is None
    assert result.statistic == printed("0.500153")
    assert result.pvalue == printed("0.009322")
    assert result.details["sum_of_squares"] == printed("27.9214")
    assert result.details["residual_sum_of_squares"] == printed("55.8258")
    assert result.details["error_variance"] == printed("0.620097")
    assert result.details["df_error"] == 45


@pytest.mark.parametrize("order, statistic, df", [(1, "6.414973", 105), (2, "12.533214", 55)])
def test_gold_tukey(gold, order, statistic, df):
    result = nonadditivity_test(gold, method="tukey", order=order)
    assert (result.statistic, result.df) == (printed(statistic), (1, df))


@pytest.mark.parametrize("axis, statistic", [(0, "0.597324"), (1, "0.780847"), (2, "0.526482")])
def test_gold_unfolding(gold, axis, statistic):
    result = nonadditivity_test(gold, method="unfolding", method_params={"axis": axis})
    assert result.statistic == printed(statistic)


def test_squared_gold(gold):
    assert nonadditivity_test(gold**2, method="marasinghe_boik").statistic == printed("0.1823")
    assert nonadditivity_test(gold**2, method="likelihood_ratio").statistic == printed("0.46167")


def test_toxicity(toxicity):  # See (1993), section 4.5
    result = nonadditivity_test(toxicity, method="likelihood_ratio")
    assert result.details["residual_sum_of_squares"] == printed("1034.933")
    assert (result.statistic, result.pvalue) == (printed("0.738905"), printed("0.079689"))
    result = nonadditivity_test(toxicity, method="marasinghe_boik")
    assert (result.statistic, result.df) == (printed("1.967914"), (3, 13))


def test_see_likelihood_ratios():
    strong = nonadditivity_test(datasets.load_see_interaction().table, method="likelihood_ratio")
    assert strong.details["residual_sum_of_squares"] == printed("2958.406")
    assert (strong.statistic, strong.pvalue) == (printed("0.977930"), printed("5.428e-36"))
    weak = nonadditivity_test(
        datasets.load_see_additive().table, method="likelihood_ratio", random_state=0
    )
    assert weak.details["residual_sum_of_squares"] == printed("77.0957")
    assert weak.statistic == printed("0.308684")
    assert (weak.null, weak.pvalue) == ("monte_carlo", pytest.approx(0.5, abs=0.05))


@pytest.mark.parametrize(
    "params, first, second",
    [
        ({}, "0.977914", "0.14085"),
        ({"statistic": "first_core"}, "0.977914", "0.14085"),
        ({"statistic": "mode", "axis": 0}, "0.97799", "0.36281"),
        ({"statistic": "mode", "axis": 1}, "0.97972", "0.33868"),
        ({"statistic": "mode", "axis": 2}, "0.97925", "0.30889"),
        ({"statistic": "fit"}, "0.985849", "0.588413"),
        ({"n_components": 1}, "0.977930", "0.308684"),
    ],
)
def test_see_tucker3(params, first, second):
    for load, value in (datasets.load_see_interaction, first), (datasets.load_see_additive, second):
        result = nonadditivity_test(
            load().table, method="tucker3", method_params=params, n_resamples=9
        )
        assert result.statistic == printed(value)


def test_sorghum(sorghum):  # Milliken and Johnson (1989), chapter 1
    tukey = nonadditivity_test(sorghum, method="tukey")
    assert tukey.pvalue == printed("0.000241319")
    assert tukey.details["sum_of_squares"] == printed("288.65201")
    assert tukey.details["lambda"] == printed("0.1427297")
    assert tukey.details["suggested_power"] == pytest.approx(1 - 0.1427297 * sorghum.mean(), 1e-5)
    mandel = nonadditivity_test(sorghum, method="mandel", method_params={"axis": 1})
    assert (mandel.statistic, mandel.df) == (printed("7.900238"), (3, 9))
    assert mandel.details["concurrence"]["sum_of_squares"] == printed("288.65201")
    assert mandel.details["nonconcurrence"]["df"] == (2, 9)
    rank = nonadditivity_test(sorghum, method="rank")
    assert (rank.statistic, rank.df) == (printed("26.652419"), (1, 11))


def test_sorghum_variances(sorghum):
    bartlett = nonadditivity_test(sorghum, method="variance", n_resamples=9)
    assert bartlett.statistic == printed("10.4786")
    assert bartlett.details["variances"] == pytest.approx([15.268, 1.828, 28.407, 88.763], abs=5e-4)
    params = {"statistic": "fmax"}
    fmax = nonadditivity_test(sorghum, method="variance", method_params=params, n_resamples=9)
    assert fmax.statistic == printed("48.56")


def test_sorghum_with_missing_cells(sorghum):
    sorghum[0, 1] = sorghum[3, 2] = np.nan
    result = nonadditivity_test(sorghum, method="tukey")
    assert (result.method, result.statistic, result.df) == ("tukey", printed("18.843279"), (1, 9))


def test_monkeys_latin_square():  # Rojas (1972)
    result = nonadditivity_test(*datasets.load_monkeys(return_X_y=True), method="tukey")
    assert (result.method, result.terms, result.df) == ("tukey", ((0,), (1,), (2,)), (1, 11))
    assert (result.statistic, result.pvalue) == (printed("3.760709"), printed("0.078541"))
    assert result.details["sum_of_squares"] == printed("0.0184643")


# From additivityTests, hiddenf and combinIT, whose simulated p-values are good to 0.005.
R_VALUES = [
    ("tukey", "28.401738", "0.000241", "0.849172", "0.364948"),
    ("mandel", "17.990490", "0.000461", "0.954639", "0.450097"),
    ("likelihood_ratio", "0.901018", "0.030636", "0.687310", "0.045912"),
    ("lbi", "0.817670", 0.031, "0.525418", 0.044),
    ("tusell", "0.00178406", 0.169, "0.000240612", 0.105),
    ("modified_tukey", "59.63947", None, "1.394177", None),
    ("hidden_additivity", "12.343695", 0.023, "3.482665", 0.167),
    ("kksa", "0.01648204", 0.144, "0.00419118", 0.039),
    ("malik", "39.842664", None, "95.119702", None),
    ("piepho", "6.268897", 0.178, "11.002683", 0.030),
    ("kkm", "3.409639", 0.426, "6.0875", 0.012),
]


@pytest.mark.parametrize("row", R_VALUES, ids=lambda row: row[0])
def test_two_way_statistics_match_r(row, sorghum, gold):
    for table, (statistic, pvalue) in (sorghum, row[1:3]), (gold[:, 0], row[3:]):
        draws = 99_999 if isinstance(pvalue, float) else 9
        result = nonadditivity_test(table, method=row[0], n_resamples=draws, random_state=0)
        assert result.statistic == printed(statistic)
        if isinstance(pvalue, str):
            assert result.pvalue == printed(pvalue)
        elif pvalue is not None:
            assert result.pvalue == pytest.approx(pvalue, abs=0.007)


def test_hidden_additivity_bonferroni(sorghum, gold):
    for table, pvalue in (sorghum, "0.022978"), (gold[:, 0], "0.184847"):
        result = nonadditivity_test(table, method="hidden_additivity", null="analytic")
        assert result.pvalue == result.details["bonferroni_pvalue"] == printed(pvalue)


@pytest.mark.parametrize(
    "shape, five, one",
    [
        ((5, 3, 8), "0.446056", "0.498089"),
        ((5, 5, 5), "0.388463", "0.436279"),
        ((6, 5, 4), "0.406756", "0.456523"),
        ((10, 10, 10), "0.091518", "0.098801"),
        ((20, 20, 20), "0.021693", "0.022645"),
        ((4, 4, 4, 4), "0.307151", "0.347470"),
        ((5, 4), "0.881505", "0.933662"),
        ((20, 10), "0.317483", "0.344856"),
        ((200, 50), "0.046507", "0.047798"),
    ],
)
def test_critical_values(shape, five, one):
    assert critical_value(shape) == printed(five)
    assert critical_value(shape, alpha=0.01) == printed(one)


def test_teaching_attitudes():  # Ama (2014), corrected
    counts = datasets.load_teaching_attitudes().table
    result = product_effect_test(counts, null="chi2")
    assert (result.statistic, result.df) == (printed("5.21254"), 2)
    assert (result.pvalue, result.wilks_lambda) == (printed("0.0738"), printed("0.984329"))
    assert result.coefficients == pytest.approx([35.2537, -145.0758, -234.0799], abs=5e-5)
    assert result.pearson[:2] == (printed("8.21385"), 6)
    assert result.likelihood_ratio[:2] == (printed("7.80374"), 6)
    assert result.rows.statistic == printed("19.097")
    assert result.columns.statistic == printed("0.4528")
    bootstrap = product_effect_test(counts, n_resamples=39_999, random_state=0)
    assert bootstrap.pvalue == pytest.approx(0.056, abs=0.005)
