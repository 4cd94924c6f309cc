"""Counts and proportions at their family's bound, where an effect is infinite."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from skadditive._arrays.families import Family, fit_family
from skadditive._arrays.least_squares import Grouping, Regressors, group_rows
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.inference.fit import Dispersion, LinearFit
from skadditive._linear.inference.hypotheses import Functions
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array

# Such rows are moved inside by this share of the mean distance from the bound. That keeps every
# effect finite, and moves no deviance by anything that matters.
_NUDGE = 1e-6
_AT_BOUND = 1e-4  # a fitted variance under this share of the mean one is at the bound


def in_group_at_bound(family: Family, y: Array, groupings: Iterable[Grouping]) -> Array:
    """Mark the rows of every group whose values are all at one bound."""
    marks = np.zeros(len(y), dtype=bool)
    for bound, groups in product(family.bounds, groupings):
        marks |= (np.bincount(groups.codes, y != bound) == 0)[groups.codes]
    return marks


def nudged(family: Family, y: Array, rows: Array) -> Array:
    """Move some rows that are at a bound just inside it."""
    return y + rows * _NUDGE * (y.mean() - y)


def least_error_at_bound(family: Family, y: Array, weights: Array) -> float:
    """Return the link scale's error of a nudged mean that has all the rows."""
    return float(_NUDGE * weights.sum() * np.abs(y.mean() - np.array(family.bounds)).max()) ** -0.5


def is_near_bound(family: Family, means: Array, y: Array) -> Array:
    """Tell which fitted means stand for the bound itself."""
    if not family.bounds:
        return np.zeros(len(means), dtype=bool)
    return family.variance(means) < _AT_BOUND * family.variance(np.mean(y, keepdims=True))


def dispersion_of(
    family: Family, y: Array, weights: Array, fixed: Regressors, means: Array
) -> Dispersion:
    """Find what bounds the dispersion of a fit with these `means`, and what it lacks of its df."""
    is_at_bound = np.isin(y, family.bounds) & is_near_bound(family, means, y)
    least, lost = float(family.are_whole(y, weights)), 0
    if is_at_bound.any():
        df, df_free = (df_among(fixed, rows) for rows in (np.ones_like(is_at_bound), ~is_at_bound))
        # Without any free df, true counts still have the family's own variance.
        lost = df - df_free if df_free or not least else 0
    return Dispersion(least, is_at_bound, lost)


def df_among(fixed: Regressors, rows: Array) -> int:
    """Count the residual df of some rows alone."""
    if not rows.any():
        return 0
    groupings = [
        group_rows(codes[None, rows])._replace(regressor=None if slope is None else slope[rows])
        for codes, _, slope in fixed.groupings
    ]
    columns = [column[rows] for column in fixed.columns if column[rows].any()]
    own = Regressors(groupings, np.reshape(columns, (-1, rows.sum())))
    return NormalEquations(own, np.ones(rows.sum())).df


def deviance_under(
    family: Family, y: Array, weights: Array, fixed: Regressors, functions: Array
) -> float:
    """Return the deviance of the fit that keeps some functions (count, fixed columns) at zero."""

    def constrained(responses: Array, precisions: Array) -> Array:
        # What the hypothesis takes from least squares lies along its contrasts.
        fit = LinearFit(Spec(fixed, [], precisions[0]), responses[0])
        contrasts = Functions(fit, functions).contrasts(fit, fit.bounded, len(functions))
        basis = contrasts.weights * contrasts.error_mean_square**0.5
        left = fit.spec.least_squares(fit.response[None])[0] + basis @ (fit.response @ basis)
        return responses - left / fit.spec.roots

    (linear,), _ = fit_family(family, y[None], weights, constrained)
    return float(weights @ family.deviances(y, family.mean(linear)))


def likelihood_ratios(family: Family, means: Array, variances: Array) -> Array:
    """Compare pairs of means (2, pairs) by the root of their likelihood ratio.

    Each mean stands for a sample whose size gives it its share of the variance of the difference
    on the link scale. For two groups of counts, these are the groups themselves.
    """
    sizes = 1 / (variances * family.variance(means))
    common = np.sum(sizes * means, axis=0) / sizes.sum(axis=0)
    return np.sqrt(np.maximum(np.sum(sizes * family.deviances(means, common), axis=0), 0))


def one_sided_intervals(
    family: Family, means: Array, errors: Array, sizes: Array, alpha: float
) -> Array:
    """Return (bound, low, high) for means at a bound, from their errors on the link scale.

    The open end is the mean under which no event at all has the chance alpha. No mean is known
    better than the `sizes` of its own rows allow, which are the sums of their weights.
    """
    reach = -np.log(alpha) * np.maximum(errors**2 * family.variance(means), 1 / sizes)
    bounds = np.zeros_like(means)
    if family.bounds[1:]:
        reach, bounds = -np.expm1(-reach), np.round(means)
    return np.array([bounds, *np.sort([bounds, np.abs(bounds - reach)], axis=0)])
