"""The columns by which covariates are removed: a line each, bends, and slopes by level."""

from collections.abc import Hashable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from skadditive._arrays.least_squares import Grouping, ratio
from skadditive._confounds.bases import Spline
from skadditive._data.limits import check_grid
from skadditive._data.terms import named_terms, up_to_order
from skadditive._typing import Array, Axes, Order, Shape, Terms

SlopeTerm = tuple[Axes, int]  # the factors whose cells have their own slope, and its covariate
LevelLines = tuple[Axes, int, Array]  # the same, and the covariate's mean in each cell


class Curves(NamedTuple):
    """What turns centred covariates into regressors. It holds only built-in containers."""

    # For each covariate with a spline: its position, its knots, and the means of its bends.
    bends: Sequence[tuple[int, Array, Array]] = ()
    # For each slope term: that term, and the covariate's mean in each cell, or NaN where it does
    # not vary. The cells' slopes depart from the common one by amounts that sum to zero.
    by_level: Sequence[LevelLines] = ()

    @classmethod
    def learn(
        cls,
        covariates: Array,
        smooth: Sequence[int],
        slope_terms: Sequence[SlopeTerm],
        codes: Array,
        shape: Shape,
        weights: Array | None,
    ) -> "Curves":
        """Learn a spline for each `smooth` covariate, and the cells of each slope term."""
        n_rows = codes.shape[1]
        shares = np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()
        bends = []
        for j in smooth:
            spline = Spline.through(covariates[j], len(smooth))
            bends.append((j, spline.knots, spline.bends(covariates[j]) @ shares))
        by_level = []
        for axes, j in slope_terms:
            sizes = tuple(shape[axis] for axis in axes)
            check_grid(sizes)
            cells = np.ravel_multi_index(tuple(codes[list(axes)]), sizes)
            total = partial(np.bincount, cells, minlength=prod(sizes))
            centres = ratio(total(shares * covariates[j]), total(shares))
            spreads = total(np.abs(covariates[j] - centres[cells]))
            centres[spreads <= 1e-9 * np.abs(covariates[j]).max()] = np.nan
            by_level.append((axes, j, centres.reshape(sizes)))
        return cls(bends, by_level)

    def regressors(self, covariates: Array) -> Array:
        """Return the lines and the bends (count, rows). A missing covariate gets zero."""
        bends = (
            Spline(knots).bends(covariates[j]) - means[:, None] for j, knots, means in self.bends
        )
        return np.nan_to_num(np.concatenate([covariates, *bends]))


def lines_at_rows(lines: LevelLines, codes: Array, covariates: Array) -> Grouping:
    """Return each row's cell, and its covariate less that cell's mean; zero in an unknown cell."""
    axes, j, centres = lines
    own = codes[list(axes)]
    is_known = ((own >= 0) & (own < np.array(centres.shape)[:, None])).all(axis=0)
    cells = np.asarray(np.ravel_multi_index(tuple(own * is_known), centres.shape))
    return Grouping(
        cells, centres.size, np.nan_to_num(covariates[j] - centres.flat[cells]) * is_known
    )


def read_record_terms(
    order: Order, terms: Terms, factors: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[tuple[Axes, ...], list[SlopeTerm]]:
    """Return the factors' terms, and the highest terms of factors with one covariate."""
    if not factors:
        if terms is not None or order not in ("auto", 1):
            raise ValueError(
                "order and terms concern the factors, and there are none. For a covariate's curve, "
                "name it in smooth; for a product, add that column to X and to covariates."
            )
        return (), []
    slope_terms: list[SlopeTerm] = []
    if isinstance(terms, list | tuple) and all(isinstance(term, list | tuple) for term in terms):
        split = [_split(term, factors, covariates) for term in terms]
        for labels, numbers in split:
            if len(numbers) > 1:
                raise ValueError(
                    f"A term takes one covariate; got {[*labels, *numbers]}. For a product of "
                    "covariates, add that column to X and to covariates."
                )
            if labels and numbers:
                axes = (named_terms("auto", [labels], factors, factors) or ())[-1]
                slope_terms.append((axes, covariates.index(numbers[0])))
        terms = [labels for labels, numbers in split if labels or not numbers]
    named = named_terms(order, terms, factors, factors) or up_to_order(range(len(factors)), 1)
    return named, [
        (axes, j)
        for axes, j in dict.fromkeys(slope_terms)
        if not any(j == k and set(axes) < set(other) for other, k in slope_terms)
    ]


def _split(
    term: Sequence[Hashable], factors: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[tuple[Hashable, ...], list[Hashable]]:
    """Divide a term's items into factors and covariates."""

    def is_covariate(item: Hashable) -> bool:
        if item in factors or item not in covariates:
            return False
        # In an array, a number may also count the factors, unless the term has that one already.
        is_position = isinstance(item, int) and item < len(factors)
        return not is_position or factors[item] in term  # type: ignore[call-overload]

    return tuple(i for i in term if not is_covariate(i)), [*filter(is_covariate, term)]
