"""The order of levels in a picture. Results keep the order of the data."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._data.design import Design
from skadditive._input.names import doses, looks_like_block, looks_like_quantity, looks_like_site
from skadditive._tucker.tensors import peak_signs
from skadditive._typing import Array

# A factor with more levels is rarely the environments, and crowds an axis.
_MOST_ALONG_AXIS = 30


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
