"""The sentences that answer each kind of question. None names a winner that its test does not."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import stats

from skadditive._additivity.interaction.cause import AS_GIVEN, Scale
from skadditive._data.levels import level_numbers
from skadditive._experiments.anova_result import RESIDUAL
from skadditive._experiments.checks import unequal_slopes
from skadditive._experiments.follow_ups import (
    Lead,
    gap_of,
    lead_of,
    leads_within,
    reversals,
)
from skadditive._experiments.means_result import MeansResult
from skadditive._findings import Finding, findings
from skadditive._report.analysis.plan import Request
from skadditive._report.analysis.steps import ReportedEffects
from skadditive._report.prose.wording import mean_with_interval, with_interval
from skadditive._results import (
    factor_label,
    format_value,
    level_label,
    listing,
    named_level,
    p_is,
    term_label,
)
from skadditive._typing import Term

_MOST_NAMED, _MOST_TIED = 3, 6
_FEWEST_DF = 3  # of an error, for its test to show anything
_BEYOND_DOUBT = 0.1  # of alpha; a second factor's winner must not add to the false alarms


def _label(means: MeansResult, level: Any) -> str:
    if not means.factors[1:]:
        return named_level(means.factors[0], level)
    return ", ".join(
        f"{name}={level_label(v)}" for name, v in zip(means.factors, level, strict=True)
    )


def _value(means: MeansResult, level: Any, scale: Scale) -> str:
    return format_value(scale.undo(np.array([means.means[level]]))[0])


def describe_best(
    effects: ReportedEffects,
    means: MeansResult,
    pvalue: float,
    response: str,
    scale: Scale = AS_GIVEN,
) -> str:
    """Name the best level with its lead and its rivals, if the test of the levels allows it."""
    subject = f"levels of {term_label(means.factors)}" if not means.factors[1:] else "settings"
    response = response.removeprefix("the ")
    if (lead := lead_of(means)) is None:
        return f"The design does not link the {subject}, so they cannot be ranked."
    is_random = means.factors[0] in effects.fit.design.conditions.random
    top = mean_with_interval(means, lead.level, scale, means.alpha)
    if not lead.comparisons:
        return f"The mean {response} at {_label(means, lead.level)} is {top}."
    rival, last = lead.comparisons[0], lead.comparisons[-1]
    if is_random and not rival.standard_error > 1e-9 * means._unit:
        return f"The {subject} show no variance of their own, so none is predicted to lead."
    if np.isnan(rival.pvalue):
        ends = sorted(float(_value(means, level, scale)) for level in (lead.level, last.second))
        return (
            f"The mean {response} of the {subject} runs from {format_value(ends[0])} to "
            f"{format_value(ends[1])}, but nothing is left to judge that by."
        )
    # Of two levels, the p-value stands beside their interval, and so must test the same thing.
    evidence = p_is(pvalue)
    if np.isnan(pvalue) or (lead.among == 2 and means.factors in effects.analysis.unbalanced):
        own = min(c.pvalue for c in lead.comparisons)
        evidence = p_is(own) if p_is(own) == evidence else f"{p_is(own)} for these means"
        pvalue = own
    if not pvalue <= means.alpha:
        return (
            f"The {lead.among:,} {subject} do not clearly differ in {response} ({evidence}). "
            f"{describe_hidden(means, lead, scale)}"
        )
    best = "highest" if means._greater_is_better != (scale.power < 0) else "lowest"
    kind = "predicted" if is_random else "typical" if scale.power != 1 else "mean"
    side = "above" if best == "highest" else "below"
    gap = with_interval(*gap_of(means, rival, lead.among, scale))
    is_alone = len(lead.comparisons) == 1
    text = (
        f"Of the {lead.among:,} {subject}, {_label(means, lead.level)} has the {best} {kind} "
        f"{response}, {top}, which is {gap} {side} "
        f"{'' if is_alone else 'the next, '}{_label(means, rival.second)}"
    )
    if is_alone:
        return f"{text} ({evidence})."
    if not lead.tied:
        return f"{text}. It differs from every other (Tukey)."
    if len(lead.tied) == len(lead.comparisons):
        return f"{text}. The levels differ ({evidence}), but no gap to it is beyond chance."
    labels = [f"({_label(means, v)})" if means.factors[1:] else level_label(v) for v in lead.tied]
    tied = (
        listing(labels)
        if len(labels) <= _MOST_TIED // len(means.factors)
        else f"{len(labels):,} others"
    )
    return f"{text}. It cannot be told from {tied}, and differs from the rest (Tukey)."


def describe_hidden(means: MeansResult, lead: Lead, scale: Scale) -> str:
    """Give the largest difference that the data leave room for."""
    widest = max(
        lead.comparisons, key=lambda c: abs(c.difference) + 3 * np.nan_to_num(c.standard_error)
    )
    _, low, high = gap_of(means, widest, lead.among, scale)
    if not np.isfinite(high):
        return "A difference of any size could hide there."
    size = format_value(float(f"{max(high, -low):.3g}"))
    return f"A difference of up to {size} could hide there ({100 * (1 - means.alpha):g}% interval)."


def describe_curve(effects: ReportedEffects, response: str, scale: Scale) -> str:
    """Say how the response moves with a dose, and where it peaks or levels off."""
    factor, means = effects.ranked, effects.means[effects.ranked,]
    lead, alpha, bend = lead_of(means), means.alpha, effects.bend_pvalue
    if bend is None or lead is None or len(lead.tied) == len(lead.comparisons):
        return ""
    if not effects.table.pvalue[factor,] <= alpha:
        return ""
    levels = list(means.means)
    amounts = level_numbers(factor, effects.fit.design.columns[factor].levels, "a curve")
    order = [levels[i] for i in np.argsort(amounts)]
    order = [level for level in order if not np.isnan(means.means[level])]
    # Any level may beat another: the best can be the least well measured.
    real = (c for c in means.comparisons() if c.pvalue <= alpha)
    beaten = {c.second if (c.difference > 0) == means._greater_is_better else c.first for c in real}
    near = [level not in beaten for level in order]
    is_upward = means._greater_is_better != (scale.power < 0)
    up, down = ("rises", "falls") if is_upward else ("falls", "rises")
    ends = order[0], order[-1]
    first, last = (f"{_value(means, end, scale)} at {level_label(end)}" for end in ends)
    worst = levels[means._ranked()[len(order) - 1]]
    if worst not in ends and all(means.compare(end, worst).pvalue <= alpha for end in ends):
        shape = f"{down} from {first}, turns near {level_label(worst)}, and {up} to {last}"
    elif not near[0] and not near[-1]:
        turn = "peaks" if up == "rises" else "bottoms out"
        shape = f"{up} from {first}, {turn} near {level_label(lead.level)}, and {down} to {last}"
    elif near[0] and near[-1]:
        shape = f"does not clearly differ between its ends, {first} and {last}"
    elif bend > alpha:
        shape = f"{up if near[-1] else down} from {first} to {last}, with no clear bend"
    elif near[-1] and near[-2]:
        plateau = level_label(order[len(near) - near[::-1].index(False)])
        shape = f"{up} from {first}, and levels off from about {plateau}"
    elif near[-1]:
        shape = f"{up} along a curve from {first} to {last}, and has not levelled off"
    else:
        holds = f"holds up to about {level_label(order[near.index(False) - 1])}, and then "
        shape = f"{holds if near[1] else ''}{down} along a curve from {first} to {last}"
    evidence = "untested" if np.isnan(bend) else p_is(bend)
    return (
        f"With {factor_label(factor)} taken as a dose, {response} {shape} (curvature {evidence})."
    )


def describe_growth(effects: ReportedEffects, response: str, time: Hashable) -> list[str]:
    """Give the rates at which the groups change, and then whether their curves differ otherwise."""
    assert effects.growth is not None
    rates, (common, low, high), pvalue = effects.growth
    factor, clock, alpha = factor_label(effects.ranked), factor_label(time), rates.alpha
    lead = lead_of(rates)
    if lead is None or not lead.comparisons or np.isnan(pvalue):
        return []
    if pvalue <= alpha:
        order = [lead.level, *(comparison.second for comparison in lead.comparisons)]
        shown = order if len(order) <= _MOST_NAMED + 1 else [order[0], order[-1]]
        parts = [
            f"{mean_with_interval(rates, level, AS_GIVEN, alpha if level == shown[0] else None)} "
            f"for {named_level(effects.ranked, level)}"
            for level in shown
        ]
        listed = (
            f"by {listing(parts)}"
            if shown == order
            else f"by {parts[0]} at most, and {parts[1]} at least"
        )
        return [
            f"The rate of change in {response} depends on {factor} ({p_is(pvalue)}). For each "
            f"unit of {clock} it changes {listed}."
        ]
    sentences = [
        f"For each unit of {clock}, {response} changes by "
        f"{with_interval(common, low, high, alpha)}. "
        f"The levels of {factor} do not clearly differ in that rate ({p_is(pvalue)}). "
        f"{describe_hidden(rates, lead, AS_GIVEN)}"
    ]
    term = next(
        t for t in effects.table.pvalue if isinstance(t, tuple) and set(t) == {effects.ranked, time}
    )
    if effects.table.pvalue[term] <= alpha:
        sentences.append(f"But their curves differ in shape ({p_is(effects.table.pvalue[term])}).")
    return sentences


def describe_stages(effects: ReportedEffects, response: str, alpha: float) -> str:
    """Say where the variance lies, with the standard deviation of the largest part."""
    if (found := effects.components) is None or not any(v > 0 for v in found.shares.values()):
        return ""
    shares = sorted(((v, k) for k, v in found.shares.items() if v >= 0), key=lambda s: -s[0])

    def place(source: Any) -> str:
        return "single measurements" if source == RESIDUAL else f"levels of {term_label(source)}"

    share, largest = shares[0]
    variance, error = found.variances[largest], found.standard_errors[largest]
    df = 2 * (variance / error) ** 2 if error > 0 else np.nan  # Satterthwaite's
    low, high = np.sqrt(variance * df / stats.chi2.ppf([1 - alpha / 2, alpha / 2], df))
    rest = listing([f"{100 * v:.0f}% between {place(k)}" for v, k in shares[1:]], 4)
    return (
        f"Of the variance of {response}, {100 * share:.0f}% lies between {place(largest)}, with a "
        f"standard deviation of {with_interval(variance**0.5, low, high, alpha)}."
        + (f" The rest is {rest}." if rest else "")
    )


def describe_reliability(effects: ReportedEffects) -> str:
    """Say how well the predictions of a random ranked factor tell its levels apart."""
    factor, found = effects.ranked, effects.components
    if found is None or not found.variances.get((factor,), np.nan) > 0:
        return ""
    return (
        f"The reliability (heritability) of {factor_label(factor)} is "
        f"{found.reliability(factor):.3f}."
    )


def describe_covariates(effects: ReportedEffects, response: str) -> tuple[str, bool]:
    """Say whether the ranked factor's effect depends on a covariate, and tell if it does."""
    tested, name = effects.fit.own_slopes, factor_label(effects.ranked)
    if unequal_slopes(tested):
        found = min(tested, key=lambda slopes: slopes.pvalue)
        known = sorted((v for v in found.slopes.items() if not np.isnan(v[1])), key=lambda v: v[1])
        ends = [f"{slope:.3g} for {named_level(found.factor, level)}" for level, slope in known]
        values = effects.fit.design.conditions.covariates[found.covariate]
        mean = format_value(values.mean() if abs(values.mean()) > 1e-9 * values.std() else 0)
        # Slopes that were added have a row of their own, under the final errors.
        pvalue = effects.table.pvalue.get((found.covariate, found.factor), found.pvalue)
        verb = "depends" if pvalue <= effects.means[effects.ranked,].alpha else "may depend"
        slopes = f": the slope of {response} is {ends[0]} and {ends[-1]}" if ends[1:] else ""
        return (
            f"The effect of {factor_label(found.factor)} {verb} on {found.covariate} "
            f"({p_is(pvalue)}){slopes}. What follows holds only at its mean, {mean}."
        ), True
    own = [s for s in tested if s.factor == effects.ranked]
    hints = [s for s in own if s.pvalue <= effects.means[effects.ranked,].alpha]
    labels = listing([f"{s.covariate} ({p_is(s.pvalue)})" for s in hints or own], 3, "or")
    text = f"The effect of {name} {'may' if hints else 'does not clearly'} depend on {labels}."
    return (text if own else ""), False


