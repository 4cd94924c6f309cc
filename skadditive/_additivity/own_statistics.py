"""A statistic that the user wrote, and the ways in which it can be none."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Method, evaluate
from skadditive._additivity.noise.normal import Noise
from skadditive._typing import Array
from skadditive._warnings import warn

ROUNDING_ERROR = (
    "the statistic is only rounding error, in the data and in the draws. Residuals sum to zero "
    "along every term of the model, so their means say nothing: use their squares or products"
)
_PROBES, _NUDGE = 32, 1e-5


def call(function: Callable[[Array], Any], batch: Batch) -> Array:
    """Give the function residual tables in the user's units."""
    scores = np.asarray(function((batch.tables.T * batch.unit[:, 0]).T), dtype=float)
    if scores.shape != (len(batch),):
        raise ValueError(
            "A callable method must return one number per table: given residuals of "
            f"shape {batch.tables.shape}, it returned shape {scores.shape}."
        )
    return scores


def is_rounding_error(method: Method, noise: Noise, observed: Batch, score: float = 0) -> bool:
    """Tell whether the statistic is rounding error in null tables, and no more in the `score`.

    Its size cannot tell, as its units are unknown. But rounding error changes wholly when a table
    grows by a hundred-thousandth, and a true statistic, constant or discrete too, does not.
    """
    drawn = noise.draw(observed, method, _PROBES, np.random.default_rng(0))
    # Both are nudged, so that a value which lies on a threshold is on the same side of it.
    drawn, larger = (replace(drawn, unit=drawn.unit * (1 + k * _NUDGE)) for k in (1, 2))
    scores, nudged = evaluate(method.score, drawn), evaluate(method.score, larger)
    if not (is_finite := np.isfinite([scores, nudged]).all(axis=0)).any():
        return False
    before, after = scores[is_finite], nudged[is_finite]
    size = np.abs([before, after]).max()
    if np.mean(np.abs(before - after) > size / 100) < 0.15 or abs(score) > 1e6 * size:
        return False
    # A statistic that draws random numbers changes with no nudge at all.
    return bool(np.array_equal(evaluate(method.score, drawn), scores, equal_nan=True))


def warn_of_undefined_draws(method: Method, draws: Array) -> None:
    if count := (~method.defined(draws)).sum():
        warn(
            f"The statistic is NaN in {count:,} of {len(draws):,} null draws. A p-value or a "
            "critical value rests on the others alone. Make it return a number for every table."
        )
