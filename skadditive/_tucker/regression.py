"""The fits behind `InteractionRegressor`: free scores, or products of its own effects."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from skadditive._arrays.centring import centre, standardise
from skadditive._arrays.least_squares import Grouping, cell_numbers, indicator_matrix
from skadditive._data.design import Design, Observations
from skadditive._data.terms import closure, join, subsets
from skadditive._linear.additive.effects import at_rows, fit_slopes, sum_at_rows
from skadditive._linear.additive.model import (
    AdditiveModel,
    Product,
    full_model,
    harter_lum_products,
    mandel_products,
    marasinghe_boik_products,
    tukey_products,
    with_weights,
)
from skadditive._tucker.multiplicative import (
    MultiplicativeModel,
    TuckerTerm,
    axis_shares,
    working_response,
)
from skadditive._typing import Array, Axes, Shape

_PRODUCTS = {
    "tukey": tukey_products,
    "mandel": lambda model: mandel_products(model, 0),
    "harter_lum": harter_lum_products,
    "marasinghe_boik": marasinghe_boik_products,
}
_MOST_CONCURRENT = 12  # factors, each set of which has a product


class NamedModel(NamedTuple):
    """One of the models that See names, for a table of `ndim` factors, or of any number."""

    ndim: int | None = None
    straight: Axes = ()  # the factors in whose main effects the response is linear
    pairs: Sequence[Axes] = ()  # those whose interaction is free

    @property
    def free(self) -> Axes:
        """The factors whose cells each have their own coefficient of every product."""
        return tuple(a for a in range(self.ndim or 0) if a not in self.straight)


NAMED_MODELS = {
    "additive": NamedModel(),
    "concurrent": NamedModel(),
    "rows-linear": NamedModel(2, (1,)),
    "columns-linear": NamedModel(2, (0,)),
    "trilinear": NamedModel(3, (0, 1, 2)),
}
# A three-way table has horizontal, lateral and frontal slices, across its factors in turn.
for _letter, _axis, _others in [("H", 0, (1, 2)), ("L", 1, (0, 2)), ("F", 2, (0, 1))]:
    NAMED_MODELS |= {
        f"{_letter}-bilinear": NamedModel(3, _others),
        f"{_letter}*-linear": NamedModel(3, (_axis,), [_others]),
        f"{_letter}-interaction-free": NamedModel(3, (), [join((_axis,), (a,)) for a in _others]),
        f"{_letter}*-interaction-free": NamedModel(3, (), [_others]),
    }
_BY_CELLS = {name: named for name, named in NAMED_MODELS.items() if named.straight}
PRODUCT_MODELS = (*_PRODUCTS, "concurrent", *_BY_CELLS)

# With weak effects and missing cells, least squares can trade effects near zero for
# coefficients near infinity. Predictions so many times the data's size are the sign.
_RUNAWAY, _PROBES = 3, 2000
# In a complete table, the sign is a product of effects that keeps under this share of its size.
_COLLAPSE = 0.1


class Regression(NamedTuple):
    """The effects hold at the covariates' means, and for the average block."""

    effects: dict[Axes, Array]
    n_iter: int
    converged: bool
    slopes: Array = np.empty(0)
    tuckers: Sequence[TuckerTerm] = ()
    shares: Array | None = None  # of the leading axes of the first term, if it has two factors
    products: Sequence[Product] = ()
    coefficients: Array = np.empty(0)  # of the products
    fitted: Array = np.empty(0)  # by the effects and their products, without the covariates
    fault: str = ""  # why the steps were given up, and the way out


def named_model(name: str, design: Design) -> AdditiveModel:
    """Return the additive part of one of See's models."""
    ndim, _, pairs = NAMED_MODELS[name]
    if ndim not in (None, design.ndim) or (name == "concurrent" and design.ndim > _MOST_CONCURRENT):
        raise ValueError(
            f"interaction={name!r} is a model of {ndim or f'at most {_MOST_CONCURRENT}'} factors, "
            f"and X has {design.ndim} that vary. Declare any blocks in an Experiment."
        )
    return AdditiveModel(design, closure([*((axis,) for axis in range(design.ndim)), *pairs]))


def _products_of(interaction: str, model: AdditiveModel) -> list[Product]:
    if interaction in _PRODUCTS:
        return _PRODUCTS[interaction](model)
    named = NAMED_MODELS[interaction]
    # One effect alone is a product only where its coefficient varies.
    sets = sorted(subsets(named.straight or range(model.design.ndim)), key=len)
    return [tuple((a,) for a in axes) for axes in sets if len(axes) + bool(named.free) > 1]


