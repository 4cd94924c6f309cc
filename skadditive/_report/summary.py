"""The first paragraph of a report: the answer, and any doubt that would change it."""

import numpy as np

from skadditive._analysis.experiments.sources import REMAINDER
from skadditive._analysis.factorials.surface_result import SurfaceResult
from skadditive._design.centre import surface_kind
from skadditive._design.levels import coded_levels
from skadditive._input.names import cautious_blocks, guess_blocks
from skadditive._report import answer
from skadditive._report.causes import describe_product
from skadditive._report.effects import Effects, dose_values, treatment_terms
from skadditive._report.findings import Findings, Kind
from skadditive._report.wording import (
    analysed_response,
    describe_outlier,
    may_be_surface,
)
from skadditive._results import cell_label, factor_label, format_value, listing, p_is, term_label
from skadditive._typing import Term

_MOST_ACTIVE = 12


def summarise(found: Findings) -> str:
    """Answer the question that this kind of design asks."""
    if found.surface is not None:
        parts = _surface(found, found.surface)
    elif found.if_blocks is not None:
        parts = _if_blocks(found, found.if_blocks)
    elif is_screen(found):
        parts = _screen(found)
    elif found.kind is Kind.TABLE:
        parts = [_verdict(found), describe_product(found), *_answer(found, _asked(found))]
    else:
        parts = [*_answer(found, ()), _replicated_doubt(found)]
    return " ".join(filter(None, [found.set_aside, *found.given.left_out, *parts]))


def is_screen(found: Findings) -> bool:
    """Tell whether the answer is a list of active effects."""
    is_replicated_in_full = found.kind is not Kind.TABLE and not found.given.design.n_missing
    return found.diagnosis.factorial is not None and not is_replicated_in_full


def leads_with_dependence(found: Findings) -> bool:
    """Tell whether the levels are best compared within another factor's, and not by means."""
    effects = found.effects
    has_winners = effects.winners is not None and effects.winners.factor == effects.ranked
    is_flat = effects.table.pvalue.get((effects.ranked,), 0) > found.alpha
    return has_winners and (is_flat or max(effects.fit.design.shape) == 2)


def _asked(found: Findings) -> tuple[Term, ...]:
    return (found.diagnosis.data.design.factors,) * found.diagnosis.model.is_top_order


def _answer(found: Findings, asked: tuple[Term, ...]) -> list[str]:
    effects, alpha, response = found.effects, found.alpha, analysed_response(found)
    design = effects.fit.design
    best = [
        answer.describe_curve(effects, response),
        answer.describe_best(effects, response),
        _on_original_scale(found),
        answer.describe_shares(effects),
    ]
    dependence = answer.describe_dependence(effects, alpha, asked)
    parts = [*best, dependence]
    if dependence and leads_with_dependence(found):
        parts = [
            dependence,
            *(text.replace("The levels", "On average, the levels") for text in best),
        ]
    parts.insert(0, "What follows is without the outliers." * bool(found.diagnosis.outliers.size))
    sample, is_changed = answer.describe_sample(effects, alpha)
    if effects.as_sample and is_changed and dose_values(design, effects.as_sample.other) is None:
        parts.append(sample)
    parts.append(answer.describe_other_effects(effects, alpha, asked))
    if effects.fit.has_remainder and (pvalue := effects.table.pvalue[REMAINDER.name]) <= alpha:
        parts.append(f"There is interaction that these runs cannot place ({p_is(pvalue)}).")
    if effects.means[effects.ranked,]._fills_cells and not design.conditions.random:
        parts.append("Some cells are absent, so these means assume that the model holds there.")
    if effects.means[effects.ranked,]._estimates.islands is not None:
        parts.append("Only levels that are linked through shared ones can be compared.")
    if may_be_surface(found) and design.n_missing:
        parts.append("This takes each number for a level; a surface may show far more.")
    return [*parts, *effects.analysis.doubts]


def _on_original_scale(found: Findings) -> str:
    scale, means = found.scale, found.effects.means[found.effects.ranked,]
    if scale is None or not found.is_transformed or (lead := answer.lead_of(means)) is None:
        return ""
    with np.errstate(all="ignore"):
        mean = np.float64(means.means[lead.level])
        value = (mean ** (1 / scale.power) if scale.power else np.exp(mean)) - scale.shift
    is_typical = found.given.y.min() <= value <= found.given.y.max()
    return f"On the original scale, that best is about {format_value(value)}." * bool(is_typical)


