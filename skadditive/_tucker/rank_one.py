"""The batch solver's sweeps for ranks of one, which run many starts at once."""

from functools import reduce
from math import prod

import numpy as np

from skadditive._arrays import stacks
from skadditive._arrays.spectrum import smaller_gram, squared_singular_values
from skadditive._tucker.ascent import ascend
from skadditive._typing import Array

_EXPLORING_SWEEPS = 4
# Stepping past each update shortens the slow zigzag of alternating least squares.
_OVERSHOOT = 0.6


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
    lengths, vectors = ascend(_sweep, stacks.stack(tables), vectors, tol)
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
