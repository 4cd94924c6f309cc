"""The units that trade targets in a permutation test: rows, or whole groups."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from skadditive._arrays.least_squares import lies_within
from skadditive._confounds import bases
from skadditive._evaluation.metrics import choose_basis, scored_classes
from skadditive._evaluation.samples import ConfoundValues
from skadditive._typing import Array

SHUFFLES = "auto", "between", "within"
_MOST_RATINGS = 20
_FEWEST_GROUPS = 5  # fewer have too few orders for a p-value of 0.05
_BY_DESIGN = 0.001  # the chance that groups drawn at random are as equal in their means


@dataclass(frozen=True, eq=False)
class ShuffledUnits:
    """The rows of the data, and how a reordering of the units changes their target."""

    target: Array  # of each row: the code of its class, or a number
    has_classes: bool
    of_rows: Array
    # Labels of the units that no draw may cross, by what they are.
    bounds: dict[str, Array] = field(default_factory=dict)
    trades_means: bool = False
    # For a test of any link, between groups or inside: the part of y that the confounds explain
    # inside each group, by which it stays.
    inner_fit: Array | None = None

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
        return (self.target == scored_classes(self.target.max() + 1)[:, None]).astype(float)

    @cached_property
    def columns(self) -> Array:
        """The means of `row_columns` in each unit."""
        return np.array([self.means(column) for column in self.row_columns])

    def means(self, values: Array) -> Array:
        """Average within the units. A value that a unit's rows share stays exactly as it is."""
        first = values[self._first_rows].astype(float)
        return first + np.bincount(self.of_rows, values - first[self.of_rows]) / self.sizes

    def beyond_bounds(self, confounds: ConfoundValues) -> ConfoundValues:
        """Add the groups to the confounds, if the rows move only within them."""
        bounds = {} if self.are_groups else self.bounds
        more: dict[Hashable, Array] = {(None, name): codes for name, codes in bounds.items()}
        return confounds._replace(factors=confounds.factors | more)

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

    @property
    def deviations(self) -> Array:
        """What is left of a number inside its group."""
        return self.target - self.columns[0][self.of_rows] - self._inner_fit

    def targets(self, orders: Array, rng: np.random.Generator) -> Array:
        """Return the rows' target (draws, rows) when each unit gets that of another."""
        if not self.are_groups:
            return self.target[orders]
        givers = orders[:, self.of_rows]
        if self.trades_means:
            is_flipped = (rng.random(orders.shape) < 0.5) & (self.inner_fit is not None)
            signs = np.where(is_flipped, -1, 1)[:, self.of_rows]
            return self.columns[0][givers] + self._inner_fit + signs * self.deviations
        # Row by row, in the order of the confounds' part. Another size is stretched to fit.
        rows = np.lexsort((self._inner_fit, self.of_rows))
        starts = np.cumsum(self.sizes) - self.sizes
        places = np.argsort(rows) - starts[self.of_rows]
        stretched = places * self.sizes[givers] // self.sizes[self.of_rows]
        return self.target[rows[starts[givers] + stretched]]

    @property
    def _inner_fit(self) -> Array:
        return np.zeros(len(self.target)) if self.inner_fit is None else self.inner_fit

    @cached_property
    def _first_rows(self) -> Array:
        return np.unique(self.of_rows, return_index=True)[1]


def find_units(
    target: Array, has_classes: bool, groups: Array | None, shuffle: str, confounds: ConfoundValues
) -> ShuffledUnits:
    """Decide what moves, from the codes of the rows' groups and the `shuffle` argument."""
    rows = np.arange(len(target))
    if not np.ptp(target):
        raise ValueError("y is constant, so there is nothing to predict or to shuffle.")
    if groups is None:
        if shuffle != "auto":
            raise ValueError(f"shuffle={shuffle!r} needs groups. Pass them, or leave shuffle out.")
        return ShuffledUnits(target, has_classes, rows)
    is_constant = lies_within(groups, target)
    if shuffle == "within" and is_constant:
        raise ValueError(
            "y is constant within each group, so there is nothing to shuffle within them. To "
            "ask whether X tells the groups apart, set shuffle='between'."
        )
    if is_constant:
        return ShuffledUnits(target, has_classes, rows if groups.max() == rows[-1] else groups)
    within = ShuffledUnits(target, has_classes, rows, {"the groups": groups})
    if shuffle == "within":
        return within
    units = ShuffledUnits(target, has_classes, groups, trades_means=True)
    if shuffle == "auto":
        if any(lies_within(codes, groups) for codes in confounds.factors.values()):
            return within  # the differences between the groups are a confound
        units = replace(units, inner_fit=_fit_inside(units, confounds))
    elif np.ptp(units.columns, axis=1).max() <= 1e-12 * np.abs(units.row_columns).max():
        raise ValueError(
            "Every group has the same mean of y, so nothing tells the groups apart. To ask "
            "whether X follows y inside each group, set shuffle='within'."
        )
    if has_classes or _could_leave_range(units):
        if shuffle == "auto" and _is_balanced(units):
            return within  # y was assigned inside each group, perhaps in the same order
        units = replace(
            units, trades_means=False, bounds={"groups of like size": _size_classes(units.sizes)}
        )
    if shuffle == "auto" and len(units.sizes) < _FEWEST_GROUPS:
        raise ValueError(
            f"{len(units.sizes)} groups are too few to serve as the independent units. If the rows "
            "inside them are independent, as those of a site are, set shuffle='within'."
        )
    return units


def _fit_inside(units: ShuffledUnits, confounds: ConfoundValues) -> Array:
    """Fit y on the confounds that vary inside the groups."""
    rows, y = np.arange(len(units.target)), units.row_columns[:1]
    span = choose_basis(confounds, y).span(rows, units.of_rows)
    fit = (y[0] - units.columns[0][units.of_rows]) - span.residuals(y)[0]
    step = 1e-9 * np.ptp(y)  # rounding error must not put equal rows in an order
    return np.round(fit / step) * step


def _is_balanced(units: ShuffledUnits) -> bool:
    """Tell whether the groups' means are closer than chance would leave them."""
    means, n_groups = units.columns[:, units.of_rows], len(units.sizes)
    between = means.var(axis=1).sum() / (n_groups - 1 or 1)
    within = (units.row_columns - means).var(axis=1).sum() / (len(units.target) - n_groups)
    return bool(
        special.fdtr(n_groups - 1, len(units.target) - n_groups, between / within) < _BY_DESIGN
    )


def _size_classes(sizes: Array) -> Array:
    """Class the groups by their size. A rare size joins the next, so that its groups can move."""
    distinct, codes, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    classes, current, filled = np.empty(len(distinct), dtype=np.intp), 0, 0
    for k, count in enumerate(counts):
        if filled >= _FEWEST_GROUPS and counts[k:].sum() >= _FEWEST_GROUPS:
            current, filled = current + 1, 0
        classes[k] = current
        filled += count
    return classes[codes]


def _could_leave_range(units: ShuffledUnits) -> bool:
    """Tell whether another group's mean could make a rating, count or share impossible."""
    target, means = units.target, units.columns[0]
    if not (target % 1).any() and len(np.unique(target)) <= min(_MOST_RATINGS, len(target) / 2):
        return True
    inside = target - means[units.of_rows]
    if units.inner_fit is not None:
        inside = np.r_[inside, units.inner_fit - units.deviations]
    low, high = means.min() + inside.min(), means.max() + inside.max()
    return bool(target.min() >= 0 and (low <= 0 or target.max() <= 1 < high))
