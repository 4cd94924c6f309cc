"""What the estimators share: fitted state, input bookkeeping, and tables that stay tables."""

from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from math import prod
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin

from skadditive._input.samples import shape_of
from skadditive._typing import Array, Shape

FitMethod = TypeVar("FitMethod", bound=Callable[..., Any])


class SavedStateMixin:
    """Gives an estimator the package's format for its state. List it before `BaseEstimator`.

    Subclasses of the estimators and skops save through these two methods.
    """

    def __getstate__(self) -> dict[str, Any]:
        from skadditive import _saved  # it knows every class, this one too

        return _saved.pack_estimator(BaseEstimator.__getstate__(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from skadditive import _saved

        BaseEstimator.__setstate__(self, _saved.unpack_estimator(type(self), state))


def all_or_nothing(fit: FitMethod) -> FitMethod:
    """Make `fit` start from a clean estimator, and put the old one back if it fails.

    Public fitted attributes are dropped, and those in `_fitted_defaults` are reset. So a
    private attribute that only some fits assign belongs in `_fitted_defaults`.
    """

    @wraps(fit)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        state = vars(self)
        before = dict(state)
        for name in filter(is_fitted_name, before):
            del state[name]
        state.update(deepcopy(getattr(self, "_fitted_defaults", {})))
        try:
            return fit(self, *args, **kwargs)
        except BaseException:  # an interrupt too
            state.clear()
            state.update(before)
            raise

    return cast(FitMethod, guarded)


def is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("__")


def input_names(estimator: BaseEstimator, input_features: Any) -> Array:
    """Return the names of the input features, checked as scikit-learn does.

    Where a sample has several axes, the step before names each cell, and those pass too.
    """
    shape = getattr(estimator, "_sample_shape", ())
    if input_features is not None and _name_every_cell(input_features, shape):
        return np.asarray(input_features, dtype=object)
    return OneToOneFeatureMixin.get_feature_names_out(estimator, input_features)


def cell_names(names: Array, sample_shape: Shape) -> Array:
    """Extend the names along a sample's first axis to one per cell."""
    if _name_every_cell(names, sample_shape):
        return names
    cells = np.ndindex(*sample_shape)
    return np.array(["_".join(map(str, (names[i], *rest))) for i, *rest in cells], dtype=object)


def _name_every_cell(names: Any, sample_shape: Shape) -> bool:
    return len(sample_shape) > 1 and len(names) == prod(sample_shape) != sample_shape[0]


class TableTransformerMixin(TransformerMixin, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A transformer whose output has as many axes as its input.

    No data frame holds three axes, so `set_output` leaves such output as an array.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        plain = {n: vars(cls)[n] for n in ("transform", "fit_transform") if n in vars(cls)}
        super().__init_subclass__(**kwargs)
        for name, method in plain.items():
            setattr(cls, name, _by_dimensions(method, getattr(cls, name)))

    def _finish_output(self, output: Any, X: Any) -> Any:
        """Amend what `set_output` made of the array."""
        return output


def _by_dimensions(plain: Callable[..., Any], framed: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(plain)
    def method(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        if len(shape_of(X)) > 2:
            return plain(self, X, *args, **kwargs)
        return self._finish_output(framed(self, X, *args, **kwargs), X)

    return method
