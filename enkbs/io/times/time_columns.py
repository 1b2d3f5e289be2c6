"""Which columns of a table hold its time."""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from enkbs.base.options import option
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.tables.columns import DATE_NAMES, TIME_NAMES, Table, bare
from enkbs.io.times.numeric import HHMM, is_padded_clock
from enkbs.io.times.units import seconds_in
from enkbs.io.times.zones import find_zone

LIKE_A_DATE = re.compile(
    r"\d\s*[-/.年]\s*\d+\s*[-/.月]\s*\d|^\d+[-/MQ]Q?\d+$|[A-Za-z]{3}.*\d|\dT\d"
)
LIKE_A_CLOCK = re.compile(r"\d+:\d\d")
_PARTS = {
    "year": "year years yr yyyy yy jahr annee año iso_year mmwr_year",
    "quarter": "quarter qtr",
    "month": "month mon mo mm mnth monat mois mes",
    "week": "week wk epiweek epi_week iso_week mmwr_week yearweek year_week yyyyww",
    "day": "day days dd dy da tag jour",
    "doy": "doy day_of_year dayofyear yday jday julian_day julday",
    "hour": "hour hours hr hh hhmm stunde heure",
    "minute": "minute minutes min mn mi",
    "second": "second seconds sec ss",
    "millisecond": "millisecond milliseconds msec ms",
    "zone": "tz tz_cd timezone time_zone utc_offset gmt_offset",
}
PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}
_WEEKDAY_NAMES = "weekday", "week_day", "day_of_week", "dayofweek", "dow", "wday", "isoweekday"
# A column called offset or zone may hold a sensor's offset or a region, so its cells decide.
_SURELY_A_ZONE = re.compile(r"[-+−]\d\d?:(00|30|45)$|UTC|GMT|\w+/")
_TIME_WITH_SUFFIX = re.compile(
    rf"({'|'.join((*TIME_NAMES, 'elapsed_time', 'elapsed'))})(?:_in_|_|/)(.+)"
)
_UNIX_NAMES = "unix", "unixtime", "unix_time", "unix_timestamp", "epoch", "posix"
# Beside a valid time, `time` is when a forecast was started.
_NAMES_BY_PRIORITY = "valid_time", *TIME_NAMES, *_UNIX_NAMES, "elapsed_time", "elapsed"


class TimeColumns(NamedTuple):
    main: int | None  # None if the parts are all there is
    name: str  # of the main column, without its unit
    note: str  # its unit, zone or format: from brackets, a suffix, a row or an attribute
    clock: int | None  # a time of day beside a date
    parts: dict[str, int]  # by kind: year, month, …, zone

    @property
    def folded_note(self) -> str:
        return self.note.strip().casefold()


def is_time_name(name: str) -> bool:
    name = bare(name).casefold()
    is_plain_name = name in (*TIME_NAMES, *_UNIX_NAMES, "year", "yr")
    return is_plain_name or bool(_TIME_WITH_SUFFIX.fullmatch(name))


def locate(table: Table, taken: Collection[int], chosen: str | None) -> TimeColumns:
    free = {
        i: bare(name).casefold().lstrip("#") for i, name in enumerate(table.names) if i not in taken
    }
    parts = _find_parts(table, free)
    if chosen is not None:
        at = [i for i, name in free.items() if name == bare(chosen).casefold()]
        if not at:
            hint = suggestion(chosen, table.names)
            raise InputError(f"{table.source} has no time column {chosen!r}. {hint}")
        zone = {"zone": parts["zone"]} if "zone" in parts else {}
        return _with_main_column(table, at[0], free[at[0]], None, zone, chosen=True)

    named = {i: _stem(name) for i, name in free.items() if i not in parts.values() and _stem(name)}
    for name in TIME_NAMES:
        if list(free.values()).count(name) > 1:
            raise InputError(f"{table.source} has two columns called {name!r}; remove one.")
    ranked = sorted(named, key=lambda i: (free[i] != named[i], _NAMES_BY_PRIORITY.index(named[i])))
    dates = [i for i in ranked if named[i] in DATE_NAMES]
    clocks = [i for i in ranked if LIKE_A_CLOCK.match(str(table.columns[i][0]).strip())]
    clock = clocks[0] if clocks else None
    if clock is not None and (others := [i for i in dates if i != clock]):
        return _with_main_column(table, others[0], free[others[0]], clock, parts)
    split_date = "year" in parts and parts.keys() & {"month", "doy", "day", "week", "quarter"}
    if split_date and (not ranked or ranked[0] == clock):
        return TimeColumns(None, "date", "", clock, parts)
    if ranked:
        main = ranked[0]
        if dates and main != dates[0] and _is_time_of_day(table, main, dates[0]):
            return _with_main_column(table, dates[0], free[dates[0]], None, parts | {"hour": main})
        return _with_main_column(table, main, free[main], None, parts)
    if 0 in free and LIKE_A_DATE.search(str(table.columns[0][0])):
        return _with_main_column(table, 0, "date", None, {k: i for k, i in parts.items() if i})
    if len(parts.keys() - {"zone"}) > 1:
        return TimeColumns(None, "time", "", None, parts)
    for i, name in free.items():
        if len(name) > 2 and (unit := _unit_in_name(name)):
            return TimeColumns(i, name, table.unit(i) or unit, None, {})
    raise InputError(
        f"{table.source} has no column called time or date among {listing(table.names)}. Name "
        f"the one that holds the time with {option('time_column')}."
    )


