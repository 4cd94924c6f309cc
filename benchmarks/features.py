"""False alarms and power of `feature_interaction_test`: python benchmarks/features.py [times]

`times` multiplies the numbers of data sets.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import common  # isort: split

import numpy as np
from scipy.special import expit
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.inspection import partial_dependence

from skadditive import feature_interaction_test, nonadditivity_test

ALPHA = 0.05
DATA_SETS = {200: 100, 1000: 100, 20_000: 25}  # by number of rows
FRIEDMAN_SETS = 100
GRIDS = 20
SETTINGS = (
    "independent",
    "correlated",
    "steps",
    "uneven, heavy tails",
    "binary",
    "binary, steps",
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

    if "binary" in setting:
        return {"X": X, "y": rng.random(n_rows) < expit(mean), "family": "binomial"}
    if setting == "counts":  # overdispersed
        y = rng.poisson(np.exp(1 + mean / 3) * rng.gamma(4, 1 / 4, n_rows))
        return {"X": X, "y": y, "family": "poisson"}
    if setting == "uneven, heavy tails":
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
    count = times * FRIEDMAN_SETS
    for n_rows, noise in (1000, 1.0), (200, 1.0):
        rejected = first = 0
        start = time.process_time()
        for seed in range(count):
            X, y = make_friedman1(n_rows, noise=noise, random_state=seed)
            result = feature_interaction_test(X, y, random_state=seed)
            rejected += result.pvalue <= ALPHA
            first += next(iter(result.pairs)) == (0, 1)
        each = common.duration((time.process_time() - start) / count)
        yield [f"{n_rows:,}", f"{noise:g}", share(rejected, count), share(first, count), each]


def partial_dependence_grids(times: int) -> Iterator[list[str]]:
    """Misuse a test for tables, on a model's picture of additive data."""
    rejected = 0
    for seed in range(times * GRIDS):
        rng = np.random.default_rng(seed)
        X = rng.uniform(size=(1000, 3))
        model = HistGradientBoostingRegressor().fit(X, 3 * X.sum(axis=1) + rng.normal(size=1000))
        grid = partial_dependence(model, X, [0, 1], grid_resolution=10)["average"][0]
        rejected += nonadditivity_test(grid, n_resamples=199, random_state=0).pvalue <= ALPHA
    yield ["nonadditivity_test", share(rejected, times * GRIDS)]


def share(hits: int, count: int) -> str:
    return f"{hits / count:.1%} ({hits}/{count})"


if __name__ == "__main__":
    times = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    common.print_machine("scikit-learn")
    common.print_table(["Rows", "Noise", "Rejected", "True pair first", "Time"], friedman(times))
    common.print_table(["Additive data", *(f"{n:,} rows" for n in DATA_SETS)], false_alarms(times))
    common.print_table(["Partial dependence", "Rejected"], partial_dependence_grids(times))
