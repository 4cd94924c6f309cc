"""The picture of an interaction: one line for each level of some factors, along another."""

from collections.abc import Hashable, Sequence

import numpy as np

from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Observations
from skadditive._data.levels import natural_ranks
from skadditive._data.roles import with_blocks
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.means import level_means
from skadditive._input.names import doses, undeclared_blocks
from skadditive._linear.additive.cell_means import cell_means
from skadditive._linear.additive.model import build_model
from skadditive._linear.inference.hypotheses import t_intervals
from skadditive._pictures.layout import Picture, lay_out, response_label, shorten, telling_axes
from skadditive._pictures.ordering import has_own_order, horizontal_axis
from skadditive._results import factor_label, term_label
from skadditive._typing import Array

MOST_IN_LEGEND = 12
_MOST_BARS = 300


def interaction_plot(
    data: Observations,
    factor: Hashable | None = None,
    lines: Sequence[Hashable] | None = None,
    against: str = "levels",
    keeps_order: bool = False,
    fit: ExperimentFit | None = None,
) -> Picture:
    """Lay out the cell means. A `fit` of the same data lends the bars its errors."""
    given = _with_named_blocks(data, [factor, *(lines or ())])
    has_rows = given.design.has_replicates or bool(given.design.conditions)
    data = cell_means(given)
    design = data.design
    others = [design.factors.index(name) for name in lines or ()]
    free = [axis for axis in range(design.ndim) if axis not in others] or others
    axis = horizontal_axis(design, free) if factor is None else design.factors.index(factor)
    if lines is None and (design.ndim > 1 or not has_rows):
        others = telling_axes(design, axis)
    means, labels, line_order = lay_out(design, data.y, others, axis)
    effects = build_model(design, 1).effects(data.values)[axis,][0]
    values = {
        "means": means,
        "levels": shorten(design.levels[axis].tolist()),
        "line_labels": labels,
        "factor": factor_label(design.factors[axis]),
        "line_factor": term_label(design.name(tuple(others))),
        "effects": effects if against == "effects" else None,
        "line_order": line_order,
        "family": data.family,
        "title": "Interaction plot" if others else "Means",
        "response": response_label(data.response),
    }
    if given.design.has_replicates and len(means) <= MOST_IN_LEGEND and means.size <= _MOST_BARS:
        values["reaches"] = _reaches(fit or given, others, axis)
    if (amounts := doses(design, axis)) is not None:
        values |= {"places": amounts, "is_dose": True}
    elif keeps_order or has_own_order(design, axis) or design.shape[axis] < 3:
        values["places"] = natural_ranks(design.levels[axis])
    else:
        values |= {"places": np.argsort(np.argsort(effects)), "is_by_mean": True}
    rest = [factor_label(f) for a, f in enumerate(design.factors) if a not in (axis, *others)]
    if others and rest and lines is not None:
        averaged = ", ".join(rest) if len(rest) < 4 else "the rest"
        values["title"] = f"Interaction plot, averaged over {averaged}"
    return Picture("interaction", values)


def _reaches(source: ExperimentFit | Observations, rows: list[int], column: int) -> Array | None:
    """Return how far each cell's interval reaches down and up, on the scale of the fit."""
    design, axes = source.design, (*rows, column)
    if set(design.name(axes)) & set(design.conditions.random):
        return None  # its means would be predictions, and not those drawn
    try:
        fit = source if isinstance(source, ExperimentFit) else fit_experiment(source, design.ndim)
        cells = level_means(fit, (column,), {}, 0.05, by=tuple(rows))
    except ValueError:  # past a size limit
        return None
    _, errors, df = cells._estimates.of()
    reach = cells._unit * np.array(t_intervals(np.zeros_like(errors), errors, df, 0.05))
    seen = np.unique(design.codes[[column, *rows]], axis=1)
    if seen.shape[1] != len(errors) or np.isnan(reach).all():
        return None
    lines = group_rows(seen[1:])
    found = np.full((2, lines.size, design.shape[column]), np.nan)
    found[:, lines.codes, seen[0]] = reach
    return found


def _with_named_blocks(data: Observations, wanted: Sequence[Hashable]) -> Observations:
    """Take the columns named like blocks for blocks, if that leaves an interaction to draw."""
    names, terms = undeclared_blocks(data)
    if not names or set(names) & set(wanted):
        return data
    return with_blocks(data, terms, names) if data.design.ndim - len(names) > 1 else data
