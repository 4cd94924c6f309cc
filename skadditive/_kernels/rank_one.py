"""The batch solver's sweeps for ranks of one, which run many starts at once."""

from math import prod

import numpy as np

from skadditive._kernels import stacks
from skadditive._kernels.ascent import ascend
from skadditive._kernels.spectrum import smaller_gram, squared_singular_values
from skadditive._typing import Array

_EXPLORING_SWEEPS = 4
# Stepping past each update shortens the slow zigzag of alternating least squares.
_OVERSHOOT = 0.6


def rank_one_sum_of_squares(tables: Array, tol: float) -> Array:
    """Return the largest squared inner product with an outer product of unit vectors.

    `tables` has the batch first, and entries whose squares fit in float32.
    """
    # The longest axis goes first: it is updated first, and so needs no start.
    lengths = tables.shape
    axes = sorted(range(1, tables.ndim), key=lambda axis: -lengths[axis])
    shape = [lengths[axis] for axis in axes if lengths[axis] > 1]
    tables = tables.transpose(0, *axes).reshape(len(tables), *shape or [1])
    if len(shape) <= 2:
        return squared_singular_values(tables, axis=0)[:, 0]
    common: Array | float = 0.0
    if shape[0] >= prod(shape[1:]):
        tables, common = _without_common_part(tables)
    vectors = _explore(stacks.stack(tables, np.float32))
    return common + ascend(_sweep, stacks.stack(tables), vectors, tol)[0] ** 2


def _without_common_part(tables: Array) -> tuple[Array, Array]:
    """Shorten a long first axis, and take out the fit that every direction gets.

    That part grows with the axis, and flattens the maximum until sweeps barely move.
    """
    gram = smaller_gram(tables.reshape(*tables.shape[:2], -1).transpose(0, 2, 1), 0)
    spectrum = np.linalg.eigvalsh(gram)
    common = spectrum[:, 0] - 1e-10 * spectrum[:, -1] - 1e-30  # leaves a Cholesky factor
    factor = np.linalg.cholesky(gram - common[:, None, None] * np.eye(gram.shape[1]))
    return factor.transpose(0, 2, 1).reshape(len(tables), -1, *tables.shape[2:]), common


def _explore(tables: Array) -> list[Array]:
    """Run many starts a short way, and return the vectors of each table's best."""
    vectors = _starts(tables)
    for _ in range(_EXPLORING_SWEEPS + sum(tables.shape[1:-1]) // 4):
        fits, vectors = _sweep_starts(tables, vectors)
    best = fits.argmax(axis=0)[None, None]
    return [np.take_along_axis(v, best, axis=1).astype(np.float64) for v in vectors]


def _starts(tables: Array) -> list[Array]:
    """Start from the combinations of singular vectors that hold most of the table.

    They turn with the table, so the result cannot depend on the order of its levels.
    """
    shape = tables.shape[1:-1]
    bases = []
    for axis in range(1, tables.ndim - 1):
        bases.append(stacks.rough_eigenvectors(stacks.gram(stacks.unfold(tables, axis))))
        tables = stacks.contract(tables, bases[-1], axis)
    fibres = stacks.unfold(tables, 0)
    weights = np.einsum("ijb,ijb->bj", fibres, fibres)
    count = min(max(8, sum(shape) + 1), 64)
    chosen = np.unravel_index(np.argsort(-weights, axis=1)[:, :count].T, shape)
    return [
        np.take_along_axis(basis, columns[None], axis=1)
        for basis, columns in zip(bases, chosen, strict=True)
    ]


def _sweep(tables: Array, vectors: list[Array]) -> tuple[Array, list[Array]]:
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
        new += _OVERSHOOT * (new - old)
        stacks.normalise(new)
        vectors[axis] = new
        if axis < len(vectors) - 1:
            rest = np.einsum("i...sb,isb->...sb", rest, new)
    return fits, vectors


def _contract_tail(partial: Array, vectors: list[Array]) -> Array:
    for vector in reversed(vectors):
        partial = np.einsum("...jsb,jsb->...sb", partial, vector)
    return partial
