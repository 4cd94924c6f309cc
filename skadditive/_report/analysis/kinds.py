"""One short analysis for each kind of design."""

from dataclasses import replace

import numpy as np

from skadditive._additivity.hypothesis import untested
from skadditive._additivity.interaction.cause import Cause, Checks, check_residuals
from skadditive._additivity.suspects import gross_outliers
from skadditive._arrays.least_squares import lies_within
from skadditive._data.design import Observations
from skadditive._data.roles import cross_with_blocks, with_blocks
from skadditive._experiments.choice import declared_fit, fit_experiment
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.sources import COVARIATE
from skadditive._experiments.table import Analysis, analyse_variance
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._input.bounds import without_infinite_effects
from skadditive._input.names import cautious_blocks, undeclared_blocks
from skadditive._linear.additive.model import AdditiveModel, build_model, refitted
from skadditive._linear.inference.bounds import in_group_at_bound
from skadditive._report.analysis.diagnosis import (
    Diagnosis,
    diagnose_by_f_test,
    diagnose_replicated,
    diagnose_table,
)
from skadditive._report.analysis.effects import estimate_effects
from skadditive._report.analysis.findings import Findings
from skadditive._report.analysis.plan import Kind, Plan, make_plan
from skadditive._report.analysis.request import Effort, Request
from skadditive._report.prose.wording import describe_gross
from skadditive._typing import Array


def analyse_surface(data: Observations, surface: SurfaceResult, request: Request) -> Findings:
    """Hold the surface beside the means of a model that is never shown."""
    diagnosis, plan = _untested(data, Cause("untestable")), make_plan(data, Cause("none"))
    effects = estimate_effects(ExperimentFit(data, diagnosis.model), plan, request)
    effects = replace(effects, analysis=effects.analysis._replace(table=surface.anova))
    return Findings(Kind.SURFACE, request, data, diagnosis, effects, plan, surface=surface)


def analyse_scores(data: Observations, request: Request, effort: Effort) -> Findings:
    """Compare models' settings. No score is an outlier, and no other scale is wanted."""
    effort.announce("fitting the model")
    fit = fit_experiment(data, request.order, request.terms, request.equal_var)
    analysis, diagnosis = analyse_variance(fit), _untested(data, Cause("none"))
    if data.design.ndim > 1:
        diagnosis = diagnose_by_f_test(fit, analysis.table, request.alpha)
    plan = make_plan(data, diagnosis.cause)
    effects = estimate_effects(fit, plan, request, analysis=analysis)
    return Findings(Kind.SCORES, request, data, diagnosis, effects, plan)


def analyse_one_treatment(data: Observations, request: Request, effort: Effort) -> Findings:
    """Compare the treatment's levels, and ask whether it and the blocks add."""
    # Blocks that each have one treatment, and stages of a sample, cannot interact with it.
    blocks, treatment = data.design.finest_blocks.values(), data.design.codes[0]
    is_apart = all(lies_within(groups.codes, treatment) for groups in blocks)
    if is_apart or (testable := _testable(data)) is None:
        data, set_aside = _without_gross(data, build_model(data.design, 1))
        diagnosis, rows = _untested(data, Cause("none")), np.arange(data.design.size)
    else:
        crossed, rows = testable
        model, set_aside = build_model(crossed.design, 1), ""
        diagnosis = diagnose_table(
            crossed, model, data, request.alpha, effort, "pure_error", equal_var=request.equal_var
        )
    effort.announce("estimating the effects")
    plan = make_plan(data, diagnosis.cause)
    fit = fit_experiment(
        _cleaned(data, rows[diagnosis.outliers], plan), equal_var=request.equal_var
    )
    effects = estimate_effects(fit, plan, request)
    checks = None if data.design.blocks else _checks(fit, request.alpha)
    return Findings(
        Kind.ONE_TREATMENT, request, data, diagnosis, effects, plan, (), set_aside, checks
    )


