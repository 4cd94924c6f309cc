"""Plots of designed experiments: factorial effects, and response surfaces."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from scipy import special

from skadditive._arguments import check_alpha
from skadditive._data.design import find_factor
from skadditive._factorials.factorial import factorial_effects
from skadditive._factorials.factorial_result import ErrorTerm, FactorialResult
from skadditive._factorials.shape import moving_axes
from skadditive._factorials.surface import response_surface
from skadditive._factorials.surface_notes import format_setting, printed_units
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._factorials.verdicts import table_contrasts
from skadditive._findings import design_warnings_muted
from skadditive._input.reader import read
from skadditive._input.records import FACTORIAL, TABLE_PICTURE
from skadditive._linear.additive.model import cell_means
from skadditive._pictures.layout import response_label, shorten
from skadditive._resampling.runner import Runner
from skadditive._results import factor_label, p_is, power_label
from skadditive._typing import Array, Seed
from skadditive.plot._display import (
    BLUE,
    GREY,
    PLAIN,
    RED,
    Display,
    add_legend,
    below,
    label_points,
    line_style,
    name_axes,
)

_GRID = 101


class HalfNormalDisplay(Display):
    """The sizes of factorial effects against half-normal quantiles, with their margins.

    Null effects follow the line of noise, and active ones lie above it. Each stratum of a
    split plot has its own quantiles, line and margins.

    Parameters
    ----------
    result : FactorialResult
        The effects, from `factorial_effects`.

    Attributes
    ----------
    sigma : float
        The estimate of a cell's standard deviation, from `from_data` of a complete table with
        one value per cell; otherwise NaN.
    scatter_ : PathCollection
        The effects, stratum by stratum, from the largest down.
    margin_lines_ : list of Line2D
        The individual and the simultaneous margin of error of each stratum.
    labels_ : list of Annotation
        The names of the effects that pass their margin, or that have none.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.factorial_effects : Estimates and tests the effects.
    SurfaceDisplay : Draws a fitted surface.

    Notes
    -----
    The i-th smallest of m sizes is drawn at the half-normal quantile of (i - 0.5) / m [1]_.
    Effects of unequal precision are scaled to that of the first in their stratum.

    A table with more than three levels of some factor is split into orthogonal contrasts of length
    one: polynomials for levels that are numbers, and otherwise each level against those before it.
    Lenth's method then estimates sigma from the contrasts of interaction.

    References
    ----------
    .. [1] Daniel, C. (1959). Use of half-normal plots in interpreting factorial two-level
       experiments. Technometrics, 1(4), 311-341.

    Examples
    --------
    >>> from skadditive.plot import HalfNormalDisplay
    >>> table = [[[3.1, 2.8], [3.3, 2.9]], [[7.2, 6.7], [6.8, 7.3]]]
    >>> [label.get_text() for label in HalfNormalDisplay.from_data(table).labels_]
    ['factor 0']
    """

    def __init__(self, result: FactorialResult) -> None:
        self.result, self.sigma = result, np.nan

    @classmethod
    def from_data(
        cls, X: Any, y: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> "HalfNormalDisplay":
        """Plot the effects of a factorial, or the contrasts of any complete table.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            With `y`, long format of shape (n_runs, n_factors); else a table or an `Experiment`.
        y : array-like of shape (n_runs,), optional
            The response of each row.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `factorial_effects`, such as `blocks` and `alpha`. A table with
            more than three levels of some factor takes only `alpha` and `random_state`.

        Returns
        -------
        HalfNormalDisplay
            The display, already drawn.
        """
        with design_warnings_muted():  # they are given below
            design = read(X, y, FACTORIAL, replicates=options.get("replicates", "auto")).design
        if max(design.shape) > 3 and "blocks" not in options:
            display = cls(_of_table(X, y, **options))
            display.sigma = display.result.pseudo_standard_error
            return display.plot(ax)
        display = cls(factorial_effects(X, y, **options))
        if design.is_plain_table and "blocks" not in options:
            # The first effect is a contrast of the cells, whose standard error is the result's.
            share = np.mean(np.isin(design.codes[0], (0, design.shape[0] - 1)))
            display.sigma = display.result.pseudo_standard_error * (share * design.size) ** 0.5 / 2
        return display.plot(ax)

    def _draw(self, ax: Axes) -> None:
        result, strata = self.result, self.result._error_terms
        is_split = len(strata) > 1
        self.margin_lines_: list[Line2D] = []
        points: list[tuple[float, float]] = []
        styles, keys, active = [], {}, {}
        for number, stratum in enumerate(strata):
            sizes = {t: abs(result.effects[t]) / e for t, e in stratum.relative_errors.items()}
            terms = sorted(sizes, key=lambda term: -sizes[term])
            quantiles = special.ndtri(1 - (np.arange(len(terms)) + 0.5) / len(terms) / 2)
            style = line_style(number)
            margin = stratum.critical_value * stratum.standard_error
            for term, quantile in zip(terms, quantiles, strict=True):
                if not sizes[term] <= margin:  # the margin may be NaN
                    active[len(points)] = power_label(term)
                points.append((quantile, sizes[term]))
                styles.append(style)
            self._draw_lines(ax, stratum, quantiles[0], style["color"] if is_split else None)
            if is_split:
                name = f"{stratum.name} (not tested)" if np.isnan(margin) else stratum.name
                keys[name] = Line2D([], [], linestyle="", **style)
        margin_colour = GREY if is_split else RED
        noise = (
            "" if np.isnan(self.sigma) else f" (\N{GREEK SMALL LETTER SIGMA} = {self.sigma:.3g})"
        )
        keys |= {
            f"noise alone{noise}": Line2D([], [], color=GREY, linewidth=0.9),
            "margin of error": Line2D([], [], color=margin_colour, linestyle="--"),
            "simultaneous margin": Line2D([], [], color=margin_colour, linestyle=":"),
        }

        xy = np.array(points)
        self.scatter_ = ax.scatter(*xy.T, color=[s["color"] for s in styles], zorder=2.5)
        markers = [MarkerStyle(style["marker"]) for style in styles]
        self.scatter_.set_paths([m.get_path().transformed(m.get_transform()) for m in markers])
        ax.margins(0.08)
        add_legend(ax, list(keys.values()), list(keys), loc="upper left")
        labels = shorten(list(active.values()), 48)
        self.labels_ = label_points(ax, xy, dict(zip(active, labels, strict=True)))
        size = "size of effect" + ("" if result._response is None else f" on {result._response}")
        if any(not np.allclose([*s.relative_errors.values()], 1) for s in strata):
            size += ", at equal precision"
        title = "Half-normal plot of the effects"
        if not np.isnan(result.curvature_pvalue):
            title += f"; curvature {p_is(result.curvature_pvalue)}"
        name_axes(ax, "half-normal quantile", size, title)

    def _draw_lines(self, ax: Axes, stratum: ErrorTerm, end: float, colour: str | None) -> None:
        """Draw a stratum's line of noise and its two margins, in its colour if it has one."""
        error = stratum.standard_error
        ax.plot([0, end], [0, error * end], color=colour or GREY, linewidth=0.9)
        self.margin_lines_ += [
            ax.axhline(error * stratum.critical_value, color=colour or RED, ls="--"),
            ax.axhline(error * stratum.simultaneous_critical_value, color=colour or RED, ls=":"),
        ]


