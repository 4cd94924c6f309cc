"""The sections of a report after its summary, down to what to do next."""

from collections.abc import Iterator
from math import comb, prod
from typing import Any

import numpy as np

from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.interaction.cause import family_scales
from skadditive._additivity.suspects import finding_of
from skadditive._arrays.families import NORMAL
from skadditive._data.plans import has_centre_points
from skadditive._data.terms import maximal
from skadditive._experiments.ammi import describe_winners
from skadditive._experiments.anova_result import RESIDUAL
from skadditive._experiments.follow_ups import MOST_PLACES, leads_within
from skadditive._experiments.means_result import MeansResult
from skadditive._findings import Finding, findings
from skadditive._input.experiment import write_experiment
from skadditive._input.names import assumed_roles, guess_blocks, proposed_blocks
from skadditive._report.analysis.plan import Kind, Question
from skadditive._report.analysis.steps import Study
from skadditive._report.prose.answer import describe_sample
from skadditive._report.prose.causes import MANY_TERMS, explain
from skadditive._report.prose.summary import is_screen, summarise
from skadditive._report.prose.wording import (
    Section,
    advise_family,
    analysed_response,
    degrees,
    may_be_surface,
    scale_name,
)
from skadditive._results import (
    factor_label,
    format_value,
    level_label,
    listing,
    p_is,
    source_label,
    term_label,
)

_FEW_DF = 5
_MOST_LEVELS, _BEST_LEVELS, _MOST_CELLS = 12, 8, 40


def advise(found: Study, for_cause: list[str]) -> list[str]:
    """List the advice, with that for the cause first."""
    data, cause, request = found.given, found.diagnosis.cause, found.request
    roles = [*proposed_blocks(data)]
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
    pvalues = found.effects.pvalues
    is_found = any(p <= found.alpha for term, p in pvalues.items() if term[1:]) or found.misfits
    is_quiet = cause.name == "none" and found.diagnosis.test.pvalue > found.alpha and not is_found
    if is_quiet and found.kind is not Kind.ONE_TREATMENT:
        advice.append("No evidence is no proof: a small experiment can hide an interaction.")
    if cause.name in ("none", "variance", "outlier") and not data.design.conditions.random:
        advice += _own_scale(found)
    return [*advice, *roles]


def _compare(found: Study) -> list[str]:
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


def _steadiness(found: Study) -> list[str]:
    effects, design = found.effects, found.given.design
    count = found.diagnosis.n_components
    is_two_way = design.ndim == 2 and min(design.shape) > 2 and found.given.family is NORMAL
    if not is_two_way or not 0 < count <= MANY_TERMS or effects.bend_pvalue is not None:
        return []
    takes = "replicates table_shape sample_weight"
    steady = found.request.call("stability", takes=takes, factor=effects.ranked, n_components=count)
    return [f"For how steady each level of {factor_label(effects.ranked)} is, use {steady}."]


def _as_sample(found: Study) -> list[str]:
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


def _own_scale(found: Study) -> list[str]:
    data = found.given
    scale = next(family_scales(data), None)
    if scale is None or (
        data.y.min() > 5 and (scale.family.name == "poisson" or scale.divisor > 1)
    ):
        return []
    return [advise_family(found, scale)]


def write_sections(found: Study) -> list[Section]:
    """Put the findings into words, the answer first."""
    first, rest = summarise(found)
    summary = Section("Summary", first)
    if found.surface is not None:
        return [summary, *_surface_sections(found)]
    explanation, advice = explain(found)
    test = found.diagnosis.test
    if found.if_blocks is not None and explanation:
        explanation = f"This concerns only what {_doubted(found)} leaves. {explanation}"
    has_means = found.if_blocks is None and not is_screen(found)
    if found.plan.question is Question.VARIANCE and found.given.design.blocks:
        has_means = False  # which lot happens to be best is no part of the answer
    sections = [
        summary,
        Section("Also", rest),
        _rates_section(found),
        _factorial_section(found),
        *(
            _means_section(found, means)
            for means in found.effects.shown_means.values()
            if has_means
        ),
        Section(
            "Interaction", _describe_test(found), test._rows() if "members" in test.details else ()
        ),
        Section(f"Likely cause: {found.diagnosis.cause.name}", explanation),
        *([_winners_section(found), _cells_section(found)] if has_means else []),
        _anova_section(found),
        _components_section(found),
        Section("Checks", " ".join(_residual_notes(found))),
        Section("Design", _describe_design(found)),
        Section("What next", points=advise(found, advice)),
    ]
    return [section for section in sections if section.text or section.points]


