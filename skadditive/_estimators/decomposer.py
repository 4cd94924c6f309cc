"""The Tucker decomposition as a transformer."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skadditive._arguments import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    entropy,
    is_integer,
)
from skadditive._arrays.centring import explained_share, length
from skadditive._estimators import base
from skadditive._findings import Finding, warn, warn_unconverged
from skadditive._input.checks import check_codes
from skadditive._input.columns import read_numbers
from skadditive._input.samples import check_not_long_format, in_batches, read_samples, shape_of
from skadditive._tucker.decomposition import Decomposer, Decomposition, is_share, standard_cells
from skadditive._tucker.sketch import Sketch
from skadditive._tucker.tensors import (
    rotate_modes,
    score_sizes,
)
from skadditive._typing import Array, Seed


class Tucker3Decomposer(TransformerMixin, base.SavedStateMixin, BaseEstimator):
    """Principal components for samples that are tables.

    The table is approximated by a small core times one orthonormal matrix per mode. Axis 0 is
    the sample axis, and `transform` gives the samples' scores. With `inverse_transform` it
    denoises tables and fills their gaps, and needs far fewer samples for that than PCA does.
    On 2-D input this is a truncated SVD, or PCA with `center`.

    Parameters
    ----------
    n_components : int, tuple of int, float or "auto", default=2
        The rank of each mode. A single number is capped for each mode. ``"auto"`` keeps the
        components that stand out of the noise, and at least one. The noise may differ in size
        from level to level, but must be independent. With missing cells it also stops
        the sweeps, before `tol` is met, once they gain far less than noise would. A float between
        0 and 1 asks for the smallest ranks that keep this share of the variance between samples.
    non_negative : bool, default=False
        Whether the scores, the loadings and the core must all be at least zero, as spectra and
        amounts are. The loadings then have length one, but are not orthogonal. The sweeps stop
        once they gain far less than noise would. It cannot be used with `center` or `rotation`.
    center : bool, default=False
        Whether to fit a mean table together with the components. With missing cells this is
        more accurate than centring first. The mean table is not denoised, so with few samples
        it costs accuracy.
    scale : int, optional
        An axis of the table, other than 0, whose levels are each divided by their root mean
        square: about the mean table with `center`, and otherwise about zero. For variables in
        different units.
    rotation : {"varimax"}, optional
        Rotates the loadings of every mode but the samples' towards few large entries each, and
        the core back. The fit, `components_` and the scores stay as they are.
    table_shape : tuple of int, optional
        The shape of one sample, if X holds flattened tables.
    n_init : int or "auto", default="auto"
        The number of starts: the truncated SVD, then random picks of singular vectors, of which
        the most promising is run to the end. ``"auto"`` is 12 for a table of three or more
        modes and up to 20,000 cells, and otherwise 1. The non-negative fit has 3 more of its own.
    max_iter : int, default=500
        The most sweeps per start.
    tol : float, default=1e-8
        Stop when a sweep changes the residual sum of squares by less than this share.
    random_state : int, RandomState or Generator, optional
        Seeds the starts, and the cells that ``"auto"`` holds out of a table with gaps. By
        default they are the same on every call.

    Attributes
    ----------
    core_ : ndarray
        Of shape `n_components_`. With modes in the order of the input, and all-orthogonal
        unless rotated. Like the loadings, it describes the centred and scaled table.
    loadings_ : list of ndarray
        One orthonormal matrix per mode. Each column's largest entry is positive, except in mode
        0, whose signs follow `components_`. After `partial_fit`, mode 0 has no rows.
    components_ : ndarray of shape (n_scores, n_cells)
        Rows of length one over a sample's flattened cells, largest entry positive. They are
        orthogonal unless `non_negative`.
    explained_variance_ratio_ : ndarray of shape (n_scores,)
        Each component's share of the variance between samples, after any scaling. As in
        ``TruncatedSVD``, the mean counts for nothing, so without `center` they need not be sorted.
    mean_ : ndarray of shape `table_shape_`, or None
        The mean table, in the units of X. Only with `center`.
    scale_ : ndarray or None
        The size of each level of the axis `scale`, shaped so that it divides a sample.
    n_components_ : tuple of int
        The ranks. The first is the number of scores.
    n_iter_ : int
        The number of sweeps of the best start.
    table_shape_ : tuple of int
        The shape of one sample.
    n_features_in_ : int
        The length of the second axis of X.
    feature_names_in_ : ndarray of str
        Only if X has names that are all strings.

    See Also
    --------
    AdditiveResidualizer : Removes the additive effects first.
    bootstrap_loadings : Shows which components would replicate.
    select_tucker_ranks : Compares the fits of many ranks.
    sklearn.decomposition.PCA : The same idea for flat samples.

    Notes
    -----
    The model is ``X[i, j, k] = sum(core[p, q, r] * A[i, p] * B[j, q] * C[k, r])`` [1]_, fitted
    by alternating least squares. In missing cells, each component is drawn towards zero by the
    share of it that noise could explain. So a weak one cannot run off to huge values there, and
    a strong one is all but untouched.

    A sample's scores are its projection on `components_`. Its missing cells first get their
    expected values under probabilistic PCA, given its observed cells and the mean and covariance
    of the training scores, less the part of those that is noise. So the less a sample shows,
    the nearer its scores are to the mean. With `non_negative`, the scores are then fitted by
    non-negative least squares.

    In batches, all that is kept of the samples is their mean and the leading rows of their SVD:
    twice as many as there are scores, and ten more. The fit is that of those rows.

    References
    ----------
    .. [1] Tucker, L. R. (1966). "Some mathematical notes on three-mode factor analysis".
       Psychometrika 31(3), 279-311.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skadditive import AdditiveResidualizer, Tucker3Decomposer, datasets
    >>> table = datasets.load_see_interaction().table
    >>> model = make_pipeline(AdditiveResidualizer(), Tucker3Decomposer())
    >>> model.fit_transform(table).shape
    (6, 2)
    >>> round(model.score(table), 4)
    0.9858
    """

    def __init__(
        self,
        n_components: int | tuple[int, ...] | float | str = 2,
        *,
        non_negative: bool = False,
        center: bool = False,
        scale: int | None = None,
        rotation: str | None = None,
        table_shape: tuple[int, ...] | None = None,
        n_init: int | str = "auto",
        max_iter: int = 500,
        tol: float = 1e-8,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.non_negative = non_negative
        self.center = center
        self.scale = scale
        self.rotation = rotation
        self.table_shape = table_shape
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @base.all_or_nothing
    def fit(self, X: Any, y: Any = None) -> "Tucker3Decomposer":
        """Fit the decomposition.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            One table per sample, or flat rows with `table_shape`. NaN or a mask marks a missing
            cell. A memory-mapped or Dask array of over 4 million cells is read in batches, twice.
            Ranks that are left to the data then come from a random batch of the samples.
        y : None
            Ignored. For long format, fit to ``to_table(X, y)``.

        Returns
        -------
        Tucker3Decomposer
            The fitted estimator.
        """
        batches = in_batches(X)
        if not batches[1:]:
            values = self._read(X, y, reset=True)
            return self._keep(self._decomposer().of_array(values))
        # At random, since kinds of sample may take turns.
        rows = np.random.default_rng(0).choice(len(X), len(batches[0]), replace=False)
        values = self._read(X[np.sort(rows)], y, reset=True)

        def read_batches() -> Iterator[Array]:
            return (self._read(batch, None, reset=False) for batch in batches)

        return self._keep(self._decomposer().of_batches(read_batches, values, len(X)))

    def _learns_in_batches(self) -> bool:
        is_searched = isinstance(self.n_components, str) or is_share(self.n_components)
        if self.non_negative is True or is_searched:
            raise AttributeError(
                "partial_fit needs whole numbers as n_components, and non_negative=False. For the "
                "other settings, pass a memory-mapped or a Dask array to fit."
            )
        return True

    @available_if(_learns_in_batches)
    def partial_fit(self, X: Any, y: Any = None) -> "Tucker3Decomposer":
        """Learn from one more batch of samples, in memory that does not grow with their number.

        It needs whole numbers as `n_components`, and is not offered with `non_negative`.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            One table per sample, or flat rows with `table_shape`. NaN or a mask marks a missing
            cell.
        y : None
            Ignored.

        Returns
        -------
        Tucker3Decomposer
            The estimator, fitted to all the samples so far.
        """
        is_fitted = hasattr(self, "components_")
        values, decomposer = self._read(X, y, reset=not is_fitted), self._decomposer()
        sketch = self._sketch if is_fitted else Sketch.empty(self.table_shape_)
        if sketch is None:  # after `fit`, the fitted tables and their noise stand for the samples
            tables = self._tables(self.loadings_[0] * score_sizes(self.core_))
            sketch = Sketch.empty(self.table_shape_)
            sketch = sketch.add(
                tables, self.n_components_, decomposer.center, decomposer.scale_axis
            )
            sketch = sketch.with_noise(
                self._prior.noise * (1 if self.scale_ is None else self.scale_)
            )
        return self._keep(decomposer.with_batch(sketch, values))

    def _read(self, X: Any, y: Any, *, reset: bool) -> Array:
        values = np.ascontiguousarray(read_samples(self, X, reset=reset).values)
        if reset:
            if np.isnan(values.flat[0]) and np.isnan(values).all():
                raise ValueError("Every cell of the table is missing: the input is all NaN.")
            self._sample_shape = shape_of(X)[1:]
        check_not_long_format(X, values, y, self)
        check_codes(values, "X")
        return values

    def _decomposer(self) -> Decomposer:
        """Check the settings."""
        if isinstance(self.n_components, str):
            check_choice("n_components, as text,", self.n_components, ["auto"])
        if is_share(self.n_components) and not 0 < self.n_components < 1:
            raise ValueError(
                "n_components must be a positive integer, a tuple of them, 'auto', or a share "
                f"between 0 and 1; got {self.n_components!r}."
            )
        if self.rotation is not None:
            check_choice("rotation", self.rotation, ["varimax"])
        center = check_flag("center", self.center)
        if check_flag("non_negative", self.non_negative) and (center or self.rotation):
            raise ValueError(
                "non_negative=True cannot be used with center or rotation, which make negative "
                "values. Leave those out."
            )
        ndim = len(self.table_shape_) + 1
        if self.scale is not None and not (is_integer(self.scale) and 0 < abs(self.scale) < ndim):
            raise ValueError(
                f"scale must be None, or the axis whose levels are to be brought to one size: an "
                f"integer from 1 to {ndim - 1}, as axis 0 holds the samples; got {self.scale!r}."
            )
        return Decomposer(
            self.n_components,
            bool(self.non_negative),
            center,
            None if self.scale is None else int(self.scale) % ndim,
            None if self.n_init == "auto" else check_count("n_init", self.n_init),
            check_count("max_iter", self.max_iter),
            check_number("tol", self.tol, allow_zero=True),
            np.random.default_rng(entropy(self.random_state or 0)),
        )

    def _keep(self, found: Decomposition) -> "Tucker3Decomposer":
        fit = found.fit
        if not fit.converged:
            warn_unconverged(
                f"After {fit.n_iter} sweeps, the Tucker fit",
                "Raise max_iter or tol, or lower n_components.",
            )
        self.core_, self.loadings_ = fit.core, fit.loadings
        if self.rotation is not None:
            self.core_, self.loadings_ = rotate_modes(fit.core, fit.loadings)
        self.n_components_, self.n_iter_ = fit.core.shape, fit.n_iter
        self.components_ = found.components
        self.explained_variance_ratio_ = found.shares.astype(found.components.dtype)
        self.mean_, self.scale_ = found.mean, found.scale
        self._prior, self._unseen, self._sketch = found.prior, found.unseen, found.sketch
        return self

    def transform(self, X: Any) -> Array:
        """Return each sample's scores, fitted to its observed cells.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            One table per sample, or flat rows with `table_shape`. NaN or a mask marks a missing
            cell.

        Returns
        -------
        ndarray of shape (n_samples, n_scores)
            NaN for a sample without any observed cell.
        """
        return np.vstack([*map(self._scores, in_batches(X))])

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild tables from scores, in the layout and the units that `fit` was given.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_scores)
            The scores.

        Returns
        -------
        ndarray of shape (n_samples, ...)
            The fitted tables, with their gaps filled. A level that had no data in `fit` comes back
            as NaN, with a warning.
        """
        check_is_fitted(self, "components_")
        scores = read_numbers(X)
        if scores.shape[1:] != (len(self.components_),):
            raise ValueError(
                f"Expected scores of shape (n_samples, {len(self.components_)}); got "
                f"{scores.shape}."
            )
        if self._unseen is not None:
            warn(Finding("cells unseen", count=self._unseen.sum()))
        return self._tables(scores).reshape(len(scores), *self._sample_shape)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the share of the sum of squares of X that the components explain.

        Any `mean_` and `scale_` are taken out first. The share grows with the ranks, on new
        samples too, since each sample's scores are fitted to it. So it cannot choose ranks: a
        search by it picks the largest. Use ``n_components="auto"``, or a later step's score.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            One table per sample, or flat rows with `table_shape`. NaN or a mask marks a missing
            cell.
        y : None
            Ignored.

        Returns
        -------
        float
            One for a perfect fit.
        """
        parts = map(self._cells_and_residuals, in_batches(X))
        lengths = [[length(values[~np.isnan(values)]) for values in part] for part in parts]
        return explained_share(*np.transpose(lengths))

    def score_samples(self, X: Any) -> Array:
        """Return the negative of each sample's mean squared residual, so that odd ones score low.

        The mean is over the sample's observed cells, after any division by `scale_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            One table per sample, or flat rows with `table_shape`. NaN or a mask marks a missing
            cell.

        Returns
        -------
        ndarray of shape (n_samples,)
            At most zero. NaN for a sample without any observed cell.
        """
        scores = []
        for _, residuals in map(self._cells_and_residuals, in_batches(X)):
            counts = (~np.isnan(residuals)).sum(axis=1)
            squares = np.nansum(np.square(residuals, dtype=float), axis=1)
            scores.append(-squares / np.where(counts, counts, np.nan))
        return np.concatenate(scores)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns, or of each cell of a sample. They are only
            checked against what `fit` saw.

        Returns
        -------
        ndarray of str
            The name of the class in lower case, followed by the number of each score.
        """
        check_is_fitted(self)
        base.input_names(self, input_features)
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{i}" for i in range(len(self.components_))], dtype=object)

    def _scores(self, X: Any) -> Array:
        cells = self._cells(X)
        return self._prior.scores(cells, self.components_)

    def _tables(self, scores: Array) -> Array:
        cells = scores @ self.components_.astype(scores.dtype, copy=False)
        tables = cells.reshape(len(scores), *self.table_shape_)
        if self.scale_ is not None:
            tables *= self.scale_
        if self.mean_ is not None:
            tables += self.mean_
        if self._unseen is not None:
            tables[:, self._unseen] = np.nan
        return tables

    def _cells_and_residuals(self, X: Any) -> tuple[Array, Array]:
        cells = self._cells(X)
        if self._unseen is not None:
            cells = np.where(self._unseen.ravel(), np.nan, cells)
        return cells, cells - self._prior.scores(cells, self.components_) @ self.components_

    def _cells(self, X: Any) -> Array:
        check_is_fitted(self, "components_")
        return standard_cells(read_samples(self, X, reset=False).values, self.mean_, self.scale_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
