"""The whole plots and random blocks of a factorial or a surface, and estimates under them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from skadditive._arrays.least_squares import Grouping, Regressors, group_rows, lies_within
from skadditive._data.design import Design, Observations
from skadditive._experiments.choice import check_random, sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import estimate
from skadditive._linear.inference.spec import Spec
from skadditive._results import listing, quote, term_label
from skadditive._typing import Array, Term
from skadditive._warnings import warn_unconverged

_EXACT = 1e-26  # the mean square of rounding, for a standardised response
_NO_NOISE = 1e-9  # of the variance; the likelihood has no maximum that can be found below it


def random_blocks(data: Observations) -> list[Term]:
    """List the block terms that are random, the coarsest first. Refuse random treatments."""
    design = data.design
    if sampled := design.name(sampled_axes(design)):
        raise ValueError(
            f"random names the treatments {quote(sampled)}, but effects and surfaces hold for the "
            "very levels that were run. For levels that are a sample, use anova or "
            "variance_components. Otherwise drop them from random, or move them to blocks."
        )
    check_random(data)
    if not design.blocks:
        return []
    # The factors enter as slopes. As classes, a composite design's cube and star would be
    # disconnected treatments, and the days on which they were run their whole plots.
    slopes = dict(zip(design.factors, design.codes, strict=True))
    data = data.with_design(conditions=replace(design.conditions, covariates=slopes))
    random = {source.name for source in ExperimentFit(data, AdditiveModel(data.design, ())).random}
    return sorted((t for t in design.blocks if t in random), key=lambda t: design.blocks[t].size)


def without_blocks(design: Design, terms: Iterable[Term]) -> AdditiveModel:
    """Return the model of the covariates, and of all block terms but these."""
    if left_out := set(terms):
        kept = tuple(term for term in design.blocks if term not in left_out)
        design = replace(design, conditions=replace(design.conditions, block_terms=kept))
    return AdditiveModel(design, ())


def whole_plot_settings(design: Design, random: Iterable[Term]) -> list[Grouping]:
    """For each term, group the runs by the factors that never change within it."""
    held = ([lies_within(design.blocks[t].codes, c) for c in design.codes] for t in random)
    return [group_rows(design.codes[flags]) for flags in held]


def fit_mixed(design: Design, random: Sequence[Term], fixed: Regressors, y: Array) -> LinearFit:
    """Put the random block terms beside some fixed columns."""
    groups = [design.blocks[term] for term in random]
    factors = [column.codes for column in design.columns.values()]
    fit = LinearFit(Spec(fixed, groups, design.weights, factors), y)
    (total, df_total), (squares, df) = fit.left_within(), fit.left_within(groups)
    if df and total > _EXACT * design.weights.sum() and squares / df < _NO_NOISE * total / df_total:
        raise ValueError(
            f"The runs within {listing([*map(term_label, random)])} fit exactly, so the mixed "
            "model has no error for them. If the response was measured once for each group, pass "
            "one row for each. Otherwise pass the response with all its digits."
        )
    return fit


def generalise(fit: LinearFit, estimators: Array) -> LinearEstimates:
    """Estimate under the mixed model what some estimators (count, weighted runs) aim at."""
    if not fit.bounded.converged:
        warn_unconverged(
            "The mixed model",
            "Its errors are unreliable. Look for outliers, and drop random terms with few groups.",
        )
    return estimate(fit, fit.functions_of(estimators))
