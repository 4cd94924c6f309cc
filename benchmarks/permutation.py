"""The level, power and cost of `conditional_permutation_test`, beside scikit-learn's test.

Run all of it, or some parts: python benchmarks/permutation.py [level] [power] [refusals] ...
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import common
import numpy as np
from pipelines import cpu_times
from scipy import special
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import LeaveOneOut, ShuffleSplit, permutation_test_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from skadditive import conditional_permutation_test, conditional_score
from skadditive._confounds.bases import span_of, standard_scores
from skadditive._evaluation.assumptions import find_dependence
from skadditive._evaluation.samples import ConfoundValues
from skadditive._evaluation.selection import candidates_of, choose_columns

NULL_SETS, POWER_SETS = 200, 50
DRAWS = 19  # the fewest that can reject at 5%; the level does not depend on their number
Rng = np.random.Generator
Study = tuple[Any, np.ndarray, np.ndarray, dict[str, Any]]  # model, X, y, and the test's options


def markers(rng: Rng, mean: np.ndarray, own: np.ndarray, effect: float) -> np.ndarray:
    """Four noisy readings of the confounds' part of y. With an effect, two read its own too."""
    return mean[:, None] + rng.normal(size=(len(mean), 4)) + np.outer(own, [effect, -effect, 0, 0])


def three_classes(rng: Rng, effect: float) -> Study:
    Z, own = rng.normal(size=(240, 3)), rng.normal(size=240)
    mean = 1.5 * np.tanh(2 * Z[:, 0]) + np.abs(Z[:, 1]) * Z[:, 2]
    y, options = np.digitize(mean + own, [-0.8, 0.8]), {"scoring": "neg_log_loss", "covariates": Z}
    return LogisticRegression(), markers(rng, mean, own, effect), y, options


def rare_class(rng: Rng, effect: float) -> Study:
    Z, own = rng.normal(size=(400, 2)), rng.normal(size=400)
    mean = 2.5 * np.exp(-2 * (np.hypot(*Z.T) - 1) ** 2)
    model, options = DecisionTreeClassifier(max_depth=3), {"scoring": "roc_auc", "covariates": Z}
    return model, markers(rng, mean, own, effect), mean + own > 3, options


def two_modes(rng: Rng, effect: float) -> Study:
    Z, own = rng.normal(size=(200, 3)), rng.choice([-1.0, 1.0], 200) + 0.3 * rng.normal(size=200)
    mean = 2.0 * (Z[:, 0] > 0.4) + np.maximum(Z[:, 1], Z[:, 2])
    options = {"scoring": "neg_median_absolute_error", "covariates": Z}
    return (
        KernelRidge(kernel="rbf", gamma=0.05),
        markers(rng, mean, own, effect),
        mean + own,
        options,
    )


def proportions(rng: Rng, effect: float) -> Study:
    dose, weight, own = *rng.lognormal(size=(2, 150)), rng.normal(size=150)
    mean = np.log(dose / weight)
    options = {"scoring": "explained_variance", "covariates": np.c_[dose, weight]}
    options["cv"] = ShuffleSplit(3, test_size=0.3, random_state=0)
    return Lasso(0.005), markers(rng, mean, own, effect), special.expit(mean + own), options


def small_sites(rng: Rng, effect: float, n_sites: int = 40, has_age: bool = True) -> Study:
    site, (age, own) = rng.integers(n_sites, size=240), rng.normal(size=(2, 240))
    mean = rng.normal(size=n_sites)[site] + has_age * np.sin(2 * age)
    options = {"scoring": "balanced_accuracy", "factors": site, "cv": 5}
    options |= {"covariates": age} if has_age else {}
    model = GaussianNB() if has_age else RidgeClassifier()
    return model, markers(rng, mean, own, effect), mean + own > 0, options


def visits(rng: Rng, effect: float) -> Study:
    subject = np.arange(240) // 4
    age, own, look = rng.normal(size=(3, 60))[:, subject]
    mean = (age + np.arange(240) % 4 / 5) ** 2 - 1
    y = mean + own + 0.5 * rng.normal(size=240) > 0
    options = {"scoring": "f1", "covariates": age, "groups": subject, "shuffle": "between"}
    return SVC(), markers(rng, mean + look, own, effect), y, options


