"""Whether the factors interact, why, and in what form."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from skadditive._additivity.binding import has_room_for_terms
from skadditive._additivity.hypothesis import NonadditivityResult, no_residual_df
from skadditive._additivity.interaction.cause import (
    BinomialMisfit,
    Cause,
    binomial_misfit,
    find_cause,
)
from skadditive._additivity.interaction.term_steps import (
    Simplest,
    carrying_levels,
    count_components,
    simplest_model,
)
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Design, Observations
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.nonadditivity import default_test, f_test_of_omitted, omitted_terms
from skadditive._factorials.factorial import two_level_effects
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._linear.inference.bounds import in_group_at_bound
from skadditive._report.analysis.plan import Effort, Request
from skadditive._typing import Array

# Past this many rows, with most cells absent, each resampled fit takes seconds.
_LARGE = 2000
BEYOND_CHANCE = 0.001  # the p-value of an outlier
_STEPS = "the search for another cause and the multiplicative terms"


@dataclass(frozen=True)
class Diagnosis:
    data: Observations  # as tested: the blocks of a single treatment are factors
    model: AdditiveModel  # its additive model
    test: NonadditivityResult
    cause: Cause = field(default_factory=lambda: Cause("none"))
    factorial: FactorialResult | None = None
    n_components: int = 0
    is_capped: bool = False  # max_components ended the count
    simplest: Simplest | None = None
    skipped: str = ""  # which steps were left out, and why
    misfit: BinomialMisfit | None = None
    carriers: Mapping[Hashable, list[Any]] = field(default_factory=dict)  # levels, by factor
    keeps_likely_values: bool = False  # an experiment keeps an outlier that chance may have given

    @property
    def outliers(self) -> Array:
        """The rows that the analysis goes on without."""
        cause = self.cause
        rows, outlier = {*cause.gross}, cause.outlier if cause.is_alone else None
        if outlier and (outlier.pvalue <= BEYOND_CHANCE or not self.keeps_likely_values):
            rows.add(outlier.observation)
        return np.array(sorted(rows), dtype=int)


def is_large_and_sparse(design: Design) -> bool:
    return design.size > _LARGE and 2 * design.n_missing > prod(design.shape)


def diagnose_table(
    data: Observations,
    model: AdditiveModel,
    given: Observations,
    request: Request,
    effort: Effort,
) -> Diagnosis:
    """Run the default test, and then ask why it came out so."""
    effort.announce("testing")
    alpha = request.alpha
    retest = "pure_error" if given.design.ndim < data.design.ndim else "omnibus"
    test = default_test(data, model, effort.runner, effort.n_resamples, alpha, request.names_model)
    found = Diagnosis(data, model, test, misfit=binomial_misfit(data, model))
    found = _explained(found, alpha, effort, retest)
    return _with_form(_with_factorial(found, given, request, effort), alpha, effort)


def diagnose_by_f_test(
    fit: ExperimentFit, table: AnovaResult, alpha: float, model: AdditiveModel | None = None
) -> Diagnosis:
    """Test what an additive model leaves out by F; by default, the highest interaction."""
    test = f_test_of_omitted(fit, table, model)
    model, terms, omitted = omitted_terms(fit, table, model)
    # An interaction inside the model is one too, once its p-value allows for their number.
    held = [table.pvalue[s.name] * len(terms) for s in terms if s not in omitted]
    name = "interaction" if any(p <= alpha for p in [test.pvalue, *held]) else "none"
    return Diagnosis(fit.data, model, test, Cause(name if omitted else "untestable"))


def diagnose_replicated(
    fit: ExperimentFit,
    table: AnovaResult,
    model: AdditiveModel | None,
    request: Request,
    effort: Effort,
) -> Diagnosis:
    """Test the interaction by F, and look for the cause of what the model's own errors show."""
    data, alpha = fit.data, request.alpha
    final = found = diagnose_by_f_test(fit, table, alpha, model)
    if final.cause.name == "untestable":
        return _with_factorial(final, data, request, effort)
    reasons = {
        "is large and sparse": is_large_and_sparse(data.design),
        "has random terms but no replicates": not data.design.has_replicates,
        "has groups at a bound": in_group_at_bound(
            data.family, data.y, [*data.design.blocks.values(), group_rows(data.design.codes)]
        ).any(),
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        return replace(final, skipped=f"The trial {reason}, so {_STEPS} were left out.")
    found = _explained(found, alpha, effort, "pure_error")
    found = _with_factorial(found, data, request, effort)
    if data.design.ndim == 2 or not data.design.n_missing:
        found = _with_form(found, alpha, effort)
    # An interaction within the model is one too, whatever the errors show.
    is_held = final.cause.name == "interaction" and not final.test.pvalue <= alpha
    return replace(found, cause=final.cause) if found.cause.name == "none" or is_held else found


def _explained(found: Diagnosis, alpha: float, effort: Effort, retest: str) -> Diagnosis:
    """Look for the cause of an interaction, or of what a plain test would take for one."""
    found = replace(found, keeps_likely_values=retest == "pure_error")
    data, model, pvalue = found.data, found.model, found.test.pvalue
    if np.isnan(pvalue):
        is_hidden = no_residual_df(model) or data.touches_bound
        return replace(found, cause=Cause("untestable" if is_hidden else "none"))
    if no_residual_df(model):  # it lies between blocks, where only F sees it
        return replace(found, cause=Cause("interaction" if pvalue <= alpha else "none"))
    effort.announce("looking for the cause")
    cause = find_cause(data, model, alpha, pvalue <= alpha, effort.runner.branch(11), retest)
    return replace(found, cause=cause)


def _with_factorial(
    found: Diagnosis, given: Observations, request: Request, effort: Effort
) -> Diagnosis:
    if sampled_axes(given.design):
        return found
    factorial = two_level_effects(given, request.alpha, effort.runner.branch(14), request.equal_var)
    is_curved = factorial and factorial.curvature_pvalue <= request.alpha
    cause = Cause("curvature") if is_curved and found.cause.name != "interaction" else found.cause
    return replace(found, factorial=factorial, cause=cause)


def _with_form(found: Diagnosis, alpha: float, effort: Effort) -> Diagnosis:
    """Count the multiplicative terms of an interaction, and find its simplest model."""
    if found.cause.name != "interaction" or found.factorial or no_residual_df(found.model):
        return found
    data = found.data.without(found.outliers) if found.outliers.size else found.data
    if not has_room_for_terms(model := refitted(found.model, data)):
        return found
    effort.announce("counting the multiplicative terms")
    # The test has found the first term, unless a value has been left out since.
    known, most = int(data is found.data), effort.max_components
    count = count_components(data, model, alpha, effort.runner.branch(12), known=known, most=most)
    simplest = simplest_model(data, model, alpha) if count <= 1 and count != most else None
    return replace(
        found,
        n_components=count,
        is_capped=count == most,
        simplest=simplest,
        carriers=carrying_levels(found.data) if found.model.is_top_order else {},
    )
