"""Polynomials in coded factors: their terms, values, derivatives and real units."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import comb, prod

import numpy as np

from skadditive._typing import Array, Axes


@dataclass(frozen=True)
class Coding:
    """The centre and the unit of each factor, which put a design at about -1 to 1."""

    centres: Array
    units: Array

    @classmethod
    def of(cls, settings: Array) -> "Coding":
        """Put at -1 and 1 the corners of a composite design, or else each factor's ends."""
        medians = np.median(settings, axis=0)
        corners = settings[(settings != medians).all(axis=1)]
        is_composite = all(
            len(set(column)) == 2 and column.min() < median < column.max()
            for column, median in zip(corners.T, medians, strict=True)
        )
        ends = corners if is_composite else settings
        low, high = ends.min(axis=0), ends.max(axis=0)
        return cls((low + high) / 2, (high - low) / 2)

    def encode(self, settings: Array) -> Array:
        return (settings - self.centres) / self.units

    def decode(self, points: Array) -> Array:
        return self.centres + points * self.units


def monomials(terms: Sequence[Axes], points: Array) -> Array:
    """Evaluate terms at points (n, factors), as (terms, n)."""
    return np.array([points[:, term].prod(axis=1) for term in terms]).reshape(
        len(terms), len(points)
    )


@dataclass(frozen=True)
class Polynomial:
    """A fitted polynomial in the coded factors. A term repeats an axis for each power."""

    terms: Sequence[Axes]
    coefficients: Array  # (terms, ...), with further axes for a polynomial of many values

    def __call__(self, points: Array) -> Array:
        """Return the values (n, ...) at points (n, factors)."""
        return np.tensordot(monomials(self.terms, points).T, self.coefficients, 1)

    def derivative(self, directions: Array) -> "Polynomial":
        """Differentiate along a direction (factors,), or along several (factors, k).

        Several add an axis to the values. So the identity gives the gradient, and from
        that the Hessian.
        """
        lower: dict[Axes, Array] = {(): np.multiply.outer(0 * self.coefficients[0], directions[0])}
        for term, coefficient in zip(self.terms, self.coefficients, strict=True):
            for place, axis in enumerate(term):  # the product rule
                rest = term[:place] + term[place + 1 :]
                lower[rest] = lower.get(rest, 0) + np.multiply.outer(coefficient, directions[axis])
        return Polynomial(list(lower), np.array(list(lower.values())))

    def in_real_units(self, coding: Coding) -> Mapping[Axes, float]:
        """Multiply out each ((setting - centre) / unit) ** power."""
        real: dict[Axes, float] = defaultdict(float)
        for term, coefficient in zip(self.terms, self.coefficients, strict=True):
            powers = Counter(term)
            for kept in product(*(range(power + 1) for power in powers.values())):
                parts = list(zip(powers, powers.values(), kept, strict=True))
                share = prod(
                    comb(n, k) * (-coding.centres[a]) ** (n - k) / coding.units[a] ** n
                    for a, n, k in parts
                )
                real[tuple(a for a, _, k in parts for _ in range(k))] += float(coefficient * share)
        return dict.fromkeys(self.terms, 0.0) | real
