"""A sweep of the single-table Tucker solver, on cells that have gaps or weights."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import cell_numbers, conjugate_gradients, group_rows
from skadditive._tucker.tensors import (
    canonical_form,
    mode_product,
    mode_products,
    row_products,
    unfold,
)
from skadditive._typing import Array, Shape

_RIDGE = 1e-14  # of the largest entry: only keeps a singular system solvable
_DENSE_FILLING = 5  # a grid with at most so many cells per observed one is held whole
_LARGE_PRODUCT = 20_000  # entries, beyond which one factor at a time is faster


def distinct_cells(codes: Array) -> tuple[Array, Array]:
    """Return the distinct columns of codes (factors, rows), and each row's number among them."""
    cells = group_rows(codes)
    return codes[:, cells.firsts], cells.codes


class _Mode:
    """The cells as a matrix, with a row per level and a column per fibre along the mode."""

    def __init__(self, codes: Array, shape: Shape, axis: int) -> None:
        self.others = [a for a in range(len(shape)) if a != axis]
        sizes = [shape[a] for a in self.others]
        self._is_grid = prod(sizes) <= codes.shape[1]  # every fibre is then listed, in order
        if self._is_grid:
            self._fibre_codes = np.indices(sizes).reshape(len(sizes), -1)
            fibres = cell_numbers(codes, shape, tuple(self.others))
        else:
            self._fibre_codes, fibres = distinct_cells(codes[self.others])
        self._places = codes[axis], fibres
        self._shape = shape[axis], self._fibre_codes.shape[1]

    def matrix(self, values: Array) -> Any:
        if prod(self._shape) > _DENSE_FILLING * len(values):
            return sparse.csr_array((values, self._places), self._shape)
        matrix = np.zeros(self._shape)
        matrix[self._places] = values
        return matrix

    def factors(self, loadings: Sequence[Array]) -> list[Array]:
        """Return matrices whose Kronecker product holds each fibre's products of loadings."""
        others = [loadings[a] for a in self.others]
        if self._is_grid and prod(loading.size for loading in others) > _LARGE_PRODUCT:
            return others
        rows = [loading[codes] for loading, codes in zip(others, self._fibre_codes, strict=True)]
        return [row_products(rows)]


def _to_fibres(entries: Array, factors: list[Array]) -> Array:
    """Take the rows of an unfolded core to columns over the fibres."""
    rank = len(entries)
    for factor in reversed(factors):  # each step moves its axis from the back to the front
        entries = factor @ entries.reshape(-1, factor.shape[1]).T
    return entries.reshape(-1, rank)


def _to_core(columns: Array, factors: list[Array]) -> Array:
    """Take columns over the fibres to the rows of an unfolded core."""
    rank = columns.shape[1]
    for factor in factors:  # each step moves its axis from the front to the back
        columns = columns.reshape(len(factor), -1).T @ factor
    return columns.reshape(rank, -1)


