"""The smallest p-value of a battery of tests, calibrated on shared draws."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method
from skadditive._arrays.gaps import missing_patterns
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

    def without_effects(self) -> "Omnibus":
        """Keep the members that look at the residuals alone, if there are any."""
        kept = [j for j, part in enumerate(self.parts) if part.depends_on <= DependsOn.RESIDUALS]
        members = tuple(self.members[j] for j in kept)
        weights = tuple(self.weights[j] for j in kept)
        return replace(self, members=members, weights=weights) if kept else self

    def numbers_per_table(self, model: AdditiveModel) -> int:
        return max(member.numbers_per_table(model) for _, member in self.members)

    def score(self, batch: Batch) -> Array:
        return np.column_stack([member.score(batch) for _, member in self.members])

    def compare(self, scores: Array, draws: Array) -> tuple[Array, Array]:
        own, adjusted = _calibrate(scores, draws, self.weights)
        return np.fmin.reduce(own / self.weights, axis=1), np.fmin.reduce(adjusted, axis=1)

    def null_statistics(self, draws: Array, scores: Array | None = None) -> Array:
        pool = draws if scores is None else np.vstack([scores, draws])  # (tables, members)
        counts = np.column_stack([*map(count_as_extreme, draws.T, pool.T)])
        # A member with no value for the first table, as when an effect is zero, sits out.
        weighted = np.where(np.isnan(pool[0]), np.nan, counts / self.weights)
        return np.nanmin(weighted, axis=1) / len(pool)

    def details(self, batch: Batch, scores: Array, draws: Array | None) -> dict[str, Any]:
        assert draws is not None
        own, adjusted = _calibrate(scores, draws, self.weights)
        members = {
            label: {
                "statistic": float(member.statistic(scores[:, j])[0]),
                "pvalue": float(own[0, j]),
                "adjusted_pvalue": float(adjusted[0, j]),
            }
            for j, (label, member) in enumerate(self.members)
            if not np.isnan(scores[0, j])
        }
        return {"members": members}


def _calibrate(scores: Array, draws: Array, weights: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the members' own and adjusted p-values for scores (tables, members).

    A single table joins the draws, and all are ranked alike, which makes the adjustment exact.
    Many tables are each ranked among the draws alone, which is as good where those are many.
    """
    pool = np.vstack([scores, draws]) if len(scores) == 1 else draws
    pairs = zip(scores.T, draws.T, strict=True)
    counts = 1 + np.column_stack([count_as_extreme(own, drawn) for own, drawn in pairs])
    # Each member has a draw at every rank. How far out it lies settles such ties, which
    # would otherwise raise the smallest possible p-value by the number of members.
    middle, high = np.sort(pool, axis=0)[[len(pool) // 2, len(pool) * 9 // 10]]

    def keys_of(ranks: Array, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.nan_to_num(np.arctan((values - middle) / (high - middle)))
        return (ranks - distances / 4) / weights

    keys = keys_of(counts, scores)
    drawn = keys_of(np.column_stack([*map(count_as_extreme, draws.T, pool.T)]), draws)
    own = np.where(np.isnan(scores), np.nan, counts / (1 + len(draws)))
    adjusted = np.full(scores.shape, np.nan)
    # A member with no value for a table, as when an effect is zero, sits out.
    for tables, takes_part in missing_patterns(scores):
        smallest = np.sort(drawn[:, takes_part].min(axis=1, initial=np.inf))
        beyond = np.searchsorted(smallest, keys[tables] + 1e-7, side="right")
        adjusted[tables] = (1 + beyond) / (1 + len(draws))
    return own, np.maximum(adjusted, own)
