"""Huber's and the bisquare fit, of records and of large tables.

Each minimises the sum of rho(sqrt(weight) * residual / scale). Huber's rho is a square up to `CLIP`
and a straight line beyond. The bisquare is flat beyond `_REJECT`, and so has many minima: it starts
from a median polish. These are the fits that users keep; a test, which refits every draw, takes
the fixed number of rounds in `_arrays.reweighting`.

The model's columns are never formed: a term is an array that broadcasts over the table. So
the work needs one weight per cell, in single precision, and nothing else of the table's size.
The steps are those of `robust`, which on the same table would need some twenty times the memory.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from skadditive._arrays.centring import magnitude, sorted_medians
from skadditive._arrays.gaps import blocks_of
from skadditive._arrays.least_squares import Grouping, Regressors, conjugate_gradients, group_rows
from skadditive._data.terms import maximal, subsets
from skadditive._findings import warn_unconverged
from skadditive._linear.additive.effects import Effects, table_effect
from skadditive._typing import Array, Axes

HUBER, BISQUARE = "huber", "bisquare"
CLIP = 1.345  # keeps 95% of the efficiency of least squares under normal noise
_REJECT = 4.685  # the same for the bisquare
_POLISHING_SWEEPS = 10
_TRIMS, _TRIM = 4, 3.0
_NORMAL_MEDIAN = 0.6744897501960817  # of the absolute value of a standard normal
_SMALLEST_SCALE = 1e-13  # beside the largest value: below it, residuals are rounding
TOLERANCE = 1e-7  # the last step, beside the scale
MAX_STEPS = 1000
_FREE_SCALE_STEPS = 50
LONGEST_STEP = 2**20

Pieces = dict[Axes, Array]  # each with the table's axes, of length one where it does not vary


def term_regressors(
    codes: Array, terms: Sequence[Axes], columns: Array | None = None
) -> Regressors:
    """Return the columns of a model of `terms` on coded rows, and of numbers (count, rows)."""
    return Regressors([group_rows(codes[list(term)]) for term in maximal(terms) or [()]], columns)


def residuals_under(
    regressors: Regressors,
    values: Array,
    loss: str | None,
    *,
    weights: Array | float = 1.0,
    scale: Array | float | None = None,
    most_parameters: int = 0,
) -> tuple[Array, Array]:
    """Return the residuals of responses (responses, rows), and each one's scale at weight one.

    NaN stays NaN. With no `loss` the fit is by least squares, and has no scale. Otherwise, unless
    the `scale` is known, `most_parameters` must bound the model's rank.
    """
    present = ~np.isnan(values)
    unit = magnitude(values, axis=1).astype(float)
    standard, roots = np.where(present, values / unit, 0), present * np.sqrt(weights)
    known = None if scale is None else np.maximum(scale / unit[:, 0], _SMALLEST_SCALE)
    # Two upper bounds: the first is exact for crossed factors, the second close for sparse ones.
    n_effects = sum(grouping.size - 1 for grouping in regressors.groupings)
    n_parameters = min(most_parameters, 1 + n_effects + len(regressors.columns))
    if loss is None:
        residuals, scales = regressors.residuals(standard, roots**2, 1e-13), np.zeros(len(values))
    else:
        fit = _bisquare if loss == BISQUARE else _huber
        residuals, scales = fit(regressors, standard, roots, known, n_parameters)
    return np.where(present, residuals * unit, np.nan), scales * unit[:, 0]


def _skipped(is_used: Array, n_parameters: int) -> Array:
    """Count the residuals that say nothing of the scale. Unused rows count as residuals of zero."""
    counts = is_used.sum(axis=1)
    return np.asarray(is_used.shape[1] - counts + np.minimum(n_parameters, counts - 1))


def _huber(
    regressors: Regressors, values: Array, roots: Array, known: Array | None, n_parameters: int
) -> tuple[Array, Array]:
    """Descend from least squares, and renew the scale at each step unless it is known."""
    residuals = regressors.residuals(values, roots**2)
    return _descend(regressors, residuals, roots, HUBER, known, n_parameters)


def _descend(
    regressors: Regressors,
    residuals: Array,
    roots: Array,
    loss: str,
    known: Array | None,
    n_parameters: int,
) -> tuple[Array, Array]:
    """Iterate weighted least squares. Each response stops by itself, whatever its batch."""
    scale = np.ones(len(residuals)) if known is None else known
    skipped = _skipped(roots > 0, n_parameters)
    active = np.arange(len(residuals))
    for count in range(MAX_STEPS):
        current, root = residuals[active], roots[active]
        sizes = np.abs(current) * root
        if known is None:
            scale[active] = next_scale(sizes.copy(), skipped[active], scale[active], count)
        if loss == HUBER:  # the weights are rho'(r) / r
            limit = CLIP * scale[active, None]
            weights = limit / np.maximum(sizes, limit)
        else:
            limit = _REJECT * scale[active, None]
            weights = (1 - np.minimum(sizes / limit, 1) ** 2) ** 2
        step = current - regressors.residuals(current, root**2 * weights, 1e-10)
        is_moving = (np.abs(step * root) > TOLERANCE * limit + 1e-15).any(axis=1)
        if loss == HUBER:
            step *= (root > 0) * _step_length(current * root, step * root, limit)
        residuals[active] -= step
        active = active[is_moving]
        if not len(active):
            break
    else:
        warn_of_no_convergence()
    return residuals, scale


def _bisquare(
    regressors: Regressors, values: Array, roots: Array, known: Array | None, n_parameters: int
) -> tuple[Array, Array]:
    """Descend from a median polish. Gross values would widen its scale, so they are trimmed."""
    # Medians give no slopes. A regressor of zeros and ones only marks the rows that count.
    means = [
        g for g in regressors.groupings if g.regressor is None or np.isin(g.regressor, (0, 1)).all()
    ]
    if len(regressors.columns) or len(means) < len(regressors.groupings):
        values = _huber(regressors, values, roots, known, n_parameters)[0]
    residuals = np.where(roots > 0, values, np.nan)
    for grouping in means * _POLISHING_SWEEPS:
        residuals -= _group_medians(residuals, grouping)
    residuals, is_used = np.nan_to_num(residuals), roots > 0
    scale = known
    if scale is None:
        sizes = np.abs(residuals) * roots
        for _ in range(_TRIMS):
            scale = next_scale(sizes * is_used, _skipped(is_used, n_parameters))
            is_used = (roots > 0) & (sizes < _TRIM * scale[:, None])
    return _descend(regressors, residuals, roots, BISQUARE, scale, n_parameters)


def _group_medians(values: Array, grouping: Grouping) -> Array:
    """Return each value's group's median, ignoring NaN. A regressor marks the rows that count."""
    counted = (
        np.ones(values.shape[1], bool) if grouping.regressor is None else grouping.regressor > 0
    )
    sizes = np.bincount(grouping.codes[counted], minlength=grouping.size)
    rows = np.flatnonzero(counted)[np.argsort(grouping.codes[counted], kind="stable")]
    medians, starts = np.zeros((len(values), grouping.size)), np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):  # groups of one size are sorted together
        groups = np.flatnonzero(sizes == size)
        ordered = np.sort(values[:, rows[starts[groups, None] + np.arange(size)]]).reshape(-1, size)
        middles = sorted_medians(ordered, np.maximum((~np.isnan(ordered)).sum(axis=1), 1))
        medians[:, groups] = np.nan_to_num(middles).reshape(len(values), -1)
    return medians[:, grouping.codes] * counted


def next_scale(
    sizes: Array, skipped: Array | int, previous: Array | float = np.inf, count: int = 0
) -> Array:
    """Return the scale after `count` steps, from absolute residuals, which are sorted in place.

    A fit can bring one residual per parameter to zero, so the smallest ones are `skipped`.
    """
    sizes.sort(axis=1)
    spread = sorted_medians(sizes, skipped + sizes.shape[1]).astype(float) / _NORMAL_MEDIAN
    if count >= _FREE_SCALE_STEPS:  # a median can send the fit round in a cycle
        spread = np.minimum(spread, previous)
    return np.maximum(spread, _SMALLEST_SCALE)


def warn_of_no_convergence() -> None:
    warn_unconverged("The robust fit", "Too many values may be outliers, or tied.")


def _step_length(residuals: Array, step: Array, limit: Array) -> Array:
    """Double each step while Huber's loss still falls: where it is flat, plain steps crawl."""
    length, growing = np.ones((len(step), 1)), np.arange(len(step))
    while length.max() < LONGEST_STEP:
        ahead = residuals[growing] - 2 * length[growing] * step[growing]
        gradient = np.clip(ahead, -limit[growing], limit[growing]) * step[growing]
        growing = growing[gradient.sum(axis=1) > 1e-9 * np.abs(gradient).sum(axis=1)]
        if not len(growing):
            break
        length[growing] *= 2
    return length


