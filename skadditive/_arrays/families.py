"""Families of responses: the scale on which effects add, and how the values scatter.

A weight is the number of plots behind a mean count, or of trials behind a proportion.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from skadditive._typing import Array

# Beyond this on the link scale, a mean is zero or one for every purpose.
_LINK_LIMIT = 30.0
_MAX_ROUNDS = 60


class Family:
    """Normal errors, additive as they stand."""

    name = "normal"
    scale = "original"
    bounds: tuple[float, ...] = ()  # values at which an effect is infinite

    def check(self, y: Array) -> None:
        """Refuse values that the family cannot hold."""

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, linear: Array) -> Array:
        return linear

    def variance(self, mean: Array) -> Array:
        """Return the variance at unit weight, which is also the slope of `mean`."""
        return np.ones_like(mean)

    def deviances(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def start(self, y: Array, weights: Array) -> Array:
        """Return first means, inside the bounds."""
        return y

    def are_whole(self, y: Array, weights: Array) -> bool:
        """Tell whether the values times their weights are counts."""
        return _is_whole(y * weights)

    def excess(self, mean: Array, weights: Array) -> Array:
        """Return what scatter in the true means adds to the variance, in proportion."""
        raise NotImplementedError

    def draw_counts(
        self, mean: Array, weights: Array, factors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw whole counts over their weights, with the variance `factors` times its own."""
        raise NotImplementedError

    def draw_quasi(
        self, mean: Array, weights: Array, factors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw values of the same variance that need not be counts."""
        raise NotImplementedError


class Poisson(Family):
    """Counts, additive in logarithms; negative binomial when overdispersed."""

    name, scale, bounds = "poisson", "log", (0.0,)

    def check(self, y: Array) -> None:
        if y.min() < 0:
            raise ValueError(
                f"family='poisson' needs counts, but {(y < 0).sum()} value(s) are negative; the "
                f"smallest is {y.min():g}. Mark a missing count with NaN, or use family='normal'."
            )
        if y.max() and not 1e-90 < y.max() < 1e110:
            raise ValueError(
                f"family='poisson' cannot fit values of size {y.max():g}. Change their unit, "
                "which changes no test."
            )

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, linear: Array) -> Array:
        return np.exp(np.clip(linear, -10 * _LINK_LIMIT, 10 * _LINK_LIMIT))

    def variance(self, mean: Array) -> Array:
        return mean

    def deviances(self, y: Array, mean: Array) -> Array:
        return 2 * special.kl_div(y, mean)

    def start(self, y: Array, weights: Array) -> Array:
        return y + 0.1 * np.maximum(y.mean(axis=-1, keepdims=True), 1e-100)

    def excess(self, mean: Array, weights: Array) -> Array:
        return mean * weights

    def draw_counts(
        self, mean: Array, weights: Array, factors: Array, rng: np.random.Generator
    ) -> Array:
        extra = np.maximum(factors - 1, 1e-9)
        return rng.poisson(rng.gamma(mean * weights / extra, extra)) / weights

    def draw_quasi(
        self, mean: Array, weights: Array, factors: Array, rng: np.random.Generator
    ) -> Array:
        unit = np.maximum(factors / weights, 1e-15 * mean)
        return rng.poisson(mean / unit) * unit


class Binomial(Family):
    """Proportions, additive in logits; beta-binomial when overdispersed."""

    name, scale, bounds = "binomial", "logit", (0.0, 1.0)

    def check(self, y: Array) -> None:
        if y.min() < 0 or y.max() > 1:
            raise ValueError(
                "family='binomial' needs proportions between 0 and 1, but the values run from "
                f"{y.min():g} to {y.max():g}. Divide percentages by 100, or successes by their "
                "trials and pass the trials as weights."
            )
        if 0 < y.max() < 1e-10:
            raise ValueError(
                f"family='binomial' cannot fit proportions that are all below {y.max():g}. For "
                "such small ones, family='poisson' is the same model."
            )

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, linear: Array) -> Array:
        return special.expit(np.clip(linear, -_LINK_LIMIT, _LINK_LIMIT))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviances(self, y: Array, mean: Array) -> Array:
        return 2 * (special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean))

    def start(self, y: Array, weights: Array) -> Array:
        return 0.9 * y + 0.1 * np.clip(y.mean(axis=-1, keepdims=True), 1e-6, 1 - 1e-6)

    def excess(self, mean: Array, weights: Array) -> Array:
        return np.broadcast_to(weights - 1, mean.shape)

    def are_whole(self, y: Array, weights: Array) -> bool:
        return _is_whole(weights) and super().are_whole(y, weights)

    def draw_counts(
        self, mean: Array, weights: Array, factors: Array, rng: np.random.Generator
    ) -> Array:
        chances = self.draw_quasi(mean, np.maximum(weights - 1, 1), factors - 1, rng)
        return rng.binomial(np.round(weights).astype(np.int64), chances) / weights

    def draw_quasi(
        self, mean: Array, weights: Array, factors: Array, rng: np.random.Generator
    ) -> Array:
        total = 1 / np.clip(factors / weights, 1e-12, 0.99) - 1
        return rng.beta(total * mean, total * (1 - mean))


def _is_whole(values: Array) -> bool:
    return bool(np.abs(values - np.round(values)).max() < 1e-3 and 0.5 < values.max() < 1e15)


NORMAL = Family()
FAMILIES = {family.name: family for family in (NORMAL, Poisson(), Binomial())}


def fit_family(
    family: Family,
    y: Array,
    weights: Array,
    fit: Callable[[Array, Array], Array],
    tol: float = 1e-10,
) -> tuple[Array, bool]:
    """Minimise the deviance of responses (batch, rows) by reweighted least squares.

    `fit(working response, weights)` gives a linear model's fitted values. Returns the
    linear predictors, and whether they converged.
    """
    linear = family.link(family.start(y, weights))
    previous = np.full(len(y), np.inf)
    for _ in range(_MAX_ROUNDS):
        residuals, variance = working_residuals(family, y, linear)
        trial = fit(linear + residuals, weights * variance)
        for _ in range(20):
            deviance = (weights * family.deviances(y, family.mean(trial))).sum(axis=1)
            slack = tol * (deviance + 1e-3 * (weights * y).mean(axis=1))
            if not (overshot := deviance > previous + slack).any():
                break
            trial = np.where(overshot[:, None], (trial + linear) / 2, trial)
        linear = trial
        if (previous - deviance <= slack).all():
            return linear, True
        previous = deviance
    return linear, False


def working_residuals(family: Family, y: Array, linear: Array) -> tuple[Array, Array]:
    """Return the residuals on the link scale, and their precision at unit weight."""
    mean = family.mean(linear)
    variance = family.variance(mean)
    # Cells that head for a bound must not swamp the others' digits.
    variance = np.maximum(variance, 1e-10 * variance.mean(axis=-1, keepdims=True))
    return (y - mean) / variance, variance


def inflation(
    squares: Array, excess: Array, df: int, powers: tuple[float, ...] = (1.0, 0.5, 0.0)
) -> Array:
    """Return the factor on each variance that makes Pearson's squares add up to `df`.

    It is 1 + a * excess**power, with one a >= 0 per table. Power 1 is the negative or beta
    binomial, and 0 a constant factor. Each table takes the likeliest of the `powers`.
    """
    best, lowest = np.ones_like(squares), np.full(len(squares), np.inf)
    for power in powers if np.ptp(excess) else (1.0,):
        shape = np.where(excess > 0, np.abs(excess) ** power, 0)
        size, factors = np.zeros((len(squares), 1)), np.ones_like(squares)
        for _ in range(8):  # Newton's steps on the reciprocal, which is nearly linear
            shares = squares / factors
            total = shares.sum(axis=1, keepdims=True)
            slope = (shares * shape / factors).sum(axis=1, keepdims=True)
            size = np.clip(size + total * (total / df - 1) / (slope + 1e-100), 0, 1e12)
            factors = 1 + size * shape
        loss = (np.log(factors) * df / squares.shape[1] + squares / factors).sum(axis=1)
        best[loss < lowest] = factors[loss < lowest]
        lowest = np.minimum(loss, lowest)
    return best
