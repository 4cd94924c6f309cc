"""The units that trade targets in a permutation test: rows, or whole groups."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skadditive._arrays.least_squares import lies_within
from skadditive._confounds import bases
from skadditive._confounds.values import ConfoundValues
from skadditive._typing import Array

SHUFFLES = "auto", "between", "within"
_MOST_RATINGS = 20


@dataclass(frozen=True, eq=False)
class Units:
    """The rows of the data, and how a reordering of the units changes their target."""

    target: Array  # of each row: the code of its class, or a number
    has_classes: bool
    of_rows: Array
    # Labels of the units that no draw may cross, by what they are.
    bounds: dict[str, Array] = field(default_factory=dict)
    trades_means: bool = False

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.of_rows)

    @property
    def are_groups(self) -> bool:
        return len(self.sizes) < len(self.of_rows)

    @cached_property
    def row_columns(self) -> Array:
        """The target as numbers (count, rows): itself, or its classes' indicators."""
        if not self.has_classes:
            return self.target[None]
        columns = np.eye(self.target.max() + 1)[:, self.target]
        return columns[1:] if len(columns) == 2 else columns

    @cached_property
    def columns(self) -> Array:
        """The means of `row_columns` in each unit."""
        return np.array([self.means(column) for column in self.row_columns])

    def means(self, values: Array) -> Array:
        """Average within the units. A value that a unit's rows share stays exactly as it is."""
        first = values[self._first_rows].astype(float)
        return first + np.bincount(self.of_rows, values - first[self.of_rows]) / self.sizes

    def gather(self, confounds: ConfoundValues) -> ConfoundValues:
        """Return the units' confounds. A label that varies in one counts by its levels' shares."""
        factors: dict[Hashable, Array] = {}
        numbers = dict(confounds.covariates)
        for name, codes in confounds.factors.items():
            if lies_within(self.of_rows, codes):
                factors[name] = codes[self._first_rows]
            else:
                numbers |= {(name, k): level for k, level in enumerate(bases.indicators(codes))}
        means = {name: self.means(values) for name, values in numbers.items()}
        # Rounding in the mean must not turn a constant into a confound.
        varying = {n: m for n, m in means.items() if np.ptp(m) > 1e-12 * np.abs(numbers[n]).max()}
        return ConfoundValues(factors, varying)

    def targets(self, orders: Array) -> Array:
        """Return the rows' target (draws, rows) when each unit gets that of another."""
        if not self.are_groups:
            return self.target[orders]
        givers = orders[:, self.of_rows]
        if self.trades_means:
            return self.target - self.columns[0][self.of_rows] + self.columns[0][givers]
        # Row by row. Groups differ in size only where each has a single value.
        rows, starts = np.argsort(self.of_rows, kind="stable"), np.cumsum(self.sizes) - self.sizes
        places = np.argsort(rows) - starts[self.of_rows]
        return self.target[rows[starts[givers] + places % self.sizes[givers]]]

    @cached_property
    def _first_rows(self) -> Array:
        return np.unique(self.of_rows, return_index=True)[1]


def find_units(target: Array, has_classes: bool, groups: Array | None, shuffle: str) -> Units:
    """Decide what moves, from the codes of the rows' groups and the `shuffle` argument."""
    rows = np.arange(len(target))
    if not np.ptp(target):
        raise ValueError("y is constant, so there is nothing to predict or to shuffle.")
    if groups is None:
        if shuffle != "auto":
            raise ValueError(f"shuffle={shuffle!r} needs groups. Pass them, or leave shuffle out.")
        return Units(target, has_classes, rows)
    is_constant = lies_within(groups, target)
    if shuffle == "within" and is_constant:
        raise ValueError(
            "y is constant within each group, so there is nothing to shuffle within them. To "
            "ask whether X tells the groups apart, set shuffle='between'."
        )
    if is_constant:
        return Units(target, has_classes, rows if groups.max() == rows[-1] else groups)
    if shuffle != "between":
        return Units(target, has_classes, rows, {"the groups": groups})
    units = Units(target, has_classes, groups, trades_means=True)
    if np.ptp(units.columns, axis=1).max() <= 1e-12 * np.abs(units.row_columns).max():
        raise ValueError(
            "Every group has the same mean of y, so nothing tells the groups apart. To ask "
            "whether X follows y inside each group, set shuffle='within'."
        )
    if has_classes or _could_leave_range(target, units.columns[0], groups):
        return Units(target, has_classes, groups, {"groups of equal size": units.sizes})
    return units


def _could_leave_range(target: Array, means: Array, groups: Array) -> bool:
    """Tell whether another group's mean could make a rating, count or share impossible."""
    if not (target % 1).any() and len(np.unique(target)) <= min(_MOST_RATINGS, len(target) / 2):
        return True
    deviations = target - means[groups]
    low, high = means.min() + deviations.min(), means.max() + deviations.max()
    return bool(target.min() >= 0 and (low <= 0 or target.max() <= 1 < high))
