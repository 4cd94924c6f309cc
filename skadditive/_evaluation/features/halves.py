"""Learning a direction on one half of the rows, and testing it on the other.

The additive model is projected out of that half's y, which leaves e, and out of the learner's
prediction, which leaves g. If y is additive, the sum of e g has mean zero.
"""

from typing import Any

import numpy as np
from sklearn.base import clone

from skadditive._arrays.families import Family
from skadditive._evaluation.features.additive import (
    NEGLIGIBLE,
    add_steps,
    find_steps,
    fit_additive,
    orthonormal,
    pearson_residuals,
    project_out,
    steps_in_response,
    undo_leverage,
)
from skadditive._evaluation.features.inputs import Encoding, Sample
from skadditive._evaluation.features.pairs import PairEvidence, credit_pairs
from skadditive._typing import Array


def learn_and_test(
    train: Sample, test: Sample, estimator: Any, family: Family, rng: np.random.Generator
) -> PairEvidence:
    """Return the z-score on one half of what is learnt on the other, and the pairs' credits."""
    residuals, basis = _learn_additive(train, test.features, family)
    # Single precision hides the rounding of BLAS threads, which trees would magnify.
    target = (residuals / (residuals.std() or 1.0)).astype(np.float32).astype(float)
    learner = _seeded_clone(estimator, rng).fit(train.features.inputs.copy(), target)

    def predict(inputs: Array) -> Array:
        # The learner may work in place, and the other half still needs these rows.
        predictions = np.asarray(learner.predict(inputs.copy()), dtype=float).ravel()
        if not np.isfinite(predictions).all():
            raise ValueError("estimator predicted NaN or infinity. Change it or its settings.")
        return predictions

    inputs, owners, _, ordered, max_steps = test.features
    direction = predict(inputs)
    # An additive effect misleads only if it is left in both y and the direction.
    steps = find_steps(
        ordered, basis, direction, np.ones(len(basis)), min_gain=4.0, max_steps=max_steps
    )
    basis = add_steps(basis, ordered, steps)

    pearson, deviation = pearson_residuals(basis, test.y, family)
    span = orthonormal(basis, deviation)
    e, g = project_out(span, pearson), project_out(span, deviation * direction)
    if min(e.std(), g.std()) < NEGLIGIBLE:
        return np.nan, {}
    credits = credit_pairs(predict, inputs, owners, deviation * e, rng)
    return _z_score(e, g, span, test.groups), credits


def _learn_additive(train: Sample, other: Encoding, family: Family) -> tuple[Array, Array]:
    """Return the additive model's residuals, and its basis on the other half's rows."""
    steps = steps_in_response(train, family)
    basis = add_steps(train.features.basis, train.features.ordered, steps)
    coef = fit_additive(basis, train.y, family)
    carried = add_steps(other.basis, other.ordered, steps)
    # The fit as one more column lets the other half undo the ridge's shrinkage cheaply.
    return train.y - family.mean(basis @ coef), np.column_stack([carried, carried @ coef])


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
    codes = np.unique(groups, return_inverse=True)[1]
    error = np.linalg.norm(np.bincount(codes, undo_leverage(e, span, groups) * g))
    return float(e @ g / error) if error else np.nan
