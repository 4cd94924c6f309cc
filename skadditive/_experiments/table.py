"""The analysis of variance of a fitted experiment, with trends and multiplicative terms."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._experiments import notes
from skadditive._experiments.ammi import fit_with_terms, multiplicative_ranks, term_rows
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._experiments.caveats import (
    Misfit,
    describe_few_units,
    find_misfit,
    write_caveats,
)
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines
from skadditive._experiments.sources import REMAINDER
from skadditive._experiments.sphericity import Sphericity, corrected_pvalue, sphericity
from skadditive._experiments.trends import read_trends, with_trends
from skadditive._experiments.undeclared import describe_undeclared, undeclared_errors
from skadditive._input.calls import Call
from skadditive._tucker.fitting import ResponseFit
from skadditive._typing import Axes
from skadditive._warnings import UntestableWarning, warn

INTERACTION = "interaction"
_UNSPHERICAL = 0.05


class Analysis(NamedTuple):
    """A table, those of its notes that a public call warns of, and what its caveats rest on."""

    table: AnovaResult
    gaps: list[str]  # what cannot be tested
    doubts: list[str]  # what could change a verdict
    misfit: Misfit = Misfit()
    tilted: tuple[Hashable, ...] = ()  # the terms whose test is not that of their means

    def checked(self) -> AnovaResult:
        for gap in self.gaps:
            warn(gap, UntestableWarning)
        for doubt in self.doubts:
            warn(doubt)
        return self.table


def analyse_variance(
    fit: ExperimentFit,
    call: Call,
    n_components: Any = 0,
    trends: Any = None,
    term_fit: ResponseFit | None = None,
    alpha: float = 0.05,
    ss_type: int | str = "auto",
) -> Analysis:
    """Test every source. `term_fit` may hold the multiplicative terms already."""
    data, scaled, unit = fit.data, fit.scaled, fit.unit
    parts = {} if trends is None else read_trends(fit.design, trends)
    has_terms = bool(multiplicative_ranks(fit.model, n_components)[1])
    # Without replicates, what multiplicative terms fit stays in the residuals of `fit`.
    is_error_known = not has_terms or bool(fit.model.df_pure_error)
    if not is_error_known and not fit.equal_var:
        raise ValueError(
            "Without replicates, equal_var=False cannot tell multiplicative terms from noisy "
            "levels. Set n_components=0, or keep equal_var=True."
        )
    tests = Lines(fit.with_pure_error if has_terms and is_error_known else fit, ss_type)
    if has_terms:
        term_fit = term_fit or fit_with_terms(data, fit.model, n_components)
        lines = _lines_with_terms(fit, tests, parts, n_components, term_fit)
    else:
        lines = [*with_trends(tests, parts), residual_line(fit)]
    lines[-1:-1] = [Line(source.name, 0.0, 0) for source in fit.sources.implied]
    rounding = data.design.weights.sum() * (2 * scaled.resolution + 1e-13) ** 2
    if data.family is not NORMAL:
        rounding = 1e-9 * float(data.design.weights @ data.y)
    result = tabulate(lines, lambda squares: squares * unit * unit, rounding)
    measured, is_exact = sphericity(fit), lines[-1].squares <= rounding
    result = _with_sphericity(replace(result, _family=data.family.name), fit, measured)
    undeclared = undeclared_errors(fit, result, alpha)
    # The splits of a search take no other declaration, so the sandwich is their way out.
    declarable, others = ([], undeclared) if fit.design.conditions.overlap else (undeclared, [])
    misfit = (
        find_misfit(tests.fit, measured, others) if is_error_known and not is_exact else Misfit()
    )
    gaps = notes.describe_gaps(fit, result, is_exact)
    doubts = [
        *(notes.describe_fit(fit) if data.family is NORMAL else ()),
        *describe_undeclared(fit, declarable),
        *notes.describe_sphericity(result, measured, alpha),
    ]
    said = *notes.describe_table(fit, result), *notes.describe_hypotheses(tests, result, call)
    caveats = write_caveats(fit, misfit, call) + describe_few_units(fit, fit.main_effects)
    result = replace(result, _notes=(*fit.notes, *gaps, *doubts, *said), caveats=caveats)
    tilted = tuple(s.name for s in tests.all if s in tests.tilted - tests.of_means)
    return Analysis(result, gaps, doubts, misfit, tilted)


def analyse_for_means(
    fit: ExperimentFit, call: Call, asked: Axes, n_components: Any, alpha: float
) -> Analysis:
    """Find what qualifies the means of some factors.

    Where the errors come from the subjects, no error within them can be misdeclared. So only the
    interactions that the means average over need a test.
    """
    if fit.equal_var or fit.units is None or n_components:
        return analyse_variance(fit, call, n_components, alpha=alpha)
    tests = Lines(fit)
    crossing = (
        s for s in fit.fixed if set(s.axes or ()) & set(asked) and set(s.axes or ()) - set(asked)
    )
    pvalues = {s.name: test.pvalue for s in crossing if (test := tests.line(s).test)}
    table, tilted = AnovaResult({}, {}, {}, pvalues, np.nan, 0), tuple(s.name for s in tests.tilted)
    return Analysis(table, [], notes.describe_fit(fit), find_misfit(fit, {}), tilted)


def _with_sphericity(
    result: AnovaResult, fit: ExperimentFit, measured: dict[Hashable, Sphericity]
) -> AnovaResult:
    """Add each term's correction. The sandwich has made its own."""
    epsilon = {term: found.epsilon for term, found in measured.items()}
    if fit.has_sandwich:
        return replace(
            result, epsilon=epsilon, corrected_pvalue={t: result.pvalue[t] for t in epsilon}
        )
    corrected = {term: corrected_pvalue(result, term, value) for term, value in epsilon.items()}
    failed = tuple(t for t, s in measured.items() if s.pvalue < _UNSPHERICAL and s.unbiased < 1)
    return replace(result, epsilon=epsilon, corrected_pvalue=corrected, _unspherical=failed)


