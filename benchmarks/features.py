"""False alarms and power of `feature_interaction_test`: python benchmarks/features.py [times]

`times` multiplies the numbers of data sets. features.md holds the output.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import common  # isort: split

import numpy as np
from scipy.special import expit, logit
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.inspection import partial_dependence

from skadditive import feature_interaction_test, nonadditivity_test

ALPHA = 0.05
DATA_SETS = {200: 100, 1000: 100}  # by number of rows
FRIEDMAN_SETS = {200: 100, 1000: 25}
WIDE_SETS = 25
GRIDS = 20
SETTINGS = (
    "independent",
    "correlated",
    "steps",
    "heteroscedastic, heavy tails",
    "binary",
    "binary, steps",
    "rare events",
    "counts",
    "categories, missing",
    "groups of 10",
    "30 groups",
)


def additive_data(setting: str, n_rows: int, rng: np.random.Generator) -> dict[str, Any]:
    """Draw the arguments of a test whose hypothesis is true."""
    correlation = 0.0 if setting == "independent" else 0.7
    X = np.sqrt(1 - correlation) * rng.normal(size=(n_rows, 5))
    X += np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
    noise = rng.normal(size=n_rows)
    groups = None
    if "groups" in setting:  # a group's rows share two features and most of their noise
        groups = np.arange(n_rows) % (30 if setting == "30 groups" else n_rows // 10)
        X[:, :2] = X[groups, :2]
        noise = noise / 2 + rng.normal(size=n_rows)[groups]
    if "steps" in setting:
        mean = 3 * (X[:, 0] > 0.3) - 2 * (X[:, 1] > -0.5) + 2 * (np.abs(X[:, 2]) < 0.7)
        mean = mean + np.floor(X[:, 3])
    else:
        mean = np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2 + np.abs(X[:, 2]) + X[:, 3] - 1.3

    if setting == "rare events":  # about 40 of them, or 2%
        y = rng.random(n_rows) < expit(mean / 2 + logit(max(40 / n_rows, 0.02)))
        return {"X": X, "y": y, "family": "binomial"}
    if "binary" in setting:
        return {"X": X, "y": rng.random(n_rows) < expit(mean), "family": "binomial"}
    if setting == "counts":  # overdispersed
        y = rng.poisson(np.exp(1 + mean / 3) * rng.gamma(4, 1 / 4, n_rows))
        return {"X": X, "y": y, "family": "poisson"}
    if setting == "heteroscedastic, heavy tails":
        noise = rng.standard_t(3, n_rows) * np.exp((X[:, 0] + X[:, 1]) / 3)
    if setting == "categories, missing":
        codes = np.digitize(X[:, 4], np.linspace(-1.5, 1.5, 7))
        missing = rng.random(n_rows) < 0.15
        mean += rng.normal(size=8)[codes] + np.where(missing, 2 - X[:, 3], 0)
        X[missing, 3] = np.nan
        X = X.astype(object)
        X[:, 4] = np.array(list("abcdefgh"))[codes]
    return {"X": X, "y": mean + noise, "groups": groups}


def false_alarms(times: int) -> Iterator[list[str]]:
    totals = np.zeros(len(DATA_SETS), dtype=int)
    counts = times * np.array(list(DATA_SETS.values()))
    for number, setting in enumerate(SETTINGS):
        rejected = []
        for n_rows, count in zip(DATA_SETS, counts, strict=True):
            rng = np.random.default_rng([number, n_rows])
            data_sets = (additive_data(setting, n_rows, rng) for _ in range(count))
            results = (feature_interaction_test(**data, random_state=rng) for data in data_sets)
            rejected.append(sum(result.pvalue <= ALPHA for result in results))
        totals += rejected
        yield [setting, *map(share, rejected, counts)]
    yield ["all", *map(share, totals, len(SETTINGS) * counts)]


def friedman(times: int) -> Iterator[list[str]]:
    for n_rows, sets in FRIEDMAN_SETS.items():
        count, rejected, found = times * sets, 0, 0
        for seed in range(count):
            X, y = make_friedman1(n_rows, noise=1.0, random_state=seed)
            result = feature_interaction_test(X, y, random_state=seed)
            rejected += result.pvalue <= ALPHA
            found += result.pvalue <= ALPHA and next(iter(result.pairs)) == (0, 1)
        yield [f"{n_rows:,}", share(rejected, count), share(found, count)]


def wide(times: int) -> Iterator[list[str]]:
    """Curves in so many correlated features that the splines shrink to lines."""
    rng, count, rejected = np.random.default_rng(0), times * WIDE_SETS, 0
    for _ in range(count):
        X = np.sqrt(0.3) * rng.normal(size=(400, 40)) + np.sqrt(0.7) * rng.normal(size=(400, 1))
        y = np.sum(np.abs(X) / 2 + np.cos(2 * X) / 3, axis=1) + rng.normal(size=400)
        rejected += feature_interaction_test(X, y, random_state=rng).pvalue <= ALPHA
    yield ["400 rows, 40 features", share(rejected, count)]


def cost() -> Iterator[list[str]]:
    """Time the whole test beside its split test alone, in CPU seconds."""

    def seconds(X: np.ndarray, y: np.ndarray) -> float:
        start = time.process_time()
        feature_interaction_test(X, y, random_state=0)
        return time.process_time() - start

    no_products = partial(
        patch, "skadditive._evaluation.features.interaction.score_products", lambda *_: (np.nan, {})
    )
    for n_rows, n_features in (200, 10), (1000, 10), (10_000, 10), (1000, 200):
        X, y = make_friedman1(n_rows, n_features=n_features, noise=1.0, random_state=0)
        whole = split = np.inf
        for _ in range(2):
            whole = min(whole, seconds(X, y))
            with no_products():
                split = min(split, seconds(X, y))
        times = map(common.duration, (split, whole))
        yield [f"{n_rows:,}", str(n_features), *times, f"{whole / split:.2f}x"]


def partial_dependence_grids(times: int) -> Iterator[list[str]]:
    """Misuse a test for tables, on a model's picture of additive data."""
    rejected = 0
    for seed in range(times * GRIDS):
        rng = np.random.default_rng(seed)
        X = rng.uniform(size=(1000, 3))
        model = HistGradientBoostingRegressor().fit(X, 3 * X.sum(axis=1) + rng.normal(size=1000))
        grid = partial_dependence(model, X, [0, 1], grid_resolution=10)["average"][0]
        result = nonadditivity_test(
            grid, method="likelihood_ratio", n_resamples=199, random_state=0
        )
        rejected += result.pvalue <= ALPHA
    yield ["nonadditivity_test", share(rejected, times * GRIDS)]


def share(hits: int, count: int) -> str:
    return f"{hits / count:.1%} ({hits}/{count})"


if __name__ == "__main__":
    times = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    common.print_machine("scikit-learn")
    common.print_table(["Rows", "Rejected", "Rejected, true pair first"], friedman(times))
    common.print_table(["Rows", "Features", "Split test alone", "Both tests", "Ratio"], cost())
    common.print_table(["Additive data", *(f"{n:,} rows" for n in DATA_SETS)], false_alarms(times))
    common.print_table(["Additive and wide", "Rejected"], wide(times))
    common.print_table(["Partial dependence", "Rejected"], partial_dependence_grids(times))
