"""Products and normal forms of a Tucker term: a core times one matrix per mode."""

from collections.abc import Sequence
from math import prod

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._typing import Array


def mode_product(table: Array, matrix: Array, axis: int) -> Array:
    """Multiply `axis` of the table by `matrix` (new, old), without unfolding it."""
    before, after = table.shape[:axis], table.shape[axis + 1 :]
    if after:
        result = np.ascontiguousarray(matrix) @ table.reshape(prod(before), table.shape[axis], -1)
    else:
        result = table @ np.ascontiguousarray(matrix.T)
    return result.reshape(*before, len(matrix), *after)


def rebuild(core: Array, loadings: Sequence[Array], first_axis: int = 0) -> Array:
    """Multiply the core out along its axes from `first_axis` on."""
    for axis in reversed(range(first_axis, core.ndim)):
        core = mode_product(core, loadings[axis], axis)
    return core


def unfold(table: Array, axis: int) -> Array:
    """Lay the table out as a matrix with one row per level of `axis`."""
    return np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)


def canonical_form(core: Array, loadings: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Rotate to an all-orthogonal core, and make each column's largest entry positive."""
    loadings = list(loadings)
    for axis, loading in enumerate(loadings):
        rotation = np.linalg.svd(unfold(core, axis), full_matrices=False)[0]
        rotation = rotation * peak_signs((loading @ rotation).T)
        loadings[axis] = loading @ rotation
        core = mode_product(core, rotation.T, axis)
    return core, loadings


def peak_signs(rows: Array) -> Array:
    """Return the sign of each row's largest entry; of the first, if rounding ties."""
    sizes = np.abs(rows)
    peaks = (sizes >= sizes.max(axis=1, keepdims=True) * (1 - 1e-6)).argmax(axis=1)
    return np.where(rows[np.arange(len(rows)), peaks] < 0, -1, 1).astype(rows.dtype)


def row_products(rows: Sequence[Array]) -> Array:
    """Return each observation's outer product of its loadings, flattened."""
    products = rows[0]
    for row in rows[1:]:
        products = (products[:, :, None] * row[:, None]).reshape(max(len(products), len(row)), -1)
    return products


def mode_regressors(core: Array, rows: Sequence[Array], axis: int) -> Array:
    """Return what multiplies the loadings of `axis` at each observation."""
    return row_products([*rows[:axis], *rows[axis + 1 :]]) @ unfold(core, axis).T


def term_at(core: Array, rows: Sequence[Array]) -> Array:
    """Evaluate a term, given each observation's loadings in every mode."""
    return np.einsum("...r,...r->...", rows[0], mode_regressors(core, rows, 0))


def sample_components(core: Array, loadings: list[Array]) -> tuple[Array, Array, list[Array]]:
    """Return orthonormal rows over a sample's cells, with the fit signed to match."""
    # Unlike dividing by their lengths, this also serves components that are zero.
    directions, triangle = np.linalg.qr(unfold(core, 0).T)
    directions = directions * np.where(np.diag(triangle) < 0, -1, 1).astype(core.dtype)
    components = unfold(rebuild(directions.T.reshape(core.shape), loadings, first_axis=1), 0)
    signs = peak_signs(components)
    return components * signs[:, None], (core.T * signs).T, [loadings[0] * signs, *loadings[1:]]


def level_units(table: Array, axis: int, center: bool) -> tuple[Array, Array]:
    """Return the origin and the size of each level of `axis`, shaped to act on a sample.

    These are zero and the root mean square. With `center` they are the level's mean, and its
    spread about each cell's mean over the samples. A level without such a spread takes that
    about its origin, or else about zero, or else the least size of the others.
    """
    levels = np.moveaxis(table, axis, 0).reshape(table.shape[axis], len(table), -1)
    units = magnitude(levels.reshape(len(levels), -1), axis=1).ravel().astype(float)
    seen = ~np.isnan(levels)
    values = np.where(seen, levels / units[:, None, None], 0)

    def spread(axes: tuple[int, ...], *, centred: bool) -> tuple[Array, Array]:
        counts = seen.sum(axis=axes, keepdims=True)
        means = centred * values.sum(axis=axes, keepdims=True) / np.maximum(counts, 1)
        freedom = np.maximum(counts - centred, 0).sum(axis=(1, 2))
        left = values - seen * means
        return means, np.sqrt(np.einsum("lnc,lnc->l", left, left) / np.maximum(freedom, 1))

    origins, sizes = spread((1, 2), centred=False)
    if center:
        rounding = (4 * np.finfo(table.dtype).eps + 1e-13) * sizes
        origins, overall = spread((1, 2), centred=True)
        for finer in overall, spread((1,), centred=True)[1]:
            sizes = np.where(finer > rounding, finer, sizes)
    sizes = sizes * units
    # A level that never varies, and is next to nothing beside another, is rounding error.
    is_stuck = ~(np.fmax.reduce(levels, axis=1) > np.fmin.reduce(levels, axis=1)).any(axis=1)
    sizes[is_stuck & (len(table) > 1) & (sizes < 1e4 * np.finfo(float).eps * sizes.max())] = 0
    sizes[sizes == 0] = min(sizes[sizes > 0], default=1)
    shape = [-1 if a == axis else 1 for a in range(1, table.ndim)]
    origins, sizes = (
        v.astype(table.dtype).reshape(shape) for v in (origins.ravel() * units, sizes)
    )
    return origins, sizes
