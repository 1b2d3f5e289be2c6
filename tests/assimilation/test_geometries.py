"""Smoothing with land, on the sphere, on a mesh and with forcing, against exact answers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from geometries import at_sea, correlation, curvilinear, decaying_twin, globe, mesh

import enkbs
from enkbs import EnkbsWarning, InputError, Model

SHAPE = {"length": 1500, "shape": "matern32"}


def decaying(like):
    return Model.from_equations(
        {"T": "-0.2*T"},
        {"T": {"std": 0.4**0.5, **SHAPE}},
        initial={"T": {"mean": 0, "std": 1, **SHAPE}},
        measurements={"T": {"error": 0.2}},
        grid={"like": like, "sphere": True},
    )


def twin(like, times=12, count=40):
    return decaying_twin(like, correlation(like, 1500, "matern32"), times, count, 0.2, seed=1)


@pytest.mark.parametrize("like", [globe(), mesh(), curvilinear()])
@pytest.mark.parametrize("times", [1, 12])
def test_the_default_smoother_is_near_the_exact_one(like, times, tmp_path):
    record, truth, exact = twin(like, times)
    result = enkbs.smooth(decaying(like), record, keep_members=True).sel(variable="T")
    error = at_sea(result["smoother_mean"], like) - truth
    assert np.mean(error**2) ** 0.5 < 1.1 * np.mean((exact - truth) ** 2) ** 0.5
    assert np.mean(np.abs(error) < 1.96 * at_sea(result["smoother_std"], like)) > 0.88
    assert (result["smoother_members"].isnull() == like.isnull()).all()
    exactly = enkbs.smooth(decaying(like), record, method="exact").sel(variable="T")
    np.testing.assert_allclose(at_sea(exactly["smoother_mean"], like), exact, atol=1e-3)
    assert result["smoother_mean"].dims == ("time", *like.dims)
    xr.testing.assert_equal(
        result["lat"].variable.to_base_variable(), like["lat"].variable.to_base_variable()
    )


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
@pytest.mark.parametrize("like", [globe(8, 12), mesh(60), curvilinear()])
def test_the_commands_write_and_draw_every_geometry(like, run):
    enkbs.save_model(decaying(like), "model.yaml")
    run("simulate model.yaml --duration 2 --dt 1 --substeps 20 -o path.nc --plot path.png")
    printed = run("smooth model.yaml path.nc --members 30 -o out.csv --plot out.png")
    assert "0 were missing" in printed
    table = pd.read_csv("out.csv")
    assert {"lat", "lon", *like.dims} <= set(table)
    assert table["T_smoother_mean"].count() == 3 * like.count()
    assert "lat = " in run(
        "causality model.yaml path.nc --causes T --members 30 -o a.nc --plot a.png"
    )
    for key in ("aci", "cir"):
        assert (xr.load_dataset("a.nc")[key].isnull() == like.isnull()).all()
    sample = enkbs.sample("model.yaml", "path.nc", members=30)
    assert (sample["state"].isnull() == like.isnull()).all()


def test_one_time_may_have_many_members():
    record = twin(globe(), times=1)[0]
    many = enkbs.smooth(decaying(globe()), record, members=1100, radius=np.inf)
    exact = enkbs.smooth(decaying(globe()), record)
    assert abs(many["smoother_std"] - exact["smoother_std"]).max() < 0.02


def test_a_region_may_cross_the_first_meridian_and_spell_its_angles_otherwise():
    like = globe(land=False).isel(lon=[0, 1, 2, -2, -1]).rename(lat="latitude", lon="longitude")
    record = pd.DataFrame({"time": [0], "lat": like["latitude"].item(8), "lon": -12, "T": 1.0})
    mean = enkbs.smooth(decaying(like), record)["smoother_mean"].isel(
        time=0, variable=0, latitude=8
    )
    assert mean.sel(longitude=348).item() == pytest.approx(1 / 1.04, rel=1e-3)
    assert mean.sel(longitude=0).item() == pytest.approx(mean.sel(longitude=336).item(), rel=1e-3)


def coast():
    x = np.arange(6.0)
    like = xr.DataArray(np.where(x > 3, np.nan, 1.0), {"x": x}, "x")
    given = {"initial": {"T": {"mean": 0, "std": 1}}, "measurements": {"T": {"error": 0.1}}}
    return Model.from_equations({"T": 0}, 0, grid={"like": like}, **given)


def test_land_is_never_interpolated_into_a_value():
    result = enkbs.smooth(coast(), pd.DataFrame({"time": [0], "x": [3.5], "T": [1.0]}))
    np.testing.assert_allclose(
        result["smoother_mean"][0, 0], [0, 0, 0, 1 / 1.01, np.nan, np.nan], atol=1e-9
    )


def test_sites_on_land_are_refused_or_counted():
    record = pd.DataFrame({"time": [0, 0, 1], "x": [1, 4.5, 4.5], "T": 1.0})
    with pytest.raises(InputError, match=r"2 row\(s\) at 1 site.*x = 4.5.*drop_land"):
        enkbs.smooth(coast(), record)
    with pytest.warns(EnkbsWarning, match=r"2 row\(s\).*dropped"):
        assert enkbs.smooth(coast(), record, drop_land=True)["values_used"] == 1
    record = pd.DataFrame({"time": 0, "lat": [-60, 40], "lon": 10, "T": 1})
    with pytest.raises(InputError, match="lat = -60, lon = 10 is off the grid"):
        enkbs.smooth(decaying(mesh()), record)
    with pytest.warns(EnkbsWarning, match="dropped"):
        assert enkbs.smooth(decaying(mesh()), record, drop_land=True)["values_used"] == 1


def forced(kind, **more):
    like = xr.DataArray([1, 1, np.nan, 1, 1], {"x": np.arange(5.0)}, "x")
    model = Model.from_equations(
        {"T": "heat"},
        0,
        initial={"T": "heat"},
        inputs={"heat": kind},
        measurements={"y": {"value": "T + heat", "error": 1}},
        grid={"like": like},
        **more,
    )
    heat = like * xr.DataArray(np.random.default_rng(0).normal(size=(6, 5)), dims=("time", "x"))
    heat = heat.transpose("time", "x").assign_coords(time=0.1 * np.arange(6))
    gains = heat.values[:-1] if kind == "hold" else (heat.values[:-1] + heat.values[1:]) / 2
    expected = np.vstack([heat[:1], 0.1 * gains]).cumsum(axis=0)
    return model, xr.Dataset({"heat": heat, "y": heat + expected}), expected


@pytest.mark.filterwarnings("ignore:The record contradicts")
@pytest.mark.parametrize("kind", ["hold", "linear"])
@pytest.mark.parametrize("lag", [None, 2])
def test_an_input_may_be_a_field_that_varies_in_time(kind, lag):
    model, record, expected = forced(kind)
    result = enkbs.smooth(model, record, lag=lag)
    np.testing.assert_allclose(result["smoother_mean"][:, 0], expected, atol=1e-9)
    assert np.nanmax(np.abs(result["site_innovation"])) < 1e-9
    first = enkbs.smooth(model, record.isel(time=slice(4)), lag=lag)
    resumed = enkbs.smooth(model, record.isel(time=slice(4, None)), resume=first)
    np.testing.assert_allclose(resumed["smoother_mean"][-2:, 0], expected[-2:], atol=1e-9)
    path = enkbs.simulate(model, 0.5, 0.1, substeps=1000, inputs=record[["heat"]])
    np.testing.assert_allclose(path["state"][:, 0], expected, atol=1e-3 * (kind == "linear") + 1e-9)
    np.testing.assert_allclose(path["inputs"][:, 0], record["heat"], atol=1e-9)


def test_a_step_gets_a_field_of_an_input():
    model, record, expected = forced("hold")
    given = {"initial": {"T": "heat"}, "inputs": {"heat": "hold"}, "grid": model.grid}
    given["measurements"] = {"y": {"value": "T", "error": 1}}
    stepped = Model.from_step(["T"], lambda state, t, heat: state + 0.05 * heat, 0.05, **given)
    result = enkbs.smooth(stepped, record)
    np.testing.assert_allclose(result["filter_mean"][:, 0], expected, atol=1e-9)


def test_an_input_with_holes_is_named():
    model, record, _ = forced("hold")
    record["heat"][2, 3] = np.nan
    with pytest.raises(InputError, match=r"heat.*t = 0.2.*x = 3.*mask differs"):
        enkbs.smooth(model, record)


def test_a_value_reads_its_own_input_and_a_map_at_its_site():
    model = Model.from_equations(
        {"T": 0},
        0,
        {"gain": np.arange(4.0)},
        {"T": 2},
        inputs={"height": "hold"},
        measurements={"y": {"value": "gain*T + height", "error": 1}},
        grid={"x": {"size": 4}},
    )
    record = pd.DataFrame({"time": 0, "x": [0.5, 2.25], "height": [10, 20], "y": [12, 22.5]})
    np.testing.assert_allclose(
        enkbs.smooth(model, record)["site_innovation"].values.ravel(), [1, -2]
    )
    more = pd.concat([record, pd.DataFrame({"time": [0], "x": 3, "y": 0})])
    with pytest.raises(InputError, match=r"height differs between sites.*x = 3"):
        enkbs.smooth(model, more)
