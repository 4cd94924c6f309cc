"""Whether the factors interact, why, and in what form."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._additivity.binding import has_room_for_terms
from skadditive._additivity.hypothesis import NonadditivityResult, no_residual_df, untested
from skadditive._additivity.interaction.cause import Cause, find_cause
from skadditive._additivity.interaction.simplest import Simplest, simplest_model
from skadditive._additivity.interaction.term_steps import count_components
from skadditive._additivity.noise.choice import choose_noise
from skadditive._additivity.suspects import Outlier, largest_studentised_residual, noisiest_level
from skadditive._data.design import Design, Observations
from skadditive._data.terms import closure
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.sources import REMAINDER, Source
from skadditive._factorials.factorial import two_level_effects
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._linear.inference import hypotheses
from skadditive._report.analysis.omnibus import plain_test, robust_test
from skadditive._report.analysis.request import Effort
from skadditive._report.analysis.tested import Tested
from skadditive._tucker.fitting import fit_response
from skadditive._typing import Array

# Past this many rows, with most cells absent, each resampled fit takes seconds.
_LARGE = 2000
_PLENTY = 20_000  # df of pure error
_CLEAR = 0.01  # of alpha; unequal variances do not move a p-value so far
_FEWEST_TRIALS = 5
BEYOND_CHANCE = 0.001  # the p-value of an outlier
_STEPS = "the robust test, the search for another cause and the multiplicative terms"


class BinomialMisfit(NamedTuple):
    """How the additive model fits proportions, if each trial is independent."""

    pvalue: float
    cell: Outlier  # the one that it fits worst


@dataclass(frozen=True)
class Diagnosis:
    data: Observations  # as tested: the blocks of a single treatment are factors
    model: AdditiveModel  # its additive model
    test: NonadditivityResult
    cause: Cause = field(default_factory=lambda: Cause("none"))
    robust_pvalue: float = np.nan
    robust_draws: int = 0
    robust_caveat: str = ""  # where that test is known not to hold its level
    factorial: FactorialResult | None = None
    n_components: int = 0
    is_capped: bool = False  # max_components ended the count
    simplest: Simplest | None = None
    skipped: str = ""  # which steps were left out, and why
    misfit: BinomialMisfit | None = None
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
    alpha: float,
    effort: Effort,
    retest: str = "omnibus",
) -> Diagnosis:
    """Test data that have no error of their own, by the omnibus test."""
    effort.announce("testing")
    found = Diagnosis(
        data, model, plain_test(data, model, alpha, effort), misfit=_binomial_misfit(data, model)
    )
    found = _explained(found, alpha, effort, retest)
    return _with_form(_with_factorial(found, given, alpha, effort), alpha, effort)


def _binomial_misfit(data: Observations, model: AdditiveModel) -> BinomialMisfit | None:
    """Test proportions of known trials against the binomial's own variance, by Pearson's sum."""
    trials = data.design.conditions.weights
    if data.family.name != "binomial" or trials is None or not model.df:
        return None
    if not data.family.are_whole(data.y, trials) or np.median(trials) < _FEWEST_TRIALS:
        return None
    pearson = fit_response(data, model).pearson
    batch = choose_noise(data=data).observe(model, data.values, data.resolution)
    if not batch.has_residuals[0]:
        return None
    return BinomialMisfit(
        float(special.chdtrc(model.df, pearson)), largest_studentised_residual(batch)
    )


def diagnose_by_f_test(
    fit: ExperimentFit, table: AnovaResult, alpha: float, model: AdditiveModel | None = None
) -> Diagnosis:
    """Test what an additive model leaves out by F; by default, the highest interaction."""
    model, terms, omitted = _omitted_terms(fit, table, model)
    test = _f_test(fit, table, model, omitted)
    # An interaction inside the model is one too, once its p-value allows for their number.
    held = [table.pvalue[s.name] * len(terms) for s in terms if s not in omitted]
    name = "interaction" if any(p <= alpha for p in [test.pvalue, *held]) else "none"
    return Diagnosis(fit.data, model, test, Cause(name if omitted else "untestable"))


def diagnose_replicated(
    tested: Tested, model: AdditiveModel | None, alpha: float, effort: Effort
) -> Diagnosis:
    """Test the interaction by F, and look for the cause of what the model's own errors show."""
    fit, data = tested.fit, tested.fit.data
    final = found = diagnose_by_f_test(fit, tested.analysis.table, alpha, model)
    if final.cause.name == "untestable":
        return _with_factorial(final, data, alpha, effort)
    if is_large_and_sparse(data.design) or not data.design.has_replicates:
        reason = (
            "is large and sparse"
            if data.design.has_replicates
            else "has random terms but no replicates"
        )
        return replace(final, skipped=f"The trial {reason}, so {_STEPS} were left out.")
    if not fit.equal_var:
        found = diagnose_by_f_test(fit.without_sandwich(), tested.plain, alpha, model)
    is_real = final.test.pvalue <= alpha
    found = replace(found, test=final.test) if is_real else found
    found = replace(_explained(found, alpha, effort, "pure_error"), test=final.test)
    is_even = tested.refutation.spread is None and tested.refutation.unspherical is None
    is_clear = is_real and (is_even or not fit.equal_var or final.test.pvalue <= alpha * _CLEAR)
    if found.cause.name == "variance" and is_clear:
        found = replace(found, cause=Cause("interaction"))
    elif found.cause.name == "interaction" and not is_real:
        noisy = noisiest_level(
            choose_noise(data=data).observe(fit.whole_model, data.values, data.resolution)
        )
        found = replace(found, cause=Cause("variance", noisy=noisy) if noisy else Cause("none"))
    found = _with_factorial(found, data, alpha, effort)
    if data.design.ndim == 2 or not data.design.n_missing:
        found = _with_form(found, alpha, effort)
    return replace(found, cause=final.cause) if found.cause.name == "none" else found


