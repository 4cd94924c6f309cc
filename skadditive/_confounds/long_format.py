"""Fitting the confounds of data in long format, as far as the data show them.

The first fit has a slope for each covariate and one variance. Its noise then decides, in this
order, on splines, on the columns that go by ranks, and on the levels' spreads. Each choice is
followed by a new fit, so plain data are fitted once.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skadditive._confounds import checks, ranks
from skadditive._confounds.columns import (
    CLASSES,
    SLOPE,
    Records,
    is_present,
    read_covariates,
    usable_rows,
)
from skadditive._confounds.covariates import Curves, read_record_terms
from skadditive._confounds.evidence import Evidence, are_labels, weigh_evidence
from skadditive._confounds.fit import (
    Columns,
    ConfoundFit,
    Doubts,
    find_determined,
    fit_confounds,
    noise_of,
    subtract_fit,
)
from skadditive._confounds.model import Confounds
from skadditive._confounds.preserved import Coding, Preserved, amounts
from skadditive._confounds.ranks import Ranks
from skadditive._confounds.removal import RecordsFit, even_out
from skadditive._confounds.shrinkage import fit_location_and_scale, noise_scale, shrink_effects
from skadditive._confounds.target import has_subjects, set_target_aside, without_trace
from skadditive._confounds.unknown import Links, unlinked_parts
from skadditive._input.checks import check_codes
from skadditive._input.columns import Column
from skadditive._typing import Array, Order, Terms

_MANY_CLASSES = 20


class Options(NamedTuple):
    """What the user asks of the fit. None leaves a choice to the data."""

    order: Order
    terms: Terms
    declared: Mapping[Hashable, str]  # the kinds of those preserved columns that leave no doubt
    smooth: Sequence[Hashable] | bool | None
    by_ranks: Array | None
    equal_var: bool | None
    loss: str | None
    shrink: bool
    is_strict: bool  # what cannot be done is refused


class TargetFit(NamedTuple):
    share: float
    kinds: tuple[str, ...]


class _Rows(NamedTuple):
    """The rows that can be fitted."""

    values: Array
    codes: Array
    levels: dict[Hashable, Array]
    means: dict[Hashable, float]
    covariates: Array  # less those means
    kept: list[Column]
    target: list[Column]
    weights: Array | None


class _Model(NamedTuple):
    """The regressors of those rows."""

    curves: Curves
    codings: list[Coding]
    subjects: int | None
    confounds: Confounds
    smooth: list[Hashable]
    straight: dict[Hashable, Array]  # the numbers that could bend, and do not


def fit_records(
    records: Records, target: Sequence[Column], weights: Array | None, options: Options
) -> tuple[RecordsFit, TargetFit | None]:
    """Learn the effects of factors and covariates on every other column.

    The effect of a `target` is preserved, as far as it is real.
    """
    rows = _usable_rows(records, target, weights)
    names = [*rows.means, *(column.name for column in rows.kept)]
    smooth = names if options.smooth is True else list(options.smooth or ())
    model, values = _model(rows, options, smooth), rows.values
    straight = model.confounds
    if not options.loss:
        checks.check_no_codes(values, records.names)
    for column, coding in zip(rows.kept, model.codings, strict=True):
        if coding.kind == SLOPE:
            check_codes(amounts(column), f"Column {column.name!r}")
    model, fit, doubts, evidence = _fit_with_curves(values, rows, options, model)
    _check_design(records, rows, model, fit, doubts, options)
    rounding = find_determined(values, fit, model.confounds, evidence.sigma)
    if rounding.any() and model.confounds.removed.df:
        checks.check_columns_are_not_determined(values, records.names, rounding)

    ranked = _choose_ranks(values, fit, model.confounds, evidence, rounding, options)
    if ranked:
        values = ranked.scores(values, ranks.row_keys(values, rows.covariates, rows.codes))
        model, fit, _, evidence = _fit_with_curves(values, rows, options, model)
    confounds = model.confounds
    for j, knots, _ in model.curves.bends:
        checks.check_curve_is_seen(names[j], rows.covariates[j], knots, values, records.names)

    columns, target_regressors, target_fit = _without_target(values, rows, confounds, options)
    if target_fit and target_fit.share:
        # Subjects look like a curve, and a spline in few rows then hides their likeness.
        models = [confounds] if confounds is straight else [confounds, straight]
        if any(has_subjects(values, target_regressors, own, options.loss) for own in models):
            checks.refuse_subjects()
    has_spreads = evidence.spreads_differ if options.equal_var is None else not options.equal_var
    sigma = evidence.sigma if fit.scale is None else fit.scale
    if has_spreads:
        fit = fit_location_and_scale(columns, values, confounds, options.loss)
    elif columns.slopes is not None:
        fit = fit_confounds(columns, confounds, options.loss)[0]
    if has_spreads or columns.slopes is not None:
        sigma = noise_scale(columns, fit, confounds)
    effects, shrinkage = shrink_effects(values, fit, confounds, sigma, options.shrink)
    fit = fit._replace(effects=effects)
    if ranked and has_spreads and len(confounds.covariates):
        # Scores stretch some levels more than others, and with them a covariate's slope.
        fit = without_trace(columns, fit, confounds, confounds.covariates, ranked.columns)
    if target and (has_spreads or options.loss or options.shrink or weights is not None):
        fit = without_trace(columns, fit, confounds, target_regressors)
    if fit.spreads and columns.slopes is not None:
        # A new level's rows still hold the target's effect, and are compared with such rows.
        pooled = _with_target(fit.spreads.pooled, columns)
        fit = fit._replace(spreads=fit.spreads._replace(pooled=pooled))

    whole = RecordsFit(
        rows.levels,
        confounds.terms,
        _links(confounds),
        rows.means,
        model.curves,
        model.codings,
        model.subjects,
        fit,
        options.loss,
        shrinkage,
        options.shrink,
        rounding,
        None,
    )
    return whole._replace(
        ranks=ranked and _with_residuals(ranked, values, whole, confounds)
    ), target_fit


def _usable_rows(records: Records, target: Sequence[Column], weights: Array | None) -> _Rows:
    covariates = read_covariates(records)
    has_values = map(is_present, [*records.preserved, *target])
    is_whole = np.all([~np.isnan(covariates).any(axis=0), *has_values], 0)
    codes, levels, rows = usable_rows(records.factors, is_whole, weights)
    covariates, weights = covariates[:, rows], None if weights is None else weights[rows]
    checks.check_no_codes(covariates, [column.name for column in records.covariates])
    means = np.average(covariates, axis=1, weights=weights) if len(covariates) else np.empty(0)
    return _Rows(
        records.values if rows.all() else records.values.compress(rows, axis=1),
        codes,
        dict(zip((column.name for column in records.factors), levels, strict=True)),
        dict(zip((column.name for column in records.covariates), means.tolist(), strict=True)),
        covariates - means[:, None],
        [column._replace(values=column.values[rows]) for column in records.preserved],
        [column._replace(values=column.values[rows]) for column in target],
        weights,
    )


def _model(rows: _Rows, options: Options, smooth: list[Hashable]) -> _Model:
    """Build the regressors, with a spline for each of the `smooth` columns."""
    names, shape = list(rows.means), tuple(map(len, rows.levels.values()))
    terms, slope_terms = read_record_terms(options.order, options.terms, list(rows.levels), names)
    bending = [j for j, name in enumerate(names) if name in smooth]
    curves = Curves.learn(rows.covariates, bending, slope_terms, rows.codes, shape, rows.weights)
    regressors, nothing = curves.regressors(rows.covariates), Preserved(rows.covariates[:0])
    removed = Confounds(
        rows.codes, shape, terms, regressors, nothing, rows.weights, curves.by_level
    )
    codings = [_preserved_coding(c, rows.values, removed, options, smooth) for c in rows.kept]
    subjects, confounds = _with_preserved(removed, rows.kept, codings)
    numbers = dict(zip(names, rows.covariates, strict=True))
    for column, coding in zip(rows.kept, codings, strict=True):
        if coding.kind == SLOPE:
            numbers[column.name] = amounts(column)
    straight = {name: values for name, values in numbers.items() if name not in smooth}
    return _Model(curves, codings, subjects, confounds, smooth, straight)


def _with_preserved(
    removed: Confounds, kept: Sequence[Column], codings: Sequence[Coding]
) -> tuple[int | None, Confounds]:
    subjects = _find_subjects(codings, removed)
    preserved = Preserved.of(kept, codings, subjects, removed.codes.shape[1])
    return subjects, replace(removed, preserved=preserved)


def _preserved_coding(
    column: Column, values: Array, removed: Confounds, options: Options, smooth: list[Hashable]
) -> Coding:
    """Code a column as declared, or as its values suggest. Whole numbers may be labels too."""
    is_named_smooth = isinstance(options.smooth, list) and column.name in options.smooth
    declared = options.declared.get(column.name) or (SLOPE if is_named_smooth else None)
    coding = Coding.learn(column, removed.weights, declared, column.name in smooth)
    if declared or coding.kind == CLASSES or (amounts(column) % 1).any():
        return coding
    classes, curve = (
        Coding.learn(column, removed.weights, kind, True) for kind in (CLASSES, SLOPE)
    )
    if len(classes.means) == len(column.values):  # no two rows share a number
        return coding
    models = (_with_preserved(removed, [column], [own])[1] for own in (curve, classes))
    return classes if are_labels(values, *models) else coding


def _fit_with_curves(
    values: Array, rows: _Rows, options: Options, model: _Model
) -> tuple[_Model, ConfoundFit, Doubts, Evidence]:
    """Fit the columns, and again with a spline wherever their noise bends."""
    columns = Columns(values)
    fit, doubts = fit_confounds(columns, model.confounds, options.loss)
    straight = model.straight if options.smooth is None else {}
    evidence = weigh_evidence(columns, fit, model.confounds, straight)
    if not evidence.bent:
        return model, fit, doubts, evidence
    return _fit_with_curves(
        values, rows, options, _model(rows, options, model.smooth + evidence.bent)
    )


def _check_design(
    records: Records, rows: _Rows, model: _Model, fit: ConfoundFit, doubts: Doubts, options: Options
) -> None:
    confounds, is_strict = model.confounds, options.is_strict
    checks.check_factors_are_used(list(rows.levels), confounds.terms)
    for axis, (column, levels) in enumerate(
        zip(records.factors, rows.levels.values(), strict=True)
    ):
        if (effects := fit.effects.get((axis,))) is not None and not options.shrink:
            checks.check_factor_is_a_label(column, levels, rows.codes[axis], effects, is_strict)
    checks.check_data_are_left(confounds, is_strict)
    owners = _owners(rows.kept, model.codings, model.subjects)
    checks.check_preserved_are_separable(owners, doubts.is_confounded, is_strict)
    checks.check_covariates_vary(list(rows.means), doubts.is_constant)


def _links(confounds: Confounds) -> Links:
    """Find the unlinked factors that add. In a term of both, a new cell is an unknown effect."""
    terms = confounds.terms
    return [
        (a, b, first, second)
        for a, b, first, second in unlinked_parts(confounds.codes)
        if (a,) in terms and (b,) in terms and (a, b) not in terms
    ]


def _choose_ranks(
    values: Array,
    fit: ConfoundFit,
    confounds: Confounds,
    evidence: Evidence,
    rounding: Array,
    options: Options,
) -> Ranks | None:
    """Pick the columns with heaps or a sharp skew. One without noise has nothing to rank."""
    if (chosen := options.by_ranks) is None:
        chosen = ranks.has_heaps(values)
        is_skewed = ranks.is_sharply_skewed(values, evidence.skewness)
        if len(skewed := np.flatnonzero(is_skewed & ~chosen)):
            parts = noise_of(Columns(values[skewed]), fit.of_columns(skewed), confounds)
            noise = np.vstack([part for _, part in parts]) / np.sqrt(confounds.row_weights)
            chosen[skewed] = ranks.suits_ranks(values[skewed], noise, confounds, bool(options.loss))
    if not len(columns := np.flatnonzero(chosen & (evidence.sigma > 0) & (rounding == 0))):
        return None
    known = confounds.codes, confounds.covariates
    plain = subtract_fit(values[columns], fit.of_columns(columns), *known)
    return ranks.learn_ranks(columns, values, plain)


def _with_residuals(ranked: Ranks, scores: Array, whole: RecordsFit, rows: Confounds) -> Ranks:
    """Add the quantiles of what the fit leaves of the ranked columns' scores."""
    part = whole._replace(columns=whole.columns.of_columns(ranked.columns), rounding=None)
    scores = scores[ranked.columns]
    residuals = subtract_fit(scores, part.columns, rows.codes, rows.covariates)
    even_out(residuals, scores, part, rows)
    return ranked._replace(residuals=ranks.quantiles_of(residuals))


def _without_target(
    values: Array, rows: _Rows, confounds: Confounds, options: Options
) -> tuple[Columns, Array, TargetFit | None]:
    """Set the real part of the target's effect aside, so that no confound is credited with it.

    Returns also the target's regressors.
    """
    if not (target := rows.target):
        return Columns(values), confounds.covariates[:0], None
    codings = [Coding.learn(column, confounds.weights) for column in target]
    regressors = Preserved.of(target, codings, None, values.shape[1]).numbers
    kept = set_target_aside(values, regressors, confounds, options.loss)
    owners = _owners(target, codings)
    checks.check_preserved_are_separable(owners, kept.is_confounded, options.is_strict)
    return kept.columns, regressors, TargetFit(kept.share, tuple(c.kind for c in codings))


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


def _with_target(pooled: Array, columns: Columns) -> Array:
    assert columns.slopes is not None and columns.numbers is not None
    root = np.linalg.qr(columns.numbers.T, mode="r") / np.sqrt(columns.numbers.shape[1])
    return np.hypot.reduce(np.c_[pooled, columns.slopes @ root.T], axis=1)