def residual_line(fit: ExperimentFit) -> Line:
    """Return what all the sources leave."""
    left = fit.squares.left_by(fit.sources.all)
    pearson = None if fit.data.family is NORMAL else fit.least_squares.pearson
    return Line(RESIDUAL, left.deviance, left.df, pearson=pearson)


def _lines_with_terms(
    fit: ExperimentFit, tests: Lines, trends: Any, n_components: Any, term_fit: ResponseFit
) -> list[Line]:
    data, model = fit.data, fit.model
    additive, ranks = multiplicative_ranks(model, n_components)
    rows = term_rows(fit.scaled, additive, ranks, term_fit)
    if model.df_pure_error:
        residual = residual_line(tests.fit)
        lines = [line for line in with_trends(tests, trends) if line.source != REMAINDER.name]
        lines += rows.lines
        if left := additive.df - rows.cost - (residual.df or 0):
            lines.append(Line(REMAINDER.name, max(term_fit.deviance - residual.squares, 0), left))
        return [*lines, residual]
    residual = Line(RESIDUAL, term_fit.deviance, additive.df - rows.cost, pearson=term_fit.pearson)
    if fit.pools_interaction:
        lines = [line.against(INTERACTION) for line in with_trends(tests, trends)]
        whole = residual_line(fit)._replace(source=INTERACTION, error=None)
        return [*lines, whole, *rows.lines, residual]
    if data.family is NORMAL and not model.is_complete_top_order:
        rest = replace(data, values=data.values - fit.unit * term_fit.interaction)
        cleared = ExperimentFit(rest, model)
        scale = (cleared.unit / fit.unit) ** 2
        lines = [
            v._replace(squares=v.squares * scale)
            for v in with_trends(Lines(cleared, tests.ss_type), trends)
        ]
        return [*lines, *rows.lines, residual]
    return [*with_trends(tests, trends), *rows.lines, residual]
