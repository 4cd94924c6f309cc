"""How a decomposer of format 1 or 2 scores a sample with gaps, until it is fitted again."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skadditive._typing import Array


@dataclass(frozen=True, eq=False)
class GapShrinkage:
    """Takes the place of a `ScorePrior`. In a gap, each component is drawn to zero by a weight."""

    weights: Array | float
    noise: ClassVar[float] = 0.0  # it was not kept

    def scores(self, cells: Array, components: Array) -> Array:
        """Regress each sample's observed cells on the components; NaN if it has none."""
        scores = cells @ components.astype(cells.dtype, copy=False).T
        components, roots = components.astype(float, copy=False), np.sqrt(self.weights)
        for sample in np.flatnonzero(np.isnan(cells.sum(axis=1))):
            present = ~np.isnan(cells[sample])
            if present.any():
                design = np.where(present[:, None], 1, roots) * components.T
                values = np.nan_to_num(cells[sample])
                scores[sample] = np.linalg.lstsq(design, values, rcond=None)[0]
        return scores
