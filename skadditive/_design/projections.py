"""The weighted residual projection, with its exact rank, and its two fast cases.

Values and residuals are both multiplied by the roots of their weights, which makes the
projection orthogonal and its noise plain normal noise.
"""

from collections.abc import Sequence
from math import prod
from typing import Protocol

import numpy as np
from scipy import sparse

from skadditive._design.design import Design
from skadditive._design.limits import MAX_EQUATIONS
from skadditive._design.terms import maximal
from skadditive._kernels.least_squares import (
    GramSolver,
    Grouping,
    Regressors,
    indicator_matrix,
    ratio,
)
from skadditive._typing import Array, Axes, Shape


class Projection(Protocol):
    df: int

    def __call__(self, values: Array) -> Array:
        """Return the residuals of a batch (responses, observations)."""


def closed_form_projection(design: Design, terms: Sequence[Axes]) -> Projection | None:
    """Return a shortcut for an unweighted table that is complete, or nearly so."""
    if design.is_plain_table:
        return Sweep(design.shape, terms)
    is_top_order = [len(term) for term in maximal(terms)] == [design.ndim - 1] * design.ndim
    if is_top_order and not design.has_replicates and not design.conditions:
        parameters = sorted(prod(design.shape) // size for size in design.shape)
        if design.n_missing < min(sum(parameters[:-1]), design.size):
            return MissingCells(design, terms)
    return None


class Sweep:
    """In a complete table, subtract the means of each highest term in turn."""

    def __init__(self, shape: Shape, terms: Sequence[Axes]) -> None:
        self._shape = shape
        self._averaged = [
            tuple(axis + 1 for axis in range(len(shape)) if axis not in term)
            for term in maximal(terms) or [()]
        ]
        self.df = prod(shape) - 1 - sum(prod(shape[a] - 1 for a in t) for t in terms)

    def __call__(self, values: Array) -> Array:
        tables = values.reshape(-1, *self._shape)
        for axes in self._averaged:
            tables = tables - tables.mean(axis=axes, keepdims=True)
        return tables.reshape(values.shape)


class MissingCells:
    """Give each missing cell a free parameter: one equation per gap, not per effect."""

    def __init__(self, design: Design, terms: Sequence[Axes]) -> None:
        _check_equations(design.n_missing)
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
    """For any records: take off the means of the largest grouping, and solve for the rest."""

    def __init__(self, regressors: Regressors, weights: Array) -> None:
        largest, *rest = sorted(regressors.groupings, key=lambda grouping: -grouping.size)
        if largest.size == len(weights):  # it fits every row, whatever else is there
            rest = []
        _check_equations(sum(grouping.size for grouping in rest))
        self._largest = _unit_columns(indicator_matrix([largest]), weights)
        # An empty column stands in for a rest that may hold nothing.
        nothing = Grouping(0 * largest.codes, 1, 0 * weights)
        self._rest = _unit_columns(Regressors([nothing, *rest], regressors.columns).matrix, weights)
        overlap = self._largest.T @ self._rest
        self._solver = GramSolver((self._rest.T @ self._rest - overlap.T @ overlap).toarray())
        self.df = len(weights) - largest.size - self._solver.rank

    def __call__(self, values: Array) -> Array:
        values = self._centre(values.T)
        coefficients = self._solver.solve((self._rest.T @ values).T)
        return np.ascontiguousarray((values - self._centre(self._rest @ coefficients.T)).T)

    def _centre(self, values: Array) -> Array:
        return values - self._largest @ (self._largest.T @ values)


def _unit_columns(matrix: sparse.csr_array, weights: Array) -> sparse.csr_array:
    lengths = np.sqrt(matrix.power(2).T @ weights)
    scales = sparse.diags_array(ratio(np.ones_like(lengths), lengths))
    return sparse.csr_array(sparse.diags_array(np.sqrt(weights)) @ matrix @ scales)


def _check_equations(count: int) -> None:
    if count > MAX_EQUATIONS:
        raise ValueError(
            f"An exact test on this incomplete design needs {count:,} equations, past the "
            f"limit of {MAX_EQUATIONS:,}. Check that no identifier or continuous column "
            "is used as a factor; else choose a lower order, or test a part of the levels."
        )
