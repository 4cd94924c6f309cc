"""Warnings for data that can be read but are probably not what the user means."""

import re
from collections.abc import Hashable, Sequence
from itertools import combinations, product
from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skadditive._arrays.least_squares import group_rows
from skadditive._data.centre import is_blend
from skadditive._data.design import count_by_cell
from skadditive._data.levels import level_values, ranked_codes
from skadditive._data.limits import MAX_FACTORS
from skadditive._input.columns import Column
from skadditive._input.margins import find_margins, warn_of_margin
from skadditive._results import cell_label, quote
from skadditive._typing import Array, Term
from skadditive._warnings import warn

_MARGIN_LABEL = re.compile(r"(grand |row |column )?(totals?|sum|all|mean|average)", re.I)
_INDEX_LABEL = re.compile(r"unnamed: \d+|index|id|", re.I)
_DOUBLE = 1.7  # times the usual size of a block, which leaves room for a lost plot
_COMPOSITE_LEVELS = 5  # two for the corners, two for the axial runs, and the centre


def check_factors(
    codes: Array, names: Sequence[Hashable], levels: Sequence[Array], may_have_control: bool = False
) -> None:
    """Warn of columns that are no factors, and of a split design."""
    if is_blend(codes, levels):  # the parts of a whole cannot cross
        return
    plausible = []
    for axis, (name, labels) in enumerate(zip(names, levels, strict=True)):
        counts = np.bincount(codes[axis])
        lone = int((counts == 1).sum())
        if len(labels) >= 8 and lone > len(labels) / 2 and not _is_augmented(counts, labels):
            warn(
                f"Factor {name!r} has {len(labels)} levels in {codes.shape[1]} rows, and "
                f"{lone} of them occur once: it looks like an identifier or a continuous "
                "column. Drop it from the factors, or bin it."
            )
        else:
            plausible.append(axis)
    check_connected(
        codes[plausible],
        [names[axis] for axis in plausible],
        [levels[axis] for axis in plausible],
        may_have_control,
    )


def _is_augmented(counts: Array, labels: Array) -> bool:
    """Tell whether repeated checks stand among the entries that are seen once."""
    if labels.dtype == object:
        return bool(counts[counts > 1].sum() >= 0.05 * counts.sum())
    # A measurement that happens to repeat does so twice far more often than three times.
    return bool((counts > 2).sum() > (counts == 2).sum())


