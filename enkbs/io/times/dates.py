"""Dates from text. A spelling that can be read in two ways is refused, never guessed."""

import calendar
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from enkbs.base.options import option
from enkbs.errors import InputError, warn
from enkbs.io.tables.columns import Table
from enkbs.io.times.zones import find_zone, split_zone

_YEAR_FIRST = re.compile(r"(\d{4})[-/.年M](\d\d?)(?:[-/.月](\d\d?)日?)?([T ].*)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?([T ].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d),?( .*)?")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_SHORT_YEAR = re.compile(r"((?:\d\d?[- ])?[A-Za-z]{3,9}[- ])(\d\d)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_END_OF_DAY = re.compile(r"[T ]24:00(:00)?$")
_WORDS = [
    word.casefold()
    for word in (
        *calendar.month_name,
        *calendar.day_name,
        "am",
        "pm",
        "t",
        "st",
        "nd",
        "rd",
        "th",
        "of",
        "at",
    )
]
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")


def parse_dates(table: Table, column: int, order: str | None) -> np.ndarray:
    """The column as datetime64, by its own clock. `order` is `dmy`, `mdy` or None."""
    cells = table.columns[column]
    if _ISO.fullmatch(str(cells[0])):
        with suppress(ValueError, TypeError):
            plain = pd.to_datetime(pd.Series(cells), format="ISO8601")
            if plain.dt.tz is None and not plain.isna().any():
                return plain.to_numpy("datetime64[us]")
    texts = [split_zone(cell)[0] for cell in cells]
    late = np.array([bool(_END_OF_DAY.search(text)) for text in texts])
    texts = [_END_OF_DAY.sub(" 00:00", text) for text in texts]
    day_first = order == "dmy" if order else _day_first(table, column, texts)
    spelt = [_year_first(text, day_first) for text in texts]
    spelt = _with_swaps_undone(table, column, texts, spelt, order)
    dates = pd.to_datetime(pd.Series(spelt), format="ISO8601", errors="coerce", utc=True)
    if (rest := dates.isna()).any():  # names of months, and twelve-hour clocks
        others = pd.Series(spelt)[rest].where(
            lambda s: s.str.contains(r"\d{4}") & s.str.contains("[A-Za-z:]") & s.map(_all_known)
        )
        parsed = pd.to_datetime(others, format="mixed", errors="coerce", utc=True)
        dates = dates.dt.as_unit("us").fillna(parsed.dt.as_unit("us"))
    if dates.isna().any():
        row = int(dates.isna().argmax())
        clock = ", or with a time and a zone as 1999-12-31 23:59+02:00" if ":" in texts[row] else ""
        raise table.error(row, column, f"is not a date; write it as 1999-12-31{clock}.")
    ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    if not ordered and not re.search(r"\d{4}", texts[0]):
        raise table.error(0, column, "leaves the century unclear; write years with four digits.")
    return dates.dt.tz_localize(None).to_numpy("datetime64[us]") + late.astype("timedelta64[D]")


def _all_known(text: str) -> bool:
    """Whether every word is a month, a weekday or a half of the day; the parser drops others."""
    words = re.findall("[a-z]+", text.casefold())
    return all(any(known.startswith(word) for known in _WORDS) for word in words) and not re.search(
        r":\d\d\s*[-+]\d", text
    )


def in_utc(
    dates: np.ndarray, zones: list[str], default: str, table: Table, column: int
) -> np.ndarray:
    """`default` is the zone of a row that has none, or whose own is not clear."""
    fallback = find_zone(default)
    if default and fallback is None:
        raise InputError(
            f"The time zone {default!r} is not known. Write one like UTC+2 or Europe/Paris."
        )
    result = dates.astype("datetime64[us]")
    names = np.array(zones)
    # The USGS calls its column tz_cd, and means American zones.
    others = {*zones, *(("CDT", "ADT") if table.names[column] == "tz_cd" else ())}
    for name in sorted(dict.fromkeys(zones), key=lambda name: not name):  # odd names are told first
        rows = np.flatnonzero(names == name)
        if (zone := find_zone(name, others) or fallback) is None:
            trouble = (
                f"has the zone {name!r}, which is unknown or ambiguous"
                if name
                else "has no zone, unlike other rows"
            )
            raise table.error(
                int(rows[0]), column, f"{trouble}. Give it with {option('time_zone')}."
            )
        local = pd.DatetimeIndex(dates[rows])
        try:
            moved = local.tz_localize(zone, ambiguous="infer")
        except Exception:  # pandas' own errors for these have changed type between versions
            unclear = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()
            problem = f"is skipped or repeated when the clocks change in {zone}."
            raise table.error(int(rows[unclear.argmax()]), column, problem) from None
        result[rows] = moved.tz_convert(None).to_numpy("datetime64[us]")
    return result


def _day_first(table: Table, column: int, texts: list[str]) -> bool:
    found = [
        (row, match) for row, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))
    ]
    days = [row for row, match in found if int(match[1]) > 12]
    months = [row for row, match in found if int(match[3]) > 12]
    if days and months:
        problem = f"has the month first, but {table.place(days[0])} has the day first."
        raise table.error(months[0], column, problem)
    unclear = [row for row, match in found if int(match[1]) != int(match[3]) and match[2] != "."]
    if unclear and not (days or months):
        problem = f"may have the day or the month first. Give {option('date_order')} as dmy or mdy."
        raise table.error(unclear[0], column, problem)
    return not months


