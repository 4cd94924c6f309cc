"""Rows that are not independent, though no groups say so: a series, or the repeats of subjects.

Dependence misleads a test only where X and y both have it. Sorting imitates it, so whatever
follows the columns by which the rows are sorted is taken out first.
"""

from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse, special

from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import ratio
from skadditive._confounds import bases
from skadditive._confounds.likeness import columns_to_compare, find_repeats, share_errors
from skadditive._confounds.values import ConfoundValues
from skadditive._evaluation.balancing import choose_basis
from skadditive._input.columns import as_frame, read_columns, with_plain_labels
from skadditive._input.labels import encode
from skadditive._linear.additive.span import Span
from skadditive._typing import Array

_LEVEL = 0.005  # for y, and again for all columns of X together
_HARMLESS = 0.05  # a product of autocorrelations, which inflates a variance by about twice that
_STRONG = 0.3  # the mean autocorrelation of the columns that counts where the rows are sorted by y
_PLAIN = 0.2  # the autocorrelation of y that counts where they are sorted by a feature
_STEADY = 0.8  # the spread of steps over their mean; a sorted sample has one or more
_CLEAR_LINK = 0.001
_OUT_OF_ORDER = 0.1  # of the steps in a sorted column, where a key above it is unknown
_FEWEST_STEPS = 10
_CHANCE_COPIES = 0.02  # for each row, if the columns were independent
_MOST_KEYS, _MOST_LEVELS, _MOST_LABELS, _MOST_NUMBERS = 10, 50, 10, 2**23


def find_dependence(
    X: Array, y: Array, confounds: ConfoundValues, errors: Array | None = None
) -> str | None:
    """Return a sentence on the dependence that X and y share, both (count, rows), or None.

    With `errors`, those of a model of y, the question is whether they depend. Without, it is
    whether X predicts y, and a link that shows between alike rows is real in any case.
    """
    n_rows, own = y.shape[1], y if errors is None else errors
    if not len(X):
        return None
    known = [*confounds.factors.values(), *confounds.covariates.values()]
    keys = _sort_keys(np.vstack([y, X, *known]))
    is_sorted_by_y = any(key < len(y) for key in keys)
    sorting = {(None, k): X[k - len(y)] for k in keys if len(y) <= k < len(y) + len(X)}
    rows, plain = np.arange(n_rows), choose_basis(confounds, own)
    codes = {name: np.unique(key, return_inverse=True)[1] for name, key in sorting.items()}
    levels = {name: key for name, key in codes.items() if key.max() < min(_MOST_LEVELS, n_rows / 4)}
    amounts = {name: key for name, key in sorting.items() if name not in levels}
    with_keys = ConfoundValues(confounds.factors | levels, confounds.covariates | amounts)

    def misleads(noise: Array, rest: Array, pairs: Array) -> bool:
        return errors is not None or not _has_local_link(noise, rest, pairs)

    span = (choose_basis(with_keys, own) if sorting else plain).span(rows)
    rest, noise = _residual_scores(own, span), _residual_scores(X, span)
    # Levels in a row, or steady steps as of time, are as alike as can be, so y alone decides.
    is_planned = all(
        np.diff(key).std() < _STEADY * abs(np.diff(key).mean()) for key in amounts.values()
    )
    is_series = bool(sorting) and is_planned and errors is None and not is_sorted_by_y
    is_series = is_series and _drifts(rest)
    span.add(np.vstack([y, *_curves(y)]))
    is_series = is_series or _is_series(rest, _residual_scores(X, span), is_sorted_by_y)
    if is_series and misleads(noise, rest, np.array([rows[:-1], rows[1:]])):
        return _SENTENCES["series"]

    span = plain.span(rows)
    rest, noise = _residual_scores(own, span), _residual_scores(X, span)
    if not len(noise):
        return None
    pairs = find_repeats(_residual_scores(_off_the_grid(X), span))
    is_shared = share_errors(pairs, rest)
    return _SENTENCES["subjects"] if is_shared and misleads(noise, rest, pairs) else None


_SENTENCES = {
    "series": "Neighbouring rows are alike in both X and y, as in a series or in the repeats of a "
    "subject",
    "subjects": "The rows come in small sets that are alike in both X and y, as the repeats of a "
    "subject are",
}


def ask_for_groups(dependence: str) -> ValueError:
    return ValueError(
        f"{dependence}, so a test that takes them as independent would find too much. Pass the "
        "subjects, or long blocks of the series, as groups. If the rows are independent, say so "
        "with groups=np.arange(len(y))."
    )


def _curves(y: Array) -> list[Array]:
    return [bases.Spline.through(y[0]).bends(y[0])] if len(y) == 1 else []


