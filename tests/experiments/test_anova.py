"""Analysis of variance, contrasts, Box-Cox and the choice of the number of terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import crossed
from helpers import additive, centre, printed, rank_one, records, warns_of, with_gaps
from numpy.testing import assert_allclose
from scipy import stats
from tensorly import tucker_to_tensor

from skadditive import (
    DesignWarning,
    Experiment,
    Tucker3Decomposer,
    UntestableWarning,
    adjusted_means,
    anova,
    box_cox,
    critical_value,
    datasets,
    partition_contrast,
    select_components,
    select_tucker_ranks,
)

PLAIN = {"robust": False, "equal_var": True}


def test_gold_anova(gold):  # Marasinghe and Boik (1993), table 3
    result = anova(gold)
    expected = [21.7576, 59.7615, 22.0338, 26.3441, 20.8814, 20.9773, 55.8258]
    assert list(result.sum_of_squares.values()) == pytest.approx(expected, abs=5e-5)
    assert list(result.df.values()) == [4, 2, 7, 8, 28, 14, 56]


def test_gold_error_variance(gold):
    result = anova(gold, n_components=1, n_resamples=10)
    assert (result.error_variance, result.df_error) == (printed("0.620097"), 45)
    assert result.sum_of_squares["multiplicative"] == printed("27.9214")
    assert result.df["multiplicative"] == 11 and "multiplicative" not in result.pvalue
    ratio = 20.8814 / 28 / 0.620097
    assert result.pvalue[0, 2] == pytest.approx(stats.f.sf(ratio, 28, 45), rel=1e-4)


def test_null_degrees_of_freedom():  # See (1993), table 10, on projected noise
    table = datasets.load_see_interaction().table
    assert anova(table, n_components=1).null_df["multiplicative"] == pytest.approx(18.95, abs=0.15)
    result = anova(table, n_components=2)
    found = [result.null_df[source] for source in ("core 1,1,1", "largest core", "multiplicative")]
    assert found == pytest.approx([12.8, 14.7, 33.3], abs=0.15)
    assert result.sum_of_squares["core 1,1,1"] == printed("2893.067")
    assert result.df["multiplicative"] == 2 * (3 + 2 + 1) + 8


def test_anova_takes_the_same_optimum_as_the_decomposer(rng):
    for table in rng.normal(size=(12, 5, 5, 5)):
        explained = anova(table, n_components=2, n_resamples=1).sum_of_squares["multiplicative"]
        assert explained == pytest.approx(
            (Tucker3Decomposer().fit(centre(table)).core_ ** 2).sum(), 1e-5
        )


def test_two_way_terms(sorghum, rng):
    frame = anova(sorghum, n_components=2).to_frame().loc[["axis 1", "axis 2", "residual"]]
    assert_allclose(frame["sum_of_squares"], np.linalg.svd(centre(sorghum))[1][:3] ** 2)
    assert list(frame["df"]) == [6, 4, 2]
    noise = np.linalg.svd(centre(rng.normal(size=(20_000, 5, 4)), (1, 2)))[1][:, :3] ** 2
    assert_allclose(frame["null_df"], noise.mean(axis=0), atol=0.1)


@pytest.mark.parametrize("order, formula", [(1, "a + b + c"), (2, "(a + b + c) ** 2")])
def test_missing_cells_give_type_two_sums(gold, rng, order, formula):
    X, y = records(with_gaps(rng, gold, 0.05))
    frame = pd.DataFrame(X, columns=list("abc")).astype(str)
    formula = "".join(f"C({x}, Sum)" if x in "abc" else x for x in formula)
    expected = sm.stats.anova_lm(smf.ols(f"y ~ {formula}", frame.assign(y=y)).fit(), typ=2)
    found = anova(frame, y, order=order, ss_type=2, equal_var=True).to_frame()
    assert_allclose(found[["sum_of_squares", "df", "F", "pvalue"]], expected, rtol=1e-7)


@pytest.mark.parametrize("shape", [(12, 8), (6, 5, 4)])
def test_the_error_variance_is_right_with_missing_cells(rng, shape):
    tables = (40 * rank_one(rng, shape) + rng.normal(size=shape) for _ in range(60))
    variances = [anova(with_gaps(rng, t, 0.08), n_components=1).error_variance for t in tables]
    assert np.mean(variances) == pytest.approx(1, abs=0.08)


def test_a_nested_factor_leaves_its_parent_the_credit(rng):
    table = rng.normal(size=(3, 3, 4)) + 10 * np.arange(3)[:, None, None]
    X, y = records(table)
    X[:, 1] += 3 * X[:, 0]
    nested, crossed = anova(X, y), anova(table).sum_of_squares
    assert (nested.df[0,], nested.df[1,]) == (2, 6)
    assert nested.sum_of_squares[0,] == pytest.approx(crossed[0,])
    assert nested.sum_of_squares[1,] == pytest.approx(crossed[1,] + crossed[0, 1])


def test_anova_without_room(sorghum, rng):
    for count in 3, 4:
        with pytest.raises(ValueError, match="more than the table holds"):
            anova(sorghum, n_components=count)
    with pytest.warns(UntestableWarning, match="factorial_effects"):
        assert np.isnan(anova(rng.normal(size=(2, 2, 2)), order=3).error_variance)
    with warns_of("exact fit", UntestableWarning):
        assert np.isnan(anova(additive(rng, (5, 4))).pvalue[0,])


def test_gold_contrast(gold):  # their table 5
    result = partition_contrast(gold, factor=1, contrast=[0.5, 0.5, -1])
    expected = [59.760, 25.725, 18.203, 43.124, 12.701]
    assert list(result.sum_of_squares.values()) == pytest.approx(expected, abs=5e-4)
    assert list(result.df.values()) == [1, 4, 7, 28, 28]
    assert result.pvalue["contrast", 0, 2] == printed("0.0009")
    X, y = datasets.load_gold_fillings(return_X_y=True, as_frame=True)
    named = partition_contrast(X, y, factor="method", contrast={3: 2, 1: -1, 2: -1})
    assert named.statistic["contrast", "gold"] == pytest.approx(result.statistic["contrast", 2])


@pytest.mark.parametrize(
    "contrast, message",
    [
        ([1, 1, -1], "sums to 1"),
        ([1, -1], "needs 3 weights"),
        ([0, 0, 0], "not all zero"),
        ({7: 1}, "names 7"),
    ],
)
def test_bad_contrasts(gold, contrast, message):
    with pytest.raises(ValueError, match=message):
        partition_contrast(gold, factor=1, contrast=contrast)


def test_gold_box_cox(gold):
    result = box_cox(gold)
    assert result.power == printed("2.087")
    low, high = result.confidence_interval

    def naive(power):
        residuals = centre(stats.boxcox(gold.ravel(), power).reshape(gold.shape))
        return -60 * np.log((residuals**2).sum()) + (power - 1) * np.log(gold).sum()

    top = naive(result.power)
    assert_allclose(result.log_likelihood, [naive(p) - top for p in result.powers], atol=1e-5)
    # The published interval is the chi-square's: its outermost points on a grid of 0.001.
    inside = [top - naive(p) < stats.chi2.isf(0.05, 1) / 2 for p in (1.552, 1.553, 2.654, 2.655)]
    assert inside == [False, True, True, False]
    # At our ends, the F test of the power on the 55 df that it leaves is just significant.
    ratios = 55 * np.expm1((top - np.array([naive(low), naive(high)])) / 60)
    assert_allclose(stats.f.sf(ratios, 1, 55), 0.05)


@pytest.mark.filterwarnings("ignore:.*end of the search")
def test_the_interval_of_box_cox_covers_in_a_small_table(rng):
    tables = [additive(rng, (5, 4), size=0.7) + 0.1 * rng.normal(size=(5, 4)) for _ in range(150)]
    low, high = np.transpose([box_cox(np.exp(table)).confidence_interval for table in tables])
    assert 0.9 < np.mean((low < 0) & (high > 0)) < 0.99


def test_box_cox_limits(sorghum, rng):
    assert box_cox(np.exp(additive(rng, (6, 5)))).power == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match="positive response, but 1 value"):
        box_cox(sorghum - sorghum.min())
    with warns_of("power at end", DesignWarning):
        assert box_cox(sorghum + 1e4).confidence_interval[0] == -np.inf


def test_each_two_way_step_is_the_likelihood_ratio_of_a_smaller_table(rng):
    shape = (20, 9)
    left, right = (np.linalg.qr(centre(rng.normal(size=(n, 8)), [0]))[0] for n in shape)
    squares = np.array([400.0, 0, 10, 9, 8, 7, 6, 5])
    edge = critical_value((19, 8), alpha=0.03)
    squares[1] = edge / (1 - edge) * squares[2:].sum()
    result = select_components(left * np.sqrt(squares) @ right.T, random_state=0, **PLAIN)
    assert (result.n_components, len(result.pvalues)) == (2, 7)
    assert result.pvalues[1] == pytest.approx(0.03)
    assert_allclose(result.shares, squares[:7] / squares.sum())


@pytest.mark.parametrize("share", [0, 0.08])
@pytest.mark.parametrize("shape", [(10, 8), (7, 6, 5)])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_strong_terms_are_counted(rng, shape, count, share):
    found = []
    for _ in range(10):
        table = additive(rng, shape) + sum(size * rank_one(rng, shape) for size in (60, 30)[:count])
        table = with_gaps(rng, table + rng.normal(size=shape), share)
        result = select_components(
            table, alpha=0.01, max_components=3, n_resamples=99, random_state=rng, **PLAIN
        )
        assert len(result.pvalues) == 3
        found.append(result.n_components)
    assert found.count(count) >= 9


def test_select_components_without_room(sorghum, rng):
    with pytest.raises(ValueError, match="at most 2 can be tested"):
        select_components(sorghum, max_components=3)
    with warns_of("no term testable", UntestableWarning):
        assert select_components(additive(rng, (5, 4))).n_components == 0
    assert select_components(rank_one(rng, (5, 4, 4))).n_components == 1


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("ranks", [(1, 1, 1), (2, 2, 1), (3, 2, 2), (3, 3, 3)])
def test_tucker_ranks_are_found(rng, ranks, noise):
    factors = [
        np.linalg.qr(rng.normal(size=(n, r)))[0] for n, r in zip((9, 8, 7), ranks, strict=True)
    ]
    table = tucker_to_tensor((2 * rng.normal(size=ranks), factors)) + noise * rng.normal(
        size=(9, 8, 7)
    )
    result = select_tucker_ranks(table, 3)
    assert result.n_components == ranks
    assert (3, 1, 2) not in result.candidates and len(result.to_frame()) == len(result.fits)


def test_effects_beside_terms_are_judged_by_what_those_leave(rng):
    table = rng.poisson(60, (5, 4, 3)).astype(float)
    table[0, 0, 0] = np.nan
    result = anova(table, n_components=1)
    for source, ratio in result.statistic.items():
        mean_square = result.sum_of_squares[source] / result.df[source]
        assert ratio == pytest.approx(mean_square / result.error_variance)
        assert result.df_denominator[source] == result.df_error


ROWS, COLUMNS = np.linspace(-1, 1, 5), np.array([1, -1, 0, 1, -1])


def test_the_remainder_has_the_errors_of_the_experiment(rng):
    plots = crossed(g=5, e=5, r=9).query("r < 3 or e > 1")
    pvalues = []
    for _ in range(12):
        noise = rng.normal(size=len(plots)) * np.where(plots.e < 2, 4, 1)
        trial = plots.assign(y=12 * ROWS[plots.g] * COLUMNS[plots.e] + noise)
        pvalues += [anova(Experiment(trial, "y", ["g", "e"]), n_components=1).pvalue["remainder"]]
    assert np.median(pvalues) > 0.2  # against the pooled variance, it is below 0.01


def test_a_term_in_counts_is_no_main_effect():
    means = 1000 * np.exp(np.outer(ROWS, COLUMNS))
    counts = np.rint(means + np.sqrt(means) * centre(np.random.default_rng(0).normal(size=(5, 5))))
    result = anova(counts, n_components=1, family="poisson")
    assert min(result.pvalue.values()) > 0.2


def test_terms_own_up_to_the_slopes_that_they_cannot_keep(rng):
    plots = crossed(g=5, e=5, r=3).assign(x=rng.normal(size=75))
    plots["y"] = ROWS[plots.g] * (4 * COLUMNS[plots.e] + 3 * plots.x) + rng.normal(size=75)
    trial = Experiment(plots, "y", ["g", "e"], covariates=["x"])
    assert not anova(trial).caveats and "slope" in anova(trial, n_components=1).caveats[0]


@pytest.mark.parametrize("roles", [{"weights": "w"}, {"random": ["e"]}, {"covariates": ["x"]}])
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_a_contrast_without_replicates_keeps_the_declared_roles(rng, roles):
    plots = crossed(g=5, e=8).assign(w=lambda d: 1 + 8.0 * (d.g > 1), x=rng.normal(size=40))
    trial = Experiment(plots.assign(y=rng.normal(size=40) / plots.w**0.5), "y", ["g", "e"], **roles)
    found = partition_contrast(trial, factor="g", contrast={0: 1, 1: -1}).pvalue
    planned = adjusted_means(trial, factor="g").contrast({0: 1, 1: -1})
    assert found["contrast",] == pytest.approx(planned.pvalue)
    plots = trial.data.assign(c=np.array([1, -1, 0, 0, 0])[plots.g])
    formula = "y ~ C(g) + C(e)" + " + x" * ("covariates" in roles)
    weights = plots.w if "weights" in roles else 1
    small, large = (
        smf.wls(formula + more, plots, weights=weights).fit() for more in ("", "+ c:C(e)")
    )
    assert found["contrast", "e"] == pytest.approx(large.compare_f_test(small)[1])


@pytest.mark.parametrize("shape", [(5, 4), (3, 3, 3), (4, 4, 4)])
def test_small_tables_do_not_get_the_ranks_that_fit_anything(rng, shape):
    table = centre(100 * rank_one(rng, shape) + rng.normal(size=shape))
    assert select_tucker_ranks(table).n_components == (1,) * len(shape)
