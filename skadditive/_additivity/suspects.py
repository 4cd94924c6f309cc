"""What stands out in a table's residuals: a value, a level, or the lack of all effects."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._additivity.noise import plain_residuals, winsorise_outliers
from skadditive._arrays.centring import magnitude
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Design, Observations
from skadditive._findings import Finding
from skadditive._linear.additive.model import AdditiveModel, refitted
from skadditive._linear.additive.robust import BISQUARE, HUBER, residuals_under
from skadditive._results import cell_label, format_value, listing
from skadditive._typing import Array

# Leverages are computed only for this many of the largest residuals.
_CANDIDATES = 20
ENOUGH_PURE_ERROR = 4  # degrees of freedom, for replicates to show the errors
# A gross outlier lies this many ranges of the others beyond them; at the second, whatever the fit.
_RANGES_BEYOND, _RANGES_BEYOND_DOUBT = 3, 20

_GONE = 0.02  # of the size that noise alone gives to the effects


class Outlier(NamedTuple):
    observation: int
    twins: tuple[int, ...]  # observations that would explain the table as well
    excess: float  # its distance from what the others predict, on the scale of the fit
    pvalue: float  # Bonferroni's


class NoisyLevel(NamedTuple):
    axis: int
    level: int
    ratio: float  # of its residual mean square to the other levels'
    pvalue: float  # Bonferroni's


def find_suspect(
    data: Observations, model: AdditiveModel, alpha: float
) -> Outlier | NoisyLevel | None:
    """Find the value or the level that refutes normal errors of one variance, if one does."""
    judge = model.saturated if model.df_pure_error >= ENOUGH_PURE_ERROR else model
    if not (observed := plain_residuals(data, judge)):
        return None
    outlier, noisy = largest_studentised_residual(observed), noisiest_level(observed)
    if outlier.pvalue > alpha:
        return noisy if noisy and noisy.pvalue <= alpha else None
    if noisy is None or noisy.pvalue >= outlier.pvalue:
        return outlier
    # Unequal variances still show once outliers are winsorised, or the largest is left out.
    clipped = plain_residuals(data, judge, robust=True)
    still = noisiest_level(clipped) if clipped else None
    if still and still.pvalue <= alpha:
        return noisy
    return (
        noisy if _stays_noisy(noisy, data.without(outlier.observation), judge, alpha) else outlier
    )


def _stays_noisy(noisy: NoisyLevel, rest: Observations, model: AdditiveModel, alpha: float) -> bool:
    smaller = refitted(model, rest)
    if rest.design.shape != model.design.shape or smaller.df < 2:
        return False
    observed = plain_residuals(rest, smaller)
    again = noisiest_level(observed) if observed else None
    return again is not None and again[:2] == noisy[:2] and again.pvalue <= alpha


def noisy_level(design: Design, factor: Hashable, level: int, ratio: float) -> Finding:
    """Record that the variance at a level, given by its code, is this multiple of the others'."""
    cell = {factor: design.columns[factor].levels.tolist()[level]}
    return Finding("noisy level" if ratio < 1e12 else "only noisy level", cell=cell, ratio=ratio)


def finding_of(suspect: Outlier | NoisyLevel, data: Observations) -> Finding:
    """Record a suspect by the user's labels."""
    design = data.design
    if isinstance(suspect, NoisyLevel):
        return noisy_level(design, design.factors[suspect.axis], suspect.level, suspect.ratio)
    found = Finding(
        "outlier",
        cell=design.cell_of(suspect.observation),
        # Under a family the excess is that of the working response, and no distance on any scale.
        distance=format_value(abs(suspect.excess)) if data.family is NORMAL else "far",
        side="above" if suspect.excess > 0 else "below",
    )
    twins = [cell_label(design.cell_of(row)) for row in suspect.twins[:3]]
    return found.leading_to("twins", twins=" or at ".join(twins)) if twins else found


def finding_of_gross(rows: Sequence[int], data: Observations) -> Finding:
    """Record the values that are left out as gross outliers."""
    values = [f"{data.y[row]:.6g} at ({cell_label(data.design.cell_of(row))})" for row in rows]
    return Finding("gross outliers", values=listing(values, 4))


