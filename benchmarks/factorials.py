"""How often factorials and surfaces reject a true null: python benchmarks/factorials.py"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import common  # isort: split

import numpy as np
import pandas as pd

import skadditive as sa

SURFACES = 1000
DRAWS = 399  # for each data set, with a new seed
ALPHA = 0.05


def grid(names: str, levels: tuple[int, ...] = (-1, 1), repeats: int = 1) -> pd.DataFrame:
    return pd.DataFrame([*product(levels, repeat=len(names))] * repeats, columns=list(names))


def with_centre(runs: pd.DataFrame, count: int) -> pd.DataFrame:
    return runs.reindex(range(len(runs) + count), fill_value=0)


def in_plots(runs: pd.DataFrame, size: int) -> pd.DataFrame:
    return runs.assign(block=np.arange(len(runs)) // size)


def factorial_designs() -> Iterator[tuple[str, pd.DataFrame, float, int]]:
    """Yield a name, the runs, the standard deviation of their blocks, and how many data sets."""
    yield "2^3, 4 centre runs", with_centre(grid("ABC"), 4), 0, 2000
    yield "2^4, 1 centre run", with_centre(grid("ABCD"), 1), 0, 2000
    yield "2^3 twice", grid("ABC", repeats=2), 0, 2000
    yield "3^3", grid("ABC", (0, 1, 2)), 0, 2000
    yield "3^(3-1)", grid("AB", (0, 1, 2)).eval("C = (A + B) % 3"), 0, 2000
    yield "2^5 in 8 whole plots", in_plots(grid("ABCDE"), 4), 3, 2000
    yield "2^2 in 8 whole plots", in_plots(grid("AB", repeats=4), 2), 3, 2000
    yield "2^3, a run lost", grid("ABC")[1:], 0, 2000
    yield "2^4, a run lost", grid("ABCD")[1:], 0, 1000
    yield "2^3, 4 centre runs, a corner lost", with_centre(grid("ABC"), 4)[1:], 0, 1000
    yield "3^3, a run lost", grid("ABC", (0, 1, 2))[1:], 0, 1000
    yield "2^5 in 8 whole plots, a run lost", in_plots(grid("ABCDE"), 4)[1:], 3, 1000
    yield "The same, without plot errors", in_plots(grid("ABCDE"), 4)[1:], 0, 1000
    split = in_plots(grid("ABC", repeats=3), 4).drop([0, 5, 6, 19])
    yield "2^3 in 6 whole plots, 4 of 24 runs lost", split, 3, 1000
    yield "The same, without plot errors", split, 0, 1000


def experiments(
    runs: pd.DataFrame, spread: float, count: int, rng: np.random.Generator, mean: Any = 0
) -> Iterator[sa.Experiment]:
    blocks = [name for name in runs if name == "block"]
    factors = [name for name in runs if name != "block"]
    for _ in range(count):
        y = mean + rng.normal(size=len(runs))
        if blocks:
            y += spread * rng.normal(size=len(runs))[runs.block]
        yield sa.Experiment(runs.assign(y=y), "y", factors, blocks=blocks)


def factorial_rows() -> Iterator[list[str]]:
    for name, runs, spread, count in factorial_designs():
        rng = np.random.default_rng(0)
        results = [
            sa.factorial_effects(trial, n_resamples=DRAWS, random_state=rng, equal_var=True)
            for trial in experiments(runs, spread, count, rng)
        ]
        rates = np.mean([np.array([*r.pvalues.values()]) <= ALPHA for r in results], axis=0)
        strata = results[0].to_frame().get("stratum", pd.Series([""] * len(rates)))
        each = pd.Series(rates).groupby(strata.to_numpy()).mean()
        family = np.mean([min(r.simultaneous_pvalues.values()) <= ALPHA for r in results])
        curvature = np.array([r.curvature_pvalue for r in results])
        yield [
            name,
            f"{count:,}",
            " / ".join(f"{rate:.1%}" for rate in each),
            f"{rates.max():.1%}",
            f"{family:.1%}",
            "" if np.isnan(curvature).all() else f"{np.mean(curvature <= ALPHA):.1%}",
        ]


def composite() -> pd.DataFrame:
    axial = pd.DataFrame(np.sqrt(2) * np.r_[np.eye(2), -np.eye(2)], columns=["A", "B"])
    days = [with_centre(part, 3).assign(block=day) for day, part in enumerate([grid("AB"), axial])]
    return pd.concat(days, ignore_index=True)


def surfaces(runs: pd.DataFrame, mean: Callable[[Any, Any], Any]) -> list[sa.SurfaceResult]:
    trials = experiments(runs, 3, SURFACES, np.random.default_rng(0), mean(runs.A, runs.B))
    return [sa.response_surface(trial) for trial in trials]


def surface_rows() -> Iterator[list[str]]:
    for name, runs in ("Composite in 2 blocks", composite()), ("A run lost", composite()[1:]):
        tables = [result.anova for result in surfaces(runs, lambda a, b: 0)]
        sources = "linear", "quadratic", "lack of fit"
        yield [name, *(f"{np.mean([t.pvalue[s] <= ALPHA for t in tables]):.1%}" for s in sources)]


def split_surface_rows() -> Iterator[list[str]]:
    runs = in_plots(grid("AB", (-1, 0, 1), repeats=2), 3).drop([0, 13])
    for spread in 3, 0:
        trials = experiments(runs, spread, SURFACES // 2, np.random.default_rng(0))
        results = [sa.response_surface(trial, equal_var=True) for trial in trials]
        sources = "linear", "quadratic", "lack of fit"
        rates = [np.mean([r.anova.pvalue[s] <= ALPHA for r in results]) for s in sources]
        ends = np.array([r.optimum(bounds={"A": (1, 1), "B": (0, 0)}).interval for r in results])
        rates.append(np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)))
        yield [str(spread), *(f"{rate:.1%}" for rate in rates)]


KINDS = "maximum", "minimum", "saddle", "ridge", "none"


def kind_rows() -> Iterator[list[str]]:
    truths = {
        "maximum": lambda a, b: -4 * a**2 - 2 * b**2,
        "ridge": lambda a, b: -2 * (a - b) ** 2,
        "plane": lambda a, b: 2 * a + b,
    }
    for name, mean in truths.items():
        found = Counter(result.kind for result in surfaces(composite(), mean))
        yield [name, *(f"{found[kind] / SURFACES:.1%}" for kind in KINDS)]


if __name__ == "__main__":
    common.print_machine()
    header = [
        "Design",
        "Data sets",
        "Each effect",
        "Worst effect",
        "Any, simultaneous",
        "Curvature",
    ]
    common.print_table(header, factorial_rows())
    common.print_table(["Surface", "Linear", "Quadratic", "Lack of fit"], surface_rows())
    header = ["Plots' deviation", "Linear", "Quadratic", "Lack of fit", "Interval covers"]
    common.print_table(header, split_surface_rows())
    common.print_table(["Truth, and verdict", *KINDS], kind_rows())
