from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import warns_of, words
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

from skadditive import Experiment, UntestableWarning, response_surface, to_table
from skadditive.plot import SurfaceDisplay

QUADRATIC = "A + B + I(A**2) + A:B + I(B**2)"


def composite(names="AB", centres=5):
    count = len(names)
    axial = np.sqrt(count) * np.eye(count)
    points = [*product([-1, 1], repeat=count), *axial, *-axial, *np.zeros((centres, count))]
    return pd.DataFrame(points, columns=list(names))


def grid(size):
    return pd.DataFrame(product(np.linspace(-1, 1, size), repeat=2), columns=list("AB"))


@pytest.fixture
def coded():
    return composite()


@pytest.fixture
def runs(coded, rng):
    """A maximum of 80 at A = 174, B = 0.019."""
    a, b = coded.A - 0.4, coded.B + 0.2
    y = 80 - 3 * a**2 - 2 * b**2 + a * b + rng.normal(size=13) / 20
    return pd.DataFrame({"A": 170 + 10 * coded.A, "B": 0.02 + 0.005 * coded.B, "y": y})


def test_a_composite_design_agrees_with_statsmodels(runs):
    result = response_surface(runs[["A", "B"]], runs.y)
    cells = runs.assign(cell=runs.groupby(["A", "B"]).ngroup())
    fits = [smf.ols(f"y ~ {f}", cells).fit() for f in ("1", "A + B", QUADRATIC, "C(cell)")]
    assert list(result.coefficients) == [(), ("A",), ("B",), ("A", "A"), ("A", "B"), ("B", "B")]
    assert_allclose(list(result.coefficients.values()), fits[2].params, rtol=1e-6)
    assert_allclose(result.predict(runs), fits[2].fittedvalues)
    orders, table = anova_lm(*fits[:3])[1:], result.anova
    assert_allclose([table.sum_of_squares[s] for s in ("linear", "quadratic")], orders.ss_diff)
    assert_allclose([table.statistic[s] for s in ("linear", "quadratic")], orders.F)
    assert table.pvalue["lack of fit"] == pytest.approx(anova_lm(*fits[2:])["Pr(>F)"][1], rel=1e-5)
    assert (table.df["lack of fit"], table.df["pure error"]) == (3, 4)


def test_a_known_optimum(runs):
    result = response_surface(runs[["A", "B"]], runs.y)
    assert result.kind == "maximum" and result.is_inside
    assert result.stationary_point == pytest.approx({"A": 174, "B": 0.019}, rel=0.004)
    assert result.predict(result.stationary_point) == pytest.approx(80, abs=0.1)
    assert_allclose(result.eigenvalues, np.linalg.eigvalsh([[-3, 0.5], [0.5, -2]])[::-1], atol=0.06)
    assert f"units: {result.eigenvalues[0]:.4g}, {result.eigenvalues[1]:.4g}." in words(result)
    assert result.to_frame().coded["A^2"] == pytest.approx(-3, abs=0.06)


@pytest.mark.parametrize("offset, scale", [(1e9, 1), (0, 1e-100), (0, 1e100)])
def test_units_do_not_matter(runs, offset, scale):
    plain = response_surface(runs[["A", "B"]], runs.y)
    moved = response_surface(runs[["A", "B"]].assign(A=runs.A + offset), runs.y * scale)
    assert moved.stationary_point["A"] - offset == pytest.approx(plain.stationary_point["A"])
    assert moved.anova.pvalue == pytest.approx(plain.anova.pvalue, rel=1e-4)


def test_blocks_a_covariate_and_weights(runs, rng):
    runs["day"] = [0] * 4 + [1] * 4 + [0, 0, 0, 1, 1]
    runs = runs.assign(z=rng.normal(size=13), w=rng.uniform(1, 3, 13), y=runs.y + 5 * runs.day)
    trial = Experiment(runs, "y", ["A", "B"], blocks=["day"], covariates=["z"], weights="w")
    result = response_surface(trial)
    fit = smf.wls(f"y ~ C(day, Sum) + center(z) + {QUADRATIC}", runs, weights=runs.w).fit()
    assert_allclose(list(result.coefficients.values()), np.delete(fit.params, [1, 2]), rtol=1e-6)
    assert result.anova.error_variance == pytest.approx(fit.scale)
    sources = [("day",), ("z",), "linear", "quadratic", "residual"]
    assert sum(map(result.anova.sum_of_squares.get, sources)) == pytest.approx(fit.centered_tss)
    assert result.anova.df["pure error"] == 2


@pytest.mark.parametrize(
    "formula, kind, is_inside, phrase",
    [
        ("A**2 + B**2", "minimum", True, "among the runs"),
        ("A**2 - B**2", "saddle", True, "no optimum"),
        ("-(A - 1.2)**2 - (B - 1.2)**2", "maximum", False, "extrapolation"),
        ("-(A - B - 0.5)**2", "ridge", True, "A level ridge"),
        ("-(A - B)**2 + A + B", "ridge", False, "A rising ridge"),
        ("A**2 + B", "ridge", False, "A falling valley"),
        ("A + 2 * B", "none", False, "climbs fastest"),
    ],
)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_kinds(coded, rng, formula, kind, is_inside, phrase, noise):
    result = response_surface(coded, coded.eval(formula) + noise * rng.normal(size=13))
    assert (result.kind, result.is_inside) == (kind, is_inside) and phrase in words(result)
    if phrase == "A level ridge":
        point = result.stationary_point
        assert point["A"] - point["B"] == pytest.approx(0.5, abs=0.02)
    if phrase == "A falling valley" and not noise:
        assert "steps of A by 0, B by -1." in words(result) and not result.stationary_point


