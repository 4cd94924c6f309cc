"""The regressor that models an interaction."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d

from skadditive._analysis.interaction.components import count_components
from skadditive._arguments import check_choice, check_count, check_number
from skadditive._design.columns import read_columns
from skadditive._design.design import Observations
from skadditive._design.effects import sum_at_rows
from skadditive._design.labels import UNKNOWN_POLICIES, recode
from skadditive._design.model import AdditiveModel, build_model
from skadditive._design.reader import check_lengths, read, read_response
from skadditive._design.terms import read_terms
from skadditive._estimators import base
from skadditive._inference.blocks import Runner
from skadditive._kernels.centring import magnitude, standardise
from skadditive._models.effect_products import PRODUCT_MODELS, fit_products, products_at
from skadditive._models.multiplicative import (
    TuckerTerm,
    fit_multiplicative,
    interaction_at,
    term_ranks,
    with_terms,
)
from skadditive._typing import Array, Axes, Order, Seed, Shape, Terms
from skadditive._warnings import warn_unconverged

_AUTO_ALPHA, _AUTO_RESAMPLES = 0.05, 999


class InteractionRegressor(RegressorMixin, BaseEstimator):
    """An additive model plus a structured interaction, fitted to records.

    The fit is by least squares on the observed rows, so it also predicts cells never
    seen. Where the data say nothing about a multiplicative term (on those cells, and in
    its overlap with the additive effects) it is pulled towards zero, as hard as it is
    weak beside the noise. That keeps sparse tables and high ranks from blowing up.

    Parameters
    ----------
    interaction : str, default="multiplicative"
        ``"none"``; ``"tukey"``, a multiple of the products of effects; ``"mandel"``, a
        slope on the other effects for each level of the first factor; ``"harter_lum"``,
        a multiple of the product of all main effects; ``"marasinghe_boik"``, each main
        effect times the other two factors' interaction; or ``"multiplicative"``, with
        free scores: AMMI for two factors and Tucker3 for more.
    n_components : int, tuple of int or "auto", default=1
        The ranks of the multiplicative term. A single number is capped for each factor.
        ``"auto"`` asks `select_components`.
    order, terms
        The additive model, as in `nonadditivity_test`.
    multiplicative_terms : list of tuples, optional
        The sets of factors that get a multiplicative term; by default, all factors
        together. ``[("genotype", "site")]`` leaves a block factor out of it.
    handle_unknown : {"warn", "ignore", "error"}, default="warn"
        What to do about a level not seen in `fit`. Its effects are zero.
    max_iter : int, default=1000
    tol : float, default=1e-8
        Stop when a sweep changes the residual sum of squares by less than this share.
    random_state : int, RandomState or Generator, optional
        Seeds the starts and ``"auto"``. By default they are the same on every call.

    Attributes
    ----------
    grand_mean_ : float
    effects_ : dict
        From each additive term to its effects, which sum to zero along each factor.
    terms_ : tuple of tuples
    levels_ : dict
        From each factor with two or more levels to those levels.
    coef_ : ndarray
        The multiples of the products of effects; for ``"mandel"``, each slope less one.
        Empty for the other models.
    multiplicative_terms_ : dict
        From each multiplicative term to its ``(core, loadings)``.
    core_, loadings_ : ndarray, list of ndarray
        Those of the last multiplicative term, as in `Tucker3Decomposer`; None if none.
    n_components_ : int
        The largest rank of that term, or 0.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from skadditive import InteractionRegressor, datasets
    >>> X, y = datasets.load_see_interaction(return_X_y=True)
    >>> unseen = [3, 30, 60, 90]
    >>> model = InteractionRegressor().fit(np.delete(X, unseen, 0), np.delete(y, unseen))
    >>> model.score(X[unseen], y[unseen]) > 0.9
    True
    """

    def __init__(
        self,
        interaction: str = "multiplicative",
        *,
        n_components: int | tuple[int, ...] | str = 1,
        order: Order = "auto",
        terms: Terms = None,
        multiplicative_terms: Terms = None,
        handle_unknown: str = "warn",
        max_iter: int = 1000,
        tol: float = 1e-8,
        random_state: Seed = None,
    ) -> None:
        self.interaction = interaction
        self.n_components = n_components
        self.order = order
        self.terms = terms
        self.multiplicative_terms = multiplicative_terms
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "InteractionRegressor":
        """Fit records: one column of X per factor. Repeated cells count once per row."""
        check_choice("interaction", self.interaction, ("none", *PRODUCT_MODELS, "multiplicative"))
        check_choice("handle_unknown", self.handle_unknown, UNKNOWN_POLICIES)
        max_iter = check_count("max_iter", self.max_iter)
        tol = check_number("tol", self.tol, allow_zero=True)
        if y is None:
            raise ValueError(
                "InteractionRegressor requires y to be passed, but the target y is None. For a "
                "table, to_table(table).to_frame() gives the records."
            )
        base.check_features(self, X, reset=True)
        if np.asarray(y).shape[1:] == (1,):
            column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's contract asks for it
        data = read(X, y, replicates="independent")
        design = data.design
        model = build_model(design, self.order, self.terms)
        (values,), ((unit,),), ((origin,),) = standardise(data.values)

        fit: Any
        if self.interaction in PRODUCT_MODELS:
            fit = fit_products(self.interaction, model, values, max_iter=max_iter, tol=tol)
            effects, tuckers = fit.effects, []
            self._products, self._coefficients = fit.products, fit.coefficients
        else:
            runner = Runner.create(self.random_state or 0)
            ranks = {} if self.interaction == "none" else self._ranks(data, model, runner)
            fit = fit_multiplicative(
                model, values, ranks, max_iter=max_iter, tol=tol, rng=runner.rng()
            )
            effects = {t: e[0] for t, e in model.effects((values - fit.interaction)[None]).items()}
            tuckers, self._products, self._coefficients = fit.terms, [], np.empty(0)
        if not fit.converged:
            advice = "Raise max_iter or tol, or choose a smaller model."
            warn_unconverged(f"After {max_iter} sweeps, the {self.interaction} fit", advice)

        self._interaction, self._unit = self.interaction, unit
        self._factor_columns = [design.input_factors.index(name) for name in design.factors]
        self.levels_ = dict(zip(design.factors, design.levels, strict=True))
        self.terms_, self.n_iter_ = model.named_terms, fit.n_iter
        self.grand_mean_ = float(origin + unit * effects.pop(()))
        self.effects_ = {design.name(term): unit * effect for term, effect in effects.items()}
        self.multiplicative_terms_ = {
            design.name(t.axes): (unit * t.core, t.loadings) for t in tuckers
        }
        self.core_, self.loadings_ = [(None, None), *self.multiplicative_terms_.values()][-1]
        self.n_components_ = 0 if self.core_ is None else max(self.core_.shape)
        return self

    @property
    def coef_(self) -> Array:
        """The multiples of the products of effects, in the response's units."""
        check_is_fitted(self, "effects_")
        with np.errstate(over="ignore"):
            power = 1 - len(self._products[0]) if self._products else 0
            return self._coefficients * self._unit**power

    def predict(self, X: Any) -> Array:
        """Predict the response in each row's cell."""
        check_is_fitted(self, "effects_")
        base.check_features(self, X, reset=False)
        columns = read_columns(X)
        factors = [columns[j] for j in self._factor_columns]
        codes = recode(factors, list(self.levels_.values()), self.handle_unknown)
        # On the fit's own scale, products of effects cannot overflow.
        effects = {self._axes(term): values / self._unit for term, values in self.effects_.items()}
        tuckers = [
            TuckerTerm(self._axes(term), core / self._unit, loadings)
            for term, (core, loadings) in self.multiplicative_terms_.items()
        ]
        total = interaction_at(tuckers, list(effects), codes)
        total += products_at(self._interaction, effects, self._coefficients, self._products, codes)
        total += np.ravel(sum_at_rows({term: e[None] for term, e in effects.items()}, codes))
        return self.grand_mean_ + self._unit * total

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions, over the rows that have a response."""
        predicted, response = self.predict(X), read_response(y)
        check_lengths(len(predicted), len(response))
        rows = ~np.isnan(response)
        weights = None if sample_weight is None else np.asarray(sample_weight)[rows]
        scale = magnitude(response)
        return float(
            r2_score(response[rows] / scale, predicted[rows] / scale, sample_weight=weights)
        )

    def _ranks(self, data: Observations, model: AdditiveModel, runner: Runner) -> dict[Axes, Shape]:
        design, count = model.design, self.n_components
        if self.multiplicative_terms is None:
            if isinstance(count, str) and count == "auto":
                count = count_components(
                    data, model, _AUTO_ALPHA, _AUTO_RESAMPLES, runner
                ).n_components
            axes = tuple(range(design.ndim))
            ranks = term_ranks(model, axes, design.per_axis(count))
            return {axes: ranks} if ranks else {}
        if isinstance(count, str):
            raise ValueError(
                "With multiplicative_terms, give n_components or tune it by GridSearchCV."
            )
        wanted = read_terms(
            self.multiplicative_terms, design.input_factors, design.factors, "multiplicative_terms"
        )
        chosen: dict[Axes, Shape] = {}
        for axes in sorted(wanted, key=len):
            rest = with_terms(model, list(chosen))
            if len(axes) < 2 or rest.holds(axes):
                raise ValueError(
                    f"The multiplicative term {design.name(axes)} needs two or more factors whose "
                    "interaction the model leaves out. Set order=1, or name the terms."
                )
            if ranks := term_ranks(rest, axes, count):
                chosen[axes] = ranks
        return chosen

    def _axes(self, term: tuple[Hashable, ...]) -> Axes:
        return tuple(map(list(self.levels_).index, term))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        return tags
