"""The F ratio, and its degrees of freedom."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._typing import Array

# No stratum has fewer df. A sum with fewer is what negative variances left by cancelling.
LEAST_DF = 1 - 1e-6


class FRatio(NamedTuple):
    statistic: float
    pvalue: float


def f_test(gain: float, df: float, error_variance: float, df_error: float) -> FRatio:
    """Test what the larger fit gains, on `df` degrees of freedom, against an error variance.

    Both numbers are NaN if there is nothing to test, or nothing to test it against.
    """
    if not (df > 0 and df_error > 0 and error_variance > 0):
        return FRatio(np.nan, np.nan)
    statistic = max(gain, 0.0) / df / error_variance
    return FRatio(float(statistic), float(special.fdtrc(df, df_error, statistic)))


def rounded_df(df: Array | float) -> Array:
    """Give a stratum's df as the whole number that they are."""
    return np.where(np.abs(df - np.rint(df)) < 1e-6 * np.abs(df), np.rint(df), df)


def shared_df(df: Array | float, share: float) -> Array:
    """Keep a share of an error's df, but no less than one."""
    return rounded_df(np.maximum(df * share, np.minimum(df, 1)))
