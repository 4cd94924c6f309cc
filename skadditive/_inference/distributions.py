"""Null distributions and critical values as users call for them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._arguments import check_alpha, check_reachable
from skadditive._design.design import Design
from skadditive._design.model import build_model
from skadditive._design.reader import read
from skadditive._design.tables import read_shape
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner
from skadditive._inference.hypothesis import NO_RESIDUALS, MethodLike, lack_of_freedom
from skadditive._inference.method import Reads
from skadditive._inference.procedure import Procedure
from skadditive._typing import Array, Order, Seed, Terms


def monte_carlo_null(
    table_or_shape: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    n_resamples: int = 9999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    method_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Array:
    """Draw a statistic's distribution under additivity and normal errors.

    Parameters
    ----------
    table_or_shape : table or tuple of int
        A table, whose fit and missing cells the draws keep, or the shape of a complete
        one. ``"variance"`` and ``"modified_tukey"`` need a table. Given a shape, a
        callable sees the residuals of noise with variance one.
    method : str or callable, default="likelihood_ratio"
        As in `nonadditivity_test`.
    n_resamples, order, terms, robust, method_params, n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    ndarray of shape (n_resamples,)

    Examples
    --------
    >>> from skadditive import monte_carlo_null
    >>> draws = monte_carlo_null((6, 5, 4), random_state=0)
    >>> round(float((draws > 0.406756).mean()), 2)
    0.05
    """
    runner = Runner.create(random_state, n_jobs, verbose)
    settings = method, method_params, "monte_carlo", robust, n_resamples
    procedure, table = _prepare(table_or_shape, order, terms, *settings)
    return procedure.method.null_statistics(procedure.draw(table, runner))


def permutation_null(
    table: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    n_resamples: int = 9999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    method_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Array:
    """Draw a statistic's distribution by permuting a table's residuals.

    Each permutation is projected again, so that it is itself a table of residuals.
    The result is approximate, and is no cure for heavy tails: `robust` is.

    Parameters
    ----------
    table : table
        For records, pass ``to_table(X, y)``.
    method : str or callable, default="likelihood_ratio"
        As in `nonadditivity_test`.
    n_resamples, order, terms, robust, method_params, n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    ndarray of shape (n_resamples,)
    """
    if read_shape(table) is not None:
        raise ValueError("Permutation needs a table, not a shape. Use monte_carlo_null.")
    runner = Runner.create(random_state, n_jobs, verbose)
    settings = method, method_params, "permutation", robust, n_resamples
    procedure, observed = _prepare(table, order, terms, *settings)
    return procedure.method.null_statistics(procedure.draw(observed, runner))


def critical_value(
    shape: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    alpha: float = 0.05,
    n_resamples: int = 99_999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    method_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> float:
    """Return the value past which a test rejects, under normal errors.

    Parameters
    ----------
    shape : tuple of int or table
        The shape of a complete table, or a table whose fit and missing cells to keep.
    method : str or callable, default="likelihood_ratio"
        As in `nonadditivity_test`. ``"tusell"``, ``"kksa"`` and ``"omnibus"`` reject
        below the value, the others above it.
    alpha : float, default=0.05
        The significance level.
    n_resamples, order, terms, robust, method_params, n_jobs, random_state, verbose
        As in `nonadditivity_test`. Draws are made only where there is no closed form.

    Returns
    -------
    float

    Examples
    --------
    >>> from skadditive import critical_value
    >>> round(critical_value((5, 3, 8)), 6)
    0.446056
    """
    alpha = check_alpha(alpha)
    runner = Runner.create(random_state, n_jobs, verbose)
    procedure, table = _prepare(
        shape, order, terms, method, method_params, "auto", robust, n_resamples
    )
    bound = procedure.method
    if procedure.tries_tail and (value := bound.quantile(alpha, table)) is not None:
        return value
    rejections = check_reachable(alpha, n_resamples)
    draws = procedure.draw(table, runner, n_resamples)
    if bound.is_battery:
        return float(np.sort(bound.null_statistics(draws))[rejections - 1])
    return float(bound.statistic(np.sort(draws)[-rejections]))


def _prepare(source: Any, order: Order, terms: Terms, *settings: Any) -> tuple[Procedure, Batch]:
    shape = read_shape(source)
    data = read(source) if shape is None else None
    model = build_model(data.design if data else Design.of_shape(shape or ()), order, terms)
    if obstacle := lack_of_freedom(model):
        raise ValueError(f"There is no null distribution: {obstacle}.")
    procedure = Procedure.create(model, *settings)
    if data is None:
        if callable(settings[0]):  # with no table to take a scale from, noise has variance one
            procedure = replace(procedure, method=replace(procedure.method, reads=Reads.RESIDUALS))
        if procedure.method.reads == Reads.EVERYTHING:
            raise ValueError(
                f"The null of {procedure.method.name!r} depends on the fitted effects. "
                "Pass the table, not its shape."
            )
        return procedure, procedure.typical_table()
    table = Batch.observe(model, data.values, data.resolution)
    if not table.has_residuals[0] and (
        procedure.null == "permutation" or procedure.method.reads > Reads.RESIDUALS
    ):
        raise ValueError(f"There is no null distribution: {NO_RESIDUALS}.")
    return procedure, table