def _replicated_doubt(found: Findings) -> str:
    """Say what the errors show that bears on an experiment's answer."""
    diagnosis, checks = found.diagnosis, found.checks
    if diagnosis.cause.name in ("scale", "outlier", "variance"):
        is_said = found.effects.table.pvalue.get(found.given.design.factors, 1) <= found.alpha
        return _verdict(found, is_said and diagnosis.model.is_top_order)
    if found.kind is Kind.ONE_TREATMENT and diagnosis.cause.name == "interaction":
        return f"The differences vary from block to block ({p_is(diagnosis.test.pvalue)})."
    if checks and checks.outlier and checks.outlier.pvalue <= found.alpha / 50:
        return f"{describe_outlier(checks.outlier, found.effects.fit.data)} It was kept."
    return describe_product(found)


def _verdict(found: Findings, is_said: bool = False) -> str:
    """Say whether the factors interact; if that `is_said` already, only what can explain it."""
    diagnosis = found.diagnosis
    design, model, name = diagnosis.data.design, diagnosis.model, diagnosis.cause.name
    if design.ndim < 2:
        return ""
    subject = f"interaction beyond the model in {found.response}"
    if model.is_top_order or model.order == 1:
        joined = listing([factor_label(f) for f in design.factors])
        kind = f"{design.ndim}-factor " * (design.ndim > 2 and model.is_top_order)
        subject = f"{kind}interaction of {joined} in {found.response}"
    if np.isnan(diagnosis.test.pvalue):
        return f"The {subject} cannot be tested."
    evidence = p_is(diagnosis.test.pvalue)
    if name in ("none", "curvature"):
        return f"No {subject} was found ({evidence})."
    if name == "interaction":
        return f"There is {subject} ({evidence})."
    causes = {
        "scale": "it goes away on another scale",
        "outlier": "one value explains it"
        if diagnosis.cause.is_alone
        else "outliers can explain it",
        "variance": "unequal variances can explain it",
    }
    if is_said:
        return f"As for the {subject}, {causes[name]}."
    return f"There seems to be {subject} ({evidence}), but {causes[name]}."


def _screen(found: Findings) -> list[str]:
    result, alpha = found.diagnosis.factorial, found.alpha
    assert result is not None
    active = [t for t, p in result.simultaneous_pvalues.items() if p <= alpha]
    kind = "two-level" if max(found.given.design.shape) == 2 else "screening"
    corner = _best_corner(found, {term: result.effects[term] for term in active})
    parts = [f"This is a {kind} design.", result._answer(), corner]
    if (curvature := result.curvature_pvalue) > alpha:
        parts.append(f"The centre runs show no curvature ({p_is(curvature)}).")
    return parts


def _best_corner(found: Findings, active: dict[Term, float]) -> str:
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


def _surface(found: Findings, surface: SurfaceResult) -> list[str]:
    kind = surface_kind(found.given.design, has_repeats=True)
    return [
        surface._answer(found.request.greater_is_better),
        f"The runs form a {kind} design, so they are fitted by a surface, not tested as a table.",
    ]


def _if_blocks(found: Findings, effects: Effects) -> list[str]:
    design = found.given.design
    names, terms = guess_blocks(design)
    sites = [factor_label(name) for name in terms[0] if name not in names]
    within = f" within {listing(sites)}" if sites else ""
    pvalues = treatment_terms(effects.fit, effects.table)
    tests = listing([f"{term_label(term)} ({p_is(p)})" for term, p in pvalues.items()], 7)
    return [
        f"If {listing([str(name) for name in names])} mark{'s' * (len(names) == 1)} blocks{within}"
        f", the tests are of {tests}."
        if tests
        else "",
        "Each is tested against its variation over the blocks, as a split plot may need."
        * (cautious_blocks(design)[1] != terms),
        answer.describe_best(effects, found.response),
        "Outliers are left out." * bool(found.diagnosis.outliers.size),
        "To confirm that and get the right table, use the call under What next. The sections "
        "before it take every column for a treatment.",
    ]
