"""A total covers the CF bounds of its time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.dates import date2num
from numpy import nan

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.io.times.extension import extended
from enkbs.io.times.origin import from_start
from enkbs.resuming.ends import read_end
from enkbs.resuming.joining import joined_record


def model(unit="day", error=0.1, **sections):
    measurements = {"y": {"value": "x", "error": error, "total": True}, "x": {"error": 1}}
    initial = {"x": {"mean": 1, "std": 2}}
    return Model.from_equations(
        {"x": 0}, 0.3, initial=initial, time_unit=unit, measurements=measurements, **sections
    )


def bounded(bounds, at=0.5, calendar="standard", **columns):
    """`at` says where in its period each time lies."""
    bounds = np.array(bounds, float)
    attributes = {"units": "days since 2000-01-01", "calendar": calendar, "bounds": "time_bnds"}
    data = {name: ("time", np.array(values, float)) for name, values in columns.items()}
    time = "time", bounds @ [1 - at, at], attributes
    return xr.Dataset({**data, "time_bnds": (("time", "nv"), bounds)}, {"time": time})


def by_time(record, key, name="y"):
    return record[key].sel(variable=name).to_series().dropna().to_dict()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("at", [0, 0.5, 1])
def test_a_total_stands_at_its_upper_bound_and_other_columns_stay(at, calendar, tmp_path):
    bounded([[0, 10], [10, 20]], at, calendar, y=[7, 8], x=[1, 2]).to_netcdf(tmp_path / "a.nc")
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc", decode_coords="all")):
        record = enkbs.read_observations(source, model())
        assert by_time(record, "state") == {10: 7, 20: 8}
        assert by_time(record, "state", "x") == {10 * at: 1, 10 + 10 * at: 2}
        assert by_time(record, "restart") == {0: 1, 10: 1}
        assert by_time(record, "restart", "x") == {}
        assert str(record["date"].values[0]).startswith("2000-01-01")


def test_contiguous_periods_smooth_as_the_plain_table_does():
    dataset = bounded([[0, 10], [10, 20], [20, 30]], y=[10, 12, 9])
    dates = pd.date_range("2000-01-01", periods=4, freq="10D")
    plain = enkbs.smooth(model(), pd.DataFrame({"date": dates, "y": [nan, 10, 12, 9]}))
    result = enkbs.smooth(model(), dataset)
    xr.testing.assert_allclose(result["smoother_mean"], plain["smoother_mean"])


def test_restart_marks_a_late_start_a_gap_and_a_missing_value():
    late = model(start="2000-01-01")
    dataset = bounded([[2, 4], [6, 8], [8, 10], [10, 12]], y=[1, 2, nan, 3])
    record = from_start(enkbs.read_observations(dataset, late), late)
    assert record["time"].values.tolist() == [0, 2, 4, 6, 8, 10, 12]
    for one in (record, extended(record, late, 3, 1)):
        assert by_time(one, "state") == {4: 1, 8: 2, 12: 3}
        assert by_time(one, "restart") == {2: 1, 6: 1, 10: 1}


@pytest.mark.parametrize(("lower", "times"), [(10, [10, 20]), (14, [10, 14, 20])])
def test_restart_survives_resuming(lower, times):
    end = read_end(enkbs.smooth(model(), bounded([[0, 10]], y=[10])))
    later = enkbs.read_observations(bounded([[lower, 20]], y=[6]), model())
    record = joined_record(end, later, model())
    assert record["time"].values.tolist() == times
    assert by_time(record, "state") == {20: 6}
    assert by_time(record, "restart") == {lower: 1}
    with pytest.raises(InputError, match="the earlier record ran to"):
        joined_record(end, enkbs.read_observations(bounded([[5, 20]], y=[6]), model()), model())


def test_monthly_totals_step_by_whole_months():
    record = enkbs.read_observations(bounded([[0, 31], [31, 60]], y=[1, 2]), model("month"))
    assert record["time"].values.tolist() == [0, 1, 2]


def test_bounds_may_be_numbers_in_any_order_that_differ_by_rounding():
    dataset = bounded([[0.6, 0.3], [0.1 + 0.2, 0]], y=[2, 1])
    dataset["time"].attrs = {"bounds": "time_bnds"}
    record = enkbs.read_observations(dataset, model())
    assert record["time"].values.tolist() == [0, 0.3, 0.6]
    assert by_time(record, "state") == {0.3: 1, 0.6: 2}


def test_replicates_and_the_error_of_a_total_move_with_it():
    dataset = bounded([[0, 2], [0, 2], [2, 4]], at=0, y=[1, 2, 3], sigma=[0.1, 0.1, 0.3])
    record = enkbs.read_observations(dataset, model(error="sigma", inputs={"sigma": "hold"}))
    np.testing.assert_array_equal(
        record["replicates"].sel(variable="y"), [[nan, nan], [1, 2], [3, nan]]
    )
    assert by_time(record, "state", "sigma") == {2: 0.1, 4: 0.3}


def test_bounds_mean_nothing_to_a_column_that_is_no_total():
    record = enkbs.read_observations(bounded([[0, 10], [5, 20]], x=[1, 2]), model())
    assert record["time"].values.tolist() == [0, 7.5]
    assert "restart" not in record


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([[0, 10], [5, 20]], "the period of row 2 overlaps that of row 1"),
        ([[0, 10], [0, 20]], "overlaps.*give their differences"),
        ([[0, 10], [4, 6]], "overlaps"),
        ([[0, 10], [12, 12]], "row 2.*no period between its two bounds"),
    ],
)
def test_impossible_periods_are_named(bounds, message):
    with pytest.raises(InputError, match=message):
        enkbs.read_observations(bounded(bounds, y=[1, 2]), model())


def test_bounds_that_were_left_behind_are_named():
    with pytest.warns(EnkbsWarning, match="names time_bnds as its bounds"):
        enkbs.read_observations(bounded([[0, 1], [1, 2]], y=[1, 2])["y"], model())


@pytest.mark.filterwarnings("ignore:The record contradicts")  # its values have no scatter at all
def test_the_shared_case(shared):
    folder = shared / "cases/layouts/time_bounds"
    result = enkbs.smooth(folder / "model.yaml", folder / "obs.nc")
    np.testing.assert_allclose(result["smoother_mean"], 1, atol=0.01)


def test_a_saved_record_keeps_its_periods_replicates_and_limits(tmp_path):
    repeated = pd.DataFrame({"time": [0, 1, 1], "x": ["0.1", "<0.5", "0.7"]})
    for source in (bounded([[0, 10], [20, 30]], y=[7, 8]), repeated):
        record = enkbs.read_observations(source, model())
        enkbs.write_artifact(record, tmp_path / "record.nc")
        xr.testing.assert_equal(enkbs.read_observations(tmp_path / "record.nc", model()), record)
    with pytest.warns(EnkbsWarning, match="its censored, replicates would be kept only without"):
        enkbs.read_observations(tmp_path / "record.nc", model(), missing=[-999])


def test_a_plot_draws_each_total_across_its_own_period():
    result = enkbs.smooth(model(), bounded([[0, 10], [20, 25], [25, 35]], y=[10, 8, 9]))
    (lines,) = (
        one
        for axes in enkbs.plot(result).axes
        for one in axes.collections
        if isinstance(one, LineCollection)
    )
    days = np.array(lines.get_segments())[..., 0] - date2num(np.datetime64("2000-01-01"))
    np.testing.assert_allclose(days, [[0, 10], [20, 25], [25, 35]], atol=1e-6)


def test_a_record_that_xarray_saved_is_read_whole(tmp_path):
    record = enkbs.read_observations({"time": [0, 1, 1], "x": [0.1, 0.5, 0.7]}, model())
    record.to_netcdf(tmp_path / "record.nc")
    xr.testing.assert_equal(enkbs.read_observations(tmp_path / "record.nc", model()), record)
