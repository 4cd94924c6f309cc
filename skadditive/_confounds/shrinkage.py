"""Empirical Bayes for the levels of a confound: their effects, and their spreads.

A level's estimate is multiplied by v / (v + its error variance), where v is the variance among
the true levels. The columns share one v, in units of each one's noise.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skadditive._arrays.centring import magnitude
from skadditive._arrays.gaps import blocks_of
from skadditive._arrays.least_squares import (
    Grouping,
    cell_numbers,
    group_rows,
    indicator_matrix,
    ratio,
)
from skadditive._confounds.fit import (
    Columns,
    ConfoundFit,
    Spreads,
    fit_confounds,
    noise_of,
)
from skadditive._confounds.model import Confounds
from skadditive._data.roles import enclosing_factors
from skadditive._linear.additive.effects import Effects
from skadditive._typing import Array, Axes

# The chance that any column is wrongly taken to vary more between levels than the others do.
_APART = 0.01
# In a robust fit, residuals count up to this many of their own level's standard deviations.
_SPREAD_CLIP, _CLIPPED_ROUNDS = 3.0, 8
_ROUNDING = 32 * np.finfo(float).eps  # of a column's mean: what reweighted fits leave of nothing
_ALTERNATIONS = 2
_FEWEST_CONSTANT_ROWS = 3


class Shrinkage(NamedTuple):
    """The first axis of every array runs over the columns."""

    variances: dict[Axes, Array]  # of each term's true effects, over that of the noise
    sigma: Array  # the noise's standard deviation


def noise_scale(columns: Columns, fit: ConfoundFit, confounds: Confounds) -> Array:
    """Return the standard deviation of each column's noise, at the pooled spread."""
    if fit.scale is not None:
        return fit.scale
    sigma = np.empty(len(columns.values))
    for block, noise in noise_of(columns, fit, confounds):
        if fit.spreads:
            noise *= np.sqrt(fit.spreads.of_columns(block).precisions(confounds.codes))
        df = np.maximum(confounds.df - np.isnan(noise).sum(axis=1), 0)
        sigma[block] = _root_mean_square(noise, df)
    return sigma


def shrink_effects(
    values: Array, fit: ConfoundFit, confounds: Confounds, sigma: Array, every_level: bool
) -> tuple[Effects, Shrinkage]:
    """Shrink the effect of every level, or else only of those that have a single row.

    Such a level's own effect would erase its row. Where the levels' spreads differ, each effect is
    shrunk by its own level's noise.
    """
    count, sigma = len(values), np.nan_to_num(sigma)
    gappy = np.flatnonzero(np.isnan(values.max(axis=1)) if np.isnan(values.max()) else [])
    df = np.full(count, float(confounds.df))
    df[gappy] = np.maximum(df[gappy] - np.isnan(values[gappy]).sum(axis=1), 0)
    effects, variances = dict(fit.effects), {}
    for term in confounds.terms:
        rows, size = _level_sizes(values, gappy, fit, confounds, term)
        fitted, total = np.nan_to_num(effects[term].reshape(count, -1)), size.sum(axis=1)
        is_main = len(term) == 1
        centre = ratio((size * fitted).sum(axis=1), total)[:, None] * is_main
        deviations = np.where(size > 0, fitted - centre, 0)
        # A one-way analysis of variance, with `per_level` as the effective size of a level.
        levels, free = (size > 0).sum(axis=1), _free_effects(confounds, term)
        mean_square = (size * ratio(deviations, sigma[:, None]) ** 2).sum(axis=1) / max(free, 1)
        per_level = ratio(total - ratio((size**2).sum(axis=1), total), levels - 1.0)
        variances[term] = _variance_of_levels(mean_square, free, per_level, df * (sigma > 0))
        is_shrunk = every_level | (rows == 1)
        if not is_shrunk.any():
            continue
        # Without a residual, nothing shows that the rows differ by more than their noise.
        variance = np.where(df > 0, variances[term], 0)[:, None]
        shrunken = deviations * np.where(is_shrunk, kept_share(variance, size), 1)
        # The effects still sum to zero, so that a new level counts as an average one.
        middle = ratio(shrunken.sum(axis=1), levels * 1.0)[:, None] * is_main
        effects[term] = np.where(size > 0, shrunken - middle, 0).reshape(effects[term].shape)
        effects[()] = effects[()] + (centre + middle)[:, 0]
    return effects, Shrinkage(variances, sigma)


