"""
Samples that are tables
=======================

Classify samples that are tables, where the class shows only in the interaction.
"""

import numpy as np
from matplotlib import pyplot as plt
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from skadditive import AdditiveResidualizer, Tucker3Decomposer

rng = np.random.default_rng(0)
n, sensors, times = 120, 8, 6
y = rng.integers(2, size=n)
pattern = np.outer(np.linspace(-1, 1, sensors), np.linspace(-1, 1, times))
# Each sample has offsets of its own for every sensor and every time, which drown the rest.
X = 30 * rng.normal(size=(n, sensors, 1)) + 30 * rng.normal(size=(n, 1, times))
X += 2 * y[:, None, None] * pattern + rng.normal(size=X.shape)

model = make_pipeline(AdditiveResidualizer(), Tucker3Decomposer(), LogisticRegression())
search = GridSearchCV(model, {"tucker3decomposer__n_components": [1, 2, (3, 2, 2)]}).fit(X, y)
print(f"accuracy without the residualizer: {cross_val_score(model[1:], X, y).mean():.0%}")
print(f"with it: {search.best_score_:.0%}, at {search.best_params_}")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
scores = model[:2].fit_transform(X)
for label in 0, 1:
    ax.scatter(*scores[y == label].T, label=f"class {label}")
ax.set(xlabel="first Tucker score of the residuals", ylabel="second score")
ax.legend()
