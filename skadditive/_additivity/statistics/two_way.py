"""Statistics of a two-way table that need no search over splits.

Under additivity, a column is the rows' effects plus its errors, and its excess over the other
column is those errors less the other's. So the two rise together, or are unrelated if the column is
exact. Only an interaction makes the excess fall as the column rises.
"""

from functools import lru_cache
from math import comb
from typing import Any

import numpy as np
from scipy import special, stats

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Options, f_ratio, regress
from skadditive._arrays.centring import sorted_medians
from skadditive._arrays.stacks import smaller_gram
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array, Shape

VARIANCE_STATISTICS = ("bartlett", "fmax")

_CALIBRATING_CONTRASTS = 2_000_000
_CALIBRATING_TABLES = (10, 20_000)


def variance(batch: Batch, *, axis: int = 0, statistic: str = "bartlett") -> Array:
    """Compare the raw table's variances along `axis` (Milliken and Rasmuson)."""
    variances = _variances(batch, axis)
    if statistic == "fmax":
        return variances.max(axis=1) / variances.min(axis=1)
    df, groups = batch.model.design.shape[axis] - 1, variances.shape[1]
    spread = np.log(variances.mean(axis=1)) - np.log(variances).mean(axis=1)
    return groups * df * spread / (1 + (groups + 1) / (3 * groups * df))


def variance_details(batch: Batch, scores: Array, *, axis: int, statistic: str) -> dict[str, Any]:
    """Report the variances, and Bartlett's rough chi-square p-value."""
    variances = _variances(batch, axis)[0]
    details: dict[str, Any] = {"variances": np.array([batch.in_units(v, 2) for v in variances])}
    if statistic == "bartlett":
        details["chi2_pvalue"] = float(special.chdtrc(len(variances) - 1, scores[0]))
    return details


def lbi(batch: Batch) -> Array:
    """Return the sum of the squared eigenvalue shares (Boik), without eigenvalues."""
    gram = smaller_gram(batch.reduced, 0)
    return np.einsum("mij,mij->m", gram, gram) / batch.sum_of_squares**2


def tusell(batch: Batch) -> Array:
    """Return minus the log product of the eigenvalue shares, which would underflow."""
    gram = smaller_gram(batch.reduced, 0) / batch.sum_of_squares[:, None, None]
    shares = np.linalg.eigvalsh(gram)
    return -np.log(np.where(shares > 1e-15, shares, 0)).sum(axis=1)


def modified_tukey(batch: Batch) -> Array:
    """Refit Tukey's model once, with the effects too (Simecek and Simeckova)."""
    a, b = batch.model.design.shape
    rows, columns = batch.effects[(0,)][:, :, None], batch.effects[(1,)][:, None]
    centred = batch.tables + rows + columns

    def slope(target: Array, regressor: Array, axis: Any) -> Array:
        products = (target * regressor).sum(axis=axis, keepdims=True)
        return products / (regressor**2).sum(axis=axis, keepdims=True)

    k = slope(batch.tables, rows * columns, (1, 2))
    rows, columns = (
        slope(centred - columns, 1 + k * columns, 2),
        slope(centred - rows, 1 + k * rows, 1),
    )
    remainder, covariate = centred - rows - columns, rows * columns
    remainder -= slope(remainder, covariate, (1, 2)) * covariate
    return (a * b - a - b) * (batch.sum_of_squares / (remainder**2).sum(axis=(1, 2)) - 1)


def piepho(batch: Batch, *, axis: int = 0) -> Array:
    """Compare the error variances of the levels of `axis` by Grubbs' estimates."""
    tables = np.moveaxis(batch.tables, axis + 1, 1)
    return _piepho_of(np.einsum("mij,mij->im", tables, tables), tables.shape[2])


def draw_piepho(shape: Shape, size: int, rng: np.random.Generator, *, axis: int = 0) -> Array:
    """Draw the statistic under normal errors, from two numbers per level.

    The levels' residuals are normal vectors that add up to zero. Given the length of their
    sum so far, the next has one normal part along that sum and a chi-square part across it.
    """
    levels, df = shape[axis], shape[1 - axis] - 1
    within, reach = np.empty((levels, size)), np.zeros(size)
    for level, left in enumerate(range(levels, 1, -1)):
        variance = 1 - 1 / left
        along = np.sqrt(variance) * rng.standard_normal(size) - reach / left
        across = 2 * variance * rng.standard_gamma((df - 1) / 2, size)
        within[level] = along**2 + across
        reach = np.sqrt((reach + along) ** 2 + across)
    within[-1] = reach**2
    return _piepho_of(within, df + 1)


