"""Units of time, in any usual spelling."""

import re
from functools import cache
from typing import Any

from enkbs.errors import InputError, suggestion

DAY = 86400.0
_YEAR = 365.2425 * DAY
SECONDS = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY}
SECONDS |= {"week": 7 * DAY, "month": _YEAR / 12, "year": _YEAR}
_SHORT = {"s": "second", "ms": "millisecond", "h": "hour", "d": "day", "min": "minute"}
_SHORT |= {"mon": "month", "mo": "month", "mth": "month", "wk": "week", "y": "year"}
_CALENDAR_DAYS: dict[str, float] = {
    "360_day": 360,
    "noleap": 365,
    "365_day": 365,
    "all_leap": 366,
    "366_day": 366,
    "julian": 365.25,
}


@cache
def unit_registry() -> Any:
    import pint  # slow to load, so the commonest spellings do without it

    return pint.UnitRegistry()


def seconds_in(text: str) -> float | None:
    """Return the length of a unit in seconds, or None if it is not a unit of time."""
    text = text.strip().rstrip(".")
    plain = text.casefold()
    for spelling in (plain, plain.removesuffix("s")):
        if (name := _SHORT.get(spelling, spelling)) in SECONDS:
            return SECONDS[name]
    if not re.fullmatch(r"[^\W\d_]{1,20}", text):
        return None
    # MS is milliseconds in a header, but Myr is never thousandths of a year.
    for spelling in (plain, text):
        for prefix, unit, _ in unit_registry().parse_unit_name(spelling):
            if unit in SECONDS and not (unit == "year" and prefix == "milli") and len(text) > 1:
                return SECONDS[unit] * float(unit_registry().Quantity(1, prefix + unit).m_as(unit))
    return None


def unit_name(text: str) -> str:
    """Return the standard name of a model's `time_unit`."""
    length = seconds_in(text)
    for name, seconds in SECONDS.items():
        if length and abs(length / seconds - 1) < 1e-9:
            return name
    raise InputError(f"time_unit {text!r} is not known. {suggestion(text, SECONDS)}")


def unit_length(unit: str, date: Any) -> float:
    """Return a unit's seconds, with the year and the month of the date's own calendar."""
    return in_calendar(SECONDS[unit], getattr(date, "calendar", None) or "")


def in_calendar(seconds: float, calendar: str) -> float:
    """Convert a unit's length to a CF calendar. Months and all longer units scale with its year."""
    days = _CALENDAR_DAYS.get(calendar)
    return seconds * days * DAY / _YEAR if days and seconds >= SECONDS["month"] else seconds
