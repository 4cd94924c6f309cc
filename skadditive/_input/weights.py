"""Reading and checking weights."""

from typing import Any

import numpy as np

from skadditive._input.columns import as_array, as_frame, read_numbers, to_numbers
from skadditive._typing import Array, Shape


def sample_weights(sample_weight: Any, n_samples: int) -> Array | None:
    """Return one weight per sample, scaled so that the positive ones average one."""
    if sample_weight is None:
        return None
    if (shape := as_array(sample_weight).shape) not in ((), (n_samples,)):
        raise ValueError(
            f"sample_weight has shape {shape}, but X has {n_samples} samples. Give one weight "
            "per sample. To weight single cells of a table, pass them in long format, with factors."
        )
    weights = read_weights(sample_weight, (n_samples,), np.ones(n_samples, dtype=bool))
    return weights / weights[weights > 0].mean()


def read_weights(sample_weight: Any, shape: Shape, is_needed: Array) -> Array:
    """Convert weights to an array of `shape`, with zero where no value needs one."""
    if as_frame(sample_weight) is None:
        weights = to_numbers(as_array(sample_weight), "sample_weight").astype(float)
    else:
        weights = read_numbers(sample_weight).astype(float)
    if weights.ndim == 0:
        weights = np.full(shape, weights)
    if weights.shape != shape:
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but the response has shape {shape}. "
            "Give one weight per value."
        )
    weights = np.where(is_needed, weights, 0)
    for is_bad, fault in (np.isnan(weights), "missing"), (weights < 0, "negative"):
        if is_bad.any():
            place = ", ".join(map(str, np.argwhere(is_bad)[0]))
            raise ValueError(
                f"{is_bad.sum()} weight(s) are {fault}, the first at position {place} (counting "
                "from 0). A weight is a precision, such as a number of plots; 0 leaves a row out."
            )
    if is_needed.any() and not weights.any():
        raise ValueError("Every weight is zero. At least one weight must be positive.")
    return weights
