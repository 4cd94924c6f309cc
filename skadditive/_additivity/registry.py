"""Every method by name, with what it needs of a design."""

from functools import partial
from math import prod

from skadditive._additivity.method import DependsOn, FTest, Method, Options
from skadditive._additivity.statistics import (
    covariates,
    multiplicative,
    rivals,
    splits,
    two_way,
)
from skadditive._additivity.statistics.multiplicative import (
    TUCKER_STATISTICS,
    tail_dimensions,
    tucker_ranks,
)
from skadditive._additivity.statistics.rivals import TERMS
from skadditive._additivity.statistics.two_way import VARIANCE_STATISTICS, count_contrasts
from skadditive._arguments import check_choice, check_count
from skadditive._data import limits
from skadditive._linear.additive.model import (
    AdditiveModel,
    harter_lum_products,
    main_effect_pairs,
    mandel_products,
    marasinghe_boik_products,
)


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
    if harter_lum_products(model):
        return None
    return "it needs two factors whose interaction the model leaves out"


def two_factor_terms(model: AdditiveModel, options: Options) -> str | None:
    if check_count("The option 'degree'", options["degree"]) > 2:
        return "degree must be 1 or 2"
    count = len(marasinghe_boik_products(model, options["degree"]))
    if not count:
        return "it needs three factors, and a model with their two-factor interactions"
    return None if model.df > count else f"it needs {count + 1} residual degrees of freedom"


def room_for_slopes(model: AdditiveModel, options: Options) -> str | None:
    levels = model.design.shape[options["axis"]]
    if not mandel_products(model, options["axis"]):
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
    if not (pairs := main_effect_pairs(model)):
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


def grid_cells(model: AdditiveModel, options: Options) -> int:
    """Return the width of a method that needs dense tables."""
    return prod(model.design.shape)


def _contrast_count(model: AdditiveModel, options: Options) -> int:
    return two_way.count_contrasts(model.design.shape)


_f_test = partial(FTest, depends_on=DependsOn.EFFECTS)
_two_way = (complete_two_way,)
_two_way_test = partial(Method, needs_equal_variances="it is built for errors of one variance")
_variance_test = partial(Method, needs_equal_variances="its very subject is unequal variance")
_rank_one = (dense_grid, room_beyond_rank_one)

_METHODS = [
    _f_test(
        "tukey",
        covariates.tukey,
        needs=(omitted_interaction,),
        describe=covariates.tukey_details,
    ),
    _f_test(
        "mandel",
        covariates.mandel,
        needs=(room_for_slopes,),
        describe=covariates.mandel_details,
    ),
    _f_test(
        "harter_lum",
        covariates.harter_lum,
        needs=(omitted_interaction,),
        describe=covariates.harter_lum_details,
    ),
    _f_test(
        "marasinghe_boik",
        covariates.marasinghe_boik,
        needs=(two_factor_terms,),
        describe=covariates.marasinghe_boik_details,
    ),
    _f_test(
        "rank",
        covariates.rank,
        needs=(room_for_degree,),
        describe=covariates.coefficient_details,
    ),
    _f_test(
        "milliken_graybill",
        covariates.milliken_graybill,
        needs=(user_covariates,),
        describe=covariates.coefficient_details,
    ),
    FTest("pure_error", covariates.pure_error, DependsOn.RESIDUALS, (replicates,)),
    Method(
        "likelihood_ratio",
        multiplicative.likelihood_ratio,
        DependsOn.SPECTRUM,
        _rank_one,
        multiplicative.rank_one_tail,
        multiplicative.rank_one_quantile,
        describe=multiplicative.likelihood_ratio_details,
        width=grid_cells,
    ),
    Method(
        "nonnested",
        rivals.nonnested,
        DependsOn.RESIDUALS,
        (nearly_complete_table, *_rank_one),
        needs_equal_variances="it is built for errors that are about normal",
        scores_plain_residuals=True,
    ),
    Method(
        "unfolding",
        multiplicative.unfolding,
        DependsOn.SPECTRUM,
        _rank_one,
        multiplicative.rank_one_tail,
        multiplicative.rank_one_quantile,
        width=grid_cells,
    ),
    Method(
        "tucker3",
        multiplicative.tucker3,
        DependsOn.SPECTRUM,
        (dense_grid, room_beyond_ranks),
        describe=multiplicative.tucker3_details,
        width=grid_cells,
    ),
    Method(
        "kendall",
        two_way.kendall,
        DependsOn.EFFECTS,
        (two_columns,),
        two_way.kendall_tail,
        two_way.kendall_quantile,
        scores_minus_log=True,
        needs_equal_variances="it needs no weights, whatever the errors are",
        is_distribution_free=True,
    ),
    _variance_test(
        "variance",
        two_way.variance,
        DependsOn.EVERYTHING,
        (*_two_way, variance_statistic),
        describe=two_way.variance_details,
        is_inflated_by_ties=True,
    ),
    _two_way_test("lbi", two_way.lbi, DependsOn.SPECTRUM, (*_two_way, three_levels_each)),
    _two_way_test(
        "tusell",
        two_way.tusell,
        DependsOn.SPECTRUM,
        (*_two_way, three_levels_each),
        scores_minus_log=True,
        is_inflated_by_ties=True,
    ),
    _two_way_test("modified_tukey", two_way.modified_tukey, DependsOn.EVERYTHING, _two_way),
    _two_way_test(
        "hidden_additivity",
        splits.hidden_additivity,
        DependsOn.RESIDUALS,
        (*_two_way, partial(enough_rows, 3), few_rows),
        splits.hidden_additivity_bound,
        tail_is_bound=True,
        describe=splits.hidden_additivity_details,
        width=splits.width,
    ),
    _variance_test(
        "kksa",
        splits.kksa,
        DependsOn.RESIDUALS,
        (*_two_way, partial(enough_rows, 4), few_rows),
        splits.kksa_bound,
        tail_is_bound=True,
        describe=splits.kksa_details,
        scores_minus_log=True,
        width=splits.width,
        is_inflated_by_ties=True,
    ),
    _two_way_test(
        "malik",
        two_way.malik,
        DependsOn.RESIDUALS,
        (*_two_way, few_cells),
        describe=two_way.malik_details,
        is_inflated_by_ties=True,
    ),
    _variance_test(
        "piepho",
        two_way.piepho,
        DependsOn.RESIDUALS,
        (*_two_way, partial(enough_rows, 3), more_than_six_cells),
        draw_directly=two_way.draw_piepho,
    ),
    _two_way_test(
        "kkm",
        two_way.kkm,
        DependsOn.RESIDUALS,
        (*_two_way, few_contrasts),
        width=_contrast_count,
        is_inflated_by_ties=True,
    ),
]
METHODS: dict[str, Method] = {method.name: method for method in _METHODS}
NAMES = (*METHODS, "omnibus")
