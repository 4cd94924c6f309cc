"""Estimated marginal means: linear functions of an experiment's mixed model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import Regressors
from skadditive._experiments.ammi import multiplicative_ranks
from skadditive._experiments.choice import sampled_axes
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.grid import FixedWeights, Grid
from skadditive._linear.additive.model import AdditiveModel
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.fit import LinearFit
from skadditive._linear.inference.hypotheses import estimate
from skadditive._tucker.fitting import fit_response
from skadditive._tucker.linearised import LinearisedModel
from skadditive._typing import Shape


def marginal_estimates(fit: ExperimentFit, grid: Grid, n_components: Any = 0) -> LinearEstimates:
    """Estimate the grid's means on the scale of the fit; for a random factor, predict them."""
    additive, ranks = multiplicative_ranks(fit.model, n_components)
    if ranks and sampled_axes(fit.design):
        raise ValueError(
            "Multiplicative terms model the interaction at these very levels, and random makes it "
            "an error for new ones. Set n_components=0, or drop the treatments from random."
        )
    if fit.has_sandwich and set(grid.asked) & set(sampled_axes(fit.design)):
        fit = fit.with_errors(has_sandwich=False)  # only the model can give a prediction's error
    linear, weights = _with_term(fit, grid, additive, ranks) if ranks else fit.on_means(grid)
    functions, new_levels = [weights.shares], {}
    for number, (term, groups) in enumerate(zip(fit.random, linear.spec.random, strict=False)):
        if term.axes and set(term.axes) <= set(grid.asked):
            _, shares, new_levels[number] = grid.on_term(term.axes)
            functions.append(shares)
        else:
            functions.append(sparse.csr_array((grid.count, groups.size)))
    found = estimate(linear, sparse.csr_array(sparse.hstack(functions)), new_levels)
    probes = np.random.default_rng(1).standard_normal(
        (weights.absent.shape[1], found.unseen.shape[1])
    )
    return replace(found, unseen=found.unseen + weights.absent @ probes, islands=grid.islands())


def _with_term(
    fit: ExperimentFit, grid: Grid, model: AdditiveModel, ranks: Shape
) -> tuple[LinearFit, FixedWeights]:
    """Fit a multiplicative term, and let its scores and its core move too, to first order."""
    columns, shares, absent = fit.fixed_weights(grid, model)
    term_fit = fit_response(fit.finite_data, model, ranks).checked()
    moving = LinearisedModel(model, term_fit.terms[0])
    on_levels = [grid.on_term((axis,))[1] for axis in range(len(moving.loadings))]
    slopes, core = moving.moves_at([w @ u for w, u in zip(on_levels, moving.loadings, strict=True)])
    on_scores = [sparse.diags_array(slope) @ on_levels[axis] for axis, slope in slopes]
    fixed = Regressors(
        [*moving.moves.groupings, *columns.groupings],
        np.vstack([columns.columns, moving.moves.columns]),
    )
    shares = sparse.csr_array(sparse.hstack([*on_scores, shares, sparse.csr_array(core.T)]))
    like = fit.with_pure_error.linear if fit.model.df_pure_error else None
    weights = fit.design.weights if term_fit.weights is None else term_fit.weights
    spec = like.spec.with_terms(fixed, weights=weights) if like else fit.spec_of(fixed, weights)
    overlap = fit.design.conditions.overlap
    linear = LinearFit(
        spec, term_fit.response, like=like, units=fit.sandwich_units, overlap=overlap
    )
    return linear, FixedWeights(fixed, shares, absent)
