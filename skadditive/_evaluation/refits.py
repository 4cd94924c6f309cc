"""Cross-validating an estimator on many targets: in turn, or together if its last step can."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from skadditive._evaluation.introspection import (
    Params,
    Split,
    count_steps_without_target,
    inner_splitters,
    make_splits,
    params_for,
    unwrap,
)
from skadditive._evaluation.last_steps import FoldData, LastStep, Outputs, Targets, prepare
from skadditive._evaluation.metrics import Metric, scored_classes, training_means
from skadditive._evaluation.samples import Samples, take_input, take_params
from skadditive._evaluation.scoring import (
    NUMBERS,
    SCORES_OF_CLASSES,
    SCORES_OF_NUMBERS,
    Responses,
    ScoreOfDraws,
    Scorer,
    check_scores,
    predicted_numbers,
)
from skadditive._findings import UntestableWarning, design_warnings_muted
from skadditive._typing import Array

_MOST_KEPT_NUMBERS = 2**27  # of what is prepared for the folds, over all of them
_ROUNDING = 1e-14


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
    samples: Samples
    labels: Array | None  # the classes, which a target gives by their codes
    dtype: Any  # of a numeric y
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
        for fold, model, X in self._fits(target):
            observed.responses.append(Responses.of(model, X, has_classes=self.labels is not None))
            observed.numbers.append(predicted_numbers(model, X, self.labels))
            if scores_each_fold:
                with design_warnings_muted(UntestableWarning):  # a fold without a score gets pooled
                    scores.append(self._score_fold(fold, model, X, target))
        if not isinstance(scorer, Scorer):
            refits = replace(self, is_pooled=are_small)
            score = refits._measure_one(observed.numbers, target)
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
        if not self.folds:
            samples = self.samples
            splits = make_splits(samples.splitter, samples.X, self.values(target), samples.groups)
            return replace(self, folds=[Fold(*split) for split in splits])._score(target)
        fits = self._fits(target)
        if not isinstance(self.scorer, Scorer):
            numbers = [predicted_numbers(model, X, self.labels) for _, model, X in fits]
            return self._measure_one(numbers, target)
        if self.is_pooled:
            responses = [
                Responses.of(model, X, has_classes=self.labels is not None) for _, model, X in fits
            ]
            return self._score_pooled([fold.test for fold in self.folds], responses, target)
        return float(check_scores(np.mean([self._score_fold(*fit, target) for fit in fits])))

    def measure(self, outputs: Sequence[Array], targets: Array) -> Array:
        """Give targets the conditional score. One that leaves nothing to compare is at chance."""
        assert not isinstance(self.scorer, Scorer)
        scores = self.scorer(self.splits, targets, outputs, is_pooled=self.is_pooled)
        return np.nan_to_num(scores, nan=0.0 if self.labels is None else 0.5)

    def _measure_one(self, numbers: Sequence[Any], target: Array) -> float:
        if any(part is None for part in numbers):
            raise ValueError(
                "The default score needs one finite prediction for each row, and the estimator "
                "gives none. Give it a predict method, or pass a scorer in scoring."
            )
        return float(self.measure([part[:, None] for part in numbers], target[None])[0])

    @property
    def splits(self) -> list[Split]:
        return [(fold.train, fold.test) for fold in self.folds]

    @property
    def score_of_draws(self) -> ScoreOfDraws | None:
        """The user's scorer in a form that scores all draws together, if it has one."""
        known = SCORES_OF_NUMBERS if self.labels is None else SCORES_OF_CLASSES
        return known.get(self.scorer.name) if isinstance(self.scorer, Scorer) else None

    def last_step(self, fold: Fold) -> Any:
        """Prepare the steps that are still to be fitted for many targets; None if they cannot."""
        step, params = unwrap(*self.tail(fold))
        data = FoldData(fold.train, len(self.samples.y), *self.inputs(fold), params, self.labels)
        return prepare(step, data)

    def values(self, target: Array) -> Array:
        """Return y as the estimator knows it."""
        return target.astype(self.dtype) if self.labels is None else self.labels[target]

    def inputs(self, fold: Fold) -> tuple[Any, Any]:
        """Return the training and test input of the steps that are still to be fitted."""
        if fold.features is not None:
            return deepcopy(fold.features)  # a step may work in place
        take = partial(take_input, self.estimator, self.samples.X, train=fold.train)
        return take(fold.train), take(fold.test)

    def tail(self, fold: Fold) -> tuple[Any, Params]:
        """Return the steps that are still to be fitted, and their parameters in this fold."""
        if not fold.head:
            return self.estimator, self._at(fold.train, self.fit_params)
        rest = self.estimator[len(fold.head) :]
        return unwrap(rest, self._at(fold.train, params_for(rest, self.fit_params)))

    def _fits(self, target: Array) -> Iterator[tuple[Fold, Any, Any]]:
        """Fit each fold. Yield it with its model, and that model's test input."""
        groups = self.samples.groups
        for fold in self.folds:
            (tail, params), (fitted, held_out) = self.tail(fold), self.inputs(fold)
            model, y = clone(tail), self.values(target[fold.train])  # a warm start would leak
            if groups is not None and not any(name.endswith("groups") for name in params):
                for path, cv in inner_splitters(model).items():
                    inner = make_splits(cv, fitted, y, groups[fold.train])
                    model.set_params(**{path: inner})
            model.fit(fitted, y, **params)
            yield fold, model, held_out

    def _score_fold(self, fold: Fold, model: Any, X: Any, target: Array) -> float:
        """Call the user's scorer on one fold."""
        assert isinstance(self.scorer, Scorer)
        if fold.head and (self.score_params or not self.scorer.is_recognised):
            # This scorer may look at the whole pipeline, or at its input.
            names = [name for name, _ in self.estimator.steps[len(fold.head) :]]
            is_whole = type(model) is Pipeline and list(model.named_steps) == names
            model = Pipeline([*fold.head, *(model.steps if is_whole else [(names[0], model)])])
            X = self.inputs(Fold(fold.train, fold.test))[1]
        return self.call_scorer(model, X, target[fold.test], self._at(fold.test, self.score_params))

    def call_scorer(self, model: Any, X: Any, target: Array, params: Params) -> float:
        """Score some test rows. That gives NaN if the scorer misses a class among them."""
        assert isinstance(self.scorer, Scorer)
        try:
            return self.scorer(model, X, self.values(target), **params)
        except ValueError:
            if self.labels is not None and len(np.unique(target)) < len(self.labels):
                return np.nan
            raise

    def _score_pooled(
        self, tests: Sequence[Array], responses: Sequence[Responses], target: Array
    ) -> float:
        """Call the user's scorer on the predictions of all the test folds together."""
        assert isinstance(self.scorer, Scorer)
        rows, score = np.concatenate(tests), np.nan
        X = None if self.scorer.is_recognised else _safe_indexing(self.samples.X, rows)
        y, params = self.values(target[rows]), self._at(rows, self.score_params)
        with suppress(AttributeError):  # the scorer asks for more than the predictions of this X
            score = self.scorer(Responses.pool(responses, X), X, y, **params)
        return float(check_scores(score))

    def _is_small(self, target: Array) -> bool:
        return not np.ptp(target) or (self.labels is None and len(target) < 3)

    def _at(self, rows: Array, params: Params) -> Params:
        return take_params(params, rows, len(self.samples.y))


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


