"""Cross-validating an estimator on one target after another."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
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
from skadditive._evaluation.metrics import Metric
from skadditive._evaluation.scoring import Responses, Scorer, check_scores, predicted_numbers
from skadditive._evaluation.splits import Split
from skadditive._evaluation.steps import Params
from skadditive._typing import Array
from skadditive._warnings import UntestableWarning, design_warnings_muted

_MOST_KEPT_NUMBERS = 2**27  # of the leading steps' output, over all folds


class Fold(NamedTuple):
    """A split. Where leading steps were fitted once, it holds them and what they put out."""

    train: Array
    test: Array
    head: Sequence[tuple[str, Any]] = ()
    features: tuple[Any, Any] | None = None


class ObservedFits(NamedTuple):
    """The cross-validation of the data as they are. The lists have one entry for each fold."""

    score: float
    tests: list[Array]
    responses: list[Responses]
    numbers: list[Any]  # the predictions (count, test rows), or None if the model gives none


@dataclass(frozen=True, eq=False)
class Refits:
    """An estimator, its data, and the way that it is split and scored."""

    estimator: Any
    X: Any
    labels: Array | None  # the classes, which a target gives by their codes
    dtype: Any  # of a numeric y
    groups: Array | None
    splitter: Any
    scorer: Scorer | Metric
    fit_params: Params
    score_params: Params
    folds: Sequence[Fold] = ()  # none, if each target is split anew
    is_pooled: bool = False

    def with_splits(self, splits: Sequence[Split], target: Array) -> "Refits":
        """Fix the splits, and fit once the leading steps that ignore y."""
        plain = replace(self, folds=[Fold(*split) for split in splits])
        if not (count := steps.count_steps_without_target(self.estimator, self.fit_params)):
            return plain
        folds = []
        for train, test in splits:
            head = clone(self.estimator[:count])
            fitted, held_out = self.inputs(Fold(train, test))
            params = self._at(train, steps.params_for(head, self.fit_params))
            fitted = head.fit_transform(fitted, self.values(target[train]), **params)
            folds.append(Fold(train, test, head.steps, (fitted, head.transform(held_out))))
            size = fitted.nnz if sparse.issparse(fitted) else np.prod(getattr(fitted, "shape", 0))
            if size * len(splits) > _MOST_KEPT_NUMBERS:
                return plain
        return replace(self, folds=folds)

    def observe(self, target: Array) -> tuple["Refits", ObservedFits]:
        """Cross-validate the data. The returned refits pool the folds if these are too small."""
        scorer, tests = self.scorer, [fold.test for fold in self.folds]
        are_small = bool(np.mean([self._is_small(target[test]) for test in tests]) > 0.5)
        scores_each_fold = isinstance(scorer, Scorer) and not scorer.needs_pooling(
            are_small=are_small, are_single=max(map(len, tests)) == 1
        )
        observed, scores = ObservedFits(np.nan, tests, [], []), []
        for fold, model, X in self._fits(self.folds, target):
            observed.responses.append(Responses.of(model, X, has_classes=self.labels is not None))
            observed.numbers.append(predicted_numbers(model, X, self.labels))
            if scores_each_fold:
                with design_warnings_muted(UntestableWarning):  # a fold without a score gets pooled
                    scores.append(self._score_fold(fold, model, X, target))
        if not isinstance(scorer, Scorer):
            refits = replace(self, is_pooled=are_small)
            score = refits._measure_one(self.folds, observed.numbers, target)
            return refits, observed._replace(score=score)
        # A metric of the user's own may give zero where it is undefined.
        is_void = are_small and not scorer.function and not np.any(scores)
        is_undefined = not np.isfinite(scores).all() or (is_void and observed.responses[0].outputs)
        if is_undefined or not scores_each_fold:
            return self.pooled(observed, target)
        return self, observed._replace(score=float(np.mean(scores)))

    def pooled(self, observed: ObservedFits, target: Array) -> tuple["Refits", ObservedFits]:
        """Score the data anew, and all draws, by the predictions of all folds together."""
        score = self._score_pooled(observed.tests, observed.responses, target)
        return replace(self, is_pooled=True), observed._replace(score=score)

    def scores(self, targets: Array) -> Array:
        """Return the cross-validated score of each target (draws, rows)."""
        return np.array([self._score(target) for target in targets])

    def _score(self, target: Array) -> float:
        folds = self.folds or [
            Fold(*split)
            for split in splitting.make_splits(
                self.splitter, self.X, self.values(target), self.groups
            )
        ]
        fits = self._fits(folds, target)
        if not isinstance(self.scorer, Scorer):
            numbers = [predicted_numbers(model, X, self.labels) for _, model, X in fits]
            return self._measure_one(folds, numbers, target)
        if self.is_pooled:
            responses = [
                Responses.of(model, X, has_classes=self.labels is not None) for _, model, X in fits
            ]
            return self._score_pooled([fold.test for fold in folds], responses, target)
        return float(check_scores(np.mean([self._score_fold(*fit, target) for fit in fits])))

    def measure(self, folds: Sequence[Fold], outputs: Sequence[Array], targets: Array) -> Array:
        """Give targets the conditional score. One that leaves nothing to compare is at chance."""
        splits = [(fold.train, fold.test) for fold in folds]
        assert not isinstance(self.scorer, Scorer)
        scores = self.scorer(splits, targets, outputs, is_pooled=self.is_pooled)
        return np.nan_to_num(scores, nan=0.0 if self.labels is None else 0.5)

    def _measure_one(self, folds: Sequence[Fold], numbers: Sequence[Any], target: Array) -> float:
        if any(part is None for part in numbers):
            raise ValueError(
                "The default score needs one finite prediction for each row, and the estimator "
                "gives none. Give it a predict method, or pass a scorer in scoring."
            )
        return float(self.measure(folds, [part[:, None] for part in numbers], target[None])[0])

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
                    inner = splitting.make_splits(cv, fitted, y, self.groups[fold.train])
                    model.set_params(**{path: inner})
            model.fit(fitted, y, **params)
            yield fold, model, held_out

    def _score_fold(self, fold: Fold, model: Any, X: Any, target: Array) -> float:
        """Call the user's scorer on one fold. It is NaN if the scorer misses a class there."""
        assert isinstance(self.scorer, Scorer)
        if fold.head and (self.score_params or not self.scorer.is_recognised):
            # This scorer may look at the whole pipeline, or at its input.
            names = [name for name, _ in self.estimator.steps[len(fold.head) :]]
            is_whole = type(model) is Pipeline and list(model.named_steps) == names
            model = Pipeline([*fold.head, *(model.steps if is_whole else [(names[0], model)])])
            X = self.inputs(Fold(fold.train, fold.test))[1]
        y, params = self.values(target[fold.test]), self._at(fold.test, self.score_params)
        try:
            return self.scorer(model, X, y, **params)
        except ValueError:
            if self.labels is not None and len(np.unique(target[fold.test])) < len(self.labels):
                return np.nan
            raise

    def _score_pooled(
        self, tests: Sequence[Array], responses: Sequence[Responses], target: Array
    ) -> float:
        """Call the user's scorer on the predictions of all the test folds together."""
        assert isinstance(self.scorer, Scorer)
        rows, score = np.concatenate(tests), np.nan
        X = None if self.scorer.is_recognised else _safe_indexing(self.X, rows)
        y, params = self.values(target[rows]), self._at(rows, self.score_params)
        with suppress(AttributeError):  # the scorer asks for more than the predictions of this X
            score = self.scorer(Responses.pool(responses, X), X, y, **params)
        return float(check_scores(score))

    def _is_small(self, target: Array) -> bool:
        return not np.ptp(target) or (self.labels is None and len(target) < 3)

    def _at(self, rows: Array, params: Params) -> Params:
        return take_params(params, rows, count_rows(self.X))


