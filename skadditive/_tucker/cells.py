"""A sweep of the single-table Tucker solver, on cells that have gaps or weights."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import conjugate_gradients, group_rows
from skadditive._tucker.tensors import canonical_form, mode_product, row_products, unfold
from skadditive._typing import Array, Shape

_RIDGE = 1e-14  # of the largest entry: only keeps a singular system solvable
_DENSE_FILLING = 5  # a grid with at most so many cells per observed one is held whole
_LARGE_PRODUCT = 20_000  # entries, beyond which one factor at a time is faster


class _Products(NamedTuple):
    """Each fibre's products of loadings: the Kronecker product of `factors`, never formed."""

    factors: list[Array]

    def expand(self, entries: Array) -> Array:
        """Take the rows of an unfolded core to columns over the fibres."""
        rank = len(entries)
        for factor in reversed(self.factors):  # each step moves its axis from the back to the front
            entries = factor @ entries.reshape(-1, factor.shape[1]).T
        return entries.reshape(-1, rank)

    def contract(self, columns: Array, power: int = 1) -> Array:
        """Take columns over the fibres to the rows of an unfolded core."""
        rank = columns.shape[1]
        for factor in self.factors:  # each step moves its axis from the front to the back
            columns = columns.reshape(len(factor), -1).T @ (factor**power if power > 1 else factor)
        return columns.reshape(rank, -1)


class _Mode(NamedTuple):
    """The cells as a matrix, with a row per level and a column per fibre along the mode."""

    others: list[int]
    fibre_codes: Array  # (other modes, fibres)
    places: tuple[Array, Array]
    shape: tuple[int, int]
    is_grid: bool  # every fibre is listed, in order

    def matrix(self, values: Array) -> Any:
        if prod(self.shape) > _DENSE_FILLING * len(values):
            return sparse.csr_array((values, self.places), self.shape)
        matrix = np.zeros(self.shape)
        matrix[self.places] = values
        return matrix

    def products(self, loadings: Sequence[Array]) -> "_Products":
        factors = [loadings[a] for a in self.others]
        if self.is_grid and prod(factor.size for factor in factors) > _LARGE_PRODUCT:
            return _Products(factors)
        rows = [factor[codes] for factor, codes in zip(factors, self.fibre_codes, strict=True)]
        return _Products([row_products(rows)])