def analyse_replicated(data: Observations, request: Request, effort: Effort) -> Findings:
    """Test the interaction against its own error, under the experiment's mixed model."""
    alpha, is_named = request.alpha, bool({"order", "terms"} & request.arguments.keys())
    named = build_model(data.design, request.order, request.terms) if is_named else None
    data, set_aside = _without_gross(data, named or build_model(data.design))
    # The table has every term, whichever are tested together, and so must the calls.
    arguments = {k: v for k, v in request.arguments.items() if k not in ("order", "terms")}
    request = replace(request, arguments=arguments)
    effort.announce("fitting the model")
    fit = fit_experiment(data, equal_var=request.equal_var)
    analysis: Analysis | None = analyse_variance(fit)
    assert analysis is not None
    model = named and refitted(named, fit.data)
    diagnosis = diagnose_replicated(fit, analysis.table, model, request, effort)
    effort.announce("estimating the effects")
    plan = make_plan(data, diagnosis.cause)
    if diagnosis.outliers.size:
        cleaned = _cleaned(data, diagnosis.outliers, plan)
        fit, analysis = fit_experiment(cleaned, equal_var=request.equal_var), None
    effects = estimate_effects(fit, plan, request, diagnosis.n_components, analysis)
    checks = _checks(fit, alpha)
    return Findings(Kind.REPLICATED, request, data, diagnosis, effects, plan, (), set_aside, checks)


def analyse_table(data: Observations, request: Request, effort: Effort) -> Findings:
    """Tell the interaction from the error by its form, and then estimate what is left."""
    is_named = bool({"order", "terms"} & request.arguments.keys())
    if (testable := _testable(data)) is None:
        diagnosis, rows = _untested(data, Cause("untestable")), np.arange(data.design.size)
    else:
        tested, rows = testable
        model = refitted(build_model(data.design, request.order, request.terms), tested)
        diagnosis = diagnose_table(
            tested,
            model,
            data,
            request.alpha,
            effort,
            is_named=is_named,
            equal_var=request.equal_var,
        )
    effort.announce("estimating the effects")
    plan, outliers = make_plan(data, diagnosis.cause), rows[diagnosis.outliers]
    order, terms = request.order, request.terms
    if outliers.size and not is_named and not data.design.has_replicates:
        # The gap that an outlier leaves must not cost the model a term.
        terms = list(declared_fit(data).model.named_terms)
    fit = fit_experiment(_cleaned(data, outliers, plan), order, terms, request.equal_var)
    if_blocks = None
    if undeclared_blocks(data)[0] and data.design.ndim > 2 and request.terms is None:
        names, terms = cautious_blocks(data.design)
        blocked = with_blocks(_cleaned(data, outliers, replace(plan, scale=None)), terms, names)
        if_blocks = estimate_effects(
            fit_experiment(blocked), make_plan(blocked, Cause("none")), request
        )
    effects = estimate_effects(fit, plan, request, diagnosis.n_components)
    return Findings(Kind.TABLE, request, data, diagnosis, effects, plan, if_blocks=if_blocks)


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
    return check_residuals(fit.data, fit.whole_model, alpha)


def _untested(data: Observations, cause: Cause) -> Diagnosis:
    model = build_model(data.design, 1)
    return Diagnosis(data, model, untested("omnibus", model.named_terms), cause)


def _without_gross(data: Observations, model: AdditiveModel) -> tuple[Observations, str]:
    """Leave out values that would swell the error of replicates until no F test sees anything."""
    rows = gross_outliers(data, model) if data.design.has_replicates else ()
    return (data.without(np.array(rows)) if rows else data), describe_gross(data, rows)


def _cleaned(data: Observations, outliers: Array, plan: Plan) -> Observations:
    """Take the cause out of the data, where that can be done."""
    data = data.without(outliers) if outliers.size else data
    return data if plan.scale is None else plan.scale.apply(data, exactly=True)
