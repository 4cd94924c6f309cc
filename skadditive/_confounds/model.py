"""The confounds of a set of rows, and least squares of complete columns on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import linalg, sparse

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import (
    Grouping,
    Regressors,
    group_rows,
)
from skadditive._confounds.bases import LevelLines, Preserved, SubjectFit, lines_at_rows
from skadditive._data.limits import MAX_EQUATIONS, check_grid
from skadditive._linear.additive.effects import (
    Effects,
    Slopes,
    fit_present,
    orthonormal,
    slopes_beside,
    subtract_at_rows,
)
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.additive.robust import term_regressors
from skadditive._typing import Array, Axes, Shape

# Up to this many entries, a dense matrix multiplies faster than a sparse one.
_DENSE_ENTRIES = 50_000
_LARGE_OFFSET = 100  # beside the differences among a column's values


@dataclass(frozen=True, eq=False)
class Confounds:
    """What is known of each row. The last axis of every array runs over the rows."""

    codes: Array
    shape: Shape
    terms: Sequence[Axes]
    covariates: Array  # centred, with their bends
    preserved: Preserved
    weights: Array | None = None
    by_level: Sequence[LevelLines] = ()  # the cells that have their own slopes

    def take(self, rows: Array) -> "Confounds":
        """Keep the rows that a mask marks."""
        if rows.all():
            return self
        return replace(
            self,
            codes=self.codes.compress(rows, axis=1),
            covariates=self.covariates[:, rows],
            preserved=self.preserved.take(rows),
            weights=None if self.weights is None else self.weights[rows],
        )

    @cached_property
    def row_weights(self) -> Array:
        return np.ones(self.codes.shape[1]) if self.weights is None else self.weights

    def solve(self, values: Array) -> tuple[Effects, Array, list[Array], Array]:
        """Fit values (columns, rows).

        Returns the effects, the slopes, each cell's departure from those, and the preserved slopes.
        """
        kept = self._preserved_fit.of(values)
        if kept.size:
            values = values - self.preserved.times(kept)
        slopes = self._covariate_slopes.of(values)
        if slopes.size:
            values = values - slopes @ self.covariates
        departures = self._cell_slopes(values)
        for (_, j, centres), own, lines in zip(self.by_level, departures, self.lines, strict=True):
            # The common slope is the mean of the cells', which is what a new level gets.
            is_known = np.isfinite(centres).ravel()
            common = own[:, is_known].sum(axis=1, keepdims=True) / max(is_known.sum(), 1)
            own -= common * is_known
            slopes[:, j] += common[:, 0]
            values = values - common * self.covariates[j] - own[:, lines.codes] * lines.regressor
        return self._effects(values), slopes, departures, kept

    def residuals(self, values: Array) -> Array:
        """Return what the whole fit leaves of values (columns, rows)."""
        return self._without_removed(values - self.preserved.times(self._preserved_fit.of(values)))

    @cached_property
    def is_confounded(self) -> Array:
        """Which of the preserved regressors the confounds determine, in part or in whole."""
        if isinstance(fit := self._preserved_fit, Slopes):
            return fit.is_confounded
        of_subjects = np.full(len(self.preserved.shares), fit.is_confounded)
        return np.r_[self._number_slopes.is_confounded, of_subjects]

    @cached_property
    def removed(self) -> "Confounds":
        """The same rows without their preserved columns."""
        return replace(self, preserved=Preserved(self.covariates[:0]))

    @cached_property
    def _number_slopes(self) -> Slopes:
        return slopes_beside(self.preserved.numbers, self._without_removed, self.weights)

    @cached_property
    def _preserved_fit(self) -> Slopes | SubjectFit:
        if self.preserved.subjects is None:
            return self._number_slopes
        check_grid((self.removed.most_parameters, self.codes.shape[1]))
        return SubjectFit(self.preserved, self.removed.basis, self.row_weights)

    @cached_property
    def regressors(self) -> Regressors:
        numbers = np.concatenate([self.covariates, self.preserved.numbers])
        own = term_regressors(self.codes, self.terms, orthonormal(numbers, self.row_weights)[0])
        subjects = self.preserved.subjects
        more = [] if subjects is None else [group_rows(subjects[None])]
        return Regressors([*own.groupings, *more, *self.lines], own.columns)

    @cached_property
    def most_parameters(self) -> int:
        """A bound on the rank, which is exact for crossed factors without empty cells."""
        effects = sum(prod(self.shape[axis] - 1 for axis in term) for term in self.terms)
        lines = sum(max(int(np.isfinite(centres).sum()) - 1, 0) for *_, centres in self.by_level)
        return 1 + effects + len(self.covariates) + lines + self.preserved.count

    @cached_property
    def df(self) -> int:
        """The residual degrees of freedom; for very many rows, a close lower bound."""
        spare = self.codes.shape[1] - self.most_parameters
        if spare > max(1000, 50 * self.most_parameters):
            return spare
        sizes = sorted(groups.size for groups in self.regressors.groupings)
        if sum(sizes[:-1]) > MAX_EQUATIONS / 4:
            return max(spare, self.codes.shape[1] - sum(sizes), 1)
        return NormalEquations(self.regressors, self.row_weights).df

    @cached_property
    def basis(self) -> Array:
        """The model's columns times the roots of the weights, orthonormal: (rows, rank)."""
        return linalg.orth(
            self.regressors.matrix.toarray() * self.row_weights[:, None] ** 0.5, 1e-9
        )

    def _without_removed(self, values: Array) -> Array:
        slopes = self._covariate_slopes.of(values)
        return self._within(values - slopes @ self.covariates)

    def _within(self, values: Array) -> Array:
        """Return what the levels' effects and their own slopes leave."""
        for own, lines in zip(self._cell_slopes(values), self.lines, strict=True):
            values = values - own[:, lines.codes] * lines.regressor
        return subtract_at_rows(values, self._effects(values), self.codes)

    @cached_property
    def _covariate_slopes(self) -> Slopes:
        return slopes_beside(self.covariates, self._within, self.weights)

    @cached_property
    def lines(self) -> list[Grouping]:
        """For each term in `by_level`, the regressors of its cells' own slopes."""
        return [lines_at_rows(lines, self.codes, self.covariates) for lines in self.by_level]

    def _cell_slopes(self, values: Array) -> list[Array]:
        """Fit each cell's slope (columns, cells) beside the effects, in a sparse design."""
        if not self.by_level:
            return []
        groupings = [*self.lines, *term_regressors(self.codes, self.terms).groupings]
        centred, unit, _ = standardise(values)
        solution = unit * Regressors(groupings).coefficients(centred, self.weights)
        ends = np.cumsum([lines.size for lines in self.lines])
        return np.split(solution, ends, axis=1)[:-1]

    def _effects(self, values: Array) -> Effects:
        """Fit the levels' effects to the cells' means, which give the same fit as the rows."""
        codes, averaging, totals = self.cells
        first = values[:, :1].astype(np.float64)
        differences = np.abs(values[:, -2:] - first).max(axis=1, keepdims=True)
        # Sums of differences keep the digits that a large offset would cost, but take a copy.
        if (np.abs(first) / _LARGE_OFFSET > differences).any():
            means = first + (averaging @ (values - first).T).T
        else:
            means = (averaging @ values.T).T
        if self.terms and self.shape == (len(totals),):  # one factor, with rows at every level
            return {(): means.mean(axis=1), (0,): means - means.mean(axis=1, keepdims=True)}
        return fit_present(codes, self.shape, self.terms, means, totals)

    @cached_property
    def cells(self) -> tuple[Array, Any, Array]:
        """The occupied cells' codes, the matrix (cells, rows) that averages them, and weights."""
        cells, n_cells, _ = group_rows(self.codes)
        totals = np.bincount(cells, self.row_weights)
        codes = np.empty((len(self.codes), n_cells), dtype=np.intp)
        codes[:, cells] = self.codes
        shares = self.row_weights / totals[cells]
        averaging = sparse.csc_array((shares, cells, np.arange(len(cells) + 1)))
        is_small = n_cells * len(cells) <= _DENSE_ENTRIES
        return codes, averaging.toarray() if is_small else averaging, totals
