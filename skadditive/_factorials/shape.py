"""Where a surface is level, and where it is best.

Near a stationary point s the fit is f(s) + sum(values[k] * (vectors[k] @ (x - s))**2), with the
eigenvalues and eigenvectors of half the Hessian. All of it is in coded units, and within some
orthonormal `directions` (count, factors): the plane of a mixture, or the factors that have a term.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special

from skadditive._data.plans import Mixture
from skadditive._factorials.polynomials import Polynomial
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._typing import Array, Axes

FLAT_SHARE = 0.05  # of the strongest bend, under which a direction counts as straight
_NEWTON_STEPS, _MOST_STARTS = 50, 200
_FAR = 1e3  # coded units; a search that gets this far has found nothing

_STARTS, _STEPS = 256, 40
_AT_LIMIT = 1e-7  # coded units


@dataclass(frozen=True)
class Uncertainty:
    """What the data cannot tell from zero."""

    coefficients: LinearEstimates  # without errors, if the fit leaves no residual
    rounding: float
    hides_curvature: bool  # the terms past the plane, taken together
    alpha: float

    def hides(self, value: float, weights: Array) -> bool:
        """Tell whether a sum of the coefficients, with weights (1, terms), may be zero."""
        _, (error,), (df,) = self.coefficients.combine(weights).of()
        margin = special.stdtrit(df, 1 - self.alpha / 2) * error if error > 0 else 0
        return bool(abs(value) <= max(margin, self.rounding))


@dataclass(frozen=True)
class Canonical:
    """A canonical analysis, in coded units."""

    kind: str
    eigenvalues: Array
    point: Array | None = None
    is_inside: bool = False
    crest: Array | None = None  # a ridge's point nearest the centre
    along: Array | None = None  # a ridge's direction, uphill if it slopes
    is_sloping: bool = False
    is_valley: bool = False
    others: list[Array] = field(default_factory=list)  # further stationary points inside
    uphill: Array | None = None  # the gradient at the centre, where there is no kind


def find_shape(
    surface: Polynomial, points: Array, noise: Uncertainty, centre: Array, directions: Array
) -> Canonical:
    """Find the stationary point, and name it by the signs of the bends that are not flat."""
    points = centre + (points - centre) @ directions.T @ directions
    gradient = surface.derivative(directions.T)
    found = sorted(
        _stationary_points(gradient, points, centre, directions, noise.rounding),
        key=lambda point: (not lies_among(points, point), np.linalg.norm(point - centre)),
    )
    point = found[0] if found else None
    is_past_quadratic = len(surface.terms[-1]) > 2
    origin = point if point is not None and is_past_quadratic else centre
    values, rotation = np.linalg.eigh(gradient.derivative(directions.T)(origin[None])[0] / 2)
    values = np.where(np.abs(values) > 1e-12 * np.abs(values).max(), values, 0)[::-1]
    vectors = rotation.T[::-1] @ directions  # (eigenvalues, factors)

    # The derivatives of each term alone carry the coefficients' errors to a bend or a slope.
    each_term = Polynomial(surface.terms, np.eye(len(surface.terms)))
    is_flat = np.abs(values) < FLAT_SHARE * np.abs(values).max()
    is_flat |= [
        noise.hides(value, each_term.derivative(vector).derivative(vector)(origin[None]) / 2)
        for value, vector in zip(values, vectors, strict=True)
    ]
    # The largest of several eigenvalues passes its own test too often, so a joint one leads.
    if noise.hides_curvature or is_flat.all() or (point is None and is_past_quadratic):
        return Canonical("none", values, uphill=gradient(centre[None])[0] @ directions)

    is_inside = point is not None and lies_among(points, point)
    others = [other for other in found[1:] if lies_among(points, other)]
    signs = set(np.sign(values[~is_flat]))
    if len(signs) == 2 or not is_flat.any():
        kind = "saddle" if len(signs) == 2 else "maximum" if signs == {-1} else "minimum"
        return Canonical(kind, values, point, is_inside, others=others)

    slopes = surface.derivative(vectors.T)(origin[None])[0]
    crest = origin - (slopes[~is_flat] / values[~is_flat] / 2) @ vectors[~is_flat]
    rise = float(np.linalg.norm(slopes[is_flat]))
    along = slopes[is_flat] @ vectors[is_flat] / max(rise, noise.rounding)
    # A level point among the runs settles that the ridge does not climb out of them.
    is_sloping = not is_inside and not noise.hides(rise, each_term.derivative(along)(crest[None]))
    if not is_sloping:
        along = vectors[np.abs(values).argmin()]
        along = along * np.sign(along[np.abs(along).argmax()])
        if not is_inside:  # any point of a level ridge is as good as another
            point, is_inside = crest, lies_among(points, crest)
    return Canonical(
        "ridge",
        values,
        point,
        is_inside,
        crest,
        along,
        is_sloping,
        is_valley=signs == {1},
        others=others,
    )


def _stationary_points(
    gradient: Polynomial, points: Array, centre: Array, directions: Array, rounding: float
) -> list[Array]:
    """Run Newton's method from the centre and, past a quadratic, from the runs."""
    hessian = gradient.derivative(directions.T)
    found, steps = centre[None], 1  # one step solves a quadratic
    if any(hessian.terms):
        starts = np.unique(points, axis=0)
        found, steps = np.r_[found, starts[:: len(starts) // _MOST_STARTS + 1]], _NEWTON_STEPS
    for _ in range(steps):
        inverses = np.linalg.pinv(hessian(found), 1e-10, hermitian=True)
        found = found - np.einsum("nab,nb->na", inverses, gradient(found)) @ directions
        if steps > 1:
            found = found[np.abs(found).max(axis=1) < _FAR]
    distinct: list[Array] = []
    for point in found[np.abs(gradient(found)).max(axis=1) <= rounding]:
        if all(np.abs(point - other).max() > 1e-4 for other in distinct):
            distinct.append(point)
    return distinct


def lies_among(points: Array, point: Array) -> bool:
    """Tell whether a point is in the runs' convex hull: some weighted mean of them."""
    sums = np.c_[points, np.ones(len(points))].T
    return bool(optimize.linprog(np.zeros(len(points)), A_eq=sums, b_eq=np.r_[point, 1]).success)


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


def moving_axes(surface: Polynomial, mixture: Mixture | None) -> list[int]:
    """Return the factors on which a surface depends."""
    return sorted({*(mixture.parts if mixture else ()), *(a for t in surface.terms for a in t)})
