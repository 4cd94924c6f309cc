"""The smallest p-value of a battery of tests, calibrated on shared draws."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Method
from skadditive._linear.additive.model import AdditiveModel
from skadditive._resampling.pvalues import count_as_extreme
from skadditive._typing import Array


@dataclass(frozen=True)
class Omnibus(Method):
    members: tuple[tuple[str, Method], ...] = ()
    weights: tuple[int, ...] = ()  # each member's p-value is divided by its own
    is_battery: ClassVar[bool] = True

    @property
    def parts(self) -> tuple[Method, ...]:
        return tuple(member for _, member in self.members)

    def numbers_per_table(self, model: AdditiveModel) -> int:
        return max(member.numbers_per_table(model) for _, member in self.members)

    def score(self, batch: Batch) -> Array:
        return np.column_stack([member.score(batch) for _, member in self.members])

    def compare(self, scores: Array, draws: Array) -> tuple[Array, Array]:
        own, adjusted = _calibrate(np.vstack([scores, draws]), self.weights)
        return np.nanmin(own[:1] / self.weights, axis=1), np.array([np.nanmin(adjusted)])

    def null_statistics(self, draws: Array, scores: Array | None = None) -> Array:
        counts = _ranks(draws if scores is None else np.vstack([scores, draws]))
        return np.nanmin(counts[-len(draws) :] / self.weights, axis=1) / len(counts)

    def details(self, batch: Batch, scores: Array, draws: Array | None) -> dict[str, Any]:
        assert draws is not None
        own, adjusted = _calibrate(np.vstack([scores, draws]), self.weights)
        members = {
            label: {
                "statistic": float(member.statistic(scores[:, j])[0]),
                "pvalue": float(own[0, j]),
                "adjusted_pvalue": float(adjusted[j]),
            }
            for j, (label, member) in enumerate(self.members)
            if not np.isnan(scores[0, j])
        }
        return {"members": members}


def _calibrate(scores: Array, weights: tuple[int, ...]) -> tuple[Array, Array]:
    """Return every table's p-value by member, and the first table's adjusted ones.

    Each table is ranked among all of them alike, which makes the adjustment exact.
    """
    counts = _ranks(scores)
    # Each member has a table at every rank. How far out it lies settles such ties, which
    # would otherwise raise the smallest possible p-value by the number of members.
    middle, high = np.sort(scores, axis=0)[[len(scores) // 2, len(scores) * 9 // 10]]
    with np.errstate(divide="ignore", invalid="ignore"):
        keys = counts - np.nan_to_num(np.arctan((scores - middle) / (high - middle))) / 4
    keys /= weights
    adjusted = (np.nanmin(keys, axis=1)[:, None] <= keys[0] + 1e-7).mean(axis=0)
    own = counts / len(scores)
    return own, np.maximum(adjusted, own[0])


def _ranks(scores: Array) -> Array:
    counts = np.column_stack([count_as_extreme(column, column) for column in scores.T])
    # A member with no value for the first table, as when an effect is zero, sits out.
    return np.where(np.isnan(scores[0]), np.nan, counts)
