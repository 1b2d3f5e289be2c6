"""Several scales, scalars, footprints and correlated errors on a grid, against dense NumPy."""

import json
import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, expm
from scipy.stats import norm

import enkbs
from enkbs import DivergenceError, EnkbsWarning, InputError, Model
from enkbs.assimilation.algebra.localization import gaspari_cohn
from enkbs.assimilation.analysis.inflation import AdaptiveRelaxation
from enkbs.assimilation.robust.advice import check_inflation

N = 48
X = np.arange(N)
RING = {"x": {"size": N, "ends": "periodic"}}
APART = np.abs((X[:, None] - X + N // 2) % N - N // 2)
CHORDS = N / np.pi * np.sin(np.pi * APART / N)


def wrapped_gaussian(length, x=X):
    size = len(x)
    sums = sum(np.exp(-(((x[:, None] - x + j * size) / length) ** 2) / 2) for j in range(-3, 4))
    return sums / sums[0, 0]


def two_fields_and_a_bias(initial=None, **changed):
    options = {
        "noise": {"eddy": {"std": 0.5, "length": 1}, "basin": {"std": 0.3, "length": 6}, "b": 0.1},
        "parameters": {"l": {"guess": 5, "min": 0}},
        "initial": initial
        if initial is not None
        else {"eddy": {"length": 1}, "basin": {"length": 6}, "b": {"std": 1}},
        "measurements": {
            "sum": {"value": "eddy + 2*basin + b", "error": 0.3},
            "mean": {"value": "eddy - basin", "footprint": {"x": 5}, "error": 0.1},
            "track": {"value": "eddy", "error": {"std": 0.5, "length": "l", "shape": "matern32"}},
        },
        "grid": RING,
        "scalars": ["b"],
    }
    equations = changed.pop("equations", {"eddy": "-0.3*eddy", "basin": "-0.1*basin", "b": "-b/20"})
    return Model.from_equations(equations, **options | changed)


def observations(generator, time):
    """Return a table, with the operator on (eddy, basin, b) and the covariance of the errors."""
    sites = np.sort(generator.choice(N, 6, replace=False))
    point, box = np.eye(N)[sites], (APART[sites] <= 2) / 5
    ones, zeros = np.ones((6, 1)), np.zeros((6, 1))
    blocks = [[point, 2 * point, ones], [box, -box, zeros], [point, 0 * point, zeros]]
    r = 3**0.5 * CHORDS[np.ix_(sites, sites)] / 5
    errors = block_diag(0.09 * np.eye(6), 0.01 * np.eye(6), 0.25 * (1 + r) * np.exp(-r))
    by_reading = np.arange(18).reshape(3, 6).T.ravel()
    table = pd.DataFrame({"time": time, "x": sites})
    return table, np.block(blocks)[by_reading], errors[np.ix_(by_reading, by_reading)]


def as_state(array):
    """Keep one point of the scalar."""
    return array.values.reshape(len(array), -1)[:, : 2 * N + 1]


@pytest.mark.filterwarnings("ignore:The radius of basin holds")
def test_one_block_is_the_kalman_update_of_the_tapered_covariance():
    generator = np.random.default_rng(0)
    members = generator.standard_normal((2 * N + 1, 12))
    table, operator, errors = observations(generator, 0.0)
    values = generator.standard_normal(18)
    table[["sum", "mean", "track"]] = values.reshape(6, 3)
    ensemble = np.vstack([members, members[-1:].repeat(N - 1, axis=0)]).reshape(3, N, 12)
    model = two_fields_and_a_bias(ensemble)
    result = enkbs.smooth(
        model,
        table,
        forecast=1,
        every=1,
        radius={"eddy": 3, "basin": 10},
        check=False,
    )

    roots = [np.exp(-((APART[0] / radius) ** 2) / 0.3) for radius in (3, 10, np.inf)]
    eddy, basin, uniform = (root / np.linalg.norm(root) for root in roots)
    own, across = (gaspari_cohn((APART / r).clip(max=2)) for r in (3, 54.5**0.5))
    across, ones = eddy @ basin * across, np.ones((N, 1))
    taper = np.block(
        [
            [own, across, eddy @ uniform * ones],
            [across, gaspari_cohn((APART / 10).clip(max=2)), basin @ uniform * ones],
            [eddy @ uniform * ones.T, basin @ uniform * ones.T, 1.0],
        ]
    )
    mean, covariance = members.mean(axis=1), taper * np.cov(members)
    total = operator @ covariance @ operator.T + errors
    mean += covariance @ operator.T @ np.linalg.solve(total, values - operator @ mean)
    np.testing.assert_allclose(as_state(result["filter_mean"])[0], mean, atol=3e-3)
    assert np.ptp(result["filter_mean"].sel(variable="b").values, axis=1).max() < 1e-12


def symmetric_root(covariance):
    """Unlike the eigenvectors of equal eigenvalues, it is the same on every processor."""
    sizes, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(sizes.clip(0)) @ vectors.T


def linear_twin(seed, times):
    """Return a record, and the exact smoother's mean and spread."""
    generator = np.random.default_rng(seed)
    start = block_diag(wrapped_gaussian(1), wrapped_gaussian(6), 1.0)
    rates = np.repeat([0.3, 0.1, 0.05], [N, N, 1])
    steady = start * np.repeat([0.25, 0.09, 0.01], [N, N, 1]) / (2 * rates)
    t = np.arange(times)[:, None, None, None]
    later = t.reshape(1, 1, -1, 1)
    decay = rates[:, None, None]
    prior = steady[:, None] * np.exp(-decay * np.abs(t - later))
    prior = prior + (start - steady)[:, None] * np.exp(-decay * (t + later))
    prior = prior.reshape(times * len(start), -1)
    truth = symmetric_root(prior) @ generator.standard_normal(len(prior))
    tables, operators, errors = zip(
        *(observations(generator, k) for k in range(times)), strict=True
    )
    operator, errors = block_diag(*operators), block_diag(*errors)
    values = operator @ truth + np.linalg.cholesky(errors) @ generator.standard_normal(len(errors))
    record = pd.concat(tables)
    record[["sum", "mean", "track"]] = values.reshape(-1, 3)
    gain = np.linalg.solve(operator @ prior @ operator.T + errors, operator @ prior).T
    spread = np.sqrt(np.diag(prior - gain @ operator @ prior))
    return record, *(one.reshape(times, -1) for one in (gain @ values, spread))


def test_without_localization_the_smoother_is_exact():
    record, mean, spread = linear_twin(1, 3)
    result = enkbs.smooth(two_fields_and_a_bias(), record)
    assert json.loads(result.attrs["plan"])["radius"] is None
    assert np.abs((as_state(result["smoother_mean"]) - mean) / spread).max() < 0.02
    np.testing.assert_allclose(as_state(result["smoother_std"]), spread, rtol=0.01)


def test_each_scale_gets_a_radius_and_honest_spreads():
    """One truth has few independent values of the basin, so its own coverage would be noisy.

    Instead, each band holds the probability that the exact posterior gives it, over ten records.
    """
    held = []
    for seed in range(10):
        record, mean, spread = linear_twin(seed, 8)
        result = enkbs.smooth(two_fields_and_a_bias(), record, members=100, seed=seed)
        radius = json.loads(result.attrs["plan"])["radius"]
        assert radius["basin"] > 1.5 * radius["eddy"]
        assert np.ptp(result["smoother_mean"].sel(variable="b").values, axis=1).max() < 1e-12
        middle, half = as_state(result["smoother_mean"]), 1.96 * as_state(result["smoother_std"])
        held.append(norm.cdf(middle + half, mean, spread) - norm.cdf(middle - half, mean, spread))
    by_row = np.mean(held, axis=(0, 1))
    assert min(by_row[:N].mean(), by_row[N : 2 * N].mean()) > 0.88


def test_dense_observations_of_a_sum_do_not_pull_its_two_scales_apart():
    x, t = np.arange(150), np.arange(15)
    scales = {"eddy": (0.2, 1.5), "basin": (0.05, 20)}
    model = Model.from_equations(
        {name: f"-{rate}*{name}" for name, (rate, _) in scales.items()},
        {name: {"std": (2 * rate) ** 0.5, "length": ell} for name, (rate, ell) in scales.items()},
        initial={name: {"length": ell} for name, (_, ell) in scales.items()},
        measurements={"sum": {"value": "eddy + basin", "error": 0.2}},
        grid={"x": {"size": len(x), "ends": "periodic"}},
    )
    eddy, basin = (
        np.kron(np.exp(-rate * np.abs(t[:, None] - t)), wrapped_gaussian(ell, x))
        for rate, ell in scales.values()
    )
    total = eddy + basin + 0.04 * np.eye(len(eddy))
    values = np.linalg.cholesky(total) @ np.random.default_rng(0).standard_normal(len(total))
    gain = np.linalg.solve(total, basin).T
    variance = 1 - (gain * basin).sum(axis=1)
    record = pd.DataFrame({"time": t.repeat(len(x)), "x": np.tile(x, len(t)), "sum": values})

    result = enkbs.smooth(model, record, members=100)
    with pytest.warns(EnkbsWarning, match="radius of basin holds about .* too many for 40 members"):
        enkbs.smooth(model, record, members=40)
    assert json.loads(result.attrs["plan"])["radius"]["eddy"] < 12
    # Our error is the exact smoother's error plus this departure, which is independent of it.
    departure = result["smoother_mean"].sel(variable="basin").values.ravel() - gain @ values
    assert np.mean(departure**2) < variance.mean()
    mixed = record.sample(frac=1, random_state=0).sort_values("time", kind="stable")
    again = enkbs.smooth(model, mixed, members=100)
    np.testing.assert_array_equal(again["smoother_mean"], result["smoother_mean"])


@pytest.mark.parametrize(
    ("name", "field"),
    [("two_scales", "eddy"), ("sensor_bias", "T"), ("footprint", "T"), ("swath", "T")],
)
def test_the_reference_twins_are_near_their_exact_answers(shared, tmp_path, name, field):
    twins = runpy.run_path(str(shared / "cases/maps/twins.py"))
    twins["write"].__globals__["root"] = symmetric_root
    twins["write"](name, 0, tmp_path)
    result = enkbs.smooth(tmp_path / "model.yaml", tmp_path / "obs.csv")
    enkbs.write_artifact(result, tmp_path / "out.nc")
    ratio, held = twins["score"](tmp_path, tmp_path / "out.nc")[field, "smoother"]
    assert ratio < 1.1
    assert held > 0.88


def test_an_exact_sum_of_two_scales_is_the_limit_of_a_precise_one():
    def summed(error):
        return two_fields_and_a_bias(measurements={"sum": {"value": "eddy+basin", "error": error}})

    record = sparse_record(summed(0), 5, 0, substeps=20)[["time", "x", "sum"]]
    exact, precise = (enkbs.smooth(summed(error), record, members=60) for error in (0, 1e-8))
    np.testing.assert_allclose(exact["smoother_mean"], precise["smoother_mean"], atol=1e-5)


def test_a_footprint_weighs_the_cells_that_it_overlaps_within_the_grid():
    grid = {"y": {"size": 5, "from": 10, "step": 2}, "x": {"size": 6, "ends": "periodic"}}
    seen = {"A": {"value": "u + y", "footprint": {"y": 5, "x": 2}, "error": 0.1}}
    model = Model.from_equations({"u": 0}, 0, measurements=seen, grid=grid)
    record = pd.DataFrame({"time": [0.0], "y": 11.0, "x": 5.25, "A": 12.0})
    result = enkbs.smooth(model, record, forecast=1, every=1)
    along_y = (
        np.array([2, 2, 0.5, 0, 0]) / 4.5
    )  # the box spans 8.5 to 13.5, and the grid starts at 9
    weights = np.outer(along_y, np.array([0.75, 0, 0, 0, 0.25, 1]) / 2)
    innovation = 12 - along_y @ np.arange(10, 20, 2)
    expected = weights * innovation / ((weights**2).sum() + 0.01)
    np.testing.assert_allclose(result["filter_mean"][0, 0], expected, atol=1e-9)


def test_a_simulation_has_the_scalar_the_footprint_and_the_errors_of_the_model():
    path = enkbs.simulate(two_fields_and_a_bias(), 600, 1, substeps=20)
    eddy, basin, bias = path["state"].values.swapaxes(0, 1)
    assert np.ptp(bias, axis=1).max() < 1e-12
    assert np.diff(bias[:, 0]).std() == pytest.approx(0.1, rel=0.1)
    _, means, track = path["measurements"].values.swapaxes(0, 1)
    assert (means - (eddy - basin) @ (APART <= 2) / 5).std() == pytest.approx(0.1, rel=0.02)
    r = 3**0.5 * CHORDS / 5
    covariance = np.cov((track - eddy).T) / 0.25
    for distance in (0, 1, 4, 12):
        expected = ((1 + r) * np.exp(-r))[0, distance]
        assert covariance[distance == APART].mean() == pytest.approx(expected, abs=0.05)


def test_a_model_file_keeps_scalars_footprints_and_lengths(tmp_path):
    model = two_fields_and_a_bias()
    enkbs.save_model(model, tmp_path / "model.yaml")
    again = enkbs.load_model(tmp_path / "model.yaml")
    assert again.scalars == ("b",)
    assert (again.measurements, again.noise_structure) == (
        model.measurements,
        model.noise_structure,
    )


def test_the_command_takes_a_radius_for_each_field(run):
    enkbs.save_model(two_fields_and_a_bias(), "model.yaml")
    linear_twin(1, 3)[0].to_csv("obs.csv", index=False)
    printed = run("smooth model.yaml obs.csv --members 40 --radius eddy=3,basin=10 -o out.nc")
    assert "radius 3 for eddy and 10 for basin" in printed
    assert "each of eddy, basin" in run(
        "smooth model.yaml obs.csv --radius x=3 -o o.nc", fails=True
    )


def relaxing(state, t):
    field, target = state
    return np.array([field + 0.3 * (target - field) + 0.2 * (np.roll(field, 1, 0) - field), target])


def stepped(step, target):
    noise = {"u": {"std": 0.3, "length": 2}, "target": 0}
    initial = {"u": {"length": 2}, "target": target}
    options = {"grid": {"x": {"size": 120, "ends": "periodic"}}, "scalars": ["target"]}
    seen = {"u": {"error": 0.3}}
    return Model.from_step(
        ["u", "target"], step, 1, noise, None, initial, jit=False, measurements=seen, **options
    )


def sparse_record(model, duration, seed, substeps=1):
    table = enkbs.table(enkbs.simulate(model, duration, 1, seed, substeps=substeps))
    return table.sample(frac=0.3, random_state=seed).sort_values(["time", "x"])


def test_a_step_functions_parameter_is_found_as_a_scalar():
    record = sparse_record(stepped(relaxing, 1.5), 30, 3)[["time", "x", "u"]]
    result = enkbs.smooth(stepped(relaxing, {"mean": 0, "std": 1}), record).sel(variable="target")
    for time in (0, -1):
        mean, spread = (float(result[f"smoother_{key}"][time, 0]) for key in ("mean", "std"))
        assert abs(mean - 1.5) < 3 * spread < 0.3


def test_a_step_that_makes_a_scalar_vary_is_stopped():
    record = sparse_record(stepped(relaxing, 1.5), 3, 3)[["time", "x", "u"]]
    with pytest.raises(DivergenceError, match=r"target.*one value at all points"):
        enkbs.smooth(stepped(lambda state, t: state[::-1], {"std": 1}), record)
    with pytest.raises(InputError, match=r"target.*one value at all points"):
        enkbs.simulate(stepped(lambda state, t: state[::-1], 1), 3, 1)


def test_a_bias_that_thousands_of_values_inform_keeps_an_honest_spread():
    def biased(bias):
        seen = {"buoy": {"value": "T", "error": 0.2}, "satellite": {"value": "T + b", "error": 0.2}}
        noise, initial = {"T": {"std": 0.6, "length": 2}, "b": 0}, {"T": {"length": 2}, "b": bias}
        options = {"measurements": seen, "grid": {"x": {"size": 300}}, "scalars": ["b"]}
        return Model.from_equations({"T": "-T/5", "b": 0}, noise, None, initial, **options)

    record = enkbs.table(enkbs.simulate(biased(0.5), 30, 1, substeps=20))
    turn = (record["x"] + record["time"]) % 3
    record = record.assign(buoy=record["buoy"][turn == 0], satellite=record["satellite"][turn == 1])
    result = enkbs.smooth(biased({"std": 1}), record[["time", "x", "buoy", "satellite"]])
    mean, spread = (result[f"smoother_{key}"].values[:, 1, 0] for key in ("mean", "std"))
    # Even with T known, 3,100 values with an error of 0.2 could give no less.
    assert 0.2 / 3100**0.5 < spread.min() <= spread.max() < 0.05
    assert np.abs(mean - 0.5).max() < 3 * spread.min()
    assert np.ptp(mean) < 0.2 * spread.min()


def test_errors_with_a_length_depend_neither_on_the_order_of_rows_nor_on_resuming():
    seen = {"u": {"error": {"std": 0.5, "length": 2, "shape": "matern32"}}}
    grid = {"y": {"size": 7}, "x": {"size": 7}}
    model = Model.from_equations({"u": "-u/4"}, 0.5, measurements=seen, grid=grid)
    record = enkbs.table(enkbs.simulate(model, 5, 1, substeps=10))[["time", "y", "x", "u"]]
    whole = enkbs.smooth(model, record)
    mixed = record.sample(frac=1, random_state=0).sort_values("time", kind="stable")
    first = enkbs.smooth(model, mixed[mixed["time"] < 3])
    rest = enkbs.smooth(model, mixed[mixed["time"] >= 3], resume=first)
    np.testing.assert_allclose(rest["filter_mean"], whole["filter_mean"][3:], atol=1e-9)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"scalars": ["c"]}, "no variable to make a scalar, called 'c'"),
        ({"scalars": ["eddy", "basin", "b"]}, "Every variable is a scalar"),
        ({"equations": {"eddy": 0, "basin": 0, "b": "eddy"}}, "equation cannot depend on eddy"),
        ({"noise": {"eddy": 1, "basin": 1, "b": "x"}}, "noise cannot depend on x"),
        ({"noise": {"eddy": 1, "basin": 1, "b": {"std": 1, "length": 2}}}, "has no `length`"),
        ({"initial": {"b": {"mean": "x"}}}, "one value at all points"),
        ({"initial": np.arange(6.0 * N).reshape(3, N, 2)}, "one value at all points"),
        ({"measurements": {"eddy": {"error": 1, "footprint": {"y": 3}}}}, "no axis"),
        ({"measurements": {"eddy": {"error": 1, "footprint": -3}}}, "a width above 0"),
        ({"measurements": {"eddy": {"error": 1, "footprint": 49}}}, "wider than"),
        ({"measurements": {"eddy": {"error": "0.1*value", "footprint": 3}}}, "has a footprint"),
        ({"measurements": {"eddy": {"distribution": "poisson", "footprint": 3}}}, "a count"),
        ({"measurements": {"eddy": {"error": {"std": 1, "length": 2, "shape": "x"}}}}, "no shape"),
    ],
)
def test_what_cannot_hold_is_refused_by_name(changed, message):
    with pytest.raises(InputError, match=message):
        two_fields_and_a_bias(**changed)


