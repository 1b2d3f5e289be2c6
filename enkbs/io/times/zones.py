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
_SHIFT = r"(?:UTC?|GMT)?\s*[-+−]\d\d?(?::?\d\d)?"
_ZONE = rf"{_SHIFT}|(?![AaPp][Mm]\b)[A-Za-z]{{1,5}}|[A-Za-z_]+/[\w/+-]+"
# An offset fixes the instant, so a name after it, as in +0200 CEST, adds nothing.
_ENDING = re.compile(
    r"(.*?\d(?:\s?[AaPp]\.?[Mm]\.?)?)\s*"
    rf"(?:({_SHIFT}|Z)(?:\s(?:{_ZONE})|\s?[(\[].*[)\]])|({_ZONE})|[(\[]({_ZONE})[)\]])"
)
# As in timeEST. Shorter abbreviations would be found in names that mean no zone.
ZONE_IN_NAME = re.compile(rf"(?<![A-Z])(?=[A-Z]{{3}})({'|'.join(_HOURS | _AMBIGUOUS)})$")


def split_zone(cell: object) -> tuple[str, str]:
    """Split a cell into its date and time, and the zone after its clock time or ""."""
    text = " ".join(str(cell).split()).strip("'")
    match = _ENDING.fullmatch(text)
    if not match or not re.search(r"[:T]\d", match[1]):
        return text, ""
    return match[1], (match[2] or match[3] or match[4]).strip()


def is_like_a_zone(name: str) -> bool:
    """Say whether the name is meant as a zone, although that may be unknown or ambiguous."""
    return bool(find_zone(name) or name.upper() in _AMBIGUOUS or re.fullmatch("[A-Z]{2,3}T", name))


def find_zone(name: str, others: Collection[str] = ()) -> tzinfo | None:
    """Return None if the zone is unknown, or if the `others` in its record leave it ambiguous."""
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
