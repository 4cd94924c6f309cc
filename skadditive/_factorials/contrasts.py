"""The plan behind a factorial's runs, its contrasts and their aliases.

On the plan they are orthogonal. Lost runs, uneven repeats and centre points only change
the rows at which they are fitted.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, combinations, combinations_with_replacement, islice, product
from math import comb, lcm, prod
from operator import xor
from typing import Any

import numpy as np

from skadditive._data.design import Design
from skadditive._data.levels import coded_levels
from skadditive._data.limits import MAX_TERMS
from skadditive._data.plans import (
    centre_runs,
    is_definitive_screening,
    is_orthogonal_array,
    lone_runs,
    signs_of,
)
from skadditive._results import cell_label, quote
from skadditive._typing import Array, Axes

# A column is new if this share of its length lies outside the earlier ones.
TOLERANCE = 1e-7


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


def regular_fraction(points: Array, sizes: Array, most: int) -> Array | None:
    """Return the smallest regular fraction that holds the points (factors, runs).

    Counting each factor's levels modulo their number, a regular fraction is one run plus
    all sums of the steps from it to the others. Past `most` runs, return None.
    """
    sizes, origin = sizes[:, None], points[:, :1]
    sums = np.zeros_like(origin)
    known = {tuple(sums[:, 0].tolist())}
    for step in ((points - origin) % sizes).T.tolist():
        if tuple(step) not in known:
            multiples = [count * np.c_[step] for count in range(lcm(*sizes.ravel().tolist()))]
            known = set(map(tuple, (np.hstack([sums + m for m in multiples]) % sizes).T.tolist()))
            if len(known) > most:
                return None
            sums = np.array(sorted(known)).T
    return (sums + origin) % sizes


def alias_groups(is_high: Array) -> Mapping[Axes, list[Axes]]:
    """Map the shortest term of each group of a regular two-level fraction to the others.

    A column of signs, up to its own sign, is a number whose bits mark where it differs
    from its first row. Multiplying columns is then exclusive or.
    """
    bits = [int.from_bytes(np.packbits(row != row[0]).tobytes(), "big") for row in is_high]
    # Growing each term by one factor reaches every group by one of its shortest terms.
    shortest: dict[int, Axes] = {0: ()}
    queue = [0]
    for known in queue:
        for axis, pattern in enumerate(bits):
            if known ^ pattern not in shortest:
                shortest[known ^ pattern] = tuple(sorted((*shortest[known], axis)))
                queue.append(known ^ pattern)
    groups: dict[Axes, list[Axes]] = {
        term: [] for term in sorted(shortest.values(), key=lambda term: (len(term), term))
    }
    totals = np.cumsum([float(comb(len(bits), size)) for size in range(1, len(bits) + 1)])
    sizes = range(1, int((totals <= MAX_TERMS).sum()) + 1)
    for term in chain.from_iterable(combinations(range(len(bits)), size) for size in sizes):
        first = shortest[reduce(xor, map(bits.__getitem__, term))]
        if term != first:
            groups[first].append(term)
    del groups[()]
    return groups


def with_short_aliases(terms: Iterable[Axes], aliases: Mapping[Axes, Sequence[Axes]]) -> list[Axes]:
    """Put after each term its aliases of one or two factors."""
    return [t for term in terms for t in (term, *(a for a in aliases[term] if len(a) < 3))]


CURVATURE: Axes = ()  # the centre runs against the corners
_LOST_SHARE = 1 / 8  # with more gaps than this, a design is some other design
_ALIAS_FACTORS = 3  # partial aliases are many, so they are listed up to this order


@dataclass(frozen=True)
class Contrasts:
    """Columns over the runs, scaled so that an effect is twice its coefficient."""

    polynomials: Sequence[Array]  # for each factor, (degrees, runs)
    is_centre: Array
    aliases: Mapping[Axes, Sequence[Axes]]  # a factor occurs twice in its quadratic contrast
    lost: Sequence[dict[Hashable, Any]] = ()  # the settings of the planned runs that are absent
    is_orthogonal: bool = False  # also over the runs that were made
    is_regular: bool = True
    adjusted: Mapping[Axes, Array] = field(default_factory=dict)  # made orthogonal in a fraction
    # In a definitive screening design, the squares and products that must stay out of the error.
    second_order: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def terms(self) -> list[Axes]:
        """Every contrast, from the last one to give up to the first."""
        return [CURVATURE, *self.aliases] if self.is_centre.any() else list(self.aliases)

    @property
    def has_three_levels(self) -> bool:
        return any(len(degrees) > 1 for degrees in self.polynomials)

    def column(self, term: Axes) -> Array:
        if term == CURVATURE:
            return 2.0 * self.is_centre
        return self.adjusted[term] if term in self.adjusted else _product(self.polynomials, term)


def find_contrasts(design: Design) -> Contrasts:
    """Recognise the plan behind the runs, and list the effects that it can estimate."""
    _check_levels(design)
    if is_definitive_screening(design.codes, design.levels):
        return _screening_contrasts(design)
    is_centre = centre_runs(design.codes, design.levels)
    coded = [coded_levels(labels) for labels in design.levels]
    # Each factor's levels from low to high, without one that only marks the centre.
    ladders = [np.argsort(x)[[0, -1]] if is_centre.any() else np.argsort(x) for x in coded]
    sizes = np.array([len(ladder) for ladder in ladders])
    tables = [_polynomials(x, size) for x, size in zip(coded, sizes, strict=True)]
    runs = np.array(
        [
            (codes[:, None] == ladder).argmax(axis=1)
            for codes, ladder in zip(design.codes[:, ~is_centre], ladders, strict=True)
        ]
    )

    def polynomials_at(points: Array) -> list[Array]:
        return [t[:, ladder[p]] for t, ladder, p in zip(tables, ladders, points, strict=True)]

    plan, is_regular = _find_plan(runs, sizes)
    made, planned = (Counter(map(tuple, points.T.tolist())) for points in (runs, plan))
    lost = [
        {
            name: design.levels[axis].tolist()[ladders[axis][point[axis]]]
            for axis, name in enumerate(design.factors)
        }
        for point in planned
        if point not in made
    ]
    is_even = len({made[point] / count for point, count in planned.items()}) == 1
    contrasts = Contrasts(
        [table[:, codes] for table, codes in zip(tables, design.codes, strict=True)],
        is_centre,
        dict.fromkeys(_terms_of(1, sizes), ()),
        lost,
        is_orthogonal=is_even and not is_centre.any(),
        is_regular=is_regular,
    )
    if not is_regular:
        return contrasts
    if sizes.max() == 2:
        return replace(contrasts, aliases=alias_groups(plan))
    if len(planned) == prod(sizes.tolist()):
        return replace(contrasts, aliases=dict.fromkeys(_terms_up_to(len(sizes), sizes), ()))
    columns, aliases = _partial_aliases(polynomials_at(plan), sizes)
    place = {point: number for number, point in enumerate(planned)}
    rows = [place[tuple(point)] for point in runs.T.tolist()]
    return replace(contrasts, aliases=aliases, adjusted={t: c[rows] for t, c in columns.items()})


def _screening_contrasts(design: Design) -> Contrasts:
    """List the main effects, which mirrored runs free of every second-order term."""
    if lone := lone_runs(design.codes, design.levels):
        cell = design.cell_of(lone[0])
        run = cell_label({name: cell[name] for name in design.factors})
        raise ValueError(
            f"This is a definitive screening design, but the run at {run} lacks its mirror "
            "image, so curvature would bias the main effects. Make that run, or use "
            "response_surface, which chooses both kinds of term together."
        )
    signs = signs_of(design.codes, design.levels).astype(float)
    return Contrasts(
        list(signs[:, None]),
        np.zeros(design.size, dtype=bool),
        {(axis,): () for axis in range(design.ndim)},
        is_regular=False,
        second_order=np.array([a * b for a, b in combinations_with_replacement(signs, 2)]),
    )


def _check_levels(design: Design) -> None:
    for name, labels in zip(design.factors, design.levels, strict=True):
        if len(labels) not in (2, 3):
            raise ValueError(
                f"The design is not two-level: factor {name!r} has the levels "
                f"{quote(labels.tolist())}, and a factor may have two or three. If it is a block, "
                "name it in blocks. For a composite design, a mixture or a grid, use "
                "response_surface; otherwise anova or nonadditivity_test."
            )


def _polynomials(x: Array, size: int) -> Array:
    """Return a factor's contrasts (degrees, levels), orthogonal over its planned levels."""
    if size == 2:
        return x[None]
    linear, square = x - x.mean(), x**2 - np.mean(x**2)
    return np.array([linear, 2 * (square - linear * (square @ linear) / (linear @ linear))])


