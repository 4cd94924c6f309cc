"""The residualizer's speed and memory, and which pipeline for tables wins on real data.

Run all of it, or one part: python benchmarks/pipelines.py [speed | tables]
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import common
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from tensorly.datasets import load_covid19_serology, load_indian_pines

from skadditive import AdditiveResidualizer, Tucker3Decomposer

Row = list[str]
LONG = {"factors": [0], "covariates": [1]}


def cpu_times(*jobs: Callable[[], Any], repeats: int = 9) -> list[float]:
    """Return each job's best processor time. They take turns, so a slow spell hits all alike."""
    best = [np.inf] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[i] = min(best[i], time.process_time() - start)
    return best


def timed_row(work: str, peer: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> Row:
    gap = np.abs(np.ravel(ours()) - np.ravel(theirs())).max()
    mine, other = cpu_times(ours, theirs)
    times = map(common.duration, (mine, other))
    return [work, peer, *times, f"{mine / other:.2f}", f"{gap:.0e}"]


def speed() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    genes = pd.DataFrame(rng.normal(size=(300, 10_000))).add_prefix("g")
    genes = genes.assign(batch=rng.integers(5, size=300))
    yield timed_row(
        f"pandas frame, {common.shape_label((300, 10_000))}",
        "pandas groupby",
        lambda: AdditiveResidualizer(factors=["batch"]).fit_transform(genes),
        lambda: genes.iloc[:, :-1] - genes.groupby("batch").transform("mean"),
    )

    factors = rng.integers(1000, size=(1_000_000, 2))
    y = rng.normal(size=1000)[factors].sum(axis=1) + rng.normal(size=len(factors))
    records = np.column_stack([factors, y])

    def by_regression() -> np.ndarray:
        design = OneHotEncoder().fit_transform(factors)
        return y - LinearRegression().fit(design, y).predict(design)

    yield timed_row(
        "a million rows, two factors",
        "OneHotEncoder and LinearRegression",
        lambda: AdditiveResidualizer(factors=[0, 1]).fit_transform(records),
        by_regression,
    )


def choices() -> Iterator[Row]:
    """The default call. Run this with an earlier release on the path to compare the two."""
    rng = np.random.default_rng(0)
    for shape in (2000, 200), (300, 10_000):
        X = pd.DataFrame(rng.normal(size=shape)).add_prefix("m")
        X = X.assign(site=rng.integers(5, size=len(X)))
        for name, more in ("site", {}), ("site and age", {"covariates": ["m0"]}):
            job = partial(AdditiveResidualizer(factors=["site"], **more).fit_transform, X)
            yield cost_row(f"{common.shape_label(shape)}, {name}", job, 15)
    for n_sites in 100, 1000:
        X = np.c_[np.arange(20 * n_sites) % n_sites, rng.normal(size=(20 * n_sites, 11))]
        job = partial(AdditiveResidualizer(terms=[(0, 1)], **LONG).fit_transform, X)
        yield cost_row(f"a slope for each of {n_sites:,} sites of 20 rows, 10 columns", job, 2)


def cost_row(work: str, job: Callable[[], Any], repeats: int) -> Row:
    seconds = cpu_times(job, repeats=repeats)[0]
    return [work, common.duration(seconds), f"{common.peak_bytes(job) / 1e6:.0f} MB"]


def gaps() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((300, 20_000), dtype=np.float32)
    gapped = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
    gapped[:, 0] = whole[:, 0] = rng.integers(5, size=300)
    gapped[:, 1] = whole[:, 1]
    for name, roles in ("site and age", LONG), ("as a table", {}):
        jobs = (partial(AdditiveResidualizer(**roles).fit_transform, X) for X in (whole, gapped))
        times = cpu_times(*jobs, repeats=5)
        yield [name, *map(common.duration, times), f"{times[1] / times[0]:.2f}"]


def memory() -> Iterator[Row]:
    """Peak memory over the input's."""
    rng = np.random.default_rng(0)

    def peak(shape: common.Shape, roles: dict[str, Any], robust: bool, share: float) -> str:
        X = rng.standard_normal(shape, dtype=np.float32)
        X[rng.random(shape) < share] = np.nan
        if roles:
            X[:, 0], X[:, 1] = rng.integers(5, size=len(X)), rng.normal(size=len(X))
        job = partial(AdditiveResidualizer(robust=robust, **roles).fit_transform, X)
        return f"{common.peak_bytes(job) / X.nbytes:.2f}"

    for shape, roles in [
        ((2000, 20, 20), {}),
        ((300, 20_000), {}),
        ((300, 20_000), LONG),
        ((100_000, 10), LONG),
    ]:
        name = common.shape_label(shape) + (", site and age" if roles else ", as a table")
        yield [name, *(peak(shape, roles, *case) for case in product((False, True), (0, 0.05)))]


def real_tables() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield a name, samples that are matrices, and their classes."""
    serology = load_covid19_serology()
    X, status = np.asarray(serology.tensor), np.asarray(serology.ticks[0])
    yield "Serology, infected", X, status != "Negative"
    yield "Serology, died", X[status != "Negative"], status[status != "Negative"] == "Deceased"

    digits = load_digits()
    yield "Digits", digits.images, digits.target
    # Real images under a made-up nuisance: each has its own stripes in both directions.
    rng, count = np.random.default_rng(0), len(digits.images)
    stripes = 10 * (rng.normal(size=(count, 8, 1)) + rng.normal(size=(count, 1, 8)))
    yield "Digits, stripes added", digits.images + stripes, digits.target

    # Squares of 3 by 3 pixels of one crop, which do not overlap, in every tenth band.
    pines = load_indian_pines()
    image, crops = np.asarray(pines.tensor)[:144, :144, ::10], np.asarray(pines.ticks[0])
    squares = image.reshape(48, 3, 48, 3, -1).swapaxes(1, 2).reshape(48 * 48, 9, -1)
    crops = crops[:144, :144].reshape(48, 3, 48, 3).swapaxes(1, 2).reshape(48 * 48, 9)
    is_pure = (crops == crops[:, :1]).all(axis=1) & (crops[:, 0] > 0)
    is_common = np.bincount(crops[is_pure, 0], minlength=crops.max() + 1)[crops[:, 0]] >= 20
    yield "Indian Pines", squares[is_pure & is_common] / 1000, crops[is_pure & is_common, 0]


def first_steps(shape: tuple[int, ...], rank: int) -> dict[str, list[Any]]:
    def tucker(**model: Any) -> list[Any]:
        return [
            AdditiveResidualizer(table_shape=shape, **model),
            Tucker3Decomposer(rank, table_shape=shape, n_init=1, tol=1e-6),
        ]

    return {
        "flat PCA": [PCA(rank, random_state=0)],
        "`terms=[(1, 2)]`": tucker(terms=[(1, 2)]),
        "`terms=[(0,), (1, 2)]`": tucker(terms=[(0,), (1, 2)]),
        "`order=1`": tucker(order=1),
        "default": tucker(),
    }


def tables() -> Iterator[Row]:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for name, X, y in real_tables():
        for rank in (2, 6):
            scores = [
                cross_val_score(
                    make_pipeline(*steps, StandardScaler(), LogisticRegression(max_iter=500)),
                    X.reshape(len(X), -1),
                    y,
                    cv=folds,
                    scoring="roc_auc_ovr",
                )
                for steps in first_steps(X.shape[1:], rank).values()
            ]
            error = max(s.std(ddof=1) for s in scores) / np.sqrt(folds.n_splits)
            means = [f"{s.mean():.3f}" for s in scores]
            yield [name, common.shape_label(X.shape), str(rank), *means, f"{error:.3f}"]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["speed", "tables"]
    common.print_machine("scikit-learn", "pandas", "tensorly")
    if "speed" in parts:
        header = ["Work", "Peer", "Ours", "Theirs", "Time ratio", "Largest difference"]
        common.print_table(header, speed())
        common.print_table(["Work", "Time", "Peak memory"], choices())
        header = [common.shape_label((300, 20_000)), "Complete", "5% NaN", "Time ratio"]
        common.print_table(header, gaps())
        common.print_table(["float32 input", "Complete", "5% NaN", "`robust`", "Both"], memory())
    if "tables" in parts:
        header = ["Data", "Shape", "Scores", *first_steps((1, 1), 1), "Largest standard error"]
        common.print_table(header, tables())
