"""Times that carry a zone, CF's units of time, and the valid time of a forecast."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from enkbs import EnkbsWarning, InputError, Model, read_observations

MODEL = Model.from_equations({"y": "-y"}, 1, time_unit="hour")
PARIS = pd.date_range("2020-01-01 01:00", periods=2, freq="h", tz="Europe/Paris")


def in_units(units, times=(0, 1), **attributes):
    time = "time", list(times), {"units": units, **attributes}
    return xr.Dataset({"y": ("time", [1.0, 2])}, {"time": time})


ZONED = {
    "column": pd.DataFrame({"time": PARIS, "y": [1, 2]}),
    "index": pd.DataFrame({"y": [1, 2]}, PARIS),
    "categories": pd.DataFrame({"time": pd.Categorical(PARIS), "y": [1, 2]}),
    "long": pd.DataFrame({"name": "y", "time": PARIS, "value": [1, 2]}),
    "two offsets": pd.DataFrame(
        {
            "time": map(datetime.fromisoformat, ["2020-01-01 01:00+01:00", "2020-01-01 03:00+02"]),
            "y": [1, 2],
        }
    ),
    "Dataset": xr.Dataset({"y": ("time", [1, 2])}, {"time": PARIS}),
    "decoded": xr.decode_cf(in_units("hours since 2020-01-01 01:00 +01:00")),
    **{
        reference: in_units(f"hours since {reference}")
        for reference in (
            "2020-01-01 01:00 +01:00",
            "2019-12-31 18:00:00 -6:00",
            "2020-01-01 01:00:00 1:00",
            "2020-01-01T00:00:00Z",
            "2020-01-01 UTC",
            "2020-01-01 02:00:00 UTC+2",
            "2019-12-31 19:00:00 EST",
            "2020-01-01 01:00 Europe/Paris",
        )
    },
}


def starting(start):
    return Model.from_equations({"y": "-y"}, 1, time_unit="hour", start=start)


@pytest.mark.parametrize("name", ZONED)
def test_a_time_with_a_zone_is_converted_once(name):
    for options in ({}, {"time_zone": "Europe/Paris"}):
        record = read_observations(ZONED[name], starting("2020-01-01 01:00+01:00"), **options)
        assert record["date"].values[0] == pd.Timestamp("2020-01-01 00:00")
        assert record["time"].values.tolist() == [0, 1]
    with pytest.warns(EnkbsWarning, match="The record has a time zone and the model's start has"):
        read_observations(ZONED[name], starting("2020-01-01"))


def test_a_time_without_a_zone_takes_the_one_that_is_given():
    local = in_units("hours since 2020-01-01 01:00:00")
    record = read_observations(local, MODEL, time_zone="Europe/Paris")
    assert record["date"].values[0] == pd.Timestamp("2020-01-01 00:00")
    read_observations(local, starting("2020-01-01"))
    with pytest.warns(EnkbsWarning, match="The model's start has a time zone and the record has"):
        read_observations(local, starting("2020-01-01 00:00+00:00"))
    with pytest.warns(EnkbsWarning, match="'IST', which is unknown or ambiguous"):
        read_observations(in_units("hours since 2020-01-01 00:00 IST"), MODEL)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_weeks_since(calendar):
    record = read_observations(in_units("weeks since 2021-01-01", [1, 3], calendar=calendar), MODEL)
    assert record["time"].values.tolist() == [0, 2 * 7 * 24]
    assert str(record["date"].values[0]).startswith("2021-01-08")


def forecast(starts):
    """The value is the number of hours from the first start to the valid time."""
    time = xr.Variable("time", starts, {"units": "hours since 2020-01-01"})
    step = xr.Variable("step", [6, 12, 18], {"units": "hours"})
    return xr.Dataset({"y": 1.0 * (time + step)}, {"time": time, "step": step})


def assert_valid_times(record):
    hours = (record["date"].values - np.datetime64("2020-01-01")) / np.timedelta64(1, "h")
    assert len(hours) > 1
    np.testing.assert_array_equal(record["state"].sel(variable="y"), hours)


@pytest.mark.parametrize("has_valid_time", [True, False])
@pytest.mark.parametrize("one_start", [0, [0]])
def test_a_forecast_is_read_at_its_valid_times(one_start, has_valid_time, tmp_path):
    dataset = forecast([0]).isel(time=one_start)
    if has_valid_time:
        dataset["valid_time"] = dataset["y"].assign_attrs(dataset["time"].attrs)
    dataset.to_netcdf(tmp_path / "run.nc")
    for source in (tmp_path / "run.nc", xr.decode_cf(dataset, decode_timedelta=True)):
        assert_valid_times(read_observations(source, MODEL))
    field = Model.from_equations({"y": "-y"}, 1, time_unit="hour", grid={"x": {"size": 2}})
    on_grid = dataset.assign(y=dataset["y"].expand_dims(x=[0, 1]))
    assert_valid_times(read_observations(on_grid, field))


def test_one_run_or_one_lead_time_of_many_is_chosen():
    dataset = forecast([0, 24])
    with pytest.raises(InputError, match=r"dimensions \(time, step\)"):
        read_observations(dataset, MODEL)
    for where in ({"step": 12}, {"time": "2020-01-02"}):
        assert_valid_times(read_observations(dataset, MODEL, where=where))


def test_a_single_step_is_a_lead_time_only_if_the_file_says_so():
    dataset = forecast([0, 24]).isel(step=0)
    assert read_observations(dataset, MODEL)["date"].values[0] == pd.Timestamp("2020-01-01")
    dataset["time"].attrs["standard_name"] = "forecast_reference_time"
    assert_valid_times(read_observations(dataset, MODEL))


def test_a_table_is_read_at_its_valid_time_unless_another_is_named():
    table = pd.DataFrame(
        {"time": ["2020-01-01", "2020-01-02"], "valid_time": ["2020-01-02", "2020-01-03"]}
    ).assign(y=[24, 48])
    assert_valid_times(read_observations(table, MODEL))
    assert_valid_times(read_observations(table.assign(y=[0, 24]), MODEL, time_column="time"))


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time (UTC)", "2024-01-01 01:00", "2024-01-01 02:00"),
        ("time_utc", "2024-01-01 01:00", "2024-01-01 02:00"),
        ("time", 1704070800, 1704074400),
        ("unix", 1704070800000, 1704074400000),
    ],
)
def test_a_zone_in_the_header_and_unix_time_are_not_moved(header, first, second, tmp_path):
    (tmp_path / "obs.csv").write_text(f"{header},y\n{first},1\n{second},2\n")
    record = read_observations(tmp_path / "obs.csv", MODEL, time_zone="America/New_York")
    assert record["date"].values[0] == np.datetime64("2024-01-01T01:00")
