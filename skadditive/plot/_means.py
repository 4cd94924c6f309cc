"""The plot of adjusted means."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes

from skadditive._experiments.means import adjusted_means
from skadditive._experiments.means_result import MeansResult
from skadditive._pictures.layout import response_label, shorten
from skadditive._results import format_value, term_label
from skadditive._typing import Array
from skadditive.plot import _labels as text
from skadditive.plot._display import BLUE, GREY, PLAIN, RED, Display, name_axes

_MOST_NAMED = 60
_MOST_LETTERS = 10  # longer strings of them say nothing at a glance
_BEST_LISTED, _WORST_LISTED = 10, 5


class MeansDisplay(Display):
    """Adjusted means with their confidence intervals, from the best down.

    Up to 60 levels are named along the axis, with Tukey's letters where those are short. More
    are drawn by rank, with the ten best and the five worst listed by name.

    Parameters
    ----------
    result : MeansResult
        The means, from `adjusted_means`.

    Attributes
    ----------
    scatter_ : PathCollection
        The means, from the best down, without those that cannot be estimated.
    intervals_ : LineCollection
        Their intervals, in the same order.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.adjusted_means : Estimates and compares the means.
    InteractionDisplay : Draws the means of one factor at each level of another.

    Notes
    -----
    Two levels may differ although their intervals overlap. Those that share a letter do not
    differ by Tukey's test; `MeansResult.compare` tests any pair.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import MeansDisplay
    >>> table = datasets.load_sorghum().labelled_table
    >>> display = MeansDisplay.from_data(table, factor="humidity")
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['80', '60', '40', '20']
    """

    def __init__(self, result: MeansResult) -> None:
        if np.isnan(list(result.means.values())).all():
            raise ValueError(
                f"No mean of {term_label(result.factors)} can be estimated, so there is nothing "
                "to draw. Choose a smaller model, such as order=1."
            )
        self.result = result
        self._response = response_label(result._response)

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        factor: Hashable | Sequence[Hashable],
        ax: Axes | None = None,
        **options: Any,
    ) -> "MeansDisplay":
        """Estimate the adjusted means of a factor, and plot them.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        factor : str, int or tuple
            The factor whose levels are compared; or several, for their combinations.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `adjusted_means`, such as `alpha` and `family`.

        Returns
        -------
        MeansDisplay
            The display, already drawn.
        """
        return cls(adjusted_means(X, y, factor=factor, **options)).plot(ax)

    def _size(self) -> tuple[float, float]:
        count = len(self.result.means)
        if count > _MOST_NAMED:
            return 6.5, 5.0
        labels = shorten(list(self.result.means))
        return 5.4 + text.label_inches(labels), max(3.0, text.LINE_INCHES * count + 1.3)

    def _draw(self, ax: Axes) -> None:
        result, factor = self.result, term_label(self.result.factors)
        means = np.array(list(result.means.values()))
        order = result._ranked()[: np.count_nonzero(~np.isnan(means))]
        if len(means) <= _MOST_NAMED and not result._n_by:
            order = result._in_print_order(order)
        low, high = np.array(list(result.intervals.values()))[order].T
        names = shorten(list(result.means))
        labels, means = [names[i] for i in order], means[order]
        is_named = len(names) <= _MOST_NAMED
        rows = np.arange(len(order)) + (0 if is_named else 1)  # ranks start at one
        self.intervals_ = ax.hlines(
            rows, low, high, color=BLUE, linewidth=1.4, alpha=1 if is_named else 0.3
        )
        colour = BLUE if is_named else rcParams["text.color"]  # many intervals merge into a band
        self.scatter_ = ax.scatter(means, rows, color=colour, s=24 if is_named else 4, zorder=3)
        pad = max(0.6, 0.02 * len(rows))
        ax.set_ylim(rows[-1] + pad, rows[0] - pad)
        title = f"Adjusted means, with {100 * (1 - result.alpha):g}% intervals"
        if np.isnan(low).all():
            title = "Adjusted means; no error is left for intervals"
        if lost := len(names) - len(order):
            title += f"\n{lost:,} more cannot be estimated"
        if is_named:
            text.set_level_ticks(ax.yaxis, labels, text.room(ax)[1] - 1)
            ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.5)
            self._add_letters(ax, order)
        else:
            _list_extremes(ax, labels, means)
        name_axes(ax, self._response, factor if is_named else f"rank of {factor}", title)

    def _add_letters(self, ax: Axes, order: Array) -> None:
        if self.result._n_by:  # letters hold within each level of by, and the plot mixes those
            return
        found = {row["level"]: row.get("letters", "") for row in self.result._rows()}
        levels = list(self.result.means)
        letters = [found[levels[i]] for i in order]
        if 0 < max(map(len, letters)) <= _MOST_LETTERS:
            side = ax.secondary_yaxis("right")
            text.set_level_ticks(side.yaxis, letters, text.room(ax)[1] - 1)
            side.tick_params(length=0)
            side.set_ylabel("Tukey's letters", fontsize="small")


class CurveDisplay(Display):
    """Adjusted means along a dose, with their intervals and the best one marked."""

    def __init__(self, result: MeansResult, doses: Array) -> None:
        self.result, self.doses = result, doses
        self._response = response_label(result._response)

    def _draw(self, ax: Axes) -> None:
        result, means = self.result, np.array(list(self.result.means.values()))
        order = np.array([i for i in np.argsort(self.doses) if not np.isnan(means[i])])
        low, high = np.array(list(result.intervals.values()))[order].T
        ax.vlines(self.doses[order], low, high, color=BLUE, linewidth=1.4, alpha=0.6)
        ax.plot(self.doses[order], means[order], "o-", color=BLUE, markersize=5)
        best = result._ranked()[0]
        ax.plot(self.doses[best], means[best], "o", color=RED, markersize=8)
        title = f"Adjusted means, with {100 * (1 - result.alpha):g}% intervals; the best in red"
        name_axes(ax, term_label(result.factors), self._response, title)


def _list_extremes(ax: Axes, labels: Sequence[str], means: Array) -> None:
    """Name the ends of the ranking in the two corners that a sorted curve leaves free."""
    lines = [f"{label}: {format_value(mean)}" for label, mean in zip(labels, means, strict=True)]
    style = {"transform": ax.transAxes, "fontsize": text.FONT_SIZE, **PLAIN}
    # Each end of the axis: its heading, its place across the axes, and its alignment.
    ends = [("Largest", 0.02, "left"), ("Smallest", 0.98, "right")]
    (best, x, side), (worst, other_x, other_side) = ends if means[0] >= means[-1] else ends[::-1]
    ax.text(x, 0.98, "\n".join([best, *lines[:_BEST_LISTED]]), va="top", ha=side, **style)
    ax.text(other_x, 0.02, "\n".join([worst, *lines[-_WORST_LISTED:]]), ha=other_side, **style)
