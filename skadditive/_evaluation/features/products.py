"""Score tests of the products of each pair's ranks, on all of the rows.

These directions are fixed before the residuals are seen, so no rows go to learning them.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from skadditive._arrays.families import Family
from skadditive._evaluation.features.additive import (
    NEGLIGIBLE,
    Feature,
    Sample,
    fit_additive,
    orthonormal,
    pearson_residuals,
    project_out,
    undo_leverage,
)
from skadditive._evaluation.features.learner import PairEvidence
from skadditive._resampling.pvalues import simulated_pvalues
from skadditive._resampling.runner import block_slices
from skadditive._typing import Array

_MAX_PAIRS = 190  # each costs a projection
_MAX_DEGREE = 6
_FLIPS = 1999
_MAX_BUNDLES = 1000  # more groups than this share their signs, which bounds the flips' cost
_ENOUGH_FLIPS = 10  # as extreme as the data; with fewer, their count is mostly chance


class PairScores(NamedTuple):
    """The residuals along each pair's four orthonormal products; the linear one is first."""

    totals: Array  # (pairs, 4)
    parts: Array  # (pairs, bundles, 4): what each bundle of groups adds, leverage undone
    expected: Array  # (pairs, 4, 4): the totals' covariance if all groups had the same errors
    df: Array  # (pairs, 2): of the linear product, and of all that the projection leaves


def score_products(
    sample: Sample, features: Sequence[Feature], family: Family, rng: np.random.Generator
) -> PairEvidence:
    """Return the z-score of the best pair, allowing for its choice, and the pairs' credits.

    The sample's basis holds the additive model's steps.
    """
    eta = sample.basis @ fit_additive(sample.basis, sample.y, family)
    ranks = np.stack([rank_polynomials(feature, eta) for feature in features], axis=1)
    # In wide data the splines shrink to lines, and a product would stand in for a curve.
    numeric = ranks[:, [feature.is_numeric for feature in features]]
    basis = np.column_stack([sample.basis, numeric[..., 1], _shared_curves(numeric[..., 0])])
    pearson, deviation = pearson_residuals(basis, sample.y, family)
    span = orthonormal(basis, deviation)
    e = project_out(span, pearson)
    if e.std() < NEGLIGIBLE:
        return np.nan, {}

    pairs = _promising_pairs(ranks, deviation * e)
    scores = pair_scores(ranks, pairs, e, deviation, span, sample.groups)
    if not scores.df.any():
        return np.nan, {}
    evidence = _evidence(chi_squares(scores), scores.df).max(axis=1)
    n_pairs = comb(len(features), 2)
    # Among screened pairs, flips would forget the screening.
    flips = flipped_evidence(scores, rng) if len(pairs) == n_pairs else None
    # By chance alone, the best of so many pairs has about log(n_pairs) of evidence.
    real = 1 - np.log(n_pairs) / np.maximum(evidence, NEGLIGIBLE)
    credits = real * np.sum(scores.totals**2, axis=1)
    return (
        adjusted_z(evidence.max(), 2 * n_pairs, flips),
        dict(zip(map(tuple, pairs.tolist()), credits.tolist(), strict=True)),
    )


def adjusted_z(evidence: float, n_tests: int, flips: Array | None) -> float:
    """Calibrate the best of many tests by the flips, and beyond their reach by Bonferroni."""
    log_pvalue = np.log(n_tests) - evidence
    if flips is not None:
        pvalue = simulated_pvalues(np.array([evidence]), flips)[0]
        reach = _ENOUGH_FLIPS / (len(flips) + 1)
        log_pvalue = np.log(pvalue) if pvalue > reach else min(log_pvalue, np.log(reach))
    return float(-special.ndtri_exp(min(log_pvalue, -1 / _FLIPS)))  # finite, even at p = 1


def rank_polynomials(feature: Feature, fitted: Array) -> Array:
    """Return a line and a parabola in the feature's ranks, orthogonal and of unit size.

    Categories are ranked by their mean fitted value, and a missing number takes the median.
    With only two values, the parabola is zero.
    """
    if feature.is_numeric:
        missing = np.isnan(feature.values)
        values = np.where(missing, np.nanmedian(feature.values), feature.values)
        values = values if np.ptp(values) else missing
    else:
        means = np.bincount(feature.values, fitted) / np.bincount(feature.values)
        values = stats.rankdata(means, "ordinal")[feature.values]
    line = stats.zscore(stats.rankdata(values))
    parabola = line**2 - 1 - line * np.mean(line**3)
    size = parabola.std()
    return np.column_stack([line, parabola / size if size > NEGLIGIBLE else 0 * line])


def _shared_curves(lines: Array) -> Array:
    """Return the sums of curves, one in each feature, that vary more than chance allows.

    Many correlated features measure a common cause so well that a sum of their curves can
    mimic a product. These few sums remove that, where a spline for each would not fit.
    """
    n_rows = len(lines)
    normal = special.ndtri(stats.rankdata(lines, axis=0) / (n_rows + 1))
    sums = [np.empty((n_rows, 0))]
    for degree in range(1, _MAX_DEGREE + 1):
        curves = special.eval_hermitenorm(degree, normal)
        curves -= curves.mean(axis=0)
        curves /= np.maximum(curves.std(axis=0), NEGLIGIBLE)
        variances, axes = np.linalg.eigh(curves.T @ curves / n_rows)
        chance = (1 + np.sqrt(len(axes) / n_rows)) ** 2  # the most for independent features
        sums.append(curves @ axes[:, variances > 1.5 * chance])
    return np.hstack(sums)