class Cells:
    """The observed cells of a table, with their weights. The grid itself is never needed."""

    def __init__(self, codes: Array, shape: Shape, order: Sequence[int]) -> None:
        self.codes, self.shape, self.order = codes, shape, list(order)
        self._modes = [self._mode(axis) for axis in range(len(shape))]
        self._seen = self._weighted = [mode.matrix(np.ones(codes.shape[1])) for mode in self._modes]
        self.weights = np.ones(codes.shape[1])

    def _mode(self, axis: int) -> _Mode:
        others = [a for a in range(len(self.shape)) if a != axis]
        sizes = [self.shape[a] for a in others]
        if is_grid := prod(sizes) <= self.codes.shape[1]:
            fibres = np.ravel_multi_index(tuple(self.codes[others]), sizes)
            fibre_codes = np.indices(sizes).reshape(len(sizes), -1)
        else:
            fibres = group_rows(self.codes[others]).codes
            fibre_codes = self.codes[others][:, np.unique(fibres, return_index=True)[1]]
        places = self.codes[axis], np.asarray(fibres)
        shape = self.shape[axis], fibre_codes.shape[1]
        return _Mode(others, fibre_codes, places, shape, is_grid)

    def set_weights(self, weights: Array) -> None:
        self.weights = weights
        self._weighted = [mode.matrix(weights) for mode in self._modes]

    def fitted(self, core: Array, loadings: Sequence[Array]) -> Array:
        axis = self.order[0]
        mode = self._modes[axis]
        regressors = mode.products(loadings).expand(unfold(core, axis))
        if prod(mode.shape) <= _DENSE_FILLING * self.codes.shape[1]:
            return (loadings[axis] @ regressors.T)[mode.places]
        return np.einsum("nr,nr->n", loadings[axis][mode.places[0]], regressors[mode.places[1]])

    def shrinkage(self, core: Array, loadings: Sequence[Array], noise: float) -> list[Array]:
        """Return, by mode, the weight with which each component is drawn to zero in the gaps.

        It is the mean weight of a cell of the grid, times the share of the component's sum
        of squares that noise would explain. `noise` is that sum for the whole term.
        """
        if len(self.weights) == prod(self.shape) or not noise:
            return [np.zeros(rank) for rank in core.shape]
        density, shrinkage = self.weights.sum() / float(prod(self.shape)), []
        for axis, (mode, weighted) in enumerate(zip(self._modes, self._weighted, strict=True)):
            regressors = mode.products(loadings).expand(unfold(core, axis))
            strength = (loadings[axis] ** 2 * (weighted @ regressors**2)).sum(axis=0) + 1e-300
            shrinkage.append(density * np.minimum(noise / core.shape[axis], strength) / strength)
        return shrinkage

    def sweep(
        self, core: Array, loadings: Sequence[Array], values: Array, noise: float
    ) -> tuple[Array, list[Array]]:
        """Lower the objective of `fit_tucker` in each mode's loadings, then in the core."""
        loadings = list(loadings)
        # A core entry is as weak as the weakest of its components.
        roots = np.sqrt(reduce(np.maximum.outer, self.shrinkage(core, loadings, noise)))
        for axis in self.order:
            mode, rank = self._modes[axis], core.shape[axis]
            products, moments = mode.products(loadings), mode.matrix(self.weights * values)
            regressors = products.expand(unfold(core, axis))
            grams = self._weighted[axis] @ row_products([regressors, regressors])
            if roots.any():
                shrunk = unfold(roots * core, axis)
                whole = unfold(_times_grams(roots * core, loadings, mode.others), axis) @ shrunk.T
                squares = row_products([products.expand(shrunk)] * 2)
                grams += whole.ravel() - self._seen[axis] @ squares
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
        axis = self.order[0]
        mode, own, rank = self._modes[axis], loadings[axis], core.shape[axis]
        products, squares = mode.products(loadings), row_products([own, own])
        weighted, seen = (
            (m[axis].T @ squares).reshape(-1, rank, rank) for m in (self._weighted, self._seen)
        )
        turned = np.moveaxis(core, axis, 0).shape

        def fold(matrix: Array) -> Array:
            return np.moveaxis(matrix.reshape(turned), 0, axis)

        def on_cells(grams: Array, entries: Array) -> Array:
            along = np.einsum("fij,fj->fi", grams, products.expand(unfold(entries, axis)))
            return fold(products.contract(along))

        def normal(vector: Array) -> Array:
            entries = vector.reshape(core.shape)
            image = on_cells(weighted, entries)
            if roots.any():
                whole = _times_grams(roots * entries, loadings, range(core.ndim))
                image = image + roots * (whole - on_cells(seen, roots * entries))
            return image.reshape(-1, 1)

        moments = fold(products.contract(mode.matrix(self.weights * values).T @ own))
        gradient = moments.reshape(-1, 1) - normal(core)
        diagonal = fold(products.contract(np.einsum("fii->fi", weighted), 2)).reshape(-1, 1)
        target = 1e-4 * (gradient**2 / np.where(diagonal > 0, diagonal, 1)).sum(axis=0)
        target += 1e-26 * (self.weights @ values**2)
        return core + conjugate_gradients(normal, gradient, diagonal, target).reshape(core.shape)


def _times_grams(core: Array, loadings: Sequence[Array], axes: Sequence[int]) -> Array:
    for axis in axes:
        core = mode_product(core, loadings[axis].T @ loadings[axis], axis)
    return core
