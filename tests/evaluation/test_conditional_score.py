"""The score that confounds cannot earn."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import skadditive as sa
from skadditive import conditional_score, make_conditional_scorer

PLAIN = {"smooth": None, "equal_var": True, "by_ranks": False}


@pytest.fixture
def study(rng):
    X = pd.DataFrame({"site": rng.choice(list("abc"), 400), "age": rng.uniform(-2, 2, 400)})
    X["m"] = X.age**2 + (X.site == "a") + 0.5 * rng.normal(size=400)
    return X, (X.age**2 + (X.site == "a") + rng.logistic(size=400)).to_numpy()


def basis(X):
    low, *knots, high = np.quantile(X.age, np.arange(7) / 6, method="nearest").tolist()
    bounds = f"lower_bound={low}, upper_bound={high}"
    return f"site + cr(age, knots={knots}, {bounds}, constraints='center')"


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes_get_the_overlap_weights_of_statsmodels(study, rng, n_classes):
    X, y = study[0], np.digitize(study[1], [1.5, 3][: n_classes - 1])
    chances = smf.mnlogit(f"y ~ {basis(X)}", X.assign(y=y)).fit(disp=False).predict()
    weights = 1 / chances[np.arange(400), y] / (1 / chances).sum(axis=1)
    said = rng.dirichlet(np.ones(n_classes), 400) + 0.3 * np.eye(n_classes)[y]
    said /= 1.3
    confounds, labels = {"factors": X.site, "covariates": X.age}, np.array(list("xyz"))
    each = [
        metrics.roc_auc_score(y == k, said[:, k], sample_weight=np.abs((y == k) - chances[:, k]))
        for k in range(n_classes)
    ]
    expected = each[1] if n_classes == 2 else np.mean(each)
    assert_allclose(conditional_score(labels[y], said, **confounds), expected, atol=1e-6)
    expected = metrics.balanced_accuracy_score(y, said.argmax(axis=1), sample_weight=weights)
    score = conditional_score(y, said.argmax(axis=1), scoring="balanced_accuracy", **confounds)
    assert_allclose(score, expected, atol=1e-6)


def test_numbers_get_the_partial_correlation(study):
    X, y = study
    rest = [smf.ols(f"{name} ~ {basis(X)}", X.assign(y=y)).fit().resid for name in "ym"]
    score = conditional_score(y, X.m, factors=X.site, covariates=X.age)
    assert_allclose(score, np.corrcoef(*rest)[0, 1])
    assert conditional_score(y.round(), 3 * X.age, covariates=X.age, scoring="correlation") == 0
    assert_allclose(conditional_score(y, X.m), np.corrcoef(y, X.m)[0, 1])


@pytest.mark.filterwarnings("ignore:The residuals of .* still bend")
@pytest.mark.parametrize("last", [LogisticRegression(), GaussianNB(), Ridge()])
def test_the_scorer_is_at_chance_until_there_is_an_effect(study, last):
    (X, y), chance = study, 0 if isinstance(last, Ridge) else 0.5
    y, roles = y > 1.5 if chance else y, {"factors": ["site"], "covariates": ["age"]}
    model = make_pipeline(sa.AdditiveResidualizer(**roles, **PLAIN), last)
    scorer = pickle.loads(pickle.dumps(make_conditional_scorer(**roles)))
    plain = cross_val_score(model, X, y, cv=2, scoring="roc_auc" if chance else "r2").mean()
    assert plain > chance + 0.15
    assert abs(cross_val_score(model, X, y, cv=2, scoring=scorer).mean() - chance) < 0.1
    real = X.assign(m=X.m + y)
    assert cross_val_score(model, real, y, cv=2, scoring=scorer).mean() > chance + 0.2


def test_the_scorer_serves_searches_and_the_permutation_test_on_arrays(study):
    X, y = study[0].assign(site=lambda X: X.site == "a").to_numpy(float), study[1] > 1.5
    X[:, 2] += 2 * y
    scorer = make_conditional_scorer("balanced_accuracy", factors=[0], covariates=[1])
    search = GridSearchCV(RidgeClassifier(), {"alpha": [1e9, 1]}, scoring=scorer, cv=2).fit(X, y)
    options = {"scoring": scorer, "n_resamples": 3, "covariates": X[:, 1], "random_state": 0}
    result = sa.conditional_permutation_test(RidgeClassifier(), X, y, cv=2, **options)
    assert_allclose(result.statistic, search.best_score_)
    assert result.null_distribution.max() < search.best_score_
    options |= {
        "scoring": make_conditional_scorer(factors=[0]),
        "n_resamples": 1,
        "covariates": None,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error", sa.UntestableWarning)  # the pooled score is defined
        pooled = sa.conditional_permutation_test(
            RidgeClassifier(), X[:30], y[:30], cv=LeaveOneOut(), **options
        )
    assert pooled.statistic > 0.7


def test_rows_that_the_confounds_separate_get_no_weight(rng):
    site, said = np.arange(120) // 40, rng.normal(size=120)
    y = np.where(site, rng.random(120) < 0.5, True)
    rest = conditional_score(y[40:], said[40:], factors=site[40:])
    assert_allclose(conditional_score(y, said + 9 * (site == 0), factors=site), rest)
    for y, confounds in (
        (site > 0, {"factors": site}),
        (said > 0, {"covariates": said}),
        (said, {"covariates": said}),
    ):
        with pytest.warns(sa.UntestableWarning, match="the score is NaN"):
            assert np.isnan(conditional_score(y, rng.normal(size=120), **confounds))


@pytest.mark.parametrize(
    "y, said, scoring, message",
    [
        (np.arange(30) % 3, np.arange(30.0), None, "predict_proba"),
        (np.arange(30.0), np.arange(30.0), "r2", "partial correlation"),
        (np.arange(30) % 2, np.arange(29.0), None, "different lengths"),
        (np.arange(30) % 2, np.arange(30.0), "auc", "name of a scikit-learn scorer"),
        (np.r_[np.nan, np.arange(29) % 2], np.arange(30.0), None, "missing"),
    ],
)
def test_bad_input_names_its_cause(y, said, scoring, message):
    with pytest.raises(ValueError, match=message):
        conditional_score(y, said, scoring=scoring)


def test_steps_logarithms_and_products_of_the_confounds_earn_nothing(rng):
    age, income = rng.uniform(20, 80, 600), np.exp(1.5 * rng.normal(size=600))
    for covariate, said in (age, 3.0 * (age > 65)), (income, np.log(income)):
        y = said + 0.3 * rng.normal(size=600)
        assert abs(conditional_score(y, said, covariates=covariate)) < 0.05
    labels = rng.integers(2, size=(600, 2))
    said = 1.0 * (labels[:, 0] ^ labels[:, 1])
    y = rng.random(600) < 0.15 + 0.7 * said
    assert_allclose(conditional_score(y, said, factors=labels), 0.5, atol=1e-4)


def test_scores_are_matched_to_their_classes(rng):
    names, codes = np.array(["low", "mid", "high"]), np.arange(90) % 3
    said = pd.DataFrame(np.eye(3)[codes] + 0.1 * rng.random((90, 3)), columns=names)
    assert_allclose(conditional_score(names[codes], said), 1)


@pytest.mark.parametrize("n_classes", [3, 4])  # three classes have three pairs too
def test_scores_of_pairs_are_not_read_as_classes(rng, n_classes):
    y = np.arange(120) % n_classes
    X = 4 * np.eye(n_classes)[y] + rng.normal(size=(120, n_classes))
    paired = make_pipeline(SVC(decision_function_shape="ovo")).fit(X, y)
    assert make_conditional_scorer()(paired, X, y) > 0.98


def test_ordered_classes_are_ranked_by_their_probabilities(rng):
    y = np.arange(150) % 3
    X = (6 * y + rng.normal(size=150))[:, None]
    model = LogisticRegression().fit(X, y)
    expected = metrics.roc_auc_score(y, model.predict_proba(X), multi_class="ovr")
    assert_allclose(make_conditional_scorer()(model, X, y), expected)
    assert_allclose(conditional_score(y, model.decision_function(X)), expected)


@pytest.mark.parametrize("has_classes", [False, True])
@pytest.mark.parametrize("roles", [("factors",), ("covariates",), ("factors", "covariates")])
def test_copies_of_the_rows_change_nothing(study, has_classes, roles):
    X, y = study[0][:120], study[1][:120] > 1.5 if has_classes else study[1][:120]
    columns = {"factors": np.c_[X.site, X.m > 1], "covariates": X.age.to_numpy()}

    def score(rows):
        confounds = {role: columns[role][rows] for role in roles}
        return conditional_score(y[rows], X.m.to_numpy()[rows], **confounds)

    assert_allclose(score(np.arange(120).repeat(7)), score(np.arange(120)), atol=1e-6)


def test_rows_without_a_covariate_are_left_out(study):
    X, y = study[0].assign(age=lambda X: X.age.where(X.index % 9 > 0)), study[1]
    kept, model = (
        X.age.notna(),
        make_pipeline(make_column_transformer(("passthrough", ["m"])), Ridge()),
    )
    expected = conditional_score(y[kept], X.m[kept], covariates=X.age[kept])
    assert_allclose(conditional_score(y, X.m, covariates=X.age), expected)
    assert_allclose(make_conditional_scorer(covariates=["age"])(model.fit(X, y), X, y), expected)


@pytest.mark.parametrize("kind", ["levels", "classes"])
def test_too_many_levels_or_classes_are_refused_before_the_memory_is_taken(rng, kind):
    codes, y = np.arange(30_000) % 3000, rng.normal(size=30_000)
    arguments = (y, y) if kind == "levels" else (codes.astype(str),) * 2
    options = {"factors": np.c_[codes, codes]} if kind == "levels" else {"scoring": "accuracy"}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="Too large"):
            conditional_score(*arguments, **options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::skadditive.UntestableWarning")
def test_classes_that_a_covariate_all_but_separates_get_no_lucky_score():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        age, noise, guess = rng.normal(size=(3, 80))
        assert np.isnan(conditional_score(age + 0.005 * noise > 0, guess, covariates=age))
