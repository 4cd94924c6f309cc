"""A batch of tables on one design, in whichever form a statistic asks for."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skadditive._arrays.centring import from_contrasts, standardise, to_contrasts
from skadditive._linear.additive.effects import Effects, at_rows, sum_at_rows
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array, Axes

# What a projection's own arithmetic may leave behind in values of size one.
_COMPUTING_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class Batch:
    """Responses split into fit and residuals, centred and scaled to about one.

    The observed table is a batch of one. Null draws share its fit, so `fitted` and
    the arrays after it have either one row or one per table. Residuals are multiplied by
    the roots of their weights.
    """

    model: AdditiveModel
    stored: Array  # residuals (tables, observations), or contrasts (tables, *dimensions)
    fitted: Array
    unit: Array  # the size of one, in the user's units
    origin: Array  # the mean that was taken off, in the user's units
    rounding: Array  # values this small are rounding error
    is_drawn: bool = False
    holds_contrasts: bool = False
    weights: Array | None = None  # each table's own, in place of the design's
    unclipped: Array | None = None  # the residuals of a robust fit
    overdispersion: Array | None = None  # of counts: the factor on each one's variance
    plain: Array | None = None  # the residuals of least squares, where another fit replaced them

    @classmethod
    def observe(cls, model: AdditiveModel, values: Array, resolution: float) -> "Batch":
        """Standardise responses (tables, observations) and take their residuals."""
        values, unit, origin = standardise(values)
        residuals = model.residuals(values)
        rounding = 2 * resolution * (np.abs(origin) / unit + 1) + _COMPUTING_ERROR
        values -= model.weigh(residuals, -0.5)
        return cls(model, residuals, values, unit, origin, rounding)

    @classmethod
    def blank(cls, model: AdditiveModel) -> "Batch":
        """Return a stand-in table, for a null that depends on the design alone."""
        zero = np.zeros((1, 1))
        return cls(model, np.empty((1, 0)), zero, zero + 1, zero, zero)

    def __len__(self) -> int:
        return len(self.stored)

    def take(self, index: Array | slice) -> "Batch":
        """Return a part of the batch."""
        arrays = {
            f.name: v for f in fields(self) if isinstance(v := getattr(self, f.name), np.ndarray)
        }
        parts: dict[str, Any] = {k: v[index] for k, v in arrays.items() if len(v) == len(self)}
        return replace(self, **parts)

    def redrawn(self, noise: Array, as_contrasts: bool = False) -> "Batch":
        """Return null tables that have this one's fit, and the given residuals."""
        shared = self.fitted, self.unit, self.origin, self.rounding
        return Batch(self.model, noise, *shared, is_drawn=True, holds_contrasts=as_contrasts)

    def rescaled(self, sum_of_squares: Array) -> "Batch":
        """Give every table's residuals this sum of squares, unless they are zero."""
        factors = np.sqrt(sum_of_squares / np.maximum(self.sum_of_squares, 1e-300))
        return replace(self, stored=(self.stored.T * factors).T)

    def project(self, values: Array, model: AdditiveModel | None = None) -> Array:
        """Return the residuals of (1 or tables, count, observations), weighted as this batch."""
        model, rows = model or self.model, values.shape[-1]
        if self.weights is None:
            return model.residuals(values.reshape(-1, rows)).reshape(values.shape)
        values = np.broadcast_to(values, (len(self), *values.shape[1:]))
        weights = np.repeat(self.weights, values.shape[1], axis=0)
        tol = 1e-5 if self.is_drawn else 1e-13
        residuals = model.regressors.residuals(values.reshape(-1, rows), weights, tol)
        return (residuals * np.sqrt(weights)).reshape(values.shape)

    @property
    def unprepared(self) -> "Batch":
        """The same tables with their plain residuals, whose size may be another."""
        return self if self.plain is None else self._with_plain_residuals

    @cached_property
    def shared(self) -> dict[str, Array]:
        """What several statistics of a battery need, and the first of them computes."""
        return {}

    @cached_property
    def _with_plain_residuals(self) -> "Batch":
        assert self.plain is not None
        return replace(self, stored=self.plain, weights=None, unclipped=None, plain=None)

    @property
    def row_weights(self) -> Array:
        """The weights in force, as (1 or tables, observations)."""
        return self.model.design.weights[None] if self.weights is None else self.weights

    @property
    def is_plain_table(self) -> bool:
        return self.weights is None and self.model.design.is_plain_table

    @cached_property
    def errors(self) -> Array:
        """Residuals on the scale of the fit, without their weights."""
        if self.weights is None:
            return self.model.weigh(self.residuals, -0.5)
        return self.residuals / np.sqrt(self.weights)

    @cached_property
    def residuals(self) -> Array:
        """Residuals as (tables, observations)."""
        if self.holds_contrasts:
            return from_contrasts(self.stored).reshape(len(self), -1)
        return self.stored

    @cached_property
    def tables(self) -> Array:
        """Residuals as dense tables: zero where missing, sum over root count if repeated."""
        design, cells = self.model.design, self.residuals
        if design.has_replicates:
            weights = self.row_weights
            cells = design.cell_sums(cells * np.sqrt(weights)) / np.sqrt(design.cell_sums(weights))
        return design.to_grid(cells, 0.0)

    @cached_property
    def reduced(self) -> Array:
        """The smallest arrays that equal `tables` up to a rotation of each axis."""
        if self.holds_contrasts:
            return self.stored
        is_centred = self.model.is_complete_top_order and self.weights is None
        return to_contrasts(self.tables) if is_centred else self.tables

    @cached_property
    def sum_of_squares(self) -> Array:
        flat = self.stored.reshape(len(self), -1)
        return np.einsum("mn,mn->m", flat, flat)

    @property
    def error(self) -> Array:
        """The root mean square of each table's residuals, in the user's units."""
        return self.unit[:, 0] * np.sqrt(self.sum_of_squares / self.model.df)

    @property
    def has_residuals(self) -> Array:
        """Which tables have residuals larger than rounding error."""
        return self.sum_of_squares > self.row_weights.sum(axis=1) * self.rounding[:, 0] ** 2

    @cached_property
    def effects(self) -> Effects:
        """The fitted effects, with those that are only rounding error set to zero."""
        effects = self.model.effects(self.fitted)
        for values in effects.values():
            peaks = np.abs(values).reshape(len(values), -1).max(axis=1)
            values[peaks <= self.rounding[:, 0]] = 0
        return effects

    @cached_property
    def treatment_fit(self) -> Array:
        """The fit without the part that blocks and covariates have in it."""
        if not self.model.design.conditions.has_terms:
            return self.fitted
        return sum_at_rows(self.effects, self.model.design.codes)

    def effect_at_rows(self, term: Axes) -> Array:
        """One fitted effect at each observation."""
        return at_rows(self.effects[term], term, self.model.design.codes)

    def in_units(self, value: float | Array, power: int = 1) -> float:
        """Give a number about the first table in the user's units to some power."""
        result, unit = float(np.ravel(value)[0]), float(self.unit[0, 0])
        for _ in range(abs(power)):  # Python's ** raises where * gives infinity
            result = result * unit if power > 0 else result / unit
        return result
