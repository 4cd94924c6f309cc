"""Plots of a Tucker decomposition: See's joint plots, and each mode's loadings."""

from collections.abc import Sequence
from functools import partial
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted

from skadditive._additivity.interaction.structure import (
    BiplotGeometry,
    is_raw,
    joint_geometry,
    raw_geometry,
)
from skadditive._arrays.centring import length
from skadditive._data.design import Design
from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._estimators.loadings import LoadingsResult, describe_loadings, last_decomposer
from skadditive._input.alignment import align, labelled_axes
from skadditive._input.reader import read
from skadditive._input.records import TABLE_PICTURE
from skadditive._input.samples import shape_of
from skadditive._input.tables import Table, observe_table, read_table
from skadditive._linear.additive.model import cell_means
from skadditive._pictures.layout import Picture
from skadditive._results import factor_label, level_label
from skadditive._tucker.tensors import canonical_form, mode_product
from skadditive.plot._biplots import BiplotDisplay
from skadditive.plot._display import (
    GREY,
    add_legend,
    cover_glyphs,
    line_style,
    name_axes,
    room,
    set_level_ticks,
)

_MOST_MARKERS = 25


class JointPlotDisplay:
    """See's joint plots of a three-way table: a biplot for each pair of factors.

    In a raw table, two straight lines at right angles mean that the pair does not interact. See
    `diagnose_structure` for the other readings, and for their checks. Residuals, and centred or
    scaled tables, get no lines and no angle: there, levels far from the origin carry the term.

    Parameters
    ----------
    geometries : sequence of BiplotGeometry
        The markers of each pair.

    Attributes
    ----------
    displays_ : list of BiplotDisplay
        One per pair.
    ax_ : list of Axes
        Their axes.
    figure_ : Figure
        The figure that holds them.

    See Also
    --------
    skadditive.diagnose_structure : Reads these plots, and checks the reading.
    BiplotDisplay : The plots of two factors.

    Notes
    -----
    A Tucker model is fitted to the uncentred table. A pair's markers are its loadings, scaled
    by the slice of the core that belongs to one component of the third factor.

    In three dimensions, markers on two planes mean that the pair's interaction has rank two at
    most, and planes at right angles that it has rank one (See's theorem 4.4.3). Any three markers
    lie on a plane, so this needs four levels.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import JointPlotDisplay
    >>> display = JointPlotDisplay.from_data(datasets.load_toxicity().labelled_table)
    >>> display.geometries[2].factors, round(display.geometries[2].angle)
    (('oxygen', 'temperature'), 88)
    """

    def __init__(self, geometries: Sequence[BiplotGeometry]) -> None:
        self.geometries, self._is_raw, self._core_slice = geometries, True, 0

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        pair: Any = None,
        n_dimensions: int = 2,
        core_slice: int = 0,
        ax: Any = None,
    ) -> "JointPlotDisplay":
        """Plot a complete table of three factors.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with three axes. With `y`, long format of shape (n_rows, 3). An `Experiment`
            gives its cell means, adjusted for blocks and covariates.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        pair : pair of str or int, optional
            The two factors to plot. By default, all three pairs.
        n_dimensions : {2, 3}, default=2
            The dimensions of each plot. With three, the markers get planes in the place of lines.
        core_slice : int, default=0
            The component of the third factor whose slice of the core is shown, counted from 0.
        ax : Axes or sequence of Axes, optional
            One per pair. By default, a new figure.

        Returns
        -------
        JointPlotDisplay
            The display, already drawn.
        """
        if n_dimensions not in (2, 3):
            raise ValueError(f"n_dimensions must be 2 or 3; got {n_dimensions!r}.")
        data = cell_means(read(X, y, TABLE_PICTURE))
        design = data.design
        if design.ndim != 3:
            raise ValueError(
                f"Joint plots need three factors; got {design.ndim}. For two, use BiplotDisplay."
            )
        geometries = raw_geometry(data, n_dimensions, "A joint plot", core_slice)
        return cls._of_pair(design, geometries, pair, is_raw(data), core_slice).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, pair: Any = None, core_slice: int = 0, ax: Any = None
    ) -> "JointPlotDisplay":
        """Plot a fitted decomposition of samples that are matrices, with the labels of X.

        Parameters
        ----------
        estimator : Tucker3Decomposer or Pipeline
            Fitted. A pipeline must end in a decomposer, and its other steps must keep the cells.
        X : array-like of shape (n_samples, ...)
            The samples to show, as the estimator takes them, and with gaps if need be. A `Table`,
            an xarray object or a list of data frames gives the labels.
        pair : pair of str or int, optional
            The two factors to plot. By default, all three pairs.
        core_slice : int, default=0
            The component of the third factor whose slice of the core is shown, counted from 0.
        ax : Axes or sequence of Axes, optional
            One per pair. By default, a new figure.

        Returns
        -------
        JointPlotDisplay
            The display, already drawn.
        """
        steps = estimator if isinstance(estimator, Pipeline) else make_pipeline(estimator)
        last = last_decomposer(estimator)
        check_is_fitted(last, "components_")
        if len(last.table_shape_) != 2:
            raise ValueError(
                f"Joint plots need three factors; got {len(last.table_shape_) + 1}. For flat "
                "samples, give the decomposer table_shape."
            )
        given = steps[:-1].transform(X) if len(steps) > 1 else X
        cells, residuals = last._cells_and_residuals(given)
        scores = last.transform(given)
        table = _labelled(X, steps[0], last)
        # The samples' markers are their scores, so that they need not be those of `fit`.
        # The fit is scores @ components. Write it as a core times three orthonormal matrices.
        core = last.components_.reshape(-1, *last.table_shape_).astype(float)
        bases = [np.linalg.qr(loading)[0] for loading in last.loadings_[1:]]
        for axis, basis in enumerate(bases, start=1):
            core = mode_product(core, basis.T, axis)
        unseen = np.zeros(last.table_shape_, bool) if last._unseen is None else last._unseen
        # Along each axis, the levels that have data.
        shown = [~np.isnan(scores[:, 0]), ~unseen.all(axis=1), ~unseen.all(axis=0)]
        samples, triangle = np.linalg.qr(scores[shown[0]].astype(float))
        loadings = [samples, bases[0][shown[1]], bases[1][shown[2]]]
        core, loadings = canonical_form(mode_product(core, triangle, 0), loadings)
        levels = tuple(labels[rows] for labels, rows in zip(table.levels, shown, strict=True))
        design = Design(table.factors, levels, table.factors)
        total = length(np.r_[core.ravel(), residuals[~np.isnan(residuals)]])
        # Lines and angles can be read only if no step has changed the raw table.
        is_whole = np.array_equal(cells.ravel(), table.values.ravel(), equal_nan=True)
        has_readings = (
            is_whole
            and min(core.shape) > 1
            and is_raw(observe_table(table, keep_constant_factors=True))
        )
        geometries = joint_geometry(design, core, loadings, total, core_slice=core_slice)
        return cls._of_pair(design, geometries, pair, has_readings, core_slice).plot(ax)

    @classmethod
    def _of_pair(
        cls,
        design: Design,
        geometries: Sequence[BiplotGeometry],
        pair: Any,
        has_readings: bool,
        core_slice: int,
    ) -> "JointPlotDisplay":
        if pair is not None:
            wanted = design.name(tuple(sorted(map(design.axis_of, pair))))
            if not (geometries := [g for g in geometries if g.factors == wanted]):
                raise ValueError(f"pair must name two different factors; got {pair!r}.")
        display = cls(geometries)
        display._is_raw, display._core_slice = has_readings, core_slice
        return display

    def plot(self, ax: Any = None) -> "JointPlotDisplay":
        """Draw the display, or draw it again.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One per pair. By default, a new figure.

        Returns
        -------
        JointPlotDisplay
            This display, with its artists as attributes.
        """
        remark = f"core slice {self._core_slice}" if self._core_slice else ""
        settings = Picture("biplot", {"kind": "joint", "fit_lines": self._is_raw, "remark": remark})
        self.displays_ = [
            BiplotDisplay._of(settings.with_values(geometry=g)) for g in self.geometries
        ]
        count, side = len(self.displays_), max(display._size()[1] for display in self.displays_)
        size = 0.85 * side * count + 0.5, side
        self.ax_ = _row_of_axes(ax, count, size, "pair", self.displays_[0]._projection)
        for display, axes in zip(self.displays_, self.ax_, strict=True):
            display.plot(axes)
        self.figure_ = self.ax_[0].figure
        return self


