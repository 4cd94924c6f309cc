"""Labels that are slips of the hand: a second spelling, a stray, a block's label used twice.

A categorical column is taken at its word.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from difflib import SequenceMatcher
from typing import Any

import numpy as np

from skadditive._arrays.least_squares import group_rows, lies_within
from skadditive._data.levels import level_values
from skadditive._input.columns import Column
from skadditive._results import cell_label, quote
from skadditive._typing import Array, Term
from skadditive._warnings import SlipError

_LOST_SHARE = 0.05  # of the rows, with which a design still counts as balanced
_MOST_QUOTED = 3
_EVEN = 0.75  # the rarest level's count over the commonest's, in a design that is whole
_DOUBLE = 1.7  # times the usual size of a block, which leaves room for a lost plot
AS_IT_STANDS = "If the labels are right as they stand, make the column categorical."
AS_A_TABLE = "If X is right as it stands, pass Table(X)."


def check_spellings(
    name: Hashable, levels: Array, codes: Array, others: Array, needs_even_counts: bool = True
) -> None:
    """Refuse levels that differ only in how they are written, unless the design needs them all.

    `codes` are the rows' levels, and `others` (columns, rows) their other labels.
    """
    spellings = defaultdict(list)
    for code, level in enumerate(levels):
        spellings[spelling(level)].append(code)
    twins = [group for group in spellings.values() if len(group) > 1]
    counts = np.bincount(codes, minlength=len(levels))
    is_even = counts.min() >= max(min(_EVEN * counts.max(), counts.max() - 1), 2)
    if twins and not (
        (is_even or not needs_even_counts) and all(_meet(group, codes, others) for group in twins)
    ):
        listed = "; ".join(quote(levels[group].tolist()) for group in twins[:5])
        raise SlipError(
            f"Factor {name!r} has levels that differ only in case, spaces, letter width, type or a "
            f"final full stop: {listed}. If they are the same, spell them alike. {AS_IT_STANDS}"
        )


def spelling(label: Any) -> str:
    """Return what is left of a label without its case, spaces, letter width, type and full stop."""
    text = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return text.rstrip(".\N{IDEOGRAPHIC FULL STOP}")


def _meet(twins: list[int], codes: Array, others: Array) -> bool:
    """Tell whether the levels occur side by side, as two spellings from two sites would not."""
    return all(
        lies_within(other, codes)
        or set.intersection(*(set(other[codes == twin]) for twin in twins))
        for other in others
    )


def check_strays(codes: Array, columns: Sequence[Column], levels: Sequence[Array]) -> None:
    """Refuse a lone level whose row would fill a gap under another level."""
    counts, names = [np.bincount(column) for column in codes], [c.name for c in columns]
    axes = [axis for axis, count in enumerate(counts) if count.min() == 1 < count.max()]
    is_even = [_is_even(count) for count in counts]
    # A centre run or an extra control is alone in several columns at once.
    lone_in = np.sum([counts[axis][codes[axis]] == 1 for axis in axes], axis=0)
    for axis in axes:
        if not is_even[axis] or sum(is_even) < min(2, len(codes)):
            continue
        if columns[axis].categories is not None or _are_axial(levels[axis], counts[axis]):
            continue
        rows = np.flatnonzero(counts[axis][codes[axis]] == 1)
        found = []
        for row, meant in _meant_levels(codes, axis, rows[lone_in[rows] == 1], counts[axis]):
            # Two plots lost from two replicates leave the same pattern, so the label must tell.
            pair = [codes[axis, row], meant]
            if counts[axis].max() == 2 and not _is_mistyped(levels[axis], pair):
                continue
            cell = codes[:, row].copy()
            cell[axis] = meant
            labels = [lv.tolist()[code] for lv, code in zip(levels, cell, strict=True)]
            where = ", ".join(f"{n} = {v!r}" for n, v in zip(names, labels, strict=True))
            found.append(f"{levels[axis].tolist()[codes[axis, row]]!r} may belong to {where}")
        if found:
            raise SlipError(
                f"A level of {names[axis]!r} occurs once, in a design that is otherwise balanced "
                f"and lacks {len(found)} row(s): {'; '.join(found[:_MOST_QUOTED])}. If it is a "
                f"slip, correct the label. {AS_IT_STANDS}"
            )


def _is_mistyped(levels: Array, pair: list[int]) -> bool:
    """Tell whether two levels are nearly one word, or one has a sign that no other level has."""
    words = [re.sub(r"[\d.]+", "", str(level)) for level in levels]
    first, second = (words[code] for code in pair)
    signs = set(re.findall(r"[^\w\s-]", first + second)) - set("".join(np.delete(words, pair)))
    return bool(signs) or 0.75 <= SequenceMatcher(None, first, second).ratio() < 1


def _is_even(counts: Array) -> bool:
    """Tell whether the repeated levels are equally frequent, but for strays and a few gaps."""
    gaps = counts.max() - counts[counts > 1]
    allowed = (counts == 1).sum() + _LOST_SHARE * counts.sum()
    return bool(len(gaps) > 1 and gaps.sum() <= allowed)


def _are_axial(labels: Array, counts: Array) -> bool:
    """Tell whether a composite design's two axial runs are what lies alone, at either end."""
    values = level_values(labels) if len(labels) == 5 else None
    return values is not None and counts[values.argmin()] == counts[values.argmax()] == 1


def _meant_levels(codes: Array, axis: int, rows: Array, counts: Array) -> list[tuple[int, int]]:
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
        meant = int(np.lexsort((meetings, peers, gaps == 0))[0])
        # Where rows are also lost, only a gap among the row's own neighbours is evidence.
        usual = peers[counts > 1].max()
        is_gap = (peers[counts > 1] < usual).sum() == 1 and peers[meant] == usual - 1
        if is_gap or (explains_all and peers[meant] < max(usual, 1)):
            pairs.append((row, meant))
            gaps[meant] -= gaps[meant] > 0
    return pairs


def check_block_sizes(
    codes: Array, columns: Sequence[Column], levels: Sequence[Array], term: Term
) -> None:
    """Refuse a block that holds its treatments twice as often as the others do theirs."""
    places = [[column.name for column in columns].index(name) for name in term]
    is_categorical = any(columns[place].categories is not None for place in places)
    blocks, plots = group_rows(codes[places]), group_rows(codes)
    if is_categorical or blocks.size < 3 or plots.size == len(plots.codes):
        return
    sizes = np.bincount(blocks.codes)
    distinct = np.bincount(blocks.codes[np.unique(plots.codes, return_index=True)[1]])
    usual, repeats = np.median(sizes), sizes / distinct
    is_double = (sizes >= _DOUBLE * usual) & (repeats >= _DOUBLE * np.median(repeats))
    # A group of one treatment is a plot or a subject, and may well have more subsamples.
    is_double &= distinct > 1
    others = sizes[~is_double]
    if is_double.any() and is_double.mean() <= 1 / 3 and others.max() <= 1.25 * usual:
        row = int(np.argmax(blocks.codes == is_double.argmax()))
        cell = {columns[j].name: levels[j].tolist()[codes[j, row]] for j in places}
        raise SlipError(
            f"The block at {cell_label(cell)} has "
            f"{sizes[is_double][0]} rows, where most have {usual:g}, and holds its treatments "
            "more than once. If two blocks share that label by mistake, tell them apart. "
            + AS_IT_STANDS
        )
