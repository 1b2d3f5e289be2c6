"""A user's functions that end the process, lose their executor, or change between two runs."""

import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

import enkbs
from enkbs import EnkbsError, InputError, Model

RECORD = pd.DataFrame({"time": range(6), "y": [0.3, -0.8, 0.2, 1.1, -0.4, 0.6]})
SENSOR = {"y": {"value": "x", "error": 0.5}}


def stepped(step, **options):
    return Model.from_step(["x"], step, 1, 0.5, jit=False, measurements=SENSOR, **options)


def quits(state, t):
    return sys.exit(0) if t > 2 else state


@pytest.mark.parametrize("part", ["step", "drift", "noise", "value"])
def test_code_that_exits_is_an_error(part):
    value = {"y": {"value": lambda state, t: quits(state, t)[0], "error": 0.5}}
    build = {
        "step": lambda: stepped(quits),
        "drift": lambda: Model.from_function(["x"], quits, 1, jit=False, measurements=SENSOR),
        "noise": lambda: Model.from_equations({"x": 0}, quits, measurements=SENSOR),
        "value": lambda: Model.from_equations({"x": 0}, 1, measurements=value),
    }
    for call in (
        partial(enkbs.smooth, observations=RECORD),
        partial(enkbs.simulate, duration=5, dt=1),
    ):
        with pytest.raises(EnkbsError, match=r"called sys\.exit\(0\)"):
            call(build[part]())


def test_a_member_that_exits_in_another_process_is_an_error():
    with ProcessPoolExecutor(1) as pool, pytest.raises(EnkbsError, match=r"Member 0 .* SystemExit"):
        enkbs.smooth(stepped(quits, executor=pool), RECORD, members=4)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_closed_executor_is_named(kind):
    with kind(1) as pool:
        model = stepped(quits, executor=pool)
    with pytest.raises(EnkbsError, match=r"The executor refused .* must stay open"):
        enkbs.smooth(model, RECORD)


class Decay:
    def __init__(self, factor):
        self.rates = {"x": factor}
        self.times = []

    def __call__(self, state, t):
        self.times.append(t)
        return self.rates["x"] * state

    def rate(self):
        return self.rates["x"]

    @property
    def factor(self):
        return self.rate()


def holders(factor):
    """Step functions that each keep this factor in another way."""
    table, nested = {"a": factor}, [("a", {"b": np.array([factor])})]
    settings, series = SimpleNamespace(a=factor, unused=object()), pd.Series({"a": factor})
    single, mode = np.float32(factor), "fast" if factor < 0.85 else "slow"
    decay, matrix = Decay(factor), csr_array([[factor]])
    spline, counting = CubicSpline([0, 9], [factor, 0.9]), {"calls": 0, "a": factor}

    def counted(state, t):
        counting["calls"] += 1
        return counting["a"] * state

    return {
        "method": lambda state, t: decay.rate() * state,
        "property": lambda state, t: decay.factor * state,
        "sparse matrix": lambda state, t: matrix @ state,
        "spline": lambda state, t: spline(t) * state,
        "dict with a counter": counted,
        "dict": lambda state, t: table["a"] * state,
        "nested": lambda state, t: nested[0][1]["b"] * state,
        "attribute": lambda state, t: settings.a * state,
        "series": lambda state, t: series["a"] * state,
        "float32": lambda state, t: single * state,
        "text": lambda state, t: (0.8 if mode == "fast" else 0.9) * state,
        "partial": partial(lambda state, t, given: given["a"] * state, given=table),
        "object": Decay(factor),
    }


@pytest.mark.parametrize("holder", holders(0.9))
def test_a_changed_constant_is_noticed_on_resuming(holder):
    earlier = enkbs.smooth(stepped(holders(0.9)[holder]), RECORD[:3])
    assert (
        enkbs.smooth(stepped(holders(0.9)[holder]), RECORD[3:], resume=earlier).sizes["time"] == 3
    )
    with pytest.raises(InputError, match="differs in its code's constants"):
        enkbs.smooth(stepped(holders(0.8)[holder]), RECORD[3:], resume=earlier)


def test_a_log_that_the_function_keeps_is_no_change():
    calls, counts, decay = [], {"calls": 0}, Decay(0.9)

    def step(state, t):
        calls.append(t)
        counts["calls"] += 1
        return 0.9 * state

    for function in (step, decay):
        earlier = enkbs.smooth(stepped(function), RECORD[:3])
        assert enkbs.smooth(stepped(function), RECORD[3:], resume=earlier).sizes["time"] == 3


def test_another_grid_is_noticed_on_resuming():
    def field(step):
        return Model.from_equations(
            {"x": "-x"}, 1, measurements=SENSOR, grid={"r": {"size": 3, "step": step}}
        )

    earlier = enkbs.smooth(field(1), RECORD[:3].assign(r=0))
    with pytest.raises(InputError, match="differs in its grid"):
        enkbs.smooth(field(2), RECORD[3:].assign(r=0), resume=earlier)
