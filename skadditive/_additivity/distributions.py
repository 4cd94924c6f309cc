"""Null distributions and critical values as users call for them."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import (
    ROUNDING_ERROR,
    is_rounding_error,
    warn_of_undefined_draws,
)
from skadditive._additivity.hypothesis import NO_RESIDUALS, MethodLike, no_residual_df
from skadditive._additivity.method import DependsOn
from skadditive._additivity.noise import noise_for_method
from skadditive._additivity.procedure import Procedure, draw_null
from skadditive._arguments import check_alpha, check_choice, check_reachable, draws_for
from skadditive._arrays.families import FAMILIES
from skadditive._data.design import Design
from skadditive._data.limits import check_grid
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.reader import read
from skadditive._input.tables import read_shape
from skadditive._linear.additive.model import build_model
from skadditive._resampling.runner import Runner
from skadditive._typing import Array, Order, Seed, Terms


def monte_carlo_null(
    table_or_shape: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    n_resamples: int = 9999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    family: str = "normal",
    method_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Array:
    """Draw a statistic's distribution under additivity and normal errors.

    These are the draws behind a simulated p-value.

    Parameters
    ----------
    table_or_shape : table or tuple of int
        A table, whose fit and missing cells the draws keep, or the shape of a complete one.
        ``"variance"`` and ``"modified_tukey"`` need a table. Given a shape, a callable sees the
        residuals of noise with variance one.
    method : str or callable, default="likelihood_ratio"
        The name of a test, as `nonadditivity_test` lists them, ``"auto"`` for its default, or a
        function from residual tables ``(n, *shape)`` to ``n`` numbers, large when extreme. A
        missing cell holds zero.
    n_resamples : int, default=9999
        The number of null draws, where any are needed.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
        ``"auto"`` is True for the default test, and False for one that is asked for by name.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
        ``"auto"`` is False for the default test, and True for one that is asked for by name.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions). The
        last two need a table, from whose fit whole tables are drawn, with overdispersion.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    ndarray of shape (n_resamples,)
        The statistic of each draw.

    See Also
    --------
    permutation_null : Draws by shuffling the residuals.
    critical_value : Only the threshold.
    nonadditivity_test : Tests a table, and lists the methods.

    Notes
    -----
    A draw keeps the fitted values, and replaces the residuals Z by ``P e * |Z| / |P e|``, where
    e is standard normal and P the residual projection on the observed cells. Under normal
    errors, ``Z / |Z|`` is distributed as ``P e / |P e|`` whatever the effects and the variance
    [1]_. It is also independent of the fit and of ``|Z|``, so this is exact for any statistic.

    References
    ----------
    .. [1] Shah, R. D. and Bühlmann, P. (2017). "Goodness of fit tests for high-dimensional
       linear models". arXiv:1511.03334.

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
        robust,
        equal_var,
        family,
        null="monte_carlo",
        n_resamples=n_resamples,
    )
    return procedure.method.null_statistics(_draw(procedure, observed, runner))


