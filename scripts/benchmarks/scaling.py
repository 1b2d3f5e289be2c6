"""How time and memory grow with the number of variables and with the number of steps."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cases import problem_of
from matplotlib.figure import Figure
from timing import best

from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.recording import Output, overall_rmse
from enkbs.causality.influence import influence
from enkbs.models.builtin import lorenz96
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import MatlabStream
from enkbs.plots.style import WIDTH, legend_above, styled
from enkbs.settings import Settings

LOCAL = Settings(members=10, radius=3, scheme="robust")


def _smooth(problem: Problem, settings: Settings, score_from: float = 0) -> Any:
    output = Output(thin=len(problem.time) // 20, score_from=score_from)
    return run_both(choose(problem, settings, MatlabStream(3)), output)


def _row(
    series: str, size: int, steps: int, run: Callable[[], Any], repeats: int
) -> dict[str, Any]:
    tracemalloc.start()
    result = run()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    error = overall_rmse(result, "smoother") if "smoother_rmse" in result else np.nan
    sizes = {"series": series, "variables": size, "steps": steps}
    return sizes | {"seconds": best(run, repeats), "megabytes": megabytes, "smoother_rmse": error}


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


def rows() -> Iterator[dict[str, Any]]:
    for size, steps in ((40, 8000), (400, 8000), (4000, 8000), (40_000, 400)):
        ring = lorenz96(size)
        spun_up = simulate(ring, 3, 0.0005, MatlabStream(1), thin=6000)["state"].values[-1]
        ring = ring.with_initial(
            {v: {"mean": x} for v, x in zip(ring.variables, spun_up, strict=True)}
        )
        path = simulate(ring, steps * 0.0005, 0.0005, MatlabStream(2))
        problem = Problem(ring, path, ring.variables[1::2])
        yield _row("ring", size, steps, partial(_smooth, problem, LOCAL, steps / 8000), 2)
    for side in (16, 50, 160):
        plane = _plane(side)
        near = LOCAL.model_copy(update={"radius": 1.2})
        problem = Problem(plane, simulate(plane, 0.4, 0.01, 1), plane.variables[side * side :])
        yield _row("plane", 2 * side * side, 40, partial(_smooth, problem, near), 2)
    for steps in (2000, 20_000, 200_000, 2_000_000):
        smooth = partial(_smooth, problem_of("lorenz96", steps), LOCAL)
        yield _row("smoother", 40, steps, smooth, 1 if steps > 10**6 else 3)
    for steps in (20_000, 200_000):
        pair = problem_of("dyad", steps)

        def ranges(problem: Problem = pair) -> Any:
            estimator = choose(problem, Settings(members=10), MatlabStream(3))
            output = Output(thin=100)
            return influence(estimator, estimator.filter(output), output=output)

        yield _row("cir", 2, steps, ranges, 2)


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