@dataclass(frozen=True, eq=False)
class SharedRefits:
    """Gives the scores of `refits`, from a last step that shares its work among the targets."""

    refits: Refits
    steps: Sequence[LastStep]  # of the first folds; those that would fill the memory are left out
    methods: Sequence[str]  # those that the score reads

    def scores(self, targets: Array) -> Array:
        """Return the cross-validated score of each target (draws, rows)."""
        refits, scores = self.refits, np.empty(len(targets))
        is_shared = self.train_on_all_classes(targets)
        if is_shared.any():
            outputs = self.outputs(targets[is_shared])
            is_fitted = _are_fitted(outputs)
            is_shared[is_shared] = is_fitted
        if is_shared.any():
            outputs = [{m: said[:, is_fitted] for m, said in o.items()} for o in outputs]
            scores[is_shared] = self._score(targets[is_shared], outputs)
        scores[~is_shared] = refits.scores(targets[~is_shared])
        return scores

    def train_on_all_classes(self, targets: Array) -> Array:
        """Tell which targets have every class in every fold. A classifier knows no others."""
        if self.refits.labels is None:
            return np.ones(len(targets), dtype=bool)
        members = targets == np.arange(len(self.refits.labels))[:, None, None]
        return np.asarray(training_means(members, self.refits.splits).all(axis=(0, 2)))

    def outputs(self, targets: Array) -> list[Outputs]:
        """Fit the targets in each fold, and return what the fits say of its test rows."""
        refits, columns = self.refits, targets[None]
        if refits.labels is not None:
            columns = 1.0 * (targets == scored_classes(len(refits.labels))[:, None, None])
        coded = Targets(refits.values(targets), columns)
        steps = chain(self.steps, map(refits.last_step, refits.folds[len(self.steps) :]))
        return [step.outputs(coded, self.methods) for step in steps]

    def _score(self, targets: Array, outputs: list[Outputs]) -> Array:
        refits = self.refits
        if not isinstance(refits.scorer, Scorer):
            return refits.measure([output[NUMBERS] for output in outputs], targets)
        tests = [fold.test for fold in refits.folds]
        if refits.is_pooled:
            tests = [np.concatenate(tests)]
            outputs = [{m: np.dstack([output[m] for output in outputs]) for m in self.methods}]
        parts = zip(tests, outputs, strict=True)
        scores = [self._score_fold(targets[:, test], output) for test, output in parts]
        return check_scores(np.mean(scores, axis=0))

    def _score_fold(self, y: Array, outputs: Outputs) -> Array:
        """Score y (draws, rows): all draws together if the scorer is a common one."""
        refits, labels = self.refits, self.refits.labels
        if together := refits.score_of_draws:
            method, score = together
            return score(y, outputs[method])
        scores = []
        for draw, target in enumerate(y):
            said = {
                m: out[:, draw].T if out[1:].size else out[0, draw] for m, out in outputs.items()
            }
            if labels is not None:
                said["predict"] = labels[said["predict"].astype(int)]
            scores.append(refits.call_scorer(Responses(said, labels), None, target, {}))
        return np.array(scores)


