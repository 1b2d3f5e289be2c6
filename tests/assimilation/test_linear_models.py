"""The default scheme against exact answers for linear models."""

import kalman
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from hypothesis import example, given, settings
from hypothesis import strategies as st
from linear_problems import random_problem, solved, total, worst_error

import enkbs
from enkbs import Model

CASES = "daily_cycle decaying_hidden false_cause forecast gap linear_diverges measurement_noise"


@pytest.mark.parametrize("method", ["enkbs", "exact"])
@pytest.mark.parametrize("case", [*CASES.split(), "slow_sensor"])
def test_the_shared_cases(case, method, shared):
    folder = shared / "cases/estimates" / case
    result = enkbs.smooth(folder / "model.yaml", folder / "obs.csv", method=method)
    expected = pd.read_csv(folder / "expected.csv")
    for column in expected.columns[1:]:
        name, stage, moment = column.rsplit("_", 2)
        error = result[f"{stage}_{moment}"].sel(variable=name).values - expected[column]
        assert (error.abs() <= 0.03 * expected[f"{name}_{stage}_std"]).all(), column


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans())
@example(3006745, True)  # members so nearly dependent that whitening needs a second round
@example(3002016, True)  # correlated noise that needs its finer tolerance
@pytest.mark.filterwarnings("ignore:.*contradict")  # one record in 10,000 does so by chance
def test_random_linear_models(seed, fewest):
    model, record, expected, units = random_problem(seed)
    members = 2 * len(units) + 1 if fewest else 100
    result = enkbs.smooth(model, record, members=members, seed=seed)
    assert worst_error(result, expected, list(model.variables), units) < 0.03
    assert result["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.05)


def test_the_nile():
    """The check figures are those of an independent Kalman smoother."""
    result = enkbs.smooth(ROOT / "examples/nile.yaml", ROOT / "examples/nile.csv")
    level = result.sel(variable="level", time=[1871, 1898, 1970])
    np.testing.assert_allclose(level["smoother_mean"], [1111.22, 999.59, 798.37], atol=0.006)
    np.testing.assert_allclose(level["smoother_std"], [63.37, 48.24, 63.50], atol=0.006)
    assert result["log_likelihood"] == pytest.approx(-640.38, abs=0.006)


AWKWARD = {
    "a thousand turns without noise": ([[0, 1], [-1, 0]], [0, 0], [1, 1], [1, 0], 0.1, 3, 2000),
    "a wide guess and sharp data": ([[0, 1], [-1, -0.1]], [0, 0], [1e3, 1e3], [1, 0], 0.01, 1, 30),
    "stiff": ([[-300, 300], [0, -0.1]], [3, 1], [1, 1], [1, 0], 0.1, 1, 20),
    "twice integrated": (np.eye(3, k=1), [0, 0, 1], [0, 1, 1], [1, 0, 0], 0, 1, 20),
    "a conserved sum": ([[-1, 2], [1, -2]], [0, 0], [1, 0.5], [1, 0], 0.2, 2, 40),
    "a sharp difference": (
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]], [0, 0, 1], [100, 100, 1], [1, -1, 0], 1e-3, 1, 20
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models(name):
    drift, noise, std, look, error, step, rows = AWKWARD[name]
    time, mean = step * np.arange(rows), np.zeros(len(std))
    values, expected = solved(drift, noise, mean, std, [look], [error], time)
    model = enkbs.linear(drift, noise)
    names = list(model.variables)
    value = total(np.array(look), names) if sum(map(abs, look)) > 1 else "x1"
    model = model.with_measurements({"y": {"value": value, "error": error}})
    model = model.with_initial({n: {"std": s} for n, s in zip(names, std, strict=True)})
    result = enkbs.smooth(model, pd.DataFrame({"time": time, "y": values[:, 0]}))
    assert worst_error(result, expected, names) < 0.03


@pytest.mark.parametrize("step", [0.02, 0.1, 0.5])
def test_one_source_of_noise_in_three_variables_under_two_sharp_sensors(step):
    """Their difference has next to no noise, so the increments must be finer than usual."""
    drift = np.array([[-1, 0.5, 0], [0.3, -0.7, 1], [-1, 0, -0.4]])
    root, time, random = (
        np.outer([1, 0.8, -0.5], [1, 0, 0]),
        step * np.arange(30),
        np.random.default_rng(0),
    )
    move, covariance = kalman.transition(drift, root @ root.T, step)
    states = [random.standard_normal(3)]
    for _ in time[1:]:
        states.append(random.multivariate_normal(move @ states[-1], covariance))
    values = np.array(states)[:, :2] + 1e-4 * random.standard_normal((30, 2))
    given = np.zeros(3), np.ones(3), np.eye(3)[:2], np.full(2, 1e-4)
    expected = kalman.solve(drift, root, *given, time, values)
    model = enkbs.linear(drift, root).with_measurements({x: {"error": 1e-4} for x in ("x1", "x2")})
    model = model.with_initial({name: {"std": 1} for name in model.variables})
    result = enkbs.smooth(
        model, pd.DataFrame({"time": time, "x1": values[:, 0], "x2": values[:, 1]})
    )
    assert worst_error(result, expected, list(model.variables)) < 0.03


def test_a_large_offset_in_the_state_and_in_time_changes_nothing():
    def estimate(offset):
        model = Model.from_equations(
            {"x": "c - x", "y": "x - y"},
            [1, 0.2],
            {"c": offset},
            {"x": {"mean": offset}, "y": {"mean": offset}},
            measurements={"y": {"error": 0.1}},
        )
        record = pd.DataFrame({"time": np.arange(40) / 4, "y": np.sin(np.arange(40) / 3)})
        result = enkbs.smooth(model, record + offset)
        return result["smoother_mean"].values - offset, result["smoother_std"].values

    np.testing.assert_allclose(estimate(1e9), estimate(0.0), atol=2e-3)


def test_given_substeps_converge_at_fourth_order_and_too_few_are_named():
    time = np.arange(20.0)
    drift, noise = [[-1, 1], [0, -1]], [0.1, 1]
    values, expected = solved(drift, noise, [0, 0], [1, 1], [[1, 0]], [0.05], time)
    model = enkbs.linear(drift, noise).with_measurements({"x1": {"error": 0.05}})
    record = pd.DataFrame({"time": time, "x1": values[:, 0]})
    coarse, fine = (
        worst_error(enkbs.smooth(model, record, substeps=n), expected, ["x1", "x2"]) for n in (4, 8)
    )
    assert coarse / fine == pytest.approx(16, rel=0.2)
    with pytest.warns(enkbs.EnkbsWarning, match="substeps=1` is too few.*Leave the option out"):
        enkbs.smooth(model, record, substeps=1)


def test_samples_and_members_have_the_smoothers_moments():
    time = np.arange(6.0)
    drift, noise = [[-0.5, 1], [0, -0.2]], [0.3, 1]
    values, expected = solved(drift, noise, [0, 0], [1, 1], [[1, 0]], [0.3], time)
    model = enkbs.linear(drift, noise).with_measurements({"x1": {"error": 0.3}})
    record = pd.DataFrame({"time": time, "x1": values[:, 0]})
    members = enkbs.smooth(model, record, members=4000, keep_members=True)
    for stage in ("filter", "smoother"):
        drawn = members[f"{stage}_members"]
        np.testing.assert_allclose(drawn.mean("member"), members[f"{stage}_mean"], atol=1e-10)
        np.testing.assert_allclose(drawn.std("member"), expected[f"{stage}_std"], rtol=0.05)
    draws = np.array([enkbs.sample(model, record, seed=seed)["state"] for seed in range(100)])
    standard = (draws - expected["smoother_mean"]) / expected["smoother_std"]
    assert abs(standard.mean()) < 0.15
    assert standard.std() == pytest.approx(1, abs=0.1)
