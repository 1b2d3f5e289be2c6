"""The functions that users call. Each takes a model and observations in any accepted form.

`settings` are those of `Settings`: method, members, scheme, radius, inflation, inflation_rate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from enkbs.assimilation import advice, filtering
from enkbs.assimilation.diagnostics import lost_track
from enkbs.assimilation.ensemble import Ensemble
from enkbs.assimilation.exact import ExactFilter
from enkbs.assimilation.problem import Problem, positions
from enkbs.assimilation.recording import Output, time_coordinates
from enkbs.assimilation.smoothing import require_full_rank, run_smoother, sample_path
from enkbs.causality.influence import influence
from enkbs.discovery.loop import Discovery, identified_model
from enkbs.errors import InputError
from enkbs.io.model_files import load_model
from enkbs.io.observations import Observations, read_observations
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, open_stream
from enkbs.settings import Search, Settings, checked

ModelLike: TypeAlias = Model | str | Path
Names: TypeAlias = Sequence[str] | None
Progress: TypeAlias = Callable[[float], None] | None


def smooth(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    seed: int | Stream = 0,
    substeps: int = 1,
    thin: int = 1,
    keep_members: bool = False,
    filter_only: bool = False,
    threads: int = 1,
    progress: Progress = None,
    **settings: Any,
) -> xr.Dataset:
    """Estimate the hidden variables: the filter's and the smoother's mean and std at each time."""
    problem, chosen = (
        _problem(model, observations, observe, None, substeps),
        checked(Settings, settings),
    )
    output = Output(thin, keep_members, verify=True, progress=progress)
    estimator = _estimator(problem, chosen, seed, threads, smoothing=not filter_only)
    return _dated(_estimates(estimator, output, filter_only))


def causal_influence(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    causes: Names = None,
    effects: Names = None,
    backward: bool = False,
    seed: int | Stream = 0,
    substeps: int = 1,
    thin: int = 1,
    threads: int = 1,
    progress: Progress = None,
    **settings: Any,
) -> xr.Dataset:
    """ACI and CIR from hidden `causes` to observed `effects`, by default all of each.

    Observed variables that are not effects are conditioned on. The estimates are included.
    """
    problem = _problem(model, observations, observe, effects, substeps)
    positions(causes, problem.hidden_names, "cause", "hidden")
    estimator = _estimator(problem, checked(Settings, settings), seed, threads)
    output = Output(thin, verify=True, progress=progress)
    estimates = _estimates(estimator, output.part(0, 0.2))
    measures = influence(
        estimator, causes, backward=backward, output=output.part(0.2, 1), threads=threads
    )
    return _dated(estimates.assign(measures.data_vars).assign_attrs(measures.attrs))


def sample(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    seed: int | Stream = 0,
    substeps: int = 1,
    **settings: Any,
) -> xr.Dataset:
    """One path of the hidden variables, drawn given all the observations, as `state`."""
    problem, stream = _problem(model, observations, observe, None, substeps), open_stream(seed)
    estimator = _estimator(problem, checked(Settings, settings), stream, 1)
    path = (
        estimator.sample(stream) if isinstance(estimator, ExactFilter) else sample_path(estimator)
    )
    coords = {**time_coordinates(problem, 1), "variable": problem.hidden_names}
    return _dated(xr.Dataset({"state": (("time", "variable"), path[problem.rows])}, coords))


@dataclass(frozen=True)
class Discovered:
    """The identified model, which prints as its equations, and the history of the search."""

    model: Model
    history: xr.Dataset

    def __str__(self) -> str:
        return str(identified_model(self.model, self.history, digits=4))


def discover(
    model: ModelLike,
    observations: Observations,
    *,
    iterations: int = 50,
    library: int | Sequence[str] | None = None,
    threshold: float | None = None,
    constraints: Sequence[str] | None = None,
    observe: Names = None,
    seed: int | Stream = 0,
    substeps: int = 1,
    threads: int = 1,
    progress: Progress = None,
    **settings: Any,
) -> Discovered:
    """Identify the equations from the first guess `model`, whose `discovery` gives the defaults."""
    problem = _problem(model, observations, observe, None, substeps)
    given = {"library": library, "threshold": threshold, "constraints": constraints}
    wanted = {**problem.model.discovery, **{k: v for k, v in given.items() if v is not None}}
    if "library" not in wanted:
        raise InputError(
            "Discovery needs a library. Add to the model file a section such as\n"
            "  discovery: {library: 2, threshold: 0.001, constraints: [energy]}"
        )
    if iterations < 1:
        raise InputError(f"iterations must be at least 1, not {iterations}.")
    search, chosen = checked(Search, wanted), checked(Settings, settings)
    discovery = Discovery(problem, search, chosen, open_stream(seed), threads=threads)
    advice.check_drift_step(problem)
    shown = slice(None, None, max(len(problem.rows) // 2000, 1))
    history = discovery.run(iterations, sample_rows=shown, progress=progress)
    identified = identified_model(problem.model, history).with_discovery(search.model_dump())
    return Discovered(identified, history)


def _problem(
    source: ModelLike, observations: Observations, observe: Names, effects: Names, substeps: int
) -> Problem:
    model = load_model(source)
    return Problem(model, read_observations(observations, model), observe, effects, substeps)


def _estimator(
    problem: Problem, settings: Settings, seed: int | Stream, threads: int, smoothing: bool = True
) -> Ensemble | ExactFilter:
    if threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}.")
    if settings.method == "enkbs" and smoothing:
        require_full_rank(problem, settings)
    advice.check_noise(problem)
    advice.check_drift_step(problem)
    if settings.method == "exact":
        return ExactFilter(problem)
    return Ensemble(problem, settings, open_stream(seed), threads=threads)


def _estimates(
    estimator: Ensemble | ExactFilter, output: Output, filter_only: bool = False
) -> xr.Dataset:
    problem = estimator.problem
    if isinstance(estimator, ExactFilter):
        result = estimator.dataset(None if filter_only else estimator.smooth()[0], output)
        advice.check_gain_step(problem, result)
    else:
        result = filtering.run_filter(estimator, output.part(0, 1 if filter_only else 0.4))
        advice.check_gain_step(problem, result)
        if not filter_only:
            result = result.assign(run_smoother(estimator, result, output.part(0.4, 1)).data_vars)
    rows = slice(None, None, output.thin)
    result["observations"] = ("time", "observed"), problem.columns(problem.observed_names, rows)
    result["lost_track"] = ("time", "observed"), lost_track(result["innovation"].values)
    if problem.has_truth:
        result["truth"] = ("time", "variable"), problem.columns(problem.hidden_names, rows)
    # Divergence raises here, so these would always be NaN.
    return result.drop_vars(["filter_diverged_at", "smoother_diverged_at"], errors="ignore")


def _dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
