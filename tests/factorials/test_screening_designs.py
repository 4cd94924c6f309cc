from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import words

from skadditive import Experiment, UntestableWarning, analyze, factorial_effects, response_surface
from skadditive._data.plans import surface_kind
from skadditive._factorials.verdicts import _forward_residuals
from skadditive._input.reader import read
from skadditive._input.records import REPORT, SURFACE


def conference(prime):
    steps = np.arange(prime)
    signs = np.where(np.isin(steps, steps**2 % prime), 1, -1) * (steps > 0)
    core = signs[(steps - steps[:, None]) % prime]
    return np.block([[0, np.ones(prime)], [np.full((prime, 1), signs[-1]), core]])


def named(runs):
    return pd.DataFrame(runs.astype(int), columns=list("ABCDEFGHIJKLMN"[: runs.shape[1]]))


def definitive(prime=5, factors=6, centres=1):
    half = conference(prime)[:, :factors]
    return named(np.r_[half, -half, np.zeros((centres, factors))])


def plackett_burman(factors, prime=11):
    hadamard = conference(prime) + np.eye(prime + 1)
    return named((hadamard * hadamard[:, :1])[:, 1 : factors + 1])


def ols(y, *columns):
    return sm.OLS(np.asarray(y), np.column_stack([np.ones(len(y)), *columns])).fit()


def active(result):
    return "".join(term[0] for term, p in result.simultaneous_pvalues.items() if p <= 0.05)


@pytest.mark.parametrize(
    "factors, prime, lost", [(4, 11, 0), (5, 11, 0), (7, 11, 0), (8, 11, 0), (7, 11, 1), (9, 19, 0)]
)
def test_spare_columns_give_the_tests_of_least_squares(rng, factors, prime, lost):
    X = plackett_burman(factors, prime)[lost:]
    y = 2 * X.A + 1.5 * X.B + 1.5 * X.C + X.D + 0.2 * rng.normal(size=len(X))
    result, fit = factorial_effects(X, y), ols(y, X)
    assert list(result.pvalues.values()) == pytest.approx(fit.pvalues[1:])
    assert active(result) == "ABCD" and f"the residual on {fit.df_resid:.0f} df" in words(result)
    assert result._answer().startswith(f"Active effects: A ({2 * fit.params[1]:+.4g}), ")


def test_spare_columns_beside_centre_runs_blocks_and_weights(rng):
    X = plackett_burman(6).reindex(range(14), fill_value=0)
    y, weights = rng.normal(size=14), rng.uniform(1, 3, 14)
    X["F"] = X.F > 0
    trial = Experiment(X.assign(y=y, w=weights), "y", list("ABCDE"), blocks=["F"], weights="w")
    fit = sm.WLS(y, np.c_[X.astype(float), X.A == 0, np.ones(14)], weights).fit()
    result = factorial_effects(trial)
    assert list(result.pvalues.values()) == pytest.approx(fit.pvalues[:5])
    assert result.curvature_pvalue == pytest.approx(fit.pvalues[6])


def test_spare_columns_of_a_three_level_array(rng):
    scheme = ["000000", "001122", "010212", "012021", "021201", "022110"]
    X = np.array([[(int(d) + shift) % 3 for d in row] for row in scheme for shift in range(3)])
    y = X[:, :5] @ [3, 2, 2, 1, 0] + rng.normal(size=18)
    result, fit = factorial_effects(X[:, :5], y), ols(y, X[:, :5] - 1, (X[:, :5] - 1) ** 2)
    assert list(result.pvalues.values()) == pytest.approx(fit.pvalues[1:])


@pytest.mark.parametrize("factors", [9, 10])
def test_one_or_two_spare_columns_are_pooled_with_small_effects(rng, factors):
    X = plackett_burman(factors)
    for count in 2, 6:  # Lenth's method finds none of six
        y = 5 * X.iloc[:, :count].sum(axis=1) + 0.2 * rng.normal(size=12)
        assert active(factorial_effects(X, y, n_resamples=999)) == "ABCDEF"[:count]


@pytest.mark.parametrize(
    "formula, factors",
    [
        ("4 * A + 3 * B - 5 * A**2", "AB"),
        ("4 * A + 3 * B + 3 * C - 5 * A**2 + 4 * B * C", "ABC"),
        ("4 * (A + B + C + D + E + F)", "ABCDEF"),
        ("9 * A * B - 9 * C**2", ""),
    ],
)
def test_a_definitive_screening_design_shows_its_active_factors(rng, formula, factors):
    X = definitive()
    y = X.eval(formula) + 0.2 * rng.normal(size=13)
    result = factorial_effects(X, y, n_resamples=999)
    assert active(result) == factors and "response_surface" in words(result)
    assert list(result.effects.values()) == pytest.approx(2 * ols(y, X).params[1:])