@pytest.mark.filterwarnings("ignore:.*read as replicates")
def test_two_values_at_one_site_cannot_have_errors_with_a_length():
    record = pd.DataFrame({"time": [0, 0, 1], "x": 3, "track": [0.1, 0.2, 0.3]})
    with pytest.raises(InputError, match="track has several values at x = 3"):
        enkbs.smooth(two_fields_and_a_bias(), record)


def test_discovery_refuses_scalars():
    with pytest.raises(InputError, match="scalars"):
        enkbs.discover(two_fields_and_a_bias(), linear_twin(1, 3)[0])


def gauges(kind):
    noise, grid = {"u": {"std": 0.5, "length": 2}}, {"x": {"size": 16, "ends": "periodic"}}
    options = {"grid": grid, "measurements": {"rain": {"value": "u", "total": True, "error": 0.2}}}
    initial = {"u": {"length": 2}}
    if kind == "text":
        return Model.from_equations({"u": "-u/4"}, noise, None, initial, **options)
    if kind == "function":
        return Model.from_function(
            ["u"], lambda s, t: -s / 4, noise, None, initial, None, False, **options
        )
    noise["u"]["std"] = (0.5 * (1 - np.exp(-0.1))) ** 0.5
    return Model.from_step(
        ["u"], lambda s, t: np.exp(-0.05) * s, 0.2, noise, None, initial, None, False, **options
    )