def _labelled(X: Any, first: Any, decomposer: Tucker3Decomposer) -> Table:
    """Read X as the decomposer's table, with its labels in the order that the `first` step saw."""
    if shape_of(X)[1:] not in (decomposer.table_shape_, (prod(decomposer.table_shape_),)):
        raise ValueError(
            "A step before the decomposer changes the cells, so the labels of X do not name its "
            "levels. Pass the decomposer alone, with that step's output."
        )
    table = read_table(X, decomposer.table_shape_)
    own, fitted = labelled_axes(X), getattr(first, "_sample_axes", None)
    if not own or not fitted or len(own) != 3:
        return table
    levels = [
        align(labels, [axis], [wanted])
        for labels, axis, wanted in zip(table.levels, own, fitted, strict=True)
    ]
    return Table(table.values, table.factors, tuple(levels))


class LoadingsDisplay:
    """Each mode's loadings against its labels, with their bands if they were resampled.

    There is one panel for each mode but the samples'.

    Parameters
    ----------
    result : LoadingsResult
        From `bootstrap_loadings`.

    Attributes
    ----------
    lines_ : list of list of Line2D
        By mode, one for each component.
    bands_ : list of list of Artist
        Likewise; empty without bands.
    ax_ : list of Axes
        One per mode, but for the samples'.
    figure_ : Figure
        The figure that holds them.

    See Also
    --------
    skadditive.bootstrap_loadings : Gives the bands.
    JointPlotDisplay : Shows how the levels of two modes go together.

    Examples
    --------
    >>> from skadditive import Tucker3Decomposer, datasets
    >>> from skadditive.plot import LoadingsDisplay
    >>> model = Tucker3Decomposer().fit(datasets.load_toxicity().labelled_table)
    >>> [ax.get_xlabel() for ax in LoadingsDisplay.from_estimator(model).ax_]
    ['oxygen', 'temperature']
    """

    def __init__(self, result: LoadingsResult) -> None:
        self.result = result

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> "LoadingsDisplay":
        """Plot the loadings of a fitted decomposer, with the labels that it was fitted on.

        Parameters
        ----------
        estimator : Tucker3Decomposer or Pipeline
            Fitted. A pipeline must end in a decomposer.
        ax : Axes or sequence of Axes, optional
            One per mode, but for the samples'. By default, a new figure.

        Returns
        -------
        LoadingsDisplay
            The display, already drawn.
        """
        return cls(describe_loadings(estimator)).plot(ax)

    def plot(self, ax: Any = None) -> "LoadingsDisplay":
        """Draw the display, or draw it again.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One per mode, but for the samples'. By default, a new figure.

        Returns
        -------
        LoadingsDisplay
            This display, with its artists as attributes.
        """
        modes = list(self.result.loadings)
        self.ax_ = _row_of_axes(ax, len(modes), (4.6 * len(modes), 3.9), "mode")
        self.figure_ = self.ax_[0].figure
        self.lines_: list[list[Any]] = []
        self.bands_: list[list[Any]] = []
        for mode, axes in zip(modes, self.ax_, strict=True):
            self._draw(mode, axes)
        cover_glyphs(self.figure_)
        return self

    def _draw(self, mode: int, ax: Any) -> None:
        result, levels = self.result, self.result.levels[mode]
        # Numbers, such as wavelengths, are joined by curves. Other labels stand side by side.
        is_curve = all(isinstance(level, Real) for level in levels)
        places = np.array(levels if is_curve else range(len(levels)), dtype=float)
        order, rank = np.argsort(places), result.loadings[mode].shape[1]
        lines, bands, names = [], [], []
        for k, loading in enumerate(result.loadings[mode].T):
            style = line_style(k) | ({} if is_curve else {"linestyle": "none"})
            style |= {"marker": ""} if is_curve and len(levels) > _MOST_MARKERS else {}
            x = places[order] + (0 if is_curve else 0.6 * ((k + 0.5) / rank - 0.5))
            lines += ax.plot(x, loading[order], **style)
            names.append(
                f"{k + 1} ({result.congruence[mode][k]:.2f})" if result.low else f"{k + 1}"
            )
            if result.low:
                band = partial(ax.fill_between, alpha=0.25, linewidth=0) if is_curve else ax.vlines
                ends = result.low[mode][order, k], result.high[mode][order, k]
                bands.append(band(x, *ends, color=style["color"]))
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        if not is_curve:
            set_level_ticks(ax.xaxis, [*map(level_label, levels)], room(ax)[0])
        title = "component (congruence)" if result.low else "component"
        add_legend(
            ax,
            lines,
            names,
            title=title,
            ncols=min(rank, 3),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            frameon=False,
        )
        name_axes(ax, factor_label(result.factors[mode]), "loading", "")
        self.lines_.append(lines)
        self.bands_.append(bands)


def _row_of_axes(
    ax: Any, count: int, size: tuple[float, float], what: str, projection: str | None = None
) -> list[Any]:
    """Return the given axes, if there is one for each plot, or else those of a new figure."""
    if ax is None:
        keywords = {"projection": projection}
        _, ax = plt.subplots(ncols=count, figsize=size, layout="constrained", subplot_kw=keywords)
    if np.size(ax) != count:
        raise ValueError(f"ax must hold {count} Axes, one per {what}; got {np.size(ax)}.")
    return list(np.ravel(ax))
