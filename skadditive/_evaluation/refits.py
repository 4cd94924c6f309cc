"""Cross-validating an estimator on one target after another."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from skadditive._evaluation import splits as splitting
from skadditive._evaluation import steps
from skadditive._evaluation.scoring import Responses, Scorer
from skadditive._evaluation.splits import Split
from skadditive._evaluation.steps import Params
from skadditive._typing import Array
from skadditive._warnings import UntestableWarning, design_warnings_muted

_MOST_KEPT_NUMBERS = 2**27  # of the leading steps' output, over all folds


class UndefinedScoreError(ValueError):
    """A fold's score is not finite."""


class Fold(NamedTuple):
    """A split. Where leading steps were fitted once, it holds them and what they put out."""

    train: Array
    test: Array
    head: Sequence[tuple[str, Any]] = ()
    features: tuple[Any, Any] | None = None


class Outcome(NamedTuple):
    """The observed cross-validation."""

    score: float
    responses: list[Responses]


@dataclass(frozen=True, eq=False)
class Refits:
    """An estimator, its data, and the way that it is split and scored."""

    estimator: Any
    X: Any
    labels: Array | None  # the classes, which a target gives by their codes
    dtype: Any  # of a numeric y
    groups: Array | None
    splitter: Any
    scorer: Scorer
    fit_params: Params
    score_params: Params
    folds: Sequence[Fold] = ()  # none, if each target is split anew
    is_pooled: bool = False

    def with_splits(self, splits: Sequence[Split], target: Array) -> "Refits":
        """Fix the splits, and fit once the leading steps that ignore y."""
        count, folds = steps.count_steps_without_target(self.estimator, self.fit_params), []
        for train, test in splits if count else ():
            head = clone(self.estimator[:count])
            fitted, held_out = self.inputs(Fold(train, test))
            params = self._at(train, steps.params_for(head, self.fit_params))
            fitted = head.fit_transform(fitted, self.values(target[train]), **params)
            folds.append(Fold(train, test, head.steps, (fitted, head.transform(held_out))))
            if _size(fitted) * len(splits) > _MOST_KEPT_NUMBERS:
                folds.clear()
                break
        return replace(self, folds=folds or [Fold(*split) for split in splits])

    def observe(self, target: Array) -> tuple["Refits", Outcome]:
        """Cross-validate the data. The returned refits pool the folds if these are too small."""
        folds, scores, responses = self.folds, [], []
        is_small = np.mean([self._is_small(target[fold.test]) for fold in folds]) > 0.5
        is_pooled = self.is_pooled or bool(is_small and self.scorer.needs_variety)
        is_pooled |= self.scorer.needs_rows and all(len(fold.test) == 1 for fold in folds)
        for fold, model, X in self._fits(folds, target):
            responses.append(Responses.of(model, X, self.labels is not None))
            with design_warnings_muted(UntestableWarning):  # a fold without a score gets pooled
                scores += [] if is_pooled else [self._score_fold(fold, model, X, target)]
        # Some metrics give zero where they are undefined.
        is_void = is_small and self.scorer.name is None and not np.any(scores)
        if is_pooled or not np.isfinite(scores).all() or (is_void and responses[0].outputs):
            score = self.score_pooled([fold.test for fold in folds], responses, target)
            return replace(self, is_pooled=True), Outcome(score, responses)
        return self, Outcome(float(np.mean(scores)), responses)

    def scores(self, targets: Array) -> Array:
        """Return the cross-validated score of each target (draws, rows)."""
        return np.array([self._score(target) for target in targets])

    def _score(self, target: Array) -> float:
        folds = self.folds or [
            Fold(*split)
            for split in splitting.split(self.splitter, self.X, self.values(target), self.groups)
        ]
        fits = self._fits(folds, target)
        if self.is_pooled:
            responses = [Responses.of(model, X, self.labels is not None) for _, model, X in fits]
            return self.score_pooled([fold.test for fold in folds], responses, target)
        return float(check_scores(np.mean([self._score_fold(*fit, target) for fit in fits])))

    def values(self, target: Array) -> Array:
        """Return y as the estimator knows it."""
        return target.astype(self.dtype) if self.labels is None else self.labels[target]

    def inputs(self, fold: Fold) -> tuple[Any, Any]:
        """Return the training and test input of the steps that are still to be fitted."""
        if fold.features is not None:
            return deepcopy(fold.features)  # a step may work in place
        fitted, held_out = (_safe_indexing(self.X, rows) for rows in (fold.train, fold.test))
        if get_tags(self.estimator).input_tags.pairwise:
            return tuple(_safe_indexing(part, fold.train, axis=1) for part in (fitted, held_out))
        return fitted, held_out

    def tail(self, fold: Fold) -> tuple[Any, Params]:
        """Return the steps that are still to be fitted, and their parameters in this fold."""
        if not fold.head:
            return self.estimator, self._at(fold.train, self.fit_params)
        rest = self.estimator[len(fold.head) :]
        return steps.unwrap(rest, self._at(fold.train, steps.params_for(rest, self.fit_params)))

    def _fits(self, folds: Iterable[Fold], target: Array) -> Iterator[tuple[Fold, Any, Any]]:
        for fold in folds:
            (tail, params), (fitted, held_out) = self.tail(fold), self.inputs(fold)
            model, y = clone(tail), self.values(target[fold.train])  # a warm start would leak
            if self.groups is not None and not any(name.endswith("groups") for name in params):
                for path, cv in splitting.inner_splitters(model).items():
                    inner = splitting.split(cv, fitted, y, self.groups[fold.train])
                    model.set_params(**{path: inner})
            model.fit(fitted, y, **params)
            yield fold, model, held_out

    def _score_fold(self, fold: Fold, model: Any, X: Any, target: Array) -> float:
        if fold.head and (self.score_params or not self.scorer.is_recognised):
            names = [name for name, _ in self.estimator.steps[len(fold.head) :]]
            is_whole = type(model) is Pipeline and list(model.named_steps) == names
            model = Pipeline([*fold.head, *(model.steps if is_whole else [(names[0], model)])])
            X = self.inputs(Fold(fold.train, fold.test))[1]
        y = target[fold.test]
        try:
            params = self._at(fold.test, self.score_params)
            score = self.scorer.call(model, X, self.values(y), **params)
        except ValueError:
            if self.labels is not None and len(np.unique(y)) < len(self.labels):
                return np.nan
            raise
        return _one_number(score)

    def score_pooled(
        self, tests: Sequence[Array], responses: Sequence[Responses], target: Array
    ) -> float:
        """Score the predictions of all the test folds together."""
        rows, score = np.concatenate(tests), np.nan
        if self.scorer.for_responses is not None and all(part.outputs for part in responses):
            X = None if self.scorer.is_recognised else _safe_indexing(self.X, rows)
            y, params = self.values(target[rows]), self._at(rows, self.score_params)
            score = _one_number(
                self.scorer.for_responses(Responses.pool(responses), X, y, **params)
            )
        return float(check_scores(score))

    def _is_small(self, target: Array) -> bool:
        return not np.ptp(target) or (self.labels is None and len(target) < 3)

    def _at(self, rows: Array, params: Params) -> Params:
        """Cut the parameters that have one entry per sample."""
        return {
            name: _safe_indexing(value, rows) if is_per_row(value, count_rows(self.X)) else value
            for name, value in params.items()
        }


