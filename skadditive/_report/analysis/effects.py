"""The effects, means and winners that a report gives, all read off one fit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._experiments.ammi import (
    fit_with_terms,
)
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.follow_ups import (
    AsSample,
    Growth,
    Winners,
    beside_sample,
    curvature_pvalue,
    find_winners,
    growth_rates,
    terms_that_fit,
)
from skadditive._experiments.means import level_means
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.table import Analysis, analyse_variance
from skadditive._experiments.variances import (
    VarianceComponentsResult,
    components_of,
    unknown_variances,
)
from skadditive._input.names import (
    looks_like_block,
    looks_like_site,
    subject_of_interest,
    undeclared_blocks,
)
from skadditive._report.analysis.plan import Plan, Question, Request, dose_values
from skadditive._typing import Term

_MOST_TABLES_OF_MEANS = 3


@dataclass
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

    @property
    def pvalues(self) -> dict[Term, float]:
        """The p-value of each term of the treatments that has one."""
        names = (s.name for s in self.fit.sources.treatments if isinstance(s.name, tuple))
        return {name: p for name in names if not np.isnan(p := self.table.pvalue[name])}

    @property
    def own_winners(self) -> Winners | None:
        """The winners, if they are levels of the ranked factor."""
        return self.winners if self.winners and self.winners.factor == self.ranked else None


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
    n_components = terms_that_fit(fit, n_components)
    term_fit = fit_with_terms(fit, n_components) if n_components else None
    if analysis is None or n_components:
        analysis = analyse_variance(fit, n_components, term_fit=term_fit)
    design, ranked, alpha = fit.design, plan.ranked, request.alpha
    is_reversed = plan.scale is not None and plan.scale.power < 0
    greater_is_better = request.greater_is_better != is_reversed
    effects = Effects(fit, analysis, ranked, {}, n_components)
    pvalues = effects.pvalues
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
    effects.means = {
        (name,): level_means(
            fit, (design.axis_of(name),), analysis.table.pvalue, alpha, greater_is_better
        )
        for name in [ranked, *others][:_MOST_TABLES_OF_MEANS]
    }
    if plan.question is Question.SETTINGS and design.ndim > 1:
        every = tuple(range(design.ndim))
        effects.means[design.factors] = level_means(fit, every, {}, alpha, greater_is_better)

    if crossing:
        term = min(crossing, key=lambda t: (ranked not in t, -len(t), pvalues.get(t, 0)))
        factor = ranked if ranked in term else subject_of_interest(design, term)
        blocks = undeclared_blocks(fit.data)[0]
        places = tuple(name for name in term if name != factor and name not in blocks)
        effects.winners = find_winners(
            fit, factor, places, alpha, greater_is_better, n_components, term_fit
        )
    pairs = [term for term in crossing if ranked in term and len(term) == 2]
    if pairs and plan.question in (Question.COMPARISON, Question.DOSE):
        (other,) = set(min(pairs, key=lambda term: pvalues.get(term, 0))) - {ranked}
        effects.as_sample = beside_sample(fit, ranked, other)
    if fit.random and fit.data.family is NORMAL and plan.question is not Question.SETTINGS:
        effects.components = replace(components_of(fit), _notes=[*unknown_variances(fit)])
    if dose_values(design, ranked) is not None:
        effects.curvature_pvalue = curvature_pvalue(fit, ranked)
    if plan.question is Question.GROWTH:
        effects.growth = growth_rates(fit, ranked, plan.time, alpha)
    return effects
