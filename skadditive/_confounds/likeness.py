"""Rows that are too alike to be independent, as the repeats of one subject are.

Where independent rows have a smooth density, of whatever dimension, the distances d from a row
to its neighbours make the gaps ``k * log(d[k + 1] / d[k])`` independent, and exponential with one
mean. A subject's rows lie together, so the gap after the last of them is far above that mean.
"""

import numpy as np

from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import ratio
from skadditive._typing import Array

_MOST_COLUMNS, _MOST_PROBES = 1000, 200
_MOST_REPEATS, _NEIGHBOURS = 12, 32
# By chance, under 10% of rows have a gap of so many times the mean.
_WIDE_GAP, _SHARE_WITH_GAP = 4.5, 0.3
_COMMON_GAP = 2.2
_COLUMNS_FOR_ANGLES = 20
_BEYOND_CHANCE = 2.33


def columns_to_compare(count: int) -> Array:
    """Return the positions of as many columns as `find_repeats` needs."""
    return spaced(count, _MOST_COLUMNS)


def find_repeats(noise: Array, removed: Array | None = None) -> Array:
    """Return pairs (2, count) of rows that seem to share a subject; none unless many rows do.

    `noise` (columns, rows) is free of the confounds, of one size in each column, and zero in gaps.
    `removed` is an orthonormal basis (rank, rows) of what was taken off it.
    """
    n_rows, nothing = noise.shape[1], np.empty((2, 0), dtype=np.intp)
    n_neighbours = min(_NEIGHBOURS, n_rows // 2)
    if n_neighbours < 12:
        return nothing
    probes = spaced(n_rows, min(_MOST_PROBES, max(30, 2**22 // n_rows)))
    by_fit: Array | float = 0.0
    if len(noise) >= _COLUMNS_FOR_ANGLES:  # or the quietest rows would be everyone's neighbours
        sizes = np.linalg.norm(noise, axis=0)
        noise = ratio(noise, sizes)
        by_fit = by_fit if removed is None else _cosines_by_fit(removed, sizes)[probes]
    lengths = np.einsum("pn,pn->n", noise, noise)
    squares = lengths[probes, None] + lengths - 2 * (noise[:, probes].T @ noise - by_fit)
    squares[np.arange(len(probes)), probes] = np.inf
    nearest = np.sort(np.partition(squares, n_neighbours)[:, : n_neighbours + 1])
    logs = np.log(np.maximum(nearest, 1e-12 * lengths.mean() + 1e-300))
    gaps = np.diff(logs) * np.arange(1, n_neighbours + 1)
    near, far = np.split(gaps, [min(_MOST_REPEATS, n_neighbours // 2)], axis=1)
    # Discrete data have gaps of their own, between runs of equal distances.
    is_smooth = (far > 1e-6).mean(axis=1) > 0.3
    usual = np.median(far.mean(axis=1))
    has_gap = is_smooth & (near.max(axis=1) > _WIDE_GAP * np.maximum(far.mean(axis=1), usual))
    # Where subjects have equally many rows, a slighter gap shows by lying at one rank.
    at_one_rank = np.median(near * is_smooth[:, None], axis=0).max() / np.log(2)
    if at_one_rank > max(_COMMON_GAP, 1 + 9 / np.sqrt(len(probes))) * usual:
        has_gap = is_smooth
    elif has_gap.mean() < _SHARE_WITH_GAP:
        return nothing
    return np.unique(np.sort([probes, squares.argmin(axis=1)], axis=0)[:, has_gap], axis=1)


def _cosines_by_fit(removed: Array, sizes: Array) -> Array:
    """Return the cosines that a removal alone gives independent rows whose residuals have `sizes`.

    A subject in a small level loses much of its likeness with that level's mean.
    """
    rest = np.eye(len(sizes)) - removed.T @ removed
    variances = np.linalg.solve(rest**2 + 1e-6 * np.eye(len(sizes)), sizes**2).clip(0)
    return ratio(rest * variances @ rest, np.outer(sizes, sizes))


def share_errors(pairs: Array, errors: Array) -> bool:
    """Tell whether the errors (count, rows) of a target are clearly alike in the paired rows."""
    products = (errors[:, pairs[0]] * errors[:, pairs[1]]).sum(axis=0)
    return bool(products.sum() > _BEYOND_CHANCE * np.linalg.norm(products))
