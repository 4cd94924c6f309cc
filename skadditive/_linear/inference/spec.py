"""The linear mixed model ``y = X b + sum(Z[k] u[k]) + e``, and Henderson's equations for it.

The columns whose groups lie within the levels of one factor, the pivot, meet only those of the
same level. They are eliminated block by block, and only the rest is solved as a dense matrix.

Each random term k has independent effects u[k] of one variance, and e has the residual variance
over its weight. Variances are listed in the order of the terms, with the residual's last. Without
random terms this is weighted least squares, and a family comes as its working response and weights.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skadditive._arrays.least_squares import Grouping, Regressors, indicator_matrix, lies_within
from skadditive._data.limits import check_equations
from skadditive._linear.additive.projections import NormalEquations
from skadditive._typing import Array

_ALL_DENSE = 100  # columns, up to which elimination costs more than it saves
_BATCH_ENTRIES = 2**20
# Below this, the inverses lose digits, which refining a solution wins back.
_SMALL_PENALTY, _TINY_PENALTY = 0.01, 1e-9


def choose_pivot(groupings: Sequence[Grouping], factors: Sequence[Array]) -> Array:
    """Return each column's level of the cheapest pivot, or -1 if it belongs to the rest."""
    sizes = [grouping.size for grouping in groupings]
    best, least = np.full(sum(sizes), -1), float(sum(sizes)) ** 3
    for codes in [*factors, *(g.codes for g in groupings)] if sum(sizes) > _ALL_DENSE else ():
        pivot_levels = [np.full(size, -1) for size in sizes]
        for of_term, grouping in zip(pivot_levels, groupings, strict=True):
            if lies_within(grouping.codes, codes):
                of_term[grouping.codes] = codes
        levels = np.concatenate(pivot_levels)
        blocks, rest = np.bincount(levels + 1)[1:].astype(float), float((levels < 0).sum())
        cost = rest**3 + (blocks * (3 * blocks**2 + 4 * blocks * rest + 100 * rest)).sum()
        if cost < least:
            best, least = levels, cost
    return best


class _Batch(NamedTuple):
    """Blocks of one size."""

    columns: slice  # among the eliminated ones
    grams: Array  # (blocks, size, size)
    overlap: sparse.csr_array  # with the rest


