"""Levels that are slips: totals of the others, second spellings and strays.

A categorical column is taken at its word.

Long format and tables alike are laid out as (levels of one factor, groups of the other labels),
where a margin is a row that sums up the rest in every column.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from difflib import SequenceMatcher
from os.path import commonprefix
from typing import Any

import numpy as np

from skadditive._arrays.least_squares import group_rows, lies_within
from skadditive._data.levels import level_values, rounding_steps
from skadditive._findings import SlipError
from skadditive._input.columns import Column
from skadditive._results import cell_label, quote
from skadditive._typing import Array, Term

_LOST_SHARE = 0.05  # of the rows, with which a design still counts as balanced
_MOST_QUOTED = 3
_MANY_ROWS = 6  # of each level, from which a fold seldom leaves one level a single row
_EVEN = 0.75  # the rarest level's count over the commonest's, in a design that is whole
_DOUBLE = 1.7  # times the usual size of a block, which leaves room for a lost plot
AS_IT_STANDS = "If the labels are right as they stand, make the column categorical."
AS_A_TABLE = "If X is right as it stands, pass Table(X)."

_TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)", re.I)
_MEAN = re.compile(r"(grand |row |column |overall )?(means?|average|avg)", re.I)
_MOST_GROUPS, _MOST_COLUMNS = 30, 50  # a few tell as much as all of them
_CHANCE = 1e-4  # that noise puts some level so near a margin in every group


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


def check_strays(
    codes: Array, columns: Sequence[Column], levels: Sequence[Array], may_be_fold: bool = False
) -> None:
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
            # Two plots lost from two replicates leave the same pattern, and so do the training rows
            # of a small design. There the label must tell.
            is_doubtful = counts[axis].max() == 2 or (
                may_be_fold and counts[axis].max() < _MANY_ROWS
            )
            if is_doubtful and not _is_mistyped(levels[axis], [codes[axis, row], meant]):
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

    def likeness(word: str) -> float:
        return SequenceMatcher(None, word, second).ratio() if word != second else 0

    # "Block A" is no slip for "Block B" where "Block C" is as like it, but "Blcok A" is.
    others = [second, *np.delete(words, pair).tolist()]
    start, end = commonprefix(others), commonprefix([word[::-1] for word in others])[::-1]  # noqa: RUF071
    is_sibling = first.startswith(start) and first.endswith(end)
    is_sibling &= likeness(first) <= max(map(likeness, set(others)))
    return bool(signs) or (likeness(first) >= 0.75 and not is_sibling)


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
    enclosing = [other for other in others if lies_within(own, other)]
    pairs = []
    for row in rows:
        is_shared = others == others[:, [row]]
        peers = np.bincount(own[is_shared.all(axis=0)], minlength=len(counts))
        meetings = np.bincount(own, is_shared.sum(axis=0))
        meant = int(np.lexsort((meetings, peers, gaps == 0))[0])
        # Where rows are also lost, only a gap among the row's own neighbours is evidence.
        usual = peers[counts > 1].max()
        is_gap = (peers[counts > 1] < usual).sum() == 1 and peers[meant] == usual - 1
        # A subject who left early is no slip for one of another group.
        is_akin = all(group[row] == group[own == meant][0] for group in enclosing)
        if is_akin and (is_gap or (explains_all and peers[meant] < max(usual, 1))):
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
    distinct = np.bincount(blocks.codes[plots.firsts])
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


def margin_error(subject: str, way_out: str) -> SlipError:
    return SlipError(f"{subject} looks like totals or means of the others. Drop it. {way_out}")


def is_named_margin(label: Any, table: Array, index: int) -> bool:
    """Tell whether a row is named as a margin, and is near enough to one."""
    is_total, is_mean = (bool(name.fullmatch(str(label).strip())) for name in (_TOTAL, _MEAN))
    if not is_total and not is_mean:
        return False
    own, rest = np.ma.masked_invalid(table[index]), np.ma.masked_invalid(np.delete(table, index, 0))
    expected = rest.sum(axis=0) if is_total else rest.mean(axis=0)
    usual = np.abs(rest - expected).mean()
    return bool(np.abs(own - expected).mean() < usual * (0.5 if is_total else 0.1))


def check_table_margins(values: Array, names: Sequence[Hashable], levels: Sequence[Array]) -> None:
    """Refuse a level of a dense table that sums up the other levels of its factor."""
    for axis, labels in enumerate(levels):
        table = np.moveaxis(values, axis, 0).reshape(len(labels), -1)
        table = table[:, np.flatnonzero(~np.isnan(table).all(axis=0))[:_MOST_COLUMNS]]
        if len(table) < 3 or table.shape[1] < 2:
            continue
        is_there = ~np.isnan(table)
        found = [i for i, label in enumerate(labels) if is_named_margin(label, table, i)]
        found += _find_margins(np.where(is_there, table, 0.0), is_there, table[is_there], labels)
        if found:
            label = labels.tolist()[found[0]]
            if values.ndim == 2:
                raise margin_error(f"The {('row', 'column')[axis]} {label!r}", AS_A_TABLE)
            raise margin_error(f"Level {label!r} of {names[axis]!r}", AS_A_TABLE)


def check_long_margins(
    codes: Array, columns: Sequence[Column], levels: Sequence[Array], y: Array, n_treatments: int
) -> None:
    """Refuse a level in long format whose response sums up the rows with its other labels.

    Columns after the treatments mark blocks. A margin may have been taken over those too.
    """
    for axis, (column, labels) in enumerate(zip(columns, levels, strict=True)):
        if column.categories is not None:
            continue
        found = _closing_rows(codes[axis], labels, y)
        for count in {len(codes), n_treatments}:
            if axis < count:
                found += _summarising_levels(codes[:count], axis, labels, y)
        if found:
            subject = f"Level {labels.tolist()[found[0]]!r} of {column.name!r}"
            raise margin_error(subject, AS_IT_STANDS)


def _closing_rows(codes: Array, labels: Array, y: Array) -> list[int]:
    """Find a level of one row that is named as the total or the mean of all rows, and is so."""
    if labels.dtype != object or len(y) <= 4:
        return []
    rows = np.flatnonzero(np.bincount(codes)[codes] == 1).tolist()
    return [codes[row] for row in rows if is_named_margin(labels[codes[row]], y[:, None], row)]


def _summarising_levels(codes: Array, axis: int, labels: Array, y: Array) -> list[int]:
    """Find the margins of one factor, in a table of its levels by some groups of the others."""
    if len(codes) < 2 or not 3 <= len(labels) <= len(y) / 2:
        return []
    # A random sum of the other labels tells the groups apart without sorting the rows.
    salts = np.random.default_rng(0).integers(2**62, size=len(codes))
    salts[axis] = 0
    keys = salts @ codes
    rows = keys <= np.unique(keys[:: len(y) // 2000 + 1])[:_MOST_GROUPS][-1]
    distinct, groups = np.unique(keys[rows], return_inverse=True)
    size = len(labels) * len(distinct)
    if size > 20 * len(groups):  # the levels hardly cross the other columns
        return []
    cells = codes[axis, rows] * len(distinct) + groups
    sums = np.bincount(cells, y[rows], size).reshape(len(labels), -1)
    counts = np.bincount(cells, minlength=size).reshape(len(labels), -1)
    return _find_margins(sums / np.maximum(counts, 1), counts, y[rows], labels)


def _find_margins(means: Array, counts: Array, values: Array, labels: Array) -> list[int]:
    """Return the rows of a table of cell means that sum up the rest, within their rounding.

    `values` are the numbers as they were written. Empty cells have a mean and a count of zero.
    """
    is_there = counts > 0
    is_compared = is_there & (is_there.sum(axis=0) > 2)
    is_compared &= is_compared.sum(axis=1, keepdims=True) > 1
    if not is_compared.any():
        return []
    unit = float(np.abs(means).max()) or 1.0
    scaled, found = means.astype(float) / unit, []
    for expected, multiple in _summaries(scaled, counts):
        gaps = np.abs(scaled - expected).max(axis=1, where=is_compared, initial=0)
        row = int(np.where(is_compared.any(axis=1), gaps, np.inf).argmin())
        columns = is_compared[row]
        if gaps[row] > np.ptp(scaled[:, columns], axis=0).max() / 8:
            continue
        steps = values[:: len(values) // 100 + 1], means[row, columns].astype(values.dtype)
        of_data, of_margin = (max(rounding_steps(v).min() / unit, 1e-7) for v in steps)
        if gaps[row] > (of_margin + multiple * of_data) / 2 * (1 + 1e-6):
            continue
        noise = _spread(np.delete(np.where(is_there, scaled, np.nan), row, axis=0)[:, columns])
        # Numbers on a grid agree exactly as often as they come within half a step.
        most = counts[row].max()  # the means of repeated rows lie on a finer one
        grid = min(of_data, of_margin) if most == 1 else of_data / most
        distance = max(gaps[row], grid / 2)
        closeness = distance / max(noise * np.sqrt(multiple), distance)
        if len(means) * closeness ** columns.sum() < _CHANCE:
            found.append(row)
    # A dose between the others equals their mean wherever the response is straight.
    return [row for row in found if row in (0, len(means) - 1) or level_values(labels) is None]


def _summaries(means: Array, counts: Array) -> Iterator[tuple[Array, float]]:
    """Yield what each cell would be as a margin, and how many values' rounding that holds."""
    weightings = [counts > 0, counts] if counts.max() > 1 else [counts > 0]
    for weights in weightings:
        totals = (means * weights).sum(axis=0) - means * weights
        sizes = np.maximum(weights.sum(axis=0) - weights, 1)
        yield totals / sizes, 1.0
        yield totals, float(sizes.max())
        yield totals / np.maximum(2 * (sizes - 1), 1), 1.0  # a mean, with a total beside it


def _spread(table: Array) -> float:
    """Return the typical size of what the rows and columns leave unexplained."""
    table = table[~np.isnan(table).all(axis=1)]
    table = table - np.nanmean(table, axis=0)
    return 1.5 * float(np.nanmedian(np.abs(table - np.nanmean(table, axis=1, keepdims=True))))
