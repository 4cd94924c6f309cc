"""Levels that are no treatment, but the mean or the total of the other levels.

Long format and tables alike are laid out as (levels of one factor, groups of the other labels),
where a margin is a row that sums up the rest in every column.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from skadditive._data.levels import level_values, rounding_steps
from skadditive._input.columns import Column
from skadditive._input.strays import AS_A_TABLE, AS_IT_STANDS
from skadditive._typing import Array
from skadditive._warnings import SlipError

_TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)", re.I)
_MEAN = re.compile(r"(grand |row |column |overall )?(means?|average|avg)", re.I)
_MOST_GROUPS, _MOST_COLUMNS = 30, 50  # a few tell as much as all of them
_CHANCE = 1e-4  # that noise puts some level so near a margin in every group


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