@pytest.mark.parametrize(
    ("kind", "options", "within"),
    [("text", {}, 0.02), ("function", {}, 0.02), ("step", {}, 0.02), ("text", {"radius": 4}, 0.5)],
)
def test_totals_on_a_grid_are_smoothed_as_integrals_over_time(kind, options, within):
    generator = np.random.default_rng(0)
    sites = np.concatenate([generator.choice(16, 5, replace=False) for _ in range(4)])
    ends = np.repeat([2.0, 4.0, 6.0, 8.0], 5)
    step = 0.2 if kind == "step" else 0.01
    nodes = np.arange(0, 7.999, step) + (kind != "step") * step / 2
    sums = step * ((ends[:, None] - 2.001 < nodes) & (nodes < ends[:, None] - 0.001))

    def in_time(a, b):
        return (np.exp(-np.abs(a[:, None] - b) / 4) + np.exp(-(a[:, None] + b) / 4)) / 2

    in_space, times = wrapped_gaussian(2, np.arange(16)), np.arange(0, 9.0, 2)
    total = sums @ in_time(nodes, nodes) @ sums.T * in_space[np.ix_(sites, sites)] + 0.04 * np.eye(
        20
    )
    values = np.linalg.cholesky(total) @ generator.standard_normal(20)
    mean = (
        (in_time(times, nodes) @ sums.T)[:, None]
        * in_space[:, sites]
        @ np.linalg.solve(total, values)
    )
    record = pd.DataFrame({"time": [0, *ends], "x": [0, *sites], "rain": [np.nan, *values]})
    result = enkbs.smooth(gauges(kind), record, **options)
    distances = (result["smoother_mean"][:, 0] - mean) / result["smoother_std"][:, 0]
    assert np.sqrt(np.mean(distances**2)) < within


