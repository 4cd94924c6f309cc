"""An experiment as a plain table: one mean per observed cell of the treatments."""

from dataclasses import replace

from skadditive._data.conditions import Conditions
from skadditive._data.design import Observations, arrange
from skadditive._linear.additive.effects import sum_at_rows
from skadditive._linear.additive.model import AdditiveModel, build_model, full_model


def cell_means(data: Observations) -> Observations:
    """Average each cell, after taking off what blocks and covariates explain."""
    design, values = data.design, data.values
    if not design.conditions and not design.has_replicates:
        return data
    if design.conditions.has_terms:
        model: AdditiveModel = full_model(design) or build_model(design)
        errors = model.raw_residuals(values)
        values = sum_at_rows(model.effects(values), design.codes) + errors
    weights = Conditions(weights=design.conditions.weights)
    means = arrange(
        design.codes,
        values,
        design.factors,
        design.levels,
        weights,
        average=True,
        keep_constant_factors=True,
    )
    plain = replace(means.design, input_factors=design.input_factors, conditions=Conditions())
    return replace(data, design=plain, values=means.values)
