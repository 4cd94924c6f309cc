"""The columns by which a confound can act: levels, splines and other curves."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import group_rows, ratio
from skadditive._linear.additive.projections import Span
from skadditive._typing import Array

_SPLINE_DF, _ROWS_PER_DF = 6, 8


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
