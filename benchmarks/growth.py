"""Time and memory at ten times the size: python benchmarks/growth.py"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import common  # isort: split

import numpy as np
import pandas as pd
from common import Shape, duration, peak_bytes, shape_label, side_by_side

import skadditive as sa

Job = Callable[[], Any]
RNG = np.random.default_rng(0)


def signal(shape: Shape) -> np.ndarray:
    strength = np.sqrt(np.prod(shape))
    return common.orthogonal_terms(RNG, shape, [strength, strength / 2]) + RNG.normal(size=shape)


def null(shape: Shape, draws: int, **options: Any) -> Job:
    return partial(sa.monte_carlo_null, shape, n_resamples=draws, random_state=0, **options)


def screening(responses: int) -> Job:
    X, factors = RNG.normal(size=(48, responses)), np.indices((8, 6)).reshape(2, -1).T
    return partial(sa.nonadditivity_scores, X, factors, method="tukey")


def records(rows: int) -> Job:
    X = np.c_[RNG.integers(1000, size=(rows, 2)), RNG.normal(size=rows)]
    return partial(sa.AdditiveResidualizer(factors=[0, 1]).fit_transform, X)


def on_table(function: Callable[[np.ndarray], Any]) -> Callable[[Shape], Job]:
    return lambda shape: partial(function, signal(shape))


def trial(genotypes: int) -> sa.Experiment:
    """Draw a trial at ten sites, in three blocks each."""
    gen, env, rep = np.indices((genotypes, 10, 3)).reshape(3, -1)
    y = signal((genotypes, 10))[gen, env] + RNG.normal(size=len(gen))
    frame = pd.DataFrame({"gen": gen, "env": env, "rep": rep, "y": y})
    return sa.Experiment(frame, "y", ["gen", "env"], blocks=[("env", "rep")])


def on_trial(function: Callable[..., Any], **options: Any) -> Callable[[int], Job]:
    return lambda genotypes: partial(function, trial(genotypes), **options)


def on_features(function: Callable[..., Any]) -> Callable[[int], Job]:
    def make(rows: int) -> Job:
        X = RNG.uniform(size=(rows, 4))
        return partial(function, X, X[:, 0] * X[:, 1] + RNG.normal(size=rows))

    return make


GROWTH: list[tuple[str, Callable[[Any], Job], Any, Any]] = [
    ("resamples, `likelihood_ratio` null", partial(null, (6, 5, 4)), 20_000, 200_000),
    ("cells, `likelihood_ratio` null", lambda shape: null(shape, 2000), (6, 5, 4), (12, 10, 10)),
    ("samples, `likelihood_ratio` null", lambda s: null(s, 5000), (100, 6, 5), (10_000, 6, 5)),
    (
        "samples, `likelihood_ratio` test",
        on_table(partial(sa.nonadditivity_test, method="likelihood_ratio")),
        (10**4, 6, 5),
        (10**5, 6, 5),
    ),
    (
        "samples, `AdditiveResidualizer`",
        on_table(sa.AdditiveResidualizer().fit_transform),
        (2000, 20, 20),
        (20_000, 20, 20),
    ),
    (
        "samples, `Tucker3Decomposer`",
        on_table(sa.Tucker3Decomposer().fit),
        (2000, 20, 20),
        (20_000, 20, 20),
    ),
    ("cells, `Tucker3Decomposer`", on_table(sa.Tucker3Decomposer().fit), (93,) * 3, (200,) * 3),
    ("responses, `nonadditivity_scores`", screening, 20_000, 200_000),
    ("rows, residualizer with `factors`", records, 200_000, 2_000_000),
    ("cells, `analyze`", on_table(sa.analyze), (100, 20), (1000, 20)),
    ("cells, `analyze`", on_table(sa.analyze), (40, 6, 11), (400, 6, 11)),
    ("genotypes of a blocked trial, `analyze`", on_trial(sa.analyze), 100, 1000),
    ("genotypes, `anova`", on_trial(sa.anova), 100, 1000),
    ("genotypes, `adjusted_means`", on_trial(sa.adjusted_means, factor="gen"), 100, 1000),
    ("genotypes, `stability`", on_trial(sa.stability, factor="gen"), 100, 1000),
    ("rows, `response_surface`", on_features(sa.response_surface), 10_000, 100_000),
    ("rows, `feature_interaction_test`", on_features(sa.feature_interaction_test), 2000, 20_000),
]


def growth_rows() -> Iterator[list[str]]:
    for name, make, *sizes in GROWTH:
        jobs = [make(size) for size in sizes]
        times, peaks = side_by_side(*jobs, repeats=3), [peak_bytes(job) for job in jobs]
        labels = [shape_label(size if isinstance(size, tuple) else (size,)) for size in sizes]
        yield [
            name,
            " to ".join(labels),
            f"{duration(times[0])}, then {times[1] / times[0]:.1f}x",
            f"{peaks[0] / 1e6:.1f} MB, then {peaks[1] / peaks[0]:.1f}x",
        ]


def other_rows() -> Iterator[list[str]]:
    for shape in (200, 200, 200), (20_000, 20, 20), (20, 20_000, 20):
        for dtype in np.float64, np.float32:
            table = signal(shape).astype(dtype)
            extra = peak_bytes(partial(sa.Tucker3Decomposer().fit, table)) / table.nbytes
            yield [
                f"Tucker fit, {shape_label(shape)}, {dtype.__name__}: peak over input",
                f"{1 + extra:.2f}x",
            ]
    for draws in 999, 9999, 99_999:
        alone, shared = side_by_side(
            *(null((6, 5, 4), draws, n_jobs=n) for n in (1, -1)), repeats=15
        )
        yield [f"{draws:,} draws: time with `n_jobs=-1` over `n_jobs=1`", f"{shared / alone:.2f}x"]


if __name__ == "__main__":
    common.print_machine()
    common.print_table(
        ["What grows", "Sizes", "Time", "Peak memory beyond the input"], growth_rows()
    )
    common.print_table(["Measure", "Ratio"], other_rows())
