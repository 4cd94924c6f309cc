"""Learning an interaction on half of the rows, testing it, and sharing it among pairs.

The additive model is projected out of that half's y, which leaves e, and out of the learner's
prediction, which leaves g. If y is additive, the sum of e g has mean zero.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.base import clone

from skadditive._arrays.families import Family
from skadditive._evaluation.features.additive import (
    NEGLIGIBLE,
    Sample,
    find_steps,
    fit_additive,
    orthonormal,
    pearson_residuals,
    project_out,
    steps_in_response,
    undo_leverage,
)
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


def learn_and_test(
    train: Sample, test: Sample, estimator: Any, family: Family, rng: np.random.Generator
) -> PairEvidence:
    """Return the z-score on one half of what is learnt on the other, and the pairs' credits."""
    residuals, test = _learn_additive(train, test, family)
    # Single precision hides the rounding of BLAS threads, which trees would magnify.
    target = (residuals / (residuals.std() or 1.0)).astype(np.float32).astype(float)
    learner = _seeded_clone(estimator, rng).fit(train.inputs.copy(), target)

    def predict(inputs: Array) -> Array:
        # The learner may work in place, and the other half still needs these rows.
        predictions = np.asarray(learner.predict(inputs.copy()), dtype=float).ravel()
        if not np.isfinite(predictions).all():
            raise ValueError("estimator predicted NaN or infinity. Change it or its settings.")
        return predictions

    direction = predict(test.inputs)
    # An additive effect misleads only if it is left in both y and the direction.
    steps = find_steps(test, direction, np.ones(len(direction)), min_gain=4.0)
    basis = test.with_steps(steps).basis

    pearson, deviation = pearson_residuals(basis, test.y, family)
    span = orthonormal(basis, deviation)
    e, g = project_out(span, pearson), project_out(span, deviation * direction)
    if min(e.std(), g.std()) < NEGLIGIBLE:
        return np.nan, {}
    credits = credit_pairs(predict, test.inputs, test.owners, deviation * e, rng)
    return _z_score(e, g, span, test.groups), credits


def _learn_additive(train: Sample, test: Sample, family: Family) -> tuple[Array, Sample]:
    """Return the additive model's residuals, and the other half with that model's basis."""
    steps = steps_in_response(train, family)
    basis, carried = train.with_steps(steps).basis, test.with_steps(steps).basis
    coef = fit_additive(basis, train.y, family)
    # The fit as one more column lets the other half undo the ridge's shrinkage cheaply.
    test = test._replace(basis=np.column_stack([carried, carried @ coef]))
    return train.y - family.mean(basis @ coef), test


def _seeded_clone(estimator: Any, rng: np.random.Generator) -> Any:
    learner = clone(estimator)
    seeds = {
        name: int(rng.integers(2**31))
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    }
    return learner.set_params(**seeds)


def _z_score(e: Array, g: Array, span: Array, groups: Array) -> float:
    """Divide the sum of e g by its standard error, from the spread between groups."""
    error = np.linalg.norm(np.bincount(groups, undo_leverage(e, span, groups) * g))
    return float(e @ g / error) if error else np.nan
