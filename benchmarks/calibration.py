"""False alarms and power of every test: python benchmarks/calibration.py [section]

The sections are level, power, published and contingency.
All rates are at alpha = 0.05.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import common  # isort: split

import numpy as np
from common import Shape, added, main_effects, orthogonal_terms, outer, shape_label, unit

import skadditive as sa

TWO_WAY, THREE_WAY = (8, 6), (6, 5, 4)
COVARIATE = ["tukey", "mandel", "harter_lum", "marasinghe_boik", "rank", "milliken_graybill"]
MULTIPLICATIVE = ["likelihood_ratio", "unfolding", "tucker3"]
TWO_WAY_ONLY = ["variance", "lbi", "tusell", "modified_tukey", "hidden_additivity", "kksa"]
TWO_WAY_ONLY += ["malik", "piepho", "kkm"]
METHODS = {
    TWO_WAY: [m for m in COVARIATE if m != "marasinghe_boik"] + MULTIPLICATIVE + TWO_WAY_ONLY,
    THREE_WAY: COVARIATE + MULTIPLICATIVE,
}
Noise = Callable[[np.random.Generator, Shape], np.ndarray]


def normal(rng: np.random.Generator, size: Shape) -> np.ndarray:
    return rng.normal(size=size)


def with_missing_cells(rng: np.random.Generator, size: Shape) -> np.ndarray:
    noise = rng.normal(size=size)
    noise[rng.choice(size[0], round(size[0] / 10), replace=False)] = np.nan
    return noise


def heavy_tailed(rng: np.random.Generator, size: Shape) -> np.ndarray:
    return rng.standard_t(3, size)


CASES: dict[str, tuple[Noise, dict[str, bool]]] = {
    "normal": (normal, {}),
    "10% missing": (with_missing_cells, {}),
    "t3": (heavy_tailed, {}),
}


def effort(method: str, options: dict[str, Any]) -> tuple[int, int]:
    """Return the numbers of tables and of draws: fewer where each table needs its own null."""
    if method == "omnibus":
        return 2000, 199
    has_own_null = method in ("variance", "modified_tukey")
    return (2000, 99) if has_own_null or options.get("null") == "permutation" else (10_000, 39_999)


def rejected(means: np.ndarray, method: str, noise: Noise = normal, **options: Any) -> float:
    """Return the percentage of simulated tables in which the test rejects."""
    tables, draws = effort(method, options)
    factors, cells = np.indices(means.shape).reshape(means.ndim, -1).T, means.reshape(-1, 1)
    if method == "pure_error":
        factors, cells = np.tile(factors, (2, 1)), np.tile(cells, (2, 1))
        options["replicates"] = "independent"
    if method == "milliken_graybill":
        options["method_params"] = {"covariates": lambda e: e[0,] ** 2 * e[1,] * e.get((2,), 1)}
    if method == "rank":
        options["order"] = 1
    options = {"robust": False, "equal_var": True} | options
    responses = cells + noise(np.random.default_rng(1), (len(cells), tables))
    _, pvalues = sa.nonadditivity_scores(
        responses, factors, method=method, n_resamples=draws, random_state=2, **options
    )
    return 100 * float(np.mean(pvalues <= 0.05))


def level_rows(shape: Shape) -> Iterator[list[str]]:
    means = added(main_effects(np.random.default_rng(0), shape, 2))
    tests = [(method, "auto") for method in (*METHODS[shape], "pure_error", "omnibus")]
    for method, null in (*tests, ("likelihood_ratio", "permutation")):
        row = [f"`{method}`" + ("" if null == "auto" else ", permutation")]
        for noise, options in CASES.values():
            if method in TWO_WAY_ONLY and noise is with_missing_cells:
                row.append("n/a")
            else:
                row.append(f"{rejected(means, method, noise, null=null, **options):.1f}")
        yield row


def level() -> None:
    for shape in METHODS:
        common.print_table([shape_label(shape), *CASES], level_rows(shape))


def alternatives(shape: Shape) -> dict[str, tuple[np.ndarray, Noise]]:
    """Build each kind of interaction, at one sum of squares for the shape."""
    rng = np.random.default_rng(0)
    effects = main_effects(rng, shape, 2)
    free = [unit(rng.normal(size=n)) for n in shape]
    unrelated = [unit(f - e * (f @ e) / (e @ e)) for f, e in zip(free, effects, strict=True)]
    halves = unit(np.arange(shape[0]) % 2.0)
    kinds = {
        "product of effects": outer(*effects),
        "slopes": outer(unrelated[0], *effects[1:]),
        "free rank one": outer(*unrelated),
        "two groups": outer(halves, *unrelated[1:]),
        "three terms": orthogonal_terms(rng, shape, [1, 1, 1]),
        "one cell": outer(*(unit(np.eye(n)[0]) for n in shape)),
    }
    means, size = added(effects), np.sqrt(36 if len(shape) == 2 else 40)
    if len(shape) == 3:
        pair = orthogonal_terms(rng, shape[1:], [3, 3, 3])
        means = means + pair
        kinds["effect times interaction"] = outer(effects[0], pair)
    cases = {name: (means + size * t / np.linalg.norm(t), normal) for name, t in kinds.items()}
    spread = np.where(np.indices(shape)[0].reshape(-1, 1) < 2, 3, 1)
    return cases | {"two noisy rows": (means, lambda rng, size: spread * rng.normal(size=size))}


def power() -> None:
    for shape, methods in METHODS.items():
        cases = alternatives(shape)
        left_out = ("milliken_graybill", "harter_lum" if shape == TWO_WAY else "rank")
        rows = (
            [f"`{method}`", *(f"{rejected(m, method, noise):.0f}" for m, noise in cases.values())]
            for method in (*methods, "omnibus")
            if method not in left_out
        )
        common.print_table([shape_label(shape), *cases], rows)


def published() -> None:
    """Reproduce table 1 of Marasinghe and Boik (1993) at its true noncentrality."""
    a, b, c = np.ix_(*[unit(np.arange(5.0))] * 3)

    def rate(method: str, d: float, size: float = 1, w2: float = 1) -> str:
        means = size**0.5 * (a + b + c) + w2**0.5 * (a * b + a * c + b * c) + d**0.5 * a * b * c
        return f"{sa.simulate_power(means, method, n_simulations=40_000, random_state=0).power:.3f}"

    common.print_table(
        ["d", "`likelihood_ratio`"], ([d, rate("likelihood_ratio", d)] for d in (4, 16, 32))
    )
    rows = (
        [size, rate("harter_lum", 16, size)]
        + [rate("marasinghe_boik", 16, size, w2) for w2 in (1, 2, 4)]
        for size in (0.125, 0.25, 0.5, 1)
    )
    common.print_table(["effect size", "`harter_lum`", "`marasinghe_boik`, w² = 1", "2", "4"], rows)


def contingency() -> None:
    rng = np.random.default_rng(0)
    yes = 0.45 + np.array([[-0.15], [0], [0.15]]) + [-0.12, 0.02, 0.1]
    probabilities = np.stack([yes, 0.85 - yes, np.full((3, 3), 0.15)], axis=2)
    designs = {"100 each": np.full((3, 3), 100), "10 each": np.full((3, 3), 10)}
    designs["3 each"] = np.full((3, 3), 3)
    designs["350 on the diagonal, 25 off it"] = 25 + 325 * np.eye(3, dtype=int)

    def rate(totals: np.ndarray, null: str) -> str:
        tables = rng.multinomial(totals, probabilities, size=(4000, 3, 3))
        tests = (
            sa.product_effect_test(t, null=null, n_resamples=199, random_state=rng) for t in tables
        )
        return f"{100 * np.mean([test.pvalue <= 0.05 for test in tests]):.1f}"

    rows = ([name, rate(n, "bootstrap"), rate(n, "chi2")] for name, n in designs.items())
    common.print_table(["Cell totals", "bootstrap", "chi2"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Dropped")  # missing cells and empty categories are meant
    warnings.filterwarnings("ignore", ".*no product to test")  # counted as not rejected
    common.run_sections(level, power, published, contingency)