def _of_table(X: Any, y: Any, *, alpha: float = 0.05, random_state: Seed = 0) -> FactorialResult:
    data = cell_means(read(X, y, TABLE_PICTURE))
    return table_contrasts(data, check_alpha(alpha), Runner.create(random_state))


class SurfaceDisplay(Display):
    """The contours of a fitted surface, with the design points and the stationary point.

    A surface in one factor is drawn as a curve, with the responses adjusted for any blocks
    and covariates. In a mixture, the last part that is on neither axis nor in `at` makes up
    the total, and blends that cannot be made are left blank.

    Parameters
    ----------
    result : SurfaceResult
        The surface, from `response_surface`.
    factors : pair of str or int, optional
        The factors along the two axes. By default, the first two that have a term.
    at : dict, optional
        Settings at which to hold the other factors. By default, those of the stationary
        point if it lies among the runs, and otherwise the centre of the design.

    Attributes
    ----------
    contours_ : QuadContourSet or None
        The filled contours; None for one factor.
    line_ : Line2D or None
        The curve of a surface in one factor; otherwise None.
    scatter_ : PathCollection
        The runs, whatever their settings of the other factors.
    stationary_marker_ : Line2D or None
        The stationary point, if it lies in the picture and in its slice.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.response_surface : Fits the surface.
    HalfNormalDisplay : Draws the effects of a factorial.

    Examples
    --------
    >>> from skadditive.plot import SurfaceDisplay
    >>> X = [[heat, time] for heat in (150, 170, 190) for time in (10, 20, 30)]
    >>> y = [80 - (heat - 175) ** 2 / 100 - (time - 18) ** 2 / 20 for heat, time in X]
    >>> SurfaceDisplay.from_data(X, y).stationary_marker_.get_xydata().round(1).tolist()
    [[175.0, 18.0]]
    """

    def __init__(
        self,
        result: SurfaceResult,
        *,
        factors: Sequence[Hashable] | None = None,
        at: Mapping[Hashable, float] | None = None,
    ) -> None:
        self.result, self.factors, self.at = result, factors, at
        self._axes = _choose_axes(result, factors)
        self._held = _hold_others(result, self._axes, at or {})
        self._filler = _choose_filler(result, self._axes, at or {})

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        factors: Sequence[Hashable] | None = None,
        at: Mapping[Hashable, float] | None = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> "SurfaceDisplay":
        """Fit a response surface, and plot it.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            With `y`, long format of shape (n_runs, n_factors); else a table or an `Experiment`.
        y : array-like of shape (n_runs,), optional
            The response of each row.
        factors : pair of str or int, optional
            The factors along the two axes. By default, the first two that have a term.
        at : dict, optional
            Settings at which to hold the other factors. By default, those of the stationary
            point if it lies among the runs, and otherwise the centre of the design.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `response_surface`, such as `degree`.

        Returns
        -------
        SurfaceDisplay
            The display, already drawn.
        """
        return cls(response_surface(X, y, **options), factors=factors, at=at).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 6.0, 4.8

    def _draw(self, ax: Any) -> None:
        result, axes = self.result, self._axes
        runs = result._settings[:, axes]
        pad = 0.06 * np.ptp(runs, axis=0)
        low, high = runs.min(axis=0) - pad, runs.max(axis=0) + pad
        grids = np.meshgrid(*np.linspace(low, high, _GRID).T)
        settings = np.tile(self._held, (grids[0].size, 1))
        settings[:, axes] = np.column_stack([grid.ravel() for grid in grids])
        fitted = self._fitted(settings).reshape(grids[0].shape)

        response = response_label(result._response)
        names = [factor_label(result._factors[axis]) for axis in axes]
        self.contours_ = self.line_ = self.stationary_marker_ = None
        if len(axes) == 1:
            (self.line_,) = ax.plot(grids[0], fitted, color=BLUE)
            runs, names = np.c_[runs, result._adjusted], [*names, response]
        else:
            self.contours_ = ax.contourf(*grids, fitted, levels=12, cmap="viridis")
            ax.figure.colorbar(self.contours_, ax=ax).set_label(f"fitted {response}", **PLAIN)
        # White inside black shows on every colour of the map, and under every style.
        self.scatter_ = ax.scatter(
            *np.unique(runs, axis=0).T, c="white", edgecolors="black", zorder=3
        )
        keys = {"runs": self.scatter_}
        if (point := self._point_in_view(low, high)) is not None:
            (self.stationary_marker_,) = ax.plot(
                *point[:, None], "*", color=RED, markeredgecolor="white", markersize=15, zorder=4
            )
            keys["on the ridge" if result.kind == "ridge" else result.kind] = (
                self.stationary_marker_
            )
        add_legend(ax, list(keys.values()), list(keys), ncols=2, **below(ax))
        name_axes(ax, names[0], names[1], self._title(response))

    def _fitted(self, settings: Array) -> Array:
        mixture = self.result._mixture
        if mixture is None or self._filler is None:
            return self.result.predict(settings)
        parts = list(mixture.parts)
        settings[:, self._filler] += mixture.total - settings[:, parts].sum(axis=1)
        # Half a step of the grid past the simplex, so that its edges are drawn.
        slack = np.ptp(settings[:, parts], axis=0) / _GRID
        is_blend = (settings[:, parts] >= -slack).all(axis=1)
        return np.where(is_blend, self.result.predict(settings), np.nan)

    def _point_in_view(self, low: Array, high: Array) -> Array | None:
        result, axes = self.result, self._axes
        if not result.stationary_point:
            return None
        point = np.array(list(result.stationary_point.values()))
        moving = [*axes, *([] if self._filler is None else [self._filler])]
        offsets = np.delete((point - self._held) / result._coding.units, moving)
        if (
            (np.abs(offsets) > 0.01).any()
            or (point[axes] < low).any()
            or (point[axes] > high).any()
        ):
            return None
        return point[axes] if len(axes) == 2 else np.r_[point[axes], result.predict(point[None])]

    def _title(self, response: str) -> str:
        result = self.result
        units = printed_units(result._coding, result._settings)
        held = [
            f"{factor_label(result._factors[a])} = {format_setting(self._held[a], units[a])}"
            for a in moving_axes(result._surface, result._mixture)
            if a not in (*self._axes, self._filler)
        ]
        title = f"Fitted {response} at {', '.join(held)}" if held else f"Fitted {response}"
        if self._filler is not None:
            title += f"; the rest is {factor_label(result._factors[self._filler])}"
        return textwrap.fill(title, 60)