def sum_with_products(
    interaction: str,
    effects: Mapping[Axes, Array],
    coefficients: Array,
    products: Sequence[Product],
    codes: Array,
) -> Array:
    """Add up the effects and their products at coded rows."""
    batches = {term: np.asarray(values)[None] for term, values in effects.items()}
    total = np.zeros(codes.shape[1])
    for number, terms in enumerate(products):
        places = _places(interaction, number, codes, coefficients.shape)
        average = coefficients[number].mean() if interaction in _BY_CELLS else 0  # for a new level
        own = np.where(places >= 0, coefficients.take(places), average)
        rows = (at_rows(batches[term], term, codes)[0] for term in terms)
        total += prod(rows, start=own ** _power(interaction, terms))
    return total + np.ravel(sum_at_rows(batches, codes))


def fit_products(
    interaction: str, model: AdditiveModel, y: Array, weights: Array, *, max_iter: int, tol: float
) -> Regression:
    """Fit a response of about unit size by Gauss-Newton steps from the additive fit.

    The objective is the weighted sum of squares, with the covariates' slopes profiled out
    and no shrinkage.
    The first step gives the coefficients that the matching test reports. Later ones
    let the effects move too.
    """
    products = _products_of(interaction, model)
    if not products:
        raise ValueError(
            f"interaction={interaction!r} has no product to fit on this design (n_samples="
            f"{model.design.size}, n_features={model.design.ndim}, order {model.order}). It needs "
            "an interaction that the additive model leaves out; 'marasinghe_boik' also needs "
            "two-factor terms."
        )
    problem = _Problem(interaction, model, products, weights)
    parameters = start = first = problem.start(y)
    converged = not model.df  # the additive fit is exact already
    residuals, n_iter = problem.residuals(y, parameters), int(converged)
    fault = ""
    limit = _RUNAWAY * max(np.abs(y).max(), problem.reach(parameters))
    while n_iter < max_iter and not converged:
        n_iter += 1
        step, error = problem.step(parameters, residuals), residuals @ residuals
        converged = True
        for length in 0.5 ** np.arange(30):
            trial = {key: values + length * step[key] for key, values in parameters.items()}
            left = problem.residuals(y, trial)
            if left @ left < error:
                # A step that had to be cut short shows a bend, not a minimum.
                converged = error - left @ left <= length * tol * error + 1e-22 * weights.sum()
                parameters, residuals = trial, left
                break
        if problem.reach(parameters) > limit:
            fault = "It ran off to huge values on unobserved cells"
        elif interaction != "mandel" and n_iter > 1 and problem.has_collapsed(parameters, start):
            fault = "It traded effects near zero for a coefficient near infinity"
        if fault:
            kept = "the additive fit" if n_iter == 1 else "its first step"
            fault += f", so {kept} is kept. Choose another interaction, or 'none'."
            parameters, converged = first, True
        elif n_iter == 1:
            first = parameters
    effects = _effects(parameters)
    coefficients = parameters[None]
    if interaction == "mandel":  # the slopes moved freely, so that their mean could pass zero
        mean = 1 + coefficients.mean()
        coefficients = (1 + coefficients) / mean - 1
        effects |= {term: effects[term] * mean for (term,) in products}
    return Regression(
        effects,
        n_iter,
        converged,
        products=products,
        coefficients=coefficients,
        fitted=problem.predict(parameters, model.design.codes),
        fault=fault,
    )


def _places(interaction: str, number: int, codes: Array, shape: Shape = ()) -> Array:
    """Say which coefficient each row's product takes: its level's, its own, or the one.

    In See's models each product has one for every cell of the free factors, in this `shape`.
    """
    if interaction in _BY_CELLS:
        cells = [np.full(codes.shape[1], number), *codes[list(_BY_CELLS[interaction].free)]]
        return np.where(np.min(cells, axis=0) < 0, -1, np.ravel_multi_index(cells, shape, "clip"))
    if interaction == "mandel":
        return codes[0]
    return np.full(codes.shape[1], number if interaction == "marasinghe_boik" else 0)


def _power(interaction: str, terms: Product) -> int:
    """The concurrent model gives a product of k effects its coefficient to the power k - 1."""
    return len(terms) - 1 if interaction == "concurrent" else 1


Parameters = dict[Any, Array]  # the effects by term, and the coefficients under None


def _effects(parameters: Parameters) -> dict[Axes, Array]:
    return {term: values for term, values in parameters.items() if term is not None}


