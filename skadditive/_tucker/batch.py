"""The Tucker solver for a batch of small, complete tables, as null draws are."""

from collections.abc import Callable
from functools import reduce
from math import prod

import numpy as np

from skadditive._arrays import stacks
from skadditive._arrays.least_squares import group_rows
from skadditive._arrays.stacks import select, smaller_gram, squared_singular_values
from skadditive._findings import warn_unconverged
from skadditive._typing import Array, Shape

StackUpdate = Callable[[Array, list[Array]], tuple[Array, list[Array]]]

_MAX_SWEEPS = 2000
_EXPLORING_SWEEPS = 4
# Stepping past each update shortens the slow zigzag of alternating least squares.
_OVERSHOOT, _RANK_ONE_OVERSHOOT = 0.5, 0.6


def ascend(
    sweep: StackUpdate, tables: Array, factors: list[Array], tol: float
) -> tuple[Array, list[Array]]:
    """Repeat `sweep` on a stack until a table's fit gains less than `tol` of itself.

    Each table keeps the state in which it converged, so its result does not depend on
    the rest of the batch.
    """
    batch = tables.shape[-1]
    final_fit = np.zeros(batch)
    final_factors = [np.zeros_like(factor) for factor in factors]
    members = np.arange(batch)
    running = np.ones(batch, dtype=bool)
    previous = np.zeros(batch)
    for sweeps_left in reversed(range(_MAX_SWEEPS)):
        fit, factors = sweep(tables, factors)
        improving = np.abs(fit - previous) > tol * fit
        if not sweeps_left:
            # A gain this small changes no digit that a statistic is reported with.
            if (running & (np.abs(fit - previous) > 1e-7 * fit)).any():
                warn_unconverged("The fit behind a statistic", "Its p-value is approximate.")
            improving[:] = False
        finished = np.flatnonzero(running & ~improving)
        previous = fit
        if not finished.size:
            continue
        final_fit[members[finished]] = fit[finished]
        for final, factor in zip(final_factors, factors, strict=True):
            final[..., members[finished]] = factor[..., finished]
        running[finished] = False
        keep = np.flatnonzero(running)
        if not keep.size:
            break
        # Copying costs about one sweep, so converged tables leave in groups.
        if keep.size < 0.6 * running.size:
            tables = select(tables, keep)
            factors = [select(factor, keep) for factor in factors]
            members, running, previous = members[keep], running[keep], fit[keep]
    return final_fit, final_factors


def rank_one_sum_of_squares(tables: Array, tol: float) -> Array:
    """Return the largest squared inner product with an outer product of unit vectors.

    `tables` has the batch first, and entries whose squares fit in float32.
    """
    tables, _ = _longest_first(tables)
    if tables.ndim <= 3:
        return squared_singular_values(tables, axis=0)[:, 0]
    return _search(tables, tol)[0]


def rank_one_vectors(table: Array) -> list[Array]:
    """Return the unit vectors, one per axis and up to their signs, that give that product."""
    tables, axes = _longest_first(table[None])
    if tables.ndim <= 3:
        later = [np.linalg.svd(tables[0], full_matrices=False)[2][0]] if axes[1:] else []
    else:
        later = [vector[:, 0, 0] for vector in _search(tables, 1e-14)[1]]
    first = reduce(np.matmul, later[::-1], tables[0])
    found = dict(zip(axes, [first / np.linalg.norm(first), *later], strict=False))
    return [found.get(axis, np.ones(1)) for axis in range(table.ndim)]


def _longest_first(tables: Array) -> tuple[Array, list[int]]:
    """Drop the axes of length one. The longest is updated first, and so needs no start."""
    lengths = tables.shape[1:]
    axes = sorted(range(len(lengths)), key=lambda axis: -lengths[axis])
    shape = [lengths[axis] for axis in axes if lengths[axis] > 1]
    turned = tables.transpose(0, *(axis + 1 for axis in axes))
    return turned.reshape(len(tables), *shape or [1]), axes[: len(shape)]


