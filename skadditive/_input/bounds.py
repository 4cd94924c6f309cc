"""Levels whose counts are all zero, or proportions all at a bound, and so have no finite effect."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skadditive._data.design import Observations
from skadditive._results import quote, term_label
from skadditive._typing import Array
from skadditive._warnings import warn


def without_infinite_effects(data: Observations) -> Observations:
    """Leave such levels and blocks out, and note that in `left_out`."""
    for rows, _, message in _at_bounds(data):
        note = f"{message} It is left out, and the results concern the other levels only."
        return without_infinite_effects(
            replace(data.without(rows), left_out=(*data.left_out, note))
        )
    return data


def leave_out_levels_at_bounds(data: Observations) -> Observations:
    """Do as `without_infinite_effects`, and warn of what is left out."""
    data = without_infinite_effects(data)
    for note in data.left_out:
        warn(note)
    return data


def check_events(data: Observations) -> Observations:
    """Refuse data that are all at one bound, and return any others."""
    if np.ptp(data.y) or not data.touches_bound:
        return data
    if data.left_out:
        raise ValueError(
            "The factors separate the outcomes completely: one level after another is at "
            "a bound throughout, and no effect is finite. Merge levels, or add replicates."
        )
    raise ValueError(
        f"Every value is {data.y[0]:g} (n_samples={data.y.size}): nothing is left to analyse."
    )


def with_finite_effects(data: Observations) -> Observations:
    """Move such levels just inside the bound, so that they can still be predicted."""
    values = data.values.copy()
    for rows, bound, message in _at_bounds(data):
        warn(f"{message} It is fitted as very nearly {bound:g}.")
        distances = np.abs(data.y - bound)
        values[0, rows] = abs(bound - 0.01 * distances[distances > 0].min() / len(rows))
    return replace(data, values=values)


def _at_bounds(data: Observations) -> Iterator[tuple[Array, float, str]]:
    design = data.design
    check_events(data)
    for bound in data.family.bounds:
        for term in [*((name,) for name in design.factors), *design.blocks]:
            codes = design.groups_of(term).codes
            if len(rows := np.flatnonzero((np.bincount(codes, data.y != bound) == 0)[codes])):
                cells = map(design.cell_of, rows[np.unique(codes[rows], return_index=True)[1]])
                labels = [tuple(map(c.get, term)) if term[1:] else c[term[0]] for c in cells]
                message = (
                    f"Every value is {bound:g} at {term_label(term)} {quote(labels)}, which has "
                    f"no finite effect on the {data.family.scale} scale."
                )
                yield rows, bound, message
