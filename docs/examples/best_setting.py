"""
The best setting
================

From a screening fraction of five factors to the setting with the highest yield.
"""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skadditive import Experiment, factorial_effects, plot, response_surface

CENTRE = pd.Series({"heat": 170, "time": 30, "stir": 400, "acid": 2.0, "feed": 12})
STEP = pd.Series({"heat": 10, "time": 5, "stir": 100, "acid": 0.5, "feed": 2})
rng = np.random.default_rng(0)


def make_runs(coded, day):
    """Stand in for the plant, whose best setting is heat 175 and time 32."""
    runs = CENTRE + STEP * coded.reindex(columns=CENTRE.index, fill_value=0)
    heat, time = (runs.heat - 175) / 10, (runs.time - 32) / 5
    mean = 85 - 4 * heat**2 - 3 * time**2 - 2 * heat * time - 1.5 * day
    return runs.assign(day=day, percent=mean + rng.normal(scale=0.4, size=len(runs)))


# Day 1: half of the 32 corners, and four runs at the centre.
corners = pd.DataFrame(product([-1, 1], repeat=4), columns=CENTRE.index[:4])
corners["feed"] = corners.prod(axis=1)
first = make_runs(corners.reindex(range(20), fill_value=0), day=1)
effects = factorial_effects(first[CENTRE.index], first.percent)
active = [f for f in CENTRE.index if effects.simultaneous_pvalues[f,] < 0.05]
print(f"Active factors: {', '.join(active)}. Curvature: p = {effects.curvature_pvalue:.1g}\n")

# Day 2: the surface bends, so add axial runs for the active factors, and the centre again.
axial = 1.5 * np.r_[np.eye(len(active)), -np.eye(len(active)), np.zeros((3, len(active)))]
second = make_runs(pd.DataFrame(axial, columns=active), day=2)
surface = response_surface(
    Experiment(pd.concat([first, second]), "percent", active, blocks=["day"])
)
print(surface)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
plot.HalfNormalDisplay(effects).plot(left)
plot.SurfaceDisplay(surface).plot(right)