def test_unused_columns_and_centre_runs_test_it_exactly(rng):
    X = definitive(7, 6, centres=3)
    y = X.eval("A - 5 * B**2 + 3 * C * D") + rng.normal(size=19)
    products = [X[a] * X[b] for a, b in product(X, repeat=2)]
    assert list(factorial_effects(X, y).pvalues.values()) == pytest.approx(
        ols(y, X, *products).pvalues[1:7]
    )


def test_the_pooled_error_holds_its_level(rng):
    X = definitive().to_numpy()
    results = [factorial_effects(X, y, n_resamples=99) for y in rng.normal(size=(60, 13))]
    assert 0.02 < np.mean([p <= 0.05 for r in results for p in r.pvalues.values()]) < 0.08


def test_forward_selection_agrees_with_a_loop(rng):
    columns, values = rng.normal(size=(9, 6)), rng.normal(size=(4, 6))
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    for y, found in zip(values, _forward_residuals(values, columns, 3), strict=True):
        chosen = []
        for squares in found[1:]:
            left = {
                j: sm.OLS(y, columns[[*chosen, j]].T).fit().ssr for j in {*range(9)} - {*chosen}
            }
            chosen.append(min(left, key=left.get))
            assert squares == pytest.approx(left[chosen[-1]])


@pytest.mark.parametrize("X", [definitive(), definitive()[1:], definitive(13, 14)], ids=len)
def test_its_surface_finds_the_curvature(rng, X):
    y = 20 + 4 * X.A + 3 * X.B - 5 * X.A**2 + 0.3 * rng.normal(size=len(X))
    result, fit = response_surface(X, y), ols(y, X.A, X.B, X.A**2)
    assert list(result.coefficients) == [(), ("A",), ("B",), ("A", "A")]
    assert list(result.coefficients.values()) == pytest.approx(fit.params)
    best = result.optimum()
    assert [best.point[name] for name in "ABC"] == pytest.approx(
        [-fit.params[1] / fit.params[3] / 2, 1, 0]
    )
    assert result._answer().startswith("Active terms: A, B, A^2.")
    assert "chosen from these data" in words(result) and "does not depend on C" in words(best)


def test_a_factor_that_only_bends_is_found_and_noise_is_not(rng):
    X, noise = definitive(), 0.2 * rng.normal(size=13)
    result = response_surface(X, X.eval("3 * A - 4 * D**2") + noise)
    assert set(result.coefficients) == {(), ("A",), ("D",), ("D", "D")}
    assert "No term stands out" in words(response_surface(X, noise))
    assert "highest" not in words(response_surface(X, noise))
    with pytest.warns(UntestableWarning):
        factorial_effects(X, np.ones(13))
    assert "no best setting" in words(response_surface(X, np.ones(13)))


def test_a_lost_mirror_image_is_named(rng):
    with pytest.raises(ValueError, match=r"run at A = 0, B = -1.*lacks its mirror"):
        factorial_effects(definitive()[1:], rng.normal(size=12))


def surface_designs():
    cube = np.array([*product([-1, 0, 1], repeat=3)])
    for off_centre in (0, 2), (0, 1, 3):  # Box-Behnken, and a face-centred composite
        runs = cube[np.isin(np.abs(cube).sum(axis=1), off_centre)]
        yield named(np.r_[runs, np.zeros((3, 3))]), "composite"
    yield definitive(centres=3), "definitive screening"


@pytest.mark.parametrize("X, kind", list(surface_designs()))
@pytest.mark.parametrize("levels", [(1, 2, 3), ("5 mg", "10 mg", "15 mg"), ("low", "mid", "high")])
def test_the_coding_changes_nothing(rng, X, kind, levels):
    y = X.eval("4 * A + 3 * B - 5 * A**2") + 0.2 * rng.normal(size=len(X))
    coded = X.map(dict(zip((-1, 0, 1), levels, strict=True)).get)
    assert (
        surface_kind(
            read(coded, y).design if kind == "composite" else read(coded, y, REPORT).design,
            True,
        )
        == kind
    )
    plain, other = response_surface(X, y), response_surface(coded, y)
    assert other.predict(coded) == pytest.approx(plain.predict(X))
    assert other.optimum().value == pytest.approx(plain.optimum().value)
    assert analyze(coded, y).anova.pvalue == pytest.approx(plain.anova.pvalue)


def test_gaps_in_a_numbered_table_make_no_surface(rng):
    cells = np.array([*product(range(1, 6), repeat=2)])
    for _ in range(20):
        X = rng.permutation(cells)[:15]
        assert surface_kind(read(X, rng.normal(size=15), SURFACE).design, True) is None
    pairs = np.array([*combinations(range(3), 2)] * 2)
    assert surface_kind(read(pairs, rng.normal(size=6)).design, True) is None
