"""Pictures of the residuals of the additive model."""

from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.registry import METHODS
from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._data.levels import natural_ranks
from skadditive._linear.additive.model import AdditiveModel
from skadditive._pictures.layout import Picture, lay_out, observe, shorten, telling_axes
from skadditive._pictures.ordering import has_own_order, pattern_orders
from skadditive._results import factor_label, term_label
from skadditive._typing import Array

# Up to this many levels a side, the eye finds a pattern in any order.
_SMALL_MAP = 8


def heat_map(data: Observations, model: AdditiveModel, by_pattern: bool = True) -> Picture:
    """Lay the residuals out cell by cell; `by_pattern` puts like levels together."""
    design = data.design
    *rows, axis = sorted([0, *telling_axes(design, 0)])
    residuals, labels, row_order = lay_out(design, residuals_of(observe(data, model)), rows, axis)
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
    batch = observe(data, model)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = METHODS["tukey"].analytic(batch)[1][0]
    comparisons = batch.project(batch.treatment_fit[None] ** 2 / 2)[0, 0]
    if np.isnan(pvalue):  # a factor has no effects to multiply
        comparisons[:] = 0
    mean = (batch.origin / batch.unit)[0, 0] + batch.effects[()][0]
    is_ladder = bool(data.family is NORMAL and data.y.min() > 0 and model.order == 1)
    comparisons *= batch.unit[0, 0] / (mean if is_ladder else batch.fitted.std() or 1)
    residuals = residuals_of(batch)
    values = {
        "comparison_values": comparisons,
        "residuals": residuals,
        "labels": _largest(data, residuals),
        "suggests_power": is_ladder and bool(pvalue <= 0.05),
        "response": residual_name(data),
    }
    return Picture("tukey", values)


def spread_plot(data: Observations, model: AdditiveModel, axis: int | None = None) -> Picture:
    """Set the residuals against the levels of one factor, or else against the fitted values."""
    design, batch = data.design, observe(data, model)
    residuals = residuals_of(batch)
    values: dict[str, Any] = {
        "residuals": residuals,
        "labels": _largest(data, residuals),
        "response": residual_name(data),
    }
    if axis is None:
        scale = "" if data.family is NORMAL else f", {data.family.scale} scale"
        values["places"] = batch.origin[0] + batch.unit[0] * batch.fitted[0]
        values["along"] = f"fitted {data.response or 'response'}{scale}"
        values["title"] = "Residuals against the fit"
    else:
        ranks = natural_ranks(design.levels[axis])
        values["places"] = ranks[design.codes[axis]]
        values["levels"] = shorten(design.levels[axis][np.argsort(ranks)].tolist())
        values["along"] = factor_label(design.factors[axis])
        values["title"] = f"Residuals by {values['along']}"
    return Picture("spread", values)


def _largest(data: Observations, residuals: Array) -> dict[int, str]:
    """Label the three largest residuals by their cells, blocks included."""
    # Twins are equal but for rounding, which must not decide which of them gets the label.
    sizes = np.abs(residuals / magnitude(residuals)).round(9)
    rows = [i for i in np.argsort(sizes, kind="stable")[::-1][:3].tolist() if residuals[i]]
    return {i: ", ".join(shorten([*data.design.cell_of(i).values()], 20)) for i in rows}


def residuals_of(batch: Batch) -> Array:
    """Return the residuals in the user's units; zero if they are only rounding error."""
    return batch.residuals[0] * batch.unit[0, 0] * batch.has_residuals[0]


def residual_name(data: Observations) -> str:
    kind = "weighted " * (data.design.conditions.weights is not None)
    name = f"{kind if data.family is NORMAL else 'Pearson '}residual"
    return name if data.response is None else f"{name} of {data.response}"
