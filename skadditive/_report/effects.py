"""The effects, means and winners that a report gives, all read off one fit."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._analysis.experiments.ammi import fit_with_terms
from skadditive._analysis.experiments.anova_result import AnovaResult, tabulate
from skadditive._analysis.experiments.choice import fit_experiment, sampled_axes
from skadditive._analysis.experiments.fit import ExperimentFit
from skadditive._analysis.experiments.lines import Lines
from skadditive._analysis.experiments.means import bridged_means, level_means
from skadditive._analysis.experiments.means_result import MeansResult
from skadditive._analysis.experiments.notes import describe_unknown_variances
from skadditive._analysis.experiments.table import Analysis, analyse_variance, residual_line
from skadditive._analysis.experiments.trends import read_trends, split_term
from skadditive._analysis.experiments.variances import VarianceComponentsResult, components_of
from skadditive._analysis.experiments.winners import best_fitted
from skadditive._design.design import Design
from skadditive._input.calls import Call
from skadditive._input.names import doses, looks_like_block, looks_like_site, subject_of_interest
from skadditive._kernels.families import NORMAL
from skadditive._models.fitting import ResponseFit
from skadditive._typing import Term

_MOST_TABLES_OF_MEANS = 3
_MOST_DOSES = 30
_MOST_CELLS = 1_000_000


class Winners(NamedTuple):
    factor: Hashable
    others: Term
    levels: dict[Any, Any]  # by the others' levels


class AsSample(NamedTuple):
    """The ranked factor's test if the levels of another were a sample."""

    other: Hashable
    pvalue: float
    reverse_pvalue: float  # of that other factor, if the ranked one's levels were the sample


@dataclass(frozen=True)
class Effects:
    fit: ExperimentFit  # without the outliers, and on the advised scale
    analysis: Analysis
    ranked: Hashable
    means: dict[Term, MeansResult]
    means_options: dict[Term, dict[str, Any]]  # what `adjusted_means` needs to repeat each
    n_components: int = 0
    components: VarianceComponentsResult | None = None
    winners: Winners | None = None
    as_sample: AsSample | None = None
    curvature_pvalue: float | None = None  # if the ranked factor is a dose
    model_options: dict[str, Any] = field(default_factory=dict)  # that name the fit in a call

    @property
    def table(self) -> AnovaResult:
        return self.analysis.table


def treatment_terms(fit: ExperimentFit, table: AnovaResult) -> dict[Term, float]:
    """Return the p-value of each term of the treatments that has one."""
    names = (s.name for s in fit.sources.treatments if isinstance(s.name, tuple))
    return {name: table.pvalue[name] for name in names if not np.isnan(table.pvalue[name])}


def estimate_effects(
    fit: ExperimentFit,
    ranked: Hashable,
    alpha: float,
    greater_is_better: bool,
    n_components: int = 0,
    analysis: Analysis | None = None,
) -> Effects:
    """Analyse a fit, unless its `analysis` is known, and rank the levels that matter."""
    design = fit.design
    term_fit = fit_with_terms(fit.data, fit.model, n_components) if n_components else None
    if analysis is None or n_components:
        analysis = analyse_variance(
            fit, Call("anova"), n_components, term_fit=term_fit, alpha=alpha
        )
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
    # An experiment's means are judged against the whole interaction, as its tests are.
    count = n_components * (not fit.data.is_experiment)
    found = {
        (name,): bridged_means(fit, name, analysis.table, alpha, greater_is_better, count)
        for name in [ranked, *others][:_MOST_TABLES_OF_MEANS]
    }
    crossing.sort(key=lambda term: (ranked not in term, -len(term), pvalues.get(term, 0)))
    pairs = sorted(
        (t for t in crossing if ranked in t and len(t) == 2), key=lambda t: pvalues.get(t, 0)
    )
    components = None
    if fit.random and fit.data.family is NORMAL:
        components = replace(components_of(fit), _notes=describe_unknown_variances(fit))
    return Effects(
        fit,
        analysis,
        ranked,
        {term: means for term, (means, _) in found.items()},
        {term: options for term, (_, options) in found.items()},
        n_components,
        components,
        _winners(fit, crossing[0], ranked, greater_is_better, n_components, term_fit)
        if crossing
        else None,
        _as_sample(fit, ranked, pairs[0]) if pairs else None,
        _curvature(fit, ranked),
    )


def _winners(
    fit: ExperimentFit,
    term: Term,
    ranked: Hashable,
    greater_is_better: bool,
    n_components: int,
    term_fit: ResponseFit | None,
) -> Winners | None:
    design = fit.design
    factor = ranked if ranked in term else subject_of_interest(design, term)
    others = tuple(name for name in term if name != factor)
    if not fit.data.is_experiment:
        others = tuple(name for name in others if not looks_like_block(name))
    if (
        not others
        or np.prod([len(design.columns[n].levels) for n in term], dtype=float) > _MOST_CELLS
    ):
        return None
    if n_components:
        sign = 1 if greater_is_better else -1
        best = best_fitted(fit.data, fit.model, n_components, factor, others, sign, term_fit)
        return Winners(factor, others, best)
    by = tuple(map(design.axis_of, others))
    cells = level_means(fit, (design.axis_of(factor),), None, 0.05, greater_is_better, by=by)
    keys = list(cells.means)
    firsts = (keys[cells._ranked(members)[0]] for members in cells._families)
    best = {k[1:] if others[1:] else k[1]: k[0] for k in firsts if not np.isnan(cells.means[k])}
    return Winners(factor, others, best) if best else None


def _as_sample(fit: ExperimentFit, ranked: Hashable, pair: Term) -> AsSample | None:
    (other,) = set(pair) - {ranked}
    if np.isnan(pvalue := _test_beside_sample(fit, ranked, other)):
        return None
    is_plausible = dose_values(fit.design, ranked) is None and not looks_like_site(other)
    return AsSample(
        other, pvalue, _test_beside_sample(fit, other, ranked) if is_plausible else np.nan
    )


def _test_beside_sample(fit: ExperimentFit, tested: Hashable, sampled: Hashable) -> float:
    data, conditions = fit.data, fit.design.conditions
    if data.family is not NORMAL:
        return np.nan
    data = data.with_design(conditions=replace(conditions, random=(*conditions.random, sampled)))
    try:
        refit = fit_experiment(replace(data, is_experiment=True))
        line = Lines(refit).line(next(s for s in refit.sources.treatments if s.name == (tested,)))
    except ValueError:  # past the size limit of a mixed model
        return np.nan
    return line.test.pvalue if line.test else np.nan


def dose_values(design: Design, factor: Hashable) -> Any:
    """Return a fixed factor's levels as numbers, if a curve can be drawn through them."""
    axis = design.axis_of(factor)
    is_fit = 2 < design.shape[axis] <= _MOST_DOSES and factor not in design.conditions.random
    return doses(design, axis) if is_fit and not looks_like_site(factor) else None


def _curvature(fit: ExperimentFit, ranked: Hashable) -> float | None:
    source = next((s for s in fit.sources.treatments if s.name == (ranked,)), None)
    if source is None or dose_values(fit.design, ranked) is None:
        return None
    lines = Lines(fit)
    quadratic = list(split_term(lines, source, read_trends(fit.design, {ranked: 2})))[1]
    return tabulate([*lines.all.values(), quadratic, residual_line(fit)]).pvalue[quadratic.source]