def drifting(rng: Rng, effect: float, has_classes: bool = False) -> Study:
    """Fifty subjects drift in X and y, on top of a common trend, and drop out at random."""
    subject, visit = np.indices((50, 8)).reshape(2, -1)
    walks = (2 * rng.normal(size=(50, 1, 5)) + rng.normal(size=(50, 8, 5)).cumsum(axis=1)) / 3
    values, kept = (
        walks.reshape(400, 5) + visit[:, None] / 4,
        visit < rng.integers(2, 9, 50)[subject],
    )
    X, y = values[kept, 1:] + effect * values[kept, :1] * [1, -1, 0, 0], values[kept, 0]
    options = {"covariates": visit[kept], "groups": subject[kept]}
    return (RidgeClassifier(), X, y > 0.6, options) if has_classes else (Ridge(), X, y, options)


STUDIES: dict[str, Callable[[Rng, float], Study]] = {
    "Three classes; a product; logistic model, log loss": three_classes,
    "A rare class; a ring in two covariates; tree, AUC": rare_class,
    "Two modes; a step and a maximum; kernel ridge, median error": two_modes,
    "Proportions; a ratio of skewed covariates; lasso, random splits": proportions,
    "40 small sites and a wave; naive Bayes, balanced accuracy": small_sites,
    "Classes that vary over visits; SVM, F1, between subjects": visits,
    "10 sites alone; ridge classifier": partial(small_sites, n_sites=10, has_age=False),
    "40 sites alone; ridge classifier": partial(small_sites, has_age=False),
    "Subjects that drift and drop out; ridge, default score": drifting,
    "The same, with classes": partial(drifting, has_classes=True),
}


def outcomes(simulate: Callable[[Rng, float], Study], effect: float, sets: int) -> np.ndarray:
    """Return whether each data set is rejected, and whether it has a caveat."""
    found = []
    for seed in range(sets):
        model, X, y, options = simulate(np.random.default_rng([seed, int(10 * effect)]), effect)
        options = {"cv": 3, "n_resamples": DRAWS, "random_state": seed} | options
        result = conditional_permutation_test(model, X, y, **options)
        found.append((result.pvalue <= 0.05, bool(result.caveats)))
    return np.array(found).T


def level() -> None:
    """Percent rejected at 5% when only the confounds predict."""

    def rows() -> Iterator[list[str]]:
        for name, simulate in STUDIES.items():
            rejects, has_caveat = outcomes(simulate, 0, NULL_SETS)
            yield [name, common.rate(rejects & ~has_caveat), common.rate(has_caveat)]

    common.print_table(["Setting", "Rejected without a caveat", "With a caveat"], rows())


def power() -> None:
    """Percent rejected at 5% when two of the four markers also read the rest of y."""
    studies = STUDIES.items()
    rows = ([name, common.rate(outcomes(study, 0.5, POWER_SETS)[0])] for name, study in studies)
    common.print_table(["Setting", "Rejected"], rows)


def _scaled(*steps: Any) -> Any:
    return make_pipeline(StandardScaler(), *steps)


# Each with its numbers of rows, columns and classes (none for numbers), and of draws.
COSTS: list[tuple[str, Any, int, int, int, int]] = [
    ("Scaled logistic", _scaled(LogisticRegression()), 200, 10, 2, 999),
    ("Scaled logistic", _scaled(LogisticRegression()), 200, 5000, 2, 999),
    ("Scaled logistic", _scaled(LogisticRegression()), 2000, 50, 2, 999),
    ("Scaled logistic, three classes", _scaled(LogisticRegression()), 200, 10, 3, 999),
    ("Scaled logistic, three classes", _scaled(LogisticRegression()), 200, 5000, 3, 999),
    ("Scaled logistic, three classes", _scaled(LogisticRegression()), 2000, 50, 3, 999),
    ("Scaled SVC", _scaled(SVC()), 200, 10, 2, 999),
    ("Scaled SVC", _scaled(SVC()), 200, 5000, 2, 999),
    ("Scaled, 50 best, SVC", _scaled(SelectKBest(k=50), SVC()), 200, 5000, 2, 999),
    ("Scaled ridge", _scaled(Ridge()), 200, 10, 0, 999),
    ("Scaled ridge", _scaled(Ridge()), 200, 5000, 0, 999),
    ("Scaled ridge", _scaled(Ridge()), 5000, 10, 0, 999),
    ("Naive Bayes", GaussianNB(), 200, 10, 2, 199),
    ("Forest", RandomForestClassifier(random_state=0), 200, 10, 2, 19),
]


