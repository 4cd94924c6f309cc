"""Shuffles of a target that keep its tie to the confounds (Berrett et al. 2020).

Within a stratum of labels, all orders are equally likely. Other confounds z enter by a model in
which the target has a density proportional to ``h(y) * exp(T(y) @ eta(z))``, with h free in each
stratum. Swapping the targets of i and j then has the log odds ``(T_j - T_i) @ (eta_i - eta_j)``,
which is also the likelihood that eta is fitted by. So classes, counts and skewed numbers need
no model of their own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse, special

from skadditive._arrays.least_squares import Grouping, group_rows, indicator_matrix
from skadditive._typing import Array

_SWEEPS = 50
_FEWEST_PER_STRATUM = 4  # on average; a factor that would leave fewer is modelled
_MOST_FITTED_PAIRS = 100_000
_RIDGE = 1e-3  # only keeps a separated fit finite: more would let the confounds through
_NUMBERS_PER_CHUNK, _CHUNK_LIMITS = 2**16, (8, 100)
_SURE = 60  # log odds, of which single precision still holds the exponential

# The two units of each pair, and the difference of their eta, as (count, pairs).
Sweep = tuple[Array, Array, Array]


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
        if self.hub is not None:
            return self.walk(np.tile(self.hub, (count, 1)), self.sweeps, rng)
        orders = np.empty((count, len(self.strata)), dtype=np.intp)
        shuffled = np.argsort(self.strata + rng.random(orders.shape) / 2, axis=1)
        orders[:, np.argsort(self.strata, kind="stable")] = shuffled
        return orders

    def walk(self, orders: Array, sweeps: Sequence[Sweep], rng: np.random.Generator) -> Array:
        """Offer each pair of each sweep a swap, in all of the orders (count, units) at once."""
        assert self.statistics is not None
        orders, statistics = orders.T.copy(), self.statistics.astype(np.float32)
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
    fixed: Sequence[Array], factors: Sequence[Array], n_units: int
) -> tuple[Array, list[int]]:
    """Return the strata of the `fixed` labels and of each factor in turn that leaves room.

    With them come the positions of the factors that are left to the model.
    """
    chosen, left = list(fixed), []
    for j, codes in enumerate(factors):
        size = group_rows(np.array([*chosen, codes])).size
        is_free = bool(chosen) and size == group_rows(np.array(chosen)).size
        if not chosen or is_free or size * _FEWEST_PER_STRATUM <= n_units:
            chosen.append(codes)
        else:
            left.append(j)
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
    # The sweeps run backwards to a hub, and forwards from it to each draw, as it could to y.
    hub = Shuffler(strata, statistics).walk(np.arange(len(strata))[None], sweeps[::-1], rng)[0]
    return Shuffler(strata, statistics, sweeps, hub)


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
