"""The regressor that models an interaction."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d

from skadditive._additivity.interaction.term_steps import count_components
from skadditive._arguments import check_choice, check_count, check_number
from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import FAMILIES
from skadditive._confounds.checks import check_known, check_linked, unknown_cells, unlinked_parts
from skadditive._data.design import Observations
from skadditive._data.terms import read_terms
from skadditive._estimators import base
from skadditive._findings import Finding, warn, warn_ignored, warn_unconverged
from skadditive._input.alignment import in_one_order
from skadditive._input.checks import is_measurement
from skadditive._input.columns import (
    check_lengths,
    column_names,
    has_names,
    read_columns,
    to_numbers,
)
from skadditive._input.experiment import Experiment, predictors
from skadditive._input.labels import recode
from skadditive._input.reader import read
from skadditive._input.records import PREDICTION, read_response
from skadditive._input.samples import check_features, holds_features
from skadditive._input.selectors import check_term_positions, select_columns
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._resampling.runner import Runner
from skadditive._results import quote
from skadditive._tucker.multiplicative import (
    TuckerTerm,
    interaction_at,
    standardised,
    term_ranks,
    with_terms,
)
from skadditive._tucker.regression import (
    NAMED_MODELS,
    PRODUCT_MODELS,
    fit_effect_products,
    fit_free_scores,
    named_model,
    sum_with_products,
)
from skadditive._typing import Array, Axes, Order, Seed, Shape, Terms

_FREE_SCORES = "multiplicative", "general"
_AUTO_ALPHA = 0.05
_IMPORTANCE_PROBES = 4000


class InteractionRegressor(RegressorMixin, base.SavedStateMixin, BaseEstimator):
    """An additive model plus a structured interaction, fitted to records.

    The fit is on the observed rows, so it also predicts cells never seen. Of two nested
    factors, the coarser gets the credit. Given an `Experiment`, it fits the blocks too, and
    predicts for the average block.

    Parameters
    ----------
    interaction : str, default="multiplicative"
        ``"none"``; ``"tukey"``, a multiple of the products of effects; ``"mandel"``, a slope on
        the other effects for each level of the first factor; ``"harter_lum"``, a multiple of
        the product of all main effects; ``"marasinghe_boik"``, each main effect times the other
        two factors' interaction; or ``"multiplicative"``, with free scores: AMMI for two
        factors and Tucker3 for more. Or any `model` that `diagnose_structure` names, as in the
        notes.
    n_components : int, tuple of int or "auto", default=1
        The ranks of the multiplicative term. A single number is capped for each factor.
        ``"auto"`` tests one more term at a time, at 0.05.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    multiplicative_terms : list of tuples, optional
        The sets of factors that get a multiplicative term; by default, all factors together.
        ``[("genotype", "site")]`` leaves a block factor out of it.
    covariates : column selector, optional
        The numeric columns of X that get one slope each: names, positions, a slice, a mask or a
        callable. By default, the columns that hold measurements: numbers that mostly occur once, or
        have many values with decimals. ``[]`` names none.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials. Predictions
        stay in range.
    handle_unknown : {"warn", "ignore", "error"}, default="warn"
        What to do about a level, or a cell of an additive term, not seen in `fit`. A cell that no
        data link to its levels is refused, unless this is ``"ignore"``.
    max_iter : int, default=1000
        The most sweeps. A fit that needs more warns.
    tol : float, default=1e-8
        Stop when a sweep changes the fit by less than this share of the residual sum of
        squares.
    random_state : int, RandomState or Generator, optional
        Seeds the starts and ``"auto"``. By default they are the same on every call.

    Attributes
    ----------
    grand_mean_ : float
        At the covariates' means. Under a family, this and the effects are on the link scale.
    effects_ : dict
        From each additive term to its effects, which sum to zero along each factor.
    slopes_ : dict
        From each covariate to its slope.
    terms_ : tuple of tuples
        The additive terms.
    levels_ : dict
        From each factor with two or more levels to those levels.
    multiplicative_terms_ : dict
        From each multiplicative term to its ``(core, loadings)``.
    core_ : ndarray or None
        The all-orthogonal core of the last multiplicative term.
    loadings_ : list of ndarray or None
        Its orthonormal scores, one matrix per factor.
    n_components_ : int
        The largest rank of that term, or 0.
    n_iter_ : int
        The number of sweeps.
    n_features_in_ : int
        The length of the second axis of X.
    feature_names_in_ : ndarray of str
        Only if X has names that are all strings.

    See Also
    --------
    select_components : How many multiplicative terms.
    anova : Tests the same model's terms.
    AdditiveResidualizer : Removes effects instead of predicting them.

    Notes
    -----
    For two factors, the interaction of cell (i, j) is ``c * a[i] * b[j]`` for Tukey's model
    [1]_, ``c[i] * b[j]`` for Mandel's [2]_, and ``sum(d[k] * u[i, k] * v[j, k])`` for free
    scores [3]_, where a and b are the main effects. All are fitted by weighted least squares,
    or under a family by minimising the deviance.

    See's models [4]_ bring their own additive terms. H, L and F stand for the first, second and
    third factor.

    - ``"additive"`` has the main effects alone, and ``"general"`` is ``"multiplicative"``.
    - ``"concurrent"``: for one c, ``1 + c * (y - mean)`` is the product of ``1 + c * a[i]`` over
      all the factors.
    - ``"rows-linear"`` is Mandel's model, and ``"columns-linear"`` the same for the second factor.
    - ``"trilinear"`` has a multiple of each product of two or three main effects.
    - ``"F-bilinear"``: each level of the third factor has its own multiples of ``a[i]``, ``b[j]``
      and their product.
    - ``"F*-linear"``: each cell of the other two factors has its own mean, and its own slope on
      the third factor's effects.
    - ``"F-interaction-free"`` has the two-factor interactions of the third factor, and
      ``"F*-interaction-free"`` only that of the other two.

    In unobserved cells, and where it overlaps the additive effects, each multiplicative
    component is drawn towards zero by the share of it that noise could explain. If a product of
    effects runs off to huge values, the fit warns and keeps its first step.

    References
    ----------
    .. [1] Tukey, J. W. (1949). "One degree of freedom for non-additivity". Biometrics 5(3),
       232-242.
    .. [2] Mandel, J. (1961). "Non-additivity in two-way analysis of variance". Journal of the
       American Statistical Association 56(296), 878-888.
    .. [3] Gauch, H. G. (1988). "Model selection and validation for yield trials with
       interaction". Biometrics 44(3), 705-715.
    .. [4] See, K. (1993). Three-mode principal component analysis in designed experiments.
       Dissertation, Virginia Polytechnic Institute and State University.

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

    # Where a file was fitted on labels as they were written, new rows are read so too.
    _is_literal = False
    _fitted_defaults: ClassVar[dict[str, Any]] = {"_is_literal": False}

    def __init__(
        self,
        interaction: str = "multiplicative",
        *,
        n_components: int | tuple[int, ...] | str = 1,
        order: Order = "auto",
        terms: Terms = None,
        multiplicative_terms: Terms = None,
        covariates: Any = None,
        family: str = "normal",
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
        self.covariates = covariates
        self.family = family
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @base.all_or_nothing
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "InteractionRegressor":
        """Fit records. Repeated cells count once per row.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            One row per observation, and one column per factor or covariate.
        y : array-like of shape (n_rows,)
            The response. Leave it out for an `Experiment`.
        sample_weight : array-like of shape (n_rows,), optional
            Known precisions, or the trials behind each proportion. A weight of zero leaves the
            row out.

        Returns
        -------
        InteractionRegressor
            The fitted estimator.
        """
        choices = dict.fromkeys(["none", *PRODUCT_MODELS, *_FREE_SCORES, *NAMED_MODELS])
        check_choice("interaction", self.interaction, choices)
        check_choice("handle_unknown", self.handle_unknown, ("warn", "ignore", "error"))
        max_iter = check_count("max_iter", self.max_iter)
        tol = check_number("tol", self.tol, allow_zero=True)
        data, names = self._read(X, y, sample_weight)
        design = data.design
        if self.interaction in NAMED_MODELS:
            model = named_model(self.interaction, design)
        else:
            model = build_model(design, self.order, self.terms)
        self._check_settings()
        data, unit, origin = standardised(data)

        if self.interaction in PRODUCT_MODELS:
            fit = fit_effect_products(data, model, self.interaction, max_iter, tol)
        else:
            runner = Runner.create(self.random_state or 0)
            ranks = self._ranks(data, model, runner) if self.interaction in _FREE_SCORES else {}
            fit = fit_free_scores(data, model, ranks, runner.rng(), max_iter, tol)
        if fit.fault:
            warn_unconverged(f"The {self.interaction} fit", fit.fault)
        if not fit.converged:
            advice = "Raise max_iter or tol, or choose a smaller model."
            warn_unconverged(f"After {max_iter} sweeps, the {self.interaction} fit", advice)

        covariates = design.conditions.covariates
        self._interaction, self._unit, self._family = self.interaction, unit, self.family
        self._products, self._coefficients = fit.products, fit.coefficients
        self._factor_columns = [names.index(name) for name in design.factors]
        self._covariates = [(names.index(n), v.mean(), v.std()) for n, v in covariates.items()]
        self._axis_shares = fit.shares
        self._unknown = unknown_cells(design.codes, design.shape, model.terms)
        self._links = unlinked_parts(design.codes, design.size)
        self.slopes_ = dict(zip(covariates, (unit * fit.slopes).tolist(), strict=True))
        self.levels_ = dict(zip(design.factors, design.levels, strict=True))
        self.terms_, self.n_iter_ = model.named_terms, fit.n_iter
        self.grand_mean_ = float(origin + unit * fit.effects[()])
        self.effects_ = {design.name(term): unit * fit.effects[term] for term in model.terms}
        self.multiplicative_terms_ = {
            design.name(t.axes): (unit * t.core, t.loadings) for t in fit.tuckers
        }
        self.core_, self.loadings_ = [(None, None), *self.multiplicative_terms_.values()][-1]
        self.n_components_ = 0 if self.core_ is None else max(self.core_.shape)
        return self

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Observations, list[Hashable]]:
        """Read the records, and name the columns that `predict` will be given."""
        if isinstance(X, Experiment):
            if self.covariates is not None:
                raise ValueError("The Experiment names its covariates. Leave covariates=None.")
        elif y is None:
            raise ValueError(
                "InteractionRegressor requires y to be passed, but the target y is None. For a "
                "table, to_table(table).to_frame() gives the records."
            )
        columns = predictors(X)
        check_features(self, columns, reset=True)
        if y is not None and np.asarray(y).shape[1:] == (1,):
            column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's contract asks for it
        names = column_names(columns)
        covariates = select_columns(self.covariates, columns, names, "covariates")
        is_bare = not isinstance(X, Experiment) and not has_names(X)
        measured = []
        if not isinstance(X, Experiment):
            measured = [j for j, column in enumerate(read_columns(X)) if is_measurement(column)]
        if self.covariates is None and not (is_bare and len(measured) == len(names)):
            covariates = measured
        if len(covariates) == len(names):
            raise ValueError(
                f"Every column is a covariate or a measurement (n_features={len(names)}): "
                f"{quote(names)}. Keep a factor, and make it categorical, or use LinearRegression."
            )
        factors = [name for j, name in enumerate(names) if j not in covariates]
        # The arrays of scikit-learn's checks mean nothing, and must be fitted all the same.
        self._memorises = is_bare and (
            not set(measured) <= set(covariates) or holds_features(X, factors)
        )
        if self._memorises:
            warn(Finding("measurements as factors"))
        for argument in "terms", "multiplicative_terms":
            check_term_positions(getattr(self, argument), names, factors, argument)
        data = read(
            X,
            y,
            replace(PREDICTION, has_settings=is_bare),
            family=self.family,
            sample_weight=sample_weight,
            covariates=covariates,
        )
        return data, names

    def _check_settings(self) -> None:
        """Warn of arguments that are ignored."""
        if self.interaction in NAMED_MODELS and (self.order != "auto" or self.terms is not None):
            warn_ignored(["order", "terms"], f"interaction={self.interaction!r} has its own terms")
        if self.interaction not in _FREE_SCORES:
            was_passed = {
                "n_components": self.n_components != 1,
                "multiplicative_terms": self.multiplicative_terms is not None,
            }
            if ignored := [name for name, is_given in was_passed.items() if is_given]:
                warn_ignored(ignored, f"interaction={self.interaction!r} has no free scores")

    @property
    def coef_(self) -> Array:
        """The multiples of the products of effects, in the response's units.

        For ``"mandel"``, each slope less one. In See's linear, bilinear and trilinear models, the
        first axis runs over the products, the smaller first, and any others over the levels of the
        free factors. Empty for free scores. It is not one weight per
        feature, so give a selector such as ``RFE`` ``importance_getter="feature_importances_"``.
        """
        check_is_fitted(self, "effects_")
        if not self._products:
            warn(Finding("no coefficients"))
        # Where the coefficients are fewer, or more, than the products, those have one size.
        sizes = np.resize([len(terms) for terms in self._products], len(self._coefficients))
        with np.errstate(over="ignore"):
            return (self._coefficients.T * self._unit ** (1 - sizes)).T

    @property
    def feature_importances_(self) -> Array:
        """Each column's share in the variance of the fit, its interactions included."""
        check_is_fitted(self, "effects_")
        sizes = [len(levels) for levels in self.levels_.values()]
        # A factor's share is half the mean squared change in the fit when its level alone is
        # drawn afresh: Sobol's total index. Both sets of random cells are (factors, probes).
        draws = np.random.default_rng(0).integers(sizes, size=(2, _IMPORTANCE_PROBES, len(sizes)))
        codes, others = draws.transpose(0, 2, 1)
        variances, fitted = np.zeros(self.n_features_in_), self._fit_at(codes)
        for axis, column in enumerate(self._factor_columns):
            changed = np.where(np.arange(len(sizes))[:, None] == axis, others, codes)
            variances[column] = np.mean((self._fit_at(changed) - fitted) ** 2) / 2
        for (column, _, spread), slope in zip(self._covariates, self.slopes_.values(), strict=True):
            variances[column] = (slope * spread / self._unit) ** 2
        return variances / (variances.sum() or 1)

    def predict(self, X: Any) -> Array:
        """Predict the response in each row's cell.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            The columns that `fit` saw. After an `Experiment`, its factors and then its
            covariates.

        Returns
        -------
        ndarray of shape (n_rows,)
            On the response's own scale; NaN where a covariate is missing, or at a new value of a
            measurement that was read as a factor.
        """
        check_is_fitted(self, "effects_")
        check_features(self, X := predictors(X), reset=False)
        columns = read_columns(X)
        factors = [columns[j]._replace(is_literal=self._is_literal) for j in self._factor_columns]
        is_excused = self._memorises and self.handle_unknown == "warn"  # fit has warned of NaN
        policy = "ignore" if is_excused else self.handle_unknown
        codes = recode(factors, list(self.levels_.values()), policy)
        check_known(self._unknown, codes, self.levels_, self.handle_unknown)
        if self.handle_unknown != "ignore":
            check_linked(self._links, codes, self.levels_)
        linear = self.grand_mean_ + self._unit * self._fit_at(codes)
        if is_excused:
            linear[(codes < 0).any(axis=0)] = np.nan
        for (j, mean, _), slope in zip(self._covariates, self.slopes_.values(), strict=True):
            values = to_numbers(columns[j].values, f"Covariate {columns[j].name!r}")
            linear += slope * (values.astype(float) - mean)
        return FAMILIES[self._family].mean(linear)

    def _fit_at(self, codes: Array) -> Array:
        """Add up the effects and the interaction at unit size, where products cannot overflow."""
        effects = {self._axes(term): values / self._unit for term, values in self.effects_.items()}
        tuckers = [
            TuckerTerm(self._axes(term), core / self._unit, loadings)
            for term, (core, loadings) in self.multiplicative_terms_.items()
        ]
        total = sum_with_products(
            self._interaction, effects, self._coefficients, self._products, codes
        )
        return total + interaction_at(tuckers, list(effects), codes)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions, over the rows that have a response.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            One row per observation, and one column per factor or covariate.
        y : array-like of shape (n_rows,)
            The true response.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.

        Returns
        -------
        float
            One for a perfect prediction.
        """
        X, y, sample_weight = in_one_order(X, y, sample_weight)
        predicted, response = self.predict(X), read_response(y)
        check_lengths(len(predicted), len(response))
        rows = ~np.isnan(response) & ~np.isnan(predicted)
        weights = None if sample_weight is None else np.asarray(sample_weight)[rows]
        if self._memorises and np.isnan(predicted).any():
            return np.nan
        scale = magnitude(response)
        return float(
            r2_score(response[rows] / scale, predicted[rows] / scale, sample_weight=weights)
        )

    def _ranks(self, data: Observations, model: AdditiveModel, runner: Runner) -> dict[Axes, Shape]:
        design, count = model.design, self.n_components
        if self.multiplicative_terms is None:
            if isinstance(count, str) and count == "auto":
                count = count_components(data, model, _AUTO_ALPHA, runner) if model.df else 0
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

    def __dir__(self) -> list[str]:
        # scikit-learn's own tries each attribute, and an empty `coef_` would warn.
        names = object.__dir__(self)
        return [n for n in names if n != "coef_" or getattr(self, "_products", None)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        tags.target_tags.positive_only = self.family != "normal"
        return tags
