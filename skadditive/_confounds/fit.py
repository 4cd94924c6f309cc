"""Many columns fitted on the same confounds, and the spreads of what the fit leaves.

Each column is fitted as factor effects, plus slopes on covariates, plus slopes on preserved
columns. Only the first two parts are ever subtracted.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.gaps import blocks_of, fill_gaps, missing_patterns, spaced
from skadditive._confounds.checks import Unknown, unknown_cells
from skadditive._confounds.model import Confounds
from skadditive._data.limits import check_grid
from skadditive._linear.additive.effects import Effects
from skadditive._linear.additive.robust import residuals_under
from skadditive._typing import Array

_NEXT_TO_NOTHING = 1e-8  # a weight that gives a level its effect, and no part in the slopes

# The columns are fitted in about this many parts, which bounds the copies in float64.
_PARTS, _LEAST_BYTES = 40, 2**21
# Filling gaps holds a number for each row and pair of parameters, and pays for many columns.
# It may hold a few such numbers in any case, and more only beside an input that is larger still.
_FEW_PRODUCTS, _MANY_COLUMNS = 250_000, 8
_SOLVERS_ERROR, _FIRST_LOOK = 1e-11, 8
_FEW_CELLS = 16


class Spreads(NamedTuple):
    """Each dict is by factor. The first axis of an array runs over the columns."""

    ratios: dict[int, Array]  # each level's standard deviation over the pooled one
    variances: dict[int, Array]  # that of the true levels' log variances
    pooled: Array  # the standard deviation that is left once the ratios are divided out
    constants: dict[int, Array]  # a level's one value, where it has only one; otherwise NaN

    def of_columns(self, block: slice | Array) -> "Spreads":
        ratios, variances, constants = (
            {axis: values[block] for axis, values in part.items()}
            for part in (self.ratios, self.variances, self.constants)
        )
        return Spreads(ratios, variances, self.pooled[block], constants)

    def ratios_at(self, codes: Array) -> Array:
        """Return each value's spread over the pooled one. An unknown level has the pooled one."""
        total = np.ones((len(self.pooled), codes.shape[1]))
        for axis, ratios in self.ratios.items():
            total *= _look_up(ratios, codes[axis], 1)
        return total

    def constants_at(self, codes: Array) -> Array:
        """Return, for each value, the constant of one of its levels, or NaN."""
        found = np.full((len(self.pooled), codes.shape[1]), np.nan)
        for axis, constants in self.constants.items():
            found = np.where(np.isnan(found), _look_up(constants, codes[axis], np.nan), found)
        return found

    def precisions(self, codes: Array) -> Array:
        """Return each value's weight in a fit, beside that of the pooled spread."""
        precisions = self.ratios_at(codes) ** -2.0
        if self.constants:
            precisions[~np.isnan(self.constants_at(codes))] = _NEXT_TO_NOTHING
        return precisions


def _look_up(by_level: Array, codes: Array, otherwise: float) -> Array:
    padded = np.pad(by_level, [(0, 0), (0, 1)], constant_values=otherwise)
    return padded[:, np.minimum(codes, by_level.shape[1])]


class Columns(NamedTuple):
    """Values (columns, rows), less a part of low rank that is never formed in whole."""

    values: Array
    slopes: Array | None = None
    numbers: Array | None = None

    def blocks(self, parts: int = _PARTS) -> Iterator[tuple[slice, Array]]:
        for block in blocks_of(self.values, parts):
            values = self.values[block]
            if self.slopes is not None:
                values = values - self.slopes[block] @ self.numbers
            yield block, values


class ConfoundFit(NamedTuple):
    """The first axis of every array runs over the fitted columns."""

    effects: Effects
    slopes: Array
    preserved_slopes: Array
    scale: Array | None  # of the noise, in a robust fit
    unknown: Unknown
    spreads: Spreads | None  # if the levels' variances differ
    departures: Sequence[Array]  # of the cells' own slopes from the common one, for each slope term

    def of_columns(self, block: slice | Array) -> "ConfoundFit":
        """Keep what is needed to subtract the fit from some of the columns."""
        return ConfoundFit(
            {term: effect[block] for term, effect in self.effects.items()},
            self.slopes[block],
            self.preserved_slopes[block],
            None if self.scale is None else self.scale[block],
            {},
            self.spreads and self.spreads.of_columns(block),
            [departures[block] for departures in self.departures],
        )


