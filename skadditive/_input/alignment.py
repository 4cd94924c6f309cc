"""Labels before positions: putting values whose axes have labels into another's order."""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skadditive._typing import Array
from skadditive._warnings import warn

Axis = tuple[Hashable | None, list[Any]]  # its name, if it has one, and its labels


def labelled_axes(X: Any) -> list[Axis | None] | None:
    """Return the axes of a frame, series, xarray or `Table`, or of a list of such samples."""
    if isinstance(X, list | tuple):
        first = labelled_axes(X[0]) if len(X) else None
        return first and [None, *first]
    if nw.dependencies.is_pandas_dataframe(X) or nw.dependencies.is_pandas_series(X):
        return [(index.name, index.tolist()) for index in X.axes]
    if nw.dependencies.is_polars_dataframe(X):
        return [None, (None, X.columns)]
    if hasattr(X, "dims") and hasattr(X, "coords"):
        return [(name, X[name].to_index().tolist() if name in X.coords else []) for name in X.dims]
    if hasattr(X, "factors") and hasattr(X, "levels"):
        return [
            (name, np.asarray(labels).tolist())
            for name, labels in zip(X.factors, X.levels, strict=True)
        ]
    return None


def align(
    values: Array, axes: Sequence[Axis | None] | None, wanted: Sequence[Axis | None] | None
) -> Array:
    """Reorder the axes, and each one's entries, that have the `wanted` labels in another order.

    Anything else stays where it is.
    """
    if not axes or not wanted or not len(axes) == len(wanted) == values.ndim:
        return values
    own, names = ([axis and axis[0] for axis in side] for side in (axes, wanted))
    if own != names and len(set(own)) == len(own) and set(own) == set(names):
        order = [own.index(name) for name in names]
        values, axes = values.transpose(order), [axes[j] for j in order]
    for number, (axis, target) in enumerate(zip(axes, wanted, strict=True)):
        if axis and target and axis[1] != target[1]:
            places = {label: place for place, label in enumerate(axis[1])}
            if len(places) == len(axis[1]) == len(target[1]) and places.keys() == set(target[1]):
                values = values.take([places[label] for label in target[1]], axis=number)
    return values


def check_rows_agree(X: Any, y: Any) -> None:
    """Warn if two pandas objects have the same labels of their own in different orders."""
    first, second = (getattr(v, "index", None) for v in (X, y))
    if not all(map(nw.dependencies.is_pandas_index, (first, second))):
        return
    assert first is not None and second is not None
    if first.equals(second) or not first.is_unique or set(first) != set(second):
        return
    if all(index.tolist() != list(range(len(index))) for index in (first, second)):
        warn(
            "X and y have the same row labels in different orders, but their rows are paired by "
            "position. To pair them by label, pass y.loc[X.index]."
        )