def describe_dependence(
    effects: ReportedEffects, alpha: float, asked: tuple[Term, ...], is_tangled: bool
) -> str:
    """Say whether the ranking holds at every level of the other treatments.

    If the design `is_tangled` in a higher interaction, lower ones that are not found prove nothing.
    """
    fit, factor, table = effects.fit, effects.ranked, effects.table
    pvalues, own = effects.pvalues, _own_names(effects)
    terms = {t: p for t, p in pvalues.items() if own & set(t) and t[1:] and t not in asked}
    random = {source.name for source in fit.random}

    def partners(chosen: list[Term], word: str = "and") -> str:
        labels = (
            f"{term_label(tuple(n for n in t if n not in own))} ({p_is(pvalues[t])})"
            for t in chosen
        )
        return listing(list(labels), 3, word)

    real = [term for term in terms if terms[term] <= alpha]
    if not terms or real or is_tangled:
        evidence = {
            "fixed interaction": partners([term for term in real if term not in random]),
            "random interaction": partners([term for term in real if term in random]),
        }
        return " ".join(findings(evidence, factor=factor))
    has_df = min(table.df_denominator[term] for term in terms) >= _FEWEST_DF
    verdict = "no dependence" if has_df else "dependence unknown"
    return Finding(verdict, others=partners(list(terms), "or"))


