"""Confounds that are passed as values beside y, and not as columns of X."""

import reprlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skadditive._confounds.regressors import amounts
from skadditive._input.columns import Column, as_frame, check_lengths, read_column, read_columns
from skadditive._input.labels import encode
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