def _study(n_rows: int, n_columns: int, n_classes: int) -> tuple[np.ndarray, ...]:
    """Return X, y, five sites and an age. The effect is so clear that no test can stop early."""
    rng = np.random.default_rng(0)
    site, (age, own) = rng.integers(5, size=n_rows), rng.normal(size=(2, n_rows))
    y = own + age / 2 + site / 5
    X = rng.normal(size=(n_rows, n_columns))
    X[:, : max(n_columns // 50, 5)] += y[:, None] / 2
    return X, np.argsort(np.argsort(y)) * n_classes // n_rows if n_classes else y, site, age


def cost() -> None:
    """Processor time per draw in five folds. Ours includes all of its set-up."""

    def rows() -> Iterator[list[str]]:
        for name, model, n_rows, n_columns, n_classes, draws in COSTS:
            X, y, site, age = _study(n_rows, n_columns, n_classes)
            options = {"factors": site, "n_resamples": draws, "random_state": 0}
            ours = partial(conditional_permutation_test, model, X, y, **options)
            # Each of scikit-learn's draws costs the same, as does its observed fit: a few suffice.
            theirs = partial(permutation_test_score, model, X, y, n_permutations=19)
            repeats = 3 if "logistic" in name or "ridge" in name else 1
            times = cpu_times(ours, partial(ours, covariates=age), theirs, repeats=repeats)
            *each, peer = np.divide(times, [draws + 1, draws + 1, 20])
            cells = (f"{common.duration(seconds)} ({peer / seconds:.3g})" for seconds in each)
            yield [name, common.shape_label((n_rows, n_columns)), common.duration(peer), *cells]

    header = ["Model", "X", "scikit-learn", "Labels alone (times faster)", "With a covariate"]
    common.print_table(header, rows())
    X, y, _, age = _study(1000, 10, 0)
    test = partial(conditional_permutation_test, Ridge(), X, y, covariates=age, cv=LeaveOneOut())
    print(
        f"\nA ridge with one of 1,000 rows left out: {common.duration(*cpu_times(test, repeats=1))}"
    )


def columns() -> None:
    """Time to choose the confounds' columns among 5,000 rows and 30 covariates."""
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(30, 5000))
    mean = Z.sum(axis=0) / 5 + Z[0] * Z[1] + np.sin(3 * Z[2])

    def rows() -> Iterator[list[Any]]:
        for name, noise in ("Noisy", 1), ("A function of the covariates", 0):
            y, predicted = mean + rng.normal(size=(2, 5000)) * [[1], [noise]]
            start, confounds = time.process_time(), ConfoundValues({}, dict(enumerate(Z)))
            families = list(candidates_of(confounds, has_steps=True))
            targets = np.array([y, special.ndtri((y.argsort().argsort() + 0.5) / 5000), predicted])
            chosen = choose_columns(span_of([], Z, 5000), families, targets, 5000)
            yield [name, len(chosen), common.duration(time.process_time() - start)]

    common.print_table(["Predictions", "Columns chosen", "Time"], rows())


def _sound_rows(rng: Rng, kind: str, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Draw independent rows, as X and y (count, rows), of a random size, link and kind of y."""
    n_rows, width = rng.choice([40, 100, 300, 1000]), rng.choice([1, 2, 5, 30])
    Z = rng.normal(size=(width, n_rows))
    X = {
        "Normal": Z,
        "Correlated": Z / 2 + rng.normal(size=n_rows),
        "Lognormal": np.exp(Z),
        "Yes or no": 1.0 * (Z > 0.5),
        "Rounded": np.round(2 * Z),
        "Four clusters": Z + 3 * rng.normal(size=(width, 4))[:, rng.integers(4, size=n_rows)],
    }[kind]
    s = standard_scores(X)
    links = 0, s[0] / 5, s[:3].sum(axis=0), 2 * np.abs(s[0]) + s[0] * s[-1], 5 * np.sin(3 * s[0])
    y = links[rng.integers(5)] + rng.normal(size=n_rows)
    Y = y[None]
    if cuts := [[], [], [], [0.5], [0.87], [0.33, 0.66]][rng.integers(6)]:
        y = np.digitize(y, np.quantile(y, cuts))
        Y = np.eye(len(cuts) + 1)[len(cuts) == 1 :, y]
    keys = {"none": np.arange(n_rows), "y": y, "x": X[0], "another x": X[-1]}
    rows = np.lexsort([keys[name] for name in order.split(", then ")[::-1]])
    return X[:, rows], Y[:, rows]


def _dependent_rows(rng: Rng) -> dict[str, np.ndarray]:
    """Draw 240 rows of each kind, as y above X (count, rows). X says nothing of y."""
    noise, subject = rng.normal(size=(21, 240)), np.arange(240) // 4
    visits = rng.normal(size=(21, 60))[:, subject] + noise / 2
    return {
        "Four visits in a row": visits[:4],
        "Four visits in random order, 20 features": rng.permutation(visits, axis=1),
        "Four visits in random order, 3 features": rng.permutation(visits[:4], axis=1),
        "Four visits, sorted by the arm, which is X": np.array([visits[0], subject // 30]),
        "Random walks": noise[:4].cumsum(axis=1),
        "A random walk, and time as X": np.array([noise[0].cumsum(), np.arange(240)]),
    }


def refusals() -> None:
    """Percent of data sets that are refused for undeclared subjects or series."""
    rng = np.random.default_rng(0)

    def refused(X: np.ndarray, y: np.ndarray) -> bool:
        return bool(find_dependence(X, y, ConfoundValues({}, {})))

    kinds = "Normal", "Correlated", "Lognormal", "Yes or no", "Rounded", "Four clusters"
    orders = "none", "y", "x", "y, then x", "x, then y", "x, then another x"
    found = np.reshape(
        [
            refused(*_sound_rows(rng, kind, order))
            for kind, order, _ in product(kinds, orders, range(100))
        ],
        (len(kinds), len(orders), -1),
    )
    rows = [
        *([kind, common.rate(part)] for kind, part in zip(kinds, found, strict=True)),
        *([f"Sorted by {order}", common.rate(found[:, j])] for j, order in enumerate(orders)),
        ["All", common.rate(found)],
    ]
    common.print_table(["Independent rows", "Refused"], rows)
    sets = [_dependent_rows(rng) for _ in range(100)]
    rows = [[k, common.rate([refused(s[k][1:], s[k][:1]) for s in sets])] for k in sets[0]]
    common.print_table(["Dependent rows", "Refused"], rows)


def _score_job(n_rows: int, n_classes: int, n_sites: int, n_scanners: int = 0) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    site, (age, own) = rng.integers(n_sites, size=n_rows), rng.normal(size=(2, n_rows))
    y, said = age + own + rng.normal(size=n_sites)[site] / 2, own + rng.normal(size=n_rows)
    if n_classes:
        y = (np.argsort(np.argsort(y)) * n_classes // n_rows).astype("U2")
        said = rng.normal(size=(n_rows, n_classes)) if n_classes > 2 else said
    factors = np.c_[site, rng.integers(n_scanners, size=n_rows)] if n_scanners else site

    def job() -> Any:
        try:
            return f"{conditional_score(y, said, factors=factors, covariates=age):.2f}"
        except ValueError:
            return "refused"

    return job


def growth() -> None:
    """Processor time and peak memory of `conditional_score`, with sites and a covariate."""
    sizes = [
        *((2000, n_classes, 5) for n_classes in (3, 30)),
        *((20_000, kind, n_sites) for kind in (2, 0) for n_sites in (20, 200, 2000)),
        *((n_rows, kind, 20) for kind in (2, 0) for n_rows in (100_000, 1_000_000)),
        (1_000_000, 2, 1000, 1000),
    ]

    def rows() -> Iterator[list[Any]]:
        for n_rows, n_classes, *levels in sizes:
            job, start = _score_job(n_rows, n_classes, *levels), time.process_time()
            score, seconds = job(), common.duration(time.process_time() - start)
            memory = f"{common.peak_bytes(job) / 1e6:.0f} MB"
            kind = f"{n_classes} classes" if n_classes else "Numbers"
            yield [f"{n_rows:,}", kind, common.shape_label(levels), score, seconds, memory]

    common.print_table(["Rows", "y", "Sites", "Score", "Time", "Memory"], rows())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    common.print_machine("scikit-learn")
    common.run_sections(level, power, refusals, growth, cost, columns)
