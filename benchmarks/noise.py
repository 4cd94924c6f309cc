"""False alarms on rounded values and counts: python benchmarks/noise.py [section]

The sections are ties and counts. Rates are percentages of tables rejected at alpha = 0.05.
"""

import warnings
from collections.abc import Callable
from typing import Any

import common  # isort: split

import numpy as np
from common import Shape, added, main_effects, percent, shape_label
from scipy.special import expit

import skadditive as sa

SHAPES = (8, 6), (20, 10)
PLAIN = {"robust": False, "equal_var": True}


def ties() -> None:
    def rate(shape: Shape, step: float, method: str) -> str:
        rng, factors = np.random.default_rng(0), np.indices(shape).reshape(2, -1).T
        tables = [added(main_effects(rng, shape, 2)) + rng.normal(size=shape) for _ in range(1500)]
        rounded = np.round(np.reshape(tables, (1500, -1)).T / step + rng.random(1500))
        options = {"method": method, "n_resamples": 199, "random_state": 0} | PLAIN
        return percent(sa.nonadditivity_scores(rounded, factors, **options)[1] <= 0.05)

    methods = "likelihood_ratio", "tukey", "omnibus"
    rows = (
        [shape_label(shape), step, *(rate(shape, step, method) for method in methods)]
        for shape in ((3, 3), (4, 3), (8, 6))
        for step in (0.5, 1, 2, 4)
    )
    common.print_table(["Table", "Step of the grid", *(f"`{m}`" for m in methods)], rows)


def counts() -> None:
    def beta_binomial(rng: np.random.Generator, effects: np.ndarray) -> np.ndarray:
        return rng.binomial(20, rng.beta(9 * expit(effects), 9 * expit(-effects))) / 20

    kinds: dict[str, tuple[Callable[..., np.ndarray], dict[str, Any]]] = {
        "Poisson, mean 1": (lambda rng, e: rng.poisson(np.exp(e)), {}),
        "Poisson, mean 20": (lambda rng, e: rng.poisson(20 * np.exp(e)), {}),
        "negative binomial, mean 20, size 3": (
            lambda rng, e: rng.poisson(rng.gamma(3, 20 / 3 * np.exp(e))),
            {},
        ),
        "variance four times the mean of 20": (
            lambda rng, e: rng.poisson(rng.gamma(20 / 3 * np.exp(e), 3)),
            {},
        ),
        "binomial, 20 trials": (
            lambda rng, e: rng.binomial(20, expit(2 * e)) / 20,
            {"sample_weight": 20},
        ),
        "beta-binomial, 20 trials": (
            lambda rng, e: beta_binomial(rng, 2 * e),
            {"sample_weight": 20},
        ),
        "the same, trials not given": (
            lambda rng, e: beta_binomial(rng, 2 * e),
            {"sample_weight": None},
        ),
    }

    def rate(shape: Shape, draw: Callable[..., np.ndarray], options: dict[str, Any]) -> str:
        rng, family = np.random.default_rng(0), "binomial" if options else "poisson"
        tests = [
            sa.nonadditivity_test(
                draw(rng, added(main_effects(rng, shape, 0.5))),
                method="omnibus",
                family=family,
                n_resamples=39,
                random_state=rng,
                **options,
            )
            for _ in range(500)
        ]
        single = [test.details["members"]["likelihood_ratio"]["pvalue"] for test in tests]
        return " / ".join(percent(np.array(p) <= 0.05) for p in (single, [t.pvalue for t in tests]))

    rows = ([name, *(rate(shape, *kind) for shape in SHAPES)] for name, kind in kinds.items())
    common.print_table(["Response", *map(shape_label, SHAPES)], rows)


if __name__ == "__main__":
    # Gaps, all-zero levels and exactly additive tables are meant; the last count as not rejected.
    warnings.simplefilter("ignore", sa.DesignWarning)
    common.run_sections(ties, counts)
