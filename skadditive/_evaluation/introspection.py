"""What is known of a user's estimator and splitter: what ignores y, and what takes groups.

Steps are known by their exact class, since a subclass may do anything.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import takewhile
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn import model_selection as selection
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing

from skadditive._arguments import is_integer
from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._estimators.residualizer import AdditiveResidualizer
from skadditive._typing import Array

# By name, so that their modules need not be imported.
_IGNORE_Y = {
    *("Binarizer", "FunctionTransformer", "KBinsDiscretizer", "MaxAbsScaler", "MinMaxScaler"),
    *("Normalizer", "OneHotEncoder", "OrdinalEncoder", "PolynomialFeatures", "PowerTransformer"),
    *("QuantileTransformer", "RobustScaler", "SplineTransformer", "StandardScaler"),
    *("FactorAnalysis", "FastICA", "IncrementalPCA", "KernelPCA", "NMF", "PCA", "TruncatedSVD"),
    *("GaussianRandomProjection", "Nystroem", "RBFSampler", "SparseRandomProjection"),
    *("KNNImputer", "MissingIndicator", "SimpleImputer", "VarianceThreshold"),
    *("CountVectorizer", "TfidfTransformer", "TfidfVectorizer"),
}
_PARTS = {
    "ColumnTransformer": "transformers",
    "FeatureUnion": "transformer_list",
    "Pipeline": "steps",
}

Params = Mapping[str, Any]

Split = tuple[Array, Array]

_FEWEST_PER_FOLD = 10  # as a factor, smaller folds would absorb y
_LISTED = type(selection.check_cv([]))
_SPLITTERS_THAT_IGNORE_Y = (
    selection.GroupKFold,
    selection.GroupShuffleSplit,
    selection.KFold,
    selection.LeaveOneGroupOut,
    selection.LeaveOneOut,
    selection.LeavePGroupsOut,
    selection.LeavePOut,
    selection.RepeatedKFold,
    selection.ShuffleSplit,
    selection.TimeSeriesSplit,
)


def class_in_sklearn(step: Any) -> str:
    return type(step).__name__ if type(step).__module__.startswith("sklearn.") else ""


def ignores_target(step: Any) -> bool:
    """Tell whether a transformer is known to give the same for any y."""
    if step is None or isinstance(step, str) or type(step) is Tucker3Decomposer:
        return True
    if type(step) is AdditiveResidualizer:
        return not step.preserve_target
    if (name := class_in_sklearn(step)) in _PARTS:
        parts = [part[1] for part in getattr(step, _PARTS[name])]
        return all(map(ignores_target, [*parts, getattr(step, "remainder", None)]))
    return name in _IGNORE_Y


def count_steps_without_target(estimator: Any, params: Params) -> int:
    """Count the leading steps of a pipeline that can be fitted once for all draws."""
    if type(estimator) is not Pipeline or estimator.transform_input is not None:
        return 0
    count = len(list(takewhile(ignores_target, (step for _, step in estimator.steps[:-1]))))
    if count and params:  # the whole pipeline refuses what no step takes, in its own words
        taken = {*params_for(estimator[:count], params), *params_for(estimator[count:], params)}
        return count if taken == set(params) else 0
    return count


def params_for(steps: Pipeline, params: Params) -> Params:
    """Select the parameters of a pipeline's `fit` that are meant for some of its steps."""
    if not params:
        return params
    if get_config()["enable_metadata_routing"]:
        routing = get_routing_for_object(steps)
        names = routing.consumes("fit", params) | routing.consumes("fit_transform", params)
    else:
        names = {name for name in params if name.partition("__")[0] in steps.named_steps}
    return {name: params[name] for name in names}


def unwrap(estimator: Any, params: Params) -> tuple[Any, Params]:
    """Take a lone step out of its pipeline, with its parameters under their own names."""
    if type(estimator) is not Pipeline or len(estimator) > 1:
        return estimator, params
    name, step = estimator.steps[0]
    if params and get_config()["enable_metadata_routing"]:
        return step, process_routing(estimator, "fit", **params)[name]["fit"]
    if all(key.startswith(f"{name}__") for key in params):
        return step, {key.partition("__")[2]: value for key, value in params.items()}
    return estimator, params


