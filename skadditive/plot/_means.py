"""Plots of means: of cells as lines, and of levels with intervals."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from skadditive._arguments import check_choice
from skadditive._arrays.families import NORMAL, Family
from skadditive._experiments.means import adjusted_means
from skadditive._experiments.means_result import MeansResult
from skadditive._input.names import looks_like_site
from skadditive._input.reader import read
from skadditive._input.records import PICTURE
from skadditive._pictures.layout import response_label, shorten
from skadditive._pictures.tables import MOST_IN_LEGEND, interaction_plot
from skadditive._results import format_value, term_label
from skadditive._typing import Array
from skadditive.plot._display import (
    BESIDE,
    BLUE,
    COLOURS,
    FONT_SIZE,
    GREY,
    LARGEST_INCHES,
    LINE_INCHES,
    PLAIN,
    RED,
    Display,
    add_legend,
    label_inches,
    line_style,
    name_axes,
    room,
    set_level_ticks,
)

_MOST_MARKED = 30  # levels along a line
_GEOMETRIC_RANGE = 50  # doses that span this ratio get a logarithmic axis

_MOST_NAMED = 60
_MOST_LETTERS = 10  # longer strings of them say nothing at a glance
_BEST_LISTED, _WORST_LISTED = 10, 5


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
        levels = 0 if self._is_dose else LINE_INCHES * len(self.levels)
        width = max(4.8, levels + 1) + label_inches(self.line_labels) + 1
        return min(width, LARGEST_INCHES), 4.0 + label_inches(self.levels)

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
        named = self._line_order.tolist() if len(means) <= MOST_IN_LEGEND else self._picked
        if named:
            self._name_lines(ax, named)
            self._add_bars_and_trends(ax, x, means)
        else:
            self._colour_by_mean(ax)
        name = f"effect of {self.factor}"
        if self.effects is None:
            name = f"{self.factor}, in order of mean" if self._is_by_mean else self.factor
            self._mark_levels(ax, order)
        name_axes(ax, name, response, self._title)

    def _name_lines(self, ax: Axes, named: Sequence[int]) -> None:
        keys, labels = [self.lines_[i] for i in named], [self.line_labels[i] for i in named]
        plt.setp(self.lines_, color=GREY, linewidth=0.6, alpha=0.35)  # those not named stay so
        for number, line in enumerate(keys):
            line.set(**line_style(number), linewidth=1.4, alpha=1, zorder=3)
        plt.setp(keys[len(COLOURS) :], linestyle="--")  # from here on, the colours repeat
        if len(self.levels) > _MOST_MARKED:
            plt.setp(keys, markersize=2, linewidth=0.9)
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
            plt.setp(self.lines_, linestyle="none")
            segments = [np.c_[x, row][np.argsort(x)] for row in self._trends]
            ax.add_collection(LineCollection(segments, colors=colours, linewidths=1.4))

    def _colour_by_mean(self, ax: Axes) -> None:
        by_mean = np.argsort(np.nanmean(self.means, axis=1))
        scale = ScalarMappable(Normalize(-0.5, len(by_mean) - 0.5), "viridis")
        width = 1 if len(by_mean) <= 50 else 0.5
        for line, rank in zip(self.lines_, np.argsort(by_mean), strict=True):
            line.set(color=scale.to_rgba(rank), marker=".", markersize=3 * width, linewidth=width)
        bar = ax.figure.colorbar(scale, ax=ax, pad=0.02)
        height = room(ax)[1] - label_inches(self.levels) - 1
        set_level_ticks(bar.ax.yaxis, [self.line_labels[i] for i in by_mean], height)
        bar.set_label(f"{self.line_factor}, by mean", **PLAIN)

    def _mark_levels(self, ax: Axes, order: Array) -> None:
        labels, x = [self.levels[i] for i in order], self._places[order]
        width = room(ax)[0] - label_inches(self.line_labels) - 1.7
        if not self._is_dose:
            set_level_ticks(ax.xaxis, labels, width)
            return
        gaps = np.diff(x) / np.ptp(x)
        if x[0] > 0 and x[-1] >= _GEOMETRIC_RANGE * x[0]:
            log_gaps = np.diff(np.log(x)) / np.log(x[-1] / x[0])
            if log_gaps.min() > gaps.min():
                ax.set_xscale("log")
                gaps = log_gaps
        if gaps.min() * width > label_inches(labels):  # else matplotlib's own ticks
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
        return 5.4 + label_inches(labels), max(3.0, LINE_INCHES * count + 1.3)

    def _draw(self, ax: Axes) -> None:
        result, factor = self.result, term_label(self.result.factors)
        means = np.array(list(result.means.values()))
        order = result._ranked()[: np.count_nonzero(~np.isnan(means))]
        is_named = len(means) <= _MOST_NAMED
        if is_named and not result._n_by:
            order = result._in_print_order(order)
        low, high = np.array(list(result.intervals.values()))[order].T
        names = shorten(list(result.means))
        labels, means = [names[i] for i in order], means[order]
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
            set_level_ticks(ax.yaxis, labels, room(ax)[1] - 1)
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
            # The default functions do not pickle.
            side = ax.secondary_yaxis("right", functions=(np.asarray, np.asarray))
            set_level_ticks(side.yaxis, letters, room(ax)[1] - 1)
            side.tick_params(length=0)
            side.set_ylabel("Tukey's letters", fontsize="small")


class CurveDisplay(Display):
    """Adjusted means along a dose, with their intervals and the best one marked."""

    def __init__(self, result: MeansResult, doses: Array) -> None:
        self.result, self.doses = result, doses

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
    style = {"transform": ax.transAxes, "fontsize": FONT_SIZE, **PLAIN}
    # Each end of the axis: its heading, its place across the axes, and its alignment.
    ends = [("Largest", 0.02, "left"), ("Smallest", 0.98, "right")]
    (best, x, side), (worst, other_x, other_side) = ends if means[0] >= means[-1] else ends[::-1]
    ax.text(x, 0.98, "\n".join([best, *lines[:_BEST_LISTED]]), va="top", ha=side, **style)
    ax.text(other_x, 0.02, "\n".join([worst, *lines[-_WORST_LISTED:]]), ha=other_side, **style)
