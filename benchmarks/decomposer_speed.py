"""The speed and memory of Tucker3Decomposer beside TensorLy, and the coverage of its bands.

    python benchmarks/decomposer_speed.py [non_negative] [gaps] [automatic] [large] [bands]

`large` writes a file of 4 GB to the temporary folder. Results: decomposer.md.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import common
import numpy as np
from common import duration, shape_label, side_by_side
from scipy import linalg, optimize
from sklearn.exceptions import ConvergenceWarning
from tensorly import datasets, tucker_to_tensor
from tensorly.decomposition import non_negative_tucker_hals, tucker

from skadditive import Tucker3Decomposer, bootstrap_loadings

Row = list[str]
BAND_SETS, BAND_DRAWS = 40, 49


def parts(rng: np.random.Generator, shape: common.Shape, rank: int) -> list[np.ndarray]:
    """Draw non-negative loadings, of which 40% are zero."""
    return [rng.exponential(size=(n, rank)) * (rng.random((n, rank)) < 0.6) for n in shape]


@cache
def tables() -> dict[str, tuple[np.ndarray, tuple[int, ...]]]:
    rng, kinetic = np.random.default_rng(0), datasets.load_kinetic()
    is_complete = ~np.asarray(kinetic.missing_values_position).any(axis=(1, 2, 3))
    serology = np.asarray(datasets.load_covid19_serology().tensor)
    shape, ranks = (100, 60, 40), (5, 4, 3)
    loadings = [u[:, :rank] for u, rank in zip(parts(rng, shape, 5), ranks, strict=True)]
    planted = {
        "Simulated, diagonal core": np.einsum("ir,jr,kr->ijk", *parts(rng, shape, 4)),
        "Simulated, full core": tucker_to_tensor((rng.exponential(size=ranks), loadings)),
    }
    diagonal, full = (t + 0.2 * t.std() * rng.normal(size=shape) for t in planted.values())
    return {
        "Simulated, diagonal core": (diagonal, (4, 4, 4)),
        "Simulated, full core": (full, ranks),
        "Kinetic": (np.asarray(kinetic.tensor)[is_complete], (4, 3, 3, 3)),
        "Serology, from its least value": (serology - serology.min(), (4, 3, 4)),
        "Indian Pines": (np.asarray(datasets.load_indian_pines().tensor, float), (6, 6, 4)),
    }


def fitted(model: Tucker3Decomposer) -> np.ndarray:
    return tucker_to_tensor((model.core_, model.loadings_))


def error(estimate: np.ndarray, table: np.ndarray, cells: Any = ...) -> float:
    return float(np.linalg.norm((estimate - table)[cells]) / np.linalg.norm(table[cells]))


def non_negative() -> None:
    def rows() -> Iterator[Row]:
        for name, (table, ranks) in tables().items():
            model, peers = Tucker3Decomposer(ranks, non_negative=True), []
            (ours,) = side_by_side(partial(model.fit, table), repeats=3)
            for init in "svd", "random":
                start = time.perf_counter()
                fit = non_negative_tucker_hals(table, ranks, init=init, random_state=0)
                peers.append((error(tucker_to_tensor(fit), table), time.perf_counter() - start))
            least, theirs = np.min(peers, axis=0)
            times = duration(ours), duration(theirs), f"{theirs / ours:.3g}"
            errors = f"{error(fitted(model), table):.5f}", f"{least:.5f}"
            yield [name, shape_label(table.shape), str(ranks), *times, *errors]

    times = ["Ours", "TensorLy", "Times faster"]
    common.print_table(["Table", "Shape", "Ranks", *times, "Our error", "Its error"], rows())


def gaps() -> None:
    """Each side gets the fewest sweeps that come within 1% of our default's error in the gaps."""

    def cell(table: np.ndarray, ranks: tuple[int, ...], share: float) -> str:
        gappy = common.with_gaps(np.random.default_rng(0), table, share)
        hidden, model = np.isnan(gappy), Tucker3Decomposer(ranks)
        goal = 1.01 * error(fitted(model.fit(gappy)), table, hidden)
        filled = np.where(hidden, np.nanmean(gappy), gappy)

        def ours(sweeps: int) -> tuple[np.ndarray, list[np.ndarray]]:
            short = Tucker3Decomposer(ranks, max_iter=sweeps).fit(gappy)
            return short.core_, short.loadings_

        def theirs(sweeps: int, init: str) -> Any:
            return tucker(
                filled, ranks, mask=~hidden, n_iter_max=sweeps, tol=0, init=init, random_state=0
            )

        def quickest(fit: Callable[[int], Any]) -> float:
            for sweeps in 1, 2, 3, 5, 8, 12, 20, 30:
                if error(tucker_to_tensor(fit(sweeps)), table, hidden) <= goal:
                    return side_by_side(partial(fit, sweeps), repeats=2)[0]
            return np.inf

        # On the largest table, its start from the SVD takes minutes.
        inits = ["random", "svd"][: 1 + (table.size < 10**6)]
        peer = min(quickest(partial(theirs, init=init)) for init in inits)
        (default,) = side_by_side(partial(model.fit, gappy), repeats=2)
        return f"{duration(peer)} ({peer / quickest(ours):.2g}, {peer / default:.2g})"

    warnings.simplefilter("ignore", ConvergenceWarning)
    shares = 0.01, 0.1, 0.5
    rows = ([name, *(cell(*given, s) for s in shares)] for name, given in tables().items())
    common.print_table(["Table", *(f"{s:.0%} missing" for s in shares)], rows)


