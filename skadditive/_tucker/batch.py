"""The Tucker solver for a batch of small, complete tables, as null draws are."""

import numpy as np

from skadditive._arrays import stacks
from skadditive._arrays.least_squares import group_rows
from skadditive._arrays.spectrum import smaller_gram
from skadditive._tucker.ascent import ascend
from skadditive._tucker.rank_one import rank_one_sum_of_squares
from skadditive._typing import Array, Shape

# Stepping past each update shortens the slow zigzag of alternating least squares.
_OVERSHOOT = 0.5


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