def make_splitter(cv: Any, y: Array, is_grouped: bool, estimator: Any, deals: bool) -> Any:
    """Do as `check_cv`, but let a number of folds keep each group whole, or deal out the rows."""
    has_classes, n_folds = is_classifier(estimator), 5 if cv is None else cv
    if is_grouped and is_integer(n_folds):
        return (selection.StratifiedGroupKFold if has_classes else selection.GroupKFold)(n_folds)
    splitter = selection.check_cv(cv, y, classifier=has_classes)
    if deals and is_integer(n_folds):  # a stretch of sorted rows hides what they are sorted by
        return type(splitter)(n_folds, shuffle=True, random_state=0)
    return splitter


def make_splits(splitter: Any, X: Any, y: Array, groups: Array | None) -> list[Split]:
    """Return the positions of the training and test rows of each split."""
    # A copy keeps a splitter's own generator from depending on the order of the work.
    if isinstance(getattr(splitter, "random_state", None), np.random.RandomState):
        splitter = deepcopy(splitter)
    splits = splitter.split(X, y, groups if _uses_groups(splitter) else None)
    rows = np.arange(len(y))  # a splitter may give masks
    if not (positions := [(rows[train], rows[test]) for train, test in splits]):
        raise ValueError(
            "cv gives no splits. A generator can be gone through only once: pass the splitter "
            "itself, or a list of its splits."
        )
    return positions


def _uses_groups(splitter: Any) -> bool:
    if not type(splitter).__module__.startswith("sklearn."):
        return hasattr(splitter, "split") and not isinstance(splitter, str)
    return bool(get_routing_for_object(splitter).consumes("split", [routed_name(splitter)]))


def routed_name(splitter: Any) -> str:
    """Return the name under which metadata routing hands a splitter its groups."""
    request = getattr(get_routing_for_object(splitter), "split", None)
    alias = request and request.requests.get("groups")
    return alias if isinstance(alias, str) and alias.isidentifier() else "groups"


def inner_splitters(estimator: Any) -> dict[str, Any]:
    """Find the splitters of groups in a search, or in a pipeline's steps, by parameter name."""
    if isinstance(estimator, Pipeline):
        steps = ((name, inner_splitters(step)) for name, step in estimator.steps)
        return {f"{name}__{path}": cv for name, found in steps for path, cv in found.items()}
    cv = getattr(estimator, "cv", None)
    return {"cv": cv} if _uses_groups(cv) else {}


def is_listed(splitter: Any) -> bool:
    """Tell whether the user gave the splits themselves."""
    return type(splitter) in (_LISTED, selection.PredefinedSplit)


def depends_on_target(splitter: Any, splits: Sequence[Split], classes: Array | None) -> bool:
    """Tell whether the splits may have been made from y. Listed ones show it by their balance."""
    if not is_listed(splitter):
        return type(splitter) not in _SPLITTERS_THAT_IGNORE_Y
    if classes is None:
        return False
    shares = np.bincount(classes) / len(classes)
    counts = np.array([np.bincount(classes[test], minlength=len(shares)) for _, test in splits])
    return bool(np.abs(counts - counts.sum(axis=1, keepdims=True) * shares).max() < 1.5)


def folds_as_factor(splits: Sequence[Split], units_of_rows: Array) -> Array | None:
    """Number each row's test fold, or return None if the folds overlap or are small."""
    tests = [test for _, test in splits]
    if np.bincount(np.concatenate(tests)).max() > 1:
        return None
    if min(len(np.unique(units_of_rows[test])) for test in tests) < _FEWEST_PER_FOLD:
        return None
    folds = np.full(len(units_of_rows), len(tests))  # for the rows that are never tested
    for number, test in enumerate(tests):
        folds[test] = number
    return folds
