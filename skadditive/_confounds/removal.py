"""Removing fitted confounds from rows in long format."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from skadditive._arrays.gaps import blocks_of
from skadditive._arrays.least_squares import ratio
from skadditive._confounds.columns import Records, read_covariates
from skadditive._confounds.covariates import Curves
from skadditive._confounds.fit import ConfoundFit, subtract_fit, zero_rounding
from skadditive._confounds.model import Confounds
from skadditive._confounds.new_levels import FEWEST_ROWS, remove_new_effects, spreads_at_rows
from skadditive._confounds.preserved import Coding, Preserved
from skadditive._confounds.ranks import Ranks
from skadditive._confounds.shrinkage import Shrinkage
from skadditive._confounds.unknown import Links, check_known, check_linked, report_unknown
from skadditive._input.labels import extend_codes, recode
from skadditive._results import quote
from skadditive._typing import Array, Axes
from skadditive._warnings import warn


class RecordsFit(NamedTuple):
    """All that it takes to remove the confounds from new rows."""

    levels: dict[Hashable, Array]
    terms: Sequence[Axes]
    links: Links
    covariate_means: dict[Hashable, float]
    curves: Curves
    codings: Sequence[Coding]  # of the preserved columns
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
    residuals = subtract_fit(values, fit, known, regressors)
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
        residuals[ranks.columns] = ranks.as_values(residuals[ranks.columns], keep_mean)
        spreads = np.array(np.broadcast_to(spreads, residuals.shape))
        spreads[ranks.columns] = 1 if keep_mean else ratio(np.ones(1), ranks.scale)[:, None]
    return residuals.astype(records.values.dtype, copy=False), spreads


def even_out(residuals: Array, values: Array, fit: ConfoundFit, rows: Confounds) -> Array | float:
    """Bring the noise to the pooled spread, in place, and return what it was divided by."""
    if not fit.spreads:
        return 1.0
    spreads = np.empty_like(residuals)
    for block in blocks_of(residuals):
        known = fit.spreads.of_columns(block)
        kept = rows.preserved.times(fit.preserved_slopes[block])
        noise = residuals[block] - kept
        spreads[block] = spreads_at_rows(noise, known, rows.codes, fit.scale is not None)
        residuals[block] = kept + noise / spreads[block]
        if known.constants:  # no confound acts on a value that never varies
            constants = known.constants_at(rows.codes)
            is_constant = ~np.isnan(constants) & ~np.isnan(noise)
            residuals[block][is_constant] = (values[block] - constants)[is_constant]
            spreads[block][is_constant] = 1
    return spreads


def _check_new_levels(fewest: Array) -> None:
    if few := int((fewest < FEWEST_ROWS).sum()):
        warn(
            f"{few} row(s) are in a new level or cell with as few as {fewest.min():.0f} value(s), "
            "so its effect is uncertain, and depends on which rows are passed. Transform all the "
            "rows of a new level together."
        )


def _report_gaps(role: str, names: Sequence[Hashable], is_missing: Array, policy: str) -> Array:
    """Apply the policy to the rows that lack a confound, and flag them."""
    rows = np.asarray(is_missing.any(axis=0))
    if rows.any():
        lacking = quote(list(compress(names, map(np.any, is_missing))))
        found = f"Found unknown values: {role} {lacking} is missing in {rows.sum()} row(s)."
        outcome = "They come back as NaN." if policy == "auto" else "Its effect stays there."
        report_unknown(found, outcome, policy)
    return rows
