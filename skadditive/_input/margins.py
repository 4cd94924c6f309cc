"""Levels that are no treatment, but the mean or the total of the other levels."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skadditive._data.levels import level_values, rounding_steps
from skadditive._input.columns import Column
from skadditive._input.strays import AS_IT_STANDS
from skadditive._typing import Array
from skadditive._warnings import SlipError

_TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)", re.I)
_MEAN = re.compile(r"(grand |row |column |overall )?(means?|average|avg)", re.I)
_MOST_GROUPS = 30  # a few tell as much as all of them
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


def check_margins(
    codes: Array,
    columns: Sequence[Column],
    levels: Sequence[Array],
    y: Array,
    n_treatments: int,
    way_out: str = AS_IT_STANDS,
) -> None:
    """Refuse a level in long format whose response sums up the rows with its other labels.

    Columns after the treatments mark blocks. A margin may have been taken over those too.
    """
    found = [*_closing_rows(codes, levels, y)]
    for count in {len(codes), n_treatments}:
        found += _long_margins(codes[:count], levels[:count], y)
    for axis, level in found:
        if (column := columns[axis]).categories is None:
            subject = f"Level {levels[axis].tolist()[level]!r} of {column.name!r}"
            raise margin_error(subject, way_out)


def _closing_rows(codes: Array, levels: Sequence[Array], y: Array) -> Iterator[tuple[int, int]]:
    """Find a single row that is named as the total or the mean of all the others, and is so."""
    for axis, labels in enumerate(levels):
        counts = np.bincount(codes[axis])
        for level in np.flatnonzero(counts == 1) if labels.dtype == object and len(y) > 4 else ():
            if is_named_margin(labels[level], y[:, None], int((codes[axis] == level).argmax())):
                yield axis, int(level)


def _long_margins(codes: Array, levels: Sequence[Array], y: Array) -> Iterator[tuple[int, int]]:
    if len(codes) < 2 or max(map(len, levels)) < 3:
        return
    # A random sum of the labels tells the groups apart without sorting the rows.
    salts = np.random.default_rng(0).integers(2**62, size=len(codes))
    keys = salts @ codes
    for axis, labels in enumerate(levels):
        if not 3 <= len(labels) <= len(y) / 2:
            continue
        others = keys - salts[axis] * codes[axis]
        rows = others <= np.unique(others[:: len(y) // 2000 + 1])[:_MOST_GROUPS][-1]
        groups = np.unique(others[rows], return_inverse=True)[1]
        shape = len(labels), int(groups.max()) + 1
        if shape[0] * shape[1] > 20 * len(groups):  # the levels hardly cross the other columns
            continue
        cells = codes[axis, rows] * shape[1] + groups
        sums, counts = (
            np.bincount(cells, w, shape[0] * shape[1]).reshape(shape) for w in (y[rows], None)
        )
        found = find_margins(sums / np.maximum(counts, 1), counts, y[rows])
        values = level_values(labels) if found else None
        for level in found:
            # A dose between the others equals their mean wherever the response is straight.
            if values is None or values[level] in (values.min(), values.max()):
                yield axis, level
                break


def find_margins(means: Array, counts: Array, values: Array) -> list[int]:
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
        distance = max(gaps[row], min(of_data, of_margin) / 2)
        closeness = distance / max(noise * np.sqrt(multiple), distance)
        if len(means) * closeness ** columns.sum() < _CHANCE:
            found.append(row)
    return list(dict.fromkeys(found))


def _summaries(means: Array, counts: Array) -> Iterator[tuple[Array, float]]:
    """Yield what each cell would be as a margin, and how many values' rounding that holds."""
    for weights in [counts > 0, counts][: 1 + int(counts.max() > 1)]:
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
