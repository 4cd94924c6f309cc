"""The steps of `analyze`, and all that they find before it is put into words."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from skadditive._additivity.hypothesis import untested
from skadditive._additivity.interaction.cause import Cause, Checks, Scale, check_residuals
from skadditive._additivity.suspects import finding_of_gross, gross_outliers
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import lies_within
from skadditive._data.design import Design, Observations
from skadditive._data.roles import cross_with_blocks, with_blocks
from skadditive._experiments.ammi import (
    fit_with_terms,
)
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import declared_fit, fit_experiment, sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.follow_ups import (
    AsSample,
    Growth,
    Winners,
    bend_pvalue,
    beside_sample,
    find_winners,
    growth_rates,
    terms_that_fit,
)
from skadditive._experiments.means import level_means
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.squares import COVARIATE
from skadditive._experiments.table import Analysis, analyse_variance
from skadditive._experiments.variances import (
    VarianceComponentsResult,
    components_of,
    unknown_variances,
)
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._input.names import (
    cautious_blocks,
    looks_like_block,
    looks_like_site,
    subject_of_interest,
    undeclared_blocks,
)
from skadditive._input.reader import without_infinite_effects
from skadditive._linear.additive.model import AdditiveModel, build_model, refitted
from skadditive._linear.inference.bounds import in_group_at_bound
from skadditive._report.analysis.diagnosis import (
    Diagnosis,
    diagnose_by_f_test,
    diagnose_replicated,
    diagnose_table,
)
from skadditive._report.analysis.plan import (
    Effort,
    Kind,
    Plan,
    Question,
    Request,
    dose_values,
    kind_of,
    make_plan,
)
from skadditive._typing import Array, Term, Terms

_MOST_TABLES_OF_MEANS = 3


@dataclass
class ReportedEffects:
    fit: ExperimentFit  # without the outliers, and on the advised scale
    analysis: Analysis
    ranked: Hashable
    means: dict[Term, MeansResult]
    n_components: int = 0
    components: VarianceComponentsResult | None = None
    winners: Winners | None = None
    as_sample: AsSample | None = None
    bend_pvalue: float | None = None  # of the quadratic part, if the ranked factor is a dose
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
) -> ReportedEffects:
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
    effects = ReportedEffects(fit, analysis, ranked, {}, n_components)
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
            fit, term, factor, places, alpha, greater_is_better, n_components, term_fit
        )
    pairs = [term for term in crossing if ranked in term and len(term) == 2]
    if pairs and plan.question in (Question.COMPARISON, Question.DOSE):
        (other,) = set(min(pairs, key=lambda term: pvalues.get(term, 0))) - {ranked}
        effects.as_sample = beside_sample(fit, ranked, other)
    if fit.random and fit.data.family is NORMAL and plan.question is not Question.SETTINGS:
        effects.components = replace(components_of(fit), _notes=[*unknown_variances(fit)])
    if dose_values(design, ranked) is not None:
        effects.bend_pvalue = bend_pvalue(fit, ranked)
    if plan.question is Question.GROWTH:
        effects.growth = growth_rates(fit, ranked, plan.time, alpha)
    return effects


@dataclass(frozen=True)
class Study:
    """All that `analyze` has found out, which the prose and the panels only read."""

    kind: Kind
    request: Request
    given: Observations  # with its blocks as such
    diagnosis: Diagnosis
    effects: ReportedEffects
    plan: Plan
    notes: tuple[str, ...] = ()  # on the roles of the columns
    set_aside: str = ""  # on replicates that were left out before any test
    checks: Checks | None = None
    surface: SurfaceResult | None = None
    if_blocks: ReportedEffects | None = None  # with the columns that are named like blocks as such

    @property
    def alpha(self) -> float:
        return self.request.alpha

    @property
    def response(self) -> str:
        return str(self.given.response or "the response")

    @property
    def scale(self) -> Scale | None:
        return self.plan.scale

    @property
    def is_as_given(self) -> bool:
        """Whether the effects are those of the user's own data, so that any call repeats them."""
        return not (self.set_aside or self.scale or self.diagnosis.outliers.size)

    @property
    def misfits(self) -> bool:
        """Whether only the binomial's own variance shows that the additive model does not fit."""
        misfit, cause = self.diagnosis.misfit, self.diagnosis.cause.name
        is_refuted = misfit is not None and misfit.pvalue <= self.alpha
        return is_refuted and cause not in ("interaction", "scale")

    @property
    def is_transformed(self) -> bool:
        return self.scale is not None and self.scale.family is NORMAL


def analyse_surface(data: Observations, surface: SurfaceResult, request: Request) -> Study:
    """Hold the surface beside the means of a model that is never shown."""
    diagnosis, plan = _untested(data, Cause("untestable")), make_plan(data, Cause("none"))
    effects = estimate_effects(ExperimentFit(data, diagnosis.model), plan, request)
    effects = replace(effects, analysis=effects.analysis._replace(table=surface.anova))
    return Study(Kind.SURFACE, request, data, diagnosis, effects, plan, surface=surface)


