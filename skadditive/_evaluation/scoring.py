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
from skadditive._evaluation.metrics import ranked_pairs, scored_classes
from skadditive._typing import Array

NUMBERS = "numbers"  # stands among a model's methods for its `predicted_numbers`


@dataclass(frozen=True)
class Scorer:
    """The user's `scoring`, and what is known of it. A name and its object are known alike."""

    call: Callable[..., Any]
    label: str  # for people
    name: str | None = None  # of scikit-learn's scorer that gives the same
    function: str = ""  # the metric behind it, if that is scikit-learn's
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
        label = scoring if isinstance(scoring, str) else name or "score"
        function = text.removeprefix("make_scorer(").partition(",")[0].rstrip(")")
        return cls(
            call, label, name, function if function in metrics.__all__ else "", is_recognised=True
        )

    def needs_pooling(self, *, are_small: bool, are_single: bool) -> bool:
        """Tell whether the score is known to fail on folds that are small, or single rows."""
        if are_single and self.function.startswith(("root_", "median_", "max_")):
            return True  # of single rows, each of these would turn into the mean absolute error
        is_mean = self.function.endswith(("_error", "_deviance"))
        return are_small and self.function not in ("", "accuracy_score") and not is_mean

    def __call__(self, model: Any, X: Any, y: Array, **params: Any) -> float:
        score = self.call(model, X, y, **params)
        if isinstance(score, dict):
            raise ValueError("scoring must give one number, as there is one p-value; got a dict.")
        return float(score)


@cache
def _names_by_text() -> dict[str, str]:
    return {repr(get_scorer(name)): name for name in get_scorer_names()}


class UndefinedScoreError(ValueError):
    """A fold's score is not finite."""


def check_scores(scores: Any) -> Any:
    """Refuse scores that are not finite."""
    if not np.isfinite(scores).all():
        raise UndefinedScoreError(
            "A fold's score is not finite, as when the fold lacks a class, and the folds' "
            "predictions cannot be pooled for this score. Use a stratified splitter, fewer folds, "
            "or name another scorer in scoring."
        )
    return scores


def _has(method: str) -> Callable[["Responses"], bool]:
    return lambda self: method in self.outputs


class Responses(BaseEstimator):
    """Stands in for a fitted model before a scorer: it repeats what the model said of some rows.

    If it holds their `X`, it answers for nothing else.
    """

    def __init__(self, outputs: Mapping[str, Array], classes_: Array | None, X: Any = None) -> None:
        self.outputs, self.classes_, self.X = outputs, classes_, X

    @classmethod
    def of(cls, model: Any, X: Any, *, has_classes: bool) -> "Responses":
        outputs = {}
        for method in (
            ["decision_function", "predict_proba", "predict"] if has_classes else ["predict"]
        ):
            # A scorer that needs the method will say so. A step may work in place.
            with suppress(Exception):
                outputs[method] = np.asarray(getattr(model, method)(deepcopy(X)))
        return cls(outputs, getattr(model, "classes_", None) if has_classes else None)

    @classmethod
    def pool(cls, parts: Sequence["Responses"], X: Any) -> "Responses":
        """Join the folds' outputs. Those with a column per class need the same classes."""
        are_alike = len({tuple(np.ravel(np.asarray(part.classes_))) for part in parts}) == 1
        methods = [m for m in parts[0].outputs if are_alike or m == "predict"]
        outputs = {m: np.concatenate([part.outputs[m] for part in parts]) for m in methods}
        if parts[0].classes_ is None:
            return cls(outputs, None, X)
        return cls(outputs, np.unique(np.concatenate([part.classes_ for part in parts])), X)

    def take(self, rows: Array) -> "Responses":
        return Responses({name: said[rows] for name, said in self.outputs.items()}, self.classes_)

    def _repeat(self, method: str, X: Any) -> Array:
        if self.X is not None and X is not self.X:
            raise AttributeError("Pooled predictions are those of the X that the scorer was given.")
        return self.outputs[method]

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
        tags.estimator_type = "regressor" if self.classes_ is None else "classifier"
        return tags


