"""Estimates on a grid, against a Kalman smoother, the plain reference and the shared cases."""

import json

import kalman
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT
from scipy.interpolate import RegularGridInterpolator

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.assimilation.algebra.localization import gaspari_cohn
from enkbs.experiments import field_records, fields
from enkbs.paper.config import FieldRecord, Plane

MOMENTS = "filter_mean", "filter_std", "smoother_mean", "smoother_std"


def settings(result):
    return json.loads(result.attrs["settings"])


def scattered(model, times, count, seed, error):
    """Values of a simulated u between the points, with the rows that interpolate them."""
    generator = np.random.default_rng(seed)
    axes = [axis.coordinates for axis in model.grid.axes]
    path = enkbs.simulate(model, times - 1, 1, seed, substeps=200)["state"].values
    places = generator.uniform([a[0] for a in axes], [a[-1] for a in axes], (count, len(axes)))
    looks = RegularGridInterpolator(axes, np.eye(model.points).reshape(*model.grid.shape, -1))(
        places
    )
    values = path[:, 0].reshape(times, -1) @ looks.T
    values += error * generator.standard_normal(values.shape)
    values[generator.random(values.shape) < 0.3] = np.nan
    columns = dict(zip(model.grid.names, np.tile(places, (times, 1)).T, strict=True))
    table = pd.DataFrame({"time": np.arange(times).repeat(count), **columns, "u": values.ravel()})
    return table, looks, values


def correlation(model, lengths):
    mesh = np.meshgrid(*(axis.coordinates for axis in model.grid.axes), indexing="ij")
    parts = (
        np.subtract.outer(x.ravel(), x.ravel()) / n for x, n in zip(mesh, lengths, strict=True)
    )
    return np.exp(-0.5 * sum(part**2 for part in parts))


def kalman_smoother(model, covariance, start, looks, error, values):
    """Rauch, Tung and Striebel's in its adjoint form, for a step of 1."""
    size = model.size
    move, noise = kalman.transition(model.drift.at(0, np.eye(size), model.values), covariance, 1.0)
    mean, spread, steps, likelihood = np.zeros(size), start, [], 0.0
    for k, row in enumerate(values):
        if k:
            mean, spread = move @ mean, move @ spread @ move.T + noise
        look, e = looks[np.isfinite(row)], (row - looks @ mean)[np.isfinite(row)]
        inverse = np.linalg.inv(look @ spread @ look.T + error**2 * np.eye(len(e)))
        likelihood -= (e @ inverse @ e - np.linalg.slogdet(inverse / (2 * np.pi))[1]) / 2
        gain = spread @ look.T @ inverse
        keep = np.eye(size) - gain @ look
        mean, spread = mean + gain @ e, keep @ spread
        steps.append((mean, spread, keep, look.T @ inverse @ e, look.T @ inverse @ look))
    pull, information, found = np.zeros(size), np.zeros((size, size)), []
    for mean, spread, keep, own_pull, own in reversed(steps):
        smoothed = np.diag(spread - spread @ information @ spread)
        found.insert(0, (mean, np.diag(spread) ** 0.5, mean + spread @ pull, smoothed**0.5))
        pull = move.T @ (own_pull + keep.T @ pull)
        information = move.T @ (own + keep.T @ information @ keep) @ move
    return dict(zip(MOMENTS, np.swapaxes(found, 0, 1), strict=True)), likelihood


def linear_plane(shape, lengths, equation="0.2*laplacian(u) - 0.3*diff(u, x) - 0.2*u", **more):
    return Model.from_equations(
        {"u": equation},
        {"u": {"std": 0.5, "length": lengths}},
        initial={"u": {"std": 0.8, "length": lengths}},
        measurements={"u": {"error": 0.3}},
        grid={name: {"size": size} for name, size in zip("xyz", shape, strict=False)},
        **more,
    )


