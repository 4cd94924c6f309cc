"""Centring of complete tables, and the orthonormal coordinates of centred ones."""

from collections.abc import Iterable
from math import sqrt
from typing import Any

import numpy as np

from skadditive._typing import Array


def centre(values: Array, axes: Iterable[int]) -> Array:
    """Subtract the mean along each of `axes` in turn."""
    for axis in axes:
        values = values - values.mean(axis=axis, keepdims=True)
    return values


def to_contrasts(tables: Array) -> Array:
    """Give a batch of tables as orthonormal contrasts, one shorter on each axis.

    A Householder reflection sends the constant vector to the last coordinate, which
    is then dropped. Unlike a basis matrix, it costs no more than a mean.
    """
    for axis in range(1, tables.ndim):
        root = sqrt(tables.shape[axis])
        head, last = np.split(tables, [-1], axis=axis)
        total = tables.sum(axis=axis, keepdims=True)
        tables = head - (total / root + last) / (root + 1)
    return tables


def from_contrasts(contrasts: Array) -> Array:
    """Rebuild the centred tables whose coordinates `to_contrasts` gave."""
    axes = range(contrasts.ndim)
    tables = np.zeros((len(contrasts), *(n + 1 for n in contrasts.shape[1:])), contrasts.dtype)
    tables[tuple(map(slice, contrasts.shape))] = contrasts
    for axis in axes[1:]:
        root, last = sqrt(tables.shape[axis]), tables[(slice(None),) * axis + (-1,)]
        # Along a short axis, einsum adds several times faster than sum.
        total = np.einsum(tables, axes, [other for other in axes if other != axis]) / -root
        tables += np.expand_dims(total / (root + 1), axis)
        last[...] = total
    return tables


def orthogonal_polynomials(values: Array, degree: int) -> Array:
    """Return orthonormal rows (degree + 1, values), from the constant up."""
    x, rows = (values - values.mean()) / np.ptp(values), [np.full(len(values), len(values) ** -0.5)]
    # Each degree is the last times x, less its part along all the lower ones.
    for _ in range(degree):
        orthogonal, triangle = np.linalg.qr(np.transpose([*rows, x * rows[-1]]))
        rows.append(orthogonal[:, -1] * np.sign(triangle[-1, -1]))
    return np.array(rows)


def magnitude(values: Array, axis: int | None = None) -> Array:
    """Return a power of two near the largest absolute value, ignoring NaN.

    Dividing by it loses no digit, and keeps squares from overflow and underflow.
    """
    keep: Any = axis is not None
    high = np.fmax.reduce(values, axis=axis, keepdims=keep, initial=0)
    return _power_near(np.fmin.reduce(values, axis=axis, keepdims=keep, initial=0), high)


def _power_near(low: Array, high: Array) -> Array:
    return np.ldexp(0.5, np.frexp(np.maximum(high, -low))[1])


def length(values: Array) -> float:
    """Return the root of the sum of squares, without overflow."""
    scale = magnitude(values)
    return float(scale * np.linalg.norm(values / scale))


def standardise(values: Array) -> tuple[Array, Array, Array]:
    """Centre each row and scale it to about one; return also its unit and its mean."""
    low = values.min(axis=1, keepdims=True, initial=np.inf)
    high = values.max(axis=1, keepdims=True, initial=-np.inf)
    scale = _power_near(low, high)
    values = values / scale
    mean = values.mean(axis=1, keepdims=True)
    values -= mean
    spread = _power_near(low / scale - mean, high / scale - mean)
    values /= spread
    return values, scale * spread, mean * scale


def explained_share(values: Array, residuals: Array) -> float:
    """Return one minus the ratio of two sums of squares, ignoring NaN."""
    scale = np.float64(magnitude(values))
    total, left = (np.nansum((part / scale) ** 2, dtype=np.float64) for part in (values, residuals))
    return float(1 - left / total) if total else float(left == 0)


def sorted_medians(ordered: Array, counts: Array | int | None = None) -> Array:
    """Return the median of each sorted row, or of its first `counts` entries.

    For many short rows, a vectorised sort and this are faster than `np.median`.
    """
    rows, n = np.arange(len(ordered)), ordered.shape[1] if counts is None else counts
    return (ordered[rows, (n - 1) // 2] + ordered[rows, n // 2]) / 2