def test_a_simulation_on_a_grid_gives_totals():
    path = enkbs.simulate(gauges("text"), 100, 0.05, thin=1)
    rain, field = path["measurements"].values[:, 0], path["state"].values[:, 0]
    assert np.isnan(rain[0]).all()
    assert (rain[1:] - 0.05 * field[:-1]).std() == pytest.approx(0.2, rel=0.02)
    assert np.polyfit(field[:-1].ravel(), rain[1:].ravel(), 1)[0] == pytest.approx(0.05, abs=0.006)


def test_a_gauge_with_longer_periods_than_the_others_draws_a_warning():
    record = enkbs.table(enkbs.simulate(gauges("text"), 16, 1, substeps=20))
    record = record[(record["x"] == 3) | ((record["x"] == 9) & (record["time"] % 2 == 0))]
    with pytest.warns(EnkbsWarning, match="x = 9 only at one in 2 of its times"):
        enkbs.smooth(gauges("text"), record[["time", "x", "rain"]])


def drifting(noise):
    return Model.from_equations(
        {"u": "-0.05*u"},
        {"u": {"std": noise, "length": 2}},
        initial={"u": {"length": 2}},
        measurements={"u": {"error": 0.3}},
        grid={"x": {"size": 300, "ends": "periodic"}},
    )


