"""Build the library's problem, estimator and output from a job's spec."""

import xarray as xr

from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import CausalEstimator
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import Stream, open_stream
from enkbs.paper.specs import Run
from enkbs.paper.truths import build_model


def problem(run: Run, truth: xr.Dataset) -> Problem:
    model = build_model(run.system)
    hidden = model.variables[::2] if run.hidden == "odd" else (run.hidden,)
    means = dict(zip(model.variables, truth["state"].values[0], strict=True))
    if run.start_mean is not None:
        means = dict.fromkeys(hidden, run.start_mean)
    model = model.with_initial(
        {name: {"mean": means[name], "std": run.start_std} for name in hidden}
    )
    return Problem(model, truth, sorted(set(model.variables) - set(hidden)))


def draws(run: Run) -> tuple[Stream, DrawOrder]:
    """The authors add the perturbation that the paper's equation subtracts, so W enters as −W."""
    replay = DrawOrder(run.observed_apart, observed_sign=-1)
    order = replay if run.draws.generator == "matlab" else DrawOrder()
    return open_stream(run.draws.seed, run.draws.generator), order


def estimator(run: Run, truth: xr.Dataset, threads: int = 1) -> CausalEstimator:
    return choose(problem(run, truth), run.settings, *draws(run), threads)


def output(run: Run) -> Output:
    return Output(**run.kept.model_dump())
