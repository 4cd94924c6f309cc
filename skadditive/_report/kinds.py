"""One short analysis for each kind of design."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from skadditive._analysis.experiments.ammi import multiplicative_ranks
from skadditive._analysis.experiments.choice import fit_experiment, sampled_axes
from skadditive._analysis.experiments.fit import ExperimentFit
from skadditive._analysis.experiments.table import analyse_variance
from skadditive._analysis.factorials.surface_result import SurfaceResult
from skadditive._analysis.interaction.cause import Cause, check_residuals
from skadditive._design.design import Observations
from skadditive._design.roles import cross_with_blocks, with_blocks
from skadditive._inference.hypothesis import untested
from skadditive._inference.suspects import gross_outliers
from skadditive._input.calls import Call
from skadditive._input.names import cautious_blocks, factor_to_rank
from skadditive._linear.model import AdditiveModel, build_model, full_model, refitted
from skadditive._report.diagnosis import Diagnosis, diagnose_replicated, diagnose_table
from skadditive._report.effects import Effects, estimate_effects
from skadditive._report.findings import Findings, Kind, applied_scale
from skadditive._report.request import Effort, Request
from skadditive._report.wording import describe_gross
from skadditive._typing import Array


def kind_of(data: Observations) -> Kind:
    """Tell an experiment that has an error of its own from a table."""
    design = data.design
    if not data.is_experiment:
        return Kind.TABLE
    if design.ndim < 2:
        return Kind.ONE_TREATMENT
    if AdditiveModel(design, ()).df_pure_error or (design.ndim > 2 and sampled_axes(design)):
        return Kind.REPLICATED  # the levels of a random factor replicate the others' cells
    return Kind.TABLE


def analyse_surface(data: Observations, surface: SurfaceResult, request: Request) -> Findings:
    model = build_model(data.design, 1)
    diagnosis = Diagnosis(data, model, untested("omnibus", model.named_terms), Cause("untestable"))
    effects = _effects(ExperimentFit(data, model), diagnosis, request)
    effects = replace(effects, analysis=effects.analysis._replace(table=surface.anova))
    return Findings(Kind.SURFACE, request, data, diagnosis, effects, surface=surface)


def analyse_one_treatment(data: Observations, request: Request, effort: Effort) -> Findings:
    """Compare the treatment's levels, and ask whether it and the blocks add."""
    # The rows' numbers go along, to lead from the crossed design back to this one.
    crossed = cross_with_blocks(
        replace(data, values=np.array([data.y, np.arange(data.design.size)]))
    )
    if crossed.design.ndim < 2:
        data, set_aside = _without_gross(data, build_model(data.design, 1))
        diagnosis = Diagnosis(
            data, model := build_model(data.design, 1), untested("omnibus", model.named_terms)
        )
        rows = np.arange(data.design.size)
    else:
        rows, crossed = crossed.values[1].astype(int), replace(crossed, values=crossed.values[:1])
        model, set_aside = build_model(crossed.design, 1), ""
        diagnosis = diagnose_table(crossed, model, data, request.alpha, effort)
    effort.announce("estimating the effects")
    fit = fit_experiment(_cleaned(data, rows[diagnosis.outliers], diagnosis.cause))
    effects = _effects(fit, replace(diagnosis, n_components=0), request)
    checks = check_residuals(fit.data, fit.model, request.alpha) if not data.design.blocks else None
    return Findings(Kind.ONE_TREATMENT, request, data, diagnosis, effects, (), set_aside, checks)


def analyse_replicated(data: Observations, request: Request, effort: Effort) -> Findings:
    """Test the interaction against its own error, under the experiment's mixed model."""
    alpha, is_named = request.alpha, bool({"order", "terms"} & request.arguments.keys())
    named = build_model(data.design, request.order, request.terms) if is_named else None
    data, set_aside = _without_gross(data, named or build_model(data.design))
    effort.announce("fitting the model")
    fit = fit_experiment(data)
    analysis = analyse_variance(fit, Call("anova"), alpha=alpha)
    additive = named and refitted(named, fit.data)
    diagnosis = diagnose_replicated(fit, analysis.table, additive, alpha, effort)
    effort.announce("estimating the effects")
    if diagnosis.outliers.size:
        fit = fit_experiment(_cleaned(fit.data, diagnosis.outliers, diagnosis.cause))
        effects = _effects(fit, diagnosis, request)
    else:
        effects = _effects(fit, diagnosis, request, analysis=analysis)
    checks = check_residuals(fit.data, fit.whole_model, alpha)
    # The table has every term, whichever were tested together, and so must the calls.
    arguments = {k: v for k, v in request.arguments.items() if k not in ("order", "terms")}
    request = replace(request, arguments=arguments)
    return Findings(Kind.REPLICATED, request, data, diagnosis, effects, (), set_aside, checks)


def analyse_table(data: Observations, request: Request, effort: Effort) -> Findings:
    """Tell the interaction from the error by its form, and then estimate what is left."""
    model = build_model(data.design, request.order, request.terms)
    diagnosis = diagnose_table(data, model, data, request.alpha, effort)
    effort.announce("estimating the effects")
    cleaned = _cleaned(data, diagnosis.outliers, diagnosis.cause)
    is_open, options = not {"order", "terms"} & request.arguments.keys(), {}
    if is_open and data.is_experiment:
        fit = fit_experiment(cleaned)
    elif is_open and (full := full_model(cleaned.design)):  # repeated rows are the error
        fit, options = ExperimentFit(cleaned, full, data.left_out), {"order": full.order}
    else:
        fit = ExperimentFit(cleaned, refitted(model, cleaned), (*data.left_out, *data.assumed))
    if_blocks = None
    names, terms = cautious_blocks(data.design)
    if names and data.design.ndim > 2 and not data.is_experiment and request.terms is None:
        blocked = with_blocks(_cleaned(data, diagnosis.outliers, Cause("none")), terms, names)
        if_blocks = _effects(
            fit_experiment(blocked), Diagnosis(data, model, diagnosis.test), request
        )
    effects = replace(_effects(fit, diagnosis, request), model_options=options)
    return Findings(Kind.TABLE, request, data, diagnosis, effects, if_blocks=if_blocks)


def _effects(fit: ExperimentFit, diagnosis: Diagnosis, request: Request, **known: Any) -> Effects:
    scale, count = applied_scale(fit.data, diagnosis.cause), diagnosis.n_components
    is_reversed = scale is not None and scale.power < 0
    ranked: Hashable = factor_to_rank(fit.data)
    while count and not _has_room(fit.model, count):
        count -= 1
    better = request.greater_is_better != is_reversed
    return estimate_effects(fit, ranked, request.alpha, better, count, **known)


def _has_room(model: AdditiveModel, n_components: int) -> bool:
    try:
        return bool(multiplicative_ranks(model, n_components)[1])
    except ValueError:
        return False


def _without_gross(data: Observations, model: AdditiveModel) -> tuple[Observations, str]:
    """Leave out values that would swell the error of replicates until no F test sees anything."""
    rows = gross_outliers(data, model) if data.design.has_replicates else ()
    return (data.without(np.array(rows)) if rows else data), describe_gross(data, rows)


def _cleaned(data: Observations, outliers: Array, cause: Cause) -> Observations:
    """Take the cause out of the data, where that can be done."""
    scale, data = applied_scale(data, cause), data.without(outliers) if outliers.size else data
    return data if scale is None else scale.apply(data, exactly=True)
