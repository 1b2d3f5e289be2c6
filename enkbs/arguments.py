"""From the arguments of a public function to the library's own objects."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from enkbs import defaults
from enkbs.assimilation.kalman.site_smoother import site_record
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.plan.ensemble_size import choose_members_and_radius
from enkbs.assimilation.problem.checks import warn_of_held_inputs
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option, without_option
from enkbs.base.settings import Reading, ReadingOptions, Settings, checked, listed
from enkbs.discovery.blank import blank_guess
from enkbs.errors import InputError, suggestion
from enkbs.fitting.search import Effort
from enkbs.graph.blank import skeleton
from enkbs.graph.cycles import Cycles
from enkbs.io.merging import read_beside, with_inputs
from enkbs.io.model_files import ModelLike, is_model_name, load_model
from enkbs.io.observations import read_records
from enkbs.io.series import find_series
from enkbs.io.sources import Observations, listed_sources
from enkbs.io.times.extension import duration, extended
from enkbs.io.times.origin import from_start, time_note
from enkbs.models.evaluation import number
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, open_stream
from enkbs.resuming.ends import End
from enkbs.resuming.joining import (
    inherited_settings,
    joined_record,
    require_same_model,
    still_observed,
)
from enkbs.resuming.tails import with_tail

Records: TypeAlias = Observations | Sequence[Observations]
Names: TypeAlias = Sequence[str] | None
Duration: TypeAlias = float | str | None
Radius: TypeAlias = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None
Progress: TypeAlias = Callable[[float], None] | None
Inputs: TypeAlias = Records | None

_FEW_SITES = 4  # rows of the state for each that is read; a record that reads more is no cheaper
_SMALL_GRID = 200  # rows, up to which an ensemble is all but exact too


def require_known_keywords(function: Callable[..., Any], reading: Mapping[str, Any]) -> None:
    """Any misspelt keyword of the function has landed among its options for reading."""
    for name in reading.keys() - Reading.model_fields.keys():
        known = [*inspect.signature(function).parameters, *Reading.model_fields]
        raise InputError(f"{name}: unknown key. {suggestion(name, known)}")


def require_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, Real) or count < 1 or count % 1:
            raise InputError(f"{name} must be at least 1 and whole, not {count!r:.40}.")


def settings_of(model: Model, earlier: End | None = None, **given: Any) -> Settings:
    """If `members` is None, it is that of the earlier run or of the model's first ensemble."""
    if earlier:
        given = inherited_settings(earlier, given)
    elif given["members"] is None:
        given["members"] = _first_members(model) or defaults.MEMBERS
    return checked(Settings, given | {"radius": _radius(given["radius"])})


def with_chosen_ensemble(
    problem: Problem, settings: Settings, members: int | None, radius: Radius
) -> Settings:
    """Choose the members and the radius for the model, as far as the user left them open."""
    is_default = (settings.method, settings.scheme) == (defaults.METHOD, defaults.SCHEME)
    if problem.past or not is_default:
        return settings
    free_members = members is None and not _first_members(problem.model)
    return choose_members_and_radius(problem, settings, free_members, radius is None)


def with_chosen_method(
    problem: Problem,
    settings: Settings,
    is_open: bool,
    earlier: End | None,
    others: Problem | None = None,
) -> Settings:
    """Prefer the exact smoother for a large grid with few sites, if the choice `is_open`.

    A run that resumes from that smoother goes on with it for as long as it can.
    """
    if was_exact := bool(earlier and not earlier.past.state):
        settings = settings.model_copy(update={"method": defaults.METHOD})
    model = problem.model
    is_open &= settings.model_dump() == Settings().model_dump() and not _first_members(model)
    record = site_record(problem, others) if is_open else None
    if record and (was_exact or max(_FEW_SITES * record.size, _SMALL_GRID) < model.size):
        return Settings(method="exact")
    return settings


def _first_members(model: Model) -> int | None:
    first = model.initial_joint.members if model.initial_joint else None
    return None if first is None else first.shape[1]


def _radius(radius: Any) -> Any:
    """An infinite one asks for no localization."""
    if isinstance(radius, Mapping):
        if not radius:
            raise InputError("radius is empty. Give a number, or one for each field.")
        for name, one in radius.items():
            numbers = one if isinstance(one, list | tuple) else [one]
            if not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in numbers):
                raise InputError(f"The radius of {name} must be finite and above 0.")
    return None if isinstance(radius, float) and radius == math.inf else radius


