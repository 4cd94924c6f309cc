"""Plots of the residuals of the additive model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from skadditive._input.reader import read
from skadditive._input.records import TABLE_PICTURE
from skadditive._linear.additive.model import build_model
from skadditive._pictures.tables import heat_map, tukey_plot
from skadditive._typing import Array, Order, Terms
from skadditive.plot._display import (
    BLUE,
    GREY,
    LARGEST_INCHES,
    LINE_INCHES,
    PLAIN,
    RED,
    Display,
    label_inches,
    label_points,
    name_axes,
    room,
    set_level_ticks,
)

_TALLEST_INCHES = 9.5


class TukeyDisplay(Display):
    """Residuals against Tukey's comparison values, with the slope that his test tests.

    For a positive response under main effects, comparison values are products of effects
    over the grand mean, so one minus the slope is the power to try.

    Parameters
    ----------
    comparison_values : ndarray of shape (n_observations,)
        The horizontal place of each observation.
    residuals : ndarray of shape (n_observations,)
        Of the additive model.
    labels : dict
        The text for some observations, by position.
    suggests_power : bool
        Whether the title names that power. `from_data` does so if Tukey's p is at most 0.05.

    Attributes
    ----------
    scatter_ : PathCollection
        The observations.
    line_ : Line2D
        The least-squares line through the origin.
    slope_ : float
        Its slope.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.nonadditivity_test : Tests the slope, with ``method="tukey"``.
    BoxCoxDisplay : Estimates the power by likelihood.

    References
    ----------
    .. [1] Tukey, J. W. (1949). One degree of freedom for non-additivity. Biometrics, 5(3),
       232-242.

    Examples
    --------
    A table of products has slope one, which asks for the power zero: the logarithm.

    >>> import numpy as np
    >>> from skadditive.plot import TukeyDisplay
    >>> round(TukeyDisplay.from_data(np.outer([1, 2, 4], [2, 3, 5, 9])).slope_, 6)
    1.0
    """

    _response = "residual"

    def __init__(
        self,
        comparison_values: Array,
        residuals: Array,
        labels: dict[int, str],
        suggests_power: bool,
    ) -> None:
        self.comparison_values, self.residuals = comparison_values, residuals
        self.labels, self.suggests_power = labels, suggests_power

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        order: Order = "auto",
        terms: Terms = None,
        ax: Axes | None = None,
    ) -> "TukeyDisplay":
        """Fit the additive model, and plot its residuals, naming the three largest.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        order : int or "auto", default="auto"
            The highest interaction order in the additive model. ``"auto"`` is one less than
            the number of factors if the cells allow it, and otherwise 1.
        terms : list of tuples, optional
            The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        TukeyDisplay
            The display, already drawn.
        """
        data = read(X, y, TABLE_PICTURE)
        return cls._of(tukey_plot(data, build_model(data.design, order, terms))).plot(ax)

    def _draw(self, ax: Axes) -> None:
        x, y = self.comparison_values, self.residuals
        direction = x / (np.abs(x).max() or 1)
        self.slope_ = float(direction @ y / (direction @ x)) if x.any() else 0.0
        self.scatter_ = _scatter(ax, x, y, self.labels)
        ends = np.array([x.min(), x.max()])
        (self.line_,) = ax.plot(ends, self.slope_ * ends, color=RED)
        title = f"Tukey's plot: slope {self.slope_:.2g}"
        if self.suggests_power:
            title += f", which suggests the power {1 - self.slope_:.2g}"
        name_axes(ax, "comparison value", self._response, title)


class SpreadDisplay(Display):
    """A report's residuals, by the levels of one factor or else against the fitted values."""

    def __init__(
        self,
        places: Array,
        residuals: Array,
        labels: dict[int, str],
        along: str,
        title: str,
        levels: Sequence[str] = (),
    ) -> None:
        self.places, self.residuals, self.labels = places, residuals, labels
        self.along, self.title, self.levels = along, title, levels

    def _draw(self, ax: Axes) -> None:
        if self.levels:
            set_level_ticks(ax.xaxis, self.levels, room(ax)[0] - 1)
        _scatter(ax, self.places, self.residuals, self.labels)
        name_axes(ax, self.along, self._response, self.title)


