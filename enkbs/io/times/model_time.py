"""A table's time as model time. Anything in it that is not understood is an error."""

import re
from collections.abc import Collection
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing
from enkbs.io.tables.columns import DATE_NAMES, Table, bare
from enkbs.io.tables.numbers import numbers
from enkbs.io.times import numeric, time_parts, weeks
from enkbs.io.times.cycles import CYCLES, unit_of_cycle, unwrap_cycles
from enkbs.io.times.dates import parse_dates, to_utc
from enkbs.io.times.time_columns import LIKE_A_CLOCK, LIKE_A_DATE, PART_OF, TimeColumns, locate
from enkbs.io.times.units import SECONDS, in_calendar, seconds_in, unit_length, unit_name
from enkbs.io.times.zones import ZONE_IN_NAME, find_zone, is_like_a_zone, split_zone

# Notes on a time column that change nothing.
_NEUTRAL = re.compile(
    r"|1|-+|a\.?u\.?|model([ _](time|units?))?|(non-?|a)dimensional|dimensionless|none|index"
    r"|stamp|ts|start|end|begin|local([ _]time)?|lst|lt|iso[ _-]?(8601)?|date|time|datetime"
)
_DATE_FORMAT = re.compile(r"[%ymdhst\W]*(yy|%y|hh|mm:)[%ymdhsftz\W]*")  # such as dd/mm/yyyy hh:mm
_without_year = attrgetter("month", "day", "hour", "minute", "second")
_STRAY_STEPS = 100  # a row this many median steps from its neighbours is a typing error


class Times(NamedTuple):
    columns: set[int]
    time: Floats
    dates: np.ndarray | None = None
    zoned: bool = False  # whether the dates were in a known zone, and so are now in UTC


def read_times(table: Table, taken: Collection[int], unit: str | None, reading: Reading) -> Times:
    """Read the time. Numbers without a unit are model time, and dates count from the earliest."""
    unit = unit and unit_name(unit)
    found = locate(table, taken, reading.time_column)
    if reading.time_in:
        is_cycle = reading.time_in in CYCLES
        found = found._replace(note=unit_of_cycle(reading.time_in) if is_cycle else reading.time_in)
    if packed := weeks.packed_weeks(table, found, bool(unit), reading):
        values, used = packed
    elif found.main is not None:
        values = _read_main_column(table, found, found.main, unit, reading)
        used = {found.main}
    elif "year" in found.parts and found.name == "date":
        values = time_parts.dates_from_parts(table, found.parts, reading)
        used = {at for part, at in found.parts.items() if part not in ("hour", "minute", "second")}
    else:
        seconds = time_parts.elapsed_from_parts(table, found.parts, reading)
        values = seconds / SECONDS[_require_unit(table, unit)]
        used = set(found.parts.values())

    first_column = min(used)
    table.reject(pd.isna(values), first_column, "is not a time.")
    if values.dtype.kind == "f":
        _require_no_stray(table, first_column, values, None)
        return Times(used, values)
    zoned = False
    if values.dtype.kind == "M":
        values, used, zoned = _add_clock_and_zone(values, table, found, used, reading)
    time = elapsed(values, _require_unit(table, unit))
    _require_no_stray(table, first_column, time, values)
    return Times(used, time, values, zoned)


def _read_main_column(
    table: Table, found: TimeColumns, column: int, unit: str | None, reading: Reading
) -> np.ndarray:
    """Return dates if the column holds them, and model time otherwise."""
    cells = table.columns[column]
    kind = cells.dtype.kind if isinstance(cells, np.ndarray) else "O"
    if kind == "M" or hasattr(cells[0], "calendar"):
        return cells
    if kind == "m":
        return cells / np.timedelta64(1, "s") / SECONDS[_require_unit(table, unit)]
    first = str(cells[0]).strip()
    note = found.folded_note
    if kind not in "fiu" and LIKE_A_DATE.search(first) and not LIKE_A_CLOCK.match(first):
        order = "dmy" if re.match(r"\W*d+\W", note) else None
        order = "mdy" if re.match(r"\W*m+\W+d", note) else order
        return parse_dates(table, column, reading.date_order or order)
    if LIKE_A_CLOCK.match(first):
        _check_note(table, found, column, reading)
        seconds = time_parts.clock_seconds(table, column, note.startswith("m"))
        return _since_earliest_clock(table, column, seconds, unit)
    return _from_numbers(table, found, column, unit, reading)


def _from_numbers(
    table: Table, found: TimeColumns, column: int, unit: str | None, reading: Reading
) -> np.ndarray:
    """Return dates if the numbers stand for dates, and model time otherwise."""
    values = numbers(table, column, reading)
    if np.isnan(values).any():
        return values
    note = found.folded_note
    if (dates := _number_dates(table, found, column, values, unit)) is not None:
        _check_note(table, found, column, reading)
        return dates
    is_stated = note == numeric.HHMM
    if is_stated or _has_no_unit(found, reading, "hour"):
        clock = numeric.hhmm_seconds(table, column, values, is_stated, bool(unit))
        if clock is not None:
            return _since_earliest_clock(table, column, clock, unit)
    is_stated = note == numeric.YEAR_DOT_MONTH
    if is_stated or _has_no_unit(found, reading, "year", "month"):
        is_named_date = found.name in DATE_NAMES or found.name in PART_OF
        dates = numeric.dotted_months(table, column, values, is_stated, is_named_date)
        if dates is not None:
            return dates
    if length := seconds_in(note):
        values = unwrap_cycles(table, column, values, length, reading.time_in)
    return _scale_to_model_time(table, found, column, values, unit)


