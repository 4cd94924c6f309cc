"""The conditional scores, of many targets at once.

Both are prepared once, from the data, and then score the data and every draw alike. They take
the splits, the targets (draws, rows), and for each split its predictions (count, draws, test rows).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import ratio
from skadditive._confounds.values import ConfoundValues
from skadditive._evaluation.balancing import (
    Basis,
    check_size,
    choose_basis,
    class_chances,
    plain_width,
)
from skadditive._evaluation.splits import Split
from skadditive._linear.additive.span import Span
from skadditive._typing import Array

_ROWS_PER_COLUMN = 4  # a fold with fewer cannot take the confounds out by itself
_NOTHING_LEFT, _ROUNDING = 1e-7, 1e-13  # beside the spread of the values, and beside their size


@dataclass(frozen=True, eq=False)
class PartialCorrelation:
    """The correlation of what the confounds leave of y and of the predictions.

    It is NaN if they leave nothing of y, and zero if they leave nothing of the predictions.
    """

    label: ClassVar[str] = "partial correlation"
    basis: Basis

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
            means = np.column_stack([targets[:, train].mean(axis=1) for train, _ in splits])
            centred = np.hstack(predictions) - np.repeat(means, sizes, axis=1)
            blocks = [(rows, centred, self.basis.span(rows))]
        elif min(sizes) < _ROWS_PER_COLUMN * self.basis.width:
            folds = np.repeat(np.arange(len(tests)), sizes)
            blocks = [(rows, np.hstack(predictions), self.basis.span(rows, folds))]
        else:
            blocks = list(zip(tests, predictions, map(self.basis.span, tests), strict=True))
        of_y = _unit_length([_rest(targets[:, test], span, least_df=2) for test, _, span in blocks])
        of_predicted = _unit_length([_rest(predicted, span) for _, predicted, span in blocks])
        return np.where(of_y.any(axis=1), (of_y * of_predicted).sum(axis=1), np.nan)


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

    The scores and the rows' weights in either role are (draws, rows). A tie counts half.
    """
    order = np.argsort(scores, axis=1)
    scores, positive, negative = (
        np.take_along_axis(v, order, 1) for v in (scores, positive, negative)
    )
    rises = np.diff(scores, axis=1) > 0
    so_far = np.cumsum(negative, axis=1, dtype=float)
    # The negative weight before each run of ties, and up to its end.
    below = np.maximum.accumulate(np.pad(so_far[:, :-1] * rises, [(0, 0), (1, 0)]), axis=1)
    so_far[:, :-1][~rises] = np.inf
    up_to = np.minimum.accumulate(so_far[:, ::-1], axis=1)[:, ::-1]
    won = (positive * (below + up_to)).sum(axis=1) / 2
    return np.array([won, positive.sum(axis=1) * so_far[:, -1]])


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