def _scatter(ax: Axes, x: Array, y: Array, labels: dict[int, str]) -> PathCollection:
    """Draw residuals about their zero line, and label some by position."""
    ax.axhline(0, color=GREY, linewidth=0.6)
    is_sparse = len(x) < 500
    scatter = ax.scatter(x, y, s=18 if is_sparse else 5, color=BLUE, alpha=0.8, linewidths=0)
    ax.margins(0.08)
    points = np.column_stack([x, y])
    if not is_sparse:  # to keep the labels off so many markers would take longer than all else
        points = points[list(labels)]
        labels = dict(enumerate(labels.values()))
    label_points(ax, points, labels, n_needed=len(labels))
    return scatter


class ResidualHeatmapDisplay(Display):
    """The residuals of the additive model, cell by cell. Missing cells are grey.

    In a two-way map with more than eight levels on a side, `from_data` draws the levels in the
    order of their first multiplicative scores, so that like ones lie together. Doses and times
    keep their order. Elsewhere labels are in natural order, with SM2 before SM10.

    Parameters
    ----------
    residuals : ndarray of shape (n_rows, n_columns)
        NaN where a cell is missing.
    row_labels : sequence of str
        One per row.
    column_labels : sequence of str
        One per column.
    row_factor : str
        The name of the vertical axis.
    column_factor : str
        The name of the horizontal axis.

    Attributes
    ----------
    im_ : AxesImage
        The map, in the order drawn. `residuals` keeps the order of the data.
    colorbar_ : Colorbar
        Its scale, which is symmetric about zero.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    TukeyDisplay : The same residuals, against the product of the effects.
    BiplotDisplay : Their leading pattern.

    Notes
    -----
    Sorting makes even noise look faintly patterned in the corners: `nonadditivity_test` says
    whether there is more than noise.

    Examples
    --------
    >>> from skadditive.plot import ResidualHeatmapDisplay
    >>> table = [[1, 2, 3], [2, 3, 4], [3, 4, 14]]
    >>> ResidualHeatmapDisplay.from_data(table).residuals.round(1)
    array([[ 1.,  1., -2.],
           [ 1.,  1., -2.],
           [-2., -2.,  4.]])
    """

    _response = "residual"

    def __init__(
        self,
        residuals: Array,
        row_labels: Sequence[str],
        column_labels: Sequence[str],
        row_factor: str,
        column_factor: str,
    ) -> None:
        self.residuals, self.row_labels, self.column_labels = residuals, row_labels, column_labels
        self.row_factor, self.column_factor = row_factor, column_factor
        self._orders: list[Array] = [np.arange(size) for size in np.shape(residuals)]
        self._title = "Residuals of the additive model"

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        order: Order = "auto",
        terms: Terms = None,
        ax: Axes | None = None,
    ) -> "ResidualHeatmapDisplay":
        """Fit the additive model, and map its residuals.

        With three or more factors, rows are combinations of levels. Replicates are averaged.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        order : int or "auto", default="auto"
            The highest interaction order in the additive model. ``"auto"`` is one less than
            the number of factors if the cells allow it, and otherwise 1.
        terms : list of tuples, optional
            The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        ResidualHeatmapDisplay
            The display, already drawn.
        """
        data = read(X, y, TABLE_PICTURE)
        return cls._of(heat_map(data, build_model(data.design, order, terms))).plot(ax)

    def _size(self) -> tuple[float, float]:
        rows, columns = (max(3.0, LINE_INCHES * n) for n in self.residuals.shape)
        width = columns + label_inches(self.row_labels) + 2
        height = rows + label_inches(self.column_labels) + 0.9
        return min(width, LARGEST_INCHES), min(height, _TALLEST_INCHES)

    def _draw(self, ax: Axes) -> None:
        width, height = room(ax)
        limit = float(np.nanmax(np.abs(self.residuals))) or 1.0
        colours = colormaps["RdBu_r"].with_extremes(bad="#999999")
        rows, columns = self._orders
        self.im_ = ax.imshow(
            np.asanyarray(self.residuals)[np.ix_(rows, columns)],
            colours,
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            interpolation="nearest",
        )
        self.colorbar_ = ax.figure.colorbar(
            self.im_, ax=ax, pad=0.02, aspect=6 * height, fraction=0.05
        )
        self.colorbar_.set_label(self._response, **PLAIN)
        width -= label_inches(self.row_labels) + 1.7
        height -= label_inches(self.column_labels) + 0.9
        set_level_ticks(ax.xaxis, [self.column_labels[i] for i in columns], width)
        set_level_ticks(ax.yaxis, [self.row_labels[i] for i in rows], height)
        name_axes(ax, self.column_factor, self.row_factor, self._title)
