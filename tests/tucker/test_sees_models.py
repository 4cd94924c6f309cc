"""The models that See names, each recovered from data made by its equation."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import centre, printed, records
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import optimize

import skadditive as sa
from skadditive import InteractionRegressor, datasets
from skadditive.plot import JointPlotDisplay

SHAPE = 6, 5, 4


def equations(rng):
    """Return See's (4.1) and (4.14) to (4.22), for the factors in their order."""

    def draw(*axes):
        shape = [size if axis in axes else 1 for axis, size in enumerate(SHAPE)]
        return centre(rng.normal(size=shape), axes)

    a, b, c = (3 * draw(axis) for axis in range(3))
    additive = 40 + a + b + c
    return {
        "additive": additive,
        "concurrent": additive + 0.2 * (a * b + b * c + a * c) + 0.04 * a * b * c,
        "trilinear": additive + 0.3 * a * b - 0.2 * a * c + 0.4 * b * c + 0.1 * a * b * c,
        "F-bilinear": additive + 0.3 * a * b + a * draw(2) + b * draw(2) + a * b * draw(2),
        "H-bilinear": additive + draw(0) * b + draw(0) * c + 0.3 * b * c + draw(0) * b * c,
        "L-bilinear": additive + a * draw(1) + 0.3 * a * c + draw(1) * c + a * draw(1) * c,
        "F*-linear": additive + draw(0, 1) + (draw(0) + draw(1) + draw(0, 1)) * c,
        "H*-linear": additive + draw(1, 2) + (draw(1) + draw(2) + draw(1, 2)) * a,
        "L*-linear": additive + draw(0, 2) + (draw(0) + draw(2) + draw(0, 2)) * b,
        "F-interaction-free": additive + draw(0, 2) + draw(1, 2),
        "H-interaction-free": additive + draw(0, 1) + draw(0, 2),
        "L-interaction-free": additive + draw(0, 1) + draw(1, 2),
        "F*-interaction-free": additive + draw(0, 1),
        "H*-interaction-free": additive + draw(1, 2),
        "L*-interaction-free": additive + draw(0, 2),
        "rows-linear": (40 + a + b + draw(0) * b)[..., 0],
        "columns-linear": (40 + a + b + a * draw(1))[..., 0],
        "general": (40 + a + b + 3 * draw(0) * draw(1))[..., 0],
    }


@pytest.mark.parametrize("name", equations(np.random.default_rng(0)))
def test_each_model_predicts_cells_that_it_has_not_seen(rng, name):
    X, y = records(equations(rng)[name])
    unseen = [7, 14] if X.shape[1] == 2 else [5, 38, 71, 104]
    model = InteractionRegressor(name).fit(np.delete(X, unseen, 0), np.delete(y, unseen))
    assert_allclose(model.predict(X), y, atol=1e-3)


@pytest.mark.parametrize("name", ["trilinear", "L-bilinear", "H*-linear", "F*-interaction-free"])
def test_the_diagnosis_names_a_model_that_fits(rng, name):
    table = equations(rng)[name]
    X, y = records(table + 0.01 * rng.normal(size=table.shape))
    found = sa.diagnose_structure(X, y).model
    assert found == name and InteractionRegressor(found).fit(X, y).score(X, y) > 0.9999


def test_the_coefficients_are_those_of_the_equations(rng):
    tables = equations(rng)
    for name, expected in {"concurrent": [0.2], "trilinear": [0.3, -0.2, 0.4, 0.1]}.items():
        assert_allclose(InteractionRegressor(name).fit(*records(tables[name])).coef_, expected)
    coef = InteractionRegressor("F-bilinear").fit(*records(tables["F-bilinear"])).coef_
    assert coef.shape == (3, 4) and coef.mean(axis=1) == pytest.approx([0, 0, 0.3], abs=1e-7)


def test_the_concurrent_fit_is_that_of_a_general_optimiser():
    X, y = records(datasets.load_toxicity().table)
    codes = X.astype(int).T

    def residuals(p):  # See's (4.1a): a constant plus a product
        return p[0] + p[1:6][codes[0]] * p[6:9][codes[1]] * p[9:][codes[2]] - y

    least = 2 * optimize.least_squares(residuals, np.r_[0, np.full(11, 5.0)]).cost
    left = y - InteractionRegressor("concurrent").fit(X, y).predict(X)
    assert left @ left == pytest.approx(least, rel=1e-6)


def test_two_factors_give_tukeys_and_mandels_fits(sorghum):
    X, y = records(np.asarray(sorghum))
    for name, same in ("concurrent", "tukey"), ("rows-linear", "mandel"):
        ours, theirs = (InteractionRegressor(n).fit(X, y).predict(X) for n in (name, same))
        assert_allclose(ours, theirs, atol=1e-3)
    with pytest.raises(ValueError, match="a model of 3 factors, and X has 2"):
        InteractionRegressor("trilinear").fit(X, y)


def test_a_new_level_gets_the_average_coefficients(rng):
    table = equations(rng)["F-bilinear"]
    model = InteractionRegressor("F-bilinear", handle_unknown="ignore").fit(*records(table))
    assert model.predict([[2, 3, 99]]) == pytest.approx(table[2, 3].mean())


def test_the_ratios_of_the_core_are_sees():  # her table 11, which has the df of raw noise
    result = sa.anova(datasets.load_see_interaction().table, n_components=2, n_resamples=200)
    row = result.to_frame().loc["core 1,1,1"]
    assert row.mean_square == pytest.approx(row.sum_of_squares / row.null_df)
    assert row.ratio == result.core_ratios["core 1,1,1"] > 100
    hers = replace(result, null_df=result.null_df | {"core 1,1,1": 15.3, "residual": 12.6})
    assert hers.to_frame().mean_square["core 1,1,1"] == printed("189.1")
    assert hers.core_ratios["core 1,1,1"] == pytest.approx(57.31, rel=0.01)


def test_a_core_of_one_entry_has_no_row_and_no_ratio(toxicity):
    result = sa.anova(toxicity, n_components=1, n_resamples=20)
    assert result.core_ratios == {}
    assert "multiplicative" in str(result) and "ratio" not in result.to_frame()


def test_the_second_joint_plot_holds_the_second_slice():  # her table 20
    table = datasets.load_toxicity().table
    display = JointPlotDisplay.from_data(table, pair=(0, 1), core_slice=1)
    rows, columns = display.geometries[0].markers
    expected = np.linalg.svd([[-0.6024, -25.3642], [-22.7427, 9.9611]], compute_uv=False)
    assert_allclose(np.linalg.svd(rows @ columns.T, compute_uv=False)[:2], expected, rtol=2e-3)
    with pytest.raises(ValueError, match="core_slice must be less than 2"):
        JointPlotDisplay.from_data(table, core_slice=2)
    plt.close("all")


@pytest.mark.parametrize("rank", [1, 2])
def test_the_planes_of_theorem_4_4_3(rng, rank):
    rows, columns = (np.c_[np.ones(n), rng.normal(size=(n, 2))] for n in (7, 6))
    coefficients = [[10, 3, 0], [3, 2 * (rank - 1), 0], [0, 0, 2]]
    table = (rows @ coefficients @ columns.T)[..., None] * [1, 1.2, 2, 1.5]
    display = JointPlotDisplay.from_data(table, pair=(0, 1), n_dimensions=3)
    (geometry,) = display.geometries
    assert geometry.flatness == pytest.approx((1, 1))
    assert (geometry.plane_angle == pytest.approx(90)) == (rank == 1)
    assert f"planes meet at {geometry.plane_angle:.1f}" in display.ax_[0].get_title()
    plt.close("all")
