"""Data as people hold it gives the clean result from every entry point, or a clear message."""

import copy
import datetime
import io
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import records
from numpy.testing import assert_allclose, assert_array_equal

import skadditive as sa
from skadditive import DesignWarning, datasets

TABLE = (datasets.load_toxicity().table // 3).astype(float)  # whole numbers that fit in int8
CODES, Y = records(TABLE)
FRAME = pd.DataFrame(CODES, columns=list("abc"))


def regressor(interaction):
    def run(X, y):
        model = sa.InteractionRegressor(interaction).fit(X, y)
        return model.score(X, y)

    return run


def column(y):
    return y.to_frame() if isinstance(y, pd.Series) else np.reshape(np.asarray(y), (-1, 1))


def decomposer(X):
    model = sa.Tucker3Decomposer().fit(sa.AdditiveResidualizer().fit_transform(X))
    return model.explained_variance_ratio_


# Each gives numbers that depend on neither the labels nor the response's units.
EITHER_LAYOUT = {
    "test": lambda X, y: sa.nonadditivity_test(X, y, n_resamples=19, random_state=0).pvalue,
    "covariates": lambda X, y: sa.nonadditivity_test(X, y, method="marasinghe_boik").pvalue,
    "robust": lambda X, y: (
        sa.nonadditivity_test(X, y, method="likelihood_ratio", robust=True, n_resamples=1).statistic
    ),
    "estimator": lambda X, y: sa.NonadditivityTest("tukey").fit(X, y).pvalue_,
    "anova": lambda X, y: list(sa.anova(X, y, n_components=1, n_resamples=1).statistic.values()),
    "components": lambda X, y: (
        sa.select_components(X, y, max_components=1, n_resamples=19).statistics
    ),
    "contrast": lambda X, y: list(
        sa.partition_contrast(X, y, factor=1, contrast=[1, 0, -1]).statistic.values()
    ),
    "structure": lambda X, y: [
        min(p.values()) for p in sa.diagnose_structure(X, y).lack_of_fit.values()
    ],
    "analyze": lambda X, y: sa.analyze(
        X, y, max_components=1, n_resamples=19, random_state=0
    ).to_frame()["statistic"],
}
RECORDS_ONLY = {
    "ammi": regressor("multiplicative"),
    "product": regressor("harter_lum"),
    "scores": lambda X, y: sa.nonadditivity_scores(column(y), X, n_resamples=99, random_state=0)[1],
}
TABLES_ONLY = {
    "residualizer": lambda X, y: sa.AdditiveResidualizer().fit(X).score(X),
    "decomposer": lambda X, y: decomposer(X),
    "null": lambda X, y: sa.permutation_null(X, "tukey", n_resamples=5, random_state=0),
}
EXPECTED = {name: run(TABLE, None) for name, run in (EITHER_LAYOUT | TABLES_ONLY).items()}
EXPECTED |= {name: run(CODES, Y) for name, run in RECORDS_ONLY.items()}


def assert_clean_results(X, y=None, rtol=1e-6):
    before = copy.deepcopy((X, y))
    for name, run in (EITHER_LAYOUT | (TABLES_ONLY if y is None else RECORDS_ONLY)).items():
        assert_allclose(run(X, y), EXPECTED[name], rtol=rtol, err_msg=name)
    assert repr((X, y)) == repr(before)


def relabel(*labels):
    return FRAME.assign(b=np.array(labels, dtype=object)[FRAME.b])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


SHUFFLE = np.random.default_rng(0).permutation(len(Y))
DAYS = pd.to_datetime(["2024-01-31", "2024-02-01", "2024-10-01"])
RECORDS = {
    "shuffled": (FRAME.iloc[SHUFFLE], pd.Series(Y).iloc[SHUFFLE]),
    "polars": (pl.DataFrame(CODES, schema=list("abc")), pl.Series(Y)),
    "polars enum": (
        pl.DataFrame(relabel("low", "mid", "high").to_dict("list")).cast(
            {"b": pl.Enum(["none", "low", "mid", "high"])}
        ),
        pl.DataFrame({"y": Y}),
    ),
    "nullable": (FRAME.astype("Int64"), pd.Series(Y, dtype="Float64")),
    "categorical": (
        relabel("low", "mid", "high").astype(
            {"b": pd.CategoricalDtype(["low", "unused", "mid", "high"])}
        ),
        Y,
    ),
    "dates": (FRAME.assign(b=DAYS[FRAME.b]), Y),
    "zoned dates": (FRAME.assign(b=DAYS.tz_localize("UTC")[FRAME.b]), Y),
    "date objects": (relabel(*(day.date() for day in DAYS)), Y),
    "durations": (FRAME.assign(b=pd.to_timedelta(FRAME.b * 6, "D")), Y),
    "mixed labels": (relabel(True, 2.5, "other"), Y),
    "text numbers": (relabel("9", "10", "100").astype(str), [f" {value}" for value in Y]),
    "column y": (CODES, Y[:, None]),
    "int8": (CODES.astype(np.uint8), Y.astype(np.int8)),
    "read-only": (read_only(np.asfortranarray(CODES)), read_only(Y)),
    "lists": (relabel("p", "q", "r").to_numpy().tolist(), Y.tolist()),
    "stray spaces": (
        relabel("p", "q", "r")
        .replace({"b": {"q": " q"}})
        .mask(FRAME.a > 2, relabel("p\u200b", "q\xa0", "r"), axis=0),
        Y,
    ),
    "objects": (CODES.astype(object), Y.astype(object)),
    "y in another order": (FRAME.rename(index=str), pd.Series(Y).rename(index=str)[::-1]),
    "constant factor": (FRAME.assign(year=2024), Y),
}


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize("name", RECORDS)
def test_records_in_any_form(name):
    assert_clean_results(*RECORDS[name])


TABLES = {
    "xarray": xr.DataArray(TABLE, {"b": DAYS, "c": list("xyz")}, dims=list("abc")),
    "Table": sa.to_table(FRAME, Y),
    "int8": TABLE.astype(np.int8),
    "Fortran": read_only(np.asfortranarray(TABLE)),
    "lists": TABLE.tolist(),
    "text": TABLE.astype(str),
    "masked": np.ma.masked_array(TABLE.astype(int)),
    "axis of one": TABLE[..., None],
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_in_any_form(name):
    assert_clean_results(TABLES[name])


@pytest.mark.parametrize("offset, scale", [(1e12, 1), (0, 1e200), (0, 1e-200)])
def test_extreme_offsets_and_scales(offset, scale):
    table = TABLE * scale + offset
    assert_clean_results(table, rtol=1e-4)
    assert_clean_results(CODES, table.ravel(), rtol=1e-4)
    residuals = sa.AdditiveResidualizer(factors=[0, 1, 2]).fit_transform(
        np.c_[CODES, table.ravel()]
    )
    clean = sa.AdditiveResidualizer(1).fit_transform(TABLE)
    assert_allclose(residuals.ravel() / scale, clean.ravel(), atol=1e-3)
    effects = sa.factorial_effects(table[:2, :2, :2]).pvalues
    assert effects == pytest.approx(sa.factorial_effects(TABLE[:2, :2, :2]).pvalues)
    if not offset:
        assert sa.box_cox(table).power == pytest.approx(sa.box_cox(TABLE).power, abs=1e-6)
        assert_allclose(
            sa.select_tucker_ranks(table, 2).fits, sa.select_tucker_ranks(TABLE, 2).fits
        )


def test_two_way_frames_keep_their_labels(sorghum):
    frame = pd.DataFrame(sorghum, list("abcde"), list("wxyz")).rename_axis(index="t", columns="h")
    expected = sa.nonadditivity_test(sorghum, method="tukey").pvalue
    for X in frame, frame.astype("Float64"), frame.astype(str), pl.DataFrame(sorghum):
        assert sa.nonadditivity_test(X, method="tukey").pvalue == pytest.approx(expected)
    table = sa.to_table(frame)
    assert table.factors == ("t", "h") and table.levels[0].tolist() == list("abcde")
    long = table.to_frame()
    assert_array_equal(sa.to_table(long[["t", "h"]], long["value"]).values, sorghum)


def test_the_order_of_levels():
    assert sa.to_table(*RECORDS["categorical"]).levels[1].tolist() == ["low", "mid", "high"]
    assert sa.to_table(*RECORDS["text numbers"]).levels[1].tolist() == ["9", "10", "100"]
    assert sa.to_table(*RECORDS["dates"]).levels[1][0] == datetime.datetime(2024, 1, 31)
    flags = pd.DataFrame(
        {"a": [True, False] * 2, "b": pd.array([True, True, False, False], "boolean")}
    )
    assert sa.to_table(flags, [4, 2, 3, 1]).values.tolist() == [[1, 2], [3, 4]]


def test_labels_match_between_libraries_in_predict():
    X, y = RECORDS["dates"]
    model = sa.InteractionRegressor().fit(X, y)
    for same in (
        pl.DataFrame(X.to_dict("list")),
        X.astype({"a": float, "c": "category", "b": "M8[s]"}),
    ):
        assert_array_equal(model.predict(same), model.predict(X))


def test_labels_match_across_precisions_and_kinds_of_date():
    X = RECORDS["dates"][0].assign(a=FRAME.a / 10)
    model = sa.InteractionRegressor().fit(X, Y)
    assert_array_equal(
        model.predict(X.astype({"a": "float32"}).assign(b=X.b.dt.date)), model.predict(X)
    )


@pytest.mark.parametrize("cls", [sa.AdditiveResidualizer, sa.Tucker3Decomposer])
def test_reordered_labels_are_refused_after_fit(cls):
    array, frame = TABLES["xarray"], pd.DataFrame(SORGHUM, columns=range(2020, 2024))
    for seen, new in (
        (array, array[:, ::-1]),
        (array, array.transpose("a", "c", "b")),
        (frame, frame.iloc[:, ::-1]),
    ):
        model = cls().fit(seen)
        assert_array_equal(model.transform(seen[:2]), model.transform(np.asarray(seen)[:2]))
        with pytest.raises(ValueError, match="another order"):
            model.transform(new)
    with pytest.raises(ValueError, match="another order"):
        sa.InteractionRegressor().fit(pd.DataFrame(CODES), Y).predict(
            pd.DataFrame(CODES)[[0, 2, 1]]
        )


def test_a_factor_named_value_is_kept():
    frame = sa.to_table(FRAME.rename(columns={"c": "value"}), Y).to_frame()
    assert_array_equal(frame, np.c_[CODES, Y])


def test_an_empty_level_is_dropped():
    with pytest.warns(DesignWarning, match="1 wholly empty level.* of factor 1: 1"):
        for name, run in EITHER_LAYOUT.items():
            assert_allclose(run(np.insert(TABLE, 1, np.nan, axis=1), None), EXPECTED[name], 1e-6)


@pytest.mark.parametrize("library", ["pandas", "nullable", "polars", "lists"])
def test_rows_without_a_response_are_dropped_and_counted(library):
    X = [
        *relabel("p", "q", "r").to_numpy().tolist(),
        [None, "p", 0],
        [0, " ", 0],
        [0, None, 1],
        [0, "z", 0],
    ]
    y = [*Y, None, None, None, None]
    if library == "polars":
        X, y = pl.DataFrame(X, orient="row"), pl.Series(y)
    elif library != "lists":
        X, y = pd.DataFrame(X), pd.Series(y)
        X, y = (X.convert_dtypes(), y.convert_dtypes()) if library == "nullable" else (X, y)
    message = "Dropped 4 of 49 rows"
    for name, run in (EITHER_LAYOUT | {"scores": RECORDS_ONLY["scores"]}).items():
        with pytest.warns(DesignWarning, match=message):
            assert_allclose(run(X, y), EXPECTED[name], 1e-6)
    with pytest.warns(DesignWarning, match=message):
        model = sa.InteractionRegressor().fit(X, y)
    assert model.score(X[:45], Y) == pytest.approx(EXPECTED["ammi"])


WIDE = (
    "temperature,20,40,60,80\n50,12.3,19.6,25.7,30.4\n60,13.7,16.9,27,31.5\n70,17.8,20,26.3,35.9\n"
)
SORGHUM = datasets.load_sorghum().table
ISLANDS = np.where(
    np.kron(np.eye(2), np.ones((3, 3))), np.random.default_rng(0).random((6, 6)), np.nan
)
SUSPICIOUS = {
    "from 1 to 2 rows": (np.r_[CODES, CODES[:33]], np.r_[Y, Y[:33]]),
    "disconnected.* 2 groups": (ISLANDS, None),
    "factors 0 and 1 fall into 2 groups": records(ISLANDS),
    "very unequal counts, from 1 to 6": (np.r_[CODES, [CODES[0]] * 5], np.r_[Y, Y[:5]]),
}
SLIPS = {
    "'Hand', 'hand'": (
        relabel("hand", "q", "r").mask(FRAME.a > 2, relabel("Hand ", "q", "r"), axis=0),
        Y,
    ),
    "1, '1'": (FRAME.assign(b=FRAME.b.astype(object).mask(FRAME.index == 3, "1")), Y),
    "'b' has no label in 15 row": (relabel(None, "q", "r"), Y),
    "looks like long format": (FRAME.assign(y=Y), None),
    "long format, with one column per factor": (np.c_[CODES, Y][:-2], None),
    "'temperature' looks like the labels": (pd.read_csv(io.StringIO(WIDE)), None),
    "row 5 looks like totals": (np.r_[SORGHUM, SORGHUM.sum(0, keepdims=True)], None),
    "column 'Mean' looks like totals": (
        pd.DataFrame(SORGHUM).assign(Mean=SORGHUM.mean(1)),
        None,
    ),
    "'y' of X equals the response": (FRAME.assign(y=Y), Y),
    "'plot' has 45 levels in 45 rows.*identifier": (FRAME.assign(plot=np.arange(45)), Y),
    "'rain' .* measurement": (FRAME.assign(rain=np.random.default_rng(0).random(45).round(2)), Y),
}


@pytest.mark.parametrize("message", SLIPS)
def test_slips_get_an_error(message):
    for entry_point in sa.nonadditivity_test, sa.anova, sa.analyze, sa.to_table:
        with pytest.raises(ValueError, match=message):
            entry_point(*SLIPS[message])


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
@pytest.mark.parametrize("message", SUSPICIOUS)
def test_suspicious_data_get_a_warning_from_the_callers_line(message):
    with pytest.warns(DesignWarning, match=message) as caught:
        sa.nonadditivity_test(*SUSPICIOUS[message], method="tukey")
    assert {warning.filename for warning in caught} == {__file__}


def test_honest_tables_get_no_warning(rng):
    for shape in [(8, 3), (12, 4), (30, 5), (100, 3), (5, 20)] * 20:
        assert (
            sa.to_table(pd.DataFrame(rng.integers(1, 10, shape)).add_prefix("judge")).shape == shape
        )


@pytest.mark.parametrize(
    "X, y, message",
    [
        (CODES, [*Y[:7], "792,0", *Y[8:]], "'792,0' in row 7"),
        (FRAME, pd.Series([*Y[:-1], "n.d."]), "'n.d.' in row 44"),
        (CODES, [np.inf, *Y[1:]], "infinity in row 0"),
        ([[1, 2], [3, -np.inf]], None, r"infinity at position \(1, 1\)"),
        (relabel("p", "q", "r").assign(y=Y), None, "Column 'b' holds 'p'.*pass the response as y"),
        (pd.DataFrame({"name": list("ab"), "u": [1, 2]}), None, "make it the index"),
        (FRAME.assign(notes=np.nan), Y, "column 'notes' is all NaN"),
        (CODES, Y[1:], "different lengths: 45 and 44"),
        (FRAME, "y", "not its name"),
        (TABLE, Y, "leave y out"),
        ([[1, 2, 3], [4, 5]], None, "different lengths"),
        (np.full((3, 3), np.nan), None, "Every cell"),
        (np.ones((3, 65)), [1, 2, 3], "65 factors, past the limit of 64"),
    ],
)
def test_unreadable_data_get_an_error(X, y, message):
    for entry_point in sa.nonadditivity_test, sa.analyze, sa.to_table:
        with pytest.raises(ValueError, match=message):
            entry_point(X, y)


def test_a_huge_grid_is_refused_before_it_is_allocated(rng):
    X, y = rng.integers(120, size=(2000, 4)), rng.normal(size=2000)
    tracemalloc.start()
    for job in (
        lambda: sa.to_table(X, y),
        lambda: sa.nonadditivity_test(X, y, method="likelihood_ratio"),
        lambda: sa.monte_carlo_null((1000, 1000, 1000)),
        lambda: sa.InteractionRegressor("none", order=4).fit(X, y),
    ):
        with pytest.raises(ValueError, match="limit of 100,000,000"):
            job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert 0 < sa.nonadditivity_test(X, y).pvalue < 1


def typed(twin):
    """Three drinks in four blocks, with one label written another way."""
    X = np.array([(a, b) for a in ("caf\u00e9", "milk", "tea") for b in "wxyz"], dtype=object)
    X[1, 0] = twin
    return X, np.arange(12.0) ** 2


@pytest.mark.parametrize("twin", ["cafe\u0301", "caf\u00e9\0", "caf\u200b\u00e9", " caf\u00e9\t"])
def test_labels_that_no_reader_tells_apart_are_one(twin):
    assert_array_equal(sa.to_table(*typed(twin)).values, np.arange(12).reshape(3, 4) ** 2)


@pytest.mark.parametrize("twin", ["\uff43af\u00e9", "caf\u00e9.", "Caf\u00e9"])
def test_labels_that_look_alike_are_refused_unless_categorical(twin):
    X, y = typed(twin)
    with pytest.raises(ValueError, match="differ only in"):
        sa.to_table(X, y)
    assert sa.to_table(pd.DataFrame(X, dtype="category"), y).shape == (4, 4)
    with pytest.raises(ValueError, match="where fit saw 'caf\u00e9'"):
        sa.InteractionRegressor("none").fit(*typed("caf\u00e9")).predict(X)


def test_a_multiindex_gives_each_of_its_levels_an_axis():
    series = pd.Series(Y, pd.MultiIndex.from_frame(FRAME))
    for X in series, series.unstack(), series.unstack([1, 2]):
        table = sa.to_table(X)
        assert table.factors == ("a", "b", "c")
        assert_array_equal(table.values, TABLE)
