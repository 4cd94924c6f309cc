"""The first paragraph of a report: the answer, and any doubt that would change it."""

from typing import NamedTuple

import numpy as np

from skadditive._additivity.interaction.cause import AS_GIVEN, Scale
from skadditive._additivity.suspects import Outlier, finding_of
from skadditive._data.design import Observations
from skadditive._data.levels import coded_levels
from skadditive._data.plans import surface_kind
from skadditive._experiments.squares import REMAINDER
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._findings import Finding, findings
from skadditive._input.names import cautious_blocks, guess_blocks
from skadditive._report.analysis.diagnosis import BEYOND_CHANCE
from skadditive._report.analysis.plan import Kind, Question, dose_values
from skadditive._report.analysis.steps import ReportedEffects, Study
from skadditive._report.prose import answer
from skadditive._report.prose.causes import describe_misfit, describe_product
from skadditive._report.prose.wording import may_be_surface, scale_name
from skadditive._results import (
    cell_label,
    factor_label,
    level_label,
    listing,
    p_is,
    term_label,
)
from skadditive._typing import Term

_MOST_ACTIVE = 12
_MOST_WORDS = 80
_FEWEST_DF = 4  # of the residual, for a table to show an interaction
# The qualifications that come before the others for room in the first paragraph.
_NEEDS = {
    "interaction unplaced": 0,
    "linked levels only": 0,
    "variances unconverged": 0,
    "errors added": 1,
}


class Sentence(NamedTuple):
    text: str
    need: int = 0  # 0 stays in the first paragraph; the others get its spare room, the lowest first
    hint: str = ""  # what stands in for it where it has no room


def summarise(found: Study) -> tuple[str, str]:
    """Answer the plan's question in one short paragraph. Return also what had no room there."""
    if found.surface is not None:
        parts = [*map(Sentence, _surface(found, found.surface))]
    elif found.if_blocks is not None:
        parts = [*map(Sentence, _if_blocks(found, found.if_blocks))]
    elif found.diagnosis.factorial and is_screen(found):
        parts = [*map(Sentence, _screen(found, found.diagnosis.factorial))]
    elif found.kind is Kind.TABLE:
        # That the highest of an experiment's interactions is absent matters less than the others.
        is_minor = found.plan.has_roles and found.given.design.ndim > 2 and not found.misfits
        verdict = [
            Sentence(_verdict(found), 2 * (is_minor and found.diagnosis.cause.name == "none")),
            _carriers(found),
            Sentence(describe_product(found), 2),
        ]
        parts = [*verdict, *_answer(found, _asked(found))]
    else:
        parts = [*_answer(found, ()), _carriers(found), _replicated_doubt(found)]
    parts = [Sentence(found.set_aside), *parts]
    parts = [part for part in parts if part.text]
    room, kept = _MOST_WORDS - 1, {}  # the title is a word too
    for part in sorted(parts, key=lambda part: part.need):
        fitting = (t for t in (part.text, part.hint) if len(t.split()) <= room or not part.need)
        kept[part] = next(fitting, "")
        room -= len(kept[part].split())
    first = " ".join(kept[part] for part in parts if kept[part])
    return first, " ".join(part.text for part in parts if kept[part] != part.text)


def is_screen(found: Study) -> bool:
    """Tell whether the answer is a list of active effects."""
    is_replicated_in_full = found.kind is not Kind.TABLE and not found.given.design.n_missing
    return found.diagnosis.factorial is not None and not is_replicated_in_full


def leads_with_dependence(found: Study) -> bool:
    """Tell whether the levels are best compared within another factor's, and not by means."""
    effects = found.effects
    is_flat = effects.table.pvalue.get((effects.ranked,), 0) > found.alpha
    return effects.own_winners is not None and (is_flat or max(effects.fit.design.shape) == 2)


def _asked(found: Study) -> tuple[Term, ...]:
    return (found.diagnosis.data.design.factors,) if found.diagnosis.model.is_top_order else ()


