"""CF's times: their units and zones, their bounds, and the valid time of a forecast."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.options import option
from enkbs.errors import InputError, warn
from enkbs.io.netcdf.validity import valid_values
from enkbs.io.times.units import SECONDS, seconds_in
from enkbs.io.times.zones import find_zone, split_zone

_LEAD_TIME_NAMES = "step", "lead", "lead_time", "leadtime", "forecast_period"


def calendar_of(variable: xr.Variable) -> str:
    return str(variable.attrs.get("calendar", "")).casefold()


def _time_scale(variable: xr.Variable) -> dict[str, str]:
    """Return the units and calendar, which xarray moves to the encoding when it decodes times."""
    stated = variable.encoding | variable.attrs
    return {key: stated[key] for key in ("units", "calendar") if key in stated}


def has_zone(variable: xr.Variable) -> bool:
    """Say whether the decoded dates are in UTC because the variable states a zone."""
    units = _time_scale(variable).get("units", "")
    _, zone = _split_reference(str(units).partition(" since ")[2])
    return isinstance(variable.dtype, pd.DatetimeTZDtype) or find_zone(zone) is not None


def decoded_times(name: str, variable: xr.Variable, source: str) -> xr.Variable:
    """Decode CF times to dates. Months and years stay numbers, as in xarray."""
    units = str(variable.attrs.get("units", ""))
    unit, since, reference = units.casefold().partition(" since ")
    has_even_months = unit == "months" and calendar_of(variable) == "360_day"
    is_uneven = unit.startswith(("month", "year")) and not has_even_months
    if not since or is_uneven or variable.dtype.kind not in "fiu":
        return variable
    values = valid_values(variable).ravel()
    if seconds_in(unit) == SECONDS["week"]:  # CF allows weeks, but xarray does not know them
        unit, values = "days", 7.0 * values
    # The zone is applied here, since xarray drops EST, and takes UTC+2 for two hours behind UTC.
    reference, zone = _split_reference(units[-len(reference) :])
    attributes = {"units": f"{unit} since {reference}"}
    if calendar := calendar_of(variable):
        attributes["calendar"] = calendar
    try:
        dates = xr.decode_cf(xr.Dataset({"dates": ("row", values, attributes)}))["dates"].values
        dates = _add_durations(dates, -_utc_offset(name, reference, zone, source))
    except (ValueError, OverflowError):
        raise InputError(f"{source}: cannot read {name} as times in {units!r}.") from None
    if dates.dtype == object:  # cftime has no missing date, and decodes NaN as the reference
        dates[np.isnan(values)] = None
    return xr.Variable(variable.dims, dates.reshape(variable.shape), variable.attrs)


def _split_reference(reference: str) -> tuple[str, str]:
    """Split the date after `since` from its zone. CF lets an offset go without its plus sign."""
    reference = re.sub(r"(:[\d.]+) +(\d\d?:\d\d)$", r"\1 +\2", reference.strip())
    return split_zone(re.sub(r"^([\d-]+) *(UTC|GMT|Z)$", r"\1 00:00 \2", reference))


def _utc_offset(name: str, reference: str, zone: str, source: str) -> np.ndarray:
    found = find_zone(zone)
    if zone and found is None:
        warn(
            f"{source}: {name} has the zone {zone!r}, which is unknown or ambiguous, so its clock "
            f"times are taken as they stand unless {option('time_zone')} gives the zone."
        )
    offset = timedelta() if found is None else found.utcoffset(None)
    if offset is None:  # the offset of a place depends on the date
        offset = pd.Timestamp(reference, tz=found).utcoffset()
    return np.asarray(offset, "timedelta64[us]")


def _add_durations(dates: np.ndarray, durations: np.ndarray) -> np.ndarray:
    durations = durations.astype("timedelta64[us]")
    return np.asarray(dates + (durations.astype(object) if dates.dtype == object else durations))


def with_valid_time(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """Add `valid_time` to a forecast that lacks it, in which `time` is the start of the run."""
    if "valid_time" in dataset.variables:
        return dataset
    variables = {str(name): one for name, one in dataset.variables.items()}
    standard = {str(one.attrs.get("standard_name")): name for name, one in variables.items()}
    start = standard.get("forecast_reference_time", "time")
    if "time" in standard:
        is_misnamed = standard.get("forecast_reference_time") == "time"
        return dataset.assign(valid_time=variables[standard["time"]]) if is_misnamed else dataset
    named = (name for name in _LEAD_TIME_NAMES if name in variables)
    lead = standard.get("forecast_period") or next(named, None)
    if lead is None or start not in variables or (start != "time" and "time" in variables):
        return dataset
    # A `step` that nothing marks as a lead time may be the time step of a model.
    is_marked = standard.keys() & {"forecast_reference_time", "forecast_period"}
    if not is_marked and set(variables[lead].dims) <= set(variables[start].dims):
        return dataset
    sizes = {**variables[start].sizes, **variables[lead].sizes}
    starts = decoded_times(start, variables[start], source).set_dims(sizes)
    leads = variables[lead].set_dims(sizes).values
    if length := seconds_in(str(variables[lead].attrs.get("units", ""))):
        leads = leads if leads.dtype.kind == "m" else pd.to_timedelta(length, "s").asm8 * leads
    if leads.dtype.kind != "m" or starts.dtype.kind not in "MO":
        if not is_marked:
            return dataset
        raise InputError(
            f"{source} is a forecast, but {start} and {lead} do not add up to dates. Add a "
            "variable valid_time that says when each value holds."
        )
    valid = xr.Variable(
        tuple(sizes), _add_durations(starts.values, leads), _time_scale(variables[start])
    )
    return dataset.assign(valid_time=valid)


def bounds_of(dataset: xr.Dataset, name: str, source: str) -> list[xr.Variable]:
    """Return the two ends of each cell of a coordinate, or nothing if it names no bounds."""
    parent = dataset.variables[name]
    bounds_name = parent.attrs.get("bounds", parent.encoding.get("bounds"))
    if bounds_name is None:
        return []
    bounds = dataset.variables.get(bounds_name)
    vertices = [] if bounds is None else [dim for dim in bounds.dims if dim not in parent.dims]
    if bounds is None or [bounds.sizes[dim] for dim in vertices] != [2]:
        warn(
            f"{source}: {name} names {bounds_name} as its bounds, but the record has no such pairs "
            "of times. Each total is taken to end at its own time."
        )
        return []
    ends = [bounds.isel({vertices[0]: end}).squeeze() for end in (0, 1)]
    for end in ends:
        end.attrs = _time_scale(parent) | end.attrs
    return ends
