"""Two-way tests that try every split of the rows into two groups.

A group's own additive residual sum of squares is linear in the rows' Gram matrix, so
one matrix product scores many splits of many tables.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Options
from skadditive._arrays.centring import to_contrasts
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

# So many splits at a time keep the product within the processor's cache.
_CHUNK = 512


def width(model: AdditiveModel, options: Options) -> int:
    """Return the room that a table's scores take, for the splits that are tried at a time.

    That is about half of their count: they are in single precision, or of one size only.
    """
    return min(2 ** (model.design.shape[options["axis"]] - 2), _CHUNK)


def hidden_additivity(batch: Batch, *, axis: int = 0) -> Array:
    """Return the largest F for interaction between groups and columns (Franck)."""
    between, _ = _best_splits(batch, axis)
    df = batch.model.design.shape[axis] - 2
    return df * between / np.maximum(batch.sum_of_squares - between, 0)


def hidden_additivity_details(batch: Batch, scores: Array, *, axis: int) -> dict[str, Any]:
    """Report the two groups of levels."""
    _, best = _best_splits(batch, axis)
    return _groups(batch, axis, _splits(batch.model.design.shape[axis])[best[0]])


def hidden_additivity_bound(scores: Array, model: AdditiveModel, options: Options) -> Array:
    """Return the Bonferroni p-values."""
    a, b = _rows_and_columns(model, options["axis"])
    return np.minimum((2 ** (a - 1) - 1) * special.fdtrc(b - 1, (a - 2) * (b - 1), scores), 1)


def kksa(batch: Batch, *, axis: int = 0) -> Array:
    """Return minus the log of the smallest p-value for unequal residual variances."""
    return -np.log(np.min([pvalues for pvalues, _ in _most_unequal(batch, axis)], axis=0))


def kksa_details(batch: Batch, scores: Array, *, axis: int) -> dict[str, Any]:
    """Report the two groups of levels."""
    pvalues, groups = zip(*_most_unequal(batch, axis), strict=True)
    return _groups(batch, axis, groups[np.argmin(pvalues)][0])


def kksa_bound(scores: Array, model: AdditiveModel, options: Options) -> Array:
    """Return the Bonferroni p-values."""
    a, _ = _rows_and_columns(model, options["axis"])
    return np.minimum((2 ** (a - 1) - 1 - a) * np.exp(-scores), 1)


def _most_unequal(batch: Batch, axis: int) -> Iterator[tuple[Array, Array]]:
    """Yield each table's smallest p-value in a chunk of splits, and that split (tables, rows)."""
    rows, columns = _rows_and_columns(batch.model, axis)
    grams = _packed_grams(batch, axis)
    own = _squares(to_contrasts(np.eye(rows)))
    rounding = 1e-13 * batch.sum_of_squares
    for size, groups in _chunks_of_one_size(rows):
        # The two groups' residual sums of squares (splits, tables).
        sums = _squares(to_contrasts(groups.astype(float)))
        first = (groups @ own - sums / size) @ grams
        second = (~groups @ own - sums / (rows - size)) @ grams
        first[first < rounding] = 0
        second[second < rounding] = 0
        df = (size - 1) * (columns - 1), (rows - size - 1) * (columns - 1)
        ratios = first / second * (df[1] / df[0])
        ratios = np.fmax(np.maximum(ratios, 1 / ratios), 1)  # 0 / 0 counts as equal variances
        # Among splits of one size the largest ratio wins, so F tails are needed only there.
        largest = ratios.max(axis=0)
        pvalues = special.fdtrc(*df, largest) + special.fdtr(*df, 1 / largest)
        yield pvalues, groups[ratios.argmax(axis=0)]


def _rows_and_columns(model: AdditiveModel, axis: int) -> tuple[int, int]:
    return model.design.shape[axis], model.design.shape[1 - axis]


def _packed_grams(batch: Batch, axis: int) -> Array:
    """Return the upper triangles of the row contrasts' Gram matrices, batch last."""
    rows = np.ascontiguousarray(np.moveaxis(batch.reduced, (axis + 1, 0), (0, -1)))
    return np.concatenate([np.einsum("jm,ijm->im", row, rows[i:]) for i, row in enumerate(rows)])


def _squares(vectors: Array) -> Array:
    """Return the weights on a packed Gram matrix G that give v'Gv for each row v."""
    i, j = np.triu_indices(vectors.shape[1])
    return vectors[:, i] * vectors[:, j] * np.where(i == j, 1, 2)


def _best_splits(batch: Batch, axis: int) -> tuple[Array, Array]:
    """Return each table's largest sum of squares between two groups, and its split."""
    rows, grams = batch.model.design.shape[axis], _packed_grams(batch, axis).T
    rough = grams.astype(np.float32)
    between, best = np.zeros(len(batch)), np.zeros(len(batch), dtype=int)
    for start in range(0, 2 ** (rows - 1) - 1, _CHUNK):
        weights = _between_weights(rows, start)
        # Single precision is enough to find the winner, which is then scored in double.
        winners = (rough @ weights.T.astype(np.float32)).argmax(axis=1)
        found = np.einsum("mk,mk->m", grams, weights[winners])
        best = np.where(found > between, start + winners, best)
        between = np.maximum(found, between)
    return between, best


@lru_cache(maxsize=8)
def _between_weights(rows: int, start: int) -> Array:
    groups = _splits(rows)[start : start + _CHUNK]
    size = groups.sum(axis=1, keepdims=True)
    return _squares(to_contrasts(groups * np.sqrt(rows / (size * (rows - size)))))


@lru_cache(maxsize=4)
def _splits(rows: int) -> Array:
    """List each split once, as flags of its smaller group."""
    numbers = np.arange(1, 2 ** (rows - 1))
    flags = np.stack([(numbers >> row) & 1 == 1 for row in range(rows)], axis=1)
    return flags ^ (2 * flags.sum(axis=1, keepdims=True) > rows)


def _chunks_of_one_size(rows: int) -> Iterator[tuple[int, Array]]:
    sizes = _splits(rows).sum(axis=1)
    for size in range(2, rows // 2 + 1):
        groups = _splits(rows)[sizes == size]
        for start in range(0, len(groups), _CHUNK):
            yield size, groups[start : start + _CHUNK]


def _groups(batch: Batch, axis: int, flags: Array) -> dict[str, Any]:
    levels = batch.model.design.levels[axis]
    with_first = flags == flags[0]
    return {"groups": (levels[with_first].tolist(), levels[~with_first].tolist())}
