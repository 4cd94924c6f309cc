"""Labels before positions: putting values whose axes have labels into another's order."""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skadditive._findings import SlipError
from skadditive._results import quote
from skadditive._typing import Array

Axis = tuple[Hashable | None, list[Any]]  # its name, if it has one, and its labels


def labelled_axes(X: Any) -> list[Axis | None] | None:
    """Return the axes of a frame, series, xarray or `Table`, or of a list of such samples."""
    if isinstance(X, list | tuple):
        if not len(X) or not (first := labelled_axes(X[0])):
            return None
        others = [axes for axes in map(labelled_axes, X[1:]) if axes and len(axes) == len(first)]
        others = [[axes[j] for j in _axis_order(axes, first)] for axes in others]
        return [None, *map(_join, first, *others)]
    if nw.dependencies.is_pandas_like_dataframe(X) or nw.dependencies.is_pandas_like_series(X):
        return [(index.name, index.tolist()) for index in X.axes]
    if nw.dependencies.is_into_dataframe(X):
        return [None, (None, nw.from_native(X).columns)]
    if hasattr(X, "dims") and hasattr(X, "coords"):
        return [(name, X[name].to_index().tolist() if name in X.coords else []) for name in X.dims]
    if hasattr(X, "factors") and hasattr(X, "levels"):
        return [
            (name, np.asarray(labels).tolist())
            for name, labels in zip(X.factors, X.levels, strict=True)
        ]
    return None


def _join(first: Axis | None, *others: Axis | None) -> Axis | None:
    """Return all the labels that samples have along an axis, if they mostly share them."""
    if not first or not all(axis and len(set(axis[1])) == len(axis[1]) for axis in others):
        return first
    own = [axis[1] for axis in (first, *others) if axis]
    labels = list(dict.fromkeys(label for part in own for label in part))
    # Samples that were cut from one frame each have rows of their own, which match by position.
    return (first[0], labels) if len(labels) < 2 * max(map(len, own)) else (first[0], [])


def _axis_order(axes: Sequence[Axis | None], wanted: Sequence[Axis | None]) -> list[int]:
    own, names = ([axis and axis[0] for axis in side] for side in (axes, wanted))
    if len(set(own)) == len(own) and set(own) == set(names):
        return [own.index(name) for name in names]
    return list(range(len(axes)))


def align(
    values: Array, axes: Sequence[Axis | None] | None, wanted: Sequence[Axis | None] | None
) -> Array:
    """Put the axes, and each one's entries, in the order of the `wanted` labels.

    A wanted label that is lacking becomes a gap. An axis that shares none stays as it is.
    """
    if not axes or not wanted or not len(axes) == len(wanted) == values.ndim:
        return values
    if (order := _axis_order(axes, wanted)) != sorted(order):
        values, axes = values.transpose(order), [axes[j] for j in order]
    for number, (axis, target) in enumerate(zip(axes, wanted, strict=True)):
        if not axis or not target or axis[1] == target[1]:
            continue
        places = {label: place for place, label in enumerate(axis[1])}
        if len(places) < len(axis[1]) or places.keys().isdisjoint(target[1]):
            continue
        if unknown := list(places.keys() - set(target[1])):
            raise ValueError(
                f"The labels {quote(unknown)} are not among those expected, {quote(target[1])}. "
                "Drop them, or pass the values alone to match by position."
            )
        if len(places) < len(target[1]):
            gap = np.full_like(values.take([0], axis=number), np.nan, dtype=float)
            values = np.concatenate([values, gap], axis=number)
        values = values.take([places.get(label, -1) for label in target[1]], axis=number)
    return values


def in_one_order(*inputs: Any) -> list[Any]:
    """Give pandas objects that have the same row labels the order of the first of them."""
    indexes: list[Any] = [getattr(values, "index", None) for values in inputs]
    labelled = [i for i, index in enumerate(indexes) if nw.dependencies.is_pandas_index(index)]
    ordered = list(inputs)
    for i in labelled[1:]:
        if _needs_reordering(indexes[i], indexes[labelled[0]]):
            ordered[i] = inputs[i].loc[indexes[labelled[0]]]
    return ordered


def _needs_reordering(index: Any, leader: Any) -> bool:
    """Tell whether the same labels stand in another order, and refuse those that cannot pair."""
    if len(index) != len(leader) or index.equals(leader) or set(index) != set(leader):
        return False
    if not leader.is_unique or list(range(len(index))) in (index.tolist(), leader.tolist()):
        raise SlipError(
            "Two inputs have the same row labels in a different order, but a label repeats, or one "
            "set merely counts from zero, so it is unclear which rows belong together. To pair "
            "them by label, put both in one order, as in y.loc[X.index]. To pair them by position, "
            "pass y.to_numpy()."
        )
    return True
