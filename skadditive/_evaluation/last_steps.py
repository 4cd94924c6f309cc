"""Last steps that fit many targets on one fold, for far less than one fit each.

Each is prepared once for a fold, from what does not depend on y. Steps are known by their exact
class and settings. For any other, `prepare` gives None, and the estimator is refitted.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse, special
from sklearn.base import clone
from sklearn.feature_selection import f_classif, f_regression
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.pipeline import Pipeline
from sklearn.utils import as_float_array
from sklearn.utils.class_weight import compute_class_weight

from skadditive._arrays.least_squares import ratio
from skadditive._arrays.logistic import fit_logistic
from skadditive._evaluation.introspection import (
    Params,
    class_in_sklearn,
    inner_splitters,
    params_for,
    unwrap,
)
from skadditive._evaluation.metrics import scored_classes
from skadditive._evaluation.scoring import NUMBERS, predicted_numbers
from skadditive._typing import Array

_TIE_STEP = 2.0**-40  # to which decisions are rounded
_LARGEST_KERNEL = 2**25  # entries
_NEAR_TIE = 1e-6  # of two features' scores, which the selector's own rounding then decides
_ROUGH_F = 1e-4  # the most that rounding may move the selector's own F statistics

# By method, what the fits say of the test rows, as (count, draws, rows). Classes come as codes.
# A draw that could not be fitted is NaN.
Outputs = dict[str, Array]


class FoldData(NamedTuple):
    """What the last step gets in one fold."""

    train: Array  # the positions of the training rows
    n_rows: int  # in all the data
    fitted: Array  # (training rows, features)
    held_out: Array
    params: Params
    labels: Array | None

    @property
    def weights(self) -> Array:
        given = self.params.get("sample_weight")
        return np.broadcast_to(np.asarray(1 if given is None else given, float), self.train.shape)


class Targets(NamedTuple):
    """Many targets, in all the rows."""

    values: Array  # (draws, rows), as the estimator takes them
    columns: Array  # (count, draws, rows): the numbers, or the indicators of the scored classes


class LastStep(Protocol):
    """A step that is ready to fit any targets on one fold."""

    # How near it must come to the estimator's own fit, beside the spread of its outputs. None if
    # it is that fit.
    agreement: float | None
    draws_per_block: int | None  # of a step that fits them in turn
    size: int  # the numbers that it holds

    def outputs(self, targets: Targets, methods: Sequence[str]) -> Outputs: ...


def prepare(step: Any, data: FoldData) -> LastStep | None:
    """Prepare a step, or a pipeline that begins with a selector, if it has a faster way."""
    if sparse.issparse(data.fitted) or hasattr(data.fitted, "sparse"):
        return None  # their fits are iterative, and their products would not fit in memory
    kind = _STEPS.get(class_in_sklearn(step))
    if kind is None or not kind.takes(step, data):
        return None
    fitted, held_out = (np.asarray(part, dtype=float) for part in (data.fitted, data.held_out))
    return kind(step, data._replace(fitted=fitted, held_out=held_out))


class Linear:
    """A step whose predictions are a matrix times y: a ridge, or least squares."""

    agreement, draws_per_block = 1e-7, None

    @staticmethod
    def takes(step: Any, data: FoldData) -> bool:
        settings = step.get_params(deep=False)
        is_direct = settings.get("solver", "auto") in ("auto", "cholesky", "svd")
        is_plain = not settings.get("positive") and settings.get("class_weight") is None
        return is_direct and is_plain and not np.ndim(settings.get("alpha", 0))

    def __init__(self, step: Any, data: FoldData) -> None:
        factors = _kernel_ridge(step, data) if hasattr(step, "kernel") else _ridge(step, data)
        if len(factors[-1]) >= len(data.held_out):  # their product is the smaller
            factors = [reduce(np.matmul, factors)]
        # With zeros at the other rows, the targets need not be cut to the fold.
        first = np.zeros((data.n_rows, factors[0].shape[1]))
        np.add.at(first, data.train, factors[0])
        self._factors, self._has_classes = [first, *factors[1:]], data.labels is not None
        self._of_ones = reduce(np.matmul, self._factors, np.ones(data.n_rows))
        self.size = first.size

    def outputs(self, targets: Targets, methods: Sequence[str]) -> Outputs:
        predicted = reduce(np.matmul, self._factors, targets.columns)
        if not self._has_classes:
            return dict.fromkeys(methods, predicted)
        return _from_decisions(2 * predicted - self._of_ones, methods)  # it fits y = -1 or 1


def _ridge(step: Any, data: FoldData) -> list[Array]:
    """Return the factors (training rows, axes) and (axes, test rows) that y is multiplied by."""
    axes = _principal_axes(data, has_intercept=step.fit_intercept)
    penalties = getattr(step, "alpha", 0) * axes.is_penalised
    return [axes.fitted * data.weights[:, None] / (axes.squares + penalties), axes.held_out.T]


def _kernel_ridge(step: Any, data: FoldData) -> list[Array]:
    # The map from y to the dual coefficients is symmetric. So fitting the test rows' kernels as
    # if they were targets gives the map from y to the predictions.
    options = step.kernel_params or {} if callable(step.kernel) else _kernel_options(step)
    across = pairwise_kernels(data.fitted, data.held_out, step.kernel, **options)
    return [clone(step).fit(data.fitted, across, **data.params).dual_coef_]


class _Axes(NamedTuple):
    """The features on their principal axes, and then any intercept: orthogonal columns."""

    fitted: Array  # (training rows, axes)
    held_out: Array
    squares: Array  # the weighted sum of each column's
    is_penalised: Array


def _principal_axes(data: FoldData, *, has_intercept: bool) -> _Axes:
    """Turn the features, which changes no ridge penalty, and leaves no more of them than rows."""
    weights = data.weights
    mean = np.average(data.fitted, axis=0, weights=weights) if has_intercept else 0
    rows, roots = np.vstack([data.fitted, data.held_out]) - mean, np.sqrt(weights)[:, None]
    count = len(weights)
    weighted = rows[:count] * roots
    if rows.shape[1] > count:  # through the products of the rows, which are fewer
        rows = rows @ weighted.T
        squares, vectors = np.linalg.eigh(rows[:count] * roots)
        kept = squares > 1e-13 * squares[-1]
        squares, scores = squares[kept], rows @ (vectors[:, kept] / np.sqrt(squares[kept]))
    else:
        _, sizes, axes = np.linalg.svd(np.linalg.qr(weighted, mode="r"))
        kept = sizes > 1e-12 * sizes[0]
        squares, scores = sizes[kept] ** 2, rows @ axes[kept].T
    is_penalised = np.arange(len(squares) + has_intercept) < len(squares)
    if has_intercept:
        squares, scores = np.r_[squares, weights.sum()], np.c_[scores, np.ones(len(scores))]
    return _Axes(scores[:count], scores[count:], squares, is_penalised)


def _from_decisions(decisions: Array, methods: Sequence[str]) -> Outputs:
    """Give a linear classifier's outputs, from its decisions (1 or classes, draws, rows)."""
    # Equal rows must stay tied, whatever the order in which their sums were taken.
    decisions = np.round(decisions / _TIE_STEP) * _TIE_STEP
    is_binary = len(decisions) == 1
    odds = np.vstack([np.zeros_like(decisions), decisions]) if is_binary else decisions
    outputs: dict[str, Callable[[], Array]] = {
        "decision_function": lambda: decisions,
        "predict_proba": lambda: special.softmax(odds, axis=0),
        "predict": lambda: np.where(np.isnan(decisions[:1]), np.nan, odds.argmax(axis=0)),
        NUMBERS: lambda: decisions if is_binary else special.softmax(odds, axis=0),
    }
    return {method: outputs[method]() for method in methods}


