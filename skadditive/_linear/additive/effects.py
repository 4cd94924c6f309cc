"""Least-squares effects that sum to zero, and slopes beside them."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from skadditive._arrays.centring import centre, magnitude
from skadditive._arrays.least_squares import (
    Grouping,
    Regressors,
    cell_numbers,
)
from skadditive._data.design import drop_unused_levels
from skadditive._data.limits import check_grid
from skadditive._data.roles import enclosing_factors
from skadditive._data.terms import maximal, subsets
from skadditive._typing import Array, Axes, Shape

# A direction is confounded if the other terms leave less than this of its length.
SEPARABLE = 1e-7

Effects = dict[Axes, Array]  # each (batch, *levels of the term); () is the grand mean


class Slopes(NamedTuple):
    """Least squares for some numbers (count, rows), as weights on any response."""

    estimators: Array  # (count, rows)
    is_confounded: Array  # each number, with the other terms
    # Times the numbers, these rows give the directions that are free of the other terms, each
    # scaled so that its slope has variance one.
    whitening: Array

    def of(self, values: Array) -> Array:
        """Return the slopes (responses, count) of values (responses, rows)."""
        if not len(self.estimators):
            return np.empty((len(values), 0))
        return (values - values.mean(axis=1, keepdims=True, dtype=np.float64)) @ self.estimators.T


def orthonormal(numbers: Array, weights: Array) -> tuple[Array, Array]:
    """Return a centred basis of the rows of `numbers`, and the matrix that makes it of them."""
    varies = np.ptp(numbers, axis=1) > 0
    if not varies.any():
        return numbers[:0], np.empty((0, len(numbers)))
    centred = numbers - np.average(numbers, axis=1, weights=weights, keepdims=True)
    scaling = np.diag(1 / magnitude(centred, axis=1)[:, 0])[varies]
    left, sizes, _ = np.linalg.svd(scaling @ centred * np.sqrt(weights), full_matrices=False)
    kept = sizes > 1e-8 * sizes[0]
    mixing = (left[:, kept] / sizes[kept]).T @ scaling
    return mixing @ centred, mixing


def slopes_beside(
    numbers: Array, residuals_of: Callable[[Array], Array], weights: Array | None = None
) -> Slopes:
    """Prepare the slopes of a joint fit with the terms that `residuals_of` takes off.

    A slope comes from what those terms leave of its column. Where they leave nothing, it comes
    from the column itself, which so takes all the credit.
    """
    weights = np.ones(numbers.shape[1]) if weights is None else weights
    basis, mixing = orthonormal(numbers, weights)
    if not len(basis):
        return Slopes(np.zeros(numbers.shape), np.zeros(len(numbers), dtype=bool), mixing)
    within = residuals_of(basis)
    turn, sizes, _ = np.linalg.svd(within * np.sqrt(weights), full_matrices=False)
    is_tied = sizes < SEPARABLE
    contrasts = turn.T @ within / np.where(is_tied, 1, sizes**2)[:, None]
    contrasts[is_tied] = turn.T[is_tied] @ basis
    mixing = turn.T @ mixing
    shares = np.abs(mixing[is_tied]) * np.ptp(numbers, axis=1)
    is_confounded = (shares > 1e-4 * shares.max(axis=1, keepdims=True)).any(axis=0)
    whitening = mixing[~is_tied] / sizes[~is_tied, None]
    return Slopes(mixing.T @ (contrasts * weights), is_confounded, whitening)


def table_effect(tables: Array, term: Axes) -> Array:
    """Return one effect of a batch of complete tables."""
    others = tuple(axis + 1 for axis in range(tables.ndim - 1) if axis not in term)
    return centre(tables.mean(axis=others), range(1, len(term) + 1))


def fit_effects(
    codes: Array, shape: Shape, terms: Sequence[Axes], values: Array, weights: Array | None = None
) -> Effects:
    """Fit each response (responses, rows) on coded records of any balance.

    Each order is fitted to what the lower ones leave. Where the data cannot separate
    them, the lower order therefore takes the credit, as does the coarser of two nested
    factors. `weights` are one per row, or one per value.
    """
    effects = _fit_by_order(codes, shape, terms, values, weights)
    _credit_coarser_factors(effects, codes, shape, terms)
    return effects


def _fit_by_order(
    codes: Array, shape: Shape, terms: Sequence[Axes], values: Array, weights: Array | None = None
) -> Effects:
    for term in terms:
        check_grid(tuple(shape[axis] for axis in term))
    scale = magnitude(values, axis=1).astype(float)
    remainder = values / scale
    effects: Effects = {(): remainder.mean(axis=1)}
    remainder -= effects[()][:, None]
    effects |= {t: np.zeros((len(values), *(shape[a] for a in t))) for t in terms}
    for order in sorted({len(term) for term in terms}) or [0]:
        stage = maximal([term for term in terms if len(term) <= order]) or [()]
        sizes = [prod(shape[axis] for axis in term) for term in stage]
        cells = [cell_numbers(codes, shape, term) for term in stage]
        regressors = Regressors(list(map(Grouping, cells, sizes)))
        solution = regressors.coefficients(remainder, weights)
        remainder -= (regressors.matrix @ solution.T).T
        # A term's coefficients are a table, which also holds effects of the terms within it.
        pieces = np.split(solution, np.cumsum(sizes)[:-1], axis=1)
        for term, piece in zip(stage, pieces, strict=True):
            for part in subsets(range(len(term))):
                lower = tuple(term[i] for i in part)
                share = table_effect(piece.reshape(effects[term].shape), part)
                effects[lower] = effects.get(lower, 0) + share
    return {term: (values.T * scale[:, 0]).T for term, values in effects.items()}


def _credit_coarser_factors(
    effects: Effects, codes: Array, shape: Shape, terms: Sequence[Axes]
) -> None:
    """Move what a nested factor's effects share within coarser ones over to those."""
    for (axis,) in sorted((t for t in terms if len(t) == 1), key=lambda t: (-shape[t[0]], -t[0])):
        parents = set(enclosing_factors(codes, shape, axis))
        if not (coarser := [term for term in terms if set(term) <= parents]):
            continue
        seen, rows = np.unique(codes[axis], return_index=True)
        shared = _fit_by_order(codes[:, rows], shape, coarser, effects[axis,][:, seen])
        effects[axis,][:, seen] -= sum_at_rows(shared, codes[:, rows])
        for term, share in shared.items():
            effects[term] = effects[term] + share