def distances(model, lengths, times, count, **options):
    """From the exact answer: RMS in its standard deviations, and the spreads' ratios."""
    table, looks, values = scattered(model, times, count, 1, 0.3)
    shared = correlation(model, lengths)
    exact, likelihood = kalman_smoother(model, 0.25 * shared, 0.64 * shared, looks, 0.3, values)
    result = enkbs.smooth(model, table, **options)
    found = {key: result[key].values.reshape(times, -1) for key in MOMENTS}
    off = {"log_likelihood": float(result["log_likelihood"]) - likelihood}
    for stage in ("filter", "smoother"):
        mean, std = exact[f"{stage}_mean"], exact[f"{stage}_std"]
        off[stage] = np.sqrt(np.mean(((found[f"{stage}_mean"] - mean) / std) ** 2))
        off[f"{stage}_spread"] = np.mean(found[f"{stage}_std"] / std) - 1
    return off, settings(result)


@pytest.mark.parametrize(("shape", "lengths"), [((9, 10), [1.5, 0.7]), ((3, 4, 3), [1, 2, 0.5])])
def test_a_small_linear_field_is_exact_by_default(shape, lengths):
    off, chosen = distances(linear_plane(shape, lengths), lengths, 6, 10)
    assert max(map(abs, off.values())) < 0.01
    assert chosen["radius"] is None


def test_a_smooth_linear_field_needs_members_only_for_its_modes():
    model = linear_plane((30, 20), [9, 12], "0.5*laplacian(u) - 0.2*u")
    off, chosen = distances(model, [9, 12], 10, 15)
    assert max(map(abs, off.values())) < 0.05
    assert chosen["radius"] is None
    assert chosen["members"] <= 120


def test_a_large_field_is_localized_and_its_smoother_nears_the_exact_one():
    model = linear_plane((24, 24), [1.5, 1.5], "0.05*laplacian(u) - 0.1*diff(u, x) - 0.05*u")
    off, chosen = distances(model, [1.5, 1.5], 10, 60)
    assert 2 < np.mean(chosen["radius"]) < 8
    assert off["filter"] < 0.3
    assert off["smoother"] < 0.4
    assert abs(off["filter_spread"]) < 0.05
    assert abs(off["smoother_spread"]) < 0.07


@pytest.mark.parametrize("ends", ["flat", "periodic"])
def test_a_value_is_localized_where_it_was_taken(ends):
    members = np.random.default_rng(0).standard_normal((2, 9, 22, 30))
    axes = {"x": {"size": 9, "ends": ends}, "y": {"size": 22, "step": 0.5, "ends": ends}}
    model = Model.from_equations(
        {"u": 0, "v": 0}, 0, initial=members, measurements={"u": {"error": 0.5}}, grid=axes
    )
    table = pd.DataFrame({"time": [0, 1], "x": [0.25, 0], "y": [10, 0], "u": [2, np.nan]})
    result = enkbs.smooth(model, table, radius=(1.5, 2))

    apart = [np.abs(a.coordinates - x) for a, x in zip(model.grid.axes, (0.25, 10), strict=True)]
    if ends == "periodic":
        apart = [np.minimum(d, period - d) for d, period in zip(apart, (9, 11), strict=True)]
    taper = np.outer(gaspari_cohn(apart[0] / 1.5), gaspari_cohn(apart[1] / 2))
    h = 0.75 * members[0, 0, 20] + 0.25 * members[0, 1, 20]
    gain = members @ (h - h.mean()) / 29 / (h.var(ddof=1) + 0.25)
    expected = members.mean(axis=-1) + taper * gain * (2 - h.mean())
    np.testing.assert_allclose(result["filter_mean"][0], expected, atol=1e-3)


