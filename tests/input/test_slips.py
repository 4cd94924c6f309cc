"""Rows and labels that are no data. Sound ones are neither refused nor warned of."""

import io
import re
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import warns_of
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from skadditive import (
    AdditiveResidualizer,
    DesignWarning,
    Experiment,
    InteractionRegressor,
    NonadditivityTest,
    Table,
    Tucker3Decomposer,
    UntestableWarning,
    adjusted_means,
    anova,
    factorial_effects,
    nonadditivity_scores,
    nonadditivity_test,
    response_surface,
    to_table,
)
from skadditive._input.reader import read
from skadditive._input.records import SURFACE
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
    with pytest.raises(ValueError, match=f"Level {label!r} of '{column}' looks like totals"):
        read_trial(pd.concat([frame, margin.assign(**{column: label})]).sample(frac=1))


def test_margins_over_replicates_side_by_side_and_in_a_wide_table(rng):
    frame = trial(rng)
    means, totals = (frame.groupby("nitro", as_index=False).y.agg(f) for f in ("mean", "sum"))
    with pytest.raises(ValueError, match="Level 'M' of 'gen' looks like totals"):
        read_trial(pd.concat([frame, means.assign(gen="M", rep=0)]))
    with pytest.raises(ValueError, match="Level 'T' of 'gen' looks like totals"):
        both = pd.concat([frame, totals.assign(gen="T")])
        read(both[["gen", "nitro"]], both.y, replicates="independent")
    wide = frame.pivot_table("y", "gen", "nitro").T
    with pytest.raises(ValueError, match="column 'Mittel' looks like totals"):
        to_table(wide.assign(Mittel=wide.mean(axis=1)))
    long = wide.assign(M=wide.mean(axis=1), T=wide.sum(axis=1)).stack().reset_index()
    with pytest.raises(ValueError, match="Level 'M' of 'gen' looks like totals"):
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
        with pytest.raises(ValueError, match=f"{slip!r} may belong to {cell}"):
            read_trial(typed)


def test_slips_in_a_latin_square_and_in_two_replicates(rng):
    X = pd.DataFrame([(r, c, "ABCDE"[(r + c) % 5]) for r, c in product(range(5), repeat=2)])
    X.loc[[1, 7], 2] = "8", "O"
    with pytest.raises(ValueError, match=r"'8' may belong to .* = 'B'; 'O' may .* = 'D'"):
        read(X, rng.normal(size=25))
    X = pd.DataFrame(product([1, 2], "ABCDEFG"), columns=["rep", "gen"])
    X.loc[9, "gen"] = "G?"
    with pytest.raises(ValueError, match=r"'G\?' may belong to rep = 2, gen = 'C'"):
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
    assert to_table([["10_1"], ["9_11"], ["9_2"]], [1, 2, 3]).values.tolist() == [3, 2, 1]


@pytest.mark.parametrize("estimator", [AdditiveResidualizer(), NonadditivityTest()], ids=repr)
def test_a_lazy_frame_in_fit_transform(rng, estimator):
    with pytest.raises(TypeError, match="lazy frame"):
        estimator.fit_transform(pl.DataFrame(rng.normal(size=(4, 5))).lazy())


def test_the_advice_keeps_none_as_a_level():
    X = pd.DataFrame(product([1, 10, 100], [None, 5]), columns=["C", "depth"])
    with pytest.raises(ValueError, match="if that is a real level") as caught:
        to_table(X, np.arange(6.0) ** 2)
    kept = eval(re.search(r"as in (X.*?\))\. ", str(caught.value))[1], {"X": X})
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


