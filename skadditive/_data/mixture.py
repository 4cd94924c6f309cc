"""Mixtures: factors that are the parts of a whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skadditive._data.levels import rounding_steps
from skadditive._typing import Array, Axes

# A sum that is further off than this share of the total, or of a part's range, is not rounded.
_OF_TOTAL, _OF_RANGE = 0.11, 0.15


class Mixture(NamedTuple):
    """The factors whose settings add up to a constant."""

    parts: Axes
    total: float

    def rescaled(self, settings: Array) -> Array:
        """Bring each row's parts to the total exactly, so that 0.333 is a third."""
        exact, parts = settings.copy(), list(self.parts)
        exact[:, parts] *= self.total / settings[:, parts].sum(axis=1, keepdims=True)
        return exact

    def is_off(self, settings: Array, widest: float) -> Array:
        """Mark the rows that miss the total by more than the rounding of their own digits."""
        shares = settings[:, list(self.parts)]
        gaps = np.abs(shares.sum(axis=1) - self.total)
        is_off = gaps > min(_OF_TOTAL * self.total, _OF_RANGE * widest)
        doubtful = ~is_off & (gaps > 1e-6 * self.total)
        # Thirds are also cut short, to 0.66, which is more than half a step.
        steps = rounding_steps(shares[doubtful]).min(axis=1)
        is_off[doubtful] = gaps[doubtful] > 0.7 * len(self.parts) * steps
        return is_off


def find_mixture(settings: Array, share: float = 1.0) -> Mixture | None:
    """Find the columns of (runs, factors) that add up to a constant in this share of the runs."""
    for parts in _candidates(settings):
        shares = settings[:, list(parts)]
        if len(parts) < 2 or shares.min() < 0:
            continue
        widest, sums = float(np.ptp(shares, axis=0).max()), shares.sum(axis=1)
        middle = float(np.median(sums))
        if not middle or np.mean(np.abs(sums - middle) <= 2 * _OF_RANGE * widest) < share:
            continue
        for digits in range(1, 16):  # the roundest total that will do
            mixture = Mixture(parts, float(f"{middle:.{digits}g}"))
            if np.mean(~mixture.is_off(settings, widest)) >= share:
                return mixture
    return None


def _candidates(settings: Array) -> Iterator[Axes]:
    """Yield the columns of the sum that varies least, and then all of them."""
    centred = settings - settings.mean(axis=0)
    ranges = np.ptp(centred, axis=0)
    if ranges.all() and len(settings) > len(ranges):
        weights = np.linalg.svd(centred / ranges, full_matrices=False)[2][-1]
        # The parts have one weight in their own units, which the weightiest column shows.
        ratios = weights / ranges
        ratios /= ratios[np.abs(weights).argmax()]
        yield tuple(np.flatnonzero(np.abs(ratios - 1) < 0.3).tolist())
    if ranges.all():
        yield tuple(range(len(ranges)))