@pytest.mark.parametrize("exact", [True, False])
def test_lorenz96_on_a_grid_scores_as_the_built_in_one(exact):
    """With the paper's noise, and every second variable observed."""
    ring = enkbs.lorenz96()
    path = enkbs.simulate(ring, 13, 0.002 if exact else 0.05, 3, substeps=4 if exact else 100)
    path = path.sel(time=slice(3, None))
    truth = path["state"].values
    values = truth[:, 1::2] + (not exact) * np.random.default_rng(0).standard_normal(
        (len(truth), 20)
    )
    entry = {"error": 0 if exact else 1}
    ring = ring.with_initial(
        {v: {"mean": x, "std": 1} for v, x in zip(ring.variables, truth[0], strict=True)}
    )
    ring = ring.with_measurements(dict.fromkeys(ring.variables[1::2], entry))
    grid = Model.from_equations(
        {"u": "(u[x+1] - u[x-2])*u[x-1] - u + 8"},
        {"u": "sqrt(where(x/2 == floor(x/2), 5, 0.1))"},
        initial={"u": {"mean": truth[0], "std": 1}},
        measurements={"u": entry},
        grid={"x": {"size": 40, "ends": "periodic"}},
    )
    time = path["time"].values
    records = {
        ring: pd.DataFrame(values, pd.Index(time, name="time"), ring.variables[1::2]),
        grid: xr.Dataset({"u": (("time", "x"), values)}, {"time": time, "x": np.arange(1, 40, 2)}),
    }
    for options, within in (({}, 0.02), ({"members": 20, "radius": 3}, 0.1)):
        built_in, written = (enkbs.smooth(*pair, **options) for pair in records.items())
        for key in ("filter_mean", "smoother_mean"):
            errors = [np.std(one[key].values.squeeze() - truth) for one in (built_in, written)]
            assert errors[1] == pytest.approx(errors[0], rel=within)


def test_counts_errors_by_row_and_limits_match_the_same_model_without_a_grid():
    counted = {"value": "exp(u)", "distribution": "poisson"}
    both = {"n": counted, "w": {"value": "u + x", "error": "s"}}
    common = {"inputs": {"s": "hold"}}
    field = Model.from_equations(
        {"u": "-u"}, 1, measurements=both, grid={"x": {"size": 2}}, **common
    )
    table = pd.DataFrame(
        {"time": [0, 0, 1, 1], "x": [0, 1, 1, 1], "n": [0, 3, 5, None], "s": [1, 2, 0.5, 3]}
    )
    table["w"] = ["0.5", "1.5", "<2", "4"]
    with pytest.warns(EnkbsWarning, match="repeat a time and a position"):
        found = enkbs.smooth(field, table)
    likelihood = 0.0
    for x in (0, 1):
        measurements = both | {"w": {"value": f"u + {x}", "error": "s"}}
        point = Model.from_equations({"u": "-u"}, 1, measurements=measurements, **common)
        rows = pd.concat([table[table["x"] == x], pd.DataFrame({"time": [1] * (1 - x)})])
        expected = enkbs.smooth(point, rows.drop(columns="x"), check=False)
        likelihood += float(expected["log_likelihood"])
        for key in MOMENTS:
            np.testing.assert_allclose(found[key].sel(x=x), expected[key], atol=0.02)
    assert found["log_likelihood"] == pytest.approx(likelihood, abs=0.02)


def test_a_positive_field_is_updated_in_its_logarithm():
    logs = np.random.default_rng(0).standard_normal((1, 2, 400))
    measurements = {"u": {"error": 0.1, "scale": "log"}}
    model = Model.from_equations(
        {"u": 0}, 0, initial=np.exp(logs), measurements=measurements, grid={"x": {"size": 2}}
    )
    table = pd.DataFrame({"time": [0, 0, 1], "x": [0, 1, 0], "u": [0.2, 6, None]})
    found = enkbs.smooth(model, table)["smoother_mean"][0, 0]
    np.testing.assert_allclose(found, [0.2, 6], rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"members": 24}])
