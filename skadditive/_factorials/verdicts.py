"""Judging effects: against an error, by Lenth's method, or by a screen's spare columns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg, special

from skadditive._arrays.centring import orthogonal_polynomials, sorted_medians
from skadditive._data.design import Design, Observations
from skadditive._data.levels import level_values
from skadditive._factorials.contrasts import TOLERANCE, Contrasts
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._factorials.strata import FEW_DF, PURE_ERROR, RESIDUAL_ERROR, Stratum, has_error
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.hypotheses import t_pvalues
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._resampling.runner import Runner, block_slices
from skadditive._results import degree_label, factor_label, level_label
from skadditive._tucker.tensors import mode_product
from skadditive._typing import Array

_CALIBRATION_DRAWS = 2000
_MOST_BENDS = 6  # second-order terms taken out one by one, before all are

# Independent null effects are exchangeable, so up to this many of each draw are pooled.
_POOLED_EFFECTS = 16

_DRAWN_NUMBERS, _DRAWS = 4_000_000, (199, 19_999)


@dataclass(frozen=True)
class Pool:
    """An error for effects whose design has too few spare degrees of freedom.

    There are many sums of squares that may be pure noise: the residual, less the few
    second-order terms that fit it best, plus any number of the smallest effects. Each is
    scaled so that it would need the same critical value, and the smallest is taken. An active
    effect can only enlarge a sum, so p-values drawn under pure noise err on the safe side.
    """

    residuals: Array  # in an orthonormal basis, the spare directions last
    second_order: Array  # (terms, the other directions), of unit length
    count: int  # of the effects

    def errors(self, sizes: Array, residuals: Array) -> Array:
        """Return the error of each row of effects' sizes, given its row of residuals."""
        return np.sqrt((self._sums(sizes, residuals) * self._scales).min(axis=1))

    def _sums(self, sizes: Array, residuals: Array) -> Array:
        """Return (rows, candidates): each rest of the residual, plus the k smallest effects."""
        width, total = self.second_order.shape[1], len(self.residuals)
        spare = np.sum(residuals[:, width:] ** 2, axis=1, keepdims=True)
        steps = min(width // 2, _MOST_BENDS)
        rests = spare + _forward_residuals(residuals[:, :width], self.second_order, steps)
        dfs = total - np.arange(steps + 1)
        if width:
            rests, dfs = np.c_[rests, spare], np.r_[dfs, total - width]
        smallest = np.pad(np.cumsum(np.sort(sizes)[:, :-1] ** 2, axis=1), ((0, 0), (1, 0)))
        is_enough = dfs[:, None] + np.arange(self.count) >= 2
        return (rests[:, :, None] + smallest[:, None])[:, is_enough]

    @cached_property
    def _scales(self) -> Array:
        rng = np.random.default_rng(0)  # a constant of the design, whatever the caller's seed
        sizes = np.abs(rng.standard_normal((_CALIBRATION_DRAWS, self.count)))
        sums = self._sums(sizes, rng.standard_normal((_CALIBRATION_DRAWS, len(self.residuals))))
        scales = np.quantile(sizes.max(axis=1, keepdims=True) ** 2 / sums, 0.95, axis=0)
        return scales / np.median((sums * scales).min(axis=1))


def _forward_residuals(values: Array, columns: Array, steps: int) -> Array:
    """Return each row's residual sum of squares after 0 to `steps` steps of forward selection."""
    left = [np.sum(values**2, axis=1)]
    lengths = np.ones((len(values), len(columns)))
    chosen: list[Array] = []
    for _ in range(steps):
        gains = (values @ columns.T) ** 2 / np.where(lengths > TOLERANCE, lengths, np.inf)
        new = columns[np.where(lengths > TOLERANCE, gains, -1).argmax(axis=1)]
        for old in chosen:
            new = new - np.sum(new * old, axis=1, keepdims=True) * old
        chosen.append(new := new / np.linalg.norm(new, axis=1, keepdims=True))
        values = values - np.sum(values * new, axis=1, keepdims=True) * new
        lengths -= (new @ columns.T) ** 2
        left.append(np.sum(values**2, axis=1))
    return np.column_stack(left)


def with_spare_columns(
    stratum: Stratum, design: Design, y: Array, contrasts: Contrasts
) -> tuple[Stratum, Pool | None] | None:
    """Add to the error of single runs all that the design's terms cannot explain.

    Return None if that is no more than the pure error which the stratum has already.
    """
    if contrasts.is_regular or stratum.plots or stratum.source != PURE_ERROR:
        return None
    model = AdditiveModel(design, ())
    # The runs part into orthonormal bases (directions, runs): the `effects`, the `even` directions
    # that second-order terms add to them, and the `rest`.
    columns = model.residuals(np.array([contrasts.column(term) for term in stratum.terms]))
    effects = linalg.orth(columns.T, TOLERANCE).T
    bends = model.residuals(contrasts.second_order) if len(contrasts.second_order) else effects[:0]
    bends = bends - bends @ effects.T @ effects
    bends = bends[np.linalg.norm(bends, axis=1) > TOLERANCE]
    even = linalg.orth(bends.T, TOLERANCE).T if len(bends) else bends
    rest = model.residuals(y[None])[0]
    rest = rest - effects @ rest @ effects - even @ rest @ even
    df, squares = model.df - len(effects) - len(even), float(rest @ rest)
    if df == stratum.df and not len(even):
        return None
    if df >= FEW_DF or len(stratum.terms) < 3:
        return stratum.with_error(squares, df, RESIDUAL_ERROR), None
    second_order = bends @ even.T / np.linalg.norm(bends, axis=1, keepdims=True)
    # Only the length of the spare part matters.
    residuals = np.r_[even @ model.weigh(y), np.full(df, np.sqrt(squares / max(df, 1)))]
    return replace(stratum, df=0), Pool(residuals, second_order, len(stratum.terms))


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
        sigma = stratum.sigma if df else pseudo_standard_errors(sizes[None])[0]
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


def pseudo_standard_errors(sizes: Array) -> Array:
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
        errors = np.sqrt(rng.chisquare(df, size) / df) if df else pseudo_standard_errors(sizes)
    needed = 0 if df else _POOLED_EFFECTS if root is None else count
    return np.column_stack([sizes[:, :needed], sizes.max(axis=1)]) / errors[:, None]


def table_contrasts(data: Observations, alpha: float, runner: Runner) -> FactorialResult:
    """Estimate every contrast of a table, and the error from the smaller ones of interaction.

    Each contrast has length one, so one that is only noise has the standard deviation of a cell.
    Main effects are nearly always real, and in a two-way table may be half of all the contrasts.
    """
    design = data.design
    design.check_complete("A half-normal plot of a table")
    table, names = data.y.reshape(design.shape) - data.y.mean(), []
    for axis in range(design.ndim):
        contrasts, labels = _contrasts_of(design, axis)
        table = mode_product(table, contrasts, axis)
        names.append([None, *labels])
    cells = list(np.ndindex(design.shape))[1:]  # the first is the mean
    terms = [tuple(own[k] for own, k in zip(names, cell, strict=True) if k) for cell in cells]
    effects = table.ravel()[1:]
    is_pooled = np.array([len(term) >= min(2, design.ndim) for term in terms])
    (sigma,) = pseudo_standard_errors(np.abs(effects[None, is_pooled]))

    count = int(np.clip(_DRAWN_NUMBERS // len(terms), *_DRAWS))
    draws = np.abs(runner.rng().standard_normal((count, len(terms))))
    draws /= pseudo_standard_errors(draws[:, is_pooled])[:, None]
    nulls, ratios = (draws.ravel(), draws.max(axis=1)), np.abs(effects) / (sigma or np.nan)
    pvalues, simultaneous = (simulated_pvalues(ratios, null).tolist() for null in nulls)
    critical, simultaneous_critical = (float(np.quantile(null, 1 - alpha)) for null in nulls)
    return FactorialResult(
        effects=dict(zip(terms, effects.tolist(), strict=True)),
        pvalues=dict(zip(terms, pvalues, strict=True)),
        simultaneous_pvalues=dict(zip(terms, simultaneous, strict=True)),
        aliases=dict.fromkeys(terms, ()),
        pseudo_standard_error=float(sigma),
        critical_value=critical,
        simultaneous_critical_value=simultaneous_critical,
        alpha=alpha,
        confounded=(),
        levels={},
        _response=data.response,
    )


def _contrasts_of(design: Design, axis: int) -> tuple[Array, list[Hashable]]:
    """Return orthonormal rows, the mean's first, and the names of the others.

    Numbers get polynomials. Of other levels, each is set against those before it (Helmert).
    """
    levels, name = design.levels[axis], factor_label(design.factors[axis])
    if (values := level_values(levels)) is None:
        labels = (f"{name} ({level_label(level)} vs earlier)" for level in levels.tolist()[1:])
        return -linalg.helmert(len(levels), full=True), [*labels]
    names: list[Hashable] = [f"{name} ({degree_label(d)})" for d in range(1, len(values))]
    return orthogonal_polynomials(values, len(names)), names
