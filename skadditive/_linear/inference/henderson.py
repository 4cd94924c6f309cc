"""Henderson's equations ``(M'M + diag(penalties)) c = M'y`` for many sparse columns M.

The columns whose groups lie within the levels of one factor, the pivot, meet only those of the
same level. They are eliminated block by block, and only the rest is solved as a dense matrix.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skadditive._arrays.least_squares import Grouping, lies_within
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
        homes = [np.full(size, -1) for size in sizes]
        for home, grouping in zip(homes, groupings, strict=True):
            if lies_within(grouping.codes, codes):
                home[grouping.codes] = codes
        levels = np.concatenate(homes)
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

    def __init__(self, matrix: sparse.csc_array, homes: Array) -> None:
        inner = np.flatnonzero(homes >= 0)
        sizes = np.bincount(homes[inner])[homes[inner]]
        order = np.lexsort((homes[inner], sizes))
        self.inner, self.rest, sizes = inner[order], np.flatnonzero(homes < 0), sizes[order]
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
