"""From the arguments of a public function to the library's own objects."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.settings import Reading, ReadingOptions, Settings, checked
from enkbs.errors import InputError, suggestion
from enkbs.fitting.search import Effort
from enkbs.io.model_files import load_model
from enkbs.io.observations import Observations, read_observations, read_records
from enkbs.io.times.extension import extended
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, open_stream

ModelLike: TypeAlias = Model | str | Path
Records: TypeAlias = Observations | Sequence[Observations]
Names: TypeAlias = Sequence[str] | None
Duration: TypeAlias = float | str | None
Progress: TypeAlias = Callable[[float], None] | None


def require_known_keywords(function: Callable[..., Any], reading: Mapping[str, Any]) -> None:
    """Any misspelt keyword of the function has landed among its options for reading."""
    for name in reading.keys() - Reading.model_fields.keys():
        known = [*inspect.signature(function).parameters, *Reading.model_fields]
        raise InputError(f"{name}: unknown key. {suggestion(name, known)}")


def settings_of(**given: Any) -> Settings:
    return checked(Settings, given)


class Posed(NamedTuple):
    problem: Problem
    rows: int  # of the record as it was given


def problem_of(
    model: ModelLike,
    observations: Observations,
    reading: ReadingOptions,
    *,
    observe: Names,
    every: Duration,
    forecast: Duration = None,
    effects: Names = None,
) -> Posed:
    system = load_model(model)
    record = read_observations(observations, system, **reading)
    longer = extended(record, system.time_unit, forecast, every)
    return Posed(Problem(system, longer, observe, effects), record.sizes["time"])


def problems_of(
    model: ModelLike,
    observations: Records,
    reading: ReadingOptions,
    *,
    observe: Names,
    run_column: str | None,
) -> list[Problem]:
    system = load_model(model)
    records = read_records(observations, system, run_column, **reading)
    return [Problem(system, record, observe) for record in records]


def effort_of(
    *,
    members: int | None,
    substeps: int | None,
    seed: int | Stream,
    iterations: int,
    threads: int,
    progress: Progress,
) -> Effort:
    sizes = {"members": members, "substeps": substeps}
    checked(Settings, {name: size for name, size in sizes.items() if size is not None})
    for name, count in (("iterations", iterations), ("threads", threads)):
        if count < 1:
            raise InputError(f"{name} must be at least 1, not {count}.")
    return Effort(members, substeps, open_stream(seed), iterations, threads, progress)


def dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
