"""The roles of a residualizer's columns, and the reading of X by those roles."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from skadditive._arguments import check_switch, is_auto
from skadditive._input.columns import (
    Column,
    as_frame,
    as_objects,
    check_dimensions,
    check_lengths,
    column_names,
    columns_to_numbers,
    is_missing,
    read_column,
    read_columns,
    select_numbers,
    to_numbers,
)
from skadditive._input.labels import encode
from skadditive._input.records import read_factors
from skadditive._input.selectors import select_columns
from skadditive._results import quote
from skadditive._typing import Array
from skadditive._warnings import warn

SLOPE, CLASSES = "slope", "classes"
_NO_ROLE = (
    "To keep a column of labels in the output, name it in preserve, or pass it around this step "
    "with a ColumnTransformer. Name it in factors only if its effect is to be removed."
)
_MAX_CLASSES = 20  # whole numbers with more distinct values are a quantity


class Roles(NamedTuple):
    """Positions in X. Every other column is residualised."""

    factors: list[int]
    covariates: list[int]
    preserve: list[int]

    def residualised(self, width: int) -> Array:
        """Return the positions of the columns that have no role."""
        return np.delete(np.arange(width), [*self.factors, *self.covariates, *self.preserve])

    def returned(self, width: int) -> Array:
        """Return the positions of the columns of the output."""
        return np.delete(np.arange(width), [*self.factors, *self.covariates])

    def preserved_places(self) -> dict[int, int]:
        """Map the position of each preserved column in the output to its position in X."""
        dropped = [*self.factors, *self.covariates]
        return {j - sum(k < j for k in dropped): j for j in self.preserve}


class Records(NamedTuple):
    """X, split by its roles."""

    factors: list[Column]
    covariates: list[Column]
    preserved: list[Column]
    values: Array  # (residualised columns, rows); may be a view of X
    names: list[Hashable]  # of those columns


def find_roles(
    X: Any, factors: Any, covariates: Any, preserve: Any
) -> tuple[Roles, dict[Hashable, str]]:
    """Resolve the three selectors, and check that they leave something to do.

    Returns also the type of each preserved column that another selector declares.
    """
    names = column_names(X)
    selectors = zip((factors, covariates, preserve), Roles._fields, strict=True)
    labels, numbers, kept = (select_columns(chosen, X, names, role) for chosen, role in selectors)
    if shared := set(labels) & set(numbers):
        raise ValueError(
            f"Column {names[min(shared)]!r} is in both factors and covariates. Give it one role."
        )
    declared = {
        names[j]: SLOPE if j in numbers else CLASSES for j in kept if j in (*labels, *numbers)
    }
    labels, numbers = ([j for j in role if j not in kept] for role in (labels, numbers))
    roles = Roles(labels, numbers, kept)
    if not roles.factors and not roles.covariates:
        raise ValueError(
            "No column is chosen for removal: factors or covariates must be a list of "
            "columns, such as ['site', 'batch'], or another selector that finds one that is "
            "not preserved."
        )
    if not len(roles.residualised(len(names))):
        raise ValueError(
            f"X has {len(names)} feature(s), all in factors, covariates or preserve, so none is "
            "left to residualise. Keep the responses in X, beside the factors."
        )
    return roles, declared


def find_smooth(X: Any, smooth: Any, roles: Roles) -> list[Hashable] | bool | None:
    """Return the names of the columns that get a spline; True for all, and None for "auto"."""
    if smooth is None:
        return False
    if isinstance(smooth, bool | np.bool_) or is_auto(smooth):
        return check_switch("smooth", smooth)
    names = column_names(X)
    chosen = select_columns(smooth, X, names, "smooth")
    if strays := [names[j] for j in chosen if j not in (*roles.covariates, *roles.preserve)]:
        raise ValueError(
            f"smooth names {quote(strays)}, which is no covariate. Name it in covariates too, to "
            "remove its curve, or in preserve, to keep it."
        )
    return [names[j] for j in chosen]


def find_ranked(X: Any, by_ranks: Any, roles: Roles) -> Array | None:
    """Flag those of the residualised columns that go by ranks; None for "auto"."""
    if is_auto(by_ranks):
        return None
    names = column_names(X)
    rest = roles.residualised(len(names))
    if isinstance(by_ranks, bool | np.bool_):
        return np.full(len(rest), by_ranks)
    chosen = select_columns(by_ranks, X, names, "by_ranks")
    if strays := [names[j] for j in np.setdiff1d(chosen, rest).astype(int)]:
        raise ValueError(
            f"by_ranks names {quote(strays)}, which is a factor, a covariate or preserved. Name "
            "only columns from which the confounds are removed."
        )
    return np.isin(rest, chosen)


def split_records(X: Any, roles: Roles) -> Records:
    """Read the columns that have a role one by one, and the rest as one block."""
    X = check_dimensions(X, allow_nd=False) if (frame := as_frame(X)) is None else frame
    names = column_names(X)
    factors, covariates, preserved = (
        read_columns(X, [names[j] for j in positions]) if positions else [] for positions in roles
    )
    rest = roles.residualised(len(names))
    values = select_numbers(X, rest, _NO_ROLE)
    return Records(
        factors, covariates, preserved, values.T, [*map(names.__getitem__, rest.tolist())]
    )


def read_covariates(records: Records) -> Array:
    """Return the covariates as numbers (covariates, rows)."""
    if not records.covariates:
        return np.empty((0, records.values.shape[1]))
    advice = "A covariate must be numeric; name a column of labels in factors."
    return columns_to_numbers(records.covariates, advice).T.astype(float)


def read_target(y: Any, n_rows: int) -> list[Column]:
    """Return the one or more columns of a target that is to be preserved."""
    if y is None:
        raise ValueError(
            "preserve_target=True requires y to be passed, but the target y is None. Pass it "
            "to fit or fit_transform."
        )
    if as_frame(y) is None and (column := read_column(y, "y")).values.ndim == 1:
        columns = [column]
    else:
        columns = [column._replace(name="y") for column in read_columns(y)]
    check_lengths(n_rows, len(columns[0].values))
    return columns


def is_present(column: Column) -> Array:
    """Mark the rows in which a column of labels or numbers has a value."""
    if column.values.dtype.kind in "fiub":
        return ~np.isnan(column.values)
    return encode(column)[0] >= 0


def usable_rows(
    factors: Sequence[Column], is_whole: Array, weights: Array | None
) -> tuple[Array, list[Array], Array]:
    """Return the factors' codes in the rows that can be fitted, their levels, and those rows."""
    is_wanted = True if weights is None else weights > 0
    what = "covariate or preserved value"
    if not (is_whole & is_wanted).any():
        raise ValueError(
            "No row has all of its covariates and preserved values. Drop or impute the "
            "columns that are missing."
        )
    if factors:
        return read_factors(factors, is_whole, is_wanted=is_wanted, n_treatments=0, value=what)
    if dropped := int((~is_whole & is_wanted).sum()):
        warn(f"Dropped {dropped} of {len(is_whole)} rows from the fit: they lack a {what}.")
    rows = is_whole & is_wanted
    return np.empty((0, rows.sum()), dtype=np.intp), [], rows