def _surface_sections(found: Study) -> list[Section]:
    assert found.surface is not None
    said = {*found.surface._lead, *found.surface._doubts}  # in the summary
    shape = " ".join(sentence for sentence in found.surface._summary if sentence not in said)
    call = found.request.call
    advice = [
        f"For its coefficients and tests, use {call('response_surface', takes='none')}.",
        f"If the numbers are only labels, use {call('analyze', order=1)}.",
    ]
    return [Section("Surface", shape), Section("What next", points=advice)]


def _doubted(found: Study) -> str:
    names = [factor_label(name) for name in guess_blocks(found.diagnosis.data.design)[0]]
    return f"a model with {listing(names)} as a treatment"


def _describe_design(found: Study) -> str:
    data, model = found.given, found.diagnosis.model
    design = data.design
    sizes = zip(design.factors, design.shape, strict=True)
    factors = ", ".join(f"{factor_label(factor)} ({size} levels)" for factor, size in sizes)
    parts = [*found.notes, f"{'Treatments' if found.plan.has_roles else 'Factors'}: {factors}."]
    if blocks := [f"{term_label(t)} ({groups.size} groups)" for t, groups in design.blocks.items()]:
        parts.append(f"Blocks: {', '.join(blocks)}.")
    if design.conditions.covariates:
        parts.append(f"Covariates: {', '.join(map(str, design.conditions.covariates))}.")
    cells, missing = prod(design.shape), design.n_missing
    coverage = f"All {cells:,} cells are present"
    if found.effects.fit.sources.implied:  # under nesting, most cells cannot exist
        coverage = f"{cells - missing:,} combinations occur"
    elif missing:
        coverage = f"{cells - missing:,} of {cells:,} cells are present and {missing:,} missing"
    counts, repeats = design.cell_counts, "none is repeated"
    if design.has_replicates:
        low, high = counts.min(), counts.max()
        runs = "replicates" if design.blocks else "independent runs"
        repeats = f"each has {low if low == high else f'{low} to {high}'} {runs}"
    elif data.n_averaged_cells:
        repeats = f"{data.n_averaged_cells:,} have repeated rows, which were averaged"
    parts.append(f"{coverage}; {repeats}.")
    if data.family is not NORMAL:
        parts.append(f"Effects add on the {data.family.scale} scale ({data.family.name}).")
    if found.kind is not Kind.TABLE or design.ndim < 2:
        return " ".join(parts)
    held = listing([term_label(model.design.name(term)) for term in maximal(model.terms)])
    parts.append(f"The additive model holds {held}, and leaves {degrees(model.df)}.")
    return " ".join(parts)


