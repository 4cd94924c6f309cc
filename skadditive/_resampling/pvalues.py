"""The p-value that null draws give."""

import numpy as np

from skadditive._typing import Array

# Draws this close to the observed score, in proportion, count as ties.
_TIES = 1e-7


def count_as_extreme(scores: Array, draws: Array) -> Array:
    """Count the draws at least as large as each score. A NaN draw always counts."""
    thresholds = scores * np.where(scores > 0, 1 - _TIES, 1 + _TIES)
    return len(draws) - np.searchsorted(np.sort(draws), thresholds)


def simulated_pvalues(scores: Array, draws: Array) -> Array:
    """Count the observed table among the draws, which makes the test exact."""
    pvalues = (1 + count_as_extreme(scores, draws)) / (1 + len(draws))
    return np.where(np.isnan(scores), np.nan, pvalues)
