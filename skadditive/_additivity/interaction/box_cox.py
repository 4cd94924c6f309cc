"""The power transformation that makes a table most nearly additive."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from skadditive._additivity.hypothesis import no_residual_df
from skadditive._arguments import check_alpha
from skadditive._data.design import Observations
from skadditive._findings import Finding, warn
from skadditive._input.reader import read
from skadditive._linear.additive.model import AdditiveModel, model_of_errors
from skadditive._results import Row, Tabular
from skadditive._typing import Array, Order, Terms

_POWERS = np.linspace(-5, 5, 201)


@dataclass(frozen=True, eq=False)
class BoxCoxResult(Tabular):
    """The result of `box_cox`.

    It holds the best power, its interval, and the profile behind them.

    Attributes
    ----------
    power : float
        The maximum likelihood estimate, from -5 to 5. Zero stands for the logarithm.
    confidence_interval : (float, float)
        An end is infinite if it lies outside that range.
    confidence_level : float
        One minus alpha.
    powers : ndarray
        The grid of the profile.
    log_likelihood : ndarray
        The profile, with its maximum at zero.

    See Also
    --------
    box_cox : Makes this result.

    Examples
    --------
    >>> from skadditive import box_cox, datasets
    >>> table = datasets.load_sorghum().labelled_table
    >>> box_cox(table).confidence_level
    0.95
    """

    power: float
    confidence_interval: tuple[float, float]
    confidence_level: float
    powers: Array = field(repr=False)
    log_likelihood: Array = field(repr=False)
    _drop: float = field(repr=False)  # of the log likelihood at the interval's ends

    def _heading(self) -> str:
        low, high = self.confidence_interval
        level = f"{100 * self.confidence_level:g}%"
        return f"Box-Cox power {self.power:.3f}, {level} interval ({low:.3f}, {high:.3f})"

    def _rows(self) -> Sequence[Row]:
        profile = zip(self.powers, self.log_likelihood, strict=True)
        return [{"power": power, "log_likelihood": value} for power, value in profile]

    def __str__(self) -> str:
        return self._heading()


def box_cox(
    X: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    order: Order = "auto",
    terms: Terms = None,
    replicates: str = "auto",
    table_shape: tuple[int, ...] | None = None,
) -> BoxCoxResult:
    """Estimate the power of the response under which the additive model fits best.

    An interaction that a power removes is a matter of scale, and the effects can be read on
    that scale instead. With replicates in an `Experiment`, every treatment term is fitted, so
    the power is the one that suits the errors.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds
        its own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response in each row. The response must be positive.
    alpha : float, default=0.05
        One minus the level of the interval, which is that of an F test on the residual degrees of
        freedom.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"``
        averages them, and weighs the means by their counts.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.

    Returns
    -------
    BoxCoxResult
        The power, its interval and the profile likelihood.

    See Also
    --------
    analyze : Tries a power, and the scales of counts and proportions.
    skadditive.plot.BoxCoxDisplay : Draws the profile.

    Notes
    -----
    For each power p from -5 to 5, the response over its geometric mean becomes
    ``(y**p - 1) / p``, or its logarithm at zero, and the log likelihood is
    ``-n / 2 * log(RSS)`` [1]_.

    References
    ----------
    .. [1] Box, G. E. P. and Cox, D. R. (1964). "An analysis of transformations". Journal of the
       Royal Statistical Society B 26(2), 211-252.

    Examples
    --------
    >>> from skadditive import box_cox, datasets
    >>> print(box_cox(datasets.load_gold_fillings().table))
    Box-Cox power 2.087, 95% interval (1.304, 2.941)
    """
    alpha = check_alpha(alpha)
    data = read(X, y, replicates=replicates, table_shape=table_shape)
    if data.y.min() <= 0:
        raise ValueError(
            f"Box-Cox needs a positive response, but {(data.y <= 0).sum()} value(s) are not; "
            f"the smallest is {data.y.min():g}. Add a constant first, if the scale allows it."
        )
    model, has_replicates = model_of_errors(data, order, terms)
    has_error = model.df >= 2 and (has_replicates or model.design.ndim > 1)
    if not has_error and (obstacle := no_residual_df(model)):
        raise ValueError(f"No power can be estimated: {obstacle}.")
    if np.ptp(data.y) == 0:
        raise ValueError("No power can be estimated: the response is constant.")
    result = profile_powers(data, model, alpha)
    if abs(result.power) > _POWERS[-1] - 1e-4:
        warn(Finding("power at end", power=result.power))
    return result


def transform(y: Array, power: float) -> Array:
    """Apply the power to values over their geometric mean, which needs no Jacobian."""
    logs = np.log(y / y.max())
    logs -= logs.mean()
    return logs * special.exprel(np.minimum(power * logs, 300))


def profile_powers(data: Observations, model: AdditiveModel, alpha: float) -> BoxCoxResult:
    """Profile the likelihood of a positive response."""

    def log_likelihood(power: float) -> float:
        values = transform(data.y, power)
        residuals = model.residuals(values[None])[0]
        return -len(values) / 2 * np.log(residuals @ residuals + 1e-30 * (values @ values))

    profile = np.array([log_likelihood(power) for power in _POWERS])
    top = int(profile.argmax())
    bounds = _POWERS[max(top - 1, 0)], _POWERS[min(top + 1, len(_POWERS) - 1)]
    found = optimize.minimize_scalar(
        lambda p: -log_likelihood(p), bounds=bounds, options={"xatol": 1e-9}
    )
    best, power = max((-found.fun, found.x), (profile[top], _POWERS[top]))
    # The power is one more parameter, so its interval is that of an F test on the df that are left.
    # The chi-square of large samples would take the fitted effects for known.
    df = max(model.df - 1, 1)
    drop = model.design.size / 2 * float(np.log1p(stats.f.isf(alpha, 1, df) / df))
    cutoff = best - drop

    def end(side: int) -> float:
        outside = _POWERS[(profile < cutoff) & (side * (_POWERS - power) > 0)][::side]
        if not len(outside):
            return side * np.inf
        return float(optimize.brentq(lambda p: log_likelihood(p) - cutoff, power, outside[0]))

    return BoxCoxResult(
        float(power), (end(-1), end(1)), 1 - alpha, _POWERS.copy(), profile - best, drop
    )
