"""Nested and linked factors, and moving columns between treatments and blocks."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skadditive._arrays.least_squares import Grouping, lies_within
from skadditive._data.design import Design, Observations
from skadditive._data.levels import label_array
from skadditive._findings import Finding
from skadditive._results import term_label
from skadditive._typing import Array, Shape, Term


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


def cross_with_blocks(data: Observations) -> Observations:
    """With one treatment, make factors of the blocks: additivity is then of the two."""
    design = data.design
    if design.ndim > 1 or not (blocks := design.finest_blocks):
        return data
    return data.rearranged(
        np.array([design.codes[0], *(groups.codes for groups in blocks.values())]),
        [design.factors[0], *(term_label(term) if term[1:] else term[0] for term in blocks)],
        [design.levels[0], *(group_labels(design, term) for term in blocks)],
        replace(design.conditions, block_terms=(), block_columns={}),
    )


def against_the_rest(data: Observations, axis: int) -> Observations:
    """Make a two-way design: one treatment first, and then the combinations of the others."""
    design = data.design
    rest = design.name(tuple(a for a in range(design.ndim) if a != axis))
    # Block terms may name the treatments that are about to be merged.
    columns = {
        **design.conditions.block_columns,
        **{n: design.columns[n] for n in rest if rest[1:]},
    }
    return data.rearranged(
        np.array([design.codes[axis], design.groups_of(rest).codes]),
        [design.factors[axis], term_label(rest) if rest[1:] else rest[0]],
        [design.levels[axis], group_labels(design, rest)],
        replace(design.conditions, block_columns=columns),
    )


def group_labels(design: Design, term: Term) -> Array:
    """Return the label of each group of a term: a level, or a tuple of levels."""
    rows = design.groups_of(term).firsts
    columns = [design.columns[name] for name in term if name in design.columns]
    labels = [levels[codes[rows]].tolist() for codes, levels in columns]
    return label_array(list(zip(*labels, strict=True)) if labels[1:] else labels[0])


def with_blocks(
    data: Observations, terms: Sequence[Term], names: Sequence[Hashable]
) -> Observations:
    """Turn the named factors of plain records into columns that mark blocks."""
    design = data.design
    axes = [axis for axis, name in enumerate(design.factors) if name not in names]
    columns = {name: design.columns[name] for name in names}
    moved = data.rearranged(
        design.codes[axes],
        design.name(tuple(axes)),
        [design.levels[axis] for axis in axes],
        replace(design.conditions, block_terms=tuple(terms), block_columns=columns),
    )
    return replace(moved, is_experiment=True)


def with_random(data: Observations, names: Sequence[Hashable]) -> Observations:
    """Declare the levels of more columns a sample, which makes an experiment of any data."""
    random = *data.design.conditions.random, *names
    return replace(data.with_conditions(random=random), is_experiment=True)


def with_nesting_as_blocks(data: Observations) -> tuple[Observations, list[Finding]]:
    """Treat each factor whose labels show it to be nested as a block, and say so."""
    design = data.design
    if data.is_experiment or design.is_complete:
        return data, []
    nested = {}
    for axis, size in enumerate(design.shape):
        enclosing = enclosing_factors(design.codes, design.shape, axis)
        parents = [parent for parent in enclosing if design.shape[parent] < size]
        if parents and size < design.size:  # an identifier is nested in all, and groups nothing
            nested[axis] = parents
    if not nested:
        return data, []
    axes = sorted(nested, key=design.shape.__getitem__)
    terms = [design.name((axis,)) for axis in axes]
    notes = [
        Finding("nested factor", factor=design.factors[axis], parents=design.name(tuple(parents)))
        for axis, parents in nested.items()
    ]
    return with_blocks(data, terms, design.name(tuple(axes))), notes
