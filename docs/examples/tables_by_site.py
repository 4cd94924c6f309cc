"""
Tables from several sites
=========================

Remove each site's own pattern from samples that are tables, and classify at new sites.
"""

import numpy as np
from matplotlib import pyplot as plt
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from skadditive import AdditiveResidualizer, Tucker3Decomposer

rng = np.random.default_rng(0)
n, shape = 320, (8, 6)  # sensors by times
site, y = rng.integers(8, size=n), rng.integers(2, size=n)
pattern = np.outer(np.linspace(-1, 1, shape[0]), np.linspace(-1, 1, shape[1]))
tables = 3 * rng.normal(size=(8, *shape))[site] + 2 * y[:, None, None] * pattern
tables += rng.normal(size=tables.shape)

# Each table becomes a row beside its site, and the decomposer folds it again.
X = np.column_stack([site, tables.reshape(n, -1)])
model = make_pipeline(
    AdditiveResidualizer(factors=[0], preserve_target=True),
    Tucker3Decomposer(table_shape=shape),
    LogisticRegression(),
)
by_site = {"groups": site, "cv": GroupKFold(4)}
print(f"accuracy at new sites: {cross_val_score(model[1:], X[:, 1:], y, **by_site).mean():.0%}")
print(f"with the sites removed: {cross_val_score(model, X, y, **by_site).mean():.0%}")

figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
views = {
    "Raw": model[1].fit_transform(X[:, 1:]),
    "Without the sites": model[:2].fit_transform(X, y),
}
for ax, (title, scores) in zip(panels, views.items(), strict=True):
    for label in 0, 1:
        ax.scatter(*scores[y == label].T, s=10, label=f"class {label}")
    ax.set(title=title, xlabel="first Tucker score", ylabel="second score")
ax.legend()
