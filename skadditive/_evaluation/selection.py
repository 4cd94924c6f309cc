"""Choosing the confounds' columns from the data, and testing what they leave.

The draws fail where their model of y is wrong, and the guard where the dependence among the folds
counts. So the larger of the two p-values holds in either case.

A tie that is left out passes for signal. So does a column that is not needed, since the draws
then keep some of the noise of y. So columns are added one by one, the strongest first.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from skadditive._arrays.least_squares import Grouping, group_rows, indicator_matrix, ratio
from skadditive._confounds import bases
from skadditive._evaluation.samples import ConfoundValues
from skadditive._linear.additive.projections import Span
from skadditive._typing import Array

_SHARE_OF_DF, _MOST_COLUMNS = 0.2, 1000
_MOST_PASSED_OVER = 100
_WAVES, _STEPS = 10, 200
_MOST_STEP_NUMBERS = 2**23  # so many rows show a step by the stricter rule of `StepCandidates`
_WIDE = 30  # a ratio of largest to smallest value, past which the waves miss a logarithm


class Residuals(NamedTuple):
    """What the confounds' columns leave, in the rows that were tested."""

    rows: Array
    of_target: Array  # (count, rows)
    of_predictions: Array | None
    leverages: Array


def guard_pvalue(residuals: Residuals, units_of_rows: Array) -> float:
    """Test the sum of the residuals' products, with a variance from the units' own scatter."""
    assert residuals.of_predictions is not None
    products = (residuals.of_target * residuals.of_predictions).sum(axis=0)
    unshrunken = products / np.sqrt(np.maximum(1 - residuals.leverages, 1e-10))
    error = np.linalg.norm(np.bincount(units_of_rows[residuals.rows], unshrunken))
    return float(special.ndtr(-products.sum() / error)) if error else 1.0


def z_of_sums(terms: Array) -> Array:
    """Divide each sum of independent terms (count, units) by the root of their sum of squares."""
    return ratio(terms.sum(axis=1), np.linalg.norm(terms, axis=1))


class CurveCandidates:
    """Curves (count, rows), each times a `multiplier`, and times each level of `levels`.

    The products are never formed: thirty covariates have thousands.
    """

    least_gain = 7.0  # in twice the log-likelihood of one target

    def __init__(
        self, curves: Array, multiplier: Array | float = 1.0, levels: Grouping | None = None
    ) -> None:
        self.curves, self.multiplier, self.levels = curves, multiplier, levels
        self._members = None if levels is None else indicator_matrix([levels]).T.tocsr()

    def take(self, rows: Array) -> "CurveCandidates":
        multiplier = np.broadcast_to(self.multiplier, self.curves.shape[1])[rows]
        levels = self.levels and self.levels._replace(codes=self.levels.codes[rows])
        return CurveCandidates(self.curves[:, rows], multiplier, levels)

    def column(self, index: int) -> Array:
        level, curve = divmod(index, len(self.curves))
        is_inside = True if self.levels is None else self.levels.codes == level
        return self.curves[curve] * self.multiplier * is_inside

    def times(self, vectors: Array) -> Array:
        """Return the inner products (vectors, candidates) with vectors (count, rows)."""
        if self._members is None:
            return (vectors * self.multiplier) @ self.curves.T
        sums = [self._members @ (self.curves * vector).T for vector in vectors * self.multiplier]
        return np.reshape(sums, (len(vectors), self._members.shape[0] * len(self.curves)))

    def squares(self, span: Span) -> Array:
        """Return the candidates' sums of squares (2, candidates): whole, and outside the span.

        Outside lies the whole, less the part between the span's levels and that along its basis.
        """
        products = self.curves * self.multiplier
        if self._members is None:
            whole = (products**2).sum(axis=1)
            between = (products * span.means(products)).sum(axis=1)
        else:
            assert self.levels is not None
            cells = group_rows(np.array([self.levels.codes, span.levels.codes])).codes
            sums = np.array([np.bincount(cells, row)[cells] for row in products])
            means = sums / span.counts[span.levels.codes]
            whole, between = ((self._members @ (products * v).T).ravel() for v in (products, means))
        return np.array([whole, whole - between - (self.times(span.basis) ** 2).sum(axis=0)])


class StepCandidates:
    """A step after every value of a covariate. At a sharp one, each misplaced row is a signal."""

    least_gain = 16.0  # as they are so many

    def __init__(self, values: Array, edges: Array | None = None) -> None:
        self.values, self.edges = values, np.unique(values)[:-1] if edges is None else edges
        self._order = np.argsort(-values, kind="stable")
        self._counts = np.searchsorted(-values[self._order], -self.edges)

    def take(self, rows: Array) -> "StepCandidates":
        return StepCandidates(self.values[rows], self.edges)

    def column(self, index: int) -> Array:
        return 1.0 * (self.values > self.edges[index])

    def times(self, vectors: Array) -> Array:
        return np.pad(vectors[:, self._order].cumsum(axis=1), [(0, 0), (1, 0)])[:, self._counts]

    def squares(self, span: Span) -> Array:
        codes, gains = span.levels.codes, np.empty(len(self.values))
        rows = self._order[np.argsort(codes[self._order], kind="stable")]
        # The square of a level's count grows by the odd numbers.
        before = np.arange(len(rows)) - np.searchsorted(codes[rows], codes[rows])
        gains[rows] = (2 * before + 1) / span.counts[codes[rows]]
        inside = self.times(gains[None])[0] + (self.times(span.basis) ** 2).sum(axis=0)
        return np.array([self._counts, self._counts - inside])