def holds_numbers(column: Column) -> bool:
    """Tell whether a column could have a slope."""
    values = column.values
    if column.categories is not None or values.dtype.kind in "USM":
        return False
    return values.dtype != object or all(isinstance(v, Real) or is_missing(v) for v in values)


def is_quantity(column: Column) -> bool:
    """Tell whether a column holds amounts, and not classes."""
    if not holds_numbers(column):
        return False
    values = column.values
    distinct = np.unique(to_numbers(values, f"Column {column.name!r}"))
    return len(distinct) > min(_MAX_CLASSES, len(values) / 2) or bool((distinct % 1).any())


def interleave(values: Array, columns: Sequence[Column], places: Sequence[int]) -> Array:
    """Put unchanged columns at their `places` among values (rows, columns)."""
    if not columns:
        return values
    types = [column.values.dtype for column in columns]
    # As floats, large whole numbers such as hashes would run together.
    is_numeric = all(dtype.kind in "fiub" for dtype in types) and not any(
        c.values.dtype.kind in "iu" and np.abs(c.values * 1.0).max() >= 2**53 for c in columns
    )
    width = values.shape[1] + len(columns)
    dtype = np.result_type(values.dtype, *types) if is_numeric else object
    output = np.empty((len(values), width), dtype, order="F")
    output[:, np.delete(np.arange(width), places)] = values
    for column, place in zip(columns, places, strict=True):
        output[:, place] = column.values if is_numeric else as_objects(column.values)
    return output
