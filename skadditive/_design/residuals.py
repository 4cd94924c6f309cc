"""Residuals of new data: samples that are tables, and columns on coded records."""

from collections.abc import Iterator, Sequence

import numpy as np

from skadditive._design.design import Design, arrange, drop_unused_levels
from skadditive._design.effects import Effects, fit_effects, sum_at_rows, table_effect
from skadditive._design.model import build_model
from skadditive._design.projections import Sweep
from skadditive._design.tables import Table
from skadditive._design.terms import named_terms, up_to_order
from skadditive._kernels.centring import magnitude
from skadditive._typing import Array, Axes, Order, Shape, Terms


def sample_terms(table: Table, order: Order, terms: Terms) -> tuple[Axes, ...]:
    """Resolve the model of a table whose axis 0 is samples, by the table's own axes."""
    present = ~np.isnan(table.values)
    if not present.any():
        raise ValueError("Every cell of the table is missing: the input is all NaN.")
    named = named_terms(order, terms, table.factors, table.factors)
    if named is not None:
        return named
    axes = range(present.ndim)
    if present.all():
        design = Design.of_shape(table.shape)
    else:
        codes, values = np.array(np.nonzero(present)), table.values[present][None]
        design = arrange(codes, values, axes, table.levels, average=False).design
    # The sample axis counts even in a batch of one; other axes only if they vary.
    varying = sorted({0, *(axis for axis in axes if axis in design.factors)})
    return up_to_order(varying, build_model(design).order)


def shared_effects(values: Array, terms: Sequence[Axes]) -> Effects:
    """Fit the model to a table, and return the effects that do not involve axis 0."""
    wanted = [term for term in ((), *terms) if 0 not in term]
    present = ~np.isnan(values)
    if present.all():
        # Sums of differences keep the digits that a large offset would cost.
        mean = values[0] + (values - values[0]).mean(axis=0, dtype=np.float64)
        return {term: table_effect(mean[None, None], term) for term in wanted}
    effects = _fit_present(
        np.array(np.nonzero(present)), values.shape, terms, values[present][None]
    )
    return {term: effects[term] for term in wanted}


def sample_residuals(values: Array, shared: Effects, terms: Sequence[Axes]) -> Array:
    """Remove the shared effects, then each sample's own from that sample alone."""
    residuals = values.astype(np.float64)
    for term, effect in shared.items():
        residuals -= effect.reshape([n if a in term else 1 for a, n in enumerate(values.shape)])
    if (0,) not in terms:
        return residuals
    own = [tuple(axis - 1 for axis in term[1:]) for term in terms if term[0] == 0 and term[1:]]
    has_gaps = np.isnan(residuals).reshape(len(values), -1).any(axis=1)
    gapped = residuals[has_gaps]
    residuals = Sweep(values.shape[1:], own)(residuals)
    if (present := ~np.isnan(gapped)).any():
        # Samples share no parameter here, and one scale each makes them converge alike.
        codes = np.array(np.nonzero(present))
        scales = magnitude(gapped.reshape(len(gapped), -1), axis=1)[codes[0], 0]
        cells = gapped[present] / scales
        effects = fit_effects(codes, gapped.shape, [t for t in terms if 0 in t], cells[None])
        gapped[present] = (cells - sum_at_rows(effects, codes)[0]) * scales
        residuals[has_gaps] = gapped
    return residuals


def column_effects(codes: Array, shape: Shape, terms: Sequence[Axes], columns: Array) -> Effects:
    """Fit each column (columns, rows) on the rows where it is not NaN."""
    effects = {t: np.full((len(columns), *(shape[a] for a in t)), np.nan) for t in ((), *terms)}
    for members, rows in missing_patterns(columns):
        if rows.any():
            part = _fit_present(
                codes.compress(rows, 1), shape, terms, columns[members].compress(rows, 1)
            )
            for term, values in part.items():
                effects[term][members] = values
    return effects


def missing_patterns(responses: Array) -> Iterator[tuple[Array, Array]]:
    """Group responses (responses, rows) by their gaps: yield members and present rows."""
    present = ~np.isnan(responses)
    if present.all():
        yield np.arange(len(responses)), present[0]
        return
    groups: dict[bytes, list[int]] = {}
    for index, rows in enumerate(np.packbits(present, axis=1)):
        groups.setdefault(rows.tobytes(), []).append(index)
    for members in groups.values():
        yield np.array(members), present[members[0]]


def _fit_present(codes: Array, shape: Shape, terms: Sequence[Axes], values: Array) -> Effects:
    """Fit on the levels that occur; the others get effect zero."""
    codes, used = drop_unused_levels(codes, [np.arange(size) for size in shape])
    effects = fit_effects(codes, tuple(map(len, used)), terms, values)
    for term, fitted in effects.items():
        effects[term] = np.zeros((len(values), *(shape[axis] for axis in term)))
        effects[term][np.ix_(np.arange(len(values)), *(used[axis] for axis in term))] = fitted
    return effects
