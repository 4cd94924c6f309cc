"""What, other than an interaction, could have made a test of additivity significant."""

from functools import lru_cache

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import applies, has_room_for_terms
from skadditive._additivity.noise.normal import Noise
from skadditive._additivity.noise.resistant import Resistant
from skadditive._additivity.statistics.multiplicative import likelihood_ratio
from skadditive._additivity.statistics.rivals import Gains, gains
from skadditive._additivity.suspects import largest_studentised_residual, noisiest_level
from skadditive._data.design import Design, Observations
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._resampling.runner import block_size, block_slices
from skadditive._results import cell_label
from skadditive._typing import Array, Shape

WORTH_A_CAVEAT = 0.1  # the largest p-value
_DRAWS, _DRAWS_IF_LARGE, _LARGE_TABLE = 199, 49, 5000
# The non-nested p-value above which a rival explains the table as well. In a small table of three
# or more factors, every explanation fits.
_AS_WELL, _AS_WELL_IF_SMALL, _SMALL_DF = 0.2, 0.02, 30
_EVIDENT, _ALPHA = 0.2, 0.05
_ENOUGH_PURE_ERROR, _MOST_GAPS = 4, 0.12
_IN_ONE_CELL = 0.6  # of the best term's sum of squares


def find_caveats(data: Observations, model: AdditiveModel, noise: Noise, method: str) -> list[str]:
    """Name the value or the level that would explain a small p-value, and the call to use."""
    if (noise.resists_outliers and noise.equalises) or method == "nonnested":
        return []
    has_own_errors = model.df_pure_error >= _ENOUGH_PURE_ERROR
    batch = noise.observe(
        model.saturated if has_own_errors else model, data.values, data.resolution
    )
    if not batch.has_residuals[0]:
        return []
    outlier, noisy = largest_studentised_residual(batch), noisiest_level(batch)
    if noise.is_normal and (complete := _as_complete(batch)) is not None:
        is_outlier, is_noisy = _rivals(complete, needs_evidence=method != "likelihood_ratio")
    else:
        is_outlier = not noise.resists_outliers and outlier.pvalue <= _ALPHA
        is_noisy = not noise.equalises and noisy is not None and noisy.pvalue <= _ALPHA
    design = model.design
    if is_noisy and noisy and (not is_outlier or noisy.pvalue < outlier.pvalue):
        level = {design.factors[noisy.axis]: design.levels[noisy.axis].tolist()[noisy.level]}
        doubt = (
            f"Unequal variances, with the noisiest level at {cell_label(level)}, would explain "
            "these data as well as an interaction does. To allow for them, set"
        )
    elif is_outlier:
        doubt = (
            f"One outlier, at {cell_label(design.cell_of(outlier.observation))}, would explain "
            "these data as well as an interaction does. Check that value, or set"
        )
    else:
        return []
    advice = f"{doubt} method='omnibus', robust=True and equal_var=False."
    if Resistant(clips=True, evens=True).caveat(model):
        advice += " In so small or thin a table, only replicates can settle it."
    return [advice]


def _as_complete(batch: Batch) -> Batch | None:
    """Return the table for `gains`, if it has one. A few gaps count as residuals of zero."""
    model, design = batch.model, batch.model.design
    if design.has_replicates or design.conditions or not model.is_top_order:
        return None
    if design.n_missing > _MOST_GAPS * design.size:
        return None
    whole = _blank(design.shape).redrawn(batch.tables.reshape(1, -1))
    return whole if applies("nonnested", whole.model) else None


def _blank(shape: Shape) -> Batch:
    return Batch.blank(build_model(Design.of_shape(shape), order=len(shape) - 1))


def _rivals(batch: Batch, needs_evidence: bool) -> tuple[bool, bool]:
    """Tell whether an outlier, or else unequal variances, explain the table as well as a term."""
    shape = batch.model.design.shape
    own, null = gains(batch), _null_gains(tuple(sorted(shape)))
    is_small = sum(size > 2 for size in shape) > 2 and batch.model.df <= _SMALL_DF
    limit = _AS_WELL_IF_SMALL if is_small else _AS_WELL
    if simulated_pvalues(own.statistic, null.statistic)[0] <= limit:
        return False, False
    # A test that looks for another pattern may be right where no rank-one term shows.
    if needs_evidence and simulated_pvalues(own.rival, null.rival)[0] > _EVIDENT:
        return False, False
    is_outlier = bool(own.outlier[0] > own.variances[0])
    return is_outlier, not is_outlier


@lru_cache(maxsize=64)
def _null_gains(shape: Shape) -> Gains:
    """Draw normal tables from a generator of their own, so that a caveat depends on data alone."""
    blank = _blank(shape)
    model, rng = blank.model, np.random.default_rng(1)
    count = _DRAWS if model.design.size <= _LARGE_TABLE else _DRAWS_IF_LARGE
    noises = (
        rng.standard_normal((block_size(block), *model.dimensions))
        for block in block_slices(count, 4 * model.design.size)
    )
    parts = [gains(blank.redrawn(noise, as_contrasts=True)) for noise in noises]
    return Gains(*np.hstack(parts))


def has_lone_outlier(model: AdditiveModel, values: Array, resolution: float) -> Array:
    """Flag the responses that hold a significant outlier which is no part of a wider pattern.

    Those without residuals are left out. Under normal errors, at most 5% are flagged.
    """
    has_own_errors = model.df_pure_error >= _ENOUGH_PURE_ERROR
    batch = Batch.observe(model.saturated if has_own_errors else model, values, resolution)
    if not batch.has_residuals.any():
        return np.empty(0, dtype=bool)
    batch, size, df = batch.take(batch.has_residuals), model.design.size, batch.model.df
    shares = np.minimum((batch.residuals**2).max(axis=1) * size / df / batch.sum_of_squares, 1)
    flags = size * special.betaincc(0.5, (df - 1) / 2, shares) <= _ALPHA
    if flags.any() and not has_own_errors and has_room_for_terms(model):
        flags[flags] = shares[flags] >= _IN_ONE_CELL * likelihood_ratio(batch.take(flags))
    return np.asarray(flags)
