"""Columns that are not bell-shaped, whose confounds are removed from their normal scores.

Subtracting a level's mean moves a column's repeated values, or its edge, to a place that only this
level has, and a tree reads it. So such a column takes four steps:

1. Each value gets the normal score of its place among the training values. A tie takes a place
   within its run, which a hash of its row picks.
2. The confounds are removed from the scores.
3. Each residual gets the training value that has its rank among the training residuals. Every
   level then has the same values, in the same shares.
4. The column is centred, and scaled to the size of its plain residuals.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.centring import magnitude
from skadditive._arrays.gaps import blocks_of
from skadditive._arrays.least_squares import ratio
from skadditive._confounds import bases
from skadditive._confounds.fit import Columns, ConfoundFit, noise_of, subtract_fit
from skadditive._confounds.model import Confounds
from skadditive._typing import Array

_MOST_QUANTILES = 1000
_RANGE_IN_SCORES = 4  # the training range, where a value lies beyond it
# A heap is a value that has this many rows and this share of them; in few rows, a quarter of them.
_HEAP_ROWS, _HEAP_SHARE = 20, 0.01
_FEWEST_ROWS, _MOST_ROWS, _PARTS = 24, 5000, 40
_SHARP_SKEWNESS, _BEYOND_CHANCE = 1.25, 6  # the second in standard errors
_CLEAR_LEAN = 2.0  # standard errors
_CLEARLY_MORE = 12.0  # a difference of two chi-squares


class Ranks(NamedTuple):
    """The first axis of every array runs over the columns that go by ranks."""

    columns: Array  # their positions among the residualised ones
    values: Array  # evenly spaced quantiles of the training values
    residuals: Array  # the same, of the residuals of their scores
    scale: Array  # from the values to the size of the plain residuals

    def scores(self, values: Array, covariates: Array, codes: Array) -> Array:
        """Return a copy of all the columns (columns, rows), with scores in place of these."""
        keys = _row_keys(values, covariates, codes)
        scored = values.astype(np.float64)
        for j, quantiles in zip(self.columns, self.values, strict=True):
            scored[j] = _normal_scores(scored[j], quantiles, _uniforms(keys, j))
        return scored

    def as_values(self, residuals: Array, measured: Array, keep_mean: bool) -> Array:
        """Turn the residuals of these columns' scores back into values; both are (columns, rows).

        A `measured` value beyond the training ones goes on straight, as its score did.
        """
        found = np.empty(residuals.shape)
        for row, (rest, known) in enumerate(zip(residuals, self.residuals, strict=True)):
            values = self.values[row]
            found[row] = values[np.searchsorted((known[1:] + known[:-1]) / 2, rest)]
            is_beyond = (measured[row] < values[0]) | (measured[row] > values[-1])
            excess = (rest - rest.clip(known[0], known[-1])) * np.ptp(values) / _RANGE_IN_SCORES
            found[row] += np.where(is_beyond, excess, 0)
        found[np.isnan(residuals)] = np.nan
        if keep_mean:
            return found
        return (found - self.values.mean(axis=1, keepdims=True)) * self.scale[:, None]


def learn_ranks(
    is_ranked: Array, values: Array, fit: ConfoundFit, confounds: Confounds
) -> Ranks | None:
    """Keep the quantiles of the flagged columns, whose residuals under `fit` set their size."""
    if not len(columns := np.flatnonzero(is_ranked)):
        return None
    values = values[columns]
    plain = subtract_fit(values, fit.of_columns(columns), confounds)
    quantiles = quantiles_of(values)
    unit = magnitude(quantiles, axis=1)
    scale = ratio(np.nanstd(plain / unit, axis=1), np.std(quantiles / unit, axis=1))
    return Ranks(columns, quantiles, np.empty((len(columns), 0)), scale)


def quantiles_of(values: Array) -> Array:
    """Pick evenly spaced order statistics of each column (columns, rows), without its gaps."""
    ordered, count = np.sort(values).astype(float), min(values.shape[1], _MOST_QUANTILES)
    present = (~np.isnan(ordered)).sum(axis=1, keepdims=True)
    places = ((np.arange(count) + 0.5) / count * present).astype(np.intp)
    places[:, :1], places[:, -1:] = 0, np.maximum(present - 1, 0)
    return np.take_along_axis(ordered, places, axis=1)


def _normal_scores(values: Array, quantiles: Array, uniforms: Array) -> Array:
    count, inside = len(quantiles), values.clip(quantiles[0], quantiles[-1])
    first, past = (np.searchsorted(quantiles, inside, side) for side in ("left", "right"))
    # A value between two quantiles lies between their places.
    below, above = quantiles[np.maximum(first - 1, 0)], quantiles[np.minimum(first, count - 1)]
    between = first - 0.5 + ratio(inside - below, above - below)
    places = np.where(past > first, first + uniforms * (past - first), between)
    scores = special.ndtri(places.clip(0.25, count - 0.25) / count)
    # Beyond the training values the scores go on straight, so that a new site keeps its order.
    return scores + (values - inside) / (np.ptp(quantiles) / _RANGE_IN_SCORES or np.inf)


def _row_keys(values: Array, covariates: Array, codes: Array) -> Array:
    """Hash each row with its number among its copies. So only copies depend on their batch."""
    keys = np.zeros(values.shape[1], dtype=np.uint64)
    for part in values, covariates, codes:
        for block in blocks_of(part):
            # In single precision, so that neither the type nor the last digits count.
            with np.errstate(over="ignore"):
                single = np.nan_to_num(part[block].astype(np.float32), nan=np.pi)
            bits = (single + np.float32(0)).view(np.uint32).astype(np.uint64)  # -0.0 becomes 0.0
            places = _mixed(np.arange(len(part), dtype=np.uint64)[block, None] + np.uint64(1))
            keys += _mixed(bits ^ places).sum(axis=0, dtype=np.uint64)
        keys = _mixed(keys)
    order = np.argsort(keys, kind="stable")
    copies = np.empty(len(keys), dtype=np.uint64)
    copies[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return keys + _mixed(copies)


def _uniforms(keys: Array, column: int) -> Array:
    return (_mixed(keys + _mixed(np.array([column + 1], np.uint64))) >> np.uint64(11)) / 2.0**53


def _mixed(bits: Array) -> Array:
    """Scramble 64 bits by the shifts and the odd multipliers of SplitMix64."""
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def need_ranks(values: Array, fit: ConfoundFit, confounds: Confounds, skewness: Array) -> Array:
    """Flag the columns (columns, rows) that have heaps, or a sharp skew that scores would mend."""
    found = _has_heaps(values)
    if len(skewed := np.flatnonzero(_is_sharply_skewed(values, skewness) & ~found)):
        found[skewed] = _suits_ranks(values[skewed], fit.of_columns(skewed), confounds)
    return found


def _has_heaps(values: Array) -> Array:
    """Flag the columns (columns, rows) in which one value is common."""
    found, n_rows = np.zeros(len(values), dtype=bool), values.shape[1]
    if n_rows < _FEWEST_ROWS:
        return found
    count = min(n_rows, _MOST_ROWS)
    # At random, since rows in order may repeat with the levels.
    rows = np.random.default_rng(0).choice(n_rows, count, replace=False) if count < n_rows else ...
    run = int(max(min(_HEAP_ROWS, count // 4), _HEAP_SHARE * count))
    for block in blocks_of(values, _PARTS):
        # Single precision sorts twice as fast, and clears most columns.
        with np.errstate(over="ignore"):
            suspects = np.flatnonzero(_has_run(values[block][:, rows], run, np.float32))
        found[block][suspects] = _has_run(values[block][suspects][:, rows], run, np.float64)
    return found


def _has_run(values: Array, run: int, dtype: type) -> Array:
    ordered: Array = np.array(values, dtype, order="C")
    ordered.sort()
    return np.asarray((ordered[:, run - 1 :] == ordered[:, : 1 - run]).any(axis=1))


def _is_sharply_skewed(values: Array, skewness: Array) -> Array:
    """Flag the columns whose noise has a sharp `skewness`, if their bulk leans that way too.

    A few outliers give a column skewness, but leave half of its values on each side of the mean.
    """
    n_rows = values.shape[1]
    found = np.abs(skewness) > max(_SHARP_SKEWNESS, _BEYOND_CHANCE * np.sqrt(6 / n_rows))
    means = np.nanmean(values[found], axis=1, keepdims=True, dtype=np.float64)
    surplus = np.nansum(np.sign(means - values[found]), axis=1) * np.sign(skewness[found])
    found[found] = surplus > _CLEAR_LEAN * np.sqrt(n_rows)
    return np.asarray(found)


def _suits_ranks(values: Array, fit: ConfoundFit, confounds: Confounds) -> Array:
    """Flag skewed columns, but those whose scores' spread clearly follows the confounds more.

    Confounds that multiply a column add to its scores. Where they add to it, its plain noise
    is right as it is, and its scores' is not. A robust fit takes a long tail for outliers,
    which are to keep their size, so there the scores must be clearly the better.
    """
    is_gap = np.isnan(values)
    filled = np.where(is_gap, np.nanmedian(values, axis=1, keepdims=True), values)
    # A row is compared with the next of its level. The level's mean would be swayed by the tail.
    order = np.lexsort([*confounds.covariates[:1], *confounds.codes])
    neighbours = np.roll(order, 1)[np.argsort(order)]

    def dependence(residuals: Array) -> Array:
        sizes = bases.normal_scores(np.abs(residuals - residuals[:, neighbours]))
        sizes = np.where(is_gap, 0, sizes - np.mean(sizes, axis=1, keepdims=True, where=~is_gap))
        rest = confounds.residuals(sizes)
        return residuals.shape[1] * (1 - ratio((rest**2).sum(axis=1), (sizes**2).sum(axis=1)))

    noise = np.vstack([part for _, part in noise_of(Columns(values), fit, confounds)])
    plain = dependence(np.nan_to_num(noise) / np.sqrt(confounds.row_weights))
    scored = dependence(confounds.residuals(bases.normal_scores(filled)))
    excess, margin = scored - plain, _CLEARLY_MORE + np.sqrt(confounds.most_parameters)
    # The columns that cannot decide by themselves do so together.
    is_open = np.abs(excess) < margin
    excess[is_open] = excess[is_open].sum() / np.sqrt(max(is_open.sum(), 1))
    return np.asarray(excess < (margin if fit.scale is None else -margin))
