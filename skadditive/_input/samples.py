"""An estimator's record of its input, and the checks of its samples and their weights."""

from math import prod
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from skadditive._data.limits import MAX_FACTORS
from skadditive._findings import SlipError
from skadditive._input.alignment import align, labelled_axes
from skadditive._input.checks import looks_like_records
from skadditive._input.columns import (
    as_array,
    as_frame,
    check_dimensions,
    column_names,
    frame_or_array,
    has_names,
    read_columns,
    to_numbers,
    with_plain_labels,
)
from skadditive._input.experiment import Experiment
from skadditive._input.tables import Table, has_nested_axes, read_table, sample_labels, unfold
from skadditive._results import quote
from skadditive._typing import Array, Shape

_FEWEST_MEASURED_VALUES = 8
_CELLS_PER_ROW = 4
_FEWEST_RESPONSES = 4

_BATCH_CELLS = 2**22
_ADVICE = (
    "To keep a column of labels, pass it around this step with a ColumnTransformer. To remove its "
    "effect, name it in the factors of an AdditiveResidualizer."
)


def holds_features(X: Any, names: list[Any] | None = None) -> bool:
    """Tell whether most columns are measurements, whose values could fill no table as levels."""
    if len(names or column_names(X)) > MAX_FACTORS:
        return True
    columns = [column.values for column in read_columns(X, names)]
    distinct = [
        np.unique(values[np.isfinite(values)]) for values in columns if values.dtype.kind == "f"
    ]
    measured = [len(v) for v in distinct if len(v) >= _FEWEST_MEASURED_VALUES and (v % 1).any()]
    return 2 * len(measured) > len(columns) and prod(measured) > _CELLS_PER_ROW * len(columns[0])


def check_not_long_format(X: Any, values: Array, y: Any, step: Any) -> None:
    """Refuse the factors of long format, for a step that takes tables."""
    if y is None or isinstance(X, Table) or values.ndim != 2:
        return
    # scikit-learn's checks pass crossed codes as bare features, with a few classes as y.
    is_telling = has_names(X) or len(set(as_array(y).ravel().tolist())) >= _FEWEST_RESPONSES
    if is_telling and looks_like_records(values, n_responses=0):
        raise SlipError(
            f"X looks like the factors of long format, but {type(step).__name__} takes a table, "
            "and ignores the response y. Fit it, or its pipeline, to to_table(X, y). If X is right "
            "as it stands, pass Table(X)."
        )


def check_features(estimator: Any, X: Any, *, reset: bool) -> None:
    """Record or check the number and names of the features, without converting X."""
    frame = as_frame(X)
    # Names are handled here, since scikit-learn 1.6 finds none in a frame without `__dataframe__`.
    if not reset and frame is not None and frame.columns == estimator._sample_labels:
        return
    if reset and frame is not None and set(map(type, names := frame.columns)) == {str}:
        estimator.n_features_in_, estimator._sample_labels = len(names), names
        estimator.feature_names_in_ = np.array(names, dtype=object)
        return
    shaped = frame.to_native() if frame is not None else check_dimensions(X, allow_nd=True)
    validate_data(estimator, shaped, reset=reset, skip_check_array=True)
    # scikit-learn checks only column names, and only those that are text.
    labels = sample_labels(X if frame is None else frame)
    if reset:
        estimator._sample_labels = labels
    elif labels and estimator._sample_labels and labels != estimator._sample_labels:
        raise ValueError(
            f"The labels of X differ from those seen in fit, or are in another order: got "
            f"{quote(labels)}, and expected {quote(estimator._sample_labels)}. Reorder X to match."
        )


def read_samples(estimator: Any, X: Any, *, reset: bool) -> Table:
    """Read a table whose first axis is samples, and record or check the other axes."""
    X = with_plain_labels(X)
    check_features(estimator, X, reset=reset)
    labelled = read_table(X, estimator.table_shape, advice=_ADVICE)
    if reset:
        estimator.table_shape_ = labelled.shape[1:]
        record_axes(estimator, X)
    elif (values := aligned(estimator, X, labelled.values)) is not labelled.values:
        labelled = read_table(values, estimator.table_shape)
    check_sample_shape(estimator, labelled.shape[1:], estimator.table_shape_)
    return labelled


