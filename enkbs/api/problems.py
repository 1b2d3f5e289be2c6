"""Pose the problems that a model and its records make."""

from collections.abc import Mapping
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
from enkbs.io.merging import with_inputs
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.observations import read_records
from enkbs.io.sources import Observations
from enkbs.io.times.extension import duration, extended
from enkbs.io.times.origin import from_start, time_note
from enkbs.models.model import Model
from enkbs.resuming.ends import End
from enkbs.resuming.joining import joined_record, require_same_model, still_observed
from enkbs.resuming.tails import with_tail


def main_record(
    observations: Observations, model: Model, reading: Mapping[str, Any], inputs: Inputs
) -> xr.Dataset:
    """Read one record, which need not have the inputs if further files are given."""
    elsewhere = () if inputs is None else model.inputs
    with without_option("run_column"):
        (record,) = read_records([observations], model, None, elsewhere, **reading)
    return record


def leads_of(given: Any, problem: Problem) -> Floats:
    """By default there is one lead, which is the usual interval between two values."""
    problem.require_two_times("A forecast")
    leads = np.unique(
        [duration(one, problem.model.time_unit, "A lead") for one in separated(given)]
    )
    if not leads.size:
        has_values = np.isfinite(problem.columns(problem.roles.observed)).any(axis=1)
        gaps = np.diff(problem.time[has_values] if has_values.sum() > 1 else problem.time)
        return np.array([float(f"{np.quantile(gaps, 0.5, method='lower'):.7g}")])
    if leads[0] == 0:
        raise InputError(
            f"A lead must be more than 0. To score the smoother, use {option('withhold')}."
        )
    return leads


class Posed(NamedTuple):
    problem: Problem
    rows: int  # of the record as it was given
    last: int  # where the last of those now stands


def problem_of(
    model: Model,
    observations: Observations,
    reading: ReadingOptions,
    *,
    observe: Names,
    every: Duration,
    forecast: Duration = None,
    earlier: End | None = None,
    inputs: Inputs = None,
) -> Posed:
    given = main_record(observations, model, reading, inputs)
    if earlier:
        require_same_model(earlier, model)
        record = joined_record(earlier, given, model)
        observe = still_observed(earlier, observe, given)
    else:
        record = from_start(given, model)
    longer = with_inputs(
        extended(record, model, forecast, every), input_records(inputs, model, reading), model
    )
    rows = given.sizes["time"]
    if earlier and earlier.tail:
        longer, rows = with_tail(earlier.tail, longer), rows + earlier.tail.rows - 1
    past = earlier.past if earlier and earlier.past.state else None
    problem = Problem(model, longer, observe, past=past)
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
    further = input_records(inputs, system, reading)
    records = read_records(
        observations, system, run_column, system.inputs if further else (), **reading
    )
    return [
        Problem(system, with_inputs(from_start(record, system), further, system), observe)
        for record in records
    ]


def noted(result: xr.Dataset, *problems: Problem) -> xr.Dataset:
    """With a `time_note`, if there may be doubt of where the model starts."""
    first = problems[0]
    note = "" if first.past else time_note([one.record for one in problems], first.model)
    return result.assign_attrs(time_note=note) if note else result
