"""A second test of the predictions beyond the confounds, which needs no draws.

The draws fail where their model of y is wrong, and the guard where the dependence among the folds
counts. So the larger of the two p-values holds in either case.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.least_squares import ratio
from skadditive._typing import Array


class Residuals(NamedTuple):
    """What the confounds' columns leave, in the rows that were tested."""

    rows: Array
    of_target: Array  # (count, rows)
    of_predictions: Array | None
    leverages: Array


def guard_pvalue(residuals: Residuals, units_of_rows: Array) -> float:
    """Test the sum of the residuals' products, with a variance from the units' own scatter."""
    assert residuals.of_predictions is not None
    products = (residuals.of_target * residuals.of_predictions).sum(axis=0)
    unshrunken = products / np.sqrt(np.maximum(1 - residuals.leverages, 1e-10))
    error = np.linalg.norm(np.bincount(units_of_rows[residuals.rows], unshrunken))
    return float(special.ndtr(-products.sum() / error)) if error else 1.0


def z_of_sums(terms: Array) -> Array:
    """Divide each sum of independent terms (count, units) by the root of their sum of squares."""
    return ratio(terms.sum(axis=1), np.linalg.norm(terms, axis=1))
