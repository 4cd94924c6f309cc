"""The test for interaction among features."""

from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import warns_of
from scipy import linalg, stats
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVR

from skadditive import DesignWarning, UntestableWarning, feature_interaction_test
from skadditive._arrays.families import FAMILIES
from skadditive._evaluation.features.additive import Sample, find_steps, fit_additive
from skadditive._evaluation.features.interaction import _split
from skadditive._evaluation.features.learner import _z_score, credit_pairs, share_credits

QUADRATIC = make_pipeline(PolynomialFeatures(2), LinearRegression())


class Product(RegressorMixin, BaseEstimator):
    """Proposes the product of the first two columns, whatever it is shown."""

    def fit(self, X, y):
        return self

    def predict(self, X):
        return X[:, 0] * X[:, 1]


def run(X, y, **options):
    return feature_interaction_test(X, y, **{"random_state": 0, **options})


def correlated(rng, n_rows, n_features=3):
    return 0.55 * rng.normal(size=(n_rows, n_features)) + 0.84 * rng.normal(size=(n_rows, 1))


@pytest.fixture
def product(rng):
    X = rng.normal(size=(300, 3))
    return X, X[:, 0] * X[:, 1] + X[:, 2] + rng.normal(size=300)


@pytest.fixture
def mixed(rng):
    dose, age = rng.normal(size=(2, 400))
    site = rng.choice(np.array(["a", "b", "c", None]), 400)
    y = 3 * dose * (site == "b") + age + rng.normal(size=400)
    age[::9] = np.nan
    return {"age": age, "dose": dose, "site": site.tolist()}, y


@pytest.fixture
def split_alone(monkeypatch):
    monkeypatch.setattr(
        "skadditive._evaluation.features.interaction.score_products", lambda *_: (np.nan, {})
    )


def test_friedman():
    result = run(*make_friedman1(1000, noise=1.0, random_state=0))
    shares = list(result.pairs.values())
    assert result.pvalue == 2 * stats.norm.sf(result.statistic) < 1e-6
    assert next(iter(result.pairs)) == (0, 1)
    assert len(shares) == 45 and shares == sorted(shares, reverse=True)
    assert sum(shares) == pytest.approx(1) and shares[0] > 0.7 and shares[-1] >= 0


def test_result_is_frozen_and_readable(rng):
    X = rng.normal(size=(300, 4))
    result = run(X, X[:, 0] * X[:, 1] + rng.normal(size=300), estimator=Product())
    assert str(result).startswith(f"Interaction among features: z = {result.statistic:.2f}, p = ")
    assert str(result).splitlines()[2] == f"feature 0 x feature 1  {result.pairs[0, 1]:5.3g}"
    assert str(result).endswith("(5 of 6 pairs)")
    assert result.to_frame()["share"].tolist() == list(result.pairs.values())
    with pytest.raises(FrozenInstanceError):
        result.pvalue = 0


def test_split_statistic_matches_least_squares_by_hand(rng, split_alone):
    """With features of three values, the additive space is that of two-way ANOVA."""
    X = rng.integers(3, size=(240, 2)).astype(float)
    y = X[:, 0] ** 2 + 0.4 * X[:, 0] * X[:, 1] + rng.normal(size=240) * (1 + X[:, 1])
    seen = []

    class Spy(Product):
        def fit(self, X, y):
            seen.append(len(X))
            return self

    result = run(X, y, estimator=Spy())
    scores = []
    for rows in _split(np.arange(240), np.zeros(240), np.random.default_rng(0)):
        design = np.c_[np.ones(120), X[rows], X[rows] ** 2]
        fit = sm.OLS(y[rows], design).fit()
        e, g = fit.resid, sm.OLS(X[rows].prod(axis=1), design).fit().resid
        leverage = fit.get_influence().hat_matrix_diag
        scores.append(e @ g / np.sqrt(np.sum(e**2 * g**2 / (1 - leverage))))
    assert seen == [120, 120]
    assert result.statistic == pytest.approx(np.mean(scores))


