"""The conditional scores, and the functions of the confounds that they allow for.

Rows that share all their confounds form a cell. Columns are chosen and fitted on the cells, so
the visits of one patient count once, and copies of the data change nothing.

Both are prepared once, from the data, and then score the data and every draw alike. They take
the splits, the targets (draws, rows), and for each split its predictions (count, draws, test rows).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator, cg

from skadditive._arrays.centring import magnitude
from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import group_rows, indicator_matrix, ratio
from skadditive._confounds import bases
from skadditive._evaluation.introspection import Split
from skadditive._evaluation.samples import ConfoundValues
from skadditive._evaluation.selection import candidates_of, choose_columns
from skadditive._linear.additive.projections import Span
from skadditive._typing import Array

_CLEAR_GAIN = 16.0  # which chance hardly ever gives, so that the basis is mostly the plain one
_CELLS_PER_COLUMN = 4  # with fewer, the cells' scatter is no measure of the noise
_MOST_COMPARED = 20_000  # a tie that so many rows do not show is too slight to matter
_MOST_NUMBERS = 2**26  # in the columns, or in the chances
_MOST_STEPS = 100
_TOLERANCE = 1e-10  # of the log-likelihood
_DAMPING = 1e-4  # times the gradient: it bars wild steps, and vanishes at the maximum
_SEPARATED = 1e-7  # a chance below this is on its way to zero

_ROWS_PER_COLUMN = 4  # a fold with fewer cannot take the confounds out by itself
_KEPT_SPANS = 10
_NOTHING_LEFT, _ROUNDING = 1e-7, 1e-13  # beside the spread of the values, and beside their size


class Basis(NamedTuple):
    """Levels and other columns, by cell."""

    cells: Array  # of each row
    factors: list[Array]  # each (cells,)
    columns: Array  # (count, cells)

    @property
    def width(self) -> int:
        """The most columns that the basis can need."""
        return 1 + len(self.columns) + sum(int(codes.max()) for codes in self.factors)

    def span(self, rows: Array, *more_factors: Array) -> Span:
        """Return the basis in some rows, which may repeat, with further factors of those rows."""
        cells = self.cells[rows]
        factors = [*(codes[cells] for codes in self.factors), *more_factors]
        return bases.span_of(factors, self.columns[:, cells], len(rows))


def choose_basis(confounds: ConfoundValues, targets: Array, most_units: float = np.inf) -> Basis:
    """Take levels and splines, and whatever else the targets (count, rows) clearly follow.

    The rows belong to no more than `most_units` independent units.
    """
    cells = _number_distinct(
        [*confounds.factors.values(), *confounds.covariates.values()], targets.shape[1]
    )
    of_cells = confounds.take(np.unique(cells, return_index=True)[1])
    counts, factors = np.bincount(cells), [*of_cells.factors.values()]
    check_size(len(counts), plain_width(of_cells))

    columns = [np.empty((0, len(counts)))]
    for values in of_cells.covariates.values():
        line = bases.standard_scores(values[None])[0]
        knotted = line[spaced(len(line), int(min(most_units, len(line))))]
        columns += [line, bases.Spline.through(knotted, len(of_cells.covariates)).bends(line)]
    plain = Basis(cells, factors, np.vstack(columns))

    if of_cells.covariates and len(counts) >= _CELLS_PER_COLUMN * plain.width:
        compared = spaced(len(counts), _MOST_COMPARED)
        values = np.array([np.bincount(cells, target) / counts for target in targets])[:, compared]
        n_units = len(compared)
    else:
        rows = spaced(len(cells), _MOST_COMPARED)
        compared, values = cells[rows], targets[:, rows].astype(float)
        n_copies = np.gcd.reduce(np.bincount(_number_distinct([cells, *targets], len(cells))))
        n_units = min(len(rows), len(cells) // n_copies)
    chosen = _choose_more(plain, of_cells, compared, values, int(min(n_units, most_units)))
    return plain._replace(columns=np.vstack([plain.columns, *chosen]))


def _number_distinct(keys: Sequence[Array], n_rows: int) -> Array:
    """Give one code to the rows that agree in all keys."""
    codes = [np.unique(key, return_inverse=True)[1] for key in keys]
    return group_rows(np.reshape(codes, (len(keys), n_rows))).codes


def plain_width(confounds: ConfoundValues) -> int:
    """Count the columns of the splines and the levels. The largest factor needs none."""
    levels = sorted(int(codes.max()) for codes in confounds.factors.values())
    return sum(levels[:-1]) + 6 * len(confounds.covariates)


def check_size(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > _MOST_NUMBERS:
        raise ValueError(
            f"Too large: {n_rows:,} rows by {n_columns:,} classes or columns of confounds, past "
            f"the limit of {_MOST_NUMBERS:,} numbers. Score a sample of the rows, and check that "
            "no identifier is among the factors or the classes."
        )


def _choose_more(
    plain: Basis, of_cells: ConfoundValues, compared: Array, values: Array, n_units: int
) -> list[Array]:
    """Choose columns for the values (count, compared cells), and return them in all cells."""
    span = plain._replace(cells=compared).span(np.arange(len(compared)))
    # One family at a time stands in all cells, which may be millions.
    families = partial(candidates_of, of_cells, has_steps=True, has_coarse_steps=False)
    sampled = [family.take(compared) for family in families()]
    choices = choose_columns(span, sampled, values, n_units, _CLEAR_GAIN)
    check_size(plain.columns.shape[1], len(plain.columns) + len(choices))
    return [
        family.column(choice.place)
        for number, family in enumerate(families() if choices else ())
        for choice in choices
        if choice.family == number
    ]


def class_chances(members: Array, basis: Basis) -> Array:
    """Return the chances (classes, rows) of an unpenalised multinomial logistic fit on the basis.

    Where the basis separates the classes the fit has no maximum, but its chances have a limit.
    """
    counts = np.array([np.bincount(basis.cells, member) for member in members])
    is_possible = np.repeat(counts.any(axis=1, keepdims=True), counts.shape[1], axis=1)
    for codes in basis.factors:
        is_possible &= np.array([np.bincount(codes, count)[codes] > 0 for count in counts])
    span = bases.span_of(basis.factors, basis.columns, counts.shape[1])

    def log_likelihood(odds: Array) -> float:
        is_seen = counts > 0
        return float(special.log_softmax(odds, axis=0)[is_seen] @ counts[is_seen])

    odds = np.where(is_possible, np.log1p(counts.sum(axis=1, keepdims=True)), -np.inf)
    for _ in range(_MOST_STEPS):
        move, gain = _newton_step(span, counts, special.softmax(odds, axis=0))
        if gain < _TOLERANCE * max(len(basis.cells) / 1000, 1):
            break
        before = log_likelihood(odds)
        while log_likelihood(odds + move) < before * (1 + 1e-12):
            move /= 2
        odds += move
    chances = special.softmax(odds, axis=0)
    chances[chances < _SEPARATED] = 0
    return np.asarray(chances / chances.sum(axis=0))[:, basis.cells]


def _newton_step(span: Span, counts: Array, chances: Array) -> tuple[Array, float]:
    """Return the change in the log odds (classes, cells), and twice the gain that it promises.

    Conjugate gradients solve the equations of all classes together. They are preconditioned by
    each class's own equations, from which the levels are eliminated, so levels cost little.
    """
    levels, columns, totals = indicator_matrix([span.levels]).T, span.basis, counts.sum(axis=0)
    n_levels, shape = span.levels.size, (len(counts), span.levels.size + len(columns))

    def at_cells(theta: Array) -> Array:
        theta = theta.reshape(shape)
        return theta[:, span.levels.codes] + theta[:, n_levels:] @ columns

    def sums(values: Array) -> Array:
        return np.hstack([(levels @ values.T).T, values @ columns.T]).ravel()

    gradient = sums(counts - totals * chances)
    ridge = _DAMPING * np.abs(gradient).max() + 1e-14

    def curvature(theta: Array) -> Array:
        move = at_cells(theta)
        return sums(totals * chances * (move - (chances * move).sum(axis=0))) + ridge * theta

    own = []
    for weights in totals * chances * (1 - chances):
        sizes = levels @ weights + ridge
        means = (levels @ (columns * weights).T).T / sizes  # (columns, levels)
        centred = columns - means[:, span.levels.codes]
        inner = (centred * weights) @ centred.T + ridge * np.eye(len(columns))
        own.append((sizes, means, np.linalg.pinv(inner, 1e-15, hermitian=True)))

    def solve_own(right: Array) -> Array:
        parts = []
        for part, (sizes, means, inverse) in zip(right.reshape(shape), own, strict=True):
            slopes = inverse @ (part[n_levels:] - means @ part[:n_levels])
            parts += [part[:n_levels] / sizes - slopes @ means, slopes]
        return np.concatenate(parts)

    square = (len(gradient),) * 2
    equations = LinearOperator(square, curvature, dtype=float)
    preconditioner = LinearOperator(square, solve_own, dtype=float)
    step, _ = cg(equations, gradient, rtol=1e-2, atol=1e-13, maxiter=50, M=preconditioner)
    return at_cells(step), float(step @ gradient)


@dataclass(frozen=True, eq=False)
class PartialCorrelation:
    """The correlation of what the confounds leave of y and of the predictions.

    It is NaN if they leave nothing of y, and zero if they leave nothing of the predictions.
    """

    label: ClassVar[str] = "partial correlation"
    basis: Basis
    _spans: dict[bytes, Span] = field(default_factory=dict)  # by the test rows

    def __call__(
        self, splits: Sequence[Split], targets: Array, outputs: Sequence[Array], *, is_pooled: bool
    ) -> Array:
        tests = [test for _, test in splits]
        predictions = [output[0] for output in outputs]
        sizes = [len(test) for test in tests]
        rows = np.concatenate(tests)
        # A block is some rows, their predictions, and the span of the confounds in those rows.
        if is_pooled:
            # Each fold's model leans away from the rows that it lacks, most of all by its mean.
            means = training_means(targets, splits)
            centred = np.hstack(predictions) - np.repeat(means, sizes, axis=1)
            blocks = [(rows, centred, self.basis.span(rows))]
        elif min(sizes) < _ROWS_PER_COLUMN * self.basis.width:
            folds = np.repeat(np.arange(len(tests)), sizes)
            blocks = [(rows, np.hstack(predictions), self.basis.span(rows, folds))]
        else:
            blocks = list(zip(tests, predictions, map(self._span, tests), strict=True))
        of_y = _unit_length([_rest(targets[:, test], span, least_df=2) for test, _, span in blocks])
        of_predicted = _unit_length([_rest(predicted, span) for _, predicted, span in blocks])
        return np.where(of_y.any(axis=1), (of_y * of_predicted).sum(axis=1), np.nan)

    def _span(self, rows: Array) -> Span:
        """Keep the spans of the first folds, which every block of draws needs again."""
        span = self._spans.get(key := rows.tobytes()) or self.basis.span(rows)
        if len(self._spans) < _KEPT_SPANS:
            self._spans[key] = span
        return span


def training_means(values: Array, splits: Sequence[Split]) -> Array:
    """Average values (..., rows) over the training rows of each split, as (..., splits)."""
    counts = np.array([np.bincount(train, minlength=values.shape[-1]) for train, _ in splits])
    return values @ (counts / counts.sum(axis=1, keepdims=True)).T


def _rest(values: Array, span: Span, least_df: int = 0) -> Array:
    """Return the residuals of values (draws, rows), or zeros where too little is left."""
    rest = span.residuals(values - values[:, :1])
    floor = np.maximum(
        _NOTHING_LEFT * np.ptp(values, axis=1), _ROUNDING * np.abs(values).max(axis=1)
    )
    is_left = (np.abs(rest).max(axis=1) > floor) & (values.shape[1] - span.rank >= least_df)
    return np.where(is_left[:, None], rest, 0.0)


def _unit_length(blocks: Sequence[Array]) -> Array:
    values = np.hstack(blocks)
    values = values / magnitude(values, axis=1)  # squares could overflow
    return ratio(values, np.linalg.norm(values, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class ConditionalAuc:
    """The AUC of each class against the rest, under weights that make their confounds alike.

    With the chance p that its confounds give the class, a member weighs 1 - p and any other row p.
    Rows are compared within their folds. It is NaN if no class has a pair to compare.
    """

    label: ClassVar[str] = "conditional AUC"
    chances: Array  # (classes, rows)

    def __call__(
        self, splits: Sequence[Split], targets: Array, outputs: Sequence[Array], *, is_pooled: bool
    ) -> Array:
        tests = [test for _, test in splits]
        if is_pooled:
            tests, outputs = [np.concatenate(tests)], [np.dstack(outputs)]
        codes = scored_classes(len(self.chances))
        totals = np.zeros((2, len(codes), len(targets)))  # the pairs won, and all pairs
        for test, scores in zip(tests, outputs, strict=True):
            for k, code in enumerate(codes):
                is_member, chance = targets[:, test] == code, self.chances[code, test]
                totals[:, k] += ranked_pairs(
                    scores[k], is_member * (1 - chance), ~is_member * chance
                )
        n_compared = np.count_nonzero(totals[1], axis=0)
        return np.where(n_compared, ratio(ratio(*totals).sum(axis=0), n_compared), np.nan)


def ranked_pairs(scores: Array, positive: Array, negative: Array) -> Array:
    """Weigh the pairs whose positive row scores higher, and all pairs, as (2, draws).

    The scores and the rows' weights in either role are (draws, rows). No row has both roles. A tie
    counts half.
    """
    order = np.argsort(scores, axis=1)
    order += np.arange(0, order.size, order.shape[1])[:, None]  # places in the flat arrays
    scores, positive, negative = (values.take(order) for values in (scores, positive, negative))
    rises = scores[:, 1:] > scores[:, :-1]
    so_far = np.cumsum(negative, axis=1, dtype=float)
    pairs = positive.sum(axis=1) * so_far[:, -1]
    if rises.all():
        return np.array([np.einsum("dn,dn->d", positive, so_far), pairs])
    # The negative weight before each run of ties, and up to its end.
    below = np.maximum.accumulate(np.pad(so_far[:, :-1] * rises, [(0, 0), (1, 0)]), axis=1)
    so_far[:, :-1][~rises] = np.inf
    up_to = np.minimum.accumulate(so_far[:, ::-1], axis=1)[:, ::-1]
    won = (positive * (below + up_to)).sum(axis=1) / 2
    return np.array([won, pairs])


Metric = PartialCorrelation | ConditionalAuc


def prepare_metric(
    target: Array, n_classes: int, confounds: ConfoundValues, most_units: float = np.inf
) -> Metric:
    """Prepare the score of a target of numbers, or of the codes of so many classes."""
    if not n_classes:
        check_size(len(target), plain_width(confounds))
        return PartialCorrelation(choose_basis(confounds, target[None], most_units))
    members = target == np.arange(n_classes)[:, None]
    basis = choose_basis(confounds, members[scored_classes(n_classes)], most_units)
    chances = class_chances(members, basis)
    # Where the confounds leave less than one row in doubt, the score would be that row's luck.
    overlap = np.sum(chances * (1 - chances), axis=1, keepdims=True)
    is_separated = overlap < np.minimum(1, len(target) * members.var(axis=1, keepdims=True) / 2)
    return ConditionalAuc(np.where(is_separated, members, chances))


def score_rows(metric: Metric, target: Array, predicted: Array) -> float:
    """Score the predictions (count, rows) of one model."""
    rows = np.arange(len(target))
    return float(metric([(rows, rows)], target[None], [predicted[:, None]], is_pooled=False)[0])


def scored_classes(n_classes: int) -> Array:
    """Return the codes of the classes that get a column. Of two, the second says it all."""
    return np.array([1]) if n_classes == 2 else np.arange(n_classes)
