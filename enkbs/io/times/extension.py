"""Empty rows that are added to a record, so that results come between its times and after them."""

import math
import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.memory import require_memory
from enkbs.base.options import option
from enkbs.errors import InputError
from enkbs.io.times.model_time import whole_months
from enkbs.io.times.units import SECONDS, unit_length, unit_name
from enkbs.models.expressions import NUMBER
from enkbs.models.model import Model

MAX_VALUES = 10**8
# At its peak, a run needs at least about this much memory for each time and for each value.
_ROW_BYTES, _VALUE_BYTES = 220, 40
_WITH_UNIT = re.compile(rf"\s*({NUMBER})\s*([^\W\d]+)\s*")


def duration(value: float | str, unit: str | None, what: str) -> float:
    """Convert a number, or text such as `12 months`, to model time."""
    if isinstance(value, str) and (written := _WITH_UNIT.fullmatch(value)):
        if unit is None:
            raise InputError(f"{what} has a unit, {value!r}, so the model needs a time_unit.")
        length = float(written[1]) * (SECONDS[unit_name(written[2])] / SECONDS[unit_name(unit)])
    else:
        try:
            length = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            length = math.nan
    if not 0 <= length < math.inf:
        raise InputError(f"{what} must be a length of time, such as 12 or '3 days', not {value!r}.")
    return length


def extended(
    record: xr.Dataset, model: Model, forecast: float | str | None, every: float | str | None
) -> xr.Dataset:
    """Add a row at each multiple of `every`, and rows for a `forecast` after the record."""
    if every is None and forecast is None:
        return record
    unit = model.time_unit
    time = record["time"].values.astype(float)
    ahead = 0.0 if forecast is None else duration(forecast, unit, "forecast")
    step = _median_step(time, model) if every is None else duration(every, unit, "every")
    if step == 0:
        raise InputError("every must be more than 0.")
    if every is None and ahead == 0:
        return record
    origin = time[-1] if every is None else time[0]
    count = (time[-1] + ahead - origin) / step
    shorten = "" if forecast is None else f", or shorten {option('forecast')}"
    remedy = f"Raise {option('every')}{shorten}."
    if count * record.sizes["variable"] > MAX_VALUES:
        raise InputError(
            f"A result every {step:g} would add {count:.3g} rows; the limit is {MAX_VALUES:.0e} "
            f"values. {remedy}"
        )
    row_bytes = _ROW_BYTES + _VALUE_BYTES * (model.size + record.sizes["variable"])
    require_memory(count * row_bytes, f"Results at {count:,.0f} times", remedy)
    wanted = origin + step * np.arange(math.floor(count) + 1)
    slack = 1e-6 * step
    time = _merge_times(_merge_times(time, np.array([time[-1] + ahead]), slack), wanted, slack)
    result = record.drop_vars("date", errors="ignore").reindex(time=time)
    if "date" in record.coords and unit:
        result = result.assign_coords(date=("time", dates_at(record, unit_name(unit), time)))
    return result


def _median_step(time: Floats, model: Model) -> float:
    if len(time) < 2:
        raise InputError(
            f"The record has fewer than two rows, so a forecast needs {option('every')}."
        )
    usual = float(np.median(np.diff(time)))
    return max(round(usual / model.step.dt), 1) * model.step.dt if model.step else usual


def _merge_times(time: Floats, more: Floats, slack: float) -> Floats:
    """Merge two sorted arrays, leaving out those of `more` that are in `time` but for rounding."""
    new = time.searchsorted(more - slack) == time.searchsorted(more + slack, "right")
    return np.sort(np.concatenate([time, more[new]]))


def dates_at(record: xr.Dataset, unit: str, time: Floats) -> np.ndarray:
    """Return the dates of these model times, which must include the record's own."""
    known = record["time"].values.astype(float)
    dates = record["date"].values
    first = dates[0]
    if unit in ("month", "year") and whole_months(dates) is not None:
        months = (time - known[0]) * (12 if unit == "year" else 1)
        knots = np.arange(math.floor(months[0]), math.ceil(months[-1]) + 1)
        seconds = np.interp(months, knots, [_seconds(_add_months(first, n), first) for n in knots])
    else:
        seconds = (time - known[0]) * unit_length(unit, first)
    if dates.dtype.kind == "M":
        result = first + (1e3 * seconds).round().astype("timedelta64[ms]")
        result = result.astype(np.result_type(dates.dtype, "datetime64[ms]"))
    else:
        result = np.array([first + timedelta(seconds=round(value, 3)) for value in seconds])
    result[time.searchsorted(known)] = dates
    return result


def _add_months(date: Any, months: int) -> Any:
    """Return the same day of a later month. The last day of a month leads to the last day."""
    if isinstance(date, np.datetime64):
        stamp = pd.Timestamp(date)
        later = stamp + pd.DateOffset(months=int(months))
        return (later + pd.offsets.MonthEnd(0) if stamp.is_month_end else later).to_datetime64()
    years, month = divmod(date.month - 1 + int(months), 12)
    later = date.replace(year=date.year + years, month=month + 1, day=1)
    return later.replace(day=min(date.day, later.daysinmonth))


def _seconds(date: Any, since: Any) -> float:
    return float(np.timedelta64(date - since, "us") / np.timedelta64(1, "s"))
