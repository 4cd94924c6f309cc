"""Effects that no training row informed, although their levels are known."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, compress

import numpy as np

from skadditive._data.nesting import linked_groups
from skadditive._linear.additive.effects import at_rows
from skadditive._results import cell_label, quote, term_label
from skadditive._typing import Array, Axes, Shape
from skadditive._warnings import warn

# For each term that has any, a mask (responses or 1, *levels) of the cells without a row.
Unknown = dict[Axes, Array]


def unknown_cells(codes: Array, shape: Shape, terms: Sequence[Axes]) -> Unknown:
    """Find the cells of each term in which none of the coded rows (factors, rows) lies."""
    unknown = {}
    for term in terms:
        is_empty = np.ones([shape[axis] for axis in term], dtype=bool)
        if codes.shape[1]:
            is_empty[tuple(codes[axis] for axis in term)] = False
        if is_empty.any():
            unknown[term] = is_empty[None]
    return unknown


def check_known(
    unknown: Unknown,
    codes: Array,
    levels: Mapping[Hashable, Array],
    handle_unknown: str,
    present: Array | bool = True,
    responses: Sequence[Hashable] = (),
) -> None:
    """Apply `handle_unknown` to the new rows that need an effect which was never learnt.

    `levels` maps each factor to its levels, in the order of `codes`. Only the values that
    `present` (responses, rows) marks need an effect.
    """
    if handle_unknown == "ignore":
        return
    names = list(levels)
    complaints = []
    for term, is_empty in unknown.items():
        is_needed = at_rows(is_empty, term, codes).astype(bool) & present
        if not is_needed.any():
            continue
        columns = quote(list(compress(responses, is_needed.any(axis=1))))
        if not term:
            complaints.append(f"all of column {columns}, which comes back as NaN")
            present = present & ~is_needed
            continue
        cells = np.unique(codes[list(term)][:, is_needed.any(axis=0)], axis=1)
        factors = tuple(names[axis] for axis in term)
        labels = [levels[name][own].tolist() for name, own in zip(factors, cells, strict=True)]
        listed = labels[0] if len(term) == 1 else list(zip(*labels, strict=True))
        where = f" in column {columns}" if len(is_empty) > 1 else ""
        complaints.append(f"{quote(listed)} of {term_label(factors)}{where}")
    if complaints:
        found = f"Found unknown effects, with no value in fit: {'; '.join(complaints[:5])}."
        report_unknown(found, "Only the effects that were learnt apply there.", handle_unknown)


def report_unknown(found: str, outcome: str, handle_unknown: str) -> None:
    """Raise, warn or keep silent about something that `fit` gives no effect for."""
    if handle_unknown == "error":
        raise ValueError(f"{found} Set handle_unknown='warn' to go on without them.")
    if handle_unknown != "ignore":
        warn(f"{found} {outcome}")


# Two factors whose levels fall into parts that never meet, and the part of each of their levels.
Links = list[tuple[int, int, Array, Array]]


def unlinked_parts(codes: Array, n_rows: int) -> Links:
    """Find the pairs of factors that the occupied cells (factors, cells) do not join into one."""
    links = []
    for a, b in combinations(range(len(codes)), 2):
        parts = linked_groups(codes[a], codes[b])
        if 1 < parts.size < n_rows:  # a level for each row leaves nothing to link
            firsts = (np.unique(codes[axis], return_index=True)[1] for axis in (a, b))
            first, second = (parts.codes[rows] for rows in firsts)
            links.append((a, b, first, second))
    return links


def check_linked(links: Links, codes: Array, levels: Mapping[Hashable, Array]) -> None:
    """Refuse new rows whose levels come from different parts: any value would fit the data."""
    names = list(levels)
    for a, b, first, second in links:
        is_apart = (first[codes[a]] != second[codes[b]]) & (codes[[a, b]] >= 0).all(axis=0)
        if is_apart.any():
            cell = {
                names[j]: levels[names[j]].tolist()[codes[j, is_apart.argmax()]] for j in (a, b)
            }
            raise ValueError(
                f"No data link the levels of {is_apart.sum()} row(s), the first at "
                f"{cell_label(cell)}, so nothing predicts them. Fit cells that link them, or set "
                "handle_unknown='ignore' to get an arbitrary value there."
            )
