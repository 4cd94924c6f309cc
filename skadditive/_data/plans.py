"""Which plan the runs follow: centre runs, screens, composites and mixtures."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import prod
from typing import Literal, NamedTuple

import numpy as np

from skadditive._data.design import Design, count_by_cell
from skadditive._data.levels import (
    coded_levels,
    is_numbering,
    level_values,
    ranked_codes,
    rounding_steps,
    settings_of,
)
from skadditive._typing import Array, Axes

# A sum that is further off than this share of the total, or of a part's range, is not rounded.
_OF_TOTAL, _OF_RANGE = 0.11, 0.15

SurfaceKind = Literal["composite", "definitive screening", "mixture"]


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


def centre_runs(codes: Array, levels: Sequence[Array]) -> Array:
    """Mark the runs that alone give two or more factors a third level, between the others.

    A factor such as a supplier has no middle, and stays at its two levels in these runs.
    """
    axes = [axis for axis, labels in enumerate(levels) if len(labels) == 3]
    if len(axes) > 1 and max(map(len, levels)) == 3:
        middles = [np.argsort(coded_levels(levels[axis]))[1] for axis in axes]
        is_middle = codes[axes] == np.array(middles)[:, None]
        if (is_middle == is_middle[0]).all():
            return is_middle[0]
    return np.zeros(codes.shape[1], dtype=bool)


def has_centre_points(design: Design) -> bool:
    """Tell whether every factor has two levels, but for runs at the centre."""
    return max(design.shape) == 3 and bool(centre_runs(design.codes, design.levels).any())


def is_orthogonal_array(codes: Array, sizes: Sequence[int] | Array) -> bool:
    """Tell whether each two factors have all their pairs of levels equally often."""
    return all(
        np.ptp(np.bincount(codes[a] * sizes[b] + codes[b], minlength=sizes[a] * sizes[b])) == 0
        for a, b in combinations(range(len(sizes)), 2)
    )


def has_planned_repeats(codes: Array, levels: Sequence[Array]) -> bool:
    """Tell whether rows with the same settings are runs of the plan, and so no subsamples.

    Centre runs exist to be repeated. And when a Plackett-Burman design has few factors, some
    of its runs differ only in the columns that were not used.
    """
    sizes = [len(labels) for labels in levels]
    if max(sizes) <= 3:
        if centre_runs(codes, levels).any() or is_definitive_screening(codes, levels):
            return True
        if len(sizes) > 2 and is_orthogonal_array(codes, sizes):
            counts = count_by_cell(codes)
            return bool(counts.min() == 1 < counts.max())
    return is_blend(codes, levels)


def is_definitive_screening(codes: Array, levels: Sequence[Array]) -> bool:
    """Recognise pairs of mirrored runs, too few for a quadratic, nearly all at the extremes.

    Some factors may have two levels, and a run or two may have lost their mirror images.
    """
    sizes = np.array([len(labels) for labels in levels])
    bent = int((sizes == 3).sum())
    if sizes.max() != 3 or sizes.min() < 2 or bent < 3:
        return False
    points = np.unique(signs_of(codes, levels), axis=1)
    middles = (points == 0).sum(axis=0)
    edges = points[:, middles < bent]  # without the centre runs
    # Each factor is at its middle in one pair of runs, and alone there.
    pairs = (edges == 0).sum(axis=1)[sizes == 3]
    if middles[middles < bent].max(initial=0) != 1 or pairs.max() > 2:
        return False
    return len(lone_runs(codes, levels)) <= min(2, edges.shape[1] // 5)


def lone_runs(codes: Array, levels: Sequence[Array]) -> list[int]:
    """Return a row for each setting that is run more often than its mirror image."""
    signs = signs_of(codes, levels)
    points, rows, counts = np.unique(signs, axis=1, return_index=True, return_counts=True)
    made = dict(zip(map(tuple, points.T.tolist()), counts.tolist(), strict=True))
    mirrors = [made.get(tuple(point), 0) for point in (-points).T.tolist()]
    return rows[counts > mirrors].tolist()


def signs_of(codes: Array, levels: Sequence[Array]) -> Array:
    """Write two or three levels as -1, 0 and 1."""
    steps = np.array([[2 // (len(labels) - 1)] for labels in levels])
    return ranked_codes(codes, levels) * steps - 1


def is_blend(codes: Array, levels: Sequence[Array]) -> bool:
    """Recognise a mixture design: some factors are parts of a whole, and some runs blend them."""
    sizes = [len(labels) for labels in levels]
    if len(sizes) < 2 or max(sizes) < 3:
        return False
    # A sample of the rows rules out nearly every other design, however long it is.
    for rows in slice(0, None, codes.shape[1] // 200 + 1), slice(None):
        settings = settings_of(codes[:, rows], levels)
        if settings is None or (mixture := find_mixture(settings)) is None:
            return False
        if max(sizes[part] for part in mixture.parts) < 3:  # they only mark the levels of a factor
            return False
    return True


def are_settings(design: Design) -> bool:
    """Tell whether the factors look like quantities, each at three or more levels.

    Past three levels, numbers that just count up are more often varieties or sites.
    """
    values = map(level_values, design.levels)
    return design.ndim > 1 and all(
        v is not None and (len(v) == 3 or (len(v) > 3 and not is_numbering(v))) for v in values
    )


def surface_kind(design: Design, has_repeats: bool) -> SurfaceKind | None:
    """Name the kind of a design that was made for `response_surface`, whatever its coding."""
    if design.ndim < 2 or design.is_complete:
        return None
    if any(level_values(labels) is None for labels in design.levels):
        return None
    if is_definitive_screening(design.codes, design.levels):
        return "definitive screening"
    if is_blend(design.codes, design.levels):
        return "mixture"
    return "composite" if _is_composite(design, has_repeats) else None


def _is_composite(design: Design, has_repeats: bool) -> bool:
    """Recognise a composite design or its kin: a few settings around a centre."""
    if min(design.shape) < 3 or max(design.shape) > 5 or has_centre_points(design):
        return False
    if 5 * design.n_missing < 2 * prod(design.shape):
        return False
    # A Latin square or a fraction visits all levels equally often, and its centre once.
    if not has_repeats and not any(np.ptp(np.bincount(codes)) for codes in design.codes):
        return False
    points = ranked_codes(design.codes[:, design.cell_starts], design.levels)
    middles = [[(size - 1) // 2, size // 2] for size in design.shape]  # two, if a run is lost
    for centre in (p for p in points.T if all(c in m for c, m in zip(p, middles, strict=True))):
        steps = points - centre[:, None]
        off_centre = (steps != 0).sum(axis=0)
        # Every other run has just one factor off centre, or always the same number. Those
        # corners put each factor at one level on either side, as gaps in a table would not.
        sides = [np.sign(np.unique(s[s != 0])).tolist() for s in steps[:, off_centre > 1]]
        if len(set(off_centre.tolist()) - {0, 1}) == 1 and all(s == [-1, 1] for s in sides):
            return True
    return False
