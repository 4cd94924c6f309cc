"""A linear fit that resists outliers and unequal variances, for a batch of tables.

It minimises Huber's loss of residual / sd. A cell's variance is one over its known weight
times, if wanted, one estimated factor for each of its levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.least_squares import Grouping, GroupSums, Regressors
from skadditive._typing import Array

_SD_PER_MEAN_DEVIATION = sqrt(pi / 2)
# Clipping at one standard deviation gets away from an outlier even in a 3 x 3 table.
_ESCAPE_CLIP, _ESCAPE_ROUNDS = 1.0, 3
_MAIN_ROUNDS = 5
# Pulls each level's variance towards the others, or one would fall to zero. Less gives
# fewer false alarms under unequal variances, and less power. Over more than two factors, the
# pulls multiply, so each is weaker.
_PRIOR_DF, _PRIOR_DF_OF_MANY = 0.6, 0.2
# Arrays of about this many numbers stay in the processor's cache. On smaller ones, threads queue
# for the interpreter.
_CHUNK_NUMBERS = 2**16


class ResistantFit(NamedTuple):
    """Arrays (tables, rows)."""

    residuals: Array
    clipped: Array  # the residuals within their limits, projected again
    weights: Array
    limits: Array


@dataclass(frozen=True)
class Reweighting:
    regressors: Regressors
    is_free: Array  # a row that the model fits exactly says nothing of the scale
    clip: float | None  # in standard deviations
    levels: Sequence[Grouping]  # the factors whose levels have variances of their own
    unfitted: Array | float = 1.0  # what columns beside the regressors leave of each row

    def fit(self, residuals: Array, weights: Array, dtype: Any, last_rounds: int) -> ResistantFit:
        """Start from least-squares residuals (tables, rows) of about unit size."""
        # A row that is fitted exactly must not hold back the fit of the others.
        muting = np.where(self.is_free, 1, 1e-9)
        weights = np.broadcast_to(weights * muting, residuals.shape)
        result = ResistantFit(*np.empty((4, *residuals.shape)))
        step = max(_CHUNK_NUMBERS // residuals.shape[1], 1)
        for start in range(0, len(residuals), step):
            chunk = slice(start, start + step)
            # With the batch last, every operation runs along contiguous memory.
            first, known = (np.array(a[chunk].T, dtype, order="C") for a in (residuals, weights))
            for whole, part in zip(result, self._fit_chunk(first, known, last_rounds), strict=True):
                whole[chunk] = part.T
        if not self.is_free.all():
            result.residuals[:, ~self.is_free] = result.clipped[:, ~self.is_free] = 0
            result.weights[:] /= muting
        return result

    def _fit_chunk(self, residuals: Array, known: Array, last_rounds: int) -> ResistantFit:
        levels = self._level_sums[residuals.dtype.name]
        variances = [np.ones((g.size, residuals.shape[1]), residuals.dtype) for g in self.levels]
        is_free = self.is_free.astype(residuals.dtype)
        averaging = is_free * (_SD_PER_MEAN_DEVIATION / float(is_free.sum()))
        least_free = (1e-3 * is_free + 1e-9)[:, None]
        unfitted = np.asarray(self.unfitted, residuals.dtype)
        prior = _PRIOR_DF if len(levels) < 3 else _PRIOR_DF_OF_MANY
        escape = _ESCAPE_ROUNDS if self.clip else 0
        weights, clipped, limits, has_new_weights = known, residuals, np.inf + known, True
        for number in range(escape + _MAIN_ROUNDS + (last_rounds if self.clip else 1)):
            if has_new_weights:
                sweeper = self.regressors.sweeper(weights)
                free = np.maximum(sweeper.unfitted_shares() * unfitted, least_free)
                if self.clip:
                    deviations, to_unit = 1 / np.sqrt(weights), np.sqrt(weights / free)
            if self.clip:
                scale = averaging @ (np.abs(clipped) * to_unit) + 1e-18
                limits = deviations * (scale * (_ESCAPE_CLIP if number < escape else self.clip))
                huber = weights * limits / np.maximum(np.abs(residuals), limits)
                self.regressors.sweeper(huber).subtract_fit(residuals)
                clipped = np.maximum(np.minimum(residuals, limits), -limits)
            sweeper.subtract_fit(clipped)
            if has_new_weights := bool(levels) and escape <= number < escape + _MAIN_ROUNDS:
                squares, weights = clipped * clipped * weights, known.copy()
                for variance, level in zip(variances, levels, strict=True):
                    variance[:] = _shrunken(variance * level.sums(squares), level.sums(free), prior)
                    weights *= level.at_rows(1 / variance)
        return ResistantFit(residuals, clipped, weights, limits)

    @cached_property
    def _level_sums(self) -> dict[str, list[GroupSums]]:
        return {t: [GroupSums(g, t) for g in self.levels] for t in ("float32", "float64")}


def _shrunken(squares: Array, df: Array, prior: float) -> Array:
    """Return each level's variance over the typical one, which is their geometric mean."""
    squares = squares + (1e-6 * squares.mean(axis=0) + 1e-30)
    typical = np.exp((df * np.log(squares / df)).sum(axis=0) / df.sum(axis=0))
    return (squares / typical + prior) / (df + prior)
