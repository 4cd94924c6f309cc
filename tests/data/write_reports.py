"""Write a small report of every kind, with the installed release.

Usage: python write_reports.py reports_N.joblib, as for write_results.py. Beside each report stand
its public content, its text, and what its figures show.
"""

import sys

import joblib
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.text import Text

import skadditive as sa
from skadditive import datasets


def drawn(report):
    """Return the words and the numbers on each of the report's axes."""
    figure, found = report.plot(), []
    for ax in figure.axes:
        words = [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        words += [text.get_text() for text in ax.texts if isinstance(text, Text)]
        numbers = [line.get_xydata() for line in ax.lines]
        numbers += [np.ma.filled(image.get_array(), np.nan) for image in ax.images]
        for marks in ax.collections:
            is_segments = hasattr(marks, "get_segments")
            numbers += marks.get_segments() if is_segments else [np.array(marks.get_offsets())]
        found.append([words, [np.asarray(values, float) for values in numbers]])
    plt.close(figure)
    return found


def crossed(**sizes):
    return pd.DataFrame(np.indices(sizes.values()).reshape(len(sizes), -1).T, columns=list(sizes))


def tables(rng):
    rows, columns = 3 * rng.normal(size=(9, 1)), 3 * rng.normal(size=5)
    noise = rng.normal(size=(9, 5))
    yield "table", datasets.load_sorghum().labelled_table, {}
    yield "term", rows + columns + 9 * np.outer(np.cos(range(9)), np.sin(range(5))) + noise / 3, {}
    yield "outlier", rows + columns + noise + 30 * (np.arange(45) == 7).reshape(9, 5), {}
    yield "noisy", rows + columns + noise * [12, 1, 1, 1, 1], {}
    yield "scale", np.exp((rows + columns) / 4 + noise / 30), {}
    yield "counts", rng.poisson(np.exp(3 + (rows + columns) / 6)), {"family": "poisson"}


def experiments(rng):
    plots = crossed(block=4, a=3, b=2)
    plots["y"] = 3 * plots.a * plots.b + rng.normal(size=24) + rng.normal(size=12).repeat(2)
    yield "mixed", sa.Experiment(plots[1:], "y", ["a", "b"], blocks=["block", ("block", "a")]), {}
    visits = crossed(subject=10, week=4)
    visits["diet"] = visits.subject % 2
    visits["y"] = (3 + visits.diet) * visits.week + rng.normal(size=10).repeat(4)
    visits["y"] += rng.normal(size=40) / 2
    yield "repeated", sa.Experiment(visits, "y", ["diet", "week"], blocks=["subject"]), {}
    plots = crossed(dose=4, block=4).assign(dose=lambda frame: 2.5 * 2**frame.dose)
    plots["y"] = rng.poisson(4 * plots.dose)
    yield "doses", sa.Experiment(plots, "y", ["dose"], blocks=["block"]), {"family": "poisson"}
    runs = crossed(A=2, B=2, C=2, D=2)
    runs["y"] = 9 * runs.A + 12 * runs.A * runs.B + rng.normal(size=16)
    yield "factorial", sa.Experiment(runs, "y", list("ABCD")), {}
    star = 1.414 * np.r_[np.eye(2), -np.eye(2)]
    runs = pd.DataFrame(
        np.r_[2 * crossed(u=2, v=2) - 1, star, np.zeros((3, 2))], columns=["u", "v"]
    )
    runs["y"] = rng.normal(size=11) / 3 - 3 * runs.u**2 - 2 * runs.v**2
    yield "surface", sa.Experiment(runs, "y", ["u", "v"]), {}


def reports():
    rng = np.random.default_rng(0)
    for name, data, options in [*tables(rng), *experiments(rng)]:
        yield name, sa.analyze(data, n_resamples=99, **options)


if __name__ == "__main__":
    from write_results import plain

    saved = {name: (item, plain(item), str(item), drawn(item)) for name, item in reports()}
    joblib.dump(saved, sys.argv[1], ("xz", 9))