def _answer(found: Study, asked: tuple[Term, ...]) -> list[Sentence]:
    """Answer the question first, and then say what qualifies the answer."""
    effects, question, alpha = found.effects, found.plan.question, found.alpha
    parts = [Sentence(_left_out(found))]
    if question is Question.SETTINGS:
        parts += _settings(found)
    elif effects.growth and (
        rates := answer.describe_growth(effects, found.response, found.plan.time)
    ):
        parts += [
            *map(Sentence, rates),
            Sentence(
                answer.describe_other_effects(effects, found.request, ((found.plan.time,),)), 3
            ),
        ]
    elif question is Question.VARIANCE and (
        stages := answer.describe_stages(effects, found.response, alpha)
    ):
        parts += [Sentence(stages), Sentence(answer.describe_reliability(effects), 3)]
        if not effects.fit.design.blocks and effects.fit.design.ndim > 1:
            parts.append(Sentence(_best(effects, found, found.scale), 4))
    else:
        parts += _comparison(found, asked)
    return [*parts, *_qualifications(found)]


def _left_out(found: Study) -> str:
    rows, design = found.diagnosis.outliers, found.diagnosis.data.design
    if len(rows) == 1:
        return Finding("without outlier", cell=design.cell_of(rows[0]))
    return Finding("without outliers") if len(rows) else ""


def _best(effects: ReportedEffects, found: Study, scale: Scale | None) -> str:
    pvalue = effects.table.pvalue.get((effects.ranked,), np.nan)
    means = effects.means[effects.ranked,]
    return answer.describe_best(effects, means, pvalue, found.response, scale or AS_GIVEN)


def _comparison(found: Study, asked: tuple[Term, ...]) -> list[Sentence]:
    effects, alpha, design = found.effects, found.alpha, found.effects.fit.design
    is_tangled = found.diagnosis.cause.name in ("interaction", "scale") and bool(asked)
    dependence = answer.describe_dependence(effects, alpha, asked, is_tangled or found.misfits)
    winners, best = (
        answer.describe_local_winners(effects, found.scale or AS_GIVEN),
        _best(effects, found, found.scale),
    )
    curve = Sentence(answer.describe_curve(effects, found.response, found.scale or AS_GIVEN))
    covariates, is_crossing = answer.describe_covariates(effects, found.response)
    if leads_with_dependence(found):
        best = f"On average, {best[0].lower()}{best[1:]}"
        parts = [Sentence(dependence), Sentence(winners, 1), curve, Sentence(best)]
    else:
        reversal = Sentence(answer.describe_reversals(effects))
        hint = "That depends on other factors." if effects.own_winners and not reversal.text else ""
        parts = [
            curve,
            Sentence(best),
            reversal,
            Sentence(dependence, 1, hint),
            Sentence(winners, 3),
        ]
    parts.insert(0 if is_crossing else len(parts), Sentence(covariates, 0 if is_crossing else 1))
    sample, is_changed = answer.describe_sample(effects, alpha)
    if effects.as_sample and is_changed and dose_values(design, effects.as_sample.other) is None:
        parts.append(Sentence(sample, 2))
    return [
        *parts,
        Sentence(answer.describe_reliability(effects), 1),
        Sentence(answer.describe_other_effects(effects, found.request, asked), 4),
    ]


def _settings(found: Study) -> list[Sentence]:
    effects, factors = found.effects, found.effects.fit.design.factors
    pvalues = list(effects.pvalues.values())
    pvalue = min(1, min(pvalues, default=np.nan) * len(pvalues))
    best = answer.describe_best(effects, effects.means[factors], pvalue, found.response)
    if not factors[1:]:
        return [Sentence(best)]
    if not pvalue <= found.alpha:  # which allows for their number
        return [Sentence(best), Sentence("No parameter or interaction clearly matters.")]
    return [Sentence(best), Sentence(answer.describe_parameters(effects, found.alpha))]


