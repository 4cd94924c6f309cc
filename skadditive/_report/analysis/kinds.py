"""One short analysis for each kind of design."""

from dataclasses import replace

import numpy as np

from skadditive._additivity.hypothesis import untested
from skadditive._additivity.interaction.cause import Cause, check_residuals
from skadditive._additivity.suspects import gross_outliers
from skadditive._arrays.least_squares import lies_within
from skadditive._data.design import Observations
from skadditive._data.roles import cross_with_blocks, with_blocks
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.fit import ExperimentFit
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._input.names import cautious_blocks, undeclared_blocks
from skadditive._linear.additive.model import AdditiveModel, build_model, full_model, refitted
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
from skadditive._report.analysis.tested import test_effects
from skadditive._report.prose.wording import describe_gross
from skadditive._typing import Array


def analyse_surface(data: Observations, surface: SurfaceResult, request: Request) -> Findings:
    """Hold the surface beside the means of a model that is never shown."""
    diagnosis, plan = _untested(data, Cause("untestable")), make_plan(data, Cause("none"))
    tested = test_effects(ExperimentFit(data, diagnosis.model), replace(request, equal_var=True))
    effects = estimate_effects(tested, plan, request)
    effects = replace(effects, analysis=effects.analysis._replace(table=surface.anova))
    return Findings(Kind.SURFACE, request, data, diagnosis, effects, plan, surface=surface)


def analyse_scores(data: Observations, request: Request, effort: Effort) -> Findings:
    """Compare models' settings. No score is an outlier, and no other scale is wanted."""
    effort.announce("fitting the model")
    tested = test_effects(fit_experiment(data, request.order, request.terms), request)
    diagnosis = _untested(data, Cause("none"))
    if data.design.ndim > 1:
        diagnosis = diagnose_by_f_test(tested.fit, tested.analysis.table, request.alpha)
    plan = make_plan(data, diagnosis.cause)
    return Findings(
        Kind.SCORES, request, data, diagnosis, estimate_effects(tested, plan, request), plan
    )


def analyse_one_treatment(data: Observations, request: Request, effort: Effort) -> Findings:
    """Compare the treatment's levels, and ask whether it and the blocks add."""
    # The rows' numbers go along, to lead from the crossed design back to this one.
    crossed = cross_with_blocks(
        replace(data, values=np.array([data.y, np.arange(data.design.size)]))
    )
    # Blocks that each have one treatment, and stages of a sample, cannot interact with it.
    blocks, treatment = data.design.finest_blocks.values(), data.design.codes[0]
    if all(lies_within(groups.codes, treatment) for groups in blocks):
        data, set_aside = _without_gross(data, build_model(data.design, 1))
        diagnosis, rows = _untested(data, Cause("none")), np.arange(data.design.size)
    else:
        rows, crossed = crossed.values[1].astype(int), replace(crossed, values=crossed.values[:1])
        model, set_aside = build_model(crossed.design, 1), ""
        diagnosis = diagnose_table(crossed, model, data, request.alpha, effort, "pure_error")
    effort.announce("estimating the effects")
    plan = make_plan(data, diagnosis.cause)
    fit = fit_experiment(_cleaned(data, rows[diagnosis.outliers], plan))
    effects = estimate_effects(test_effects(fit, request), plan, request)
    checks = check_residuals(fit.data, fit.model, request.alpha) if not data.design.blocks else None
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
    tested = test_effects(fit_experiment(data), request)
    diagnosis = diagnose_replicated(
        tested, named and refitted(named, tested.fit.data), alpha, effort
    )
    effort.announce("estimating the effects")
    plan, fit = make_plan(data, diagnosis.cause), tested.fit
    if diagnosis.outliers.size:
        fit = fit_experiment(_cleaned(fit.data, diagnosis.outliers, plan))
    if diagnosis.outliers.size or diagnosis.n_components:
        tested = test_effects(fit, request, diagnosis.n_components)
    effects, checks = (
        estimate_effects(tested, plan, request),
        check_residuals(fit.data, fit.whole_model, alpha),
    )
    return Findings(Kind.REPLICATED, request, data, diagnosis, effects, plan, (), set_aside, checks)


def analyse_table(data: Observations, request: Request, effort: Effort) -> Findings:
    """Tell the interaction from the error by its form, and then estimate what is left."""
    model = build_model(data.design, request.order, request.terms)
    is_open, options = not {"order", "terms"} & request.arguments.keys(), {}
    diagnosis = diagnose_table(data, model, data, request.alpha, effort, is_named=not is_open)
    effort.announce("estimating the effects")
    plan = make_plan(data, diagnosis.cause)
    cleaned = _cleaned(data, diagnosis.outliers, plan)
    if is_open and plan.has_roles:
        fit = fit_experiment(cleaned)
    elif is_open and (full := full_model(cleaned.design)):  # repeated rows are the error
        fit, options = ExperimentFit(cleaned, full, data.left_out), {"order": full.order}
    else:
        fit = ExperimentFit(cleaned, refitted(model, cleaned), (*data.left_out, *data.assumed))
    if_blocks = None
    if undeclared_blocks(data)[0] and data.design.ndim > 2 and request.terms is None:
        names, terms = cautious_blocks(data.design)
        blocked = with_blocks(
            _cleaned(data, diagnosis.outliers, replace(plan, scale=None)), terms, names
        )
        tested = test_effects(fit_experiment(blocked), replace(request, equal_var=True))
        if_blocks = estimate_effects(tested, make_plan(blocked, Cause("none")), request)
    # Without replicates an interaction stays in the residuals, where it looks like a noisy level.
    are_errors = diagnosis.cause.name != "interaction" or bool(fit.model.df_pure_error)
    tested = test_effects(fit, request, diagnosis.n_components, are_errors)
    effects = estimate_effects(tested, plan, request)
    effects = replace(effects, model_options=options | effects.model_options)
    return Findings(Kind.TABLE, request, data, diagnosis, effects, plan, if_blocks=if_blocks)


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