@pytest.mark.parametrize("formula, degree", [("2 * A", 1), ("A**2 + B**2", 2), ("A**3 - B", 3)])
def test_the_degree_is_chosen(rng, formula, degree):
    X = grid(5)
    for noise in 0, 0.05:
        y = X.eval(formula) + noise * rng.normal(size=25)
        assert response_surface(X, y, degree="auto").degree == degree


def test_the_sandwich_without_repeats(rng):
    runs = grid(5).assign(y=rng.normal(size=25))
    result = response_surface(runs[["A", "B"]], runs.y, equal_var=False)
    fit = smf.ols(f"y ~ {QUADRATIC}", runs).fit(cov_type="HC2")
    assert_allclose(result.predict(runs, return_std=True)[1], fit.get_prediction().se_mean)


def test_a_cubic(rng):
    X = grid(5)
    result = response_surface(X, X.eval("A**3 + 0.3 * A**2 - 0.72 * A + (B - 0.1)**2"), degree=3)
    assert result.stationary_point == pytest.approx({"A": 0.4, "B": 0.1})
    assert result.kind == "minimum" and "also level at A = -0.6, B = 0.1" in words(result)
    assert result.coefficients["A", "A", "A"] == pytest.approx(1)
    assert response_surface(X, X.eval("A**3 + A + B**2"), degree=3).kind == "none"


def test_tables_and_scattered_settings(runs, rng):
    table = to_table(runs[["A", "B"]], runs.y)  # a false warning would be an error here
    assert response_surface(table).stationary_point["A"] == pytest.approx(174, abs=0.3)
    X = rng.uniform(size=(30, 3))
    result = response_surface(X, ((X - 0.5) ** 2).sum(axis=1))
    assert result.stationary_point == pytest.approx({0: 0.5, 1: 0.5, 2: 0.5})
    assert "Lack of fit is not tested" in words(result)


def test_what_a_design_cannot_support(coded, rng):
    square = coded.drop(range(4, 8))
    y = 9 * square.A**2 + rng.normal(size=9)
    with pytest.raises(ValueError, match=r"degree 2: A\^2, B\^2 cannot be told.*degree=1"):
        response_surface(square, y)
    assert "lack of fit is significant" in words(response_surface(square, y, degree="auto"))
    with pytest.raises(ValueError, match=r"degree 9: A\^3, .*degree=2"):
        response_surface(coded, rng.normal(size=13), degree=9)
    plots = grid(3).assign(y=rng.normal(size=9), plot=np.arange(9) // 3)
    with pytest.raises(ValueError, match=r"groups of plot.*more whole plots"):
        response_surface(Experiment(plots, "y", ["A", "B"], blocks=["plot"]))
    with warns_of("saturated surface", UntestableWarning):
        assert response_surface([[0], [1], [2]], [1.0, 3.0, 2.0]).kind == "maximum"


def test_bad_input(runs):
    X = runs[["A", "B"]]
    for degree in 0, 2.0, True, "best":
        with pytest.raises(ValueError, match="degree must be"):
            response_surface(X, runs.y, degree=degree)
    with pytest.raises(ValueError, match="needs distinct numbers"):
        response_surface(X.assign(day=list("ab" * 7)[:13]), runs.y)
    with pytest.raises(ValueError, match="only one level"):
        response_surface(X.assign(C=1), runs.y)
    result = response_surface(X, runs.y)
    assert_allclose(result.predict(runs[["B", "A"]]), result.predict(X.to_numpy()))
    with pytest.raises(ValueError, match="no setting for 'B'"):
        result.predict(runs[["A", "y"]])
    with pytest.raises(ValueError, match="has 2 factors"):
        result.predict([[1, 2, 3]])


def test_contours(rng):
    X = composite("ABC")
    y = (-((X - 0.3) ** 2).sum(axis=1) + rng.normal(size=len(X)) / 50).rename("gain")
    display = SurfaceDisplay.from_data(X, y, factors=("C", "A"))
    result, ax = display.result, display.ax_
    best = result.stationary_point
    assert_allclose(display.stationary_marker_.get_xydata(), [[best["C"], best["A"]]])
    assert display.contours_.zmax == pytest.approx(result.predict(best)[0], abs=0.01)
    assert len(display.scatter_.get_offsets()) == 9
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("C", "A") and "gain at B = 0.3" in ax.get_title()
    assert SurfaceDisplay(result, at={"C": -1}).plot().stationary_marker_ is None
    for options in {"factors": ("A", "A")}, {"at": {"A": 0}}, {"at": {"C": "high"}}:
        with pytest.raises(ValueError, match="factors"):
            SurfaceDisplay(result, **options)


def test_one_factor_is_a_curve():
    display = SurfaceDisplay.from_data([[0], [10], [20], [30]], [1.0, 4.1, 4.9, 4.0])
    x, y = display.line_.get_data()
    assert_allclose(y, np.polyval(np.polyfit([0, 10, 20, 30], [1.0, 4.1, 4.9, 4.0], 2), x))
    assert_allclose(display.scatter_.get_offsets()[:, 1], [1.0, 4.1, 4.9, 4.0])


def test_lack_of_fit_is_not_judged_by_quiet_centre_runs(rng):
    ring = [run for run in product([-1, 0, 1], repeat=2) if any(run)]
    runs = pd.DataFrame(ring * 2 + [(0, 0)] * 10, columns=["u", "v"])
    y = runs.u - runs.v**2 + rng.normal(size=26) * np.where(runs.index < 16, 1, 0.02)
    table = response_surface(runs, y, equal_var=True).anova
    outer = y[:16].groupby([runs.u, runs.v]).var().mean()
    expected = table.sum_of_squares["lack of fit"] / 3 / outer
    assert table.statistic["lack of fit"] == pytest.approx(expected)
    assert table.df_denominator["lack of fit"] == 8
