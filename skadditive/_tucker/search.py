"""Tucker ranks from the singular values that stand out of the noise, or for a share."""

from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._tucker.solver import (
    TuckerFit,
    fit_tucker,
    leading_vectors,
    left_vectors,
    short_gram,
)
from skadditive._tucker.tensors import (
    centred_shape,
    free_parameters,
    mode_product,
    possible_ranks,
    project,
    rebuild,
    unfold,
)
from skadditive._typing import Array, Shape

_MARGIN = 1.05  # on the largest singular value that noise is expected to have
_MAX_ROUNDS = 10
_TRIAL_SWEEPS, _TRIAL_TOL, _SHARE_TOL = 40, 0.05, 1e-4
_SCALING_PASSES, _LEAST_SHARE = 5, 0.05
_FEWEST_DF = 8  # of a level, for its own variance to say more than the fit's errors do
_LEAST_VARIANCE = 0.01  # of a level, beside the mean one; less would blow up what a fit misses
_MAX_HELD_OUT = 5000  # cells, or a tenth of those seen if that is fewer


def search_ranks(
    table: Array, center: bool, rng: np.random.Generator
) -> tuple[Shape, Array | None]:
    """Return ranks of at least one, and for a table with gaps a guess at what they hold.

    With `center`, the ranks are those of the table less its mean over mode 0.
    """
    # Below this share of the sum of squares, a component is the Gram matrix's or the input's
    # rounding.
    rounding = max(1e-13, float(np.finfo(table.dtype).eps) ** 2)
    unit = float(magnitude(table))
    table, shape = np.divide(table, unit, dtype=float), centred_shape(table.shape, (1,), center)
    has_gaps = bool(np.isnan(table).any())
    if center and not has_gaps:
        table, center = table - table.mean(axis=0), False
    scales = _noise_scales(table, shape, center, rounding)
    table /= scales  # which changes no rank
    if not has_gaps:
        return _count_ranks(table, shape, np.ones(table.ndim), rounding), None
    ranks, guess = _grow(table, shape, center, rounding, rng)
    ranks, guess = _prune(table, shape, center, rounding, ranks, guess)
    return ranks, guess * scales * unit


