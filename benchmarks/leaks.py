"""What a model can still read after the confounds are removed, and what the remedies do about it.

Run all of it, or some parts:
python benchmarks/leaks.py [scores] [sparse] [curves] [plate] [quiet] [combinations] [limits]
"""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import common
import numpy as np
import pandas as pd
from common import mean_with_interval, rate
from scipy.special import logit
from scipy.stats import rankdata
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skadditive import AdditiveResidualizer, conditional_score

SETS, SOUND_SETS, FOLD = 50, 100, 100
LINEAR = make_pipeline(StandardScaler(), RidgeClassifier())
FOREST = RandomForestClassifier(20, random_state=0)
KINDS = (
    "Plain",
    "A precise site",
    "A site that is constant in three columns",
    "Curves, heaps and skew",
)
# Each setting's training rows and columns, and the residualizer's options.
SETTINGS: dict[str, tuple[int, int, dict[str, Any]]] = {
    "Age acts along a curve": (300, 10, {}),
    "One site is noisier": (300, 10, {}),
    "`equal_var=False`": (75, 1000, {"equal_var": False, "preserve_target": True}),
    "`robust=True`": (75, 1000, {"robust": True, "preserve_target": True}),
    "Random weights": (75, 1000, {"preserve_target": True}),
    "Rows of unequal variance": (75, 1000, {"preserve_target": True}),
    "Three rows per subject": (75, 1000, {"preserve_target": True}),
}


def decisions(model: Any, features: np.ndarray, y: np.ndarray, n_train: int) -> np.ndarray:
    model.fit(features[:n_train], y[:n_train])
    if hasattr(model, "decision_function"):
        return model.decision_function(features[n_train:])
    return model.predict_proba(features[n_train:])[:, 1]