def _omitted_terms(
    fit: ExperimentFit, table: AnovaResult, model: AdditiveModel | None
) -> tuple[AdditiveModel, list[Source], list[Source]]:
    """Return the additive model, the interactions that have df, and those that it leaves out."""
    design, sources = fit.design, fit.sources
    terms = [s for s in sources.treatments if s.axes and s.axes[1:] and table.df[s.name]]
    if not design.has_replicates:
        terms = [s for s in terms if s not in fit.random] or terms
    if model is None and fit.has_remainder:
        model = fit.model
    elif model is None:
        top = [s for s in terms if len(s.axes or ()) == len(terms[-1].axes or ())]
        top = [s for s in top if not any(sources.contains(other, s) for other in top)]
        kept = closure(s.axes for s in sources.treatments if s.axes and s not in top)
        model = AdditiveModel(design, kept if terms else fit.model.terms)
    omitted = [s for s in terms if not model.holds(s.axes or ())]
    omitted = omitted if design.has_replicates else terms[-1:]
    return model, terms, omitted + ([REMAINDER] if fit.has_remainder else [])


def _f_test(
    fit: ExperimentFit, table: AnovaResult, model: AdditiveModel, omitted: list[Source]
) -> NonadditivityResult:
    """Test together the omitted terms that share the last one's error."""
    if not omitted:
        return untested("omnibus", model.named_terms)
    name = omitted[-1].name
    error = table.error_source[name]
    statistic, pvalue = table.statistic[name], table.pvalue[name]
    df = table.df_numerator[name], table.df_denominator[name]
    omitted = [s for s in omitted if table.error_source[s.name] == error]
    if omitted[1:] and not np.isnan(pvalue) and not set(omitted) & set(fit.random):
        small = fit.sources.model(s for s in fit.fixed if s not in omitted)
        added = hypotheses.Added(fit.linear, small.regressors, fit.linear.spec.fixed)
        statistic, *joint, pvalue = hypotheses.test(fit.linear, added)
        df = joint[0], joint[1]
    else:
        omitted = omitted[-1:]
    details = {
        "terms": tuple(s.name if s.axes else (s.name,) for s in omitted),
        "error_source": error,
    }
    degrees: Any = df[0], table.df[error] if np.isnan(df[1]) else df[1] if df[1] % 1 else int(df[1])
    return NonadditivityResult(
        statistic,
        pvalue,
        "pure_error",
        "analytic",
        degrees,
        model.named_terms,
        None,
        details | {"df_residual": model.df},
    )


def _explained(found: Diagnosis, alpha: float, effort: Effort, retest: str) -> Diagnosis:
    """Test again robustly, and look for the cause of a significant test."""
    found = replace(found, keeps_likely_values=retest == "pure_error")
    data, model, pvalue = found.data, found.model, found.test.pvalue
    if np.isnan(pvalue):
        is_hidden = no_residual_df(model) or data.touches_bound
        return replace(found, cause=Cause("untestable" if is_hidden else "none"))
    effort.announce("testing again, robustly against outliers and unequal variances")
    # So many replicates show the errors better than refitted draws would, and far sooner.
    has_plenty = retest == "pure_error" and model.df_pure_error > _PLENTY
    robust, draws, caveat = (
        (np.nan, 0, "") if has_plenty else robust_test(data, model, alpha, effort)
    )
    cause = Cause("none")
    if pvalue <= alpha and no_residual_df(model):  # it lies between blocks, where only F sees it
        cause = Cause("interaction")
    elif pvalue <= alpha:
        effort.announce("looking for the cause")
        runner, second = effort.runner.branch(11), pvalue if has_plenty else robust
        cause = find_cause(data, model, alpha, pvalue, second, runner, retest)
    return replace(
        found, cause=cause, robust_pvalue=robust, robust_draws=draws, robust_caveat=caveat
    )


def _with_factorial(
    found: Diagnosis, given: Observations, alpha: float, effort: Effort
) -> Diagnosis:
    if sampled_axes(given.design):
        return found
    factorial = two_level_effects(given, alpha, effort.runner.branch(14))
    is_curved = factorial and factorial.curvature_pvalue <= alpha
    cause = Cause("curvature") if is_curved and found.cause.name != "interaction" else found.cause
    return replace(found, factorial=factorial, cause=cause)


def _with_form(found: Diagnosis, alpha: float, effort: Effort) -> Diagnosis:
    """Count the multiplicative terms of an interaction, and find its simplest model."""
    # Where F against replicates is in doubt only for their spread, the winners still need terms.
    is_doubted = found.cause.name == "variance" and found.test.method == "pure_error"
    is_real = found.cause.name == "interaction" or is_doubted
    if not is_real or found.factorial or no_residual_df(found.model):
        return found
    data = found.data.without(found.outliers) if found.outliers.size else found.data
    if not has_room_for_terms(model := refitted(found.model, data)):
        return found
    effort.announce("counting the multiplicative terms")
    # Replicates measure the error. Without them, outliers or noisy levels would pass for terms.
    robust, most = not model.df_pure_error, effort.max_components
    # The robust test has found an interaction. If one term stands out in it, that is the first,
    # even where it piles up in a few levels as unequal variances would.
    first = found.test.details.get("members", {}).get("likelihood_ratio", {"pvalue": 1})
    least = int(robust and not found.cause.gross and first["pvalue"] <= alpha)
    count = count_components(
        data, model, alpha, effort.runner.branch(12), robust=robust, least=least, most=most
    )
    simplest = simplest_model(data, model, alpha) if count <= 1 and count != most else None
    return replace(found, n_components=count, is_capped=count == most, simplest=simplest)