def test_forecasts_samples_and_resumed_runs(options):
    model = linear_plane((7, 6), [1, 1])
    table = scattered(model, 6, 8, 0, 0.3)[0]
    whole = enkbs.smooth(model, table, forecast=2, keep_members=True, **options)
    assert whole["smoother_members"].dims == ("time", "variable", "x", "y", "member")
    assert whole["filter_std"][-1].mean() > whole["filter_std"][-3].mean()
    chosen = {key: settings(whole)[key] for key in ("members", "radius")}
    first = enkbs.smooth(model, table[table["time"] < 3], **chosen)
    rest = enkbs.smooth(model, table[table["time"] >= 3], resume=first)
    np.testing.assert_allclose(rest["filter_mean"], whole["filter_mean"][3:6], atol=1e-9)
    drawn = enkbs.sample(model, table, **options)["state"]
    assert ((drawn - whole["smoother_mean"]) / whole["smoother_std"]).std() == pytest.approx(
        1, abs=0.3
    )


def test_the_map_of_aci_lies_upstream_of_the_sensor():
    model = Model.from_equations(
        {"u": "u[x-1] - 1.1*u", "v": "2*u - v"},
        {"u": 1, "v": 0.1},
        measurements={"v": {"error": 0.1}},
        grid={"x": {"size": 12, "ends": 0}},
    )
    path = enkbs.simulate(model, 60, 0.5, substeps=100)
    result = enkbs.causal_influence(model, path[["measurements", "state"]].sel(x=[6]), observe="v")
    aci = result["aci"].sel(cause="u")
    assert aci.dims == ("time", "x")
    mean = aci.mean("time")
    assert mean.idxmax() in (5, 6)
    assert mean.sel(x=5) > 5 * mean.sel(x=8)
    p, q = (
        [result[f"{s}_{k}"][40, 0, 6].item() for k in ("mean", "std")]
        for s in ("smoother", "filter")
    )
    entropy = np.log(q[1] / p[1]) + (p[1] ** 2 + (p[0] - q[0]) ** 2) / (2 * q[1] ** 2) - 0.5
    assert aci[40, 6] == pytest.approx(entropy)


def test_a_hundred_variables_get_members_enough():
    names = [f"x{i}" for i in range(100)]
    equations = {name: f"{names[i - 1]} - 1.2*{name}" for i, name in enumerate(names)}
    model = Model.from_equations(
        equations, 1, measurements={name: {"error": 0.5} for name in names[::2]}
    )
    result = enkbs.smooth(model, enkbs.simulate(model, 10, 0.5, substeps=50))
    assert settings(result)["members"] > 200
    assert enkbs.scores(result)["coverage"].mean() == pytest.approx(0.95, abs=0.02)


def test_a_long_ring_gets_a_radius_unless_it_is_told_otherwise():
    ring = enkbs.lorenz96(300)
    path = enkbs.simulate(ring, 0.02, 0.001)
    assert settings(enkbs.smooth(ring, path, observe=ring.variables[1::2]))["radius"] == 4
    assert settings(enkbs.smooth(ring, path, observe="x2", radius=np.inf))["radius"] is None


def test_what_a_grid_cannot_do_is_said():
    model = linear_plane((4, 4), [1, 1])
    table = scattered(model, 3, 4, 0, 0.3)[0]
    for options, message in (
        ({"scheme": "paper"}, "take a grid"),
        ({"method": "particles"}, "cannot serve a grid"),
        ({"radius": (1, 2, 3)}, "one for each of x, y"),
    ):
        with pytest.raises(InputError, match=message):
            enkbs.smooth(model, table, **options)
    with pytest.raises(InputError, match="1000000 members on a grid of 300 × 300 = 90,000 points"):
        enkbs.smooth(linear_plane((300, 300), [1, 1]), table, members=10**6)


@pytest.mark.parametrize("members", [None, 100])
def test_a_fit_of_a_length_is_at_the_exact_optimum(members):
    table, looks, values = scattered(linear_plane((24,), [3], "-0.2*u"), 30, 8, 0, 0.3)
    guess = linear_plane((24,), "l", "-0.2*u", parameters={"l": {"guess": 1, "min": 0}})
    fitted = enkbs.fit(guess, table, members=members)
    length, error = fitted.table.loc["l", ["estimate", "std_error"]]

    def exact(length):
        shared = correlation(guess, [length])
        return kalman_smoother(guess, 0.25 * shared, 0.64 * shared, looks, 0.3, values)[1]

    below, top, above = (exact(length + side * error) for side in (-1, 0, 1))
    assert fitted.log_likelihood == pytest.approx(top, abs=0.02)
    np.testing.assert_allclose([top - below, top - above], 0.5, atol=0.2)


