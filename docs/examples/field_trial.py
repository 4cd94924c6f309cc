"""
A variety trial
===============

A simulated variety trial with lost plots: test it, model it, predict the gaps.
"""

import numpy as np
import pandas as pd

from skadditive import InteractionRegressor, analyze

rng = np.random.default_rng(0)
varieties, sites = [f"V{i:02}" for i in range(1, 15)], [f"site {s}" for s in "ABCDEFGHI"]
drought_tolerance, dryness = rng.normal(size=14), rng.normal(size=9)
truth = 6 + 0.5 * rng.normal(size=(14, 1)) + rng.normal(size=9)
truth += 0.5 * np.outer(drought_tolerance, dryness)

trial = pd.MultiIndex.from_product([varieties, sites], names=["variety", "site"]).to_frame(False)
trial["yield"] = truth.ravel() + 0.15 * rng.normal(size=truth.size)
lost = trial.sample(8, random_state=0)
kept = trial.drop(lost.index)
factors = ["variety", "site"]

report = analyze(kept[factors], kept["yield"])
print(report)
figure = report.plot()

ammi = InteractionRegressor(n_components="auto").fit(kept[factors], kept["yield"])
additive = InteractionRegressor("none").fit(kept[factors], kept["yield"])
print(f"\nThe lost plots, predicted with and without {ammi.n_components_} multiplicative term(s):")
print(
    lost.assign(ammi=ammi.predict(lost[factors]), additive=additive.predict(lost[factors])).round(2)
)
