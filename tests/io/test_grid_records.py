"""Records on a grid, in each of their layouts, and what is written of the results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.cli.commands import app

GRID = {"lat": {"from": -1, "step": 1, "size": 3}, "lon": {"from": 10, "step": 2.5, "size": 4}}
MODEL = Model.from_equations(
    {"u": "-u"}, 1, time_unit="day", measurements={"u": {"error": 1}}, grid=GRID
)


@pytest.fixture
def field():
    """On part of the grid, from north to south, with holes and a point that is never measured."""
    values = np.random.default_rng(0).standard_normal((4, 2, 3)).round(3)
    values[1, 0, 1] = values[:, 1, 2] = values[2] = np.nan
    coords = {
        "time": pd.date_range("2020-01-01", periods=4),
        "lat": ("lat", [1.0, 0.0], {"units": "degrees_north"}),
        "lon": [10, 12.5, 16],
    }
    return xr.Dataset({"u": (("time", "lat", "lon"), values)}, coords)


def taken(source, **options):
    """Each value that was read, as (time, u, lat, lon)."""
    record = enkbs.read_observations(source, MODEL, **options)
    values = record["replicates"].sel(variable=["u", "lat", "lon"]).values
    time, site = np.nonzero(np.isfinite(values[..., 0]))
    return sorted(zip(record["time"].values[time], *values[time, site].T, strict=True))


def test_every_layout_gives_the_same_values(field, tmp_path):
    table = field.to_dataframe().reset_index()
    expected = sorted(
        (row.time.day - 1, row.u, row.lat, row.lon) for row in table.dropna().itertuples()
    )
    stations = field.stack(station=["lat", "lon"]).reset_index("station")
    moving = stations.assign_coords(lon=stations["lon"].broadcast_like(stations["u"]))
    datasets = {
        "plain": field,
        "transposed": field.transpose("lon", "time", "lat"),
        "one_depth": field.expand_dims(depth=[5.0]),
        "stations": stations,
        "moving": moving,
        "points": xr.Dataset.from_dataframe(table.dropna()).drop_vars("index"),
    }
    for name, dataset in datasets.items():
        packing = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32000}
        dataset.to_netcdf(tmp_path / f"{name}.nc", encoding={"u": packing})
        for source in (dataset, tmp_path / f"{name}.nc"):
            np.testing.assert_allclose(sorted(taken(source)), expected, atol=1e-9, err_msg=name)
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "table.csv", index=False)
    for source in (table, field.to_dataframe(), tmp_path / "table.csv"):
        assert taken(source) == expected
    names = {"u": "SST", "lat": "latitude", "lon": "longitude"}
    assert taken(field.rename(names), columns=names) == expected
    deep = xr.concat([field, 2 * field], xr.DataArray([0.0, 10.0], dims="depth", name="depth"))
    assert taken(deep, where={"depth": 0}) == expected
    with pytest.raises(InputError, match=r"\(time, depth\) beside the model's axes.*where=.'depth"):
        taken(deep)
    with pytest.warns(EnkbsWarning, match="14 row.* repeat a time and a position"):
        taken(deep.to_dataframe().reset_index())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lat,lon,u\n0,0,10,1\n1,0,17.6,2", "line 3: the value at lat = 0, lon = 17.6 is off"),
        ("time,lat,lon,u\n0,0,10,1\n1,,15,2", "line 3, column 'lat'.*does not say where"),
        ("time,lat,lon,u\n0,0,10,1\n1,1S,15,2", "line 3, column 'lat'.*not a number"),
        ("time,lat,u\n0,0,1\n1,0,2", "has no lon among"),
        ("time,lat,lon,v\n0,0,10,1\n1,0,15,2", "none of the model's columns"),
    ],
)
def test_a_value_without_a_place_is_named(tmp_path, text, message):
    (tmp_path / "obs.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        enkbs.read_observations(tmp_path / "obs.csv", MODEL)


def test_other_units_are_not_passed_over(field):
    in_km = Model.from_equations(
        {"u": 0}, 1, time_unit="day", grid=GRID | {"lat": GRID["lat"] | {"units": "km"}}
    )
    with pytest.warns(EnkbsWarning, match="'degrees_north', and the model in 'km'"):
        enkbs.read_observations(field, in_km)


def test_an_input_that_drives_has_one_value_or_one_at_every_point():
    model = Model.from_equations({"u": "f"}, 1, inputs={"f": "hold"}, grid={"x": {"size": 2}})
    table = pd.DataFrame({"time": [0, 0, 1], "x": [0, 1, 0], "u": 1, "f": [1, 2, 2]})
    with pytest.raises(InputError, match=r"f differs between sites.*t = 1.*x = 1"):
        enkbs.smooth(model, table)


def test_the_commands_write_the_axes(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    enkbs.save_model(MODEL, "model.yaml")
    field.to_netcdf("obs.nc")

    def run(line):
        done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        return done.output

    said = run("smooth model.yaml obs.nc -o out.nc --members 20 --radius 1,4 --plot out.png")
    assert "u on 3 × 4 points" in said
    assert "20 members, radius 1 by 4" in said
    assert "Used 14 values; 6 were missing" in said
    result = enkbs.read_artifact("out.nc")
    assert result["smoother_mean"].dims == ("time", "variable", "lat", "lon")
    assert result["lat"].attrs["units"] == "degrees_north"
    np.testing.assert_array_equal(result["time"], field["time"])

    run("smooth model.yaml obs.nc -o out.csv --members 20 --radius 1,4")
    table = pd.read_csv("out.csv", parse_dates=["time"]).set_index(["time", "lat", "lon"])
    np.testing.assert_allclose(table["u_smoother_std"].to_xarray(), result["smoother_std"][:, 0])

    assert "ACI: mean" in run("causality model.yaml obs.nc -o aci.csv --plot aci.png")
    assert list(pd.read_csv("aci.csv")) == ["time", "lat", "lon", "u_aci", "u_cir"]
    for name in ("path.csv", "path.nc"):
        run(f"simulate model.yaml --duration 30 --dt 1 --substeps 50 -o {name} --plot path.png")
        assert "coverage" in run(f"smooth model.yaml {name} -o out.nc")


@pytest.mark.parametrize("axes", ["x", "xy", "xyz"])
def test_plots_are_a_diagram_or_maps(axes):
    grid = {name: {"from": 10, "size": 5 - a} for a, name in enumerate(axes)}
    model = Model.from_equations({"u": "-u"}, 1, measurements={"u": {"error": 1}}, grid=grid)
    result = enkbs.smooth(model, enkbs.simulate(model, 6, 1, substeps=50))
    mean, spread, *_ = enkbs.plot(result).axes
    assert mean.get_ylabel() == ("x" if axes == "x" else "y")
    assert mean.get_xlim() == ((-0.5, 6.5) if axes == "x" else (9.5, 14.5))
    assert len(spread.lines[0].get_xdata()) == (35 if axes == "x" else 20)


def test_a_station_without_a_row_is_missing_but_a_moving_sensor_is_not():
    model = enkbs.Model.from_equations(
        {"u": "-u"}, 1, grid={"x": {"size": 8}}, measurements={"u": {"error": 1}}
    )
    rows = {"time": [0, 0, 0, 1, 1, 2, 2], "u": [1, -1, 2, -2, 1, 0.5, -1]}
    for sites, missing in (([1, 3, 5, 1, 3, 1, 5], 2), ([0, 1, 2, 3, 4, 5, 6], 0)):
        assert enkbs.smooth(model, rows | {"x": sites})["values_missing"] == missing
