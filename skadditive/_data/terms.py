"""Which terms the additive model holds."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import combinations
from math import comb

from skadditive._arguments import is_auto, is_integer
from skadditive._data.design import find_factor
from skadditive._data.limits import MAX_TERMS
from skadditive._typing import Axes, Order, Terms


def subsets(term: Sequence[int]) -> Iterator[Axes]:
    """Yield every part of a term, from the empty one to the whole."""
    for size in range(len(term) + 1):
        yield from combinations(term, size)


def join(*terms: Axes) -> Axes:
    """Return the term that holds every factor of the given ones."""
    return tuple(sorted({axis for term in terms for axis in term}))


def closure(terms: Iterable[Axes]) -> tuple[Axes, ...]:
    """Add every lower term that the given ones imply, and sort them by order."""
    terms = list(terms)
    _check_count(max((2 ** len(term) for term in terms), default=0))
    parts = {part for term in terms for part in subsets(term) if part}
    return tuple(sorted(parts, key=lambda term: (len(term), term)))


def maximal(terms: Sequence[Axes]) -> list[Axes]:
    """Return those of a closed set of terms that no other one implies."""
    implied = {part for term in terms for part in combinations(term, len(term) - 1)}
    return [term for term in terms if term not in implied]


def up_to_order(axes: Sequence[int], order: int) -> tuple[Axes, ...]:
    """Return all terms of at most `order` factors."""
    sizes = range(1, min(order, len(axes)) + 1)
    _check_count(sum(comb(len(axes), size) for size in sizes))
    return tuple(term for size in sizes for term in combinations(axes, size))


def read_terms(
    terms: Terms,
    input_factors: Sequence[Hashable],
    kept: Sequence[Hashable],
    argument: str = "terms",
) -> list[Axes]:
    """Turn the user's terms into axes of the `kept` factors."""
    if (
        not isinstance(terms, list | tuple)
        or not terms
        or not all(isinstance(term, tuple | list) and term for term in terms)
    ):
        raise ValueError(
            f"{argument} must be a list of tuples of factors, such as "
            f"[('block',), ('a', 'b')]; got {terms!r}."
        )
    names = [
        [input_factors[find_factor(factor, input_factors)] for factor in term] for term in terms
    ]
    return [join(tuple(kept.index(n) for n in term if n in kept)) for term in names]


def named_terms(
    order: Order, terms: Terms, input_factors: Sequence[Hashable], kept: Sequence[Hashable]
) -> tuple[Axes, ...] | None:
    """Return the model that `order` or `terms` names, or None if both leave it open."""
    if terms is not None:
        if not is_auto(order):
            raise ValueError("Give either order or terms, not both.")
        return closure(read_terms(terms, input_factors, kept))
    if is_auto(order):
        return None
    if not is_integer(order) or not 1 <= int(order) <= len(input_factors):
        raise ValueError(
            f"order must be 'auto' or an integer from 1 to {len(input_factors)}, the number of "
            f"factors; got {order!r}."
        )
    return up_to_order(range(len(kept)), int(order))


def _check_count(count: int) -> None:
    if count > MAX_TERMS:
        raise ValueError(
            f"The model would have {count:,} terms, past the limit of {MAX_TERMS:,}. "
            "Choose a lower order."
        )
