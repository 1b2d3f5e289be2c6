"""Times that are spread over several columns."""

import calendar
import re

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing
from enkbs.io.tables.columns import Table
from enkbs.io.tables.numbers import numbers
from enkbs.io.times.cycles import unwrap_cycles
from enkbs.io.times.dates import full_year
from enkbs.io.times.numeric import is_padded_clock
from enkbs.io.times.units import SECONDS
from enkbs.io.times.weeks import dates_of_weeks

MONTHS = {name[:3].casefold(): number for number, name in enumerate(calendar.month_abbr) if name}
_WITHIN_A_DAY = {"hour": 24, "minute": 60, "second": 61, "millisecond": 1000}
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?\s*(?:([AaPp])\.?[Mm]\.?)?")


def dates_from_parts(table: Table, parts: dict[str, int], reading: Reading) -> np.ndarray:
    """Combine the year with its quarter, month, week or day."""
    years = _integers(table, parts["year"], 0, 9999)
    years = np.array([int(full_year(f"{year:02}")) if year < 100 else year for year in years])
    start = (years - 1970).astype("datetime64[Y]")  # of the period within which `day` counts
    day = parts.get("doy", parts.get("day"))
    if "month" in parts:
        months = start.astype("datetime64[M]") + _months(table, parts["month"]) - 1
        if day is None:
            return months.astype("datetime64[us]")
        if "day" in parts:
            start, day = months, parts["day"]
    elif "week" in parts and not _has_day_of_year(table, parts, reading):
        weeks = _integers(table, parts["week"], 1, 53, "Ww")
        days = _integers(table, parts["day"], 1, 7) if "day" in parts else 1
        dates = dates_of_weeks(table, parts["week"], years, weeks, reading.time_in)
        return dates + _microseconds(days - 1, "day")
    elif day is None:
        quarters = _integers(table, parts["quarter"], 1, 4, "Qq")
        return (start.astype("datetime64[M]") + 3 * (quarters - 1)).astype("datetime64[us]")
    dates = start.astype("datetime64[us]") + _microseconds(_finite(table, day, reading) - 1, "day")
    table.reject(dates.astype(start.dtype) != start, day, "is not a day of that month or year.")
    return dates


def _has_day_of_year(table: Table, parts: dict[str, int], reading: Reading) -> bool:
    """Beside a week, a `day` counts within the year only if it falls in that week."""
    if "doy" in parts or "day" not in parts:
        return "doy" in parts
    days = _finite(table, parts["day"], reading)
    if days.max() < 8:
        return False
    weeks = _integers(table, parts["week"], 0, 53, "Ww")
    offsets = (np.ceil(days / 7) - weeks + 2) % 52  # the first days of a year may be in week 52
    problem = "is neither a day of the week from 1 to 7 nor a day of the year in that week."
    table.reject(offsets > 4, parts["day"], problem)
    return True


def with_time_of_day(
    dates: np.ndarray, table: Table, parts: dict[str, int], reading: Reading
) -> tuple[np.ndarray, set[int]]:
    """Add the hours, minutes and seconds beside the dates. Also return the columns used.

    A column that repeats what the dates hold must agree. One called `min` is a minute only beside
    an hour, and one called `hr` is an hour only if its values can be.
    """
    used: set[int] = set()
    coarser = "day"
    distinct = len(np.unique(dates)) == len(dates)
    for part, count in _WITHIN_A_DAY.items():
        since_midnight = dates - dates.astype("datetime64[D]")
        held = since_midnight % _microseconds(1, coarser) // _microseconds(1, part)
        follows = part == "hour" or bool(used) or not distinct
        coarser = part
        if part not in parts or not follows:
            continue
        column = parts[part]
        values = _part_of_day(table, column, reading, part == "hour" and not distinct)
        wrong = ~((values >= 0) & (values <= count))
        if wrong.any() and distinct and not used:
            continue
        table.reject(wrong, column, f"is not a valid {part}.")
        if held.any():
            problem = f"is not the {part} of the date beside it."
            table.reject(np.floor(values) != held, column, problem)
        else:
            dates = dates + _microseconds(values, part)
        used.add(column)
    return dates, used