def _level_sizes(
    values: Array, gappy: Array, fit: ConfoundFit, confounds: Confounds, term: Axes
) -> tuple[Array, Array]:
    """Return each level's number of values and their precision, both as (columns, levels)."""
    members, weights = _members(confounds, term), confounds.row_weights
    rows, size = (np.tile(w @ members, (len(values), 1)) for w in (np.ones(len(weights)), weights))
    uneven = np.arange(len(values)) if fit.spreads else gappy
    for block in blocks_of(np.broadcast_to(0, (len(uneven), len(weights)))):
        columns, precisions = uneven[block], weights
        present = ~np.isnan(values[columns])
        if fit.spreads:
            precisions = weights * fit.spreads.of_columns(columns).precisions(confounds.codes)
        rows[columns], size[columns] = present @ members, (present * precisions) @ members
    return rows, size


def kept_share(variance: Array, precision: Array) -> Array:
    """Return the share of an estimate that is no noise. An infinite variance keeps it whole."""
    return 1 - 1 / (1 + np.minimum(variance, 1e100) * precision)


def _variance_of_levels(mean_square: Array, free: int, per_level: Array, df: Array) -> Array:
    """Estimate it by moments: pooled, but a column's own where that is clearly larger."""
    usable = (df > 2) & (per_level > 0)
    if not usable.any() or free < 1:
        return np.full(len(df), np.inf)
    own = ratio(mean_square * ratio(df - 2, df) - 1, per_level)
    distinct, places = np.unique(np.maximum(df, 1), return_inverse=True)
    critical = special.fdtri(free, distinct, 1 - _APART / len(df))[places]
    shared, pooled = usable, 0.0
    for _ in range(3):  # the columns that stand apart would raise the pooled variance too
        pooled = max(float(own[shared].mean()), 0) if shared.any() else pooled
        shared = usable & (mean_square <= critical * (1 + pooled * per_level))
    return np.where(shared, pooled, np.where(usable, np.maximum(own, pooled), np.inf))


def _free_effects(confounds: Confounds, term: Axes) -> int:
    codes, shape = confounds.codes, confounds.shape
    if len(term) > 1:
        return prod(shape[axis] - 1 for axis in term)
    parents = [a for a in enclosing_factors(codes, shape, term[0]) if (a,) in confounds.terms]
    return shape[term[0]] - max((shape[axis] for axis in parents), default=1)


def _members(confounds: Confounds, term: Axes) -> sparse.csr_array:
    cells = cell_numbers(confounds.codes, confounds.shape, term)
    return indicator_matrix([Grouping(cells, prod(confounds.shape[axis] for axis in term))])


def _root_mean_square(values: Array, count: Array) -> Array:
    unit = magnitude(values, axis=1)
    return unit[:, 0] * np.sqrt(ratio(np.nansum((values / unit) ** 2, axis=1), count * 1.0))


def fit_location_and_scale(columns: Columns, confounds: Confounds, loss: str | None) -> ConfoundFit:
    """Fit the effects and the levels' spreads in turn.

    Unweighted slopes would be too rough for a precise level, and dividing by its small spread
    would turn their error into the covariate.
    """
    axes = sorted((t[0] for t in confounds.terms if len(t) == 1), key=confounds.shape.__getitem__)
    ratios = {axis: np.ones((len(columns.values), confounds.shape[axis])) for axis in axes}
    constants = _find_constants(columns.values, confounds.codes, axes)
    spreads = Spreads(ratios, {}, np.zeros(len(columns.values)), constants)
    fit = fit_confounds(columns, confounds, loss, spreads if constants else None)[0]
    fit = fit._replace(spreads=_fit_spreads(columns, fit._replace(spreads=spreads), confounds))
    # The means of one factor's levels do not depend on those levels' weights.
    is_coupled = axes[1:] or len(confounds.covariates) or confounds.preserved.count or loss
    for _ in range(_ALTERNATIONS if axes and is_coupled else 0):
        fit = fit_confounds(columns, confounds, loss, fit.spreads)[0]
        fit = fit._replace(spreads=_fit_spreads(columns, fit, confounds))
    return fit


