"""Phrases that several sections share: scales, means and intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity.interaction.cause import FAMILIAR_POWERS, Scale
from skadditive._arrays.families import NORMAL
from skadditive._data.plans import are_settings
from skadditive._experiments.means_result import MeansResult
from skadditive._input.names import doses, looks_like_site
from skadditive._report.analysis.steps import Study
from skadditive._results import Row, format_value


class Section(NamedTuple):
    """Code in the text and the points stands between backticks."""

    title: str
    text: str = ""
    rows: Sequence[Row] = ()
    points: Sequence[str] = ()


def degrees(df: int) -> str:
    return f"{df:,} degree{'' if df == 1 else 's'} of freedom"


def scale_name(scale: Scale, response: str) -> str:
    """Name the response on another scale, as people say it."""
    if scale.family is not NORMAL:
        divided = f"{response} / 100" if scale.divisor != 1 else response
        return f"{divided} on the {scale.family.scale} scale"
    shifted = f"{response} + {scale.shift:g}" if scale.shift else response
    return f"{FAMILIAR_POWERS.get(scale.power, f'the power {scale.power:g}')} of {shifted}"


def kind_of_values(scale: Scale) -> str:
    """Name the values that a family's scale is for."""
    if scale.family.name == "poisson":
        return "counts"
    return "proportions" if scale.divisor == 1 else "percentages"


def advise_family(found: Study, scale: Scale) -> str:
    """Say how to analyse values that look like a family's."""
    again = found.request.call("analyze", family=scale.family.name)
    first = "divide them by 100 and " if scale.divisor != 1 else ""
    weights = ", with any trials as weights" if scale.family.name == "binomial" else ""
    return (
        f"If the values are {kind_of_values(scale)}, {first}use their own scale: {again}{weights}."
    )


def analysed_response(found: Study) -> str:
    """Name the response as the effects were estimated on it."""
    scale = found.scale
    if scale is None:
        return found.response
    if found.is_transformed:
        return scale_name(scale, found.response)
    return found.response + (" / 100" if scale.divisor != 1 else "")


def may_be_surface(found: Study) -> bool:
    """Tell whether every factor could be a quantity."""
    design = found.given.design
    is_long = found.request.has_y or found.plan.has_roles
    is_fixed = not design.conditions.random and not any(map(looks_like_site, design.factors))
    has_doses = all(doses(design, axis) is not None for axis in range(design.ndim))
    return (
        is_long and found.given.family is NORMAL and are_settings(design) and is_fixed and has_doses
    )


def mean_with_interval(means: MeansResult, level: Any, scale: Scale, alpha: float | None) -> str:
    """State a level's mean on the response's own scale. With `alpha`, name the interval's level."""
    value, *ends = scale.undo(np.array([means.means[level], *means.intervals[level]]))
    return with_interval(value, min(ends), max(ends), alpha)


def with_interval(value: float, low: float, high: float, alpha: float | None = None) -> str:
    """State a number and its interval, to the digits that the interval warrants."""
    if not np.isfinite([low, high]).all() or not high > low:
        return format_value(value)
    digits = 1 - int(np.floor(np.log10((high - low) / 2)))

    def number(value: float) -> str:
        decimals = max(digits, 0)
        is_plain = -9 < digits < 7
        return f"{round(float(value), decimals) + 0:.{decimals}f}" if is_plain else f"{value:.3g}"

    shown = (
        number(value)
        if float(number(value)) or abs(value) < 1e-6 * (high - low)
        else f"{value:.1g}"
    )
    name = "" if alpha is None else f"{100 * (1 - alpha):g}% interval "
    return f"{shown} ({name}{number(low)} to {number(high)})"
