"""The analysis of variance of a fitted experiment, with trends and multiplicative terms."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

from scipy import special

from skadditive._analysis.experiments import notes
from skadditive._analysis.experiments.ammi import fit_with_terms, multiplicative_ranks, term_rows
from skadditive._analysis.experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._analysis.experiments.fit import ExperimentFit
from skadditive._analysis.experiments.sources import REMAINDER
from skadditive._analysis.experiments.sphericity import sphericity
from skadditive._analysis.experiments.trends import read_trends, with_trends
from skadditive._analysis.experiments.undeclared import describe_undeclared, undeclared_errors
from skadditive._kernels.families import NORMAL
from skadditive._models.fitting import ResponseFit
from skadditive._warnings import UntestableWarning, warn

INTERACTION = "interaction"
_UNSPHERICAL = 0.05


class Analysis(NamedTuple):
    """A table, and those of its notes that a public call warns of."""

    table: AnovaResult
    gaps: list[str]  # what cannot be tested
    doubts: list[str]  # what could change a verdict

    def checked(self) -> AnovaResult:
        for gap in self.gaps:
            warn(gap, UntestableWarning)
        for doubt in self.doubts:
            warn(doubt)
        return self.table


def analyse_variance(
    fit: ExperimentFit,
    n_components: Any = 0,
    trends: Any = None,
    term_fit: ResponseFit | None = None,
    alpha: float = 0.05,
) -> Analysis:
    """Test every source. `term_fit` may hold the multiplicative terms already."""
    data, scaled, unit = fit.data, fit.scaled, fit.unit
    parts = {} if trends is None else read_trends(fit.design, trends)
    if multiplicative_ranks(fit.model, n_components)[1]:
        term_fit = term_fit or fit_with_terms(data, fit.model, n_components)
        lines = _lines_with_terms(fit, parts, n_components, term_fit)
    else:
        lines = [*with_trends(fit, parts), residual_line(fit)]
    lines[-1:-1] = [Line(source.name, 0.0, 0) for source in fit.sources.implied]
    rounding = data.design.weights.sum() * (2 * scaled.resolution + 1e-13) ** 2
    if data.family is not NORMAL:
        rounding = 1e-9 * float(data.design.weights @ data.y)
    result = tabulate(lines, lambda squares: squares * unit * unit, rounding)
    measured = sphericity(fit)
    epsilon = {term: found.epsilon for term, found in measured.items()}
    corrected = {term: _corrected(result, term, value) for term, value in epsilon.items()}
    result = replace(result, epsilon=epsilon, corrected_pvalue=corrected, _family=data.family.name)
    unspherical = tuple(term for term, found in measured.items() if found.pvalue < _UNSPHERICAL)
    result = replace(result, _unspherical=unspherical)
    gaps = notes.describe_gaps(fit, result, lines[-1].squares <= rounding)
    doubts = [
        *(notes.describe_fit(fit) if data.family is NORMAL else ()),
        *describe_undeclared(fit, undeclared_errors(fit, result, alpha)),
        *notes.describe_sphericity(result, measured, alpha),
    ]
    said = (*fit.notes, *gaps, *doubts, *notes.describe_table(fit, result))
    return Analysis(replace(result, _notes=said), gaps, doubts)


def _corrected(result: AnovaResult, term: Hashable, epsilon: float) -> float:
    df = result.df[term] * epsilon, result.df_denominator[term] * epsilon
    return float(special.fdtrc(*df, result.statistic[term]))


def residual_line(fit: ExperimentFit) -> Line:
    """Return what all the sources leave."""
    left = fit.squares.left_by(fit.sources.all)
    pearson = None if fit.data.family is NORMAL else fit.least_squares.pearson
    return Line(RESIDUAL, left.deviance, left.df, pearson=pearson)


def _lines_with_terms(
    fit: ExperimentFit, trends: Any, n_components: Any, term_fit: ResponseFit
) -> list[Line]:
    data, model = fit.data, fit.model
    additive, ranks = multiplicative_ranks(model, n_components)
    rows = term_rows(fit.scaled, additive, ranks, term_fit)
    if model.df_pure_error:
        fit = fit.with_pure_error
        residual = residual_line(fit)
        lines = [line for line in with_trends(fit, trends) if line.source != REMAINDER.name]
        lines += rows.lines
        if left := additive.df - rows.cost - (residual.df or 0):
            lines.append(Line(REMAINDER.name, max(term_fit.deviance - residual.squares, 0), left))
        return [*lines, residual]
    residual = Line(RESIDUAL, term_fit.deviance, additive.df - rows.cost, pearson=term_fit.pearson)
    if data.is_experiment:  # its treatments are judged as without the terms
        lines = [line.against(INTERACTION) for line in with_trends(fit, trends)]
        whole = residual_line(fit)._replace(source=INTERACTION, error=None)
        return [*lines, whole, *rows.lines, residual]
    if data.family is NORMAL and not model.is_complete_top_order:
        rest = replace(data, values=data.values - fit.unit * term_fit.interaction)
        cleared = ExperimentFit(rest, model)
        scale = (cleared.unit / fit.unit) ** 2
        lines = [v._replace(squares=v.squares * scale) for v in with_trends(cleared, trends)]
        return [*lines, *rows.lines, residual]
    return [*with_trends(fit, trends), *rows.lines, residual]
