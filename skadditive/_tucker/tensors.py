"""A Tucker term: its ranks, products and normal forms."""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np

from skadditive._arguments import is_integer
from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import ratio
from skadditive._typing import Array, Shape

_MAX_SWEEPS, _SMALLEST_ANGLE = 500, 1e-9


def capped_ranks(n_components: int, dimensions: Shape) -> Shape:
    """Return the largest possible ranks that are at most `n_components`."""
    return possible_ranks([min(n_components, size) for size in dimensions])


def possible_ranks(ranks: Sequence[int]) -> Shape:
    """Lower the rank, if there is one, that exceeds the product of the others."""
    return tuple(min(rank, _room(ranks, mode)) for mode, rank in enumerate(ranks))


def are_possible(ranks: Shape) -> bool:
    """Tell whether no rank exceeds the product of the others."""
    return possible_ranks(ranks) == tuple(ranks)


def resolve_ranks(n_components: Any, dimensions: Shape) -> Shape:
    """Cap a single number for each mode, or check one rank per mode."""
    if _is_rank(n_components):
        return capped_ranks(int(n_components), dimensions)
    ranks = tuple(n_components) if np.iterable(n_components) else ()
    if not ranks or not all(map(_is_rank, ranks)):
        raise ValueError(
            "n_components must be a positive integer, or a tuple of them with one per "
            f"mode; got {n_components!r}."
        )
    if len(ranks) != len(dimensions):
        raise ValueError(
            f"n_components={n_components!r} has {len(ranks)} ranks, but the table has "
            f"{len(dimensions)} modes. Give one rank per mode, or a single number."
        )
    for mode, (rank, size) in enumerate(zip(ranks, dimensions, strict=True)):
        for bound, reason in (
            (size, "the dimension of that mode"),
            (_room(ranks, mode), "the product of the other ranks"),
        ):
            if rank > bound:
                raise ValueError(
                    f"n_components={n_components!r} is impossible: rank {rank} for "
                    f"mode {mode} must be at most {bound}, {reason}."
                )
    return tuple(map(int, ranks))


def free_parameters(ranks: Sequence[Any], dimensions: Shape) -> Any:
    """Count the degrees of freedom that a Tucker term costs. The ranks may be arrays."""
    loadings = sum(r * (q - r) for r, q in zip(ranks, dimensions, strict=True))
    return loadings + prod(ranks)


def centred_shape(dimensions: Shape, ranks: Shape, center: bool) -> Shape:
    """Return the dimensions that are left to a term if the mean over mode 0 is taken off."""
    return (max(dimensions[0] - center, ranks[0]), *dimensions[1:])


def _room(ranks: Sequence[int], mode: int) -> int:
    return prod(ranks[:mode]) * prod(ranks[mode + 1 :])


def _is_rank(value: Any) -> bool:
    return is_integer(value) and value > 0


def mode_product(table: Array, matrix: Array, axis: int) -> Array:
    """Multiply `axis` of the table by `matrix` (new, old), without unfolding it."""
    before, after = table.shape[:axis], table.shape[axis + 1 :]
    if after:
        result = np.ascontiguousarray(matrix) @ table.reshape(prod(before), table.shape[axis], -1)
    else:
        result = table @ np.ascontiguousarray(matrix.T)
    return result.reshape(*before, len(matrix), *after)


def mode_products(table: Array, matrices: Sequence[Array], axes: Iterable[int]) -> Array:
    """Multiply some axes in turn, each by its own of the matrices (new, old)."""
    for axis in axes:
        table = mode_product(table, matrices[axis], axis)
    return table


def project(table: Array, loadings: Sequence[Array], axes: Iterable[int]) -> Array:
    """Replace some axes in turn by their coordinates on the loadings."""
    return mode_products(table, [loading.T for loading in loadings], axes)


def rebuild(core: Array, loadings: Sequence[Array], first_axis: int = 0) -> Array:
    """Multiply the core out along its axes from `first_axis` on."""
    return mode_products(core, loadings, reversed(range(first_axis, core.ndim)))


def unfold(table: Array, axis: int) -> Array:
    """Lay the table out as a matrix with one row per level of `axis`."""
    others = [*range(axis), *range(axis + 1, table.ndim)]
    return table.transpose(axis, *others).reshape(table.shape[axis], -1)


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


def score_sizes(core: Array) -> Array:
    """Return what turns the samples' loadings of a free fit into their scores."""
    return np.hypot.reduce(np.abs(unfold(core, 0)), axis=1)


def non_negative_components(core: Array, loadings: list[Array]) -> tuple[Array, Array]:
    """Return rows of length one over a sample's cells, and the samples' scores on them."""
    unit = magnitude(core)
    rows = unfold(rebuild(core / unit, loadings, first_axis=1), 0)
    lengths = np.linalg.norm(rows, axis=1)
    return ratio(rows, lengths[:, None]), loadings[0] * lengths * unit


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
