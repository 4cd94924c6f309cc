"""A Tucker term whose core and loadings are all non-negative.

It is fitted not to the table but to a free fit with spare ranks, which has filled the gaps and is
so small that a sweep costs next to nothing. Loadings move a column at a time (hierarchical
alternating least squares), and the core by projected gradients.

Many such terms fit equally well, since a full core can undo a mixing of the loadings. So the fit
starts with a diagonal core (PARAFAC), whose parts are unique, and frees the core only then.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy import linalg

from skadditive._arrays.centring import magnitude
from skadditive._tucker.solver import TuckerFit, WorkingTerm
from skadditive._tucker.tensors import free_parameters, mode_product, possible_ranks, unfold
from skadditive._typing import Array, Shape

_STARTS = 3
_SPARE_RANKS, _CELLS_PER_PARAMETER = 6, 5
_MOMENTUM_GROWTH = 0.3
_COLUMN_PASSES, _CORE_STEPS = 3, 25
_TRIAL_SWEEPS, _DIAGONAL_SWEEPS = 10, 40
# So many sweeps must gain this share of the noise's squares, and this one of the whole table's.
_WINDOW, _LEAST_GAIN, _LEAST_SHARE = 10, 2e-4, 1e-9


def spare_ranks(ranks: Shape, shape: Shape, share_seen: float) -> Shape:
    """Return the ranks of the free fit that stands for the table.

    With gaps it must not come near to fitting every cell, or its values in the gaps would be noise.
    """
    for spare in range(_SPARE_RANKS, 0, -1):
        larger = possible_ranks([min(r + spare, n) for r, n in zip(ranks, shape, strict=True)])
        cost = free_parameters(larger, shape)
        if share_seen == 1 or cost * _CELLS_PER_PARAMETER <= share_seen * prod(shape):
            return larger
    return ranks


def fit_non_negative(
    free: TuckerFit, ranks: Shape, max_iter: int, rng: np.random.Generator
) -> TuckerFit:
    """Return the term with loadings of length one, and each mode's largest component first."""
    unit = float(magnitude(free.core))
    target = WorkingTerm(
        free.core / np.float64(unit), [part.astype(float) for part in free.loadings]
    )
    noise = (free.noise / unit) ** 2
    least_gain = _LEAST_GAIN * noise * free.n_cells + _LEAST_SHARE * np.sum(target.core**2)

    count = max(ranks)
    diagonal = np.zeros((count,) * len(ranks))
    diagonal[(np.arange(count),) * len(ranks)] = 1
    starts = [WorkingTerm(diagonal, _random_loadings(target, count, rng)) for _ in range(_STARTS)]
    trials = [_descend(target, start, _TRIAL_SWEEPS, least_gain) for start in starts]
    best = min(trials, key=lambda trial: trial.residual)
    best = _descend(target, best, _DIAGONAL_SWEEPS, least_gain)
    best = _descend(target, _cut_to(best, ranks), max_iter, least_gain, frees_core=True)

    core, loadings = _ordered(best)
    dtype, left = free.core.dtype, noise + max(best.residual, 0) / free.n_cells
    return free._replace(
        core=(core * unit).astype(dtype),
        loadings=[loading.astype(dtype) for loading in loadings],
        noise=unit * left**0.5,
        n_iter=best.n_iter,
        converged=free.converged and best.n_iter < max_iter,
    )


def _random_loadings(target: WorkingTerm, count: int, rng: np.random.Generator) -> list[Array]:
    """Draw within each mode's own span, so that the order of the levels cannot matter."""
    size = np.linalg.norm(target.core / count) ** (1 / target.core.ndim)
    mixtures = (basis @ rng.normal(size=(basis.shape[1], count)) for basis in target.loadings)
    return [size * np.abs(m) / np.linalg.norm(m, axis=0) for m in mixtures]


def _descend(
    target: WorkingTerm,
    term: WorkingTerm,
    max_iter: int,
    least_gain: float,
    frees_core: bool = False,
) -> WorkingTerm:
    """Sweep until that gains too little. Each sweep starts beyond the last, while that pays."""
    ahead, momentum, n_iter, residuals = term, 0.0, 0, [np.inf] * _WINDOW
    term = term._replace(residual=np.inf)
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        swept = _sweep(target, ahead, frees_core)
        if swept.residual > term.residual and ahead is not term:
            ahead, momentum = term, momentum / 2
            continue
        residuals.append(swept.residual)
        momentum += _MOMENTUM_GROWTH * (1 - momentum)
        core, *loadings = (
            np.maximum(new + momentum * (new - old), 0)
            for new, old in zip(
                [swept.core, *swept.loadings], [term.core, *term.loadings], strict=True
            )
        )
        term, ahead = swept, WorkingTerm(core, loadings)
        if residuals[-1 - _WINDOW] - swept.residual <= least_gain:
            break
    return term._replace(n_iter=n_iter)


