"""Cross-validating an estimator on many targets: at once if it is linear, else in turn.

Such a step fits all draws as the columns of one y. Where the draws outnumber the training rows,
it fits the identity matrix instead, once, which gives the matrix that turns y into predictions.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from skadditive._evaluation.introspection import (
    Params,
    Split,
    count_steps_without_target,
    inner_splitters,
    linear_regressor,
    make_splits,
    params_for,
    unwrap,
)
from skadditive._evaluation.metrics import Metric, scored_classes
from skadditive._evaluation.scoring import (
    SCORES_OF_DRAWS,
    Responses,
    Scorer,
    binary_auc,
    check_scores,
    predicted_numbers,
)
from skadditive._typing import Array
from skadditive._warnings import UntestableWarning, design_warnings_muted

_MOST_IDENTITY_ROWS, _MOST_OPERATOR_ENTRIES = 2000, 2**24
_AGREEMENT = 1e-7  # with the observed predictions, beside their spread in the fold
_ROUNDING = 1e-14
_TIE_STEP = 2.0**-40  # for decisions, whose targets are plus and minus one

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
        if not (count := count_steps_without_target(self.estimator, self.fit_params)):
            return plain
        folds = []
        for train, test in splits:
            head = clone(self.estimator[:count])
            fitted, held_out = self.inputs(Fold(train, test))
            params = self._at(train, params_for(head, self.fit_params))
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
            for split in make_splits(self.splitter, self.X, self.values(target), self.groups)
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
        return unwrap(rest, self._at(fold.train, params_for(rest, self.fit_params)))

    def _fits(self, folds: Iterable[Fold], target: Array) -> Iterator[tuple[Fold, Any, Any]]:
        for fold in folds:
            (tail, params), (fitted, held_out) = self.tail(fold), self.inputs(fold)
            model, y = clone(tail), self.values(target[fold.train])  # a warm start would leak
            if self.groups is not None and not any(name.endswith("groups") for name in params):
                for path, cv in inner_splitters(model).items():
                    inner = make_splits(cv, fitted, y, self.groups[fold.train])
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


@dataclass(frozen=True, eq=False)
class LinearRefits:
    """Gives the scores of `refits`, from one fit per fold for all the targets."""

    refits: Refits
    # For each fold, the matrix (training rows, test rows) that turns y into its predictions.
    operators: Sequence[Array | None]

    def scores(self, targets: Array) -> Array:
        """Return the cross-validated score of each target (draws, rows)."""
        refits, scores = self.refits, np.empty(len(targets))
        is_linear = np.ones(len(targets), dtype=bool)
        for code in range(0 if refits.labels is None else len(refits.labels)):
            is_member = targets == code  # a classifier knows only the classes that it is shown
            is_linear &= np.all([is_member[:, fold.train].any(axis=1) for fold in refits.folds], 0)
        scores[~is_linear] = refits.scores(targets[~is_linear])
        if not len(targets := targets[is_linear]):
            return scores
        pairs = zip(refits.folds, self.operators, strict=True)
        outputs = [self.outputs(fold, operator, targets) for fold, operator in pairs]
        if not isinstance(scorer := refits.scorer, Scorer):
            outputs = [special.softmax(part, axis=0) if len(part) > 1 else part for part in outputs]
            scores[is_linear] = refits.measure(refits.folds, outputs, targets)
            return scores
        parts = [(targets[:, f.test], part) for f, part in zip(refits.folds, outputs, strict=True)]
        if refits.is_pooled:
            parts = [(np.hstack([y for y, _ in parts]), np.dstack([out for _, out in parts]))]
        scores[is_linear] = check_scores(
            np.mean([self._score(scorer, *part) for part in parts], axis=0)
        )
        return scores

    def outputs(self, fold: Fold, operator: Array | None, targets: Array) -> Array:
        """Return predictions, or decision functions, as (1 or classes, draws, test rows)."""
        coded = targets[None][..., fold.train]
        if (labels := self.refits.labels) is not None:
            codes = scored_classes(len(labels))
            coded = np.where(coded == codes[:, None, None], 1.0, -1.0)
        flat = coded.reshape(-1, len(fold.train))
        outputs = _predict(self.refits, fold, flat) if operator is None else flat @ operator
        if labels is not None:
            # Equal rows must stay tied, whatever the order in which their sums were taken.
            outputs = np.round(outputs / _TIE_STEP) * _TIE_STEP
        return outputs.reshape(len(coded), len(targets), -1)

    def _score(self, scorer: Scorer, y: Array, outputs: Array) -> Array:
        """Score y (draws, rows) by its outputs, all draws at once if the scorer is a common one."""
        labels, name = self.refits.labels, scorer.name or ""
        if labels is None:
            predicted = outputs[0]
        elif len(outputs) == 1:
            predicted = (outputs[0] > 0).astype(int)
        else:
            predicted = outputs.argmax(axis=0)
        if name in SCORES_OF_DRAWS and (labels is not None) == ("accuracy" in name):
            return SCORES_OF_DRAWS[name](y, predicted)
        if name == "roc_auc" and labels is not None and len(labels) == 2:
            return binary_auc(y, outputs[0])
        decisions = outputs[0] if len(outputs) == 1 else outputs.transpose(1, 2, 0)
        predicted = predicted if labels is None else labels[predicted]
        models = (
            Responses({"predict": said, "decision_function": decided}, labels)
            for said, decided in zip(predicted, decisions, strict=True)
        )
        return np.array(
            [scorer(model, None, self.refits.values(t)) for model, t in zip(models, y, strict=True)]
        )


def as_linear(
    refits: Refits, target: Array, observed: ObservedFits, n_draws: int
) -> LinearRefits | None:
    """Return the fast path if the estimator has one, and it reproduces what was observed."""
    folds, scorer = refits.folds, refits.scorer
    needs_real_model = isinstance(scorer, Scorer) and not scorer.is_recognised
    if not folds or needs_real_model or refits.score_params:
        return None
    step, params = unwrap(*refits.tail(folds[0]))
    if linear_regressor(step) is None or set(params) - {"sample_weight"}:
        return None
    features = refits.inputs(folds[0])[0]
    is_sparse = sparse.issparse(features) or hasattr(features, "sparse")
    if is_sparse or np.asarray(features).dtype.name in ("float16", "float32"):
        return None  # their fits are iterative, or too coarse
    longest = max(len(fold.train) for fold in folds)
    entries = sum(len(fold.train) * len(fold.test) for fold in folds)
    is_short = longest <= min(n_draws, _MOST_IDENTITY_ROWS) and entries <= _MOST_OPERATOR_ENTRIES
    operators = [_predict(refits, f, np.eye(len(f.train))) if is_short else None for f in folds]
    linear = LinearRefits(refits, operators)
    # An ill-conditioned fit is linear only on paper, and rounding can drown a slight spread.
    twice = np.array([target, target])  # a lone target would be rounded as the observed fit was
    for fold, operator, responses in zip(folds, operators, observed.responses, strict=True):
        said = responses.outputs["predict" if refits.labels is None else "decision_function"]
        ours = linear.outputs(fold, operator, twice)[:, 0].T
        limit = _AGREEMENT * (np.ptp(said, axis=0).max() or np.ptp(target))
        rounding = _ROUNDING * np.abs(said).max()  # the two may agree by rounding alike
        if ours.size != said.size or np.abs(ours.ravel() - said.ravel()).max() + rounding > limit:
            return None
    return linear if np.isclose(linear.scores(twice)[0], observed.score, 1e-8, 0) else None


def _predict(refits: Refits, fold: Fold, targets: Array) -> Array:
    """Fit targets (count, training rows), and return their predictions (count, test rows)."""
    (step, params), (fitted, held_out) = unwrap(*refits.tail(fold)), refits.inputs(fold)
    model = linear_regressor(step).fit(fitted, targets.T.copy(), **params)
    return np.asarray(model.predict(held_out)).reshape(-1, len(targets)).T
