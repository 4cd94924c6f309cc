"""Scoring predictions: a fold at a time, pooled over the folds, or many draws at once."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from skadditive._arrays.least_squares import ratio
from skadditive._typing import Array

_METHODS = "decision_function", "predict_proba", "predict"


@dataclass(frozen=True)
class Scorer:
    """The user's `scoring`, and what is known of it."""

    call: Callable[..., Any]
    name: str | None  # of scikit-learn's scorer that gives the same
    is_recognised: bool  # it needs only the last step of a pipeline, and that step's input
    for_responses: Callable[..., Any] | None  # the same score, of stored predictions

    @classmethod
    def create(cls, estimator: Any, scoring: Any) -> "Scorer":
        if isinstance(scoring, list | tuple | set | dict):
            raise ValueError(
                f"scoring must be one scorer, as there is one p-value; got {scoring!r}."
            )
        call = check_scoring(estimator, scoring)
        is_recognised = scoring is None or type(call) is type(get_scorer("r2"))
        meant = _own_scoring(estimator) if scoring is None else scoring
        name = meant if isinstance(meant, str) else None
        return cls(call, name, is_recognised, get_scorer(meant))

    @property
    def needs_variety(self) -> bool:
        """Whether the score is known to say nothing of a fold with one value of y."""
        if self.name is None or self.name == "accuracy":
            return False
        return not self.name.endswith(("_error", "_deviance")) or self.name.startswith("d2")

    @property
    def needs_rows(self) -> bool:
        """Whether the score of single rows is known to turn into another, as the RMSE does."""
        return (self.name or "").startswith(("neg_root", "neg_median", "neg_max", "max"))


def _own_scoring(estimator: Any) -> Any:
    """Return the `scoring` that does as the estimator's ``score``, or None if it is unknown."""
    score = getattr(type(estimator), "score", None)
    if type(estimator) is Pipeline:
        return _own_scoring(estimator[-1])
    if type(estimator) in (GridSearchCV, RandomizedSearchCV):
        if estimator.scoring is None:
            return _own_scoring(estimator.estimator)
        return estimator.scoring if isinstance(estimator.scoring, str) else None
    return (
        "accuracy"
        if score is ClassifierMixin.score
        else "r2"
        if score is RegressorMixin.score
        else None
    )


def _has(method: str) -> Callable[["Responses"], bool]:
    return lambda self: method in self.outputs


class Responses(BaseEstimator):
    """Stands in for a fitted model before a scorer: it repeats what the model said of some rows."""

    def __init__(self, outputs: Mapping[str, Array], classes: Array | None) -> None:
        self.outputs, self.classes = outputs, classes

    @classmethod
    def of(cls, model: Any, X: Any, has_classes: bool) -> "Responses":
        outputs = {}
        for method in _METHODS if has_classes else ("predict",):
            with suppress(Exception):  # a scorer that needs the method will say so
                outputs[method] = np.asarray(getattr(model, method)(X))
        return cls(outputs, getattr(model, "classes_", None) if has_classes else None)

    @classmethod
    def pool(cls, parts: Sequence["Responses"]) -> "Responses":
        """Join the folds' outputs. Those with a column per class need the same classes."""
        are_alike = len({tuple(np.ravel(np.asarray(part.classes))) for part in parts}) == 1
        methods = [m for m in parts[0].outputs if are_alike or m == "predict"]
        outputs = {m: np.concatenate([part.outputs[m] for part in parts]) for m in methods}
        if parts[0].classes is None:
            return cls(outputs, None)
        return cls(outputs, np.unique(np.concatenate([part.classes for part in parts])))

    @property
    def classes_(self) -> Array | None:
        return self.classes

    @available_if(_has("predict"))
    def predict(self, X: Any) -> Array:
        return self.outputs["predict"]

    @available_if(_has("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        return self.outputs["predict_proba"]

    @available_if(_has("decision_function"))
    def decision_function(self, X: Any) -> Array:
        return self.outputs["decision_function"]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor" if self.classes is None else "classifier"
        return tags


def as_numbers(parts: Sequence[Responses], labels: Array | None) -> list[Array] | None:
    """Return each fold's predictions (count, rows), by the first method that all folds can give.

    With the `labels` of the classes there is one column for each, or one in all for two.
    """
    for method in _METHODS:
        with suppress(KeyError, ValueError, TypeError, IndexError):
            numbers = [_numbers(part, method, labels) for part in parts]
            if all(np.isfinite(values).all() for values in numbers):
                return numbers
    return None


def _numbers(part: Responses, method: str, labels: Array | None) -> Array:
    output = part.outputs[method]
    if labels is None:
        return output.astype(float).reshape(1, len(output))
    if method == "predict":
        columns = (labels[:, None] == output.ravel()).astype(float)
    else:
        output = np.array([-output, output] if output.ndim == 1 else output.T, dtype=float)
        # A class that the fold's training rows lack is the least likely.
        columns = np.tile(output.min(axis=0), (len(labels), 1))
        columns[[labels.tolist().index(label) for label in np.asarray(part.classes).tolist()]] = (
            output
        )
    return columns[1:] if len(labels) == 2 else columns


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
    positives = y.sum(axis=1)
    pairs = positives * (y.shape[1] - positives)
    wins = (stats.rankdata(decisions, axis=1) * y).sum(axis=1) - positives * (positives + 1) / 2
    return np.where(pairs > 0, ratio(wins, pairs), np.nan)


# From y and its predictions, both (draws, rows) and with classes as codes, to the draws' scores.
SCORES_OF_DRAWS: dict[str, Callable[[Array, Array], Array]] = {
    "accuracy": lambda y, predicted: (y == predicted).mean(axis=1),
    "balanced_accuracy": _balanced_accuracy,
    "neg_mean_absolute_error": lambda y, predicted: -np.abs(y - predicted).mean(axis=1),
    "neg_mean_squared_error": lambda y, predicted: -((y - predicted) ** 2).mean(axis=1),
    "neg_root_mean_squared_error": lambda y, p: -np.sqrt(((y - p) ** 2).mean(axis=1)),
    "r2": _r2,
}
