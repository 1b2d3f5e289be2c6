"""The default scheme's ways to save time, which must cost no accuracy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linear_problems import robust, solved, worst_error

import enkbs
from enkbs import Model
from enkbs.assimilation.estimator import Filtered, run_both
from enkbs.assimilation.results import checkpoints
from enkbs.assimilation.results.recording import Output


@pytest.mark.parametrize(("noise", "step"), [(0, 0.001), (0.02, 0.02), (1, 0.01)])
def test_a_fine_record_gives_the_kalman_smoother(noise, step):
    drift = [[0, 1], [-1, -0.01]]
    time = step * np.arange(2000)
    values, expected = solved(drift, [0, noise], [0, 0], [1, 1], [[1, 0]], [0.1], time)
    model = enkbs.linear(drift, [0, noise]).with_measurements({"y": {"value": "x1", "error": 0.1}})
    model = model.with_initial({name: {"std": 1} for name in model.variables})
    scheme = robust(model, pd.DataFrame({"time": time, "y": values[:, 0]}), members=8)
    assert worst_error(run_both(scheme, Output()), expected, list(model.variables)) < 0.01


@pytest.mark.parametrize("start", 2 + np.array([0, 0.0013, 0.005, 0.0071]))
def test_a_short_pulse_is_not_stepped_over(start):
    """A dose of 1, given in less than one row's time."""
    pulse = f"(sign(t - {start}) - sign(t - {start + 0.003})) / 0.006"
    model = Model.from_equations(
        {"x": f"{pulse} - x", "y": "0"}, [0, 1], initial={"x": {"mean": 0, "std": 0.1}}
    )
    time = np.arange(301) / 100
    scheme = robust(model, pd.DataFrame({"time": time, "y": np.sin(time)}))
    end = run_both(scheme, Output())["smoother_mean"][-1, 0]
    assert end == pytest.approx(np.exp(start - 3) * np.expm1(0.003) / 0.003, abs=1e-4)


def test_a_drift_that_turns_stiff():
    equations = {"x": "-(1 + 500*max(sign(t - 2), 0)) * (x - 1)", "y": "0"}
    model = Model.from_equations(equations, [1, 1])
    time = np.arange(211) / 100
    scheme = robust(model, pd.DataFrame({"time": time, "y": np.sin(time)}))
    end = run_both(scheme, Output()).isel(time=-1, variable=0)
    assert end["filter_mean"] == pytest.approx(1, abs=1e-4)
    assert end["filter_std"] == pytest.approx(1002**-0.5, rel=0.01)


def ring_with_gaps():
    """Its rows are now close and now far apart, and its noise varies."""
    names = [f"x{i}" for i in range(6)]
    equations = {
        own: f"({names[(i + 1) % 6]} - {names[i - 2]}) * {names[i - 1]} - {own} + 8"
        for i, own in enumerate(names)
    }
    model = Model.from_equations(equations, {name: f"1 + 0.2*sin({name})" for name in names})
    model = model.with_coordinates(np.arange(6), period=6)
    rows = np.arange(1500)
    path = enkbs.simulate(model, 3, 0.002, 1, substeps=4).isel(time=rows[rows % 300 < 270])
    return model, path, names[::2]


@pytest.mark.parametrize("settings", [{"members": 14}, {"members": 9, "radius": 1}])
@pytest.mark.parametrize("room", [500_000, 10**9])
def test_keeping_part_or_all_of_the_tape_changes_nothing(settings, room, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_BYTES", room)
    scheme = robust(*ring_with_gaps(), segment=36, **settings)
    output = Output(keep_members=True, smoothing=True)
    filtered = scheme.filter(output)
    bare = scheme.filter(Output(keep_members=True))
    xr.testing.assert_identical(filtered.estimates, bare.estimates)
    replayed = scheme.smooth(Filtered.from_artifact(bare.to_artifact()), output)
    xr.testing.assert_identical(scheme.smooth(filtered, output), replayed)
