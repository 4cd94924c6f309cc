"""Every method by name."""

from functools import partial
from math import prod

from skadditive._additivity import requirements as needs
from skadditive._additivity.method import DependsOn, Method, Options
from skadditive._additivity.statistics import (
    cells,
    covariates,
    kendall,
    multiplicative,
    rivals,
    splits,
    two_way,
)
from skadditive._additivity.statistics.f_tests import FTest
from skadditive._linear.additive.model import AdditiveModel


def grid_cells(model: AdditiveModel, options: Options) -> int:
    """Return the width of a method that needs dense tables."""
    return prod(model.design.shape)


def _contrast_count(model: AdditiveModel, options: Options) -> int:
    return cells.count_contrasts(model.design.shape)


_f_test = partial(FTest, depends_on=DependsOn.EFFECTS)
_two_way = (needs.complete_two_way,)
_two_way_test = partial(Method, needs_equal_variances="it is built for errors of one variance")
_variance_test = partial(Method, needs_equal_variances="its very subject is unequal variance")
_rank_one = (needs.dense_grid, needs.room_beyond_rank_one)

_METHODS = [
    _f_test(
        "tukey",
        covariates.tukey,
        needs=(needs.omitted_interaction,),
        describe=covariates.tukey_details,
    ),
    _f_test(
        "mandel",
        covariates.mandel,
        needs=(needs.room_for_slopes,),
        describe=covariates.mandel_details,
    ),
    _f_test(
        "harter_lum",
        covariates.harter_lum,
        needs=(needs.omitted_interaction,),
        describe=covariates.harter_lum_details,
    ),
    _f_test(
        "marasinghe_boik",
        covariates.marasinghe_boik,
        needs=(needs.two_factor_terms,),
        describe=covariates.marasinghe_boik_details,
    ),
    _f_test(
        "rank",
        covariates.rank,
        needs=(needs.room_for_degree,),
        describe=covariates.coefficient_details,
    ),
    _f_test(
        "milliken_graybill",
        covariates.milliken_graybill,
        needs=(needs.user_covariates,),
        describe=covariates.coefficient_details,
    ),
    FTest("pure_error", covariates.pure_error, DependsOn.RESIDUALS, (needs.replicates,)),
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
        (needs.nearly_complete_table, *_rank_one),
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
        (needs.dense_grid, needs.room_beyond_ranks),
        describe=multiplicative.tucker3_details,
        width=grid_cells,
    ),
    Method(
        "kendall",
        kendall.kendall,
        DependsOn.EFFECTS,
        (needs.two_columns,),
        kendall.kendall_tail,
        kendall.kendall_quantile,
        scores_minus_log=True,
        needs_equal_variances="it needs no weights, whatever the errors are",
        is_distribution_free=True,
    ),
    _variance_test(
        "variance",
        two_way.variance,
        DependsOn.EVERYTHING,
        (*_two_way, needs.variance_statistic),
        describe=two_way.variance_details,
        is_inflated_by_ties=True,
    ),
    _two_way_test("lbi", two_way.lbi, DependsOn.SPECTRUM, (*_two_way, needs.three_levels_each)),
    _two_way_test(
        "tusell",
        two_way.tusell,
        DependsOn.SPECTRUM,
        (*_two_way, needs.three_levels_each),
        scores_minus_log=True,
        is_inflated_by_ties=True,
    ),
    _two_way_test("modified_tukey", two_way.modified_tukey, DependsOn.EVERYTHING, _two_way),
    _two_way_test(
        "hidden_additivity",
        splits.hidden_additivity,
        DependsOn.RESIDUALS,
        (*_two_way, partial(needs.enough_rows, 3), needs.few_rows),
        splits.hidden_additivity_bound,
        tail_is_bound=True,
        describe=splits.hidden_additivity_details,
        width=splits.width,
    ),
    _variance_test(
        "kksa",
        splits.kksa,
        DependsOn.RESIDUALS,
        (*_two_way, partial(needs.enough_rows, 4), needs.few_rows),
        splits.kksa_bound,
        tail_is_bound=True,
        describe=splits.kksa_details,
        scores_minus_log=True,
        width=splits.width,
        is_inflated_by_ties=True,
    ),
    _two_way_test(
        "malik",
        cells.malik,
        DependsOn.RESIDUALS,
        (*_two_way, needs.few_cells),
        describe=cells.malik_details,
        is_inflated_by_ties=True,
    ),
    _variance_test(
        "piepho",
        two_way.piepho,
        DependsOn.RESIDUALS,
        (*_two_way, partial(needs.enough_rows, 3), needs.more_than_six_cells),
        draw_directly=two_way.draw_piepho,
    ),
    _two_way_test(
        "kkm",
        cells.kkm,
        DependsOn.RESIDUALS,
        (*_two_way, needs.few_contrasts),
        width=_contrast_count,
        is_inflated_by_ties=True,
    ),
]
METHODS: dict[str, Method] = {method.name: method for method in _METHODS}
NAMES = (*METHODS, "omnibus")