def _qualifications(found: Study) -> list[Sentence]:
    """Say what the answer assumes, and what casts doubt on it."""
    effects, fit, design = found.effects, found.effects.fit, found.effects.fit.design
    means, pvalue = effects.means[effects.ranked,], effects.table.pvalue.get(REMAINDER.name, 1)
    assumed = findings(
        {
            "interaction unplaced": fit.has_remainder and pvalue <= found.alpha,
            "cells absent": means._fills_cells and not design.conditions.random,
            "linked levels only": means._estimates.islands is not None,
            "numbers as levels": may_be_surface(found) and design.n_missing,
            "errors added": [
                r.values["term"] for r in fit.remedies if r.code == "undeclared error"
            ],
            "intervals protected": fit.has_sandwich,
        },
        pvalue=pvalue,
        lack=" or have no events" if fit.data.family.bounds else "",
        how=" (sandwich)" if fit.errors == "sandwich" else "",
    )
    caveats = [Finding("caveat", found=caveat) for caveat in fit.caveats]
    return [Sentence(each, _NEEDS.get(each.code, 2)) for each in (*assumed, *caveats, *fit.doubts)]


def _replicated_doubt(found: Study) -> Sentence:
    """Say what the errors show that bears on an experiment's answer."""
    diagnosis, checks, cause = found.diagnosis, found.checks, found.diagnosis.cause
    factors, is_single = diagnosis.data.design.factors, found.kind is Kind.ONE_TREATMENT
    is_said = not is_single and found.effects.table.pvalue.get(factors, 1) <= found.alpha
    is_found = is_said or (is_single and diagnosis.test.pvalue <= found.alpha)
    if cause.scale is not None and is_found:
        scale = scale_name(cause.scale, found.response)
        return Sentence(f"The interaction {term_label(factors)} goes away for {scale}.")
    if cause.outlier and is_single and not found.misfits:
        return Sentence("" if diagnosis.outliers.size else _kept(cause.outlier, diagnosis.data), 1)
    if cause.name in ("scale", "outlier", "variance") or found.misfits:
        is_minor = cause.name == "variance" and not found.misfits
        return Sentence(_verdict(found), 3 if is_minor else 0)
    if is_single and cause.name == "interaction":
        return Sentence(
            f"The differences vary from block to block ({p_is(diagnosis.test.pvalue)}).", 1
        )
    if checks and checks.outlier and checks.outlier.pvalue <= BEYOND_CHANCE:
        return Sentence(_kept(checks.outlier, found.effects.fit.data), 3)
    return Sentence(describe_product(found), 2)


def _kept(outlier: Outlier, data: Observations) -> str:
    return f"{finding_of(outlier, data)} {Finding('value kept')}"


def _verdict(found: Study) -> str:
    """Say whether the factors interact, and what can explain it."""
    diagnosis = found.diagnosis
    design, model, cause = diagnosis.data.design, diagnosis.model, diagnosis.cause
    if design.ndim < 2:
        return ""
    subject = "interaction beyond the model"
    if model.is_top_order or model.order == 1:
        kind = f"{design.ndim}-factor " if design.ndim > 2 and model.is_top_order else ""
        subject = f"{kind}interaction of {listing([factor_label(f) for f in design.factors])}"
    if found.misfits:
        return describe_misfit(found)
    if np.isnan(diagnosis.test.pvalue):
        return f"The {subject} cannot be tested."
    evidence = p_is(diagnosis.test.pvalue)
    if cause.name in ("none", "curvature"):
        is_fraction = design.ndim > 2 and design.n_missing > len(design.cell_starts)
        if is_fraction or model.df < _FEWEST_DF:
            return (
                f"This design cannot tell the {subject} from the error ({evidence}), so it may "
                "hide there."
            )
        if diagnosis.test.method == "kendall":
            return (
                f"No {subject} was found ({evidence}). But with two levels and no replicates, "
                "even a clear crossover cannot be told from the error."
            )
        return f"No {subject} was found ({evidence})."
    if cause.name == "interaction":
        return f"There is {subject} ({evidence})."
    explanation = "unequal variances can explain that"
    if cause.scale is not None:
        explanation = f"it goes away for {scale_name(cause.scale, found.response)}"
    elif cause.name == "outlier":
        explanation = "one value explains that" if cause.is_alone else "outliers can explain that"
    if diagnosis.test.pvalue > found.alpha and cause.scale is not None:
        scale = scale_name(cause.scale, found.response)
        return f"No {subject} was found ({evidence}), but the effects add better for {scale}."
    if diagnosis.test.pvalue > found.alpha:
        return (
            f"No {subject} was found ({evidence}). A plain test would find one, but {explanation}."
        )
    return f"There is {subject} ({evidence}), but {explanation}."


