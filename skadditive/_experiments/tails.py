"""The upper tails of Tukey's and Dunnett's statistics, for many values at once.

SciPy integrates anew for every value, which takes hours for half a million pairs.

Where the ratios share one normal part, as in any balanced design, the tail is a double integral.
Under other correlations it is the sum of the single tails, times the mean of 1/S, where S counts
the ratios beyond the limit in draws that are each made to have one there.
"""

from functools import lru_cache

import numpy as np
from scipy import interpolate, special

from skadditive._typing import Array

LONGEST = 52.0  # its tail is below 1e-290
_DF_RANGE = 0.1, 1e9  # beyond it the tail barely moves, and its grid would not fit
_MOST_EXACT = 400  # more values than this, on the same df, are interpolated

_DISTINCT_LOADINGS = 400
_EXACT = 1e-6  # the largest misfit of correlations that have one common part
_SAMPLED_NUMBERS, _MOST_DRAWS = 2**20, 2**15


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


_LIMITS = np.r_[np.arange(0, 8, 0.1), np.arange(8, LONGEST + 1, 1.0)]
_SAMPLED_LIMITS = np.r_[np.arange(0, 6, 0.25), 6, 7, 8, 10, 14, 20, 30, LONGEST]


def dunnett_tail(t: Array, correlations: Array, references: Array, df: Array) -> Array:
    """Return P(max |T| > t), from the ratios' correlations (count, references) with some of them.

    Unless all are references, their common part stands for the correlations.
    """
    loadings = _common_loadings(correlations, references)
    misfit = correlations - np.outer(loadings, loadings[references])
    misfit[references, np.arange(len(references))] = 0
    is_sampled = len(references) == len(loadings) and np.abs(misfit).max() > _EXACT
    known = _sampled_tail(correlations) if is_sampled else _common_part_tail(loadings)
    return studentised_tail(t, known, df)


def _sampled_tail(correlations: Array) -> interpolate.CubicSpline:
    """Tabulate the log tail at a known error, on draws that are the same for every call."""
    order = np.argsort(np.round(correlations.sum(axis=1), 9), kind="stable")  # not the labels'
    correlations, count = correlations[np.ix_(order, order)], len(order)
    size = count * max(1, min(_SAMPLED_NUMBERS // count, _MOST_DRAWS) // count)
    values, vectors = np.linalg.eigh(correlations)
    rng, chosen = np.random.default_rng(0), np.arange(size) % count
    draws = rng.standard_normal((size, count)) @ (
        vectors * np.maximum(values, 0) ** 0.5 @ vectors.T
    )
    slopes, shares = correlations[chosen], (np.arange(size) + 0.5) / size
    draws -= draws[np.arange(size), chosen, None] * slopes
    tails = []
    for limit in _SAMPLED_LIMITS:
        single = special.log_ndtr(-limit)
        forced = draws - special.ndtri_exp(single + np.log(shares))[:, None] * slopes
        beyond = np.maximum((np.abs(forced) >= limit).sum(axis=1), 1)
        tails.append(single + np.log(2 * count * np.mean(1 / beyond)))
    return interpolate.CubicSpline(_SAMPLED_LIMITS, np.minimum(tails, 0))


def _common_loadings(correlations: Array, references: Array) -> Array:
    """Fit correlations (count, references) by products of one loading for each comparison.

    The fit is exact for independent means, and for any balanced design.
    """
    is_pair = np.arange(len(correlations))[:, None] != references
    correlations, loadings = correlations * is_pair, np.full(len(correlations), 0.7)
    for _ in range(100):
        others = loadings[references]
        fitted = correlations @ others / np.maximum(is_pair @ others**2, 1e-12)
        loadings = np.clip((loadings + fitted) / 2, 0, 0.995)
    return loadings


def _common_part_tail(loadings: Array) -> interpolate.CubicSpline:
    """Tabulate the log tail at a known error, of ratios with these loadings on one normal part."""
    steps, counts = np.unique(np.rint(loadings * _DISTINCT_LOADINGS), return_counts=True)
    if len(loadings) > _DISTINCT_LOADINGS:
        loadings = steps / _DISTINCT_LOADINGS if len(steps) > 1 else loadings[:1]
    else:
        loadings, counts = np.unique(loadings.round(9), return_counts=True)
    limits = _LIMITS[:, None]
    shared = np.arange(0, LONGEST, 0.05) + 0.025
    inside, union = np.zeros((2, len(limits), len(shared)))
    union -= np.inf
    for loading, count in zip(loadings, counts, strict=True):
        ends = [(sign * loading * shared - limits) / np.sqrt(1 - loading**2) for sign in (1, -1)]
        outside = np.minimum(np.logaddexp(*map(special.log_ndtr, ends)), 0)
        with np.errstate(divide="ignore"):
            inside += count * np.log1p(-np.exp(outside))
        union = np.logaddexp(union, outside + np.log(count))
    with np.errstate(divide="ignore"):  # far out, the chances just add
        beyond = np.where(union < -30, union, np.log(-np.expm1(inside)))
    density = -(shared**2) / 2
    tails = special.logsumexp(beyond + density, axis=1) - special.logsumexp(density)
    return interpolate.CubicSpline(_LIMITS, tails)
