"""Grids that come from files: their differences, their noise, their maps and their model files."""

import numpy as np
import pytest
import xarray as xr
from geometries import RADIUS, at_sea, correlation, curvilinear, globe, mesh

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.base.user_code import model_files
from enkbs.models.grids.correlation import correlate, count_sources
from enkbs.models.grids.normals import cheapest_forms


def on(like, equations, noise=0, **more):
    return Model.from_equations(equations, noise, grid={"like": like, "sphere": True}, **more)


def rate(model, field):
    state = model.grid.packed(np.asarray(field)).reshape(-1, 1)
    return model.unpacked(model.drift.at(0, state, model.values)[:, 0])[0]


def covariance(model):
    """Return that of the noise, between the sea's cells of each variable in the file's order."""
    forms, lengths = (
        cheapest_forms(model, model.noise_structure),
        model.lengths_of(model.noise_structure),
    )
    root = correlate(model.grid, lengths, forms, np.eye(count_sources(forms)))
    root = model.unpacked(root * model.constant_noise[:, 0]).reshape(len(root), -1)
    root = root[:, np.isfinite(root[0])]
    return root.T @ root


@pytest.mark.filterwarnings("ignore:Euler steps")  # for the shortest waves round a pole
@pytest.mark.parametrize("latitudes", [np.arange(88.0, -90, -4), np.arange(-90.0, 91, 4)])
def test_a_spherical_harmonic_decays_at_its_exact_rate(latitudes):
    longitudes = np.arange(0, 360, 5.0)
    sine, cosine = (f(np.radians(latitudes))[:, None] for f in (np.sin, np.cos))
    harmonic = sine * cosine**2 * np.cos(2 * np.radians(longitudes))  # of degree 3
    like = xr.DataArray(harmonic, {"lat": latitudes, "lon": longitudes}, ("lat", "lon"))
    model = on(like, {"T": f"{RADIUS**2 / 12}*laplacian(T)"}, initial={"T": like})
    last = enkbs.simulate(model, 0.2, 0.2, substeps=20000)["state"].values[-1, 0]
    assert -np.log(np.sum(last * harmonic) / np.sum(harmonic**2)) / 0.2 == pytest.approx(
        1, rel=0.02
    )


def test_a_tracer_in_a_closed_basin_keeps_its_total():
    like = globe().isel(lon=slice(2, 20))
    start = like * np.random.default_rng(0).random(like.shape)
    model = on(like, {"T": "2e5*laplacian(T)"}, initial={"T": start})
    path = enkbs.simulate(model, 2, 1, substeps=4000)["state"].sel(variable="T")
    lat = np.pad(like["lat"].values, 1, "reflect", reflect_type="odd")
    areas = np.diff(np.sin(np.radians((lat[1:] + lat[:-1]).clip(-180, 180) / 2)))[:, None]
    totals = np.nansum(path.values * areas, axis=(1, 2))
    np.testing.assert_allclose(totals, totals[0], rtol=1e-12)
    assert path[-1].std() < 0.5 * path[0].std()
    assert (path.isnull() == like.isnull()).all()


def test_differences_follow_uneven_steps_and_the_metric():
    x = 3 - np.linspace(0.3, 1.5, 200) ** 2
    like = xr.DataArray(np.sin(x), {"x": x}, "x")
    for text, expected in {"diff(u, x)": np.cos(x), "diff(u, x, 2)": -np.sin(x)}.items():
        model = Model.from_equations({"u": text}, 0, grid={"like": like})
        np.testing.assert_allclose(rate(model, like)[1:-1], expected[1:-1], atol=2e-4)
    like = globe(40, 180, land=False)
    lat, lon = np.radians(like["lat"].values)[:, None], np.radians(like["lon"].values)
    found = rate(on(like, {"u": "diff(u, lon)"}), np.cos(lat) * np.sin(lon))
    np.testing.assert_allclose(RADIUS * found, np.cos(lon) + 0 * lat, atol=1e-3)


@pytest.mark.parametrize("like", [globe(10, 20), globe(24, 36), mesh(), curvilinear()])
@pytest.mark.parametrize("shape", ["gaussian", "matern32", "exponential"])
def test_noise_has_its_shape_on_any_points(like, shape):
    model = on(like, {"T": 0}, {"T": {"std": 1, "length": 1500, "shape": shape}})
    error = covariance(model) - correlation(like, 1500, shape)
    assert np.abs(error).max() < (0.2 if shape == "gaussian" else 0.05)
    assert np.abs(error.diagonal()).mean() < 0.02


def test_a_box_takes_a_shape_for_each_field():
    noise = {
        "a": {"std": 1, "length": 2},
        "b": {"std": 2, "length": 3, "shape": "exponential"},
        "c": 1,
    }
    model = Model.from_equations(dict.fromkeys("abc", 0), noise, grid={"x": {"size": 30}})
    apart = np.abs(np.subtract.outer(range(30), range(30)))
    expected = np.zeros((3, 30, 3, 30))
    for i, block in enumerate([np.exp(-(apart**2) / 8), 4 * np.exp(-apart / 3), np.eye(30)]):
        expected[i, :, i] = block
    np.testing.assert_allclose(covariance(model), expected.reshape(90, 90), atol=3e-3)


