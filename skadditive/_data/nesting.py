"""Factors whose labels show them to be nested, or disconnected."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skadditive._arrays.least_squares import Grouping, lies_within
from skadditive._typing import Array, Shape


def enclosing_factors(codes: Array, shape: Shape, axis: int) -> list[int]:
    """List the factors in which one is nested. Of two that coincide, the first encloses."""
    return [
        other
        for other, size in enumerate(shape)
        if size > 1
        and (size, other) < (shape[axis], axis)
        and lies_within(codes[axis], codes[other])
    ]


def linked_groups(first: Array, second: Array) -> Grouping:
    """Group the rows that shared levels of two factors link, in the order of their first rows."""
    count = int(first.max()) + 1
    size = count + int(second.max()) + 1
    graph = sparse.coo_array((np.ones(len(first)), (first, second + count)), (size, size))
    labels = connected_components(graph, directed=False)[1][first]
    _, starts, codes = np.unique(labels, return_index=True, return_inverse=True)
    return Grouping(np.argsort(np.argsort(starts))[codes], len(starts))
