"""Rows and labels that are no data. A false warning is an error in every test."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skadditive import (
    AdditiveResidualizer,
    DesignWarning,
    Experiment,
    NonadditivityTest,
    nonadditivity_scores,
    nonadditivity_test,
    response_surface,
    to_table,
)
from skadditive._input.purposes import SURFACE
from skadditive._input.reader import read
from skadditive.plot import InteractionDisplay


def trial(rng, varieties=4, reps=3):
    rows = product(range(1, reps + 1), [f"V{i}" for i in range(varieties)], [0.0, 0.2, 0.4])
    frame = pd.DataFrame(rows, columns=["rep", "gen", "nitro"])
    return frame.assign(y=rng.normal(100, 15, len(frame)).round(2))


def read_trial(frame):
    return read(Experiment(frame, "y", ["gen", "nitro"], blocks=["rep"]))


@pytest.mark.parametrize("how, digits", [("mean", 12), ("mean", 1), ("mean", 0), ("sum", 2)])
@pytest.mark.parametrize("column, label", [("gen", "Moyenne"), ("rep", 99), ("nitro", "x")])
def test_a_margin_in_long_format(rng, how, digits, column, label):
    frame = trial(rng).drop(7)
    others = [name for name in ("rep", "gen", "nitro") if name != column]
    margin = frame.groupby(others, as_index=False).y.agg(how).round({"y": digits})
    with pytest.warns(DesignWarning, match=f"Level {label!r} of '{column}' looks like totals"):
        read_trial(pd.concat([frame, margin.assign(**{column: label})]).sample(frac=1))


def test_margins_over_replicates_side_by_side_and_in_a_wide_table(rng):
    frame = trial(rng)
    means, totals = (frame.groupby("nitro", as_index=False).y.agg(f) for f in ("mean", "sum"))
    with pytest.warns(DesignWarning, match="Level 'M' of 'gen' looks like totals"):
        read_trial(pd.concat([frame, means.assign(gen="M", rep=0)]))
    with pytest.warns(DesignWarning, match="Level 'T' of 'gen' looks like totals"):
        both = pd.concat([frame, totals.assign(gen="T")])
        read(both[["gen", "nitro"]], both.y, replicates="independent")
    wide = frame.pivot_table("y", "gen", "nitro").T
    with pytest.warns(DesignWarning, match=r"last column \('Mittel'\) looks like totals"):
        to_table(wide.assign(Mittel=wide.mean(axis=1)))
    long = wide.assign(M=wide.mean(axis=1), T=wide.sum(axis=1)).stack().reset_index()
    with pytest.warns(DesignWarning, match="Level 'M' of 'gen' looks like totals"):
        to_table(long[["gen", "nitro"]], long[0])


def test_chance_and_straight_lines_make_no_margin(rng):
    for shape in [(3, 3), (3, 2), (4, 5), (30, 3)] * 25:
        X = np.indices(shape).reshape(2, -1).T
        for y in rng.poisson(0.7, len(X)), rng.integers(1, 6, len(X)), rng.normal(size=len(X)):
            read(X + 10, y)
    X = np.indices((5, 6)).reshape(2, -1).T
    read(X, X[:, 0] * np.exp(X[:, 1]))
    read(X.astype(str).astype(object) + "a" * 2, X.sum(axis=1))


@pytest.mark.parametrize("column, slip", [("gen", "V!"), ("nitro", "#DIV/0!"), ("rep", 11)])
@pytest.mark.parametrize("lost", [[], [20]])
def test_a_slip_is_quoted_with_its_cell(rng, column, slip, lost):
    frame = trial(rng, reps=4).astype({column: object}).drop(lost)
    for row in 0, 13, 47:
        typed, (rep, gen, nitro, _) = frame.copy(), frame.loc[row]
        typed.loc[row, column] = slip
        cell = f"gen = '{gen}', nitro = {nitro}, rep = {rep}"
        with pytest.warns(DesignWarning, match=f"{slip!r} may belong to {cell}"):
            read_trial(typed)


def test_slips_in_a_latin_square_and_in_two_replicates(rng):
    X = pd.DataFrame([(r, c, "ABCDE"[(r + c) % 5]) for r, c in product(range(5), repeat=2)])
    X.loc[[1, 7], 2] = "8", "O"
    with pytest.warns(DesignWarning, match="'8' may belong to .* = 'B'; 'O' may .* = 'D'"):
        read(X, rng.normal(size=25))
    X = pd.DataFrame(product([1, 2], "ABCDEFG"), columns=["rep", "gen"])
    X.loc[9, "gen"] = "G?"
    with pytest.warns(DesignWarning, match=r"'G\?' may belong to rep = 2, gen = 'C'"):
        read(X, rng.normal(size=14))


@pytest.mark.parametrize("entries", [1, 2, 40])
@pytest.mark.parametrize("lost", [0, 1])
def test_augmented_designs_stay_quiet(rng, entries, lost):
    rows = [*product(range(4), "ABC"), *((3 - i % 4, f"new {i}") for i in range(entries))]
    read(pd.DataFrame(rows[lost:]), rng.normal(size=len(rows) - lost))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_axial_runs_are_no_slips(rng, count):
    axial = 1.5 * np.eye(count)
    for centres in range(1, 7):
        X = np.r_[[*product([-1, 1], repeat=count)], axial, -axial, np.zeros((centres, count))]
        for lost in [], [0], [2**count], [-1]:
            runs = np.delete(X, lost, axis=0)
            read(runs, rng.normal(size=len(runs)), SURFACE)


def test_an_underscore_makes_no_number():
    with pytest.raises(ValueError, match=r"'12_5' in row 1.*not a number"):
        to_table([[0, 0], [0, 1]], ["3.5", "12_5"])
    with pytest.raises(ValueError, match="needs distinct numbers"):
        response_surface([["1_1"], ["1_2"], ["2_1"]], [1.0, 2.0, 4.0])
    assert to_table([["10_1"], ["9_11"], ["9_2"]], [1, 2, 3]).values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("estimator", [AdditiveResidualizer(), NonadditivityTest()], ids=repr)
def test_a_lazy_frame_in_fit_transform(rng, estimator):
    with pytest.raises(TypeError, match="lazy frame"):
        estimator.fit_transform(pl.DataFrame(rng.normal(size=(4, 5))).lazy())


def test_the_advice_keeps_none_as_a_level():
    X = pd.DataFrame(product([1, 10, 100], [None, 5]), columns=["C", "depth"])
    with pytest.warns(DesignWarning, match="If None or a blank is a real setting") as caught:
        to_table(X, np.arange(6.0) ** 2)
    kept = eval(str(caught[0].message).split("`")[1], {"X": X})
    assert to_table(X.assign(depth=kept), np.arange(6.0) ** 2).shape == (3, 2)


@pytest.mark.parametrize(
    "labels, places",
    [(["0", "5 mg/m2", "20 mg/m2"], [0, 5, 20]), (["low", "mid", "high"], [-1, 0, 1])],
)
def test_a_picture_puts_worded_doses_at_their_values(rng, labels, places):
    X = pd.DataFrame(product("ab", labels), columns=["gen", "x"])
    display = InteractionDisplay.from_data(X, [5, 1, 3, 6, 0, 4.0])
    assert display.lines_[0].get_xdata().tolist() == places
    assert display.lines_[0].get_ydata().tolist() == [5, 1, 3]
    assert [tick.get_text() for tick in display.ax_.get_xticklabels()] == labels


def test_the_same_row_labels_in_another_order_are_pointed_out(rng):
    X = pd.DataFrame(np.indices((5, 4)).reshape(2, -1).T, index=[f"w{i}" for i in range(20)])
    y = pd.Series(rng.normal(size=20), X.index)
    with pytest.warns(DesignWarning, match=r"y.loc\[X.index\]"):
        nonadditivity_test(X, y[::-1])
    with pytest.warns(DesignWarning, match="different orders"):
        nonadditivity_scores(y[::-1].to_frame(), X)
    shuffled = X.reset_index(drop=True)[::-1]
    assert nonadditivity_test(shuffled, pd.Series(y[::-1].to_numpy())).pvalue == pytest.approx(
        nonadditivity_test(X, y).pvalue
    )
