"""What is known of a user's estimator: which steps ignore y, and which are linear in it.

Steps are known by their exact class, since a subclass may do anything.
"""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing

from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._estimators.residualizer import AdditiveResidualizer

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


def _class_in_sklearn(step: Any) -> str:
    return type(step).__name__ if type(step).__module__.startswith("sklearn.") else ""


def ignores_target(step: Any) -> bool:
    """Tell whether a transformer is known to give the same for any y."""
    if step is None or isinstance(step, str) or type(step) is Tucker3Decomposer:
        return True
    if type(step) is AdditiveResidualizer:
        return not step.preserve_target
    if (name := _class_in_sklearn(step)) in _PARTS:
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


def linear_regressor(step: Any) -> Any:
    """Return a regressor that fits many targets as the step fits one, if it is linear in y."""
    name = _class_in_sklearn(step)
    if name not in ("KernelRidge", "LinearRegression", "Ridge", "RidgeClassifier"):
        return None
    settings = step.get_params(deep=False)
    is_direct = settings.get("solver", "auto") in ("auto", "cholesky", "svd")
    is_plain = not settings.get("positive") and settings.pop("class_weight", None) is None
    if not is_direct or not is_plain or np.ndim(settings.get("alpha", 0)):
        return None
    return Ridge(**settings) if name == "RidgeClassifier" else clone(step)
