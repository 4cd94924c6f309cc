"""Warnings for a removal of confounds that runs, but probably not as the user means."""

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np
from scipy import special

from skadditive._arrays.centring import magnitude, standardise
from skadditive._arrays.gaps import blocks_of, spaced
from skadditive._arrays.least_squares import Grouping, group_rows, indicator_matrix, ratio
from skadditive._confounds.model import Confounds
from skadditive._input.columns import Column
from skadditive._results import listing, quote, term_label
from skadditive._typing import Array, Axes
from skadditive._warnings import warn

_MANY_LEVELS = 15
_ROWS_TO_JUDGE_TIES = 32
# A skewed column shows its level if its densest quarter is under so many errors of an effect wide.
_SHARP_SKEWNESS, _SHIFTS_IN_BULK = 2.0, 2.0
_READABLE_TRACE = 0.2  # a correlation with the target, at which the AUC could reach 0.6


def check_factors_are_used(names: Sequence[Hashable], terms: Sequence[Axes]) -> None:
    """Warn of a factor that is dropped from the output without being fitted."""
    if unused := [name for axis, name in enumerate(names) if (axis,) not in terms]:
        warn(
            f"Factor {quote(unused)} is in no term, so it is neither fitted nor protected: "
            "the other factors remove whatever they share with it. To keep its effect, move "
            "it from factors to preserve."
        )


def check_factor_is_no_quantity(
    column: Column, levels: Array, codes: Array, effects: Array
) -> None:
    """Warn of many numeric levels that are fractions, or whose effects follow a line."""
    if column.categories is not None or levels.dtype.kind not in "if" or len(levels) < _MANY_LEVELS:
        return
    if (np.bincount(codes) == 1).mean() > 0.5:  # the reader has judged it already
        return
    if (levels % 1).any() or _has_trend(levels.astype(float), effects):
        warn(
            f"Factor {column.name!r} has {len(levels)} numeric levels, each with an effect of its "
            "own, and looks like a continuous column. Name it in covariates to remove a slope. "
            "If its values are labels, make it categorical or text."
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
            f"on its own rows, or take {name!r} out of smooth."
        )


def check_preserved_are_separable(owners: Sequence[Hashable], is_confounded: Array) -> None:
    """Warn of preserved columns that the confounds determine; each owns some regressors."""
    if not (names := list(dict.fromkeys(compress(owners, is_confounded)))):
        return
    warn(
        f"Preserved {quote(names)} is confounded with what is removed: the factors and "
        "covariates determine it, or one of its classes, so the data cannot tell the two "
        "effects apart. All that they share is kept, and may be the confound's. Add rows in "
        "which it varies within a level, or do not preserve it."
    )


def check_no_trace_is_left(trace: float, causes: Sequence[str]) -> None:
    """Warn of residuals from which a model could read the confounds that predict the target."""
    if trace > _READABLE_TRACE:
        warn(
            f"With {listing(causes)}, each column keeps a trace of the confounds, and these "
            "predict y. A model can add up the traces of many columns, and score well with no "
            "true effect. Judge the score by conditional_permutation_test, or use the plain fit, "
            "which leaves no such trace."
        )


