"""The shape of a fitted surface: where it is level, and how it bends there.

Near a stationary point s the fit is f(s) + sum(values[k] * (vectors[k] @ (x - s))**2), with the
eigenvalues and eigenvectors of half the Hessian. All of it is in coded units, and within some
orthonormal `directions` (count, factors): the plane of a mixture, or the factors that have a term.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special

from skadditive._factorials.polynomials import Polynomial
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._typing import Array

FLAT_SHARE = 0.05  # of the strongest bend, under which a direction counts as straight
_NEWTON_STEPS, _MOST_STARTS = 50, 200
_FAR = 1e3  # coded units; a search that gets this far has found nothing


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
    _, distance = optimize.nnls(np.c_[points, np.ones(len(points))].T, np.r_[point, 1])
    return bool(distance < 1e-7)
