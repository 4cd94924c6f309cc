"""Telling a table of residuals from a raw one, by its values alone."""

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.additive.robust import BISQUARE, HUBER, residuals_under

_GONE = 0.02  # of the size that noise alone gives to the effects


def lacks_main_effects(data: Observations, model: AdditiveModel) -> bool:
    """Tell whether least squares, or a robust fit, finds next to no effect, as in its residuals."""
    size, values = model.design.size, data.values / magnitude(data.values)
    if data.family is not NORMAL or size - model.df < 4 or model.df < 4:
        return False
    residuals = model.raw_residuals(values)
    by_chance = residuals.std() * np.sqrt((size - model.df - 1) / model.df)
    if (fitted := (values - residuals).std()) <= _GONE * by_chance:
        return True
    # The residuals of a robust fit have small effects, and lie about zero.
    middle, spread = np.median(values), np.median(np.abs(values - np.median(values)))
    if fitted > 1.5 * by_chance or abs(middle) > spread:
        return False
    losses = (HUBER, BISQUARE) if fitted > by_chance / 10 else (HUBER,)
    fits = (
        residuals_under(model.regressors, values, loss, most_parameters=size - model.df)[0]
        for loss in losses
    )
    return any((values - rest).std() <= _GONE * min(by_chance, spread) for rest in fits)
