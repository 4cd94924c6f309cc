"""The one reader of columns: from the containers that users hold to NumPy columns and numbers.

`read_columns` splits a frame or a matrix, and `read_vector` takes an argument with one value for
each row. Both give a `Column`, which `to_numbers` converts, or `labels.encode` codes.
"""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skadditive._data.levels import to_float
from skadditive._input.alignment import align, labelled_axes
from skadditive._typing import Array


class Column(NamedTuple):
    name: Hashable  # its position, where the input has no names
    values: Array
    categories: list[Any] | None = None  # the order of a categorical column
    is_ordered: bool = False
    is_literal: bool = False  # new rows match known levels only as they are written


def _to_narwhals(X: Any) -> Any:
    """Wrap a frame or a series of any library. An array is spared narwhals' slow search."""
    return (
        X if isinstance(X, np.ndarray) else nw.from_native(X, pass_through=True, allow_series=True)
    )


def as_frame(X: Any) -> nw.DataFrame[Any] | None:
    """Return X as a narwhals frame if it is a data frame of any library."""
    frame = _to_narwhals(X)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def has_names(X: Any) -> bool:
    """Tell whether X is a frame with named columns, which scikit-learn's checks seldom pass."""
    frame = as_frame(X)
    return frame is not None and any(isinstance(name, str) for name in frame.columns)


def with_plain_labels(X: Any) -> Any:
    """Return X, or for a pandas frame a view whose labels are quick to go through.

    Every check of a frame loops over its labels. Where Arrow holds them, those loops take
    longer than the arithmetic on a wide frame.
    """
    if not nw.dependencies.is_pandas_dataframe(X) or X.columns.dtype.name not in ("str", "string"):
        return X
    view = X.copy(deep=False)
    view.columns = X.columns.astype(object)
    return view


def wrapped(X: Any) -> Any:
    """Return a frame in the form that is quickest to ask about again and again; else X itself."""
    return X if (frame := as_frame(with_plain_labels(X))) is None else frame


def as_array(values: Any) -> Array:
    """Convert to an array in which masked entries are missing and labels keep type."""
    series = _to_narwhals(values)
    if isinstance(series, nw.Series):
        return _series_values(series)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        kind = values.dtype if values.dtype.kind == "f" else object
        return np.ma.filled(values.astype(kind), np.nan)
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    if axes := labelled_axes(values):  # samples that have labels follow the first one's order
        values = [align(np.asarray(item), labelled_axes(item), axes[1:]) for item in values]
    elif any(isinstance(item, np.ma.MaskedArray) for item in values):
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
            "data into a table with one axis per factor, or use long format: X with one "
            "column per factor, and the response as y. For a grouped Series, use reset_index()."
        )
    if array.ndim > 2 and not allow_nd:
        raise ValueError(
            f"Long format needs a 2-D X with one column per factor; got shape {array.shape}. "
            "If X is itself the table, leave y out."
        )
    if array.ndim > 2 and not array.size:
        raise ValueError(f"The table has an axis of length zero: shape {array.shape}.")
    if array.dtype.kind == "c" or not array.size:
        # Only for its refusals: it changes the warning filters, which threads share.
        check_array(array, dtype=None, ensure_all_finite=False, allow_nd=True)
    return array


def frame_or_array(X: Any, *, allow_nd: bool = False) -> Any:
    """Return a narwhals frame, or else an array of two axes or more. Neither is empty."""
    frame = as_frame(X)
    if frame is None:
        return check_dimensions(X, allow_nd=allow_nd)
    if 0 in frame.shape:
        raise ValueError(
            f"X is empty: it has shape {frame.shape}. If it comes from a file, check the sep and "
            "the index_col that it was read with."
        )
    return frame


def column_names(X: Any) -> list[Hashable]:
    """Return the labels of a frame's columns, or the positions of a 2-D array's."""
    X = frame_or_array(X)
    return list(range(X.shape[1]) if isinstance(X, np.ndarray) else X.columns)


def read_columns(X: Any, names: Sequence[Any] | None = None) -> list[Column]:
    """Split a data frame or a 2-D array into named columns: all of them, or `names`."""
    X = frame_or_array(X)
    chosen: Sequence[Any] = column_names(X) if names is None else names
    if isinstance(X, np.ndarray):
        return [Column(j, X[:, j]) for j in chosen]
    return [read_column(X.get_column(name), name) for name in chosen]


def read_column(values: Any, name: Hashable) -> Column:
    """Convert a series or an array to a column."""
    series = _to_narwhals(values)
    if isinstance(series, nw.Series):
        return Column(name, _series_values(series), *_categories(series))
    return Column(name, as_array(values))


