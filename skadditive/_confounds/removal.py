"""Removing fitted confounds from rows in long format."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from skadditive._arrays.gaps import blocks_of
from skadditive._confounds.columns import Records, read_covariates
from skadditive._confounds.fit import subtract_fit, zero_rounding
from skadditive._confounds.long_format import RecordsFit
from skadditive._confounds.model import Confounds
from skadditive._confounds.new_levels import remove_new_effects, spreads_at_rows
from skadditive._confounds.preserved import Preserved
from skadditive._confounds.unknown import check_known, report_unknown
from skadditive._input.labels import extend_codes, recode
from skadditive._results import quote
from skadditive._typing import Array
from skadditive._warnings import warn

_FEWEST_IN_NEW_LEVEL = 10


class Removal(NamedTuple):
    residuals: Array  # (columns, rows)
    spreads: Array | float  # by which the residuals were divided


def remove_confounds(records: Records, whole: RecordsFit, policy: str) -> Removal:
    """Take the confounds off the columns. `policy` says what to do about unknown effects."""
    values, levels, fit = records.values, list(whole.levels.values()), whole.columns
    covariates = read_covariates(records) - np.reshape([*whole.covariate_means.values()], (-1, 1))
    _report_gaps("covariate", list(whole.covariate_means), np.isnan(covariates), policy)
    is_estimated = policy == "estimate" and bool(levels)
    codes = recode(records.factors, levels, "ignore" if is_estimated else policy)
    codes = codes.reshape(-1, values.shape[1])  # there may be no factor
    unknown = {t: mask for t, mask in fit.unknown.items() if not (is_estimated and t)}
    if unknown:
        check_known(unknown, codes, whole.levels, policy, ~np.isnan(values), records.names)
    regressors = whole.curves.regressors(covariates, codes)
    residuals = subtract_fit(values, fit, codes, regressors)
    if not is_estimated and not fit.spreads:
        zero_rounding(residuals, whole.rounding)
        return Removal(residuals, 1.0)

    preserved = Preserved.of(records.preserved, whole.codings, whole.subjects, values.shape[1])
    if is_estimated:
        codes = np.array(list(map(extend_codes, records.factors, levels)))
        _report_gaps("factor", list(whole.levels), codes < 0, "warn")
        new = Confounds(codes, tuple(map(len, levels)), whole.terms, regressors, preserved)
        slopes = [(axes, j) for axes, j, _ in whole.curves.by_level]
        _check_new_levels(
            remove_new_effects(residuals, fit, new, whole.effect_variances, whole.loss, slopes)
        )
    zero_rounding(residuals, whole.rounding)
    if not fit.spreads:
        return Removal(residuals, 1.0)
    spreads = np.empty_like(residuals)
    for block in blocks_of(residuals):
        known, kept = fit.spreads.of_columns(block), preserved.times(fit.preserved_slopes[block])
        noise = residuals[block] - kept
        spreads[block] = spreads_at_rows(noise, known, codes, fit.scale is not None)
        residuals[block] = kept + noise / spreads[block]
        if known.constants:  # no confound acts on a value that never varies
            constants = known.constants_at(codes)
            is_constant = ~np.isnan(constants)
            residuals[block][is_constant] = (values[block] - constants)[is_constant]
            spreads[block][is_constant] = 1
    zero_rounding(residuals, whole.rounding)
    return Removal(residuals, spreads)


def _check_new_levels(fewest: Array) -> None:
    if alone := int((fewest == 1).sum()):
        warn(
            f"{alone} row(s) are alone in a new level or cell, so its estimated effect takes "
            "all of their residual. Transform all the rows of a new level together."
        )
    elif few := int((fewest < _FEWEST_IN_NEW_LEVEL).sum()):
        warn(
            f"{few} row(s) are in a new level or cell with as few as {fewest.min():.0f} values, "
            "which is too small to estimate: whatever its rows share is removed as its effect. "
            "Transform more of its rows together, or set shrink=True."
        )


def _report_gaps(role: str, names: Sequence[Hashable], is_missing: Array, policy: str) -> None:
    if is_missing.any():
        lacking = quote(list(compress(names, map(np.any, is_missing))))
        count = is_missing.any(axis=0).sum()
        found = f"Found unknown values: {role} {lacking} is missing in {count} row(s)."
        report_unknown(found, "Its effect is not removed there.", policy)
