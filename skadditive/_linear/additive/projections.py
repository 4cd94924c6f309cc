"""The direct solvers of least squares.

Each is called on a batch (responses, observations), gives its residuals, and knows their `df`.
Values and residuals are both multiplied by the roots of their weights, which makes the
projection orthogonal and its noise plain normal noise.

With the coefficients b and a generalised inverse C of their Gram matrix, leaving out the columns S
costs ``b[S]' inv(C[S, S]) b[S]``, taken over the directions in S that the data determine. So one
factorisation serves every smaller model.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import linalg, sparse

from skadditive._arrays.centring import magnitude, standardise
from skadditive._arrays.least_squares import (
    GramSolver,
    Grouping,
    GroupSums,
    Regressors,
    ratio,
)
from skadditive._data.design import Design
from skadditive._data.limits import MAX_EQUATIONS, check_equations
from skadditive._data.terms import maximal
from skadditive._typing import Array, Axes, Shape

_FEWEST_TERMS, _MOST_COLUMNS, _MOST_ENTRIES = 40, 2500, 30_000_000

_NEW = 1e-6  # of a column's length must lie outside the space, or it adds nothing


class Sweep:
    """In a complete table, subtract the means of each highest term in turn."""

    def __init__(self, shape: Shape, terms: Sequence[Axes]) -> None:
        self._shape = shape
        self._averaged = [
            tuple(axis + 1 for axis in range(len(shape)) if axis not in term)
            for term in maximal(terms) or [()]
        ]
        self.df = prod(shape) - 1 - sum(prod(shape[a] - 1 for a in t) for t in terms)
        if () in self._averaged:  # the highest term alone stands for all of them
            self.df = 0

    def __call__(self, values: Array) -> Array:
        tables = values.reshape(-1, *self._shape)
        for axes in self._averaged:
            tables = tables - tables.mean(axis=axes, keepdims=True)
        return tables.reshape(values.shape)


class MissingCells:
    """Give each missing cell a free parameter: one equation per gap, not per effect."""

    def __init__(self, design: Design, terms: Sequence[Axes]) -> None:
        check_equations(design.n_missing)
        self._shape = design.shape
        self._sweep = Sweep(design.shape, terms)
        self._present = np.ravel_multi_index(tuple(design.codes), design.shape)
        self._missing = np.setdiff1d(np.arange(prod(design.shape)), self._present)
        gram = np.ones((design.n_missing,) * 2)
        for codes, size in zip(
            np.unravel_index(self._missing, design.shape), design.shape, strict=True
        ):
            gram *= (codes[:, None] == codes) - 1 / size
        self._solver = GramSolver(gram)
        self.df = self._sweep.df - self._solver.rank

    def __call__(self, values: Array) -> Array:
        cells = np.zeros((len(values), prod(self._shape)))
        cells[:, self._present] = values
        cells[:, self._missing] = -self._solver.solve(self._sweep(cells)[:, self._missing])
        return self._sweep(cells).take(self._present, axis=1)


class NormalEquations:
    """For any records: take off the fit of the largest grouping, and solve for the rest.

    The groupings at the positions `orthogonal` can be taken off together instead.
    """

    def __init__(
        self, regressors: Regressors, weights: Array, orthogonal: Sequence[int] = ()
    ) -> None:
        groupings, matrix = regressors.groupings, regressors.matrix
        entries = matrix.data * np.repeat(np.sqrt(weights), np.diff(matrix.indptr))
        lengths = np.sqrt(np.bincount(matrix.indices, entries**2, matrix.shape[1]))
        self._scales = ratio(np.ones_like(lengths), lengths)
        entries *= self._scales[matrix.indices]
        matrix = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        sizes = [grouping.size for grouping in groupings]
        is_absorbed = np.isin(range(len(sizes)), orthogonal or [np.argmax(sizes)])
        self._absorbed = np.r_[
            np.repeat(is_absorbed, sizes), np.zeros(len(regressors.columns), bool)
        ]
        rank = int(np.count_nonzero(lengths[self._absorbed]))
        # If that grouping fits every row, the projection needs none of the rest.
        self._solved = ~self._absorbed & (
            rank < len(weights) or (~self._absorbed).sum() <= MAX_EQUATIONS
        )
        check_equations(int(self._solved.sum()))
        columns = matrix.tocsc()
        self._largest = columns[:, np.flatnonzero(self._absorbed)]
        self._rest = columns[:, np.flatnonzero(self._solved)]
        # With orthonormal columns A taken off the rest B, the Gram matrix is B'B - (A'B)'(A'B).
        self._overlap = overlap = self._largest.T @ self._rest
        self._gram = self._rest.T @ self._rest
        if overlap.nnz > 0.05 * prod(overlap.shape):  # a dense product is faster
            overlap, self._gram = overlap.toarray(), self._gram.toarray()
        self._gram = self._gram - overlap.T @ overlap
        self._solver = GramSolver(
            self._gram.toarray() if sparse.issparse(self._gram) else self._gram.copy()
        )
        self.df = len(weights) - rank - self._solver.rank

    def __call__(self, values: Array) -> Array:
        values = self._centre(np.ascontiguousarray(values.T))
        coefficients = self._solver.solve((self._rest.T @ values).T)
        return np.ascontiguousarray((values - self._centre(self._rest @ coefficients.T)).T)

    @property
    def basis(self) -> Array:
        """The positions of independent columns that span them all."""
        absorbed = np.flatnonzero(self._absorbed & (self._scales > 0))
        return np.sort(np.r_[absorbed, np.flatnonzero(self._solved)[self._solver.kept]])

    def unseen(self, functions: sparse.csc_array) -> Array:
        """Apply functions (count, coefficients) to a few changes that leave the fit as it is.

        A function can be estimated if all of them give zero.
        """
        probes = np.random.default_rng(0).standard_normal((functions.shape[1], 3))
        # A coefficient without data, such as a missing cell's, has no part in any fit.
        changes = probes * (self._scales == 0)[:, None]
        rest = (probes * ratio(np.ones(1), self._scales)[:, None])[self._solved]
        rest -= self._solver.solve((self._gram @ rest).T).T
        changes[self._solved] += rest * self._scales[self._solved, None]
        changes[self._absorbed] -= (self._overlap @ rest) * self._scales[self._absorbed, None]
        return functions @ changes

    def _centre(self, values: Array) -> Array:
        return values - self._largest @ (self._largest.T @ values)


def has_many_terms(design: Design, terms: Sequence[Axes]) -> bool:
    """Tell whether a model is better held as `ContrastColumns` than as groups of rows."""
    if len(terms) < _FEWEST_TERMS:
        return False
    count = sum(prod(design.shape[axis] - 1 for axis in term) for term in terms)
    count += sum(groups.size for groups in design.blocks.values())
    return count <= min(_MOST_COLUMNS, _MOST_ENTRIES / design.size)


class ContrastColumns:
    """The residual projection of some terms beside the design's blocks and covariates."""

    def __init__(self, design: Design, terms: Sequence[Axes]) -> None:
        own = [
            linalg.helmert(size)[:, codes] * size**0.5
            for size, codes in zip(design.shape, design.codes, strict=True)
        ]
        columns: dict[Axes, Array] = {(): np.ones((1, design.size))}
        for term in terms:  # the lower ones come first
            columns[term] = (columns[term[:-1]][:, None] * own[term[-1]]).reshape(-1, design.size)
        ends = np.cumsum([len(part) for part in columns.values()])
        self._places = dict(zip(columns, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        marks = (np.eye(groups.size)[:, groups.codes] for groups in design.blocks.values())
        covariates = (standardise(v[None])[0] for v in design.conditions.covariates.values())
        matrix = np.vstack([*columns.values(), *marks, *covariates]) * np.sqrt(design.weights)
        self._matrix = ratio(matrix, np.linalg.norm(matrix, axis=1, keepdims=True))
        self._gram = self._matrix @ self._matrix.T
        self._solver = GramSolver(self._gram.copy())
        self.df, self.has_aliases = design.size - self._solver.rank, self._solver.rank < len(matrix)

    def __call__(self, values: Array) -> Array:
        for _ in range(2):  # the second pass removes the first one's rounding
            values = values - self.coefficients(values) @ self._matrix
        return values

    def coefficients(self, values: Array) -> Array:
        """Fit a batch (responses, weighted rows)."""
        return self._solver.solve(values @ self._matrix.T)

    def df_of(self, terms: Sequence[Axes]) -> int:
        """Return the degrees of freedom that leaving out some terms gives back."""
        places = self._columns_of(terms)
        sizes = np.linalg.svd(self._unseen[places], compute_uv=False)
        return len(places) - int(np.sum(sizes > 1e-6))

    def cost_of(self, terms: Sequence[Axes], coefficients: Array) -> tuple[float, int]:
        """Return the squares and the df that leaving out some terms adds to the residual."""
        places = self._columns_of(terms)
        values, covariance = coefficients[places], self._inverse[np.ix_(places, places)]
        if self._unseen.size:
            free, sizes, _ = np.linalg.svd(self._unseen[places], full_matrices=False)
            free = free[:, sizes > 1e-6]
            values = values - free @ (values @ free)
            for _ in range(2):
                covariance = (covariance - free @ (free.T @ covariance)).T
            covariance += free @ free.T
        factor = linalg.cho_factor(covariance, check_finite=False)
        return float(values @ linalg.cho_solve(factor, values)), self.df_of(terms)

    def _columns_of(self, terms: Sequence[Axes]) -> Array:
        return np.concatenate([np.empty(0, dtype=int), *(self._places[term] for term in terms)])

    @cached_property
    def _inverse(self) -> Array:
        inverse = np.zeros_like(self._gram)
        inverse[np.ix_(self._solver.kept, self._solver.kept)] = self._solver.inverse()
        return inverse

    @cached_property
    def _unseen(self) -> Array:
        """An orthonormal basis of the changes in the coefficients that leave the fit as it is."""
        spare = np.setdiff1d(np.arange(len(self._gram)), self._solver.kept)
        changes = -self._solver.solve(self._gram[spare])
        changes[np.arange(len(spare)), spare] = 1
        return np.linalg.qr(changes.T)[0]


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
