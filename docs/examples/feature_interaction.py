"""
Interaction among features
==========================

Is an additive model enough, or do some features interact?

Two simulated responses share their features. Both are curved in age and step in dose,
and age and weight are correlated. Only in the second does the dose work less well in
smokers. Each patient has three visits, so the patients are the groups.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skadditive import feature_interaction_test

rng = np.random.default_rng(0)
patient = np.repeat(np.arange(400), 3)
age = rng.uniform(20, 80, 400)
X = pd.DataFrame(
    {
        "age": age[patient],
        "weight": rng.normal(60 + age / 3, 8)[patient],
        "smoker": rng.choice(["no", "yes"], 400)[patient],
        "dose": rng.uniform(0, 10, 1200),
    }
)
smokes, is_dosed = X["smoker"] == "yes", X["dose"] > 4
noise = rng.normal(size=400)[patient] + rng.normal(size=1200)
additive = ((X["age"] - 50) / 15) ** 2 + X["weight"] / 10 + smokes + 3 * is_dosed + noise
interacting = additive - 2.5 * (smokes & is_dosed)

for name, y in ("Additive response", additive), ("Interacting response", interacting):
    result = feature_interaction_test(X, y, groups=patient, random_state=0)
    print(f"{name}: p = {result.pvalue:.2g}")
    if result.pvalue <= 0.05:
        print(result)
    else:
        print("No evidence against an additive model.\n")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.barh([" x ".join(pair) for pair in result.pairs], result.pairs.values())
ax.set(xlabel="share of the interaction")
ax.invert_yaxis()
