"""The conditional scores, of many targets at once.

Both are prepared once, from the data, and then score the data and every draw alike. They take
the splits, the targets (draws, rows), and for each split its predictions (count, draws, test rows).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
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

Block = tuple[list[int], Span]  # folds that are scored together, and the confounds in their rows


@dataclass(frozen=True, eq=False)
class PartialCorrelation:
    """The correlation of what the confounds leave of y and of the predictions.

    It is NaN if they leave nothing of y, and zero if they leave nothing of the predictions.
    """

    label: ClassVar[str] = "partial correlation"
    basis: Basis
    _blocks: dict[bytes, list[Block]] = field(default_factory=dict)  # of the data's own splits

    def __call__(
        self, splits: Sequence[Split], targets: Array, outputs: Sequence[Array], is_pooled: bool
    ) -> Array:
        # Each fold's model leans away from the rows that it lacks, most of all by its mean.
        shifts = [
            targets[:, train].mean(axis=1, keepdims=True) if is_pooled else 0 for train, _ in splits
        ]
        rests: list[list[Array]] = [[], []]
        for folds, span in self._blocks_of([test for _, test in splits], is_pooled):
            y = np.hstack([targets[:, splits[k][1]] for k in folds])
            predicted = np.hstack([outputs[k][0] - shifts[k] for k in folds])
            has_df = y.shape[1] - span.rank >= 2
            rests[0].append(_rest(y, span) * has_df)
            rests[1].append(_rest(predicted, span))
        of_y, of_predicted = (_unit_length(np.hstack(rest)) for rest in rests)
        return np.where(of_y.any(axis=1), (of_y * of_predicted).sum(axis=1), np.nan)

    def _blocks_of(self, tests: Sequence[Array], is_pooled: bool) -> list[Block]:
        rows = np.concatenate(tests)
        if (key := rows.tobytes()) in self._blocks:
            return self._blocks[key]
        sizes = [len(test) for test in tests]
        if not is_pooled and min(sizes) >= _ROWS_PER_COLUMN * self.basis.width:
            blocks = [([k], self.basis.span(test)) for k, test in enumerate(tests)]
        else:
            folds = np.repeat(np.arange(len(tests)), sizes) * (not is_pooled)
            blocks = [([*range(len(tests))], self.basis.span(rows, folds))]
        if not self._blocks:
            self._blocks[key] = blocks
        return blocks


def _rest(values: Array, span: Span) -> Array:
    """Return the residuals of values (draws, rows), or zeros where they are rounding error."""
    rest = span.residuals(values - values[:, :1])
    floor = np.maximum(
        _NOTHING_LEFT * np.ptp(values, axis=1), _ROUNDING * np.abs(values).max(axis=1)
    )
    return rest * (np.abs(rest).max(axis=1) > floor)[:, None]


def _unit_length(values: Array) -> Array:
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
        self, splits: Sequence[Split], targets: Array, outputs: Sequence[Array], is_pooled: bool
    ) -> Array:
        tests = [test for _, test in splits]
        if is_pooled:
            tests, outputs = [np.concatenate(tests)], [np.dstack(outputs)]
        codes = np.arange(len(self.chances) == 2, len(self.chances))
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
    basis = choose_basis(confounds, members[n_classes == 2 :], most_units)
    return ConditionalAuc(class_chances(members, basis))


def score_rows(metric: Metric, target: Array, predicted: Array) -> float:
    """Score the predictions (count, rows) of one model."""
    rows = np.arange(len(target))
    return float(metric([(rows, rows)], target[None], [predicted[:, None]], is_pooled=False)[0])
