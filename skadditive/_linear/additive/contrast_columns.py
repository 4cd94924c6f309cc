"""Least squares on one column for each contrast, for models with very many small terms.

With the coefficients b and a generalised inverse C of their Gram matrix, leaving out the columns S
costs ``b[S]' inv(C[S, S]) b[S]``, taken over the directions in S that the data determine. So one
factorisation serves every smaller model.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import linalg

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import GramSolver, ratio
from skadditive._data.design import Design
from skadditive._typing import Array, Axes

_FEWEST_TERMS, _MOST_COLUMNS, _MOST_ENTRIES = 40, 2500, 30_000_000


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
