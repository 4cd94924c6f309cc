"""Biplots of two factors."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from sklearn.utils.validation import check_is_fitted

from skadditive._additivity.interaction.structure import BiplotGeometry
from skadditive._arguments import check_choice, check_flag
from skadditive._input.reader import read
from skadditive._input.records import TABLE_PICTURE
from skadditive._pictures import geometry as shapes
from skadditive._pictures.layout import shorten
from skadditive._results import factor_label
from skadditive._typing import Array
from skadditive.plot._display import (
    BLUE,
    GREY,
    PLAIN,
    RED,
    Display,
    add_legend,
    below,
    label_points,
    name_axes,
)

_CROWD = 20  # markers
_MOST_GENOTYPE_LABELS = 45


class BiplotDisplay(Display):
    """The levels of two factors as markers whose inner products approximate a table.

    One factor plays the genotypes, and the other the environments. Environments are labelled
    first, and in a GGE or a crowded biplot they are vectors. Where the genotypes' labels would
    overlap, the outermost are kept. The axes have equal scales, so that angles can be read.

    Parameters
    ----------
    geometry : BiplotGeometry
        The markers, and each dimension's share.
    fit_lines : bool, default=False
        Whether to draw each factor's fitted line and give their angle.

    Attributes
    ----------
    scatters_ : list of PathCollection
        The markers of each factor, in the order of ``geometry.factors``.
    lines_ : list of Line2D
        The fitted lines, if any.
    labels_ : list of Annotation
        The names of the levels. Those that find no room are hidden.
    vectors_ : LineCollection or None
        The environments' vectors.
    polygon_ : Line2D or None
        With ``winners=True``, the convex hull of the genotypes.
    sectors_ : LineCollection or None
        With ``winners=True``, the rays that part the environments by winner.
    winners_ : dict or None
        With ``winners=True``, the genotype at the corner of each environment's sector.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.stability : Scores with intervals, and the winners under the full fit.
    JointPlotDisplay : The plots of three factors.

    Notes
    -----
    A percentage is an axis's share of the whole interaction on the observed cells; in a GGE
    biplot, of the genotypes' effects and the interaction together [2]_. Both sets of markers
    get the root of each singular value, and are then scaled to spread alike [1]_.

    The sectors show the winners of the two axes drawn; where an environment lacked its sector's
    genotype, `winners_` has the best that it had. If less is better, a sector lies opposite its
    corner. The less those axes hold, the more often the data have another winner.

    References
    ----------
    .. [1] Gabriel, K. R. (1971). The biplot graphic display of matrices with application to
       principal component analysis. Biometrika, 58(3), 453-467.
    .. [2] Yan, W., Hunt, L. A., Sheng, Q. and Szlavnics, Z. (2000). Cultivar evaluation and
       mega-environment investigation based on the GGE biplot. Crop Science, 40(3), 597-605.

    Examples
    --------
    >>> from skadditive.plot import BiplotDisplay
    >>> table = [[5, 6, 2], [4, 4, 4], [2, 3, 7], [1, 2, 3]]
    >>> BiplotDisplay.from_data(table, kind="gge", winners=True).winners_
    {0: 0, 1: 0, 2: 2}
    """

    def __init__(self, geometry: BiplotGeometry, fit_lines: bool = False) -> None:
        self.geometry, self.fit_lines = geometry, fit_lines
        self._n_markers = sum(map(len, geometry.levels))
        self._projection = "3d" if len(geometry.shares) == 3 else None
        self._kind, self._subject, self._shows_winners = "ammi", 0, False
        self._whole = ""  # what the shares are of, where that is known
        self._remark = ""  # a second line for the title
        self._picked: Collection[Any] = ()  # genotypes to label first, and in bold
        self._sign = 1  # of a better response
        self._seen: Any = True  # which cells have data

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        kind: str = "ammi",
        factor: Hashable | None = None,
        winners: bool = False,
        greater_is_better: bool = True,
        ax: Axes | None = None,
    ) -> "BiplotDisplay":
        """Plot the cell means of two factors, adjusted for any blocks and covariates.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        kind : {"ammi", "gge", "mean", "raw"}, default="ammi"
            ``"ammi"`` draws the interaction, and ``"gge"`` the genotypes' effects with it.
            ``"mean"`` draws each level's mean against its first interaction score. ``"raw"``
            draws the uncentred table, which must be complete, with a line through each factor.
        factor : str or int, optional
            The genotypes: the factor whose levels are chosen among. By default, one that is
            not named like a site or a block and is not numeric; then the one with more levels.
        winners : bool, default=False
            Whether to draw which genotype won where. Needs ``kind="gge"``.
        greater_is_better : bool, default=True
            Whether the winner has the largest response, or the smallest.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        BiplotDisplay
            The display, already drawn.
        """
        check_choice("kind", kind, ("ammi", "gge", "mean", "raw"))
        if check_flag("winners", winners) and kind != "gge":
            raise ValueError(
                "Only a GGE biplot shows which genotype wins, as its markers hold the genotypes' "
                f"effects too; got kind={kind!r}. Pass kind='gge' with winners=True."
            )
        sign = 1 if check_flag("greater_is_better", greater_is_better) else -1
        picture = shapes.biplot(read(X, y, TABLE_PICTURE), kind, factor)
        return cls._of(picture.with_values(shows_winners=winners, sign=sign)).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> "BiplotDisplay":
        """Plot the first two axes of a fitted model's term of two factors.

        If the model holds only one of the two main effects, this is a GGE biplot.

        Parameters
        ----------
        estimator : InteractionRegressor
            Fitted, with a multiplicative term of two factors.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        BiplotDisplay
            The display, already drawn.
        """
        check_is_fitted(estimator)
        terms = getattr(estimator, "multiplicative_terms_", {})
        pair = next((term for term in terms if len(term) == 2), None)
        if pair is None:
            raise ValueError(
                "A biplot needs an InteractionRegressor with a multiplicative term of two factors."
            )
        return cls._of(shapes.estimator_biplot(estimator, pair)).plot(ax)

    def _size(self) -> tuple[float, float]:
        if self._n_markers > 3 * _CROWD:
            return 8.5, 7.5
        return (6.8, 6.0) if self._n_markers > _CROWD else (5.6, 5.0)

    def _draw(self, ax: Any) -> None:
        geometry, is_flat = self.geometry, self._projection is None
        if not is_flat and ax.name != "3d":
            raise ValueError("A plot in three dimensions needs axes made with projection='3d'.")
        self.scatters_, self.lines_ = [], []
        shade = {} if is_flat else {"depthshade": False}
        names = shorten([factor_label(factor) for factor in geometry.factors])
        for side, markers in enumerate(geometry.markers):
            colour, marker = (BLUE, "o") if side == self._subject else (RED, "^")
            size = 24 if len(markers) <= _MOST_GENOTYPE_LABELS else 10
            self.scatters_.append(
                ax.scatter(*markers.T, color=colour, marker=marker, s=size, zorder=2.5, **shade)
            )
            if self.fit_lines and not is_flat:
                self.lines_ += _draw_plane(ax, markers, geometry.planes[side], colour)
                names[side] += f" (flatness {geometry.flatness[side]:.3f})"
            elif self.fit_lines:
                middle, direction = markers.mean(axis=0), geometry.directions[side]
                along = (markers - middle) @ direction
                ends = middle + 1.1 * np.outer([along.min(), along.max()], direction)
                self.lines_ += ax.plot(
                    *ends.T, color=colour, linewidth=0.9, linestyle=("-", "--")[side]
                )
                names[side] += f" (straightness {geometry.straightness[side]:.3f})"
        self.vectors_: LineCollection | None = None
        self.sectors_: LineCollection | None = None
        self.winners_: dict[Any, Any] | None = None
        self.polygon_: Line2D | None = None
        labels = self._axis_labels()
        name_axes(ax, labels[0], labels[1], f"{self._title()}\n{self._remark}".strip())
        if is_flat:
            self._draw_guides(ax)
            add_legend(ax, self.scatters_, names, ncols=1 if self.fit_lines else 2, **below(ax))
        else:
            _fit_cube(ax, np.vstack(geometry.markers), labels[2])
            add_legend(ax, self.scatters_, names, frameon=False, loc="upper left")
        self._label_levels(ax)

    def _axis_labels(self) -> list[str]:
        whole = f" of {self._whole}" if self._whole else ""
        shares = self.geometry.shares
        if self._kind == "mean":
            return [f"mean {self._response}", f"first score ({shares[1]:.1%}{whole})"]
        return [
            f"dimension {i} ({share:.1%}{whole})" if share else f"dimension {i} (none)"
            for i, share in enumerate(shares, start=1)
        ]

    def _title(self) -> str:
        if self.fit_lines and self._projection:
            return f"The planes meet at {self.geometry.plane_angle:.1f}\N{DEGREE SIGN}"
        if self.fit_lines:
            return f"The lines meet at {self.geometry.angle:.1f}\N{DEGREE SIGN}"
        response = self._response
        factors = shorten([factor_label(factor) for factor in self.geometry.factors])
        titles = {
            "ammi": "Biplot of the interaction"
            + ("" if response == "response" else f" in {response}"),
            "gge": f"GGE biplot of {response}"
            + (": which won where" if self._shows_winners else ""),
            "joint": "Joint plot of " + " and ".join(factors),
            "mean": "Mean against first interaction score",
        }
        return titles[self._kind]

    def _draw_guides(self, ax: Axes) -> None:
        # Room for labels goes into the data's limits, since equal scales can eat a margin.
        points = np.vstack(self.geometry.markers)
        pad = 0.08 * np.ptp(points, axis=0)
        ax.update_datalim([points.min(axis=0) - pad, points.max(axis=0) + pad])
        ax.margins(0.08 if self.fit_lines else 0.02)
        ax.locator_params(nbins=6)
        genotypes, places = (self.geometry.markers[s] for s in (self._subject, 1 - self._subject))
        if self._kind != "mean":
            ax.set_aspect("equal", adjustable="datalim")
        if self.fit_lines:
            return
        if self._shows_winners:
            self._draw_sectors(ax, genotypes)
        else:
            ax.axhline(0, color=GREY, linewidth=0.6)
            ax.axvline(
                genotypes[:, 0].mean() if self._kind == "mean" else 0, color=GREY, linewidth=0.6
            )
        if self._kind == "gge" or (self._kind == "ammi" and self._n_markers > _CROWD):
            self.vectors_ = _rays(ax, places, colors=RED, linewidths=0.7, alpha=0.5)

    def _draw_sectors(self, ax: Axes, genotypes: Array) -> None:
        polygon = genotypes[shapes.corners(genotypes)]
        (self.polygon_,) = ax.plot(*np.r_[polygon, polygon[:1]].T, color=BLUE, linewidth=0.9)
        reach = 10 * np.abs(np.vstack(self.geometry.markers)).max()  # past the edge of the axes
        ends = self._sign * reach * shapes.sector_borders(polygon)
        self.sectors_ = _rays(ax, ends, colors=GREY, linewidths=0.9, linestyles="--")
        self.winners_ = shapes.winners_of(self.geometry, self._subject, self._sign, self._seen)

    def _label_levels(self, ax: Axes) -> None:
        """Label the winners and the environments, and then genotypes from the outside in."""
        sides = self._subject, 1 - self._subject
        genotypes, places = (self.geometry.markers[side] for side in sides)
        levels = [self.geometry.levels[side].tolist() for side in sides]
        winners = set(self._picked or (self.winners_ or {}).values())
        # Markers and names are numbered through the genotypes, and on through the environments.
        names = [*shorten(levels[0], 22), *shorten(levels[1], 22)]
        bold = [i for i in _outermost_first(genotypes) if levels[0][i] in winners]
        red = [len(genotypes) + i for i in _outermost_first(places)]
        others = [i for i in _outermost_first(genotypes) if i not in bold][:_MOST_GENOTYPE_LABELS]
        labels = {i: names[i] for i in [*bold, *red, *others]}
        n_needed = len(bold) + len(red) if self._n_markers > _CROWD else len(labels)
        self.labels_ = label_points(ax, np.vstack([genotypes, places]), labels, n_needed)
        plt.setp(self.labels_[: len(bold)], fontweight="bold")
        plt.setp(self.labels_[len(bold) : len(bold) + len(red)], color=RED)


def _outermost_first(markers: Array) -> list[int]:
    """Order markers by their distance from the middle, with each axis scaled by its range."""
    ranges = np.ptp(markers, axis=0)
    offsets = (markers - markers.mean(axis=0)) / np.where(ranges > 0, ranges, 1)
    return list(np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable"))


def _rays(ax: Axes, ends: Any, **style: Any) -> LineCollection:
    """Draw lines from the origin, without moving the limits."""
    rays = LineCollection(list(np.stack([np.zeros_like(ends), ends], axis=1)), **style)
    ax.add_collection(rays, autolim=False)
    return rays


def _draw_plane(ax: Any, markers: Array, plane: Array, colour: str) -> list[Line2D]:
    """Shade the rectangle of a plane that holds the markers, and return its outline."""
    middle = markers.mean(axis=0)
    within = (markers - middle) @ plane.T
    (left, low), (right, high) = within.min(axis=0), within.max(axis=0)
    corners = middle + np.array([[left, low], [right, low], [right, high], [left, high]]) @ plane
    ax.add_collection3d(Poly3DCollection([corners], facecolor=colour, alpha=0.12))
    return list(ax.plot(*np.r_[corners, corners[:1]].T, color=colour, linewidth=0.9))


def _fit_cube(ax: Any, points: Any, z_label: str) -> None:
    """Give three axes equal scales."""
    middle, reach = (points.max(0) + points.min(0)) / 2, 0.55 * np.ptp(points, axis=0).max() or 1
    ax.set(**{f"{name}lim": (m - reach, m + reach) for name, m in zip("xyz", middle, strict=True)})
    ax.set_box_aspect((1, 1, 1), zoom=0.82)
    ax.set_zlabel(z_label, **PLAIN)
    ax.locator_params(nbins=4)
