"""Scores of samples on components, where cells may be missing."""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import linalg, optimize

from skadditive._arrays.centring import magnitude
from skadditive._arrays.gaps import blocks_of
from skadditive._arrays.least_squares import ratio
from skadditive._tucker.solver import TuckerFit
from skadditive._tucker.tensors import score_sizes
from skadditive._typing import Array

_BLOCK = 2**21  # numbers held at once
_NOISE_LEVELS = 96
_ROUNDING = 1e-14  # of a sum of squares


@dataclass(frozen=True, eq=False)
class ScorePrior:
    """What is known of a new sample's scores before its cells are seen."""

    mean: Array
    root: Array  # of their covariance
    noise: float
    is_non_negative: bool = False  # as the components are, which are otherwise orthonormal

    def scores(self, cells: Array, components: Array) -> Array:
        """Fit each sample by the components, with its gaps filled by their expected values.

        The model is that of probabilistic PCA: normal scores with this `mean` and covariance
        `root @ root.T`, plus independent noise. A sample without any observed cell gets NaN.
        """
        products = self._products(cells, components)
        if not self.is_non_negative:
            return products
        # With C C' = R'R, the squares of x - s C are those of R s - inv(R') C x, and a constant.
        gram = components.astype(float) @ components.T.astype(float)
        root = linalg.cholesky(gram + _ROUNDING**0.75 * np.eye(len(gram)))
        for row in np.flatnonzero(~np.isnan(products[:, 0])):
            unit = float(magnitude(products[row]))
            target = linalg.solve_triangular(root, products[row] / unit, "T", check_finite=False)
            products[row] = unit * optimize.nnls(root, target, maxiter=50 * len(root))[0]
        return products

    def _products(self, cells: Array, components: Array) -> Array:
        scores = cells @ components.astype(cells.dtype, copy=False).T
        gappy = np.flatnonzero(np.isnan(cells.sum(axis=1)))
        gappy = gappy[~np.isnan(cells[gappy]).all(axis=1)]
        if not len(gappy):
            return scores
        components = components.astype(float, copy=False)
        centre, directions = self.mean @ components, self.root.T @ components
        step = max(_BLOCK // (len(self.mean) * max(len(centre), _NOISE_LEVELS)), 1)
        for start in range(0, len(gappy), step):
            rows = gappy[start : start + step]
            expected = centre + _posterior_mean(cells[rows] - centre, directions, self.noise)
            scores[rows] = np.where(np.isnan(cells[rows]), expected, cells[rows]) @ components.T
        return scores


def score_prior(fit: TuckerFit, mean_scores: Array) -> ScorePrior:
    """Learn the prior from a free fit, whose samples' scores are uncorrelated about zero."""
    (n, *levels), ranks = fit.n_levels, fit.core.shape
    sizes = score_sizes(fit.core.astype(float))
    mean = ratio(mean_scores.astype(float), sizes)
    if fit.noise:
        loadings = sum(r * max(q - r, 0) for r, q in zip(ranks[1:], levels, strict=True))
        columns = (loadings + fit.core.size) / ranks[0]
        squares = (sizes / fit.noise) ** 2 * fit.n_cells / prod(fit.n_levels)
        sizes *= _signal_shares(squares, n, columns) ** 0.5
    # The mean is itself uncertain, which keeps a direction open even with one sample.
    values, vectors = np.linalg.eigh(np.eye(len(mean)) / n - (1 - 1 / n) * np.outer(mean, mean))
    return ScorePrior(sizes * mean, sizes[:, None] * vectors * np.sqrt(np.abs(values)), fit.noise)


def non_negative_prior(scores: Array, noise: float) -> ScorePrior:
    """Learn the prior from the scores (samples, components) of a non-negative fit."""
    mean = scores.mean(axis=0, dtype=float)
    deviations = np.vstack([scores - mean, mean]) / len(scores) ** 0.5  # the mean is uncertain too
    root = np.transpose(np.linalg.qr(deviations, mode="r"))
    return ScorePrior(mean, root, noise, is_non_negative=True)


def variance_shares(
    deviations: Array, components: Array, target: tuple[Array, Array] | None = None
) -> Array:
    """Return each component's share of the variance between samples.

    The Gram matrix of `deviations` (count, components) is the scores' covariance over that
    variance. A fit that is no projection gives the deviations and components of its `target`, and
    explains as much as it lowers the variance of the residuals. Components that overlap share what
    they explain by their own variances.
    """
    theirs, their_components = target or (deviations, components)
    covariance = deviations.T @ deviations
    own = np.sum(covariance * (components @ components.T))
    shared = np.sum((deviations.T @ theirs) * (components @ their_components.T))
    return covariance.diagonal() * max(2 * shared - own, 0) / (covariance.trace() or 1)


def sample_spread(cells: Array, scores: Array, components: Array) -> float:
    """Return the root of the variance between samples (samples, cells), from a free fit of them.

    It is the variance of the scores plus that of the residuals, which also serves with gaps.
    """
    unit = float(magnitude(scores))
    scores = scores / unit
    total = scores.var(axis=0, dtype=float).sum()
    for block in blocks_of(cells.T):
        residuals = cells[:, block] / unit - scores @ components[:, block]
        is_gap = np.isnan(residuals)
        residuals = np.where(is_gap, 0.0, residuals).astype(float, copy=False)
        counts = np.maximum(len(cells) - is_gap.sum(axis=0), 1)
        squares = np.einsum("nc,nc->c", residuals, residuals) / counts
        total += np.sum(np.maximum(squares - (residuals.sum(axis=0) / counts) ** 2, 0))
    is_rounding = total**0.5 < 8 * np.finfo(cells.dtype).eps
    return 0.0 if is_rounding else float(unit * total**0.5)


def _signal_shares(squares: Array, rows: float, columns: float) -> Array:
    """Return the share of each squared singular value that new rows will show as signal.

    In unit noise, a true value t is seen as (t + rows) (t + columns) / t, and the squared
    cosine between the true and the fitted vector is (t**2 - rows columns) / (t (t + columns)).
    So a component that noise could have made predicts nothing.
    """
    edge = 2 * (rows * columns) ** 0.5
    excess = np.maximum(squares - rows - columns, edge)
    spread = np.sqrt(excess - edge) * np.sqrt(excess + edge)
    true = (excess + spread) / 2
    return true / (true + columns) * spread / np.maximum(squares, edge)


def _posterior_mean(cells: Array, directions: Array, noise: float) -> Array:
    """Fit standard normal multiples of the directions to each row's observed cells.

    The training noise is only a lower bound: it is zero after an exact fit, and a new sample
    may be noisier, or of another kind. So the fit is averaged over the larger variances, by
    their likelihood for the sample. What only huge scores could explain is then noise.
    """
    unit, seen = float(magnitude(directions)), ~np.isnan(cells)
    cells, directions = np.where(seen, cells / unit, 0), directions / unit
    grams = (seen[:, None] * directions) @ directions.T
    strengths, vectors = np.linalg.eigh(grams)
    is_known = strengths > _ROUNDING * strengths[:, -1:]
    strengths = np.where(is_known, strengths, 0)
    moments = is_known * np.einsum("nr,nrs->ns", cells @ directions.T, vectors)
    slopes = moments / np.where(is_known, strengths, 1)

    def fitted(coefficients: Array) -> Array:
        return np.einsum("nrs,ns->nr", vectors, coefficients) @ directions

    left = ((cells - seen * fitted(slopes)) ** 2).sum(axis=1, keepdims=True)
    counts = seen.sum(axis=1, keepdims=True)
    freedom = counts - is_known.sum(axis=1, keepdims=True)
    high = (cells**2).sum(axis=1, keepdims=True) / counts + 1e-200
    low = np.maximum(np.maximum((noise / unit) ** 2, left / counts), _ROUNDING**2 * high)
    variances = low * np.maximum(high / low, 1) ** np.linspace(0, 1, _NOISE_LEVELS)
    totals = strengths[:, None] + variances[..., None]
    deviances = freedom * np.log(variances) + left / variances
    deviances += (is_known[:, None] * np.log(totals) + (moments * slopes)[:, None] / totals).sum(2)
    weights = np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return unit * fitted(moments * np.einsum("nv,nvr->nr", weights, 1 / totals))
