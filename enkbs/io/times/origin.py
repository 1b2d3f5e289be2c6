"""Where a record begins: at its first row, or at the model's `start`."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.errors import InputError, warn
from enkbs.io.times.extension import dates_at
from enkbs.io.times.model_time import Times, elapsed
from enkbs.io.times.units import unit_name
from enkbs.models.inputs import EARLIER
from enkbs.models.model import Model

_PARTS = "year", "month", "day", "hour", "minute", "second", "microsecond"


def parts_of_date(date: Any) -> list[int]:
    date = pd.Timestamp(date) if isinstance(date, np.datetime64) else date
    return [int(getattr(date, part)) for part in _PARTS]


def date_from_parts(parts: Sequence[Any], like: Any) -> Any:
    """Build a date in the calendar of the date `like`."""
    try:
        if isinstance(like, np.datetime64):
            return np.datetime64(datetime(*parts), "us")
        return like.replace(**dict(zip(_PARTS, parts, strict=True)))
    except ValueError:
        day = "-".join(map(str, parts[:3]))
        raise InputError(f"The record's calendar has no date {day}.") from None


def _start_date(start: datetime, like: Any) -> Any:
    return date_from_parts(parts_of_date(start.astimezone(UTC) if start.tzinfo else start), like)


def counted_from_start(times: Times, model: Model) -> Times:
    """Shift the times so that t = 0 at the model's start, if that is a date."""
    start = model.start
    if not isinstance(start, datetime) or not model.time_unit:
        return times
    if times.dates is None:
        raise InputError(
            f"The model's start is a date, {start}, but the record's times are numbers. Give "
            "the start as a number too."
        )
    if times.zoned != bool(start.tzinfo):
        has, lacks = ("record", "model's start") if times.zoned else ("model's start", "record")
        warn(f"The {has} has a time zone and the {lacks} has none, so that is taken to be UTC.")
    dates = np.concatenate([[_start_date(start, times.dates[0])], times.dates])
    time = elapsed(dates, unit_name(model.time_unit))
    return times._replace(time=times.time + (time[1:].min() - time[0]))


def with_first_row(
    record: xr.Dataset, time: float, date: Any, values: Mapping[str, float]
) -> xr.Dataset:
    """Prepend a row that has only these values."""
    names = list(dict.fromkeys([*record["variable"].values.tolist(), *values]))
    state = np.full((record.sizes["time"] + 1, len(names)), np.nan)
    state[1:, : record.sizes["variable"]] = record["state"].transpose("time", "variable").values
    state[0, [names.index(name) for name in values]] = list(values.values())
    times = np.append(time, record["time"].values)
    coords: dict[str, Any] = {"time": ("time", times, record["time"].attrs), "variable": names}
    if date is not None:
        coords["date"] = "time", np.concatenate([[date], record["date"].values])
    longer = xr.Dataset({"state": (("time", "variable"), state)}, coords, record.attrs)
    added = {"time": (1, 0), "variable": (0, len(names) - record.sizes["variable"])}
    for key in (key for key in record.data_vars if key != "state"):
        one = record[key].variable
        longer[key] = one.pad({along: added[along] for along in added if along in one.dims})
    return longer


def from_start(record: xr.Dataset, model: Model) -> xr.Dataset:
    """Prepend an empty row at the model's start, unless the record has one there."""
    if model.start is None:
        return record
    time = record["time"].values
    dates = record["date"].values if "date" in record.coords else None
    start = 0.0 if isinstance(model.start, datetime) else model.start
    if abs(time[0] - start) <= 1e-12 * (abs(start) + np.ptp(time)):
        return record
    if time[0] < start:
        first = f"t = {time[0]:g}" if dates is None else f"{shown_date(dates[0])} (t = {time[0]:g})"
        raise InputError(
            f"The record begins at {first}, before the model's start, {model.start}. Remove the "
            "earlier rows, or move the start. For a record with dates, it is best a date."
        )
    date = None
    if dates is not None and isinstance(model.start, datetime):
        date = _start_date(model.start, dates[0])
    elif dates is not None and model.time_unit:
        date = dates_at(record, unit_name(model.time_unit), np.append(start, time))[0]
    return with_first_row(record, start, date, {})


def with_dates(path: xr.Dataset, model: Model) -> xr.Dataset:
    """Add a `date` to a simulation, if the model's start is a date."""
    if not isinstance(model.start, datetime) or not model.time_unit:
        return path
    first = _start_date(model.start, np.datetime64("2000"))
    origin = xr.Dataset(coords={"time": [0.0], "date": ("time", [first])})
    dates = dates_at(origin, unit_name(model.time_unit), path["time"].values)
    return path.assign_coords(date=("time", dates))


def time_note(records: Sequence[xr.Dataset], model: Model) -> str:
    """Say where `initial` was put and where t is 0, if that matters and the user has not said."""
    record = records[0]
    first = float(record["time"][0])
    dated = "date" in record.coords
    where = shown_date(record["date"].values[0]) if dated else f"t = {first:g}"
    if len(records) > 1:
        where = f"{where} in the first record"
    given = model.initial_formulas or model.initial_mean.any() or (model.initial_std != 1).any()
    late = dated or any(one["time"][0] != 0 for one in records)
    notes = []
    if model.start is None and given and late:
        notes.append(f"`initial` was put at the first row, {where}. Set `start` to move it.")
    if "t" in model.names_read and not isinstance(model.start, datetime):
        if dated and model.time_unit:
            unit = unit_name(model.time_unit)
            zero = shown_date(record["date"].values[np.abs(record["time"].values).argmin()])
            notes.append(f"The model uses t, which counts {unit}s from {zero}.")
        elif late:
            notes.append(f"The model uses t, which is the record's time and begins at {first:g}.")
    for name in dict.fromkeys(one.source.text for one in model.delays if not one.before):
        known = record.attrs.get(EARLIER, {}) if name in model.inputs else [name]
        if name not in known and record["state"].sel(variable=name).dropna("time")[0] != 0:
            notes.append(
                f"Before the record, the delayed input {name} is taken to be 0. A third argument "
                "of `delay` gives another value."
            )
    return " ".join(notes)


def shown_date(date: Any) -> str:
    numpy = isinstance(date, np.datetime64)
    return str(np.datetime_as_string(date, unit="auto") if numpy else date)
