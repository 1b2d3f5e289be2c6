"""Pose the problems that a model and its records make."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.api.arguments import Duration, Inputs, Names, Records, input_records, separated
from enkbs.assimilation.problem.checks import warn_of_held_inputs
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option, without_option
from enkbs.base.settings import ReadingOptions
from enkbs.errors import InputError
from enkbs.fitting.memory_order import with_enough_memory, with_resumed_memory
from enkbs.io.merging import require_matching_runs, with_inputs
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.observations import read_records
from enkbs.io.sources import Observations, listed_sources
from enkbs.io.times.extension import duration, extended
from enkbs.io.times.origin import from_start, time_note
from enkbs.models.model import Model
from enkbs.resuming.ends import End
from enkbs.resuming.joining import joined_record, require_same_model, still_observed
from enkbs.resuming.tails import with_tail


class Runs(NamedTuple):
    records: list[xr.Dataset]
    further: list[xr.Dataset]  # the files of inputs, with a part for each run if they have those
    are_several: bool  # whether they were given as several, even if there turns out to be one


def read_runs(
    model: Model,
    observations: Records,
    reading: Mapping[str, Any],
    inputs: Inputs,
    run_column: str | None,
) -> Runs:
    """Read the records, which need not have the inputs if further files are given."""
    elsewhere = () if inputs is None else model.inputs
    records = read_records(observations, model, run_column, elsewhere, **reading)
    further = input_records(inputs, model, reading, run_column)
    require_matching_runs(records, further)
    are_several = bool(run_column) or listed_sources(observations)[0] is not observations
    if are_several and not records[0].attrs.get("run"):
        records = [records[0].assign_attrs(run="1")]
    return Runs(records, further, are_several)


def read_one_run(
    model: Model, observations: Observations, reading: Mapping[str, Any], inputs: Inputs
) -> tuple[xr.Dataset, list[xr.Dataset]]:
    with without_option("run_column"):
        records, further, are_several = read_runs(model, observations, reading, inputs, None)
    if are_several:
        raise InputError("This takes one record, and not a list of them.")
    return records[0], further


def leads_of(given: Any, problems: Sequence[Problem]) -> Floats:
    """By default there is one lead, which is the usual interval between two values."""
    problems[0].require_two_times("A forecast")
    unit = problems[0].model.time_unit
    leads = np.unique([duration(one, unit, "A lead") for one in separated(given)])
    if not leads.size:
        gaps = np.concatenate([np.diff(_times_with_values(one)) for one in problems])
        return np.array([float(f"{np.quantile(gaps, 0.5, method='lower'):.7g}")])
    if leads[0] == 0:
        raise InputError(
            f"A lead must be more than 0. To score the smoother, use {option('withhold')}."
        )
    return leads


def _times_with_values(problem: Problem) -> Floats:
    has_values = problem.has_observation()
    return problem.time[has_values] if has_values.sum() > 1 else problem.time


class Posed(NamedTuple):
    problem: Problem
    rows: int  # of the record as it was given
    last: int  # where the last of those now stands


def problem_of(
    model: Model,
    given: xr.Dataset,
    further: list[xr.Dataset],
    *,
    observe: Names,
    every: Duration,
    forecast: Duration = None,
    earlier: End | None = None,
) -> Posed:
    model = model.for_run(given.attrs.get("run", ""))
    if earlier:
        require_same_model(earlier, model)
        record = joined_record(earlier, given, model)
        observe = still_observed(earlier, observe, given)
    else:
        record = from_start(given, model)
    longer = with_inputs(extended(record, model, forecast, every), further, model, bool(earlier))
    rows = given.sizes["time"]
    if earlier and earlier.tail:
        longer, rows = with_tail(earlier.tail, longer), rows + earlier.tail.rows - 1
    past = earlier.past if earlier and earlier.past.state else None
    problem = Problem(model, longer, observe, past=past)
    if past:
        problem = with_resumed_memory(problem, past.memory_order)
    else:
        (problem,) = with_enough_memory([problem])
    warn_of_held_inputs(problem)
    last = int(problem.time.searchsorted(record["time"].values[-1]))
    return Posed(problem, rows, last)


def problems_of(
    model: ModelLike,
    observations: Records,
    reading: ReadingOptions,
    *,
    observe: Names,
    run_column: str | None,
    inputs: Inputs = None,
) -> list[Problem]:
    system = load_model(model)
    records, further, _ = read_runs(system, observations, reading, inputs, run_column)
    return [
        Problem(system, with_inputs(from_start(record, system), further, system), observe)
        for record in records
    ]


def noted(result: xr.Dataset, *problems: Problem) -> xr.Dataset:
    """With a `time_note`, if there may be doubt of where the model starts."""
    first = problems[0]
    note = "" if first.past else time_note([one.record for one in problems], first.model)
    return result.assign_attrs(time_note=note) if note else result
