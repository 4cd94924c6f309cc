"""The share of a target's fitted effect that is real.

Fitting the target beside the confounds puts back into the columns the part of it that the
confounds predict, times its fitted slopes. The noise in those slopes is the very direction that
a model then learns, so with many columns the model reads the confounds back. Only the part of
the slopes that stands clearly above their noise may be kept.

The size of slopes b is b'Mb, where M is the inverse of R'R + df I for the standardised residuals
R. Without an effect, b is a sum of rows of noise, each of which has a variance of its own: the
weights are not trusted to give it. Those variances are read from the rows' ridge leverages.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, special

from skadditive._arrays.centring import magnitude
from skadditive._arrays.least_squares import ratio
from skadditive._confounds.evidence import columns_to_compare, find_repeats, share_errors
from skadditive._confounds.fit import Columns, ConfoundFit, fit_confounds, noise_of
from skadditive._confounds.model import Confounds
from skadditive._linear.additive.effects import orthonormal, slopes_beside
from skadditive._linear.additive.robust import CLIP
from skadditive._typing import Array

# With a larger design than this, the rows' leverages in it are taken to be equal.
_MOST_DESIGN_ENTRIES = 2_000_000
# About the chance that any of pure noise is kept. With thousands of columns, even 1% of it leaks.
_LEVEL = 0.05
_FEW_ROWS = 1000
_CLEAR_EFFECT = 0.01  # the chance that any column of noise keeps its effect whole
_MOST_ROUNDS, _TOLERANCE = 50, 1e-5


def set_target_aside(
    values: Array, target: Array, plain: ConfoundFit, confounds: Confounds, loss: str | None
) -> tuple[Columns, float, Array]:
    """Take the real part of the effect of centred regressors (count, rows) off the columns.

    `plain` is the columns' fit without them. Returns also the share of the effect that is real,
    and which of the regressors the confounds determine.
    """
    columns = Columns(values)
    slopes = slopes_beside(target, confounds.residuals, confounds.weights)
    free = slopes.whitening @ target
    numbers = np.concatenate([confounds.preserved.numbers, target])
    joint = replace(confounds, preserved=confounds.preserved._replace(numbers=numbers))
    within = confounds.residuals(free)
    # Times the free directions, these give their real part: in the other columns, and the clear.
    keeping = np.zeros((2, len(free), len(free)))
    share = 0.0 if len(free) else 1.0
    is_clear = np.zeros(len(values), dtype=bool)
    if len(free) and joint.df > 1:
        directions = within * np.sqrt(confounds.row_weights)
        noise_in = partial(_standard_noise, columns, plain, confounds)
        sizes, is_clear = _clear_effects(noise_in(), directions, joint.df)
        shares = np.zeros(2)
        for whole in np.unique(is_clear).astype(int):
            members = is_clear == whole
            ridge = _fit_ridge(noise_in(members), members.sum(), directions, joint.df)
            keeping[whole], shares[whole] = _real_part(*ridge, directions, confounds, joint, whole)
        share = float(
            ratio(sizes @ shares[is_clear.astype(int), None], sizes.sum(keepdims=True))[0]
        )
    if not share and not slopes.is_confounded.any():
        return columns, share, slopes.is_confounded
    fit, doubts = fit_confounds(columns, joint, loss)
    own = slice(len(confounds.preserved.numbers), len(numbers))
    # What the confounds determine has no noise to judge it by, and is kept with a warning.
    loadings = confounds.residuals(target) * confounds.row_weights @ within.T
    real, effects = target - loadings @ (free - keeping @ free), fit.preserved_slopes[:, own]
    effects = np.hstack([effects * ~is_clear[:, None], effects * is_clear[:, None]])
    return Columns(values, effects, np.concatenate(real)), share, doubts.is_confounded[own]


def check_rows_are_independent(
    values: Array, target: Array, confounds: Confounds, loss: str | None
) -> None:
    """Refuse rows that share their noise and their target, which makes noise look real."""
    if _predicted_part(confounds, target) is None:
        return
    free = slopes_beside(target, confounds.residuals, confounds.weights).whitening @ target
    directions = confounds.residuals(free) * np.sqrt(confounds.row_weights)
    columns = Columns(values[columns_to_compare(len(values))])
    noise = _standard_noise(columns, fit_confounds(columns, confounds, loss)[0], confounds)
    removed = confounds.basis.T if values.shape[1] <= _FEW_ROWS else None
    if share_errors(find_repeats(np.vstack([*noise]), removed), directions):
        raise ValueError(
            "The rows come in small sets that are alike in both X and y, as the repeats of a "
            "subject are. preserve_target takes rows to be independent, and would keep noise from "
            "which a model reads the confounds back. Pass one row for each subject, such as its "
            "mean, or set preserve_target=False."
        )


def _clear_effects(blocks: Iterator[Array], directions: Array, df: int) -> tuple[Array, Array]:
    """Return the target's share of each column, and whether that passes Bonferroni's test.

    One share for all columns would lose an effect that lies in a few of many.
    """
    shares, rows = [], np.zeros(directions.shape[1])
    for noise in blocks:
        slopes = noise @ directions.T
        shares.append(ratio((slopes**2).sum(axis=1), (noise**2).sum(axis=1)))
        rows += ((noise - slopes @ directions) ** 2).sum(axis=0)
    # The slopes are noisier than a t test allows, if the rows that weigh most in them are.
    inflation = max(float(ratio(directions**2 @ rows, rows.mean(keepdims=True)).max()), 1)
    sizes = np.concatenate(shares).clip(0, 1)
    odds = sizes / np.maximum(1 - sizes, 1e-300) / inflation
    pvalues = special.betainc(df / 2, len(directions) / 2, 1 / (1 + odds))
    return sizes, pvalues * len(sizes) <= _CLEAR_EFFECT


def _predicted_part(confounds: Confounds, target: Array) -> Array | None:
    """Return the fit of the target's directions on the confounds, if it is beyond chance."""
    plain = replace(confounds, weights=None)
    directions = orthonormal(target, plain.row_weights)[0]
    rest = plain.residuals(directions)
    by_chance = (rest**2).sum() * ((rest.shape[1] - 1) / max(plain.df, 1) - 1)
    fitted = directions - rest
    return fitted if (fitted**2).sum() > by_chance + 1e-12 else None


