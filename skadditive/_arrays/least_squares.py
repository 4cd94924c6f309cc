"""The columns of a linear model on groups of rows, and least squares on them by iteration.

`Regressors` fits by conjugate gradients, at any size and under any weights. Where the exact rank
is wanted, or many responses share their weights, `AdditiveModel` factorises instead.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from skadditive._findings import warn_unconverged
from skadditive._typing import Array, Axes, Shape


class Grouping(NamedTuple):
    """One free coefficient per group of rows: a mean, or a slope on `regressor`."""

    codes: Array
    size: int
    regressor: Array | None = None

    @property
    def firsts(self) -> Array:
        """The first row of each group."""
        return np.unique(self.codes, return_index=True)[1]


def group_rows(codes: Array) -> Grouping:
    """Number the distinct columns of codes (factors, rows), in their sorted order."""
    groups, size = np.zeros(codes.shape[1], dtype=np.intp), 1
    for levels in codes:
        keys = groups * (count := int(levels.max()) + 1) + levels
        if size * count <= 4 * len(keys):  # counting is far faster than sorting
            counts = np.bincount(keys)
            size = int(np.count_nonzero(counts))
            groups = keys if size == len(counts) else (np.cumsum(counts > 0) - 1)[keys]
        else:
            distinct, groups = np.unique(keys, return_inverse=True)
            size = len(distinct)
    return Grouping(groups, size)


def cell_numbers(codes: Array, shape: Shape, term: Axes) -> Array:
    """Give each coded row its place in the flattened table of a term's factors."""
    if not term:
        return np.zeros(codes.shape[1], dtype=np.intp)
    return np.asarray(np.ravel_multi_index([codes[a] for a in term], [shape[a] for a in term]))


def lies_within(inner: Array, outer: Array) -> bool:
    """Tell whether the rows of each `inner` group all share one `outer` group."""
    for rows in (slice(200), slice(None)):  # crossed factors show it at once
        parent = np.zeros(inner[rows].max() + 1, dtype=outer.dtype)
        parent[inner[rows]] = outer[rows]
        if (parent[inner[rows]] != outer[rows]).any():
            return False
    return True


def indicator_matrix(groupings: Sequence[Grouping]) -> sparse.csr_array:
    """Put the columns of several groupings of the same rows side by side."""
    offsets = np.cumsum([0, *(grouping.size for grouping in groupings)])
    columns = np.stack([grouping.codes for grouping in groupings], axis=1)
    columns += offsets[:-1]
    entries = np.ones(columns.shape)
    for number, grouping in enumerate(groupings):
        if grouping.regressor is not None:
            entries[:, number] = grouping.regressor
    starts = np.arange(0, columns.size + 1, len(groupings))
    return sparse.csr_array(
        (entries.ravel(), columns.ravel(), starts), shape=(len(columns), offsets[-1])
    )


def conjugate_gradients(
    gram: Callable[[Array], Array], moments: Array, diagonal: Array, target: Array
) -> Array:
    """Solve normal equations for each column of `moments`, until a step gains under `target`."""
    diagonal = np.where(diagonal > 0, diagonal, 1)
    gradient, solution = moments.copy(), np.zeros_like(moments)
    direction = gradient / diagonal
    size = np.einsum("pm,pm->m", gradient, direction)
    for _ in range(10 * len(moments) + 100):
        # Past convergence, rounding would drive a singular system away again.
        active = size > target
        if not active.any():
            return solution
        image = gram(direction)
        step = ratio(size, np.einsum("pm,pm->m", direction, image), active)
        solution += step * direction
        gradient -= step * image
        scaled = gradient / diagonal
        previous, size = size, np.einsum("pm,pm->m", gradient, scaled)
        direction = scaled + ratio(size, previous, active) * direction
    warn_unconverged("The additive fit", "The design is barely connected.")
    return solution


def ratio(top: Array, bottom: Array, where: Array | bool = True) -> Array:
    """Divide, with zero wherever the divisor is not positive."""
    zeros = np.zeros(np.broadcast_shapes(top.shape, bottom.shape), dtype=top.dtype)
    return np.divide(top, bottom, out=zeros, where=where & (bottom > 0))


class GramSolver:
    """Solves consistent systems in a semidefinite matrix with diagonal at most one."""

    def __init__(self, gram: Array) -> None:
        self.rank, self.kept = 0, np.empty(0, dtype=int)
        # LAPACK takes the first pivot whatever its size.
        if gram.diagonal().max(initial=0) > 1e-9:
            factor, pivots, self.rank, _ = linalg.lapack.dpstrf(gram.T, tol=1e-9, overwrite_a=True)
            self.kept = pivots[: self.rank] - 1
            self._factor = np.asfortranarray(factor[: self.rank, : self.rank])

    def inverse(self) -> Array:
        """Return the inverse among the kept columns."""
        half = np.triu(linalg.lapack.dpotri(self._factor)[0])
        return half + np.triu(half, 1).T

    def solve(self, right_sides: Array) -> Array:
        """Return one solution for each row of `right_sides`."""
        solution = np.zeros_like(right_sides)
        if self.rank:
            solution[:, self.kept] = linalg.cho_solve(
                (self._factor, False), right_sides[:, self.kept].T, check_finite=False
            ).T
        return solution


