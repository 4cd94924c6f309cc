"""The upper tail of the studentised range, for many values at once.

SciPy integrates anew for every value, which takes hours for half a million pairs.
"""

from functools import lru_cache

import numpy as np
from scipy import interpolate, special

from skadditive._typing import Array

LONGEST = 52.0  # its tail is below 1e-290
_DF_RANGE = 0.1, 1e9  # beyond it the tail barely moves, and its grid would not fit
_MOST_EXACT = 400  # more values than this, on the same df, are interpolated


def range_tail(q: Array, count: int, df: Array) -> Array:
    """Return P(Q > q) for the range of `count` means over an error on `df` df."""
    return studentised_tail(q, _known_error(count), df)


def range_limits(alpha: float, count: int, df: Array) -> Array:
    """Return the q whose `range_tail` is alpha, for each df."""
    low, high = np.zeros(len(df)), np.full(len(df), 12.0)  # of log(1 + q)
    for _ in range(22):
        middle = (low + high) / 2
        is_short = range_tail(np.expm1(middle), count, df) > alpha
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.where(df > 0, np.expm1(high), np.nan)


def studentised_tail(q: Array, known: interpolate.CubicSpline, df: Array) -> Array:
    """Turn a statistic's log tail at a known error into its tail at an error on `df` df."""
    pvalues = np.full(q.shape, np.nan)
    usable = np.isfinite(q) & (df > 0)
    df = np.exp(
        np.round(
            np.log(np.where(usable, df, 1).clip(*_DF_RANGE)), 9 if q.size <= _MOST_EXACT else 4
        )
    )
    for value in np.unique(df[usable]):
        rows = usable & (df == value)
        if rows.sum() <= _MOST_EXACT:
            pvalues[rows] = np.exp(_log_tail(q[rows], known, value))
        else:
            grid = np.linspace(0, np.log1p(q[rows].max()) + 1e-6, _MOST_EXACT)
            curve = interpolate.CubicSpline(grid, _log_tail(np.expm1(grid), known, value))
            pvalues[rows] = np.exp(curve(np.log1p(q[rows])))
    return np.minimum(pvalues, 1)


def _log_tail(q: Array, known: interpolate.CubicSpline, df: float) -> Array:
    """Average the tail at a known error over the error's distribution, in its logarithm."""
    spread = (2 * df) ** -0.5
    logs = np.arange(-45 * spread, 9 * spread, min(spread / 3, 0.03))
    density = df * (logs - np.expm1(2 * logs) / 2)
    tails = known(np.minimum(q[:, None] * np.exp(logs), LONGEST))
    return special.logsumexp(tails + density, axis=1) - special.logsumexp(density)


@lru_cache(maxsize=16)
def _known_error(count: int) -> interpolate.CubicSpline:
    """Tabulate the log tail of the range of standard normal values, given the largest."""
    ranges = np.r_[np.arange(0, 12, 0.04), np.arange(12, LONGEST + 1, 0.5)]
    top = np.arange(-8, 36, 0.1)
    below = special.log_ndtr(top)
    density = (count - 1) * below - top**2 / 2
    share = np.exp(special.log_ndtr(top - ranges[:, None]) - below)
    with np.errstate(divide="ignore"):
        beyond = np.log(-np.expm1((count - 1) * np.log1p(-share)))
    tails = special.logsumexp(beyond + density, axis=1) - special.logsumexp(density)
    return interpolate.CubicSpline(ranges, tails)
