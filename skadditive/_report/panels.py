"""Which plots a report shows: those that bear on its text, each with a caption."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.noise import plain_residuals
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._data.levels import level_values
from skadditive._data.plans import centre_runs
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.follow_ups import Winners
from skadditive._input.names import looks_like_site
from skadditive._linear.additive.model import refitted
from skadditive._pictures.geometry import biplot, winners_of
from skadditive._pictures.layout import Picture, has_own_order, horizontal_axis
from skadditive._pictures.tables import (
    MOST_IN_LEGEND,
    heat_map,
    interaction_plot,
    spread_plot,
    tukey_plot,
)
from skadditive._report.analysis.plan import Kind, Question, dose_values
from skadditive._report.analysis.steps import Study
from skadditive._report.prose.summary import is_screen, leads_with_dependence
from skadditive._report.prose.wording import analysed_response
from skadditive._results import factor_label
from skadditive._typing import Term

Panel = tuple[str, Picture]  # with its caption

# A map of more cells than this would show nothing, and so would more lines or vectors.
_MOST_CELLS, _MOST_LINES, _MOST_VECTORS = 1_000_000, 500, 60
_MOST_PICKED = 7


def choose_panels(found: Study) -> list[Panel]:
    """List the plots: the one that shows the summary's answer first."""
    if found.surface is not None:
        return [
            ("The fitted surface, and the runs.", Picture("surface", {"result": found.surface}))
        ]
    cause = found.diagnosis.cause
    if is_screen(found):
        panels = [*_half_normal(found), *_lines(found)]
        return [*panels, *_diagnosis(found)] if cause.outlier or cause.scale else panels
    if found.if_blocks is not None:  # the residuals are those of a model that the text doubts
        return [*_lines(found)] or [*_heat_map(found)]
    if found.effects.growth is not None:
        return [*_growth(found), *_checks(found)]
    if found.plan.question is Question.VARIANCE and found.given.design.blocks:
        return [*_means(found)]
    is_curve = found.effects.bend_pvalue is not None
    is_nonadditive_table = found.kind is Kind.TABLE and cause.name != "none"
    if is_nonadditive_table and not is_curve:
        panels = [*_heat_map(found), *_lines(found), *_diagnosis(found), *_means(found)]
    elif is_nonadditive_table or leads_with_dependence(found):
        panels = [*_lines(found), *_means(found), *_diagnosis(found)]
    else:
        panels = [*_means(found), *_lines(found), *_diagnosis(found)]
    return [*panels, *_biplots(found), *([] if cause.noisy else _checks(found))]


def _has_residuals(found: Study) -> bool:
    if found.diagnosis.data.design.ndim < 2 or no_residual_df(found.diagnosis.model):
        return False
    return plain_residuals(found.diagnosis.data, found.diagnosis.model) is not None


def _fits_a_grid(data: Observations) -> bool:
    design = data.design
    return min(prod(design.shape), design.size * max(design.shape)) <= _MOST_CELLS


def _cleaned(found: Study) -> Observations:
    """Return the data of the analysis of variance, with the response named by its scale."""
    return replace(found.effects.fit.data, response=analysed_response(found).removeprefix("the "))


def _heat_map(found: Study) -> Iterator[Panel]:
    data, cause = found.diagnosis.data, found.diagnosis.cause
    if not _fits_a_grid(data) or not _has_residuals(found):
        return
    # Sorted noise would show a pattern that the text denies.
    by_pattern = cause.name in ("interaction", "scale")
    caption = "What the additive model leaves in each cell"
    caption += ", on the original scale." if cause.scale else "."
    if cause.name == "interaction" and cause.gross:  # they would take up the whole scale of colours
        data = data.without(np.array(cause.gross))
        caption += " The outliers are left out."
    picture = heat_map(data, refitted(found.diagnosis.model, data), by_pattern)
    caption += " Red cells are above it, and blue ones below."
    if np.isnan(picture.values["residuals"]).any():
        caption += " Grey ones are missing."
    yield caption, picture


