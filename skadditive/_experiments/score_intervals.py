"""Parametric bootstrap of the row scores of a two-way multiplicative fit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skadditive._arrays.centring import centre
from skadditive._resampling.runner import Runner, block_slices
from skadditive._typing import Array

_SWEEPS = 4
# A level seen too rarely to fix its scores stays near the fit, by this share of a cell's weight.
_RIDGE = 0.01
_LONG_WORK = 50_000_000  # cells over all draws, from which progress is shown unasked


class ScoreFit(NamedTuple):
    term: Array  # the fitted table of the multiplicative term
    scores: Array
    seen: Array
    variance: float
    df: int


def score_reach(fit: ScoreFit, alpha: float, n_resamples: int, runner: Runner) -> Array:
    """Return the half-widths of the scores' intervals."""
    if not fit.scores.size or np.isnan(fit.variance):
        return np.full(fit.scores.shape, np.nan)
    if n_resamples * fit.term.size > _LONG_WORK:
        runner = replace(runner, verbose=1)
    blocks = block_slices(n_resamples, fit.term.size)
    draws = runner.run(partial(_draw_errors, fit), blocks, "bootstrap draws")
    return np.quantile(draws, 1 - alpha, axis=0)


def _draw_errors(fit: ScoreFit, size: int, runner: Runner) -> Array:
    rng, count = runner.rng(), fit.scores.shape[1]
    # The error variance is an estimate too.
    sigma = np.sqrt(fit.variance * fit.df / rng.chisquare(fit.df, (size, 1)))
    tables = np.zeros((size, *fit.seen.shape))
    tables[:, fit.seen] = fit.term[fit.seen] + sigma * rng.standard_normal((size, fit.seen.sum()))
    if fit.seen.all():
        left, values, _ = np.linalg.svd(centre(tables, (1, 2)), full_matrices=False)
    else:
        rows, columns = _refit(fit, tables)
        left, values, _ = np.linalg.svd(
            rows @ np.linalg.qr(columns)[1].transpose(0, 2, 1), full_matrices=False
        )
    scores = left[..., :count] * np.sqrt(values[:, None, :count])
    return np.abs(scores * np.sign((scores * fit.scores).sum(axis=1, keepdims=True)) - fit.scores)


def _refit(fit: ScoreFit, tables: Array) -> list[Array]:
    """Alternate least squares from the fit, on the cells that were seen; return centred scores."""
    other = np.linalg.lstsq(fit.scores, fit.term, rcond=None)[0].T
    starts = [np.c_[np.zeros(len(scores)), scores] for scores in (fit.scores, other)]
    sides = [np.broadcast_to(start, (len(tables), *start.shape)) for start in starts]
    seen, width = fit.seen.astype(float), starts[0].shape[1]
    views = (tables, seen), (tables.transpose(0, 2, 1), seen.T)
    for side in [0, 1] * _SWEEPS + [0]:  # each level has its effect first, and then its scores
        (values, mask), effects = views[side], sides[1 - side][..., :1]
        regressors = np.concatenate([np.ones_like(effects), sides[1 - side][..., 1:]], axis=2)
        products = (regressors[..., None] * regressors[..., None, :]).reshape(
            *effects.shape[:2], -1
        )
        ridge = _RIDGE * (regressors**2).mean(axis=1, keepdims=True) + 1e-300
        grams = (mask @ products).reshape(len(tables), -1, width, width)
        grams += ridge[..., None] * np.eye(width)
        moments = values @ regressors - mask @ (effects * regressors) + ridge * starts[side]
        sides[side] = np.linalg.solve(grams, moments[..., None])[..., 0]
    return [centre(side[..., 1:], (1,)) for side in sides]