class Doubts(NamedTuple):
    """What the rows of some fitted column could not settle."""

    is_confounded: Array  # each preserved regressor, with the confounds
    is_constant: Array  # each covariate


def fit_confounds(
    columns: Columns, confounds: Confounds, loss: str | None, spreads: Spreads | None = None
) -> tuple[ConfoundFit, Doubts]:
    """Fit each column on the rows where it is not NaN, by least squares or a robust `loss`.

    With `spreads`, each value is weighted by the precision of its levels.
    """
    count, shape = len(columns.values), confounds.shape
    terms = [(), *confounds.terms]
    for term in terms:
        check_grid(tuple(shape[axis] for axis in term))
    fit = ConfoundFit(
        {t: np.full((count, *(shape[a] for a in t)), np.nan) for t in terms},
        np.full((count, len(confounds.covariates)), np.nan),
        np.zeros((count, confounds.preserved.count)),
        np.full(count, np.nan) if loss else None,
        {},
        spreads,
        [np.zeros((count, centres.size)) for *_, centres in confounds.by_level],
    )
    doubts = Doubts(*(np.zeros(part.shape[1], bool) for part in (fit.preserved_slopes, fit.slopes)))
    is_empty = {term: np.zeros(effect.shape, bool) for term, effect in fit.effects.items()}
    for members, values, known, scale in _complete_parts(columns, confounds, loss, spreads):
        for term, cells in unknown_cells(known.codes, shape, terms).items():
            is_empty[term][members] = cells
        if not values.size:
            continue
        effects, fit.slopes[members], own, fit.preserved_slopes[members] = known.solve(values)
        for departures, found in zip(fit.departures, own, strict=True):
            departures[members] = found
        for term in terms:
            fit.effects[term][members] = effects[term]
        if fit.scale is not None:
            fit.scale[members] = scale
        doubts.is_confounded[known.is_confounded] = True
        doubts.is_constant[np.ptp(known.covariates, axis=1) == 0] = True
    for term, cells in is_empty.items():
        if cells.any():  # one mask stands for all columns, if they agree
            fit.unknown[term] = cells[:1] if (cells == cells[0]).all() else cells
    return fit, doubts


