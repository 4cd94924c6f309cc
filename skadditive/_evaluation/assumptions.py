"""What the data show that would break the level of a permutation test."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skadditive._arrays.least_squares import lies_within
from skadditive._confounds import bases
from skadditive._evaluation.dependence import ask_for_groups, find_dependence, numeric_columns
from skadditive._evaluation.guard import Residuals, guard_pvalue
from skadditive._evaluation.null import Null
from skadditive._evaluation.refits import Refits, is_per_row
from skadditive._evaluation.samples import Samples
from skadditive._evaluation.units import Units
from skadditive._results import listing
from skadditive._typing import Array

_CLEARLY = 3.3  # a normal deviate that 0.1% of sound data pass
_LINK_LEVEL = 0.02
_SMOOTH = 0.1  # the mean squared step of a curve in y, over its variance; noise has 2
# Of the change that a free shuffle makes: under the first there is no test, and under the
# second little power.
_NOTHING_MOVES, _LITTLE_MOVES = 0.02, 0.25


def check_independence(samples: Samples, units: Units, shuffle: str) -> Iterator[str]:
    """Refuse rows that depend on each other, unless the caller chose to shuffle them."""
    if samples.groups is not None and (units.are_groups or not units.bounds):
        return
    confounds = units.beyond_bounds(samples.confounds)
    if not (found := find_dependence(numeric_columns(samples.X), units.row_columns, confounds)):
        return
    if samples.groups is None:
        raise ask_for_groups(found)
    text = f"{found}, also inside the groups, so a shuffle within them finds too much."
    if shuffle == "within":
        yield f"{text} Leave shuffle out, and whole groups are the units."
    else:
        raise ValueError(
            f"{text} Pass long blocks of each series as groups. If the rows inside the groups are "
            "independent, set shuffle='within'."
        )


def check_null(refits: Refits, units: Units, null: Null) -> None:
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


def describe_power(units: Units, null: Null) -> Iterator[str]:
    if null.movement < _LITTLE_MOVES:
        yield (
            f"The confounds nearly determine y: a draw changes it {null.movement:.0%} as much as "
            f"a free shuffle would, so the test has little power.{_other_question(units)}"
        )


def check_between(units: Units, residuals: Residuals) -> Iterator[str]:
    """Doubt a test between groups whose draws break a link inside them too."""
    if not units.bounds or residuals.of_predictions is None:
        return
    groups = bases.span_of([units.of_rows[residuals.rows]], [], len(residuals.rows))
    inside = residuals._replace(of_target=groups.residuals(residuals.of_target))
    if guard_pvalue(inside, units.of_rows) <= _LINK_LEVEL:
        yield (
            "The predictions follow y inside the groups. Classes, ratings and counts trade all "
            "their values, which breaks that link too, so the p-value may be small although X "
            "does not tell the groups apart. To ask only that, give each group one value of y."
        )


def _other_question(units: Units) -> str:
    if not units.bounds:
        return ""
    if units.are_groups:
        return " To ask whether X follows y inside each group, set shuffle='within'."
    return " To ask whether X tells the groups apart, set shuffle='between'."


def _follows_target(name: str, value: Any, residuals: Residuals, units: Units) -> bool:
    values = np.asarray(value)
    if values.ndim != 1 or values.dtype.kind not in ("fiub" if "weight" in name else "f"):
        return False
    if _is_function_of(units.target, values):  # which a rare class gives too few rows to show
        return True
    scores = bases.standard_scores(bases.normal_scores(values[residuals.rows])[None])
    of_rows = units.of_rows[residuals.rows]
    products = np.array([np.bincount(of_rows, row) for row in residuals.of_target * scores])
    return bool((np.abs(products.sum(axis=1)) > _CLEARLY * np.linalg.norm(products, axis=1)).any())


def _is_function_of(target: Array, values: Array) -> bool:
    distinct, codes = np.unique(target, return_inverse=True)
    places = bases.rank_places(values)
    if len(distinct) <= len(target) / 2:
        return bool(np.ptp(places)) and lies_within(codes, places)
    return bool((np.diff(places[np.argsort(codes)]) ** 2).mean() < _SMOOTH * places.var())
