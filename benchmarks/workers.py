"""Two workers beside one: python benchmarks/workers.py

It needs two idle cores, and takes about two minutes. Each job is sized to take one
worker the given time. The two sides take turns, and each keeps its best time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import common  # isort: split

import numpy as np
from common import duration, shape_label, side_by_side

from skadditive import monte_carlo_null

NULLS: list[tuple[str, common.Shape, str, dict[str, Any]]] = [
    ("`likelihood_ratio`", (6, 5, 4), "likelihood_ratio", {}),
    ("plain `omnibus`", (20, 10), "omnibus", {"robust": False, "equal_var": True}),
    ("robust `omnibus`", (20, 10), "omnibus", {"robust": True, "equal_var": False}),
]
SECONDS = 0.1, 0.5, 3.0
TRIAL_DRAWS = 15_000


def compare(null: Callable[..., np.ndarray], draws: int) -> list[str]:
    found = {}
    one, two = side_by_side(
        lambda: found.update(one=null(n_resamples=draws, n_jobs=1)),
        lambda: found.update(two=null(n_resamples=draws, n_jobs=2)),
        repeats=4,
    )
    same = "yes" if np.array_equal(*found.values()) else "NO"
    return [f"{draws:,}", duration(one), duration(two), f"{one / two:.2f}x", same]


def rows() -> Iterator[list[str]]:
    for name, shape, method, options in NULLS:
        table = np.random.default_rng(0).normal(size=shape)
        null = partial(monte_carlo_null, table, method, random_state=0, **options)
        for seconds in SECONDS:
            draws = TRIAL_DRAWS
            for _ in range(2):  # a short run overstates the time of a draw
                (trial,) = side_by_side(partial(null, n_resamples=draws), repeats=2)
                draws = int(float(f"{draws * seconds / trial:.2g}"))
            yield [name, shape_label(shape), *compare(null, draws)]


if __name__ == "__main__":
    common.print_machine("joblib")
    header = ["Null", "Table", "Draws", "`n_jobs=1`", "`n_jobs=2`", "Speed", "Same draws"]
    common.print_table(header, rows())
