"""A report's analysis of variance, under the errors that its plan chooses."""

from dataclasses import replace
from typing import NamedTuple

from skadditive._experiments.ammi import fit_with_terms, multiplicative_ranks
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.caveats import Misfit, write_caveats
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.table import Analysis, analyse_variance
from skadditive._linear.additive.model import AdditiveModel
from skadditive._report.analysis.plan import takes_sandwich
from skadditive._report.analysis.request import Request
from skadditive._tucker.fitting import ResponseFit


class Tested(NamedTuple):
    fit: ExperimentFit
    analysis: Analysis
    plain: AnovaResult  # under the model's own errors
    refutation: Misfit  # of those
    n_components: int = 0
    term_fit: ResponseFit | None = None


def test_effects(
    fit: ExperimentFit, request: Request, n_components: int = 0, are_errors: bool = True
) -> Tested:
    """Test every term by its means. The residuals' spread counts only if they `are_errors`."""
    fit = fit.without_sandwich()
    n_components *= fit.has_finite_effects  # a term would chase a cell to its bound
    while n_components and not _has_room(fit.model, n_components, request.equal_var):
        n_components -= 1
    term_fit = fit_with_terms(fit.data, fit.model, n_components) if n_components else None
    call = request.repeat("analyze")

    def analyse(fit: ExperimentFit) -> Analysis:
        return analyse_variance(fit, call, n_components, None, term_fit, request.alpha, ss_type=3)

    plain = analysis = analyse(fit)
    if not are_errors:
        misfit = Misfit(slopes=plain.misfit.slopes)
        table = replace(plain.table, caveats=write_caveats(fit, misfit, call))
        plain = analysis = plain._replace(table=table, misfit=misfit)
    if takes_sandwich(fit, plain.misfit, request.equal_var):
        robust = fit.with_sandwich()
        found = analyse(robust)
        if found.gaps == plain.gaps or request.equal_var is False:  # no unit alone fixes a term
            fit, analysis = robust, found
    return Tested(fit, analysis, plain.table, plain.misfit, n_components, term_fit)


def _has_room(model: AdditiveModel, n_components: int, equal_var: bool | str) -> bool:
    try:
        has_ranks = bool(multiplicative_ranks(model, n_components)[1])
    except ValueError:
        return False
    return has_ranks and bool(equal_var or model.df_pure_error)
