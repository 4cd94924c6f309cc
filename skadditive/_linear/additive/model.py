"""An additive model on a design: its terms, residuals, effects and their products.

Each function lists the terms whose effects are multiplied. A product that lies inside
the model is left out, since it could add nothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from math import prod

import numpy as np

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import Grouping, Regressors, group_rows, lies_within
from skadditive._data.design import Conditions, Design, Observations, arrange
from skadditive._data.terms import closure, join, maximal, named_terms, up_to_order
from skadditive._linear.additive.effects import (
    Effects,
    fit_effects,
    fit_slopes,
    sum_at_rows,
    table_effect,
)
from skadditive._linear.additive.projections import (
    ContrastColumns,
    MissingCells,
    NormalEquations,
    Sweep,
    has_many_terms,
)
from skadditive._typing import Array, Axes, Order, Shape, Term, Terms

# Up to this many observations, one matrix product is the fastest projection.
_DENSE_PROJECTION = 256
# Beyond this many equations, a single response is fitted faster by iteration.
_FEW_EQUATIONS = 2000
_NEARLY_ALL = 0.95

Product = tuple[Axes, ...]


class AdditiveModel:
    """The model whose residuals are searched for interaction.

    It holds some terms of the treatments, all of the design's blocks and covariates, and
    any further `slopes`. It chooses its own solver: a sweep of means for a complete table, a
    factorisation for other records, and conjugate gradients for one fit of a large model.
    """

    def __init__(
        self, design: Design, terms: tuple[Axes, ...], slopes: Sequence[Grouping] = ()
    ) -> None:
        self.design, self.terms, self._slopes = design, terms, list(slopes)
        self._held = frozenset(terms)

    def holds(self, term: Axes) -> bool:
        return not term or term in self._held

    @property
    def named_terms(self) -> tuple[Term, ...]:
        return tuple(map(self.design.name, self.terms))

    @property
    def order(self) -> int:
        return max(map(len, self.terms), default=0)

    @cached_property
    def dimensions(self) -> Shape:
        """How many directions a table of residuals has along each axis."""
        return self.dimensions_of(tuple(range(self.design.ndim)))

    def dimensions_of(self, axes: Axes) -> Shape:
        """Return `dimensions` for the table of some of the factors."""
        return tuple(
            self.design.shape[axis] - self.holds(tuple(a for a in axes if a != axis))
            for axis in axes
        )

    @cached_property
    def is_top_order(self) -> bool:
        """Whether the model leaves out the treatments' highest interaction, and no other."""
        return len(self.terms) == 2**self.design.ndim - 2 and self.order < self.design.ndim

    @cached_property
    def is_complete_top_order(self) -> bool:
        """Whether the residuals are exactly the top interaction of a plain table."""
        return self.design.is_plain_table and self.is_top_order and not self._slopes

    @cached_property
    def df_pure_error(self) -> int:
        """The degrees of freedom that replicates give, within the blocks."""
        return self.saturated.df if self.design.has_replicates else 0

    @property
    def df(self) -> int:
        return self._projection.df

    def project(self, values: Array) -> Array:
        """Project a batch (responses, observations) that `weigh` has scaled already."""
        if self.design.size <= _DENSE_PROJECTION:
            return np.matmul(values, self._matrix, out=np.empty_like(values, dtype=float))
        return self._residuals_of(values)

    def weigh(self, values: Array, power: float = 0.5) -> Array:
        """Multiply by the roots of the weights, or by another power of them."""
        weights = self.design.conditions.weights
        return values if weights is None else values * weights**power

    def residuals(self, values: Array) -> Array:
        """Return the residuals of a batch, each times the root of its weight."""
        return self.project(self.weigh(values))

    def raw_residuals(self, values: Array, weights: Array | None = None) -> Array:
        """Return a batch less its fit, under the design's weights or the given ones."""
        if weights is None and self._has_few_equations:
            return self.weigh(self.residuals(values), -0.5)
        return self.regressors.residuals(
            values, self.design.weights if weights is None else weights
        )

    @property
    def rough_df(self) -> int:
        """The residual df; for a large model, only the rows less the terms' effects."""
        if self._has_few_equations:
            return self.df
        shape = self.design.shape
        return self.design.size - 1 - sum(prod(shape[a] - 1 for a in term) for term in self.terms)

    @cached_property
    def is_free(self) -> Array:
        """Which observations can have a residual, unlike the only one of its level."""
        probes = self.project(np.random.default_rng(0).standard_normal((2, self.design.size)))
        return np.abs(probes).max(axis=0) > 1e-5

    @cached_property
    def saturated(self) -> "AdditiveModel":
        """The model that fits every cell of the treatments, and so leaves pure error."""
        return AdditiveModel(self.design, (tuple(range(self.design.ndim)),))

    @cached_property
    def regressors(self) -> Regressors:
        """The model's columns, without the groupings that a finer one implies."""
        design = self.design
        groupings = [group_rows(design.codes[list(t)]) for t in maximal(self.terms) or [()]]
        groupings += [*design.blocks.values(), *(g for g in self._slopes if g.regressor is None)]
        finest: list[Grouping] = []
        for groups in sorted(groupings, key=lambda g: -g.size):
            if not any(lies_within(finer.codes, groups.codes) for finer in finest):
                finest.append(groups)
        slopes = [groups for groups in self._slopes if groups.regressor is not None]
        return Regressors(finest + slopes, standardise(self.covariates)[0])

    @cached_property
    def resampling_regressors(self) -> tuple[Regressors, Array | float]:
        """The columns to refit when a draw is reweighted, and what the others leave of each row."""
        return self.regressors, 1.0

    @cached_property
    def covariates(self) -> Array:
        """The covariates as (count, observations)."""
        return np.reshape([*self.design.conditions.covariates.values()], (-1, self.design.size))

    def effects(self, values: Array) -> Effects:
        """Return the treatments' sum-to-zero effects for a batch (responses, observations)."""
        design = self.design
        if design.is_plain_table:
            tables = values.reshape(-1, *design.shape)
            return {term: table_effect(tables, term) for term in ((), *self.terms)}
        return self.effects_and_slopes(values)[0]

    def effects_and_slopes(self, values: Array) -> tuple[Effects, Array]:
        """Fit everything jointly. The effects hold at the covariates' means."""
        design, weights = self.design, self.design.conditions.weights
        blocks = list(design.blocks.values())
        codes = np.array([*design.codes, *(block.codes for block in blocks)])
        shape = (*design.shape, *(block.size for block in blocks))
        terms = [*self.terms, *((axis,) for axis in range(design.ndim, len(shape)))]
        slopes = np.empty((len(values), 0))
        if len(self.covariates):
            slopes = fit_slopes(codes, shape, terms, values, self.covariates, weights)
            values = values - slopes @ (self.covariates - self.covariates.mean(axis=1)[:, None])
        effects = fit_effects(codes, shape, terms, values, weights)
        return {term: effects[term] for term in ((), *self.terms)}, slopes

    def _residuals_of(self, values: Array) -> Array:
        return self._projection(values)

    @cached_property
    def _projection(self) -> Sweep | MissingCells | ContrastColumns | NormalEquations:
        design = self.design
        if design.is_plain_table and not self._slopes:
            return Sweep(design.shape, self.terms)
        is_table = not (self._slopes or design.has_replicates or design.conditions)
        if is_table and self.is_top_order:
            # The normal equations would absorb the largest term, and solve for the others.
            sizes = sorted(prod(design.shape) // size for size in design.shape)
            if design.n_missing < min(sum(sizes[:-1]), design.size):
                return MissingCells(design, self.terms)
        return self.contrast_columns or NormalEquations(self.regressors, design.weights)

    @cached_property
    def _has_few_equations(self) -> bool:
        if self.design.is_plain_table or self.design.size <= _FEW_EQUATIONS:
            return True
        sizes = sorted(groups.size for groups in self.regressors.groupings)
        return sum(sizes[:-1]) <= _FEW_EQUATIONS

    @cached_property
    def contrast_columns(self) -> ContrastColumns | None:
        """The model as one column for each contrast, if it has so many terms that this pays."""
        is_suited = not self._slopes and has_many_terms(self.design, self.terms)
        return ContrastColumns(self.design, self.terms) if is_suited else None

    @cached_property
    def _matrix(self) -> Array:
        return self._residuals_of(np.eye(self.design.size))


def build_model(design: Design, order: Order = "auto", terms: Terms = None) -> AdditiveModel:
    """Resolve `order` and `terms` on a design."""
    named = named_terms(order, terms, design.input_factors, design.factors)
    if named is not None:
        return AdditiveModel(design, named)
    axes = range(design.ndim)
    chosen = plain_order(design.shape, design.size, design.n_missing)
    if chosen is None or (chosen > 1 and design.conditions.has_terms):
        top = AdditiveModel(design, up_to_order(axes, design.ndim - 1))
        if top.df >= 2 and (4 * design.n_missing <= prod(design.shape) or _is_estimable(top)):
            return top
        chosen = 1
    return AdditiveModel(design, up_to_order(axes, chosen))


def plain_order(shape: Shape, size: int, n_missing: int | None = None) -> int | None:
    """Return the automatic order where counting settles it; None if that takes the exact rank."""
    n_missing = prod(shape) - size if n_missing is None else n_missing
    if len(shape) <= 2:
        return 1
    if 4 * n_missing > prod(shape):
        return None if prod(shape) - n_missing >= _NEARLY_ALL * _top_order_effects(shape) else 1
    # The count of cells is a lower bound on the residual degrees of freedom.
    spare = size - prod(shape) + prod(length - 1 for length in shape)
    return len(shape) - 1 if spare >= 2 else None


def _top_order_effects(shape: Shape) -> int:
    """Count the parameters of the model that leaves out the highest interaction alone."""
    return prod(shape) - prod(length - 1 for length in shape)


def _is_estimable(top: AdditiveModel) -> bool:
    """Tell whether the cells present estimate nearly all of the top-order model's effects."""
    design = top.design
    if design.conditions.has_terms:
        top = AdditiveModel(replace(design, conditions=Conditions()), top.terms)
    return design.size - top.df >= _NEARLY_ALL * _top_order_effects(design.shape)


def full_model(design: Design) -> AdditiveModel | None:
    """Return the model of every treatment term, if replicates give them all an error."""
    is_factorial = design.ndim <= 2 or 4 * design.n_missing <= prod(design.shape)
    if not design.has_replicates or not is_factorial:
        return None
    model = AdditiveModel(design, up_to_order(range(design.ndim), design.ndim))
    return model if model.df else None


def model_of_errors(data: Observations, order: Order, terms: Terms) -> tuple[AdditiveModel, bool]:
    """Return the model whose residuals are the errors, and whether repeated rows are replicates."""
    is_open = data.is_experiment and terms is None and order == "auto"
    full = full_model(data.design) if is_open else None
    return full or build_model(data.design, order, terms), data.is_experiment


def refitted(model: AdditiveModel, data: Observations) -> AdditiveModel:
    """Return the model with the same terms on the design of other data."""
    design = data.design
    if design is model.design:
        return model
    terms = (
        [design.factors.index(n) for n in term if n in design.factors] for term in model.named_terms
    )
    return AdditiveModel(design, closure(map(join, map(tuple, terms))))


def with_weights(model: AdditiveModel, weights: Array | None) -> AdditiveModel:
    """Return the model under other weights; for None, as it is."""
    if weights is None:
        return model
    return AdditiveModel(model.design.with_conditions(weights=weights), model.terms)


def tukey_products(model: AdditiveModel) -> list[Product]:
    """Return the cross products in the square of the fit."""
    return [pair for pair in combinations(model.terms, 2) if not model.holds(join(*pair))]


def main_effect_pairs(model: AdditiveModel) -> list[Product]:
    """Return the pairs of main effects whose interaction the model leaves out."""
    mains = [term for term in model.terms if len(term) == 1]
    return [pair for pair in combinations(mains, 2) if not model.holds(join(*pair))]


def mandel_products(model: AdditiveModel, axis: int) -> list[Product]:
    """Return the effects on which each level of `axis` may have a slope of its own."""
    return [
        (term,) for term in model.terms if axis not in term and not model.holds(join(term, (axis,)))
    ]


def harter_lum_products(model: AdditiveModel) -> list[Product]:
    """Return the product of all main effects."""
    mains = tuple(term for term in model.terms if len(term) == 1)
    return [] if model.holds(join(*mains)) else [mains]


def marasinghe_boik_products(model: AdditiveModel, degree: int = 1) -> list[Product]:
    """Return each main effect times the interaction of two other factors.

    The second degree adds the products of two such interactions. With blocks or further factors,
    the triples that the model covers best are used.
    """
    triples = [
        [
            ((axis,), pair)
            for axis in triple
            if model.holds(pair := tuple(a for a in triple if a != axis)) and model.holds((axis,))
        ]
        for triple in combinations(range(model.design.ndim), 3)
        if not model.holds(triple)
    ]
    most = max(map(len, triples), default=0)
    triples = [triple for triple in triples if len(triple) == most]
    first = [product for triple in triples for product in triple]
    second = [(a, b) for triple in triples for (_, a), (_, b) in combinations(triple, 2)]
    return [*first, *second] if degree == 2 else [*first]


def cell_means(data: Observations) -> Observations:
    """Average each cell, after taking off what blocks and covariates explain."""
    design, values = data.design, data.values
    if not design.conditions and not design.has_replicates:
        return data
    if design.conditions.has_terms:
        model: AdditiveModel = full_model(design) or build_model(design)
        errors = model.raw_residuals(values)
        values = sum_at_rows(model.effects(values), design.codes) + errors
    weights = Conditions(weights=design.conditions.weights)
    means = arrange(
        design.codes,
        values,
        design.factors,
        design.levels,
        weights,
        average=True,
        keep_constant_factors=True,
    )
    plain = replace(means.design, input_factors=design.input_factors, conditions=Conditions())
    return replace(data, design=plain, values=means.values)
