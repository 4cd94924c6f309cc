"""Levels whose counts are all zero, or proportions all at a bound, and so have no finite effect."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skadditive._arrays.least_squares import Grouping, lies_within
from skadditive._data.design import Observations
from skadditive._data.limits import FEWEST_SUBJECTS
from skadditive._results import quote, term_label
from skadditive._typing import Array, Term
from skadditive._warnings import warn


def without_infinite_effects(data: Observations) -> Observations:
    """Leave such levels and blocks out, and note that in `left_out`."""
    for rows, _, message, term in _at_bounds(data):
        note = f"{message} It is left out, and the results concern the other levels only."
        if term in data.design.blocks and _has_one_treatment(data.design.blocks[term], data):
            note += (
                " That biases the comparison of their treatments. To keep them, pass "
                "family='normal' and equal_var=False."
            )
        return without_infinite_effects(
            replace(data.without(rows), left_out=(*data.left_out, note))
        )
    return data


def _has_one_treatment(groups: Grouping, data: Observations) -> bool:
    """Tell whether some factor is constant in each group, as in subjects or whole plots."""
    return any(lies_within(groups.codes, codes) for codes in data.design.codes)


def with_half_events(data: Observations) -> Observations:
    """Give half an event to each of many subjects that had none, or had every one.

    Subjects are a sample, and leaving out the lowest would lift the mean of their treatment.
    """
    design, values, moved = data.design, data.values.copy(), 0
    for groups in (g for g in design.blocks.values() if g.size >= FEWEST_SUBJECTS):
        if _has_one_treatment(groups, data):
            shares = 0.5 / np.maximum(np.bincount(groups.codes, design.weights), 1)
            for bound in data.family.bounds:
                is_at = np.bincount(groups.codes, values[0] != bound) == 0
                rows = is_at[groups.codes] & (is_at.mean() < 0.5)
                values[0, rows] = np.abs(bound - shares[groups.codes[rows]])
                moved += len(np.unique(groups.codes[rows]))
    if not moved or any(
        term[0] in design.factors and not term[1:] for *_, term in _at_bounds(data)
    ):
        return data
    note = f"{moved} group(s) of rows were at a bound throughout, and each is given half an event."
    return replace(data, values=values, assumed=(*data.assumed, note))


def with_finite_effects(data: Observations) -> Observations:
    """Move such levels just inside the bound, so that they can still be predicted."""
    values = data.values.copy()
    for rows, bound, message, _ in _at_bounds(data):
        warn(f"{message} It is fitted as very nearly {bound:g}.")
        distances = np.abs(data.y - bound)
        values[0, rows] = abs(bound - 0.01 * distances[distances > 0].min() / len(rows))
    return replace(data, values=values)


def _at_bounds(data: Observations) -> Iterator[tuple[Array, float, str, Term]]:
    design = data.design
    for bound in data.family.bounds:
        if (data.y == bound).all():
            if data.left_out:
                raise ValueError(
                    "The factors separate the outcomes completely: one level after another is at "
                    "a bound throughout, and no effect is finite. Merge levels, or add replicates."
                )
            raise ValueError(
                f"Every value is {bound:g} (n_samples={data.y.size}): nothing is left to analyse."
            )
        for term in [*((name,) for name in design.factors), *design.blocks]:
            codes = design.groups_of(term).codes
            if len(rows := np.flatnonzero((np.bincount(codes, data.y != bound) == 0)[codes])):
                cells = map(design.cell_of, rows[np.unique(codes[rows], return_index=True)[1]])
                labels = [tuple(map(c.get, term)) if term[1:] else c[term[0]] for c in cells]
                yield (
                    rows,
                    bound,
                    (
                        f"Every value is {bound:g} at {term_label(term)} {quote(labels)}, which "
                        f"has no finite effect on the {data.family.scale} scale."
                    ),
                    term,
                )