def elapsed_from_parts(table: Table, parts: dict[str, int], reading: Reading) -> Floats:
    """Add up columns such as `day` and `hour`, which have no year beside them, in seconds."""
    if parts.keys() & {"year", "quarter", "month"}:
        found = listing(table.names[column] for column in parts.values())
        raise InputError(
            f"{table.source}: {found} do not make a date. Give a year, a month and a day, or name "
            f"the one column that holds the time with {option('time_column')}."
        )
    lengths = SECONDS | {"doy": SECONDS["day"]}
    coarsest, *finer = sorted(parts.keys() - {"zone"}, key=lambda part: (-lengths[part], part))
    counts = _finite(table, parts[coarsest], reading)
    counts = unwrap_cycles(table, parts[coarsest], counts, lengths[coarsest], reading.time_in)
    total = lengths[coarsest] * counts
    for part in finer:
        total += lengths[part] * _part_of_day(table, parts[part], reading, part == "hour")
    return total


def clock_seconds(table: Table, column: int, minutes_first: bool = False) -> Floats:
    """Read H:MM or H:MM:SS as seconds. Two fields are M:SS if so stated, or with a fraction."""
    seconds = np.empty(len(table.columns[column]))
    for row, cell in enumerate(table.columns[column]):
        match = _CLOCK.fullmatch(str(cell).strip())
        if (
            not match
            or int(match[2]) > 59
            or int(match[3] or 0) > 60
            or (match[5] and int(match[1]) > 12)
        ):
            raise table.error(row, column, "is not a clock time; write it as 23:59:59.")
        fields = [int(field) for field in match.group(1, 2, 3) if field]
        if len(fields) == 2:
            fields = [0, *fields] if minutes_first or match[4] else [*fields, 0]
        if match[5]:
            fields[0] = fields[0] % 12 + (12 if match[5] in "Pp" else 0)
        seconds[row] = 3600 * fields[0] + 60 * fields[1] + fields[2] + float(f"0.{match[4] or 0}")
    return seconds


def unwrap_midnight(table: Table, column: int, seconds: Floats) -> Floats:
    """Add a day each time that clock times without a date pass midnight."""
    previous = np.append(seconds[0], seconds[:-1])
    steps = seconds - previous
    wraps = steps < -SECONDS["day"] / 2
    if (steps[1:] < 0).all() and not wraps.any():  # the newest row comes first
        return seconds
    problem = "goes back from beyond 24 hours. Write it as hours:minutes:seconds, and count on."
    table.reject(wraps & (previous > SECONDS["day"]), column, problem)
    table.reject((steps < 0) & ~wraps, column, "goes back in time. Add a column of dates.")
    return seconds + SECONDS["day"] * np.cumsum(wraps)


def _part_of_day(table: Table, column: int, reading: Reading, may_be_packed: bool) -> Floats:
    if ":" in str(table.columns[column][0]):
        return clock_seconds(table, column) / 3600
    values = _finite(table, column, reading)
    like_a_clock = (values % 100 < 60).all() and (values % 1 == 0).all()
    if like_a_clock and values.max() >= 100 and (may_be_packed or is_padded_clock(table, column)):
        return values // 100 + values % 100 / 60  # HHMM
    return values


def _microseconds(count: Floats | float, unit: str) -> np.ndarray:
    return np.round(np.multiply(count, 1e6 * SECONDS[unit])).astype("timedelta64[us]")


def _finite(table: Table, column: int, reading: Reading) -> Floats:
    values = numbers(table, column, reading)
    table.reject(np.isnan(values), column, "is not a time.")
    return values


def _integers(table: Table, column: int, low: int, high: int, prefixes: str = "") -> np.ndarray:
    cells = pd.Series(table.columns[column]).astype(str).str.strip().str.lstrip(prefixes)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    wrong = ~np.isin(values, range(low, high + 1))
    table.reject(wrong, column, f"is not a whole number from {low} to {high}.")
    return values.astype(int)


def _months(table: Table, column: int) -> np.ndarray:
    texts = [str(cell).strip().rstrip(".").casefold() for cell in table.columns[column]]
    if not texts[0][:1].isalpha():
        return _integers(table, column, 1, 12)
    months = [MONTHS.get(text[:3], 0) for text in texts]
    for row, (text, month) in enumerate(zip(texts, months, strict=True)):
        if not month or not calendar.month_name[month].casefold().startswith(text):
            raise table.error(row, column, "is not the English name of a month.")
    return np.array(months)
