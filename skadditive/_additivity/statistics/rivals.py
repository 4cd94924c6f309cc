"""Interaction against its rivals: unequal variances, and one outlier.

Each explanation of a complete table's residuals Z, with sum of squares S on n degrees of freedom,
is measured by its gain in restricted log-likelihood over equal variances and no interaction:

    a rank-one term, with the share U of S     -n/2 log(1 - U)
    one outlier, in a cell of leverage h       -n/2 log(1 - max z**2 / ((1 - h) S))
    weights w, a product of one per level      the maximum over w of
        -n/2 log(S(w) / S) + sum over axes of n/2q (sum log w - log mean w) - sum (log w)**2 / 4

where S(w) is the weighted fit's sum of squares and q an axis's length less one. The last part is a
prior, without which one level's variance would fall to zero. A missing cell holds a residual of
zero, in the draws too.
"""

from functools import lru_cache
from math import prod

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.statistics.covariates import harter_lum
from skadditive._additivity.statistics.multiplicative import likelihood_ratio
from skadditive._arrays.centring import centre
from skadditive._typing import Array, Shape

_SWEEPS = 12
_RIVALS_WEIGHT, _OUTLIER_HEAD_START = 1.4, 1.2
_IN_ONE_LEVEL = 0.85  # of the term's sum of squares
_CALIBRATING_CELLS, _CALIBRATING_TABLES = 20_000, (3, 400)


TERMS = ("free", "effects")


def nonnested(batch: Batch, *, term: str = "free") -> Array:
    """Return the gain of a term, less that of its better rival; at least minus the residual df.

    A free term competes against 1.4 times the rival. The other is the product of the main effects.
    """
    batch = batch.unprepared
    shape, df = batch.model.design.shape, batch.model.df
    tables = np.moveaxis(batch.tables, 0, -1) / np.sqrt(batch.sum_of_squares)
    if "rival" not in batch.shared:
        # The outlier's gain is lowered, so that under normal noise it is a little above the other.
        outlier = _outlier_gain(tables) - _outlier_handicap(tuple(sorted(shape)))
        batch.shared["rival"] = np.maximum(_variance_gain(tables), outlier)
    if term == "effects":
        fit = harter_lum(batch)
        gain = _gain(fit.explained / batch.sum_of_squares, df) - batch.shared["rival"]
        return np.where(fit.rank > 0, np.maximum(gain, -df), np.nan)
    share = likelihood_ratio(batch)
    statistic = _gain(share, df) - _RIVALS_WEIGHT * batch.shared["rival"]
    # One noisy level is itself a rank-one term. An axis of two levels only mirrors the table.
    if len(axes := [axis for axis, size in enumerate(shape) if size > 2]) == 2:
        for axis in axes:
            others = tuple(a for a in range(len(shape)) if a != axis)
            largest = (tables**2).sum(axis=others).max(axis=0) / (1 - 1 / shape[axis])
            statistic[largest >= _IN_ONE_LEVEL * share] = -df
    return np.maximum(statistic, -df)


def _gain(share: Array, df: int) -> Array:
    return -df / 2 * np.log(np.maximum(1 - share, 1e-12))


def _outlier_gain(tables: Array) -> Array:
    """Take tables (*shape, batch) whose sum of squares is one, as does `_variance_gain`."""
    shape = tables.shape[:-1]
    df, peaks = prod(size - 1 for size in shape), np.abs(tables).max(axis=tuple(range(len(shape))))
    return _gain(peaks**2 * prod(shape) / df, df)


def _variance_gain(tables: Array) -> Array:
    """Climb by Newton's steps on the log weights of one axis after another."""
    *shape, count = tables.shape
    df, axes, last = prod(size - 1 for size in shape), range(len(shape)), len(shape)
    logs, weights = (
        [np.zeros((size, count)) for size in shape],
        [np.ones((n, count)) for n in shape],
    )
    residuals, every = np.array(tables, order="C"), [*axes, last]

    def level_squares(axis: int) -> Array:
        """Return the weighted sums of squares (levels, batch)."""
        sums, kept = residuals**2, every
        for other in (a for a in axes if a != axis):
            before, kept = kept, [a for a in kept if a != other]
            sums = np.einsum(sums, before, weights[other], [other, last], kept)
        return sums * weights[axis]

    for axis in [a for a in sorted(axes, key=shape.__getitem__) if shape[a] > 2] * _SWEEPS:
        squares, old = level_squares(axis), weights[axis]
        observed = df / 2 * squares / squares.sum(axis=0)
        expected = df / 2 * (1 - old / old.sum(axis=0)) / (shape[axis] - 1)
        step = (expected - observed - logs[axis] / 2) / ((expected + observed) / 2 + 0.5)
        logs[axis] = centre(logs[axis] + step.clip(-1, 1), [0])
        weights[axis] = new = np.exp(logs[axis])
        # Under such weights the axes are centred one by one, so only this one needs it again.
        rest = [a for a in every if a != axis]
        means = np.einsum(residuals, every, new / new.sum(axis=0), [axis, last], rest)
        residuals -= np.expand_dims(means, axis)
    gain = -df / 2 * np.log(level_squares(0).sum(axis=0))
    for log, weight in zip(logs, weights, strict=True):  # the logs sum to zero
        gain -= df / 2 / (len(log) - 1) * np.log(weight.mean(axis=0)) + (log**2).sum(axis=0) / 4
    return gain


@lru_cache
def _outlier_handicap(shape: Shape) -> float:
    """Compare the rivals' median gains under normal noise, the same on every call."""
    count = int(np.clip(_CALIBRATING_CELLS // prod(shape), *_CALIBRATING_TABLES))
    axes = tuple(range(len(shape)))
    tables = centre(np.random.default_rng(0).standard_normal((*shape, count)), axes)
    tables /= np.sqrt((tables**2).sum(axis=axes))
    outlier, variances = np.median([_outlier_gain(tables), _variance_gain(tables)], axis=1)
    return float(outlier - _OUTLIER_HEAD_START * variances)
