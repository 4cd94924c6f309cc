"""The Tucker solver for one table, which may be large, gappy or weighted."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from skadditive._arrays.centring import magnitude
from skadditive._arrays.stacks import smaller_gram
from skadditive._tucker.cells import Cells
from skadditive._tucker.tensors import (
    canonical_form,
    centred_shape,
    free_parameters,
    mode_product,
    project,
    rebuild,
    unfold,
)
from skadditive._typing import Array, Shape

# Small tables have many local optima and cost little to fit again.
_SMALL_TABLE = 20_000
_AUTO_STARTS = 12
_TRIAL_SWEEPS = 8
_EARLY_GAIN = 0.01
# Filling the gaps pays if every level has this share of its cells, and until the fit moves almost
# only in the gaps.
_WELL_SEEN, _MOVE_IN_GAPS = 0.2, 0.8
# A start for a table of more cells than this first tries one level in so many, which saves a
# quarter of the time. Its Gram matrices are summed by slabs, which saves a copy of the table.
_SAMPLED_TABLE, _SAMPLE_STEP = 1_000_000, 4


class TuckerFit(NamedTuple):
    core: Array
    loadings: list[Array]
    shares: Array  # of the table's sum of squares, by component of mode 0; for use without `center`
    mean: Array | None  # over mode 0, if it was fitted
    noise: float  # the residual standard deviation; zero without residual df
    n_levels: Shape  # of each mode, that have data
    n_cells: int  # that have data
    n_iter: int
    converged: bool


class WorkingTerm(NamedTuple):
    """A term as far as the sweeps have brought it."""

    core: Array
    loadings: list[Array]
    residual: float = np.inf  # the sum of squares that it leaves
    n_iter: int = 0
    converged: bool = False


Sweep = Callable[[WorkingTerm, int], WorkingTerm]  # takes the sweep's number too


def fit_tucker(
    table: Array,
    ranks: Shape,
    *,
    center: bool = False,
    guess: Array | None = None,
    stop_early: bool = False,
    n_init: int | None = None,
    max_iter: int = 500,
    tol: float = 1e-8,
    rng: np.random.Generator | None = None,
) -> TuckerFit:
    """Minimise, by alternating least squares from several starts,

        sum over the observed cells of w (y - T)**2  +  sum over the gaps of (S T)**2,

    where T is the Tucker term. S multiplies each core entry by the root of its weakest
    component's shrinkage, which `Cells` renews on every sweep. So a component that
    noise could explain stays near zero where nothing was seen, a strong one is all but
    untouched, and a complete table gets plain least squares. Here w is one; a caller with
    weights of its own runs the same sweeps through `Cells`.

    With `center`, y is the table less a mean over mode 0, which is fitted together with T.
    `guess` is a table whose values fill the gaps for the start. With `stop_early`, a table
    with gaps is also done when a sweep gains a hundredth of what T would fit of pure noise.
    At high ranks, hundreds more sweeps gain little in the gaps, and often do harm.
    """
    scale, dtype, gaps = 1.0, table.dtype, None
    total, limit = _sum_of_squares(table), float(np.finfo(dtype).max) ** 0.5
    # Only NaN, or squares near the ends of the dtype's range, call for a copy.
    if not 1 / limit < total < limit:
        scale, gaps = float(magnitude(table)), np.isnan(table)
        table = np.divide(table, scale, dtype=float if gaps.any() else dtype, order="C")
        table[gaps] = 0
        total = _sum_of_squares(table)
    gappy, mean, freedom = None, None, table.size
    if gaps is not None and gaps.any():
        order, rounding = mode_order(table, ranks), 1e-24 * total
        gappy = _Gappy(table, gaps, ranks, order, center)
        table = gappy.start(None if guess is None else guess / scale)
        sweep: Sweep = gappy.sweep
        freedom = gappy.freedom
        if stop_early:
            tol = max(tol, _EARLY_GAIN * gappy.noise_share)
    else:
        if center:
            mean = table.mean(axis=0, dtype=float)
            table, freedom = table - mean.astype(dtype), freedom - mean.size
            total = _sum_of_squares(table)
        order, rounding = mode_order(table, ranks), 8 * float(np.finfo(dtype).eps) * total
        sweep = partial(_sweep_complete, table, order, total)
    if n_init is None:
        n_init = _AUTO_STARTS if table.ndim > 2 and table.size <= _SMALL_TABLE else 1
    run = partial(_iterate, sweep, tol=tol, rounding=rounding)
    best = run(_truncated_svd(table, ranks, order), max_iter)
    if n_init > 1:
        starts = _other_starts(table, ranks, order, n_init - 1, rng or np.random.default_rng(0))
        trials = (run(start, min(max_iter, _TRIAL_SWEEPS)) for start in starts)
        rival = run(min(trials, key=lambda trial: trial.residual), max_iter)
        if rival.residual < best.residual * (1 - 100 * tol):
            best = rival
    if gappy and center:
        mean = gappy.mean_table(best)
    freedom -= free_parameters(ranks, centred_shape(table.shape, ranks, center))
    core, loadings = canonical_form(best.core, best.loadings)
    weights = (unfold(core, 0).astype(np.float64) ** 2).sum(axis=1)
    explained = 1 - best.residual / total if total else 0.0
    return TuckerFit(
        (core * scale).astype(dtype),
        [loading.astype(dtype) for loading in loadings],
        explained * weights / (weights.sum() or 1),
        None if mean is None else (mean * scale).astype(dtype),
        scale * (best.residual / freedom) ** 0.5 if freedom > 0 else 0.0,
        gappy.n_levels if gappy else table.shape,
        gappy.n_cells if gappy else table.size,
        best.n_iter,
        best.converged,
    )


def mode_order(table: Array, ranks: Shape) -> list[int]:
    """Order the modes by the table itself, so that the order of the factors cannot matter."""
    keys = [(rank / size, -size) for rank, size in zip(ranks, table.shape, strict=True)]
    ties = np.zeros(table.ndim)
    if len(set(keys)) < len(keys):
        step = _SAMPLE_STEP if table.size > _SAMPLED_TABLE else 1
        squares = table[(slice(None, None, step),) * table.ndim].astype(float) ** 2
        squares /= squares.sum() or 1
        ties = np.array([(unfold(squares, a).sum(axis=1) ** 2).sum() for a in range(table.ndim)])
    return sorted(range(table.ndim), key=lambda axis: (keys[axis], -ties[axis]))


def _iterate(
    sweep: Sweep, state: WorkingTerm, max_iter: int, tol: float, rounding: float
) -> WorkingTerm:
    previous = np.inf
    for number in range(1, max_iter + 1):
        state = sweep(state, number)._replace(n_iter=number)
        if abs(previous - state.residual) <= tol * state.residual + rounding:
            return state._replace(converged=True)
        previous = state.residual
    return state


def _sweep_complete(
    table: Array, order: list[int], total: float, state: WorkingTerm, number: int
) -> WorkingTerm:
    """In a complete table, a mode's best loadings are singular vectors."""
    loadings, turn = list(state.loadings), -number % table.ndim
    # One pass over the table, by the mode updated last, serves all the other modes.
    held, *pending = order[turn:] + order[:turn]
    core = mode_product(table, loadings[held].T, held)
    while pending:
        axis = pending.pop(0)
        reduced = project(core, loadings, pending)
        # In double precision, since a Gram matrix loses half of the digits.
        vectors = leading_vectors(reduced.astype(float, copy=False), axis, loadings[axis].shape[1])
        loadings[axis] = vectors.astype(table.dtype)
        core = mode_product(core, loadings[axis].T, axis)
    return WorkingTerm(core, loadings, max(total - _sum_of_squares(core), 0.0))