def describe_local_winners(effects: ReportedEffects, scale: Scale) -> str:
    """Name the levels that clearly lead somewhere, with their leads."""
    if (winners := effects.own_winners) is None or winners.cells is None:
        return ""
    clear = [lead for lead in leads_within(winners.cells) if not lead.tied]
    where = term_label(winners.others)
    if not clear and winners.cells._has_unknown_means:
        return f"Some means cannot be estimated, so the levels cannot be ranked at each {where}."
    if not clear:
        return f"At no single {where} is one level clearly ahead of all others."
    if len(clear) > _MOST_NAMED:
        names = list(dict.fromkeys(named_level(winners.factor, lead.level[0]) for lead in clear))
        share = "each" if len(clear) == len(winners.levels) else len(clear)
        who = (
            f"one clearly leads: {listing(names, _MOST_NAMED, 'or')}"
            if names[1:]
            else f"{names[0]} clearly leads"
        )
        return f"At {share} of the {len(winners.levels)} levels of {where}, {who}."
    parts = [
        f"{named_level(winners.factor, lead.level[0])} by "
        f"{with_interval(*gap_of(winners.cells, lead.comparisons[0], lead.among, scale))} at "
        f"{', '.join(map(named_level, winners.others, lead.level[1:]))}"
        for lead in clear
    ]
    return f"Clearly ahead {'is' if len(parts) == 1 else 'are'} {listing(parts)}."


