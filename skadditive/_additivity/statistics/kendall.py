"""The test of an n x 2 table that holds whatever the errors of its two columns are.

Under additivity, a column is the rows' effects plus its errors, and its excess over the other
column is those errors less the other's. So the two rise together, or are unrelated if the column is
exact. Only an interaction makes the excess fall as the column rises.
"""

import numpy as np
from scipy import stats

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Options
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array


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
