"""Many responses with gaps: grouping them by the rows that they miss, and filling those."""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import sparse

from skadditive._typing import Array

# Work in float64 is done on this many values at a time, which stay in the cache.
_BLOCK = 2**15
_SINGULAR = 1e-6


def missing_patterns(responses: Array) -> Iterator[tuple[Array, Array]]:
    """Group responses (responses, rows) by their gaps: yield members and present rows."""
    missing = np.isnan(responses)
    if not missing.any():
        yield np.arange(len(responses)), ~missing[0]
        return
    for members in equal_rows(missing):
        yield members, ~missing[members[0]]


def equal_rows(flags: Array) -> list[Array]:
    """Group the rows of a boolean matrix that are the same."""
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(np.packbits(flags, axis=1)):
        groups.setdefault(row.tobytes(), []).append(index)
    return [np.array(members) for members in groups.values()]


def blocks_of(values: Array, parts: int | None = None) -> Iterator[slice]:
    """Cut the first axis into blocks that are cheap to copy; into fewer, if `parts` says so."""
    step = max(1, _BLOCK // max(1, prod(values.shape[1:])), len(values) // parts if parts else 1)
    return (slice(start, start + step) for start in range(0, len(values), step))


def spaced(count: int, most: int) -> Array:
    """Return at most so many positions, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def fill_gaps(responses: Array, basis: Array, weights: Array) -> Array:
    """Put each response's own fit into its gaps, so that a complete fit gives the same.

    `basis` (rows, rank) is the model times the roots of the weights, orthonormal. A response
    keeps its gaps if its rows cannot estimate all of the model.
    """
    filled, rank, roots = responses.astype(np.float64, order="C"), basis.shape[1], np.sqrt(weights)
    missing = np.isnan(filled)
    gaps = np.flatnonzero(missing)
    owners, rows = np.divmod(gaps, len(basis))
    # Sums of differences keep the digits that a large offset would cost.
    first = filled[np.arange(len(filled)), missing.argmin(axis=1)]
    filled.ravel()[gaps] = first[owners]
    moments = (filled - first[:, None]) @ (basis * roots[:, None])
    starts = np.searchsorted(owners, np.arange(len(filled) + 1))
    marks = sparse.csr_array((np.ones(len(gaps)), rows, starts), filled.shape)
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    # The leverage of the gaps bounds what they can take from any direction.
    is_safe = marks @ (basis**2).sum(axis=1) < 1 - _SINGULAR
    for block in blocks_of(np.broadcast_to(0, (len(filled), rank * rank))):
        grams = np.eye(rank) - (marks[block] @ products).reshape(-1, rank, rank)
        doubtful = np.flatnonzero(~is_safe[block])
        is_lost = np.linalg.eigvalsh(grams[doubtful])[:, 0] < _SINGULAR
        grams[doubtful[is_lost]], moments[block][doubtful[is_lost]] = np.eye(rank), np.nan
        moments[block] = np.linalg.solve(grams, moments[block, :, None])[..., 0]
    filled.ravel()[gaps] += np.einsum("gr,gr->g", moments[owners], basis[rows]) / roots[rows]
    return filled
