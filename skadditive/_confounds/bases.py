"""The columns by which a confound or a preserved column can act: levels, slopes and curves."""

from collections.abc import Iterable, Sequence
from functools import partial
from math import prod
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import (
    Grouping,
    cell_numbers,
    group_rows,
    indicator_matrix,
    ratio,
)
from skadditive._data.limits import check_grid
from skadditive._input.columns import Column, is_missing, to_numbers
from skadditive._input.labels import encode, extend_codes
from skadditive._linear.additive.effects import SEPARABLE, slopes_beside
from skadditive._linear.additive.projections import Span
from skadditive._typing import Array, Axes, Shape

_SPLINE_DF, _ROWS_PER_DF = 6, 8
SLOPE, CLASSES = "slope", "classes"
_MAX_CLASSES = 20  # whole numbers with more distinct values are a quantity

SlopeTerm = tuple[Axes, int]  # the factors whose cells have their own slope, and its covariate
LevelLines = tuple[Axes, int, Array]  # the same, and the covariate's mean in each cell


class Spline(NamedTuple):
    """A natural cubic spline of one covariate. Beyond its outer knots it goes on straight."""

    knots: Array

    @classmethod
    def through(cls, values: Array, n_splines: int = 1) -> "Spline":
        """Put knots at the ends and at quantiles. Few rows, or few distinct values, give fewer."""
        df = int(np.clip(len(values) // (_ROWS_PER_DF * n_splines), 2, _SPLINE_DF))
        return cls(np.unique(np.quantile(values, np.linspace(0, 1, df + 1), method="nearest")))

    def bends(self, values: Array) -> Array:
        """Return the columns (inner knots, rows) that, with a straight line, span the spline.

        Each is one at its own knot and zero at the others.
        """
        if len(self.knots) < 3:
            return np.empty((0, len(values)))
        low, width = self.knots[0], np.ptp(self.knots)
        knots, places = (self.knots - low) / width, (values - low) / width
        curve = interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
        inside = places.clip(0, 1)  # NaN stays NaN
        bends, beyond = curve(inside), places != inside
        bends[beyond] += curve(inside[beyond], 1) * (places - inside)[beyond, None]
        return np.asarray(bends.T)


def indicators(codes: Array) -> Array:
    """Return one column (levels - 1, rows) for each level but the first."""
    return np.equal.outer(np.arange(1, codes.max() + 1), codes).astype(float)


def standard_scores(values: Array) -> Array:
    """Give values (count, rows) mean zero and variance one, or zeros if they are constant."""
    centred = standardise(values)[0] * (np.ptp(values, axis=1, keepdims=True) > 0)
    return ratio(centred, centred.std(axis=1, keepdims=True))


def rank_places(values: Array) -> Array:
    """Return the midranks along the last axis, spread evenly between zero and one."""
    return (stats.rankdata(values, axis=-1) - 0.5) / values.shape[-1]


def normal_scores(values: Array) -> Array:
    return special.ndtri(rank_places(values))


def cosines(places: Array, count: int) -> Array:
    """Return ever faster waves (count, rows) over places between zero and one."""
    return np.cos(np.pi * np.arange(1, count + 1)[:, None] * places)


def span_of(factors: Iterable[Array], columns: Iterable[Array], n_rows: int) -> Span:
    """Return the space of a constant, the levels of coded factors, and other columns."""
    ordered = sorted(factors, key=np.max)
    span = Span(group_rows(np.reshape(ordered[-1:], (-1, n_rows)).astype(np.intp)))
    span.add(np.vstack([np.empty((0, n_rows)), *map(indicators, ordered[:-1]), *columns]))
    return span


class PreservedCoding(NamedTuple):
    """How a preserved column, or a column of the target, becomes regressors."""

    levels: Array | None  # None if it has a slope
    means: Array  # of its regressors
    knots: Array | None = None  # if that slope bends

    @classmethod
    def learn(
        cls,
        column: Column,
        weights: Array | None,
        declared: str | None = None,
        *,
        bends: bool = False,
    ) -> "PreservedCoding":
        """Code by a slope or by classes: as declared, or as the values suggest."""
        if declared == CLASSES or not (declared or is_quantity(column)):
            codes, levels = encode(column)
            totals = np.bincount(codes, weights)
            return cls(levels, totals / totals.sum())
        knots = Spline.through(amounts(column)).knots if bends else None
        return cls(None, np.average(_curve(column, knots), axis=1, weights=weights), knots)

    @property
    def kind(self) -> str:
        return SLOPE if self.levels is None else CLASSES

    def classes(self, column: Column) -> Array:
        """Return each row's class, or -1 where that is missing or new."""
        assert self.levels is not None
        codes = extend_codes(column, self.levels)
        return np.where(codes < len(self.levels), codes, -1)

    def regressors(self, column: Column) -> Array:
        """Return centred regressors (count, rows). A missing or new value counts as average."""
        if self.levels is None:
            return np.nan_to_num(_curve(column, self.knots) - self.means[:, None])
        check_grid((len(self.levels), len(column.values)))
        codes = self.classes(column)
        indicators = codes == np.arange(len(self.levels))[:, None]
        return np.where(codes >= 0, indicators - self.means[:, None], 0)


def is_quantity(column: Column) -> bool:
    """Tell whether a column holds amounts, and not classes."""
    values = column.values
    if column.categories is not None or values.dtype.kind in "USM":
        return False
    if values.dtype == object and not all(isinstance(v, Real) or is_missing(v) for v in values):
        return False
    distinct = np.unique(amounts(column))
    return len(distinct) > min(_MAX_CLASSES, len(values) / 2) or bool((distinct % 1).any())


def amounts(column: Column, advice: str = "") -> Array:
    """Return a column as float64, with NaN where a value is missing."""
    return to_numbers(column.values, f"Column {column.name!r}", advice).astype(float)


def _curve(column: Column, knots: Array | None) -> Array:
    values = amounts(column)
    return values[None] if knots is None else np.vstack([values, Spline(knots).bends(values)])


class Preserved(NamedTuple):
    """The preserved regressors of some rows: numbers, and then the classes of `subjects`.

    Those classes may be as many as the rows, so their indicators are never formed.
    """

    numbers: Array  # (count, rows), centred
    subjects: Array | None = None  # -1 where missing or new
    shares: Array = np.empty(0)  # of the subjects, by which their effects are centred

    @classmethod
    def of(
        cls,
        columns: Sequence[Column],
        codings: Sequence[PreservedCoding],
        subjects: int | None,
        n_rows: int,
    ) -> "Preserved":
        """Code the columns. `subjects` is the position of the one with many classes, if any."""
        pairs = enumerate(zip(columns, codings, strict=True))
        parts = [coding.regressors(column) for j, (column, coding) in pairs if j != subjects]
        numbers = np.concatenate([np.empty((0, n_rows)), *parts])
        if subjects is None:
            return cls(numbers)
        return cls(numbers, codings[subjects].classes(columns[subjects]), codings[subjects].means)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.numbers) + len(self.shares)

    def take(self, rows: Array) -> "Preserved":
        subjects = None if self.subjects is None else self.subjects[rows]
        return Preserved(self.numbers[:, rows], subjects, self.shares)

    def times(self, slopes: Array) -> Array:
        """Return the preserved part (columns, rows) of columns with these slopes."""
        total = slopes[:, : len(self.numbers)] @ self.numbers
        if self.subjects is not None:
            effects = slopes[:, len(self.numbers) :]
            centred = effects - (effects @ self.shares)[:, None]
            total += np.where(self.subjects >= 0, centred[:, self.subjects], 0)
        return total


class SubjectFit:
    """Least squares for preserved subjects, at a cost in proportion to the rows.

    The confounds' part comes from what the preserved columns leave of them. Where those leave
    nothing, the preserved columns take all the credit, as they do in `slopes_beside`.
    """

    def __init__(self, preserved: Preserved, basis: Array, weights: Array) -> None:
        """Take the confounds' orthonormal `basis` (rows, rank), times the roots of the weights."""
        assert preserved.subjects is not None
        self._preserved, self._weights = preserved, weights
        self._sums = indicator_matrix(
            [Grouping(preserved.subjects, len(preserved.shares), weights)]
        )
        self._totals = self._sums.sum(axis=0)
        within = self._within(preserved.numbers)
        # A number that is constant within the subjects is part of their effects.
        varies = np.abs(within).max(axis=1) > SEPARABLE * np.abs(preserved.numbers).max(axis=1)
        self._slopes = slopes_beside(within * varies[:, None], lambda values: values, weights)
        directions = basis.T / np.sqrt(weights)
        rest = self._within(directions)
        rest -= self._slopes.of(rest) @ within
        turn, sizes, _ = np.linalg.svd(rest * np.sqrt(weights), full_matrices=False)
        is_free = sizes >= SEPARABLE
        self._free = turn.T[is_free] @ directions
        self._estimators = turn.T[is_free] @ rest * weights / sizes[is_free, None] ** 2
        self.is_confounded = (~is_free).sum() > 1  # the constant is always shared

    def of(self, values: Array) -> Array:
        """Return the slopes, and then the subjects' effects, of values (columns, rows)."""
        values = values - values.mean(axis=1, keepdims=True, dtype=np.float64)
        values -= values @ self._estimators.T @ self._free
        slopes = self._slopes.of(self._within(values))
        values -= slopes @ self._preserved.numbers
        values -= np.average(values, axis=1, weights=self._weights, keepdims=True)
        return np.hstack([slopes, self._means(values)])

    def _means(self, values: Array) -> Array:
        return ratio(values @ self._sums, self._totals)

    def _within(self, values: Array) -> Array:
        return values - self._means(values)[:, self._preserved.subjects]


class Curves(NamedTuple):
    """What turns centred covariates into regressors. It holds only built-in containers."""

    # For each covariate with a spline: its position, its knots, and the means of its bends.
    bends: Sequence[tuple[int, Array, Array]] = ()
    # For each slope term: that term, and the covariate's mean in each cell, or NaN where it does
    # not vary. The cells' slopes depart from the common one by amounts that sum to zero.
    by_level: Sequence[LevelLines] = ()

    @classmethod
    def learn(
        cls,
        covariates: Array,
        smooth: Sequence[int],
        slope_terms: Sequence[SlopeTerm],
        codes: Array,
        shape: Shape,
        weights: Array | None,
    ) -> "Curves":
        """Learn a spline for each `smooth` covariate, and the cells of each slope term."""
        n_rows = codes.shape[1]
        shares = np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()
        bends = []
        for j in smooth:
            spline = Spline.through(covariates[j], len(smooth))
            bends.append((j, spline.knots, spline.bends(covariates[j]) @ shares))
        by_level = []
        for axes, j in slope_terms:
            sizes = tuple(shape[axis] for axis in axes)
            check_grid(sizes)
            cells = cell_numbers(codes, shape, axes)
            total = partial(np.bincount, cells, minlength=prod(sizes))
            centres = ratio(total(shares * covariates[j]), total(shares))
            spreads = total(np.abs(covariates[j] - centres[cells]))
            centres[spreads <= 1e-9 * np.abs(covariates[j]).max()] = np.nan
            by_level.append((axes, j, centres.reshape(sizes)))
        return cls(bends, by_level)

    def regressors(self, covariates: Array) -> Array:
        """Return the lines and the bends (count, rows). A missing covariate gets zero."""
        bends = (
            Spline(knots).bends(covariates[j]) - means[:, None] for j, knots, means in self.bends
        )
        return np.nan_to_num(np.concatenate([covariates, *bends]))


def lines_at_rows(lines: LevelLines, codes: Array, covariates: Array) -> Grouping:
    """Return each row's cell, and its covariate less that cell's mean; zero in an unknown cell."""
    axes, j, centres = lines
    own = codes[list(axes)]
    is_known = ((own >= 0) & (own < np.array(centres.shape)[:, None])).all(axis=0)
    cells = np.asarray(np.ravel_multi_index(tuple(own * is_known), centres.shape))
    return Grouping(
        cells, centres.size, np.nan_to_num(covariates[j] - centres.flat[cells]) * is_known
    )
