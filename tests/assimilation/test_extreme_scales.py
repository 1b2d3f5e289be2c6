"""Variances that underflow, variables at rest, and updates that overflow."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import enkbs
from enkbs import DivergenceError, InputError, Model

pytestmark = pytest.mark.filterwarnings("ignore:The record contradicts")
VALUES = np.array([0.2, -0.9, 1.2, -1.5, 0.3])


@pytest.mark.parametrize("rate", np.geomspace(3e3, 1e5, 9))
@pytest.mark.parametrize("names", ["z", "zw"])
def test_a_fast_variable_is_stationary_at_every_rate(rate, names):
    """In this band of rates, the members decay to about 1e-160 within one step of the drift."""
    rates = dict(zip(names, [rate, 0.9 * rate], strict=False))
    model = Model.from_equations(
        {name: f"-{one}*{name}" for name, one in rates.items()},
        {name: (2 * one) ** 0.5 for name, one in rates.items()},
        measurements={"y": {"value": "z", "error": 1}},
    )
    result = enkbs.smooth(model, pd.DataFrame({"time": range(5), "y": VALUES}))
    np.testing.assert_allclose(result["smoother_mean"][:, 0], VALUES / 2, atol=1e-3)
    np.testing.assert_allclose(result["smoother_std"] / [0.5**0.5, 1][: len(names)], 1, rtol=1e-3)


def test_a_variable_without_noise_may_decay_to_nothing():
    model = Model.from_equations(
        {"x": "-5*x", "z": "-z"},
        [0, 2**0.5],
        {"e": {"guess": 1, "min": 0}},
        measurements={"y": {"value": "x", "error": "e"}, "w": {"value": "z", "error": 1}},
    )
    values = np.random.default_rng(0).standard_normal(200)
    record = pd.DataFrame({"time": range(200), "y": values, "w": values[::-1]})
    result = enkbs.smooth(model, record)
    assert np.isfinite(result["smoother_std"]).all()
    assert result["smoother_mean"][0, 0] == pytest.approx(values[0] / 2, abs=0.01)
    found = enkbs.fit(model, record).table.loc["e", "estimate"]
    assert found == pytest.approx(np.sqrt(np.mean(values**2)), abs=0.01)


SYSTEMS = {
    "oscillator": ({"x": "v", "v": "f - x - 0.1*v"}, [0, 0]),
    "chain": ({"x": "v - x", "v": "w - v", "w": "f - w"}, [0, 0, 0]),
    "stiff": ({"x": "1e6*(v - x)", "v": "f - v"}, [0, 0]),
    "offset": ({"x": "v - 300 - x", "v": "f - 10*(v - 300)"}, [0, 300]),
}


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(
    "forcing",
    [
        "sin(2*t)",
        "1 - cos(t)",
        "log(1 + t) - t",
        "max(0, t - 2.5)**2",
        "1*(t < 1)",
        "1 + tanh(4*(t - 5))",
    ],
)
def test_a_model_without_noise_may_start_at_rest_or_come_to_it(system, forcing):
    equations, start = SYSTEMS[system]
    model = Model.from_equations(
        equations,
        0,
        initial=dict(zip(equations, start, strict=True)),
        definitions={"f": forcing},
        measurements={"y": {"value": "x", "error": 1}},
    )

    def drift(t, state):
        f = eval(forcing, {"t": t, "sin": np.sin, "cos": np.cos, "log": np.log, "tanh": np.tanh})
        given = dict(zip(equations, state, strict=True), f=f)
        return [eval(right, given) for right in equations.values()]

    time = np.arange(7.0)
    exact = solve_ivp(drift, (0, 6), start, "LSODA", time, rtol=1e-11, atol=1e-12).y[0]
    result = enkbs.smooth(model, pd.DataFrame({"time": time, "y": exact}))
    np.testing.assert_allclose(result["filter_mean"][:, 0], exact, atol=1e-6 * abs(exact).max())


def test_a_drift_that_chatters_is_still_refused():
    model = Model.from_equations(
        {"x": "-sign(x)"}, 0, initial={"x": 0.5}, measurements={"y": {"value": "x", "error": 1}}
    )
    with pytest.raises(InputError, match="jumps back and forth"):
        enkbs.smooth(model, pd.DataFrame({"time": [0, 1], "y": 0}))


def test_an_update_that_overflows_is_a_divergence_with_its_cause():
    model = Model.from_equations(
        {"x": "-0.05*(x - 4)"},
        0.2,
        initial={"x": {"mean": 0, "std": 100}},
        measurements={"y": {"value": "exp(x)", "error": 8}},
    )
    with pytest.raises(DivergenceError, match=r"at t = 0 in x\. The update overflowed.*`initial`"):
        enkbs.smooth(model, pd.DataFrame({"time": [0, 1, 2], "y": [50, 55, 48]}))


def test_the_shared_oscillator_that_starts_at_rest(shared):
    files = [shared / "cases/numerics/start_at_rest" / name for name in ("model.yaml", "obs.csv")]
    assert enkbs.smooth(*files)["smoother_mean"][-1, 0] == pytest.approx(-0.35909, abs=1e-5)
    found = enkbs.fit(*files).table.loc["c"]
    assert found["estimate"] == pytest.approx(0.1, abs=found["std_error"])
