"""Values recorded on a grid that is coarse beside their error."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Method
from skadditive._additivity.noise.normal import Noise
from skadditive._typing import Array

# Errors in steps of the grid. Below the first, rounding errors follow the fit in a table of
# any size. Up to the second, small tables and some statistics meet exact patterns.
_ALWAYS_COARSE, _SOMETIMES_COARSE = 0.6, 2.0
_SMALL_TABLE_DF = 15
_MOST_STEPS_BETWEEN_VALUES = 30


@dataclass(frozen=True, kw_only=True)
class Rounded(Noise):
    """Draws whole tables, and rounds them as the data were."""

    step: float  # in the user's units
    has_own_draws: ClassVar[bool] = True

    def describe(self) -> list[str]:
        note = f"The values lie on a grid of step {self.step:.3g}, so the null draws are rounded."
        return [*super().describe(), note]

    def draw(self, observed: Batch, method: Method, size: int, rng: np.random.Generator) -> Batch:
        model, step = observed.model, self.step / observed.unit[0, 0]
        # A robust fit clips the few values that are a step off, and would leave too little error.
        mean_square = observed.unprepared.sum_of_squares[0] / model.df
        variance = max(mean_square / step**2 - 1 / 12, 0)
        noise = np.sqrt(variance) * self.errors(model, size, rng)
        # Where the true means lie between grid points is unknown, hence a shift per table.
        values = np.round(observed.fitted / step + noise + rng.random((size, 1))) * step
        drawn = Batch.observe(model, values, float(np.finfo(float).eps))
        drawn = replace(
            drawn,
            unit=drawn.unit * observed.unit,
            origin=observed.origin + drawn.origin * observed.unit,
            is_drawn=True,
        )
        return self.prepare(drawn)


def coarse_steps(
    values: Array, observed: Batch, method: Method, among: Array | bool = True
) -> Array:
    """Return each response's grid step where rounding could mislead the method, or zero.

    Only the responses flagged in `among` are looked at.
    """
    model, steps = observed.model, np.zeros(len(values))
    if model.design.conditions.weights is not None:
        return steps
    limit = _SOMETIMES_COARSE
    if not method.is_inflated_by_ties:
        limit = float(np.clip(limit * _SMALL_TABLE_DF / model.df, _ALWAYS_COARSE, limit))
    # Values that differ by the machine's rounding alone are ties.
    errors, blur = observed.error, 4 * observed.rounding * observed.unit
    pending = np.flatnonzero(among & observed.has_residuals)
    gaps = np.diff(np.sort(values[pending]))
    smallest = np.where(gaps > blur[pending], gaps, np.inf).min(axis=1, initial=np.inf)
    may_be_coarse = errors[pending] < limit * smallest
    pending, gaps, smallest = (a[may_be_coarse] for a in (pending, gaps, smallest))
    # The step is the smallest gap, or a whole fraction of it, and every gap is a multiple of it.
    for parts in range(1, _MOST_STEPS_BETWEEN_VALUES + 1):
        if not len(pending):
            break
        step = smallest[:, None] / parts
        counts = gaps / step
        slack = np.minimum(1e-9 + blur[pending] / step * (1 + counts), 1e-3)
        fits = (np.abs(counts - np.round(counts)) <= slack).all(axis=1)
        is_coarse = errors[pending] < limit * step[:, 0]
        steps[pending[fits & is_coarse]] = step[fits & is_coarse, 0]
        pending, gaps, smallest = (a[is_coarse & ~fits] for a in (pending, gaps, smallest))
    return steps
