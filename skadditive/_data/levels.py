"""Labels as numbers: where each level lies on its factor's scale."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from skadditive._results import quote
from skadditive._typing import Array

_LOW_AND_HIGH = (("low", "high"), ("lo", "hi"), ("l", "h"), ("-", "+"))
# After a space, a unit may hold digits, as mg/m2 does.
_WITH_UNIT = re.compile(r"([-+]?\d*\.?\d+(?:e[-+]?\d+)?)(\s*[^\d\s.,_]\D*|\s+[^\W\d_]\S*)")
_MIDDLE = ("mid", "middle", "medium", "med", "m", "centre", "center", "0")


def to_float(value: Any) -> float:
    """Do as `float`, which alone would read the text "12_5" as 125."""
    if (isinstance(value, str) and "_" in value) or (isinstance(value, bytes) and b"_" in value):
        raise ValueError(f"could not convert string to float: {value!r}")
    return float(value)


def rounding_steps(values: Array) -> Array:
    """Return the place of each number's last decimal: 0.01 for 2.35, and 1 for whole numbers."""
    steps, sizes = np.zeros(values.shape), np.minimum(np.abs(values), 1e15)
    slack = 2 * np.finfo(values.dtype).eps * sizes
    for decimals in range(9, -1, -1):
        steps[np.abs(np.round(sizes, decimals) - sizes) <= slack] = 10.0**-decimals
    return steps


def level_values(labels: Array) -> Array | None:
    """Return where each level lies on its factor's scale, if the labels tell."""
    if labels.dtype.kind in "fiub":
        values = labels.astype(float)
    elif (found := _values_of_text(labels)) is not None:
        return found
    else:
        try:
            values = np.array([to_float(label) for label in labels.tolist()])
        except (TypeError, ValueError):
            return None
    return values if np.isfinite(values).all() and len(np.unique(values)) == len(values) else None


def _values_of_text(labels: Array) -> Array | None:
    """Read words such as low and high, or numbers that share a unit."""
    texts = [str(label).strip().lower() for label in labels.tolist()]
    for low, high in _LOW_AND_HIGH if len(texts) <= 3 else ():
        values = [{low: -1, high: 1, **dict.fromkeys(_MIDDLE, 0)}.get(t, 2) for t in texts]
        if sorted(values) in ([-1, 1], [-1, 0, 1]):
            return np.array(values, dtype=float)
    amounts, units = [], set()
    for text in texts:
        if match := _WITH_UNIT.fullmatch(text):
            amounts.append(float(match[1]))
            units.add(match[2].strip())
        elif text == "0":  # a control needs no unit
            amounts.append(0.0)
        else:
            return None
    return np.array(amounts) if len(units) == 1 and len(set(amounts)) == len(texts) else None


def natural_ranks(levels: Array) -> Array:
    """Rank levels so that 5 mg precedes 10 mg, and SM2 SM10. The user's own order is kept."""
    labels = levels.tolist()
    if not all(isinstance(label, str) for label in labels) or labels != sorted(labels):
        return np.arange(len(labels))
    if (values := level_values(levels)) is not None:
        return np.argsort(np.argsort(values))

    def key(index: int) -> list[Any]:
        parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", labels[index])
        return [float(part) if i % 2 else part for i, part in enumerate(parts)]

    return np.argsort(sorted(range(len(labels)), key=key))


def tell_their_order(labels: Array) -> bool:
    """Tell whether the labels stand for numbers, or differ only in one, as N1 and N2 do."""
    patterns = {re.sub(r"[0-9]+(\.[0-9]+)?", "0", str(label), count=1) for label in labels}
    return len(patterns) == 1 or level_values(labels) is not None


def amounts_with_units(labels: Sequence[Any]) -> Array | None:
    """Return the numbers in labels such as "5 mg", which are doses beyond doubt; else None."""
    is_text = all(isinstance(label, str) for label in labels)
    has_unit = is_text and any(_WITH_UNIT.fullmatch(label.strip().lower()) for label in labels)
    return _values_of_text(label_array(labels)) if has_unit else None


def ranked_codes(codes: Array, levels: Sequence[Array]) -> Array:
    """Renumber codes (factors, rows) from the lowest level up, wherever the labels tell."""
    ranked = codes.copy()
    for row, labels in zip(ranked, levels, strict=True):
        if (values := level_values(labels)) is not None:
            row[:] = np.argsort(np.argsort(values))[row]
    return ranked


def settings_of(codes: Array, levels: Sequence[Array]) -> Array | None:
    """Return each row's settings as (rows, factors), if all the labels stand for numbers."""
    columns = []
    for row, labels in zip(codes, levels, strict=True):
        if (values := level_values(labels)) is None:
            return None
        columns.append(values[row])
    return np.column_stack(columns)


def coded_levels(labels: Array) -> Array:
    """Put the levels between -1 and 1; evenly and in their order, unless the labels tell."""
    # Of two numbers the second is the high one, even where a categorical column reverses them.
    values = _values_of_text(labels) if len(labels) == 2 else level_values(labels)
    if values is None:
        return np.linspace(-1, 1, len(labels))
    return 2 * (values - values.min()) / np.ptp(values) - 1


def is_numbering(values: Array) -> bool:
    """Tell whether numeric levels just count up from 0 or 1, and so measure nothing."""
    return values.min() in (0, 1) and bool((np.diff(np.sort(values)) == 1).all())


def label_array(labels: Sequence[Any]) -> Array:
    """Store labels in an array without changing their types."""
    if {type(label) for label in labels} in ({int}, {float}, {bool}):
        array = np.array(labels)
        # NumPy makes floats of whole numbers that no one integer type holds, and so merges them.
        if array.dtype.kind != "f" or isinstance(labels[0], float):
            return array
    return np.fromiter(labels, dtype=object, count=len(labels))


def level_numbers(name: Hashable, labels: Array, purpose: str, advice: str = "") -> Array:
    """Return `level_values`, or refuse labels that stand for no numbers."""
    if (values := level_values(labels)) is None:
        raise ValueError(
            f"Factor {name!r} has the levels {quote(labels.tolist())}, but {purpose} needs "
            f"distinct numbers, with one unit or none. Replace the labels by the numbers that "
            f"they stand for{advice}."
        )
    return values