def _with_swaps_undone(
    table: Table, column: int, texts: list[str], spelt: list[str], order: str | None
) -> list[str]:
    """Find the dates whose day and month a spreadsheet has swapped.

    A spreadsheet that expects the other order makes a date cell of each text that it can read,
    which is where the day is at most 12, and leaves the rest as text. `spelt` has the year first.
    """
    typed = {row: m for row, text in enumerate(texts) if (m := _YEAR_LAST.fullmatch(text))}
    if not typed or any(max(int(m[1]), int(m[3])) <= 12 for m in typed.values()):
        return spelt
    cells = [row for row, text in enumerate(texts) if _ISO.fullmatch(text)]
    swapped = list(spelt)
    for row in cells:
        text = texts[row]
        swapped[row] = f"{text[:4]}-{text[8:10]}-{text[5:7]}{text[10:]}"
    if swapped == spelt or any(int(texts[row][8:10]) > 12 for row in cells):
        return spelt
    if _days_in_order(spelt) and not _days_in_order(swapped):
        return spelt

    row, match = next(iter(typed.items()))
    first, typed_order = ("day", "dmy") if int(match[1]) > 12 else ("month", "mdy")
    problem = (
        f"is {first}-first text, but {len(cells)} other row(s), from {table.place(cells[0])}, have "
        "date cells, in which the spreadsheet seems to have swapped the day and the month."
    )
    can_undo = _days_in_order(swapped)
    if can_undo and order == typed_order:
        warn(str(table.error(row, column, f"{problem} They are swapped back.")))
        return swapped
    undo = f", or give {option('date_order', typed_order)} to swap them back" if can_undo else ""
    raise table.error(row, column, f"{problem} Write every date as 1999-12-31{undo}.")


def _days_in_order(spelt: list[str]) -> bool:
    days = [text[:10] for text in spelt]
    return sorted(days) in (days, days[::-1])


def full_year(year: str) -> str:
    return year if len(year) == 4 else ("19" if int(year) > 68 else "20") + year


def _year_first(text: str, day_first: bool) -> str:
    clock: str | None = ""
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        month, day = match.group(3, 1) if day_first else match.group(1, 3)
        year = full_year(match[4])
        clock = match[5]
    elif match := _MONTH_YEAR.fullmatch(text):
        year = match[2]
        month = match[1]
        day = "1"
    elif match := _QUARTER.fullmatch(text):
        year = match[1]
        month = str(3 * int(match[2]) - 2)
        day = "1"
    elif match := _SHORT_YEAR.fullmatch(text):
        return match[1] + full_year(match[2])
    else:
        return text
    return f"{year}-{month:0>2}-{day or 1:0>2}{clock or ''}" if int(month) <= 12 else ""
