"""The null of a permutation test: shuffles that keep the tie of y to the confounds.

Within a stratum of labels, all orders are equally likely. Other confounds z enter by a model in
which the target has a density proportional to ``h(y) * exp(T(y) @ eta(z))``, with h free in each
stratum. Swapping the targets of i and j then has the log odds ``(T_j - T_i) @ (eta_i - eta_j)``,
which is also the likelihood that eta is fitted by. So classes, counts and skewed numbers need
no model of their own.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special, stats

from skadditive._arrays.least_squares import Grouping, group_rows, indicator_matrix
from skadditive._confounds import bases
from skadditive._evaluation.samples import ConfoundValues
from skadditive._evaluation.selection import Residuals, candidates_of, choose_columns
from skadditive._evaluation.units import ShuffledUnits
from skadditive._linear.additive.projections import Span
from skadditive._resampling.runner import Runner
from skadditive._typing import Array

_SWEEPS, _FEWEST_SWEEPS = 50, 10
_CHEAP_UNITS = 500  # so few take all the sweeps
# A draw is two walks from the data. If each goes this share of the way, they keep about 1% of y.
_FAR_ENOUGH, _PROBED_UNITS = 0.9, 20_000
_FEWEST_PER_STRATUM = 4  # on average; a factor that would leave fewer is modelled
_MOST_FITTED_PAIRS = 100_000
_RIDGE = 1e-3  # only keeps a separated fit finite: more would let the confounds through
_NUMBERS_PER_CHUNK, _CHUNK_LIMITS = 2**16, (8, 100)
_SURE = 60  # log odds, of which single precision still holds the exponential

# The two units of each pair, and the difference of their eta, as (count, pairs).
Sweep = tuple[Array, Array, Array]

_PROBES = 20
_KEPT_MOVEMENT = 0.9
_FOLD = object()  # the name of the test folds among the factors


@dataclass(frozen=True)
class Shuffler:
    """Draws orders of the units. The observed order is exchangeable with the draws."""

    strata: Array
    statistics: Array | None = None  # T, as (count, units); None if the strata say it all
    sweeps: Sequence[Sweep] = ()
    hub: Array | None = None

    def orders(self, rng: np.random.Generator) -> Iterator[Array]:
        """Yield draws without end. They are made in chunks of one size, however many are used."""
        size = int(np.clip(_NUMBERS_PER_CHUNK // len(self.strata), *_CHUNK_LIMITS))
        while True:
            yield from self.draw(size, rng)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, units): the unit whose target each unit gets."""
        if self.statistics is not None and self.hub is not None:
            return _walk(self.statistics, np.tile(self.hub, (count, 1)), self.sweeps, rng)
        orders = np.empty((count, len(self.strata)), dtype=np.intp)
        shuffled = np.argsort(self.strata + rng.random(orders.shape) / 2, axis=1)
        orders[:, np.argsort(self.strata, kind="stable")] = shuffled
        return orders


def _walk(
    statistics: Array, orders: Array, sweeps: Sequence[Sweep], rng: np.random.Generator
) -> Array:
    """Offer each pair of each sweep a swap, in all of the orders (count, units) at once."""
    orders, statistics = orders.T.copy(), statistics.astype(np.float32)
    for first, second, gaps in sweeps:
        a, b = orders.take(first, axis=0), orders.take(second, axis=0)
        against = np.zeros(a.shape, dtype=np.float32)  # the log odds against a swap
        for values, gap in zip(statistics, gaps.astype(np.float32), strict=True):
            change = values.take(b, mode="wrap")  # the mode without a buffer
            change -= values.take(a, mode="wrap")
            change *= gap[:, None]
            against -= change
        odds = np.exp(against.clip(-_SURE, _SURE, out=against), out=against)
        swaps = rng.random(a.shape, dtype=np.float32) * (1 + odds) < 1
        moves = b - a
        moves *= swaps
        orders[first], orders[second] = a + moves, b - moves
    return orders.T


