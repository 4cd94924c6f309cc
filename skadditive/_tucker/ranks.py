"""Which Tucker ranks a table can hold, and what they cost."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from skadditive._arguments import is_integer
from skadditive._typing import Shape


def capped_ranks(n_components: int, dimensions: Shape) -> Shape:
    """Return the largest possible ranks that are at most `n_components`."""
    return possible_ranks([min(n_components, size) for size in dimensions])


def possible_ranks(ranks: Sequence[int]) -> Shape:
    """Lower the rank, if there is one, that exceeds the product of the others."""
    return tuple(min(rank, _room(ranks, mode)) for mode, rank in enumerate(ranks))


def are_possible(ranks: Shape) -> bool:
    """Tell whether no rank exceeds the product of the others."""
    return possible_ranks(ranks) == tuple(ranks)


def resolve_ranks(n_components: Any, dimensions: Shape) -> Shape:
    """Cap a single number for each mode, or check one rank per mode."""
    if _is_rank(n_components):
        return capped_ranks(int(n_components), dimensions)
    ranks = tuple(n_components) if np.iterable(n_components) else ()
    if not ranks or not all(map(_is_rank, ranks)):
        raise ValueError(
            "n_components must be a positive integer, or a tuple of them with one per "
            f"mode; got {n_components!r}."
        )
    if len(ranks) != len(dimensions):
        raise ValueError(
            f"n_components={n_components!r} has {len(ranks)} ranks, but the table has "
            f"{len(dimensions)} modes. Give one rank per mode, or a single number."
        )
    for mode, (rank, size) in enumerate(zip(ranks, dimensions, strict=True)):
        for bound, reason in (
            (size, "the dimension of that mode"),
            (_room(ranks, mode), "the product of the other ranks"),
        ):
            if rank > bound:
                raise ValueError(
                    f"n_components={n_components!r} is impossible: rank {rank} for "
                    f"mode {mode} must be at most {bound}, {reason}."
                )
    return tuple(map(int, ranks))


def free_parameters(ranks: Shape, dimensions: Shape) -> int:
    """Count the degrees of freedom that a Tucker term costs."""
    loadings = sum(r * (q - r) for r, q in zip(ranks, dimensions, strict=True))
    return loadings + prod(ranks)


def centred_shape(dimensions: Shape, ranks: Shape, center: bool) -> Shape:
    """Return the dimensions that are left to a term if the mean over mode 0 is taken off."""
    return (max(dimensions[0] - center, ranks[0]), *dimensions[1:])


def _room(ranks: Sequence[int], mode: int) -> int:
    return prod(ranks[:mode]) * prod(ranks[mode + 1 :])


def _is_rank(value: Any) -> bool:
    return is_integer(value) and value > 0
