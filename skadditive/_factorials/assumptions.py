"""What a factorial's result assumes, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from skadditive._data.design import Design
from skadditive._data.levels import coded_levels, level_values
from skadditive._factorials.columns import list_terms
from skadditive._factorials.contrasts import CURVATURE, Contrasts
from skadditive._factorials.estimation import EffectEstimates
from skadditive._factorials.random_blocks import Errors
from skadditive._factorials.strata import FEW_DF, Stratum, has_error
from skadditive._results import factor_label, format_value, level_label, quote, term_label
from skadditive._typing import Array


def describe_design(errors: Errors, contrasts: Contrasts, found: EffectEstimates) -> Iterator[str]:
    """Say how the levels were read, what was lost, and what was adjusted for."""
    design = errors.data.design
    yield from _describe_levels(design, contrasts)
    if contrasts.lost:
        settings = [
            ", ".join(f"{factor_label(name)} = {level_label(level)}" for name, level in run.items())
            for run in contrasts.lost
        ]
        more = f"; and {len(settings) - 3} more" if len(settings) > 3 else ""
        yield f"No run at {'; nor at '.join(settings[:3])}{more}."
    if found.assumed_zero:
        yield (
            f"Assumed to be zero: {list_terms(map(design.name, found.assumed_zero))}. The runs "
            "cannot estimate every term. If that assumption is wrong, it shifts the other effects."
        )
    if design.conditions.covariates:
        yield f"The effects are adjusted for {quote(list(design.conditions.covariates))}."
    if errors.random:
        yield f"Random effects: {', '.join(map(term_label, errors.random))}."
    if CURVATURE in found.confounded:
        yield "Curvature cannot be told from the blocks. Put centre runs in every block."
    if fixed := [design.name(term) for term in found.confounded if len(term) == 1]:
        yield (
            f"{list_terms(fixed)} cannot be told from the blocks. If those are whole plots, name "
            "them in the blocks of an Experiment, and these effects are tested too."
        )
    if errors.data.n_averaged_cells and contrasts.is_centre.any():
        yield "Repeated runs were averaged, and each mean counts as one run."


def _runs_upwards(labels: Array) -> bool:
    values = level_values(labels)
    return values is not None and values.argmax() == coded_levels(labels).argmax()


def _describe_levels(design: Design, contrasts: Contrasts) -> Iterator[str]:
    is_screen = len(contrasts.second_order) > 0
    if contrasts.has_three_levels:
        yield (
            "For a factor of three levels, the plain name is its linear contrast, from low to "
            "high, and ^2 its quadratic one, the mean of the ends less the middle."
        )
    if contrasts.adjusted:
        yield "Each contrast is adjusted for those above it, and holds a part of its aliases."
    steps = [
        f"{factor_label(name)} from {labels.tolist()[0]!r} to {labels.tolist()[1]!r}"
        for name, labels in zip(design.factors, design.levels, strict=True)
        if len(labels) == 2 and not _runs_upwards(labels)
    ]
    if steps:
        yield f"An effect is the change of {'; of '.join(steps)}."
    for name, labels in zip(design.factors, design.levels, strict=True):
        if len(labels) == 3 and level_values(labels) is None:
            yield (
                f"The levels of {factor_label(name)} are no numbers, and are taken as evenly "
                f"spaced in the order {quote(labels.tolist())}."
            )
        elif len(labels) == 3 and abs(np.median(coded_levels(labels))) > 0.01 and not is_screen:
            yield (
                f"The middle level of {factor_label(name)} is not halfway. It is compared with "
                "the straight line at its own value."
            )


def describe_error(design: Design, strata: Sequence[Stratum]) -> Iterator[str]:
    """Say where the error came from, and when it is weak or approximate."""
    if any(stratum.df for stratum in strata):
        yield "Pure error assumes that each repeat is an independent run, set up anew."
    by_lenth = [stratum for stratum in strata if not stratum.df and has_error(stratum)]
    if by_lenth and any(stratum.plots for stratum in strata):
        yield "Lenth's method assumes that most effects in a stratum are null."
    elif by_lenth:
        yield (
            "Lenth's method assumes that most effects are null, and that all share one error. If "
            "some factor was not set anew for each run, name the whole plots in an Experiment."
        )
    for df in sorted({round(s.df) for s in strata if s.df and round(s.df) < FEW_DF}):
        yield (
            f"With {df} df of pure error, only very large effects can be found. Look at the "
            "half-normal plot too."
        )
    for stratum in by_lenth:
        if stratum.plots and np.ptp(np.bincount(design.blocks[stratum.plots].codes)):
            yield (
                f"The groups of {term_label(stratum.plots)} differ in size, so the tests between "
                "them are approximate."
            )


def describe_spare_error(design: Design, contrasts: Contrasts, *, is_pooled: bool) -> Iterator[str]:
    """Say what a screening design's error holds, and what its main effects leave open."""
    if is_pooled:
        yield (
            "The design has too few spare columns for an error of their own, so the smallest "
            "effects are pooled with them. With many active effects, the p-values are too large."
        )
    if design.has_replicates:
        yield "Repeated settings are taken as independent runs."
    if len(contrasts.second_order):
        yield (
            "This is a definitive screening design, so no square or two-factor interaction biases "
            "these main effects. To find those terms, and the best setting, pass the same data "
            "to response_surface."
        )
    else:
        yield (
            "The error includes the array's spare columns. Interactions are assumed to be zero: "
            "an active one swells the error, and shifts other factors' effects."
        )


def describe_curvature(effect: float) -> str:
    """Give the size of the curvature."""
    return (
        f"The centre lies {format_value(abs(effect))} {'above' if effect > 0 else 'below'} the "
        "surface through the corners. Centre runs cannot tell which factor bends; for that, add "
        "axial runs and use response_surface."
    )


def describe_untested(design: Design, stratum: Stratum) -> str:
    """Say why a stratum has no p-values, and how to get them."""
    where = f" between the groups of {term_label(stratum.plots)}" if stratum.plots else ""
    if has_error(stratum):
        reason = "the repeats or the fit are exact" if stratum.df else "most are exactly zero"
        return (
            f"The effects{where} cannot be tested: {reason}, so there is no measure of error. "
            "Pass the response with all its digits."
        )
    terms = list_terms(design.name(term) or ("curvature",) for term in stratum.terms)
    return (
        f"The effects{where or ' within the whole plots'} ({terms}) cannot be tested: they "
        "have no pure error, and Lenth's method needs three or more. Repeat the whole plots."
    )
