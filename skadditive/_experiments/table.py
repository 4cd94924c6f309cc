"""The analysis of variance of a fitted experiment, and the notes on what it rests on."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Regressors
from skadditive._experiments.ammi import fit_with_terms, multiplicative_ranks, term_rows
from skadditive._experiments.anova_result import RESIDUAL, AnovaResult, Line, source_label, tabulate
from skadditive._experiments.checks import corrected_pvalue, sphericity
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.lines import Lines, read_trends, with_trends
from skadditive._experiments.squares import BLOCK, REMAINDER
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference import hypotheses
from skadditive._results import format_value, listing, term_label
from skadditive._tucker.linearised import LinearisedModel
from skadditive._tucker.multiplicative import ResponseFit
from skadditive._warnings import UntestableWarning, warn

# An error variance under this share of what averaged repeats imply is pointed out.
_FAR_LESS = 0.5

INTERACTION = "interaction"


def describe_gaps(fit: ExperimentFit, result: AnovaResult, is_exact: bool) -> list[str]:
    """Say which treatments have no test, and why."""
    tested = [s.name for s in fit.fixed if s.kind != BLOCK and result.df.get(s.name)]
    lost = [name for name in tested if np.isnan(result.pvalue[name])]
    if (not result.df_error or is_exact) and (lost or not fit.random):
        return [_explain_lack_of_error(fit, result.df_error)]
    return [
        f"{source_label(name)} cannot be tested: it varies only between the groups of "
        f"{source_label(result.error_source[name])}, and nothing is left of those for error. That "
        "needs more than one such group per level."
        for name in lost
        if result.error_source[name] != RESIDUAL
    ]


def describe_hypotheses(tests: Lines, result: AnovaResult) -> list[str]:
    """Say which hypothesis is tested, where there are two."""
    unbalanced, notes = (
        [s for s in tests.all if s in tests.unbalanced and result.df.get(s.name)],
        [],
    )
    if of_means := [source_label(s.name) for s in unbalanced if s in tests.of_means]:
        notes.append(
            f"The tests of {listing(of_means)} are of type III: they weigh the cells equally, as "
            "the means do."
        )
    if others := [source_label(s.name) for s in unbalanced if s not in tests.of_means]:
        is_chosen = tests.fit.ss_type == "auto" and tests.fit.weighs_margins
        cause = (
            ", as some cells are empty, have no events or have very few rows" if is_chosen else ""
        )
        notes.append(
            f"The tests of {listing(others)} are of type II{cause}: they weigh each cell by its "
            "data, and leave out the interactions that hold the term."
        )
    return notes


def describe_errors(fit: ExperimentFit) -> list[str]:
    """Say where the errors come from, if not from the model alone."""
    notes = [*map(str, fit.remedies)]
    if overlap := fit.design.conditions.overlap:
        notes.append(
            f"The splits share training rows, so every variance is multiplied by "
            f"{overlap.inflation:.3g} (Nadeau and Bengio). For unstable models, such as one "
            "nearest neighbour, p-values can still be too small by half."
        )
    return notes


def _explain_lack_of_error(fit: ExperimentFit, df: int) -> str:
    cause = "the model fits exactly, which leaves no error to test against"
    if not df:
        advice = "use factorial_effects" if max(fit.design.shape) == 2 else "choose a smaller model"
        if fit.data.n_averaged_cells:
            advice = (
                "keep the repeated rows, with replicates='independent', if they are separate runs"
            )
        cause = f"no degrees of freedom are left for error, so {advice}"
    return f"There are no F tests{' within blocks' if fit.design.blocks else ''}: {cause}."


def describe_fit(fit: ExperimentFit) -> list[str]:
    """Say where the variances of the random terms cannot be relied on."""
    if not fit.random or fit.model_fit.bounded.converged:
        return []
    return [
        "The variances of the random terms did not converge, so the results that use them are "
        "unreliable. Look for outliers, drop random terms that have very few groups, and leave "
        "fixed any whose effects are over a million times the noise."
    ]


def describe_unknown_variances(fit: ExperimentFit) -> list[str]:
    """Name the variances that the design cannot part."""
    names, notes = [*(source_label(s.name) for s in fit.random), "the residual"], []
    for direction in fit.model_fit.unknown if fit.random else ():
        involved = np.flatnonzero(direction)
        own = [names[k] for k in involved if not fit.model_fit.is_estimated[k]]
        others = [names[k] for k in involved if fit.model_fit.is_estimated[k]]
        cause = f"that of {listing(others)}, which includes it" if others else "the fixed effects"
        notes.append(
            f"The variance of {listing(own)} cannot be told from {cause}. That needs more groups "
            "or replicates; else drop the term."
        )
    return notes


def describe_table(fit: ExperimentFit, result: AnovaResult) -> list[str]:
    """Say what the table assumes."""
    data, design, notes = fit.data, fit.design, []
    tested = [s.name for s in fit.sources.all if s.kind != BLOCK and s.name in result.df]
    if lost := [source_label(name) for name in tested if not result.df[name]]:
        notes.append(f"The design cannot tell {listing(lost)} from the other terms.")
    if aliased := [source_label(s.name) for s in fit.sources.covariates if not result.df[s.name]]:
        notes.append(
            f"The terms that determine {listing(aliased)} lose degrees of freedom to it, and "
            "their tests miss that part. Leave it out of the covariates."
        )
    if taken := [f"{df} df of {source_label(s.name)}" for s, df in fit.absorbed.items()]:
        notes.append(
            f"The blocks absorb {listing(taken)}, and the test misses those differences. To use "
            "what the blocks' totals tell of them, name the blocks in random."
        )
    if fit.has_remainder:
        notes.append("The remainder holds the interactions that these runs cannot tell apart.")
    if links := [source_label(s.name) for s in fit.sources.links[:1]]:
        notes.append(
            f"The row {links[0]} compares the groups of levels that never meet, such as a control "
            "and the treated. The factors' own rows compare within those groups."
        )
    if random := [source_label(s.name) for s in fit.random]:
        notes.append(_describe_random(fit, result, random))
    is_in_residual = design.ndim > 1 and not {design.factors, INTERACTION} & result.df.keys()
    if data.is_experiment and is_in_residual and not design.has_replicates:
        notes.append(
            f"Without replicates, {term_label(design.factors)} has no error of its own: it is "
            "part of the residual, and assumed to be noise."
            if fit.model.is_top_order
            else "Every interaction without a row here is part of the residual, and assumed to be "
            "noise. To test some of them, raise order, or name them in terms."
        )
    if design.conditions.block_terms and data.n_averaged_cells:
        notes.append(
            "Rows that share their treatments and blocks were averaged, as subsamples. If they are "
            "separate plots, pass replicates='independent' to this call."
        )
    if data.family is NORMAL and result.error_variance < _FAR_LESS * data.variance_of_means:
        notes.append(
            f"The repeats that were averaged imply an error variance of "
            f"{format_value(data.variance_of_means)}, far more than the "
            f"{format_value(result.error_variance)} left here. So the terms have fitted noise, or "
            "the repeats differ by blocks. Keep them apart, with an Experiment or "
            "replicates='independent'."
        )
    return notes


def _describe_random(fit: ExperimentFit, result: AnovaResult, random: list[str]) -> str:
    note = f"Random effects: {', '.join(random)}."
    if fit.data.family is not NORMAL:
        return f"{note} The effects are averages over them (a marginal model)."
    if fit.has_sandwich:
        return note
    if any(df % 1 for df in result.df_denominator.values() if not np.isnan(df)):
        note += " Tests with fractional df are approximate, by the mixed model (Satterthwaite)."
    return note


class Analysis(NamedTuple):
    """A table, and those of its notes that a public call warns of."""

    table: AnovaResult
    gaps: list[str]  # what cannot be tested
    doubts: list[str]  # what could change a verdict
    unbalanced: tuple[Hashable, ...] = ()  # the terms whose test is not that of their means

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
    gaps = describe_gaps(fit, result, lines[-1].error_squares <= rounding)
    doubts = describe_fit(fit)
    said = (
        *fit.notes,
        *gaps,
        *doubts,
        *describe_table(fit, result),
        *describe_errors(fit),
        *describe_hypotheses(tests, result),
    )
    result = replace(result, _notes=said, caveats=tuple(map(str, fit.caveats)))
    unbalanced = tuple(s.name for s in tests.all if s in tests.unbalanced - tests.of_means)
    return Analysis(result, gaps, doubts, unbalanced)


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
            remainder = Line(REMAINDER.name, max(term_fit.deviance - residual.squares, 0), left)
            lines.append(_with_own_errors(remainder, tests.fit, additive, term_fit))
        return [*lines, residual]
    residual = Line(RESIDUAL, term_fit.deviance, additive.df - rows.cost, pearson=term_fit.pearson)
    # Under a family the effects cannot be freed of the terms, so those must be in their error.
    if pools_interaction or data.family is not NORMAL:
        lines = [line.against(INTERACTION) for line in with_trends(tests, trends)]
        whole = residual_line(fit)._replace(source=INTERACTION, error=None)
        return [*lines, whole, *rows.lines, residual]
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
    return [*lines, *rows.lines, residual]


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
