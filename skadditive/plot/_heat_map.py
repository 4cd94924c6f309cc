"""The map of residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from skadditive._input.purposes import TABLE_PICTURE
from skadditive._input.reader import read
from skadditive._linear.additive.model import build_model
from skadditive._pictures.residuals import heat_map
from skadditive._typing import Array, Order, Terms
from skadditive.plot import _labels as text
from skadditive.plot._display import LARGEST_INCHES, PLAIN, Display, name_axes

_TALLEST_INCHES = 9.5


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
        rows, columns = (max(3.0, text.LINE_INCHES * n) for n in self.residuals.shape)
        width = columns + text.label_inches(self.row_labels) + 2
        height = rows + text.label_inches(self.column_labels) + 0.9
        return min(width, LARGEST_INCHES), min(height, _TALLEST_INCHES)

    def _draw(self, ax: Axes) -> None:
        width, height = text.room(ax)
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
        width -= text.label_inches(self.row_labels) + 1.7
        height -= text.label_inches(self.column_labels) + 0.9
        text.set_level_ticks(ax.xaxis, [self.column_labels[i] for i in columns], width)
        text.set_level_ticks(ax.yaxis, [self.row_labels[i] for i in rows], height)
        name_axes(ax, self.column_factor, self.row_factor, self._title)
