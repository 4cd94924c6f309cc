"""How a column's noise differs between the levels of its factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skadditive._arrays.gaps import blocks_of
from skadditive._typing import Array

_FEWEST_CONSTANT_ROWS = 3
_NEXT_TO_NOTHING = 1e-8  # a weight that gives a level its effect, and no part in the slopes


class Spreads(NamedTuple):
    """Each dict is by factor. The first axis of an array runs over the columns."""

    ratios: dict[int, Array]  # each level's standard deviation over the pooled one
    variances: dict[int, Array]  # that of the true levels' log variances
    pooled: Array  # the standard deviation that is left once the ratios are divided out
    constants: dict[int, Array]  # a level's one value, where it has only one; otherwise NaN

    def of_columns(self, block: slice | Array) -> "Spreads":
        ratios, variances, constants = (
            {axis: values[block] for axis, values in part.items()}
            for part in (self.ratios, self.variances, self.constants)
        )
        return Spreads(ratios, variances, self.pooled[block], constants)

    def ratios_at(self, codes: Array) -> Array:
        """Return each value's spread over the pooled one. An unknown level has the pooled one."""
        total = np.ones((len(self.pooled), codes.shape[1]))
        for axis, ratios in self.ratios.items():
            total *= _look_up(ratios, codes[axis], 1)
        return total

    def constants_at(self, codes: Array) -> Array:
        """Return, for each value, the constant of one of its levels, or NaN."""
        found = np.full((len(self.pooled), codes.shape[1]), np.nan)
        for axis, constants in self.constants.items():
            found = np.where(np.isnan(found), _look_up(constants, codes[axis], np.nan), found)
        return found

    def precisions(self, codes: Array) -> Array:
        """Return each value's weight in a fit, beside that of the pooled spread."""
        precisions = self.ratios_at(codes) ** -2.0
        if self.constants:
            precisions[~np.isnan(self.constants_at(codes))] = _NEXT_TO_NOTHING
        return precisions


def _look_up(by_level: Array, codes: Array, otherwise: float) -> Array:
    padded = np.pad(by_level, [(0, 0), (0, 1)], constant_values=otherwise)
    return padded[:, np.minimum(codes, by_level.shape[1])]


def find_constants(values: Array, codes: Array, axes: Sequence[int]) -> dict[int, Array]:
    """Find the levels at which a column (columns, rows) is constant, but not at all others."""
    found = {}
    for axis in axes:
        sizes = np.bincount(codes[axis])
        order, starts = np.argsort(codes[axis], kind="stable"), np.cumsum(sizes) - sizes
        constants = np.empty((len(values), len(sizes)))
        for block in blocks_of(values):
            ordered = values[block][:, order]
            low = np.fmin.reduceat(ordered, starts, axis=1)
            high = np.fmax.reduceat(ordered, starts, axis=1)
            counts = np.add.reduceat(~np.isnan(ordered), starts, axis=1, dtype=np.intp)
            varies = (low < high).any(axis=1, keepdims=True)
            is_constant = (low == high) & (counts >= _FEWEST_CONSTANT_ROWS) & varies
            constants[block] = np.where(is_constant, low, np.nan)
        if not np.isnan(constants).all():
            found[axis] = constants
    return found
