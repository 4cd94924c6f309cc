"""Singular values of a batch of tables, unfolded along one axis."""

import numpy as np

from skadditive._typing import Array


def smaller_gram(tables: Array, axis: int) -> Array:
    """Return the smaller of the two Gram matrices of each unfolded table."""
    rows = np.moveaxis(tables, axis + 1, 1).reshape(len(tables), tables.shape[axis + 1], -1)
    if rows.shape[1] > rows.shape[2]:
        rows = rows.transpose(0, 2, 1)
    return rows @ rows.transpose(0, 2, 1)


def squared_singular_values(tables: Array, axis: int) -> Array:
    """Return the squared singular values of each unfolded table, the largest first."""
    return np.maximum(np.linalg.eigvalsh(smaller_gram(tables, axis))[:, ::-1], 0)
