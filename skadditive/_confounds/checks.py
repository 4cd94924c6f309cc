"""Confounds that cannot be removed, and removals that deserve a look."""

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np
from scipy import special

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import group_rows, indicator_matrix, ratio
from skadditive._confounds.model import Confounds
from skadditive._input.checks import check_codes
from skadditive._input.columns import Column
from skadditive._results import quote
from skadditive._typing import Array, Axes
from skadditive._warnings import warn

_MANY_LEVELS = 15
_FEWEST_LEVELS = 8  # to look like an identifier


def refuse(message: str, is_strict: bool) -> None:
    """Raise for a frame. An array may come from scikit-learn's checks, so it gets a warning."""
    if is_strict:
        raise ValueError(message)
    warn(message)


def check_factor_is_a_label(
    column: Column, levels: Array, codes: Array, effects: Array, is_strict: bool
) -> None:
    """Refuse an identifier or a measurement. A categorical column is taken at its word."""
    if column.categories is not None or len(levels) < _FEWEST_LEVELS:
        return
    lone = int((np.bincount(codes) == 1).sum())
    is_numeric = levels.dtype.kind in "if" and len(levels) >= _MANY_LEVELS
    # A measurement thins out towards its ends, as numbered batches that drift do not.
    is_thin = is_numeric and lone >= 0.1 * len(levels)
    if 2 * lone > len(codes):
        cause = f"{lone} of its {len(codes)} rows are alone in their level"
    elif is_numeric and ((levels % 1).any() or (is_thin and _has_trend(levels * 1.0, effects))):
        cause = f"it has {len(levels)} numeric levels"
    else:
        return
    refuse(
        f"Factor {column.name!r} looks like an identifier or a measurement: {cause}. Drop an "
        "identifier, and name a measurement in covariates. If these are labels all the same, make "
        "the column categorical.",
        is_strict,
    )


def check_no_codes(values: Array, names: Sequence[Hashable]) -> None:
    """Refuse a code for a missing value, such as -9999, in any of the columns (columns, rows)."""
    ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    # The last two digits clear nearly every column at once.
    may_be_code = (np.abs(ends) >= 99) & np.isin(np.floor(np.abs(ends)) % 100, (77, 88, 99))
    for side, j in np.argwhere(may_be_code):
        # Among many columns of counts, one ends at 99 by chance, as others do at 98 and at 100.
        is_chance = np.isin(np.abs(ends[side] - ends[side, j]), range(1, 11)).any()
        check_codes(values[j], f"Column {names[j]!r}", n_resisted=int(is_chance))


def check_data_are_left(confounds: Confounds, is_strict: bool) -> None:
    n_rows, removed = confounds.codes.shape[1], confounds.removed
    if removed.most_parameters >= n_rows and not removed.df:
        refuse(
            f"The factors and covariates leave no residual degrees of freedom in {n_rows} rows, so "
            "their effects cannot be told from the data. Remove fewer confounds, or add rows.",
            is_strict,
        )


def check_separable(owners: Sequence[Hashable], is_confounded: Array, is_strict: bool) -> None:
    """Refuse preserved columns that the confounds determine; each owns some regressors."""
    if names := list(dict.fromkeys(compress(owners, is_confounded))):
        refuse(
            f"Preserved {quote(names)} is confounded with what is removed: the factors and "
            "covariates determine it, or one of its classes, so the data cannot tell the two "
            "effects apart. Add rows in which it varies within a level, or do not preserve it. If "
            "its numbers are amounts, name it in covariates too, which gives it one slope.",
            is_strict,
        )


def check_factors_are_used(names: Sequence[Hashable], terms: Sequence[Axes]) -> None:
    """Warn of a factor that is dropped from the output without being fitted."""
    if unused := [name for axis, name in enumerate(names) if (axis,) not in terms]:
        warn(
            f"Factor {quote(unused)} is in no term, so it is neither fitted nor protected: "
            "the other factors remove whatever they share with it. To keep its effect, move "
            "it from factors to preserve."
        )


def _has_trend(levels: Array, effects: Array) -> bool:
    line, effects = standardise(levels[None])[0][0], standardise(np.nan_to_num(effects))[0]
    explained = ratio((effects @ line) ** 2, (effects**2).sum(axis=1) * (line @ line)).max()
    pvalue = special.betainc(len(levels) / 2 - 1, 0.5, max(1 - explained, 0))
    return bool(explained > 0.25 and pvalue * len(effects) < 1e-4)


def check_covariates_vary(names: Sequence[Hashable], is_constant: Array) -> None:
    """Warn of a covariate whose slope cannot be learnt."""
    if constant := list(compress(names, is_constant)):
        warn(
            f"Covariate {quote(constant)} is constant in fit, or in the rows where a column has "
            "values, so it gets slope zero there. Drop it, or add rows in which it varies."
        )


def check_curve_is_seen(
    name: Hashable, covariate: Array, knots: Array, values: Array, names: Sequence[Hashable]
) -> None:
    """Warn of columns whose gaps hide a whole piece of a spline, which can then run far off."""
    pieces = group_rows(np.searchsorted(knots[1:-1], covariate)[None])
    gappy = np.flatnonzero(np.isnan(values.max(axis=1)))
    counts = ~np.isnan(values[gappy]) @ indicator_matrix([pieces])
    if blind := [names[j] for j in gappy[counts.any(axis=1) & ~counts.all(axis=1)].tolist()]:
        warn(
            f"Column {quote(blind)} has no values over a stretch of {name!r}, so its curve is "
            "unknown there, and new rows in that stretch can come out far off. Fit such a column "
            f"on its own rows, or leave {name!r} out of smooth."
        )


def check_columns_are_not_determined(
    values: Array, names: Sequence[Hashable], rounding: Array
) -> None:
    """Warn of the columns, other than constant ones, of which the confounds leave nothing."""
    columns = np.flatnonzero(rounding)
    low, high = np.fmin.reduce(values[columns], axis=1), np.fmax.reduce(values[columns], axis=1)
    if len(varying := columns[high - low > rounding[columns]]):
        warn(
            f"The factors and covariates determine column {quote([names[j] for j in varying])}, "
            "which so comes back as zeros. Drop it, or leave out the confound that it repeats."
        )
