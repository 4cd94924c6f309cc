"""Linear algebra on batches of small tables.

Small tables are also stored that way, so that `einsum` runs its inner loop across the
batch. Large ones are stored table by table, for BLAS. Only this module knows which.
"""

from math import prod

import numpy as np

from skadditive._typing import Array

# Above this many cells, one BLAS call per table beats a loop across the batch.
_SMALL_TABLE = 256


def stack(tables: Array, dtype: type = np.float64) -> Array:
    """Move the batch from the first axis to the last, in the faster memory order."""
    if prod(tables.shape[1:]) <= _SMALL_TABLE:
        return np.ascontiguousarray(np.moveaxis(tables, 0, -1), dtype=dtype)
    return np.moveaxis(np.ascontiguousarray(tables, dtype=dtype), 0, -1)


def _is_interleaved(values: Array) -> bool:
    return values.shape[-1] > 1 and values.strides[-1] == values.itemsize


def select(values: Array, index: Array) -> Array:
    """Keep the members of the batch at `index`, in the same memory order."""
    if _is_interleaved(values):
        return values.take(index, axis=-1)
    return np.moveaxis(np.moveaxis(values, -1, 0).take(index, axis=0), 0, -1)


def multiply(left: Array, right: Array) -> Array:
    """Multiply stacks of shapes (i, k, batch) and (k, j, batch)."""
    if _is_interleaved(left):
        return np.einsum("ikb,kjb->ijb", left, right)
    right = np.ascontiguousarray(right.transpose(2, 0, 1))
    return (left.transpose(2, 0, 1) @ right).transpose(1, 2, 0)


def unfold(tables: Array, axis: int) -> Array:
    """Lay each table out as a matrix with one row per level of `axis`."""
    rest = [a for a in range(tables.ndim - 1) if a != axis]
    shape = (tables.shape[axis], -1, tables.shape[-1])
    if _is_interleaved(tables):
        return tables.transpose(axis, *rest, -1).reshape(shape)
    by_table = tables.transpose(-1, axis, *rest).reshape(shape[-1], *shape[:-1])
    return by_table.transpose(1, 2, 0)


def contract(tables: Array, matrices: Array, axis: int) -> Array:
    """Replace `axis` of each table by its coordinates on that table's columns."""
    *shape, batch = tables.shape
    blocks = tables.reshape(prod(shape[:axis]), shape[axis], -1, batch)
    if _is_interleaved(tables):
        result = np.einsum("pkqb,kjb->pjqb", blocks, matrices)
    elif axis == len(shape) - 1:
        result = multiply(blocks[:, :, 0], matrices)
    else:
        rows = np.ascontiguousarray(matrices.transpose(2, 1, 0))[:, None]
        result = (rows @ blocks.transpose(3, 0, 1, 2)).transpose(1, 2, 3, 0)
    return result.reshape(*shape[:axis], matrices.shape[1], *shape[axis + 1 :], batch)


def gram(matrices: Array) -> Array:
    """Return the inner products of each matrix's rows."""
    return multiply(matrices, matrices.transpose(1, 0, 2))


def eigenvectors(grams: Array) -> Array:
    """Return the eigenvectors of symmetric matrices as columns, the largest first."""
    vectors = np.linalg.eigh(grams.transpose(2, 0, 1))[1][:, :, ::-1].transpose(1, 2, 0)
    return np.ascontiguousarray(vectors) if _is_interleaved(grams) else vectors


def normalise(vectors: Array) -> Array:
    """Scale the vectors along axis 0 to length one, in place; return their lengths."""
    lengths = np.sqrt(np.einsum("i...,i...->...", vectors, vectors))
    vectors /= np.maximum(lengths, np.finfo(vectors.dtype).tiny)
    return lengths


def orthonormalise(matrices: Array) -> Array:
    """Make each matrix's columns orthonormal by Gram-Schmidt, in place.

    A column that depends on the earlier ones becomes zero.
    """
    least_length = np.finfo(matrices.dtype).eps ** 0.6
    first = normalise(matrices[:, 0])
    for j in range(1, matrices.shape[1]):
        done, column = matrices[:, :j], matrices[:, j]
        overlap = np.einsum("ijb,ib->jb", done, column)
        column -= np.einsum("ijb,jb->ib", done, overlap)
        column *= normalise(column) > least_length * first
    return matrices


def smaller_gram(tables: Array, axis: int) -> Array:
    """Return the smaller of the two Gram matrices of each unfolded table."""
    rows = np.moveaxis(tables, axis + 1, 1).reshape(len(tables), tables.shape[axis + 1], -1)
    if rows.shape[1] > rows.shape[2]:
        rows = rows.transpose(0, 2, 1)
    return rows @ rows.transpose(0, 2, 1)


def squared_singular_values(tables: Array, axis: int) -> Array:
    """Return the squared singular values of each unfolded table, the largest first."""
    return np.maximum(np.linalg.eigvalsh(smaller_gram(tables, axis))[:, ::-1], 0)