def predicted_numbers(model: Any, X: Any, labels: Array | None) -> Array | None:
    """Return a model's predictions as finite numbers (count, rows), or None if it has none.

    With the `labels` of the classes there is one column for each, or one in all for two. A model
    with no finer output is read by its predicted classes.
    """
    if labels is None:
        methods = ["predict"]
    elif len(labels) == 2:
        methods = ["decision_function", "predict_proba", "predict"]
    else:  # the decision for one of many classes may rise where another class's rises faster
        methods = ["predict_proba", "decision_function", "predict"]
    if (method := next((m for m in methods if hasattr(model, m)), None)) is None:
        return None
    X = X if isinstance(model, Responses) else deepcopy(X)  # a step may work in place
    output = np.asarray(getattr(model, method)(X))
    if labels is not None and method == "predict":
        numbers = (labels[scored_classes(len(labels)), None] == output.ravel()).astype(float)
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
    return numbers[scored_classes(len(labels))]


def _decides_by_pairs(model: Any) -> bool:
    options = getattr(model, "best_estimator_", model).get_params()
    return any(k.endswith("decision_function_shape") and v == "ovo" for k, v in options.items())


def _r2(y: Array, predicted: Array) -> Array:
    left, total = _mean_square(y, predicted), y.var(axis=1)
    return np.where(total > 0, 1 - ratio(left, total), left == 0)


def _mean_square(y: Array, predicted: Array) -> Array:
    return ((y - predicted[0]) ** 2).mean(axis=1)


def _balanced_accuracy(y: Array, predicted: Array) -> Array:
    members = y == np.arange(y.max() + 1)[:, None, None]
    counts = members.sum(axis=2)
    recalls = ratio((members & (predicted == y)).sum(axis=2, dtype=float), counts)
    return recalls.sum(axis=0) / np.count_nonzero(counts, axis=0)


def _auc(y: Array, numbers: Array) -> Array:
    """Average the area of each class against the rest; NaN where a class is absent."""
    areas = []
    for code, scores in zip(scored_classes(max(len(numbers), 2)), numbers, strict=True):
        won, pairs = ranked_pairs(scores, y == code, y != code)
        areas.append(np.where(pairs > 0, ratio(won, pairs), np.nan))
    return np.mean(areas, axis=0)


def _log_likelihood(y: Array, chances: Array) -> Array:
    """Average the log of each row's chance; NaN where a class is absent, as the scorer fails."""
    members, least = y == np.arange(len(chances))[:, None, None], np.finfo(float).eps
    logs = np.log(np.clip((chances * members).sum(axis=0), least, 1 - least))
    return np.where(members.any(axis=2).all(axis=0), logs.mean(axis=1), np.nan)


# A scorer's name gives the method that it reads, and the scores of all draws together. These come
# from y (draws, rows) and that method's output (count, draws, rows), with classes as codes.
ScoreOfDraws = tuple[str, Callable[[Array, Array], Array]]
SCORES_OF_NUMBERS: dict[str | None, ScoreOfDraws] = {
    "neg_mean_absolute_error": ("predict", lambda y, said: -np.abs(y - said[0]).mean(axis=1)),
    "neg_mean_squared_error": ("predict", lambda y, said: -_mean_square(y, said)),
    "neg_root_mean_squared_error": ("predict", lambda y, said: -np.sqrt(_mean_square(y, said))),
    "r2": ("predict", _r2),
}
SCORES_OF_CLASSES: dict[str | None, ScoreOfDraws] = {
    "accuracy": ("predict", lambda y, said: (y == said[0]).mean(axis=1)),
    "balanced_accuracy": ("predict", _balanced_accuracy),
    "neg_log_loss": ("predict_proba", _log_likelihood),
    "roc_auc": (NUMBERS, _auc),
    "roc_auc_ovr": (NUMBERS, _auc),
}
