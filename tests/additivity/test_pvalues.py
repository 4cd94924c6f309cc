"""The edges of the code that picks p-values: ties, stopping, bounds and empty F tests."""

from itertools import combinations

import numpy as np
import pytest

from skadditive import nonadditivity_test
from skadditive._linear.inference.estimates import f_test
from skadditive._resampling.pvalues import Stopping, simulated_pvalues


@pytest.mark.parametrize("score", [-3.0, 0.0, 3.0])
def test_draws_that_differ_by_rounding_are_ties(score):
    draws = np.array([score - 1, score * (1 - 1e-12), score * (1 + 1e-12), score + 1])
    assert simulated_pvalues(np.array([score]), draws)[0] == 4 / 5


@pytest.mark.parametrize(("pvalue", "is_settled"), [(0.07, False), (0.3, True)])
def test_drawing_stops_at_a_large_pvalue_but_not_near_alpha(pvalue, is_settled):
    draws = np.linspace(0, 1, 199)
    assert Stopping(0.05).is_settled(pvalue, np.array(1 - pvalue), draws) == is_settled


@pytest.mark.parametrize(("score", "is_settled"), [(1.1, False), (10.0, True)])
def test_drawing_stops_only_far_beyond_the_largest_draw(score, is_settled):
    draws = np.linspace(0, 1, 39)
    assert Stopping(0.05).is_settled(1 / 40, np.array(score), draws) == is_settled


def test_a_larger_fit_that_is_worse_is_no_evidence():
    assert f_test(-5.0, 2, 1.0, 10) == (0, 1)


@pytest.mark.parametrize("arguments", [(5, 0, 1, 10), (5, 2, 0, 10), (5, 2, 1, 0)])
def test_an_f_test_needs_df_on_both_sides_and_an_error(arguments):
    assert np.isnan(f_test(*arguments)).all()


def test_the_bound_of_kksa_counts_each_split_once(rng):
    table = rng.normal(size=(6, 8)) * np.repeat([1, 10], 3)[:, None]
    splits = [rows for size in (2, 3, 4) for rows in combinations(range(6), size) if 0 in rows]
    result = nonadditivity_test(table, method="kksa", null="analytic")
    assert result.pvalue / result.statistic == pytest.approx(len(splits))
