"""The choice of Tucker ranks by the convex hull of fit against size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._findings import Finding, warn, warn_unconverged
from skadditive._input.tables import observe_table, read_table
from skadditive._results import Row, Tabular
from skadditive._tucker.solver import fit_tucker
from skadditive._tucker.tensors import are_possible, free_parameters
from skadditive._typing import Array, Shape

# Per parameter, noise gives a further component about two to four times its own share.
_CLEAR_GAIN = 6
_FIRST_LIMIT, _LAST_LIMIT = 3, 8  # of a search that widens by itself


@dataclass(frozen=True, eq=False)
class TuckerRanksResult(Tabular):
    """The candidates of `select_tucker_ranks`, from the smallest up.

    It holds the choice, and the convex hull behind it.

    Attributes
    ----------
    n_components : tuple of int
        The ranks at the sharpest bend.
    candidates : tuple of tuples
        All the ranks that were tried.
    fits : ndarray
        Each candidate's share of the sum of squares.
    n_parameters : ndarray
        Each candidate's free parameters.
    bends : ndarray
        The hull's slope before a candidate over that after it; NaN off the hull.

    See Also
    --------
    select_tucker_ranks : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, select_tucker_ranks
    >>> table = datasets.load_sorghum().labelled_table
    >>> select_tucker_ranks(table, 2).candidates
    ((1, 1), (2, 2))
    """

    n_components: Shape
    candidates: tuple[Shape, ...]
    fits: Array
    n_parameters: Array
    bends: Array
    _is_capped: bool = field(default=False, repr=False)

    def _heading(self) -> str:
        edge = (
            "; they touch max_components, and larger ones were not tried" if self._is_capped else ""
        )
        return f"Tucker ranks {self.n_components}, at the sharpest bend of the hull{edge}"

    def _rows(self) -> Sequence[Row]:
        columns = zip(self.candidates, self.n_parameters, self.fits, self.bends, strict=True)
        return [{"ranks": r, "parameters": n, "fit": f, "bend": b} for r, n, f, b in columns]


def select_tucker_ranks(
    table: Any, max_components: int | tuple[int, ...] | None = None
) -> TuckerRanksResult:
    """Choose ranks for `Tucker3Decomposer` where more parameters stop paying.

    Like the decomposer, this does not centre. To study an interaction, pass the residuals from
    `AdditiveResidualizer`. It is no test, and finds ranks even in noise.

    Parameters
    ----------
    table : table
        NaN or a mask marks a missing cell.
    max_components : int or tuple of int, optional
        The largest rank to try, for all modes or for each. By default it is 3, and grows for as
        long as the choice touches it and larger ranks fit clearly better.

    Returns
    -------
    TuckerRanksResult
        The chosen ranks, and every candidate's fit. Printing it says if they touch
        `max_components`.

    See Also
    --------
    Tucker3Decomposer : Fits the chosen ranks.
    select_components : A test for the number of terms.
    skadditive.plot.RankChoiceDisplay : Draws the hull.

    Notes
    -----
    Each candidate's share of the sum of squares is set against its
    ``sum(r * (n - r)) + prod(r)`` free parameters. On the upper convex hull, the choice is the
    point where the slope before it over the slope after it is largest [1]_.

    References
    ----------
    .. [1] Ceulemans, E. and Kiers, H. A. L. (2006). "Selecting among three-mode principal
       component models of different types and complexities: a numerical convex hull based
       method". British Journal of Mathematical and Statistical Psychology 59(1), 133-150.

    Examples
    --------
    >>> from skadditive import AdditiveResidualizer, datasets, select_tucker_ranks
    >>> residuals = AdditiveResidualizer().fit_transform(datasets.load_see_interaction().table)
    >>> select_tucker_ranks(residuals, 3).n_components
    (1, 1, 1)
    """
    data = observe_table(read_table(table, scrutinise=True), keep_constant_factors=True)
    values = data.design.mean_table(data.y / magnitude(data.y))
    if not np.nanmax(np.abs(values)):
        raise ValueError("The table is all zero, so it has no components.")
    # A centred mode has one direction fewer.
    dimensions = tuple(
        size - bool(np.abs(np.nansum(values, axis=axis)).max() < size * data.resolution**0.5)
        for axis, size in enumerate(values.shape)
    )
    saturated = prod(dimensions) - data.design.n_missing
    first = _FIRST_LIMIT if max_components is None else max_components
    limits = np.broadcast_to(_check_limits(first, values.ndim), values.ndim)

    @cache
    def share_of(ranks: Shape) -> float:
        fit = fit_tucker(values, ranks, max_iter=2000, tol=1e-7)
        if not fit.converged:
            warn_unconverged(f"The fit of the ranks {ranks}", "Lower max_components.")
        return float(fit.shares.sum())

    while True:
        choices = (range(1, limit + 1) for limit in np.minimum(limits, dimensions))
        candidates = sorted(
            filter(are_possible, product(*choices)), key=lambda r: free_parameters(r, dimensions)
        )
        shares = np.array([share_of(ranks) for ranks in candidates])
        sizes = np.array([free_parameters(ranks, dimensions) for ranks in candidates])
        bends = _bends(sizes, shares, saturated)
        # A saturated candidate fits any table, so it is chosen only if no other is on the hull.
        bends[(sizes >= saturated) & np.isfinite(bends).any()] = np.nan
        chosen = candidates[int(np.nanargmax(bends))]
        beyond = tuple(
            rank + bool(rank == limit < min(size, prod(dimensions) // size))
            for rank, limit, size in zip(chosen, limits, dimensions, strict=True)
        )
        result = TuckerRanksResult(
            chosen, tuple(candidates), shares, sizes, bends, beyond != chosen
        )
        if beyond == chosen or not are_possible(beyond):
            return result
        size, share = free_parameters(beyond, dimensions), share_of(beyond)
        gain = (share - share_of(chosen)) / max(size - free_parameters(chosen, dimensions), 1)
        if gain <= _CLEAR_GAIN * (1 - share) / max(saturated - size, 1) + 1e-9:
            return result
        if max_components is not None or max(beyond) > _LAST_LIMIT:
            warn(Finding("ranks capped", chosen=chosen, beyond=beyond))
            return result
        limits = np.maximum(limits, beyond)


def _check_limits(max_components: Any, modes: int) -> Array:
    limits = np.asarray(max_components)
    if limits.dtype.kind not in "iu" or limits.shape not in ((), (modes,)) or limits.min() < 1:
        raise ValueError(
            f"max_components must be a positive integer, or {modes} of them, one per mode; "
            f"got {max_components!r}."
        )
    return limits


def _bends(sizes: Array, fits: Array, saturated: int) -> Array:
    """Walk the upper hull from the empty model to the saturated one."""
    x, y = np.r_[0, sizes, max(saturated, sizes.max() + 1)], np.r_[0, fits, 1]
    hull, slopes = [0], []
    while y[hull[-1]] < 1 - 1e-9:
        ahead = np.flatnonzero(x > x[hull[-1]])
        rises = (y[ahead] - y[hull[-1]]) / (x[ahead] - x[hull[-1]])
        if len(hull) == 1:  # even in flat noise, the hull must touch one candidate
            rises[-1] = 0
        hull.append(int(ahead[rises.argmax()]))
        slopes.append(rises.max())
    bends = np.full(len(x), np.nan)
    bends[hull[1:]] = [*(before / after for before, after in pairwise(slopes)), np.inf]
    return bends[1:-1]
