"""The features' encoding, and their additive model: splines and steps, on a link scale."""

from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from skadditive._arrays.families import Family
from skadditive._arrays.least_squares import lies_within
from skadditive._findings import warn_unconverged
from skadditive._input.columns import Column, is_missing, to_numbers
from skadditive._input.labels import encode
from skadditive._results import quote
from skadditive._typing import Array

_MIN_RARER_OUTCOME = 20
_MAX_STEPS = 50

Threshold = tuple[int, float]  # a feature's position, and the value above which it is one

# Residuals and directions start at about unit size, so this much is only rounding.
NEGLIGIBLE = 1e-7
_MAX_ITERATIONS = 100
_MIN_VARIANCE = 1e-10
# On the scale of a link, a level with a single outcome would have an infinite effect.
_RIDGE, _LINK_RIDGE = 1e-6, 1.0


class Feature(NamedTuple):
    name: Hashable
    values: Array  # numbers with NaN for missing, or codes from zero
    is_numeric: bool


class Sample(NamedTuple):
    """All of the rows, or a half, in the forms that the learner and the additive model take."""

    y: Array
    groups: Array  # codes from zero, of which none is unused
    inputs: Array  # for the learner: finite numbers only
    owners: Array  # the feature behind each column of `inputs`
    basis: Array  # a constant, splines and indicators
    ordered: Array  # the features in which the additive model may take a step
    max_steps: Array  # for each of those

    def take(self, rows: Array) -> "Sample":
        return self._replace(
            y=self.y[rows],
            groups=np.unique(self.groups[rows], return_inverse=True)[1],
            inputs=self.inputs[rows],
            basis=self.basis[rows],
            ordered=self.ordered[rows],
        )

    def with_steps(self, steps: Sequence[Threshold]) -> "Sample":
        """Append a column to the basis for each step."""
        columns = [self.ordered[:, j] > threshold for j, threshold in steps]
        return self._replace(basis=np.column_stack([self.basis, *columns]))


def read_outcome(y: Array, family: str) -> tuple[Array, str]:
    """Return y as numbers that the family can take, with NaN for missing, and that family."""
    codes, levels = encode(Column("y", to_numbers(y, "y") if y.dtype.kind in "fc" else y))
    if len(levels) < 2:
        raise ValueError("y has fewer than two distinct values, so there is nothing to explain.")
    if family == "binomial" or (family == "auto" and len(levels) == 2):
        return _read_binomial(y, codes, levels), "binomial"
    advice = "Labels need family='binomial'. For several classes, test each against the rest."
    numbers = to_numbers(y, "y", advice).astype(float)
    if family == "poisson":
        if (numbers < 0).any() or (numbers % 1 > 0).any():
            raise ValueError(
                "family='poisson' needs counts, but y holds negative or fractional values. "
                "Use family='normal', on the logarithm of y if effects should multiply."
            )
        _check_outcomes(int(np.sum(numbers > 0)), "counts above zero")
        return numbers, family
    return _standardise(numbers), "normal"


def read_features(columns: Sequence[Column], rows: Array) -> list[Feature]:
    """Return the features that vary among the given rows."""
    features = [_read_feature(column, rows) for column in columns]
    varying = [feature for feature in features if len(np.unique(feature.values)) > 1]
    if len(varying) < 2:
        raise ValueError(
            f"An interaction needs two features that vary, and X has {len(varying)}. Pass one "
            "column for each feature."
        )
    return varying


