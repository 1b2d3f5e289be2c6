"""A pulse that depends on both time and position arrives at every point of a grid, or warns."""

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs import EnkbsWarning, Model
from enkbs.models.breakpoints import BreakpointSearch
from enkbs.models.inputs import InputSeries

ROWS = np.arange(11.0)
X = np.arange(100)
LINE = {"x": {"size": 100}}
PLANE = {"x": {"size": 300}, "y": {"size": 300}}
# The forcing, and its integral from t = 0 to 10 at each point of the line.
DOSES = {
    "moving box": ("1000*(abs(t - 1.3 - x/17) < 0.0005)", np.ones(100)),
    "box at one point": ("1000*((t - 3.3)^2/1e-6 + (x - 4)^2/0.25 < 1)", 2.0 * (X == 4)),
    "train": ("100*(t + x/170 - floor(t + x/170 - 0.1) < 0.101)", np.ones(100)),
    "moving Gaussian": ("exp(-((t - 1.3 - x/17)/0.001)^2)/0.001/sqrt(pi)", np.ones(100)),
    "Gaussian at one point": ("exp(-((t - 3.3)/0.001)^2 - 1e3*(x - 4)^2)/0.001/sqrt(pi)", X == 4),
    "power": ("2^(-((t - 1.3 - x/17)/0.001)^2)*sqrt(log(2)/pi)/0.001", np.ones(100)),
    "triangle by max": ("1e6*max(0, 0.001 - abs(t - 1.3 - x/17))", np.ones(100)),
    "triangle by min": ("1e6*min(0, abs(t - 1.3 - x/17) - 0.001)", -np.ones(100)),
    "Lorentzian": ("1e-4/pi/(1e-8 + (t - 1.3 - x/17)^2)", np.ones(100)),
}


def forced(forcing, grid, **options):
    initial = {"u": {"mean": 0, "std": 0.1, "length": 10}}
    return Model.from_equations(
        {"u": forcing}, 0, initial=initial, grid=grid, measurements={"u": {"error": 1}}, **options
    )


def search(model):
    return BreakpointSearch(model, InputSeries({}, None, 0, 10, ()), ROWS)


@pytest.mark.parametrize("shape", DOSES)
def test_a_simulation_gives_every_point_its_dose(shape):
    forcing, dose = DOSES[shape]
    path = enkbs.simulate(forced(forcing, LINE), 10, 1)
    np.testing.assert_allclose(path["state"][-1, 0], dose, atol=0.03)


@pytest.mark.parametrize("shape", DOSES)
def test_the_filter_gives_every_point_its_dose(shape):
    forcing, dose = DOSES[shape]
    record = pd.DataFrame({"time": ROWS, "x": 0.0, "u": [0] + [np.nan] * 10})
    mean = enkbs.smooth(forced(forcing, LINE), record, members=4)["filter_mean"].values
    np.testing.assert_allclose(mean[-1, 0] - mean[0, 0], dose, atol=1e-3)


def test_a_pulse_that_follows_an_input_arrives_everywhere():
    model = forced("1000*(abs(source - x) < 0.0085)", LINE, inputs={"source": "linear"})
    inputs = pd.DataFrame({"time": [0, 10], "x": 0, "source": [-20, 150]})
    np.testing.assert_allclose(enkbs.simulate(model, 10, 1, inputs=inputs)["state"][-1, 0], 1)


def test_a_jump_that_reads_one_axis_of_a_large_plane_is_found_at_every_point():
    model = forced("exp(-y/100)*(t > speed*x + 1)", PLANE, parameters={"speed": 0.01})
    examined = search(model)
    for speed in (0.01, 0.02):
        jumps = examined.find({"speed": speed}).jumps
        np.testing.assert_allclose(jumps, 1 + speed * np.arange(300))


@pytest.mark.parametrize(
    ("forcing", "feature"),
    [
        ("abs(t - x/47 - y/101) < 0.001", "a jump"),
        ("exp(-((t - x/47 - y/101)/0.001)^2)", "a narrow peak"),
    ],
)
def test_too_many_points_get_a_warning(forcing, feature):
    with pytest.warns(EnkbsWarning, match=f"both time and position through {feature}.*points"):
        search(forced(forcing, PLANE)).find({})


@pytest.mark.parametrize(
    "forcing",
    [
        "sin(x - t)",
        "sin(x + y/3 - t)/(2 + cos(x - y/7 - t))",
        "max(0, sin(x + y/3 - t))",
        "tanh((x + y/3 - 20*t)/30)",
        "exp(-((x - 20*t)^2 + (y - 150.3)^2)/400)",
        "exp(-x/100 - y/70)*(abs(t - 3.3) < 0.001)",
    ],
)
def test_broad_or_separable_forcing_on_a_large_plane_needs_few_searches_and_no_warning(forcing):
    model = forced(forcing, PLANE)
    assert len(search(model).signals({})) <= 66
    enkbs.simulate(model, 10, 0.1, thin=100)
