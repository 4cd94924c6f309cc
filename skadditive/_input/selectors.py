"""Choosing columns as scikit-learn's ColumnTransformer does."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skadditive._arguments import is_integer, is_position
from skadditive._data.design import find_factor
from skadditive._results import quote


def select_columns(selector: Any, X: Any, names: list[Hashable], argument: str) -> list[int]:
    """Return the positions that names, positions, a slice, a mask or a callable choose."""
    is_computed = callable(selector)
    if is_computed:
        selector = selector(nw.to_native(X, pass_through=True))
    if selector is None:
        return []
    if isinstance(selector, slice):
        return _slice_positions(selector, names, argument)
    is_single = isinstance(selector, str) or not isinstance(selector, Iterable)
    chosen = [selector] if is_single else list(selector)
    if chosen and all(isinstance(item, bool | np.bool_) for item in chosen):
        if len(chosen) != len(names):
            raise ValueError(
                f"{argument} is a mask of length {len(chosen)}, but X has {len(names)} "
                "columns. Give one boolean per column, or list the columns."
            )
        return np.flatnonzero(chosen).tolist()
    positions = [find_factor(item, names, argument) for item in chosen]
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} names a column twice: {selector!r}.")
    if not is_computed:  # a callable reads its answer off the frame's own labels
        _check_integer_labels(chosen, positions, len(names), argument)
    return positions


def check_term_positions(
    terms: Any, names: list[Hashable], factors: Sequence[Hashable], argument: str = "terms"
) -> None:
    """Refuse a number in terms that means one factor among the factors, and another in X."""
    if not isinstance(terms, list | tuple):
        return
    listed = [item for term in terms if isinstance(term, list | tuple) for item in term]
    items = [item for item in listed if is_position(item, len(names))]
    strays = [item for item in items if names[item] not in factors]
    if strays and any(item in factors for item in items):  # an array's factors bear their positions
        raise ValueError(
            f"{argument} holds {strays[0]}, but that column of X is no factor. The factors are "
            f"the columns {quote(list(factors))}."
        )
    for item in items:
        counts_factors = item not in factors and is_position(item, len(factors))
        # Beside a stray, the numbers can only count the factors.
        if counts_factors and not strays and factors[item] != names[item]:
            raise ValueError(
                f"{argument} holds {item}, which could mean factor {factors[item]!r}, counting the "
                f"factors, or {names[item]!r}, counting all columns. Give the factors by name."
            )


def _slice_positions(selector: slice, names: list[Hashable], argument: str) -> list[int]:
    """Slice by position, or from one name up to and including another."""
    start, stop = selector.start, selector.stop
    if start is not None and not is_integer(start):
        start = find_factor(start, names, argument)
    if stop is not None and not is_integer(stop):
        stop = find_factor(stop, names, argument) + (1 if (selector.step or 1) > 0 else -1)
        stop = None if stop < 0 else stop
    return list(range(len(names))[start : stop : selector.step])


def _check_integer_labels(
    chosen: list[Any], positions: list[int], width: int, argument: str
) -> None:
    for item, position in zip(chosen, positions, strict=True):
        if is_position(item, width) and item % width != position:
            raise ValueError(
                f"{argument} holds {item}, which could mean the column at that position, or the "
                f"one with that label, at position {position}. Give a boolean mask or a slice, or "
                "make the labels text."
            )
