"""The weighted residual projection, with its exact rank, and its two fast cases.

Each is called on a batch (responses, observations), gives its residuals, and knows their `df`.
Values and residuals are both multiplied by the roots of their weights, which makes the
projection orthogonal and its noise plain normal noise.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import (
    GramSolver,
    Regressors,
    ratio,
)
from skadditive._data.design import Design
from skadditive._data.limits import MAX_EQUATIONS, check_equations
from skadditive._data.terms import maximal
from skadditive._typing import Array, Axes, Shape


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
