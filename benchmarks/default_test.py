"""The default test of additivity: python benchmarks/default_test.py [section] [folder of trials]

The sections are `other_tables`, `level_and_power`, `real_errors`, `times` and `named_times`. The
last uses nothing that release 0.4.0 lacks, so it can time that too. default_test.md holds the
output, but for that of `level_and_power`, which is in docs/calibration.md.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import common
import numpy as np
from common import ERRORS, Shape, added, main_effects, outer, percent, print_table, shape_label

import skadditive as sa

ALPHA, SETS, DRAWS = 0.05, 200, 199
Rng = np.random.Generator
Arguments = dict[str, Any]
SKEWED, UNEQUAL = ERRORS["lognormal"], ERRORS["unequal variances on all"]


def additive(rng: Rng, shape: Shape, size: float = 2.0) -> np.ndarray:
    return added(main_effects(rng, shape, size))


def ratings(rng: Rng) -> Arguments:
    """Round to whole numbers, with errors of 0.4 of a step and no ceiling."""
    return {"X": np.round(5 + additive(rng, (10, 6), 0.8) + 0.4 * rng.normal(size=(10, 6)))}


def weighted(rng: Rng) -> Arguments:
    weights = rng.integers(1, 10, (9, 5))
    errors = rng.standard_t(3, weights.shape) / np.sqrt(weights)
    return {"X": additive(rng, weights.shape) + errors, "sample_weight": weights}


def main_effects_only(rng: Rng, shape: Shape) -> Arguments:
    return {"X": additive(rng, shape) + UNEQUAL(rng, shape) * rng.standard_t(5, shape), "order": 1}


def blocks(rng: Rng) -> Arguments:
    y = common.with_gaps(rng, additive(rng, (10, 4)) + SKEWED(rng, (10, 4)), 0.15).ravel()
    return {"X": np.indices((10, 4)).reshape(2, -1).T[~np.isnan(y)], "y": y[~np.isnan(y)]}


def permuted(rng: Rng) -> Arguments:
    return {"X": additive(rng, (10, 6)) + UNEQUAL(rng, (10, 6)), "null": "permutation"}


def residualized(rng: Rng) -> Arguments:
    return {"X": sa.AdditiveResidualizer().fit_transform(SKEWED(rng, (10, 6)))}


def counts(rng: Rng) -> Arguments:
    means = 20 * np.exp(additive(rng, (10, 6), 0.5))
    return {"X": rng.negative_binomial(3, 3 / (3 + means)), "family": "poisson"}


def staircase(rng: Rng) -> Arguments:
    """Grow each of 30 varieties in four of ten years, in turn."""
    since = np.arange(10) - np.arange(30)[:, None] * 7 // 30
    values = additive(rng, since.shape) + UNEQUAL(rng, since.shape)
    return {"X": np.where((since >= 0) & (since < 4), values, np.nan)}


def four_factors(rng: Rng) -> Arguments:
    shape = 4, 4, 3, 3
    return {"X": additive(rng, shape) + rng.normal(size=(*shape[:3], 1)) + SKEWED(rng, shape)}


def spoilt_row(rng: Rng) -> Arguments:
    """Slip the decimal point in three values of one row."""
    values = 20 + additive(rng, (12, 7)) + rng.normal(size=(12, 7))
    values[0, :3] *= 10
    return {"X": values}


def repeated(rng: Rng, **options: Any) -> Arguments:
    """Measure each cell one to six times, with skewed errors of unequal variances."""
    X = np.repeat(np.indices((6, 4)).reshape(2, -1).T, rng.integers(1, 7, 24), axis=0)
    spreads = np.exp(rng.normal(size=6) / 2)[X[:, 0]]
    errors = spreads * (rng.exponential(size=len(X)) - 1)
    return {"X": X, "y": additive(rng, (6, 4))[tuple(X.T)] + errors, **options}


def rare_events(rng: Rng) -> Arguments:
    trials = rng.integers(5, 200, (12, 5))
    chances = 1 / (1 + np.exp(3 - additive(rng, trials.shape, 0.7)))
    shares = rng.binomial(trials, rng.beta(30 * chances, 30 * (1 - chances))) / trials
    return {"X": shares, "family": "binomial", "sample_weight": trials}


OTHER_TABLES: dict[str, Callable[[Rng], Arguments]] = {
    "Whole-number ratings": ratings,
    "Known weights, t3 errors": weighted,
    "Three factors of four levels, `order=1`": partial(main_effects_only, shape=(4, 4, 4)),
    "Five factors of two levels, `order=1`": partial(main_effects_only, shape=(2,) * 5),
    "Blocks with lognormal errors and 15% gaps": blocks,
    'Unequal variances, `null="permutation"`': permuted,
    "Residuals of lognormal errors": residualized,
    "Negative binomial counts": counts,
    "A staircase with 60% gaps, unequal variances": staircase,
    "Four factors, lognormal errors": four_factors,
    "Three slipped decimal points in one row": spoilt_row,
    "Uneven, skewed repeats, averaged": repeated,
    "The same as independent replicates": partial(repeated, replicates="independent"),
    "Rare events in 5 to 200 trials, overdispersed": rare_events,
}


def pvalues(draw: Callable[[Rng], Arguments], sets: int = SETS, **options: Any) -> np.ndarray:
    """Test the same tables whatever the options are."""
    rng = np.random.default_rng(0)
    test = partial(sa.nonadditivity_test, n_resamples=DRAWS, **options)
    return np.array([test(**draw(rng), random_state=seed).pvalue for seed in range(sets)])


def other_tables() -> None:
    found = ((name, pvalues(draw)) for name, draw in OTHER_TABLES.items())
    rows = ([name, common.rate(p <= ALPHA), np.isnan(p).sum()] for name, p in found)
    print_table(["Additive table", "Rejected", "Refused"], rows)


def both_tests(draw: Callable[[Rng], np.ndarray], sets: int = SETS) -> str:
    rates = (
        percent(pvalues(lambda rng: {"X": draw(rng)}, sets, method=method) <= ALPHA)
        for method in ("auto", "likelihood_ratio")
    )
    return " / ".join(rates)


def table(
    rng: Rng, shape: Shape, errors: str = "normal", term: float = 0.0, multiplies: bool = False
) -> np.ndarray:
    """Add up main effects, errors, and a product whose sum of squares is `term`."""
    effects = main_effects(rng, shape, 2.0)
    scores = effects if multiplies else main_effects(rng, shape)
    product = np.sqrt(term) * outer(*map(common.unit, scores))
    return added(effects) + product + ERRORS[errors](rng, shape)


def level_and_power() -> None:
    shapes = (8, 6), (20, 10), (6, 5, 4)
    kinds = "normal", "lognormal", "one 8\N{GREEK SMALL LETTER SIGMA} value"
    truths: dict[str, Arguments] = {e: {"errors": e} for e in (*kinds, "unequal variances on all")}
    truths["effects multiply"] = {"term": 40, "multiplies": True}
    truths["weak free term"] = {"term": 40}
    truths["strong free term"] = {"term": 400}
    rows = (
        [name, *(both_tests(partial(table, shape=shape, **truth)) for shape in shapes)]
        for name, truth in truths.items()
    )
    print_table(["Default / plain", *map(shape_label, shapes)], rows)


def real_errors() -> None:
    def draw(rng: Rng, errors: np.ndarray) -> np.ndarray:
        return additive(rng, errors.shape) + errors * rng.choice([-1, 1], errors.shape)

    rows = (
        [name, shape_label(errors.shape), both_tests(partial(draw, errors=errors), sets=100)]
        for name, errors in common.plot_errors()
    )
    print_table(["Errors of", "Table", "Default / plain"], rows)


def seconds(job: Callable[[], Any]) -> float:
    common.clear_caches()
    start = time.process_time()
    job()
    return time.process_time() - start


def screen(**options: Any) -> Callable[[], Any]:
    """Screen 20,000 columns, of which one in a hundred interacts."""
    rng = np.random.default_rng(0)
    columns = [table(rng, (8, 6), term=400 * (j < 200)).ravel() for j in range(20_000)]
    factors = np.indices((8, 6)).reshape(2, -1).T
    return partial(sa.nonadditivity_scores, np.transpose(columns), factors, **options)


def times() -> None:
    def row(shape: Shape, count: int, term: float) -> list[Any]:
        rng = np.random.default_rng(0)
        tables = [table(rng, shape, term=term) for _ in range(count)]
        found = [seconds(partial(sa.nonadditivity_test, t, random_state=0)) for t in tables]
        summary = map(common.duration, (np.median(found), max(found)))
        return [shape_label(shape), "interacts" if term else "additive", count, *summary]

    common.print_machine()
    sizes = ((8, 6), 20), ((200, 30), 3), ((1000, 100), 1)
    rows = (row(shape, n, share * np.prod(shape)) for shape, n in sizes for share in (0, 8))
    print_table(["Table", "Truth", "Tables", "Median", "Slowest"], rows)
    print(f"\nScreening: {common.duration(seconds(screen(random_state=0)))}")


def named_times() -> None:
    rng = np.random.default_rng(0)
    small, large = table(rng, (8, 6), term=40), table(rng, (200, 30), term=400)
    draws = {"n_resamples": 9999, "random_state": 0}
    test = sa.nonadditivity_test
    jobs = {
        "`tukey`": partial(test, small, method="tukey"),
        "`likelihood_ratio`": partial(test, small, method="likelihood_ratio"),
        "`likelihood_ratio`, large": partial(test, large, method="likelihood_ratio"),
        "`lbi`": partial(test, small, method="lbi", **draws),
        "`monte_carlo_null`": partial(sa.monte_carlo_null, small, **draws),
        "`permutation_null`": partial(sa.permutation_null, small, **draws),
        "`critical_value`": partial(sa.critical_value, small.shape),
        "Screening by `likelihood_ratio`": screen(method="likelihood_ratio"),
    }
    rows = ([n, common.duration(min(seconds(job) for _ in range(7)))] for n, job in jobs.items())
    print_table(["Call", "Best of seven"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.DesignWarning)
    common.run_sections(other_tables, level_and_power, real_errors, times, named_times)
