"""The transformer that removes additive effects."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skadditive._arguments import check_choice, check_flag, check_switch, is_auto
from skadditive._arrays.centring import explained_share
from skadditive._confounds import columns, tables
from skadditive._confounds.checks import check_known
from skadditive._confounds.columns import Records, Roles
from skadditive._confounds.long_format import fit_records
from skadditive._confounds.removal import remove_confounds
from skadditive._estimators import base
from skadditive._estimators import residualizer_state as state
from skadditive._input.alignment import align, in_one_order, labelled_axes
from skadditive._input.checks import check_codes, check_not_scores
from skadditive._input.columns import (
    read_numbers,
    restore_columns,
    select_numbers,
    wrapped,
)
from skadditive._input.labels import UNKNOWN_POLICIES
from skadditive._input.samples import (
    check_features,
    check_not_long_format,
    read_samples,
    sample_weights,
    shape_of,
)
from skadditive._input.tables import Table
from skadditive._linear.additive.robust import BISQUARE, HUBER
from skadditive._typing import Array, Order, Shape, Terms


class AdditiveResidualizer(base.SavedStateMixin, base.TableTransformerMixin, BaseEstimator):
    """Remove the additive effects of factors and covariates, and keep what is left.

    With `factors` or `covariates`, X holds records. Every other column is fitted on them
    by least squares, at any imbalance, and comes back without their effects: their curves and
    their spreads too, where the data show any.

    Otherwise X is a table whose axis 0 is the sample axis. `fit` learns the effects that do
    not involve that axis. `transform` removes those, and each sample's own effects from
    that sample alone. So `fit_transform` gives the ANOVA residuals.

    Missing values are left out of the fit, and come back as NaN. A column that the confounds
    determine comes back as exact zeros. A row's result depends on no other row being
    transformed, unless its level is new, or it has exact copies and a column goes by ranks.

    Parameters
    ----------
    order : int or "auto", default="auto"
        The highest interaction order to remove. ``"auto"`` is 1 for records. For a table
        it is one less than the number of axes, if the cells present estimate nearly all of that
        model with two degrees of freedom to spare, and otherwise 1.
    terms : list of tuples, optional
        The terms to remove instead, by factor name or position, with the lower terms that
        they imply. ``[(1, 2)]`` removes only the mean table from samples that are matrices. A
        term of factors and one covariate, such as ``("site", "age")``, gives each level its own
        slope, about the one curve that `smooth` may add. `shrink` leaves them as they are. A new
        level gets its own.
    factors : column selector, optional
        The columns of X that hold labels, such as the site. A selector is a name, a
        position, a list of those, a slice, a boolean mask, or a callable that takes X and
        returns one of these. An integer that could be a label or another position is refused.
    covariates : column selector, optional
        The numeric columns of X, such as age, that are removed by a slope or a curve each.
    preserve : column selector, optional
        Columns whose effects are fitted alongside and not removed. They stay in the output,
        unchanged. Text, categories, and whole numbers with at most 20 distinct values (and
        two rows per value) get an effect per class; so do other whole numbers, if rows
        that share one are clearly alike. The rest get a slope. To declare a slope, name the column
        in `covariates` too; to declare classes, in `factors`.
    preserve_target : bool, default=False
        Whether to preserve the effect of y too, as far as it stands clearly above its own
        noise. The rows must be independent: those that look like the repeats of subjects are
        refused. Only `fit` uses y.
    robust : bool or "bisquare", default=False
        Whether to use Huber's fit, which a few outliers barely move. ``"bisquare"`` gives gross
        values no weight at all, as a plate with many hits needs. They stay in the output.
    table_shape : tuple of int, optional
        The shape of one sample, if X holds flattened tables.
    handle_unknown : {"auto", "warn", "ignore", "error", "estimate"}, default="auto"
        What to do about an effect that `fit` did not learn: that of a new level, of a cell
        without a row, or of a level at which a column was all NaN. In long format, ``"auto"``
        estimates it from the rows being transformed and shrinks it by their noise, and returns
        NaN for a row that lacks a label or a covariate. ``"estimate"`` shrinks only with `shrink`.
        ``"warn"`` and ``"ignore"`` leave the effect in the data, as ``"auto"`` does in a table.
        A row whose known levels no data link to each other is refused, unless this is ``"ignore"``.
    shrink : bool, default=False
        Whether to draw each level's effect towards zero by the share of it that is noise
        (empirical Bayes). It suits many small batches. A level with one row is always shrunk.
    equal_var : bool or "auto", default="auto"
        Whether the levels share one variance; ``"auto"`` unless the data refute it. If not, each
        level's spread is also brought to the pooled one, as ComBat does, and the fit weights each
        level by its precision. A level at which a column is constant loses only that constant. A
        `preserve` column's effect keeps its size; the target's is scaled with each level, since
        `transform` has no y.
    keep_mean : bool, default=False
        Whether to leave the grand mean in, so that the output is in the original units.
    smooth : column selector, bool, None or "auto", default="auto"
        The covariates, or preserved columns, whose effect is a natural cubic spline with up to
        six degrees of freedom: those along which the columns bend, all, or none. Beyond the range
        of `fit` it goes on straight.
    by_ranks : column selector, bool or "auto", default="auto"
        The columns whose confounds are removed from their normal scores, which then get the
        training value of the same rank. ``"auto"`` takes those in which one value is common, or
        whose noise is sharply skewed: a shifted heap or edge would show each level to a tree.

    Attributes
    ----------
    grand_mean_ : float, or ndarray of shape (n_columns,) for long format
        The constant that is removed.
    effects_ : dict
        From each learnt term to its effects, which sum to zero along each factor. For
        long format, a last axis runs over the residualised columns.
    slopes_ : dict
        From each covariate to its slopes, of shape (n_columns,): for a spline, from end to end.
        From each term with a covariate to its levels' slopes, of shape (..., n_columns).
    covariate_means_ : dict
        From each covariate to its mean in `fit`, at which nothing is removed.
    scale_ : float, ndarray of shape (n_columns,) for long format, or None
        With `robust`, the standard deviation of the noise at the mean weight.
    spreads_ : dict
        Unless `equal_var_`, from each factor to its levels' standard deviations over
        the pooled one, of shape (n_levels, n_columns).
    smooth_ : tuple
        The columns that got a spline.
    equal_var_ : bool
        Whether the levels were taken to share one variance.
    by_ranks_ : ndarray of bool of shape (n_columns,), or None for a table
        The residualised columns that go by ranks. Their effects, slopes and spreads are those of
        their normal scores.
    preserve_types_ : dict
        From each preserved column to ``"slope"`` or ``"classes"``.
    target_type_ : str, tuple of str or None
        With `preserve_target`, the same for y, or for each of its columns.
    target_share_ : float or None
        With `preserve_target`, the share of the fitted effect of y that is kept: mostly 0 if
        it is noise, and near 1 if it is clear.
    terms_ : tuple of tuples
        Every term that is removed.
    factors_ : tuple
        The names, or positions, of the factors.
    levels_ : dict
        In long format, from each factor to its levels.
    table_shape_ : tuple of int
        For a table, the shape of one sample.
    n_features_in_ : int
        The length of axis 1 of X.
    feature_names_in_ : ndarray of str
        The names of the columns, if X has names that are all strings.

    See Also
    --------
    conditional_permutation_test : Tests a model's score beyond the confounds.
    make_conditional_scorer : A score that the confounds cannot earn.
    Tucker3Decomposer : Scores for samples that are tables.
    InteractionRegressor : Predicts a response from the effects and their interaction.

    Notes
    -----
    Each column x of long-format data is fitted, with covariates c and preserved columns p, as ::

        x = mean + effects[levels] + slopes @ (c - mean(c)) + g @ (p - mean(p)) + error

    and the first three parts are subtracted, as in [1]_. Where batches lie within sites, what
    a site's batches share is the site's effect, so a new batch from a known site loses it.

    A frame is refused if a factor is an identifier or a measurement, if the confounds determine a
    preserved column, or if they leave no residual degrees of freedom. An array only gets a
    warning, since scikit-learn's checks pass such arrays.

    The robust fit [2]_ minimises the sum of ``rho(sqrt(weight) * error / scale)``, where
    rho is a square up to 1.345 and linear beyond. The scale is the median absolute
    residual, without the smallest one per parameter, over 0.6745. It resists outliers
    in the residualised columns, not in the covariates. The bisquare is flat beyond 4.685, and
    starts from a median polish.

    With many columns, the noise in the target's fitted effect b would let a model read the
    confounds back. So only about ``1 - bound / b'Mb`` of it is kept, where M is the ridge inverse
    of the residuals' covariance, and noise alone stays under the bound 95% of the time. A column
    whose own effect passes Bonferroni's test at 0.01 keeps it whole.

    Only the levels' means and spreads are made alike. A nonlinear model may still tell them apart
    by the shapes of their distributions, or by how the columns go together.

    References
    ----------
    .. [1] Snoek, L., Miletić, S. and Scholte, H. S. (2019). How to control for confounds in
       decoding analyses of neuroimaging data. NeuroImage, 184, 741-760.
    .. [2] Huber, P. J. (1973). Robust regression: asymptotics, conjectures and Monte Carlo.
       The Annals of Statistics, 1(5), 799-821.

    Examples
    --------
    >>> from skadditive import AdditiveResidualizer
    >>> AdditiveResidualizer().fit_transform([[1.0, 2.0], [3.0, 8.0]])
    array([[ 1., -1.],
           [-1.,  1.]])

    Site "b" reads 10 higher, and has more patients, who read 2 higher:

    >>> X = [["a", 0.0], ["a", 0.0], ["a", 2.0], ["b", 10.0], ["b", 12.0], ["b", 12.0]]
    >>> is_patient = [0, 0, 1, 0, 1, 1]
    >>> remove = AdditiveResidualizer(factors=[0], preserve_target=True)
    >>> remove.fit_transform(X, is_patient).ravel().round(6)
    array([-1., -1.,  1., -1.,  1.,  1.])
    """

    _sample_shape: Shape
    grand_mean_: Any
    factors_: tuple[Any, ...]
    table_shape_: Shape
    # Where a file was fitted on labels as they were written, new rows are read so too.
    _is_literal = False
    _fitted_defaults: ClassVar[dict[str, Any]] = state.DEFAULTS

    def __init__(
        self,
        order: Order = "auto",
        *,
        terms: Terms = None,
        factors: Any = None,
        covariates: Any = None,
        preserve: Any = None,
        preserve_target: bool = False,
        robust: bool | str = False,
        table_shape: tuple[int, ...] | None = None,
        handle_unknown: str = "auto",
        shrink: bool = False,
        equal_var: bool | str = "auto",
        keep_mean: bool = False,
        smooth: Any = "auto",
        by_ranks: Any = "auto",
    ) -> None:
        self.order = order
        self.terms = terms
        self.factors = factors
        self.covariates = covariates
        self.preserve = preserve
        self.preserve_target = preserve_target
        self.robust = robust
        self.table_shape = table_shape
        self.handle_unknown = handle_unknown
        self.shrink = shrink
        self.equal_var = equal_var
        self.keep_mean = keep_mean
        self.smooth = smooth
        self.by_ranks = by_ranks

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> "AdditiveResidualizer":
        """Learn the effects.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features, ...)
            Long-format data, or a table with the samples along axis 0.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            The target. It is ignored unless `preserve_target` is set.
        sample_weight : array-like of shape (n_samples,), optional
            The precision of each row or sample. Zero leaves it out of the fit.

        Returns
        -------
        AdditiveResidualizer
            The fitted estimator. If the fit fails, it stays as it was.
        """
        self._fit(X, y, sample_weight)
        return self

    def transform(self, X: Any) -> Array:
        """Remove the effects.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features, ...)
            Data with the columns, or the axes, that `fit` saw.

        Returns
        -------
        ndarray
            The residuals. A table keeps its shape. Long-format data lose their factors and
            covariates, and are of type object if a preserved column is not numeric.
        """
        check_is_fitted(self, "effects_")
        if self._has_records:
            return self._transform_records(self._read_records(X))
        residuals = self._table_residuals(X)[1]
        if self.keep_mean:
            residuals += self.grand_mean_
        return residuals.reshape(shape_of(X))

    def fit_transform(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Array:
        """Learn the effects, and remove them from the same data.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features, ...)
            Long-format data, or a table with the samples along axis 0.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            The target. It is ignored unless `preserve_target` is set.
        sample_weight : array-like of shape (n_samples,), optional
            The precision of each row or sample. Zero leaves it out of the fit.

        Returns
        -------
        ndarray
            The residuals. A table keeps its shape. Long-format data lose their factors and
            covariates, and are of type object if a preserved column is not numeric.
        """
        if type(self) is not AdditiveResidualizer:  # its own fit and transform must be called
            weights = {} if sample_weight is None else {"sample_weight": sample_weight}
            return self.fit(X, y, **weights).transform(X)
        records = self._fit(X, y, sample_weight)
        return self.transform(X) if records is None else self._transform_records(records)

    def inverse_transform(self, X: Any, *, original: Any = None) -> Array:
        """Add the removed effects back.

        A column that went by ranks comes back as its `original` values, plus whatever was added to
        its residuals, in the column's own units.

        Parameters
        ----------
        X : array-like or data frame
            Residuals, or an approximation of them, in the layout that `transform` returns. Their
            rows meet those of `original` by position.
        original : array-like or data frame, optional
            The data that were transformed. The residuals hold neither a record's factors
            nor a sample's own effects, so only a table whose `terms` leave out axis 0 can
            be restored without it. Cells that are missing in it come back as NaN, and
            preserved columns are taken from it.

        Returns
        -------
        ndarray
            The data in the layout that `fit` saw, of type object if a column holds text.
        """
        check_is_fitted(self, "effects_")
        return (self._restore_records if self._has_records else self._restore_table)(X, original)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the share of the variance that is removed.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features, ...)
            Data with the columns, or the axes, that `fit` saw.
        y : None
            Ignored.

        Returns
        -------
        float
            The R² of the removed effects; in long format, its mean over the columns that
            vary. It is NaN if none does.
        """
        check_is_fitted(self, "effects_")
        if self._has_records:
            records = self._read_records(X)
            varies = np.fmin.reduce(records.values, axis=1) < np.fmax.reduce(records.values, axis=1)
            values = records.values[varies]
            residuals = self._remove(records, keep_mean=False)[0][varies]
        else:
            values, residuals = (a.reshape(1, -1) for a in self._table_residuals(X))
        shares = [
            explained_share(column - np.nanmean(column), rest)
            for column, rest in zip(values.astype(np.float64), residuals, strict=True)
        ]
        return float(np.mean(shares)) if shares else np.nan

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the output columns, or the cells if a sample has several axes.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns, or of each cell of a sample. By default, those
            seen in `fit`, or ``x0``, ``x1`` and so on.

        Returns
        -------
        ndarray of str
            One name per output column or cell.
        """
        names = base.input_names(self, input_features)
        if self._has_records:
            return names[self._roles().returned(len(names))]
        return base.cell_names(names, self._sample_shape)

    @base.all_or_nothing
    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Records | None:
        """Set the fitted attributes. Long format is returned as it was read."""
        sample_weight = in_one_order(X, sample_weight)[1]
        y = in_one_order(X, y)[1] if self.preserve_target else y
        check_choice("handle_unknown", self.handle_unknown, ("auto", *UNKNOWN_POLICIES, "estimate"))
        for name in "preserve_target", "shrink", "keep_mean":
            check_flag(name, getattr(self, name))
        if not isinstance(self.robust, bool | np.bool_) and self.robust != BISQUARE:
            raise ValueError(f"robust must be True or False, or 'bisquare'; got {self.robust!r}.")
        loss = BISQUARE if self.robust == BISQUARE else HUBER if self.robust else None
        if self.factors is not None or self.covariates is not None:
            return self._fit_records(wrapped(X), y, sample_weight, loss)
        self._fit_tables(X, y, sample_weight, loss)
        return None

    def _fit_tables(self, X: Any, y: Any, sample_weight: Any, loss: str | None) -> None:
        needs_long_format = (
            self.preserve is not None,
            self.preserve_target,
            *(not (v is None or v is False or is_auto(v)) for v in (self.smooth, self.by_ranks)),
            self.shrink,
            check_switch("equal_var", self.equal_var) is False,
            self.handle_unknown == "estimate",
        )
        if any(needs_long_format):
            raise ValueError(
                "preserve, preserve_target, smooth, by_ranks, shrink, equal_var=False and "
                "handle_unknown='estimate' need long format: name the columns to remove in factors "
                "or covariates. For samples that are tables, flatten each into a row, and put its "
                "site beside it."
            )
        table = read_samples(self, X, reset=True)
        if hasattr(sample_weight, "coords") and (axes := labelled_axes(X)):
            sample_weight = align(np.asarray(sample_weight), labelled_axes(sample_weight), axes[:1])
        weights = sample_weights(sample_weight, len(table.values))
        check_not_long_format(X, table.values, y, self)
        check_codes(table.values, "X", np.inf if loss else 0)
        fit = tables.fit_tables(table, self.order, self.terms, weights, loss)
        if (0,) in fit.terms and not isinstance(X, Table):
            check_not_scores(table.values)
        self.__dict__.update(
            state.state_of_tables(fit, table.factors), _sample_shape=shape_of(X)[1:]
        )

    def _fit_records(self, X: Any, y: Any, sample_weight: Any, loss: str | None) -> Records:
        if self.table_shape is not None:
            raise ValueError(
                "Give either factors and covariates (long format) or table_shape (tables), not "
                "both. To remove a site from flattened tables, give table_shape to the next step."
            )
        check_features(self, X, reset=True)
        roles, options = columns.read_arguments(self, X, loss)
        records = columns.split_records(X, roles)
        n_rows = records.values.shape[1]
        target = columns.read_target(y, n_rows) if self.preserve_target else []
        weights = sample_weights(sample_weight, n_rows)
        fit, self.target_share_, kinds = fit_records(records, target, weights, options)
        self.__dict__.update(state.state_of_records(fit, [c.name for c in records.preserved]))
        self._factor_columns, self._covariate_columns, self._preserved_columns = roles
        if kinds:
            self.target_type_ = kinds[0] if len(kinds) == 1 else tuple(kinds)
        return records

    def _roles(self) -> Roles:
        return Roles(self._factor_columns, self._covariate_columns, self._preserved_columns)

    def _read_records(self, X: Any) -> Records:
        check_features(self, X := wrapped(X), reset=False)
        records = columns.split_records(X, self._roles())
        factors, preserved = (
            [column._replace(is_literal=self._is_literal) for column in part]
            for part in (records.factors, records.preserved)
        )
        return records._replace(factors=factors, preserved=preserved)

    def _remove(self, records: Records, *, keep_mean: bool) -> tuple[Array, Array | float]:
        fit = state.records_fit(vars(self))
        return remove_confounds(records, fit, self.handle_unknown, keep_mean=keep_mean)

    def _transform_records(self, records: Records) -> Array:
        residuals, _ = self._remove(records, keep_mean=self.keep_mean)
        places = list(self._roles().preserved_places())
        return columns.interleave(residuals.T, records.preserved, places)

    def _restore_records(self, X: Any, original: Any) -> Array:
        if original is None:
            raise _needs_original("the factors and covariates")
        records, roles = self._read_records(original), self._roles()
        rest, spreads = self._remove(records, keep_mean=self.keep_mean)
        places = list(roles.preserved_places())
        width = len(rest) + len(places)
        _check_residual_shape(shape_of(X), (rest.shape[1], width))
        names = (None, self.get_feature_names_out().tolist())
        order = align(np.arange(width), (labelled_axes(X) or [])[1:], [names])
        changes = select_numbers(X, np.delete(order, places)).T - rest
        beside = [*records.factors, *records.covariates, *records.preserved]
        values = (records.values + changes * spreads).T
        return columns.interleave(values, beside, [j for positions in roles for j in positions])

    def _table_residuals(self, X: Any) -> tuple[Array, Array]:
        """Return the values of a table, and their residuals."""
        table, fit = read_samples(self, X, reset=False), state.tables_fit(vars(self))
        if fit.unknown:
            levels = dict(zip(self.factors_, table.levels, strict=True))
            check_known(
                fit.unknown, tables.observed_cells(table.values), levels, self.handle_unknown
            )
        return table.values, tables.sample_residuals(table.values, fit)

    def _restore_table(self, X: Any, original: Any) -> Array:
        residuals, fit = read_numbers(X), state.tables_fit(vars(self))
        if self.keep_mean:
            residuals = residuals - residuals.dtype.type(self.grand_mean_)
        if original is not None:
            _check_residual_shape(residuals.shape, shape_of(original))
            values, rest = self._table_residuals(original)
            return residuals + (values - rest).reshape(residuals.shape)
        if (0,) in fit.terms:
            raise _needs_original("each sample's own effects")
        _check_residual_shape(residuals.shape, (len(residuals), *self._sample_shape))
        shared = tables.shared_table(fit.effects, self.table_shape_).reshape(self._sample_shape)
        return (residuals + shared).astype(residuals.dtype, copy=False)

    @property
    def _has_records(self) -> bool:
        # By what was fitted, since set_params may have changed the layout.
        return np.ndim(vars(self).get("grand_mean_", 0)) == 1

    def _finish_output(self, output: Any, X: Any) -> Any:
        return restore_columns(output, X, self._roles().preserved_places())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = self.factors is None and self.covariates is None
        tags.input_tags.categorical = self.factors is not None
        tags.target_tags.required = bool(self.preserve_target)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _needs_original(lost: str) -> ValueError:
    return ValueError(
        f"The residuals alone cannot be inverted, since {lost} are not among them. Pass the "
        "data that were transformed too: inverse_transform(residuals, original=X)."
    )


def _check_residual_shape(shape: Shape, expected: Shape) -> None:
    if tuple(shape) != tuple(expected):
        raise ValueError(
            f"Expected residuals of shape {expected}, as transform gives; got {shape}."
        )
