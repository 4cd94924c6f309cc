"""Confounds that cannot be removed, and effects that no training row informed."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, compress

import numpy as np
from scipy import special

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import group_rows, indicator_matrix, ratio
from skadditive._confounds.model import Confounds
from skadditive._data.roles import linked_groups
from skadditive._findings import Finding, warn
from skadditive._input.checks import check_codes
from skadditive._input.columns import Column
from skadditive._linear.additive.effects import at_rows
from skadditive._results import cell_label, quote, term_label
from skadditive._typing import Array, Axes, Shape

_MANY_LEVELS = 15
_FEWEST_LEVELS = 8  # to look like an identifier

# For each term that has any, a mask (responses or 1, *levels) of the cells without a row.
Unknown = dict[Axes, Array]


def refuse(found: Finding, is_strict: bool) -> None:
    """Raise for a frame. An array may come from scikit-learn's checks, so it gets a warning."""
    if is_strict:
        raise ValueError(found)
    warn(found)


def check_factor_is_a_label(
    column: Column, levels: Array, codes: Array, effects: Array, is_strict: bool
) -> None:
    """Refuse an identifier or a measurement. A categorical column is taken at its word."""
    if column.categories is not None or len(levels) < _FEWEST_LEVELS:
        return
    lone = int((np.bincount(codes) == 1).sum())
    is_numeric = levels.dtype.kind in "if" and len(levels) >= _MANY_LEVELS
    # A measurement thins out towards its ends, as numbered batches that drift do not.
    is_thin = is_numeric and lone >= 0.1 * len(levels)
    if 2 * lone > len(codes):
        cause = f"{lone} of its {len(codes)} rows are alone in their level"
    elif is_numeric and ((levels % 1).any() or (is_thin and _has_trend(levels * 1.0, effects))):
        cause = f"it has {len(levels)} numeric levels"
    else:
        return
    refuse(Finding("factor no label", factor=column.name, cause=cause), is_strict)


def check_no_codes(values: Array, names: Sequence[Hashable]) -> None:
    """Refuse a code for a missing value, such as -9999, in any of the columns (columns, rows)."""
    ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    # The last two digits clear nearly every column at once.
    may_be_code = (np.abs(ends) >= 99) & np.isin(np.floor(np.abs(ends)) % 100, (77, 88, 99))
    for side, j in np.argwhere(may_be_code):
        # Among many columns of counts, one ends at 99 by chance, as others do at 98 and at 100.
        is_chance = np.isin(np.abs(ends[side] - ends[side, j]), range(1, 11)).any()
        check_codes(values[j], f"Column {names[j]!r}", n_resisted=int(is_chance))


def check_data_are_left(confounds: Confounds, is_strict: bool) -> None:
    n_rows, removed = confounds.codes.shape[1], confounds.removed
    if removed.most_parameters >= n_rows and not removed.df:
        refuse(Finding("no residual df", count=n_rows), is_strict)


def check_separable(owners: Sequence[Hashable], is_confounded: Array, is_strict: bool) -> None:
    """Refuse preserved columns that the confounds determine; each owns some regressors."""
    if names := list(dict.fromkeys(compress(owners, is_confounded))):
        refuse(Finding("preserved confounded", names=names), is_strict)


def check_factors_are_used(names: Sequence[Hashable], terms: Sequence[Axes]) -> None:
    """Warn of a factor that is dropped from the output without being fitted."""
    if unused := [name for axis, name in enumerate(names) if (axis,) not in terms]:
        warn(Finding("factor unused", names=unused))


def _has_trend(levels: Array, effects: Array) -> bool:
    line, effects = standardise(levels[None])[0][0], standardise(np.nan_to_num(effects))[0]
    explained = ratio((effects @ line) ** 2, (effects**2).sum(axis=1) * (line @ line)).max()
    pvalue = special.betainc(len(levels) / 2 - 1, 0.5, max(1 - explained, 0))
    return bool(explained > 0.25 and pvalue * len(effects) < 1e-4)


def check_covariates_vary(names: Sequence[Hashable], is_constant: Array) -> None:
    """Warn of a covariate whose slope cannot be learnt."""
    if constant := list(compress(names, is_constant)):
        warn(Finding("covariate constant", names=constant))


def check_curve_is_seen(
    name: Hashable, covariate: Array, knots: Array, values: Array, names: Sequence[Hashable]
) -> None:
    """Warn of columns whose gaps hide a whole piece of a spline, which can then run far off."""
    pieces = group_rows(np.searchsorted(knots[1:-1], covariate)[None])
    gappy = np.flatnonzero(np.isnan(values.max(axis=1)))
    counts = ~np.isnan(values[gappy]) @ indicator_matrix([pieces])
    if blind := [names[j] for j in gappy[counts.any(axis=1) & ~counts.all(axis=1)].tolist()]:
        warn(Finding("curve over gap", columns=blind, covariate=name))


def check_columns_are_not_determined(
    values: Array, names: Sequence[Hashable], rounding: Array
) -> None:
    """Warn of the columns, other than constant ones, of which the confounds leave nothing."""
    columns = np.flatnonzero(rounding)
    low, high = np.fmin.reduce(values[columns], axis=1), np.fmax.reduce(values[columns], axis=1)
    if len(varying := columns[high - low > rounding[columns]]):
        warn(Finding("column determined", names=[names[j] for j in varying]))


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
        found = Finding("unknown effects", effects="; ".join(complaints[:5]))
        report_unknown(found, "known effects only", handle_unknown)


def report_unknown(found: Finding, outcome: str, handle_unknown: str) -> None:
    """Raise, warn or keep silent about something that `fit` gives no effect for."""
    if handle_unknown == "error":
        raise ValueError(f"{found} Set handle_unknown='warn' to go on without them.")
    if handle_unknown != "ignore":
        warn(found.leading_to(outcome))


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
