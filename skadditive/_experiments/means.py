"""Means of a factor's levels that can be compared, whatever the design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from math import prod
from typing import Any, cast

import numpy as np
from scipy import sparse

from skadditive._arguments import check_alpha, check_flag
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Regressors, group_rows
from skadditive._experiments.ammi import for_terms, multiplicative_ranks
from skadditive._experiments.choice import (
    fit_experiment,
    sampled_axes,
    with_sampled,
)
from skadditive._experiments.comparisons import NOT_ESTIMABLE
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.grid import FixedWeights, Grid
from skadditive._experiments.lines import Lines
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.squares import Source
from skadditive._experiments.table import analyse_variance
from skadditive._findings import Finding, UntestableWarning, findings, warn, warn_each
from skadditive._input.reader import read
from skadditive._input.records import EXPERIMENT
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.bounds import (
    is_near_bound,
    least_error_at_bound,
    one_sided_intervals,
)
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import estimate, t_intervals
from skadditive._tucker.linearised import LinearisedModel
from skadditive._tucker.multiplicative import fit_response
from skadditive._typing import Array, Axes, Order, Shape, Term, Terms

_INFINITE = 5.0  # an error on the link scale, at unit dispersion, that only infinite effects have


def marginal_estimates(fit: ExperimentFit, grid: Grid, n_components: Any = 0) -> LinearEstimates:
    """Estimate the grid's means on the scale of the fit; for a random factor, predict them."""
    additive, ranks = multiplicative_ranks(fit.model, n_components)
    if ranks and sampled_axes(fit.design):
        raise ValueError(
            "Multiplicative terms model the interaction at these very levels, and random makes it "
            "an error for new ones. Set n_components=0, or drop the treatments from random."
        )
    if fit.has_sandwich and set(grid.asked) & set(sampled_axes(fit.design)):
        fit = fit.with_errors(has_sandwich=False)  # only the model can give a prediction's error
    linear, weights = _with_term(fit, grid, additive, ranks) if ranks else fit.on_means(grid)
    functions, new_levels = [weights.shares], {}
    for number, (term, groups) in enumerate(zip(fit.random, linear.spec.random, strict=False)):
        if term.axes and set(term.axes) <= set(grid.asked):
            _, shares, new_levels[number] = grid.on_term(term.axes)
            functions.append(shares)
        else:
            functions.append(sparse.csr_array((grid.count, groups.size)))
    found = estimate(linear, sparse.csr_array(sparse.hstack(functions)), new_levels)
    probes = np.random.default_rng(1).standard_normal(
        (weights.absent.shape[1], found.unseen.shape[1])
    )
    return replace(found, unseen=found.unseen + weights.absent @ probes, islands=grid.islands())


def _with_term(
    fit: ExperimentFit, grid: Grid, model: AdditiveModel, ranks: Shape
) -> tuple[LinearFit, FixedWeights]:
    """Fit a multiplicative term, and let its scores and its core move too, to first order."""
    columns, shares, absent = fit.fixed_weights(grid, model)
    term_fit = fit_response(fit.finite_data, model, ranks).checked()
    moving = LinearisedModel(model, term_fit.terms[0])
    on_levels = [grid.on_term((axis,))[1] for axis in range(len(moving.loadings))]
    slopes, core = moving.moves_at([w @ u for w, u in zip(on_levels, moving.loadings, strict=True)])
    on_scores = [sparse.diags_array(slope) @ on_levels[axis] for axis, slope in slopes]
    fixed = Regressors(
        [*moving.moves.groupings, *columns.groupings],
        np.vstack([columns.columns, moving.moves.columns]),
    )
    shares = sparse.csr_array(sparse.hstack([*on_scores, shares, sparse.csr_array(core.T)]))
    like = fit.with_pure_error.linear if fit.model.df_pure_error else None
    weights = fit.design.weights if term_fit.weights is None else term_fit.weights
    spec = like.spec.with_terms(fixed, weights=weights) if like else fit.spec_of(fixed, weights)
    overlap = fit.design.conditions.overlap
    linear = LinearFit(
        spec, term_fit.response, like=like, units=fit.sandwich_units, overlap=overlap
    )
    return linear, FixedWeights(fixed, shares, absent)


