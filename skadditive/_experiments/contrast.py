"""The analysis of variance of one contrast among a factor's levels."""

from collections.abc import Hashable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import linalg

from skadditive._additivity.batch import Batch
from skadditive._arrays.centring import magnitude
from skadditive._data.terms import subsets
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines
from skadditive._experiments.nonadditivity import has_own_error
from skadditive._experiments.notes import describe_errors
from skadditive._experiments.table import residual_line
from skadditive._experiments.weights import read_contrast
from skadditive._input.experiment import Experiment
from skadditive._input.purposes import EXPERIMENT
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

    In an `Experiment` with replicates, each part has the error that `anova` gives its term.
    Otherwise the error is the rest of the highest interaction. The tests hold their level only for
    a contrast that was chosen before seeing the data.

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A complete table with one axis per factor; with `y`, in long format. An `Experiment`
        with replicates need not be complete.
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
    if isinstance(X, Experiment) and has_own_error(data := read(X, y, EXPERIMENT)):
        return _under_own_errors(fit_experiment(data), factor, contrast)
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


def _under_own_errors(fit: ExperimentFit, factor: Hashable, contrast: Any) -> AnovaResult:
    """Test what the contrast adds to all the other contrasts, in each fixed term of its factor."""
    design, tests = fit.design, Lines(fit)
    axis = design.axis_of(factor)
    weights = read_contrast(contrast, design.levels[axis].tolist())
    weights = weights / magnitude(weights)
    columns = [*linalg.null_space([np.ones_like(weights), weights]).T, weights]
    lines = []
    for source in (s for s in fit.fixed if s.axes and axis in s.axes):
        others = design.name(tuple(a for a in source.axes or () if a != axis))
        slopes = [
            design.groups_of(others)._replace(regressor=c[design.codes[axis]]) for c in columns
        ]
        lines.append(tests.line(source, slopes[:-1], slopes)._replace(source=("contrast", *others)))
    if not lines:
        raise ValueError(f"{factor!r} is random, and a contrast compares fixed levels.")
    used = {name for line in lines for name in line.multiples}
    errors = [tests.line(s)._replace(error=None) for s in fit.sources.all if s.name in used]
    result = tabulate([*lines, *errors, residual_line(fit)], lambda s: s * fit.unit**2)
    return replace(result, _notes=describe_errors(fit), errors=fit.errors)


def _planned(y: Any, factor: Hashable, contrast: Any) -> str:
    data = "X" if y is None else "X, y"
    weights = dict(contrast) if hasattr(contrast, "keys") else np.asarray(contrast).tolist()
    return code(f"adjusted_means({data}, factor={factor!r}).contrast({weights!r})")
