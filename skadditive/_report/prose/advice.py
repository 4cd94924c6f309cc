"""What to do next, as calls that repeat the report's own numbers."""

from math import comb
from typing import Any

from skadditive._additivity.interaction import scales
from skadditive._arrays.families import NORMAL
from skadditive._input.experiment import write_experiment
from skadditive._input.names import describe_assumed_roles
from skadditive._report.analysis.effects import treatment_terms
from skadditive._report.analysis.findings import Findings
from skadditive._report.analysis.plan import Kind, Question
from skadditive._report.prose.causes import MANY_TERMS
from skadditive._report.prose.summary import is_screen
from skadditive._report.prose.wording import advise_family, may_be_surface
from skadditive._results import factor_label, term_label


def advise(found: Findings, for_cause: list[str]) -> list[str]:
    """List the advice, with that for the cause first."""
    data, cause, request = found.given, found.diagnosis.cause, found.request
    roles = describe_assumed_roles(data)[data.design.ndim > 2 :]
    if found.if_blocks is not None:  # nothing else can be trusted until the roles are settled
        return [*roles, *(for_cause if cause.name == "outlier" else ())]
    first = "Correct or remove the outliers in your data, before any other call."
    advice = [first, *for_cause] if found.set_aside else [*for_cause]
    is_choice = found.plan.question is not Question.VARIANCE or not data.design.blocks
    if found.is_as_given and not is_screen(found) and is_choice:
        advice += [*_compare(found), *_steadiness(found), *_as_sample(found)]
    has_settings = len(data.design.cell_starts) > comb(data.design.ndim + 2, 2)  # of a quadratic
    if may_be_surface(found) and has_settings:
        surface = request.call("response_surface", takes="nothing")
        advice.append(f"For a smooth fit to the numeric levels, use {surface}.")
    pvalues = treatment_terms(found.effects.fit, found.effects.table)
    is_found = any(p <= found.alpha for term, p in pvalues.items() if term[1:]) or found.misfits
    is_quiet = cause.name == "none" and found.diagnosis.test.pvalue > found.alpha and not is_found
    if is_quiet and found.kind is not Kind.ONE_TREATMENT:
        advice.append("No evidence is no proof: a small experiment can hide an interaction.")
    if cause.name in ("none", "variance", "outlier") and not data.design.conditions.random:
        advice += _own_scale(found)
    return [*advice, *roles]


def _compare(found: Findings) -> list[str]:
    effects, call = found.effects, found.request.call
    term = effects.fit.design.factors if found.kind is Kind.SCORES else (effects.ranked,)
    means = call("adjusted_means", factor=term if term[1:] else term[0])
    advice = [f"To compare any two means, use {means}."]
    if (winners := effects.winners) and found.kind is not Kind.SCORES:
        count = 0 if effects.fit.model.df_pure_error and winners.cells else effects.n_components
        terms: dict[str, Any] = {"n_components": count} if count else {}
        by = winners.others if winners.others[1:] else winners.others[0]
        within = call("adjusted_means", factor=winners.factor, by=by, **terms)
        advice.append(f"To compare them within each {term_label(winners.others)}, use {within}.")
    return advice


def _steadiness(found: Findings) -> list[str]:
    effects, design = found.effects, found.given.design
    count = found.diagnosis.n_components
    is_two_way = design.ndim == 2 and min(design.shape) > 2 and found.given.family is NORMAL
    if not is_two_way or not 0 < count <= MANY_TERMS or effects.curvature_pvalue is not None:
        return []
    takes = "replicates table_shape sample_weight"
    steady = found.request.call("stability", takes=takes, factor=effects.ranked, n_components=count)
    return [f"For how steady each level of {factor_label(effects.ranked)} is, use {steady}."]


def _as_sample(found: Findings) -> list[str]:
    if (sample := found.effects.as_sample) is None:
        return []
    start, request = f"If the levels of {factor_label(sample.other)} are a sample", found.request
    if found.kind is Kind.TABLE and found.given.design.ndim == 2:
        return []  # it is tested against the whole interaction already
    if not found.plan.has_roles or found.notes:  # there is no frame to declare
        return []
    random = [*found.given.design.conditions.random, sample.other]
    trial = write_experiment(found.given, random=random)
    again = request.call("analyze", takes="replicates sample_weight", data=trial)
    return [f"{start}, and your frame is called data, use {again}."]


def _own_scale(found: Findings) -> list[str]:
    data = found.given
    scale = next(scales.family_scales(data), None)
    if scale is None or (
        data.y.min() > 5 and (scale.family.name == "poisson" or scale.divisor > 1)
    ):
        return []
    return [advise_family(found, scale)]
