"""The fit behind `InteractionRegressor`: effects, slopes and an interaction, in any family."""

import numpy as np

from skadditive._data.design import Observations
from skadditive._linear.additive.effects import fit_slopes, sum_at_rows
from skadditive._linear.additive.model import AdditiveModel, full_model, with_weights
from skadditive._tucker.effect_products import Regression, fit_products
from skadditive._tucker.fitting import working_response
from skadditive._tucker.multiplicative import MultiplicativeModel, axis_shares
from skadditive._typing import Array, Axes, Shape


def fit_free_scores(
    data: Observations,
    model: AdditiveModel,
    ranks: dict[Axes, Shape],
    rng: np.random.Generator,
    max_iter: int,
    tol: float,
) -> Regression:
    """Fit a `standardised` response by Tucker terms, of which there may be none."""
    fitter = MultiplicativeModel(model, ranks, rng)
    response, weights, converged = working_response(data, fitter.fitted, 1e-6 if ranks else 1e-11)
    fit = fitter.fit(response, weights, max_iter=max_iter, tol=tol)
    effects, slopes = with_weights(model, weights).effects_and_slopes(
        (response - fit.interaction)[None]
    )
    is_two_way = fit.terms and len(fit.terms[0].axes) == 2
    shares = axis_shares(model, response, fit.terms[0], weights) if is_two_way else None
    first = {term: values[0] for term, values in effects.items()}
    converged = fit.converged and converged
    return Regression(first, fit.n_iter, converged, slopes[0], fit.terms, shares)


def fit_effect_products(
    data: Observations, model: AdditiveModel, interaction: str, max_iter: int, tol: float
) -> Regression:
    """Fit a `standardised` response by products of its own effects."""
    covariates = model.covariates - model.covariates.mean(axis=1, keepdims=True)
    codes, fits = model.design.codes, []

    def fit(response: Array, weights: Array) -> Array:
        rest = response - _block_part(with_weights(model, weights), response, covariates)
        product = fit_products(interaction, model, rest, weights, max_iter=max_iter, tol=tol)
        slopes = np.empty(0)
        if len(covariates):
            left = (rest - product.fitted)[None]
            slopes = fit_slopes(codes, model.design.shape, [], left, covariates, weights)[0]
        level = np.average(rest - product.fitted - slopes @ covariates, weights=weights)
        effects = product.effects | {(): product.effects[()] + level}
        fits.append(product._replace(effects=effects, slopes=slopes))
        return response - rest + product.fitted + level + slopes @ covariates

    response, weights, _ = working_response(data, fit, 1e-8)  # the last fit speaks for itself
    fit(response, model.design.weights if weights is None else weights)
    return fits[-1]


def _block_part(model: AdditiveModel, response: Array, covariates: Array) -> Array:
    """Estimate the blocks first, since a product must not mistake them for effects."""
    if not model.design.blocks:
        return np.zeros_like(response)
    model = full_model(model.design) or model
    effects, slopes = model.effects_and_slopes(response[None])
    fitted = response - model.raw_residuals(response[None])
    return (fitted - sum_at_rows(effects, model.design.codes) - slopes @ covariates)[0]
