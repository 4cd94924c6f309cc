"""One response fitted to a spec. Every mean, effect and test of an experiment reads this fit."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import Grouping, Regressors
from skadditive._data.conditions import Overlap
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.inference.mixed import Solver
from skadditive._linear.inference.reml import Likelihood, Maximum
from skadditive._linear.inference.sandwich import Sandwich
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array


class LinearFit:
    """The variances by REML, and with them the coefficients and their covariance.

    `pure_error` is a further sum of squares of the residual alone, with its df. A fit takes the
    variances of the one that it is `like`, if any, which has the same random terms. Unless
    `equal_var`, the covariance is the sandwich. An `overlap` widens either.
    """

    def __init__(
        self,
        spec: Spec,
        y: Array,
        *,
        pure_error: tuple[float, int] = (0, 0),
        like: "LinearFit | None" = None,
        equal_var: bool = True,
        overlap: Overlap | None = None,
    ) -> None:
        self.equal_var, self.overlap = equal_var, overlap or Overlap()
        self.spec, self.y, self.response, self._like = spec, y, y * spec.roots, like
        self._likelihood: Likelihood = (
            like._likelihood if like else Likelihood(spec, self.response, pure_error)
        )
        self.is_estimated = self._likelihood.is_estimated
        self.unknown = self._likelihood.spec.dependencies[1]  # directions of the variances

    @cached_property
    def bounded(self) -> Maximum:
        """The variances that are at least zero, for components and predictions."""
        return self._like.bounded if self._like else self._likelihood.bounded_maximum()

    @cached_property
    def unbounded(self) -> Maximum:
        """The variances for tests and standard errors, which may be negative."""
        return self._like.unbounded if self._like else self._likelihood.free_maximum(self.bounded)

    @cached_property
    def sandwich(self) -> Sandwich | None:
        """The errors from the data, if they are asked for."""
        return None if self.equal_var else Sandwich.of(self.solver(self.bounded), self.response)

    @property
    def units(self) -> Array:
        """What takes each variance to the response's units; the residual's, at a weight of one."""
        return np.append(np.full(len(self.spec.random), self.spec.effect_unit**2), 1)

    def with_columns(self, fixed: Regressors) -> "LinearFit":
        """Return the fit of other fixed columns under the same variances."""
        return LinearFit(
            self.spec.with_terms(fixed),
            self.y,
            like=self,
            equal_var=self.equal_var,
            overlap=self.overlap,
        )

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
