"""Reading and checking weights."""

from math import prod
from typing import Any

import numpy as np

from skadditive._input.alignment import align, labelled_axes
from skadditive._input.columns import as_array, to_numbers
from skadditive._input.samples import shape_of
from skadditive._input.tables import Table, has_nested_axes, unfold
from skadditive._typing import Array


def sample_weights(sample_weight: Any, n_samples: int) -> Array | None:
    """Return one weight per sample, scaled so that the positive ones average one."""
    if sample_weight is None:
        return None
    advice = "Give one per sample. To weight single cells, pass them in long format, with factors."
    weights = read_weights(sample_weight, np.ones(n_samples, dtype=bool), advice)
    return weights / weights[weights > 0].mean()


def table_weights(sample_weight: Any, X: Any, table: Table) -> Array:
    """Return a weight for each cell of the table that was read from X."""
    weights = to_numbers(as_array(sample_weight), "sample_weight")
    axes, wanted = labelled_axes(sample_weight), labelled_axes(X)
    if axes and wanted:
        weights = align(weights, axes, wanted[: len(axes)])
    if has_nested_axes(X):
        cells = np.broadcast_to(weights.reshape(len(X), -1), (len(X), X.size // len(X)))
        weights = unfold(X, cells).values
    elif weights.shape == table.shape[:1]:  # one for each sample, as scikit-learn passes them
        weights = np.repeat(weights, prod(table.shape[1:])).reshape(table.shape)
    elif weights.shape == shape_of(X):  # folded by table_shape
        weights = weights.reshape(table.shape)
    return read_weights(weights, ~np.isnan(table.values))


def read_weights(
    sample_weight: Any, is_needed: Array, advice: str = "Give one weight per value."
) -> Array:
    """Convert weights to an array shaped as `is_needed`, with zero where no value needs one."""
    weights = to_numbers(as_array(sample_weight), "sample_weight").astype(float)
    if weights.shape not in ((), is_needed.shape):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, where {is_needed.shape} is needed. {advice}"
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
