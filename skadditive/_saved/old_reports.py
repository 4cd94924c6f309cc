"""The panels of a report of format 3 or 4, which held its data and its fits instead.

The old objects arrive as stand-ins. What the panels read is copied from them into today's classes,
and the rest is left out.
"""

from functools import cache
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skadditive._additivity.interaction.cause import Cause, Checks, Scale
from skadditive._additivity.interaction.term_steps import Simplest
from skadditive._additivity.suspects import NoisyLevel, Outlier
from skadditive._data.design import Conditions, Design, Labels, Observations
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.follow_ups import Growth, Winners
from skadditive._experiments.table import Analysis
from skadditive._findings import design_warnings_muted
from skadditive._linear.additive.model import AdditiveModel
from skadditive._report.analysis.diagnosis import Diagnosis
from skadditive._report.analysis.plan import Kind, Plan, Question, Request
from skadditive._report.analysis.steps import ReportedEffects, Study
from skadditive._report.panels import Panel, choose_panels

# The members that the panels tell apart, by their names and by the first words of their values.
_KINDS = {"TABLE": "any other data", "REPLICATED": "an experiment whose interaction"}
_QUESTIONS = {"VARIANCE": "at which stage"}


def old_panels(old: Any) -> list[Panel]:
    """Draw up the panels from the stand-in for a report's findings."""
    with design_warnings_muted(ConvergenceWarning):  # they were told when the report was made
        return choose_panels(_findings(old))


def _findings(old: Any) -> Study:
    design_of = cache(_design)  # data and their model share one design

    def data_of(data: Any) -> Observations:
        names = "values", "resolution", "response", "family", "is_experiment"
        return Observations(design_of(data.design), **{name: getattr(data, name) for name in names})

    def model_of(model: Any) -> AdditiveModel:
        return AdditiveModel(design_of(model.design), model.terms)

    def effects_of(effects: Any) -> ReportedEffects:
        fit, growth = effects.fit, getattr(effects, "growth", None)
        equal_var = getattr(fit, "equal_var", True)
        return ReportedEffects(
            ExperimentFit(
                data_of(fit.data),
                model_of(fit.model),
                has_remainder=fit.has_remainder,
                ss_type=3,
                has_sandwich=not equal_var,
            ),
            Analysis(effects.analysis[0], []),
            effects.ranked,
            effects.means,
            effects.n_components,
            winners=effects.winners and Winners(*effects.winners),
            bend_pvalue=effects.curvature_pvalue,
            growth=growth and Growth(*growth),
        )

    found = old.diagnosis
    diagnosis = Diagnosis(
        data_of(found.data),
        model_of(found.model),
        found.test,
        _cause(found.cause),
        factorial=found.factorial,
        simplest=found.simplest and Simplest(*found.simplest),
    )
    return Study(
        Kind[_member(old.kind, _KINDS) or "ONE_TREATMENT"],
        Request(old.request.alpha, old.request.greater_is_better, "auto", None, {}, False),
        data_of(old.given),
        diagnosis,
        effects_of(old.effects),
        _plan(old),
        checks=old.checks and _checks(*old.checks),
        surface=old.surface,
        if_blocks=old.if_blocks and effects_of(old.if_blocks),
    )


def _design(old: Any) -> Design:
    known = old.conditions
    conditions = Conditions(
        known.block_terms,
        {name: Labels(*labels) for name, labels in known.block_columns.items()},
        known.covariates,
        known.weights,
        known.random,
        getattr(known, "subsamples", None),
        getattr(known, "overlap", None),
    )
    return Design(old.factors, old.levels, old.input_factors, old.listed_codes, conditions)


def _cause(old: Any) -> Cause:
    return Cause(
        old.name,
        outlier=old.outlier and Outlier(*old.outlier),
        gross=old.gross,
        scale=_scale(old.scale),
        profile=old.profile,
        noisy=old.noisy and NoisyLevel(*old.noisy),
    )


def _checks(outlier: Any, scale: Any, noisy: Any) -> Checks:
    return Checks(outlier and Outlier(*outlier), _scale(scale), noisy and NoisyLevel(*noisy))


def _scale(old: Any) -> Scale | None:
    return old and Scale(old.family, old.divisor, old.power, old.shift)


def _plan(old: Any) -> Plan:
    if hasattr(old, "plan"):
        question = Question[_member(old.plan.question, _QUESTIONS) or "COMPARISON"]
        return Plan(question, old.plan.ranked, _scale(old.plan.scale), old.plan.time)
    # Format 3 had no plan, but its effects show which scale it chose.
    given, used = old.given, old.effects.fit.data
    is_moved = used.family is not given.family or not np.isin(used.values, given.values).all()
    scale = _scale(old.diagnosis.cause.scale) if is_moved else None
    return Plan(Question.COMPARISON, old.effects.ranked, scale)


def _member(old: Any, members: dict[str, str]) -> str | None:
    """Name the member of an enumeration, which was saved by its value or by its name."""
    return next((n for n, words in members.items() if old[0].startswith((n, words))), None)
