"""A Tucker fit of samples that come in batches, in memory that does not grow with them.

The loadings depend on the samples only through their mean and their Gram matrix over the cells.
So the leading rows of the centred samples' SVD, with some to spare, can stand for them all.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from skadditive._arrays.centring import length, magnitude
from skadditive._arrays.least_squares import ratio
from skadditive._tucker.solver import TuckerFit, fit_tucker, leading_vectors
from skadditive._tucker.tensors import (
    centred_shape,
    free_parameters,
    level_units,
    mode_product,
    possible_ranks,
    rebuild,
)
from skadditive._typing import Array, Shape

_SPARE_ROWS = 10  # beyond twice the number of scores
_MOST_ROWS = 256  # that join at once, since the cost of an SVD grows faster than they do


@dataclass(frozen=True, eq=False)
class Sketch:
    """What is kept of the samples so far. But for `rows`, each array has the shape of a sample."""

    n_samples: int
    mean: Array
    lengths: Array  # the root of each cell's sum of squares about its mean
    counts: Array  # of the samples in which each cell was seen
    rows: Array  # (count, *sample)

    @classmethod
    def empty(cls, shape: Shape) -> "Sketch":
        return cls(0, np.zeros(shape), np.zeros(shape), np.zeros(shape, int), np.empty((0, *shape)))

    def add(self, samples: Array, ranks: Shape, center: bool, scale_axis: int | None) -> "Sketch":
        """Take in more samples. Their gaps get the values of a fit of them with all the earlier."""
        sketch = self
        for start in range(0, len(samples), _MOST_ROWS):
            batch = samples[start : start + _MOST_ROWS].astype(float)
            is_seen = ~np.isnan(batch)
            if not is_seen.all():
                has_data = is_seen.reshape(len(batch), -1).any(axis=1)
                batch, is_seen = batch[has_data], is_seen[has_data]
            has_new_cells = sketch.n_samples and not sketch.counts.all()
            if len(batch) and (has_new_cells or not is_seen.all()):
                sketch, batch = sketch._fill(batch, ranks, center, scale_axis)
            if len(batch):
                sketch = sketch._merge(
                    batch, is_seen, 2 * ranks[0] + _SPARE_ROWS, center, scale_axis
                )
        return sketch

    def with_noise(self, size: Array | float) -> "Sketch":
        """Count independent noise of this standard deviation among each cell's squares."""
        return replace(self, lengths=np.hypot(self.lengths, size * self.n_samples**0.5))

    def scale(self, axis: int | None, center: bool) -> Array:
        """Return the sizes that `level_units` would give all the samples; one, without an axis."""
        if axis is None:
            return np.ones(())
        # Two samples can have every cell's mean and variance.
        df = 2 * max(self.n_samples - 1, 1) if center else self.n_samples
        pair = self.mean + np.multiply.outer([1, -1], self.lengths / np.sqrt(df))
        return level_units(pair, axis, center)[1]

    def table(self, center: bool) -> Array:
        """Return a few samples with the Gram matrix of all: about their mean, or about zero."""
        return self.rows if center else np.vstack([self.rows, [self.n_samples**0.5 * self.mean]])

    def complete(self, fit: TuckerFit, scale: Array, center: bool) -> tuple[TuckerFit, float]:
        """Turn a fit of the scaled `table` into one of all the samples, and give their spread."""
        shape, ranks = (self.n_samples, *self.mean.shape), fit.core.shape
        # What the fit leaves of the table, and then what the table had left of the samples.
        own = length(self.table(center) / scale - rebuild(fit.core, fit.loadings))
        whole = length(self.lengths / scale) or 1.0
        lost = whole * max(1 - (length(self.rows / scale) / whole) ** 2, 0) ** 0.5
        n_cells = int(self.counts.sum())
        df = n_cells - center * self.mean.size
        df -= free_parameters(ranks, centred_shape(shape, ranks, center))
        noise = np.hypot(own, lost) / df**0.5 if df > 0 else 0.0
        # The gaps were filled without their noise.
        spread = np.hypot(length(self.lengths / scale), noise * (prod(shape) - n_cells) ** 0.5)
        whole_fit = fit._replace(noise=float(noise), n_levels=shape, n_cells=n_cells)
        return whole_fit, float(spread / self.n_samples**0.5)

    def _fill(
        self, batch: Array, ranks: Shape, center: bool, scale_axis: int | None
    ) -> tuple["Sketch", Array]:
        """Fill the batch's gaps, and the cells that no earlier sample had, by one fit of both."""
        is_known, is_seen = self.counts > 0, ~np.isnan(batch)
        totals = self.n_samples * is_known * self.mean + np.nansum(batch, axis=0)
        mean = center * ratio(totals, self.n_samples * is_known + is_seen.sum(axis=0))
        scale = np.ones(()) if scale_axis is None else level_units(batch, scale_axis, center)[1]
        table = np.vstack([np.where(is_known, self.table(center), np.nan), batch - mean]) / scale
        ranks = possible_ranks([min(r, n) for r, n in zip(ranks, table.shape, strict=True)])
        fit = fit_tucker(table, ranks, stop_early=True, n_init=1)
        earlier, own = np.split(rebuild(fit.core, fit.loadings) * scale, [-len(batch)])

        rows = np.where(is_known, self.rows, earlier[: len(self.rows)])
        means = mean if center else earlier[-1] / max(self.n_samples, 1) ** 0.5
        sketch = replace(
            self,
            rows=rows,
            mean=np.where(is_known, self.mean, means),
            lengths=np.where(is_known, self.lengths, np.hypot.reduce(rows, axis=0, initial=0)),
        )
        return sketch, np.where(is_seen, batch, own + mean)

    def _merge(
        self, batch: Array, is_seen: Array, n_rows: int, center: bool, scale_axis: int | None
    ) -> "Sketch":
        count, mean = self.n_samples + len(batch), batch.mean(axis=0)
        # The gap between the two means adds to the squares about the joint one, as one more sample.
        shift = (self.n_samples * len(batch) / count) ** 0.5 * (mean - self.mean)
        rows = np.vstack([self.rows, batch - mean, [shift]])
        unit = magnitude(rows)
        rows /= unit
        new = rows[len(self.rows) :]
        lengths = np.hypot(self.lengths, unit * np.sqrt(np.einsum("n...,n...->...", new, new)))
        mean = self.mean + len(batch) / count * (mean - self.mean)
        counts = self.counts + is_seen.sum(axis=0)
        scale = Sketch(count, mean, lengths, counts, rows).scale(scale_axis, center)
        scaled = rows if scale_axis is None else rows * (scale.max() / scale)
        vectors = leading_vectors(scaled, 0, min(n_rows, len(rows), mean.size))
        return Sketch(count, mean, lengths, counts, unit * mode_product(rows, vectors.T, 0))
