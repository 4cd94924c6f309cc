"""Terms, strata and intervals: python benchmarks/models.py [section]

The sections are terms, strata and coverage. All rates are percentages.
"""

import warnings
from collections.abc import Iterator
from itertools import product

import common  # isort: split

import numpy as np
import pandas as pd
from common import Shape, added, main_effects, orthogonal_terms, percent, shape_label
from scipy import stats

import skadditive as sa

STRENGTHS = (30, 15)  # each term's length, in error standard deviations


def means_with_terms(rng: np.random.Generator, shape: Shape, count: int) -> np.ndarray:
    return added(main_effects(rng, shape, 2)) + orthogonal_terms(rng, shape, STRENGTHS[:count])


def terms() -> None:
    def entry(shape: Shape, missing: float, count: int) -> str:
        rng, right, variances = np.random.default_rng(0), [], []
        for _ in range(200):
            table = means_with_terms(rng, shape, count) + rng.normal(size=shape)
            table = common.with_gaps(rng, table, missing)
            found = sa.select_components(
                table,
                max_components=count + 1,
                robust=False,
                equal_var=True,
                n_resamples=99,
                random_state=rng,
            ).n_components
            right.append(found == count)
            variances.append(sa.anova(table, n_components=found, n_resamples=1).error_variance)
        return f"{percent(right)} / {np.mean(variances):.2f}"

    rows = (
        [shape_label(shape), f"{missing:.0%}", *(entry(shape, missing, k) for k in range(3))]
        for shape, missing in product(((12, 8), (6, 5, 4)), (0, 0.1))
    )
    common.print_table(["Table", "Missing", "0 terms", "1", "2"], rows)


def null_experiments(design: str, lost: int, count: int) -> Iterator[sa.Experiment]:
    """Draw experiments with no effect, whose larger units have errors of their own."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(product(range(4), range(3), range(4)), columns=["block", "a", "b"])
    rows["unit"] = 3 * rows.block + rows.a
    blocks = ["block", ("block", "a")] if design == "split plot" else ["unit"]
    for _ in range(count):
        y = rng.normal(size=12)[rows.unit] + 0.7 * rng.normal(size=48)
        kept = rows.assign(y=y).drop(rng.choice(48, lost, replace=False))
        yield sa.Experiment(kept, "y", ["a", "b"], blocks=blocks)


def strata() -> None:
    def row(design: str, lost: int) -> list[object]:
        tables = map(sa.anova, null_experiments(design, lost, 2000))
        pvalues = [[t.pvalue[term] for term in (("a",), ("b",), ("a", "b"))] for t in tables]
        return [design, lost, *(percent(column <= 0.05) for column in np.transpose(pvalues))]

    rows = (row(*case) for case in product(("split plot", "repeated measures"), (0, 4)))
    common.print_table(["Design", "Lost rows", "Between units", "Within", "Interaction"], rows)


def covers(comparison: sa.Comparison, truth: float = 0.0) -> bool:
    reach = stats.t.isf(0.025, comparison.df) * comparison.standard_error
    return abs(comparison.difference - truth) <= reach


def coverage() -> None:
    def split_plot(lost: int) -> Iterator[list[str]]:
        hits = []
        for experiment in null_experiments("split plot", lost, 1500):
            whole, cells = (sa.adjusted_means(experiment, factor=f) for f in ("a", ("a", "b")))
            pairs = (
                whole.compare(0, 1),
                cells.compare((0, 0), (0, 1)),
                cells.compare((0, 0), (1, 0)),
            )
            hits.append(list(map(covers, pairs)))
        names = "whole plots", "cells within a whole plot", "cells across whole plots"
        for name, column in zip(names, np.transpose(hits), strict=True):
            yield [f"split plot, {lost} lost: {name}", percent(column)]

    def one_term(missing: float) -> Iterator[list[str]]:
        rng, hits, scores = np.random.default_rng(0), [], []
        for number in range(1500):
            term = orthogonal_terms(rng, (12, 8), [20])
            truth = added(main_effects(rng, (12, 8), 2)) + term
            table = common.with_gaps(rng, truth + rng.normal(size=truth.shape), missing)
            rows, cells = (sa.adjusted_means(table, factor=f, n_components=1) for f in (0, (0, 1)))
            hits.append(
                [
                    covers(rows.compare(0, 1), (truth[0] - truth[1]).mean()),
                    covers(cells.compare((0, 0), (1, 0)), truth[0, 0] - truth[1, 0]),
                ]
            )
            if number < 200:
                result = sa.stability(table, factor=0, n_components=1, n_resamples=199)
                true = np.linalg.svd(term)[0][:, 0] * 20**0.5
                true *= np.sign(true @ np.ravel(list(result.scores.values())))
                low, high = np.concatenate(list(result.score_intervals.values())).T
                scores.append((low <= true) & (true <= high))
        for name, column in zip(
            ("rows", "cells", "scores"), (*np.transpose(hits), scores), strict=True
        ):
            yield [f"one term, {missing:.0%} missing: {name}", percent(column)]

    parts = split_plot(0), split_plot(4), one_term(0), one_term(0.1)
    common.print_table(["95% interval", "Covers"], (row for part in parts for row in part))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # fits that do not converge are counted as they are
    common.run_sections(coverage, strata, terms)
