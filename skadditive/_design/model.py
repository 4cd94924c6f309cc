"""An additive model on a design: its terms, residual projection and effects."""

from functools import cached_property
from math import prod

import numpy as np

from skadditive._design.design import Design
from skadditive._design.effects import Effects, fit_effects, table_effect
from skadditive._design.projections import Projection, choose_projection
from skadditive._design.terms import named_terms, up_to_order
from skadditive._typing import Array, Axes, Order, Shape, Term, Terms

# Up to this many observations, one matrix product is the fastest projection.
_DENSE_PROJECTION = 256


class AdditiveModel:
    """The model whose residuals are searched for interaction."""

    def __init__(self, design: Design, terms: tuple[Axes, ...]) -> None:
        self.design = design
        self.terms = terms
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
    def is_complete_top_order(self) -> bool:
        """Whether the residuals are exactly the top interaction of a complete table."""
        design = self.design
        is_top_order = len(self.terms) == 2**design.ndim - 2 and self.order < design.ndim
        return design.is_complete and is_top_order

    @property
    def df(self) -> int:
        return self._projection.df

    def project(self, values: Array) -> Array:
        """Return the residuals of a batch (responses, observations)."""
        if self.design.size <= _DENSE_PROJECTION:
            return values @ self._matrix
        return self._projection(values)

    @cached_property
    def is_free(self) -> Array:
        """Which observations can have a residual, unlike the only one of its level."""
        probes = self.project(np.random.default_rng(0).standard_normal((2, self.design.size)))
        return np.abs(probes).max(axis=0) > 1e-9

    def effects(self, values: Array) -> Effects:
        """Return the sum-to-zero effects of a batch (responses, observations)."""
        design = self.design
        if not design.is_complete:
            return fit_effects(design.codes, design.shape, self.terms, values)
        tables = values.reshape(-1, *design.shape)
        return {term: table_effect(tables, term) for term in ((), *self.terms)}

    @cached_property
    def _projection(self) -> Projection:
        return choose_projection(self.design, self.terms)

    @cached_property
    def _matrix(self) -> Array:
        return self._projection(np.eye(self.design.size))


def build_model(design: Design, order: Order = "auto", terms: Terms = None) -> AdditiveModel:
    """Resolve `order` and `terms` on a design."""
    named = named_terms(order, terms, design.input_factors, design.factors)
    if named is not None:
        return AdditiveModel(design, named)
    axes = range(design.ndim)
    if design.ndim > 2 and 4 * design.n_missing <= prod(design.shape):
        top = AdditiveModel(design, up_to_order(axes, design.ndim - 1))
        # The count of cells is a lower bound, which spares most designs the exact rank.
        spare = design.size - prod(design.shape) + prod(size - 1 for size in design.shape)
        if spare >= 2 or top.df >= 2:
            return top
    return AdditiveModel(design, up_to_order(axes, 1))
