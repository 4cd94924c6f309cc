"""The arguments of a permutation test that have one entry per sample, read together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, get_tags, indexable

from skadditive._confounds.values import ConfoundValues, read_confounds
from skadditive._evaluation.introspection import (
    Params,
    is_listed,
    make_splits,
    make_splitter,
    routed_name,
)
from skadditive._input.alignment import in_one_order
from skadditive._input.columns import as_array, check_lengths, read_vector, unboxed
from skadditive._input.labels import read_groups
from skadditive._typing import Array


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
