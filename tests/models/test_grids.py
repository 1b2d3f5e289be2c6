"""Models on a grid: neighbours, derivatives, ends, correlation, and their files."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enkbs
from enkbs import InputError, Model
from enkbs.base.user_code import model_files
from enkbs.models.grids.correlation import cheapest_form, correlate, count_sources
from enkbs.models.grids.reading import read_grid
from enkbs.models.grids.roots import Form
from enkbs.models.grids.structure import Structure


def rate(text, field, **axes):
    model = Model.from_equations({"u": text}, 0, grid=axes)
    return model.drift.at(0, field.reshape(-1, 1), model.values).reshape(field.shape)


@pytest.mark.parametrize(
    ("ends", "padding"),
    [
        ("periodic", {"mode": "wrap"}),
        ("flat", {"mode": "symmetric"}),
        (2.5, {"constant_values": 2.5}),
    ],
)
def test_neighbours_beyond_each_kind_of_end(ends, padding):
    u = np.random.default_rng(0).random((5, 6, 4))
    axes = {name: {"size": size, "ends": ends} for name, size in zip("xyz", u.shape, strict=True)}
    wide = np.pad(u, 2, **padding)
    expected = wide[3:-1, :-4, 2:-2] * wide[2:-2, 2:-2, 4:] - (wide**2)[:-4, 2:-2, 1:-3]
    text = "u[x+1, y-2]*u[z+2] - (u^2)[x-2][z-1]"
    np.testing.assert_allclose(rate(text, u, **axes), expected, rtol=1e-14)

    # A simulation measures them in NumPy, and a filter at each site.
    measurements = {"w": {"value": text, "error": 0}}
    model = Model.from_equations(
        {"u": 0}, 0, initial={"u": u}, measurements=measurements, grid=axes
    )
    path = enkbs.simulate(model, 1, 1)
    np.testing.assert_allclose(path["measurements"][0, 0], expected, rtol=1e-14)
    vague = model.with_measurements({"w": {"value": text, "error": 1}})
    with pytest.warns(enkbs.EnkbsWarning, match="contradicts"):
        assert abs(enkbs.smooth(vague, path)["site_innovation"]).max() < 1e-12


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize("times", [1, 2, 3, 4])
def test_derivatives_converge_at_their_order(times, order):
    def error(size):
        x = 2 * np.pi * np.arange(size) / size
        axis = {"step": "2*pi/" + str(size), "size": size, "ends": "periodic", "order": order}
        found = rate(f"diff(u, x, {times})", np.sin(x), x=axis)
        return np.abs(found - np.sin(x + times * np.pi / 2)).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(order, abs=0.1)


def test_the_default_order_is_four_and_axes_are_coordinates():
    axes = {"x": {"from": -1, "step": 0.25, "size": 12}, "y": {"from": 2, "step": 0.5, "size": 9}}
    x, y = np.meshgrid(-1 + 0.25 * np.arange(12), 2 + 0.5 * np.arange(9), indexing="ij")
    found = rate("laplacian(u) + diff(x*u, y) + y", x**4 * y**3, **axes)
    expected = 12 * x**2 * y**3 + 6 * x**4 * y + 3 * x**5 * y**2 + y
    np.testing.assert_allclose(found[2:-2, 2:-2], expected[2:-2, 2:-2], rtol=1e-12)


def test_nothing_flows_through_flat_ends():
    u = np.random.default_rng(0).random((7, 8))
    axes = {"x": {"size": 7}, "y": {"size": 8}}
    for text in ("laplacian(u^2)", "diff((1 + u)*diff(u, x), x)"):
        assert rate(text, u, **axes).sum() == pytest.approx(0, abs=1e-12)


def test_a_straight_line_between_fixed_ends_is_at_rest():
    line = np.linspace(1, 3, 11)[1:-1]
    axis = {"size": 9, "ends": [1, 3]}
    np.testing.assert_allclose(rate("diff(u, x, 2) + diff(u, x, 4)", line, x=axis), 0, atol=1e-12)


def test_a_coordinate_wraps_with_its_axis():
    axis = {"from": 0.1, "step": 0.3, "size": 6, "ends": "periodic"}
    expected = np.roll(0.1 + 0.3 * np.arange(6), -2)
    np.testing.assert_allclose(rate("x[x+2]", np.zeros(6), x=axis), expected)


def test_lorenz96_is_one_line():
    u = np.random.default_rng(0).standard_normal(40)
    found = rate("(u[x+1] - u[x-2])*u[x-1] - u + 8", u, x={"size": 40, "ends": "periodic"})
    ring = enkbs.lorenz96()
    np.testing.assert_array_equal(found, ring.drift.at(0, u[:, None], ring.values)[:, 0])


@pytest.mark.parametrize("ends", ["flat", "periodic"])
@pytest.mark.parametrize("length", [0, 0.3, 0.5, 1, 3])
@pytest.mark.parametrize("whole", [False, True])
def test_the_correlation_is_gaussian(ends, length, whole):
    axes = {"x": {"size": 60, "step": 0.5, "ends": ends}, "y": {"size": 5, "step": 2}}
    grid, lengths = read_grid(axes, 1), np.array([[length, 1.5]])
    forms = [
        [Form(n, n, False) for n in grid.shape]
        if whole
        else cheapest_form(grid, Structure(), lengths[0])
    ]
    root = correlate(grid, lengths, forms, np.eye(count_sources(forms)))
    x, y = (np.subtract.outer(*[axis.coordinates] * 2) for axis in grid.axes)
    x = np.minimum(abs(x), 30 - abs(x)) if ends == "periodic" else x
    expected = np.kron(np.exp(-0.5 * (x / (length + 1e-9)) ** 2), np.exp(-0.5 * (y / 1.5) ** 2))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-4 if whole else 3e-3)


def test_simulated_noise_has_its_spread_and_lengths():
    noise = {"u": {"std": "1 + x/10", "length": {"x": 2, "y": 0}}, "v": 3}
    model = Model.from_equations(
        {"u": 0, "v": 0}, noise, grid={"x": {"size": 11}, "y": {"size": 3}}
    )
    steps = enkbs.simulate(model, 4000, 1)["state"].diff("time")
    u, v = steps.sel(variable="u"), steps.sel(variable="v")
    np.testing.assert_allclose(u.std(["time", "y"]), 1 + np.arange(11) / 10, rtol=0.03)
    assert v.std() == pytest.approx(3, rel=0.01)
    assert xr.corr(u.sel(x=0), u.sel(x=2)) == pytest.approx(np.exp(-0.5), abs=0.03)
    assert xr.corr(u.sel(y=0), u.sel(y=1)) == pytest.approx(0, abs=0.03)
    assert xr.corr(v.sel(x=0), v.sel(x=1)) == pytest.approx(0, abs=0.03)


PLANE = {"x": {"size": 4, "ends": "periodic"}, "y": {"size": 3}}
SHARED = {
    "parameters": {"a": 0.3},
    "initial": {"u": {"mean": "x - y", "std": 1, "length": 1}},
    "measurements": {"u": {"error": 0.5}},
    "grid": PLANE,
}


def drift(state, t, a):
    out = -a * state
    out[0, 1:] += state[1, :-1]
    out[0, 0] += state[1, -1]
    return out


def step(state, t, a):
    return state + 0.001 * drift(state, t, a)


@pytest.mark.parametrize("kind", ["compiled", "plain", "step", "executor"])
def test_functions_and_steps_get_the_axes(kind):
    noise = {"u": {"std": 0.5, "length": 1}, "v": 1}
    written = Model.from_equations({"u": "v[x-1] - a*u", "v": "-a*v"}, noise, **SHARED)
    path = enkbs.simulate(written, 0.02, 0.01, substeps=10)
    with ThreadPoolExecutor(1) as pool:
        if kind in ("compiled", "plain"):
            model = Model.from_function("uv", drift, noise, jit=kind == "compiled", **SHARED)
            assert hasattr(model.drift.owner, "fallback") == (kind == "compiled")
        else:
            noise = {"u": {"std": 0.5 * 0.001**0.5, "length": 1}, "v": 0.001**0.5}
            executor = pool if kind == "executor" else None
            model = Model.from_step("uv", step, 0.001, noise, executor=executor, **SHARED)
        found, expected = (enkbs.smooth(one, path) for one in (model, written))
        calm = {"increments": np.zeros((20, 24))}
        again = enkbs.simulate(model, 0.02, 0.01, substeps=1 if model.step else 10, **calm)
    path = enkbs.simulate(written, 0.02, 0.01, substeps=10, **calm)
    for key in ("smoother_mean", "smoother_std"):
        np.testing.assert_allclose(found[key], expected[key], atol=2e-3)
    np.testing.assert_allclose(again["state"], path["state"], atol=1e-12)


FILE = """
grid:
  x: {from: 1, step: 0.5, size: 4, ends: [0, flat], units: km}
  y: {size: 3, order: 2}
