"""Errors that may hold outliers, or whose variance may differ from level to level."""

from dataclasses import replace

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import Grouping
from skadditive._arrays.reweighting import ResistantFit, Reweighting
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

# A value beyond the first of these many standard deviations is moved in to the second.
_GROSS, _WINSORISED = 20.0, 10.0
_GAP = 4.0
_FEW_DF = 20


def refit(batch: Batch, clip: float | None, equalises: bool) -> Batch:
    """Replace least-squares residuals by reweighted ones, winsorised at `clip` if it is given."""
    model, design = batch.model, batch.model.design
    levels = list(map(Grouping, design.codes, design.shape)) if equalises else []
    regressors, unfitted = (
        model.resampling_regressors if batch.is_drawn else (model.regressors, 1.0)
    )
    fit = _fit(batch, Reweighting(regressors, model.is_free, clip, levels, unfitted))
    fitted = batch.fitted + batch.errors - fit.residuals
    if equalises or batch.weights is not None:
        roots = np.sqrt(fit.weights)
        stored, unclipped, weights = fit.clipped * roots, fit.residuals * roots, fit.weights
    else:
        stored, unclipped = model.residuals(fit.clipped), model.weigh(fit.residuals)
        weights = None
    return replace(
        batch,
        stored=stored * batch.has_residuals[:, None],
        fitted=fitted,
        holds_contrasts=False,
        weights=weights,
        unclipped=unclipped,
        plain=batch.unprepared.residuals,
    )


def fitting_weights(refitted: Batch, clip: float | None) -> Array:
    """Return the weights under which least squares gives the fit that `refit` made of one table."""
    assert refitted.unclipped is not None
    weights = refitted.row_weights[0]
    if not clip or not refitted.has_residuals[0]:
        return weights
    limit = clip * np.sqrt(refitted.sum_of_squares[0] / refitted.model.df)
    return weights * limit / np.maximum(np.abs(refitted.unclipped[0]), limit)


def _fit(batch: Batch, reweighting: Reweighting, last_rounds: int | None = None) -> ResistantFit:
    """Run the kernel on numbers of about one, which single precision can square."""
    known = batch.model.design.weights if batch.weights is None else batch.weights
    size, typical = magnitude(batch.errors, axis=1), known.mean(axis=-1, keepdims=True)
    dtype, rounds = (np.float32, 1) if batch.is_drawn else (np.float64, last_rounds or 8)
    fit = reweighting.fit(batch.errors / size, known / typical, dtype, rounds)
    for part, scale in zip(fit, (size, size, typical, size), strict=True):
        part *= scale
    return fit


def winsorise_outliers(model: AdditiveModel, values: Array, resolution: float) -> Array:
    """Move values such as -9999 to where a fit can cope with them, still far out.

    Huber's fit does not depend on how far beyond its limit a value lies, but beside a
    huge one the other values lose their digits, and the way from least squares is long.
    """
    reweighting = Reweighting(model.regressors, model.is_free, 1.0, [])
    values, pending = values.copy(), np.arange(len(values))
    while len(pending):
        batch = Batch.observe(model, values[pending], resolution)
        fit = _fit(batch, reweighting, last_rounds=25 if model.df < _FEW_DF else 1)
        sizes = np.abs(fit.residuals) / np.maximum(fit.limits, batch.rounding / 100)
        # Gross outliers are few, and stand apart from the rest, unlike the end of a long tail.
        ordered = -np.sort(-sizes, axis=1)[:, : max(sizes.shape[1] // 5, 1) + 1]
        stands_apart = ordered[:, :-1] > np.maximum(_GROSS, _GAP * ordered[:, 1:])
        # Only those before the first gap move, as the next may be no more than their smear.
        rest = ordered[:, 1:].max(axis=1, where=stands_apart, initial=0, keepdims=True)
        is_gross = (sizes > rest) & (stands_apart.any(axis=1) & batch.has_residuals)[:, None]
        # Among values that are all equal, as sparse counts are, one would be moved in for ever.
        others = np.where(is_gross, np.median(values[pending], axis=1)[:, None], values[pending])
        is_gross &= np.ptp(others, axis=1, keepdims=True) > 0
        reach = np.maximum(2 * rest, _WINSORISED) * fit.limits
        inward = batch.fitted + batch.errors - fit.residuals + reach * np.sign(fit.residuals)
        values[pending] = np.where(is_gross, batch.origin + batch.unit * inward, values[pending])
        pending = pending[is_gross.any(axis=1)]
    return values