def _describe_test(found: Study) -> str:
    test, alpha, data = found.diagnosis.test, found.alpha, found.diagnosis.data
    if test.df is not None:
        terms = listing([term_label(term) for term in test.details["terms"]])
        error = source_label(test.details["error_source"])
        if np.isnan(test.pvalue):
            return f"{terms} cannot be tested, as {error} gives no error."
        ratio = f"F({test.df[0]:.6g}, {test.df[1]:.6g}) = {test.statistic:.4g}"
        text = f"{terms} against {error}: {ratio}, {p_is(test.pvalue)}."
    elif found.plan.has_roles and data.design.ndim < 2:
        return ""
    elif found.kind is Kind.REPLICATED:
        return "The design cannot tell any interaction from the main effects."
    elif obstacle := no_residual_df(found.diagnosis.model, data.n_averaged_cells):
        return f"The table cannot be tested: {obstacle}."
    elif np.isnan(test.pvalue) and data.touches_bound:
        return "With so many values at a bound, the model fits exactly, and nothing can be tested."
    elif np.isnan(test.pvalue):
        return "The response is constant or exactly additive, so there is nothing to test."
    else:
        draws = 0 if test.null_distribution is None else len(test.null_distribution)
        evidence = f"{test.method} {p_is(test.pvalue)}"
        if draws and test.pvalue < 1.5 / (draws + 1):
            evidence += f", the least that {draws:,} draws can show"
        whose = " of the treatment and the blocks" if found.kind is Kind.ONE_TREATMENT else ""
        text = f"The additive model{whose} does not fit ({evidence})."
        if test.pvalue > alpha:
            beside = " and overdispersion" if data.family is not NORMAL else ""
            text = f"Nothing is left beyond the additive model{whose}{beside} ({evidence})."
        text = " ".join(
            [text, *(test._notes if test.pvalue <= alpha else test.details.get("notes", ()))]
        )
    return " ".join([text, *(f"For this test: {note}" for note in data.left_out)])


def _anova_section(found: Study) -> Section:
    if found.diagnosis.factorial and has_centre_points(found.effects.fit.data.design):
        return Section("")  # as a third level of every factor, the centre would only confuse it
    analysis, is_normal = found.effects.table, found.effects.fit.data.family is NORMAL
    text = "No degrees of freedom are left for error."
    if not np.isnan(analysis.error_variance):
        is_one_error = set(analysis.error_source.values()) <= {RESIDUAL}
        name = f"{'error' if is_one_error else 'residual'} variance" if is_normal else "dispersion"
        size = format_value(analysis.error_variance)
        text = f"The {name} is {size}, on {degrees(analysis.df_error)}."
        text += (
            " So few make it, and the F tests, unreliable." if analysis.df_error < _FEW_DF else ""
        )
    assumed = assumed_roles(found.given)
    rows = [row for row in analysis._printed_rows() if not np.isnan(row["df"])]
    title, scale = f"Analysis of {'variance' if is_normal else 'deviance'}", found.scale
    title += f" of {scale_name(scale, found.response)}" if scale else ""
    title += " without the outliers" if found.diagnosis.outliers.size else ""
    said = [*assumed, *proposed_blocks(found.given)]  # here, or under What next
    said += [] if is_screen(found) else found.effects.fit.doubts  # in the summary
    notes = [note for note in analysis._notes if note not in said]
    caveats = [Finding("caveat", found=caveat) for caveat in analysis.caveats]
    return Section(title, " ".join(filter(None, [text, *assumed, *notes, *caveats])), rows)


def _residual_notes(found: Study) -> Iterator[Finding]:
    checks, fit = found.checks, found.effects.fit
    if checks is None:
        yield from findings({"residuals unchecked": found.kind is Kind.REPLICATED})
        return
    if checks.outlier:
        yield finding_of(checks.outlier, fit.data)
    if checks.noisy:
        outcome = "variances allowed for" if fit.has_sandwich else "one variance assumed"
        yield finding_of(checks.noisy, fit.data).leading_to(outcome)
    if found.diagnosis.cause.scale is None:
        better = checks.scale and scale_name(checks.scale, found.response)
        outlier = "further outlier" if found.diagnosis.outliers.size else "outlier"
        yield from findings(
            {"better scale": better, "residuals sound": not any(checks)}, outlier=outlier
        )


def _factorial_section(found: Study) -> Section:
    if (result := found.diagnosis.factorial) is None:
        return Section("")
    rows = sorted(result._printed_rows(), key=lambda row: row["pvalue"])[:10]
    return Section("Largest effects", " ".join([f"{result._heading()}.", *result._notes]), rows)