def test_grouped_variance_matches_the_matrix_formula(rng):
    span = linalg.orth(rng.normal(size=(60, 5)))
    maker = np.eye(60) - span @ span.T
    e, g = rng.normal(size=(2, 60)) @ maker
    groups = 3 * rng.integers(25, size=60)
    terms = [
        g[rows] @ linalg.inv(linalg.sqrtm(maker[np.ix_(rows, rows)])) @ e[rows]
        for rows in (groups == group for group in np.unique(groups))
    ]
    assert _z_score(e, g, span, groups) == pytest.approx(e @ g / np.linalg.norm(terms))


@pytest.mark.parametrize(
    ("name", "reference"),
    [("normal", "Gaussian"), ("binomial", "Binomial"), ("poisson", "Poisson")],
)
def test_additive_fit_matches_statsmodels(name, reference, rng, monkeypatch):
    monkeypatch.setattr("skadditive._evaluation.features.additive._LINK_RIDGE", 1e-6)
    basis = np.c_[np.ones(200), rng.normal(size=(200, 3))]
    y = rng.binomial(1 if name == "binomial" else 500, expit(basis[:, 1]))
    expected = sm.GLM(y, basis, family=getattr(sm.families, reference)()).fit().params
    coef = fit_additive(basis, y, FAMILIES[name])
    np.testing.assert_allclose(coef, expected, atol=1e-5)


