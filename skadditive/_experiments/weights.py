"""The weights of a contrast, as a user gives them."""

from typing import Any

import numpy as np

from skadditive._input.columns import as_array, to_numbers
from skadditive._results import quote
from skadditive._typing import Array


def read_contrast(contrast: Any, levels: list[Any]) -> Array:
    """Return one weight for each level, from a dict by level or a sequence in their order."""
    if hasattr(contrast, "keys"):
        if unknown := [level for level in dict(contrast) if level not in levels]:
            raise ValueError(
                f"contrast names {quote(unknown)}, but the levels are {quote(levels)}."
            )
        contrast = [contrast.get(level, 0) for level in levels]
    weights = to_numbers(as_array(contrast), "contrast").astype(float)
    if weights.shape != (len(levels),) or np.isnan(weights).any() or not weights.any():
        raise ValueError(
            f"contrast needs {len(levels)} weights, not all zero, one for each of the levels "
            f"{quote(levels)}; got {contrast!r}."
        )
    if abs(weights.sum()) > 1e-7 * np.abs(weights).sum():
        raise ValueError(
            f"contrast must sum to zero, but sums to {weights.sum():g}. Subtract its mean, or "
            "write thirds and the like in full."
        )
    return weights
