"""skadditive beside its last release: python benchmarks/release.py [part of a row's name] [CSV]

The release is taken from git, and each side runs in a process of its own, timed by its CPU
seconds. A CSV file of records, the response last, adds a row for `analyze` on it.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import common  # isort: split

import numpy as np
from common import Shape, added, duration, main_effects, orthogonal_terms, shape_label

RELEASE = "dba8111"
LIMIT = 600  # seconds
ROOT = Path(__file__).parents[1]


def with_terms(shape: Shape, count: int, missing: float = 0) -> np.ndarray:
    rng, edge = np.random.default_rng(0), sum(np.sqrt(shape))
    terms = orthogonal_terms(rng, shape, np.linspace(4, 2, count) * edge)
    return common.with_gaps(
        rng, added(main_effects(rng, shape, 2)) + terms + rng.normal(size=shape), missing
    )


def jobs(sa: Any) -> dict[str, tuple[Callable[[], Any], int]]:
    """Return each job, which gives what it found, and its number of runs."""

    def analysis(*data: Any) -> str:
        report = sa.analyze(*data)
        return f"{report.cause}, {report.n_components} terms"

    def from_file(path: Path) -> str:
        rows = np.loadtxt(path, dtype=str, delimiter=",", skiprows=1)
        return analysis(rows[:, :-1], rows[:, -1].astype(float))

    def omnibus_null() -> str:
        guards = {"robust": True} | ({} if sa.__version__ == "0.1.0" else {"equal_var": False})
        sa.monte_carlo_null(with_terms((20, 10), 0), "omnibus", n_resamples=4999, **guards)
        return ", ".join(f"{name}={value}" for name, value in guards.items())

    large = ((400, 6, 11), 4, 0), ((1000, 100), 5, 0), ((50, 150), 6, 0.1)
    return {
        "`analyze`, gold fillings": (partial(analysis, sa.datasets.load_gold_fillings().table), 7),
        f"`omnibus` null, {shape_label((20, 10))}": (omnibus_null, 5),
        **{
            f"`analyze`, {shape_label(s)}, {k} terms, {m:.0%} missing": (
                partial(analysis, with_terms(s, k, m)),
                1,
            )
            for s, k, m in large
        },
        **{f"`analyze`, {p.stem}": (partial(from_file, p), 1) for p in map(Path, FILES)},
    }


def time_here(name: str) -> None:
    import skadditive as sa

    warnings.simplefilter("ignore")
    (job, runs), best = jobs(sa)[name], np.inf
    for _ in range(runs):
        common.clear_caches()
        start = time.process_time()
        found = job()
        best = min(best, time.process_time() - start)
    print(json.dumps([best, found]))


def time_in(folder: Path | str, name: str) -> tuple[float, str]:
    command = [sys.executable, __file__, "--here", name, *FILES]
    settings = os.environ | {"PYTHONPATH": str(folder)}
    try:
        done = subprocess.run(command, env=settings, capture_output=True, check=True, timeout=LIMIT)
    except subprocess.TimeoutExpired:
        return LIMIT, "stopped unfinished"
    return json.loads(done.stdout)


def compare(part: str) -> None:
    import skadditive as sa

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "skadditive"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rows = (
            [name, duration(new), duration(old), f"{old / new:.3g}x", found, found_before]
            for name in jobs(sa)
            if part in name
            for (new, found), (old, found_before) in [(time_in(ROOT, name), time_in(folder, name))]
        )
        common.print_table(["Work", "Now", "Release", "Ratio", "Found now", "By the release"], rows)


FILES = [argument for argument in sys.argv[1:] if argument.endswith(".csv")]

if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        time_here(sys.argv[2])
    else:
        compare("".join(argument for argument in sys.argv[1:] if argument not in FILES))
