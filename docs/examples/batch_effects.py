"""
Batch effects
=============

Remove site and batch effects inside cross-validation, so that no fold sees another.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from skadditive import AdditiveResidualizer

rng = np.random.default_rng(0)
n, markers = 400, [f"marker{j}" for j in range(10)]
site, batch, disease = rng.integers(12, size=n), rng.integers(20, size=n), rng.integers(2, size=n)
levels = 4 * rng.normal(size=(12, 10))[site] + 4 * rng.normal(size=(20, 10))[batch]
X = pd.DataFrame(levels + disease[:, None] + rng.normal(size=(n, 10)), columns=markers)
X = X.assign(site=site, batch=batch)

classifier = KNeighborsClassifier(15)
cleaned = make_pipeline(AdditiveResidualizer(factors=["site", "batch"]), classifier)
print(f"accuracy on raw markers: {cross_val_score(classifier, X[markers], disease).mean():.0%}")
print(f"with the effects removed: {cross_val_score(cleaned, X, disease).mean():.0%}")

figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
views = {"Raw": X[markers].to_numpy(), "Without site and batch": cleaned[0].fit_transform(X)}
for ax, (title, values) in zip(panels, views.items(), strict=True):
    for name, rows in ("controls", disease == 0), ("patients", disease == 1):
        ax.scatter(values[rows, :5].mean(axis=1), values[rows, 5:].mean(axis=1), s=10, label=name)
    ax.set(title=title, xlabel="mean of markers 0 to 4", ylabel="mean of markers 5 to 9")
ax.legend()
