"""What the noise of a fit shows: a curve, unequal spreads, skew, or rows that are too alike.

A curve or a spread counts if one column shows it beyond doubt, or if the columns do together: a
bend too slight for any one of 300 columns is still there for a model to add up. The pooled
statistic is the sum of squares of all columns along the directions in question. Correlated columns
make it vary more, and random directions show by how much.

Where independent rows have a smooth density, of whatever dimension, the distances d from a row
to its neighbours make the gaps ``k * log(d[k + 1] / d[k])`` independent, and exponential with one
mean. A subject's rows lie together, so the gap after the last of them is far above that mean.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.centring import magnitude, standardise
from skadditive._arrays.gaps import blocks_of, spaced
from skadditive._arrays.least_squares import Grouping, indicator_matrix, ratio
from skadditive._confounds import bases
from skadditive._confounds.fit import Columns, ConfoundFit, noise_of
from skadditive._confounds.model import Confounds
from skadditive._typing import Array

_POOLED_ALPHA, _COLUMN_ALPHA = 0.002, 0.0005  # the second is for all columns together
_PROBES, _PROBE_MARGIN = 32, 1.5  # so few give only a rough variance
_PROBED_ROWS = 4000  # enough to show how the columns go together
_CLIP = 4.0  # standard deviations
_FEWEST_DF, _FEWEST_IN_LEVEL = 15, 5
_MOST_COLUMNS, _MOST_PROBES = 1000, 200
_MOST_REPEATS, _NEIGHBOURS = 12, 32
# By chance, under 10% of rows have a gap of so many times the mean.
_WIDE_GAP, _SHARE_WITH_GAP = 4.5, 0.3
_COMMON_GAP = 2.2
_COLUMNS_FOR_ANGLES = 20
_BEYOND_CHANCE = 2.33


class Evidence(NamedTuple):
    bent: list[Hashable]  # the numbers for which a slope is not enough
    spreads_differ: bool
    skewness: Array  # of each column's noise
    sigma: Array  # its standard deviation


def weigh_evidence(
    columns: Columns, fit: ConfoundFit, confounds: Confounds, straight: Mapping[Hashable, Array]
) -> Evidence:
    """Go through the noise once. `straight` holds the numbers that have only a slope."""
    count, n_rows = columns.values.shape
    step = -(-n_rows // _PROBED_ROWS)
    probes = np.random.default_rng(0).standard_normal((-(-n_rows // step), _PROBES), np.float32)
    bends = {name: _bends(values, confounds, len(straight)) for name, values in straight.items()}
    directions = np.hstack([np.empty((n_rows, 0), np.float32), *bends.values()])
    levels = [_Levels.of(confounds.codes[term[0]]) for term in confounds.terms if not term[1:]]
    levels = [found for found in levels if found.df]

    sigma, skewness = np.zeros((2, count))
    along = np.zeros((count, directions.shape[1]))  # each column's noise, along each bend
    scatter = np.zeros((len(levels), count))  # Levene's statistic, for each factor
    probed_scores, probed_distances = np.zeros((2, count, _PROBES), np.float32)
    row_squares = np.zeros(n_rows)
    for block, noise in noise_of(columns, fit, confounds):
        scores, sigma[block], is_gap = _standardised(noise, confounds.df)
        skewness[block] = np.einsum("pn,pn->p", scores * scores, scores) / max(confounds.df, 1)
        scores.clip(-_CLIP, _CLIP, out=scores)
        if bends:
            along[block] = _unit_variance(scores, confounds.df) @ directions
            probed_scores[block] = scores[:, ::step] @ probes
            row_squares += np.einsum("pn,pn->n", scores, scores)
        for number, factor in enumerate(levels):
            distances = factor.distances(np.abs(scores), is_gap)
            scatter[number, block] = (distances @ factor.members) ** 2 @ (1 / factor.variances)
            probed_distances[block] = distances[:, ::step] @ probes
    if confounds.df < _FEWEST_DF or not (is_noisy := sigma > 0).any():
        return Evidence([], False, 0 * skewness, sigma)

    # A direction is noisier by chance, if the rows that weigh most in it are.
    inflation = np.maximum(ratio(row_squares @ directions**2, row_squares.mean(keepdims=True)), 1)
    ends = np.cumsum([own.shape[1] for own in bends.values()], dtype=int)
    by_spline = np.split(along[is_noisy] ** 2 / inflation, ends[:-1], axis=1)
    bent = [
        name
        for name, squares in zip(bends, by_spline, strict=False)
        if squares.size and _is_real(squares.sum(axis=1), squares.shape[1], probed_scores)
    ]
    spreads_differ = any(
        _is_real(sums[is_noisy], factor.df, probed_distances)
        for sums, factor in zip(scatter, levels, strict=True)
    )
    return Evidence(bent, spreads_differ, skewness, sigma)


def _is_real(sums: Array, df: int, probed: Array) -> bool:
    """Judge each column's sum of squares along `df` directions, whose mean by chance is `df`."""
    if special.chdtrc(df, sums.max()) * len(sums) < _COLUMN_ALPHA:
        return True
    by_chance = np.einsum("pk,pk->k", probed, probed).astype(float)
    if not by_chance.any():
        return False
    # The pooled sum is a multiple of a chi-square, with as many df as its variance implies.
    variation = _PROBE_MARGIN * by_chance.var() / by_chance.mean() ** 2
    pooled_df = 2 * df / variation
    return bool(special.chdtrc(pooled_df, pooled_df * sums.mean() / df) < _POOLED_ALPHA)


