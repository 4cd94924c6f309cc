"""An additive model plus Tucker terms, fitted to the observed cells in any family."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from skadditive._arguments import check_count, is_integer
from skadditive._arrays.centring import standardise
from skadditive._arrays.families import NORMAL, fit_family, working_residuals
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Observations
from skadditive._data.limits import MAX_CORE_ENTRIES, MAX_GRID_AXES
from skadditive._data.terms import closure, maximal, subsets
from skadditive._findings import warn_unconverged
from skadditive._linear.additive.model import AdditiveModel
from skadditive._tucker.cells import Cells, distinct_cells
from skadditive._tucker.solver import fit_tucker, mode_order
from skadditive._tucker.tensors import capped_ranks, free_parameters, resolve_ranks, term_at
from skadditive._typing import Array, Axes, Shape

# Up to this size, a term starts from the whole grid of its factors.
_DENSE_START_CELLS = 1_000_000


class TuckerTerm(NamedTuple):
    axes: Axes
    core: Array
    loadings: list[Array]


class MultiplicativeFit(NamedTuple):
    terms: list[TuckerTerm]
    interaction: Array  # the terms' sum at each observation
    residuals: Array  # without their weights
    n_iter: int
    converged: bool


def term_ranks(model: AdditiveModel, axes: Axes, n_components: Any) -> Shape:
    """Resolve the ranks of a term; empty if there is to be none."""
    dimensions = model.dimensions_of(axes)
    has_room = len(axes) > 1 and not model.holds(axes)
    if is_integer(n_components):
        count = check_count("n_components", n_components, minimum=0)
        most = max(capped_ranks(max(dimensions), dimensions)) if has_room else 0
        # The default of one is let through, so that any design can be fitted.
        if count > max(most, 1):
            raise ValueError(
                f"n_components={count} is more than the table holds: beyond its additive "
                f"model, a table of shape {model.design.shape} has at most {most}."
            )
        if not count or not most:
            return ()
    ranks = resolve_ranks(n_components, dimensions)
    if prod(ranks) > MAX_CORE_ENTRIES:
        raise ValueError(
            f"Ranks {ranks} make a core of {prod(ranks):,} entries, past the limit of "
            f"{MAX_CORE_ENTRIES:,}. Lower n_components."
        )
    return ranks


def with_terms(model: AdditiveModel, earlier: Sequence[Axes]) -> AdditiveModel:
    """Return the model whose residuals a term is left, after earlier Tucker terms."""
    return AdditiveModel(model.design, closure([*model.terms, *earlier])) if earlier else model


def interaction_at(terms: Sequence[TuckerTerm], additive: Sequence[Axes], codes: Array) -> Array:
    """Add up the terms at coded rows; an unknown level, -1, is the average level."""
    total = np.zeros(codes.shape[1])
    for number, term in enumerate(terms):
        others = [*additive, *(earlier.axes for earlier in terms[:number])]
        total += _without_effects(term, _held_effects(term.axes, others), codes)
    return total


def _held_effects(axes: Axes, others: Sequence[Axes]) -> list[Axes]:
    """List the effects within a term's factors that the model's other terms hold."""
    return [(), *(part for part in closure(others) if set(part) <= set(axes))]


def _without_effects(term: TuckerTerm, held: list[Axes], codes: Array) -> Array:
    """Evaluate a term without its own share of the effects that are `held` already."""
    means = [u.mean(axis=0, keepdims=True) for u in term.loadings]
    centred = [
        np.vstack([u - mean, 0 * mean])[codes[axis]]
        for u, mean, axis in zip(term.loadings, means, term.axes, strict=True)
    ]

    def effect(part: Axes) -> Array:
        rows = [c if a in part else m for a, c, m in zip(term.axes, centred, means, strict=True)]
        return term_at(term.core, rows)

    if 2 * len(held) > 2 ** len(term.axes):
        return np.asarray(sum(map(effect, sorted(set(subsets(term.axes)) - set(held)))))
    whole = term_at(term.core, [c + m for c, m in zip(centred, means, strict=True)])
    return whole - sum(map(effect, held))


def term_cost(model: AdditiveModel, axes: Axes, ranks: Shape) -> int:
    """Count a term's free parameters, as far as the data can estimate them.

    A level that is seen too seldom cannot fix all of its scores.
    """
    cost, design = free_parameters(ranks, model.dimensions_of(axes)), model.design
    if not design.n_missing:
        return cost

    def cells_by_level(term: Axes, axis: int) -> Array:
        cells, _ = distinct_cells(design.codes[list(term)])
        return np.bincount(cells[term.index(axis)])

    for axis, rank in zip(axes, ranks, strict=True):
        # The level's own additive effects use some of its cells.
        own = [t for t in maximal(model.terms) if axis in t and set(t) <= set(axes)]
        used = sum(cells_by_level(term, axis) for term in own) - max(len(own) - 1, 0)
        room = cells_by_level(axes, axis) - used
        cost -= int(np.clip(rank - room, 0, rank).sum())
    return max(cost, 0)


class MultiplicativeModel:
    """Fits an additive model plus Tucker terms. Each fit starts where the last one ended.

    The objective is that of `fit_tucker`, with the additive fit taken off. Where a term
    overlaps the additive effects, the two could grow without end while they cancel. So
    that overlap is drawn to zero as the gaps are: by the share of the term's sum of
    squares that noise would explain.
    """

    def __init__(
        self, model: AdditiveModel, ranks: dict[Axes, Shape], rng: np.random.Generator | None = None
    ) -> None:
        self._model, self._rng = model, rng or np.random.default_rng(0)
        self._margins = [
            _Margin(with_terms(model, list(ranks)[:number]), axes, ranks[axes])
            for number, axes in enumerate(ranks)
        ]
        self._terms: list[TuckerTerm] = []

    def fitted(self, y: Array, weights: Array) -> Array:
        """Fit roughly, as one step of an outer loop that will change the weights."""
        return y - self.fit(y, weights, max_iter=30, tol=1e-6).residuals

    def fit(
        self, y: Array, weights: Array | None = None, *, max_iter: int = 1000, tol: float = 1e-8
    ) -> MultiplicativeFit:
        """Fit a response of about unit size, under the design's weights or the given ones."""
        model, design = self._model, self._model.design
        margins, terms = self._margins, self._terms
        project = partial(model.raw_residuals, weights=weights)
        is_plain = weights is None and design.is_plain_table and not terms
        weights = design.weights if weights is None else weights
        # What each term adds to the rest of the model, at each observation.
        parts = [
            _without_effects(term, margin.held, design.codes)
            for term, margin in zip(terms, margins, strict=False)
        ]
        residuals = project((y - sum(parts))[None])[0]
        n_iter, converged = 1, True
        for margin in margins[len(terms) :]:  # each new term starts on what is left
            term, n_iter, settled = margin.start(residuals, weights, max_iter, tol, self._rng)
            converged &= settled
            terms.append(term)
            parts.append(_without_effects(term, margin.held, design.codes))
            residuals = project((y - sum(parts))[None])[0]
        if not terms or (is_plain and all(margin.held == margin.redundant for margin in margins)):
            interaction = sum(parts, np.zeros(design.size))  # all parts are orthogonal
            return MultiplicativeFit(list(terms), interaction, residuals, n_iter, converged)

        df = max(model.rough_df - sum(margin.cost for margin in margins), 1)
        for n_iter in range(1, max_iter + 1):  # noqa: B007
            error, before = float(weights @ residuals**2), residuals
            for number, margin in enumerate(margins):
                noise = margin.cost * error / df
                target = residuals + parts[number]
                if margin.held != margin.redundant:
                    whole = _without_effects(terms[number], margin.redundant, design.codes)
                    shrinkage = noise / max(weights @ parts[number] ** 2, noise, 1e-300)
                    target += (1 - shrinkage) * (whole - parts[number])
                terms[number] = margin.sweep(terms[number], target, weights, noise)
                part = _without_effects(terms[number], margin.held, design.codes)
                residuals = project((residuals + parts[number] - part)[None])[0]
                parts[number] = part
            # Shrinkage can turn the error round, so it is the fit that must stand still.
            change = weights @ (residuals - before) ** 2
            if converged := bool(change <= tol * error / 10 + 1e-22 * weights.sum()):
                break
        return MultiplicativeFit(list(terms), np.sum(parts, axis=0), residuals, n_iter, converged)


