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


def linked_levels(first: Array, second: Array) -> list[Array]:
    """Group the levels of two factors that meet, directly or through others.

    Returns the group of each level, for the first factor and for the second.
    """
    n_first = int(first.max()) + 1
    n_nodes = n_first + int(second.max()) + 1
    # More rows only join groups, so a connected sample settles it.
    for step in max(1, len(first) // (20 * n_nodes)), 1:
        edges = first[::step], second[::step] + n_first
        graph = sparse.coo_array((np.ones(len(edges[0])), edges), (n_nodes, n_nodes))
        count, groups = connected_components(graph, directed=False)
        if count == 1:
            break
    return np.split(groups, [n_first])


def linked_groups(first: Array, second: Array) -> Grouping:
    """Group the rows that shared levels of two factors link, in the order of their first rows."""
    labels = linked_levels(first, second)[0][first]
    _, starts, codes = np.unique(labels, return_index=True, return_inverse=True)
    return Grouping(np.argsort(np.argsort(starts))[codes], len(starts))