class _Problem:
    """Weighted least squares for effects and their products, with the covariates taken off."""

    def __init__(
        self,
        interaction: str,
        model: AdditiveModel,
        products: list[Product],
        weights: Array,
    ) -> None:
        self.interaction, self.model, self.products = interaction, model, products
        self.codes, self._roots = model.design.codes, np.sqrt(weights)
        covariates = standardise(model.covariates)[0] * self._roots
        self._covariates = linalg.orth(covariates.T) if len(covariates) else covariates.T
        self._probes = (
            np.random.default_rng(0).integers(model.design.shape, size=(_PROBES, len(self.codes))).T
        )

    def start(self, y: Array) -> Parameters:
        effects = {term: values[0] for term, values in self.model.effects(y[None]).items()}
        if named := _BY_CELLS.get(self.interaction):
            shape = len(self.products), *(self.model.design.shape[axis] for axis in named.free)
        else:
            shape = (_places(self.interaction, len(self.products) - 1, self.codes).max() + 1,)
        return {**effects, None: np.zeros(shape)}

    def predict(self, parameters: Parameters, codes: Array) -> Array:
        return sum_with_products(
            self.interaction, _effects(parameters), parameters[None], self.products, codes
        )

    def residuals(self, y: Array, parameters: Parameters) -> Array:
        return self._off_covariates(self._roots * (y - self.predict(parameters, self.codes)))

    def _off_covariates(self, values: Array) -> Array:
        return values - self._covariates @ (values @ self._covariates)

    def _centred(self, coefficients: Array) -> Array:
        """In See's models, the mean slope on one effect is that effect itself."""
        for number, terms in enumerate(self.products if self.interaction in _BY_CELLS else ()):
            if len(terms) == 1:
                coefficients[number] -= coefficients[number].mean()
        return coefficients

    def has_collapsed(self, parameters: Parameters, start: Parameters) -> bool:
        def size(effects: Parameters) -> float:
            return sum(prod(float(np.std(effects[t])) for t in terms) for terms in self.products)

        return size(parameters) < _COLLAPSE * size(start)

    def reach(self, parameters: Parameters) -> float:
        """Return the largest size of a prediction, in a fixed sample of all cells."""
        return float(np.abs(self.predict(parameters, self._probes)).max())

    def step(self, parameters: Parameters, residuals: Array) -> Parameters:
        """Solve the linearised problem, within the effects that sum to zero."""
        # By parameter array: the entry on which each row depends, and its derivative by that.
        codes, shape = self.codes, self.model.design.shape
        cells = {t: cell_numbers(codes, shape, t) for t in _effects(parameters)}
        blocks: dict[Any, list[tuple[Array, Any]]] = {
            term: [(cells[term], np.ones(len(residuals)))] for term in cells
        } | {None: []}
        for number, terms in enumerate(self.products):
            rows = {term: parameters[term].ravel()[cells[term]] for term in terms}
            places = _places(self.interaction, number, codes, parameters[None].shape)
            coefficients, power = parameters[None].take(places), _power(self.interaction, terms)
            slope = power * coefficients ** (power - 1)
            blocks[None].append((places, prod(rows.values(), start=slope)))
            for term in terms:
                others = (rows[other] for other in terms if other != term)
                blocks[term].append((cells[term], prod(others, start=coefficients**power)))
        scales, columns = {}, []
        for key, pieces in blocks.items():
            size = parameters[key].size
            square = sum(slope @ slope for _, slope in pieces) / size
            scales[key] = square**-0.5 if square > 1e-24 else 0.0  # to about unit length
            groupings = (Grouping(places, size, slope * self._roots) for places, slope in pieces)
            columns.append(sum(indicator_matrix([grouping]) for grouping in groupings))
        ends = np.cumsum([values.size for values in parameters.values()])
        matrix = sparse.hstack(columns, format="csr")
        transposed = matrix.T

        def constrained(vector: Array) -> Parameters:
            change = {}
            for key, part in zip(parameters, np.split(vector, ends[:-1]), strict=True):
                values = scales[key] * part.reshape(parameters[key].shape)
                change[key] = (
                    self._centred(values) if key is None else centre(values, range(values.ndim))
                )
            return change

        def constrain(vector: Array) -> Array:
            return np.concatenate([values.ravel() for values in constrained(vector).values()])

        jacobian = LinearOperator(
            matrix.shape,
            matvec=lambda change: self._off_covariates(matrix @ constrain(change)),
            rmatvec=lambda rows: constrain(transposed @ self._off_covariates(rows)),
            dtype=float,
        )
        solution = lsmr(jacobian, residuals, atol=1e-10, btol=1e-10, maxiter=4 * ends[-1])[0]
        return constrained(solution)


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
        left = rest - product.fitted
        slopes = fit_slopes(codes, model.design.shape, [], left[None], covariates, weights)[0]
        level = np.average(left - slopes @ covariates, weights=weights)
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