def _promising_pairs(ranks: Array, residuals: Array) -> Array:
    """List all pairs, or if they are too many, those that score best before the projection."""
    n_rows, count, _ = ranks.shape
    pairs = np.column_stack(np.triu_indices(count, 1))
    if len(pairs) <= _MAX_PAIRS:
        return pairs
    columns = ranks.reshape(n_rows, -1)
    weighted = columns * residuals[:, None]
    squares = (weighted.T @ columns) ** 2 / np.maximum((weighted**2).T @ columns**2, 1e-300)
    squares = squares.reshape(count, 2, count, 2)[pairs[:, 0], :, pairs[:, 1]]
    both = np.column_stack([squares[:, 0, 0], squares.sum(axis=(1, 2))])
    evidence = _evidence(both, np.array([1, 4])).max(axis=1)
    return pairs[np.sort(np.argsort(-evidence, kind="stable")[:_MAX_PAIRS])]


def pair_scores(
    ranks: Array, pairs: Array, e: Array, deviation: Array, span: Array, groups: Array
) -> PairScores:
    """Project the additive space out of each pair's products, and measure e along them."""
    n_rows = len(e)
    rows = np.arange(n_rows)
    by_group = sparse.csr_array((np.ones(n_rows), (groups, rows)))
    by_bundle = sparse.csr_array((undo_leverage(e, span, groups), (groups % _MAX_BUNDLES, rows)))
    within, between = _variance_components(e, groups, n_rows - span.shape[1])
    blocks = []
    for block in block_slices(len(pairs), n_rows):
        first, second = (ranks[:, side] for side in pairs[block].T)
        raw = (deviation[:, None, None] * first)[..., None] * second[..., None, :]
        raw = raw.reshape(n_rows, -1)
        g = project_out(span, raw).T.reshape(-1, 4, n_rows).copy()
        rounding = NEGLIGIBLE * np.linalg.norm(raw, axis=0).reshape(-1, 4, 1)
        for k in range(4):  # Gram-Schmidt, which unlike QR can leave a column at zero
            g[:, k] -= np.einsum("pj,pjn->pn", np.einsum("pjn,pn->pj", g[:, :k], g[:, k]), g[:, :k])
            length = np.linalg.norm(g[:, k], axis=1, keepdims=True)
            g[:, k] /= np.where(length > rounding[:, k], length, np.inf)
        columns, is_used = g.reshape(-1, n_rows).T, np.abs(g).max(axis=2) > 0
        parts, sums = (
            (adding @ columns).reshape(-1, len(g), 4).transpose(1, 0, 2)
            for adding in (by_bundle, by_group)
        )
        expected = within * np.eye(4) + between * sums.transpose(0, 2, 1) @ sums
        blocks.append((g @ e, parts, expected, np.c_[is_used[:, 0], is_used.sum(axis=1)]))
    return PairScores(*map(np.concatenate, zip(*blocks, strict=True)))


def _variance_components(e: Array, codes: Array, df: int) -> tuple[float, float]:
    """Split the residual variance into a row's own and its group's."""
    total, sizes = e @ e / df, np.bincount(codes)
    if len(sizes) == len(e):
        return total, 0.0
    deviations = e - (np.bincount(codes, e) / sizes)[codes]
    mean_square = deviations @ deviations / (len(e) - len(sizes))
    within = float(np.clip(mean_square, NEGLIGIBLE * total, total))
    return within, total - within


def chi_squares(scores: PairScores) -> Array:
    """Return each pair's studentised statistics: of the linear product, and of all four.

    No variance is put below the expected one. Under skew, as with rare events, rows that happen
    to hold no large residual would otherwise give both a large score and a small variance.
    """
    return _studentise(scores, scores.totals[:, None], floor=1.0)[:, 0]


def flipped_evidence(scores: PairScores, rng: np.random.Generator) -> Array:
    """Draw the best pair's evidence, with the sign of each bundle's residuals at random."""
    signs = rng.choice([-1.0, 1.0], (_FLIPS, scores.parts.shape[1]))
    totals = np.tensordot(scores.parts, signs, (1, 1)).transpose(0, 2, 1)
    squares = _studentise(scores, totals, floor=NEGLIGIBLE).transpose(0, 2, 1)
    # Among tests on the same df the largest wins, so tails are needed only there.
    best = [_evidence(squares[scores.df == k].max(axis=0), k) for k in np.unique(scores.df)]
    return np.max(best, axis=0)


def _studentise(scores: PairScores, totals: Array, floor: float) -> Array:
    """Divide totals (pairs, draws, 4) by their sandwich variance, or `floor` times the expected."""
    # A triangular root leaves the linear product by itself.
    root = np.linalg.inv(np.linalg.cholesky(scores.expected)).transpose(0, 2, 1)
    parts, totals = scores.parts @ root, totals @ root
    covariance = parts.transpose(0, 2, 1) @ parts
    variances, axes = np.linalg.eigh(covariance)
    whitened = totals @ (axes / np.sqrt(np.maximum(variances, floor))[:, None])
    linear = totals[..., 0] ** 2 / np.maximum(covariance[:, :1, 0], floor)
    return np.stack([linear, np.einsum("pdk,pdk->pd", whitened, whitened)], axis=2)


def _evidence(squares: Array, df: Array) -> Array:
    """Return minus the log of the chi-square tail, or its leading term where that underflows."""
    tail = special.chdtrc(np.maximum(df, 1), squares)
    return np.where(tail > 1e-300, -np.log(np.maximum(tail, 1e-300)), squares / 2)
