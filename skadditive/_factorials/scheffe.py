"""Scheffe's polynomials, for factors that are the parts of a mixture.

They are fitted with an intercept in place of the last part, which spans the same surfaces.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from skadditive._data.mixture import Mixture
from skadditive._factorials.polynomials import Coding
from skadditive._typing import Array, Axes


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
