"""Biplots of two factors, and See's joint plots of three."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from sklearn.utils.validation import check_is_fitted

from skadditive._analysis.interaction.markers import (
    BiplotGeometry,
    length,
    pair_geometry,
    raw_geometry,
)
from skadditive._arguments import check_choice
from skadditive._design.design import Design
from skadditive._design.reader import read
from skadditive._inference.batch import Batch
from skadditive._models.multiplicative import MultiplicativeModel
from skadditive._results import factor_label
from skadditive._warnings import warn_unconverged
from skadditive.plot import _labels as text
from skadditive.plot._display import BLUE, GREY, PLAIN, RED, Display, add_legend, name_axes
from skadditive.plot._layout import observe

_COLOURS = (BLUE, RED)


class BiplotDisplay(Display):
    """The levels of two factors as markers whose inner products approximate a table.

    The axes have equal scales, so that angles can be read. Where labels would overlap,
    those of the outermost markers are kept.

    Parameters
    ----------
    geometry : BiplotGeometry
    fit_lines : bool, default=False
        Whether to draw each factor's fitted line and give their angle.

    Attributes
    ----------
    scatters_ : list of PathCollection
    lines_ : list of Line2D
    labels_ : list of Annotation
    ax_, figure_
    """

    def __init__(self, geometry: BiplotGeometry, fit_lines: bool = False) -> None:
        self.geometry, self.fit_lines = geometry, fit_lines

    @classmethod
    def from_data(
        cls, X: Any, y: Any = None, *, kind: str = "ammi", ax: Axes | None = None
    ) -> "BiplotDisplay":
        """Plot a two-way table: its residuals (``"ammi"``), or the ``"raw"`` table with lines."""
        check_choice("kind", kind, ("ammi", "raw"))
        if kind == "ammi":
            return cls._from_batch(observe(X, y, 1, None)).plot(ax)
        data = read(X, y)
        _check_two_way(data.design.ndim)
        return cls(raw_geometry(data, 2, "A raw biplot")[0], fit_lines=True).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> "BiplotDisplay":
        """Plot the two-factor term of an `InteractionRegressor`; shares are of that term."""
        check_is_fitted(estimator)
        terms = getattr(estimator, "multiplicative_terms_", {})
        pair = next((term for term in terms if len(term) == 2), None)
        if pair is None:
            raise ValueError(
                "A biplot needs an InteractionRegressor with a multiplicative term of two factors."
            )
        core, loadings = terms[pair]
        design = Design(pair, tuple(estimator.levels_[factor] for factor in pair), pair)
        return cls(pair_geometry(design, (0, 1), core, loadings, length(core))).plot(ax)

    @classmethod
    def _from_batch(cls, table: Batch) -> "BiplotDisplay":
        model = table.model
        _check_two_way(model.design.ndim)
        rank = min(2, *model.dimensions)
        fit = MultiplicativeModel(model, {(0, 1): (rank, rank)}).fit(
            table.errors[0], table.row_weights[0] if table.weights is not None else None
        )
        if not fit.converged:
            warn_unconverged("The fit behind the biplot", "Too many cells are missing.")
        (term,) = fit.terms
        total = table.in_units(np.hypot(length(term.core), length(fit.residuals)))
        core = term.core * table.unit[0, 0] * table.has_residuals[0]
        return cls(pair_geometry(model.design, (0, 1), core, term.loadings, total))

    def _size(self) -> tuple[float, float]:
        is_crowded = sum(map(len, self.geometry.levels)) > 30
        return (9.0, 8.0) if is_crowded else (5.6, 5.0)

    def _projection(self) -> str | None:
        return "3d" if len(self.geometry.shares) == 3 else None

    def _draw(self, ax: Any) -> None:
        geometry, is_flat = self.geometry, len(self.geometry.shares) == 2
        if not is_flat and ax.name != "3d":
            raise ValueError("A plot in three dimensions needs axes made with projection='3d'.")
        self.scatters_, self.lines_ = [], []
        shade = {} if is_flat else {"depthshade": False}
        names = text.shorten([factor_label(factor) for factor in geometry.factors])
        for side, (markers, colour) in enumerate(zip(geometry.markers, _COLOURS, strict=True)):
            self.scatters_.append(
                ax.scatter(*markers.T, color=colour, marker="o^"[side], s=24, **shade)
            )
            if self.fit_lines:
                middle, direction = markers.mean(axis=0), geometry.directions[side]
                along = (markers - middle) @ direction
                ends = middle + 1.1 * np.outer([along.min(), along.max()], direction)
                self.lines_ += ax.plot(
                    *ends.T, color=colour, linewidth=0.9, linestyle=("-", "--")[side]
                )
                names[side] += f" (straightness {geometry.straightness[side]:.3f})"

        labels = [
            f"dimension {i} ({share:.1%})" for i, share in enumerate(geometry.shares, start=1)
        ]
        title = (
            f"The lines meet at {geometry.angle:.1f}\N{DEGREE SIGN}"
            if self.fit_lines
            else "Biplot of the interaction"
        )
        name_axes(ax, labels[0], labels[1], title)
        points = np.vstack(geometry.markers)
        if not is_flat:
            middle, reach = (
                (points.max(0) + points.min(0)) / 2,
                0.55 * np.ptp(points, axis=0).max() or 1,
            )
            ax.set(
                **{
                    f"{name}lim": (m - reach, m + reach)
                    for name, m in zip("xyz", middle, strict=True)
                }
            )
            ax.set_box_aspect((1, 1, 1), zoom=0.82)
            ax.set_zlabel(labels[2], **PLAIN)
            ax.locator_params(nbins=4)
        else:
            ax.margins(0.18)
            ax.set_aspect("equal", adjustable="datalim")
            if not self.fit_lines:
                ax.axhline(0, color=GREY, linewidth=0.6)
                ax.axvline(0, color=GREY, linewidth=0.6)
        # Below the axis label, at a distance in points, whatever the size of the axes.
        below = offset_copy(ax.transAxes, ax.figure, y=-32, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        add_legend(
            ax,
            self.scatters_,
            names,
            frameon=False,
            **(place if is_flat else {"loc": "upper left"}),
        )

        spread = np.concatenate([np.abs(m - m.mean(axis=0)).sum(axis=1) for m in geometry.markers])
        order = np.argsort(-spread)
        levels = [
            (label, c)
            for lv, c in zip(geometry.levels, _COLOURS, strict=True)
            for label in text.shorten(lv.tolist(), 22)
        ]
        self.labels_ = text.label_points(
            ax, points[order], *zip(*(levels[i] for i in order), strict=True)
        )


class JointPlotDisplay:
    """See's joint plots of a raw three-way table: a biplot for each pair of factors.

    Two straight lines at right angles mean that the pair does not interact. See
    `diagnose_structure` for the other readings, and for their checks.

    Parameters
    ----------
    geometries : sequence of BiplotGeometry

    Attributes
    ----------
    displays_ : list of BiplotDisplay
    ax_ : list of Axes
    figure_
    """

    def __init__(self, geometries: Sequence[BiplotGeometry]) -> None:
        self.geometries = geometries

    @classmethod
    def from_data(
        cls, X: Any, y: Any = None, *, pair: Any = None, n_dimensions: int = 2, ax: Any = None
    ) -> "JointPlotDisplay":
        """Plot one `pair` of factors, or all three, in 2 or 3 dimensions."""
        if n_dimensions not in (2, 3):
            raise ValueError(f"n_dimensions must be 2 or 3; got {n_dimensions!r}.")
        data = read(X, y)
        design = data.design
        if design.ndim != 3:
            raise ValueError(
                f"Joint plots need three factors; got {design.ndim}. For two, use BiplotDisplay."
            )
        geometries = raw_geometry(data, n_dimensions, "A joint plot")
        if pair is not None:
            wanted = design.name(tuple(sorted(map(design.axis_of, pair))))
            if not (geometries := [g for g in geometries if g.factors == wanted]):
                raise ValueError(f"pair must name two different factors; got {pair!r}.")
        return cls(geometries).plot(ax)

    def plot(self, ax: Any = None) -> "JointPlotDisplay":
        """Draw on one Axes per pair, or on a new figure, and return the display."""
        self.displays_ = [BiplotDisplay(geometry, fit_lines=True) for geometry in self.geometries]
        count = len(self.displays_)
        if ax is None:
            side = max(display._size()[1] for display in self.displays_)
            options = {"projection": self.displays_[0]._projection()}
            _, ax = plt.subplots(
                1,
                count,
                figsize=(0.85 * side * count + 0.5, side),
                layout="constrained",
                subplot_kw=options,
            )
        self.ax_ = list(np.ravel(ax))
        if len(self.ax_) != count:
            raise ValueError(
                f"ax must hold {count} Axes, one per pair; got {len(self.ax_)}. Or choose a pair."
            )
        for display, axes in zip(self.displays_, self.ax_, strict=True):
            display.plot(axes)
        self.figure_ = self.ax_[0].figure
        return self


def _check_two_way(factors: int) -> None:
    if factors != 2:
        raise ValueError(
            f"A biplot needs two factors; got {factors}. For three, use JointPlotDisplay."
        )
