"""The time and the memory that it takes to smooth a field of a million points."""

import resource
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import enkbs
from enkbs.experiments.fields import EQUATIONS


def _plane(side: int) -> Callable[[], Any]:
    """With 20 members and 20 times, at each of which 6% of the points are measured.

    The values are a wave that drifts, so that no time or memory goes into a simulation.
    """
    model = enkbs.Model.from_equations(
        {"u": EQUATIONS["reaction"]},
        {"u": {"std": 0.4, "length": 2}},
        initial={"u": {"mean": 0, "std": 0.8, "length": 2}},
        measurements={"u": {"error": 0.2}},
        grid={name: {"size": side, "ends": "periodic"} for name in "xy"},
    )
    time = np.arange(20).repeat(round(0.06 * side**2)) / 2
    generator = np.random.default_rng(1)
    x, y = generator.uniform(0, side, (2, len(time)))
    wave = np.sin((x - time) * np.pi / 10) * np.sin(y * np.pi / 10)
    values = wave + 0.2 * generator.standard_normal(len(time))
    record = pd.DataFrame({"time": time, "x": x, "y": y, "u": values})
    return partial(enkbs.smooth, model, record, members=20)


def _measure(warm_up: Callable[[], Any], make: Callable[[], Any]) -> dict[str, float]:
    warm_up()()
    call = make()
    began = perf_counter()
    call()
    seconds = perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"seconds": seconds, "gigabytes": peak / 1e9}


def rows() -> Iterator[dict[str, Any]]:
    """It runs in a process of its own, after a small call that loads the kernels."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(_measure, partial(_plane, 60), partial(_plane, 1000))
        yield {"call": "a million points"} | found.result()