def _are_fitted(outputs: Sequence[Outputs]) -> Array:
    """Tell which draws have a fit in all the folds."""
    failures = [np.isnan(said).any(axis=(0, 2)) for fold in outputs for said in fold.values()]
    return ~np.any(failures, axis=0)


def share_fits(refits: Refits, target: Array, observed: ObservedFits) -> SharedRefits | None:
    """Return the fast path if the estimator has one, and it reproduces what was observed."""
    scorer = refits.scorer
    if not refits.folds or refits.score_params:
        return None
    methods = [NUMBERS]
    if isinstance(scorer, Scorer):
        if not scorer.is_recognised:  # it may look at the model itself
            return None
        together = refits.score_of_draws
        methods = [together[0]] if together else [*observed.responses[0].outputs]
    steps: list[LastStep] = []
    size = 0
    for step in map(refits.last_step, refits.folds):
        if step is None:
            return None
        size += step.size
        if not steps or size <= _MOST_KEPT_NUMBERS:
            steps.append(step)
    shared = SharedRefits(refits, steps, methods)
    if steps[0].agreement is None:  # the step fits as the estimator does
        return shared
    agrees = _agrees(shared, target, observed)
    if agrees is None:  # the draws are like a shuffled target, whose classes do not separate
        shuffled = np.random.default_rng(0).permutation(target)
        agrees = _agrees(shared, shuffled, refits.observe(shuffled)[1])
    return shared if agrees else None


def _agrees(shared: SharedRefits, target: Array, observed: ObservedFits) -> bool | None:
    """Compare the fits of a target, or return None if it has no optimum.

    An ill-conditioned ridge, say, is linear only on paper.
    """
    if not shared.train_on_all_classes(target[None])[0]:
        return False
    agreement = shared.steps[0].agreement or 0.0
    method = "predict" if shared.refits.labels is None else "decision_function"
    outputs = replace(shared, methods=[method]).outputs(target[None])
    if not _are_fitted(outputs)[0]:
        return None
    for output, responses in zip(outputs, observed.responses, strict=True):
        said, ours = responses.outputs[method], output[method][:, 0].T
        limit = agreement * (np.ptp(said, axis=0).max() or np.ptp(target))
        rounding = _ROUNDING * np.abs(said).max()  # the two may agree by rounding alike
        if np.abs(ours.ravel() - said.ravel()).max() + rounding > limit:
            return False
    return bool(np.isclose(shared.scores(target[None])[0], observed.score, agreement / 10, 0))
