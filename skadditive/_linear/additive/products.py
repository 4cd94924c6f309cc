"""Interactions that are products of a model's own effects.

Each function lists the terms whose effects are multiplied. A product that lies inside
the model is left out, since it could add nothing.
"""

from itertools import combinations

from skadditive._data.terms import join
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Axes

Product = tuple[Axes, ...]


def tukey_products(model: AdditiveModel) -> list[Product]:
    """Return the cross products in the square of the fit."""
    return [pair for pair in combinations(model.terms, 2) if not model.holds(join(*pair))]


def main_effect_pairs(model: AdditiveModel) -> list[Product]:
    """Return the pairs of main effects whose interaction the model leaves out."""
    mains = [term for term in model.terms if len(term) == 1]
    return [pair for pair in combinations(mains, 2) if not model.holds(join(*pair))]


def mandel_products(model: AdditiveModel, axis: int) -> list[Product]:
    """Return the effects on which each level of `axis` may have a slope of its own."""
    return [
        (term,) for term in model.terms if axis not in term and not model.holds(join(term, (axis,)))
    ]


def harter_lum_products(model: AdditiveModel) -> list[Product]:
    """Return the product of all main effects."""
    mains = tuple(term for term in model.terms if len(term) == 1)
    return [] if model.holds(join(*mains)) else [mains]


def marasinghe_boik_products(model: AdditiveModel) -> list[Product]:
    """Return each main effect times the interaction of two other factors.

    With blocks or further factors, the triples that the model covers best are used.
    """
    triples = [
        [
            ((axis,), pair)
            for axis in triple
            if model.holds(pair := tuple(a for a in triple if a != axis)) and model.holds((axis,))
        ]
        for triple in combinations(range(model.design.ndim), 3)
        if not model.holds(triple)
    ]
    most = max(map(len, triples), default=0)
    return [product for triple in triples if len(triple) == most for product in triple]