def _product(polynomials: Sequence[Array], term: Axes) -> Array:
    return np.prod([polynomials[a][power - 1] for a, power in Counter(term).items()], axis=0)


def _find_plan(runs: Array, sizes: Array) -> tuple[Array, bool]:
    """Return the planned runs, and whether they are a regular fraction."""
    points = np.unique(runs, axis=1)
    count = points.shape[1]
    if count == prod(sizes.tolist()):
        return points, True
    fraction = regular_fraction(points, sizes, max(count + 1, int(count / (1 - _LOST_SHARE))))
    if fraction is not None and fraction.shape[1] == count:
        return fraction, True
    for plan in runs, points:
        if is_orthogonal_array(plan, sizes):
            return plan, False
    if fraction is not None:
        return fraction, True
    for plan in runs, points:
        # A run that is lost from an orthogonal array had each factor's rarest level.
        plan = np.c_[plan, [np.bincount(levels).argmin() for levels in plan]]
        if is_orthogonal_array(plan, sizes):
            return plan, False
    raise ValueError(
        "The design is not orthogonal, nor a factorial or a regular fraction from which a run "
        "is missing (at most one in eight may be). If a column marks blocks, name it in blocks. "
        "Otherwise use response_surface for numeric factors, or anova with a low order."
    )


