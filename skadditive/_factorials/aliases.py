"""Regular fractions and their alias groups."""

from collections.abc import Mapping
from functools import reduce
from itertools import chain, combinations
from math import comb, lcm
from operator import xor

import numpy as np

from skadditive._data.limits import MAX_TERMS
from skadditive._typing import Array, Axes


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
