"""Which levels carry the best rank-one term of a table.

The term has the sum of squares d**2, D free parameters, and unit scores u on each axis. Noise of
variance s**2 inflates the first, so its true size is put at max(d**2 - D s**2, s**2). On an axis of
n levels, a score then has the variance s**2 (1 - 1/n - u**2) over that size.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skadditive._additivity.batch import Batch
from skadditive._arrays.centring import from_contrasts, to_contrasts
from skadditive._results import factor_label, level_label, listing
from skadditive._tucker.rank_one import rank_one_vectors
from skadditive._tucker.ranks import free_parameters
from skadditive._tucker.tensors import peak_signs
from skadditive._typing import Array

_ALPHA = 0.05
_FILLING_ROUNDS = 15


class LevelScores(NamedTuple):
    """The scores of each axis, whose product times a positive number is the term."""

    scores: list[Array]
    error: float  # the noise's standard deviation over the term's length
    df: int

    @classmethod
    def of(cls, batch: Batch) -> "LevelScores":
        """Fit the term to a batch of one table under the top-order model, with one variance."""
        model = batch.model
        table = batch.tables[0] / np.sqrt(batch.sum_of_squares[0])
        is_missing = np.isnan(model.design.mean_table(np.zeros(model.design.size)))
        # A gap takes the value of the fit, which takes some rounds.
        for _ in range(_FILLING_ROUNDS if is_missing.any() else 1):
            contrasts = to_contrasts(table[None])
            vectors = [from_contrasts(v[None])[0] for v in rank_one_vectors(contrasts[0])]
            scores = [vector * peak_signs(vector[None])[0] for vector in vectors]
            length = reduce(lambda rest, vector: rest @ vector, scores[::-1], table)
            scores[-1] = scores[-1] * np.sign(length)
            left = from_contrasts(contrasts)[0] - abs(length) * reduce(np.multiply.outer, scores)
            table = np.where(is_missing, table - left, table)
        share = 1 - (left**2).sum()
        count = free_parameters((1,) * len(scores), model.dimensions)
        variance = max(1 - share, 0) / (model.df - count)
        error = np.sqrt(variance / max(share - count * variance, variance))
        return cls(scores, float(error), model.df - count)

    def intervals(self, batch: Batch) -> dict[Any, dict[Any, tuple[float, ...]]]:
        """Map each factor's levels to their scores, with the ends of 95% intervals."""
        design, reach = batch.model.design, self.error * special.stdtrit(self.df, 1 - _ALPHA / 2)
        found = {}
        for factor, levels, u in zip(
            _keys(design.factors), design.levels, self.scores, strict=True
        ):
            half = reach * np.sqrt(np.maximum(1 - 1 / len(u) - u**2, 0))
            rows = map(tuple, np.column_stack([u, u - half, u + half]).tolist())
            found[factor] = dict(zip(_keys(levels.tolist()), rows, strict=True))
        return found

    def carriers(self) -> Iterator[Array]:
        """Yield each axis's levels whose scores pass Bonferroni's test, the largest first."""
        for u in self.scores:
            critical = special.stdtrit(self.df, 1 - _ALPHA / 2 / len(u))
            order = np.argsort(-np.abs(u), kind="stable")
            yield order[
                np.abs(u[order]) > max(critical * self.error * np.sqrt(1 - 1 / len(u)), 1e-7)
            ]

    def describe(self, batch: Batch) -> str:
        """Name the levels that carry the term, with the signs of their scores."""
        design, parts = batch.model.design, []
        for factor, levels, u, found in zip(
            design.factors, design.levels, self.scores, self.carriers(), strict=True
        ):
            labels = levels.tolist()
            if len(found) and len(u) > 2:  # two levels only mirror each other
                named = [f"{level_label(labels[i])} ({u[i]:+.2f})" for i in found]
                parts.append(f"{factor_label(factor)} = {listing(named, 5)}")
        if not parts:
            return "No single level stands out in the interaction."
        return f"Levels that carry the interaction, with their scores: {'; '.join(parts)}."


def _keys(labels: Sequence[Hashable]) -> Sequence[Hashable]:
    """Return labels that JSON, and so skops, keeps apart and gives back: as text, if need be."""
    if all(type(label) in (str, int, float) for label in labels) and _differ(labels):
        return labels
    texts = [*map(level_label, labels)]
    return texts if _differ(texts) else [*map(repr, labels)]


def _differ(labels: Sequence[Hashable]) -> bool:
    return len(set(map(str, labels))) == len(labels)