def _standardised(noise: Array, df: int) -> tuple[Array, Array, Array | None]:
    """Return noise (columns, rows) over its standard deviation, that, and where its gaps were."""
    unit = magnitude(noise, axis=1)
    scores = np.divide(noise, unit, out=np.empty(noise.shape, np.float32), casting="same_kind")
    is_gap = np.isnan(scores) if np.isnan(scores.max()) else None
    spare = np.full(len(noise), float(df))
    if is_gap is not None:
        scores[is_gap] = 0
        spare -= is_gap.sum(axis=1)
    spread = np.sqrt(ratio(np.einsum("pn,pn->p", scores, scores).astype(float), spare))
    scores *= ratio(np.ones(len(noise)), spread)[:, None].astype(np.float32)
    return scores, unit[:, 0] * spread, is_gap


def _unit_variance(values: Array, df: int) -> Array:
    """Scale each column (columns, rows) in place."""
    squares = np.einsum("pn,pn->p", values, values)
    values *= np.sqrt(ratio(np.full_like(squares, df), squares))[:, None]
    return values


def _bends(values: Array, confounds: Confounds, n_splines: int) -> Array:
    """Return the orthonormal directions (rows, count) that a spline would add to the fit."""
    bends = bases.Spline.through(values, n_splines).bends(values)
    for block in blocks_of(bends):  # in place, since with few columns these outweigh the data
        bends[block] = confounds.residuals(bends[block]) * np.sqrt(confounds.row_weights)
    squares, turn = np.linalg.eigh(bends @ bends.T)
    is_new = squares > 1e-12 * len(values)
    return np.asarray(bends.T @ (turn[:, is_new] / np.sqrt(squares[is_new])), np.float32)


class _Levels(NamedTuple):
    """Those levels of a factor that are large enough to show a spread."""

    members: Any  # (rows, levels)
    sizes: Array
    stretch: Array  # of each row's residual, since a small level lies nearer to its own mean

    @classmethod
    def of(cls, codes: Array) -> "_Levels":
        sizes = np.bincount(codes)
        is_large = sizes >= _FEWEST_IN_LEVEL
        members = indicator_matrix([Grouping(codes, len(sizes))]).astype(np.float32, copy=False)
        members = members if is_large.all() else members[:, is_large]
        stretch = np.sqrt(sizes / np.maximum(sizes - 1, 1)) * is_large
        dense = members.toarray() if is_large.sum() <= _PROBES else members
        return cls(dense, sizes[is_large], stretch[codes].astype(np.float32))

    @property
    def df(self) -> int:
        return max(len(self.sizes) - 1, 0)

    @property
    def variances(self) -> Array:
        """Of each level's sum of distances. Those go together a little, as they share its mean."""
        return np.asarray(self.sizes * (1 + 1 / ((np.pi - 2) * (self.sizes - 1))))

    def distances(self, sizes: Array, is_gap: Array | None) -> Array:
        """Centre and scale the sizes of residuals (columns, rows), for Levene's test."""
        counted = (self.stretch > 0) if is_gap is None else (self.stretch > 0) & ~is_gap
        sizes *= self.stretch
        counts = np.maximum(counted.sum(axis=-1, keepdims=True), 1)
        sizes -= sizes.sum(axis=1, keepdims=True) / counts.astype(np.float32)
        if not counted.all():
            sizes *= counted
        return _unit_variance(sizes, int(self.sizes.sum()) - 1)


