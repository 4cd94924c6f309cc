"""The effects, means and winners that a report gives, all read off one fit."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._data.levels import level_values
from skadditive._data.limits import LimitError
from skadditive._data.roles import with_random
from skadditive._experiments.ammi import (
    best_fitted,
    fit_with_terms,
    for_terms,
    multiplicative_ranks,
)
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import declared_fit, sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines, read_trends, split_term
from skadditive._experiments.means import level_means
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.table import (
    Analysis,
    analyse_variance,
    describe_unknown_variances,
    pvalue_of,
)
from skadditive._experiments.variances import VarianceComponentsResult, components_of
from skadditive._input.names import (
    looks_like_block,
    looks_like_site,
    subject_of_interest,
    undeclared_blocks,
)
from skadditive._linear.inference.hypotheses import t_intervals, test_ratio
from skadditive._report.analysis.plan import Plan, Question, Request, dose_values
from skadditive._tucker.multiplicative import ResponseFit
from skadditive._typing import Term

_MOST_TABLES_OF_MEANS = 3
_MOST_CELLS, _MOST_CELLS_WITH_TERMS = 1_000_000, 1500
_MOST_FACTORS_BESIDE_SAMPLE = 4  # every term that it crosses is one more variance


class Winners(NamedTuple):
    factor: Hashable
    others: Term
    levels: dict[Any, Any]  # the best fitted, by the others' levels
    cells: MeansResult | None = None  # of the factor within the others, unless they are too many


class Growth(NamedTuple):
    """The straight line of each level of the ranked factor."""

    rates: MeansResult  # for one unit of time
    common: tuple[float, float, float]  # the mean rate, and its interval
    pvalue: float  # that the rates are the same


class AsSample(NamedTuple):
    """The ranked factor's test if the levels of another were a sample."""

    other: Hashable
    pvalue: float


@dataclass(frozen=True)
class Effects:
    fit: ExperimentFit  # without the outliers, and on the advised scale
    analysis: Analysis
    ranked: Hashable
    means: dict[Term, MeansResult]
    n_components: int = 0
    components: VarianceComponentsResult | None = None
    winners: Winners | None = None
    as_sample: AsSample | None = None
    curvature_pvalue: float | None = None  # if the ranked factor is a dose
    growth: Growth | None = None

    @property
    def shown_means(self) -> dict[Term, MeansResult]:
        """The means to print and draw. Those of whole settings stand for their parameters'."""
        return {term: means for term, means in self.means.items() if term[1:]} or self.means

    @property
    def table(self) -> AnovaResult:
        return self.analysis.table


def treatment_terms(fit: ExperimentFit, table: AnovaResult) -> dict[Term, float]:
    """Return the p-value of each term of the treatments that has one."""
    names = (s.name for s in fit.sources.treatments if isinstance(s.name, tuple))
    return {name: table.pvalue[name] for name in names if not np.isnan(table.pvalue[name])}


def estimate_effects(
    fit: ExperimentFit,
    plan: Plan,
    request: Request,
    n_components: int = 0,
    analysis: Analysis | None = None,
) -> Effects:
    """Rank the levels that matter, and estimate what else the plan's question needs.

    The effects are judged against the whole interaction, as in every other default call. Terms only
    describe it. `analysis` may hold the table without them already.
    """
    n_components = _terms_that_fit(fit, n_components)
    term_fit = fit_with_terms(fit, n_components) if n_components else None
    if analysis is None or n_components:
        analysis = analyse_variance(fit, n_components, term_fit=term_fit)
    design, ranked, alpha = fit.design, plan.ranked, request.alpha
    is_reversed = plan.scale is not None and plan.scale.power < 0
    greater_is_better = request.greater_is_better != is_reversed
    pvalues = treatment_terms(fit, analysis.table)
    random = {source.name for source in fit.random}
    crossing = [t for t, p in pvalues.items() if p <= alpha and t[1:] and t not in random]
    crossing = [term for term in crossing if set(term) <= set(design.factors)]
    if n_components and design.factors not in pvalues and not sampled_axes(design):
        crossing.append(design.factors)
    tangled = {name for term in crossing for name in term}
    others = [
        name
        for name in design.factors
        if pvalues.get((name,), 1) <= alpha and (name,) not in random and name not in tangled
        if name != ranked and not looks_like_block(name) and not looks_like_site(name)
    ]
    means: dict[Term, MeansResult] = {
        (name,): level_means(
            fit, (design.axis_of(name),), analysis.table.pvalue, alpha, greater_is_better
        )
        for name in [ranked, *others][:_MOST_TABLES_OF_MEANS]
    }
    if plan.question is Question.SETTINGS and design.ndim > 1:
        every = tuple(range(design.ndim))
        means[design.factors] = level_means(fit, every, {}, alpha, greater_is_better)
    crossing.sort(key=lambda term: (ranked not in term, -len(term), pvalues.get(term, 0)))
    pairs = sorted(
        (t for t in crossing if ranked in t and len(t) == 2), key=lambda t: pvalues.get(t, 0)
    )
    components = None
    if fit.random and fit.data.family is NORMAL and plan.question is not Question.SETTINGS:
        components = replace(components_of(fit), _notes=describe_unknown_variances(fit))
    is_choice = plan.question in (Question.COMPARISON, Question.DOSE)
    return Effects(
        fit,
        analysis,
        ranked,
        means,
        n_components,
        components,
        _winners(fit, n_components, term_fit, crossing[0], ranked, alpha, greater_is_better)
        if crossing
        else None,
        _as_sample(fit, ranked, pairs[0]) if pairs and is_choice else None,
        _curvature(fit, ranked),
        _growth(fit, ranked, plan.time, alpha) if plan.question is Question.GROWTH else None,
    )


