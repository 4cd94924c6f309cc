"""A Tucker term fitted to scattered cells, without ever building their grid."""

from collections.abc import Sequence
from math import prod

import numpy as np

from skadditive._kernels.least_squares import Grouping, indicator_matrix
from skadditive._kernels.tucker import canonical_form, mode_product, unfold
from skadditive._typing import Array

_RIDGE = 1e-13  # of the largest diagonal entry: only keeps a singular system solvable


def row_products(rows: Sequence[Array]) -> Array:
    """Return each observation's outer product of its loadings, flattened."""
    products = rows[0]
    for row in rows[1:]:
        products = products[:, :, None] * row[:, None]
        products = products.reshape(len(products), -1)
    return products


def mode_regressors(core: Array, rows: Sequence[Array], axis: int) -> Array:
    """Return what multiplies the loadings of `axis` at each observation."""
    return row_products([*rows[:axis], *rows[axis + 1 :]]) @ unfold(core, axis).T


def refit(
    core: Array, loadings: list[Array], codes: Array, means: Array, counts: Array, noise: float
) -> tuple[Array, list[Array]]:
    """Update each mode's loadings, then the core, on the means of distinct cells.

    Plain least squares may send a weak component to infinity on the unobserved cells.
    So each component's values there are pulled towards zero, by the share of its sum of
    squares that noise would explain. `noise` is that sum for the whole term. A strong
    component is all but untouched, and with no cell missing there is no pull.
    """
    cells = float(prod(map(len, loadings)))
    loadings = list(loadings)
    rows = [loading[c] for loading, c in zip(loadings, codes, strict=True)]
    core_pull = np.zeros(core.shape)
    for axis, rank in enumerate(core.shape):
        regressors = mode_regressors(core, rows, axis)
        strength = np.maximum(counts @ (regressors * rows[axis]) ** 2, 1e-300)
        pull = counts.sum() / cells * np.minimum(noise / rank, strength) / strength
        core_pull = np.maximum(
            core_pull, np.expand_dims(pull, tuple(a for a in range(core.ndim) if a != axis))
        )

        by_level = indicator_matrix([Grouping(codes[axis], len(loadings[axis]))]).T
        squares = row_products([regressors, regressors])
        seen = (by_level @ squares).reshape(-1, rank, rank)
        gram = (by_level @ (squares * counts[:, None])).reshape(-1, rank, rank)
        whole = unfold(core, axis) @ unfold(core, axis).T
        moments = by_level @ (regressors * (counts * means)[:, None])
        loadings[axis], triangle = np.linalg.qr(_solve(gram, whole - seen, pull, moments))
        core = mode_product(core, triangle, axis)
        # Components stay in order of strength, which is how their pulls are indexed.
        rotation = np.linalg.svd(unfold(core, axis), full_matrices=False)[0]
        core, loadings[axis] = mode_product(core, rotation.T, axis), loadings[axis] @ rotation
        rows[axis] = loadings[axis][codes[axis]]

    design = row_products(rows)
    unseen = np.eye(core.size) - design.T @ design
    solution = _solve(
        design.T * counts @ design, unseen, core_pull.ravel(), (counts * means) @ design
    )
    return canonical_form(solution.reshape(core.shape), loadings)


def _solve(gram: Array, unseen: Array, pull: Array, moments: Array) -> Array:
    matrix = gram + np.sqrt(np.outer(pull, pull)) * unseen
    matrix += (_RIDGE * matrix.max() + 1e-300) * np.eye(len(pull))
    return np.linalg.solve(matrix, moments[..., None])[..., 0]
