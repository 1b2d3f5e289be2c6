"""From the arguments of a public function, by name, to the library's own objects."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.settings import Reading, Settings, checked
from enkbs.errors import InputError, suggestion
from enkbs.fitting.search import Effort
from enkbs.io.model_files import load_model
from enkbs.io.observations import read_observations, read_records
from enkbs.io.times.extension import extended
from enkbs.noise.streams import open_stream


@dataclass(frozen=True)
class Request:
    """What the arguments of a public function have in common."""

    problem: Problem
    settings: Settings
    rows: int  # of the record as it was given

    @staticmethod
    def of(given: dict[str, Any]) -> "Request":
        reading = reading_of(given)
        settings = checked(Settings, {name: given[name] for name in Settings.model_fields})
        model = load_model(given["model"])
        record = read_observations(given["observations"], model, **reading)
        longer = extended(record, model.time_unit, given.get("forecast"), given.get("every"))
        problem = Problem(model, longer, given["observe"], given.get("effects"))
        return Request(problem, settings, record.sizes["time"])


def problems_of(given: dict[str, Any]) -> list[Problem]:
    reading = reading_of(given)
    model = load_model(given["model"])
    records = read_records(given["observations"], model, given["run_column"], **reading)
    return [Problem(model, record, given["observe"]) for record in records]


def effort_of(given: dict[str, Any], iterations: int) -> Effort:
    sizes = {name: given[name] for name in ("members", "substeps") if given[name] is not None}
    checked(Settings, sizes)
    for name, count in (("iterations", iterations), ("threads", given["threads"])):
        if count < 1:
            raise InputError(f"{name} must be at least 1, not {count}.")
    stream = open_stream(given["seed"])
    return Effort(
        given["members"], given["substeps"], stream, iterations, given["threads"], given["progress"]
    )


def reading_of(given: dict[str, Any]) -> dict[str, Any]:
    """The options for reading, among which any misspelt keyword has landed."""
    for name in given["reading"].keys() - Reading.model_fields.keys():
        known = [*given, *Reading.model_fields]
        raise InputError(f"{name}: unknown key. {suggestion(name, known)}")
    return given["reading"]


def dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
