"""What a model can still read after the confounds are removed, and what the remedies do about it.

Run all of it, or some parts:
python benchmarks/leaks.py [scores] [sparse] [curves] [plate] [quiet] [combinations]
"""

import warnings
from collections.abc import Callable, Iterator
from itertools import compress, product
from typing import Any

import common
import numpy as np
import pandas as pd
from common import mean_with_interval, rate
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skadditive import AdditiveResidualizer, conditional_score

SETS, SOUND_SETS, FOLD = 50, 100, 100
LINEAR = make_pipeline(StandardScaler(), RidgeClassifier())
FOREST = RandomForestClassifier(20, random_state=0)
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
    features = step.fit(X[:n_train], y[:n_train], sample_weight=weights).transform(X)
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
                *(mean_with_interval(a[~np.isnan(a)]) for a in aucs.T),
            ]

    names = (
        f"{model}, {kind}" for model in ("Linear", "Forest") for kind in ("plain", "conditional")
    )
    common.print_table(["Setting", "True effect", *names], rows())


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


def _caught(job: Callable[[], Any]) -> tuple[Any, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return job(), " ".join(str(warning.message) for warning in caught)


def quiet() -> None:
    """Percent of sound data sets warned of a curve, spread, label, subject or fixed column."""

    def is_warned(seed: int, n: int, width: int, n_sites: int, noise: str) -> bool:
        rng = np.random.default_rng(seed)
        site, age, years = (
            rng.integers(n_sites, size=n),
            rng.normal(size=n),
            rng.integers(20, 80, n),
        )
        errors = rng.standard_t(4, (n, width)) if noise == "t4" else rng.normal(size=(n, width))
        if noise == "correlated":
            errors += rng.normal(size=(n, 3)) @ rng.normal(size=(3, width))
        y, errors = (
            age + rng.normal(size=n) > 0,
            np.exp(errors / 2) if noise == "skewed" else errors,
        )
        X = np.c_[site, age, years, errors + (age + years / 30 + site % 3 + y / 2)[:, None]]
        step = AdditiveResidualizer(factors=[0], covariates=[1], preserve=[2], preserve_target=True)
        text = _caught(lambda: step.fit(X, y))[1]
        return any(
            word in text for word in ("bend", "spread", "like labels", "subject", "determine")
        )

    noises = "normal", "t4", "skewed", "correlated"
    rows = (
        [
            common.shape_label(size[:2]),
            size[2],
            *(rate([is_warned(s, *size, noise) for s in range(SOUND_SETS)]) for noise in noises),
        ]
        for size in [(60, 3, 3), (100, 1000, 4), (1000, 20, 30)]
    )
    common.print_table(["X", "Sites", *noises], rows)


def combinations() -> None:
    """Every combination of the options, on null data with awkward columns: the highest AUCs."""
    flags = {"shrink": True, "equal_var": False, "smooth": True, "terms": [(0, 1)], "preserve": [2]}
    flags |= {"preserve_target": True}

    def row(kind: str) -> list[Any]:
        rng, site, n_train = np.random.default_rng(0), np.arange(1700) % 4, 500
        y = rng.random(1700) < 0.2 + 0.2 * site
        age, noise = 50 + 15 * y + 8 * rng.normal(size=1700), rng.normal(size=(1700, 12))
        noise[site == 0] /= 10 if "precise" in kind else 1
        markers = noise + rng.normal(size=(4, 12))[site] + 0.05 * age[:, None]
        markers[:, 0], markers[:, 1] = 365.25 * age, rng.uniform(1, 9, 4)[site]
        markers[rng.random(1700) < 0.1, 2] = np.nan
        markers[site == 0, 3:6] *= "constant" not in kind
        X, silent = np.c_[site, age, rng.normal(size=1700), markers], []
        grid = list(
            product(
                product((0, 1), repeat=len(flags)),
                (False, True, "bisquare"),
                (None, rng.uniform(0.5, 2, n_train)),
            )
        )
        for chosen, robust, weights in grid:
            step = AdditiveResidualizer(
                factors=[0], covariates=[1], robust=robust, **dict(compress(flags.items(), chosen))
            )
            text = _caught(
                lambda s=step, w=weights: s.fit(X[:n_train], y[:n_train], sample_weight=w)
            )[1]
            if "spread" not in text and "trace" not in text:
                out = np.nan_to_num(step.transform(X))
                silent.append(
                    [
                        roc_auc_score(t[n_train:], decisions(LINEAR, out, t, n_train))
                        for t in (y, site == 0)
                    ]
                )
        return [
            kind,
            len(grid),
            len(grid) - len(silent),
            *(f"{a:.2f}" for a in np.max(silent, axis=0)),
        ]

    header = [
        "One site is",
        "Fits",
        "Warned of a spread or trace",
        "Others: target",
        "Others: site",
    ]
    common.print_table(
        header, map(row, ["like the rest", "ten times as precise", "constant in three columns"])
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.print_machine("scikit-learn")
    common.run_sections(quiet, sparse, plate, scores, combinations, curves)
