"""The arguments that have one entry per sample beside X: y, confounds, groups and parameters."""

import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, get_tags, indexable

from skadditive._confounds.bases import amounts
from skadditive._evaluation.introspection import (
    Params,
    is_listed,
    make_splits,
    make_splitter,
    routed_name,
)
from skadditive._input.alignment import in_one_order
from skadditive._input.columns import (
    Column,
    as_array,
    as_frame,
    check_lengths,
    read_column,
    read_columns,
    read_vector,
    unboxed,
)
from skadditive._input.labels import encode, read_groups
from skadditive._typing import Array

_UNNAMED = {"factors": "the factor", "covariates": "the covariate"}


class ConfoundValues(NamedTuple):
    """Each confound by its name, with one entry per row."""

    factors: dict[Hashable, Array]  # codes
    covariates: dict[Hashable, Array]

    def take(self, rows: Array) -> "ConfoundValues":
        return ConfoundValues(*({name: v[rows] for name, v in role.items()} for role in self))


def read_confounds(factors: Any, covariates: Any, n_rows: int) -> tuple[ConfoundValues, Array]:
    """Read the arguments. Return the confounds of the rows that have them, and those rows."""
    return code_confounds(
        _columns(factors, "factors", n_rows), _columns(covariates, "covariates", n_rows), n_rows
    )


def code_confounds(
    factors: Sequence[Column], covariates: Sequence[Column], n_rows: int
) -> tuple[ConfoundValues, Array]:
    """Code the factors, and leave out the rows that lack a covariate."""
    advice = "Pass a column of labels in factors."
    numbers = {column.name: amounts(column, advice) for column in covariates}
    rows = np.flatnonzero(~np.isnan([np.zeros(n_rows), *numbers.values()]).any(axis=0))
    if not len(rows):
        raise ValueError("No row has all of its covariates. Leave out the one that is missing.")
    codes = {
        column.name: np.unique(read_codes(column, "factors")[rows], return_inverse=True)[1]
        for column in factors
    }
    return ConfoundValues(codes, {name: values[rows] for name, values in numbers.items()}), rows


def _columns(values: Any, role: str, n_rows: int) -> list[Column]:
    if values is None:
        return []
    is_short = isinstance(values, list | tuple) and len(values) < n_rows / 2
    if is_short or isinstance(values, str | int | dict):
        raise ValueError(
            f"{role} must hold one row per sample, {n_rows} in all; got {reprlib.repr(values)}. "
            "Pass the values themselves, not names or positions of columns: one array, or a data "
            "frame for several."
        )
    column = None
    if as_frame(values) is None:
        column = read_column(values, getattr(values, "name", None) or _UNNAMED[role])
    columns = [column] if column and column.values.ndim == 1 else read_columns(values)
    check_lengths(len(columns[0].values), n_rows, f"{role} and y")
    return [c._replace(name=f"{role}[{c.name}]") if isinstance(c.name, int) else c for c in columns]


def read_codes(column: Column, role: str) -> Array:
    codes = encode(column)[0]
    _check_present(column, role, codes < 0)
    return codes


def read_amounts(column: Column, role: str) -> Array:
    values = amounts(column)
    _check_present(column, role, np.isnan(values))
    return values


def _check_present(column: Column, role: str, is_missing: Array) -> None:
    if is_missing.any():
        which = "" if column.name in ("y", _UNNAMED.get(role)) else f" (column {column.name!r})"
        raise ValueError(
            f"A value of {role}{which} is missing in {is_missing.sum()} row(s), the first at "
            f"position {is_missing.argmax()}. Drop those rows from every argument, or give them "
            "a value."
        )


class Samples(NamedTuple):
    """The rows that have all their covariates."""

    X: Any
    y: Array
    confounds: ConfoundValues
    groups: Array | None  # as the splitter gets them
    params: Params
    splitter: Any
    n_dropped: int


def read_arguments(
    estimator: Any,
    X: Any,
    y: Any,
    factors: Any,
    covariates: Any,
    groups: Any,
    cv: Any,
    scoring: Any,
    params: Any,
) -> Samples:
    """Pair the arguments' rows, make the splitter, and leave out rows that lack a covariate."""
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict of arguments of fit; got {params!r}.")
    params = params or {}
    if groups is None and get_config()["enable_metadata_routing"]:
        groups = params.get(routed_name(cv))
    X, y, factors, covariates, groups, *values = in_one_order(
        X, y, factors, covariates, groups, *params.values()
    )
    params = dict(zip(params, values, strict=True))
    (X,) = indexable(X)
    y = unboxed(read_vector(y, "y", "The test needs one target to shuffle.").values)
    n_rows = count_rows(X)
    check_lengths(n_rows, len(y))
    confounds, rows = read_confounds(factors, covariates, n_rows)
    is_grouped = groups is not None and read_groups(groups, n_rows).max() < n_rows - 1
    groups = None if groups is None else as_array(groups).ravel()
    splitter = make_splitter(cv, y, is_grouped, estimator, deals=scoring is None)
    if len(rows) == n_rows:
        return Samples(X, y, confounds, groups, params, splitter, 0)

    if is_listed(splitter):
        splits = make_splits(splitter, X, y, groups)
        splitter = check_cv([[np.flatnonzero(np.isin(rows, part)) for part in s] for s in splits])
    X = take_input(estimator, X, rows, rows)
    groups, params = None if groups is None else groups[rows], take_params(params, rows, n_rows)
    return Samples(X, y[rows], confounds, groups, params, splitter, n_rows - len(rows))


def take_input(estimator: Any, X: Any, rows: Array, train: Array) -> Any:
    """Cut X to some rows. Of a kernel or of distances, keep the training rows' columns."""
    X = _safe_indexing(X, rows)
    return _safe_indexing(X, train, axis=1) if get_tags(estimator).input_tags.pairwise else X


def take_params(params: Params, rows: Array, n_rows: int) -> Params:
    """Cut the parameters that have one entry per sample."""
    return {
        name: _safe_indexing(value, rows) if is_per_row(value, n_rows) else value
        for name, value in params.items()
    }


def count_rows(values: Any) -> int:
    return int(values.shape[0] if hasattr(values, "shape") else len(values))


def is_per_row(value: Any, n_rows: int) -> bool:
    is_array = bool(getattr(value, "shape", ())) or isinstance(value, list | tuple)
    return is_array and count_rows(value) == n_rows
