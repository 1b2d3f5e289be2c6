"""Models given as Python functions, and models on their way to other processes."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT

import enkbs


def forced(state, t, omega=2.0, amplitude=1.0):
    return np.array([amplitude * np.cos(omega * t)])


def overreaching(state, t):
    return np.array([-state[0], state[2]])


def decay(state, t):
    return -state


@pytest.mark.parametrize("jit", [True, False])
def test_a_parameter_goes_to_the_argument_of_its_name(jit):
    model = enkbs.Model.from_function(["x"], forced, noise=0, parameters={"amplitude": 5}, jit=jit)
    path = enkbs.simulate(model, 0.5, 0.001)
    assert path["state"][-1].item() == pytest.approx(2.5 * np.sin(1), abs=0.005)


@pytest.mark.parametrize("jit", [True, False])
def test_an_index_past_the_end_is_an_error(jit):
    with pytest.raises((enkbs.InputError, IndexError), match="out of bounds"):
        model = enkbs.Model.from_function(["x", "y"], overreaching, noise=0, jit=jit)
        enkbs.simulate(model, 1, 0.01)


@pytest.fixture
def usual_interrupts():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def model_that_calls(pending):
    """Its drift calls what is pending once a run is under way."""

    def drift(state, t):
        while pending and t > 0.1:
            pending.pop()()
        return -state

    return enkbs.Model.from_function(["x"], drift, noise=0, jit=False)


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill sends no Ctrl-C there")
def test_no_interrupt_is_swallowed_by_a_called_back_drift(usual_interrupts):
    pending = []
    model = model_that_calls(pending)
    for delay in np.linspace(0.02, 0.05, 30):
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        pending.append(timer.start)
        with pytest.raises(KeyboardInterrupt):
            enkbs.simulate(model, 2000, 0.01)
        timer.join()


def test_an_interrupt_in_a_finalizer_stops_the_run_and_spares_the_next(usual_interrupts):
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    model = model_that_calls([Garbage])
    model = model.with_initial({"x": {"mean": 1}})
    with pytest.raises(KeyboardInterrupt):
        enkbs.simulate(model, 1, 0.01)
    assert enkbs.simulate(model, 1, 0.01)["state"][-1].item() == pytest.approx(0.99**100)


@pytest.mark.parametrize(
    "make",
    [
        enkbs.dyad,
        enkbs.lorenz96,
        lambda: enkbs.load_model(ROOT / "examples/lynx_hare.yaml"),
        lambda: enkbs.Model.from_function(["x"], decay, noise=0),
        lambda: enkbs.Model.from_function(["x"], decay, noise=0, jit=False),
    ],
)
def test_a_model_can_be_copied_and_sent_to_another_process(make, tmp_path):
    model = make()
    path = enkbs.simulate(model, 0.1, 0.001, seed=3)
    xr.testing.assert_equal(enkbs.simulate(copy.deepcopy(model), 0.1, 0.001, seed=3), path)
    there = (
        "import pickle, sys, enkbs; model = pickle.load(sys.stdin.buffer);"
        "pickle.dump(enkbs.simulate(model, 0.1, 0.001, seed=3), sys.stdout.buffer)"
    )
    line = [sys.executable, "-c", there]
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}  # where this file is found
    back = subprocess.check_output(line, input=pickle.dumps(model), env=os.environ | paths)
    xr.testing.assert_equal(pickle.loads(back), path)