def past_fields(like, count=12):
    normals = np.random.default_rng(1).normal(size=(2, count, *like.shape))
    first, second = (xr.DataArray(one, dims=("year", *like.dims)) * like for one in normals)
    return xr.Dataset({"T": 3 + first, "S": 0.1 * (first + second)})


def test_samples_give_their_covariance_across_variables():
    like = globe(8, 10)
    samples = past_fields(like).isel(lat=slice(None, None, -1))
    model = on(
        like, {"T": 0, "S": 0}, {"samples": samples, "std": 0.5}, initial={"samples": samples}
    )
    given = past_fields(like)
    rows = np.hstack([at_sea(given[name], like) for name in "TS"])
    np.testing.assert_allclose(covariance(model), 0.25 * np.cov(rows.T), atol=1e-12)
    np.testing.assert_allclose(model.initial_mean, rows.mean(axis=0))
    np.testing.assert_allclose(model.initial_std, rows.std(axis=0, ddof=1))


def with_everything(like):
    decay = like * np.random.default_rng(2).uniform(0.1, 0.5, like.shape)
    return on(
        like,
        {"T": "-decay*T", "S": "-a*S", "W": "-W"},
        {"samples": past_fields(like), "W": {"std": decay, "length": 900, "shape": "matern32"}},
        parameters={"decay": decay, "a": 1},
        initial={
            "T": {"mean": "2*decay", "std": decay},
            "S": {"samples": past_fields(like), "std": "a"},
        },
    )


@pytest.mark.parametrize("like", [globe(8, 10), mesh(50), curvilinear()])
def test_a_model_file_keeps_the_geometry_the_maps_and_the_samples(like, tmp_path):
    model = with_everything(like)
    (tmp_path / "other").mkdir()
    enkbs.save_model(model, tmp_path / "model.yaml")
    enkbs.save_model(tmp_path / "model.yaml", tmp_path / "other" / "model.yaml")
    assert [one.name for one in (tmp_path / "other").iterdir()] == ["model.yaml"]
    assert set(model_files(str(tmp_path / "model.yaml"))) == set(tmp_path.glob("model.*"))
    again = enkbs.load_model(tmp_path / "other" / "model.yaml")
    np.testing.assert_allclose(again.initial_std, model.initial_std)
    paths = (enkbs.simulate(one, 0.02, 0.01, seed=3) for one in (model, again))
    xr.testing.assert_allclose(*paths)


def test_a_map_is_read_at_neighbours_and_by_functions():
    x = np.arange(12.0)
    like = xr.DataArray(np.where(x == 5, np.nan, 1 + x), {"x": x}, "x")
    given = {"parameters": {"h": like}, "grid": {"like": like}}
    model = Model.from_equations({"u": "(h*u)[x+1]"}, 0, **given)
    expected = [2, 3, 4, 5, 5, np.nan, 8, 9, 10, 11, 12, 12]
    np.testing.assert_array_equal(rate(model, np.ones(12)), expected)
    np.testing.assert_array_equal(
        rate(model.with_parameters(h=2 * like), np.ones(12)) / 2, expected
    )
    by_function = Model.from_function(["u"], lambda state, t, h: h * state, 0, **given)
    np.testing.assert_array_equal(rate(by_function, x), like * x)
    with pytest.raises(InputError, match=r"NaN at x = 6.*coast"):
        Model.from_function(["u"], lambda state, t: np.roll(state, 1, axis=1), 0, **given)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: on(mesh(), {"T": "laplacian(T)"}), "step function"),
        (lambda: on(curvilinear(), {"T": "T[lon+1]"}), "step function"),
        (lambda: on(globe(land=False), {"T": "h"}, parameters={"h": globe()}), "mask differs"),
        (lambda: on(globe(), {"T": "h"}, parameters={"h": np.ones((3, 4))}), r"not \(3, 4\)"),
        (lambda: on(globe(), {"T": "h"}, parameters={"h": globe(20)}), "its lat runs"),
        (lambda: on(globe(), {"T": 0}, {"T": {"std": 1, "length": [9, 8]}}), "the same for lat"),
        (lambda: on(globe(), {"T": 0}, {"T": {"std": 1, "shape": "matern32"}}), "needs a `length`"),
        (lambda: on(globe(), {"T": 0}, {"samples": globe()}), "at least two samples"),
        (lambda: on(globe(), {"T": 0}, {"samples": "none.nc"}), "no such file"),
        (
            lambda: on(globe(), {"T": 0, "b": "h"}, parameters={"h": globe()}, scalars=["b"]),
            "scalar",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_high_latitudes_on_a_flat_grid_are_warned_of():
    with pytest.warns(EnkbsWarning, match="sphere: true"):
        Model.from_equations({"T": 0}, 0, grid={"like": globe()})
    Model.from_equations({"T": 0}, 0, grid={"like": globe(), "sphere": False})


def test_a_length_in_degrees_on_the_sphere_is_warned_of():
    with pytest.warns(EnkbsWarning, match="not in degrees"):
        on(globe(), {"T": 0}, {"T": {"std": 1, "length": 10}})
