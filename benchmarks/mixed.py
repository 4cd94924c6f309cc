"""The mixed model: python benchmarks/mixed.py [section] [folder of trials]

The sections are levels, growth, factorials and lme4. The last needs R with lme4, and a
folder with barrero_maize.csv and george_wheat.csv from the R package agridat.
"""

import subprocess
import sys
import tempfile
import warnings
from itertools import combinations, product
from pathlib import Path

import common  # isort: split

from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import skadditive as sa
from skadditive._experiments.choice import fit_experiment
from skadditive._experiments.lines import Lines
from skadditive._experiments.means import level_means
from skadditive._input.reader import read
from skadditive._input.records import EXPERIMENT
from skadditive._linear.additive import projections

DESIGNS, DRAWS = 24, 500
KINDS = "crossed", "nested", "split", "strip", "years", "incomplete"


def crossed(**sizes: int) -> pd.DataFrame:
    return pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))


def layout(kind: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    """Draw the sizes of a design, and whether its second factor or its blocks are random."""
    a, b, r = (int(rng.integers(low, high)) for low, high in ((3, 7), (3, 7), (3, 6)))
    is_random = bool(rng.integers(2))
    if kind == "years":
        return crossed(a=a + 2, b=b + 1, c=r + 1), {"factors": [*"abc"], "random": [*"bc"]}
    if kind == "incomplete":
        rows = crossed(r=r - 1, block=b, plot=a).drop(columns="plot")
        rows["a"] = np.concatenate([rng.permutation(a * b) for _ in range(r - 1)])
        return rows, {"factors": ["a"], "blocks": ["r", ("r", "block")], "random": ["block"]}
    blocks = {
        "crossed": [("b", "r")],
        "nested": [("a", "r")],
        "split": ["r", ("r", "a")],
        "strip": ["r", ("r", "a"), ("r", "b")],
    }[kind]
    random = ["b" if kind in ("crossed", "nested") else "r"] * is_random
    return crossed(a=a, b=b, r=r), {"factors": [*"ab"], "blocks": blocks, "random": random}


def error_terms(roles: dict) -> list[list[str]]:
    """List the blocks and the random treatment terms, which all get effects."""
    factors, terms = roles["factors"], [list(np.atleast_1d(b)) for b in roles.get("blocks", ())]
    parts = (part for size in (1, 2) for part in combinations(factors, size))
    return terms + [list(part) for part in parts if set(part) & set(roles["random"])]


def measure(number: int) -> list:
    warnings.simplefilter("ignore")
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    rows, roles = layout(kind, rng)
    lost = (0, 0.1, 0.2, 0.3)[number // len(KINDS) % 4]
    rows = rows.sample(frac=1 - lost, random_state=number)
    groups = [rows.groupby(term).ngroup().to_numpy() for term in error_terms(roles)]
    spreads = rng.choice([0, 0.5, 1, 2], len(groups))
    alarms, covered = [], []
    for _ in range(DRAWS):
        y = rng.normal(size=len(rows))
        for spread, codes in zip(spreads, groups, strict=True):
            y += spread * rng.normal(size=codes.max() + 1)[codes]
        # These are the steps of anova and adjusted_means, on one fit and without other rows.
        data = read(sa.Experiment(rows.assign(y=y), "y", **roles), None, EXPERIMENT)
        fit = fit_experiment(data, equal_var=True, ss_type=2)
        lines = map(Lines(fit).line, (source for source in fit.fixed if source.axes))
        alarms.append([line.test.pvalue <= 0.05 for line in lines])
        means = level_means(fit.with_errors(ss_type=3), (0,), {}, 0.05)._estimates
        difference, error, df = means.of(*np.triu_indices(len(means.values), 1))
        covered.append(np.mean(np.abs(difference) <= stats.t.isf(0.025, df) * error))
    rates = "; ".join(map(common.rate, np.transpose(alarms)))
    coverage = common.mean_with_interval(100 * np.array(covered), 1)
    return [kind, len(rows), f"{lost:.0%}", ", ".join(roles["random"]), rates, coverage]


def levels() -> None:
    header = ["Design", "Rows", "Lost", "Random", "False alarms, % by term", "Coverage, %"]
    jobs = (delayed(measure)(number) for number in range(DESIGNS))
    common.print_table(header, Parallel(n_jobs=-1, return_as="generator")(jobs))


def varieties(count: int, random: list[str]) -> sa.Experiment:
    """Each variety is grown in two blocks at a tenth of 60 sites."""
    rng = np.random.default_rng(0)
    cells = crossed(gen=count, env=60).sample(frac=0.1, random_state=0)
    rows = cells.assign(ge=rng.normal(size=len(cells))).merge(crossed(rep=2), how="cross")
    y = rng.normal(size=count)[rows.gen] + rng.normal(size=(60, 2))[rows.env, rows.rep] + rows["ge"]
    rows["y"] = y + rng.normal(size=60)[rows.env] + rng.normal(size=len(rows))
    return sa.Experiment(rows, "y", ["gen", "env"], blocks=[("env", "rep")], random=random)


def subjects(count: int) -> sa.Experiment:
    rng, rows = np.random.default_rng(0), crossed(id=count, visit=3).eval("group = id % 2")
    rows["y"] = rng.normal(size=count)[rows.id] + rng.normal(size=len(rows))
    return sa.Experiment(rows, "y", ["group", "visit"], blocks=["id"])


def growth() -> None:
    few, many = subjects(2000), subjects(20000)
    jobs = {
        "variance_components, 1,000 and 10,000 random varieties": (
            sa.variance_components,
            [varieties(n, ["gen", "env"]) for n in (1000, 10000)],
        ),
        "anova, 1,000 and 10,000 fixed varieties at random sites": (
            sa.anova,
            [varieties(n, ["env"]) for n in (1000, 10000)],
        ),
        "anova, 2,000 and 20,000 subjects": (sa.anova, [few, many]),
    }
    pairs = {n: [lambda f=f, t=t: f(t) for t in trials] for n, (f, trials) in jobs.items()}
    pairs["20,000 subjects: anova, then adjusted_means"] = [
        lambda: sa.anova(many),
        lambda: sa.adjusted_means(many, factor="group"),
    ]
    print_ratios(pairs)


def factorials() -> None:
    pairs = {}
    for count in 9, 12:
        rows = crossed(**{f"x{i}": 2 for i in range(count)}, rep=2)
        rows["y"] = np.random.default_rng(0).normal(size=len(rows))
        trial = sa.Experiment(rows, "y", list(rows)[:count])
        pairs[f"2^{count}, twice: factorial_effects, then anova"] = [
            lambda t=trial: sa.factorial_effects(t),
            lambda t=trial: sa.anova(t),
        ]

    rows = crossed(**{f"x{i}": 2 for i in range(9)}, rep=2)[1:]
    rows["y"] = np.random.default_rng(0).normal(size=len(rows))
    lost = sa.Experiment(rows, "y", list(rows)[:9])
    refitting = mock.patch.object(projections, "_FEWEST_TERMS", np.inf)
    pairs["2^9, twice, less a run: anova, then with a fit for each term"] = [
        lambda: sa.anova(lost),
        refitting(lambda: sa.anova(lost)),
    ]
    print_ratios(pairs)


def print_ratios(pairs: dict) -> None:
    times = ((name, common.side_by_side(*jobs, repeats=3)) for name, jobs in pairs.items())
    rows = ([name, *map(common.duration, t), f"{t[1] / t[0]:.1f}"] for name, t in times)
    common.print_table(["Job", "First", "Second", "Ratio"], rows)


def lme4() -> None:
    if not Path(sys.argv[-1]).is_dir():
        return

    def compare(name: str, block: str) -> list[str]:
        path = Path(sys.argv[-1]).resolve() / f"{name}.csv"
        factors = ["gen", "loc", "year"]
        roles = {"blocks": [("loc", "year", block)], "random": factors}
        trial = sa.Experiment(pd.read_csv(path), "yield", factors, **roles)
        terms = [":".join(t) for n in (1, 2, 3) for t in combinations(factors, n)]
        formula = "+".join(f"(1|{term})" for term in [*terms, f"loc:year:{block}"])
        script = (
            f"suppressMessages(library(lme4)); d <- read.csv('{path}');"
            f"for (n in c('gen','loc','year','{block}')) d[[n]] <- factor(d[[n]]);"
            f"cat(system.time(lmer(yield~{formula}, d, control=lmerControl(calc.derivs=FALSE)))[3])"
        )
        with tempfile.TemporaryDirectory() as folder:
            run = subprocess.run(
                ["Rscript", "-e", script], capture_output=True, cwd=folder, check=True
            )
        (ours,) = common.side_by_side(lambda: sa.variance_components(trial), repeats=3)
        peak, theirs = common.peak_bytes(lambda: sa.variance_components(trial)), float(run.stdout)
        times = map(common.duration, (ours, theirs))
        return [name, *times, f"{theirs / ours:.1f}", f"{peak / 1e6:.0f} MB"]

    trials = ("barrero_maize", "rep"), ("george_wheat", "block")
    common.print_table(
        ["Trial", "Ours", "lme4", "Ratio", "Our peak"], (compare(*t) for t in trials)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.run_sections(levels, growth, factorials, lme4)
