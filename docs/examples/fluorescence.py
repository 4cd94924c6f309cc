"""
Fluorescence: ranks, spectra and their bands
============================================

Find how many components real fluorescence data hold, resolve them into non-negative spectra, and
see which would replicate. The data ship with TensorLy, which this example needs.
"""

import numpy as np
from tensorly.datasets import load_kinetic

from skadditive import Table, Tucker3Decomposer, bootstrap_loadings
from skadditive.plot import LoadingsDisplay

# %%
# The fluorescence of catecholamines was followed in time (Nikolajsen, Booksh, Hansen and Bro,
# 2003). Some measurements are missing, and the data set marks five samples as outliers. Every
# third time is enough here.

kinetic = load_kinetic()
values = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
values = np.delete(values, kinetic.outlier_measurements_idx, axis=0)[..., ::3]
_, emission, excitation, times = kinetic.ticks
X = Table(
    values,
    ("sample", "emission (nm)", "excitation (nm)", "time (min)"),
    (np.arange(len(values)), emission, excitation, times[::3]),
)

# %%
# The errors of neighbouring wavelengths and times go together, so ``"auto"`` would take them for
# components. Ask for a share of the variance instead.

for share in 0.9, 0.99, 0.995:
    print(f"{share:.1%} of the variance: ranks {Tucker3Decomposer(share).fit(X).n_components_}")

# %%
# Each mode of the last fit gets non-negative loadings, which can be read as spectra and as curves
# in time. The bootstrap refits them to resampled samples.

model = Tucker3Decomposer(0.995, non_negative=True)
result = bootstrap_loadings(model, X, n_resamples=19, random_state=0)
print(result)
figure = LoadingsDisplay(result).plot().figure_
