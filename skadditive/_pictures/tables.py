"""The pictures of a table: its cell means as lines, and its residuals."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.noise import plain_fit
from skadditive._additivity.registry import METHODS
from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Observations
from skadditive._data.levels import natural_ranks
from skadditive._data.roles import with_blocks
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.means import level_means
from skadditive._input.names import doses, undeclared_blocks
from skadditive._linear.additive.model import AdditiveModel, build_model, cell_means
from skadditive._linear.inference.hypotheses import t_intervals
from skadditive._pictures.layout import (
    LONGEST_PART,
    Picture,
    has_own_order,
    horizontal_axis,
    lay_out,
    pattern_orders,
    response_label,
    shorten,
    telling_axes,
)
from skadditive._results import factor_label, term_label
from skadditive._typing import Array, Term

MOST_IN_LEGEND = 12
_MOST_BARS = 300

# Up to this many levels a side, the eye finds a pattern in any order.
_SMALL_MAP = 8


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
        values["reaches"] = _reaches(fit or given, design.name((*others, axis)))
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


def _reaches(source: ExperimentFit | Observations, names: Term) -> Array | None:
    """Return how far each cell's interval reaches down and up, on the scale of the fit.

    The last of the factors' `names` runs along the axis, and the others make the lines.
    """
    design = source.design
    *rows, column = map(design.factors.index, names)
    if set(names) & set(design.conditions.random):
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
    if not names or set(names) & set(wanted) or data.design.ndim - len(names) < 2:
        return data
    return with_blocks(data, terms, names)


def heat_map(data: Observations, model: AdditiveModel, by_pattern: bool = True) -> Picture:
    """Lay the residuals out cell by cell; `by_pattern` puts like levels together."""
    design = data.design
    *rows, axis = sorted([0, *telling_axes(design, 0)])
    residuals, labels, row_order = lay_out(design, residuals_of(plain_fit(data, model)), rows, axis)
    orders = [row_order, np.argsort(natural_ranks(design.levels[axis]))]
    title = "Residuals of the additive model"
    is_free = [not has_own_order(design, a) for a in (rows[0], axis)]
    if by_pattern and design.ndim == 2 and max(design.shape) > _SMALL_MAP and any(is_free):
        for side, order in enumerate(pattern_orders(residuals)):
            if is_free[side]:
                orders[side] = order
        title += ", sorted by pattern"
    name = residual_name(data)
    values = {
        "residuals": residuals,
        "row_labels": labels,
        "column_labels": shorten(design.levels[axis].tolist()),
        "row_factor": term_label(design.name(tuple(rows))),
        "column_factor": factor_label(design.factors[axis]),
        "orders": orders,
        "title": title,
        "response": f"mean {name}" if design.has_replicates else name,
    }
    return Picture("heat map", values)


def tukey_plot(data: Observations, model: AdditiveModel) -> Picture:
    """Set the residuals against Tukey's comparison values."""
    batch = plain_fit(data, model)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = METHODS["tukey"].analytic(batch)[1][0]
    # Half the squared fit, less its additive part, is the product of the effects.
    comparisons = batch.project(batch.treatment_fit[None] ** 2 / 2)[0, 0]
    if np.isnan(pvalue):  # a factor has no effects to multiply
        comparisons[:] = 0
    mean = (batch.origin / batch.unit)[0, 0] + batch.effects[()][0]
    # Over the grand mean, the slope is one minus the power to try.
    is_ladder = bool(data.family is NORMAL and data.y.min() > 0 and model.order == 1)
    comparisons *= batch.unit[0, 0] / (mean if is_ladder else batch.fitted.std() or 1)
    return Picture("tukey", _labelled_residuals(data, batch)).with_values(
        comparison_values=comparisons, suggests_power=is_ladder and bool(pvalue <= 0.05)
    )


def spread_plot(data: Observations, model: AdditiveModel, axis: int | None = None) -> Picture:
    """Set the residuals against the levels of one factor, or else against the fitted values."""
    design, batch = data.design, plain_fit(data, model)
    picture = Picture("spread", _labelled_residuals(data, batch))
    if axis is None:
        scale = "" if data.family is NORMAL else f", {data.family.scale} scale"
        return picture.with_values(
            places=batch.origin[0] + batch.unit[0] * batch.fitted[0],
            along=f"fitted {response_label(data.response)}{scale}",
            title="Residuals against the fit",
        )
    ranks = natural_ranks(design.levels[axis])
    factor = factor_label(design.factors[axis])
    return picture.with_values(
        places=ranks[design.codes[axis]],
        levels=shorten(design.levels[axis][np.argsort(ranks)].tolist()),
        along=factor,
        title=f"Residuals by {factor}",
    )


def _labelled_residuals(data: Observations, batch: Batch) -> dict[str, Any]:
    """Give the residuals, and label the three largest by their cells, blocks included."""
    residuals = residuals_of(batch)
    # Twins are equal but for rounding, which must not decide which of them gets the label.
    sizes = np.abs(residuals / magnitude(residuals)).round(9)
    largest = [i for i in np.argsort(sizes, kind="stable")[::-1][:3].tolist() if residuals[i]]
    labels = {
        i: ", ".join(shorten([*data.design.cell_of(i).values()], LONGEST_PART)) for i in largest
    }
    return {"residuals": residuals, "labels": labels, "response": residual_name(data)}


def residuals_of(batch: Batch) -> Array:
    """Return the residuals in the user's units; zero if they are only rounding error."""
    return batch.residuals[0] * batch.unit[0, 0] * batch.has_residuals[0]


def residual_name(data: Observations) -> str:
    name = "residual" if data.design.conditions.weights is None else "weighted residual"
    if data.family is not NORMAL:
        name = "Pearson residual"
    return name if data.response is None else f"{name} of {data.response}"