class _Gappy:
    """A table with gaps. Its mean, if wanted, is that of what the term leaves in each cell.

    Where a large table's gaps are spread out, a sweep fills them with the fit and takes the table
    as complete. That costs little, but crawls around a level or a block that is seldom seen. From
    then on, the sweeps fit the observed cells alone.
    """

    def __init__(
        self, table: Array, gaps: Array, ranks: Shape, order: list[int], center: bool
    ) -> None:
        self._table, self._gaps, self._order, self._center = table, gaps, order, center
        self._places = np.flatnonzero(gaps)
        self.n_cells = self.freedom = gaps.size - len(self._places)
        codes = zip(np.unravel_index(self._places, gaps.shape), gaps.shape, strict=True)
        # Of each level, the cells that were seen.
        self._sizes = [gaps.size // n - np.bincount(levels, minlength=n) for levels, n in codes]
        self.n_levels = tuple(int(np.count_nonzero(sizes)) for sizes in self._sizes)
        self._fills = gaps.size > _SMALL_TABLE and all(
            s.min() * len(s) >= _WELL_SEEN * gaps.size for s in self._sizes
        )
        if center:
            self._counts = len(gaps) - gaps.sum(axis=0)
            self.freedom -= int(np.count_nonzero(self._counts))
        cost = free_parameters(ranks, centred_shape(table.shape, ranks, center))
        self.noise_share = cost / max(self.freedom - cost, 1)
        self._last: tuple[Any, Array, Array] = None, table, table
        self._filling = np.zeros(len(self._places))

    def start(self, guess: Array | None) -> Array:
        """Return a complete table, whose singular vectors start the term."""
        if guess is None:
            table = self._left(np.zeros(()))
            guess = _additive_guess(table, self._sizes)
            guess *= reduce(np.logical_and.outer, self._sizes)  # an empty level stays zero
            return self._with_gaps(table, guess.take(self._places))
        table = np.where(self._gaps, guess, self._table)
        return table - table.mean(axis=0) if self._center else table

    def sweep(self, state: WorkingTerm, number: int) -> WorkingTerm:
        core, loadings = state.core, state.loadings
        term, left = self._term_and_left(core, loadings)
        noise = self.noise_share * _sum_of_squares(left)
        values = term + left if self._center else self._table
        if self._fills:
            values = self._with_gaps(values.copy(), self._next_filling(state, noise, number))
            swept = _sweep_complete(values, self._order, 0, state, number)
            core, loadings = canonical_form(swept.core, swept.loadings)
        else:
            core, loadings = self._cells.sweep(core, loadings, values[~self._gaps], noise)
        if self._center:  # the scores' own mean belongs to the mean table
            has_data = self._sizes[0] > 0
            scores = loadings[0] - np.outer(has_data, loadings[0][has_data].mean(axis=0))
            loadings[0], triangle = np.linalg.qr(scores)
            core, loadings = canonical_form(mode_product(core, triangle, 0), loadings)
        moved, left = self._term_and_left(core, loadings)
        if self._fills and number > _TRIAL_SWEEPS:
            move = moved - term
            in_gaps = _sum_of_squares(move.take(self._places))
            self._fills = in_gaps < _MOVE_IN_GAPS * _sum_of_squares(move)
        return WorkingTerm(core, loadings, _sum_of_squares(left))

    def mean_table(self, state: WorkingTerm) -> Array:
        mean = self._mean(self._with_gaps(self._table - rebuild(state.core, state.loadings)))
        variance = state.residual * (1 + self.noise_share) / max(self.freedom, 1)
        return _complete_mean(mean, self._counts, self.n_levels[0], variance)

    @cached_property
    def _cells(self) -> Cells:
        return Cells(np.array(np.nonzero(~self._gaps)), self._gaps.shape, self._order)

    def _term_and_left(self, core: Array, loadings: list[Array]) -> tuple[Array, Array]:
        """Return the term and its residuals, with which one sweep ends and the next begins."""
        if core is not self._last[0]:
            term = rebuild(core, loadings)
            self._last = core, term, self._left(term)
        return self._last[1:]

    def _left(self, term: Array) -> Array:
        left = self._with_gaps(self._table - term)
        return self._with_gaps(left - self._mean(left)) if self._center else left

    def _with_gaps(self, table: Array, filling: Array | float = 0.0) -> Array:
        """Write into the gaps of a table of our own."""
        flat = table.reshape(-1)
        flat[self._places] = filling
        return flat.reshape(table.shape)

    def _next_filling(self, state: WorkingTerm, noise: float, number: int) -> Array:
        """Step past the fit in the gaps, since it lags behind the last filling by their share."""
        fit = rebuild(self._shrunken(state.core, noise), state.loadings).take(self._places)
        overshoot = len(fit) / self._gaps.size if number > 1 else 0
        self._filling = fit + overshoot * (fit - self._filling)
        return self._filling

    def _mean(self, table: Array) -> Array:
        return table.sum(axis=0) / np.maximum(self._counts, 1)

    def _shrunken(self, core: Array, noise: float) -> Array:
        """Apply the shrinkage of `Cells` as it is where the gaps are spread evenly."""
        density = self.n_cells / self._gaps.size
        strengths = [(unfold(core, axis) ** 2).sum(axis=1) + 1e-300 for axis in range(core.ndim)]
        shrinkage = [np.minimum(noise / len(own), density * own) / own for own in strengths]
        return core * (1 - reduce(np.maximum.outer, shrinkage))


def _complete_mean(means: Array, counts: Array, n_samples: int, variance: float) -> Array:
    """Return the mean that is expected over all samples, from means of `counts` of them.

    The cells' true means are taken to scatter about an additive table. So a cell that was
    seldom seen is drawn towards that table, and one that was always seen keeps its mean.
    """
    seen = counts > 0
    sizes = [unfold(seen, axis).sum(axis=1) for axis in range(seen.ndim)]
    guess, errors = _additive_guess(means, sizes), variance / np.maximum(counts, 1)
    scatter = max(np.mean(((means - guess) ** 2 - errors)[seen]), 1e-300)
    weights = np.where(seen, errors / (scatter + errors), 1) * (1 - counts / n_samples)
    return means + weights * (guess - means)


def _additive_guess(table: Array, sizes: list[Array]) -> Array:
    """Add up the mean and the levels' own effects, in a table whose gaps hold zeros.

    `sizes` has the number of cells seen in each level, by axis.
    """
    axes, mean = range(table.ndim), table.sum() / sizes[0].sum()
    effects = [(np.einsum(table, axes, [a]) - sizes[a] * mean) / (sizes[a] + 1) for a in axes]
    return reduce(np.add.outer, effects, np.asarray(mean))


def _truncated_svd(table: Array, ranks: Shape, order: Sequence[int]) -> WorkingTerm:
    loadings = [np.empty(0)] * table.ndim
    for axis in order:
        loadings[axis], table = _truncate(table, axis, ranks[axis])
    return WorkingTerm(table, loadings)


def _truncate(table: Array, axis: int, rank: int) -> tuple[Array, Array]:
    """Return a mode's leading vectors, and the table on them."""
    steps = [
        1 if a == axis or n < 10 * _SAMPLE_STEP else _SAMPLE_STEP for a, n in enumerate(table.shape)
    ]
    sample = table[tuple(slice(None, None, step) for step in steps)]
    if table.size > _SAMPLED_TABLE and 10 * table.shape[axis] ** 2 < sample.size < table.size / 4:
        sample = np.ascontiguousarray(sample)
        vectors = leading_vectors(sample, axis, rank)
        reduced = mode_product(table, vectors.T, axis)
        # The sample stands for the table if the vectors hold as much of both, per cell.
        held = _sum_of_squares(mode_product(sample, vectors.T, axis)) / sample.size
        if abs(_sum_of_squares(reduced) / table.size - held) < 0.15 * held:
            return vectors, reduced
    vectors = leading_vectors(table, axis, rank)
    return vectors, mode_product(table, vectors.T, axis)


def _other_starts(
    table: Array, ranks: Shape, order: Sequence[int], count: int, rng: np.random.Generator
) -> Iterator[WorkingTerm]:
    """Pick among each mode's leading singular vectors, which ignore the levels' order."""
    pools = [
        leading_vectors(table, axis, min(rank + 2, size, table.size // size))
        for axis, (rank, size) in enumerate(zip(ranks, table.shape, strict=True))
    ]
    for _ in range(count):
        loadings = list(pools)
        for axis in order:
            loadings[axis] = pools[axis][:, rng.permutation(pools[axis].shape[1])[: ranks[axis]]]
        yield WorkingTerm(project(table, loadings, order), loadings)


def leading_vectors(table: Array, axis: int, rank: int) -> Array:
    """Return the first singular vectors along an axis, without an unfolded copy."""
    gram = short_gram(table, axis)
    wanted = (len(gram) - rank, len(gram) - 1)
    _, vectors = linalg.eigh(gram.T, subset_by_index=wanted, overwrite_a=True, check_finite=False)
    return left_vectors(table, axis, vectors[:, ::-1])


def left_vectors(table: Array, axis: int, vectors: Array) -> Array:
    """Return the singular vectors along an axis, given eigenvectors of its `short_gram`."""
    size, rank = table.shape[axis], vectors.shape[1]
    if size * size <= table.size:
        return vectors
    slabs = table.reshape(prod(table.shape[:axis]), size, -1)
    right = vectors.reshape(len(slabs), -1, rank)
    image = (
        slabs[..., 0].T @ right[:, 0] if slabs.shape[2] == 1 else sum(map(np.matmul, slabs, right))
    )
    return np.linalg.svd(image, full_matrices=False)[0]


def short_gram(table: Array, axis: int) -> Array:
    """Return the Gram matrix of an unfolding's rows, or of its columns if they are fewer."""
    size = table.shape[axis]
    slabs = table.reshape(prod(table.shape[:axis]), size, -1)
    is_matrix = min(len(slabs), slabs.shape[2]) == 1  # so that unfolding it copies nothing
    if is_matrix or table.size <= _SAMPLED_TABLE:
        return smaller_gram(table[None], axis)[0]
    if size * size <= table.size:
        return np.asarray(sum(slab @ slab.T for slab in slabs))
    blocks = slabs.transpose(0, 2, 1)[:, None] @ slabs
    return blocks.transpose(0, 2, 1, 3).reshape(table.size // size, -1)


def _sum_of_squares(values: Array) -> float:
    flat = values.reshape(-1)
    if flat.dtype == np.float64:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(flat @ flat)
    return float(np.einsum("i,i->", flat, flat, dtype=np.float64))
