"""
A two-level design
==================

Screen six factors in sixteen runs, made on two days.
"""

from itertools import product

import numpy as np
import pandas as pd

from skadditive import factorial_effects, plot

runs = pd.DataFrame(product([-1, 1], repeat=4), columns=list("ABCD"))
runs = runs.assign(E=runs.A * runs.B * runs.C, F=runs.B * runs.C * runs.D)
runs["day"] = np.where(runs.A * runs.B * runs.D > 0, "Monday", "Tuesday")

noise = np.random.default_rng(0).normal(size=16)
strength = 50 + 4 * runs.A - 3 * runs.C + 2.5 * runs.A * runs.C + 6 * (runs.day == "Monday") + noise

effects = factorial_effects(runs, strength, blocks="day")
print(effects)
figure = plot.HalfNormalDisplay(effects).plot().figure_