def lag_of(lag: int | None, earlier: End | None, **excluded: bool) -> int | None:
    """Return the given lag, or else that of the earlier run unless an option rules a lag out."""
    ruled_out = [name for name, chosen in excluded.items() if chosen]
    if lag is None:
        return (earlier.tail.lag or None) if earlier and earlier.tail and not ruled_out else None
    require_counts(lag=lag)
    if ruled_out:
        raise InputError(f"A lag cannot be combined with {option(ruled_out[0], True)}.")
    return int(lag)


def main_record(
    observations: Observations, model: Model, reading: Mapping[str, Any], inputs: Inputs
) -> xr.Dataset:
    """Read one record, which need not have the inputs if further files are given."""
    elsewhere = () if inputs is None else model.inputs
    with without_option("run_column"):
        (record,) = read_records([observations], model, None, elsewhere, **reading)
    return record


def input_records(inputs: Inputs, model: Model, reading: Mapping[str, Any]) -> list[xr.Dataset]:
    if inputs is not None and not model.inputs:
        raise InputError("Inputs were given, but the model declares none under `inputs`.")
    return read_beside(inputs, model, reading, [*model.inputs, *model.axes])


def quantile_levels(given: Any) -> list[float]:
    levels = sorted({number(one, "A quantile") for one in _separated(given)})
    if levels and not 0 < levels[0] <= levels[-1] < 1:
        raise InputError(f"{option('quantiles')} must lie between 0 and 1, as in 0.025,0.5,0.975.")
    return levels


def leads_of(given: Any, problem: Problem) -> Floats:
    """By default there is one lead, which is the usual interval between two values."""
    problem.require_two_times("A forecast")
    leads = np.unique(
        [duration(one, problem.model.time_unit, "A lead") for one in _separated(given)]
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


def _separated(given: Any) -> list[Any]:
    if given is None or isinstance(given, str):
        return given.split(",") if given else []
    return list(given) if np.iterable(given) else [given]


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


def problems_of_series(
    observations: Records,
    reading: ReadingOptions,
    *,
    observe: Names,
    run_column: str | None,
    least: int = 2,
) -> list[Problem]:
    """Without a model: under one that only names the first record's series."""
    first = listed_sources(observations)[0]
    only = [observe] if isinstance(observe, str) else observe
    series = find_series(first, checked(Reading, reading), run_column, only, least)
    model = skeleton(list(series.columns), series.time_unit)
    named = reading | {"columns": series.columns}
    return problems_of(model, observations, named, observe=None, run_column=run_column)


def problems_to_discover(
    model: Any,
    observations: Any,
    reading: ReadingOptions,
    observe: Names,
    run_column: str | None,
    inputs: Inputs,
) -> list[Problem]:
    """If only one of the first two is given, it is the observations."""
    if model is not None and observations is not None:
        return problems_of(
            model, observations, reading, observe=observe, run_column=run_column, inputs=inputs
        )
    if isinstance(model, Model) or is_model_name(model):
        raise InputError("Discovery needs observations, beside the model.")
    if inputs is not None:
        raise InputError("Inputs need a model that declares them.")
    records = observations if model is None else model
    problems = problems_of_series(records, reading, observe=observe, run_column=run_column, least=1)
    guess = blank_guess(problems)
    return [problem.with_model(guess) for problem in problems]


def cycles_of(season: Duration | Sequence[float | str], trend: bool, model: Model) -> Cycles:
    periods = [] if season is None else listed(season)
    return Cycles(tuple(duration(one, model.time_unit, "season") for one in periods), trend)


def effort_of(
    *,
    members: int | None,
    radius: Radius,
    substeps: int | None,
    seed: int | Stream,
    iterations: int,
    threads: int,
    progress: Progress,
) -> Effort:
    sizes = {"members": members, "substeps": substeps, "radius": _radius(radius)}
    given = checked(Settings, {name: size for name, size in sizes.items() if size is not None})
    wanted = Wanted(members, substeps, given.radius, radius is None)
    require_counts(iterations=iterations, threads=threads)
    return Effort(wanted, open_stream(seed), iterations, threads, progress)


def noted(result: xr.Dataset, *problems: Problem) -> xr.Dataset:
    """With a `time_note`, if there may be doubt of where the model starts."""
    first = problems[0]
    note = "" if first.past else time_note([one.record for one in problems], first.model)
    return result.assign_attrs(time_note=note) if note else result


def dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