def _residual_scores(values: Array, span: Span) -> Array:
    """Return the residuals at unit variance, without the columns that the span holds."""
    rest = span.residuals(bases.standard_scores(values))
    spreads = rest.std(axis=1)
    return rest[spreads > 1e-6] / spreads[spreads > 1e-6, None]


def _off_the_grid(X: Array) -> Array:
    """Spread each value over its step, where the columns are so coarse that rows meet by chance."""
    n_copies, steps = float(X.shape[1]), []
    for column in X:
        values, counts = np.unique(column, return_counts=True)
        n_copies *= float(counts @ counts) / len(column) ** 2
        if n_copies < _CHANCE_COPIES:
            return X
        steps.append(np.diff(values).min(initial=np.ptp(values)))
    return X + np.c_[steps] * np.random.default_rng(0).random(X.shape)


def _sort_keys(columns: Array) -> list[int]:
    """Find the columns by which the rows are sorted, each within the ties of those before."""
    steps = np.sign(np.diff(columns))
    keys: list[int] = []
    while len(keys) < _MOST_KEYS and steps.shape[1] >= _FEWEST_STEPS:
        ups, downs = (steps > 0).sum(axis=1), (steps < 0).sum(axis=1)
        changes = ups + downs
        is_sorted = (changes > 0) & (np.minimum(ups, downs) <= _OUT_OF_ORDER * changes)
        if not is_sorted.any():
            break
        keys.append(int(np.where(is_sorted, changes, np.inf).argmin()))
        steps = steps[:, steps[keys[-1]] == 0]
    return keys


def _drifts(errors: Array) -> bool:
    by_chance = -special.ndtri(_CLEAR_LINK) / np.sqrt(errors.shape[1])
    return bool(len(errors) and (errors[:, 1:] * errors[:, :-1]).mean() > max(by_chance, _PLAIN))


def _is_series(errors: Array, noise: Array, is_sorted_by_y: bool) -> bool:
    if not len(errors) or not len(noise):
        return False
    of_y = (errors[:, 1:] * errors[:, :-1]).mean()
    of_columns = (noise[:, 1:] * noise[:, :-1]).mean(axis=1)
    by_chance = -special.ndtri([_LEVEL, _LEVEL / len(noise)]) / np.sqrt(noise.shape[1])
    if of_y < by_chance[0] or of_columns.max() < by_chance[1]:
        return False
    return bool(
        of_columns.mean() > _STRONG if is_sorted_by_y else of_y * of_columns.max() > _HARMLESS
    )


def _has_local_link(noise: Array, errors: Array, pairs: Array) -> bool:
    """Tell whether a column clearly changes with y from one row of a pair to the other."""
    changes = noise[:, pairs[1]] - noise[:, pairs[0]]
    strongest = 0.0
    for change in errors[:, pairs[1]] - errors[:, pairs[0]]:
        products = changes * change
        strongest = max(
            strongest, ratio(products.sum(axis=1) ** 2, (products**2).sum(axis=1)).max(initial=0)
        )
    # Consecutive differences share a row, which raises the variance by up to a half.
    return bool(special.chdtrc(1, strongest / 1.5) * max(len(noise), 1) * len(errors) < _CLEAR_LINK)


def numeric_columns(X: Any) -> Array:
    """Return some columns of X as finite numbers (columns, rows); none if it holds only text."""
    n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    if (frame := as_frame(with_plain_labels(X))) is not None:
        frame = frame[:, columns_to_compare(frame.shape[1]).tolist()]
        numbers = frame.select(nw.selectors.numeric().cast(nw.Float64))
        labels = frame.select(
            nw.selectors.string() | nw.selectors.categorical() | nw.selectors.boolean()
        )
        parts = [numbers.to_numpy().T] if numbers.columns else []
        for column in read_columns(labels.to_native()) if labels.columns else ():
            if (codes := encode(column)[0]).max() < _MOST_LABELS:
                parts.append(bases.indicators(codes))
        columns = np.vstack([np.empty((0, n_rows)), *parts])
    elif sparse.issparse(X):
        columns = X.tocsc()[:, spaced(X.shape[1], max(_MOST_NUMBERS // n_rows, 1))].toarray().T
    elif isinstance(X, np.ndarray) and X.dtype.kind in "fiub":
        columns = X.reshape(n_rows, -1).T
    else:
        return np.empty((0, n_rows))
    columns = columns[columns_to_compare(len(columns))].astype(float)
    is_known = np.isfinite(columns)
    means = ratio(np.where(is_known, columns, 0).sum(axis=1), is_known.sum(axis=1))
    return np.where(is_known, columns, means[:, None])