def adjusted_means(
    X: Any,
    y: Any = None,
    *,
    factor: Hashable | Sequence[Hashable],
    n_components: int | tuple[int, ...] = 0,
    alpha: float = 0.05,
    order: Order = "auto",
    terms: Terms = None,
    family: str = "normal",
    sample_weight: Any = None,
    replicates: str = "auto",
    table_shape: tuple[int, ...] | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    control: Any = None,
    greater_is_better: bool = True,
    equal_var: bool | str = "auto",
    ss_type: int | str = "auto",
) -> MeansResult:
    """Estimate the mean of each level of a factor, and compare the levels.

    These estimated marginal means are right with lost plots, incomplete blocks, covariates and
    weights, and each difference takes its error from the experiment's mixed model. The means of a
    random factor are its shrunken predictions (BLUPs).

    Parameters
    ----------
    X : array-like, data frame or Experiment
        A table with one axis per factor, where NaN or a mask marks a missing cell. With `y`,
        long format: one row per observation and one column per factor. An `Experiment` holds its
        own response, blocks, covariates and weights.
    y : array-like of shape (n_rows,), optional
        The response of each row.
    factor : str, int or tuple of them
        The factor, by name or position. Several give the means of their combinations.
    n_components : int or tuple of int, default=0
        The number of multiplicative terms to fit; with three or more factors, the Tucker ranks.
    alpha : float, default=0.05
        The level of the letters and the intervals.
    order : int or "auto", default="auto"
        The highest interaction order to fit. ``"auto"`` is every term where there are
        replicates. Otherwise it is one less than the number of factors if the cells present
        estimate nearly all of that model with two degrees of freedom to spare, and else 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    family : {"normal", "poisson", "binomial"}, default="normal"
        Whether effects add as they stand, in logarithms (counts) or in logits (proportions),
        with overdispersion. The weights of a proportion, if any, are its trials.
    sample_weight : array-like, optional
        Known precisions, such as the number of plots behind a mean; shaped like `y`, or like
        the table. A weight of zero leaves the value out.
    replicates : {"auto", "average", "independent"}, default="auto"
        Whether rows in one cell are subsamples to average, or independent runs. ``"auto"`` asks,
        unless there is one factor or they are centre runs. An `Experiment` averages within blocks.
    table_shape : tuple of int, optional
        The shape into which each row of a 2-D table is folded.
    by : str, int or tuple of them, optional
        Other factors, within whose levels to compare. The keys are then ``(level, by's level)``,
        for the combinations that occur.
    control : object, optional
        A level of `factor`, with which the others are compared by Dunnett's test.
    greater_is_better : bool, default=True
        Whether the printed table and the plot lead with the largest mean, or the smallest.
    equal_var : bool or "auto", default="auto"
        ``"auto"`` adds the error terms and slopes that the data show, and takes the errors from
        the data (the sandwich) where the design or the data call for it. False always takes them
        from there. True keeps the model as declared, with a caveat for what the data refute.
    ss_type : {"auto", 2, 3}, default="auto"
        Under type III a mean weighs the cells equally. Under type II it weighs them by their
        margins, and bridges empty ones by assuming that the effects add. ``"auto"`` is type III,
        unless a cell is empty, has no events, or has under five rows and under a quarter of the
        mean count.

    Returns
    -------
    MeansResult
        The means and their errors, with post hoc comparisons. What the design cannot estimate is
        NaN.

    See Also
    --------
    anova : Which effects are real.
    stability : How the levels differ from one environment to the next.
    skadditive.plot.MeansDisplay : Draws the means.

    Notes
    -----
    A mean is the fit averaged, with equal weights, over the other fixed factors and blocks, at
    the covariates' means [1]_. Nested or disconnected treatments are averaged over the cells of
    their own group. Under a family it is averaged on the link scale and taken back, and
    comparisons go by the likelihood ratio. A level without events has a one-sided interval.

    An error has Satterthwaite's degrees of freedom [2]_. Tukey's p-value (HSD) refers
    ``sqrt(2) * |difference| / standard error`` to the studentised range. Dunnett's is two-sided,
    under the comparisons' own correlations. A multiplicative term's scores
    count as estimated, to first order.

    References
    ----------
    .. [1] Searle, S. R., Speed, F. M. and Milliken, G. A. (1980). "Population marginal means in
       the linear model: an alternative to least squares means". The American Statistician
       34(4), 216-221.
    .. [2] Satterthwaite, F. E. (1946). "An approximate distribution of estimates of variance
       components". Biometrics Bulletin 2(6), 110-114.

    Examples
    --------
    >>> from skadditive import adjusted_means, datasets
    >>> table = datasets.load_sorghum().labelled_table
    >>> result = adjusted_means(table, factor="temperature", n_components=1)
    >>> round(result.means[90], 1), result.compare(90, 50).df
    (28.4, 6.0)
    """
    alpha = check_alpha(alpha)
    data = read(
        X,
        y,
        EXPERIMENT,
        replicates=replicates,
        table_shape=table_shape,
        family=family,
        sample_weight=sample_weight,
    )
    names, within = (
        [data.design.factors[data.design.axis_of(name)] for name in _as_list(given)]
        for given in (factor, () if by is None else by)
    )
    if not names or len({*names, *within}) < len(names + within):
        raise ValueError(
            f"factor, and by, must name one or more different factors; got {factor!r} and {by!r}."
        )
    fit = fit_experiment(data, order, terms, equal_var, ss_type)
    if not {*names, *within} <= set(fit.design.factors):  # a nested factor was asked for itself
        fit = fit_experiment(data, 1, None, equal_var, ss_type)
    fit = for_terms(fit, n_components, equal_var)
    axes, by_axes = (tuple(map(fit.design.axis_of, given)) for given in (names, within))
    tests = Lines(fit.with_pure_error if n_components and fit.model.df_pure_error else fit)
    pvalues = {s.name: tests.pvalue(tests.line(s)) for s in _crossing(fit, axes + by_axes)}
    check_flag("greater_is_better", greater_is_better)
    result = level_means(fit, axes, pvalues, alpha, greater_is_better, n_components, by_axes)
    if isinstance(factor, tuple | list) and len(result.factors) == 1:
        keyed = {
            n: {(k,): v for k, v in getattr(result, n).items()}
            for n in ("means", "standard_errors", "intervals")
        }
        result = replace(result, **keyed)  # type: ignore[arg-type]
    if result._has_unknown_means or result._estimates.islands is not None:
        warn(cast(Finding, result._notes[-1]))
    elif np.isnan(list(result.standard_errors.values())).all():
        warn_each(analyse_variance(fit).gaps, UntestableWarning)
    warn_each(fit.doubts)
    result = replace(result, _notes=(*fit.notes, *fit.doubts, *fit.allowances, *result._notes))
    return result if control is None else result._with_control(control)


