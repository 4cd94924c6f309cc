"""Questions that follow from an experiment's table, each answered from the same fit.

Which level wins where, whether a dose bends, at what rates groups change, and whether a verdict
would hold for new levels of another factor.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity.interaction.cause import Scale
from skadditive._arrays.families import NORMAL
from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Observations
from skadditive._data.levels import level_numbers
from skadditive._data.limits import LimitError
from skadditive._data.roles import with_random
from skadditive._data.terms import join
from skadditive._experiments.ammi import best_fitted, for_terms, multiplicative_ranks
from skadditive._experiments.choice import declared_fit
from skadditive._experiments.comparisons import Comparison
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines, read_trends, split_term
from skadditive._experiments.means import level_means
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.squares import TREATMENT, Source, residual_sum
from skadditive._experiments.tails import range_limits
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.estimates import f_test
from skadditive._linear.inference.hypotheses import t_intervals
from skadditive._tucker.multiplicative import ResponseFit, standardised
from skadditive._typing import Array, Term

_MOST_CELLS, _MOST_CELLS_WITH_TERMS = 1_000_000, 1500
_MOST_FACTORS_BESIDE_SAMPLE = 4  # every term that it crosses is one more variance
_STRAIGHT = 0.8  # the share of the change in time that straight lines must explain
MOST_PLACES = 200  # at which to look for a winner
_WIDEST_LINK = 1.0  # an error on the link scale past which Wald's interval belies the test
_ANGLES = np.linspace(0, 2 * np.pi, 121)


class Winners(NamedTuple):
    factor: Hashable
    others: Term
    levels: dict[Any, Any]  # the best fitted, by the others' levels
    cells: MeansResult | None = None  # of the factor within the others, unless they are too many


def terms_that_fit(fit: ExperimentFit, count: int) -> int:
    """Lower a count of multiplicative terms to what the fit has room for."""
    if not count or fit.slopes or not (fit.has_finite_cells and fit.is_finite.all()):
        return 0  # a term would chase a cell to its bound
    with suppress(ValueError):
        return count if multiplicative_ranks(fit.model, count)[1] else 0
    return terms_that_fit(fit, count - 1)


def find_winners(
    fit: ExperimentFit,
    term: Term,
    factor: Hashable,
    others: Term,
    alpha: float,
    greater_is_better: bool,
    n_components: int,
    term_fit: ResponseFit | None,
) -> Winners | None:
    """Find the best level of a factor at each combination of some others of its term."""
    design = fit.design
    axis, by = design.axis_of(factor), tuple(map(design.axis_of, others))
    size = prod(design.shape[design.axis_of(name)] for name in term)
    if not others or size > _MOST_CELLS:
        return None
    if n_components and size > _MOST_CELLS_WITH_TERMS:
        sign = 1 if greater_is_better else -1
        best = best_fitted(fit.data, fit.model, n_components, factor, others, sign, term_fit)
        return Winners(factor, others, best)

    # Replicates measure each cell. Without them, only the terms part it from its noise.
    is_measured = fit.model.df_pure_error and fit.model.holds(join((axis,), by))
    count = 0 if is_measured else n_components
    cells = level_means(for_terms(fit, count), (axis,), {}, alpha, greater_is_better, count, by)
    keys = list(cells.means)
    firsts = (keys[cells._ranked(members)[0]] for members in cells._families)
    best = {k[1:] if others[1:] else k[1]: k[0] for k in firsts if not np.isnan(cells.means[k])}
    return Winners(factor, others, best, cells) if best else None


def _trend_pvalue(fit: ExperimentFit, source: Source, factor: Hashable, degree: int) -> float:
    """Test the part of a term that is of this degree in one of its factors."""
    lines = Lines(fit)
    parts = split_term(lines, source, read_trends(fit.design, {factor: degree}))
    return lines.pvalue(next(islice(parts, degree - 1, None)))


def bend_pvalue(fit: ExperimentFit, dose: Hashable) -> float | None:
    """Test the quadratic part of a dose's effect, if the model holds that effect."""
    source = next((s for s in fit.sources.treatments if s.name == (dose,)), None)
    return source and _trend_pvalue(fit, source, dose, 2)


def changes_steadily(data: Observations, axis: int, times: Array) -> bool:
    """Tell whether a line for each cell of the other factors fits most of the change in time."""
    design, y = data.design, standardised(data)[0].y
    groups = group_rows(np.delete(design.codes, axis, axis=0))
    lines = groups._replace(regressor=times[design.codes[axis]] - times.mean())
    flat, straight, free = (
        residual_sum(AdditiveModel(design, (), columns), y).deviance
        for columns in ([], [lines], [group_rows(design.codes)])
    )
    return flat - straight > _STRAIGHT * (flat - free)


class Growth(NamedTuple):
    """The straight line of each level of the ranked factor."""

    rates: MeansResult  # for one unit of time
    common: tuple[float, float, float]  # the mean rate, and its interval
    pvalue: float  # that the rates are the same


