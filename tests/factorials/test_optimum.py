import pickle
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import words
from numpy.testing import assert_allclose

from skadditive import DesignWarning, Experiment, analyze, response_surface
from skadditive.plot import SurfaceDisplay

PARTS = ["oil", "wax", "water"]


def lattice(parts, steps):
    runs = [run for run in product(range(steps + 1), repeat=parts - 1) if sum(run) <= steps]
    return np.c_[runs, steps - np.sum(runs, axis=1)] / steps


def scheffe(blends, degree=2):
    orders = range(1, degree + 1)
    terms = [term for order in orders for term in combinations(range(blends.shape[1]), order)]
    return np.column_stack([blends[:, term].prod(axis=1) for term in terms])


@pytest.fixture
def blends():
    return np.r_[lattice(3, 3), np.eye(3)]


@pytest.fixture
def y(blends, rng):
    return scheffe(blends) @ [10, 12, 8, 16, 10, 12] + 0.1 * rng.normal(size=13)


@pytest.mark.parametrize("seed", range(24))
def test_the_optimum_agrees_with_a_grid(seed):
    rng = np.random.default_rng(seed)
    count, degree, sign = 1 + seed % 4, 2 + seed % 3 // 2, (-1) ** (seed // 4)
    X = 50 + rng.uniform(size=(45, count)) * 10.0 ** rng.integers(-2, 3, count)
    result = response_surface(X, rng.normal(size=45), degree=degree)
    limits = np.c_[X.min(axis=0), X.max(axis=0)]
    bounds = {0: tuple(np.sort(rng.uniform(*limits[0], 2)))} if seed % 5 < 2 else {}
    limits[0] = bounds.get(0, limits[0])
    axes = np.linspace(*limits.T, [2001, 151, 31, 13][count - 1]).T
    values = sign * result.predict(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, count))
    best = result.optimum(bounds=bounds, greater_is_better=sign > 0)
    point = np.array([*best.point.values()])
    assert -1e-9 <= sign * best.value - values.max() < 0.01 * np.ptp(values)
    assert best.value == pytest.approx(result.predict(best.point)[0])
    assert (limits[:, 0] <= point).all() and (point <= limits[:, 1]).all()
    assert best.is_on_edge == (point[:, None] == limits).any()


@pytest.mark.parametrize("seed", range(8))
def test_the_best_blend_agrees_with_a_grid(seed):
    rng, parts = np.random.default_rng(seed), 3 + seed % 2
    runs = lattice(parts, 4)
    result = response_surface(100 * runs, rng.normal(size=len(runs)), degree=2 + seed // 4)
    grid, bounds = 100 * lattice(parts, 40 if parts == 4 else 100), {}
    if seed % 4 > 1:
        grid, bounds = grid[(grid[:, 0] >= 20) & (grid[:, 1] <= 25)], {0: (20, None), 1: (0, 25)}
    values, best = result.predict(grid), result.optimum(bounds=bounds)
    assert -1e-9 <= best.value - values.max() < 0.01 * np.ptp(values)
    assert sum(best.point.values()) == pytest.approx(100) and min(best.point.values()) >= 0


def test_a_saddle_in_ten_factors_agrees_with_its_corners(rng):
    corners = np.array([*product([-1.0, 1.0], repeat=10)])
    X = np.r_[corners[::7], rng.integers(-1, 2, (60, 10))]
    for _ in range(3):
        products = np.triu(rng.normal(size=(10, 10)), 1)
        result = response_surface(X, np.sum(X @ products * X, axis=1))
        best = np.sum(corners @ products * corners, axis=1).max()
        assert result.optimum().value == pytest.approx(best)


def test_standard_errors_agree_with_statsmodels(rng):
    runs = pd.DataFrame(rng.uniform(size=(25, 5)), columns=[*"ABzwy"])
    runs = runs.assign(A=100 + 20 * runs.A, z=1e3 + runs.z, day=rng.integers(3, size=25))
    trial = Experiment(runs, "y", ["A", "B"], blocks=["day"], covariates=["z"], weights="w")
    result = response_surface(trial)
    formula = "y ~ C(day, Sum) + center(z) + A + B + I(A**2) + A:B + I(B**2)"
    fit = smf.wls(formula, runs, weights=runs.w).fit()
    best = result.optimum()
    new = pd.DataFrame([best.point, {"A": 90, "B": 2}])
    rows = np.c_[np.ones(2), np.zeros((2, 3)), new, new.A**2, new.A * new.B, new.B**2]
    test = fit.t_test(rows)
    assert_allclose(result.predict(new, return_std=True), [test.effect, test.sd], rtol=1e-5)
    assert_allclose(best.interval, test.conf_int()[0], rtol=1e-5)
    assert pickle.loads(pickle.dumps(best)).to_frame().setting["A"] == best.point["A"]
    with pytest.raises(ValueError, match="Fit it again"):
        replace(result, _estimates=None).predict(new, return_std=True)


def test_a_saddle_and_a_ridge_print_the_best_setting():
    X = pd.DataFrame(product([-1, 0, 1], repeat=2), columns=["A", "B"])
    saddle = response_surface(X, X.eval("A**2 + A - (B - 0.5)**2"))
    assert "highest at A = 1, B = 0.5, where it is 2" in words(saddle)
    assert "lowest at A = -0.5, B = -1, where it is -2.5" in words(saddle)
    ridge = response_surface(X, X.eval("A - (B - 0.5)**2"))
    assert ridge.kind == "ridge" and "highest at A = 1, B = 0.5" in words(ridge)
    assert "highest" not in words(response_surface(X, X.eval("-A**2 - B**2")))
    assert saddle.optimum(bounds={"A": (0, 0)}).point == pytest.approx({"A": 0, "B": 0.5})
    assert not saddle.optimum(bounds={"A": (0, 0)}).is_on_edge
    assert "extrapolation" in words(saddle.optimum(bounds={"A": (0, 3)}))
    for bounds in [(0, 1)], {"C": (0, 1)}, {"A": 1}, {"A": (1, 0)}, {"A": (0, np.inf)}:
        with pytest.raises(ValueError, match=r"bounds|Unknown factor"):
            saddle.optimum(bounds=bounds)


@pytest.mark.parametrize("total, digits", [(1, 15), (1, 3), (1, 2), (100, 0), (250, 1)])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_mixture_gets_scheffes_model(blends, y, total, digits, degree):
    X = pd.DataFrame(total * blends, columns=PARTS).round(digits)
    result = response_surface(X, y, degree=degree)
    exact = (total * X.div(X.sum(axis=1), axis=0)).to_numpy()
    fit = sm.OLS(y, scheffe(exact, degree)).fit()
    assert_allclose(list(result.coefficients.values()), fit.params, rtol=1e-6)
    assert list(result.coefficients)[:3] == [(part,) for part in PARTS]
    assert_allclose(result.predict(X, return_std=True)[1], fit.get_prediction().se_mean)
    assert result.anova.df_error == fit.df_resid


def test_a_constrained_mixture_beside_a_process_factor(rng):
    parts = np.tile([0.5, 0.2, 0.1] + 0.2 * lattice(3, 3), (3, 1))
    heat, y = np.repeat([150.0, 170, 190], 10), rng.normal(size=30)
    result = response_surface(np.c_[parts, heat], y)
    fit = sm.OLS(y, np.c_[scheffe(parts), parts * heat[:, None], heat**2]).fit()
    terms = [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 3), (1, 3), (2, 3), (3, 3)]
    assert result.coefficients == pytest.approx(dict(zip(terms, fit.params, strict=True)))
    best = list(result.optimum().point.values())
    assert sum(best[:3]) == pytest.approx(1)
    assert result.predict([best]) >= fit.fittedvalues.max() - 1e-9