def _crossing(fit: ExperimentFit, asked: Axes) -> list[Source]:
    """List the interactions that the means of some factors average over."""
    terms = {source: set(source.axes) for source in fit.fixed if source.axes}
    return [source for source, axes in terms.items() if axes & {*asked} and axes - {*asked}]


def _as_list(names: Any) -> list[Any]:
    return list(names) if isinstance(names, tuple | list) else [names]


def level_means(
    fit: ExperimentFit,
    axes: Axes,
    pvalues: Mapping[Hashable, float],
    alpha: float,
    greater_is_better: bool = True,
    n_components: Any = 0,
    by: Axes = (),
) -> MeansResult:
    """Estimate the means of a fitted experiment. Its `pvalues` tell what they average over."""
    asked = (*axes, *by)
    grid, estimates = _estimate(fit, asked, n_components, bool(by))
    notes = _averaging(fit, grid, pvalues, alpha)
    may_bridge = not (n_components or asked[1:] or fit.ss_type == 3)
    smaller = _bridging_fit(fit, asked) if may_bridge and not _gives_all(fit, estimates) else None
    if smaller is not None:
        fit, (grid, estimates) = smaller, _estimate(smaller, asked, 0, False)
    fills_cells = smaller is not None or _fills_cells(fit, grid)

    design, family = fit.design, fit.data.family
    labels = (
        design.levels[axis][codes].tolist()
        for axis, codes in zip(grid.asked, grid.levels, strict=True)
    )
    levels = [level if level[1:] else level[0] for level in zip(*labels, strict=True)]
    linear, errors, df = estimates.of()
    means = family.mean(fit.origin + fit.unit * linear)
    means[np.abs(means) < 1e-12 * abs(fit.origin)] = 0  # what taking off the origin left of zeros
    low, high = (
        family.mean(fit.origin + fit.unit * end) for end in t_intervals(linear, errors, df, alpha)
    )
    is_at_bound, is_dragged = _infinite_means(fit, grid, means, errors)
    for column in means, errors, low, high:
        column[is_dragged] = np.nan
    if is_at_bound.any():
        sizes = _sums_by_mean(fit, grid, design.weights)[is_at_bound]
        sizes = np.where(sizes > 0, sizes, np.inf)
        means[is_at_bound], low[is_at_bound], high[is_at_bound] = one_sided_intervals(
            family, means[is_at_bound], errors[is_at_bound], sizes, alpha
        )

    unknown = "means unlinked" if may_bridge else "means need lower order"
    notes += findings(
        {
            "cells filled": fills_cells,
            "means at bound": [*compress(levels, is_at_bound)],
            "islands": estimates.islands is not None,
            unknown: [*compress(levels, np.isnan(means))],
        },
        lack="no data or no events" if family.bounds else "no data",
        model="the multiplicative model" if n_components else "additivity",
        reason=NOT_ESTIMABLE,
    )
    return MeansResult(
        dict(zip(levels, means.tolist(), strict=True)),
        dict(zip(levels, (fit.unit * errors * family.variance(means)).tolist(), strict=True)),
        dict(zip(levels, zip(low.tolist(), high.tolist(), strict=True), strict=True)),
        design.name(grid.asked),
        alpha,
        estimates,
        family,
        fit.unit,
        fit.data.response,
        tuple(notes),
        len(by),
        greater_is_better,
        _fills_cells=fills_cells,
        caveats=tuple(map(str, fit.caveats)),
    )