def _sweep(target: WorkingTerm, term: WorkingTerm, frees_core: bool) -> WorkingTerm:
    """Lower the residual in each mode's loadings, and then in the core."""
    core, loadings = term.core, list(term.loadings)
    grams = [loading.T @ loading for loading in loadings]
    overlaps = [own.T @ basis for own, basis in zip(loadings, target.loadings, strict=True)]
    for axis, basis in enumerate(target.loadings):
        rows = unfold(core, axis)
        moments = rows @ unfold(_times(target.core, overlaps, axis), axis).T @ basis.T
        gram = rows @ unfold(_times(core, grams, axis), axis).T
        columns = _lower_columns(loadings[axis].T, gram, moments)
        loadings[axis], grams[axis], overlaps[axis] = (
            columns.T,
            columns @ columns.T,
            columns @ basis,
        )
    moments = _times(target.core, overlaps)
    if frees_core:
        core = _lower_core(core, grams, moments)
    residual = np.sum(target.core**2) + np.vdot(core, _times(core, grams) - 2 * moments)
    return WorkingTerm(core, loadings, float(residual))


def _lower_columns(columns: Array, gram: Array, moments: Array) -> Array:
    """Give each of the columns (rank, levels) in turn its best values, given the others."""
    sizes = gram.diagonal()[:, None] + 1e-300
    others, moments = gram / sizes - np.eye(len(gram)), moments / sizes
    columns, least = columns.copy(), 1e-12 * columns.max()  # a column of zeros could not come back
    for k in list(range(len(gram))) * _COLUMN_PASSES:
        np.maximum(moments[k] - others[k] @ columns, least, out=columns[k])
    return columns


def _lower_core(core: Array, grams: list[Array], moments: Array) -> Array:
    """Take Nesterov's steps. No entry of the Hessian is negative, so its row sums bound it."""
    lengths = [np.sqrt(gram.diagonal()) + 1e-30 for gram in grams]
    bounds = reduce(
        np.multiply.outer, [n * (g @ (1 / n)) for g, n in zip(grams, lengths, strict=True)]
    )
    ahead, step = core, 1 / (bounds + 1e-300)
    for count in range(_CORE_STEPS):
        moved = np.maximum(ahead + step * (moments - _times(ahead, grams)), 0)
        core, ahead = moved, moved + count / (count + 3) * (moved - core)
    return core


def _times(core: Array, matrices: Sequence[Array], skipped: int | None = None) -> Array:
    """Multiply each mode but one. Each step moves its axis from the front to the back."""
    shape = []
    for axis, matrix in enumerate(matrices):
        rows = core.reshape(len(matrix.T), -1).T
        core = rows if axis == skipped else rows @ matrix.T
        shape.append(core.shape[1])
    return core.reshape(shape)


def _cut_to(term: WorkingTerm, ranks: Shape) -> WorkingTerm:
    """Keep each mode's most distinct loadings, and give each the core of those like it."""
    core, loadings = _ordered(term)
    for axis, rank in enumerate(ranks):
        weighted = loadings[axis] * np.linalg.norm(unfold(core, axis), axis=1)
        kept = loadings[axis][:, linalg.qr(weighted, mode="r", pivoting=True)[1][:rank]]
        nearest = (kept.T @ loadings[axis]).argmax(axis=0) == np.arange(rank)[:, None]
        core, loadings[axis] = mode_product(core, 1.0 * nearest, axis), kept
    return WorkingTerm(core, loadings)


def _ordered(term: WorkingTerm) -> tuple[Array, list[Array]]:
    lengths = [np.linalg.norm(loading, axis=0) + 1e-300 for loading in term.loadings]
    core, loadings = term.core * reduce(np.multiply.outer, lengths), []
    for axis, (loading, length) in enumerate(zip(term.loadings, lengths, strict=True)):
        order = np.argsort(-np.linalg.norm(unfold(core, axis), axis=1), kind="stable")
        core = core.take(order, axis)
        loadings.append((loading / length)[:, order])
    return core, loadings