def _fit_spreads(columns: Columns, fit: ConfoundFit, confounds: Confounds) -> Spreads:
    """Let the variance be a product of one ratio per level of each factor.

    The search starts from the fit's own spreads.
    """
    assert fit.spreads is not None
    count, codes, ratios = len(columns.values), confounds.codes, dict(fit.spreads.ratios)
    axes, variances = list(ratios), {}
    pooled = np.zeros(count) if fit.scale is None else np.nan_to_num(fit.scale)
    rounds = _CLIPPED_ROUNDS if fit.scale is not None else 2 if axes[1:] else 1
    heaviest = 1 if confounds.weights is None else confounds.weights.max()
    rounding = _ROUNDING * heaviest**0.5 * np.abs(fit.effects[()])[:, None]
    for axis in axes * rounds:
        members = _members(confounds, (axis,))
        sigmas, df = np.empty(ratios[axis].shape), np.empty(ratios[axis].shape)
        for block, noise in noise_of(columns, fit, confounds):
            for other in set(axes) - {axis}:
                noise /= ratios[other][block][:, codes[other]]
            if fit.scale is not None:
                limit = _SPREAD_CLIP * pooled[block, None] * ratios[axis][block][:, codes[axis]]
                noise = np.clip(noise, -limit, limit)
            sigmas[block], df[block] = _level_spreads(noise, members, rounding[block])
        # The other terms take their share of every level's degrees of freedom.
        df *= confounds.df / max(codes.shape[1] - confounds.shape[axis], confounds.df, 1)
        ratios[axis], variances[axis] = _shrunken_spreads(sigmas, df)
        pooled = _root_mean_square(sigmas * np.sqrt(df) / ratios[axis], df.sum(axis=1))
    return Spreads(ratios, variances, pooled, fit.spreads.constants)


def _level_spreads(noise: Array, members: sparse.csr_array, rounding: Array) -> tuple[Array, Array]:
    """Return each column's standard deviation at each level, and its degrees of freedom."""
    unit = magnitude(noise, axis=1)
    squares, df = np.nan_to_num(noise / unit) ** 2 @ members, ~np.isnan(noise) @ members - 1
    # A level that is fitted exactly, up to `rounding`, says nothing of the size of its noise.
    least = np.maximum(1e-20 * squares.max(axis=1, keepdims=True), df * (rounding / unit) ** 2)
    df = np.where(squares > least, np.maximum(df, 0), 0)
    return unit * np.sqrt(ratio(squares, df)), df


def _log_variances(ratios: Array, df: Array) -> tuple[Array, Array]:
    """Return the unbiased logarithms of squared ratios of spreads, and their precisions."""
    is_known = (df > 0) & (ratios > 0)
    half = np.where(is_known, df / 2, 1)
    logs = 2 * np.log(np.where(is_known, ratios, 1)) - special.digamma(half) + np.log(half)
    return logs * is_known, is_known / special.polygamma(1, half)


def _shrunken_spreads(sigmas: Array, df: Array) -> tuple[Array, Array]:
    logs, precision = _log_variances(ratio(sigmas, sigmas.max(axis=1, keepdims=True)), df)
    total, free = precision.sum(axis=1), np.count_nonzero(precision, axis=1) - 1.0
    logs -= ratio((precision * logs).sum(axis=1), total)[:, None]
    mean_square = ratio((precision * logs**2).sum(axis=1), free)
    per_level = ratio(total - ratio((precision**2).sum(axis=1), total), free)
    known = np.full(len(logs), 1e9)  # the errors of these logarithms need no estimate
    variance = _variance_of_levels(mean_square, int(free.max()), per_level, known)
    variances = np.exp(logs * kept_share(variance[:, None], precision))
    # A few rows can lie close by chance, and so small a spread would blow up the next one.
    variances = np.maximum(variances, np.maximum(df, 1) ** -2.0)
    pooled = ratio((variances * df).sum(axis=1), df.sum(axis=1))[:, None]
    return np.sqrt(np.where(precision > 0, ratio(variances, pooled), 1)), variance


