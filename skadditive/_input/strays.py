"""Labels that occur once, where a balanced design lacks a row: slips of the hand."""

from collections.abc import Hashable, Sequence

import numpy as np

from skadditive._data.levels import level_values
from skadditive._typing import Array
from skadditive._warnings import warn

_LOST_SHARE = 0.05  # of the rows, with which a design still counts as balanced
_MOST_QUOTED = 3


def check_strays(codes: Array, names: Sequence[Hashable], levels: Sequence[Array]) -> None:
    """Warn of a lone level whose row would fill a gap under another level."""
    counts = [np.bincount(column) for column in codes]
    axes = [axis for axis, count in enumerate(counts) if count.min() == 1 < count.max()]
    if not axes:
        return
    is_even = [_is_even(count) for count in counts]
    # A centre run or an extra control is alone in several columns at once.
    lone_in = np.sum([counts[axis][codes[axis]] == 1 for axis in axes], axis=0)
    for axis in axes:
        if not is_even[axis] or sum(is_even) < min(2, len(codes)):
            continue
        if _are_axial(levels[axis], counts[axis]):
            continue
        rows = np.flatnonzero(counts[axis][codes[axis]] == 1)
        found = []
        for row, home in _homes(codes, axis, rows[lone_in[rows] == 1], counts[axis]):
            cell = codes[:, row].copy()
            cell[axis] = home
            labels = [lv.tolist()[code] for lv, code in zip(levels, cell, strict=True)]
            where = ", ".join(f"{n} = {v!r}" for n, v in zip(names, labels, strict=True))
            found.append(f"{levels[axis].tolist()[codes[axis, row]]!r} may belong to {where}")
        if found:
            more = f"; and {len(found) - _MOST_QUOTED} more" * (len(found) > _MOST_QUOTED)
            warn(
                f"A level of {names[axis]!r} occurs once, in a design that is otherwise balanced "
                f"and lacks a row: {'; '.join(found[:_MOST_QUOTED])}{more}. It counts as a level "
                "of its own. If it is a slip, correct the label."
            )


def _is_even(counts: Array) -> bool:
    """Tell whether the repeated levels are equally frequent, but for strays and a few gaps."""
    gaps = counts.max() - counts[counts > 1]
    allowed = (counts == 1).sum() + _LOST_SHARE * counts.sum()
    return bool(len(gaps) > 1 and gaps.sum() <= allowed)


def _are_axial(labels: Array, counts: Array) -> bool:
    """Tell whether a composite design's two axial runs are what lies alone, at either end."""
    values = level_values(labels) if len(labels) == 5 else None
    return values is not None and counts[values.argmin()] == counts[values.argmax()] == 1


def _homes(codes: Array, axis: int, rows: Array, counts: Array) -> list[tuple[int, int]]:
    """Pair each lone row with the level that lacks a row like it."""
    own, others = codes[axis], np.delete(codes, axis, axis=0)
    if counts.max() == 2:  # of two replicates, a slip leaves both alone
        is_pair = len(rows) == 2 and len(counts) > 5
        # They are then in different blocks, each of which has most of the levels.
        if is_pair and any(c.max() == 1 and c[rows[0]] != c[rows[1]] for c in others):
            return [(rows[1], own[rows[0]])]
        return []
    gaps = np.where(counts > 1, counts.max() - counts, 0)
    # An augmented design has many lone entries, and no gaps for them to fill.
    if (counts == 1).sum() > min(gaps.sum(), max(1, len(own) // 8)):
        return []
    explains_all = gaps.sum() == len(rows)
    pairs = []
    for row in rows:
        is_shared = others == others[:, [row]]
        peers = np.bincount(own[is_shared.all(axis=0)], minlength=len(counts))
        meetings = np.bincount(own, is_shared.sum(axis=0))
        home = int(np.lexsort((meetings, peers, gaps == 0))[0])
        # Where rows are also lost, only a gap among the row's own neighbours is evidence.
        usual = peers[counts > 1].max()
        is_gap = (peers[counts > 1] < usual).sum() == 1 and peers[home] == usual - 1
        if is_gap or (explains_all and peers[home] < max(usual, 1)):
            pairs.append((row, home))
            gaps[home] -= gaps[home] > 0
    return pairs