def fit_slopes(
    codes: Array,
    shape: Shape,
    terms: Sequence[Axes],
    values: Array,
    covariates: Array,
    weights: Array | None = None,
) -> Array:
    """Return the slopes (responses, covariates) of a joint fit with the terms."""

    def within(numbers: Array) -> Array:
        return subtract_at_rows(numbers, fit_effects(codes, shape, terms, numbers, weights), codes)

    return slopes_beside(covariates, within, weights).of(values)


def at_rows(effect: Array, term: Axes, codes: Array) -> Array:
    """Look an effect up for coded rows, as (batch, rows); code -1 gets zero."""
    if not term:
        return np.broadcast_to(effect[:, None], (len(effect), codes.shape[1]))
    levels = codes[list(term)]
    return np.where((levels >= 0).all(axis=0), effect[(slice(None), *levels)], 0)


def sum_at_rows(effects: Mapping[Axes, Array], codes: Array) -> Array:
    """Add effects up for coded rows, the smallest kinds first to spare rounding."""
    return np.asarray(sum(at_rows(effects[t], t, codes) for t in sorted(effects, reverse=True)))


def subtract_at_rows(values: Array, effects: Mapping[Axes, Array], codes: Array) -> Array:
    """Return residuals (batch, rows), taking the mean off first to spare rounding."""
    residuals = values.astype(np.float64)
    for term in sorted(effects, key=len):
        residuals -= at_rows(effects[term], term, codes)
    return residuals


def fit_present(
    codes: Array, shape: Shape, terms: Sequence[Axes], values: Array, weights: Array | None = None
) -> Effects:
    """Fit on the levels that occur; the others get effect zero."""
    codes, used = drop_unused_levels(codes, [np.arange(size) for size in shape])
    effects = fit_effects(codes, tuple(map(len, used)), terms, values, weights)
    for term, fitted in effects.items():
        effects[term] = np.zeros((len(values), *(shape[axis] for axis in term)))
        effects[term][np.ix_(np.arange(len(values)), *(used[axis] for axis in term))] = fitted
    return effects
