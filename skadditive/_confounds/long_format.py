"""Fitting the confounds of data in long format."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from skadditive._confounds import checks, misfit
from skadditive._confounds.columns import (
    CLASSES,
    SLOPE,
    Records,
    holds_numbers,
    is_present,
    read_covariates,
    usable_rows,
)
from skadditive._confounds.covariates import Curves, read_record_terms
from skadditive._confounds.fit import Columns, ConfoundFit, find_determined, fit_confounds
from skadditive._confounds.model import Confounds
from skadditive._confounds.preserved import Coding, Preserved, amounts
from skadditive._confounds.shrinkage import fit_location_and_scale, shrink_effects
from skadditive._confounds.target import set_target_aside, trace_of_confounds
from skadditive._input.columns import Column
from skadditive._linear.additive.robust import BISQUARE
from skadditive._typing import Array, Axes, Order, Terms

_MANY_CLASSES = 20


class Options(NamedTuple):
    """What the user asks of the fit."""

    order: Order
    terms: Terms
    declared: Mapping[Hashable, str]  # the kinds of those preserved columns that leave no doubt
    smooth: Sequence[Hashable] | bool
    loss: str | None
    shrink: bool
    equal_var: bool

    def is_smooth(self, name: Hashable) -> bool:
        return self.smooth if isinstance(self.smooth, bool) else name in self.smooth


class RecordsFit(NamedTuple):
    """All that it takes to remove the confounds from new rows."""

    levels: dict[Hashable, Array]
    terms: Sequence[Axes]
    covariate_means: dict[Hashable, float]
    curves: Curves
    codings: Sequence[Coding]  # of the preserved columns
    subjects: int | None  # the one of those whose classes are many
    columns: ConfoundFit
    loss: str | None
    effect_variances: dict[Axes, Array]  # if the effects were shrunk
    rounding: Array | None  # of the columns that the confounds determine, and zero for the others


class TargetFit(NamedTuple):
    share: float
    kinds: tuple[str, ...]


def fit_records(
    records: Records, target: Sequence[Column], weights: Array | None, options: Options
) -> tuple[RecordsFit, TargetFit | None]:
    """Learn the effects of factors and covariates on every other column.

    The effect of a `target` is preserved, as far as it is real.
    """
    factors, names = ([column.name for column in role] for role in records[:2])
    terms, slope_terms = read_record_terms(options.order, options.terms, factors, names)
    covariates = read_covariates(records)
    has_values = map(is_present, [*records.preserved, *target])
    is_whole = np.all([~np.isnan(covariates).any(axis=0), *has_values], 0)
    codes, levels, rows = usable_rows(records.factors, is_whole, weights)
    values = records.values if rows.all() else records.values.compress(rows, axis=1)
    covariates, weights = covariates[:, rows], None if weights is None else weights[rows]
    kept, target = (
        [c._replace(values=c.values[rows]) for c in role] for role in (records.preserved, target)
    )

    means = np.average(covariates, axis=1, weights=weights) if len(covariates) else np.empty(0)
    shape, centred = tuple(map(len, levels)), covariates - means[:, None]
    smooth = [j for j, name in enumerate(names) if options.is_smooth(name)]
    curves = Curves.learn(centred, smooth, slope_terms, codes, shape, weights)
    regressors = curves.regressors(centred, codes)
    confounds = Confounds(codes, shape, terms, regressors, Preserved(centred[:0]), weights)
    codings = [_preserved_coding(column, confounds, options) for column in kept]
    subjects = _find_subjects(codings, confounds)
    confounds = replace(confounds, preserved=Preserved.of(kept, codings, subjects, codes.shape[1]))

    columns, target_regressors, target_fit = _without_target(values, target, confounds, options)
    if options.equal_var:
        fit, doubts = fit_confounds(columns, confounds, options.loss)
    else:
        fit, doubts = fit_location_and_scale(columns, values, confounds, options.loss)
    checks.check_preserved_are_separable(_owners(kept, codings, subjects), doubts.is_confounded)
    checks.check_covariates_vary(names, doubts.is_constant)
    for j, knots, _ in curves.bends:
        checks.check_curve_is_seen(names[j], centred[j], knots, values, records.names)
    by_factor, rounding = (
        dict(zip(factors, levels, strict=True)),
        find_determined(values, fit, confounds),
    )
    _check_design(records, values, fit, confounds, by_factor, rounding, options)
    left = misfit.Leftovers.sample(columns, records.names, fit, confounds)
    is_bent = _check_slopes(left, dict(zip(names, centred, strict=True)), kept, codings, options)
    if options.equal_var and not is_bent:  # a curve that is left makes spreads differ too
        misfit.check_spreads_agree(left, values, records.names, confounds, by_factor)

    variances: dict[Axes, Array] = {}
    if options.shrink:
        shrunken, variances = shrink_effects(columns, fit, confounds)
        fit = fit._replace(effects=shrunken)
    if target and (causes := _beyond_least_squares(options, weights)):
        trace = trace_of_confounds(columns, fit, confounds, target_regressors)
        checks.check_no_trace_is_left(trace, causes)
    if fit.spreads and columns.slopes is not None:
        # A new level's rows still hold the target's effect, and are compared with such rows.
        fit = fit._replace(
            spreads=fit.spreads._replace(pooled=_with_target(fit.spreads.pooled, columns))
        )
    centres = dict(zip(names, means.tolist(), strict=True))
    whole = RecordsFit(
        by_factor, terms, centres, curves, codings, subjects, fit, options.loss, variances, rounding
    )
    return whole, target_fit


def _check_design(
    records: Records,
    values: Array,
    fit: ConfoundFit,
    confounds: Confounds,
    levels: dict[Hashable, Array],
    rounding: Array,
    options: Options,
) -> None:
    codes, labels = confounds.codes, list(levels.values())
    checks.check_factors_are_used(list(levels), confounds.terms)
    for axis, column in enumerate(records.factors):
        if (effects := fit.effects.get((axis,))) is not None:
            checks.check_factor_is_no_quantity(column, labels[axis], codes[axis], effects)
    checks.check_data_are_left(confounds, list(levels), labels, options.shrink)
    if rounding.any() and confounds.removed.df:  # without any, the warning above has said it
        checks.check_columns_are_not_determined(values, records.names, rounding)
    checks.check_columns_are_continuous(values, records.names, rounding > 0, bool(options.loss))
    checks.check_columns_are_not_skewed(values, records.names, codes, fit.scale)


def _check_slopes(
    left: misfit.Leftovers,
    covariates: dict[Hashable, Array],
    kept: Sequence[Column],
    codings: Sequence[Coding],
    options: Options,
) -> bool:
    """Warn of numbers for which a slope is not enough, and tell whether any is bent."""
    pairs = zip(kept, codings, strict=True)
    slopes = {column.name: amounts(column) for column, coding in pairs if coding.kind == SLOPE}
    for name, values in slopes.items():
        if name not in options.declared:
            misfit.check_number_is_no_label(left, name, values)
    # A preserved curve does harm only by way of the levels' effects.
    lines = covariates | (slopes if left.confounds.terms else {})
    return misfit.check_lines_fit(
        left, {n: v for n, v in lines.items() if not options.is_smooth(n)}
    )


def _preserved_coding(column: Column, confounds: Confounds, options: Options) -> Coding:
    """Take the likeliest coding; but the slope, if only its classes are confounded."""

    def is_confounded(coding: Coding) -> bool:
        preserved = Preserved(coding.regressors(column))
        return bool(replace(confounds, preserved=preserved).is_confounded.any())

    declared, bends = options.declared.get(column.name), options.is_smooth(column.name)
    declared = declared or (SLOPE if bends and options.smooth is not True else None)
    likeliest = Coding.learn(column, confounds.weights, declared, bends)
    is_open = not declared and likeliest.kind == CLASSES
    if is_open and holds_numbers(column) and is_confounded(likeliest):
        slope = Coding.learn(column, confounds.weights, SLOPE)
        return likeliest if is_confounded(slope) else slope
    return likeliest


def _find_subjects(codings: Sequence[Coding], confounds: Confounds) -> int | None:
    """Return the position of the column with most classes, if they outnumber all else."""
    counts = [len(coding.means) for coding in codings]
    is_many = max(counts, default=0) > max(_MANY_CLASSES, confounds.most_parameters)
    return int(np.argmax(counts)) if is_many else None


def _owners(
    columns: Sequence[Column], codings: Sequence[Coding], subjects: int | None = None
) -> list[Hashable]:
    """Name the column of each preserved regressor."""
    order = sorted(range(len(columns)), key=lambda j: j == subjects)
    return [columns[j].name for j in order for _ in codings[j].means]


def _without_target(
    values: Array, target: Sequence[Column], confounds: Confounds, options: Options
) -> tuple[Columns, Array, TargetFit | None]:
    """Set the real part of the target's effect aside, so that no confound is credited with it.

    Returns also the target's regressors.
    """
    if not target:
        return Columns(values), confounds.covariates[:0], None
    codings = [Coding.learn(column, confounds.weights) for column in target]
    regressors = Preserved.of(target, codings, None, values.shape[1]).numbers
    kept = set_target_aside(values, regressors, confounds, options.loss)
    checks.check_preserved_are_separable(_owners(target, codings), kept.is_confounded)
    if kept.has_subjects:
        checks.warn_of_subjects()
    return kept.columns, regressors, TargetFit(kept.share, tuple(c.kind for c in codings))


def _beyond_least_squares(options: Options, weights: Array | None) -> list[str]:
    settings = {
        "sample_weight": weights is not None,
        "robust='bisquare'" if options.loss == BISQUARE else "robust=True": options.loss,
        "shrink=True": options.shrink,
        "equal_var=False": not options.equal_var,
    }
    return list(compress(settings, settings.values()))


def _with_target(pooled: Array, columns: Columns) -> Array:
    assert columns.slopes is not None and columns.numbers is not None
    root = np.linalg.qr(columns.numbers.T, mode="r") / np.sqrt(columns.numbers.shape[1])
    return np.hypot.reduce(np.c_[pooled, columns.slopes @ root.T], axis=1)
