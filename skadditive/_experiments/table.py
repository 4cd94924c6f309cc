"""The analysis of variance of a fitted experiment, with trends and multiplicative terms."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

from skadditive._arrays.families import NORMAL
from skadditive._experiments import notes
from skadditive._experiments.ammi import fit_with_terms, multiplicative_ranks, term_rows
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines
from skadditive._experiments.sources import REMAINDER
from skadditive._experiments.sphericity import corrected_pvalue, sphericity
from skadditive._experiments.trends import read_trends, with_trends
from skadditive._tucker.fitting import ResponseFit
from skadditive._warnings import UntestableWarning, warn

INTERACTION = "interaction"


class Analysis(NamedTuple):
    """A table, and those of its notes that a public call warns of."""

    table: AnovaResult
    gaps: list[str]  # what cannot be tested
    doubts: list[str]  # what could change a verdict
    tilted: tuple[Hashable, ...] = ()  # the terms whose test is not that of their means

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
    *,
    pools_interaction: bool = True,
) -> Analysis:
    """Test every source. `term_fit` may hold the multiplicative terms already.

    Without replicates, the effects are judged against the whole interaction, or else against what
    the terms leave of it.
    """
    data, scaled, unit = fit.data, fit.scaled, fit.unit
    parts = {} if trends is None else read_trends(fit.design, trends)
    has_terms = bool(multiplicative_ranks(fit.model, n_components)[1])
    tests = Lines(fit.with_pure_error if has_terms and fit.model.df_pure_error else fit)
    if has_terms:
        term_fit = term_fit or fit_with_terms(fit, n_components)
        lines = _lines_with_terms(fit, tests, parts, n_components, term_fit, pools_interaction)
    else:
        lines = [*with_trends(tests, parts), residual_line(fit)]
    lines[-1:-1] = [Line(source.name, 0.0, 0) for source in fit.sources.implied]
    rounding = data.design.weights.sum() * (2 * scaled.resolution + 1e-13) ** 2
    if data.family is not NORMAL:
        rounding = 1e-9 * float(data.design.weights @ data.y)
    result = tabulate(lines, lambda squares: squares * unit * unit, rounding)
    result = _with_sphericity(replace(result, _family=data.family.name, errors=fit.errors), fit)
    gaps = notes.describe_gaps(fit, result, lines[-1].error_squares <= rounding)
    doubts = notes.describe_fit(fit)
    said = (
        *fit.notes,
        *gaps,
        *doubts,
        *notes.describe_table(fit, result),
        *notes.describe_errors(fit),
        *notes.describe_hypotheses(tests, result),
    )
    result = replace(result, _notes=said, caveats=tuple(map(str, fit.caveats)))
    tilted = tuple(s.name for s in tests.all if s in tests.tilted - tests.of_means)
    return Analysis(result, gaps, doubts, tilted)


def pvalue_of(tests: Lines, line: Line) -> float:
    """Test one line, without the whole table."""
    if line.test is not None:
        return line.test.pvalue
    errors = [tests.line(s) for s in tests.fit.sources.all if line.multiples.get(s.name)]
    errors = [error._replace(error=None) for error in errors]
    return tabulate([*errors, line, residual_line(tests.fit)]).pvalue[line.source]


def _with_sphericity(result: AnovaResult, fit: ExperimentFit) -> AnovaResult:
    """Add each term's correction. The sandwich has made its own."""
    epsilon = {term: found.epsilon for term, found in sphericity(fit).items()}
    corrected = {
        term: result.pvalue[term] if fit.has_sandwich else corrected_pvalue(result, term, value)
        for term, value in epsilon.items()
    }
    return replace(result, epsilon=epsilon, corrected_pvalue=corrected)


def residual_line(fit: ExperimentFit) -> Line:
    """Return what all the sources leave."""
    left = fit.working.left_by(fit.sources.all)
    if fit.data.family is NORMAL:
        return Line(RESIDUAL, left.deviance, left.df)
    least, _, lost_df = fit.model_fit.dispersion
    deviance, df = left.deviance if fit.random else fit.glm.deviance, max(left.df - lost_df, 0)
    return Line(RESIDUAL, deviance, df, pearson=max(left.deviance, least * df))


def _lines_with_terms(
    fit: ExperimentFit,
    tests: Lines,
    trends: Any,
    n_components: Any,
    term_fit: ResponseFit,
    pools_interaction: bool,
) -> list[Line]:
    data, model = fit.data, fit.model
    additive, ranks = multiplicative_ranks(model, n_components)
    rows = term_rows(fit.finite_data, additive, ranks, term_fit)
    if model.df_pure_error:
        residual = residual_line(tests.fit)
        lines = [line for line in with_trends(tests, trends) if line.source != REMAINDER.name]
        lines += rows.lines
        if left := additive.df - rows.cost - (residual.df or 0):
            lines.append(Line(REMAINDER.name, max(term_fit.deviance - residual.squares, 0), left))
        return [*lines, residual]
    residual = Line(RESIDUAL, term_fit.deviance, additive.df - rows.cost, pearson=term_fit.pearson)
    if pools_interaction:
        lines = [line.against(INTERACTION) for line in with_trends(tests, trends)]
        whole = residual_line(fit)._replace(source=INTERACTION, error=None)
        return [*lines, whole, *rows.lines, residual]
    if data.family is NORMAL and not model.is_complete_top_order:
        rest = replace(data, values=data.values - fit.unit * term_fit.interaction)
        cleared = ExperimentFit(rest, model, ss_type=fit.ss_type)
        scale = (cleared.unit / fit.unit) ** 2
        lines = [v._replace(squares=v.squares * scale) for v in with_trends(Lines(cleared), trends)]
        return [*lines, *rows.lines, residual]
    return [*with_trends(tests, trends), *rows.lines, residual]
