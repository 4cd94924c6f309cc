"""
A score beyond the confounds
============================

Five blood tests of 442 patients predict how far their diabetes progresses in a year. So do sex,
age, body mass and blood pressure, which need no needle. Does the blood say anything more?

The null keeps the target's tie to those four. As measured, the blood tests follow them, so their
R² is above zero even in the null. The default score gives no credit for that.
"""

from matplotlib import pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skadditive import conditional_permutation_test
from skadditive.plot import NullDistributionDisplay

X, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X = X.drop(columns="s4")  # a rounded ratio of two other tests
factors, covariates = ["sex"], ["age", "bmi", "bp"]
blood = X.drop(columns=factors + covariates)

figure, panels = plt.subplots(2, figsize=(6.5, 6.5), layout="constrained")
for ax, scoring in zip(panels, [None, "r2"], strict=True):
    result = conditional_permutation_test(
        make_pipeline(StandardScaler(), Ridge()),
        blood,
        progression,
        factors=X[factors],
        covariates=X[covariates],
        scoring=scoring,
        random_state=0,
    )
    print(f"{result}\n")
    NullDistributionDisplay(result).plot(ax)
    ax.set(title=f"p = {result.pvalue:.2g}")
    ax.margins(y=0.35)