class Gram:
    """M'M, arranged for elimination. It serves any penalties."""

    def __init__(self, matrix: sparse.csc_array, pivot_levels: Array) -> None:
        inner = np.flatnonzero(pivot_levels >= 0)
        sizes = np.bincount(pivot_levels[inner])[pivot_levels[inner]]
        order = np.lexsort((pivot_levels[inner], sizes))
        self.inner, self.rest, sizes = inner[order], np.flatnonzero(pivot_levels < 0), sizes[order]
        left, right = matrix[:, self.inner], matrix[:, self.rest]
        self.overlap, self.dense = sparse.csr_array(left.T @ right), (right.T @ right).toarray()
        blocks, self.batches = sparse.csr_array(left.T @ left), []
        for size, start, count in zip(
            *(v.tolist() for v in np.unique(sizes, return_index=True, return_counts=True)),
            strict=True,
        ):
            step = size * max(1, _BATCH_ENTRIES // (size * (size + len(self.rest))))
            for first in range(start, start + count, step):
                part = slice(first, min(first + step, start + count))
                entries, grams = blocks[part].tocoo(), np.zeros((part.stop - first, size))
                grams[entries.row, (entries.col - first) % size] = entries.data
                self.batches.append(_Batch(part, grams.reshape(-1, size, size), self.overlap[part]))
        ends = np.r_[0, np.cumsum(sizes)]
        firsts = np.arange(len(sizes)) - (np.arange(len(sizes)) - np.searchsorted(sizes, sizes)) % (
            np.maximum(sizes, 1)
        )
        self.pattern = np.arange(ends[-1]) - np.repeat(ends[:-1] - firsts, sizes), ends


class Equations:
    """The equations under one set of penalties: zero for a fixed column, and of any sign."""

    def __init__(self, gram: Gram, penalties: Array) -> None:
        self.gram, self._penalties = gram, penalties
        self.log_determinant, self._negatives = 0.0, 0
        self.needs_refining = bool(((penalties > 0) & (penalties < _SMALL_PENALTY)).any())
        self._is_stiff = bool(((penalties > 0) & (penalties < _TINY_PENALTY)).any())
        inner = penalties[gram.inner]
        self._inverses = [self._invert(b.grams, inner[b.columns]) for b in gram.batches]
        self._schur = gram.dense.copy()
        for batch, eliminated in self._eliminated():
            self._schur -= batch.overlap.T @ eliminated
        self.rest_inverse = self._invert(self._schur[None], penalties[gram.rest], gram.dense)[0]

    @property
    def is_definite(self) -> bool:
        """Whether all that the fixed columns leave of y has a positive variance (Sylvester)."""
        return self._negatives == (self._penalties < 0).sum() and np.isfinite(self.log_determinant)

    @cached_property
    def inner_inverse(self) -> sparse.csr_array:
        entries = np.concatenate([np.empty(0), *(part.ravel() for part in self._inverses)])
        return sparse.csr_array((entries, *self.gram.pattern), (len(self.gram.inner),) * 2)

    def solve(self, moments: Array) -> Array:
        """Solve for right sides (columns, batch)."""
        gram, solution = self.gram, np.empty_like(moments)
        if not len(gram.inner):
            return self.solve_rest(moments)
        inner = self.inner_inverse @ moments[gram.inner]
        rest = self.solve_rest(moments[gram.rest] - gram.overlap.T @ inner)
        solution[gram.inner] = inner - self.inner_inverse @ (gram.overlap @ rest)
        solution[gram.rest] = rest
        return solution

    def solve_rest(self, moments: Array) -> Array:
        """Solve what the elimination leaves. Beside a huge variance, an inverse is too coarse."""
        if not self._is_stiff or not moments.size:
            return self.rest_inverse @ moments
        return linalg.lu_solve(self._rest_factors, moments, check_finite=False)

    @cached_property
    def _rest_factors(self) -> tuple[Array, Array]:
        return linalg.lu_factor(self._schur + np.diag(self._penalties[self.gram.rest]))

    def leverages(self) -> Array:
        """Return the degrees of freedom that each column takes: one if it is fixed."""
        gram, taken = self.gram, np.empty(len(self._penalties))
        taken[gram.rest] = (self.rest_inverse * self._schur).sum(axis=1)
        if self._is_stiff:
            taken[gram.rest] = self.solve_rest(self._schur).diagonal()
        for batch, inverse in zip(gram.batches, self._inverses, strict=True):
            taken[gram.inner[batch.columns]] = (inverse * batch.grams).sum(axis=2).ravel()
        for (batch, eliminated), inverse in zip(self._eliminated(), self._inverses, strict=False):
            columns = gram.inner[batch.columns]
            solved = _times(inverse, batch.overlap @ self.rest_inverse)
            taken[columns] -= self._penalties[columns] * np.einsum("ij,ij->i", eliminated, solved)
        return taken

    def _eliminated(self) -> Iterator[tuple[_Batch, Array]]:
        """Yield each batch's regression on the rest. All of them might not fit in memory."""
        for batch, inverse in zip(self.gram.batches, self._inverses, strict=True):
            if len(self.gram.rest):
                overlap = batch.overlap.toarray()
                slopes = _times(inverse, overlap)
                if self.needs_refining:
                    overlap -= _times(batch.grams, slopes)
                    overlap -= self._penalties[self.gram.inner[batch.columns], None] * slopes
                    slopes += _times(inverse, overlap)
                yield batch, slopes

    def _invert(self, grams: Array, penalties: Array, before: Array | None = None) -> Array:
        """Invert a stack with the penalties added, and count its determinant and its signs."""
        if not grams.size:
            return grams
        penalties, diagonal = penalties.reshape(grams.shape[:2]), np.arange(grams.shape[1])
        lengths = (grams if before is None else before)[..., diagonal, diagonal] + abs(penalties)
        scales = lengths[:, :, None] ** -0.5 * lengths[:, None] ** -0.5
        matrices = grams * scales
        matrices[:, diagonal, diagonal] += penalties / lengths
        inverses, pivots = _inverse_and_pivots(matrices, may_be_definite=penalties.min() >= 0)
        self._negatives += int((pivots < 0).sum())
        with np.errstate(divide="ignore"):
            self.log_determinant += float(np.log(np.abs(pivots) * lengths).sum())
        return inverses * scales


def _inverse_and_pivots(matrices: Array, may_be_definite: bool) -> tuple[Array, Array]:
    """Return the inverses, and numbers with the product and the signs of the eigenvalues."""
    if matrices.shape[1] == 1:
        return 1 / np.where(matrices == 0, 1, matrices), matrices[:, 0]
    if may_be_definite:
        with suppress(np.linalg.LinAlgError):
            factors = np.linalg.cholesky(matrices)
            pivots = np.diagonal(factors, axis1=1, axis2=2) ** 2
            if len(matrices) > 1:
                return np.linalg.inv(matrices), pivots
            half = linalg.lapack.dpotri(factors[0], lower=True)[0]
            return (half + np.tril(half, -1).T)[None], pivots
    values, vectors = np.linalg.eigh(matrices)
    scaled = vectors / np.where(values == 0, 1, values)[:, None]
    return scaled @ vectors.transpose(0, 2, 1), values


def _times(blocks: Array, rows: Array) -> Array:
    return (blocks @ rows.reshape(*blocks.shape[:2], -1)).reshape(rows.shape)


class Spec:
    """Fixed columns and random terms on weighted rows.

    `factors` are the codes of the design's columns, by which the equations may fall into blocks.
    Random effects are measured in `effect_unit`, by default the error of a row of mean weight. So
    the variances share one unit, and no tolerance depends on that of the weights.
    """

    def __init__(
        self,
        fixed: Regressors,
        random: Sequence[Grouping],
        weights: Array,
        factors: Sequence[Array] = (),
        effect_unit: float | None = None,
    ) -> None:
        self.fixed, self.random, self.weights, self.factors = fixed, list(random), weights, factors
        self.roots, self.effect_unit = np.sqrt(weights), effect_unit or weights.mean() ** -0.5
        pivot_levels = choose_pivot([*fixed.groupings, *random], factors)
        count = sum(grouping.size for grouping in fixed.groupings)
        pivot_levels = np.insert(pivot_levels, count, np.full(len(fixed.columns), -1))
        check_equations(int(np.bincount(pivot_levels + 1).max()), is_mixed=bool(random))
        self.least_squares = NormalEquations(fixed, weights)
        self.df = self.least_squares.df
        sizes = [fixed.matrix.shape[1], *(grouping.size for grouping in random)]
        # Only independent fixed columns are kept; the coefficients of the others are zero.
        self.kept = np.r_[self.least_squares.basis, np.arange(sizes[0], sum(sizes))]
        self.terms = np.repeat(np.arange(-1, len(random)), sizes)[self.kept]  # -1 if fixed
        self._pivot_levels = pivot_levels[self.kept]

    @cached_property
    def matrix(self) -> sparse.csc_array:
        parts = [
            self.fixed.matrix,
            *(indicator_matrix([g]) * self.effect_unit for g in self.random),
        ]
        return sparse.csc_array(sparse.diags_array(self.roots) @ sparse.hstack(parts))[:, self.kept]

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.matrix, self._pivot_levels)

    @cached_property
    def _indicators(self) -> list[sparse.csr_array]:
        scaled = (
            grouping._replace(regressor=self.roots * self.effect_unit) for grouping in self.random
        )
        return [sparse.csr_array(indicator_matrix([grouping]).T) for grouping in scaled]

    def sums(self, values: Array) -> list[Array]:
        """Add weighted values (rows, batch) within each term's groups; the residual's are rows."""
        return [*(indicators @ values for indicators in self._indicators), values]

    def covariance_parts(self, values: Array) -> Array:
        """Multiply one vector by each variance's part of the covariance: (rows, variances)."""
        sums = zip(self._indicators, self.sums(values), strict=False)
        return np.column_stack([*(indicators.T @ total for indicators, total in sums), values])

    def with_terms(
        self, fixed: Regressors, random: Sequence[int] | None = None, weights: Array | None = None
    ) -> "Spec":
        """Put other fixed columns beside all or some of the random terms, perhaps reweighted."""
        groups = self.random if random is None else [self.random[k] for k in random]
        weights = self.weights if weights is None else weights
        return Spec(fixed, groups, weights, self.factors, self.effect_unit)

    @cached_property
    def dependencies(self) -> tuple[Array, Array]:
        """Which variances can be estimated, and the directions in which the data say nothing.

        Of variances that cannot be told apart, the residual or the finest term stands for all.
        """
        count = len(self.random) + 1
        probes = np.random.default_rng(0).standard_normal((2, len(self.roots)))
        images = np.hstack(
            [self.least_squares(self.covariance_parts(z).T) for z in self.least_squares(probes)]
        )
        lengths = np.linalg.norm(np.vstack([self.covariance_parts(z) for z in probes]), axis=0)
        images /= lengths[:, None]
        kept: list[int] = []
        unknown = []
        for k in [count - 1, *sorted(range(count - 1), key=lambda k: -self.random[k].size)]:
            direction = np.eye(count)[k]
            if kept:
                direction[kept] = -np.linalg.lstsq(images[kept].T, images[k], rcond=None)[0]
            if np.linalg.norm(direction @ images) > 1e-7:
                kept.append(k)
            else:
                unknown.append(np.where(np.abs(direction) > 1e-7, direction, 0) / lengths)
        return np.isin(np.arange(count), kept), np.reshape(unknown, (-1, count))
