"""Run the rows of docs/from_r.md beside R: python benchmarks/from_r.py

It needs Rscript. A row whose R package is not installed is listed as not run.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import common  # isort: split

import numpy as np
import pandas as pd

import skadditive as sa
from skadditive import Experiment

rng = np.random.default_rng(0)
block, a, b = np.indices((6, 4, 3)).reshape(3, -1)
FULL = pd.DataFrame({"block": block, "a": a, "b": b, "dose": np.array([0, 10, 40])[b]})
FULL["y"] = 20 + a + b + 2 * rng.normal(size=(6, 4))[block, a] + 3 * rng.normal(size=6)[block]
FULL["y"] += rng.normal(size=72)
FULL["count"], FULL["x"] = rng.poisson(FULL.y), rng.normal(size=72)
LOST = FULL.drop([0, 7, 8, 30, 55])
BATCH = np.repeat([0, 1, 2], [10, 20, 42])
GENES = rng.normal(size=(72, 50)) * (1 + BATCH[:, None] / 2) + 2 * rng.normal(size=(3, 50))[BATCH]
TABLE = sa.datasets.load_sorghum().table

_START = """
options(digits = 15, contrasts = c("contr.sum", "contr.poly"))
get <- function(name) {
  d <- read.csv(name)
  for (n in c("block", "a", "b")) d[[n]] <- factor(d[[n]])
  d
}
full <- get("full.csv"); lost <- get("lost.csv"); batch <- factor(scan("batch.txt", quiet = TRUE))
genes <- t(as.matrix(read.table("genes.txt"))); tab <- as.matrix(read.table("table.txt"))
"""
AS_DECLARED = {"equal_var": True}  # R fits the model that it is given
Row = tuple[str, str, str, Callable[[], Any]]  # the job, R's package and code, and ours


def f_values(table: sa.AnovaResult, *terms: str) -> list[float]:
    return [table.statistic[tuple(term.split(":"))] for term in terms]


def statistic(method: str, **options: Any) -> float:
    return sa.nonadditivity_test(TABLE, method=method, **options).statistic


def removed(design: bool = False, recentred: bool = False, **options: Any) -> np.ndarray:
    covariates = {"preserve": [1]} if design else {}
    X = np.c_[BATCH, FULL.x, GENES] if covariates else np.c_[BATCH, GENES]
    options = {"smooth": None, "equal_var": True, "by_ranks": False} | options
    step = sa.AdditiveResidualizer(factors=[0], keep_mean=True, **covariates, **options)
    found = step.fit_transform(X)[:, -50:]
    return (found + GENES.mean(axis=0) - found.mean(axis=0) if recentred else found).ravel()


def rows() -> Iterator[Row]:
    plain = Experiment(LOST, "y", ["a", "b"], blocks=["block"])
    split = Experiment(FULL, "y", ["a", "b"], blocks=["block", ("block", "a")])
    mixed = Experiment(LOST, "y", ["a", "block"], random=["block"])
    doses = Experiment(FULL, "y", ["dose"])
    lm, lmer = "lm(y ~ block + a * b, lost)", "lmer(y ~ a + (1 | block) + (1 | a:block), lost)"
    for name, kind in ("Type II", 2), ("Type III", 3):
        yield (
            name,
            "car",
            f"Anova({lm}, type = {kind})[c('a', 'b', 'a:b'), 'F value']",
            lambda kind=kind: f_values(
                sa.anova(plain, ss_type=kind, **AS_DECLARED), "a", "b", "a:b"
            ),
        )
    yield (
        "Complete blocks",
        "stats",
        "anova(lm(y ~ block + a * b, full))$F[1:4]",
        lambda: f_values(
            sa.anova(
                FULL[["block", "a", "b"]], FULL.y, terms=[("block",), ("a", "b")], **AS_DECLARED
            ),
            "block",
            "a",
            "b",
            "a:b",
        ),
    )
    yield (
        "Split plot",
        "stats",
        "na.omit(unlist(lapply(summary(aov(y ~ a * b + Error(block / a), full)), function(s) "
        "s[[1]]$F)))",
        lambda: f_values(sa.anova(split, **AS_DECLARED), "a", "b", "a:b"),
    )
    yield (
        "Trend",
        "stats",
        "{d <- factor(full$dose); contrasts(d) <- contr.poly(3, c(0, 10, 40)); "
        "summary(aov(full$y ~ d), split = list(d = list(1, 2)))[[1]]$F[2:3]}",
        lambda: f_values(
            sa.anova(doses, trends={"dose": 2}, **AS_DECLARED), "dose (linear)", "dose (quadratic)"
        ),
    )
    yield (
        "Counts",
        "car",
        "Anova(glm(count ~ a * b, quasipoisson, lost), type = 3, test = 'F')$F[1:3]",
        lambda: f_values(
            sa.anova(Experiment(LOST, "count", ["a", "b"]), family="poisson"), "a", "b", "a:b"
        ),
    )
    subjects = Experiment(LOST.eval("s = 4 * block + a"), "count", ["a", "b"], blocks=["s"])
    yield (
        "Marginal model",
        "geepack",
        "summary(emmeans::emmeans(geeglm(count ~ a * b, poisson, lost, id = paste(block, a) |> "
        "factor()), 'a', type = 'response'))$rate",
        lambda: [*sa.adjusted_means(subjects, factor="a", family="poisson").means.values()],
    )
    groups = Experiment(LOST, "y", ["a"])
    yield (
        "Sandwich",
        "sandwich",
        "sqrt(diag(vcovHC(lm(y ~ 0 + a, lost), 'HC2')))",
        lambda: [*sa.adjusted_means(groups, factor="a", equal_var=False).standard_errors.values()],
    )
    yield (
        "Box-Cox",
        "MASS",
        "with(boxcox(y ~ a * b, data = full, lambda = seq(-3, 5, 1e-4), plotit = FALSE), "
        "x[which.max(y)])",
        lambda: sa.box_cox(Experiment(FULL, "y", ["a", "b"])).power,
    )
    yield (
        "Mixed model",
        "lmerTest",
        f"unlist(anova({lmer})[c('F value', 'DenDF')])",
        lambda: [
            (table := sa.anova(mixed, **AS_DECLARED)).statistic["a",],
            table.df_denominator["a",],
        ],
    )
    yield (
        "Variances and predictions",
        "lme4",
        f"{{m <- {lmer}; c(as.data.frame(VarCorr(m))$vcov[c(2, 1, 3)], ranef(m)$block[, 1])}}",
        lambda: [
            *(found := sa.variance_components(mixed)).variances.values(),
            *found.effects["block",].values(),
        ],
    )
    for name, ours, theirs in (
        ("Tukey's comparisons", {}, "pairs(emmeans(m, 'a'))"),
        ("Within each level", {"by": "b"}, "pairs(emmeans(m, 'a', by = 'b'))"),
        (
            "Against a control",
            {"control": 0},
            "contrast(emmeans(m, 'a'), 'trt.vs.ctrl', adjust = 'mvt')",
        ),
    ):
        yield (
            name,
            "emmeans",
            f"{{set.seed(0); m <- {lm}; with(summary({theirs}), c(estimate, SE, p.value))}}",
            lambda ours=ours: (
                sa.adjusted_means(plain, factor="a", **ours, **AS_DECLARED)
                .comparisons()
                .to_frame()[["difference", "standard_error", "pvalue"]]
                .to_numpy()
                .T.ravel()
            ),
        )
    yield (
        "Surface",
        "rsm",
        "canonical(rsm(y ~ SO(u, v), transform(full, u = as.numeric(a) - 1, v = dose)), "
        "threshold = 0)$xs",
        lambda: stationary_point(sa.response_surface(FULL[["a", "dose"]], FULL.y)),
    )
    for method, code in (
        ("tukey", "tukey.test(tab)$stat"),
        ("mandel", "mandel.test(tab)$stat"),
        ("likelihood_ratio", "johnson.graybill.test(tab, critical.value = 1)$stat"),
        ("lbi", "lbi.test(tab, critical.value = 1)$stat"),
        ("tusell", "tusell.test(tab, critical.value = 1)$stat"),
        ("modified_tukey", "mtukey.test(tab)$stat * qf(0.95, 1, 11)"),
    ):
        yield f"`{method}`", "additivityTests", code, partial(statistic, method)
    columns = partial(statistic, "mandel", method_params={"axis": 1})
    yield "`mandel`, of the columns", "additivityTests", "mandel.test(t(tab))$stat", columns
    yield (
        "Critical values, simulated",
        "additivityTests",
        "{set.seed(0); unlist(critical.values(5, 4, N = 20000)[1:2])}",
        lambda: [sa.critical_value((5, 4), method) for method in ("likelihood_ratio", "lbi")],
    )
    yield "Batches", "limma", "removeBatchEffect(genes, batch)", removed
    yield (
        "Batches, with a design",
        "limma",
        "removeBatchEffect(genes, batch, design = cbind(1, full$x))",
        lambda: removed(design=True),
    )
    for name, flag in ("ComBat", False), ("ComBat, at each column's own mean", True):
        ours = partial(removed, recentred=flag, shrink=True, equal_var=False)
        yield name, "sva", "ComBat(genes, batch)", ours


def stationary_point(surface: sa.SurfaceResult) -> np.ndarray:
    c = surface.coefficients
    bends = [[2 * c["a", "a"], c["a", "dose"]], [c["a", "dose"], 2 * c["dose", "dose"]]]
    return -np.linalg.solve(bends, [c["a",], c["dose",]])


def compare(folder: str, name: str, package: str, code: str, ours: Callable[[], Any]) -> list[str]:
    script = f"library({package})\n{_START}\nwrite(as.numeric({code}), 'out.txt', 1)"
    Path(folder, "job.R").write_text(script)
    run = subprocess.run(["Rscript", "job.R"], capture_output=True, text=True, cwd=folder)
    if "there is no package" in run.stderr:
        return [name, package, "not run"]
    assert not run.returncode, run.stderr
    theirs = np.loadtxt(Path(folder, "out.txt"), ndmin=1)
    return [name, package, f"{np.abs(np.ravel(ours()) - theirs).max() / np.abs(theirs).max():.0e}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        FULL.to_csv(Path(folder, "full.csv"))
        LOST.to_csv(Path(folder, "lost.csv"))
        for name, values in ("batch", BATCH), ("genes", GENES), ("table", TABLE):
            np.savetxt(Path(folder, f"{name}.txt"), values)
        header = ["Job", "R package", "Largest difference, over the largest value"]
        common.print_table(header, (compare(folder, *row) for row in rows()))
