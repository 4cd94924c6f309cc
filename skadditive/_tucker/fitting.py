"""One way to fit a response of any family, with or without a multiplicative term."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from skadditive._arrays.centring import standardise
from skadditive._arrays.families import NORMAL, fit_family, working_residuals
from skadditive._data.design import Observations
from skadditive._linear.additive.model import AdditiveModel
from skadditive._tucker.multiplicative import MultiplicativeModel, TuckerTerm
from skadditive._typing import Array, Shape
from skadditive._warnings import warn_unconverged


class ResponseFit(NamedTuple):
    """On the link scale, least squares on `response` with `weights` gives this fit."""

    response: Array
    weights: Array | None  # None where they are the design's own
    terms: list[TuckerTerm]
    interaction: Array
    deviance: float
    pearson: float
    unconverged: tuple[str, str] | None = None  # what stopped early, and the way out

    def checked(self) -> "ResponseFit":
        """Warn if the fit did not converge."""
        if self.unconverged:
            warn_unconverged(*self.unconverged)
        return self


def standardised(data: Observations) -> tuple[Observations, float, float]:
    """Bring a normal response to about unit size; return also its unit and its mean."""
    if data.family is not NORMAL:
        return data, 1.0, 0.0
    values, ((unit,),), ((origin,),) = standardise(data.values)
    resolution = data.resolution * (abs(origin) / unit + 1)
    return replace(data, values=values, resolution=resolution), float(unit), float(origin)


def working_response(
    data: Observations, fit: Callable[[Array, Array], Array], tol: float
) -> tuple[Array, Array | None, bool]:
    """Return the response and weights on which least squares minimises the deviance.

    `fit(response, weights)` gives the model's fitted values. The flag tells of convergence.
    """
    family, known = data.family, data.design.weights
    if family is NORMAL:
        return data.y, None, True
    (linear,), converged = fit_family(
        family, data.values, known, lambda z, w: fit(z[0], w[0])[None], tol
    )
    residuals, precision = working_residuals(family, data.y, linear)
    return linear + residuals, known * precision, bool(converged)


def fit_response(data: Observations, model: AdditiveModel, ranks: Shape = ()) -> ResponseFit:
    """Fit a `standardised` response, with a term of these ranks across all treatments."""
    fitter = MultiplicativeModel(model, {tuple(range(len(ranks))): ranks} if ranks else {})
    response, weights, converged = working_response(data, fitter.fitted, 1e-6 if ranks else 1e-11)
    fit = fitter.fit(response, weights)
    family, known = data.family, data.design.weights
    unconverged = None if fit.converged else ("The multiplicative fit", "Lower n_components.")
    if not converged:
        unconverged = f"The {family.name} fit", "Choose a smaller model, or merge rare levels."
    pearson = deviance = float((known if weights is None else weights) @ fit.residuals**2)
    if weights is not None:
        deviance = float(known @ family.deviances(data.y, family.mean(response - fit.residuals)))
    return ResponseFit(
        response, weights, fit.terms, fit.interaction, deviance, pearson, unconverged
    )