def route(estimator: Any, scorer: Scorer, params: Params | None) -> tuple[Params, Params]:
    """Return the parameters of `fit` and of the scorer, as `cross_validate` would divide them."""
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict of arguments of fit; got {params!r}.")
    if not params or not get_config()["enable_metadata_routing"]:
        return params or {}, {}
    router = MetadataRouter(owner="conditional_permutation_test")
    for name, child, method in ("estimator", estimator, "fit"), ("scorer", scorer.call, "score"):
        router.add(method_mapping=MethodMapping().add(caller="fit", callee=method), **{name: child})
    routed = process_routing(router, "fit", **params)
    return dict(routed["estimator"]["fit"]), dict(routed["scorer"]["score"])


def count_rows(values: Any) -> int:
    return int(values.shape[0] if hasattr(values, "shape") else len(values))


def is_per_row(value: Any, n_rows: int) -> bool:
    is_array = bool(getattr(value, "shape", ())) or isinstance(value, list | tuple)
    return is_array and count_rows(value) == n_rows


def check_scores(scores: Any) -> Any:
    """Refuse scores that are not finite."""
    if not np.isfinite(scores).all():
        raise UndefinedScoreError(
            "A fold's score is not finite, as when the fold lacks a class, and the folds' "
            "predictions cannot be pooled for this score. Use a stratified splitter, fewer folds, "
            "or name another scorer in scoring."
        )
    return scores


def _one_number(score: Any) -> float:
    if isinstance(score, dict):
        raise ValueError("scoring must give one number, as there is one p-value; got a dict.")
    return float(score)


def _size(features: Any) -> int:
    if sparse.issparse(features):
        return int(features.nnz)
    return int(np.prod(getattr(features, "shape", 0)))