def test_inflation_adapts_to_too_little_noise_and_says_so(monkeypatch):
    record = sparse_record(drifting(0.3), 80, 4, substeps=10)
    run = partial(enkbs.smooth, observations=record, members=40, radius=8, filter_only=True)
    right = run(drifting(0.3))
    with pytest.warns(EnkbsWarning, match="adaptive inflation had to put back"):
        adapted = run(drifting(0.15))
    monkeypatch.setattr("enkbs.assimilation.plan.stages._ADAPTATION_STEP", 0.0)
    with pytest.warns(EnkbsWarning, match="contradicts the model's spread"):
        fixed = run(drifting(0.15))
    plain = run(drifting(0.3))
    assert right["filter_rmse"].item() == pytest.approx(plain["filter_rmse"].item(), rel=0.01)
    assert right["filter_std"].mean() < 1.05 * plain["filter_std"].mean()
    best, error, worst = (one["filter_rmse"].item() for one in (right, adapted, fixed))
    assert worst - error > (worst - best) / 3


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
def test_a_resumed_run_keeps_its_inflation():
    record, model = sparse_record(drifting(0.3), 20, 4, substeps=10), drifting(0.15)
    whole = enkbs.smooth(model, record, members=40, radius=8)
    first = enkbs.smooth(model, record[record["time"] <= 12], members=40, radius=8)
    rest = enkbs.smooth(model, record[record["time"] > 12], resume=first)
    assert rest["adaptive_inflation"].min() > 0.1
    for key in ("adaptive_inflation", "filter_mean"):
        np.testing.assert_allclose(rest[key], whole[key][13:], atol=1e-9)


