"""Whole calls, on one thread and on two."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from cases import PAPER
from timing import in_turns

import enkbs
from enkbs.experiments import coverage
from enkbs.noise.streams import NumpyStream


def _calls() -> dict[str, Callable[..., Any]]:
    ring = enkbs.lorenz96()
    path = enkbs.simulate(ring, PAPER.lorenz96.duration, PAPER.lorenz96.dt, 1)
    record = path.sel(variable=list(ring.variables[1::2]))
    smooth = partial(enkbs.smooth, ring, record, members=10, radius=3)
    pair = enkbs.simulate("dyad", 20, 0.001, 1).sel(variable=["u"])
    span = PAPER.extended.coverage.lorenz63
    true = coverage.measured_model("lorenz63", span.error)
    measured, guess = coverage.record_and_guess(true, span, NumpyStream(1))
    return {
        "smooth Lorenz-96, paper": partial(smooth, scheme="paper", inflation=1.005),
        "smooth Lorenz-96, robust": smooth,
        "causality dyad": partial(enkbs.causal_influence, "dyad", pair, members=10),
        "fit Lorenz-63": partial(enkbs.fit, guess, measured, observe=["x"]),
    }


def rows() -> Iterator[dict[str, Any]]:
    """In seconds."""
    for name, call in _calls().items():
        one, two = in_turns([partial(call, threads=count) for count in (1, 2)], 4)
        yield {"call": name, "one_thread": one, "two_threads": two}
