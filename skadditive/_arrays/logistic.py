"""Logistic regression of many targets on the same orthogonal columns.

Each target minimises ``sum(w * loss) + sum(penalty * b**2) / 2`` by conjugate gradients (Polak and
Ribiere), with one Newton step as the line search. Were p (1 - p) the same in every row, the Hessian
would be diagonal, and that diagonal is the preconditioner. A step costs two matrix products.
"""

import numpy as np

from skadditive._arrays.least_squares import ratio
from skadditive._typing import Array

_TOLERANCE = 1e-5  # the next step in the log odds, beside their spread
_FASTEST_FALL = 0.1  # that is expected of the steps, however fast they have fallen
# Most draws end within a few steps, for which single precision is enough and twice as fast.
_STAGES = (np.float32, 12), (np.float64, 200)
# Without a penalty, log odds this large may be on their way to infinity, by steps too small to see.
_SEPARATED = 10.0
_CHUNK_NUMBERS = 2**17  # arrays of this size stay in the processor's cache


def fit_logistic(design: Array, penalties: Array, members: Array, weights: Array) -> Array:
    """Return the coefficients (count, draws, columns); NaN for a draw that does not converge.

    `design` is (rows, columns). `members` (count, draws, rows) marks the second of two classes, or
    each of more. `weights` are (draws or 1, rows).
    """
    count, n_draws, n_rows = members.shape
    # Columns and weights of about unit size keep single precision in its range.
    units, mean_weight = np.sqrt(np.mean(design**2, axis=0)), weights.mean()
    design, penalties = design / units, penalties / units**2 / mean_weight
    coefficients, is_done = np.zeros((count, n_draws, len(units))), np.zeros(n_draws, dtype=bool)
    step = max(_CHUNK_NUMBERS // (count * n_rows), 8)
    for dtype, most_steps in _STAGES:
        columns, pending = design.astype(dtype), np.flatnonzero(~is_done)
        relative = np.broadcast_to((weights / mean_weight).astype(dtype), (n_draws, n_rows))
        for start in range(0, len(pending), step):
            draws = pending[start : start + step]
            problem = columns, penalties, members.take(draws, axis=1).astype(dtype), relative[draws]
            with np.errstate(over="ignore", invalid="ignore"):  # a draw may diverge
                found = _descend(*problem, np.nan_to_num(coefficients[:, draws]), most_steps)
            coefficients[:, draws], is_done[draws] = found
    return np.where(is_done[:, None], coefficients / units, np.nan)


def _descend(
    design: Array, penalties: Array, members: Array, weights: Array, start: Array, most_steps: int
) -> tuple[Array, Array]:
    """Return the coefficients, and which draws are done. Each stops by itself."""
    n_draws = len(weights)
    observed = _times(weights * members, design)
    if not start.any():
        start = _first_step(design, penalties, observed, weights)
    result, is_done = start.copy(), np.zeros(n_draws, dtype=bool)
    coefficients, direction, previous = start, np.zeros_like(start), np.zeros_like(start)
    odds = _times(start, design.T)
    size, last_step, active = np.zeros(n_draws), np.zeros(n_draws), np.arange(n_draws)
    is_slope = (design != design[0]).any(axis=0)
    for _ in range(most_steps):
        chances = _chances(odds)
        weighted = weights * chances
        gradient = observed - _times(weighted, design) - penalties * coefficients
        row_variances = 1 - chances
        row_variances *= weighted
        variances = row_variances @ np.ones((len(design), 1), design.dtype)
        scaled = _precondition(gradient, variances, penalties)
        gain = np.maximum(_dot(gradient - previous, scaled), 0)
        direction = scaled + ratio(gain, size)[:, None] * direction
        previous, size = gradient, _dot(gradient, scaled)

        move = _times(direction, design.T)
        curvature = _curvature(move, chances, weighted, row_variances)
        curvature += _dot(direction, penalties * direction)
        length = ratio(_dot(gradient, direction), curvature)[:, None]
        change = length * direction
        coefficients = coefficients + change
        move *= length.astype(move.dtype)
        odds += move

        # The columns are orthogonal, so these are mean squares of the log odds.
        spread = _dot(coefficients, is_slope * coefficients)
        step = _dot(change, change)
        fall, last_step = (step / (last_step + 1e-300)).clip(_FASTEST_FALL**2, 1), step
        has_ended = step * fall <= _TOLERANCE**2 * spread + 1e-30
        if not penalties.any():
            is_separated = np.abs(odds).max(axis=(0, 2)) > _SEPARATED
            coefficients[:, is_separated] = np.nan
            has_ended |= is_separated
        result[:, active], is_done[active] = coefficients, has_ended
        if has_ended.all():
            break
        if has_ended.any():
            active, size, last_step, weights = (
                part[~has_ended] for part in (active, size, last_step, weights)
            )
            coefficients, direction, previous, odds, observed = (
                part[:, ~has_ended] for part in (coefficients, direction, previous, odds, observed)
            )
    return result, is_done


def _first_step(design: Array, penalties: Array, observed: Array, weights: Array) -> Array:
    """Step from even chances. They are the same in every row, so no odds need be computed."""
    even = 1 / max(len(observed), 2)
    gradient = observed - even * weights @ design
    return _precondition(gradient, even * (1 - even) * weights.sum(axis=1)[:, None], penalties)


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply all classes and draws in one product, in the precision of the matrix."""
    rows = stack.reshape(-1, len(matrix)).astype(matrix.dtype, copy=False)
    return (rows @ matrix).reshape(*stack.shape[:2], -1)


def _chances(odds: Array) -> Array:
    # In place, since these passes take as long as the matrix products.
    is_binary = len(odds) == 1
    terms = -odds if is_binary else odds - odds.max(axis=0)
    np.exp(terms, out=terms)
    if is_binary:
        return np.reciprocal(np.add(terms, 1, out=terms), out=terms)
    return np.divide(terms, terms.sum(axis=0), out=terms)


def _precondition(gradient: Array, variances: Array, penalties: Array) -> Array:
    """Divide by the diagonal that the sums of the rows' variances (count, draws, 1) give."""
    count = len(gradient)
    if count == 1:
        return ratio(gradient, variances + penalties)
    # Of k equal classes, a contrast has k / (k - 1) times one class's variance. What all classes
    # share changes no chance, and is left at zero.
    scaled = ratio(gradient, variances * count / (count - 1) + penalties)
    return scaled - scaled.mean(axis=0)


def _curvature(move: Array, chances: Array, weighted: Array, variances: Array) -> Array:
    """Return the loss's second derivative along a move: its variance over the classes."""
    if len(move) == 1:
        return _dot(variances * move, move)
    return _dot(weighted * move, move - np.einsum("kdn,kdn->dn", chances, move))


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("kdc,kdc->d", first, second)
