"""The internal form of data: the observed cells, their conditions and their values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from skadditive._arguments import is_position
from skadditive._arrays.families import NORMAL, Family
from skadditive._arrays.least_squares import Grouping, group_rows, lies_within
from skadditive._data.limits import check_grid
from skadditive._findings import Finding
from skadditive._results import quote
from skadditive._typing import Array, Axes, Shape, Term


class Labels(NamedTuple):
    codes: Array
    levels: Array


class Overlap(NamedTuple):
    """What the errors of cross-validation scores owe to the training rows that splits share."""

    inflation: float = 1.0  # of every variance
    df_share: float = 1.0  # of the error's df, since repeating the folds adds next to nothing


@dataclass(frozen=True, eq=False)
class Conditions:
    """Every array has one entry per observation."""

    block_terms: tuple[Term, ...] = ()
    block_columns: Mapping[Hashable, Labels] = field(default_factory=dict)  # other than treatments
    covariates: Mapping[Hashable, Array] = field(default_factory=dict)
    weights: Array | None = None
    random: tuple[Hashable, ...] = ()  # the treatments and block columns that are samples
    subsamples: Array | None = None  # how many rows were averaged, where that varies
    overlap: Overlap | None = None  # only for the scores of models

    @property
    def has_terms(self) -> bool:
        """Whether every model gets more than the treatments' own terms."""
        return bool(self.block_terms or self.covariates)

    def __bool__(self) -> bool:
        return self.has_terms or self.weights is not None

    @property
    def keys(self) -> list[Array]:
        """The columns in which rows must agree before they may be averaged."""
        return [column.codes for column in self.block_columns.values()]

    def take(self, rows: Array) -> "Conditions":
        """Select or reorder the observations."""
        return replace(
            self,
            block_columns={n: Labels(c[rows], lv) for n, (c, lv) in self.block_columns.items()},
            covariates={name: values[rows] for name, values in self.covariates.items()},
            weights=None if self.weights is None else self.weights[rows],
            subsamples=None if self.subsamples is None else self.subsamples[rows],
        )


def find_factor(factor: Any, names: Sequence[Hashable], argument: str = "") -> int:
    """Return the position of a factor or a column, given by name or by position."""
    if isinstance(factor, Hashable) and not isinstance(factor, bool) and factor in names:
        return names.index(factor)
    if is_position(factor, len(names)):
        return int(factor) % len(names)
    where = f" in {argument}" if argument else ""
    raise ValueError(
        f"Unknown factor or axis {factor!r}{where}. Use one of {quote(names, 20)}, or a position "
        f"from 0 to {len(names) - 1}."
    )


@dataclass(frozen=True, eq=False)
class Design:
    """The factors that vary, and each observation's cell, sorted as a C-ordered table."""

    factors: tuple[Hashable, ...]
    levels: tuple[Array, ...]
    input_factors: tuple[Hashable, ...]  # also those left out for having one level
    listed_codes: Array | None = None  # None when every cell is there exactly once
    conditions: Conditions = field(default_factory=Conditions)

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
    def is_plain_table(self) -> bool:
        """Whether every cell is there once, without blocks, covariates or weights."""
        return self.is_complete and not self.conditions

    @cached_property
    def weights(self) -> Array:
        weights = self.conditions.weights
        return np.ones(self.size) if weights is None else weights

    @cached_property
    def blocks(self) -> dict[Term, Grouping]:
        """The groups of rows that each block term marks. Single rows are the residual itself."""
        groups = {term: self.groups_of(term) for term in self.conditions.block_terms}
        return {term: grouping for term, grouping in groups.items() if grouping.size < self.size}

    @cached_property
    def finest_blocks(self) -> dict[Term, Grouping]:
        """The block terms that no other one implies."""
        finest: dict[Term, Grouping] = {}
        for term, groups in sorted(self.blocks.items(), key=lambda item: -item[1].size):
            if groups.size > 1 and not any(
                lies_within(f.codes, groups.codes) for f in finest.values()
            ):
                finest[term] = groups
        return {term: groups for term, groups in self.blocks.items() if term in finest}

    @cached_property
    def columns(self) -> dict[Hashable, Labels]:
        """The labels of each observation, in the treatments and the block columns."""
        treatments = zip(self.factors, map(Labels, self.codes, self.levels), strict=True)
        return {**dict(treatments), **self.conditions.block_columns}

    def groups_of(self, term: Term) -> Grouping:
        """Group the observations by some treatments or block columns."""
        term = tuple(name for name in term if name in self.columns)
        if term not in self._groups:
            parts = [self.groups_of(term[:-1]).codes, self.columns[term[-1]].codes] if term else []
            self._groups[term] = group_rows(np.array(parts, dtype=np.intp).reshape(-1, self.size))
        return self._groups[term]

    @cached_property
    def _groups(self) -> dict[Term, Grouping]:
        return {}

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

    def with_conditions(self, **changes: Any) -> "Design":
        return replace(self, conditions=replace(self.conditions, **changes))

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
        """Return an observation's level of each factor and block column."""
        return {n: lv.tolist()[codes[observation]] for n, (codes, lv) in self.columns.items()}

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
        sums, weights = self.cell_sums(np.array([values * self.weights, self.weights]))
        return self.to_grid((sums / weights)[None], np.nan)[0]


