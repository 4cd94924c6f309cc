"""Scoring predictions: a fold at a time, pooled over the folds, or many draws at once."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special
from sklearn import metrics
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring, get_scorer, get_scorer_names
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from skadditive._arrays.least_squares import ratio
from skadditive._evaluation.metrics import ranked_pairs
from skadditive._typing import Array

_METHODS = "decision_function", "predict_proba", "predict"


@dataclass(frozen=True)
class Scorer:
    """The user's `scoring`, and what is known of it. A name and its object are known alike."""

    call: Callable[..., Any]
    label: str  # for people
    name: str | None = None  # of scikit-learn's scorer that gives the same
    function: str | None = None  # the metric behind it, if that is scikit-learn's
    is_recognised: bool = False  # it needs only the last step of a pipeline, and that step's input

    @classmethod
    def create(cls, estimator: Any, scoring: Any) -> "Scorer":
        if isinstance(scoring, list | tuple | set | dict):
            raise ValueError(
                f"scoring must be one scorer, as there is one p-value; got {scoring!r}."
            )
        call = check_scoring(estimator, scoring)
        if type(call) is not type(get_scorer("r2")):
            return cls(call, "score")
        text = ""
        with suppress(AttributeError):  # a metric without a name cannot be printed
            text = repr(call)
        name = _names_by_text().get(text)
        function = text.removeprefix("make_scorer(").partition(",")[0].rstrip(")")
        known = function if function in metrics.__all__ else None
        return cls(
            call, scoring if isinstance(scoring, str) else name or "score", name, known, True
        )

    @property
    def needs_variety(self) -> bool:
        """Whether the score is known to say nothing of a fold with one value of y."""
        is_mean = (self.function or "").endswith(("_error", "_deviance"))
        return self.function not in (None, "accuracy_score") and not is_mean

    @property
    def needs_rows(self) -> bool:
        """Whether the score of single rows is known to turn into another, as the RMSE does."""
        return (self.function or "").startswith(("root_", "median_", "max_"))


@cache
def _names_by_text() -> dict[str, str]:
    return {repr(get_scorer(name)): name for name in get_scorer_names()}


class UndefinedScoreError(ValueError):
    """A fold's score is not finite."""


def _has(method: str) -> Callable[["Responses"], bool]:
    return lambda self: method in self.outputs


