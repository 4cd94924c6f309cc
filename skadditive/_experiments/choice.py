"""Which model an experiment gets where its owner names none."""

from math import comb

import numpy as np

from skadditive._arrays.families import NORMAL
from skadditive._arrays.least_squares import Grouping, group_rows
from skadditive._data.design import Design, Observations
from skadditive._data.limits import check_terms
from skadditive._data.roles import with_nesting_as_blocks
from skadditive._data.terms import closure, join, up_to_order
from skadditive._experiments.errors import with_settled_errors
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.squares import TREATMENT, Sources
from skadditive._findings import Finding
from skadditive._input.names import assumed_roles, guess_blocks, proposed_blocks
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.spec import Spec
from skadditive._results import quote
from skadditive._typing import Axes, Order, Terms


def fit_experiment(
    data: Observations,
    order: Order = "auto",
    terms: Terms = None,
    equal_var: bool | str = "auto",
    ss_type: int | str = "auto",
) -> ExperimentFit:
    """Settle the model, the hypotheses and the errors, as every call does."""
    if isinstance(ss_type, bool) or ss_type not in ("auto", 2, 3):
        raise ValueError(f"ss_type must be 'auto', 2 or 3; got {ss_type!r}.")
    fit = declared_fit(data, order, terms).with_errors(ss_type=ss_type)
    return with_settled_errors(fit, equal_var)


def declared_fit(data: Observations, order: Order = "auto", terms: Terms = None) -> ExperimentFit:
    """Settle the roles of the columns and the terms to fit, and say what was assumed."""
    check_random(data)
    is_open = terms is None and isinstance(order, str) and order == "auto"
    notes: list[Finding] = []
    if is_open:
        data, notes = with_nesting_as_blocks(data)
    notes += [*data.left_out, *data.assumed]
    if data.design.ndim > 2 and guess_blocks(data.design)[0]:
        notes += [*assumed_roles(data), *proposed_blocks(data)]
    if data.design.shape == (1,) and not data.design.conditions and data.family is NORMAL:
        raise ValueError(
            f"{quote(data.design.input_factors)} has one level in these rows, so there is nothing "
            "to compare. Name a factor that varies, or check that no rows were filtered out."
        )
    if is_open and (data.is_experiment or data.design.has_replicates):
        model, has_remainder = _fullest_model(data)
    else:
        model, has_remainder = build_model(data.design, order, terms), False
        check_terms(len(model.terms), data.design.size)
    return _weigh_subsamples(ExperimentFit(data, model, tuple(notes), has_remainder))


def sampled_axes(design: Design) -> Axes:
    """Return the treatments that were declared random."""
    return tuple(a for a, name in enumerate(design.factors) if name in design.conditions.random)


def with_sampled(design: Design, fixed: tuple[Axes, ...]) -> AdditiveModel:
    """Cross some terms of the fixed treatments with all the random ones."""
    sampled = sampled_axes(design)
    terms = closure(join(term, sampled) for term in ((), *fixed)) if sampled else fixed
    return AdditiveModel(design, terms)


def check_random(data: Observations) -> None:
    """Refuse random columns whose variance cannot be estimated."""
    design = data.design
    random = list(design.conditions.random)
    if (sampled := list(design.name(sampled_axes(design)))) and data.family is not NORMAL:
        raise ValueError(
            f"Random treatments need normal errors, so family={data.family.name!r} cannot honour "
            f"random={sampled}. Analyse a transformed response, such as its square root or logit, "
            "with the normal family. Or move those columns from factors to blocks, and add their "
            "interactions there, as blocks=['site', ('gen', 'site')]."
        )
    sizes = {name: len(column.levels) for name, column in design.columns.items()}
    if single := [name for name in random if sizes.get(name, 1) < 2]:
        raise ValueError(
            f"{quote(single)} is random, but has one level in these rows, and a variance needs two "
            "or more. Drop it from random: the results then hold for that level only."
        )


def _fullest_model(data: Observations) -> tuple[AdditiveModel, bool]:
    """Return every term that can be told from the error, and whether the cells hold more."""
    design, sampled = data.design, sampled_axes(data.design)
    axes = [axis for axis in range(design.ndim) if axis not in sampled]
    cells = group_rows(design.codes[axes]).size
    saturated = AdditiveModel(design, (tuple(axes),))
    if cells == design.size or not (sampled or saturated.df):
        return build_model(design), False
    if len(axes) == design.ndim == 1:
        return saturated, False
    if len(axes) < 3 or cells == np.prod([design.shape[a] for a in axes], dtype=float):
        return with_sampled(design, up_to_order(axes, len(axes))), False
    # In a fraction, high interactions are aliases of the main effects, and would take their df.
    model = AdditiveModel(design, up_to_order(axes, 1))
    testable = len(_separable(model, 1)[0])
    for order in range(2, len(axes) + 1):
        if model.df == saturated.df or comb(len(axes), order) > design.size:
            break
        larger = AdditiveModel(design, up_to_order(axes, order))
        kept, is_whole = _separable(larger, order)
        if not kept or len(_separable(larger, 1)[0]) < testable:
            break
        terms = closure([*model.terms, *kept])
        model = larger if terms == larger.terms else AdditiveModel(design, terms)
        if not is_whole:
            break
    return with_sampled(design, model.terms), model.df > saturated.df and not sampled


def _separable(model: AdditiveModel, order: int) -> tuple[list[Axes], bool]:
    """List the terms of one order that the other treatment terms leave some df; tell if all."""
    columns = None if model.design.conditions else model.contrast_columns
    if columns and not columns.has_aliases:
        return [term for term in model.terms if len(term) == order], True
    sources, found = Sources(model), []
    tested = [s for s in sources.treatments if s.axes and len(s.axes) == order]
    for source in tested:
        axes = source.axes or ()
        others = [s for s in sources.beside(source) if s.kind == TREATMENT]
        if order == 1:  # an interaction that holds a factor under another name takes its df too
            others = [s for s in sources.treatments if s.axes and axes[0] not in s.axes]
        if columns and not sources.links and not sources.implied:
            absent = set(model.terms) - {s.axes for s in others}
            gained = columns.df_of([*absent]) - columns.df_of([*absent - {axes}])
        else:
            gained = sources.model(others).df - sources.model([*others, source]).df
        found += [axes] if gained else []
    return found, len(found) == len(tested)


def _weigh_subsamples(fit: ExperimentFit) -> ExperimentFit:
    """Weigh means of unequal numbers of subsamples by the variances of plots and subsamples."""
    data, design = fit.data, fit.design
    counts = design.conditions.subsamples
    if counts is None or not data.is_experiment or design.conditions.weights is not None:
        return fit
    df = int(counts.sum()) - design.size
    within = data.variance_of_means / np.mean(1 / counts) / fit.unit**2
    spec, plots = fit.linear.spec, Grouping(np.arange(design.size), design.size)
    if not spec.df or not within > 0:
        return fit
    nested = Spec(spec.fixed, [*spec.random, plots], counts, spec.factors)
    stages = LinearFit(nested, fit.scaled.y, pure_error=(within * df, df))
    *_, between, within = stages.bounded.variances.values * stages.variance_units
    weights = 1 / (between + within / counts)
    data = data.with_conditions(weights=weights / weights.mean())
    note = Finding("subsamples weighted", least=counts.min(), most=counts.max())
    terms = AdditiveModel(data.design, fit.model.terms)
    return ExperimentFit(data, terms, (*fit.notes, note), fit.has_remainder)