def read_vector(values: Any, name: str, advice: str = "") -> Column:
    """Read an argument with one value for each row: a series, a flat array or a lone column."""
    frame = as_frame(values)
    if frame is not None and frame.shape[1] == 1:
        values = frame[:, 0]
    column = read_column(values, name)
    shape = column.values.shape
    if len(shape) != 1 and shape[1:] != (1,):
        raise ValueError(
            f"{name} should be a 1d array, with one value per sample; got shape {shape}. "
            f"{advice}".strip()
        )
    return column._replace(values=column.values.ravel())


def check_lengths(first: int, second: int, names: str = "X and y") -> None:
    """Refuse two arguments whose numbers of rows differ."""
    if first != second:
        raise ValueError(
            f"{names} have different lengths: {first} and {second} rows. They need one row each "
            "per observation."
        )


def check_separator(columns: Sequence[Column]) -> None:
    """Refuse a lone column that holds the whole lines of a file."""
    if len(columns) != 1:
        return
    lines = [columns[0].name, *columns[0].values[:20].tolist()]
    for separator in ";\t|,":
        if all(isinstance(line, str) and re.search(f"[{separator}](?! )", line) for line in lines):
            raise ValueError(
                f"X has one column, whose name and values hold {separator!r}, so the file was read "
                f"with the wrong separator. Read it again with sep={separator!r}."
            )


def _series_values(series: nw.Series[Any]) -> Array:
    if not series.null_count() or series.dtype.is_float():
        return _present_values(series)
    # Nullable integers would come out as floats, and other types in many ways.
    present = _present_values(series.drop_nulls())
    if present.dtype.kind == "m":
        values = np.full(len(series), "NaT", dtype=present.dtype)
    else:
        values, present = np.full(len(series), None, dtype=object), as_objects(present)
    values[~series.is_null().to_numpy()] = present
    return values


def _present_values(series: nw.Series[Any]) -> Array:
    values = series.to_numpy()
    if getattr(series.dtype, "time_zone", None) is None or not len(values):
        return values
    # NumPy knows no time zones, and would show midnight in Tokyo as the day before.
    _, first, codes = np.unique(values, return_index=True, return_inverse=True)
    return np.array(series[first].to_list(), dtype=object)[codes]