def _zero_in_gaps(values: Array) -> Array:
    values[np.isnan(values)] = 0  # in place, and several times as fast as nan_to_num
    return values


class TableFit:
    """Terms fitted to a table with NaN in its gaps, and one weight per sample (axis 0)."""

    def __init__(self, values: Array, terms: Sequence[Axes], weights: Array | None = None) -> None:
        self._values, self._terms, self._unit = values, terms, float(magnitude(values))
        self._blocks = list(blocks_of(values))
        weights = np.ones(len(values)) if weights is None else weights
        self._is_weighted = bool((weights != 1).any())
        self._roots = np.sqrt(weights).reshape(-1, *[1] * (values.ndim - 1))
        self._pieces: Pieces = {}
        self._relative = (~np.isnan(values)).astype(np.float32)  # to each sample's own weight
        # Each order is fitted to what the lower ones leave, so that those take the credit.
        for order in range(max(map(len, terms), default=0) + 1):
            self._move(self._solve([term for term in terms if len(term) <= order], np.inf, 1e-13))

    def effects(self, terms: Sequence[Axes]) -> Effects:
        """Return the sum-to-zero effects of some of the terms, as a batch of one."""
        effects = {term: np.zeros((1, *self._shape_of(term))) for term in terms}
        seen = self._seen_levels()
        for term, piece in self._pieces.items():
            piece = piece.reshape(self._shape_of(term))[np.ix_(*(seen[axis] for axis in term))]
            for part in subsets(range(len(term))):
                if (lower := tuple(term[i] for i in part)) in effects:
                    places = np.ix_(np.arange(1), *(seen[axis] for axis in lower))
                    effects[lower][places] += table_effect(piece[None], part) * self._unit
        return effects

    def make_robust(self) -> float:
        """Move on to Huber's fit, and return the scale of its noise."""
        present = int(np.count_nonzero(self._relative))
        shape = [len(levels) for levels in self._seen_levels()]
        n_effects = sum(prod(shape[axis] - 1 for axis in term) for term in self._terms)
        # Gaps count as residuals of zero, which are passed over too.
        skipped = self._values.size - present + min(1 + n_effects, present - 1)
        scale = np.array(np.inf)
        for count in range(MAX_STEPS):
            for block, residuals in self._residuals():
                self._relative[block] = np.fmax(np.abs(residuals), 0)
            scale = next_scale(self._relative.reshape(1, -1), skipped, scale, count)
            limit = CLIP * scale.item()
            for block, residuals in self._residuals():
                self._relative[block] = np.fmax(limit / np.maximum(np.abs(residuals), limit), 0)
            step = self._solve(self._terms, limit, 1e-4)
            length = 1.0
            while length < LONGEST_STEP and self._still_falls(step, 2 * length, limit):
                length *= 2
            self._move({term: length * piece for term, piece in step.items()})
            moves = (np.abs(self._at(step, b)) * (self._relative[b] > 0) for b in self._blocks)
            if max(move.max() for move in moves) <= TOLERANCE * limit + 1e-15:
                break
        else:
            warn_of_no_convergence()
        return scale.item() * self._unit

    def _seen_levels(self) -> list[Array]:
        axes = range(self._values.ndim)
        return [
            np.flatnonzero(self._relative.max(axis=tuple(a for a in axes if a != axis)))
            for axis in axes
        ]

    def _shape_of(self, term: Axes) -> list[int]:
        return [self._values.shape[axis] for axis in term]

    def _at(self, pieces: Pieces, block: slice) -> Array:
        """Add pieces up for some samples, each times the root of its weight."""
        total = np.zeros(self._values[block].shape)
        for term, piece in pieces.items():
            total += piece[block] if 0 in term else piece
        return self._weigh(total, block)

    def _weigh(self, cells: Array, block: slice) -> Array:
        return cells * self._roots[block] if self._is_weighted else cells

    def _residuals(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block's residuals, times the roots of their weights."""
        for block in self._blocks:
            rest = np.divide(self._values[block], self._unit, dtype=np.float64)
            for term, piece in self._pieces.items():  # the mean first, to spare rounding
                rest -= piece[block] if 0 in term else piece
            yield block, self._weigh(rest, block)

    def _move(self, step: Pieces) -> None:
        for term, piece in step.items():
            self._pieces[term] = self._pieces.get(term, 0) + piece

    def _still_falls(self, step: Pieces, length: float, limit: float) -> bool:
        slope = size = 0.0
        for block, residuals in self._residuals():
            move = self._at(step, block)
            gradient = _zero_in_gaps(np.clip(residuals - length * move, -limit, limit) * move)
            slope, size = slope + gradient.sum(), size + np.abs(gradient).sum()
        return slope > 1e-9 * size

    def _solve(self, terms: Sequence[Axes], limit: float, tol: float) -> Pieces:
        """Fit the residuals, clipped at `limit`, under the cells' present weights."""
        axes = range(self._values.ndim)
        shapes = {
            term: [self._values.shape[axis] if axis in term else 1 for axis in axes]
            for term in maximal(terms) or [()]
        }
        ends = np.cumsum([prod(shape) for shape in shapes.values()])

        def unpacked(vector: Array) -> Pieces:
            parts = zip(shapes.items(), np.split(vector, ends[:-1]), strict=True)
            return {term: part.reshape(shape) for (term, shape), part in parts}

        def sums(parts: Iterator[tuple[slice, Array]]) -> Array:
            pieces = unpacked(vector := np.zeros((ends[-1], 1)))
            for block, cells in parts:
                cells = self._weigh(cells, block)
                for term, piece in pieces.items():
                    others = tuple(axis for axis in axes if axis not in term)
                    piece[block if 0 in term else slice(None)] += cells.sum(others, keepdims=True)
            return vector

        def gram(vector: Array) -> Array:
            pieces = unpacked(vector)
            return sums((b, self._at(pieces, b) * self._relative[b]) for b in self._blocks)

        moments = sums((b, _zero_in_gaps(r.clip(-limit, limit))) for b, r in self._residuals())
        diagonal = sums((b, self._relative[b] * self._roots[b]) for b in self._blocks)
        if np.isinf(limit):
            size = sum(np.fmax(residuals**2, 0).sum() for _, residuals in self._residuals())
        else:  # a rough step is enough, as the next one starts from exact residuals
            size = np.sum(moments**2 / np.where(diagonal > 0, diagonal, 1)) + 1e-18 * limit**2
        return unpacked(conjugate_gradients(gram, moments, diagonal, np.array([tol**2 * size])))