def take_params(params: Params, rows: Array, n_rows: int) -> Params:
    """Cut the parameters that have one entry per sample."""
    return {
        name: _safe_indexing(value, rows) if is_per_row(value, n_rows) else value
        for name, value in params.items()
    }


def route(
    estimator: Any, scorer: Scorer | Metric, splitter: Any, params: Params
) -> tuple[Params, Params]:
    """Return the parameters of `fit` and of the scorer, as `cross_validate` would divide them."""
    if not params or not get_config()["enable_metadata_routing"]:
        return params, {}
    call = scorer.call if isinstance(scorer, Scorer) else None
    router = MetadataRouter(owner="conditional_permutation_test")
    for method, child in {"fit": estimator, "score": call, "split": splitter}.items():
        mapping = MethodMapping().add(caller="fit", callee=method)
        router.add(method_mapping=mapping, **{method: child})
    routed = process_routing(router, "fit", **params)
    return dict(routed["fit"]["fit"]), dict(routed["score"]["score"])


def count_rows(values: Any) -> int:
    return int(values.shape[0] if hasattr(values, "shape") else len(values))


def is_per_row(value: Any, n_rows: int) -> bool:
    is_array = bool(getattr(value, "shape", ())) or isinstance(value, list | tuple)
    return is_array and count_rows(value) == n_rows