def _terms_of(order: int, sizes: Array) -> list[Axes]:
    """List the contrasts of `order` factors, the lowest degrees first."""
    terms = (
        tuple(np.repeat(axes, powers).tolist())
        for axes in combinations(range(len(sizes)), order)
        for powers in product(*(range(1, sizes[axis]) for axis in axes))
    )
    return sorted(terms, key=lambda term: (len(term), term))


def _terms_up_to(order: int, sizes: Array) -> Iterator[Axes]:
    return chain.from_iterable(_terms_of(count, sizes) for count in range(1, order + 1))


def _partial_aliases(
    polynomials: Sequence[Array], sizes: Array
) -> tuple[dict[Axes, Array], dict[Axes, list[Axes]]]:
    """Fill a fraction with contrasts, each made orthogonal to the simpler ones.

    A contrast's aliases are then the terms that add to its expected value.
    """
    size = polynomials[0].shape[1]
    candidates = ((term, _product(polynomials, term)) for term in _terms_up_to(len(sizes), sizes))
    # There may be millions of terms, so the search stops when the runs are used up.
    centred = ((term, column - column.mean()) for term, column in candidates)
    columns = dict(islice(gram_schmidt(centred, size), size - 1))
    terms = list(columns)
    basis = np.array(list(columns.values()))  # (terms, runs)
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    aliases: dict[Axes, list[Axes]] = {term: [] for term in terms}
    for other in _terms_up_to(max(_ALIAS_FACTORS, len(set(terms[-1]))), sizes):
        column = _product(polynomials, other)
        for number in np.flatnonzero(np.abs(basis @ column) > TOLERANCE * np.sqrt(size)):
            if terms[number] != other:
                aliases[terms[number]].append(other)
    return columns, aliases
