"""A space of columns that grows one by one, and the residuals on it."""

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import Grouping, GroupSums, ratio
from skadditive._typing import Array

_NEW = 1e-6  # of a column's length must lie outside the space, or it adds nothing


class Span:
    """The levels of one factor, which may be many, and an orthonormal basis of other columns.

    The last axis of every array runs over the rows.
    """

    def __init__(self, levels: Grouping) -> None:
        self.levels, self.counts = levels, np.bincount(levels.codes, minlength=levels.size)
        self._sums = GroupSums(levels, np.float64)
        self.basis = np.empty((0, len(levels.codes)))

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.counts)) + len(self.basis)

    @property
    def leverages(self) -> Array:
        return 1 / self.counts[self.levels.codes] + np.einsum("kn,kn->n", self.basis, self.basis)

    def means(self, values: Array) -> Array:
        """Return, for each of the values (count, rows), the mean in its level."""
        return self._sums.at_rows(ratio(self._sums.sums(values.T), self.counts[:, None])).T

    def residuals(self, values: Array) -> Array:
        """Return what least squares leaves of values (count, rows)."""
        rest = values - self.means(values)
        return rest - rest @ self.basis.T @ self.basis

    def add(self, columns: Array) -> Array:
        """Take in columns (count, rows), and return the directions that are new."""
        if not len(columns):
            return self.basis[:0]
        columns = columns / magnitude(columns, axis=1)
        columns = columns - columns.mean(axis=1, keepdims=True)
        columns = ratio(columns, np.linalg.norm(columns, axis=1, keepdims=True))
        # One projection leaves rounding error, which a short residual would magnify.
        _, sizes, rows = np.linalg.svd(self.residuals(self.residuals(columns)), full_matrices=False)
        new = rows[sizes > _NEW]
        self.basis = np.vstack([self.basis, new])
        return new
