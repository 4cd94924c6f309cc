"""Errors that allow for unequal variances: the sandwich, or a variance for each site.

Whiten the fixed columns X and the residuals e by the root of each unit's fitted covariance V, and
let Q be an orthonormal basis of X, with the hat matrix H = QQ'. If the rows A estimate some
contrasts from the whitened response, unit g adds ``B[g] e[g]`` to their errors, where::

    B[g] = A[g] (V[g] (I - H[g, g]) V[g])**-0.5 V[g]

The degrees of freedom come from the model's own covariance of those parts, which for the units g
and h is ``K[g, h] = B[g] (I - H)[g, h] B[h]'``. Its sums of squares split into a part for each
unit and a cross part in ``T[g] = B[g] Q[g]``, so no matrix of units by units is needed. Where the
cross part would be slow, its upper bound stands for it, which lowers the df a little.

A unit's residuals show little or nothing in a direction that it fixes nearly alone, as in a cell of
one or two rows. Such directions are pooled: they add the model's variance, on the model's df.

The sandwich would judge a site by its two or three blocks. Its plots tell far more. An estimator a
has the variance ``sum(s[k] |Z[k]'a|^2) + sum(v[l] |a[l]|^2)``, over the random terms k and the
strata l. The df are Satterthwaite's for that sum, and a term's numerator df are Box's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from skadditive._arrays.least_squares import Grouping, ratio
from skadditive._data.limits import check_estimates
from skadditive._linear.inference.reml import Solver, Variances
from skadditive._linear.inference.spec import Spec
from skadditive._typing import Array

FEWEST_UNITS, _LARGEST_UNIT, _MOST_COLUMNS = 4, 2000, 5000
_MOST_LOST = 0.1  # of a variance, in directions that neither have a residual nor are pooled
# A direction is pooled from this leverage on, if that is also this multiple of the usual one.
_THIN_LEVERAGE, _THIN_MULTIPLE = 0.5, 1.25
_ROUNDING = 1e-20  # of the model's variance
_BATCH_ENTRIES = 4_000_000
_EXACT_CONTRAST, _EXACT_TERM = 1e8, 5e9  # the products that an exact cross part may cost


def size_obstacle(spec: Spec, units: Grouping) -> str | None:
    """Say why a design is too large for the sandwich, if it is."""
    if (largest := int(np.bincount(units.codes).max())) > _LARGEST_UNIT:
        return f"a unit has {largest:,} rows, past the limit of {_LARGEST_UNIT:,}"
    if (columns := len(spec.roots) - spec.df) > _MOST_COLUMNS:
        return f"the model has {columns:,} fixed effects, past the limit of {_MOST_COLUMNS:,}"
    return None


class UnitBatch(NamedTuple):
    """The units that have one number of rows."""

    rows: Array  # (units, size)
    leverages: Array  # (units, size, size), their blocks of H
    adjustments: Array  # likewise, from A' to B'
    residuals: Array  # (units, size), whitened


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Gives the errors of any functions (count, independent fixed columns)."""

    design: sparse.csr_array  # whitened
    root: Array  # design @ root is Q
    units: list[UnitBatch]
    pooled: Any = None  # (directions, columns): the whitened columns along each pooled direction
    pooled_error: tuple[float, float] = (0.0, 1.0)  # the model's variance, and its df

    @classmethod
    def of(
        cls, solver: Solver, response: Array, groups: Grouping, is_at_bound: Array
    ) -> "Sandwich":
        """Prepare from a fit whose variances are at least zero, and whose units are `groups`.

        A row at its family's bound has no residual either.
        """
        spec = solver.spec
        is_fixed = spec.terms < 0
        columns = sparse.csr_array(spec.matrix[:, np.flatnonzero(is_fixed)])
        residuals = response - columns @ solver.fit(response[:, None])[0][is_fixed, 0]
        batches = [*_rows_by_size(groups)]
        covariances = [_covariances(solver, rows) for rows in batches]
        blocks = [
            _inverse_roots(v) / spec.roots[r][:, None]
            for v, r in zip(covariances, batches, strict=True)
        ]
        whitening = _block_diagonal(batches, blocks)
        design, residuals = sparse.csr_array(whitening @ columns), whitening @ residuals
        factor = linalg.cholesky((design.T @ design).toarray())
        root = linalg.solve_triangular(factor, np.eye(len(factor)))
        leverages = [_leverages(design, root, rows) for rows in batches]
        largest = np.concatenate([np.linalg.eigvalsh(h)[:, -1] for h in leverages])
        thin = np.clip(_THIN_MULTIPLE * np.median(largest), _THIN_LEVERAGE, 1) - 1e-9

        units, directions = [], []
        for rows, covariance, leverage in zip(batches, covariances, leverages, strict=True):
            adjustment, unseen = _adjustments(covariance, leverage, is_at_bound[rows], thin)
            units.append(UnitBatch(rows, leverage, adjustment, residuals[rows]))
            directions.append(unseen)
        pooled = _block_diagonal(batches, directions)
        pooled = pooled[np.flatnonzero(abs(pooled).sum(axis=1))]
        # A random term's variance has the df that the fixed effects leave between its units.
        df = min(spec.df, max(np.sum(1 - largest), 1)) if spec.random else spec.df
        return cls(design, root, units, pooled @ design, (solver.error_variance, df))

    def errors(self, functions: Array | sparse.csr_array) -> tuple[Array, Array]:
        """Return each function's variance and df."""
        (size, width), count = self.design.shape, functions.shape[0]
        is_exact = self._cross_cost <= _EXACT_CONTRAST
        step = max(1, _BATCH_ENTRIES // max(size, self._n_units * width * is_exact))
        found = [
            self._errors(functions[start : start + step] @ self.root, is_exact)
            for start in range(0, count, step)
        ]
        variances, df = np.hstack([np.empty((2, 0)), *found])
        return variances, df

    def covariance(self, functions: Array | sparse.csr_array) -> Array:
        """Return the covariance matrix of some functions."""
        coordinates = functions @ self.root
        parts = self._parts(self._loads(coordinates), self._pooled_loads(coordinates))
        return parts.T @ parts

    def moments(self, functions: Array) -> tuple[float, float, float]:
        """Judge q contrasts that the model makes independent and equally precise.

        Return the mean of their variances, and the two df of Box's approximation, with Huynh and
        Feldt's correction.
        """
        count, coordinates = len(functions), functions @ self.root
        model_variance = float(np.mean(np.sum(coordinates**2, axis=1)))
        coordinates = coordinates / model_variance**0.5
        loads, pooled = self._loads(coordinates), self._pooled_loads(coordinates)
        parts = self._parts(loads, pooled)
        # With W = B'B for each unit, these are the sums of tr(W), tr(WH), and the units' own and
        # shared parts of the squares of K: first of its entries, and then of its traces.
        totals = np.zeros(6)
        for units, load in zip(self.units, loads, strict=True):
            w = load @ load.transpose(0, 2, 1)
            wh = w @ units.leverages
            trace, shared = np.einsum("gii->g", w), np.einsum("gii->g", wh)
            totals += (
                trace.sum(),
                shared.sum(),
                np.sum(w * w),
                np.sum(w * wh),
                trace @ trace,
                trace @ shared,
            )
        pooled_share = np.sum(pooled**2)
        expected = totals[0] - totals[1] + pooled_share
        cross = totals[3], totals[3] + totals[5]
        if expected < (1 - _MOST_LOST) * count:
            return np.nan, np.nan, np.nan
        if self._cross_cost <= min(_EXACT_CONTRAST, _EXACT_TERM / count**2):
            cross = self._cross_squares(loads)
        entries = totals[2] - 2 * totals[3] + cross[0] + self._pooled_spread(pooled_share, expected)
        both = totals[2] + totals[4] - 2 * (totals[3] + totals[5]) + cross[1]
        both += 2 * np.sum((pooled.T @ pooled) ** 2) / self.pooled_error[1]
        nu, eta = expected**2 / entries, expected**2 * (count + 1) / count / both
        total = float(np.sum(parts**2))
        box = total**2 / max(float(np.sum((parts.T @ parts) ** 2)), 1e-300)
        df = count if eta <= box else float(np.clip(((eta + 1) * box - 2) / (eta - box), 1, count))
        return total * model_variance / count, df, nu * df / count

    @property
    def _n_units(self) -> int:
        return sum(len(units.rows) for units in self.units)

    @property
    def _cross_cost(self) -> float:
        size, width = self.design.shape
        return float(width * (size + self._n_units * width))

    def _loads(self, coordinates: Array) -> list[Array]:
        """Return B' as (units, size, contrasts), from the contrasts' coordinates in Q."""
        check_estimates(len(coordinates), self.design.shape[0])
        estimators = self.design @ (self.root @ coordinates.T)
        return [units.adjustments @ estimators[units.rows] for units in self.units]

    def _pooled_loads(self, coordinates: Array) -> Array:
        """Return A' along the pooled directions, as (directions, contrasts)."""
        if self.pooled is None:
            return np.empty((0, len(coordinates)))
        return self.pooled @ (self.root @ coordinates.T)

    def _pooled_spread(self, share: Any, expected: Any) -> Any:
        """Return what the pooled variance adds to the squares of K.

        It comes from the same residuals as the units' own parts, and so moves with them.
        """
        return share * (2 * expected - share) / self.pooled_error[1]

    def _parts(self, loads: list[Array], pooled: Array) -> Array:
        """Return what each unit, and then each pooled direction, adds to each contrast's error."""
        pairs = zip(loads, self.units, strict=True)
        own = [np.einsum("gic,gi->gc", load, units.residuals) for load, units in pairs]
        return np.vstack([*own, self.pooled_error[0] ** 0.5 * pooled])

    def _overlaps(self, loads: list[Array]) -> Array:
        """Return T as (contrasts, units, columns)."""
        basis, pairs = self.design @ self.root, zip(loads, self.units, strict=True)
        found = np.concatenate(
            [load.transpose(0, 2, 1) @ basis[units.rows] for load, units in pairs]
        )
        return np.ascontiguousarray(found.transpose(1, 0, 2))

    def _errors(self, coordinates: Array, is_exact: bool) -> Array:
        loads, pooled = self._loads(coordinates), self._pooled_loads(coordinates)
        pairs = zip(loads, self.units, strict=True)
        shared = np.vstack(
            [np.sum(load * (units.leverages @ load), axis=1) for load, units in pairs]
        )
        own = np.vstack([np.sum(load**2, axis=1) for load in loads])
        cross = np.sum(own * shared, axis=0)
        if is_exact:
            overlaps = self._overlaps(loads)
            cross = np.sum((overlaps.transpose(0, 2, 1) @ overlaps) ** 2, axis=(1, 2))
        pooled_share = np.sum(pooled**2, axis=0)
        expected = np.sum(own - shared, axis=0) + pooled_share
        spread = np.sum(own * (own - 2 * shared), axis=0) + cross
        df = ratio(expected**2, spread + self._pooled_spread(pooled_share, expected))
        lengths = np.sum(coordinates**2, axis=1)
        variance = np.sum(self._parts(loads, pooled) ** 2, axis=0)
        # Coarse values can agree in every unit by chance, which is no measure of their error.
        by_model = np.broadcast_arrays(self.pooled_error[0] * lengths, self.pooled_error[1])
        found = np.where(variance < _ROUNDING * by_model[0], by_model, [variance, df])
        return np.where(expected >= (1 - _MOST_LOST) * lengths, found, np.nan)

    def _cross_squares(self, loads: list[Array]) -> tuple[float, float]:
        overlaps = self._overlaps(loads)
        flat, both = overlaps.reshape(-1, overlaps.shape[2]), 0.0
        for number, first in enumerate(overlaps):
            products = first.T @ overlaps[number:]
            squares = np.sum(products * (products + products.transpose(0, 2, 1)), axis=(1, 2))
            both += 2 * squares.sum() - squares[0]
        return float(np.sum((flat.T @ flat) ** 2)), both


def _rows_by_size(units: Grouping) -> Iterator[Array]:
    sizes = np.bincount(units.codes)[units.codes]
    order = np.lexsort((units.codes, sizes))
    for size in np.unique(sizes):
        yield order[sizes[order] == size].reshape(-1, size)


def _covariances(solver: Solver, rows: Array) -> Array:
    """Return V for some units, in units of the residual variance."""
    spec = solver.spec
    found = np.eye(rows.shape[1]) / spec.weights[rows][:, None]
    for share, groups in zip(solver.ratios * spec.effect_unit**2, spec.random, strict=True):
        found = found + share * (groups.codes[rows][:, None] == groups.codes[rows][:, :, None])
    return found


def _inverse_roots(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.sqrt(values)[:, None] @ vectors.transpose(0, 2, 1)


def _leverages(design: sparse.csr_array, root: Array, rows: Array) -> Array:
    """Return the blocks of H for some units (units, size)."""
    parts = np.array_split(rows, min(len(rows), 1 + rows.size * len(root) // _BATCH_ENTRIES))
    bases = ((design[part.ravel()] @ root).reshape(*part.shape, -1) for part in parts)
    return np.concatenate([basis @ basis.transpose(0, 2, 1) for basis in bases])


def _adjustments(
    covariances: Array, leverages: Array, is_at_bound: Array, thin: float
) -> tuple[Array, Array]:
    """Return ``V (V (I - H) V)**-0.5``, by a pseudo-inverse that never squares V.

    It leaves out the leverages from `thin` on. The directions that it loses so are returned too,
    as the rows of blocks that are otherwise zero.
    """
    is_free = ~(is_at_bound[:, None] | is_at_bound[:, :, None])
    values, vectors = np.linalg.eigh((np.eye(leverages.shape[1]) - leverages) * is_free)
    values = np.where(values > 1 - thin, values, 0)
    left, sizes, _ = np.linalg.svd(covariances @ (vectors * np.sqrt(values)[:, None]))
    is_kept = values[:, ::-1] > 0
    inverses = ratio(np.ones_like(sizes), sizes, is_kept)
    adjustments = covariances @ (left * inverses[:, None]) @ left.transpose(0, 2, 1)
    return adjustments, left.transpose(0, 2, 1) * ~is_kept[:, :, None]


def _block_diagonal(batches: list[Array], blocks: list[Array]) -> sparse.csr_array:
    places = [np.broadcast_arrays(rows[:, :, None], rows[:, None]) for rows in batches]
    first, second = (np.concatenate([pair[k].ravel() for pair in places]) for k in (0, 1))
    return sparse.csr_array((np.concatenate([block.ravel() for block in blocks]), (first, second)))


class Spreads(NamedTuple):
    """The strata, each with its residual variance over the pooled one, and the df of that."""

    strata: Grouping
    ratios: Array
    df: Array

    def split(self, pooled: Variances) -> Variances:
        """Put the strata's variances in the place of the residual's."""
        own = self.ratios * pooled.values[-1]
        covariance = linalg.block_diag(pooled.covariance[:-1, :-1], np.diag(2 * own**2 / self.df))
        return Variances(np.r_[pooled.values[:-1], own], covariance)

    def parts(self, spec: Spec, estimators: Array) -> list[Array]:
        """Return the weights of estimators (rows, count) on the errors of each of those."""
        *sums, rows = spec.sums(estimators)
        return [*sums, *(rows[self.strata.codes == code] for code in range(self.strata.size))]

    def moments(
        self, spec: Spec, pooled: Variances, estimators: Array
    ) -> tuple[float, float, float]:
        """Judge contrasts (rows, q): return the mean of their variances, and Box's two df."""
        variances, parts = self.split(pooled), self.parts(spec, estimators)
        loads = np.array([[np.sum(part**2) for part in parts]])
        (total,), (df_error,) = variances.satterthwaite(loads)
        scaled = np.vstack([*map(np.multiply, np.sqrt(variances.values), parts)])
        df = total**2 / np.sum((scaled.T @ scaled) ** 2)
        return float(total / estimators.shape[1]), float(df), float(df_error)
