"""Time zones, written as an offset, an abbreviation or a place."""

import re
from collections.abc import Collection
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# UTC+02:00 is two hours ahead of UTC, as everywhere but in POSIX.
_OFFSET = re.compile(r"(?:UTC?|GMT)?\s*([-+−])\s*(\d\d?)(?::?(\d\d))?", re.IGNORECASE)
_HOURS = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0.0),
    "NST": -3.5,
    "NDT": -2.5,
    "ADT": -3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "SAST": 2,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
}
# Each of these names several zones. Beside its partner in one record, it can mean only one.
_AMBIGUOUS = {"CST": ("CDT", -6), "AST": ("ADT", -4), "BST": ("GMT", 1), "IST": ("GMT", 1)}
_ENDING = re.compile(
    r"(.*?\d(?:\s?[AaPp]\.?[Mm]\.?)?)\s*"
    r"((?:UTC?|GMT)?\s*[-+−]\d\d?(?::?\d\d)?|(?![AaPp][Mm]$)[A-Za-z]{1,5}|[A-Za-z_]+/[\w/+-]+)"
)


def split_zone(text: str) -> tuple[str, str]:
    """A date and time, and the zone after its clock time or ""."""
    match = _ENDING.fullmatch(text)
    clocked = match and re.search(r"[:T]\d", match[1])
    return (match[1], match[2].strip()) if match and clocked else (text, "")


def find_zone(name: str, others: Collection[str] = ()) -> tzinfo | None:
    """None if it is unknown, or if the `others` in the same record leave it ambiguous."""
    name = name.strip()
    if offset := _OFFSET.fullmatch(name):
        hours = int(offset[2]) + int(offset[3] or 0) / 60
        sign = 1 if offset[1] == "+" else -1
        return timezone(timedelta(hours=sign * hours)) if hours <= 14 else None
    if name.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[name.upper()]))
    if name.upper() in _AMBIGUOUS:
        partner, hours = _AMBIGUOUS[name.upper()]
        return timezone(timedelta(hours=hours)) if partner in others else None
    try:
        return ZoneInfo(name) if re.fullmatch(r"[A-Za-z_]+(/[\w+-]+)+", name) else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None