@dataclass(frozen=True, eq=False)
class Observations:
    """One or more responses on a design."""

    design: Design
    values: Array  # float64, (responses, observations)
    resolution: float  # the relative rounding error of the values as they were given
    n_averaged_cells: int = 0
    variance_of_means: float = np.nan  # of an averaged cell, from the spread within the cells
    response: Hashable | None = None  # its name, if the input had one
    family: Family = NORMAL
    is_experiment: bool = False  # the roles of the columns are known
    left_out: tuple[Finding, ...] = ()  # what was set aside, which results repeat
    assumed: tuple[Finding, ...] = ()  # how rows were read where the data cannot tell, likewise
    weights_name: Hashable | None = None  # the column, if an experiment named one

    @property
    def y(self) -> Array:
        return self.values[0]

    @property
    def touches_bound(self) -> bool:
        """Whether some value lies where its family's link is infinite, as a zero count does."""
        return bool(np.isin(self.y, self.family.bounds).any())

    def without(self, index: int | Array) -> "Observations":
        """Leave some observations out."""
        design, rows = self.design, np.delete(np.arange(self.design.size), index)
        return self.rearranged(
            design.codes[:, rows], design.factors, design.levels, design.conditions.take(rows), rows
        ).with_design(input_factors=design.input_factors)

    def rearranged(
        self,
        codes: Array,
        factors: Sequence[Hashable],
        levels: Sequence[Array],
        conditions: Conditions,
        rows: Array | slice = slice(None),
    ) -> "Observations":
        """Put the same values, or some rows of them, on another design."""
        moved = arrange(codes, self.values[:, rows], factors, levels, conditions, average=False)
        return replace(self, design=moved.design, values=moved.values)

    def with_design(self, **changes: Any) -> "Observations":
        return replace(self, design=replace(self.design, **changes))

    def with_conditions(self, **changes: Any) -> "Observations":
        return replace(self, design=self.design.with_conditions(**changes))


def run_starts(codes: Array) -> Array:
    """Return where each run of equal columns begins."""
    changes = (codes[:, 1:] != codes[:, :-1]).any(axis=0)
    return np.flatnonzero(np.concatenate([[True], changes]))


def count_by_cell(codes: Array) -> Array:
    """Count the rows in each distinct cell of unsorted codes (factors, rows)."""
    return np.bincount(group_rows(codes).codes)


