"""An estimator's record of its input, and the check of new samples against it."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from skadditive._input.alignment import align, labelled_axes
from skadditive._input.columns import as_frame, check_dimensions, frame_or_array, with_plain_labels
from skadditive._input.experiment import Experiment
from skadditive._input.tables import Table, read_table, sample_labels
from skadditive._results import quote
from skadditive._typing import Array, Shape

_ADVICE = (
    "To keep a column of labels, pass it around this step with a ColumnTransformer. To remove its "
    "effect, name it in the factors of an AdditiveResidualizer."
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
