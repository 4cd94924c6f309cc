"""An additive model that also holds the directions in which a fitted Tucker term can move."""

from functools import cached_property

import numpy as np

from skadditive._arrays.least_squares import Grouping, Regressors, ratio
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.additive.projections import NormalEquations
from skadditive._tucker.multiplicative import TuckerTerm, term_cost
from skadditive._tucker.tensors import mode_regressors, row_products
from skadditive._typing import Array

_MOST_EQUATIONS = 3000
# With more df, reweighting a normal draw barely moves the term, so it is not fitted again.
_REFITTED_DF = 500


class LinearisedModel(AdditiveModel):
    """Its residuals are, to first order, those of refitting the term to every table.

    So the null engine can test for one more term as it tests for the first.
    """

    def __init__(self, model: AdditiveModel, term: TuckerTerm) -> None:
        super().__init__(model.design, model.terms)
        design, self._core = model.design, term.core / (np.abs(term.core).max() or 1)
        # What the additive model holds of the term would only blur its moves.
        self.loadings = [
            (u - u.mean(axis=0) * model.is_top_order) * len(u) ** 0.5 for u in term.loadings
        ]
        slopes, columns = self.moves_at(
            [u[c] for u, c in zip(self.loadings, design.codes, strict=True)]
        )
        groupings = [Grouping(design.codes[a], design.shape[a], slope) for a, slope in slopes]
        self._additive, self.moves = model, Regressors(groupings, columns)
        self._ends = np.cumsum([0, *self._core.shape]).tolist()  # of each axis's moves
        self._df = model.df - term_cost(model, term.axes, self._core.shape)

    def moves_at(self, rows: list[Array]) -> tuple[list[tuple[int, Array]], Array]:
        """Given rows of loadings, return what multiplies each axis's scores, and the core."""
        core = self._core
        slopes = [(a, s) for a in range(core.ndim) for s in mode_regressors(core, rows, a).T]
        # With two factors, or one component, the scores can make every move of the core.
        needs_core = core.ndim > 2 and core.size > 1
        return slopes, row_products(rows).T if needs_core else np.empty((0, len(rows[0])))

    @property
    def df(self) -> int:
        return self._df

    @cached_property
    def is_complete_top_order(self) -> bool:
        return False

    @cached_property
    def regressors(self) -> Regressors:
        own = self._additive.regressors
        return Regressors(
            own.groupings + self._turned.groupings, np.vstack([own.columns, self.moves.columns])
        )

    @cached_property
    def resampling_regressors(self) -> tuple[Regressors, Array | float]:
        if self.df < _REFITTED_DF:
            return super().resampling_regressors
        leverage_left = self._turned.sweeper(self.design.weights[:, None]).unfitted_shares()
        return self._additive.regressors, leverage_left

    @cached_property
    def _turned(self) -> Regressors:
        """The moves, orthonormal within each level: they then take fewer steps to fit."""
        design, weights, turned = self.design, self.design.weights, []
        for axis, (codes, size) in enumerate(zip(design.codes, design.shape, strict=True)):
            done = [np.bincount(codes, weights)[codes] ** -0.5] if self.holds((axis,)) else []
            for move in self.moves.groupings[slice(*self._ends[axis : axis + 2])]:
                assert move.regressor is not None
                slope = move.regressor
                for other in done * 2:  # twice, for the digits that cancellation costs
                    slope = slope - other * np.bincount(codes, weights * other * slope)[codes]
                length, before = (
                    np.bincount(codes, weights * s**2) for s in (slope, move.regressor)
                )
                done.append(
                    slope * np.sqrt(ratio(np.ones(size), length, length > 1e-12 * before))[codes]
                )
                turned.append(Grouping(codes, size, done[-1]))
        return Regressors(turned, self.moves.columns)

    @cached_property
    def _equations(self) -> NormalEquations | None:
        """The direct solution, where gaps would slow the iteration and it is small enough."""
        design, own = self.design, self._additive.regressors.groupings
        long = int(np.argmax(design.shape))
        counts = np.diff(self._ends) + 1
        if (
            design.is_plain_table
            or self.order > 1
            or np.delete(counts * design.shape, long).sum() > _MOST_EQUATIONS
        ):
            return None
        orthogonal = [n for n, g in enumerate(own) if np.array_equal(g.codes, design.codes[long])]
        orthogonal += range(len(own) + self._ends[long], len(own) + self._ends[long + 1])
        return NormalEquations(self.regressors, design.weights, orthogonal)

    def _residuals_of(self, values: Array) -> Array:
        if self._equations is not None:
            return self._equations(values)
        rest = self.weigh(self._additive.project(values), -0.5)
        return self.weigh(self.regressors.residuals(rest, self.design.weights, tol=1e-8))
