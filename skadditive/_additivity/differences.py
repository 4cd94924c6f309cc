"""A table with a factor of two levels, as the table of the differences along it.

Such a factor cannot show which of its levels is the noisier, so any covariate that is built from
its effects may be no more than that. The highest interaction is that of the differences, where the
two levels' errors have become one.
"""

from typing import NamedTuple

import numpy as np

from skadditive._additivity.requirements import is_table_of_single_values
from skadditive._arrays.least_squares import group_rows
from skadditive._data.conditions import Conditions
from skadditive._data.design import arrange
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._typing import Array


class Differences(NamedTuple):
    model: AdditiveModel  # of the differences
    pairs: Array  # (2, differences): the observations that are subtracted


def differences_of(model: AdditiveModel) -> Differences | None:
    """Take out the first factor of two levels, if a table of two or more factors is left."""
    design = model.design
    if design.ndim < 3 or 2 not in design.shape or not is_table_of_single_values(model):
        return None
    axis = design.shape.index(2)
    rest = [a for a in range(design.ndim) if a != axis]
    cells = group_rows(design.codes[rest])
    pairs = np.full((2, cells.size), -1)
    pairs[design.codes[axis], cells.codes] = np.arange(design.size)
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    if not pairs.size:
        return None
    weights = design.conditions.weights
    conditions = Conditions(weights=None if weights is None else 1 / (1 / weights[pairs]).sum(0))
    # The pairs are in the order of their cells already, so arranging moves none.
    smaller = arrange(
        design.codes[rest][:, pairs[0]],
        np.zeros((1, pairs.shape[1])),
        design.name(tuple(rest)),
        [design.levels[a] for a in rest],
        conditions,
        average=False,
    ).design
    reduced = build_model(smaller, max(smaller.ndim - 1, 1))
    return Differences(reduced, pairs) if smaller.ndim > 1 and reduced.df > 1 else None