def test_the_same_row_labels_in_another_order_are_paired(rng):
    X = pd.DataFrame(np.indices((5, 4)).reshape(2, -1).T, index=[f"w{i}" for i in range(20)])
    y, weights = (pd.Series(rng.uniform(1, 3, 20), X.index) for _ in range(2))
    for run in (
        lambda y, w: nonadditivity_test(X, y, method="tukey", sample_weight=w).pvalue,
        lambda y, w: nonadditivity_scores(y.to_frame(), X, method="tukey")[1],
        lambda y, w: InteractionRegressor().fit(X, y, w).score(X, y, w),
    ):
        assert_allclose(run(y[::-1], weights.sort_values()), run(y, weights))
    for index, cause in (range(20), "counts from zero"), (np.arange(20) // 2, "label repeats"):
        with pytest.raises(ValueError, match=cause):
            to_table(X.set_axis(index), y.set_axis(index)[::-1])


def test_samples_whose_labels_partly_overlap_have_gaps(rng):
    whole = pd.DataFrame(rng.normal(size=(4, 3)), list("abcd"), list("xyz"))
    table = to_table([whole[:3], whole[1:], whole])
    assert table.levels[1].tolist() == list("abcd")
    assert_array_equal(
        table.values, [whole[i].reindex(whole.index) for i in (slice(3), slice(1, 4), slice(4))]
    )


@pytest.mark.parametrize(
    "code, mean", [(-9999, 100), (9999, 100), (-999, 5000), (-99, 500), (99999999, 100)]
)
def test_a_code_for_a_missing_value_and_the_way_out(rng, code, mean):
    table = mean * rng.uniform(0.5, 1.5, (5, 4))
    table[2, 1] = code
    for call in anova, to_table, Tucker3Decomposer().fit, AdditiveResidualizer().fit:
        with pytest.raises(ValueError, match="marks a missing value") as caught:
            call(table)
    assert np.isfinite(nonadditivity_test(table, n_resamples=19).pvalue)  # it resists outliers
    table[2, 1] = float(str(caught.value).split()[-1].rstrip("."))
    assert to_table(table).values[2, 1] == pytest.approx(code + 0.01)


def test_totals_anywhere_in_a_table(rng):
    wide = pd.DataFrame(rng.normal(50, 9, (6, 4)).round(1), list("abcxyz"))
    cube = rng.normal(50, 9, (3, 4, 5))
    cube = xr.DataArray(
        np.r_[cube, cube.sum(axis=0)[None]], {"s": [*"abc", "Summe"]}, dims=[*"stu"]
    )
    for X in (
        pd.concat([wide, wide.mean().to_frame("m").T]).sort_index(),
        pd.concat([wide, wide.sum().to_frame("Total").T])[[0, 1]],
        cube,
    ):
        with pytest.raises(ValueError, match=r"totals or means.*Table\(X\)"):
            to_table(X)
        assert to_table(Table(X)).shape == X.shape


def test_a_column_of_labels_in_any_order_of_the_rows(rng):
    wide = pd.DataFrame(rng.normal(50, 9, (6, 3)), columns=[10, 20, 40])
    for X in (
        pd.read_csv(io.StringIO(wide.to_csv())),
        wide.set_axis(pd.Index([0, 5, 10, 20, 50, 100], name="dose")).reset_index(),
        pd.DataFrame(np.c_[np.arange(6) / 10, wide]),
    ):
        for rows in X, X.iloc[[3, 0, 5, 1, 4, 2]]:
            with pytest.raises(ValueError, match="labels of the rows"):
                to_table(rows)


def test_a_column_of_four_doses_or_of_uneven_times(rng):
    wide = pd.DataFrame(rng.normal(50, 9, (6, 3)), columns=[1, 2, 3])
    times = pd.Index([0.25, 0.5, 1, 2, 4, 8], name="time")
    doses = pd.Index([0, 0.2, 0.4, 0.6], name="dose")
    for X in wide.set_axis(times).div(times, axis=0), wide[:4].set_axis(doses).add_prefix("block "):
        with pytest.raises(ValueError, match="labels of the rows"):
            to_table(X.reset_index())


def test_sorted_ranks_ratings_and_controls_are_no_labels(rng):
    ranks = np.column_stack([np.arange(9), *(rng.permutation(9) for _ in range(3))]) + 1
    ratings = np.c_[1:6, rng.integers(1, 6, (5, 3))]
    counts = pd.DataFrame(
        np.c_[[3, 8, 9, 14, 22], rng.poisson(9, (5, 2))], columns=["control", 5, 9]
    )
    readings = np.sort(rng.normal(50, 5, (8, 1)), axis=0) + rng.normal(size=(8, 4)) * [0, 2, 2, 2]
    for X in ranks, ratings, counts, pd.DataFrame(readings, columns=["start", 1, 2, 3]):
        assert_array_equal(to_table(X).values, X)


@pytest.mark.parametrize("labels", [np.arange(12), [f"G{i}" for i in range(12)]])
def test_plots_lost_from_two_replicates_are_no_slips(rng, labels):
    X = pd.DataFrame(product(labels, [1, 2]), columns=["gen", "rep"])
    for lost in [2, 9], [0, 3, 4, 7, 8, 11, 12]:
        model = InteractionRegressor("none").fit(X.drop(lost), rng.normal(size=24 - len(lost)))
        assert len(model.levels_["gen"]) == 12


def test_a_measurement_is_a_covariate_and_a_dose_is_a_factor(rng):
    doses = np.r_[np.zeros(12), np.repeat(0.1 * 1.5 ** np.arange(16), 3)]
    X = pd.DataFrame({"dose": doses, "height": rng.normal(size=60).round(1)})
    for form, height in (X, "height"), (X.to_numpy(), 1):
        model = InteractionRegressor("none").fit(form, np.sqrt(X.dose) + 3 * X.height)
        assert model.slopes_ == pytest.approx({height: 3})


def test_features_are_not_read_as_factors(rng):
    X, y = rng.normal(size=(300, 2)).round(1), rng.normal(size=300)
    with pytest.raises(ValueError, match="measurement"):
        nonadditivity_test(X, y)
    with pytest.raises(ValueError, match="LinearRegression"):
        InteractionRegressor().fit(pd.DataFrame(X, columns=["u", "v"]), y)
    with warns_of("measurements as factors", DesignWarning):
        model = InteractionRegressor("none").fit(X, y)
    assert np.isnan(model.predict(X + 0.01)).all() and np.isnan(model.score(X + 0.01, y))


def test_scores_of_a_decomposition_give_no_pvalue(rng):
    X = rng.normal(size=(30, 6))
    scores = PCA(3).fit_transform(X)
    with pytest.raises(ValueError, match="before the decomposition"):
        nonadditivity_test(scores)
    for output in "default", "pandas":
        steps = make_pipeline(PCA(3), NonadditivityTest()).set_output(transform=output)
        with pytest.warns(UntestableWarning, match="before the decomposition"):
            assert np.isnan(steps.fit(X)[-1].pvalue_)
    assert NonadditivityTest("likelihood_ratio").fit(Table(scores)).pvalue_ > 0


def test_three_words_need_an_order(rng):
    words = ["cold", "warm", "hot"]
    X = pd.DataFrame(product(words, [0, 1], [0, 1]), columns=["heat", "b", "c"])
    y = 5 * X.heat.map(words.index) + 0.01 * rng.normal(size=12)
    for unordered in X, X.astype({"heat": "category"}):
        with pytest.raises(ValueError, match="order is unknown"):
            factorial_effects(unordered, y)
    for kind, effect in (
        (pd.CategoricalDtype(words), 10),
        (pd.CategoricalDtype(sorted(words), True), 5),
    ):
        found = factorial_effects(X.astype({"heat": kind}), y).effects["heat",]
        assert found == pytest.approx(effect, rel=0.01)


@pytest.mark.parametrize("kind, order", [(str, [5, 10, 20]), ("category", [10, 20, 5])])
def test_doses_are_printed_in_the_order_of_a_contrast(rng, kind, order):
    X = pd.DataFrame(product(["20 mg", "5 mg", "10 mg"], range(4)), columns=["dose", "b"])
    result = adjusted_means(X.astype({"dose": kind}), rng.normal(size=12), factor="dose")
    printed = re.findall(r"^ *(\d+ mg)", str(result), re.M)
    assert printed == [f"{dose} mg" for dose in order]
    difference = result.means[printed[2]] - result.means[printed[0]]
    assert result.contrast([-1, 0, 1]).estimate == pytest.approx(difference)


def test_a_cell_that_no_data_link_is_not_predicted(rng):
    X = pd.DataFrame(
        [(a, b) for a, b in product(range(6), repeat=2) if a // 3 == b // 3], columns=[*"ab"]
    )
    with warns_of("disconnected", DesignWarning):
        model = InteractionRegressor("none").fit(X, X.a + X.b)
    assert_allclose(model.predict(X), X.a + X.b, atol=1e-8)
    with pytest.raises(ValueError, match="No data link"):
        model.predict(pd.DataFrame({"a": [0], "b": [5]}))


@pytest.mark.parametrize("separator", ";\t|")
def test_a_frame_of_one_column_is_told_its_separator(rng, separator):
    frame = pd.read_csv(io.StringIO(trial(rng).to_csv(sep=separator, index=False)))
    for call in to_table, read_trial:
        with pytest.raises(ValueError, match=re.escape(f"sep={separator!r}")):
            call(frame)


@pytest.mark.parametrize("names", [range(5), [f"Block {letter}" for letter in "ABCDE"]])
def test_the_training_rows_of_a_small_design_are_no_slips(rng, names):
    frame = pd.DataFrame(product(names, "xyz"), columns=["a", "b"]).assign(y=rng.normal(size=15))
    # One level keeps a single row, and that row fills the gap of another.
    fold = frame.drop([0, 13, 14])
    with pytest.raises(ValueError, match="occurs once"):
        anova(fold[["a", "b"]], fold.y)
    assert len(InteractionRegressor("none").fit(fold[["a", "b"]], fold.y).levels_["a"]) == 5
    assert len(AdditiveResidualizer(factors=["a", "b"]).fit(fold).levels_["a"]) == 5


@pytest.mark.parametrize(
    ("names", "slip"),
    [
        (["control", "low", "high", "mixed"], "contol"),
        ([f"Variety {letter}" for letter in "ABCD"], "Vareity A"),
        ([f"{letter} strain" for letter in "ABCD"], "A strein"),
    ],
)
def test_an_estimator_still_refuses_a_mistyped_word_in_a_small_design(rng, names, slip):
    frame = pd.DataFrame(product(names, "xyz"), columns=["a", "b"])
    frame.loc[0, "a"] = slip
    with pytest.raises(ValueError, match=f"'{slip}' may belong to"):
        InteractionRegressor("none").fit(frame, rng.normal(size=12))
