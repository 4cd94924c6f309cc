"""From the containers that users hold to plain NumPy columns and numbers."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skadditive._typing import Array


class Column(NamedTuple):
    name: Hashable  # its position, where the input has no names
    values: Array
    categories: list[Any] | None = None  # the order of a categorical column


def as_frame(X: Any) -> nw.DataFrame[Any] | None:
    """Return X as a narwhals frame if it is a data frame of any library."""
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def as_array(values: Any) -> Array:
    """Convert to an array in which masked entries are missing and labels keep type."""
    series = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(series, nw.Series):
        return _series_values(series)
    if isinstance(values, np.ma.MaskedArray):
        kind = values.dtype if values.dtype.kind == "f" else object
        return np.ma.filled(values.astype(kind), np.nan)
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    if any(isinstance(item, np.ma.MaskedArray) for item in values):
        values = [as_array(item) for item in values]
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            "The nested lists have different lengths. Mark a missing cell with NaN."
        ) from error
    # NumPy would turn the numbers and NaNs beside a string into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def check_dimensions(X: Any, *, allow_nd: bool) -> Array:
    """Convert to an array, refusing sparse, complex, empty and one-way input."""
    if sparse.issparse(X):
        return check_array(X)  # refuses it, in the words that scikit-learn's users know
    if isinstance(X, dict):
        raise TypeError("X is a dict. Make a data frame of it first.")
    array = as_array(X)
    if array.ndim < 2:
        raise ValueError(
            f"Expected 2D array or more, got {array.ndim}D array instead. Reshape your "
            "data into a table with one axis per factor, or pass records: X with one "
            "column per factor, and the response as y. For a grouped Series, use reset_index()."
        )
    if array.ndim > 2 and not allow_nd:
        raise ValueError(
            f"Records need a 2-D X with one column per factor; got shape {array.shape}. "
            "If X is itself the table, leave y out."
        )
    if array.ndim > 2 and not array.size:
        raise ValueError(f"The table has an axis of length zero: shape {array.shape}.")
    return check_array(array, dtype=None, ensure_all_finite=False, allow_nd=True)


def read_columns(X: Any, names: Sequence[Any] | None = None) -> list[Column]:
    """Split a data frame or a 2-D array into named columns; of a frame, only `names`."""
    frame = as_frame(X)
    if frame is None:
        array = check_dimensions(X, allow_nd=False)
        return [Column(j, array[:, j]) for j in range(array.shape[1])]
    if 0 in frame.shape:
        raise ValueError(f"X is empty: it has shape {frame.shape}.")
    return [
        Column(name, _series_values(series), _categories(series))
        for name in (frame.columns if names is None else names)
        for series in [frame.get_column(name)]
    ]


def _series_values(series: nw.Series[Any]) -> Array:
    if not series.null_count() or series.dtype.is_float():
        return series.to_numpy()
    # Nullable integers would come out as floats, and other types in many ways.
    values = np.full(len(series), None, dtype=object)
    values[~series.is_null().to_numpy()] = as_objects(series.drop_nulls().to_numpy())
    return values


def _categories(series: nw.Series[Any]) -> list[Any] | None:
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return list(dtype.categories)
    # Polars keeps no order for its plain categoricals.
    if dtype == nw.Categorical and series.implementation.is_pandas_like():
        return series.cat.get_categories().to_list()
    return None


def as_objects(values: Array) -> Array:
    """Convert to Python objects, with dates and durations as such and not as ticks."""
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]")
    return values.astype(object)


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT, pandas' NA, a masked entry and blank text."""
    if isinstance(value, str):
        return not value.strip()
    if value is None or value is np.ma.masked:
        return True
    try:
        return bool(value != value)
    except TypeError:  # pandas' NA refuses to be true or false
        return True


def to_numbers(values: Array, what: str, advice: str = "") -> Array:
    """Convert to float32 or float64, with NaN for missing; never changes `values`."""
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if values.dtype.kind == "M":
        raise ValueError(f"{what} holds dates, not numbers. {advice}".strip())
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind in "fiub":
        numbers = values if values.dtype == np.float32 else values.astype(float, copy=False)
    else:
        numbers = np.empty(values.shape)
        for index, value in np.ndenumerate(values.astype(object)):
            try:
                numbers[index] = np.nan if is_missing(value) else float(value)
            except ValueError:
                raise ValueError(
                    f"{what} holds {value!r} {_place(index)}, which is not a number. "
                    "Write decimals with a point and no thousands separator, and a "
                    f"missing value as NaN. {advice}".strip()
                ) from None
    with np.errstate(all="ignore"):
        is_clean = np.isfinite(numbers.sum())  # spares most tables a mask of their size
    if not is_clean and np.isinf(numbers).any():
        index = tuple(np.argwhere(np.isinf(numbers))[0].tolist())
        raise ValueError(
            f"{what} contains infinity {_place(index)}. Mend it, or mark it as missing with NaN."
        )
    return numbers


def columns_to_numbers(columns: Sequence[Column], advice: str = "") -> Array:
    """Convert columns to one numeric array (rows, columns)."""
    numbers = [to_numbers(c.values, f"Column {c.name!r}", advice) for c in columns]
    return np.stack(numbers, axis=1)


def read_numbers(X: Any, advice: str = "") -> Array:
    """Convert a data frame or an array of two or more axes to numbers."""
    frame = as_frame(X)
    if frame is None:
        return to_numbers(check_dimensions(X, allow_nd=True), "X", advice)
    if 0 not in frame.shape and all(t.is_float() for t in frame.schema.values()):
        return to_numbers(frame.to_numpy(), "X", advice)
    return columns_to_numbers(read_columns(X), advice)


def _place(index: tuple[int, ...]) -> str:
    where = f"in row {index[0]}" if len(index) == 1 else f"at position {index}"
    return f"{where} (counting from 0)"
