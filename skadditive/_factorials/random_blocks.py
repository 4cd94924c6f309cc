"""The whole plots and random blocks of a factorial or a surface, and estimates under them."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skadditive._arguments import check_switch
from skadditive._arrays.least_squares import Grouping, Regressors, group_rows, lies_within
from skadditive._data.design import Design, Observations
from skadditive._data.limits import LimitError
from skadditive._experiments.choice import check_random, fit_experiment, sampled_axes
from skadditive._experiments.errors import with_sandwich
from skadditive._experiments.fit import ExperimentFit
from skadditive._findings import Finding, warn_unconverged
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import estimate
from skadditive._linear.inference.sandwich import Spreads
from skadditive._linear.inference.spec import Spec
from skadditive._results import listing, quote, source_label, term_label
from skadditive._typing import Array, Term

_EXACT = 1e-26  # the mean square of rounding, for a standardised response
_NO_NOISE = 1e-9  # of the variance; the likelihood has no maximum that can be found below it


class Errors(NamedTuple):
    """What the runs of a factorial or a surface are judged by."""

    data: Observations  # with any error terms and slopes that were added
    random: Sequence[Term] = ()  # the block terms that are random, the coarsest first
    units: Grouping | Spreads | None = None  # those of the sandwich, if it is taken
    notes: Sequence[Finding] = ()


def settle_errors(data: Observations, equal_var: bool | str) -> Errors:
    """Apply the rule of `anova` where most settings are repeated. Refuse random treatments."""
    design, is_equal = data.design, check_switch("equal_var", equal_var)
    if sampled := design.name(sampled_axes(design)):
        raise ValueError(
            f"random names the treatments {quote(sampled)}, but effects and surfaces hold for the "
            "very levels that were run. For levels that are a sample, use anova or "
            "variance_components. Otherwise drop them from random, or move them to blocks."
        )
    check_random(data)
    fit = None
    if np.median(design.cell_counts) > 1:
        with suppress(LimitError):
            fit = fit_experiment(replace(data, is_experiment=True), equal_var=equal_var)
            data = _with_slope_columns(fit)
    if fit is None and is_equal is False:
        fit = with_sandwich(_fit_of_blocks(data))
    random = [s.name for s in _fit_of_blocks(data).random] if data.design.blocks else []
    terms = sorted(
        (t for t in data.design.blocks if t in random), key=lambda t: data.design.blocks[t].size
    )
    if fit is None:
        return Errors(data, terms)
    notes = [*fit.remedies, *(Finding("caveat", found=caveat) for caveat in fit.caveats)]
    return Errors(data, terms, fit.sandwich_units, notes)


def _fit_of_blocks(data: Observations) -> ExperimentFit:
    # The factors enter as slopes. As classes, a composite design's cube and star would be
    # disconnected treatments, and the days on which they were run their whole plots.
    design = data.design
    slopes = dict(zip(design.factors, design.codes.astype(float), strict=True))
    data = data.with_conditions(covariates=slopes)
    return ExperimentFit(data, AdditiveModel(data.design, ()))


def _with_slope_columns(fit: ExperimentFit) -> Observations:
    """Write the cells' own slopes as further covariates."""
    covariates, slopes = dict(fit.design.conditions.covariates), fit.sources.slopes
    for source, (codes, size, values) in slopes.items():
        if not any(fit.sources.contains(other, source) for other in slopes):
            for cell in range(1, size):
                covariates[f"{source_label(source.name)} ({cell})"] = values * (codes == cell)
    return fit.data.with_conditions(covariates=covariates)


def without_blocks(design: Design, terms: Collection[Term]) -> AdditiveModel:
    """Return the model of the covariates, and of all block terms but these."""
    kept = tuple(term for term in design.blocks if term not in terms)
    return AdditiveModel(design.with_conditions(block_terms=kept) if terms else design, ())


def whole_plot_settings(errors: Errors) -> list[Grouping]:
    """For each random term, group the runs by the factors that never change within it."""
    design = errors.data.design
    held = ([lies_within(design.blocks[t].codes, c) for c in design.codes] for t in errors.random)
    return [group_rows(design.codes[flags]) for flags in held]


def fit_mixed(errors: Errors, fixed: Regressors, y: Array) -> LinearFit:
    """Put the random block terms beside some fixed columns."""
    design, random = errors.data.design, errors.random
    groups = [design.blocks[term] for term in random]
    factors = [column.codes for column in design.columns.values()]
    fit = LinearFit(Spec(fixed, groups, design.weights, factors), y, units=errors.units)
    (total, df_total), (squares, df) = fit.left_within(), fit.left_within(groups)
    if (
        random
        and df
        and total > _EXACT * design.weights.sum()
        and squares / df < _NO_NOISE * total / df_total
    ):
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
