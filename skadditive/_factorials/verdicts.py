"""Judging a stratum's effects: against its error, or by Lenth's method where it has none."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from skadditive._arrays.centring import sorted_medians
from skadditive._factorials.spare import Pool
from skadditive._factorials.strata import Stratum, has_error
from skadditive._linear.inference.hypotheses import t_pvalues
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._resampling.runner import Runner, block_slices
from skadditive._typing import Array

# Independent null effects are exchangeable, so up to this many of each draw are pooled.
_POOLED_EFFECTS = 16


@dataclass(frozen=True)
class Verdict:
    """The tests of one stratum. What cannot be tested is NaN."""

    sigma: float  # the error of one of the stratum's units
    pvalues: Array
    simultaneous_pvalues: Array
    critical_value: float = np.nan
    simultaneous_critical_value: float = np.nan


def judge(
    stratum: Stratum,
    alpha: float,
    n_strata: int,
    rounding: float,
    runner: Runner,
    n_resamples: int,
    pool: Pool | None = None,
) -> Verdict:
    """Test each effect alone, and among the effects of all `n_strata` that have an error.

    A standard error within `rounding` is none to test against. A `pool` stands in for
    Lenth's estimate.
    """
    count, df = len(stratum.terms), stratum.df
    blank = np.full(count, np.nan)
    if not has_error(stratum):
        return Verdict(np.nan, blank, blank)
    # The strata are independent, or nearly, so each gets Sidak's share of the simultaneous level.
    share = float(-np.expm1(np.log1p(-alpha) / n_strata)) if n_strata > 1 else alpha
    if share * (n_resamples + 1) + 1e-9 < 1:
        raise ValueError(
            f"alpha={alpha} over {n_strata} strata needs n_resamples of at least {int(1 / share)}."
        )

    sizes = np.abs(stratum.effects) / stratum.spreads  # all of one precision
    if pool is not None:
        sigma = pool.errors(sizes[None], pool.residuals[None])[0]
    else:
        sigma = stratum.sigma if df else _pseudo_standard_errors(sizes[None])[0]
    ratios = sizes / sigma if sigma * stratum.spreads.min() > rounding else blank
    root = None if stratum.correlation is None else _root(stratum.correlation)
    work = partial(_draw_ratios, count, root, df, pool)
    width = count if pool is None else count * (len(pool.residuals) + 1)
    draws = runner.run(work, block_slices(n_resamples, width), "null draws")
    # (draws, some effects) and (draws,): the null ratios of single effects, and their largest.
    each, largest = draws[:, :-1], draws[:, -1]

    if df:
        pvalues = t_pvalues(ratios, stratum.each_df)
        critical = -special.stdtrit(df, alpha / 2)
        if stratum.own_df is not None:  # as rare as they are, on the df of the draws
            ratios = -special.stdtrit(df, np.maximum(pvalues / 2, 1e-30))
        # These bounds are exact, and reach below the draws' smallest p-value.
        simultaneous = np.clip(simulated_pvalues(ratios, largest), pvalues, count * pvalues)
    else:
        pvalues, critical = (
            _lenth_pvalues(ratios, each, is_pooled=root is None),
            np.quantile(each, 1 - alpha),
        )
        simultaneous = simulated_pvalues(ratios, largest)
    if n_strata > 1:  # Sidak's 1 - (1 - p) ** n_strata
        simultaneous = -special.expm1(special.xlog1py(n_strata, -simultaneous))
    return Verdict(
        float(sigma), pvalues, simultaneous, float(critical), float(np.quantile(largest, 1 - share))
    )


def _lenth_pvalues(ratios: Array, draws: Array, *, is_pooled: bool) -> Array:
    if is_pooled:
        return simulated_pvalues(ratios, draws.ravel())
    return np.concatenate([simulated_pvalues(ratios[[j]], own) for j, own in enumerate(draws.T)])


def _root(correlation: Array) -> Array:
    """Return the symmetric root, which exists however close the effects are to collinear."""
    values, vectors = np.linalg.eigh(correlation)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _pseudo_standard_errors(sizes: Array) -> Array:
    """Return Lenth's estimate for each row: 1.5 times the median of the sizes under 2.5 s0."""
    ordered = np.sort(sizes, axis=1)
    first = 1.5 * sorted_medians(ordered)
    return 1.5 * sorted_medians(
        ordered, np.maximum((ordered < 2.5 * first[:, None]).sum(axis=1), 1)
    )


def _draw_ratios(
    count: int, root: Array | None, df: float, pool: Pool | None, size: int, runner: Runner
) -> Array:
    """Draw null effects over their estimated error: those that are needed, and the largest."""
    rng = runner.rng()
    effects = rng.standard_normal((size, count))
    sizes = np.abs(effects if root is None else effects @ root)
    if pool is not None:
        errors = pool.errors(sizes, rng.standard_normal((size, len(pool.residuals))))
    else:
        errors = np.sqrt(rng.chisquare(df, size) / df) if df else _pseudo_standard_errors(sizes)
    needed = 0 if df else _POOLED_EFFECTS if root is None else count
    return np.column_stack([sizes[:, :needed], sizes.max(axis=1)]) / errors[:, None]
