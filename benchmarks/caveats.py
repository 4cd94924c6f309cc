"""The default test's caveats and scores: python benchmarks/caveats.py [section] [folder of trials]

The sections are silent, robust, real, scores and cost. `real` needs a folder of replicated trials,
each a CSV file with the columns env, rep and gen, and the response last.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import common  # isort: split

import numpy as np
from common import ERRORS, Errors, Shape, added, main_effects, outer, rate, shape_label, unit

import skadditive as sa

TABLES = 200
SHAPES = (5, 4), (12, 3), (12, 9), (4, 3, 3), (7, 4, 3), (2, 9, 7)
FAULTS = "t3", "lognormal", "one 8\N{GREEK SMALL LETTER SIGMA} value", "unequal variances on all"
ROBUST = {"method": "omnibus", "robust": True, "equal_var": False, "n_resamples": 99}


def outcomes(errors: Errors, shape: Shape, gaps: float = 0, **options: Any) -> np.ndarray:
    """Return whether each table is rejected at 5%, and whether its result has a caveat."""
    rng, found = np.random.default_rng(shape), []
    for _ in range(TABLES):
        table = common.with_gaps(rng, added(main_effects(rng, shape, 2)) + errors(rng, shape), gaps)
        result = sa.nonadditivity_test(table, random_state=rng, **{"n_resamples": 39} | options)
        found.append((result.pvalue <= 0.05, bool(result.caveats)))
    return np.array(found).T


def with_term(errors: Errors, times: float = 1) -> Errors:
    """Add a product of normal scores that the plain test finds in most tables."""

    def draw(rng: np.random.Generator, shape: Shape) -> np.ndarray:
        length = times * (2 + np.sqrt(shape).sum())
        return errors(rng, shape) + length * outer(*(unit(rng.normal(size=n)) for n in shape))

    return draw


def _silent(errors: Errors, shape: Shape, **options: Any) -> str:
    rejects, has_caveat = outcomes(errors, shape, **options)
    return rate(rejects & ~has_caveat)


def _doubted(errors: Errors, shape: Shape, **options: Any) -> str:
    rejects, has_caveat = outcomes(with_term(errors, 1.25), shape, **options)
    return rate(has_caveat[rejects])


def silent() -> None:
    """Percent of additive tables rejected without a caveat; and of found terms with one."""

    def row(name: str, shape: Shape, **options: Any) -> list[str]:
        faulty = (_silent(ERRORS[fault], shape, **options) for fault in FAULTS)
        return [name, *faulty, _doubted(ERRORS["normal"], shape, **options)]

    def rows() -> Iterator[list[str]]:
        yield from (row(shape_label(shape), shape) for shape in SHAPES)
        yield row(f"{shape_label((12, 9))}, 5% gaps", (12, 9), gaps=0.05, method="likelihood_ratio")

    common.print_table(["Table", *FAULTS, "True terms with a caveat"], rows())


def robust() -> None:
    """Percent rejected by the robust omnibus test, and by the plain default."""
    kinds = {name: ERRORS[name] for name in ("normal", *FAULTS[1:])}
    kinds["a term"] = term = with_term(ERRORS["normal"], 0.85)
    rows = (
        [
            shape_label(shape),
            *(rate(outcomes(errors, shape, **ROBUST)[0]) for errors in kinds.values()),
            rate(outcomes(term, shape)[0]),
        ]
        for shape in [(7, 5), (12, 9), (7, 4, 4)]
    )
    common.print_table(["Table", *kinds, "a term, plain test"], rows)


def real() -> None:
    """The default test on real plot errors with random signs, without and with a true term."""

    def row(name: str, errors: np.ndarray) -> list[str]:
        def signed(rng: np.random.Generator, shape: Shape) -> np.ndarray:
            return rng.choice([-1, 1], shape) * errors

        rejects, has_caveat = outcomes(signed, errors.shape)
        rates = rate(rejects), rate(rejects & ~has_caveat), _doubted(signed, errors.shape)
        return [name, shape_label(errors.shape), *rates]

    header = ["Errors of", "Table", "Rejected", "Without a caveat", "True terms with a caveat"]
    common.print_table(header, (row(*trial) for trial in common.plot_errors()))


def scores() -> None:
    """Cover of the scores' 95% intervals, and tables in which an idle level of axis 0 is named."""

    def row(shape: Shape) -> list[str]:
        rng, covered, named = np.random.default_rng(shape), [], []
        for _ in range(2 * TABLES):
            true = [unit(rng.normal(size=n)) for n in shape]
            true[0] = np.r_[unit(rng.normal(size=3)), np.zeros(shape[0] - 3)]
            table = 2 * (2 + np.sqrt(shape).sum()) * outer(*true) + rng.normal(size=shape)
            labels = [np.array([f"{axis}:{i}:" for i in range(n)]) for axis, n in enumerate(shape)]
            result = sa.nonadditivity_test(sa.Table(table, range(len(shape)), labels))
            found = [np.array([*levels.values()]) for levels in result.details["scores"].values()]
            misses = [
                np.abs(s[:, 0] - np.sign(s[:, 0] @ u) * u) > s[:, 2] - s[:, 0]
                for s, u in zip(found, true, strict=True)
            ]
            covered.append(100 - 100 * np.concatenate(misses).mean())
            named.append(
                any(f"{label} (" in " ".join(str(result).split()) for label in labels[0][3:])
            )
        return [shape_label(shape), common.mean_with_interval(covered, 1), rate(named)]

    rows = map(row, [(8, 6), (20, 10), (8, 5, 4), (6, 3, 8)])
    common.print_table(["Table", "Covered", "An idle level named"], rows)


def cost() -> None:
    """Time of the default test on a table with an outlier: on a new shape, and on a known one."""

    def seconds(job: Callable[[], Any]) -> float:
        start = time.process_time()
        job()
        return time.process_time() - start

    def row(shape: Shape) -> list[str]:
        table = np.random.default_rng(0).normal(size=shape)
        table[0, 0] += 50
        job, times = partial(sa.nonadditivity_test, table), []
        for _ in range(3):
            common.clear_caches()
            times.append([seconds(job), seconds(job)])
        return [shape_label(shape), *map(common.duration, np.min(times, axis=0))]

    common.print_table(["Table", "First call", "Later calls"], map(row, [(20, 10), (1000, 100)]))


if __name__ == "__main__":
    common.print_machine()
    common.run_sections(silent, real, scores, cost, robust)
