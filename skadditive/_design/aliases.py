"""The shape of a factorial design: its levels' order, its centre, and its alias groups."""

import re
from collections.abc import Mapping
from functools import reduce
from itertools import chain, combinations
from math import comb, lcm, prod
from operator import xor

import numpy as np

from skadditive._design.design import Design
from skadditive._design.limits import MAX_TERMS
from skadditive._typing import Array, Axes

_LOW_AND_HIGH = (("low", "high"), ("lo", "hi"), ("l", "h"), ("-", "+"))
_WITH_UNIT = re.compile(r"([-+]?\d*\.?\d+)\s*([^\d\s.,]\D*)")
_MIDDLE = ("mid", "middle", "medium", "med", "m", "centre", "center", "0")


def level_values(labels: Array) -> Array | None:
    """Return where each level lies on its factor's scale, if the labels tell."""
    if (values := _values_of_text(labels)) is not None:
        return values
    try:
        values = np.array([float(label) for label in labels.tolist()])
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() and len(set(values)) == len(values) else None


def _values_of_text(labels: Array) -> Array | None:
    """Read words such as low and high, or numbers that share a unit."""
    texts = [str(label).strip().lower() for label in labels.tolist()]
    for low, high in _LOW_AND_HIGH:
        values = [{low: -1, high: 1, **dict.fromkeys(_MIDDLE, 0)}.get(t, 2) for t in texts]
        if sorted(values) in ([-1, 1], [-1, 0, 1]):
            return np.array(values, dtype=float)
    found = [match.groups() for match in map(_WITH_UNIT.fullmatch, texts) if match]
    amounts = [float(number) for number, _ in found]
    has_one_unit = len({unit for _, unit in found}) == 1 and len(set(amounts)) == len(texts)
    return np.array(amounts) if has_one_unit else None


def coded_levels(labels: Array) -> Array:
    """Put the levels between -1 and 1; evenly and in their order, unless the labels tell."""
    # Of two numbers the second is the high one, even where a categorical column reverses them.
    values = _values_of_text(labels) if len(labels) == 2 else level_values(labels)
    if values is None:
        return np.linspace(-1, 1, len(labels))
    return 2 * (values - values.min()) / np.ptp(values) - 1


def centre_runs(design: Design) -> Array:
    """Mark the runs that alone give two or more factors a third level, between the others.

    A factor such as a supplier has no middle, and stays at its two levels in these runs.
    """
    axes = [axis for axis, size in enumerate(design.shape) if size == 3]
    if len(axes) > 1 and max(design.shape) == 3:
        middles = [np.argsort(coded_levels(design.levels[axis]))[1] for axis in axes]
        is_middle = design.codes[axes] == np.array(middles)[:, None]
        if (is_middle == is_middle[0]).all():
            return is_middle[0]
    return np.zeros(design.size, dtype=bool)


def has_centre_points(design: Design) -> bool:
    """Tell whether every factor has two levels, but for runs at the centre."""
    return max(design.shape) == 3 and bool(centre_runs(design).any())


def is_numbering(values: Array) -> bool:
    """Tell whether numeric levels just count up from 0 or 1, and so measure nothing."""
    return values.min() in (0, 1) and bool((np.diff(np.sort(values)) == 1).all())


def are_settings(design: Design) -> bool:
    """Tell whether every factor has three or more numeric levels that are no mere numbering."""
    return design.ndim > 1 and all(
        labels.dtype.kind in "fiu" and len(labels) >= 3 and not is_numbering(labels)
        for labels in design.levels
    )


def is_surface_design(design: Design, has_repeats: bool) -> bool:
    """Recognise a composite design or its kin: a few settings around a centre."""
    if not are_settings(design) or max(design.shape) > 5 or has_centre_points(design):
        return False
    if 5 * design.n_missing < 2 * prod(design.shape):
        return False
    # A Latin square or a fraction visits all levels equally often, and its centre once.
    if not has_repeats and not any(np.ptp(np.bincount(codes)) for codes in design.codes):
        return False
    points = design.codes[:, design.cell_starts]
    middles = [[(size - 1) // 2, size // 2] for size in design.shape]  # two, if a run is lost
    for centre in (p for p in points.T if all(c in m for c, m in zip(p, middles, strict=True))):
        off_centre = (points != centre[:, None]).sum(axis=0)
        # Every other run has just one factor off centre, or always the same number.
        if len(set(off_centre.tolist()) - {0, 1}) == 1:
            return True
    return False


def regular_fraction(points: Array, sizes: Array, most: int) -> Array | None:
    """Return the smallest regular fraction that holds the points (factors, runs).

    Counting each factor's levels modulo their number, a regular fraction is one run plus
    all sums of the steps from it to the others. Past `most` runs, return None.
    """
    sizes, origin = sizes[:, None], points[:, :1]
    sums = np.zeros_like(origin)
    known = {tuple(sums[:, 0].tolist())}
    for step in ((points - origin) % sizes).T.tolist():
        if tuple(step) not in known:
            multiples = [count * np.c_[step] for count in range(lcm(*sizes.ravel().tolist()))]
            known = set(map(tuple, (np.hstack([sums + m for m in multiples]) % sizes).T.tolist()))
            if len(known) > most:
                return None
            sums = np.array(sorted(known)).T
    return (sums + origin) % sizes


def alias_groups(is_high: Array) -> Mapping[Axes, list[Axes]]:
    """Map the shortest term of each group of a regular two-level fraction to the others.

    A column of signs, up to its own sign, is a number whose bits mark where it differs
    from its first row. Multiplying columns is then exclusive or.
    """
    bits = [int.from_bytes(np.packbits(row != row[0]).tobytes(), "big") for row in is_high]
    # Growing each term by one factor reaches every group by one of its shortest terms.
    shortest: dict[int, Axes] = {0: ()}
    queue = [0]
    for known in queue:
        for axis, pattern in enumerate(bits):
            if known ^ pattern not in shortest:
                shortest[known ^ pattern] = tuple(sorted((*shortest[known], axis)))
                queue.append(known ^ pattern)
    groups: dict[Axes, list[Axes]] = {
        term: [] for term in sorted(shortest.values(), key=lambda term: (len(term), term))
    }
    totals = np.cumsum([float(comb(len(bits), size)) for size in range(1, len(bits) + 1)])
    sizes = range(1, int((totals <= MAX_TERMS).sum()) + 1)
    for term in chain.from_iterable(combinations(range(len(bits)), size) for size in sizes):
        first = shortest[reduce(xor, map(bits.__getitem__, term))]
        if term != first:
            groups[first].append(term)
    del groups[()]
    return groups