def without_trace(
    columns: Columns,
    fit: ConfoundFit,
    confounds: Confounds,
    target: Array,
    only: Array | None = None,
) -> ConfoundFit:
    """Move a fit until its residuals no longer follow the confounds' prediction of the target.

    Plain least squares leaves no such trace. Any other fit leaves a little in each column, which a
    model adds up over the columns, and finds again in new rows. `only` picks the columns to move.
    """
    fitted = _predicted_part(confounds, target)
    if fitted is None:
        return fit
    effects, slopes, departures, kept = replace(confounds, weights=None).solve(fitted)
    moves = np.zeros((len(columns.values), len(fitted)))
    for block, noise in noise_of(columns, fit, confounds):
        scaling = 1.0 * ~np.isnan(noise)
        if fit.spreads:
            scaling /= fit.spreads.of_columns(block).ratios_at(confounds.codes)
        noise = np.nan_to_num(noise) / np.sqrt(confounds.row_weights)
        grams = np.einsum("an,pn,bn->pab", fitted, scaling, fitted, optimize=True)
        moments = (noise * scaling) @ fitted.T
        moves[block] = (np.linalg.pinv(grams, 1e-9, hermitian=True) @ moments[..., None])[..., 0]
    if only is not None:
        moves[~np.isin(np.arange(len(moves)), only)] = 0
    return fit._replace(
        effects={t: e + np.tensordot(moves, effects[t], 1) for t, e in fit.effects.items()},
        slopes=fit.slopes + moves @ slopes,
        preserved_slopes=fit.preserved_slopes + moves @ kept,
        departures=[
            own + moves @ more for own, more in zip(fit.departures, departures, strict=True)
        ],
    )


def _standard_noise(
    columns: Columns, plain: ConfoundFit, confounds: Confounds, wanted: Array | None = None
) -> Iterator[Array]:
    """Yield blocks of the residuals without the target, with variance one and zero in gaps."""
    for block, noise in noise_of(columns, plain, confounds):
        if plain.scale is not None:
            limit = CLIP * plain.scale[block, None]
            noise = np.clip(noise, -limit, limit)
        noise = noise if wanted is None else noise[wanted[block]]
        noise = np.nan_to_num(noise / magnitude(noise, axis=1))
        # The scale includes b. Taken from R alone, it would make b the larger.
        yield ratio(noise, np.sqrt((noise**2).sum(axis=1, keepdims=True) / confounds.df))


def _fit_ridge(
    blocks: Iterator[Array], n_columns: int, directions: Array, df: int
) -> tuple[Array, Array]:
    """Split the residuals into b and R along orthonormal directions (count, rows).

    Returns the signal b'Mb for each pair of directions, and a root of the hat matrix
    ``root.T @ root`` of the ridge fit over the rows.
    """
    if n_columns > directions.shape[1]:  # fewer columns with the same inner products of rows
        sizes, vectors = linalg.eigh(sum(block.T @ block for block in blocks), driver="evd")
        rest = (vectors * np.sqrt(np.maximum(sizes, 0))).T
    else:
        rest = np.concatenate(list(blocks))
    slopes = rest @ directions.T
    rest -= slopes @ directions
    root = linalg.cholesky(rest @ rest.T + df * np.eye(len(rest)), lower=True)
    slopes, rest = (linalg.solve_triangular(root, v, lower=True) for v in (slopes, rest))
    return slopes.T @ slopes, rest


