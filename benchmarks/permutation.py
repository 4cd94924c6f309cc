"""The level, power and cost of `conditional_permutation_test`, beside scikit-learn's test.

Run all of it, or some parts: python benchmarks/permutation.py [level] [power] [cost] [columns]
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
from sklearn.decomposition import PCA
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import ShuffleSplit, permutation_test_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from skadditive import Tucker3Decomposer, conditional_permutation_test
from skadditive._confounds.bases import span_of
from skadditive._confounds.values import ConfoundValues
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


def undeclared_subjects(rng: Rng, effect: float) -> Study:
    subject = rng.permutation(180) // 3
    X = rng.normal(size=(60, 50))[subject] + 0.7 * rng.normal(size=(180, 50))
    y = rng.normal(size=60)[subject] + effect * X[:, :9].sum(axis=1)
    return Ridge(), X, y, {"factors": subject % 3}


STUDIES: dict[str, Callable[[Rng, float], Study]] = {
    "Three classes; a product; logistic model, log loss": three_classes,
    "A rare class; a ring in two covariates; tree, AUC": rare_class,
    "Two modes; a step and a maximum; kernel ridge, median error": two_modes,
    "Proportions; a ratio of skewed covariates; lasso, random splits": proportions,
    "40 small sites and a wave; naive Bayes, balanced accuracy": small_sites,
    "Classes that vary over visits; SVM, F1, between subjects": visits,
    "10 sites alone; ridge classifier": partial(small_sites, n_sites=10, has_age=False),
    "40 sites alone; ridge classifier": partial(small_sites, has_age=False),
    "Subjects that are not declared, in random order; ridge": undeclared_subjects,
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
    studies = list(STUDIES.items())[:-1]
    rows = ([name, common.rate(outcomes(study, 0.5, POWER_SETS)[0])] for name, study in studies)
    common.print_table(["Setting", "Rejected"], rows)


def _model(name: str, n_columns: int) -> Any:
    if name == "PCA, logistic":
        return make_pipeline(PCA(5, random_state=0), LogisticRegression())
    if name == "Tucker3, logistic":
        tucker = Tucker3Decomposer((2, 2, 2), table_shape=(50, n_columns // 50))
        return make_pipeline(tucker, LogisticRegression())
    scaled = make_pipeline(StandardScaler(), Ridge())
    return {"Scaled ridge": scaled, "RidgeClassifier": RidgeClassifier()}.get(name, GaussianNB())


def _times(name: str, n_rows: int, n_columns: int, draws: int) -> list[float]:
    """Return the time per draw: ours with labels alone and with a covariate, and scikit-learn's."""
    rng = np.random.default_rng(0)
    site, (age, own) = rng.integers(10, size=n_rows), rng.normal(size=(2, n_rows))
    y = own + age / 2 + site / 10
    # The effect is so clear that our test cannot stop early.
    X = rng.normal(size=(n_rows, n_columns)) + np.outer(y, rng.normal(size=n_columns))
    arguments = _model(name, n_columns), X, y if name == "Scaled ridge" else y > 0.5
    options = {"factors": site, "n_resamples": draws, "random_state": 0}
    ours = partial(conditional_permutation_test, *arguments, **options)
    # Each of scikit-learn's draws costs the same, as does its observed fit, so a few suffice.
    count = 99 if X.size < 10**4 else 9 if X.size < 10**7 else 1
    theirs = partial(permutation_test_score, *arguments, n_permutations=count)
    repeats = 3 if X.size < 10**7 and "idge" in name else 1
    times = cpu_times(ours, partial(ours, covariates=age), theirs, repeats=repeats)
    return list(np.divide(times, [draws + 1, draws + 1, count + 1]))


def cost() -> None:
    """Processor time per draw in five folds, with ten sites. Ours includes all of its set-up."""
    jobs = [
        *(("Scaled ridge", *shape, 999) for shape in product((200, 5000), (10, 5000))),
        ("RidgeClassifier", 200, 10, 999),
        ("PCA, logistic", 200, 5000, 999),
        ("Tucker3, logistic", 200, 5000, 999),
        ("Naive Bayes", 200, 10, 999),
        ("Naive Bayes", 5000, 10, 999),
    ]

    def rows() -> Iterator[list[str]]:
        for name, n_rows, n_columns, draws in jobs:
            *ours, theirs = _times(name, n_rows, n_columns, draws)
            each = (f"{common.duration(seconds)} ({theirs / seconds:.3g})" for seconds in ours)
            yield [name, common.shape_label((n_rows, n_columns)), common.duration(theirs), *each]

    header = ["Model", "X", "scikit-learn", "Labels alone (times faster)", "With a covariate"]
    common.print_table(header, rows())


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


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    common.print_machine("scikit-learn")
    common.run_sections(level, power, cost, columns)
