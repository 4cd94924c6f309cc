"""The p-value of null draws, and when they may stop."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import special

from skadditive._typing import Array

# Draws this close to the observed score, in proportion, count as ties.
_TIES = 1e-7

_GROWTH = 5
# A score is out of reach at this many times the distance from the draws' median to their top.
_OUT_OF_REACH = 3
_DOUBT = 0.002  # the chance of so few extreme draws, were the p-value as large as alpha


def count_as_extreme(scores: Array, draws: Array) -> Array:
    """Count the draws at least as large as each score. A NaN draw always counts."""
    thresholds = scores * np.where(scores > 0, 1 - _TIES, 1 + _TIES)
    return len(draws) - np.searchsorted(np.sort(draws), thresholds)


def simulated_pvalues(scores: Array, draws: Array) -> Array:
    """Count the observed table among the draws, which makes the test exact."""
    pvalues = (1 + count_as_extreme(scores, draws)) / (1 + len(draws))
    return np.where(np.isnan(scores), np.nan, pvalues)


@dataclass(frozen=True)
class Stopping:
    """When to draw no more, because the decision at `alpha` is clear.

    Stopping at a large p-value cannot raise the chance of a small one.
    Stopping at a small one rejects only what more draws would reject.
    """

    alpha: float  # zero if any p-value may matter, however small
    least: int = 0  # draws that are made in any case, for a finer p-value
    least_if_small: int = 0  # and that a p-value below alpha gets
    enough: int = 10  # draws at least as extreme as the table

    def stages(self, n_resamples: int) -> list[int]:
        """List the totals of draws after which to look."""
        fewest = max(ceil(2 / self.alpha), 20) if self.alpha else 100
        total, totals = max(fewest, self.least + 1), []
        while total < 0.8 * n_resamples:
            totals.append(total - 1)
            is_short = total <= self.least_if_small < total * _GROWTH
            total = self.least_if_small + 1 if is_short else total * _GROWTH
        return [*totals, n_resamples]

    def is_clearly_large(self, pvalue: float, n_draws: int) -> bool:
        count = pvalue * (n_draws + 1) - 1
        is_beyond_doubt = special.bdtrc(round(count) - 1, n_draws, self.alpha) < _DOUBT
        return count + 1 > self.enough and bool(is_beyond_doubt)

    def is_settled(self, pvalue: float, scores: Array, draws: Array) -> bool:
        """Judge a p-value, with the scores and the draws that gave it."""
        n_draws = len(draws)
        if pvalue > self.alpha:
            return self.is_clearly_large(pvalue, n_draws)
        if n_draws < self.least_if_small:
            return False
        if special.bdtr(round(pvalue * (n_draws + 1)) - 1, n_draws, self.alpha) < _DOUBT:
            return True
        middle, top = np.median(draws, axis=0), draws.max(axis=0)
        with np.errstate(invalid="ignore"):
            return bool((scores > top + _OUT_OF_REACH * (top - middle)).any())