def permutation_null(
    table: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    within: Hashable | None = None,
    n_resamples: int = 9999,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    method_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Array:
    """Draw a statistic's distribution by permuting a table's residuals.

    Each permutation is projected again, so that it is itself a table of residuals. The result
    is approximate, and is no cure for heavy tails: `robust` is.

    Parameters
    ----------
    table : table
        For long format, pass ``to_table(X, y)``.
    method : str or callable, default="likelihood_ratio"
        The name of a test, as `nonadditivity_test` lists them, ``"auto"`` for its default, or a
        function from residual tables ``(n, *shape)`` to ``n`` numbers, large when extreme. A
        missing cell holds zero.
    within : str or int, optional
        A factor within whose levels to shuffle, so that each level keeps its own spread. By
        default all residuals are shuffled together.
    n_resamples : int, default=9999
        The number of null draws, where any are needed.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
        ``"auto"`` is True for the default test, and False for one that is asked for by name.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
        ``"auto"`` is False for the default test, and True for one that is asked for by name.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    ndarray of shape (n_resamples,)
        The statistic of each draw.

    See Also
    --------
    monte_carlo_null : Draws normal noise.
    nonadditivity_test : Tests a table, and lists the methods.

    Notes
    -----
    A draw replaces the residuals Z by ``P s(Z)``, rescaled to the length of Z, where s shuffles
    and P is the residual projection. The scheme of [1]_ leaves out P, and then rejects most
    additive tables.

    References
    ----------
    .. [1] See, K. (1993). Three-mode principal component analysis in designed experiments.
       Dissertation, Virginia Polytechnic Institute and State University.

    Examples
    --------
    >>> from skadditive import datasets, permutation_null
    >>> table = datasets.load_sorghum().labelled_table
    >>> permutation_null(table, within="temperature", n_resamples=99).shape
    (99,)
    """
    if read_shape(table) is not None:
        raise ValueError("Permutation needs a table, not a shape. Use monte_carlo_null.")
    runner = Runner.create(random_state, n_jobs, verbose)
    procedure, (observed,) = _prepare(
        table,
        order,
        terms,
        method,
        method_params,
        robust,
        equal_var,
        family="normal",
        null="permutation",
        within=within,
        n_resamples=n_resamples,
    )
    return procedure.method.null_statistics(_draw(procedure, observed, runner))


def critical_value(
    shape: Any,
    method: MethodLike = "likelihood_ratio",
    *,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    family: str = "normal",
    method_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> float:
    """Return the value past which a test rejects, under normal errors.

    The default test, ``"omnibus"``, ``"kendall"``, ``"tusell"`` and ``"kksa"`` reject below the
    value, the others above it.

    Parameters
    ----------
    shape : tuple of int or table
        The shape of a complete table, or a table whose fit and missing cells to keep.
    method : str or callable, default="likelihood_ratio"
        The name of a test, as `nonadditivity_test` lists them, ``"auto"`` for its default, or a
        function from residual tables ``(n, *shape)`` to ``n`` numbers, large when extreme. A
        missing cell holds zero.
    alpha : float, default=0.05
        The significance level.
    n_resamples : int, optional
        The number of null draws, where any are needed: 99,999, or 4,999 if each is fitted again.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
        ``"auto"`` is True for the default test, and False for one that is asked for by name.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
        ``"auto"`` is False for the default test, and True for one that is asked for by name.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions). The
        last two need a table, from whose fit whole tables are drawn, with overdispersion.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=0
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    float
        The critical value.

    See Also
    --------
    monte_carlo_null : The whole null distribution.
    nonadditivity_test : Tests a table, and lists the methods.

    Notes
    -----
    The value c solves ``P(statistic >= c) = alpha``: by the F distribution for the covariate
    tests, by the tube formula of [1]_ for the likelihood ratio, and otherwise by simulation.
    With `robust` or ``equal_var=False``, a covariate test's null depends on the effects. Given
    only a shape, the call then warns, and returns the most cautious value of three made-up
    tables.

    References
    ----------
    .. [1] Kuriki, S. and Takemura, A. (2001). "Tail probabilities of the maxima of multilinear
       forms and their applications". Annals of Statistics 29(2), 328-371.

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
        robust,
        equal_var,
        family,
        n_resamples=n_resamples,
    )
    bound = procedure.method
    if procedure.tries_tail and (value := bound.quantile(alpha, tables[0])) is not None:
        return value
    if n_resamples is None:
        n_resamples = draws_for(alpha, 4999 if procedure.noise.refits else 99_999)
    check_reachable(alpha, n_resamples)
    if bound.is_own and is_rounding_error(bound, procedure.noise, tables[0]):
        warn(Finding("critical value of rounding", obstacle=ROUNDING_ERROR), UntestableWarning)
    limits = []
    for table, noise in product(tables, procedure.noise.calibrations(procedure.model)):
        draws = _draw(replace(procedure, noise=noise, n_resamples=n_resamples), table, runner)
        draws = draws[bound.defined(draws)]
        if not (rejections := int(alpha * (len(draws) + 1) + 1e-9)):
            return 0.0 if bound.is_battery else np.inf  # too few draws are left for any to reject
        ordered = np.sort(bound.null_statistics(draws) if bound.is_battery else draws)
        limits.append(ordered[rejections - 1 if bound.is_battery else -rejections])
    return float(min(limits) if bound.is_battery else bound.statistic(np.max(limits)))


def _draw(procedure: Procedure, observed: Batch, runner: Runner) -> Array:
    draws = draw_null(observed, procedure.method, procedure.noise, procedure.n_resamples, runner)
    warn_of_undefined_draws(procedure.method, draws)
    return draws


def _prepare(
    source: Any,
    order: Order,
    terms: Terms,
    method: Any,
    params: Any,
    robust: bool | str,
    equal_var: bool | str,
    family: str,
    **settings: Any,
) -> tuple[Procedure, list[Batch]]:
    """Return the procedure with the table, or with stand-ins if only a shape was given."""
    shape = read_shape(source)
    check_choice("family", family, FAMILIES)
    if shape is not None and family != "normal":
        raise ValueError(
            f"The null under family={family!r} depends on the fitted means. Pass the table, not "
            "its shape."
        )
    data = read(source, family=family) if shape is None else None
    settings["noise"] = noise_for_method(method, params, "auto", robust, equal_var, data)
    model = build_model(data.design if data else Design.of_shape(shape or ()), order, terms)
    if obstacle := no_residual_df(model):
        raise ValueError(f"There is no null distribution: {obstacle}.")
    procedure = Procedure.create(model, method, params, **settings)
    if data is None:
        if callable(method):  # with no table to take a scale from, noise has variance one
            unscaled = replace(procedure.method, depends_on=DependsOn.RESIDUALS)
            procedure = replace(procedure, method=unscaled)
        return procedure, _stand_ins(procedure)
    procedure, observed = procedure.observe(data)
    if not observed.has_residuals[0] and not procedure.noise.is_pivotal(procedure.method):
        raise ValueError(f"There is no null distribution: {NO_RESIDUALS}.")
    return procedure, [observed]


def _stand_ins(procedure: Procedure) -> list[Batch]:
    """Make up tables of a shape: one if the null ignores their effects, else of three kinds."""
    model, method, noise = procedure.model, procedure.method, procedure.noise
    if noise.is_pivotal(method):
        return [Batch.blank(model)]
    if method.depends_on == DependsOn.EVERYTHING and not (method.is_battery and noise.protects):
        raise ValueError(
            f"The null of {method.name!r} depends on the fitted effects. Pass the table, not its "
            "shape."
        )
    check_grid((model.design.size,))
    errors = np.random.default_rng(0).standard_normal((1, model.design.size))
    codes = model.design.codes
    kinds = [errors]
    if method.is_battery:  # its smallest p-value has nearly one null, whatever the effects are
        kinds = [errors + codes.sum(axis=0)]
    elif noise.is_resistant:  # its fit is not independent of its residuals
        warn(
            Finding(
                "null of a shape", method=method.name, argument=noise.own_weights or "robust=True"
            )
        )
        kinds += [errors + 10 * codes.sum(axis=0), errors + 20 * (codes == 0).sum(axis=0)]
    return [noise.observe(model, values, 0.0) for values in kinds]
