"""Each case sets up its inputs, and gives our call and the baseline's for the same work."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import numpy as np
import yaml

from enkbs.assimilation.algebra.localization import gaspari_cohn
from enkbs.assimilation.continuous.bucy.estimator import Bucy
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.base.settings import Settings
from enkbs.causality.influence import influence
from enkbs.discovery.by_entropy import Discovery
from enkbs.models import builtin
from enkbs.models.simulation import simulate
from enkbs.noise.streams import GivenStream, MatlabStream, NumpyStream
from enkbs.paper import learning, runs, specs
from enkbs.paper.config import Config
from enkbs.paper.truths import truth

STEPS = 20_000
ROOT = Path(__file__).parents[1]
PAPER = Config(**yaml.safe_load((ROOT / "config.yaml").read_text()))


class Case(NamedTuple):
    ours: Callable[[], Any]
    baseline: Callable[[], Any]
    tolerance: float
    repeats: int
    units: int = 1  # the steps, rows or values of one run

    def shortfall(self, ours: Any, theirs: Any) -> float:
        """How far apart two results are; for scores, by what share ours is worse."""
        if isinstance(ours, dict):
            return max(ours[key] / theirs[key] - 1 for key in ours)
        return float(np.abs(np.subtract(ours, theirs)).max())


def problem_of(name: str, steps: int, size: int = 40) -> Problem:
    """Observations alone, so that no time goes into scoring."""
    model = builtin.lorenz96(size) if name == "lorenz96" else builtin.dyad()
    observed, dt = (model.variables[1::2], 0.0005) if name == "lorenz96" else (["u"], 0.001)
    return Problem(model, simulate(model, steps * dt, dt, 1).sel(variable=list(observed)))


def _smoothing(problem: Problem, settings: Settings) -> tuple[Callable[[], Any], tuple[Any, ...]]:
    model = problem.model
    hidden = model.rows(problem.roles.hidden)
    shape = settings.members, len(hidden)
    normals = NumpyStream(2).normal(1 + 2 * STEPS, *shape)
    start = model.initial_mean[hidden] + model.initial_std[hidden] * normals[0]

    def ours() -> list[Any]:
        result = run_both(Bucy(problem, settings, GivenStream(normals)), Output())
        return [
            result[f"{s}_{m}"].values.squeeze()
            for s in ("filter", "smoother")
            for m in ("mean", "std")
        ]

    observed = problem.columns(problem.roles.observed)
    return ours, tuple(a.squeeze() for a in (observed, start, *np.split(normals[1:], 2)))


def lorenz96() -> Case:
    settings = Settings(members=10, radius=3, inflation=1.005, scheme="paper")
    ours, inputs = _smoothing(problem_of("lorenz96", STEPS), settings)
    apart = np.abs(np.arange(0, 40, 2)[:, None] - np.arange(40))
    taper = gaspari_cohn(np.minimum(apart, 40 - apart) / 3)
    tapers = np.stack([taper[:, 1::2], taper[:, ::2]])
    return Case(ours, lambda: baselines.lorenz96(*inputs, tapers, 0.0005, 1.005), 1e-7, 9, STEPS)  # type: ignore[call-arg]


def dyad() -> Case:
    ours, inputs = _smoothing(problem_of("dyad", STEPS), Settings(members=50, scheme="paper"))
    return Case(ours, lambda: baselines.dyad(*inputs, 0.001), 1e-8, 9, STEPS)  # type: ignore[call-arg]


def discovery() -> Case:
    """Both draw from our MATLAB stream, which is faster than NumPy's own generator."""
    spec = specs.lorenz84_run(PAPER.lorenz84, "enkbs", 0)
    path = truth(specs.lorenz84_truth(PAPER.lorenz84))
    problem = runs.problem(spec, path)

    def search() -> Discovery:
        return learning.discovery(spec, path)

    guess = search().library.coefficients_of(problem.model)
    constraints = search().constraints.matrix

    observed = problem.columns(problem.roles.observed)

    def baseline() -> Any:
        stream = MatlabStream(spec.draws.seed)
        start = 1 + 0.1 * stream.normal(50)
        noise = stream.normal(3, len(observed) - 1, 50)
        return baselines.lorenz84_iteration(observed, start, noise, guess, constraints, 0.001)

    return Case(lambda: search().iterate(problem.model)["coefficients"], baseline, 1e-7, 4)


def cir() -> Case:
    """The triangle is our own compiled backward step, with no merging and no affine shortcut."""
    spec = specs.dyad_run(PAPER.dyad, "v", 50)
    problem = runs.problem(spec, truth(specs.dyad_truth(PAPER.dyad, "causality")))
    usual = Bucy(problem, spec.settings, *runs.draws(spec))
    stepped = Bucy(problem, spec.settings, *runs.draws(spec), shortcut=False)
    filtered = usual.filter(Output())
    return Case(
        lambda: influence(usual, filtered)["cir"].values,
        lambda: influence(stepped, filtered, tolerance=0.0)["cir"].values,
        1e-4,
        2,
    )


def normals() -> Case:
    """Different generators can agree only in distribution: here, in their deciles."""
    space = np.empty(1 << 16)

    def draw(fill: Callable[[Any], Any]) -> Any:
        for _ in range(300):
            fill(space)
        return np.quantile(space, np.arange(1, 10) / 10)

    def ours() -> Any:
        return draw(MatlabStream(1).fill)

    def baseline() -> Any:
        generator = np.random.default_rng(1)
        return draw(lambda out: generator.standard_normal(out=out))

    return Case(ours, baseline, 0.04, 9, 300 * space.size)
