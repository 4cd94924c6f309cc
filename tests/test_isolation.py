"""The package leaves the process as it found it, and does not depend on who calls it."""

import ast
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import skadditive as sa

SOURCES = sorted(Path(sa.__file__).parent.rglob("*.py"))


def files_that_use(*names):
    def used(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        return {getattr(node, "attr", getattr(node, "id", None)) for node in nodes}

    return [path.name for path in SOURCES if used(path) & set(names)]


def test_nothing_changes_the_warning_filters():
    assert files_that_use("catch_warnings", "simplefilter", "filterwarnings", "resetwarnings") == []


def test_the_stack_is_read_only_to_point_a_warning_at_its_caller():
    assert files_that_use("currentframe", "_getframe", "f_back", "f_locals") == ["_findings.py"]


def test_threads_leave_the_warning_filters_alone(rng):
    X = np.vstack([np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1, np.zeros((4, 3), int)])
    y, table = 3 * X[:, 0] + rng.normal(size=12), np.outer(range(5), range(6)) + rng.random((5, 6))
    jobs = [(X, y), (table - 9,)] * 15
    sa.analyze(*jobs[0], n_resamples=99), sa.analyze(*jobs[1], n_resamples=99)  # late imports
    before = list(warnings.filters)

    def filters_after(job):
        sa.analyze(*job, n_resamples=99)
        return list(warnings.filters)

    with ThreadPoolExecutor(2) as pool:
        assert all(seen == before for seen in pool.map(filters_after, jobs))
