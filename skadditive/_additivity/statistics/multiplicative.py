"""Tests for an interaction that is a product of free scores."""

from math import prod
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Options
from skadditive._additivity.tails import likelihood_ratio_quantile, likelihood_ratio_tail
from skadditive._arrays.spectrum import squared_singular_values
from skadditive._linear.additive.model import AdditiveModel
from skadditive._tucker.batch import core_squares
from skadditive._tucker.ranks import free_parameters, resolve_ranks
from skadditive._typing import Array, Shape

TUCKER_STATISTICS = ("largest_core", "first_core", "mode", "fit")
# The bound treats the residual variance as known, which takes many df and a margin.
_LARGE_DF, _SAFETY = 200, 1.1


def likelihood_ratio(batch: Batch) -> Array:
    """Return the share of the residual sum of squares in the best rank-one term."""
    return np.minimum(core_shares(batch, (1,) * (batch.reduced.ndim - 1)).ravel(), 1)


def likelihood_ratio_details(batch: Batch, scores: Array) -> dict[str, Any]:
    """Report the term's sum of squares and, where it is exact, the error variance."""
    model, explained = batch.model, scores * batch.sum_of_squares
    details: dict[str, Any] = {"sum_of_squares": batch.in_units(explained, 2)}
    if model.is_complete_top_order and batch.weights is None:
        df = model.df - free_parameters((1,) * model.design.ndim, model.dimensions)
        variance = batch.in_units((batch.sum_of_squares - explained) / df, 2)
        details |= {"error_variance": variance, "df_error": df}
    return details


def unfolding(batch: Batch, *, axis: int = 0) -> Array:
    """Return the share in the first singular value of the unfolding along `axis`."""
    largest = squared_singular_values(batch.reduced, axis)[:, 0]
    return np.minimum(largest / batch.sum_of_squares, 1)


def tail_dimensions(model: AdditiveModel, options: Options) -> Shape:
    """Return the dimensions of the noise: of its unfolding, if there is an axis."""
    if "axis" not in options:
        return model.dimensions
    rows = model.dimensions[options["axis"]]
    return rows, prod(model.dimensions) // rows


def rank_one_tail(scores: Array, model: AdditiveModel, options: Options) -> Array:
    """Return closed-form p-values for the likelihood ratio, or for an unfolding."""
    return likelihood_ratio_tail(scores, tail_dimensions(model, options))


def rank_one_bound(batch: Batch, scores: Array) -> Array:
    """Bound the likelihood ratio's p-values on any large design; NaN if that shows nothing.

    Gaps and fitted terms only take away from noise, so its largest term is smaller than in
    the complete table.
    """
    model = batch.model
    if model.df < _LARGE_DF:
        return np.full(len(scores), np.nan)
    shares = scores * model.df / prod(model.dimensions) / _SAFETY
    return likelihood_ratio_tail(shares, model.dimensions)


def rank_one_quantile(alpha: float, model: AdditiveModel, options: Options) -> float | None:
    """Invert `rank_one_tail`."""
    return likelihood_ratio_quantile(alpha, tail_dimensions(model, options))


def tucker3(
    batch: Batch, *, n_components: Any = 2, statistic: str = "largest_core", axis: int = 0
) -> Array:
    """Return the share of the residual sum of squares in a part of the Tucker core."""
    squares = core_shares(batch, tucker_ranks(batch.model, n_components))
    if statistic == "mode":
        squares = squares.take(0, axis=axis + 1)
    squares = squares.reshape(len(batch), -1)
    if statistic == "first_core":
        return squares[:, 0]
    return squares.max(axis=1) if statistic == "largest_core" else squares.sum(axis=1)


def core_shares(batch: Batch, ranks: Shape) -> Array:
    """Return each core entry's share of the residual sum of squares, as (tables, *ranks)."""
    unit_tables = (batch.reduced.T / np.sqrt(batch.sum_of_squares)).T
    # A draw is only counted, never reported in full, so its fit can stop sooner.
    return core_squares(unit_tables, ranks, 1e-8 if batch.is_drawn else 1e-14)


def tucker3_details(batch: Batch, scores: Array, *, n_components: Any, **_: Any) -> dict[str, Any]:
    """Report the ranks, and the sum of squares behind the statistic."""
    return {
        "n_components": tucker_ranks(batch.model, n_components),
        "sum_of_squares": batch.in_units(scores * batch.sum_of_squares, 2),
    }


def tucker_ranks(model: AdditiveModel, n_components: Any) -> Shape:
    """Resolve ranks against the directions that the residuals have."""
    return resolve_ranks(model.design.per_axis(n_components), model.dimensions)
