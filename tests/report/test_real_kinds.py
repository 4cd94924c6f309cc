"""Kinds of real data on which the default calls must stay with each other."""

import numpy as np
import pandas as pd
import pytest

import skadditive as sa


def grid(**sizes):
    return pd.DataFrame(np.indices(sizes.values()).reshape(len(sizes), -1).T, columns=list(sizes))


def test_ratings_are_not_taken_for_counts(rng):
    for _ in range(5):
        data = grid(chair=4, person=10)
        effects = 0.2 * data.chair + 0.3 * rng.normal(size=10)[data.person]
        data["effort"] = np.round(8 * np.exp(effects + 0.06 * rng.normal(size=40)))
        report = sa.analyze(sa.Experiment(data, "effort", ["chair"], blocks=["person"]))
        assert report.anova.pvalue["chair",] < 1e-6


def test_means_that_bridge_an_empty_cell_have_the_test_of_the_table(rng):
    data = grid(a=2, b=4, run=4).query("a > 0 or b > 0")
    data["y"] = 0.5 * data.a + 3 * data.a * (data.b == 2) + rng.normal(size=len(data))
    trial = sa.Experiment(data, "y", ["a", "b"])
    pair = sa.adjusted_means(trial, factor="a", equal_var=True).compare(0, 1)
    assert pair.pvalue == pytest.approx(sa.anova(trial, equal_var=True).pvalue["a",], rel=1e-3)


def test_grouped_proportions_have_the_means_of_their_single_trials():
    cells = grid(a=2, b=3).assign(n=[90, 20, 8, 70, 30, 6], hits=[9, 8, 0, 14, 18, 5])
    grouped = sa.Experiment(cells.assign(y=cells.hits / cells.n), "y", ["a", "b"], weights="n")
    single = cells.loc[cells.index.repeat(cells.n)]
    single = single.assign(y=1.0 * (single.groupby(level=0).cumcount() < single.hits))
    options = {"factor": "a", "family": "binomial", "order": 1, "ss_type": 2}
    expected = sa.adjusted_means(sa.Experiment(single, "y", ["a", "b"]), **options).means
    assert sa.adjusted_means(grouped, **options).means == pytest.approx(expected, rel=1e-5)
