"""
Hyperparameters
===============

Do two hyperparameters interact, or can each be tuned alone? The folds are blocks.

Read the p-values as a guide only. The tests assume independent errors of one variance.
Folds share most of their training data, so a quirk of this data set repeats in every
fold and counts as interaction, and neighbouring settings err alike within a fold. The
p-values are therefore too small for any claim about new data from the same source.
"""

import pandas as pd
from matplotlib import pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV
from sklearn.svm import SVR

from skadditive import anova, nonadditivity_test

grid = {"C": [1, 10, 100, 1000], "gamma": [0.1, 1, 10, 100]}
search = GridSearchCV(SVR(), grid, cv=5).fit(*load_diabetes(return_X_y=True))

scores = pd.DataFrame(search.cv_results_).melt(
    id_vars=["param_C", "param_gamma"],
    value_vars=[f"split{fold}_test_score" for fold in range(5)],
    var_name="fold",
)
X, y = scores[["param_C", "param_gamma", "fold"]], scores["value"]

print(anova(X, y, terms=[("fold",), ("param_C", "param_gamma")]))
print("\nWithout the folds, from the grid of mean scores alone:")
print(nonadditivity_test(X[["param_C", "param_gamma"]], y, random_state=0))
print("\nFolds share training data, so these p-values overstate the evidence.")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for C, rows in scores.groupby("param_C"):
    ax.plot(rows.groupby("param_gamma")["value"].mean(), marker="o", label=f"C = {C}")
ax.set(xscale="log", xlabel="gamma", ylabel="mean R² over the folds")
ax.legend()