def warn_of_subjects() -> None:
    warn(
        "The rows come in small sets that are alike in both X and y, as the repeats of a subject "
        "are. preserve_target takes rows to be independent, so it keeps noise, from which a model "
        "can read the confounds back. Average each subject's rows first, or judge the score by "
        "conditional_score."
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


def check_columns_are_continuous(
    columns: Array, names: Sequence[Hashable], is_erased: Array, is_robust: bool
) -> None:
    """Warn of columns (columns, rows) in which a tenth of all pairs of rows are tied."""
    n_rows = columns.shape[1]
    if n_rows < _ROWS_TO_JUDGE_TIES:
        return
    # A few rows clear most continuous columns.
    few = columns.take(spaced(n_rows, _ROWS_TO_JUDGE_TIES), axis=1)
    few.sort()
    suspects = np.flatnonzero((few[:, 1:] == few[:, :-1]).any(axis=1) & ~is_erased)
    ordered = np.sort(columns[suspects, :: max(1, n_rows // 200)], axis=1)
    place, count = np.arange(1, ordered.shape[1]), (~np.isnan(ordered)).sum(axis=1)
    run_start = np.maximum.accumulate(place * (ordered[:, 1:] != ordered[:, :-1]), axis=1)
    tied, pairs = (place - run_start).sum(axis=1), count * (count - 1) / 2
    if discrete := [names[j] for j in suspects[(tied >= 0.1 * pairs) & (tied < pairs)].tolist()]:
        # A robust fit follows the commonest value, so even the levels' means still differ.
        reader, advice = (
            ("any model", "Set robust=False")
            if is_robust
            else ("a tree or another nonlinear model", "Use a linear model")
        )
        warn(
            f"Column {quote(discrete)} is discrete. Its residuals are a few values shifted by each "
            f"level's effect, from which {reader} can read the level again. {advice}, or pass such "
            "columns around this step with a ColumnTransformer."
        )


def check_data_are_left(
    confounds: Confounds, names: Sequence[Hashable], levels: Sequence[Array], shrinks: bool
) -> None:
    """Warn of a fit that takes all there is of some rows, or of all."""
    n_rows = confounds.codes.shape[1]
    removed = confounds.removed
    if removed.most_parameters >= n_rows and not removed.df:
        warn(
            f"The fit erases the data: the factors and covariates leave no residual degrees of "
            f"freedom in {n_rows} rows, so every residual is zero. Remove fewer confounds, or "
            "add rows."
        )
        return
    for term in () if shrinks else confounds.terms:
        shape = [confounds.shape[axis] for axis in term]
        cells = np.ravel_multi_index(tuple(confounds.codes[list(term)]), shape)
        if len(lone := np.flatnonzero(np.bincount(cells) == 1)):
            codes = np.unravel_index(lone, shape)
            labels = zip(
                *(levels[a][c].tolist() for a, c in zip(term, codes, strict=True)), strict=True
            )
            listed = quote([label if term[1:] else label[0] for label in labels])
            warn(
                f"The fit erases {len(lone)} row(s): each is alone in its level of "
                f"{term_label(tuple(names[axis] for axis in term))} ({listed}), whose effect "
                "takes all of its data. Set shrink=True, or merge small levels."
            )
            return


def check_columns_are_not_skewed(
    columns: Array, names: Sequence[Hashable], codes: Array, scale: Array | None
) -> None:
    """Warn of columns whose long tail moves a level's effect by more than their bulk is wide."""
    if not len(codes) or columns.shape[1] < _ROWS_TO_JUDGE_TIES:
        return
    counts = np.bincount(levels := codes[np.argmax(codes.max(axis=1))])
    # Within one level, true effects cannot blur the shape.
    rows = np.flatnonzero((levels == counts.argmax()) | (counts.max() < _ROWS_TO_JUDGE_TIES))
    few = columns.take(rows[spaced(len(rows), _ROWS_TO_JUDGE_TIES)], axis=1)
    few.sort()
    last = np.maximum((~np.isnan(few)).sum(axis=1) - 1, 0)
    low, middle, high = (few[np.arange(len(few)), last * k // 16] for k in (1, 8, 15))
    suspects = np.flatnonzero(
        (high - middle > 3 * (middle - low)) | (middle - low > 3 * (high - middle))
    )
    suspects = suspects[last[suspects] >= _ROWS_TO_JUDGE_TIES // 2]
    members, skewed = indicator_matrix([Grouping(levels, len(counts))]), []
    for block in blocks_of(np.broadcast_to(0, (len(suspects), len(levels)))):
        values = columns[suspects[block]].astype(np.float64)
        values /= (unit := magnitude(values, axis=1))
        means = ratio(np.nan_to_num(values) @ members, ~np.isnan(values) @ members)
        deviations = values - means[:, levels]
        spread = np.sqrt(np.nanmean(deviations**2, axis=1))
        skewness = ratio(np.abs(np.nanmean(deviations**3, axis=1)), spread**3)
        ordered, quarter = np.sort(values[:, rows]), len(rows) // 4
        bulk = np.fmin.reduce(ordered[:, quarter:] - ordered[:, :-quarter], axis=1)
        noise = spread if scale is None else scale[suspects[block]] / unit[:, 0]
        shift = noise * np.sqrt(len(counts) / len(levels))
        is_shown = (skewness > _SHARP_SKEWNESS) & (bulk > 0) & (bulk < _SHIFTS_IN_BULK * shift)
        skewed += [names[j] for j in suspects[block][is_shown].tolist()]
    if skewed:
        warn(
            f"Column {quote(skewed)} is sharply skewed. Its long tail moves each level's effect, "
            "and with it the crowded rest of its values, from which a tree or another nonlinear "
            "model can read the level again. Take logarithms or a QuantileTransformer first."
        )