def _categories(series: nw.Series[Any]) -> tuple[list[Any] | None, bool]:
    """Return the categories, if there are any, and whether they are declared to be in order."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return list(dtype.categories), True
    # Polars keeps no order for its plain categoricals.
    if dtype == nw.Categorical and series.implementation.is_pandas_like():
        native = series.to_native()
        if hasattr(native.dtype, "pyarrow_dtype"):
            arrow = series.to_arrow()
            whole = arrow.combine_chunks() if hasattr(arrow, "combine_chunks") else arrow
            return whole.dictionary.to_pylist(), whole.type.ordered
        return native.dtype.categories.tolist(), bool(native.dtype.ordered)
    return None, False


def as_objects(values: Array) -> Array:
    """Convert to Python objects, with dates and durations as such and not as ticks."""
    if values.dtype.kind not in "mM":
        return values.astype(object)
    coarse = values.astype(f"{values.dtype.kind}8[us]")
    objects = coarse.astype(object)
    for index in np.argwhere((coarse != values) & ~np.isnat(values)):  # Python has no nanoseconds
        objects[tuple(index)] = values[tuple(index)]
    return objects


def unboxed(values: Array) -> Array:
    """Give numbers that are held as objects their own type, which scikit-learn insists on."""
    is_boxed = values.dtype == object and not any(isinstance(v, str) for v in values.flat)
    return np.array(values.tolist()) if is_boxed else values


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
    if values.dtype.kind == "m":
        numbers = values / np.timedelta64(1, "s")
    elif values.dtype.kind in "fiub":
        numbers = values if values.dtype == np.float32 else values.astype(float, copy=False)
    else:
        numbers = _parse_numbers(as_objects(values), what, advice)
    if np.isinf(numbers).any():
        place = _place(tuple(np.argwhere(np.isinf(numbers))[0].tolist()))
        raise ValueError(
            f"{what} contains infinity {place}. Mend it, or mark it as missing with NaN."
        )
    return numbers


def _parse_numbers(objects: Array, what: str, advice: str) -> Array:
    numbers = np.empty(objects.shape)
    for index, value in np.ndenumerate(objects):
        if isinstance(value, date | np.datetime64) and not is_missing(value):
            raise ValueError(
                f"{what} holds dates, not numbers. Count the days since a fixed date, as in "
                "(dates - pd.Timestamp('2020-01-01')).dt.days."
            )
        try:
            numbers[index] = np.nan if is_missing(value) else to_number(value)
        except ValueError:
            raise ValueError(
                f"{what} holds {value!r} {_place(index)}, which is not a number. Write decimals "
                "with a point and no thousands separator, and a missing value as NaN. "
                f"{advice}".strip()
            ) from None
    return numbers


def to_number(value: Any) -> float:
    """Read a number, also from text, or a duration as its seconds."""
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    return value.total_seconds() if isinstance(value, timedelta) else to_float(value)


def resolution_of(values: Any) -> float:
    """Return the relative rounding error of the coarsest floats in any container.

    `to_numbers` widens float16 for the arithmetic, so ask this of the input itself.
    """
    is_frame = as_frame(values) is not None
    columns = read_columns(values) if is_frame else [read_column(values, "X")]
    types = {np.dtype(float), *(column.values.dtype for column in columns)}
    return max(float(np.finfo(dtype).eps) for dtype in types if dtype.kind == "f")


def columns_to_numbers(columns: Sequence[Column], advice: str = "") -> Array:
    """Convert columns to one numeric array (rows, columns)."""
    numbers = [to_numbers(c.values, f"Column {c.name!r}", advice) for c in columns]
    return np.stack(numbers, axis=1)


def read_numbers(X: Any, advice: str = "") -> Array:
    """Convert a data frame or an array of two or more axes to numbers."""
    X = frame_or_array(X, allow_nd=True)
    if isinstance(X, np.ndarray):
        return to_numbers(X, "X", advice)
    if (block := _numeric_block(X)) is not None:
        with suppress(ValueError):
            return to_numbers(block, "X")
    columns = read_columns(X)  # one by one, an error names the column at fault
    check_separator(columns)
    return columns_to_numbers(columns, advice)


def select_numbers(X: Any, positions: Array, advice: str = "") -> Array:
    """Convert some columns to numbers (rows, columns), in one piece where they allow it."""
    X = frame_or_array(X)
    is_run = (np.diff(positions) == 1).all()  # which needs no copy
    chosen = slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions.tolist()
    with suppress(ValueError):
        return read_numbers(X[:, chosen])
    names = column_names(X)  # an error names the column by its place in the whole of X
    return columns_to_numbers(read_columns(X, [names[j] for j in positions]), advice)


def _numeric_block(frame: nw.DataFrame[Any]) -> Array | None:
    """Convert a frame of plain numbers at once: column by column, a wide one takes seconds."""
    if frame.implementation.is_pandas():
        return _pandas_block(frame.to_native())
    kinds = set(frame.schema.values())
    if all(t.is_float() for t in kinds):
        return frame.to_numpy()
    if frame.implementation.is_polars() and all(t.is_float() or t.is_integer() for t in kinds):
        return frame.select(nw.all().cast(nw.Float64)).to_numpy()
    return None


def _pandas_block(frame: Any) -> Array | None:
    given = set(frame.dtypes.tolist())
    types = {getattr(kind, "numpy_dtype", kind) for kind in given}  # that of a nullable column too
    if not all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in types):
        return None
    dtype = np.float32 if types == {np.dtype(np.float32)} else float
    is_plain = all(isinstance(kind, np.dtype) for kind in given)
    return np.asarray(frame.to_numpy(dtype) if is_plain else frame.to_numpy(dtype, na_value=np.nan))


def restore_columns(output: Any, X: Any, sources: dict[int, int]) -> Any:
    """Give the columns that a transformer passed through their own types again.

    `sources` maps positions in the output to positions in X. Only a frame can hold a
    type per column, so an array is returned as it is.
    """
    if not sources or (frame := as_frame(output)) is None:
        return output
    original = as_frame(X)
    # One column of text has made objects of all the numbers beside it.
    if frame.implementation.is_pandas():
        frame = nw.from_native(output.infer_objects())
    elif nw.Object in frame.schema.values():
        frame = nw.from_dict(frame.to_dict(as_series=False), backend=frame.implementation)
    if original is not None and original.implementation is frame.implementation:
        names = frame.columns
        frame = frame.with_columns(original[:, j].alias(names[i]) for i, j in sources.items())
    return frame.to_native()


def _place(index: tuple[int, ...]) -> str:
    where = f"in row {index[0]}" if len(index) == 1 else f"at position {index}"
    return f"{where} (counting from 0)"
