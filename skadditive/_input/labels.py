"""From a column of labels to integer codes, and back for new data."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta, timezone
from numbers import Real
from typing import Any

import numpy as np

from skadditive._data.levels import label_array, natural_ranks
from skadditive._findings import Finding, SlipError, warn
from skadditive._input.columns import (
    Column,
    as_objects,
    check_lengths,
    is_missing,
    read_vector,
    to_number,
)
from skadditive._input.slips import AS_IT_STANDS, spelling
from skadditive._results import quote
from skadditive._typing import Array

UNKNOWN_POLICIES = ("warn", "ignore", "error")
# Marks of width zero and of direction. The joiners stay, as some scripts spell with them.
_INVISIBLE = re.compile("[\x00-\x08\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")


def encode(column: Column) -> tuple[Array, Array]:
    """Return each row's code, -1 for a missing label, and the levels in order."""
    codes, labels = _distinct(column)
    labels = [*map(tidy, labels)]
    levels = sorted({label for label in labels if not is_missing(label)}, key=_sort_key)
    if column.categories is None:
        levels = [levels[i] for i in np.argsort(natural_ranks(label_array(levels)))]
    else:
        given = {tidy(_plain(label)): i for i, label in enumerate(column.categories)}
        levels.sort(key=lambda label: given.get(label, -1))
    place = {label: i for i, label in enumerate(levels)}
    renumber = np.array(
        [-1 if is_missing(label) else place[label] for label in labels], dtype=np.intp
    )
    return renumber[codes], label_array(levels)


def read_groups(groups: Any, n_rows: int) -> Array:
    """Return the code of each row's group. The order of a categorical plays no part."""
    values = read_vector(groups, "groups", "Pass the labels, and not a column's name.").values
    check_lengths(len(values), n_rows, "groups and y")
    codes, _ = encode(Column("groups", values))
    if (codes < 0).any():
        raise ValueError(
            f"groups is missing in row {np.argmin(codes)} (counting from 0). Give every row a "
            "group; a row that stands alone needs a label of its own."
        )
    return codes


def tidy(label: Any) -> Any:
    """Take from a text what no reader sees: stray spaces, invisible marks, and its Unicode form."""
    if not isinstance(label, str):
        return label
    visible = " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", label)).split())
    return visible.strip("\N{ZERO WIDTH JOINER}\N{ZERO WIDTH NON-JOINER}")


def recode(columns: Sequence[Column], levels: Sequence[Array], handle_unknown: str) -> Array:
    """Code new rows by levels learnt earlier: (factors, rows), -1 where unknown."""
    coded, complaints = [], []
    for column, known in zip(columns, levels, strict=True):
        codes, labels = _distinct(column)
        renumber = _places(column, labels, known)
        coded.append(renumber[codes])
        if unknown := [labels[i] for i in np.flatnonzero(renumber < 0)]:
            if column.categories is None and not column.is_literal:
                _check_are_new(column, unknown, known)
            complaints.append(f"{quote(unknown)} in factor {column.name!r}")
    if complaints and handle_unknown != "ignore":
        found = Finding("unknown levels", levels="; ".join(complaints))
        if handle_unknown == "error":
            raise ValueError(f"{found} Set handle_unknown='warn' to give them effect zero.")
        warn(found.leading_to("effect zero"))
    return np.array(coded)


def _check_are_new(column: Column, unknown: Sequence[Any], known: Array) -> None:
    """Refuse a known level in another spelling, which would lose its effect."""
    spellings = {spelling(level): level for level in known.tolist()}
    for label in unknown:
        if not is_missing(label) and (key := spelling(tidy(label))) in spellings:
            raise SlipError(
                f"Factor {column.name!r} holds {label!r}, where fit saw {spellings[key]!r}. If "
                f"they are the same, spell them alike. {AS_IT_STANDS}"
            )


def extend_codes(column: Column, known: Array) -> Array:
    """Code new rows, with new levels numbered after the known ones; -1 for a missing label."""
    codes, labels = _distinct(column)
    renumber = _places(column, labels, known)
    new: dict[Any, int] = {}
    for i in np.flatnonzero(renumber < 0):
        if not is_missing(label := _as_read(column, labels[i])):
            renumber[i] = new.setdefault(label, len(known) + len(new))
    return renumber[codes]


def _as_read(column: Column, label: Any) -> Any:
    return label if column.is_literal else tidy(label)


def _places(column: Column, labels: Sequence[Any], known: Array) -> Array:
    place = {_in_utc(label): i for i, label in enumerate(known.tolist())}
    return np.array([place.get(_in_utc(v), place.get(_as_read(column, v), -1)) for v in labels])


def _in_utc(label: Any) -> Any:
    """Write a time that has a zone as the same instant without one, as NumPy holds it."""
    if isinstance(label, datetime) and label.tzinfo is not None:
        return label.astimezone(timezone.utc).replace(tzinfo=None)
    return label


def _distinct(column: Column) -> tuple[Array, list[Any]]:
    """Return codes into a short list of labels, which may hold missing ones and equal ones."""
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
    return codes, [_plain(label) for label in place]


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
    if isinstance(label, Real) and not isinstance(label, np.timedelta64):
        return 0, label, ""
    try:
        number = to_number(label)
    except (TypeError, ValueError):
        number = np.nan
    return (0, number, str(label)) if np.isfinite(number) else (1, 0, str(_in_utc(label)))
