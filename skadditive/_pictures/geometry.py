"""The markers of a biplot of the interaction, and the polygon that names the winners."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from skadditive._additivity.interaction.structure import (
    BiplotGeometry,
    is_raw,
    pair_geometry,
    raw_geometry,
)
from skadditive._additivity.noise import plain_fit
from skadditive._arrays.centring import length, magnitude
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._data.roles import against_the_rest
from skadditive._experiments.stability import TwoWayFit
from skadditive._findings import warn_unconverged
from skadditive._input.names import subject_of_interest
from skadditive._linear.additive.model import AdditiveModel, cell_means
from skadditive._pictures.layout import Picture, response_label
from skadditive._tucker.multiplicative import (
    MultiplicativeModel,
    TuckerTerm,
    axis_shares,
    standardised,
    working_response,
)
from skadditive._typing import Array, Term


def biplot(
    data: Observations, kind: str, factor: Hashable | None = None, one_term: bool = False
) -> Picture:
    """Place the levels of two factors. `factor` plays the genotypes."""
    design = data.design
    if design.ndim != 2:
        raise ValueError(
            f"A biplot needs two treatments, or one treatment and one block term; got "
            f"{design.ndim} factors. For three, use JointPlotDisplay, or if one marks blocks, name "
            "it so in an Experiment."
        )
    if factor is None:
        factor = subject_of_interest(design, design.factors)
    subject = design.axis_of(factor)
    if kind == "raw":
        means = cell_means(data)
        geometry = raw_geometry(means, 2, "A raw biplot")[0]
        return Picture("biplot", {"geometry": geometry, "fit_lines": is_raw(means)})
    if kind == "mean":
        geometry = mean_geometry(data, subject)
    else:
        geometry = fitted_geometry(data, [1 - subject] if kind == "gge" else [0, 1], one_term)
    response = response_label(data.response)
    if data.family is not NORMAL:
        response += f" ({data.family.scale} scale)"
    seen = ~np.isnan(design.mean_table(data.y))
    return _with_roles(geometry, kind, subject).with_values(seen=seen, response=response)


def estimator_biplot(estimator: Any, pair: Term) -> Picture:
    """Take the markers from a fitted regressor's multiplicative term of two factors."""
    design = Design(pair, tuple(estimator.levels_[factor] for factor in pair), pair)
    removed = [axis for axis in (0, 1) if (pair[axis],) in estimator.terms_]
    core, loadings = estimator.multiplicative_terms_[pair]
    term = _principal_axes(core, loadings, removed)
    geometry = _geometry(design, term, removed, estimator._axis_shares)
    if len(removed) == 1:  # the other factor's effects are in the term
        picture = _with_roles(geometry, "gge", subject=1 - removed[0])
    else:
        picture = _with_roles(geometry, "ammi", pair.index(subject_of_interest(design, pair)))
    if estimator._axis_shares is None:  # they are those of the first term alone
        return picture.with_values(whole="the fitted term")
    return picture


def _with_roles(geometry: BiplotGeometry, kind: str, subject: int) -> Picture:
    """Say which side holds the genotypes, and what the axes' shares are of."""
    whole = "G + GE" if kind == "gge" else "the interaction"
    return Picture(
        "biplot", {"geometry": geometry, "kind": kind, "subject": subject, "whole": whole}
    )


def fitted_geometry(data: Observations, removed: Sequence[int], one_term: bool) -> BiplotGeometry:
    """Fit two axes to what is left of the cell means without the `removed` main effects.

    With `one_term`, the axes follow the fit of one multiplicative term instead of the data.
    Two axes hold its G + GE exactly, and so name its winners.
    """
    is_normal = data.family is NORMAL
    data, unit, _ = standardised(cell_means(data) if is_normal else data)  # counts keep weights
    model = AdditiveModel(data.design, tuple((axis,) for axis in removed))
    rank = min(2, *model.dimensions)
    fitter = MultiplicativeModel(model, {(0, 1): (rank, rank)})
    response, weights, converged = working_response(data, fitter.fitted, 1e-6)
    if not converged:
        warn_unconverged(f"The {data.family.name} fit", "Merge rare levels.")
    target = response
    if one_term:
        smooth = TwoWayFit(data, 1)
        target = smooth.unit * smooth.fitted[tuple(data.design.codes)]
    fit = fitter.fit(target, weights)
    if not fit.converged:
        warn_unconverged("The fit behind the biplot", "Too many cells are missing.")
    term = _principal_axes(fit.terms[0].core, fit.terms[0].loadings, removed)
    # What is only rounding error gets markers and shares of zero.
    is_real = plain_fit(data, model).has_residuals[0]
    shares = axis_shares(model, response, term, weights) * is_real
    return _geometry(data.design, term._replace(core=term.core * unit * is_real), removed, shares)


