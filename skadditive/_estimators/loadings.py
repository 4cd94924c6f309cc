"""Whether a decomposer's components would replicate: the bootstrap of its loadings."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from skadditive._arguments import check_alpha, check_count
from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._findings import design_warnings_muted
from skadditive._input.alignment import in_one_order
from skadditive._input.labels import read_groups
from skadditive._input.samples import shape_of
from skadditive._input.tables import Table, read_table
from skadditive._resampling.runner import Runner, slices
from skadditive._results import Row, Tabular, factor_label
from skadditive._tucker.tensors import unfold
from skadditive._typing import Array, Seed

_FITS_PER_BLOCK = 4
_FEWEST_UNITS = 5


@dataclass(frozen=True, eq=False)
class LoadingsResult(Tabular):
    """A decomposer's loadings with their bands, as `bootstrap_loadings` returns them.

    Each attribute is a dict by mode, from 1 on. Mode 0 holds the samples, which were resampled.

    Attributes
    ----------
    loadings : dict of ndarray of shape (n_levels, rank)
        Those of the fit to all the samples.
    low, high : dict of ndarray of shape (n_levels, rank)
        The ends of each loading's confidence interval.
    congruence : dict of ndarray of shape (rank,)
        The mean cosine between each component and its resampled ones. Above 0.95, they are as good
        as equal.
    factors : dict
        The name of each mode, or its number.
    levels : dict of list
        The labels along each mode, or their positions.

    See Also
    --------
    skadditive.plot.LoadingsDisplay : Draws it.

    Examples
    --------
    >>> from skadditive import Tucker3Decomposer, bootstrap_loadings, datasets
    >>> table = datasets.load_see_interaction().table
    >>> bootstrap_loadings(Tucker3Decomposer(1), table, n_resamples=19).low[1].shape
    (5, 1)
    """

    loadings: dict[int, Array] = field(repr=False)
    low: dict[int, Array] = field(repr=False)
    high: dict[int, Array] = field(repr=False)
    congruence: dict[int, Array]
    factors: dict[int, Hashable]
    levels: dict[int, list[Any]] = field(repr=False)

    def _heading(self) -> str:
        return "Each component's mean congruence with those of resampled fits"

    def _rows(self) -> Sequence[Row]:
        return [
            {"mode": factor_label(self.factors[mode]), "component": k, "congruence": float(value)}
            for mode, values in self.congruence.items()
            for k, value in enumerate(values, start=1)
        ]


def bootstrap_loadings(
    estimator: Any,
    X: Any,
    *,
    groups: Any = None,
    n_resamples: int = 199,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> LoadingsResult:
    """Give a decomposer's loadings confidence bands, and show which components would replicate.

    The estimator is refitted to samples drawn with replacement, and each fit's loadings are turned
    to match those of the data.

    Parameters
    ----------
    estimator : Tucker3Decomposer or Pipeline
        A pipeline must end in a decomposer. It is cloned, and fitted to X.
    X : array-like of shape (n_samples, ...)
        The samples, as the estimator takes them.
    groups : array-like of shape (n_samples,), optional
        The subject or batch of each sample. Whole groups are then resampled.
    n_resamples : int, default=199
        The number of resampled fits. Each has the ranks of the first, and by default one start.
    alpha : float, default=0.05
        Each interval has the confidence ``1 - alpha``.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, optional
        Seeds the resampling.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    LoadingsResult
        The loadings of each mode but the samples', their bands, and their congruence.

    See Also
    --------
    Tucker3Decomposer : The decomposition.
    skadditive.plot.LoadingsDisplay : Draws the result.

    Notes
    -----
    Turning a mode's loadings changes no fit, so each resampled fit is first turned to the first
    fit, by Procrustes' rotation. The bands are thus those of the true loadings, turned likewise.
    A turn would match part of any two fits where a rank is over half of its mode's levels. Such
    loadings, and non-negative ones, only get the same order and signs. A band is Student's t times
    the root mean square by which the resampled loadings differ. A level without data gets NaN.

    Examples
    --------
    Of three components, the data hold two:

    >>> import numpy as np
    >>> from skadditive import Tucker3Decomposer, bootstrap_loadings
    >>> rng = np.random.default_rng(0)
    >>> X = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (40, 30, 20)))
    >>> X += rng.normal(size=X.shape)
    >>> result = bootstrap_loadings(Tucker3Decomposer(3), X, n_resamples=19, random_state=0)
    >>> (result.congruence[1] > 0.95).tolist()
    [True, True, False]
    """
    alpha, runner = check_alpha(alpha), Runner.create(random_state, n_jobs, verbose)
    blocks = slices(check_count("n_resamples", n_resamples, minimum=2), _FITS_PER_BLOCK)
    X, groups = in_one_order(X, groups)
    last_decomposer(estimator)
    model = clone(estimator).fit(X)
    first, last = describe_loadings(model), last_decomposer(model)
    if isinstance(X, Table | list | tuple) or len(shape_of(X)) > 2:
        X = read_table(X).values  # their samples may carry labels, which must not repeat
    n_samples = shape_of(X)[0]
    codes = np.arange(n_samples) if groups is None else read_groups(groups, n_samples)
    if (count := int(codes.max()) + 1) < _FEWEST_UNITS:
        units = "samples" if groups is None else "groups"
        raise ValueError(f"{count} {units} are too few to resample; that needs {_FEWEST_UNITS}.")
    template = clone(model)
    n_init = 1 if last.n_init == "auto" else last.n_init
    last_decomposer(template).set_params(n_components=last.n_components_, n_init=n_init)
    work = partial(_resample, template, X, codes, last.loadings_[1:])
    # As (draws, entries of all the modes), and then cut by mode.
    draws = runner.run(work, blocks, "resampled fits")
    ends = np.cumsum([loading.size for loading in first.loadings.values()])
    # A resample's variance is (n - 1) / n of a new sample's.
    reach = stats.t.isf(alpha / 2, count - 1) * (count / (count - 1)) ** 0.5
    for (mode, loading), flat in zip(
        first.loadings.items(), np.split(draws, ends[:-1], axis=1), strict=True
    ):
        turned = flat.reshape(-1, *loading.shape)
        width = reach * np.sqrt(np.mean((turned - loading) ** 2, axis=0))
        first.low[mode] = np.maximum(loading - width, 0 if last.non_negative else -1)
        first.high[mode] = np.minimum(loading + width, 1)
        first.congruence[mode] = np.nansum(turned * loading, axis=1).mean(axis=0)
    return first


def last_decomposer(estimator: Any) -> Tucker3Decomposer:
    """Return a decomposer itself, or the last step of a pipeline."""
    last = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(last, Tucker3Decomposer):
        raise ValueError(
            "This needs a Tucker3Decomposer, or a pipeline that ends in one; got "
            f"{type(last).__name__}. Slice the pipeline, as in pipeline[:-1]."
        )
    return last


def describe_loadings(estimator: Any) -> LoadingsResult:
    """Return a fitted decomposer's loadings with the labels that it saw, and without bands."""
    last = last_decomposer(estimator)
    check_is_fitted(last, "components_")
    first = estimator[0] if isinstance(estimator, Pipeline) else estimator
    axes = getattr(first, "_sample_axes", None) or [
        None,
        (None, getattr(last, "_sample_labels", [])),
    ]
    loadings, factors, levels = dict(enumerate(last.loadings_[1:], start=1)), {}, {}
    for mode, loading in loadings.items():
        if last._unseen is not None:
            is_unseen = unfold(last._unseen, mode - 1).all(axis=1, keepdims=True)
            loadings[mode] = np.where(is_unseen, np.nan, loading)
        name, labels = (len(axes) == len(last.loadings_) and axes[mode]) or (None, [])
        factors[mode] = mode if name is None else name
        levels[mode] = list(labels if len(labels or ()) == len(loading) else range(len(loading)))
    return LoadingsResult(loadings, {}, {}, {}, factors, levels)


def _resample(
    template: Any, X: Any, codes: Array, first: Sequence[Array], size: int, runner: Runner
) -> Array:
    """Return the turned loadings of some resampled fits, each flattened to one row."""
    rng, count, rows = runner.rng(), codes.max() + 1, []
    for _ in range(size):
        repeats = np.bincount(rng.integers(count, size=count), minlength=count)[codes]
        with design_warnings_muted(ConvergenceWarning):  # the first fit has told of its own
            fitted = clone(template).fit(_safe_indexing(X, np.arange(len(codes)).repeat(repeats)))
        last = last_decomposer(fitted)
        pairs = zip(last.loadings_[1:], first, strict=True)
        rows.append(np.concatenate([_turned(*pair, last.non_negative).ravel() for pair in pairs]))
    return np.array(rows)


def _turned(loadings: Array, first: Array, is_non_negative: bool) -> Array:
    n_levels, rank = first.shape
    if 2 * rank <= n_levels and not is_non_negative:
        return loadings @ linalg.orthogonal_procrustes(loadings, first)[0]
    cosines = first.T @ loadings
    pairs = optimize.linear_sum_assignment(np.abs(cosines), maximize=True)
    return loadings[:, pairs[1]] * np.where(cosines[pairs] < 0, -1, 1)
