"""The geometry of biplots and joint plots."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._data.design import Design, Observations
from skadditive._linear.additive.model import build_model
from skadditive._linear.additive.residual_tables import lacks_main_effects
from skadditive._tucker.ranks import capped_ranks
from skadditive._tucker.solver import fit_tucker
from skadditive._tucker.tensors import peak_signs
from skadditive._typing import Array
from skadditive._warnings import warn_unconverged

# The thresholds that give See's own reading of her toxicity data.
_STRAIGHT, _RIGHT_ANGLE = 0.99, 85.0


@dataclass(frozen=True, eq=False)
class BiplotGeometry:
    """The markers of two factors, whose inner products approximate a table.

    `diagnose_structure` and the biplot displays make these. The properties read the markers of
    a raw table by Bradu and Gabriel's rules [1]_.

    Attributes
    ----------
    factors : tuple
        The two factors' names, or their positions.
    levels : pair of ndarray of shape (n_levels,)
        Each factor's labels.
    markers : pair of ndarray of shape (n_levels, n_dimensions)
        Each factor's coordinates, one row per level.
    shares : ndarray of shape (n_dimensions,)
        Each dimension's share of the sum of squares of what is drawn: the raw table, the
        interaction, or G + GE. The rules of reading hold only when these add up to nearly
        one. NaN for a dimension that holds the levels' means.

    See Also
    --------
    diagnose_structure : Reads the geometry of each pair of factors, and checks the reading.
    skadditive.plot.BiplotDisplay : Draws it.

    References
    ----------
    .. [1] Bradu, D. and Gabriel, K. R. (1978). "The biplot as a diagnostic tool for models of
       two-way tables". Technometrics 20(1), 47-68.

    Examples
    --------
    An additive table has two straight lines of markers, at right angles.

    >>> import numpy as np
    >>> from skadditive.plot import BiplotDisplay
    >>> table = np.add.outer([1, 2, 4, 8], [10, 13, 15])
    >>> geometry = BiplotDisplay.from_data(table, kind="raw").geometry
    >>> round(geometry.angle), geometry.form
    (90, 'none')
    """

    factors: tuple[Hashable, Hashable]
    levels: tuple[Array, Array] = field(repr=False)
    markers: tuple[Array, Array] = field(repr=False)
    shares: Array

    @property
    def straightness(self) -> tuple[float, float]:
        """The share of each set of markers' variance that lies along its fitted line."""
        return _line(self.markers[0])[1], _line(self.markers[1])[1]

    @property
    def directions(self) -> tuple[Array, Array]:
        """The unit vectors of the two fitted lines."""
        return _line(self.markers[0])[0], _line(self.markers[1])[0]

    @property
    def angle(self) -> float:
        """The angle between the fitted lines, from 0 to 90 degrees."""
        return float(np.degrees(np.arccos(min(abs(np.dot(*self.directions)), 1))))

    @property
    def form(self) -> str:
        """The interaction that the picture suggests, by Bradu and Gabriel's rules."""
        straight = [
            f for f, s in zip(self.factors, self.straightness, strict=True) if s >= _STRAIGHT
        ]
        if len(straight) == 2:
            return "none" if self.angle >= _RIGHT_ANGLE else "product"
        return linear_in(straight[0]) if straight else "general"


def linear_in(factor: Hashable) -> str:
    """Name the form of an interaction that is linear in one factor's effects."""
    return f"linear in {factor}"


def raw_geometry(data: Observations, dimensions: int, purpose: str) -> list[BiplotGeometry]:
    """Decompose the raw table, and give the first core slice of each pair of factors."""
    design = data.design
    design.check_complete(purpose)
    if design.ndim > 3:
        raise ValueError(
            f"{purpose} takes two or three factors; got {design.ndim}. Average over the others."
        )
    table = data.y.reshape(design.shape)
    fit = fit_tucker(table, capped_ranks(dimensions, design.shape), max_iter=2000, tol=1e-12)
    if not fit.converged:
        warn_unconverged("The fit behind the markers", "Read the plot with care.")
    return joint_geometry(design, fit.core, fit.loadings, length(table), dimensions)


def joint_geometry(
    design: Design, core: Array, loadings: Sequence[Array], total_length: float, dimensions: int = 2
) -> list[BiplotGeometry]:
    """Give each pair of factors the slice of the core at the first component of any other."""
    geometries = []
    for pair in combinations(range(design.ndim), 2):
        first_slice = core[tuple(slice(None) if a in pair else 0 for a in range(design.ndim))]
        own = [loadings[axis] for axis in pair]
        geometries.append(pair_geometry(design, pair, first_slice, own, total_length, dimensions))
    return geometries


def is_raw(data: Observations) -> bool:
    """Tell whether a table still has its means, as the rules of reading need. Residuals do not."""
    table = data.design.mean_table(data.y / magnitude(data.y))
    if any(np.abs(np.nansum(table, axis=axis)).max() < 1e-5 for axis in range(table.ndim)):
        return False
    models = (build_model(data.design, order) for order in range(1, table.ndim))
    return abs(np.nanmean(table)) > np.nanstd(table) or not any(
        lacks_main_effects(data, model) for model in models
    )


def pair_geometry(
    design: Design,
    pair: Sequence[int],
    core: Array,
    loadings: Sequence[Array],
    total_length: float,
    dimensions: int = 2,
) -> BiplotGeometry:
    """Share a two-way core between its loadings, so that both sets spread alike."""
    left, values, right = np.linalg.svd(core, full_matrices=False)
    rows, columns = loadings[0] @ left, loadings[1] @ right.T
    weights = peak_signs(rows.T) * np.sqrt(values)
    balance = (len(rows) / len(columns)) ** 0.25

    def fitted(array: Array) -> Array:
        """Cut or pad the last axis to the dimensions of the plot."""
        padded = np.concatenate([array, np.zeros((*array.shape[:-1], dimensions))], axis=-1)
        return padded[..., :dimensions]

    a, b = pair
    return BiplotGeometry(
        (design.factors[a], design.factors[b]),
        (design.levels[a], design.levels[b]),
        (fitted(rows * weights * balance), fitted(columns * weights / balance)),
        fitted((values / (total_length or 1)) ** 2),
    )


def length(values: Array) -> float:
    """Return the root of the sum of squares, without overflow."""
    scale = magnitude(values)
    return float(scale * np.linalg.norm(values / scale))


def _line(markers: Array) -> tuple[Array, float]:
    centred = markers - markers.mean(axis=0)
    _, values, directions = np.linalg.svd(centred / magnitude(centred), full_matrices=False)
    return directions[0], float(values[0] ** 2 / (values @ values)) if values[0] else 1.0
