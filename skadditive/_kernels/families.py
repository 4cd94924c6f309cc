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

    def excess(self, mean: Array, weights: Array) -> Array:
        """Return what overdispersion multiplies: the variance grows by 1 + it times this."""
        raise NotImplementedError

    def draw(
        self,
        mean: Array,
        weights: Array,
        overdispersion: float,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        """Draw responses (size, rows) in whole counts."""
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

    def draw(
        self,
        mean: Array,
        weights: Array,
        overdispersion: float,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        rates = np.broadcast_to(mean * weights, (size, len(weights)))
        if overdispersion:
            rates = rates * rng.gamma(1 / overdispersion, overdispersion, rates.shape)
        return rng.poisson(rates) / weights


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

    def draw(
        self,
        mean: Array,
        weights: Array,
        overdispersion: float,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        chances = np.broadcast_to(mean, (size, len(weights)))
        if overdispersion:
            chances = draw_proportions(chances, overdispersion, rng)
        return rng.binomial(np.round(weights).astype(np.int64), chances) / weights


def draw_proportions(mean: Array, dispersion: Array | float, rng: np.random.Generator) -> Array:
    """Draw beta variables whose variance is `dispersion` times mean (1 - mean)."""
    total = 1 / np.clip(dispersion, 1e-12, 0.99) - 1
    return rng.beta(total * mean, total * (1 - mean))


NORMAL = Family()
FAMILIES = {family.name: family for family in (NORMAL, Poisson(), Binomial())}


def fit_family(
    family: Family,
    y: Array,
    weights: Array,
    fit: Callable[[Array, Array], Array],
    start: Array | None = None,
    tol: float = 1e-10,
) -> tuple[Array, bool]:
    """Minimise the deviance of responses (batch, rows) by reweighted least squares.

    `fit(working response, weights)` gives a linear model's fitted values. Returns the
    linear predictors, and whether they converged.
    """
    linear = family.link(family.start(y, weights)) if start is None else start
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
