"""Least squares and Huber's fit of a large table with gaps, a few samples at a time.

The model's columns are never formed: a term is an array that broadcasts over the table. So
the work needs one weight per cell, in single precision, and nothing else of the table's size.
The steps are those of `robust`, which on the same table would need some twenty times the memory.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._arrays.gaps import blocks_of
from skadditive._arrays.least_squares import conjugate_gradients
from skadditive._data.terms import maximal, subsets
from skadditive._linear.additive import robust
from skadditive._linear.additive.effects import Effects, table_effect
from skadditive._typing import Array, Axes

Pieces = dict[Axes, Array]  # each with the table's axes, of length one where it does not vary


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
        for count in range(robust.MAX_STEPS):
            for block, residuals in self._residuals():
                self._relative[block] = np.fmax(np.abs(residuals), 0)
            scale = robust.next_scale(self._relative.reshape(1, -1), skipped, scale, count)
            limit = robust.CLIP * scale.item()
            for block, residuals in self._residuals():
                self._relative[block] = np.fmax(limit / np.maximum(np.abs(residuals), limit), 0)
            step = self._solve(self._terms, limit, 1e-4)
            length = 1.0
            while length < robust.LONGEST_STEP and self._still_falls(step, 2 * length, limit):
                length *= 2
            self._move({term: length * piece for term, piece in step.items()})
            moves = (np.abs(self._at(step, b)) * (self._relative[b] > 0) for b in self._blocks)
            if max(move.max() for move in moves) <= robust.TOLERANCE * limit + 1e-15:
                break
        else:
            robust.warn_of_no_convergence()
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