def mean_geometry(data: Observations, subject: int) -> BiplotGeometry:
    """Place each level at its mean and its score in a fit of one multiplicative term.

    The term is ``scores[i] * others[j]``, for genotype i and environment j.
    """
    fit = TwoWayFit(against_the_rest(data, subject), 1)
    whole, left = np.nansum(fit.residuals**2), np.nansum((fit.table - fit.fitted) ** 2)
    is_real = whole > 1e-24 * fit.table.size  # the table has about unit size
    scores = fit.scores[:, 0] * is_real
    others = scores @ fit.term / (scores @ scores or 1)
    markers = [
        np.column_stack([fit.origin + fit.unit * fit.fitted.mean(axis), values * fit.unit**0.5])
        for axis, values in ((1, scores), (0, others))
    ]
    (first, second), (a, b) = data.design.factors, data.design.levels
    shares = np.array([np.nan, 1 - left / whole if is_real else 0])
    return BiplotGeometry((first, second), (a, b), (markers[subject], markers[1 - subject]), shares)


def _principal_axes(core: Array, loadings: Sequence[Array], removed: Sequence[int]) -> TuckerTerm:
    """Rewrite the term ``loadings[0] @ core @ loadings[1].T`` as an SVD.

    With gaps, it may hold some of the removed effects. Centring one factor's loadings takes
    out those of the other factor.
    """
    centred = [u - u.mean(axis=0) if 1 - axis in removed else u for axis, u in enumerate(loadings)]
    (left, a), (right, b) = map(np.linalg.qr, centred)
    u, values, vt = np.linalg.svd(a @ core @ b.T, full_matrices=False)
    return TuckerTerm((0, 1), np.diag(values), [left @ u, right @ vt.T])


def _geometry(
    design: Design, term: TuckerTerm, removed: Sequence[int], shares: Array | None
) -> BiplotGeometry:
    """Without the shares of the whole, give those of the term."""
    geometry = pair_geometry(design, (0, 1), term.core, term.loadings, length(term.core))
    if len(removed) == 1 and geometry.markers[removed[0]][:, 0].sum() < 0:
        # A GGE biplot is read with the better genotypes to the right.
        first, second = (markers * [-1, 1] for markers in geometry.markers)
        geometry = replace(geometry, markers=(first, second))
    return geometry if shares is None else replace(geometry, shares=np.r_[shares, 0][:2])


def corners(points: Array) -> Array:
    """Index the corners of the convex hull, anticlockwise; for points on a line, its ends."""
    points = points / magnitude(points)
    try:
        return np.asarray(ConvexHull(points).vertices)
    except QhullError:
        along = points[:, np.ptp(points, axis=0).argmax()]
        return np.unique([along.argmin(), along.argmax()])


def sector_borders(polygon: Array) -> Array:
    """Return each side's outward normal: the direction in which its two corners tie."""
    sides = np.roll(polygon, -1, axis=0) - polygon
    sides = sides[sides.any(axis=1)]
    return np.asarray(sides[:, ::-1] * [1, -1] / np.hypot(*sides.T)[:, None])


def winners_of(
    geometry: BiplotGeometry, subject: int, sign: int, seen: Array | bool
) -> dict[Any, Any]:
    """Name the level with the best inner product, of those seen at each level of the other."""
    products = sign * geometry.markers[0] @ geometry.markers[1].T
    best = np.where(seen, products, -np.inf).argmax(axis=subject)
    levels, places = (geometry.levels[side].tolist() for side in (subject, 1 - subject))
    return {place: levels[i] for place, i in zip(places, best, strict=True)}
