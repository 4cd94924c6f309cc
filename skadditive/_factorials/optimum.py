"""The best setting of a fitted surface, within limits on the factors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from skadditive._factorials.polynomials import Polynomial
from skadditive._results import Row, Tabular, factor_label, format_value
from skadditive._typing import Array, Axes

_STARTS, _STEPS = 256, 40
_AT_LIMIT = 1e-7  # coded units


@dataclass(frozen=True, eq=False)
class OptimumResult(Tabular):
    """The best setting of a surface, as `SurfaceResult.optimum` returns it.

    Attributes
    ----------
    point : dict
        The setting, by factor.
    value : float
        The fitted response there.
    interval : tuple of float
        The 95% confidence interval of the mean response at that setting.
    is_on_edge : bool
        Whether some factor is held back by a limit, beyond which the fit may be better.
    """

    point: dict[Hashable, float]
    value: float
    interval: tuple[float, float]
    is_on_edge: bool
    _limits: Sequence[tuple[float, float]] = field(repr=False)
    _is_maximum: bool = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)

    def _describe_value(self) -> str:
        low, high = map(format_value, self.interval)
        return format_value(self.value) + (f" (95% interval {low} to {high})" if low else "")

    def _heading(self) -> str:
        return f"{'Highest' if self._is_maximum else 'Lowest'} fit: {self._describe_value()}"

    def _rows(self) -> Sequence[Row]:
        return [
            {"factor": factor_label(name), "setting": setting, "low": low, "high": high}
            for (name, setting), (low, high) in zip(self.point.items(), self._limits, strict=True)
        ]

    def _printed_rows(self) -> Sequence[Row]:
        """Keep the digits of a setting that is far from zero beside its range."""
        return [
            {
                **row,
                "setting": _setting(row),
                "low": f"{row['low']:.7g}",
                "high": f"{row['high']:.7g}",
            }
            for row in self._rows()
        ]


def _setting(row: Row) -> str:
    width = row["high"] - row["low"]
    return format_setting(row["setting"], width / 2) if width else f"{row['setting']:.7g}"


def format_setting(value: float, unit: float) -> str:
    """Show a setting to about a hundredth of its coded unit, however far it is from zero."""
    return f"{round(value, 2 - int(np.floor(np.log10(unit)))) + 0.0:.15g}"


@dataclass(frozen=True)
class Region:
    """A box in coded units, in which the parts of a mixture also add up to one."""

    low: Array
    high: Array
    parts: Axes = ()

    def nearest(self, points: Array) -> Array:
        """Project points (n, factors) onto the region."""
        inside, parts = np.clip(points, self.low, self.high), list(self.parts)
        if not parts:
            return inside
        # All parts move by one shift, in which their clipped sum is piecewise linear.
        shares, low, high = points[:, parts], self.low[parts], self.high[parts]
        knots = np.sort(np.c_[shares - high, shares - low])
        sums = np.clip(shares[:, None] - knots[:, :, None], low, high).sum(axis=2)
        first = np.clip((sums > 1).sum(axis=1, keepdims=True) - 1, 0, knots.shape[1] - 2)
        (a, b), (above, below) = (
            np.take_along_axis(table, first + np.arange(2), 1).T for table in (knots, sums)
        )
        shift = a + (b - a) * (above - 1) / np.where(above > below, above - below, np.inf)
        inside[:, parts] = np.clip(shares - shift[:, None], low, high)
        return inside

    def limits_reached(self, point: Array) -> Array:
        """Mark the factors that are free to move, and lie at a limit."""
        is_at = (point - self.low < _AT_LIMIT) | (self.high - point < _AT_LIMIT)
        return is_at & (self.low < self.high)


def maximise(surface: Polynomial, region: Region) -> Array:
    """Climb from many starts at once, since a saddle has several peaks, and polish the best."""
    low, high = region.low, region.high
    slopes = np.where([bool(term) for term in surface.terms], surface.coefficients, 0)
    middle = region.nearest((low + high)[None] / 2)
    if not slopes.any():
        return middle[0]
    surface = Polynomial(surface.terms, slopes / np.abs(slopes).max())
    gradient = surface.derivative(np.eye(len(low)))
    # Spread past the limits, so that many starts lie on the faces and at the corners.
    spread = np.random.default_rng(0).uniform(-1, 1, (_STARTS, len(low)))
    points = np.r_[middle, region.nearest(middle + spread * (high - low))]
    values, rates = surface(points), np.full(len(points), 0.5)
    for _ in range(_STEPS):
        moved = region.nearest(points + rates[:, None] * gradient(points))
        is_better = (new := surface(moved)) > values
        points[is_better], values[is_better] = moved[is_better], new[is_better]
        rates = np.minimum(rates * np.where(is_better, 2, 0.3), 1e4)

    is_part = np.isin(np.arange(len(low)), region.parts) * 1.0
    total = {"type": "eq", "fun": lambda x: is_part @ x - 1, "jac": lambda x: is_part}
    best = points[values.argmax()]
    if (low < high).any():
        polished = optimize.minimize(
            lambda x: (-surface(x[None])[0], -gradient(x[None])[0]),
            best,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(low, high),
            constraints=[total] if region.parts else [],
            options={"ftol": 1e-15, "maxiter": 200},
        )
        point = region.nearest(polished.x[None])
        best = point[0] if surface(point)[0] >= values.max() else best
    is_used = np.isin(np.arange(len(low)), [*region.parts, *(a for t in surface.terms for a in t)])
    return np.where(is_used, best, middle[0])
