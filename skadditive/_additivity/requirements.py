"""What each method needs of a design. Each check returns the obstacle, or None."""

from math import prod

from skadditive._additivity.method import Options
from skadditive._additivity.statistics.cells import count_contrasts
from skadditive._additivity.statistics.multiplicative import (
    TUCKER_STATISTICS,
    tail_dimensions,
    tucker_ranks,
)
from skadditive._additivity.statistics.rivals import TERMS
from skadditive._additivity.statistics.two_way import VARIANCE_STATISTICS
from skadditive._arguments import check_choice, check_count
from skadditive._data import limits
from skadditive._linear.additive import products
from skadditive._linear.additive.model import AdditiveModel


def complete_two_way(model: AdditiveModel, options: Options) -> str | None:
    if model.design.ndim == 2 and model.is_complete_top_order:
        return None
    return "it needs a complete two-way table of single, unweighted values, under main effects"


def nearly_complete_table(model: AdditiveModel, options: Options) -> str | None:
    check_choice("The option 'term'", options["term"], TERMS)
    design = model.design
    is_filled = 4 * design.n_missing <= prod(design.shape)
    if model.is_top_order and is_filled and not design.has_replicates:
        return None
    return "it needs single values in three quarters of the cells, and the top-order model"


def two_columns(model: AdditiveModel, options: Options) -> str | None:
    design = model.design
    if design.ndim == 2 and 2 in design.shape and is_table_of_single_values(model):
        return None
    return "it needs single values of two factors, one of which has two levels, and no blocks"


def is_table_of_single_values(model: AdditiveModel) -> bool:
    design = model.design
    return model.is_top_order and not (design.has_replicates or design.conditions.has_terms)


def three_levels_each(model: AdditiveModel, options: Options) -> str | None:
    return None if min(model.design.shape) > 2 else "it needs three levels of each factor"


def enough_rows(least: int, model: AdditiveModel, options: Options) -> str | None:
    rows = model.design.shape[options["axis"]]
    return None if rows >= least else f"it needs {least} levels along axis, and has {rows}"


def more_than_six_cells(model: AdditiveModel, options: Options) -> str | None:
    return None if model.design.size > 6 else "in six cells its statistic is always infinite"


def few_rows(model: AdditiveModel, options: Options) -> str | None:
    rows = model.design.shape[options["axis"]]
    return _within(rows, limits.MAX_SPLIT_ROWS, "rows to split (axis picks the rows)")


def few_cells(model: AdditiveModel, options: Options) -> str | None:
    if model.df < 3:
        return "it needs three residual degrees of freedom"
    return _within(model.design.size, limits.MAX_CLUSTERED_CELLS, "cells to cluster")


def few_contrasts(model: AdditiveModel, options: Options) -> str | None:
    return _within(count_contrasts(model.design.shape), limits.MAX_CONTRASTS, "contrasts")


def _within(count: int, limit: int, what: str) -> str | None:
    return None if count <= limit else f"{count:,} {what} are past the limit of {limit:,}"


def dense_grid(model: AdditiveModel, options: Options) -> str | None:
    return limits.grid_obstacle(model.design.shape)


def room_beyond_rank_one(model: AdditiveModel, options: Options) -> str | None:
    if sum(size > 1 for size in tail_dimensions(model, options)) > 1:
        return None
    return "with so few levels every table's residuals have rank one, so the test is degenerate"


def room_beyond_ranks(model: AdditiveModel, options: Options) -> str | None:
    check_choice("The option 'statistic'", options["statistic"], TUCKER_STATISTICS)
    ranks = tucker_ranks(model, options["n_components"])
    is_exact = all(
        rank == min(size, prod(model.dimensions) // size)
        for rank, size in zip(ranks, model.dimensions, strict=True)
    )
    is_whole_fit = options["statistic"] == "fit" or (
        options["statistic"] == "mode" and ranks[options["axis"]] == 1
    )
    if is_exact and (is_whole_fit or prod(ranks) == 1):
        return f"ranks {ranks} fit every table's residuals exactly, so the test is degenerate"
    return None


def variance_statistic(model: AdditiveModel, options: Options) -> None:
    check_choice("The option 'statistic'", options["statistic"], VARIANCE_STATISTICS)


def omitted_interaction(model: AdditiveModel, options: Options) -> str | None:
    if products.harter_lum_products(model):
        return None
    return "it needs two factors whose interaction the model leaves out"


def two_factor_terms(model: AdditiveModel, options: Options) -> str | None:
    count = len(products.marasinghe_boik_products(model))
    if not count:
        return "it needs three factors, and a model with their two-factor interactions"
    return None if model.df > count else f"it needs {count + 1} residual degrees of freedom"


def room_for_slopes(model: AdditiveModel, options: Options) -> str | None:
    levels = model.design.shape[options["axis"]]
    if not products.mandel_products(model, options["axis"]):
        return "the model already holds every interaction of that axis"
    if model.df < levels:
        return f"slopes for {levels} levels leave no degrees of freedom (try another axis)"
    if model.design.is_plain_table:
        return None
    return _within(levels * model.design.size, limits.MAX_GRID_CELLS, "covariate values")


def room_for_degree(model: AdditiveModel, options: Options) -> str | None:
    degree, shape = check_count("The option 'degree'", options["degree"]), model.design.shape
    if degree >= max(shape):
        return f"degree must be less than {max(shape)}, the most levels of any factor"
    if not (pairs := products.main_effect_pairs(model)):
        return "it needs two factors whose interaction the model leaves out (try order=1)"
    count = 1 + sum(prod(min(degree, shape[a] - 1) for (a,) in pair) - 1 for pair in pairs)
    return None if count < model.df else f"degree {degree} leaves no degrees of freedom"


def user_covariates(model: AdditiveModel, options: Options) -> str | None:
    if callable(options["covariates"]):
        return None
    return "it needs method_params={'covariates': f}, where f is a function of the fitted effects"


def replicates(model: AdditiveModel, options: Options) -> str | None:
    if not model.df_pure_error:
        return "it needs repeated cells, kept with replicates='independent'"
    if model.df == model.df_pure_error:
        return "the model already fits every cell mean"
    return None
