"""Phrases that several sections share: scales, the best level, and its lead."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity.interaction.cause import FAMILIAR_POWERS, Scale
from skadditive._arrays.families import NORMAL
from skadditive._data.plans import are_settings
from skadditive._experiments.comparisons import Comparison
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.tails import range_limits
from skadditive._input.names import doses, looks_like_site
from skadditive._report.analysis.steps import Findings
from skadditive._results import Row, format_value
from skadditive._typing import Array

_MOST_PLACES = 200  # at which to look for a winner
_WIDEST_LINK = 1.0  # an error on the link scale past which Wald's interval belies the test
_ANGLES = np.linspace(0, 2 * np.pi, 121)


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


def advise_family(found: Findings, scale: Scale) -> str:
    """Say how to analyse values that look like a family's."""
    again = found.request.call("analyze", family=scale.family.name)
    first = "divide them by 100 and " if scale.divisor != 1 else ""
    weights = ", with any trials as weights" if scale.family.name == "binomial" else ""
    return (
        f"If the values are {kind_of_values(scale)}, {first}use their own scale: {again}{weights}."
    )


def analysed_response(found: Findings) -> str:
    """Name the response as the effects were estimated on it."""
    scale = found.scale
    if scale is None:
        return found.response
    if found.is_transformed:
        return scale_name(scale, found.response)
    return found.response + (" / 100" if scale.divisor != 1 else "")


def may_be_surface(found: Findings) -> bool:
    """Tell whether every factor could be a quantity."""
    design = found.given.design
    is_long = found.request.has_y or found.plan.has_roles
    is_fixed = not design.conditions.random and not any(map(looks_like_site, design.factors))
    has_doses = all(doses(design, axis) is not None for axis in range(design.ndim))
    return (
        is_long and found.given.family is NORMAL and are_settings(design) and is_fixed and has_doses
    )


class Lead(NamedTuple):
    """The best level, against each of the others from the next best down."""

    level: Any
    comparisons: list[Comparison]
    tied: list[Any]  # the levels that it cannot be told from
    among: int  # the number of levels from which it was chosen


def lead_of(means: MeansResult, members: Array | None = None) -> Lead | None:
    """Find the best of all levels, or of one family."""
    levels, order = list(means.means), means._ranked(members)
    known = order[[not np.isnan(means.means[levels[i]]) for i in order]]
    if not len(known):
        return None
    found = means._compare(np.repeat(known[0], len(known) - 1), known[1:], order)
    found = [comparison for comparison in found if not np.isnan(comparison.difference)]
    tied = [c.second for c in found if not c.pvalue <= means.alpha]
    return Lead(levels[known[0]], found, tied, len(order))


def has_unknown_means(cells: MeansResult) -> bool:
    return bool(np.isnan(list(cells.means.values())).any())


def leads_within(cells: MeansResult | None) -> list[Lead]:
    """Find the best at each place where the levels differ, allowing for the number of places."""
    if cells is None or len(families := cells._families) > _MOST_PLACES:
        return []
    levels, found = list(cells.means), []
    for members in families:
        order = cells._ranked(members).tolist()
        if np.isnan(cells.means[levels[order[-1]]]):  # the best may be the one that is unknown
            continue
        # Against the next, the last and a few between, which is enough and far quicker than all.
        others = (
            np.array(order[1:])[np.unique(np.linspace(0, len(order) - 2, 6).astype(int))]
            if order[1:]
            else []
        )
        pairs = cells._compare(np.repeat(order[:1], len(others)), np.array(others), members)
        if any(pair.pvalue * len(families) <= cells.alpha for pair in pairs):
            tied = [pair.second for pair in pairs if not pair.pvalue <= cells.alpha]
            found.append(Lead(levels[order[0]], pairs, tied, len(members)))
    return found


def reversals(cells: MeansResult, level: Any) -> list[Any]:
    """List the cells that lead their place and clearly beat a level there, among all the places."""
    keys, families, found = list(cells.means), cells._families, []
    for members in families if len(families) <= _MOST_PLACES else ():
        best = cells._ranked(members)[:1]
        own = members[[keys[i][0] == level and i != best[0] for i in members]]
        pairs = cells._compare(best[: len(own)], own, members)
        found += [pair.first for pair in pairs if pair.pvalue * len(families) <= cells.alpha]
    return found


class OriginalScale:
    """Takes means, and the gaps between them, from the scale of the fit to the response's own."""

    def __init__(self, means: MeansResult, scale: Scale | None = None) -> None:
        self._means, self._scale, self._levels = means, scale, list(means.means)

    def mean(self, level: Any, names_interval: bool = True) -> str:
        """State a level's mean with its interval."""
        value, *ends = self._back(
            np.array([self._means.means[level], *self._means.intervals[level]])
        )
        alpha = self._means.alpha if names_interval else None
        return with_interval(value, min(ends), max(ends), alpha)

    def value(self, level: Any) -> str:
        return format_value(self._back(np.array([self._means.means[level]]))[0])

    def gap(self, pair: Comparison, count: int) -> tuple[float, float, float]:
        """Return the size of a difference, and Tukey's interval for it among `count` levels.

        On a bent scale it depends on both means, so the interval is its range over their ellipse.
        """
        means, family = self._means, self._means._family
        both = np.array([self._levels.index(v) for v in (pair.first, pair.second)])
        (difference,), (error,), df = means._estimates.of(both[:1], both[1:])
        (_, linear), (first, second), _ = means._estimates.of(both)
        if family.bounds and max(first, second) > _WIDEST_LINK:
            return (
                abs(pair.difference) * (self._scale.divisor if self._scale else 1),
                np.nan,
                np.nan,
            )
        along = (first**2 - second**2 - error**2) / (2 * error) if error > 0 else np.nan
        along, across = np.nan_to_num([along, np.sqrt(np.abs(second**2 - along**2))])
        reach = range_limits(means.alpha, count, df)[0] / np.sqrt(2)
        x, y = (np.r_[0, reach * turn(_ANGLES)] for turn in (np.cos, np.sin))
        start = linear if family.bounds else means.means[pair.second]
        starts = start + means._unit * (along * x + across * y)
        ends = starts + means._unit * (difference + np.r_[0, error * x[1:]])
        gaps = self._back(family.mean(ends)) - self._back(family.mean(starts))
        gaps *= 1 if gaps[0] >= 0 else -1
        return gaps[0], gaps[1:].min(), gaps[1:].max()

    def _back(self, values: Array) -> Array:
        if (scale := self._scale) is None or scale.family is not NORMAL:
            return values * (scale.divisor if scale else 1)
        with np.errstate(all="ignore"):
            powered = np.maximum(values, 0) ** (1 / scale.power) if scale.power else np.exp(values)
        return powered - scale.shift


def with_interval(value: float, low: float, high: float, alpha: float | None = None) -> str:
    """State a number and its interval, to the digits that the interval warrants."""
    if not np.isfinite([low, high]).all() or not high > low:
        return format_value(value)
    number = _rounding(high - low)
    shown = (
        number(value)
        if float(number(value)) or abs(value) < 1e-6 * (high - low)
        else f"{value:.1g}"
    )
    name = "" if alpha is None else f"{100 * (1 - alpha):g}% interval "
    return f"{shown} ({name}{number(low)} to {number(high)})"


def _rounding(width: float) -> Callable[[float], str]:
    digits = 1 - int(np.floor(np.log10(width / 2)))
    if not -9 < digits < 7:
        return lambda value: f"{value:.3g}"
    return lambda value: f"{round(float(value), max(digits, 0)) + 0:.{max(digits, 0)}f}"
