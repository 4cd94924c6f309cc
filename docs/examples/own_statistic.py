"""
A statistic of your own
=======================

Any function from residual tables to numbers can be tested. This one asks whether the interaction
in the sorghum's height is a product of two straight trends, in temperature and in humidity.
"""

import numpy as np
from matplotlib import pyplot as plt
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline

from skadditive import (
    AdditiveResidualizer,
    NonadditivityTest,
    Tucker3Decomposer,
    datasets,
    monte_carlo_null,
    permutation_null,
)
from skadditive.plot import NullDistributionDisplay


def share_in_trends(residuals):
    """Take tables (n, ..., rows, columns), and return each one's share in the linear product."""
    trends = np.outer(*(np.linspace(-1, 1, size) for size in residuals.shape[-2:]))
    slopes = np.tensordot(residuals, trends / np.linalg.norm(trends))
    return (slopes**2).reshape(len(residuals), -1).sum(axis=1) / (residuals**2).reshape(
        len(residuals), -1
    ).sum(axis=1)


# %%
# Both nulls run on two workers, which changes no draw.

table = datasets.load_sorghum().table
observed = share_in_trends(AdditiveResidualizer().fit_transform(table)[None])[0]
figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, layout="constrained")
for ax, null in zip(panels, [monte_carlo_null, permutation_null], strict=True):
    draws = null(table, share_in_trends, n_resamples=19_999, n_jobs=2, random_state=0)
    pvalue = (1 + np.sum(draws >= observed)) / (1 + len(draws))
    print(f"{null.__name__}: p = {pvalue:.2g}")
    NullDistributionDisplay(draws, statistic=observed).plot(ax)
    ax.set(title=null.__name__, xlabel="share in the product of trends")

# %%
# As a step of a pipeline, the same function tests each training fold. Here every simulated sample
# is a table with its own amount of that interaction, which the later steps then describe.

rng = np.random.default_rng(0)
trends = np.outer(np.linspace(-1, 1, 5), np.linspace(-1, 1, 4))
samples = table + 2 * rng.normal(size=(60, 1, 1)) * trends + rng.normal(size=(60, 5, 4))
test = NonadditivityTest(share_in_trends, n_resamples=199, random_state=0)
pipeline = make_pipeline(test, AdditiveResidualizer(), Tucker3Decomposer(1))
folds = cross_validate(pipeline, samples, cv=KFold(3), return_estimator=True)
for fitted, score in zip(folds["estimator"], folds["test_score"], strict=True):
    print(f"fold: p = {fitted[0].pvalue_:.3f}; one component holds {score:.0%} of new residuals")
