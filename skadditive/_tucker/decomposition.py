"""From samples to components and the rule for their scores: of one array, or of batches."""

import sys
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from skadditive._arrays.least_squares import ratio
from skadditive._tucker.non_negative import fit_non_negative, spare_ranks
from skadditive._tucker.scores import (
    ScorePrior,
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
    possible_ranks,
    resolve_ranks,
    sample_components,
    score_sizes,
)
from skadditive._typing import Array, Shape

_ROUGH_TOL = 1e-3  # of a free fit that only serves the non-negative one
_MOST_AIMS, _LEAST_CUT = 5, 0.8  # each new aim leaves at most this much of what the last one left


class Decomposition(NamedTuple):
    """A fit of the centred and scaled samples, with all that new samples need."""

    fit: TuckerFit
    components: Array
    prior: ScorePrior
    mean: Array | None  # in the samples' own units
    scale: Array | None
    unseen: Array | None  # the cells of a sample that lie in a level without data
    spread: float  # the root of the variance between samples
    shares: Array  # of that variance, for each component
    sketch: Sketch | None = None


@dataclass(frozen=True)
class Decomposer:
    """The settings of `Tucker3Decomposer`, once they are checked, and the fits that they give."""

    n_components: Any
    non_negative: bool
    center: bool
    scale_axis: int | None
    n_init: int | None
    max_iter: int
    tol: float
    rng: np.random.Generator

    def of_array(self, values: Array) -> Decomposition:
        """Fit samples that are all in memory."""
        values, origins, scale = self._scaled(values)
        if self.non_negative and is_share(self.n_components):
            found = self._non_negative_with_share(values)
        else:
            found = self._of_scaled(values, *self._choose_ranks(values, values.shape))
        if found.mean is not None and scale is not None:
            found = found._replace(mean=found.mean * scale + origins)
        return found._replace(scale=scale)

    def _of_scaled(self, values: Array, ranks: Shape, guess: Array | None = None) -> Decomposition:
        fit = self._solve(values, self._free_ranks(ranks, values.shape, values), self.center, guess)
        components, core, loadings = sample_components(fit.core, fit.loadings)
        fit = fit._replace(core=core, loadings=loadings)
        cells, scores = values.reshape(len(values), -1), loadings[0] * score_sizes(core)
        if fit.n_levels[0] < len(cells):  # some samples have no data
            has_data = ~np.isnan(cells).all(axis=1)
            cells, scores = cells[has_data], scores[has_data]
        prior = score_prior(fit, scores.mean(axis=0, dtype=float))
        spread = sample_spread(cells, scores, components)
        shares = variance_shares(_deviations(scores, spread), components)
        free = Decomposition(
            fit, components, prior, fit.mean, None, _unseen_cells(values), spread, shares
        )
        return self._constrained(free, ranks)

    def of_batches(
        self, batches: Callable[[], Iterator[Array]], some: Array, n_samples: int
    ) -> Decomposition:
        """Read the batches once for the components, and once more for the samples' loadings.

        Ranks that are left to the data come from `some` of the samples.
        """
        shape, sketch = (n_samples, *some.shape[1:]), Sketch.empty(some.shape[1:])
        ranks, _ = self._choose_ranks(self._scaled(some)[0], shape)
        free_ranks = self._free_ranks(ranks, shape, some)
        for values in batches():
            sketch = sketch.add(values, free_ranks, self.center, self.scale_axis)
        free = self._of_sketch(sketch, free_ranks, some.dtype)
        cells = (standard_cells(values, free.mean, free.scale) for values in batches())
        scores = np.vstack([free.prior.scores(part, free.components) for part in cells])
        loadings = [
            ratio(np.nan_to_num(scores), score_sizes(free.fit.core)),
            *free.fit.loadings[1:],
        ]
        return self._constrained(free._replace(fit=free.fit._replace(loadings=loadings)), ranks)

    def with_batch(self, sketch: Sketch, values: Array) -> Decomposition:
        """Fit the samples of a sketch together with some more."""
        wanted, *others = resolve_ranks(self.n_components, (sys.maxsize, *values.shape[1:]))

        def ranks_for(n_samples: int) -> Shape:  # the first batches may be too small for them
            return possible_ranks([min(wanted, n_samples), *others])

        ranks = ranks_for(sketch.n_samples + len(values))
        sketch = sketch.add(values, ranks, self.center, self.scale_axis)
        # Samples without data do not count.
        return self._of_sketch(sketch, ranks_for(sketch.n_samples), values.dtype)

    def _of_sketch(self, sketch: Sketch, ranks: Shape, dtype: Any) -> Decomposition:
        scale = sketch.scale(self.scale_axis, self.center)
        fit = self._solve(sketch.table(self.center) / scale, ranks)
        fit, spread = sketch.complete(fit, scale, self.center)
        components, core, (samples, *loadings) = sample_components(fit.core, fit.loadings)
        loadings = [part.astype(dtype) for part in (samples[:0], *loadings)]
        fit = fit._replace(core=core.astype(dtype), loadings=loadings)
        mean_scores = (not self.center) * components @ (sketch.mean / scale).ravel()
        deviations = standard_cells(sketch.rows, None, scale) @ components.T / sketch.n_samples**0.5
        return Decomposition(
            fit,
            components.astype(dtype),
            score_prior(fit, mean_scores),
            sketch.mean.astype(dtype) if self.center else None,
            None if self.scale_axis is None else scale.astype(dtype),
            _unseen_cells(np.where(sketch.counts, 0, np.nan)[None]),
            spread,
            variance_shares(deviations / (spread or 1), components),
            sketch,
        )

    def _scaled(self, values: Array) -> tuple[Array, Any, Array | None]:
        if self.scale_axis is None:
            return values, None, None
        origins, scale = level_units(values, self.scale_axis, self.center)
        return (values - origins) / scale, origins, scale

    def _choose_ranks(self, values: Array, shape: Shape) -> tuple[Shape, Array | None]:
        """Return the ranks, and any guess at the gaps that their search has left."""
        if isinstance(self.n_components, str):
            return search_ranks(values, self.center, self.rng)
        if not is_share(self.n_components):
            return resolve_ranks(self.n_components, shape), None
        if self.non_negative:
            return self._non_negative_with_share(values).fit.core.shape, None
        return ranks_for_share(values, float(self.n_components), self.center, self.rng)

    def _non_negative_with_share(self, values: Array) -> Decomposition:
        """Ask the free fit for ever more, until its ranks let a non-negative one keep the share."""
        share = float(self.n_components)
        rest = 1 - share
        for _ in range(_MOST_AIMS):
            ranks, _ = ranks_for_share(values, 1 - rest, self.center, self.rng)
            # With a copy of the generator, a fit's starts do not depend on the fits before it.
            found = replace(self, rng=deepcopy(self.rng))._of_scaled(values, ranks)
            kept = float(found.shares.sum())
            if kept >= share or not found.spread:
                return found
            rest *= min((1 - share) / (1 - kept), _LEAST_CUT)
        raise ValueError(
            f"A non-negative fit keeps only {kept:.1%} of the variance, even at the ranks {ranks}. "
            "Ask for less, or give the ranks. If the data hold large negative values, leave "
            "non_negative=False."
        )

    def _free_ranks(self, ranks: Shape, shape: Shape, values: Array) -> Shape:
        if not self.non_negative:
            return ranks
        return spare_ranks(ranks, shape, 1 - float(np.isnan(values).mean()))

    def _solve(
        self, table: Array, ranks: Shape, center: bool = False, guess: Array | None = None
    ) -> TuckerFit:
        return fit_tucker(
            table,
            ranks,
            center=center,
            guess=guess,
            stop_early=isinstance(self.n_components, str),
            n_init=self.n_init or (1 if self.non_negative else None),
            max_iter=self.max_iter,
            tol=max(self.tol, _ROUGH_TOL) if self.non_negative else self.tol,
            rng=self.rng,
        )

    def _constrained(self, free: Decomposition, ranks: Shape) -> Decomposition:
        if not self.non_negative:
            return free
        fit = fit_non_negative(free.fit, ranks, self.max_iter, self.rng)
        components, scores = non_negative_components(fit.core, fit.loadings)
        target = free.fit.loadings[0] * score_sizes(free.fit.core)
        # The samples without data are those whose scores are nearest to zero.
        has_data = np.argsort(-np.abs(target).max(axis=1))[: free.fit.n_levels[0]]
        prior = non_negative_prior(scores[has_data], fit.noise)
        ours, theirs = (_deviations(part[has_data], free.spread) for part in (scores, target))
        shares = variance_shares(ours, components, (theirs, free.components))
        return free._replace(fit=fit, components=components, prior=prior, shares=shares)