def test_a_localized_fit_holds_the_truth():
    setup = FieldRecord(points=60, times=60, dt=0.05, substeps=5, measured=1, error_share=0.275)
    guess = Model.from_equations(
        {"u": "(u[x+1] - u[x-2])*u[x-1] - d*u + F"},
        0.1,
        {"d": {"guess": 0.5}, "F": {"guess": 5}},
        {"u": {"mean": 2, "std": 4}},
        measurements={"u": {"error": 1}},
        grid={"x": {"size": 60, "ends": "periodic"}},
    )
    fitted = enkbs.fit(guess, field_records.lorenz96(setup, 0).record)
    table = fitted.table
    assert fitted.converged
    assert settings(fitted.history)["radius"]
    assert (abs(table["estimate"] - [1, 8]) < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.03 * table["estimate"]).all()
    assert enkbs.plot(fitted).axes[0].get_xlabel() == "predicted"


def test_drifting_sensors(shared):
    case = shared / "cases/fields/drifting_sensors"
    result = enkbs.smooth(case / "model.yaml", case / "obs.csv")
    expected = pd.read_csv(case / "expected.csv")
    assert result["log_likelihood"] == pytest.approx(-153.42, abs=0.005)
    for key in ("smoother_mean", "smoother_std"):
        np.testing.assert_allclose(result[key].values.ravel(), expected[f"u_{key}"], atol=1e-3)


@pytest.mark.parametrize("ensemble", [False, True])
def test_the_pacific_with_its_exact_fit(ensemble):
    """The check figures are those of an exact Kalman smoother."""
    model = enkbs.load_model(ROOT / "examples/pacific.yaml")
    model = model.with_parameters(a=0.173, q=0.331, l_lat=3.47, l_lon=25.4, e=0.162)
    result = enkbs.smooth(model, ROOT / "examples/pacific_points.csv", lag=60 if ensemble else None)
    errors = (
        result["smoother_mean"].values[:, 0]
        - xr.load_dataset(ROOT / "examples/pacific_sst.nc")["sst"]
    )
    held = abs(errors) < 1.96 * np.hypot(result["smoother_std"].values[:, 0], 0.162)
    assert result["log_likelihood"] == pytest.approx(-156.7, abs=0.1)
    assert (errors**2).mean() ** 0.5 == pytest.approx(0.233, abs=0.001)
    assert held.sum() / errors.count() == pytest.approx(0.93, abs=0.01)


def test_the_smoother_beats_the_filter_on_a_nonlinear_plane():
    found = fields.smooth_plane(
        Plane(side=32, times=12, dt=0.5, measured=0.06, error=0.2), "reaction", 0
    )
    assert found["smoother_rmse"] < 0.95 * found["filter_rmse"]
    assert found["smoother_coverage"] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of q sits on a bound")
@pytest.mark.parametrize("name", ["lorenz96", "flame_front"])
def test_equations_come_from_scattered_records(paper, name, tmp_path):
    setup = getattr(paper.extended.fields, name)
    setup = setup.model_copy(update={"points": 64}) if name == "flame_front" else setup
    case = field_records.CASES[name](setup, 0)
    found = enkbs.discover(case.guess, case.record)
    true = fields.true_coefficients(case, found.history)
    judged = fields.compare(found.history["coefficients"].values[-1, 0], true)
    assert judged["right_terms"]
    assert judged["worst_error"] < 0.03
    enkbs.save_model(found.model, tmp_path / "found.yaml")
    assert str(enkbs.load_model(tmp_path / "found.yaml")) == str(found.model)
