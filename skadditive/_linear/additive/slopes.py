"""Slopes of numeric columns that are fitted beside other terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._typing import Array

# A direction is confounded if the other terms leave less than this of its length.
SEPARABLE = 1e-7


class Slopes(NamedTuple):
    """Least squares for some numbers (count, rows), as weights on any response."""

    estimators: Array  # (count, rows)
    is_confounded: Array  # each number, with the other terms
    # Times the numbers, these rows give the directions that are free of the other terms, each
    # scaled so that its slope has variance one.
    whitening: Array

    def of(self, values: Array) -> Array:
        """Return the slopes (responses, count) of values (responses, rows)."""
        if not len(self.estimators):
            return np.empty((len(values), 0))
        return (values - values.mean(axis=1, keepdims=True, dtype=np.float64)) @ self.estimators.T


def orthonormal(numbers: Array, weights: Array) -> tuple[Array, Array]:
    """Return a centred basis of the rows of `numbers`, and the matrix that makes it of them."""
    varies = np.ptp(numbers, axis=1) > 0
    if not varies.any():
        return numbers[:0], np.empty((0, len(numbers)))
    centred = numbers - np.average(numbers, axis=1, weights=weights, keepdims=True)
    scaling = np.diag(1 / magnitude(centred, axis=1)[:, 0])[varies]
    left, sizes, _ = np.linalg.svd(scaling @ centred * np.sqrt(weights), full_matrices=False)
    kept = sizes > 1e-8 * sizes[0]
    mixing = (left[:, kept] / sizes[kept]).T @ scaling
    return mixing @ centred, mixing


def slopes_beside(
    numbers: Array, residuals_of: Callable[[Array], Array], weights: Array | None = None
) -> Slopes:
    """Prepare the slopes of a joint fit with the terms that `residuals_of` takes off.

    A slope comes from what those terms leave of its column. Where they leave nothing, it comes
    from the column itself, which so takes all the credit.
    """
    weights = np.ones(numbers.shape[1]) if weights is None else weights
    basis, mixing = orthonormal(numbers, weights)
    if not len(basis):
        return Slopes(np.zeros(numbers.shape), np.zeros(len(numbers), dtype=bool), mixing)
    within = residuals_of(basis)
    turn, sizes, _ = np.linalg.svd(within * np.sqrt(weights), full_matrices=False)
    is_tied = sizes < SEPARABLE
    contrasts = turn.T @ within / np.where(is_tied, 1, sizes**2)[:, None]
    contrasts[is_tied] = turn.T[is_tied] @ basis
    mixing = turn.T @ mixing
    shares = np.abs(mixing[is_tied]) * np.ptp(numbers, axis=1)
    is_confounded = (shares > 1e-4 * shares.max(axis=1, keepdims=True)).any(axis=0)
    whitening = mixing[~is_tied] / sizes[~is_tied, None]
    return Slopes(mixing.T @ (contrasts * weights), is_confounded, whitening)