def drop_unused_levels(codes: Array, levels: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Renumber the codes (factors, rows) so that every level occurs."""
    used = [np.bincount(c, minlength=len(lv)) > 0 for c, lv in zip(codes, levels, strict=True)]
    renumbered = [(np.cumsum(u) - 1)[c] for u, c in zip(used, codes, strict=True)]
    return np.reshape(renumbered, np.shape(codes)), [
        lv[u] for lv, u in zip(levels, used, strict=True)
    ]


def arrange(
    codes: Array,
    values: Array,
    factors: Sequence[Hashable],
    levels: Sequence[Array],
    conditions: Conditions | None = None,
    *,
    average: bool,
    keep_constant_factors: bool = False,
) -> Observations:
    """Put coded rows and their values (responses, rows) into the internal form."""
    resolution = float(np.finfo(values.dtype).eps)
    codes, levels = drop_unused_levels(codes, levels)
    axes = [a for a, lv in enumerate(levels) if len(lv) > 1 or keep_constant_factors] or [0]
    codes = codes[axes]
    conditions = Conditions() if conditions is None else conditions
    keys = [*conditions.covariates.values(), *conditions.keys]
    # The value breaks ties between repeats, so that neither the order of the rows nor the
    # numbering of the blocks matters.
    within = (values[0], *keys) if average else (*keys, values[0])
    order = np.lexsort((*within, *codes[::-1]))
    codes, conditions = codes[:, order], conditions.take(order)
    values = widen(values[:, order])
    n_averaged, variance = 0, np.nan
    if average and len(starts := run_starts(np.array([*codes, *conditions.keys]))) < len(order):
        n_averaged = int((np.diff(starts, append=len(order)) > 1).sum())
        values, conditions, variance = _average(values, conditions, starts)
        codes = codes[:, starts]
    if average and keys:
        order = np.lexsort((values[0], *codes[::-1]))
        values, conditions = values[:, order], conditions.take(order)
    is_complete = codes.shape[1] == len(run_starts(codes)) == prod(len(levels[a]) for a in axes)
    design = Design(
        tuple(factors[a] for a in axes),
        tuple(levels[a] for a in axes),
        tuple(factors),
        None if is_complete else codes,
        conditions,
    )
    return Observations(design, values, resolution, n_averaged, variance)


def weighted_by_counts(data: Observations) -> Observations:
    """Weigh the means of unequal numbers of rows by those numbers."""
    if (counts := data.design.conditions.subsamples) is None:
        return data
    weights = counts * np.mean(1 / counts)  # in the unit of `variance_of_means`
    return data.with_conditions(weights=weights, subsamples=None)


def widen(values: Array) -> Array:
    """Convert responses (responses, rows) to float64, and give rounded ones their decimals back.

    Single precision holds 36.6 as 36.599998, which would undo the ties among differences.
    """
    wide = values.astype(float, copy=False)
    if values.dtype != np.float32:
        return wide
    resolution = float(np.finfo(np.float32).eps)
    peaks = np.abs(wide).max(axis=1, keepdims=True, initial=1e-12)
    scale = 10 ** np.floor(-np.log10(4 * resolution * peaks))  # of the last decimal that is held
    rounded = np.round(wide * scale) / scale
    fits = (np.abs(rounded - wide) <= resolution * np.abs(wide)).all(axis=1)
    wide[fits] = rounded[fits]
    return wide


def _average(
    values: Array, conditions: Conditions, starts: Array
) -> tuple[Array, Conditions, float]:
    """Average runs of rows; return also the variance of the first response's means."""
    rows = values.shape[1]
    weights = np.ones(rows) if conditions.weights is None else conditions.weights
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(values * weights, starts, axis=1) / totals
    with np.errstate(over="ignore"):
        squares = weights @ (values[0] - np.repeat(means[0], np.diff(starts, append=rows))) ** 2
    variance = float(squares / (rows - len(starts)))
    covariates = {
        name: np.add.reduceat(column * weights, starts) / totals
        for name, column in conditions.covariates.items()
    }
    merged = replace(conditions.take(starts), covariates=covariates)
    if conditions.weights is None:
        merged = replace(merged, subsamples=totals if np.ptp(totals) else None)
        return means, merged, variance * float(np.mean(1 / totals))
    return means, replace(merged, weights=totals), variance