def _piepho_of(within: Array, b: int) -> Array:
    """Take each level's sum of squares (levels, tables), over `b` cells."""
    a = len(within)
    grubbs = a * (a - 1) * within - within.sum(axis=0)
    evenness = a / (a - 1) * (1 - (grubbs**2).sum(axis=0) / grubbs.sum(axis=0) ** 2)
    with np.errstate(divide="ignore"):
        return -(a - 1) * (a - 2) * (b - 1) * np.log(np.where(evenness > 1e-14, evenness, 0)) / 2


def _variances(batch: Batch, axis: int) -> Array:
    raw = (batch.fitted + batch.residuals).reshape(-1, *batch.model.design.shape)
    variances = raw.var(axis=axis + 1, ddof=1)
    return np.where(variances > batch.rounding**2, variances, 0)


def malik(batch: Batch) -> Array:
    """Return the partial F of the three clusters of the residuals."""
    clusters = _three_means(batch.residuals)
    indicators = clusters[:, None] == np.array([0, 2])[:, None]
    return f_ratio(batch, regress(batch, indicators.astype(float)))


def malik_details(batch: Batch, scores: Array) -> dict[str, Any]:
    """Report each cell's cluster: 0 low, 1 middle, 2 high."""
    return {"clusters": _three_means(batch.residuals).reshape(batch.model.design.shape)}


def kkm(batch: Batch) -> Array:
    """Set the largest 2x2 contrast against the typical one (Kharrati-Kopaei, Miller)."""
    contrasts = np.sort(_contrasts(batch.tables), axis=1)
    limit = 5 * sorted_medians(contrasts) / _null_median(tuple(sorted(batch.model.design.shape)))
    typical = sorted_medians(contrasts, (contrasts <= limit[:, None]).sum(axis=1))
    return contrasts[:, -1] / np.where(typical > 4 * batch.rounding[:, 0], typical, 0)


def count_contrasts(shape: Shape) -> int:
    """Count the 2x2 interaction contrasts of a two-way table."""
    return comb(shape[0], 2) * comb(shape[1], 2)


def _three_means(values: Array) -> Array:
    """Cluster each row exactly: in one dimension, clusters are runs of sorted values."""
    ordered = np.sort(values, axis=1)
    tables, n = values.shape
    sums = np.ascontiguousarray(np.cumsum(ordered, axis=1).T)
    sizes = np.arange(1, n + 1)[:, None]
    low, high = sums**2 / sizes, (sums[-1] - sums[:-1]) ** 2 / (n - sizes[:-1])

    def fits(i: int) -> Array:
        """Score a low cluster that ends at i with every end of the middle one."""
        return (sums[i + 1 : -1] - sums[i]) ** 2 / sizes[: n - i - 2] + high[i + 1 :]

    first = np.array([fits(i).max(axis=0) + low[i] for i in range(n - 2)]).argmax(axis=0)
    every = np.arange(tables)
    spans = sizes[:-1] - 1 - first
    middle = (sums[:-1] - sums[first, every]) ** 2 / np.maximum(spans, 1)
    second = np.where(spans > 0, middle + high, -1).argmax(axis=0)
    cuts = ordered[every, first], ordered[every, second]
    return (values > cuts[0][:, None]).astype(int) + (values > cuts[1][:, None])


def _contrasts(tables: Array) -> Array:
    for axis in (1, 2):
        i, j = np.triu_indices(tables.shape[axis], 1)
        tables = tables.take(i, axis=axis) - tables.take(j, axis=axis)
    return np.abs(tables).reshape(len(tables), -1)


@lru_cache
def _null_median(shape: Shape) -> float:
    """Estimate the mean median contrast of unit noise, the same on every call."""
    tables = np.clip(_CALIBRATING_CONTRASTS // count_contrasts(shape), *_CALIBRATING_TABLES)
    noise = np.random.default_rng(0).standard_normal((tables, *shape))
    return float(np.median(_contrasts(noise), axis=1).mean())


def kendall(batch: Batch) -> Array:
    """Return minus the logarithm of the smaller one-sided p-value of Kendall's tau."""
    design = batch.model.design
    tables = design.to_grid(batch.fitted + batch.errors, np.nan)
    columns = np.moveaxis(tables, 1 + design.shape.index(2), 1)
    columns = columns[..., ~np.isnan(columns[0]).any(axis=0)]
    digits = -int(np.log10(100 * batch.rounding.max() + 1e-12))  # so that ties stay ties
    scores = np.empty(len(batch))
    for number, (first, second) in enumerate(columns):
        pairs = np.round([[first, first - second], [second, second - first]], digits)
        pvalues = [stats.kendalltau(*pair, alternative="less").pvalue for pair in pairs]
        scores[number] = -np.log(np.nan_to_num(pvalues, nan=1).min() + 1e-300)
    return scores


def kendall_tail(scores: Array, model: AdditiveModel, options: Options) -> Array:
    return np.minimum(2 * np.exp(-scores), 1)


def kendall_quantile(alpha: float, model: AdditiveModel, options: Options) -> float:
    return alpha / 2
