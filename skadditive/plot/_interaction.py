"""The interaction plot."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from skadditive._arguments import check_choice
from skadditive._arrays.families import NORMAL, Family
from skadditive._input.names import looks_like_site
from skadditive._input.purposes import PICTURE
from skadditive._input.reader import read
from skadditive._pictures.profiles import MOST_IN_LEGEND, interaction_plot
from skadditive._typing import Array
from skadditive.plot import _labels as text
from skadditive.plot._display import (
    BESIDE,
    COLOURS,
    GREY,
    LARGEST_INCHES,
    PLAIN,
    Display,
    add_legend,
    line_style,
    name_axes,
)

_MOST_MARKED = 30  # levels along a line
_GEOMETRIC_RANGE = 50  # doses that span this ratio get a logarithmic axis


class InteractionDisplay(Display):
    """One line per level of the other factors, across the levels or the effects of one.

    Without interaction, the lines are parallel. Up to twelve get a legend, and more are
    coloured by their means. Where cells have replicates, `from_data` adds 95% intervals.

    Parameters
    ----------
    means : ndarray of shape (n_lines, n_levels)
        NaN where a cell is missing.
    levels : sequence of str
        The labels along the horizontal axis.
    line_labels : sequence of str
        One per line.
    factor : str
        The name of the horizontal axis.
    line_factor : str
        The title of the legend.
    effects : ndarray of shape (n_levels,), optional
        The levels' places on the horizontal axis.

    Attributes
    ----------
    lines_ : list of Line2D
        One per row of `means`, with its points from left to right.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    MeansDisplay : The means of one factor, with intervals.
    BiplotDisplay : The pattern of an interaction with many levels.

    Notes
    -----
    Against effects, Mandel's model gives straight lines, and Tukey's makes them meet.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import InteractionDisplay
    >>> table = datasets.load_sorghum().labelled_table
    >>> display = InteractionDisplay.from_data(table, factor="humidity")
    >>> display.lines_[0].get_xdata().tolist()
    [20.0, 40.0, 60.0, 80.0]
    """

    def __init__(
        self,
        means: Array,
        levels: Sequence[str],
        line_labels: Sequence[str],
        factor: str,
        line_factor: str,
        effects: Array | None = None,
    ) -> None:
        self.means, self.levels, self.line_labels = means, levels, line_labels
        self.factor, self.line_factor, self.effects = factor, line_factor, effects
        self._places, self._line_order = np.arange(len(levels)), np.arange(len(means))
        self._is_dose = self._is_by_mean = False
        self._family, self._title = NORMAL, "Interaction plot"
        self._picked: Sequence[int] = ()  # the lines to name, where there are too many for all
        # (2, lines, levels): from each mean to the ends of its interval.
        self._reaches: Array | None = None
        self._trends: Array | None = None  # (lines, levels): fitted values

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        factor: Hashable | None = None,
        lines: Any = None,
        against: str = "levels",
        ax: Axes | None = None,
    ) -> "InteractionDisplay":
        """Plot the cell means, adjusted for any blocks and covariates.

        An `Experiment` with one treatment gives one line. In long format with two other
        factors, a column named like a block is taken for one, unless it is asked for.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        factor : str or int, optional
            The factor along the axis. By default a dose or a time, else one named like a site,
            else the one with most levels, up to 30. Doses stand at their values. Sites, and
            other unordered levels that were not asked for, are sorted by their means.
        lines : str, int or list, optional
            The factor or factors that make the lines; any others are averaged over. By
            default, all the others.
        against : {"levels", "effects"}, default="levels"
            Whether to place each level at its main effect instead.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        InteractionDisplay
            The display, already drawn.
        """
        check_choice("against", against, ("levels", "effects"))
        data = read(X, y, PICTURE)
        design = data.design

        def name(given: Any) -> Hashable:
            return design.factors[design.axis_of(given)]

        along = None if factor is None else name(factor)
        if lines is not None:
            lines = [name(f) for f in (lines if isinstance(lines, list | tuple) else [lines])]
        keeps_order = along is not None and not looks_like_site(along)
        return cls._of(interaction_plot(data, along, lines, against, keeps_order)).plot(ax)

    def _size(self) -> tuple[float, float]:
        levels = 0 if self._is_dose else text.LINE_INCHES * len(self.levels)
        width = max(4.8, levels + 1) + text.label_inches(self.line_labels) + 1
        return min(width, LARGEST_INCHES), 4.0 + text.label_inches(self.levels)

    def _draw(self, ax: Axes) -> None:
        x = self._places if self.effects is None else self.effects
        order, response = np.argsort(x), self._response
        means = np.asarray(self.means, dtype=float)
        if self._family is not NORMAL:
            means, note = _use_link_scale(ax, means, self._family)
            response += note
        # A dose's curve runs on between the doses that were given.
        shown = [order[~np.isnan(row[order])] if self._is_dose else order for row in means]
        self.lines_ = [ax.plot(x[i], row[i])[0] for row, i in zip(means, shown, strict=True)]
        if len(means) > MOST_IN_LEGEND and not self._picked:
            self._colour_by_mean(ax)
        else:
            self._name_lines(ax)
            self._add_bars_and_trends(ax, x, means)
        name = f"effect of {self.factor}"
        if self.effects is None:
            name = f"{self.factor}, in order of mean" if self._is_by_mean else self.factor
            self._mark_levels(ax, order)
        name_axes(ax, name, response, self._title)

    def _name_lines(self, ax: Axes) -> None:
        is_few = len(self.lines_) <= MOST_IN_LEGEND
        named: Sequence[int] = self._line_order.tolist() if is_few else self._picked
        for line in self.lines_:  # those that are not named stay so
            line.set(color=GREY, linewidth=0.6, alpha=0.35)
        for number, index in enumerate(named):
            self.lines_[index].set(**line_style(number), linewidth=1.4, alpha=1, zorder=3)
            if number >= len(COLOURS):
                self.lines_[index].set_linestyle("--")
            if len(self.levels) > _MOST_MARKED:
                self.lines_[index].set(markersize=2, linewidth=0.9)
        keys, labels = [self.lines_[i] for i in named], [self.line_labels[i] for i in named]
        if rest := [line for line in self.lines_ if line not in keys]:
            keys, labels = [*keys, rest[0]], [*labels, f"{len(rest):,} others"]
        if any(labels):
            add_legend(ax, keys, labels, title=self.line_factor, **BESIDE)

    def _add_bars_and_trends(self, ax: Axes, x: Array, means: Array) -> None:
        colours = [line.get_color() for line in self.lines_]
        if self._reaches is not None:
            ends = self._family.mean(self._family.link(means) + self._reaches)
            for colour, low, high in zip(colours, *ends, strict=True):
                ax.vlines(x, low, high, color=colour, linewidth=1.2, alpha=0.6)
            ax.annotate(
                "bars: 95% intervals",
                (0.99, 0.01),
                xycoords="axes fraction",
                ha="right",
                va="bottom",
                fontsize="small",
                color=GREY,
            )
        if self._trends is not None:
            for line in self.lines_:
                line.set_linestyle("none")
            segments = [np.c_[x, row][np.argsort(x)] for row in self._trends]
            ax.add_collection(LineCollection(segments, colors=colours, linewidths=1.4))

    def _colour_by_mean(self, ax: Axes) -> None:
        by_mean = np.argsort(np.nanmean(self.means, axis=1))
        scale = ScalarMappable(Normalize(-0.5, len(by_mean) - 0.5), "viridis")
        width = 1 if len(by_mean) <= 50 else 0.5
        for line, rank in zip(self.lines_, np.argsort(by_mean), strict=True):
            line.set(color=scale.to_rgba(rank), marker=".", markersize=3 * width, linewidth=width)
        bar = ax.figure.colorbar(scale, ax=ax, pad=0.02)
        height = text.room(ax)[1] - text.label_inches(self.levels) - 1
        text.set_level_ticks(bar.ax.yaxis, [self.line_labels[i] for i in by_mean], height)
        bar.set_label(f"{self.line_factor}, by mean", **PLAIN)

    def _mark_levels(self, ax: Axes, order: Array) -> None:
        labels, x = [self.levels[i] for i in order], self._places[order]
        width = text.room(ax)[0] - text.label_inches(self.line_labels) - 1.7
        if not self._is_dose:
            text.set_level_ticks(ax.xaxis, labels, width)
            return
        gaps = np.diff(x) / np.ptp(x)
        if x[0] > 0 and x[-1] >= _GEOMETRIC_RANGE * x[0]:
            log_gaps = np.diff(np.log(x)) / np.log(x[-1] / x[0])
            if log_gaps.min() > gaps.min():
                ax.set_xscale("log")
                gaps = log_gaps
        if gaps.min() * width > text.label_inches(labels):  # else matplotlib's own ticks
            ax.set_xticks(x, labels, **PLAIN)
            ax.set_xticks([], minor=True)


def _use_link_scale(ax: Axes, means: Array, family: Family) -> tuple[Array, str]:
    """Scale the axis so that additive means are parallel; bring those at a bound onto it."""
    is_share = len(family.bounds) == 2
    # A mean at a bound is drawn half as far from it as the nearest other mean.
    distances = np.minimum(means, 1 - means) if is_share else means
    least = distances[distances > 0].min(initial=1) / 2
    ax.set_yscale(family.scale)
    if not is_share and np.nanmax(means) < 1000 * least:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if is_share or np.nanmax(means) > 10 * least:  # else the minor ticks are all there is to read
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.yaxis.set_minor_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:g}")
    note = f"{family.scale} scale"
    if (means <= 0).any():
        note += f"; 0 drawn at {least:.2g}"
    if is_share and (means >= 1).any():
        note += f"; 1 at 1 - {least:.2g}"
    return np.clip(means, least, 1 - least if is_share else None), f"\n({note})"
