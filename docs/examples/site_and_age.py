"""
Site and age
============

Remove site and age, but not the diagnosis, and test on sites that the fit never saw.
Each one's offset comes from its own rows, without y.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline

from skadditive import AdditiveResidualizer

rng = np.random.default_rng(0)
n, markers = 1200, [f"marker{j}" for j in range(6)]
site, is_patient = rng.integers(8, size=n), rng.integers(2, size=n)
age = 50 + 15 * is_patient + 8 * rng.normal(size=n)  # patients are older
levels = 3 * rng.normal(size=(8, 6))[site] + 0.1 * age[:, None] + rng.normal(size=(n, 6))
X = pd.DataFrame(levels + is_patient[:, None], columns=markers).assign(site=site, age=age)

print("patients read 1.00 higher than controls of their age and site")
figure, panels = plt.subplots(2, figsize=(6, 4.5), sharex=True, layout="constrained")
for preserve_target, ax in zip((False, True), panels, strict=True):
    remove = AdditiveResidualizer(
        factors=["site"], covariates=["age"], preserve_target=preserve_target
    )
    folds = cross_validate(
        make_pipeline(remove, LogisticRegression()),
        X,
        is_patient,
        groups=site,
        cv=GroupKFold(4),
        scoring="roc_auc",
        return_estimator=True,
        return_indices=True,
    )
    held_out = np.empty(n)
    for model, rows in zip(folds["estimator"], folds["indices"]["test"], strict=True):
        held_out[rows] = model[0].transform(X.iloc[rows]).mean(axis=1)
    gap = held_out[is_patient == 1].mean() - held_out[is_patient == 0].mean()
    print(f"{preserve_target=}: difference {gap:.2f}, AUC {folds['test_score'].mean():.2f}")
    for name, group in ("controls", 0), ("patients", 1):
        ax.hist(held_out[is_patient == group], 40, alpha=0.6, label=name)
    ax.set(title=f"{preserve_target=}", ylabel="people")
ax.set(xlabel="mean marker at a held-out site, without site and age")
ax.legend()