def _has_no_unit(found: TimeColumns, reading: Reading, *parts: str) -> bool:
    """Say whether nothing gives the column's unit, except perhaps a name for one of `parts`."""
    is_named_after_part = found.note == found.name and PART_OF.get(found.name) in parts
    return not reading.time_in and (not found.note or is_named_after_part)


def _since_earliest_clock(table: Table, column: int, seconds: Floats, unit: str | None) -> Floats:
    seconds = time_parts.unwrap_midnight(table, column, seconds)
    return (seconds - seconds.min()) / SECONDS[_require_unit(table, unit)]


def _number_dates(
    table: Table, found: TimeColumns, column: int, values: Floats, unit: str | None
) -> np.ndarray | None:
    """Return the dates that the numbers encode, or None. Mark Unix time in the table as UTC."""
    note = found.folded_note
    if (dates := numeric.cdo_dates(table, column, values, note)) is not None:
        return dates
    earliest = -np.inf
    if found.name != "unix" and note not in ("unix", "epoch"):
        named_after_unit = note == found.name
        if note.startswith("model") or (
            seconds_in(note.partition(" since ")[0]) and not named_after_unit
        ):
            return None
        expected = (
            found.name in DATE_NAMES or named_after_unit or bool(_DATE_FORMAT.fullmatch(note))
        )
        if unit or expected or 1e7 <= values[0] < 3e7:
            dates = numeric.compact_dates(table, column, values, expected)
        if dates is not None or not unit or named_after_unit or (unit == "second" and not expected):
            return dates
        earliest = 1e8 if expected else 6e8
    if (dates := numeric.unix_dates(values, earliest)) is not None:
        table.in_utc |= {column}
    return dates


def _scale_to_model_time(
    table: Table, found: TimeColumns, column: int, values: Floats, unit: str | None
) -> Floats:
    note = found.note.partition(" since ")[0].removesuffix(" as %Y.%f")
    length = seconds_in(note)
    is_zone_of_date = found.name in DATE_NAMES and unit and find_zone(note)
    if length is None and not (is_zone_of_date or _NEUTRAL.fullmatch(note.strip().casefold())):
        raise _not_understood(table, column, found.note, "a unit of time")
    if found.name in DATE_NAMES and length is None and unit and not note.startswith("model"):
        if not 1000 <= values.min() <= values.max() <= 3000:
            problem = "is a number, not a date. Write dates as 1999-12-31, or name the column time."
            raise table.error(0, column, problem)
        length = SECONDS["year"]
    if not (length and unit):
        return values
    given, wanted = (in_calendar(one, table.calendar) for one in (length, SECONDS[unit]))
    return values * (given / wanted)


def _add_clock_and_zone(
    dates: np.ndarray, table: Table, found: TimeColumns, used: set[int], reading: Reading
) -> tuple[np.ndarray, set[int], bool]:
    """Add the time of day from the columns beside the dates, and convert any zone to UTC.

    Also return all the columns that were used, and whether there was a zone.
    """
    used = set(used)
    zoned = found.clock if found.clock is not None else found.main
    zones = None
    if zoned is not None and isinstance(table.columns[zoned][0], str | datetime):
        texts, zones = _without_zones(table, zoned)
        if found.clock is not None:
            if (dates != dates.astype("datetime64[D]")).any():
                raise table.error(0, zoned, "stands beside a date that has a time of its own.")
            seconds = time_parts.clock_seconds(table.with_column(zoned, texts), zoned)
            dates = dates + np.round(1e6 * seconds).astype("timedelta64[us]")
            used.add(found.clock)
    dates, more = time_parts.with_time_of_day(dates, table, found.parts, reading)
    used |= more
    if found.main in table.in_utc:
        return dates, used, True
    stated = _zone_in_headers(table, found, used, reading)
    default = stated or reading.time_zone or ""
    if zones is None and "zone" in found.parts:
        zoned = found.parts["zone"]
        # Beside times in UTC, such a column only says where they were taken.
        zones = None if find_zone(stated) == UTC else list(map(_as_zone, table.columns[zoned]))
        used.add(zoned)
    if zones or default:
        dates = to_utc(dates, zones or [""] * len(dates), default, table, zoned or 0)
    return dates, used, bool(zones or default)


def _without_zones(table: Table, column: int) -> tuple[list[str], list[str] | None]:
    cells = table.columns[column]
    if not re.search(r"[A-SU-Za-z+−(\[]|[:T][\d.,]+\s*-", "\n".join(map(str, cells))):
        return list(cells), None
    texts, zones = zip(*map(split_zone, cells), strict=True)
    return list(texts), list(zones) if any(zones) else None


