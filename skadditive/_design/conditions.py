"""What is known of each observation beside its treatments: blocks, covariates, weight."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skadditive._design.columns import as_array, as_frame, read_numbers, to_numbers
from skadditive._typing import Array, Shape, Term


class Labels(NamedTuple):
    codes: Array
    levels: Array


@dataclass(frozen=True, eq=False)
class Conditions:
    """Every array has one entry per observation."""

    block_terms: tuple[Term, ...] = ()
    block_columns: Mapping[Hashable, Labels] = field(default_factory=dict)  # other than treatments
    covariates: Mapping[Hashable, Array] = field(default_factory=dict)
    weights: Array | None = None

    @property
    def has_terms(self) -> bool:
        """Whether every model gets more than the treatments' own terms."""
        return bool(self.block_terms or self.covariates)

    def __bool__(self) -> bool:
        return self.has_terms or self.weights is not None

    @property
    def keys(self) -> list[Array]:
        """The columns in which rows must agree before they may be averaged."""
        return [column.codes for column in self.block_columns.values()]

    def take(self, rows: Array) -> "Conditions":
        """Select or reorder the observations."""
        return replace(
            self,
            block_columns={n: Labels(c[rows], lv) for n, (c, lv) in self.block_columns.items()},
            covariates={name: values[rows] for name, values in self.covariates.items()},
            weights=None if self.weights is None else self.weights[rows],
        )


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
