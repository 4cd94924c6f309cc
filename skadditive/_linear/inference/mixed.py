"""The effects and residuals of a mixed model whose variances are given.

A variance may be negative, as long as all that the fixed columns leave of y keeps a positive
variance: the tests of a balanced design are then the exact ones of its strata.
"""

from functools import cached_property

import numpy as np

from skadditive._linear.inference.henderson import Equations
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array

# The equations divide by a variance, so this share of the residual's stands for zero.
ZERO = 1e-11


class Solver:
    """A mixed model's equations at given variances."""

    def __init__(self, spec: Spec, variances: Array) -> None:
        self.spec, self.error_variance = spec, float(variances[-1]) or 1.0  # or an exact fit
        ratios = variances[:-1] / self.error_variance
        self.ratios = np.where(np.abs(ratios) < ZERO, ZERO, ratios)
        self.penalties = np.append(1 / self.ratios, 0)[spec.terms]
        self.equations = Equations(spec.gram, self.penalties)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Return the coefficients and the residuals of weighted values (rows, batch)."""
        matrix = self.spec.matrix
        coefficients = self.equations.solve(matrix.T @ values)
        for _ in range(2 * self.equations.needs_refining):
            missed = matrix.T @ (values - matrix @ coefficients)
            coefficients += self.equations.solve(missed - self.penalties[:, None] * coefficients)
        return coefficients, values - matrix @ coefficients

    def project(self, values: Array) -> Array:
        """Multiply by P, the inverse covariance of what the fixed columns leave."""
        return self.fit(values)[1] / self.error_variance

    def products(self, values: Array) -> Array:
        """Return Y'PY for weighted values (rows, batch), in a form that rounding barely moves."""
        coefficients, residuals = self.fit(values)
        penalised = coefficients.T @ (self.penalties[:, None] * coefficients)
        return (residuals.T @ residuals + penalised) / self.error_variance

    def squares(self, values: Array) -> float:
        """Return y'Py for one weighted response."""
        return float(self.products(values[:, None])[0, 0])

    @cached_property
    def df_taken(self) -> Array:
        """The degrees of freedom that each random term's effects take."""
        return np.bincount(self.spec.terms + 1, self.equations.leverages())[1:]