def automatic() -> None:
    def rows() -> Iterator[Row]:
        for name, (table, _) in tables().items():
            table = table[::2, ::2, ::2] if table.size > 10**6 else table
            both = table, common.with_gaps(np.random.default_rng(0), table, 0.01)
            models = [Tucker3Decomposer("auto") for _ in both]
            jobs = [partial(model.fit, t) for model, t in zip(models, both, strict=True)]
            complete, gappy = side_by_side(*jobs, repeats=2)
            ranks = [str(model.n_components_) for model in models]
            yield [name, *ranks, duration(complete), f"{gappy / complete:.2g}"]

    header = ["Table", "Ranks", "With 1% missing", "Complete", "With gaps, times that"]
    common.print_table(header, rows())


def large() -> None:
    rng, (n, *shape) = np.random.default_rng(0), (100_000, 100, 100)
    loadings = parts(rng, tuple(shape), 4)
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder) / "X.npy", "w+", np.float32, (n, *shape))
        patterns = np.einsum("jr,kr->rjk", *loadings).astype(np.float32)
        for start in range(0, n, 1000):
            X[start : start + 1000] = np.tensordot(rng.random((1000, 4), np.float32), patterns, 1)
            X[start : start + 1000] += rng.standard_normal((1000, *shape), np.float32)
        model, start = Tucker3Decomposer(4), time.perf_counter()
        peak = common.peak_bytes(partial(model.fit, X))
        seconds = time.perf_counter() - start
    angles = (
        linalg.subspace_angles(*pair) for pair in zip(model.loadings_[1:], loadings, strict=True)
    )
    print(
        f"\n{X.nbytes / 1e9:.0f} GB, memory-mapped: {duration(seconds)}, with a peak of "
        f"{peak / 1e6:.0f} MB. The loadings lie within {np.degrees(max(map(max, angles))):.2f} "
        "degrees of the truth."
    )


def _covered(rng: np.random.Generator, n: int, noise: float, kind: str) -> float:
    is_positive, shape = kind == "non-negative", (15, 12)
    truth = parts(rng, shape, 2) if is_positive else [rng.normal(size=(k, 2)) for k in shape]
    groups = np.arange(n) // (4 if kind == "groups of four" else 1)
    scores = rng.exponential(size=(n, 2)) if is_positive else rng.normal(size=(n, 2))
    errors = rng.normal(size=(n, *shape))
    X = np.einsum("ir,jr,kr->ijk", scores[groups], *truth) + noise * (errors + errors[groups]) / 2
    X = common.with_gaps(rng, X, 0.2) if kind == "20% missing" else X
    model = Tucker3Decomposer(2, non_negative=is_positive)
    result = bootstrap_loadings(model, X, groups=groups, n_resamples=BAND_DRAWS, random_state=rng)
    inside = []
    for mode, true in enumerate(truth, start=1):
        found = result.loadings[mode]
        if is_positive:
            true = true / np.linalg.norm(true, axis=0)
            true = true[:, optimize.linear_sum_assignment(found.T @ true, maximize=True)[1]]
        else:
            true = (basis := linalg.orth(true)) @ linalg.orthogonal_procrustes(basis, found)[0]
        inside += [*((result.low[mode] <= true) & (true <= result.high[mode])).ravel()]
    return float(np.mean(inside))


def bands() -> None:
    def cell(kind: str, n: int, noise: float) -> str:
        rng = np.random.default_rng(0)
        return common.percent([_covered(rng, n, noise, kind) for _ in range(BAND_SETS)])

    settings = list(product((20, 100), (0.5, 2.0)))
    kinds = "plain", "20% missing", "groups of four", "non-negative"
    rows = ([kind, *(cell(kind, *setting) for setting in settings)] for kind in kinds)
    common.print_table(["Fit", *(f"{n} samples, noise {sd:g}" for n, sd in settings)], rows)


if __name__ == "__main__":
    common.print_machine("scikit-learn", "tensorly")
    common.run_sections(non_negative, gaps, automatic, large, bands)