def _means_section(found: Study, means: MeansResult) -> Section:
    is_short = len(means.means) <= _MOST_LEVELS
    order = means._in_print_order if is_short else means._ranked
    rows = [
        {**row, "level": level_label(row["level"])} for row in means._table(means._families, order)
    ]
    rows = [row for row in rows if not np.isnan(row["mean"])]
    first = "largest" if means._greater_is_better else "smallest"
    text = (
        f"Levels that share a letter do not differ in {analysed_response(found)} by Tukey's test."
    )
    if rows and "letters" not in rows[0]:
        text = "Each p-value is Tukey's."
    if len(rows) > _MOST_LEVELS:
        text = f"These are the first {_BEST_LEVELS} of {len(rows):,}, and the last. {text}"
        rows = [*rows[:_BEST_LEVELS], rows[-1]]
    is_ranked = (order(means._families[0]) == means._ranked()).all()
    title = f"Means of {term_label(means.factors)}{f', {first} first' if is_ranked else ''}"
    return Section(title, " ".join([text, *means._notes] if rows else means._notes), rows)


def _winners_section(found: Study) -> Section:
    if (winners := found.effects.winners) is None or found.plan.question not in (
        Question.COMPARISON,
        Question.DOSE,
    ):
        return Section("")
    factor, others, where = winners.factor, winners.others, term_label(winners.others)
    places = (
        lead.level[1:] if others[1:] else lead.level[1] for lead in leads_within(winners.cells)
    )
    text = f"At no single {where} do the levels of {factor_label(factor)} clearly differ."
    if best := {place: winners.levels[place] for place in places}:
        named = describe_winners(best, factor, others, len(winners.levels))
        text = (
            f"The levels of {factor_label(factor)} clearly differ at {len(best)} of the "
            f"{len(winners.levels)} levels of {where}. The best there: "
            f"{named}."
        )
    elif winners.cells is None or len(winners.levels) > MOST_PLACES:
        text = f"The cells are too many to test each {where} here, so no winner is named."
    elif winners.cells._has_unknown_means:
        text = f"Some means at single levels of {where} cannot be estimated, so none is named."
    return Section("Winners", f"{text} {describe_sample(found.effects, found.alpha)[0]}".strip())


def _cells_section(found: Study) -> Section:
    """Show the fitted means of the interaction; of very many, the first at each place."""
    winners = found.effects.winners
    if winners is None or (cells := winners.cells) is None or found.kind is Kind.SCORES:
        return Section("")
    levels, families = list(cells.means), cells._families
    text, shown = "", [i for members in families for i in members]
    if len(shown) > _MOST_CELLS:
        shown = [
            i
            for members in families
            for i in cells._ranked(members)[: max(1, _MOST_CELLS // 2 // len(families))]
        ][:_MOST_CELLS]
        text = (
            f" These are {len(shown)} of the {len(levels):,} cells, from the top of each "
            f"{term_label(winners.others)}."
        )
    rows = [
        {
            term_label(winners.others): level_label(key[1:]),
            factor_label(winners.factor): level_label(key[0]),
            **dict(
                zip(("mean", "low", "high"), (cells.means[key], *cells.intervals[key]), strict=True)
            ),
        }
        for key in (levels[i] for i in shown)
        if not np.isnan(cells.means[key])
    ]
    level = f"{100 * (1 - cells.alpha):g}%"
    return Section(
        "Fitted means", f"Of {analysed_response(found)}, with {level} intervals.{text}", rows
    )


def _rates_section(found: Study) -> Section:
    if (growth := found.effects.growth) is None:
        return Section("")
    rows = [
        {
            "level": level_label(level),
            "rate": rate,
            "standard_error": growth.rates.standard_errors[level],
        }
        | dict(zip(("low", "high"), growth.rates.intervals[level], strict=True))
        for level, rate in growth.rates.means.items()
    ]
    text = (
        "The slope of a straight line through each level's means, along "
        f"{factor_label(found.plan.time)}."
    )
    return Section(f"Rates by {factor_label(found.effects.ranked)}", text, rows[:_MOST_CELLS])


def _components_section(found: Study) -> Section:
    if (result := found.effects.components) is None:
        return Section("")
    text = " ".join(["By REML, and at least zero.", *result._notes])
    return Section("Variance components", text, result._rows())
