"""Plots of the residuals of the additive model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from skadditive._input.purposes import TABLE_PICTURE
from skadditive._input.reader import read
from skadditive._linear.additive.model import build_model
from skadditive._pictures.residuals import tukey_plot
from skadditive._typing import Array, Order, Terms
from skadditive.plot import _labels as text
from skadditive.plot._display import BLUE, GREY, RED, Display, name_axes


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

    _along = _title = ""
    _levels: Sequence[str] = ()

    def __init__(self, places: Array, residuals: Array, labels: dict[int, str]) -> None:
        self.places, self.residuals, self.labels = places, residuals, labels

    def _draw(self, ax: Axes) -> None:
        if self._levels:
            text.set_level_ticks(ax.xaxis, self._levels, text.room(ax)[0] - 1)
        _scatter(ax, self.places, self.residuals, self.labels)
        name_axes(ax, self._along, self._response, self._title)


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
    text.label_points(ax, points, labels, n_needed=len(labels))
    return scatter
