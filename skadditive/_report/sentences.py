"""What the report says, in plain sentences."""

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np

from skadditive._analysis.experiments.anova import AnovaResult
from skadditive._analysis.factorials.factorial import FactorialResult
from skadditive._analysis.interaction.cause import FAMILIAR_POWERS, Cause
from skadditive._design.design import Observations
from skadditive._design.model import AdditiveModel
from skadditive._design.terms import maximal
from skadditive._inference.hypothesis import NonadditivityResult, lack_of_freedom
from skadditive._results import factor_label, format_value, level_label, term_label

_FEW_DF = 5


def describe_design(data: Observations, model: AdditiveModel) -> str:
    """Say which design was found, and which model is tested."""
    design = data.design
    sizes = zip(design.factors, design.shape, strict=True)
    factors = ", ".join(f"{factor_label(factor)} ({size} levels)" for factor, size in sizes)
    cells, missing = prod(design.shape), design.n_missing
    coverage = f"All {cells:,} cells are present"
    if missing:
        coverage = f"{cells - missing:,} of {cells:,} cells are present and {missing:,} missing"
    repeats = "none is repeated"
    if data.n_averaged_cells:
        fate = "kept as independent runs" if design.has_replicates else "averaged"
        repeats = f"{data.n_averaged_cells:,} have repeated rows, which were {fate}"
    held = "the main effects"
    mains = [term_label(term) for term in model.named_terms if len(term) == 1]
    if len(mains) < design.ndim:
        held += f" of {', '.join(mains)}"
    if highest := [term_label(design.name(t)) for t in maximal(model.terms) if len(t) > 1]:
        listed = ", ".join(highest) if len(highest) <= 6 else f"up to order {model.order}"
        held += f" and the interactions {listed}"
    return (
        f"Factors: {factors}. {coverage}; {repeats}. The additive model holds {held}, and "
        f"leaves {_degrees(model.df)}."
    )


def describe_verdict(test: NonadditivityResult, model: AdditiveModel, alpha: float) -> str:
    """Give the overall p-value."""
    if obstacle := lack_of_freedom(model):
        return f"The table cannot be tested: {obstacle}."
    if test.null_distribution is None:
        return "The response is constant or exactly additive, so there is nothing to test."
    draws = len(test.null_distribution)
    floor = f", the least that {draws:,} draws can show" * (test.pvalue < 1.5 / (draws + 1))
    evidence = f"omnibus p = {test.pvalue:.2g}{floor}"
    if test.pvalue > alpha:
        return f"No interaction beyond the additive model was found ({evidence})."
    return f"The additive model does not fit ({evidence})."


def power_name(power: float) -> str:
    """Name a power as people say it."""
    return FAMILIAR_POWERS.get(power, f"the power {power:.3g}")


def cell_label(cell: Mapping[Hashable, Any]) -> str:
    """Name a cell by its levels."""
    return ", ".join(
        f"{factor_label(factor)} = {level_label(level)}" for factor, level in cell.items()
    )


def describe_cause(cause: Cause, data: Observations, n_components: int) -> tuple[str, list[str]]:
    """Return the explanation, and what to do next."""
    if cause.observation is not None:
        cell, *twins = (
            cell_label(data.design.cell_of(i)) for i in (cause.observation, *cause.twins)
        )
        distance = f"{format_value(abs(cause.excess))} {'above' if cause.excess > 0 else 'below'}"
        doubt = f" In this design it could as well be the value at {' or at '.join(twins)}."
        return (
            f"One value ({cell}) lies {distance} what the others predict. Without it, the "
            f"additive model fits.{doubt * bool(twins)}",
            [
                "Check that value for a mistake. If it is right, that combination is special.",
                "To test the table with such values in it, use nonadditivity_test(robust=True).",
            ],
        )
    if cause.profile is not None:
        name = power_name(cause.advised_power)
        return (
            f"The nonadditivity goes away on another scale: {cause.profile}.",
            [
                f"Analyse {name} of the response, as the analysis of variance here does.",
                "If the original scale is the one that matters, fit an InteractionRegressor.",
            ],
        )
    if cause.name == "variance":
        return (
            f"The values at {cell_label({cause.factor: cause.level})} scatter more than the "
            "others, and the robust test finds no interaction. Without repeats, that cannot be "
            "told from an interaction confined to this level.",
            [
                "Look at how that level was run. The F tests here assume one error variance.",
                "Repeat the analysis without that level.",
            ],
        )
    if cause.name == "interaction":
        return _describe_interaction(cause, data, n_components)
    return "There is nothing beyond the additive model to explain." * (cause.name == "none"), []


def _describe_interaction(
    cause: Cause, data: Observations, n_components: int
) -> tuple[str, list[str]]:
    tried = "value, power or noisy level" if data.y.min() > 0 else "value or noisy level"
    found = f"The factors interact: no single {tried} explains it."
    advice = ["Compare a factor's levels within the levels of the others, not on average."]
    if n_components:
        count = (
            "One multiplicative term describes"
            if n_components == 1
            else f"{n_components} multiplicative terms describe"
        )
        found += f" {count} it."
        advice.append(
            f"Fit InteractionRegressor(n_components={n_components}) to see and predict it."
        )
    else:
        advice.append(
            "The error variance here includes the interaction, so it is too large. Add terms, "
            "or fit an InteractionRegressor."
        )
    if data.y.min() == 0:
        advice.append(
            "No power was tried, as some values are zero. For counts, try the square root."
        )
    if cause.has_wild_values:
        advice.append("The robust test is quiet, so look in the residuals for a few wild values.")
    return found, advice


def advise_on_additive_fit(table: AnovaResult, alpha: float) -> list[str]:
    """Say what to do when nothing was found beyond the model, which may hold interactions."""
    held = [
        term_label(t)
        for t, p in table.pvalue.items()
        if isinstance(t, tuple) and len(t) > 1 and p <= alpha
    ]
    advice = ["Use this analysis of variance."]
    if held:
        advice.append(
            f"It shows interaction within the model: {', '.join(held)}. Do not read those "
            "factors' main effects alone. To study it, analyze with order=1."
        )
    return [*advice, "A small table can hide an interaction: simulate_power shows how large a one."]


def describe_extras(data: Observations, factorial: FactorialResult | None) -> list[str]:
    """Advise on what the design offers beyond the test."""
    advice = []
    if data.n_averaged_cells and not data.design.has_replicates:
        advice.append("If the repeated rows are independent runs, set replicates='independent'.")
    if factorial is not None:
        pvalues = factorial.simultaneous_pvalues
        active = ", ".join(term_label(t) for t, p in pvalues.items() if p <= factorial.alpha)
        found = f"these effects active: {active}" if active else "no effect active"
        advice.append(f"This is a two-level design, where factorial_effects finds {found}.")
    return advice


def describe_error(variance: float, df: int) -> str:
    """Give the error variance."""
    if np.isnan(variance):
        return "No degrees of freedom are left for error."
    doubt = " So few make it, and the F tests, unreliable." * (df < _FEW_DF)
    return f"The error variance is {format_value(variance)}, on {_degrees(df)}.{doubt}"


def _degrees(df: int) -> str:
    return f"{df:,} degree{'s' * (df != 1)} of freedom"
