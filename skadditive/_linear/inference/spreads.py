"""Errors where each of a few large strata, such as the sites of a trial, has its own variance.

The sandwich would judge a site by its two or three blocks. Its plots tell far more. An estimator a
has the variance ``sum(s[k] |Z[k]'a|^2) + sum(v[l] |a[l]|^2)``, over the random terms k and the
strata l. The df are Satterthwaite's for that sum, and a term's numerator df are Box's.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skadditive._arrays.least_squares import Grouping
from skadditive._linear.inference.reml import Variances
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array


class Spreads(NamedTuple):
    """The strata, each with its residual variance over the pooled one, and the df of that."""

    strata: Grouping
    ratios: Array
    df: Array

    def split(self, pooled: Variances) -> Variances:
        """Put the strata's variances in the place of the residual's."""
        own = self.ratios * pooled.values[-1]
        covariance = linalg.block_diag(pooled.covariance[:-1, :-1], np.diag(2 * own**2 / self.df))
        return Variances(np.r_[pooled.values[:-1], own], covariance)

    def parts(self, spec: Spec, estimators: Array) -> list[Array]:
        """Return the weights of estimators (rows, count) on the errors of each of those."""
        *sums, rows = spec.sums(estimators)
        return [*sums, *(rows[self.strata.codes == code] for code in range(self.strata.size))]

    def moments(
        self, spec: Spec, pooled: Variances, estimators: Array
    ) -> tuple[float, float, float]:
        """Judge contrasts (rows, q): return the mean of their variances, and Box's two df."""
        variances, parts = self.split(pooled), self.parts(spec, estimators)
        loads = np.array([[np.sum(part**2) for part in parts]])
        (total,), (df_error,) = variances.satterthwaite(loads)
        scaled = np.vstack([*map(np.multiply, np.sqrt(variances.values), parts)])
        df = total**2 / np.sum((scaled.T @ scaled) ** 2)
        return float(total / estimators.shape[1]), float(df), float(df_error)
