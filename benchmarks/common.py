"""What the benchmarks share. Import this first: it pins BLAS to one thread."""

import os
import platform
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from importlib.metadata import version
from pathlib import Path
from typing import Any

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

import numpy as np  # noqa: E402
from scipy import stats  # noqa: E402

Shape = tuple[int, ...]
Errors = Callable[[np.random.Generator, Shape], np.ndarray]


def side_by_side(*jobs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Return each job's best time. They take turns, so a slow spell hits all alike."""
    best = [np.inf] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            clear_caches()
            start = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def clear_caches() -> None:
    """Empty skadditive's caches, so that no run gains from the one before."""
    for name, module in list(sys.modules.items()):
        if name.startswith("skadditive."):
            for value in vars(module).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()


def peak_bytes(job: Callable[[], Any]) -> int:
    """Return the most memory that the job holds at once, NumPy's arrays included."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def shape_label(shape: Shape) -> str:
    return "\N{MULTIPLICATION SIGN}".join(f"{size:,}" for size in shape)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_machine(*packages: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", *packages))
    print(f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, {versions}")


def outer(*vectors: np.ndarray) -> np.ndarray:
    return reduce(np.multiply.outer, vectors)


def unit(vector: np.ndarray) -> np.ndarray:
    """Centre a vector and scale it to length one."""
    vector = vector - vector.mean()
    return vector / np.linalg.norm(vector)


def main_effects(rng: np.random.Generator, shape: Shape, size: float = 1.0) -> list[np.ndarray]:
    """Draw centred effects whose root mean square is `size`."""
    return [size * np.sqrt(n) * unit(rng.normal(size=n)) for n in shape]


def added(effects: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.add.outer, effects)


def orthogonal_terms(rng: np.random.Generator, shape: Shape, sizes: Sequence[float]) -> np.ndarray:
    """Add up centred rank-one terms of the given lengths, orthogonal in every mode."""
    count = len(sizes) + 1
    bases = [np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, count))])[0] for n in shape]
    terms = (size * outer(*(b[:, j] for b in bases)) for j, size in enumerate(sizes, start=1))
    return sum(terms, np.zeros(shape))


def with_gaps(rng: np.random.Generator, table: np.ndarray, share: float) -> np.ndarray:
    table = table.copy()
    table.flat[rng.choice(table.size, round(share * table.size), replace=False)] = np.nan
    return table


def _one_cell(value: float) -> Errors:
    def draw(rng: np.random.Generator, shape: Shape) -> np.ndarray:
        errors = rng.normal(size=shape)
        errors.flat[rng.integers(errors.size)] += value
        return errors

    return draw


def _unequal_variances(count: int | None) -> Errors:
    """Multiply each level's errors by exp(z / 2), on one axis at random or on all."""

    def draw(rng: np.random.Generator, shape: Shape) -> np.ndarray:
        axes = rng.permutation(len(shape))[:count]
        spreads = [np.exp(rng.normal(size=n) / 2 * (a in axes)) for a, n in enumerate(shape)]
        return outer(*spreads) * rng.normal(size=shape)

    return draw


ERRORS: dict[str, Errors] = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "t3": lambda rng, shape: rng.standard_t(3, shape),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "one 8\N{GREEK SMALL LETTER SIGMA} value": _one_cell(8),
    "one -9999": _one_cell(-9999),
    "unequal variances on one axis": _unequal_variances(1),
    "unequal variances on all": _unequal_variances(None),
}


def plot_errors() -> Iterator[tuple[str, np.ndarray]]:
    """Yield the plot errors of each replicated trial in the folders on the command line."""
    import pandas as pd

    for path in (path for folder in sys.argv[1:] for path in sorted(Path(folder).glob("*.csv"))):
        if {"env", "rep", "gen"} <= set(trial := pd.read_csv(path)):
            trial["rep"] = trial.groupby("env")["rep"].rank(method="dense")
            plots = trial.pivot_table(trial.columns[-1], ["rep", "gen"], "env")
            # Two replicates differ by their errors and their blocks alone.
            errors = (plots.loc[1] - plots.loc[2]).dropna(axis=1).to_numpy()
            errors = errors - errors.mean(axis=0)
            yield path.stem, errors / errors.std()


def percent(flags: Any, digits: int = 1) -> str:
    return f"{100 * np.mean(flags):.{digits}f}"


def rate(flags: Any) -> str:
    """Give a percentage with its exact 95% interval."""
    low, high = stats.binomtest(int(np.sum(flags)), np.size(flags)).proportion_ci()
    return f"{percent(flags)} ({100 * low:.1f} to {100 * high:.1f})"


def mean_with_interval(values: Any, digits: int = 2) -> str:
    """Give a mean with the half-width of its 95% interval."""
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{np.mean(values):.{digits}f} ± {half:.{digits}f}"


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all of them."""
    names = [name for name in sys.argv[1:] if name in {s.__name__ for s in sections}]
    for section in sections:
        if not names or section.__name__ in names:
            start = time.process_time()
            section()
            print(f"\n{section.__name__}: {time.process_time() - start:.0f} s", flush=True)
