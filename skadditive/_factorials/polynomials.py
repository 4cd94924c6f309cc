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


def monomials(terms: Sequence[Axes], points: Array, by: Axes = ()) -> Array:
    """Evaluate terms at points (n, factors), as (terms, n), or their derivatives `by` axes."""
    values = np.zeros((len(terms), len(points)))
    for row, term in zip(values, terms, strict=True):
        rest, multiple = list(term), 1
        for axis in by:
            multiple *= rest.count(axis)
            if multiple:
                rest.remove(axis)
        if multiple:
            row[:] = multiple * points[:, rest].prod(axis=1)
    return values


@dataclass(frozen=True)
class Polynomial:
    """A fitted polynomial in the coded factors. A term repeats an axis for each power."""

    terms: Sequence[Axes]
    coefficients: Array

    def __call__(self, points: Array, by: Axes = ()) -> Array:
        return self.coefficients @ monomials(self.terms, points, by)

    def gradients(self, points: Array) -> Array:
        """Return the slopes at points (n, factors), for all the terms at once."""
        count, degree = points.shape[1], max(map(len, self.terms))
        # Shorter terms are filled up with a factor that is always one.
        axes = np.array([(*term, *[count] * (degree - len(term))) for term in self.terms], int)
        values = np.c_[points, np.ones(len(points))].T[axes.T]
        slopes = np.zeros((count + 1, len(points)))
        for place in range(degree):
            owners = np.eye(count + 1)[:, axes[:, place]] * self.coefficients
            slopes += owners @ np.delete(values, place, axis=0).prod(axis=0)
        return slopes[:count].T

    def hessians(self, points: Array) -> Array:
        axes = range(points.shape[1])
        return np.array([[self(points, (a, b)) for a in axes] for b in axes]).T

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