def _sums_by_mean(fit: ExperimentFit, grid: Grid, values: Array | None) -> Array:
    """Add up some values over each mean's own rows; for None, count those."""
    keys = group_rows(np.hstack([fit.design.codes[list(grid.asked)], grid.levels]))
    rows, own = np.split(keys.codes, [fit.design.size])
    return np.bincount(rows, values, keys.size)[own]


def _infinite_means(
    fit: ExperimentFit, grid: Grid, means: Array, errors: Array
) -> tuple[Array, Array]:
    """Mark the means whose rows are all at a bound, and those that a few such cells drag along."""
    family, y = fit.data.family, fit.data.y
    if not family.bounds or not fit.model_fit.dispersion.is_at_bound.any():
        return np.zeros(len(means), dtype=bool), np.zeros(len(means), dtype=bool)
    counts, totals = (_sums_by_mean(fit, grid, values) for values in (None, y))
    is_pure = totals == counts * np.round(means) * len(family.bounds[1:])
    # The error of a nudged group falls as the other counts grow.
    least = min(_INFINITE, least_error_at_bound(family, y, fit.design.weights))
    is_at_bound = is_pure & is_near_bound(family, means, y) & (errors > least)
    spread = max(fit.model_fit.bounded.variances.values[-1], 1) ** 0.5
    return is_at_bound, (errors > _INFINITE * spread) & ~is_at_bound