class Logistic:
    """A logistic model with a ridge penalty or none, fitted to all the targets together."""

    # scikit-learn's solvers stop well short of the optimum. One that is further from it than this
    # was stopped on purpose, or failed, and is then another model.
    agreement, draws_per_block = 0.1, None

    @staticmethod
    def takes(step: Any, data: FoldData) -> bool:
        penalty = getattr(step, "penalty", "deprecated")  # later releases have l1_ratio alone
        is_ridge = penalty in ("l2", None) or (penalty == "deprecated" and not step.l1_ratio)
        is_multinomial = getattr(step, "multi_class", "auto") in ("auto", "deprecated")
        has_columns = step.fit_intercept or bool(np.any(np.asarray(data.fitted)))
        return is_ridge and is_multinomial and has_columns and step.solver != "liblinear"

    def __init__(self, step: Any, data: FoldData) -> None:
        self._axes = _principal_axes(data, has_intercept=step.fit_intercept)
        strength = 0 if getattr(step, "penalty", "l2") is None else 1 / step.C
        self._penalties = strength * self._axes.is_penalised
        self._train, self._weights, self._labels = data.train, data.weights, data.labels
        self._class_weight, self.size = step.class_weight, self._axes.fitted.size

    def outputs(self, targets: Targets, methods: Sequence[str]) -> Outputs:
        members = targets.columns.take(self._train, axis=2)
        weights = self._weights * self._class_weights(members)
        coefficients = fit_logistic(self._axes.fitted, self._penalties, members, weights)
        return _from_decisions(coefficients @ self._axes.held_out.T, methods)

    def _class_weights(self, members: Array) -> Array:
        """Return the weight that each row has by its class, as (draws or 1, training rows)."""
        if self._class_weight is None:
            return np.ones((1, 1))
        members = np.vstack([1 - members, members]) if len(members) == 1 else members
        if self._class_weight == "balanced":
            by_class = self._weights.sum() / len(members) / (members @ self._weights)
        else:
            given = compute_class_weight(self._class_weight, classes=self._labels, y=self._labels)
            by_class = given[:, None]
        return (members * by_class[..., None]).sum(axis=0)