class Responses(BaseEstimator):
    """Stands in for a fitted model before a scorer: it repeats what the model said of some rows.

    If it holds their `X`, it answers for nothing else.
    """

    def __init__(self, outputs: Mapping[str, Array], classes: Array | None, X: Any = None) -> None:
        self.outputs, self.classes, self.X = outputs, classes, X

    @classmethod
    def of(cls, model: Any, X: Any, has_classes: bool) -> "Responses":
        outputs = {}
        for method in _METHODS if has_classes else ("predict",):
            # A scorer that needs the method will say so. A step may work in place.
            with suppress(Exception):
                outputs[method] = np.asarray(getattr(model, method)(deepcopy(X)))
        return cls(outputs, getattr(model, "classes_", None) if has_classes else None)

    @classmethod
    def pool(cls, parts: Sequence["Responses"], X: Any) -> "Responses":
        """Join the folds' outputs. Those with a column per class need the same classes."""
        are_alike = len({tuple(np.ravel(np.asarray(part.classes))) for part in parts}) == 1
        methods = [m for m in parts[0].outputs if are_alike or m == "predict"]
        outputs = {m: np.concatenate([part.outputs[m] for part in parts]) for m in methods}
        if parts[0].classes is None:
            return cls(outputs, None, X)
        return cls(outputs, np.unique(np.concatenate([part.classes for part in parts])), X)

    def take(self, rows: Array) -> "Responses":
        return Responses({name: said[rows] for name, said in self.outputs.items()}, self.classes)

    def _repeat(self, method: str, X: Any) -> Array:
        if self.X is not None and X is not self.X:
            raise AttributeError("Pooled predictions are those of the X that the scorer was given.")
        return self.outputs[method]

    @property
    def classes_(self) -> Array | None:
        return self.classes

    @available_if(_has("predict"))
    def predict(self, X: Any) -> Array:
        return self._repeat("predict", X)

    @available_if(_has("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        return self._repeat("predict_proba", X)

    @available_if(_has("decision_function"))
    def decision_function(self, X: Any) -> Array:
        return self._repeat("decision_function", X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor" if self.classes is None else "classifier"
        return tags


def predicted_numbers(
    model: Any, X: Any, labels: Array | None, takes_classes: bool = True
) -> Array | None:
    """Return a model's predictions as finite numbers (count, rows), or None if it has none.

    With the `labels` of the classes there is one column for each, or one in all for two. A model
    with no finer output is read by its predicted classes, if the caller `takes_classes`.
    """
    methods = ["predict"]
    if labels is not None:
        # The decision for one of many classes may rise where another class's rises faster.
        finer = _METHODS[:2] if len(labels) == 2 else _METHODS[1::-1]
        methods = [*finer, *methods * takes_classes]
    if (method := next((m for m in methods if hasattr(model, m)), None)) is None:
        return None
    X = X if isinstance(model, Responses) else deepcopy(X)  # a step may work in place
    output = np.asarray(getattr(model, method)(X))
    if labels is not None and method == "predict":
        numbers = (labels[:, None] == output.ravel()).astype(float)[len(labels) == 2 :]
    elif output.dtype.kind not in "fiub":
        return None
    elif labels is None:
        numbers = output.astype(float).reshape(1, -1)
    else:
        numbers = _by_class(model, output.astype(float), method, labels)
    return numbers if numbers.shape[1] == len(output) and np.isfinite(numbers).all() else None


def _by_class(model: Any, output: Array, method: str, labels: Array) -> Array:
    """Put decisions or probabilities in the order of the labels."""
    known = [labels.tolist().index(label) for label in np.asarray(model.classes_).tolist()]
    scores = np.array([-output, output]) if output.ndim == 1 else output.T
    if method == "decision_function" and len(known) > 2 and _decides_by_pairs(model):
        first, second = np.triu_indices(len(known), 1)
        scores = (np.eye(len(known))[:, first] - np.eye(len(known))[:, second]) @ scores
    if len(scores) != len(known):
        return np.empty((0, 0))
    if method == "decision_function" and len(labels) > 2:
        scores = special.softmax(scores, axis=0)
    numbers = np.zeros((len(labels), len(output)))  # a class that the training rows lack has none
    numbers[known] = scores
    return numbers[len(labels) == 2 :]


def _decides_by_pairs(model: Any) -> bool:
    options = getattr(model, "best_estimator_", model).get_params()
    return any(k.endswith("decision_function_shape") and v == "ovo" for k, v in options.items())


def _r2(y: Array, predicted: Array) -> Array:
    left, total = ((y - predicted) ** 2).mean(axis=1), y.var(axis=1)
    return np.where(total > 0, 1 - ratio(left, total), left == 0)


def _balanced_accuracy(y: Array, predicted: Array) -> Array:
    members = y == np.arange(y.max() + 1)[:, None, None]
    counts = members.sum(axis=2)
    recalls = ratio((members & (predicted == y)).sum(axis=2, dtype=float), counts)
    return recalls.sum(axis=0) / np.count_nonzero(counts, axis=0)


def binary_auc(y: Array, decisions: Array) -> Array:
    """Return the areas under the ROC curves of (draws, rows); NaN where a class is absent."""
    won, pairs = ranked_pairs(decisions, y, 1 - y)
    return np.where(pairs > 0, ratio(won, pairs), np.nan)


# From y and its predictions, both (draws, rows) and with classes as codes, to the draws' scores.
SCORES_OF_DRAWS: dict[str, Callable[[Array, Array], Array]] = {
    "accuracy": lambda y, predicted: (y == predicted).mean(axis=1),
    "balanced_accuracy": _balanced_accuracy,
    "neg_mean_absolute_error": lambda y, predicted: -np.abs(y - predicted).mean(axis=1),
    "neg_mean_squared_error": lambda y, predicted: -((y - predicted) ** 2).mean(axis=1),
    "neg_root_mean_squared_error": lambda y, p: -np.sqrt(((y - p) ** 2).mean(axis=1)),
    "r2": _r2,
}