def analyse(data: Observations, request: Request, effort: Effort) -> Study:
    """Find out all that a report says of a table or an experiment."""
    kind, set_aside = kind_of(data), ""
    named = build_model(data.design, request.order, request.terms) if request.names_model else None
    if kind in (Kind.REPLICATED, Kind.ONE_TREATMENT):
        # Their table has every term, whichever are tested together, and so must the calls.
        request = request.with_open_model()
    if kind is Kind.REPLICATED or (kind is Kind.ONE_TREATMENT and not _meets_blocks(data.design)):
        data, set_aside = _without_gross(data, named or build_model(data.design))

    def fit_of(cleaned: Observations, terms: Terms = request.terms) -> ExperimentFit:
        return fit_experiment(cleaned, request.order, terms, request.equal_var)

    fit = analysis = None
    diagnosis, rows = _untested(data, Cause("none")), np.arange(data.design.size)
    if kind in (Kind.REPLICATED, Kind.SCORES):
        effort.announce("fitting the model")
        fit = fit_of(data)
        analysis = analyse_variance(fit)
        if kind is Kind.REPLICATED:
            model = named and refitted(named, fit.data)
            diagnosis = diagnose_replicated(fit, analysis.table, model, request, effort)
        elif data.design.ndim > 1:  # no score is an outlier, and no other scale is wanted
            diagnosis = diagnose_by_f_test(fit, analysis.table, request.alpha)
    elif (kind is Kind.TABLE or _meets_blocks(data.design)) and (testable := _testable(data)):
        tested, rows = testable
        model = build_model(tested.design, 1)
        if kind is Kind.TABLE:
            model = refitted(named or build_model(data.design), tested)
        diagnosis = diagnose_table(tested, model, data, request, effort)
    elif kind is Kind.TABLE:
        diagnosis = _untested(data, Cause("untestable"))

    effort.announce("estimating the effects")
    plan, outliers = make_plan(data, diagnosis.cause), rows[diagnosis.outliers]
    if fit is None or outliers.size:
        terms = request.terms
        if outliers.size and not named and not data.design.has_replicates:
            # The gap that an outlier leaves must not cost the model a term.
            terms = list(declared_fit(data).model.named_terms)
        fit, analysis = fit_of(_cleaned(data, outliers, plan), terms), None
    count = 0 if kind is Kind.ONE_TREATMENT else diagnosis.n_components
    effects = estimate_effects(fit, plan, request, count, analysis)
    is_checked = kind is Kind.REPLICATED or (kind is Kind.ONE_TREATMENT and not data.design.blocks)
    return Study(
        kind,
        request,
        data,
        diagnosis,
        effects,
        plan,
        set_aside=set_aside,
        checks=_checks(fit, request.alpha) if is_checked else None,
        if_blocks=_if_blocks(_cleaned(data, outliers, replace(plan, scale=None)), request),
    )


def _meets_blocks(design: Design) -> bool:
    """Tell whether a single treatment varies within some blocks, and so can interact with them."""
    return not all(
        lies_within(groups.codes, design.codes[0]) for groups in design.finest_blocks.values()
    )


def _if_blocks(data: Observations, request: Request) -> ReportedEffects | None:
    """Estimate the effects as they would be if the columns that are named like blocks were."""
    if not undeclared_blocks(data)[0] or data.design.ndim < 3 or request.terms is not None:
        return None
    names, terms = cautious_blocks(data.design)
    blocked = with_blocks(data, terms, names)
    return estimate_effects(fit_experiment(blocked), make_plan(blocked, Cause("none")), request)


def _testable(data: Observations) -> tuple[Observations, Array] | None:
    """Arrange the data as a test of additivity reads them, with each row's number in `data`.

    Return None if too little is left beside the levels that are at a bound.
    """
    numbered = replace(data, values=np.array([data.y, np.arange(data.design.size)]))
    try:
        tested = cross_with_blocks(without_infinite_effects(numbered))
    except ValueError:
        return None
    if tested.design.ndim < min(2, cross_with_blocks(data).design.ndim):
        return None
    return replace(tested, values=tested.values[:1]), tested.values[1].astype(int)


def _checks(fit: ExperimentFit, alpha: float) -> Checks | None:
    groups = map(fit.sources.groups, (s for s in fit.sources.all if s.kind != COVARIATE))
    if in_group_at_bound(fit.data.family, fit.data.y, groups).any():
        return None
    checks = check_residuals(fit.data, fit.whole_model, alpha)
    # Whether the variances differ is the verdict of the rule for errors.
    is_refuted = fit.has_sandwich or bool(fit.caveats)
    return checks._replace(noisy=None) if checks and not is_refuted else checks


def _untested(data: Observations, cause: Cause) -> Diagnosis:
    model = build_model(data.design, 1)
    return Diagnosis(data, model, untested("omnibus", model.named_terms), cause)


def _without_gross(data: Observations, model: AdditiveModel) -> tuple[Observations, str]:
    """Leave out values that would swell the error of replicates until no F test sees anything."""
    rows = gross_outliers(data, model) if data.design.has_replicates else ()
    return (data.without(np.array(rows)), finding_of_gross(rows, data)) if rows else (data, "")


def _cleaned(data: Observations, outliers: Array, plan: Plan) -> Observations:
    """Take the cause out of the data, where that can be done."""
    data = data.without(outliers) if outliers.size else data
    return data if plan.scale is None else plan.scale.apply(data, exactly=True)
