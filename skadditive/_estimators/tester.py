"""The test of additivity as a pipeline step."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skadditive._additivity.binding import name_of
from skadditive._additivity.hypothesis import (
    MethodLike,
    NonadditivityResult,
    untested,
)
from skadditive._additivity.procedure import check_settings
from skadditive._arguments import check_choice
from skadditive._estimators import base
from skadditive._experiments.nonadditivity import nonadditivity_test
from skadditive._findings import (
    Finding,
    ScoresError,
    SlipError,
    UntestableWarning,
    warn,
)
from skadditive._input.columns import as_frame, check_dimensions, has_names
from skadditive._input.experiment import Experiment
from skadditive._input.samples import (
    aligned,
    check_features,
    check_sample_shape,
    holds_features,
    record_axes,
    shape_of,
)
from skadditive._typing import Array, Order, Seed, Terms

_FEATURES = (
    "X looks like the features of a supervised model, and with y given, each of its values would "
    "be read as a level. This test needs a table: set layout='table' to test samples against "
    "columns, or table_shape for flattened tables. To ask whether features interact in predicting "
    "y, use feature_interaction_test."
)


class NonadditivityTest(base.TableTransformerMixin, base.SavedStateMixin, BaseEstimator):
    """Test a table for interaction, as a step of a pipeline.

    `fit` runs `nonadditivity_test`, and `transform` returns X unchanged. Put it first, where it
    sees the table itself. After `AdditiveResidualizer`, only the tests that need no main effects
    still work, such as the likelihood ratio. After a decomposition it sees scores, and gives NaN.

    Parameters
    ----------
    method : str or callable, default="auto"
        The name of a test, as `nonadditivity_test` lists them, or a function from residual
        tables ``(n, *shape)`` to ``n`` numbers, large when extreme; a missing cell holds zero.
        ``"auto"`` is the default test, which allows for outliers and unequal variances.
    null : {"auto", "analytic", "monte_carlo", "permutation"}, default="auto"
        Where the p-value comes from. ``"auto"`` takes the closed form where it is valid, and
        else Monte Carlo, with draws that are rounded if the data are coarse.
    within : str or int, optional
        With ``null="permutation"``, a factor within whose levels the residuals are shuffled, so
        that each level keeps its own spread.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised first,
        so interaction confined to one cell is ignored.
        ``"auto"`` is True for the default test, and False for one that is asked for by name.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own, which is estimated and divided out.
        ``"auto"`` is False for the default test, and True for one that is asked for by name.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"``
        averages them, and weighs the means by their counts.
    n_resamples : int, optional
        The number of null draws, where any are needed. By default they stop once the decision is
        clear, and a small table gets up to 9,999.
    layout : {"auto", "table", "records"}, default="auto"
        ``"auto"`` reads long format (``"records"``) if `y` is given and X is 2-D without
        `table_shape`, and otherwise a table. ``"table"`` ignores `y`, for supervised
        pipelines.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    statistic_ : float
        NaN if the table cannot be tested.
    pvalue_ : float
        NaN if the table cannot be tested.
    caveats_ : tuple of str
        For a test that was asked for by name, the outlier or noisy level that refutes its errors.
    null_distribution_ : ndarray or None
        None if the p-value needed no draws.
    result_ : NonadditivityResult
        The whole result.
    n_features_in_ : int
        The length of the second axis of X.
    feature_names_in_ : ndarray of str
        Only if X has names that are all strings.

    See Also
    --------
    nonadditivity_test : Tests a table, and lists the methods.
    nonadditivity_scores : Selects the columns that interact.

    Notes
    -----
    The default test takes the smallest p-value of a battery, and calibrates it by simulation, so
    set `random_state` for a p-value that repeats. Its free term is the likelihood ratio of [1]_.

    References
    ----------
    .. [1] Johnson, D. E. and Graybill, F. A. (1972). "An analysis of a two-way model with
       interaction and no replication". Journal of the American Statistical Association 67(340),
       862-868.

    Examples
    --------
    >>> from skadditive import NonadditivityTest, datasets
    >>> X, y = datasets.load_sorghum(return_X_y=True)
    >>> round(NonadditivityTest("tukey").fit(X, y).pvalue_, 6)
    0.000241
    """

    # Where a file's "auto" named another test than it does now, that test, until the next fit.
    _saved_method: str | None = None
    _fitted_defaults: ClassVar[dict[str, Any]] = {"_saved_method": None}

    def __init__(
        self,
        method: MethodLike = "auto",
        *,
        null: str = "auto",
        within: Hashable | None = None,
        order: Order = "auto",
        terms: Terms = None,
        robust: bool | str = "auto",
        equal_var: bool | str = "auto",
        family: str = "normal",
        method_params: Mapping[str, Any] | None = None,
        replicates: str = "auto",
        n_resamples: int | None = None,
        layout: str = "auto",
        table_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.null = null
        self.within = within
        self.order = order
        self.terms = terms
        self.robust = robust
        self.equal_var = equal_var
        self.family = family
        self.method_params = method_params
        self.replicates = replicates
        self.n_resamples = n_resamples
        self.layout = layout
        self.table_shape = table_shape
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @base.all_or_nothing
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "NonadditivityTest":
        """Test a table, or long-format rows with their response `y`.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table, long format with one column per factor, or an experiment.
        y : array-like of shape (n_rows,), optional
            The response of records. A table ignores it.
        sample_weight : array-like, optional
            Known precisions, such as the number of plots behind a mean; shaped like `y`, or
            like the table, or one per sample. A weight of zero leaves the value out.

        Returns
        -------
        NonadditivityTest
            The fitted estimator.
        """
        check_features(self, _columns(X), reset=True)
        record_axes(self, _columns(X))
        self.result_ = self._test(X, y, sample_weight)
        self.statistic_ = self.result_.statistic
        self.pvalue_ = self.result_.pvalue
        self.caveats_ = self.result_.caveats
        self.null_distribution_ = self.result_.null_distribution
        self._sample_shape = shape_of(X)[1:]
        return self

    def transform(self, X: Any) -> Any:
        """Return X unchanged.

        Parameters
        ----------
        X : array-like or data frame
            Data with the columns, or the shape of sample, that `fit` saw.

        Returns
        -------
        array-like or data frame
            The same data.
        """
        self._check(X := _columns(X))
        frame = as_frame(X)
        if frame is None:
            return (
                X if hasattr(X, "shape") else aligned(self, X, check_dimensions(X, allow_nd=True))
            )
        if isinstance(frame.columns[0], str) and not hasattr(self, "feature_names_in_"):
            return frame.to_numpy()  # fitted without names, so its output has none
        return frame.clone().to_native()  # set_output would rename the caller's own

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Test the data, and return X unchanged.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table, long format with one column per factor, or an experiment.
        y : array-like of shape (n_rows,), optional
            The response of records. A table ignores it.
        sample_weight : array-like, optional
            Known precisions, such as the number of plots behind a mean; shaped like `y`, or
            like the table, or one per sample. A weight of zero leaves the value out.

        Returns
        -------
        array-like or data frame
            The same data.
        """
        return self.fit(X, y, sample_weight).transform(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Run the same test on the given data.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table, long format with one column per factor, or an experiment.
        y : array-like of shape (n_rows,), optional
            The response of records. A table ignores it.
        sample_weight : array-like, optional
            Known precisions, such as the number of plots behind a mean; shaped like `y`, or
            like the table, or one per sample. A weight of zero leaves the value out.

        Returns
        -------
        float
            The evidence ``-log10(p)``, at most 308.
        """
        self._check(_columns(X))
        return float(-np.log10(np.maximum(self._test(X, y, sample_weight).pvalue, 1e-308)))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the input columns, or the cells if a sample has several axes.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns. They must match any that `fit` saw.

        Returns
        -------
        ndarray of str
            One name per column or cell.
        """
        return base.cell_names(base.input_names(self, input_features), self._sample_shape)

    def _check(self, X: Any) -> None:
        check_is_fitted(self, "result_")
        check_features(self, X, reset=False)
        check_sample_shape(self, shape_of(X)[1:], self._sample_shape)

    def _test(self, X: Any, y: Any, sample_weight: Any) -> NonadditivityResult:
        options = self.get_params(deep=False) | {"sample_weight": sample_weight}
        if self.method == "auto":
            options["method"] = self._saved_method or "auto"
        layout = options.pop("layout")
        check_choice("layout", layout, ("auto", "table", "records"))
        if isinstance(X, Experiment):
            return nonadditivity_test(X, y, **options)
        if layout == "records" and y is None:
            raise ValueError("layout='records' requires y to be passed, but the target y is None.")
        is_folded = len(shape_of(X)) > 2 or self.table_shape is not None
        if layout == "table" or (layout == "auto" and is_folded):
            y = None
        if y is not None and layout == "auto" and holds_features(X):
            return self._untested(_FEATURES)
        try:
            return nonadditivity_test(X, y, **options)
        except SlipError as error:
            if has_names(X) and not isinstance(error, ScoresError):
                raise
            return self._untested(str(error))  # an array may be the output of any step before

    def _untested(self, obstacle: str) -> NonadditivityResult:
        check_settings(self.method, self.null, self.n_resamples)
        warn(Finding("no p-value", obstacle=obstacle), UntestableWarning)
        return untested(name_of(self.method))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = self.layout != "records"
        tags.input_tags.categorical = self.layout != "table"
        tags.target_tags.required = self.layout == "records"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _columns(X: Any) -> Any:
    return X.data if isinstance(X, Experiment) else X