class Kernel:
    """A support vector machine, whose kernel is computed once."""

    agreement, draws_per_block = 1e-2, 32  # its solver stops within about 1e-3 of the optimum

    @staticmethod
    def takes(step: Any, data: FoldData) -> bool:
        # scikit-learn numbers the support vectors wrongly where a precomputed row has no weight.
        is_small = len(data.train) ** 2 <= _LARGEST_KERNEL
        return (
            step.kernel in ("linear", "poly", "rbf", "sigmoid") and is_small and all(data.weights)
        )

    def __init__(self, step: Any, data: FoldData) -> None:
        width, variance = data.fitted.shape[1], data.fitted.var()
        gammas = {"scale": 1 / (width * variance) if variance else 1, "auto": 1 / width}
        options = _kernel_options(step) | {"gamma": gammas.get(step.gamma, step.gamma)}
        # Distances keep their digits where the features are centred.
        mean = data.fitted.mean(axis=0) if step.kernel == "rbf" else 0
        kernel = partial(pairwise_kernels, Y=data.fitted - mean, metric=step.kernel, **options)
        fitted, held_out = kernel(data.fitted - mean), kernel(data.held_out - mean)
        self._data = data._replace(fitted=fitted, held_out=held_out)
        self._step, self.size = clone(step).set_params(kernel="precomputed"), fitted.size

    def outputs(self, targets: Targets, methods: Sequence[str]) -> Outputs:
        data, model = self._data, clone(self._step)
        fits = (
            (model.fit(data.fitted, y, **data.params), data.held_out)
            for y in targets.values[:, data.train]
        )
        return _from_models(fits, methods, data.labels)


def _kernel_options(step: Any) -> dict[str, Any]:
    return {"gamma": step.gamma, "degree": step.degree, "coef0": step.coef0, "filter_params": True}