def in_batches(X: Any) -> list[Any]:
    """Cut an array that is not in memory, as a memory-mapped or Dask one, into runs of samples."""
    if not (isinstance(X, np.memmap) or isinstance(getattr(X, "chunks", None), tuple)):
        return [X]
    step = max(_BATCH_CELLS // prod(X.shape[1:]), 1)
    return [X] if len(X) <= step else [X[start : start + step] for start in range(0, len(X), step)]


def record_axes(estimator: Any, X: Any) -> None:
    """Record the labels along each axis of a sample, where `check_features` cannot hold them."""
    is_listed = isinstance(X, list | tuple)
    axes = labelled_axes(X) if is_listed or len(shape_of(X)) > 2 else None
    estimator._sample_axes = axes and [None, *axes[1:]]


def aligned(estimator: Any, X: Any, values: Array) -> Array:
    """Put the values of new samples into the order of the labels that `fit` saw."""
    axes = labelled_axes(X) if estimator._sample_axes else None
    return align(values, axes and [None, *axes[1:]], estimator._sample_axes)


def check_sample_shape(estimator: BaseEstimator, shape: Shape, fitted: Shape) -> None:
    """Check every axis of a sample: `validate_data` looks at the first only."""
    if tuple(shape) != tuple(fitted):
        raise ValueError(
            f"X has samples of shape {shape}, but {type(estimator).__name__} was fitted "
            f"on samples of shape {fitted}."
        )


def shape_of(X: Any) -> Shape:
    """Return the shape of any accepted input."""
    X = X.data if isinstance(X, Experiment) else X
    return tuple(X.shape if hasattr(X, "shape") else frame_or_array(X, allow_nd=True).shape)


def sample_weights(sample_weight: Any, n_samples: int) -> Array | None:
    """Return one weight per sample, scaled so that the positive ones average one."""
    if sample_weight is None:
        return None
    advice = "Give one per sample. To weight single cells, pass them in long format, with factors."
    weights = read_weights(sample_weight, np.ones(n_samples, dtype=bool), advice)
    return weights / weights[weights > 0].mean()


def table_weights(sample_weight: Any, X: Any, table: Table) -> Array:
    """Return a weight for each cell of the table that was read from X."""
    weights = to_numbers(as_array(sample_weight), "sample_weight")
    axes, wanted = labelled_axes(sample_weight), labelled_axes(X)
    if axes and wanted:
        weights = align(weights, axes, wanted[: len(axes)])
    if has_nested_axes(X):
        cells = np.broadcast_to(weights.reshape(len(X), -1), (len(X), X.size // len(X)))
        weights = unfold(X, cells).values
    elif weights.shape == table.shape[:1]:  # one for each sample, as scikit-learn passes them
        weights = np.repeat(weights, prod(table.shape[1:])).reshape(table.shape)
    elif weights.shape == shape_of(X):  # folded by table_shape
        weights = weights.reshape(table.shape)
    return read_weights(weights, ~np.isnan(table.values))


def read_weights(
    sample_weight: Any, is_needed: Array, advice: str = "Give one weight per value."
) -> Array:
    """Convert weights to an array shaped as `is_needed`, with zero where no value needs one."""
    weights = to_numbers(as_array(sample_weight), "sample_weight").astype(float)
    if weights.shape not in ((), is_needed.shape):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, where {is_needed.shape} is needed. {advice}"
        )
    weights = np.where(is_needed, weights, 0)
    for is_bad, fault in (np.isnan(weights), "missing"), (weights < 0, "negative"):
        if is_bad.any():
            place = ", ".join(map(str, np.argwhere(is_bad)[0]))
            raise ValueError(
                f"{is_bad.sum()} weight(s) are {fault}, the first at position {place} (counting "
                "from 0). A weight is a precision, such as a number of plots; 0 leaves a row out."
            )
    if is_needed.any() and not weights.any():
        raise ValueError("Every weight is zero. At least one weight must be positive.")
    return weights