def axis_shares(
    model: AdditiveModel, y: Array, term: TuckerTerm, weights: Array | None = None
) -> Array:
    """Return the first two axes' shares of two factors' interaction, on the observed cells."""
    design = model.design
    known = design.weights if weights is None else weights
    fits = np.zeros((1 + min(2, len(term.core)), design.size))  # of no axis, of one, and so on
    for k in range(1, len(fits)):
        part = TuckerTerm(term.axes, term.core[:k, :k], [u[:, :k] for u in term.loadings])
        fits[k] = interaction_at([part], model.terms, design.codes)
    residuals = model.raw_residuals(y[None], weights)
    left = model.raw_residuals(residuals - fits, weights) ** 2 @ known
    whole = left[0]
    if group_rows(design.codes[list(term.axes)]).size < design.size:  # some of it is error
        whole -= with_terms(model, [term.axes]).raw_residuals(residuals, weights)[0] ** 2 @ known
    return -np.diff(left) / (whole or 1)


class _Margin:
    """Fits one term to the table of means over the distinct observed cells of its factors.

    `rest` is the model that the term adds to.
    """

    def __init__(self, rest: AdditiveModel, axes: Axes, ranks: Shape) -> None:
        design = rest.design
        self.axes, self.ranks = axes, ranks
        self.cost = term_cost(rest, axes, ranks)
        self.held = _held_effects(axes, rest.terms)
        # Those held effects that centring some loadings would remove at no loss.
        redundant = closure(part for part in self.held if len(part) == len(axes) - 1)
        self.redundant: list[Axes] = [(), *redundant] if redundant else []
        self.shape = tuple(design.shape[axis] for axis in axes)
        self.codes, self._cell = distinct_cells(design.codes[list(axes)])
        self._order = np.argsort(self.shape, kind="stable")[::-1].tolist()

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.codes, self.shape, self._order)

    def sweep(self, term: TuckerTerm, values: Array, weights: Array, noise: float) -> TuckerTerm:
        totals = np.bincount(self._cell, weights)
        means = np.bincount(self._cell, weights * values) / totals
        self._cells.set_weights(totals)
        return TuckerTerm(self.axes, *self._cells.sweep(term.core, term.loadings, means, noise))

    def start(
        self,
        residuals: Array,
        weights: Array,
        max_iter: int,
        tol: float,
        rng: np.random.Generator,
    ) -> tuple[TuckerTerm, int, bool]:
        """Return a first term for the residuals, its sweeps, and whether they converged."""
        ranks, cells = self.ranks, prod(self.shape)
        totals = np.bincount(self._cell, weights)
        # A light cell, like a missing one, starts near the additive fit.
        means = np.bincount(self._cell, weights * residuals) / np.maximum(totals, np.median(totals))
        if cells <= max(_DENSE_START_CELLS, 4 * len(means)) and len(ranks) <= MAX_GRID_AXES:
            table = np.zeros(self.shape)
            table[tuple(self.codes)] = means
            self._order = mode_order(table, ranks)
            fit = fit_tucker(table, ranks, max_iter=max_iter, tol=tol / 100, rng=rng)
            return TuckerTerm(self.axes, fit.core, fit.loadings), fit.n_iter, fit.converged
        # Scores with a common part also pick up what shows between any two factors.
        drawn = {
            a: np.linalg.qr(rng.normal(1, size=(self.shape[a], ranks[a])))[0] for a in self._order
        }
        core = rng.normal(size=[ranks[a] for a in self._order]).transpose(np.argsort(self._order))
        core *= means.std() * (float(cells) / prod(ranks)) ** 0.5
        term = TuckerTerm(self.axes, core, [drawn[axis] for axis in range(len(ranks))])
        return self.sweep(term, residuals, weights, np.inf), 1, True


