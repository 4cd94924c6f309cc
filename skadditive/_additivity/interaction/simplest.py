"""The simplest model of an interaction that fits: Tukey's, then Mandel's, then free scores."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._linear.inference.f_test import f_test
from skadditive._tucker.effect_products import fit_products
from skadditive._tucker.fitting import fit_response, standardised
from skadditive._tucker.multiplicative import term_cost
from skadditive._tucker.ranks import capped_ranks

_MOST_OBSERVATIONS = 20_000


class Simplest(NamedTuple):
    interaction: str  # as `InteractionRegressor` names it
    factor: Hashable | None = None  # the one whose levels have Mandel's slopes
    baseline: float | None = None  # from which the effects multiply, under Tukey's model


def simplest_model(data: Observations, model: AdditiveModel, alpha: float) -> Simplest | None:
    """Return the first model that fits as well as one free term does; None if none was tried."""
    design = data.design
    if design.ndim != 2 or design.conditions.has_terms or data.family is not NORMAL:
        return None
    if design.size > _MOST_OBSERVATIONS:
        return None
    (data, unit, origin), ranks = standardised(data), capped_ranks(1, model.dimensions)
    cost = term_cost(model, (0, 1), ranks)
    if cost >= model.df:
        return None
    swapped = data.rearranged(
        design.codes[::-1], design.factors[::-1], design.levels[::-1], design.conditions
    )
    # A simple model that does not converge does not fit either, so none of these warns.
    free = fit_response(data, model, ranks).deviance
    variance = max(free / (model.df - cost), 1e-18)
    candidates = [(Simplest("tukey"), data, 1)] + [
        (Simplest("mandel", d.design.factors[0]), d, d.design.shape[0] - 1) for d in (data, swapped)
    ]
    pvalues = {}
    for choice, arranged, parameters in candidates:
        y, weights = arranged.y, arranged.design.weights
        fit = fit_products(
            choice.interaction, refitted(model, arranged), y, weights, max_iter=20, tol=1e-4
        )
        lack = float(weights @ (y - fit.fitted) ** 2) - free
        pvalues[choice] = f_test(lack, max(cost - parameters, 1), variance, model.df - cost).pvalue
        if choice.interaction == "tukey" and pvalues[choice] > alpha:
            # m + a + b + c a b is a product of two factors, once m - 1 / c is taken off.
            mean, product = float(np.ravel(fit.effects[()])[0]), float(fit.coefficients[0])
            return choice._replace(
                baseline=origin + unit * (mean - 1 / product) if product else None
            )
    best = max(pvalues, key=pvalues.__getitem__)
    return best if pvalues[best] > alpha else Simplest("multiplicative")
