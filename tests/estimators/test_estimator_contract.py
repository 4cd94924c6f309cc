"""scikit-learn's own checks, with the defaults and with each option moved from its default."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import TransformerMixin, clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

import skadditive
from skadditive import (
    AdditiveResidualizer,
    InteractionRegressor,
    NonadditivityTest,
    Tucker3Decomposer,
)

# The checks feed continuous columns in as factors, which rightly draws warnings.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLASSES = [getattr(skadditive, name) for name in skadditive.__all__]
ESTIMATORS = [cls() for cls in CLASSES if hasattr(cls, "get_params")]
TRANSFORMERS = [AdditiveResidualizer(), NonadditivityTest(n_resamples=9), Tucker3Decomposer()]


def second_of_three(X):
    return [1] if np.asarray(X).shape[1] > 2 else []


def moved(base, **options):
    return [
        clone(base).set_params(**{name: value})
        for name, values in options.items()
        for value in values
    ]


VARIANTS = [
    *moved(
        AdditiveResidualizer(),
        order=[1],
        terms=[[(1,)]],
        factors=[[0]],
        covariates=[[0]],
        robust=[True, "bisquare"],
        handle_unknown=["ignore", "error"],
        keep_mean=[True],
    ),
    *moved(
        AdditiveResidualizer(covariates=[0]),
        preserve=[second_of_three],
        preserve_target=[True],
        smooth=[True, None],
        by_ranks=[True, False],
        shrink=[True],
        equal_var=[False, True],
        handle_unknown=["estimate", "warn"],
    ),
    *moved(
        Tucker3Decomposer(),
        n_components=[1, "auto", 0.9],
        non_negative=[True],
        center=[True],
        scale=[1],
        rotation=["varimax"],
        n_init=[2],
        max_iter=[50],
        tol=[1e-4],
        random_state=[1],
    ),
    *moved(
        NonadditivityTest(n_resamples=9),
        method=["tukey", "omnibus"],
        null=["monte_carlo", "permutation"],
        order=[1],
        robust=[True],
        equal_var=[False],
        family=["poisson"],
        replicates=["independent"],
        layout=["table", "records"],
        n_jobs=[2],
    ),
    *moved(
        InteractionRegressor(max_iter=3),
        interaction=["none", "tukey", "mandel", "additive"],
        n_components=[2, "auto"],
        order=[1],
        terms=[[(0,)]],
        covariates=[[0]],
        handle_unknown=["ignore", "error"],
        tol=[1e-4],
    ),
    InteractionRegressor("none", family="poisson"),
]


@checks.parametrize_with_checks(ESTIMATORS)
def test_check_estimator(estimator, check):
    check(estimator)


def refused(reason, names):
    return {f"check_{name}": reason for name in names.split()}


REGRESSOR_FAILURES = {
    "n_components=2": refused(
        "The check's table has no room for two terms, and the error says so.",
        "fit_score_takes_y sample_weights_list sample_weights_shape sample_weights_not_overwritten "
        "sample_weight_equivalence_on_dense_data supervised_y_2d",
    ),
    "n_components='auto'": refused(
        "Counting terms needs a dense table, and the check's ten factors are past its limit.",
        "regressors_train regressor_data_not_an_array",
    ),
    "terms=": refused("The named term leaves out the column that predicts.", "regressors_train"),
    "handle_unknown='error'": refused(
        "The check predicts at levels that were not seen, which this setting refuses.",
        "sample_weight_equivalence_on_dense_data estimators_pickle",
    ),
}


def expected_failures(estimator):
    options, failures = estimator.get_params(), {}
    if isinstance(estimator, AdditiveResidualizer) and any(
        options[name] not in (None, False, "auto")
        for name in ("factors", "robust", "preserve_target", "smooth", "by_ranks")
    ):
        failures["check_sample_weight_equivalence_on_dense_data"] = (
            "A weight is a precision. Scales, shares, knots, ranks and levels of one count rows."
        )
    if options.get("layout") == "table":
        failures["check_sample_weights_shape"] = "Weights may also have the shape of the table."
    if isinstance(estimator, InteractionRegressor):
        failures |= REGRESSOR_FAILURES.get(
            next((name for name in REGRESSOR_FAILURES if name in repr(estimator)), None), {}
        )
    return failures


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", VARIANTS, ids=lambda e: repr(e).partition(" at 0x")[0])
def test_check_estimator_with_each_option(estimator):
    expected = expected_failures(estimator)
    results = checks.check_estimator(estimator, on_fail=None, on_skip=None)
    assert {r["check_name"] for r in results if r["status"] == "failed"} == set(expected)


@pytest.mark.parametrize(
    "step",
    [InteractionRegressor("none"), NonadditivityTest("tukey"), AdditiveResidualizer(factors=[0])],
    ids=repr,
)
def test_weights_that_routing_would_drop_are_refused(rng, step):
    X, y = np.indices((5, 4)).reshape(2, -1).T, rng.normal(size=20)
    weights, step = 1 + rng.random(20), clone(step)
    with config_context(enable_metadata_routing=True):
        last = [Ridge().set_fit_request(sample_weight=True)] * isinstance(step, TransformerMixin)
        with pytest.raises(ValueError, match=f"sample_weight.*{type(step).__name__}"):
            make_pipeline(step, *last).fit(X, y, sample_weight=weights)
        step.set_fit_request(sample_weight=True)
        make_pipeline(step, *last).fit(X, y, sample_weight=weights)
    assert step.score(X, y) == clone(step).fit(X, y, sample_weight=weights).score(X, y)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names_are_checked(estimator):
    checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("estimator", TRANSFORMERS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        checks.check_get_feature_names_out_error,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
        checks.check_set_output_transform_polars,
        checks.check_global_set_output_transform_polars,
    ],
)
def test_output_names_and_containers(estimator, check):
    check(type(estimator).__name__, estimator)