def describe_reversals(effects: ReportedEffects) -> str:
    """Name the places at which the level that is best on average is clearly beaten."""
    winners, lead = effects.own_winners, lead_of(effects.means[effects.ranked,])
    if winners is None or winners.cells is None or not lead:
        return ""
    if not (beaten := reversals(winners.cells, lead.level)):
        return ""
    places = [", ".join(map(named_level, winners.others, cell[1:])) for cell in beaten]
    rivals = list(dict.fromkeys(named_level(winners.factor, cell[0]) for cell in beaten))
    return (
        f"But the order is reversed at {listing(places, _MOST_NAMED + 1)}, where "
        f"{listing(rivals, _MOST_NAMED, 'or')} clearly beats "
        f"{named_level(winners.factor, lead.level)}."
    )


def describe_parameters(effects: ReportedEffects, alpha: float) -> str:
    """Say which of a model's parameters matter, and which interact."""
    pvalues = effects.pvalues

    def listed(is_main: bool, is_real: bool) -> str:
        chosen = [
            t for t, p in pvalues.items() if (not t[1:]) == is_main and (p <= alpha) == is_real
        ]
        return listing([f"{term_label(t)} ({p_is(pvalues[t])})" for t in chosen], 4)

    parts = {
        "The score depends on {}.": listed(True, True),
        "On average it does not clearly depend on {}.": listed(True, False),
        "The parameters interact: {}.": listed(False, True),
        "There is no sign that {} interact.": "" if listed(False, True) else "the parameters",
    }
    return " ".join(form.format(words) for form, words in parts.items() if words)


