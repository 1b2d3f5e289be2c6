"""How time and memory grow with the number of variables and with the number of steps."""

import math
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from timeit import timeit
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from cases import problem_of
from matplotlib.figure import Figure
from timing import in_turns

from enkbs import fit
from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output, overall_rmse
from enkbs.base.settings import Settings
from enkbs.causality.influence import influence
from enkbs.models.builtin import lorenz96
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import MatlabStream
from enkbs.plots.style import WIDTH, legend_above, styled

LOCAL = Settings(members=10, radius=3, scheme="robust")
_SECONDS = 3


def _smooth(problem: Problem, settings: Settings, score_from: float = 0) -> Any:
    output = Output(thin=len(problem.time) // 20, score_from=score_from)
    return run_both(choose(problem, settings, MatlabStream(3)), output)


class _Run(NamedTuple):
    variables: int
    steps: int
    call: Callable[[], Any]


def _series(name: str, runs: list[_Run]) -> Iterator[dict[str, Any]]:
    """Each run is ten times the one before."""
    rows = []
    for run in runs:
        tracemalloc.start()
        result = run.call()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        error = overall_rmse(result, "smoother") if "smoother_rmse" in result else np.nan
        sizes = {"series": name, "variables": run.variables, "steps": run.steps}
        rows.append(sizes | {"megabytes": megabytes, "smoother_rmse": error})
    # Short runs are repeated, or only they could slip between the machine's other work.
    counts = [math.ceil(_SECONDS / timeit(run.call, number=1)) for run in runs[:-1]] + [1]
    batches = [partial(timeit, run.call, number=n) for run, n in zip(runs, counts, strict=True)]
    for row, seconds, count in zip(rows, in_turns(batches, 3), counts, strict=True):
        yield row | {"seconds": seconds / count}


def _plane(side: int) -> Model:
    """Diffusion on a square of hidden variables, each of which drives an observed one."""
    cells = side * side

    def drift(state: Any, t: float) -> Any:
        x = state[:cells]
        rate = np.empty_like(state)
        rate[:cells] = -5 * x
        rate[cells:] = x - state[cells:]
        for shift in (1, side):
            rate[: cells - shift] += x[shift:]
            rate[shift:cells] += x[:-shift]
        return rate

    model = Model.from_function(
        [f"s{i}" for i in range(2 * cells)], drift, np.repeat([1, 0.2], cells)
    )
    return model.with_coordinates(np.tile(np.divmod(np.arange(cells), side), 2).T)


def _on_a_ring(size: int, steps: int) -> _Run:
    ring = lorenz96(size)
    spun_up = simulate(ring, 3, 0.0005, MatlabStream(1), thin=6000)["state"].values[-1]
    ring = ring.with_initial({v: {"mean": x} for v, x in zip(ring.variables, spun_up, strict=True)})
    path = simulate(ring, steps * 0.0005, 0.0005, MatlabStream(2))
    problem = Problem(ring, path, ring.variables[1::2])
    return _Run(size, steps, partial(_smooth, problem, LOCAL, steps / 8000))


def _on_a_plane(side: int, steps: int) -> _Run:
    plane = _plane(side)
    near = LOCAL.model_copy(update={"radius": 1.2})
    path = simulate(plane, steps * 0.01, 0.01, 1)
    problem = Problem(plane, path, plane.variables[side * side :])
    return _Run(2 * side * side, steps, partial(_smooth, problem, near))


def _in_time(steps: int) -> _Run:
    return _Run(40, steps, partial(_smooth, problem_of("lorenz96", steps), LOCAL))


def _ranges(steps: int) -> _Run:
    problem = problem_of("dyad", steps)

    def call() -> Any:
        estimator = choose(problem, Settings(members=10), MatlabStream(3))
        output = Output(thin=100)
        return influence(estimator, estimator.filter(output), output=output)

    return _Run(2, steps, call)


def _runs(count: int) -> _Run:
    """Fit a decay to runs of 12 rows, each of which has a start of its own."""
    parameters = {name: {"guess": 0.5, "min": 0} for name in ("k", "e")}
    model = Model.from_equations(
        {"c": "-k*c"},
        0,
        parameters | {"c0": {"guess": 10, "min": 0, "per_run": True}},
        {"c": "c0"},
        measurements={"y": {"value": "c", "error": "e"}},
    )
    random, time = np.random.default_rng(1), np.arange(12.0)
    values = np.outer(random.uniform(5, 20, count), np.exp(-0.3 * time))
    values += 0.2 * random.normal(size=values.shape)
    runs = np.arange(count).repeat(len(time))
    record = pd.DataFrame({"run": runs, "time": np.tile(time, count), "y": values.ravel()})
    return _Run(1, len(record), lambda: fit(model, record, run_column="run").history)


def rows() -> Iterator[dict[str, Any]]:
    yield from _series("ring", [_on_a_ring(40 * 10**power, 800) for power in range(4)])
    yield from _series("plane", [_on_a_plane(side, 40) for side in (16, 50, 158)])
    yield from _series("smoother", [_in_time(2000 * 10**power) for power in range(4)])
    yield from _series("cir", [_ranges(steps) for steps in (20_000, 200_000)])
    yield from _series("runs", [_runs(count) for count in (20, 200)])


@styled
def draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(WIDTH, 3))
    left, right = figure.subplots(1, 2)
    for name, part in table.groupby("series", sort=False):
        by_size = name in ("ring", "plane")
        axes, x = (left, part["variables"]) if by_size else (right, part["steps"])
        y = part["seconds"] / part["steps"] if by_size else part["seconds"]
        axes.loglog(x, y, "o-", markersize=4, label=name.replace("cir", "CIR"))
        axes.loglog(
            x,
            y.iloc[-1] * x / x.iloc[-1],
            ":",
            color="0.5",
            label="linear" if name in ("plane", "cir") else "",
        )
    left.set(xlabel="variables", ylabel="seconds per step", xmargin=0.05)
    right.set(xlabel="steps", ylabel="seconds", xmargin=0.1)
    steps = table.loc[table["series"] == "smoother", "steps"]
    right.set_xticks(steps, [f"{count:,}" for count in steps], size="small")
    right.set_xticks([], minor=True)
    legend_above(left)
    legend_above(right)
    return figure
