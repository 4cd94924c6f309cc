"""Counts and proportions, which are additive on the scale of their link."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Method
from skadditive._additivity.noise.normal import Noise
from skadditive._arrays.families import Family, fit_family, inflation, working_residuals
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

_ROUNDING = 1e-6  # what the iteration leaves of residuals that should be zero


@dataclass(frozen=True, kw_only=True)
class Counts(Noise):
    """Scores Pearson's residuals. Draws whole tables from the fit, and refits each."""

    family: Family
    are_whole: bool  # the values times their weights are counts; otherwise, quasi-likelihood
    has_own_draws: ClassVar[bool] = True
    has_plain_residuals: ClassVar[bool] = False

    @property
    def own_weights(self) -> str | None:
        return f"family={self.family.name!r}"

    def describe(self) -> list[str]:
        kind = "overdispersed" if self.are_whole else "quasi-likelihood"
        note = f"Additivity is on the {self.family.scale} scale ({self.family.name}, {kind})."
        return [note, *super().describe()]

    def observe(self, model: AdditiveModel, values: Array, resolution: float) -> Batch:
        return self.prepare(self._pearson(model, values))

    def draw(self, observed: Batch, method: Method, size: int, rng: np.random.Generator) -> Batch:
        assert observed.overdispersion is not None
        model, family = observed.model, self.family
        draw = family.draw_counts if self.are_whole else family.draw_quasi
        mean, weights = family.mean(observed.fitted[0]), model.design.weights
        values = draw(np.tile(mean, (size, 1)), weights, observed.overdispersion[0], rng)
        return self.prepare(self._pearson(model, values, is_drawn=True))

    def _pearson(self, model: AdditiveModel, values: Array, is_drawn: bool = False) -> Batch:
        family, known, tol = self.family, model.design.weights, 1e-5 if is_drawn else 1e-12

        def fit(response: Array, weights: Array) -> Array:
            return response - model.regressors.residuals(response, weights, tol)

        linear = fit_family(family, values, known, fit, tol=max(tol, 1e-4 * is_drawn))[0]
        residuals, precision = working_residuals(family, values, linear)
        weights = known * precision
        squares = weights * residuals**2
        if self.are_whole:
            factors = inflation(squares, family.excess(family.mean(linear), known), model.df)
            weights /= factors
            residuals = model.regressors.residuals(residuals, weights, tol)
        else:
            factors = np.broadcast_to(squares.sum(axis=1, keepdims=True) / model.df, values.shape)
        ones = np.ones((len(values), 1))
        batch = Batch(model, residuals * np.sqrt(weights), linear, ones, 0 * ones, _ROUNDING * ones)
        return replace(batch, is_drawn=is_drawn, weights=weights, overdispersion=factors)