def _complete_parts(
    columns: Columns, confounds: Confounds, loss: str | None, spreads: Spreads | None
) -> Iterator[tuple[Array, Array, Confounds, Array]]:
    """Yield columns without gaps or outliers, on which least squares gives the wanted fit.

    With each part come its columns' positions, the confounds of its rows, and a robust scale.
    """
    n_columns, n_rows = columns.values.shape
    room = max(_FEW_PRODUCTS, columns.values.size // 2)
    can_fill = n_columns >= _MANY_COLUMNS and n_rows * confounds.most_parameters**2 <= room
    # Plain least squares makes few copies, so its parts may be large enough to be quick.
    parts = _PARTS if loss or spreads else min(_PARTS, columns.values.nbytes // _LEAST_BYTES + 1)
    for block, values in columns.blocks(parts):
        places, scale = np.arange(n_columns)[block], np.zeros(len(values))
        if loss or spreads:  # least squares on that fit's values gives its coefficients
            weights = confounds.row_weights
            if spreads:
                weights = weights * spreads.of_columns(block).precisions(confounds.codes)
            residuals, scale = residuals_under(
                confounds.regressors,
                values,
                loss,
                weights=weights,
                most_parameters=confounds.most_parameters,
            )
            values = values - residuals
        if not np.isnan(values.max()):
            yield places, values, confounds, scale
            continue
        if can_fill:
            values = fill_gaps(values, confounds.basis, confounds.row_weights)
        for members, rows in missing_patterns(values):
            part = values if len(members) == len(values) else values[members]
            part = part if rows.all() else part[:, rows]
            yield places[members], part, confounds.take(rows), scale[members]


def subtract_fit(columns: Array, fit: ConfoundFit, rows: Confounds) -> Array:
    """Subtract the effects and the slopes, in the type of `columns`.

    Code -1 has no effect, and a missing covariate has no slope, of its level's own either.
    """
    # A last level of effect zero serves code -1, so a look-up needs no mask.
    tables, cells = [], []
    for term in sorted(filter(None, fit.effects), key=len):
        padded = np.zeros(np.add(fit.effects[term].shape, [0, *[1] * len(term)]))
        padded[tuple(map(slice, fit.effects[term].shape))] = fit.effects[term]
        tables.append(padded.reshape(len(padded), -1))
        cells.append(np.ravel_multi_index(rows.codes[list(term)], padded.shape[1:], mode="wrap"))
    # A term of few cells is quicker as a product, along with the slopes.
    slopes, regressors = [fit.slopes], [np.nan_to_num(rows.covariates)]
    while tables and tables[0].shape[1] <= min(_FEW_CELLS, len(columns)):
        slopes.append(tables.pop(0))
        regressors.append(cells.pop(0) == np.arange(slopes[-1].shape[1])[:, None])
    coefficients, design = np.hstack(slopes), np.vstack(regressors)
    residuals = np.empty(columns.shape, columns.dtype)
    for block in blocks_of(columns):
        out = residuals[block] if columns.dtype == np.float64 else None  # it spares a copy
        rest = np.subtract(columns[block], fit.effects[()][block, None], out=out)
        for table, cell in zip(tables, cells, strict=True):
            rest -= table[block].take(cell, axis=1)
        for line, table in zip(rows.lines, fit.departures, strict=True):
            rest -= table[block].take(line.codes, axis=1) * np.asarray(line.regressor)
        np.subtract(rest, coefficients[block] @ design if len(design) else 0, out=residuals[block])
    return residuals


def noise_of(
    columns: Columns, fit: ConfoundFit, confounds: Confounds
) -> Iterator[tuple[slice, Array]]:
    """Yield blocks of what the whole fit leaves, times the roots of the weights.

    A level at which the column is constant has no noise, and counts as missing.
    """
    few = spaced(columns.values.shape[1], _FIRST_LOOK)
    bounds = _rounding_bound(fit, confounds, columns.values.dtype)
    for block, values in columns.blocks():
        part = fit.of_columns(block)
        rest = subtract_fit(np.asarray(values, float), part, confounds)
        if confounds.preserved.count:
            rest -= confounds.preserved.times(part.preserved_slopes)
        # What is left of a column that the model fits exactly is rounding, and no noise.
        if not (np.abs(rest[:, few]) > bounds[block, None]).any(axis=1).all():
            largest = np.fmax.reduce(np.abs(rest), axis=1)
            rest[largest <= rounding_of(values, columns.values.dtype)] *= 0
        if confounds.weights is not None:
            rest *= np.sqrt(confounds.weights)
        if part.spreads and part.spreads.constants:
            rest[~np.isnan(part.spreads.constants_at(confounds.codes))] = np.nan
        yield block, rest


def rounding_of(values: Array, dtype: Any) -> Array:
    """Bound what the type and the solvers leave of columns (columns, rows) that fit exactly."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    peak = np.maximum(high, -low).astype(float)
    return np.nan_to_num(8 * np.finfo(dtype).eps * peak + _SOLVERS_ERROR * (high / 2 - low / 2))


def _rounding_bound(fit: ConfoundFit, confounds: Confounds, dtype: Any) -> Array:
    """Bound that from the fit alone, as no such column is far larger than all its parts together.

    A few rows then clear most columns.
    """
    size = np.abs(fit.slopes) @ np.abs(confounds.covariates).max(axis=1, initial=0)
    size += np.abs(fit.preserved_slopes).sum(1) * np.abs(confounds.preserved.numbers).max(initial=1)
    for effect in fit.effects.values():
        size += np.abs(effect).reshape(len(size), -1).max(axis=1)
    return np.asarray((16 * np.finfo(dtype).eps + 2 * _SOLVERS_ERROR) * size)


def find_determined(values: Array, fit: ConfoundFit, confounds: Confounds, sigma: Array) -> Array:
    """Return the size of the rounding error in each column that the confounds determine, or 0.

    Only a column whose noise has a `sigma` of zero can be one.
    """
    rounding, suspects = np.zeros(len(values)), np.flatnonzero(sigma == 0)
    if len(suspects):
        part = fit.of_columns(suspects)
        rest = subtract_fit(values[suspects], part, confounds)
        limits = rounding_of(values[suspects], values.dtype)
        rounding[suspects] = np.where(np.fmax.reduce(np.abs(rest), axis=1) <= limits, limits, 0)
    return rounding


def zero_rounding(residuals: Array, rounding: Array | None) -> None:
    """Set to zero, in place, the residuals (columns, rows) that are only the fit's rounding.

    That error follows the confounds, and a scaler would blow it up.
    """
    if rounding is not None and len(columns := np.flatnonzero(rounding)):
        part = residuals[columns]
        # New rows may lie farther out, and so err more.
        residuals[columns] = np.where(np.abs(part) <= 8 * rounding[columns, None], 0, part)
