"""The additive model of the feature test: splines and steps, on the scale of a link."""

import numpy as np
from scipy import linalg

from skadditive._arrays.families import Family
from skadditive._evaluation.features.inputs import Sample
from skadditive._typing import Array
from skadditive._warnings import warn_unconverged

Threshold = tuple[int, float]  # a feature's position, and the value above which it is one

# Residuals and directions start at about unit size, so this much is only rounding.
NEGLIGIBLE = 1e-7
_MAX_ITERATIONS = 100
_MIN_VARIANCE = 1e-10
# On the scale of a link, a level with a single outcome would have an infinite effect.
_RIDGE, _LINK_RIDGE = 1e-6, 1.0


def fit_additive(basis: Array, y: Array, family: Family) -> Array:
    """Return the coefficients that minimise the penalised deviance, by Newton's method."""
    ridge = np.full(basis.shape[1], _LINK_RIDGE if family.bounds else _RIDGE)
    ridge[0] = _RIDGE  # the constant

    def loss(coef: Array) -> float:
        return float(family.deviances(y, family.mean(basis @ coef)).sum() + ridge @ coef**2)

    coef = np.zeros(basis.shape[1])
    for _ in range(_MAX_ITERATIONS):
        mean = family.mean(basis @ coef)
        weighted = basis * np.sqrt(family.variance(mean))[:, None]
        gradient = basis.T @ (y - mean) - ridge * coef
        change = np.linalg.solve(weighted.T @ weighted + np.diag(ridge), gradient)
        if gradient @ change < 1e-8 * (len(y) + np.abs(y).sum()):
            return coef + change
        current = loss(coef)
        while loss(coef + change) > current:
            change /= 2
        coef = coef + change
    warn_unconverged("The additive model", "Look for outliers in X and y.")
    return coef


def pearson_residuals(basis: Array, y: Array, family: Family) -> tuple[Array, Array]:
    """Fit y. Return the residuals over their standard deviations, and those deviations."""
    mean = family.mean(basis @ fit_additive(basis, y, family))
    deviation = np.sqrt(np.maximum(family.variance(mean), _MIN_VARIANCE))
    return (y - mean) / deviation, deviation


def orthonormal(basis: Array, scale: Array) -> Array:
    """Scale the rows, and return orthonormal columns with that span; the given are redundant."""
    return linalg.orth(scale[:, None] * basis, rcond=1e-10)


def project_out(span: Array, values: Array) -> Array:
    """Return what orthonormal columns leave of the values."""
    return values - span @ (span.T @ values)


def undo_leverage(e: Array, span: Array, groups: Array) -> Array:
    """Restore each group's residuals, which the projection has shrunk by the root of I - H."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    restored = e * _inflation(np.sum(span**2, axis=1))
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
    for rows in (rows for rows in members if len(rows) > 1):
        axes, roots, _ = np.linalg.svd(span[rows], full_matrices=False)
        restored[rows] = e[rows] + axes @ ((_inflation(roots**2) - 1) * (axes.T @ e[rows]))
    return restored


def _inflation(leverages: Array) -> Array:
    # At a leverage of one the residual is zero, and stays so.
    return 1 / np.sqrt(np.maximum(1 - leverages, 1e-8))


def find_steps(
    ordered: Array, basis: Array, target: Array, scale: Array, *, min_gain: float, max_steps: Array
) -> list[Threshold]:
    """Boost stumps on what the basis leaves of the target, refitting all after each one.

    Basis and stumps are multiplied by `scale`. Each round takes the stump that lowers the
    sum of squares most, while that is by more than `min_gain` mean squares. Every threshold
    is tried: with binned ones, part of a sharp step stays behind for the learner to find.
    A feature's `max_steps` counts its own steps and those of features allowed no more.
    """
    if not ordered.size:
        return []
    order = np.argsort(-ordered.T, axis=1, kind="stable")
    descending = np.take_along_axis(ordered.T, order, axis=1)
    is_threshold = descending[:, :-1] > descending[:, 1:]

    def with_stumps(vector: Array) -> Array:
        """Return the vector's inner product with every stump."""
        return np.cumsum((scale * vector)[order], axis=1)[:, :-1]

    span = orthonormal(basis, scale)
    residuals = project_out(span, target)
    lengths = with_stumps(scale)
    unexplained = lengths - sum(with_stumps(column) ** 2 for column in span.T)
    steps: list[Threshold] = []
    left = max_steps.copy()
    for _ in range(max_steps.max()):
        is_new = is_threshold & (unexplained > 1e-8 * lengths) & (left[:, None] > 0)
        gains = with_stumps(residuals) ** 2 / np.where(is_new, unexplained, np.inf)
        # In single precision, ties break alike for any number of BLAS threads.
        feature, rank = np.unravel_index(np.argmax(gains.astype(np.float32)), gains.shape)
        if gains[feature, rank] <= max(min_gain * np.mean(residuals**2), 1e-18):
            break
        left[max_steps >= max_steps[feature]] -= 1
        above, below = descending[feature, rank : rank + 2]
        steps.append((int(feature), float(below + (above - below) / 2)))
        column = project_out(span, scale * (ordered[:, feature] > below))
        column /= np.linalg.norm(column)
        span = np.column_stack([span, column])
        residuals = residuals - column * (column @ residuals)
        unexplained -= with_stumps(column) ** 2
    return steps


def steps_in_response(sample: Sample, family: Family) -> list[Threshold]:
    """Find the steps in y that the splines miss."""
    _, _, basis, ordered, max_steps = sample.features
    pearson, deviation = pearson_residuals(basis, sample.y, family)
    chance = 2 * np.log(len(basis))  # about the most that a step gains on noise
    return find_steps(ordered, basis, pearson, deviation, min_gain=chance, max_steps=max_steps)


def add_steps(basis: Array, ordered: Array, steps: list[Threshold]) -> Array:
    """Append one column for each step."""
    return np.column_stack([basis, *(ordered[:, j] > threshold for j, threshold in steps)])
