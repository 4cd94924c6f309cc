"""Residuals of samples that are tables: effects that they share, and each one's own."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from skadditive._arrays.gaps import blocks_of
from skadditive._confounds.checks import Unknown, unknown_cells
from skadditive._confounds.fit import rounding_of, zero_rounding
from skadditive._data.design import arrange
from skadditive._data.terms import maximal, named_terms, up_to_order
from skadditive._findings import Finding, warn
from skadditive._input.tables import Table
from skadditive._linear.additive.effects import Effects, table_effect
from skadditive._linear.additive.model import build_model, plain_order
from skadditive._linear.additive.projections import Sweep
from skadditive._linear.additive.robust import BISQUARE, TableFit, residuals_under, term_regressors
from skadditive._typing import Array, Axes, Order, Shape, Terms


class TablesFit(NamedTuple):
    """What samples that are tables share."""

    terms: Sequence[Axes]
    effects: Effects  # of the terms without axis 0
    unknown: Unknown
    loss: str | None
    scale: float | None  # of the noise, in a robust fit
    rounding: Array | None  # in the cells of a sample that never vary, and zero in the others


def fit_tables(
    table: Table, order: Order, terms: Terms, weights: Array | None, loss: str | None
) -> TablesFit:
    """Learn the effects that the samples along axis 0 share."""
    if weights is not None:
        rows = weights > 0
        table = Table(table.values[rows], table.factors, (table.levels[0][rows], *table.levels[1:]))
        weights = weights[rows]
    values = table.values
    held = _sample_terms(table, order, terms)
    if min(values.shape) > 1 and tuple(range(values.ndim)) in held:
        warn(Finding("data erased"))
    effects, scale = _shared_effects(values, held, weights, loss)
    shared = {term: effect[0] for term, effect in effects.items()}
    rounding = _rounding_of_stuck_cells(values, shared_table(shared, values.shape[1:]))
    unknown = unknown_cells(observed_cells(values), values.shape, [t for t in held if 0 not in t])
    return TablesFit(held, shared, unknown, loss, scale, rounding)


def _rounding_of_stuck_cells(values: Array, pattern: Array) -> Array | None:
    flat = values.reshape(len(values), -1)
    is_stuck = np.fmin.reduce(flat, axis=0) == np.fmax.reduce(flat, axis=0)
    if len(values) < 2 or not is_stuck.any():
        return None
    return np.where(is_stuck, rounding_of(pattern.reshape(1, -1), np.float64), 0)


def _sample_terms(labelled: Table, order: Order, terms: Terms) -> tuple[Axes, ...]:
    """Resolve the model of a table whose axis 0 is samples, by the table's own axes."""
    present = ~np.isnan(labelled.values)
    if not present.any():
        raise ValueError("Every cell of the table is missing: the input is all NaN.")
    named = named_terms(order, terms, labelled.factors, labelled.factors)
    if named is not None:
        return named
    axes = range(present.ndim)
    seen = [present.any(axis=tuple(a for a in axes if a != axis)).sum() for axis in axes]
    top = plain_order(tuple(int(size) for size in seen if size > 1), int(present.sum()))
    if top is None:
        codes, values = np.array(np.nonzero(present)), labelled.values[present][None]
        top = build_model(arrange(codes, values, axes, labelled.levels, average=False).design).order
    # The sample axis counts even in a batch of one; other axes only if they vary.
    return up_to_order(sorted({0, *(axis for axis in axes if seen[axis] > 1)}), top)


def _shared_effects(
    values: Array, terms: Sequence[Axes], weights: Array | None, loss: str | None
) -> tuple[Effects, float | None]:
    """Fit the model to weighted samples.

    Returns the effects that do not involve axis 0, and the scale of a robust fit.
    """
    wanted = [term for term in ((), *terms) if 0 not in term]
    if loss == BISQUARE:  # least squares on that fit's values gives its effects
        codes = np.indices(values.shape).reshape(values.ndim, -1)
        rest, scales = residuals_under(
            term_regressors(codes, terms),
            values.reshape(1, -1),
            loss,
            weights=1.0 if weights is None else weights[codes[0]],
            most_parameters=1 + sum(prod(values.shape[a] - 1 for a in term) for term in terms),
        )
        fitted = values - rest.reshape(values.shape)
        return _shared_effects(fitted, terms, weights, None)[0], float(scales[0])
    if loss or np.isnan(values).any():
        fit = TableFit(values, terms, weights)
        scale = fit.make_robust() if loss else None
        return fit.effects(wanted), scale
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    # Sums of differences keep the digits that a large offset would cost.
    first = values[0].astype(np.float64)
    mean = first + sum(np.tensordot(shares[b], values[b] - first, 1) for b in blocks_of(values))
    return {term: table_effect(mean[None, None], term) for term in wanted}, None


def observed_cells(values: Array) -> Array:
    """Return the codes of the cells that any sample has, with level 0 on the sample axis."""
    return np.array(np.nonzero(~np.isnan(values).all(axis=0, keepdims=True)))


def shared_table(shared: Effects, sample_shape: Shape) -> Array:
    """Add the shared effects up to the table that every sample has in common."""
    total = np.zeros(sample_shape)
    for term, effect in shared.items():
        total += effect.reshape([n if a in term else 1 for a, n in enumerate(sample_shape, 1)])
    return total


def sample_residuals(values: Array, fit: TablesFit) -> Array:
    """Remove the shared effects, then each sample's own from that sample alone.

    The result has the type of `values`.
    """
    shared = fit.effects
    pattern = shared_table({t: e for t, e in shared.items() if t}, values.shape[1:])
    residuals = np.empty(values.shape, values.dtype)
    for block in blocks_of(values):
        rest = values[block].astype(np.float64, order="C")
        rest -= shared[()]  # by itself, to spare rounding
        rest -= pattern
        residuals[block] = _without_own_effects(rest, fit) if (0,) in fit.terms else rest
    zero_rounding(residuals.reshape(len(values), -1).T, fit.rounding)
    return residuals


def _without_own_effects(samples: Array, fit: TablesFit) -> Array:
    """Fit each sample alone, on the terms that have the sample axis."""
    shape, flat = samples.shape[1:], samples.reshape(len(samples), -1)
    own = [tuple(axis - 1 for axis in term[1:]) for term in fit.terms if term[0] == 0 and term[1:]]
    if not fit.loss and not np.isnan(flat).any():
        return Sweep(shape, own)(samples)
    if not fit.loss and len(highest := maximal(own) or [()]) == 1:  # the means of its cells
        others = tuple(axis + 1 for axis in range(len(shape)) if axis not in highest[0])
        present = ~np.isnan(samples)
        totals = np.where(present, samples, 0).sum(others, keepdims=True)
        return samples - totals / np.maximum(present.sum(others, keepdims=True), 1)
    regressors = term_regressors(np.indices(shape).reshape(len(shape), -1), own)
    return residuals_under(regressors, flat, fit.loss, scale=fit.scale)[0].reshape(samples.shape)
