"""An additive model that also holds the directions in which a fitted Tucker term can move."""

from functools import cached_property

import numpy as np

from skadditive._design.model import AdditiveModel
from skadditive._kernels.least_squares import Grouping, Regressors, conjugate_gradients
from skadditive._kernels.tensors import mode_regressors, row_products
from skadditive._models.multiplicative import TuckerTerm, term_cost
from skadditive._typing import Array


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
        slopes, columns = self.moves_at([u[c] for u, c in zip(self.loadings, design.codes, strict=True)])
        groupings = [Grouping(design.codes[a], design.shape[a], slope) for a, slope in slopes]
        self._additive, self._moves = model, Regressors(groupings, columns)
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
        own, moves = self._additive.regressors, self._moves
        return Regressors(own.groupings + moves.groupings, np.vstack([own.columns, moves.columns]))

    def _residuals_of(self, values: Array) -> Array:
        additive, moves = self._additive, self._moves.matrix

        def image(coefficients: Array) -> Array:
            return additive.residuals((moves @ coefficients).T)

        def moments(residuals: Array) -> Array:
            return moves.T @ additive.weigh(residuals).T

        residuals = additive.project(values)
        target = 1e-14 * np.einsum("mn,mn->m", values, values)
        diagonal = (moves.power(2).T @ self.design.weights)[:, None]
        solution = conjugate_gradients(lambda c: moments(image(c)), moments(residuals), diagonal, target)
        return residuals - image(solution)
