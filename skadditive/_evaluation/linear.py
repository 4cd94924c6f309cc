"""Cross-validating many targets at once, where the last step is linear in y."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from skadditive._evaluation import steps
from skadditive._evaluation.refits import Fold, Outcome, Refits, check_scores
from skadditive._evaluation.scoring import SCORES_OF_DRAWS, Responses, Scorer, binary_auc
from skadditive._typing import Array

_MOST_IDENTITY_ROWS, _MOST_OPERATOR_ENTRIES = 2000, 2**24
_AGREEMENT = 1e-7  # with the observed predictions, beside their spread in the fold
_ROUNDING = 1e-14
_TIE_STEP = 2.0**-40  # for decisions, whose targets are plus and minus one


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
            scores[is_linear] = refits.measure(scorer, refits.folds, outputs, targets)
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
            codes = np.arange(len(labels) == 2, len(labels))
            coded = np.where(coded == codes[:, None, None], 1.0, -1.0)
        flat = coded.reshape(-1, len(fold.train))
        outputs = _predict(self.refits, fold, flat) if operator is None else flat @ operator
        if labels is not None:
            # Equal rows must stay tied, whatever the order in which their sums were taken.
            outputs = np.round(outputs / _TIE_STEP) * _TIE_STEP
        return outputs.reshape(len(coded), len(targets), -1)

    def _score(self, scorer: Scorer, y: Array, outputs: Array) -> Array:
        labels, predicted = self.refits.labels, outputs[0]
        if labels is not None:
            predicted = (
                (outputs[0] > 0).astype(int) if len(outputs) == 1 else outputs.argmax(axis=0)
            )
        name = scorer.name or ""
        if name in SCORES_OF_DRAWS and (labels is not None) == ("accuracy" in name):
            return SCORES_OF_DRAWS[name](y, predicted)
        if name == "roc_auc" and labels is not None and len(labels) == 2:
            return binary_auc(y, outputs[0])
        scores = []
        for draw, target in enumerate(y):
            said = {"predict": predicted[draw] if labels is None else labels[predicted[draw]]}
            if labels is not None:
                decisions = outputs[:, draw].T
                said["decision_function"] = decisions[:, 0] if len(outputs) == 1 else decisions
            values = self.refits.values(target)
            scores.append(scorer.call(Responses(said, labels), None, values))
        return np.array(scores)


def as_linear(
    refits: Refits, target: Array, observed: Outcome, n_draws: int
) -> LinearRefits | None:
    """Return the fast path if the estimator has one, and it reproduces what was observed."""
    folds, scorer = refits.folds, refits.scorer
    if (
        not folds
        or (isinstance(scorer, Scorer) and not scorer.is_recognised)
        or refits.score_params
    ):
        return None
    step, params = steps.unwrap(*refits.tail(folds[0]))
    if steps.linear_regressor(step) is None or set(params) - {"sample_weight"}:
        return None
    if not _is_dense_float64(refits.inputs(folds[0])[0]):
        return None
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
    (step, params), (fitted, held_out) = steps.unwrap(*refits.tail(fold)), refits.inputs(fold)
    model = steps.linear_regressor(step).fit(fitted, targets.T.copy(), **params)
    return np.asarray(model.predict(held_out)).reshape(-1, len(targets)).T


def _is_dense_float64(features: Any) -> bool:
    if sparse.issparse(features) or hasattr(features, "sparse"):
        return False
    return np.asarray(features).dtype.name not in ("float16", "float32")
