"""The one engine for Monte Carlo and permutation nulls."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from skadditive._design.limits import check_grid
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner, block_slices
from skadditive._inference.method import Method, Reads, evaluate
from skadditive._typing import Array, Shape


@dataclass(frozen=True)
class NullSampler:
    """Keeps one table's fit, replaces its residuals, and scores the result."""

    observed: Batch
    method: Method
    permute: bool
    robust: bool

    def draw(self, n_resamples: int, runner: Runner) -> Array:
        check_grid((self.numbers_per_draw,))
        blocks = block_slices(n_resamples, self.numbers_per_draw)
        return runner.run(self._score_block, blocks, "null draws")

    @property
    def numbers_per_draw(self) -> int:
        model = self.observed.model
        if self._shortens:
            return prod(_shortened(model.dimensions))
        return self.method.numbers_per_table(model)

    @property
    def _draws_contrasts(self) -> bool:
        return self.observed.model.is_complete_top_order and not self.permute and not self.robust

    @property
    def _shortens(self) -> bool:
        return self._draws_contrasts and self.method.reads == Reads.ROTATIONS

    def _score_block(self, size: int, runner: Runner) -> Array:
        batch = self._resample(size, runner.rng())
        return evaluate(self.method.score, batch.robust() if self.robust else batch)

    def _resample(self, size: int, rng: np.random.Generator) -> Batch:
        observed, model = self.observed, self.observed.model
        if self._shortens:
            noise = _short_noise(size, model.dimensions, rng)
        elif self._draws_contrasts:
            # Projected normal noise is plain normal noise in the residual space.
            noise = rng.standard_normal((size, *model.dimensions))
        elif self.permute:
            copies = np.tile(observed.residuals, (size, 1))
            # Without this projection the draws would be larger than any residual.
            noise = model.project(rng.permuted(copies, axis=1, out=copies))
        else:
            noise = model.project(rng.standard_normal((size, model.design.size)))
        batch = replace(
            observed, stored=noise, is_drawn=True, holds_contrasts=self._draws_contrasts
        )
        if self.method.reads <= Reads.RESIDUALS and not self.permute:
            return batch  # their scale does not matter
        ratio = observed.sum_of_squares / np.maximum(batch.sum_of_squares, 1e-300)
        # A permutation that happens to be additive stays zero, and is scored as NaN.
        factor = np.where(batch.has_residuals | (not self.permute), np.sqrt(ratio), 0)
        return replace(batch, stored=(noise.T * factor).T)


def _shortened(dimensions: Shape) -> Shape:
    return tuple(min(size, prod(dimensions) // size) for size in dimensions)


def _short_noise(size: int, dimensions: Shape, rng: np.random.Generator) -> Array:
    """Draw normal noise, up to a rotation of an axis longer than the rest together.

    Along such an axis, noise is a rotated triangular matrix (Bartlett's decomposition),
    so a draw costs the same however long the axis is.
    """
    shape, axis = _shortened(dimensions), int(np.argmax(dimensions))
    if shape == dimensions:
        return rng.standard_normal((size, *dimensions))
    side = shape[axis]
    triangles = np.zeros((side, side, size))
    for row in range(side):
        triangles[row, row] = np.sqrt(rng.chisquare(dimensions[axis] - row, size))
        rng.standard_normal(out=triangles[row, row + 1 :])
    rest = shape[:axis] + shape[axis + 1 :]
    noise = np.moveaxis(triangles.reshape(side, *rest, size), (-1, 0), (0, axis + 1))
    return np.ascontiguousarray(noise)
