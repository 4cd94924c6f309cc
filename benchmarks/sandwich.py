"""Errors from the data: python benchmarks/sandwich.py [level] [sites] [speed] [growth] [trials]

The section speed needs R with lme4 and clubSandwich. The section trials needs a folder as the last
argument, whose trials.json gives the file in data/ and the roles of each experiment.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common  # isort: split

import numpy as np
import pandas as pd
from sklearn.model_selection import ShuffleSplit

import skadditive as sa

SETS = 100
Trial = tuple[sa.Experiment, tuple[str, ...], dict]  # with its null term, and anova's options


def lopsided_factorial(rng: np.random.Generator) -> Trial:
    """A 2 x 3 factorial of 6 to 30 runs a cell, in which the small cells are noisy."""
    counts = [6, 12, 30, 24, 8, 15]
    cell = np.repeat(np.arange(6), counts)
    y = cell // 3 + rng.normal(size=len(cell)) * (30 / np.array(counts))[cell] ** 0.75
    frame = pd.DataFrame({"a": cell // 3, "b": cell % 3, "y": y})
    return sa.Experiment(frame, "y", ["a", "b"]), ("a", "b"), {}


def drifting_patients(rng: np.random.Generator) -> Trial:
    """Arms of 10 and 26 patients at six visits, with a random walk each, and dropout."""
    patient, visit = np.indices((36, 6)).reshape(2, -1)
    walks = rng.normal(size=(36, 6)).cumsum(axis=1) * np.where(np.arange(36) < 10, 2, 1)[:, None]
    frame = pd.DataFrame({"patient": patient, "arm": patient < 10, "visit": visit})
    frame = frame.assign(y=walks.ravel())[visit < rng.integers(4, 12, 36)[patient]]
    return sa.Experiment(frame, "y", ["arm", "visit"], blocks=["patient"]), ("arm", "visit"), {}


def proportions_on_subjects(rng: np.random.Generator) -> Trial:
    """Forty subjects with 20 trials at each of three doses, and their own slopes."""
    subject, dose = np.indices((40, 3)).reshape(2, -1)
    logit = rng.normal(size=40)[subject] + (0.5 + 0.5 * rng.normal(size=40))[subject] * (dose - 1)
    frame = pd.DataFrame({"subject": subject, "arm": subject % 2, "dose": dose, "trials": 20})
    frame["y"] = rng.binomial(20, 1 / (1 + np.exp(-logit))) / 20
    trial = sa.Experiment(frame, "y", ["arm", "dose"], blocks=["subject"], weights="trials")
    return trial, ("arm", "dose"), {"family": "binomial"}


def shuffled_splits(rng: np.random.Generator) -> Trial:
    """Regressions on three equally good sets of features, scored on 20 random splits."""
    X, cv = rng.normal(size=(150, 3, 4)), ShuffleSplit(20, test_size=0.25, random_state=0)
    y, scores = 0.3 * X.sum(axis=(1, 2)) + rng.normal(size=150), []
    for train, test in cv.split(y):
        fits = (X[test, k] @ np.linalg.lstsq(X[train, k], y[train])[0] for k in range(3))
        scores.append([-np.mean((y[test] - fit) ** 2) for fit in fits])
    return sa.Experiment.from_scores(pd.DataFrame(scores), cv=cv), ("model",), {}


def noisy_site(rng: np.random.Generator, varieties: int = 20, blocks: int = 3) -> Trial:
    """Varieties in complete blocks at six sites, one of which has three times the spread."""
    variety, site, block = np.indices((varieties, 6, blocks)).reshape(3, -1)
    y = rng.normal(size=(6, blocks))[site, block] + rng.normal(size=len(site)) * np.where(
        site, 1, 3
    )
    frame = pd.DataFrame({"variety": variety, "site": site, "block": block, "y": y})
    trial = sa.Experiment(frame, "y", ["variety", "site"], blocks=[("site", "block")])
    return trial, ("variety", "site"), {}


def cpu_seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def level() -> None:
    def row(design: Callable[[np.random.Generator], Trial]) -> list[str]:
        rng, found = np.random.default_rng(0), []
        for _ in range(SETS):
            trial, term, options = design(rng)
            tables = (sa.anova(trial, equal_var=flag, **options) for flag in ("auto", True))
            found.append([table.pvalue[term] <= 0.05 for table in tables])
        return [f"`{design.__name__}`", *map(common.rate, np.transpose(found))]

    designs = lopsided_factorial, drifting_patients, proportions_on_subjects, shuffled_splits
    common.print_table(["Design", "Default", "`equal_var=True`"], map(row, (*designs, noisy_site)))


def sites() -> None:
    def row(blocks: int) -> list[str]:
        trial = noisy_site(np.random.default_rng(0), 300, blocks)[0]
        if blocks == 1:
            trial = sa.Experiment(trial.data, "y", trial.factors)
        calls = sa.anova, partial(sa.adjusted_means, factor="variety")
        jobs = [partial(call, trial) for call in calls]
        return [str(blocks), jobs[0]().errors, *(common.duration(cpu_seconds(job)) for job in jobs)]

    header = ["Blocks at a site", "Errors", "`anova`", "`adjusted_means`"]
    common.print_table(header, map(row, (1, 2, 3)))


def subjects(count: int) -> sa.Experiment:
    rng = np.random.default_rng(0)
    subject, visit = np.indices((count, 5)).reshape(2, -1)
    y = rng.normal(size=count)[subject] * (2 + visit) + rng.normal(size=5 * count)
    frame = pd.DataFrame({"subject": subject, "arm": subject % 3, "visit": visit, "y": y})
    return sa.Experiment(
        frame.sample(frac=0.95, random_state=0), "y", ["arm", "visit"], blocks=["subject"]
    )


def contrast(trial: sa.Experiment) -> float:
    return sa.adjusted_means(trial, factor="arm", equal_var=False).contrast([1, -1, 0]).df


_R = """
suppressMessages({library(lme4); library(clubSandwich)})
options(contrasts = c("contr.sum", "contr.poly"))
d <- read.csv("trial.csv")
for (n in c("subject", "arm", "visit")) d[[n]] <- factor(d[[n]])
job <- function() {
  m <- lmer(y ~ arm * visit + (1 | subject), d, control = lmerControl(calc.derivs = FALSE))
  L <- matrix((names(fixef(m)) == "arm1") - (names(fixef(m)) == "arm2"), 1)
  linear_contrast(m, vcovCR(m, type = "CR2"), L)$df
}
seconds <- Inf
for (run in seq_len(REPEATS)) seconds <- min(seconds, system.time(df <- job())[3])
cat(seconds, df)
"""


def speed() -> None:
    def row(count: int, repeats: int) -> list[str]:
        trial = subjects(count)
        with tempfile.TemporaryDirectory() as folder:
            trial.data.to_csv(Path(folder) / "trial.csv")
            script = ["Rscript", "-e", _R.replace("REPEATS", str(repeats))]
            run = subprocess.run(script, capture_output=True, cwd=folder, check=True)
        theirs, df = map(float, run.stdout.split())
        (ours,) = common.side_by_side(partial(contrast, trial))
        times = map(common.duration, (ours, theirs))
        return [f"{count:,}", *times, f"{theirs / ours:.0f}", f"{contrast(trial):.2f}", f"{df:.2f}"]

    header = ["Subjects", "Ours", "clubSandwich", "Ratio", "Our df", "Its df"]
    common.print_table(header, (row(*size) for size in ((200, 3), (2000, 1))))


def growth() -> None:
    def rows(count: int) -> sa.Experiment:
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(rng.integers([6, 4], size=(count, 2)), columns=["a", "b"])
        return sa.Experiment(
            frame.assign(y=rng.normal(size=count) * (1 + frame.a)), "y", ["a", "b"]
        )

    def row(name: str, trials: list[sa.Experiment]) -> list[str]:
        jobs = [partial(sa.anova, trial, equal_var=False) for trial in trials]
        times, peaks = common.side_by_side(*jobs, repeats=3), [*map(common.peak_bytes, jobs)]
        ratios = f"{times[1] / times[0]:.1f}", f"{peaks[1] / peaks[0]:.1f}"
        return [name, *map(common.duration, times), *ratios]

    jobs = {
        "200 and 2,000 subjects": [subjects(200), subjects(2000)],
        "2,000 and 20,000 subjects": [subjects(2000), subjects(20000)],
        "10,000 and 100,000 rows": [rows(10_000), rows(100_000)],
    }
    header = ["anova", "First", "Second", "Ratio of time", "Ratio of memory"]
    common.print_table(header, (row(*job) for job in jobs.items()))


def trials() -> None:
    folder, seconds = Path(sys.argv[-1]), {"Under 5,000 rows": [], "Larger": []}
    if not folder.is_dir():
        return
    for design in json.loads((folder / "trials.json").read_text()).values():
        frame = pd.read_csv(folder / "data" / design["file"])
        blocks = [term if isinstance(term, str) else tuple(term) for term in design["blocks"]]
        roles = {"blocks": blocks, "random": design["random"]}
        trial = sa.Experiment(frame, design["response"], design["factors"], **roles)
        group = "Under 5,000 rows" if len(frame) < 5000 else "Larger"
        seconds[group].append(cpu_seconds(partial(sa.analyze, trial)))
    rows = ([name, len(s), common.duration(sum(s))] for name, s in seconds.items() if s)
    common.print_table(["Trials", "Count", "`analyze`, in all"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.run_sections(level, sites, speed, growth, trials)
