"""The orthogonal contrasts of any complete table, judged by Lenth's method.

Each contrast has length one, so one that is only noise has the standard deviation of a cell.
"""

from collections.abc import Hashable

import numpy as np
from scipy import linalg

from skadditive._data.design import Design, Observations
from skadditive._data.levels import level_values
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._factorials.verdicts import pseudo_standard_errors
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._resampling.runner import Runner
from skadditive._results import factor_label, level_label
from skadditive._tucker.tensors import mode_product
from skadditive._typing import Array

_DRAWN_NUMBERS, _DRAWS = 4_000_000, (199, 19_999)
_DEGREES = "linear", "quadratic", "cubic"


def table_contrasts(data: Observations, alpha: float, runner: Runner) -> FactorialResult:
    """Estimate every contrast of a table, and the error from the smaller ones of interaction.

    Main effects are nearly always real, and in a two-way table may be half of all the contrasts.
    """
    design = data.design
    design.check_complete("A half-normal plot of a table")
    table, names = data.y.reshape(design.shape) - data.y.mean(), []
    for axis in range(design.ndim):
        contrasts, labels = _contrasts_of(design, axis)
        table = mode_product(table, contrasts, axis)
        names.append([None, *labels])
    cells = list(np.ndindex(design.shape))[1:]  # the first is the mean
    terms = [tuple(own[k] for own, k in zip(names, cell, strict=True) if k) for cell in cells]
    effects = table.ravel()[1:]
    is_pooled = np.array([len(term) >= min(2, design.ndim) for term in terms])
    (sigma,) = pseudo_standard_errors(np.abs(effects[None, is_pooled]))

    count = int(np.clip(_DRAWN_NUMBERS // len(terms), *_DRAWS))
    draws = np.abs(runner.rng().standard_normal((count, len(terms))))
    draws /= pseudo_standard_errors(draws[:, is_pooled])[:, None]
    nulls, ratios = (draws.ravel(), draws.max(axis=1)), np.abs(effects) / (sigma or np.nan)
    pvalues, simultaneous = (simulated_pvalues(ratios, null).tolist() for null in nulls)
    critical, simultaneous_critical = (float(np.quantile(null, 1 - alpha)) for null in nulls)
    return FactorialResult(
        effects=dict(zip(terms, effects.tolist(), strict=True)),
        pvalues=dict(zip(terms, pvalues, strict=True)),
        simultaneous_pvalues=dict(zip(terms, simultaneous, strict=True)),
        aliases=dict.fromkeys(terms, ()),
        pseudo_standard_error=float(sigma),
        critical_value=critical,
        simultaneous_critical_value=simultaneous_critical,
        alpha=alpha,
        confounded=(),
        levels={},
        _response=data.response,
    )


def _contrasts_of(design: Design, axis: int) -> tuple[Array, list[Hashable]]:
    """Return orthonormal rows, the mean's first, and the names of the others.

    Numbers get polynomials. Of other levels, each is set against those before it (Helmert).
    """
    levels, name = design.levels[axis], factor_label(design.factors[axis])
    if (values := level_values(levels)) is None:
        labels = (f"{name} ({level_label(level)})" for level in levels.tolist()[1:])
        return -linalg.helmert(len(levels), full=True), [*labels]
    # Each degree is the last times x, less its part along all the lower ones.
    x, rows = (values - values.mean()) / np.ptp(values), [np.full(len(values), len(values) ** -0.5)]
    for _ in values[1:]:
        orthogonal, triangle = np.linalg.qr(np.transpose([*rows, x * rows[-1]]))
        rows.append(orthogonal[:, -1] * np.sign(triangle[-1, -1]))
    degrees = [*_DEGREES, *(f"degree {d}" for d in range(4, len(values)))][: len(values) - 1]
    return np.array(rows), [f"{name} ({degree})" for degree in degrees]
