"""Sharing out a learnt interaction among pairs of features."""

from collections.abc import Callable, Hashable, Sequence
from itertools import combinations

import numpy as np

from skadditive._typing import Array, Term

# Each pair costs one prediction for each row, so both are limited.
_MAX_FEATURES = 20
_MAX_ROWS = 5000

Credits = dict[tuple[int, int], float]
PairEvidence = tuple[float, Credits]  # a z-score, NaN if there was nothing to test


def credit_pairs(
    predict: Callable[[Array], Array],
    inputs: Array,
    owners: Array,
    residuals: Array,
    rng: np.random.Generator,
) -> Credits:
    """Measure how well each pair's part of the prediction agrees with held-out residuals.

    Give features j and k the values of another row, singly and together. The mixed difference
    of the four predictions cancels every term without both. Its product with the residuals,
    unlike its own size, averages zero where the learner has only fitted noise.
    """
    rows = rng.permutation(len(inputs))[:_MAX_ROWS]
    inputs, residuals = inputs[rows], residuals[rows]
    donors = np.roll(inputs, 1, axis=0)

    def swapped(*features: int) -> Array:
        return predict(np.where(np.isin(owners, features), donors, inputs))

    whole = predict(inputs)
    single = [swapped(j) for j in range(owners.max() + 1)]
    influence = np.array([np.mean((whole - one) ** 2) for one in single])
    leading = sorted(np.argsort(-influence, kind="stable")[:_MAX_FEATURES].tolist())
    return {
        (j, k): float(np.mean(residuals * (whole - single[j] - single[k] + swapped(j, k))))
        for j, k in combinations(leading, 2)
    }


def share_credits(halves: Sequence[Credits], names: Sequence[Hashable]) -> dict[Term, float]:
    """Add up the halves' credits, and scale the positive ones to sum to one, largest first."""
    pairs = sorted({pair for half in halves for pair in half})
    credits = {pair: max(0.0, sum(half.get(pair, 0.0) for half in halves)) for pair in pairs}
    total = sum(credits.values()) or 1.0
    pairs.sort(key=lambda pair: -credits[pair])
    return {(names[j], names[k]): credits[j, k] / total for j, k in pairs}
