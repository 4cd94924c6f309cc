"""
A score beyond the confounds
============================

Five blood tests of 442 patients predict how far their diabetes progresses in a year. So do sex,
age, body mass and blood pressure, which need no needle. Does the blood say anything more?

The null keeps the target's tie to those four. As measured, the blood tests follow them, so even
the null scores above zero. Once they are removed inside each fold, it does not.
"""

from matplotlib import pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skadditive import AdditiveResidualizer, conditional_permutation_test
from skadditive.plot import NullDistributionDisplay

X, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X = X.drop(columns="s4")  # a rounded ratio of two other tests
factors, covariates = ["sex"], ["age", "bmi", "bp"]
remove = AdditiveResidualizer(factors=factors, covariates=covariates)
analyses = {
    "Blood tests as measured": ([], X.drop(columns=factors + covariates)),
    "Confounds removed in each fold": ([remove], X),
}

figure, panels = plt.subplots(2, figsize=(6.5, 6.5), sharex=True, layout="constrained")
for ax, (name, (steps, data)) in zip(panels, analyses.items(), strict=True):
    result = conditional_permutation_test(
        make_pipeline(*steps, StandardScaler(), Ridge()),
        data,
        progression,
        factors=X[factors],
        covariates=X[covariates],
        cv=KFold(5, shuffle=True, random_state=0),
        n_resamples=999,
        random_state=0,
    )
    print(f"{name}\n{result}\n")
    NullDistributionDisplay(result).plot(ax)
    ax.set(title=f"{name}: p = {result.pvalue:.2g}", xlabel="cross-validated R²")
    ax.margins(y=0.35)
