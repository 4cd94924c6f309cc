"""
Hyperparameters
===============

A grid search reports its best setting, but not whether that lead is more than luck. Read as an
experiment, its scores tell which parameters matter, whether they interact, and which settings are
as good as the best. The errors allow for the training rows that the folds share.
"""

from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, RepeatedKFold
from sklearn.svm import SVR

from skadditive import Experiment, analyze

grid = {"C": [10, 100, 1000], "gamma": [0.1, 1, 10]}
cv = RepeatedKFold(n_splits=10, n_repeats=2, random_state=0)
search = GridSearchCV(SVR(), grid, cv=cv).fit(*load_diabetes(return_X_y=True))
print(search.best_params_)

report = analyze(Experiment.from_scores(search))
print(report)
figure = report.plot()
