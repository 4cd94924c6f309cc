"""Write a table, an experiment and every kind of result, with the installed release.

Usage: python write_results.py results_N.joblib. Run it in the environment of .ci/oldest, since
an older pandas cannot open the frames of a newer one. A release's file is never written again.
"""

import dataclasses
import sys

import joblib
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import skadditive as sa
from skadditive import datasets


def plain(value):
    """Return the public content of a result, in built-in containers and arrays alone."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.to_dict("list") if isinstance(value, pd.DataFrame) else value


def answers(name, result):
    """Return what a result computes when it is asked, and not when it is made."""
    if name.startswith("means"):
        return plain(result.comparisons())
    if name.startswith("surface"):
        return result.predict([[0.3, -0.4], [1.0, 1.0]])
    return None


def examples():
    rng = np.random.default_rng(0)
    sorghum, toxicity = datasets.load_sorghum().labelled_table, datasets.load_toxicity().table
    corners = rng.normal(size=(2, 2, 2, 2))
    yield "table", sorghum
    yield "test", sa.nonadditivity_test(sorghum, method="omnibus", n_resamples=19, random_state=0)
    yield "anova", sa.anova(sorghum, n_components=1, n_resamples=50)
    yield "box_cox", sa.box_cox(sorghum)
    yield "components", sa.select_components(sorghum, n_resamples=99, random_state=0)
    yield "ranks", sa.select_tucker_ranks(toxicity)
    yield "structure", sa.diagnose_structure(toxicity)
    yield "factorial", sa.factorial_effects(corners, n_resamples=99)
    yield "product", sa.product_effect_test(datasets.load_teaching_attitudes().table, null="chi2")
    yield (
        "power",
        sa.simulate_power(sorghum.values, method="tukey", n_simulations=20, random_state=0),
    )
    yield "report", sa.analyze(sorghum, n_resamples=99)
    if not hasattr(sa, "Experiment"):
        return
    frame = pd.DataFrame(np.indices((4, 3, 2)).reshape(3, -1).T, columns=["block", "a", "b"])
    frame["y"] = np.exp(rng.normal(size=24) + rng.normal(size=12).repeat(2))
    trial = sa.Experiment(frame[1:], "y", ["a", "b"], blocks=["block", ("block", "a")])
    runs = np.r_[np.indices((3, 3)).reshape(2, -1).T - 1, [[0, 0]] * 2]
    heights = rng.normal(size=11) - 3 * (runs**2).sum(axis=1)
    is_corner_or_centre = np.abs(runs).sum(axis=1) != 1
    means = sa.adjusted_means(trial, factor=("a", "b"))
    features = rng.normal(size=(120, 2))
    yield "experiment", trial
    yield "strata", sa.anova(trial)
    yield "means", means
    yield "means_of_counts", sa.adjusted_means(trial, factor="b", family="poisson")
    yield "comparisons", means.comparisons()
    yield "stability", sa.stability(sorghum, factor="temperature", n_resamples=39)
    yield "surface", sa.response_surface(runs, heights)
    yield "centre", sa.factorial_effects(runs[is_corner_or_centre], heights[is_corner_or_centre])
    yield "features", sa.feature_interaction_test(features, features.prod(axis=1), random_state=0)
    yield "trial_report", sa.analyze(trial, n_resamples=99)
    if hasattr(sa, "variance_components"):
        yield "variances", sa.variance_components(trial)
        sampled = sa.Experiment(frame[1:], "y", ["a", "b", "block"], random=["block"])
        yield "random_experiment", sampled
        yield "means_by", sa.adjusted_means(sampled, factor="a", by="b", control=0)
        yield "optimum", sa.response_surface(runs, heights).optimum()
        yield (
            "permutation",
            sa.conditional_permutation_test(
                LinearRegression(),
                features,
                features[:, 0],
                covariates=features[:, 1],
                n_resamples=19,
                random_state=0,
            ),
        )
    if hasattr(sa.Experiment, "from_scores"):
        scores = sa.Experiment.from_scores(pd.DataFrame(rng.normal(size=(6, 3))), cv=6)
        robust = sa.adjusted_means(trial, factor="b", equal_var=False)
        yield "scores", scores
        yield "scores_anova", sa.anova(scores, equal_var=False)
        yield "scores_report", sa.analyze(scores)
        yield "means_by_sandwich", robust
        yield "contrast", robust.contrast([1, -1])
    if hasattr(sa, "two_level_design"):
        parts = sa.Tucker3Decomposer(2, non_negative=True)
        yield "loadings", sa.bootstrap_loadings(parts, toxicity, n_resamples=5, random_state=0)
        yield "plan", sa.two_level_design(5, n_runs=16, n_blocks=2)


if __name__ == "__main__":
    saved = {name: (item, plain(item), answers(name, item)) for name, item in examples()}
    joblib.dump(saved, sys.argv[1], 9)
