"""Phrases that several sections of a report share."""

from collections.abc import Sequence
from typing import NamedTuple

from skadditive._additivity.interaction.scales import FAMILIAR_POWERS, Scale
from skadditive._additivity.suspects import NoisyLevel, Outlier
from skadditive._arrays.families import NORMAL
from skadditive._data.centre import are_settings
from skadditive._data.design import Observations
from skadditive._input.names import doses, looks_like_site
from skadditive._report.analysis.findings import Findings
from skadditive._results import Row, cell_label, format_value, listing


class Section(NamedTuple):
    """Code in the text and the points stands between backticks."""

    title: str
    text: str = ""
    rows: Sequence[Row] = ()
    points: Sequence[str] = ()


def degrees(df: int) -> str:
    return f"{df:,} degree{'s' * (df != 1)} of freedom"


def describe_outlier(outlier: Outlier, data: Observations) -> str:
    """Say where a value is, and how far out."""
    cell, *twins = (
        cell_label(data.design.cell_of(i)) for i in (outlier.observation, *outlier.twins)
    )
    side = "above" if outlier.excess > 0 else "below"
    scale = "" if data.family is NORMAL else f" on the {data.family.scale} scale"
    doubt = f" In this design it could as well be the value at {' or at '.join(twins[:3])}."
    return (
        f"One value ({cell}) lies {format_value(abs(outlier.excess))} {side} what the others "
        f"predict{scale}.{doubt * bool(twins)}"
    )


def describe_gross(data: Observations, rows: Sequence[int]) -> str:
    """List the values that are left out as gross outliers; nothing if there are none."""
    cells = [f"{data.y[i]:.6g} at ({cell_label(data.design.cell_of(i))})" for i in rows]
    return f"Far beyond all others, and left out here: {listing(cells, 4)}." * bool(rows)


def describe_noisy_level(noisy: NoisyLevel, data: Observations) -> str:
    """Say which level scatters most, and how much."""
    design = data.design
    level = cell_label(
        {design.factors[noisy.axis]: design.levels[noisy.axis].tolist()[noisy.level]}
    )
    return f"The residuals at {level} have {noisy.ratio:.3g} times the variance of the others."


def scale_name(scale: Scale, response: str) -> str:
    """Name the response on another scale, as people say it."""
    if scale.family is not NORMAL:
        divided = f"{response} / 100" if scale.divisor != 1 else response
        return f"{divided} on the {scale.family.scale} scale"
    shifted = f"{response} + {scale.shift:g}" if scale.shift else response
    return f"{FAMILIAR_POWERS.get(scale.power, f'the power {scale.power:g}')} of {shifted}"


def analysed_response(found: Findings) -> str:
    """Name the response as the effects were estimated on it."""
    scale = found.scale
    if scale is None:
        return found.response
    if found.is_transformed:
        return scale_name(scale, found.response)
    return found.response + " / 100" * (scale.divisor != 1)


def may_be_surface(found: Findings) -> bool:
    """Tell whether every factor could be a quantity."""
    design = found.given.design
    is_long = found.request.has_y or found.plan.has_roles
    is_fixed = not design.conditions.random and not any(map(looks_like_site, design.factors))
    has_doses = all(doses(design, axis) is not None for axis in range(design.ndim))
    return (
        is_long and found.given.family is NORMAL and are_settings(design) and is_fixed and has_doses
    )
