"""What the data show that could break the level of a permutation test."""

from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skadditive._arrays.least_squares import ratio
from skadditive._confounds.bases import normal_scores, span_of, standard_scores
from skadditive._confounds.likeness import columns_to_compare, find_repeats, share_errors
from skadditive._evaluation.guard import Residuals, guard_pvalue
from skadditive._evaluation.null import Null
from skadditive._evaluation.refits import Refits, is_per_row
from skadditive._evaluation.units import Units
from skadditive._input.columns import as_frame, with_plain_labels
from skadditive._typing import Array

_BEYOND_CHANCE = 2.33  # a normal deviate that 1% of sound data pass
_CLEARLY = 3.3
_LINK_LEVEL = 0.02


def find_caveats(refits: Refits, units: Units, null: Null, shuffle: str) -> Iterator[str]:
    """Yield a sentence for each doubt, with the call to use instead."""
    if null.modelled and null.residuals.of_predictions is None:
        yield (
            "The estimator gives no predictions, so the p-value rests on the model of y alone, "
            "and is too small if that model misses a tie to the confounds. Give the estimator a "
            "predict method."
        )
    if shuffle == "auto" and refits.groups is not None and units.bounds:
        (groups,) = units.bounds.values()
        if (share := _share_between(units.row_columns, groups)) > 0.5:
            yield (
                f"{share:.0%} of the variance of y lies between the groups, but y was shuffled "
                "within them, so the p-value says nothing of that part. To ask whether X tells "
                "the groups apart, set shuffle='between'; to keep this test, shuffle='within'."
            )
    if units.are_groups and units.bounds and _has_link_within(null.residuals, units):
        yield (
            "The predictions follow y inside the groups. Classes, ratings and counts trade all "
            "their values, which breaks that link too, so the p-value may be small although X "
            "does not tell the groups apart. To ask only that, give each group one value of y."
        )
    if not units.are_groups and _is_series(null.residuals, units.target):
        yield (
            "Neighbouring rows are alike in both y and the predictions, as in a series or in the "
            "repeats of a subject, so the p-value may be far too small. Pass the subjects, or "
            "long blocks of the series, as groups, with shuffle='between'."
        )
    elif refits.groups is None and _has_undeclared_subjects(refits.X, null):
        yield (
            "The rows come in small sets that are alike in both X and y, as the repeats of a "
            "subject are, so the p-value may be far too small. Pass the subjects as groups, with "
            "shuffle='between'."
        )
    for name, value in {**refits.fit_params, **refits.score_params}.items():
        if is_per_row(value, len(units.target)) and _follows_target(value, null.residuals):
            yield (
                f"params[{name!r}] follows y, but stays with its rows when y is shuffled, so the "
                "draws are fitted unlike the data. Let the estimator derive it from y, as "
                "class_weight='balanced' does."
            )


def _share_between(columns: Array, groups: Array) -> float:
    """Return the groups' adjusted R²: small groups differ by chance."""
    sizes = np.bincount(groups)
    within = sum(((c - (np.bincount(groups, c) / sizes)[groups]) ** 2).sum() for c in columns)
    return float(1 - within / (len(groups) - len(sizes)) / columns.var(axis=1, ddof=1).sum())


def _has_link_within(residuals: Residuals, units: Units) -> bool:
    if residuals.of_predictions is None:
        return False
    groups = span_of([units.of_rows[residuals.rows]], [], len(residuals.rows))
    inside = residuals._replace(of_target=groups.residuals(residuals.of_target))
    return guard_pvalue(inside, units.of_rows) <= _LINK_LEVEL


def _is_series(residuals: Residuals, target: Array) -> bool:
    errors, predicted = residuals.of_target, residuals.of_predictions
    steps = np.sign(np.diff(target))
    # Rows that are sorted by y, or by y within a few levels, rarely step the other way.
    is_sorted = min((steps > 0).mean(), (steps < 0).mean()) < 0.02
    if predicted is None or is_sorted:
        return False
    rest = predicted - np.linalg.lstsq(errors.T, predicted.T, rcond=1e-8)[0].T @ errors
    limit = _BEYOND_CHANCE / np.sqrt(errors.shape[1])
    return all((v[:, 1:] * v[:, :-1]).sum() > limit * (v**2).sum() for v in (errors, rest))


def _has_undeclared_subjects(X: Any, null: Null) -> bool:
    if (columns := _numeric_columns(X)) is None:
        return False
    columns = columns[:, null.residuals.rows]
    is_known = np.isfinite(columns)
    means = ratio(np.where(is_known, columns, 0).sum(axis=1), is_known.sum(axis=1))
    noise = null.span.residuals(standard_scores(np.where(is_known, columns, means[:, None])))
    spreads = noise.std(axis=1)
    noise = noise[spreads > 1e-6] / spreads[spreads > 1e-6, None]  # X may hold the confounds
    return bool(len(noise)) and share_errors(find_repeats(noise), null.residuals.of_target)


def _numeric_columns(X: Any) -> Array | None:
    """Return some of the numbers in X as (columns, rows), or None if it holds none."""
    if (frame := as_frame(with_plain_labels(X))) is not None:
        frame = frame[:, columns_to_compare(frame.shape[1]).tolist()]
        X = frame.select(nw.selectors.numeric().cast(nw.Float64)).to_numpy()
    if not isinstance(X, np.ndarray) or X.dtype.kind not in "fiu" or not X.size:
        return None
    flat = X.reshape(len(X), -1)
    return np.asarray(flat[:, columns_to_compare(flat.shape[1])].T, dtype=float)


def _follows_target(value: Any, residuals: Residuals) -> bool:
    values = np.asarray(value)
    if values.ndim != 1 or values.dtype.kind != "f":
        return False
    scores = standard_scores(normal_scores(values[residuals.rows])[None])
    products = residuals.of_target * scores
    return bool((np.abs(products.sum(axis=1)) > _CLEARLY * np.linalg.norm(products, axis=1)).any())
