"""What `analyze` concludes: python benchmarks/causes.py [section] [folder of trials]

The sections are false_alarms, causes and real. The last needs a folder of replicated trials,
each a CSV file with the columns env, rep and gen, and the response last.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import common  # isort: split

import numpy as np
import pandas as pd
from common import ERRORS, Shape, added, main_effects, orthogonal_terms, outer, shape_label, unit
from scipy.special import expit

import skadditive as sa

TABLES = 200
SHAPES = (8, 6), (20, 10), (6, 5, 4)
CAUSES = ("none", "outlier", "scale", "variance", "interaction")


def verdicts(draw: Callable[[np.random.Generator], np.ndarray]) -> Counter[str]:
    rng = np.random.default_rng(0)
    options = {"n_resamples": 199, "max_components": 0, "random_state": rng}
    return Counter(sa.analyze(draw(rng), **options).cause for _ in range(TABLES))


def named_interaction(draw: Callable[[np.random.Generator], np.ndarray]) -> str:
    return common.rate(np.arange(TABLES) < verdicts(draw)["interaction"])


def false_alarms() -> None:
    def means(rng: np.random.Generator, shape: Shape, size: float = 2) -> np.ndarray:
        return added(main_effects(rng, shape, size))

    def term(rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return 20 * outer(*(unit(rng.normal(size=n)) for n in shape)) + rng.normal(size=shape)

    kinds = {
        name: lambda rng, shape, errors=errors: 50 + means(rng, shape) + errors(rng, shape)
        for name, errors in (ERRORS | {"a real term of length 20": term}).items()
    }
    kinds["log-additive counts"] = lambda rng, s: rng.poisson(np.exp(1.5 + means(rng, s, 0.5)))
    kinds["logit-additive proportions"] = lambda rng, s: (
        rng.binomial(20, expit(means(rng, s, 1))) / 20
    )
    rows = (
        [name, *(named_interaction(lambda rng, s=s, k=kind: k(rng, s)) for s in SHAPES)]
        for name, kind in kinds.items()
    )
    common.print_table(['Named "interaction"', *map(shape_label, SHAPES)], rows)


def simulate(cause: str, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    means, noise = added(main_effects(rng, shape, 2)), rng.normal(size=shape)
    if cause == "scale":  # additive in logarithms, with errors of 5%
        return 100 * np.exp(means / 4 + noise / 20)
    if cause == "outlier":
        noise.flat[rng.integers(noise.size)] += rng.choice([-12, 12])
    elif cause == "variance":
        noise[rng.integers(shape[0])] *= 5
    elif cause == "interaction":
        means += orthogonal_terms(rng, shape, [20])
    return 50 + means + noise


def causes() -> None:
    found = ((truth, verdicts(lambda rng, t=truth: simulate(t, (10, 8), rng))) for truth in CAUSES)
    rows = ([truth, *(f"{counts[c] / TABLES:.0%}" for c in CAUSES)] for truth, counts in found)
    common.print_table(["Truth, and verdict", *CAUSES], rows)


def real() -> None:
    """Add a trial's own plot errors, with random signs, to additive tables."""

    def row(name: str, errors: np.ndarray) -> list[str]:
        def draw(rng: np.random.Generator) -> np.ndarray:
            signs = rng.choice([-1, 1], errors.shape)
            return 50 + added(main_effects(rng, errors.shape, 2)) + signs * errors

        return [name, shape_label(errors.shape), named_interaction(draw)]

    rows = (row(*trial) for trial in common.plot_errors())
    common.print_table(["Errors of", "Table", 'Named "interaction"'], rows)


def replicated() -> None:
    """Eight varieties at four sites in three blocks: with no difference, or with interaction."""
    gen, site, rep = np.indices((8, 4, 3)).reshape(3, -1)
    frame, rng = pd.DataFrame({"gen": gen, "site": site, "rep": rep}), np.random.default_rng(0)

    def reports(size: float, noisy: float) -> Iterator[sa.Report]:
        for _ in range(TABLES):
            y = site + size * rng.normal(size=(8, 4))[gen, site]
            y += rng.normal(size=96) * np.where(site, 1, noisy)
            trial = sa.Experiment(frame.assign(y=y), "y", ["gen", "site"], blocks=[("site", "rep")])
            yield sa.analyze(trial, n_resamples=99, max_components=0)

    def row(name: str, size: float, noisy: float) -> list[str]:
        found = [(r.cause, " ".join(str(r).split())) for r in reports(size, noisy)]
        named = [
            bool(re.search("the highest|Clearly ahead|leads|The best there", t)) for _, t in found
        ]
        return [
            name,
            common.rate(named),
            *(common.rate([c == k for c, _ in found]) for k in ("interaction", "variance")),
        ]

    cases = ("No difference", 0, 1), ("None, and a noisy site", 0, 3), ("Interaction", 1, 1)
    header = ["Truth", "Names a winner", 'Cause "interaction"', 'Cause "variance"']
    common.print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # sparse counts and odd fits are counted as they are
    common.run_sections(real, false_alarms, causes, replicated)
