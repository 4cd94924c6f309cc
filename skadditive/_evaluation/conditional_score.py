"""A score that the confounds cannot earn, as a metric and as a scorer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils import _safe_indexing

from skadditive._arrays.least_squares import ratio
from skadditive._confounds.bases import is_quantity
from skadditive._evaluation.metrics import ConditionalAuc, check_size, prepare_metric, score_rows
from skadditive._evaluation.samples import (
    ConfoundValues,
    code_confounds,
    read_amounts,
    read_codes,
    read_confounds,
)
from skadditive._evaluation.scoring import Responses, predicted_numbers
from skadditive._findings import Finding, UntestableWarning, warn
from skadditive._input.alignment import align, in_one_order
from skadditive._input.columns import (
    Column,
    as_array,
    as_frame,
    check_lengths,
    column_names,
    read_columns,
    read_vector,
    unboxed,
)
from skadditive._input.selectors import select_columns
from skadditive._typing import Array

_CORRELATION = "correlation"


def conditional_score(
    y_true: Any,
    y_score: Any,
    *,
    factors: Any = None,
    covariates: Any = None,
    scoring: str | None = None,
) -> float:
    """Score predictions so that whatever they share with some confounds earns nothing.

    Removing confounds from the features leaves traces, which a model can learn. This score is at
    chance for a model that reads only the confounds, as far as the basis in the Notes follows
    their tie to y.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The target. Text, categories, and whole numbers with at most 20 distinct values (and two
        rows per value) are classes. Anything else is a number.
    y_score : array-like of shape (n_samples,) or (n_samples, n_classes)
        One model's predictions for rows that it was not fitted on: for the AUC a decision function
        or probabilities, and for the accuracy classes. Columns are in the sorted order of the
        classes, unless they are named by them.
    factors : array-like or data frame of shape (n_samples,) or (n_samples, n_factors), optional
        The confounds that are labels, such as the site.
    covariates : array-like or data frame of shape (n_samples,) or (n_samples, n_numbers), optional
        The confounds that are numbers, such as age. Their effects may be curved. A row that lacks
        one is left out.
    scoring : str, optional
        For classes, the name of a scikit-learn scorer that takes weights. The default is the AUC,
        averaged over each class against the rest. Numbers get the partial correlation, which
        ``"correlation"`` asks for whatever the values.

    Returns
    -------
    float
        The score. It is NaN, with an `UntestableWarning`, if the confounds determine y.

    See Also
    --------
    make_conditional_scorer : The same score for ``cross_val_score`` and searches.
    conditional_permutation_test : A p-value for a score.

    Notes
    -----
    The confounds' basis is their levels, and a cubic spline with up to six degrees of freedom for
    each covariate. Other curves, steps and products of the confounds join it where y clearly
    follows them.

    Rows that share all their confounds count as one while the basis is chosen, so the visits of a
    patient do not pass for evidence of a curve.

    For classes, a logistic model on that basis, without a penalty, gives each row the chances p of
    the classes. In the AUC of a class, a member weighs ``1 - p`` and any other row ``p``, under
    which the two are alike in their confounds (overlap weights). Three or more classes are ranked
    by their probabilities, or by the softmax of other scores. A named scorer gets the weights
    ``(1 / p[own class]) / sum(1 / p)``. Rows whose class the confounds give away get no weight.
    For numbers, the score is the correlation of what the basis leaves of both arguments.

    To cross-validate, use `make_conditional_scorer` or `conditional_permutation_test`. The pooled
    output of ``cross_val_predict`` scores too low, since each fold's model leans away from the
    rows that it lacks.

    Examples
    --------
    The predictions are only age, which patients have more of:

    >>> import numpy as np
    >>> from sklearn.metrics import roc_auc_score
    >>> from skadditive import conditional_score
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=1000)
    >>> age = rng.normal(50 + 10 * y, 8)
    >>> f"{roc_auc_score(y, age):.1f}, {conditional_score(y, age, covariates=age):.1f}"
    '0.8, 0.5'
    """
    _check_scoring(scoring)
    y_true, y_score, factors, covariates = in_one_order(y_true, y_score, factors, covariates)
    column = _read_target(y_true)
    predicted = unboxed(as_array(y_score))
    check_lengths(len(column.values), len(predicted), "y_true and y_score")
    predicted = predicted[:, 0] if predicted.shape[1:] == (1,) else predicted
    confounds, rows = read_confounds(factors, covariates, len(predicted))
    is_number = scoring == _CORRELATION or is_quantity(column)
    column, predicted = column._replace(values=column.values[rows]), predicted[rows]
    if is_number:
        return _score_numbers(column, predicted, confounds, scoring)

    read_codes(column, "y_true")
    classes = np.unique(column.values)
    if as_frame(y_score) is not None:
        predicted = align(
            predicted, [None, (None, column_names(y_score))], [None, (None, classes.tolist())]
        )
    return _score_classes(column, _as_responses(predicted, classes), confounds, scoring)


def _as_responses(predicted: Array, classes: Array) -> Responses:
    """Offer the predictions under each method that they could have come from."""
    outputs = dict.fromkeys(["decision_function", "predict_proba", "predict"], predicted)
    if predicted.ndim == 1 and predicted.dtype.kind == "f":
        outputs["predict_proba"] = np.column_stack([1 - predicted, predicted])
    elif predicted.shape[1:] == (2,):
        outputs["decision_function"] = predicted[:, 1]
    elif predicted.ndim == 2 and not np.allclose(np.abs(predicted).sum(axis=1), 1, atol=0.05):
        outputs["predict_proba"] = special.softmax(predicted, axis=1)
    return Responses(outputs, classes)


def make_conditional_scorer(
    scoring: str | None = None, *, factors: Any = None, covariates: Any = None
) -> "ConditionalScorer":
    """Make a scorer of `conditional_score`, whose confounds are columns of X.

    Each test fold is balanced by itself, which needs about a hundred rows. With fewer, use
    `conditional_permutation_test`, whose score takes the confounds out of all folds together.

    Parameters
    ----------
    scoring : str, optional
        For a classifier, the name of a scikit-learn scorer that takes weights; by default the AUC.
        Any other estimator gets the partial correlation, which ``"correlation"`` also asks for.
    factors : column selector, optional
        The columns of X that hold labels, such as the site. A selector is a name, a position, a
        list of those, a slice, a boolean mask, or a callable that takes X and returns one of these.
    covariates : column selector, optional
        The numeric columns of X, such as age. Their effects may be curved.

    Returns
    -------
    callable
        ``scorer(estimator, X, y)``, for the ``scoring`` of ``cross_val_score``, of a search, or of
        `conditional_permutation_test`. It can be pickled.

    See Also
    --------
    conditional_score : The metric, and how it works.
    AdditiveResidualizer : Removes the same columns inside the pipeline.

    Examples
    --------
    The model sees only the site, and the sites differ in their share of patients:

    >>> import numpy as np
    >>> from sklearn.model_selection import cross_val_score
    >>> from sklearn.naive_bayes import GaussianNB
    >>> from skadditive import make_conditional_scorer
    >>> site = np.arange(400) % 2
    >>> y = np.random.default_rng(0).random(400) < 0.2 + 0.6 * site
    >>> scorer = make_conditional_scorer(factors=[0])
    >>> cross_val_score(GaussianNB(), site[:, None], y, scoring=scorer, cv=2).round(2)
    array([0.5, 0.5])
    """
    _check_scoring(scoring)
    return ConditionalScorer(scoring, factors, covariates)


@dataclass(frozen=True, eq=False)
class ConditionalScorer:
    """Scores a fitted estimator beyond the confounds among the columns of X."""

    scoring: str | None
    factors: Any
    covariates: Any

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        names, column = column_names(X), _read_target(in_one_order(X, y)[1])
        factors, covariates = (
            read_columns(X, [names[j] for j in select_columns(selector, X, names, role)])
            for selector, role in [(self.factors, "factors"), (self.covariates, "covariates")]
        )
        confounds, rows = code_confounds(factors, covariates, len(column.values))
        if len(rows) < len(column.values):
            estimator = estimator.take(rows) if isinstance(estimator, Responses) else estimator
            X, column = _safe_indexing(X, rows), column._replace(values=column.values[rows])
        if not is_classifier(estimator):
            return _score_numbers(column, np.asarray(estimator.predict(X)), confounds, self.scoring)
        if self.scoring != _CORRELATION:
            return _score_classes(column, estimator, confounds, self.scoring, X)
        is_positive = Column("y", 1.0 * (column.values == estimator.classes_[-1]))
        return _score_numbers(is_positive, _class_numbers(estimator, X).T, confounds, None)


def _check_scoring(scoring: Any) -> None:
    if scoring is not None and scoring not in (_CORRELATION, *get_scorer_names()):
        raise ValueError(
            "scoring must be None, 'correlation', or the name of a scikit-learn scorer that takes "
            f"weights, such as 'balanced_accuracy'; got {scoring!r}."
        )


def _read_target(y: Any) -> Column:
    column = read_vector(y, "y", "Score each target alone.")
    return column._replace(values=unboxed(column.values))


def _score_numbers(
    target: Column, predicted: Array, confounds: ConfoundValues, scoring: str | None
) -> float:
    if scoring not in (None, _CORRELATION):
        raise ValueError(
            f"y holds numbers, which get the partial correlation; got scoring={scoring!r}. Leave "
            "scoring out. If the numbers are classes, pass them as text."
        )
    if predicted.size != len(predicted):
        raise ValueError(
            f"A correlation needs one prediction per sample; got shape {predicted.shape}. For "
            "three or more classes, leave scoring out."
        )
    y = read_amounts(target, "y")
    numbers = read_amounts(Column("y_score", predicted.ravel()), "y_score")
    score = score_rows(prepare_metric(y, 0, confounds), y, numbers[None])
    if np.isnan(score):
        warn(Finding("nothing left of target", "fewer confounds"), UntestableWarning)
    return score


def _score_classes(
    target: Column, model: Any, confounds: ConfoundValues, scoring: str | None, X: Any = None
) -> float:
    check_size(len(target.values), len(model.classes_))
    members = target.values == np.asarray(model.classes_)[:, None]
    if not members.any(axis=0).all():
        raise ValueError(
            "y holds a class that the estimator was not fitted on. Stratify the folds."
        )
    codes, score = members.argmax(axis=0), np.nan
    metric = prepare_metric(codes, len(members), confounds)
    assert isinstance(metric, ConditionalAuc)
    if scoring is None and len(members) > 1:
        score = score_rows(metric, codes, _class_numbers(model, X))
    elif len(members) > 1:
        weights = _overlap_weights(metric.chances, codes)
        if (members @ weights).all():  # every class has some weight
            score = float(get_scorer(scoring)(model, X, target.values, sample_weight=weights))
    if np.isnan(score):
        warn(Finding("class determined", "fewer confounds"), UntestableWarning)
    return score


def _overlap_weights(chances: Array, codes: Array) -> Array:
    """Weigh the rows so that all classes are alike in their confounds."""
    inverses = ratio(np.ones(chances.shape), chances) * chances.all(axis=0)
    return ratio(inverses[codes, np.arange(len(codes))], inverses.sum(axis=0))


def _class_numbers(model: Any, X: Any) -> Array:
    numbers = predicted_numbers(model, X, np.asarray(model.classes_))
    ranks_rows = hasattr(model, "decision_function") or hasattr(model, "predict_proba")
    if numbers is None or not ranks_rows:
        raise ValueError(
            f"The AUC of {len(model.classes_)} classes needs a finite number for each sample and "
            "class, or one for each sample if there are two, as from predict_proba or "
            "decision_function. If y holds amounts, set scoring='correlation'."
        )
    return numbers
