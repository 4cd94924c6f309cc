"""Polynomials in coded factors, and Scheffe's for mixtures.

They are fitted with an intercept in place of the last part, which spans the same surfaces.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from math import comb, prod

import numpy as np
from scipy import linalg

from skadditive._data.plans import Mixture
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


def pseudo_components(settings: Array, mixture: Mixture) -> Coding:
    """Code each part as its share of what the parts' lower limits leave free."""
    parts = list(mixture.parts)
    others = [axis for axis in range(settings.shape[1]) if axis not in parts]
    centres = settings.min(axis=0)
    units = np.full(len(centres), mixture.total - centres[parts].sum())
    if others:
        process = Coding.of(settings[:, others])
        centres[others], units[others] = process.centres, process.units
    return Coding(centres, units)


def terms_of(order: int, count: int, mixture: Mixture | None) -> list[Axes]:
    """List a polynomial's terms of one order. In a mixture, no part has a power."""
    terms = combinations_with_replacement(range(count), order)
    if mixture is None:
        return list(terms)

    def is_kept(term: Axes) -> bool:
        parts = [axis for axis in term if axis in mixture.parts]
        return len(set(parts)) == len(parts) and parts != [mixture.parts[-1]]

    return list(filter(is_kept, terms))


def in_scheffe_form(
    coefficients: Mapping[Axes, float], parts: Axes, total: float
) -> dict[Axes, float]:
    """Multiply the intercept, and each term that the parts modify, by their sum over its total."""
    form = dict(coefficients)
    for term in coefficients:
        products = [tuple(sorted((part, *term))) for part in parts]
        if not set(term) & set(parts) and products[0] in coefficients:
            share = form.pop(term) / total
            form.update({product: form.get(product, 0.0) + share for product in products})
    return dict(sorted(form.items(), key=lambda item: (len(item[0]), item[0])))


def free_directions(points: Array, mixture: Mixture) -> tuple[Array, Array]:
    """Return the runs' centroid, and orthonormal directions (rows) that keep the total."""
    is_part = np.isin(np.arange(points.shape[1]), mixture.parts)
    origin = np.where(is_part, np.unique(points, axis=0).mean(axis=0), 0)
    return origin, linalg.null_space(is_part[None] * 1.0).T
