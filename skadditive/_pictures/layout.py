"""From data to the matrices, labels and order of levels that plots draw."""

from collections.abc import Hashable, Sequence
from datetime import date
from math import prod
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Design
from skadditive._data.levels import natural_ranks
from skadditive._data.limits import check_grid
from skadditive._input.names import doses, looks_like_block, looks_like_quantity, looks_like_site
from skadditive._results import level_label
from skadditive._tucker.tensors import peak_signs
from skadditive._typing import Array

# A factor with more levels is rarely the environments, and crowds an axis.
_MOST_ALONG_AXIS = 30

_LONGEST = 30  # letters in a label
LONGEST_PART = 20  # letters for each level, in the label of a combination


def has_own_order(design: Design, axis: int) -> bool:
    """Tell whether the levels are doses or times, which no picture should shuffle."""
    levels = design.levels[axis]
    is_dated = levels.dtype.kind in "mM" or isinstance(levels[0], date)
    return is_dated or looks_like_quantity(design.factors[axis]) or doses(design, axis) is not None


def horizontal_axis(design: Design, axes: Sequence[int]) -> int:
    """Choose what to draw along: doses, or else environments, and blocks last of all."""

    def rank(axis: int) -> tuple[bool, bool, bool, int]:
        name, size = design.factors[axis], design.shape[axis]
        return (
            not looks_like_block(name),
            has_own_order(design, axis),
            looks_like_site(name),
            size if size <= _MOST_ALONG_AXIS else -size,
        )

    return max(axes, key=rank)


def pattern_orders(residuals: Array) -> list[Array]:
    """Order rows and columns by their first scores, so that like ones lie together."""
    filled = np.nan_to_num(residuals)
    left, _, right = np.linalg.svd(filled / magnitude(filled), full_matrices=False)
    (sign,) = peak_signs(right[:1])
    scores = sign * left[:, 0], sign * right[0]
    return [np.argsort(-side, kind="stable") for side in scores]


class Picture(NamedTuple):
    """What one display draws. Saved reports hold these, so the kinds and the keys are lasting."""

    kind: str
    values: dict[str, Any]

    def with_values(self, **changes: Any) -> "Picture":
        return Picture(self.kind, self.values | changes)


def telling_axes(design: Design, axis: int) -> list[int]:
    """List the other factors, up to those that a Latin square or a fraction fixes."""
    if design.ndim < 2:
        raise ValueError("This plot needs two factors with two or more levels each.")
    others = [a for a in range(design.ndim) if a != axis]
    for count in range(1, len(others)):
        if group_rows(design.codes[[axis, *others[:count]]]).size == len(design.cell_starts):
            return others[:count]
    return others


def lay_out(
    design: Design, values: Array, rows: list[int], column: int
) -> tuple[Array, list[str], Array]:
    """Average values into a matrix whose rows are the observed combinations of `rows`.

    Returns the matrix, with NaN in empty cells; the rows' labels; and their natural order.
    """
    if column in rows:
        raise ValueError("The factor along the axis cannot also make the lines.")
    # combinations holds codes: (factors in rows, rows of the matrix).
    combinations, row = np.unique(design.codes[rows], axis=1, return_inverse=True)
    shape = combinations.shape[1], design.shape[column]
    check_grid(shape)
    cell = np.ravel_multi_index((row.ravel(), design.codes[column]), shape)
    counts = np.bincount(cell, minlength=prod(shape))
    means = np.bincount(cell, values, prod(shape)) / np.where(counts, counts, np.nan)

    longest = _LONGEST if len(rows) == 1 else LONGEST_PART
    names = [shorten(design.levels[axis].tolist(), longest) for axis in rows]
    labels = [", ".join(map(getitem, names, codes)) for codes in combinations.T]
    ranks = [natural_ranks(design.levels[a])[c] for a, c in zip(rows, combinations, strict=True)]
    order = np.lexsort(ranks[::-1]) if rows else np.zeros(1, dtype=int)
    return means.reshape(shape), labels, order


def shorten(labels: Sequence[Any], longest: int = _LONGEST) -> list[str]:
    """Cut the middle out of long labels, though never so that two become alike."""
    texts = [level_label(label) for label in labels]
    while True:
        half = longest // 2
        cut = [
            t if len(t) <= longest else f"{t[: half - 1]}\N{HORIZONTAL ELLIPSIS}{t[-half:]}"
            for t in texts
        ]
        if len(set(cut)) == len(set(texts)):
            return cut
        longest += 4


def response_label(name: Hashable | None) -> str:
    return "response" if name is None else str(name)
