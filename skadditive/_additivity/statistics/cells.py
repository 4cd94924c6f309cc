"""Two-way tests for interaction that sits in some of the cells."""

from functools import lru_cache
from math import comb
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.statistics.f_tests import f_ratio, regress
from skadditive._arrays.centring import sorted_medians
from skadditive._typing import Array, Shape

_CALIBRATING_CONTRASTS = 2_000_000
_CALIBRATING_TABLES = (10, 20_000)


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