def ranks_for_share(
    table: Array, share: float, center: bool, rng: np.random.Generator
) -> tuple[Shape, Array | None]:
    """Return the ranks of fewest parameters that leave at most the rest of the samples' variance.

    For a table with gaps, a guess at what they hold comes too.
    """
    seen, unit = ~np.isnan(table), float(magnitude(table))
    table = np.divide(table, unit, dtype=float)
    guess = None if seen.all() else search_ranks(table, center, rng)[1]
    filled = table if guess is None else np.where(seen, table, guess)
    centred = filled - filled.mean(axis=0)
    allowed = (1 - share) * np.sum(centred[seen] ** 2) + 1e-13 * np.sum(filled**2)

    # Each corner of the higher-order SVD's core is a fit, which the best one can only beat.
    kept = centred if center else filled
    for axis, size in enumerate(table.shape):
        vectors = leading_vectors(kept, axis, min(size, kept.size // size))
        kept = mode_product(kept, vectors.T, axis)
    kept = reduce(np.cumsum, range(table.ndim), kept**2)
    costs = free_parameters(np.ix_(*(np.arange(1, n + 1) for n in kept.shape)), table.shape)
    best = np.where(kept.max() - kept <= allowed, costs, np.inf).argmin()
    ranks = possible_ranks([int(place) + 1 for place in np.unravel_index(best, kept.shape)])

    def is_enough(ranks: Shape) -> bool:
        fitted = _trial(table, ranks, center, guess, _SHARE_TOL).fitted
        return bool(np.nansum((table - fitted) ** 2) <= allowed)

    for _ in range(_MAX_ROUNDS):
        fewer = {
            possible_ranks(np.maximum(ranks - step, 1).tolist())
            for step in np.eye(table.ndim, dtype=int)
        }
        cheapest_first = sorted(fewer - {ranks}, key=lambda r: (free_parameters(r, table.shape), r))
        if (lower := next(filter(is_enough, cheapest_first), None)) is None:
            break
        ranks = lower
    return ranks, None if guess is None else guess * unit


def _noise_scales(table: Array, shape: Shape, center: bool, rounding: float) -> Array:
    """Estimate the size of the noise in each cell, as a product of one factor for each level.

    Noisy levels, large counts and outliers would otherwise each pass for a component. A fit of too
    high ranks would hide them, so the ranks grow from one.
    """
    seen = ~np.isnan(table)
    widening = np.ones(table.ndim) if seen.all() else _pattern_widening(seen)
    ranks, scales, fitted = (1,) * table.ndim, np.ones(table.shape), None
    tried: set[Shape] = set()
    while ranks not in tried and len(tried) < _MAX_ROUNDS:
        tried.add(ranks)
        guess = None if fitted is None or seen.all() else fitted / scales
        trial = _trial(table / scales, ranks, center, guess)
        term, fitted = trial.term * scales, trial.fitted * scales
        left = np.where(seen, table - fitted, 0)
        if np.sum(left**2) <= rounding * np.sum(fitted**2):
            return np.ones(table.shape)  # there is no noise
        scales = np.sqrt(_level_variances(left**2, seen * _unfitted_shares(trial.fit), int(center)))
        counts = _count_ranks((seen.mean() * term + left) / scales, shape, widening, rounding)
        ranks = possible_ranks(
            [min(count, rank + 1) for count, rank in zip(counts, ranks, strict=True)]
        )
    return scales


def _unfitted_shares(fit: TuckerFit) -> Array:
    """Return about one minus each cell's leverage, as a product over its levels."""
    shape = np.array([len(loading) for loading in fit.loadings])
    costs = shape * fit.core.shape / fit.n_cells  # the share of the cells that each mode takes
    shares = []
    for loading, cost in zip(fit.loadings, costs, strict=True):
        weights = np.sum(loading**2, axis=1)
        shares.append(np.maximum(1 - (costs.sum() - cost) * weights / weights.mean(), _LEAST_SHARE))
    return np.asarray(reduce(np.multiply.outer, shares))


def _level_variances(squares: Array, df: Array, first_axis: int) -> Array:
    """Fit a product of the levels' factors to squared residuals, each shrunk by its own noise.

    Samples must keep one scale while their mean is still to be fitted.
    """
    squares = squares / squares.sum() * df.sum()
    factors = [np.ones([1] * squares.ndim) for _ in range(squares.ndim)]
    for axis in list(range(first_axis, squares.ndim)) * _SCALING_PASSES:
        others = tuple(a for a in range(squares.ndim) if a != axis)
        counts = np.maximum(df.sum(axis=others, keepdims=True), 1)
        if np.median(counts) < _FEWEST_DF:
            continue
        squares = squares * factors[axis]
        means = squares.sum(axis=others, keepdims=True) / counts
        means = np.maximum(means / means.mean(), _LEAST_VARIANCE)
        # Under one variance, the logarithm of a mean of n squares has a variance of 2 / n.
        logs, noise = np.log(means), 2 / counts
        real = max(logs.var() - noise.mean(), 0)
        factors[axis] = np.exp((logs - logs.mean()) * real / (real + noise))
        squares = squares / factors[axis]
    return np.broadcast_to(reduce(np.multiply, factors), squares.shape)


def _count_ranks(table: Array, shape: Shape, widening: Array, rounding: float) -> Shape:
    """Count each unfolding's singular values beyond the reach of noise.

    Noise reaches about sd * (sqrt(rows) + sqrt(columns)), here times each mode's `widening`.
    The sd is that of the residuals at the ranks found, so the two are renewed in turn.
    `shape` holds the modes' degrees of freedom.
    """
    axes = range(table.ndim)
    pairs = [np.linalg.eigh(short_gram(table, axis)) for axis in axes]
    spectra = [values[::-1] for values, _ in pairs]
    total = spectra[0].sum()
    shape = _noisy_shape([int((values > rounding * total).sum()) for values in spectra], shape)
    size = prod(shape)

    def count(spectrum: Array, axis: int, columns: int, slack: float = 0) -> int:
        reach = _MARGIN * widening[axis] * (shape[axis] ** 0.5 + columns**0.5) + slack
        return int((spectrum > variance * reach**2 + rounding * total).sum())

    # Too large a first variance would hide every component of a small table.
    variance = min(_tail_variance(spectra[a], shape[a], size // shape[a]) for a in axes)
    tried: list[list[int]] = []
    for _ in range(_MAX_ROUNDS):
        counts = [count(spectra[a], a, size // shape[a]) for a in axes]
        if counts in tried:
            break
        tried.append(counts)
        ranks = [max(number, 1) for number in counts]
        vectors = [left_vectors(table, a, pairs[a][1][:, ::-1][:, : ranks[a]]) for a in axes]
        core = project(table, vectors, sorted(axes, key=lambda a: ranks[a] / shape[a]))
        freedom = size - free_parameters(tuple(ranks), shape)
        variance = max(total - (core**2).sum(), 0) / max(freedom, 1)
    # On one mode's components the others keep their signal in far fewer columns, so weaker
    # ones show. Noise varies more in so small a matrix, hence the slack of one sd.
    for held in np.flatnonzero(tried[-1]).tolist() if table.ndim > 2 else ():
        reduced = mode_product(table, vectors[held].T, held)
        for axis in set(axes) - {held}:
            spectrum = np.linalg.eigvalsh(short_gram(reduced, axis))
            columns = size // (shape[axis] * shape[held]) * reduced.shape[held]
            ranks[axis] = max(ranks[axis], count(spectrum, axis, columns, slack=1))
    return possible_ranks(ranks)


def _noisy_shape(exact: list[int], shape: Shape) -> Shape:
    """Return the dimensions that noise fills, given each unfolding's exact rank.

    Levels that are zero or add up to zero take some away. Where that leaves little of the
    table, it is one of low rank without any noise.
    """
    filled = tuple(
        min(rank, size) if rank**2 < prod(exact) else size
        for rank, size in zip(exact, shape, strict=True)
    )
    return filled if 4 * prod(filled) > prod(shape) else shape


def _tail_variance(spectrum: Array, rows: int, columns: int) -> float:
    """Estimate the noise, if anything too low, from the smaller half of a spectrum."""
    short, long = sorted((rows, columns))
    half = short // 2
    return max(spectrum[half:short].sum(), 0) / ((short - half) * (long - half))


class _Trial(NamedTuple):
    fit: TuckerFit
    term: Array
    fitted: Array  # with the mean


def _trial(
    table: Array, ranks: Shape, center: bool, guess: Array | None, tol: float = _TRIAL_TOL
) -> _Trial:
    """Fit roughly: until a sweep gains little."""
    fit = fit_tucker(
        table, ranks, center=center, guess=guess, n_init=1, max_iter=_TRIAL_SWEEPS, tol=tol
    )
    term = rebuild(fit.core, fit.loadings)
    return _Trial(fit, term, term if fit.mean is None else term + fit.mean)


def _grow(
    table: Array, shape: Shape, center: bool, rounding: float, rng: np.random.Generator
) -> tuple[Shape, Array]:
    """Grow the ranks of a table with gaps by trials, each with a component to spare per mode.

    A trial's term times the share of cells seen, plus its residuals, is in expectation that
    share of the true term. So the ranks are counted there. Real data can hold more components
    than their cells pin down, so growth also ends when held-out cells are predicted worse.
    """
    seen = ~np.isnan(table)
    held = rng.choice(np.flatnonzero(seen), min(seen.sum() // 10, _MAX_HELD_OUT), replace=False)
    training, density, widening = table.copy(), seen.mean(), _pattern_widening(seen)
    training.flat[held] = np.nan
    freedom = seen.sum() - len(held) - center * seen.any(axis=0).sum()
    ranks, guess = (1,) * table.ndim, None
    tried: set[Shape] = set()
    least, fitted_ranks = np.inf, ranks
    while ranks not in tried and len(tried) < _MAX_ROUNDS:
        tried.add(ranks)
        spare = possible_ranks([min(r + 1, size) for r, size in zip(ranks, shape, strict=True)])
        has_room = 2 * free_parameters(spare, shape) < freedom
        trial = _trial(training, spare if has_room else ranks, center, guess)
        left = np.where(seen, table - trial.fitted, 0)
        error = (left.flat[held] ** 2).sum()
        if guess is not None and error > least * (1 + 2 / max(len(held), 1) ** 0.5):
            return possible_ranks(list(map(min, ranks, fitted_ranks))), guess
        least, guess, fitted_ranks = min(least, error), trial.fitted, trial.fit.core.shape
        counts = _count_ranks(density * trial.term + left, shape, widening, rounding)
        ranks = possible_ranks([min(n, 2 * r) for n, r in zip(counts, fitted_ranks, strict=True)])
    return ranks, trial.fitted


def _prune(
    table: Array, shape: Shape, center: bool, rounding: float, ranks: Shape, guess: Array
) -> tuple[Shape, Array]:
    """Drop the weakest component while the observed cells are fitted as well without it.

    One that lives in the gaps alone, such as a missing block, looks large and explains nothing.
    """
    best = _trial(table, ranks, center, guess)
    freedom = int(np.count_nonzero(seen := ~np.isnan(table)))
    price = 2 * _pattern_widening(seen).max() ** 2 - 1

    def without(axes: list[int]) -> tuple[Shape, _Trial] | None:
        """Drop the last component of these modes, if the cells are fitted as well."""
        fewer = possible_ranks([rank - (axis in axes) for axis, rank in enumerate(ranks)])
        cost = free_parameters(ranks, shape)
        # Mallows' Cp: a parameter must explain twice what noise would, on this pattern of gaps.
        allowed = price * (cost - free_parameters(fewer, shape)) / max(freedom - cost, 1)
        limit = (1 + allowed) * best.fit.noise**2 + rounding * np.mean(best.term**2)
        trial = _trial(table, fewer, center, best.fitted)
        if limit < trial.fit.noise**2 < 2 * limit:  # around whole blocks of gaps, sweeps are slow
            trial = _trial(table, fewer, center, trial.fitted, min(allowed / 5, _TRIAL_TOL))
        return (fewer, trial) if trial.fit.noise**2 <= limit else None

    for _ in range(_MAX_ROUNDS):
        axes = [axis for axis, rank in enumerate(ranks) if rank > 1]
        sizes = {axis: float(np.linalg.norm(unfold(best.fit.core, axis)[-1])) for axis in axes}
        # A block of gaps takes a component in several modes, which must go together.
        weakest = sorted(
            (a for a in axes if sizes[a] <= 3 * min(sizes.values())), key=sizes.__getitem__
        )
        found = without(weakest[:1]) if weakest else None
        if found is None and len(weakest) > 1:
            found = without(weakest)
        if found is None:
            break
        ranks, best = found
    return ranks, best.fitted


def _pattern_widening(seen: Array) -> Array:
    """Return how much farther noise reaches in each unfolding than if cells were seen evenly."""
    widening = np.ones(seen.ndim)
    for axis in range(seen.ndim):
        seen = seen.compress(unfold(seen, axis).any(axis=1), axis)
    for axis in range(seen.ndim):
        rows, columns = (unfold(seen, axis).sum(axis=a) for a in (1, 0))
        reach = rows.max() ** 0.5 + (columns @ columns / columns.sum()) ** 0.5
        widening[axis] = reach / (rows.mean() ** 0.5 + columns.mean() ** 0.5)
    return widening