equations:
  u: D*laplacian(u) - v[x+1]
  v: -v
noise: {u: {std: 0.1*x, length: {x: l, y: 2}}, v: 0}
parameters: {D: 0.1, l: {guess: 1, min: 0}}
initial:
  u: {mean: first.SUFFIX, std: 0.5, length: 2*l}
  v: {mean: sin(x)*y, std: 0}
"""


@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_a_file_keeps_the_grid_and_the_mean_that_it_names(tmp_path, suffix):
    mean = xr.DataArray(np.arange(15.0).reshape(3, 5), {"y": [2, 1, 0], "x": 0.5 * np.arange(1, 6)})
    mean.rename("u").to_netcdf(tmp_path / "first.nc")
    mean.rename("u").to_dataframe().to_csv(tmp_path / "first.csv")
    (tmp_path / "model.yaml").write_text(FILE.replace("SUFFIX", suffix))
    model = enkbs.load_model(tmp_path / "model.yaml")
    np.testing.assert_array_equal(model.initial_mean[:12].reshape(4, 3), mean.values[::-1, 1:].T)
    assert model_files(str(tmp_path / "model.yaml"))[1] == tmp_path / f"first.{suffix}"

    (tmp_path / "elsewhere").mkdir()
    in_python = model.with_initial({"u": {"mean": mean}})
    path = enkbs.simulate(model, 1, 0.1, substeps=20)
    for one in (model, in_python):
        enkbs.save_model(one, tmp_path / "elsewhere/saved.yaml")
        saved = enkbs.load_model(tmp_path / "elsewhere/saved.yaml")
        assert (saved.grid, saved.initial_structure) == (model.grid, model.initial_structure)
        copy = pickle.loads(pickle.dumps(saved))
        xr.testing.assert_identical(enkbs.simulate(copy, 1, 0.1, substeps=20), path)
    assert path["x"].attrs["units"] == "km"


def test_a_mean_with_a_hole_is_refused(tmp_path):
    pd.DataFrame({"x": [1], "y": [0], "u": [1]}).to_csv(tmp_path / "first.csv", index=False)
    (tmp_path / "model.yaml").write_text(FILE.replace("SUFFIX", "csv"))
    with pytest.raises(InputError, match="has 0 at x = 1, y = 1"):
        enkbs.load_model(tmp_path / "model.yaml")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"equations": {"u": "u[y+1]"}}, r"expected an axis \(x\)"),
        ({"equations": {"u": "u[x+0.5]"}}, "a whole number"),
        ({"equations": {"u": "u[x+9]"}}, "reaches 9 points along x, which has only 8"),
        ({"equations": {"u": "u[t-1]"}}, "for its value a time tau earlier"),
        ({"equations": {"u": "diff(u)"}}, r"as in diff\(u, x\)"),
        ({"equations": {"u": "diff(u, x, 0)"}}, "from 1 to 6"),
        ({"equations": {"u": "laplacian(u)"}, "grid": None}, "need a `grid`"),
        ({"equations": {"x": "0"}}, "used twice"),
        ({"noise": {"u": {"std": 1, "length": 1}}, "grid": None}, "needs a `grid`"),
        ({"noise": {"u": {"std": 1, "length": "x"}}}, "cannot depend on x"),
        ({"noise": {"u": {"std": 1, "length": -1}}}, "not negative"),
        ({"noise": {"u": {"length": 1}}}, "needs a `std`"),
        ({"initial": {"u": {"mean": np.zeros(7)}}}, r"the shape \(8,\)"),
        ({"initial": {"u": {"mean": "log(x)"}}}, "finite number, not -inf"),
        ({"measurements": {"m": {"value": lambda u: u, "error": 1, "total": True}}}, "is a total"),
        ({"grid": {"x": {"size": 8, "step": -1}}}, "more than 0"),
        ({"grid": {"x": {"size": 8.5}}}, "whole number"),
        ({"grid": {"x": {"size": 8, "ends": "open"}}}, "not periodic or flat"),
        ({"grid": {"x": {"size": 8, "ends": ["periodic", 0]}}}, "both are"),
        ({"grid": {"site": {"size": 8}}}, "Results use the name"),
        ({"grid": {name: {"size": 2} for name in "wxyz"}}, "one to three axes"),
        ({"grid": {name: {"size": 10**5} for name in "xyz"}}, "1,000,000,000,000,000 points.*GB"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        Model.from_equations(
            **{"equations": {"u": 0}, "noise": 1, "grid": {"x": {"size": 8}}} | given
        )
