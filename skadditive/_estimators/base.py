"""What the estimators share: input bookkeeping and tables that stay tables."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import validate_data

from skadditive._design.columns import as_frame, check_dimensions
from skadditive._design.labels import quote
from skadditive._design.tables import Table, read_table, sample_labels
from skadditive._typing import Array, Shape


def check_features(estimator: Any, X: Any, *, reset: bool) -> None:
    """Record or check the number and names of the features, without converting X."""
    shaped = X if as_frame(X) is not None else check_dimensions(X, allow_nd=True)
    validate_data(estimator, shaped, reset=reset, skip_check_array=True)
    # scikit-learn checks only column names, and only those that are text.
    labels = sample_labels(X)
    if reset:
        estimator._sample_labels = labels
    elif labels and estimator._sample_labels and labels != estimator._sample_labels:
        raise ValueError(
            f"The labels of X differ from those seen in fit, or are in another order: got "
            f"{quote(labels)}, and expected {quote(estimator._sample_labels)}. Reorder X to match."
        )


def read_samples(estimator: Any, X: Any, *, reset: bool) -> Table:
    """Read a table whose first axis is samples, and record or check the other axes."""
    check_features(estimator, X, reset=reset)
    table = read_table(X, estimator.table_shape)
    if reset:
        estimator.table_shape_ = table.shape[1:]
    check_sample_shape(estimator, table.shape[1:], estimator.table_shape_)
    return table


def check_sample_shape(estimator: BaseEstimator, shape: Shape, fitted: Shape) -> None:
    """Check every axis of a sample: `validate_data` looks at the first only."""
    if tuple(shape) != tuple(fitted):
        raise ValueError(
            f"X has samples of shape {shape}, but {type(estimator).__name__} was fitted "
            f"on samples of shape {fitted}."
        )


def shape_of(X: Any) -> Shape:
    """Return the shape of any accepted input."""
    return X.shape if hasattr(X, "shape") else check_dimensions(X, allow_nd=True).shape


def input_names(estimator: BaseEstimator, input_features: Any) -> Array:
    """Return the names of the input features, checked as scikit-learn does."""
    return OneToOneFeatureMixin.get_feature_names_out(estimator, input_features)


def cell_names(names: Array, sample_shape: Shape) -> Array:
    """Extend the names along a sample's first axis to one per cell."""
    cells = np.ndindex(*sample_shape)
    return np.array(["_".join(map(str, (names[i], *rest))) for i, *rest in cells], dtype=object)


class TableTransformerMixin(TransformerMixin, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A transformer whose output has as many axes as its input.

    No data frame holds three axes, so `set_output` leaves such output as an array.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        plain = {n: vars(cls)[n] for n in ("transform", "fit_transform") if n in vars(cls)}
        super().__init_subclass__(**kwargs)
        for name, method in plain.items():
            setattr(cls, name, _by_dimensions(method, getattr(cls, name)))


def _by_dimensions(plain: Callable[..., Any], framed: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(plain)
    def method(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        return (plain if len(shape_of(X)) > 2 else framed)(self, X, *args, **kwargs)

    return method
