"""Each statistic against a naive version, and the properties that all of them share."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import additive, centre, dummies, ols_residuals, records, terms_up_to, with_gaps
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from skadditive import UntestableWarning, nonadditivity_test
from skadditive._additivity.registry import NAMES

COVARIATES = {"covariates": lambda effects: effects[0,] ** 2 * effects[1,]}
FROM_RESIDUALS = ["likelihood_ratio", "tucker3", "unfolding", "lbi", "tusell"]
FROM_RESIDUALS += ["hidden_additivity", "kksa", "malik", "piepho", "kkm"]
OTHER_DESIGNS = "marasinghe_boik", "pure_error", "kendall"
TWO_WAY = [name for name in NAMES if name not in (*OTHER_DESIGNS, "omnibus")]
THREE_WAY = ["tukey", "mandel", "harter_lum", "marasinghe_boik", *FROM_RESIDUALS[:3]]
CASES = [(name, (6, 5), 0) for name in TWO_WAY]
CASES += [(name, (6, 5, 4), share) for name in THREE_WAY for share in (0, 0.08)]
CASES += [("kendall", (12, 2), 0), ("kendall", (2, 12), 0)]
CASES += [("likelihood_ratio", (9, 8, 7), 0), ("rank", (6, 5), 0.1)]


def statistic(X, y=None, *, method, **options):
    params = COVARIATES if method == "milliken_graybill" else None
    options.setdefault("method_params", params)
    return nonadditivity_test(X, y, method=method, n_resamples=1, **options).statistic


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("method, shape, share", CASES)
def test_invariances(rng, method, shape, share, robust):
    options = {"method": method, "robust": robust}
    for _ in range(3):
        table = with_gaps(rng, rng.normal(size=shape) + additive(rng, shape), share)
        expected = pytest.approx(statistic(table, **options), rel=1e-5)
        assert statistic(table[np.ix_(*map(rng.permutation, shape))], **options) == expected
        assert statistic(7 - 0.03 * table, **options) == expected
        X, y = records(table)
        rows = rng.permutation(len(y))
        assert statistic(X[rows], y[rows], **options) == expected
        if method in FROM_RESIDUALS:
            shifted = table + additive(rng, shape, len(shape) - 1, size=100)
            assert statistic(shifted, **options) == expected


def naive_f(X, y, terms, covariates):
    design = dummies(X, terms)
    small, large = (sm.OLS(y, orth(D, 1e-10)).fit() for D in (design, np.c_[design, covariates]))
    return *large.compare_f_test(small)[:2], (small.df_resid - large.df_resid, large.df_resid)


@pytest.mark.parametrize("share", [0, 0.1, 0.55])
@pytest.mark.parametrize("terms", [terms_up_to(3, 1), [(0,), (1, 2)], terms_up_to(3, 2)])
def test_tukey_agrees_with_statsmodels_on_any_design(rng, terms, share):
    X, y = records(with_gaps(rng, rng.normal(size=(8, 6, 7)) + additive(rng, (8, 6, 7)), share))
    fitted = y - ols_residuals(dummies(X, terms), y)
    ratio, pvalue, df = naive_f(X, y, terms, fitted**2)
    result = nonadditivity_test(X, y, method="tukey", terms=terms)
    assert (result.statistic, result.pvalue) == pytest.approx((ratio, pvalue))
    assert result.df == df


def test_a_large_table_with_gaps_and_a_missing_fibre(rng):
    table = with_gaps(rng, rng.normal(size=(12, 7, 6)), 0.04)
    table[0, 0] = np.nan
    X, y = records(table)
    design = dummies(X, terms_up_to(3, 2))
    details = nonadditivity_test(table, n_resamples=1).details
    assert details["df_residual"] == len(y) - np.linalg.matrix_rank(design)
    assert details["residual_sum_of_squares"] == pytest.approx(
        (ols_residuals(design, y) ** 2).sum()
    )


@pytest.mark.parametrize("share", [0, 0.12])
def test_effect_covariates_agree_with_statsmodels(rng, share):
    X, y = records(with_gaps(rng, rng.normal(size=(7, 6)) + additive(rng, (7, 6)), share))
    solution = np.linalg.lstsq(dummies(X, [(0,), (1,)]), y, rcond=1e-10)[0]
    a, b = centre(solution[:7]), centre(solution[7:])
    ra, rb = stats.rankdata(a)[X[:, 0]], stats.rankdata(b)[X[:, 1]]
    a, b = a[X[:, 0]], b[X[:, 1]]
    for method, params, covariates in [
        ("mandel", None, dummies(X, [(0,)]) * b[:, None]),
        ("mandel", {"axis": -1}, dummies(X, [(1,)]) * a[:, None]),
        ("harter_lum", None, a * b),
        ("rank", None, ra * rb),
        ("rank", {"degree": 2}, np.c_[ra * rb, ra**2 * rb, ra * rb**2, ra**2 * rb**2]),
        ("milliken_graybill", COVARIATES, a**2 * b),
    ]:
        ratio, pvalue, df = naive_f(X, y, [(0,), (1,)], covariates)
        result = nonadditivity_test(X, y, method=method, method_params=params)
        assert (result.statistic, result.pvalue) == pytest.approx((ratio, pvalue))
        assert result.df == df
    slope = sm.OLS(y, np.c_[dummies(X, [(0,), (1,)])[:, 1:], a**2 * b]).fit().params[-1]
    assert result.details["coefficients"] == pytest.approx([slope])


@pytest.mark.parametrize("order", [1, 2])
def test_three_way_mandel_agrees_with_statsmodels(gold, order):
    X, y = records(gold)
    rest = gold.mean(axis=0)[X[:, 1], X[:, 2]]
    rest = rest - ols_residuals(dummies(X, [(1,), (2,)]), rest) if order == 1 else rest
    ratio, _, df = naive_f(X, y, terms_up_to(3, order), dummies(X, [(0,)]) * rest[:, None])
    result = nonadditivity_test(gold, method="mandel", order=order)
    assert (result.statistic, result.df) == (pytest.approx(ratio), df)


def test_tied_effects_share_a_rank(rng):
    rows, columns = np.array([0.1, 0.1, 0.7, 2.0]), np.array([0.3, 1.0, 1.0, 5.0, 6.0])
    X, y = records(centre(rng.normal(size=(4, 5))) + rows[:, None] + columns)
    covariate = stats.rankdata(rows)[X[:, 0]] * stats.rankdata(columns)[X[:, 1]]
    assert statistic(X, y, method="rank") == pytest.approx(
        naive_f(X, y, [(0,), (1,)], covariate)[0]
    )


def test_pure_error_is_the_lack_of_fit_test(rng):
    X = rng.integers(4, size=(70, 2))
    y = rng.normal(size=70) + X[:, 0] * X[:, 1] / 4
    ratio, pvalue, df = naive_f(X, y, [(0,), (1,)], dummies(X, [(0, 1)]))
    result = nonadditivity_test(X, y, method="pure_error", replicates="independent")
    assert (result.statistic, result.pvalue) == pytest.approx((ratio, pvalue))
    assert result.df == df


def test_a_duplicated_row_is_no_pure_error(sorghum):
    X, y = records(sorghum)
    with pytest.warns(UntestableWarning, match="Drop the duplicates"):
        assert np.isnan(
            statistic(
                np.r_[X, X[:1]], np.r_[y, y[:1]], method="pure_error", replicates="independent"
            )
        )


def test_levels_seen_once_do_not_change_the_robust_fit(sorghum):
    X, y = records(sorghum)
    lone = np.c_[np.arange(5, 10), [0, 1, 2, 3, 0]]
    expected = statistic(X, y, method="likelihood_ratio", robust=True)
    padded = statistic(np.r_[X, lone], np.r_[y, 1:6], method="likelihood_ratio", robust=True)
    assert padded == pytest.approx(expected)


def test_repeated_rows_are_averaged_by_default(sorghum):
    X, y = records(sorghum)
    assert statistic(np.r_[X, X], np.r_[y - 1, y + 1], method="tukey") == pytest.approx(28.401738)


def test_missing_cells_count_as_zero_residuals(rng):
    table = with_gaps(rng, rng.normal(size=(7, 5)), 0.1)
    X, y = records(table)
    residuals = np.zeros((7, 5))
    residuals[tuple(X.T)] = ols_residuals(dummies(X, [(0,), (1,)]), y)
    result = nonadditivity_test(table, method="likelihood_ratio", n_resamples=9)
    assert result.statistic == pytest.approx(
        np.linalg.norm(residuals, 2) ** 2 / (residuals**2).sum()
    )
    assert result.null == "monte_carlo"


def test_splits_agree_with_trying_each_one(rng):
    table = rng.normal(size=(12, 4))
    total, hidden, unequal = (centre(table) ** 2).sum(), [], []
    for size in range(1, 7):
        for group in map(list, combinations(range(12), size)):
            parts = table[group], np.delete(table, group, axis=0)
            s1, s2 = ((centre(part) ** 2).sum() for part in parts)
            hidden.append((10 * (total - s1 - s2) / (s1 + s2), group))
            if size > 1:
                df = 3 * (size - 1), 3 * (11 - size)
                f = s1 / df[0] / (s2 / df[1])
                unequal.append(
                    (stats.f.sf(max(f, 1 / f), *df) + stats.f.cdf(min(f, 1 / f), *df), group)
                )
    for method, (value, group) in ("hidden_additivity", max(hidden)), ("kksa", min(unequal)):
        result = nonadditivity_test(
            table.T, method=method, method_params={"axis": 1}, n_resamples=1
        )
        assert result.statistic == pytest.approx(value)
        assert group in result.details["groups"]


def test_malik_clusters_are_the_exact_optimum(rng):
    for table in rng.standard_t(3, size=(10, 4, 5)):
        z = centre(table).ravel()
        best = min(
            sum(part.var() * len(part) for part in np.split(np.sort(z), cuts))
            for cuts in combinations(range(1, 20), 2)
        )
        found = nonadditivity_test(table, method="malik", n_resamples=1).details["clusters"].ravel()
        assert sum(z[found == c].var() * (found == c).sum() for c in range(3)) == pytest.approx(
            best
        )


def test_an_infinite_statistic_is_compared_fairly(rng):
    table = rng.normal(size=(3, 3)) * [[100], [1], [1]]
    result = nonadditivity_test(table, method="piepho", random_state=0)
    draws = result.null_distribution
    assert result.pvalue == (1 + (draws >= result.statistic).sum()) / 10_000
    result = nonadditivity_test(
        table, method=lambda z: np.where(z[:, 0, 0] * centre(table)[0, 0] > 0, np.inf, 0)
    )
    assert (result.statistic, result.pvalue) == (np.inf, pytest.approx(0.5, abs=0.03))


def test_tusell_survives_underflow(rng):
    table = rng.normal(size=(150, 150)) + 30 * np.outer(*rng.normal(size=(2, 150)))
    assert nonadditivity_test(table, method="tusell", n_resamples=19).pvalue == 0.05


def test_a_callable_sees_residuals_in_the_users_units(gold):
    def largest(tables, power=1):
        return np.abs(tables).max(axis=(1, 2, 3)) ** power

    result = nonadditivity_test(gold, method=largest, method_params={"power": 2}, n_resamples=99)
    assert (result.method, result.null) == ("largest", "monte_carlo")
    assert result.statistic == pytest.approx(np.abs(centre(gold)).max() ** 2)


def test_omnibus_is_the_calibrated_smallest_pvalue(sorghum):
    params = {"methods": ["tukey", "lbi", ("mandel", {"axis": 1}), "tusell"]}
    table = np.log(sorghum)
    result = nonadditivity_test(table, method="omnibus", method_params=params, random_state=0)
    members = result.to_frame()
    assert list(members.index) == ["tukey", "lbi", "mandel(axis=1)", "tusell"]
    alone = [
        nonadditivity_test(table, method=m, random_state=1) for m in ("tukey", "lbi", "tusell")
    ]
    assert_allclose(members["statistic"].iloc[[0, 1, 3]], [r.statistic for r in alone])
    assert_allclose(members["pvalue"].iloc[[0, 1, 3]], [r.pvalue for r in alone], atol=0.025)
    assert result.statistic == members["pvalue"].min()
    assert (
        result.statistic < result.pvalue == members["adjusted_pvalue"].min() < 4 * result.statistic
    )


@pytest.mark.parametrize(
    "shape, options, method, order",
    [
        ((5, 4), {}, "omnibus", 1),
        ((2, 6), {}, "kendall", 1),
        ((2, 2, 5), {}, "kendall", 2),
        ((2, 4, 5), {}, "omnibus", 2),
        ((2, 2, 2), {}, "omnibus", 1),
        ((4, 4, 4), {"order": 1}, "omnibus", 1),
        ((3, 3, 3, 3), {}, "omnibus", 3),
        ((2, 6), {"null": "analytic"}, "tukey", 1),
        ((4, 4, 4), {"order": 1, "null": "analytic"}, "tukey", 1),
    ],
)
def test_auto(rng, shape, options, method, order):
    table = rng.normal(size=shape)
    result = nonadditivity_test(table, n_resamples=9, **options)
    assert (result.method, result.terms) == (method, tuple(terms_up_to(len(shape), order)))


@pytest.mark.parametrize("share, order", [(0.25, 2), (0.26, 2), (0.35, 2), (0.6, 1)])
def test_auto_order_falls_only_once_the_cells_cannot_estimate_the_model(rng, share, order):
    result = nonadditivity_test(with_gaps(rng, rng.normal(size=(5, 5, 4)), share), method="tukey")
    assert max(map(len, result.terms)) == order


@pytest.mark.parametrize("method", [*TWO_WAY, "omnibus"])
@pytest.mark.parametrize("offset, dtype", [(0, float), (1e12, float), (100, np.float32)])
def test_an_exactly_additive_table_gives_nan(rng, method, offset, dtype):
    with pytest.warns(UntestableWarning, match="zero up to rounding"):
        assert np.isnan(statistic((additive(rng, (6, 5)) + offset).astype(dtype), method=method))


@pytest.mark.parametrize("method", ["tukey", "mandel", "harter_lum", "rank", "modified_tukey"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_zero_effects_give_nan_and_never_a_small_pvalue(rng, method, offset):
    table = centre(rng.normal(size=(6, 5))) + rng.normal(size=(6, 1)) + offset
    with pytest.warns(UntestableWarning, match="effects it multiplies are zero"):
        assert np.isnan(nonadditivity_test(table, method=method).pvalue)


def test_omnibus_reaches_the_smallest_possible_pvalue(rng):
    table = rng.normal(size=(8, 6)) + 20 * np.outer(np.arange(8), np.arange(6))
    assert nonadditivity_test(table, method="omnibus", n_resamples=99).pvalue == 0.01


def test_omnibus_goes_on_without_an_undefined_member(rng):
    table = centre(rng.normal(size=(6, 5)))
    result = nonadditivity_test(
        table, method="omnibus", n_resamples=99, robust=False, equal_var=True
    )
    assert "tukey" not in result.details["members"] and 0 < result.pvalue <= 1


@pytest.mark.parametrize(
    "shape, options, message",
    [
        ((2, 2), {}, "degrees of freedom, and the model leaves 1.*factorial_effects"),
        ((2, 2, 2, 2), {"order": 3}, "factorial_effects"),
        ((1, 9), {}, "only one factor"),
        ((4, 3, 3), {"order": 3}, "lower order"),
        ((4, 3), {"method": lambda z: np.full(len(z), np.nan)}, "undefined"),
    ],
)
def test_untestable_tables(rng, shape, options, message):
    with pytest.warns(UntestableWarning, match=message):
        result = nonadditivity_test(rng.normal(size=shape), **options)
    assert np.isnan([result.statistic, result.pvalue]).all()


@pytest.mark.parametrize(
    "shape, options, message",
    [
        ((7,), {}, "Expected 2D array or more"),
        ((5, 4), {"method": "tuckey"}, "Unknown method 'tuckey'. Did you mean 'tukey'"),
        ((5, 4), {"method": "marasinghe_boik"}, "three factors.*Methods that apply: tukey, mandel"),
        ((5, 4, 3), {"method": "lbi"}, "complete two-way"),
        ((5, 4, 3), {"method": "rank"}, "try order=1"),
        ((2, 6), {"method": "likelihood_ratio"}, "degenerate"),
        ((6, 2), {"method": "mandel"}, "try another axis"),
        ((3, 2), {"method": "piepho"}, "always infinite"),
        ((3, 5), {"method": "kksa"}, "needs 4 levels"),
        ((5, 4), {"method": "pure_error"}, "replicates='independent'"),
        ((5, 4), {"method": "milliken_graybill"}, "covariates"),
        ((5, 4), {"method": "lbi", "null": "analytic"}, "no analytic null"),
        ((5, 4, 3), {"method": "unfolding", "order": 1, "null": "analytic"}, "no analytic null"),
        ((5, 4), {"robust": True, "null": "analytic"}, "no analytic null"),
        ((5, 4), {"method": "mandel", "method_params": {"axes": 1}}, "no option 'axes'.*axis"),
        ((5, 4), {"method": "mandel", "method_params": {"axis": 2}}, "Unknown factor or axis 2"),
        ((5, 4, 3), {"method": "tucker3", "method_params": {"n_components": (2, 2, 3)}}, "most 2"),
        ((3, 3, 3), {"method": "tucker3", "method_params": {"statistic": "fit"}}, "degenerate"),
        ((5, 4), {"method": lambda z: z.sum()}, "one number per table"),
        ((5, 4), {"order": 0}, "order must be"),
        ((5, 4), {"terms": ["a"]}, "list of tuples"),
        ((5, 4), {"terms": [(0,)], "order": 1}, "not both"),
        ((5, 4), {"n_resamples": 0}, "n_resamples must be"),
        ((5, 4), {"robust": "False"}, "True or False"),
        ((21, 3), {"method": "hidden_additivity"}, "21 rows .* limit of 20"),
        ((60, 40), {"method": "kkm"}, "1,380,600 contrasts .* limit of 500,000"),
        ((60, 50), {"method": "malik"}, "3,000 cells .* limit of 2,500"),
    ],
)
def test_clear_errors(rng, shape, options, message):
    with pytest.raises(ValueError, match=message):
        nonadditivity_test(rng.normal(size=shape), **options)
