"""From a column of labels to integer codes, and back for new data."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import date, datetime, time, timedelta, timezone
from numbers import Real
from typing import Any

import numpy as np

from skadditive._data.levels import label_array, to_float
from skadditive._input.columns import Column, as_objects, is_missing
from skadditive._results import quote
from skadditive._typing import Array
from skadditive._warnings import warn

UNKNOWN_POLICIES = ("warn", "ignore", "error")


def encode(column: Column) -> tuple[Array, Array]:
    """Return each row's code, -1 for a missing label, and the levels in order."""
    codes, labels = _distinct(column)
    present = [i for i, label in enumerate(labels) if not is_missing(label)]
    if column.categories is None:
        present.sort(key=lambda i: _sort_key(labels[i]))
    else:
        place = {_plain(label): i for i, label in enumerate(column.categories)}
        present.sort(key=lambda i: (place.get(labels[i], -1), _sort_key(labels[i])))
    renumber = np.full(len(labels), -1)
    renumber[present] = np.arange(len(present))
    return renumber[codes], label_array([labels[i] for i in present])


def recode(columns: Sequence[Column], levels: Sequence[Array], handle_unknown: str) -> Array:
    """Code new rows by levels learnt earlier: (factors, rows), -1 where unknown."""
    coded, complaints = [], []
    for column, known in zip(columns, levels, strict=True):
        codes, labels = _distinct(column)
        renumber = _places(labels, known)
        coded.append(renumber[codes])
        if unknown := [labels[i] for i in np.flatnonzero(renumber < 0)]:
            complaints.append(f"{quote(unknown)} in factor {column.name!r}")
    if complaints and handle_unknown != "ignore":
        found = f"Found unknown levels, not seen in fit: {'; '.join(complaints)}."
        if handle_unknown == "error":
            raise ValueError(f"{found} Set handle_unknown='warn' to give them effect zero.")
        warn(f"{found} They get effect zero.")
    return np.array(coded)


def extend_codes(column: Column, known: Array) -> Array:
    """Code new rows, with new levels numbered after the known ones; -1 for a missing label."""
    codes, labels = _distinct(column)
    renumber = _places(labels, known)
    is_new = (renumber < 0) & ~np.array([is_missing(label) for label in labels])
    renumber[is_new] = len(known) + np.arange(is_new.sum())
    return renumber[codes]


def _places(labels: Sequence[Any], known: Array) -> Array:
    place = {_in_utc(label): i for i, label in enumerate(known.tolist())}
    return np.array([place.get(_in_utc(label), -1) for label in labels])


def _in_utc(label: Any) -> Any:
    """Write a time that has a zone as the same instant without one, as NumPy holds it."""
    if isinstance(label, datetime) and label.tzinfo is not None:
        return label.astimezone(timezone.utc).replace(tzinfo=None)
    return label


def warn_of_near_duplicates(name: Hashable, levels: Array) -> None:
    """Warn of levels that differ only in how they are written, or in being text."""
    if levels.dtype != object:
        return
    spellings = defaultdict(list)
    for level in levels:
        text = unicodedata.normalize("NFKC", str(level)).casefold()
        visible = "".join(filter(str.isprintable, "".join(text.split())))
        spellings[visible.rstrip(".\N{IDEOGRAPHIC FULL STOP}")].append(level)
    if groups := [quote(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"Factor {name!r} has levels that differ only in case, spaces or type, or in "
            f"Unicode form, letter width, a final full stop or an invisible character: "
            f"{'; '.join(groups[:5])}. They count as different levels. If they are the same, "
            "spell them alike."
        )


def _distinct(column: Column) -> tuple[Array, list[Any]]:
    """Return codes into a list of the distinct labels, missing ones among them."""
    values = np.ascontiguousarray(column.values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in factor {column.name!r}.")
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError(
            f"Factor {column.name!r} contains infinity. Give that level another label."
        )
    if values.dtype.kind in "fiubmM":
        distinct, codes = _unique_numbers(values)
        if distinct.dtype == np.float32:
            return codes, [*map(_plain, distinct)]
        return codes, as_objects(distinct).tolist()
    rows = values.tolist()
    if isinstance(next((row for row in rows if row is not None), None), datetime):
        rows = _with_fixed_offsets(rows)
    try:
        place = {label: i for i, label in enumerate(dict.fromkeys(rows))}
    except TypeError as error:
        raise TypeError(
            f"Factor {column.name!r} holds a value that cannot be a label ({error}): "
            "each argument must be a string, a number, a boolean or a date."
        ) from None
    codes = np.fromiter(map(place.__getitem__, rows), dtype=np.intp, count=len(rows))
    plain = [_plain(label) for label in place]
    merged = {label: i for i, label in enumerate(dict.fromkeys(plain))}
    return np.array([merged[label] for label in plain])[codes], list(merged)


def _with_fixed_offsets(rows: list[Any]) -> list[Any]:
    """Keep the two passes of a clock's repeated hour apart: within a zone they are equal."""
    objects = {id(row): row for row in rows}  # rows share a few objects
    plain = {key: _plain(row) for key, row in objects.items()}
    return [plain[id(row)] for row in rows]


def _unique_numbers(values: Array) -> tuple[Array, Array]:
    """Do as `np.unique` with its inverse, but count small whole numbers without a sort."""
    if values.dtype.kind in "iuf" and 0 <= values.min() <= values.max() <= len(values):
        whole = values.astype(np.intp)
        if (whole == values).all():
            occurs = np.bincount(whole) > 0
            return np.flatnonzero(occurs).astype(values.dtype), (np.cumsum(occurs) - 1)[whole]
    return np.unique(values, return_inverse=True)


def _plain(label: Any) -> Any:
    """Give equal labels one form, whichever library or precision they came in."""
    if isinstance(label, np.float32):
        return float(str(label))
    if any(getattr(label, part, 0) > 0 for part in ("nanosecond", "nanoseconds")):
        return label.to_numpy()  # pandas' times, which Python's own would cut short
    if isinstance(label, datetime) and label.tzinfo is not None:
        offset = timezone(label.utcoffset() or timedelta())
        return datetime.combine(label.date(), label.time(), offset)
    if isinstance(label, np.generic):
        return as_objects(np.array([label]))[0]
    return datetime.combine(label, time()) if type(label) is date else label


def _sort_key(label: Any) -> tuple[int, Any, str]:
    """Order numbers, also those held as text, by value; then the rest by their text."""
    if isinstance(label, np.datetime64):
        return 1, 0, str(label).replace("T", " ")
    if isinstance(label, np.timedelta64):
        return 0, label / np.timedelta64(1, "s"), ""
    if isinstance(label, Real):
        return 0, label, ""
    try:
        number = label.total_seconds() if hasattr(label, "total_seconds") else to_float(label)
    except (TypeError, ValueError):
        number = np.nan
    return (0, number, str(label)) if np.isfinite(number) else (1, 0, str(_in_utc(label)))
