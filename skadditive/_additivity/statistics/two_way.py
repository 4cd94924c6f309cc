"""Two-way statistics with a closed expression."""

from typing import Any

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._arrays.spectrum import smaller_gram
from skadditive._typing import Array, Shape

VARIANCE_STATISTICS = ("bartlett", "fmax")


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