def test_a_mixtures_shape_report_and_picture(blends, y):
    X = pd.DataFrame(blends, columns=PARTS).round(3)
    result = response_surface(X, y)
    without = response_surface(blends[:, :2], y).stationary_point
    assert result.kind == "maximum" and len(result.eigenvalues) == 2
    assert list(result.stationary_point.values())[:2] == pytest.approx([*without.values()], 1e-3)
    assert analyze(X, y).anova.pvalue == result.anova.pvalue
    assert pickle.loads(pickle.dumps(result)).optimum().point == result.optimum().point
    display = SurfaceDisplay(result).plot()
    assert display.contours_.zmax == pytest.approx(result.optimum().value, abs=0.02)
    assert "the rest is water" in display.ax_.get_title()
    with pytest.raises(ValueError, match=r"add up to 1\.5 in row 0"):
        result.predict([[0.5, 0.5, 0.5]])
    with pytest.raises(ValueError, match="Widen the bounds"):
        result.optimum(bounds={"oil": (0.6, 1), "wax": (0.6, 1)})


def test_two_parts_are_a_curve_and_have_no_special_cubic():
    X, y = lattice(2, 5), [1, 3, 4, 4.2, 3, 2]
    x, fitted = SurfaceDisplay.from_data(X, y).line_.get_data()
    is_blend = (x >= 0) & (x <= 1)
    assert_allclose(fitted[is_blend], np.polyval(np.polyfit(X[:, 0], y, 2), x[is_blend]))
    assert "no such blend" in words(response_surface(X, -((X[:, 0] - 2) ** 2)))
    with pytest.raises(ValueError, match="leave one part out"):
        response_surface(X, y, degree=3)


def test_a_run_that_does_not_add_up_is_quoted(blends, y):
    blends[1] = 0, 0.33, 0.76
    with pytest.raises(ValueError, match=r"in most runs, but not in 0 \+ 0.33 \+ 0.76"):
        response_surface(blends, y)


def test_nearly_collinear_columns_are_named(rng):
    X = pd.DataFrame(rng.normal(size=(30, 3)), columns=list("ABC"))
    X["D"] = X.A - 2 * X.C + rng.normal(size=30) / 100
    with pytest.warns(DesignWarning, match="columns A, C, D are nearly collinear"):
        result = response_surface(X, rng.normal(size=30), degree=1)
    assert "nearly collinear" in words(result.optimum())
    ring = np.r_[[*product([-1, 1], repeat=2)], 1.414 * np.eye(2), -1.414 * np.eye(2)]
    with pytest.warns(DesignWarning, match=r"factor 0\^2, factor 1\^2 are nearly collinear"):
        response_surface(ring, rng.normal(size=8))
