"""Columns whose types NumPy lacks."""

import io
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skadditive import AdditiveResidualizer, DesignWarning, to_table
from skadditive._input.columns import resolution_of


@pytest.mark.filterwarnings("ignore::skadditive.DesignWarning")
@pytest.mark.parametrize("last", ["a", None])
def test_arrow_dictionaries_keep_their_order(rng, last):
    pytest.importorskip("pyarrow")
    site = pd.Categorical([*"abc" * 9, last], categories=list("cab"))
    frame, buffer = pd.DataFrame({"site": site, "u": rng.normal(size=28)}), io.BytesIO()
    frame.to_parquet(buffer)
    arrow = pd.read_parquet(buffer, dtype_backend="pyarrow")
    model = AdditiveResidualizer(factors=["site"])
    assert_array_equal(*(model.fit(X[:27]).transform(X) for X in (frame, arrow)))
    assert model.levels_["site"].tolist() == list("cab")


@pytest.mark.parametrize(
    "start, step, zone",
    [("2020-01-01", "D", "Asia/Tokyo"), ("2020-10-25 01:00", "h", "Europe/Paris")],
)
def test_times_with_a_zone_match_in_every_container(rng, start, step, zone):
    times, codes = pd.date_range(start, periods=4, freq=step, tz=zone), np.arange(20) % 4
    frame = pd.DataFrame({"time": times[codes], "u": 10.0 * codes + rng.normal(size=20)})
    expected = frame["u"] - frame["u"].groupby(codes).transform("mean")
    in_utc = frame["time"].dt.tz_convert("UTC")
    polars = pl.Series(in_utc.tolist()).dt.convert_time_zone(zone)
    forms = [
        frame,
        frame.astype({"time": "category"}),
        frame.astype({"time": object}),
        frame.assign(time=in_utc),
        frame.assign(time=in_utc.dt.tz_localize(None)),
        pl.DataFrame({"time": polars, "u": frame["u"].to_numpy()}),
    ]
    for fitted in forms:
        model = AdditiveResidualizer(factors=["time"]).fit(fitted)
        for new in forms:
            assert_allclose(model.transform(new)[:, 0], expected, atol=1e-10)
    levels = model.fit(frame).levels_["time"]
    assert list(map(datetime.isoformat, levels)) == [time.isoformat() for time in times]
    with pytest.raises(ValueError, match="holds dates"):
        AdditiveResidualizer().fit(frame)


def test_a_missing_duration_is_a_missing_value():
    X, y = np.indices((2, 2)).reshape(2, -1).T, pd.to_timedelta([None, 1.5, 2, 3], unit="s")
    for durations in pd.Series(y), pd.Series(y, dtype=object), y.to_numpy():
        with pytest.warns(DesignWarning, match="Dropped 1 of 4"):
            assert_array_equal(to_table(X, durations).values, [[np.nan, 1.5], [2, 3]])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_the_resolution_is_that_of_the_input(dtype):
    values = np.ones((3, 2), dtype)
    for container in values, pd.DataFrame(values).assign(n=1), pd.Series(values[:, 0]):
        assert resolution_of(container) == np.finfo(dtype).eps
