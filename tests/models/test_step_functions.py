"""Models that are a step function."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linear_problems import worst_error
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from step_functions import MOVE, NAMES, ROOTS, SENSOR, linear, own_noise

import enkbs
from enkbs import InputError, Model
from enkbs.assimilation.results import checkpoints

# The third variable forgets itself at once.


def exact(root, mean, covariance, numbers, values):
    """By conditioning the joint Gaussian of all the steps, with no recursion."""
    count = numbers[-1] + 1
    powers = [np.linalg.matrix_power(MOVE, k) for k in range(count)]
    spread = np.block(
        [[powers[i - j] if i >= j else 0 * MOVE for j in range(count)] for i in range(count)]
    )
    sources = np.kron(np.eye(count), root @ root.T)
    sources[:3, :3] = covariance
    picked = np.kron(np.eye(count)[numbers], np.eye(3)) @ spread
    means, joint = picked[:, :3] @ mean, picked @ sources @ picked.T
    looks = np.kron(np.eye(len(numbers)), [1, -1, 0])

    def given(rows):
        look = looks[rows]
        scatter = look @ joint @ look.T + 0.09 * np.eye(len(rows))
        gain = joint @ look.T @ np.linalg.inv(scatter)
        after = means + gain @ (values[rows] - look @ means)
        std = np.sqrt((joint - gain @ look @ joint).diagonal())
        height = multivariate_normal.logpdf(values[rows], look @ means, scatter)
        return after.reshape(-1, 3), std.reshape(-1, 3), height

    seen = np.flatnonzero(np.isfinite(values))
    filters = [given(seen[seen <= k]) for k in range(len(numbers))]
    result = dict(
        zip(("smoother_mean", "smoother_std", "log_likelihood"), given(seen), strict=True)
    )
    for part, key in enumerate(("filter_mean", "filter_std")):
        result[key] = np.array([one[part][k] for k, one in enumerate(filters)])
    return result


NUMBERS = np.array([0, 1, 2, 5, 6, 7, 11, 12, 14])
VALUES = np.array([0.5, -0.2, 0.9, np.nan, 0.1, -1.0, -0.6, 0.3, 0.8])
RECORD = pd.DataFrame({"time": 3 + 0.1 * NUMBERS, "y": VALUES})
COVARIANCE = np.array([[2, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 0.5]])


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("root", ROOTS)
def test_a_linear_step_gives_the_kalman_smoother(root, jit):
    start = np.array([1.0, 0, -1]), COVARIANCE
    model = Model.from_step(NAMES, linear, 0.1, root, initial=start, jit=jit, measurements=SENSOR)
    expected = exact(root, *start, NUMBERS, VALUES)
    result = enkbs.smooth(model, RECORD, members=9)
    assert worst_error(result, expected, NAMES) < 1e-7
    assert result["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-8)


def test_an_initial_ensemble_is_used_as_it_is_or_by_its_moments():
    members = np.random.default_rng(0).exponential(size=(3, 14))
    model = Model.from_step(NAMES, linear, 0.1, ROOTS[0], initial=members, measurements=SENSOR)
    unseen = RECORD.assign(y=[np.nan, *VALUES[1:]])
    first = enkbs.smooth(model, unseen, keep_members=True)["filter_members"][0]
    np.testing.assert_array_equal(first, members)
    expected = exact(ROOTS[0], members.mean(axis=1), np.cov(members), NUMBERS, VALUES)
    assert worst_error(enkbs.smooth(model, RECORD, members=9), expected, NAMES) < 1e-7


@pytest.mark.parametrize("run", [enkbs.smooth, enkbs.sample])
@pytest.mark.parametrize("settings", [{}, {"radius": 50}])
def test_a_step_that_draws_its_own_noise_is_called_once_a_step(run, settings, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_BYTES", 0)
    calls, random = [], np.random.default_rng(0)

    def step(state, t):
        calls.append((t, state.shape))
        return own_noise(state, t, random)

    model = Model.from_step(NAMES, step, 0.1, measurements=SENSOR).with_coordinates([0, 1, 2])
    result = run(model, RECORD, members=2001, **settings)
    assert calls == [(pytest.approx(3 + 0.1 * k), (3, 2001)) for k in range(14)]
    if run is enkbs.smooth:
        expected = exact(ROOTS[0], np.zeros(3), np.eye(3), NUMBERS, VALUES)
        assert worst_error(result, expected, NAMES) < 0.2


def autoregression(state, t, a):
    return a * state


def with_rng(state, t, a, q, rng):
    return a * state + q * rng.standard_normal(state.shape)


@pytest.mark.parametrize(
    ("step", "noise", "within"), [(autoregression, "q", 0.02), (with_rng, 0, 0.5)]
)
def test_a_fit_finds_the_exact_maximum(step, noise, within):
    sensor = {"y": {"value": "x", "error": 0.3}}
    truth = Model.from_step(["x"], step, 2, noise, {"a": 0.8, "q": 0.5}, measurements=sensor)
    path = enkbs.simulate(truth, 300, 2, seed=3)
    values = path["measurements"].values[:, 0]

    def misfit(parameters):
        (a, q), mean, variance, total = parameters, 0.0, 1.0, 0.0
        for y in values:
            scatter = variance + 0.09
            total += np.log(scatter) + (y - mean) ** 2 / scatter
            mean = a * (mean + variance / scatter * (y - mean))
            variance = a**2 * variance * 0.09 / scatter + q**2
        return total

    unknown = truth.with_parameters(a={"guess": 0.3}, q={"guess": 1, "min": 0})
    table = enkbs.fit(unknown, path, observe=["y"]).table
    best = minimize(misfit, [0.8, 0.5])
    errors = np.sqrt(2 * best.hess_inv.diagonal())
    assert (abs(table["estimate"] - best.x) < within * errors).all()
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.2)


def test_a_fit_refuses_random_numbers_that_it_cannot_repeat():
    random = np.random.default_rng(0)
    model = Model.from_step(
        NAMES, lambda s, t, g: g * own_noise(s, t, random), 0.1, parameters={"g": {"guess": 1}}
    )
    with pytest.raises(InputError, match="argument `rng`"):
        enkbs.fit(model.with_measurements(SENSOR), RECORD)


def test_aci_is_the_relative_entropy_of_the_exact_smoother_to_the_filter():
    model = Model.from_step(NAMES, linear, 0.1, ROOTS[0], measurements=SENSOR)
    one = {
        key: np.transpose(v)
        for key, v in exact(ROOTS[0], np.zeros(3), np.eye(3), NUMBERS, VALUES).items()
    }
    ratio = (one["smoother_std"][2] / one["filter_std"][2]) ** 2
    shift = (one["smoother_mean"][2] - one["filter_mean"][2]) / one["filter_std"][2]
    result = enkbs.causal_influence(model, RECORD, causes=["c"])
    np.testing.assert_allclose(result["aci"], (shift**2 + ratio - 1 - np.log(ratio)) / 2, atol=1e-8)


def test_a_simulation_takes_the_steps_with_their_inputs_and_noise():
    model = Model.from_step(
        ["x"], lambda s, t, u: s + u * t, 0.5, initial={"x": 1}, inputs={"u": "hold"}, start=2
    )
    path = enkbs.simulate(model, 2, 1, inputs=pd.DataFrame({"time": [2, 3], "u": [1, 10]}))
    assert path["time"].values.tolist() == [2, 3, 4]
    assert path["state"].values.ravel().tolist() == [1, 5.5, 70.5]
    noisy = Model.from_step(NAMES, lambda s, t: 0 * s, 0.01, ROOTS[2])
    drawn = enkbs.simulate(noisy, 50, 0.01)["state"].values[1:]
    np.testing.assert_allclose(np.cov(drawn.T), ROOTS[2] @ ROOTS[2].T, atol=0.01)


def ring(x):
    return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8


def runge_kutta(x, t):
    k1 = ring(x)
    k2 = ring(x + 0.025 * k1)
    k3 = ring(x + 0.025 * k2)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + ring(x + 0.05 * k3))


def test_lorenz96_as_a_step_scores_as_the_drift_does():
    names = enkbs.lorenz96().variables
    start = 8 + np.random.default_rng(0).standard_normal((40, 1))
    for _ in range(200):
        start = runge_kutta(start, 0)
    initial = {name: {"mean": x, "std": 0.5} for name, x in zip(names, start[:, 0], strict=True)}
    sensors = {name: {"error": 1} for name in names}
    step = Model.from_step(
        names, runge_kutta, 0.05, initial=initial, jit=False, measurements=sensors
    )
    drift = enkbs.lorenz96(noise=0).with_initial(initial).with_measurements(sensors)
    path = enkbs.simulate(step, 15, 0.05, seed=1)
    ours, usual = (enkbs.smooth(model, path) for model in (step, drift))
    for key in ("filter_rmse", "smoother_rmse", "filter_std", "smoother_std"):
        assert ours[key].mean() == pytest.approx(float(usual[key].mean()), rel=0.05)


def failing(state, t):
    if t > 3.15 and state[0, 0] == 5:
        raise OSError("no licence")
    return state


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        yield client.get_executor()


def test_an_executor_gives_the_same_result(executor):
    results = [
        enkbs.smooth(
            Model.from_step(NAMES, linear, 0.1, 0.2, executor=one, measurements=SENSOR),
            RECORD,
            members=7,
        )
        for one in (executor, None)
    ]
    xr.testing.assert_allclose(*results, rtol=1e-9)


def test_equal_members_draw_their_own_noise_on_an_executor(executor):
    known = dict.fromkeys(NAMES, 0)
    model = Model.from_step(NAMES, own_noise, 0.1, initial=known, executor=executor)
    result = enkbs.smooth(model.with_measurements(SENSOR), RECORD[:2], members=8, keep_members=True)
    assert len(np.unique(result["filter_members"][1, 2])) == 8


def test_a_member_that_fails_is_named(executor):
    members = np.tile(np.arange(8.0), (3, 1))
    model = Model.from_step(NAMES, failing, 0.1, initial=members, executor=executor)
    with pytest.raises(enkbs.EnkbsError, match=r"Member 5 .* t = 3\.2, with OSError: no licence"):
        enkbs.smooth(model.with_measurements(SENSOR), RECORD)


def test_a_member_that_is_not_finite_is_named():
    members = np.tile(np.arange(8.0), (3, 1))
    model = Model.from_step(NAMES, lambda s, t: s / (s != 6), 0.1, initial=members)
    with pytest.raises(enkbs.DivergenceError, match=r"t = 3 in a.*member 6"):
        enkbs.smooth(model.with_measurements(SENSOR), RECORD)


def test_a_step_model_can_be_pickled():
    model = Model.from_step(NAMES, linear, 0.1, 0.2, measurements=SENSOR)
    again = pickle.loads(pickle.dumps(model))
    xr.testing.assert_identical(enkbs.smooth(again, RECORD), enkbs.smooth(model, RECORD))


@pytest.mark.parametrize(
    ("step", "keywords", "call", "cause"),
    [
        (linear, {"dt": 0.2}, enkbs.smooth, r"t = 3\.1 falls between .* at 3 and 3\.2"),
        (linear, {"start": 2.95}, enkbs.smooth, "t = 3 falls between"),
        (linear, {}, lambda m, r: enkbs.smooth(m, r, every=0.25), r"t = 3\.25 falls"),
        (linear, {"dt": 0}, enkbs.smooth, "more than 0"),
        (linear, {"executor": ThreadPoolExecutor(1).map}, enkbs.smooth, "concurrent.futures"),
        (lambda s, t: None, {}, enkbs.smooth, "not None"),
        (lambda s, t: s.T, {}, enkbs.smooth, r"not the shape \(100, 3\)"),
        (lambda s, t: s[:, 0], {}, enkbs.smooth, r"not the shape \(3,\)"),
        (lambda s, t, k: s, {}, enkbs.smooth, "takes 'k'"),
        (linear, {}, lambda m, r: enkbs.smooth(m, r, scheme="paper"), "Only the default"),
        (linear, {}, lambda m, r: enkbs.smooth(m, r, method="exact"), "Only the default"),
        (linear, {}, lambda m, r: enkbs.smooth(m, r, substeps=2), "leave out substeps"),
        (linear, {}, lambda m, r: enkbs.discover(m, r, library=1), "cannot replace a step"),
        (linear, {}, lambda m, r: enkbs.simulate(m, 1, 0.25), "multiple of the model's step"),
    ],
)
def test_what_cannot_be_used_is_named(step, keywords, call, cause):
    with pytest.raises(InputError, match=cause):
        call(Model.from_step(NAMES, step, **{"dt": 0.1, "measurements": SENSOR} | keywords), RECORD)
