"""The internal form of data: which cells were observed, and the values there."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from skadditive._arguments import is_integer
from skadditive._design.limits import check_grid
from skadditive._typing import Array, Axes, Shape, Term


def find_factor(factor: Any, names: Sequence[Hashable]) -> int:
    """Return the position of a factor given by name or by position."""
    if isinstance(factor, Hashable) and not isinstance(factor, bool) and factor in names:
        return names.index(factor)
    if is_integer(factor) and -len(names) <= factor < len(names):
        return int(factor) % len(names)
    raise ValueError(
        f"Unknown factor or axis {factor!r}. Use one of {list(names)}, or a position "
        f"from 0 to {len(names) - 1}."
    )


@dataclass(frozen=True, eq=False)
class Design:
    """The factors that vary, and each observation's cell, sorted as a C-ordered table."""

    factors: tuple[Hashable, ...]
    levels: tuple[Array, ...]
    input_factors: tuple[Hashable, ...]  # also those left out for having one level
    listed_codes: Array | None = None  # None when every cell is there exactly once

    @classmethod
    def of_shape(cls, shape: Shape) -> "Design":
        """Describe a complete table without labels."""
        axes = tuple(axis for axis, size in enumerate(shape) if size > 1) or (0,)
        levels = tuple(np.arange(shape[axis]) for axis in axes)
        return cls(axes, levels, tuple(range(len(shape))))

    @cached_property
    def shape(self) -> Shape:
        return tuple(map(len, self.levels))

    @property
    def ndim(self) -> int:
        return len(self.levels)

    @property
    def is_complete(self) -> bool:
        return self.listed_codes is None

    @property
    def size(self) -> int:
        """The number of observations."""
        return prod(self.shape) if self.listed_codes is None else self.listed_codes.shape[1]

    @cached_property
    def codes(self) -> Array:
        """Each observation's level of each factor, as (factors, observations)."""
        if self.listed_codes is None:
            return np.indices(self.shape).reshape(self.ndim, -1)
        return self.listed_codes

    @cached_property
    def cell_starts(self) -> Array:
        """The index of the first observation of each cell that has any."""
        if self.is_complete:
            return np.arange(self.size)
        return run_starts(self.codes)

    @property
    def cell_counts(self) -> Array:
        return np.diff(self.cell_starts, append=self.size)

    @property
    def n_missing(self) -> int:
        return 0 if self.is_complete else prod(self.shape) - len(self.cell_starts)

    @property
    def has_replicates(self) -> bool:
        return not self.is_complete and len(self.cell_starts) < self.size

    def check_complete(self, purpose: str) -> None:
        """Refuse anything but a complete table of two or more factors."""
        if self.ndim < 2:
            raise ValueError(f"{purpose} needs two factors with two or more levels each.")
        if self.n_missing:
            raise ValueError(
                f"{purpose} needs a complete table, but it lacks {self.n_missing} of its cells. "
                "Drop the incomplete levels, or use InteractionRegressor, which takes any design."
            )

    def axis_of(self, factor: Any) -> int:
        """Return the axis of a factor given by the user's name or position."""
        name = self.input_factors[find_factor(factor, self.input_factors)]
        if name not in self.factors:
            raise ValueError(f"Factor {name!r} has only one level. Choose another.")
        return self.factors.index(name)

    def per_axis(self, values: Any) -> Any:
        """Drop from one value per given factor those of the factors with one level."""
        if not isinstance(values, tuple | list) or len(values) != len(self.input_factors):
            return values
        return tuple(values[self.input_factors.index(name)] for name in self.factors)

    def name(self, term: Axes) -> Term:
        """Give a term by the user's names."""
        return tuple(self.factors[axis] for axis in term)

    def cell_of(self, observation: int) -> dict[Hashable, Any]:
        """Return an observation's level of each factor."""
        labels = zip(self.factors, self.levels, self.codes[:, observation], strict=True)
        return {factor: levels.tolist()[code] for factor, levels, code in labels}

    def cell_sums(self, values: Array) -> Array:
        """Add up the values (batch, observations) within each observed cell."""
        if not self.has_replicates:
            return values
        return np.add.reduceat(values, self.cell_starts, axis=1)

    def to_grid(self, cells: Array, fill: float) -> Array:
        """Spread one value per observed cell, (batch, cells), over dense tables."""
        if self.is_complete:
            return cells.reshape(-1, *self.shape)
        check_grid(self.shape)
        grid = np.full((len(cells), *self.shape), fill)
        grid[(slice(None), *self.codes[:, self.cell_starts])] = cells
        return grid

    def mean_table(self, values: Array) -> Array:
        """Return the dense table of one response's cell means, NaN where missing."""
        return self.to_grid(self.cell_sums(values[None]) / self.cell_counts, np.nan)[0]


