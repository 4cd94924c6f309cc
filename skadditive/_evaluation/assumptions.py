"""What the data show that would break the level of a test.

Dependence misleads a test only where X and y both have it. Sorting imitates it, so whatever
follows the columns by which the rows are sorted is taken out first.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse, special

from skadditive._arrays.gaps import spaced
from skadditive._arrays.least_squares import lies_within, ratio
from skadditive._confounds import bases
from skadditive._confounds.evidence import columns_to_compare, find_repeats, share_errors
from skadditive._evaluation.metrics import choose_basis
from skadditive._evaluation.null import Null
from skadditive._evaluation.refits import Refits
from skadditive._evaluation.samples import ConfoundValues, Samples, count_rows, is_per_row
from skadditive._evaluation.selection import Residuals, guard_pvalue, z_of_sums
from skadditive._evaluation.units import ShuffledUnits
from skadditive._findings import Finding
from skadditive._input.columns import as_frame, read_columns, with_plain_labels
from skadditive._input.labels import encode
from skadditive._linear.additive.projections import Span
from skadditive._results import listing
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

_CLEARLY = 3.3  # a normal deviate that 0.1% of sound data pass
_LINK_LEVEL = 0.02
_SMOOTH = 0.1  # the mean squared step of a curve in y, over its variance; noise has 2
# Of the change that a free shuffle makes: under the first there is no test, and under the
# second little power.
_NOTHING_MOVES, _LITTLE_MOVES = 0.02, 0.25


def find_dependence(
    X: Array, y: Array, confounds: ConfoundValues, errors: Array | None = None
) -> str | None:
    """Return a sentence on the dependence that X and y share, both (count, rows), or None.

    With `errors`, those of a model of y, the question is whether they depend. Without, it is
    whether X predicts y, and a link that shows between alike rows is real in any case.
    """
    if not len(X):
        return None
    own = y if errors is None else errors
    plain = choose_basis(confounds, own)
    rows = np.arange(y.shape[1])

    # A series: neighbours are alike, beyond the confounds and the columns that sort the rows.
    keys = _sort_keys(
        np.vstack([y, X, *confounds.factors.values(), *confounds.covariates.values()])
    )
    is_sorted_by_y = any(key < len(y) for key in keys)
    levels, amounts = _as_confounds([X[k - len(y)] for k in keys if 0 <= k - len(y) < len(X)])
    is_sorted_by_x = bool(levels or amounts)
    with_keys = ConfoundValues(confounds.factors | levels, confounds.covariates | amounts)
    span = (choose_basis(with_keys, own) if is_sorted_by_x else plain).span(rows)
    rest, noise = _residual_scores(own, span), _residual_scores(X, span)
    # Levels in a row, or steady steps as of time, are as alike as can be, so y alone decides.
    is_planned = is_sorted_by_x and all(
        steps.std() < _STEADY * abs(steps.mean()) for steps in map(np.diff, amounts.values())
    )
    drifts = is_planned and errors is None and not is_sorted_by_y and _drifts(rest)
    span.add(np.vstack([y, bases.Spline.through(y[0]).bends(y[0])]) if len(y) == 1 else y)
    is_series = drifts or _is_series(rest, _residual_scores(X, span), is_sorted_by_y=is_sorted_by_y)
    neighbours = np.array([rows[:-1], rows[1:]])
    if is_series and (errors is not None or not _has_local_link(noise, rest, neighbours)):
        return (
            "Neighbouring rows are alike in both X and y, as in a series or in the repeats of a "
            "subject"
        )

    # Subjects: rows that lie close together in X, wherever they stand, share their y.
    span = plain.span(rows)
    rest, noise = _residual_scores(own, span), _residual_scores(X, span)
    if not len(noise):
        return None
    pairs = find_repeats(_residual_scores(_off_the_grid(X), span))
    if share_errors(pairs, rest) and (
        errors is not None or not _has_local_link(noise, rest, pairs)
    ):
        return (
            "The rows come in small sets that are alike in both X and y, as the repeats of a "
            "subject are"
        )
    return None


def _as_confounds(columns: Sequence[Array]) -> ConfoundValues:
    """Take columns of few values as factors, and the others as covariates."""
    confounds = ConfoundValues({}, {})
    for number, column in enumerate(columns):
        codes = np.unique(column, return_inverse=True)[1]
        if codes.max() < min(_MOST_LEVELS, len(column) / 4):
            confounds.factors[None, number] = codes
        else:
            confounds.covariates[None, number] = column
    return confounds


def ask_for_groups(dependence: str) -> ValueError:
    return ValueError(
        f"{dependence}, so a test that takes them as independent would find too much. Pass the "
        "subjects, or long blocks of the series, as groups. If the rows are independent, say so "
        "with groups=np.arange(len(y))."
    )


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
    """Tell whether errors (count, rows) of unit variance are plainly autocorrelated."""
    by_chance = -special.ndtri(_CLEAR_LINK) / np.sqrt(errors.shape[1])
    return bool(len(errors) and (errors[:, 1:] * errors[:, :-1]).mean() > max(by_chance, _PLAIN))


def _is_series(errors: Array, noise: Array, *, is_sorted_by_y: bool) -> bool:
    """Tell whether the errors of y and the noise of X are both autocorrelated, enough to harm."""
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
    strongest = max(
        np.max(z_of_sums(changes * change) ** 2, initial=0)
        for change in errors[:, pairs[1]] - errors[:, pairs[0]]
    )
    # Consecutive differences share a row, which raises the variance by up to a half.
    return bool(special.chdtrc(1, strongest / 1.5) * max(len(noise), 1) * len(errors) < _CLEAR_LINK)


def numeric_columns(X: Any) -> Array:
    """Return some columns of X as finite numbers (columns, rows); none if it holds only text."""
    n_rows = count_rows(X)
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


def check_independence(samples: Samples, units: ShuffledUnits, shuffle: str) -> Iterator[Finding]:
    """Refuse rows that depend on each other, unless the caller chose to shuffle them."""
    if samples.groups is not None and (units.are_groups or not units.bounds):
        return
    confounds = units.beyond_bounds(samples.confounds)
    if not (found := find_dependence(numeric_columns(samples.X), units.row_columns, confounds)):
        return
    if samples.groups is None:
        raise ask_for_groups(found)
    inside = Finding("dependent within groups", dependence=found)
    if shuffle != "within":
        raise ValueError(
            f"{inside} Pass long blocks of each series as groups. If the rows inside the groups "
            "are independent, set shuffle='within'."
        )
    yield inside.leading_to("shuffle groups")


def check_null(refits: Refits, units: ShuffledUnits, null: Null) -> None:
    """Refuse a null that the draws cannot keep."""
    if null.movement < _NOTHING_MOVES:
        raise ValueError(
            "The confounds leave nothing to shuffle: they determine y, or nearly every sample is "
            "alone in its level. No test can then tell a model from the confounds. Check that "
            "none is an identifier or a copy of y, that numbers are passed as covariates, and that "
            f"there are ten or more rows for each of those.{_other_question(units)}"
        )
    if null.modelled and null.residuals.of_predictions is None:
        raise ValueError(
            "The estimator gives no predictions, so nothing can check the model of how y follows "
            f"{listing([*map(str, null.modelled)])}. Give the estimator a predict method, or cut "
            "the confounds into a few levels and pass them as factors."
        )
    for name, value in {**refits.fit_params, **refits.score_params}.items():
        if is_per_row(value, len(units.target)) and _follows_target(
            name, value, null.residuals, units
        ):
            raise ValueError(
                f"params[{name!r}] follows y, but stays with its rows when y is shuffled, so the "
                "draws would be fitted unlike the data. If it is made from y, let the estimator "
                "derive it, as class_weight='balanced' does. If not, pass it in covariates too."
            )


def describe_power(units: ShuffledUnits, null: Null) -> Iterator[Finding]:
    if null.movement < _LITTLE_MOVES:
        yield Finding("little power", movement=null.movement, advice=_other_question(units))


def check_between(units: ShuffledUnits, residuals: Residuals) -> Iterator[Finding]:
    """Doubt a test between groups whose draws break a link inside them too."""
    if not units.bounds or residuals.of_predictions is None:
        return
    groups = bases.span_of([units.of_rows[residuals.rows]], [], len(residuals.rows))
    inside = residuals._replace(of_target=groups.residuals(residuals.of_target))
    if guard_pvalue(inside, units.of_rows) <= _LINK_LEVEL:
        yield Finding("link within groups")


def _other_question(units: ShuffledUnits) -> str:
    if not units.bounds:
        return ""
    if units.are_groups:
        return " To ask whether X follows y inside each group, set shuffle='within'."
    return " To ask whether X tells the groups apart, set shuffle='between'."


def _follows_target(name: str, value: Any, residuals: Residuals, units: ShuffledUnits) -> bool:
    values = np.asarray(value)
    if values.ndim != 1 or values.dtype.kind not in ("fiub" if "weight" in name else "f"):
        return False
    if _is_function_of(units.target, values):  # which a rare class gives too few rows to show
        return True
    scores = bases.standard_scores(bases.normal_scores(values[residuals.rows])[None])
    of_rows = units.of_rows[residuals.rows]
    products = np.array([np.bincount(of_rows, row) for row in residuals.of_target * scores])
    return bool(np.abs(z_of_sums(products)).max() > _CLEARLY)


def _is_function_of(target: Array, values: Array) -> bool:
    distinct, codes = np.unique(target, return_inverse=True)
    places = bases.rank_places(values)
    if len(distinct) <= len(target) / 2:
        return bool(np.ptp(places)) and lies_within(codes, places)
    return bool((np.diff(places[np.argsort(codes)]) ** 2).mean() < _SMOOTH * places.var())