def _search(tables: Array, tol: float) -> tuple[Array, list[Array]]:
    """Return the best fits of three or more axes, and the vectors of all axes but the first."""
    common: Array | float = 0.0
    if tables.shape[1] >= prod(tables.shape[2:]):
        tables, common = _without_common_part(tables)
    # Many starts run a short way in single precision, and each table's best runs to the end.
    rough = stacks.stack(tables, np.float32)
    vectors = _starts(rough)
    for _ in range(_EXPLORING_SWEEPS + sum(tables.shape[2:]) // 4):
        fits, vectors = _sweep_starts(rough, vectors)
    best = fits.argmax(axis=0)[None, None]
    vectors = [np.take_along_axis(v, best, axis=1).astype(np.float64) for v in vectors]
    lengths, vectors = ascend(_sweep_rank_one, stacks.stack(tables), vectors, tol)
    return common + lengths**2, vectors


def _without_common_part(tables: Array) -> tuple[Array, Array]:
    """Shorten a long first axis, and take out the fit that every direction gets.

    That part grows with the axis, and flattens the maximum until sweeps barely move.
    """
    gram = smaller_gram(tables.reshape(*tables.shape[:2], -1).transpose(0, 2, 1), 0)
    spectrum = np.linalg.eigvalsh(gram)
    common = spectrum[:, 0] - 1e-10 * spectrum[:, -1] - 1e-30  # leaves a Cholesky factor
    factor = np.linalg.cholesky(gram - common[:, None, None] * np.eye(gram.shape[1]))
    return factor.transpose(0, 2, 1).reshape(len(tables), -1, *tables.shape[2:]), common


def _starts(tables: Array) -> list[Array]:
    """Start from the combinations of singular vectors that hold most of the table.

    They turn with the table, so the result cannot depend on the order of its levels.
    """
    shape = tables.shape[1:-1]
    bases = []
    for axis in range(1, tables.ndim - 1):
        bases.append(stacks.eigenvectors(stacks.gram(stacks.unfold(tables, axis))))
        tables = stacks.contract(tables, bases[-1], axis)
    fibres = stacks.unfold(tables, 0)
    weights = np.einsum("ijb,ijb->bj", fibres, fibres)
    count = min(max(8, sum(shape) + 1), 64)
    chosen = np.unravel_index(np.argsort(-weights, axis=1)[:, :count].T, shape)
    return [
        np.take_along_axis(basis, columns[None], axis=1)
        for basis, columns in zip(bases, chosen, strict=True)
    ]


def _sweep_rank_one(tables: Array, vectors: list[Array]) -> tuple[Array, list[Array]]:
    fits, vectors = _sweep_starts(tables, vectors)
    return fits[0], vectors


def _sweep_starts(tables: Array, vectors: list[Array]) -> tuple[Array, list[Array]]:
    """Update every axis once. `vectors` are (levels, starts, batch), from axis 1 on."""
    vectors = list(vectors)
    first = _contract_tail(stacks.contract(tables, vectors[-1], tables.ndim - 2), vectors[:-1])
    stacks.normalise(first)
    # Each axis is summed out once it is updated, so later updates cost little.
    rest = stacks.contract(tables, first, 0).transpose(*range(1, len(vectors) + 1), 0, -1)
    for axis, old in enumerate(vectors):
        new = _contract_tail(rest, vectors[axis + 1 :])
        fits = stacks.normalise(new)
        new += _RANK_ONE_OVERSHOOT * (new - old)
        stacks.normalise(new)
        vectors[axis] = new
        if axis < len(vectors) - 1:
            rest = np.einsum("i...sb,isb->...sb", rest, new)
    return fits, vectors


def _contract_tail(partial: Array, vectors: list[Array]) -> Array:
    for vector in reversed(vectors):
        partial = np.einsum("...jsb,jsb->...sb", partial, vector)
    return partial


def core_squares(tables: Array, ranks: Shape, tol: float) -> Array:
    """Return the squares of each table's all-orthogonal core, as (batch, *ranks).

    The fit minimises the sum of squares of the table less the term, without shrinkage, by
    alternating least squares from the higher-order SVD. With all ranks one, the sweeps
    are cheap enough to search from many starts.
    """
    result = np.empty((len(tables), *ranks))
    for members, order in _mode_orders(tables, ranks):
        turned = tables[members].transpose(0, *(order + 1))
        if max(ranks) == 1:
            result[members] = rank_one_sum_of_squares(turned, tol).reshape(-1, *ranks)
        else:
            cores = _cores(turned, [ranks[axis] for axis in order], tol)
            result[members] = cores.transpose(0, *(np.argsort(order) + 1)) ** 2
    return result


def _mode_orders(tables: Array, ranks: Shape) -> list[tuple[Array | slice, Array]]:
    """Group the tables by an order of the modes that the order of the factors cannot change."""
    sizes = np.array(tables.shape[1:]) + np.array(ranks) / (max(ranks) + 1)
    if len(set(sizes)) == len(sizes) or len(sizes) == 2:
        return [(slice(None), np.argsort(-sizes, kind="stable"))]
    # Of equal modes, the one whose Gram matrix is the less even goes first.
    unevenness = np.stack(
        [(smaller_gram(tables, a) ** 2).sum(axis=(1, 2)) for a in range(len(sizes))], 1
    )
    orders = np.lexsort((-unevenness, np.broadcast_to(-sizes, unevenness.shape)))
    kinds = group_rows(orders.T).codes
    groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    return [(rows, orders[rows[0]]) for rows in groups]


def _cores(tables: Array, ranks: list[int], tol: float) -> Array:
    core = stacks.stack(tables)
    start = [_leading_vectors(stacks.unfold(core, axis), rank) for axis, rank in enumerate(ranks)]
    for axis, loading in enumerate(ascend(_sweep, core, start, tol)[1]):
        core = stacks.contract(core, loading, axis)
    for axis in range(len(ranks)):
        rotation = stacks.eigenvectors(stacks.gram(stacks.unfold(core, axis)))
        core = stacks.contract(core, rotation, axis)
    return np.moveaxis(core, -1, 0)


def _leading_vectors(matrices: Array, rank: int) -> Array:
    if matrices.shape[0] <= matrices.shape[1]:
        return stacks.eigenvectors(stacks.gram(matrices))[:, :rank]
    # A long axis would have a huge Gram matrix: come at it from the short side.
    right = stacks.eigenvectors(stacks.gram(matrices.transpose(1, 0, 2)))[:, :rank]
    return stacks.orthonormalise(stacks.multiply(matrices, right))


def _sweep(tables: Array, loadings: list[Array]) -> tuple[Array, list[Array]]:
    loadings = list(loadings)
    for axis, old in enumerate(loadings):
        reduced = tables
        for later in reversed(range(axis + 1, len(loadings))):
            reduced = stacks.contract(reduced, loadings[later], later)
        # One step of subspace iteration stands in for a batched eigendecomposition.
        new = stacks.orthonormalise(_apply_gram(stacks.unfold(reduced, axis), old))
        new += _OVERSHOOT * (new - _apply_gram(old, new))
        loadings[axis] = stacks.orthonormalise(new)
        tables = stacks.contract(tables, new, axis)
    core = tables.reshape(-1, tables.shape[-1])
    return np.einsum("ib,ib->b", core, core), loadings


def _apply_gram(matrices: Array, columns: Array) -> Array:
    inner = stacks.multiply(matrices.transpose(1, 0, 2), columns)
    return stacks.multiply(matrices, inner)