def _aucs(name: str, seed: int, has_effect: bool) -> list[float]:
    """Return the plain and conditional AUC of each model, in one test fold."""
    (n_train, width, options), rng = SETTINGS[name], np.random.default_rng([seed, has_effect])
    n = n_train + FOLD
    unit = np.r_[np.arange(n_train) // 3, n_train:n] if "subject" in name else np.arange(n)
    site, age = rng.integers(4, size=n)[unit], rng.normal(size=n)[unit]
    curve = age**2 - 1 if "curve" in name else age
    odds = 1.5 * curve + np.where(site == 0, 1.5, -0.5) * (1 + ("noisier" in name))
    y, noise = odds + rng.logistic(size=n)[unit] > 0, rng.normal(size=(n, width))
    if "noisier" in name:
        noise[site == 0] *= 2
    elif "equal_var" in name:
        noise *= rng.lognormal(sigma=0.3, size=(4, width))[site]
    elif "unequal" in name:
        noise *= rng.lognormal(sigma=0.5, size=(n, 1))
    elif "subject" in name:
        noise += 0.5 * rng.normal(size=noise.shape)[unit]
    noise += has_effect * y[:, None] * rng.choice([-1, 1], width) * (0.6 if width < 100 else 0.3)
    X = np.c_[site, age, noise + rng.normal(size=(4, width))[site] + curve[:, None]]
    weights = rng.lognormal(size=n_train) if "weights" in name else None
    step = AdditiveResidualizer(factors=[0], covariates=[1], **options)
    try:
        features = step.fit(X[:n_train], y[:n_train], sample_weight=weights).transform(X)
    except ValueError:
        return [np.nan] * 4
    found, confounds = [], {"factors": site[n_train:], "covariates": age[n_train:]}
    for said in (decisions(model, features, y, n_train) for model in (LINEAR, FOREST)):
        found += [
            roc_auc_score(y[n_train:], said),
            conditional_score(y[n_train:], said, **confounds),
        ]
    return found


def scores() -> None:
    """Mean AUC in a fold of 100 rows: over 50 data sets with no effect, and 15 with one."""

    def rows() -> Iterator[list[str]]:
        for name, has_effect in product(SETTINGS, (False, True)):
            aucs = np.array(
                [_aucs(name, seed, has_effect) for seed in range(15 if has_effect else SETS)]
            )
            yield [
                name,
                "yes" if has_effect else "no",
                common.percent(is_refused := np.isnan(aucs[:, 0]), 0),
                *(
                    mean_with_interval(a[~np.isnan(a)]) if (~is_refused).sum() > 4 else ""
                    for a in aucs.T
                ),
            ]

    names = (
        f"{model}, {kind}" for model in ("Linear", "Forest") for kind in ("plain", "conditional")
    )
    common.print_table(["Setting", "True effect", "Refused, %", *names], rows())


def sparse() -> None:
    """AUC of a linear model on the five best of 1,000 columns, fitted on 200 rows; 20 data sets."""

    def aucs(seed: int, effect: float) -> list[float]:
        rng, site = np.random.default_rng(seed), np.arange(700) % 4
        y = rng.random(700) < np.array([0.1, 0.2, 0.8, 0.9])[site]
        clean = rng.normal(size=(700, 1000)) + effect * np.outer(y, np.arange(1000) < 5)
        X = np.c_[site, clean + rng.normal(size=(4, 1000))[site]]
        steps = (
            AdditiveResidualizer(factors=[0], preserve_target=keeps) for keeps in (False, True)
        )
        versions = [*(step.fit(X[:200], y[:200]).transform(X) for step in steps), clean]
        models = make_pipeline(SelectKBest(k=5), LINEAR), LINEAR
        return [roc_auc_score(y[200:], decisions(m, v, y, 200)) for m in models for v in versions]

    def rows() -> Iterator[list[Any]]:
        for effect in 0, 1.2, 1.6:
            means = [*map(mean_with_interval, np.transpose([aucs(s, effect) for s in range(20)]))]
            yield from ([effect, "The five best", *means[:3]], [effect, "All", *means[3:]])

    common.print_table(
        ["Effect", "Columns", "Plain", "`preserve_target`", "True effects removed"], rows()
    )


def curves() -> None:
    """The most that any of three sites loses, where none has an effect and age acts on a curve."""
    from neuroHarmonize import harmonizationLearn

    def losses(seed: int) -> list[float]:
        rng, site = np.random.default_rng(seed), np.arange(600) % 3
        age = 20 + 22 * site + 25 * rng.random(600)
        volumes = -(((age[:, None] - 50) / 15) ** 2) + 0.3 * rng.normal(size=(600, 4))
        step = AdditiveResidualizer(factors=[0], preserve=[1], keep_mean=True)
        outputs = [
            step.set_params(smooth=s).fit_transform(np.c_[site, age, volumes])[:, 1:]
            for s in (None, True)
        ]
        confounds = pd.DataFrame({"SITE": site, "AGE": age})
        outputs.append(harmonizationLearn(volumes, confounds, smooth_terms=["AGE"])[1])
        return [max(abs((volumes - out)[site == k, 0].mean()) for k in range(3)) for out in outputs]

    means = map(mean_with_interval, np.transpose([losses(seed) for seed in range(5)]))
    common.print_table(["A slope", "`smooth`", "neuroHarmonize"], [means])


def plate() -> None:
    """The share of their size that hits keep, in a 16 by 24 plate with 27% of them; 20 plates."""

    def shares(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        hits = rng.random((16, 24)) < 0.27
        values = common.added(common.main_effects(rng, hits.shape)) + rng.normal(size=hits.shape)
        steps = (AdditiveResidualizer(robust=robust) for robust in (False, True, "bisquare"))
        return [step.fit_transform(values - 9 * hits)[hits].mean() / -9 for step in steps]

    means = map(mean_with_interval, np.transpose([shares(seed) for seed in range(20)]))
    common.print_table(["Least squares", "Huber", "Bisquare"], [means])


def quiet() -> None:
    """Percent of sound data sets that are refused, and of those that get more than a plain fit."""

    def outcome(seed: int, n: int, width: int, n_sites: int, noise: str) -> tuple[bool, bool]:
        rng = np.random.default_rng(seed)
        site, age = rng.integers(n_sites, size=n), rng.normal(size=n)
        years = rng.integers(20, 80, n)
        errors = rng.standard_t(4, (n, width)) if noise == "t4" else rng.normal(size=(n, width))
        if noise == "correlated":
            errors += rng.normal(size=(n, 3)) @ rng.normal(size=(3, width))
        elif noise == "skewed":
            errors = np.exp(errors / 2)
        y = age + rng.normal(size=n) > 0
        X = np.c_[site, age, years, errors + (age + years / 30 + site % 3 + y / 2)[:, None]]
        step = AdditiveResidualizer(factors=[0], covariates=[1], preserve=[2], preserve_target=True)
        try:
            step.fit(pd.DataFrame(X).add_prefix("x"), y)
        except ValueError:
            return True, False
        has_classes = step.preserve_types_["x2"] == "classes"
        return False, bool(step.smooth_) or not step.equal_var_ or has_classes

    def rows() -> Iterator[list[Any]]:
        sizes = (60, 3, 3), (100, 1000, 4), (1000, 20, 30)
        for size, noise in product(sizes, ("normal", "t4", "skewed", "correlated")):
            found = np.transpose([outcome(seed, *size, noise) for seed in range(SOUND_SETS)])
            yield [common.shape_label(size[:2]), size[2], noise, *map(rate, found)]

    common.print_table(["X", "Sites", "Noise", "Refused", "A curve, spreads or classes"], rows())


def _awkward_study(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Site, age, a column to preserve, and markers. Site and age predict y, and no marker does."""
    rng, site = np.random.default_rng(0), np.arange(2500) % 4
    y = rng.random(2500) < 0.2 + 0.2 * site
    age, noise = 50 + 15 * y + 8 * rng.normal(size=2500), rng.normal(size=(2500, 12))
    noise[site == 0] /= 10 if "precise" in kind else 1
    markers = noise + rng.normal(size=(4, 12))[site] + 0.05 * (age[:, None] - 57)
    markers[:, 0], markers[:, 1] = 365.25 * age, rng.uniform(1, 9, 4)[site]
    markers[rng.random(2500) < 0.1, 2] = np.nan
    if "constant" in kind:
        markers[site == 0, 3:6] = 0
    elif "heaps" in kind:
        markers[:, 3], markers[:, 4] = markers[:, 3] > 0, markers[:, 4].round()
        markers[:, 5], markers[:, 6] = markers[:, 5].clip(0), np.exp(markers[:, 6])
        markers[:, 7:10] += ((age[:, None] - 50) / 12) ** 2
    return np.c_[site, age, rng.normal(size=2500), markers], y


def _readings(features: np.ndarray, t: np.ndarray, n_train: int) -> list[float]:
    """Return the AUC of least squares, and of naive Bayes on bins, which sees spreads and heaps."""
    old, is_one = features[:n_train], t[:n_train]
    design = StandardScaler().fit(old).transform(features)
    linear = design @ np.linalg.lstsq(design[:n_train], is_one - is_one.mean(), rcond=1e-6)[0]
    binned = np.zeros(len(t))
    for column, edges in zip(features.T, np.quantile(old, np.arange(1, 12) / 12, 0).T, strict=True):
        bins = np.searchsorted(edges, column) + np.searchsorted(edges, column, "right")
        ones, all_rows = (np.bincount(bins[:n_train], w, 23) for w in (is_one, None))
        binned += logit((ones + 4 * is_one.mean()) / (all_rows + 4))[bins]
    ranks = rankdata([linear[n_train:], binned[n_train:]], axis=1)
    return list(
        0.5 + (ranks[:, t[n_train:]].mean(1) - ranks[:, ~t[n_train:]].mean(1)) / ranks.shape[1]
    )


def combinations() -> None:
    """Every combination of the options, on null data with awkward columns: the highest AUCs."""
    n_train = 500
    choices = {
        "shrink": [False, True],
        "equal_var": ["auto", False],
        "smooth": ["auto", True],
        "by_ranks": ["auto", True],
        "terms": [None, [(0, 1)]],
        "preserve": [None, [2]],
        "preserve_target": [False, True],
        "robust": [False, True, "bisquare"],
    }
    grid = list(product(ParameterGrid(choices), (None, np.linspace(0.5, 2, n_train))))

    def aucs(X: np.ndarray, y: np.ndarray, options: dict[str, Any], weights: Any) -> list[float]:
        step = AdditiveResidualizer(factors=[0], covariates=[1], **options)
        out = step.fit(X[:n_train], y[:n_train], sample_weight=weights).transform(X)
        out = np.where(np.isnan(out), np.nanmean(out[:n_train], axis=0), out)
        return [*_readings(out, y, n_train), *_readings(out, X[:, 0] == 0, n_train)]

    def row(kind: str) -> list[Any]:
        X, y = _awkward_study(kind)
        found = np.array([aucs(X, y, *case) for case in grid])
        pairs = zip(found[0], found.max(axis=0), strict=True)
        return [kind, len(grid), *(f"{default:.2f}; {most:.2f}" for default, most in pairs)]

    names = map(": ".join, product(("Target", "Site"), ("linear", "bins")))
    common.print_table(["Data", "Fits", *names], map(row, KINDS))


def limits() -> None:
    """A forest's AUC for the site, and for a target that only age predicts; 5 data sets."""
    kinds = {
        "Rounded; sites three standard deviations apart": lambda z, shift: np.round(
            3 * (z + 3 * shift)
        ),
        "Many zeros; the same": lambda z, shift: np.maximum(z + 3 * shift, 0),
        "Every column is zero at one site": lambda z, shift: (z + shift) * (site != 0)[:, None],
        "The spread follows age": lambda z, shift: shift + (z - aged) * np.exp(aged / 2),
    }
    site, found = np.arange(2500) % 4, {kind: [] for kind in kinds}
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = rng.random(2500) < 0.5
        age = 15 * y + 8 * rng.normal(size=2500)
        aged = 0.055 * (age[:, None] - 7.5)
        z, shift = aged + rng.normal(size=(2500, 12)), rng.normal(size=(4, 12))[site]
        for kind, make in kinds.items():
            X = np.c_[site, age, make(z, shift)]
            after = AdditiveResidualizer(factors=[0], covariates=[1]).fit(X[:800]).transform(X)
            cases = product((site == 0, y), (X[:, 2:], after))
            found[kind].append(
                [roc_auc_score(t[800:], decisions(FOREST, v, t, 800)) for t, v in cases]
            )
    names = map(": ".join, product(("Site", "Target"), ("before", "after")))
    rows = ([kind, *map(mean_with_interval, np.transpose(aucs))] for kind, aucs in found.items())
    common.print_table(["Columns", *names], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.print_machine("scikit-learn")
    common.run_sections(quiet, sparse, plate, scores, combinations, limits, curves)
