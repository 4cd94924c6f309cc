"""The best of some means, and by how much it leads the others."""

from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity.interaction.cause import Scale
from skadditive._arrays.gaps import spaced
from skadditive._experiments.comparisons import Comparison
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.tails import range_limits
from skadditive._typing import Array

_MOST_PLACES = 200  # at which to look for a winner
_WIDEST_LINK = 1.0  # an error on the link scale past which Wald's interval belies the test
_ANGLES = np.linspace(0, 2 * np.pi, 121)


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
        others = np.array(order[1:])[spaced(len(order) - 1, 6)]
        pairs = cells._compare(np.repeat(order[:1], len(others)), others, members)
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


def gap_of(
    means: MeansResult, pair: Comparison, count: int, scale: Scale
) -> tuple[float, float, float]:
    """Return the size of a difference, and Tukey's interval for it among `count` levels.

    All three are taken from the `scale` of the means to the response's own. On a bent scale the
    difference depends on both means, so the interval is its range over their ellipse.
    """
    family, levels = means._family, list(means.means)
    both = np.array([levels.index(pair.first), levels.index(pair.second)])
    (difference,), (error,), df = means._estimates.of(both[:1], both[1:])
    (_, linear), (first, second), _ = means._estimates.of(both)
    if family.bounds and max(first, second) > _WIDEST_LINK:
        return abs(pair.difference) * scale.divisor, np.nan, np.nan

    # The second mean's error has a part along the difference's, and an independent one across it.
    along = (first**2 - second**2 - error**2) / (2 * error) if error > 0 else np.nan
    along, across = np.nan_to_num([along, np.sqrt(np.abs(second**2 - along**2))])
    reach = range_limits(means.alpha, count, df)[0] / np.sqrt(2)
    x, y = (np.r_[0, reach * turn(_ANGLES)] for turn in (np.cos, np.sin))  # the centre first

    start = linear if family.bounds else means.means[pair.second]
    starts = start + means._unit * (along * x + across * y)
    ends = starts + means._unit * (difference + np.r_[0, error * x[1:]])
    gaps = scale.undo(family.mean(ends)) - scale.undo(family.mean(starts))
    gaps *= 1 if gaps[0] >= 0 else -1
    return gaps[0], gaps[1:].min(), gaps[1:].max()
