"""Dates from text. A spelling that can be read in two ways is refused, never guessed."""

import calendar
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from enkbs.base.options import option
from enkbs.errors import InputError
from enkbs.io.tables.columns import Table
from enkbs.io.times.zones import find_zone, split_zone

_YEAR_FIRST = re.compile(r"(\d{4})[-/.年M](\d\d?)(?:[-/.月](\d\d?)日?)?([T ].*)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?([T ].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d),?( .*)?")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_SHORT_YEAR = re.compile(r"((?:\d\d?[- ])?[A-Za-z]{3,9}[- ])(\d\d)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_END_OF_DAY = re.compile(r"[T ]24:00(:00)?$")
_WORDS = [name.casefold() for name in (*calendar.month_name, *calendar.day_name)]
_WORDS += ["am", "pm", "t", "st", "nd", "rd", "th", "of", "at"]
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")


def parse_dates(table: Table, column: int, order: str | None) -> np.ndarray:
    """Return the column as datetime64, without applying any zone. `order` is dmy, mdy or None."""
    cells = table.columns[column]
    if _ISO.fullmatch(str(cells[0])):
        with suppress(ValueError, TypeError):
            plain = pd.to_datetime(pd.Series(cells), format="ISO8601")
            if plain.dt.tz is None and not plain.isna().any():
                return plain.to_numpy("datetime64[us]")
    texts = [split_zone(cell)[0] for cell in cells]
    ends_day = np.array([bool(_END_OF_DAY.search(text)) for text in texts])
    texts = [_END_OF_DAY.sub(" 00:00", text) for text in texts]
    day_first = order == "dmy" if order else _day_first(table, column, texts)
    iso_texts = [_year_first(text, day_first) for text in texts]
    iso_texts = _undo_swapped_days(table, column, texts, iso_texts, order)
    dates = pd.to_datetime(pd.Series(iso_texts), format="ISO8601", errors="coerce", utc=True)
    if (rest := dates.isna()).any():  # names of months, and twelve-hour clocks
        others = pd.Series(iso_texts)[rest].where(lambda texts: texts.map(_is_written_out))
        parsed = pd.to_datetime(others, format="mixed", errors="coerce", utc=True)
        dates = dates.dt.as_unit("us").fillna(parsed.dt.as_unit("us"))
    if dates.isna().any():
        row = int(dates.isna().argmax())
        clock = ", or with a time and a zone as 1999-12-31 23:59+02:00" if ":" in texts[row] else ""
        raise table.error(row, column, f"is not a date; write it as 1999-12-31{clock}.")
    ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    if not ordered and not re.search(r"\d{4}", texts[0]):
        raise table.error(0, column, "leaves the century unclear; write years with four digits.")
    return dates.dt.tz_localize(None).to_numpy("datetime64[us]") + ends_day.astype("timedelta64[D]")


def _is_written_out(text: str) -> bool:
    """Say whether pandas' lenient parser can be trusted with it; that drops unknown words."""
    words = re.findall("[a-z]+", text.casefold())
    are_known = all(any(known.startswith(word) for known in _WORDS) for word in words)
    is_complete = bool(re.search(r"\d{4}", text) and re.search("[A-Za-z:]", text))
    return are_known and is_complete and not re.search(r":\d\d\s*[-+]\d", text)


def to_utc(
    dates: np.ndarray, zones: list[str], default: str, table: Table, column: int
) -> np.ndarray:
    """Convert local dates to UTC. `default` is the zone of a row whose own is absent or unclear."""
    fallback = find_zone(default)
    if default and fallback is None:
        raise InputError(
            f"The time zone {default!r} is not known. Write one like UTC+2 or Europe/Paris."
        )
    result = dates.astype("datetime64[us]")
    names = np.array(zones)
    # The USGS calls its column tz_cd, and means American zones.
    others = {*zones, *(("CDT", "ADT") if table.names[column] == "tz_cd" else ())}
    for name in sorted(dict.fromkeys(zones), key=lambda name: not name):  # unknown names fail first
        rows = np.flatnonzero(names == name)
        if (zone := find_zone(name, others) or fallback) is None:
            trouble = (
                f"has the zone {name!r}, which is unknown or ambiguous"
                if name
                else "has no zone, unlike other rows"
            )
            remedy = f"Give it with {option('time_zone')}."
            raise table.error(int(rows[0]), column, f"{trouble}. {remedy}")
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


def _undo_swapped_days(
    table: Table, column: int, texts: list[str], iso_texts: list[str], order: str | None
) -> list[str]:
    """Find the dates whose day and month a spreadsheet has swapped, and swap them back.

    A spreadsheet that expects the other order makes a date cell of each text that it can read,
    which is where the day is at most 12, and leaves the rest as text.
    """
    typed = {row: m for row, text in enumerate(texts) if (m := _YEAR_LAST.fullmatch(text))}
    if not typed or any(max(int(m[1]), int(m[3])) <= 12 for m in typed.values()):
        return iso_texts
    cells = [row for row, text in enumerate(texts) if _ISO.fullmatch(text)]
    swapped = list(iso_texts)
    for row in cells:
        text = texts[row]
        swapped[row] = f"{text[:4]}-{text[8:10]}-{text[5:7]}{text[10:]}"
    if swapped == iso_texts or any(int(texts[row][8:10]) > 12 for row in cells):
        return iso_texts
    if _days_in_order(iso_texts) and not _days_in_order(swapped):
        return iso_texts

    row, match = next(iter(typed.items()))
    first, typed_order = ("day", "dmy") if int(match[1]) > 12 else ("month", "mdy")
    problem = (
        f"is {first}-first text, but {len(cells)} other row(s), from {table.place(cells[0])}, have "
        "date cells, in which the spreadsheet seems to have swapped the day and the month."
    )
    can_undo = _days_in_order(swapped)
    if can_undo and order == typed_order:
        table.warn(row, column, f"{problem} They are swapped back.")
        return swapped
    undo = f", or give {option('date_order', typed_order)} to swap them back" if can_undo else ""
    raise table.error(row, column, f"{problem} Write every date as 1999-12-31{undo}.")


def _days_in_order(iso_texts: list[str]) -> bool:
    days = [text[:10] for text in iso_texts]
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
        year, month, day = match[2], match[1], "1"
    elif match := _QUARTER.fullmatch(text):
        year, month, day = match[1], str(3 * int(match[2]) - 2), "1"
    elif match := _SHORT_YEAR.fullmatch(text):
        return match[1] + full_year(match[2])
    else:
        return text
    return f"{year}-{month:0>2}-{day or 1:0>2}{clock or ''}" if int(month) <= 12 else ""