def test_adaptive_inflation_leaves_a_precisely_observed_point_a_small_spread():
    record = sparse_record(drifting(0.3), 20, 4, substeps=10)
    model = drifting(0.3).with_measurements({"u": {"error": 1e-3}})
    result = enkbs.smooth(model, record.assign(u=record["u_true"]), members=40, filter_only=True)
    assert result["adaptive_inflation"].max() > 0.01
    assert result["filter_std"].min("x").max() < 2e-3


def test_inflation_that_a_poor_start_has_left_draws_no_warning():
    def adapted(gradient):
        shares, misfits = np.full(30, 0.3), np.tile([gradient, 1.0], (30, 1))
        return AdaptiveRelaxation(0.1, np.zeros(2), shares, shares, misfits)

    # A gradient of −0.3 says that the forecast variance should be smaller by the factor exp(−0.3).
    check_inflation(adapted(-0.3))
    with pytest.warns(EnkbsWarning, match="put back 30%"):
        check_inflation(adapted(-0.05))


def test_an_innovation_variance_of_two_over_many_values_draws_a_warning():
    def measured(error):
        return Model.from_equations({"x": "-x"}, 0.1, measurements={"x": {"error": error}})

    record = enkbs.simulate(measured(2**0.5), 1500, 1, substeps=20)
    with pytest.warns(EnkbsWarning, match=r"contradicts the model's spread for x \(×1.4\)"):
        enkbs.smooth(measured(1), record)