def check_connected(
    codes: Array,
    names: Sequence[Hashable],
    levels: Sequence[Array] | None = None,
    may_have_control: bool = False,
) -> None:
    """Warn if two factors fall into groups of levels that never meet."""
    for a, b in combinations(range(len(codes)), 2):
        rows, columns = int(codes[a].max()) + 1, int(codes[b].max()) + 1
        # More rows only join groups, so a connected sample settles it.
        step = max(1, codes.shape[1] // (20 * (rows + columns)))
        for sample in (slice(None, None, step), slice(None)):
            edges = codes[a, sample], codes[b, sample] + rows
            graph = sparse.coo_array((np.ones(len(edges[0])), edges), (rows + columns,) * 2)
            groups, labels = connected_components(graph, directed=False)
            if groups == 1:
                break
        # One group per level is nesting, as of batches within sites: no mistake.
        tables = (
            np.minimum(*(np.bincount(v, minlength=groups) for v in np.split(labels, [rows]))) > 1
        )
        if 1 < groups < min(rows, columns) and not (may_have_control and tables.sum() < 2):
            # Centre and axial runs share no level with the corners, but lie on their scale.
            centres = product(
                *(_inner_levels(codes[i], levels[i] if levels else None) for i in (a, b))
            )
            if any(_is_centred_at(codes[a], codes[b], centre) for centre in centres):
                continue
            warn(
                f"The design is disconnected: factors {names[a]!r} and {names[b]!r} fall "
                f"into {groups} groups that share no level, so effects and predictions "
                "cannot be compared across the groups. Analyse each group alone, or add "
                "cells that link them."
            )
            return


def _inner_levels(codes: Array, labels: Array | None) -> list[int]:
    """Return the levels that could be a design's centre. Without labels, go by their order."""
    values = np.arange(codes.max() + 1) if labels is None else level_values(labels)
    if values is None or len(values) > _COMPOSITE_LEVELS:
        return []
    return np.argsort(values)[1:-1].tolist()


def _is_centred_at(a: Array, b: Array, centre: Sequence[int]) -> bool:
    """Tell whether the runs off the two axes through the centre are corners of one square."""
    corners = np.unique(np.array([a, b])[:, (a != centre[0]) & (b != centre[1])], axis=1)
    return corners.shape[1] > 2 and all(len(set(side)) == 2 for side in corners)


def _repeats_only_the_centre(codes: Array) -> bool:
    """Tell whether the counts are even but for a design's centre, which is meant to repeat."""
    axes = [a for a, levels in enumerate(codes) if 3 <= levels.max() + 1 <= _COMPOSITE_LEVELS]
    if len(axes) < 2:
        return False
    cells, counts = np.unique(codes, axis=1, return_counts=True)
    fullest = cells[:, counts.argmax()]
    for a, b in combinations(axes, 2):
        on_axes = cells[[a, b]] == fullest[[a, b], None]
        is_inner = all(0 < fullest[axis] < cells[axis].max() for axis in (a, b))
        # Words are sorted by their spelling, so "mid" shows only by never meeting the others.
        is_apart = (on_axes[0] == on_axes[1]).all()
        if (is_inner or is_apart) and _is_centred_at(cells[a], cells[b], fullest[[a, b]].tolist()):
            return _are_even(counts[~on_axes.all(axis=0)])
    return False


def _are_even(counts: Array) -> bool:
    variances = 1 / counts
    return bool(counts.max() < 3 * counts.min() and variances.std() < 0.3 * variances.mean())


def check_response_is_no_factor(columns: Sequence[Column], y: Array) -> None:
    """Warn if a column of X repeats the response."""
    for column in columns:
        try:
            is_copy = all(
                np.allclose(column.values[rows].astype(float), y[rows], 1e-6, 0, True)
                for rows in (slice(20), slice(None))  # most columns differ at once
            )
        except (TypeError, ValueError):
            continue
        if is_copy:
            warn(
                f"Column {column.name!r} of X equals the response y, so it would explain "
                "everything. Drop the response from the factors."
            )


def advise_on_missing_labels(columns: Sequence[Column], is_missing: Array) -> str:
    """Say how to keep the rows without a label, given their marks (columns, rows)."""
    names = [c.name for c, marks in zip(columns, is_missing, strict=True) if marks.any()]
    if not names:
        return ""
    return (
        f" If None or a blank is a real setting of {quote(names)}, write it as text: in pandas, "
        f"`X[{names[0]!r}].astype(object).fillna('None')`."
    )


def check_counts(codes: Array, levels: Sequence[Array] | None = None) -> bool:
    """Warn if cells about to be averaged hold very different numbers of rows; say if so."""
    counts = count_by_cell(codes)
    if _are_even(counts):
        return False
    if _repeats_only_the_centre(codes if levels is None else ranked_codes(codes, levels)):
        return False
    warn(
        f"Cells are averages of very unequal counts, from {counts.min()} to {counts.max()} "
        "rows, so their variances differ and p-values may be too small. If the rows are "
        "independent runs, set replicates='independent'."
    )
    return True


def check_block_sizes(codes: Array, places: list[int], term: Term, levels: Sequence[Array]) -> None:
    """Warn of a block that holds its treatments twice as often as the others do theirs."""
    blocks, plots = group_rows(codes[places]), group_rows(codes)
    if blocks.size < 3 or plots.size == len(plots.codes):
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
        labels = (lv.tolist()[codes[place, row]] for lv, place in zip(levels, places, strict=True))
        warn(
            f"The block at {cell_label(dict(zip(term, labels, strict=True)))} has "
            f"{sizes[is_double][0]} rows, where most have {usual:g}, and holds its treatments "
            "more than once. If two blocks share that label by mistake, tell them apart."
        )


def is_coarse(values: Array, error: float | Array) -> Array:
    """Tell which responses (last axis) are tied, on a grid that is coarse beside their error."""
    steps = np.diff(np.sort(values))
    grid = steps.min(axis=-1, where=steps > 0, initial=np.inf)
    return ~steps.all(axis=-1) & (error < 2 * grid)


def warn_of_coarseness(subject: str = "The values") -> None:
    warn(
        f"{subject} are tied, and coarse beside their error. Rounding alone then makes "
        "exact patterns, so a p-value may be far too small. Record more digits, or "
        "test a larger table."
    )


def check_nested_axes(X: object) -> None:
    """Warn if a pandas frame has several factors along one axis."""
    if any(getattr(getattr(X, side, None), "nlevels", 1) > 1 for side in ("index", "columns")):
        warn(
            "X has a MultiIndex, whose combinations are read as the levels of one factor. To "
            "keep its factors apart, stack the frame and pass the rows of reset_index()."
        )


def check_matrix(values: Array, levels: Sequence[Array], has_header: bool) -> None:
    """Warn if a two-way table looks like records, or holds its own labels or totals."""
    if looks_like_records(values):
        warn(
            "X looks like long format, with one column per factor, but y was not given, so "
            "it is read as a two-way table. In long format, pass the response as y."
        )
    elif has_header and _has_label_column(values, levels[1]):
        warn(
            f"Column {levels[1][0]!r} looks like the labels of the rows, but it is read "
            "as data. If it holds labels, drop it or make it the index."
        )
    for table, labels, kind in ((values, levels[0], "row"), (values.T, levels[1], "column")):
        if min(table.shape) < 3:
            continue
        sample = table[:, :50]  # a few columns tell as much as all of them
        is_there = ~np.isnan(sample)
        found = find_margins(np.where(is_there, sample, 0.0), is_there, sample[is_there])
        for index in (-1, 0):
            if index % len(table) in found or _is_total(sample, index, labels[index]):
                place = "last" if index else "first"
                warn_of_margin(f"The {place} {kind} ({labels.tolist()[index]!r})")
                break


def looks_like_records(values: Array, n_responses: int = 1) -> bool:
    """Tell whether all columns but the responses hold levels that cross like a design."""
    rows, width = values.shape
    if rows < 8 or not 2 <= width <= MAX_FACTORS + 1:
        return False
    if len(np.unique(values[:2000, :2])) == values[:2000, :2].size:
        return False
    counts = [np.unique(column, return_counts=True)[1] for column in values.T]
    factors = [j for j, c in enumerate(counts) if len(c) > 1 and c.min() >= max(2, c.max() / 2)]
    if len(factors) < max(2, width - n_responses):
        return False
    # Ratings repeat a few values too, but they do not fill each combination evenly.
    cells = np.unique(values[:, factors], axis=0, return_counts=True)[1]
    is_crossed = len(cells) >= 0.75 * prod(len(counts[j]) for j in factors)
    is_balanced = all(counts[j].min() == counts[j].max() for j in factors)
    return is_balanced or (is_crossed and np.mean(cells == np.median(cells)) >= 0.9)


def _has_label_column(values: Array, header: Array) -> bool:
    if min(values.shape) < 3 or _is_number(header[0]):
        return False
    if _INDEX_LABEL.fullmatch(str(header[0])) or all(map(_is_number, header[1:])):
        return True
    is_even = [len(set(np.diff(column))) == 1 and column[0] != column[1] for column in values.T[:2]]
    return len(values) > 3 and is_even == [True, False]


def _is_number(label: object) -> bool:
    return re.fullmatch(r"[-+]?\d*\.?\d+", str(label).strip()) is not None


def _is_total(table: Array, index: int, label: object) -> bool:
    if _MARGIN_LABEL.fullmatch(str(label).strip()):
        return True
    margin, rest = table[index], np.nan_to_num(np.delete(table, index, axis=0))
    total = rest.sum(axis=0)
    return bool(np.ptp(margin) > 0 and np.allclose(margin, total, rtol=2e-3, atol=0))
