"""The analysis of variance of one contrast among a factor's levels."""

from collections.abc import Hashable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._arrays.centring import magnitude
from skadditive._data.terms import subsets
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._experiments.weights import read_contrast
from skadditive._input.reader import read
from skadditive._linear.additive.cell_means import cell_means
from skadditive._linear.additive.effects import table_effect
from skadditive._linear.additive.model import build_model
from skadditive._results import code
from skadditive._warnings import UntestableWarning, warn


def partition_contrast(
    X: Any,
    y: Any = None,
    *,
    factor: Hashable,
    contrast: Any,
    table_shape: tuple[int, ...] | None = None,
) -> AnovaResult:
    """Show how much of a factor's effect and interactions one contrast carries.

    The F tests use the rest of the highest interaction as error. They hold their level only for
    a contrast that was chosen before seeing the data.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A complete table with one axis per factor; with `y`, in long format. An `Experiment` is
        first reduced to its treatments' means.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    factor : str or int
        The factor's name or position.
    contrast : array-like or dict
        One weight per level, summing to zero: in the order of `to_table`, or by level.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.

    Returns
    -------
    AnovaResult
        With the sources ``("contrast",)``, ``("contrast", other factors...)`` and
        ``"residual"``.

    See Also
    --------
    anova : The whole analysis, and polynomial trends.
    MeansResult.contrast : A planned contrast under an experiment's own errors.

    Notes
    -----
    With the weights c at length one, the table ``sum(c[i] * Y[i])`` is split into its mean,
    effects and interactions, which are the contrast's parts of the factor's terms [1]_.

    References
    ----------
    .. [1] Marasinghe, M. G. and Boik, R. J. (1993). "A three-degree of freedom test of
       additivity in three-way classifications". Computational Statistics and Data Analysis
       16(1), 47-61.

    Examples
    --------
    >>> from skadditive import datasets, partition_contrast
    >>> table = datasets.load_gold_fillings().table / 100
    >>> result = partition_contrast(table, factor=1, contrast=[0.5, 0.5, -1])
    >>> round(result.sum_of_squares["contrast", 0, 2], 3)
    43.124
    """
    data = read(X, y, table_shape=table_shape)
    data, has_strata = cell_means(data), bool(data.design.conditions) or data.design.has_replicates
    design = data.design
    if design.ndim < 2:
        raise ValueError(
            "partition_contrast needs two factors with two or more levels each. For one factor "
            f"with replicates, use {_planned(y, design.factors[0], contrast)}."
        )
    design.check_complete("partition_contrast")
    axis = design.axis_of(factor)
    weights = read_contrast(contrast, design.levels[axis].tolist())
    weights = (weights - weights.mean()) / magnitude(weights)
    weights /= np.linalg.norm(weights)
    batch = Batch.observe(build_model(design, design.ndim - 1), data.values, data.resolution)
    values = (batch.fitted + batch.residuals).reshape(design.shape)
    along = np.tensordot(weights, values, (0, axis))
    others = [a for a in range(design.ndim) if a != axis]
    lines = []
    for part in subsets(range(along.ndim)):
        squares = float(np.mean(table_effect(along[None], part) ** 2)) * along.size
        source = ("contrast", *design.name(tuple(others[i] for i in part)))
        lines.append(Line(source, squares, prod(along.shape[i] - 1 for i in part)))
    assert lines[-1].df is not None
    error = max(float(batch.sum_of_squares[0]) - lines[-1].squares, 0)
    df, rounding = batch.model.df - lines[-1].df, design.size * batch.rounding[0, 0] ** 2
    if not df or error <= rounding:
        warn(
            "There are no F tests: the contrast leaves no error to test against.", UntestableWarning
        )
    notes = [
        "These are the treatments' means, tested against their highest interaction and not "
        "against the experiment's own errors."
    ]
    result = tabulate([*lines, Line(RESIDUAL, error, df)], lambda s: batch.in_units(s, 2), rounding)
    return replace(result, _notes=notes if has_strata else ())


def _planned(y: Any, factor: Hashable, contrast: Any) -> str:
    data = "X" if y is None else "X, y, replicates='independent'"
    weights = dict(contrast) if hasattr(contrast, "keys") else np.asarray(contrast).tolist()
    return code(f"adjusted_means({data}, factor={factor!r}).contrast({weights!r})")