class Selected:
    """A selector by F tests, and any steps after it. One product gives the tests of all draws."""

    agreement, draws_per_block = None, 16

    @staticmethod
    def takes(step: Pipeline, data: FoldData) -> bool:
        selector = step[0]
        if class_in_sklearn(selector) not in ("SelectKBest", "SelectPercentile"):
            return False
        is_known = selector.score_func is (f_regression if data.labels is None else f_classif)
        if not is_known or not _has_precise_sums(as_float_array(data.fitted)):
            return False
        # The later steps may need the names that it puts out, or a search the groups of the rows.
        probe = clone(selector).set_params(score_func=lambda X, y: np.arange(X.shape[1]))
        gives_array = isinstance(probe.fit_transform(data.fitted, data.train), np.ndarray)
        return gives_array and not inner_splitters(step) and not step.transform_input

    def __init__(self, step: Pipeline, data: FoldData) -> None:
        self._selector = step[0]
        self._rest, params = unwrap(step[1:], params_for(step[1:], data.params))
        self._data = data._replace(params=params)
        centred = data.fitted - data.fitted.mean(axis=0)
        self._standard = ratio(
            centred, np.linalg.norm(centred, axis=0), np.ptp(centred, axis=0) > 0
        )
        self.size = 2 * centred.size

    def outputs(self, targets: Targets, methods: Sequence[str]) -> Outputs:
        return _from_models(self._fits(targets), methods, self._data.labels)

    def _fits(self, targets: Targets) -> Iterator[tuple[Any, Array]]:
        data, selector = self._data, clone(self._selector)
        explained = self._explained(targets.columns[..., data.train])
        for y, scores in zip(targets.values[:, data.train], explained, strict=True):
            selector.scores_ = scores
            is_kept = selector.get_support()
            if scores[~is_kept].max(initial=-1) > (1 - _NEAR_TIE) * scores[is_kept].min():
                is_kept = selector.fit(data.fitted, y).get_support()
            model = clone(self._rest).fit(data.fitted[:, is_kept], y, **data.params)
            yield model, data.held_out[:, is_kept]

    def _explained(self, columns: Array) -> Array:
        """Return numbers (draws, features) that rank the features as their F statistics do."""
        if self._data.labels is None or len(columns) == 1:  # F rises with the squared correlation
            centred = columns[0] - columns[0].mean(axis=1, keepdims=True)
            return (ratio(centred, np.ptp(centred, axis=1, keepdims=True)) @ self._standard) ** 2
        # Of more classes, it rises with the share of the squares that lies between them.
        return ((columns @ self._standard) ** 2 / columns.sum(axis=2, keepdims=True)).sum(axis=0)


def _has_precise_sums(features: Array) -> bool:
    """Tell whether the selector's F tests are right. They subtract raw sums of squares.

    Of a column that is constant, or far from zero, that leaves only rounding, which may be chosen.
    """
    rounding = np.finfo(features.dtype).eps * np.sum(np.square(features, dtype=float), axis=0)
    return bool((rounding <= _ROUGH_F * features.var(axis=0, dtype=float)).all())


def _from_models(
    fits: Iterable[tuple[Any, Array]], methods: Sequence[str], labels: Array | None
) -> Outputs:
    """Stack what each fitted model says of its test rows."""
    said = [[say(model, X, method, labels) for method in methods] for model, X in fits]
    return {m: np.stack([row[k] for row in said], axis=1) for k, m in enumerate(methods)}


def say(model: Any, X: Any, method: str, labels: Array | None) -> Array:
    """Return one fitted model's output as (count, rows)."""
    if method == NUMBERS:
        numbers = predicted_numbers(model, X, labels)
        count = 1 if labels is None else len(scored_classes(len(labels)))
        return np.full((count, len(X)), np.nan) if numbers is None else numbers
    output = np.asarray(getattr(model, method)(X.copy()))  # a step may work in place
    if method == "predict" and labels is not None:
        output = np.searchsorted(labels, output)
    return np.atleast_2d(output.T)


_STEPS: dict[str, Any] = {
    **dict.fromkeys(["KernelRidge", "LinearRegression", "Ridge", "RidgeClassifier"], Linear),
    "LogisticRegression": Logistic,
    "SVC": Kernel,
    "SVR": Kernel,
    "Pipeline": Selected,
}