def _choose_axes(result: SurfaceResult, factors: Sequence[Hashable] | None) -> list[int]:
    mixture = result._mixture
    count = min(len(result._factors) - bool(mixture), 2)
    if factors is None:
        ranked = [*moving_axes(result._surface, mixture), *range(len(result._factors))]
        return [a for a in dict.fromkeys(ranked) if not mixture or a != mixture.parts[-1]][:count]
    given = list(factors) if isinstance(factors, list | tuple) else [factors]
    axes = [find_factor(factor, result._factors) for factor in given]
    if len(axes) != count or len(set(axes)) != count:
        raise ValueError(
            f"factors must name {count} different factors of {list(result._factors)}; "
            f"got {factors!r}."
        )
    return axes


def _choose_filler(
    result: SurfaceResult, axes: list[int], at: Mapping[Hashable, float]
) -> int | None:
    """Return the part of a mixture that makes up the total, if any other part is set."""
    taken = {*axes, *(find_factor(factor, result._factors) for factor in at)}
    if result._mixture is None or not taken & set(result._mixture.parts):
        return None
    if not (free := [part for part in result._mixture.parts if part not in taken]):
        raise ValueError(
            "factors and at name every part of the mixture. Leave one out, to make up the total."
        )
    return free[-1]


def _hold_others(result: SurfaceResult, axes: list[int], at: Mapping[Hashable, float]) -> Array:
    held = result._coding.centres.copy()
    if result.is_inside:
        held[:] = [*result.stationary_point.values()]
    elif result._mixture is not None:
        parts = list(result._mixture.parts)
        held[parts] = result._settings[:, parts].mean(axis=0)
    for factor, value in at.items():
        axis = find_factor(factor, result._factors)
        if axis in axes or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(
                f"at needs a finite number for factors that are on neither axis; got {value!r} "
                f"for {factor!r}."
            )
        held[axis] = value
    return held
