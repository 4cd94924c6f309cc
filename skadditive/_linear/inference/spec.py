"""What to fit: the linear mixed model ``y = X b + sum(Z[k] u[k]) + e``.

Each random term k has independent effects u[k] of one variance, and e has the residual variance
over its weight. Variances are listed in the order of the terms, with the residual's last. Without
random terms this is weighted least squares, and a family comes as its working response and weights.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import Grouping, Regressors, indicator_matrix
from skadditive._data.limits import check_equations
from skadditive._linear.additive.projections import NormalEquations
from skadditive._linear.inference.henderson import Gram, choose_pivot
from skadditive._typing import Array


class Spec:
    """Fixed columns and random terms on weighted rows.

    `factors` are the codes of the design's columns, by which the equations may fall into blocks.
    Random effects are measured in `effect_unit`, by default the error of a row of mean weight. So
    the variances share one unit, and no tolerance depends on that of the weights.
    """

    def __init__(
        self,
        fixed: Regressors,
        random: Sequence[Grouping],
        weights: Array,
        factors: Sequence[Array] = (),
        effect_unit: float | None = None,
    ) -> None:
        self.fixed, self.random, self.weights, self.factors = fixed, list(random), weights, factors
        self.roots, self.effect_unit = np.sqrt(weights), effect_unit or weights.mean() ** -0.5
        homes = choose_pivot([*fixed.groupings, *random], factors)
        count = sum(grouping.size for grouping in fixed.groupings)
        homes = np.insert(homes, count, np.full(len(fixed.columns), -1))
        check_equations(int(np.bincount(homes + 1).max()), is_mixed=bool(random))
        self.least_squares = NormalEquations(fixed, weights)
        self.df = self.least_squares.df
        sizes = [fixed.matrix.shape[1], *(grouping.size for grouping in random)]
        # Only independent fixed columns are kept; the coefficients of the others are zero.
        self.kept = np.r_[self.least_squares.basis, np.arange(sizes[0], sum(sizes))]
        self.terms = np.repeat(np.arange(-1, len(random)), sizes)[self.kept]  # -1 if fixed
        self._homes = homes[self.kept]

    @cached_property
    def matrix(self) -> sparse.csc_array:
        parts = [
            self.fixed.matrix,
            *(indicator_matrix([g]) * self.effect_unit for g in self.random),
        ]
        return sparse.csc_array(sparse.diags_array(self.roots) @ sparse.hstack(parts))[:, self.kept]

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.matrix, self._homes)

    @cached_property
    def _indicators(self) -> list[sparse.csr_array]:
        scaled = (
            grouping._replace(regressor=self.roots * self.effect_unit) for grouping in self.random
        )
        return [sparse.csr_array(indicator_matrix([grouping]).T) for grouping in scaled]

    def sums(self, values: Array) -> list[Array]:
        """Add weighted values (rows, batch) within each term's groups; the residual's are rows."""
        return [*(indicators @ values for indicators in self._indicators), values]

    def covariance_parts(self, values: Array) -> Array:
        """Multiply one vector by each variance's part of the covariance: (rows, variances)."""
        sums = zip(self._indicators, self.sums(values), strict=False)
        return np.column_stack([*(indicators.T @ total for indicators, total in sums), values])

    def with_terms(
        self, fixed: Regressors, random: Sequence[int] | None = None, weights: Array | None = None
    ) -> "Spec":
        """Put other fixed columns beside all or some of the random terms, perhaps reweighted."""
        groups = self.random if random is None else [self.random[k] for k in random]
        weights = self.weights if weights is None else weights
        return Spec(fixed, groups, weights, self.factors, self.effect_unit)

    @cached_property
    def dependencies(self) -> tuple[Array, Array]:
        """Which variances can be estimated, and the directions in which the data say nothing.

        Of variances that cannot be told apart, the residual or the finest term stands for all.
        """
        count = len(self.random) + 1
        probes = np.random.default_rng(0).standard_normal((2, len(self.roots)))
        images = np.hstack(
            [self.least_squares(self.covariance_parts(z).T) for z in self.least_squares(probes)]
        )
        lengths = np.linalg.norm(np.vstack([self.covariance_parts(z) for z in probes]), axis=0)
        images /= lengths[:, None]
        kept: list[int] = []
        unknown = []
        for k in [count - 1, *sorted(range(count - 1), key=lambda k: -self.random[k].size)]:
            direction = np.eye(count)[k]
            if kept:
                direction[kept] = -np.linalg.lstsq(images[kept].T, images[k], rcond=None)[0]
            if np.linalg.norm(direction @ images) > 1e-7:
                kept.append(k)
            else:
                unknown.append(np.where(np.abs(direction) > 1e-7, direction, 0) / lengths)
        return np.isin(np.arange(count), kept), np.reshape(unknown, (-1, count))