def _as_zone(cell: object) -> str:
    text = str(cell).strip()
    if hours := re.fullmatch(r"([-+]?)(\d\d?)(\.\d+)?", text):
        return f"{hours[1] or '+'}{hours[2]}:{round(60 * float(hours[3] or 0)):02}"
    return text


def _zone_in_headers(table: Table, found: TimeColumns, used: set[int], reading: Reading) -> str:
    """Return the zone that the headers of the time's columns state, or "" if they state none."""
    if found.main is not None:
        _check_note(table, found, found.main, reading)
    if find_zone(reading.time_in or ""):
        return found.note
    stated = ""
    for column in sorted(used):
        name = bare(table.names[column])
        suffix = found.note if column == found.main else name.partition("_")[2].casefold()
        for note in (table.unit(column).strip(), suffix.strip(), *ZONE_IN_NAME.findall(name)):
            if not is_like_a_zone(note) or _NEUTRAL.fullmatch(note.casefold()):
                continue
            where = f"{table.source}, column {table.names[column]!r} has the zone {note!r}"
            zone = find_zone(note)
            if not (zone or reading.time_zone):
                raise InputError(
                    f"{where}, which is unknown or ambiguous. Give it with {option('time_zone')}."
                )
            if zone and stated and zone != find_zone(stated):
                raise InputError(f"{where}, but the time is also said to be in {stated!r}.")
            stated = note if zone else stated
    return stated


def _check_note(table: Table, found: TimeColumns, column: int, reading: Reading) -> None:
    """Refuse a note that is neither a zone nor a format, unless `time_zone` stands in for it."""
    note = found.note.strip()
    plain = found.folded_note
    harmless = (
        _NEUTRAL.fullmatch(plain) or _DATE_FORMAT.fullmatch(plain) or plain in ("unix", "epoch")
    )
    is_format = plain in weeks.FIRST_WEEKDAY or " since " in plain or " as %" in plain
    if not (reading.time_zone or is_like_a_zone(note) or harmless or is_format or seconds_in(note)):
        raise _not_understood(table, column, note, "a time zone or a format")


def _not_understood(table: Table, column: int, note: str, wanted: str) -> InputError:
    return InputError(
        f"{table.source}, column {table.names[column]!r}: {note!r} is not {wanted}. Say what the "
        f"column is in with {option('time_in')}: a unit such as ms, a zone, unix, or model for "
        "model time."
    )


def _require_unit(table: Table, unit: str | None) -> str:
    if unit is None:
        raise InputError(
            f"{table.source} has dates or durations, so the model needs a time_unit "
            f"({listing(SECONDS)}) that says what its t counts."
        )
    return unit


def whole_months(dates: np.ndarray) -> Floats | None:
    """Return the months since the earliest date, or None unless the dates step by whole months."""
    if dates.dtype.kind == "M":
        stamps = pd.DatetimeIndex(dates)
        months = np.asarray(12 * stamps.year + stamps.month)
        days = np.asarray(stamps.day)
    else:
        months, days = np.array([(12 * date.year + date.month, date.day) for date in dates]).T
    monthly = np.ptp(days) <= 3 and len(set(months)) == len(set(dates))
    return (months - months.min()).astype(float) if monthly else None


def elapsed(dates: np.ndarray, unit: str) -> Floats:
    """Return the time since the earliest date, in this unit."""
    if unit in ("month", "year") and (months := whole_months(dates)) is not None:
        return months / (12 if unit == "year" else 1)
    seconds = (dates - dates.min()).astype("timedelta64[us]") / np.timedelta64(1, "s")
    return seconds / unit_length(unit, dates[0])


def _require_no_stray(table: Table, column: int, time: Floats, dates: np.ndarray | None) -> None:
    """Refuse a row that is far from the two beside it, although those follow each other."""
    steps = np.abs(np.diff(time))
    if len(steps) < 4 or not steps.max() > _STRAY_STEPS * (usual := np.median(steps)) > 0:
        return
    far = steps > _STRAY_STEPS * usual
    bridged = np.abs(time[2:] - time[:-2]) <= 10 * usual
    strays = (np.flatnonzero(far[:-1] & far[1:] & bridged) + 1).tolist()
    # At either end there is one neighbour, so it takes a date that fits it but for the year.
    for row, neighbour, beyond in ((0, 1, 2), (len(time) - 1, len(time) - 2, len(time) - 3)):
        if dates is not None and dates.dtype.kind == "M" and far[min(row, neighbour)]:
            expected = pd.Timestamp(2 * (dates[neighbour] - dates[beyond]) + dates[beyond])
            if _without_year(pd.Timestamp(dates[row])) == _without_year(expected):
                strays.append(row)
    if strays:
        problem = "is far from the times in the rows beside it. Correct it, or remove the row."
        # An inner row is named first, since a stray one can make the end beside it look wrong too.
        raise table.error(strays[0], column, problem)
