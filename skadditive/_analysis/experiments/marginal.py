"""Estimated marginal means: linear functions of an experiment's mixed model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skadditive._analysis.experiments.ammi import multiplicative_ranks
from skadditive._analysis.experiments.choice import sampled_axes
from skadditive._analysis.experiments.fit import ExperimentFit
from skadditive._analysis.experiments.grid import Grid
from skadditive._analysis.experiments.sources import BLOCK
from skadditive._design.terms import closure, maximal
from skadditive._kernels.least_squares import Grouping, Regressors, lies_within
from skadditive._linear.estimates import LinearEstimates
from skadditive._linear.fit import LinearFit
from skadditive._linear.hypotheses import estimate
from skadditive._linear.model import AdditiveModel
from skadditive._models.fitting import fit_response
from skadditive._models.linearised import LinearisedModel
from skadditive._typing import Array

Part = tuple[Grouping, sparse.csr_array]  # some columns, and each mean's weights on them


def marginal_estimates(fit: ExperimentFit, grid: Grid, n_components: Any = 0) -> LinearEstimates:
    """Estimate the grid's means on the scale of the fit; for a random factor, predict them."""
    additive, ranks = multiplicative_ranks(fit.model, n_components)
    model, sampled = additive if ranks else fit.model, set(sampled_axes(fit.design))
    if ranks and sampled:
        raise ValueError(
            "Multiplicative terms model the interaction at these very levels, and random makes it "
            "an error for new ones. Set n_components=0, or drop the treatments from random."
        )
    parts, absent = _fixed_parts(fit, model, grid)
    # Covariates are centred, so a mean holds at their averages with no weight on them.
    columns = fit.sources.model(fit.sources.covariates).regressors.columns
    on_columns = np.zeros((grid.count, len(columns)))
    term_fit = fit_response(fit.scaled, model, ranks).checked() if ranks else None
    if term_fit:
        moving = LinearisedModel(model, term_fit.terms[0])
        slopes, on_core = _moving_parts(moving, grid)
        parts, columns = [*parts, *slopes], np.vstack([columns, moving.moves.columns])
        on_columns = np.hstack([on_columns, on_core.T])
    fixed = Regressors([groups for groups, _ in parts], columns)
    if term_fit:
        like = fit.with_pure_error.linear if fit.model.df_pure_error else None
        weights = fit.design.weights if term_fit.weights is None else term_fit.weights
        spec = like.spec.with_terms(fixed, weights=weights) if like else fit.spec_of(fixed, weights)
        linear = LinearFit(spec, term_fit.response, like=like)
    else:
        linear = fit.linear.with_columns(fixed)

    functions, new_levels = [*(shares for _, shares in parts), sparse.csr_array(on_columns)], {}
    for number, (term, groups) in enumerate(zip(fit.random, linear.spec.random, strict=True)):
        if term.axes and set(term.axes) <= set(grid.asked):
            _, shares, new_levels[number] = grid.on_term(term.axes)
            functions.append(shares)
        else:
            functions.append(sparse.csr_array((grid.count, groups.size)))
    found = estimate(linear, sparse.csr_array(sparse.hstack(functions)), new_levels)
    probes = np.random.default_rng(1).standard_normal((absent.shape[1], found.unseen.shape[1]))
    return replace(found, unseen=found.unseen + absent @ probes, islands=grid.islands())


def _fixed_parts(
    fit: ExperimentFit, model: AdditiveModel, grid: Grid
) -> tuple[list[Part], sparse.csr_array]:
    """Return the treatments' and the blocks' parts, and the weights on cells without data."""
    terms = closure(s.axes for s in fit.fixed if s.axes and model.holds(s.axes))
    found = [grid.on_term(term) for term in maximal(terms) or [()]]
    parts = [(groups, shares) for groups, shares, _ in found]
    blocks = [fit.sources.groups(source) for source in fit.fixed if source.kind == BLOCK]
    for number, groups in enumerate(blocks):
        if not any(lies_within(finer.codes, groups.codes) for finer in blocks[number + 1 :]):
            parts.append((groups, grid.on_blocks(groups, blocks)))
    return parts, sparse.csr_array(sparse.hstack([absent for *_, absent in found]))


def _moving_parts(moving: LinearisedModel, grid: Grid) -> tuple[list[Part], Array]:
    """Let the scores and the core of a multiplicative term move too."""
    on_levels = [grid.on_term((axis,))[1] for axis in range(len(moving.loadings))]
    slopes, core = moving.moves_at([w @ u for w, u in zip(on_levels, moving.loadings, strict=True)])
    shares = (sparse.csr_array(sparse.diags_array(s) @ on_levels[axis]) for axis, s in slopes)
    return list(zip(moving.moves.groupings, shares, strict=True)), core
