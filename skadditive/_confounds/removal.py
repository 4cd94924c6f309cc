"""Removing fitted confounds from rows, and estimating new levels from them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from skadditive._arrays.gaps import equal_rows
from skadditive._arrays.least_squares import (
    Grouping,
    Regressors,
    group_rows,
    indicator_matrix,
    ratio,
)
from skadditive._confounds.bases import Curves, Preserved, PreservedCoding
from skadditive._confounds.checks import Links, check_known, check_linked, report_unknown
from skadditive._confounds.columns import Records, read_covariates
from skadditive._confounds.fit import ConfoundFit, subtract_fit, zero_rounding
from skadditive._confounds.model import Confounds
from skadditive._confounds.ranks import Ranks
from skadditive._confounds.shrinkage import Shrinkage, even_out, kept_share
from skadditive._findings import Finding, warn
from skadditive._input.labels import extend_codes, recode
from skadditive._linear.additive.effects import at_rows
from skadditive._linear.additive.robust import residuals_under
from skadditive._results import quote
from skadditive._typing import Array, Axes

FEWEST_ROWS = 10  # of a new level, for its estimate to stand by itself


def remove_new_effects(
    residuals: Array,
    fit: ConfoundFit,
    new: Confounds,
    shrinkage: Shrinkage | None,
    loss: str | None,
) -> Array:
    """Fit the effects that `fit` lacks to the residuals themselves, and subtract them in place.

    Codes from `new.shape` upwards are new levels. With `shrinkage`, the effects are shrunk.
    Returns, for each row, the fewest values on which an effect of it rests.
    """
    known = np.where(new.codes < np.array(new.shape)[:, None], new.codes, -1)
    count = len(residuals)
    gaps = [mask.reshape(len(mask), -1) for mask in fit.unknown.values() if len(mask) == count]
    fewest = np.full(residuals.shape[1], np.inf)
    for members in equal_rows(np.hstack(gaps)) if gaps else [np.arange(count)]:
        lacks = {}
        for term in new.terms:
            is_new = np.asarray((known[list(term)] < 0).any(axis=0))
            if (mask := fit.unknown.get(term)) is not None:
                is_new |= at_rows(mask[[members[0] % len(mask)]], term, known)[0].astype(bool)
            lacks[term] = is_new & (new.codes[list(term)] >= 0).all(axis=0)
        rows = np.flatnonzero(np.any(list(lacks.values()), axis=0))
        if not len(rows):
            continue
        # A preserved effect is set aside, so that an unusual mix does not pass for a site effect.
        kept = new.preserved.take(rows).times(fit.preserved_slopes[members])
        values = residuals[np.ix_(members, rows)] - kept
        present, groupings = ~np.isnan(values), {}
        for term, is_new in lacks.items():
            cells, size, _ = group_rows(new.codes[list(term)][:, rows] + 1)
            groupings[term] = Grouping(cells, size, is_new[rows].astype(float))
        counts = {t: (present @ indicator_matrix([g]))[:, g.codes] for t, g in groupings.items()}
        scale = None if fit.scale is None else np.nan_to_num(fit.scale[members])
        rest_of = partial(residuals_under, loss=loss, scale=scale)
        slopes = [_slope(groupings[term], new.covariates[j, rows]) for term, j, _ in new.by_level]
        if shrinkage:  # one term after another, the coarsest first
            values = rest_of(Regressors(slopes), values)[0] if slopes else values
            for term in sorted(groupings, key=lambda term: groupings[term].size):
                effects = values - rest_of(Regressors([groupings[term]]), values)[0]
                values -= effects * _real_share(effects, counts[term], shrinkage, term, members)
        else:
            values = rest_of(Regressors([*groupings.values(), *slopes]), values)[0]
        for term, sizes in counts.items():
            least = np.min(sizes, axis=0, where=present & lacks[term][rows], initial=np.inf)
            fewest[rows] = np.minimum(fewest[rows], least)
        residuals[np.ix_(members, rows)] = kept + values
    return fewest


def _real_share(
    effects: Array, counts: Array, shrinkage: Shrinkage, term: Axes, members: Array
) -> Array:
    """Return the share of new levels' estimated effects (columns, rows) that is no noise.

    The known levels give the variance to expect. But a new level may lie further out than any of
    them, and with enough rows it shows that by itself.
    """
    variance = shrinkage.variances[term][members, None]
    own = ratio(effects, shrinkage.sigma[members, None]) ** 2 - 1 / np.maximum(counts, 1)
    return kept_share(np.fmax(variance, np.where(counts >= FEWEST_ROWS, own, 0)), counts)


def _slope(cells: Grouping, covariate: Array) -> Grouping:
    """Give each new cell a line through its own mean, unless the covariate is constant there."""
    shifted = covariate - covariate[cells.firsts][cells.codes]
    means = np.bincount(cells.codes, shifted) / np.bincount(cells.codes)
    return cells._replace(regressor=cells.regressor * (shifted - means[cells.codes]))


class RecordsFit(NamedTuple):
    """All that it takes to remove the confounds from new rows."""

    levels: dict[Hashable, Array]
    terms: Sequence[Axes]
    links: Links
    covariate_means: dict[Hashable, float]
    curves: Curves
    codings: Sequence[PreservedCoding]  # of the preserved columns
    subjects: int | None  # the one of those whose classes are many
    columns: ConfoundFit
    loss: str | None
    shrinkage: Shrinkage
    shrinks: bool  # every level's effect, and not only a new one's
    rounding: Array | None  # of the columns that the confounds determine, and zero for the others
    ranks: Ranks | None


def remove_confounds(
    records: Records, whole: RecordsFit, policy: str, *, keep_mean: bool
) -> tuple[Array, Array | float]:
    """Take the confounds off the columns. `policy` says what to do about unknown effects.

    Returns the residuals (columns, rows), and the spreads by which they were divided.
    """
    values, levels, fit = records.values, list(whole.levels.values()), whole.columns
    covariates = read_covariates(records) - np.reshape([*whole.covariate_means.values()], (-1, 1))
    is_estimated = policy in ("auto", "estimate")
    # A new level has code -1 in `known`. If it is to be estimated, `codes` numbers it.
    known = recode(records.factors, levels, "ignore" if is_estimated else policy).reshape(
        -1, values.shape[1]
    )
    codes = known
    unknown = {t: mask for t, mask in fit.unknown.items() if not (is_estimated and t)}
    if unknown:
        check_known(unknown, codes, whole.levels, policy, ~np.isnan(values), records.names)
    if policy != "ignore":
        check_linked(whole.links, codes, whole.levels)
    lacks = _report_gaps("covariate", list(whole.covariate_means), np.isnan(covariates), policy)
    if is_estimated and (codes < 0).any():
        codes = np.array(list(map(extend_codes, records.factors, levels)))
        lacks |= _report_gaps("factor", list(whole.levels), codes < 0, policy)

    if whole.ranks:
        values = whole.ranks.scores(values, covariates, known)
    preserved = Preserved.of(records.preserved, whole.codings, whole.subjects, values.shape[1])
    shape, regressors = tuple(map(len, levels)), whole.curves.regressors(covariates)
    new = Confounds(codes, shape, whole.terms, regressors, preserved, None, whole.curves.by_level)
    with_gaps = np.concatenate([covariates, regressors[len(covariates) :]])
    residuals = subtract_fit(values, fit, replace(new, codes=known, covariates=with_gaps))
    if policy == "auto":
        residuals[:, lacks] = np.nan
    if is_estimated and levels and (codes is not known or fit.unknown):
        # A step that an early release saved has no variances to shrink by.
        is_shrunk = bool(whole.shrinkage.variances) and (policy == "auto" or whole.shrinks)
        shrinkage = whole.shrinkage if is_shrunk else None
        fewest = remove_new_effects(residuals, fit, new, shrinkage, whole.loss)
        if policy == "auto" or not is_shrunk:
            _check_new_levels(fewest)
    zero_rounding(residuals, whole.rounding)
    spreads = even_out(residuals, values, fit, new)
    zero_rounding(residuals, whole.rounding)

    if keep_mean:  # a column that goes by ranks gets its mean with its values
        is_ranked = np.isin(np.arange(len(values)), whole.ranks.columns if whole.ranks else [])
        residuals += np.where(is_ranked, 0, fit.effects[()])[:, None]
    if ranks := whole.ranks:
        measured = records.values[ranks.columns]
        residuals[ranks.columns] = ranks.as_values(residuals[ranks.columns], measured, keep_mean)
        spreads = np.array(np.broadcast_to(spreads, residuals.shape))
        spreads[ranks.columns] = 1 if keep_mean else ratio(np.ones(1), ranks.scale)[:, None]
    return residuals.astype(records.values.dtype, copy=False), spreads


def _check_new_levels(fewest: Array) -> None:
    if few := int((fewest < FEWEST_ROWS).sum()):
        warn(Finding("new level thin", count=few, fewest=fewest.min()))


def _report_gaps(role: str, names: Sequence[Hashable], is_missing: Array, policy: str) -> Array:
    """Apply the policy to the rows that lack a confound, and flag them."""
    rows = np.asarray(is_missing.any(axis=0))
    if rows.any():
        lacking = quote(list(compress(names, map(np.any, is_missing))))
        found = Finding("confound missing", role=role, names=lacking, count=rows.sum())
        report_unknown(found, "rows NaN" if policy == "auto" else "effect stays", policy)
    return rows
