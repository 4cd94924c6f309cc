"""The one engine for simulated nulls, and the rule that stops it early."""

from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from skadditive._design.limits import check_grid
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner, block_slices
from skadditive._inference.method import DependsOn, Method, evaluate
from skadditive._inference.noise.normal import Noise
from skadditive._typing import Array

_GROWTH = 5
# A score is out of reach at this many times the distance from the draws' median to their top.
_OUT_OF_REACH = 3


def draw_null(observed: Batch, method: Method, noise: Noise, count: int, runner: Runner) -> Array:
    """Draw `count` tables like the observed one but additive, and score them."""
    numbers = noise.numbers_per_draw(observed.model, method)
    check_grid((numbers,))
    if noise.null_depends_on(method) <= DependsOn.RESIDUALS:
        observed = Batch.blank(observed.model)  # nothing large need travel to the workers
    work = partial(_score_block, observed, method, noise)
    return runner.run(work, block_slices(count, numbers), "null draws")


def _score_block(observed: Batch, method: Method, noise: Noise, size: int, runner: Runner) -> Array:
    if method.draw_directly and noise.draws_contrasts(observed.model):
        shape = observed.model.design.shape
        return method.draw_directly(shape, size, runner.rng(), **method.options)
    return evaluate(method.score, noise.draw(observed, method, size, runner.rng()))


@dataclass(frozen=True)
class Stopping:
    """When to draw no more, because the decision at `alpha` is settled.

    Stopping at a large p-value cannot raise the chance of a small one (Besag and Clifford).
    Stopping at a score far beyond every draw rejects only what more draws would reject.
    """

    alpha: float  # zero if any p-value may matter, however small
    patience: int = 0  # so many numbers are drawn in any case, for a finer p-value
    enough: int = 10  # draws at least as extreme as the table

    def stages(self, n_resamples: int, numbers_per_draw: int) -> list[int]:
        """List the totals of draws after which to look."""
        least = max(ceil(2 / self.alpha), 20) if self.alpha else 100
        total, totals = max(least, self.patience // numbers_per_draw + 1), []
        while total < 0.8 * n_resamples:
            totals.append(total - 1)
            total *= _GROWTH
        return [*totals, n_resamples]

    def is_settled(self, pvalue: float, scores: Array, draws: Array) -> bool:
        if pvalue * (len(draws) + 1) > self.enough:
            return pvalue > 2 * self.alpha
        if pvalue > self.alpha:
            return False
        middle, top = np.median(draws, axis=0), draws.max(axis=0)
        with np.errstate(invalid="ignore"):
            return bool((scores > top + _OUT_OF_REACH * (top - middle)).any())
