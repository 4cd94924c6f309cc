"""The Tucker decomposition as a transformer."""

from dataclasses import replace
from typing import Any, ClassVar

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
from skadditive._arrays.least_squares import ratio
from skadditive._estimators import base
from skadditive._input.checks import check_codes
from skadditive._input.columns import read_numbers
from skadditive._input.samples import check_not_long_format, in_batches, read_samples, shape_of
from skadditive._tucker.non_negative import fit_non_negative, spare_ranks
from skadditive._tucker.scores import (
    non_negative_prior,
    sample_spread,
    score_prior,
    variance_shares,
)
from skadditive._tucker.search import ranks_for_share, search_ranks
from skadditive._tucker.sketch import Sketch
from skadditive._tucker.solver import TuckerFit, fit_tucker
from skadditive._tucker.tensors import (
    level_units,
    non_negative_components,
    resolve_ranks,
    rotate_modes,
    sample_components,
    unfold,
)
from skadditive._typing import Array, Seed, Shape
from skadditive._warnings import warn, warn_unconverged

_NON_NEGATIVE_STARTS, _ROUGH_TOL = 3, 1e-3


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

    _fitted_defaults: ClassVar[dict[str, Any]] = {"mean_": None, "scale_": None, "_sketch": None}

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
            Ranks that are left to the data then come from a batch of evenly spaced samples.
        y : None
            Ignored. For long format, fit to ``to_table(X, y)``.

        Returns
        -------
        Tucker3Decomposer
            The fitted estimator.
        """
        self._check_settings()
        batches = in_batches(X)
        values = self._read(X[:: len(batches)] if batches[1:] else X, y, reset=True)
        if np.isnan(values.flat[0]) and np.isnan(values).all():
            raise ValueError("Every cell of the table is missing: the input is all NaN.")
        self._unseen, origins = _unseen_cells(values), np.zeros(())
        if (axis := self._scale_axis) is not None:
            origins, self.scale_ = level_units(values, axis, self.center)
            values = (values - origins) / self.scale_
        shape, rng = (
            (shape_of(X)[0] if batches[1:] else len(values), *values.shape[1:]),
            self._rng(),
        )
        self.n_components_, guess = self._choose_ranks(values, shape, rng)
        ranks = spare_ranks(self.n_components_, shape) if self.non_negative else self.n_components_
        if batches[1:]:
            fit, spread = self._fit_batches(batches, ranks, rng)
        else:
            fit = self._solve(values, ranks, rng, center=self.center, guess=guess)
            if fit.mean is not None:
                self.mean_ = fit.mean if self.scale_ is None else fit.mean * self.scale_ + origins
            self.components_, core, loadings = sample_components(fit.core, fit.loadings)
            fit = fit._replace(core=core, loadings=loadings)
            cells, scores = values.reshape(len(values), -1), loadings[0] * _sizes(core)
            if fit.n_levels[0] < len(cells):  # some samples have no data
                has_data = ~np.isnan(cells).all(axis=1)
                cells, scores = cells[has_data], scores[has_data]
            spread = sample_spread(cells, scores, self.components_)
            self._prior = score_prior(fit, scores.mean(axis=0, dtype=float))
        if self.non_negative:
            fit = fit_non_negative(
                fit, self.n_components_, _NON_NEGATIVE_STARTS, self.max_iter, rng
            )
            self.components_, scores = non_negative_components(fit.core, fit.loadings)
            self._prior = non_negative_prior(scores, fit.noise)
        elif batches[1:]:
            scores = fit.loadings[0] * _sizes(fit.core)
        return self._finish(fit, (scores - scores.mean(axis=0)) / len(scores) ** 0.5, spread)

    def _learns_in_batches(self) -> bool:
        if self.non_negative is True or isinstance(self.n_components, str | float):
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
        self._check_settings()
        is_fitted = hasattr(self, "components_")
        values = self._read(X, y, reset=not is_fitted)
        sketch = self._sketch_so_far() if is_fitted else Sketch.empty(self.table_shape_)
        ranks = resolve_ranks(
            self.n_components, (sketch.n_samples + len(values), *values.shape[1:])
        )
        sketch = sketch.add(values, ranks, self.center, self._scale_axis)
        self.n_components_ = resolve_ranks(self.n_components, (sketch.n_samples, *values.shape[1:]))
        fit, spread = self._fit_sketch(sketch, self.n_components_, values.dtype, self._rng())
        rows = (sketch.rows / sketch.scale(self._scale_axis, self.center)).reshape(
            len(sketch.rows), -1
        )
        fit = fit._replace(loadings=[fit.loadings[0][:0], *fit.loadings[1:]])
        return self._finish(fit, rows @ self.components_.T / sketch.n_samples**0.5, spread)

    def _check_settings(self) -> None:
        check_flag("center", self.center)
        if self.rotation is not None:
            check_choice("rotation", self.rotation, ["varimax"])
        if check_flag("non_negative", self.non_negative) and (self.center or self.rotation):
            raise ValueError(
                "non_negative=True cannot be used with center or rotation, which make negative "
                "values. Leave those out."
            )
        if self.n_init != "auto":
            check_count("n_init", self.n_init)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, allow_zero=True)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(entropy(self.random_state or 0))

    def _read(self, X: Any, y: Any, *, reset: bool) -> Array:
        values = np.ascontiguousarray(read_samples(self, X, reset=reset).values)
        check_not_long_format(X, values, y, self)
        check_codes(values, "X")
        if reset:
            self._sample_shape = shape_of(X)[1:]
        return values

    @property
    def _scale_axis(self) -> int | None:
        ndim = len(self.table_shape_) + 1
        if self.scale is not None and not (is_integer(self.scale) and 0 < abs(self.scale) < ndim):
            raise ValueError(
                f"scale must be None, or the axis whose levels are to be brought to one size: an "
                f"integer from 1 to {ndim - 1}, as axis 0 holds the samples; got {self.scale!r}."
            )
        return None if self.scale is None else int(self.scale) % ndim

    def _choose_ranks(
        self, values: Array, shape: Shape, rng: np.random.Generator
    ) -> tuple[Shape, Array | None]:
        """Return the ranks, and any guess at the gaps that their search has left."""
        if isinstance(self.n_components, str):
            check_choice("n_components, as text,", self.n_components, ["auto"])
            return search_ranks(values, self.center, rng)
        if isinstance(self.n_components, float) and 0 < self.n_components < 1:
            return ranks_for_share(values, self.n_components, self.center, rng)
        return resolve_ranks(self.n_components, shape), None

    def _solve(
        self,
        table: Array,
        ranks: Shape,
        rng: np.random.Generator,
        *,
        center: bool = False,
        guess: Array | None = None,
    ) -> TuckerFit:
        """Make the free fit. One that only serves the non-negative fit can be rough."""
        n_init = 1 if self.non_negative else None
        return fit_tucker(
            table,
            ranks,
            center=center,
            guess=guess,
            stop_early=self.n_components == "auto" and guess is not None,
            n_init=n_init if self.n_init == "auto" else int(self.n_init),
            max_iter=self.max_iter,
            tol=max(self.tol, _ROUGH_TOL * self.non_negative),
            rng=rng,
        )

    def _fit_batches(
        self, batches: list[Any], ranks: Shape, rng: np.random.Generator
    ) -> tuple[TuckerFit, float]:
        """Read the batches once for the components, and once more for the samples' loadings."""
        sketch = Sketch.empty(self.table_shape_)
        for batch in batches:
            values = self._read(batch, None, reset=False)
            sketch = sketch.add(values, ranks, self.center, self._scale_axis)
        fit, spread = self._fit_sketch(sketch, ranks, values.dtype, rng)
        scores = np.nan_to_num(np.vstack([*map(self._scores, batches)]))
        return fit._replace(loadings=[ratio(scores, _sizes(fit.core)), *fit.loadings[1:]]), spread

    def _fit_sketch(
        self, sketch: Sketch, ranks: Shape, dtype: Any, rng: np.random.Generator
    ) -> tuple[TuckerFit, float]:
        """Learn all that `transform` needs. Return the fit, and the samples' spread."""
        scale = sketch.scale(self._scale_axis, self.center)
        fit = self._solve(sketch.table(self.center) / scale, ranks, rng)
        fit, spread = sketch.complete(fit, scale, self.center)
        components, core, loadings = sample_components(fit.core, fit.loadings)
        fit = fit._replace(core=core.astype(dtype), loadings=[u.astype(dtype) for u in loadings])
        self._sketch, self.components_ = sketch, components.astype(dtype)
        self._unseen = _unseen_cells(np.where(sketch.counts, 0, np.nan)[None])
        self.mean_ = sketch.mean.astype(dtype) if self.center else None
        self.scale_ = None if self.scale is None else scale.astype(dtype)
        self._prior = score_prior(
            fit, (not self.center) * components @ (sketch.mean / scale).ravel()
        )
        return fit, spread

    def _sketch_so_far(self) -> Sketch:
        """After `fit`, let the fitted tables and their noise stand for the samples."""
        if self._sketch is not None:
            return self._sketch
        tables = self._tables(self.loadings_[0] * _sizes(self.core_))
        sketch = Sketch.empty(self.table_shape_)
        sketch = sketch.add(tables, self.n_components_, self.center, self._scale_axis)
        noise = self._prior.noise * (1 if self.scale_ is None else self.scale_)
        return replace(sketch, lengths=np.hypot(sketch.lengths, noise * len(tables) ** 0.5))

    def _finish(self, fit: TuckerFit, deviations: Array, spread: float) -> "Tucker3Decomposer":
        """Show the fit. The Gram matrix of `deviations` is the covariance of the scores."""
        if not fit.converged:
            warn_unconverged(
                f"After {fit.n_iter} sweeps, the Tucker fit",
                "Raise max_iter or tol, or lower n_components.",
            )
        self.core_, self.loadings_, self.n_iter_ = fit.core, fit.loadings, fit.n_iter
        if self.rotation is not None:
            self.core_, self.loadings_ = rotate_modes(self.core_, self.loadings_)
        shares = variance_shares(deviations.astype(float) / (spread or 1), self.components_)
        self.explained_variance_ratio_ = shares.astype(self.components_.dtype)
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
            warn(
                f"{self._unseen.sum()} cell(s) of each sample lie in a level that had no data in "
                "fit, so they come back as NaN. Drop that level, or fit samples that have it."
            )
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
        values = read_samples(self, X, reset=False).values
        if self.mean_ is not None:
            values = (values - self.mean_).astype(values.dtype, copy=False)
        if self.scale_ is not None:
            values = (values / self.scale_).astype(values.dtype, copy=False)
        return values.reshape(len(values), -1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _unseen_cells(values: Array) -> Array | None:
    """Mark the cells of a sample that lie in a level without any data, if there are some."""
    if not np.isnan(values[0]).any():  # spares a large table a pass over all its cells
        return None
    is_empty = np.asarray(np.isnan(values).all(axis=0))
    axes, unseen = range(is_empty.ndim), np.zeros(is_empty.shape, dtype=bool)
    for axis in axes:
        unseen |= is_empty.all(axis=tuple(a for a in axes if a != axis), keepdims=True)
    return unseen if unseen.any() else None


def _sizes(core: Array) -> Array:
    """Return what turns the samples' loadings of a free fit into their scores."""
    return np.hypot.reduce(np.abs(unfold(core, 0)), axis=1)
