"""Plots of tests: a null distribution, and power."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from skadditive._additivity.hypothesis import MethodLike, NonadditivityResult
from skadditive._additivity.power import PowerResult, simulate_power
from skadditive._evaluation.permutation import ConditionalPermutationResult
from skadditive._experiments.nonadditivity import nonadditivity_test
from skadditive._input.tables import Table, read_table
from skadditive._results import p_is
from skadditive._typing import Array
from skadditive.plot._display import (
    BESIDE,
    BLUE,
    GREY,
    RED,
    Display,
    add_legend,
    line_style,
    name_axes,
)


class NullDistributionDisplay(Display):
    """A statistic's null draws, with the observed value.

    The omnibus test's statistic is its members' smallest p-value, so there the evidence lies
    to the left. The far end of a heavy tail is counted in the legend, and not drawn.

    Parameters
    ----------
    result : NonadditivityResult, ConditionalPermutationResult or array-like of shape (n_draws,)
        The result of a test with a simulated null, or draws, as from `monte_carlo_null`.
    statistic : float, optional
        With plain draws, the observed value.

    Attributes
    ----------
    bars_ : BarContainer
        The histogram of the draws.
    line_ : Line2D or None
        The observed statistic, if there is one.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.nonadditivity_test : Runs the test.
    PowerCurveDisplay : Shows how often tests reject.

    Examples
    --------
    >>> from skadditive import datasets
    >>> from skadditive.plot import NullDistributionDisplay
    >>> table = datasets.load_sorghum().table
    >>> display = NullDistributionDisplay.from_data(table, n_resamples=199, random_state=0)
    >>> display.result.null_distribution.shape
    (199,)
    """

    def __init__(self, result: Any, *, statistic: float | None = None) -> None:
        if not hasattr(result, "null_distribution"):
            if np.ndim(result) != 1 or not len(result):
                raise ValueError(
                    "result must be a test's result, or a flat array of draws; got shape "
                    f"{np.shape(result)}."
                )
        elif statistic is not None:
            raise ValueError("The result holds its own statistic. Leave statistic out.")
        elif result.null_distribution is None:
            raise ValueError(
                "The test made no null draws: its p-value is analytic, or it is untestable. "
                "Run it with null='monte_carlo', and name a method that the design allows."
            )
        self.result, self.statistic = result, getattr(result, "statistic", statistic)

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        null: str = "monte_carlo",
        ax: Axes | None = None,
        **options: Any,
    ) -> "NullDistributionDisplay":
        """Test for nonadditivity, and plot the null draws.

        Parameters
        ----------
        X : array-like, data frame or Experiment
            A table with one axis per factor, where NaN or a mask marks a missing cell. With
            `y`, long format of shape (n_rows, n_factors). An `Experiment` holds its own response.
        y : array-like of shape (n_rows,), optional
            The response of each row.
        null : str, default="monte_carlo"
            How the null is drawn. An analytic one has no draws to show.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `nonadditivity_test`, such as `method` and `n_resamples`.

        Returns
        -------
        NullDistributionDisplay
            The display, already drawn.
        """
        return cls(nonadditivity_test(X, y, null=null, **options)).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> "NullDistributionDisplay":
        """Plot the null draws of a fitted test.

        Parameters
        ----------
        estimator : NonadditivityTest
            Fitted with a simulated null.
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        NullDistributionDisplay
            The display, already drawn.
        """
        check_is_fitted(estimator, "result_")
        return cls(estimator.result_).plot(ax)

    def _draw(self, ax: Any) -> None:
        result = self.result
        draws = np.asarray(getattr(result, "null_distribution", result), dtype=float)
        finite = draws[np.isfinite(draws)]
        # A heavy tail would squeeze all else into one bar.
        top = np.quantile(finite, 0.995) if len(finite) else 1.0
        shown = finite[finite <= top + abs(top)]
        is_spread = len(shown) and np.ptp(shown) > 1e-12 * np.abs(shown).max()
        bins = min(50, len(shown) // 8 + 5) if is_spread else [top - 0.01, top + 0.01]
        _, _, self.bars_ = ax.hist(shown, bins, color=BLUE, alpha=0.75)
        counted = f"{len(shown):,} null draws"
        if len(shown) < len(draws):
            counted += f" ({len(draws) - len(shown):,} more off the axis)"
        entries, self.line_ = {counted: self.bars_[0]}, None
        if self.statistic is not None:
            observed = self.statistic if np.isfinite(self.statistic) else 1.1 * top
            self.line_ = ax.axvline(observed, ymax=0.82, color=RED, linewidth=2)
            entries[f"observed: {self.statistic:.4g}"] = self.line_
        ax.margins(y=0.22)
        add_legend(ax, list(entries.values()), list(entries), loc="upper center")
        # Plain draws do not say which of their tails is the extreme one, so they get no p-value.
        title, name = "Null distribution", "statistic"
        if isinstance(result, NonadditivityResult):
            title = f"{result.method}: {p_is(result.pvalue, 3)}"
            name = "smallest p-value" if result.method == "omnibus" else name
        elif isinstance(result, ConditionalPermutationResult):
            beyond = "the confounds" if result._has_confounds else "chance"
            title, name = (
                f"beyond {beyond}: {p_is(result.pvalue, 3)}",
                f"cross-validated {result.scoring}",
            )
        name_axes(ax, name, "draws", title)


class PowerCurveDisplay(Display):
    """The power of some tests as an interaction grows.

    Each curve has a band of two simulation standard errors.

    Parameters
    ----------
    sizes : ndarray of shape (n_sizes,)
        The multiples of the interaction.
    results : dict
        From each curve's name to its `PowerResult` at each size.

    Attributes
    ----------
    lines_ : list of Line2D
        One per test.
    ax_ : Axes
        The axes drawn on.
    figure_ : Figure
        Their figure.

    See Also
    --------
    skadditive.simulate_power : Estimates one point of a curve.
    NullDistributionDisplay : Shows one test of one table.

    Examples
    --------
    >>> import numpy as np
    >>> from skadditive.plot import PowerCurveDisplay
    >>> a, b = np.linspace(-2, 2, 6), np.linspace(-2, 2, 5)
    >>> display = PowerCurveDisplay.from_data(
    ...     a[:, None] + b, np.outer(a, b), sizes=[0, 1], n_simulations=200, random_state=0
    ... )
    >>> display.results["tukey"][-1].power
    1.0
    """

    def __init__(self, sizes: Array, results: Mapping[str, Sequence[PowerResult]]) -> None:
        self.sizes, self.results = sizes, results

    @classmethod
    def from_data(
        cls,
        means: Any,
        interaction: Any,
        *,
        sizes: Any = (0, 0.2, 0.4, 0.6, 0.8, 1),
        methods: Sequence[MethodLike] = ("tukey", "likelihood_ratio"),
        ax: Axes | None = None,
        **options: Any,
    ) -> "PowerCurveDisplay":
        """Simulate each test on ``means + size * interaction``, and plot its power.

        Parameters
        ----------
        means : array-like or Table
            The true cell means at size zero, with one axis per factor.
        interaction : array-like or Table
            The pattern to add, of the same shape.
        sizes : array-like of shape (n_sizes,), default=(0, 0.2, 0.4, 0.6, 0.8, 1)
            The multiples of that pattern.
        methods : sequence of str or callable, default=("tukey", "likelihood_ratio")
            The tests, one per curve.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options : dict
            Keyword arguments of `simulate_power`, such as `sigma` and `n_simulations`.

        Returns
        -------
        PowerCurveDisplay
            The display, already drawn.
        """
        base, pattern = read_table(means), read_table(interaction).values
        if base.shape != pattern.shape:
            raise ValueError(
                f"means and interaction differ in shape: {base.shape} and {pattern.shape}."
            )
        tables = [Table(base.values + size * pattern, base.factors, base.levels) for size in sizes]
        chosen = [methods] if isinstance(methods, str) or callable(methods) else methods
        curves = [
            [simulate_power(table, method, **options) for table in tables] for method in chosen
        ]
        return cls(np.asarray(sizes), {curve[0].method: curve for curve in curves}).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 7.2, 4.2

    def _draw(self, ax: Axes) -> None:
        self.lines_ = []
        for number, curve in enumerate(self.results.values()):
            power, error = np.array([(r.power, 2 * r.standard_error) for r in curve]).T
            style = line_style(number)
            self.lines_ += ax.plot(self.sizes, power, **style)
            ax.fill_between(
                self.sizes,
                power - error,
                power + error,
                color=style["color"],
                alpha=0.2,
                linewidth=0,
            )
        level = ax.axhline(curve[0].alpha, color=GREY, linestyle="--", linewidth=0.9)
        ax.set_ylim(0, 1.02)
        add_legend(
            ax, [*self.lines_, level], [*self.results, f"alpha = {curve[0].alpha:g}"], **BESIDE
        )
        name_axes(ax, "size of the interaction", "power", "Power, with two standard errors")