def _find_constants(values: Array, codes: Array, axes: Sequence[int]) -> dict[int, Array]:
    """Find the levels at which a column (columns, rows) is constant, but not at all others."""
    found = {}
    for axis in axes:
        sizes = np.bincount(codes[axis])
        order, starts = np.argsort(codes[axis], kind="stable"), np.cumsum(sizes) - sizes
        constants = np.empty((len(values), len(sizes)))
        for block in blocks_of(values):
            ordered = values[block][:, order]
            low = np.fmin.reduceat(ordered, starts, axis=1)
            high = np.fmax.reduceat(ordered, starts, axis=1)
            counts = np.add.reduceat(~np.isnan(ordered), starts, axis=1, dtype=np.intp)
            varies = (low < high).any(axis=1, keepdims=True)
            is_constant = (low == high) & (counts >= _FEWEST_CONSTANT_ROWS) & varies
            constants[block] = np.where(is_constant, low, np.nan)
        if not np.isnan(constants).all():
            found[axis] = constants
    return found


def even_out(residuals: Array, values: Array, fit: ConfoundFit, rows: Confounds) -> Array | float:
    """Bring the noise to the pooled spread, in place, and return what it was divided by."""
    if not fit.spreads:
        return 1.0
    spreads = np.empty_like(residuals)
    for block in blocks_of(residuals):
        known = fit.spreads.of_columns(block)
        kept = rows.preserved.times(fit.preserved_slopes[block])
        noise = residuals[block] - kept
        spreads[block] = _spreads_at_rows(
            noise, fit.effects[()][block], known, rows.codes, fit.scale is not None
        )
        residuals[block] = kept + noise / spreads[block]
        if known.constants:  # no confound acts on a value that never varies
            constants = known.constants_at(rows.codes)
            is_constant = ~np.isnan(constants) & ~np.isnan(noise)
            residuals[block][is_constant] = (values[block] - constants)[is_constant]
            spreads[block][is_constant] = 1
    return spreads


def _spreads_at_rows(
    noise: Array, means: Array, spreads: Spreads, codes: Array, is_robust: bool
) -> Array:
    """Return each value's spread over the pooled one. Code -1 has the pooled spread.

    A code past the known levels is a new level, whose spread is estimated from its `noise`.
    """
    total = spreads.ratios_at(codes)
    for axis, ratios in spreads.ratios.items():
        if len(rows := np.flatnonzero(codes[axis] >= ratios.shape[1])):
            levels = group_rows(codes[axis, rows][None])
            standard = ratio(noise[:, rows] / total[:, rows], spreads.pooled[:, None])
            standard[np.isnan(noise[:, rows])] = np.nan
            rounding = ratio(_ROUNDING * np.abs(means), spreads.pooled)[:, None]
            estimates = _new_ratios(standard, rounding, levels, spreads.variances[axis], is_robust)
            total[:, rows] *= estimates[:, levels.codes]
    return total


def _new_ratios(
    standard: Array, rounding: Array, levels: Grouping, variance: Array, is_robust: bool
) -> Array:
    members, ratios = indicator_matrix([levels]), np.ones((len(standard), levels.size))
    for _ in range(_CLIPPED_ROUNDS if is_robust else 1):
        limit = _SPREAD_CLIP * ratios[:, levels.codes] if is_robust else np.inf
        sigmas, df = _level_spreads(standard.clip(-limit, limit), members, rounding)
        logs, precision = _log_variances(sigmas, df)
        ratios = np.exp(logs * kept_share(variance[:, None], precision) / 2)
    return ratios
