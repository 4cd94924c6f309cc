"""Varimax rotation of a Tucker term's loadings."""

import numpy as np

from skadditive._tucker.tensors import mode_product, peak_signs, unfold
from skadditive._typing import Array

_MAX_SWEEPS, _SMALLEST_ANGLE = 500, 1e-9


def rotate_modes(core: Array, loadings: list[Array]) -> tuple[Array, list[Array]]:
    """Rotate every mode but the first, and the core back, so that the term stays.

    Columns come in the order of their sums of squares, with their largest entries positive.
    """
    dtype, rotated = core.dtype, loadings[:1]
    core = core.astype(float)
    for axis, loading in enumerate(loadings[1:], start=1):
        rotation = varimax(loading.astype(float))
        sizes = np.hypot.reduce(np.abs(rotation.T @ unfold(core, axis)), axis=1)
        rotation = rotation[:, np.argsort(-sizes, kind="stable")]
        rotation *= peak_signs((loading @ rotation).T)
        rotated.append((loading @ rotation).astype(dtype))
        core = mode_product(core, rotation.T, axis)
    return core.astype(dtype), rotated


def varimax(loading: Array) -> Array:
    """Return the rotation that maximises the sum of an orthonormal matrix's fourth powers.

    As the columns keep their length, that maximises the variance of their squares. Each pair
    is turned by its best angle. Unlike a gradient step, this leaves a start where the
    criterion is least, such as the singular vectors of two equal groups of levels.
    """
    size, rank = loading.shape
    columns = np.vstack([loading, np.eye(rank)])
    first, second = np.triu_indices(rank, 1)
    # Pairs with the same sum, modulo the rank, share no column and can be turned at once.
    rounds = [np.flatnonzero((first + second) % rank == total) for total in range(rank)]
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for pairs in rounds:
            points = columns[:, first[pairs]] + 1j * columns[:, second[pairs]]
            moments = ((points[:size] ** 2) ** 2).sum(axis=0)
            angles = np.where(np.abs(moments) > 1e-12 / size, np.angle(moments) / 4, 0)
            points *= np.exp(-1j * angles)
            columns[:, first[pairs]], columns[:, second[pairs]] = points.real, points.imag
            largest = max(largest, np.abs(angles).max(initial=0))
        if largest < _SMALLEST_ANGLE:
            break
    return columns[size:]