def growth_rates(
    fit: ExperimentFit, factor: Hashable, time: Hashable, alpha: float
) -> Growth | None:
    """Fit a line to each level's means in time, and test whether those lines are parallel."""
    design, axes = fit.design, (fit.design.axis_of(factor), fit.design.axis_of(time))
    source = next((s for s in fit.fixed if s.axes == join(axes)), None)
    cells, levels = level_means(fit, axes, {}, alpha), design.levels[axes[0]].tolist()
    times = level_numbers(time, design.levels[axes[1]], "a rate")
    is_whole = len(cells.means) == len(levels) * len(times) and cells._estimates.is_estimable.all()
    if source is None or not is_whole:
        return None

    # The weights (levels, cells) that give each level's slope, and then their mean.
    slopes = np.kron(np.eye(len(levels)), (times - times.mean()) / times.var() / len(times))
    values, errors, df = cells._estimates.combine(np.vstack([slopes, slopes.mean(axis=0)])).of()
    ends = np.transpose(t_intervals(values, errors, df, alpha)) * fit.unit
    (low, high), pvalue = ends[-1], _trend_pvalue(fit, source, time, 1)
    if low <= 0 <= high and not pvalue <= alpha:  # nothing grows
        return None

    def by_level(column: Array) -> dict[Any, Any]:
        return dict(zip(levels, column[:-1].tolist(), strict=True))

    rates = replace(
        cells,
        means=by_level(values * fit.unit),
        standard_errors=by_level(errors * fit.unit),
        intervals=by_level(ends),
        factors=(factor,),
        _estimates=cells._estimates.combine(slopes),
    )
    return Growth(rates, (values[-1] * fit.unit, low, high), pvalue)


class AsSample(NamedTuple):
    """A factor's test if the levels of another were a sample."""

    other: Hashable
    pvalue: float


def beside_sample(fit: ExperimentFit, tested: Hashable, other: Hashable) -> AsSample | None:
    """Test a factor against its interaction with another, if the design allows it."""
    design, pvalue = fit.design, np.nan
    own, pair = (design.axis_of(tested),), join(tuple(map(design.axis_of, (tested, other))))
    if not fit.random and {own, pair} <= (gains := fit.squares.orthogonal).keys():
        squares, df = gains[pair]
        pvalue = f_test(*gains[own], squares / df, df).pvalue
    elif fit.data.family is NORMAL and design.ndim <= _MOST_FACTORS_BESIDE_SAMPLE:
        with suppress(LimitError):
            refit = declared_fit(with_random(fit.data, [other]))
            test = Lines(refit).line(Source((tested,), TREATMENT, own)).test
            pvalue = test.pvalue if test else np.nan
    return None if np.isnan(pvalue) else AsSample(other, pvalue)


class Lead(NamedTuple):
    """The best level, against each of the others from the next best down."""

    level: Any
    comparisons: list[Comparison]
    tied: list[Any]  # the levels that it cannot be told from
    among: int  # the number of levels from which it was chosen


def lead_of(means: MeansResult) -> Lead | None:
    """Find the best of all levels."""
    levels, order = list(means.means), means._ranked()
    known = order[[not np.isnan(means.means[levels[i]]) for i in order]]
    if not len(known):
        return None
    found = means._compare(np.repeat(known[0], len(known) - 1), known[1:], order)
    found = [comparison for comparison in found if not np.isnan(comparison.difference)]
    tied = [c.second for c in found if not c.pvalue <= means.alpha]
    return Lead(levels[known[0]], found, tied, len(order))


def leads_within(cells: MeansResult | None) -> list[Lead]:
    """Find the best at each place where the levels differ, allowing for the number of places."""
    if cells is None or len(families := cells._families) > MOST_PLACES:
        return []
    levels, found = list(cells.means), []
    for members in families:
        order = cells._ranked(members).tolist()
        if np.isnan(cells.means[levels[order[-1]]]):  # the best may be the one that is unknown
            continue
        # Against the next, the last and a few between, which is enough and far quicker than all.
        others = np.array(order[1:])[spaced(len(order) - 1, 6)]
        pairs = cells._compare(np.repeat(order[:1], len(others)), others, members)
        if any(pair.pvalue * len(families) <= cells.alpha for pair in pairs):
            tied = [pair.second for pair in pairs if not pair.pvalue <= cells.alpha]
            found.append(Lead(levels[order[0]], pairs, tied, len(members)))
    return found


def reversals(cells: MeansResult, level: Any) -> list[Any]:
    """List the cells that lead their place and clearly beat a level there, among all the places."""
    keys, families, found = list(cells.means), cells._families, []
    for members in families if len(families) <= MOST_PLACES else ():
        best = cells._ranked(members)[:1]
        own = members[[keys[i][0] == level and i != best[0] for i in members]]
        pairs = cells._compare(best[: len(own)], own, members)
        found += [pair.first for pair in pairs if pair.pvalue * len(families) <= cells.alpha]
    return found


def gap_of(
    means: MeansResult, pair: Comparison, count: int, scale: Scale
) -> tuple[float, float, float]:
    """Return the size of a difference, and Tukey's interval for it among `count` levels.

    All three are taken from the `scale` of the means to the response's own. On a bent scale the
    difference depends on both means, so the interval is its range over their ellipse.
    """
    family, levels = means._family, list(means.means)
    both = np.array([levels.index(pair.first), levels.index(pair.second)])
    (difference,), (error,), df = means._estimates.of(both[:1], both[1:])
    (_, linear), (first, second), _ = means._estimates.of(both)
    if family.bounds and max(first, second) > _WIDEST_LINK:
        return abs(pair.difference) * scale.divisor, np.nan, np.nan

    # The second mean's error has a part along the difference's, and an independent one across it.
    along = (first**2 - second**2 - error**2) / (2 * error) if error > 0 else np.nan
    along, across = np.nan_to_num([along, np.sqrt(np.abs(second**2 - along**2))])
    reach = range_limits(means.alpha, count, df)[0] / np.sqrt(2)
    x, y = (np.r_[0, reach * turn(_ANGLES)] for turn in (np.cos, np.sin))  # the centre first

    start = linear if family.bounds else means.means[pair.second]
    starts = start + means._unit * (along * x + across * y)
    ends = starts + means._unit * (difference + np.r_[0, error * x[1:]])
    gaps = scale.undo(family.mean(ends)) - scale.undo(family.mean(starts))
    gaps *= 1 if gaps[0] >= 0 else -1
    return gaps[0], gaps[1:].min(), gaps[1:].max()
