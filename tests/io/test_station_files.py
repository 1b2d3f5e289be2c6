"""NetCDF files of stations and fields: ragged arrays, longitudes, conditions and groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enkbs
from enkbs import InputError, Model
from enkbs.io.observations import read_records

GRID = {"lat": {"from": 40, "step": 10, "size": 2}, "lon": {"from": -10, "step": 10, "size": 3}}
MEASURED = {"time_unit": "day", "measurements": {"temp": {"error": 1}}}
FIELD = Model.from_equations({"temp": "-temp"}, 1, grid=GRID, **MEASURED)
POINT = Model.from_equations({"temp": "-temp"}, 1, **MEASURED)
DAYS = {"units": "days since 2020-01-01"}
STATIONS = {
    "lat": ("station", [50.0, 50.0, 40.0]),
    "lon": ("station", [-10.0, 10.0, 10.0]),
    "name": ("station", ["Cork", "Fulda", "Olbia"]),
}
OWNER, TIME, TEMP = np.array([0, 0, 1, 1, 1, 2]), [0, 2, 0, 1, 2, 1], [1.0, 2, 3, 4, 5, 6]
EXPECTED = sorted(
    (time, temp, STATIONS["lat"][1][i], STATIONS["lon"][1][i])
    for i, time, temp in zip(OWNER, TIME, TEMP, strict=True)
)


def contiguous():
    counts = "station", [2, 3, 1], {"sample_dimension": "obs"}
    samples = {"time": ("obs", TIME, DAYS), "temp": ("obs", TEMP)}
    return xr.Dataset({**STATIONS, **samples, "row_size": counts})


def indexed():
    index = "obs", OWNER, {"instance_dimension": "station"}
    return contiguous().drop_vars("row_size").assign(index=index).isel(obs=[5, 0, 2, 3, 1, 4])


def with_room_to_spare():
    return contiguous().pad(obs=(0, 2), keep_attrs=True)


def padded():
    time = [[0, 2, np.nan], [0, 1, 2], [1, np.nan, np.nan]]
    temp = [[1, 2, np.nan], [3, 4, 5], [6, np.nan, np.nan]]
    both = "station", "obs"
    return xr.Dataset({**STATIONS, "time": (both, time, DAYS), "temp": (both, temp)})


def profiles():
    """Each sample is the upper level of a profile, and the profiles are indexed by station."""
    return xr.Dataset(
        {
            **STATIONS,
            "index": ("profile", OWNER, {"instance_dimension": "station"}),
            "row_size": ("profile", [2] * 6, {"sample_dimension": "obs"}),
            "time": ("profile", TIME, DAYS),
            "z": ("obs", [0.0, 5.0] * 6),
            "temp": ("obs", np.column_stack([TEMP, np.negative(TEMP)]).ravel()),
        }
    )


def taken(source, model=FIELD, **options):
    """Each value that was read, as (time, temp, lat, lon)."""
    record = enkbs.read_observations(source, model, **options)
    values = record["replicates"].sel(variable=["temp", *model.grid.names]).values
    time, site = np.nonzero(np.isfinite(values[..., 0]))
    return sorted(zip(record["time"].values[time], *values[time, site].T, strict=True))


def series(source, **options):
    record = enkbs.read_observations(source, POINT, **options)
    return record["state"].sel(variable="temp").to_series().to_dict()


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "in memory"])
@pytest.mark.parametrize("layout", [contiguous, indexed, with_room_to_spare, padded, profiles])
def test_each_sample_belongs_to_its_own_station(layout, form, tmp_path):
    source = tmp_path / "stations.nc"
    if form == "in memory":
        source = xr.decode_cf(layout())
    else:
        layout().to_netcdf(source, format=form)
    level = {"z": 0} if layout is profiles else {}
    assert taken(source, where=level) == EXPECTED
    for where in ({"station": 1}, {"name": "Fulda"}, {"lat": 50, "lon": 10}):
        assert series(source, where=where | level) == {0: 3, 1: 4, 2: 5}
    assert series(source, where={"name": "Cork"} | level) == {0: 1, 2: 2}
    with pytest.raises(InputError, match="`where"):
        series(source, where=level)


def test_ragged_stations_can_be_runs():
    records = read_records(contiguous(), POINT, "name")
    assert [one["state"].values.ravel().tolist() for one in records] == [[1, 2], [3, 4, 5], [6]]


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (contiguous().isel(obs=slice(1, None)), "add up to 6, but there are 5 samples"),
        (contiguous().isel(station=[1]), "add up to 3, but there are 6 samples"),
        (indexed().isel(station=[0, 1]), "index holds 2, but it must count along station"),
        (contiguous().drop_vars("row_size"), "temp lacks the dimension station, along which lat"),
        (
            xr.Dataset({"temp": ("time", [1.0, 2])}, {"time": [0, 1], "lat": [40, 50], "lon": 0}),
            "temp lacks the dimension lat",
        ),
    ],
)
def test_no_value_is_put_at_a_place_that_the_file_does_not_give(dataset, message):
    with pytest.raises(InputError, match=message):
        taken(dataset)


def test_an_input_is_shared_by_all_places_but_an_observation_not_by_all_times():
    dataset = xr.Dataset(
        {"u": (("time", "x"), np.ones((2, 3))), "f": ("time", [5.0, 6]), "v": ("x", [1.0, 2, 3])},
        {"time": [0, 1], "x": [0, 1, 2]},
    )
    grid = {"x": {"size": 3}}
    forced = Model.from_equations({"u": "f"}, 1, inputs={"f": "hold"}, grid=grid)
    assert enkbs.read_observations(dataset, forced)["state"].sel(variable="f").values.tolist() == [
        5,
        6,
    ]
    with pytest.raises(InputError, match="v lacks the dimension time"):
        enkbs.read_observations(dataset, Model.from_equations({"u": "v", "v": 0}, 1, grid=grid))


def orthogonal():
    temp = ("time", "station"), [[1.0, 2, 3], [4, 5, 6]]
    return xr.Dataset({**STATIONS, "temp": temp}, {"time": [0, 1]})


def test_all_conditions_on_a_dimension_must_hold():
    assert series(orthogonal(), where={"lon": 10, "lat": 50}) == {0: 2, 1: 5}
    with pytest.raises(InputError, match="no station with lat = 40 and lon = -10"):
        series(orthogonal(), where={"lat": 40, "lon": -10})
    with pytest.raises(InputError, match=r"dimensions \(time, station\)"):
        series(orthogonal(), where={"lat": 50})


def test_a_station_number_with_a_fill_value_is_not_matched_to_its_neighbour(tmp_path):
    numbered = orthogonal().assign(number=("station", [1, 2, 5]))
    numbered.to_netcdf(tmp_path / "a.nc", encoding={"number": {"_FillValue": -1}})
    with pytest.raises(InputError, match="number is never 3"):
        series(tmp_path / "a.nc", where={"number": 3})


@pytest.mark.parametrize("ends", ["flat", "periodic"])
@pytest.mark.parametrize(("west", "written"), [(-10, [350, 0, 10]), (340, [-20, -10, 0])])
def test_longitudes_may_follow_the_other_convention(west, written, ends, tmp_path):
    axis = {"from": west, "step": 10, "size": 3, "ends": ends}
    table = pd.DataFrame({"time": 0, "lon": written, "temp": [1.0, 2, 3]})
    table.to_csv(tmp_path / "obs.csv", index=False)
    table.set_index(["time", "lon"]).to_xarray().to_netcdf(tmp_path / "obs.nc")
    expected = [(0, 1, west), (0, 2, west + 10), (0, 3, west + 20)]
    for file in ("obs.csv", "obs.nc"):
        for name in ("lon", "x"):
            model = Model.from_equations({"temp": 0}, 1, grid={name: axis}, **MEASURED)
            assert taken(tmp_path / file, model, columns={name: "lon"}) == expected
        (tmp_path / "model.yaml").write_text(
            f"grid: {{lon: {axis}}}\nequations: {{temp: 0}}\nnoise: 1\n"
            f"initial: {{temp: {{mean: {file}}}}}\n"
        )
        assert enkbs.load_model(tmp_path / "model.yaml").initial_mean.tolist() == [1, 2, 3]


def test_an_initial_field_may_vary_along_one_axis_alone(tmp_path):
    zonal = xr.Dataset({"temp": ("lat", [1.0, 2])}, {"lat": [40, 50], "lon": [-10, 0, 10]})
    zonal.to_netcdf(tmp_path / "first.nc")
    (tmp_path / "model.yaml").write_text(
        f"grid: {GRID}\nequations: {{temp: 0}}\nnoise: 1\ninitial: {{temp: {{mean: first.nc}}}}\n"
    )
    assert enkbs.load_model(tmp_path / "model.yaml").initial_mean.tolist() == [1, 1, 1, 2, 2, 2]


def test_an_initial_field_may_give_a_meridian_twice(tmp_path):
    (tmp_path / "first.csv").write_text("lon,temp\n0,2\n10,3\n180,9\n350,1\n360,2\n")
    (tmp_path / "model.yaml").write_text(
        f"grid: {{lon: {GRID['lon']}}}\nequations: {{temp: 0}}\nnoise: 1\n"
        "initial: {temp: {mean: first.csv}}\n"
    )
    assert enkbs.load_model(tmp_path / "model.yaml").initial_mean.tolist() == [1, 2, 3]


@pytest.mark.parametrize(("name", "position"), [("x", 350), ("lon", 200)])
def test_a_position_that_is_truly_off_the_grid_is_named_as_written(name, position):
    model = Model.from_equations({"temp": 0}, 1, grid={name: GRID["lon"]})
    with pytest.raises(InputError, match=f"{name} = {position} is off the grid"):
        enkbs.read_observations({"time": [0], name: [position], "temp": [1]}, model)


def test_a_group_is_found_or_chosen(tmp_path):
    path = tmp_path / "groups.nc"
    xr.Dataset(coords={"time": ("time", [0, 2], DAYS)}).to_netcdf(path)
    xr.Dataset({"wind": ("time", [8.0, 9])}).to_netcdf(path, "a", group="mast")
    with pytest.raises(InputError, match=r"in any of its groups, which hold /time, /mast/wind"):
        series(path)
    xr.Dataset({"temp": ("time", [1.0, 2])}).to_netcdf(path, "a", group="sea/surface")
    assert series(path) == {0: 1, 2: 2}
    xr.Dataset({"temp": ("time", [3.0, 4])}, {"time": [5, 6]}).to_netcdf(path, "a", group="air")
    with pytest.raises(InputError, match=r"several groups \(.*/air.*\).*`where=.'group'"):
        series(path)
    assert series(path, where={"group": "air"}) == {5: 3, 6: 4}
    with pytest.raises(InputError, match=r"no group '/aer'\. Did you mean '/air'"):
        series(path, where={"group": "aer"})


@pytest.mark.parametrize("name", ["ragged.nc", "lon360.nc", "valid_time.nc"])
def test_the_shared_files_read_as_the_plain_one(name, shared):
    folder = shared / "cases/layouts/netcdf"

    def read(file):
        record = enkbs.read_observations(folder / file, folder / "model.yaml")
        values = record["replicates"].sel(variable=["sst", "lat", "lon"]).values
        time, site = np.nonzero(np.isfinite(values[..., 0]))
        return sorted(zip(record["date"].values[time], *values[time, site].T, strict=True))

    assert len(read(name)) == 134
    assert read(name) == read("plain.nc")


def test_the_shared_stations(shared):
    folder = shared / "cases/layouts/two_conditions"
    where = {"lat": 50, "lon": 10}
    record = enkbs.read_observations(folder / "stations.nc", folder / "model.yaml", where=where)
    assert record["state"].values.ravel().tolist() == [2] * 5
