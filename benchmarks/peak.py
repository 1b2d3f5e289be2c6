"""Each kernel's time per step, and its share of what the processor can compute.

Operations are those of the equations for the real members, with a multiply-add as two. Padding,
copying and the drift of variables that a pass does not need count as waste.
"""

import cProfile
import pstats
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from cases import STEPS, problem_of
from timing import best

from enkbs.assimilation.continuous.bucy.backward import backward, backward_work
from enkbs.assimilation.continuous.bucy.ensemble import Ensemble
from enkbs.assimilation.continuous.split import Split
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.kernels.jit import kernel
from enkbs.kernels.simd import LANES, fma, load, total
from enkbs.noise.streams import GivenStream, NumpyStream


@kernel
def _multiply_adds(values: Floats, rounds: int) -> float:
    """Ten independent chains, enough to fill the pipelines."""
    x = load(values, 0, 0)
    a, b, c, d, e, f, g, h, i, j = x, x + 1, x + 2, x + 3, x + 4, x + 5, x + 6, x + 7, x + 8, x + 9
    for _ in range(rounds):
        a, b, c, d, e = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x)
        f, g, h, i, j = fma(f, x, x), fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x)
    return total(a + b + c + d + e + f + g + h + i + j)


def peak_rate() -> float:
    values = np.full((1, LANES), 0.5)
    rounds = 10**8
    return 20 * LANES * rounds / best(lambda: _multiply_adds(values, rounds), 5)


def _inside(name: str, run: Callable[[], Any]) -> float:
    """The seconds spent in one kernel."""
    with cProfile.Profile() as profile:
        run()
    found = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]
    return sum(entry[2] for (_, _, function), entry in found if function == name)


def rows() -> Iterator[dict[str, Any]]:
    peak = peak_rate()
    cases = (
        ("lorenz96", Settings(members=10, radius=3, inflation=1.005, scheme="paper")),
        ("dyad", Settings(members=50, scheme="paper")),
    )
    for name, settings in cases:
        split = Split(problem_of(name, STEPS // 10))
        m = settings.members
        normals = NumpyStream(2).normal(split.steps + 1, m, len(split.model.variables))
        ensemble = Ensemble(split, settings, GivenStream(normals))
        hidden_taper = ensemble.hidden_taper()
        system = split.system(0, split.steps)
        tape = ensemble.blank_tape(split.steps, ensemble.width, hidden_taper)
        work = backward_work(split, hidden_taper, m)
        members = np.empty_like(tape.members)

        def both(
            e: Ensemble = ensemble, given: Any = (hidden_taper, system, tape, work, members)
        ) -> None:
            hidden_taper, system, tape, work, members = given
            e.restore(e.checkpoints[0])
            e.advance(0, e.split.steps, hidden_taper, tape)
            work.state[system.hidden] = tape.members[-1]
            backward(e.split.model.drift_call, system, tape, work, members)

        size = len(split.hidden)
        inflated = settings.inflation > 1
        lengths = np.arange(size) - work.solver.first
        operations = {
            # drifts 8, moments 8, noise 2, residual 4, step 3, inflation 4; then the products
            "forward": m
            * (
                size * (25 + 4 * inflated)
                + 4 * len(ensemble.cross_taper.columns)
                + 2 * len(hidden_taper.columns)
            ),
            # drift 4, difference 1, scaling 2, step 4; then substitution and factorisation
            "backward": m * (11 * size + 4 * lengths.sum()) + (lengths * (lengths + 2)).sum(),
        }
        both()
        for stage, count in operations.items():
            seconds = min(_inside(stage, both) for _ in range(20)) / split.steps
            rates = {"gflops": count / seconds / 1e9, "share_of_peak": count / seconds / peak}
            yield {"kernel": f"{name} {stage}", "microseconds_a_step": seconds * 1e6, **rates}
    yield {"kernel": "multiply-adds alone", "gflops": peak / 1e9, "share_of_peak": 1.0}
