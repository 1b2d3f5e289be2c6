"""Join new rows to the end of an earlier record, and find the end of the two together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import InputError, listing
from enkbs.io.quantities import require_same_units
from enkbs.io.times.model_time import elapsed
from enkbs.io.times.origin import date_from_parts, parts_of_date, shown_date, with_first_row
from enkbs.io.times.units import unit_name
from enkbs.models.inputs import with_earlier
from enkbs.models.model import Model
from enkbs.resuming.ends import End
from enkbs.resuming.fingerprint import fingerprint

_FIXED = "method", "scheme", "members"


def require_same_model(end: End, model: Model) -> None:
    """A part that the result of an earlier release does not record cannot be compared."""
    changed = [part for part, one in fingerprint(model).items() if end.model.get(part, one) != one]
    if "equations" in changed:  # the constants are then those of other code
        changed = [part for part in changed if part != "code's constants"]
    if changed:
        raise InputError(
            f"The earlier result is of another model, which differs in its {listing(changed)}. "
            "Smooth the whole record again, or smooth the earlier one with "
            f"{option('keep_members', True)} and make its last `filter_members` this model's "
            "`initial`."
        )


def inherited_settings(end: End, given: dict[str, Any]) -> dict[str, Any]:
    """Return the earlier run's settings, overridden by those `given` that are not defaults."""
    usual = Settings().model_dump() | {"members": None}
    asked = {name: value for name, value in given.items() if value != usual[name]}
    for name in _FIXED:
        if asked.get(name, end.settings[name]) != end.settings[name]:
            raise InputError(
                f"The earlier run had {name} = {end.settings[name]}, which cannot change to "
                f"{asked[name]}. Leave it out."
            )
    return end.settings | asked


def joined_record(end: End, record: xr.Dataset, model: Model) -> xr.Dataset:
    """Put the new rows in the earlier run's model time, after a row that holds its last inputs."""
    if bool(end.dates) != ("date" in record.coords):
        kinds = ("dates", "numbers") if end.dates else ("numbers", "dates")
        raise InputError(f"The earlier times were {kinds[0]}, but the new ones are {kinds[1]}.")
    earlier = xr.Dataset(coords={"variable": record["variable"]}, attrs=end.units or {})
    require_same_units([earlier, record], ["The earlier record", "the new one"])
    last, shown, new = None, f"t = {end.time:.10g}", f"t = {float(record['time'][0]):.10g}"
    if end.dates and model.time_unit:
        dates = record["date"].values
        first, last = (date_from_parts(parts, dates[0]) for parts in end.dates)
        # The first date shows whether the record steps by whole months.
        time = elapsed(np.concatenate([[first, last], dates]), unit_name(model.time_unit))
        record = record.assign_coords(time=record["time"].copy(data=end.time + time[2:] - time[1]))
        shown, new = shown_date(last), shown_date(dates[0])
    named = {*record["variable"].values, *record.attrs.get("empty", "").split()}
    inputs = {name: value for name, value in end.inputs.items() if name in named}
    for name, history in (end.delayed_inputs or {}).items():
        record = with_earlier(record, name, np.array(history))
    if _opens_a_period_at(end.time, record, model):
        first_row = record.isel(time=0)
        inputs |= first_row["state"].to_series().dropna().to_dict()
        joined = with_first_row(record.isel(time=slice(1, None)), end.time, last, inputs)
        joined["restart"][0, : record.sizes["variable"]] = first_row["restart"].values
        return joined
    if record["time"][0] <= end.time:
        raise InputError(
            f"The new rows begin at {new}, but the earlier record ran to {shown}. Give only the "
            "rows after that."
        )
    return with_first_row(record, end.time, last, inputs)


def _opens_a_period_at(time: float, record: xr.Dataset, model: Model) -> bool:
    """Tell whether the first row only marks the start of a total at this time."""
    if "restart" not in record:
        return False
    first, second = record["time"].values[:2]
    given = record["state"].isel(time=0).dropna("variable")["variable"].values
    return abs(first - time) <= 1e-6 * (second - first) and set(given) <= set(model.inputs)


def still_observed(end: End, observe: Sequence[str] | None, record: xr.Dataset) -> list[str] | None:
    """Return the columns named now or earlier, less any that the new rows leave empty."""
    named = [observe] if isinstance(observe, str) else observe or end.observe
    empty = set(record.attrs.get("empty", "").split()) - set(end.tail.columns if end.tail else ())
    return [name for name in named if name not in empty] if named else None


def new_rows(result: xr.Dataset, end: End) -> xr.Dataset:
    """Drop the first row, which stood for the earlier record, or else all the rows of that."""
    first = 1 if end.past.state else int(np.sum(result["time"].values <= end.time))
    if result.sizes["time"] <= first:
        raise InputError("thin is more than the number of new rows, so none would be left.")
    return result.isel(time=slice(first, None))


def end_of(
    problem: Problem,
    row: int,
    saved: int,
    past: Past,
    settings: Settings,
    observe: Sequence[str] | None,
    earlier: End | None,
) -> End:
    """Gather what a later run needs to resume from this row of the problem's record.

    The filter's `past` is that at the row `saved`, which is earlier if there is a lag.
    """
    dates = []
    if "date" in problem.record.coords:
        dates = [parts_of_date(date) for date in problem.record["date"].values[[0, row]]]
        dates[0] = earlier.dates[0] if earlier else dates[0]
    named = [observe] if isinstance(observe, str) else observe or (earlier and earlier.observe)
    units = {key: one for key, one in problem.record.attrs.items() if key.startswith("units_of_")}
    return End(
        past=past,
        time=float(problem.time[row]),
        last_shown=float(problem.time[-1]),
        dates=dates,
        inputs=dict(zip(problem.model.inputs, problem.inputs[row].tolist(), strict=True)),
        observe=[str(name) for name in named] if named else None,
        settings=settings.model_dump(),
        model=fingerprint(problem.model),
        units={**units, **((earlier and earlier.units) or {})},
        delayed_inputs=_recent_inputs(problem, row, float(problem.time[saved])),
    )


def _recent_inputs(problem: Problem, row: int, resumed_from: float) -> dict[str, list[list[float]]]:
    """Return as much of each delayed input's past as a run from this time on will read."""
    model = problem.model
    lags: dict[str, float] = {}
    for delay in model.delays:
        lag = delay.length(model.parameters, bool(model.step)) * (
            model.step.dt if model.step else 1
        )
        lags[delay.source.text] = max(lag, lags.get(delay.source.text, 0.0))
    found = {}
    for name in lags.keys() & model.inputs.keys():
        history = problem.input_series.history(name, resumed_from - lags[name])
        found[name] = history[:, history[0] <= problem.time[row]].tolist()
    return found
