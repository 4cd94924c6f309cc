"""Taking the confounds out of a score: weights for classes, and residuals for numbers."""

import numpy as np
from scipy import special

from skadditive._arrays.least_squares import group_rows
from skadditive._confounds import bases
from skadditive._confounds.values import ConfoundValues
from skadditive._data.limits import check_grid
from skadditive._evaluation.selection import candidates_of, choose_columns
from skadditive._linear.additive.span import Span
from skadditive._typing import Array

_MOST_STEPS, _TOLERANCE = 200, 1e-10
_CLEAR_GAIN = 16.0  # which chance hardly ever gives, so that the basis is mostly the plain one
_SEPARATED = 1e-6  # a weight below this is on its way to zero


def _span(confounds: ConfoundValues, target: Array) -> Span:
    """Take levels and splines, and whatever else y (count, rows) clearly follows."""
    lines = [bases.standard_scores(values[None])[0] for values in confounds.covariates.values()]
    bends = [bases.Spline.through(line, len(lines)).bends(line) for line in lines]
    span = bases.span_of(confounds.factors.values(), [*lines, *bends], target.shape[1])
    families = [*candidates_of(confounds, has_steps=True)]
    choose_columns(span, families, target, target.shape[1], _CLEAR_GAIN)
    return span


def partial_correlation(target: Array, predicted: Array, confounds: ConfoundValues) -> float:
    """Correlate what the confounds leave: NaN if nothing of y, and 0 if nothing of the other."""
    span = _span(confounds, target[None])
    rest = span.residuals(bases.standard_scores(np.array([target, predicted])))
    sizes = rest.std(axis=1)
    if sizes[0] < 1e-7 or len(target) - span.rank < 2:
        return np.nan
    return float(np.mean(rest[0] * rest[1]) / sizes.prod()) if sizes[1] >= 1e-7 else 0.0


def overlap_weights(members: Array, confounds: ConfoundValues) -> Array:
    """Weight the rows so that the classes (classes, rows) are alike in their confounds."""
    weights, rows = np.zeros(members.shape[1]), np.arange(members.shape[1])
    # A level that lacks a class has no weight, and need not be fitted.
    for codes in confounds.factors.values():
        has_all = np.all([np.bincount(codes[rows], m[rows], codes.max() + 1) for m in members], 0)
        rows = rows[has_all[codes[rows]]]
    if not len(rows) or len(members) < 2 or not members[:, rows].any(axis=1).all():
        return weights
    span = _span(confounds.take(rows), 1.0 * members[len(members) == 2 :, rows])
    check_grid((span.rank, len(rows), len(members)))
    levels = group_rows(span.levels.codes[None])
    means = np.eye(levels.size)[:, levels.codes] / np.sqrt(np.bincount(levels.codes))[:, None]
    logs = _fit_logistic(members[:, rows], np.vstack([means, span.basis]))
    weights[rows] = (special.softmax(-logs, axis=0) * members[:, rows]).sum(axis=0)
    return weights * (weights > _SEPARATED)


def _fit_logistic(members: Array, basis: Array) -> Array:
    """Return the log chances (classes, rows) of an unpenalised fit, by Newton's method.

    Where the basis separates the classes the fit has no maximum, but its chances have a limit.
    """
    odds, count = np.zeros(members.shape), len(members) - 1  # each over the first class
    logs = special.log_softmax(odds, axis=0)
    for _ in range(_MOST_STEPS):
        chances = np.exp(logs[1:])
        gradient = ((members[1:] - chances) @ basis.T).ravel()
        curvature = np.block(
            [
                [basis * (p * ((j == k) - q)) @ basis.T for k, q in enumerate(chances)]
                for j, p in enumerate(chances)
            ]
        )
        step = np.linalg.solve(curvature + 1e-14 * np.eye(len(gradient)), gradient)
        if step @ gradient < _TOLERANCE:
            break
        move, before = np.vstack([odds[:1], step.reshape(count, -1) @ basis]), logs[members].sum()
        while (logs := special.log_softmax(odds + move, axis=0))[members].sum() < before - 1e-9:
            move /= 2
        odds += move
    return np.asarray(logs)