class ResponseFit(NamedTuple):
    """On the link scale, least squares on `response` with `weights` gives this fit."""

    response: Array
    weights: Array | None  # None where they are the design's own
    terms: list[TuckerTerm]
    interaction: Array
    deviance: float
    pearson: float
    unconverged: tuple[str, str] | None = None  # what stopped early, and the way out

    def checked(self) -> "ResponseFit":
        """Warn if the fit did not converge."""
        if self.unconverged:
            warn_unconverged(*self.unconverged)
        return self


def standardised(data: Observations) -> tuple[Observations, float, float]:
    """Bring a normal response to about unit size; return also its unit and its mean."""
    if data.family is not NORMAL:
        return data, 1.0, 0.0
    values, ((unit,),), ((origin,),) = standardise(data.values)
    resolution = data.resolution * (abs(origin) / unit + 1)
    return replace(data, values=values, resolution=resolution), float(unit), float(origin)


def working_response(
    data: Observations, fit: Callable[[Array, Array], Array], tol: float
) -> tuple[Array, Array | None, bool]:
    """Return the response and weights on which least squares minimises the deviance.

    `fit(response, weights)` gives the model's fitted values. The flag tells of convergence.
    """
    family, known = data.family, data.design.weights
    if family is NORMAL:
        return data.y, None, True
    (linear,), converged = fit_family(
        family, data.values, known, lambda z, w: fit(z[0], w[0])[None], tol
    )
    residuals, precision = working_residuals(family, data.y, linear)
    return linear + residuals, known * precision, bool(converged)


def fit_response(data: Observations, model: AdditiveModel, ranks: Shape = ()) -> ResponseFit:
    """Fit a `standardised` response, with a term of these ranks across all treatments."""
    fitter = MultiplicativeModel(model, {tuple(range(len(ranks))): ranks} if ranks else {})
    response, weights, converged = working_response(data, fitter.fitted, 1e-6 if ranks else 1e-11)
    fit = fitter.fit(response, weights)
    family, known = data.family, data.design.weights
    unconverged = None if fit.converged else ("The multiplicative fit", "Lower n_components.")
    if not converged:
        unconverged = f"The {family.name} fit", "Choose a smaller model, or merge rare levels."
    pearson = deviance = float((known if weights is None else weights) @ fit.residuals**2)
    if weights is not None:
        deviance = float(known @ family.deviances(data.y, family.mean(response - fit.residuals)))
    return ResponseFit(
        response, weights, fit.terms, fit.interaction, deviance, pearson, unconverged
    )