def test_steps_match_exhaustive_forward_selection(rng):
    X, scale = rng.normal(size=(40, 2)).round(1), rng.uniform(0.5, 2, 40)
    basis, y = np.c_[np.ones(40), X], rng.normal(size=40)
    sample = Sample(y, np.arange(40), X, np.arange(2), basis, X, max_steps=np.array([4, 4]))
    steps = find_steps(sample, y, scale, min_gain=0)

    def unexplained(column):
        design = scale[:, None] * np.c_[basis, column]
        return np.sum((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2)

    assert len(steps) == 4
    for j, threshold in steps:
        best = min(unexplained(x > value) for x in X.T for value in x)
        assert unexplained(X[:, j] > threshold) == pytest.approx(best)
        basis = np.c_[basis, X[:, j] > threshold]


def test_shares_are_those_of_the_variance(rng):
    def truth(X):
        return 2 * X[:, 0] * X[:, 1] + X[:, 2] * X[:, 3]

    X = rng.normal(size=(5000, 4))
    credits = credit_pairs(lambda X: truth(X) + X[:, 0] ** 2, X, np.arange(4), truth(X), rng)
    shares = share_credits([credits], "abcd")
    assert list(shares)[:2] == [("a", "b"), ("c", "d")]
    assert list(shares.values()) == pytest.approx([0.8, 0.2, 0, 0, 0, 0], abs=0.03)


def test_wide_data_keep_the_pair_that_matters(rng):
    X = rng.normal(size=(400, 25))
    credits = credit_pairs(
        lambda X: X[:, 23] * X[:, 24], X, np.arange(25), X[:, 23] * X[:, 24], rng
    )
    assert len(credits) == 190 and max(credits, key=credits.get) == (23, 24)


def test_steps_in_correlated_features_do_not_mislead_the_learner(rng, split_alone):
    scores = []
    for _ in range(8):
        X = correlated(rng, 1000)
        y = 3 * (X[:, 0] > 0.3) - 3 * (X[:, 1] > 0) + 0.3 * rng.normal(size=1000)
        scores.append(run(X, y).statistic)
    assert np.mean(scores) < 0.75


def test_heteroscedastic_heavy_tailed_noise_is_not_interaction(rng):
    pvalues = []
    for _ in range(60):
        X = correlated(rng, 200)
        y = X[:, 0] ** 2 + rng.standard_t(3, 200) * np.exp(X[:, 1])
        pvalues.append(run(X, y, estimator=Product()).pvalue)
    assert np.mean(np.less(pvalues, 0.05)) <= 0.08


def test_groups_stop_repeated_rows_from_counting_as_evidence(rng):
    groups = np.repeat(np.arange(60), 10)
    X = rng.normal(size=(60, 3))[groups]
    y = X[:, 0] + rng.normal(size=60)[groups] + 0.1 * rng.normal(size=600)
    with pytest.raises(ValueError, match="as groups"):
        run(X, y)
    assert run(X, y, groups=np.arange(len(y))).pvalue < 1e-4
    assert run(X, y, groups=[f"subject {group}" for group in groups]).pvalue > 0.05


@pytest.mark.parametrize("within_groups", [0, 1])
def test_features_of_whole_groups_can_interact(within_groups, rng):
    groups = np.repeat(np.arange(150), 6)
    X = rng.uniform(-1, 1, size=(150, 3))[groups]
    X[:, 2] += within_groups * rng.normal(size=900)
    result = run(X, 6 * X[:, 0] * X[:, 1] + rng.normal(size=900), groups=groups)
    assert result.pvalue < 0.01 and next(iter(result.pairs)) == (0, 1)


def test_split_keeps_groups_whole_and_shares_out_events(rng):
    groups = rng.integers(31, size=300)
    first, second = _split(groups, np.zeros(300), rng)
    assert sorted([*first, *second]) == list(range(300))
    assert not set(groups[first]) & set(groups[second])
    is_event = np.arange(300) < 20
    assert [is_event[side].sum() for side in _split(np.arange(300), is_event, rng)] == [10, 10]


def test_binary_y_is_additive_in_logits(rng):
    X = rng.normal(size=(3000, 2))
    y = rng.random(3000) < expit(2 * X.sum(axis=1) - 3)
    assert run(X, y).pvalue == run(X, y, family="binomial").pvalue > 0.05
    assert run(X, y, family="normal").pvalue < 0.001


def test_the_learner_finds_what_no_product_of_two_can(rng):
    X = rng.uniform(-1, 1, size=(800, 3))
    cubic = make_pipeline(PolynomialFeatures(3), LinearRegression())
    assert run(X, 3 * X.prod(axis=1) + rng.normal(size=800), estimator=cubic).pvalue < 1e-4


def test_any_two_labels(rng):
    X = rng.normal(size=(600, 3))
    y = rng.random(600) < expit(2 * X[:, 0] * X[:, 2])
    result = run(X, y, family="binomial")
    assert result.pvalue < 0.001 and next(iter(result.pairs)) == (0, 2)
    for labels in np.where(y, "yes", "no"), pd.Series(2 * y - 1), pl.Series(y):
        assert run(X, labels, family="binomial").statistic == result.statistic


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_and_proportions(family, rng):
    def draw(eta):
        if family == "poisson":
            return rng.poisson(np.exp(2 + eta))
        return rng.binomial(30, expit(2 * eta - 2)) / 30

    X = rng.uniform(-1, 1, size=(600, 2))
    y = draw(X.sum(axis=1))
    assert run(X, y, family=family).pvalue > 0.05 > 1e-4 > run(X, y).pvalue
    assert run(X, draw(X.sum(axis=1) + X.prod(axis=1)), family=family).pvalue < 0.01


def test_containers_agree_and_are_left_alone(mixed):
    columns, y = mixed
    frame, original = pd.DataFrame(columns), y.copy()
    result = run(frame, y)
    assert result.pvalue < 1e-4 and next(iter(result.pairs)) == ("dose", "site")
    for X in (
        frame.astype({"site": "category", "age": "Float64"}),
        pl.DataFrame(columns, nan_to_null=True).cast({"site": pl.Categorical}),
        frame.to_numpy(),
    ):
        assert run(X, y).statistic == pytest.approx(result.statistic)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(columns))
    np.testing.assert_array_equal(y, original)


@pytest.mark.parametrize("learner", [SVR(), QUADRATIC], ids=["svr", "pipeline"])
def test_learners_that_take_neither_nan_nor_text(learner, mixed):
    result = run(pd.DataFrame(mixed[0]), mixed[1], estimator=learner)
    assert result.pvalue < 0.01 and next(iter(result.pairs)) == ("dose", "site")


