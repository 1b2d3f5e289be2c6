"""Stiff equations, with and without noise, against exact answers and SciPy."""

import kalman
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linear_problems import robust, total, worst_error
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

import enkbs
from enkbs import Model
from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.results.recording import Output

VAGUE = {"y": {"value": "x", "error": 1e3}}
quiet = pytest.mark.filterwarnings("ignore:The record contradicts")


def idle(time):
    return pd.DataFrame({"time": time, "y": 0.0})


def counted(equations, noise, size, **keywords):
    """A model whose drift counts its calls."""
    calls = []

    def drift(state, t):
        calls.append(t)
        return equations(state, t)

    return Model.from_function(list("xzw"[:size]), drift, noise, jit=False, **keywords), calls


@pytest.mark.parametrize("seed", range(8))
def test_a_linear_model_with_fast_noisy_modes_gives_the_kalman_smoother(seed):
    """In odd units, on uneven rows with gaps. Each mode keeps a variance of about 1."""
    random = np.random.default_rng(seed)
    names, time = ["a", "b", "c"], np.cumsum(random.uniform(0.2, 2, 12))
    rates = np.array([0.3, 10 ** random.uniform(0, 3), 10 ** random.uniform(5, 7)])
    basis = np.eye(3) + 0.4 * random.standard_normal((3, 3))
    drift = -(basis * rates) @ np.linalg.inv(basis)
    root = (basis * np.sqrt(2 * rates))[:, seed % 2 :]
    looks, errors = random.standard_normal((2, 3)), np.array([0.3, 0.05])
    values = np.where(random.random((12, 2)) < 0.2, np.nan, random.standard_normal((12, 2)))
    expected = kalman.solve(drift, root, np.zeros(3), np.ones(3), looks, errors, time, values)

    units = 10.0 ** random.integers(-6, 7, 3)
    scaled = units[:, None] * drift / units
    model = Model.from_equations(
        {name: total(row, names) for name, row in zip(names, scaled, strict=True)},
        units[:, None] * root,
        initial={name: {"std": unit} for name, unit in zip(names, units, strict=True)},
        measurements={
            f"y{j}": {"value": total(looks[j] / units, names), "error": errors[j]} for j in (0, 1)
        },
    )
    scheme = robust(model, pd.DataFrame({"time": time, "y0": values[:, 0], "y1": values[:, 1]}))
    filtered = scheme.filter(Output())
    result = xr.merge([filtered.estimates, scheme.smooth(filtered, Output())])
    assert worst_error(result, expected, names, units) < 0.01
    assert result["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.05)


@quiet
def test_the_work_does_not_grow_with_the_fast_rate():
    work = []
    for rate in (1e5, 1e9):
        model, calls = counted(
            lambda s, t, k=rate: (s[1] - s[0] ** 3, k * (s[0] - s[1])),
            [0.5, 0.3 * rate**0.5],
            2,
            measurements=VAGUE,
        )
        enkbs.smooth(model, idle([0, 1]), members=8)
        work.append(len(calls))
    assert work[1] < 2 * work[0] < 4e5


@quiet
@pytest.mark.parametrize("felt", ["z^2", "3*tanh(z + 0.5)"])
def test_a_slow_variable_feels_the_average_over_a_fast_one(felt):
    function = {"z^2": np.square}.get(felt, lambda z: 3 * np.tanh(z + 0.5))
    average = quad(lambda z: function(z) * norm.pdf(z), -9, 9)[0]
    equations = {"x": f"{felt} - x", "z": "-1e6*z"}
    model = Model.from_equations(equations, [0.3, 2e6**0.5], initial={"x": 0}, measurements=VAGUE)
    end = enkbs.smooth(model, idle([0, 1, 2])).isel(time=-1)
    std = 0.3 * np.sqrt(-np.expm1(-4) / 2)
    assert end["filter_mean"][0] == pytest.approx(-average * np.expm1(-2), abs=0.1 * std)
    np.testing.assert_allclose(end["filter_std"], [std, 1], rtol=0.02)


@quiet
def test_a_fast_variable_that_is_far_from_linear_is_resolved():
    """Linearised about the bottom of a well, it would have a mean square of 1.25."""
    model = Model.from_equations(
        {"x": "z^2", "z": "3000*(z - z^3)"}, [0, 3000**0.5], initial={"x": 0}, measurements=VAGUE
    )
    weight, square = (quad(lambda z, p=p: z**p * np.exp(z**2 - z**4 / 2), -5, 5)[0] for p in (0, 2))
    result = enkbs.smooth(model, idle([0, 1]), members=40)
    assert result["filter_mean"][-1, 0] == pytest.approx(square / weight, rel=0.03)


def robertson(u, t):
    first, second = 0.04 * u[0] - 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
    return -first, first - second, second


def van_der_pol(u, t):
    return u[1], 1000 * (1 - u[0] ** 2) * u[1] - u[0]


def forced(u, t):
    return (-1e6 * (u[0] - np.cos(t)) - np.sin(t),)


@quiet
@pytest.mark.parametrize(
    ("drift", "start", "time"),
    [
        (robertson, [1, 0, 0], [0, *(0.4 * 10.0 ** np.arange(10))]),
        (robertson, [1, 0, 0], [0, 4e10]),
        (van_der_pol, [2, 0], [0, 500, 1000, 2000]),
        (forced, [0], [0, 1, 2, 10]),
    ],
)
def test_the_classical_problems_agree_with_scipy(drift, start, time):
    names = list("xzw"[: len(start)])
    initial = dict(zip(names, start, strict=True))
    model = Model.from_function(names, drift, 0, initial=initial, measurements=VAGUE)
    exact = solve_ivp(
        lambda t, u: drift(u, t), (0, time[-1]), start, "Radau", time, rtol=1e-9, atol=1e-19
    )
    np.testing.assert_allclose(enkbs.smooth(model, idle(time))["smoother_mean"], exact.y.T, 1e-5)


@quiet
def test_inputs_bounds_and_localization_work_with_implicit_steps():
    equations = {"x": "1e7*(u - x)", "z": "-1e7*z - 1e7"}
    model = Model.from_equations(
        equations, 0, inputs={"u": "linear"}, bounds={"z": {"min": 0}}, measurements=VAGUE
    ).with_coordinates([0, 1])
    record = idle([0, 1, 2]).assign(u=[1, 3, -2])
    for settings in ({}, {"radius": 1, "members": 6}):
        result = enkbs.smooth(model, record, every=0.5, **settings)
        expected = [[2, 0], [3, 0], [0.5, 0], [-2, 0]]
        np.testing.assert_allclose(result["smoother_mean"][1:], expected, atol=1e-5)


def test_a_stiff_filter_is_replayed_from_its_artifact():
    model = Model.from_equations(
        {"x": "z - x^3", "z": "1e6*(x - z)"}, [0.5, 300], measurements=VAGUE
    )
    scheme = robust(model, idle(np.arange(7)), segment=2, members=12)
    output = Output(keep_members=True, smoothing=True)
    kept = scheme.smooth(scheme.filter(output), output)
    saved = Filtered.from_artifact(scheme.filter(Output()).to_artifact())
    xr.testing.assert_identical(scheme.smooth(saved, output), kept)


@quiet
def test_members_that_cannot_differ_are_integrated_once():
    widths = set()

    def drift(state, t):
        widths.add(state.shape[1])
        return -state

    model = Model.from_function(["x"], drift, 0, initial={"x": 1}, jit=False, measurements=VAGUE)
    result = enkbs.smooth(model, idle([0, 1]), members=1000, keep_members=True)
    assert max(widths) < 100
    np.testing.assert_allclose(result["smoother_members"][-1, 0], np.full(1000, np.exp(-1)), 1e-7)


def test_too_few_members_for_the_noise_of_implicit_steps_get_a_warning():
    model = Model.from_equations({"x": "z - x", "z": "-1e7*z"}, [0, 1], measurements=VAGUE)
    with pytest.warns(enkbs.EnkbsWarning) as caught:
        enkbs.smooth(model, idle([0, 1]), members=4)
    assert any("at least 5 members" in str(one.message) for one in caught)


@quiet
def test_the_shared_case_with_noise(shared):
    folder = shared / "cases/models/stiff_noise"
    result = enkbs.smooth(folder / "model.yaml", folder / "obs.csv")
    expected = pd.read_csv(folder / "expected.csv")
    assert result["log_likelihood"] == pytest.approx(-195.92, abs=0.005)
    for column in expected.columns[1:]:
        name, key = column.split("_", 1)
        np.testing.assert_allclose(result[key].sel(variable=name), expected[column], atol=1e-4)


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
def test_the_shared_kinetics_reach_the_published_likelihood(shared):
    folder = shared / "cases/models/stiff_kinetics"
    model = enkbs.load_model(folder / "model.yaml")
    assert enkbs.smooth(model, folder / "obs.csv")["log_likelihood"] == pytest.approx(
        -138.222, 1e-5
    )
    names = [name for name in model.parameters if name != "c"]
    factors = 3 ** np.random.default_rng(0).uniform(-1, 1, len(names))
    guesses = np.clip([model.parameters[name] for name in names] * factors, 1e-5, 1e5)
    unknown = {
        n: {"guess": g, "min": 1e-5, "max": 1e5} for n, g in zip(names, guesses, strict=True)
    }
    fitted = enkbs.fit(model.with_parameters(**unknown), folder / "obs.csv")
    assert fitted.log_likelihood == pytest.approx(-138.222, abs=0.01)