def stratify(
    fixed: Iterable[Array], factors: Mapping[Hashable, Array], n_units: int
) -> tuple[Array, list[Hashable]]:
    """Return the strata of the `fixed` labels and of each factor in turn that leaves room.

    With them come the names of the factors that are left to the model.
    """
    chosen, left = list(fixed), []
    for name, codes in factors.items():
        size = group_rows(np.array([*chosen, codes])).size
        is_free = not chosen or size == group_rows(np.array(chosen)).size
        if is_free or size * _FEWEST_PER_STRATUM <= n_units:
            chosen.append(codes)
        else:
            left.append(name)
    return group_rows(np.array(chosen, dtype=np.intp).reshape(-1, n_units)).codes, left


def fit_shuffler(
    strata: Array, statistics: Array, features: Array, rng: np.random.Generator
) -> Shuffler:
    """Model the target's `statistics` on `features`; both are orthonormal, as (count, units)."""
    if not features.size or not statistics.size or np.bincount(strata).max() < 2:
        return Shuffler(strata)
    statistics, features = (basis * np.sqrt(len(strata)) for basis in (statistics, features))
    pairs = [_random_pairs(strata, rng) for _ in range(_SWEEPS)]
    fitted = np.hstack(pairs[: max(_MOST_FITTED_PAIRS // pairs[0].shape[1], 1)])
    eta = _fit_eta(statistics.T, features.T, fitted).T
    sweeps = [(first, second, eta[:, first] - eta[:, second]) for first, second in pairs]
    if len(strata) > _CHEAP_UNITS:
        sweeps = _enough_sweeps(statistics, sweeps, rng)
    # The sweeps run backwards to a hub, and forwards from it to each draw, as it could to y.
    hub = _walk(statistics, np.arange(len(strata))[None], sweeps[::-1], rng)[0]
    return Shuffler(strata, statistics, sweeps, hub)


def _enough_sweeps(statistics: Array, sweeps: list[Sweep], rng: np.random.Generator) -> list[Sweep]:
    """Drop the sweeps that take a walk no further from its start. A loose tie needs only a few."""
    n_units, distances = statistics.shape[1], []
    orders = np.tile(np.arange(n_units), (max(_PROBED_UNITS // n_units, 1), 1))
    for sweep in sweeps:
        orders = _walk(statistics, orders, [sweep], rng)
        distances.append(np.mean((statistics[:, orders] - statistics[:, None]) ** 2))
    is_far = np.array(distances) >= _FAR_ENOUGH * np.mean(distances[-5:])
    return sweeps[: max(1 + int(np.argmax(is_far)), _FEWEST_SWEEPS)]


def _random_pairs(strata: Array, rng: np.random.Generator) -> Array:
    """Pair the units within each stratum, as (2, pairs)."""
    order = np.argsort(strata + rng.random(len(strata)) / 2)
    ordered = strata[order]
    places = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    firsts = np.flatnonzero((places[:-1] % 2 == 0) & (ordered[:-1] == ordered[1:]))
    return np.array([order[firsts], order[firsts + 1]])


def _fit_eta(statistics: Array, features: Array, pairs: Array) -> Array:
    """Return the eta (units, count) under which the pairs are likeliest as they stand."""
    first, second = (indicator_matrix([Grouping(units, len(features))]) for units in pairs)
    differences = sparse.csr_array(first - second)
    changes, weight = differences @ statistics, len(features) / pairs.shape[1]
    shape = features.shape[1], statistics.shape[1]

    def loss(theta: Array) -> tuple[float, Array]:
        odds = np.einsum("pk,pk->p", changes, differences @ (features @ theta.reshape(shape)))
        pull = features.T @ (differences.T @ (changes * special.expit(-odds)[:, None]))
        value = _RIDGE * theta @ theta / 2 - weight * special.log_expit(odds).sum()
        return value, _RIDGE * theta - weight * pull.ravel()

    fit = optimize.minimize(
        loss,
        np.zeros(np.prod(shape)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 500, "ftol": 1e-7},
    )
    return np.asarray(features @ fit.x.reshape(shape))


class Null(NamedTuple):
    shuffler: Shuffler
    movement: float  # the change that a draw makes to y, over that of a free shuffle
    exact: list[Hashable]  # the confounds within which the units move
    modelled: list[Hashable]
    residuals: Residuals


def fit_null(
    units: ShuffledUnits,
    confounds: ConfoundValues,
    predictions: Array | None,
    tested: Array,
    runner: Runner,
    folds: Array | None = None,
    *,
    holds_folds: bool = False,
    are_dealt: bool = False,
) -> Null | None:
    """Prepare the shuffles, with the rows' test `folds`, if given, among the columns.

    `predictions` are (count, tested rows). With `holds_folds` the folds depend on y, and the draws
    must keep that tie too: the result is None if they then move less than they would if the folds
    had been dealt at random, as they are with `are_dealt`.
    """
    gathered = units.gather(confounds)
    factors = dict(sorted(gathered.factors.items(), key=lambda factor: -factor[1].max()))
    strata, left = stratify(units.bounds.values(), factors, len(units.sizes))
    modelled = [*left, *gathered.covariates]
    exact = [*units.bounds, *(name for name in factors if name not in modelled)]

    on_rows = units.beyond_bounds(confounds)
    if not modelled and not units.are_groups:
        on_rows = ConfoundValues({"strata": strata}, {})
    span, chosen = _choose_on_rows(units, on_rows, folds, predictions, tested)
    of_predictions = None if predictions is None else span.residuals(_unit_size(predictions))
    of_target = span.residuals(_unit_size(units.row_columns[:, tested]))
    residuals = Residuals(tested, of_target, of_predictions, span.leverages)
    features: list[Array] = []  # of the model of y
    if modelled:
        features += [*(bases.indicators(factors[n]) for n in left), *gathered.covariates.values()]
        features += _choose_on_groups(units, gathered, folds) if units.are_groups else chosen

    shuffler_for = partial(_shuffler, units, strata, features, runner, holds_folds=holds_folds)
    if (shuffler := shuffler_for(folds)) is None:
        return None
    movement = _movement(units, shuffler, runner.branch(1).rng())
    if holds_folds and folds is not None and not are_dealt:
        # Folds that follow the order of sorted rows tell of y, and would hold it in place.
        rng, dealt = runner.branch(2).rng(), []
        for _ in range(1 if modelled else 5):
            other = shuffler_for(_dealt_at_random(units, folds, rng))
            dealt += [_movement(units, other, rng)] if other else []
        if not dealt or movement < _KEPT_MOVEMENT * np.mean(dealt):
            return None
    # The share of a factor's level in each group is named (factor, level).
    plain = [
        name[0] if name not in confounds.factors | confounds.covariates else name  # type: ignore[index]
        for name in modelled
    ]
    return Null(shuffler, movement, exact, [*dict.fromkeys(plain)], residuals)


def _unit_size(columns: Array) -> Array:
    """Centre the columns and scale them alike, so that their products stay in range."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    return centred / (np.abs(centred).max() or 1)


def _start(confounds: ConfoundValues, folds: Array | None, n_rows: int) -> Span:
    factors = [*confounds.factors.values(), *([] if folds is None else [folds])]
    return bases.span_of(factors, confounds.covariates.values(), n_rows)


def _choose_on_rows(
    units: ShuffledUnits,
    confounds: ConfoundValues,
    folds: Array | None,
    predictions: Array | None,
    tested: Array,
) -> tuple[Span, list[Array]]:
    """Return the guard's space in the tested rows, and the chosen columns in all rows."""
    n_rows, targets = len(units.target), units.row_columns
    if not units.has_classes:
        targets = np.vstack([targets, bases.normal_scores(targets)])
    families = list(candidates_of(confounds, has_steps=not units.are_groups))
    is_whole = len(tested) == n_rows
    span = _start(confounds.take(tested), None if folds is None else folds[tested], len(tested))
    # The predictions show a tie that the noise of y hides.
    choices = choose_columns(
        span,
        families if is_whole else [family.take(tested) for family in families],
        np.vstack([targets[:, tested], *([] if predictions is None else [predictions])]),
        len(np.unique(units.of_rows[tested])),
    )
    if not is_whole and not units.are_groups:  # the other rows move too
        whole = _start(confounds, folds, n_rows)
        whole.add(np.array([families[family].column(place) for family, place in choices]))
        choices += choose_columns(whole, families, targets, n_rows)
    return span, [families[family].column(place) for family, place in choices]


def _choose_on_groups(
    units: ShuffledUnits, gathered: ConfoundValues, folds: Array | None
) -> list[Array]:
    families, count = list(candidates_of(gathered, has_steps=False)), len(units.sizes)
    of_folds = units.gather(ConfoundValues({} if folds is None else {_FOLD: folds}, {}))
    start = ConfoundValues(*(own | more for own, more in zip(gathered, of_folds, strict=True)))
    choices = choose_columns(_start(start, None, count), families, units.columns, count)
    return [families[family].column(place) for family, place in choices]


def _shuffler(
    units: ShuffledUnits,
    strata: Array,
    features: list[Array],
    runner: Runner,
    folds: Array | None,
    *,
    holds_folds: bool,
) -> Shuffler | None:
    """Fit the swaps. None means that held folds would spoil a shuffle that is exact."""
    if folds is not None and (features or holds_folds):
        labels, shares = units.gather(ConfoundValues({_FOLD: folds}, {}))
        with_folds, left = stratify([strata], labels, len(strata))
        if holds_folds and labels and not left:
            strata = with_folds
        elif features:
            features = [*features, *map(bases.indicators, labels.values()), *shares.values()]
        else:
            return None
    if not features:
        return Shuffler(strata)
    within = Span(group_rows(strata[None])).add(np.vstack(features))
    statistics = units.columns
    if not units.has_classes:  # a mean on either scale, and a variance
        scores = bases.normal_scores(statistics)
        statistics = np.vstack([statistics, scores, scores**2])
    statistics = bases.span_of([], statistics, len(strata)).basis
    return fit_shuffler(strata, statistics, within, runner.branch(0).rng())


def _dealt_at_random(units: ShuffledUnits, folds: Array, rng: np.random.Generator) -> Array:
    """Reorder the units' folds within each class."""
    classes = units.columns.argmax(axis=0) if len(units.columns) > 1 else units.columns[0] > 0.5
    order = Shuffler(classes if units.has_classes else np.zeros(len(classes))).draw(1, rng)[0]
    of_units = np.empty(len(units.sizes), dtype=np.intp)
    of_units[units.of_rows] = folds
    return of_units[order][units.of_rows]


def _movement(units: ShuffledUnits, shuffler: Shuffler, rng: np.random.Generator) -> float:
    # By ranks, a number that trades with its nearest neighbour has hardly moved.
    values = units.columns if units.has_classes else stats.rankdata(units.columns, axis=1)
    drawn = shuffler.draw(_PROBES, rng)
    movement = _change(values, values[:, drawn])
    if units.inner_fit is None:
        return movement
    ranks = stats.rankdata(np.vstack([units.target, units.targets(drawn, rng)]), axis=1)
    return max(movement, _change(ranks[:1], ranks[None, 1:]))


def _change(values: Array, drawn: Array) -> float:
    """Compare values (count, n) with draws (count, draws, n), beside what a free shuffle does."""
    n = values.shape[1]
    free = 2 * (np.sort(values) @ (2 * np.arange(n) + 1 - n)).sum() / n**2
    change = np.abs(drawn - values[:, None]).mean(axis=(1, 2)).sum()
    return float(change / free) if change else 0.0