def _unit_in_name(name: str) -> str:
    """Return the unit or format of a column that is named after one, or "" for any other."""
    if seconds_in(name) or name == HHMM:
        return name
    return {"doy": "day", "week": "week"}.get(PART_OF.get(name, ""), "")


def _stem(name: str) -> str:
    if name in _NAMES_BY_PRIORITY:
        return name
    match = _TIME_WITH_SUFFIX.fullmatch(name)
    # t_max and t_2m are temperatures.
    return match[1] if match and (match[1] != "t" or seconds_in(match[2])) else ""


def _with_main_column(
    table: Table,
    main: int,
    name: str,
    clock: int | None,
    parts: dict[str, int],
    chosen: bool = False,
) -> TimeColumns:
    note = table.unit(main) or (table.unit(clock) if clock is not None else "")
    stem = "unix" if name in _UNIX_NAMES else _stem(name) or name
    return TimeColumns(main, stem, note or _note_in(name, chosen), clock, parts)


def _note_in(name: str, chosen: bool) -> str:
    """Return the unit or zone in a name. A name that the user has chosen may end in anything."""
    if name in _NAMES_BY_PRIORITY:
        return ""
    if name == HHMM or PART_OF.get(name) in ("doy", "week"):
        return _unit_in_name(name)
    ending = name.rpartition("_")[2]
    ends_in_a_unit = len(name) > 2 and seconds_in(ending) is not None
    match = _TIME_WITH_SUFFIX.fullmatch(name)
    if match and _stem(name) == match[1]:
        return match[2] if ends_in_a_unit or not chosen else ""
    return ending if ends_in_a_unit and not _stem(name) else ""


def _find_parts(table: Table, free: dict[int, str]) -> dict[str, int]:
    parts: dict[str, int] = {}
    letters = {"y": "year", "m": "month", "d": "day"} if {*"ymd"} <= set(free.values()) else {}
    for i, name in free.items():
        part = (PART_OF | letters).get(name)
        if name == "mm" and "hour" in parts:
            part = "minute"
        if part:
            parts.setdefault(part, i)
    for i, name in free.items():
        first = str(table.columns[i][0]).strip()
        if name.endswith(("offset", "zone")) and _SURELY_A_ZONE.match(first) and find_zone(first):
            parts.setdefault("zone", i)
        if name in _WEEKDAY_NAMES and parts.keys() & {"week", "month", "doy"} == {"week"}:
            is_one_name = first.isalpha() and len(set(table.columns[i])) == 1
            if not is_one_name:
                parts.setdefault("day", i)
    return parts


def _is_time_of_day(table: Table, time: int, date: int) -> bool:
    """Say whether the numbers beside repeating dates start again each day, or count as HHMM."""
    days = [str(cell) for cell in table.columns[date]]
    try:
        values = [float(cell) for cell in table.columns[time]]
    except (TypeError, ValueError):
        return False
    if is_padded_clock(table, time):
        return True
    if len(set(days)) == len(days) or max(values) > 2400:
        return False
    steps = {round(later - earlier, 6) for earlier, later in pairwise(values)}
    starts_again = min(steps) <= 0 < max(steps)
    like_a_clock = all(value % 100 < 60 and value == int(value) for value in values)
    return starts_again or (like_a_clock and len(steps) > 1 and max(values) >= 100)