def is_share(n_components: Any) -> TypeGuard[float]:
    """Tell whether `n_components` asks for a share of the variance."""
    return isinstance(n_components, float | np.floating)


def _deviations(scores: Array, spread: float) -> Array:
    """Centre and scale the scores, so that their squares add up to shares of the variance."""
    return (scores - scores.mean(axis=0, dtype=float)) / (len(scores) ** 0.5 * spread or np.inf)


def standard_cells(values: Array, mean: Array | None, scale: Array | None) -> Array:
    """Take any mean and scale out of samples, and flatten each."""
    if mean is not None:
        values = (values - mean).astype(values.dtype, copy=False)
    if scale is not None:
        values = (values / scale).astype(values.dtype, copy=False)
    return values.reshape(len(values), -1)


def _unseen_cells(values: Array) -> Array | None:
    """Mark the cells of a sample that lie in a level without any data, if there are some."""
    if not np.isnan(values[0]).any():  # spares a large table a pass over all its cells
        return None
    is_empty = np.asarray(np.isnan(values).all(axis=0))
    axes, unseen = range(is_empty.ndim), np.zeros(is_empty.shape, dtype=bool)
    for axis in axes:
        unseen |= is_empty.all(axis=tuple(a for a in axes if a != axis), keepdims=True)
    return unseen if unseen.any() else None
