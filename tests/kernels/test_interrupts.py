"""Ctrl-C stops any call, and progress moves, however long one interval takes."""

import _thread
import signal
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs import Model


def model(fast, **parameters):
    """An oscillation, which no implicit step can pass over."""
    equations = {"x": "k*z - a*x", "z": "-k*x - k*z/1000", "y": "z - y"}
    return Model.from_equations(equations, 0.1, {"a": 0.1, "k": fast} | parameters)


def record(rows):
    return pd.DataFrame({"time": np.arange(rows), "y": 0.1 * np.sin(np.arange(rows))})


def smoothing(long):
    enkbs.smooth(model(1e4 if long else 1), record(50), members=1000)


def smoothing_stiff(long):
    chain = {f"x{i}": f"1e6*(x{i - 1} - x{i})" for i in range(1, 30 if long else 2)}
    stiff = Model.from_equations({"x0": "-x0^3", **chain, "y": "x1 - y"}, 0.1)
    enkbs.smooth(stiff, record(5), members=1000)


def fitting(long):
    guess = model(1e4 if long else 1, a={"guess": 0.1, "min": 0})
    effort = {"members": 1000, "substeps": 2, "threads": 2, "iterations": 100 if long else 1}
    enkbs.fit(guess, record(30), **effort)


def smoothing_in_groups(long):
    waves = Model.from_equations(
        {"u": f"{1e4 if long else 1}*diff(u, x)"},
        0.1,
        measurements={"u": {"error": 1}},
        grid={"x": {"size": 3000, "ends": "periodic"}},
    )
    values = pd.DataFrame({"time": [0, 1], "x": 0, "u": 1})
    enkbs.smooth(waves, values, members=80, radius=4, threads=2)


def causality(long):
    """A constant is never forgotten, so every lagged pass goes back to the start."""
    constant = Model.from_equations({"x": "0", "y": "x"}, [0, 1])
    enkbs.causal_influence(constant, record(100_000 if long else 50), members=8, threads=2)


def simulating(long):
    enkbs.simulate(model(1), 2, 1, substeps=10**9 if long else 10)


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
@pytest.mark.parametrize(
    "call", [smoothing, smoothing_stiff, smoothing_in_groups, fitting, causality, simulating]
)
def test_ctrl_c_stops_a_call_within_two_seconds(call):
    call(long=False)  # compiles
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    timer = threading.Timer(1.5, _thread.interrupt_main)
    before = set(threading.enumerate())
    start = time.perf_counter()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            call(long=True)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, usual)
    assert time.perf_counter() - start < 1.5 + 2
    assert set(threading.enumerate()) <= before


def test_progress_moves_within_an_interval():
    shares = []

    def progress(share):
        shares.append(share)
        if len(set(shares)) > 3:
            sys.exit()

    with pytest.raises(SystemExit):
        enkbs.smooth(model(1e5), record(2), filter_only=True, members=1000, progress=progress)
    assert max(shares) < 1
