"""The functions that users call. Each takes a model and observations in any accepted form.

`settings` are those of `Settings`: method, members, scheme, radius, inflation, inflation_rate,
substeps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from enkbs.assimilation import advice
from enkbs.assimilation.choice import choose
from enkbs.assimilation.diagnostics import lost_track
from enkbs.assimilation.estimator import Estimator, Filtered
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.recording import Output
from enkbs.assimilation.roles import positions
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
    thin: int = 1,
    keep_members: bool = False,
    filter_only: bool = False,
    threads: int = 1,
    progress: Progress = None,
    **settings: Any,
) -> xr.Dataset:
    """Estimate the hidden variables: the filter's and the smoother's mean and std at each time."""
    problem, chosen = (
        _problem(model, observations, observe, None),
        checked(Settings, settings),
    )
    output = Output(thin, keep_members, verify=True, progress=progress)
    estimator = _estimator(problem, chosen, seed, threads, smoothing=not filter_only)
    return _dated(_estimates(estimator, output, filter_only)[0])


def causal_influence(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    causes: Names = None,
    effects: Names = None,
    backward: bool = False,
    seed: int | Stream = 0,
    thin: int = 1,
    threads: int = 1,
    progress: Progress = None,
    **settings: Any,
) -> xr.Dataset:
    """ACI and CIR from hidden `causes` to observed `effects`, by default all of each.

    Observed variables that are not effects are conditioned on. The estimates are included.
    """
    problem = _problem(model, observations, observe, effects)
    positions(causes, problem.roles.hidden, "cause", "hidden")
    estimator = _estimator(problem, checked(Settings, settings), seed, threads)
    output = Output(thin, verify=True, progress=progress)
    estimates, filtered = _estimates(estimator, output.part(0, 0.2))
    measures = influence(
        estimator, filtered, causes, backward=backward, output=output.part(0.2, 1), threads=threads
    )
    return _dated(estimates.assign(measures.data_vars).assign_attrs(measures.attrs))


def sample(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    seed: int | Stream = 0,
    **settings: Any,
) -> xr.Dataset:
    """One path of the hidden variables, drawn given all the observations, as `state`."""
    problem = _problem(model, observations, observe, None)
    estimator = _estimator(problem, checked(Settings, settings), seed, 1)
    coords = {**estimator.layout.coordinates(1), "variable": estimator.layout.variables}
    return _dated(xr.Dataset({"state": (("time", "variable"), estimator.sample())}, coords))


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
    threads: int = 1,
    progress: Progress = None,
    **settings: Any,
) -> Discovered:
    """Identify the equations from the first guess `model`, whose `discovery` gives the defaults."""
    problem = _problem(model, observations, observe, None)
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
    advice.check_drift_step(discovery.split)
    shown = slice(None, None, max(len(problem.time) // 2000, 1))
    history = discovery.run(iterations, sample_rows=shown, progress=progress)
    identified = identified_model(problem.model, history).with_discovery(search.model_dump())
    return Discovered(identified, history)


def _problem(
    source: ModelLike, observations: Observations, observe: Names, effects: Names
) -> Problem:
    model = load_model(source)
    return Problem(model, read_observations(observations, model), observe, effects)


def _estimator(
    problem: Problem, settings: Settings, seed: int | Stream, threads: int, smoothing: bool = True
) -> Estimator:
    estimator = choose(problem, settings, open_stream(seed), threads=threads)
    estimator.check_before(smoothing)
    return estimator


def _estimates(
    estimator: Estimator, output: Output, filter_only: bool = False
) -> tuple[xr.Dataset, Filtered]:
    filtered = estimator.filter(output.part(0, 1 if filter_only else 0.4))
    estimator.check_after(filtered)
    result = filtered.estimates.copy()
    if not filter_only:
        result = result.assign(estimator.smooth(filtered, output.part(0.4, 1)).data_vars)
    problem = estimator.layout.problem
    rows = slice(None, None, output.thin)
    result["observations"] = ("time", "observed"), problem.columns(problem.roles.observed, rows)
    result["lost_track"] = ("time", "observed"), lost_track(result["innovation"].values)
    if any(truths := problem.truth_columns(estimator.layout.variables)):
        result["truth"] = ("time", "variable"), problem.columns(truths, rows)
    # Divergence raises here, so these would always be NaN.
    result = result.drop_vars(["filter_diverged_at", "smoother_diverged_at"], errors="ignore")
    return result, filtered


def _dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