def test_being_missing_can_interact(rng):
    X = rng.normal(size=(400, 3))
    X[:150, 0] = np.nan
    result = run(X, 2 * np.isnan(X[:, 0]) * X[:, 2] + rng.normal(size=400))
    assert result.pvalue < 0.001 and next(iter(result.pairs)) == (0, 2)


def test_units_dates_and_constant_columns_change_nothing(product):
    X, y = product
    X[:, 0] = np.round(100 * X[:, 0])
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(X[:, 0], unit="D")
    X[5, 0], day = np.nan, day.where(np.arange(300) != 5)
    expected = run(X, y, estimator=QUADRATIC).statistic
    for dates in day, day.date:
        frame = pd.DataFrame({"day": dates, "b": 1e-9 * X[:, 1], "c": X[:, 2], "d": 1, "e": np.nan})
        result = run(frame, 1e9 + 1e6 * y, estimator=QUADRATIC)
        assert result.statistic == pytest.approx(expected, rel=1e-4) and len(result.pairs) == 3


def test_a_seed_fixes_the_result_for_any_n_jobs(product):
    product = (
        product[0],
        product[1] - 0.85 * product[0][:, :2].prod(axis=1),
    )  # within the flips' reach
    learner = make_pipeline(StandardScaler(copy=False), ExtraTreesRegressor(5))
    serial, parallel = (run(*product, estimator=learner, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert parallel.statistic == pytest.approx(serial.statistic, rel=1e-9)
    assert parallel.pairs == pytest.approx(serial.pairs, rel=1e-9)
    assert run(*product, estimator=learner, random_state=1).statistic != serial.statistic
    assert learner[-1].random_state is None and not hasattr(learner[-1], "estimators_")


def test_rows_without_y_are_left_out(product):
    X, y = product
    y[:10] = np.nan
    with pytest.warns(DesignWarning, match="missing in 10 of 300"):
        assert run(X, y).statistic == pytest.approx(run(X[10:], y[10:]).statistic)


def test_nothing_to_test(product):
    X, _ = product
    with warns_of("target additive", UntestableWarning):
        result = run(X, X.sum(axis=1))
    assert np.isnan(result.pvalue) and "could not be tested" in str(result)
    assert result.to_frame().empty


def test_a_linear_learner_leaves_the_products(product):
    with warns_of("learner additive", DesignWarning):
        result = run(*product, estimator=LinearRegression())
    assert result.pvalue < 1e-4 and next(iter(result.pairs)) == (0, 1)


ROWS = np.arange(300)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.eye(99), "y": ROWS[:99]}, "Too few rows: 99.*needs 100"),
        ({"X": np.eye(300)}, "300 parameters.*fewer features"),
        ({"X": pd.DataFrame({"x": ROWS, "id": ROWS.astype(str)})}, "'id' has 300 categories"),
        ({"X": np.c_[ROWS, np.ones(300)]}, "two features that vary"),
        ({"X": np.c_[ROWS, np.full(300, np.inf)]}, "Column 1 contains infinity"),
        ({"X": ROWS}, "Expected 2D"),
        ({"y": ROWS[1:]}, "different lengths: 300 and 299"),
        ({"y": np.ones(300)}, "fewer than two distinct"),
        ({"y": ["no", "yes"] * 150, "family": "normal"}, "need family='binomial'"),
        ({"y": ["no", "yes", "maybe"] * 100}, "each against the rest"),
        ({"y": ROWS % 3, "family": "binomial"}, "each against the rest"),
        ({"y": ROWS < 5, "family": "binomial"}, "rarer outcome: 5"),
        ({"family": "poisson"}, "needs counts"),
        ({"family": "gamma"}, "family must be one of"),
        ({"groups": ROWS % 4}, "Too few groups: 4"),
        ({"groups": np.minimum(ROWS, 12)}, "too unequal"),
        ({"groups": [None, *ROWS[1:]]}, "groups is missing in row 0"),
        ({"estimator": RandomForestClassifier()}, "is a classifier"),
        ({"estimator": SVR}, "must be an instance"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_input(change, message, product):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**{"X": product[0], "y": product[1], **change})
