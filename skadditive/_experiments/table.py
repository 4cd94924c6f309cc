"""The analysis of variance of a fitted experiment, and the notes on what it rests on."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Regressors
from skadditive._experiments.ammi import fit_with_terms, multiplicative_ranks, term_lines
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, tabulate
from skadditive._experiments.checks import corrected_pvalue, sphericity
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines, read_trends, with_trends
from skadditive._experiments.squares import BLOCK, REMAINDER
from skadditive._findings import Finding, findings
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference import hypotheses
from skadditive._results import source_label
from skadditive._tucker.linearised import LinearisedModel
from skadditive._tucker.multiplicative import ResponseFit

# An error variance under this share of what averaged repeats imply is pointed out.
_FAR_LESS = 0.5

INTERACTION = "interaction"


def find_gaps(fit: ExperimentFit, result: AnovaResult, is_exact: bool) -> list[Finding]:
    """Find which treatments have no test, and why."""
    tested = [s.name for s in fit.fixed if s.kind != BLOCK and result.df.get(s.name)]
    errors = {name: result.error_source[name] for name in tested if np.isnan(result.pvalue[name])}
    has_error = result.df_error and not is_exact
    if has_error or (fit.random and not errors):
        return [
            Finding("no error between groups", term=name, error=error)
            for name, error in errors.items()
            if error != RESIDUAL
        ]
    advice = "use factorial_effects" if max(fit.design.shape) == 2 else "choose a smaller model"
    if fit.data.n_averaged_cells:
        advice = "keep the repeated rows, with replicates='independent', if they are separate runs"
    where = " within blocks" if fit.design.blocks else ""
    return [Finding("exact fit" if result.df_error else "no error df", where=where, advice=advice)]


def _hypotheses(tests: Lines, result: AnovaResult) -> list[Finding]:
    """Record which hypothesis is tested, where there are two."""
    unbalanced = [s for s in tests.all if s in tests.unbalanced and result.df.get(s.name)]
    is_chosen = tests.fit.ss_type == "auto" and unbalanced and tests.fit.weighs_margins
    of_margins = "type II for thin cells" if is_chosen else "type II"
    return findings(
        {
            "type III": [s.name for s in unbalanced if s in tests.of_means],
            of_margins: [s.name for s in unbalanced if s not in tests.of_means],
        }
    )


def _assumptions(fit: ExperimentFit, result: AnovaResult) -> list[Finding]:
    """Record what the table takes for granted."""
    data, design, sources = fit.data, fit.design, fit.sources
    of_terms = {
        "terms without df": [
            s.name for s in sources.all if s.kind != BLOCK and result.df.get(s.name) == 0
        ],
        "aliased covariates": [s.name for s in sources.covariates if not result.df[s.name]],
        "absorbed by blocks": [
            f"{df} df of {source_label(s.name)}" for s, df in fit.absorbed.items()
        ],
        "remainder": fit.has_remainder,
        "linking row": [s.name for s in sources.links[:1]],
    }

    is_in_residual = design.ndim > 1 and not {design.factors, INTERACTION} & result.df.keys()
    pooled = "interaction as error" if fit.model.is_top_order else "interactions as error"
    implied, left = data.variance_of_means, result.error_variance
    of_residual = {
        pooled: data.is_experiment and is_in_residual and not design.has_replicates,
        "subsamples averaged": design.conditions.block_terms and data.n_averaged_cells,
        "error below repeats": data.family is NORMAL and left < _FAR_LESS * implied,
    }
    return [
        *findings(of_terms),
        *([_random_effects(fit, result)] if fit.random else []),
        *findings(of_residual, factors=design.factors, implied=implied, left=left),
    ]


def _random_effects(fit: ExperimentFit, result: AnovaResult) -> Finding:
    found = Finding("random effects", found=[source.name for source in fit.random])
    if fit.data.family is not NORMAL:
        return found.leading_to("marginal model")
    is_fractional = any(df % 1 > 0 for df in result.df_denominator.values())
    return found.leading_to("fractional df") if is_fractional and not fit.has_sandwich else found


class Analysis(NamedTuple):
    """A table, and those of its notes that a public call warns of."""

    table: AnovaResult
    gaps: list[Finding]  # what cannot be tested
    unbalanced: tuple[Hashable, ...] = ()  # the terms whose test is not that of their means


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
        lines = [*with_trends(tests, parts), tests.residual]
    lines[-1:-1] = [Line(source.name, 0.0, 0) for source in fit.sources.implied]
    rounding = data.design.weights.sum() * (2 * scaled.resolution + 1e-13) ** 2
    if data.family is not NORMAL:
        rounding = 1e-9 * float(data.design.weights @ data.y)
    result = tabulate(lines, lambda squares: squares * unit * unit, rounding)
    result = _with_sphericity(replace(result, _family=data.family.name, errors=fit.errors), fit)
    gaps = find_gaps(fit, result, lines[-1].error_squares <= rounding)
    said = [*fit.notes, *gaps, *fit.doubts, *_assumptions(fit, result), *fit.allowances]
    result = replace(
        result, _notes=(*said, *_hypotheses(tests, result)), caveats=tuple(map(str, fit.caveats))
    )
    unbalanced = tuple(s.name for s in tests.all if s in tests.unbalanced - tests.of_means)
    return Analysis(result, gaps, unbalanced)


def _with_sphericity(result: AnovaResult, fit: ExperimentFit) -> AnovaResult:
    """Add each term's correction. The sandwich has made its own."""
    epsilon = {term: found.epsilon for term, found in sphericity(fit).items()}
    corrected = {
        term: result.pvalue[term] if fit.has_sandwich else corrected_pvalue(result, term, value)
        for term, value in epsilon.items()
    }
    return replace(result, epsilon=epsilon, corrected_pvalue=corrected)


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
    terms = term_lines(fit.finite_data, additive, ranks, term_fit)
    df = additive.df - (terms[0].df or 0)
    if model.df_pure_error:
        residual = tests.residual
        lines = [line for line in with_trends(tests, trends) if line.source != REMAINDER.name]
        lines += terms
        if left := df - (residual.df or 0):
            remainder = Line(REMAINDER.name, max(term_fit.deviance - residual.squares, 0), left)
            lines.append(_with_own_errors(remainder, tests.fit, additive, term_fit))
        return [*lines, residual]
    residual = Line(RESIDUAL, term_fit.deviance, df, pearson=term_fit.pearson)
    # Under a family the effects cannot be freed of the terms, so those must be in their error.
    if pools_interaction or data.family is not NORMAL:
        lines = [line.against(INTERACTION) for line in with_trends(tests, trends)]
        whole = tests.residual._replace(source=INTERACTION, error=None)
        return [*lines, whole, *terms, residual]
    scale = 1.0
    if not model.is_complete_top_order:
        rest = replace(data, values=data.values - fit.unit * term_fit.interaction)
        tests = Lines(ExperimentFit(rest, model, ss_type=fit.ss_type))
        scale = (tests.fit.unit / fit.unit) ** 2
    # A line's own test knows nothing of the terms, nor of the df that they take from its error.
    lines = [
        line._replace(
            squares=line.squares * scale, test=None if line.error == RESIDUAL else line.test
        )
        for line in with_trends(tests, trends)
    ]
    return [*lines, *terms, residual]


def _with_own_errors(
    remainder: Line, fit: ExperimentFit, additive: AdditiveModel, term_fit: ResponseFit
) -> Line:
    """Test what the cells add to the terms under the sandwich or beside random terms."""
    if not (fit.has_sandwich or fit.random) or sampled_axes(fit.design):
        return remainder
    kept = [s for s in fit.fixed if s != REMAINDER and (not s.axes or additive.holds(s.axes))]
    own = fit.sources.model(kept).regressors
    moves = LinearisedModel(additive, *term_fit.terms).moves
    small = Regressors([*own.groupings, *moves.groupings], np.vstack([own.columns, moves.columns]))
    hypothesis = hypotheses.Added(fit.linear, small, fit.linear.spec.fixed)
    deviance = None if fit.data.family is NORMAL else remainder.squares
    test = hypotheses.test(fit.linear, hypothesis, deviance=deviance)
    return remainder._replace(squares=test.squares, test=test)
