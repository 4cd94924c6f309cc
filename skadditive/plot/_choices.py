"""Plots behind a choice: of a power, of a number of terms, of Tucker ranks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from skadditive._additivity.interaction.box_cox import BoxCoxResult, box_cox
from skadditive._additivity.interaction.components import select_components
from skadditive._additivity.interaction.tucker_ranks import TuckerRanksResult, select_tucker_ranks
from skadditive._typing import Array
from skadditive.plot._display import (
    BLUE,
    FONT_SIZE,
    GREY,
    RED,
    Display,
    add_legend,
    label_points,
    name_axes,
)

# The profile is shown down to this many times the interval's depth.
_PROFILE_DEPTH = 8


class BoxCoxDisplay(Display):
    """The profile likelihood of the power, with its interval.

    The powers whose likelihood lies above the dashed line fit the data. If one is among them,
    the response needs no transformation.

    Parameters
    ----------
    result : BoxCoxResult
        The profile, from `box_cox`.

    Attributes
    ----------
    line_ : Line2D
        The log likelihood, measured from its maximum.
    cutoff_line_ : Line2D
        The height above which a power is in the interval.
    power_line_ : Line2D
        The best power.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.box_cox : Estimates the power.
    TukeyDisplay : Shows the residuals that a power would straighten.

    References
    ----------
    .. [1] Box, G. E. P. and Cox, D. R. (1964). An analysis of transformations. Journal of the
       Royal Statistical Society B, 26(2), 211-252.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import BoxCoxDisplay
    >>> display = BoxCoxDisplay.from_data(datasets.load_gold_fillings().table)
    >>> round(display.result.power, 1)
    2.1
    """

    def __init__(self, result: BoxCoxResult) -> None:
        self.result = result

    @classmethod
    def from_data(
        cls, X: Any, y: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> "BoxCoxDisplay":
        """Profile the power of a positive response, and plot it.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `box_cox`, such as `order` and `alpha`.

        Returns
        -------
        BoxCoxDisplay
            The display, already drawn.
        """
        return cls(box_cox(X, y, **options)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        result = self.result
        cutoff = -result._drop
        # The peak and the interval's ends join the grid, which a sharp profile slips through.
        ends = [end for end in result.confidence_interval if np.isfinite(end)]
        powers = np.r_[result.powers, result.power, ends]
        profile = np.r_[result.log_likelihood, 0, [cutoff] * len(ends)]
        near = np.r_[powers[profile > _PROFILE_DEPTH * cutoff], 1]  # no transformation is 1
        shown = np.flatnonzero((powers > near.min() - 0.21) & (powers < near.max() + 0.21))
        shown = shown[np.argsort(powers[shown])]
        (self.line_,) = ax.plot(powers[shown], profile[shown], color=BLUE)
        self.cutoff_line_ = ax.axhline(cutoff, color=GREY, linestyle="--", linewidth=0.9)
        self.power_line_ = ax.axvline(result.power, color=RED, linewidth=1.2)
        name_axes(ax, "power", "log likelihood, from its maximum", str(result))


class ScreeDisplay(Display):
    """Each component's share of the variance.

    From data, the components are the multiplicative terms of the interaction, and each bar
    carries the p-value of its step.

    Parameters
    ----------
    shares : ndarray of shape (n_components,)
        The height of each bar.
    pvalues : ndarray of shape (n_components,), optional
        Written above the bars.
    n_kept : int, optional
        The components after so many are drawn hollow.

    Attributes
    ----------
    bars_ : BarContainer
        One bar per component.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.select_components : Tests the terms one at a time.
    RankChoiceDisplay : Compares Tucker ranks, which may differ by mode.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import ScreeDisplay
    >>> display = ScreeDisplay.from_data(datasets.load_sorghum().table, random_state=0)
    >>> display.shares.round(2), display.n_kept
    (array([0.9 , 0.07]), 1)
    """

    def __init__(
        self, shares: Array, pvalues: Array | None = None, n_kept: int | None = None
    ) -> None:
        self.shares, self.pvalues, self.n_kept = shares, pvalues, n_kept

    @classmethod
    def from_data(
        cls, X: Any, y: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> "ScreeDisplay":
        """Test the multiplicative terms in turn, and plot their shares and p-values.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `select_components`, such as `alpha` and `random_state`.

        Returns
        -------
        ScreeDisplay
            The display, already drawn.
        """
        result = select_components(X, y, **options)
        return cls(result.shares, result.pvalues, result.n_components).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> "ScreeDisplay":
        """Plot the shares of a decomposition's components.

        Parameters
        ----------
        estimator : Tucker3Decomposer
            Already fitted.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        ScreeDisplay
            The display, already drawn.
        """
        check_is_fitted(estimator, "explained_variance_ratio_")
        return cls(estimator.explained_variance_ratio_).plot(ax)

    def _draw(self, ax: Axes) -> None:
        numbers = np.arange(1, len(self.shares) + 1)
        kept = len(numbers) if self.n_kept is None else self.n_kept
        self.bars_ = ax.bar(
            numbers,
            self.shares,
            color=[BLUE if n <= kept else "none" for n in numbers],
            edgecolor=BLUE,
        )
        ax.set_xticks(numbers[:: 1 + len(numbers) // 20])
        ax.margins(y=0.12)
        title = "Scree plot"
        if self.pvalues is not None:
            ax.bar_label(
                self.bars_,
                [f"{p:.2g}" if p >= 0.001 else "<0.001" for p in self.pvalues],
                fontsize=FONT_SIZE,
                padding=2,
            )
            title += f", with p-values: {kept} kept"
        name_axes(ax, "component", "share of the variance", title)


class RankChoiceDisplay(Display):
    """The fit of Tucker ranks against their size, with the convex hull and its bend.

    Past the bend, more parameters buy little more fit.

    Parameters
    ----------
    result : TuckerRanksResult
        The candidates, from `select_tucker_ranks`.

    Attributes
    ----------
    scatter_ : PathCollection
        Every candidate.
    hull_line_ : Line2D
        Those on the upper convex hull.
    choice_marker_ : Line2D
        The one at the sharpest bend.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.select_tucker_ranks : Fits the candidates, and chooses.
    ScreeDisplay : Shows tests of the number of terms.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import RankChoiceDisplay
    >>> display = RankChoiceDisplay.from_data(datasets.load_toxicity().table, 2)
    >>> display.result.candidates[0]
    (1, 1, 1)
    """

    def __init__(self, result: TuckerRanksResult) -> None:
        self.result = result

    @classmethod
    def from_data(
        cls,
        table: Any,
        max_components: int | tuple[int, ...] | None = None,
        *,
        ax: Axes | None = None,
    ) -> "RankChoiceDisplay":
        """Fit every set of ranks to the uncentred table, and plot the fits.

        Parameters
        ----------
        table : array-like or Table
            One axis per mode. NaN or a mask marks a missing cell.
        max_components : int or tuple of int, optional
            The largest rank to try, for all modes or for each. By default, the search widens until
            larger ranks gain no more than noise would.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        RankChoiceDisplay
            The display, already drawn.
        """
        return cls(select_tucker_ranks(table, max_components)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        result = self.result
        points = np.column_stack([result.n_parameters, result.fits])
        hull = np.flatnonzero(~np.isnan(result.bends)).tolist()
        choice = result.candidates.index(result.n_components)
        self.scatter_ = ax.scatter(result.n_parameters, result.fits, color=GREY, s=12)
        (self.hull_line_,) = ax.plot(*points[hull].T, color=BLUE, marker="o", markersize=5)
        (self.choice_marker_,) = ax.plot(*points[choice], "D", color=RED, markersize=7)
        ax.margins(0.12)
        add_legend(
            ax,
            [self.hull_line_, self.choice_marker_],
            ["convex hull", "sharpest bend"],
            loc="lower right",
        )
        label_points(ax, points, {i: str(result.candidates[i]) for i in hull})
        name_axes(
            ax,
            "free parameters",
            "share of the sum of squares",
            f"Tucker ranks: {result.n_components}",
        )