def _real_part(
    signal: Array,
    root: Array,
    directions: Array,
    confounds: Confounds,
    joint: Confounds,
    is_clear: bool,
) -> tuple[Array, float]:
    """Return the matrix that keeps the real part of the directions, and the share that it keeps.

    Where the columns' effect `is_clear`, a direction that is real at all is kept whole.
    """
    count, n_rows = directions.shape
    nothing = np.zeros((count, count)), 0.0
    leverages = (root**2).sum(axis=0)
    if leverages.sum() < 1e-12:  # no noise at all
        return (np.eye(count), 1.0) if signal.trace() > 1e-12 else nothing
    is_small = n_rows * joint.most_parameters <= _MOST_DESIGN_ENTRIES
    basis = joint.basis if is_small else None
    precisions = _row_precisions(leverages, basis, joint.df)
    # M takes from b what the other rows tell of its noise, as weights by the true variances would.
    weighted = replace(confounds, weights=confounds.row_weights * precisions)
    rest = weighted.residuals(directions / np.sqrt(confounds.row_weights))
    expected = linalg.inv(rest * weighted.row_weights @ rest.T) - np.eye(count)
    expected += 1e-12 * np.eye(count) * max(expected.trace(), leverages.mean())
    sizes, turn = linalg.eigh(signal, expected)

    # Noise alone gives sizes like those of a Wishart matrix over its degrees of freedom.
    df = _noise_df(root, directions, precisions, basis, expected.trace() / count)
    bound = (np.sqrt(special.chdtri(df, _LEVEL)) + np.sqrt(count) - 1) ** 2 / df
    # The slopes that are kept are those of the user's weights, whose noise may be larger.
    noise = (turn.T @ directions) ** 2 @ (1 / precisions - 1)
    shares = ratio(np.maximum(sizes - bound, 0), np.maximum(sizes, 1) + np.maximum(noise - 1, 0))
    if is_clear:
        shares = 1.0 * ((shares > 0) | (sizes == sizes.max()))
    if not shares.any():
        return nothing
    return turn * shares @ linalg.inv(turn), float(shares @ sizes / sizes.sum())


def _row_precisions(leverages: Array, basis: Array | None, df: int) -> Array:
    """Return each row's 1 / (1 + r'Mr), for its noise r before the fit, and left out of M.

    Without a design, that is one less its leverage. A design mixes the rows, so these are the
    weights under which it would leave as much of each row as it and the ridge fit do together.
    """
    pooled = 1 - leverages.sum() / df
    if basis is None:
        return np.maximum(1 - leverages * len(leverages) / df, 1e-3 * pooled)
    unfitted = 1 - (basis**2).sum(axis=1)
    left, is_known = unfitted - leverages, unfitted > 1e-6
    precisions = np.full(len(leverages), pooled)
    for _ in range(_MOST_ROUNDS):
        unfitted = 1 - (_weighted_basis(basis, precisions) ** 2).sum(axis=1)
        previous = precisions
        precisions = np.where(is_known, ratio(left, unfitted), pooled).clip(1e-6 * pooled, 1)
        if np.allclose(precisions, previous, rtol=_TOLERANCE, atol=0):
            break
    return precisions


def _weighted_basis(basis: Array, weights: Array) -> Array:
    return np.asarray(linalg.qr(basis * np.sqrt(weights)[:, None], mode="economic")[0])


def _noise_df(
    root: Array, directions: Array, precisions: Array, basis: Array | None, mean: float
) -> float:
    """Return the df of the chi-square that varies as b'Mb would if the rows changed sign at random.

    That variance comes from the entries of the hat matrix for pairs of rows.
    """
    parts = (directions**2).mean(axis=0)
    if basis is not None and 2 * len(root) > len(parts):
        # With many columns, the design's own part of those entries would swamp the rest.
        weighted = _weighted_basis(basis, precisions) * np.sqrt(precisions)[:, None]
        squares = (root.T @ root + basis @ basis.T - weighted @ weighted.T) ** 2
        variance = parts @ squares @ parts - parts**2 @ squares.diagonal()
    else:
        variance = ((root * parts @ root.T) ** 2).sum() - parts**2 @ (root**2).sum(axis=0) ** 2
    unfitted = 1.0 if basis is None else parts @ (1 - (basis**2).sum(axis=1))
    return float(max((unfitted * mean / (1 + mean) ** 2) ** 2 / max(variance, 1e-300), 1))
