"""What factorials and surfaces share: terms with powers, and columns taken in order."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from skadditive._results import factor_label
from skadditive._typing import Array, Term

# A column is new if this share of its length lies outside the earlier ones.
TOLERANCE = 1e-7


def power_label(term: Term) -> str:
    """Name a term in which a factor may repeat: ("A", "A", "B") is "A^2 x B"."""
    powers = Counter(term).items()
    return " x ".join(factor_label(name) + f"^{power}" * (power > 1) for name, power in powers)


def list_terms(terms: Iterable[Term], most: int = 8) -> str:
    """Name the first few terms for a sentence."""
    labels = [power_label(term) for term in terms]
    return ", ".join(labels[:most]) + f" and {len(labels) - most} more" * (len(labels) > most)


class Span:
    """The space of some columns, grown one column at a time."""

    def __init__(self, size: int, most: int) -> None:
        self._basis = np.empty((min(size, most), size))
        self.rank = 0

    def add(self, column: Array, length: float) -> Array | None:
        """Return the column's part outside the space, or None if it is tiny beside `length`."""
        basis = self._basis[: self.rank]
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - (basis @ column) @ basis
        left = np.linalg.norm(column)
        if left <= TOLERANCE * length:
            return None
        self._basis[self.rank] = column / left
        self.rank += 1
        return column
