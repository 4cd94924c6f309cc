"""One response fitted to a spec. Every mean, effect and test of an experiment reads this fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import Grouping, Regressors
from skadditive._data.design import Overlap
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.inference.reml import Likelihood, Maximum, Solver, Variances
from skadditive._linear.inference.sandwich import Sandwich, Spreads
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array


class Dispersion(NamedTuple):
    """What is known of the residual variance, where the response is a family's working one."""

    least: float  # one for true counts, which are never more precise than the family says
    is_at_bound: Array  # the rows whose fit is at the family's bound, and which show no error
    lost_df: int  # those of the residual that lie in such rows


class LinearFit:
    """The variances by REML, and with them the coefficients and their covariance.

    `pure_error` is a further sum of squares of the residual alone, with its df. A fit takes the
    variances of the one that it is `like`, if any, which has the same random terms. Given
    independent `units`, the covariance is the sandwich; given `Spreads` in their place, each
    stratum has its own residual variance. An `overlap` widens any of these.
    """

    def __init__(
        self,
        spec: Spec,
        y: Array,
        *,
        pure_error: tuple[float, int] = (0, 0),
        like: "LinearFit | None" = None,
        units: Grouping | Spreads | None = None,
        overlap: Overlap | None = None,
        dispersion: Dispersion | None = None,
    ) -> None:
        self.units, self.overlap = units, overlap or Overlap()
        # Under a family the random terms only give the errors, as in GEE.
        self.is_marginal = dispersion is not None and bool(spec.random)
        self._given_dispersion = dispersion
        self.dispersion = dispersion or Dispersion(0, np.zeros(len(y), dtype=bool), 0)
        pure_error = pure_error[0], pure_error[1] - self.dispersion.lost_df
        self.spec, self.y, self.response, self._like = spec, y, y * spec.roots, like
        self._likelihood: Likelihood = (
            like._likelihood if like else Likelihood(spec, self.response, pure_error)
        )
        self.is_estimated = self._likelihood.is_estimated
        self.unknown = self._likelihood.spec.dependencies[1]  # directions of the variances

    @cached_property
    def bounded(self) -> Maximum:
        """The variances that are at least zero, for components and predictions."""
        if self._like:
            return self._like.bounded
        maximum, least = self._likelihood.bounded_maximum(), self.dispersion.least
        values, covariance = (part.copy() for part in maximum.variances)
        if values[-1] >= least or not self.is_estimated[-1]:
            return maximum
        covariance[-1], covariance[:, -1], values[-1] = 0, 0, least
        df = self.spec.df - self.dispersion.lost_df - maximum.solver.df_taken.sum()
        covariance[-1, -1] = 2 * least**2 / max(df, 1)
        return Maximum(Variances(values, covariance), Solver(self.spec, values), maximum.converged)

    @cached_property
    def unbounded(self) -> Maximum:
        """The variances for tests and standard errors, which may be negative."""
        if self._like:
            return self._like.unbounded
        is_free = not self.dispersion.least
        return self._likelihood.free_maximum(self.bounded) if is_free else self.bounded

    @cached_property
    def sandwich(self) -> Sandwich | None:
        """The errors from the data, if they are asked for."""
        if not isinstance(self.units, Grouping):
            return None
        solver = self.solver(self.bounded)
        return Sandwich.of(solver, self.response, self.units, self.dispersion.is_at_bound)

    @property
    def variance_units(self) -> Array:
        """What takes each variance to the response's units; the residual's, at a weight of one."""
        return np.append(np.full(len(self.spec.random), self.spec.effect_unit**2), 1)

    def with_columns(self, fixed: Regressors, *, refits: bool = False) -> "LinearFit":
        """Return the fit of other fixed columns, under the same variances unless it `refits`."""
        return LinearFit(
            self.spec.with_terms(fixed),
            self.y,
            like=None if refits else self,
            units=self.units,
            overlap=self.overlap,
            dispersion=self._given_dispersion,
        )

    def weighing(self, maximum: Maximum) -> Maximum:
        """Return the variances that weigh the rows. A marginal fit takes those as independent."""
        if not self.is_marginal:
            return maximum
        values = np.eye(len(self.spec.random) + 1)[-1] * maximum.variances.values
        variances = maximum.variances._replace(values=values)
        return maximum._replace(variances=variances, solver=Solver(self.spec, values))

    def solver(self, maximum: Maximum) -> Solver:
        """Return the equations of this spec at one of the two sets of variances."""
        is_own = maximum.solver.spec is self.spec
        return maximum.solver if is_own else Solver(self.spec, maximum.variances.values)

    def functions_of(self, estimators: Array) -> sparse.csr_array:
        """Return the functions of the fixed columns at which estimators (count, rows) aim."""
        return sparse.csr_array((estimators * self.spec.roots) @ self.spec.fixed.matrix)

    def left_within(self, groups: Sequence[Grouping] = ()) -> tuple[float, int]:
        """Return the squares and the df that least squares leaves, with some groups as fixed."""
        project, fixed = self.spec.least_squares, self.spec.fixed
        if groups:
            columns = Regressors([*fixed.groupings, *groups], fixed.columns)
            project = NormalEquations(columns, self.spec.weights)
        return float(np.sum(project(self.response[None]) ** 2)), project.df
