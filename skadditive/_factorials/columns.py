"""What factorials and surfaces share: terms with powers, and columns taken in order."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from skadditive._results import factor_label
from skadditive._typing import Array, Term

# A column is new if this share of its length lies outside the earlier ones.
TOLERANCE = 1e-7


def power_label(term: Term) -> str:
    """Name a term in which a factor may repeat: ("A", "A", "B") is "A^2 x B"."""
    powers = Counter(term).items()
    return " x ".join(factor_label(name) + (f"^{n}" if n > 1 else "") for name, n in powers)


def list_terms(terms: Iterable[Term], most: int = 8) -> str:
    """Name the first few terms for a sentence."""
    labels = [power_label(term) for term in terms]
    return ", ".join(labels[:most]) + (f" and {len(labels) - most} more" if labels[most:] else "")


def gram_schmidt(columns: Iterable[tuple[Any, Array]], size: int) -> Iterator[tuple[Any, Array]]:
    """Yield the key of each column that adds to the earlier ones, and the part that it adds.

    The columns have `size` entries, of the order of one before any projection. A pivoted QR
    would choose among aliases by their lengths; here the earlier, simpler term always stays.
    """
    basis = np.empty((0, size))
    for key, column in columns:
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - (basis @ column) @ basis
        length = np.linalg.norm(column)
        if length > TOLERANCE * np.sqrt(size):
            basis = np.vstack([basis, column / length])
            yield key, column