def _own_names(effects: ReportedEffects) -> set[Hashable]:
    """Return the ranked factor, and the groups into which its levels fall."""
    linked = effects.fit.sources.linked.items()
    return {effects.ranked, *(name for name, factors in linked if effects.ranked in factors)}


def describe_sample(effects: ReportedEffects, alpha: float) -> tuple[str, bool]:
    """Say what the verdict would be for new levels of the other factor, and if it changes."""
    if (sample := effects.as_sample) is None:
        return "", False
    was_real = effects.table.pvalue[effects.ranked,] <= alpha
    is_real, other = sample.pvalue <= alpha, factor_label(sample.other)
    verdict = "differ" if is_real else "not clearly differ"
    verdict = f"still {verdict}" if is_real == was_real else verdict
    return (
        f"This holds for these levels of {other}. Were they a sample of many, the levels of "
        f"{factor_label(effects.ranked)} would {verdict} ({p_is(sample.pvalue)}).",
        was_real != is_real,
    )


def describe_other_effects(
    effects: ReportedEffects, request: Request, asked: tuple[Term, ...]
) -> str:
    """List the other fixed terms, and the best level of those that can be read alone."""
    alpha, side = request.alpha, "highest" if request.greater_is_better else "lowest"
    random = {source.name for source in effects.fit.random}
    terms = {
        term: pvalue
        for term, pvalue in effects.pvalues.items()
        if term != (effects.ranked,) and term not in random and term not in asked
        if not (term[1:] and _own_names(effects) & set(term))
    }

    def labelled(term: Term) -> str:
        is_sure = term in effects.means and terms[term] <= alpha * _BEYOND_DOUBT
        lead = lead_of(effects.means[term]) if is_sure else None
        best = f"; {side} at {level_label(lead.level)}" if lead and not lead.tied else ""
        return f"{term_label(term)} ({p_is(terms[term])}{best})"

    real = [labelled(term) for term in terms if terms[term] <= alpha]
    unclear = [labelled(term) for term in terms if terms[term] > alpha and not term[1:]]
    if real:
        rest = f", but not of {listing(unclear, 4)}" if unclear else ""
        what = "effects" if real[1:] else "an effect"
        return f"There is evidence of {what} of {listing(real, 6)}{rest}."
    return f"There is no evidence of an effect of {listing(unclear, 4)}." if unclear else ""
