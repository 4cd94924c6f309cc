"""
Screening many responses
========================

Find the few responses, among thousands on one design, in which two factors interact.
"""

from functools import partial

import numpy as np
from matplotlib import pyplot as plt
from sklearn.feature_selection import SelectFdr

from skadditive import nonadditivity_scores

rng = np.random.default_rng(0)
design = np.array([(strain, medium) for strain in range(8) for medium in range(6)])
strain, medium = design.T
genes = rng.normal(size=(8, 5000))[strain] + rng.normal(size=(6, 5000))[medium]
genes[:, :40] += rng.normal(size=(8, 40))[strain] * rng.normal(size=(6, 40))[medium]
genes += 0.2 * rng.normal(size=genes.shape)

# The design takes the place of y.
selector = SelectFdr(partial(nonadditivity_scores, random_state=0), alpha=0.05).fit(genes, design)
chosen = selector.get_support(indices=True)
print(f"{len(chosen)} of 5000 genes selected; {(chosen < 40).sum()} of them are among the true 40")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.hist([selector.scores_[40:], selector.scores_[:40]], 50, stacked=True, log=True)
ax.set(xlabel="evidence of interaction, -log10(p)", ylabel="genes")
ax.legend(["additive", "interacting"])
