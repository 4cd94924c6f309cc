"""The columns of a surface: which terms of each degree the runs can estimate, and how well."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skadditive._factorials.columns import TOLERANCE
from skadditive._factorials.polynomials import monomials
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.hypotheses import Leftover
from skadditive._typing import Array, Axes


class Degree(NamedTuple):
    """The terms up to one degree."""

    terms: list[Axes]  # without the intercept
    estimators: Array  # (terms, runs), on weighted values
    basis: Array  # (terms, runs), orthonormal in what the conditions leave of weighted values
    left: Leftover


def fit_orders(
    model: AdditiveModel, points: Array, values: Array, orders: Iterable[list[Axes]]
) -> tuple[list[Degree], list[Axes]]:
    """Fit the intercept, and add the terms of each order as far as the design allows.

    Return also the terms that could not be estimated, at the order where that ended.
    """
    y = model.residuals(values)[0]
    nothing = np.empty((0, len(y)))
    fits = [Degree([], nothing, nothing, Leftover(float(y @ y), model.df))]
    for added in filter(None, orders):
        terms = [*fits[-1].terms, *added]
        columns = model.weigh(monomials(terms, points))
        lengths = np.linalg.norm(columns, axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        # Unit columns = left @ diag(sizes) @ right, after the blocks and covariates are taken out.
        left, sizes, right = np.linalg.svd(model.project(columns / lengths), full_matrices=False)
        if (rank := int((sizes > TOLERANCE).sum())) < len(terms):
            # A coefficient can be estimated only if its unit vector lies in the row space.
            is_lost = np.sum(left[:, :rank] ** 2, axis=1) < 1 - TOLERANCE
            return fits, [term for term, flag in zip(terms, is_lost, strict=True) if flag]
        residuals = y - right @ y @ right
        estimators = left / sizes @ right / lengths
        fits.append(
            Degree(
                terms, estimators, right, Leftover(float(residuals @ residuals), model.df - rank)
            )
        )
    return fits, []


def variance_inflation(model: AdditiveModel, points: Array, fit: Degree) -> Array:
    """Return how many times the other terms multiply the variance of each coefficient."""
    columns = model.residuals(monomials(fit.terms, points))
    return np.sum(fit.estimators**2, axis=1) * np.sum(columns**2, axis=1)


def all_estimators(model: AdditiveModel, points: Array, fit: Degree) -> Array:
    """Return the estimators of the intercept and the coefficients, on weighted values."""
    conditions = model.regressors.matrix.T.toarray()  # (blocks and covariates, runs)
    # The intercept is the average block's level, less the terms' own averages times their
    # coefficients. That level lies in the span of the conditions, so it is independent of them.
    levels = model.effects(np.r_[conditions, monomials(fit.terms, points)])[()].ravel()
    level = np.linalg.lstsq(model.weigh(conditions), levels[: len(conditions)], rcond=1e-9)[0]
    return np.vstack([level - levels[len(conditions) :] @ fit.estimators, fit.estimators])