class GroupSums:
    """A grouping's columns Z, for arrays (rows, batch) and coefficients (groups, batch)."""

    def __init__(self, grouping: Grouping, dtype: Any) -> None:
        self._matrix = indicator_matrix([grouping]).astype(dtype)
        self._transposed = self._matrix.T.tocsr()
        self._squares = self._matrix**2
        self._transposed_squares = self._transposed**2

    def sums(self, values: Array) -> Array:
        """Return Z' values."""
        return self._transposed @ values

    def at_rows(self, coefficients: Array) -> Array:
        """Return Z coefficients."""
        return self._matrix @ coefficients

    def totals(self, weights: Array) -> Array:
        """Return the diagonal of Z' W Z, which is never quite zero."""
        return self._transposed_squares @ weights + np.finfo(weights.dtype).tiny

    def leverages(self, weights: Array, totals: Array) -> Array:
        """Return the diagonal of W Z inv(Z' W Z) Z'."""
        return weights * (self._squares @ (1 / totals))


class Regressors:
    """The columns of a linear model: groupings of the rows, and numbers (count, rows)."""

    def __init__(self, groupings: Sequence[Grouping], columns: Array | None = None) -> None:
        self.groupings = list(groupings)
        self.columns = np.empty((0, len(groupings[0].codes))) if columns is None else columns
        self._sums: dict[Any, list[GroupSums]] = {}

    @cached_property
    def matrix(self) -> sparse.csr_array:
        whole = np.zeros_like(self.groupings[0].codes)
        return indicator_matrix([*self.groupings, *(Grouping(whole, 1, c) for c in self.columns)])

    def coefficients(
        self, values: Array, weights: Array | None = None, tol: float = 1e-13
    ) -> Array:
        """Fit responses (batch, rows), with weights for all of them or for each.

        Among equally good fits this finds the smallest, so an empty column gets zero.
        """
        matrix, transposed = self.matrix, self.matrix.T
        weighted = responses = values.T
        if weights is None:
            diagonal = np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])[:, None]
        else:
            weights = np.ascontiguousarray(np.atleast_2d(weights).T)
            weighted = responses * weights
            diagonal = transposed.power(2) @ weights

        def gram(direction: Array) -> Array:
            image = matrix @ direction
            return transposed @ (image if weights is None else image * weights)

        target = tol**2 * np.einsum("nm,nm->m", weighted, responses)
        return conjugate_gradients(gram, transposed @ weighted, diagonal, target).T

    def residuals(self, values: Array, weights: Array, tol: float = 1e-11) -> Array:
        """Return what `coefficients` leave of the responses."""
        return values - (self.matrix @ self.coefficients(values, weights, tol).T).T

    def sweeper(self, weights: Array) -> "Sweeper":
        """Prepare passes under weights (rows, batch)."""
        if weights.dtype not in self._sums:
            self._sums[weights.dtype] = [GroupSums(g, weights.dtype) for g in self.groupings]
        return Sweeper(self._sums[weights.dtype], self.columns.astype(weights.dtype), weights)


class Sweeper:
    """One pass of backfitting, on arrays (rows, batch) whose tables have their own weights.

    For a complete table whose weights are products over its axes, one pass is exact.
    """

    def __init__(self, groups: list[GroupSums], columns: Array, weights: Array) -> None:
        self._groups, self._columns, self._weights = groups, columns, weights
        self._totals = [group.totals(weights) for group in groups]
        if len(columns):
            grams = (weights.T[:, None] * columns) @ columns.T
            self._inverses = np.linalg.pinv(grams, 1e-6, hermitian=True)

    def subtract_fit(self, values: Array) -> Array:
        """Take each grouping's fit, then the columns', off the values in place."""
        for group, totals in zip(self._groups, self._totals, strict=True):
            values -= group.at_rows(group.sums(values * self._weights) / totals)
        if len(self._columns):
            moments = self._columns @ (values * self._weights)
            values -= self._columns.T @ np.einsum("bij,jb->ib", self._inverses, moments)
        return values

    def unfitted_shares(self) -> Array:
        """Return about one minus each row's leverage."""
        shares = np.ones_like(self._weights)
        for group, totals in zip(self._groups, self._totals, strict=True):
            shares *= 1 - group.leverages(self._weights, totals)
        return shares