@dataclass(frozen=True, eq=False)
class Observations:
    """One or more responses on a design."""

    design: Design
    values: Array  # float64, (responses, observations)
    resolution: float  # the relative rounding error of the values as they were given
    n_repeated_cells: int = 0  # counted before any averaging

    @property
    def y(self) -> Array:
        return self.values[0]

    def without(self, index: int | Array) -> "Observations":
        """Leave some observations out."""
        design = self.design
        codes = np.delete(design.codes, index, axis=1)
        values = np.delete(self.values, index, axis=1)
        rest = arrange(codes, values, design.factors, design.levels, average=False)
        design = replace(rest.design, input_factors=design.input_factors)
        return replace(self, design=design, values=rest.values)


def run_starts(codes: Array) -> Array:
    """Return where each run of equal columns begins."""
    changes = (codes[:, 1:] != codes[:, :-1]).any(axis=0)
    return np.flatnonzero(np.concatenate([[True], changes]))


def count_by_cell(codes: Array) -> Array:
    """Count the rows in each distinct cell of unsorted codes (factors, rows)."""
    return np.diff(run_starts(codes[:, np.lexsort(codes)]), append=codes.shape[1])


def drop_unused_levels(codes: Array, levels: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Renumber the codes (factors, rows) so that every level occurs."""
    used = [np.bincount(c, minlength=len(lv)) > 0 for c, lv in zip(codes, levels, strict=True)]
    if all(flags.all() for flags in used):
        return codes, list(levels)
    codes = np.array([(np.cumsum(u) - 1)[c] for u, c in zip(used, codes, strict=True)])
    return codes, [lv[u] for lv, u in zip(levels, used, strict=True)]


def arrange(
    codes: Array,
    values: Array,
    factors: Sequence[Hashable],
    levels: Sequence[Array],
    *,
    average: bool,
    keep_constant_factors: bool = False,
) -> Observations:
    """Put coded rows and their values (responses, rows) into the internal form."""
    resolution = float(np.finfo(values.dtype).eps)
    codes, levels = drop_unused_levels(codes, levels)
    axes = [a for a, lv in enumerate(levels) if len(lv) > 1 or keep_constant_factors] or [0]
    codes = codes[axes]
    # The value breaks ties between repeats, so that row order never matters.
    order = np.lexsort((values[0], *codes[::-1]))
    codes, values = codes[:, order], values.take(order, axis=1).astype(float, copy=False)
    starts = run_starts(codes)
    counts = np.diff(starts, append=len(order))
    if average and len(starts) < len(order):
        codes, values = codes[:, starts], np.add.reduceat(values, starts, axis=1) / counts
    is_complete = codes.shape[1] == len(starts) == prod(len(levels[a]) for a in axes)
    design = Design(
        tuple(factors[a] for a in axes),
        tuple(levels[a] for a in axes),
        tuple(factors),
        None if is_complete else codes,
    )
    return Observations(design, values, resolution, int((counts > 1).sum()))