def _carriers(found: Study) -> Sentence:
    parts = [
        f"{factor_label(factor)} = {listing([*map(level_label, levels)], 4)}"
        for factor, levels in found.diagnosis.carriers.items()
    ]
    return Sentence(f"It is carried by {'; '.join(parts)}." if parts else "", 1)


def _screen(found: Study, result: FactorialResult) -> list[str]:
    active = [t for t, p in result.simultaneous_pvalues.items() if p <= found.alpha]
    kind = "screening" if surface_kind(found.given.design, has_repeats=True) else "two-level"
    corner = _best_corner(found, {term: result.effects[term] for term in active})
    parts = [f"This is a {kind} design.", result._answer(), corner]
    if (curvature := result.curvature_pvalue) > found.alpha:
        parts.append(f"The centre runs show no curvature ({p_is(curvature)}).")
    return parts


def _best_corner(found: Study, active: dict[Term, float]) -> str:
    """Say at which of their two extremes the active factors do best."""
    design, names = found.given.design, list(dict.fromkeys(n for term in active for n in term))
    is_curved = any(len(set(term)) < len(term) for term in active)
    if (
        not active
        or is_curved
        or len(names) > _MOST_ACTIVE
        or not set(names) <= set(design.factors)
    ):
        return ""
    corners = dict(
        zip(names, 2 * np.indices([2] * len(names)).reshape(len(names), -1) - 1, strict=True)
    )
    fitted = sum(
        size * np.prod([corners[n] for n in term], axis=0) for term, size in active.items()
    )
    best = np.argmax(fitted * (1 if found.request.greater_is_better else -1))
    levels = {name: design.columns[name].levels for name in names}
    point = {
        n: v.tolist()[np.argmax(coded_levels(v) * corners[n][best])] for n, v in levels.items()
    }
    side = "highest" if found.request.greater_is_better else "lowest"
    return f"By those effects, {found.response} is {side} at {cell_label(point)}."


def _surface(found: Study, surface: SurfaceResult) -> list[str]:
    kind = surface_kind(found.given.design, has_repeats=True)
    name = "design around a centre" if kind == "composite" else f"{kind} design"
    return [
        surface._answer(found.request.greater_is_better),
        f"The runs form a {name}, so they are fitted by a surface, not tested as a table.",
    ]


def _if_blocks(found: Study, effects: ReportedEffects) -> list[str]:
    design = found.given.design
    names, terms = guess_blocks(design)
    sites = [factor_label(name) for name in terms[0] if name not in names]
    within = f" within {listing(sites)}" if sites else ""
    pvalues = effects.pvalues
    tests = listing([f"{term_label(term)} ({p_is(p)})" for term, p in pvalues.items()], 7)
    return [
        f"If {listing([*map(str, names)])} {'mark' if names[1:] else 'marks'} blocks{within}"
        f", the tests are of {tests}."
        if tests
        else "",
        (
            "Each is tested against its variation over the blocks, as a split plot may need."
            if cautious_blocks(design)[1] != terms
            else ""
        ),
        _best(effects, found, None),
        ("Outliers are left out." if found.diagnosis.outliers.size else ""),
        "To confirm that and get the right table, use the call under What next. The sections "
        "before it take every column for a treatment.",
    ]