class Cells:
    """The observed cells of a table, with their weights. The grid itself is never needed."""

    def __init__(self, codes: Array, shape: Shape, order: Sequence[int]) -> None:
        self._grid_size, self._order = prod(shape), order
        self._modes = [_Mode(codes, shape, axis) for axis in range(len(shape))]
        self.set_weights(np.ones(codes.shape[1]))
        self._seen = self._weighted

    def set_weights(self, weights: Array) -> None:
        self._weights = weights
        self._weighted = [mode.matrix(weights) for mode in self._modes]

    def _shrinkage(self, core: Array, loadings: Sequence[Array], noise: float) -> Array:
        """Return the weight with which each entry of the core is drawn to zero in the gaps.

        A component's is the mean weight of a cell of the grid, times the share of the component's
        sum of squares that noise would explain. `noise` is that sum for the whole term.
        """
        if len(self._weights) == self._grid_size or not noise:
            return np.zeros(core.shape)
        density, shrinkage = self._weights.sum() / float(self._grid_size), []
        for axis, (mode, weighted) in enumerate(zip(self._modes, self._weighted, strict=True)):
            regressors = _to_fibres(unfold(core, axis), mode.factors(loadings))
            strength = (loadings[axis] ** 2 * (weighted @ regressors**2)).sum(axis=0) + 1e-300
            shrinkage.append(density * np.minimum(noise / core.shape[axis], strength) / strength)
        # A core entry is as weak as the weakest of its components.
        return reduce(np.maximum.outer, shrinkage)

    def sweep(
        self, core: Array, loadings: Sequence[Array], values: Array, noise: float
    ) -> tuple[Array, list[Array]]:
        """Lower the objective of `fit_tucker` in each mode's loadings, then in the core."""
        loadings = list(loadings)
        roots = np.sqrt(self._shrinkage(core, loadings, noise))
        for axis in self._order:
            mode, rank = self._modes[axis], core.shape[axis]
            factors, moments = mode.factors(loadings), mode.matrix(self._weights * values)
            regressors = _to_fibres(unfold(core, axis), factors)
            grams = self._weighted[axis] @ row_products([regressors, regressors])
            if roots.any():  # the gaps are the whole grid, less the cells seen
                shrunk = unfold(roots * core, axis)
                on_grid = mode_products(roots * core, [u.T @ u for u in loadings], mode.others)
                squares = row_products([_to_fibres(shrunk, factors)] * 2)
                grams += (unfold(on_grid, axis) @ shrunk.T).ravel() - self._seen[axis] @ squares
            grams = grams.reshape(-1, rank, rank)
            # Components can differ by many orders of size, so each gets its own scale.
            scales = np.sqrt(np.abs(np.einsum("lii->li", grams)).max(axis=0)) + 1e-150
            grams = grams / np.outer(scales, scales) + _RIDGE * np.eye(rank)
            right = (moments @ regressors) / scales
            loadings[axis] = np.linalg.solve(grams, right[..., None])[..., 0] / scales
        if core.ndim > 2 and core.size > 1:  # otherwise the loadings can stand in for the core
            core = self._best_core(core, loadings, values, roots)
        for axis, loading in enumerate(loadings):
            loadings[axis], triangle = np.linalg.qr(loading)
            core = mode_product(core, triangle, axis)
        return canonical_form(core, loadings)

    def _best_core(self, core: Array, loadings: list[Array], values: Array, roots: Array) -> Array:
        """Step towards the core that solves (K'WK + S G'G S) core = K'W values.

        K takes a core to the observed cells and G to the gaps, and S multiplies it by `roots`.
        Neither is formed: G'G is the whole grid's Gram matrix less that of the cells seen.
        """
        axis = self._order[0]
        mode, own, rank = self._modes[axis], loadings[axis], core.shape[axis]
        factors, squares = mode.factors(loadings), row_products([own, own])
        weighted, seen = (
            (m[axis].T @ squares).reshape(-1, rank, rank) for m in (self._weighted, self._seen)
        )
        turned = np.moveaxis(core, axis, 0).shape

        def fold(matrix: Array) -> Array:
            return np.moveaxis(matrix.reshape(turned), 0, axis)

        def on_cells(grams: Array, entries: Array) -> Array:
            along = np.einsum("fij,fj->fi", grams, _to_fibres(unfold(entries, axis), factors))
            return fold(_to_core(along, factors))

        def normal(vector: Array) -> Array:
            entries = vector.reshape(core.shape)
            image = on_cells(weighted, entries)
            if roots.any():
                whole = mode_products(
                    roots * entries, [u.T @ u for u in loadings], range(core.ndim)
                )
                image = image + roots * (whole - on_cells(seen, roots * entries))
            return image.reshape(-1, 1)

        moments = fold(_to_core(mode.matrix(self._weights * values).T @ own, factors))
        gradient = moments.reshape(-1, 1) - normal(core)
        diagonal = _to_core(np.einsum("fii->fi", weighted), [factor**2 for factor in factors])
        diagonal = fold(diagonal).reshape(-1, 1)
        target = 1e-4 * (gradient**2 / np.where(diagonal > 0, diagonal, 1)).sum(axis=0)
        target += 1e-26 * (self._weights @ values**2)
        return core + conjugate_gradients(normal, gradient, diagonal, target).reshape(core.shape)