def largest_studentised_residual(batch: Batch) -> Outlier:
    """Find the observation that the others predict worst."""
    model, residuals = batch.model, batch.residuals[0]
    candidates = np.argsort(-np.abs(residuals))[:_CANDIDATES]
    free = _unfitted_shares(batch, candidates)
    stretch = np.divide(1, free, out=np.zeros_like(free), where=free > 1e-9)
    shares = np.minimum(residuals[candidates] ** 2 * stretch / batch.sum_of_squares[0], 1)
    best = np.flatnonzero(shares >= shares.max() * (1 - 1e-9))
    # Of twins, the one farther from the middle of the data is the likelier mistake.
    values = (batch.fitted + batch.errors)[0]
    best = best[np.argsort(-np.abs(values[candidates[best]] - np.median(values)))]
    pvalue = len(residuals) * special.betaincc(0.5, (model.df - 1) / 2, shares.max())
    first, *twins = candidates[best].tolist()
    excess = batch.in_units(batch.errors[0, first] * stretch[best[0]])
    return Outlier(first, tuple(twins), excess, float(pvalue))


def gross_outliers(data: Observations, model: AdditiveModel) -> tuple[int, ...]:
    """Find the values, such as -9999, that no scale and no model could hold."""
    design, y, counts = data.design, data.y, data.design.cell_counts
    if data.family is not NORMAL or not model.df:
        return ()
    judge = model.saturated if counts.min() > 2 else model
    is_gross = winsorise_outliers(judge, data.values, data.resolution)[0] != y
    is_gross &= _is_beyond(y, y[~is_gross], _RANGES_BEYOND)
    # The smallest tables have too few cells for a fit to resist.
    farthest = np.abs(y - np.median(y)).argmax()
    is_gross |= _is_beyond(y, np.delete(y, farthest), _RANGES_BEYOND_DOUBT) & model.is_free
    # Replicates that agree are no mistake, however far from the additive fit.
    agree = (design.cell_sums(is_gross[None] * 1.0)[0] == counts) & (counts > 1)
    return tuple(np.flatnonzero(is_gross & ~np.repeat(agree, counts)).tolist())


def _is_beyond(values: Array, others: Array, ranges: float) -> Array:
    """Flag the values far outside the others' range, in logarithms too if they might be skewed."""
    low, high = others.min(), others.max()
    above, below = high + ranges * (high - low), low - ranges * (high - low)
    if low >= 0 and high > 0:
        above = max(above, high * (high / others[others > 0].min()))
    return ((values > above) | (values < below)) & (high > low)


def _unfitted_shares(batch: Batch, observations: Array) -> Array:
    """Return one minus the leverage of some observations."""
    size, every = batch.model.design.size, np.arange(len(observations))
    if batch.is_plain_table:
        return np.full(len(observations), batch.model.df / size)
    spikes = np.zeros((1, len(observations), size))
    spikes[0, every, observations] = batch.row_weights[0, observations] ** -0.5
    return batch.project(spikes)[0, every, observations]


def noisiest_level(batch: Batch) -> NoisyLevel | None:
    """Find the level that holds too much of the residuals, if levels can differ in that.

    Under normal errors, a level's share of the residual sum of squares is a beta variable,
    up to the most that one level can hold.
    """
    model, design = batch.model, batch.model.design
    squares, found = batch.residuals[0] ** 2 / batch.sum_of_squares[0], []
    for axis, codes in enumerate(design.codes):
        if design.shape[axis] < 3 - design.has_replicates:  # two levels' residuals mirror
            continue
        part, shares = np.bincount(codes) / design.size, np.bincount(codes, squares)
        most = 1 - part * (not design.has_replicates)
        df = np.minimum(model.df * part / most, model.df - 1e-9)
        tails = special.betaincc(df / 2, (model.df - df) / 2, np.minimum(shares / most, 1))
        level = int(tails.argmin())
        ratio = shares[level] / part[level] * (1 - part[level]) / max(1 - shares[level], 1e-300)
        found.append(NoisyLevel(axis, level, float(ratio), float(tails[level]) * sum(design.shape)))
    return min(found, key=lambda level: level.pvalue, default=None)


def lacks_main_effects(data: Observations, model: AdditiveModel) -> bool:
    """Tell whether least squares, or a robust fit, finds next to no effect, as in its residuals."""
    size, values = model.design.size, data.values / magnitude(data.values)
    if data.family is not NORMAL or size - model.df < 4 or model.df < 4:
        return False
    residuals = model.raw_residuals(values)
    by_chance = residuals.std() * np.sqrt((size - model.df - 1) / model.df)
    if (fitted := (values - residuals).std()) <= _GONE * by_chance:
        return True
    # The residuals of a robust fit have small effects, and lie about zero.
    middle, spread = np.median(values), np.median(np.abs(values - np.median(values)))
    if fitted > 1.5 * by_chance or abs(middle) > spread:
        return False
    losses = (HUBER, BISQUARE) if fitted > by_chance / 10 else (HUBER,)
    fits = (
        residuals_under(model.regressors, values, loss, most_parameters=size - model.df)[0]
        for loss in losses
    )
    return any((values - rest).std() <= _GONE * min(by_chance, spread) for rest in fits)