def test_a_small_field_that_a_flow_draws_out_of_its_modes_is_smoothed_exactly():
    speed = 2 + 1.8 * np.sin(2 * np.pi * X / N)
    model = Model.from_equations(
        {"u": f"-(2 + 1.8*sin(2*pi*x/{N}))*diff(u, x)"},
        0,
        initial={"u": {"length": 8}},
        measurements={"u": {"error": 0.1}},
        grid={"x": RING["x"] | {"order": 2}},
    )
    difference = (np.roll(np.eye(N), 1, 1) - np.roll(np.eye(N), -1, 1)) / 2
    moves = np.array([expm(-speed[:, None] * difference * t) for t in range(0, 24, 2)])
    generator, prior = np.random.default_rng(0), wrapped_gaussian(8)
    sites = generator.choice(N, len(moves))
    operator = moves[range(len(moves)), sites]
    values = operator @ np.cos(2 * np.pi * X / N) + 0.1 * generator.standard_normal(len(moves))
    total = operator @ prior @ operator.T + 0.01 * np.eye(len(moves))
    mean = moves @ prior @ operator.T @ np.linalg.solve(total, values)
    record = pd.DataFrame({"time": range(0, 24, 2), "x": sites, "u": values})
    result = enkbs.smooth(model, record)
    assert np.abs((result["smoother_mean"][:, 0] - mean) / result["smoother_std"][:, 0]).max() < 0.1
