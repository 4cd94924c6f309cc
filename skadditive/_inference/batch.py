"""A batch of tables on one design, in whichever form a statistic asks for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skadditive._design.effects import Effects, at_rows
from skadditive._design.model import AdditiveModel
from skadditive._kernels.centring import from_contrasts, magnitude, standardise, to_contrasts
from skadditive._kernels.huber import huber
from skadditive._typing import Array, Axes

# What a projection's own arithmetic may leave behind in values of size one.
_COMPUTING_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class Batch:
    """Responses split into fit and residuals, centred and scaled to about one.

    The observed table is a batch of one. Null draws share its fit, so `fitted` and
    the arrays after it have either one row or one per table.
    """

    model: AdditiveModel
    stored: Array  # residuals (tables, observations), or contrasts (tables, *dimensions)
    fitted: Array
    unit: Array  # the size of one, in the user's units
    origin: Array  # the mean that was taken off, in the user's units
    rounding: Array  # values this small are rounding error
    is_drawn: bool = False
    holds_contrasts: bool = False

    @classmethod
    def observe(cls, model: AdditiveModel, values: Array, resolution: float) -> "Batch":
        """Standardise responses (tables, observations) and take their residuals."""
        floor = 2 * resolution * magnitude(values, axis=1)
        values, unit, origin = standardise(values)
        residuals = model.project(values)
        floor = floor / unit + _COMPUTING_ERROR
        return cls(model, residuals, values - residuals, unit, origin, floor)

    def __len__(self) -> int:
        return len(self.stored)

    def take(self, index: Array | slice) -> "Batch":
        """Return a part of the batch."""
        names = ("stored", "fitted", "unit", "origin", "rounding")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[index] for k, v in arrays.items() if len(v) == len(self)})

    def robust(self) -> "Batch":
        """Replace the fit by Huber's, and the residuals by the clipped ones."""
        residuals, shift = huber(
            self.residuals, self.model.project, self.model.df, self.model.is_free
        )
        return replace(self, stored=residuals, fitted=self.fitted + shift, holds_contrasts=False)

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
            cells = design.cell_sums(cells) / np.sqrt(design.cell_counts)
        return design.to_grid(cells, 0.0)

    @cached_property
    def reduced(self) -> Array:
        """The smallest arrays that equal `tables` up to a rotation of each axis."""
        if self.holds_contrasts:
            return self.stored
        return to_contrasts(self.tables) if self.model.is_complete_top_order else self.tables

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
        return self.sum_of_squares > self.model.design.size * self.rounding[:, 0] ** 2

    @property
    def tolerance(self) -> float:
        """Where iterative fits stop. A draw is only counted, never reported in full."""
        return 1e-8 if self.is_drawn else 1e-14

    @cached_property
    def effects(self) -> Effects:
        """The fitted effects, with those that are only rounding error set to zero."""
        effects = self.model.effects(self.fitted)
        for values in effects.values():
            peaks = np.abs(values).reshape(len(values), -1).max(axis=1)
            values[peaks <= self.rounding[:, 0]] = 0
        return effects

    def effect_at_rows(self, term: Axes) -> Array:
        """One fitted effect at each observation."""
        return at_rows(self.effects[term], term, self.model.design.codes)

    def in_units(self, value: float | Array, power: int = 1) -> float:
        """Give a number about the first table in the user's units to some power."""
        result, unit = float(np.ravel(value)[0]), float(self.unit[0, 0])
        for _ in range(abs(power)):  # Python's ** raises where * gives infinity
            result = result * unit if power > 0 else result / unit
        return result