def _estimate(
    fit: ExperimentFit, axes: Axes, n_components: Any, listed: bool
) -> tuple[Grid, LinearEstimates]:
    """Average over all combinations of the other factors; if that fails, over those with data."""
    grid = fit.grid(axes, listed=listed)
    estimates = marginal_estimates(fit, grid, n_components)
    if not estimates.is_estimable.all():
        seen = fit.grid(axes, only_seen=True, listed=listed)
        if len(seen.clusters) < len(grid.clusters):
            others = marginal_estimates(fit, seen, n_components)
            if others.is_estimable.sum() > estimates.is_estimable.sum():
                return seen, others
    return grid, estimates


def _gives_all(fit: ExperimentFit, estimates: LinearEstimates) -> bool:
    """Tell whether no mean needs a cell that is absent, or at its family's bound."""
    return fit.has_finite_cells and bool(estimates.is_estimable.all())


def _bridging_fit(fit: ExperimentFit, axes: Axes) -> ExperimentFit | None:
    """Find the highest lower order that gives every mean."""
    design, sampled = fit.design, set(sampled_axes(fit.design))
    fixed = [term for term in fit.model.terms if not sampled & set(term)]
    for order in range(max(map(len, fixed), default=0) - 1, 0, -1):
        model = with_sampled(design, tuple(term for term in fixed if len(term) <= order))
        smaller = replace(
            fit, model=model, has_remainder=False, ss_type=2 if fit.weighs_margins else 3
        )
        # The means take the table's error variance, which the interactions do not swell.
        has_error = fit.model_fit.spec.df > fit.model_fit.dispersion.lost_df
        if (
            has_error
            and smaller.random == fit.random
            and (fit.data.family is NORMAL or not fit.random)
        ):
            smaller = smaller.with_errors(larger=fit)
        if _gives_all(smaller, _estimate(smaller, axes, 0, False)[1]):
            return smaller
    return None


def _averaging(
    fit: ExperimentFit, grid: Grid, pvalues: Mapping[Hashable, float], alpha: float
) -> list[Finding]:
    """Record over what the means average, and with which weights."""
    asked, sampled, family = set(grid.asked), set(sampled_axes(fit.design)), fit.data.family

    def named(axes: set[int]) -> Term:
        return fit.design.name(tuple(sorted(axes)))

    crossing = [s.name for s in _crossing(fit, grid.asked) if pvalues.get(s.name, 1) <= alpha]
    notes = findings(
        {
            "means over interaction": crossing,
            "predicted means": named(asked & sampled),
            "means over random levels": named(sampled - asked),
        }
    )
    for axes, _, islands in (cluster for cluster in grid.clusters if cluster.axes[1:]):
        if not set(axes) & asked:
            notes += findings({"means over seen cells": named(set(axes))})
        elif islands is None:
            notes += findings({"means over own levels": named(set(axes) - asked)})
    others = {axis for cluster in grid.clusters for axis in cluster.axes} - asked
    return notes + findings(
        {
            "means by margins": grid.by_margins and named(others),
            "level without weight": not fit.is_finite.all(),
            "means on link scale": family.bounds and family.scale,
        }
    )


def _fills_cells(fit: ExperimentFit, grid: Grid) -> bool:
    """Tell whether the means average over cells of fixed treatments that have no data."""
    design, axes = fit.design, tuple(sorted(a for cluster in grid.clusters for a in cluster.axes))
    if set(axes) & set(sampled_axes(design)) or fit.model.holds(axes):
        return False
    cells = prod(cluster.cells.shape[1] for cluster in grid.clusters)
    return group_rows(design.codes[list(axes)]).size < cells