def are_labels(values: Array, as_slope: Confounds, as_classes: Confounds) -> bool:
    """Tell whether rows that share a whole number are far more alike than its slope can explain."""
    gained = as_slope.df - as_classes.df
    values = values[spaced(len(values), 2 * _PROBES)]
    values = standardise(np.where(np.isnan(values), np.nanmean(values), values))[0]
    if gained < 1 or as_classes.df < 1:
        return False
    whole, within = ((model.residuals(values) ** 2).sum(axis=1) for model in (as_slope, as_classes))
    if not (is_noisy := whole > 1e-18).any():
        return False
    # The columns may be one and the same, so they count as one.
    share = float(np.median(within[is_noisy] / whole[is_noisy]).clip(0, 1))
    return bool(special.betainc(as_classes.df / 2, gained / 2, share) < _POOLED_ALPHA)


def columns_to_compare(count: int) -> Array:
    """Return the positions of as many columns as `find_repeats` needs."""
    return spaced(count, _MOST_COLUMNS)


def find_repeats(noise: Array, removed: Array | None = None) -> Array:
    """Return pairs (2, count) of rows that seem to share a subject; none unless many rows do.

    `noise` (columns, rows) is free of the confounds, of one size in each column, and zero in gaps.
    `removed` is an orthonormal basis (rank, rows) of what was taken off it.
    """
    n_rows, nothing = noise.shape[1], np.empty((2, 0), dtype=np.intp)
    n_neighbours = min(_NEIGHBOURS, n_rows // 2)
    if n_neighbours < 12:
        return nothing
    probes = spaced(n_rows, min(_MOST_PROBES, max(30, 2**22 // n_rows)))
    by_fit: Array | float = 0.0
    if len(noise) >= _COLUMNS_FOR_ANGLES:  # or the quietest rows would be everyone's neighbours
        sizes = np.linalg.norm(noise, axis=0)
        noise = ratio(noise, sizes)
        by_fit = by_fit if removed is None else _cosines_by_fit(removed, sizes)[probes]
    lengths = np.einsum("pn,pn->n", noise, noise)
    squares = lengths[probes, None] + lengths - 2 * (noise[:, probes].T @ noise - by_fit)
    squares[np.arange(len(probes)), probes] = np.inf
    nearest = np.sort(np.partition(squares, n_neighbours)[:, : n_neighbours + 1])
    logs = np.log(np.maximum(nearest, 1e-12 * lengths.mean() + 1e-300))
    gaps = np.diff(logs) * np.arange(1, n_neighbours + 1)
    near, far = np.split(gaps, [min(_MOST_REPEATS, n_neighbours // 2)], axis=1)
    # Discrete data have gaps of their own, between runs of equal distances.
    is_smooth = (far > 1e-6).mean(axis=1) > 0.3
    usual = np.median(far.mean(axis=1))
    has_gap = is_smooth & (near.max(axis=1) > _WIDE_GAP * np.maximum(far.mean(axis=1), usual))
    # Where subjects have equally many rows, a slighter gap shows by lying at one rank.
    at_one_rank = np.median(near * is_smooth[:, None], axis=0).max() / np.log(2)
    if at_one_rank > max(_COMMON_GAP, 1 + 9 / np.sqrt(len(probes))) * usual:
        has_gap = is_smooth
    elif has_gap.mean() < _SHARE_WITH_GAP:
        return nothing
    return np.unique(np.sort([probes, squares.argmin(axis=1)], axis=0)[:, has_gap], axis=1)


def _cosines_by_fit(removed: Array, sizes: Array) -> Array:
    """Return the cosines that a removal alone gives independent rows whose residuals have `sizes`.

    A subject in a small level loses much of its likeness with that level's mean.
    """
    rest = np.eye(len(sizes)) - removed.T @ removed
    variances = np.linalg.solve(rest**2 + 1e-6 * np.eye(len(sizes)), sizes**2).clip(0)
    return ratio(rest * variances @ rest, np.outer(sizes, sizes))


def share_errors(pairs: Array, errors: Array) -> bool:
    """Tell whether the errors (count, rows) of a target are clearly alike in the paired rows."""
    products = (errors[:, pairs[0]] * errors[:, pairs[1]]).sum(axis=0)
    return bool(products.sum() > _BEYOND_CHANCE * np.linalg.norm(products))
