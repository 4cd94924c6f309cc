"""The shape of a fitted surface: where it is level, and how it bends there."""

from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import optimize, special

from skadditive._factorials.polynomials import Polynomial, monomials
from skadditive._factorials.surface_columns import LEVEL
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
    hides_curvature: bool = False  # the terms past the plane, taken together
    alpha: float = LEVEL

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


def find_shape(surface: Polynomial, points: Array, noise: Uncertainty) -> Canonical:
    """Find the stationary point, and name it by the signs of the bends that are not flat."""
    centre, axes = np.zeros(points.shape[1]), np.eye(points.shape[1])
    gradient = surface.derivative(axes)
    hessian = gradient.derivative(axes)
    # The derivatives of each term alone say how the coefficients' errors reach a slope or a bend.
    each_term = Polynomial(surface.terms, np.eye(len(surface.terms)))
    is_past_quadratic = len(surface.terms[-1]) > 2
    found = sorted(
        _stationary_points(gradient, hessian, points, noise.rounding),
        key=lambda point: (not lies_among(points, point), np.linalg.norm(point)),
    )
    point = found[0] if found else None
    origin = point if point is not None and is_past_quadratic else centre
    values, vectors = np.linalg.eigh(hessian(origin[None])[0] / 2)
    values, vectors = values[::-1], vectors.T[::-1]
    is_flat = np.abs(values) < FLAT_SHARE * np.abs(values).max()
    is_flat |= [
        noise.hides(value, each_term.derivative(vector).derivative(vector)(origin[None]) / 2)
        for value, vector in zip(values, vectors, strict=True)
    ]
    # The largest of several eigenvalues passes its own test too often, so a joint one leads.
    if noise.hides_curvature or is_flat.all() or (point is None and is_past_quadratic):
        return Canonical("none", values, uphill=gradient(centre[None])[0])

    is_inside = point is not None and lies_among(points, point)
    others = [other for other in found[1:] if lies_among(points, other)]
    signs = set(np.sign(values[~is_flat]))
    if len(signs) == 2 or not is_flat.any():
        kind = "saddle" if len(signs) == 2 else "maximum" if signs == {-1} else "minimum"
        return Canonical(kind, values, point, is_inside, others=others)

    slopes = vectors @ gradient(origin[None])[0]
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
        "ridge", values, point, is_inside, crest, along, is_sloping, signs == {1}, others
    )


def find_shape_within(
    surface: Polynomial, points: Array, noise: Uncertainty, origin: Array, directions: Array
) -> Canonical:
    """Find the shape along some orthonormal directions (rows), as in the plane of a mixture."""
    axes, orders = range(len(directions)), range(len(surface.terms[-1]) + 1)
    terms = [term for order in orders for term in combinations_with_replacement(axes, order)]
    # The surface is a polynomial there too, which any generic points determine exactly.
    probes = np.random.default_rng(0).uniform(-1, 1, (2 * len(terms), len(directions)))
    values = monomials(surface.terms, origin + probes @ directions)
    change = np.linalg.lstsq(monomials(terms, probes).T, values.T, rcond=None)[0]
    shape = find_shape(
        Polynomial(terms, change @ surface.coefficients),
        (points - origin) @ directions.T,
        replace(noise, coefficients=noise.coefficients.combine(change)),
    )
    sizes = np.abs(shape.eigenvalues)

    def back(vector: Array | None, start: Array | float) -> Array | None:
        return None if vector is None else start + vector @ directions

    return replace(
        shape,
        eigenvalues=np.where(sizes > 1e-12 * sizes.max(), shape.eigenvalues, 0),
        point=back(shape.point, origin),
        crest=back(shape.crest, origin),
        along=back(shape.along, 0),
        uphill=back(shape.uphill, 0),
        others=[origin + other @ directions for other in shape.others],
    )


def _stationary_points(
    gradient: Polynomial, hessian: Polynomial, points: Array, rounding: float
) -> list[Array]:
    """Run Newton's method from the centre and, past a quadratic, from the runs."""
    found = np.zeros((1, points.shape[1]))
    steps = 1  # which solves a quadratic
    if any(hessian.terms):
        starts = np.unique(points, axis=0)
        found, steps = np.r_[found, starts[:: len(starts) // _MOST_STARTS + 1]], _NEWTON_STEPS
    for _ in range(steps):
        inverses = np.linalg.pinv(hessian(found), 1e-10, hermitian=True)
        found = found - np.einsum("nab,nb->na", inverses, gradient(found))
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
