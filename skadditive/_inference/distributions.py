"""Null distributions and critical values as users call for them."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._arguments import check_alpha, check_reachable
from skadditive._design.design import Design
from skadditive._design.limits import check_grid
from skadditive._design.model import build_model
from skadditive._design.reader import read
from skadditive._design.tables import read_shape
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner
from skadditive._inference.hypothesis import NO_RESIDUALS, MethodLike, lack_of_freedom
from skadditive._inference.method import DependsOn
from skadditive._inference.noise.choice import choose_noise
from skadditive._inference.noise.normal import Permuted
from skadditive._inference.nulls import draw_null
from skadditive._inference.procedure import Procedure
from skadditive._typing import Array, Order, Seed, Terms
from skadditive._warnings import warn


def monte_carlo_null(
    table_or_shape: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    n_resamples: int = 9999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    equal_var: bool = True,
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
    procedure, (observed, *_) = _prepare(
        table_or_shape,
        order,
        terms,
        method,
        method_params,
        noise=choose_noise(robust, equal_var),
        null="monte_carlo",
        n_resamples=n_resamples,
    )
    draws = draw_null(observed, procedure.method, procedure.noise, n_resamples, runner)
    return procedure.method.null_statistics(draws)


def permutation_null(
    table: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    within: Hashable | None = None,
    n_resamples: int = 9999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    equal_var: bool = True,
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
    noise = choose_noise(robust, equal_var)
    procedure, (observed,) = _prepare(
        table,
        order,
        terms,
        method,
        method_params,
        noise=noise,
        null="permutation",
        n_resamples=n_resamples,
    )
    noise = Permuted(noise, None if within is None else observed.model.design.axis_of(within))
    draws = draw_null(observed, procedure.method, noise, n_resamples, runner)
    return procedure.method.null_statistics(draws)


def critical_value(
    shape: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    alpha: float = 0.05,
    n_resamples: int = 99_999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool = False,
    equal_var: bool = True,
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
    procedure, tables = _prepare(
        shape,
        order,
        terms,
        method,
        method_params,
        noise=choose_noise(robust, equal_var),
        n_resamples=n_resamples,
    )
    bound = procedure.method
    if procedure.tries_tail and (value := bound.quantile(alpha, tables[0])) is not None:
        return value
    rejections = check_reachable(alpha, n_resamples)
    nulls = [draw_null(table, bound, procedure.noise, n_resamples, runner) for table in tables]
    if bound.is_battery:
        return float(min(np.sort(bound.null_statistics(draws))[rejections - 1] for draws in nulls))
    return float(bound.statistic(np.sort(nulls)[:, -rejections].max()))


def _prepare(
    source: Any, order: Order, terms: Terms, method: Any, params: Any, **settings: Any
) -> tuple[Procedure, list[Batch]]:
    """Return the procedure with the table, or with stand-ins if only a shape was given."""
    shape = read_shape(source)
    data = read(source) if shape is None else None
    model = build_model(data.design if data else Design.of_shape(shape or ()), order, terms)
    if obstacle := lack_of_freedom(model):
        raise ValueError(f"There is no null distribution: {obstacle}.")
    procedure = Procedure.create(model, method, params, **settings)
    if data is None:
        if callable(method):  # with no table to take a scale from, noise has variance one
            unscaled = replace(procedure.method, depends_on=DependsOn.RESIDUALS)
            procedure = replace(procedure, method=unscaled)
        return procedure, _stand_ins(procedure)
    procedure, observed = procedure.observe(data)
    is_pivotal = procedure.noise.null_depends_on(procedure.method) <= DependsOn.RESIDUALS
    if not observed.has_residuals[0] and not is_pivotal:
        raise ValueError(f"There is no null distribution: {NO_RESIDUALS}.")
    return procedure, [observed]


def _stand_ins(procedure: Procedure) -> list[Batch]:
    """Make up tables of a shape: one if the null ignores their effects, else of three kinds."""
    model, method, noise = procedure.model, procedure.method, procedure.noise
    if noise.null_depends_on(method) <= DependsOn.RESIDUALS:
        return [Batch.blank(model)]
    fault = f"The null of {method.name!r} depends on the fitted effects"
    if method.depends_on == DependsOn.EVERYTHING:
        raise ValueError(f"{fault}. Pass the table, not its shape.")
    check_grid((model.design.size,))
    errors, codes = (
        np.random.default_rng(0).standard_normal((1, model.design.size)),
        model.design.codes,
    )
    kinds = [errors]
    if noise.null_depends_on(method) == DependsOn.EVERYTHING:
        warn(
            f"{fault} under {noise.own_weights or 'robust=True'}, so a shape gives only a rough "
            "one, and a cautious critical value. Pass the table."
        )
        kinds += [errors + 10 * codes.sum(axis=0), errors + 20 * (codes == 0).sum(axis=0)]
    return [noise.observe(model, values, 0.0) for values in kinds]