def _terms_that_fit(fit: ExperimentFit, count: int) -> int:
    """Lower a count of multiplicative terms to what the fit has room for."""
    if not count or fit.slopes or not (fit.has_finite_cells and fit.is_finite.all()):
        return 0  # a term would chase a cell to its bound
    with suppress(ValueError):
        return count if multiplicative_ranks(fit.model, count)[1] else 0
    return _terms_that_fit(fit, count - 1)


def _winners(
    fit: ExperimentFit,
    n_components: int,
    term_fit: ResponseFit | None,
    term: Term,
    ranked: Hashable,
    alpha: float,
    greater_is_better: bool,
) -> Winners | None:
    design = fit.design
    factor = ranked if ranked in term else subject_of_interest(design, term)
    others = tuple(
        name for name in term if name != factor and name not in undeclared_blocks(fit.data)[0]
    )
    size = np.prod([len(design.columns[name].levels) for name in term], dtype=float)
    if not others or size > _MOST_CELLS:
        return None
    cells, axis, by = None, design.axis_of(factor), tuple(map(design.axis_of, others))
    if not n_components or size <= _MOST_CELLS_WITH_TERMS:
        # Replicates measure each cell. Without them, only the terms part it from its noise.
        count = (
            0
            if fit.model.df_pure_error and fit.model.holds(tuple(sorted((axis, *by))))
            else n_components
        )
        cells = level_means(for_terms(fit, count), (axis,), {}, alpha, greater_is_better, count, by)
    if cells is None:
        sign = 1 if greater_is_better else -1
        best = best_fitted(fit.data, fit.model, n_components, factor, others, sign, term_fit)
        return Winners(factor, others, best)
    keys = list(cells.means)
    firsts = (keys[cells._ranked(members)[0]] for members in cells._families)
    best = {k[1:] if others[1:] else k[1]: k[0] for k in firsts if not np.isnan(cells.means[k])}
    return Winners(factor, others, best, cells) if best else None


def _growth(fit: ExperimentFit, ranked: Hashable, time: Hashable, alpha: float) -> Growth | None:
    """Fit a line to each level's means in time, and test whether those lines are parallel."""
    design, axes = fit.design, (fit.design.axis_of(ranked), fit.design.axis_of(time))
    source = next((s for s in fit.fixed if set(s.axes or ()) == set(axes)), None)
    cells, times = level_means(fit, axes, {}, alpha), level_values(design.levels[axes[1]])
    assert times is not None
    count = design.shape[axes[0]]
    if (
        source is None
        or len(cells.means) != count * len(times)
        or not cells._estimates.is_estimable.all()
    ):
        return None
    slopes = np.kron(np.eye(count), (times - times.mean()) / times.var() / len(times))
    values, errors, df = (rates := cells._estimates.combine(slopes)).of()
    columns = values, errors, np.transpose(t_intervals(values, errors, df, alpha))
    levels = design.levels[axes[0]].tolist()
    means, spreads, ends = (
        dict(zip(levels, (fit.unit * c).tolist(), strict=True)) for c in columns
    )
    mean, error, df = rates.combine(np.full((1, count), 1 / count)).of()
    (low,), (high,) = t_intervals(mean, error, df, alpha)
    lines = Lines(fit)
    linear = next(split_term(lines, source, read_trends(design, {time: 1})))
    if low <= 0 <= high and not pvalue_of(lines, linear) <= alpha:  # nothing grows
        return None
    return Growth(
        replace(
            cells,
            means=means,
            standard_errors=spreads,
            intervals=ends,
            factors=(ranked,),
            _estimates=rates,
        ),
        (mean[0] * fit.unit, low * fit.unit, high * fit.unit),
        pvalue_of(lines, linear),
    )


def _as_sample(fit: ExperimentFit, ranked: Hashable, pair: Term) -> AsSample | None:
    (other,) = set(pair) - {ranked}
    pvalue = _test_beside_sample(fit, ranked, other)
    return None if np.isnan(pvalue) else AsSample(other, pvalue)


def _test_beside_sample(fit: ExperimentFit, tested: Hashable, sampled: Hashable) -> float:
    design = fit.design
    if fit.data.family is not NORMAL:
        return np.nan
    own, pair = (design.axis_of(tested),), tuple(sorted(map(design.axis_of, (tested, sampled))))
    if not fit.random and {own, pair} <= (even := fit.squares.orthogonal).keys():
        return test_ratio(
            even[own], [(even[pair].squares / even[pair].df, even[pair].df, 1)]
        ).pvalue
    if design.ndim > _MOST_FACTORS_BESIDE_SAMPLE:
        return np.nan
    try:
        refit = declared_fit(with_random(fit.data, [sampled]))
        line = Lines(refit).line(next(s for s in refit.sources.treatments if s.name == (tested,)))
    except LimitError:
        return np.nan
    return line.test.pvalue if line.test else np.nan


def _curvature(fit: ExperimentFit, ranked: Hashable) -> float | None:
    source = next((s for s in fit.sources.treatments if s.name == (ranked,)), None)
    if source is None or dose_values(fit.design, ranked) is None:
        return None
    lines = Lines(fit)
    _, quadratic = islice(split_term(lines, source, read_trends(fit.design, {ranked: 2})), 2)
    return pvalue_of(lines, quadratic)