def encode_features(
    features: Sequence[Feature], y: Array, groups: Array, sides: Sequence[Array]
) -> Sample:
    """Encode the features as richly as the rows of each half allow. y plays no part in that."""
    n_half = min(map(len, sides))
    _check_width(features, n_half)
    few_values = _spline_size(features, n_half) + 1
    inputs = [_learner_columns(feature) for feature in features]
    owners = np.repeat(np.arange(len(features)), [block.shape[1] for block in inputs])
    basis, ordered, max_steps = [np.ones((len(groups), 1)), *inputs], [], []
    for feature, block, room in zip(features, inputs, _room(features, groups, sides), strict=True):
        if not feature.is_numeric:
            continue
        distinct, codes = np.unique(block[:, 0], return_inverse=True)
        if len(distinct) <= few_values:
            basis.append(_indicators(codes))
        else:
            basis.append(_splines(block[:, 0], _spline_size(features, room)))
            ordered.append(block[:, 0])
            max_steps.append(min(room // 10, _MAX_STEPS))
    steppable = np.reshape(ordered, (len(ordered), len(groups))).T
    return Sample(
        y, groups, np.hstack(inputs), owners, np.hstack(basis), steppable, np.array(max_steps)
    )


def _room(features: Sequence[Feature], groups: Array, sides: Sequence[Array]) -> list[int]:
    """Count the points in a half that each feature's curve is fitted through.

    Repeated rows count once, and so does a group if the feature is constant within groups.
    Curves that could pass through every point would hide any interaction.
    """
    values = np.nan_to_num(np.column_stack([feature.values for feature in features]), nan=np.inf)
    n_distinct = min(len(np.unique(values[side], axis=0)) for side in sides)
    n_groups = min(len(np.unique(groups[side])) for side in sides)
    return [
        min(n_groups, n_distinct) if lies_within(groups, column) else n_distinct
        for column in values.T
    ]


def _read_binomial(y: Array, codes: Array, levels: Array) -> Array:
    are_proportions = all(isinstance(v, int | float) and 0 <= v <= 1 for v in levels.tolist())
    if len(levels) == 2:
        numbers = np.where(codes < 0, np.nan, codes)
    elif are_proportions:
        numbers = to_numbers(y, "y").astype(float)
    else:
        raise ValueError(
            f"family='binomial' needs two labels, or proportions from 0 to 1, but y holds "
            f"{quote(levels.tolist())}. For several classes, test each against the rest."
        )
    rarer = int(min(np.sum(numbers > 0), np.sum(numbers < 1)))
    _check_outcomes(rarer, "rows of its rarer outcome")
    return numbers


def _check_outcomes(count: int, what: str) -> None:
    if count < _MIN_RARER_OUTCOME:
        raise ValueError(
            f"y has too few {what}: {count}, and the test needs {_MIN_RARER_OUTCOME}. "
            "Collect more rows."
        )


def _read_feature(column: Column, rows: Array) -> Feature:
    if column.categories is None and _holds(column.values, "mM", date | timedelta):
        values = _ticks(column.values)
    elif column.categories is None and _holds(column.values, "fiubc", Number):
        values = to_numbers(column.values, f"Column {column.name!r}").astype(float)
    else:
        codes = encode(column)[0][rows]  # a missing label is one more level
        return Feature(column.name, np.unique(codes, return_inverse=True)[1], False)
    return Feature(column.name, values[rows], True)


def _holds(values: Array, kinds: str, python_type: Any) -> bool:
    if values.dtype != object:
        return values.dtype.kind in kinds
    return all(isinstance(value, python_type) or is_missing(value) for value in values)


def _ticks(times: Array) -> Array:
    """Turn dates or durations into seconds since the first one that is present."""
    first = next((time for time in times if not is_missing(time)), None)
    elapsed = [None if is_missing(time) else time - first for time in times]
    return to_numbers(np.array(elapsed, dtype=object), "X")


def _width(feature: Feature) -> int:
    """Count the parameters that a feature needs at the least."""
    if feature.is_numeric:
        return 1 + int(np.isnan(feature.values).any())
    return int(feature.values.max())


def _check_width(features: Sequence[Feature], n_half: int) -> None:
    widths = [_width(feature) for feature in features]
    if 2 * sum(widths) > n_half:
        widest = features[int(np.argmax(widths))]
        advice = "Use more rows or fewer features."
        if max(widths) > 10:
            advice += (
                f" Column {widest.name!r} has {max(widths) + 1} categories: merge the rare ones, "
                "convert it if it holds numbers, or pass it as groups if it names subjects."
            )
        raise ValueError(
            f"Too few rows for these features: their additive model has {sum(widths)} "
            f"parameters, which needs {2 * sum(widths)} rows in each half of the data, and the "
            f"smaller half has {n_half}. {advice}"
        )


def _spline_size(features: Sequence[Feature], n_rows: int) -> int:
    """Choose each numeric feature's degrees of freedom, to use up a third of the rows at most."""
    spare = max(n_rows // 3 - sum(map(_width, features)), 0)
    n_numeric = max(sum(feature.is_numeric for feature in features), 1)
    return min(1 + spare // n_numeric, round(n_rows ** (1 / 3)))


def _learner_columns(feature: Feature) -> Array:
    """Give columns that any regressor can take, and that lose nothing of the feature."""
    if not feature.is_numeric:
        return _indicators(feature.values)
    missing = np.isnan(feature.values)
    filled = _standardise(np.where(missing, np.nanmedian(feature.values), feature.values))
    return np.column_stack([filled, missing]) if missing.any() else filled[:, None]


def _standardise(values: Array) -> Array:
    centred = values - np.nanmean(values)
    if not (largest := np.nanmax(np.abs(centred))):
        return centred
    return centred / largest / np.nanstd(centred / largest)  # squares could overflow


def _indicators(codes: Array) -> Array:
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)


def _splines(values: Array, size: int) -> Array:
    """Return B-splines, cubic where `size` allows, with knots at quantiles."""
    degree = min(size, 3)
    knots = np.unique(np.quantile(values, np.linspace(0, 1, size - degree + 2)))
    return BSpline.design_matrix(values, np.pad(knots, degree, mode="edge"), degree).toarray()


def fit_additive(basis: Array, y: Array, family: Family) -> Array:
    """Return the coefficients that minimise the penalised deviance, by Newton's method."""
    ridge = np.full(basis.shape[1], _LINK_RIDGE if family.bounds else _RIDGE)
    ridge[0] = _RIDGE  # the constant

    def loss(coef: Array) -> float:
        return float(family.deviances(y, family.mean(basis @ coef)).sum() + ridge @ coef**2)

    coef = np.zeros(basis.shape[1])
    for _ in range(_MAX_ITERATIONS):
        mean = family.mean(basis @ coef)
        weighted = basis * np.sqrt(family.variance(mean))[:, None]
        gradient = basis.T @ (y - mean) - ridge * coef
        change = np.linalg.solve(weighted.T @ weighted + np.diag(ridge), gradient)
        if gradient @ change < 1e-8 * (len(y) + np.abs(y).sum()):
            return coef + change
        current = loss(coef)
        while loss(coef + change) > current:
            change /= 2
        coef = coef + change
    warn_unconverged("The additive model", "Look for outliers in X and y.")
    return coef


def pearson_residuals(basis: Array, y: Array, family: Family) -> tuple[Array, Array]:
    """Fit y. Return the residuals over their standard deviations, and those deviations."""
    mean = family.mean(basis @ fit_additive(basis, y, family))
    deviation = np.sqrt(np.maximum(family.variance(mean), _MIN_VARIANCE))
    return (y - mean) / deviation, deviation


def orthonormal(basis: Array, scale: Array) -> Array:
    """Scale the rows, and return orthonormal columns with that span; the given are redundant."""
    return linalg.orth(scale[:, None] * basis, rcond=1e-10)


def project_out(span: Array, values: Array) -> Array:
    """Return what orthonormal columns leave of the values."""
    return values - span @ (span.T @ values)


def undo_leverage(e: Array, span: Array, groups: Array) -> Array:
    """Restore each group's residuals, which the projection has shrunk by the root of I - H."""
    restored = e * _inflation(np.sum(span**2, axis=1))
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for rows in (rows for rows in members if len(rows) > 1):
        axes, roots, _ = np.linalg.svd(span[rows], full_matrices=False)
        restored[rows] = e[rows] + axes @ ((_inflation(roots**2) - 1) * (axes.T @ e[rows]))
    return restored


def _inflation(leverages: Array) -> Array:
    # At a leverage of one the residual is zero, and stays so.
    return 1 / np.sqrt(np.maximum(1 - leverages, 1e-8))


def find_steps(sample: Sample, target: Array, scale: Array, *, min_gain: float) -> list[Threshold]:
    """Boost stumps on what the basis leaves of the target, refitting all after each one.

    Basis and stumps are multiplied by `scale`. Each round takes the stump that lowers the
    sum of squares most, while that is by more than `min_gain` mean squares. Every threshold
    is tried: with binned ones, part of a sharp step stays behind for the learner to find.
    A feature's `max_steps` counts its own steps and those of features allowed no more.
    """
    ordered, max_steps = sample.ordered, sample.max_steps
    if not ordered.size:
        return []
    order = np.argsort(-ordered.T, axis=1, kind="stable")
    descending = np.take_along_axis(ordered.T, order, axis=1)
    is_threshold = descending[:, :-1] > descending[:, 1:]

    def with_stumps(vector: Array) -> Array:
        """Return the vector's inner product with every stump."""
        return np.cumsum((scale * vector)[order], axis=1)[:, :-1]

    span = orthonormal(sample.basis, scale)
    residuals = project_out(span, target)
    lengths = with_stumps(scale)
    unexplained = lengths - sum(with_stumps(column) ** 2 for column in span.T)
    steps: list[Threshold] = []
    left = max_steps.copy()
    for _ in range(max_steps.max()):
        is_new = is_threshold & (unexplained > 1e-8 * lengths) & (left[:, None] > 0)
        gains = with_stumps(residuals) ** 2 / np.where(is_new, unexplained, np.inf)
        # In single precision, ties break alike for any number of BLAS threads.
        feature, rank = np.unravel_index(np.argmax(gains.astype(np.float32)), gains.shape)
        if gains[feature, rank] <= max(min_gain * np.mean(residuals**2), 1e-18):
            break
        left[max_steps >= max_steps[feature]] -= 1
        above, below = descending[feature, rank : rank + 2]
        steps.append((int(feature), float(below + (above - below) / 2)))
        column = project_out(span, scale * (ordered[:, feature] > below))
        column /= np.linalg.norm(column)
        span = np.column_stack([span, column])
        residuals = residuals - column * (column @ residuals)
        unexplained -= with_stumps(column) ** 2
    return steps


def steps_in_response(sample: Sample, family: Family) -> list[Threshold]:
    """Find the steps in y that the splines miss."""
    pearson, deviation = pearson_residuals(sample.basis, sample.y, family)
    chance = 2 * np.log(len(sample.y))  # about the most that a step gains on noise
    return find_steps(sample, pearson, deviation, min_gain=chance)