def _term_to_draw(found: Study) -> Term:
    """Return the treatments whose interaction the text is most about; empty if there are none."""
    design = found.given.design
    winners = found.effects.winners
    if winners is not None and (len(winners.others) == 1 or len(winners.levels) <= _MOST_PICKED):
        return (winners.factor, *winners.others)
    if found.diagnosis.factorial is not None:
        pvalues = found.diagnosis.factorial.simultaneous_pvalues
        pairs = [t for t, p in pvalues.items() if len(set(t)) == len(t) == 2 and p <= found.alpha]
        return min(pairs, key=pvalues.__getitem__, default=())
    if design.ndim == 2:
        return design.factors
    effects = found.if_blocks or found.effects
    pvalues = {
        term: pvalue
        for term, pvalue in effects.pvalues.items()
        # The largest of noise would mislead.
        if term[1:] and (pvalue <= found.alpha or found.if_blocks is not None)
    }
    return min(
        pvalues, key=lambda term: (effects.ranked not in term, len(term), pvalues[term]), default=()
    )


def _lines(found: Study) -> Iterator[Panel]:
    # An outlier should be seen, but on the wrong scale the lines would mislead.
    is_cleaned = found.if_blocks is None and (found.scale or found.diagnosis.cause.gross)
    data = _cleaned(found) if is_cleaned else found.given
    design, term = data.design, _term_to_draw(found)
    if len(term) < 2 or not set(term) <= set(design.factors) or not _fits_a_grid(data):
        return
    axes = [design.factors.index(name) for name in term]
    is_ordered = [has_own_order(design, axis) for axis in axes]
    winners = found.effects.winners
    if winners and term[0] == winners.factor and (any(is_ordered[1:]) or not is_ordered[0]):
        axes = axes[1:]  # the winners are lines, unless they are the only doses or times
    axis = horizontal_axis(design, axes)
    along = design.factors[axis]
    if found.diagnosis.factorial is not None and design.shape[axis] == 3:
        # Centre runs would break the lines.
        data = data.without(np.flatnonzero(centre_runs(design.codes, design.levels)))
    lines = [name for name in term if name != along]
    if prod(len(design.columns[name].levels) for name in lines) > _MOST_LINES:
        return
    picture = interaction_plot(data, along, lines, fit=_same_fit(found, data))
    means = picture.values["means"]
    if np.isnan(means).mean() > 0.7:  # there would be more gaps than lines
        return
    caption = "Without interaction, the lines are parallel but for noise."
    if len(term) > 2:
        caption = "The mean of each cell. Lines that cross change their order of merit."
    if found.if_blocks is not None:
        caption += " The columns named like blocks are taken for blocks here."
    if winners and lines == [winners.factor] and len(means) > MOST_IN_LEGEND:
        levels = design.columns[winners.factor].levels.tolist()
        wins = Counter(winners.levels.values()).most_common(_MOST_PICKED)
        picture = picture.with_values(
            picked=[levels.index(level) for level, _ in wins],
            title=f"{picture.values['title']}, with the most frequent winners",
        )
        caption += " The lines are observed means; the winners are those of the fit."
    yield caption, picture


def _same_fit(found: Study, data: Observations) -> ExperimentFit | None:
    """Return the report's fit if it is of these data, so that bars show the errors in the text."""
    fit = found.effects.fit
    is_same = fit.design.factors == data.design.factors and np.array_equal(fit.data.y, data.y)
    return fit if is_same else None


def _growth(found: Study) -> Iterator[Panel]:
    assert found.effects.growth is not None
    fit, time = found.effects.fit, found.plan.time
    picture = interaction_plot(_cleaned(found), time, [found.effects.ranked], fit=fit)
    times = level_values(fit.design.columns[time].levels)
    assert times is not None
    rates = np.array([*found.effects.growth.rates.means.values()])
    middles = picture.values["means"].mean(axis=1)
    picture = picture.with_values(
        places=times,
        is_dose=True,
        is_by_mean=False,
        trends=middles[:, None] + np.outer(rates, times - times.mean()),
        title=f"{picture.values['title']}, with fitted lines",
    )
    yield "The slope of each line is that level's rate.", picture