CandidateSet = CurveCandidates | StepCandidates


def candidates_of(
    confounds: ConfoundValues, *, has_steps: bool, has_coarse_steps: bool = True
) -> Iterator[CandidateSet]:
    """Yield curves of each covariate, and the products of the confounds."""
    factors = [group_rows(codes[None]) for codes in confounds.factors.values()]
    for first, second in combinations(factors, 2):
        cells = group_rows(np.array([first.codes, second.codes]))
        yield CurveCandidates(np.ones((1, len(cells.codes))), levels=cells)
    if not (varying := [values for values in confounds.covariates.values() if np.ptp(values)]):
        return
    lines = bases.standard_scores(np.array(varying, dtype=float))
    places, (count, n_rows) = bases.rank_places(lines), lines.shape
    n_steps = (
        min(n_rows // 4, _STEPS // count, _MOST_STEP_NUMBERS // lines.size)
        if has_steps and has_coarse_steps
        else 0
    )
    for line, place in zip(lines, places, strict=True):
        yield CurveCandidates(_curves(line, place, n_steps))
        if has_steps:
            yield StepCandidates(line)
        own = np.vstack([line, line**2, bases.cosines(place, 2)])
        yield from (CurveCandidates(own, levels=levels) for levels in factors)
    if wide := [values for values in varying if 0 < _WIDE * values.min() < values.max()]:
        yield CurveCandidates(bases.standard_scores(np.log(wide)))
    n_waves = 6 if count == 2 else 2
    waves = np.concatenate([bases.cosines(place, n_waves) for place in places])
    for j in range(count - 1):
        yield CurveCandidates(lines[j + 1 :], lines[j])
        later = waves[(j + 1) * n_waves :]
        yield from (CurveCandidates(later, wave) for wave in waves[j * n_waves : (j + 1) * n_waves])
    if count <= 6:
        for i, j in combinations(range(count - 1), 2):
            yield CurveCandidates(lines[j + 1 :], lines[i] * lines[j])


def _curves(line: Array, place: Array, n_steps: int) -> Array:
    scores = bases.normal_scores(line)
    steps = place > np.arange(1, n_steps + 1)[:, None] / (n_steps + 1)
    waves = (bases.cosines(x, _WAVES) for x in (place, (line - line.min()) / np.ptp(line)))
    return np.vstack([*waves, line**2, line**3, scores, scores**2, steps])


class Choice(NamedTuple):
    """A candidate, by its family and its place there."""

    family: int
    place: int


def choose_columns(
    span: Span,
    families: Sequence[CandidateSet],
    targets: Array,
    n_units: int,
    clear_gain: float = 0,
) -> list[Choice]:
    """Add to the span, one at a time, the candidate that explains most of any one target.

    `targets` are (count, rows). The rows belong to `n_units` independent units. No candidate that
    gains less than its family's `least_gain` is added. With a `clear_gain`, each must also gain
    that much by the scatter of its own rows, which a few members of a rare class cannot give.
    """
    room = min(int(_SHARE_OF_DF * (n_units - span.rank)), _MOST_COLUMNS)
    if not families or room < 1:
        return []
    # A candidate explains the share overlap² / (outside * left) of a target. Here `outside` is its
    # sum of squares beyond the span, and `overlaps` (targets, candidates) are its products with
    # the targets' residuals. Both are updated as the span grows, so nothing is refitted.
    rest = span.residuals(bases.standard_scores(targets))
    whole, outside = np.hstack([family.squares(span) for family in families])
    products = [family.times(rest) for family in families]
    starts, overlaps = np.cumsum([0, *(p.shape[1] for p in products)]), np.hstack(products)
    gains = np.repeat([max(family.least_gain, clear_gain) for family in families], np.diff(starts))
    chosen: list[Choice] = []
    n_passed_over = 0
    while len(chosen) < room and n_passed_over < _MOST_PASSED_OVER:
        left = (rest**2).sum(axis=1, keepdims=True)
        is_open = (outside > 1e-8 * whole) & (left > 1e-12 * rest.shape[1])
        shares = ratio(overlaps**2, outside * left, is_open).max(axis=0)
        least = -np.expm1(-gains / (n_units - span.rank))  # gain = -df * log(1 - share)
        best = int(np.where(shares >= least, shares, 0).argmax())
        if shares[best] < least[best]:
            break
        family = int(np.searchsorted(starts, best, side="right")) - 1
        choice = Choice(family, best - int(starts[family]))
        column = families[family].column(choice.place)[None]
        outside[best] = 0  # it is not offered again
        if clear_gain and np.max(z_of_sums(span.residuals(column) * rest) ** 2) < clear_gain:
            n_passed_over += 1
            continue
        new = span.add(column)
        along, slopes = np.hstack([f.times(new) for f in families]), rest @ new.T
        rest -= slopes @ new
        overlaps -= slopes @ along
        outside -= (along**2).sum(axis=0)
        chosen.append(choice)
    return chosen
