"""Fitting the confounds of data in long format, as far as the data show them.

The first fit has a slope for each covariate and one variance. Its noise then decides, in this
order, on splines, on the columns that go by ranks, and on the levels' spreads. Each choice is
followed by a new fit, so plain data are fitted once.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skadditive._confounds import checks, ranks
from skadditive._confounds.bases import CLASSES, SLOPE, Curves, Preserved, PreservedCoding, amounts
from skadditive._confounds.checks import unlinked_parts
from skadditive._confounds.columns import Options, Records, read_covariates
from skadditive._confounds.evidence import Evidence, are_labels, weigh_evidence
from skadditive._confounds.fit import (
    Columns,
    ConfoundFit,
    Doubts,
    find_determined,
    fit_confounds,
    subtract_fit,
)
from skadditive._confounds.model import Confounds
from skadditive._confounds.removal import RecordsFit
from skadditive._confounds.shrinkage import (
    even_out,
    fit_location_and_scale,
    noise_scale,
    shrink_effects,
)
from skadditive._confounds.target import check_rows_are_independent, set_target_aside, without_trace
from skadditive._findings import Finding, warn
from skadditive._input.checks import check_codes
from skadditive._input.columns import Column
from skadditive._input.labels import encode
from skadditive._input.records import read_factors
from skadditive._typing import Array

_MANY_CLASSES = 20


class _Rows(NamedTuple):
    """The rows that can be fitted."""

    values: Array  # (columns, rows)
    levels: dict[Hashable, Array]
    means: dict[Hashable, float]  # of the covariates
    straight: Confounds  # the factors and the centred covariates, with no curve
    kept: list[Column]
    target: list[Column]


class _Model(NamedTuple):
    """The regressors of those rows, and how to make them for new ones."""

    curves: Curves
    codings: list[PreservedCoding]
    subjects: int | None
    confounds: Confounds
    smooth: set[Hashable]


def fit_records(
    records: Records, target: Sequence[Column], weights: Array | None, options: Options
) -> tuple[RecordsFit, float | None, list[str]]:
    """Learn the effects of factors and covariates on every other column.

    The effect of a `target` is preserved, as far as it is real. Returns also the share of that
    effect which is kept, and the kind of each of the target's columns.
    """
    rows = _usable_rows(records, target, weights, options)
    values, codes, covariates = rows.values, rows.straight.codes, rows.straight.covariates
    first = _model(rows, options, options.smooth or set())
    _check_no_codes(records, rows, first, options)
    model, fit, doubts, evidence = _fit_with_curves(values, rows, options, first)
    _check_design(records, rows, model, fit, doubts, options)
    rounding = find_determined(values, fit, model.confounds, evidence.sigma)
    if rounding.any() and model.confounds.removed.df:
        checks.check_columns_are_not_determined(values, records.names, rounding)

    if options.by_ranks is None:
        by_ranks = ranks.need_ranks(values, fit, model.confounds, evidence.skewness)
    else:
        by_ranks = np.array([name in options.by_ranks for name in records.names])
    has_noise = (evidence.sigma > 0) & (rounding == 0)
    if ranked := ranks.learn_ranks(by_ranks & has_noise, values, fit, model.confounds):
        values = ranked.scores(values, covariates, codes)
        model, fit, _, evidence = _fit_with_curves(values, rows, options, model)
    confounds = model.confounds
    for j, knots, _ in model.curves.bends:
        checks.check_curve_is_seen([*rows.means][j], covariates[j], knots, values, records.names)

    # The real part of the target's effect is set aside, so that no confound is credited with it.
    columns, share = Columns(values), None
    codings = [PreservedCoding.learn(column, confounds.weights) for column in rows.target]
    y = Preserved.of(rows.target, codings, None, values.shape[1]).numbers
    if target:
        columns, share, is_confounded = set_target_aside(values, y, fit, confounds, options.loss)
        checks.check_separable(_owners(rows.target, codings), is_confounded, options.is_strict)
    if share:
        # Subjects look like a curve, and a spline in few rows then hides their likeness.
        for tried in [model] if model is first else [model, first]:
            check_rows_are_independent(values, y, tried.confounds, options.loss)

    has_spreads = evidence.spreads_differ if options.equal_var is None else not options.equal_var
    if has_spreads:
        fit = fit_location_and_scale(columns, confounds, options.loss)
    elif columns.slopes is not None:
        fit = fit_confounds(columns, confounds, options.loss)[0]
    is_plain = not (has_spreads or options.loss or columns.slopes is not None)
    sigma = evidence.sigma if is_plain else noise_scale(columns, fit, confounds)
    effects, shrinkage = shrink_effects(values, fit, confounds, sigma, options.shrink)
    fit = fit._replace(effects=effects)

    if ranked and has_spreads and len(covariates):
        # Scores stretch some levels more than others, and with them a covariate's slope.
        fit = without_trace(columns, fit, confounds, confounds.covariates, ranked.columns)
    if target and (has_spreads or options.loss or options.shrink or weights is not None):
        fit = without_trace(columns, fit, confounds, y)
    if fit.spreads and columns.numbers is not None:
        # A new level's rows still hold the target's effect, and are compared with such rows.
        root = np.linalg.qr(columns.numbers.T, mode="r") / np.sqrt(values.shape[1])
        pooled = np.hypot.reduce(np.c_[fit.spreads.pooled, columns.slopes @ root.T], axis=1)
        fit = fit._replace(spreads=fit.spreads._replace(pooled=pooled))

    if ranked:  # new residuals find their rank among these
        scores, part = values[ranked.columns], fit.of_columns(ranked.columns)
        residuals = subtract_fit(scores, part, confounds)
        even_out(residuals, scores, part, confounds)
        ranked = ranked._replace(residuals=ranks.quantiles_of(residuals))
    # In a term of both factors, a cell without a row is an unknown effect, and needs no link.
    links = [
        (a, b, parts_of_a, parts_of_b)
        for a, b, parts_of_a, parts_of_b in unlinked_parts(confounds.cells[0], values.shape[1])
        if (a,) in options.terms and (b,) in options.terms and (a, b) not in options.terms
    ]
    whole = RecordsFit(
        levels=rows.levels,
        terms=options.terms,
        links=links,
        covariate_means=rows.means,
        curves=model.curves,
        codings=model.codings,
        subjects=model.subjects,
        columns=fit,
        loss=options.loss,
        shrinkage=shrinkage,
        shrinks=options.shrink,
        rounding=rounding,
        ranks=ranked,
    )
    return whole, share, [coding.kind for coding in codings]


def _usable_rows(
    records: Records, target: Sequence[Column], weights: Array | None, options: Options
) -> _Rows:
    """Keep the rows that have a weight, and a value of every confound and preserved column."""
    covariates = read_covariates(records)
    has_values = map(_is_present, [*records.preserved, *target])
    is_whole = np.all([~np.isnan(covariates).any(axis=0), *has_values], axis=0)
    is_wanted = True if weights is None else weights > 0
    rows, lacking = is_whole & is_wanted, "covariate or preserved value"
    if not rows.any():
        raise ValueError(
            "No row has all of its covariates and preserved values. Drop or impute the "
            "columns that are missing."
        )
    codes = np.empty((0, rows.sum()), dtype=np.intp)
    levels: list[Array] = []
    if records.factors:
        codes, levels, rows = read_factors(
            records.factors,
            is_whole,
            is_wanted=is_wanted,
            n_treatments=0,
            value=lacking,
            may_be_fold=True,
        )
    elif dropped := int((~is_whole & is_wanted).sum()):
        warn(Finding("rows dropped", count=dropped, total=len(rows), lacking=f"a {lacking}"))

    covariates = covariates[:, rows]
    weights = None if weights is None else weights[rows]
    checks.check_no_codes(covariates, [column.name for column in records.covariates])
    means = np.average(covariates, axis=1, weights=weights) if len(covariates) else np.empty(0)
    shape, nothing = tuple(map(len, levels)), Preserved(covariates[:0])
    return _Rows(
        records.values if rows.all() else records.values.compress(rows, axis=1),
        dict(zip((column.name for column in records.factors), levels, strict=True)),
        dict(zip((column.name for column in records.covariates), means.tolist(), strict=True)),
        Confounds(codes, shape, options.terms, covariates - means[:, None], nothing, weights),
        [column._replace(values=column.values[rows]) for column in records.preserved],
        [column._replace(values=column.values[rows]) for column in target],
    )


def _is_present(column: Column) -> Array:
    is_numeric = column.values.dtype.kind in "fiub"
    return ~np.isnan(column.values) if is_numeric else encode(column)[0] >= 0


def _model(rows: _Rows, options: Options, smooth: set[Hashable]) -> _Model:
    """Build the regressors, with a spline for each of the `smooth` columns."""
    straight = rows.straight
    bending = [j for j, name in enumerate(rows.means) if name in smooth]
    curves = Curves.learn(
        straight.covariates,
        bending,
        options.slope_terms,
        straight.codes,
        straight.shape,
        straight.weights,
    )
    removed = replace(
        straight, covariates=curves.regressors(straight.covariates), by_level=curves.by_level
    )
    codings = [
        _preserved_coding(column, rows.values, removed, options, bends=column.name in smooth)
        for column in rows.kept
    ]
    return _Model(curves, codings, *_with_preserved(removed, rows.kept, codings), smooth)


def _with_preserved(
    removed: Confounds, kept: Sequence[Column], codings: Sequence[PreservedCoding]
) -> tuple[int | None, Confounds]:
    """Add the preserved columns. The one whose classes outnumber all else holds the subjects."""
    counts = [len(coding.means) for coding in codings]
    has_subjects = max(counts, default=0) > max(_MANY_CLASSES, removed.most_parameters)
    subjects = int(np.argmax(counts)) if has_subjects else None
    preserved = Preserved.of(kept, codings, subjects, removed.codes.shape[1])
    return subjects, replace(removed, preserved=preserved)


def _preserved_coding(
    column: Column, values: Array, removed: Confounds, options: Options, *, bends: bool
) -> PreservedCoding:
    """Code a column as declared, or as its values suggest. Whole numbers may be labels too."""
    declared = options.declared.get(column.name)
    coding = PreservedCoding.learn(column, removed.weights, declared, bends=bends)
    if declared or coding.kind == CLASSES or (amounts(column) % 1).any():
        return coding
    classes = PreservedCoding.learn(column, removed.weights, CLASSES)
    if len(classes.means) == len(column.values):  # no two rows share a number
        return coding
    curve = PreservedCoding.learn(column, removed.weights, SLOPE, bends=True)
    models = (_with_preserved(removed, [column], [own])[1] for own in (curve, classes))
    return classes if are_labels(values, *models) else coding


def _preserved_amounts(rows: _Rows, model: _Model) -> dict[Hashable, Array]:
    pairs = zip(rows.kept, model.codings, strict=True)
    return {column.name: amounts(column) for column, coding in pairs if coding.kind == SLOPE}


def _fit_with_curves(
    values: Array, rows: _Rows, options: Options, model: _Model
) -> tuple[_Model, ConfoundFit, Doubts, Evidence]:
    """Fit the columns, and again with a spline wherever their noise bends."""
    numbers = dict(zip(rows.means, rows.straight.covariates, strict=True))
    numbers |= _preserved_amounts(rows, model)
    may_bend = {name: own for name, own in numbers.items() if name not in model.smooth}
    fit, doubts = fit_confounds(Columns(values), model.confounds, options.loss)
    evidence = weigh_evidence(
        Columns(values), fit, model.confounds, may_bend if options.smooth is None else {}
    )
    if not evidence.bent:
        return model, fit, doubts, evidence
    curved = _model(rows, options, {*model.smooth, *evidence.bent})
    return _fit_with_curves(values, rows, options, curved)


def _check_no_codes(records: Records, rows: _Rows, model: _Model, options: Options) -> None:
    """A robust fit resists a code among the residualised values, but not in a regressor."""
    if not options.loss:
        checks.check_no_codes(rows.values, records.names)
    for name, values in _preserved_amounts(rows, model).items():
        check_codes(values, f"Column {name!r}")


def _check_design(
    records: Records, rows: _Rows, model: _Model, fit: ConfoundFit, doubts: Doubts, options: Options
) -> None:
    checks.check_factors_are_used(list(rows.levels), options.terms)
    for axis, column in enumerate(records.factors):
        if (axis,) in options.terms and not options.shrink:
            checks.check_factor_is_a_label(
                column,
                rows.levels[column.name],
                model.confounds.codes[axis],
                fit.effects[axis,],
                options.is_strict,
            )
    checks.check_data_are_left(model.confounds, options.is_strict)
    owners = _owners(rows.kept, model.codings, model.subjects)
    checks.check_separable(owners, doubts.is_confounded, options.is_strict)
    checks.check_covariates_vary(list(rows.means), doubts.is_constant)


def _owners(
    columns: Sequence[Column], codings: Sequence[PreservedCoding], subjects: int | None = None
) -> list[Hashable]:
    """Name the column of each preserved regressor."""
    order = sorted(range(len(columns)), key=lambda j: j == subjects)
    return [columns[j].name for j in order for _ in codings[j].means]