def _diagnosis(found: Study) -> Iterator[Panel]:
    if not _has_residuals(found):
        return
    data, model, cause = found.diagnosis.data, found.diagnosis.model, found.diagnosis.cause
    is_tukeys = (
        found.diagnosis.simplest is not None and found.diagnosis.simplest.interaction == "tukey"
    )
    if cause.noisy is not None:
        caption = "A noisy level has residuals that spread further than the others'."
        yield caption, spread_plot(data, model, cause.noisy.axis)
    elif is_tukeys or cause.scale or (cause.outlier and found.kind is not Kind.REPLICATED):
        # The power is for the text to name, by a better estimate.
        picture = tukey_plot(data, model).with_values(suggests_power=False)
        caption = "A slope suggests another scale; a lone point, an outlier."
        if is_tukeys:
            caption = "Under Tukey's model, the residuals follow this line."
        if picture.values["comparison_values"].any():
            yield caption, picture
        else:  # a factor has no effects to multiply
            yield "A lone point is an outlier.", spread_plot(data, model)
    if cause.scale is not None and cause.scale.family is NORMAL and cause.profile is not None:
        caption = "The powers above the dashed line fit the data."
        yield caption, Picture("box-cox", {"result": cause.profile})


def _biplots(found: Study) -> Iterator[Panel]:
    data = _cleaned(found)
    design = data.design
    if design.ndim != 2 or min(design.shape) < 3 or not found.effects.n_components:
        return
    if found.effects.bend_pvalue is not None:  # the curves say more of a dose
        return
    has_one_term = found.effects.n_components == 1 and data.family is NORMAL
    if found.effects.winners is not None:
        (other,) = found.effects.winners.others
        axis = design.factors.index(other)
        if design.shape[axis] > _MOST_VECTORS:
            return
        if looks_like_site(other) or not has_own_order(design, axis):
            greater_is_better = found.effects.means[found.effects.ranked,]._greater_is_better
            yield _gge(data, found.effects.winners, has_one_term, greater_is_better)
    if has_one_term:
        caption = (
            "A level with a score near zero is steady. Scores of one sign do better together "
            "than their effects predict."
        )
        yield caption, biplot(data, "mean")
    else:
        caption = "Levels that point the same way do better together than their effects predict."
        yield caption, biplot(data, "ammi")


def _gge(data: Observations, winners: Winners, one_term: bool, greater_is_better: bool) -> Panel:
    """Add the sectors only if they mostly name the winners that the text does, and say so."""
    picture, sign = biplot(data, "gge", winners.factor, one_term), 1 if greater_is_better else -1
    values = picture.values
    drawn = winners_of(values["geometry"], values["subject"], sign, values["seen"])
    same = sum(drawn[place] == level for place, level in winners.levels.items())
    count = len(winners.levels)
    shows_winners, remark = 2 * same > count, ""
    place = factor_label(winners.others[0])
    caption = f"The further a level lies along the vector of one {place}, the larger it was there."
    if shows_winners:
        caption = f"Within each sector, the level at the polygon's corner leads at every {place}."
    caption += " The levels that come first somewhere are in bold."
    if one_term:
        remark = "under the fit of one multiplicative term"
    if same < count:
        remark = f"two axes find the fit's winner (bold) in {same} of {count} cases"
        caption += f" Two axes are an approximation, and find them in {same} of {count} cases"
        caption += "." if shows_winners else ", so no sectors are drawn."
    picked = [*dict.fromkeys(winners.levels.values())]
    return caption, picture.with_values(
        sign=sign, shows_winners=shows_winners, picked=picked, remark=remark
    )


def _means(found: Study) -> Iterator[Panel]:
    effects, name = found.effects, _cleaned(found).response
    for term, means in effects.shown_means.items():
        if np.isnan(list(means.means.values())).all():
            continue
        picture = Picture("means", {"result": means, "response": str(name)})
        if not term[1:] and (amounts := dose_values(effects.fit.design, term[0])) is not None:
            picture = Picture("curve", picture.values | {"doses": amounts})
        yield "Intervals can overlap where levels differ: Tukey's test decides that.", picture


def _checks(found: Study) -> Iterator[Panel]:
    checks, data = found.checks, _cleaned(found)
    if checks is not None and any(checks):
        caption = "What treatments and blocks leave unexplained. Its spread should be even."
        axis = checks.noisy.axis if checks.noisy else None
        yield caption, spread_plot(data, found.effects.fit.whole_model, axis)


def _half_normal(found: Study) -> Iterator[Panel]:
    assert found.diagnosis.factorial is not None
    if any(found.diagnosis.factorial.effects.values()):
        caption = "Effects past the simultaneous margin are active; those on the line are noise."
        yield caption, Picture("half-normal", {"result": found.diagnosis.factorial})
